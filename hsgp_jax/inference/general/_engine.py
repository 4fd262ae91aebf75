"""Run one of the three methods on a general model, with hyperparameters u and weights z.

- "map" finds the mode of u with z integrated out by Laplace's method. Its posterior is a mixture of
  the Gaussians of z over a small design of u around that mode.
- "joint_map" finds the mode of u and z together.
- "nuts" samples both, in coordinates that the Gaussian at the mode of "map" has whitened.
"""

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
from .._mode import HyperMode, HyperPoint, NoStart, Optimizer
from .._nuts import Method, method_name, sample
from .._posterior import MixturePosterior
from ._laplace import AutodiffLaplace
from ._model import FlatModel
from ._trust import laplace_warning

# Up to this many weights, "joint_map" uses Newton's method and so has a covariance. Each step takes
# cubic time, so beyond that it uses `minimize`.
_MAX_NEWTON_WEIGHTS = 2048


class Hints(NamedTuple):
    """What a caller knows of its model.

    Attributes:
        skewed: whether "map" should sample the weights at each u, since no Gaussian will do.
        scattered: whether "map" should scatter its design of u into the tails.
        quicker: makes an objective with an approximate Hessian, which is used if it converges.
        unknown: whether nothing is known of the posterior's shape, so that "map" has to check it.
    """

    skewed: bool = False
    scattered: bool = False
    quicker: Callable[[FlatModel, np.ndarray], AutodiffLaplace] | None = None
    unknown: bool = False


def infer(
    problem: FlatModel,
    starts: Sequence[Mapping[str, Numeric]],
    method: Method,
    optimizer: Optimizer,
    rng: np.random.Generator,
    hints: Hints,
) -> MixturePosterior:
    """Return a general model's posterior, from the best of `starts`. Call it in float64."""
    require_optimizer(optimizer)
    name = method_name(method)
    coordinates = Coordinates(problem.hyper)
    u_starts = [coordinates.start(start) for start in starts]
    z_start = Coordinates(problem.latent).start(starts[0], search=False)

    is_joint = name == "joint_map"
    if is_joint and len(z_start) > _MAX_NEWTON_WEIGHTS:
        return _minimize_jointly(problem, coordinates, (u_starts[0], z_start), optimizer)

    with serial_blas(len(z_start)):
        report("finding the mode")
        objective, mode = _find_mode(problem, u_starts, z_start, optimizer, is_joint, hints)
        if name == "map":
            return _mixture_posterior(objective, mode, coordinates, rng, hints)

        mean, covariance = objective.conditional(mode.point)
        if is_joint:
            return at_mode("joint_map", mode.point, mode.converged, coordinates, mean, covariance)
        return sample(objective.target(mode), mode, mean, coordinates, method, rng)


def _find_mode(
    problem: FlatModel,
    u_starts: list[np.ndarray],
    z_start: np.ndarray,
    optimizer: Optimizer,
    is_joint: bool,
    hints: Hints,
) -> tuple[AutodiffLaplace, HyperMode]:
    """Return the objective that found the mode, and that mode. A quicker one is tried first."""
    if hints.quicker is not None and not is_joint:
        with suppress(NoStart):
            quick = hints.quicker(problem, z_start)
            mode = quick.mode(u_starts, optimizer)
            if mode.converged:
                return quick, mode

    exact = AutodiffLaplace(problem, z_start, is_joint)
    return exact, exact.mode(u_starts, optimizer)


def _mixture_posterior(
    objective: AutodiffLaplace,
    mode: HyperMode,
    coordinates: Coordinates,
    rng: np.random.Generator,
    hints: Hints,
) -> MixturePosterior:
    """Return the posterior of "map", checked or sampled if the `hints` ask for that."""
    posterior, design = mixture(objective, mode, coordinates, rng, hints.scattered)

    def draws_at(index: int, n: int) -> tuple[np.ndarray, bool]:
        return objective.draws(design[index], n, rng)

    if hints.unknown and mode.converged:
        return posterior.with_warnings(laplace_warning(objective, mode))
    if hints.skewed:
        return posterior.sampled(draws_at)
    return posterior


def _joint_energy(point: tuple[Array, Array], problem: FlatModel) -> Array:
    u, z = point
    return problem.energy(u, z)


def _float_to_array(leaf: Any) -> Any:
    return np.asarray(leaf) if isinstance(leaf, float) else leaf


def _minimize_jointly(
    problem: FlatModel,
    coordinates: Coordinates,
    start: tuple[np.ndarray, np.ndarray],
    optimizer: Optimizer,
) -> MixturePosterior:
    """Return the joint mode of (u, z), which is found with no matrix and so has no covariance."""
    # As arrays, so that other numbers need no other program.
    problem = jax.tree.map(_float_to_array, problem)
    result = minimize(_joint_energy, start, problem, optimizer=optimizer, rtol=1e-9)

    u, z = map(np.asarray, result.model)
    return at_mode("joint_map", HyperPoint(u, result.loss), result.converged, coordinates, z, None)
