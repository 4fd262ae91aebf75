"""The posterior of the hyperparameters by Laplace's method, where the rows' precisions vary.

That is so for counts, for Student's t, and for Gaussian noise of which a part is known.
"""

import itertools
import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._arrays import Params
from ...inference._coordinates import Coordinates
from ...inference._mode import Block, Point
from ...inference._newton import SHRINK, backtrack, has_stalled, made_positive
from ...likelihoods._family import Derivatives
from ...likelihoods._rows import RowLikelihood
from ..solvers._conditional import ConditionalCovariance
from ..solvers._protocol import Factorization, Reduction, Solver
from ..subspace._knots import Knots
from ..subspace._prior import Prior
from ._gaussian import GaussianObjective, ReducedRows
from ._information import (
    coefficient_shift,
    infinite_on_failure,
    is_costly,
    sensitivities_of,
    with_derivatives,
)

_MAX_NEWTON = 100
# On Newton's decrement, for a gradient and for a value alone; and the same where steps are costly.
_TOLERANCES = {False: (1e-10, 1e-4), True: (1e-4, 1e-2)}
# For differences in the coordinate of a likelihood's parameter.
_STEP = 1e-3
# The most steps, and the tolerance, of a solve with the true curvature.
_MAX_CORRECTIONS = 30
_CORRECTED = 1e-5
# No count's likelihood has this many nats to gain. With more rows than this for each knot, no term
# could follow a single one.
_OVERREACH = 50.0
_ROWS_A_KNOT = 10


def penalty(p: int, mean: np.ndarray, latent: np.ndarray) -> float:
    """cᵀK⁻¹c, for coordinates c = `mean` with the prior covariance K."""
    return float(latent[:p] @ latent[:p] + latent[p:] @ mean[p:])


class WorkingGaussian(NamedTuple):
    """The Gaussian with the log likelihood's slope and curvature at one predictor, as in IRLS."""

    eta: np.ndarray
    derivatives: Derivatives
    weights: np.ndarray
    weighted: np.ndarray  # the weights times the working response
    reduction: Reduction
    values: np.ndarray
    added: np.ndarray  # by how much the weights exceed the true curvature


class _Iterate(NamedTuple):
    mean: np.ndarray
    latent: np.ndarray
    eta: np.ndarray
    derivatives: Derivatives
    energy: float


class LaplaceApproximation(NamedTuple):
    """The Gaussian at the mode of the coordinates, for one set of hyperparameters."""

    prior: Prior
    params: Params
    working: WorkingGaussian
    factor: Factorization
    latent: np.ndarray

    def variances(self) -> np.ndarray:
        return np.maximum(self.working.reduction.variances(self.factor), 0)

    def gaussian(self, knots: Knots) -> tuple[np.ndarray, ConditionalCovariance]:
        """The latent vector's mean and covariance."""
        solved = self.working.reduction.system, self.prior, self.factor
        return self.latent, ConditionalCovariance.of(knots, self.params, *solved)


class Correction(NamedTuple):
    """A working Gaussian's value at one point, and what its gradient and curvature lack there."""

    value: float
    slope: np.ndarray
    curvature: np.ndarray


class AtMode(NamedTuple):
    params: Params
    mean: np.ndarray
    latent: np.ndarray
    working: WorkingGaussian
    # With a gradient: the tilt, and the reduced data whose fit is the mode less the mean.
    correction: Correction | None = None
    bias: np.ndarray | None = None
    variances: np.ndarray | None = None  # of the predictor on each row


@dataclass(frozen=True)
class WorkingObjective:
    """The working Gaussian at one point, tilted to match the true slope there.

    It stands in for Laplace's method nearby, with no pass over the rows.
    """

    gaussian: GaussianObjective
    origin: Point
    correction: Correction
    costly: bool = True

    def __call__(self, u: np.ndarray, near: Point | None = None, gradient: bool = True) -> Point:
        (value, slope, curvature) = self.correction
        step = u - self.origin.u
        point = self.gaussian(u, near, gradient)
        rise = point.value - value + step @ (slope + curvature @ step / 2)
        point = replace(
            point, value=self.origin.value + rise, log_likelihood=self.origin.log_likelihood
        )
        if point.information is None:
            return point
        tilted = point.gradient + slope + curvature @ step
        return replace(point, gradient=tilted, information=point.information + curvature)

    def around(self, point: Point) -> "WorkingObjective":
        return self

    def blocks(self, point: Point) -> list[Block]:
        # Only the likelihood's own parameters have a curvature to correct.
        def tilted(block: Block, move: np.ndarray) -> float:
            return block.rise(move) + move @ self.correction.slope[block.coordinates]

        return [b._replace(rise=partial(tilted, b)) for b in self.gaussian.blocks(point)]

    def conditional(self, point: Point) -> tuple[np.ndarray, ConditionalCovariance]:
        return self.gaussian.conditional(point)


@dataclass(frozen=True)
class LaplaceObjective:
    """u → minus the log posterior of the hyperparameters, by Laplace's method.

    The energy is cᵀK⁻¹c / 2 less the log likelihood. Newton steps, each a weighted Gaussian fit,
    find its minimum over the coordinates c; then log p(y | u) ≈ -energy - log det(I + K ZᵀWZ) / 2.
    """

    knots: Knots
    coordinates: Coordinates
    solver: Solver
    likelihood: RowLikelihood
    base: np.ndarray  # the offset, and the coefficients' `guess`
    guess: np.ndarray
    start: np.ndarray  # a predictor near the mode

    @property
    def costly(self) -> bool:
        return is_costly(3 * sum(self.solver.work), self.knots, self.coordinates)

    def __call__(self, u: np.ndarray, near: Point | None = None, gradient: bool = True) -> Point:
        return infinite_on_failure(lambda: self._evaluate(u, near, gradient), u)

    def reduced(self, point: Point) -> ReducedRows:
        """The working Gaussian at `point`, as if it were the data of a Gaussian fit."""
        working = point.state.working
        return ReducedRows(working.reduction.system, working.values, 0.0, 0.0, self.guess)

    def bounded(self, point: Point) -> ReducedRows:
        """As `reduced`, for use far from `point`.

        A row that is nearly linear there promises slope² / 2w nats to a fit that follows it. Its
        weight is raised until that is at most twice what its true likelihood could gain.
        """
        working = point.state.working
        slope = working.derivatives.slope
        best = self.likelihood.derivatives(self.likelihood.saturated(), point.state.params).terms
        attainable = np.maximum(best - working.derivatives.terms, 1)
        weights = np.maximum(working.weights, slope**2 / (4 * attainable))
        if np.array_equal(weights, working.weights):
            return self.reduced(point)
        system, project, _ = self.solver.reduce(weights)
        values = project(weights * (working.eta - self.base) + slope)[0]
        return ReducedRows(system, values, 0.0, 0.0, self.guess)

    def overreaches(self, point: Point) -> bool:
        """Whether the working Gaussian promises much for single rows that a term could follow."""
        working = point.state.working
        promised = working.derivatives.slope**2 / (2 * working.weights)
        return promised.max() > _OVERREACH and len(promised) < _ROWS_A_KNOT * self.knots.size

    def around(self, point: Point) -> "LaplaceObjective | WorkingObjective":
        if not self.costly:
            return self
        data = self.reduced(point)
        bias = point.state.bias
        gaussian = GaussianObjective(self.knots, self.coordinates, data, True, bias)
        return WorkingObjective(gaussian, point, point.state.correction)

    def _working(
        self,
        eta: np.ndarray,
        params: Params,
        derivatives: Derivatives,
        last: WorkingGaussian | None = None,
    ) -> WorkingGaussian:
        weights = self.likelihood.precisions(derivatives)
        weighted = weights * (eta - self.base) + derivatives.slope
        same = last is not None and np.array_equal(last.weights, weights)
        reduction = last.reduction if last and same else self.solver.reduce(weights)
        added = weights - self.likelihood.curvature(eta, params, derivatives)
        values = reduction.project(weighted)[0]
        return WorkingGaussian(eta, derivatives, weights, weighted, reduction, values, added)

    def _newton(
        self,
        prior: Prior,
        shift: np.ndarray,
        params: Params,
        working: WorkingGaussian | None,
        tolerance: float,
    ) -> tuple[WorkingGaussian, Factorization, _Iterate, float]:
        """Find the mode of the coordinates.

        Returns the last working Gaussian, its factor, the iterate that it leads to, and the least
        energy.
        """
        p = len(prior.sds)
        rest = np.zeros(len(shift))
        constant = self.likelihood.constants(params).sum()

        def iterate(mean: np.ndarray, latent: np.ndarray, eta: np.ndarray) -> _Iterate:
            derivatives = self.likelihood.derivatives(eta, params)
            energy = penalty(p, mean, latent) / 2 - derivatives.terms.sum() - constant
            return _Iterate(mean, latent, eta, derivatives, energy)

        def solve(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            solution = factor.solve(values[:, None] - (system.observe(shift) if shift.any() else 0))
            mean = solution.mean[:, 0]
            return mean, solution.latent[:, 0], self.base + self.solver.apply(mean + shift[:, 0])

        def attempt(
            start: _Iterate, end: tuple[np.ndarray, ...], size: float
        ) -> tuple[_Iterate, float | None]:
            between = (a + size * (b - a) for a, b in zip(start, end, strict=False))
            trial = iterate(*(end if size == 1 else between))
            lower = trial.energy < start.energy + 1e-6 + 1e-12 * abs(start.energy)
            return trial, None if lower else 1 / SHRINK

        working = working or self._working(
            self.start, params, self.likelihood.derivatives(self.start, params)
        )
        current = None
        previous = math.inf
        system = working.reduction.system
        factor = system.factor(prior)
        for _ in range(_MAX_NEWTON):
            if system is not working.reduction.system:
                system = working.reduction.system
                factor = system.factor(prior)
            step = solve(working.values)
            if current is not None:
                decrement = working.weights @ (step[2] - current.eta) ** 2
                decrement += penalty(p, step[0] - current.mean, step[1] - current.latent)
                if decrement < tolerance or has_stalled(decrement, previous, 1e-4, 0.7):
                    least = current.energy - decrement / 2
                    return working, factor, _Iterate(*step, *current[3:]), least
                previous = decrement
                if decrement < prior.size and _is_damped(working):
                    pull = self._under_true_curvature(
                        working, factor, working.added * (step[2] - current.eta)
                    )
                    step = solve(working.values + working.reduction.project(pull)[0])
            if current is None:
                current = iterate(*step)
                if current.energy < 10 * prior.size - working.derivatives.terms.sum() - constant:
                    working = self._working(current.eta, params, current.derivatives, working)
                    continue
                # The step from another's expansion may have gone anywhere; the prior mean has not.
                current = iterate(rest, rest, self.base + self.solver.apply(shift[:, 0]))
            if (current := backtrack(partial(attempt, current, step))) is None:
                raise np.linalg.LinAlgError("No step lowers the energy.")
            working = self._working(current.eta, params, current.derivatives, working)
        raise np.linalg.LinAlgError("Newton's method did not converge.")

    def expand(
        self, params: Params, near: WorkingGaussian | None, tolerance: float = 1e-6
    ) -> LaplaceApproximation:
        prior = self.knots.prior(params)
        shift = coefficient_shift(self.knots.design, params, self.guess, self.knots.size)
        with np.errstate(all="ignore"):
            working, factor, last, _ = self._newton(prior, shift, params, near, tolerance)
        return LaplaceApproximation(prior, params, working, factor, last.latent)

    def _evaluate(self, u: np.ndarray, near: Point | None, gradient: bool) -> Point:
        knots = self.knots
        local = self.coordinates.local(u)
        prior = knots.prior(local.params)
        shift = coefficient_shift(knots.design, local.params, self.guess, knots.size)
        start = near.state.working if near else None
        tolerance = _TOLERANCES[self.costly][not gradient]
        working, factor, last, energy = self._newton(prior, shift, local.params, start, tolerance)
        log_likelihood = -energy - float(factor.log_determinant) / 2
        state = AtMode(local.params, last.mean + shift[:, 0], last.latent, working)
        value = -log_likelihood - local.log_prior
        point = Point(u, value, log_likelihood, state)
        if not gradient:
            return point
        system, project, variances = working.reduction
        sensitivities = sensitivities_of(knots, self.coordinates, local, prior, factor, last.latent)
        # Half the change in the log determinant with each row's weight, and so with its predictor.
        eta_variances = variances(factor)
        unfloored = working.weights == working.derivatives.weight
        halves = eta_variances / 2 * unfloored
        pull = self._under_true_curvature(working, factor, halves * working.derivatives.skew)
        bias = project(pull)[0]
        data = working.values[:, None] - system.observe(shift)
        solved = factor.solve(np.hstack([bias[:, None], data, system.observe(sensitivities.moves)]))
        misfit = solved.misfit()
        products = misfit[1:, 1:]
        slope = misfit[0, 2:]
        curvature = np.zeros((len(u), len(u)))
        if self.likelihood.family._names:
            moved = self.solver.apply(solved.mean[:, 0])
            more, curvature = noise_derivatives(
                self.likelihood, self.coordinates, u, last.eta, halves, moved
            )
            slope = slope + more
        working_value = float(products[0, 0] + factor.log_determinant) / 2 - local.log_prior
        correction = Correction(working_value, slope, curvature)
        state = state._replace(correction=correction, bias=bias, variances=eta_variances)
        # The log determinant was taken one Newton step short of the mode.
        point = replace(point, value=value + float(pull @ (last.eta - working.eta)), state=state)
        return with_derivatives(
            point, local, sensitivities, products + np.pad(2 * curvature, (1, 0)), slope
        )

    def times_covariance(
        self, working: WorkingGaussian, factor: Factorization, values: np.ndarray
    ) -> np.ndarray:
        """The working posterior covariance of the rows' predictors, times one value for each."""
        reduced = working.reduction.project(values)[0]
        return self.solver.apply(factor.solve(reduced[:, None]).mean[:, 0])

    def _under_true_curvature(
        self, working: WorkingGaussian, factor: Factorization, pull: np.ndarray
    ) -> np.ndarray:
        """Correct a change `pull` in the rows' slopes for weights that are not the true curvature.

        The working weights exceed that curvature by `added`, as for Student's t. The result t moves
        the working fit as far as `pull` would move the true mode. With S the predictor's working
        covariance, it solves t = pull + added · S t, by conjugate gradients in the inner product of
        S.
        """
        if not (_is_damped(working) and pull.any()):
            return pull

        times_covariance = partial(self.times_covariance, working, factor)
        total = 0 * pull
        left = pull
        moved = times_covariance(pull)
        direction = left
        along = moved
        first = left @ moved
        for _ in range(_MAX_CORRECTIONS):
            image = direction - working.added * along
            norm = left @ moved
            if norm <= _CORRECTED**2 * first or not along @ image > 1e-3 * (along @ direction):
                break
            size = norm / (along @ image)
            total = total + size * direction
            left = left - size * image
            ratio = left @ (moved := times_covariance(left)) / norm
            direction = left + ratio * direction
            along = moved + ratio * along
        return total + left

    def conditional(self, point: Point) -> tuple[np.ndarray, ConditionalCovariance]:
        params, _, latent, working, *_ = point.state
        (system, project, variances) = working.reduction
        prior = self.knots.prior(params)
        factor = system.factor(prior)
        # To first order in the skewness, this is how far the mean lies from the mode.
        pull = variances(factor) * working.derivatives.skew / 2
        latent = latent - factor.solve(project(pull)[0][:, None]).latent[:, 0]
        return latent, ConditionalCovariance.of(self.knots, params, system, prior, factor)

    def precision(self, point: Point) -> np.ndarray:
        return rows_precision(point.state.working.weights)


def _is_damped(working: WorkingGaussian) -> bool:
    return bool(np.abs(working.added).max() > 1e-3 * working.weights.mean())


def rows_precision(weights: np.ndarray) -> np.ndarray:
    """The rows' precisions for choosing knots, with a floor.

    A row that is flat at the mode, as a zero count is, still bounds the predictor one way.
    """
    return np.maximum(weights, min(0.05, weights.mean()))


def noise_derivatives(
    likelihood: RowLikelihood,
    coordinates: Coordinates,
    u: np.ndarray,
    eta: np.ndarray,
    halves: np.ndarray,
    moved: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The value's gradient in the likelihood's own parameters, and roughly its Hessian.

    That takes each row's predictor as free to move alone, with the variance 2 · `halves`.
    """
    free = coordinates.indices(likelihood.family._names)
    slope = np.zeros(len(u))
    curvature = np.zeros((len(u), len(u)))
    unit = np.eye(len(u))

    def at(step: np.ndarray) -> tuple[float, np.ndarray]:
        """The value, with what the determinant and the mode's move add; and each row's pulls."""
        params = coordinates.point(u + _STEP * step)
        terms, slopes, weights, _ = likelihood.derivatives(eta, params)
        value = halves @ weights + moved @ slopes - terms.sum() - likelihood.constants(params).sum()
        pulls = np.array([np.sqrt(2 * np.abs(halves)) * slopes, 2**0.5 * halves * weights])
        # A row of weight k counts as k rows.
        return value, (
            pulls / (1 if likelihood.weights is None else likelihood.weights**0.5)
        ).ravel()

    if not free:
        return slope, curvature
    middle = at(0 * u)[0]
    rises = {}
    pulls = []
    for i in free:
        up = at(unit[i])
        down = at(-unit[i])
        slope[i] = (up[0] - down[0]) / (2 * _STEP)
        rises[i] = up[0] - middle
        curvature[i, i] = (up[0] + down[0] - 2 * middle) / _STEP**2
        pulls.append((up[1] - down[1]) / (2 * _STEP))
    for i, j in itertools.combinations(free, 2):
        both = at(unit[i] + unit[j])[0] - middle
        curvature[i, j] = curvature[j, i] = (both - rises[i] - rises[j]) / _STEP**2
    noise = np.ix_(free, free)
    curvature[noise] = made_positive(np.nan_to_num(curvature[noise] - np.inner(pulls, pulls)))
    return slope, curvature
