"""The search for the mode of the hyperparameters, with the weights of a basis integrated out.

Gaussian rows are reduced once, and after that the search never reads them. Any other likelihood
needs several passes over the rows for each evaluation. So its starts are first tried on Gaussian
rows that stand in for the true ones, which leaves only a few steps for the true objective.
"""

from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Array

from ..conditioning._average_information import SearchOptimum, find_best_mode
from ..conditioning._laplace import WeightGaussian, WeightMode
from ..conditioning._objectives import BasisObjective, BasisState, ReducedObjective
from ..conditioning._reduced import Reduced
from ..conditioning.designs._linalg import diagonal_blocks
from ..inference._mode import ROUGH, Optimizer

# With this many rows for each weight, least squares leave enough residuals to estimate σ.
_ROWS_A_WEIGHT = 2


def _search_reduced(
    objective: ReducedObjective,
    starts: Array,
    optimizer: Optimizer,
    max_steps: int | Array,
    tolerance: float,
) -> SearchOptimum:
    """The best mode, whose state is the weights' posterior there."""
    hyper = objective.hyper
    # The objective reads no state, so only its shapes matter.
    z = jnp.zeros_like(hyper.at(starts[0]).scales)
    state = WeightGaussian(z, diagonal_blocks(z), z.sum())
    return find_best_mode(objective, starts, state, optimizer, max_steps, tolerance, hyper.restart)


def search_gaussian(
    objective: BasisObjective, optimizer: Optimizer, max_steps: int, tolerance: float
) -> tuple[SearchOptimum, WeightGaussian]:
    """The mode for Gaussian noise, and the weights' posterior there."""
    hyper = objective.hyper
    weights = objective.responses.weights
    reduced = Reduced.of(objective.design, weights, objective.responses.y, weights.sum())

    starts = hyper.starts
    if len(hyper.noise_positions):
        # σ is the last coordinate. Least squares may show that it lies below its usual start.
        has_many_rows = jnp.sum(weights > 0) > _ROWS_A_WEIGHT * reduced.matrix[:, 0].size
        estimate = hyper.priors["sigma"].inverse(reduced.least_squares_noise())
        takes_estimate = has_many_rows & (estimate < hyper.flexible[-1])
        starts = starts.at[:, -1].set(jnp.where(takes_estimate, estimate, starts[:, -1]))

    exact = ReducedObjective(hyper, reduced, is_stand_in=False)
    best = _search_reduced(exact, starts, optimizer, max_steps, tolerance)
    return best, best.point.state


def _stand_in(objective: BasisObjective) -> ReducedObjective:
    """The objective of Gaussian rows that say roughly what the true ones do."""
    hyper = objective.hyper
    setting = hyper.at(hyper.flexible)
    design = objective.design.at(setting.gp.kernel)
    responses = replace(objective.responses, likelihood=setting.likelihood)

    precision, values = responses.stand_in(hyper.scale)
    reduced = Reduced.of(design, precision, values, responses.weights.sum())
    return ReducedObjective(hyper, reduced, is_stand_in=True)


def search_laplace(
    objective: BasisObjective,
    optimizer: Optimizer,
    max_steps: int,
    tolerance: float,
    starts_near_mode: Array | bool,
) -> tuple[SearchOptimum, WeightGaussian]:
    """The mode for any likelihood, and Laplace's posterior of the weights there.

    If the search `starts_near_mode`, the stand-ins give it only its first weights.
    """
    hyper = objective.hyper
    rough_steps = jnp.where(starts_near_mode, 0, max_steps)
    rough = _search_reduced(_stand_in(objective), hyper.starts, optimizer, rough_steps, ROUGH)

    # The stand-ins say nothing of the likelihood's own parameters, which go back to their start.
    positions = hyper.noise_positions
    u = rough.point.u.at[positions].set(hyper.flexible[positions])
    setting = hyper.at(u)

    # Of this first state, only the weights, their root, the predictor and the scales are read.
    z, root, evidence = rough.point.state
    eta = objective.laplace(setting).predictor(z)
    mode = WeightMode(z, root, root, eta, rounding=evidence, converged=jnp.array(False))
    state = BasisState(mode, setting.scales, evidence)

    best = find_best_mode(objective, u[None], state, optimizer, max_steps, tolerance)
    state = best.point.state
    return best, WeightGaussian(state.mode.z, state.mode.root, state.evidence)
