"""Each row given its nearest neighbors among those before it, in a random order (Vecchia 1988).

These conditionals are a sparse root of the inverse covariance. It follows gaps and clusters, which
a preconditioner that is diagonal in the basis cannot, and a sample of them is a cheap likelihood.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from ..._arrays import Params
from ...inference._compile import in_threads
from ..model._design import Design, Rows
from ..subspace._sites import row_chunks
from ..subspace._terms import Inputs, Structure, TermCovariance

_NEIGHBORS = 15
# Rows are searched in runs that each lengthen the order by this factor.
_GROWTH = 1.25


def earlier_neighbors(places: np.ndarray, share: int | None = None) -> np.ndarray:
    """(rows, k + 1) indices: a row's neighbors, then itself, which also fills in for any it lacks.

    With a `share`, only that many rows of each run are given, so that all scales count alike.
    """
    n, found, start = len(places), [], 0
    order = np.random.default_rng(0).permutation(n)
    while start < n:
        end = min(max(int(start * _GROWTH), 2 * _NEIGHBORS), n)
        run = start + np.argsort(order[start:end][:share])
        tree = KDTree(places[order[:end]], balanced_tree=False, compact_nodes=False)
        near = tree.query(places[order[run]], 2 * _NEIGHBORS - 4, workers=-1)[1]
        first = np.argsort(near >= run[:, None], axis=1, kind="stable")[:, :_NEIGHBORS]
        near = np.minimum(np.take_along_axis(near, first, axis=1), run[:, None])
        found.append(order[np.column_stack([near, run])].astype(np.int32))
        start = end
    table = np.concatenate(found)
    return table[np.argsort(table[:, -1])]


@dataclass(frozen=True)
class Neighborhoods:
    """A design's exact covariance within small sets of its rows."""

    design: Design
    rows: Rows
    sets: np.ndarray

    @cached_property
    def terms(self) -> Sequence[tuple[TermCovariance, Inputs]]:
        structure = Structure.exact(self.design, self.rows)
        return [(term, term.inputs(self.rows)) for term in structure.terms]

    def coefficients(self, params: Params, noise: np.ndarray) -> np.ndarray:
        """For each set, the weights that take its last row to a standard normal innovation."""
        k, terms = self.sets.shape[1], self.terms
        unit = np.eye(k)

        def solve(part: slice) -> np.ndarray:
            sets, total = self.sets[part], 0.0
            for term, (x, gain, _) in terms:
                blocks = term.blocks(params, term.prepare(x[sets.ravel()]), k)
                if np.any((gains := gain[sets]) != 1):
                    blocks = blocks * gains[:, None] * gains[:, :, None]
                total = total + blocks
            covariance = np.asarray(total)
            real = (sets != sets[:, -1:]) | (np.arange(k) == k - 1)
            if not real.all():
                covariance *= real[:, None] & real[:, :, None]
            covariance[:, range(k), range(k)] += noise[sets] + 1e-12 * covariance[:, -1, -1:]
            column = np.linalg.solve(covariance, unit[None, :, -1:])[:, :, 0]
            return column / np.sqrt(column[:, -1:])

        parts = row_chunks(len(self.sets), 4 * k * k)
        return np.concatenate(in_threads(solve, parts, len(parts) > 1))
