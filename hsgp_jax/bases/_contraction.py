"""Φ from sines that are made on the fly, a matmul and a short sum: no gather, and no scatter.

The weights of a term are a tensor, and each row contracts it with one short vector for each index:
the functions of an axis, or the indicator of its level. By angle addition a lone axis becomes two
indices, since exp i(aB + b)θ = exp iaBθ · exp ibθ, so a row needs only about 4√m sines.

Rows lie along the last axis throughout, which a TPU pads to 128.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._arrays import Numeric, dot, float_dtype, namespace, to_float
from .._devices import GPU_CHUNK_BYTES
from ._dense import column_product
from ._linear import LinearMap, Target
from ._rows import map_rows
from ._waves import Wave

# A phase is a whole number of these parts of a turn, whose multiples are exact, and a small rest.
_PARTS = 2**24
# A sine costs about this many multiply-adds of a matmul, in operations and on any device.
_SINE = 64
# The most weights that each row is multiplied by. Beyond that a gather is taken to be cheaper, and
# its transpose scatters into so many places that rows seldom meet.
MOST_WEIGHTS = 2**20
# A TPU keeps a vector in tiles of this many numbers.
_TILE = 1024
# A chunk of this size stays in a CPU's cache.
_CPU_CHUNK_BYTES = 2**21
# A TPU fuses the sines into the matmul, and the time to compile that grows with the chunk.
_TPU_CHUNK_BYTES = 2**22
_TPU_CHUNK_ROWS = 4096


@jax.custom_jvp
def _cosine(whole: Array, rest: Array) -> Array:
    """cos 2π(whole / _PARTS + rest), for a rest of a few hundredths at most.

    By the sine's series within a quarter turn, since `jnp.cos` would reduce the angle again.
    """
    turns = to_float((whole & (_PARTS - 1)) - _PARTS // 2) / _PARTS + rest
    angle = 2 * math.pi * (jnp.abs(turns) - 0.25)
    orders = range(21 if rest.dtype == np.float64 else 11, 0, -2)
    terms: list[Any] = [(-1) ** (p // 2) / math.factorial(p) for p in orders]
    return angle * reduce(lambda total, term: total * angle**2 + term, terms)


@_cosine.defjvp
def _cosine_jvp(
    primals: tuple[Array, Array], tangents: tuple[PyTree, Array]
) -> tuple[Array, Array]:
    whole, rest = primals
    return _cosine(whole, rest), 2 * math.pi * _cosine(whole + _PARTS // 4, rest) * tangents[1]


class _Cosines(NamedTuple):
    """cos 2π(kt - q/4) of an axis's phase t, for each frequency k and count of quarter turns q."""

    axis: int
    frequencies: np.ndarray
    quarters: np.ndarray

    def __call__(self, whole: Array, rest: Array) -> Array:
        k, shift = (a.astype(np.int32)[:, None] for a in (self.frequencies, self.quarters))
        return _cosine(k * whole[None] - shift * (_PARTS // 4), to_float(k) * rest[None])


def _pairs(frequencies: np.ndarray) -> _Cosines:
    return _Cosines(0, np.tile(frequencies, 2), np.repeat([0, 1], len(frequencies)))


def _split(wave: Wave, levels: int) -> tuple[int, int] | None:
    """How many coarse and fine frequencies add up to all of its own, if that is the cheaper way."""
    fine = 4 * math.ceil(math.sqrt(wave.order + 1) / 4)
    coarse = -(-(wave.order + 1) // fine)
    cost = 4 * coarse * fine * levels + 2 * (coarse + fine) * _SINE
    return (coarse, fine) if cost < wave.size * (levels + _SINE) else None


def _factors(
    waves: Sequence[Wave], weights: Array, may_split: bool
) -> tuple[Array, list[_Cosines]]:
    """The weights as (levels, a size for each factor...), and those factors."""
    split = _split(waves[0], len(weights)) if may_split and len(waves) == 1 else None
    if split is None:
        tensor = weights.reshape(-1, *(wave.size for wave in waves))
        factors = [_Cosines(axis, *wave.cosines()) for axis, wave in enumerate(waves)]
        return tensor * math.prod(wave.gain for wave in waves), factors
    coarse, fine = split
    spectrum = waves[0].spectrum(weights)
    spectrum = jnp.pad(spectrum, ((0, 0), (0, coarse * fine - spectrum.shape[1])))
    real, imaginary = (part.reshape(-1, coarse, fine) for part in (spectrum.real, spectrum.imag))
    tensor = jnp.block([[real, -imaginary], [-imaginary, -real]])
    return tensor, [_pairs(fine * np.arange(coarse)), _pairs(np.arange(fine))]


def _halves(sizes: Sequence[int]) -> tuple[list[int], list[int]]:
    """The indices that are summed after the matmul, and those that it sums: as even as can be."""
    indices = range(len(sizes))

    def width(inner: Sequence[int]) -> float:
        return (size := math.prod(sizes[i] for i in inner)) + 2 * math.prod(sizes) / size

    choices = (c for count in indices for c in itertools.combinations(indices, count + 1))
    inner = min(choices, key=width)
    return [i for i in indices if i not in inner], list(inner)


def _chunk(platform: str, row_bytes: int) -> tuple[int, int]:
    """About how many rows are taken at once, and what their number is a multiple of."""
    if platform == "cpu":
        return max(_CPU_CHUNK_BYTES // row_bytes, 1), 1
    if platform == "tpu":
        rows = min(_TPU_CHUNK_BYTES // row_bytes, _TPU_CHUNK_ROWS)
    else:
        rows = GPU_CHUNK_BYTES // row_bytes
    return max(rows, _TILE), _TILE


@dataclass(frozen=True)
class _Contract(LinearMap):
    """Of weights (levels, size). The rows are the waves' wholes, their rests, and any level."""

    waves: tuple[Wave, ...]
    platform: str

    def forward(self, target: Target, rows: Sequence[Array], weights: Array) -> Array:
        return self.values(rows, weights, target.copies)

    def values(self, rows: Sequence[Array], weights: Array, copies: int = 1) -> Array:
        """Each row's value, in chunks of which that many `copies` fit in the budget together."""
        axes = len(self.waves)
        has_level = len(rows) > 2 * axes
        # A CPU scatters quickly, so there each row gathers its level's weights.
        gathered = has_level and (self.platform == "cpu" or weights.size > MOST_WEIGHTS)
        tensor, factors = _factors(self.waves, weights if has_level else weights[:1], not gathered)
        tensor = tensor if has_level else tensor[0]
        outer, inner = (list(range(1, tensor.ndim)), [0]) if gathered else _halves(tensor.shape)
        height = math.prod(tensor.shape[i] for i in outer)
        matrix = tensor.transpose(*outer, *inner).reshape(height, -1)

        def contract(rows: Sequence[Array]) -> Array:
            wholes = rows[:axes]
            rests = rows[axes : 2 * axes]
            vectors = [factor(wholes[factor.axis], rests[factor.axis]) for factor in factors]
            if has_level:
                levels = jnp.arange(len(weights), dtype=rows[-1].dtype)
                vectors.insert(0, to_float(levels[:, None] == rows[-1][None]))
            if gathered:
                values = matrix.T[rows[-1]].T
            else:
                values = dot(matrix, column_product([vectors[i] for i in inner]))
            for i in outer:
                values = values.reshape(len(vectors[i]), -1, values.shape[-1])
                values = jnp.sum(values * vectors[i][:, None], axis=0)
            return values[0]

        width = 2 * height + sum(len(factor.frequencies) for factor in factors)
        width += 0 if gathered else matrix.shape[1]
        row_bytes = copies * width * float_dtype().itemsize
        return map_rows(contract, tuple(rows), *_chunk(self.platform, row_bytes))


class Contraction(eqx.Module):
    wholes: tuple[Array, ...]
    rests: tuple[Array, ...]
    platform: str = eqx.field(static=True)

    @classmethod
    def build(cls, phases: Sequence[Numeric], platform: str) -> "Contraction":
        wholes = [namespace(t).rint(t * _PARTS).astype(np.int32) for t in phases]
        rests = [t - w.astype(t.dtype) / _PARTS for t, w in zip(phases, wholes, strict=True)]
        return cls(tuple(wholes), tuple(map(to_float, rests)), platform)

    def apply(self, waves: Sequence[Wave], weights: Array, level: Array | None) -> Array:
        rows = [*self.wholes, *self.rests]
        if level is not None:
            rows.append(level)
        if self.platform in ("cpu", "tpu"):
            return _Contract(tuple(waves), self.platform).values(rows, weights)
        # A GPU's chunks are so large that a `vmap` must not multiply them. As a linear map they are
        # sized when the program is compiled, by which time the batch is known.
        contract = _Contract(tuple(wave.unit() for wave in waves), self.platform)
        gain = math.prod(wave.gain for wave in waves)
        return contract(gain * weights, *rows)
