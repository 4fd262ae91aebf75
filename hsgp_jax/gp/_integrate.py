"""From a process on increments to one on levels."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from .._arrays import as_numbers, to_float, whole_number
from ..bases._discrete import accumulate


def integrate(f: Any, d: int = 1, center: int | None = None) -> Array:
    """Put `d` zeros before `f` and take `d` cumulative sums, along the first axis.

    A stationary process reverts to its mean. Its sum does not, which suits a level that drifts.

    Args:
        f: the increments, of shape (T, ...).
        d: the number of sums. With 1, `f` holds steps; with 2, changes of slope.
        center: if given, the mean of that many leading rows of the result is subtracted from it.

    Returns:
        The levels, of shape (T + d, ...). Unless they are centered, the first `d` rows are 0.

    Example:
        days = np.arange(30.0)
        gp = hs.HSGP(hs.Matern32(alpha=0.1, rho=7.0), days, key=jax.random.key(0))
        level = hs.integrate(gp(days[1:]))  # (30,), from 0
    """
    increments = jnp.asarray(to_float(as_numbers(f, "f")))
    if increments.ndim == 0:
        raise ValueError("f must have at least one axis, with one increment a row.")

    levels = accumulate(increments, whole_number(d, "d", minimum=0))
    if center is None:
        return levels

    if whole_number(center, "center") > len(levels):
        raise ValueError(f"center={center} exceeds the {len(levels)} rows of the result.")
    return levels - levels[:center].mean(axis=0, keepdims=True)
