"""One fit of the hyperparameters: on a basis, with or without a matrix, or on the rows."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import DTypeLike

from .._arrays import float_dtype, frozen, on_cpu
from .._poison import poisoned
from .._programs import on_arrays
from ..conditioning._average_information import climb, moving_mode
from ..conditioning._data import Data
from ..conditioning._hyper import Hyperparameters
from ..conditioning._laplace import Gaussian
from ..conditioning._large_condition import Solved, solve
from ..conditioning._large_search import Probed, search_by_probes
from ..conditioning._objectives import Approximate
from ..conditioning._responses import Responses
from ..conditioning.designs._linalg import in_turn
from ..gp._expansion import Expansion
from ..gp._hsgp import HSGP
from ..inference._mode import Optimizer
from ..kernels._parts import parts
from ..likelihoods._base import Likelihood
from ..likelihoods._continuous import Gaussian as GaussianNoise
from ..posterior._row_laplace import RowGaussian
from ..posterior._single import SinglePosterior, prior
from ..priors._ordered import OrderedPriors
from ._basis_search import search_gaussian, search_laplace
from ._ladder import Step
from ._row_search import OnRows
from ._steps import posterior_on_rows, step_on_basis, step_on_rows

# With more entries in Φ than this, one fit fills an accelerator, and a batch would gain nothing.
_BATCHED_ENTRIES = 2**24
# The nats that may be left to gain: on a basis in float32 and in float64, and on the rows, where
# each step is dear. The last leaves the mode within 2% of its posterior sd.
_SINGLE_TOLERANCE = 1e-6
_DOUBLE_TOLERANCE = 1e-8
_ROWS_TOLERANCE = 2e-4
# Rows that crowd together can show a ρ of this share of the shortest usual start.
_CROWDED = 0.2


class Options(NamedTuple):
    optimizer: Optimizer
    max_steps: int


class Problem(NamedTuple):
    data: Data
    gp: HSGP
    likelihood: Likelihood
    priors: OrderedPriors  # those that the caller chose
    origin: Array

    def centered(self) -> tuple[Hyperparameters, Responses]:
        """The hyperparameters, and the responses with their center in the offset."""
        responses = Responses.of(self.likelihood, self.data)
        priors = self.priors.by_name()
        hyper = Hyperparameters.of(self.gp, self.data, responses, priors, self.origin)
        return hyper, responses.shifted(hyper.center)

    def objective(self) -> Approximate:
        hyper, responses = self.centered()
        return Approximate(hyper, self.data.design(self.gp), responses)

    def objective_on_rows(self) -> OnRows:
        hyper, responses = self.centered()
        return OnRows(hyper, self.data.places, responses)

    @property
    def is_conjugate(self) -> bool:
        """Whether the rows can be reduced once and for all."""
        moves = any(part.moves for part in parts(self.gp.kernel))
        return type(self.likelihood) is GaussianNoise and not self.data.known and not moves

    @property
    def is_bad(self) -> Array:
        return self.data.bad.any() | ~(self.data.weights > 0).any()

    def prior(self, hyper: Hyperparameters, u: Array) -> SinglePosterior:
        setting = hyper.at(u)
        return prior(
            setting.gp,
            setting.likelihood,
            hyper.level + setting.mean,
            hyper.spreads,
            self.data.scaling,
        )

    def posterior(
        self, hyper: Hyperparameters, u: Array, found: Gaussian | Solved, sound: Array
    ) -> SinglePosterior:
        return self.prior(hyper, u)._after(found, sound & ~hyper.constant, self.is_bad)

    def posterior_on_rows(
        self, hyper: Hyperparameters, u: Array, found: RowGaussian, sound: Array, span: Expansion
    ) -> SinglePosterior:
        before = self.prior(hyper, u)
        return posterior_on_rows(
            before, span, self.data, found, sound & ~hyper.constant, self.is_bad
        )


class SearchResult(NamedTuple):
    posterior: SinglePosterior
    u: Array
    near: Array  # the weights, or on the rows the predictor
    fitted: tuple[int, ...]  # the terms whose ρ was free


def _resumed(hyper: Hyperparameters, u: Array, is_doubtful: Array) -> Array:
    """The starts after a smaller basis had its mode at `u`: that, and if in doubt a short ρ."""
    earlier = jnp.where(jnp.isfinite(u).all(), u, hyper.flexible)
    return jnp.stack([jnp.where(is_doubtful, hyper.short, jnp.nan), earlier])


def _search(
    options: Options, problem: Problem, earlier: tuple[Array, Array] | None
) -> SearchResult:
    objective = problem.objective()
    hyper = objective.hyper
    is_near: Array | bool = False
    if earlier is not None:
        objective = replace(objective, hyper=replace(hyper, starts=_resumed(hyper, *earlier)))
        is_near = ~earlier[1]
    tolerance = _SINGLE_TOLERANCE if float_dtype() == np.float32 else _DOUBLE_TOLERANCE
    if problem.is_conjugate:
        summit, found = search_gaussian(objective, *options, tolerance)
    else:
        summit, found = search_laplace(objective, *options, tolerance, is_near)
    u = summit.point.u
    posterior = problem.posterior(hyper, u, found, summit.converged)
    return SearchResult(posterior, u, found.z, hyper.terms_with_free_rho)


def _again_on_basis(problem: Problem, found: SearchResult) -> SinglePosterior:
    objective = problem.objective()
    hyper = objective.hyper
    there = objective.laplace(hyper.at(found.u))
    mode = there.mode((found.near, there.predictor(found.near)))

    def gaussian(u: Array) -> Gaussian:
        return objective.laplace(hyper.at(u)).posterior(mode)

    u = moving_mode(lambda u: gaussian(u).evidence + hyper.log_prior(u), found.u)
    return problem.posterior(hyper, u, gaussian(u), found.posterior.converged)


def _again_on_rows(problem: Problem, found: SearchResult) -> SinglePosterior:
    objective = problem.objective_on_rows()
    hyper = objective.hyper
    mode = objective.laplace(found.u).mode(found.near)

    def gaussian(u: Array) -> RowGaussian:
        return objective.laplace(u).posterior(mode)

    u = moving_mode(lambda u: gaussian(u).evidence + hyper.log_prior(u), found.u)
    span = found.posterior._span
    assert span is not None
    return problem.posterior_on_rows(hyper, u, gaussian(u), found.posterior.converged, span)


@eqx.filter_custom_jvp
def _with_derivatives(problem: Problem, found: SearchResult) -> SinglePosterior:
    """The posterior that was found. Nothing more is traced unless it is differentiated."""
    return found.posterior


@_with_derivatives.def_jvp
def _implicitly(
    primals: tuple[Problem, SearchResult], tangents: tuple[Problem, SearchResult]
) -> Any:
    problem, found = primals
    rebuild = _again_on_basis if found.posterior._sites is None else _again_on_rows
    # Only a mode has a derivative.
    valid = found.posterior.converged

    def again(problem: Problem) -> SinglePosterior:
        def mark(leaf: Any) -> Any:
            return poisoned(leaf, valid) if eqx.is_inexact_array(leaf) else leaf

        return jax.tree.map(mark, rebuild(problem, found))

    slopes = eqx.filter_jvp(again, (problem,), tangents[:1])[1]
    return _with_derivatives(problem, found), slopes


def search_on_basis(options: Options, problem: Problem, before: Step | None) -> SearchResult:
    search = partial(_search, options)
    held = frozen((problem, before and (before.u, before.is_doubtful)))
    # In a loop, no member of a batch waits for the slowest, and only one holds its chunk.
    looped = on_cpu() or len(problem.data.y) * len(problem.gp.beta) > _BATCHED_ENTRIES
    found = on_arrays(in_turn, search, *held) if looped else search(*held)
    return found._replace(posterior=_with_derivatives(problem, found))


def _search_by_probes(options: Options, problem: Problem) -> SearchResult:
    hyper, responses = problem.centered()
    objective = Probed(hyper, problem.data.transform(problem.gp), responses)
    summit = search_by_probes(objective, *options)
    u = summit.point.u
    visited = summit.point.state
    found, converged = solve(objective.laplace(hyper.at(u)), (visited.z, visited.eta))
    posterior = problem.posterior(hyper, u, found, summit.converged & converged)
    return SearchResult(posterior, u, found.z, hyper.terms_with_free_rho)


def fit_on_basis(options: Options, problem: Problem, before: Step | None) -> Step:
    """It starts from the mode of the step `before`, if there was one."""
    if problem.data.large:
        found = on_arrays(in_turn, partial(_search_by_probes, options), problem)
    else:
        found = search_on_basis(options, problem, before)
    return step_on_basis(found.posterior, problem.data, found.u, problem.origin, found.fitted)


def fit_on_rows(
    options: Options, problem: Problem, span: Expansion, before: Step | None, dtype: DTypeLike
) -> Step:
    held, before = frozen((problem, before))
    objective = held.objective_on_rows()
    hyper = objective.hyper
    if before is None:
        starts = jnp.vstack([hyper.starts, hyper.shortened(hyper.flexible, _CROWDED, 1.0)])
    else:
        starts = _resumed(hyper, before.u, before.is_doubtful)
    summit = climb(objective, starts, objective.blank(), *options, _ROWS_TOLERANCE, hyper.restart)
    u = summit.point.u
    visited = summit.point.state
    posterior = held.posterior_on_rows(hyper, u, visited.found, summit.converged, span)
    found = SearchResult(posterior, u, visited.eta, hyper.terms_with_free_rho)
    return step_on_rows(
        _with_derivatives(problem, found), problem.data, u, visited.least_std, dtype
    )
