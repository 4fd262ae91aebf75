"""The prior of the coordinates: the coefficients, then each term's values at its knots.

Terms by level come last, as one (levels, knots) array.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Numeric, namespace
from ..._linalg import semidefinite_cholesky, solve_lower
from ._markov import Chain

# On the diagonal of a term's covariance, where that has to be factored. It is far above the
# rounding of any kernel, and the variance that it adds is far below any posterior's.
JITTER = 1e-11


class TermPrior(NamedTuple):
    """The Gaussian prior of one term's values at its knots."""

    covariance: Any  # (r, r), at the knots; for a series, a `Chain`
    # If not zero, each of this many levels has a copy: independent, or `centered` to sum to zero.
    levels: int = 0
    centered: bool = False

    @property
    def gain(self) -> float:
        """M / (M - 1) for M zero-sum levels, which restores the variance that centering takes."""
        return self.levels / (self.levels - 1) if self.centered else 1.0

    def across_levels(self, duals: Numeric) -> Numeric:
        """The covariance between levels times `duals`, whose first axis is the level."""
        return self.gain * (duals - duals.mean(axis=0)) if self.centered else duals

    def root(self) -> Numeric:
        return semidefinite_cholesky(self.covariance, least=JITTER)

    def solve(self, values: Numeric) -> Numeric:
        """K⁻¹ times (r, k) values."""
        if isinstance(self.covariance, Chain):
            return self.covariance.solve(values)
        return solve_lower(root := self.root(), solve_lower(root, values), transposed=True)

    def draw(self, standard: Numeric) -> tuple[Numeric, Numeric]:
        """The values f and the duals K⁻¹f that (r, k) standard normals stand for."""
        if isinstance(self.covariance, Chain):
            return self.covariance.draw(standard)
        return (root := self.root()) @ standard, solve_lower(root, standard, transposed=True)


class Prior(NamedTuple):
    """Independent Gaussian priors of the coefficients and of each term, with the noise variance."""

    sds: Numeric  # the sd of each coefficient
    terms: tuple[TermPrior, ...]
    noise: Numeric  # s

    def positions(self) -> list[np.ndarray]:
        """The coordinates of each term: (r,), or (levels, r)."""
        ranks = [(len(term.covariance), term.levels) for term in self.terms]
        return positions(len(self.sds), ranks)

    @property
    def size(self) -> int:
        return len(self.sds) + sum(len(t.covariance) * (t.levels or 1) for t in self.terms)

    def draw(self, noise: Numeric) -> tuple[Numeric, Numeric]:
        """The coordinates and latent vectors that standard normal (size, k) noise stands for."""
        p = len(self.sds)
        k = noise.shape[1]
        xp = namespace(noise, self.noise)
        shared = [(self.sds[:, None] * noise[:p], noise[:p])]
        by_level = []
        for term, index in zip(self.terms, self.positions(), strict=True):
            standard = term.across_levels(noise[index]) / term.gain**0.5
            r = index.shape[-1]
            values, duals = term.draw(xp.moveaxis(standard, -2, 0).reshape(r, -1))
            pair = values, duals / term.gain
            if term.levels:
                by_level.append([xp.moveaxis(a.reshape(r, -1, k), 0, 1) for a in pair])
            else:
                shared.append(pair)
        if by_level:
            values, duals = (xp.concatenate(a, axis=1) for a in zip(*by_level, strict=True))
            shared.append((values.reshape(-1, k), duals.reshape(-1, k)))
        values, latent = map(xp.concatenate, zip(*shared, strict=True))
        return values, latent


def positions(p: int, terms: Sequence[tuple[int, int]]) -> list[np.ndarray]:
    """Where terms of the given (rank, levels) lie, after p coefficients."""
    width = sum(rank for rank, levels in terms if levels)
    start = p
    out = []
    for rank, levels in terms:
        index = np.arange(start, start + rank)
        out.append(index + width * np.arange(levels)[:, None] if levels else index)
        start += rank
    return out
