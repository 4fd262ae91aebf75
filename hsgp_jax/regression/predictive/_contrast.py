"""The difference of a predictor between two tables, row by row."""

from dataclasses import dataclass

import numpy as np

from ..._arrays import take
from ...inference._posterior import generator
from ._predictor import PredictorPosterior

# So that the draws of both tables stay within some hundreds of megabytes.
_ROWS_AT_ONCE = 2048


@dataclass(frozen=True, eq=False)
class Contrast(PredictorPosterior):
    """η(rows) - η(other). Its means are exact, and its variances come from `count` joint draws."""

    other: PredictorPosterior
    count: int

    def chunks(self) -> list[slice]:
        return [slice(i, i + _ROWS_AT_ONCE) for i in range(0, len(self), _ROWS_AT_ONCE)]

    def means(self, part: slice) -> np.ndarray:
        return super().means(part) - self.other.means(part)

    def _draws(
        self, rng: np.random.Generator, n: int, part: slice
    ) -> tuple[np.ndarray, np.ndarray]:
        both = take(self.rows, part).joined(take(self.other.rows, part))
        index, draws = self.at(both).draws(rng, n)
        first, second = np.split(draws, 2, axis=1)
        return index, first - second + (self.offset - self.other.offset)[part]

    def variances(self, part: slice) -> np.ndarray:
        """One pooled variance for all components, since each has few of the draws."""
        index, draws = self._draws(generator(self.posterior.seed), self.count, part)
        means = self.means(part)
        pooled = np.mean((draws - means[index]) ** 2, axis=0)
        return np.broadcast_to(pooled, means.shape)

    def draws(self, rng: np.random.Generator, n: int) -> tuple[np.ndarray, np.ndarray]:
        return self._draws(rng, n, slice(None))
