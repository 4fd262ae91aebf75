"""The difference of a predictor between two tables, row by row."""

from dataclasses import dataclass

import numpy as np

from ..._arrays import take
from ...inference._posterior import generator
from ._predictor import PredictorPosterior


@dataclass(frozen=True, eq=False)
class Contrast(PredictorPosterior):
    """η(rows) - η(other). Its means are exact, and its variances come from joint draws."""

    other: PredictorPosterior
    draw_count: int

    def chunks(self) -> list[slice]:
        # So that the draws of both tables stay within some hundreds of megabytes.
        size = 2048
        return [slice(start, start + size) for start in range(0, len(self), size)]

    def means(self, part: slice) -> np.ndarray:
        return super().means(part) - self.other.means(part)

    def variances(self, part: slice) -> np.ndarray:
        """One pooled variance for all components, since each has few of the draws."""
        rng = generator(self.posterior.seed)
        index, draws = self._differences(rng, self.draw_count, part)
        means = self.means(part)
        pooled = np.mean((draws - means[index]) ** 2, axis=0)
        return np.broadcast_to(pooled, means.shape)

    def draws(self, rng: np.random.Generator, n: int) -> tuple[np.ndarray, np.ndarray]:
        return self._differences(rng, n, slice(None))

    def _differences(
        self, rng: np.random.Generator, n: int, part: slice
    ) -> tuple[np.ndarray, np.ndarray]:
        """`draws`, on a part of the rows."""
        both_tables = take(self.rows, part).joined(take(self.other.rows, part))
        index, draws = self.at(both_tables).draws(rng, n)
        first, second = np.split(draws, 2, axis=1)
        offset = self.offset[part] - self.other.offset[part]
        return index, first - second + offset
