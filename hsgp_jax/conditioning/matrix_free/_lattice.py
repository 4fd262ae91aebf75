"""Sine series on an even lattice inside the domain.

Along an axis the domain is the angle θ from 0 to π, and the nodes are θ_i = πi/P for 0 < i < P. The
matrix Ψ_ik = √(2/P) sin kθ_i has orthonormal columns for 0 < k < P. With several axes, Ψ is the
Kronecker product of theirs.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import DTypeLike
from scipy.fft import next_fast_len

from ..._arrays import dot
from ...bases._waves import Sine

# Up to this many intervals an axis of a map takes a matmul, which then beats an FFT.
_MOST_MATMUL_INTERVALS = 1536


def domain_volume(waves: Sequence[Sine]) -> float:
    """The product of the domain's lengths, out to its boundaries."""
    return math.prod(2 * wave.half_length for wave in waves)


@cache
def _sines(intervals: int, given: int, wanted: int, dtype: DTypeLike) -> np.ndarray:
    """√(2/P) sin(πij/P), for i from 1 to `given` and j from 1 to `wanted`."""
    products = np.outer(np.arange(1, given + 1), np.arange(1, wanted + 1))
    sines = np.sin(np.pi * products / intervals)
    return (math.sqrt(2 / intervals) * sines).astype(dtype)


def _from_zero(lines: Array) -> Array:
    """The lines with a zero in front, so that their first entry has the index 1."""
    return jnp.pad(lines, ((0, 0), (1, 0)))


def _sine_sums(lines: Array, intervals: int, wanted: int) -> Array:
    """√(2/P) Σ_i v_i sin(πij/P) of each line v, for j from 1 to `wanted`."""
    if len(lines) > 1 and intervals <= _MOST_MATMUL_INTERVALS:
        return dot(lines, _sines(intervals, lines.shape[1], wanted, lines.dtype))
    spectrum = jnp.fft.rfft(_from_zero(lines), 2 * intervals)
    return -math.sqrt(2 / intervals) * spectrum.imag[:, 1 : wanted + 1]


def _squared_sine_sums(lines: Array, intervals: int, wanted: int) -> Array:
    """The same with each sine and its factor squared, by 2 sin²θ = 1 - cos 2θ."""
    cosine_sums = jnp.fft.fft(_from_zero(lines)).real
    return (cosine_sums[:, :1] - cosine_sums[:, 1 : wanted + 1]) / intervals


def _cosine_sums(lines: Array, intervals: int, wanted: int) -> Array:
    """v₀ + 2 Σ_k v_k cos(πjk/P) of each line v, for j from 1 to `wanted`."""
    spectrum = jnp.fft.rfft(lines, 2 * intervals)
    return 2 * spectrum.real[:, 1 : wanted + 1] - lines[:, :1]


class SineLattice(NamedTuple):
    """A lattice with enough nodes for the lowest `counts` sines of each axis."""

    counts: tuple[int, ...]

    @property
    def intervals(self) -> list[int]:
        """P for each axis, rounded up to a length that suits an FFT."""
        return [next_fast_len(count + 1, real=True) for count in self.counts]

    @property
    def nodes(self) -> list[int]:
        """Their number along each axis."""
        return [intervals - 1 for intervals in self.intervals]

    def lowest(self, weights: Array) -> Array:
        """Its functions' part of an array in the shape of a larger basis."""
        return weights[tuple(slice(count) for count in self.counts)]

    def values(self, weights: Array) -> Array:
        """Ψ weights, at the nodes. The weights may go on to twice as many sines as `counts`."""
        return self._transform(_sine_sums, weights, self.nodes)

    def weights(self, values: Array, shape: Sequence[int] | None = None) -> Array:
        """Ψᵀ values, in the shape `counts`, or for the fewer sines of another `shape`."""
        return self._transform(_sine_sums, values, shape or self.counts)

    def diagonal(self, values: Array) -> Array:
        """The diagonal of Ψᵀ diag(values) Ψ, in the shape `counts`."""
        return self._transform(_squared_sine_sums, values, self.counts)

    def cosine_series(self, moments: Array) -> Array:
        """C₀ + 2 Σ_k C_k cos kθ along each axis, at the nodes."""
        return self._transform(_cosine_sums, moments, self.nodes)

    def _transform(
        self, sums: Callable[[Array, int, int], Array], array: Array, shape: Sequence[int]
    ) -> Array:
        for intervals, wanted in zip(self.intervals, shape, strict=True):
            # Each axis in turn is taken from the front and put last.
            lines = array.reshape(len(array), -1).T
            array = sums(lines, intervals, wanted).reshape(*array.shape[1:], wanted)
        return array
