"""Compiled programs, of which only those that were used last are kept.

A jitted function never lets go of a program, and each holds up to some hundreds of the 65,530
memory maps that Linux allows. So each structure and set of shapes gets its own jitted function.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeAlias

import equinox as eqx
import jax

_KEPT = 64

Options: TypeAlias = tuple[tuple[str, Any], ...]


def program(
    function: Callable[..., Any], structure: Any, constants: tuple[Any, ...], options: Options = ()
) -> Any:
    """`function` of a tree, compiled for the list of its leaves that are None in `constants`."""

    def run(arrays: list[Any], *args: Any) -> Any:
        remaining = iter(arrays)
        leaves = [next(remaining) if leaf is None else leaf for leaf in constants]
        return function(jax.tree.unflatten(structure, leaves), *args)

    run.__name__ = getattr(function, "__name__", "run")
    return jax.jit(run, compiler_options=dict(options) or None)


@lru_cache(maxsize=_KEPT)
def kept_program(shapes: Any, *arguments: Any) -> Any:
    return program(*arguments)


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """`eqx.filter_jit`, for a function that returns arrays and meets many shapes."""

    def spread(args: tuple[Any, ...]) -> Any:
        return function(*args)

    def call(*args: Any) -> Any:
        leaves, structure = jax.tree.flatten(args)
        arrays = list(filter(eqx.is_array, leaves))
        constants = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        # Constants such as 1 and 1.0 are equal, but do not trace alike.
        shapes: Any = tuple(leaf.shape if eqx.is_array(leaf) else type(leaf) for leaf in leaves)
        return kept_program(shapes, spread, structure, constants)(arrays)

    spread.__name__ = function.__name__
    return call


def on_arrays(transform: Callable[[Any], Any], function: Callable[..., Any], *args: Any) -> Any:
    """`transform(function)(*args)`, for trees that hold constants too, which `transform` is spared."""
    arrays, constants = eqx.partition(args, eqx.is_array)
    returned = []

    def run(*arrays: Any) -> Any:
        result, rest = eqx.partition(function(*eqx.combine(arrays, constants)), eqx.is_array)
        returned.append(rest)
        return result

    return eqx.combine(transform(run)(*arrays), returned[-1])
