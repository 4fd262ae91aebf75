"""The R of a QR factorization for each group, from blocks of its rows.

If R₁ and R₂ are the triangles of two sets of rows, that of [R₁; R₂] is the triangle of them all. So
blocks can be merged in any order: along a chain on a CPU, and on an accelerator up a binary tree,
whose every level is one batched call (the TSQR of Demmel, Grigori, Hoemmen and Langou 2012).
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._arrays import on_cpu
from ._linalg import each, triangle


def absorb_blocks(triangles: Array, rows: Array, owners: Array) -> Array:
    """Take each block of rows into the triangle of its group.

    Args:
        triangles: those of the rows so far, (devices, groups, k, k).
        rows: (devices, blocks, width, k), with zeros for padding.
        owners: the group of each block, (devices, blocks), in rising order on each device.

    Returns:
        The new triangles, in the shape of the old ones.
    """
    if on_cpu():
        return _along_a_chain(triangles, rows, owners)
    return each(_up_a_tree, triangles, rows, owners)


def _along_a_chain(triangles: Array, rows: Array, owners: Array) -> Array:
    shards, count = owners.shape

    def add(i: Array, triangles: Array) -> Array:
        shard, block = jnp.divmod(i, count)
        place = shard, owners[shard, block]
        stacked = jnp.concatenate([triangles[place], rows[shard, block]])
        return triangles.at[place].set(triangle(stacked))

    return jax.lax.fori_loop(0, shards * count, add, triangles)


def _merge(upper: Array, lower: Array) -> Array:
    """The triangle of each pair of matrices, one above the other."""
    return each(triangle, jnp.concatenate([upper, lower], axis=1))


def _up_a_tree(triangles: Array, rows: Array, owners: Array) -> Array:
    """For one device. After r rounds, each block holds the 2^r from it on, within its group."""
    count = len(owners)
    if len(triangles) == 1 and count == 1:
        return _merge(triangles, rows)
    index = jnp.arange(count, dtype=owners.dtype)
    is_first = (index == 0) | (owners != jnp.roll(owners, 1))
    position = index - jax.lax.cummax(jnp.where(is_first, index, 0))
    # The last group owns all the blocks of padding, and those need no round.
    has_rows = jnp.any(rows != 0, axis=(1, 2))
    deepest = jnp.max(jnp.where(has_rows, position, 0))

    def double(state: tuple[Array, Array]) -> tuple[Array, Array]:
        stride, held = state
        partner = jnp.minimum(index + stride, count - 1)
        joins = (index + stride < count) & (owners[partner] == owners)
        below = jnp.where(joins[:, None, None], held[partner], 0)
        return 2 * stride, _merge(held, below)

    earlier = jnp.where(is_first[:, None, None], triangles[owners], 0)
    leaves = _merge(earlier, rows)
    start = jnp.ones_like(deepest), leaves
    _, merged = jax.lax.while_loop(lambda state: state[0] <= deepest, double, start)
    # Only a group's first block has all of its rows. The others are written out of range.
    places = jnp.where(is_first, owners, len(triangles) + index)
    return triangles.at[places].set(merged, mode="drop", unique_indices=True)
