"""Algebra on the weights of a fit, which have the shape (groups, k).

Each group has its own weights, and then the `shared` ones: any covariates', and last the intercept.
Those are the same numbers for all groups, so they stand in every row. A precision matrix is a block
for each group, and that of the shared weights is the sum of their last parts. With those last, a
factor of it is again a block for each group, so the cost is linear in the groups.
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


def epsilon() -> float:
    return float(np.finfo(float_dtype()).eps)


def in_turn(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, which `vmap` turns into a loop."""

    def looped(*args: PyTree) -> PyTree:
        # Traced here, so that the loop need not trace it again.
        traced, constants = jax.closure_convert(lambda *args: function(*args), *args)
        return sequential_vmap(traced)(*args, *constants)

    return looped


def one_at_a_time(factorization: Callable[[Array], Any]) -> Callable[[Array], Any]:
    """A batch of them is a loop on a CPU, and one call on an accelerator.

    jaxlib's batched LAPACK calls wait on the thread pool that they run in, and two at once can
    deadlock it.
    """
    if on_cpu():
        return in_turn(factorization)
    return partial(jax.lax.platform_dependent, cpu=in_turn(factorization), default=factorization)


def select(condition: Array, a: Any, b: Any) -> Any:
    """Of two trees. XLA would compile the condition anew for each leaf of a `where`."""
    return jax.lax.cond(condition, lambda: a, lambda: b)


def each(function: Callable[..., Any], *blocks: Array) -> PyTree:
    """`function` of each group's block."""
    if len(blocks[0]) == 1:
        return jax.tree.map(lambda a: a[None], function(*(block[0] for block in blocks)))
    return jax.vmap(function)(*blocks)


def invert_lower(lower: Array) -> Array:
    """From XL = I and not from LX = I, since rounding spares only the equation that is solved."""
    return jax.lax.linalg.triangular_solve(
        lower, jnp.eye(len(lower), dtype=lower.dtype), lower=True
    )


def cholesky(matrix: Array) -> Array:
    return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)


@jax.custom_jvp
def inverse_root(matrix: Array) -> Array:
    """L⁻¹, where LLᵀ is the matrix. It is NaN unless that is positive definite."""
    return one_at_a_time(lambda matrix: invert_lower(cholesky(matrix)))(matrix)


@inverse_root.defjvp
def _inverse_root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    root = inverse_root(*primals)
    lower = jnp.tri(len(root), dtype=root.dtype) - jnp.eye(len(root), dtype=root.dtype) / 2
    return root, -dot(lower * dot(dot(root, tangents[0]), root.T), root)


def triangle(rows: Array) -> Array:
    """The R of a QR factorization, for a matrix that is no wider than it is tall."""
    return one_at_a_time(lambda rows: jnp.linalg.qr(rows, mode="r"))(rows)


def shares(groups: int, size: int, shared: int) -> np.ndarray:
    """What each weight counts for in a sum over all groups, as (1, size)."""
    counts = np.append(np.ones(size - shared), np.full(shared, 1 / groups))
    return counts.astype(float_dtype())[None]


def total(values: Array, shared: int) -> Array:
    """The sum over the weights, with each shared one counted once."""
    groups, size = values.shape
    return jnp.sum(values if groups == 1 else values * shares(groups, size, shared))


def diagonal(blocks: Array) -> Array:
    # As a slice, which XLA fuses with what reads it.
    *rest, k, _ = blocks.shape
    return jax.lax.slice_in_dim(blocks.reshape(*rest, k * k), 0, k * k, k + 1, len(rest))


def diagonal_blocks(values: Array) -> Array:
    return values[:, :, None] * jnp.eye(values.shape[1], dtype=values.dtype)[None]


def times(blocks: Array, values: Array) -> Array:
    return dot(blocks, values[:, :, None])[:, :, 0]


def transposed_times(root: Array, gradient: Array, shared: int) -> Array:
    """Pᵀg, for a gradient that holds each group's part of the shared weights'."""
    white = dot(gradient[:, None], root)[:, 0]
    if len(white) == 1:
        return white
    return white.at[:, -shared:].set(white[:, -shared:].sum(axis=0, keepdims=True))


def with_shared(inverse: Array, solved: Array, root: Array) -> Array:
    """The inverse of [[U, B], [0, R]], from each group's U⁻¹ and U⁻¹B, and from `root`, R⁻¹."""
    shared = len(root)
    identity = jnp.broadcast_to(jnp.eye(shared, dtype=root.dtype), (len(solved), shared, shared))
    last = dot(jnp.concatenate([-solved, identity], axis=1), root[None])
    return jnp.concatenate([jnp.pad(inverse, ((0, 0), (0, shared), (0, 0))), last], axis=2)


def covariance_root(precision: Array, shared: int) -> Array:
    """The upper triangular P with PᵀHP = I, so that PPᵀ is the inverse of the precision H."""
    if len(precision) == 1:
        return inverse_root(precision[0]).T[None]
    inverse = jax.vmap(inverse_root)(precision[:, :-shared, :-shared])
    columns = dot(inverse, precision[:, :-shared, -shared:])
    left = jnp.sum(precision[:, -shared:, -shared:] - dot(columns.mT, columns), axis=0)
    return with_shared(inverse.mT, dot(inverse.mT, columns), inverse_root(left).T)


def prior_precision(root: Array, shared: int) -> Array:
    """PᵀP: the precision of standard normal weights Pv in the coordinates v."""
    groups, size, _ = root.shape
    return dot(root.mT, root * shares(groups, size, shared)[:, :, None])
