"""NaN for traced rows that would have raised, without spoiling the rows that are sound.

A factor of NaN would do for the values, but its gradient is 0 · NaN even where a loss has masked
the row out. So such a row is computed from harmless numbers, and marked only at the end.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ._arrays import Tree, is_traced

# Any number would do that is a valid phase.
_STAND_IN = 0.25


@jax.custom_jvp
def _made_finite(values: Array) -> Array:
    """`values`, with a harmless number for each NaN. Derivatives pass through unchanged."""
    return jnp.where(jnp.isfinite(values), values, _STAND_IN)


_made_finite.defjvps(lambda tangent, result, values: tangent)


def without_strays(rows: Tree) -> tuple[Tree, Array | None]:
    """The `rows` with harmless numbers for any traced NaN; and which had none, if any is traced."""
    leaves, structure = jax.tree.flatten(rows)
    valid = None
    for index, leaf in enumerate(leaves):
        if is_traced(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating):
            finite = jnp.isfinite(leaf).all(axis=tuple(range(1, leaf.ndim)))
            valid = finite if valid is None else valid & finite
            leaves[index] = _made_finite(leaf)
    return jax.tree.unflatten(structure, leaves), valid


def unless_zero(moves: Array, valid: Array) -> Array:
    """Tangents or cotangents, with NaN for each that is neither `valid` nor 0."""
    return jnp.where(valid | (moves == 0), moves, jnp.nan)


def poisoned_tangent(tangent: Array, valid: Array) -> Array:
    """`unless_zero`, which is its own transpose."""
    # JAX transposes a solver as it is told to, without asking whether its code is linear.
    return jax.lax.custom_linear_solve(
        lambda moves: moves, tangent, lambda _, moves: unless_zero(moves, valid), symmetric=True
    )


@jax.custom_jvp
def poisoned(values: Array, valid: Array) -> Array:
    """`values`, with NaN where they are not `valid`. There a derivative is NaN too, unless it is 0.

    So an invalid row whose cotangent is zero adds nothing to a gradient.
    """
    return jnp.where(valid, values, jnp.nan)


@poisoned.defjvp
def _poisoned_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    return poisoned(*primals), poisoned_tangent(tangents[0], primals[1])
