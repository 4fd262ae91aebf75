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
    """Return the bytes that one chunk of rows may fill.

    Args:
        elsewhere: the answer on a CPU or a TPU. On a GPU it is `GPU_CHUNK_BYTES`.
        device: the name of a platform; by default that of the default device.
    """
    if device is None:
        device = platform()

    if device in ("cpu", "tpu"):
        return elsewhere
    return GPU_CHUNK_BYTES


def chunk_entries(elsewhere: int) -> int:
    """Return `chunk_bytes` for the default device, counted in numbers of JAX's float type."""
    itemsize = float_dtype().itemsize
    return chunk_bytes(elsewhere * itemsize) // itemsize


def map_factorizations(function: Callable[[Array], PyTree], stack: Array, nbytes: int) -> PyTree:
    """Map `function`, which factors a matrix of `nbytes`, over the first axis of `stack`.

    An accelerator takes a chunk of matrices in one batched call. A CPU takes one at a time, because
    jaxlib's batched LAPACK calls wait on the thread pool that they run in, and two at once can
    deadlock it. Both ways have derivatives.
    """
    one_by_one = partial(jax.lax.map, function)
    if on_cpu():
        return one_by_one(stack)

    matrices_in_chunk = GPU_CHUNK_BYTES // max(nbytes, 1)
    batch_size = max(min(matrices_in_chunk, len(stack)), 1)
    batched = partial(jax.lax.map, function, batch_size=batch_size)

    # The program may yet be compiled for the CPU, if its arguments lie there.
    return jax.lax.platform_dependent(stack, cpu=one_by_one, default=batched)
