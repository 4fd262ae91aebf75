"""Optimizers as state machines that are told one loss and gradient at a time.

The loss is then traced once, however the line search goes, and the same machine can run inside a
compiled loop or be driven from Python around an objective that is itself a loop.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, PyTree

RUNNING, CONVERGED, STALLED, NOT_FINITE = range(4)
_MAX_TRIALS = 25
_CALM_STEPS = 2
_WINDOW = 50


class State(NamedTuple):
    trial: Any  # where to evaluate next
    best: PyTree
    value: Array  # the loss at `best`
    first: Array  # the loss at the start
    steps: Array
    status: Array
    inner: Any


class _Search(NamedTuple):
    memory: PyTree
    direction: Array
    slope: Array
    size: Array
    low: Array
    high: Array
    trials: Array
    calm: Array


def _select(condition: Array, a: Any, b: Any) -> Any:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)


class Stepper(eqx.Module):
    rtol: float
    atol: float

    def _begin(self, params: PyTree, dtype: Any, inner: Any) -> State:
        infinite = jnp.array(jnp.inf, dtype)
        zero = jnp.zeros((), jnp.int32)
        return State(params, params, infinite, infinite, zero - 1, zero, inner)

    def _threshold(self, first: Array, value: Array) -> Array:
        # The last term ends a loss that falls toward zero.
        return self.atol + self.rtol * (jnp.abs(value) + self.rtol * jnp.abs(first - value))


class LBFGS(Stepper):
    """Optax's L-BFGS direction on a flat vector, with a search for Wolfe's conditions."""

    def init(self, params: Array, dtype: Any) -> State:
        zero = jnp.zeros((), dtype)
        count = jnp.zeros((), jnp.int32)
        memory = optax.scale_by_lbfgs(20).init(params)
        search = _Search(memory, jnp.zeros_like(params), zero, zero + 1, zero, zero, count, count)
        return self._begin(params, dtype, search)

    def advance(self, state: State, value: Array, gradient: Array, loss: Any = None) -> State:
        s = state.inner
        start = state.steps < 0
        first = jnp.where(start, value, state.first)
        threshold = self._threshold(first, jnp.where(start, value, state.value))
        slope = jnp.sum(gradient * s.direction).astype(value.dtype)
        finite = jnp.isfinite(value) & jnp.isfinite(slope)
        lower = finite & (value <= state.value + 1e-4 * s.size * s.slope)
        spent = s.trials >= _MAX_TRIALS
        accept = lower & ((slope >= 0.9 * s.slope) | spent)

        direction, memory = optax.scale_by_lbfgs(20).update(gradient, s.memory, state.trial)
        direction = jnp.where(jnp.sum(direction * gradient) > 0, -direction, -gradient)
        promise = jnp.sum(direction * gradient).astype(value.dtype)
        calm = jnp.where(
            (state.value - value <= threshold) & (-promise <= threshold), s.calm + 1, 0
        )
        done = (calm >= _CALM_STEPS) | (promise == 0)
        zero = jnp.zeros_like(value)
        one = jnp.ones_like(value)
        moved = State(
            state.trial + direction,
            state.trial,
            value,
            first,
            state.steps + 1,
            jnp.where(done, CONVERGED, RUNNING).astype(jnp.int32),
            _Search(memory, direction, promise, one, zero, zero + jnp.inf, 0 * s.trials, calm),
        )

        low = jnp.where(lower, s.size, s.low)
        high = jnp.where(lower, s.high, s.size)
        parabola = -s.slope * s.size / (2 * (value - state.value - s.slope * s.size))
        shrink = jnp.where(finite, jnp.clip(jnp.nan_to_num(parabola), 0.1, 0.5), 0.1)
        size = jnp.where(
            jnp.isinf(high), 4 * low, jnp.where(low > 0, (low + high) / 2, shrink * high)
        )
        # No lower point is to be had. That is convergence only if little was left to gain.
        lost = ~lower & (spent | (finite & (-s.slope * s.size <= threshold / 4)))
        small = -s.slope <= threshold / jnp.sqrt(jnp.maximum(self.rtol, 1e-4))
        failure = jnp.where(finite, jnp.where(small, CONVERGED, STALLED), NOT_FINITE)
        searching = state._replace(
            trial=state.best + size.astype(s.direction.dtype) * s.direction,
            status=jnp.where(lost | start, failure, RUNNING).astype(jnp.int32),
            inner=s._replace(size=size, low=low, high=high, trials=s.trials + 1),
        )
        return _select(accept, moved, searching)


class Descent(Stepper):
    """Any Optax optimizer. It has converged when the loss is level and the gradient has fallen."""

    optimizer: Any = eqx.field(static=True)

    def init(self, params: PyTree, dtype: Any) -> State:
        zero = jnp.zeros((), dtype)
        memory = self.optimizer.init(params)
        if isinstance(memory, optax.LookaheadState):
            raise TypeError(
                "optax.lookahead keeps two copies of the parameters, and a search has one. Pass "
                "the optimizer that it wraps."
            )
        return self._begin(params, dtype, (memory, zero, zero + jnp.inf, zero))

    def advance(self, state: State, value: Array, gradient: Any, loss: Any = None) -> State:
        memory, steepest, lowest, highest = state.inner
        steps = state.steps + 1
        norm = optax.tree.norm(gradient).astype(value.dtype)
        first = jnp.where(steps == 0, value, state.first)
        updates, memory = optax.with_extra_args_support(self.optimizer).update(
            gradient, memory, state.trial, value=value, grad=gradient, value_fn=loss
        )
        fresh = steps % _WINDOW == 0
        lowest = jnp.where(fresh, value, jnp.minimum(lowest, value))
        highest = jnp.where(fresh, value, jnp.maximum(highest, value))
        steepest = jnp.maximum(steepest, norm)
        threshold = _WINDOW * self._threshold(first, value)
        # A level loss alone could be a learning rate that is too small.
        done = (steps % _WINDOW == _WINDOW - 1) & (highest - lowest <= threshold)
        done &= norm <= 0.01 * steepest
        status = jnp.where(done, CONVERGED, RUNNING)
        status = jnp.where(jnp.isfinite(value) & jnp.isfinite(norm), status, NOT_FINITE)
        better = jnp.isfinite(value) & (value < state.value)
        best, value = _select(better, (state.trial, value), (state.best, state.value))
        trial = optax.apply_updates(state.trial, updates)
        inner = (memory, steepest, lowest, highest)
        return State(trial, best, value, first, steps, status.astype(jnp.int32), inner)


def require_optimizer(optimizer: Any) -> None:
    if optimizer is not None and not isinstance(
        optimizer, optax.GradientTransformation | optax.MultiSteps
    ):
        raise TypeError(
            f"optimizer must be one of Optax's, such as optax.adam(0.01); got {optimizer!r}."
        )
