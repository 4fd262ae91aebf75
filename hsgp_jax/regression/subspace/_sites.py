"""The few inputs at which a term has to be known, for it to be known on every row.

These *sites* are its distinct inputs. Where one continuous input has too many of those, its range
is cut into cells, and a row is interpolated by a cubic from the four nodes of its cell. Either way

    f(rows) = S f(sites)

for a sparse S, and the Gram block SᵀWT between two terms is a weighted count of pairs of sites (Li
and Wood 2020, who round each row to one node).
"""

import itertools
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import TypeAlias

import numpy as np
from numpy.polynomial.chebyshev import chebpts1
from scipy import sparse

from ..._arrays import distinct_rows

# One for each row, or one for all.
Weights: TypeAlias = np.ndarray | float

# Temporary arrays of this many numbers, 8 MiB, are small in memory and large beside a call's cost.
CHUNK_ENTRIES = 2**20
# Where a larger array would be faster, it may have this many numbers, which is 128 MiB.
MOST_ARRAY_ENTRIES = 2**24
# An input with more distinct values is cut into cells, which then need far fewer sites.
_MOST_DISTINCT_VALUES = 2048
# A dense table of pairs of sites is faster than a sparse product up to this size.
_MOST_TABLE_ENTRIES_PER_ROW = 32
# Even bins that find most rows' cells with no search, since few of them hold an edge.
_LOOKUP_BINS = 2**16

# The nodes of a cell that spans [-1, 1].
_NODES = chebpts1(4)
# From the powers of a row's place in its cell to the weights of the nodes.
_LAGRANGE = np.linalg.inv(np.vander(_NODES, increasing=True))
# The nodes, and the end of the cell, where the interpolant errs most.
_NODES_AND_END = np.append(_NODES, 1.0)
# From the values at those five points to the error at the end.
_ERROR_AT_END = np.append(_LAGRANGE.sum(axis=0), -1.0)


def row_chunks(n: int, width: int, entries: int = CHUNK_ENTRIES) -> list[slice]:
    """Return slices of n rows, each with about `entries` numbers if a row has `width`."""
    step = max(1, entries // max(width, 1))
    return [slice(start, start + step) for start in range(0, n, step)]


@dataclass(frozen=True)
class TermSites:
    """The sparse matrix S that takes a term's values at its sites to its values on the rows.

    Row i is Σ_j weights[i, j] · f(points[index[i, j]]).

    Attributes:
        points: (sites, D) the inputs of the sites.
        index: (rows, width) the sites of each row, which are consecutive: one, or a cell's four.
        weights: (rows, width) their weights, times the row's known multiplier.
    """

    points: np.ndarray
    index: np.ndarray
    weights: np.ndarray

    def __len__(self) -> int:
        return len(self.points)

    @property
    def width(self) -> int:
        return self.index.shape[1]

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """S, as (rows, sites)."""
        row_starts = np.arange(0, self.index.size + 1, self.width, dtype=self.index.dtype)
        shape = (len(self.index), len(self))
        return sparse.csr_array((self.weights.ravel(), self.index.ravel(), row_starts), shape)

    def rows(self, rows: np.ndarray | slice) -> sparse.csr_array:
        """Return some rows of S."""
        if isinstance(rows, slice) and len(self.index[rows]) == len(self.index):
            return self.matrix
        return TermSites(self.points, self.index[rows], self.weights[rows]).matrix

    def totals(self, weights: Weights) -> np.ndarray:
        """Return, for each site, its share of the total weight of the rows in its cell."""
        cell_totals = np.trace(self.gram_blocks(weights), axis1=1, axis2=2)
        return np.repeat(cell_totals / self.width, self.width)

    def gram_blocks(self, weights: Weights) -> np.ndarray:
        """Return SᵀWS, which is block diagonal, as (cells, width, width)."""
        if np.ndim(weights) == 0:
            return weights * self._unweighted_blocks
        return self._blocks_with(self.weights * np.reshape(weights, (-1, 1)))

    @cached_property
    def _unweighted_blocks(self) -> np.ndarray:
        return self._blocks_with(self.weights)

    def _blocks_with(self, entries: np.ndarray) -> np.ndarray:
        """Return the blocks of SᵀR, for R with the pattern of S and these (rows, width) entries."""
        return (self.matrix.T @ entries).reshape(-1, self.width, self.width)

    def quadratic(self, blocks: np.ndarray) -> np.ndarray:
        """Return the diagonal of S B Sᵀ, given the (cells, width, width) diagonal blocks of B."""
        return np.einsum("ij,ij->i", self.matrix @ blocks.reshape(len(self), -1), self.weights)


class Pairs:
    """Products of two terms' site matrices, by counting the rows of each pair of sites.

    Args:
        a: the first term's matrix S.
        b: the second term's matrix T.
        keep: whether to store each row's pairs, for products that will be taken many times.
    """

    def __init__(self, a: TermSites, b: TermSites, keep: bool = False) -> None:
        self.a = a
        self.b = b

        most_entries = min(_MOST_TABLE_ENTRIES_PER_ROW * len(a.index), MOST_ARRAY_ENTRIES)
        self._tabulated = len(a) * len(b) <= most_entries

        self._kept: list[sparse.csr_array] = []
        if keep and self._tabulated and a is not b:
            self._kept = list(self._pair_matrices())

    def _pair_matrices(self) -> Iterator[sparse.csr_array]:
        """Yield a (rows, pairs of sites) matrix for each of the sites that a row has in T."""
        if self._kept:
            yield from self._kept
            return

        a = self.a
        b = self.b
        shape = (len(a.index), len(a) * len(b))
        for j in range(b.width):
            pairs = a.index * np.int32(len(b)) + b.index[:, j, None]
            weights = a.weights * b.weights[:, j, None]
            yield sparse.csr_array((weights.ravel(), pairs.ravel(), a.matrix.indptr), shape)

    def table(self, weights: Weights) -> np.ndarray | sparse.csr_array:
        """Return SᵀWT, which is sparse if there are many pairs of sites."""
        row_weights = np.broadcast_to(weights, len(self.a.index))
        if not self._tabulated:
            return self.a.matrix.T @ (self.b.matrix * row_weights[:, None]).tocsr()

        counts = (matrix.T @ row_weights for matrix in self._pair_matrices())
        return reduce(operator.iadd, counts).reshape(len(self.a), len(self.b))

    def products(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Return the diagonal of S left rightᵀ Tᵀ, for two (sites, k) matrices."""
        a = self.a
        b = self.b
        if a is b:
            left_by_cell = left.reshape(-1, a.width, left.shape[1])
            right_by_cell = right.reshape(-1, a.width, right.shape[1])
            return a.quadratic(left_by_cell @ right_by_cell.mT)

        if self._tabulated:
            by_pair = (left @ right.T).ravel()
            return reduce(operator.iadd, (matrix @ by_pair for matrix in self._pair_matrices()))

        diagonals = []
        for rows in row_chunks(len(a.index), left.shape[1]):
            diagonals.append(np.einsum("ij,ij->i", a.rows(rows) @ left, b.rows(rows) @ right))
        return np.concatenate(diagonals)


def distinct_sites(x: np.ndarray, gain: np.ndarray, first: Sequence[int] = ()) -> TermSites:
    """Return the distinct rows of `x` as sites, sorted by the columns `first` and then the rest."""
    order = sorted(range(x.shape[1]), key=lambda column: column not in first)
    examples, codes = distinct_rows([x[:, column] for column in order], len(x))
    return TermSites(x[examples], codes[:, None], gain[:, None])


def has_many_values(column: np.ndarray) -> bool:
    """Return whether an input has so many distinct values that it is to be cut into cells."""
    # A sample usually settles it, without sorting every row.
    stride = max(1, len(column) // (8 * _MOST_DISTINCT_VALUES))
    if len(np.unique(column[::stride])) > _MOST_DISTINCT_VALUES:
        return True
    return len(np.unique(column)) > _MOST_DISTINCT_VALUES


def _cubic_weights(
    column: np.ndarray, gain: np.ndarray, cell: np.ndarray, middle: np.ndarray, half: np.ndarray
) -> np.ndarray:
    """Return the (rows, 4) weights of the nodes of each row's `cell`, times the row's `gain`.

    `middle` and `half` are the center and the half width of every cell.
    """
    scale = 1 / np.where(half > 0, half, 1)
    weights = np.empty((len(column), len(_NODES)))

    # Chunks far smaller than usual stay in the cache.
    for rows in row_chunks(len(column), 64):
        place = (column[rows] - middle.take(cell[rows])) * scale.take(cell[rows])
        powers = np.empty((len(_NODES), len(place)))
        powers[0] = gain[rows]
        for lower, higher in itertools.pairwise(powers):
            np.multiply(lower, place, out=higher)
        np.matmul(powers.T, _LAGRANGE, out=weights[rows])

    return weights


@dataclass(frozen=True)
class CubicCells:
    """Runs of the sorted values of one input. Each cell spans its own values, and no gap.

    Attributes:
        values: (rows,) the input, sorted.
        starts: (cells,) the index of each cell's first value.
    """

    values: np.ndarray
    starts: np.ndarray

    @classmethod
    def over(cls, column: np.ndarray) -> "CubicCells":
        """Return the first cells of an input, which are neither wide nor crowded."""
        values = np.sort(column)
        # More rows see more detail, and cost more to place again.
        count = max(48, math.ceil(len(values) ** (1 / 3)))

        even_edges = np.linspace(values[0], values[-1], count, endpoint=False)
        quantile_edges = values[:: max(1, len(values) // count)]
        starts = np.searchsorted(values, np.append(even_edges, quantile_edges))
        return cls(values, np.unique(starts))

    def __len__(self) -> int:
        return len(self.starts)

    def _extent(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each cell's middle, half width, and number of rows."""
        ends = np.append(self.starts[1:], len(self.values))
        low = self.values[self.starts]
        high = self.values[ends - 1]
        return (low + high) / 2, (high - low) / 2, ends - self.starts

    def refined(
        self,
        covariances: Callable[[np.ndarray], np.ndarray],
        allowed: float,
        most: int,
        per_row: bool,
    ) -> tuple["CubicCells", bool]:
        """Halve cells until a cubic follows the term within each.

        Args:
            covariances: from (cells, k) inputs to the term's (cells, k, k) covariances at them.
            allowed: the variance of the cubic's error that a cell may have.
            most: the most cells.
            per_row: whether `allowed` is for each row, or else for the sum over the cell's rows.

        Returns:
            The cells, which are `self` if none was halved, and whether fewer than `most` sufficed.
        """
        cells = self
        unchecked = np.ones(len(self), bool)
        while True:
            middle, half, row_count = (values[unchecked] for values in cells._extent())
            blocks = covariances(middle[:, None] + half[:, None] * _NODES_AND_END)
            rounding = 1e-14 * blocks[:, 0, 0]
            loss = (blocks @ _ERROR_AT_END @ _ERROR_AT_END - rounding) * (half > 0)
            if not per_row:
                loss *= row_count

            room = max(most - len(cells), 0)
            worst = np.argsort(-loss)[: min(np.sum(loss > allowed), room)]
            new_starts = np.setdiff1d(np.searchsorted(self.values, middle[worst]), cells.starts)
            if not len(new_starts):
                return cells, len(cells) < most

            # Both halves are checked again: the cell with a new start, and the one before it.
            cells = CubicCells(self.values, np.union1d(cells.starts, new_starts))
            unchecked = np.isin(cells.starts, new_starts)
            unchecked[:-1] |= unchecked[1:]

    def _cell_of(self, column: np.ndarray) -> np.ndarray:
        """Return the cell of each value: by a table of even bins, or by a search near an edge."""
        edges = self.values[self.starts]
        low = self.values[0]
        bins_per_unit = (_LOOKUP_BINS - 1) / (self.values[-1] - low)

        def bin_of(values: np.ndarray) -> np.ndarray:
            return ((values - low) * bins_per_unit).astype(np.intp)

        edges_in_bin = np.bincount(bin_of(edges), minlength=_LOOKUP_BINS)
        cell_of_bin = np.where(edges_in_bin, -1, np.cumsum(edges_in_bin) - 1).astype(np.int32)
        cells = cell_of_bin[bin_of(column)]

        near_edge = np.flatnonzero(cells < 0)
        cells[near_edge] = np.searchsorted(edges, column[near_edge], side="right") - 1
        return cells

    def sites(self, x: np.ndarray, gain: np.ndarray, along: Sequence[int]) -> TermSites:
        """Return the four nodes of each cell as sites, with the cubic weights of each row of `x`.

        The columns `along` hold this input. Any others hold codes of levels, and each combination
        of those has its own copy of the cells that it occupies.
        """
        column = x[:, along[0]]
        middle, half, _ = self._extent()
        cell = self._cell_of(column)
        weights = _cubic_weights(column, gain, cell, middle, half)

        level_columns = [x[:, i] for i in range(x.shape[1]) if i not in along]
        if level_columns:
            examples, copy_of_row = distinct_rows([*level_columns, cell], len(x))
            copies = x[examples]
            cell_of_copy = cell[examples]
        else:
            copy_of_row = cell
            copies = np.empty((len(self), x.shape[1]))
            cell_of_copy = np.arange(len(self))

        nodes = middle[cell_of_copy, None] + half[cell_of_copy, None] * _NODES
        points = np.repeat(copies, len(_NODES), axis=0)
        points[:, along] = nodes.reshape(-1, 1)

        sites_of_copy = np.arange(len(points), dtype=np.int32).reshape(-1, len(_NODES))
        return TermSites(points, sites_of_copy.take(copy_of_row, axis=0), weights)
