"""Any basis, from its entries: O(n m²), and a chunk of rows at a time unless they are few.

Each device's share of the rows is cut into blocks. With groups the share is sorted first, and
each group is padded to whole blocks, so that a block's work is one matmul.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec
from jaxtyping import Array, PyTree

from ..._arrays import dot
from ..._devices import chunk_entries
from ...gp._expansion import Expansion
from ...kernels._base import Kernel
from ...kernels._parts import parts
from ._base import Design
from ._linalg import triangle
from ._tall_qr import absorb_blocks

# The most entries of A that a CPU or a TPU keeps between passes. A GPU keeps one of its chunks.
_KEPT_ENTRIES = 2**24
# Those that it makes at once if they cannot all be kept, which is few enough for its cache.
_CHUNK_ENTRIES = 2**21


class _Order(NamedTuple):
    """Where the sorted rows lie, within each device's share."""

    source: Array  # the row in each place; past the end for padding
    place: Array  # of each row
    owner: Array  # the group of each block


def _sort(group: Array, groups: int, blocks: int, width: int) -> _Order:
    n = len(group)
    order = jnp.argsort(group).astype(jnp.int32)
    edges = jnp.searchsorted(group[order], jnp.arange(groups + 1, dtype=group.dtype))
    counts = -(-jnp.diff(edges) // width)
    ends = jnp.cumsum(counts).astype(edges.dtype)
    gaps = (ends - counts) * width - edges[:-1]
    places = jnp.arange(n, dtype=gaps.dtype) + gaps[group[order]]
    source = jnp.full(blocks * width, n, jnp.int32).at[places].set(order, unique_indices=True)
    owner = jnp.searchsorted(ends, jnp.arange(blocks, dtype=ends.dtype), side="right")
    place = jnp.zeros_like(places).at[order].set(places, unique_indices=True)
    return _Order(source, place, jnp.minimum(owner, groups - 1))


class Blocks(Design):
    kernel: Kernel
    # Located rows with any covariates, in the shape `layout`; and their entries of A, if kept.
    rows: Any
    kept: Array | None
    order: _Order | None
    expansion: Expansion
    # Chunks, devices, blocks of a device in a chunk, and rows in a block.
    layout: tuple[int, int, int, int] = eqx.field(static=True)
    n: int = eqx.field(static=True)
    groups: int = eqx.field(static=True)

    @classmethod
    def build(
        cls,
        kernel: Kernel,
        expansion: Expansion,
        rows: PyTree,
        group: Array | None,
        groups: int,
        covariates: Array | None = None,
    ) -> "Blocks":
        n = len(jax.tree.leaves(rows)[0])
        k = expansion.size + 1 + (0 if covariates is None else covariates.shape[1])
        shards = jax.device_count() if n % jax.device_count() == 0 else 1
        share = n // shards
        kept = chunk_entries(_KEPT_ENTRIES)
        most = share if share * k <= kept else max(chunk_entries(_CHUNK_ENTRIES) // k, 2 * k)
        if group is None:
            chunks = -(-share // most)
            count = 1
            order = None
            width = -(-share // chunks)
        else:
            width = min(max(share // (2 * groups), 8), most)
            blocks = min(share // width + groups, share)
            # Each block also takes a k × k matrix.
            chunks = -(-blocks * (width + k) * k // kept)
            count = -(-blocks // chunks)
            order = jax.vmap(lambda group: _sort(group, groups, chunks * count, width))(
                group.reshape(shards, share)
            )
        empty = cls(kernel, None, None, order, expansion, (chunks, shards, count, width), n, groups)
        return replace(empty, rows=jax.tree.map(empty._lay, (rows, covariates)))._keeping()

    @property
    def shared(self) -> int:
        covariates = self.rows[1]
        return 1 if covariates is None else covariates.shape[-1] + 1

    def _keeping(self) -> "Blocks":
        if self.layout[0] > 1:
            return self
        return replace(self, kept=self._entries(jax.tree.map(lambda a: a[0], self.rows)))

    def at(self, kernel: Kernel) -> "Blocks":
        moves = any(part.moves for part in parts(kernel))
        return replace(self, kernel=kernel)._keeping() if moves else self

    def _lay(self, values: Array) -> Array:
        """Rows in the shape `layout`, padded with zeros."""
        (chunks, shards, count, width) = self.layout
        rest = values.shape[1:]
        values = values.reshape(shards, -1, *rest)
        if self.order is None:
            padding = [(0, 0), (0, chunks * width - values.shape[1])] + [(0, 0)] * len(rest)
            values = jnp.pad(values, padding)
        else:
            values = jax.vmap(lambda a, i: a.at[i].get(mode="fill", fill_value=0))(
                values, self.order.source
            )
        return values.reshape(shards, chunks, count, width, *rest).swapaxes(0, 1)

    def _owners(self) -> Array | None:
        chunks, shards, count, _ = self.layout
        return self.order and self.order.owner.reshape(shards, chunks, count).swapaxes(0, 1)

    def _entries(self, rows: PyTree) -> Array:
        flat, covariates = jax.tree.map(lambda a: a.reshape(-1, *a.shape[3:]), rows)
        entries = self.expansion.matrix(self.kernel, flat)
        entries = entries if covariates is None else jnp.concatenate([entries, covariates], axis=1)
        entries = jnp.pad(entries, ((0, 0), (0, 1)), constant_values=1)
        return entries.reshape(*self.layout[1:], -1)

    def _scan(self, function: Callable[..., Any], carry: PyTree, *laid: Array) -> PyTree:
        """`lax.scan` of `function(carry, entries, owners, *laid)` over the chunks."""
        if self.kept is not None:
            first = jax.tree.map(lambda a: a[0], (self._owners(), *laid))
            carry, out = function(carry, self.kept, *first)
            return carry, jax.tree.map(lambda a: a[None], out)

        def step(carry: PyTree, chunk: PyTree) -> PyTree:
            return function(carry, self._entries(chunk[0]), *chunk[1:])

        chunks = self.rows, self._owners(), *laid
        return jax.lax.scan(jax.checkpoint(step, prevent_cse=False), carry, chunks)

    def _each_row(self, function: Callable[[Array], Array], matrices: Array) -> Array:
        """`function` of AP along its last axis, for the matrix P of each row's group."""

        def rows(_: None, entries: Array, owners: Array | None) -> tuple[None, Array]:
            return None, function(_times(entries, owners, matrices))

        values = self._scan(rows, None)[1]
        values = values.swapaxes(0, 1).reshape(self.layout[1], -1)
        if self.order is None:
            return values[:, : self.n // len(values)].reshape(-1)
        return jnp.take_along_axis(values, self.order.place, axis=1).reshape(-1)

    def _by_group(self, function: Callable[..., Any], width: int, values: Array) -> Array:
        """Each group's sum of LᵀR, where `function(entries, owners, values)` gives L and R."""

        def add(sums: Array, entries: Array, owners: Array | None, values: Array) -> PyTree:
            left, right = function(entries, owners, values[..., None])
            if owners is None:
                left, right = (a.reshape(-1, a.shape[-1]) for a in (left, right))
                return sums + dot(left.T, right)[None], None
            return sums.at[owners].add(dot(left.mT, right)), None

        sums = jnp.zeros((self.groups, width, self.expansion.size + self.shared), values.dtype)
        return self._scan(add, sums, self._lay(values))[0]

    def apply(self, weights: Array) -> Array:
        return self._each_row(lambda product: product[..., 0], weights[:, :, None])

    def variances(self, root: Array, like: Array) -> Array:
        return self._each_row(lambda product: jnp.sum(product**2, axis=-1), root)

    def transpose(self, values: Array) -> Array:
        return self._by_group(lambda entries, _, values: (values, entries), 1, values)[:, 0]

    def gram(self, precision: Array, root: Array | None = None) -> Array:
        def sides(entries: Array, owners: Array | None, precision: Array) -> tuple[Array, Array]:
            entries = entries if root is None else _times(entries, owners, root)
            return entries, entries * precision

        return self._by_group(sides, self.expansion.size + self.shared, precision)

    def triangle(self, precision: Array, y: Array) -> Array:
        shards = self.layout[1]
        k = self.expansion.size + self.shared + 1
        absorb = absorb_blocks
        mesh = jax.typeof(y).sharding.mesh
        if shards > 1 and mesh.size == shards and not mesh.manual_axes:
            # The compiler cannot split a factorization, so it would gather the rows.
            spec = PartitionSpec(mesh.axis_names)
            absorb = jax.shard_map(
                absorb_blocks, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False
            )

        def add(triangles: Array, entries: Array, owners: Any, root: Array, y: Array) -> PyTree:
            rows = jnp.concatenate([entries, y[..., None]], axis=-1) * root[..., None]
            owners = jnp.zeros(rows.shape[:2], jnp.int32) if owners is None else owners
            return absorb(triangles, rows, owners), None

        empty = jnp.zeros((shards, self.groups, k, k), y.dtype)
        triangles = self._scan(add, empty, self._lay(jnp.sqrt(precision)), self._lay(y))[0]
        if shards == 1:
            return triangles[0]
        return jax.vmap(triangle)(triangles.swapaxes(0, 1).reshape(self.groups, -1, k))


def _times(entries: Array, owners: Array | None, matrices: Array) -> Array:
    return dot(entries, matrices[0] if owners is None else matrices[owners])
