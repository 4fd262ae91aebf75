"""The covariance of the rows, C = ΦSΦᵀ + noise, as an operator for `conditioning/matrix_free`.

Φ holds the basis's functions at the rows, and S the prior variances of their weights. A cheap U
with UUᵀ ≈ C⁻¹ whitens C, and conjugate gradients work on A = UᵀCU, which is near the identity. On a
map with large gaps they take under ten iterations. `_row_space` builds U.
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
from ...conditioning.matrix_free._lanczos import Quadrature
from ...conditioning.matrix_free._transform import adjoint
from ...gp._expansion import Expansion
from ...gp._points import Tables
from ...inference._compile import for_many_rows
from ...reporting._warnings import ConvergenceWarning
from ._low_frequencies import Fold, folded

# A solve usually takes tens of iterations at most, so this many mean failure.
_MOST_ITERATIONS = 400
# The indices are built here and always valid, so gathers and scatters need not check them.
_UNCHECKED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def unsolved_warning(subject: str) -> ConvergenceWarning:
    """The warning for a failed solve. `subject` ends in its verb, as in "this fit is"."""
    return ConvergenceWarning(
        f"Conjugate gradients did not converge, so {subject} unreliable. That happens when the "
        "noise is tiny beside a smooth signal: use a rougher kernel, or keep sigma from zero with "
        "priors=."
    )


@cache
def _compiled(method: Callable[..., Any]) -> Callable[..., Any]:
    # Only a loop runs long enough to repay a thorough compilation.
    is_loop = method.__name__ == "solve"
    return compiled(method, quickly=not is_loop)


def run(is_double: bool, method: Callable[..., Any], tree: PyTree, *arrays: PyTree) -> PyTree:
    """`method(tree, *arrays)`, compiled, from NumPy to NumPy; in float64 if `is_double`."""
    with for_many_rows(is_double):
        result = _compiled(method)(tree, *map(to_float, arrays))
        return jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), result)


class Duals(NamedTuple):
    """C⁻¹B for some columns B, or any other vectors over the rows and the weights."""

    rows: np.ndarray  # (k, n)
    weights: np.ndarray  # (k, size): Φᵀ of those

    def combined(self, matrix: np.ndarray) -> "Duals":
        """The combinations of the k vectors that the rows of `matrix` give."""
        return Duals(matrix @ self.rows, matrix @ self.weights)


class BasisAtRows(eqx.Module):
    """Φ at some rows. The basis's weights are followed by those of any folds and clusters."""

    tables: Tables
    expansion: Expansion = eqx.field(static=True)
    folds: tuple[Fold, ...] = ()
    # The clusters' sparse columns of Φ: the row, the column and the value of each entry.
    clusters: tuple[Array, Array, Array] | None = None

    def apply(self, weights: Array) -> Array:
        """Φ weights, of shape (n,)."""
        of_basis = folded(self.folds, weights, self.expansion.size)
        total = self.tables.total(None, self.expansion, of_basis)
        if self.clusters is None:
            return total

        rows, columns, entries = self.clusters
        products = entries * weights.at[columns].get(**_UNCHECKED)
        return total.at[rows].add(products, **_UNCHECKED)


class LowRank(NamedTuple):
    """Some `functions` F of a `basis`, and the M for which I - VMVᵀ = (I + V S Vᵀ)^(-1/2)."""

    basis: BasisAtRows
    functions: Array
    matrix: Array


class Whitener(eqx.Module):
    """Uᵀ = (I - VMVᵀ) Nᵀ. N is the neighbors' sparse root, and V is NᵀF for the `LowRank` part."""

    # A block of columns of N has the (k, block) weights[i] in the rows sets[i].
    sets: Array
    weights: Array
    rows: int = eqx.field(static=True)
    low_rank: LowRank | None = None

    def _innovations(self, values: Array) -> Array:
        """Nᵀ values."""
        near = values.at[self.sets].get(**_UNCHECKED)
        return dot(near[:, None], self.weights).ravel()[: self.rows]

    def _whitened_functions(self, weights: Array) -> Array:
        """V weights."""
        assert self.low_rank is not None
        basis, functions, _ = self.low_rank
        zeros = jnp.zeros(basis.expansion.size, weights.dtype)
        all_weights = zeros.at[functions].add(weights, **_UNCHECKED)
        return self._innovations(basis.apply(all_weights))

    def _shrink(self, white: Array) -> Array:
        """(I - VMVᵀ) white."""
        if self.low_rank is None:
            return white
        projection = adjoint(self._whitened_functions, len(self.low_rank.functions), white)
        return white - self._whitened_functions(dot(self.low_rank.matrix, projection))

    def gram(self) -> Array:
        """VᵀV."""
        assert self.low_rank is not None
        rank = len(self.low_rank.functions)

        def column(unit: Array) -> Array:
            return adjoint(self._whitened_functions, rank, self._whitened_functions(unit))

        return jax.lax.map(column, jnp.eye(rank))

    def whiten(self, values: Array) -> Array:
        """Uᵀ values."""
        return self._shrink(self._innovations(values))

    def spread(self, white: Array) -> Array:
        """U white."""
        return adjoint(self._innovations, self.rows, self._shrink(white))


class WhiteSolution(NamedTuple):
    """What conjugate gradients found for Ax = b."""

    white: Array  # A⁻¹b
    residual: Array  # its norm, over that of b
    iterations: Array
    log_form: Array  # bᵀ log(A) b


class WhitenedSystem(eqx.Module):
    """The whitened covariance A = UᵀCU, as a pytree that the compiled loop takes."""

    basis: BasisAtRows
    variances: Array  # S
    noise: Array
    whitener: Whitener

    def lift(self, white: Array) -> tuple[Array, Array]:
        """U white, and Φᵀ of that."""
        duals = self.whitener.spread(white)
        return duals, adjoint(self.basis.apply, len(self.variances), duals)

    def product(self, white: Array) -> Array:
        """A white."""
        duals, projection = self.lift(white)
        signal = self.basis.apply(self.variances * projection)
        return self.whitener.whiten(signal + self.noise * duals)

    def solve(self, b: Array, tolerance: Array) -> WhiteSolution:
        """A⁻¹b by conjugate gradients, until the residual is `tolerance` of b."""
        b_squared = jnp.sum(b * b) + jnp.finfo(b.dtype).tiny

        def identity(residual: Array) -> Array:
            return residual

        def relative_norm(state: Quadrature) -> Array:
            return jnp.sqrt(state.iterate.squared / b_squared)

        def unfinished(state: Quadrature) -> Array:
            return (relative_norm(state) > tolerance) & (state.iterate.steps < _MOST_ITERATIONS)

        def step(state: Quadrature) -> Quadrature:
            return state.advance(self.product, identity)

        last = jax.lax.while_loop(unfinished, step, Quadrature.start(b, identity))
        iterate = last.iterate
        return WhiteSolution(iterate.x, relative_norm(last), iterate.steps, b_squared * last.value)
