"""A regression's density for NUTS, in a subspace that holds wherever the chains go.

For a Gaussian likelihood the coordinates are integrated out, and drawn afterwards. Otherwise they
are a function of u and of standard normal noise e: the draw that e gives from the posterior under a
fixed working Gaussian q. With f the predictor of that draw, the potential is

    -log q(y, u) + eᵀe / 2 - (log p(y | f) - log q(y | f)),

so the sampler sees standard normal noise, bent only by the likelihood's skewness.

Each class here is a pytree that follows the sampler's `Target` protocol.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._arrays import Numeric, Params, dot
from ..._linalg import add_to_diagonal, cholesky, invert_lower, log_determinant, solve_lower
from ...inference._mode import HyperPoint
from ...inference._nuts import Draw
from ...likelihoods._rows import RowLikelihood
from ...priors._space import Space
from ..model._design import RegressionDesign
from ..solvers._cholesky import DirectSystem
from ..solvers._protocol import Factorization, PosteriorMeans, ReducedSystem, deviations
from ..solvers._reductions import RowSolver
from ..subspace._knots import Knots
from ..subspace._prior import JITTER, CoordinatePrior
from ..subspace._selection import Subspace
from ..subspace._terms import TracedTerm
from ._gaussian import GaussianObjective, ReducedRows
from ._information import coefficient_shift
from ._laplace import LaplaceObjective


@jax.custom_jvp
def _gaussian_energy(covariance: Array, fixed: Array, values: Array) -> Array:
    """(yᵀC⁻¹y + log det C) / 2, for y = `values` and C = `covariance` + FFᵀ with a constant F.

    Its slope in C is (C⁻¹ - aaᵀ) / 2, for a = C⁻¹y, which is cheaper than differentiating a
    factorization.
    """
    energy, _, _ = _energy_and_slopes(covariance, fixed, values)
    return energy


@_gaussian_energy.defjvp
def _gaussian_energy_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    energy, in_covariance, in_values = _energy_and_slopes(*primals)
    covariance_tangent, _, values_tangent = tangents
    change = jnp.sum(in_covariance * covariance_tangent) + jnp.sum(in_values * values_tangent)
    return energy, change


def _energy_and_slopes(
    covariance: Array, fixed: Array, values: Array
) -> tuple[Array, Array, Array]:
    """`_gaussian_energy`, and its slopes in the covariance and in the values."""
    lower = cholesky(covariance)
    whitener = invert_lower(lower)
    white_values = dot(whitener, values)
    white_fixed = dot(whitener, fixed)

    # F is added by Woodbury's identity, so that the coefficients' priors may be very wide.
    inner_lower = cholesky(add_to_diagonal(dot(white_fixed.T, white_fixed), 1.0))
    absorbed = solve_lower(inner_lower, white_fixed.T)
    coefficients = solve_lower(inner_lower, dot(absorbed, white_values), transposed=True)
    white_residuals = white_values - dot(white_fixed, coefficients)

    misfit = jnp.sum(white_residuals**2) + jnp.sum(coefficients**2)
    energy = (misfit + log_determinant(lower) + log_determinant(inner_lower)) / 2

    duals = dot(whitener.T, white_residuals)
    low_rank = jnp.vstack([dot(absorbed, whitener), duals.T])
    in_covariance = (dot(whitener.T, whitener) - dot(low_rank.T, low_rank)) / 2
    return energy, in_covariance, duals


def _latent_deviation(
    system: ReducedSystem, prior: CoordinatePrior, factor: Factorization, key: Array
) -> Array:
    """One (size, 1) posterior draw of the latent vector, less its mean."""
    noise = jax.random.normal(key, (prior.size + system.rows, 1))
    _, of_latent = deviations(system, prior, factor, noise)
    return of_latent


class _GaussianFit(NamedTuple):
    """The Gaussian fit at one u. Its `energy` is minus the log posterior of u."""

    params: Params
    energy: Array
    prior: CoordinatePrior
    factor: Factorization
    solution: PosteriorMeans


class MarginalTarget(NamedTuple):
    """The target for Gaussian noise: u alone, with the coordinates integrated out."""

    space: Space
    design: RegressionDesign
    terms: tuple[TracedTerm, ...]
    data: ReducedRows
    conjugate: bool  # whether σ scales the noise of the reduced data

    @classmethod
    def of(cls, space: Space, knots: Knots, data: ReducedRows) -> "MarginalTarget":
        pairs = zip(knots.terms, knots.prepared, strict=True)
        terms = tuple(term.traced(points) for term, points in pairs)
        return cls(space, knots.design, terms, data, knots.conjugate)

    @property
    def size(self) -> int:
        """The length of the noise e."""
        return 0

    def prior(self, u: Array) -> tuple[Params, Array, CoordinatePrior]:
        """The hyperparameters, their log prior, and the prior of the coordinates."""
        params, log_prior = self.space.constrain(u)
        terms = tuple(term.prior(params) for term in self.terms)
        sigma = params["sigma"] if self.conjugate else 1.0
        return params, log_prior, CoordinatePrior(self.design.sds, terms, jnp.asarray(sigma) ** 2)

    def fit(self, u: Array) -> _GaussianFit:
        params, log_prior, prior = self.prior(u)
        factor = self.data.system.factor(prior)
        solution = factor.solve(self.data.centered(self.design, params, prior.size))
        energy = (self.data.misfit(prior, solution) + factor.log_determinant) / 2 - log_prior
        return _GaussianFit(params, energy, prior, factor, solution)

    def potential(self, u: Array, e: Array) -> Array:
        data = self.data
        system = data.system
        if not isinstance(system, DirectSystem):
            return self.fit(u).energy

        params, log_prior, prior = self.prior(u)
        values = data.centered(self.design, params, prior.size)
        fixed = system.fixed * prior.sds[None]
        of_reduced = _gaussian_energy(system.covariance(prior), fixed, values)
        of_rest = (data.rows - system.rows) * jnp.log(prior.noise) + data.squares / prior.noise
        return of_reduced + of_rest / 2 - log_prior

    def record(self, u: Array, e: Array, key: Array) -> Draw:
        fit = self.fit(u)
        mean = fit.solution.latent
        latent = mean + _latent_deviation(self.data.system, fit.prior, fit.factor, key)
        return Draw(latent[:, 0], mean[:, 0], jnp.zeros(0))


class _WorkingRows(NamedTuple):
    """The rows' true likelihood, and the (n,) arrays of the working Gaussian that stands for it."""

    likelihood: RowLikelihood
    base: Numeric
    weights: Numeric
    weighted: Numeric

    def energy_beyond(self, params: Params, e: Array, f: Array) -> Array:
        """The energy of the noise e, and what the working Gaussian misses at f = η - base."""
        log_true = self.likelihood.log_prob(self.base + f, params)
        log_working = f * (self.weighted - self.weights * f / 2)
        return e @ e / 2 - jnp.sum(log_true - log_working)


class _TermOnRows(NamedTuple):
    """A term's `Subspace` as a pytree: the map from all the coordinates to its (n,) values."""

    position: Numeric
    basis: Numeric | None
    site_index: Numeric
    site_weights: Numeric
    level: Numeric | None

    @classmethod
    def of(cls, position: np.ndarray, subspace: Subspace) -> "_TermOnRows":
        basis = None if subspace.basis is None else subspace.basis[:]
        sites = subspace.sites
        return cls(position, basis, sites.index, sites.weights, subspace.inputs.level)

    def __call__(self, coordinates: Array) -> Array:
        at_knots = coordinates[self.position]
        at_sites = at_knots if self.basis is None else at_knots @ self.basis.T
        if self.level is None:
            at_own_sites = at_sites[self.site_index]
        else:
            at_own_sites = at_sites[self.level[:, None], self.site_index]
        return jnp.sum(at_own_sites * self.site_weights, axis=1)


class CoordinateNoiseTarget(NamedTuple):
    """The target for other likelihoods: u, and the noise e of a draw of the coordinates."""

    marginal: MarginalTarget  # of the working Gaussian
    size: int
    columns: Numeric
    terms: tuple[_TermOnRows, ...]
    rows: _WorkingRows

    def potential(self, u: Array, e: Array) -> Array:
        fit, coordinates, _ = self._draw(u, e)
        f = self.columns @ coordinates[: self.columns.shape[1]]
        for term in self.terms:
            f = f + term(coordinates)
        return fit.energy + self.rows.energy_beyond(fit.params, e, f)

    def record(self, u: Array, e: Array, key: Array) -> Draw:
        _, coordinates, latent = self._draw(u, e)
        return Draw(latent, None, coordinates)

    def _draw(self, u: Array, e: Array) -> tuple[_GaussianFit, Array, Array]:
        """The working fit at u, and the coordinates and the latent vector that e draws from it."""
        fit = self.marginal.fit(u)
        data = self.marginal.data
        of_coordinates, of_latent = deviations(data.system, fit.prior, fit.factor, e[:, None])
        shift = coefficient_shift(self.marginal.design, fit.params, data.guess, fit.prior.size)
        coordinates = fit.solution.mean + of_coordinates + shift
        latent = fit.solution.latent + of_latent
        return fit, coordinates[:, 0], latent[:, 0]


class _RowDraw(NamedTuple):
    """A draw of the predictor on the rows, with the working Gaussian's energy at its u."""

    params: Params
    energy: Array
    prior: CoordinatePrior  # whose noise is only a jitter
    centered: Array  # (n, 1): f less its prior mean
    f: Array  # (n,): the predictor less its base


class RowNoiseTarget(NamedTuple):
    """The same for fewer rows than coordinates, where e is the noise of each row's predictor."""

    marginal: MarginalTarget  # whose reduced data are the rows, each zero and with a weight of 1
    size: int
    rows: _WorkingRows

    def potential(self, u: Array, e: Array) -> Array:
        draw = self._draw(u, e)
        return draw.energy + self.rows.energy_beyond(draw.params, e, draw.f)

    def record(self, u: Array, e: Array, key: Array) -> Draw:
        # The latent vector is drawn given f, as if that were observed without noise.
        draw = self._draw(u, e)
        system = self.marginal.data.system
        factor = system.factor(draw.prior)
        mean = factor.solve(draw.centered).latent
        latent = mean + _latent_deviation(system, draw.prior, factor, key)
        return Draw(latent[:, 0], None, draw.f)

    def _draw(self, u: Array, e: Array) -> _RowDraw:
        params, log_prior, prior = self.marginal.prior(u)
        data = self.marginal.data
        system = data.system
        assert isinstance(system, DirectSystem)

        fixed = system.fixed * prior.sds[None]
        prior_covariance = system.covariance(prior._replace(noise=0.0)) + dot(fixed, fixed.T)
        prior_mean = -data.centered(self.marginal.design, params, prior.size)
        jitter = JITTER * jnp.max(jnp.diagonal(prior_covariance))

        root_weights = jnp.sqrt(self.rows.weights)[:, None]
        lower = cholesky(add_to_diagonal(root_weights * prior_covariance * root_weights.T, 1.0))
        white_covariance = solve_lower(lower, root_weights * prior_covariance)
        residuals = self.rows.weighted[:, None] / root_weights - root_weights * prior_mean
        white_residuals = solve_lower(lower, residuals)
        energy = (jnp.sum(white_residuals**2) + log_determinant(lower)) / 2 - log_prior

        covariance = prior_covariance - dot(white_covariance.T, white_covariance)
        root = cholesky(add_to_diagonal(covariance, jitter))
        centered = dot(white_covariance.T, white_residuals) + dot(root, e[:, None])
        f = (prior_mean + centered)[:, 0]
        return _RowDraw(params, energy, prior._replace(noise=jitter), centered, f)


def target(
    objective: GaussianObjective | LaplaceObjective,
    mode: HyperPoint,
    columns: np.ndarray | None,
    subspaces: list[Subspace],
) -> MarginalTarget | CoordinateNoiseTarget | RowNoiseTarget:
    """What NUTS is to sample. Gaussian noise needs neither the fixed `columns` nor `subspaces`."""
    space = objective.coordinates.space
    knots = objective.knots
    if isinstance(objective, GaussianObjective):
        return MarginalTarget.of(space, knots, objective.data)

    working = mode.state.working
    rows = _WorkingRows(objective.likelihood, objective.base, working.weights, working.weighted)
    data = objective.reduced(mode)
    if isinstance(objective.solver, RowSolver):
        n = len(working.weights)
        unweighted = data._replace(system=objective.solver.reduce(1.0).system, values=np.zeros(n))
        return RowNoiseTarget(MarginalTarget.of(space, knots, unweighted), n, rows)

    terms = tuple(map(_TermOnRows.of, knots.positions, subspaces))
    marginal = MarginalTarget.of(space, knots, data)
    noise_size = knots.size + data.system.rows
    return CoordinateNoiseTarget(marginal, noise_size, np.asarray(columns), terms, rows)
