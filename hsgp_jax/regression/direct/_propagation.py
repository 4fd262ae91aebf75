"""Expectation propagation (Minka 2001), for cavities where Laplace's are too far from the truth.

Where the responses are separated, or all zero, nearly every row is flat at the mode. Laplace's
Gaussian is then almost the prior, although those rows together rule half of it out.
"""

import numpy as np

from ..._arrays import take
from ..._progress import report
from ._information import coefficient_shift
from ._laplace import LaplaceApproximation, LaplaceObjective, WorkingGaussian
from ._skewed import SHARP

# The most sweeps, the share of each update that is taken, and the move in sds that ends them.
_SWEEPS, _DAMPING, _SETTLED = 60, 0.6, 0.01


def cavities(working: WorkingGaussian, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance of each row's predictor, with the row's own site divided out."""
    without = variances / np.maximum(1 - working.weights * variances, 1e-14)
    return working.eta - without * working.derivatives.slope, without


def propagated(
    objective: LaplaceObjective,
    at: LaplaceApproximation,
    variances: np.ndarray,
    start: WorkingGaussian | None,
) -> tuple[LaplaceApproximation, np.ndarray]:
    """`at` and its rows' `variances`, with sites that match each row's tilted mean and variance.

    The sweeps begin from the sites of `start`, if that is given.
    """
    knots, solver, base, working = objective.knots, objective.solver, objective.base, at.working
    shift = coefficient_shift(knots.design, at.params, objective.guess, knots.size)
    rows = np.flatnonzero(variances > SHARP)
    likelihood = take(objective.likelihood, rows)
    # A site is exp(weighted · f - weights · f² / 2), where f is the predictor less its base.
    weights, weighted = working.weights.copy(), working.weighted.copy()
    weights[rows], weighted[rows] = take(
        ((start or working).weights, (start or working).weighted), rows
    )
    for _ in range(_SWEEPS):
        report()
        reduction = solver.reduce(weights)
        factor, values = reduction.system.factor(at.prior), reduction.project(weighted)[0]
        solution = factor.solve(values[:, None] - reduction.system.observe(shift))
        f = solver.apply((solution.mean + shift)[:, 0])
        slopes = working.derivatives._replace(slope=weighted - weights * f)
        sites = weights.copy(), weighted.copy()
        working = WorkingGaussian(base + f, slopes, *sites, reduction, values, 0 * f)
        at = LaplaceApproximation(at.prior, at.params, working, factor, solution.latent[:, 0])
        variances = at.variances() + 1e-200
        cavity, near = take((cavities(working, variances), (working.eta, variances)), rows)
        _, mean, variance = likelihood.tilted(at.params, *cavity, near)
        moves = np.abs(mean - near[0]) / np.sqrt(near[1]) + np.abs(np.log(variance / near[1])) / 2
        if moves.max(initial=0) < _SETTLED:
            break
        precision = np.maximum(1 / variance - 1 / cavity[1], 1e-8 / cavity[1])
        pull = (mean - base[rows]) * precision + (mean - cavity[0]) / cavity[1]
        weights[rows] += _DAMPING * (precision - weights[rows])
        weighted[rows] += _DAMPING * (pull - weighted[rows])
    return at, variances
