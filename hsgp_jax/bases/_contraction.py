"""Φ from sines that are made on the fly, a matmul and a short sum: no gather, and no scatter.

This is the plan for accelerators. The adjoint of a gather is a scatter into few places, which CUDA
compiles to a compare-and-swap loop.

The weights of a term are a tensor W, and each row contracts it with one short vector for each
index:

    f = Σ W[l, i, j, ...] · e_l · u_i(t₁) · v_j(t₂) ⋯,

where u and v are the functions of the axes at the row's phases, and e is the indicator of its level
or group. About half of the indices are summed by one matmul for all rows, and the rest row by row.
By angle addition a lone axis becomes two indices, since exp i(aB + b)θ = exp iaBθ · exp ibθ, so a
row needs only about 4√m sines.

Rows lie along the last axis throughout, since a TPU pads a short last axis to 128. A phase is held
as an integer of 24 bits plus a small rest, so that its multiples stay exact in float32.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._arrays import Numeric, ceil_divide, dot, float_dtype, namespace, to_float
from .._devices import GPU_CHUNK_BYTES
from ._dense import column_product
from ._linear import CompileTarget, LinearMap
from ._rows import map_rows
from ._waves import Wave

# The most weights that each row is multiplied by. Beyond that a gather is taken to be cheaper, and
# its transpose scatters into so many places that rows seldom meet.
MAX_CONTRACTED_WEIGHTS = 2**20

# A phase is a whole number of these parts, which float32 holds exactly, and a small rest.
_PARTS_PER_TURN = 2**24
_PARTS_PER_QUARTER = _PARTS_PER_TURN // 4
# A sine costs about this many multiply-adds of a matmul, on any device.
_SINE_MULTIPLY_ADDS = 64
# A TPU keeps a vector in tiles of this many numbers.
_TILE_ROWS = 1024
# A chunk of this size stays in a CPU's cache.
_CPU_CHUNK_BYTES = 2**21
# A TPU fuses the sines into the matmul, and the time to compile that grows with the chunk's bytes.
_TPU_CHUNK_BYTES = 2**22
# For the same reason its rows are bounded too, however short they are.
_TPU_CHUNK_ROWS = 4096


@jax.custom_jvp
def _cosine(whole: Array, rest: Array) -> Array:
    """Return cos 2π(whole / _PARTS_PER_TURN + rest), for a rest of a few hundredths at most.

    It sums the sine's Taylor series within a quarter turn, since `jnp.cos` would reduce the angle
    again.
    """
    within_turn = whole & (_PARTS_PER_TURN - 1)
    from_half_turn = to_float(within_turn - _PARTS_PER_TURN // 2) / _PARTS_PER_TURN + rest
    angle = 2 * math.pi * (jnp.abs(from_half_turn) - 0.25)

    # The first power that is left out is below the rounding of each type.
    highest_power = 21 if rest.dtype == np.float64 else 11
    coefficients = [
        (-1) ** (power // 2) / math.factorial(power) for power in range(highest_power, 0, -2)
    ]
    series: Numeric = coefficients[0]
    for coefficient in coefficients[1:]:
        series = series * angle**2 + coefficient
    return angle * series


@_cosine.defjvp
def _cosine_jvp(
    primals: tuple[Array, Array], tangents: tuple[PyTree, Array]
) -> tuple[Array, Array]:
    whole, rest = primals
    _, rest_tangent = tangents

    value = _cosine(whole, rest)
    slope = 2 * math.pi * _cosine(whole + _PARTS_PER_QUARTER, rest)
    return value, slope * rest_tangent


class _CosineIndex(NamedTuple):
    """An index of the tensor, whose vector is cos 2π(kt - q/4) for several pairs k and q.

    Attributes:
        axis: the axis whose phase is t.
        frequencies: each k, in turns per turn of the phase.
        quarters: each q, which is 0 for a cosine and 1 for a sine.
    """

    axis: int
    frequencies: np.ndarray
    quarters: np.ndarray

    def __call__(self, whole: Array, rest: Array) -> Array:
        """Return each row's vector, of shape (len(frequencies), n)."""
        frequencies = self.frequencies.astype(np.int32)[:, None]
        shifts = self.quarters.astype(np.int32)[:, None] * _PARTS_PER_QUARTER
        # The product may overflow, which loses only whole turns.
        return _cosine(frequencies * whole[None] - shifts, to_float(frequencies) * rest[None])


def _cosines_then_sines(frequencies: np.ndarray) -> _CosineIndex:
    """Return the index of a lone axis that has both a cosine and a sine of each frequency."""
    quarters = np.repeat([0, 1], len(frequencies))
    return _CosineIndex(0, np.tile(frequencies, 2), quarters)


def _split_sizes(wave: Wave, levels: int) -> tuple[int, int] | None:
    """Return how many coarse and fine frequencies add up to all of a wave's, if that is cheaper."""
    frequencies = wave.order + 1
    fine = 4 * math.ceil(math.sqrt(frequencies) / 4)
    coarse = ceil_divide(frequencies, fine)

    split_cost = 4 * coarse * fine * levels + 2 * (coarse + fine) * _SINE_MULTIPLY_ADDS
    whole_cost = wave.size * (levels + _SINE_MULTIPLY_ADDS)
    return (coarse, fine) if split_cost < whole_cost else None


def _split_tensor(
    wave: Wave, weights: Array, coarse: int, fine: int
) -> tuple[Array, list[_CosineIndex]]:
    """Write a lone axis as two indices, with a tensor of shape (levels, 2 · coarse, 2 · fine)."""
    spectrum = wave.spectrum(weights)
    spectrum = jnp.pad(spectrum, ((0, 0), (0, coarse * fine - spectrum.shape[1])))
    real = spectrum.real.reshape(-1, coarse, fine)
    imaginary = spectrum.imag.reshape(-1, coarse, fine)

    # Re[c exp i(A + B)] in terms of the cosines and sines of A and of B.
    tensor = jnp.block([[real, -imaginary], [-imaginary, -real]])
    coarse_index = _cosines_then_sines(fine * np.arange(coarse))
    fine_index = _cosines_then_sines(np.arange(fine))
    return tensor, [coarse_index, fine_index]


def _as_tensor(
    waves: Sequence[Wave], weights: Array, may_split: bool
) -> tuple[Array, list[_CosineIndex]]:
    """Return the weights with the shape (levels, a size for each index...), and those indices."""
    if may_split and len(waves) == 1:
        sizes = _split_sizes(waves[0], len(weights))
        if sizes is not None:
            return _split_tensor(waves[0], weights, *sizes)

    tensor = weights.reshape(-1, *(wave.size for wave in waves))
    gain = math.prod(wave.gain for wave in waves)
    indices = [_CosineIndex(axis, *wave.cosines()) for axis, wave in enumerate(waves)]
    return tensor * gain, indices


def _partition_indices(sizes: Sequence[int]) -> tuple[list[int], list[int]]:
    """Return the indices that are summed after the matmul, and those that the matmul sums.

    They are chosen so that a row holds the fewest numbers before and after it.
    """
    indices = range(len(sizes))

    def numbers_per_row(inner: Sequence[int]) -> float:
        inner_size = math.prod(sizes[index] for index in inner)
        return inner_size + 2 * math.prod(sizes) / inner_size

    choices: list[tuple[int, ...]] = []
    for count in range(1, len(sizes) + 1):
        choices.extend(itertools.combinations(indices, count))

    inner = min(choices, key=numbers_per_row)
    outer = [index for index in indices if index not in inner]
    return outer, list(inner)


def _chunk_rows(platform: str, row_bytes: int) -> tuple[int, int]:
    """Return about how many rows are taken at once, and what their number is a multiple of."""
    if platform == "cpu":
        return max(_CPU_CHUNK_BYTES // row_bytes, 1), 1

    if platform == "tpu":
        rows = min(_TPU_CHUNK_BYTES // row_bytes, _TPU_CHUNK_ROWS)
    else:
        rows = GPU_CHUNK_BYTES // row_bytes
    return max(rows, _TILE_ROWS), _TILE_ROWS


@dataclass(frozen=True)
class _ContractionMap(LinearMap):
    """The map from weights of shape (levels, size) to values of shape (n,).

    Its rows are, in order: the whole part of each wave's phase, the rest of each, and any level.
    """

    waves: tuple[Wave, ...]
    platform: str

    def forward(self, target: CompileTarget, rows: Sequence[Array], weights: Array) -> Array:
        return self.values(rows, weights, target.copies)

    def values(self, rows: Sequence[Array], weights: Array, copies: int = 1) -> Array:
        """Return each row's value, in chunks of which that many `copies` fit in the budget."""
        dims = len(self.waves)
        has_level = len(rows) > 2 * dims
        # A CPU scatters quickly, so there each row gathers its level's weights.
        is_gathered = has_level and (
            self.platform == "cpu" or weights.size > MAX_CONTRACTED_WEIGHTS
        )

        if has_level:
            tensor, indices = _as_tensor(self.waves, weights, may_split=not is_gathered)
        else:
            tensor, indices = _as_tensor(self.waves, weights[:1], may_split=True)
            tensor = tensor[0]

        if is_gathered:
            outer = list(range(1, tensor.ndim))
            inner = [0]
        else:
            outer, inner = _partition_indices(tensor.shape)
        outer_size = math.prod(tensor.shape[index] for index in outer)
        matrix = tensor.transpose(*outer, *inner).reshape(outer_size, -1)

        def contract(rows: Sequence[Array]) -> Array:
            wholes = rows[:dims]
            rests = rows[dims : 2 * dims]
            vectors = [index(wholes[index.axis], rests[index.axis]) for index in indices]

            if has_level:
                level = rows[-1]
                levels = jnp.arange(len(weights), dtype=level.dtype)
                vectors.insert(0, to_float(levels[:, None] == level[None]))

            if is_gathered:
                values = matrix.T[level].T
            else:
                values = dot(matrix, column_product([vectors[index] for index in inner]))

            for index in outer:
                vector = vectors[index]
                values = values.reshape(len(vector), -1, values.shape[-1])
                values = jnp.sum(values * vector[:, None], axis=0)
            return values[0]

        numbers_per_row = 2 * outer_size + sum(len(index.frequencies) for index in indices)
        if not is_gathered:
            numbers_per_row += matrix.shape[1]
        row_bytes = copies * numbers_per_row * float_dtype().itemsize

        chunk_rows, multiple = _chunk_rows(self.platform, row_bytes)
        return map_rows(contract, tuple(rows), chunk_rows, multiple)


class Contraction(eqx.Module):
    """The plan that contracts the weights with sines made on the fly.

    Attributes:
        wholes: for each axis, the rows' phases in whole `_PARTS_PER_TURN`, of shape (n,).
        rests: what remains of them, in turns.
        platform: the kind of device for which chunks are sized.
    """

    name: ClassVar[str] = "contraction"

    wholes: tuple[Array, ...]
    rests: tuple[Array, ...]
    platform: str = eqx.field(static=True)

    @classmethod
    def build(cls, phases: Sequence[Numeric], platform: str) -> "Contraction":
        """Split each axis's phases. With no axes, the plan looks up each row's level."""
        wholes = []
        rests = []
        for phase in phases:
            whole = namespace(phase).rint(phase * _PARTS_PER_TURN).astype(np.int32)
            wholes.append(whole)
            rests.append(to_float(phase - whole.astype(phase.dtype) / _PARTS_PER_TURN))
        return cls(tuple(wholes), tuple(rests), platform)

    def apply(self, waves: Sequence[Wave], weights: Array, level: Array | None) -> Array:
        """Return each row's value, of shape (n,), for weights of shape (levels, size)."""
        rows = [*self.wholes, *self.rests]
        if level is not None:
            rows.append(level)

        if self.platform in ("cpu", "tpu"):
            return _ContractionMap(tuple(waves), self.platform).values(rows, weights)

        # A GPU's chunks are so large that a `vmap` must not multiply them. As a linear map they are
        # sized when the program is compiled, by which time the batch is known.
        contract = _ContractionMap(tuple(wave.unit() for wave in waves), self.platform)
        gain = math.prod(wave.gain for wave in waves)
        return contract(gain * weights, *rows)
