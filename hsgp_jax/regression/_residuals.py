"""Quantile residuals (Dunn and Smyth 1996), of each row given the others.

With F the distribution function of a row's response given all other rows, its residual is Φ⁻¹(u),
where u is uniform between F(y⁻) and F(y). Those differ where y has a probability of its own, as a
count has. A fit's own mean has followed the row, and would leave residuals that are too small.
"""

from functools import partial

import numpy as np
from scipy.special import log_ndtr, ndtri_exp, stdtr

from .._arrays import Params, take
from ..inference._posterior import Key, Posterior, generator
from ..likelihoods._continuous import Gaussian, StudentT
from ..likelihoods._family import Family
from ..priors._space import Space
from .direct._loo import Cavities, averaged_without_each_row
from .model._observed import Observed
from .predictive._kriging import KnotPredictor

# Gauss-Hermite nodes over a row's predictor: few, where it has under this share of the noise's
# variance.
_NARROW = 0.3
_FEW_NODES = 5
_MANY_NODES = 60
# Draws at each set of hyperparameters, for a family with no distribution function.
_DRAWS = 200
# Of some 25 sets together, which keeps a row beyond every draw at ±3.7.
_HALF_DRAW = 0.02
# One less a probability has no digits below this, so residuals end at ±8.
_RESOLUTION = 1e-15


def _cdf(
    family: type[Family], y: np.ndarray, eta: np.ndarray, keywords: Params
) -> np.ndarray | None:
    if family is StudentT:
        return stdtr(keywords["nu"], (y - eta) / keywords["sigma"])
    below = family._cdf(np.maximum(y, 0), family._inverse_link(eta), **keywords)
    return None if below is None else np.where(y < 0, 0, below)


def _integrated(
    family: type[Family], data: Observed, chances: np.ndarray, left_out: Cavities, count: int
) -> np.ndarray | None:
    """u for each row, by `count` nodes over its predictor; None if the family has no F."""
    keywords = family._keywords(left_out.params, data.trials, data.se)
    nodes, masses = np.polynomial.hermite_e.hermegauss(count)
    out = np.zeros(len(data.y))
    for node, mass in zip(nodes, masses / masses.sum(), strict=True):
        eta = left_out.means + node * np.sqrt(left_out.variances)
        upto = _cdf(family, data.y, eta, keywords)
        below = _cdf(family, data.y - 1, eta, keywords) if family._discrete else upto
        if upto is None or below is None:
            return None
        out += mass * (below + chances * (upto - below))
    return out


def _simulated(
    family: type[Family],
    data: Observed,
    chances: np.ndarray,
    left_out: Cavities,
    rng: np.random.Generator,
) -> np.ndarray:
    keywords = family._keywords(left_out.params, data.trials, data.se)
    ranks = np.zeros(len(data.y))
    for _ in range(_DRAWS):
        eta = rng.normal(left_out.means, np.sqrt(left_out.variances))
        draw = family._draw(rng, family._inverse_link(eta), **keywords)
        ranks += (draw < data.y) + chances * (draw == data.y)
    return (ranks + _HALF_DRAW) / (_DRAWS + 2 * _HALF_DRAW)


def _log_tails(
    family: type[Family],
    data: Observed,
    chances: np.ndarray,
    rng: np.random.Generator,
    left_out: Cavities,
) -> np.ndarray:
    """log u and log(1 - u), as (2, rows)."""
    params, means, variances, _ = left_out
    if family is Gaussian:
        sigma = family._keywords(params, None, data.se)["sigma"]
        scores = (data.y - means) / np.sqrt(variances + sigma**2)
        return log_ndtr([scores, -scores])
    likelihood = data.likelihood(family)
    precisions = np.abs(likelihood.derivatives(likelihood.saturated(), params).weight)
    narrow = variances * np.maximum(precisions, family._link != "identity") < _NARROW
    below = np.empty(len(data.y))
    for count, chosen in ((_FEW_NODES, narrow), (_MANY_NODES, ~narrow)):
        rows = np.flatnonzero(chosen)
        if len(rows):
            part = data.take(rows), chances[rows], Cavities(params, *take(left_out[1:], rows))
            found = _integrated(family, *part, count)
            below[rows] = _simulated(family, *part, rng) if found is None else found
    return np.log(np.maximum([below, 1 - below], _RESOLUTION))


def quantile_residuals(
    predictor: KnotPredictor,
    hyper: Space,
    posterior: Posterior,
    data: Observed,
    family: type[Family],
    key: Key,
) -> np.ndarray:
    # A stream of its own, since simulated data may well have come from this very seed.
    (rng,) = generator(key).spawn(1)
    tails = partial(_log_tails, family, data, rng.random(len(data.y)), rng)
    lower, upper = averaged_without_each_row(predictor, hyper, posterior, data, family, tails)
    return np.where(lower < upper, 1, -1) * ndtri_exp(np.minimum(lower, upper))
