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
from ._metropolis import Metropolis
from ._mixture import mixture_of, skewed_draws
from ._mode import Mode, Objective, Point, descend
from ._posterior import LAPLACE_DRAWS, LatentCovariance, Posterior

# The grid's spacing in u, and its most steps each way. It ends this many nats below the best.
_SPACING, _STEPS, _DEPTH = 0.6, 14, 9.0
# The curvature that holds a coordinate in place, and the nats to which the others are optimized.
_STIFF, _ROUGH = 1e8, 0.1
# A slice with less probability than this is left out. The mixture has this many components.
_NEGLIGIBLE, _COMPONENTS = 0.02, 80
# A Gaussian will not do for a coordinate that has this much probability beyond its reach.
_OVERLOOKED = 0.1
# A sampler makes this many draws, of which the mixture has every this manyth. Its slices are cheap,
# so they count from this probability.
_DRAWS, _THINNING, _SAMPLED = 450, 3, 0.004
# The mean of this many independent draws errs by a quarter of their sd.
_FEWEST = 16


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
    points: list[Point]
    probabilities: np.ndarray

    @property
    def best(self) -> Point:
        return min(self.points, key=lambda point: point.value)

    def beyond(self, mode: Mode) -> float:
        """The probability of the slices that the Gaussian at `mode` all but rules out."""
        apart = np.abs([point.u[self.axis] for point in self.points] - mode.point.u[self.axis])
        reach = 2 * np.linalg.norm(mode.root[self.axis]) + _SPACING / 2
        return float(self.probabilities @ (apart > reach))


def profile(objective: Objective, start: Point, axis: int) -> Profile:
    """Follow the conditional mode both ways from `start`, until the posterior has died away."""
    held, unit = _Held(objective, axis), np.eye(len(start.u))[axis]
    points = [held(start.u, start)]
    for step in (-_SPACING, _SPACING):
        point = points[0]
        for _ in range(_STEPS):
            report("integrating over the hyperparameters")
            point = descend(held, held(point.u + step * unit, point), None, _ROUGH, 12)
            if not point.usable or point.value > min(p.value for p in points) + _DEPTH:
                break
            points.append(point)
    # Secants correct each point's curvature by chance, so the masses are taken without them.
    points = [replace(point, correction=np.zeros(())) for point in points]
    logs = np.array([np.linalg.slogdet(point.root)[1] - point.value for point in points])
    masses = np.exp(logs - logs.max())
    return Profile(axis, points, masses / masses.sum())


def most_overlooked(profiles: Sequence[Profile], mode: Mode) -> Profile | None:
    """The profile that the Gaussian at `mode` misses most, unless it will do for all."""
    slices = max(profiles, key=lambda slices: slices.beyond(mode), default=None)
    return slices if slices and slices.beyond(mode) > _OVERLOOKED else None


def integrated(
    objective: Objective,
    mode: Mode,
    slices: Profile,
    coordinates: Coordinates,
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
            center = held(point.u)
            noise = rng.normal(size=(count, len(center.u)))
            parts.append(skewed_draws(held, Mode(center, center.root, True), noise))
            centers += [center] * count
    draws = np.concatenate(parts)
    draws[:, slices.axis] += _SPACING * rng.uniform(-0.5, 0.5, len(draws))
    points = [mode.point]
    for i in (np.arange(_COMPONENTS) + 0.5) * len(draws) // _COMPONENTS:
        u, center = draws[int(i)], centers[int(i)]
        point = objective(u, center, gradient=False)
        points += [point] if point.value < center.value + 2 * len(u) + 4 else []
    equal = np.full(len(points), 1 / len(points))
    return mixture_of(objective, mode, points, equal, rng.permutation(draws), coordinates)


def sampled(
    objective: Objective, mode: Mode, slices: Profile | None, sampler: Metropolis
) -> Posterior:
    """The posterior of method "map", from a chain in each slice, or from one if there are none.

    A chain would pass between modes too seldom to weigh them, so the slices keep their masses.
    """
    centers, masses, rng = [mode.point], np.ones(1), sampler.rng
    if slices:
        kept = np.argsort(-slices.probabilities)[: np.sum(slices.probabilities >= _SAMPLED)]
        centers, masses = [slices.points[k] for k in kept], slices.probabilities[kept]
        blocks = [block for block in sampler.blocks if slices.axis not in block]
        sampler, masses = replace(sampler, blocks=blocks), masses / masses.sum()
    counts = np.ceil(masses * _DRAWS / _THINNING).astype(int)
    chain = np.vstack(list(map(sampler.around, centers, _THINNING * counts)))
    points = [mode.point, *(objective(u, gradient=False) for u in chain[::_THINNING])]
    shares = np.repeat(masses / counts, counts)
    draws = rng.choice(chain, LAPLACE_DRAWS, p=np.repeat(shares / _THINNING, _THINNING))
    if slices:
        draws[:, slices.axis] += _SPACING * rng.uniform(-0.5, 0.5, len(draws))
    shares = np.r_[shares.min(), shares]
    mixed = mixture_of(objective, mode, points, shares / shares.sum(), draws, sampler.coordinates)
    return mixed.with_warnings(
        f"The sampler of the hyperparameters has an effective sample size of only {size:.0f}, so "
        'means may be off by a quarter of their sd or more. Use method="nuts".'
        if (size := sampler.least_effective_size()) < _FEWEST
        else None
    )
