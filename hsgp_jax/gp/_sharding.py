"""Rows that are split over devices stay there; only the weights and their gradients move."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from .._arrays import Numeric, float_dtype, is_sharded
from ..bases._waves import Sine
from ..kernels._base import Kernel
from ._expansion import Expansion


def _explicit_rows(tree: Any) -> NamedSharding | None:
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array) and leaf.ndim:
            sharding = jax.typeof(leaf).sharding
            if len(sharding.spec) and sharding.spec[0] is not None:
                return NamedSharding(sharding.mesh, PartitionSpec(sharding.spec[0]))
    return None


def by_rows(function: Callable[..., Any], rows: Any, *shared: Any, summed: bool = False) -> Any:
    """`function(rows, *shared)`, whose results are sharded like `rows`, or whole if `summed`.

    On a mesh with explicit axes every gather would have to name its sharding, so the compiler is
    asked to choose, as it does anyway on automatic axes.
    """
    sharding = _explicit_rows(rows)
    if sharding is None:
        return function(rows, *shared)
    with jax.sharding.use_abstract_mesh(sharding.mesh.abstract_mesh):
        spec = PartitionSpec() if summed else sharding.spec
        return jax.sharding.auto_axes(function, out_sharding=spec)(rows, *shared)


def on_devices(
    build: Callable[[Any], Any], inputs: Sequence[Numeric], kernel: Kernel, expansion: Expansion
) -> Any:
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
