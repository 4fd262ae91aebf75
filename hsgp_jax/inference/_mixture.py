"""The posterior of method "map": a mixture over a small design of hyperparameters.

With u the hyperparameters and z the latent vector,

    p(z | y) ≈ Σₖ πₖ p(z | y, uₖ),

where each component is Gaussian. As in the central composite design of Rue, Martino and Chopin
(2009), the points uₖ are the mode and a few corners around it, and the weights πₖ give them the
posterior's mean and covariance. Beyond 24 hyperparameters the design stays at 25 corners, which are
orthogonal only within runs of that many coordinates.

The intervals of u itself come from normal draws, with each side of each margin stretched to follow
the true posterior.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg import hadamard

from .._arrays import take
from ..reporting._progress import report
from ..reporting._warnings import ConvergenceWarning, warn
from ._compile import in_threads
from ._coordinates import Coordinates
from ._mode import HyperMode, HyperPoint, Objective, Separable
from ._posterior import LAPLACE_DRAWS, LatentCovariance, MixturePosterior

# Corners lie this many sds out in every coordinate. Beyond 1, that leaves some weight for the mode.
_CORNER_SDS = 1.1
# A design is orthogonal in runs of this many coordinates, which bounds its number of points.
_MOST_AXES = 24
# Each margin is probed at its 5% and 95% quantiles.
_PROBE_SDS = 1.65
# A margin with a smaller sd than this has little skewness, so a costly objective does not probe it.
_NARROW_SD = 0.25
# The outermost but one of this many points lies at a margin's 5% quantile.
_SCATTERED_POINTS = 30
# A margin keeps to its block if moving that alone costs under this many times as much. The
# tails of a term that is switched off are so flat that a tenth more can move a quantile by half.
_COUPLED = 1.01


def _evaluate_move(
    objective: Objective, center: HyperPoint, move: np.ndarray
) -> tuple[HyperPoint, float]:
    """The point at `center` plus `move`, and the nats by which the log posterior falls to it."""
    report()
    point = objective(center.u + move, center, gradient=False)
    return point, point.value - center.value


def _is_in_bulk(fall: float, d: int) -> bool:
    """Whether a point is probable enough to keep. A typical one has fallen by d / 2 nats."""
    return fall < 4 * d + 4


def _corners(d: int, costly: bool) -> np.ndarray:
    """(points, d), with mean 0 and covariance I or nearly so, and none far out along one axis."""
    if d > _MOST_AXES:
        # Coordinates that are far apart in u belong to different terms, which hardly interact.
        simplex = _corners(_MOST_AXES, costly)
        rng = np.random.default_rng(0)
        runs = [rng.permutation(simplex) for _ in range(0, d, _MOST_AXES)]
        return np.hstack(runs)[:, :d]

    most_for_factorial = 2 if costly else 8
    if d > most_for_factorial:
        # As few as there can be: a simplex, from Hartley's matrix.
        angles = 2 * np.pi / (d + 1) * np.outer(np.arange(d + 1), np.arange(1, d + 1))
        return np.cos(angles) + np.sin(angles)

    # A two-level factorial, whose mirror image cancels its odd moments.
    power_of_two = 1 << (d - 1).bit_length()
    half = hadamard(power_of_two)[:, :d]
    return np.vstack([half, -half])


def _design_points(objective: Objective, mode: HyperMode) -> tuple[list[HyperPoint], np.ndarray]:
    """The points of the design, with the mode first, and their probabilities.

    Each corner is moved along its ray until the posterior has fallen as far as a Gaussian's would,
    which follows skewness.
    """
    center = mode.point
    d = len(center.u)
    if d == 0:
        return [center], np.ones(1)

    corners = _corners(d, objective.costly)
    gaussian_fall = _CORNER_SDS**2 * d / 2
    tolerance = 0.2 if objective.costly else 0.08

    def place(corner: np.ndarray) -> tuple[HyperPoint, float] | None:
        """The corner's point and the stretch of its ray; or None if that is not in the bulk."""
        stretch = 1.0
        placed = None
        for _ in range(3):
            move = _CORNER_SDS * stretch * mode.root @ corner
            point, fall = _evaluate_move(objective, center, move)
            if _is_in_bulk(fall, d):
                placed = (point, stretch)

            # The fall grows about as the square of the distance.
            change = np.clip(math.sqrt(gaussian_fall / max(fall, 1e-3)), 0.3, 1.4)
            if abs(change - 1) < tolerance or stretch * change > 2:
                break
            stretch *= change
        return placed

    points = [center]
    weights = [len(corners) * (_CORNER_SDS**2 - 1)]
    for placed in in_threads(place, list(corners), objective.costly):
        if placed is not None:
            point, stretch = placed
            points.append(point)
            weights.append(stretch)
    return points, np.array(weights) / np.sum(weights)


def _margin_falls(objective: Objective, mode: HyperMode) -> Callable[[int, np.ndarray], float]:
    """The function from a coordinate, and a move along its margin, to the log posterior's fall."""
    center = mode.point
    hessian = np.linalg.inv(mode.root @ mode.root.T)
    blocks = objective.blocks(center) if isinstance(objective, Separable) else []
    block_of = {coordinate: block for block in blocks for coordinate in block.coordinates}

    def fall_along(coordinate: int, move: np.ndarray) -> float:
        block = block_of.get(coordinate)
        if block is not None:
            # A margin that keeps to its block is taken to be quadratic outside it.
            inside = move[block.coordinates]
            block_hessian = hessian[np.ix_(block.coordinates, block.coordinates)]
            of_move = move @ hessian @ move / 2
            of_inside = inside @ block_hessian @ inside / 2
            if of_inside < _COUPLED * of_move:
                return block.rise(inside) + of_move - of_inside

        _, fall = _evaluate_move(objective, center, move)
        return fall

    return fall_along


def _stretch(scores: np.ndarray, fall_at: Callable[[float], float], costly: bool) -> np.ndarray:
    """From positive normal scores to distances, in sds, along one side of a margin.

    A score s goes to where the log posterior has fallen by s² / 2. That map is interpolated from
    one or two probes by `fall_at(distance)`.
    """
    tolerance = 0.5 if costly else 0.1
    probes = [(0.0, 0.0)]
    distance = _PROBE_SDS
    for _ in range(2):
        score = math.sqrt(2 * np.clip(fall_at(distance), 0.05, 200))
        probes.append((score, distance))
        if abs(score / _PROBE_SDS - 1) < tolerance:
            break
        distance *= np.clip((_PROBE_SDS / score) ** 0.7, 0.3, 2)

    # Beyond the last probe the map goes on as a line, whose slope is capped.
    known_scores, distances = np.sort(probes, axis=0).T
    last_gap = max(known_scores[-1] - known_scores[-2], 1e-9)
    slope = min((distances[-1] - distances[-2]) / last_gap, 3)
    beyond = np.maximum(scores - known_scores[-1], 0)
    return np.interp(scores, known_scores, distances) + slope * beyond


def _skewed_draws(objective: Objective, mode: HyperMode, noise: np.ndarray) -> np.ndarray:
    """Draws of u from standard normal `noise`, (draws, d), with each margin stretched to fit.

    A magnitude that may be zero has a long left tail and a wall on the right, which a Gaussian
    would overshoot many times over.
    """
    covariance = mode.root @ mode.root.T
    sds = np.sqrt(np.diag(covariance))
    moves = noise @ mode.root.T
    fall_along = _margin_falls(objective, mode)

    def stretch_in_place(margin: tuple[int, int]) -> None:
        coordinate, side = margin
        sd = sds[coordinate]

        # The other coordinates follow this one, to their conditional means.
        def fall_at(distance: float) -> float:
            return fall_along(coordinate, side * distance * covariance[coordinate] / sd)

        on_side = side * moves[:, coordinate] > 0
        scores = side * moves[on_side, coordinate] / sd
        moves[on_side, coordinate] = side * sd * _stretch(scores, fall_at, objective.costly)

    least_sd = _NARROW_SD if objective.costly else 0.0
    margins = [(i, side) for i, sd in enumerate(sds) if sd > least_sd for side in (-1, 1)]
    in_threads(stretch_in_place, margins, objective.costly)
    return mode.point.u + moves


def _scattered_points(
    objective: Objective, mode: HyperMode, draws: np.ndarray, rng: np.random.Generator
) -> tuple[list[HyperPoint], np.ndarray]:
    """The mode and a Latin hypercube, with the margins of `draws`; and their probabilities."""
    n = _SCATTERED_POINTS
    d = draws.shape[1]

    # The ranks come from a sample that has exactly the posterior's correlations, if it can.
    white = rng.normal(size=(n, d))
    if d < n:
        white, _ = np.linalg.qr(white - white.mean(axis=0))
    ranks = np.argsort(np.argsort(white @ mode.root.T, axis=0), axis=0)

    quantiles = np.quantile(draws, (np.arange(n) + 0.5) / n, axis=0)
    moves = np.take_along_axis(quantiles, ranks, axis=0) - mode.point.u

    points = [mode.point]
    for move in moves:
        point, fall = _evaluate_move(objective, mode.point, move)
        if _is_in_bulk(fall, d):
            points.append(point)
    return points, np.full(len(points), 1 / len(points))


def mixture(
    objective: Objective,
    mode: HyperMode,
    coordinates: Coordinates,
    rng: np.random.Generator,
    scattered: bool = False,
) -> tuple[MixturePosterior, list[HyperPoint]]:
    """The posterior of method "map", and the point of each of its components.

    A design gives moments, which is enough while the components overlap. Where u itself is most of
    the uncertainty, the tails need points that are `scattered` into them.
    """
    report("integrating over the hyperparameters")
    model = objective.around(mode.point)
    if model is not objective:
        mode = mode._replace(point=model(mode.point.u, gradient=False))

    noise = rng.normal(size=(LAPLACE_DRAWS, len(mode.point.u)))
    draws = _skewed_draws(model, mode, noise)
    if scattered:
        points, probabilities = _scattered_points(model, mode, draws, rng)
    else:
        points, probabilities = _design_points(model, mode)
    return mixture_of(model, mode, points, probabilities, draws, coordinates), points


def mixture_of(
    objective: Objective,
    mode: HyperMode,
    points: list[HyperPoint],
    probabilities: np.ndarray,
    draws: np.ndarray,
    coordinates: Coordinates,
) -> MixturePosterior:
    """The posterior with a component at each of `points`, the mode first, and `draws` of u."""
    means, covariances = zip(*map(objective.conditional, points), strict=True)
    posterior = at_mode("map", mode.point, mode.converged, coordinates, means[0], covariances[0])
    as_one_chain = take(coordinates.natural(draws), None)
    return replace(
        posterior,
        hyper_draws=as_one_chain,
        probabilities=probabilities,
        hyper=coordinates.natural(np.array([point.u for point in points])),
        latent=np.array(means),
        covariances=list(covariances),
    )


def at_mode(
    method: str,
    point: HyperPoint,
    converged: bool,
    coordinates: Coordinates,
    mean: np.ndarray,
    covariance: LatentCovariance | None,
) -> MixturePosterior:
    """A posterior with one component, and so with no uncertainty in the hyperparameters."""
    if not converged:
        message = (
            "The optimizer did not converge, so this fit is unreliable (fit.converged is False). "
            "Look for terms that the data cannot tell apart, give firmer priors, or try "
            'method="nuts".'
        )
        warn(ConvergenceWarning(message))

    estimate = coordinates.point(point.u)
    hyper = coordinates.natural(point.u[None])
    return MixturePosterior(
        method=method,
        converged=converged,
        log_marginal_likelihood=None if covariance is None else point.log_likelihood,
        estimate=estimate,
        mode=(estimate, mean),
        hyper_draws=take(hyper, np.zeros((1, LAPLACE_DRAWS), int)),
        probabilities=np.ones(1),
        hyper=hyper,
        latent=mean[None],
        covariances=None if covariance is None else [covariance],
    )
