"""A regression's density for NUTS, in a subspace that holds wherever the chains go.

For a Gaussian likelihood the coordinates are integrated out, and drawn afterwards. Otherwise they
are drawn from the working Gaussian at each u, and weighted by what that Gaussian misses; so the
sampler sees standard normal noise, bent only by the likelihood's skewness.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._arrays import Numeric, Params, dot
from ..._linalg import add_to_diagonal, cholesky, invert_lower, log_determinant, solve_lower
from ...inference._mode import Point
from ...inference._nuts import Draw
from ...likelihoods._rows import RowLikelihood
from ...priors._space import Space
from ..model._design import Design
from ..solvers._dense import RowSolver
from ..solvers._direct import Direct
from ..solvers._protocol import Factorization, Solution, deviations
from ..subspace._knots import Knots
from ..subspace._prior import JITTER, Prior
from ..subspace._selection import Subspace
from ..subspace._terms import TracedTerm
from ._gaussian import GaussianObjective, ReducedRows
from ._information import coefficient_shift
from ._laplace import LaplaceObjective


class _GaussianFit(NamedTuple):
    """The Gaussian fit at one u."""

    params: Params
    energy: Array
    prior: Prior
    factor: Factorization
    solution: Solution


@jax.custom_jvp
def _gaussian_energy(covariance: Array, fixed: Array, values: Array) -> Array:
    """(yᵀC⁻¹y + log det C) / 2, for C = `covariance` + FFᵀ with a constant F.

    Its slope in C is (C⁻¹ - aaᵀ) / 2, for a = C⁻¹y, which is cheaper than differentiating a
    factorization.
    """
    return _with_slopes(covariance, fixed, values)[0]


def _with_slopes(covariance: Array, fixed: Array, values: Array) -> tuple[Array, Array, Array]:
    root = invert_lower(lower := cholesky(covariance))
    white = dot(root, values)
    seen = dot(root, fixed)
    inner = cholesky(add_to_diagonal(dot(seen.T, seen), 1.0))
    taken = solve_lower(inner, seen.T)
    z = solve_lower(inner, dot(taken, white), transposed=True)
    white -= dot(seen, z)
    energy = jnp.sum(white**2) + jnp.sum(z**2) + log_determinant(lower) + log_determinant(inner)
    duals = dot(root.T, white)
    low_rank = jnp.vstack([dot(taken, root), duals.T])
    return energy / 2, (dot(root.T, root) - dot(low_rank.T, low_rank)) / 2, duals


@_gaussian_energy.defjvp
def _gaussian_energy_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    energy, slope, duals = _with_slopes(*primals)
    return energy, jnp.sum(slope * tangents[0]) + jnp.sum(duals * tangents[2])


class Marginal(NamedTuple):
    """The `Target` for Gaussian noise: u alone, with the coordinates integrated out."""

    space: Space
    design: Design
    terms: tuple[TracedTerm, ...]
    data: ReducedRows
    conjugate: bool

    @classmethod
    def of(cls, space: Space, knots: Knots, data: ReducedRows) -> "Marginal":
        pairs = zip(knots.terms, knots.prepared, strict=True)
        terms = tuple(term.traced(at) for term, at in pairs)
        return cls(space, knots.design, terms, data, knots.conjugate)

    @property
    def size(self) -> int:
        return 0

    def prior(self, u: Array) -> tuple[Params, Array, Prior]:
        """The hyperparameters, their log prior, and the prior of the coordinates."""
        params, log_prior = self.space.constrain(u)
        terms = tuple(term.prior(params) for term in self.terms)
        sigma = params["sigma"] if self.conjugate else 1.0
        return params, log_prior, Prior(self.design.sds, terms, jnp.asarray(sigma) ** 2)

    def given(self, u: Array) -> _GaussianFit:
        params, log_prior, prior = self.prior(u)
        factor = self.data.system.factor(prior)
        solution = factor.solve(self.data.centered(self.design, params, prior.size))
        energy = (self.data.misfit(prior, solution) + factor.log_determinant) / 2 - log_prior
        return _GaussianFit(params, energy, prior, factor, solution)

    def potential(self, u: Array, e: Array) -> Array:
        if not isinstance(system := self.data.system, Direct):
            return self.given(u).energy
        (params, log_prior, prior) = self.prior(u)
        data = self.data
        values = data.centered(self.design, params, prior.size)
        fixed = system.fixed * prior.sds[None]
        noise = (data.rows - system.rows) * jnp.log(prior.noise) + data.squares / prior.noise
        return _gaussian_energy(system.covariance(prior), fixed, values) + noise / 2 - log_prior

    def record(self, u: Array, e: Array, key: Array) -> Draw:
        _, _, prior, factor, solution = self.given(u)
        noise = jax.random.normal(key, (prior.size + self.data.system.rows, 1))
        latent = solution.latent + deviations(self.data.system, prior, factor, noise)[1]
        return Draw(latent[:, 0], solution.latent[:, 0], jnp.zeros(0))


class _Map(NamedTuple):
    """A term's `Subspace` as a pytree: the map from its coordinates to the rows."""

    position: Numeric
    basis: Numeric | None
    index: Numeric
    weights: Numeric
    level: Numeric | None

    @classmethod
    def of(cls, position: np.ndarray, subspace: Subspace) -> "_Map":
        basis = None if subspace.basis is None else subspace.basis[:]
        sites = subspace.sites
        return cls(position, basis, sites.index, sites.weights, subspace.inputs.level)

    def __call__(self, coordinates: Array) -> Array:
        at_knots = coordinates[self.position]
        sites = at_knots if self.basis is None else at_knots @ self.basis.T
        picked = sites[self.index] if self.level is None else sites[self.level[:, None], self.index]
        return jnp.sum(picked * self.weights, axis=1)


class Reweighted(NamedTuple):
    """The `Target` for other likelihoods: u, and the noise e of a working Gaussian's draw."""

    working: Marginal
    size: int
    columns: Numeric
    maps: tuple[_Map, ...]
    base: Numeric
    weights: Numeric
    weighted: Numeric
    likelihood: RowLikelihood

    def _draw(self, u: Array, e: Array) -> tuple[_GaussianFit, Array, Array]:
        given = self.working.given(u)
        data = self.working.data
        values, latent = deviations(data.system, given.prior, given.factor, e[:, None])
        shift = coefficient_shift(self.working.design, given.params, data.guess, len(values))
        coordinates = given.solution.mean + values + shift
        return given, coordinates[:, 0], (given.solution.latent + latent)[:, 0]

    def potential(self, u: Array, e: Array) -> Array:
        given, coordinates, _ = self._draw(u, e)
        fixed = self.columns @ coordinates[: self.columns.shape[1]]
        f = sum((term(coordinates) for term in self.maps), fixed)
        return given.energy + _beyond_working(self, given.params, e, f)

    def record(self, u: Array, e: Array, key: Array) -> Draw:
        _, coordinates, latent = self._draw(u, e)
        return Draw(latent, None, coordinates)


class OnRows(NamedTuple):
    """`Reweighted`, for fewer rows than coordinates: e is the noise of each row's predictor."""

    model: Marginal  # whose reduced data are the rows, each with a weight of 1
    size: int
    base: Numeric
    weights: Numeric
    weighted: Numeric
    likelihood: RowLikelihood

    def _draw(self, u: Array, e: Array) -> tuple[Params, Array, Prior, Array, Array]:
        """The hyperparameters, the working energy, the prior, and f less its prior mean, then f."""
        (params, log_prior, prior) = self.model.prior(u)
        system = self.model.data.system
        assert isinstance(system, Direct)
        fixed = system.fixed * prior.sds[None]
        root = jnp.sqrt(self.weights)[:, None]
        covariance = system.covariance(prior._replace(noise=0.0)) + dot(fixed, fixed.T)
        prior = prior._replace(noise=JITTER * jnp.max(jnp.diagonal(covariance)))
        mean = -self.model.data.centered(self.model.design, params, prior.size)
        lower = cholesky(add_to_diagonal(root * covariance * root.T, 1.0))
        seen = solve_lower(lower, root * covariance)
        white = solve_lower(lower, self.weighted[:, None] / root - root * mean)
        spread = cholesky(add_to_diagonal(covariance - dot(seen.T, seen), prior.noise))
        f = dot(seen.T, white) + dot(spread, e[:, None])
        energy = (jnp.sum(white**2) + log_determinant(lower)) / 2 - log_prior
        return params, energy, prior, f, (mean + f)[:, 0]

    def potential(self, u: Array, e: Array) -> Array:
        params, energy, _, _, f = self._draw(u, e)
        return energy + _beyond_working(self, params, e, f)

    def record(self, u: Array, e: Array, key: Array) -> Draw:
        (_, _, prior, values, f) = self._draw(u, e)
        system = self.model.data.system
        factor = system.factor(prior)
        noise = jax.random.normal(key, (prior.size + system.rows, 1))
        latent = factor.solve(values).latent + deviations(system, prior, factor, noise)[1]
        return Draw(latent[:, 0], None, f)


def _beyond_working(target: Reweighted | OnRows, params: Params, e: Array, f: Array) -> Array:
    """The energy of the noise e, and what the working Gaussian misses at the predictor f."""
    true = target.likelihood.log_prob(target.base + f, params)
    return e @ e / 2 - jnp.sum(true - f * (target.weighted - target.weights * f / 2))


def target(
    objective: GaussianObjective | LaplaceObjective,
    mode: Point,
    columns: np.ndarray | None,
    subspaces: list[Subspace],
) -> Marginal | Reweighted | OnRows:
    space = objective.coordinates.space
    knots = objective.knots
    if isinstance(objective, GaussianObjective):
        return Marginal.of(space, knots, objective.data)
    working = mode.state.working
    data = objective.reduced(mode)
    expansion = objective.base, working.weights, working.weighted
    if isinstance(objective.solver, RowSolver):
        n = len(working.weights)
        data = data._replace(system=objective.solver.reduce(1.0).system, values=np.zeros(n))
        return OnRows(Marginal.of(space, knots, data), n, *expansion, objective.likelihood)
    maps = tuple(map(_Map.of, knots.positions, subspaces))
    marginal = Marginal.of(space, knots, data)
    size = knots.size + data.system.rows
    return Reweighted(marginal, size, np.asarray(columns), maps, *expansion, objective.likelihood)
