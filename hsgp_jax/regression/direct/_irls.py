"""The mode of the coordinates at fixed hyperparameters, by iteratively reweighted least squares.

With K the prior covariance of the coordinates c, and η = base + Zc the predictor, the *energy* is

    cᵀK⁻¹c / 2 - log p(y | η).

Each Newton step fits a *working Gaussian*, which has the likelihood's slope and curvature at the
current η. A likelihood that is not concave, such as Student's t, gets weights above its curvature.
Such steps are safe but slow, so near the mode they are corrected by conjugate gradients.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._arrays import Params
from ...inference._newton import MAX_WEIGHT_STEPS, SHRINK, backtrack, has_stalled
from ...likelihoods._family import Derivatives
from ...likelihoods._rows import RowLikelihood
from ..solvers._protocol import Factorization, Reduction, Solver
from ..subspace._prior import CoordinatePrior

# Below this decrement, rounding may be all that is left.
_ROUNDING_DECREMENT = 1e-4
# It is so if a step leaves more than this share of the decrement.
_STALLED_SHARE = 0.7
# The first step is kept if it ends within this many nats, for each coordinate, of the likelihood
# at its start. A coordinate's prior costs half a nat on average.
_PLAUSIBLE_NATS_A_COORDINATE = 10
# Weights count as the true curvature if they exceed it by less than this share of their mean.
_NEGLIGIBLE_EXCESS = 1e-3
# Each step of conjugate gradients takes a pass over the rows.
_MOST_CORRECTION_STEPS = 30
# They end when the residual has shrunk to this share, which trades passes against accuracy.
_CORRECTION_TOLERANCE = 1e-5
# They also end along a direction whose true curvature is under this share of the working one.
_LEAST_CURVATURE_SHARE = 1e-3


class WorkingGaussian(NamedTuple):
    """The Gaussian with the log likelihood's slope and curvature at one predictor.

    Attributes:
        eta: (n,), that predictor.
        derivatives: Those of the log likelihood there.
        weights: (n,), the Gaussian's precisions.
        weighted: (n,), the weights times the working response less its base.
        reduction: The rows, as the solver reduces them with these weights.
        values: The reduced working response.
        excess: (n,), by how much the weights exceed the true curvature.
    """

    eta: np.ndarray
    derivatives: Derivatives
    weights: np.ndarray
    weighted: np.ndarray
    reduction: Reduction
    values: np.ndarray
    excess: np.ndarray

    @property
    def is_damped(self) -> bool:
        """Whether any weight differs from the true curvature."""
        return bool(np.abs(self.excess).max() > _NEGLIGIBLE_EXCESS * self.weights.mean())


class Position(NamedTuple):
    """The coordinates less their prior mean, with the latent vector and the predictor they give."""

    mean: np.ndarray
    latent: np.ndarray
    eta: np.ndarray


class CoordinateMode(NamedTuple):
    """The last working Gaussian, its factor, the position it leads to, and the least energy."""

    working: WorkingGaussian
    factor: Factorization
    position: Position
    energy: float


class _Iterate(NamedTuple):
    position: Position
    derivatives: Derivatives
    energy: float


def penalty(coefficients: int, mean: np.ndarray, latent: np.ndarray) -> float:
    """cᵀK⁻¹c, for the coordinates c = `mean`, of which the first few are `coefficients`."""
    of_coefficients = latent[:coefficients] @ latent[:coefficients]
    of_terms = latent[coefficients:] @ mean[coefficients:]
    return float(of_coefficients + of_terms)


class IrlsSearch:
    """Newton's method on the energy, at one set of hyperparameters.

    Args:
        solver: The rows' side of the algebra.
        likelihood: The rows' responses.
        base: (n,), the predictor where the coordinates are zero.
        params: The hyperparameters.
        prior: The prior of the coordinates that those give.
        shift: (size, 1), the prior mean of the coordinates.
    """

    def __init__(
        self,
        solver: Solver,
        likelihood: RowLikelihood,
        base: np.ndarray,
        params: Params,
        prior: CoordinatePrior,
        shift: np.ndarray,
    ) -> None:
        self._solver = solver
        self._likelihood = likelihood
        self._base = base
        self._params = params
        self._prior = prior
        self._shift = shift
        self._log_constant = likelihood.constants(params).sum()

    def working_at(self, eta: np.ndarray) -> WorkingGaussian:
        """The working Gaussian at any predictor."""
        return self._working(eta, self._likelihood.derivatives(eta, self._params), last=None)

    def run(self, working: WorkingGaussian, tolerance: float) -> CoordinateMode:
        """Step from any working Gaussian until Newton's decrement is under `tolerance`.

        Raises `LinAlgError` if the search fails.
        """
        factor = working.reduction.system.factor(self._prior)
        current = self._first_step(working, factor)
        previous_decrement = math.inf

        for _ in range(MAX_WEIGHT_STEPS):
            last = working
            working = self._working(current.position.eta, current.derivatives, last)
            if working.reduction is not last.reduction:
                factor = working.reduction.system.factor(self._prior)

            goal = self._fit(working, factor, working.values)
            decrement = self._decrement(working, current.position, goal)
            is_stalled = has_stalled(
                decrement, previous_decrement, _ROUNDING_DECREMENT, _STALLED_SHARE
            )
            if decrement < tolerance or is_stalled:
                return CoordinateMode(working, factor, goal, current.energy - decrement / 2)
            previous_decrement = decrement

            is_near_mode = decrement < self._prior.size
            if is_near_mode and working.is_damped:
                pull = working.excess * (goal.eta - current.position.eta)
                pull = under_true_curvature(self._solver, working, factor, pull)
                reduced_pull, _ = working.reduction.project(pull)
                goal = self._fit(working, factor, working.values + reduced_pull)
            current = self._step_toward(current, goal)
        raise np.linalg.LinAlgError("Newton's method did not converge.")

    def _working(
        self, eta: np.ndarray, derivatives: Derivatives, last: WorkingGaussian | None
    ) -> WorkingGaussian:
        weights = self._likelihood.precisions(derivatives)
        if last is not None and np.array_equal(last.weights, weights):
            reduction = last.reduction
        else:
            reduction = self._solver.reduce(weights)

        weighted = weights * (eta - self._base) + derivatives.slope
        values, _ = reduction.project(weighted)
        excess = weights - self._likelihood.curvature(eta, self._params, derivatives)
        return WorkingGaussian(eta, derivatives, weights, weighted, reduction, values, excess)

    def _fit(self, working: WorkingGaussian, factor: Factorization, values: np.ndarray) -> Position:
        """The posterior mean, for reduced `values` with the working Gaussian's weights."""
        centered = values[:, None]
        if self._shift.any():
            centered = centered - working.reduction.system.observe(self._shift)
        solution = factor.solve(centered)
        return self._position(solution.mean[:, 0], solution.latent[:, 0])

    def _position(self, mean: np.ndarray, latent: np.ndarray) -> Position:
        eta = self._base + self._solver.apply(mean + self._shift[:, 0])
        return Position(mean, latent, eta)

    def _evaluated(self, position: Position) -> _Iterate:
        derivatives = self._likelihood.derivatives(position.eta, self._params)
        of_prior = penalty(len(self._prior.sds), position.mean, position.latent) / 2
        energy = of_prior - derivatives.terms.sum() - self._log_constant
        return _Iterate(position, derivatives, energy)

    def _decrement(self, working: WorkingGaussian, start: Position, goal: Position) -> float:
        """Twice the nats that the step promises."""
        of_rows = working.weights @ (goal.eta - start.eta) ** 2
        mean_step = goal.mean - start.mean
        latent_step = goal.latent - start.latent
        return of_rows + penalty(len(self._prior.sds), mean_step, latent_step)

    def _first_step(self, working: WorkingGaussian, factor: Factorization) -> _Iterate:
        """The step from a working Gaussian that may belong to other hyperparameters."""
        goal = self._fit(working, factor, working.values)
        reached = self._evaluated(goal)
        allowance = _PLAUSIBLE_NATS_A_COORDINATE * self._prior.size
        if reached.energy < allowance - working.derivatives.terms.sum() - self._log_constant:
            return reached

        # Such a step may have gone anywhere. The prior mean has not.
        zeros = np.zeros(len(self._shift))
        at_prior_mean = self._evaluated(self._position(zeros, zeros))
        return self._step_toward(at_prior_mean, goal)

    def _step_toward(self, start: _Iterate, goal: Position) -> _Iterate:
        """The longest part of the way that does not raise the energy, beyond its rounding."""
        highest_energy = start.energy + 1e-6 + 1e-12 * abs(start.energy)

        def attempt(share: float) -> tuple[_Iterate, float | None]:
            position = goal
            if share != 1:
                pairs = zip(start.position, goal, strict=True)
                position = Position(*(old + share * (new - old) for old, new in pairs))
            trial = self._evaluated(position)
            return trial, None if trial.energy < highest_energy else 1 / SHRINK

        reached = backtrack(attempt)
        if reached is None:
            raise np.linalg.LinAlgError("No step lowers the energy.")
        return reached


def times_covariance(
    solver: Solver, working: WorkingGaussian, factor: Factorization, values: np.ndarray
) -> np.ndarray:
    """The working posterior covariance of the rows' predictors, times (n,) values."""
    reduced, _ = working.reduction.project(values)
    return solver.apply(factor.solve(reduced[:, None]).mean[:, 0])


def under_true_curvature(
    solver: Solver, working: WorkingGaussian, factor: Factorization, pull: np.ndarray
) -> np.ndarray:
    """Correct a change `pull` in the rows' slopes for weights that are not the true curvature.

    The (n,) result t moves the working fit as far as `pull` would move the true mode. With S the
    predictor's working covariance, it solves t = pull + excess · S t, by conjugate gradients in the
    inner product of S.
    """
    if not (working.is_damped and pull.any()):
        return pull

    # Each vector is kept along with S times it, which is the move of the predictor that it causes.
    solution = np.zeros_like(pull)
    residual = pull
    residual_move = times_covariance(solver, working, factor, residual)
    direction = residual
    direction_move = residual_move
    first_norm = residual @ residual_move

    for _ in range(_MOST_CORRECTION_STEPS):
        norm = residual @ residual_move
        image = direction - working.excess * direction_move
        curvature = direction_move @ image
        is_convex = curvature > _LEAST_CURVATURE_SHARE * (direction_move @ direction)
        if norm <= _CORRECTION_TOLERANCE**2 * first_norm or not is_convex:
            break

        step = norm / curvature
        solution = solution + step * direction
        residual = residual - step * image
        residual_move = times_covariance(solver, working, factor, residual)

        ratio = residual @ residual_move / norm
        direction = residual + ratio * direction
        direction_move = residual_move + ratio * direction_move
    return solution + residual
