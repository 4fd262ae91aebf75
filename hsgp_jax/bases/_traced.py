"""Φ at traced inputs, which is planned only when it is compiled.

A derivative in the inputs is the transform of another series, so every order is as accurate as the
values, where the derivatives of a spline would soon run out.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._poison import unless_zero, without_strays
from ._linear import LinearMap, Target
from ._waves import Wave


class Planner(Protocol):
    def __call__(
        self, device: str, waves: Sequence[Wave], phases: Sequence[Array], levels: int, columns: int
    ) -> Any:
        """The plan that applies the product of `waves` at `phases` on that kind of device."""


@dataclass(frozen=True)
class _Series(LinearMap):
    """Of weights (levels, size). The rows are a phase for each wave, and then any level."""

    planner: Planner
    waves: tuple[Wave, ...]
    # The waves along which it is differentiated, with repeats.
    along: tuple[int, ...] = ()

    def derivative(self, index: int) -> "_Series":
        return replace(self, along=tuple(sorted((*self.along, index))))

    def forward(self, target: Target, rows: Sequence[Array], weights: Array) -> Array:
        waves = list(self.waves)
        levels = len(weights)
        weights = weights.reshape(levels, *(wave.size for wave in waves))
        for i in self.along:
            waves[i], weights = waves[i].derivative(jnp.moveaxis(weights, i + 1, -1))
            weights = jnp.moveaxis(weights, -1, i + 1)
        phases = rows[: len(waves)]
        level = rows[-1] if len(rows) > len(waves) else None
        plan = self.planner(target.platform, waves, phases, levels, target.columns)
        return plan.apply(waves, weights.reshape(levels, -1), level)

    def backward(self, target: Target, rows: Sequence[Array], values: Array, zeros: Array) -> Array:
        """A row that strays has the phase NaN, and adds nothing if its value here is 0."""
        rows, valid = without_strays(rows)
        assert valid is not None
        return super().backward(target, rows, unless_zero(values, valid), zeros)


class Traced(eqx.Module):
    phases: tuple[Array, ...]
    planner: Planner = eqx.field(static=True)

    def apply(self, waves: Sequence[Wave], weights: Array, level: Array | None) -> Array:
        series = _Series(self.planner, tuple(wave.unit() for wave in waves))
        weights = weights * math.prod(wave.gain for wave in waves)
        if level is None:
            return series(weights[:1], *self.phases)
        return series(weights, *self.phases, level)
