"""The posterior of the hyperparameters by expectation propagation, where Laplace's is biased.

With two binary rows in each level of a factor, Laplace's method finds three quarters of the levels'
sd, however many levels there are. Expectation propagation's marginal likelihood (Minka 2001) has
no such bias. With cavity variances v, site precisions w and site slopes s at the posterior mean c,

    log p(y) = -(cᵀK⁻¹c + log det(I + K ZᵀWZ)) / 2 + Σ [log Ẑ + log(1 + w v) / 2 + v s² / 2],

where Ẑ is a row's likelihood averaged over its cavity. It is stationary in the sites, so its
gradient is that of a Gaussian fit to them.
"""

from dataclasses import replace

import numpy as np

from ..._arrays import Params
from ...inference._coordinates import DIFFERENCE_STEP
from ...inference._mode import HyperPoint
from ..solvers._conditional import ConditionalCovariance
from ._expectation_propagation import SETTLED_IN_SDS, cavities, one_copy, propagated
from ._gaussian import GaussianObjective
from ._irls import WorkingGaussian, penalty
from ._laplace import LaplaceObjective, LaplaceState

# Laplace's method is replaced where the next term of its expansion comes to this much.
_NEXT_ORDER_IN_NATS = 3.0
# The gradient is right only where the sites are stationary, so it needs more sweeps than a value.
_SETTLED_FOR_GRADIENT_IN_SDS = 1e-4


def is_biased(objective: GaussianObjective | LaplaceObjective, point: HyperPoint) -> bool:
    """Whether many rows of counts each have a loose predictor, judged by Σ w v² / 8."""
    if not isinstance(objective, LaplaceObjective) or not objective.likelihood.family._discrete:
        return False
    next_order = point.state.working.weights @ point.state.variances**2 / 8
    return next_order > _NEXT_ORDER_IN_NATS


class PropagatedObjective(LaplaceObjective):
    """u → minus the log posterior of the hyperparameters, by expectation propagation.

    A point's state holds the sites in place of a working Gaussian.
    """

    def around(self, point: HyperPoint) -> "PropagatedObjective":
        """This objective itself, since the sites of one point do not hold at another."""
        return self

    def conditional(self, point: HyperPoint) -> tuple[np.ndarray, ConditionalCovariance]:
        """The latent vector's mean and covariance, which need no correction for skewness."""
        return self._approximation_at(point).gaussian(self.knots)

    def _evaluate(self, u: np.ndarray, near: HyperPoint | None, gradient: bool) -> HyperPoint:
        local = self.coordinates.local(u)
        params = local.params
        start = None if near is None else near.state.working
        settled = _SETTLED_FOR_GRADIENT_IN_SDS if gradient else SETTLED_IN_SDS
        laplace = self.expand(params, start)
        posterior, variances = propagated(self, laplace, laplace.variances(), start, settled)

        sites = posterior.working
        shift = self.shift(params)
        centered = sites.values[:, None] - sites.reduction.system.observe(shift)
        mean = posterior.factor.solve(centered).mean[:, 0]
        of_prior = penalty(len(posterior.prior.sds), mean, posterior.latent)
        of_prior += posterior.factor.log_determinant
        of_rows = self._sum_over_rows(params, sites, variances)
        log_likelihood = of_rows - float(of_prior) / 2

        mean = mean + shift[:, 0]
        state = LaplaceState(params, mean, posterior.latent, sites, variances=variances)
        point = HyperPoint(u, -log_likelihood - local.log_prior, log_likelihood, state)
        if not gradient:
            return point
        return self._with_gradient_of_sites(point, of_rows)

    def _with_gradient_of_sites(self, point: HyperPoint, of_rows: float) -> HyperPoint:
        u = point.u
        rows = self.reduced(point)
        gaussian = GaussianObjective(self.knots, self.coordinates, rows, self.costly)(u)
        if gaussian.information is None:
            raise np.linalg.LinAlgError("The sites cannot be fitted.")

        # The likelihood's own parameters act only through the sum over the rows.
        sites = point.state.working
        variances = point.state.variances
        gradient = gaussian.gradient.copy()
        information = gaussian.information.copy()
        for axis in self.coordinates.indices(self.likelihood.family._names):
            step = DIFFERENCE_STEP * np.eye(len(u))[axis]
            above = self._sum_over_rows(self.coordinates.point(u + step), sites, variances)
            below = self._sum_over_rows(self.coordinates.point(u - step), sites, variances)
            gradient[axis] -= (above - below) / (2 * DIFFERENCE_STEP)
            information[axis, axis] += abs(above - 2 * of_rows + below) / DIFFERENCE_STEP**2
        return replace(point, gradient=gradient, information=information)

    def _sum_over_rows(
        self, params: Params, sites: WorkingGaussian, variances: np.ndarray
    ) -> float:
        """The sum in the formula above. A weight counts as so many copies of its row."""
        likelihood, shares = one_copy(self.likelihood)
        cavity_means, cavity_variances = cavities(sites, variances, shares)
        near = (sites.eta, variances)
        log_masses, _, _ = likelihood.tilted(params, cavity_means, cavity_variances, near)

        of_precisions = np.log1p(shares * sites.weights * cavity_variances)
        of_slopes = cavity_variances * (shares * sites.derivatives.slope) ** 2
        return float(np.sum((log_masses + (of_precisions + of_slopes) / 2) / shares))
