"""The posterior of method "map" from the tables' draws, each weighed by the exact posterior.

The tables know their own moments, so the draws only have to measure what the terms do to one
another. With w the exact weights, v those of the tables' product and e a draw's effects on the
outputs, that is

    Σ (w - v) e,    whose variance is    Σ (w - v)² e².

This is the one check: it is the weights' effective size, as each output feels it. The remedy is
more draws, from a chain on the same tables where the weights have degenerated. Weights are
truncated as by Ionides (2008).
"""

from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ...inference._compile import in_threads
from ...inference._coordinates import Coordinates
from ...inference._mixture import mixture_of
from ...inference._mode import HyperPoint, Objective
from ...inference._posterior import LAPLACE_DRAWS, MixturePosterior
from ...reporting._progress import report
from ...reporting._warnings import ApproximationWarning
from ..direct._laplace import LaplaceObjective
from ._draws import Draws, Proposal
from ._entry_chain import EntryChain, evaluations_a_sweep
from ._shape_chain import STEADY_ERROR
from ._thinning import thinned

# The first batch has about as many draws as a design around the mode takes evaluations.
_FEWEST_DRAWS = 32
# It has one for each shape of the largest table, but a chain's table may have thousands.
_MOST_FIRST_DRAWS = 512
# The draws stop doubling at this many, precise or not, since each costs an evaluation.
_MOST_DRAWS = 4096
# A bound on a chain whose evaluations are so small that their work understates their time.
_MOST_EVALUATIONS = 10_000
# This many operations take a fraction of a second.
_CHEAP_WORK = 2e9
# The draws or the chain take no more than this many, which is some twenty seconds.
_MOST_WORK = 2e11
# Smaller evaluations than this are mostly Python, which threads would only slow down.
_THREADED_WORK = 2e8

# Standard errors are pairs: of a mean in sds, and of an sd as a share. While the draws are cheap,
# they go on until every output's are below these.
_SMALL_ERRORS = np.array([0.07, 0.07])
# Later it is enough that the centered outputs' are below these, which the summary and plots show.
_SMALL_ERRORS_IF_COSTLY = np.array([0.11, 0.15])
# Beyond these the fit warns.
_BEARABLE_ERRORS = np.array([0.22, 0.35])
# The worst row of a term whose table comes from a chain is up to this many standard errors off.
_WORST_ROW_IN_ERRORS = 4
# Errors that were judged from a smaller effective size than this cannot be trusted.
_FEWEST_EFFECTIVE_DRAWS = 16

# Weights give way to a chain if their effective size is under this share of the draws.
_DEGENERATE_SHARE = 0.12
# That share is too noisy to judge from fewer draws than this.
_DRAWS_TO_TELL = 128
# The chain is judged after each run of this many sweeps, which is eight of its batches.
_SWEEPS_A_RUN = 160

# The mixture has the fewest components that keep every mean effect this close, or somewhat closer
# where there are many draws.
_THINNING_ERROR = 0.08
# Relevances depend on all the terms at once, so they need a component for this many first draws.
_DRAWS_A_COMPONENT = 4
# With this effective size, half of the reported hyperparameters are resampled from the weighted
# draws. The rest come from the tables, which are smooth but ignore one another.
_SIZE_THAT_TABLES_ARE_WORTH = 100


class _Estimate(NamedTuple):
    """Weighted draws, with the posterior's (2, outputs) mean effects and their standard errors."""

    draws: Draws
    weights: np.ndarray
    effects: np.ndarray
    errors: np.ndarray
    is_chained: bool = False

    @property
    def effective_size(self) -> float:
        return float(1 / (self.weights @ self.weights))

    @property
    def relative_errors(self) -> np.ndarray:
        """The errors in the posterior's own sds, where those exceed the tables'."""
        on_mean, on_sd = self.effects
        variance_ratios = np.maximum(1 + 2 * on_sd - on_mean**2, 1)
        return self.errors / [np.sqrt(variance_ratios), variance_ratios]


def integrated(
    objective: Objective,
    proposal: Proposal,
    coordinates: Coordinates,
    work: float,
    rng: np.random.Generator,
) -> MixturePosterior:
    """The posterior, as a mixture over a few draws. An evaluation takes `work` operations."""
    report("integrating over the hyperparameters")
    mode = proposal.mode
    model = _stand_in(objective, mode.point)
    if model is not objective:
        mode = mode._replace(point=model(mode.point.u, gradient=False))
    sampler = _ImportanceSampler(model, replace(proposal, mode=mode), work, rng)

    # A table with many shapes has that much detail to follow, and has itself cost as much.
    most_shapes = max(len(table.masses) for table in proposal.tables)
    first_draws = min(most_shapes, _MOST_FIRST_DRAWS, int(_MOST_WORK / work))
    first_draws = max(first_draws, _FEWEST_DRAWS)
    estimate = sampler.estimate(first_draws)
    shares, thinning_errors = _component_shares(estimate, first_draws)

    kept = np.flatnonzero(shares)
    points = sampler.points(estimate.draws.u[kept])
    is_finite = np.isfinite([point.value for point in points])
    # The mode comes first, for the estimates, and weighs next to nothing.
    components = [mode.point, *compress(points, is_finite)]
    probabilities = np.append(1e-6, shares[kept][is_finite])
    probabilities /= probabilities.sum()

    reported_draws = _reported_draws(proposal, estimate, rng)
    posterior = mixture_of(model, mode, components, probabilities, reported_draws, coordinates)
    errors = _sampling_error(proposal, estimate, thinning_errors)
    warning = _sampling_warning(proposal, errors)
    return replace(posterior, sampling_error=errors).with_warnings(warning)


def correction(draws: Draws, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The (draws,) weights, the (2, outputs) mean effects under them, and the errors of those.

    `values` are minus the log posterior at the draws.
    """
    exact_weights = _truncated(-values - draws.log_proposal)
    tabled_weights = _truncated(draws.log_tabled)
    exact_mean = np.tensordot(exact_weights, draws.effects, 1)
    tabled_mean = np.tensordot(tabled_weights, draws.effects, 1)

    # A draw that outweighs the others is its own mean, so each is measured from the others'.
    exact_leverage = exact_weights / np.maximum(1 - exact_weights, 1e-3)
    tabled_leverage = tabled_weights / (1 - tabled_weights)
    influence = exact_leverage[:, None, None] * (draws.effects - exact_mean)
    influence -= tabled_leverage[:, None, None] * (draws.effects - tabled_mean)
    return exact_weights, exact_mean - tabled_mean, np.linalg.norm(influence, axis=0)


def _truncated(log_weights: np.ndarray) -> np.ndarray:
    """n weights that add up to 1, after any over √n times their mean is cut to that."""
    weights = np.minimum(softmax(log_weights), len(log_weights) ** -0.5)
    return weights / weights.sum()


class _ImportanceSampler:
    """Draws until the errors are small. One evaluation of `model` takes `work` operations."""

    def __init__(
        self, model: Objective, proposal: Proposal, work: float, rng: np.random.Generator
    ) -> None:
        self._model = model
        self._proposal = proposal
        self._work = work
        self._rng = rng
        # Each point holds a factorization, so only the first few are kept.
        self._kept_points: dict[bytes, HyperPoint] = {}

    def estimate(self, first_draws: int) -> _Estimate:
        """Weigh some draws, and double their number until that is enough or a chain is better."""
        affordable = min(_MOST_WORK / self._work, _MOST_EVALUATIONS)
        affordable_runs = int(affordable / _SWEEPS_A_RUN / evaluations_a_sweep(self._proposal))

        draws = self._proposal.draw(first_draws, self._rng)
        values = self._values(draws)
        while True:
            count = len(values)
            estimate = _Estimate(draws, *correction(draws, np.array(values)))

            is_degenerate = estimate.effective_size < _DEGENERATE_SHARE * count
            if is_degenerate and count >= _DRAWS_TO_TELL and affordable_runs:
                return self._estimate_by_chain(affordable_runs)
            if self._is_precise(estimate, count) or 2 * count > min(affordable, _MOST_DRAWS):
                return estimate

            more = self._proposal.draw(count, self._rng)
            values += self._values(more)
            draws = draws.joined(more)

    def points(self, us: np.ndarray) -> list[HyperPoint]:
        """The model at each of (k, d) values of u."""
        return in_threads(self._point, list(us), self._work > _THREADED_WORK)

    def _estimate_by_chain(self, most_runs: int) -> _Estimate:
        chain = EntryChain(self._proposal, self._value, self._rng)
        evaluations_a_run = _SWEEPS_A_RUN * evaluations_a_sweep(self._proposal)
        for run in range(1, most_runs + 1):
            chain.run(_SWEEPS_A_RUN)
            estimate = _Estimate(*chain.results(), is_chained=True)
            if self._is_precise(estimate, run * evaluations_a_run):
                break
        return estimate

    def _is_precise(self, estimate: _Estimate, evaluations: int) -> bool:
        if estimate.effective_size < _FEWEST_EFFECTIVE_DRAWS:
            return False

        is_centered = self._proposal.is_centered
        errors = estimate.relative_errors[:, : len(is_centered)]
        # The sd of a term's plain values rests on rare draws. They are pursued while that costs
        # little, in itself or beside the tables.
        work_of_tables = sum(table.work for table in self._proposal.tables)
        if evaluations * self._work < max(_CHEAP_WORK, work_of_tables):
            return bool(np.all(errors.max(axis=1) < _SMALL_ERRORS))
        return bool(np.all(errors[:, is_centered].max(axis=1) < _SMALL_ERRORS_IF_COSTLY))

    def _point(self, u: np.ndarray) -> HyperPoint:
        report()
        key = u.tobytes()
        point = self._kept_points.get(key)
        if point is None:
            point = self._model(u, self._proposal.mode.point, gradient=False)
        if len(self._kept_points) < _FEWEST_DRAWS:
            self._kept_points[key] = point
        return point

    def _value(self, u: np.ndarray) -> float:
        return self._point(u).value

    def _values(self, draws: Draws) -> list[float]:
        return in_threads(self._value, list(draws.u), self._work > _THREADED_WORK)


def _stand_in(objective: Objective, mode: HyperPoint) -> Objective:
    """The objective that weighs the draws: a cheaper one, if that holds far from the mode."""
    if isinstance(objective, LaplaceObjective) and objective.overreaches(mode):
        return objective
    return objective.around(mode)


def _component_shares(estimate: _Estimate, first_draws: int) -> tuple[np.ndarray, np.ndarray]:
    """The (draws,) shares in the mixture, mostly zero, and the (2, outputs) errors they leave."""
    draws = estimate.draws
    earned = estimate.weights
    if not estimate.is_chained:
        # A draw that the tables overrate is in a tail, where it must not stand for many.
        earned = earned * np.minimum(earned / softmax(draws.log_tabled), 1)

    closeness = _THINNING_ERROR * (_FEWEST_DRAWS / first_draws) ** 0.3
    fewest = first_draws // _DRAWS_A_COMPONENT
    return thinned(draws.effects, estimate.effects, earned, closeness, fewest)


def _reported_draws(
    proposal: Proposal, estimate: _Estimate, rng: np.random.Generator
) -> np.ndarray:
    """The draws of u that a summary shows: some resampled, and the rest from the tables."""
    size = estimate.effective_size
    worth_of_tables = 0.0
    if not estimate.is_chained:
        # The further the weights are from even, the less the tables alone are worth.
        evenness = min(2 * size / len(estimate.weights), 1)
        worth_of_tables = _SIZE_THAT_TABLES_ARE_WORTH * evenness**2

    count = round(LAPLACE_DRAWS * size / (size + worth_of_tables))
    resampled = rng.choice(estimate.draws.u, count, p=estimate.weights)
    from_tables = proposal.draw_unweighted(LAPLACE_DRAWS - count, rng)
    shuffled = rng.permutation(np.vstack([resampled, from_tables]))
    return proposal.jittered(shuffled, rng)


def _sampling_error(
    proposal: Proposal, estimate: _Estimate, thinning_errors: np.ndarray
) -> np.ndarray:
    """(2,): the largest standard error of a mean, and of an sd.

    That of the draws counts only in the centered outputs. That of the tables counts in all.
    """
    outputs = len(proposal.is_centered)
    # The thinning's error is known outright, and counts as two standard errors.
    of_draws = np.hypot(estimate.relative_errors, thinning_errors / 2)[:, :outputs]
    of_tables = np.hstack([table.standard_errors for table in proposal.tables])
    return np.hypot(np.where(proposal.is_centered, of_draws, 0), of_tables).max(axis=1)


def _sampling_warning(proposal: Proposal, errors: np.ndarray) -> ApproximationWarning | None:
    """If the errors are large, or a table's chain ran out of time before its sds were steady."""
    if np.all(errors < _BEARABLE_ERRORS):
        if all(table.standard_errors[1].max() < STEADY_ERROR for table in proposal.tables):
            return None
        errors = _WORST_ROW_IN_ERRORS * errors

    return ApproximationWarning(
        f"The hyperparameters were sampled poorly, so a term's mean may be off by "
        f'{errors[0]:.2f} sd, and its sd by {errors[1]:.0%}. Use method="nuts".'
    )
