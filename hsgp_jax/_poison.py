"""NaN for traced rows that would have raised, without spoiling the rows that are sound.

A *stray* is a traced row that is invalid, such as an input outside the domain. To *poison* it is to
make its value NaN, and its derivative too wherever that is used.

A factor of NaN would do for the values, but its gradient is 0 · NaN even where a loss has masked
the row out. So a stray is computed from harmless numbers, and poisoned only at the end.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ._arrays import Tree, is_traced


@jax.custom_jvp
def _made_finite(values: Array) -> Array:
    """Replace each NaN or infinity by a harmless number. Derivatives pass through unchanged."""
    # Any number would do that is a valid phase of every basis.
    return jnp.where(jnp.isfinite(values), values, 0.25)


_made_finite.defjvps(lambda tangent, result, values: tangent)


def without_strays(rows: Tree) -> tuple[Tree, Array | None]:
    """Replace the NaNs in a tree of traced rows by harmless numbers.

    Returns:
        The mended tree, and whether each row was finite throughout, of shape (n,). The second is
        None if no float in the tree is traced.
    """
    leaves, structure = jax.tree.flatten(rows)

    valid = None
    for index, leaf in enumerate(leaves):
        if not (is_traced(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)):
            continue
        within_row = tuple(range(1, leaf.ndim))
        finite = jnp.isfinite(leaf).all(axis=within_row)
        valid = finite if valid is None else valid & finite
        leaves[index] = _made_finite(leaf)

    return jax.tree.unflatten(structure, leaves), valid


def poisoned_unless_zero(tangent: Array, valid: Array) -> Array:
    """Return a tangent or cotangent with NaN wherever it is neither `valid` nor 0."""
    return jnp.where(valid | (tangent == 0), tangent, jnp.nan)


def poisoned_tangent(tangent: Array, valid: Array) -> Array:
    """Apply `poisoned_unless_zero` as a linear map that is its own transpose."""

    def solve(matvec: object, right_side: Array) -> Array:
        return poisoned_unless_zero(right_side, valid)

    # JAX transposes a solver as it is told to, without asking whether its code is linear.
    return jax.lax.custom_linear_solve(lambda vector: vector, tangent, solve, symmetric=True)


@jax.custom_jvp
def poisoned(values: Array, valid: Array) -> Array:
    """Return `values`, with NaN where they are not `valid`.

    There a derivative is NaN too, unless it is 0. So an invalid row whose cotangent is zero adds
    nothing to a gradient.
    """
    return jnp.where(valid, values, jnp.nan)


@poisoned.defjvp
def _poisoned_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    values, valid = primals
    values_tangent, _ = tangents
    return poisoned(values, valid), poisoned_tangent(values_tangent, valid)
