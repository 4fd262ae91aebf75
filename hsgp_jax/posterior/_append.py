"""More rows for the exact GP, whose posterior so far is their prior."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._arrays import dot
from ..conditioning._data import Data
from ..conditioning._responses import Responses
from ..conditioning._sites import Factored, Prior, Sites
from ..likelihoods._base import Likelihood
from ._row_laplace import RowLaplace


def appended(
    sites: Sites, prior: Prior, likelihood: Likelihood, data: Data
) -> tuple[Sites, Array, Array]:
    """The sites of the old rows and the new; the new rows' evidence; and whether that converged."""
    places = data.places
    means = replace(sites, level=0 * sites.level).means(prior, places, None)
    responses = Responses.of(likelihood, data).shifted(sites.level + means)
    laplace = RowLaplace(sites.covariance(prior, places, places), responses)
    mode = laplace.mode()
    found = laplace.posterior(mode)
    natural = found.precision * (means + found.values) + found.coefficients

    old = sites.places, sites.precision, sites.natural
    new = places, found.precision, natural
    places, precision, natural = jax.tree.map(lambda *both: jnp.concatenate(both), old, new)
    covariance = prior.matrix(places)
    coefficients = Factored.of(covariance, precision).solve(natural)
    joined = Sites.of(places, precision, dot(covariance, coefficients), coefficients, sites.level)
    return joined, found.evidence, mode.converged
