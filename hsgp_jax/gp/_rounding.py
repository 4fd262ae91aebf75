"""Inputs whose floats lie too far apart for a basis, as Unix seconds do in float32.

A layer notes, when it is built, the axes along which float32 could not follow its fastest wave.
Each call then checks the precision of the inputs on those axes alone.
"""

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
from ..reporting._warnings import BasisWarning, warn
from ._expansion import Expansion

# Rounding shows once the fastest wave turns by this much between neighboring floats.
_MAX_RADIANS_PER_FLOAT = 0.1
# Inputs that lie this many of their ranges, or periods, from zero would gain from an origin.
_FAR_FROM_ZERO_RANGES = 4
_FLOAT32 = np.dtype(np.float32)


def _holds_float32(x: object) -> bool:
    """Return whether any array, or any column of a table, in the caller's `x` is float32."""
    dtypes = []
    for leaf in jax.tree.leaves(x):
        if hasattr(leaf, "dtype"):
            dtypes.append(leaf.dtype)
        else:
            dtypes.extend(getattr(leaf, "dtypes", ()))
    return any(str(dtype).lower() == "float32" for dtype in dtypes)


class CoarseAxis(NamedTuple):
    """An axis along which float32 cannot follow the basis.

    Attributes:
        factor: the position of its factor in the kernel.
        column: its position among that factor's inputs.
        name: what messages call it.
        largest: the largest absolute value of its inputs.
        rate: the highest angular frequency of its basis.
        is_far: whether its inputs are so far from zero that subtracting an origin would mend it.
    """

    factor: int
    column: int
    name: str
    largest: float
    rate: float
    is_far: bool

    def gap(self, dtype: np.dtype) -> float:
        """Return the distance from the largest input to the next float of that type."""
        _, exponent = math.frexp(self.largest)
        return float(jnp.finfo(dtype).eps) * 2.0 ** (exponent - 1)

    def is_coarse(self, dtype: np.dtype) -> bool:
        """Return whether floats of that type lie too far apart. Integers are exact."""
        if not jnp.issubdtype(dtype, jnp.floating):
            return False
        return self.gap(dtype) * self.rate > _MAX_RADIANS_PER_FLOAT

    def check(self, x: object, values: Numeric) -> None:
        """Check this axis's `values`, which were taken from the caller's `x`.

        If they are too coarse it raises where an origin would mend them, and otherwise warns if
        they are traced.
        """
        dtype = values.dtype
        if isinstance(values, np.ndarray) and self.is_far and self._were_rounded(x, values):
            dtype = _FLOAT32
        if not self.is_coarse(dtype):
            return

        message = (
            f"{self.name} is in {dtype}, whose values near {self.largest:.3g} lie "
            f"{self.gap(dtype):.2g} apart: too coarse for this basis. Pass it as NumPy's float64, "
            "and for jit call gp.prepare(x) outside and pass the result."
        )
        if self.is_far:
            raise ValueError(f"{message} Or subtract an origin before it is rounded.")
        if is_traced(values):
            warn(BasisWarning(message))

    def _were_rounded(self, x: object, values: np.ndarray) -> bool:
        """Return whether `values`, which are now float64, had lost digits to float32 before."""
        if not _holds_float32(x):
            return False

        are_exact_integers = self.gap(_FLOAT32) < 1 and not np.any(values % 1)
        if are_exact_integers:
            return False
        return np.array_equal(values, values.astype(np.float32))


def coarse_axes(
    kernel: Kernel, expansion: Expansion, inputs: Sequence[Numeric]
) -> tuple[CoarseAxis, ...]:
    """Return the axes along which float32 cannot follow the basis of a layer on `inputs`."""
    factors = parts(kernel)

    axes = []
    for factor, column, wave in expansion.waves():
        if factors[factor].moves:
            continue

        if isinstance(wave, Sine):
            low, high = wave.domain
            largest = max(abs(low), abs(high))
            width = 2 * wave.half_range
        else:
            # A period has no domain, so only these inputs can tell how large later ones will be.
            with jax.ensure_compile_time_eval():
                largest = float(abs(inputs[factor]).max())
            width = wave.period

        name = expansion.names[factor][column]
        is_far = largest > _FAR_FROM_ZERO_RANGES * width
        axis = CoarseAxis(factor, column, name, largest, wave.rate, is_far)
        if axis.is_coarse(_FLOAT32):
            axes.append(axis)
    return tuple(axes)
