"""The posterior of the hyperparameters for counts, by Laplace's method."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._arrays import Params
from ..inference._coordinates import Coordinates, Local
from ..inference._mode import Point
from ._directions import coefficient_shift, directions_of, guarded, is_costly, with_slopes
from ._gaussian import Gaussian, Reduced
from ._knots import Conditional, Knots
from ._rowwise import Derivatives, Rowwise
from .solvers._protocol import Factor, Prior, Reduction, Solver

_MAX_NEWTON = 100
# On Newton's decrement, for a gradient and for a value alone; and the same where steps are costly.
_TOLERANCES = {False: (1e-10, 1e-4), True: (1e-4, 1e-2)}
# For differences in the coordinate of φ or γ.
_STEP = 1e-3


def _penalty(p: int, mean: np.ndarray, latent: np.ndarray) -> float:
    """cᵀK⁻¹c."""
    return float(latent[:p] @ latent[:p] + latent[p:] @ mean[p:])


class Working(NamedTuple):
    """The Gaussian that matches the likelihood at one predictor, as in Fisher scoring."""

    eta: np.ndarray
    derivatives: Derivatives
    weights: np.ndarray
    weighted: np.ndarray  # the weights times the working response
    reduction: Reduction
    values: np.ndarray


class _Iterate(NamedTuple):
    mean: np.ndarray
    latent: np.ndarray
    eta: np.ndarray
    derivatives: Derivatives
    energy: float


class Expanded(NamedTuple):
    """The Gaussian at the mode of the coordinates, for one set of hyperparameters."""

    prior: Prior
    dispersion: float
    working: Working
    factor: Factor
    latent: np.ndarray

    def variances(self) -> np.ndarray:
        return np.maximum(self.working.reduction.variances(self.factor), 0)


class _Converged(NamedTuple):
    params: Params
    mean: np.ndarray
    latent: np.ndarray
    working: Working
    # With a gradient: the working Gaussian's own value, what its gradient and curvature lack, and
    # the reduced data whose fit is the mode less the mean.
    frozen: tuple[float, np.ndarray, np.ndarray, np.ndarray] | None = None
    variances: np.ndarray | None = None  # of the predictor on each row


@dataclass(frozen=True)
class Frozen:
    """The working Gaussian of counts at one point, tilted to match their slope there.

    It stands in for Laplace's method nearby, with no pass over the rows.
    """

    gaussian: Gaussian
    origin: Point
    costly: bool = True

    def __call__(self, u: np.ndarray, near: Point | None = None, gradient: bool = True) -> Point:
        (value, slope, curvature, _), step = self.origin.state.frozen, u - self.origin.u
        point = self.gaussian(u, near, gradient)
        rise = point.value - value + step @ (slope + curvature * step / 2)
        point = replace(
            point, value=self.origin.value + rise, log_likelihood=self.origin.log_likelihood
        )
        if point.information is None:
            return point
        return replace(
            point,
            gradient=point.gradient + slope + curvature * step,
            information=point.information + np.diag(curvature),
        )

    def around(self, point: Point) -> "Frozen":
        return self

    def conditional(self, point: Point) -> tuple[np.ndarray, Conditional]:
        return self.gaussian.conditional(point)


@dataclass(frozen=True)
class Counts:
    """Laplace's method, by Newton steps that are each a weighted Gaussian fit."""

    knots: Knots
    coordinates: Coordinates
    solver: Solver
    likelihood: Rowwise
    base: np.ndarray  # the offset, and the coefficients' `guess`
    guess: np.ndarray
    start: np.ndarray  # a predictor near the mode
    joint: bool

    @property
    def costly(self) -> bool:
        return is_costly(3 * sum(self.solver.work), self.knots, self.coordinates)

    def __call__(self, u: np.ndarray, near: Point | None = None, gradient: bool = True) -> Point:
        return guarded(lambda: self._evaluate(u, near, gradient), u)

    def reduced(self, point: Point) -> Reduced:
        """The working Gaussian at `point`."""
        working = point.state.working
        return Reduced(working.reduction.system, working.values, 0.0, 0.0, self.guess)

    def around(self, point: Point) -> "Counts | Frozen":
        if not self.costly or self.joint:
            return self
        data, bias = self.reduced(point), point.state.frozen[3]
        return Frozen(Gaussian(self.knots, self.coordinates, data, True, False, bias), point)

    def _dispersion(self, params: Params) -> float:
        name = self.likelihood.family.parameter
        return self.likelihood.dispersion(params[name]) if name else 0.0

    def _working(self, eta: np.ndarray, derivatives: Derivatives) -> Working:
        # A beta-binomial's outliers curve the wrong way, and are taken as flat.
        weights = np.maximum(derivatives.weight, 1e-8 * np.abs(derivatives.slope) + 1e-100)
        weighted = weights * (eta - self.base) + derivatives.slope
        reduction = self.solver.reduce(weights)
        return Working(
            eta, derivatives, weights, weighted, reduction, reduction.project(weighted)[0]
        )

    def _newton(
        self,
        prior: Prior,
        shift: np.ndarray,
        dispersion: float,
        working: Working | None,
        tolerance: float,
    ) -> tuple[Working, Factor, _Iterate, float]:
        """The last expansion, its factor, the step from it, and the energy's minimum."""
        p, rest = len(prior.spreads), np.zeros(len(shift))

        def iterate(mean: np.ndarray, latent: np.ndarray, eta: np.ndarray) -> _Iterate:
            derivatives = self.likelihood.derivatives(eta, dispersion)
            return _Iterate(
                mean, latent, eta, derivatives, _penalty(p, mean, latent) / 2 - derivatives.value
            )

        working = working or self._working(
            self.start, self.likelihood.derivatives(self.start, dispersion)
        )
        current, previous = None, math.inf
        for _ in range(_MAX_NEWTON):
            system = working.reduction.system
            factor = system.factor(prior)
            solution = factor.solve(
                working.values[:, None] - (system.observe(shift) if shift.any() else 0)
            )
            mean, latent = solution.mean[:, 0], solution.latent[:, 0]
            step = mean, latent, self.base + self.solver.apply(mean + shift[:, 0])
            if current is not None:
                decrement = working.weights @ (step[2] - current.eta) ** 2
                decrement += _penalty(p, mean - current.mean, latent - current.latent)
                # Rounding sets a floor under the decrement, which rises with the counts.
                if decrement < tolerance or 1e-4 > decrement > 0.7 * previous:
                    return (
                        working,
                        factor,
                        _Iterate(*step, *current[3:]),
                        current.energy - decrement / 2,
                    )
                previous = decrement
            trial = iterate(*step)
            if current is None and not trial.energy < 10 * prior.size - working.derivatives.value:
                # The step from another's expansion may have gone anywhere; the prior mean has not.
                current = iterate(rest, rest, self.base + self.solver.apply(shift[:, 0]))
            size = 1.0
            while current and not trial.energy < current.energy + 1e-6 + 1e-12 * abs(
                current.energy
            ):
                if (size := size / 3) < 1e-12:
                    raise np.linalg.LinAlgError("No step lowers the energy.")
                trial = iterate(*(a + size * (b - a) for a, b in zip(current, step, strict=False)))
            current, working = trial, self._working(trial.eta, trial.derivatives)
        raise np.linalg.LinAlgError("Newton's method did not converge.")

    def expand(self, params: Params, near: Working, tolerance: float = 1e-6) -> Expanded:
        prior, dispersion = self.knots.prior(params), self._dispersion(params)
        shift = coefficient_shift(self.knots.design, params, self.guess, self.knots.size)
        with np.errstate(all="ignore"):
            working, factor, last, _ = self._newton(prior, shift, dispersion, near, tolerance)
        return Expanded(prior, dispersion, working, factor, last.latent)

    def _evaluate(self, u: np.ndarray, near: Point | None, gradient: bool) -> Point:
        knots, local = self.knots, self.coordinates.local(u)
        prior, dispersion = knots.prior(local.params), self._dispersion(local.params)
        shift = coefficient_shift(knots.design, local.params, self.guess, knots.size)
        working, factor, last, energy = self._newton(
            prior,
            shift,
            dispersion,
            near.state.working if near else None,
            _TOLERANCES[self.costly][not gradient],
        )
        log_likelihood = -energy - float(factor.log_determinant) / 2
        point = Point(
            u,
            (energy if self.joint else -log_likelihood) - local.log_prior,
            log_likelihood,
            _Converged(local.params, last.mean + shift[:, 0], last.latent, working),
        )
        if not gradient:
            return point
        system, project, variances = working.reduction
        found = directions_of(
            knots, self.coordinates, local, prior, None if self.joint else factor, last.latent
        )
        # Half the change in the log determinant with each row's weight, and so with its predictor.
        spread = None if self.joint else variances(factor)
        halves = (0 if spread is None else spread / 2) * (
            working.weights == working.derivatives.weight
        )
        pull = self._undamped(working, factor, halves * working.derivatives.skew)
        bias, data = project(pull)[0], working.values[:, None] - system.observe(shift)
        solved = factor.solve(np.hstack([bias[:, None], data, system.observe(found.moves)]))
        products, slope, curvature = solved.misfit[1:, 1:], solved.misfit[0, 2:], np.zeros(len(u))
        for i in self.coordinates.positions.get(self.likelihood.family.parameter or "", ()):
            moved = self.solver.apply(solved.mean[:, 0])
            slope[i], curvature[i] = dispersion_slopes(
                self.likelihood, local, i, last.eta, halves, moved
            )
        own = float(products[0, 0] + factor.log_determinant) / 2 - local.log_prior
        point = replace(
            point,
            # The log determinant was taken one Newton step short of the mode.
            value=point.value + float(pull @ (last.eta - working.eta)),
            state=point.state._replace(frozen=(own, slope, curvature, bias), variances=spread),
        )
        return with_slopes(point, local, found, products + np.diag([0, *2 * curvature]), slope)

    def _undamped(self, working: Working, factor: Factor, pull: np.ndarray) -> np.ndarray:
        """The pull that moves the working fit as far as `pull` moves the true mode."""
        added, total = working.weights - working.derivatives.weight, pull
        for _ in range(8 if added.max() > 1e-3 and pull.any() else 0):
            moved = factor.solve(working.reduction.project(total)[0][:, None]).mean[:, 0]
            total = pull + added * self.solver.apply(moved)
        return total

    def conditional(self, point: Point) -> tuple[np.ndarray, Conditional]:
        params, _, latent, working, *_ = point.state
        (system, project, variances), prior = working.reduction, self.knots.prior(params)
        factor = system.factor(prior)
        if not self.joint:
            # To first order in the skewness, this is how far the mean lies from the mode.
            pull = variances(factor) * working.derivatives.skew / 2
            latent = latent - factor.solve(project(pull)[0][:, None]).latent[:, 0]
        return latent, Conditional.of(self.knots, params, system, prior, factor)

    def precision(self, point: Point) -> np.ndarray:
        return rows_precision(point.state.working.weights)


def rows_precision(weights: np.ndarray) -> np.ndarray:
    """A row that is flat at the mode, as a zero count is, still bounds the predictor one way."""
    return np.maximum(weights, min(0.05, weights.mean()))


def dispersion_slopes(
    likelihood: Rowwise,
    local: Local,
    i: int,
    eta: np.ndarray,
    halves: np.ndarray,
    moved: np.ndarray,
) -> tuple[float, float]:
    """The value's first two derivatives in the coordinate i of φ or γ, the second roughly."""
    ahead = _STEP * local.slopes[i]
    parameter = local.params[likelihood.family.parameter or ""]
    center = likelihood.dispersion(parameter)
    half = (likelihood.dispersion(parameter + ahead) - likelihood.dispersion(parameter - ahead)) / 2
    down, middle, up = (likelihood.derivatives(eta, center + side * half) for side in (-1, 0, 1))
    change = (
        down.value - up.value + halves @ (up.weight - down.weight) + moved @ (up.slope - down.slope)
    )
    return change / (2 * _STEP), abs(2 * middle.value - up.value - down.value) / _STEP**2
