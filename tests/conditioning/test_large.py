"""Pure fits that form no matrix, against dense algebra.

A low memory limit makes a small basis count as large, and a small exact block leaves most of it to
the iterations.
"""

import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import optax
import pytest
from conftest import assert_portable
from dense_laplace import FAMILIES, L, covariance, laplace, log_density, simulate, slope
from numpy.testing import assert_allclose
from scipy import fft, stats

import hsgp_jax as hs
from hsgp_jax.conditioning import _large_laplace
from hsgp_jax.conditioning._large_search import tail_variance
from hsgp_jax.conditioning.matrix_free import _cg, _lattice, _multilevel, _preconditioner
from hsgp_jax.conditioning.matrix_free._transform import Transform
from hsgp_jax.gp._hsgp import expansion_of

# These bases are small on purpose, and are compared with other algebra on the same basis.
pytestmark = pytest.mark.filterwarnings("ignore:The rows show more detail")
X = np.random.default_rng(1).uniform(0, 10, (500, 2))
NEW = np.random.default_rng(2).uniform(-1, 11, (700, 2))
F = np.sin(X[:, 0]) * np.cos(0.7 * X[:, 1])
SEEN = np.abs(X - 4).max(axis=1) > 1.5
# 280 functions would need 0.0025 GB in float32.
LIMIT = 0.002


@pytest.fixture(autouse=True)
def large(monkeypatch):
    monkeypatch.setattr(_preconditioner, "_BLOCK_SIZE", 30)
    with hs.memory_limit(LIMIT):
        yield


def layer(alpha=0.8, rho=1.5):
    return hs.HSGP(hs.Matern32(alpha, rho), [[0, 0], [10, 10]], m=(20, 14), c=1.4)


def responses(name, rng):
    y, known = simulate(name, 0.5 + F, rng)
    return np.where(SEEN, y, np.nan), known


def dense_answer(gp, x, terms, new):
    with hs.memory_limit(8):
        dense = laplace(covariance(gp, x), terms)
        return *dense.predict(covariance(gp, new, x), covariance(gp, new)), dense.evidence


def assert_dense(posterior, answer, new):
    mean, joint, evidence = answer
    sd = np.sqrt(np.diag(joint))
    assert posterior.converged and posterior._is_large
    assert np.abs((posterior.mean(new) - mean) / sd).max() < 0.1
    assert_allclose(posterior.std(new[:20]), sd[:20], rtol=2e-3)
    assert_allclose(posterior.log_marginal_likelihood, evidence, atol=1)


@pytest.mark.device
@pytest.mark.quick_cases("poisson")
@pytest.mark.parametrize("name", [name for name in FAMILIES if name != "student_t"])
def test_rows_with_a_gap_have_the_dense_posterior(name, rng, strict):
    y, known = responses(name, rng)
    weights = rng.uniform(0.5, 2, len(y))
    likelihood = FAMILIES[name][0](*FAMILIES[name][1])
    posterior = hs.condition(layer(), X, y, likelihood, offset=0.5, weights=weights, **known)

    def terms(f):
        return weights[SEEN] * log_density(name, y[SEEN])(f + 0.5)

    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        assert_dense(posterior, dense_answer(layer(), X[SEEN], terms, NEW), NEW)


LATTICE = np.indices((24, 20)).reshape(2, -1).T / 2.3
OTHERS = {
    "a series": (hs.Matern12(1, 0.5), X[:, 0], 300),
    "a lattice": (hs.Matern52(1, [1.0, 2.0]), LATTICE, (20, 14)),
    "space times time": (
        hs.Matern32(1, 3).on(0, 1) * hs.Matern12(None, 4).on(2),
        np.column_stack([X, X[::-1, 0]]),
        (7, 6, 7),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", OTHERS)
def test_other_inputs_and_kernels(name, precision, rng):
    kernel, x, m = OTHERS[name]
    gp = hs.HSGP(kernel, x, m=m, c=1.4, key=jax.random.key(0))
    y = simulate("poisson", np.asarray(gp(x), float), rng)[0]
    posterior = hs.condition(gp, gp.prepare(x), y, L.Poisson())
    new = 0.9 * x[:200] + 0.01
    assert_dense(posterior, dense_answer(gp, x, log_density("poisson", y), new), new)


@pytest.mark.slow
def test_the_sds_of_a_map_its_covariances_and_its_draws(rng):
    y = np.where(SEEN, simulate("poisson", 2.5 + F, rng)[0], np.nan)
    posterior = hs.condition(layer(), X, y, L.Poisson(), offset=2.5)
    terms = log_density("poisson", y[SEEN])
    mean, joint, _ = dense_answer(layer(), X[SEEN], lambda f: terms(f + 2.5), NEW)
    sd = np.sqrt(np.diag(joint))
    correlation = joint / np.outer(sd, sd)

    errors = posterior.std(NEW) / sd - 1
    assert np.sqrt(np.mean(errors**2)) < 0.04 and np.abs(errors).max() < 0.15
    assert np.array_equal(posterior.std(NEW) / sd - 1, errors)
    found = posterior.covariance(NEW, NEW[:5]) / np.outer(sd, sd[:5])
    assert_allclose(found, correlation[:, :5], atol=2e-3)

    keys = jax.random.split(jax.random.key(1), 4000)
    draws = jax.jit(jax.vmap(lambda key: posterior.sample(key)(NEW[:6])))(keys)
    draws = (draws - mean[:6]) / sd[:6]
    assert_allclose(draws.mean(axis=0), 0, atol=0.07)
    assert_allclose(np.cov(draws.T), correlation[:6, :6], atol=0.09)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["negative_binomial", "gaussian"])
def test_gradients_in_everything_against_dense_algebra(name, rng, monkeypatch):
    """With so many probes that a bias would show."""
    monkeypatch.setattr(_large_laplace, "_PROBED_ROWS", 2**30)
    monkeypatch.setattr(_large_laplace, "_MOST_PROBES", 4000)
    y = responses(name, rng)[0]
    moves = 0.1 * rng.normal(size=X.shape), rng.normal(size=len(X))

    def ours(u):
        gp = eqx.tree_at(lambda gp: gp.kernel, layer(), hs.Matern32(*jnp.exp(u[:2])))
        likelihood = FAMILIES[name][0](jnp.exp(u[2]))
        fit = hs.condition(gp, X + u[3] * moves[0], y, likelihood, offset=u[4] * moves[1])
        return jnp.stack([fit.log_marginal_likelihood, fit.mean(NEW[0])])

    def dense(u):
        with jax.enable_x64(True):
            gp = layer(*np.exp(u[:2]))
        terms = log_density(name, y[SEEN], [np.exp(u[2])])
        x = (X + u[3] * moves[0])[SEEN]
        mean, _, evidence = dense_answer(gp, x, lambda f: terms(f + u[4] * moves[1][SEEN]), NEW[:1])
        return np.array([evidence, mean[0]])

    at = np.array([0.3, 0.0, np.log(FAMILIES[name][1][0]), 0, 0])
    found, expected = jax.jit(jax.jacrev(ours))(at), slope(dense, at, 1e-3).T
    assert np.abs(expected[0]).max() > 20
    assert_allclose(found[0], expected[0], atol=0.5)
    assert_allclose(found[1], expected[1], atol=0.01 * np.abs(expected[1]).max())


def assert_near_the_dense_fit(posterior, dense):
    """The probes move the hyperparameters a little, and so the loss is second order."""
    assert posterior.converged and dense.converged and posterior._is_large
    ours, theirs = (jax.tree.leaves((p.gp.kernel, p.likelihood)) for p in (posterior, dense))
    assert_allclose(ours, theirs, atol=0.12)
    assert np.abs((posterior.mean(NEW) - dense.mean(NEW)) / dense.std(NEW)).max() < 0.25
    assert_allclose(posterior.log_marginal_likelihood, dense.log_marginal_likelihood, atol=1)


@pytest.mark.quick_cases("gaussian")
@pytest.mark.parametrize("name", FAMILIES)
def test_the_mode_of_the_dense_fit(name, rng):
    y, known = responses(name, rng)
    posterior = hs.fit_map(layer(rho=300.0), X, y, FAMILIES[name][0](), **known)
    with hs.memory_limit(8):
        dense = hs.fit_map(layer(), X, y, FAMILIES[name][0](), **known)
    assert_near_the_dense_fit(posterior, dense)


@pytest.mark.slow
def test_priors_an_offset_and_an_optimizer(rng):
    y = responses("poisson", rng)[0]
    priors = {"alpha": 0.7, "rho": dist.Uniform(2.0, 9.0), "intercept": dist.Normal(1.0, 0.1)}
    options = {"priors": priors, "offset": rng.uniform(-0.8, -0.2, len(y))}
    posterior = hs.fit_map(layer(), X, y, L.Poisson(), optimizer=optax.adam(0.1), **options)
    with hs.memory_limit(8):
        assert_near_the_dense_fit(posterior, hs.fit_map(layer(), X, y, L.Poisson(), **options))


@pytest.mark.slow
@pytest.mark.device
def test_a_traced_batch_with_a_bad_member(rng):
    y = np.stack([responses("poisson", rng)[0] for _ in range(3)])
    y[1, np.argmax(SEEN)] = -1
    x = np.where(np.isnan(y)[..., None], np.nan, X)
    fits = jax.jit(jax.vmap(lambda x, y: hs.fit_map(layer(), x, y, L.Poisson())))(x, y)
    assert fits.converged.tolist() == [True, False, True] and np.isnan(fits.gp.beta[1]).all()
    with hs.memory_limit(8):
        dense = hs.fit_map(layer(), X, y[2], L.Poisson())
    assert_near_the_dense_fit(jax.tree.map(lambda a: a[2], fits), dense)
    evidence = fits.log_marginal_likelihood
    assert np.isnan(evidence[1]) and abs(evidence[2] - dense.log_marginal_likelihood) < 1


def test_what_cannot_be_done_is_named():
    y = np.zeros(len(X))

    def conditioned(rho):
        gp = eqx.tree_at(lambda gp: gp.kernel, layer(), hs.Matern32(1.0, rho))
        return hs.condition(gp, X, y, L.Poisson())

    calls = {
        "update": lambda rho: conditioned(rho).update(X, y),
        "A covariance between": lambda rho: conditioned(rho).covariance(NEW),
        "The derivative of std": jax.grad(lambda rho: conditioned(rho).std(NEW[0])),
        "A second derivative": jax.hessian(lambda rho: conditioned(rho).log_marginal_likelihood),
        "The derivative of fit_map": jax.grad(
            lambda level: hs.fit_map(layer(), X, y, L.Poisson(), offset=level).intercept
        ),
    }
    for name, call in calls.items():
        with pytest.raises(NotImplementedError, match=f"^{name}.*too large to factor"):
            jax.eval_shape(call, 1.0)
    both = hs.HSGP(layer().kernel + hs.Matern52(), X, m=14)
    for call in (
        lambda: hs.MarginalLikelihood(hs.HSGP(hs.Matern32(), X, m=30), X, y),
        lambda: hs.condition(both, X, y, L.Poisson()),
    ):
        with pytest.raises(MemoryError, match="one stationary term"):
            call()


@pytest.mark.slow
def test_a_solve_that_fails_has_not_converged(rng, monkeypatch):
    monkeypatch.setattr(_cg, "MOST_ITERATIONS", 2)
    posterior = hs.condition(layer(), X[:499], rng.poisson(300, 499), L.Poisson(), offset=5.0)
    assert not posterior.converged and np.isnan(posterior.std(NEW[:3])).all()


@pytest.mark.slow
def test_a_determinant_that_the_probes_cannot_settle_is_nan(rng):
    """With huge counts, and far more detail than the exact block holds. The means still hold."""
    gp = hs.HSGP(hs.SquaredExponential(1, 1.5), X, m=(20, 14), c=1.4, key=jax.random.key(0))
    y = simulate("poisson", 9 + np.asarray(gp(X), float), rng)[0]
    posterior = hs.condition(gp, X, y, L.Poisson(), offset=9.0)
    mean, joint, _ = dense_answer(gp, X, lambda f: log_density("poisson", y)(f + 9), NEW)
    assert posterior.converged and np.isnan(posterior.log_marginal_likelihood)
    assert np.abs((posterior.mean(NEW) - mean) / np.sqrt(np.diag(joint))).max() < 0.1


@pytest.mark.slow
def test_fewer_rows_than_functions_with_known_noise(rng):
    x = X[:60]
    se = rng.uniform(0.1, 0.5, len(x))
    y = rng.normal(F[:60], se)
    posterior = hs.condition(layer(), x, y, L.Gaussian(0.0), se=se)
    assert_dense(posterior, dense_answer(layer(), x, stats.norm(y, se).logpdf, NEW), NEW)


@pytest.mark.slow
def test_rows_without_noise_stop_at_the_floor_of_sigma():
    """That is the variance which the basis leaves out, and it keeps the fit near the exact GP's."""
    x = np.indices((30, 30)).reshape(2, -1).T.astype(float)
    y = np.sin(x[:, 0] / 2) * np.cos(x[:, 1] / 3)
    gp = hs.HSGP(hs.Matern12(), x, m=46, c=1.5)
    options = {"priors": {"rho": 4.0}}
    posterior = hs.fit_map(gp, x, y, L.Gaussian(), **options)
    kernel = posterior.gp.kernel
    left_out = kernel.alpha**2 - np.asarray(posterior.gp.covariance(x[465:466]))[0, 0]
    assert posterior.converged and posterior._is_large
    assert_allclose(posterior.likelihood.sigma**2, left_out, rtol=0.1)

    between = x[:200] + 0.5
    with hs.memory_limit(8):
        exact = hs.fit(hs.Matern12(), x, y, **options)
        expected = exact.predict(between)
        assert np.abs((posterior.mean(between) - expected.mean) / expected.std).max() < 0.15
    assert_allclose(kernel.alpha, exact.params["alpha"], rtol=0.01)


@pytest.mark.slow
def test_a_precise_map_with_a_hole_takes_few_iterations(rng):
    x = np.indices((48, 48)).reshape(2, -1).T.astype(float)
    gp = hs.HSGP(hs.Matern32(1.0, 6.0), x, m=64, c=1.3, key=jax.random.key(0))
    y = np.where(np.hypot(*(x - 20).T) < 10, np.nan, rng.normal(gp(x), 0.05))
    precision = hs.condition(gp, x, y, L.Gaussian(0.05))._root
    b = precision.perturbation(jax.random.key(1), jax.random.normal)
    preconditioner = precision.preconditioner
    with_levels, without = (
        _cg.conjugate_gradients(precision, each, 1.0, b, 0.01, 0.0)
        for each in (preconditioner, preconditioner.plain)
    )
    assert with_levels.converged and 5 * with_levels.iterations < without.iterations


@pytest.mark.slow
@pytest.mark.parametrize("m, is_enough", [(20, False), (90, True)])
def test_resolved_tells_whether_the_sds_are_the_exact_gps(m, is_enough, rng):
    """Also with many more functions than rows."""
    kernel = hs.Matern32(1.0, 1.5)
    x = rng.uniform(0, 10, (1500, 2))
    with hs.memory_limit(8):
        prior = np.asarray(kernel(x), float)
    noisy = prior + 0.25 * np.eye(len(x))
    y = np.linalg.cholesky(noisy) @ rng.normal(size=len(x))
    sd = np.sqrt(1 - np.sum(np.linalg.solve(noisy, prior[:, :40]) * prior[:, :40], axis=0))

    posterior = hs.condition(hs.HSGP(kernel, x, m=m, c=1.6), x, y, L.Gaussian(0.5))
    assert posterior._is_large and posterior.resolved == is_enough
    assert (np.abs(posterior.std(x[:40]) / sd - 1).max() < 0.07) == is_enough
    typical_sd = np.sqrt(posterior._root.typical_variance())
    assert_allclose(typical_sd, np.median(posterior.std(x[:40])), rtol=0.2)


@pytest.mark.parametrize("counts", [(13,), (6, 11), (3, 4, 5)])
def test_a_level_against_its_matrix(counts, rng, x64):
    lattice = _lattice.SineLattice(counts)
    psi = np.ones((1, 1))
    for count, intervals in zip(counts, lattice.intervals, strict=True):
        psi = np.kron(psi, fft.dst(np.eye(intervals - 1), type=1, norm="ortho")[:, :count])
    gains, weights = rng.normal(size=(2, *counts))
    factors = rng.normal(size=np.array(lattice.intervals) - 1)
    scaled = psi * gains.ravel()
    matrix = scaled.T * factors.ravel() @ scaled
    level = _multilevel.Level(jnp.asarray(gains), jnp.asarray(factors))
    assert_allclose(level(weights).ravel(), matrix @ weights.ravel(), atol=1e-12)
    assert_allclose(level.trace(), np.trace(matrix), atol=1e-12)


@pytest.mark.parametrize(
    "kernel, most",
    [(hs.Matern12(2, 0.4), 1.1), (hs.Matern52(2, 0.4), 1.25), (hs.SquaredExponential(2, 0.3), 2)],
)
def test_the_variance_that_a_basis_leaves_out(kernel, most, x64):
    """It is overstated by as much as the spectrum falls faster than a power."""
    gp = hs.HSGP(kernel, X, m=(60, 50), c=1.4)
    waves = expansion_of(gp).axes(0)
    held = np.mean(np.diag(gp.covariance(X[:40] / 2 + 2.5)))
    assert 0.9 < tail_variance(gp.scales(), waves) / (4 - held) < most


@pytest.mark.parametrize("m", [(40,), (9, 12), (4, 5, 3)])
def test_the_lattice_that_stands_in_for_the_rows(m, rng, x64):
    x = rng.uniform(size=(300, len(m)))
    weights = rng.exponential(size=300)
    gp = hs.HSGP(hs.Matern32(), x, m=m, c=1.2)
    expansion = expansion_of(gp)
    rows = expansion.locate(gp.kernel, [x])
    transform = Transform.of(expansion, rows, None, None)
    gram = _preconditioner.Coverage.of(transform, weights, with_gram=True).gram

    design = np.column_stack([expansion.matrix(gp.kernel, rows), np.ones(300)])
    z = rng.normal(size=design.shape[1])
    expected = design.T @ (weights * (design @ z))
    assert_allclose(gram(z), expected, atol=1e-7 * np.abs(expected).max())


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [0.05, 0.005])
def test_precise_rows_keep_the_sds_in_their_gap(sigma, rng):
    """On either side of the precision at which the lattice no longer stands in for them."""
    x = rng.uniform(0, 10, (2000, 2))
    x = x[np.abs(x - 4).max(axis=1) > 1.5]
    gp = hs.HSGP(hs.Matern32(0.8, 1.5), x, m=(20, 14), c=1.4, key=jax.random.key(0))
    y = rng.normal(gp(x), sigma)
    posterior = hs.condition(gp, x, y, L.Gaussian(sigma))
    new = NEW[np.argsort(np.abs(NEW - 4).max(axis=1))[::10]]

    with jax.enable_x64(True), hs.memory_limit(8):
        exact = hs.condition(hs.HSGP(gp.kernel, x, m=gp.m, c=gp.c), x, y, L.Gaussian(sigma))
        mean = np.asarray(exact.mean(new))
        sd = np.asarray(exact.std(new))
    assert posterior.converged and posterior._root.gram is not None
    assert np.abs((posterior.mean(new) - mean) / sd).max() < 0.1
    assert_allclose(posterior.std(new), sd, rtol=5e-3)


@pytest.mark.slow
def test_covariates_that_depend_on_each_other_keep_their_prior_sds(rng):
    x = rng.uniform(0, 10, (60_000, 2))
    covariates = np.eye(3)[rng.integers(3, size=len(x))]
    y = np.sin(x[:, 0]) + covariates[:, 0] + 0.3 * rng.normal(size=len(x))
    posterior = hs.fit_map(layer(), x, y, L.Gaussian(), covariates=covariates)
    with hs.memory_limit(8):
        dense = hs.fit_map(layer(), x, y, L.Gaussian(), covariates=covariates)
    assert posterior.converged and posterior._is_large
    assert_allclose(posterior.coefficient_std, dense.coefficient_std, rtol=0.05)


@pytest.mark.parametrize("seed", range(3))
def test_conjugate_gradients_keep_their_bound(seed, x64):
    rng = np.random.default_rng(seed)
    vectors = np.linalg.qr(rng.normal(size=(200, 200)))[0]
    matrix = vectors * np.exp(rng.uniform(-7, 0, 200)) @ vectors.T
    x = 30 * rng.normal(size=200)
    product = jnp.asarray(matrix).__matmul__
    found = _cg.conjugate_gradients(product, lambda r: r, np.exp(7), matrix @ x, 0.01, 0.0)
    error = found.x - x
    assert found.converged and 1e-6 < error @ matrix @ error <= found.error <= 0.01


@pytest.mark.slow
def test_a_million_functions_lower_for_accelerators_with_no_large_matrix():
    x, y = jax.ShapeDtypeStruct((10**6, 2), np.float32), jax.ShapeDtypeStruct((10**6,), np.float32)

    def fit(x, y):
        gp = hs.HSGP(hs.Matern32(1.0, 0.01), [[0, 0], [1, 1]], m=1000, c=1.1)
        posterior = hs.fit_map(gp, x, y, L.Poisson())
        return jax.tree.leaves(posterior), posterior.log_marginal_likelihood

    with hs.memory_limit(8):
        assert_portable(fit, x, y)
        assert jax.jit(fit).lower(x, y).compile().memory_analysis().temp_size_in_bytes < 1.5e9


@pytest.mark.slow
@pytest.mark.parametrize("axis_type", ["Auto", "Explicit"])
def test_sharded_rows(axis_type):
    code = f"""
import jax, numpy as np
jax.config.update("jax_num_cpu_devices", 2)
import hsgp_jax as hs

rng = np.random.default_rng(0)
x = rng.uniform(size=(660, 2))
y = rng.poisson(np.exp(np.sin(9 * x[:, 0]))).astype(float)
gp = hs.HSGP(hs.Matern32(1, 0.2), x, m=36, c=1.4)
dense = hs.condition(gp, x, y, hs.likelihoods.Poisson())
mesh = jax.make_mesh((2,), ("rows",), (jax.sharding.AxisType.{axis_type},))
with hs.memory_limit(0.01):
    rows = jax.device_put((x, y), jax.NamedSharding(mesh, jax.P("rows")))
    fit = hs.condition(gp, *rows, hs.likelihoods.Poisson())
assert fit.converged and fit._is_large
sd = np.asarray(dense.std(x))
assert np.abs((np.asarray(fit.mean(x)) - np.asarray(dense.mean(x))) / sd).max() < 0.1
assert abs(float(fit.log_marginal_likelihood) - float(dense.log_marginal_likelihood)) < 1
np.testing.assert_allclose(fit.std(x[:4]), sd[:4], rtol=2e-3)
np.testing.assert_allclose(np.asarray(fit.std(rows[0])), sd, rtol=0.15)
assert np.isfinite(np.asarray(fit.sample(jax.random.key(0))(x))).all()
"""
    subprocess.run([sys.executable, "-c", code], check=True)
