"""How much work a device is given at once.

A CPU is fastest on pieces that stay in its cache. A GPU pays some microseconds to start each
kernel, so it needs pieces that take far longer than that.
"""

from collections.abc import Callable
from functools import partial

import jax
from jaxtyping import Array, PyTree

from ._arrays import float_dtype, on_cpu, platform

# About 0.1 ms of a large GPU's memory traffic, and still a small part of a small GPU's memory.
GPU_CHUNK_BYTES = 2**28


def chunk_bytes(elsewhere: int, device: str | None = None) -> int:
    """The bytes that one chunk of rows may fill: `GPU_CHUNK_BYTES` on a GPU, or else `elsewhere`.

    `device` is the name of a platform, and by default that of the default device.
    """
    device = device or platform()
    return elsewhere if device in ("cpu", "tpu") else GPU_CHUNK_BYTES


def chunk_entries(elsewhere: int) -> int:
    """`chunk_bytes` for the default device, counted in numbers of JAX's float type."""
    itemsize = float_dtype().itemsize
    return chunk_bytes(elsewhere * itemsize) // itemsize


def map_factorizations(function: Callable[[Array], PyTree], stack: Array, nbytes: int) -> PyTree:
    """`function` along the first axis of `stack`, where each call factors a matrix of `nbytes`.

    An accelerator takes a chunk of matrices in one batched call. A CPU takes one at a time, because
    jaxlib's batched LAPACK calls wait on the thread pool that they run in, and two at once can
    deadlock it. Both ways have derivatives.
    """
    one_by_one = partial(jax.lax.map, function)
    if on_cpu():
        return one_by_one(stack)
    at_once = max(min(GPU_CHUNK_BYTES // max(nbytes, 1), len(stack)), 1)
    batched = partial(jax.lax.map, function, batch_size=at_once)
    # The program may yet be compiled for the CPU, if its arguments lie there.
    return jax.lax.platform_dependent(stack, cpu=one_by_one, default=batched)
