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
from ..subspace._sites import row_chunks
from ._close import MOST_CLOSE, TailShape
from ._neighbors import TermsAtRows, terms_at

# A tail with less than this share of the noise's variance is left white.
VISIBLE = 1e-3
# Rows further apart than this, in radians, say nothing of each other's tail.
_REACH = 4.5
# The share of a tail that is white, which covers the error of its tabulated correlation.
_NUGGET = 1e-6


class Field(NamedTuple):
    """A predictor: of_weights(weights) + columns @ coefficients + constant + white noise."""

    of_weights: Callable[[np.ndarray], np.ndarray]
    sds: np.ndarray  # of the white noise
    columns: np.ndarray
    constant: np.ndarray | float = 0.0


def _by_count(counts: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each count but zero, with the rows that have it, a chunk at a time."""
    for k in np.unique(counts[counts > 0]):
        rows = np.flatnonzero(counts == k)
        yield from ((k, rows[part]) for part in row_chunks(len(rows), k * k))


@dataclass(frozen=True)
class Tail:
    """The fitted rows, as far as they bear on the tail."""

    rows: Rows
    terms: TermsAtRows
    # Each tail that can be seen, with its variance for a gain of 1.
    shapes: list[tuple[TailShape, float]]
    noise: np.ndarray
    field: Field
    # The working response of each row, less its offset.
    responses: np.ndarray

    @cached_property
    def _places(self) -> list[np.ndarray]:
        return [shape.places(self.rows) for shape, _ in self.shapes]

    @cached_property
    def _trees(self) -> list[KDTree]:
        return [KDTree(at, balanced_tree=False) for at in self._places]

    def _near(self, at: list[np.ndarray]) -> np.ndarray:
        """The fitted rows near each new one in any tail, padded with the number of rows."""
        options, pairs = (
            {"distance_upper_bound": _REACH, "workers": -1},
            zip(self._trees, at, strict=True),
        )
        near = np.sort(np.hstack([tree.query(x, MOST_CLOSE, **options)[1] for tree, x in pairs]))
        return np.sort(np.where(np.diff(near, prepend=-1) > 0, near, len(self.noise)))

    def _kriging(self, rows: Rows, shown: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
        """The (rows, fitted rows) weights of the residuals, and the variance that they explain."""
        at, terms = (
            [s.places(rows) for s, _ in self.shapes],
            terms_at(self.shapes[0][0].design, rows),
        )
        found = (near := self._near(at)) < len(self.noise)
        counts, weights, explained = found.sum(axis=1), np.zeros(near.shape), np.zeros(len(near))
        for k, new in _by_count(counts):
            sets, among, cross = (
                near[new, :k],
                np.zeros((len(new), k, k)),
                np.zeros((len(new), k, 1)),
            )
            for (shape, variance), theirs, ours in zip(self.shapes, self._places, at, strict=True):
                gains, close = self.terms[shape.term][1].gain[sets, None], theirs[sets]
                inner = add_to_diagonal(shape.correlations(close, close), _NUGGET)
                among += variance * gains * inner * gains.mT
                gains = gains * shown[shape.term] * terms[shape.term][1].gain[new, None, None]
                cross += variance * gains * shape.correlations(close, ours[new, None])
            solved = np.linalg.solve(add_to_diagonal(among, self.noise[sets]), cross)
            weights[new, :k], explained[new] = solved[:, :, 0], np.sum(solved * cross, axis=(1, 2))
        entries = weights[found], near[found], np.append(0, np.cumsum(counts))
        return sparse.csr_array(entries, (len(near), len(self.noise))), explained

    def conditioned(self, field: Field, rows: Rows, shown: np.ndarray) -> Field:
        """`field`, with the tail of the terms that are `shown` given the fitted rows nearby."""
        weights, explained = self._kriging(rows, shown)
        if not explained.any():
            return field
        return Field(
            lambda w: field.of_weights(w) - weights @ self.field.of_weights(w),
            np.sqrt(np.maximum(field.sds**2 - explained, 0)),
            field.columns - weights @ self.rows.columns,
            weights @ self.responses,
        )
