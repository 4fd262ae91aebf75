"""Optimizers as state machines that are told one loss and gradient at a time.

A driver evaluates the loss at `StepperState.trial`, passes the result to `advance`, and repeats
while the status is `RUNNING`. The loss is then traced once, however the line search goes, and the
same machine can run inside a compiled loop or be driven from Python.

`LBFGS` takes its direction p from Optax, and searches along it for a step size t that meets the
weak Wolfe conditions (Nocedal and Wright, Numerical Optimization, chapter 3):

    f(x + t p) ≤ f(x) + c₁ t ∇f(x)ᵀp,    ∇f(x + t p)ᵀp ≥ c₂ ∇f(x)ᵀp.

Optax's own line searches call the loss inside a traced loop, so they cannot serve an objective that
runs on the host, as those of `fit` and `fit_model` do. In `minimize` the zoom search needs about as
many evaluations as this one, but traces the loss three times and takes 30% to 70% longer to
compile. The backtracking search lacks the second condition, which L-BFGS needs in a curved valley.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, PyTree

# The values of `StepperState.status`.
RUNNING = 0
CONVERGED = 1
STALLED = 2
NOT_FINITE = 3

# The steps that L-BFGS remembers. Each costs two vectors, and helps an ill-conditioned loss.
_MEMORY_STEPS = 20
# A line search ends after this many trials, which can change the step by many orders of magnitude.
_MAX_TRIALS = 25
# A step that is too short grows by this factor, until one is too long.
_GROWTH_FACTOR = 4
# L-BFGS has converged after this many steps in a row with no gain to speak of. One may be chance.
_CALM_STEPS = 2

# Any other optimizer is judged over windows of this many steps, since its loss may oscillate.
_WINDOW_STEPS = 50
# Its gradient must also have fallen to this share of the largest so far. A level loss alone could
# be a learning rate that is too small.
_SETTLED_GRADIENT_SHARE = 0.01


class StepperState(NamedTuple):
    """What a stepper knows between two evaluations of the loss.

    Attributes:
        trial: the point to evaluate next.
        best: the best point so far.
        value: the loss there.
        first: the loss at the start.
        steps: the number of steps taken, or -1 before the start has been evaluated.
        status: `RUNNING`, `CONVERGED`, `STALLED` or `NOT_FINITE`.
        inner: the stepper's own state.
    """

    trial: Any
    best: PyTree
    value: Array
    first: Array
    steps: Array
    status: Array
    inner: Any


class _LineSearch(NamedTuple):
    """The inner state of `LBFGS`."""

    memory: PyTree  # Optax's state
    direction: Array
    slope: Array  # of the loss along `direction`, at the best point
    size: Array  # of the trial's step, as a multiple of `direction`
    too_short: Array  # the largest size that proved too short, or 0
    too_long: Array  # the smallest size that proved too long, or infinity
    trials: Array  # how many this search has rejected
    calm_steps: Array  # how many steps in a row have gained next to nothing


class _DescentWindow(NamedTuple):
    """The inner state of `Descent`."""

    memory: PyTree  # Optax's state
    steepest: Array  # the largest norm of any gradient so far
    lowest: Array  # the least loss in this window
    highest: Array  # the greatest loss in this window


def _select(condition: Array, if_true: PyTree, if_false: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


class Stepper(eqx.Module):
    """What the steppers share: a step whose gain is below `atol` + `rtol` · |loss| is none."""

    rtol: float
    atol: float

    def _begin(self, params: PyTree, dtype: Any, inner: Any) -> StepperState:
        unknown = jnp.array(jnp.inf, dtype)
        return StepperState(
            trial=params,
            best=params,
            value=unknown,
            first=unknown,
            steps=jnp.array(-1, jnp.int32),
            status=jnp.array(RUNNING, jnp.int32),
            inner=inner,
        )

    def _negligible_gain(self, first: Array, value: Array) -> Array:
        """Return the gain that counts as none, for a loss that fell from `first` to `value`."""
        # The second term ends a loss that falls toward zero.
        magnitude = jnp.abs(value) + self.rtol * jnp.abs(first - value)
        return self.atol + self.rtol * magnitude


class LBFGS(Stepper):
    """Optax's L-BFGS direction on a flat vector, with a search for Wolfe's conditions."""

    def init(self, params: Array, dtype: Any) -> StepperState:
        """Return the state that asks for the loss at `params`. `dtype` is that of the loss."""
        zero = jnp.zeros((), dtype)
        search = _LineSearch(
            memory=optax.scale_by_lbfgs(_MEMORY_STEPS).init(params),
            direction=jnp.zeros_like(params),
            slope=zero,
            size=jnp.ones((), dtype),
            too_short=zero,
            too_long=zero,
            trials=jnp.zeros((), jnp.int32),
            calm_steps=jnp.zeros((), jnp.int32),
        )
        return self._begin(params, dtype, search)

    def advance(
        self, state: StepperState, value: Array, gradient: Array, loss: Any = None
    ) -> StepperState:
        """Return the next state, given the loss's `value` and `gradient` at the trial."""
        search = state.inner
        is_start = state.steps < 0
        first = jnp.where(is_start, value, state.first)
        best_value = jnp.where(is_start, value, state.value)
        negligible = self._negligible_gain(first, best_value)

        slope = jnp.sum(gradient * search.direction).astype(value.dtype)
        is_finite = jnp.isfinite(value) & jnp.isfinite(slope)
        # Wolfe's c₁ and c₂, at their usual values for quasi-Newton methods.
        gain_share = 1e-4
        slope_share = 0.9
        required_change = gain_share * search.size * search.slope
        is_lower = is_finite & (value <= state.value + required_change)
        is_flatter = slope >= slope_share * search.slope
        is_last_trial = search.trials >= _MAX_TRIALS
        is_accepted = is_lower & (is_flatter | is_last_trial)

        if_accepted = self._take_step(state, value, gradient, first, negligible)
        if_rejected = self._try_again(state, value, is_finite, is_lower, negligible)
        return _select(is_accepted, if_accepted, if_rejected)

    def _take_step(
        self, state: StepperState, value: Array, gradient: Array, first: Array, negligible: Array
    ) -> StepperState:
        """Move to the trial, and begin a search along the next direction."""
        search = state.inner
        lbfgs = optax.scale_by_lbfgs(_MEMORY_STEPS)
        uphill, memory = lbfgs.update(gradient, search.memory, state.trial)
        # The gradient stands in for a direction that does not descend.
        descends = jnp.sum(uphill * gradient) > 0
        direction = jnp.where(descends, -uphill, -gradient)
        slope = jnp.sum(direction * gradient).astype(value.dtype)

        gained_little = state.value - value <= negligible
        promises_little = -slope <= negligible
        calm_steps = jnp.where(gained_little & promises_little, search.calm_steps + 1, 0)
        has_converged = (calm_steps >= _CALM_STEPS) | (slope == 0)

        next_search = _LineSearch(
            memory=memory,
            direction=direction,
            slope=slope,
            size=jnp.ones_like(value),
            too_short=jnp.zeros_like(value),
            too_long=jnp.full_like(value, jnp.inf),
            trials=jnp.zeros_like(search.trials),
            calm_steps=calm_steps,
        )
        return StepperState(
            trial=state.trial + direction,
            best=state.trial,
            value=value,
            first=first,
            steps=state.steps + 1,
            status=jnp.where(has_converged, CONVERGED, RUNNING).astype(jnp.int32),
            inner=next_search,
        )

    def _try_again(
        self,
        state: StepperState,
        value: Array,
        is_finite: Array,
        is_lower: Array,
        negligible: Array,
    ) -> StepperState:
        """Choose another step size along the same direction, or give up."""
        search = state.inner
        # A trial that was lower, and yet was rejected, was still too steep.
        too_short = jnp.where(is_lower, search.size, search.too_short)
        too_long = jnp.where(is_lower, search.too_long, search.size)

        # The minimum of the parabola through both values and the first slope, as a share of `size`.
        promised_gain = -search.slope * search.size
        vertex = promised_gain / (2 * (value - state.value + promised_gain))
        # The usual safeguard: wherever that lies, the step shrinks to between these shares.
        least_share = 0.1
        most_share = 0.5
        shrink = jnp.clip(jnp.nan_to_num(vertex), least_share, most_share)
        shrink = jnp.where(is_finite, shrink, least_share)

        size_within_bracket = jnp.where(
            too_short > 0, (too_short + too_long) / 2, shrink * too_long
        )
        size = jnp.where(jnp.isinf(too_long), _GROWTH_FACTOR * too_short, size_within_bracket)

        is_last_trial = search.trials >= _MAX_TRIALS
        is_pointless = is_finite & (promised_gain <= negligible / 4)
        gives_up = ~is_lower & (is_last_trial | is_pointless)
        # The start is rejected only if its loss is not finite.
        is_over = gives_up | (state.steps < 0)

        # No lower point is to be had. That is convergence only if little was left to gain.
        little_was_left = -search.slope <= negligible / jnp.sqrt(jnp.maximum(self.rtol, 1e-4))
        ending = jnp.where(little_was_left, CONVERGED, STALLED)
        ending = jnp.where(is_finite, ending, NOT_FINITE)

        return state._replace(
            trial=state.best + size.astype(search.direction.dtype) * search.direction,
            status=jnp.where(is_over, ending, RUNNING).astype(jnp.int32),
            inner=search._replace(
                size=size, too_short=too_short, too_long=too_long, trials=search.trials + 1
            ),
        )


class Descent(Stepper):
    """Any Optax optimizer. It has converged when the loss is level and the gradient has fallen."""

    optimizer: Any = eqx.field(static=True)

    def init(self, params: PyTree, dtype: Any) -> StepperState:
        """Return the state that asks for the loss at `params`. `dtype` is that of the loss."""
        memory = self.optimizer.init(params)
        if isinstance(memory, optax.LookaheadState):
            raise TypeError(
                "optax.lookahead keeps two copies of the parameters, and a search has one. Pass "
                "the optimizer that it wraps."
            )

        zero = jnp.zeros((), dtype)
        window = _DescentWindow(memory, steepest=zero, lowest=zero + jnp.inf, highest=zero)
        return self._begin(params, dtype, window)

    def advance(
        self, state: StepperState, value: Array, gradient: Any, loss: Any = None
    ) -> StepperState:
        """Return the next state, given the loss's `value` and `gradient` at the trial.

        Only an optimizer with a line search of its own needs the function `loss`.
        """
        window = state.inner
        steps = state.steps + 1
        first = jnp.where(steps == 0, value, state.first)

        optimizer = optax.with_extra_args_support(self.optimizer)
        updates, memory = optimizer.update(
            gradient, window.memory, state.trial, value=value, grad=gradient, value_fn=loss
        )

        place_in_window = steps % _WINDOW_STEPS
        opens_window = place_in_window == 0
        closes_window = place_in_window == _WINDOW_STEPS - 1
        lowest = jnp.where(opens_window, value, jnp.minimum(window.lowest, value))
        highest = jnp.where(opens_window, value, jnp.maximum(window.highest, value))
        is_level = highest - lowest <= _WINDOW_STEPS * self._negligible_gain(first, value)

        norm = optax.tree.norm(gradient).astype(value.dtype)
        steepest = jnp.maximum(window.steepest, norm)
        has_settled = norm <= _SETTLED_GRADIENT_SHARE * steepest

        status = jnp.where(closes_window & is_level & has_settled, CONVERGED, RUNNING)
        status = jnp.where(jnp.isfinite(value) & jnp.isfinite(norm), status, NOT_FINITE)

        is_better = jnp.isfinite(value) & (value < state.value)
        return StepperState(
            trial=optax.apply_updates(state.trial, updates),
            best=_select(is_better, state.trial, state.best),
            value=jnp.where(is_better, value, state.value),
            first=first,
            steps=steps,
            status=status.astype(jnp.int32),
            inner=_DescentWindow(memory, steepest, lowest, highest),
        )


def require_optimizer(optimizer: Any) -> None:
    """Raise unless `optimizer` is None or one of Optax's."""
    if optimizer is None or isinstance(optimizer, optax.GradientTransformation | optax.MultiSteps):
        return
    raise TypeError(
        f"optimizer must be one of Optax's, such as optax.adam(0.01); got {optimizer!r}."
    )
