"""Expectation propagation (Minka 2001), for posteriors where Laplace's is too far from the truth.

Where the responses are separated, or all zero, nearly every row is flat at the mode. Laplace's
Gaussian is then almost the prior, although those rows together rule half of it out. And where few
rows with heavy-tailed noise hold the predictor, it has their tails, which no curvature shows.

Each row's likelihood is replaced by a Gaussian *site*. The posterior of a row's predictor with its
own site divided out is its *cavity*, and the cavity times the true likelihood is its *tilted*
distribution. Each sweep moves every site toward the one that gives the tilted mean and variance.
Only the rows whose predictor is loose take part; the rest keep Laplace's sites.

Under heavy tails the result is checked on a few margins, by the correction of Cseke and Heskes
(2011).
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import softmax

from ..._arrays import Params, take
from ...inference._compile import in_threads
from ...inference._mode import HyperPoint
from ...inference._posterior import MixturePosterior
from ...likelihoods._rows import RowLikelihood
from ...reporting._progress import report
from ...reporting._warnings import ApproximationWarning
from ..solvers._conditional import ConditionalCovariance
from ..subspace._sites import Weights
from ._irls import WorkingGaussian, times_covariance
from ._laplace import COARSE_DECREMENT, LaplaceApproximation, LaplaceObjective
from ._skewed import PROBED_ROWS, SHARP_VARIANCE

# A bound on the sweeps, each of which reduces and factors the rows.
_MOST_SWEEPS = 60
# Under heavy tails, rows that compete to be the outlier never settle.
_MOST_SWEEPS_FOR_TAILS = 10
# All sites move at once, so each takes only this share of its update.
_DAMPING = 0.6
# The sweeps end once no row's mean or sd would move by more than this.
SETTLED_IN_SDS = 0.01

# A margin is evaluated at these sds, which reach far enough to find a second mode.
_MARGIN_GRID_IN_SDS = 1.2 * np.arange(-20, 21)
# A checked margin is corrected by the likelihoods of this many rows, those that move most with it.
_NEIGHBORING_ROWS = 200
# The check finds some 85% of an error, so it warns at that share of a quarter of an sd in a mean.
_MEAN_ERROR_IN_SDS = 0.21
# Likewise, at that share of a tenth in an sd.
_SD_ERROR_SHARE = 0.085


def cavities(
    working: WorkingGaussian, variances: np.ndarray, share: Weights = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance of each row's predictor, with a `share` of its site divided out."""
    cavity_variances = variances / np.maximum(1 - share * working.weights * variances, 1e-14)
    cavity_means = working.eta - cavity_variances * share * working.derivatives.slope
    return cavity_means, cavity_variances


def one_copy(likelihood: RowLikelihood) -> tuple[RowLikelihood, np.ndarray]:
    """The likelihood of one of the identical rows that each weight stands for, and its share."""
    weights = np.ones(len(likelihood.y)) if likelihood.weights is None else likelihood.weights
    return replace(likelihood, weights=np.minimum(weights, 1)), 1 / np.maximum(weights, 1)


def propagated(
    objective: LaplaceObjective,
    approximation: LaplaceApproximation,
    variances: np.ndarray,
    start: WorkingGaussian | None,
    settled: float = SETTLED_IN_SDS,
) -> tuple[LaplaceApproximation, np.ndarray]:
    """Replace Laplace's sites by ones that match each row's tilted mean and variance.

    Args:
        objective: The model.
        approximation: Laplace's Gaussian at one set of hyperparameters.
        variances: (n,), those of the rows' predictors under it.
        start: Sites to begin from, such as those of nearby hyperparameters.
        settled: The move of any row, in sds, at which the sweeps end.

    Returns:
        The Gaussian under the new sites, and its rows' variances.
    """
    params = approximation.params
    rows = _loose_rows(objective.likelihood, params, variances)
    if not len(rows):
        return approximation, variances

    likelihood, shares = one_copy(objective.likelihood)
    likelihood = take(likelihood, rows)
    base = objective.base[rows]

    # A site is exp(weighted · f - weights · f² / 2), where f is the predictor less its base.
    sites = np.array([approximation.working.weights, approximation.working.weighted])
    if start is not None:
        sites[0, rows] = start.weights[rows]
        sites[1, rows] = start.weighted[rows]

    most_sweeps = _MOST_SWEEPS_FOR_TAILS if likelihood.family._robust else _MOST_SWEEPS
    for _ in range(most_sweeps):
        report()
        working = _with_sites(objective, approximation.working, *sites.copy())
        approximation = _posterior_under(objective, params, working)
        variances = approximation.variances() + 1e-200

        cavity_mean, cavity_variance = take(
            cavities(approximation.working, variances, shares), rows
        )
        mean = approximation.working.eta[rows]
        variance = variances[rows]
        _, tilted_mean, tilted_variance = likelihood.tilted(
            params, cavity_mean, cavity_variance, (mean, variance)
        )
        # A row that would widen the posterior counts as flat.
        weights = np.maximum(1 / tilted_variance - 1 / cavity_variance, 1e-8 / cavity_variance)

        mean_moves = np.abs(tilted_mean - mean) / np.sqrt(variance)
        sd_moves = np.abs(np.log(variance * (weights + 1 / cavity_variance))) / 2
        if np.max(mean_moves + sd_moves) < settled:
            break

        weighted = (tilted_mean - base) * weights + (tilted_mean - cavity_mean) / cavity_variance
        matched_sites = np.array([weights, weighted]) / shares[rows]
        sites[:, rows] += _DAMPING * (matched_sites - sites[:, rows])
    return approximation, variances


def corrected_for_tails(
    objective: LaplaceObjective, mode: HyperPoint, posterior: MixturePosterior
) -> MixturePosterior:
    """The posterior under heavy-tailed noise, with propagated Gaussians in place of Laplace's."""
    state = mode.state
    if not len(_loose_rows(objective.likelihood, state.params, state.variances)):
        return posterior

    report("correcting for heavy tails")
    laplace_at_mode = objective.expand(state.params, state.working, COARSE_DECREMENT)
    at_mode, variances = propagated(objective, laplace_at_mode, state.variances, start=None)
    doubtful_rows = _doubtful_rows(objective, at_mode, variances)

    def component(number: int) -> tuple[np.ndarray, ConditionalCovariance]:
        params = take(posterior.hyper, number)
        if number == 0:
            approximation = at_mode
        elif objective.costly:
            # As in Laplace's mixture, one working Gaussian serves every component.
            approximation = _posterior_under(objective, params, at_mode.working)
        else:
            laplace = objective.expand(params, state.working, COARSE_DECREMENT)
            approximation, _ = propagated(objective, laplace, laplace.variances(), at_mode.working)
        return approximation.gaussian(objective.knots)

    components = in_threads(component, range(len(posterior.probabilities)), objective.costly)
    return posterior.with_gaussians(components).with_warnings(_outlier_warning(doubtful_rows))


def _loose_rows(likelihood: RowLikelihood, params: Params, variances: np.ndarray) -> np.ndarray:
    """The rows whose likelihood may be far from normal over the spread of their predictor."""
    if likelihood.family._robust:
        # Such a predictor has the units of y, so it is measured by the noise.
        single_rows, _ = one_copy(likelihood)
        variances = variances * single_rows.derivatives(likelihood.y, params).weight
    return np.flatnonzero(variances > SHARP_VARIANCE)


def _with_sites(
    objective: LaplaceObjective, working: WorkingGaussian, weights: np.ndarray, weighted: np.ndarray
) -> WorkingGaussian:
    reduction = objective.solver.reduce(weights)
    values, _ = reduction.project(weighted)
    return working._replace(weights=weights, weighted=weighted, reduction=reduction, values=values)


def _posterior_under(
    objective: LaplaceObjective, params: Params, sites: WorkingGaussian
) -> LaplaceApproximation:
    """The Gaussian under some sites, whose predictor and slopes are brought up to date."""
    system = sites.reduction.system
    shift = objective.shift(params)
    prior = objective.knots.prior(params)
    factor = system.factor(prior)
    solution = factor.solve(sites.values[:, None] - system.observe(shift))

    f = objective.solver.apply((solution.mean + shift)[:, 0])
    derivatives = sites.derivatives._replace(slope=sites.weighted - sites.weights * f)
    sites = sites._replace(eta=objective.base + f, derivatives=derivatives, excess=np.zeros_like(f))
    return LaplaceApproximation(prior, params, sites, factor, solution.latent[:, 0])


def _doubtful_rows(
    objective: LaplaceObjective, approximation: LaplaceApproximation, variances: np.ndarray
) -> list[int]:
    """Rows where the Gaussian errs, the worst first. It is checked where most sites have faded."""
    likelihood = objective.likelihood
    working = approximation.working
    smoothed = partial(times_covariance, objective.solver, working, approximation.factor)

    full_weights = likelihood.derivatives(likelihood.y, approximation.params).weight
    faded_weights = full_weights - working.weights
    scores = smoothed(faded_weights) / np.maximum(smoothed(working.weights), 0.3)

    errors = {}
    for _ in range(PROBED_ROWS):
        row = int(np.argmax(scores))
        unit = np.zeros(len(scores))
        unit[row] = 1
        moves = smoothed(unit) / variances[row] ** 0.5

        mean, sd = _corrected_margin(likelihood, approximation, variances, moves)
        mean_error = abs(mean) / sd / _MEAN_ERROR_IN_SDS
        sd_error = abs(1 / sd - 1) / _SD_ERROR_SHARE
        errors[row] = max(mean_error, sd_error)
        # Rows that move with this one have now been checked too.
        scores *= np.maximum(1 - moves**2 / variances, 0) ** 2

    doubtful = [row for row, error in errors.items() if error > 1]
    return sorted(doubtful, key=lambda row: errors[row], reverse=True)


def _corrected_margin(
    likelihood: RowLikelihood,
    approximation: LaplaceApproximation,
    variances: np.ndarray,
    moves: np.ndarray,
) -> tuple[float, float]:
    """The mean and the sd of a margin t, which is standard normal under the Gaussian.

    A unit of t moves the rows' predictors by the (n,) `moves`. Given t, each row's likelihood takes
    the place of its site, as if the rows were independent. That shows what no single row does: a
    run of them that moves together.
    """
    grid = _MARGIN_GRID_IN_SDS
    working = approximation.working
    neighbors = np.argsort(-np.abs(moves) / np.sqrt(variances))[:_NEIGHBORING_ROWS]

    # One entry for each pair of a value of t and a neighbor.
    rows = np.tile(neighbors, len(grid))
    shifts = np.outer(grid, moves[neighbors]).ravel()
    weights = working.weights[rows]
    slopes = working.derivatives.slope[rows]
    shifted_slopes = slopes - weights * shifts

    variances_given_t = np.maximum(variances - moves**2, 0)[rows]
    cavity_variances = variances_given_t / np.maximum(1 - weights * variances_given_t, 1e-14)
    cavity_means = working.eta[rows] + shifts - cavity_variances * shifted_slopes
    cavity = (cavity_means, cavity_variances)

    log_masses, _, _ = take(likelihood, rows).tilted(approximation.params, *cavity, cavity)
    log_sites = (shifts * (slopes + shifted_slopes) - cavity_variances * shifted_slopes**2) / 2
    log_corrections = (log_masses - log_sites).reshape(len(grid), -1).sum(axis=1)

    masses = softmax(log_corrections - grid**2 / 2)
    mean = masses @ grid
    sd = np.sqrt(masses @ (grid - mean) ** 2) + 1e-9
    return mean, sd


def _outlier_warning(doubtful_rows: list[int]) -> ApproximationWarning | None:
    if not doubtful_rows:
        return None
    return ApproximationWarning(
        f"Of the fitted rows, those near {doubtful_rows[:5]} could be either signal or outlier. "
        "The posterior there has two modes or a long tail, so its means and intervals are "
        'unreliable. Check those rows, or use method="nuts".'
    )
