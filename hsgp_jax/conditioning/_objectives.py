"""Minus the log posterior of the hyperparameters u, with the weights of a basis integrated out.

Each objective gives the search a value, a gradient and an approximate Hessian. Let N(z, Σ) be the
posterior of the standardized weights, and let two coordinates of u move their log prior sds by the
vectors a and b. The second derivative in those coordinates is then approximated by

    the average information    2 (az)ᵀ(I - Σ)(bz)    (Gilmour, Thompson and Cullis 1995),
    Fisher's information       2 aᵀ((I - Σ) ∘ (I - Σ)) b,

where az and ∘ are products entry by entry. Neither takes a further factorization or a pass over the
rows. The objectives use the mean of the two.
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
from ._average_information import TracedPoint
from ._hyper import Hyperparameters, HyperSetting
from ._laplace import BasisLaplace, WeightGaussian, WeightMode
from ._reduced import Reduced
from ._responses import TracedResponses
from .designs._base import DesignMatrix
from .designs._linalg import (
    NEGLIGIBLE_SCALE,
    diagonal,
    epsilon,
    sum_over_weights,
    weight_shares,
    whiten_gradient,
)

# Within a search, the weights' mode is found to this decrement. It is looser than that of a single
# posterior, since each evaluation starts from the mode of the last.
_FLOAT32_DECREMENT = 1e-3
# The same in float64, where the search goes further.
_FLOAT64_DECREMENT = 1e-6
# A warm start follows a prior sd that changes by up to this factor, whose square float32 holds.
_LARGEST_RESCALING = 1e6


def log_scales(setting: HyperSetting) -> Array:
    """The log of each weight's prior sd, (k,); or 0 where that sd is negligible."""
    scales = setting.scales[0]
    return jnp.log(jnp.where(scales > NEGLIGIBLE_SCALE, scales, 1))


def _average_information(moves: Array, z: Array, root: Array, shared: int) -> Array:
    """(d, d), for log prior sds whose Jacobian in u is `moves`, (k, d), and Σ = root rootᵀ."""
    moved = moves.T[:, None] * z[None]
    shares = weight_shares(len(z), z.shape[1], shared)[None]
    white = jax.vmap(lambda one: whiten_gradient(root, one, shared))(moved * shares)
    products = moved[:, None] * moved[None] - white[:, None] * white[None]
    return 2 * jnp.sum(products * shares[None], axis=(2, 3))


def _fisher_information(moves: Array, root: Array) -> Array:
    """Likewise, but without the covariances between groups, and without the intercept."""
    explained = jnp.eye(len(moves), dtype=root.dtype)[None] - dot(root, root.mT)
    moves = moves.at[-1].set(0)
    return 2 * dot(moves.T, dot(jnp.sum(explained**2, axis=0), moves))


def with_prior(point: TracedPoint, log_prior: Callable[[Array], Array]) -> TracedPoint:
    """From minus the log marginal likelihood at a point to minus the log posterior."""
    # The prior is a sum over the coordinates, so one tangent gives the diagonal of its Hessian.
    ones = jnp.ones_like(point.u)
    (value, gradient), (_, second) = jax.jvp(jax.value_and_grad(log_prior), (point.u,), (ones,))

    # A curvature that the rows leave unknown stays so, for the search's secants to find.
    curvatures = jnp.where(diagonal(point.information) == 0, 0, jnp.abs(second))
    return point._replace(
        value=point.value - value,
        gradient=point.gradient - gradient,
        information=point.information + jnp.diag(curvatures),
    )


def responses_at(responses: TracedResponses, setting: HyperSetting) -> TracedResponses:
    """With the setting's likelihood, and with the mean of its intercept in the offset."""
    return replace(responses, likelihood=setting.likelihood).shifted(setting.mean)


def noise_curvature(
    hyper: Hyperparameters, responses: TracedResponses, u: Array, eta: Array
) -> Array:
    """The Hessian in the likelihood's own coordinates at the predictor `eta`, made positive."""
    positions = hyper.noise_positions

    def log_likelihood(values: Array) -> Array:
        setting = hyper.at(u.at[positions].set(values))
        return responses_at(responses, setting).terms(eta).sum()

    hessian = jnp.nan_to_num(jax.jacfwd(jax.jacfwd(log_likelihood))(u[positions]))
    if len(positions) == 1:
        return jnp.abs(hessian)
    return made_positive(hessian)


@dataclass(frozen=True)
class ReducedObjective:
    """The objective for reduced Gaussian rows. It is exact, and takes no pass over the rows.

    Attributes:
        is_stand_in: whether the rows only stand in for another likelihood, whose parameters are
            then not used. The first one's coordinate, less its start, is instead the log of a
            factor on the rows' noise.
    """

    hyper: Hyperparameters
    reduced: Reduced
    is_stand_in: bool

    def __call__(self, u: Array, near: WeightGaussian) -> TracedPoint:
        jacobians, (scales, log_sigma, mean) = jax.jacfwd(self._parameters, has_aux=True)(u)
        scale_moves, noise_moves, mean_moves = jacobians
        posterior, misfit, rounding = self.reduced.solve(scales, jnp.exp(log_sigma), mean)
        z, root, evidence = posterior
        shared = self.reduced.shared
        shares = weight_shares(len(z), z.shape[1], shared)

        # The covariance of the rows is σ² times a function of the scales over σ. The slope in the
        # log of such a ratio is 1 - Σᵢᵢ - zᵢ², and that in log σ is then n less the misfit.
        moves = scale_moves - noise_moves[None]
        explained = jnp.sum(shares * (1 - jnp.sum(root**2, axis=2)), axis=0)
        misfit_moves = dot(jnp.sum(shares * z**2, axis=0), moves)
        gradient = (
            dot(explained, moves) - misfit_moves + (self.reduced.count - misfit) * noise_moves
        )
        if len(self.hyper.positions("intercept")):
            mean_slope = self.reduced.residual_sum(scales * z, mean) * jnp.exp(-2 * log_sigma)
            gradient -= mean_slope * mean_moves

        with_noise = jnp.outer(2 * misfit_moves + misfit * noise_moves, noise_moves)
        average = _average_information(moves, z, root, shared) + with_noise + with_noise.T
        is_noise = jnp.outer(noise_moves, noise_moves) != 0
        expected = _fisher_information(scale_moves, root) + jnp.where(is_noise, average, 0)
        information = (average + expected) / 2

        point = TracedPoint(u, -evidence, rounding, gradient, information, posterior)
        return with_prior(point, self._log_prior)

    def _parameters(self, u: Array) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        """The prior sds, log σ and the intercept's mean: first with the sds in logs, then plain."""
        setting = self.hyper.at(u)
        if self.is_stand_in:
            # The sum is 0 if the likelihood has no parameter.
            first = self.hyper.noise_positions[:1]
            log_sigma = jnp.sum((u - self.hyper.flexible)[first])
        else:
            log_sigma = jnp.log(setting.likelihood._parameters()["sigma"])

        in_logs = (log_scales(setting), log_sigma, setting.mean)
        return in_logs, (setting.scales, log_sigma, setting.mean)

    def _log_prior(self, u: Array) -> Array:
        positions = self.hyper.noise_positions
        if not self.is_stand_in or len(positions) == 0:
            return self.hyper.log_prior(u)

        # The likelihood's coordinates are standard normal around their start.
        start = self.hyper.flexible
        of_others = self.hyper.log_prior(u.at[positions].set(start[positions]))
        return of_others - jnp.sum((u - start)[positions] ** 2) / 2


class BasisState(NamedTuple):
    """What one evaluation of a `BasisObjective` leaves for the next."""

    mode: WeightMode
    scales: Array  # the prior sds, (groups, k)
    evidence: Array

    def weights_for(self, scales: Array) -> Array:
        """A guess at the mode's z under other prior sds.

        Weights that the rows pin down keep their size, and the rest follow their prior.
        """
        ratio = jnp.clip(scales / self.scales, 1 / _LARGEST_RESCALING, _LARGEST_RESCALING)
        ratio = jnp.nan_to_num(ratio, nan=1)
        variances = jnp.minimum(jnp.sum(self.mode.root**2, axis=2), 1)
        return self.mode.z * ratio / ((1 - variances) * ratio**2 + variances)


@dataclass(frozen=True)
class BasisObjective:
    """The objective for any likelihood, by Laplace's method, which passes over the rows."""

    hyper: Hyperparameters
    design: DesignMatrix
    responses: TracedResponses  # with their center in the offset

    def laplace(self, setting: HyperSetting) -> BasisLaplace:
        responses = responses_at(self.responses, setting)
        return BasisLaplace(self.design.at(setting.gp.kernel), responses, setting.scales)

    def __call__(self, u: Array, near: BasisState) -> TracedPoint:
        tolerance = _FLOAT32_DECREMENT if float_dtype() == np.float32 else _FLOAT64_DECREMENT

        def loss(u: Array) -> tuple[Array, BasisState]:
            setting = self.hyper.at(u)
            laplace = self.laplace(setting)
            mode = laplace.mode((near.weights_for(setting.scales), near.mode.eta), tolerance)
            evidence = laplace.evidence(mode)
            return -evidence, BasisState(mode, setting.scales, evidence)

        (value, state), gradient = jax.value_and_grad(loss, has_aux=True)(u)
        mode = state.mode
        information = self._information(u, mode)

        squared_weights = sum_over_weights(mode.z**2, self.design.shared)
        rounding = mode.rounding + 16 * epsilon() * (jnp.abs(value) + squared_weights)
        value = jnp.where(mode.converged, value, jnp.inf)
        point = TracedPoint(u, value, rounding, gradient, information, state)
        return with_prior(point, self.hyper.log_prior)

    def _information(self, u: Array, mode: WeightMode) -> Array:
        moves = jax.jacfwd(lambda u: log_scales(self.hyper.at(u)))(u)
        average = _average_information(moves, mode.z, mode.root, self.design.shared)
        information = (average + _fisher_information(moves, mode.root)) / 2

        positions = self.hyper.noise_positions
        if len(positions) == 0:
            return information
        curvature = noise_curvature(self.hyper, self.responses, u, mode.eta)
        return information.at[np.ix_(positions, positions)].set(curvature)
