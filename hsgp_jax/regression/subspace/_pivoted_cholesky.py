"""A pivoted Cholesky factorization that asks for few columns of its matrix, many at a time.

It approximates a covariance K by FᵀF, where F has one row for each chosen point. The *loss* of a
point i is its weight times the variance that remains there,

    loss_i = w_i (K - FᵀF)_ii.

Each round draws a batch of candidates in proportion to their loss, and takes the pivots among them
greedily (after Chen, Epperly, Tropp and Webber's randomly pivoted Cholesky).
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.linalg import lapack

from ..._linalg import add_to_diagonal, semidefinite_cholesky, solve_lower

# Below this share of a point's variance, what remains of it is rounding.
ROUNDING = 2e-13

# Up to this many points, their whole matrix costs little, so all are candidates at once.
_MOST_UNBATCHED_POINTS = 384
# Otherwise a batch has this many drawn at random, which spreads it out,
_DRAWN_CANDIDATES = 160
# and this many with the largest losses, so that the worst point is never missed.
_WORST_CANDIDATES = 32
# A batch ends at pivots this much smaller than its first, since better ones may lie outside it.
_SMALLEST_PIVOT_SHARE = 0.03

# The covariance between the points of two index arrays, where None means all.
Submatrix: TypeAlias = Callable[[np.ndarray, np.ndarray | None], np.ndarray]
# From (k, points) losses after each of (k,) numbers of pivots, to whether each number will do.
StoppingRule: TypeAlias = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Pivots(NamedTuple):
    """A partial Cholesky factorization.

    Attributes:
        chosen: (r,) the indices of the pivots, in order.
        factor: (r, points) F, whose Gram matrix approximates the covariance.
        left: (points,) the variance that remains at each point.
        enough: whether the stopping rule was met.
    """

    chosen: np.ndarray
    factor: np.ndarray
    left: np.ndarray
    enough: bool

    def then(self, more: "Pivots") -> "Pivots":
        """Return this factorization, continued by `more`."""
        chosen = np.append(self.chosen, more.chosen)
        factor = np.vstack([self.factor, more.factor])
        return Pivots(chosen, factor, more.left, self.enough)

    def posterior_variance(self, precision: np.ndarray) -> np.ndarray:
        """Return the low-rank part's variance at each point, once each is seen this precisely."""
        scaled = self.factor * np.sqrt(precision)
        lower = semidefinite_cholesky(add_to_diagonal(scaled @ scaled.T, 1.0))
        return np.sum(solve_lower(lower, self.factor) ** 2, axis=0)


def within_one(loss: np.ndarray, count: np.ndarray) -> np.ndarray:
    """A stopping rule for `pivot`: no loss above 1 remains at any point."""
    return loss.max(axis=1) <= 1


def _draw_batch(loss: np.ndarray, eligible: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the sorted indices of one round's candidates, among the `eligible` ones."""
    # The largest of these keys are a sample without replacement, in proportion to the loss.
    keys = np.log(loss[eligible]) + rng.gumbel(size=len(eligible))
    drawn = eligible[np.argsort(-keys)[:_DRAWN_CANDIDATES]]
    worst = eligible[np.argsort(-loss[eligible])[:_WORST_CANDIDATES]]
    return np.union1d(drawn, worst)


def _greedy_pivots(
    remainder: np.ndarray, weight: np.ndarray, rounding: np.ndarray, least: float, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """Factor what remains of the covariance within one batch.

    Args:
        remainder: (b, b) that covariance.
        weight: (b,) the weight of each candidate.
        rounding: (b,) the variance below which a candidate's remainder means nothing.
        least: the loss at which to stop.
        most: the most pivots to take.

    Returns:
        The (k,) positions of the pivots in the batch, and the (k, k) Cholesky factor among them.
    """
    root_weight = np.sqrt(weight)
    weighted = remainder * np.outer(root_weight, root_weight)
    lower, order, rank, _ = lapack.dpstrf(weighted.T, lower=True, tol=least)
    # LAPACK counts from 1.
    order = order[: min(rank, most)] - 1

    above_rounding = np.diagonal(lower)[: len(order)] ** 2 > (weight * rounding)[order]
    sound_count = int(np.cumprod(above_rounding).sum())
    order = order[: max(1, sound_count)]

    count = len(order)
    return order, np.tril(lower[:count, :count]) / root_weight[order, None]


def pivot(
    covariance: Submatrix,
    variance: np.ndarray,
    weight: np.ndarray,
    enough: StoppingRule,
    most: int,
    known: np.ndarray | None = None,
    least: float = 0.0,
) -> Pivots:
    """Take pivots until they are `enough`, or `most`.

    Args:
        covariance: gives any part of the matrix.
        variance: (points,) its diagonal.
        weight: (points,) what turns a remaining variance into a loss.
        enough: the stopping rule.
        most: the most pivots to add.
        known: (r, points) a factor to start from, which is no part of the result.
        least: no point is taken whose loss is this or less.
    """
    point_count = len(variance)
    batched = point_count > _MOST_UNBATCHED_POINTS
    smallest_share = _SMALLEST_PIVOT_SHARE if batched else ROUNDING
    rounding = ROUNDING * variance
    rng = np.random.default_rng(0)

    def loss_of(remaining: np.ndarray) -> np.ndarray:
        return weight * remaining * (remaining > rounding)

    # Only the first `rank` rows of `factor` are filled.
    factor = np.zeros((0, point_count)) if known is None else known
    known_rank = len(factor)
    rank = known_rank
    chosen = np.zeros(0, int)
    remaining = variance - np.einsum("ij,ij->j", factor, factor)

    done = False
    if known is not None:
        done = bool(enough(loss_of(remaining)[None], np.zeros(1))[0])

    while len(chosen) < most and not done:
        loss = loss_of(remaining)
        batch = np.flatnonzero(loss > least)
        if not loss.max() > least:
            done = True
            break
        if batched:
            batch = _draw_batch(loss, batch, rng)

        explained = factor[:rank, batch]
        within_batch = covariance(batch, batch)
        order, lower = _greedy_pivots(
            within_batch - explained.T @ explained,
            weight[batch],
            rounding[batch],
            least=max(loss.max() * smallest_share, least),
            most=most - len(chosen),
        )
        if not len(order):
            # The running variances have drifted from the matrix's by rounding.
            remaining[batch] = 0
            continue

        # Extend the batch's factor to all the points.
        pivots = batch[order]
        columns = within_batch[order] if len(batch) == point_count else covariance(pivots, None)
        new_rows = solve_lower(lower, columns - explained[:, order].T @ factor[:rank])

        # Keep only as many of them as the stopping rule needs.
        remaining_after = remaining - np.cumsum(new_rows**2, axis=0)
        counts = len(chosen) + 1 + np.arange(len(pivots))
        satisfied = enough(loss_of(remaining_after), counts)
        done = bool(satisfied.any())
        kept = int(satisfied.argmax()) + 1 if done else len(pivots)

        if rank + kept > len(factor):
            spare_rows = min(max(rank, 2 * kept), most)
            factor = np.concatenate([factor[:rank], np.empty((spare_rows, point_count))])
        factor[rank : rank + kept] = new_rows[:kept]
        rank += kept

        chosen = np.append(chosen, pivots[:kept])
        remaining = remaining_after[kept - 1].copy()
        remaining[chosen] = 0

    remaining = np.where(remaining > rounding, remaining, 0)
    return Pivots(chosen, factor[known_rank:rank], remaining, done)
