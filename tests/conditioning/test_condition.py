import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dense_laplace import FAMILIES, L, covariance, laplace, log_density, simulate, slope
from numpy.testing import assert_allclose
from scipy import stats

import hsgp_jax as hs

# These bases are small on purpose, and are compared with other algebra on the same basis.
pytestmark = pytest.mark.filterwarnings("ignore:The rows show more detail")

X = np.random.default_rng(1).uniform(0, 10, 80)
NEW = np.linspace(0, 10, 7)


def layer(**options):
    return hs.HSGP(hs.Matern52(1.2, 1.5), [0, 10], m=24, c=2.0, **options)


def assert_matches(posterior, dense, cross, prior, new, tolerance):
    mean, joint = dense.predict(cross, prior)
    sd = np.sqrt(np.diag(joint))
    found = eqx.filter_jit(
        lambda p: (p.mean(*new), p.std(*new), p.covariance(new[0], None, *new[1:]))
    )
    ours = found(posterior)
    assert posterior.converged
    assert_allclose(ours[0] / sd, mean / sd, atol=tolerance)
    assert_allclose(ours[1], sd, rtol=tolerance)
    assert_allclose(ours[2] / np.outer(sd, sd), joint / np.outer(sd, sd), atol=tolerance)
    assert_allclose(posterior.log_marginal_likelihood, dense.evidence, atol=tolerance)


def assert_dense(posterior, x, terms, new, tolerance=2e-3):
    gp = posterior.gp
    dense = laplace(covariance(gp, x), terms)
    assert_matches(posterior, dense, covariance(gp, new, x), covariance(gp, new), [new], tolerance)


@pytest.mark.quick_cases("gaussian", "poisson")
@pytest.mark.parametrize("name", [name for name in FAMILIES if name != "student_t"])
def test_each_family_has_the_dense_posterior(name, rng, strict):
    y, known = simulate(name, 1 + np.sin(X), rng)
    weights, offset = rng.uniform(0.5, 2, 80), rng.normal(1, 0.1, 80)
    likelihood = FAMILIES[name][0](*FAMILIES[name][1])
    posterior = hs.condition(layer(), X, y, likelihood, offset=offset, weights=weights, **known)
    assert posterior.intercept == 0 and posterior.gp.beta.dtype == np.float32
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        assert_dense(posterior, X, lambda f: weights * log_density(name, y)(f + offset), NEW)


def test_students_t_has_the_dense_mode_despite_outliers(rng):
    y = simulate("student_t", np.sin(X), rng)[0] + 1e3 * (np.arange(80) < 3)
    posterior = hs.condition(layer(), X, y, L.StudentT(0.3, 4.0))
    dense = laplace(covariance(layer(), X), log_density("student_t", y))
    mean, joint = dense.predict(covariance(layer(), NEW, X), covariance(layer(), NEW))
    assert posterior.converged
    assert_allclose(posterior.mean(NEW), mean, atol=1e-3)
    # Its rows are weighted more evenly than by their own curvature.
    assert_allclose(posterior.std(NEW), np.sqrt(np.diag(joint)), rtol=0.25)


class Cauchy(L.Likelihood):
    log_scale: jax.Array

    def log_prob(self, y, eta):
        return jax.scipy.stats.cauchy.logpdf(y, eta, jnp.exp(self.log_scale))


def test_a_likelihood_of_ones_own_that_is_not_concave(rng):
    y = np.sin(X) + 0.2 * rng.standard_cauchy(80)
    posterior = hs.condition(layer(), X, y, Cauchy(jnp.log(0.2)))
    assert_dense(posterior, X, lambda f: stats.cauchy.logpdf(y, f, 0.2), NEW)


KERNELS = {
    "sum and product": (
        hs.Matern32(1, 3).on(0) + hs.Periodic(period=2.0).on(0) * hs.ZeroSum(3).on(2),
        4,
    ),
    "plane": (hs.SquaredExponential(1, [2.0, 3.0]).on([0, 1]), 6),
    "warped": (hs.Warped(hs.Matern52()).on(1) + hs.Categorical(3).on(2), 12),
}


@pytest.mark.quick_cases("plane")
@pytest.mark.parametrize("name", KERNELS)
def test_every_kind_of_kernel_on_prepared_points(name, rng):
    x = np.column_stack([X, rng.uniform(-5, 5, 80), rng.integers(0, 3, 80)])
    gp, se = hs.HSGP(KERNELS[name][0], x, m=KERNELS[name][1]), rng.uniform(0, 0.5, 80)
    y = np.sin(X) + rng.normal(size=80)
    posterior = hs.condition(gp, gp.prepare(x), y, L.Gaussian(0.3), se=se)
    assert_dense(posterior, x, lambda f: stats.norm.logpdf(y, f, np.hypot(0.3, se)), x[:6])


@pytest.mark.device
@pytest.mark.quick_cases("*-Matern52*")
@pytest.mark.parametrize("kernel", [hs.Matern52(1.2, 1.5), hs.Periodic(period=3.0)], ids=repr)
def test_many_rows_on_one_axis(kernel, precision, rng):
    """They take a transform. Repeated rows are few to the dense answer, which weights them."""
    gp, y = hs.HSGP(kernel, [0, 10], m=12), simulate("poisson", np.sin(X), rng)[0]
    posterior = hs.condition(gp, np.tile(X, 20), np.tile(y, 20), L.Poisson())
    tolerance = 5e-3 if precision == "float32" else 1e-5
    assert_dense(posterior, X, lambda f: 20 * log_density("poisson", y)(f), NEW, tolerance)


@pytest.mark.device
@pytest.mark.slow
def test_groups_are_independent_series(rng):
    group = rng.choice([0, 1, 3], 80, p=[0.7, 0.2, 0.1])
    y, codes = simulate("poisson", np.sin(X + group), rng)[0], np.arange(7) % 4
    posterior = hs.condition(layer(groups=4), X, y, L.Poisson(), group=group)

    def k(x1, g1, x2, g2):
        return covariance(layer(), x1, x2) * (g1[:, None] == g2)

    dense = laplace(k(X, group, X, group), log_density("poisson", y))
    cross, prior = k(NEW, codes, X, group), k(NEW, codes, NEW, codes)
    assert_matches(posterior, dense, cross, prior, [NEW, codes], 2e-3)
    assert_allclose(posterior.std(NEW)[np.arange(7), codes], posterior.std(NEW, codes), rtol=1e-5)
    assert_allclose(posterior.covariance(NEW)[:, :, 2], covariance(layer(), NEW), atol=1e-5)


@pytest.mark.device
@pytest.mark.quick_cases("float32")
def test_gradients_in_everything_with_missing_rows(rng, precision):
    y = simulate("negative_binomial", 1 + np.sin(X), rng)[0]
    seen, moves = np.arange(80) % 7 > 0, rng.normal(size=(2, 80))

    def ours(u):
        gp = eqx.tree_at(lambda gp: gp.kernel, layer(), hs.Matern52(*jnp.exp(u[:2])))
        x = jnp.where(seen, X + u[3] * moves[0], 1e6)
        offset = jnp.where(seen, 1 + u[4] * moves[1], jnp.nan)
        likelihood = L.NegativeBinomial(jnp.exp(u[2]))
        fit = hs.condition(gp, x, np.where(seen, y, np.nan), likelihood, offset=offset)
        return jnp.stack([fit.log_marginal_likelihood, fit.mean(4 + u[5]), fit.std(4 + u[5])])

    def dense(u):
        with jax.enable_x64(True):
            gp = hs.HSGP(hs.Matern52(*np.exp(u[:2])), [0, 10], m=24, c=2.0)
        x, new = (X + u[3] * moves[0])[seen], [4 + u[5]]
        terms = log_density("negative_binomial", y[seen], [np.exp(u[2])])
        fit = laplace(covariance(gp, x), lambda f: terms(f + 1 + u[4] * moves[1, seen]), 0.02)
        mean, variance = fit.predict(covariance(gp, new, x), covariance(gp, new))
        return np.array([fit.evidence, mean[0], np.sqrt(variance[0, 0])])

    at = np.array([0.2, 0.4, 1.6, 0, 0, 0])
    tolerance = 1e-3 if precision == "float32" else 2e-5
    assert_allclose(jax.jit(jax.jacrev(ours))(at).T, slope(dense, at), tolerance, tolerance)


@pytest.mark.slow
def test_second_derivatives_and_those_in_y(rng, x64):
    y, move = rng.normal(size=(2, 80))

    def ours(u):
        gp = eqx.tree_at(lambda gp: gp.kernel, layer(), hs.Matern52(1.2, u[0]))
        rows = X, y + u[2] * move
        full = hs.condition(gp, *rows, L.Gaussian(u[1])).log_marginal_likelihood
        return jnp.stack([full, hs.MarginalLikelihood(layer(), *rows)(gp.kernel, u[1])])

    def dense(u):
        k = covariance(hs.HSGP(hs.Matern52(1.2, u[0]), [0, 10], m=24, c=2.0), X)
        return stats.multivariate_normal(cov=k + u[1] ** 2 * np.eye(80)).logpdf(y + u[2] * move)

    at = np.array([1.5, 0.8, 0.1])
    expected = slope(lambda u: slope(dense, u), at)
    assert_allclose(jax.jit(jax.hessian(ours))(at), [expected] * 2, rtol=1e-4, atol=1e-4)


@pytest.mark.device
def test_updates_in_a_scan_equal_all_the_rows_at_once(rng):
    y = simulate("gaussian", np.sin(X), rng)[0]
    first = hs.condition(layer(), X[:8], np.full(8, np.nan), L.Gaussian(0.3))
    assert_allclose(first.std(NEW) ** 2, np.diag(covariance(layer(), NEW)), rtol=1e-5)
    rows = X.reshape(10, 8), y.reshape(10, 8)
    last = jax.lax.scan(lambda fit, rows: (fit.update(*rows), None), first, rows)[0]
    assert_dense(last, X, log_density("gaussian", y), NEW)


@pytest.mark.slow
def test_an_update_of_counts_takes_the_posterior_as_its_prior(rng):
    y = simulate("poisson", 1 + np.sin(X), rng)[0]
    gp = hs.HSGP(hs.Matern52(1.2, 1.5), [0, 10], m=96, c=2.0)
    first = hs.condition(gp, X[:40], y[:40], L.Poisson(), offset=1.0)
    both = np.r_[X[40:], NEW]
    mean, k = np.asarray(first.mean(both), float), np.asarray(first.covariance(both), float)
    dense = laplace(k[:40, :40], lambda f: log_density("poisson", y[40:])(1 + mean[:40] + f))
    shift, joint = dense.predict(k[40:, :40], k[40:, 40:])
    second = first.update(X[40:], y[40:], offset=1.0)
    assert_allclose(second.mean(NEW), mean[40:] + shift, atol=1e-3)
    assert_allclose(second.std(NEW), np.sqrt(np.diag(joint)), rtol=2e-3)
    gain = second.log_marginal_likelihood - first.log_marginal_likelihood
    assert_allclose(gain, dense.evidence, atol=5e-3)


@pytest.mark.device
def test_a_draw_is_one_function_with_the_posteriors_moments(rng):
    posterior = hs.condition(layer(), X, simulate("gaussian", np.sin(X), rng)[0], L.Gaussian(0.3))
    draw = posterior.sample(jax.random.key(0))
    assert_allclose(draw(NEW)[2], jax.jit(lambda draw, x: draw(x))(draw, NEW[2]), atol=1e-5)
    keys = jax.random.split(jax.random.key(1), 20_000)
    draws = jax.jit(jax.vmap(lambda key: posterior.sample(key)(NEW)))(keys)
    draws = (draws - posterior.mean(NEW)) / (sd := posterior.std(NEW))
    assert_allclose(draws.mean(0), 0, atol=0.03)
    assert_allclose(np.cov(draws.T), posterior.covariance(NEW) / np.outer(sd, sd), atol=0.04)


@pytest.mark.device
def test_a_traced_bad_row_spoils_only_its_own_fit(rng):
    y = np.tile(simulate("poisson", np.sin(X), rng)[0], (6, 1))
    x, weights, offset = np.tile(X, (6, 1)), np.ones((6, 80)), np.zeros((6, 80))
    y[1, 3], y[2, 3], x[3, 3], weights[4, 3], offset[5, 3] = -1, 0.5, 99, -1, np.inf

    def total(gp):
        def one(x, y, weights, offset):
            return hs.condition(gp, x, y, L.Poisson(), weights=weights, offset=offset)

        fits = jax.vmap(one)(x, y, weights, offset)
        return jnp.where(fits.converged, fits.log_marginal_likelihood, 0).sum(), fits

    (value, fits), gradient = jax.jit(jax.value_and_grad(total, has_aux=True))(layer())
    assert fits.converged.tolist() == [True] + [False] * 5
    assert np.isnan(fits.log_marginal_likelihood[1:]).all() and np.isnan(fits.gp.beta[1:]).all()
    dense = laplace(covariance(layer(), X), log_density("poisson", y[0]))
    assert_allclose(value, dense.evidence, atol=2e-3)
    assert np.isfinite(jax.tree.leaves(gradient.kernel)).all()


@pytest.mark.parametrize("call", [hs.condition, hs.fit_map])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": np.r_[-1, np.ones(79)]}, "y is -1 in row 0; a count"),
        ({"y": np.r_[1, 0.5, np.ones(78)]}, "row 1; a count must be a whole number"),
        ({"y": np.ones(79)}, "one value for each of the 80 rows"),
        ({"x": X + 100}, "outside this HSGP's domain"),
        ({"x": np.r_[np.nan, X[1:]]}, "x is nan in row 0"),
        ({"weights": -np.ones(80)}, "weights is -1 in row 0"),
        ({"offset": np.inf}, "offset is inf"),
        ({"se": 1.0}, "se is for Gaussian and StudentT, not Poisson"),
        ({"trials": 3}, "For exposure use offset"),
        ({"y": np.full(80, 2), "likelihood": L.Binomial()}, "cannot exceed"),
        ({"group": np.zeros(80)}, "built with groups="),
        ({"gp": layer(groups=2)}, "group= must give each row's"),
        ({"gp": hs.Matern32()}, "gp must be an HSGP"),
        ({"likelihood": "poisson"}, r"hs.likelihoods.Poisson\(\)"),
    ],
)
def test_concrete_bad_input_raises(call, change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(**{"gp": layer(), "x": X, "y": np.ones(80), "likelihood": L.Poisson()} | change)
