"""The search for the mode of the hyperparameters, with the weights of a basis integrated out."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from ..conditioning._average_information import Summit, climb
from ..conditioning._laplace import Gaussian, Mode
from ..conditioning._objectives import Approximate, Conjugate, Expanded
from ..conditioning._reduced import Reduced
from ..conditioning.designs._linalg import diagonal_blocks
from ..inference._mode import ROUGH, Optimizer


def _search_reduced(
    objective: Conjugate, starts: Array, optimizer: Optimizer, max_steps: Any, tolerance: float
) -> Summit:
    z = jnp.zeros_like(objective.hyper.at(starts[0]).scales)
    blank = Gaussian(z, diagonal_blocks(z), z.sum())
    return climb(objective, starts, blank, optimizer, max_steps, tolerance, objective.hyper.restart)


def search_gaussian(objective: Approximate, *options: Any) -> tuple[Summit, Gaussian]:
    hyper = objective.hyper
    (y, weights) = (objective.responses.y, objective.responses.weights)
    reduced = Reduced.of(objective.design, weights, y, weights.sum())
    starts = hyper.starts
    if len(hyper.noise_positions):
        # With far more rows than weights, least squares know σ before any search.
        known = jnp.sum(weights > 0) > 2 * reduced.matrix[:, 0].size
        nearer = hyper.priors["sigma"].inverse(reduced.least_squares_noise())
        usable = known & (nearer < hyper.flexible[-1])
        starts = starts.at[:, -1].set(jnp.where(usable, nearer, starts[:, -1]))
    summit = _search_reduced(Conjugate(hyper, reduced, False), starts, *options)
    return summit, summit.point.state


def search_laplace(
    objective: Approximate,
    optimizer: Optimizer,
    max_steps: int,
    tolerance: float,
    is_near: Array | bool,
) -> tuple[Summit, Gaussian]:
    """The starts are tried on Gaussian rows that stand in for the true ones.

    That takes no pass over the rows, and leaves only a few steps for the true objective. A start
    that `is_near` the mode already stays where it is.
    """
    hyper = objective.hyper
    responses = objective.responses
    u = hyper.flexible
    free = hyper.noise_positions
    first = objective.laplace(hyper.at(u))
    precision, y = replace(responses, likelihood=first.responses.likelihood).stand_in(hyper.scale)
    reduced = Reduced.of(first.design, precision, y, responses.weights.sum())
    rough_steps: Any = jnp.where(is_near, 0, max_steps)
    rough = _search_reduced(
        Conjugate(hyper, reduced, True), hyper.starts, optimizer, rough_steps, ROUGH
    )
    u = rough.point.u.at[free].set(u[free])
    (z, root, evidence) = rough.point.state
    setting = hyper.at(u)
    mode = Mode(z, root, root, objective.laplace(setting).predictor(z), evidence, jnp.array(False))
    summit = climb(
        objective,
        u[None],
        Expanded(mode, setting.scales, evidence),
        optimizer,
        max_steps,
        tolerance,
    )
    mode, _, evidence = summit.point.state
    return summit, Gaussian(mode.z, mode.root, evidence)
