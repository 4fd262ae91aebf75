"""Predictions through a user's own likelihood, whose `mean` and `sample` are JAX functions."""

from functools import cached_property

import jax
import numpy as np
from jaxtyping import Array
from scipy.special import ndtri

from ..._arrays import Params, take
from ..._programs import quick_jit
from ...inference._compile import in_float64
from ...inference._fit import tails
from ...inference._posterior import generator
from ...likelihoods._custom import Custom
from ._prediction import Prediction
from ._quantiles import strata

# The draws behind each row's summaries, and the rows that are drawn at once.
_DRAWS = 8000
_ROWS = 256


@quick_jit
def _through(
    custom: Custom, params: Params, eta: Array, keys: Array | None, known: Params
) -> Array:
    def one(params: Params, eta: Array, key: Array | None) -> Array:
        likelihood = custom.at(params)
        return likelihood.mean(eta) if key is None else likelihood.sample(key, eta, **known)  # type: ignore[attr-defined]

    return jax.vmap(one)(params, eta, keys)


class CustomPrediction(Prediction):
    """Of the kind "mean" or "observation". Its summaries are those of stratified draws."""

    def _on_scale(
        self,
        rng: np.random.Generator,
        hyper: Params,
        index: np.ndarray,
        eta: np.ndarray,
        rows: slice = slice(None),
    ) -> np.ndarray:
        known = self._family._keywords(hyper, *take((self._trials, self._se), rows))
        params = take(known.pop("params"), index)
        with in_float64():
            keys = jax.random.split(jax.random.key(rng.integers(2**31)), len(index))
            used = keys if self._kind == "observation" else None
            return np.array(_through(self._family, params, eta, used, known), float)

    def _summaries(self, part: slice, probabilities: tuple[float, ...]) -> np.ndarray:
        """The mean, the sd and some quantiles, along the first axis. The rows are the last."""
        (means, sds) = self._components(part)
        grid = strata(_DRAWS)
        out = []
        index = np.searchsorted(np.cumsum(self._weights), grid)
        normal = generator(0).permutation(ndtri(grid))[:, None]
        for start in range(0, means.shape[1], _ROWS):
            eta = (
                means[:, start : start + _ROWS][index]
                + sds[:, start : start + _ROWS][index] * normal
            )
            rows = slice(part.start + start, part.start + start + eta.shape[1])
            draws = self._on_scale(generator(1), self._latent.posterior.hyper, index, eta, rows)
            ends = np.quantile(draws, probabilities, axis=0, method="inverted_cdf")
            out.append(np.concatenate([[draws.mean(axis=0), draws.std(axis=0)], ends]))
        return np.moveaxis(np.concatenate(out, axis=1), 1, -1)

    def _summarized(self, *probabilities: float) -> np.ndarray:
        return np.moveaxis(self._each(lambda part: self._summaries(part, probabilities)), -1, 1)

    @cached_property
    def mean(self) -> np.ndarray:
        return self._summarized()[0]

    @cached_property
    def std(self) -> np.ndarray:
        return self._summarized()[1]

    def interval(self, level: float = 0.9) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = self._summarized(*tails(level))[2:]
        return lower, upper
