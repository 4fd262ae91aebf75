"""Φ at traced inputs, which is planned only when it is compiled.

Only then are the device and the number of points known, after every `vmap`.

A derivative in the inputs is the transform of another series, since d/dt cos 2πkt = -2πk sin 2πkt.
So every order is as accurate as the values, where the derivatives of a spline would soon run out.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._poison import poisoned_unless_zero, without_strays
from ._linear import CompileTarget, LinearMap
from ._waves import Wave


class PlanFactory(Protocol):
    """What `_strategy.Planner` is to this module, which it imports."""

    def __call__(
        self, device: str, waves: Sequence[Wave], phases: Sequence[Array], levels: int, columns: int
    ) -> Any:
        """Return the plan for the product of `waves` at `phases`, on that kind of device."""


@dataclass(frozen=True)
class _SeriesMap(LinearMap):
    """The map from weights of shape (levels, size) to values of shape (n,).

    Its rows are a phase for each wave, and then any level.

    Attributes:
        planner: chooses the plan, once the program is compiled.
        waves: the basis along each axis, with a gain of 1.
        differentiated: the axes along which the series is differentiated, with repeats.
    """

    planner: PlanFactory
    waves: tuple[Wave, ...]
    differentiated: tuple[int, ...] = ()

    def derivative(self, index: int) -> "_SeriesMap":
        # Sorted, so that mixed derivatives in either order are one map.
        axes = sorted((*self.differentiated, index))
        return replace(self, differentiated=tuple(axes))

    def forward(self, target: CompileTarget, rows: Sequence[Array], weights: Array) -> Array:
        waves = list(self.waves)
        levels = len(weights)

        # The tensor's first axis is for the levels, so the others are one further on.
        tensor = weights.reshape(levels, *(wave.size for wave in waves))
        for axis in self.differentiated:
            waves[axis], tensor = waves[axis].derivative(jnp.moveaxis(tensor, axis + 1, -1))
            tensor = jnp.moveaxis(tensor, -1, axis + 1)

        phases = rows[: len(waves)]
        level = rows[-1] if len(rows) > len(waves) else None
        plan = self.planner(target.platform, waves, phases, levels, target.columns)
        return plan.apply(waves, tensor.reshape(levels, -1), level)

    def backward(
        self, target: CompileTarget, rows: Sequence[Array], values: Array, zeros: Array
    ) -> Array:
        # A row outside the domain has the phase NaN, and must add nothing if its value here is 0.
        rows, valid = without_strays(rows)
        assert valid is not None
        return super().backward(target, rows, poisoned_unless_zero(values, valid), zeros)


class Traced(eqx.Module):
    """The plan for traced rows, which keeps their phases and defers the choice to its `planner`."""

    phases: tuple[Array, ...]
    planner: PlanFactory = eqx.field(static=True)

    def apply(self, waves: Sequence[Wave], weights: Array, level: Array | None) -> Array:
        """Return each row's value, of shape (n,), for weights of shape (levels, size)."""
        # The map is static, so the gains, which may be traced, go with the weights.
        series = _SeriesMap(self.planner, tuple(wave.unit() for wave in waves))
        weights = weights * math.prod(wave.gain for wave in waves)

        if level is None:
            return series(weights[:1], *self.phases)
        return series(weights, *self.phases, level)
