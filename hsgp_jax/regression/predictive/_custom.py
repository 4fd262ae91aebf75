"""Predictions through a user's own likelihood, whose `mean` and `sample` are JAX functions."""

from functools import cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from ..._arrays import Params, take
from ..._programs import quick_jit
from ...inference._compile import in_float64
from ...inference._fit import tails
from ...inference._posterior import generator
from ...likelihoods._custom import CustomFamily
from ._prediction import Prediction


@quick_jit
def _through_likelihood(
    custom: CustomFamily, params: Params, eta: Array, keys: Array | None, known: Params
) -> Array:
    """For each draw of the predictor, the mean response; or with `keys`, a draw of the response."""

    def one_draw(params: Params, eta: Array, key: Array | None) -> Array:
        likelihood: Any = custom.at(params)
        if key is None:
            return likelihood.mean(eta)
        return likelihood.sample(key, eta, **known)

    return jax.vmap(one_draw)(params, eta, keys)


class CustomPrediction(Prediction):
    """Of the kind "mean" or "observation". Its summaries are those of stratified draws.

    A response may have several columns, which then follow the axis of the rows.
    """

    @cached_property
    def mean(self) -> np.ndarray:
        return self._summaries()[0]

    @cached_property
    def std(self) -> np.ndarray:
        return self._summaries()[1]

    def interval(self, level: float = 0.9) -> tuple[np.ndarray, np.ndarray]:
        _, _, lower, upper = self._summaries(tails(level))
        return lower, upper

    def _on_scale(
        self,
        rng: np.random.Generator,
        hyper: Params,
        index: np.ndarray,
        eta: np.ndarray,
        rows: slice = slice(None),
    ) -> np.ndarray:
        known = self._family._keywords(hyper, take(self._trials, rows), take(self._se, rows))
        params = take(known.pop("params"), index)
        with in_float64():
            key = jax.random.key(rng.integers(2**31))
            keys = jax.random.split(key, len(index)) if self._kind == "observation" else None
            return np.array(_through_likelihood(self._family, params, eta, keys, known), float)

    def _summaries(self, probabilities: tuple[float, ...] = ()) -> np.ndarray:
        """The mean, the sd and some quantiles: (2 + quantiles, rows, ...)."""
        rows_last = self._by_chunks(lambda part: self._summaries_of(part, probabilities))
        return np.moveaxis(rows_last, -1, 1)

    def _summaries_of(self, part: slice, probabilities: tuple[float, ...]) -> np.ndarray:
        """The same on a part of the rows, which lie along the last axis."""
        means, sds = self._components(part)
        index, scores = self._stratified_draws()
        hyper = self._latent.posterior.hyper

        pieces = []
        # The rows that are drawn at once, which keeps each array of draws near 16 MB.
        chunk_rows = 256
        for start in range(0, means.shape[1], chunk_rows):
            chunk = slice(start, start + chunk_rows)
            eta = means[:, chunk][index] + sds[:, chunk][index] * scores[:, None]
            rows = slice(part.start + start, part.start + start + eta.shape[1])
            draws = self._on_scale(generator(1), hyper, index, eta, rows)

            quantiles = np.quantile(draws, probabilities, axis=0, method="inverted_cdf")
            pieces.append(np.concatenate([[draws.mean(axis=0), draws.std(axis=0)], quantiles]))
        return np.moveaxis(np.concatenate(pieces, axis=1), 1, -1)
