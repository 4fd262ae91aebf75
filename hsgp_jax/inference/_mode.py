"""Find the mode of the hyperparameters u, and the curvature there, in NumPy.

The objective is minus the log posterior, with the latent vector integrated out.

1. `explore` descends roughly from each start, and keeps the best optimum.
2. `refine` converges from there, and measures the Hessian by differences of the gradient. Its
   inverse is the covariance of u.

An objective that has an approximate Hessian H, usually the average information (Gilmour, Thompson
and Cullis 1995), descends by Newton's steps, which secants correct near the mode. If it is costly,
several steps at a time are taken on a cheaper model of it. Any other objective descends by L-BFGS,
unless the caller gave an Optax optimizer. With g the gradient, progress is measured by gᵀH⁻¹g / 2,
the nats that are left to gain.

`conditioning/_average_information` is the same method as one compiled loop. `_newton` holds the
rules that the two share, and says why they are two.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol, TypeAlias, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from ..optimize._steppers import LBFGS, RUNNING, Descent, StepperState
from ..reporting._progress import report
from ._compile import Bound, in_float64
from ._newton import MAX_TRIALS, SECANT_NATS, is_sufficient_decrease, secant_update, shortening
from ._posterior import LatentCovariance

Optimizer: TypeAlias = optax.GradientTransformation | None

# With this many nats left to gain, optima can be compared.
ROUGH = 0.02
# `converged` promises that no more nats than this are left: 6% of a posterior sd.
ACCEPTED = 2e-3
# Where steps are cheap, the search goes on to this.
_FINE_NATS = 1e-7
# A later start has to be this many nats better than an earlier one, so that ties break alike.
TIE = 0.5

# Every curvature is raised to this, so that no coordinate has a posterior sd above 10.
LEAST_CURVATURE = 0.01
# No coordinate moves further in one Newton step. Most are logs, so this is a factor of 4.5.
LONGEST_STEP = 1.5
# A move this long in some coordinate is a factor of 3,000, and is refused without being tried.
_LONGEST_LEAP = 8
# A step that leaves this share of its slope is creeping, and the next is lengthened.
_CREEPING_SHARE = 0.6
# It becomes at most this many times as long, since a secant of a flat slope could reach anywhere.
_MOST_LENGTHENING = 4.0
# A cheaper model holds only near its point, so it gets this many steps.
_MODEL_STEPS = 8
# For the same reason, it is left once the nats to gain have fallen by this factor.
_MODEL_REDUCTION = 300

# Vectors are padded to a multiple of this, so that most models share one compiled optimizer.
_PADDED_MULTIPLE = 16
# An optimizer that has gained nothing in this many steps is stopped.
_PATIENCE_STEPS = 100
# An Optax optimizer may know nothing of the curvature, and gets this many times as many steps.
_OPTAX_STEPS_FACTOR = 25

# The step for differences of the gradient. Shorter ones would show the gradient's rounding.
_DIFFERENCE_SDS = 0.02
# The Hessian is measured anew up to this many times, since each descent moves the point.
_REFINEMENTS = 6
# A saddle is left by a step of this many sds, to whichever side is lower. That is far enough to
# have a slope, and near enough for the curvature to hold.
_SADDLE_SDS = 0.3


@dataclass(frozen=True)
class HyperPoint:
    """One evaluation of the objective, for d hyperparameters.

    Attributes:
        u: (d,).
        value: minus the log posterior, which is infinite if it could not be found.
        log_likelihood: log p(data | u).
        state: the objective's own record of the latent vector.
        gradient: that of the value, (d,); or NaN if it was not asked for.
        information: an approximate Hessian, (d, d), from an objective that has one cheaply.
        correction: what secants have shown the information to lack.
    """

    u: np.ndarray
    value: float
    log_likelihood: float = math.nan
    state: Any = None
    gradient: np.ndarray = field(default_factory=lambda: np.array(np.nan))
    information: np.ndarray | None = None
    correction: np.ndarray = field(default_factory=lambda: np.zeros(()))

    @cached_property
    def root(self) -> np.ndarray:
        """The symmetric root of the covariance of u, by the corrected information."""
        assert self.information is not None
        return inverse_root(self.information + self.correction)

    @property
    def usable(self) -> bool:
        return math.isfinite(self.value) and bool(np.isfinite(self.gradient).all())


class Surface(Protocol):
    """A function of the hyperparameters u that a search can minimize."""

    @property
    def costly(self) -> bool:
        """Whether evaluations are worth sparing, at some cost in accuracy."""

    def __call__(
        self, u: np.ndarray, near: HyperPoint | None = None, gradient: bool = True
    ) -> HyperPoint:
        """Evaluate at `u`, starting any inner search from `near`."""

    def around(self, point: HyperPoint) -> "Surface":
        """A cheaper surface with the same value and gradient at `point`, or else this one."""


class Objective(Surface, Protocol):
    """A `Surface` that also gives the latent vector's posterior at each u."""

    def around(self, point: HyperPoint) -> "Objective": ...

    def conditional(self, point: HyperPoint) -> tuple[np.ndarray, LatentCovariance]:
        """The mean and the covariance of the latent vector, given the u of `point`."""


class Block(NamedTuple):
    """Some coordinates of u, along which an objective is cheap to follow from one point."""

    coordinates: list[int]
    # From a move of those coordinates alone to the rise in the objective's value.
    rise: Callable[[np.ndarray], float]


@runtime_checkable
class Separable(Protocol):
    """An objective that has such blocks."""

    def blocks(self, point: HyperPoint) -> list[Block]: ...


class NoStart(ValueError):
    """The objective is not finite at any starting point."""


class HyperMode(NamedTuple):
    """The result of `refine`."""

    point: HyperPoint
    root: np.ndarray  # A, (d, d), with AAᵀ the covariance of u
    converged: bool


def inverse_root(hessian: np.ndarray) -> np.ndarray:
    """The symmetric root of the inverse, once each curvature is positive and not too small."""
    values, vectors = np.linalg.eigh(hessian)
    curvatures = np.maximum(np.abs(values), LEAST_CURVATURE)
    return (vectors / np.sqrt(curvatures)) @ vectors.T


def nats_left(point: HyperPoint, root: np.ndarray) -> float:
    """gᵀH⁻¹g / 2, the log posterior that Newton's step would gain, for H⁻¹ = root rootᵀ."""
    return float(np.sum((point.gradient @ root) ** 2) / 2)


def bounded_step(gradient: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Newton's step for H⁻¹ = `covariance`, with each coordinate that would leap held back.

    The worst coordinate's curvature is raised until it moves by just `LONGEST_STEP`, which leaves
    the others free to adjust. That is repeated while some coordinate moves too far.
    """
    for _ in range(2 * len(gradient)):
        step = -covariance @ gradient
        worst = np.argmax(np.abs(step))
        length = abs(step[worst])
        if length < 1.01 * LONGEST_STEP:
            return step

        damping = 1 - LONGEST_STEP / length
        row = covariance[worst]
        covariance = covariance - np.outer(row, row) * damping / row[worst]
    return step * LONGEST_STEP / np.abs(step).max()


def with_secant(old: HyperPoint, new: HyperPoint, correction: np.ndarray) -> HyperPoint:
    """`new`, whose information plus `correction` has had the secant update from `old`."""
    hessian_root = np.linalg.inv(replace(new, correction=correction).root)
    hessian = secant_update(hessian_root @ hessian_root, new.u - old.u, new.gradient - old.gradient)
    return replace(new, correction=hessian - new.information)


def _line_search(objective: Surface, start: HyperPoint, step: np.ndarray) -> HyperPoint | None:
    """The first point along the step that is low enough, from all of it downward; or None."""
    size = 1.0
    slope = start.gradient @ step
    for _ in range(MAX_TRIALS):
        report()
        point = objective(start.u + size * step, start)
        rise = point.value - start.value if point.usable else math.inf
        if is_sufficient_decrease(rise, size * slope):
            return point

        # With very precise data the value is rounded more coarsely than the gradient.
        if rise < ROUGH and nats_left(point, start.root) < nats_left(start, start.root) / 4:
            return point
        size *= float(shortening(rise, size * slope))
    return None


def _lengthened(step: np.ndarray, previous: HyperPoint, best: HyperPoint) -> np.ndarray:
    """`step`, lengthened along the last move if that has left most of its slope."""
    move = best.u - previous.u
    slope_before = previous.gradient @ move
    slope_after = best.gradient @ move
    if not slope_after < _CREEPING_SHARE * slope_before < 0:
        return step

    # In multiples of that move: where a secant puts the minimum, and how far the step goes.
    share_left = slope_after / slope_before
    wanted = share_left / max(1 - share_left, share_left / _MOST_LENGTHENING)
    white_move, white_step = np.linalg.solve(best.root, np.transpose([move, step])).T
    planned = white_move @ white_step / (white_move @ white_move)

    most = LONGEST_STEP / 2 / np.abs(move).max()
    return step + move * np.clip(wanted - planned, 0, most)


def _leads_to(rival: HyperPoint | None, point: HyperPoint, step: np.ndarray) -> bool:
    """Whether the step ends within the posterior's bulk around a better optimum that is known."""
    if rival is None or not point.value > rival.value:
        return False
    apart_in_sds = np.linalg.solve(rival.root, point.u + step - rival.u)
    return bool(apart_in_sds @ apart_in_sds < len(step))


def _descend_by_newton(
    objective: Surface,
    start: HyperPoint,
    atol: float,
    max_steps: int,
    rival: HyperPoint | None = None,
) -> HyperPoint:
    """Take Newton's steps until `atol` nats are left, or until they lead to the `rival`."""
    best = start
    # The point before the best, if the step from it may have been too short.
    previous = None
    for _ in range(max_steps):
        nats = nats_left(best, best.root)
        if nats < atol:
            break

        step = bounded_step(best.gradient, best.root @ best.root)
        correction = best.correction
        model = objective.around(best)
        if _leads_to(rival, best, step):
            break

        has_model = model is not objective
        if has_model:
            model_atol = max(atol, nats / _MODEL_REDUCTION) / 2
            ahead = _descend_by_newton(model, best, model_atol, _MODEL_STEPS)
            is_downhill = (ahead.u - best.u) @ best.gradient < 0
            if is_downhill:
                step = ahead.u - best.u
                correction = ahead.correction

        if previous is not None:
            step = _lengthened(step, previous, best)
        point = _line_search(objective, best, step)
        if point is None:
            break

        # Secants mend a curvature that is too large only once steps are short, and not a model's.
        is_near = best.value - point.value < SECANT_NATS
        previous = None if is_near and not has_model else best
        best = with_secant(best, point, correction) if is_near else point
    return best


def _init_stepper(stepper: LBFGS | Descent, origin: Array) -> StepperState:
    return stepper.init(origin, jnp.float64)


def _advance_stepper(
    stepper: LBFGS | Descent, state: StepperState, value: Array, gradient: Array
) -> StepperState:
    return stepper.advance(state, value, gradient)


def warm_up() -> None:
    """Compile L-BFGS."""
    stepper = Bound(LBFGS(0.0, 0.0))
    zeros = np.zeros(_PADDED_MULTIPLE)
    state = stepper.device(_init_stepper, zeros)
    stepper.device(_advance_stepper, state, np.float64(0), zeros)


def _has_line_search(optimizer: optax.GradientTransformation) -> bool:
    """Whether it is Optax's own L-BFGS or line search, which would have to trace the objective."""
    searching_states = (
        optax.ScaleByLBFGSState,
        optax.ScaleByZoomLinesearchState,
        optax.ScaleByBacktrackingLinesearchState,
    )

    def searches(part: Any) -> bool:
        return isinstance(part, searching_states)

    with in_float64():
        state = jax.eval_shape(optimizer.init, np.zeros(1))
    return any(map(searches, jax.tree.leaves(state, is_leaf=searches)))


def _descend_by_stepper(
    objective: Surface, start: HyperPoint, stepper: Bound, metric: np.ndarray, max_steps: int
) -> HyperPoint:
    """Follow a compiled optimizer, which works in coordinates v with u = start + `metric` v."""
    d = len(start.u)
    metric = np.pad(metric, ((0, 0), (0, -d % _PADDED_MULTIPLE)))
    state = stepper.device(_init_stepper, np.zeros(metric.shape[1]))

    best = start
    point = start
    last_improvement = 0
    for step in range(max_steps):
        gradient = np.broadcast_to(point.gradient, d) @ metric
        state = stepper.device(_advance_stepper, state, np.float64(point.value), gradient)
        if int(state.status) != RUNNING or step > last_improvement + _PATIENCE_STEPS:
            break

        report()
        u = start.u + metric @ np.asarray(state.trial)
        is_plausible = np.abs(u - best.u).max() < _LONGEST_LEAP
        point = objective(u, best) if is_plausible else HyperPoint(u, math.inf)
        if point.usable and point.value < best.value:
            best = point
            last_improvement = step
    return best


def descend(
    objective: Surface,
    start: HyperPoint,
    optimizer: Optimizer,
    atol: float = ROUGH,
    max_steps: int = 80,
    metric: np.ndarray | None = None,
    rival: HyperPoint | None = None,
) -> HyperPoint:
    """Minimize from one start, and return the best point.

    Args:
        atol: the nats that may be left to gain.
        metric: a root of the covariance of u, for L-BFGS to start from.
        rival: an optimum that is known. Newton's steps stop where they lead to it.
    """
    d = len(start.u)
    if d == 0 or not start.usable:
        return start

    if optimizer is None and start.information is not None:
        return _descend_by_newton(objective, start, atol, max_steps, rival)

    if optimizer is not None and not _has_line_search(optimizer):
        stepper = Bound(Descent(0.0, atol, optimizer))
        optax_steps = _OPTAX_STEPS_FACTOR * max_steps
        return _descend_by_stepper(objective, start, stepper, np.eye(d), optax_steps)

    if metric is None:
        metric = np.eye(d) if start.information is None else start.root
    return _descend_by_stepper(objective, start, Bound(LBFGS(0.0, atol)), metric, max_steps)


def explore(
    objective: Surface, starts: Sequence[np.ndarray], optimizer: Optimizer, atol: float = ROUGH
) -> HyperPoint:
    """The best of rough optima from several starts. An earlier start wins a near tie."""
    best: HyperPoint | None = None

    def beats_best(point: HyperPoint) -> bool:
        return best is None or point.value < best.value - TIE

    for u in starts:
        model = objective if best is None else objective.around(best)
        if model is not objective:
            # Only a start that promises to be better is worth the true objective.
            trial = descend(model, model(u), optimizer, atol, rival=best)
            if not beats_best(trial):
                continue
            u = trial.u

        point = descend(objective, objective(u), optimizer, atol, rival=best)
        if point.usable and beats_best(point):
            best = point

    if best is None:
        raise NoStart(
            "The posterior could not be evaluated at any starting point: the log density is not "
            "finite there, or the weights have no mode. Check the data for extreme values, and "
            "that the priors and fixed values suit the data's units."
        )
    return best


def _measure_hessian(objective: Surface, point: HyperPoint, root: np.ndarray) -> np.ndarray:
    """The (d, d) Hessian, by forward differences of the gradient."""
    # Along the axes of the covariance root rootᵀ, so that stiff directions do not swamp soft ones.
    rows = []
    for axis in root.T:
        report()
        moved = objective(point.u + _DIFFERENCE_SDS * axis, point)
        rows.append((moved.gradient - point.gradient) @ root / _DIFFERENCE_SDS)

    d = len(point.u)
    white_hessian = np.reshape(rows, (d, d))
    whitening = np.linalg.inv(root)
    return whitening.T @ (white_hessian + white_hessian.T) @ whitening / 2


def _leave_saddle(
    objective: Surface, point: HyperPoint, root: np.ndarray, axis: np.ndarray
) -> HyperPoint:
    """The lowest of the point and its two neighbors along an `axis` of negative curvature."""
    candidates = [point]
    for sds in (_SADDLE_SDS, -_SADDLE_SDS):
        candidates.append(objective(point.u + sds * root @ axis, point))
    return min(candidates, key=lambda candidate: candidate.value)


def refine(
    objective: Surface, point: HyperPoint, optimizer: Optimizer, trusting: bool = False
) -> HyperMode:
    """Converge from a rough optimum, and find the covariance of u there.

    If `trusting`, or for a costly objective, the information may stand in for the true Hessian.
    """
    report("refining the mode")
    root = 0.1 * np.eye(len(point.u))
    if point.information is not None:
        point = descend(objective, point, optimizer, ACCEPTED / 2)
        root = point.root
        if (trusting or objective.costly) and nats_left(point, root) < ACCEPTED:
            return HyperMode(point, root, converged=True)

    for _ in range(_REFINEMENTS):
        hessian = _measure_hessian(objective, point, root)
        if not np.isfinite(hessian).all():
            break
        measured_value = point.value
        curvatures, axes = np.linalg.eigh(hessian)
        root = inverse_root(hessian)

        if np.any(curvatures < 0):
            # A saddle, as between two terms that could swap roles.
            point = _leave_saddle(objective, point, root, axes[:, 0])

        if nats_left(point, root) > _FINE_NATS:
            if point.information is not None:
                point = replace(point, correction=hessian - point.information)
            point = descend(objective, point, optimizer, _FINE_NATS, max_steps=200, metric=root)

        # The Hessian still holds if the point has hardly moved since it was measured.
        gained = measured_value - point.value
        is_settled = max(nats_left(point, root), gained) < ACCEPTED
        if is_settled and np.all(curvatures > -LEAST_CURVATURE):
            return HyperMode(point, root, converged=True)
    return HyperMode(point, root, converged=False)
