"""Calls that work in float64 within a float32 program, as a JAX primitive.

A covariance matrix of n rows has a condition number of about n α² / σ², which smooth data take past
10¹⁰, so float32 cannot factor it. `jax.enable_x64` alone would not do, since `grad` and `vmap`
revisit a program after that block has ended.

So the function is traced within the block, and its jaxpr becomes the parameter of a primitive. Each
rule of the primitive enters the block again, applies its transformation to the jaxpr there, and
binds the primitive to the result. Operands and results keep the dtype of the outer program.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from .._arrays import float_dtype, platform

# The platforms whose hardware has float64.
_DOUBLE_PLATFORMS = ("cpu", "gpu", "cuda", "rocm")


def has_double() -> bool:
    """Whether `in_double` gives float64 here."""
    return platform() in _DOUBLE_PLATFORMS or float_dtype() == np.float64


def in_double(function: Callable[..., PyTree], looped: PyTree, batched: PyTree = None) -> PyTree:
    """`function(looped, batched)` in float64 if the device has it, with its result in JAX's dtype.

    Args:
        function: it may not close over traced values.
        looped: a `vmap` over any of its arrays becomes a loop. So a `cond` stays a choice, and only
            one member's matrices are held at a time.
        batched: a `vmap` over its arrays alone stays a batch.
    """
    return _call(function, looped, batched, x64=has_double())


def in_loop(function: Callable[..., PyTree], looped: PyTree) -> PyTree:
    """`function(looped, None)` in JAX's dtype, with the same rule for `vmap` as `in_double`."""
    return _call(function, looped, None, x64=float_dtype() == np.float64)


def _is_float(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jnp.floating)


def _cast_floats(array: Array, dtype: np.dtype) -> Array:
    return array.astype(dtype) if _is_float(array) else array


def _call(function: Callable[..., PyTree], looped: PyTree, batched: PyTree, x64: bool) -> PyTree:
    """Bind the primitive, which takes and gives only flat lists of arrays, to pytrees."""
    arrays, constants = eqx.partition((looped, batched), eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    outer_dtype = float_dtype()
    # What the result holds besides arrays is known only once the function has been traced.
    result_forms = []

    def flat_function(*leaves: Array) -> list[Array]:
        widened = [_cast_floats(leaf, float_dtype()) for leaf in leaves]
        arguments = eqx.combine(jax.tree.unflatten(structure, widened), constants)

        result_arrays, result_constants = eqx.partition(function(*arguments), eqx.is_array)
        result_leaves, result_structure = jax.tree.flatten(result_arrays)
        result_forms.append((result_structure, result_constants))
        return [_cast_floats(jnp.asarray(leaf), outer_dtype) for leaf in result_leaves]

    looped_count = len(jax.tree.leaves(arrays[0]))
    loops = [index < looped_count for index in range(len(leaves))]
    operands = [jnp.asarray(leaf) for leaf in leaves]
    results = _bind(flat_function, operands, loops, x64)

    result_structure, result_constants = result_forms[-1]
    return eqx.combine(jax.tree.unflatten(result_structure, results), result_constants)


@dataclass(frozen=True, eq=False)
class _WideProgram:
    """The primitive's one parameter. JAX would rewrite a bare jaxpr outside the block."""

    jaxpr: ClosedJaxpr
    loops: tuple[bool, ...]  # for each operand, whether a `vmap` over it becomes a loop
    x64: bool

    def run(self, operands: Sequence[Array], replaced: dict[int, Array]) -> list[Array]:
        """Its results, with the operands at some positions `replaced`."""
        arguments = [replaced.get(index, operand) for index, operand in enumerate(operands)]
        return jaxpr_as_fun(self.jaxpr)(*arguments)

    def restricted(
        self, operands: Sequence[Array], free: Sequence[int], wanted: Sequence[int]
    ) -> Callable[..., list[Array]]:
        """Its results at the positions `wanted`, as a function of the operands at `free`."""

        def function(*values: Array) -> list[Array]:
            results = self.run(operands, dict(zip(free, values, strict=True)))
            return [results[index] for index in wanted]

        return function

    def bind_derived(
        self, function: Callable[..., Sequence[Array]], operands: Sequence[Array]
    ) -> list[Array]:
        """Bind a transformation of this program, whose operands start with this one's."""
        added = len(operands) - len(self.loops)
        return _bind(function, operands, self.loops + (False,) * added, self.x64)


def _bind(
    function: Callable[..., Sequence[Array]],
    operands: Sequence[Array],
    loops: Sequence[bool],
    x64: bool,
) -> list[Array]:
    with jax.enable_x64(x64):
        jaxpr = jax.make_jaxpr(function)(*operands)
    return _primitive.bind(*operands, program=_WideProgram(jaxpr, tuple(loops), x64))


def _evaluation_rule(*operands: Array, program: _WideProgram) -> list[Array]:
    with jax.enable_x64(program.x64):
        return program.run(operands, {})


def _shape_rule(*operands: Any, program: _WideProgram) -> list[Any]:
    return program.jaxpr.out_avals


def _lowering_rule(context: Any, *operands: Any, program: _WideProgram) -> Any:
    with jax.enable_x64(program.x64):
        return mlir.lower_fun(_evaluation_rule)(context, *operands, program=program)


def _is_moving(tangent: Any) -> bool:
    return not isinstance(tangent, ad.Zero) and tangent.dtype != jax.dtypes.float0


def _jvp_rule(
    primals: Sequence[Array], tangents: Sequence[Any], program: _WideProgram
) -> tuple[list[Array], list[Any]]:
    """The tangents come from a call of their own, which is linear and so can be transposed."""
    result_types = program.jaxpr.out_avals
    float_results = [index for index, aval in enumerate(result_types) if _is_float(aval)]
    moving = [index for index, tangent in enumerate(tangents) if _is_moving(tangent)]
    count = len(primals)

    def push_forward(*operands: Array) -> list[Array]:
        function = program.restricted(operands[:count], moving, float_results)
        moving_primals = [operands[index] for index in moving]
        return jax.jvp(function, moving_primals, list(operands[count:]))[1]

    moving_tangents = [tangents[index] for index in moving]
    pushed = program.bind_derived(push_forward, [*primals, *moving_tangents])

    result_tangents: list[Any] = [ad.Zero(aval.to_tangent_aval()) for aval in result_types]
    for index, tangent in zip(float_results, pushed, strict=True):
        result_tangents[index] = tangent
    return _primitive.bind(*primals, program=program), result_tangents


def _transpose_rule(
    cotangents: Sequence[Any], *operands: Any, program: _WideProgram
) -> list[Array | None]:
    linear = [index for index, operand in enumerate(operands) if ad.is_undefined_primal(operand)]
    nonzero = [index for index, seed in enumerate(cotangents) if not isinstance(seed, ad.Zero)]
    count = len(operands)
    operand_cotangents: list[Array | None] = [None] * count
    if not nonzero:
        return operand_cotangents

    # The program is linear in these operands, so its pullback is the same at any value of them.
    filled = list(operands)
    for index in linear:
        filled[index] = ad.zeros_like_aval(operands[index].aval)

    def pull_back(*values: Array) -> list[Array]:
        function = program.restricted(values[:count], linear, nonzero)
        _, pullback = jax.vjp(function, *(values[index] for index in linear))
        return list(pullback(list(values[count:])))

    seeds = [cotangents[index] for index in nonzero]
    pulled = program.bind_derived(pull_back, [*filled, *seeds])
    for index, cotangent in zip(linear, pulled, strict=True):
        operand_cotangents[index] = cotangent
    return operand_cotangents


def _batching_rule(
    _: Any, operands: Sequence[Array], axes: Sequence[Any], program: _WideProgram
) -> tuple[list[Array], list[int | None]]:
    mapped = [index for index, axis in enumerate(axes) if axis is not None]
    if not mapped:
        results = _primitive.bind(*operands, program=program)
        return results, [None] * len(results)

    def over_batch(*values: Array) -> list[Array]:
        def one_member(slices: Sequence[Array]) -> list[Array]:
            return program.run(values, dict(zip(mapped, slices, strict=True)))

        stacks = [jnp.moveaxis(values[index], axes[index], 0) for index in mapped]
        if any(program.loops[index] for index in mapped):
            return jax.lax.map(one_member, stacks)
        return jax.vmap(one_member)(stacks)

    results = program.bind_derived(over_batch, operands)
    return results, [0] * len(results)


_primitive = Primitive("hsgp_in_double")
_primitive.multiple_results = True
_primitive.def_impl(_evaluation_rule)
_primitive.def_abstract_eval(_shape_rule)
ad.primitive_jvps[_primitive] = _jvp_rule
ad.primitive_transposes[_primitive] = _transpose_rule
batching.fancy_primitive_batchers[_primitive] = _batching_rule
mlir.register_lowering(_primitive, _lowering_rule)
