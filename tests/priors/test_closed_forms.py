from functools import partial

import jax
import numpy as np
import numpyro.distributions as dist
from numpy.testing import assert_allclose

from hsgp_jax import likelihoods
from hsgp_jax.epi._priors import length_scale
from hsgp_jax.priors._defaults import default_prior
from hsgp_jax.priors._densities import density
from hsgp_jax.priors._space import constrain


def test_written_out_priors(x64):
    kinds = ("alpha", "rho", "steepness")
    priors = [default_prior(kind, np.float64(3.0), None) for kind in kinds]
    for family in (likelihoods.StudentT, likelihoods.NegativeBinomial, likelihoods.BetaBinomial):
        priors += family._priors(3.0, False).values()
    u = np.linspace(-4, 3, 8)
    priors += [dist.Gamma(2.0, 3.0), dist.TruncatedNormal(1.0, 2.0, low=0.5), length_scale()]
    priors += [dist.Beta(0.2, 0.2), dist.Beta(3.0, 0.5)]
    for prior in [*priors, dist.HalfNormal(0.3), dist.Normal(2.0, 3.0), dist.Uniform(-2.0, 5.0)]:
        own, (value, log_density) = density(prior), jax.jit(partial(constrain, prior))(u)
        assert_allclose(
            [own.value(u), own.log_density(u)], [value, log_density], rtol=1e-9, atol=1e-7
        )
        assert_allclose(own.inverse(own.value(u)), u, atol=1e-9)
    assert density(dist.FoldedDistribution(dist.StudentT(3.0, 1.0, 1.0))) is None
