"""Kriging from a term's knots to its other sites, at pilot hyperparameters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._arrays import Params, take
from ..._linalg import solve_lower
from ._pivoting import pivot
from ._sites import row_chunks
from ._terms import Prepared, TermCovariance


@dataclass(frozen=True)
class PilotCovariance:
    """A term's covariance for choosing knots: the mean over some hyperparameters.

    Levels are taken as independent, so that each has knots of its own whatever ties them together.
    """

    term: TermCovariance
    params: Sequence[Params]

    def matrix(self, a: tuple[np.ndarray, Prepared], b: tuple[np.ndarray, Prepared]) -> np.ndarray:
        total = self.term.matrix(self.params[0], a[1], b[1])
        for params in self.params[1:]:
            total += self.term.matrix(params, a[1], b[1])
        for column in self.term.columns("level"):
            total *= a[0][:, column, None] == b[0][:, column]
        return total / len(self.params)

    def blocks(self, points: Prepared, k: int = 1) -> np.ndarray:
        return np.mean([self.term.blocks(params, points, k) for params in self.params], axis=0)


@dataclass(frozen=True)
class Kriging:
    """The interpolation from the knots to any of the sites, whose `points` it has."""

    pilot: PilotCovariance
    points: np.ndarray
    knots: tuple[np.ndarray, Prepared]
    lower: np.ndarray

    def __getitem__(self, index: np.ndarray | slice) -> np.ndarray:
        x = self.points[index]
        out = []
        for rows in row_chunks(len(x), len(self.lower) + self.pilot.term.width):
            cross = self.pilot.matrix(self.knots, (x[rows], self.pilot.term.prepare(x[rows])))
            out.append(solve_lower(self.lower, solve_lower(self.lower, cross), transposed=True).T)
        return np.concatenate(out)

    def extended(self, index: np.ndarray) -> "Kriging":
        """With a knot at each of these sites too, unless the others determine it."""
        pilot = self.pilot
        new = (self.points[index], self.pilot.term.prepare(self.points[index]))
        known = solve_lower(self.lower, pilot.matrix(self.knots, new))
        among = pilot.matrix(new, new)
        more = pivot(
            lambda a, b: among[a] if b is None else among[np.ix_(a, b)],
            np.diagonal(among),
            np.ones(len(index)),
            lambda loss, count: loss.max(axis=1) <= 0,
            len(index),
            known,
        )
        below = np.vstack([known, more.factor])[:, more.chosen].T
        lower = np.vstack([np.pad(self.lower, ((0, 0), (0, len(below)))), below])
        x = np.vstack([self.knots[0], new[0][more.chosen]])
        return replace(self, knots=(x, pilot.term.prepare(x)), lower=np.asfortranarray(lower))

    def widened(self, basis: np.ndarray) -> np.ndarray:
        """`self[:]`, from that matrix as it was before the knots were `extended`."""
        r = basis.shape[1]
        every = (self.points, self.pilot.term.prepare(self.points))
        old, new = (take(self.knots, part) for part in (slice(r), slice(r, None)))
        left = self.pilot.matrix(new, every) - self.pilot.matrix(new, old) @ basis.T
        added = solve_lower(
            corner := self.lower[r:, r:], solve_lower(corner, left), transposed=True
        )
        at_new = solve_lower(self.lower[:r, :r], self.lower[r:, :r].T, transposed=True)
        return np.hstack([basis - added.T @ at_new.T, added.T])
