"""Minus the log posterior of the hyperparameters u, for the exact GP.

The value is that of `posterior/_row_laplace`, whose symbols these are. With R = (K + W⁻¹)⁻¹, a
change dK of the prior covariance moves the log marginal likelihood by

    aᵀ dK a / 2 - tr(R dK) / 2 + sᵀ dη,

where s is the slope of -(log det B) / 2 in the mode η, which is zero for Gaussian noise (Rasmussen
and Williams 2006, section 5.5). The Hessian is taken to be the average information,

    (dK a)ᵀ R (dK a) / 2.

Both need dK only in tr(R dK) and dK a. So one forward pass over chunks of K gives them for every
coordinate, and no derivative of K is ever held whole.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import dot
from .._devices import chunk_entries
from ..bases._rows import map_rows
from ..conditioning._average_information import TracedPoint
from ..conditioning._data import Places
from ..conditioning._hyper import Hyperparameters
from ..conditioning._objectives import noise_curvature, responses_at, with_prior
from ..conditioning._responses import TracedResponses
from ..conditioning._sites import PredictorPrior
from ..conditioning.designs._linalg import epsilon
from ..posterior._row_laplace import RowGaussian, RowLaplace, RowMode, cholesky_inverse

# This many covariances and their derivatives stay in a CPU's cache.
_CHUNK_ENTRIES = 2**16


class ExactState(NamedTuple):
    """What one evaluation leaves for the next, and for the posterior."""

    found: RowGaussian
    eta: Array  # the mode of the predictor, (n,)
    least_std: Array  # the smallest posterior sd at the rows


def _mode_adjoint(laplace: RowLaplace, mode: RowMode, variances: Array) -> Array:
    """(I + CK)⁻¹ s, of shape (n,), where C holds the true curvatures.

    The mode moves by dη = (I + KC)⁻¹(dK a + K d(slope)), so this one solve gives sᵀdη for all of u.
    """
    if laplace.is_conjugate:
        return jnp.zeros_like(variances)

    # The slope of log det B in a row's precision is that row's posterior variance.
    def linearized_log_det(eta: Array) -> Array:
        return dot(variances, laplace.responses.slopes(eta).precision)

    solve, _ = laplace.solvers(mode)
    return solve(-jax.grad(linearized_log_det)(mode.eta) / 2)


@dataclass(frozen=True)
class ExactObjective:
    """The objective of the search. Each evaluation costs O(n³)."""

    hyper: Hyperparameters
    places: Places
    responses: TracedResponses  # with their center in the offset

    def laplace(self, u: Array) -> RowLaplace:
        prior, responses = self._model_at(u)
        return RowLaplace(prior.matrix(self.places), responses)

    def initial_state(self) -> ExactState:
        """The state before any evaluation, of which only the predictor is read."""
        zeros = jnp.zeros_like(self.responses.offset)
        found = RowGaussian(zeros, zeros, zeros, zeros[0])
        return ExactState(found, self.responses.start, zeros[0])

    def __call__(self, u: Array, near: ExactState) -> TracedPoint:
        laplace = self.laplace(u)
        mode = laplace.mode(near.eta)
        found = laplace.gaussian_at(mode, mode.coefficients)

        # R = √W B⁻¹ √W, and the posterior variance of each row.
        roots, lower = mode.factor
        b_inverse = cholesky_inverse(lower, lower)
        r_matrix = roots[:, None] * b_inverse * roots[None]
        leverages = 1 - jnp.diagonal(b_inverse)
        variances = jnp.where(found.precision > 0, leverages / roots**2, 0)

        adjoint = _mode_adjoint(laplace, mode, variances)
        adjoint_values = dot(laplace.covariance, adjoint)

        def to_first_order(u: Array) -> tuple[Array, Array]:
            """A number with the log marginal likelihood's gradient, and a vector with dK a."""
            prior, responses = self._model_at(u)
            eta = responses.offset + found.values
            slopes = responses.slopes(eta)
            trace, values = self._trace_and_product(prior, r_matrix, found.coefficients)

            of_joint = responses.terms(eta).sum() + dot(found.coefficients, values) / 2
            of_log_det = trace + dot(variances, slopes.precision)
            of_mode = dot(adjoint, values) + dot(adjoint_values, slopes.slope)
            if laplace.is_conjugate:
                # Gaussian noise is part of the rows' covariance, so this adds d(W⁻¹) a.
                values = values - found.coefficients * slopes.precision / roots**2 / roots**2
            return of_joint - of_log_det / 2 + of_mode, values

        gradient, moves = jax.jacfwd(to_first_order)(u)
        information = dot(moves.T, dot(r_matrix, moves)) / 2
        positions = self.hyper.noise_positions
        if len(positions) and not laplace.is_conjugate:
            curvature = noise_curvature(self.hyper, self.responses, u, mode.eta)
            information = information.at[np.ix_(positions, positions)].set(curvature)

        value = jnp.where(mode.converged, -found.evidence, jnp.inf)
        signal_to_noise = dot(found.precision, jnp.diagonal(laplace.covariance))
        rounding = 8 * epsilon() * (signal_to_noise + jnp.abs(value))
        least_std = jnp.sqrt(jnp.min(jnp.where(variances > 0, variances, jnp.inf)))

        state = ExactState(found, mode.eta, least_std)
        point = TracedPoint(u, value, rounding, -gradient, information, state)
        return with_prior(point, self.hyper.log_prior)

    def _model_at(self, u: Array) -> tuple[PredictorPrior, TracedResponses]:
        setting = self.hyper.at(u)
        return PredictorPrior(setting.gp, self.hyper.spreads), responses_at(self.responses, setting)

    def _trace_and_product(
        self, prior: PredictorPrior, matrix: Array, vector: Array
    ) -> tuple[Array, Array]:
        """tr(`matrix` K) and K `vector`, from a chunk of the rows of K at a time."""

        def of_chunk(chunk: tuple[Places, Array]) -> Array:
            places, matrix_rows = chunk
            covariance = prior.covariance(places, self.places)
            traces = jnp.sum(covariance * matrix_rows, axis=1)
            return jnp.stack([traces, dot(covariance, vector)], axis=1)

        chunk_size = max(chunk_entries(_CHUNK_ENTRIES) // len(vector), 1)
        traces, product = map_rows(of_chunk, (self.places, matrix), chunk_size).T
        return traces.sum(), product
