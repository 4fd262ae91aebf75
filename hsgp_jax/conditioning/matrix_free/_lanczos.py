"""log det H by stochastic Lanczos quadrature (Ubaru, Chen and Saad 2017).

With RRᵀ = M from the preconditioner, log det H = log det M + tr log B, where B = R⁻¹HR⁻ᵀ. For
random signs s, that trace is the mean of sᵀ log(B) s ≈ sᵀs · log(T)₁₁, where the tridiagonal T
follows from the steps that conjugate gradients take on Hx = Rs. In turn

    log(T)₁₁ = ∫ 1/(1 + t) - (T + tI)⁻¹₁₁ dt,    for t from 0 to ∞.

Each step adds one term to (T + tI)⁻¹₁₁, from one more pivot of its Cholesky factorization. So T is
never stored, and the integral of the first term is log T₁₁.

Gaps in the rows make B far from the identity. Two things keep that cheap:

- The levels of `_multilevel` sum to an operator C that is near log B and whose trace is known. So
  the probes need only estimate the trace of log B - C, with a quarter to a tenth of the variance.
- What the late steps add is nearly the same for all probes. So only a few probes take them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.special import ndtr, stdtrit

from ..._arrays import to_float
from ..designs._linalg import select_tree
from ._cg import MOST_ITERATIONS, Iterate, Linear
from ._multilevel import apply_levels
from ._precision import Precision

# The t of the trapezoidal rule, a step of 1 apart in their log, at which it errs by about 10⁻⁸.
_SHIFTS = np.exp(np.arange(-30.0, 21.0))
# The fewest probes whose spread says anything of their error.
_LEAST_PROBES = 4
# With more probes than this a fit would take many minutes.
_MOST_PROBES = 1024
# Probes are added until the allowed error is as unlikely as three sds of a normal are. By their
# number, that is this many standard errors: Student's t, since a few may agree by chance.
_WANTED_STANDARD_ERRORS = stdtrit(np.maximum(np.arange(_MOST_PROBES + 1) - 1, 1), ndtr(3.0))
# If they run out first, this many will do.
_NEEDED_STANDARD_ERRORS = 2
# The quadrature has converged once the weight that it has not yet placed is this share of the
# allowed error. Its own error is then under that weight.
_UNPLACED_SHARE = 0.1
# The steps that every probe takes. The sd of what the later ones add is about a tenth of theirs.
_EARLY_STEPS = 16
# This many of the first probes take the late steps, so that they have a spread.
_FIRST_FULL_PROBES = 2
# After those, one in this many does.
_PROBES_A_FULL_ONE = 16


class Quadrature(NamedTuple):
    """Conjugate gradients, with the Cholesky factorization of T + tI so far for each shift t."""

    iterate: Iterate
    excess: Array  # by how much the last pivot exceeds that of T alone, which is 1 / length
    squared: Array  # the square of the last entry in the first column of the unit factor's inverse
    value: Array  # log(T)₁₁

    @classmethod
    def start(cls, b: Array, precondition: Linear) -> "Quadrature":
        iterate = Iterate.start(b).advance(jnp.zeros_like, precondition)
        zeros = jnp.zeros(len(_SHIFTS), b.dtype)
        return cls(iterate, zeros, zeros, zeros[0])

    def advance(self, product: Linear, precondition: Linear) -> "Quadrature":
        before = self.iterate
        after = before.advance(product, precondition)
        is_first = before.steps == 0
        shifts = jnp.asarray(_SHIFTS, self.value.dtype)

        # The last pivot of T over that of T + tI.
        pivot_ratio = 1 / (1 + before.length * self.excess)
        excess = shifts + before.ratio * self.excess * pivot_ratio
        squared = jnp.where(is_first, 1, self.squared * before.ratio * pivot_ratio**2)
        integral = jnp.sum(shifts * squared / (1 / after.length + excess))
        value = self.value - jnp.where(is_first, jnp.log(after.length), integral)
        return Quadrature(after, excess, squared, value)


def _quadrature(
    precision: Precision, signs: Array, allowed: Array, steps: Array
) -> tuple[Quadrature, Array]:
    """Take steps on the probe `signs` until its quadrature has converged, or at most `steps`.

    The second result is its value after the early steps.
    """
    plain = precision.preconditioner.plain

    def unfinished(state: tuple[Quadrature, Array]) -> Array:
        quadrature, _ = state
        is_placed = quadrature.iterate.least <= _UNPLACED_SHARE * allowed
        can_go_on = jnp.isfinite(quadrature.value) & (quadrature.iterate.steps < steps)
        return can_go_on & ~is_placed

    def step(state: tuple[Quadrature, Array]) -> tuple[Quadrature, Array]:
        before, early_value = state
        after = before.advance(precision, plain)
        return after, jnp.where(after.iterate.steps <= _EARLY_STEPS, after.value, early_value)

    start = Quadrature.start(precision.preconditioner.colored(signs), plain)
    return jax.lax.while_loop(unfinished, step, (start, start.value))


class _Average(NamedTuple):
    """Welford's running mean, and sum of squared deviations."""

    probes: Array
    mean: Array
    squares: Array

    def add(self, value: Array) -> "_Average":
        probes = self.probes + 1
        mean = self.mean + (value - self.mean) / probes
        squares = self.squares + (value - self.mean) * (value - mean)
        return _Average(probes, mean, squares)

    @property
    def variance(self) -> Array:
        """Of the mean."""
        return self.squares / (self.probes * (self.probes - 1))


class _TraceEstimate(NamedTuple):
    early: _Average  # of sᵀ(log B - C)s, from the early steps
    late: _Average  # of what the late steps add; NaN if they ran out

    @property
    def standard_error(self) -> Array:
        return jnp.sqrt(self.early.variance + self.late.variance)


def log_determinant(precision: Precision, allowed: Array) -> Array:
    """log det H from as many probes as an error of `allowed` needs; NaN if they do not suffice."""
    total, standard_error = log_determinant_with_error(precision, allowed)
    is_settled = _NEEDED_STANDARD_ERRORS * standard_error <= allowed
    return jnp.where(is_settled, total, jnp.nan)


def log_determinant_with_error(precision: Precision, allowed: Array) -> tuple[Array, Array]:
    """log det H and its standard error, which exceeds what is `allowed` if the probes run out."""
    preconditioner = precision.preconditioner
    levels = preconditioner.logarithm_levels()
    shape = preconditioner.visibility.shape

    def unfinished(estimate: _TraceEstimate) -> Array:
        probes = estimate.early.probes
        wanted = jnp.asarray(to_float(_WANTED_STANDARD_ERRORS))[probes.astype(jnp.int32)]
        is_rough = wanted * estimate.standard_error > allowed
        # Give up early where the most probes would clearly not do.
        final_error = estimate.standard_error * jnp.sqrt(probes / _MOST_PROBES)
        is_hopeful = (final_error < allowed) & (probes < _MOST_PROBES)
        needs_more = (probes < _LEAST_PROBES) | (is_rough & is_hopeful)
        return needs_more & jnp.isfinite(estimate.late.mean)

    def add_probe(estimate: _TraceEstimate) -> _TraceEstimate:
        index = estimate.early.probes.astype(jnp.int32)
        key = jax.random.fold_in(jax.random.key(0), index)
        signs = jax.random.rademacher(key, precision.scales.shape, precision.scales.dtype)
        shaped = signs[: preconditioner.visibility.size].reshape(shape)
        control = jnp.sum(shaped * apply_levels(levels, shaped))

        is_full = (index < _FIRST_FULL_PROBES) | (index % _PROBES_A_FULL_ONE == 0)
        steps = jnp.where(is_full, MOST_ITERATIONS, _EARLY_STEPS)
        last, early_value = _quadrature(precision, signs, allowed, steps)
        early = signs.size * early_value - control
        late = signs.size * (last.value - early_value)
        late = jnp.where(last.iterate.steps < MOST_ITERATIONS, late, jnp.nan)
        return _TraceEstimate(
            estimate.early.add(early), select_tree(is_full, estimate.late.add(late), estimate.late)
        )

    zero = jnp.zeros_like(allowed)
    empty = _Average(zero, zero, zero)
    estimate = jax.lax.while_loop(unfinished, add_probe, _TraceEstimate(empty, empty))

    known = preconditioner.log_determinant + sum(level.trace() for level in levels)
    total = known + estimate.early.mean + estimate.late.mean
    return total, estimate.standard_error
