"""The design matrix of any basis, from its entries, in O(n m²).

Each device's share of the rows is cut into blocks. With groups the share is sorted first, and each
group is padded to whole blocks, so that a block's work is one matmul with its group's weights.

The blocks are gathered into chunks that fit in memory. If there is only one chunk, its entries of A
are kept. Otherwise each pass over the rows makes them again, a chunk at a time.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec
from jaxtyping import Array, PyTree

from ..._arrays import dot, take
from ..._devices import chunk_entries
from ...gp._expansion import Expansion
from ...kernels._base import Kernel
from ...kernels._parts import parts
from ._base import DesignMatrix
from ._linalg import qr_triangle
from ._tall_qr import absorb_blocks

# The most entries of A that a CPU or a TPU keeps between passes. A GPU keeps one of its chunks.
_KEPT_ENTRIES = 2**24
# The entries that it makes at once if they cannot all be kept, which is few enough for its cache.
CHUNK_ENTRIES = 2**21
# Narrower blocks would waste less on padding, but each also takes a k × k matrix.
_LEAST_BLOCK_ROWS = 8


def warps_inputs(kernel: Kernel) -> bool:
    """Whether the kernel's parameters move its inputs, so that A changes with them."""
    return any(part.moves for part in parts(kernel))


def _divide_up(numerator: Any, denominator: int) -> Any:
    return -(-numerator // denominator)


class _BlockLayout(NamedTuple):
    """The shape in which the rows are held."""

    chunks: int
    devices: int
    blocks: int  # of one device in one chunk
    width: int  # the rows in a block

    @classmethod
    def of(cls, n: int, k: int, groups: int | None) -> "_BlockLayout":
        """For an n × k matrix. `groups` is None if its rows have no groups."""
        devices = jax.device_count() if n % jax.device_count() == 0 else 1
        device_rows = n // devices
        kept_entries = chunk_entries(_KEPT_ENTRIES)
        if device_rows * k <= kept_entries:
            widest = device_rows
        else:
            widest = max(chunk_entries(CHUNK_ENTRIES) // k, 2 * k)

        if groups is None:
            chunks = _divide_up(device_rows, widest)
            return cls(chunks, devices, 1, _divide_up(device_rows, chunks))

        # With blocks of half a typical group, padding adds at most half to the rows.
        width = min(max(device_rows // (2 * groups), _LEAST_BLOCK_ROWS), widest)
        blocks = min(device_rows // width + groups, device_rows)
        # Each block also takes a k × k matrix.
        chunks = _divide_up(blocks * (width + k) * k, kept_entries)
        return cls(chunks, devices, _divide_up(blocks, chunks), width)


class _GroupOrder(NamedTuple):
    """Where the rows lie once they are sorted by group, within each device's share."""

    source: Array  # the row in each place; past the end for padding
    place: Array  # of each row
    owner: Array  # the group of each block


def _sort_into_blocks(group: Array, groups: int, blocks: int, width: int) -> _GroupOrder:
    """Place one device's rows in `blocks` of this `width`, none of which mixes two groups."""
    n = len(group)
    order = jnp.argsort(group).astype(jnp.int32)
    sorted_group = group[order]
    edges = jnp.searchsorted(sorted_group, jnp.arange(groups + 1, dtype=group.dtype))

    block_counts = _divide_up(jnp.diff(edges), width)
    block_ends = jnp.cumsum(block_counts).astype(edges.dtype)
    padding_before = (block_ends - block_counts) * width - edges[:-1]
    sorted_places = jnp.arange(n, dtype=padding_before.dtype) + padding_before[sorted_group]

    only_padding = jnp.full(blocks * width, n, jnp.int32)
    source = only_padding.at[sorted_places].set(order, unique_indices=True)
    place = jnp.zeros_like(sorted_places).at[order].set(sorted_places, unique_indices=True)
    owner = jnp.searchsorted(block_ends, jnp.arange(blocks, dtype=block_ends.dtype), side="right")
    return _GroupOrder(source, place, jnp.minimum(owner, groups - 1))


def _times_own_matrix(entries: Array, owners: Array | None, matrices: Array) -> Array:
    """Each block's entries of A, times the matrix of its group."""
    if owners is None:
        return dot(entries, matrices[0])
    return dot(entries, matrices[owners])


class BlockDesign(DesignMatrix):
    """A = [Φ Z 1], by chunks of its entries.

    Attributes:
        rows: the located inputs and any covariates, with the leading shape `layout`.
        kept: the entries of A, (devices, blocks, width, k), if there is only one chunk.
        order: how the rows were sorted, if they have groups.
    """

    kernel: Kernel
    rows: Any
    kept: Array | None
    order: _GroupOrder | None
    expansion: Expansion
    layout: _BlockLayout = eqx.field(static=True)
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
    ) -> "BlockDesign":
        n = len(jax.tree.leaves(rows)[0])
        covariate_count = 0 if covariates is None else covariates.shape[1]
        k = expansion.size + covariate_count + 1
        layout = _BlockLayout.of(n, k, None if group is None else groups)

        order = None
        if group is not None:
            blocks = layout.chunks * layout.blocks
            sort = partial(_sort_into_blocks, groups=groups, blocks=blocks, width=layout.width)
            order = jax.vmap(sort)(group.reshape(layout.devices, -1))

        empty = cls(kernel, None, None, order, expansion, layout, n, groups)
        laid_rows = jax.tree.map(empty._lay_out, (rows, covariates))
        return replace(empty, rows=laid_rows)._with_kept_entries()

    @property
    def shared(self) -> int:
        _, covariates = self.rows
        return 1 if covariates is None else covariates.shape[-1] + 1

    @property
    def _columns(self) -> int:
        return self.expansion.size + self.shared

    def at(self, kernel: Kernel) -> "BlockDesign":
        if not warps_inputs(kernel):
            return self
        return replace(self, kernel=kernel)._with_kept_entries()

    def apply(self, weights: Array) -> Array:
        return self._for_each_row(lambda product: product[..., 0], weights[:, :, None])

    def variances(self, root: Array, like: Array) -> Array:
        return self._for_each_row(lambda product: jnp.sum(product**2, axis=-1), root)

    def transpose(self, values: Array) -> Array:
        def sides(entries: Array, owners: Array | None, values: Array) -> tuple[Array, Array]:
            return values, entries

        return self._sum_by_group(sides, 1, values)[:, 0]

    def gram(self, precision: Array, root: Array | None = None) -> Array:
        def sides(entries: Array, owners: Array | None, precision: Array) -> tuple[Array, Array]:
            if root is not None:
                entries = _times_own_matrix(entries, owners, root)
            return entries, entries * precision

        return self._sum_by_group(sides, self._columns, precision)

    def triangle(self, precision: Array, y: Array) -> Array:
        devices = self.layout.devices
        size = self._columns + 1

        absorb = absorb_blocks
        mesh = jax.typeof(y).sharding.mesh
        if devices > 1 and mesh.size == devices and not mesh.manual_axes:
            # The compiler cannot split a factorization, so it would gather the rows.
            spec = PartitionSpec(mesh.axis_names)
            absorb = jax.shard_map(
                absorb_blocks, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False
            )

        def add_chunk(
            triangles: Array, entries: Array, owners: Array | None, roots: Array, y: Array
        ) -> tuple[Array, None]:
            rows = jnp.concatenate([entries, y[..., None]], axis=-1) * roots[..., None]
            if owners is None:
                owners = jnp.zeros(rows.shape[:2], jnp.int32)
            return absorb(triangles, rows, owners), None

        empty = jnp.zeros((devices, self.groups, size, size), y.dtype)
        roots = self._lay_out(jnp.sqrt(precision))
        triangles, _ = self._scan_chunks(add_chunk, empty, roots, self._lay_out(y))
        if devices == 1:
            return triangles[0]

        of_all_devices = triangles.swapaxes(0, 1).reshape(self.groups, -1, size)
        return jax.vmap(qr_triangle)(of_all_devices)

    def _with_kept_entries(self) -> "BlockDesign":
        if self.layout.chunks > 1:
            return self
        return replace(self, kept=self._entries(take(self.rows, 0)))

    def _lay_out(self, values: Array) -> Array:
        """From (n, ...) to (chunks, devices, blocks, width, ...), padded with zeros."""
        chunks, devices, blocks, width = self.layout
        trailing = values.shape[1:]
        values = values.reshape(devices, -1, *trailing)

        def gather(values: Array, source: Array) -> Array:
            return values.at[source].get(mode="fill", fill_value=0)

        if self.order is None:
            missing = chunks * width - values.shape[1]
            values = jnp.pad(values, [(0, 0), (0, missing)] + [(0, 0)] * len(trailing))
        else:
            values = jax.vmap(gather)(values, self.order.source)
        return values.reshape(devices, chunks, blocks, width, *trailing).swapaxes(0, 1)

    def _owners(self) -> Array | None:
        """The group of each block, (chunks, devices, blocks), if there are groups."""
        if self.order is None:
            return None
        chunks, devices, blocks, _ = self.layout
        return self.order.owner.reshape(devices, chunks, blocks).swapaxes(0, 1)

    def _entries(self, chunk: PyTree) -> Array:
        """The entries of A in one chunk of `rows`, as (devices, blocks, width, k)."""
        located, covariates = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[3:]), chunk)
        entries = self.expansion.matrix(self.kernel, located)
        if covariates is not None:
            entries = jnp.concatenate([entries, covariates], axis=1)
        entries = jnp.pad(entries, ((0, 0), (0, 1)), constant_values=1)
        return entries.reshape(*self.layout[1:], -1)

    def _scan_chunks(self, function: Callable[..., Any], carry: PyTree, *laid_out: Array) -> PyTree:
        """`lax.scan` of `function(carry, entries, owners, *laid_out)` over the chunks."""
        per_chunk = (self._owners(), *laid_out)
        if self.kept is not None:
            carry, output = function(carry, self.kept, *take(per_chunk, 0))
            return carry, jax.tree.map(lambda leaf: leaf[None], output)

        def step(carry: PyTree, chunk: PyTree) -> PyTree:
            rows, *others = chunk
            return function(carry, self._entries(rows), *others)

        # A gradient makes the entries again, since it could not keep them either.
        step_again = jax.checkpoint(step, prevent_cse=False)
        return jax.lax.scan(step_again, carry, (self.rows, *per_chunk))

    def _for_each_row(self, reduce: Callable[[Array], Array], matrices: Array) -> Array:
        """(n,): `reduce` along the last axis of AP, for the matrix P of each row's group."""

        def of_chunk(_: None, entries: Array, owners: Array | None) -> tuple[None, Array]:
            return None, reduce(_times_own_matrix(entries, owners, matrices))

        devices = self.layout.devices
        _, values = self._scan_chunks(of_chunk, None)
        by_device = values.swapaxes(0, 1).reshape(devices, -1)
        if self.order is None:
            return by_device[:, : self.n // devices].reshape(-1)
        return jnp.take_along_axis(by_device, self.order.place, axis=1).reshape(-1)

    def _sum_by_group(self, sides: Callable[..., Any], height: int, values: Array) -> Array:
        """Each group's sum of LᵀR, where `sides(entries, owners, values)` gives a chunk's L and R.

        L has `height` columns and R has k, so the result is (groups, height, k).
        """

        def add_chunk(sums: Array, entries: Array, owners: Array | None, values: Array) -> PyTree:
            left, right = sides(entries, owners, values[..., None])
            if owners is not None:
                return sums.at[owners].add(dot(left.mT, right)), None

            left = left.reshape(-1, left.shape[-1])
            right = right.reshape(-1, right.shape[-1])
            return sums + dot(left.T, right)[None], None

        zeros = jnp.zeros((self.groups, height, self._columns), values.dtype)
        sums, _ = self._scan_chunks(add_chunk, zeros, self._lay_out(values))
        return sums
