"""Algebra on the weights of a fit, which have the shape (groups, size + 1).

Each group has its own weights, and then the intercept. That is one number for all groups, so it
stands in every row. A precision matrix is a block for each group, and the intercept's entry is the
sum of their last ones. With the intercept last, a factor of it is again a block for each group, so
the cost is linear in the groups.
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


def shares(groups: int, size: int) -> np.ndarray:
    """What each weight counts for in a sum over all groups, as (1, size)."""
    return np.append(np.ones(size - 1), 1 / groups).astype(float_dtype())[None]


def total(values: Array) -> Array:
    """The sum over the weights, with the intercept counted once."""
    return jnp.sum(values if len(values) == 1 else values * shares(*values.shape))


def diagonal(blocks: Array) -> Array:
    # As a slice, which XLA fuses with what reads it.
    *rest, k, _ = blocks.shape
    return jax.lax.slice_in_dim(blocks.reshape(*rest, k * k), 0, k * k, k + 1, len(rest))


def diagonal_blocks(values: Array) -> Array:
    return values[:, :, None] * jnp.eye(values.shape[1], dtype=values.dtype)[None]


def times(blocks: Array, values: Array) -> Array:
    return dot(blocks, values[:, :, None])[:, :, 0]


def transposed_times(root: Array, gradient: Array) -> Array:
    """Pᵀg, for a gradient that holds each group's part of the intercept's."""
    white = dot(gradient[:, None], root)[:, 0]
    return white if len(white) == 1 else white.at[:, -1].set(white[:, -1].sum())


def with_intercept(inverse: Array, solved: Array, precision: Array) -> Array:
    """The inverse of [[U, column], [0, √precision]], from each group's U⁻¹ and U⁻¹ column."""
    last = jnp.concatenate([-solved, jnp.ones_like(solved[:, :1])], axis=1)
    inverse = jnp.pad(inverse, ((0, 0), (0, 1), (0, 0)))
    return jnp.concatenate([inverse, last[:, :, None] * jax.lax.rsqrt(precision)], axis=2)


def covariance_root(precision: Array) -> Array:
    """The upper triangular P with PᵀHP = I, so that PPᵀ is the inverse of the precision H."""
    if len(precision) == 1:
        return inverse_root(precision[0]).T[None]
    inverse = jax.vmap(inverse_root)(precision[:, :-1, :-1])
    column = times(inverse, precision[:, :-1, -1])
    left = jnp.sum(precision[:, -1, -1] - jnp.sum(column**2, axis=1))
    return with_intercept(inverse.mT, times(inverse.mT, column), left)


def prior_precision(root: Array) -> Array:
    """PᵀP: the precision of standard normal weights Pv in the coordinates v."""
    return dot(root.mT, root * shares(*root.shape[:2])[:, :, None])
