"""The search for the mode of a few hyperparameters, as one compiled loop.

The objective comes with an approximate Hessian. So the default steps are Newton's, corrected by
secants, and any optimizer stops by one rule: the nats that this curvature says are left to gain.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, PyTree

from .._arrays import dot
from ..inference._mode import ACCEPTED, LEAST_CURVATURE, LONGEST_STEP, TIE, Optimizer
from ..inference._newton import secant_update
from ..optimize._implicit import stationary
from .designs._linalg import diagonal, epsilon, inverse_root, select

# Steps that may fail in a row, and that may bring nothing where little is left.
_MAX_TRIALS = 8
_PATIENCE = 3
# Two modes are not sought within this distance of each other in every coordinate.
NEARBY = 0.5
_MOST_RESTARTS = 3


class Point(NamedTuple):
    u: Array
    value: Array  # minus the log posterior; not finite if it could not be found
    noise: Array  # how far rounding may move that
    gradient: Array
    # An approximate Hessian. A zero on its diagonal says that nothing is known of that curvature.
    information: Array
    state: Any  # the objective's own record of the weights

    @property
    def usable(self) -> Array:
        return jnp.isfinite(self.value + self.gradient.sum() + self.information.sum())


# Of u, and the state at a point nearby.
Objective: TypeAlias = Callable[[Array, Any], Point]


class Summit(NamedTuple):
    point: Point
    hessian: Array
    left: Array  # the nats that are left to gain

    @classmethod
    def unknown(cls, u: Array, state: PyTree) -> "Summit":
        endless = jnp.full((), jnp.inf, u.dtype)
        flat = jnp.zeros((len(u), len(u)), u.dtype)
        return cls(Point(u, endless, jnp.zeros_like(endless), 0 * u, flat, state), flat, endless)

    @property
    def converged(self) -> Array:
        return self.left < ACCEPTED


def _newton_step(gradient: Array, hessian: Array) -> tuple[Array, Array]:
    """The step, with each coordinate that would leap held back; and the nats that it promises."""
    curvatures = diagonal(hessian)
    damping = (
        jnp.maximum(jnp.abs(gradient) / LONGEST_STEP - curvatures, 0) + 32 * epsilon() * curvatures
    )
    root = inverse_root(hessian + jnp.diag(damping))
    white = dot(root, gradient)
    step = -dot(white, root)
    return step / jnp.maximum(jnp.abs(step).max() / LONGEST_STEP, 1), jnp.sum(white**2) / 2


def _floored(information: Array) -> Array:
    return information + LEAST_CURVATURE * jnp.eye(len(information), dtype=information.dtype)


def _leads_to(rival: Summit, point: Point, step: Array) -> Array:
    """Whether the step ends within the posterior's bulk around a better mode that is known."""
    apart = point.u + step - rival.point.u
    near = (jnp.sum(rival.hessian * jnp.outer(apart, apart)) < len(step)) | (
        jnp.abs(apart).max() < NEARBY
    )
    return near & rival.converged & (point.value > rival.point.value - TIE)


class _Search(NamedTuple):
    summit: Summit
    trial: Array
    idle: Array  # steps in a row that have failed or brought next to nothing
    steps: Array
    stopped: Array
    memory: PyTree | None = None


def _by_newton(objective: Objective, search: _Search, rival: Summit, tolerance: float) -> _Search:
    best, hessian, left = search.summit
    point = objective(search.trial, best.state)
    step = search.trial - best.u
    slope = dot(best.gradient, step)
    rise = point.value - best.value
    first = search.steps == 0
    # With many or precise rows the value is rounded more coarsely than the gradient.
    blurred = jnp.abs(rise) <= point.noise + best.noise
    rise = jnp.where(blurred, (slope + dot(point.gradient, step)) / 2, rise)
    accepted = point.usable & (first | (rise < 1e-4 * slope))

    def forward() -> _Search:
        secant = secant_update(hessian, step, point.gradient - best.gradient)
        secant = jnp.where(jnp.isfinite(secant).all(), secant, hessian)
        # Far from the mode, the curvature changes faster than secants can follow.
        unknown = jnp.where((diagonal(point.information) == 0) & ~first, diagonal(secant), 0)
        fresh = _floored(point.information + jnp.diag(unknown))
        curvature = jnp.where(first | (rise < -1), fresh, secant)
        ahead, promised = _newton_step(point.gradient, curvature)
        idle = jnp.where((promised < ACCEPTED) & (promised > left / 2), search.idle + 1, 0)
        stopped = (promised < tolerance) | (idle >= _PATIENCE) | _leads_to(rival, point, ahead)
        return _Search(Summit(point, curvature, promised), point.u + ahead, idle, steps, stopped)

    def back() -> _Search:
        shrink = jnp.clip(jnp.nan_to_num(-slope / (2 * (rise - slope))), 0.1, 0.5)
        idle = search.idle + 1
        stopped = first | (idle >= jnp.where(left < ACCEPTED, _PATIENCE, _MAX_TRIALS))
        return _Search(search.summit, best.u + shrink * step, idle, steps, stopped)

    steps = search.steps + 1
    return jax.lax.cond(accepted, forward, back)


def _by_optax(
    optimizer: Optimizer, objective: Objective, search: _Search, rival: Summit, tolerance: float
) -> _Search:
    best = search.summit.point
    point = objective(search.trial, best.state)

    def value(u: Array) -> Array:
        """For a line search, which differentiates it."""
        there = objective(jax.lax.stop_gradient(u), point.state)
        return there.value + dot(there.gradient, u - there.u)

    updates, memory = optax.with_extra_args_support(optimizer).update(
        point.gradient,
        search.memory,
        point.u,
        value=point.value,
        grad=point.gradient,
        value_fn=value,
    )
    hessian = _floored(point.information)
    ahead, left = _newton_step(point.gradient, hessian)
    blurred = jnp.abs(point.value - best.value) <= point.noise + best.noise
    better = point.usable & jnp.where(blurred, left < search.summit.left, point.value < best.value)
    summit = select(better, Summit(point, hessian, left), search.summit)
    stopped = ~point.usable | (summit.left < tolerance) | _leads_to(rival, point, ahead)
    return search._replace(
        summit=summit,
        trial=point.u + updates,
        steps=search.steps + 1,
        stopped=stopped,
        memory=memory,
    )


def climb(
    objective: Objective,
    starts: Array,
    state: PyTree,
    optimizer: Optimizer,
    max_steps: int,
    tolerance: float,
    restart: Callable[[Array], Array] | None = None,
) -> Summit:
    """The best of the modes that the rows of `starts` lead to. An earlier one wins a near tie.

    A start that holds a NaN is skipped, and `state` is what the first evaluation is given.
    `restart` makes one more start from the best mode, and does so again while that finds a better.
    """
    if not starts.shape[1]:
        point = objective(starts[0], state)
        return Summit(point, point.information, jnp.where(point.usable, 0, jnp.inf))

    def from_start(rival: Summit, u: Array) -> tuple[Summit, Array]:
        """The better of the two modes, and whether that is the new one."""

        def step(search: _Search) -> _Search:
            if optimizer is None:
                return _by_newton(objective, search, rival, tolerance)
            return _by_optax(optimizer, objective, search, rival, tolerance)

        zero = jnp.int32(0)
        memory = None if optimizer is None else optimizer.init(u)
        search = _Search(Summit.unknown(u, state), u, zero, zero, jnp.isnan(u).any(), memory)
        found = jax.lax.while_loop(
            lambda s: ~s.stopped & (s.steps <= max_steps), step, search
        ).summit
        margin = TIE + found.point.noise
        margin = jnp.where(found.converged & ~rival.converged, -margin, margin)
        is_better = found.point.value < rival.point.value - margin
        return select(is_better, found, rival), is_better

    def take(carry: tuple[Summit, Array], slot: tuple[Array, Array]) -> tuple[Any, None]:
        rival, is_fresh = carry
        u, is_restart = slot
        if restart is not None:
            u = jnp.where(is_restart & is_fresh, restart(rival.point.u), u)
        best, is_better = from_start(rival, u)
        return (best, is_better | ~is_restart), None

    count = 0 if restart is None else _MOST_RESTARTS
    slots = jnp.pad(starts, ((0, count), (0, 0)), constant_values=jnp.nan)
    are_restarts = jnp.arange(len(slots)) >= len(starts)
    first = Summit.unknown(starts[0], state), jnp.array(True)
    return jax.lax.scan(take, first, (slots, are_restarts))[0][0]


def moving_mode(log_posterior: Callable[[Array], Array], u: Array) -> Array:
    """The mode `u`, with its derivatives in all that the `log_posterior` reads."""

    def solve(hessian: Any, b: Array) -> Array:
        root = inverse_root(jax.lax.map(hessian, jnp.eye(len(b), dtype=b.dtype)))
        return dot(dot(root, b), root)

    return stationary(jax.grad(lambda u: -log_posterior(u)), u, solve) if len(u) else u
