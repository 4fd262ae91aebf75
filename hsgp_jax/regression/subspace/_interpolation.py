"""Kriging from a term's knots to its other sites, at pilot hyperparameters.

With K the pilot covariance and z the knots, the term at a site x is taken to be

    f(x) = K(x, z) K(z, z)⁻¹ f(z).

The weights stay as they are while a search moves the hyperparameters. Only the prior of f(z)
changes, so the rows are reduced once for each subspace.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._arrays import Params, take
from ..._linalg import solve_lower
from ._pivoted_cholesky import pivot
from ._sites import row_chunks
from ._terms import Prepared, TermCovariance


class PilotPoints(NamedTuple):
    """Some inputs of a term, both as they are and as its factors have prepared them."""

    x: np.ndarray
    prepared: Prepared


def _cholesky_solve(lower: np.ndarray, values: np.ndarray) -> np.ndarray:
    return solve_lower(lower, solve_lower(lower, values), transposed=True)


@dataclass(frozen=True)
class PilotCovariance:
    """A term's covariance for choosing knots: the mean over some hyperparameters.

    Levels are taken as independent, so that each has knots of its own whatever ties them together.

    Attributes:
        term: the term.
        params: the best guess at its hyperparameters, then others that give a margin.
    """

    term: TermCovariance
    params: Sequence[Params]

    def points(self, x: np.ndarray) -> PilotPoints:
        """Return (n, D) inputs in the form that `matrix` takes."""
        return PilotPoints(x, self.term.prepare(x))

    def matrix(self, a: tuple[np.ndarray, Prepared], b: tuple[np.ndarray, Prepared]) -> np.ndarray:
        """Return the (n, m) covariance between two sets of `points`."""
        a_inputs, a_prepared = a
        b_inputs, b_prepared = b

        total = self.term.matrix(self.params[0], a_prepared, b_prepared)
        for params in self.params[1:]:
            total += self.term.matrix(params, a_prepared, b_prepared)

        for column in self.term.columns("level"):
            total *= a_inputs[:, column, None] == b_inputs[:, column]
        return total / len(self.params)

    def blocks(self, points: Prepared, k: int = 1) -> np.ndarray:
        """Return the (runs, k, k) covariance within each run of k points."""
        return np.mean([self.term.blocks(params, points, k) for params in self.params], axis=0)


@dataclass(frozen=True)
class Kriging:
    """The (sites, knots) matrix of kriging weights, whose rows are computed when it is indexed.

    Attributes:
        pilot: the covariance K.
        points: the (sites, D) inputs of all the sites.
        knots: the knots z.
        lower: the Cholesky factor of K(z, z).
    """

    pilot: PilotCovariance
    points: np.ndarray
    knots: PilotPoints
    lower: np.ndarray

    def __getitem__(self, index: np.ndarray | slice) -> np.ndarray:
        x = self.points[index]
        weights = []
        for rows in row_chunks(len(x), len(self.lower) + self.pilot.term.width):
            cross_covariance = self.pilot.matrix(self.knots, self.pilot.points(x[rows]))
            weights.append(_cholesky_solve(self.lower, cross_covariance).T)
        return np.concatenate(weights)

    def extended(self, index: np.ndarray) -> "Kriging":
        """Return the kriging with a knot at each of these sites too, unless others determine it."""
        pilot = self.pilot
        candidates = pilot.points(self.points[index])
        known_factor = solve_lower(self.lower, pilot.matrix(self.knots, candidates))
        covariance = pilot.matrix(candidates, candidates)

        def submatrix(rows: np.ndarray, columns: np.ndarray | None) -> np.ndarray:
            return covariance[rows] if columns is None else covariance[np.ix_(rows, columns)]

        def nothing_remains(loss: np.ndarray, count: np.ndarray) -> np.ndarray:
            return loss.max(axis=1) <= 0

        added = pivot(
            submatrix,
            variance=np.diagonal(covariance),
            weight=np.ones(len(index)),
            enough=nothing_remains,
            most=len(index),
            known=known_factor,
        )

        new_rows = np.vstack([known_factor, added.factor])[:, added.chosen].T
        old_rows = np.pad(self.lower, ((0, 0), (0, len(new_rows))))
        lower = np.asfortranarray(np.vstack([old_rows, new_rows]))

        knots = np.vstack([self.knots.x, candidates.x[added.chosen]])
        return replace(self, knots=pilot.points(knots), lower=lower)

    def widened(self, basis: np.ndarray) -> np.ndarray:
        """Return `self[:]` cheaply, from that matrix as it was before the knots were `extended`."""
        pilot = self.pilot
        rank = basis.shape[1]
        sites = pilot.points(self.points)
        old_knots = take(self.knots, slice(rank))
        new_knots = take(self.knots, slice(rank, None))

        # The new knots krige what the old ones leave.
        remainder = pilot.matrix(new_knots, sites) - pilot.matrix(new_knots, old_knots) @ basis.T
        new_weights = _cholesky_solve(self.lower[rank:, rank:], remainder).T

        # The old knots give up what the new ones now carry of them.
        old_root = self.lower[:rank, :rank]
        old_at_new = solve_lower(old_root, self.lower[rank:, :rank].T, transposed=True).T
        return np.hstack([basis - new_weights @ old_at_new, new_weights])
