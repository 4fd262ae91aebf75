"""Laplace's method for the weights of a basis, with any likelihood.

The predictor is η = offset + AFz, where z is standard normal. The prior's factor F is the diagonal
of prior sds, or in an `update` a root of the earlier posterior's covariance. Newton's method finds
the mode ẑ of log p(y | η) - zᵀz / 2. With W the curvatures of the rows there,

    z | y ≈ N(ẑ, H⁻¹),    H = I + (AF)ᵀW(AF),
    log p(y) ≈ log p(y | η̂) - ẑᵀẑ / 2 - (log det H) / 2

(Rasmussen and Williams 2006, section 3.4). For Gaussian noise both are exact.

The condition number of H can pass 10¹², so H itself is factored only to begin with. Each Newton
step holds a root P of H⁻¹ from the step before, and factors PᵀHP, which is near I. That is what
lets the method run in float32.

The search carries no derivative. Derivatives come from the equation that the mode solves, in the
same well-conditioned coordinates.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import dot, float_dtype, frozen
from ..inference._newton import MAX_WEIGHT_STEPS, SHORTEST, SHRINK, has_stalled
from ..optimize._implicit import stationary
from ._responses import TracedResponses
from .designs._base import DesignMatrix
from .designs._linalg import (
    NEGLIGIBLE_SCALE,
    block_matvec,
    covariance_root,
    diagonal,
    diagonal_blocks,
    epsilon,
    prior_precision,
    select_tree,
    sum_over_weights,
    weight_shares,
    whiten_gradient,
)

# The search ends one step after Newton's decrement falls below this. That step squares the error.
_FLOAT32_DECREMENT = 1e-4
# The same where there are more digits to find.
_FLOAT64_DECREMENT = 1e-10
# Near the floor that rounding sets, a decrement that keeps this share of itself has stalled.
_STALLED_SHARE = 0.25
# A factorization is trusted if rounding can have changed it by no more than this share.
_TRUSTED_ERROR = 1e-3
# Each factorization that fails multiplies the damping by this, so that a few tries span all sizes.
_DAMPING_GROWTH = 16


class WeightMode(NamedTuple):
    """The result of Newton's method."""

    z: Array  # (groups, k)
    root: Array  # P, (groups, k, k), with PPᵀ the covariance of z as it was before the last step
    exact_root: Array  # the same for the true curvature, where W is a positive stand-in for that
    eta: Array  # the predictor, (n,)
    rounding: Array  # how far rounding may move the log likelihood, in nats
    converged: Array


class WeightGaussian(NamedTuple):
    """The weights' posterior N(z, PPᵀ), and the log marginal likelihood."""

    z: Array  # (groups, k)
    root: Array  # P, (groups, k, k)
    evidence: Array


class _WeightSearch(NamedTuple):
    """The state of Newton's method."""

    mode: WeightMode
    anchor: Array  # where the likelihood is expanded; after the first step, the predictor itself
    terms: Array  # each row's log likelihood
    damping: Array  # the share by which the diagonal is raised, after a factorization has failed
    decrement: Array
    steps: Array
    stopped: Array


class _StepTrial(NamedTuple):
    """The state of a line search: a share of Newton's step, and where it leads."""

    size: Array
    eta: Array
    terms: Array
    accepted: Array


class _AtMode(NamedTuple):
    """The parts of the log marginal likelihood, with their derivatives."""

    value: Array  # all of it but -(log det PᵀHP) / 2
    z: Array
    root: Array  # P
    weights_root: Array  # FP
    precision: Array  # the diagonal of W


def _times_factor(factor: Array, values: Array) -> Array:
    """F times (groups, k) weights or a (groups, k, k) root. A (groups, k) factor is diagonal."""
    is_vector = values.ndim == 2
    if factor.ndim == 3:
        return block_matvec(factor, values) if is_vector else dot(factor, values)
    return factor * values if is_vector else factor[:, :, None] * values


def held_scales(scales: Array) -> tuple[Array, Array]:
    """The scales as constants, and constant / scales: ones that carry the scales' derivatives."""
    constant = jax.lax.stop_gradient(scales)
    matters = constant > NEGLIGIBLE_SCALE
    # Not a quotient of quotients, which XLA may merge into squares that underflow.
    change = jnp.where(matters, scales - constant, 0) / jnp.where(matters, constant, 1)
    return constant, 1 / (1 + change)


class BasisLaplace(eqx.Module):
    """Laplace's method at one set of hyperparameters: first `mode`, then `posterior` or `evidence`.

    Attributes:
        design: A.
        responses: the likelihood at the rows, with the offset.
        factor: F, as its diagonal (groups, k), or whole as (groups, k, k).
    """

    design: DesignMatrix
    responses: TracedResponses
    factor: Array

    def predictor(self, z: Array) -> Array:
        """offset + AFz, of shape (n,)."""
        return self.responses.offset + self.design.apply(_times_factor(self.factor, z))

    def mode(
        self, near: tuple[Array, Array] | None = None, tolerance: float | None = None
    ) -> WeightMode:
        """Find the mode by Newton's method. The result carries no derivative.

        Args:
            near: weights z and a predictor that are near the mode, if any are known.
            tolerance: on the decrement before the last step, which is twice the nats that it gains.
        """
        held, near = frozen((self, near))
        if near is None:
            near = (jnp.zeros(self.factor.shape[:2], float_dtype()), held.responses.start)
        if tolerance is None:
            tolerance = _FLOAT32_DECREMENT if float_dtype() == np.float32 else _FLOAT64_DECREMENT

        z, anchor = near
        eta = held.predictor(z)
        identity = diagonal_blocks(jnp.ones_like(z))
        infinity = jnp.full((), jnp.inf, z.dtype)
        start = _WeightSearch(
            mode=WeightMode(z, identity, identity, eta, infinity, converged=jnp.array(False)),
            anchor=anchor,
            terms=held.responses.terms(eta),
            damping=jnp.zeros((), z.dtype),
            decrement=infinity,
            steps=jnp.int32(0),
            stopped=jnp.array(False),
        )
        end = jax.lax.while_loop(
            lambda search: ~search.stopped, lambda search: held._step(search, tolerance), start
        )
        return end.mode

    def posterior(self, mode: WeightMode) -> WeightGaussian:
        """Laplace's approximation at the `mode`, which is differentiable any number of times."""
        at_mode = self._at_mode(mode)
        shared = self.design.shared

        of_prior = prior_precision(at_mode.root, shared)
        of_rows = self.design.gram(at_mode.precision, at_mode.weights_root)
        correction = covariance_root(of_prior + of_rows, shared)

        evidence = at_mode.value + self._sum(jnp.log(diagonal(correction)))
        return WeightGaussian(at_mode.z, dot(at_mode.root, correction), evidence)

    def evidence(self, mode: WeightMode) -> Array:
        """The log marginal likelihood with its first derivatives, by no further factorization."""
        at_mode = self._at_mode(mode)

        # PᵀHP is near I, so its log determinant is the trace of PᵀHP - I.
        variances = self.design.variances(at_mode.weights_root, at_mode.precision)
        of_rows = jnp.sum(at_mode.precision * variances)
        of_prior = self._sum(jnp.sum(at_mode.root**2, axis=2) - 1)
        return at_mode.value - (of_rows + of_prior) / 2

    @property
    def _shares(self) -> np.ndarray:
        groups, size = self.factor.shape[:2]
        return weight_shares(groups, size, self.design.shared)

    def _sum(self, values: Array) -> Array:
        return sum_over_weights(values, self.design.shared)

    def _pull_back(self, slope: Array) -> Array:
        """(AF)ᵀ slope: from a gradient in the predictor to one in z."""
        transposed = self.factor.mT if self.factor.ndim == 3 else self.factor
        return _times_factor(transposed, self.design.transpose(slope))

    def _step(self, search: _WeightSearch, tolerance: float) -> _WeightSearch:
        """One Newton step; or, if its factorization fails, the same state with more damping."""
        z = search.mode.z
        eta = search.mode.eta
        shared = self.design.shared
        is_later = search.steps > 0
        slope, curvature, precision = self.responses.slopes(search.anchor)

        # Factor PᵀHP for the last root P, which gives the next root.
        last_root = search.mode.root
        gram = self.design.gram(precision, _times_factor(self.factor, last_root))
        white_hessian = prior_precision(last_root, shared) + gram
        white_diagonal = diagonal(white_hessian)
        damped = white_hessian + diagonal_blocks(search.damping * jnp.abs(white_diagonal))
        correction = covariance_root(damped, shared)
        root = dot(last_root, correction)

        condition_number = jnp.max(white_diagonal * jnp.sum(correction**2, axis=2))
        is_factored = jnp.isfinite(condition_number)
        is_trusted = (search.damping == 0) & (epsilon() * condition_number < _TRUSTED_ERROR)

        # Newton's step is PPᵀ times the gradient.
        slope_at_eta = slope + precision * (search.anchor - eta)
        gradient = self._pull_back(slope_at_eta) - self._shares * z
        white_gradient = whiten_gradient(root, gradient, shared)
        exact_root = root
        step_root = root
        if not self.responses.likelihood._concave:
            # Near a mode, the true curvature converges far faster than its positive stand-in.
            exact_root = self._exact_root(root, precision - curvature)
            is_close = self._sum(white_gradient**2) < z.size
            takes_exact = jnp.isfinite(exact_root).all() & is_close & is_later
            step_root = jnp.where(takes_exact, exact_root, root)
            is_trusted = is_trusted & takes_exact
            white_gradient = whiten_gradient(step_root, gradient, shared)
        step = block_matvec(step_root, white_gradient)
        decrement = self._sum(white_gradient**2)

        rounding = 8 * epsilon() * jnp.sqrt(jnp.sum(search.terms**2 + (slope * eta) ** 2))
        rounding = jnp.where(jnp.isfinite(rounding), rounding, 0)
        trial = self._line_search(search, step, rounding + tolerance, skip=~is_factored)
        if_accepted = (z + trial.size * step, trial.eta, trial.terms)
        z, eta, terms = select_tree(trial.accepted, if_accepted, (z, eta, search.terms))

        # Under a wide prior, a run of zeros moves the determinant long after the joint density.
        hessian_change = jnp.sum(jnp.abs(white_diagonal - self._shares))
        is_settled = hessian_change**2 * decrement <= tolerance * search.decrement
        floor = self._decrement_floor(z, eta, precision)
        is_stalled = has_stalled(decrement, search.decrement, floor, _STALLED_SHARE)
        converged = is_later & is_trusted & (((decrement < tolerance) & is_settled) | is_stalled)
        is_stuck = ~jnp.isfinite(decrement) | (is_later & ~trial.accepted)

        advanced = _WeightSearch(
            mode=WeightMode(z, root, exact_root, eta, rounding, converged),
            anchor=eta,
            terms=terms,
            damping=jnp.zeros_like(decrement),
            decrement=decrement,
            steps=search.steps + 1,
            stopped=converged | is_stuck | (search.steps >= MAX_WEIGHT_STEPS),
        )
        least_damping = _DAMPING_GROWTH * math.sqrt(z.shape[1]) * epsilon()
        damping = jnp.maximum(_DAMPING_GROWTH * search.damping, least_damping)
        retried = search._replace(damping=damping, stopped=damping > 1)
        return select_tree(is_factored, advanced, retried)

    def _exact_root(self, root: Array, excess: Array) -> Array:
        """The root for the true curvatures, which W exceeds by `excess`. NaN if there is none."""
        white_excess = self.design.gram(excess, _times_factor(self.factor, root))
        identity = diagonal_blocks(jnp.broadcast_to(self._shares, root.shape[:2]))
        return dot(root, covariance_root(identity - white_excess, self.design.shared))

    def _line_search(
        self, search: _WeightSearch, step: Array, slack: Array, skip: Array
    ) -> _StepTrial:
        """Shorten the step until it lowers the log joint density by no more than `slack` nats."""
        z = search.mode.z

        def attempt(last: _StepTrial) -> _StepTrial:
            size = last.size / SHRINK
            eta = self.predictor(z + size * step)
            terms = self.responses.terms(eta)

            # Row by row, so that the sum keeps its digits.
            likelihood_gain = jnp.sum(terms - search.terms)
            prior_loss = size * self._sum(step * (z + size * step / 2))
            became_finite = ~jnp.isfinite(search.terms.sum()) & jnp.isfinite(terms.sum())
            accepted = (likelihood_gain - prior_loss >= -slack) | became_finite
            return _StepTrial(size, eta, terms, accepted)

        def goes_on(trial: _StepTrial) -> Array:
            return ~trial.accepted & (trial.size > SHORTEST)

        # Shortened once, this size is the whole step.
        before_first = _StepTrial(
            jnp.full((), SHRINK, z.dtype), search.mode.eta, search.terms, skip
        )
        return jax.lax.while_loop(goes_on, attempt, before_first)

    def _decrement_floor(self, z: Array, eta: Array, precision: Array) -> Array:
        """Roughly the decrement that is left when the weights and the predictor are rounded."""
        f = eta - self.responses.offset
        # The rows' roundings are independent, so the weights can follow only this share of them.
        followed_share = min(z.size / len(eta), 1)
        squared_sizes = f**2 + eta**2 * followed_share
        return (32 * epsilon()) ** 2 * jnp.sum(precision * squared_sizes)

    def _implicit_mode(self, mode: WeightMode, ratio: Array) -> Array:
        """The mode's z, with derivatives of every order, where the prior of z is N(0, 1/ratio²)."""
        shared = self.design.shared
        shape = mode.z.shape

        def gradient(flat: Array) -> Array:
            z = _unflatten(flat, shape, shared)
            slope = self.responses.slopes(self.predictor(z)).slope
            return _flatten_gradient(self._shares * ratio**2 * z - self._pull_back(slope), shared)

        def solve(_: object, flat: Array) -> Array:
            by_group = _unflatten(flat, shape, shared) * self._shares
            white = whiten_gradient(mode.exact_root, by_group, shared)
            return _flatten(block_matvec(mode.exact_root, white), shared)

        flat = stationary(gradient, _flatten(mode.z, shared), solve)
        return _unflatten(flat, shape, shared)

    def _at_mode(self, mode: WeightMode) -> _AtMode:
        # The data pin down the weights Fz and not z, so derivatives at fixed weights have no large
        # terms that cancel. F is therefore held constant, and its changes move the prior of z.
        held = self
        ratio = jnp.ones_like(mode.z)
        if self.factor.ndim == 2:
            constant, ratio = held_scales(self.factor)
            held = BasisLaplace(self.design, self.responses, constant)

        held_z = held._implicit_mode(mode, ratio)
        eta = held.predictor(held_z)
        z = ratio * held_z
        root = ratio[:, :, None] * mode.root

        log_likelihood = held.responses.terms(eta).sum()
        return _AtMode(
            value=log_likelihood + self._sum(jnp.log(diagonal(root)) - z**2 / 2),
            z=z,
            root=root,
            weights_root=_times_factor(held.factor, mode.root),
            precision=held.responses.slopes(eta).precision,
        )


def _flatten(z: Array, shared: int) -> Array:
    """The distinct weights as one vector: each group's own, and then the shared ones."""
    return jnp.append(z[:, :-shared], z[0, -shared:])


def _flatten_gradient(gradient: Array, shared: int) -> Array:
    """The same for a gradient, whose parts for the shared weights add up."""
    return jnp.append(gradient[:, :-shared], gradient[:, -shared:].sum(axis=0))


def _unflatten(flat: Array, shape: tuple[int, ...], shared: int) -> Array:
    """The inverse of `_flatten`."""
    groups = shape[0]
    own = flat[:-shared].reshape(groups, -1)
    shared_copies = jnp.broadcast_to(flat[None, -shared:], (groups, shared))
    return jnp.concatenate([own, shared_copies], axis=1)
