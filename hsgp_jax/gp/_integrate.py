"""From a process on increments to one on levels."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from .._arrays import as_numbers, to_float, whole_number
from ..bases._discrete import accumulate


def integrate(f: Any, d: int = 1, center: int | None = None) -> Array:
    """Put `d` zeros before `f` and take `d` cumulative sums, along the first axis.

    The result has `d` more rows than `f`, and starts with `d` zeros. With `center=n`, the mean of
    its first n rows is then subtracted.
    """
    f = jnp.asarray(to_float(as_numbers(f, "f")))
    if f.ndim == 0:
        raise ValueError("f must have at least one axis, with one increment a row.")
    result = accumulate(f, whole_number(d, "d", 0))
    if center is None:
        return result
    if whole_number(center, "center") > len(result):
        raise ValueError(f"center={center} exceeds the {len(result)} rows of the result.")
    return result - result[:center].mean(axis=0, keepdims=True)
