"""Leave-one-out cross-validation from one fit.

Given the hyperparameters, dividing a row's Gaussian site out of the posterior leaves its predictor
as the other rows see it, which is its *cavity*. That is exact for Gaussian noise, and otherwise has
Laplace's accuracy (Vehtari, Mononen, Tolvanen, Sivula and Winther 2016). Wide posteriors, and
Student's t, take their sites from expectation propagation instead.

The hyperparameters are reweighted without the row. If component k of the mixture has the
probability π_k, and gives row i the density p_ik from its cavity, then without that row it weighs
in proportion to π_k / p_ik.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..._arrays import Params
from ...inference._compile import in_float64, serial_blas
from ...inference._coordinates import Coordinates
from ...inference._posterior import Hyperdraws, MixturePosterior
from ...likelihoods._family import Family
from ...likelihoods._rows import RowLikelihood
from ...priors._space import Space
from ...reporting._progress import report, working
from ..model._observed import Observed
from ..predictive._kriging import KnotPredictor
from ..predictive._predictor import values_at
from ..solvers._choice import solver_for
from ..subspace._budgets import FREE, MOST_KNOTS
from ..subspace._knots import Knots
from ..subspace._selection import (
    VISIBILITY,
    KnotBudget,
    PilotCovariance,
    Subspace,
    all_knots,
    beside_series,
    choose_knots,
    without_knots,
)
from ..subspace._sites import Weights
from ._expectation_propagation import cavities, propagated
from ._laplace import FINE_DECREMENT, LaplaceApproximation, LaplaceObjective, rows_precision

# About this many of a sampler's draws of the hyperparameters are used. More would lower the Monte
# Carlo error, at a pass over the rows for each.
_DRAWS = 128
# Each takes a factorization, so a fit with many directions uses only this many.
_DRAWS_IF_COSTLY = 24
# Knots are chosen for about this many of those, each of which adds to the cost of choosing.
_PILOTS = 4
# From this variance of any row's predictor, the sites of counts come from expectation propagation.
_PROPAGATED_VARIANCE = 0.5


@dataclass(frozen=True)
class LeaveOneOut:
    """How well a fit predicts each row from all the others.

    Attributes:
        elpd: The expected log predictive density, summed over the fitted rows. Higher is better.
        se: Its standard error.
        pointwise: (n,), each row's part in it.

    Example:
        x = np.linspace(0, 10, 50)
        y = np.sin(x) + np.random.default_rng(0).normal(0, 0.3, 50)
        loo = hs.fit(hs.Matern52(), x, y).loo()
        print(loo.elpd, loo.se)
    """

    elpd: float
    se: float
    pointwise: np.ndarray = field(repr=False)

    @classmethod
    def of(cls, pointwise: np.ndarray) -> "LeaveOneOut":
        """From each row's log predictive density."""
        se = np.sqrt(len(pointwise) * pointwise.var())
        return cls(float(pointwise.sum()), float(se), pointwise)


class Cavities(NamedTuple):
    """At one set of hyperparameters, each row as the others see it.

    Attributes:
        params: The hyperparameters.
        means: (n,), of the predictor.
        variances: (n,), of the predictor.
        log_densities: (n,), of the response, counted once whatever its weight.
    """

    params: Params
    means: np.ndarray
    variances: np.ndarray
    log_densities: np.ndarray


def leave_one_out(
    predictor: KnotPredictor,
    hyper: Space,
    posterior: MixturePosterior,
    data: Observed,
    family: type[Family],
) -> LeaveOneOut:
    """The log density of each fitted row given the others, times its weight."""
    log_densities = averaged_without_each_row(
        predictor, hyper, posterior, data, family, lambda left_out: left_out.log_densities
    )
    if data.weights is not None:
        log_densities = log_densities * data.weights
    return LeaveOneOut.of(log_densities)


def averaged_without_each_row(
    predictor: KnotPredictor,
    hyper: Space,
    posterior: MixturePosterior,
    data: Observed,
    family: type[Family],
    log_statistic: Callable[[Cavities], np.ndarray],
) -> np.ndarray:
    """The log of a statistic's mean over the mixture, as the posterior without each row weighs it.

    The last axis of the statistic, and of the result, is the rows'.
    """
    with in_float64(), serial_blas(), working("Leaving rows out"):
        most_draws = _DRAWS if predictor.knots.size <= FREE else _DRAWS_IF_COSTLY
        components, probabilities = _distinct_components(posterior, most_draws)
        objective = _objective_on_rows(predictor, hyper, posterior, data, family, components)

        log_total = np.array(-np.inf)
        log_mass = np.array(-np.inf)
        # Each component starts from the one before.
        last_working = None
        last_sites = None
        for params, probability in zip(components, probabilities, strict=True):
            report()
            # A cavity is a small difference where a row has much leverage, so it needs a fine mode.
            approximation = objective.expand(params, last_working, FINE_DECREMENT)
            last_working = approximation.working
            variances = approximation.variances()

            with np.errstate(over="ignore", invalid="ignore"):
                if _needs_propagation(family, variances):
                    approximation, variances = propagated(
                        objective, approximation, variances, last_sites
                    )
                    last_sites = approximation.working
                left_out, log_densities = _left_out(objective.likelihood, approximation, variances)
                log_weights = np.log(probability) - log_densities
                log_total = np.logaddexp(log_total, log_weights + log_statistic(left_out))
            log_mass = np.logaddexp(log_mass, log_weights)
    return log_total - log_mass


def _distinct_components(
    posterior: MixturePosterior, most_draws: int
) -> tuple[list[Params], list[float]]:
    """The mixture's distinct hyperparameters and their probabilities. NUTS's are thinned."""
    index = np.arange(len(posterior.probabilities))
    if posterior.method == "nuts":
        index = index[:: max(len(index) // most_draws, 1)]
    kept_probabilities = posterior.probabilities[index]

    components = []
    probabilities = []
    for params, places in Hyperdraws(posterior.hyper, index).distinct():
        components.append(params)
        probabilities.append(kept_probabilities[places].sum() / kept_probabilities.sum())
    return components, probabilities


def _objective_on_rows(
    predictor: KnotPredictor,
    hyper: Space,
    posterior: MixturePosterior,
    data: Observed,
    family: type[Family],
    components: Sequence[Params],
) -> LaplaceObjective:
    """The model on its fitted rows again, since a fit keeps no map from its knots to them.

    Gaussian rows are treated like any others, for which Laplace's method is exact.
    """
    design = predictor.knots.design
    params, latent = posterior.mode
    likelihood = data.likelihood(family)
    eta = data.offset + values_at(predictor, params, latent, data.rows, design.full_mask)
    precision = rows_precision(likelihood.precisions(likelihood.derivatives(eta, params)))

    pilots = list(components[:: max(len(components) // _PILOTS, 1)])
    subspaces = _subspaces_on_rows(predictor.knots, data, params, pilots, precision)
    points = tuple(subspace.knots for subspace in subspaces)
    knots = replace(predictor.knots, points=points, conjugate=False)

    solver = solver_for(data.rows.columns, subspaces)
    guess = design.coefficient_means(params)
    base = data.offset + data.rows.columns @ guess
    return LaplaceObjective(knots, Coordinates(hyper), solver, likelihood, base, guess, eta)


def _subspaces_on_rows(
    knots: Knots, data: Observed, params: Params, pilots: list[Params], precision: Weights
) -> list[Subspace]:
    """Subspaces for all the `pilots`, with at least as many knots as the fit had."""
    starting_subspace = all_knots if knots.design.expansion is None else without_knots
    starts = [starting_subspace(term, term.inputs(data.rows)) for term in knots.terms]
    if len(starts) > 1:
        precision = beside_series(starts[-1], params, precision)

    subspaces = []
    for start, fitted_knots in zip(starts, knots.prepared, strict=True):
        rank = len(fitted_knots[0])
        most = rank if start.term.levels else max(rank, MOST_KNOTS)
        budget = KnotBudget(free=rank, most=most, visibility=VISIBILITY / 3)
        pilot = PilotCovariance(start.term, pilots)
        subspaces.append(choose_knots(start, pilot, precision, budget, keep=False))
    return subspaces


def _needs_propagation(family: type[Family], variances: np.ndarray) -> bool:
    if family._robust:
        return True
    return family._link != "identity" and variances.max() > _PROPAGATED_VARIANCE


def _left_out(
    likelihood: RowLikelihood, approximation: LaplaceApproximation, variances: np.ndarray
) -> tuple[Cavities, np.ndarray]:
    """The rows' `Cavities`, and the (n,) log predictive density of each row with its weight."""
    params = approximation.params
    sites = approximation.working
    variances = variances + 1e-200
    cavity_means, cavity_variances = cavities(sites, variances)
    with_weights, _, _ = likelihood.tilted(
        params, cavity_means, cavity_variances, (sites.eta, variances)
    )
    if likelihood.weights is None:
        return Cavities(params, cavity_means, cavity_variances, with_weights), with_weights

    # The quadrature for one copy of a row is centered on the cavity times one copy's site.
    near_variances = 1 / (1 / cavity_variances + sites.weights / likelihood.weights)
    slopes_at_cavity = sites.derivatives.slope + sites.weights * (sites.eta - cavity_means)
    near_means = cavity_means + near_variances * slopes_at_cavity / likelihood.weights
    once, _, _ = replace(likelihood, weights=None).tilted(
        params, cavity_means, cavity_variances, (near_means, near_variances)
    )
    return Cavities(params, cavity_means, cavity_variances, once), with_weights
