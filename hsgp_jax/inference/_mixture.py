"""The posterior around a mode, as a mixture over a small design of hyperparameters."""

import math
from dataclasses import replace

import numpy as np
from scipy.linalg import hadamard

from .._arrays import take
from ..reporting._progress import report
from ..reporting._warnings import warn
from ._compile import in_threads
from ._coordinates import Coordinates
from ._mode import Mode, Objective, Point, Separable
from ._posterior import LAPLACE_DRAWS, LatentCovariance, Posterior

# Design points lie this many standard deviations out in every coordinate.
_REACH = 1.1
# Each margin is probed at its 5% and 95% quantiles, unless its sd is too small for skewness.
_PROBE = 1.65
_NARROW = 0.25
# The outermost but one of this many points lies at a margin's 5% quantile.
_SCATTERED = 30
# A design is orthogonal in runs of this many coordinates.
_MOST_AXES = 24
# A margin keeps to its block if moving that alone costs under this many times as much. The
# tails of a term that is switched off are so flat that a tenth more can move a quantile by half.
_COUPLED = 1.01


def _fall(objective: Objective, center: Point, move: np.ndarray) -> tuple[Point, float]:
    report()
    point = objective(center.u + move, center, gradient=False)
    return point, point.value - center.value


def _corners(d: int, costly: bool) -> np.ndarray:
    """Points with mean 0 and covariance I, or nearly so, none of them far out along one axis."""
    if d > _MOST_AXES:
        # Coordinates that are far apart in u belong to different terms, which hardly interact.
        simplex = _corners(_MOST_AXES, costly)
        rng = np.random.default_rng(0)
        return np.hstack([rng.permutation(simplex) for _ in range(0, d, _MOST_AXES)])[:, :d]
    if d > (2 if costly else 8):
        # As few as there can be: a simplex, from Hartley's matrix.
        angles = 2 * np.pi / (d + 1) * np.outer(np.arange(d + 1), np.arange(1, d + 1))
        return np.cos(angles) + np.sin(angles)
    # A two-level factorial, whose mirror image cancels its odd moments.
    half = hadamard(1 << (d - 1).bit_length())[:, :d]
    return np.vstack([half, -half])


def design_points(objective: Objective, mode: Mode) -> tuple[list[Point], np.ndarray]:
    """A weighted set of u with the posterior's mean and covariance, the mode first.

    As in the central composite design of Rue, Martino and Chopin (2009), the points lie just
    outside one standard deviation in each coordinate. Each is moved along its ray until the
    posterior has fallen as far as a Gaussian's would, which follows skewness.
    """
    center = mode.point
    d = len(mode.point.u)
    if not d:
        return [center], np.ones(1)
    corners = _corners(d, objective.costly)
    slack = 0.2 if objective.costly else 0.08

    def along(corner: np.ndarray) -> tuple[Point, float] | None:
        length = 1.0
        found = None
        for _ in range(3):
            point, fall = _fall(objective, center, _REACH * length * mode.root @ corner)
            found = (point, length) if fall < 4 * d + 4 else found
            change = np.clip(math.sqrt(_REACH**2 * d / 2 / max(fall, 1e-3)), 0.3, 1.4)
            if abs(change - 1) < slack or length * change > 2:
                break
            length *= change
        return found

    found = list(filter(None, in_threads(along, list(corners), objective.costly)))
    weights = np.array([len(corners) * (_REACH**2 - 1), *(length for _, length in found)])
    return [center, *(point for point, _ in found)], weights / weights.sum()


def skewed_draws(objective: Objective, mode: Mode, noise: np.ndarray) -> np.ndarray:
    """Draws of u with the curvature's correlations, and each side of each margin stretched to fit.

    A magnitude that may be zero has a long left tail and a wall on the right, which a Gaussian
    would overshoot many times over.
    """
    center = mode.point
    covariance = mode.root @ mode.root.T
    costly = objective.costly
    draws = noise @ mode.root.T
    sds = np.sqrt(np.diag(covariance))
    hessian = np.linalg.inv(covariance)
    blocks = objective.blocks(center) if isinstance(objective, Separable) else []
    block_of = {i: block for block in blocks for i in block.coordinates}

    def along(i: int, move: np.ndarray) -> float:
        """The fall along a margin. One that keeps to a block is taken as quadratic outside it."""
        if block := block_of.get(i):
            inside = move[block.coordinates]
            whole = move @ hessian @ move / 2
            part = inside @ hessian[np.ix_(block.coordinates, block.coordinates)] @ inside / 2
            if part < _COUPLED * whole:
                return block.rise(inside) + whole - part
        return _fall(objective, center, move)[1]

    def stretch(margin: tuple[int, int]) -> None:
        # Pairs of how far the posterior has fallen and how far u has moved, both in sds.
        (i, side) = margin
        knots = [(0.0, 0.0)]
        step = _PROBE
        for _ in range(2):
            fall = along(i, side * step * covariance[i] / sds[i])
            score = math.sqrt(2 * np.clip(fall, 0.05, 200))
            knots.append((score, step))
            if abs(score / _PROBE - 1) < (0.5 if costly else 0.1):
                break
            step *= np.clip((_PROBE / score) ** 0.7, 0.3, 2)
        scores, steps = np.sort(knots, axis=0).T
        slope = min((steps[-1] - steps[-2]) / max(scores[-1] - scores[-2], 1e-9), 3)
        rows = side * draws[:, i] > 0
        standard = side * draws[rows, i] / sds[i]
        beyond = np.maximum(standard - scores[-1], 0)
        stretched = np.interp(standard, scores, steps) + slope * beyond
        draws[rows, i] = side * sds[i] * stretched

    margins = [(i, side) for i, sd in enumerate(sds) for side in (-1, 1) if sd > _NARROW * costly]
    in_threads(stretch, margins, costly)
    return center.u + draws


def _scattered_points(
    objective: Objective, mode: Mode, draws: np.ndarray, rng: np.random.Generator
) -> tuple[list[Point], np.ndarray]:
    """The mode, and a Latin hypercube with the margins and correlations of `draws`."""
    n = _SCATTERED
    d = draws.shape[1]
    normal = rng.normal(size=(n, d))
    white = np.linalg.qr(normal - normal.mean(axis=0))[0] if d < n else normal
    ranks = np.argsort(np.argsort(white @ mode.root.T, axis=0), axis=0)
    margins = np.quantile(draws, (np.arange(n) + 0.5) / n, axis=0)
    moves = np.take_along_axis(margins, ranks, axis=0) - mode.point.u
    falls = [_fall(objective, mode.point, move) for move in moves]
    points = [mode.point, *(point for point, fall in falls if fall < 4 * d + 4)]
    return points, np.full(len(points), 1 / len(points))


def mixture(
    objective: Objective,
    mode: Mode,
    coordinates: Coordinates,
    rng: np.random.Generator,
    scattered: bool = False,
) -> tuple[Posterior, list[Point]]:
    """The posterior of method "map", and the point of each of its components.

    A design gives moments, which is enough while the components overlap. Where u itself is most of
    the uncertainty, the tails need points that are `scattered` into them.
    """
    report("integrating over the hyperparameters")
    if (model := objective.around(mode.point)) is not objective:
        objective = model
        mode = mode._replace(point=model(mode.point.u, gradient=False))
    draws = skewed_draws(objective, mode, rng.normal(size=(LAPLACE_DRAWS, len(mode.point.u))))
    points, probabilities = (
        _scattered_points(objective, mode, draws, rng)
        if scattered
        else design_points(objective, mode)
    )
    return mixture_of(objective, mode, points, probabilities, draws, coordinates), points


def mixture_of(
    objective: Objective,
    mode: Mode,
    points: list[Point],
    probabilities: np.ndarray,
    draws: np.ndarray,
    coordinates: Coordinates,
) -> Posterior:
    """The posterior with a component at each of `points`, the mode first, and `draws` of u."""
    means, covariances = zip(*map(objective.conditional, points), strict=True)
    posterior = at_mode("map", mode.point, mode.converged, coordinates, means[0], covariances[0])
    return replace(
        posterior,
        hyper_draws=take(coordinates.natural(draws), None),
        probabilities=probabilities,
        hyper=coordinates.natural(np.array([point.u for point in points])),
        latent=np.array(means),
        covariances=list(covariances),
    )


def at_mode(
    method: str,
    point: Point,
    converged: bool,
    coordinates: Coordinates,
    mean: np.ndarray,
    covariance: LatentCovariance | None,
) -> Posterior:
    """A posterior with one component, and so with no uncertainty in the hyperparameters."""
    if not converged:
        warn(
            "The optimizer did not converge, so this fit is unreliable (fit.converged is False). "
            "Look for terms that the data cannot tell apart, give firmer priors, or try "
            'method="nuts".'
        )
    estimate = coordinates.point(point.u)
    hyper = coordinates.natural(point.u[None])
    return Posterior(
        method,
        converged,
        None if covariance is None else point.log_likelihood,
        estimate,
        (estimate, mean),
        take(hyper, np.zeros((1, LAPLACE_DRAWS), int)),
        np.ones(1),
        hyper,
        mean[None],
        None if covariance is None else [covariance],
    )
