"""One joint fit on given features, with the check of each predictor's basis."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._arrays import float_dtype, frozen, to_float
from .._poison import poisoned
from .._programs import quick_jit
from ..conditioning._average_information import climb, moving_mode
from ..conditioning._data import Data, on_rows
from ..conditioning._double import in_double
from ..conditioning._laplace import Gaussian
from ..conditioning._resolution import Shortfall, assess, sampled
from ..gp._hsgp import HSGP
from ..inference._mode import Optimizer
from ..likelihoods._base import Likelihood
from ..priors._ordered import OrderedPriors
from ._function import JointFunction
from ._hyper import JointHyperparameters, levels, shared_spreads
from ._laplace import JointLaplace, in_chunks
from ._objective import JointObjective
from ._posterior import JointPosterior, poisoned_if
from ._predictor import Predictor, each_places
from ._rows import JointResponses

# The nats that a search may leave, which puts its mode within 5% of a posterior sd.
_TOLERANCE = 1e-3
# Rounding may move a mean by this many of its sds.
_ROUNDING_SDS = 0.25


class Features(NamedTuple):
    """What each predictor is made of: a layer's basis, or the rows as its anchors."""

    gps: tuple[HSGP, ...]
    anchored: tuple[bool, ...]


class JointStep(NamedTuple):
    posterior: JointPosterior
    shortfalls: tuple[Shortfall | None, ...]  # None for a predictor with anchors
    u: Array  # the coordinates of any hyperparameters that were fitted
    loses_digits: Array  # whether a level leaves the means too few


def _step(
    posterior: JointPosterior,
    data: Data,
    eta: Array,
    u: Array,
    fitted: tuple[tuple[int, ...], ...],
    dtype: Any,
) -> JointStep:
    """`eta` is the mode, `fitted` each layer's terms with a free ρ, and `dtype` the caller's."""
    held, data, eta = frozen((posterior, data, eta))
    places = each_places(data.rows, data.places.columns)
    seen = data.weights > 0
    responses = JointResponses(held.likelihood, data.y, eta, data.weights, data.known)
    slope, _, precision = responses.slopes(eta)
    variances = held._pinned(sampled(places))[0]
    shortfalls: list[Shortfall | None] = []
    for k, predictor in enumerate(held._mean._predictors):
        rows = places[k], seen, slope[:, k], precision[:, k, k]
        is_exact = predictor.anchors is not None
        shortfalls.append(
            None if is_exact else assess(predictor.gp, *rows, variances[:, k], fitted[k])
        )
    rounding = float(jnp.finfo(dtype).eps) / 2 * jnp.abs(held._level)
    lost = jnp.any(sampled(seen)[:, None] & (rounding[None] > _ROUNDING_SDS * jnp.sqrt(variances)))
    posterior = eqx.tree_at(lambda p: p.converged, posterior, posterior.converged & ~lost)
    resolved = [jnp.array(True) if each is None else each.ratio <= 1 for each in shortfalls]
    return JointStep(posterior._judged(resolved), tuple(shortfalls), u, lost)


@quick_jit
def condition_on(data: Data, features: Features, likelihood: Likelihood) -> JointStep:
    dtype = float_dtype()

    def run(arguments: tuple[Data, Features, Likelihood], _: None) -> JointStep:
        data, (gps, anchored), likelihood = arguments
        responses = JointResponses.of(likelihood, data)
        # It has no intercepts, but the search may start from their best values.
        start, scales = levels(responses)
        center = jnp.zeros_like(start)
        places = each_places(data.rows, data.places.columns)
        each = zip(gps, shared_spreads(data, scales, center), places, anchored, strict=True)
        predictors = tuple(
            Predictor(gp, spreads, at if exact else None) for gp, spreads, at, exact in each
        )
        laplace = JointLaplace(
            tuple(map(in_chunks, map(Predictor.fitted_features, predictors, places))),
            jnp.concatenate([predictor.scales() for predictor in predictors]),
            responses,
        )
        mode = laplace.mode(data.offset + start[None])
        z, root, evidence = poisoned_if(data.bad.any(), laplace.centered(laplace.posterior(mode)))
        mean = JointFunction.of(predictors, center, data.scaling, z)
        posterior = JointPosterior.of(mean, root, likelihood, evidence, mode.converged)
        return _step(posterior, data, mode.eta, to_float(jnp.zeros(0)), ((),) * len(gps), dtype)

    return on_rows(lambda *arguments: in_double(run, arguments), data, features, likelihood)


class _Problem(NamedTuple):
    data: Data
    features: Features
    likelihood: Likelihood
    priors: OrderedPriors

    def objective(self) -> JointObjective:
        gps, anchored = self.features
        hyper = JointHyperparameters.of(gps, self.likelihood, self.data, self.priors.by_name())
        return JointObjective.of(hyper, self.data, anchored)


def _posterior(
    objective: JointObjective, u: Array, found: Gaussian, converged: Array
) -> JointPosterior:
    data = objective.data
    bad = data.bad.any() | ~(data.weights > 0).any()
    z, root, evidence = poisoned_if(bad, objective.laplace(u).centered(found))
    mean = JointFunction.of(objective.predictors(u), objective.hyper.center, data.scaling, z)
    return JointPosterior.of(mean, root, objective.hyper.at(u)[1], evidence, converged)


@eqx.filter_custom_jvp
def _with_derivatives(
    problem: _Problem, found: tuple[JointPosterior, Array, Array]
) -> JointPosterior:
    """The posterior that was found, with its u and its mode. Nothing more is traced otherwise."""
    return found[0]


@_with_derivatives.def_jvp
def _implicitly(primals: Any, tangents: Any) -> Any:
    problem, (posterior, u, eta) = primals

    def again(problem: _Problem) -> JointPosterior:
        objective = problem.objective()
        mode = objective.laplace(u).mode(eta)

        def gaussian(u: Array) -> Gaussian:
            return objective.laplace(u).posterior(mode)

        moving = moving_mode(lambda u: gaussian(u).evidence + objective.hyper.log_prior(u), u)
        found = _posterior(objective, moving, gaussian(moving), posterior.converged)
        # Only a mode has a derivative.
        return jax.tree.map(
            lambda a: poisoned(a, posterior.converged) if eqx.is_inexact_array(a) else a, found
        )

    return _with_derivatives(*primals), eqx.filter_jvp(again, (problem,), tangents[:1])[1]


@quick_jit
def fit_on(
    data: Data,
    features: Features,
    likelihood: Likelihood,
    priors: OrderedPriors,
    optimizer: Optimizer,
    max_steps: int,
    earlier: Array | None,
) -> JointStep:
    """Its search also starts from the `earlier` mode of smaller bases, if there is one."""
    dtype = float_dtype()

    def run(
        arguments: tuple[Data, Features, Likelihood, OrderedPriors, Array | None], _: None
    ) -> JointStep:
        problem = _Problem(*arguments[:-1])
        objective = frozen(problem).objective()
        hyper = objective.hyper
        earlier = frozen(arguments[-1])
        starts = hyper.start[None] if earlier is None else jnp.stack([earlier, hyper.start])
        state = objective.blank()
        if objective.has_many_rows:
            start, eta = objective.rough_start(hyper.start, max_steps)
            starts = start[None]
            state = state._replace(eta=eta)
        summit = climb(objective, starts, state, optimizer, max_steps, _TOLERANCE)
        u = summit.point.u
        found, eta = summit.point.state
        posterior = _posterior(objective, u, found, summit.converged)
        posterior = _with_derivatives(problem, (posterior, u, eta))
        fitted = tuple(map(hyper.terms_with_free_rho, range(len(hyper.gps))))
        return _step(posterior, problem.data, eta, u, fitted, dtype)

    shared = features, likelihood, priors, earlier
    return on_rows(lambda *arguments: in_double(run, arguments), data, *shared)
