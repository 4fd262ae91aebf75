"""Laplace's method for a predictor offset + ADz with standard normal z, with no matrix of H.

A = [Φ Z 1] holds the basis, any covariates and the intercept, D is their prior sds, and W is the
curvature of each row's log likelihood. Newton's steps are solved by conjugate gradients. The log
marginal likelihood is

    log p(y | ẑ) - ẑᵀẑ/2 - (log det H)/2,    H = I + DAᵀWAD,

and the derivative of its last term is tr(H⁻¹ dH). That is the mean of uᵀ dH u over a few fixed
probes u, whose covariance is H⁻¹ (after Hutchinson 1990).
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._arrays import Numeric, frozen, nan_unless, to_float
from ..inference._newton import SHORTEST, SHRINK
from ..likelihoods._continuous import Gaussian
from ..optimize._implicit import stationary
from ._laplace import held_scales
from ._responses import TracedResponses
from .designs._linalg import epsilon
from .matrix_free._cg import Linear, conjugate_gradients
from .matrix_free._gram import LatticeGram
from .matrix_free._precision import Precision
from .matrix_free._preconditioner import Coverage, Preconditioner
from .matrix_free._transform import Transform

# Newton's method takes a handful of steps, and tens under heavy tails. This many mean failure.
_MOST_STEPS = 100
# A Newton step is solved until its squared error is this share of its squared length.
_FORCING = 0.01
# The mode's squared error, in posterior sds summed over all directions: no mean errs by over 0.1.
MODE_ERROR = 0.01
# The same for all probes together, which move only a trace. They share it, since the errors of
# solves that start from earlier ones are alike, and do not average out as their noise does.
_PROBES_ERROR = 0.2
# The roundings that a row's predictor and its log likelihood are taken to have suffered.
_ROUNDINGS = 8
# The preconditioner is made anew once the rows' precisions have moved by this share of their sum.
_STALE_SHARE = 0.1
# A probe's error in the hyperparameters is about their posterior sd, which is small where the rows
# are many. So the probes number about this many over the rows.
_PROBED_ROWS = 2**18
# Two probes leave 0.7 of that sd.
_LEAST_PROBES = 2
# This many leave under 0.2 of it.
_MOST_PROBES = 32


class LargeMode(NamedTuple):
    """The mode of the weights, with what it takes to solve with H there."""

    z: Array
    eta: Array  # the predictor at the rows
    weights: Array  # W
    preconditioner: Preconditioner
    gram: LatticeGram | None
    converged: Array


class _NewtonState(NamedTuple):
    mode: LargeMode
    # Where the likelihood is expanded. After the first step that is the predictor itself.
    anchor: Array
    preconditioned: Array  # the W that the preconditioner was made for
    steps: Array
    stopped: Array


class LargeLaplace(eqx.Module):
    """The posterior of the weights at one setting of the hyperparameters."""

    transform: Transform
    responses: TracedResponses
    scales: Array  # D, with the intercept's last

    def predictor(self, z: Array) -> Array:
        """offset + ADz."""
        return self.responses.offset + self.transform.apply(self.scales * z)

    def pull(self, slope: Array) -> Array:
        """DAᵀ slope."""
        return self.scales * self.transform.transpose(slope)

    def precision(self, mode: LargeMode) -> Precision:
        """H at the mode, with no derivative."""
        precision = Precision(
            self.transform, mode.weights, self.scales, mode.preconditioner, mode.gram
        )
        return frozen(precision)

    @property
    def _is_quadratic(self) -> bool:
        """Whether W does not depend on the predictor."""
        return type(self.responses.likelihood) is Gaussian

    def _read_rows(self, weights: Array) -> tuple[Preconditioner, LatticeGram | None]:
        """The preconditioner for these W; and AᵀWA, if W stays as it is and that saves time."""
        with_gram = self._is_quadratic and self.transform.suits_gram
        coverage = Coverage.of(self.transform, weights, with_gram)
        return Preconditioner.of(coverage, self.scales, self.transform.waves), coverage.gram

    def blank(self) -> LargeMode:
        """A mode that has not been sought, whose predictor lies near the responses."""
        start = self.responses.start
        shapes = jax.eval_shape(self._read_rows, start)
        preconditioner, gram = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)
        z = jnp.zeros_like(self.scales)
        return LargeMode(z, start, jnp.zeros_like(start), preconditioner, gram, jnp.array(False))

    def _step_size(self, z: Array, eta: Array, step: Array, move: Array) -> Array:
        """The first share of the step, from all of it down, that loses nothing; or else zero."""
        terms = self.responses.terms(eta)
        slope = self.responses.slopes(eta).slope
        rounding = _ROUNDINGS * epsilon() * jnp.sqrt(jnp.sum(terms**2 + (slope * eta) ** 2))

        def loses(size: Array) -> Array:
            # Row by row, so that the sum keeps its digits.
            gain = jnp.sum(self.responses.terms(eta + size * move) - terms)
            gain -= size * jnp.sum(step * (z + size * step / 2))
            return ~(gain >= -rounding - MODE_ERROR) & (size > SHORTEST)

        size = jax.lax.while_loop(loses, lambda size: size / SHRINK, jnp.ones((), z.dtype))
        return jnp.where(size > SHORTEST, size, 0)

    def _step(self, state: _NewtonState, tolerance: Numeric) -> _NewtonState:
        z, eta, _, preconditioner, gram, _ = state.mode
        slope, _, weights = self.responses.slopes(state.anchor)
        is_first = state.steps == 0

        drift = jnp.abs(weights - state.preconditioned).sum()
        (preconditioner, gram), preconditioned = jax.lax.cond(
            is_first | (drift > _STALE_SHARE * weights.sum()),
            lambda: (self._read_rows(weights), weights),
            lambda: ((preconditioner, gram), state.preconditioned),
        )
        precision = Precision(self.transform, weights, self.scales, preconditioner, gram)

        gradient = self.pull(slope + weights * (state.anchor - eta)) - z
        # What is left of the gradient when the predictor is rounded.
        f = eta - self.responses.offset
        floor = (_ROUNDINGS * epsilon()) ** 2 * jnp.sum(weights * (f**2 + eta**2))
        solution = precision.solve(gradient, tolerance / 2, _FORCING)
        decrement = jnp.sum(gradient * solution.x)

        move = self.transform.apply(self.scales * solution.x)
        size = self._step_size(z, eta, solution.x, move)
        z = z + size * solution.x
        eta = eta + size * move

        # The step has been taken, so what is left is its own error and the change of W along it.
        moved = self.responses.slopes(eta)
        unforeseen = moved.slope - slope - weights * (state.anchor - eta)
        bend = jnp.sum(unforeseen**2 / jnp.where(weights > 0, weights, jnp.inf))
        is_near = jnp.minimum(decrement, bend) + solution.error < tolerance + floor
        converged = solution.converged & (size == 1) & is_near

        has_failed = ~solution.converged | ~jnp.isfinite(decrement)
        is_stuck = (size == 0) & ~is_first
        stopped = converged | has_failed | is_stuck | (state.steps >= _MOST_STEPS)
        mode = LargeMode(z, eta, moved.precision, preconditioner, gram, converged)
        return _NewtonState(mode, eta, preconditioned, state.steps + 1, stopped)

    def mode(
        self, near: tuple[Array, Array] | None = None, tolerance: Numeric = MODE_ERROR
    ) -> LargeMode:
        """By Newton's method, from weights and a predictor that are `near` it, if any are known.

        The `tolerance` is on its squared error, in posterior sds summed over all directions.
        """
        held, near = frozen((self, near))
        blank = held.blank()
        z, anchor = near or (blank.z, blank.eta)
        start = blank._replace(z=z, eta=held.predictor(z))
        last = jax.lax.while_loop(
            lambda state: ~state.stopped,
            lambda state: held._step(state, tolerance),
            _NewtonState(start, anchor, anchor, jnp.int32(0), jnp.array(False)),
        )
        return last.mode

    def log_joint(self, mode: LargeMode) -> Array:
        """log p(y | ẑ) - ẑᵀẑ/2: the log marginal likelihood without its determinant."""
        return self.responses.terms(mode.eta).sum() - jnp.sum(mode.z**2) / 2

    @property
    def probe_count(self) -> int:
        wanted = _PROBED_ROWS // len(self.responses.y)
        return min(max(wanted, _LEAST_PROBES), _MOST_PROBES)

    @property
    def probe_error(self) -> float:
        """The squared error that each probe's solve may have."""
        return _PROBES_ERROR / self.probe_count

    def perturbations(self, mode: LargeMode) -> Array:
        """The fixed vectors b, (probes, k), whose solutions H⁻¹b are the probes."""
        precision = self.precision(mode)

        def perturbation(index: Array) -> Array:
            key = jax.random.fold_in(jax.random.key(0), index)
            # With signs for the prior, the many weights that no row sees add no noise to a trace.
            return precision.perturbation(key, jax.random.rademacher)

        return precision.map(perturbation, self.probe_count)

    def tangent(self, mode: LargeMode, probes: Array, error: float) -> tuple[Array, Array]:
        """The mode, and a number whose first derivatives are those of the log marginal likelihood.

        The mode's derivative is solved for until its squared error is the share `error` of it.
        """
        constant, ratio = held_scales(self.scales)
        held = LargeLaplace(self.transform, self.responses, constant)

        def gradient(z: Array) -> Array:
            slope = held.responses.slopes(held.predictor(z)).slope
            return ratio**2 * z - held.pull(slope)

        def solve(hessian: Linear, b: Array) -> Array:
            solution = conjugate_gradients(hessian, mode.preconditioner, 1.0, b, 0.0, error)
            return solution.x * to_float(nan_unless(solution.converged))

        def squares(index: Array) -> Array:
            return self.transform.apply(constant * probes[index]) ** 2

        z = stationary(gradient, mode.z, solve)
        # The joint density is flat at the mode, so the mode's move counts only through W.
        eta = held.predictor(mode.z)
        likelihood = held.responses.terms(eta).sum()
        moved = eta if self._is_quadratic else held.predictor(z)
        weights = held.responses.slopes(moved).precision

        row_variances = self.precision(mode).map(squares, len(probes)).mean(axis=0)
        second_moments = mode.z**2 + jnp.mean(probes**2, axis=0)
        prior = jnp.sum(jnp.log(ratio) - ratio**2 * second_moments / 2)
        return ratio * z, likelihood + prior - jnp.sum(weights * row_variances) / 2
