"""Expectation propagation (Minka 2001), for cavities where Laplace's are too far from the truth.

Where the responses are separated, or all zero, nearly every row is flat at the mode. Laplace's
Gaussian is then almost the prior, although those rows together rule half of it out. And where few
rows with heavy-tailed noise hold the predictor, it has their tails, which no curvature shows.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._arrays import Params, take
from ..._progress import report
from ...inference._compile import in_threads
from ...inference._mode import Point
from ...inference._posterior import Posterior
from ...likelihoods._rows import RowLikelihood
from ..solvers._conditional import ConditionalCovariance
from ..subspace._sites import Weights
from ._information import coefficient_shift
from ._laplace import LaplaceApproximation, LaplaceObjective, WorkingGaussian
from ._skewed import SHARP

# The most sweeps, the share of each update that is taken, and the move in sds that ends them.
_SWEEPS, _DAMPING, _SETTLED = 60, 0.6, 0.01
# A row's predictor has two modes if its variance exceeds the Gaussian's by this factor. Under heavy
# tails it settles within this many sweeps, unless its row competes with another to be the outlier:
# then it still moves by this many sds.
_TWO_MODES, _TAIL_SWEEPS, _RESTLESS = 1.2, 10, 0.03
# Or both may settle halfway, and hold the predictor with sites that have all but faded. This is the
# most for a row's leverage times the log of the factor by which its site has.
_TORN = 1.4


class Propagated(NamedTuple):
    at: LaplaceApproximation
    variances: np.ndarray  # of each row's predictor
    doubtful: np.ndarray  # under heavy tails, the rows that no Gaussian follows, the worst first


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
    knots, system = objective.knots, sites.reduction.system
    shift = coefficient_shift(knots.design, params, objective.guess, knots.size)
    factor = system.factor(prior := knots.prior(params))
    solution = factor.solve(sites.values[:, None] - system.observe(shift))
    f = objective.solver.apply((solution.mean + shift)[:, 0])
    slopes = sites.derivatives._replace(slope=sites.weighted - sites.weights * f)
    sites = sites._replace(eta=objective.base + f, derivatives=slopes, added=0 * f)
    return LaplaceApproximation(prior, params, sites, factor, solution.latent[:, 0])


def _one_copy(likelihood: RowLikelihood) -> tuple[RowLikelihood, np.ndarray]:
    """The likelihood of one of the identical rows that each weight stands for, and its share."""
    weights = np.ones(len(likelihood.y)) if likelihood.weights is None else likelihood.weights
    return replace(likelihood, weights=np.minimum(weights, 1)), 1 / np.maximum(weights, 1)


def _loose_rows(likelihood: RowLikelihood, params: Params, variances: np.ndarray) -> np.ndarray:
    """The rows whose likelihood may be far from normal over the spread of their predictor."""
    if likelihood.family._robust:
        variances = variances * _one_copy(likelihood)[0].derivatives(likelihood.y, params).weight
    return np.flatnonzero(variances > SHARP)


def propagated(
    objective: LaplaceObjective,
    at: LaplaceApproximation,
    variances: np.ndarray,
    start: WorkingGaussian | None,
) -> Propagated:
    """`at` and its rows' `variances`, with sites that match each row's tilted mean and variance.

    The sweeps begin from the sites of `start`, if that is given.
    """
    rows, (likelihood, shares) = (
        _loose_rows(objective.likelihood, at.params, variances),
        _one_copy(objective.likelihood),
    )
    if not len(rows):
        return Propagated(at, variances, rows)
    likelihood, base = take((likelihood, objective.base), rows)
    # A site is exp(weighted · f - weights · f² / 2), where f is the predictor less its base.
    sites, start = np.array([at.working.weights, at.working.weighted]), start or at.working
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
        if moves.max() < _SETTLED:
            break
        pull = (mean - base) * precision + (mean - cavity[0]) / cavity[1]
        sites[:, rows] += _DAMPING * ([precision, pull] / shares[rows] - sites[:, rows])
    if not likelihood.family._robust:
        return Propagated(at, variances, rows[:0])
    weights = at.working.weights[rows] * shares[rows]
    fading = np.log(likelihood.derivatives(likelihood.y, at.params).weight / weights + 1e-300)
    torn = weights * near[1] * fading
    doubts = np.max([variance / near[1] / _TWO_MODES, moves / _RESTLESS, torn / _TORN], axis=0)
    return Propagated(at, variances, rows[np.argsort(-doubts)[: np.sum(doubts > 1)]])


def corrected_for_tails(
    objective: LaplaceObjective, mode: Point, posterior: Posterior
) -> Posterior:
    """The posterior under heavy-tailed noise, with propagated Gaussians in place of Laplace's."""
    params, working = mode.state.params, mode.state.working
    if not len(_loose_rows(objective.likelihood, params, mode.state.variances)):
        return posterior
    report("correcting for heavy tails")
    at = objective.expand(params, working, 1e-2)
    first, _, doubtful = propagated(objective, at, mode.state.variances, None)

    def component(k: int) -> tuple[np.ndarray, ConditionalCovariance]:
        params, at = take(posterior.hyper, k), first
        if k and objective.costly:
            # As in Laplace's mixture, one working Gaussian serves every component.
            at = _given(objective, params, first.working)
        elif k:
            at = objective.expand(params, working, 1e-2)
            at = propagated(objective, at, at.variances(), first.working).at
        return at.gaussian(objective.knots)

    components = in_threads(component, range(len(posterior.probabilities)), objective.costly)
    return posterior.with_gaussians(components).with_warnings(
        f"Of the fitted rows, {doubtful[:5].tolist()} could be either signal or outlier. Near "
        "them the posterior has two modes, so the means and the intervals there are unreliable. "
        'Check those rows, or use method="nuts".'
        if len(doubtful)
        else None
    )
