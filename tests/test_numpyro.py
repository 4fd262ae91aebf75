import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pytest
from numpy.testing import assert_allclose
from numpyro import handlers, infer
from numpyro.infer.util import log_density
from scipy import stats

import hsgp_jax as hs
from hsgp_jax.numpyro import sample

KEY = jax.random.key(0)
X, NEW = np.linspace(0, 1, 40), np.array([0.13, 0.5, 0.98])
Y = np.sin(6 * X) + 0.3 * np.random.default_rng(0).normal(size=40)
GP = hs.HSGP(hs.Matern52(1, 0.3), X, m=12, c=2.5)


def model(x, y=None, centered=0.0, kernel=None):
    f = sample("f", GP, x, kernel=kernel, centered=centered)
    with numpyro.plate("rows", len(x)):
        numpyro.sample("y", dist.Normal(f, 0.3), obs=y)


def exact():
    solved = np.linalg.solve(GP.covariance(X) + 0.09 * np.eye(40), cross := GP.covariance(X, NEW))
    return solved.T @ Y, np.sqrt(np.diag(GP.covariance(NEW) - cross.T @ solved))


@pytest.mark.slow
def test_nuts_and_svi_predict_as_the_exact_posterior():
    mean, sd = exact()

    @jax.jit
    def by_nuts():
        mcmc = infer.MCMC(infer.NUTS(model), num_warmup=300, num_samples=2000, progress_bar=False)
        mcmc.run(KEY, GP.prepare(X), Y, 0.7)
        return infer.Predictive(model, mcmc.get_samples())(KEY, NEW, centered=0.7)["f"]

    guide = infer.autoguide.AutoMultivariateNormal(model)
    rate = optax.adam(optax.cosine_decay_schedule(0.03, 5000))
    svi = infer.SVI(model, guide, rate, infer.Trace_ELBO(4))
    params = svi.run(KEY, 5000, X, Y, progress_bar=False).params
    by_svi = infer.Predictive(model, guide=guide, params=params, num_samples=2000)(KEY, NEW)["f"]
    for draws in (by_nuts(), by_svi):
        assert_allclose((draws.mean(0) - mean) / sd, 0, atol=0.15)
        assert_allclose(draws.std(0), sd, rtol=0.1)


@pytest.mark.parametrize("centered", [0.0, 0.4, 1.0, np.linspace(1, 0, 12)])
def test_centering_only_rescales_the_site(centered, rng):
    kernel, beta = hs.Matern52(2, 0.2), rng.normal(size=12)
    spread = np.asarray(GP.scales(kernel=kernel)) ** centered
    value, sites = log_density(model, (X, Y, centered, kernel), {}, {"f_weights": beta * spread})
    f = GP(X, kernel=kernel, beta=beta)
    assert_allclose(sites["f"]["value"], f, atol=1e-5)
    expected = (
        stats.norm.logpdf(beta * spread, 0, spread).sum() + stats.norm.logpdf(Y, f, 0.3).sum()
    )
    assert_allclose(value, expected, rtol=1e-5)


def test_a_density_that_underflows():
    def joint(rho, weights):
        args = X, Y, 1.0, hs.SquaredExponential(1, rho)
        return log_density(model, args, {}, {"f_weights": weights})[0]

    assert GP.scales(kernel=hs.SquaredExponential(1, 5.0))[-1] == 0
    slopes = jax.jit(jax.value_and_grad(joint, (0, 1)))
    for rho in (5.0, 1e4):
        assert all(np.isfinite(a).all() for a in jax.tree.leaves(slopes(rho, np.full(12, 2.0))))


@pytest.mark.parametrize("dim", [-1, -2])
def test_each_member_of_a_plate_has_its_own_function(dim):
    with handlers.seed(rng_seed=0), handlers.trace() as sites, numpyro.plate("series", 3, dim=dim):
        rho = numpyro.sample("rho", dist.LogNormal(-1, 0.3))
        make = jax.vmap(lambda rho: hs.Matern52(1, rho))
        f = sample("f", GP, X, kernel=(make if dim == -1 else jax.vmap(make))(rho), centered=0.5)
    assert f.shape == (3, 40)
    kernel = hs.Matern52(1, rho.ravel()[2])
    beta = sites["f_weights"]["value"].reshape(3, 12)[2] / GP.scales(kernel=kernel) ** 0.5
    assert_allclose(f[2], GP(X, kernel=kernel, beta=beta), atol=1e-5)


@pytest.mark.parametrize("dim", [-1, -2])
def test_each_member_reads_its_own_series(dim, rng):
    gp, x = hs.HSGP(GP.kernel, X, m=12, groups=2), rng.choice(X, (3, 10, 1))
    group = rng.integers(0, 2, (3, 10))
    with handlers.seed(rng_seed=0):
        with handlers.trace() as sites, numpyro.plate("series", 3, dim=dim):
            f = sample("f", gp, x, group=group, centered=0 * gp.scales())
        with numpyro.plate("series", 4, dim=dim), pytest.raises(ValueError, match="one for each"):
            sample("f", gp, x)
    betas = sites["f_weights"]["value"].reshape(3, 12, 2)
    assert_allclose(f, [gp(x[i], group[i], beta=betas[i]) for i in range(3)], atol=1e-5)


def test_groups_in_a_plate():
    gp, group = hs.HSGP(GP.kernel, X, m=12, groups=2), np.arange(40) % 2
    kernel = jax.vmap(hs.Matern52)(np.array([1.0, 2.0]), np.array([0.2, 0.4]))
    with handlers.seed(rng_seed=0), handlers.trace() as sites, numpyro.plate("series", 3):
        f = sample("f", gp, X, kernel=kernel, group=group)
    assert_allclose(
        f[1], gp(X, group, kernel=kernel, beta=sites["f_weights"]["value"][1]), atol=1e-5
    )


def test_mistakes_are_named():
    with handlers.seed(rng_seed=0):
        with numpyro.plate("rows", 40), pytest.warns(UserWarning, match="outside it"):
            sample("f", GP, X)
        with pytest.raises(ValueError, match="between 0 and 1"):
            sample("f", GP, X, centered=2)
        with pytest.raises(ValueError, match="each of the 12 weights"):
            sample("f", GP, X, centered=np.zeros(3))
        with numpyro.plate("series", 3), pytest.raises(ValueError, match="one for each member"):
            sample("f", GP, X, kernel=jax.vmap(hs.Matern52)(np.ones(2), np.ones(2)))
