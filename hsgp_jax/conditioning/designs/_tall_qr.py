"""The R of a QR factorization for each group, from blocks of its rows.

If R₁ and R₂ are the triangles of two sets of rows, that of [R₁; R₂] is the triangle of them all. So
blocks can be merged in any order: along a chain on a CPU, and on an accelerator up a binary tree,
whose every level is one batched call (the TSQR of Demmel, Grigori, Hoemmen and Langou 2012).
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._arrays import on_cpu
from ._linalg import map_groups, qr_triangle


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
    return map_groups(_up_a_tree, triangles, rows, owners)


def _along_a_chain(triangles: Array, rows: Array, owners: Array) -> Array:
    """`absorb_blocks`, one block after another."""
    devices, blocks = owners.shape

    def absorb(index: Array, triangles: Array) -> Array:
        device, block = jnp.divmod(index, blocks)
        group = owners[device, block]
        stacked = jnp.concatenate([triangles[device, group], rows[device, block]])
        return triangles.at[device, group].set(qr_triangle(stacked))

    return jax.lax.fori_loop(0, devices * blocks, absorb, triangles)


def _merge(upper: Array, lower: Array) -> Array:
    """The triangle of each pair of matrices, one above the other."""
    return map_groups(qr_triangle, jnp.concatenate([upper, lower], axis=1))


def _up_a_tree(triangles: Array, rows: Array, owners: Array) -> Array:
    """`absorb_blocks` for one device, so without the first axis.

    After r rounds, each block holds the triangle of the 2^r blocks from it on, within its group.
    """
    blocks = len(owners)
    if len(triangles) == 1 and blocks == 1:
        return _merge(triangles, rows)

    index = jnp.arange(blocks, dtype=owners.dtype)
    starts_group = (index == 0) | (owners != jnp.roll(owners, 1))
    position_in_group = index - jax.lax.cummax(jnp.where(starts_group, index, 0))

    # The last group owns all the blocks of padding, and those need no round.
    has_rows = jnp.any(rows != 0, axis=(1, 2))
    last_position = jnp.max(jnp.where(has_rows, position_in_group, 0))

    def is_unfinished(state: tuple[Array, Array]) -> Array:
        stride, _ = state
        return stride <= last_position

    def merge_pairs(state: tuple[Array, Array]) -> tuple[Array, Array]:
        stride, held = state
        partner = jnp.minimum(index + stride, blocks - 1)
        has_partner = (index + stride < blocks) & (owners[partner] == owners)
        below = jnp.where(has_partner[:, None, None], held[partner], 0)
        return 2 * stride, _merge(held, below)

    earlier = jnp.where(starts_group[:, None, None], triangles[owners], 0)
    leaves = _merge(earlier, rows)
    first_stride = jnp.ones_like(last_position)
    _, merged = jax.lax.while_loop(is_unfinished, merge_pairs, (first_stride, leaves))

    # Only a group's first block has all of its rows. The others are written out of range.
    destinations = jnp.where(starts_group, owners, len(triangles) + index)
    return triangles.at[destinations].set(merged, mode="drop", unique_indices=True)
