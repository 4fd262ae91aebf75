"""Inputs whose floats lie too far apart for a basis, as Unix seconds do in float32."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import Numeric, is_traced
from ..bases._waves import Sine
from ..kernels._base import Kernel
from ..kernels._parts import parts
from ..reporting._warnings import warn
from ._expansion import Expansion

# Radians of the last wave between neighboring floats, from which their rounding shows.
_COARSE_RADIANS = 0.1
# An input is far from zero if it is this many times its range, or its period.
_FAR = 4
_SINGLE = np.dtype(np.float32)


class CoarseAxis(NamedTuple):
    """An axis along which float32 cannot follow the basis."""

    factor: int
    column: int
    name: str
    largest: float  # of its inputs, in size
    rate: float  # the highest angular frequency
    is_far: bool

    def gap(self, dtype: np.dtype) -> float:
        """Between the largest of its inputs and the next float."""
        return float(jnp.finfo(dtype).eps) * 2.0 ** (math.frexp(self.largest)[1] - 1)

    def is_coarse(self, dtype: np.dtype) -> bool:
        return jnp.issubdtype(dtype, jnp.floating) and self.gap(dtype) * self.rate > _COARSE_RADIANS

    def check(self, x: object, values: Numeric) -> None:
        """Refuse `values`, taken from the caller's `x`, that an origin would mend; else warn."""
        dtype = values.dtype
        if isinstance(values, np.ndarray) and self.is_far and self._were_rounded(x, values):
            dtype = _SINGLE
        if not self.is_coarse(dtype):
            return
        fact = (
            f"{self.name} is in {dtype}, whose values near {self.largest:.3g} lie "
            f"{self.gap(dtype):.2g} apart: too coarse for this basis. Pass it as NumPy's float64, "
            "and for jit call gp.prepare(x) outside and pass the result."
        )
        if self.is_far:
            raise ValueError(f"{fact} Or subtract an origin before it is rounded.")
        if is_traced(values):
            warn(fact)

    def _were_rounded(self, x: object, values: np.ndarray) -> bool:
        """Whether they came as float32, and are not whole numbers, which it may hold exactly."""
        dtypes = []
        for leaf in jax.tree.leaves(x):
            dtypes += [leaf.dtype] if hasattr(leaf, "dtype") else list(getattr(leaf, "dtypes", ()))
        if not any(str(dtype).lower() == "float32" for dtype in dtypes):
            return False
        are_whole = self.gap(_SINGLE) < 1 and not np.any(values % 1)
        return not are_whole and np.array_equal(values, values.astype(np.float32))


def coarse_axes(
    kernel: Kernel, expansion: Expansion, inputs: Sequence[Numeric]
) -> tuple[CoarseAxis, ...]:
    """A period has no domain, so only the layer's `inputs` can tell how large later ones are."""
    factors = parts(kernel)
    axes = []
    for factor, column, wave in expansion.waves():
        if factors[factor].moves:
            continue
        if isinstance(wave, Sine):
            largest = max(map(abs, wave.domain))
            width = 2 * wave.half_range
        else:
            with jax.ensure_compile_time_eval():
                largest = float(abs(inputs[factor]).max())
            width = wave.period
        name = expansion.names[factor][column]
        axes.append(CoarseAxis(factor, column, name, largest, wave.rate, largest > _FAR * width))
    return tuple(axis for axis in axes if axis.is_coarse(_SINGLE))
