"""Compiled programs, of which only those that were used last are kept.

A jitted function never lets go of a program, and each holds up to some hundreds of the 65,530
memory maps that Linux allows. So each structure and set of shapes gets its own jitted function.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ._arrays import is_traced, on_cpu

_KEPT = 64

Options: TypeAlias = tuple[tuple[str, Any], ...]


@cache
def quick_options(cpu: bool) -> Options:
    """A first fit is mostly compilation. On a CPU these halve it, and the code runs as fast."""
    wanted = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
    options = {}
    for name, value in wanted.items() if cpu else ():
        # Not every release of XLA has every option.
        with suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda x: x, compiler_options={name: value}).lower(np.float32(0)).compile()
            options[name] = value
    return tuple(options.items())


def program(
    function: Callable[..., Any], structure: Any, constants: tuple[Any, ...], options: Options = ()
) -> Any:
    """`function` of a tree, compiled for the list of its leaves that are None in `constants`."""

    def run(arrays: list[Any], *args: PyTree) -> PyTree:
        remaining = iter(arrays)
        leaves = [next(remaining) if leaf is None else leaf for leaf in constants]
        return function(jax.tree.unflatten(structure, leaves), *args)

    run.__name__ = getattr(function, "__name__", "run")
    return jax.jit(run, compiler_options=dict(options) or None)


@lru_cache(maxsize=_KEPT)
def kept_program(shapes: Any, *arguments: Any) -> Any:
    return program(*arguments)


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Constants:
    """What a compiled function returns besides arrays."""

    leaves: tuple[Any, ...]
    structure: Any


def compiled(function: Callable[..., Any], *, quickly: bool = False) -> Callable[..., Any]:
    """`eqx.filter_jit`, for a function that meets many shapes, or is to be compiled `quickly`."""

    def spread(args: tuple[Any, ...]) -> PyTree:
        arrays, rest = eqx.partition(function(*args), eqx.is_array)
        leaves, structure = jax.tree.flatten(rest)
        return arrays, _Constants(tuple(leaves), structure)

    def call(*args: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(args)
        arrays = list(filter(eqx.is_array, leaves))
        constants = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        # Constants such as 1 and 1.0 are equal, but do not trace alike.
        shapes: Any = tuple(leaf.shape if eqx.is_array(leaf) else type(leaf) for leaf in leaves)
        # Only an outermost program takes options. Within another, even a new constant is traced.
        outermost = quickly and not is_traced((arrays, jnp.zeros(1)))
        options = quick_options(on_cpu()) if outermost else ()
        result, rest = kept_program(shapes, spread, structure, constants, options)(arrays)
        return eqx.combine(result, jax.tree.unflatten(rest.structure, rest.leaves))

    spread.__name__ = function.__name__
    return call


quick_jit = partial(compiled, quickly=True)


def on_arrays(
    transform: Callable[[Any], Any], function: Callable[..., Any], *args: PyTree
) -> PyTree:
    """`transform(function)(*args)`, for trees that also hold constants, which it is spared."""
    arrays, constants = eqx.partition(args, eqx.is_array)
    returned = []

    def run(*arrays: PyTree) -> PyTree:
        result, rest = eqx.partition(function(*eqx.combine(arrays, constants)), eqx.is_array)
        returned.append(rest)
        return result

    return eqx.combine(transform(run)(*arrays), returned[-1])
