"""More knots where the posterior is narrow.

If the knots leave the variance v at a site whose posterior variance is P, the mean there is off by
about (v / P) √h posterior sds, where h is the leverage for each knot, and the sd by half that
share. P is taken given the other terms, which can only make it smaller.
"""

import numpy as np

from ._pivoting import Pivots, Submatrix, pivot
from ._sites import Weights

# Knots are added until that error is the first of these at the worst site. Beyond the second, a
# subspace is too small: the error is random, and the largest of thousands is about twice its size.
_ERROR = 0.1
MOST_ERROR = 0.13
# The most v / P, where knots are cheap enough to be strict.
_STRICT = 0.08
# The leverage may all lie where rows crowd together, so spare knots lower h only this far.
_LEAST_LEVERAGE = 0.2


def refined(
    found: Pivots,
    covariance: Submatrix,
    variance: np.ndarray,
    weight: np.ndarray,
    lone: Weights,
    most: int,
    strict: bool,
) -> tuple[Pivots, float]:
    """`found`, continued to at most `most` pivots, and the worst error that those leave.

    For a term by level, `weight` spreads a typical level's precision over all levels' sites. One
    level has a whole row at each, and `lone` is that row's precision.
    """
    rank = len(found.chosen)
    held = found.posterior_variance(weight)
    precision = 1 / (held + found.left + 1e-300) + np.maximum(lone - weight, 0)
    # Where the data say nothing, predictions restore all that was left.
    per_variance = np.maximum(precision - 1 / (variance + 1e-300), 0)
    least = np.clip(lone / precision, _LEAST_LEVERAGE, 1)

    def errors(shares: np.ndarray, added: np.ndarray) -> np.ndarray:
        leverage = np.maximum(weight @ held / (rank + added[:, None]), least)
        return np.max(shares * np.sqrt(leverage), axis=1)

    def enough(shares: np.ndarray, added: np.ndarray) -> np.ndarray:
        return shares.max(axis=1) <= _STRICT if strict else errors(shares, added) <= _ERROR

    # A share that passes already, at any site, is worth no knot.
    passing = _STRICT if strict else _ERROR / errors(np.ones((1, len(weight))), np.zeros(1))[0]
    more = pivot(covariance, variance, per_variance, enough, most - rank, found.factor, passing)
    error = float(errors(per_variance * more.left, np.array([len(more.chosen)]))[0])
    return found.then(more)._replace(enough=found.enough and error <= MOST_ERROR), error
