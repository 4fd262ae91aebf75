"""On a layer that was given neither m nor c, the pure fits are the exact GP's."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import hsgp_jax as hs
from benchmarks._tools import Absent
from benchmarks.defaults.real import DATA_SETS, MEAN_LIMIT, STD_LIMIT, errors, places
from hsgp_jax.conditioning import _sites
from hsgp_jax.gp import _growth
from hsgp_jax.likelihoods import Gaussian, NegativeBinomial, Poisson, StudentT
from references.exact_fit import fit_exactly

RNG = np.random.default_rng(0)
X = np.r_[0, 10, RNG.uniform(0, 10, 58)]
Y = np.sin(X) + 0.2 * RNG.normal(size=60)
COUNTS = RNG.poisson(np.exp(1 + np.sin(X))).astype(float)
NEW = np.linspace(-1, 11, 25)
GP = hs.HSGP(hs.Matern52(1.2, 1.5), X)
# Enough rows for a basis to be tried first, with one series that it holds and one that it does not.
LONG = np.linspace(0, 10, 300)
SMOOTH = np.sin(LONG) + 0.2 * RNG.normal(size=300)
ROUGH = np.sin(30 * LONG) + 0.2 * RNG.normal(size=300)


def dense(covariance, y, noise, n):
    """The mean, the covariance and the log marginal likelihood, where the first n are the rows."""
    rows = covariance[:n, :n] + np.diag(np.broadcast_to(noise, n))
    gain = np.linalg.solve(rows, covariance[:n, n:])
    evidence = stats.multivariate_normal(cov=rows).logpdf(y)
    return gain.T @ y, covariance[n:, n:] - covariance[n:, :n] @ gain, evidence


def exact_covariance(kernel, x):
    with jax.enable_x64(True):
        return np.asarray(jax.tree.map(lambda a: np.asarray(a, np.float64), kernel)(x))


def assert_exact(posterior, x, y, counts=False):
    new = places(x)
    exact = fit_exactly(x, y, counts, new)
    mean_error, std_error = errors(posterior, exact, new)
    assert posterior.converged and posterior.resolved
    assert mean_error < MEAN_LIMIT and std_error < STD_LIMIT
    assert_allclose(posterior.log_marginal_likelihood, exact.log_marginal_likelihood, atol=0.5)


@pytest.mark.quick_cases("trees", "discoveries")
@pytest.mark.parametrize(
    "each",
    [each for each in DATA_SETS if each.name not in ("quakes", "Wage")],
    ids=lambda e: e.name,
)
def test_real_data_in_their_own_units(each):
    try:
        x, y = each.load()
    except Absent as reason:
        pytest.skip(str(reason))
    posterior = hs.fit_map(hs.HSGP(hs.Matern52(), x), x, y, each.likelihood)
    assert_exact(posterior, x, y, each.counts)


@pytest.mark.device
@pytest.mark.parametrize("y", [SMOOTH, ROUGH], ids=["smooth", "rough"])
def test_a_basis_gives_way_to_the_rows_only_if_it_must(y):
    posterior = hs.fit_map(hs.HSGP(hs.Matern52(), LONG), LONG, y, Gaussian())
    assert_exact(posterior, LONG, y)
    assert (posterior.gp.m == 128) == (y is SMOOTH)


@pytest.mark.slow
def test_traced_members_each_take_their_own_way():
    gp = hs.HSGP(hs.Matern52(), LONG)
    ys = np.stack([SMOOTH, ROUGH, np.where(LONG > 9, np.inf, SMOOTH)])
    fits = jax.jit(jax.vmap(lambda x, y: hs.fit_map(gp, x, y, Gaussian())))(
        np.stack([LONG] * 3), ys
    )
    assert fits.converged.tolist() == [True, True, False]
    means, stds = jax.vmap(lambda fit: (fit.mean(NEW), fit.std(NEW)))(fits)
    assert np.isnan(means[2]).all()
    for member in (0, 1):
        fit = jax.tree.map(lambda a, member=member: a[member], fits)
        assert_exact(fit, LONG, ys[member])
        assert_allclose([means[member], stds[member]], [fit.mean(NEW), fit.std(NEW)], atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("traced", [False, True])
def test_rows_that_are_too_many_take_a_larger_basis(traced, monkeypatch):
    monkeypatch.setattr(_sites, "MOST_ROWS", 0)
    monkeypatch.setattr(_growth, "_SIZES", ((64, 128, 400),) * 3)
    gp = hs.HSGP(hs.Matern52(), LONG)

    def fit(y):
        return hs.fit_map(gp, LONG, y, Gaussian())

    fit = jax.jit(fit) if traced else fit
    for y in (SMOOTH, np.sin(10 * LONG) + SMOOTH):
        assert_exact(fit(y), LONG, y)
    # No basis of those sizes can follow a series that is all but white and has no noise.
    options = {"priors": {"sigma": 1e-3}}
    unresolved = hs.fit_map(gp, LONG, ROUGH, Gaussian(), **options)
    assert not unresolved.resolved and not unresolved.converged


@pytest.mark.slow
def test_a_device_without_float64_takes_only_bases(accelerator):
    accelerator("tpu")
    posterior = hs.fit_map(GP, X[:53], Y[:53], Gaussian())
    assert posterior.gp.m == 128
    assert_exact(posterior, X[:53], Y[:53])


@pytest.mark.slow
def test_a_signal_far_beyond_the_first_basis_is_found():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 10, 1000)
    for rate in (20, 80):
        y = np.sin(rate * x) + 0.2 * rng.normal(size=1000)
        posterior = hs.fit_map(hs.HSGP(hs.Matern52(), x), x, y, Gaussian())
        assert posterior.converged and abs(posterior.likelihood.sigma - 0.2) < 0.02


@pytest.mark.quick_cases("0.001-1.0")
@pytest.mark.parametrize(("unit", "rho"), [(1e-3, 1.0), (1e4, 1.0), (1.0, 1e-3), (1.0, 1e3)])
def test_neither_the_units_nor_the_start_matter(unit, rho):
    x = (X + 2000) * unit
    posterior = hs.fit_map(hs.HSGP(hs.Matern52(1.0, rho), x), x, 1e9 * Y, Gaussian())
    assert_exact(posterior, x, 1e9 * Y)


@pytest.mark.device
@pytest.mark.parametrize("n", [15, 150])
def test_little_noise_in_float32(n):
    x = np.linspace(0, 1, n)
    new = np.array([0.5 + 1 / 28, 0.0, 1.1])
    kernel = hs.Matern52(1.0, 0.3)
    posterior = hs.condition(hs.HSGP(kernel, [0, 1]), x, np.sin(6 * x), Gaussian(0.001))
    mean, covariance, _ = dense(exact_covariance(kernel, np.r_[x, new]), np.sin(6 * x), 1e-6, n)
    std = np.sqrt(np.diag(covariance))
    assert posterior.converged and posterior.std(new).dtype == np.float32
    assert_allclose(posterior.std(new), std, rtol=1e-3)
    assert np.all(np.abs(posterior.mean(new) - mean) < 0.01 * std)


KERNELS = {
    "sum": hs.Matern32(1.0, 3.0).on(0) + hs.Periodic(0.5, 0.7, 2.0, constant=False).on(0),
    "levels": hs.Matern12(1.0, 2.0).on(0) * hs.ZeroSum(3).on(1) + hs.Categorical(3, 0.5).on(1),
    "masked": hs.VarianceMasked(hs.SquaredExponential(1.0, 0.5), 1.0).on(2),
    "four inputs": hs.RationalQuadratic(1.0, [2.0, 1.0, 3.0, 1.0]).on(0, 1, 2, 3),
    "periodic": hs.Periodic(1.0, 0.1, 3.0).on(0),
}


@pytest.mark.quick_cases("sum-60")
@pytest.mark.parametrize("n", [60, 700])
@pytest.mark.parametrize("name", KERNELS)
def test_every_kind_of_kernel_with_gaps_weights_and_known_noise(name, n, rng):
    size = n + 9
    columns = [rng.uniform(0, 10, size), np.arange(size) % 3, rng.uniform(-6, 6, size)]
    x = np.column_stack([*columns, rng.normal(size=size)])
    covariance = exact_covariance(KERNELS[name], x)
    y = rng.multivariate_normal(np.zeros(n), covariance[:n, :n] + 0.1 * np.eye(n))
    se = rng.uniform(0, 0.3, n)
    gp = hs.HSGP(KERNELS[name], x)
    padded = np.r_[y + 5, np.full(9, np.nan)]
    options = {"se": np.r_[se, np.zeros(9)], "offset": 5.0, "weights": 2.0}
    posterior = hs.condition(gp, gp.prepare(x), padded, Gaussian(0.4), **options)
    mean, expected, _ = dense(covariance, y, (0.16 + se**2) / 2, n)
    std = np.sqrt(np.diag(expected))
    assert posterior.converged
    assert np.all(np.abs(posterior.mean(gp.prepare(x[n:])) - mean) < 0.1 * std)
    assert_allclose(posterior.std(x[n:]), std, rtol=0.04)
    assert_allclose(posterior.covariance(x[n:]), expected, atol=0.08 * std.max() ** 2)


@pytest.mark.slow
def test_groups_with_a_kernel_each():
    kernels = jax.vmap(hs.Matern32)(jnp.array([0.5, 2.0]), jnp.array([0.5, 3.0]))
    group = np.arange(60) % 2
    posterior = hs.condition(hs.HSGP(kernels, X, groups=2), X, Y, Gaussian(0.2), group=group)
    evidence = 0
    for g, kernel in enumerate([hs.Matern32(0.5, 0.5), hs.Matern32(2.0, 3.0)]):
        prior = exact_covariance(kernel, np.r_[X[group == g], NEW])
        mean, covariance, part = dense(prior, Y[group == g], 0.04, 30)
        evidence += part
        assert_allclose(posterior.mean(NEW)[:, g], mean, atol=1e-4)
        assert_allclose(posterior.gp(NEW, g), mean, atol=1e-2)
        assert_allclose(posterior.std(NEW, g) ** 2, np.diag(covariance), atol=1e-4)
        assert_allclose(posterior.covariance(NEW)[:, :, g], covariance, atol=1e-4)
    assert_allclose(posterior.log_marginal_likelihood, evidence, rtol=1e-5)
    assert not posterior.covariance(NEW, NEW, 0, 1).any()
    assert posterior.sample(jax.random.key(0))(NEW).shape == (25, 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("likelihood", "y", "options"),
    [
        (NegativeBinomial(), COUNTS, {}),
        (StudentT(), Y + 5 * (np.arange(60) % 17 == 3), {}),
        (Gaussian(), Y, {"optimizer": optax.adam(0.05), "priors": {"intercept": 0.3}}),
        (Poisson(), COUNTS, {"group": np.arange(60) % 2, "offset": X / 9}),
    ],
    ids=["negative_binomial", "student_t", "adam", "groups"],
)
def test_the_rows_and_an_ample_basis_have_one_mode(likelihood, y, options):
    groups = 2 if "group" in options else None
    ours = hs.fit_map(hs.HSGP(hs.Matern52(), X, groups=groups), X, y, likelihood, **options)
    ample = hs.HSGP(hs.Matern52(), X, m=200, c=6, groups=groups)
    theirs = hs.fit_map(ample, X, y, likelihood, **options)
    assert ours.converged and theirs.converged
    assert_allclose(ours.log_marginal_likelihood, theirs.log_marginal_likelihood, atol=0.05)
    assert_allclose(ours.gp.kernel.rho, theirs.gp.kernel.rho, rtol=0.02)
    assert_allclose(ours.intercept, theirs.intercept, atol=0.01)
    assert_allclose(ours.mean(NEW), theirs.mean(NEW), atol=0.01)
    assert_allclose(ours.std(NEW), theirs.std(NEW), rtol=0.02)


@pytest.mark.quick_cases("condition-gaussian")
@pytest.mark.parametrize("name", ["gaussian", "poisson", "student_t"])
@pytest.mark.parametrize("function", [hs.condition, hs.fit_map], ids=lambda f: f.__name__)
def test_derivatives_in_float32_match_differences_in_float64(function, name):
    def summary(p):
        likelihoods = {
            "gaussian": Gaussian(p[2]),
            "poisson": Poisson(),
            "student_t": StudentT(p[2]),
        }
        gp = eqx.tree_at(lambda gp: gp.kernel, GP, hs.Matern52(p[0], p[1]))
        y = COUNTS if name == "poisson" else Y
        posterior = function(gp, X + p[3] * np.sin(X) / 9, y, likelihoods[name], offset=p[4] * X)
        return (
            posterior.log_marginal_likelihood + 9 * posterior.mean(p[5]) + 9 * posterior.std(p[5])
        )

    point = np.array([1.2, 1.5, 0.3, 0.1, 0.1, 4.0])
    gradient = jax.jit(jax.grad(summary))(point)
    with jax.enable_x64(True):
        # A fit's mode is found only so closely, which a wide step makes up for.
        step, tolerance = (1e-5, 2e-3) if function is hs.condition else (0.05, 0.05)
        value = jax.jit(summary)
        steps = step * np.eye(6)
        expected = [(value(point + h) - value(point - h)) / (2 * step) for h in steps]
    assert_allclose(gradient, expected, rtol=tolerance, atol=2 * tolerance)


@pytest.mark.slow
def test_second_derivatives():
    def evidence(p):
        gp = eqx.tree_at(lambda gp: gp.kernel, GP, hs.Matern52(p[0], p[1]))
        return hs.condition(gp, X, COUNTS, Poisson()).log_marginal_likelihood

    point = np.array([1.2, 1.5])
    hessian = jax.jit(jax.hessian(evidence))(point)
    with jax.enable_x64(True):
        expected = optimize.approx_fprime(point, jax.jit(jax.grad(evidence)), 1e-6)
    assert_allclose(hessian, expected, rtol=2e-3)


def test_a_draw_is_one_function_with_the_posteriors_moments():
    posterior = hs.fit_map(GP, X, Y, Gaussian())
    draws = jax.vmap(posterior.sample)(jax.random.split(jax.random.key(0), 1500))
    values = np.asarray(jax.vmap(lambda draw: draw(NEW))(draws))
    std = np.asarray(posterior.std(NEW))
    assert np.all(np.abs(values.mean(0) - posterior.mean(NEW)) < 0.1 * std)
    assert np.all(np.abs(np.cov(values.T) - posterior.covariance(NEW)) < 0.12 * np.outer(std, std))
    first = jax.tree.map(lambda a: a[0], draws)
    assert_allclose(first(NEW[3]), values[0, 3], atol=1e-5)
    assert_allclose(first.intercept + first.gp(NEW), values[0], atol=0.02)


def test_updates_in_a_scan_reach_the_posterior_of_all_the_rows():
    whole = hs.condition(GP, X, Y, Gaussian(0.2))
    start = hs.condition(GP, X[:15], Y[:15], Gaussian(0.2))
    rest = X[15:].reshape(3, 15), Y[15:].reshape(3, 15)
    end = jax.lax.scan(lambda before, rows: (before.update(*rows), None), start, rest)[0]
    assert end.converged and end.resolved
    assert np.all(np.abs(end.mean(NEW) - whole.mean(NEW)) < 0.05 * whole.std(NEW))
    assert_allclose(end.std(NEW), whole.std(NEW), rtol=0.01)
    assert_allclose(end.log_marginal_likelihood, whole.log_marginal_likelihood, atol=0.02)


@pytest.mark.slow
def test_an_update_that_no_basis_holds_takes_the_rows_or_has_not_converged():
    gp = hs.HSGP(hs.Matern32(1.0, 0.02), X)
    before = hs.condition(gp, X[:15], Y[:15], Gaussian(0.01))
    whole = hs.condition(gp, X[:30], Y[:30], Gaussian(0.01))
    after = before.update(X[15:30], Y[15:30])
    assert after.converged
    assert_allclose([after.mean(X), after.std(X)], [whole.mean(X), whole.std(X)], atol=1e-4)
    assert_allclose(after.log_marginal_likelihood, whole.log_marginal_likelihood, rtol=1e-5)
    traced = jax.jit(lambda y: before.update(X[15:30], y))(Y[15:30])
    assert not traced.resolved and not traced.converged


def test_a_stray_point_is_nan_and_spares_the_gradient():
    posterior = hs.condition(GP, X, Y, Gaussian(0.2))
    x = jnp.array([1.0, -999.0])
    assert np.isnan(jax.jit(lambda x: posterior.std(x))(x)).tolist() == [False, True]
    slopes = jax.jit(jax.grad(lambda x: jnp.where(x > 0, posterior.mean(x), 0).sum()))(x)
    assert np.isfinite(slopes).all() and slopes[0] != 0


@pytest.mark.quick_cases("False")
@pytest.mark.parametrize("traced", [False, True])
def test_a_level_that_float32_cannot_hold(traced):
    y = 1e6 + np.sin(X) + 0.05 * (Y - np.sin(X))
    if traced:
        assert not jax.jit(lambda y: hs.fit_map(GP, X, y, Gaussian()).converged)(y)
        return
    with pytest.raises(ValueError, match="Subtract that level from y, give it as offset="):
        hs.fit_map(GP, X, y, Gaussian())
    assert_exact(hs.fit_map(GP, X, y, Gaussian(), offset=1e6), X, y - 1e6)


def test_fit_takes_a_default_layer_for_its_kernel_and_its_domain():
    gp = hs.HSGP(hs.Matern52(1.0, 300.0), [0, 40])
    fit = hs.fit(gp, X, Y)
    assert_allclose(fit.params["rho"], hs.fit_map(GP, X, Y, Gaussian()).gp.kernel.rho, rtol=0.01)
    assert fit.predict([40.0]).std > 0.5
    assert_allclose(fit.model(gp.prepare(X)), fit.model(X), atol=1e-4)
    streamed = hs.fit(hs.HSGP(hs.Matern52(1.0, 2.0), X), [(X[:30], Y[:30]), (X[30:], Y[30:])])
    assert_allclose(streamed.predict(X).mean, fit.predict(X).mean, atol=0.02)
