"""Linear algebra on the weights of a fit, which have the shape (groups, k).

Each group has its own weights, and then the `shared` ones: any covariates', and last the intercept.
Those are the same numbers for all groups, so they stand in every row of the array.

A precision matrix is held as a k × k block for each group, and that of the shared weights is the
sum of the blocks' last corners. Because the shared weights come last, a triangular root of the
covariance is again a block for each group, so the cost is linear in the number of groups.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, PyTree

from ..._arrays import dot, float_dtype, on_cpu

# A prior sd below this has underflowed, or soon would in float32, and no longer matters.
NEGLIGIBLE_SCALE = 1e-30


def epsilon() -> float:
    """The relative spacing of JAX's current float type."""
    return float(np.finfo(float_dtype()).eps)


def looped_under_vmap(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, such that `vmap` runs it for one member of the batch after another."""

    def looped(*args: PyTree) -> PyTree:
        # Traced here, so that the loop need not trace it again.
        traced, constants = jax.closure_convert(lambda *args: function(*args), *args)
        return sequential_vmap(traced)(*args, *constants)

    return looped


def one_at_a_time(factorization: Callable[[Array], Any]) -> Callable[[Array], Any]:
    """`factorization`, such that a batch is a loop on a CPU and one call on an accelerator.

    jaxlib's batched LAPACK calls wait on the thread pool that they run in, and two at once can
    deadlock it.
    """
    looped = looped_under_vmap(factorization)
    if on_cpu():
        return looped
    return partial(jax.lax.platform_dependent, cpu=looped, default=factorization)


def select_tree(condition: Array, if_true: Any, if_false: Any) -> Any:
    """One of two pytrees. With a `where` for each leaf, XLA would compile the condition anew."""
    return jax.lax.cond(condition, lambda: if_true, lambda: if_false)


def map_groups(function: Callable[..., Any], *blocks: Array) -> PyTree:
    """`vmap(function)(*blocks)`, but a plain call if there is only one group."""
    if len(blocks[0]) > 1:
        return jax.vmap(function)(*blocks)

    result = function(*(block[0] for block in blocks))
    return jax.tree.map(lambda leaf: leaf[None], result)


def cholesky(matrix: Array) -> Array:
    """The lower triangular L with LLᵀ = `matrix`, of which only the lower triangle is read."""
    return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)


def invert_lower(lower: Array) -> Array:
    """The inverse X of a lower triangular L.

    It solves XL = I and not LX = I, since rounding spares only the equation that is solved.
    """
    identity = jnp.eye(len(lower), dtype=lower.dtype)
    return jax.lax.linalg.triangular_solve(lower, identity, lower=True)


@jax.custom_jvp
def inverse_root(matrix: Array) -> Array:
    """L⁻¹, where LLᵀ is the matrix. It is NaN unless that is positive definite."""
    return one_at_a_time(lambda matrix: invert_lower(cholesky(matrix)))(matrix)


@inverse_root.defjvp
def _inverse_root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """With X = L⁻¹, dX = -tril(X dM Xᵀ) X, where tril also halves the diagonal."""
    root = inverse_root(*primals)
    size = len(root)
    mask = jnp.tri(size, dtype=root.dtype) - jnp.eye(size, dtype=root.dtype) / 2
    whitened_tangent = dot(dot(root, tangents[0]), root.T)
    return root, -dot(mask * whitened_tangent, root)


def qr_triangle(rows: Array) -> Array:
    """The R of a QR factorization, for a matrix that is no wider than it is tall."""
    return one_at_a_time(partial(jnp.linalg.qr, mode="r"))(rows)


def weight_shares(groups: int, size: int, shared: int) -> np.ndarray:
    """What each weight counts for in a sum over all groups, as (1, size).

    A group's own weight counts for 1, and each copy of a shared one for 1 / groups.
    """
    shares = np.append(np.ones(size - shared), np.full(shared, 1 / groups))
    return shares.astype(float_dtype())[None]


def sum_over_weights(values: Array, shared: int) -> Array:
    """The sum of a (groups, k) array, with each shared weight counted once."""
    groups, size = values.shape
    if groups == 1:
        return jnp.sum(values)
    return jnp.sum(values * weight_shares(groups, size, shared))


def diagonal(blocks: Array) -> Array:
    """The diagonal of each block, from (..., k, k) to (..., k)."""
    # As a strided slice, which XLA fuses with what reads it.
    *batch, size, _ = blocks.shape
    flat = blocks.reshape(*batch, size * size)
    return jax.lax.slice_in_dim(flat, 0, size * size, stride=size + 1, axis=len(batch))


def diagonal_blocks(values: Array) -> Array:
    """A diagonal matrix for each group, from (groups, k) to (groups, k, k)."""
    return values[:, :, None] * jnp.eye(values.shape[1], dtype=values.dtype)[None]


def block_matvec(blocks: Array, values: Array) -> Array:
    """Each group's block times its vector, as (groups, k)."""
    return dot(blocks, values[:, :, None])[:, :, 0]


def whiten_gradient(root: Array, gradient: Array, shared: int) -> Array:
    """Pᵀg, as (groups, k), where each group holds its own part of the shared weights' gradient."""
    white = dot(gradient[:, None], root)[:, 0]
    if len(white) == 1:
        return white
    return white.at[:, -shared:].set(white[:, -shared:].sum(axis=0, keepdims=True))


def block_triangular_inverse(own_inverse: Array, solved: Array, shared_inverse: Array) -> Array:
    """The inverse of each group's [[U, B], [0, R]], which is [[U⁻¹, -U⁻¹BR⁻¹], [0, R⁻¹]].

    Args:
        own_inverse: U⁻¹, (groups, own, own).
        solved: U⁻¹B, (groups, own, shared).
        shared_inverse: R⁻¹, (shared, shared), which is the same for all groups.
    """
    groups = len(solved)
    shared = len(shared_inverse)
    identity = jnp.eye(shared, dtype=shared_inverse.dtype)
    identities = jnp.broadcast_to(identity, (groups, shared, shared))

    shared_columns = dot(jnp.concatenate([-solved, identities], axis=1), shared_inverse[None])
    own_columns = jnp.pad(own_inverse, ((0, 0), (0, shared), (0, 0)))
    return jnp.concatenate([own_columns, shared_columns], axis=2)


def covariance_root(precision: Array, shared: int) -> Array:
    """The upper triangular P with PᵀHP = I, so that PPᵀ is the inverse of the precision H.

    Both have the shape (groups, k, k). Each group's own weights are eliminated first, which leaves
    a Schur complement for the shared ones.
    """
    if len(precision) == 1:
        return inverse_root(precision[0]).T[None]

    own_root = jax.vmap(inverse_root)(precision[:, :-shared, :-shared])
    border = dot(own_root, precision[:, :-shared, -shared:])
    complement = jnp.sum(precision[:, -shared:, -shared:] - dot(border.mT, border), axis=0)
    solved = dot(own_root.mT, border)
    return block_triangular_inverse(own_root.mT, solved, inverse_root(complement).T)


def prior_precision(root: Array, shared: int) -> Array:
    """PᵀP: the precision of standard normal weights z = Pv in the coordinates v."""
    groups, size, _ = root.shape
    shares = weight_shares(groups, size, shared)
    return dot(root.mT, root * shares[:, :, None])
