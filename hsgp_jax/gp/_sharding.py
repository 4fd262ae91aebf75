"""Rows that are split over devices stay there; only the weights and their gradients move."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from .._arrays import Numeric, float_dtype, is_sharded
from ..bases._rows import by_rows
from ..bases._waves import Sine
from ..kernels._base import Kernel
from ._expansion import Expansion


def on_devices(
    build: Callable[[Any], Any], inputs: Sequence[Numeric], kernel: Kernel, expansion: Expansion
) -> PyTree:
    """Tables for concrete sharded inputs, built where the rows are."""
    factors = kernel._factors()
    with jax.ensure_compile_time_eval():
        for factor, axis, wave in expansion.waves():
            if isinstance(wave, Sine) and not factors[factor][0]._moves():
                column = inputs[factor][:, axis]
                ends = np.array([float(column.min()), float(column.max())])
                wave.phase(ends, expansion.names[factor][axis])
        cast = [x if is_sharded(x) else np.asarray(x, float_dtype()) for x in inputs]
        return jax.jit(lambda rows: by_rows(build, rows))(cast)
