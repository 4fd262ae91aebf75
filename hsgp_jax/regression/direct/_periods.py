"""The search over the modes of fitted periods."""

import numpy as np

from ...reporting._progress import report
from ..model._observed import Observed
from ..model._period import likely_periods, prior_of_frequency
from ..model._setup import Setup
from ._search import Optimum, Search, find_mode

# Periods that are climbed, if their rough scores are within this many nats of the best.
_CLIMBED = 4
_PROMISING = 25.0
# A second mode that is within this many nats of the first is named.
_RIVAL = 2.5


def free_periods(setup: Setup) -> dict[str, int]:
    """Name → the factor whose period it is."""
    slots = enumerate(setup.design.slots)
    periods = {name: i for i, pairs in slots for kind, name in pairs if kind == "period"}
    return {name: i for name, i in periods.items() if name in setup.coordinates.positions}


def _mass(optimum: Optimum) -> float:
    """The log posterior probability of a mode, by Laplace's method."""
    return np.linalg.slogdet(optimum.point.root)[1] - optimum.point.value


def _repeats(long: float, short: float, span: float) -> int:
    """How many times one period holds another, to a quarter of a cycle over the `span`; or 0."""
    count = round(long / short)
    return count * bool(abs(count / long - 1 / short) * span < 0.25)


def _signal(
    search: Search, optimum: Optimum, factor: int, first: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The working response less all the terms but a factor's, and its precisions."""
    params = optimum.point.state.params
    knots = optimum.objective.knots
    others = optimum.point.state.mean.copy()
    for term, index in zip(knots.terms, knots.positions, strict=True):
        # At a wrong period, a flexible term may have taken the cycle for itself.
        if factor in term.factors or first:
            others[index] = 0
    eta = search.predictor(optimum)
    derivatives = search.likelihood.derivatives(eta, params)
    precision = np.maximum(derivatives.weight, derivatives.weight.mean() / 10)
    response = eta + derivatives.slope / precision
    return response - search.base - optimum.solver.apply(others), precision


def find_periods(setup: Setup, data: Observed) -> tuple[Search, Optimum, list[str]]:
    """The best mode, and a warning for each period that has a rival."""
    coordinates = setup.coordinates
    starts = setup.starts()
    expanded = setup.terms.expanded
    (search, optimum) = find_mode(setup, data, expanded, starts[:2])
    warnings = {}
    names = free_periods(setup)
    for name, factor in [*names.items()] * min(len(names), 2):
        report(f"searching for {name}")
        x = data.rows.inputs[factor][:, 0]
        prior = prior_of_frequency(coordinates, name)
        proposed: list[float] = []
        for first in (False, True)[: len(setup.design.terms)]:
            ranked = likely_periods(x, *_signal(search, optimum, factor, first), prior)
            promising = [
                period for period, score in ranked[:_CLIMBED] if score > ranked[0][1] - _PROMISING
            ]
            proposed += [
                p for p in promising if all(_repeats(p, q, np.ptp(x)) != 1 for q in proposed)
            ]
        modes = [(search, optimum)]
        known = {other: optimum.point.state.params[other] for other in names}
        for period in proposed:
            at_period = [
                coordinates.start(coordinates.point(u) | known | {name: period}) for u in starts[:2]
            ]
            modes.append(find_mode(setup, data, expanded, at_period))
        modes.sort(key=lambda pair: -_mass(pair[1]))
        near = [pair for pair in modes if _mass(pair[1]) > _mass(modes[0][1]) - _RIVAL]
        periods = [float(mode.point.state.params[name]) for _, mode in near]
        # Whatever repeats once also repeats after two periods, so the shortest of those is meant.
        chosen = max(range(len(near)), key=lambda i: _repeats(periods[0], periods[i], np.ptp(x)))
        (search, optimum) = near[chosen]
        best = periods[chosen]
        rivals = [period for period in periods if not _repeats(period, best, np.ptp(x))]
        warnings[name] = rivals and (
            f"{name} is {best:.6g}, but {rivals[0]:.6g} fits about as well, and the intervals "
            f"do not show that. Choose between them with a narrower prior for {name}."
        )
    return search, optimum, [note for note in warnings.values() if isinstance(note, str)]
