"""Several predictors in one fit."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, special, stats

import hsgp_jax as hs
from hsgp_jax.joint import _objective
from hsgp_jax.likelihoods import (
    Coregional,
    Gaussian,
    Heteroscedastic,
    Likelihood,
    Softmax,
    ZeroInflatedPoisson,
)

RNG = np.random.default_rng(0)
N = 60
X = RNG.uniform(0, 10, (N, 2))
NEW = RNG.uniform(0, 10, (4, 2))
BOX = [[0, 0], [10, 10]]
# A basis on the first input, and on both inputs the exact GP.
KERNELS = hs.Matern52(1.0, 3.0).on(0), hs.Matern32(0.7, 2.0)
GPS = tuple(hs.HSGP(kernel, BOX) for kernel in KERNELS)
MIXING = np.array([[1.0, 0.5], [-0.5, 1.0], [2.0, 0.0]])
OUTPUTS = np.sin(X / 2) @ MIXING.T + 3 + 0.3 * RNG.normal(size=(N, 3))
OUTPUTS[RNG.random((N, 3)) < 0.2] = np.nan
OUTPUTS[5] = np.nan
MIXED = Coregional(3, 2, MIXING, level=3.0, sigma=0.3)
LINE = hs.HSGP(hs.Matern52(1.0, 3.0), [0, 10], m=40, c=3.0)


class OwnHeteroscedastic(Likelihood):
    def log_prob(self, y, eta):
        return jax.scipy.stats.norm.logpdf(y, eta[:, 0], jnp.exp(eta[:, 1]))


def uneven_noise(n, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.uniform(0, 10, n)
    eta = np.column_stack([np.sin(x), np.cos(x / 2) / 2 - 1])
    return x, rng.normal(eta[:, 0], np.exp(eta[:, 1])), eta


def joint_prior(x):
    """Of the predictors, one after the other."""
    with jax.enable_x64(True):
        wide = jax.tree.map(lambda a: np.asarray(a, np.float64), KERNELS)
        return linalg.block_diag(*(kernel(x) for kernel in wide))


def dense_coregional():
    """At NEW: the mean (4, 2), the covariance (4, 4, 2, 2), and the log marginal likelihood."""
    prior = joint_prior(np.r_[X, NEW])
    seen = ~np.isnan(OUTPUTS.T.ravel())
    mix = np.kron(MIXING, np.eye(N, N + 4))[seen]
    rows = mix @ prior @ mix.T + 0.09 * np.eye(seen.sum())
    y = OUTPUTS.T.ravel()[seen] - 3
    gain = np.linalg.solve(rows, mix @ prior).T
    covariance = (prior - gain @ mix @ prior).reshape(2, N + 4, 2, N + 4)[:, N:, :, N:]
    evidence = stats.multivariate_normal(cov=rows).logpdf(y)
    return (gain @ y).reshape(2, -1)[:, N:].T, covariance.transpose(1, 3, 0, 2), evidence


@pytest.mark.device
def test_mixed_outputs_have_the_dense_posterior():
    posterior = hs.condition(GPS, X, OUTPUTS, MIXED)
    mean, covariance, evidence = dense_coregional()
    assert posterior.converged and isinstance(posterior, hs.Posterior)
    assert_allclose(posterior.log_marginal_likelihood, evidence, atol=0.02)
    assert_allclose(posterior.mean(NEW), mean, atol=2e-3)
    assert_allclose(posterior.covariance(NEW), covariance, atol=5e-4)
    assert_allclose(posterior.std(NEW) ** 2, np.einsum("iikk->ik", covariance), rtol=0.01)
    assert_allclose(np.transpose([gp(NEW) for gp in posterior.gp]), mean, atol=0.01)

    keys = jax.random.split(jax.random.key(0), 400)
    draws = np.asarray(jax.vmap(lambda key: posterior.sample(key)(NEW))(keys))
    centered = draws - mean
    scale = np.einsum("ia,jb->ijab", *[posterior.std(NEW)] * 2)
    assert np.all(
        np.abs(np.einsum("sia,sjb->ijab", centered, centered) / 400 - covariance) < 0.25 * scale
    )


@pytest.mark.slow
def test_updates_in_a_scan_keep_the_covariance_between_predictors():
    gps = LINE, hs.HSGP(hs.Matern52(0.7, 2.0), [0, 10])
    x = X[:, 0]
    whole = hs.condition(gps, x, OUTPUTS, MIXED)
    start = hs.condition(gps, x[:20], OUTPUTS[:20], MIXED)
    rest = x[20:].reshape(2, 20), OUTPUTS[20:].reshape(2, 20, 3)
    end = jax.lax.scan(lambda before, rows: (before.update(*rows), None), start, rest)[0]
    assert end.converged and end.resolved
    assert_allclose(end.mean(x), whole.mean(x), atol=1e-4)
    assert_allclose(end.covariance(x[:4]), whole.covariance(x[:4]), atol=1e-5)
    assert_allclose(end.log_marginal_likelihood, whole.log_marginal_likelihood, atol=1e-3)


@pytest.mark.slow
def test_classes_have_laplaces_posterior():
    y = (X.sum(axis=1) + RNG.normal(0, 3, N) > 10).astype(int)
    posterior = hs.condition(GPS, X, y, Softmax())
    root = np.linalg.cholesky(joint_prior(X) + 1e-9 * np.eye(2 * N))
    # Only the difference of the two predictors counts.
    difference = root[N:] - root[:N]

    def loss(z):
        logit = difference @ z
        value = z @ z / 2 + np.logaddexp(0, logit).sum() - y @ logit
        return value, z + difference.T @ (special.expit(logit) - y)

    mode = optimize.minimize(loss, np.zeros(2 * N), jac=True, tol=1e-10)
    p = special.expit(difference @ mode.x)
    hessian = np.eye(2 * N) + difference.T * (p * (1 - p)) @ difference
    std = np.sqrt(np.diag(root @ np.linalg.solve(hessian, root.T)))
    assert_allclose(posterior.mean(X).T.ravel(), root @ mode.x, atol=5e-3)
    assert_allclose(posterior.std(X).T.ravel(), std, rtol=5e-3)
    evidence = -mode.fun - np.linalg.slogdet(hessian)[1] / 2
    assert_allclose(posterior.log_marginal_likelihood, evidence, atol=0.02)


def test_the_densities_are_scipys(rng):
    eta = rng.normal(size=(50, 2))
    counts = rng.poisson(1.0, 50)
    extra = special.expit(eta[:, 1])
    inflated = (1 - extra) * stats.poisson.pmf(counts, np.exp(eta[:, 0])) + extra * (counts == 0)
    assert_allclose(ZeroInflatedPoisson().log_prob(counts, eta), np.log(inflated), atol=1e-5)
    normal = stats.norm.logpdf(counts, eta[:, 0], np.exp(eta[:, 1]))
    assert_allclose(Heteroscedastic().log_prob(counts, eta), normal, rtol=1e-5)
    classes = special.log_softmax(eta, axis=1)[np.arange(50), counts % 2]
    assert_allclose(Softmax().log_prob(counts % 2, eta), classes, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "likelihood", [Heteroscedastic(), OwnHeteroscedastic()], ids=["ours", "own"]
)
def test_noise_that_varies_in_any_units_with_covariates(likelihood):
    x, y, eta = uneven_noise(500)
    z = np.random.default_rng(1).normal(2000, 5, 500)
    gps = (hs.HSGP(hs.Matern52(), x),) * 2
    fit = hs.fit_map(gps, x, y + 0.1 * (z - 2000), likelihood, covariates=z)
    assert fit.converged and fit.intercept.shape == (2,) and fit.coefficients.shape == (1, 2)
    assert np.all(np.abs(fit.coefficients - np.array([[0.1, 0]])) < 3 * fit.coefficient_std)
    center = np.full(500, 2000.0)
    errors = (fit.mean(x, covariates=center) - eta) / fit.std(x, covariates=center)
    assert np.all(np.sqrt(np.mean(errors**2, axis=0)) < 1.6)
    parts = fit.intercept + fit.mean(x, term=0) + 2000 * fit.coefficients
    assert_allclose(parts, fit.mean(x, covariates=center), atol=1e-3)

    scaled = hs.fit_map(gps, x, 1e4 * (y + 0.1 * (z - 2000)) + 5e4, likelihood, covariates=z)
    back = (scaled.mean(x, covariates=z) - np.array([5e4, np.log(1e4)])) / np.array([1e4, 1])
    assert np.all(np.abs(back - fit.mean(x, covariates=z)) < 0.1 * fit.std(x, covariates=z))


@pytest.mark.slow
def test_a_users_parameters_priors_and_optimizer():
    class Tailed(Likelihood):
        log_nu: jax.Array

        def log_prob(self, y, eta):
            return jax.scipy.stats.t.logpdf(y, jnp.exp(self.log_nu), eta[:, 0], jnp.exp(eta[:, 1]))

    x, _, eta = uneven_noise(600)
    y = eta[:, 0] + np.exp(eta[:, 1]) * np.random.default_rng(3).standard_t(3, 600)
    priors = {"1.rho": 4.0, "0.intercept": 0.0, "1.intercept": dist.Normal(-1.0, 1.0)}
    arguments = (LINE, LINE), x, y, Tailed(jnp.log(10.0))
    fit = hs.fit_map(*arguments, priors=priors)
    assert fit.converged and 2 < np.exp(fit.likelihood.log_nu) < 4.5
    assert_allclose([fit.gp[1].kernel.rho, fit.intercept[0]], [4, 0], atol=1e-5)
    slow = hs.fit_map(*arguments, priors=priors, optimizer=optax.adam(0.1))
    assert_allclose(slow.log_marginal_likelihood, fit.log_marginal_likelihood, atol=0.1)


@pytest.mark.slow
def test_an_output_with_half_its_range_missing_is_recovered(rng):
    x = np.linspace(0, 10, 200)
    truth = (
        np.column_stack([np.sin(x), np.cos(3 * x)]) @ rng.normal(size=(2, 5)) * [1, 10, 1, 1e3, 1]
        + 50
    )
    sigma = 0.2 * np.array([1, 10, 1, 1e3, 1])
    y = truth + sigma * rng.normal(size=truth.shape)
    y[100:, 1] = np.nan
    fit = hs.fit_map((hs.HSGP(hs.Matern52(), x),) * 2, x, y, Coregional(5, 2))
    assert fit.converged
    assert_allclose(fit.likelihood.sigma, sigma, rtol=0.2)
    errors = fit.likelihood.mean(fit.mean(x)) - truth
    assert np.sqrt(np.mean(errors[100:, 1] ** 2)) < 0.6 * sigma[1]


@pytest.mark.slow
def test_a_basis_that_falls_short_grows_or_warns():
    x, y, _ = uneven_noise(500)
    y = y + np.sin(20 * x)
    default = hs.HSGP(hs.Matern52(), x)
    fit = hs.fit_map((default, default), x, y, Heteroscedastic())
    assert fit.converged and np.std(fit.mean(x)[:, 0] - np.sin(x) - np.sin(20 * x)) < 0.3
    with pytest.warns(UserWarning, match="more detail than the basis of layer 0"):
        assert not hs.fit_map((LINE, LINE), x, y, Heteroscedastic()).resolved


@pytest.mark.slow
def test_many_rows_start_from_their_gaussian(monkeypatch):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 10, 3001)
    y = rng.poisson(np.exp(1 + np.sin(x / 2))) * (rng.random(3001) > special.expit(x / 5 - 2))
    plain = hs.fit_map((LINE, LINE), x, y, ZeroInflatedPoisson())
    monkeypatch.setattr(_objective, "_MANY_ROWS", 3000)
    quick = hs.fit_map((LINE, LINE), x, y, ZeroInflatedPoisson(), max_steps=199)
    assert plain.converged and quick.converged
    assert np.all(
        np.abs(quick.mean(NEW[:, 0]) - plain.mean(NEW[:, 0])) < 0.05 * plain.std(NEW[:, 0])
    )


@pytest.mark.slow
def test_under_jit_and_vmap_a_bad_member_stays_alone():
    x, y, _ = uneven_noise(200)
    ys = np.stack([y, 2 * y, np.where(x > 9, np.inf, y)])
    fits = jax.jit(jax.vmap(lambda y: hs.fit_map((LINE, LINE), x, y, Heteroscedastic())))(ys)
    means = jax.vmap(lambda fit: fit.mean(x))(fits)
    assert fits.converged.tolist() == [True, True, False] and np.isnan(means[2]).all()
    assert_allclose(means[1, :, 0], 2 * means[0, :, 0], atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("function", [hs.condition, hs.fit_map], ids=lambda f: f.__name__)
def test_derivatives_match_differences(function):
    y = np.sin(X[:, 0]) + RNG.normal(size=N) * np.exp(X[:, 1] / 10 - 1)

    def summary(p):
        gps = GPS[0], eqx.tree_at(lambda gp: gp.kernel, GPS[1], hs.Matern32(p[0], p[1]))
        posterior = function(gps, X, y + p[2] * np.cos(X[:, 0]), Heteroscedastic())
        at = p[3] * NEW
        return posterior.log_marginal_likelihood + jnp.sum(posterior.mean(at) + posterior.std(at))

    point = np.array([0.7, 4.0, 0.1, 0.9])
    gradient = jax.jit(jax.grad(summary))(point)
    step, tolerance = (1e-5, 2e-3) if function is hs.condition else (0.05, 0.1)
    with jax.enable_x64(True):
        value = jax.jit(summary)
        expected = [(value(point + h) - value(point - h)) / (2 * step) for h in step * np.eye(4)]
    assert_allclose(gradient, expected, rtol=tolerance, atol=3 * tolerance)


class ReadsThree(Likelihood):
    def log_prob(self, y, eta):
        return -((y - eta[:, 0] - eta[:, 2]) ** 2)


@pytest.mark.parametrize(
    ("gp", "y", "likelihood", "options", "message"),
    [
        ((LINE,) * 3, 1.0, Heteroscedastic(), {}, "tuple of 2 layers.*got a tuple of 3"),
        (LINE, 1.0, ZeroInflatedPoisson(), {}, "tuple of 2 layers.*got a lone layer"),
        (LINE, 1.0, Softmax(), {}, "one for each of its classes"),
        ((LINE,) * 3, 3.0, Softmax(), {}, "y is 3 in row 0; with 3 layers a class must be"),
        ((LINE,) * 2, 0.5, ZeroInflatedPoisson(), {}, "a count must be a whole number"),
        ((LINE,) * 2, 1.0, Gaussian(), {}, "Gaussian takes one predictor"),
        ((LINE,) * 2, 1.0, MIXED, {}, r"y must have the shape \(n, 3\)"),
        ((LINE,) * 3, OUTPUTS, MIXED, {}, "tuple of 2 layers, for its rank"),
        ((LINE,) * 2, OUTPUTS, Heteroscedastic(), {}, "one response for each row"),
        ((LINE,) * 2, 1.0, ReadsThree(), {}, "reads more predictors than the 2 layers"),
        ((LINE,) * 2, 1.0, Softmax(), {"offset": np.ones(N)}, r"offset must have the shape \(2,\)"),
        ((LINE,) * 2, 1.0, Softmax(), {"group": 0}, "take no groups"),
        ((LINE,) * 2, np.nan, Softmax(), {}, "No row has a response"),
        ((LINE,) * 2, 1.0, Softmax(), {"priors": {"2.rho": 1.0}}, "unknown name '2.rho'"),
    ],
)
def test_what_is_refused(gp, y, likelihood, options, message):
    with pytest.raises(ValueError, match=message):
        hs.fit_map(gp, X[:, 0], y if np.ndim(y) else np.full(N, y), likelihood, **options)


def test_a_size_that_the_algebra_cannot_hold_is_refused():
    large = hs.HSGP(hs.Matern52(), [0, 10], m=20_000)
    with pytest.raises(MemoryError, match="A joint fit of 40,000 weights on 60 rows"):
        hs.fit_map((large, large), X[:, 0], X[:, 1], Heteroscedastic())
    with pytest.raises(ValueError, match="Use hs.fit_map or hs.condition"):
        hs.fit(hs.Matern52(), X[:, 0], X[:, 1], Heteroscedastic())
