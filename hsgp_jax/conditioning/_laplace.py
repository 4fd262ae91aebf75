"""Laplace's method for a predictor offset + AFz, where z is standard normal.

The prior's factor F is diagonal, (groups, k), or else a root of an earlier posterior. The posterior
precision of z is H = I + (AF)ᵀW(AF), whose condition number can pass 10¹², so H itself is factored
only to begin with. Each Newton step holds a root P of H⁻¹ from the step before, and factors PᵀHP,
which is near I. The search carries no derivative. Those come from the equation that the mode
solves, in the same well-conditioned coordinates.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import dot, float_dtype, frozen
from ..inference._newton import SHORTEST, SHRINK, has_stalled
from ..optimize._implicit import stationary
from ._responses import Responses
from .designs._base import Design
from .designs._linalg import (
    covariance_root,
    diagonal,
    diagonal_blocks,
    epsilon,
    prior_precision,
    select,
    shares,
    times,
    total,
    transposed_times,
)

_MAX_STEPS = 100
# A factorization is trusted if rounding can have changed it by no more than this.
_TRUSTED = 1e-3


class Mode(NamedTuple):
    z: Array  # (groups, k)
    root: Array  # P, with PPᵀ the covariance of z, as it was before the last step
    exact_root: Array  # the same for the true curvature, where a likelihood takes another
    eta: Array
    noise: Array  # how far rounding may move the log likelihood
    converged: Array


class Gaussian(NamedTuple):
    """A posterior N(z, PPᵀ), and the log marginal likelihood."""

    z: Array
    root: Array
    evidence: Array


def _scaled(factor: Array, values: Array) -> Array:
    """F times weights, or times a root."""
    if factor.ndim == 3:
        return times(factor, values) if values.ndim == 2 else dot(factor, values)
    return factor * values if values.ndim == 2 else factor[:, :, None] * values


def held_scales(scales: Array) -> tuple[Array, Array]:
    """The scales as constants, and those over the scales: ones, which carry the derivative."""
    constant = jax.lax.stop_gradient(scales)
    # A scale that has underflowed no longer matters.
    live = constant > 1e-30
    # Not a quotient of quotients, which XLA may merge into squares that underflow.
    change = jnp.where(live, scales - constant, 0) / jnp.where(live, constant, 1)
    return constant, 1 / (1 + change)


class _Search(NamedTuple):
    mode: Mode
    # Where the likelihood is expanded. After the first step that is the predictor itself.
    anchor: Array
    terms: Array
    # What is added to the diagonal, as a share of it, after a factorization has failed.
    damping: Array
    decrement: Array
    steps: Array
    stopped: Array


class _Trial(NamedTuple):
    size: Array
    eta: Array
    terms: Array
    accepted: Array


class Laplace(eqx.Module):
    design: Design
    responses: Responses
    factor: Array

    @property
    def _shares(self) -> np.ndarray:
        groups, size = self.factor.shape[:2]
        return shares(groups, size, self.design.shared)

    def _total(self, values: Array) -> Array:
        return total(values, self.design.shared)

    def predictor(self, z: Array) -> Array:
        return self.responses.offset + self.design.apply(_scaled(self.factor, z))

    def _pull(self, slope: Array) -> Array:
        """(AF)ᵀ slope."""
        transposed = self.factor.mT if self.factor.ndim == 3 else self.factor
        return _scaled(transposed, self.design.transpose(slope))

    def _step(self, search: _Search, tolerance: float) -> _Search:
        (z, root, _, eta, *_) = search.mode
        responses = self.responses
        shared = self.design.shared
        slope, curvature, precision = responses.slopes(search.anchor)
        gram = self.design.gram(precision, _scaled(self.factor, root))
        scale = diagonal(white_precision := prior_precision(root, shared) + gram)
        update = covariance_root(
            white_precision + diagonal_blocks(search.damping * jnp.abs(scale)), shared
        )
        condition = jnp.max(scale * jnp.sum(update**2, axis=2))
        trusted = (search.damping == 0) & (epsilon() * condition < _TRUSTED)
        factored = jnp.isfinite(condition)
        root = exact_root = metric = dot(root, update)
        gradient = self._pull(slope + precision * (search.anchor - eta)) - self._shares * z
        white = transposed_times(root, gradient, shared)
        if not responses.likelihood._concave:
            # Near a mode, the true curvature converges far faster than its positive stand-in.
            excess = self.design.gram(precision - curvature, _scaled(self.factor, root))
            identity = diagonal_blocks(jnp.broadcast_to(self._shares, z.shape))
            exact_root = dot(root, covariance_root(identity - excess, shared))
            near = (
                jnp.isfinite(exact_root).all()
                & (self._total(white**2) < z.size)
                & (search.steps > 0)
            )
            metric = jnp.where(near, exact_root, root)
            trusted = trusted & near
            white = transposed_times(metric, gradient, shared)
        step = times(metric, white)
        decrement = self._total(white**2)
        noise = 8 * epsilon() * jnp.sqrt(jnp.sum(search.terms**2 + (slope * eta) ** 2))
        noise = jnp.where(jnp.isfinite(noise), noise, 0)

        def attempt(last: _Trial) -> _Trial:
            size = last.size / SHRINK
            eta = self.predictor(z + size * step)
            terms = responses.terms(eta)
            # Row by row, so that the sum keeps its digits.
            gain = jnp.sum(terms - search.terms) - size * self._total(step * (z + size * step / 2))
            escaped = ~jnp.isfinite(search.terms.sum()) & jnp.isfinite(terms.sum())
            return _Trial(size, eta, terms, (gain >= -noise - tolerance) | escaped)

        stay = _Trial(jnp.full((), SHRINK, z.dtype), eta, search.terms, ~factored)
        trial = jax.lax.while_loop(lambda t: ~t.accepted & (t.size > SHORTEST), attempt, stay)
        accepted = trial.accepted
        z, eta, terms = select(
            accepted, (z + trial.size * step, *trial[1:3]), (z, eta, search.terms)
        )
        floor = has_stalled(decrement, search.decrement, self._floor(z, eta, precision), 0.25)
        # Under a wide prior, a run of zeros moves the determinant long after the joint density.
        drift = jnp.sum(jnp.abs(scale - self._shares))
        settled = drift**2 * decrement <= tolerance * search.decrement
        converged = (search.steps > 0) & trusted & (((decrement < tolerance) & settled) | floor)
        stuck = ~jnp.isfinite(decrement) | (~accepted & (search.steps > 0))
        stopped = converged | stuck | (search.steps >= _MAX_STEPS)
        mode = Mode(z, root, exact_root, eta, noise, converged)
        zero = jnp.zeros_like(decrement)
        moved = _Search(mode, eta, terms, zero, decrement, search.steps + 1, stopped)
        damping = jnp.maximum(16 * search.damping, 16 * math.sqrt(z.shape[1]) * epsilon())
        return select(factored, moved, search._replace(damping=damping, stopped=damping > 1))

    def _floor(self, z: Array, eta: Array, precision: Array) -> Array:
        """Roughly the decrement that is left when the weights and the predictor are rounded."""
        f = eta - self.responses.offset
        sizes = f**2 + eta**2 * min(z.size / len(eta), 1)
        return (32 * epsilon()) ** 2 * jnp.sum(precision * sizes)

    def mode(self, near: tuple[Array, Array] | None = None, tolerance: float | None = None) -> Mode:
        """By Newton's method, from weights and a predictor that are `near` it, if any are known.

        The `tolerance` is on the decrement before the last step, which is twice the nats it gains.
        """
        held, near = frozen((self, near))
        z, anchor = near or (jnp.zeros(self.factor.shape[:2], float_dtype()), held.responses.start)
        tolerance = tolerance or (1e-4 if float_dtype() == np.float32 else 1e-10)
        eta = held.predictor(z)
        identity = diagonal_blocks(jnp.ones_like(z))
        endless = jnp.full((), jnp.inf, z.dtype)
        no = jnp.array(False)
        mode = Mode(z, identity, identity, eta, endless, no)
        search = _Search(
            mode, anchor, held.responses.terms(eta), 0 * z[0, 0], endless, jnp.int32(0), no
        )
        return jax.lax.while_loop(
            lambda search: ~search.stopped, lambda search: held._step(search, tolerance), search
        ).mode

    def _attach(self, mode: Mode) -> tuple["Laplace", Array, Array]:
        """A copy with a constant factor; the ratio of that to this one; and the copy's mode.

        The data pin down the weights Fz and not z, so derivatives at fixed weights have no large
        terms that cancel. The mode has its implicit derivatives, of every order.
        """
        frozen = self
        ratio = jnp.ones_like(mode.z)
        shared = self.design.shared
        if self.factor.ndim == 2:
            constant, ratio = held_scales(self.factor)
            frozen = Laplace(self.design, self.responses, constant)

        def gradient(flat: Array) -> Array:
            z = _unflatten(flat, mode.z.shape, shared)
            slope = frozen.responses.slopes(frozen.predictor(z)).slope
            return _summed(self._shares * ratio**2 * z - frozen._pull(slope), shared)

        def solve(_: object, flat: Array) -> Array:
            values = _unflatten(flat, mode.z.shape, shared) * self._shares
            return _flatten(
                times(mode.exact_root, transposed_times(mode.exact_root, values, shared)), shared
            )

        return (
            frozen,
            ratio,
            _unflatten(stationary(gradient, _flatten(mode.z, shared), solve), mode.z.shape, shared),
        )

    def _joint(self, mode: Mode) -> tuple[Array, Array, Array, Array, Array]:
        """All of the log marginal likelihood but -½ log det PᵀHP, and what that is made of."""
        frozen, ratio, z = self._attach(mode)
        eta = frozen.predictor(z)
        root = ratio[:, :, None] * mode.root
        value = frozen.responses.terms(eta).sum() + self._total(
            jnp.log(diagonal(root)) - (ratio * z) ** 2 / 2
        )
        precision = frozen.responses.slopes(eta).precision
        return value, ratio * z, root, _scaled(frozen.factor, mode.root), precision

    def posterior(self, mode: Mode) -> Gaussian:
        """Differentiable any number of times."""
        value, z, root, weights_root, precision = self._joint(mode)
        shared = self.design.shared
        update = covariance_root(
            prior_precision(root, shared) + self.design.gram(precision, weights_root), shared
        )
        return Gaussian(z, dot(root, update), value + self._total(jnp.log(diagonal(update))))

    def evidence(self, mode: Mode) -> Array:
        """The log marginal likelihood to first order, which needs no further factorization."""
        value, _, root, weights_root, precision = self._joint(mode)
        # Near I, the log determinant is the trace less the size.
        spread = jnp.sum(precision * self.design.variances(weights_root, precision))
        return value - (spread + self._total(jnp.sum(root**2, axis=2) - 1)) / 2


def _flatten(z: Array, shared: int) -> Array:
    """The distinct weights: each group's, and then the shared ones."""
    return jnp.append(z[:, :-shared], z[0, -shared:])


def _summed(gradient: Array, shared: int) -> Array:
    return jnp.append(gradient[:, :-shared], gradient[:, -shared:].sum(axis=0))


def _unflatten(flat: Array, shape: tuple[int, ...], shared: int) -> Array:
    last = jnp.broadcast_to(flat[None, -shared:], (shape[0], shared))
    return jnp.concatenate([flat[:-shared].reshape(shape[0], -1), last], axis=1)
