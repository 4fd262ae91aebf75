"""The posterior of the hyperparameters for Gaussian data, with the coordinates integrated out."""

import math
from collections import Counter
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from ..._arrays import Numeric, Params, namespace
from ..._linalg import add_to_diagonal
from ...inference._coordinates import Coordinates
from ...inference._mode import Block, Point
from ..model._design import Design
from ..solvers._conditional import ConditionalCovariance
from ..solvers._direct import Direct
from ..solvers._protocol import Solution, System
from ..subspace._knots import Knots
from ..subspace._prior import Prior
from ..subspace._sites import Weights
from ._information import coefficient_shift, infinite_on_failure, sensitivities_of, with_derivatives


class ReducedRows(NamedTuple):
    """Sufficient statistics of Gaussian rows, for one choice of knots."""

    system: System
    values: Numeric  # of the response, less its offset and the coefficients' `guess`
    squares: Numeric  # the sum of squares that the values leave
    rows: float  # the sum of their weights
    guess: Numeric

    def centered(self, design: Design, params: Params, size: int) -> Numeric:
        shift = coefficient_shift(design, params, self.guess, size)
        if isinstance(shift, np.ndarray) and not shift.any():
            return self.values[:, None]
        return self.values[:, None] - self.system.observe(shift)

    def misfit(self, prior: Prior, solution: Solution) -> Numeric:
        """Minus twice the log likelihood, but for the log determinant."""
        scale = self.rows * namespace(prior.noise).log(2 * math.pi * prior.noise)
        return solution.misfit()[0, 0] + self.squares / prior.noise + scale


class _AtMean(NamedTuple):
    params: Params
    mean: np.ndarray  # of the coordinates, their prior mean included
    latent: np.ndarray
    covariance: ConditionalCovariance


@dataclass(frozen=True)
class GaussianObjective:
    """u → minus the log posterior of the hyperparameters, for Gaussian noise.

    With C the covariance of the reduced data y, that is (yᵀC⁻¹y + log det C) / 2 less the log
    prior, up to terms in σ.
    """

    knots: Knots
    coordinates: Coordinates
    data: ReducedRows
    costly: bool
    # Reduced data whose fit is to be taken from each mean of the latent vector.
    bias: np.ndarray | None = None
    weights: Weights = 1.0

    def around(self, point: Point) -> "GaussianObjective":
        return self

    def __call__(self, u: np.ndarray, near: Point | None = None, gradient: bool = True) -> Point:
        return infinite_on_failure(lambda: self._evaluate(u, gradient), u)

    def _evaluate(self, u: np.ndarray, gradient: bool) -> Point:
        knots = self.knots
        data = self.data
        local = self.coordinates.local(u)
        prior = knots.prior(local.params)
        values = data.centered(knots.design, local.params, knots.size)
        factor = data.system.factor(prior)
        solution = factor.solve(values)
        misfit = data.misfit(prior, solution)
        latent = solution.latent[:, 0]
        log_likelihood = -float(misfit + factor.log_determinant) / 2
        mean = solution.mean + coefficient_shift(knots.design, local.params, data.guess, knots.size)
        reported = (
            latent if self.bias is None else latent - factor.solve(self.bias[:, None]).latent[:, 0]
        )
        covariance = ConditionalCovariance.of(knots, local.params, data.system, prior, factor)
        state = _AtMean(local.params, mean[:, 0], reported, covariance)
        value = -log_likelihood - local.log_prior
        point = Point(u, value, log_likelihood, state)
        if not gradient:
            return point
        sensitivities = sensitivities_of(knots, self.coordinates, local, prior, factor, latent)
        directions = data.system.observe(sensitivities.moves)
        outside = np.zeros(len(u) + 1)
        outside[0] = 1
        for i in self.coordinates.positions.get("sigma", ()) if knots.conjugate else ():
            chain = 2 * local.slopes[i] / local.params["sigma"]
            directions[:, i] = chain * (values - data.system.observe(solution.mean))[:, 0]
            sensitivities.traces[i] = chain * (data.rows - sensitivities.freedom)
            outside[i + 1] = chain
        products = factor.solve(np.hstack([values, directions])).misfit()
        products += np.outer(outside, outside) * data.squares / prior.noise
        return with_derivatives(point, local, sensitivities, products, np.zeros(len(u)))

    def blocks(self, point: Point) -> list[Block]:
        """Each small term's own hyperparameters, which change C by a matrix of low rank.

        With P = AᵀC⁻¹A and the duals a, a change Δ in the term's covariance adds
        (log det(I + PΔ) - aᵀΔ(I + PΔ)⁻¹a) / 2.
        """
        knots = self.knots
        where = self.coordinates.positions
        params = point.state.params
        if len(knots.terms) < 2 or not isinstance(self.data.system, Direct):
            return []
        prior, factor = point.state.covariance.factored()
        latent = factor.solve(self.data.centered(knots.design, params, knots.size)).latent[:, 0]
        names = [
            [n for slots in term.slots for _, n in slots if n in where] for term in knots.terms
        ]
        uses = Counter(name for each in names for name in each)
        precisions = factor.precisions()

        def rise(t: int, move: np.ndarray) -> float:
            u = point.u.copy()
            moved = dict(params)
            total = 0.0
            u[[i for name in names[t] for i in where[name]]] += move
            for name in names[t]:
                values, logs = self.coordinates.constrain(
                    name, np.array([u, point.u])[:, where[name]]
                )
                moved[name] = values[0]
                total = total + logs[1] - logs[0]
            change = (
                knots.terms[t].prior(moved, knots.prepared[t]).covariance
                - prior.terms[t].covariance
            )
            duals = latent[knots.positions[t]]
            matrix = add_to_diagonal(precisions[t] @ change, 1.0)
            lower_upper = lu_factor(matrix, check_finite=False)
            determinant = np.log(np.abs(np.diagonal(lower_upper[0]))).sum()
            return (
                total
                + (determinant - duals @ change @ lu_solve(lower_upper, duals, check_finite=False))
                / 2
            )

        return [
            Block([i for name in each for i in where[name]], partial(rise, t))
            for t, each in enumerate(names)
            if all(uses[name] == 1 for name in each)
            and 2 * len(precisions[t]) < self.data.system.rows
        ]

    def conditional(self, point: Point) -> tuple[np.ndarray, ConditionalCovariance]:
        return point.state.latent, point.state.covariance

    def precision(self, point: Point) -> Weights:
        return self.weights / float(point.state.params["sigma"]) ** 2
