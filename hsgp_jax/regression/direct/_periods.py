"""The search over the modes of fitted periods.

The posterior of a period has a narrow mode at each cycle that the data show, and at its multiples,
and no gradient leads from one to another. So for each period in turn:

1. A rough score of many periods, on what the other terms leave of the response, proposes a few.
2. The whole model is fitted from each of those.
3. The mode with the most mass is kept, or the shortest period that it is a multiple of.
"""

from typing import NamedTuple

import numpy as np

from ...reporting._progress import report
from ...reporting._warnings import ModelWarning
from ..model._observed import Observed
from ..model._period import likely_periods, prior_of_frequency
from ..model._setup import Setup
from ._search import Optimum, Search, find_mode

# At most this many periods of one ranking are tried, since each takes a whole search.
_MOST_TRIED = 4
# One is tried only if its rough score is within this much of the best.
_PROMISING_IN_NATS = 25.0
# A second mode within this much of the first, a twelfth as likely or more, is named in a warning.
_RIVAL_IN_NATS = 2.5
# Two periods are the same if they drift apart by less than this over all the data.
_SAME_IN_CYCLES = 0.25


class _Candidate(NamedTuple):
    """One mode, with the search that found it."""

    search: Search
    optimum: Optimum

    @property
    def log_mass(self) -> float:
        """Its log posterior probability, by Laplace's method."""
        point = self.optimum.point
        return np.linalg.slogdet(point.root)[1] - point.value


def free_periods(setup: Setup) -> dict[str, int]:
    """The name of each fitted period → the number of the factor that has it."""
    periods = {}
    for factor, slots in enumerate(setup.design.slots):
        for kind, name in slots:
            if kind == "period" and name in setup.coordinates.positions:
                periods[name] = factor
    return periods


def find_periods(setup: Setup, data: Observed) -> tuple[Search, Optimum, list[ModelWarning]]:
    """The best mode, and a warning for each period that has a rival."""
    starts = setup.starts()[:2]
    expanded = setup.terms.expanded
    best = _Candidate(*find_mode(setup, data, expanded, starts))

    factors = free_periods(setup)
    # The first of several periods is found while the others are wrong, so all are sought twice.
    passes = 2 if len(factors) > 1 else 1
    warnings = {}
    for name in passes * list(factors):
        report(f"searching for {name}")
        x = data.rows.inputs[factors[name]][:, 0]
        held = {other: best.optimum.point.state.params[other] for other in factors}

        candidates = [best]
        for period in _proposed_periods(best, name, factors[name], x):
            guesses = [setup.coordinates.point(u) | held | {name: period} for u in starts]
            starts_at_period = [setup.coordinates.start(guess) for guess in guesses]
            candidates.append(_Candidate(*find_mode(setup, data, expanded, starts_at_period)))
        best, warnings[name] = _best_of(candidates, name, span=np.ptp(x))

    issued = [warning for warning in warnings.values() if warning is not None]
    return best.search, best.optimum, issued


def _proposed_periods(fit: _Candidate, name: str, factor: int, x: np.ndarray) -> list[float]:
    """Distinct periods that are worth a search, for the factor whose input is x."""
    setup = fit.search.setup
    prior = prior_of_frequency(setup.coordinates, name)
    terms = fit.optimum.objective.knots.terms

    own_terms = [position for position, term in enumerate(terms) if factor in term.factors]
    restorations = [own_terms]
    if len(terms) > 1:
        # At a wrong period, a flexible term may have taken the cycle for itself.
        restorations.append(list(range(len(terms))))

    proposed: list[float] = []
    for restored_terms in restorations:
        residuals, precision = _partial_residuals(fit, restored_terms)
        ranked = likely_periods(x, residuals, precision, prior)
        earlier = list(proposed)
        for period, score in ranked[:_MOST_TRIED]:
            is_promising = score > ranked[0][1] - _PROMISING_IN_NATS
            is_new = all(_repeats(period, other, np.ptp(x)) != 1 for other in earlier)
            if is_promising and is_new:
                proposed.append(period)
    return proposed


def _partial_residuals(fit: _Candidate, restored_terms: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """The (n,) working response less all of the fit but some terms, and its precisions."""
    search, optimum = fit
    state = optimum.point.state
    subtracted = state.mean.copy()
    for position in restored_terms:
        subtracted[optimum.objective.knots.positions[position]] = 0

    eta = search.predictor(optimum)
    derivatives = search.likelihood.derivatives(eta, state.params)
    # The floor keeps a nearly flat row from having a huge working response.
    precision = np.maximum(derivatives.weight, derivatives.weight.mean() / 10)
    response = eta + derivatives.slope / precision
    return response - search.base - optimum.solver.apply(subtracted), precision


def _best_of(
    candidates: list[_Candidate], name: str, span: float
) -> tuple[_Candidate, ModelWarning | None]:
    """The mode to keep, and a warning if an unrelated period fits about as well."""
    ranked = sorted(candidates, key=lambda candidate: -candidate.log_mass)
    least_log_mass = ranked[0].log_mass - _RIVAL_IN_NATS
    leaders = [candidate for candidate in ranked if candidate.log_mass > least_log_mass]
    periods = [float(leader.optimum.point.state.params[name]) for leader in leaders]

    # Whatever repeats once also repeats after two periods, so the shortest of those is meant.
    chosen = int(np.argmax([_repeats(periods[0], period, span) for period in periods]))
    best_period = periods[chosen]
    rivals = [period for period in periods if not _repeats(period, best_period, span)]
    if not rivals:
        return leaders[chosen], None

    return leaders[chosen], ModelWarning(
        f"{name} is {best_period:.6g}, but {rivals[0]:.6g} fits about as well, and the intervals "
        f"do not show that. Choose between them with a narrower prior for {name}."
    )


def _repeats(long: float, short: float, span: float) -> int:
    """How many times one period holds another, as far as a `span` of data can tell; or else 0."""
    count = round(long / short)
    drift_in_cycles = abs(count / long - 1 / short) * span
    return count if drift_in_cycles < _SAME_IN_CYCLES else 0
