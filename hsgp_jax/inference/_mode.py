"""Find the mode of the hyperparameters' posterior, and its curvature there."""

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

from ..optimize._steppers import LBFGS, RUNNING, Descent, State
from ..reporting._progress import report
from ._compile import Bound, in_float64
from ._newton import secant_update
from ._posterior import LatentCovariance

Optimizer: TypeAlias = optax.GradientTransformation | None

# In nats of log posterior left to gain: enough to compare optima, what `converged` promises, and
# what is sought where steps are cheap.
ROUGH = 0.02
ACCEPTED = 2e-3
_FINE = 1e-7
# A later start has to be this much better than an earlier one.
TIE = 0.5
# For differences of the gradient, in posterior standard deviations.
_STEP = 0.02
# No coordinate has a posterior sd above 10, or moves further than this in one Newton step.
LEAST_CURVATURE = 0.01
LONGEST_STEP = 1.5
# A step that leaves this share of its slope is followed by one of up to this many times its length.
_CREEPING = 0.6
_FASTEST = 4.0
# Vectors are padded to a multiple of this, so that most models share one compiled optimizer.
_PAD = 16
# An optimizer that has gained nothing in this many steps is stopped.
_PATIENCE = 100


@dataclass(frozen=True)
class Point:
    """The posterior at one u, with the latent vector integrated out."""

    u: np.ndarray
    value: float  # minus the log posterior; infinite if it could not be found
    log_likelihood: float = math.nan  # log p(data | u)
    state: Any = None  # the objective's own record of the latent vector
    gradient: np.ndarray = field(default_factory=lambda: np.array(np.nan))
    # An approximate Hessian, from an objective that has one cheaply.
    information: np.ndarray | None = None
    # What secants have shown that to lack.
    correction: np.ndarray = field(default_factory=lambda: np.zeros(()))

    @cached_property
    def root(self) -> np.ndarray:
        """The root of the covariance of u, by the corrected information."""
        assert self.information is not None
        return inverse_root(self.information + self.correction)

    @property
    def usable(self) -> bool:
        return math.isfinite(self.value) and bool(np.isfinite(self.gradient).all())


class Surface(Protocol):
    """A function of the hyperparameters u that a search can minimize."""

    @property
    def costly(self) -> bool:
        """Whether evaluations are worth sparing, at some cost in polish."""

    def __call__(self, u: np.ndarray, near: Point | None = None, gradient: bool = True) -> Point:
        """Evaluate at `u`, starting any inner search from `near`."""

    def around(self, point: Point) -> "Surface":
        """A cheaper surface with the same value and gradient at `point`, or else this one."""


class Objective(Surface, Protocol):
    """A `Surface` that also gives the latent vector's posterior at each u."""

    def around(self, point: Point) -> "Objective": ...

    def conditional(self, point: Point) -> tuple[np.ndarray, LatentCovariance]:
        """The mean and the covariance of the latent vector, given the u of `point`."""


class Block(NamedTuple):
    """Some coordinates of u, along which an objective is cheap to follow from one point."""

    coordinates: list[int]
    # From a move of those alone to the rise in the value.
    rise: Callable[[np.ndarray], float]


@runtime_checkable
class Separable(Protocol):
    def blocks(self, point: Point) -> list[Block]: ...


class NoStart(ValueError):
    pass


class Mode(NamedTuple):
    point: Point
    root: np.ndarray  # A, with AAᵀ the covariance of u
    converged: bool


def inverse_root(hessian: np.ndarray) -> np.ndarray:
    """The symmetric root of the inverse, with any wrong sign of the curvature mended."""
    values, vectors = np.linalg.eigh(hessian)
    return (vectors / np.sqrt(np.maximum(np.abs(values), LEAST_CURVATURE))) @ vectors.T


def nats_left(point: Point, root: np.ndarray) -> float:
    """gᵀH⁻¹g / 2, the log posterior that Newton's step would gain, for H⁻¹ = root rootᵀ."""
    return float(np.sum((point.gradient @ root) ** 2) / 2)


def bounded_step(gradient: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Newton's step, with each coordinate that would leap held back, and the rest left free."""
    for _ in range(2 * len(gradient)):
        step = -covariance @ gradient
        i = np.argmax(np.abs(step))
        if abs(step[i]) < 1.01 * LONGEST_STEP:
            return step
        damping = 1 - LONGEST_STEP / abs(step[i])
        covariance = covariance - np.outer(*covariance[[i, i]]) * damping / covariance[i, i]
    return step * LONGEST_STEP / np.abs(step).max()


def _line_search(
    objective: Surface, start: Point, step: np.ndarray, root: np.ndarray
) -> Point | None:
    size = 1.0
    slope = start.gradient @ step
    for _ in range(8):
        report()
        point = objective(start.u + size * step, start)
        rise = point.value - start.value if point.usable else math.inf
        # With very precise data the value is rounded more coarsely than the gradient.
        flatter = rise < ROUGH and nats_left(point, root) < nats_left(start, root) / 4
        if rise < 1e-4 * size * slope or flatter:
            return point
        size *= np.clip(-slope * size / (2 * (rise - slope * size)), 0.1, 0.5)
    return None


def with_secant(old: Point, new: Point, correction: np.ndarray) -> Point:
    """`new` with a BFGS update of its curvature, damped as by Powell to keep that positive."""
    inverse = np.linalg.inv(replace(new, correction=correction).root)
    hessian = secant_update(inverse @ inverse, new.u - old.u, new.gradient - old.gradient)
    return replace(new, correction=hessian - new.information)


def _hastened(step: np.ndarray, last: Point, best: Point) -> np.ndarray:
    """`step`, lengthened along the last one if that has left most of its slope."""
    move = best.u - last.u
    if not best.gradient @ move < _CREEPING * (before := last.gradient @ move) < 0:
        return step
    left = best.gradient @ move / before
    white = np.linalg.solve(best.root, np.transpose([move, step])).T
    lacking = left / max(1 - left, left / _FASTEST) - white[0] @ white[1] / (white[0] @ white[0])
    return step + move * np.clip(lacking, 0, LONGEST_STEP / 2 / np.abs(move).max())


def _newton(
    objective: Surface, best: Point, atol: float, limit: int, rival: Point | None = None
) -> Point:
    """Steps by the objective's information, which secants correct once the steps are short.

    They stop where they lead to the `rival`, an optimum that is known.
    """
    last = None
    for _ in range(limit):
        root = best.root
        correction = best.correction
        if nats_left(best, root) < atol:
            break
        step = bounded_step(best.gradient, root @ root)
        model = objective.around(best)
        if rival and best.value > rival.value:
            apart = np.linalg.solve(rival.root, best.u + step - rival.u)
            if apart @ apart < len(step):
                break
        if model is not objective:
            ahead = _newton(model, best, max(atol, nats_left(best, root) / 300) / 2, 8)
            if (ahead.u - best.u) @ best.gradient < 0:
                step = ahead.u - best.u
                correction = ahead.correction
        point = _line_search(objective, best, _hastened(step, last, best) if last else step, root)
        if point is None:
            break
        near = best.value - point.value < 1
        # Secants mend a curvature that is too large only once steps are short, and not a model's.
        last = None if near and model is objective else best
        best = with_secant(best, point, correction) if near else point
    return best


def _advance(stepper: LBFGS | Descent, state: State, value: Array, gradient: Array) -> State:
    return stepper.advance(state, value, gradient)


def _init(stepper: LBFGS | Descent, origin: Array) -> State:
    return stepper.init(origin, jnp.float64)


def _searches(optimizer: optax.GradientTransformation) -> bool:
    """Whether this is Optax's own L-BFGS, whose line search would have to trace the objective."""
    with in_float64():
        state = jax.eval_shape(optimizer.init, np.zeros(1))
    kinds = (
        optax.ScaleByLBFGSState,
        optax.ScaleByZoomLinesearchState,
        optax.ScaleByBacktrackingLinesearchState,
    )
    parts = jax.tree.leaves(state, is_leaf=lambda part: isinstance(part, kinds))
    return any(isinstance(part, kinds) for part in parts)


def warm_up() -> None:
    """Compile L-BFGS."""
    stepper = Bound(LBFGS(0.0, 0.0))
    zeros = np.zeros(_PAD)
    stepper.device(_advance, stepper.device(_init, zeros), np.float64(0), zeros)


def descend(
    objective: Surface,
    start: Point,
    optimizer: Optimizer,
    atol: float = ROUGH,
    limit: int = 80,
    metric: np.ndarray | None = None,
    rival: Point | None = None,
) -> Point:
    """Minimize to within `atol`. L-BFGS starts from the covariance `metric` @ `metric`ᵀ."""
    d = len(start.u)
    if not d or not start.usable:
        return start
    if optimizer is None and start.information is not None:
        return _newton(objective, start, atol, limit, rival)
    if optimizer is None or _searches(optimizer):
        stepper = Bound(LBFGS(0.0, atol))
    else:
        stepper = Bound(Descent(0.0, atol, optimizer))
        metric = np.eye(d)
        limit = 25 * limit
    if metric is None:
        metric = np.eye(d) if start.information is None else start.root
    metric = np.pad(metric, ((0, 0), (0, -d % _PAD)))
    state = stepper.device(_init, np.zeros(metric.shape[1]))
    best = start
    point = start
    improved = 0
    for step in range(limit):
        gradient = np.broadcast_to(point.gradient, d) @ metric
        state = stepper.device(_advance, state, np.float64(point.value), gradient)
        if int(state.status) != RUNNING or step > improved + _PATIENCE:
            break
        report()
        u = start.u + metric @ np.asarray(state.trial)
        # A leap of many orders of magnitude is refused without the cost of trying it.
        point = objective(u, best) if np.abs(u - best.u).max() < 8 else Point(u, math.inf)
        if point.usable and point.value < best.value:
            best = point
            improved = step
    return best


def explore(
    objective: Surface, starts: Sequence[np.ndarray], optimizer: Optimizer, atol: float = ROUGH
) -> Point:
    """The best of rough optima from several starts. An earlier start wins a near tie."""
    best = None
    for u in starts:
        if best and (model := objective.around(best)) is not objective:
            # Only a start that promises to be better is worth the true objective.
            trial = descend(model, model(u), optimizer, atol, rival=best)
            if not trial.value < best.value - TIE:
                continue
            u = trial.u
        point = descend(objective, objective(u), optimizer, atol, rival=best)
        if point.usable and (best is None or point.value < best.value - TIE):
            best = point
    if best is None:
        raise NoStart(
            "The posterior could not be evaluated at any starting point: the log density is not "
            "finite there, or the weights have no mode. Check the data for extreme values, and "
            "that the priors and fixed values suit the data's units."
        )
    return best


def _measured_hessian(objective: Surface, point: Point, root: np.ndarray) -> np.ndarray:
    # Differenced along the covariance's axes, so that stiff directions do not swamp soft ones.
    d = len(point.u)
    slopes = []
    for axis in root.T:
        report()
        near = objective(point.u + _STEP * axis, point)
        slopes.append((near.gradient - point.gradient) @ root / _STEP)
    back = np.linalg.inv(root)
    white = np.reshape(slopes, (d, d))
    return back.T @ (white + white.T) @ back / 2


def refine(objective: Surface, point: Point, optimizer: Optimizer, trusting: bool = False) -> Mode:
    """Converge in the metric of the curvature, which also tells how much is left to gain.

    If `trusting`, or for a costly objective, the information may stand in for that curvature.
    """
    report("refining the mode")
    root = 0.1 * np.eye(len(point.u))
    if point.information is not None:
        point = descend(objective, point, optimizer, ACCEPTED / 2)
        root = point.root
        if (trusting or objective.costly) and nats_left(point, root) < ACCEPTED:
            return Mode(point, root, True)
    for _ in range(6):
        hessian = _measured_hessian(objective, point, root)
        measured = point
        if not np.isfinite(hessian).all():
            break
        (values, vectors) = np.linalg.eigh(hessian)
        root = inverse_root(hessian)
        if np.any(values < 0):
            # A saddle, as between two terms that could swap roles.
            sides = (point.u + side * root @ vectors[:, 0] for side in (0.3, -0.3))
            point = min(point, *(objective(u, point) for u in sides), key=lambda p: p.value)
        if nats_left(point, root) > _FINE:
            known = point.information
            start = point if known is None else replace(point, correction=hessian - known)
            point = descend(objective, start, optimizer, _FINE, 200, root)
        settled = max(nats_left(point, root), measured.value - point.value) < ACCEPTED
        if settled and np.all(values > -LEAST_CURVATURE):
            return Mode(point, root, True)
    return Mode(point, root, False)
