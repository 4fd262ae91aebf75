"""One class is all that a new family needs, for every way to fit."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from conftest import peer
from jax.scipy.special import gammaln
from numpy.testing import assert_allclose
from scipy import special

import hsgp_jax as hs
from hsgp_jax._arrays import log_parameter, namespace
from hsgp_jax.likelihoods import _family


@pytest.fixture
def gamma(monkeypatch):
    monkeypatch.setattr(_family, "_FAMILIES", dict(_family._FAMILIES))

    class Gamma(_family.Family):
        log_shape: jnp.ndarray
        _name, _link, _concave, _starts = "waiting", "log", True, {"shape": 2.0}

        def __init__(self, shape=2.0):
            self.log_shape = log_parameter(shape, "shape")

        @property
        def shape(self):
            return jnp.exp(self.log_shape)

        @staticmethod
        def _density(y, eta, shape):
            xp = namespace(eta, shape)
            constant = shape * xp.log(shape) - (special.gammaln if xp is np else gammaln)(shape)
            return constant + (shape - 1) * xp.log(y) - shape * (eta + y * xp.exp(-eta))

        @staticmethod
        def _variance(mean, shape):
            return mean**2 / shape

        @staticmethod
        def _draw(rng, mean, shape):
            return rng.gamma(shape, mean / shape)

        @staticmethod
        def _priors(scale, lgpr):
            return {"shape": dist.LogNormal(1.0, 2.0)}

    return Gamma


def test_it_regresses_as_a_glm_does(gamma, rng, tmp_path):
    sm = peer("statsmodels.api")
    z = rng.normal(size=2000)
    y = rng.gamma(4.0, np.exp(1 + 0.5 * z) / 4)
    fit = hs.regress("y ~ z", {"y": y, "z": z}, "waiting")
    glm = sm.GLM(y, sm.add_constant(z), sm.families.Gamma(sm.families.links.Log())).fit()
    names = "intercept", "z"
    assert_allclose([fit.params[name] for name in names], glm.params, atol=0.1 * glm.bse.min())
    assert_allclose([fit.draws[name].std() for name in names], glm.bse, rtol=0.08)
    low, high = fit.predict(kind="observation").interval(0.9)
    assert np.mean((low < y) & (y < high)) == pytest.approx(0.9, abs=0.02)
    fit.save(tmp_path / "fit")
    assert_allclose(hs.load(tmp_path / "fit").loo().elpd, fit.loo().elpd)


@pytest.mark.slow
def test_the_host_and_jax_find_one_mode(gamma, rng):
    x = np.linspace(0, 10, 400)
    y = rng.gamma(4.0, np.exp(1 + np.sin(x)) / 4)
    gp = hs.HSGP(hs.Matern52(1.0, 2.0), x, m=40, c=2.5)
    host, pure = hs.fit(gp, x, y, "waiting").params, hs.fit_map(gp, x, y, gamma())
    found = pure.gp.kernel.alpha, pure.gp.kernel.rho, pure.likelihood.shape
    assert_allclose(found, [host[name] for name in ("alpha", "rho", "shape")], rtol=0.01)


def test_a_variance_need_not_be_quadratic(gamma, rng, monkeypatch):
    monkeypatch.setattr(gamma, "_variance", staticmethod(lambda mean, shape: mean**3 / shape))
    x, priors = np.linspace(0, 10, 60), {"alpha": 1.0, "rho": 2.0, "intercept": 0.0, "shape": 8.0}
    fit = hs.fit(
        hs.Matern32(), x, rng.gamma(8, 1 / 8, 60), "waiting", priors=priors, ranges=(0, 40)
    )
    # Far from the data the log mean is standard normal, and E h^k = exp(k² / 2).
    variance = np.exp(4.5) / 8 + np.exp(2) - np.exp(1)
    assert_allclose(fit.predict([40.0], "observation").std ** 2, variance, rtol=1e-6)
