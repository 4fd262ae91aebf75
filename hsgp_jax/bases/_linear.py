"""A linear map from weights to the values of rows, as a JAX primitive.

So each direction can have the form that XLA runs fastest, and both are written only when the
program is compiled. By then the device is known, and so is the number of rows, since a `vmap` over
them only makes their arrays longer.
"""

import abc
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from .._poison import poisoned_tangent
from ._rows import by_rows


class Target(NamedTuple):
    platform: str
    # How many sets of weights a `vmap` applies to the same rows.
    columns: int
    # The same, times the sets of rows that a `vmap` gives weights of their own.
    copies: int


class LinearMap(abc.ABC):
    """Hashable. `rows` share their first axis, and the values have the shape of the first."""

    @abc.abstractmethod
    def forward(self, target: Target, rows: Sequence[Array], weights: Array) -> Array: ...

    def backward(self, target: Target, rows: Sequence[Array], values: Array, zeros: Array) -> Array:
        """The transpose. `zeros` has the type of the weights."""
        return jax.vjp(partial(self.forward, target, rows), zeros)[1](values)[0]

    def derivative(self, index: int) -> "LinearMap | None":
        """The map whose values are this one's derivatives in `rows[index]`.

        It is None for the tables of concrete inputs, which are constants. They may still be given
        a tangent of zeros, as everything is that an implicit derivative reads.
        """
        return None

    def __call__(self, weights: Array, *rows: Array) -> Array:
        # Under shard_map, this makes the weights vary as the rows do, so their gradient is summed.
        for row in rows:
            weights = weights + jnp.zeros_like(row, weights.dtype, ())
        return _Call(self, weights.shape)(weights, *rows)


@dataclass(frozen=True)
class _Call:
    map: LinearMap
    weights_shape: tuple[int, ...]
    transposed: bool = False
    # For each leading axis of the weights and values, whether the rows have it too.
    batch: tuple[bool, ...] = ()

    def __call__(self, operand: Array, *rows: Array) -> Array:
        return _primitive.bind(operand, *rows, call=self)

    def spread(self, row: Array) -> Array:
        """So that it broadcasts against the values."""
        return jnp.expand_dims(row, [i for i, shared in enumerate(self.batch) if not shared])


def _evaluate(platform: str, operand: Array, *rows: Array, call: _Call) -> Array:
    sizes = zip(operand.shape, call.batch, strict=False)
    columns = math.prod(size for size, shared in sizes if not shared and isinstance(size, int))
    batch_shape = operand.shape[: len(call.batch)]
    copies = math.prod(size for size in batch_shape if isinstance(size, int))
    target = Target(platform, columns, copies)

    def backward(rows: Sequence[Array], values: Array) -> Array:
        zeros = jnp.zeros_like(values, shape=call.weights_shape)
        return call.map.backward(target, rows, values, zeros)

    function: Any = backward if call.transposed else partial(call.map.forward, target)
    for shared in reversed(call.batch):
        function = jax.vmap(function, (0 if shared else None, 0))
    with jax.enable_x64(operand.dtype == np.float64):
        return function(rows, operand)


def _result_type(*types: Any, call: _Call) -> Any:
    """From plain operations, which know how a type is spread over devices."""

    def like(operand: Array, first: Array, *_: Array) -> Array:
        axes = len(call.batch)
        if call.transposed:
            other = jnp.zeros((1,) * axes + call.weights_shape, operand.dtype)
        else:
            other = call.spread(first).astype(operand.dtype)
        total = operand.sum(range(axes, operand.ndim))
        return jnp.expand_dims(total, range(axes, other.ndim)) + other

    return jax.make_jaxpr(like)(*types).out_avals[0]


def _eagerly(*operands: Array, call: _Call) -> Array:
    with jax.disable_jit(False):
        return jax.jit(_Call.__call__, static_argnums=0)(call, *operands)


def _jvp(primals: Sequence[Array], tangents: Sequence[PyTree], call: _Call) -> tuple[Array, Array]:
    (operand, *rows) = primals
    value = call(*primals)
    parts = [] if isinstance(tangents[0], ad.Zero) else [call(tangents[0], *rows)]
    for index, moved in enumerate(tangents[1:]):
        if isinstance(moved, ad.Zero) or moved.dtype == jax.dtypes.float0:
            continue
        derivative = call.map.derivative(index)
        if derivative is None:
            continue
        slope = replace(call, map=derivative)
        moved = call.spread(moved)
        if call.transposed:
            parts.append(slope(operand * moved, *rows))
            continue
        rates = slope(*primals)
        valid = jnp.isfinite(rates)
        parts.append(poisoned_tangent(jnp.where(valid, rates, 1) * moved, valid))
    return value, sum(parts[1:], parts[0]) if parts else jnp.zeros_like(value)


def _transpose(cotangent: Any, _: object, *rows: Array, call: _Call) -> list[Array | None]:
    other = replace(call, transposed=not call.transposed)
    return [None if isinstance(cotangent, ad.Zero) else other(cotangent, *rows)] + [None] * len(
        rows
    )


def _batch(
    mapped: Any, operands: Sequence[Array], axes: Sequence[Any], call: _Call
) -> tuple[Array, int | None]:
    """The rule for `vmap`, whose axis is `mapped`."""
    if all(axis is None for axis in axes):
        return call(*operands), None
    pairs = list(zip(operands, axes, strict=True))
    size = mapped.size

    def leading(a: Array, axis: int | None) -> Array:
        return jnp.broadcast_to(a, (size, *a.shape)) if axis is None else jnp.moveaxis(a, axis, 0)

    if all(axis is None for axis in axes[1:]):
        return replace(call, batch=(False, *call.batch))(leading(*pairs[0]), *operands[1:]), 0
    rows = [leading(*pair) for pair in pairs[1:]]
    if call.transposed or axes[0] is not None:
        return replace(call, batch=(True, *call.batch))(leading(*pairs[0]), *rows), 0

    def as_one(rows: Sequence[Array], weights: Array) -> Array:
        at = sum(call.batch)
        lead = len(call.batch)
        rows = [jnp.moveaxis(row, 0, at) for row in rows]
        values = call(weights, *(jax.lax.collapse(row, at, at + 2) for row in rows))
        return jnp.moveaxis(values.reshape(values.shape[:lead] + rows[0].shape[at:]), lead, 0)

    return by_rows(as_one, rows, operands[0]), 0


_primitive = Primitive("hsgp_linear_map")
_primitive.def_impl(_eagerly)
_primitive.def_abstract_eval(_result_type)
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
batching.fancy_primitive_batchers[_primitive] = _batch
for _platform in (None, "cpu", "tpu"):
    _lowering = mlir.lower_fun(partial(_evaluate, _platform or "gpu"), multiple_results=False)
    mlir.register_lowering(_primitive, _lowering, _platform)
