"""Work through rows a chunk at a time, in bounded memory, gradients included.

`rows` is always a tree of arrays that share their first axis. Each chunk is checkpointed, so that a
gradient computes it again and stores none of its intermediates.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from .._arrays import ceil_divide, is_symbolic, is_traced, platform

# On a CPU, a larger array for the adjoint to scatter is mapped and faulted in on every call.
CHUNK_BYTES = 17 * 2**20


def _foreign_device(tree: PyTree) -> Any:
    """Return the first device, not of the default kind, to which an array is committed; or None."""
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array) and not is_traced(leaf) and leaf.committed:
            device = leaf.addressable_shards[0].device
            if device.platform != platform():
                return device
    return None


@contextmanager
def beside(*arrays: PyTree) -> Iterator[Any]:
    """Make the arrays' device the default, if they are committed to one of another kind.

    Yields:
        That device, or None if nothing was changed.
    """
    device = _foreign_device(arrays)
    if device is None:
        yield None
        return

    with jax.default_device(device):
        yield device


def _explicit_row_sharding(tree: PyTree) -> NamedSharding | None:
    """Return how the rows are sharded, if they are split along an explicit axis of a mesh."""
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array) and leaf.ndim > 0:
            sharding = jax.typeof(leaf).sharding
            if len(sharding.spec) > 0 and sharding.spec[0] is not None:
                return NamedSharding(sharding.mesh, PartitionSpec(sharding.spec[0]))
    return None


def by_rows(
    function: Callable[..., Any], rows: PyTree, *shared: PyTree, summed: bool = False
) -> PyTree:
    """Return `function(rows, *shared)`, sharded like `rows`, or whole on each device if `summed`.

    On a mesh with explicit axes every gather would have to name its sharding, so the compiler is
    asked to choose, as it does anyway on automatic axes.
    """
    sharding = _explicit_row_sharding(rows)
    if sharding is None:
        return function(rows, *shared)

    out_sharding = PartitionSpec() if summed else sharding.spec
    with jax.sharding.use_abstract_mesh(sharding.mesh.abstract_mesh):
        return jax.sharding.auto_axes(function, out_sharding=out_sharding)(rows, *shared)


class _Chunking(NamedTuple):
    """How rows are cut into chunks.

    Every chunk takes an equal slice from each device's share of the rows, so that data sharded by
    row stay where they are.

    Attributes:
        devices: (their number,), or () for one: a TPU's compiler is slow to lay out a shape (1, n).
        share: the rows on each device.
        steps: the number of chunks.
        width: the rows that a chunk takes from each device.
    """

    devices: tuple[int, ...]
    share: int
    steps: int
    width: int

    @classmethod
    def of(cls, n: int, size: int, multiple: int = 1) -> "_Chunking":
        """Cut n rows into chunks of about `size`, whose width is a `multiple` of that many."""
        device_count = jax.device_count() if n % jax.device_count() == 0 else 1
        share = n // device_count

        # A number of steps that divides the rows saves a padded copy.
        fewest_steps = ceil_divide(n, size)
        candidates = range(fewest_steps, 2 * fewest_steps)
        dividing = (steps for steps in candidates if share % (steps * multiple) == 0)
        steps = next(dividing, fewest_steps)

        width = ceil_divide(share, steps * multiple) * multiple
        devices = (device_count,) if device_count > 1 else ()
        return cls(devices, share, ceil_divide(share, width), width)

    def stack(self, rows: Array, pad: str = "edge") -> Array:
        """Reshape (n, ...) to (steps, the rows of a chunk, ...), padding in the mode `pad`."""
        trailing = rows.shape[1:]
        row_axis = len(self.devices)

        rows = rows.reshape(*self.devices, self.share, *trailing)
        padding = [(0, 0)] * rows.ndim
        padding[row_axis] = (0, self.steps * self.width - self.share)
        rows = jnp.pad(rows, padding, mode=pad)

        rows = rows.reshape(*self.devices, self.steps, self.width, *trailing)
        return jnp.moveaxis(rows, row_axis, 0).reshape(self.steps, -1, *trailing)

    def unstack(self, chunks: Array) -> Array:
        """Undo `stack`."""
        trailing = chunks.shape[2:]
        row_axis = len(self.devices)

        chunks = chunks.reshape(self.steps, *self.devices, self.width, *trailing)
        rows = jnp.moveaxis(chunks, 0, row_axis)
        rows = rows.reshape(*self.devices, self.steps * self.width, *trailing)
        return jax.lax.slice_in_dim(rows, 0, self.share, axis=row_axis).reshape(-1, *trailing)


def _row_count(rows: PyTree) -> int:
    return jax.tree.leaves(rows)[0].shape[0]


def map_rows(function: Callable[[Any], Array], rows: PyTree, size: int, multiple: int = 1) -> Array:
    """Return `function(rows)`, for a function that treats each row alone, about `size` at a time.

    Each device's part of a chunk is a `multiple` of that many rows.
    """
    n = _row_count(rows)
    if is_symbolic(n) or n <= size:
        return function(rows)

    chunking = _Chunking.of(n, size, multiple)
    chunks = jax.tree.map(chunking.stack, rows)
    results = jax.lax.map(jax.checkpoint(function, prevent_cse=False), chunks)
    return chunking.unstack(results)


def fill_rows(function: Callable[[Any], Array], rows: PyTree, size: int) -> Array:
    """Do `map_rows` for rows that are not differentiated, with no copy of them.

    Beyond 32 MB the allocator maps fresh pages on every call, which costs more than the work on
    them. So the rows are read where they lie, and the last chunk starts a little early.
    """
    n = _row_count(rows)
    if is_symbolic(n) or n <= size or jax.device_count() > 1:
        return map_rows(function, rows, size)

    steps = ceil_divide(n, size)
    width = ceil_divide(n, steps)

    @partial(jax.checkpoint, prevent_cse=False)
    def evaluate_chunk(start: Array) -> Array:
        first = jnp.minimum(start, n - width)
        chunk = jax.tree.map(lambda array: jax.lax.dynamic_slice_in_dim(array, first, width), rows)
        result = function(chunk)

        # A chunk that started early, by fewer than `steps` rows, is shifted back into place.
        result = jnp.pad(result, [(0, steps)] + [(0, 0)] * (result.ndim - 1))
        return jax.lax.dynamic_slice_in_dim(result, start - first, width)

    results = jax.lax.map(evaluate_chunk, width * np.arange(steps, dtype=np.int32))
    return results.reshape(-1, *results.shape[2:])[:n]


def sum_rows(
    function: Callable[[Any, Array], Any], rows: PyTree, weights: Array, size: int
) -> PyTree:
    """Return `function(rows, weights)`, for a weighted sum over rows, about `size` at a time.

    Rows that pad the last chunk get a weight of zero.
    """
    n = weights.shape[0]
    if is_symbolic(n) or n <= size:
        return function(rows, weights)

    chunking = _Chunking.of(n, size)
    chunks = (jax.tree.map(chunking.stack, rows), chunking.stack(weights, pad="constant"))
    sum_chunk = jax.checkpoint(function, prevent_cse=False)

    def sum_first_chunk(chunks: PyTree) -> PyTree:
        return sum_chunk(*jax.tree.map(lambda array: array[0], chunks))

    def add_chunk(total: PyTree, chunk: PyTree) -> tuple[PyTree, None]:
        return jax.tree.map(jnp.add, total, sum_chunk(*chunk)), None

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(sum_first_chunk, chunks))
    total, _ = jax.lax.scan(add_chunk, zeros, chunks)
    return total
