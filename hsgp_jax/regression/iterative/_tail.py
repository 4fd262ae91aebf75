"""What the data say of the tail: the part of each term that is finer than its basis.

At a fitted row it is part of the signal, and was observed. So given the rest of the predictor, the
working residuals of the fitted rows are the tail plus noise, and a new row's tail is kriged from
those that lie within a few radians of the last sine.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from ..._linalg import add_to_diagonal
from ..model._design import Rows
from ..predictive._derivative import around_rows
from ..subspace._sites import row_chunks
from ._clusters import MOST_CLOSE, TailShape
from ._neighbors import terms_at
from ._ties import REACH, Readings, Ties, readings_of

# A tail with less than this share of its site's noise variance is left white.
VISIBLE = 1e-3
# The share of a tail that is white, which covers the error of its tabulated correlation.
_NUGGET = 1e-6


class Field(NamedTuple):
    """A predictor: of_weights(weights) + columns @ coefficients + constant + scatter + noise."""

    of_weights: Callable[[np.ndarray], np.ndarray]
    sds: np.ndarray  # of the white noise
    columns: np.ndarray
    constant: np.ndarray | float = 0.0
    # A draw of what is neither white nor a function of the weights.
    scatter: Callable[[np.random.Generator], np.ndarray | float] = lambda _: 0.0


def _by_count(counts: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each count but zero, with the rows that have it, a chunk at a time."""
    for k in np.unique(counts[counts > 0]):
        rows = np.flatnonzero(counts == k)
        yield from ((k, rows[part]) for part in row_chunks(len(rows), k * k))


@dataclass(frozen=True)
class Tail:
    """The fitted rows, as far as they bear on the tail."""

    rows: Rows
    # Each tail that can be seen, with its variance for a gain of 1.
    shapes: list[tuple[TailShape, float]]
    ties: Ties
    precision: np.ndarray
    field: Field
    # The working response of each row, less its offset.
    responses: np.ndarray

    @cached_property
    def _readings(self) -> Readings:
        places = [shape.places(self.rows) for shape, _ in self.shapes]
        return readings_of(self.ties, places, self.precision)

    @cached_property
    def _places(self) -> list[np.ndarray]:
        return [shape.places(self.rows)[self._readings.examples] for shape, _ in self.shapes]

    @cached_property
    def _trees(self) -> list[tuple[KDTree, np.ndarray]]:
        """For each tail, the readings that have it, and their numbers with one more for none."""
        return [
            (KDTree(at[has], balanced_tree=False), np.append(np.flatnonzero(has), len(has)))
            for at, has in zip(self._places, self._readings.gains != 0, strict=True)
        ]

    def _near(self, at: list[np.ndarray]) -> np.ndarray:
        """The readings near each new row in any tail, padded with the number of readings."""
        each = [
            numbers[tree.query(x, MOST_CLOSE, distance_upper_bound=REACH, workers=-1)[1]]
            for (tree, numbers), x in zip(self._trees, at, strict=True)
        ]
        near = np.sort(np.hstack(each))
        return np.sort(np.where(np.diff(near, prepend=-1) > 0, near, len(self._readings.noise)))

    def _kriging(self, rows: Rows, shown: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
        """The (rows, readings) weights, and the variance that they explain."""
        at = [shape.places(rows) for shape, _ in self.shapes]
        design = self.shapes[0][0].design
        n = len(rows.columns)
        # A slope is a combination of the values at some points around its row.
        points, combine = around_rows(design, rows) if rows.derivative else (rows, np.asarray)
        terms = terms_at(design, points)
        around = [
            shape.places(points).reshape(n, -1, x.shape[1])
            for (shape, _), x in zip(self.shapes, at, strict=True)
        ]
        found = (near := self._near(at)) < len(self._readings.noise)
        counts = found.sum(axis=1)
        weights = np.zeros(near.shape)
        explained = np.zeros(len(near))
        for k, new in _by_count(counts):
            sets = near[new, :k]
            among = np.zeros((len(new), k, k))
            cross = np.zeros((len(new), k, 1))
            for i, (shape, variance) in enumerate(self.shapes):
                gains = self._readings.gains[i][sets, None]
                close = self._places[i][sets]
                inner = add_to_diagonal(shape.correlations(close, close), _NUGGET)
                among += variance * gains * inner * gains.mT
                ours = shown[shape.term] * terms[shape.term][1].gain.reshape(n, 1, -1)[new]
                cross += (
                    variance * gains * combine(ours * shape.correlations(close, around[i][new]))
                )
            solved = np.linalg.solve(add_to_diagonal(among, self._readings.noise[sets]), cross)
            weights[new, :k] = solved[:, :, 0]
            explained[new] = np.sum(solved * cross, axis=(1, 2))
        entries = weights[found], near[found], np.append(0, np.cumsum(counts))
        return sparse.csr_array(entries, (len(near), len(self._readings.noise))), explained

    def conditioned(self, field: Field, rows: Rows, shown: np.ndarray) -> Field:
        """`field`, with the tail of the terms that are `shown` given the readings nearby."""
        weights, explained = self._kriging(rows, shown)
        if not explained.any():
            return field
        ties = self.ties
        readings = self._readings
        on_ties = weights @ readings.of_ties

        def kriged(residuals: np.ndarray) -> np.ndarray:
            tied = on_ties @ ties.mean(residuals) if on_ties.nnz else 0
            return weights @ (readings.of_rows @ residuals) + tied

        columns = np.reshape(
            [kriged(column) for column in self.rows.columns.T], (-1, len(explained))
        )
        return Field(
            lambda w: field.of_weights(w) - kriged(self.field.of_weights(w)),
            np.sqrt(np.maximum(field.sds**2 - explained, 0)),
            field.columns - columns.T,
            kriged(self.responses),
            lambda rng: on_ties @ ties.deviation(rng) if on_ties.nnz else 0.0,
        )
