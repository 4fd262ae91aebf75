"""A term less its mean over the fitted rows.

The data cannot tell a term's level from the intercept, or from the other terms' levels, and that
uncertainty may be hundreds of times the uncertainty of its shape.
"""

from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np

from ..._arrays import take
from ..model._design import Rows
from ._predictor import PredictorPosterior, predicting, values_at

# The level of the posterior mean is taken over all rows, and that of the rest over this many.
_MOST_ROWS = 20_000
# A sample's noise is nothing beside a term's sd, but not beside the level's own. So that takes
# this many rows times components, and this many rows for each direction that could add noise.
_MOST_FOR_LEVEL, _A_DIRECTION = 2**22, 20


@dataclass(frozen=True, eq=False)
class Centered(PredictorPosterior):
    """f(x) - f̄, where f̄ is the weighted mean of f over the `fitted` rows; or f̄ alone."""

    fitted: Rows
    weights: np.ndarray
    level_only: bool = False

    @cached_property
    def _reference(self) -> tuple[PredictorPosterior, np.ndarray, float]:
        """f on a sample of the fitted rows, their shares, and what their mean lacks of f̄."""
        n, shift = len(self.weights), 0.0
        count, size = self.posterior.latent.shape
        most = max(_MOST_FOR_LEVEL // count, _A_DIRECTION * size) if self.level_only else 0
        index = np.sort(np.random.default_rng(0).permutation(n)[: max(most, _MOST_ROWS)])
        shares = self.weights[index] / self.weights[index].sum()
        if n > len(index):
            with predicting():
                mean = values_at(self.predictor, *self.posterior.mode, self.fitted, self.mask)
            shift = np.average(mean, weights=self.weights) - mean[index] @ shares
        return self._uncentered(take(self.fitted, index)), shares, float(shift)

    def _uncentered(self, rows: Rows) -> PredictorPosterior:
        offset = np.zeros(len(rows.columns))
        return PredictorPosterior(self.predictor, self.posterior, rows, offset, self.mask)

    def _covariances(self, rows: Rows) -> np.ndarray:
        """Cov(f(x), f̄) within each component: (K, rows)."""
        reference, shares, _ = self._reference
        with predicting():
            return self.predictor.covariances_with_mean(
                self.posterior, rows, self.mask, reference.rows, shares
            )

    @cached_property
    def _level(self) -> np.ndarray:
        reference, shares, shift = self._reference
        return shift + np.sum([reference.means(c) @ shares[c] for c in reference.chunks()], axis=0)

    @cached_property
    def _level_variance(self) -> np.ndarray:
        reference, shares, _ = self._reference
        parts = [self._covariances(take(reference.rows, c)) @ shares[c] for c in reference.chunks()]
        return np.sum(parts, axis=0)

    def means(self, part: slice) -> np.ndarray:
        level = self._level[:, None] + 0 * self.offset[part]
        return level if self.level_only else super().means(part) - level

    def variances(self, part: slice) -> np.ndarray:
        self.posterior.require_spread()
        total = self._level_variance[:, None] + 0 * self.offset[part]
        if not self.level_only:
            total += super().variances(part) - 2 * self._covariances(take(self.rows, part))
        return np.maximum(total, 0)

    def draws(self, rng: np.random.Generator, n: int) -> tuple[np.ndarray, np.ndarray]:
        reference, shares, shift = self._reference
        if len(shares) > _MOST_ROWS:
            # The level alone, whose rows are too many to draw.
            chances = self.posterior.probabilities
            index, noise = rng.choice(len(chances), n, p=chances), rng.normal(size=n)
            level = self._level[index] + np.sqrt(np.maximum(self._level_variance[index], 0)) * noise
            return index, level[:, None] + 0 * self.offset
        # Rows that are asked for twice would get two draws of what is white in them.
        same = jax.tree.all(jax.tree.map(np.array_equal, self.rows, reference.rows))
        if not (same or self.level_only):
            both = jax.tree.map(lambda *a: np.concatenate(a), self.rows, reference.rows)
            reference = self._uncentered(both)
        index, draws = reference.draws(rng, n)
        level = draws[:, -len(shares) :] @ shares[:, None] + shift + 0 * self.offset
        return index, level if self.level_only else draws[:, : len(self)] - level
