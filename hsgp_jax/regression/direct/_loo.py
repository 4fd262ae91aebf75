"""Leave-one-out cross-validation from one fit.

Given the hyperparameters, dividing a row's Gaussian site out of the posterior leaves its predictor
as the other rows see it: exactly for Gaussian noise, and otherwise to Laplace's accuracy (Vehtari,
Mononen, Tolvanen, Sivula and Winther 2016). The hyperparameters are reweighted without the row.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..._arrays import Params
from ...inference._compile import in_float64, serial_blas
from ...inference._coordinates import Coordinates
from ...inference._posterior import Hyperdraws, Posterior
from ...likelihoods._family import Family
from ...likelihoods._rows import RowLikelihood
from ...priors._space import Space
from ...reporting._progress import report, working
from ..model._observed import Observed
from ..predictive._kriging import KnotPredictor
from ..predictive._predictor import values_at
from ..solvers._choice import solver_for
from ..subspace._budgets import FREE, MOST_KNOTS
from ..subspace._selection import (
    VISIBILITY,
    KnotBudget,
    PilotCovariance,
    all_knots,
    beside_series,
    choose_knots,
    without_knots,
)
from ..subspace._sites import Weights
from ._laplace import LaplaceApproximation, LaplaceObjective, rows_precision
from ._propagation import cavities, propagated

# Of a sampler's hyperparameters this many are used; fewer where the fit has many directions.
_DRAWS = 128
_FEW_DRAWS = 24
# From this variance of any row's predictor, the sites of counts come from expectation propagation.
_WIDE = 0.5


@dataclass(frozen=True)
class LeaveOneOut:
    """The expected log predictive density, its standard error, and each row's part in it."""

    elpd: float
    se: float
    pointwise: np.ndarray = field(repr=False)

    @classmethod
    def of(cls, pointwise: np.ndarray) -> "LeaveOneOut":
        se = np.sqrt(len(pointwise) * pointwise.var())
        return cls(float(pointwise.sum()), float(se), pointwise)


def _hyperparameters(posterior: Posterior, most: int) -> Iterator[tuple[Params, float]]:
    index = np.arange(len(posterior.probabilities))
    if posterior.method == "nuts":
        index = index[:: max(len(index) // most, 1)]
    for params, places in Hyperdraws(posterior.hyper, index).distinct():
        probabilities = posterior.probabilities[index]
        yield params, probabilities[places].sum() / probabilities.sum()


class Cavities(NamedTuple):
    """At one set of hyperparameters, each row's predictor and response as the others see them."""

    params: Params
    means: np.ndarray
    variances: np.ndarray
    log_densities: np.ndarray


def _left_out(
    likelihood: RowLikelihood, at: LaplaceApproximation, variances: np.ndarray
) -> tuple[Cavities, np.ndarray]:
    """The rows' `Cavities`, and the log predictive density of each weighted likelihood."""
    eta = at.working.eta
    slope = at.working.derivatives.slope
    weights = at.working.weights
    variances = variances + 1e-200
    cavity = cavity_means, cavity_variances = cavities(at.working, variances)
    weighted = likelihood.tilted(at.params, *cavity, (eta, variances))[0]
    if likelihood.weights is None:
        return Cavities(at.params, *cavity, weighted), weighted
    variances = 1 / (1 / cavity_variances + weights / likelihood.weights)
    mean = cavity_means + variances * (slope + weights * (eta - cavity_means)) / likelihood.weights
    once = replace(likelihood, weights=None)
    densities = once.tilted(at.params, *cavity, (mean, variances))[0]
    return Cavities(at.params, *cavity, densities), weighted


def averaged_without_each_row(
    predictor: KnotPredictor,
    hyper: Space,
    posterior: Posterior,
    data: Observed,
    family: type[Family],
    log_statistic: Callable[[Cavities], np.ndarray],
) -> np.ndarray:
    """The log of a statistic's mean over the mixture, as each row's posterior without it weighs it.

    Knots are chosen again on the fitted rows. The last axis of the statistic is the rows'.
    """
    knots = predictor.knots
    with in_float64(), serial_blas(), working("Leaving rows out"):
        sets = list(_hyperparameters(posterior, _DRAWS if knots.size <= FREE else _FEW_DRAWS))
        likelihood = data.likelihood(family)
        design = knots.design
        eta = data.offset + values_at(predictor, *posterior.mode, data.rows, design.full_mask)
        derivatives = likelihood.derivatives(eta, posterior.mode[0])
        precision: Weights = rows_precision(likelihood.precisions(derivatives))
        pilots = [params for params, _ in sets[:: max(len(sets) // 4, 1)]]
        begin = all_knots if design.expansion is None else without_knots
        subspaces = []
        starts = [begin(term, term.inputs(data.rows)) for term in knots.terms]
        if len(starts) > 1:
            precision = beside_series(starts[-1], posterior.mode[0], precision)
        for start, points in zip(starts, knots.prepared, strict=True):
            term = start.term
            rank = len(points[0])
            budget = KnotBudget(
                rank, rank if term.levels else max(rank, MOST_KNOTS), VISIBILITY / 3
            )
            subspaces.append(
                choose_knots(start, PilotCovariance(term, pilots), precision, budget, False)
            )
        knots = replace(
            knots, points=tuple(subspace.knots for subspace in subspaces), conjugate=False
        )
        guess = design.coefficient_means(posterior.mode[0])
        solver = solver_for(data.rows.columns, subspaces)
        base = data.offset + data.rows.columns @ guess
        objective = LaplaceObjective(
            knots, Coordinates(hyper), solver, likelihood, base, guess, eta
        )
        total = np.array(-np.inf)
        mass = np.array(-np.inf)
        near = None
        sites = None
        for params, share in sets:
            report()
            at = objective.expand(params, near, 1e-10)
            near = at.working
            variances = at.variances()
            with np.errstate(over="ignore", invalid="ignore"):
                if family._robust or (family._link != "identity" and variances.max() > _WIDE):
                    at, variances = propagated(objective, at, variances, sites)
                    sites = at.working
                left_out, weighted = _left_out(likelihood, at, variances)
                importance = np.log(share) - weighted
                total = np.logaddexp(total, importance + log_statistic(left_out))
            mass = np.logaddexp(mass, importance)
    return total - mass


def leave_one_out(
    predictor: KnotPredictor,
    hyper: Space,
    posterior: Posterior,
    data: Observed,
    family: type[Family],
) -> LeaveOneOut:
    fitted = predictor, hyper, posterior, data, family
    densities = averaged_without_each_row(*fitted, lambda left_out: left_out.log_densities)
    return LeaveOneOut.of(densities * (1 if data.weights is None else data.weights))
