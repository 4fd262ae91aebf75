"""The posterior of the hyperparameters where one is far from Gaussian, or has several modes.

That one is integrated on a grid, and the others by Laplace's method at each of its values, as in
Tierney and Kadane (1986).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._progress import report
from ._coordinates import Coordinates
from ._mixture import mixture_of, skewed_draws
from ._mode import Mode, Objective, Point, descend
from ._posterior import LAPLACE_DRAWS, LatentCovariance, Posterior

# The grid goes this far in u each way at most. It ends this many nats below the best.
_RANGE, _DEPTH = 8.4, 9.0
# The curvature that holds a coordinate in place, and the nats to which the others are optimized.
_STIFF, _ROUGH = 1e8, 0.1
# A slice with less probability than this is left out. The mixture has this many components.
_NEGLIGIBLE, COMPONENTS = 0.001, 120
# A Gaussian will not do for a coordinate that has this much probability beyond its reach.
_OVERLOOKED = 0.1


@dataclass(frozen=True)
class _Held:
    """An objective whose Newton steps leave the coordinate `axis` where it is."""

    objective: Objective
    axis: int
    costly: bool = True

    def __call__(self, u: np.ndarray, near: Point | None = None, gradient: bool = True) -> Point:
        point, unit = self.objective(u, near, gradient), np.eye(len(u))[self.axis]
        if point.information is None:
            return point
        information = point.information + _STIFF * np.diag(unit)
        return replace(point, gradient=point.gradient * (1 - unit), information=information)

    def around(self, point: Point) -> "_Held":
        return self

    def conditional(self, point: Point) -> tuple[np.ndarray, LatentCovariance]:
        return self.objective.conditional(point)


class Profile(NamedTuple):
    """The conditional mode at each value of one coordinate, and the probability of its slice."""

    axis: int
    spacing: float
    points: list[Point]
    probabilities: np.ndarray

    @property
    def best(self) -> Point:
        return min(self.points, key=lambda point: point.value)

    def quantiles(self, count: int = 100) -> np.ndarray:
        """(count, d) values of u, each of which stands for as much probability as the others."""
        order = np.argsort([point.u[self.axis] for point in self.points])
        chosen = np.searchsorted(
            self.probabilities[order].cumsum(), (np.arange(count) + 0.5) / count
        )
        return np.array([self.points[i].u for i in order[chosen]])

    def beyond(self, mode: Mode) -> float:
        """The probability of the slices that the Gaussian at `mode` all but rules out."""
        apart = np.abs([point.u[self.axis] for point in self.points] - mode.point.u[self.axis])
        reach = 2 * np.linalg.norm(mode.root[self.axis]) + self.spacing / 2
        return float(self.probabilities @ (apart > reach))


def profile(objective: Objective, start: Point, axis: int, spacing: float) -> Profile:
    """Follow the conditional mode both ways from `start`, until the posterior has died away."""
    held, unit = _Held(objective, axis), np.eye(len(start.u))[axis]
    points = [held(start.u, start)]
    for step in (-spacing, spacing):
        point = points[0]
        for _ in range(round(_RANGE / spacing)):
            report("integrating over the hyperparameters")
            point = descend(held, held(point.u + step * unit, point), None, _ROUGH, 12)
            if not point.usable or point.value > min(p.value for p in points) + _DEPTH:
                break
            points.append(point)
    # Secants correct each point's curvature by chance, so the masses are taken without them.
    points = [replace(point, correction=np.zeros(())) for point in points]
    logs = np.array([np.linalg.slogdet(point.root)[1] - point.value for point in points])
    masses = np.exp(logs - logs.max())
    return Profile(axis, spacing, points, masses / masses.sum())


def most_overlooked(profiles: Sequence[Profile], mode: Mode) -> Profile | None:
    """The profile that the Gaussian at `mode` misses most, unless it will do for all."""
    slices = max(profiles, key=lambda slices: slices.beyond(mode), default=None)
    return slices if slices and slices.beyond(mode) > _OVERLOOKED else None


def finest(profiles: Sequence[Profile], mode: Mode) -> tuple[Profile | None, str | None]:
    """Of those that span several steps; and a warning if Gaussians will not do for the others.

    Even a Gaussian profile is of use. A warp's effect is so far from linear in its shape that the
    tails count, and a small design does not reach them.
    """
    wide = [each for each in profiles if 1 - each.probabilities.max() > _OVERLOOKED]
    best = min(wide, key=lambda each: (each.spacing, -each.beyond(mode)), default=None)
    return best, (
        "The posterior of the warped or weak terms is far from Gaussian in several directions, so "
        'by "map" their means may be off by half an sd, and their sds by half. Use method="nuts".'
        if most_overlooked([each for each in wide if each is not best], mode)
        else None
    )


def within_slices(
    draws: np.ndarray, slices: Profile | None, rng: np.random.Generator
) -> np.ndarray:
    """Spread draws of u, in place, from the values of the grid over its steps."""
    if slices:
        draws[:, slices.axis] += slices.spacing * rng.uniform(-0.5, 0.5, len(draws))
    return draws


def _tilts(draws: np.ndarray, alphas: list[int]) -> np.ndarray:
    """How much more often each draw is taken, to weigh that much less.

    Rare draws make up much of a term's variance: those far out in u, and those of a large α.
    """
    variances = np.exp(2 * draws[:, alphas])
    variances = np.minimum(variances, np.quantile(variances, 0.99, axis=0))
    squares = np.hstack([(draws - draws.mean(axis=0)) ** 2, variances])
    return 1 + np.max(squares / squares.mean(axis=0), axis=1)


def integrated(
    objective: Objective,
    mode: Mode,
    slices: Profile,
    coordinates: Coordinates,
    alphas: list[str],
    rng: np.random.Generator,
) -> Posterior:
    """The posterior of method "map", with its components and draws spread over the slices."""
    held, kept = _Held(objective, slices.axis), slices.probabilities >= _NEGLIGIBLE
    edges = np.cumsum([0, *slices.probabilities * kept])
    counts = np.diff(np.round(edges / edges[-1] * LAPLACE_DRAWS)).astype(int)
    parts, centers = [], []
    for point, count in zip(slices.points, counts, strict=True):
        if count:
            # The profile may have been taken in another subspace.
            center = descend(held, held(point.u), None, _ROUGH / 10, 3)
            noise = rng.normal(size=(count, len(center.u)))
            parts.append(skewed_draws(held, Mode(center, center.root, True), noise))
            centers += [center] * count
    draws, points = within_slices(np.concatenate(parts), slices, rng), [mode.point]
    tilts = _tilts(draws, coordinates.indices(alphas))
    shares, marks = [1 / tilts.max()], (np.arange(COMPONENTS) + 0.5) / COMPONENTS
    for i in np.searchsorted(np.cumsum(tilts) / tilts.sum(), marks):
        point = objective(draws[i], centers[i], gradient=False)
        if point.value < centers[i].value + 2 * len(point.u) + 4:
            points.append(point)
            shares.append(1 / tilts[i])
    probabilities = np.array(shares) / sum(shares)
    return mixture_of(objective, mode, points, probabilities, rng.permutation(draws), coordinates)
