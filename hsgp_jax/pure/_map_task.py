"""One fit of the hyperparameters u: on a basis, on a large basis, or with the exact GP.

Each sets up u with its priors and starts, searches for the mode, and forms the posterior there. A
step of the ladder that follows another starts from that one's mode.

The searches carry no derivative. If the result is differentiated, the posterior is built once more
at the mode that was found, with u as the implicit function of the inputs that keeps the gradient of
its log posterior at zero.
"""

from dataclasses import replace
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
from ..conditioning._average_information import differentiable_mode, find_best_mode
from ..conditioning._hyper import Hyperparameters
from ..conditioning._laplace import WeightGaussian
from ..conditioning._large_condition import LargeGaussian, posterior_at, without_derivative
from ..conditioning._large_search import Probed, search_by_probes
from ..conditioning._objectives import BasisObjective
from ..conditioning._responses import TracedResponses
from ..conditioning.designs._blocks import warps_inputs
from ..conditioning.designs._linalg import looped_under_vmap
from ..gp._expansion import Expansion
from ..inference._mode import Optimizer
from ..likelihoods._base import Likelihood
from ..likelihoods._continuous import Gaussian as GaussianNoise
from ..posterior._row_laplace import RowGaussian
from ..posterior._single import SinglePosterior
from ..priors._ordered import OrderedPriors
from ._basis_search import search_gaussian, search_laplace
from ._exact_objective import ExactObjective
from ._ladder import LadderTask
from ._steps import LadderStep, check_basis, check_exact, exact_posterior

# With more entries in Φ than this, one fit fills an accelerator, and a batch would gain nothing.
_BATCHED_ENTRIES = 2**24
# The nats that may be left to gain on a basis, where steps are cheap and rounding sets the limit.
_FLOAT32_NATS = 1e-6
# The same where rounding allows more.
_FLOAT64_NATS = 1e-8
# A step of the exact GP is dear. This many nats leave the mode within 2% of its posterior sd.
_EXACT_NATS = 2e-4
# Rows that crowd together can show a ρ of this share of the shortest usual start.
_CROWDED_RHO_SHARE = 0.2


class MapTask(LadderTask):
    """The work of `fit_map`.

    Attributes:
        priors: those that the caller chose.
        origin: what was taken from y before it was rounded to JAX's dtype.
    """

    likelihood: Likelihood
    priors: OrderedPriors
    origin: Array
    optimizer: Optimizer = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)

    resumes = True

    def fit_basis(self, before: LadderStep | None) -> LadderStep:
        if self.data.large:
            task = without_derivative("The derivative of fit_map", self)
            found = on_arrays(looped_under_vmap, _search_large_basis, task)
            posterior = found.posterior
        else:
            held, earlier = frozen((self, _EarlierMode.of(before)))
            if self._loops_over_batch:
                found = on_arrays(looped_under_vmap, _search_basis, held, earlier)
            else:
                found = _search_basis(held, earlier)
            posterior = _with_derivatives(self, found)
        return check_basis(posterior, self.data, found.u, self.origin, found.fitted_terms)

    def fit_exact(self, span: Expansion, before: LadderStep | None, dtype: DTypeLike) -> LadderStep:
        held, earlier = frozen((self, _EarlierMode.of(before)))
        found, least_std = _search_exact(held, span, earlier)
        return check_exact(_with_derivatives(self, found), self.data, found.u, least_std, dtype)

    @property
    def _loops_over_batch(self) -> bool:
        """Whether `vmap` runs the searches one after another.

        Then no member waits for the slowest, and only one holds its chunk of rows. On a CPU it also
        avoids jaxlib's batched LAPACK calls, which can deadlock.
        """
        return on_cpu() or len(self.data.y) * len(self.gp.beta) > _BATCHED_ENTRIES

    @property
    def is_reducible(self) -> bool:
        """Whether the rows can be reduced once, for all values of the hyperparameters."""
        has_plain_noise = type(self.likelihood) is GaussianNoise and not self.data.known
        return has_plain_noise and not warps_inputs(self.gp.kernel)

    @property
    def is_bad(self) -> Array:
        """Whether some row is invalid, or none has any weight."""
        return self.data.bad.any() | ~(self.data.weights > 0).any()

    def set_up(self) -> tuple[Hyperparameters, TracedResponses]:
        """The hyperparameters, and the responses with their center in the offset."""
        responses = TracedResponses.of(self.likelihood, self.data)
        priors = self.priors.by_name()
        hyper = Hyperparameters.of(self.gp, self.data, responses, priors, self.origin)
        return hyper, responses.shifted(hyper.center)

    def basis_objective(self) -> BasisObjective:
        hyper, responses = self.set_up()
        return BasisObjective(hyper, self.data.design(self.gp), responses)

    def exact_objective(self) -> ExactObjective:
        hyper, responses = self.set_up()
        return ExactObjective(hyper, self.data.places, responses)

    def basis_posterior(
        self,
        hyper: Hyperparameters,
        u: Array,
        found: WeightGaussian | LargeGaussian,
        converged: Array,
    ) -> SinglePosterior:
        """The `Posterior` at `u`, from the weights' Gaussian that was `found` there."""
        converged = converged & ~hyper.is_degenerate
        return self._prior_at(hyper, u)._with_weights(found, converged, self.is_bad)

    def exact_posterior(
        self,
        hyper: Hyperparameters,
        u: Array,
        found: RowGaussian,
        converged: Array,
        span: Expansion,
    ) -> SinglePosterior:
        """The `Posterior` at `u`, from the sites that were `found` there."""
        converged = converged & ~hyper.is_degenerate
        prior = self._prior_at(hyper, u)
        return exact_posterior(prior, span, self.data, found, converged, self.is_bad)

    def _prior_at(self, hyper: Hyperparameters, u: Array) -> SinglePosterior:
        setting = hyper.at(u)
        level = hyper.level + setting.mean
        return SinglePosterior._before_rows(
            setting.gp, setting.likelihood, level, hyper.spreads, self.data.scaling
        )


class _EarlierMode(NamedTuple):
    """What a search takes from the step on a smaller basis."""

    u: Array
    is_doubtful: Array  # whether the mode may lie somewhere else in a larger basis

    @classmethod
    def of(cls, step: LadderStep | None) -> "_EarlierMode | None":
        return None if step is None else cls(step.u, step.is_doubtful)

    def starts(self, hyper: Hyperparameters) -> Array:
        """(2, d): a short ρ, which is tried only if in doubt, and then that mode."""
        short = jnp.where(self.is_doubtful, hyper.short, jnp.nan)
        mode = jnp.where(jnp.isfinite(self.u).all(), self.u, hyper.flexible)
        return jnp.stack([short, mode])


class _FoundMode(NamedTuple):
    """The result of a search, without derivatives."""

    posterior: SinglePosterior
    u: Array
    inner_mode: Array  # the weights z; or for the exact GP the predictor at the rows
    fitted_terms: tuple[int, ...]  # those whose ρ was free


def _search_basis(task: MapTask, earlier: _EarlierMode | None) -> _FoundMode:
    objective = task.basis_objective()
    hyper = objective.hyper
    tolerance = _FLOAT32_NATS if float_dtype() == np.float32 else _FLOAT64_NATS

    starts_near_mode: Array | bool = False
    if earlier is not None:
        objective = replace(objective, hyper=replace(hyper, starts=earlier.starts(hyper)))
        starts_near_mode = ~earlier.is_doubtful

    if task.is_reducible:
        best, weights = search_gaussian(objective, task.optimizer, task.max_steps, tolerance)
    else:
        best, weights = search_laplace(
            objective, task.optimizer, task.max_steps, tolerance, starts_near_mode
        )

    u = best.point.u
    posterior = task.basis_posterior(hyper, u, weights, best.converged)
    return _FoundMode(posterior, u, weights.z, hyper.terms_with_free_rho)


def _search_large_basis(task: MapTask) -> _FoundMode:
    hyper, responses = task.set_up()
    objective = Probed(hyper, task.data.transform(task.gp), responses)
    u, mode = search_by_probes(objective, task.optimizer, task.max_steps)
    weights = posterior_at(objective.laplace(hyper.at(u)), mode)
    posterior = task.basis_posterior(hyper, u, weights, mode.converged)
    return _FoundMode(posterior, u, weights.z, hyper.terms_with_free_rho)


def _search_exact(
    task: MapTask, span: Expansion, earlier: _EarlierMode | None
) -> tuple[_FoundMode, Array]:
    """The exact GP's mode, and the least posterior sd at the rows there."""
    objective = task.exact_objective()
    hyper = objective.hyper
    if earlier is None:
        for_crowded_rows = hyper.shortened(hyper.flexible, rho=_CROWDED_RHO_SHARE, sigma=1.0)
        starts = jnp.vstack([hyper.starts, for_crowded_rows])
    else:
        starts = earlier.starts(hyper)

    state = objective.initial_state()
    best = find_best_mode(
        objective, starts, state, task.optimizer, task.max_steps, _EXACT_NATS, hyper.restart
    )

    u = best.point.u
    state = best.point.state
    posterior = task.exact_posterior(hyper, u, state.found, best.converged, span)
    return _FoundMode(posterior, u, state.eta, hyper.terms_with_free_rho), state.least_std


def _rebuild_on_basis(task: MapTask, found: _FoundMode) -> SinglePosterior:
    """The posterior that was `found`, as a differentiable function of the task."""
    objective = task.basis_objective()
    hyper = objective.hyper
    laplace = objective.laplace(hyper.at(found.u))
    mode = laplace.mode((found.inner_mode, laplace.predictor(found.inner_mode)))

    def gaussian_at(u: Array) -> WeightGaussian:
        return objective.laplace(hyper.at(u)).posterior(mode)

    u = differentiable_mode(lambda u: gaussian_at(u).evidence + hyper.log_prior(u), found.u)
    return task.basis_posterior(hyper, u, gaussian_at(u), found.posterior.converged)


def _rebuild_exact(task: MapTask, found: _FoundMode) -> SinglePosterior:
    """The same for the exact GP."""
    objective = task.exact_objective()
    hyper = objective.hyper
    mode = objective.laplace(found.u).mode(found.inner_mode)
    span = found.posterior._span
    assert span is not None

    def gaussian_at(u: Array) -> RowGaussian:
        return objective.laplace(u).posterior(mode)

    u = differentiable_mode(lambda u: gaussian_at(u).evidence + hyper.log_prior(u), found.u)
    return task.exact_posterior(hyper, u, gaussian_at(u), found.posterior.converged, span)


@eqx.filter_custom_jvp
def _with_derivatives(task: MapTask, found: _FoundMode) -> SinglePosterior:
    """The posterior that was found. Nothing more is traced unless it is differentiated."""
    return found.posterior


@_with_derivatives.def_jvp
def _with_derivatives_jvp(
    primals: tuple[MapTask, _FoundMode], tangents: tuple[MapTask, _FoundMode]
) -> tuple[SinglePosterior, SinglePosterior]:
    task, found = primals
    task_tangent, _ = tangents
    rebuild = _rebuild_on_basis if found.posterior._sites is None else _rebuild_exact

    # Only a mode has a derivative.
    def nan_unless_converged(leaf: Any) -> Any:
        return poisoned(leaf, found.posterior.converged) if eqx.is_inexact_array(leaf) else leaf

    def posterior_of(task: MapTask) -> SinglePosterior:
        return jax.tree.map(nan_unless_converged, rebuild(task, found))

    _, posterior_tangent = eqx.filter_jvp(posterior_of, (task,), (task_tangent,))
    return _with_derivatives(task, found), posterior_tangent
