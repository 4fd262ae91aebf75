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


def _require_within_domain(inputs: Sequence[Numeric], kernel: Kernel, expansion: Expansion) -> None:
    """Raise for an input outside the domain. Only the ends of each column reach the host."""
    factors = [factor for factor, _ in kernel._factors()]
    for index, axis, wave in expansion.waves():
        if isinstance(wave, Sine) and not factors[index]._moves():
            column = inputs[index][:, axis]
            ends = np.array([float(column.min()), float(column.max())])
            wave.phase(ends, expansion.names[index][axis])


def on_devices(
    build: Callable[[Any], Any], inputs: Sequence[Numeric], kernel: Kernel, expansion: Expansion
) -> PyTree:
    """Return `build(inputs)` for concrete sharded inputs, computed where the rows are."""
    with jax.ensure_compile_time_eval():
        # Within the jitted function they are traced, and would give NaN in place of an error.
        _require_within_domain(inputs, kernel, expansion)

        arrays = [x if is_sharded(x) else np.asarray(x, float_dtype()) for x in inputs]
        return jax.jit(lambda rows: by_rows(build, rows))(arrays)
