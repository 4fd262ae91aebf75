"""Conjugate gradients on the covariance of the rows, C = Φ S Φᵀ + noise, in one compiled loop.

A cheap U with UUᵀ ≈ C⁻¹ whitens it, and the loop works on A = UᵀCU, which is near the identity.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..._arrays import dot, to_float
from ..._programs import compiled
from ...gp._expansion import Expansion
from ...gp._points import Tables
from ...inference._compile import for_many_rows
from ._low_frequencies import Fold, folded

MOST_ITERATIONS = 400
_UNCHECKED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}

UNSOLVED = (
    "Conjugate gradients did not converge, so {} unreliable. That happens when the noise is tiny "
    "beside a smooth signal: use a rougher kernel, or keep sigma from zero with priors=."
)


@cache
def _compiled(method: Callable[..., Any]) -> Callable[..., Any]:
    # Only the loop runs long enough to repay a thorough compilation.
    return compiled(method, quickly=method is not System.solve)


def run(wide: bool, method: Callable[..., Any], tree: PyTree, *arrays: PyTree) -> PyTree:
    """A method of one of these modules, compiled, from NumPy to NumPy; in float64 if `wide`."""
    with for_many_rows(wide):
        result = _compiled(method)(tree, *map(to_float, arrays))
        return jax.tree.map(lambda a: np.asarray(a, np.float64), result)


def _transposed(linear: Callable[[Array], Array], size: int, values: Array) -> Array:
    return jax.vjp(linear, jnp.zeros(size, values.dtype))[1](values)[0]


class Basis(eqx.Module):
    """Φ at some rows. Its weights may go on with those of `folds`, and of clusters' tails."""

    tables: Tables
    expansion: Expansion = eqx.field(static=True)
    folds: tuple[Fold, ...] = ()
    # The rows, the weights and the values of a sparse matrix.
    close: tuple[Array, Array, Array] | None = None

    def apply(self, weights: Array) -> Array:
        size = self.expansion.size
        total = self.tables.total(None, self.expansion, folded(self.folds, weights, size))
        if self.close is None:
            return total
        rows, columns, values = self.close
        return total.at[rows].add(values * weights.at[columns].get(**_UNCHECKED), **_UNCHECKED)


class LowRank(NamedTuple):
    """Some `functions` F of a `basis`, and the M for which I - VMVᵀ = (I + V S Vᵀ)^(-1/2)."""

    basis: Basis
    functions: Array
    matrix: Array


class Whitener(eqx.Module):
    """Uᵀ = (I - VMVᵀ) Nᵀ. N is the neighbors' sparse root, and V is NᵀF for the `LowRank` part."""

    # A block of columns of N has the (k, block) weights[i] in the rows sets[i].
    sets: Array
    weights: Array
    rows: int = eqx.field(static=True)
    low_rank: LowRank | None = None

    def _local(self, values: Array) -> Array:
        near = values.at[self.sets].get(**_UNCHECKED)
        return dot(near[:, None], self.weights).ravel()[: self.rows]

    def _functions(self, weights: Array) -> Array:
        assert self.low_rank is not None
        basis, index, _ = self.low_rank
        spread = jnp.zeros(basis.expansion.size, weights.dtype).at[index].add(weights, **_UNCHECKED)
        return self._local(basis.apply(spread))

    def _shrink(self, white: Array) -> Array:
        if self.low_rank is None:
            return white
        seen = _transposed(self._functions, len(self.low_rank.functions), white)
        return white - self._functions(dot(self.low_rank.matrix, seen))

    def gram(self) -> Array:
        """VᵀV."""
        assert self.low_rank is not None
        rank = len(self.low_rank.functions)
        return jax.lax.map(
            lambda unit: _transposed(self._functions, rank, self._functions(unit)), jnp.eye(rank)
        )

    def whiten(self, values: Array) -> Array:
        """Uᵀ values."""
        return self._shrink(self._local(values))

    def spread(self, white: Array) -> Array:
        """U white."""
        return _transposed(self._local, self.rows, self._shrink(white))


class Solved(NamedTuple):
    white: Array  # A⁻¹b
    residual: Array  # its norm, over that of b
    iterations: Array
    # The step sizes and the ratios of squared residuals, which hold Lanczos's matrix.
    steps: Array
    ratios: Array


class System(eqx.Module):
    """The whitened covariance A = UᵀCU, as a pytree that the compiled loop takes."""

    basis: Basis
    variances: Array  # S
    noise: Array
    whitener: Whitener

    def lift(self, white: Array) -> tuple[Array, Array]:
        """U white, and Φᵀ of that."""
        duals = self.whitener.spread(white)
        return duals, _transposed(self.basis.apply, len(self.variances), duals)

    def product(self, white: Array) -> Array:
        duals, projection = self.lift(white)
        signal = self.basis.apply(self.variances * projection)
        return self.whitener.whiten(signal + self.noise * duals)

    def solve(self, b: Array, tolerance: Array) -> Solved:
        """A⁻¹b by conjugate gradients, until the residual is `tolerance` of b."""
        scale = jnp.sum(b * b) + jnp.finfo(b.dtype).tiny

        def unfinished(state: tuple[Solved, Array, Array]) -> Array:
            return (state[0].residual > tolerance) & (state[0].iterations < MOST_ITERATIONS)

        def iterate(state: tuple[Solved, Array, Array]) -> tuple[Solved, Array, Array]:
            (x, norm, i, steps, ratios), r, direction = state
            moved = self.product(direction)
            step = scale * norm**2 / jnp.sum(direction * moved)
            r = r - step * moved
            shorter = jnp.sqrt(jnp.sum(r * r) / scale)
            ratio = (shorter / norm) ** 2
            solved = Solved(
                x + step * direction, shorter, i + 1, steps.at[i].set(step), ratios.at[i].set(ratio)
            )
            return solved, r, r + ratio * direction

        none = jnp.zeros(MOST_ITERATIONS, b.dtype)
        start = Solved(
            jnp.zeros_like(b), jnp.sqrt(jnp.sum(b * b) / scale), jnp.int32(0), none, none
        )
        return jax.lax.while_loop(unfinished, iterate, (start, b, b))[0]
