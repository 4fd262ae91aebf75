"""The posterior of counts where Laplace's Gaussian will not do.

A run of zeros bounds the predictor from above only. A Gaussian at the mode has far too much upper
tail there, and its exponential explodes. Such a posterior is sampled at each design point of the
hyperparameters. Where that would take too long it is the variational Gaussian, whose means are
right but whose lower tails are short.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..._arrays import Params, take
from ...inference._hamiltonian import Potential, hamiltonian_draws
from ...inference._mode import Point
from ...inference._posterior import SPARSE, Posterior
from ...likelihoods._family import Derivatives
from ...likelihoods._rows import RowLikelihood
from ...reporting._progress import report
from ..solvers._conditional import ConditionalCovariance
from ..solvers._protocol import deviations
from ._laplace import LaplaceApproximation, LaplaceObjective, WorkingGaussian

# Two sds from the mode a Gaussian has fallen by 2 nats. A posterior that is this many nats off
# needs correcting: a Poisson rate does from two events down, where the sd errs by about 15%.
_BENT = 1.4
# This far off, the variational Gaussian is no good either.
_HOPELESS = 5.0
# The bend is probed along this many rows, of those whose predictor has at least this variance.
_PROBES = 8
WIDE = 0.2
# Sampling takes some seconds at this many rows × directions, or for this many coordinates. A row's
# likelihood costs as much as this many directions.
_WORK = 5e5
_MOST_COORDINATES = 700
_ROW = 75
# Rows may be thinned to this many for each direction that they determine. More than the second
# number for each, and than the third in all, would only cost time.
_ROWS_A_DIRECTION = 12
_AMPLE_ROWS_A_DIRECTION = 40
_AMPLE_ROWS = 500
_MOST_ROUNDS = 60
_SETTLED = 0.02
# Over a predictor with less variance than this, any likelihood is as good as normal.
SHARP = 0.01
_NODES, _MASSES = np.polynomial.hermite_e.hermegauss(12)


def _nonnormality(
    objective: LaplaceObjective, at: LaplaceApproximation, variances: np.ndarray
) -> float:
    """The most nats by which the posterior leaves its Gaussian, along a few rows' predictors."""
    working = at.working
    worst = 0.0
    terms, slope, _, skew = working.derivatives
    score = variances * np.minimum(np.abs(skew) / working.weights, 1) ** 2
    for _ in range(_PROBES):
        if score[i := np.argmax(score)] < WIDE:
            break
        unit = 1.0 * (np.arange(len(score)) == i)
        move = objective.times_covariance(working, at.factor, unit) / variances[i] ** 0.5
        # The moments of a wide predictor's exponential come from far out.
        reach = np.clip(1.5 * variances[i] ** 0.5, 2, 6)
        for step in (reach * move, -reach * move):
            with np.errstate(all="ignore"):
                true = objective.likelihood.derivatives(working.eta + step, at.params).terms.sum()
            normal = terms.sum() + step @ (slope - working.weights * step / 2)
            worst = max(worst, abs(true - normal) * (2 / reach) ** 3)
        score *= np.maximum(1 - move**2 / (variances + 1e-300), 0)
    return worst


class _Rows(NamedTuple):
    """The rows whose likelihood the sampler follows. Those that are `sharp` stay Gaussian."""

    chosen: np.ndarray
    counts: np.ndarray  # how many rows each stands for
    features: np.ndarray  # Z
    sharp: np.ndarray


def _sampled_rows(
    objective: LaplaceObjective,
    at: LaplaceApproximation,
    variances: np.ndarray,
    rng: np.random.Generator,
) -> _Rows | None:
    """The rows that a sampler should follow, thinned if need be; None if still too many."""
    system = at.working.reduction.system
    size = objective.knots.size
    sharp = variances <= SHARP
    rows = np.flatnonzero(~sharp)
    leverage = (at.working.weights * variances)[rows]
    chance = np.ones(len(rows))
    most = int(_WORK / (min(size, len(rows), 4 * leverage.sum() + 50) + _ROW))
    if size > _MOST_COORDINATES or min(len(rows), _ROWS_A_DIRECTION * leverage.sum()) > most:
        return None
    most = min(most, max(int(_AMPLE_ROWS_A_DIRECTION * leverage.sum()), _AMPLE_ROWS))
    if len(rows) > most:
        paths = deviations(system, at.prior, at.factor, rng.normal(size=(size + system.rows, 6)))[0]
        signatures = np.transpose([objective.solver.apply(path)[rows] for path in paths.T])
        order = KDTree(signatures).indices
        # Rows that are flat at the mode have no leverage, but they are the wall.
        chance = np.minimum(most / 2 * (leverage[order] / leverage.sum() + 1 / len(rows)), 1)
        picked = np.diff(np.floor(rng.random() + np.cumsum([0, *chance]))) > 0
        rows = rows[order][picked]
        chance = chance[picked]
    features = np.transpose([objective.solver.apply(unit)[rows] for unit in np.eye(size)])
    return _Rows(rows, 1 / chance, features, sharp)


def _draws(
    objective: LaplaceObjective,
    at: LaplaceApproximation,
    rows: _Rows,
    n: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, bool]:
    """n latent vectors from the true posterior at one u, and whether their chains mixed."""
    eta, slope, weight = take(
        (at.working.eta, at.working.derivatives.slope, at.working.weights), rows.chosen
    )
    weights = at.working.weights * np.where(rows.sharp, 1, 1e-12)
    weights[rows.chosen] = weight * rows.counts
    system = objective.solver.reduce(weights).system
    noise = np.eye(objective.knots.size + system.rows)
    values, latent = deviations(system, at.prior, system.factor(at.prior), noise)
    # Directions that hardly move any of these rows are normal, and need no sampler.
    moves = rows.features @ values
    wide = len(moves) < len(noise)
    variances, axes = np.linalg.eigh(moves @ moves.T if wide else moves.T @ moves)
    axes = axes[:, variances > SHARP]
    axes = moves.T @ axes / np.sqrt(variances[variances > SHARP]) if wide else axes
    moves = moves @ axes
    likelihood = take(objective.likelihood, rows.chosen)

    def value(e: np.ndarray) -> np.ndarray:
        step = e @ moves.T
        true = likelihood.derivatives(eta + step, at.params).terms
        return (step * (slope - weight * step / 2) - true) @ rows.counts

    def gradient(e: np.ndarray) -> np.ndarray:
        step = e @ moves.T
        return (slope - weight * step - likelihood.slope(eta + step, at.params)) @ pulls

    pulls = moves * rows.counts[:, None]
    e, mixed = hamiltonian_draws(Potential(value, gradient, axes.shape[1]), n, rng)
    noise = rng.normal(size=(n, len(noise)))
    return at.latent + (noise + (e - noise @ axes) @ axes.T) @ latent.T, mixed


class _Smoothed(RowLikelihood):
    """The mean of a log likelihood over a normal predictor with these `variances`."""

    def __init__(self, plain: RowLikelihood, variances: np.ndarray) -> None:
        super().__init__(plain.family, plain.y, plain.trials, plain.se, plain.weights)
        self._plain = plain
        self._rows = np.flatnonzero(variances > SHARP)
        self._wide = take(plain, self._rows)
        self._sds = np.sqrt(variances[self._rows])

    def derivatives(self, eta: np.ndarray, params: Params) -> Derivatives:
        arrays = np.array(self._plain.derivatives(eta, params))
        arrays[:, self._rows] = sum(
            mass * np.array(self._wide.derivatives(eta[self._rows] + node * self._sds, params))
            for node, mass in zip(_NODES, _MASSES / _MASSES.sum(), strict=True)
        )
        return Derivatives(*arrays)

    def constants(self, params: Params) -> np.ndarray:
        return self._plain.constants(params)


def _variational(
    objective: LaplaceObjective, params: Params, near: WorkingGaussian, variances: np.ndarray
) -> tuple[LaplaceApproximation, np.ndarray, bool]:
    """The mode of the likelihood as smoothed by its own posterior `variances`, by iteration."""
    pace = np.full(len(variances), 0.7)
    change = 0 * variances
    for _ in range(_MOST_ROUNDS):
        report()
        smoothed = _Smoothed(objective.likelihood, variances)
        at = replace(objective, likelihood=smoothed).expand(params, near, 0.1)
        near = at.working
        before = change
        change = at.variances() - variances
        if np.max(np.abs(change) / (1 + variances)) < _SETTLED:
            return at, variances, True
        # Each unit of variance raises the expected count by 65%, so a wide row easily overshoots.
        pace = np.minimum(pace * np.where(change * before < 0, 0.5, 1.15), 0.7)
        variances = variances + np.clip(pace * change, -2, 2)
    return at, variances, False


def corrected_for_skewness(
    objective: LaplaceObjective, mode: Point, posterior: Posterior, rng: np.random.Generator
) -> Posterior:
    """The posterior, with draws or variational Gaussians if Laplace's will not do."""
    working = mode.state.working
    variances = mode.state.variances
    if variances is not None and variances.max() < WIDE:
        return posterior
    at = objective.expand(mode.state.params, working, 1e-2)
    variances = at.variances() if variances is None else np.maximum(variances, 0)
    if (bend := _nonnormality(objective, at, variances)) < _BENT:
        return posterior
    if (rows := _sampled_rows(objective, at, variances, rng)) is not None:

        def draw(k: int, n: int) -> tuple[np.ndarray, bool]:
            component = objective.expand(take(posterior.hyper, k), working)
            return _draws(objective, component, rows, n, rng)

        return posterior.sampled(draw)
    report("correcting for sparse counts")
    gaussians: list[tuple[np.ndarray, ConditionalCovariance]] = []
    sound = []
    variances = 0 * variances
    for params in (take(posterior.hyper, k) for k in range(len(posterior.probabilities))):
        at, widths, settled = _variational(objective, params, working, variances)
        if not gaussians:
            working = at.working
            variances = widths
        sound.append(settled)
        gaussians.append(at.gaussian(objective.knots))
    fault = "the latent intervals are too narrow" if all(sound) else "this fit is unreliable"
    return posterior.with_gaussians(gaussians).with_warnings(
        None if all(sound) and bend < _HOPELESS else SPARSE.format(fault)
    )
