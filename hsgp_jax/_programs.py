"""Compiled programs, of which only those that were used last are kept.

A jitted function never lets go of a program, and each holds up to some hundreds of the 65,530
memory maps that Linux allows. A process that fits many shapes of data would run out. So each tree
structure and set of shapes gets a jitted function of its own, in a cache of bounded size.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ._arrays import is_traced, on_cpu

# Options for XLA's compiler, as pairs of a name and a value, so that they can be hashed.
Options: TypeAlias = tuple[tuple[str, Any], ...]

# At some hundreds of memory maps each, this many programs stay well within Linux's limit.
_MAX_KEPT_PROGRAMS = 64
# A first fit is mostly compilation. On a CPU these halve it, and the code runs as fast.
_QUICK_CPU_OPTIONS: Options = (
    ("xla_cpu_use_fusion_emitters", False),
    ("xla_backend_optimization_level", 1),
)


def _compiler_accepts(name: str, value: Any) -> bool:
    """Return whether this release of XLA has the option."""
    identity = jax.jit(lambda x: x, compiler_options={name: value})
    try:
        identity.lower(np.float32(0)).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@cache
def quick_options(cpu: bool) -> Options:
    """Return the options that shorten compilation on a CPU. Other devices get none."""
    if not cpu:
        return ()
    return tuple(option for option in _QUICK_CPU_OPTIONS if _compiler_accepts(*option))


def program(
    function: Callable[..., Any], structure: Any, constants: tuple[Any, ...], options: Options = ()
) -> Any:
    """Compile `function(tree, *args)` into a function of `(the tree's arrays, *args)`.

    Args:
        function: what to compile.
        structure: the tree's structure.
        constants: the tree's leaves, with None in place of each array.
        options: for the compiler.
    """

    def run(arrays: list[Any], *args: PyTree) -> PyTree:
        remaining = iter(arrays)
        leaves = [next(remaining) if leaf is None else leaf for leaf in constants]
        tree = jax.tree.unflatten(structure, leaves)
        return function(tree, *args)

    run.__name__ = getattr(function, "__name__", "run")
    return jax.jit(run, compiler_options=dict(options) or None)


@lru_cache(maxsize=_MAX_KEPT_PROGRAMS)
def kept_program(shapes: Any, *arguments: Any) -> Any:
    """Return `program(*arguments)` from the cache. `shapes` serves only as part of the key."""
    return program(*arguments)


@jax.tree_util.register_static
@dataclass(frozen=True)
class _StaticOutput:
    """What a compiled function returns besides arrays, as a flattened tree."""

    leaves: tuple[Any, ...]
    structure: Any


def compiled(function: Callable[..., Any], *, quickly: bool = False) -> Callable[..., Any]:
    """Like `eqx.filter_jit`, but with the bounded cache, and with `quick_options` if `quickly`."""

    def run_and_partition(args: tuple[Any, ...]) -> PyTree:
        arrays, static = eqx.partition(function(*args), eqx.is_array)
        leaves, structure = jax.tree.flatten(static)
        return arrays, _StaticOutput(tuple(leaves), structure)

    run_and_partition.__name__ = function.__name__

    def call(*args: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(args)
        arrays = [leaf for leaf in leaves if eqx.is_array(leaf)]
        constants = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        # Constants such as 1 and 1.0 are equal, but do not trace alike.
        shapes: Any = tuple(leaf.shape if eqx.is_array(leaf) else type(leaf) for leaf in leaves)

        options: Options = ()
        # Only an outermost program takes options. Within another, even a new constant is traced.
        if quickly and not is_traced((arrays, jnp.zeros(1))):
            options = quick_options(on_cpu())

        run = kept_program(shapes, run_and_partition, structure, constants, options)
        result, static = run(arrays)
        return eqx.combine(result, jax.tree.unflatten(static.structure, static.leaves))

    return call


quick_jit = partial(compiled, quickly=True)


def on_arrays(
    transform: Callable[[Any], Any], function: Callable[..., Any], *args: PyTree
) -> PyTree:
    """Return `transform(function)(*args)`, where the transform sees only arrays.

    The other leaves of the arguments and of the result go around it.
    """
    arrays, constants = eqx.partition(args, eqx.is_array)
    static_outputs = []

    def run(*arrays: PyTree) -> PyTree:
        output = function(*eqx.combine(arrays, constants))
        output_arrays, static = eqx.partition(output, eqx.is_array)
        static_outputs.append(static)
        return output_arrays

    result = transform(run)(*arrays)
    return eqx.combine(result, static_outputs[-1])
