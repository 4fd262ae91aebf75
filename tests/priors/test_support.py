"""Priors whose `support`, as NumPyro states it, is not where they lie."""

import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro.distributions import constraints, transforms

import hsgp_jax as hs
from hsgp_jax import epi

X = np.linspace(0, 10, 60)
Y = np.sin(X / 2) + 0.2 * np.random.default_rng(0).normal(size=60)
LOG_UNIFORM = dist.TransformedDistribution(dist.Uniform(-2.0, 0.0), transforms.ExpTransform())


@pytest.mark.parametrize(
    "prior, plain",
    [
        (LOG_UNIFORM, dist.LogUniform(np.exp(-2.0), 1.0)),
        (dist.TruncatedNormal(2.0, 1.0, low=0.0, high=np.inf), dist.TruncatedNormal(2, 1, low=0.0)),
        (dist.ImproperUniform(constraints.positive, (), ()), dist.HalfNormal(1e6)),
        (dist.LogNormal(np.zeros(2), 1.0).to_event(1), dist.LogNormal(0.0, 1.0)),
    ],
)
def test_it_fits_as_its_plain_spelling_does(prior, plain, tmp_path):
    x = np.column_stack([X, np.cos(7 * X)]) if prior.event_shape else X
    kernel = hs.Matern52(rho=np.ones(prior.event_shape))
    ours, theirs = (hs.fit(kernel, x, Y, priors={"rho": each}) for each in (prior, plain))
    assert ours.converged
    assert_allclose(ours.params["rho"], theirs.params["rho"], rtol=0.02)
    ours.save(tmp_path / "fit")
    assert hs.load(tmp_path / "fit").summary() == ours.summary()


@pytest.mark.slow
def test_a_pure_fit_stays_within_a_transformed_prior():
    gp = hs.HSGP(hs.Matern52(), X, m=128, c=2.0)
    fit = hs.fit_map(gp, X, Y, hs.likelihoods.Gaussian(), priors={"rho": LOG_UNIFORM})
    assert fit.converged and 0.8 < fit.gp.kernel.rho < 1


def test_a_shifted_delay_is_the_same_two_days_later():
    gamma = dist.Gamma(2.0, 0.7)
    shifted = dist.TransformedDistribution(gamma, transforms.AffineTransform(2.0, 1.0))
    assert_allclose(epi.discretize(shifted, 22), np.r_[0, 0, epi.discretize(gamma, 20)], atol=1e-5)
