"""A posterior's precision H = I + DAᵀWAD as an operator, and the uncertainty that it implies."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from ..._arrays import Numeric, dot, nan_unless, to_float
from ..._devices import map_factorizations
from ...gp._points import Tables
from ..designs._linalg import epsilon
from ._cg import LinearSolution, conjugate_gradients
from ._gram import LatticeGram
from ._lattice import domain_volume
from ._preconditioner import Preconditioner
from ._transform import Transform

# The sds of many points come from this many draws, so each has an error of 1/√(2 · 640) = 2.8%. The
# worst of a million is then under 15%. Up to this many points, each takes a solve of its own.
DRAWS = 640
# The most draws whose values at the points are held together.
_DRAWS_AT_ONCE = 16
# The bound on the squared error of a draw, in posterior sds summed over all directions.
_DRAW_ERROR = 0.01
# The same for one among `DRAWS`. A larger error would take from the variance in gaps.
POOLED_ERROR = 0.1
# The same for a variance, as a share of it. A covariance takes its square, to err as little.
_VARIANCE_ERROR = 1e-3
# A solve holds about this many vectors, of the weights and of the rows.
_VECTORS = 16
# The rounding of the moments spreads into the gaps, where H is about I. So they stand in for the
# rows only while it moves H by less than this.
_GRAM_ROUNDING = 0.01


class Precision(eqx.Module):
    """Its methods take `rows` as a pair: located inputs, and their columns [Z 1]."""

    transform: Transform
    weights: Array  # W, for each row
    scales: Array  # D, the prior sd of each weight, with the intercept's last
    preconditioner: Preconditioner
    gram: LatticeGram | None = None  # AᵀWA, where that is faster than a pass over the rows

    def __call__(self, z: Array) -> Array:
        """Hz."""

        def by_rows(weights: Array) -> Array:
            return self.transform.transpose(self.weights * self.transform.apply(weights))

        if self.gram is None:
            return z + self.scales * by_rows(self.scales * z)

        rounding = epsilon() * self.preconditioner.visibility.max()
        product = jax.lax.cond(
            rounding < _GRAM_ROUNDING, self.gram.__call__, by_rows, self.scales * z
        )
        return z + self.scales * product

    def solve(
        self, b: Array, absolute: Numeric, relative: Numeric = 0.0, guess: Array | None = None
    ) -> LinearSolution:
        """H⁻¹b, with an error e for which eᵀHe < `absolute` + `relative` · bᵀH⁻¹b."""
        preconditioner = self.preconditioner
        stiffness = preconditioner.stiffness
        return conjugate_gradients(self, preconditioner, stiffness, b, absolute, relative, guess)

    def solve_each(
        self, vectors: Array, absolute: Array, relative: Array, guesses: Array
    ) -> tuple[Array, Array]:
        """`solve` along the first axis of each argument: the solutions, and whether they held."""

        def solve(index: Array) -> tuple[Array, Array]:
            solution = self.solve(vectors[index], absolute[index], relative[index], guesses[index])
            return solution.x, solution.converged

        return self.map(solve, len(vectors))

    def map(self, function: Callable[[Array], PyTree], count: int) -> PyTree:
        """`function` of each number below `count`, where each call takes a solve."""
        nbytes = _VECTORS * (self.weights.nbytes + self.scales.nbytes)
        return map_factorizations(function, jnp.arange(count), nbytes)

    def perturbation(self, key: PRNGKeyArray, prior: Callable[..., Array]) -> Array:
        """A random b whose covariance is H, so that H⁻¹b has the posterior's.

        `prior(key, shape, dtype)` draws the part that stands for I.
        """
        prior_key, rows_key = jax.random.split(key)
        of_weights = prior(prior_key, self.scales.shape, self.scales.dtype)
        noise = jax.random.normal(rows_key, self.weights.shape, self.weights.dtype)
        return of_weights + self.scales * self.transform.transpose(jnp.sqrt(self.weights) * noise)

    def draw(self, key: PRNGKeyArray, error: float = _DRAW_ERROR) -> Array:
        """From N(0, H⁻¹). It is NaN if the solve fails."""
        return _unless_failed(self.solve(self.perturbation(key, jax.random.normal), error))

    def _loading(self, rows: PyTree, index: Array) -> Array:
        """Da, for the row a of A at one of the located `rows`."""
        row, columns = jax.tree.map(lambda a: a[index][None], rows)
        expansion = self.transform.expansion
        features = expansion.features(0, expansion.settle(None, row, 0))
        return self.scales * jnp.append(features[0], columns[0])

    def _at(self, rows: PyTree, z: Array) -> Array:
        """The predictor of the weights z at the located `rows`."""
        expansion = self.transform.expansion
        tables = Tables.build(None, expansion, rows[0], "auto")
        weights = self.scales * z
        of_basis = tables.total(None, expansion, weights[: expansion.size])
        return of_basis + dot(rows[1], weights[expansion.size :])

    def covariance(self, rows1: PyTree, rows2: PyTree) -> Array:
        """Between the predictor at two sets of located rows, by a solve for each of the first."""

        def line(index: Array) -> Array:
            solution = self.solve(self._loading(rows1, index), 0.0, _VARIANCE_ERROR**2)
            return self._at(rows2, _unless_failed(solution))

        return self.map(line, _count(rows1))

    def typical_variance(self) -> Array:
        """Roughly that of the basis's part at a typical row, with no solve.

        It is what rows as dense as those around that one would leave, if they filled the domain.
        """
        visibility = self.preconditioner.visibility.ravel()
        volume = domain_volume(self.transform.waves)
        return jnp.sum(self.scales[: len(visibility)] ** 2 / (1 + visibility)) / volume

    def last_variances(self, count: int) -> Array:
        """Of the last `count` weights."""
        size = len(self.scales)

        def variance(index: Array) -> Array:
            unit = to_float(jnp.arange(size, dtype=index.dtype) == size - count + index)
            return dot(unit, _unless_failed(self.solve(unit, 0.0, _VARIANCE_ERROR)))

        return self.map(variance, count)

    def variances(self, rows: PyTree) -> Array:
        """Of the predictor at located rows: exact for a few, and otherwise from fixed draws."""

        def exact(index: Array) -> Array:
            loading = self._loading(rows, index)
            return dot(loading, _unless_failed(self.solve(loading, 0.0, _VARIANCE_ERROR)))

        if _count(rows) <= DRAWS:
            return self.map(exact, _count(rows))

        def add(total: Array, key: PRNGKeyArray) -> tuple[Array, None]:
            def square(index: Array) -> Array:
                return self._at(rows, self.draw(jax.random.fold_in(key, index), POOLED_ERROR)) ** 2

            return total + self.map(square, _DRAWS_AT_ONCE).sum(axis=0), None

        keys = jax.random.split(jax.random.key(0), DRAWS // _DRAWS_AT_ONCE)
        zeros = jnp.zeros(_count(rows), self.scales.dtype)
        return jax.lax.scan(add, zeros, keys)[0] / DRAWS


def _count(rows: Any) -> int:
    return len(jax.tree.leaves(rows)[0])


def _unless_failed(solution: LinearSolution) -> Array:
    return solution.x * to_float(nan_unless(solution.converged))
