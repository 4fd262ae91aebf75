"""The mode of the hyperparameters in a basis that is too large to factor.

The gradient comes from fixed probes, so it is a smooth function of the hyperparameters, and the
search is `find_best_mode`'s. No log determinant is needed until the end: a step's gain is the
integral of the gradient along it.

The steps use the average information (Gilmour, Thompson and Cullis 1995), U - EH⁻¹Eᵀ/2. There U is
the curvature while the weights z are held, and the second term is what they absorb. A coordinate
that moves the log scales by g has the row 2gz in E, and U is half the products of such rows. A
parameter of the likelihood that moves the rows' slopes by t has the row DAᵀt.

A basis with as many functions as there are rows can interpolate them, which draws σ toward zero and
makes the solves endless. And what the basis leaves out of the kernel, its *tail*, is noise to the
rows: a σ² below that variance belongs to no GP, and biases α and ρ. So σ² is held above the tail,
by an active set: while the gradient presses σ against this floor, σ follows the other coordinates.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array

from .._arrays import dot
from ..bases._waves import Sine
from ..inference._mode import LEAST_CURVATURE, Optimizer
from ._average_information import SearchOptimum, TracedPoint, find_best_mode
from ._hyper import Hyperparameters, HyperSetting
from ._large_laplace import MODE_ERROR, LargeLaplace, LargeMode
from ._objectives import log_scales, noise_curvature, with_prior
from ._responses import TracedResponses
from .designs._linalg import cholesky, epsilon, one_at_a_time
from .matrix_free._lattice import domain_volume
from .matrix_free._transform import Transform

# The weights' squared error in posterior sds may be this share of the nats that the step promised,
# or at first of the number of rows.
_ROUGH_MODE = 1e-3
# The squared error of the mode's derivative, as a share of it.
_ROUGH_DERIVATIVE = 1e-3
# The same for the solves of the information, which only steers the search.
_ROUGH_INFORMATION = 1e-2
# The roundings of its diagonal that let a singular information be factored.
_RIDGE_ROUNDINGS = 32
# A scale that changes by more than this factor says no more of where its weight will go.
_LARGEST_RATIO = 1e6
# The probes' own noise costs up to half a nat for each coordinate, over their number. The search
# ends once this share of that is left to gain, and has failed only if more than all of it is.
_SHARE_OF_NOISE = 0.1


class ProbedState(NamedTuple):
    """What one evaluation leaves for the next."""

    u: Array
    value: Array  # minus the log marginal likelihood, but for a constant
    gradient: Array
    scales: Array
    mode: LargeMode
    is_rough: Array  # whether the mode's error may exceed `MODE_ERROR`
    probes: Array
    is_floored: Array  # whether the gradient presses σ against its floor


def _cholesky(information: Array) -> Array:
    """The lower factor of a matrix that is positive semidefinite but for rounding; else NaN."""
    ridge = LEAST_CURVATURE + _RIDGE_ROUNDINGS * epsilon() * jnp.diag(information)
    return one_at_a_time(cholesky)(information + jnp.diag(ridge))


def _carried_over(near: ProbedState, scales: Array) -> tuple[Array, Array]:
    """Guesses at the weights and the probes under new `scales`.

    Weights that the rows pin down keep their effect, and the rest follow their prior.
    """
    ratio = jnp.clip(scales / near.scales, 1 / _LARGEST_RATIO, _LARGEST_RATIO)
    ratio = jnp.nan_to_num(ratio, nan=1)
    of_basis = near.mode.preconditioner.visibility
    of_shared = jnp.full(len(scales) - of_basis.size, near.mode.weights.sum())
    visibility = jnp.append(of_basis, of_shared)
    shrink = (1 + visibility) / (1 + visibility * ratio**2)
    return near.mode.z * ratio * shrink, near.probes * jnp.sqrt(shrink)[None]


def _edge_variance(variances: Array) -> Array:
    """The variance that each axis's functions would give if all were like its last, summed."""
    edges = [m * jnp.take(variances, -1, axis).sum() for axis, m in enumerate(variances.shape)]
    return jnp.stack(edges).sum()


def tail_variance(scales: Array, waves: Sequence[Sine]) -> Array:
    """The variance T that the basis leaves out, if its spectrum goes on falling as a power.

    The `_edge_variance` is -dT / d log m. If that falls as 1/m^p, it is pT. A Matérn kernel has
    p = 2ν, which is taken to be at least 1. A squared exponential's T comes out up to twice too
    large, but is then tiny.
    """
    shape = np.array([wave.m for wave in waves])
    volume = domain_volume(waves)
    variances = scales[: shape.prod()].reshape(shape) ** 2 / volume
    edge = _edge_variance(variances)

    inner_shape = np.maximum(shape * 7 // 8, 1)
    inner_edge = _edge_variance(variances[tuple(map(slice, inner_shape))])
    power = jnp.log(inner_edge / edge) / float(np.log(shape / inner_shape).mean())
    return edge / jnp.maximum(power, 1)


@dataclass(frozen=True)
class Probed:
    """Minus the log posterior of the hyperparameters, for `find_best_mode`."""

    hyper: Hyperparameters
    transform: Transform
    responses: TracedResponses  # with their center in the offset

    def laplace(self, setting: HyperSetting) -> LargeLaplace:
        responses = replace(self.responses, likelihood=setting.likelihood).shifted(setting.mean)
        return LargeLaplace(self.transform, responses, setting.scales[0])

    def __call__(self, u: Array, near: ProbedState) -> TracedPoint:
        """At u, or at the floor of σ. While that holds σ, the slopes are those along it."""
        positions = self.hyper.positions("sigma")
        if self.responses.likelihood._link != "identity" or len(positions) != 1:
            return self._evaluate(u, near)
        is_sigma = np.arange(len(u)) == positions[0]

        # The floor is NaN if the prior of σ rules it out.
        floor, floor_slopes = jax.value_and_grad(self._floor)(u)
        has_floor = jnp.isfinite(floor) & jnp.isfinite(floor_slopes).all()
        is_on_floor = has_floor & (near.is_floored | (u[positions[0]] < floor))
        point = self._evaluate(jnp.where(is_sigma & is_on_floor, floor, u), near)

        is_floored = is_on_floor & (point.gradient[positions[0]] > 0)
        identity = jnp.eye(len(u), dtype=u.dtype)
        jacobian = jnp.where(is_sigma[:, None] & is_floored, floor_slopes[None], identity)
        information = dot(jacobian.T, dot(point.information, jacobian))
        # The floor's own bend counts as hard as σ is pressed against it.
        bent = information + point.gradient[positions[0]] * jax.jacfwd(jax.jacfwd(self._floor))(u)
        is_bent = is_floored & jnp.isfinite(_cholesky(bent)).all()
        return point._replace(
            gradient=dot(point.gradient, jacobian),
            information=jnp.where(is_bent, bent, information),
            state=point.state._replace(is_floored=is_floored),
        )

    def _floor(self, u: Array) -> Array:
        """The least value of σ's coordinate, given the others."""
        variance = tail_variance(self.hyper.at(u).scales[0], self.transform.waves)
        return self.hyper.priors["sigma"].inverse(jnp.sqrt(variance))

    def _evaluate(self, u: Array, near: ProbedState) -> TracedPoint:
        laplace = self.laplace(self.hyper.at(u))
        z, probes = _carried_over(near, laplace.scales)
        promised = jnp.abs(dot(near.gradient, u - near.u))
        at_stake = jnp.where(near.mode.converged, promised, len(near.mode.eta))
        slack = jnp.maximum(_ROUGH_MODE * at_stake / MODE_ERROR, 1)
        mode = laplace.mode((z, near.mode.eta), slack * MODE_ERROR)

        # α and ρ push nearly alike. Whitened, their difference is solved to an accuracy of its own.
        held, pushes = self._held_curvature(u, laplace, mode)
        lower = _cholesky(held)
        white = solve_triangular(lower, pushes, lower=True)

        # All solves share one loop, which is then compiled once.
        count = len(probes)
        is_probe = np.arange(count + len(u)) < count
        solved, are_solved = laplace.precision(mode).solve_each(
            jnp.concatenate([laplace.perturbations(mode), white]),
            absolute=jnp.where(is_probe, slack * laplace.probe_error, 0),
            relative=jnp.where(is_probe, 0, _ROUGH_INFORMATION),
            guesses=jnp.concatenate([probes, jnp.zeros_like(white)]),
        )
        probes = solved[:count]

        absorbed = dot(pushes, dot(lower, solved[count:]).T)
        information = held - (absorbed + absorbed.T) / 4
        # Only Gaussian noise is sure to leave that positive definite.
        information = jnp.where(jnp.isfinite(_cholesky(information)).all(), information, held)

        def loss(u: Array) -> Array:
            _, evidence = self.laplace(self.hyper.at(u)).tangent(mode, probes, _ROUGH_DERIVATIVE)
            return -evidence

        gradient = jax.grad(loss)(u)
        value = near.value + dot(near.gradient + gradient, u - near.u) / 2
        is_rough = slack > 1
        state = ProbedState(
            u, value, gradient, laplace.scales, mode, is_rough, probes, near.is_floored
        )
        value = jnp.where(mode.converged & are_solved[:count].all(), value, jnp.inf)
        point = TracedPoint(u, value, jnp.zeros_like(value), gradient, information, state)
        return with_prior(point, self.hyper.log_prior)

    def _held_curvature(
        self, u: Array, laplace: LargeLaplace, mode: LargeMode
    ) -> tuple[Array, Array]:
        """U, of shape (coordinates, coordinates); and E, of shape (coordinates, weights)."""
        moves = jax.jacfwd(lambda u: log_scales(self.hyper.at(u)))(u)
        pushes = 2 * moves.T * mode.z[None]
        held = dot(pushes, pushes.T) / 2
        free = self.hyper.noise_positions
        if not len(free):
            return held, pushes

        def slopes(noise: Array) -> Array:
            setting = self.hyper.at(u.at[free].set(noise))
            return self.laplace(setting).responses.slopes(mode.eta).slope

        slope_moves = jax.jacfwd(slopes)(u[free]).T
        pushes = pushes.at[free].set(jax.lax.map(laplace.pull, slope_moves))
        curvature = noise_curvature(self.hyper, self.responses, u, mode.eta)
        return held.at[np.ix_(free, free)].set(curvature), pushes


def search_by_probes(
    objective: Probed, optimizer: Optimizer, max_steps: int
) -> tuple[Array, LargeMode]:
    """The mode u of the hyperparameters, and that of the weights there.

    The second has converged only if both have.
    """
    # The solves are at their quickest there.
    u = objective.hyper.short
    laplace = objective.laplace(objective.hyper.at(u))
    probes = jnp.zeros((laplace.probe_count, len(laplace.scales)), u.dtype)
    zero = jnp.zeros((), u.dtype)
    blank = ProbedState(
        u=u,
        value=zero,
        gradient=0 * u,
        scales=laplace.scales,
        mode=laplace.blank(),
        is_rough=jnp.array(True),
        probes=probes,
        is_floored=jnp.array(False),
    )
    noise = max(len(u), 1) / 2 / laplace.probe_count
    tolerance = _SHARE_OF_NOISE * noise

    def is_unfinished(state: tuple[SearchOptimum, Array]) -> Array:
        summit, is_first = state
        # A long step may land on the mode, with weights that are still rough.
        return is_first | (summit.point.state.is_rough & (summit.nats_left < noise))

    def search(state: tuple[SearchOptimum, Array]) -> tuple[SearchOptimum, Array]:
        point = state[0].point
        summit = find_best_mode(
            objective, point.u[None], point.state, optimizer, max_steps, tolerance
        )
        return summit, jnp.array(False)

    start = SearchOptimum.unknown(u, blank), jnp.array(True)
    summit, _ = jax.lax.while_loop(is_unfinished, search, start)
    mode = summit.point.state.mode
    return summit.point.u, mode._replace(converged=mode.converged & (summit.nats_left < noise))
