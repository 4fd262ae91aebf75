"""A linear map from weights to the values of rows, as a JAX primitive.

A primitive lets each direction have the form that XLA runs fastest, and both are written only when
the program is compiled. By then the device is known, and so is the number of rows, since a `vmap`
over them only makes their arrays longer. Its users need it for different reasons:

- `_traced` chooses its plan by the device and the number of rows.
- `_windows` and `_blocks` write out both directions, since XLA vectorizes one form of the values
  and another of their transpose.
- `_contraction` sizes a GPU's chunks once every `vmap` is known.

The primitive's first operand is the weights or, if it is transposed, the values. The others are the
map's *rows*: the arrays that describe the points. Below are its rules for JAX's transformations.
"""

import abc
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


class CompileTarget(NamedTuple):
    """What is known only when the program is compiled.

    Attributes:
        platform: "cpu", "gpu" or "tpu".
        columns: how many sets of weights a `vmap` applies to the same rows.
        copies: the same, times the sets of rows that a `vmap` gives weights of their own.
    """

    platform: str
    columns: int
    copies: int


class LinearMap(abc.ABC):
    """A map that is linear in its weights. A subclass must be hashable.

    Its `rows` share their first axis, and the values have the shape of the first of them.
    """

    @abc.abstractmethod
    def forward(self, target: CompileTarget, rows: Sequence[Array], weights: Array) -> Array:
        """Return the values, for one set of weights."""

    def backward(
        self, target: CompileTarget, rows: Sequence[Array], values: Array, zeros: Array
    ) -> Array:
        """Apply the transpose to `values`. `zeros` has the shape and the type of the weights."""
        _, transpose = jax.vjp(partial(self.forward, target, rows), zeros)
        (weights,) = transpose(values)
        return weights

    def derivative(self, index: int) -> "LinearMap | None":
        """Return the map whose values are this one's derivatives in `rows[index]`.

        It is None for the tables of concrete inputs, which are constants. They may still be given
        a tangent of zeros, as everything is that an implicit derivative reads.
        """
        return None

    def __call__(self, weights: Array, *rows: Array) -> Array:
        """Apply the map, as the primitive."""
        # Under shard_map, this makes the weights vary as the rows do, so their gradient is summed.
        for row in rows:
            weights = weights + jnp.zeros_like(row, weights.dtype, shape=())
        return _MapCall(self, weights.shape)(weights, *rows)


@dataclass(frozen=True)
class _MapCall:
    """The static parameter of the primitive.

    Attributes:
        map: what is applied.
        weights_shape: of one set of weights.
        transposed: whether it goes from values to weights.
        batch: for each leading axis that a `vmap` has given the weights and the values, whether the
            rows have it too.
    """

    map: LinearMap
    weights_shape: tuple[int, ...]
    transposed: bool = False
    batch: tuple[bool, ...] = ()

    def __call__(self, operand: Array, *rows: Array) -> Array:
        return _primitive.bind(operand, *rows, call=self)

    def aligned(self, row: Array) -> Array:
        """Give an array of the rows the batch axes it lacks, to broadcast against the values."""
        missing = [axis for axis, rows_have_it in enumerate(self.batch) if not rows_have_it]
        return jnp.expand_dims(row, missing)


def _compile_target(platform: str, operand: Array, call: _MapCall) -> CompileTarget:
    """Count the sets of weights in `operand`. A symbolic dimension counts as one."""
    columns = 1
    copies = 1
    for size, rows_have_it in zip(operand.shape, call.batch, strict=False):
        if isinstance(size, int):
            copies *= size
            if not rows_have_it:
                columns *= size
    return CompileTarget(platform, columns, copies)


def _lower(platform: str, operand: Array, *rows: Array, call: _MapCall) -> Array:
    """Write the primitive out in ordinary operations, for one platform."""
    target = _compile_target(platform, operand, call)

    def backward(rows: Sequence[Array], values: Array) -> Array:
        zeros = jnp.zeros_like(values, shape=call.weights_shape)
        return call.map.backward(target, rows, values, zeros)

    function: Any = backward if call.transposed else partial(call.map.forward, target)
    for rows_have_it in reversed(call.batch):
        rows_axis = 0 if rows_have_it else None
        function = jax.vmap(function, in_axes=(rows_axis, 0))

    # The program may be compiled outside the block that set the precision of its trace.
    with jax.enable_x64(operand.dtype == np.float64):
        return function(rows, operand)


def _result_type(*types: Any, call: _MapCall) -> Any:
    """Find the result's type from plain operations, which know how it is spread over devices."""
    batch_axes = len(call.batch)

    def stand_in(operand: Array, first_row: Array, *other_rows: Array) -> Array:
        if call.transposed:
            shaped_like_result = jnp.zeros((1,) * batch_axes + call.weights_shape, operand.dtype)
        else:
            shaped_like_result = call.aligned(first_row).astype(operand.dtype)

        total = operand.sum(range(batch_axes, operand.ndim))
        total = jnp.expand_dims(total, range(batch_axes, shaped_like_result.ndim))
        return total + shaped_like_result

    return jax.make_jaxpr(stand_in)(*types).out_avals[0]


def _run_eagerly(*operands: Array, call: _MapCall) -> Array:
    """Run the primitive outside `jit`. It has no code until it is compiled, so compile it."""
    with jax.disable_jit(False):
        return jax.jit(_MapCall.__call__, static_argnums=0)(call, *operands)


def _row_tangent(slope: _MapCall, primals: Sequence[Array], row_tangent: Array) -> Array:
    """Return how the result moves with one array of the rows. `slope` is the derivative in it."""
    operand, *rows = primals
    row_tangent = slope.aligned(row_tangent)
    if slope.transposed:
        return slope(operand * row_tangent, *rows)

    # A stray row's slope is NaN, which must not reach a gradient that has masked it out.
    slopes = slope(*primals)
    valid = jnp.isfinite(slopes)
    return poisoned_tangent(jnp.where(valid, slopes, 1) * row_tangent, valid)


def _jvp(
    primals: Sequence[Array], tangents: Sequence[PyTree], call: _MapCall
) -> tuple[Array, Array]:
    """The rule for forward-mode derivatives, in the operand and in the rows."""
    _, *rows = primals
    operand_tangent, *row_tangents = tangents
    value = call(*primals)

    parts = []
    if not isinstance(operand_tangent, ad.Zero):
        parts.append(call(operand_tangent, *rows))

    for index, tangent in enumerate(row_tangents):
        if isinstance(tangent, ad.Zero) or tangent.dtype == jax.dtypes.float0:
            continue
        derivative = call.map.derivative(index)
        if derivative is not None:
            parts.append(_row_tangent(replace(call, map=derivative), primals, tangent))

    if not parts:
        return value, jnp.zeros_like(value)
    return value, sum(parts[1:], parts[0])


def _transpose(cotangent: Any, operand: object, *rows: Array, call: _MapCall) -> list[Array | None]:
    """The rule for reverse mode: the same map in the other direction."""
    of_rows = [None] * len(rows)
    if isinstance(cotangent, ad.Zero):
        return [None, *of_rows]

    opposite = replace(call, transposed=not call.transposed)
    return [opposite(cotangent, *rows), *of_rows]


def _on_joined_rows(call: _MapCall, rows: Sequence[Array], weights: Array) -> Array:
    """Apply one set of weights to a batch of rows, as one longer set. The batch comes first."""
    row_batch_axes = sum(call.batch)
    value_batch_axes = len(call.batch)

    # The new batch axis goes next to that of the points, and is merged with it.
    rows = [jnp.moveaxis(row, 0, row_batch_axes) for row in rows]
    joined = [jax.lax.collapse(row, row_batch_axes, row_batch_axes + 2) for row in rows]
    values = call(weights, *joined)

    values = values.reshape(values.shape[:value_batch_axes] + rows[0].shape[row_batch_axes:])
    return jnp.moveaxis(values, value_batch_axes, 0)


def _batch(
    mapped: Any, operands: Sequence[Array], axes: Sequence[Any], call: _MapCall
) -> tuple[Array, int | None]:
    """The rule for `vmap`, whose axis is `mapped`. Each operand has it at `axes`, or lacks it."""
    if all(axis is None for axis in axes):
        return call(*operands), None

    def batch_first(array: Array, axis: int | None) -> Array:
        if axis is None:
            return jnp.broadcast_to(array, (mapped.size, *array.shape))
        return jnp.moveaxis(array, axis, 0)

    operand, *rows = operands
    operand_axis, *row_axes = axes

    # Several sets of weights on the same rows.
    if all(axis is None for axis in row_axes):
        batched = replace(call, batch=(False, *call.batch))
        return batched(batch_first(operand, operand_axis), *rows), 0

    # Several sets of rows, with weights of their own.
    rows = [batch_first(row, axis) for row, axis in zip(rows, row_axes, strict=True)]
    if call.transposed or operand_axis is not None:
        batched = replace(call, batch=(True, *call.batch))
        return batched(batch_first(operand, operand_axis), *rows), 0

    # Several sets of rows that share their weights.
    return by_rows(partial(_on_joined_rows, call), rows, operand), 0


def _register_lowering(primitive: Primitive) -> None:
    # JAX has several names for GPUs, so theirs is the rule for all other platforms.
    for jax_platform, platform in ((None, "gpu"), ("cpu", "cpu"), ("tpu", "tpu")):
        rule = mlir.lower_fun(partial(_lower, platform), multiple_results=False)
        mlir.register_lowering(primitive, rule, jax_platform)


_primitive = Primitive("hsgp_linear_map")
_primitive.def_impl(_run_eagerly)
_primitive.def_abstract_eval(_result_type)
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
batching.fancy_primitive_batchers[_primitive] = _batch
_register_lowering(_primitive)
