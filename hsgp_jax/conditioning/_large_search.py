"""The mode of the hyperparameters in a basis that is too large to factor.

The gradient comes from fixed probes, so it is a smooth function of the hyperparameters, and the
search is `climb`'s. No log determinant is needed until the end: a step's gain is the integral of
the gradient along it.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import dot
from ..inference._mode import ACCEPTED, Optimizer
from ._average_information import Point, Summit, climb
from ._hyper import Hyperparameters, Setting
from ._large_laplace import MODE_ERROR, LargeLaplace, LargeMode
from ._objectives import log_scales, noise_curvature, with_prior
from ._responses import Responses
from .matrix_free._cg import conjugate_gradients
from .matrix_free._transform import Transform

# The weights' squared error in posterior sds may be this share of the nats that the step promised,
# or at first of the rows.
_ROUGH_MODE = 1e-3
# The squared error of a solve that only steers the search, as a share of its result.
_ROUGH_SOLVE = 1e-3


class Visited(NamedTuple):
    """What one evaluation leaves for the next."""

    u: Array
    value: Array  # minus the log marginal likelihood, but for a constant
    gradient: Array
    z: Array
    eta: Array
    scales: Array
    visibility: Array  # of each weight
    solved: Array  # the probes' solutions


@dataclass(frozen=True)
class Probed:
    """Minus the log posterior of the hyperparameters, for `climb`."""

    hyper: Hyperparameters
    transform: Transform
    responses: Responses  # with their center in the offset

    def laplace(self, setting: Setting) -> LargeLaplace:
        responses = replace(self.responses, likelihood=setting.likelihood).shifted(setting.mean)
        return LargeLaplace(self.transform, responses, setting.scales[0])

    def __call__(self, u: Array, near: Visited) -> Point:
        laplace = self.laplace(self.hyper.at(u))
        # Weights that the rows pin down stay as they were, and the rest follow their prior.
        ratio = jnp.nan_to_num(jnp.clip(laplace.scales / near.scales, 1e-6, 1e6), nan=1)
        shrink = (1 + near.visibility) / (1 + near.visibility * ratio**2)
        promised = jnp.abs(dot(near.gradient, u - near.u))
        is_first = ~near.z.any()
        tolerance = jnp.maximum(
            _ROUGH_MODE * jnp.where(is_first, len(near.eta), promised), MODE_ERROR
        )
        mode = laplace.mode((near.z * ratio * shrink, near.eta), tolerance)
        probes = laplace.probes(mode, near.solved * jnp.sqrt(shrink)[None], tolerance)

        def loss(u: Array) -> Array:
            return -self.laplace(self.hyper.at(u)).tangent(mode, probes, _ROUGH_SOLVE)[1]

        gradient = jax.grad(loss)(u)
        value = near.value + dot(near.gradient + gradient, u - near.u) / 2
        # The rows pin the shared weights down.
        shared = jnp.full(len(self.hyper.spreads), mode.weights.sum())
        visibility = jnp.append(mode.preconditioner.visibility, shared)
        state = Visited(
            u, value, gradient, mode.z, mode.eta, laplace.scales, visibility, probes.solved
        )
        value = jnp.where(mode.converged & probes.converged, value, jnp.inf)
        information = self._information(u, laplace, mode)
        point = Point(u, value, jnp.zeros_like(value), gradient, information, state)
        return with_prior(point, self.hyper.log_prior)

    def _information(self, u: Array, laplace: LargeLaplace, mode: LargeMode) -> Array:
        """The average information (Gilmour, Thompson and Cullis 1995).

        It is pᵀ(I - H⁻¹)p/2, where a coordinate that moves the log scales by g has p = 2gz.
        """
        precision = laplace.precision(mode)
        free = self.hyper.noise_positions
        moves = jax.jacfwd(lambda u: log_scales(self.hyper.at(u)))(u)
        pushes = 2 * moves.T * mode.z[None]
        information = dot(pushes, pushes.T)

        def solve(index: Array) -> Array:
            one = jnp.ones((), u.dtype)
            arguments = precision, mode.preconditioner, one, pushes[index], 0.0, _ROUGH_SOLVE
            return conjugate_gradients(*arguments).x

        explained = dot(pushes, precision.map(solve, len(u)).T) if len(u) else 0 * information
        information = (information - (explained + explained.T) / 2) / 2
        if len(free):
            curvature = noise_curvature(self.hyper, self.responses, u, mode.eta)
            information = information.at[np.ix_(free, free)].set(curvature)
        return information


def search_by_probes(objective: Probed, optimizer: Optimizer, max_steps: int) -> Summit:
    """Its point's state is `Visited`."""
    # The solves are at their quickest there.
    u = objective.hyper.short
    laplace = objective.laplace(objective.hyper.at(u))
    zeros = jnp.zeros_like(laplace.scales)
    solved = jnp.zeros((laplace.probe_count, len(zeros)), zeros.dtype)
    start = laplace.responses.start
    state = Visited(u, zeros[0], 0 * u, zeros, start, laplace.scales, zeros, solved)
    return climb(objective, u[None], state, optimizer, max_steps, ACCEPTED)
