"""The prior of the coordinates: the coefficients, then each term's values at its knots.

Terms by level come last, side by side in one (levels, knots) array. A posterior stores the *latent
vector* in their place: each coefficient in prior sds, then each term's duals K⁻¹f.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Numeric, namespace
from ..._linalg import semidefinite_cholesky, solve_lower
from ._markov import JITTER, MaternChain


class TermPrior(NamedTuple):
    """The Gaussian prior of one term's values at its r knots.

    Attributes:
        covariance: K, as an (r, r) matrix, or for a series as a Markov chain.
        levels: if not zero, each of this many levels has a copy of the term.
        centered: whether those copies sum to zero. Otherwise they are independent.
    """

    covariance: Any
    levels: int = 0
    centered: bool = False

    @property
    def gain(self) -> float:
        """M / (M - 1) for M zero-sum levels, which restores the variance that centering takes."""
        if not self.centered:
            return 1.0
        return self.levels / (self.levels - 1)

    def across_levels(self, duals: Numeric) -> Numeric:
        """Return the covariance between levels times `duals`, whose first axis is the level."""
        if not self.centered:
            return duals
        return self.gain * (duals - duals.mean(axis=0))

    def root(self) -> Numeric:
        """Return the lower Cholesky factor of K."""
        return semidefinite_cholesky(self.covariance, least=JITTER)

    def solve(self, values: Numeric) -> Numeric:
        """Return K⁻¹ times (r, k) values."""
        if isinstance(self.covariance, MaternChain):
            return self.covariance.solve(values)

        root = self.root()
        return solve_lower(root, solve_lower(root, values), transposed=True)

    def draw(self, standard: Numeric) -> tuple[Numeric, Numeric]:
        """Return the values f and the duals K⁻¹f that (r, k) standard normals stand for."""
        if isinstance(self.covariance, MaternChain):
            return self.covariance.draw(standard)

        root = self.root()
        return root @ standard, solve_lower(root, standard, transposed=True)


class CoordinatePrior(NamedTuple):
    """Independent Gaussian priors of the coefficients and of each term.

    Attributes:
        sds: (p,) the sd of each coefficient.
        terms: the prior of each term.
        noise: the noise variance of the reduced data.
    """

    sds: Numeric
    terms: tuple[TermPrior, ...]
    noise: Numeric

    def positions(self) -> list[np.ndarray]:
        """Return the indices of each term among the coordinates: (r,), or (levels, r)."""
        sizes = [(len(term.covariance), term.levels) for term in self.terms]
        return positions(len(self.sds), sizes)

    @property
    def size(self) -> int:
        """The number of coordinates."""
        term_sizes = [len(term.covariance) * (term.levels or 1) for term in self.terms]
        return len(self.sds) + sum(term_sizes)

    def draw(self, noise: Numeric) -> tuple[Numeric, Numeric]:
        """Return the coordinates and latent vectors that (size, k) standard normals stand for."""
        xp = namespace(noise, self.noise)
        draw_count = noise.shape[1]

        coefficient_noise = noise[: len(self.sds)]
        coordinates = [self.sds[:, None] * coefficient_noise]
        latent = [coefficient_noise]
        values_by_level = []
        duals_by_level = []

        for term, index in zip(self.terms, self.positions(), strict=True):
            rank = index.shape[-1]
            standard = term.across_levels(noise[index]) / term.gain**0.5
            # Levels share a covariance, so they are drawn as further columns.
            values, duals = term.draw(xp.moveaxis(standard, -2, 0).reshape(rank, -1))
            duals = duals / term.gain

            if term.levels:
                values_by_level.append(xp.moveaxis(values.reshape(rank, -1, draw_count), 0, 1))
                duals_by_level.append(xp.moveaxis(duals.reshape(rank, -1, draw_count), 0, 1))
            else:
                coordinates.append(values)
                latent.append(duals)

        if values_by_level:
            coordinates.append(xp.concatenate(values_by_level, axis=1).reshape(-1, draw_count))
            latent.append(xp.concatenate(duals_by_level, axis=1).reshape(-1, draw_count))
        return xp.concatenate(coordinates), xp.concatenate(latent)


def positions(p: int, terms: Sequence[tuple[int, int]]) -> list[np.ndarray]:
    """Return the indices of terms of the given (rank, levels), which follow p coefficients."""
    knots_per_level = sum(rank for rank, levels in terms if levels)

    indices = []
    start = p
    for rank, levels in terms:
        index: np.ndarray = np.arange(start, start + rank)
        if levels:
            index = index + knots_per_level * np.arange(levels)[:, None]
        indices.append(index)
        start += rank
    return indices
