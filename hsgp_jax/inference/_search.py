"""Find the mode of the hyperparameters, and design points that carry their uncertainty."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array
from scipy.linalg import hadamard

from ._compile import Bound, precise
from ._laplace import Point, rescaling
from ._steppers import LBFGS, RUNNING, Descent, State

# Tolerances are in nats of log posterior.
_ROUGH, _FINE, _ACCEPTED = 0.02, 1e-6, 2e-3
# For differences of the gradient, in standard deviations.
_STEP = 2e-3
# Vectors are padded to a multiple of this, so that most models share one compiled optimizer.
_PAD = 16


class Mode(NamedTuple):
    point: Point
    spread: np.ndarray  # A, with AAᵀ the covariance of u
    drift: Any  # of the weights, along each coordinate of u
    converged: bool


def _advance(stepper: Any, state: State, value: Array, gradient: Array) -> State:
    return stepper.advance(state, value, gradient)


def _init(stepper: Any, origin: Array) -> State:
    return stepper.init(origin, jnp.float64)


def _searches(optimizer: Any) -> bool:
    """Whether this is Optax's own L-BFGS, whose line search would have to trace the objective."""
    with precise():
        state = jax.eval_shape(optimizer.init, np.zeros(1))
    kinds = (
        optax.ScaleByLBFGSState,
        optax.ScaleByZoomLinesearchState,
        optax.ScaleByBacktrackingLinesearchState,
    )
    parts = jax.tree.leaves(state, is_leaf=lambda part: isinstance(part, kinds))
    return any(isinstance(part, kinds) for part in parts)


def descend(
    solve: Callable[..., Point],
    start: Point,
    metric: np.ndarray,
    atol: float,
    limit: int,
    optimizer: Any = None,
) -> Point:
    """Minimize over start.u + metric @ v, for at most `limit` evaluations."""
    d = len(start.u)
    if not d or not np.isfinite(start.value):
        return start
    if optimizer is None or _searches(optimizer):
        stepper = Bound(LBFGS(0.0, atol))
    else:
        stepper, metric, limit = Bound(Descent(0.0, atol, optimizer)), np.eye(d), 25 * limit
    metric = np.pad(metric, ((0, 0), (0, -d % _PAD)))
    state, best, point = stepper.device(_init, np.zeros(metric.shape[1])), start, start
    for _ in range(limit):
        state = stepper.device(_advance, state, np.float64(point.value), point.gradient @ metric)
        if int(state.status) != RUNNING:
            break
        u = start.u + metric @ np.asarray(state.trial)
        # A leap of many orders of magnitude is refused without the cost of trying it.
        near = np.abs(u - best.u).max() < 8
        point = solve(u) if near else Point(u, math.inf, np.full(d, np.nan))
        if point.value < best.value and np.isfinite(point.gradient).all():
            best = point
    return best


def warm_up() -> None:
    """Compile the default optimizer."""
    stepper, zeros = Bound(LBFGS(0.0, 0.0)), np.zeros(_PAD)
    stepper.device(_advance, stepper.device(_init, zeros), np.float64(0), zeros)


def explore(
    solve: Any, starts: Sequence[np.ndarray], scale: np.ndarray, optimizer: Any, costly: bool
) -> Point:
    """The best of rough optima from several starts. An earlier start wins a near tie.

    A `costly` problem descends only from the start that is best as it stands.
    """
    best = None
    if costly and len(starts) > 1:
        starts = [min(starts, key=lambda u: solve(u, gradient=False).value)]
    for u in starts:
        solve.anchor = None
        point = descend(solve, solve(u), np.diag(scale), _ROUGH, 80, optimizer)
        if best is None or point.value < best.value - 0.5:
            best = point
    if best is None or not np.isfinite(best.value):
        raise ValueError(
            "The posterior could not be evaluated at any starting point: the log density is not "
            "finite there, or the weights have no mode. Check the data for extreme values, and "
            "that the priors and fixed values suit the data's units."
        )
    solve.anchor = best
    return best


def _drift(point: Point, near: Point) -> Any:
    """How the weights' mode moves with u, beyond what their scales explain."""
    if point.diagonal is None or near.mode is None:
        return None
    return (
        near.mode / rescaling(point.diagonal, near.log_scales - point.log_scales)[0] - point.mode
    ) / _STEP


def refine(solve: Any, point: Point, scale: np.ndarray, optimizer: Any) -> Mode:
    """Converge in the metric of the curvature, which also tells how much is left to gain."""
    d, metric = len(point.u), np.diag(scale)
    for _ in range(6):
        slopes, drifts = [], []
        # Differenced along the metric's own axes, so that stiff directions do not swamp soft ones.
        for axis in metric.T:
            near = solve(point.u + _STEP * axis)
            slopes.append((near.gradient - point.gradient) @ metric / _STEP)
            drifts.append(_drift(point, near))
        back, white = np.linalg.inv(metric), np.reshape(slopes, (d, d))
        hessian = back.T @ (white + white.T) @ back / 2
        if not np.isfinite(hessian).all():
            break
        values, vectors = np.linalg.eigh(hessian)
        metric, measured = vectors / np.sqrt(np.maximum(np.abs(values), 0.01)), point
        if d and values[0] < 0:
            # A saddle, as between two terms that could swap roles.
            point = min(
                point,
                *(solve(point.u + s * metric[:, 0]) for s in (0.3, -0.3)),
                key=lambda p: p.value,
            )
        if np.sum((point.gradient @ metric) ** 2) / 2 > _FINE:
            point = descend(solve, point, metric, _FINE, 200, optimizer)
        left = np.sum((point.gradient @ metric) ** 2) / 2
        if max(left, measured.value - point.value) < _ACCEPTED and np.all(values > -0.01):
            # The symmetric root, which does not depend on the signs of the eigenvectors.
            return Mode(
                point,
                metric @ vectors.T,
                None if not d or drifts[0] is None else back.T @ np.array(drifts),
                True,
            )
    return Mode(point, metric, None, False)


def design_points(solve: Any, mode: Mode) -> tuple[list[Point], np.ndarray]:
    """A weighted set of u with the posterior's mean and covariance, the mode first.

    As in the central composite design of Rue, Martino and Chopin (2009), the points are a two-level
    factorial just outside one standard deviation. Each is moved along its ray until the posterior
    has fallen as far as a Gaussian's would, which follows skewness.
    """
    center, d, reach = mode.point, len(mode.point.u), 1.1
    if not d:
        return [center], np.ones(1)
    corners = hadamard(1 << (d - 1).bit_length())[:, :d]
    # Mirror images cancel the odd moments; a long design does without, by skipping the constant.
    corners = (
        np.vstack([corners, -corners]) if d <= 8 else hadamard(1 << d.bit_length())[:, 1 : d + 1]
    )
    points, lengths = [center], []
    for corner in corners:
        length, found = 1.0, None
        for _ in range(3):
            point = solve(center.u + reach * length * mode.spread @ corner, gradient=solve.shifts)
            fall = point.value - center.value
            found = (point, length) if fall < 4 * d + 4 else found
            change = np.clip(math.sqrt(reach**2 * d / 2 / max(fall, 1e-3)), 0.3, 1.4)
            if abs(change - 1) < 0.08 or length * change > 2:
                break
            length *= change
        if found is not None:
            points.append(found[0])
            lengths.append(found[1])
    weights = np.array([len(corners) * (reach**2 - 1), *lengths])
    return points, weights / weights.sum()


def skewed_draws(solve: Any, mode: Mode, noise: np.ndarray) -> np.ndarray:
    """Draws of u with the curvature's correlations, and each side of each margin stretched to fit.

    A magnitude that may be zero has a long left tail and a wall on the right, which a Gaussian
    would overshoot many times over.
    """
    center, covariance, target = mode.point, mode.spread @ mode.spread.T, 1.65
    draws = noise @ mode.spread.T
    for i, sd in enumerate(np.sqrt(np.diag(covariance))):
        standard = draws[:, i] / sd
        for side in (-1, 1):
            # Pairs of how far the posterior has fallen and how far u has moved, both in sds.
            knots, step = [(0.0, 0.0)], target
            for _ in range(2):
                fall = (
                    solve(center.u + side * step * covariance[i] / sd, gradient=False).value
                    - center.value
                )
                score = math.sqrt(2 * np.clip(fall, 0.05, 200))
                knots.append((score, step))
                if abs(score / target - 1) < 0.1:
                    break
                step *= np.clip((target / score) ** 0.7, 0.3, 2)
            scores, steps = np.sort(knots, axis=0).T
            slope = min((steps[-1] - steps[-2]) / max(scores[-1] - scores[-2], 1e-9), 3)
            own = side * standard[side * standard > 0]
            stretched = np.interp(own, scores, steps) + slope * np.maximum(own - scores[-1], 0)
            draws[side * standard > 0, i] = side * sd * stretched
    return center.u + draws
