"""One joint fit on given features, with the check of each predictor's basis.

`condition_on` takes the hyperparameters as they are, and `fit_on` searches for their mode. That
search carries no derivative. Those of its result come from the equation that the mode solves, and
are traced only if they are asked for.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._arrays import float_dtype, frozen, to_float
from .._poison import poisoned
from .._programs import quick_jit
from ..conditioning._average_information import differentiable_mode, find_best_mode
from ..conditioning._data import Data, on_cleaned_rows
from ..conditioning._double import in_double
from ..conditioning._laplace import WeightGaussian
from ..conditioning._resolution import BasisShortfall, assess_basis, sampled
from ..gp._hsgp import HSGP
from ..inference._mode import Optimizer
from ..likelihoods._base import Likelihood
from ..priors._ordered import OrderedPriors
from ._function import JointFunction
from ._hyper import JointHyperparameters, levels, shared_spreads
from ._laplace import JointLaplace, in_chunks
from ._objective import JointObjective
from ._posterior import JointPosterior, poisoned_if
from ._predictor import all_scales, build_predictors, fitted_places
from ._rows import JointResponses

# What a search may leave, which puts its mode within 5% of a posterior sd.
_TOLERANCE_NATS = 1e-3
# Rounding may move a mean by this many of its sds, which adds about 3% to its error.
_MAX_ROUNDING_SDS = 0.25


class JointFeatures(NamedTuple):
    """What each predictor is made of: its layer's basis or, if it is `anchored`, the rows."""

    gps: tuple[HSGP, ...]
    anchored: tuple[bool, ...]


class JointStep(NamedTuple):
    """A fit on one set of features.

    Attributes:
        posterior: the result.
        shortfalls: the check of each predictor's basis, or None for one with anchors.
        u: the coordinates of any hyperparameters that were fitted.
        loses_digits: whether an intercept is so large that it leaves the means too few.
    """

    posterior: JointPosterior
    shortfalls: tuple[BasisShortfall | None, ...]
    u: Array
    loses_digits: Array


def _checked_step(
    posterior: JointPosterior,
    data: Data,
    eta: Array,
    u: Array,
    free_terms: tuple[tuple[int, ...], ...],
    caller_dtype: Any,
) -> JointStep:
    """Check the bases and the precision of a posterior.

    `eta` holds the predictors at the mode, (n, K), and `free_terms` each layer's terms that have a
    fitted ρ.
    """
    checked, data, eta = frozen((posterior, data, eta))
    places = fitted_places(data)
    seen = data.weights > 0
    responses = JointResponses(checked.likelihood, data.y, eta, data.weights, data.known)
    slope, _, precision = responses.derivatives(eta)
    variances, _ = checked._conditional_variances(sampled(places))

    shortfalls: list[BasisShortfall | None] = []
    resolved = []
    for k, predictor in enumerate(checked._mean._predictors):
        if predictor.anchors is None:
            rows = (places[k], seen, slope[:, k], precision[:, k, k])
            shortfall = assess_basis(predictor.gp, *rows, variances[:, k], free_terms[k])
            shortfalls.append(shortfall)
            resolved.append(shortfall.ratio <= 1)
        else:
            shortfalls.append(None)
            resolved.append(jnp.array(True))

    rounding = float(jnp.finfo(caller_dtype).eps) / 2 * jnp.abs(checked._level)
    is_too_coarse = rounding[None] > _MAX_ROUNDING_SDS * jnp.sqrt(variances)
    loses_digits = jnp.any(sampled(seen)[:, None] & is_too_coarse)

    converged = posterior.converged & ~loses_digits
    posterior = eqx.tree_at(lambda tree: tree.converged, posterior, converged)
    return JointStep(posterior._judged(resolved), tuple(shortfalls), u, loses_digits)


@quick_jit
def condition_on(data: Data, features: JointFeatures, likelihood: Likelihood) -> JointStep:
    """Return the posterior for the layers' own kernels and the likelihood's own parameters."""
    caller_dtype = float_dtype()

    def run(arguments: tuple[Data, JointFeatures, Likelihood], _: None) -> JointStep:
        data, features, likelihood = arguments
        responses = JointResponses.of(likelihood, data)

        # It has no intercepts, but the search may start from their best values.
        best_level, scales = levels(responses)
        zeros = jnp.zeros_like(best_level)
        spreads = shared_spreads(data, scales, intercept_sds=zeros)
        predictors = build_predictors(features.gps, spreads, features.anchored, data)

        chunks = []
        for predictor, places in zip(predictors, fitted_places(data), strict=True):
            chunks.append(in_chunks(predictor.fitted_features(places)))
        laplace = JointLaplace(tuple(chunks), all_scales(predictors), responses)
        mode = laplace.mode(near=data.offset + best_level[None])
        z, root, evidence = poisoned_if(data.bad.any(), laplace.centered(laplace.posterior(mode)))

        mean = JointFunction.of(predictors, zeros, data.scaling, z)
        posterior = JointPosterior.of(mean, root, likelihood, evidence, mode.converged)
        no_u = to_float(jnp.zeros(0))
        no_free_terms = ((),) * len(predictors)
        return _checked_step(posterior, data, mode.eta, no_u, no_free_terms, caller_dtype)

    return on_cleaned_rows(lambda *arguments: in_double(run, arguments), data, features, likelihood)


class _JointProblem(NamedTuple):
    """All that a fit depends on, and so may be differentiated in."""

    data: Data
    features: JointFeatures
    likelihood: Likelihood
    priors: OrderedPriors

    def objective(self) -> JointObjective:
        gps, anchored = self.features
        hyper = JointHyperparameters.of(gps, self.likelihood, self.data, self.priors.by_name())
        return JointObjective.of(hyper, self.data, anchored)


def _posterior(
    objective: JointObjective, u: Array, gaussian: WeightGaussian, converged: Array
) -> JointPosterior:
    """Return the posterior at u, from the `gaussian` at the weights' mode."""
    data = objective.data
    has_rows = (data.weights > 0).any()
    bad = data.bad.any() | ~has_rows
    z, root, evidence = poisoned_if(bad, objective.laplace(u).centered(gaussian))

    mean = JointFunction.of(objective.predictors(u), objective.hyper.center, data.scaling, z)
    likelihood = objective.hyper.likelihood_at(u)
    return JointPosterior.of(mean, root, likelihood, evidence, converged)


@eqx.filter_custom_jvp
def _with_derivatives(
    problem: _JointProblem, found: tuple[JointPosterior, Array, Array]
) -> JointPosterior:
    """Return the posterior that was `found`, with its implicit derivatives in the `problem`.

    `found` also holds its u, and its predictors at the mode.
    """
    posterior, _, _ = found
    return posterior


@_with_derivatives.def_jvp
def _with_derivatives_jvp(primals: Any, tangents: Any) -> Any:
    problem, (posterior, u, eta) = primals
    problem_tangent, _ = tangents

    def only_if_converged(leaf: Any) -> Any:
        # Only a mode has a derivative.
        return poisoned(leaf, posterior.converged) if eqx.is_inexact_array(leaf) else leaf

    def rebuild(problem: _JointProblem) -> JointPosterior:
        objective = problem.objective()
        mode = objective.laplace(u).mode(near=eta)

        def gaussian_at(u: Array) -> WeightGaussian:
            return objective.laplace(u).posterior(mode)

        def log_posterior(u: Array) -> Array:
            return gaussian_at(u).evidence + objective.hyper.log_prior(u)

        moving_u = differentiable_mode(log_posterior, u)
        rebuilt = _posterior(objective, moving_u, gaussian_at(moving_u), posterior.converged)
        return jax.tree.map(only_if_converged, rebuilt)

    primal = _with_derivatives(*primals)
    _, tangent = eqx.filter_jvp(rebuild, (problem,), (problem_tangent,))
    return primal, tangent


@quick_jit
def fit_on(
    data: Data,
    features: JointFeatures,
    likelihood: Likelihood,
    priors: OrderedPriors,
    optimizer: Optimizer,
    max_steps: int,
    earlier: Array | None,
) -> JointStep:
    """Return the posterior at the mode of the hyperparameters.

    The search also starts from `earlier`, the mode u of smaller bases, if there is one.
    """
    caller_dtype = float_dtype()

    def run(
        arguments: tuple[Data, JointFeatures, Likelihood, OrderedPriors, Array | None], _: None
    ) -> JointStep:
        data, features, likelihood, priors, earlier = arguments
        problem = _JointProblem(data, features, likelihood, priors)
        objective = frozen(problem).objective()
        hyper = objective.hyper

        state = objective.blank()
        if objective.has_many_rows:
            start, eta = objective.rough_start(hyper.start, max_steps)
            starts = start[None]
            state = state._replace(eta=eta)
        elif earlier is None:
            starts = hyper.start[None]
        else:
            starts = jnp.stack([frozen(earlier), hyper.start])

        summit = find_best_mode(objective, starts, state, optimizer, max_steps, _TOLERANCE_NATS)
        u = summit.point.u
        gaussian, eta = summit.point.state
        posterior = _posterior(objective, u, gaussian, summit.converged)
        posterior = _with_derivatives(problem, (posterior, u, eta))

        free_terms = tuple(hyper.terms_with_free_rho(k) for k in range(len(hyper.gps)))
        return _checked_step(posterior, data, eta, u, free_terms, caller_dtype)

    shared = (features, likelihood, priors, earlier)
    return on_cleaned_rows(lambda *arguments: in_double(run, arguments), data, *shared)
