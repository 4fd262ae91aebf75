"""Tabulate a term whose shape has many coordinates, on the states of a Markov chain.

A sweep takes a Metropolis step along each coordinate of the shape, and then a Gibbs step in α.

Rare shapes can make up most of an output's variance. A chain on the posterior p itself would
seldom meet them, and having missed them it would understate its own error too. So this one samples
p · b, where the boost b is large wherever some output's variance is, and its states are weighed by
1 / b (umbrella sampling, Torrie and Valleau 1977). The boost is learned during the warm-up, and
the chain then runs until every output's mean and sd are steady.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ...inference._mode import HyperMode
from ...reporting._progress import report
from ._cavity import Cavity, ShapeRow
from ._table import OutputMoments, TermTable, boosts_of, mixed_moments, stratified

# Each stage of the warm-up tunes the steps, and finds the moments that set the next one's boost.
_WARM_UP_STAGES = 3
# A longer stage would tune them better, but its sweeps are thrown away.
_SWEEPS_A_STAGE = 40
# The steps are tuned to this rate, near the best for one coordinate at a time.
_ACCEPTANCE_RATE = 0.35
# Judging the chain goes over all its visits, so that is done only after this many more.
_VISITS_A_RUN = 100
# Fewer visits would give batches too short to show the chain's error.
_FEWEST_VISITS = 200
# The visits' moments take about this much at most. A longer chain keeps only some of its sweeps.
_MOST_STORED_BYTES = 2e8
# A chain takes no more operations than this, which is about a minute.
_MOST_WORK = 6e11
# Nor does it take more sweeps than this, since a small term's are mostly Python's overhead.
_MOST_SWEEPS = 10_000
# Errors are judged by the means of this many batches, which lengthen with the chain.
_BATCHES = 20
# The standard error at which the chain ends: of a mean in sds, and of an sd as a share.
STEADY_ERROR = 0.06


class _Visit(NamedTuple):
    """One state of the chain, with α summed out."""

    shape: np.ndarray
    row: ShapeRow
    alpha_shares: np.ndarray  # (alphas,): the posterior of α given the shape
    moments: np.ndarray  # (2, outputs): each output's mean and variance given the shape
    weight: float  # 1 over the shape's mean boost


class _ShapeChain:
    """A chain on one term's shape and α, from the mode.

    Attributes:
        reference: The moments against which the boost is measured. With None there is no boost.
    """

    def __init__(self, cavity: Cavity, mode: HyperMode, rng: np.random.Generator) -> None:
        self.reference: OutputMoments | None = None
        self._cavity = cavity
        self._rng = rng
        self._u = mode.point.u.copy()
        self._step_sizes = 2 * np.linalg.norm(mode.root, axis=1)

    def sweep(self, tuning_rate: float = 0.0) -> _Visit:
        """Visit the current shape, and move on from it."""
        report()
        visit, log_target = self._step_alpha()
        for axis in self._cavity.shape_axes:
            trial = self._u.copy()
            # Heavy tails let the chain cross between modes.
            trial[axis] += self._step_sizes[axis] * self._rng.standard_t(3)
            trial_log_target = self._log_target(trial)

            is_accepted = trial_log_target - log_target > -self._rng.exponential()
            if is_accepted:
                self._u = trial
                log_target = trial_log_target
            self._step_sizes[axis] *= np.exp(tuning_rate * (is_accepted - _ACCEPTANCE_RATE))
        return visit

    def _step_alpha(self) -> tuple[_Visit, float]:
        """Draw α given the shape. Returns the shape's visit, and log p · b at the new state."""
        cavity = self._cavity
        shape = self._u[cavity.shape_axes]
        row = cavity.row(shape)
        assert row is not None, "The chain accepts only finite covariances."
        alpha_shares = softmax(row.log_density)
        row.moments[alpha_shares == 0] = 0
        boosts = self._boosts(row)

        column = stratified(alpha_shares * boosts, 1, self._rng.random())[0]
        self._u[cavity.alpha_axes] = cavity.alphas[column]
        log_target = row.log_density[column] + np.log(boosts[column])

        moments = mixed_moments(alpha_shares, row.moments)
        weight = 1 / (alpha_shares @ boosts)
        return _Visit(shape, row, alpha_shares, moments, weight), log_target

    def _boosts(self, row: ShapeRow) -> np.ndarray:
        if self.reference is None:
            return np.ones(len(row.log_density))
        return boosts_of(self.reference.effects(row.moments))

    def _log_target(self, u: np.ndarray) -> float:
        entry = self._cavity.entry(u)
        if entry is None:
            return -np.inf
        return entry.log_density[0] + np.log(self._boosts(entry)[0])


def tabulate_by_chain(cavity: Cavity, mode: HyperMode, rng: np.random.Generator) -> TermTable:
    """The table of a cavity, with a shape for each visit of the chain."""
    chain = _ShapeChain(cavity, mode, rng)
    for _ in range(_WARM_UP_STAGES):
        stage = [chain.sweep(tuning_rate=(1 + i) ** -0.5) for i in range(_SWEEPS_A_STAGE)]
        chain.reference = OutputMoments.of(_weights_of(stage), _moments_of(stage))

    work_a_sweep = cavity.work * len(cavity.shape_axes)
    visits, sweeps = _run_until_steady(chain, min(_MOST_WORK / work_a_sweep, _MOST_SWEEPS))

    shapes = np.array([visit.shape for visit in visits])
    alpha_shares = np.array([visit.alpha_shares for visit in visits])
    masses = _weights_of(visits)[:, None] * alpha_shares
    no_spacing = np.zeros(len(cavity.shape_axes))
    table = TermTable.of(cavity, shapes, no_spacing, [visit.row for visit in visits], masses)
    return replace(table, standard_errors=_standard_errors(visits), work=sweeps * work_a_sweep)


def _run_until_steady(chain: _ShapeChain, most_sweeps: float) -> tuple[list[_Visit], int]:
    """Evenly spaced visits of the chain, and the number of sweeps that they took."""
    visits: list[_Visit] = []
    sweeps = 0
    sweeps_a_visit = 1
    while True:
        for _ in range(_VISITS_A_RUN):
            for _ in range(sweeps_a_visit):
                visit = chain.sweep()
            visits.append(visit)
        sweeps += _VISITS_A_RUN * sweeps_a_visit

        is_finished = sweeps >= most_sweeps or _standard_errors(visits).max() < STEADY_ERROR
        if is_finished and len(visits) >= _FEWEST_VISITS:
            return visits, sweeps

        is_full = len(visits) * visit.row.moments.nbytes > _MOST_STORED_BYTES
        if is_full:
            # Successive sweeps are so alike that half of them say nearly as much as all.
            visits = visits[1::2]
            sweeps_a_visit *= 2


def _weights_of(visits: list[_Visit]) -> np.ndarray:
    weights = np.array([visit.weight for visit in visits])
    return weights / weights.sum()


def _moments_of(visits: list[_Visit]) -> np.ndarray:
    return np.array([visit.moments for visit in visits])


def _standard_errors(visits: list[_Visit]) -> np.ndarray:
    """(2, outputs): the error that the chain leaves in each mean and sd, by batch means."""
    weights = _weights_of(visits)
    moments = _moments_of(visits)
    effects = OutputMoments.of(weights, moments).effects(moments)
    influence = weights[:, None, None] * effects
    batch_sums = [batch.sum(axis=0) for batch in np.array_split(influence, _BATCHES)]
    return np.linalg.norm(batch_sums, axis=0)
