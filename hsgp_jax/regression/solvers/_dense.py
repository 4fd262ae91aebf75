"""The two ways to reduce rows to a `Direct` system: by their Gram matrix, or as they are."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._linalg import diagonal, inverse, log_determinant, semidefinite_cholesky, solve_lower
from ..subspace._selection import Subspace
from ..subspace._sites import Weights
from ._columns import Columns
from ._direct import Dense, Direct, Leading, Loading, Selection
from ._protocol import Reduction

# A term is observed `Leading` from this many knots, if its Gram matrix is this well conditioned.
_LEADING_RANK = 48
_LEADING_CONDITION = 1e6


def reduce_gram(gram: np.ndarray, widths: Sequence[int]) -> tuple[Direct, "GramRoot"]:
    """The system of data whose Gram matrix is ZᵀWZ, and the map from ZᵀWy to its reduced data."""
    largest = int(np.argmax([0, *widths[1:]]))
    start = sum(widths[:largest])
    first = slice(0, 0)
    lower = np.zeros((0, 0))
    colored = np.zeros((0, 0))
    if largest and widths[largest] >= _LEADING_RANK:
        block = slice(start, start + widths[largest])
        root = semidefinite_cholesky(gram[block, block])
        covariance = inverse(root)
        scales = diagonal(gram)[block]
        if scales.min() > 0 and np.max(diagonal(covariance) * scales) < _LEADING_CONDITION:
            first = block
            lower = root
            colored = covariance
    rest = np.delete(np.arange(len(gram)), first)
    half = solve_lower(lower, gram[first][:, rest])
    remaining = semidefinite_cholesky(
        gram[np.ix_(rest, rest)] - half.T @ half, diagonal(gram)[rest]
    )
    matrix = np.vstack([solve_lower(lower, half, transposed=True), remaining.T])
    system = Direct.white(
        matrix, [0 if len(lower) and i == largest else w for i, w in enumerate(widths)]
    )
    if len(lower):
        loadings = list(system.loadings)
        loadings[largest - 1] = Leading(len(lower), len(gram))
        system = Direct(system.fixed, tuple(loadings), colored, -log_determinant(lower))
    return system, GramRoot(first, rest, lower, half, remaining)


class GramRoot(NamedTuple):
    """A Cholesky factor of ZᵀWZ, with the `first` coordinates before the `rest`."""

    first: slice
    rest: np.ndarray
    lower: np.ndarray
    half: np.ndarray
    remaining: np.ndarray

    def project(self, b: np.ndarray) -> tuple[np.ndarray, float]:
        """From b = ZᵀWy, for one y or several, to the reduced data and what they hold of yᵀWy."""
        columns = b[:, None] if b.ndim == 1 else b
        white = solve_lower(self.lower, columns[self.first])
        rest = solve_lower(self.remaining, columns[self.rest] - self.half.T @ white)
        values = np.vstack([solve_lower(self.lower, white, transposed=True), rest])
        return values.reshape(b.shape), float(np.sum(white**2) + np.sum(rest**2))


@dataclass(frozen=True)
class GramSolver:
    """For more rows than coordinates: the reduced data are one number for each coordinate."""

    columns: Columns

    @property
    def work(self) -> tuple[float, float]:
        size = self.columns.size
        largest = max(self.columns.widths)
        return self.columns.work + size**3, size**2 * (size + 6 * (size - largest))

    def apply(self, coordinates: np.ndarray) -> np.ndarray:
        return self.columns.apply(coordinates)

    def reduce(self, weights: Weights) -> Reduction:
        columns = self.columns
        system, root = reduce_gram(columns.gram(weights), columns.widths)
        return Reduction(
            system,
            lambda weighted: root.project(columns.transpose(weighted)),
            lambda factor: columns.variances(factor.covariance()),
        )


def row_loading(subspace: Subspace, root: np.ndarray) -> Loading:
    """The matrix from a term's knots to the rows, each times `root`, the root of its weight."""
    if subspace.basis is None and (sites := subspace.sites).width == 1:
        return Selection(sites.index[:, 0], root * sites.weights[:, 0], subspace.rank)
    return Dense(root[:, None] * subspace.features(slice(None)))


@dataclass(frozen=True)
class RowSolver:
    """For few rows: they are the reduced data themselves."""

    columns: Columns

    @property
    def work(self) -> tuple[float, float]:
        n = len(self.columns.fixed)
        return n * self.columns.size, n**2 * (n + 200 * len(self.columns.subspaces))

    def apply(self, coordinates: np.ndarray) -> np.ndarray:
        return self.columns.apply(coordinates)

    def reduce(self, weights: Weights) -> Reduction:
        root = np.sqrt(np.broadcast_to(weights, len(self.columns.fixed)))
        loadings = tuple(row_loading(subspace, root) for subspace in self.columns.subspaces)
        return Reduction(
            Direct(root[:, None] * np.asarray(self.columns.fixed), loadings, np.zeros((0, 0)), 0.0),
            lambda weighted: (weighted / root, float(weighted @ (weighted / weights))),
            lambda factor: factor.leverages() / weights,
        )
