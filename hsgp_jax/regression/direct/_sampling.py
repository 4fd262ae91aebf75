"""A regression's density for NUTS, in the subspace of its `map` fit.

For a Gaussian likelihood the coordinates are integrated out, and drawn afterwards. Otherwise they
are drawn from the working Gaussian at each u, and weighted by what that Gaussian misses; so the
sampler sees standard normal noise, bent only by the likelihood's skewness.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._arrays import Numeric, Params
from ...inference._mode import Point
from ...inference._nuts import Draw
from ...likelihoods._rows import RowLikelihood
from ...priors._space import Space
from ..model._design import Design
from ..solvers._protocol import Factorization, Solution, deviations
from ..subspace._knots import Knots
from ..subspace._prior import Prior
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

    def given(self, u: Array) -> _GaussianFit:
        params, log_prior = self.space.constrain(u)
        terms = tuple(term.prior(params) for term in self.terms)
        sigma = params["sigma"] if self.conjugate else 1.0
        prior = Prior(self.design.sds, terms, jnp.asarray(sigma) ** 2)
        factor = self.data.system.factor(prior)
        solution = factor.solve(self.data.centered(self.design, params, prior.size))
        energy = (self.data.misfit(prior, solution) + factor.log_determinant) / 2 - log_prior
        return _GaussianFit(params, energy, prior, factor, solution)

    def potential(self, u: Array, e: Array) -> Array:
        return self.given(u).energy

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
        basis, sites = None if subspace.basis is None else subspace.basis[:], subspace.sites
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
        given, data = self.working.given(u), self.working.data
        values, latent = deviations(data.system, given.prior, given.factor, e[:, None])
        shift = coefficient_shift(self.working.design, given.params, data.guess, len(values))
        coordinates = given.solution.mean + values + shift
        return given, coordinates[:, 0], (given.solution.latent + latent)[:, 0]

    def potential(self, u: Array, e: Array) -> Array:
        given, coordinates, _ = self._draw(u, e)
        fixed = self.columns @ coordinates[: self.columns.shape[1]]
        f = sum((term(coordinates) for term in self.maps), fixed)
        true = self.likelihood.log_prob(self.base + f, given.params)
        return given.energy + e @ e / 2 - jnp.sum(true - f * (self.weighted - self.weights * f / 2))

    def record(self, u: Array, e: Array, key: Array) -> Draw:
        _, coordinates, latent = self._draw(u, e)
        return Draw(latent, None, coordinates)


def target(
    objective: GaussianObjective | LaplaceObjective,
    mode: Point,
    columns: np.ndarray | None,
    subspaces: list[Subspace],
) -> Marginal | Reweighted:
    space, knots = objective.coordinates.space, objective.knots
    if isinstance(objective, GaussianObjective):
        return Marginal.of(space, knots, objective.data)
    working, data = mode.state.working, objective.reduced(mode)
    maps = tuple(map(_Map.of, knots.positions, subspaces))
    marginal, size = Marginal.of(space, knots, data), knots.size + data.system.rows
    expansion = objective.base, working.weights, working.weighted
    return Reweighted(marginal, size, columns, maps, *expansion, objective.likelihood)
