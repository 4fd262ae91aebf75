"""Run one of the three methods on a general model."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from ..._arrays import Numeric
from ...optimize._minimize import minimize
from ...optimize._steppers import require_optimizer
from ...reporting._progress import report
from .._compile import serial_blas
from .._coordinates import Coordinates
from .._mixture import at_mode, mixture
from .._mode import NoStart, Optimizer, Point
from .._nuts import Method, method_name, sample
from .._posterior import Posterior
from ._laplace import Laplace
from ._model import Problem
from ._trust import laplace_warning

# Up to this many weights, "joint_map" uses Newton's method and so has a covariance.
_NEWTON_LIMIT = 2048


class Hints(NamedTuple):
    """What a caller knows of its model."""

    # Under "map": whether to sample the weights at each u, and to scatter those into the tails.
    skewed: bool = False
    scattered: bool = False
    # An objective with an approximate Hessian, to be used if it converges.
    quicker: Callable[[Problem, np.ndarray], Laplace] | None = None
    # Whether nothing is known of the posterior's shape, so that "map" has to check it.
    unknown: bool = False


def _joint_energy(point: tuple[Array, Array], problem: Problem) -> Array:
    return problem.energy(*point)


def _minimize_jointly(
    problem: Problem,
    coordinates: Coordinates,
    start: tuple[np.ndarray, np.ndarray],
    optimizer: Optimizer,
) -> Posterior:
    """The joint mode of (u, z) with no matrix."""
    as_array: Callable[[Any], Any] = lambda a: np.asarray(a) if isinstance(a, float) else a  # noqa: E731
    problem = jax.tree.map(as_array, problem)
    result = minimize(_joint_energy, start, problem, optimizer=optimizer, rtol=1e-9)
    u, z = map(np.asarray, result.model)
    return at_mode("joint_map", Point(u, result.loss), result.converged, coordinates, z, None)


def infer(
    problem: Problem,
    starts: Sequence[Mapping[str, Numeric]],
    method: Method,
    optimizer: Optimizer,
    rng: np.random.Generator,
    hints: Hints,
) -> Posterior:
    """A general model's posterior by `method`, from the best of `starts`. Call it in float64."""
    require_optimizer(optimizer)
    name = method_name(method)
    coordinates = Coordinates(problem.hyper)
    points = [coordinates.start(start) for start in starts]
    z = Coordinates(problem.latent).start(starts[0], search=False)
    if name == "joint_map" and len(z) > _NEWTON_LIMIT:
        return _minimize_jointly(problem, coordinates, (points[0], z), optimizer)
    with serial_blas(len(z)):
        report("finding the mode")
        objective = Laplace(problem, z, name == "joint_map")
        mode = None
        if hints.quicker and name != "joint_map":
            with suppress(NoStart):
                mode = (quick := hints.quicker(problem, z)).mode(points, optimizer)
                objective = quick if mode.converged else objective
        if mode is None or not mode.converged:
            mode = objective.mode(points, optimizer)
        if name == "map":
            posterior, design = mixture(objective, mode, coordinates, rng, hints.scattered)
            if hints.unknown and mode.converged:
                return posterior.with_warnings(laplace_warning(objective, mode))
            if not hints.skewed:
                return posterior
            return posterior.sampled(lambda k, n: objective.draws(design[k], n, rng))
        mean, covariance = objective.conditional(mode.point)
        if name == "joint_map":
            return at_mode("joint_map", mode.point, mode.converged, coordinates, mean, covariance)
        return sample(objective.target(mode), mode, mean, coordinates, method, rng)
