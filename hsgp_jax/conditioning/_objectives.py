"""Minus the log posterior of the hyperparameters, with the weights integrated out.

Each objective comes with the average information (Gilmour, Thompson and Cullis 1995). For log
prior scales that move by a and by b it is 2 (az)ᵀ(I - Σ)(bz), where N(z, Σ) is the posterior.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import dot, float_dtype
from ..inference._newton import made_positive
from ._average_information import Point
from ._hyper import Hyperparameters, Setting
from ._laplace import Gaussian, Laplace, Mode
from ._reduced import Reduced
from ._responses import Responses
from .designs._base import Design
from .designs._linalg import diagonal, epsilon, shares, total, transposed_times


def log_scales(setting: Setting) -> Array:
    scales = setting.scales[0]
    return jnp.log(jnp.where(scales > 1e-30, scales, 1))


def _average_information(moves: Array, z: Array, root: Array, shared: int) -> Array:
    """For log scales that move by `moves`, (k, coordinates)."""
    moved = moves.T[:, None] * z[None]
    counted = shares(len(z), z.shape[1], shared)[None]
    white = jax.vmap(lambda each: transposed_times(root, each, shared))(moved * counted)
    products = moved[:, None] * moved[None] - white[:, None] * white[None]
    return 2 * jnp.sum(products * counted[None], axis=(2, 3))


def _fisher_information(moves: Array, root: Array) -> Array:
    """The same for the expected Hessian, but for what groups share."""
    used = jnp.eye(len(moves), dtype=root.dtype)[None] - dot(root, root.mT)
    moves = moves.at[-1].set(0)
    return 2 * dot(moves.T, dot(jnp.sum(used**2, axis=0), moves))


def _prior_slopes(log_prior: Callable[[Array], Array], u: Array) -> tuple[Array, Array, Array]:
    """Its value, its gradient, and the size of its curvature, for a sum over the coordinates."""
    (value, gradient), (_, bend) = jax.jvp(jax.value_and_grad(log_prior), (u,), (jnp.ones_like(u),))
    return value, gradient, jnp.abs(bend)


def with_prior(point: Point, log_prior: Callable[[Array], Array]) -> Point:
    value, gradient, curvature = _prior_slopes(log_prior, point.u)
    # Where the rows tell nothing of the curvature, that is left to be seen.
    curvature = jnp.diag(jnp.where(diagonal(point.information) == 0, 0, curvature))
    return point._replace(
        value=point.value - value,
        gradient=point.gradient - gradient,
        information=point.information + curvature,
    )


@dataclass(frozen=True)
class Conjugate:
    """For reduced Gaussian rows.

    If they only stand in for another likelihood, its parameters are not used. The first one's
    coordinate, from its start, is then the log of a factor on their noise.
    """

    hyper: Hyperparameters
    reduced: Reduced
    stand_in: bool

    def _log_prior(self, u: Array) -> Array:
        free = self.hyper.noise_positions
        start = self.hyper.flexible
        if not (self.stand_in and len(free)):
            return self.hyper.log_prior(u)
        return (
            self.hyper.log_prior(u.at[free].set(start[free])) - jnp.sum((u - start)[free] ** 2) / 2
        )

    def _parts(self, u: Array) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        setting = self.hyper.at(u)
        first = self.hyper.noise_positions[:1]
        if self.stand_in:
            log_sigma = jnp.sum((u - self.hyper.flexible)[first])
        else:
            log_sigma = jnp.log(setting.likelihood._parameters()["sigma"])
        rest = log_sigma, setting.mean
        return (log_scales(setting), *rest), (setting.scales, *rest)

    def __call__(self, u: Array, near: Gaussian) -> Point:
        slopes, (scales, log_sigma, mean) = jax.jacfwd(self._parts, has_aux=True)(u)
        scale_moves, noise_moves, mean_moves = slopes
        found, misfit, noise = self.reduced.solve(scales, jnp.exp(log_sigma), mean)
        z, root, evidence = found
        # The covariance of the rows is σ² times a function of the scales over σ.
        moves = scale_moves - noise_moves[None]
        shared = self.reduced.shared
        counted = shares(len(z), z.shape[1], shared)
        used = jnp.sum(counted * (1 - jnp.sum(root**2, axis=2)), axis=0)
        squares = dot(jnp.sum(counted * z**2, axis=0), moves)
        gradient = dot(used, moves) - squares + (self.reduced.count - misfit) * noise_moves
        if len(self.hyper.positions("intercept")):
            pull = self.reduced.residual_sum(scales * z, mean) * jnp.exp(-2 * log_sigma)
            gradient -= pull * mean_moves
        cross = jnp.outer(2 * squares + misfit * noise_moves, noise_moves)
        average = _average_information(moves, z, root, shared) + cross + cross.T
        noisy = jnp.outer(noise_moves, noise_moves) != 0
        expected = _fisher_information(scale_moves, root) + jnp.where(noisy, average, 0)
        information = (average + expected) / 2
        return with_prior(Point(u, -evidence, noise, gradient, information, found), self._log_prior)


class Expanded(NamedTuple):
    """Laplace's approximation at one set of hyperparameters."""

    mode: Mode
    scales: Array
    evidence: Array


@dataclass(frozen=True)
class Approximate:
    """By Laplace's method, which passes over the rows."""

    hyper: Hyperparameters
    design: Design
    responses: Responses  # with their center in the offset

    def laplace(self, setting: Setting) -> Laplace:
        responses = replace(self.responses, likelihood=setting.likelihood).shifted(setting.mean)
        return Laplace(self.design.at(setting.gp.kernel), responses, setting.scales)

    def __call__(self, u: Array, near: Expanded) -> Point:
        def objective(u: Array) -> tuple[Array, Expanded]:
            setting = self.hyper.at(u)
            laplace = self.laplace(setting)
            last = near.mode
            # Weights that the rows pin down stay as they were, and the rest follow their prior.
            ratio = jnp.nan_to_num(jnp.clip(setting.scales / near.scales, 1e-6, 1e6), nan=1)
            free = jnp.minimum(jnp.sum(last.root**2, axis=2), 1)
            z = last.z * ratio / ((1 - free) * ratio**2 + free)
            mode = laplace.mode((z, last.eta), 1e-3 if float_dtype() == np.float32 else 1e-6)
            evidence = laplace.evidence(mode)
            return -evidence, Expanded(mode, setting.scales, evidence)

        (value, state), gradient = jax.value_and_grad(objective, has_aux=True)(u)
        moves = jax.jacfwd(lambda u: log_scales(self.hyper.at(u)))(u)
        z, root = state.mode[:2]
        shared = self.design.shared
        information = (
            _average_information(moves, z, root, shared) + _fisher_information(moves, root)
        ) / 2
        if len(free := self.hyper.noise_positions):
            curvature = noise_curvature(self.hyper, self.responses, u, state.mode.eta)
            information = information.at[np.ix_(free, free)].set(curvature)
        noise = state.mode.noise + 16 * epsilon() * (jnp.abs(value) + total(z**2, shared))
        value = jnp.where(state.mode.converged, value, jnp.inf)
        return with_prior(
            Point(u, value, noise, gradient, information, state), self.hyper.log_prior
        )


def noise_curvature(hyper: Hyperparameters, responses: Responses, u: Array, eta: Array) -> Array:
    """The curvature in the likelihood's parameters at a fixed predictor, made positive."""
    free = hyper.noise_positions

    def log_likelihood(values: Array) -> Array:
        setting = hyper.at(u.at[free].set(values))
        moved = replace(responses, likelihood=setting.likelihood)
        return moved.shifted(setting.mean).terms(eta).sum()

    hessian = jnp.nan_to_num(jax.jacfwd(jax.jacfwd(log_likelihood))(u[free]))
    return jnp.abs(hessian) if len(free) == 1 else made_positive(hessian)
