"""Work through rows a chunk at a time, in bounded memory, gradients included."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from .._arrays import is_symbolic, is_traced, platform

# On a CPU, a larger array for the adjoint to scatter is mapped and faulted in on every call.
CHUNK_BYTES = 17 * 2**20


@contextmanager
def beside(*arrays: PyTree) -> Iterator[Any]:
    """Make their device the default, if they are committed to another kind. Yields it, or None."""
    placed = (a for a in jax.tree.leaves(arrays) if isinstance(a, jax.Array) and not is_traced(a))
    devices = (a.addressable_shards[0].device for a in placed if a.committed)
    device = next((device for device in devices if device.platform != platform()), None)
    with nullcontext() if device is None else jax.default_device(device):
        yield device


def _explicit_rows(tree: PyTree) -> NamedSharding | None:
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array) and leaf.ndim:
            sharding = jax.typeof(leaf).sharding
            if len(sharding.spec) and sharding.spec[0] is not None:
                return NamedSharding(sharding.mesh, PartitionSpec(sharding.spec[0]))
    return None


def by_rows(
    function: Callable[..., Any], rows: PyTree, *shared: PyTree, summed: bool = False
) -> PyTree:
    """`function(rows, *shared)`, whose results are sharded like `rows`, or whole if `summed`.

    On a mesh with explicit axes every gather would have to name its sharding, so the compiler is
    asked to choose, as it does anyway on automatic axes.
    """
    sharding = _explicit_rows(rows)
    if sharding is None:
        return function(rows, *shared)
    with jax.sharding.use_abstract_mesh(sharding.mesh.abstract_mesh):
        spec = PartitionSpec() if summed else sharding.spec
        return jax.sharding.auto_axes(function, out_sharding=spec)(rows, *shared)


class _Chunks(NamedTuple):
    """Every chunk takes an equal slice from each device's share of the rows, so that data sharded
    by row stay where they are.
    """

    # No axis for one device: a TPU's compiler is slow to lay out an array of shape (1, n).
    shards: tuple[int, ...]
    share: int
    steps: int
    width: int

    @classmethod
    def of(cls, n: int, size: int, multiple: int = 1) -> "_Chunks":
        devices = jax.device_count() if n % jax.device_count() == 0 else 1
        share = n // devices
        least = -(-n // size)
        # A count that divides the rows saves a padded copy.
        steps = next((s for s in range(least, 2 * least) if share % (s * multiple) == 0), least)
        width = -(-share // (steps * multiple)) * multiple
        return cls((devices,) * (devices > 1), share, -(-share // width), width)

    def stack(self, rows: Array, pad: str = "edge") -> Array:
        """As (steps, the rows of a chunk, ...)."""
        (shards, share, steps, width) = self
        rest = rows.shape[1:]
        padding = [(0, 0)] * len(shards) + [(0, steps * width - share)] + [(0, 0)] * len(rest)
        rows = jnp.pad(rows.reshape(*shards, share, *rest), padding, mode=pad)
        rows = jnp.moveaxis(rows.reshape(*shards, steps, width, *rest), len(shards), 0)
        return rows.reshape(steps, -1, *rest)

    def unstack(self, chunks: Array) -> Array:
        (shards, share, steps, width) = self
        rest = chunks.shape[2:]
        rows = jnp.moveaxis(chunks.reshape(steps, *shards, width, *rest), 0, len(shards))
        rows = rows.reshape(*shards, steps * width, *rest)
        return jax.lax.slice_in_dim(rows, 0, share, axis=len(shards)).reshape(-1, *rest)


def map_rows(function: Callable[[Any], Array], rows: PyTree, size: int, multiple: int = 1) -> Array:
    """`function(rows)`, for a function that treats each row alone, on about `size` rows at once.

    Each device's part of a chunk is a `multiple` of that many rows.
    """
    n = jax.tree.leaves(rows)[0].shape[0]
    if is_symbolic(n) or n <= size:
        return function(rows)
    chunks = _Chunks.of(n, size, multiple)
    function = jax.checkpoint(function, prevent_cse=False)
    return chunks.unstack(jax.lax.map(function, jax.tree.map(chunks.stack, rows)))


def fill_rows(function: Callable[[Any], Array], rows: PyTree, size: int) -> Array:
    """`map_rows` for rows that are not differentiated, with no copy of them.

    Beyond 32 MB the allocator maps fresh pages on every call, which costs more than the work on
    them. So the rows are read where they lie, and the last chunk starts a little early.
    """
    n = jax.tree.leaves(rows)[0].shape[0]
    if is_symbolic(n) or n <= size or jax.device_count() > 1:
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


def sum_rows(
    function: Callable[[Any, Array], Any], rows: PyTree, weights: Array, size: int
) -> PyTree:
    """`function(rows, weights)`, for a weighted sum over rows. Padding gets zero weight."""
    n = weights.shape[0]
    if is_symbolic(n) or n <= size:
        return function(rows, weights)
    stack = _Chunks.of(n, size).stack
    chunks = jax.tree.map(stack, rows), stack(weights, "constant")
    function = jax.checkpoint(function, prevent_cse=False)
    shapes = jax.eval_shape(lambda c: function(*jax.tree.map(lambda a: a[0], c)), chunks)

    def add(total: Any, chunk: PyTree) -> tuple[Any, None]:
        return jax.tree.map(jnp.add, total, function(*chunk)), None

    return jax.lax.scan(add, jax.tree.map(jnp.zeros_like, shapes), chunks)[0]
