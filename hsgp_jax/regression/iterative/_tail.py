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
from ._ties import REACH_RADIANS, Readings, Ties, readings_of

# A tail with less than this share of its site's noise variance is left white.
LEAST_VISIBILITY = 1e-3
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
    for count in np.unique(counts[counts > 0]):
        rows = np.flatnonzero(counts == count)
        for part in row_chunks(len(rows), count**2):
            yield count, rows[part]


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
        trees = []
        for at, has_tail in zip(self._places, self._readings.gains != 0, strict=True):
            numbers = np.append(np.flatnonzero(has_tail), len(has_tail))
            trees.append((KDTree(at[has_tail], balanced_tree=False), numbers))
        return trees

    def _near(self, rows: Rows) -> np.ndarray:
        """The readings near each new row in any tail, padded with the number of readings."""
        by_tail = []
        for (shape, _), (tree, numbers) in zip(self.shapes, self._trees, strict=True):
            at = shape.places(rows)
            _, found = tree.query(at, MOST_CLOSE, distance_upper_bound=REACH_RADIANS, workers=-1)
            by_tail.append(numbers[found])

        near = np.sort(np.hstack(by_tail))
        is_first = np.diff(near, prepend=-1) > 0
        return np.sort(np.where(is_first, near, len(self._readings.noise)))

    def _kriging(self, rows: Rows, shown: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
        """The (rows, readings) weights, and the variance that they explain."""
        readings = self._readings
        design = self.shapes[0][0].design
        n = len(rows.columns)

        # A slope is a combination of the values at some points around its row.
        points, combine = around_rows(design, rows) if rows.derivative else (rows, np.asarray)
        terms = terms_at(design, points)
        new_places = []
        new_gains = []
        for shape, _ in self.shapes:
            at = shape.places(points)
            new_places.append(at.reshape(n, -1, at.shape[1]))
            new_gains.append(shown[shape.term] * terms[shape.term][1].gain.reshape(n, 1, -1))

        near = self._near(rows)
        is_found = near < len(readings.noise)
        counts = is_found.sum(axis=1)
        weights = np.zeros(near.shape)
        explained = np.zeros(n)
        for count, new in _by_count(counts):
            sets = near[new, :count]
            among = np.zeros((len(new), count, count))
            cross = np.zeros((len(new), count, 1))
            for i, (shape, variance) in enumerate(self.shapes):
                gains = readings.gains[i][sets, None]
                close = self._places[i][sets]
                correlations = add_to_diagonal(shape.correlations(close, close), _NUGGET)
                among += variance * gains * correlations * gains.mT
                with_new = new_gains[i][new] * shape.correlations(close, new_places[i][new])
                cross += variance * gains * combine(with_new)

            solved = np.linalg.solve(add_to_diagonal(among, readings.noise[sets]), cross)
            weights[new, :count] = solved[:, :, 0]
            explained[new] = np.sum(solved * cross, axis=(1, 2))

        entries = weights[is_found], near[is_found], np.append(0, np.cumsum(counts))
        return sparse.csr_array(entries, (n, len(readings.noise))), explained

    def conditioned(self, field: Field, rows: Rows, shown: np.ndarray) -> Field:
        """`field`, with the tail of the terms that are `shown` given the readings nearby."""
        weights, explained = self._kriging(rows, shown)
        if not explained.any():
            return field
        on_ties = weights @ self._readings.of_ties

        def kriged(residuals: np.ndarray) -> np.ndarray:
            tied = on_ties @ self.ties.mean(residuals) if on_ties.nnz else 0
            return weights @ (self._readings.of_rows @ residuals) + tied

        def of_weights(basis_weights: np.ndarray) -> np.ndarray:
            return field.of_weights(basis_weights) - kriged(self.field.of_weights(basis_weights))

        def scatter(rng: np.random.Generator) -> np.ndarray | float:
            return on_ties @ self.ties.deviation(rng) if on_ties.nnz else 0.0

        kriged_columns = [kriged(column) for column in self.rows.columns.T]
        return Field(
            of_weights=of_weights,
            sds=np.sqrt(np.maximum(field.sds**2 - explained, 0)),
            columns=field.columns - np.reshape(kriged_columns, (-1, len(explained))).T,
            constant=kriged(self.responses),
            scatter=scatter,
        )
