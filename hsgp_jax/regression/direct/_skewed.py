"""The posterior of counts where Laplace's Gaussian will not do.

A run of zeros bounds the predictor from above only. A Gaussian at the mode has far too much upper
tail there, and its exponential explodes. So:

1. The true posterior is compared with the Gaussian along the predictors of a few wide rows.
2. If they differ, each component of the mixture is replaced by draws from short Hamiltonian chains.
   Those follow the true likelihood of the wide rows, or of a weighted sample of them.
3. Where that would take too long, each is replaced by the variational Gaussian, whose means are
   right but whose lower tails are short.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..._arrays import Params, take
from ...inference._hamiltonian import Potential, hamiltonian_draws
from ...inference._mode import HyperPoint
from ...inference._posterior import SPARSE, MixturePosterior
from ...likelihoods._family import Derivatives
from ...likelihoods._rows import RowLikelihood
from ...reporting._progress import report
from ...reporting._warnings import ApproximationWarning
from ..solvers._protocol import deviations
from ._irls import WorkingGaussian, times_covariance
from ._laplace import COARSE_DECREMENT, LaplaceApproximation, LaplaceObjective

# Over a predictor with less variance than this, any likelihood is as good as normal.
SHARP_VARIANCE = 0.01
# One with less than this is not skewed enough to be worth probing.
WIDE_VARIANCE = 0.2

# A Gaussian is checked against the posterior along this many rows, each of which takes a solve.
PROBED_ROWS = 8
# Two sds from the mode a Gaussian has fallen by 2 nats. A posterior that is this many nats off
# needs correcting: a Poisson rate does from two events down, where the sd errs by about 15%.
_BENT_IN_NATS = 1.4
# This far off, the variational Gaussian is no good either.
_HOPELESS_IN_NATS = 5.0

# Sampling takes some seconds at this many rows × directions.
_MOST_SAMPLING_WORK = 5e5
# A row's likelihood costs as much as this many directions.
_DIRECTIONS_A_LIKELIHOOD = 75
# It also takes some seconds to find the directions among this many coordinates.
_MOST_COORDINATES = 700
# Rows may be thinned to this many for each direction that they determine.
_FEWEST_ROWS_A_DIRECTION = 12
# More than this many for each would only cost time.
_AMPLE_ROWS_A_DIRECTION = 40
# But so few rows in all cost too little to be worth thinning.
_AMPLE_ROWS = 500
# Rows count as alike if their predictors agree in this many draws from the Gaussian. More would
# tell them apart better, at a solve for each.
_DRAWS_A_SIGNATURE = 6

# A bound on the rounds of the variational iteration, each of which is a search for a mode.
_MOST_ROUNDS = 60
# It ends when no row's variance v would move by this share of 1 + v.
_SETTLED_SHARE = 0.02
# Each unit of variance raises the expected count by 65%, so a wide row easily overshoots. Its
# variance takes at most this share of its update.
_FASTEST_PACE = 0.7
# Nor does it move by more than this in a round.
_LONGEST_VARIANCE_STEP = 2
# The rounds refine the mode together, so each may end at this large a decrement.
_ROUND_TOLERANCE = 0.1
# Gauss-Hermite quadrature, for the mean of a log likelihood over a normal predictor.
_HERMITE_NODES, _HERMITE_MASSES = np.polynomial.hermite_e.hermegauss(12)


class _FollowedRows(NamedTuple):
    """The rows whose true likelihood the sampler follows.

    Attributes:
        numbers: (k,), their places among all the rows.
        counts: (k,), how many rows each stands for.
        features: (k, size), the map from the coordinates to their predictors.
        is_sharp: (n,), for every row, whether it stays Gaussian instead.
    """

    numbers: np.ndarray
    counts: np.ndarray
    features: np.ndarray
    is_sharp: np.ndarray


def corrected_for_skewness(
    objective: LaplaceObjective,
    mode: HyperPoint,
    posterior: MixturePosterior,
    rng: np.random.Generator,
) -> MixturePosterior:
    """The posterior, with draws or variational Gaussians if Laplace's will not do."""
    working = mode.state.working
    variances = mode.state.variances
    if variances is not None and variances.max() < WIDE_VARIANCE:
        return posterior

    at_mode = objective.expand(mode.state.params, working, COARSE_DECREMENT)
    variances = at_mode.variances() if variances is None else np.maximum(variances, 0)
    bend = _bend_in_nats(objective, at_mode, variances)
    if bend < _BENT_IN_NATS:
        return posterior

    rows = _followed_rows(objective, at_mode, variances, rng)
    if rows is None:
        return _with_variational_gaussians(objective, working, posterior, bend)

    def draw(number: int, count: int) -> tuple[np.ndarray, bool]:
        params = take(posterior.hyper, number)
        component = objective.expand(params, working, objective.tolerance(gradient=False))
        return _draw_latents(objective, component, rows, count, rng)

    return posterior.sampled(draw)


def _bend_in_nats(
    objective: LaplaceObjective, approximation: LaplaceApproximation, variances: np.ndarray
) -> float:
    """The most by which the posterior leaves its Gaussian, along a few rows' predictors."""
    working = approximation.working
    terms, slope, _, skew = working.derivatives
    scores = variances * np.minimum(np.abs(skew) / working.weights, 1) ** 2

    worst = 0.0
    for _ in range(PROBED_ROWS):
        row = np.argmax(scores)
        if scores[row] < WIDE_VARIANCE:
            break
        sd = variances[row] ** 0.5
        unit = np.zeros(len(scores))
        unit[row] = 1
        moves = times_covariance(objective.solver, working, approximation.factor, unit) / sd

        # The moments of a wide predictor's exponential come from far out.
        reach_in_sds = np.clip(1.5 * sd, 2, 6)
        for step in (reach_in_sds * moves, -reach_in_sds * moves):
            with np.errstate(all="ignore"):
                moved = objective.likelihood.derivatives(working.eta + step, approximation.params)
            quadratic = terms.sum() + step @ (slope - working.weights * step / 2)
            # The gap grows as the cube of the step, and is stated at two sds.
            gap = abs(moved.terms.sum() - quadratic) * (2 / reach_in_sds) ** 3
            worst = max(worst, gap)

        # Rows that move with this one have now been probed too.
        scores *= np.maximum(1 - moves**2 / (variances + 1e-300), 0)
    return worst


def _followed_rows(
    objective: LaplaceObjective,
    approximation: LaplaceApproximation,
    variances: np.ndarray,
    rng: np.random.Generator,
) -> _FollowedRows | None:
    """The rows that a sampler should follow, thinned if need be; None if still too many."""
    size = objective.knots.size
    is_sharp = variances <= SHARP_VARIANCE
    rows = np.flatnonzero(~is_sharp)
    leverages = (approximation.working.weights * variances)[rows]
    determined = leverages.sum()

    # The sampler also moves along directions that the rows see but do not determine.
    directions = min(size, len(rows), 4 * determined + 50)
    affordable_rows = int(_MOST_SAMPLING_WORK / (directions + _DIRECTIONS_A_LIKELIHOOD))
    needed_rows = min(len(rows), _FEWEST_ROWS_A_DIRECTION * determined)
    if size > _MOST_COORDINATES or needed_rows > affordable_rows:
        return None

    ample_rows = max(int(_AMPLE_ROWS_A_DIRECTION * determined), _AMPLE_ROWS)
    most_rows = min(affordable_rows, ample_rows)
    chances = np.ones(len(rows))
    if len(rows) > most_rows:
        order = _order_by_likeness(objective, approximation, rows, rng)
        # Half of the sample is even: rows that are flat at the mode have no leverage, but they are
        # the wall.
        shares = leverages[order] / determined + 1 / len(rows)
        chances = np.minimum(most_rows / 2 * shares, 1)
        # Systematic sampling along that order leaves no region without a row.
        cumulative = rng.random() + np.cumsum([0, *chances])
        is_picked = np.diff(np.floor(cumulative)) > 0
        rows = rows[order][is_picked]
        chances = chances[is_picked]

    features = np.transpose([objective.solver.apply(unit)[rows] for unit in np.eye(size)])
    return _FollowedRows(rows, 1 / chances, features, is_sharp)


def _order_by_likeness(
    objective: LaplaceObjective,
    approximation: LaplaceApproximation,
    rows: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """An order of `rows` in which neighbors have predictors that move together."""
    system = approximation.working.reduction.system
    noise = rng.normal(size=(objective.knots.size + system.rows, _DRAWS_A_SIGNATURE))
    draws, _ = deviations(system, approximation.prior, approximation.factor, noise)
    signatures = np.transpose([objective.solver.apply(draw)[rows] for draw in draws.T])
    return KDTree(signatures).indices


def _draw_latents(
    objective: LaplaceObjective,
    approximation: LaplaceApproximation,
    rows: _FollowedRows,
    count: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, bool]:
    """(count, size) latent vectors from the true posterior at one u, and whether chains mixed."""
    working = approximation.working
    weights = working.weights * np.where(rows.is_sharp, 1, 1e-12)
    weights[rows.numbers] = working.weights[rows.numbers] * rows.counts

    # The Gaussian of those weights, as linear maps of standard normal noise.
    system = objective.solver.reduce(weights).system
    noise_size = objective.knots.size + system.rows
    factor = system.factor(approximation.prior)
    to_coordinates, to_latent = deviations(system, approximation.prior, factor, np.eye(noise_size))
    to_rows = rows.features @ to_coordinates

    axes = _axes_that_move(to_rows)
    potential = _beyond_gaussian(objective.likelihood, approximation, rows, to_rows @ axes)
    along_axes, has_mixed = hamiltonian_draws(potential, count, rng)

    # All other directions of the noise are normal, and need no sampler.
    noise = rng.normal(size=(count, noise_size))
    noise = noise + (along_axes - noise @ axes) @ axes.T
    return approximation.latent + noise @ to_latent.T, has_mixed


def _axes_that_move(to_rows: np.ndarray) -> np.ndarray:
    """Orthonormal (noise size, k) directions that move the rows, from the smaller Gram matrix."""
    row_count, noise_size = to_rows.shape
    if row_count >= noise_size:
        variances, axes = np.linalg.eigh(to_rows.T @ to_rows)
        return axes[:, variances > SHARP_VARIANCE]

    variances, row_axes = np.linalg.eigh(to_rows @ to_rows.T)
    is_wide = variances > SHARP_VARIANCE
    return to_rows.T @ row_axes[:, is_wide] / np.sqrt(variances[is_wide])


def _beyond_gaussian(
    likelihood: RowLikelihood,
    approximation: LaplaceApproximation,
    rows: _FollowedRows,
    to_rows: np.ndarray,
) -> Potential:
    """The energy that the Gaussian misses, for noise that `to_rows` maps to the predictors."""
    params = approximation.params
    likelihood = take(likelihood, rows.numbers)
    eta = approximation.working.eta[rows.numbers]
    slope = approximation.working.derivatives.slope[rows.numbers]
    weights = approximation.working.weights[rows.numbers]
    counted_to_rows = to_rows * rows.counts[:, None]

    def value(noise: np.ndarray) -> np.ndarray:
        step = noise @ to_rows.T
        quadratic = step * (slope - weights * step / 2)
        return (quadratic - likelihood.derivatives(eta + step, params).terms) @ rows.counts

    def gradient(noise: np.ndarray) -> np.ndarray:
        step = noise @ to_rows.T
        linear = slope - weights * step
        return (linear - likelihood.slope(eta + step, params)) @ counted_to_rows

    return Potential(value, gradient, to_rows.shape[1])


class _SmoothedLikelihood(RowLikelihood):
    """The mean of a log likelihood over a normal predictor with these (n,) `variances`."""

    def __init__(self, plain: RowLikelihood, variances: np.ndarray) -> None:
        super().__init__(plain.family, plain.y, plain.trials, plain.se, plain.weights)
        self._plain = plain
        self._wide_rows = np.flatnonzero(variances > SHARP_VARIANCE)
        self._of_wide_rows = take(plain, self._wide_rows)
        self._sds = np.sqrt(variances[self._wide_rows])

    def derivatives(self, eta: np.ndarray, params: Params) -> Derivatives:
        wide_eta = eta[self._wide_rows]
        masses = _HERMITE_MASSES / _HERMITE_MASSES.sum()
        smoothed = np.zeros((len(Derivatives._fields), len(wide_eta)))
        for node, mass in zip(_HERMITE_NODES, masses, strict=True):
            at_node = self._of_wide_rows.derivatives(wide_eta + node * self._sds, params)
            smoothed += mass * np.array(at_node)

        derivatives = np.array(self._plain.derivatives(eta, params))
        derivatives[:, self._wide_rows] = smoothed
        return Derivatives(*derivatives)

    def constants(self, params: Params) -> np.ndarray:
        return self._plain.constants(params)


def _with_variational_gaussians(
    objective: LaplaceObjective, working: WorkingGaussian, posterior: MixturePosterior, bend: float
) -> MixturePosterior:
    """The posterior with a variational Gaussian for each component, and a warning if need be."""
    report("correcting for sparse counts")
    variances = np.zeros(len(working.eta))
    gaussians = []
    all_settled = True
    for number in range(len(posterior.probabilities)):
        params = take(posterior.hyper, number)
        approximation, own_variances, is_settled = _variational_gaussian(
            objective, params, working, variances
        )
        gaussians.append(approximation.gaussian(objective.knots))
        all_settled = all_settled and is_settled
        if number == 0:
            # The other components start from the mode's.
            working = approximation.working
            variances = own_variances

    warning = None
    if not all_settled:
        warning = ApproximationWarning(SPARSE.format("this fit is unreliable"))
    elif bend >= _HOPELESS_IN_NATS:
        warning = ApproximationWarning(SPARSE.format("the latent intervals are too narrow"))
    return posterior.with_gaussians(gaussians).with_warnings(warning)


def _variational_gaussian(
    objective: LaplaceObjective, params: Params, near: WorkingGaussian, variances: np.ndarray
) -> tuple[LaplaceApproximation, np.ndarray, bool]:
    """Laplace's Gaussian of the likelihood as smoothed by that Gaussian's own variances.

    It is found by iteration from `near` and its (n,) `variances`. Returns the Gaussian, its
    variances, and whether they settled.
    """
    pace = np.full(len(variances), _FASTEST_PACE)
    last_change = np.zeros(len(variances))
    for _ in range(_MOST_ROUNDS):
        report()
        smoothed = _SmoothedLikelihood(objective.likelihood, variances)
        approximation = replace(objective, likelihood=smoothed).expand(
            params, near, _ROUND_TOLERANCE
        )
        change = approximation.variances() - variances
        if np.max(np.abs(change) / (1 + variances)) < _SETTLED_SHARE:
            return approximation, variances, True

        has_overshot = change * last_change < 0
        pace = np.minimum(pace * np.where(has_overshot, 0.5, 1.15), _FASTEST_PACE)
        step = np.clip(pace * change, -_LONGEST_VARIANCE_STEP, _LONGEST_VARIANCE_STEP)
        variances = variances + step
        near = approximation.working
        last_change = change
    return approximation, variances, False
