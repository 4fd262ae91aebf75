"""Minus the log posterior of the hyperparameters for the exact GP, for `climb`.

With R = (K + W⁻¹)⁻¹, a change dK of the prior covariance moves the log marginal likelihood by

    aᵀ dK a / 2 - tr(R dK) / 2 + sᵀ dη,

where s is the slope of -log det B / 2 in the mode η (Rasmussen and Williams 2006, section 5.5). The
Hessian is taken to be the average information, (dK a)ᵀ R (dK a) / 2.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import dot
from .._devices import chunk_entries
from ..bases._rows import map_rows
from ..conditioning._average_information import Point
from ..conditioning._data import Places
from ..conditioning._hyper import Hyperparameters
from ..conditioning._objectives import noise_curvature, with_prior
from ..conditioning._responses import Responses
from ..conditioning._sites import Prior
from ..conditioning.designs._linalg import epsilon
from ..posterior._row_laplace import RowGaussian, RowLaplace, inverse

# This many covariances and their derivatives stay in a CPU's cache.
_CHUNK_ENTRIES = 2**16


class Visited(NamedTuple):
    """What one evaluation leaves for the next."""

    found: RowGaussian
    eta: Array
    least_std: Array  # of the posterior at the rows


@dataclass(frozen=True)
class OnRows:
    hyper: Hyperparameters
    places: Places
    responses: Responses  # with their center in the offset

    def _at(self, u: Array) -> tuple[Prior, Responses]:
        setting = self.hyper.at(u)
        responses = replace(self.responses, likelihood=setting.likelihood).shifted(setting.mean)
        return Prior(setting.gp, self.hyper.spreads), responses

    def laplace(self, u: Array) -> RowLaplace:
        prior, responses = self._at(u)
        return RowLaplace(prior.matrix(self.places), responses)

    def _products(self, prior: Prior, matrix: Array, vector: Array) -> tuple[Array, Array]:
        """tr(`matrix` K) and K `vector`, by chunks, so that no derivative of K is held whole."""

        def of_chunk(rows: tuple[Places, Array]) -> Array:
            covariance = prior.covariance(rows[0], self.places)
            return jnp.stack([jnp.sum(covariance * rows[1], axis=1), dot(covariance, vector)], 1)

        size = max(chunk_entries(_CHUNK_ENTRIES) // len(vector), 1)
        traces, values = map_rows(of_chunk, (self.places, matrix), size).T
        return traces.sum(), values

    def blank(self) -> Visited:
        """The state before any evaluation."""
        zeros = jnp.zeros_like(self.responses.offset)
        return Visited(RowGaussian(zeros, zeros, zeros, zeros[0]), self.responses.start, zeros[0])

    def __call__(self, u: Array, near: Visited) -> Point:
        laplace = self.laplace(u)
        covariance = laplace.covariance
        mode = laplace.mode(near.eta)
        found = laplace.at(mode, mode.coefficients)
        roots, lower = mode.factored
        b_inverse = inverse(lower, lower)
        explained = roots[:, None] * b_inverse * roots[None]
        # The posterior variance of each row, and that times its precision.
        leverage = 1 - jnp.diagonal(b_inverse)
        variances = jnp.where(found.precision > 0, leverage / roots**2, 0)

        def log_det(responses: Responses, eta: Array) -> Array:
            """To first order in the precisions."""
            return dot(variances, responses.slopes(eta).precision)

        adjoint = jnp.zeros_like(roots)
        if not laplace.is_conjugate:
            pull = -jax.grad(log_det, 1)(laplace.responses, mode.eta) / 2
            adjoint = laplace.solvers(mode)[0](pull)
        adjoint_values = dot(covariance, adjoint)

        def to_first_order(u: Array) -> tuple[Array, Array]:
            """The log marginal likelihood but for a constant, and (K + W⁻¹)a."""
            prior, responses = self._at(u)
            eta = responses.offset + found.values
            slopes = responses.slopes(eta)
            trace, values = self._products(prior, explained, found.coefficients)
            joint = responses.terms(eta).sum() + dot(found.coefficients, values) / 2
            volume = trace + dot(variances, slopes.precision)
            of_mode = dot(adjoint, values) + dot(adjoint_values, slopes.slope)
            if laplace.is_conjugate:
                values = values - found.coefficients * slopes.precision / roots**2 / roots**2
            return joint - volume / 2 + of_mode, values

        gradient, pushes = jax.jacfwd(to_first_order)(u)
        information = dot(pushes.T, dot(explained, pushes)) / 2
        free = self.hyper.noise_positions
        if len(free) and not laplace.is_conjugate:
            curvature = noise_curvature(self.hyper, self.responses, u, mode.eta)
            information = information.at[np.ix_(free, free)].set(curvature)

        value = jnp.where(mode.converged, -found.evidence, jnp.inf)
        noise = 8 * epsilon() * (dot(found.precision, jnp.diagonal(covariance)) + jnp.abs(value))
        least_std = jnp.sqrt(jnp.min(jnp.where(variances > 0, variances, jnp.inf)))
        state = Visited(found, mode.eta, least_std)
        point = Point(u, value, noise, -gradient, information, state)
        return with_prior(point, self.hyper.log_prior)
