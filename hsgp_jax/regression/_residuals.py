"""Quantile residuals (Dunn and Smyth 1996), of each row given the others.

With F the distribution function of a row's response given all other rows, its residual is Φ⁻¹(u),
where u is uniform between F(y⁻) and F(y). Those differ where y has a probability of its own, as a
count has. A fit's own mean has followed the row, and would leave residuals that are too small.

Given the other rows and the hyperparameters, a row's predictor is Gaussian: its cavity. F is the
likelihood's distribution function averaged over that cavity, and then over the hyperparameters in
the same way as leave-one-out averages densities.
"""

from functools import partial

import numpy as np
from scipy.special import log_ndtr, ndtri_exp, stdtr

from .._arrays import Params, take
from ..inference._posterior import Key, MixturePosterior, generator
from ..likelihoods._continuous import Gaussian, StudentT
from ..likelihoods._family import Family
from ..priors._space import Space
from .direct._loo import Cavities, averaged_without_each_row
from .model._observed import Observed
from .predictive._kriging import KnotPredictor
from .predictive._prediction import NARROW_NODES

# A cavity is narrow if it has under this share of the noise's variance. F is then smooth across it.
_NARROW_SHARE = 0.3
# Gauss-Hermite nodes over any other cavity, across which F may be nearly a step.
_MANY_NODES = 60
# Draws at each set of hyperparameters, for a family with no distribution function.
_DRAWS = 200


def quantile_residuals(
    predictor: KnotPredictor,
    hyper: Space,
    posterior: MixturePosterior,
    data: Observed,
    family: type[Family],
    key: Key,
) -> np.ndarray:
    """The residual of each fitted row, (n,)."""
    # A stream of its own, since simulated data may well have come from this very seed.
    (rng,) = generator(key).spawn(1)
    uniforms = rng.random(len(data.y))

    log_tails = partial(_log_tails, family, data, uniforms, rng)
    lower, upper = averaged_without_each_row(predictor, hyper, posterior, data, family, log_tails)

    # The smaller tail has all its digits.
    signs = np.where(lower < upper, 1, -1)
    return signs * ndtri_exp(np.minimum(lower, upper))


def _log_tails(
    family: type[Family],
    data: Observed,
    uniforms: np.ndarray,
    rng: np.random.Generator,
    cavities: Cavities,
) -> np.ndarray:
    """log u and log(1 - u) at one set of hyperparameters, (2, n).

    The (n,) `uniforms` place each u within the step of F at its response.
    """
    params, means, variances, _ = cavities
    if family is Gaussian:
        sigma = family._keywords(params, None, data.se)["sigma"]
        scores = (data.y - means) / np.sqrt(variances + sigma**2)
        return log_ndtr([scores, -scores])

    likelihood = data.likelihood(family)
    precisions = np.abs(likelihood.derivatives(likelihood.saturated(), params).weight)
    if family._link != "identity":
        # The F of a count near zero still changes within a unit of the predictor.
        precisions = np.maximum(precisions, 1)
    is_narrow = variances * precisions < _NARROW_SHARE

    u = np.empty(len(data.y))
    for node_count, chosen in ((NARROW_NODES, is_narrow), (_MANY_NODES, ~is_narrow)):
        rows = np.flatnonzero(chosen)
        if not len(rows):
            continue
        some_data = data.take(rows)
        some_cavities = Cavities(params, *take(cavities[1:], rows))
        found = _by_quadrature(family, some_data, uniforms[rows], some_cavities, node_count)
        if found is None:
            found = _by_simulation(family, some_data, uniforms[rows], some_cavities, rng)
        u[rows] = found

    # One less a probability has no digits below this, so residuals end at ±8.
    least_probability = 1e-15
    return np.log(np.maximum([u, 1 - u], least_probability))


def _cdf(
    family: type[Family], y: np.ndarray, eta: np.ndarray, keywords: Params
) -> np.ndarray | None:
    """The probability of a response of at most y, given η; None if the family has no formula."""
    if family is StudentT:
        return stdtr(keywords["nu"], (y - eta) / keywords["sigma"])

    probability = family._cdf(np.maximum(y, 0), family._inverse_link(eta), **keywords)
    if probability is None:
        return None
    return np.where(y < 0, 0, probability)


def _by_quadrature(
    family: type[Family], data: Observed, uniforms: np.ndarray, cavities: Cavities, node_count: int
) -> np.ndarray | None:
    """u for each row, by Gauss-Hermite nodes over its cavity; None if the family has no F."""
    keywords = family._keywords(cavities.params, data.trials, data.se)
    nodes, masses = np.polynomial.hermite_e.hermegauss(node_count)
    sds = np.sqrt(cavities.variances)

    u = np.zeros(len(data.y))
    for node, mass in zip(nodes, masses / masses.sum(), strict=True):
        eta = cavities.means + node * sds
        at_most = _cdf(family, data.y, eta, keywords)
        below = _cdf(family, data.y - 1, eta, keywords) if family._discrete else at_most
        if at_most is None or below is None:
            return None
        u += mass * (below + uniforms * (at_most - below))
    return u


def _by_simulation(
    family: type[Family],
    data: Observed,
    uniforms: np.ndarray,
    cavities: Cavities,
    rng: np.random.Generator,
) -> np.ndarray:
    """u for each row, from the rank of its response among simulated ones."""
    keywords = family._keywords(cavities.params, data.trials, data.se)
    sds = np.sqrt(cavities.variances)

    ranks = np.zeros(len(data.y))
    for _ in range(_DRAWS):
        eta = rng.normal(cavities.means, sds)
        draw = family._draw(rng, family._inverse_link(eta), **keywords)
        ranks += (draw < data.y) + uniforms * (draw == data.y)
    # Half a draw of some 25 sets together, which keeps a row beyond every draw at ±3.7.
    half_draw = 0.02
    return (ranks + half_draw) / (_DRAWS + 2 * half_draw)
