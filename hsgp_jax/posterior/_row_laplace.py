"""Laplace's method on the rows themselves, for a predictor offset + Ka.

Newton's method finds the a that equals the log likelihood's slopes, and then

    log p(y) ≈ log p(y | offset + Ka) - aᵀKa / 2 - log det B / 2,    B = I + √W K √W

(Rasmussen and Williams 2006, algorithm 3.1). For Gaussian noise one step is exact.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, lu_factor, lu_solve
from jaxtyping import Array

from .._arrays import dot, frozen
from ..conditioning._responses import Responses
from ..conditioning._sites import Factored
from ..conditioning.designs._linalg import epsilon
from ..inference._newton import SHORTEST, SHRINK
from ..likelihoods._continuous import Gaussian

_MAX_STEPS = 100
# The search ends once the decrement is below the first of these powers of the float's precision,
# or once it stalls below the second.
_SETTLED_POWER = 0.6
_STALLED_POWER = 0.3
# An inverse is found in this many strips, unless they would be too narrow to be quick.
_STRIPS = 6
_NARROWEST_STRIP = 256


class RowMode(NamedTuple):
    coefficients: Array  # a
    eta: Array
    factored: Factored  # as it was before the last step
    converged: Array


class RowGaussian(NamedTuple):
    """What makes the posterior's `Sites`, and the log marginal likelihood."""

    coefficients: Array  # a
    values: Array  # Ka
    precision: Array
    evidence: Array


class _Search(NamedTuple):
    mode: RowMode
    anchor: Array  # where the likelihood is expanded; after the first step, the predictor itself
    decrement: Array
    steps: Array
    stopped: Array


@jax.custom_jvp
def inverse(matrix: Array, lower: Array) -> Array:
    """Of a matrix whose Cholesky factor is known. The matrix carries the derivative.

    Its lower triangle is found a strip of columns at a time, each from the factor's trailing block
    alone, which takes under half the work of one whole solve.
    """
    n = len(lower)
    width = max(-(-n // _STRIPS), _NARROWEST_STRIP)
    strips = []
    for start in range(0, n, width):
        identity = jnp.eye(n - start, min(width, n - start), dtype=lower.dtype)
        strip = cho_solve((lower[start:, start:], True), identity)
        strips.append(jnp.pad(strip, ((start, 0), (0, 0))))
    half = jnp.hstack(strips)
    return half if width >= n else jnp.where(jnp.tri(n, dtype=bool), half, half.T)


@inverse.defjvp
def _inverse_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    result = inverse(*primals)
    return result, -dot(result, dot(tangents[0], result))


@jax.custom_jvp
def log_det(matrix: Array, lower: Array) -> Array:
    """Likewise. Its derivative takes one inverse, where that of the factor would take four."""
    return 2 * jnp.sum(jnp.log(jnp.diagonal(lower)))


@log_det.defjvp
def _log_det_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    return log_det(*primals), jnp.sum(inverse(*primals) * tangents[0])


class RowLaplace(eqx.Module):
    covariance: Array  # K
    responses: Responses

    @property
    def is_conjugate(self) -> bool:
        return type(self.responses.likelihood) is Gaussian

    def _gain(self, mode: RowMode, step: Array, move: Array, size: Array | float) -> Array:
        """In the log joint density, where `move` is K times the `step` in a."""
        # Row by row, so that the sum keeps its digits.
        before = self.responses.terms(mode.eta)
        after = self.responses.terms(mode.eta + size * move)
        gain = jnp.sum(after - before) - size * dot(move, mode.coefficients + size * step / 2)
        escaped = ~jnp.isfinite(before.sum()) & jnp.isfinite(after.sum())
        return jnp.where(escaped, jnp.inf, jnp.nan_to_num(gain, nan=-jnp.inf))

    def _curved(self, curvature: Array) -> tuple[Array, Array]:
        """The LU factors of I + CK, for the true curvatures C, which may be negative."""
        identity = jnp.eye(len(curvature), dtype=curvature.dtype)
        return lu_factor(identity + curvature[:, None] * self.covariance)

    def _step(self, search: _Search) -> _Search:
        mode = search.mode
        slope, curvature, precision = self.responses.slopes(search.anchor)
        factored = Factored.of(self.covariance, precision)
        residual = slope + precision * (search.anchor - mode.eta) - mode.coefficients
        step = factored.solve(residual)
        move = dot(self.covariance, step)
        decrement = jnp.abs(dot(residual, move))
        if not self.responses.likelihood._concave:
            # Near a mode, the true curvature converges far faster than its positive stand-in.
            other = lu_solve(self._curved(curvature), residual)
            other_move = dot(self.covariance, other)
            better = self._gain(mode, other, other_move, 1.0) > self._gain(mode, step, move, 1.0)
            step = jnp.where(better, other, step)
            move = jnp.where(better, other_move, move)

        slack = epsilon() ** _STALLED_POWER
        size = jax.lax.while_loop(
            lambda size: (size > SHORTEST) & (self._gain(mode, step, move, size) < -slack),
            lambda size: size / SHRINK,
            jnp.ones_like(decrement),
        )
        accepted = size > SHORTEST
        coefficients = jnp.where(accepted, mode.coefficients + size * step, mode.coefficients)
        eta = jnp.where(accepted, mode.eta + size * move, mode.eta)

        is_later = search.steps > 0
        stalled = (decrement < slack) & (decrement > search.decrement / 2)
        converged = is_later & ((decrement < epsilon() ** _SETTLED_POWER) | stalled)
        stuck = ~jnp.isfinite(decrement) | (is_later & ~accepted)
        stopped = converged | stuck | (search.steps >= _MAX_STEPS)
        moved = RowMode(coefficients, eta, factored, converged)
        return _Search(moved, eta, decrement, search.steps + 1, stopped)

    def mode(self, near: Array | None = None) -> RowMode:
        """From a predictor that is `near` it, if one is known. It carries no derivative."""
        held, near = frozen((self, near))
        offset = held.responses.offset
        if self.is_conjugate:
            slope, _, precision = held.responses.slopes(offset)
            factored = Factored.of(held.covariance, precision)
            coefficients = factored.solve(slope)
            eta = offset + dot(held.covariance, coefficients)
            return RowMode(coefficients, eta, factored, jnp.isfinite(eta).all())
        no = jnp.array(False)
        blank = Factored(jnp.zeros_like(offset), jnp.zeros_like(held.covariance))
        start = RowMode(jnp.zeros_like(offset), offset, blank, no)
        anchor = held.responses.start if near is None else near
        search = _Search(start, anchor, jnp.full((), jnp.inf, offset.dtype), jnp.int32(0), no)
        return jax.lax.while_loop(
            lambda search: ~search.stopped, lambda search: held._step(search), search
        ).mode

    def solvers(self, mode: RowMode) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
        """Products with (I + CK)⁻¹ and with its transpose, for the mode's true curvatures C."""
        if self.responses.likelihood._concave:
            return mode.factored.solve, mode.factored.solve_transposed
        held = frozen(self)
        factors = held._curved(held.responses.slopes(mode.eta).curvature)
        return lambda b: lu_solve(factors, b), lambda b: lu_solve(factors, b, trans=1)

    def _attached(self, mode: RowMode) -> Array:
        """The mode's a, with its implicit derivatives of every order."""
        solve, transposed = self.solvers(mode)

        def residual(coefficients: Array) -> Array:
            eta = self.responses.offset + dot(self.covariance, coefficients)
            return coefficients - self.responses.slopes(eta).slope

        def tangent_solve(jacobian: Callable[[Array], Array], b: Array) -> Array:
            return jax.lax.custom_linear_solve(
                jacobian, b, lambda _, b: solve(b), lambda _, b: transposed(b)
            )

        return jax.lax.custom_root(residual, mode.coefficients, lambda _, a: a, tangent_solve)

    def at(self, mode: RowMode, coefficients: Array) -> RowGaussian:
        """Laplace's Gaussian, whose derivatives take the mode to move as the `coefficients` do."""
        values = dot(self.covariance, coefficients)
        eta = self.responses.offset + values
        precision = self.responses.slopes(eta).precision
        matrix = Factored.parts(self.covariance, precision)[1]
        joint = self.responses.terms(eta).sum() - dot(coefficients, values) / 2
        evidence = joint - log_det(matrix, mode.factored.lower) / 2
        return RowGaussian(coefficients, values, precision, evidence)

    def posterior(self, mode: RowMode) -> RowGaussian:
        """Differentiable any number of times."""
        return self.at(mode, self._attached(mode))
