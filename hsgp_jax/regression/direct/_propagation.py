"""Expectation propagation (Minka 2001), for cavities where Laplace's are too far from the truth.

Where the responses are separated, or all zero, nearly every row is flat at the mode. Laplace's
Gaussian is then almost the prior, although those rows together rule half of it out. And where few
rows with heavy-tailed noise hold the predictor, it has their tails, which no curvature shows.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import softmax

from ..._arrays import Params, take
from ...inference._compile import in_threads
from ...inference._mode import Point
from ...inference._posterior import Posterior
from ...likelihoods._rows import RowLikelihood
from ...reporting._progress import report
from ..solvers._conditional import ConditionalCovariance
from ..subspace._sites import Weights
from ._information import coefficient_shift
from ._laplace import LaplaceApproximation, LaplaceObjective, WorkingGaussian
from ._skewed import SHARP

# The most sweeps, and those under heavy tails, where rows that compete to be the outlier never
# settle. The share of each update that is taken, and the move in sds that ends them.
_SWEEPS = 60
_TAIL_SWEEPS = 10
_DAMPING = 0.6
_SETTLED = 0.01
# The Gaussian is checked at this many rows, at these sds, with this many of the nearest rows.
_PROBES = 8
_GRID = 1.2 * np.arange(-20, 21)
_NEIGHBORS = 200
# These errors of a mean, in sds, and of an sd are warned of. The check finds some 85% of either.
_MEAN_ERROR = 0.21
_SD_ERROR = 0.085


def cavities(
    working: WorkingGaussian, variances: np.ndarray, share: Weights = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance of each row's predictor, with a `share` of its site divided out."""
    without = variances / np.maximum(1 - share * working.weights * variances, 1e-14)
    return working.eta - without * share * working.derivatives.slope, without


def _given(
    objective: LaplaceObjective, params: Params, sites: WorkingGaussian
) -> LaplaceApproximation:
    """The posterior under some `sites`, whose predictor and slopes are brought up to date."""
    knots = objective.knots
    system = sites.reduction.system
    shift = coefficient_shift(knots.design, params, objective.guess, knots.size)
    factor = system.factor(prior := knots.prior(params))
    solution = factor.solve(sites.values[:, None] - system.observe(shift))
    f = objective.solver.apply((solution.mean + shift)[:, 0])
    slopes = sites.derivatives._replace(slope=sites.weighted - sites.weights * f)
    sites = sites._replace(eta=objective.base + f, derivatives=slopes, added=0 * f)
    return LaplaceApproximation(prior, params, sites, factor, solution.latent[:, 0])


def one_copy(likelihood: RowLikelihood) -> tuple[RowLikelihood, np.ndarray]:
    """The likelihood of one of the identical rows that each weight stands for, and its share."""
    weights = np.ones(len(likelihood.y)) if likelihood.weights is None else likelihood.weights
    return replace(likelihood, weights=np.minimum(weights, 1)), 1 / np.maximum(weights, 1)


def _loose_rows(likelihood: RowLikelihood, params: Params, variances: np.ndarray) -> np.ndarray:
    """The rows whose likelihood may be far from normal over the spread of their predictor."""
    if likelihood.family._robust:
        variances = variances * one_copy(likelihood)[0].derivatives(likelihood.y, params).weight
    return np.flatnonzero(variances > SHARP)


def propagated(
    objective: LaplaceObjective,
    at: LaplaceApproximation,
    variances: np.ndarray,
    start: WorkingGaussian | None,
    settled: float = _SETTLED,
) -> tuple[LaplaceApproximation, np.ndarray]:
    """`at` and its rows' `variances`, with sites that match each row's tilted mean and variance.

    The sweeps begin from the sites of `start`, if that is given, and end once no row would move
    by `settled` sds.
    """
    rows = _loose_rows(objective.likelihood, at.params, variances)
    (likelihood, shares) = one_copy(objective.likelihood)
    if not len(rows):
        return at, variances
    likelihood, base = take((likelihood, objective.base), rows)
    # A site is exp(weighted · f - weights · f² / 2), where f is the predictor less its base.
    sites = np.array([at.working.weights, at.working.weighted])
    start = start or at.working
    sites[:, rows] = start.weights[rows], start.weighted[rows]
    for _ in range(_TAIL_SWEEPS if likelihood.family._robust else _SWEEPS):
        report()
        weights, weighted = sites.copy()
        reduction = objective.solver.reduce(weights)
        values = reduction.project(weighted)[0]
        working = at.working._replace(
            weights=weights, weighted=weighted, reduction=reduction, values=values
        )
        at = _given(objective, at.params, working)
        variances = at.variances() + 1e-200
        cavity, near = take(
            (cavities(at.working, variances, shares), (at.working.eta, variances)), rows
        )
        _, mean, variance = likelihood.tilted(at.params, *cavity, near)
        # A row that would widen the posterior counts as flat.
        precision = np.maximum(1 / variance - 1 / cavity[1], 1e-8 / cavity[1])
        moves = np.abs(mean - near[0]) / np.sqrt(near[1])
        moves += np.abs(np.log(near[1] * (precision + 1 / cavity[1]))) / 2
        if moves.max() < settled:
            break
        pull = (mean - base) * precision + (mean - cavity[0]) / cavity[1]
        sites[:, rows] += _DAMPING * ([precision, pull] / shares[rows] - sites[:, rows])
    return at, variances


def _margin(
    likelihood: RowLikelihood, at: LaplaceApproximation, variances: np.ndarray, moves: np.ndarray
) -> tuple[float, float]:
    """The mean and the sd of t, which the Gaussian holds standard normal and to move each row so.

    Given t, each row's likelihood takes the place of its site, as if the rows were independent
    (Cseke and Heskes 2011). That shows what no single row does: a run of them that moves together.
    """
    rows = np.argsort(-np.abs(moves) / np.sqrt(variances))[:_NEIGHBORS]
    shift = np.outer(_GRID, moves[rows]).ravel()
    rows = np.tile(rows, len(_GRID))
    working = at.working
    eta, slope, weight = take((working.eta, working.derivatives.slope, working.weights), rows)
    left = np.maximum(variances - moves**2, 0)[rows]
    pull = slope - weight * shift
    left /= np.maximum(1 - weight * left, 1e-14)
    cavity = eta + shift - left * pull, left
    logs = take(likelihood, rows).tilted(at.params, *cavity, cavity)[0]
    logs += (left * pull**2 - shift * (slope + pull)) / 2
    shares = softmax(logs.reshape(len(_GRID), -1).sum(axis=1) - _GRID**2 / 2)
    return (mean := shares @ _GRID), np.sqrt(shares @ (_GRID - mean) ** 2) + 1e-9


def _doubtful_rows(
    objective: LaplaceObjective, at: LaplaceApproximation, variances: np.ndarray
) -> list[int]:
    """Rows where the Gaussian errs, the worst first. It is checked where most sites have faded."""
    spread = partial(objective.times_covariance, at.working, at.factor)
    likelihood = objective.likelihood
    weights = at.working.weights
    errors = {}
    faded = likelihood.derivatives(likelihood.y, at.params).weight - weights
    score = spread(faded) / np.maximum(spread(weights), 0.3)
    for _ in range(_PROBES):
        i = int(np.argmax(score))
        moves = spread(1.0 * (np.arange(len(score)) == i)) / variances[i] ** 0.5
        mean, sd = _margin(likelihood, at, variances, moves)
        errors[i] = max(abs(mean) / sd / _MEAN_ERROR, abs(1 / sd - 1) / _SD_ERROR)
        score *= np.maximum(1 - moves**2 / variances, 0) ** 2
    return sorted((i for i in errors if errors[i] > 1), key=errors.__getitem__, reverse=True)


def corrected_for_tails(
    objective: LaplaceObjective, mode: Point, posterior: Posterior
) -> Posterior:
    """The posterior under heavy-tailed noise, with propagated Gaussians in place of Laplace's."""
    params = mode.state.params
    working = mode.state.working
    if not len(_loose_rows(objective.likelihood, params, mode.state.variances)):
        return posterior
    report("correcting for heavy tails")
    at = objective.expand(params, working, 1e-2)
    first, variances = propagated(objective, at, mode.state.variances, None)
    doubtful = _doubtful_rows(objective, first, variances)

    def component(k: int) -> tuple[np.ndarray, ConditionalCovariance]:
        params = take(posterior.hyper, k)
        at = first
        if k and objective.costly:
            # As in Laplace's mixture, one working Gaussian serves every component.
            at = _given(objective, params, first.working)
        elif k:
            at = objective.expand(params, working, 1e-2)
            at = propagated(objective, at, at.variances(), first.working)[0]
        return at.gaussian(objective.knots)

    components = in_threads(component, range(len(posterior.probabilities)), objective.costly)
    return posterior.with_gaussians(components).with_warnings(
        f"Of the fitted rows, those near {doubtful[:5]} could be either signal or outlier. "
        "The posterior there has two modes or a long tail, so its means and intervals are "
        'unreliable. Check those rows, or use method="nuts".'
        if doubtful
        else None
    )
