"""Calls that work in float64 within a float32 program, as a JAX primitive.

A covariance matrix of rows has the condition number n α² / σ², which smooth data take past 10¹⁰,
so float32 cannot factor it. `jax.enable_x64` alone would not do, since `grad` and `vmap` revisit a
program after the block has ended. Here each of their rules enters the block again.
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
    return platform() in _DOUBLE_PLATFORMS or float_dtype() == np.float64


def in_double(function: Callable[..., PyTree], looped: PyTree, batched: PyTree = None) -> PyTree:
    """`function(looped, batched)` in float64 if the device has it, and its result in JAX's dtype.

    A `vmap` over any array of `looped` becomes a loop, so that a `cond` stays a choice and only one
    member's matrices are held. `function` may not close over traced values.
    """
    return _call(function, looped, batched, has_double())


def in_loop(function: Callable[..., PyTree], looped: PyTree) -> PyTree:
    """`function(looped, None)` in JAX's dtype, with the same rule for `vmap`."""
    return _call(function, looped, None, float_dtype() == np.float64)


def _is_real(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jnp.floating)


def _cast(array: Array, real: np.dtype) -> Array:
    return array.astype(real) if _is_real(array) else array


def _call(function: Callable[..., PyTree], looped: PyTree, batched: PyTree, x64: bool) -> PyTree:
    arrays, constants = eqx.partition((looped, batched), eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    count = len(jax.tree.leaves(arrays[0]))
    outer = float_dtype()
    returned = []

    def flat(*leaves: Array) -> list[Array]:
        widened = jax.tree.unflatten(structure, [_cast(leaf, float_dtype()) for leaf in leaves])
        result = function(*eqx.combine(widened, constants))
        result, rest = eqx.partition(result, eqx.is_array)
        results, shape = jax.tree.flatten(result)
        returned.append((shape, rest))
        return [_cast(jnp.asarray(each), outer) for each in results]

    loops = [index < count for index in range(len(leaves))]
    results = _bind(flat, [jnp.asarray(leaf) for leaf in leaves], loops, x64)
    shape, rest = returned[-1]
    return eqx.combine(jax.tree.unflatten(shape, results), rest)


@dataclass(frozen=True, eq=False)
class _Program:
    """The primitive's one parameter. JAX would rewrite a bare jaxpr outside the block."""

    jaxpr: ClosedJaxpr
    loops: tuple[bool, ...]  # for each operand, whether a `vmap` over it becomes a loop
    x64: bool

    def at(self, operands: Sequence[Array], given: dict[int, Array]) -> list[Array]:
        """Its results, with the operands at some positions replaced."""
        arguments = [given.get(index, operand) for index, operand in enumerate(operands)]
        return jaxpr_as_fun(self.jaxpr)(*arguments)

    def then(self, flat: Callable[..., Sequence[Array]], operands: Sequence[Array]) -> list[Array]:
        """Call another program, whose operands start with this one's."""
        loops = [*self.loops, *[False] * (len(operands) - len(self.loops))]
        return _bind(flat, operands, loops, self.x64)


def _bind(
    flat: Callable[..., Sequence[Array]],
    operands: Sequence[Array],
    loops: Sequence[bool],
    x64: bool,
) -> list[Array]:
    with jax.enable_x64(x64):
        jaxpr = jax.make_jaxpr(flat)(*operands)
    return _primitive.bind(*operands, program=_Program(jaxpr, tuple(loops), x64))


def _evaluate(*operands: Array, program: _Program) -> list[Array]:
    with jax.enable_x64(program.x64):
        return program.at(operands, {})


def _lower(context: Any, *operands: Any, program: _Program) -> Any:
    with jax.enable_x64(program.x64):
        return mlir.lower_fun(_evaluate)(context, *operands, program=program)


def _partial(
    program: _Program, operands: Sequence[Array], free: Sequence[int], wanted: Sequence[int]
) -> Callable[..., list[Array]]:
    """Its `wanted` results, as a function of the operands at the positions `free`."""

    def function(*values: Array) -> list[Array]:
        results = program.at(operands, dict(zip(free, values, strict=True)))
        return [results[index] for index in wanted]

    return function


def _jvp(
    primals: Sequence[Array], tangents: Sequence[Any], program: _Program
) -> tuple[list[Array], list[Any]]:
    kinds = program.jaxpr.out_avals
    real = [index for index, kind in enumerate(kinds) if _is_real(kind)]
    moving = [
        index
        for index, tangent in enumerate(tangents)
        if not isinstance(tangent, ad.Zero) and tangent.dtype != jax.dtypes.float0
    ]

    def push(*operands: Array) -> list[Array]:
        function = _partial(program, operands[: len(primals)], moving, real)
        return jax.jvp(function, [operands[i] for i in moving], list(operands[len(primals) :]))[1]

    pushed = program.then(push, [*primals, *(tangents[index] for index in moving)])
    by_position = dict(zip(real, pushed, strict=True))
    slopes = [by_position.get(i, ad.Zero(kind.to_tangent_aval())) for i, kind in enumerate(kinds)]
    return _primitive.bind(*primals, program=program), slopes


def _transpose(cotangents: Sequence[Any], *operands: Any, program: _Program) -> list[Array | None]:
    linear = [index for index, each in enumerate(operands) if ad.is_undefined_primal(each)]
    seeded = [index for index, each in enumerate(cotangents) if not isinstance(each, ad.Zero)]
    if not seeded:
        return [None] * len(operands)
    filled = [
        ad.zeros_like_aval(each.aval) if index in linear else each
        for index, each in enumerate(operands)
    ]

    def pull(*values: Array) -> list[Array]:
        function = _partial(program, values[: len(filled)], linear, seeded)
        pullback = jax.vjp(function, *(values[index] for index in linear))[1]
        return list(pullback(list(values[len(filled) :])))

    pulled = program.then(pull, [*filled, *(cotangents[index] for index in seeded)])
    by_position = dict(zip(linear, pulled, strict=True))
    return [by_position.get(index) for index in range(len(operands))]


def _batch(
    _: Any, operands: Sequence[Array], axes: Sequence[Any], program: _Program
) -> tuple[list[Array], list[int | None]]:
    mapped = [index for index, axis in enumerate(axes) if axis is not None]
    if not mapped:
        results = _primitive.bind(*operands, program=program)
        return results, [None] * len(results)

    def each(*values: Array) -> list[Array]:
        def member(slices: Sequence[Array]) -> list[Array]:
            return program.at(values, dict(zip(mapped, slices, strict=True)))

        stacks = [jnp.moveaxis(values[index], axes[index], 0) for index in mapped]
        if any(program.loops[index] for index in mapped):
            return jax.lax.map(member, stacks)
        return jax.vmap(member)(stacks)

    results = program.then(each, operands)
    return results, [0] * len(results)


_primitive = Primitive("hsgp_in_double")
_primitive.multiple_results = True
_primitive.def_impl(_evaluate)
_primitive.def_abstract_eval(lambda *_, program: program.jaxpr.out_avals)
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
batching.fancy_primitive_batchers[_primitive] = _batch
mlir.register_lowering(_primitive, _lower)
