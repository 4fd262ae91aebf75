"""A pivoted Cholesky factorization that asks for few columns of its matrix, many at a time.

Candidates are drawn by their remaining variance, and the pivots among them are taken greedily
(after Chen, Epperly, Tropp and Webber's randomly pivoted Cholesky).
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.linalg import lapack

from ..._linalg import add_to_diagonal, semidefinite_cholesky, solve_lower

# Below this share of a point's variance, what remains of it is rounding.
ROUNDING = 2e-13
# Up to this many points are all candidates at once. Otherwise there are this many a batch.
_WHOLE = 384
_BATCH = 192
# A batch ends at pivots this much smaller than its first, since better ones may lie outside it.
_SPAN = 0.03

# The covariance between the points of two index arrays, where None means all.
Submatrix: TypeAlias = Callable[[np.ndarray, np.ndarray | None], np.ndarray]


class Pivots(NamedTuple):
    """A partial Cholesky factorization: the points that were chosen, and what they leave."""

    chosen: np.ndarray
    factor: np.ndarray  # (len(chosen), points), whose Gram matrix approximates the covariance
    left: np.ndarray  # the variance that remains at each point
    enough: bool

    def then(self, more: "Pivots") -> "Pivots":
        """This factorization, continued by `more`."""
        chosen = np.append(self.chosen, more.chosen)
        factor = np.vstack([self.factor, more.factor])
        return Pivots(chosen, factor, more.left, self.enough)

    def posterior_variance(self, precision: np.ndarray) -> np.ndarray:
        """The low-rank part's variance at each point, once each is measured this precisely."""
        scaled = self.factor * np.sqrt(precision)
        lower = semidefinite_cholesky(add_to_diagonal(scaled @ scaled.T, 1.0))
        return np.sum(solve_lower(lower, self.factor) ** 2, axis=0)


def within_one(loss: np.ndarray, count: np.ndarray) -> np.ndarray:
    """A stopping rule for `pivot`: no weighted variance above 1 remains at any point."""
    return loss.max(axis=1) <= 1


def pivot(
    covariance: Submatrix,
    variance: np.ndarray,
    weight: np.ndarray,
    enough: Callable[[np.ndarray, np.ndarray], np.ndarray],
    most: int,
    known: np.ndarray | None = None,
    least: float = 0.0,
) -> Pivots:
    """Take pivots until they are `enough`, or `most`.

    `enough` judges (k, points) weighted remaining variances after each of k numbers of pivots.
    `known` is a factor to start from. No point is taken whose weighted variance is `least` or less.
    """
    n = len(variance)
    rng = np.random.default_rng(0)
    floor = ROUNDING * variance
    factor = np.zeros((0, n)) if known is None else known
    start = len(factor)
    index = np.zeros(0, int)
    rank = start
    left = variance - np.einsum("ij,ij->j", factor, factor)
    done = known is not None and bool(
        enough((weight * left * (left > floor))[None], np.zeros(1))[0]
    )
    while len(index) < most and not done:
        loss = weight * left * (left > floor)
        if not loss.max() > least:
            done = True
            break
        batch = np.flatnonzero(loss > least)
        if n > _WHOLE:
            drawn = np.log(loss[batch]) + rng.gumbel(size=len(batch))
            batch = np.union1d(
                batch[np.argsort(-drawn)[: _BATCH - 32]], batch[np.argsort(-loss[batch])[:32]]
            )
        root = np.sqrt(weight[batch])
        old = factor[:rank, batch]
        among = covariance(batch, batch)
        scaled = (among - old.T @ old) * np.outer(root, root)
        lowest = max(loss.max() * (_SPAN if n > _WHOLE else ROUNDING), least)
        lower, order, count, _ = lapack.dpstrf(scaled.T, lower=True, tol=lowest)
        order = order[: min(count, most - len(index))] - 1
        sound = np.diagonal(lower)[: len(order)] ** 2 > (weight * floor)[batch[order]]
        order = order[: max(1, int(np.cumprod(sound).sum()))]
        if not len(order):
            # The running variances have drifted from the matrix's by rounding.
            left[batch] = 0
            continue
        chosen = batch[order]
        k = len(order)
        columns = among[order] if len(batch) == n else covariance(chosen, None)
        lower = np.tril(lower[:k, :k]) / root[order, None]
        new = solve_lower(lower, columns - old[:, order].T @ factor[:rank])
        after = left - np.cumsum(new**2, axis=0)
        met = enough(weight * after * (after > floor), len(index) + 1 + np.arange(k))
        done = bool(met.any())
        k = int(met.argmax()) + 1 if met.any() else k
        if rank + k > len(factor):
            factor = np.concatenate([factor[:rank], np.empty((min(max(rank, 2 * k), most), n))])
        factor[rank : rank + k] = new[:k]
        rank = rank + k
        left = after[k - 1].copy()
        index = np.append(index, chosen[:k])
        left[index] = 0
    return Pivots(index, factor[start:rank], np.where(left > floor, left, 0), done)
