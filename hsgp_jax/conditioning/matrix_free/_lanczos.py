"""log det H by stochastic Lanczos quadrature (Ubaru, Chen and Saad 2017).

With RRᵀ = M from the preconditioner, log det H = log det M + tr log B, where B = R⁻¹HR⁻ᵀ. For
random signs s, that trace is the mean of sᵀ log(B) s ≈ sᵀs · log(T)₁₁, where the tridiagonal T
follows from the steps that conjugate gradients take on Hx = Rs. In turn

    log(T)₁₁ = ∫ 1/(1 + t) - (T + tI)⁻¹₁₁ dt,    for t from 0 to ∞.

Each step adds one term to (T + tI)⁻¹₁₁, from one more pivot of its Cholesky factorization. So T is
never stored, and the integral of the first term is log T₁₁.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._arrays import to_float
from ._cg import MOST_ITERATIONS, Iterate
from ._precision import Precision

# The t of the trapezoidal rule, a step of 1 apart in their log, at which it errs by about 10⁻⁸.
_SHIFTS = np.exp(np.arange(-30.0, 21.0))
# The fewest probes whose spread says anything of their error, and the most that are taken.
_LEAST_PROBES = 4
_MOST_PROBES = 1024
# Probes are added until the allowed error is this many standard errors; and it must be this many.
_WANTED_STANDARD_ERRORS = 3
_NEEDED_STANDARD_ERRORS = 2
# The weight that the quadrature has not yet placed, as a share of the allowed error. It errs by the
# log of a ratio of eigenvalues, which is a few nats at most.
_UNPLACED = 0.05


class _Resolvent(NamedTuple):
    """The Cholesky factorization of T + tI so far, for each shift t."""

    iterate: Iterate
    excess: Array  # by how much the last pivot exceeds that of T alone, which is 1 / length
    squared: Array  # the square of the last entry in the first column of the unit factor's inverse
    value: Array  # log(T)₁₁


def _quadrature(precision: Precision, index: Array, allowed: Array) -> Array:
    """sᵀ log(B) s for the probe of this number, or NaN if the iterations run out."""
    plain = precision.preconditioner.plain
    shifts = jnp.asarray(to_float(_SHIFTS))
    key = jax.random.fold_in(jax.random.key(0), index)
    signs = jax.random.rademacher(key, precision.scales.shape, precision.scales.dtype)

    def is_placed(state: _Resolvent) -> Array:
        return state.iterate.least <= _UNPLACED * allowed

    def unfinished(state: _Resolvent) -> Array:
        can_go_on = jnp.isfinite(state.value) & (state.iterate.steps < MOST_ITERATIONS)
        return can_go_on & ~is_placed(state)

    def step(state: _Resolvent) -> _Resolvent:
        before = state.iterate
        after = before.advance(precision, plain)
        is_first = before.steps == 0
        # The last pivot of T over that of T + tI.
        share = 1 / (1 + before.length * state.excess)
        excess = shifts + before.ratio * state.excess * share
        squared = jnp.where(is_first, 1, state.squared * before.ratio * share**2)
        term = jnp.sum(shifts * squared / (1 / after.length + excess))
        value = state.value - jnp.where(is_first, jnp.log(after.length), term)
        return _Resolvent(after, excess, squared, value)

    start = Iterate.start(plain, precision.preconditioner.colored(signs))
    zeros = jnp.zeros_like(shifts)
    last = jax.lax.while_loop(unfinished, step, _Resolvent(start, zeros, zeros, zeros[0]))
    return jnp.where(is_placed(last), signs.size * last.value, jnp.nan)


class _Average(NamedTuple):
    """Welford's running mean, and sum of squared deviations."""

    probes: Array
    mean: Array
    squares: Array

    def add(self, value: Array) -> "_Average":
        probes = self.probes + 1
        mean = self.mean + (value - self.mean) / probes
        return _Average(probes, mean, self.squares + (value - self.mean) * (value - mean))

    @property
    def standard_error(self) -> Array:
        return jnp.sqrt(self.squares / (self.probes * (self.probes - 1)))


def log_determinant(precision: Precision, allowed: Array) -> tuple[Array, Array]:
    """log det H from as many probes as an error of `allowed` needs; and whether those sufficed."""

    def unfinished(average: _Average) -> Array:
        rough = _WANTED_STANDARD_ERRORS * average.standard_error > allowed
        # Give up early where the most probes would clearly not do.
        at_the_end = average.standard_error * jnp.sqrt(average.probes / _MOST_PROBES)
        hopeful = (at_the_end < allowed) & (average.probes < _MOST_PROBES)
        return (average.probes < _LEAST_PROBES) | (rough & hopeful)

    def add(average: _Average) -> _Average:
        return average.add(_quadrature(precision, average.probes.astype(jnp.int32), allowed))

    zero = jnp.zeros_like(allowed)
    average = jax.lax.while_loop(unfinished, add, _Average(zero, zero, zero))
    value = precision.preconditioner.log_determinant + average.mean
    return value, _NEEDED_STANDARD_ERRORS * average.standard_error <= allowed
