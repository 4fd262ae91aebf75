"""Add rows to the exact GP.

The posterior so far is the prior of the new rows. Laplace's method on them alone gives their sites,
which join the old ones. The old sites stay as they were, which is exact for Gaussian noise.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._arrays import dot
from ..conditioning._data import Data
from ..conditioning._responses import TracedResponses
from ..conditioning._sites import GaussianSites, PredictorPrior, SiteFactor
from ..likelihoods._base import Likelihood
from ._row_laplace import RowLaplace


def append_sites(
    sites: GaussianSites, prior: PredictorPrior, likelihood: Likelihood, data: Data
) -> tuple[GaussianSites, Array, Array]:
    """The sites of the old rows and the new; the new rows' evidence; and whether that converged."""
    new_places = data.places
    # The level is kept apart, since it may be far larger than the rest.
    without_level = replace(sites, level=0 * sites.level)
    means = without_level.means(prior, new_places, None)
    responses = TracedResponses.of(likelihood, data).shifted(sites.level + means)

    laplace = RowLaplace(sites.covariance(prior, new_places, new_places), responses)
    mode = laplace.mode()
    found = laplace.posterior(mode)
    new_natural = found.precision * (means + found.values) + found.coefficients

    old = (sites.places, sites.precision, sites.natural)
    new = (new_places, found.precision, new_natural)
    places, precision, natural = jax.tree.map(lambda *both: jnp.concatenate(both), old, new)

    covariance = prior.matrix(places)
    coefficients = SiteFactor.of(covariance, precision).solve(natural)
    values = dot(covariance, coefficients)
    joined = GaussianSites.of(places, precision, values, coefficients, sites.level)
    return joined, found.evidence, mode.converged
