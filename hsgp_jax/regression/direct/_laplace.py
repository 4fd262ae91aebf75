"""The posterior of the hyperparameters by Laplace's method, where the rows' precisions vary.

That is so for counts, for Student's t, and for Gaussian noise of which a part is known. With E the
least energy that `_irls` finds, K the prior covariance, Z the map from the coordinates to the rows
and W the working weights at the mode,

    log p(y | u) ≈ -E - log det(I + K ZᵀWZ) / 2.

Its gradient is that of a Gaussian fit to the working response, plus the change in the determinant
as the mode moves and W with it. The same third derivatives move each Gaussian from the mode to the
mean, to first order in the skewness.

Each evaluation takes several passes over the rows. Where that is costly, the working Gaussian at
one point stands in for the objective nearby.
"""

import itertools
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._arrays import Params
from ...inference._coordinates import DIFFERENCE_STEP, Coordinates, LocalPrior
from ...inference._mode import Block, HyperPoint
from ...inference._newton import made_positive
from ...likelihoods._rows import RowLikelihood
from ..solvers._conditional import ConditionalCovariance
from ..solvers._protocol import Factorization, Solver
from ..subspace._knots import Knots
from ..subspace._prior import CoordinatePrior
from ._gaussian import GaussianObjective, ReducedRows
from ._information import (
    coefficient_shift,
    infinite_on_failure,
    is_costly,
    sensitivities_of,
    with_derivatives,
)
from ._irls import CoordinateMode, IrlsSearch, WorkingGaussian, under_true_curvature

# The decrements at which the search for the coordinates' mode ends. A gradient takes the first and
# a value the second. Where steps are costly, each takes the next.
FINE_DECREMENT = 1e-10
_MEDIUM_DECREMENT = 1e-4
COARSE_DECREMENT = 1e-2
# An evaluation near the last one reduces and factors the rows about this many times.
_STEPS_AN_EVALUATION = 3
# A step's passes over the rows are bound by memory and by the likelihood. They take at least this
# many times as long as a factorization with as many operations.
_SLOWNESS_OF_PASSES = 3
# No count's likelihood has this much to gain, so a working Gaussian that promises it is wrong.
_OVERREACH_IN_NATS = 50.0
# With more rows than this for each knot, no term could follow a single row anyway.
_ROWS_A_KNOT = 10
# A row that is flat at the mode, as a zero count is, still bounds the predictor one way. For
# choosing knots it has at least this precision.
_LEAST_PRECISION = 0.05


class LaplaceApproximation(NamedTuple):
    """The Gaussian at the mode of the coordinates, for one set of hyperparameters."""

    prior: CoordinatePrior
    params: Params
    working: WorkingGaussian
    factor: Factorization
    latent: np.ndarray

    def variances(self) -> np.ndarray:
        """(n,): the variance of each row's predictor."""
        return np.maximum(self.working.reduction.variances(self.factor), 0)

    def gaussian(self, knots: Knots) -> tuple[np.ndarray, ConditionalCovariance]:
        """The latent vector's mean and covariance."""
        system = self.working.reduction.system
        covariance = ConditionalCovariance.of(knots, self.params, system, self.prior, self.factor)
        return self.latent, covariance


class WorkingCorrection(NamedTuple):
    """A working Gaussian's value at one point, and what its gradient and curvature lack there."""

    value: float
    slope: np.ndarray  # (d,)
    curvature: np.ndarray  # (d, d)


class LaplaceState(NamedTuple):
    """The `state` of a point. The last three fields come only with a gradient.

    Attributes:
        params: The hyperparameters.
        mean: (size,), the mode of the coordinates, their prior mean included.
        latent: (size,), the same as a latent vector.
        working: The working Gaussian there.
        correction: What that Gaussian needs to stand in for the objective.
        bias: The reduced data whose fit is the mode less the mean.
        variances: (n,), of the predictor on each row.
    """

    params: Params
    mean: np.ndarray
    latent: np.ndarray
    working: WorkingGaussian
    correction: WorkingCorrection | None = None
    bias: np.ndarray | None = None
    variances: np.ndarray | None = None


@dataclass(frozen=True)
class WorkingObjective:
    """The working Gaussian at one `origin`, tilted to match the true slope there.

    It stands in for Laplace's method nearby, with no pass over the rows.
    """

    gaussian: GaussianObjective
    origin: HyperPoint
    correction: WorkingCorrection
    costly: bool = True

    def __call__(
        self, u: np.ndarray, near: HyperPoint | None = None, gradient: bool = True
    ) -> HyperPoint:
        value_at_origin, slope, curvature = self.correction
        step = u - self.origin.u
        point = self.gaussian(u, near, gradient)

        rise = point.value - value_at_origin + step @ (slope + curvature @ step / 2)
        value = self.origin.value + rise
        point = replace(point, value=value, log_likelihood=self.origin.log_likelihood)
        if point.information is None:
            return point

        tilted_gradient = point.gradient + slope + curvature @ step
        return replace(point, gradient=tilted_gradient, information=point.information + curvature)

    def around(self, point: HyperPoint) -> "WorkingObjective":
        """This objective itself, which has no cheaper stand-in."""
        return self

    def conditional(self, point: HyperPoint) -> tuple[np.ndarray, ConditionalCovariance]:
        """The mean and the covariance of the latent vector, given the u of `point`."""
        return self.gaussian.conditional(point)

    def blocks(self, point: HyperPoint) -> list[Block]:
        """The Gaussian's blocks, tilted."""
        blocks = self.gaussian.blocks(point)
        return [block._replace(rise=partial(self._tilted_rise, block)) for block in blocks]

    def _tilted_rise(self, block: Block, move: np.ndarray) -> float:
        # Only the likelihood's own parameters have a curvature to correct, and no block has those.
        return block.rise(move) + move @ self.correction.slope[block.coordinates]


@dataclass(frozen=True)
class LaplaceObjective:
    """u → minus the log posterior of the hyperparameters, by Laplace's method.

    Attributes:
        knots: The terms' knots, which give the prior.
        coordinates: The map from u to the hyperparameters.
        solver: The rows' side of the algebra, on those knots.
        likelihood: The rows' responses.
        base: (n,), the offset plus the coefficients' `guess`.
        guess: (coefficients,), rough values from which the coordinates are measured.
        start: (n,), a predictor near the mode.
    """

    knots: Knots
    coordinates: Coordinates
    solver: Solver
    likelihood: RowLikelihood
    base: np.ndarray
    guess: np.ndarray
    start: np.ndarray

    @property
    def costly(self) -> bool:
        """Whether evaluations are worth sparing."""
        of_passes, of_factor = self.solver.work
        work_a_step = _SLOWNESS_OF_PASSES * of_passes + of_factor
        return is_costly(_STEPS_AN_EVALUATION * work_a_step, self.knots, self.coordinates)

    def __call__(
        self, u: np.ndarray, near: HyperPoint | None = None, gradient: bool = True
    ) -> HyperPoint:
        return infinite_on_failure(lambda: self._evaluate(u, near, gradient), u)

    def around(self, point: HyperPoint) -> "LaplaceObjective | WorkingObjective":
        """The working Gaussian at `point`, if evaluations are costly; or else this objective."""
        if not self.costly:
            return self
        gaussian = GaussianObjective(
            self.knots, self.coordinates, self.reduced(point), costly=True, bias=point.state.bias
        )
        return WorkingObjective(gaussian, point, point.state.correction)

    def conditional(self, point: HyperPoint) -> tuple[np.ndarray, ConditionalCovariance]:
        """The mean and the covariance of the latent vector, given the u of `point`."""
        at_mode = self._approximation_at(point)
        latent, covariance = at_mode.gaussian(self.knots)

        # To first order in the skewness, the fit to this pull is the mode less the mean.
        reduction = at_mode.working.reduction
        pull = reduction.variances(at_mode.factor) * at_mode.working.derivatives.skew / 2
        bias, _ = reduction.project(pull)
        return latent - at_mode.factor.solve(bias[:, None]).latent[:, 0], covariance

    def precision(self, point: HyperPoint) -> np.ndarray:
        """The rows' precisions, for choosing knots."""
        return rows_precision(point.state.working.weights)

    def shift(self, params: Params) -> np.ndarray:
        """The (size, 1) prior mean of the coordinates."""
        return coefficient_shift(self.knots.design, params, self.guess, self.knots.size)

    def tolerance(self, gradient: bool) -> float:
        """The decrement at which the search for the coordinates' mode may end."""
        if self.costly:
            return _MEDIUM_DECREMENT if gradient else COARSE_DECREMENT
        return FINE_DECREMENT if gradient else _MEDIUM_DECREMENT

    def expand(
        self, params: Params, near: WorkingGaussian | None, tolerance: float = 1e-6
    ) -> LaplaceApproximation:
        """The Gaussian at the coordinates' mode for `params`, sought from one that is `near`."""
        prior = self.knots.prior(params)
        with np.errstate(all="ignore"):
            mode = self._find_mode(params, prior, near, tolerance)
        return LaplaceApproximation(prior, params, mode.working, mode.factor, mode.position.latent)

    def reduced(self, point: HyperPoint) -> ReducedRows:
        """The working Gaussian at `point`, as if it were the data of a Gaussian fit."""
        working = point.state.working
        return ReducedRows(working.reduction.system, working.values, 0.0, 0.0, self.guess)

    def bounded(self, point: HyperPoint) -> ReducedRows:
        """As `reduced`, for use far from `point`.

        A row that is nearly linear there promises slope² / 2w nats to a fit that follows it. Its
        weight w is raised until that is at most twice what its true likelihood could gain.
        """
        working = point.state.working
        slope = working.derivatives.slope
        saturated = self.likelihood.derivatives(self.likelihood.saturated(), point.state.params)
        attainable_nats = np.maximum(saturated.terms - working.derivatives.terms, 1)
        weights = np.maximum(working.weights, slope**2 / (4 * attainable_nats))
        if np.array_equal(weights, working.weights):
            return self.reduced(point)

        reduction = self.solver.reduce(weights)
        values, _ = reduction.project(weights * (working.eta - self.base) + slope)
        return ReducedRows(reduction.system, values, 0.0, 0.0, self.guess)

    def overreaches(self, point: HyperPoint) -> bool:
        """Whether the working Gaussian promises much for single rows that a term could follow."""
        working = point.state.working
        promised_nats = working.derivatives.slope**2 / (2 * working.weights)
        has_few_rows = len(promised_nats) < _ROWS_A_KNOT * self.knots.size
        return has_few_rows and promised_nats.max() > _OVERREACH_IN_NATS

    def _approximation_at(self, point: HyperPoint) -> LaplaceApproximation:
        """The Gaussian at a point, whose state keeps no factor."""
        state = point.state
        prior = self.knots.prior(state.params)
        factor = state.working.reduction.system.factor(prior)
        return LaplaceApproximation(prior, state.params, state.working, factor, state.latent)

    def _find_mode(
        self, params: Params, prior: CoordinatePrior, near: WorkingGaussian | None, tolerance: float
    ) -> CoordinateMode:
        shift = self.shift(params)
        search = IrlsSearch(self.solver, self.likelihood, self.base, params, prior, shift)
        if near is None:
            near = search.working_at(self.start)
        return search.run(near, tolerance)

    def _evaluate(self, u: np.ndarray, near: HyperPoint | None, gradient: bool) -> HyperPoint:
        local = self.coordinates.local(u)
        prior = self.knots.prior(local.params)
        start = None if near is None else near.state.working
        mode = self._find_mode(local.params, prior, start, self.tolerance(gradient))

        log_likelihood = -mode.energy - float(mode.factor.log_determinant) / 2
        mean = mode.position.mean + self.shift(local.params)[:, 0]
        state = LaplaceState(local.params, mean, mode.position.latent, mode.working)
        point = HyperPoint(u, -log_likelihood - local.log_prior, log_likelihood, state)
        if not gradient:
            return point
        return self._with_gradient(point, local, prior, mode)

    def _with_gradient(
        self, point: HyperPoint, local: LocalPrior, prior: CoordinatePrior, mode: CoordinateMode
    ) -> HyperPoint:
        working, factor, position, _ = mode
        system = working.reduction.system
        sensitivities = sensitivities_of(
            self.knots, self.coordinates, local, prior, factor, position.latent
        )

        # Half the log determinant changes with each row's weight by half the row's variance, and
        # so with its predictor. A weight that is held at its floor does not change.
        variances = working.reduction.variances(factor)
        is_unfloored = working.weights == working.derivatives.weight
        half_variances = variances / 2 * is_unfloored
        pull = half_variances * working.derivatives.skew
        pull = under_true_curvature(self.solver, working, factor, pull)
        bias, _ = working.reduction.project(pull)

        # One solve serves the bias, the data and every direction, in that order.
        data = working.values[:, None] - system.observe(self.shift(local.params))
        directions = system.observe(sensitivities.moves)
        solution = factor.solve(np.hstack([bias[:, None], data, directions]))
        all_products = solution.misfit()
        products = all_products[1:, 1:]
        slope = all_products[0, 2:]

        curvature = np.zeros((len(point.u), len(point.u)))
        if self.likelihood.family._names:
            bias_on_rows = self.solver.apply(solution.mean[:, 0])
            noise_slope, curvature = noise_derivatives(
                self.likelihood,
                self.coordinates,
                point.u,
                position.eta,
                half_variances,
                bias_on_rows,
            )
            slope = slope + noise_slope

        working_value = float(products[0, 0] + factor.log_determinant) / 2 - local.log_prior
        correction = WorkingCorrection(working_value, slope, curvature)
        state = point.state._replace(correction=correction, bias=bias, variances=variances)
        # The log determinant was taken one Newton step short of the mode.
        value = point.value + float(pull @ (position.eta - working.eta))
        point = replace(point, value=value, state=state)

        products = products + np.pad(2 * curvature, (1, 0))
        return with_derivatives(point, local, sensitivities, products, slope)


def rows_precision(weights: np.ndarray) -> np.ndarray:
    """The rows' precisions for choosing knots: their working weights, with a floor."""
    return np.maximum(weights, min(_LEAST_PRECISION, weights.mean()))


def noise_derivatives(
    likelihood: RowLikelihood,
    coordinates: Coordinates,
    u: np.ndarray,
    eta: np.ndarray,
    half_variances: np.ndarray,
    bias: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The objective's gradient in the likelihood's own parameters, and roughly its Hessian.

    Both come from differences. The Hessian takes each row's predictor as free to move alone.

    Args:
        likelihood: The rows' responses.
        coordinates: The map from u to the hyperparameters.
        u: (d,), where to differentiate.
        eta: (n,), the predictor at the mode.
        half_variances: (n,), half the posterior variance of each row's predictor.
        bias: (n,), the predictor's mode less its mean.

    Returns:
        A (d,) gradient and a (d, d) Hessian, which are zero for all other hyperparameters.
    """
    axes = coordinates.indices(likelihood.family._names)
    gradient = np.zeros(len(u))
    hessian = np.zeros((len(u), len(u)))
    if not axes:
        return gradient, hessian

    def value_and_pulls(direction: np.ndarray) -> tuple[float, np.ndarray]:
        """The value, with what the determinant and the mode's move add; and the rows' pulls."""
        params = coordinates.point(u + DIFFERENCE_STEP * direction)
        terms, slopes, weights, _ = likelihood.derivatives(eta, params)
        added = half_variances @ weights + bias @ slopes
        value = added - terms.sum() - likelihood.constants(params).sum()

        on_means = np.sqrt(2 * np.abs(half_variances)) * slopes
        on_variances = 2**0.5 * half_variances * weights
        pulls = np.array([on_means, on_variances])
        if likelihood.weights is not None:
            # A row of weight k counts as k rows.
            pulls = pulls / likelihood.weights**0.5
        return value, pulls.ravel()

    units = np.eye(len(u))
    middle, _ = value_and_pulls(np.zeros(len(u)))
    rises = {}
    pull_slopes = []
    for axis in axes:
        above, pulls_above = value_and_pulls(units[axis])
        below, pulls_below = value_and_pulls(-units[axis])
        rises[axis] = above - middle
        gradient[axis] = (above - below) / (2 * DIFFERENCE_STEP)
        hessian[axis, axis] = (above + below - 2 * middle) / DIFFERENCE_STEP**2
        pull_slopes.append((pulls_above - pulls_below) / (2 * DIFFERENCE_STEP))

    for i, j in itertools.combinations(axes, 2):
        along_both, _ = value_and_pulls(units[i] + units[j])
        hessian[i, j] = (along_both - middle - rises[i] - rises[j]) / DIFFERENCE_STEP**2
        hessian[j, i] = hessian[i, j]

    # What the predictors can take over is no curvature of the marginal likelihood.
    block = np.ix_(axes, axes)
    taken_over = np.inner(pull_slopes, pull_slopes)
    hessian[block] = made_positive(np.nan_to_num(hessian[block] - taken_over))
    return gradient, hessian
