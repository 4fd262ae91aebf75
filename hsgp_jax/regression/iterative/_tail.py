"""What the data say of the tail: the part of each term that is finer than its basis.

At a fitted row it is part of the signal, and was observed. So given the rest of the predictor, the
working residuals of the fitted rows are the tail plus noise, and a new row's tail is kriged from
those that lie within a few radians of the last sine. Rows that share a site enter through the tail
there, which `Ties` has solved for.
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
from ._neighbors import terms_at
from ._ties import Ties

# A tail with less than this share of its site's noise variance is left white.
VISIBLE = 1e-3
# Rows further apart than this, in radians, say nothing of each other's tail.
_REACH = 4.5
# The share of a tail that is white, which covers the error of its tabulated correlation.
_NUGGET = 1e-6
# Tied sites are drawn as independent, however close. This share of the variance that each one's
# rows leave to it is taken for noise, so that kriging does not magnify their differences.
_TIED_NOISE = 0.02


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
    """The readings of the tail: first each fitted row's residual, then the tail at each tie."""

    rows: Rows
    # Each tail that can be seen, with its variance for a gain of 1.
    shapes: list[tuple[TailShape, float]]
    ties: Ties
    field: Field
    # The working response of each row, less its offset.
    responses: np.ndarray

    @cached_property
    def _gains(self) -> np.ndarray:
        """(tails, readings): how much of each tail is in each reading."""
        owned = np.arange(len(self.shapes))[:, None] == self.ties.owners
        return np.hstack([self.ties.lone_gains, owned])

    @cached_property
    def _noise(self) -> np.ndarray:
        ties = self.ties
        return np.append(ties.noise - ties.lone, _TIED_NOISE / ties.precision.diagonal())

    @cached_property
    def _places(self) -> list[np.ndarray]:
        of_rows = (shape.places(self.rows) for shape, _ in self.shapes)
        return [np.vstack([at, at[self.ties.examples]]) for at in of_rows]

    @cached_property
    def _trees(self) -> list[tuple[KDTree, np.ndarray]]:
        """For each tail, the readings that have it, and their numbers with one more for none."""
        return [
            (KDTree(at[has], balanced_tree=False), np.append(np.flatnonzero(has), len(has)))
            for at, has in zip(self._places, self._gains != 0, strict=True)
        ]

    def _near(self, at: list[np.ndarray]) -> np.ndarray:
        """The readings near each new row in any tail, padded with the number of readings."""
        each = [
            numbers[tree.query(x, MOST_CLOSE, distance_upper_bound=_REACH, workers=-1)[1]]
            for (tree, numbers), x in zip(self._trees, at, strict=True)
        ]
        near = np.sort(np.hstack(each))
        return np.sort(np.where(np.diff(near, prepend=-1) > 0, near, len(self._noise)))

    def _kriging(self, rows: Rows, shown: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
        """The (rows, readings) weights, and the variance that they explain."""
        at = [shape.places(rows) for shape, _ in self.shapes]
        terms = terms_at(self.shapes[0][0].design, rows)
        found = (near := self._near(at)) < len(self._noise)
        counts, weights, explained = found.sum(axis=1), np.zeros(near.shape), np.zeros(len(near))
        for k, new in _by_count(counts):
            sets = near[new, :k]
            among, cross = np.zeros((len(new), k, k)), np.zeros((len(new), k, 1))
            for i, (shape, variance) in enumerate(self.shapes):
                gains, close = self._gains[i][sets, None], self._places[i][sets]
                inner = add_to_diagonal(shape.correlations(close, close), _NUGGET)
                among += variance * gains * inner * gains.mT
                gains = gains * shown[shape.term] * terms[shape.term][1].gain[new, None, None]
                cross += variance * gains * shape.correlations(close, at[i][new, None])
            solved = np.linalg.solve(add_to_diagonal(among, self._noise[sets]), cross)
            weights[new, :k], explained[new] = solved[:, :, 0], np.sum(solved * cross, axis=(1, 2))
        entries = weights[found], near[found], np.append(0, np.cumsum(counts))
        return sparse.csr_array(entries, (len(near), len(self._noise))), explained

    def conditioned(self, field: Field, rows: Rows, shown: np.ndarray) -> Field:
        """`field`, with the tail of the terms that are `shown` given the readings nearby."""
        weights, explained = self._kriging(rows, shown)
        if not explained.any():
            return field
        ties, n = self.ties, len(self.responses)
        on_rows = weights[:, :n]
        # A row's reading is its residual less the tails at its tied sites.
        on_ties = weights[:, n:] - on_rows @ ties.loadings

        def kriged(residuals: np.ndarray) -> np.ndarray:
            return on_rows @ residuals + (on_ties @ ties.mean(residuals) if on_ties.nnz else 0)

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
