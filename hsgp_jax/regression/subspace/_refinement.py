"""More knots where the posterior is narrow.

`_selection` compares what the knots leave with the noise. This second tolerance compares it with
the posterior. If the knots leave the variance v at a site whose posterior variance is P, the mean
there is off by about

    error = (v / P) √h

posterior sds, where h is the leverage for each knot, and the sd is off by half the share v / P.
P is taken given the other terms, which can only make it smaller.

A subspace that cannot come within `MOST_ERROR_SDS` is too small: it grows, or another solver takes
over, or the fit warns.
"""

import numpy as np

from ._pivoted_cholesky import Pivots, Submatrix, pivot
from ._sites import Weights

# Knots are added until the error is this at the worst site. It is a typical size: the error is
# random, and the largest of thousands is about twice as large.
TARGET_ERROR_SDS = 0.1
# A subspace that has run out of knots a little short of the target still passes.
MOST_ERROR_SDS = 0.13
# The most v / P, where knots are cheap enough to be strict.
_STRICT_VARIANCE_SHARE = 0.08
# The leverage may all lie where rows crowd together, so spare knots lower h only this far.
_LEAST_LEVERAGE = 0.2


def refined(
    found: Pivots,
    covariance: Submatrix,
    variance: np.ndarray,
    weight: np.ndarray,
    row_weight: Weights,
    most: int,
    strict: bool,
) -> tuple[Pivots, float]:
    """Continue a factorization until the posterior's error is small at every site.

    Args:
        found: the pivots that the first tolerance asked for.
        covariance: gives any part of the covariance of the sites.
        variance: (sites,) its diagonal.
        weight: (sites,) the precision of the data at each. For a term by level, that is a typical
            level's precision, spread over the sites of all levels.
        row_weight: for such a term, the precision of the whole row that some level has at each
            site. Otherwise zero.
        most: the most pivots in all.
        strict: whether to bound v / P itself.

    Returns:
        All the pivots, and the worst error that they leave, in posterior sds.
    """
    rank = len(found.chosen)
    low_rank_variance = found.posterior_variance(weight)
    total_leverage = weight @ low_rank_variance

    precision = 1 / (low_rank_variance + found.left + 1e-300) + np.maximum(row_weight - weight, 0)
    # Where the data say nothing, predictions restore all that was left.
    gained_precision = np.maximum(precision - 1 / (variance + 1e-300), 0)
    least_leverage = np.clip(row_weight / precision, _LEAST_LEVERAGE, 1)

    def worst_errors(shares: np.ndarray, added: np.ndarray) -> np.ndarray:
        """Return (k,) errors, from the (k, sites) shares v / P after (k,) more pivots."""
        leverage = np.maximum(total_leverage / (rank + added[:, None]), least_leverage)
        return np.max(shares * np.sqrt(leverage), axis=1)

    def enough(shares: np.ndarray, added: np.ndarray) -> np.ndarray:
        if strict:
            return shares.max(axis=1) <= _STRICT_VARIANCE_SHARE
        return worst_errors(shares, added) <= TARGET_ERROR_SDS

    # A share that passes already, at any site, is worth no knot.
    if strict:
        passing_share = _STRICT_VARIANCE_SHARE
    else:
        error_per_share = worst_errors(np.ones((1, len(weight))), np.zeros(1))[0]
        passing_share = TARGET_ERROR_SDS / error_per_share

    more = pivot(
        covariance,
        variance,
        gained_precision,
        enough,
        most=most - rank,
        known=found.factor,
        least=passing_share,
    )
    error = float(worst_errors(gained_precision * more.left, np.array([len(more.chosen)]))[0])
    suffices = found.enough and error <= MOST_ERROR_SDS
    return found.then(more)._replace(enough=suffices), error
