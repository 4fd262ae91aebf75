"""Fitting a model of counts, and drawing its outputs, through a copy with its sizes rounded up."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from jaxtyping import Array

from .._arrays import Params, Uncached, take
from ..inference._compile import in_float64, serial_blas
from ..inference._coordinates import Coordinates
from ..inference._mode import Optimizer
from ..inference._nuts import Method
from ..inference._posterior import Key, generator
from ..inference.general._engine import Hints, infer
from ..inference.general._model import Problem
from ..inference.general._model_fit import ModelFit, over_draws
from ..priors._space import Space
from ..reporting._progress import working
from ._counts import CountModel
from ._gauss_newton import GaussNewton, Jacobian, is_elementwise
from ._uncertain import has_uncertain


class PaddedModel:
    """A model with its sizes rounded up, to share programs. `used` flags the real weights."""

    def __init__(self, model: CountModel) -> None:
        padded, masks = model.padded()
        problem = Problem.of(padded)
        self.used = np.ones(problem.latent.size, bool)
        for name, mask in masks.items():
            self.used[problem.latent.positions[name]] = mask.ravel()
        self.problem = replace(problem, used=self.used.astype(float))
        self.jacobian = Jacobian(self.problem)

    def pad(self, z: np.ndarray) -> np.ndarray:
        wide = np.zeros((*z.shape[:-1], len(self.used)))
        wide[..., self.used] = z
        return wide


def _outputs(model: CountModel, params: Params) -> dict[str, Array]:
    return model.outputs(params)


@dataclass(frozen=True, eq=False, repr=False)
class CountFit(Uncached, ModelFit):
    """What the fits of `estimate_rt` and `nowcast` share."""

    @classmethod
    def _of(
        cls,
        model: CountModel,
        method: Method,
        optimizer: Optimizer,
        key: Key,
        skewed: bool,
        *more: Any,
        sparing: bool = False,
    ) -> Self:
        """Fit `model`. `more` are the fields that a subclass adds.

        A `sparing` fit takes the smallest design of hyperparameters, for a model that has many.
        """
        with in_float64(), working("Fitting"):
            padded = PaddedModel(model)
            rng = generator(key)
            problem = padded.problem
            quicker = None
            if is_elementwise(problem):
                quicker = partial(GaussNewton, padded.jacobian, costly=sparing)
            hints = Hints(skewed, has_uncertain(model) and problem.hyper.size > 0, quicker)
            posterior = infer(problem, model.initial(), method, optimizer, rng, hints)
            posterior = posterior.cropped(padded.used).seeded(key, rng)
            fit = cls(posterior, problem.hyper, Space.of(model.weights()), model, *more)
        vars(fit)["_padded"] = padded
        return fit

    @cached_property
    def _padded(self) -> PaddedModel:
        with in_float64():
            return PaddedModel(self._model)

    @property
    def _linearized(self) -> bool:
        """Whether outputs are drawn from the model's tangent, as they are for Gaussian weights.

        Such weights stray from the data where the model bends, and its tangent does not.
        """
        return self._posterior.covariances is not None

    def _with(self, **fields: Any) -> Self:
        """A copy with other fields, which shares this one's padded model."""
        copy = replace(self, **fields)
        vars(copy)["_padded"] = self._padded
        return copy

    @property
    def _has_rows(self) -> bool:
        return not np.isnan(self._model.counts.values).any()

    def _pointwise(self) -> np.ndarray:
        if not self._has_rows:
            raise ValueError("This needs the counts, but the fit was saved with rows=False.")
        return super()._pointwise()

    def _sample(self, key: Key = None, n: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        return self._posterior.sample(generator(self._posterior.seed if key is None else key), n)

    def _weights(self, z: np.ndarray) -> Params:
        return Coordinates(self._latent).natural(z)

    def _output(self, name: str, index: np.ndarray, z: np.ndarray, *at: Any) -> np.ndarray:
        """The output `name` for draws of `_sample`. The index `at` leaves its padding out."""
        posterior = self._posterior
        padded = self._padded
        problem = self._padded.problem
        if not self._linearized:
            bundle = replace(problem.model, counts=None), problem.latent
            outputs = over_draws(_outputs, bundle, take(posterior.hyper, index), padded.pad(z))
            return outputs[name][:, *at]
        rows = 1 + problem.hyper.size + np.flatnonzero(padded.used)
        parts = []
        components = np.unique(index)
        order = np.argsort(index, kind="stable")
        with in_float64(), serial_blas():
            for k in components:
                center = posterior.latent[k]
                outputs = padded.jacobian(take(posterior.hyper, k), padded.pad(center))[2]
                stacked = np.asarray(outputs[name])[:, *at]
                parts.append(stacked[0] + np.tensordot(z[index == k] - center, stacked[rows], 1))
        return np.concatenate(parts)[np.argsort(order)]
