"""Laplace's method for a predictor offset + ADz with standard normal z, with no matrix of H.

Newton's steps are solved by conjugate gradients. The log marginal likelihood is

    log p(y | ẑ) - ẑᵀẑ/2 - (log det H)/2,    H = I + DAᵀWAD,

and the derivative of its last term is tr(H⁻¹ dH). That is the mean of uᵀ dH u over a few fixed
probes u, whose covariance is H⁻¹ (after Hutchinson 1990).
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._arrays import Numeric, frozen, nan_unless, to_float
from ..inference._newton import SHORTEST, SHRINK
from ..optimize._implicit import stationary
from ._laplace import held_scales
from ._responses import Responses
from .designs._linalg import epsilon
from .matrix_free._cg import conjugate_gradients
from .matrix_free._lanczos import log_determinant
from .matrix_free._precision import Precision
from .matrix_free._preconditioner import Coverage, Preconditioner
from .matrix_free._transform import Transform

_MOST_STEPS = 100
# A Newton step is solved until its squared error is this share of its squared length.
_FORCING = 0.01
# The mode's squared error, in posterior sds summed over all directions: no mean errs by over 0.1.
MODE_ERROR = 0.01
# A probe's may be this many times as large, since it moves only a trace, and by little.
_PROBE_SLACK = 30
# The preconditioner is made anew once the rows' precisions have moved by this share of their sum.
_STALE = 0.1
# The log marginal likelihood may err by a nat, or by one for each of this many rows.
_ROWS_A_NAT = 1000
# A probe's error in the hyperparameters is about their posterior sd, which is small where the rows
# are many. So the probes number about this many over the rows, within these limits.
_PROBED_ROWS = 2**18
_LEAST_PROBES = 2
_MOST_PROBES = 32


class LargeMode(NamedTuple):
    z: Array
    eta: Array
    weights: Array  # W there
    preconditioner: Preconditioner
    converged: Array


class Probes(NamedTuple):
    solved: Array  # u, (probes, k)
    converged: Array


class _Search(NamedTuple):
    mode: LargeMode
    # Where the likelihood is expanded. After the first step that is the predictor itself.
    anchor: Array
    preconditioned: Array  # the W that the preconditioner was made for
    steps: Array
    stopped: Array


class LargeLaplace(eqx.Module):
    transform: Transform
    responses: Responses
    scales: Array  # D, with the intercept's last

    def predictor(self, z: Array) -> Array:
        return self.responses.offset + self.transform.apply(self.scales * z)

    def pull(self, slope: Array) -> Array:
        """DAᵀ slope."""
        return self.scales * self.transform.transpose(slope)

    def precision(self, mode: LargeMode) -> Precision:
        return frozen(Precision(self.transform, mode.weights, self.scales, mode.preconditioner))

    def _preconditioner(self, weights: Array) -> Preconditioner:
        coverage = Coverage.of(self.transform, weights)
        return Preconditioner.of(coverage, self.scales, self.transform.waves)

    def _step_size(self, z: Array, eta: Array, step: Array, move: Array) -> Array:
        """The first share of the step, from all of it down, that loses nothing; or else zero."""
        terms = self.responses.terms(eta)
        slope = self.responses.slopes(eta).slope
        rounding = 8 * epsilon() * jnp.sqrt(jnp.sum(terms**2 + (slope * eta) ** 2))

        def loses(size: Array) -> Array:
            # Row by row, so that the sum keeps its digits.
            gain = jnp.sum(self.responses.terms(eta + size * move) - terms)
            gain -= size * jnp.sum(step * (z + size * step / 2))
            return ~(gain >= -rounding - MODE_ERROR) & (size > SHORTEST)

        size = jax.lax.while_loop(loses, lambda size: size / SHRINK, jnp.ones((), z.dtype))
        return jnp.where(size > SHORTEST, size, 0)

    def _step(self, search: _Search, tolerance: Numeric) -> _Search:
        z, eta, _, preconditioner, _ = search.mode
        slope, _, weights = self.responses.slopes(search.anchor)
        is_first = search.steps == 0
        stale = is_first | (jnp.abs(weights - search.preconditioned).sum() > _STALE * weights.sum())
        preconditioner, preconditioned = jax.lax.cond(
            stale,
            lambda: (self._preconditioner(weights), weights),
            lambda: (preconditioner, search.preconditioned),
        )
        gradient = self.pull(slope + weights * (search.anchor - eta)) - z
        # What is left of the gradient when the predictor is rounded.
        f = eta - self.responses.offset
        floor = (8 * epsilon()) ** 2 * jnp.sum(weights * (f**2 + eta**2))
        precision = Precision(self.transform, weights, self.scales, preconditioner)
        solution = precision.solve(gradient, tolerance / 2, _FORCING)
        decrement = jnp.sum(gradient * solution.x)
        move = self.transform.apply(self.scales * solution.x)
        size = self._step_size(z, eta, solution.x, move)
        z = z + size * solution.x
        eta = eta + size * move
        # The step has been taken, so what is left is its own error and the change of W along it.
        moved = self.responses.slopes(eta)
        unforeseen = moved.slope - slope - weights * (search.anchor - eta)
        bend = jnp.sum(unforeseen**2 / jnp.where(weights > 0, weights, jnp.inf))
        near = jnp.minimum(decrement, bend) + solution.error < tolerance + floor
        converged = solution.converged & (size == 1) & near
        stuck = ~solution.converged | ~jnp.isfinite(decrement) | ((size == 0) & ~is_first)
        stopped = converged | stuck | (search.steps >= _MOST_STEPS)
        mode = LargeMode(z, eta, moved.precision, preconditioner, converged)
        return _Search(mode, eta, preconditioned, search.steps + 1, stopped)

    def mode(self, near: tuple[Array, Array] | None, tolerance: Numeric) -> LargeMode:
        """By Newton's method, from weights and a predictor that are `near` it, if any are known.

        The `tolerance` is on its squared error, in posterior sds summed over all directions.
        """
        held, near = frozen((self, near))
        z, anchor = near or (jnp.zeros_like(held.scales), held.responses.start)
        shapes = jax.eval_shape(held._preconditioner, anchor)
        unmade = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)
        no = jnp.array(False)
        mode = LargeMode(z, held.predictor(z), anchor, unmade, no)
        return jax.lax.while_loop(
            lambda search: ~search.stopped,
            lambda search: held._step(search, tolerance),
            _Search(mode, anchor, anchor, jnp.int32(0), no),
        ).mode

    def evidence(self, mode: LargeMode) -> tuple[Array, Array]:
        """The log marginal likelihood, with no derivative; and whether it met its tolerance."""
        held = frozen(self)
        rows = to_float(jnp.sum(held.responses.weights > 0))
        allowed = jnp.maximum(rows / _ROWS_A_NAT, 1)
        determinant, converged = log_determinant(held.precision(mode), 2 * allowed)
        joint = held.responses.terms(mode.eta).sum() - jnp.sum(mode.z**2) / 2
        return joint - determinant / 2, converged

    @property
    def probe_count(self) -> int:
        return min(max(_PROBED_ROWS // len(self.responses.y), _LEAST_PROBES), _MOST_PROBES)

    def probes(self, mode: LargeMode, starts: Array | None, tolerance: Numeric) -> Probes:
        """Solved from `starts`, (probes, k), if any are known, for a mode of that `tolerance`."""
        precision = self.precision(mode)

        def solve(index: Array) -> tuple[Array, Array]:
            key = jax.random.fold_in(jax.random.key(0), index)
            # With signs for the prior, the many weights that no row sees add no noise to a trace.
            b = precision.perturbation(key, jax.random.rademacher)
            start = jnp.zeros_like(b) if starts is None else starts[index]
            solution = precision.solve(b - precision(start), _PROBE_SLACK * tolerance)
            return start + solution.x, solution.converged

        solved, converged = precision.map(solve, self.probe_count)
        return Probes(solved, converged.all())

    def tangent(self, mode: LargeMode, probes: Probes, error: float) -> tuple[Array, Array]:
        """The mode, and a number whose first derivatives are those of the log marginal likelihood.

        The mode's derivative is solved for until its squared error is the share `error` of it.
        """
        constant, ratio = held_scales(self.scales)
        held = LargeLaplace(self.transform, self.responses, constant)

        def gradient(z: Array) -> Array:
            return ratio**2 * z - held.pull(held.responses.slopes(held.predictor(z)).slope)

        def solve(hessian: Any, b: Array) -> Array:
            one = jnp.ones((), b.dtype)
            solution = conjugate_gradients(hessian, mode.preconditioner, one, b, 0.0, error)
            return solution.x * to_float(nan_unless(solution.converged))

        def squares(index: Array) -> Array:
            return self.transform.apply(constant * probes.solved[index]) ** 2

        z = stationary(gradient, mode.z, solve)
        # The joint density is flat at the mode, so the mode's move counts only through W.
        likelihood = held.responses.terms(held.predictor(mode.z)).sum()
        weights = held.responses.slopes(held.predictor(z)).precision
        row_variances = self.precision(mode).map(squares, self.probe_count).mean(axis=0)
        second_moments = mode.z**2 + jnp.mean(probes.solved**2, axis=0)
        prior = jnp.sum(jnp.log(ratio) - ratio**2 * second_moments / 2)
        return ratio * z, likelihood + prior - jnp.sum(weights * row_variances) / 2
