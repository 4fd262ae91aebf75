"""Bases over a finite set of levels.

Each maps its weights to one value per level (`expand`, along the first axis), and a row then looks
up its level. No levels × levels matrix is formed.
"""

import abc
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import Numeric, dot, float_dtype, to_float
from ._waves import Harmonic, Sine, static


@dataclass(frozen=True)
class Discrete(abc.ABC):
    levels: int = static()

    @property
    def size(self) -> int:
        return self.levels

    @abc.abstractmethod
    def expand(self, weights: Array) -> Array:
        """(size, k) weights to (levels, k) values."""

    def features(self, level: Numeric) -> Array:
        return self.expand(jnp.eye(self.size, dtype=float_dtype()))[level]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Indicators(Discrete):
    """One weight per level."""

    def expand(self, weights: Array) -> Array:
        return weights


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Contrasts(Discrete):
    """Helmert's orthonormal contrasts, scaled to unit variance at every level."""

    @property
    def size(self) -> int:
        return self.levels - 1

    def expand(self, weights: Array) -> Array:
        # Contrast j is +1 on the first j levels and -j on the next.
        j = np.arange(1.0, self.levels)[:, None]
        scaled = weights * to_float(np.sqrt(self.levels / (self.size * j * (j + 1))))
        later = jax.lax.cumsum(scaled, reverse=True)
        return jnp.pad(later, ((0, 1), (0, 0))) - jnp.pad(to_float(j) * scaled, ((1, 0), (0, 0)))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Centered(Discrete):
    """The covariance of `Contrasts` with one weight per level, which keeps a Hessian sparse."""

    @property
    def gain(self) -> float:
        return (self.levels / (self.levels - 1)) ** 0.5

    def expand(self, weights: Array) -> Array:
        return (weights - weights.mean(axis=0, keepdims=True)) * self.gain


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Cumulative(Discrete):
    """The d-fold cumulative sum of increments: independent ones, or a sine series at `times`."""

    d: int = static(default=1)
    wave: Sine | Harmonic | None = None
    times: tuple[float, ...] = static(default=())

    @property
    def size(self) -> int:
        return self.levels - self.d if self.wave is None else self.wave.size

    def expand(self, weights: Array) -> Array:
        if self.wave is not None:
            phase = self.wave.phase(np.array(self.times[self.d :]))
            weights = dot(to_float(self.wave.features(phase)), weights)
        return accumulate(weights, self.d)


def accumulate(values: Array, d: int) -> Array:
    """Put d zeros first and take d cumulative sums, along the first axis."""
    values = jnp.pad(values, [(d, 0)] + [(0, 0)] * (values.ndim - 1))
    for _ in range(d):
        values = jnp.cumsum(values, axis=0)
    return values
