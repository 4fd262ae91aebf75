"""Fitting a model of counts, and drawing its outputs.

The compiled programs see a copy of the model whose dates, sines and counts are rounded up, so that
series of similar lengths share them. The posterior is cropped to the real weights afterward.

The parameters of an uncertain delay are hyperparameters. They may be most of R's uncertainty, so
the posterior's mixture then takes its points from a Latin hypercube, which reaches into the tails
where a design of moments would not.
"""

from collections.abc import Iterable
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
from ..inference.general._model import FlatModel
from ..inference.general._model_fit import ModelFit, over_draws
from ..priors._space import Space
from ..reporting._progress import working
from ..reporting._warnings import HSGPWarning
from ._counts import CountModel
from ._gauss_newton import GaussNewton, OutputJacobian, is_elementwise
from ._uncertain import has_uncertain


def capped_exp(logs: np.ndarray) -> np.ndarray:
    # The cap is far enough from overflow in float64 that sums of draws stay finite.
    return np.exp(np.minimum(logs, 600))


def new_seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**31))


class PaddedModel:
    """A model with its sizes rounded up.

    Attributes:
        used: (padded weights,), flags for the weights of the real model.
        problem: the padded model with its parameters.
        jacobian: the compiled program of its outputs and their slopes.
    """

    def __init__(self, model: CountModel) -> None:
        padded, masks = model.padded()
        problem = FlatModel.of(padded)

        self.used = np.ones(problem.latent.size, bool)
        for name, mask in masks.items():
            self.used[problem.latent.positions[name]] = mask.ravel()

        self.problem = replace(problem, used=self.used.astype(float))
        self.jacobian = OutputJacobian(self.problem)

    def pad(self, z: np.ndarray) -> np.ndarray:
        """Widen (..., weights) to (..., padded weights) with zeros."""
        padded = np.zeros((*z.shape[:-1], len(self.used)))
        padded[..., self.used] = z
        return padded


def _model_outputs(model: CountModel, params: Params) -> dict[str, Array]:
    return model.outputs(params)


@dataclass(frozen=True, eq=False, repr=False)
class CountFit(Uncached, ModelFit):
    """What the fits of `estimate_rt` and `nowcast` share."""

    @classmethod
    def _fitted(
        cls,
        model: CountModel,
        method: Method,
        optimizer: Optimizer,
        key: Key,
        *,
        skewed: bool,
        costly: bool = False,
        **fields: Any,
    ) -> Self:
        """Fit a model.

        Args:
            skewed: whether the weights are far from Gaussian, so that "map" should sample them.
            costly: take the smallest design of hyperparameters, for a model that has many.
            **fields: those that the subclass adds.
        """
        with in_float64(), working("Fitting"):
            padded = PaddedModel(model)
            problem = padded.problem

            # The general engine takes over if this does not apply, or does not converge.
            gauss_newton = None
            if is_elementwise(problem):
                gauss_newton = partial(GaussNewton, padded.jacobian, costly=costly)
            needs_tails = has_uncertain(model) and problem.hyper.size > 0
            hints = Hints(skewed, needs_tails, gauss_newton)

            rng = generator(key)
            posterior = infer(problem, model.initial(), method, optimizer, rng, hints)
            posterior = posterior.cropped(padded.used).seeded(key, rng)
            fit = cls(posterior, problem.hyper, Space.of(model.weights()), model, **fields)

        vars(fit)["_padded"] = padded
        return fit

    @cached_property
    def _padded(self) -> PaddedModel:
        with in_float64():
            return PaddedModel(self._model)

    def _with(self, **fields: Any) -> Self:
        """Return a copy with other fields, which shares this fit's padded model."""
        copy = replace(self, **fields)
        vars(copy)["_padded"] = self._padded
        return copy

    def _with_warnings(self, warnings: Iterable[HSGPWarning], prefix: str) -> Self:
        """Issue the warnings, each after `prefix`, and return a copy that records them."""
        prefixed = [type(warning)(f"{prefix}{warning}") for warning in warnings]
        return self._with(_posterior=self._posterior.with_warnings(*prefixed))

    @property
    def _is_linearized(self) -> bool:
        """Whether outputs are drawn from the model's tangent, as they are for Gaussian weights.

        Such weights stray from the data where the model bends, and its tangent does not.
        """
        return self._posterior.covariances is not None

    @property
    def _has_rows(self) -> bool:
        return not np.isnan(self._model.counts.values).any()

    def _pointwise(self) -> np.ndarray:
        if not self._has_rows:
            raise ValueError("This needs the counts, but the fit was saved with rows=False.")
        return super()._pointwise()

    def _sample(self, key: Key = None, n: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return each draw's component of the posterior, (n,), and its weights, (n, weights)."""
        rng = generator(self._posterior.seed if key is None else key)
        return self._posterior.sample(rng, n)

    def _named_weights(self, z: np.ndarray) -> Params:
        return Coordinates(self._latent).natural(z)

    def _output(self, name: str, components: np.ndarray, z: np.ndarray, *at: Any) -> np.ndarray:
        """Return `outputs[name][at]` for each draw of `_sample`. `at` must skip the padding."""
        if self._is_linearized:
            return self._tangent_output(name, components, z, at)

        problem = self._padded.problem
        bundle = (replace(problem.model, counts=None), problem.latent)
        hyper = take(self._posterior.hyper, components)
        outputs = over_draws(_model_outputs, bundle, hyper, self._padded.pad(z))
        return outputs[name][:, *at]

    def _tangent_output(
        self, name: str, components: np.ndarray, z: np.ndarray, at: tuple[Any, ...]
    ) -> np.ndarray:
        """Return `_output` with the model linearized at the center of each draw's component."""
        posterior = self._posterior
        padded = self._padded
        slope_rows = 1 + padded.problem.hyper.size + np.flatnonzero(padded.used)

        parts = []
        with in_float64(), serial_blas():
            for component in np.unique(components):
                center = posterior.latent[component]
                outputs = padded.jacobian.outputs(
                    take(posterior.hyper, component), padded.pad(center)
                )
                stacked = np.asarray(outputs[name])[:, *at]
                deviations = z[components == component] - center
                parts.append(stacked[0] + np.tensordot(deviations, stacked[slope_rows], 1))

        by_component = np.argsort(components, kind="stable")
        return np.concatenate(parts)[np.argsort(by_component)]
