"""Φ at traced inputs, as a JAX primitive that is planned only when it is compiled.

By then the device is known, and so is the number of points, since a `vmap` over them only makes
their array longer. A derivative in the inputs is the transform of another series, so every order is
as accurate as the values, where the derivatives of a spline would soon run out.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from ._rows import by_rows
from ._waves import Wave

# A plan, from the platform, the waves, their phases, the levels and the columns.
Planner: TypeAlias = Callable[[str, Sequence[Wave], Sequence[Array], int, int], Any]


@dataclass(frozen=True)
class _Series:
    """A linear map from weights, (..., levels, size), to values, (..., n); or its transpose.

    Its other operands are the rows: a phase for each wave, and then any level.
    """

    planner: Planner
    waves: tuple[Wave, ...]
    levels: int
    # How often it is differentiated along each wave.
    orders: tuple[int, ...]
    transposed: bool = False
    # For each leading axis of the weights and values, whether the rows have it too.
    batch: tuple[bool, ...] = ()

    def __call__(self, operand: Array, *rows: Array) -> Array:
        return _primitive.bind(operand, *rows, series=self)

    @property
    def weights_shape(self) -> tuple[int, int]:
        return self.levels, math.prod(wave.size for wave in self.waves)

    def spread(self, row: Array) -> Array:
        """So that it broadcasts against the values."""
        return jnp.expand_dims(row, [i for i, shared in enumerate(self.batch) if not shared])

    def along(self, axis: int) -> "_Series":
        return replace(self, orders=tuple(k + (i == axis) for i, k in enumerate(self.orders)))

    def differentiated(self, weights: Array) -> tuple[list[Wave], Array]:
        waves, weights = list(self.waves), weights.reshape(-1, *(w.size for w in self.waves))
        for i in np.repeat(range(len(waves)), self.orders):
            waves[i], weights = waves[i].derivative(jnp.moveaxis(weights, i + 1, -1))
            weights = jnp.moveaxis(weights, -1, i + 1)
        return waves, weights.reshape(self.levels, -1)


def _evaluate(platform: str, operand: Array, *rows: Array, series: _Series) -> Array:
    sizes = zip(operand.shape, series.batch, strict=False)
    columns = math.prod(size for size, shared in sizes if not shared and isinstance(size, int))
    count = len(series.waves)

    def forward(rows: Sequence[Array], weights: Array) -> Array:
        waves, weights = series.differentiated(weights)
        plan = series.planner(platform, waves, rows[:count], series.levels, columns)
        return plan.apply(waves, weights, rows[count] if rows[count:] else None)

    def backward(rows: Sequence[Array], values: Array) -> Array:
        zeros = jnp.zeros_like(values, shape=series.weights_shape)
        return jax.vjp(partial(forward, rows), zeros)[1](values)[0]

    function: Any = backward if series.transposed else forward
    for shared in reversed(series.batch):
        function = jax.vmap(function, (0 if shared else None, 0))
    with jax.enable_x64(operand.dtype == np.float64):
        return function(rows, operand)


def _result_type(*types: Any, series: _Series) -> Any:
    """From plain operations, which know how a type is spread over devices."""

    def like(operand: Array, phase: Array, *_: Array) -> Array:
        if not series.transposed:
            return operand.sum((-2, -1))[..., None] * series.spread(phase)
        return operand.sum(-1)[..., None, None] + jnp.zeros(
            (1,) * len(series.batch) + series.weights_shape, operand.dtype
        )

    return jax.make_jaxpr(like)(*types).out_avals[0]


def _eagerly(*operands: Array, series: _Series) -> Array:
    with jax.disable_jit(False):
        return jax.jit(_Series.__call__, static_argnums=0)(series, *operands)


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], series: _Series) -> tuple[Array, Any]:
    (operand, *rows), value = primals, series(*primals)
    parts = [] if isinstance(tangents[0], ad.Zero) else [series(tangents[0], *rows)]
    for axis, moved in enumerate(tangents[1 : 1 + len(series.waves)]):
        if not isinstance(moved, ad.Zero):
            slope, moved = series.along(axis), series.spread(moved)
            parts.append(
                slope(operand * moved, *rows) if series.transposed else slope(*primals) * moved
            )
    return value, sum(parts[1:], parts[0]) if parts else jnp.zeros_like(value)


def _transpose(cotangent: Any, _: Any, *rows: Array, series: _Series) -> list[Array | None]:
    if isinstance(cotangent, ad.Zero):
        return [None] * (1 + len(rows))
    return [
        replace(series, transposed=not series.transposed)(cotangent, *rows),
        *[None] * len(rows),
    ]


def _batch(operands: Sequence[Array], axes: Sequence[Any], series: _Series) -> tuple[Array, int]:
    pairs = list(zip(operands, axes, strict=True))
    size = next(a.shape[axis] for a, axis in pairs if axis is not None)

    def leading(a: Array, axis: int | None) -> Array:
        return jnp.broadcast_to(a, (size, *a.shape)) if axis is None else jnp.moveaxis(a, axis, 0)

    if all(axis is None for axis in axes[1:]):
        return replace(series, batch=(False, *series.batch))(leading(*pairs[0]), *operands[1:]), 0
    rows = [leading(*pair) for pair in pairs[1:]]
    if series.transposed or axes[0] is not None:
        return replace(series, batch=(True, *series.batch))(leading(*pairs[0]), *rows), 0

    def as_one(rows: Sequence[Array], weights: Array) -> Array:
        rows = [jnp.moveaxis(row, 0, -2) for row in rows]
        values = series(weights, *(row.reshape(*row.shape[:-2], -1) for row in rows))
        return jnp.moveaxis(values.reshape(*values.shape[:-1], *rows[0].shape[-2:]), -2, 0)

    return by_rows(as_one, rows, operands[0]), 0


_primitive = Primitive("hsgp_series")
_primitive.def_impl(_eagerly)
_primitive.def_abstract_eval(_result_type)
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
batching.primitive_batchers[_primitive] = _batch
for _platform in (None, "cpu", "tpu"):
    _lowering = mlir.lower_fun(partial(_evaluate, _platform or "gpu"), multiple_results=False)
    mlir.register_lowering(_primitive, _lowering, _platform)


class Traced(eqx.Module):
    phases: tuple[Array, ...]
    planner: Planner = eqx.field(static=True)

    def apply(self, waves: Sequence[Wave], weights: Array, level: Array | None) -> Array:
        rows = self.phases if level is None else (*self.phases, level)
        weights = (weights[:1] if level is None else weights) * math.prod(w.gain for w in waves)
        # Under shard_map, this makes the weights vary as the rows do, so their gradient is summed.
        for row in rows:
            weights = weights + jnp.zeros_like(row, weights.dtype, ())
        units = tuple(wave.unit() for wave in waves)
        return _Series(self.planner, units, len(weights), (0,) * len(waves))(weights, *rows)
