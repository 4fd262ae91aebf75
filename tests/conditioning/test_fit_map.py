import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import optax
import pytest
from dense_laplace import FAMILIES, L, covariance, laplace, log_density, simulate, slope
from numpy.testing import assert_allclose
from scipy import optimize, stats

import hsgp_jax as hs
from hsgp_jax.conditioning._hyper import chosen_priors

# These bases are small on purpose, and are compared with other algebra on the same basis.
pytestmark = pytest.mark.filterwarnings("ignore:The rows show more detail")

X = np.random.default_rng(1).uniform(0, 10, 200)
NEW = np.linspace(0, 10, 7)


def layer(rho=1.0, **options):
    return hs.HSGP(hs.Matern52(1.0, rho), [0, 10], m=32, c=2.5, **options)


def parameters(posterior):
    names = [
        name for name in ("sigma", "nu", "phi", "gamma") if hasattr(posterior.likelihood, name)
    ]
    found = {name: getattr(posterior.likelihood, name) for name in names}
    return {"alpha": posterior.gp.kernel.alpha, "rho": posterior.gp.kernel.rho} | found


def host_fit(*args, **options):
    with warnings.catch_warnings(action="ignore"):
        return hs.fit(*args, **options)


def assert_same_mode(posterior, fit, rtol=0.01):
    assert posterior.converged and fit.converged
    for name, value in parameters(posterior).items():
        assert_allclose(value, fit.params[name], rtol, err_msg=name)
    assert_allclose(posterior.log_marginal_likelihood, fit.log_marginal_likelihood, atol=0.05)


@pytest.mark.quick_cases("gaussian", "poisson")
@pytest.mark.parametrize("name", FAMILIES)
def test_the_mode_of_fit(name, rng):
    y, known = simulate(name, 1 + np.sin(X), rng)
    y[::9] = np.nan
    posterior = hs.fit_map(layer(), X, y, FAMILIES[name][0](), **known)
    assert_same_mode(posterior, host_fit(layer(), X, y, name, **known))


@pytest.mark.device
@pytest.mark.parametrize("rho", [1e-3, 1e3])
def test_a_poor_start_and_other_units_change_nothing(rho, rng):
    y = simulate("gaussian", np.sin(2.5 * X), rng)[0]
    posterior = hs.fit_map(layer(rho), X, 1e7 + 1e3 * y, L.Gaussian())
    fit = host_fit(layer(), X, 1e7 + 1e3 * y)
    assert_same_mode(posterior, fit)
    assert_allclose(posterior.mean(NEW), fit.predict(NEW).mean, atol=30)


@pytest.mark.slow
def test_priors_known_noise_weights_and_an_offset(rng):
    rows = {"se": rng.uniform(0, 0.4, 200), "weights": rng.uniform(0, 2, 200), "offset": X / 3}
    y = simulate("gaussian", 5 + np.sin(X) + X / 3, rng)[0]
    priors = {"alpha": 0.7, "rho": dist.Gamma(8.0, 8.0), "intercept": dist.StudentT(4.0, 4.0, 0.5)}
    posterior = hs.fit_map(layer(), X, y, L.Gaussian(), priors=priors, **rows)
    assert_same_mode(posterior, fit := host_fit(layer(), X, y, priors=priors, **rows))
    assert_allclose(posterior.intercept, fit.params["intercept"], rtol=1e-3)


@pytest.mark.parametrize("name", FAMILIES)
def test_a_prior_for_each_parameter_can_be_given_under_jit(name):
    likelihood = FAMILIES[name][0]()
    priors = dict.fromkeys(["alpha", "rho", *likelihood._parameters()], dist.Beta(2.0, 2.0))
    if name == "student_t":
        priors["nu"] = dist.Uniform(3.0, 9.0)
    chosen = []
    jax.make_jaxpr(lambda: chosen.extend(chosen_priors(layer(), likelihood, priors, False)))()
    assert set(chosen) == set(priors)


@pytest.mark.slow
def test_the_names_of_a_sum_with_a_warped_term(rng):
    kernel = hs.Warped(hs.SquaredExponential()) + hs.Periodic(period=2.0)
    gp, x = hs.HSGP(kernel, X - 5, m=(24, 4), c=(4.0, None)), X - 5
    y = simulate("gaussian", np.tanh(x) + 0.5 * np.sin(np.pi * x), rng)[0]
    priors = {"periodic.rho": dist.LogNormal(0.0, 0.3)}
    posterior, fit = (
        hs.fit_map(gp, x, y, L.Gaussian(), priors=priors),
        host_fit(gp, x, y, priors=priors),
    )
    assert posterior.converged
    assert_allclose(*(jax.tree.leaves(gp.kernel) for gp in (posterior.gp, fit.model)), atol=0.01)


@pytest.mark.quick_cases("adam")
@pytest.mark.parametrize("optimizer", [optax.adam(0.05), optax.lbfgs()], ids=["adam", "lbfgs"])
def test_any_optax_optimizer(optimizer, rng):
    y = simulate("poisson", 1 + np.sin(X), rng)[0]
    posterior = hs.fit_map(layer(), X, y, L.Poisson(), optimizer=optimizer)
    assert_same_mode(posterior, host_fit(layer(), X, y, "poisson"))


@pytest.mark.slow
def test_a_search_that_is_cut_short_says_so(rng):
    y = simulate("gaussian", np.sin(X), rng)[0]
    assert not hs.fit_map(
        layer(), X, y, L.Gaussian(), optimizer=optax.sgd(1e-9), max_steps=50
    ).converged


@pytest.mark.device
@pytest.mark.quick_cases("gaussian")
@pytest.mark.parametrize("name", ["gaussian", "poisson"])
def test_groups_share_the_hyperparameters_and_the_intercept(name, rng):
    group, codes = rng.integers(0, 3, 200), np.arange(7) % 3
    y = simulate(name, 1 + np.sin(X + 2 * group), rng)[0]
    priors = {
        "alpha": dist.LogNormal(),
        "rho": dist.LogNormal(),
        "intercept": dist.Normal(0.5, 2.0),
    }
    priors |= {"sigma": 0.3} if name == "gaussian" else {}
    posterior = hs.fit_map(layer(groups=3), X, y, FAMILIES[name][0](), group=group, priors=priors)

    def k(u, x1, g1, x2, g2):
        with jax.enable_x64(True):
            gp = hs.HSGP(hs.Matern52(*np.exp(u)), [0, 10], m=32, c=2.5)
        return 4 + covariance(gp, x1, x2) * (g1[:, None] == g2)

    def dense(u):
        return laplace(k(u, X, group, X, group), lambda f: log_density(name, y)(0.5 + f), 0.02)

    u = np.log(list(parameters(posterior).values())[:2], dtype=float)
    assert posterior.converged
    assert_allclose(slope(lambda u: dense(u).evidence - u @ u / 2, u, 1e-3), 0, atol=0.03)
    mean, joint = dense(u).predict(k(u, NEW, codes, X, group), k(u, NEW, codes, NEW, codes))
    assert_allclose(posterior.mean(NEW, codes), 0.5 + mean, atol=1e-3)
    assert_allclose(posterior.covariance(NEW, group1=codes), joint, atol=1e-3 * joint.max())
    assert_allclose(posterior.log_marginal_likelihood, dense(u).evidence, atol=5e-3)


class Contaminated(L.Likelihood):
    """A tenth of the rows have ten times the noise."""

    log_sd: jax.Array

    def log_prob(self, y, eta):
        sd, normal = jnp.exp(self.log_sd), jax.scipy.stats.norm.logpdf
        return jnp.logaddexp(
            np.log(0.9) + normal(y, eta, sd), np.log(0.1) + normal(y, eta, 10 * sd)
        )


@pytest.mark.slow
def test_a_likelihood_of_ones_own_has_its_leaves_fitted(rng):
    y = 300 + np.sin(X) + 0.2 * rng.normal(size=200) * np.where(rng.uniform(size=200) < 0.1, 10, 1)
    priors = {"alpha": 1.0, "rho": 2.0, "intercept": dist.Normal(300.0, 3.0)}
    posterior = hs.fit_map(layer(), X, y, Contaminated(jnp.zeros(())), priors=priors)

    def loss(log_sd):
        def terms(f):
            narrow, wide = (stats.norm.logpdf(y, 300 + f, s * np.exp(log_sd)) for s in (1, 10))
            return np.logaddexp(np.log(0.9) + narrow, np.log(0.1) + wide)

        return -laplace(9 + covariance(layer(2.0), X), terms).evidence

    best = optimize.minimize_scalar(loss, bounds=(-2.2, -1), options={"xatol": 1e-3})
    assert posterior.converged
    assert_allclose(posterior.likelihood.log_sd, best.x, atol=0.01)
    assert_allclose(posterior.log_marginal_likelihood, -best.fun, atol=0.02)


@pytest.mark.device
@pytest.mark.slow
def test_a_ragged_batch_with_bad_members(rng):
    y = simulate("poisson", np.tile(1 + np.sin(X), (5, 1)), rng)[0]
    y[1, 120:], y[2], y[3, 5] = np.nan, np.nan, -1
    x = np.where(np.isnan(y), np.nan, X)
    fits = jax.vmap(lambda x, y: hs.fit_map(layer(), x, y, L.Poisson()))(x, y)
    assert fits.converged.tolist() == [True, True, False, False, True]
    for i, n in ((1, 120), (4, 200)):
        fit = host_fit(layer(), X[:n], y[i, :n], "poisson")
        assert_same_mode(jax.tree.map(lambda a, i=i: a[i], fits), fit)


@pytest.mark.quick_cases("gaussian")
@pytest.mark.parametrize("name", ["gaussian", "poisson"])
def test_derivatives_are_implicit(name, rng, x64):
    y, move = simulate(name, 1 + np.sin(X), rng)[0], rng.normal(size=200)

    @jax.jit
    def summary(u):
        priors = {"rho": dist.LogNormal(u[0], 0.3)}
        rows = {"offset": u[1] * move, "weights": jnp.exp(u[2] * move)}
        fit = hs.fit_map(layer(), X, y, FAMILIES[name][0](), priors=priors, **rows)
        return jnp.stack(
            [fit.gp.kernel.rho, fit.mean(4.0), fit.std(4.0), fit.log_marginal_likelihood]
        )

    expected = slope(summary, np.zeros(3), 0.004)
    assert_allclose(jax.jit(jax.jacrev(summary))(np.zeros(3)).T, expected, rtol=0.02, atol=2e-3)


@pytest.mark.quick_cases("gaussian-1000")
@pytest.mark.parametrize(
    ("name", "n"), [("gaussian", 1000), ("gaussian", 200_000), ("poisson", 200_000)]
)
def test_float32_finds_float64s_mode(name, n, rng):
    """With noise of 0.5% of the signal, far from zero."""
    x = rng.uniform(-1, 1, n)
    f = np.sin(9 * x) + 0.5 * np.cos(23 * x + 1)
    # More rows fix the means more closely, so float32 holds them only at a lower level.
    level = 1e3 if n == 1000 else 100
    y = (
        level + f + 0.0035 * rng.normal(size=n)
        if name == "gaussian"
        else rng.poisson(np.exp(11 + f))
    )
    found = []
    for wide in (False, True):
        with jax.enable_x64(wide):
            gp = hs.HSGP(hs.Matern52(1, 0.3), [-1, 1], m=128, c=3)
            posterior = hs.fit_map(gp, x, y, FAMILIES[name][0]())
            assert posterior.converged
            found.append(np.array([*parameters(posterior).values(), posterior.std(0.3)]))
    assert_allclose(*found, rtol=0.01)


@pytest.mark.device
def test_many_rows_in_float32(rng):
    x = rng.uniform(-1, 1, 100_000)
    gp = hs.HSGP(hs.Matern52(1, 0.3), [-1, 1], m=128, c=3)
    fit = hs.fit_map(gp, x, np.sin(9 * x) + 0.3 * rng.normal(size=len(x)), L.Gaussian())
    assert fit.converged and abs(fit.gp.kernel.rho - 0.59) < 0.01


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": np.full(200, np.nan)}, "No row has a response"),
        ({"y": np.ones(200)}, "The response is constant"),
        ({"weights": 0.0}, "All the weights are zero"),
        ({"priors": {"phi": 1.0}}, "phi"),
        ({"priors": {"rho": -1.0}}, "rho"),
        ({"priors": {"period": dist.Uniform(1, 2)}}, "hs.fit takes a prior for it"),
        ({"optimizer": "adam"}, "optax.adam"),
        ({"max_steps": 0}, "max_steps"),
    ],
)
def test_concrete_bad_input_raises(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        hs.fit_map(**{"gp": layer(), "x": X, "y": X, "likelihood": L.Gaussian()} | change)


def test_the_families_take_and_show_natural_units():
    assert_allclose([L.StudentT(2.0, 5.0).sigma, L.StudentT(2.0, 5.0).nu], [2, 5], rtol=1e-6)
    assert repr(L.BetaBinomial(0.5)) == "BetaBinomial(gamma=0.5)"
    assert eqx.tree_equal(jax.tree.leaves(L.NegativeBinomial(1.0)), [jnp.zeros(())])
    for family, value in ((L.Gaussian, -1), (L.NegativeBinomial, 0), (L.BetaBinomial, 1)):
        with pytest.raises(ValueError, match="must"):
            family(value)


def test_a_batch_as_an_accelerator_gets_it(accelerator, rng):
    y = simulate("poisson", np.tile(1 + np.sin(X[:190]), (2, 1)), rng)[0]
    fit, gp = host_fit(layer(), X[:190], y[1], "poisson"), layer()
    accelerator("gpu")
    batch = jax.jit(jax.vmap(lambda y: hs.fit_map(gp, X[:190], y, L.Poisson())))
    source = batch.trace(y).lower(lowering_platforms=("tpu",)).as_text()
    assert "callback" not in source and "f64" not in source
    assert all("HIGHEST" in line for line in source.splitlines() if "dot_general" in line)
    assert_same_mode(jax.tree.map(lambda a: a[1], batch(y)), fit)
