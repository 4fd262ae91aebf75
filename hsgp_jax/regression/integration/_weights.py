"""The posterior of method "map" from the tables' draws, each weighed by the exact posterior.

The tables know their own moments exactly, so the draws only have to measure what the terms do to
one another. With w the exact weights, v those of the tables' product and e a draw's effects on the
outputs, that is Σ (w - v) e, whose variance is Σ (w - v)² e². This is the one check: it is the
weights' effective size, as each output feels it. The remedy is more draws, from a chain on the
same tables where the weights have degenerated.
"""

from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ...inference._compile import in_threads
from ...inference._coordinates import Coordinates
from ...inference._mixture import mixture_of
from ...inference._mode import Objective, Point
from ...inference._posterior import LAPLACE_DRAWS, Posterior
from ...reporting._progress import report
from ..direct._laplace import LaplaceObjective
from ._chain import Chain, evaluations_a_sweep
from ._draws import Draws, Proposal
from ._thinning import thinned

_FEWEST_DRAWS = 32
_MOST_FIRST_DRAWS = 512
_MOST_DRAWS = 4096
# Operations, of which the first take a fraction of a second and the second some seconds.
_CHEAP_WORK = 2e9
_MOST_WORK = 2e11
# Smaller evaluations than this are mostly Python, which threads would only slow down.
_THREADED_WORK = 2e8
# Standard errors, of any mean in sds and of any sd as a share. The draws end below the first while
# they are cheap, and later below the second. Beyond the third there is a warning.
_SMALL = np.array([0.07, 0.07])
_SMALL_IF_COSTLY = np.array([0.11, 0.15])
_BEARABLE = np.array([0.22, 0.35])
# Weights give way to a chain if their effective size is under this share of at least this many
# draws. It is judged after each run of sweeps.
_DEGENERATE = 0.12
_DRAWS_TO_TELL = 128
_SWEEPS_A_RUN = 160
_MOST_EVALUATIONS = 10_000
# Errors that were judged from a smaller effective size than this cannot be trusted.
_FEWEST_EFFECTIVE = 16
# The mixture has the fewest components that keep every moment this close.
_THINNING_ERROR = 0.08
# Relevances depend on all the terms at once, so they need more: one for this many of the shapes.
_SHAPES_A_COMPONENT = 4
# With this effective size, half of the reported hyperparameters are resampled from the weighted
# draws. The rest come from the tables, which are smooth but ignore one another.
_TRUSTED_SIZE = 100


def _truncated(log_weights: np.ndarray) -> np.ndarray:
    """Weights that add up to 1, none over √n times their mean (Ionides 2008)."""
    weights = softmax(log_weights)
    weights = np.minimum(weights, len(weights) ** -0.5)
    return weights / weights.sum()


def correction(draws: Draws, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The weights, the mean effects under them, and the standard errors of those.

    `values` are minus the log posterior at the draws.
    """
    weights = _truncated(-values - draws.log_proposal)
    tabled = _truncated(draws.log_tabled)
    exact_mean = np.tensordot(weights, draws.effects, 1)
    tabled_mean = np.tensordot(tabled, draws.effects, 1)
    # A draw that outweighs the others is its own mean, so each is measured from the others'.
    leverage = weights / np.maximum(1 - weights, 1e-3)
    influence = leverage[:, None, None] * (draws.effects - exact_mean)
    influence -= (tabled / (1 - tabled))[:, None, None] * (draws.effects - tabled_mean)
    errors = np.linalg.norm(influence, axis=0)
    return weights, exact_mean - tabled_mean, errors


class _Estimate(NamedTuple):
    """Weighted draws, with the posterior's mean effects and their standard errors."""

    draws: Draws
    weights: np.ndarray
    effects: np.ndarray
    errors: np.ndarray
    chained: bool = False

    @property
    def size(self) -> float:
        return float(1 / (self.weights @ self.weights))

    @property
    def relative_errors(self) -> np.ndarray:
        """In the posterior's own sds, where those exceed the tables'."""
        variances = np.maximum(1 + 2 * self.effects[1] - self.effects[0] ** 2, 1)
        return self.errors / [np.sqrt(variances), variances]


def _reported(proposal: Proposal, estimate: _Estimate, rng: np.random.Generator) -> np.ndarray:
    """The draws of u that a summary shows."""
    draws, weights, _, _, chained = estimate
    size = estimate.size
    # The further the weights are from even, the less the tables alone are worth.
    trusted = _TRUSTED_SIZE * min(2 * size / len(weights), 1) ** 2 * (not chained)
    count = round(LAPLACE_DRAWS * size / (size + trusted))
    resampled = rng.choice(draws.u, count, p=weights)
    u = np.vstack([resampled, proposal.unweighted(LAPLACE_DRAWS - count, rng)])
    return proposal.jittered(rng.permutation(u), rng)


class _Sampler:
    """Draws until the errors are small. One evaluation of `model` takes `work` operations."""

    def __init__(
        self, model: Objective, proposal: Proposal, work: float, rng: np.random.Generator
    ) -> None:
        self._model = model
        self._proposal = proposal
        self._work = work
        self._rng = rng
        # Each point holds a factorization, so only the first few are kept.
        self._kept: dict[bytes, Point] = {}

    def _point(self, u: np.ndarray) -> Point:
        report()
        key = u.tobytes()
        point = self._kept.get(key) or self._model(u, self._proposal.mode.point, gradient=False)
        if len(self._kept) < _FEWEST_DRAWS:
            self._kept[key] = point
        return point

    def _value(self, u: np.ndarray) -> float:
        return self._point(u).value

    def points(self, us: np.ndarray) -> list[Point]:
        return in_threads(self._point, list(us), self._work > _THREADED_WORK)

    def _values(self, draws: Draws) -> list[float]:
        return in_threads(self._value, list(draws.u), self._work > _THREADED_WORK)

    def _is_precise(self, estimate: _Estimate, evaluations: int) -> bool:
        """The sd of a term's plain values rests on rare draws, which are pursued while cheap."""
        if estimate.size < _FEWEST_EFFECTIVE:
            return False
        if evaluations * self._work < _CHEAP_WORK:
            outputs = sum(table.rows.moments.shape[-1] for table in self._proposal.tables)
            return bool(np.all(estimate.relative_errors[:, :outputs].max(axis=1) < _SMALL))
        return bool(np.all(self._proposal.largest(estimate.relative_errors) < _SMALL_IF_COSTLY))

    def _by_chain(self, runs: int) -> _Estimate:
        chain = Chain(self._proposal, self._value, self._rng)
        for run in range(1, runs + 1):
            chain.run(_SWEEPS_A_RUN)
            estimate = _Estimate(*chain.results(), chained=True)
            sweeps = run * _SWEEPS_A_RUN
            if self._is_precise(estimate, sweeps * evaluations_a_sweep(self._proposal)):
                break
        return estimate

    def estimate(self, count: int) -> _Estimate:
        """From `count` weighted draws, and then twice as many at a time."""
        affordable = min(_MOST_WORK / self._work, _MOST_EVALUATIONS)
        runs = int(affordable / _SWEEPS_A_RUN / evaluations_a_sweep(self._proposal))
        draws = self._proposal.draw(count, self._rng)
        values = self._values(draws)
        while True:
            estimate = _Estimate(draws, *correction(draws, np.array(values)))
            count = len(values)
            if runs and count >= _DRAWS_TO_TELL and estimate.size < _DEGENERATE * count:
                return self._by_chain(runs)
            if self._is_precise(estimate, count) or 2 * count > min(affordable, _MOST_DRAWS):
                return estimate
            more = self._proposal.draw(count, self._rng)
            values += self._values(more)
            draws = draws.joined(more)


def integrated(
    objective: Objective,
    proposal: Proposal,
    coordinates: Coordinates,
    work: float,
    rng: np.random.Generator,
) -> Posterior:
    """The posterior, as a mixture over a few draws. An evaluation takes `work` operations."""
    report("integrating over the hyperparameters")
    mode = proposal.mode
    exact = isinstance(objective, LaplaceObjective) and objective.overreaches(mode.point)
    model = objective if exact else objective.around(mode.point)
    if model is not objective:
        mode = mode._replace(point=model(mode.point.u, gradient=False))
    sampler = _Sampler(model, replace(proposal, mode=mode), work, rng)

    # A table with many shapes has that much detail to follow, and has itself cost as much.
    shapes = max(len(table.masses) for table in proposal.tables)
    count = max(min(shapes, _MOST_FIRST_DRAWS, int(_MOST_WORK / work)), _FEWEST_DRAWS)
    estimate = sampler.estimate(count)
    draws, weights, effects, _, chained = estimate
    closeness = _THINNING_ERROR * (_FEWEST_DRAWS / count) ** 0.3
    # A draw that the tables overrate is in a tail, where it must not stand for many.
    overrated = 1 if chained else np.minimum(weights / softmax(draws.log_tabled), 1)
    fewest = count // _SHAPES_A_COMPONENT
    shares, lost = thinned(draws.effects, effects, weights * overrated, closeness, fewest)

    kept = np.flatnonzero(shares)
    points = sampler.points(draws.u[kept])
    finite = np.isfinite([point.value for point in points])
    # The mode comes first, for the estimates, and weighs next to nothing.
    probabilities = np.append(1e-6, shares[kept][finite])
    posterior = mixture_of(
        model,
        mode,
        [mode.point, *compress(points, finite)],
        probabilities / probabilities.sum(),
        _reported(proposal, estimate, rng),
        coordinates,
    )
    errors = np.hypot(estimate.relative_errors, lost / 2)
    of_tables = np.hstack([table.standard_errors() for table in proposal.tables])
    tabled = slice(of_tables.shape[1])
    errors[:, tabled] = np.hypot(errors[:, tabled], of_tables)
    largest = proposal.largest(errors)
    return replace(posterior, sampling_error=largest).with_warnings(_warning(largest))


def _warning(errors: np.ndarray) -> str | None:
    if np.all(errors < _BEARABLE):
        return None
    return (
        f"The hyperparameters were sampled poorly, so a term's mean may be off by "
        f'{errors[0]:.2f} sd, and its sd by {errors[1]:.0%}. Use method="nuts".'
    )
