"""Laplace's method for the exact GP, on the n rows themselves.

The predictor is η = offset + Ka, where K is its prior covariance at the rows. At the mode, a equals
the slopes of the log likelihood. Newton's method finds it, and with W the rows' curvatures there,

    log p(y) ≈ log p(y | η) - aᵀKa / 2 - (log det B) / 2,    B = I + √W K √W

(Rasmussen and Williams 2006, algorithm 3.1). Each step costs O(n³). For Gaussian noise one step is
exact. The search carries no derivative: those come from the equation that a solves.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, lu_factor, lu_solve
from jaxtyping import Array

from .._arrays import dot, frozen
from ..conditioning._responses import TracedResponses
from ..conditioning._sites import SiteFactor
from ..conditioning.designs._linalg import epsilon
from ..inference._newton import MAX_WEIGHT_STEPS, SHORTEST, SHRINK, has_stalled
from ..likelihoods._continuous import Gaussian

# The search ends once Newton's decrement is below this power of the float's precision: 4e-10.
_SETTLED_POWER = 0.6
# Rounding may keep it higher, so the search also ends if it stalls below this power: 2e-5.
_STALLED_POWER = 0.3
# It has stalled if it keeps this share of itself.
_STALLED_SHARE = 0.5
# An inverse is found in this many strips of columns. Each more saves less work than the last.
_STRIPS = 6
# Narrower strips than this are not quick.
_LEAST_STRIP_COLUMNS = 256


class RowMode(NamedTuple):
    """The result of Newton's method."""

    coefficients: Array  # a, (n,)
    eta: Array  # the predictor, (n,)
    factor: SiteFactor  # of B, as it was before the last step
    converged: Array


class RowGaussian(NamedTuple):
    """What makes the posterior's sites, each (n,), and the log marginal likelihood."""

    coefficients: Array  # a
    values: Array  # Ka
    precision: Array  # the diagonal of W
    evidence: Array


class _RowSearch(NamedTuple):
    """The state of Newton's method."""

    mode: RowMode
    anchor: Array  # where the likelihood is expanded; after the first step, the predictor itself
    decrement: Array
    steps: Array
    stopped: Array


@jax.custom_jvp
def cholesky_inverse(matrix: Array, lower: Array) -> Array:
    """The inverse of a matrix whose Cholesky factor is known. The matrix carries the derivative.

    Its lower triangle is found a strip of columns at a time, each from the factor's trailing block
    alone, which takes under half the work of one whole solve.
    """
    n = len(lower)
    width = max(math.ceil(n / _STRIPS), _LEAST_STRIP_COLUMNS)

    strips = []
    for start in range(0, n, width):
        identity = jnp.eye(n - start, min(width, n - start), dtype=lower.dtype)
        strip = cho_solve((lower[start:, start:], True), identity)
        strips.append(jnp.pad(strip, ((start, 0), (0, 0))))
    if len(strips) == 1:
        return strips[0]

    lower_half = jnp.hstack(strips)
    return jnp.where(jnp.tri(n, dtype=bool), lower_half, lower_half.T)


@cholesky_inverse.defjvp
def _cholesky_inverse_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    inverse = cholesky_inverse(*primals)
    return inverse, -dot(inverse, dot(tangents[0], inverse))


@jax.custom_jvp
def log_det(matrix: Array, lower: Array) -> Array:
    """The log determinant of a matrix whose Cholesky factor is known.

    The matrix carries the derivative, which takes one inverse where the factor's would take four.
    """
    return 2 * jnp.sum(jnp.log(jnp.diagonal(lower)))


@log_det.defjvp
def _log_det_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    return log_det(*primals), jnp.sum(cholesky_inverse(*primals) * tangents[0])


class RowLaplace(eqx.Module):
    """Laplace's method at one set of hyperparameters: first `mode`, then `posterior`.

    Attributes:
        covariance: K, (n, n).
        responses: the likelihood at the rows, with the offset.
    """

    covariance: Array
    responses: TracedResponses

    @property
    def is_conjugate(self) -> bool:
        return type(self.responses.likelihood) is Gaussian

    def mode(self, near: Array | None = None) -> RowMode:
        """Find the mode, from a predictor `near` it if one is known. It carries no derivative."""
        held, near = frozen((self, near))
        offset = held.responses.offset
        if self.is_conjugate:
            slope, _, precision = held.responses.slopes(offset)
            factor = SiteFactor.of(held.covariance, precision)
            coefficients = factor.solve(slope)
            eta = offset + dot(held.covariance, coefficients)
            return RowMode(coefficients, eta, factor, converged=jnp.isfinite(eta).all())

        zeros = jnp.zeros_like(offset)
        no_factor = SiteFactor(zeros, jnp.zeros_like(held.covariance))
        start = _RowSearch(
            mode=RowMode(zeros, offset, no_factor, converged=jnp.array(False)),
            anchor=held.responses.start if near is None else near,
            decrement=jnp.full((), jnp.inf, offset.dtype),
            steps=jnp.int32(0),
            stopped=jnp.array(False),
        )
        # JAX hashes the loop's body, and a bound method would hash the module's arrays.
        end = jax.lax.while_loop(
            lambda search: ~search.stopped, lambda search: held._step(search), start
        )
        return end.mode

    def posterior(self, mode: RowMode) -> RowGaussian:
        """Laplace's approximation at the `mode`, which is differentiable any number of times."""
        return self.gaussian_at(mode, self._implicit_coefficients(mode))

    def gaussian_at(self, mode: RowMode, coefficients: Array) -> RowGaussian:
        """The same, with derivatives that take the mode to move as the `coefficients` do."""
        values = dot(self.covariance, coefficients)
        eta = self.responses.offset + values
        precision = self.responses.slopes(eta).precision
        _, matrix = SiteFactor.unfactored(self.covariance, precision)

        log_joint = self.responses.terms(eta).sum() - dot(coefficients, values) / 2
        evidence = log_joint - log_det(matrix, mode.factor.lower) / 2
        return RowGaussian(coefficients, values, precision, evidence)

    def solvers(self, mode: RowMode) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
        """Products with (I + CK)⁻¹ and with its transpose, for the mode's true curvatures C."""
        if self.responses.likelihood._concave:
            return mode.factor.solve, mode.factor.solve_transposed

        held = frozen(self)
        factors = held._lu_factors(held.responses.slopes(mode.eta).curvature)
        return partial(lu_solve, factors), partial(lu_solve, factors, trans=1)

    def _lu_factors(self, curvature: Array) -> tuple[Array, Array]:
        """Those of I + CK, for the true curvatures C, which may be negative."""
        identity = jnp.eye(len(curvature), dtype=curvature.dtype)
        return lu_factor(identity + curvature[:, None] * self.covariance)

    def _gain(self, mode: RowMode, step: Array, move: Array, size: Array | float) -> Array:
        """The log joint density's rise over a share `size` of a `step` in a. `move` is K step."""
        before = self.responses.terms(mode.eta)
        after = self.responses.terms(mode.eta + size * move)

        # Row by row, so that the sum keeps its digits.
        likelihood_gain = jnp.sum(after - before)
        prior_loss = size * dot(move, mode.coefficients + size * step / 2)
        gain = jnp.nan_to_num(likelihood_gain - prior_loss, nan=-jnp.inf)

        became_finite = ~jnp.isfinite(before.sum()) & jnp.isfinite(after.sum())
        return jnp.where(became_finite, jnp.inf, gain)

    def _step(self, search: _RowSearch) -> _RowSearch:
        """One Newton step, shortened until it loses next to nothing."""
        mode = search.mode
        slope, curvature, precision = self.responses.slopes(search.anchor)
        factor = SiteFactor.of(self.covariance, precision)

        residual = slope + precision * (search.anchor - mode.eta) - mode.coefficients
        step = factor.solve(residual)
        move = dot(self.covariance, step)
        decrement = jnp.abs(dot(residual, move))

        if not self.responses.likelihood._concave:
            # Near a mode, the true curvature converges far faster than its positive stand-in.
            exact_step = lu_solve(self._lu_factors(curvature), residual)
            exact_move = dot(self.covariance, exact_step)
            exact_gain = self._gain(mode, exact_step, exact_move, 1.0)
            takes_exact = exact_gain > self._gain(mode, step, move, 1.0)
            step = jnp.where(takes_exact, exact_step, step)
            move = jnp.where(takes_exact, exact_move, move)

        floor = epsilon() ** _STALLED_POWER

        def loses(size: Array) -> Array:
            return (size > SHORTEST) & (self._gain(mode, step, move, size) < -floor)

        size = jax.lax.while_loop(loses, lambda size: size / SHRINK, jnp.ones_like(decrement))
        is_accepted = size > SHORTEST
        coefficients = jnp.where(is_accepted, mode.coefficients + size * step, mode.coefficients)
        eta = jnp.where(is_accepted, mode.eta + size * move, mode.eta)

        is_later = search.steps > 0
        is_settled = decrement < epsilon() ** _SETTLED_POWER
        is_stalled = has_stalled(decrement, search.decrement, floor, _STALLED_SHARE)
        converged = is_later & (is_settled | is_stalled)
        is_stuck = ~jnp.isfinite(decrement) | (is_later & ~is_accepted)
        return _RowSearch(
            mode=RowMode(coefficients, eta, factor, converged),
            anchor=eta,
            decrement=decrement,
            steps=search.steps + 1,
            stopped=converged | is_stuck | (search.steps >= MAX_WEIGHT_STEPS),
        )

    def _implicit_coefficients(self, mode: RowMode) -> Array:
        """The mode's a, with its derivatives of every order."""
        solve, solve_transposed = self.solvers(mode)

        def residual(coefficients: Array) -> Array:
            eta = self.responses.offset + dot(self.covariance, coefficients)
            return coefficients - self.responses.slopes(eta).slope

        def already_solved(_: object, coefficients: Array) -> Array:
            return coefficients

        def tangent_solve(jacobian: Callable[[Array], Array], b: Array) -> Array:
            return jax.lax.custom_linear_solve(
                jacobian,
                b,
                solve=lambda _, b: solve(b),
                transpose_solve=lambda _, b: solve_transposed(b),
            )

        return jax.lax.custom_root(residual, mode.coefficients, already_solved, tangent_solve)
