"""The posterior of the hyperparameters by expectation propagation, where Laplace's is biased.

With two binary rows in each level of a factor, Laplace's method finds three quarters of the levels'
sd, however many levels there are. Expectation propagation's marginal likelihood (Minka 2001) has
no such bias. With cavity variances v, site precisions w and site slopes s at the posterior mean,

    log p(y) = -(cᵀK⁻¹c + log det(I + K ZᵀWZ)) / 2 + Σ [log Ẑ + log(1 + w v) / 2 + v s² / 2],

where Ẑ is a row's likelihood averaged over its cavity. It is stationary in the sites, so its
gradient is that of a Gaussian fit to them.
"""

from dataclasses import replace

import numpy as np

from ..._arrays import Params
from ...inference._mode import Point
from ..solvers._conditional import ConditionalCovariance
from ._gaussian import GaussianObjective, ReducedRows
from ._information import coefficient_shift
from ._laplace import AtMode, LaplaceObjective, WorkingGaussian, penalty
from ._propagation import cavities, one_copy, propagated

# Laplace's method is replaced where the next term of its expansion comes to this many nats.
_NEXT_ORDER = 3.0
# The move of any row, in sds, that ends the sweeps: for a gradient, and for a value alone.
_SETTLED_FOR_GRADIENT = 1e-4
_SETTLED_FOR_VALUE = 1e-2
# For differences in the coordinate of a likelihood's parameter.
_STEP = 1e-3


def is_biased(objective: GaussianObjective | LaplaceObjective, point: Point) -> bool:
    """Whether many rows of counts each have a loose predictor, judged by Σ w v² / 8."""
    if not isinstance(objective, LaplaceObjective) or not objective.likelihood.family._discrete:
        return False
    return point.state.working.weights @ point.state.variances**2 / 8 > _NEXT_ORDER


class PropagatedObjective(LaplaceObjective):
    """u → minus the log posterior of the hyperparameters, by expectation propagation."""

    def around(self, point: Point) -> "PropagatedObjective":
        return self

    def _of_rows(self, params: Params, sites: WorkingGaussian, variances: np.ndarray) -> float:
        """The sum over the rows in the formula above. A weight counts as so many copies."""
        likelihood, share = one_copy(self.likelihood)
        mean, variance = cavities(sites, variances, share)
        log_mass = likelihood.tilted(params, mean, variance, (sites.eta, variances))[0]
        spread = np.log1p(share * sites.weights * variance)
        pull = variance * (share * sites.derivatives.slope) ** 2
        return float(np.sum((log_mass + (spread + pull) / 2) / share))

    def _evaluate(self, u: np.ndarray, near: Point | None, gradient: bool) -> Point:
        knots = self.knots
        local = self.coordinates.local(u)
        params = local.params
        start = near.state.working if near else None
        settled = _SETTLED_FOR_GRADIENT if gradient else _SETTLED_FOR_VALUE
        laplace = self.expand(params, start)
        at, variances = propagated(self, laplace, laplace.variances(), start, settled)
        sites = at.working

        system = sites.reduction.system
        shift = coefficient_shift(knots.design, params, self.guess, knots.size)
        mean = at.factor.solve(sites.values[:, None] - system.observe(shift)).mean[:, 0]
        of_prior = penalty(len(at.prior.sds), mean, at.latent) + at.factor.log_determinant
        of_rows = self._of_rows(params, sites, variances)
        log_likelihood = of_rows - float(of_prior) / 2
        state = AtMode(params, mean + shift[:, 0], at.latent, sites, variances=variances)
        point = Point(u, -log_likelihood - local.log_prior, log_likelihood, state)
        if not gradient:
            return point

        rows = ReducedRows(system, sites.values, 0.0, 0.0, self.guess)
        gaussian = GaussianObjective(knots, self.coordinates, rows, self.costly)(u)
        if gaussian.information is None:
            raise np.linalg.LinAlgError("The sites cannot be fitted.")
        slope = gaussian.gradient.copy()
        information = gaussian.information.copy()
        for axis in self.coordinates.indices(self.likelihood.family._names):
            step = _STEP * np.eye(len(u))[axis]
            up = self._of_rows(self.coordinates.point(u + step), sites, variances)
            down = self._of_rows(self.coordinates.point(u - step), sites, variances)
            slope[axis] -= (up - down) / (2 * _STEP)
            information[axis, axis] += abs(up - 2 * of_rows + down) / _STEP**2
        return replace(point, gradient=slope, information=information)

    def conditional(self, point: Point) -> tuple[np.ndarray, ConditionalCovariance]:
        state = point.state
        system = state.working.reduction.system
        prior = self.knots.prior(state.params)
        factor = system.factor(prior)
        return state.latent, ConditionalCovariance.of(
            self.knots, state.params, system, prior, factor
        )
