"""The posterior of the hyperparameters for Gaussian data, with the coordinates integrated out.

A solver has reduced n rows to a few numbers y, which leave out a sum of squares S. With C the
covariance of y, σ² the noise variance and N the noise's part of C,

    -2 log p(rows | u) = yᵀC⁻¹y + S / σ² + log det C - log det N + n log 2πσ².

The rows are reduced once for each subspace, so an evaluation takes no pass over them.
"""

import math
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from ..._arrays import Numeric, Params, namespace
from ..._linalg import add_to_diagonal
from ...inference._coordinates import Coordinates
from ...inference._mode import Block, HyperPoint
from ..model._design import RegressionDesign
from ..solvers._cholesky import DirectSystem
from ..solvers._conditional import ConditionalCovariance
from ..solvers._protocol import PosteriorMeans, ReducedSystem
from ..subspace._knots import Knots
from ..subspace._prior import CoordinatePrior
from ..subspace._sites import Weights
from ._information import coefficient_shift, infinite_on_failure, sensitivities_of, with_derivatives


class ReducedRows(NamedTuple):
    """Sufficient statistics of Gaussian rows, for one choice of knots.

    Attributes:
        system: How the reduced data depend on the coordinates.
        values: (system.rows,), the reduced response, less its offset and the coefficients' `guess`.
        squares: The sum of squares that those values leave out.
        rows: The sum of the rows' weights.
        guess: (coefficients,), rough values that were taken out first to keep the digits.
    """

    system: ReducedSystem
    values: Numeric
    squares: Numeric
    rows: float
    guess: Numeric

    def centered(self, design: RegressionDesign, params: Params, size: int) -> Numeric:
        """The (system.rows, 1) values less their prior mean, for `size` coordinates."""
        shift = coefficient_shift(design, params, self.guess, size)
        if isinstance(shift, np.ndarray) and not shift.any():
            return self.values[:, None]
        return self.values[:, None] - self.system.observe(shift)

    def misfit(self, prior: CoordinatePrior, solution: PosteriorMeans) -> Numeric:
        """Minus twice the log likelihood, but for the log determinant."""
        normalizer = self.rows * namespace(prior.noise).log(2 * math.pi * prior.noise)
        return solution.misfit()[0, 0] + self.squares / prior.noise + normalizer


class _GaussianState(NamedTuple):
    """The `state` of a point: the posterior of the coordinates at its u."""

    params: Params
    mean: np.ndarray  # of the coordinates, their prior mean included
    latent: np.ndarray
    covariance: ConditionalCovariance


@dataclass(frozen=True)
class GaussianObjective:
    """u → minus the log posterior of the hyperparameters, for Gaussian noise.

    Attributes:
        knots: The terms' knots, which give the prior.
        coordinates: The map from u to the hyperparameters.
        data: The rows, as reduced onto those knots.
        costly: Whether evaluations are worth sparing.
        bias: Reduced data whose fit is to be taken from each mean of the latent vector. A working
            Gaussian has them, to move from the mode to the mean.
        weights: The rows' weights.
    """

    knots: Knots
    coordinates: Coordinates
    data: ReducedRows
    costly: bool
    bias: np.ndarray | None = None
    weights: Weights = 1.0

    def __call__(
        self, u: np.ndarray, near: HyperPoint | None = None, gradient: bool = True
    ) -> HyperPoint:
        return infinite_on_failure(lambda: self._evaluate(u, gradient), u)

    def around(self, point: HyperPoint) -> "GaussianObjective":
        """This objective itself, which has no cheaper stand-in."""
        return self

    def conditional(self, point: HyperPoint) -> tuple[np.ndarray, ConditionalCovariance]:
        """The mean and the covariance of the latent vector, given the u of `point`."""
        return point.state.latent, point.state.covariance

    def precision(self, point: HyperPoint) -> Weights:
        """The rows' precisions, for choosing knots."""
        return self.weights / float(point.state.params["sigma"]) ** 2

    def blocks(self, point: HyperPoint) -> list[Block]:
        """The hyperparameters of each small term, along which no factorization is needed."""
        knots = self.knots
        if len(knots.terms) < 2 or not isinstance(self.data.system, DirectSystem):
            return []

        _, factor = point.state.covariance.factored()
        values = self.data.centered(knots.design, point.state.params, knots.size)
        latent = factor.solve(values).latent[:, 0]
        precisions = factor.precisions()

        free_names = self.coordinates.positions
        names_by_term = [
            [name for slots in term.slots for _, name in slots if name in free_names]
            for term in knots.terms
        ]
        uses = Counter(name for names in names_by_term for name in names)

        blocks = []
        for position, names in enumerate(names_by_term):
            shares_none = all(uses[name] == 1 for name in names)
            is_small = 2 * len(precisions[position]) < self.data.system.rows
            if shares_none and is_small:
                duals = latent[knots.positions[position]]
                rise = _LowRankRise(self, point, position, names, precisions[position], duals)
                blocks.append(Block(self.coordinates.indices(names), rise))
        return blocks

    def _evaluate(self, u: np.ndarray, gradient: bool) -> HyperPoint:
        knots = self.knots
        data = self.data
        local = self.coordinates.local(u)
        prior = knots.prior(local.params)
        values = data.centered(knots.design, local.params, knots.size)

        factor = data.system.factor(prior)
        solution = factor.solve(values)
        log_likelihood = -float(data.misfit(prior, solution) + factor.log_determinant) / 2

        mean = solution.mean + coefficient_shift(knots.design, local.params, data.guess, knots.size)
        latent = solution.latent[:, 0]
        unbiased_latent = latent
        if self.bias is not None:
            unbiased_latent = latent - factor.solve(self.bias[:, None]).latent[:, 0]
        covariance = ConditionalCovariance.of(knots, local.params, data.system, prior, factor)
        state = _GaussianState(local.params, mean[:, 0], unbiased_latent, covariance)
        point = HyperPoint(u, -log_likelihood - local.log_prior, log_likelihood, state)
        if not gradient:
            return point

        sensitivities = sensitivities_of(knots, self.coordinates, local, prior, factor, latent)
        directions = data.system.observe(sensitivities.moves)
        # The multiple of the residuals outside the reduced data that y and each direction hold.
        outside = np.zeros(1 + len(u))
        outside[0] = 1
        noise_axes = self.coordinates.indices(["sigma"]) if knots.conjugate else []
        for axis in noise_axes:
            log_variance_slope = 2 * local.slopes[axis] / local.params["sigma"]
            residuals = values - data.system.observe(solution.mean)
            directions[:, axis] = log_variance_slope * residuals[:, 0]
            sensitivities.traces[axis] = log_variance_slope * (data.rows - sensitivities.freedom)
            outside[1 + axis] = log_variance_slope

        products = factor.solve(np.hstack([values, directions])).misfit()
        products += np.outer(outside, outside) * data.squares / prior.noise
        return with_derivatives(point, local, sensitivities, products, np.zeros(len(u)))


@dataclass(frozen=True)
class _LowRankRise:
    """From a move of one term's own hyperparameters to the rise in the objective.

    Those change C by a matrix of low rank. With A the map from the term's knots to the data, the
    `precision` P = AᵀC⁻¹A and the `duals` a, a change Δ in the term's covariance adds

        (log det(I + PΔ) - aᵀΔ(I + PΔ)⁻¹a) / 2.
    """

    objective: GaussianObjective
    point: HyperPoint
    position: int
    names: list[str]
    precision: np.ndarray
    duals: np.ndarray

    def __call__(self, move: np.ndarray) -> float:
        coordinates = self.objective.coordinates
        moved_u = self.point.u.copy()
        moved_u[coordinates.indices(self.names)] += move
        after_and_before = np.array([moved_u, self.point.u])

        moved_params = dict(self.point.state.params)
        rise_of_prior = 0.0
        for name in self.names:
            unconstrained = after_and_before[:, coordinates.positions[name]]
            values, log_priors = coordinates.constrain(name, unconstrained)
            moved_params[name] = values[0]
            rise_of_prior = rise_of_prior + log_priors[1] - log_priors[0]

        knots = self.objective.knots
        prior, _ = self.point.state.covariance.factored()
        moved_prior = knots.terms[self.position].prior(moved_params, knots.prepared[self.position])
        change = moved_prior.covariance - prior.terms[self.position].covariance

        matrix = add_to_diagonal(self.precision @ change, 1.0)
        lower_upper, pivots = lu_factor(matrix, check_finite=False)
        log_determinant = np.log(np.abs(np.diagonal(lower_upper))).sum()
        solved = lu_solve((lower_upper, pivots), self.duals, check_finite=False)
        return rise_of_prior + (log_determinant - self.duals @ change @ solved) / 2
