"""The two ways to reduce rows to a `DirectSystem` system: by their Gram matrix, or as they are.

With ZᵀWZ = LLᵀ, the reduced data L⁻¹ZᵀWy see the coordinates through Lᵀ, under white noise. There
is one of them for each coordinate, however many rows there are. With fewer rows than coordinates,
the rows times the roots of their weights are already the shorter description.

The reduced data of the largest term are multiplied by the inverse of its own block of Lᵀ. They then
see its coordinates directly, under colored noise, which spares the products with its covariance at
every set of hyperparameters.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._linalg import diagonal, inverse, log_determinant, semidefinite_cholesky, solve_lower
from ..subspace._selection import Subspace
from ..subspace._sites import Weights
from ._cholesky import (
    DenseLoading,
    DirectFactor,
    DirectSystem,
    LeadingLoading,
    Loading,
    SelectionLoading,
)
from ._columns import RowMatrix
from ._protocol import Reduction

# A term with fewer knots than this gains too little from being seen directly.
_LEAST_LEADING_KNOTS = 48
# Its Gram block is inverted for that, which may cost up to this factor in accuracy.
_MOST_LEADING_CONDITION = 1e6


class GramRoot(NamedTuple):
    """The Cholesky factor [[lower, 0], [halfᵀ, remaining]] of a reordered ZᵀWZ.

    The `leading` coordinates come first, and may be none. The `rest` follow.
    """

    leading: slice
    rest: np.ndarray
    lower: np.ndarray
    half: np.ndarray
    remaining: np.ndarray

    def project(self, b: np.ndarray) -> tuple[np.ndarray, float]:
        """From b = ZᵀWy, for one y or several, to the reduced data and what they hold of yᵀWy."""
        columns = b[:, None] if b.ndim == 1 else b
        white_leading = solve_lower(self.lower, columns[self.leading])
        white_rest = solve_lower(self.remaining, columns[self.rest] - self.half.T @ white_leading)

        colored_leading = solve_lower(self.lower, white_leading, transposed=True)
        values = np.vstack([colored_leading, white_rest]).reshape(b.shape)
        squares = float(np.sum(white_leading**2) + np.sum(white_rest**2))
        return values, squares


class _LeadingTerm(NamedTuple):
    """The term that is seen directly, with its Gram block's Cholesky factor and inverse."""

    number: int | None
    place: slice
    lower: np.ndarray
    inverse: np.ndarray


def _leading_term(gram: np.ndarray, widths: Sequence[int]) -> _LeadingTerm:
    """The largest term, if it is large and well determined enough; otherwise an empty one."""
    none = _LeadingTerm(None, slice(0, 0), np.zeros((0, 0)), np.zeros((0, 0)))
    ranks = widths[1:]
    if max(ranks, default=0) < _LEAST_LEADING_KNOTS:
        return none

    number = int(np.argmax(ranks))
    start = sum(widths[: number + 1])
    place = slice(start, start + ranks[number])
    lower = semidefinite_cholesky(gram[place, place])
    block_inverse = inverse(lower)

    scales = diagonal(gram)[place]
    if scales.min() > 0 and np.max(diagonal(block_inverse) * scales) < _MOST_LEADING_CONDITION:
        return _LeadingTerm(number, place, lower, block_inverse)
    return none


def reduce_gram(gram: np.ndarray, widths: Sequence[int]) -> tuple[DirectSystem, GramRoot]:
    """The system of data whose Gram matrix is ZᵀWZ, and the map from ZᵀWy to its reduced data.

    `widths` holds the number of coefficients, then each term's number of knots.
    """
    leading = _leading_term(gram, widths)
    rest = np.delete(np.arange(len(gram)), leading.place)
    half = solve_lower(leading.lower, gram[leading.place][:, rest])
    remaining = semidefinite_cholesky(
        gram[np.ix_(rest, rest)] - half.T @ half, diagonal(gram)[rest]
    )
    root = GramRoot(leading.place, rest, leading.lower, half, remaining)

    # How the reduced data see all coordinates but the leading ones.
    matrix = np.vstack([solve_lower(leading.lower, half, transposed=True), remaining.T])
    if leading.number is None:
        return DirectSystem.white(matrix, widths), root

    other_widths = list(widths)
    other_widths[leading.number + 1] = 0
    others = DirectSystem.white(matrix, other_widths)
    loadings = list(others.loadings)
    loadings[leading.number] = LeadingLoading(len(leading.lower), len(gram))
    system = DirectSystem(
        others.fixed, tuple(loadings), leading.inverse, -log_determinant(leading.lower)
    )
    return system, root


@dataclass(frozen=True)
class GramSolver:
    """For more rows than coordinates: the reduced data are one number for each coordinate."""

    columns: RowMatrix

    @property
    def work(self) -> tuple[float, float]:
        size = self.columns.size
        not_leading = size - max(self.columns.widths)
        reduce_work = self.columns.work + size**3
        factor_work = size**2 * (size + 6 * not_leading)
        return reduce_work, factor_work

    def apply(self, coordinates: np.ndarray) -> np.ndarray:
        return self.columns.apply(coordinates)

    def reduce(self, weights: Weights) -> Reduction:
        columns = self.columns
        system, root = reduce_gram(columns.gram(weights), columns.widths)

        def project(weighted: np.ndarray) -> tuple[np.ndarray, float]:
            return root.project(columns.transpose(weighted))

        def variances(factor: DirectFactor) -> np.ndarray:
            return columns.variances(factor.covariance())

        return Reduction(system, project, variances)


@dataclass(frozen=True)
class RowSolver:
    """For few rows: they are the reduced data themselves."""

    columns: RowMatrix

    @property
    def work(self) -> tuple[float, float]:
        n = len(self.columns.fixed)
        reduce_work = n * self.columns.size
        # Each term's kernel is evaluated at up to n² pairs, at some 200 operations each.
        factor_work = n**2 * (n + 200 * len(self.columns.subspaces))
        return reduce_work, factor_work

    def apply(self, coordinates: np.ndarray) -> np.ndarray:
        return self.columns.apply(coordinates)

    def reduce(self, weights: Weights) -> Reduction:
        root = np.sqrt(np.broadcast_to(weights, len(self.columns.fixed)))
        fixed = root[:, None] * np.asarray(self.columns.fixed)
        loadings = tuple(_row_loading(subspace, root) for subspace in self.columns.subspaces)
        system = DirectSystem(fixed, loadings, colored=np.zeros((0, 0)), log_colored=0.0)

        def project(weighted: np.ndarray) -> tuple[np.ndarray, float]:
            return weighted / root, float(weighted @ (weighted / weights))

        def variances(factor: DirectFactor) -> np.ndarray:
            return factor.leverages() / weights

        return Reduction(system, project, variances)


def _row_loading(subspace: Subspace, root: np.ndarray) -> Loading:
    """The matrix from a term's knots to the rows, each times `root`, the root of its weight."""
    sites = subspace.sites
    each_row_is_at_a_knot = subspace.basis is None and sites.width == 1
    if each_row_is_at_a_knot:
        return SelectionLoading(sites.index[:, 0], root * sites.weights[:, 0], subspace.rank)
    return DenseLoading(root[:, None] * subspace.features(slice(None)))
