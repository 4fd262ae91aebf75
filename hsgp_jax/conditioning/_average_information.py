"""The search for the mode of a few hyperparameters u, as one compiled loop.

The objective is minus the log posterior. It comes with its gradient g and an approximate Hessian H,
usually the average information (Gilmour, Thompson and Cullis 1995). From each start:

1. Take Newton's step -H⁻¹g, with each coordinate held to a longest move.
2. If the objective did not fall enough, shorten the step and try again.
3. Otherwise move there. Near the mode, correct H by the secant along the step, as BFGS does.
4. Stop when gᵀH⁻¹g / 2, the nats that are left to gain, is below the tolerance; or when the step
   leads to a better mode that an earlier start has found.

An Optax optimizer may take the place of steps 1 to 3, and stops by the same rule. The search
carries no derivative: that of the mode comes from the equation g = 0.

`inference/_mode.py` is the same method for objectives that run in NumPy. `inference/_newton.py`
holds the rules that the two share, and says why they are two.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, PyTree

from .._arrays import dot
from ..inference._mode import ACCEPTED, LEAST_CURVATURE, LONGEST_STEP, TIE, Optimizer
from ..inference._newton import (
    MAX_TRIALS,
    SECANT_NATS,
    is_sufficient_decrease,
    secant_update,
    shortening,
)
from ..optimize._implicit import stationary
from .designs._linalg import diagonal, epsilon, inverse_root, select_tree

# Once the mode is good enough, the search ends after this many steps in a row that bring nothing.
_PATIENCE_STEPS = 3
# Two modes are not sought within this distance of each other in every coordinate of u. A larger one
# would save searches, and could take two modes for one.
NEARBY = 0.5
# Each restart is a whole search, and another follows only if it found a better mode.
_MOST_RESTARTS = 3


class TracedPoint(NamedTuple):
    """One evaluation of the objective, for d hyperparameters."""

    u: Array  # (d,)
    value: Array  # minus the log posterior; not finite if it could not be found
    noise: Array  # how far rounding may move the value
    gradient: Array  # (d,)
    # An approximate Hessian, (d, d). A zero on its diagonal says that that curvature is unknown.
    information: Array
    state: Any  # the objective's own record of the weights, from which it starts the next time

    @property
    def usable(self) -> Array:
        return jnp.isfinite(self.value + self.gradient.sum() + self.information.sum())


# A function of u, and of the state at a point nearby.
TracedObjective: TypeAlias = Callable[[Array, Any], TracedPoint]


class SearchOptimum(NamedTuple):
    """The best point of a search."""

    point: TracedPoint
    hessian: Array  # the information there, with any corrections by secants
    nats_left: Array  # what Newton's step promises to gain

    @classmethod
    def unknown(cls, u: Array, state: PyTree) -> "SearchOptimum":
        """A placeholder that any usable point beats."""
        infinity = jnp.full((), jnp.inf, u.dtype)
        flat = jnp.zeros((len(u), len(u)), u.dtype)
        point = TracedPoint(u, infinity, jnp.zeros_like(infinity), jnp.zeros_like(u), flat, state)
        return cls(point, flat, infinity)

    @property
    def converged(self) -> Array:
        return self.nats_left < ACCEPTED


class _ModeSearch(NamedTuple):
    """The state of the search from one start."""

    best: SearchOptimum
    trial: Array  # the u to evaluate next
    idle_steps: Array  # those in a row that have failed, or brought next to nothing
    steps: Array
    stopped: Array
    optimizer_state: PyTree | None = None


def _newton_step(gradient: Array, hessian: Array) -> tuple[Array, Array]:
    """The step, with each coordinate that would leap held back; and the nats that it promises."""
    curvatures = diagonal(hessian)
    lacking = jnp.maximum(jnp.abs(gradient) / LONGEST_STEP - curvatures, 0)
    jitter = 32 * epsilon() * curvatures

    root = inverse_root(hessian + jnp.diag(lacking + jitter))
    white_gradient = dot(root, gradient)
    step = -dot(white_gradient, root)

    # Correlations may still carry a coordinate too far.
    excess = jnp.maximum(jnp.abs(step).max() / LONGEST_STEP, 1)
    return step / excess, jnp.sum(white_gradient**2) / 2


def _with_least_curvature(information: Array) -> Array:
    return information + LEAST_CURVATURE * jnp.eye(len(information), dtype=information.dtype)


def _leads_to(rival: SearchOptimum, point: TracedPoint, step: Array) -> Array:
    """Whether the step ends within the posterior's bulk around a better mode that is known."""
    apart = point.u + step - rival.point.u
    squared_sds = jnp.sum(rival.hessian * jnp.outer(apart, apart))
    is_near = (squared_sds < len(step)) | (jnp.abs(apart).max() < NEARBY)
    return is_near & rival.converged & (point.value > rival.point.value - TIE)


def _quasi_newton_iteration(
    objective: TracedObjective, rival: SearchOptimum, tolerance: float, search: _ModeSearch
) -> _ModeSearch:
    """Evaluate the trial, and propose the next: a step on from it, or a shorter step toward it."""
    best, hessian, nats_left = search.best
    is_first = search.steps == 0
    steps = search.steps + 1

    point = objective(search.trial, best.state)
    step = search.trial - best.u
    slope = dot(best.gradient, step)
    rise = point.value - best.value

    # With many or precise rows the value is rounded more coarsely than the gradient. The rise is
    # then found from the slopes at the two ends.
    is_blurred = jnp.abs(rise) <= point.noise + best.noise
    rise = jnp.where(is_blurred, (slope + dot(point.gradient, step)) / 2, rise)
    is_accepted = point.usable & (is_first | is_sufficient_decrease(rise, slope))

    def advance() -> _ModeSearch:
        corrected = secant_update(hessian, step, point.gradient - best.gradient)
        corrected = jnp.where(jnp.isfinite(corrected).all(), corrected, hessian)

        # Far from the mode the curvature changes faster than secants can follow, so they supply
        # only what the information does not know.
        is_unknown = (diagonal(point.information) == 0) & ~is_first
        supplied = jnp.where(is_unknown, diagonal(corrected), 0)
        fresh = _with_least_curvature(point.information + jnp.diag(supplied))
        is_far = is_first | (rise < -SECANT_NATS)
        next_hessian = jnp.where(is_far, fresh, corrected)

        next_step, promised = _newton_step(point.gradient, next_hessian)
        is_idle = (promised < ACCEPTED) & (promised > nats_left / 2)
        idle_steps = jnp.where(is_idle, search.idle_steps + 1, 0)
        is_done = (promised < tolerance) | (idle_steps >= _PATIENCE_STEPS)
        stopped = is_done | _leads_to(rival, point, next_step)

        new_best = SearchOptimum(point, next_hessian, promised)
        return _ModeSearch(new_best, point.u + next_step, idle_steps, steps, stopped)

    def retreat() -> _ModeSearch:
        trial = best.u + shortening(rise, slope) * step
        idle_steps = search.idle_steps + 1
        patience = jnp.where(search.best.converged, _PATIENCE_STEPS, MAX_TRIALS)
        stopped = is_first | (idle_steps >= patience)
        return _ModeSearch(search.best, trial, idle_steps, steps, stopped)

    return jax.lax.cond(is_accepted, advance, retreat)


def _optax_iteration(
    optimizer: optax.GradientTransformation,
    objective: TracedObjective,
    rival: SearchOptimum,
    tolerance: float,
    search: _ModeSearch,
) -> _ModeSearch:
    """Evaluate the trial, keep it if it is the best so far, and let Optax propose the next."""
    last_best = search.best.point
    point = objective(search.trial, last_best.state)

    def value_with_gradient(u: Array) -> Array:
        """For a line search, which differentiates it."""
        there = objective(jax.lax.stop_gradient(u), point.state)
        return there.value + dot(there.gradient, u - there.u)

    updates, optimizer_state = optax.with_extra_args_support(optimizer).update(
        point.gradient,
        search.optimizer_state,
        point.u,
        value=point.value,
        grad=point.gradient,
        value_fn=value_with_gradient,
    )

    hessian = _with_least_curvature(point.information)
    newton_step, nats_left = _newton_step(point.gradient, hessian)
    is_blurred = jnp.abs(point.value - last_best.value) <= point.noise + last_best.noise
    is_nearer = nats_left < search.best.nats_left
    is_better = point.usable & jnp.where(is_blurred, is_nearer, point.value < last_best.value)
    best = select_tree(is_better, SearchOptimum(point, hessian, nats_left), search.best)

    return search._replace(
        best=best,
        trial=point.u + updates,
        steps=search.steps + 1,
        stopped=~point.usable | (best.nats_left < tolerance) | _leads_to(rival, point, newton_step),
        optimizer_state=optimizer_state,
    )


def _beats(found: SearchOptimum, rival: SearchOptimum) -> Array:
    """Whether a mode replaces an earlier one, which wins a near tie unless it did not converge."""
    margin = TIE + found.point.noise
    margin = jnp.where(found.converged & ~rival.converged, -margin, margin)
    return found.point.value < rival.point.value - margin


def find_best_mode(
    objective: TracedObjective,
    starts: Array,
    state: PyTree,
    optimizer: Optimizer,
    max_steps: int | Array,
    tolerance: float,
    restart: Callable[[Array], Array] | None = None,
) -> SearchOptimum:
    """Search from each start, and return the best of the modes that they lead to.

    Args:
        objective: minus the log posterior.
        starts: (starts, d). One that holds a NaN is skipped.
        state: what the objective is given for the first evaluation from each start.
        optimizer: an Optax optimizer, or None for quasi-Newton steps.
        max_steps: the most steps from each start.
        tolerance: the nats that may be left to gain.
        restart: makes one more start from the best mode, and again while that finds a better one.
    """
    if starts.shape[1] == 0:
        point = objective(starts[0], state)
        return SearchOptimum(point, point.information, jnp.where(point.usable, 0, jnp.inf))

    def goes_on(search: _ModeSearch) -> Array:
        return ~search.stopped & (search.steps <= max_steps)

    def search_from(u: Array, rival: SearchOptimum) -> SearchOptimum:
        if optimizer is None:
            iteration = partial(_quasi_newton_iteration, objective, rival, tolerance)
            optimizer_state = None
        else:
            iteration = partial(_optax_iteration, optimizer, objective, rival, tolerance)
            optimizer_state = optimizer.init(u)

        start = _ModeSearch(
            best=SearchOptimum.unknown(u, state),
            trial=u,
            idle_steps=jnp.int32(0),
            steps=jnp.int32(0),
            stopped=jnp.isnan(u).any(),
            optimizer_state=optimizer_state,
        )
        return jax.lax.while_loop(goes_on, iteration, start).best

    def try_start(
        carry: tuple[SearchOptimum, Array], slot: tuple[Array, Array]
    ) -> tuple[Any, None]:
        rival, may_restart = carry
        u, is_restart = slot
        if restart is not None:
            u = jnp.where(is_restart & may_restart, restart(rival.point.u), u)

        found = search_from(u, rival)
        is_better = _beats(found, rival)
        return (select_tree(is_better, found, rival), is_better | ~is_restart), None

    # Restarts take further slots of the same scan, so that the objective is compiled only once.
    restarts = 0 if restart is None else _MOST_RESTARTS
    slots = jnp.pad(starts, ((0, restarts), (0, 0)), constant_values=jnp.nan)
    are_restarts = jnp.arange(len(slots)) >= len(starts)

    before_any = (SearchOptimum.unknown(starts[0], state), jnp.array(True))
    (best, _), _ = jax.lax.scan(try_start, before_any, (slots, are_restarts))
    return best


def differentiable_mode(log_posterior: Callable[[Array], Array], u: Array) -> Array:
    """The mode `u`, with its implicit derivatives in all that the `log_posterior` reads."""
    if len(u) == 0:
        return u

    def solve(times_hessian: Callable[[Array], Array], b: Array) -> Array:
        hessian = jax.lax.map(times_hessian, jnp.eye(len(b), dtype=b.dtype))
        root = inverse_root(hessian)
        return dot(dot(root, b), root)

    return stationary(jax.grad(lambda u: -log_posterior(u)), u, solve)
