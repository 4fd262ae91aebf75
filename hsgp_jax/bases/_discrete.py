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
    """A basis of functions on the integers 0 to `levels` - 1."""

    levels: int = static()

    @property
    def size(self) -> int:
        """The number of functions."""
        return self.levels

    @abc.abstractmethod
    def expand(self, weights: Array) -> Array:
        """Turn weights of shape (size, k) into values of shape (levels, k)."""

    def features(self, level: Numeric) -> Array:
        """Return its functions at each row's level, of shape (n, size)."""
        by_level = self.expand(jnp.eye(self.size, dtype=float_dtype()))
        return by_level[level]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Indicators(Discrete):
    """One weight per level."""

    def expand(self, weights: Array) -> Array:
        return weights


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Contrasts(Discrete):
    """Helmert's orthonormal contrasts, scaled to unit variance at every level.

    Contrast j is proportional to +1 on the first j levels and -j on the next, for j from 1.
    """

    @property
    def size(self) -> int:
        return self.levels - 1

    def expand(self, weights: Array) -> Array:
        j = np.arange(1.0, self.levels)[:, None]
        normalizers = np.sqrt(self.levels / (self.size * j * (j + 1)))
        scaled = weights * to_float(normalizers)

        # A level gets +1 from each later contrast, and -j from its own.
        from_later = jnp.pad(jax.lax.cumsum(scaled, reverse=True), ((0, 1), (0, 0)))
        from_own = jnp.pad(to_float(j) * scaled, ((1, 0), (0, 0)))
        return from_later - from_own


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CenteredIndicators(Discrete):
    """Indicators less their mean. They have the covariance of `Contrasts`, and a sparse Hessian."""

    @property
    def gain(self) -> float:
        """The factor that restores unit variance after centering."""
        return (self.levels / (self.levels - 1)) ** 0.5

    def expand(self, weights: Array) -> Array:
        centered = weights - weights.mean(axis=0, keepdims=True)
        return centered * self.gain


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Cumulative(Discrete):
    """The d-fold cumulative sum of increments. Its levels are steps in time.

    Attributes:
        d: the number of sums. The first d steps have no increment, and the value 0.
        wave: the basis of the increments, or None for a weight each.
        times: the input of that basis at each step.
    """

    d: int = static(default=1)
    wave: Sine | Harmonic | None = None
    times: tuple[float, ...] = static(default=())

    @property
    def size(self) -> int:
        if self.wave is None:
            return self.levels - self.d
        return self.wave.size

    def expand(self, weights: Array) -> Array:
        if self.wave is None:
            return accumulate(weights, self.d)

        phase = self.wave.phase(np.array(self.times[self.d :]))
        increments = dot(to_float(self.wave.features(phase)), weights)
        return accumulate(increments, self.d)


def accumulate(values: Array, d: int) -> Array:
    """Put d zeros first and take d cumulative sums, along the first axis."""
    padding = [(d, 0)] + [(0, 0)] * (values.ndim - 1)
    values = jnp.pad(values, padding)
    for _ in range(d):
        values = jnp.cumsum(values, axis=0)
    return values
