"""The few inputs at which a term has to be known, for it to be known on every row.

They are its distinct inputs. Where one continuous input has too many of those, its range is cut
into cells, and a row is interpolated from the four nodes of its cell (Li and Wood 2020 round it to
one). Either way a Gram block between two terms is a weighted count of pairs of sites.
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

_CHUNK_ENTRIES = 2**20
# An input with more distinct values than this is cut into cells.
MANY_VALUES = 2048
_NODES = chebpts1(4)
# From the powers of a row's place in its cell to the weights of the nodes.
_LAGRANGE = np.linalg.inv(np.vander(_NODES, increasing=True))
# The nodes, and the end of the cell, where the interpolant errs most; and that error.
_PROBES = np.append(_NODES, 1.0)
_ERROR = np.append(_LAGRANGE.sum(axis=0), -1.0)
# A table of pairs of sites pays up to this many entries a row.
_TABLE_ENTRIES = 32


def row_chunks(n: int, width: int) -> list[slice]:
    """Slices of n rows, few enough at a time for `width` numbers each."""
    step = max(1, _CHUNK_ENTRIES // max(width, 1))
    return [slice(start, start + step) for start in range(0, n, step)]


@dataclass(frozen=True)
class Sites:
    """The sparse matrix S that takes a term's values at its sites to its values on the rows.

    Row i is Σ_j weights[i, j] · f(points[index[i, j]]). A row's sites are consecutive.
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
        starts = np.arange(0, self.index.size + 1, self.width, dtype=self.index.dtype)
        entries = self.weights.ravel(), self.index.ravel(), starts
        return sparse.csr_array(entries, (len(self.index), len(self)))

    def rows(self, rows: np.ndarray | slice) -> sparse.csr_array:
        """Some rows of `matrix`."""
        if isinstance(rows, slice) and len(self.index[rows]) == len(self.index):
            return self.matrix
        return Sites(self.points, self.index[rows], self.weights[rows]).matrix

    def totals(self, weights: Weights) -> np.ndarray:
        """For each site, its share of the total weight of the rows in its cell."""
        cells = np.trace(self.gram_blocks(weights), axis1=1, axis2=2)
        return np.repeat(cells / self.width, self.width)

    def gram_blocks(self, weights: Weights) -> np.ndarray:
        """SᵀWS, which is block diagonal: (cells, width, width)."""
        if np.ndim(weights) == 0:
            return weights * self._unit_table
        return self._table(self.weights * np.reshape(weights, (-1, 1)))

    @cached_property
    def _unit_table(self) -> np.ndarray:
        return self._table(self.weights)

    def _table(self, weighted: np.ndarray) -> np.ndarray:
        return (self.matrix.T @ weighted).reshape(-1, self.width, self.width)

    def quadratic(self, blocks: np.ndarray) -> np.ndarray:
        """The diagonal of S B Sᵀ, given the blocks of B that `gram_blocks` has."""
        return np.einsum("ij,ij->i", self.matrix @ blocks.reshape(len(self), -1), self.weights)


class Pairs:
    """Products of two terms' site matrices S and T, by counting rows for each pair of sites."""

    def __init__(self, a: Sites, b: Sites, keep: bool = False) -> None:
        self.a = a
        self.b = b
        self._tabulated = len(a) * len(b) <= min(_TABLE_ENTRIES * len(a.index), 2**24)
        self._kept: list[sparse.csr_array] = []
        self._kept = list(self._matrices()) if keep and self._tabulated and a is not b else []

    def _matrices(self) -> Iterator[sparse.csr_array]:
        """Rows by pairs of sites, for each of the sites that a row has in T."""
        a = self.a
        b = self.b
        yield from self._kept
        for j in () if self._kept else range(b.width):
            index = a.index * np.int32(len(b)) + b.index[:, j, None]
            entries = (a.weights * b.weights[:, j, None]).ravel(), index.ravel(), a.matrix.indptr
            yield sparse.csr_array(entries, (len(a.index), len(a) * len(b)))

    def table(self, weights: Weights) -> np.ndarray | sparse.csr_array:
        """SᵀWT."""
        values = np.broadcast_to(weights, len(self.a.index))
        if not self._tabulated:
            return self.a.matrix.T @ (self.b.matrix * values[:, None]).tocsr()
        total = reduce(operator.iadd, (matrix.T @ values for matrix in self._matrices()))
        return total.reshape(len(self.a), len(self.b))

    def products(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The diagonal of S left rightᵀ Tᵀ."""
        a = self.a
        b = self.b
        if a is b:
            first, second = (x.reshape(-1, a.width, x.shape[1]) for x in (left, right))
            return a.quadratic(first @ second.mT)
        if self._tabulated:
            table = (left @ right.T).ravel()
            return reduce(operator.iadd, (matrix @ table for matrix in self._matrices()))
        chunks = row_chunks(len(a.index), left.shape[1])
        return np.concatenate(
            [np.einsum("ij,ij->i", a.rows(r) @ left, b.rows(r) @ right) for r in chunks]
        )


def distinct_sites(x: np.ndarray, gain: np.ndarray, first: Sequence[int] = ()) -> Sites:
    """The distinct rows of `x`, sorted by its columns: those that come `first`, then the rest."""
    order = sorted(range(x.shape[1]), key=lambda column: column not in first)
    examples, codes = distinct_rows([x[:, column] for column in order], len(x))
    return Sites(x[examples], codes[:, None], gain[:, None])


def has_many_values(column: np.ndarray) -> bool:
    sample = column[:: max(1, len(column) // (8 * MANY_VALUES))]
    return len(np.unique(sample)) > MANY_VALUES or len(np.unique(column)) > MANY_VALUES


@dataclass(frozen=True)
class Cells:
    """Runs of the sorted `values` of one input. Each cell spans its own values, and no gap."""

    values: np.ndarray
    starts: np.ndarray

    @classmethod
    def over(cls, column: np.ndarray) -> "Cells":
        values = np.sort(column)
        # More rows see more detail, and cost more to place again.
        count = max(48, math.ceil(len(values) ** (1 / 3)))
        even = np.linspace(values[0], values[-1], count, endpoint=False)
        edges = np.append(even, values[:: max(1, len(values) // count)])
        return cls(values, np.unique(np.searchsorted(values, edges)))

    def __len__(self) -> int:
        return len(self.starts)

    def _extent(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each cell's middle, half width, and number of rows."""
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
    ) -> tuple["Cells", bool]:
        """Halve cells until each has under `allowed` of error variance, in all or `per_row`.

        `covariances` maps (cells, k) inputs to (cells, k, k). The flag says if `most` cells did.
        """
        cells = self
        fresh = np.ones(len(self), bool)
        while True:
            middle, half, count = (a[fresh] for a in cells._extent())
            blocks = covariances(middle[:, None] + half[:, None] * _PROBES)
            rounding = 1e-14 * blocks[:, 0, 0]
            loss = (1 if per_row else count) * (blocks @ _ERROR @ _ERROR - rounding) * (half > 0)
            worst = np.argsort(-loss)[: min(np.sum(loss > allowed), max(most - len(cells), 0))]
            added = np.setdiff1d(np.searchsorted(self.values, middle[worst]), cells.starts)
            if not len(added):
                return cells, len(cells) < most
            cells = Cells(self.values, np.union1d(cells.starts, added))
            fresh = np.isin(cells.starts, added)
            fresh[:-1] |= fresh[1:]

    def _find(self, column: np.ndarray) -> np.ndarray:
        """The cell of each value: by a table of even bins, and a search in those with an edge."""
        edges = self.values[self.starts]
        low = self.values[0]
        bins = 2**16
        scale = (bins - 1) / (self.values[-1] - low)
        crossed = np.bincount(((edges - low) * scale).astype(np.intp), minlength=bins)
        table = np.where(crossed, -1, np.cumsum(crossed) - 1).astype(np.int32)
        cells = table[((column - low) * scale).astype(np.intp)]
        unsure = np.flatnonzero(cells < 0)
        cells[unsure] = np.searchsorted(edges, column[unsure], side="right") - 1
        return cells

    def sites(self, x: np.ndarray, gain: np.ndarray, along: Sequence[int]) -> Sites:
        """The four nodes of each cell as sites, with the cubic weights of each row of `x`.

        The columns `along` hold this input, and any others hold codes of levels.
        """
        column = x[:, along[0]]
        (middle, half, _) = self._extent()
        cell = self._find(column)
        scale = 1 / np.where(half > 0, half, 1)
        weights = np.empty((len(x), len(_NODES)))
        for rows in row_chunks(len(x), 64):
            place = (column[rows] - middle.take(cell[rows])) * scale.take(cell[rows])
            powers = np.empty((len(_NODES), len(place)))
            powers[0] = gain[rows]
            for lower, higher in itertools.pairwise(powers):
                np.multiply(lower, place, out=higher)
            np.matmul(powers.T, _LAGRANGE, out=weights[rows])
        if others := [x[:, i] for i in range(x.shape[1]) if i not in along]:
            examples, codes = distinct_rows([*others, cell], len(x))
            points = x[examples]
            occupied = cell[examples]
        else:
            codes = cell
            points = np.empty((len(self), x.shape[1]))
            occupied = np.arange(len(self))
        points = np.repeat(points, len(_NODES), axis=0)
        points[:, along] = (middle[occupied, None] + half[occupied, None] * _NODES).reshape(-1, 1)
        index = np.arange(len(points), dtype=np.int32).reshape(-1, len(_NODES)).take(codes, axis=0)
        return Sites(points, index, weights)
