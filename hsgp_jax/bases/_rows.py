"""Work through rows a chunk at a time, in bounded memory, gradients included."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

# On a CPU, a larger array for the adjoint to scatter is mapped and faulted in on every call.
CHUNK_BYTES = 17 * 2**20


def platform() -> str:
    """Where work goes: by `jax.default_device` if that is set, or else to the default backend."""
    device = jax.default_device.value
    return getattr(device, "platform", device or jax.default_backend())


def on_cpu() -> bool:
    return platform() == "cpu"


def _chunks(rows: Any, size: int, pad: str) -> tuple[Any, int, int]:
    """Stack `rows` as (steps, shards · width, ...).

    Every chunk takes an equal slice from each device's share of the rows, so that data sharded by
    row stay where they are.
    """
    n = jax.tree.leaves(rows)[0].shape[0]
    shards = jax.device_count() if n % jax.device_count() == 0 else 1
    share = n // shards
    least = -(-n // size)
    # A count that divides the rows saves a padded copy.
    steps = next((s for s in range(least, 2 * least) if share % s == 0), least)
    width = -(-share // steps)

    def stack(a: Array) -> Array:
        rest = a.shape[1:]
        padding = [(0, 0), (0, steps * width - share)] + [(0, 0)] * len(rest)
        a = jnp.pad(a.reshape(shards, share, *rest), padding, mode=pad)
        a = a.reshape(shards, steps, width, *rest).swapaxes(0, 1)
        return a.reshape(steps, shards * width, *rest)

    return jax.tree.map(stack, rows), shards, share


def map_rows(function: Callable[[Any], Array], rows: Any, size: int) -> Array:
    """`function(rows)`, for a function that treats each row alone, on about `size` rows at once."""
    if jax.tree.leaves(rows)[0].shape[0] <= size:
        return function(rows)
    chunks, shards, share = _chunks(rows, size, "edge")
    out = jax.lax.map(jax.checkpoint(function, prevent_cse=False), chunks)
    rest = out.shape[2:]
    out = out.reshape(len(out), shards, -1, *rest).swapaxes(0, 1).reshape(shards, -1, *rest)
    return out[:, :share].reshape(-1, *rest)


def fill_rows(function: Callable[[Any], Array], rows: Any, size: int) -> Array:
    """`map_rows` for rows that are not differentiated, with no copy of them.

    Beyond 32 MB the allocator maps fresh pages on every call, which costs more than the work on
    them. So the rows are read where they lie, and the last chunk starts a little early.
    """
    n = jax.tree.leaves(rows)[0].shape[0]
    if n <= size or jax.device_count() > 1:
        return map_rows(function, rows, size)
    steps = -(-n // size)
    size = -(-n // steps)

    @partial(jax.checkpoint, prevent_cse=False)
    def chunk(start: Array) -> Array:
        first = jnp.minimum(start, n - size)
        out = function(jax.tree.map(lambda a: jax.lax.dynamic_slice_in_dim(a, first, size), rows))
        out = jnp.pad(out, [(0, steps)] + [(0, 0)] * (out.ndim - 1))
        return jax.lax.dynamic_slice_in_dim(out, start - first, size)

    out = jax.lax.map(chunk, size * np.arange(steps, dtype=np.int32))
    return out.reshape(-1, *out.shape[2:])[:n]


def sum_rows(function: Callable[[Any, Array], Any], rows: Any, weights: Array, size: int) -> Any:
    """`function(rows, weights)`, for a weighted sum over rows. Padding gets zero weight."""
    if len(weights) <= size:
        return function(rows, weights)
    chunks = _chunks(rows, size, "edge")[0], _chunks(weights, size, "constant")[0]
    function = jax.checkpoint(function, prevent_cse=False)
    shapes = jax.eval_shape(lambda c: function(*jax.tree.map(lambda a: a[0], c)), chunks)

    def add(total: Any, chunk: Any) -> tuple[Any, None]:
        return jax.tree.map(jnp.add, total, function(*chunk)), None

    return jax.lax.scan(add, jax.tree.map(jnp.zeros_like, shapes), chunks)[0]
