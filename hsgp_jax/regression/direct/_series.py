"""When a term outgrows its knots, and can be followed as a Markov chain instead."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._arrays import take
from ...reporting._progress import report
from ..model._observed import Observed
from ..model._setup import Setup
from ..predictive._series import SeriesRows
from ..subspace._budgets import FREE
from ..subspace._selection import series_leverages, without_knots
from ..subspace._terms import Structure
from ._residuals import Autocorrelation, too_fine
from ._search import Optimum, Search

# The most rows times the other terms' directions.
_MOST_ENTRIES = 2**24


def markov_terms(setup: Setup, data: Observed) -> list[int]:
    """The terms that a series could follow."""
    if setup.method != "map" or setup.design.expansion is None:
        return []
    structure = replace(Structure.exact(setup.design, data.rows), expanded=setup.terms.expanded)
    return [number for number in range(len(structure.products)) if structure.markov_order(number)]


def series_term(search: Search, optimum: Optimum, left: Sequence[Autocorrelation]) -> int | None:
    """The term with the most detail, if it needs more knots and a chain is affordable."""
    setup = search.setup
    params = optimum.point.state.params
    subspaces = optimum.subspaces
    # A term that fills the cap may pass the coarse test, but it was denied its finer knots.
    full = (each.term.number for each in subspaces if each.truncated or each.rank >= search.cap)
    wanting = {*too_fine(left, FREE), *full}
    wanting &= set(markov_terms(setup, search.data))
    if search.structure.series is not None or not wanting:
        return None
    sizes = {each.term.number: each.rank * (each.term.levels or 1) for each in subspaces}
    best = max(
        (each.term for each in subspaces if each.term.number in wanting),
        key=lambda term: (sizes[term.number], -min(np.min(params[n]) for n in term.named("rho"))),
    ).number
    # Beside a series, terms by level lose their blocks, which may cost more than it saves.
    unblocked = sum(sizes[each.term.number] for each in subspaces if each.term.levels)
    others = len(setup.design.sds) + sum(sizes.values()) - sizes[best]
    worthwhile = unblocked <= 3 * sizes[best]
    return best if worthwhile and len(search.data.y) * others <= _MOST_ENTRIES else None


def in_series(
    search: Search, optimum: Optimum, number: int, u: np.ndarray
) -> tuple[Search, Optimum]:
    """Search again from `u`, with a knot at every site of one term."""
    report("following the series")
    search = replace(search, structure=replace(search.structure, block=None, series=number))
    rows = search.data.rows
    terms = search.structure.terms
    rough = search.explore([without_knots(t, t.inputs(rows)) for t in terms], [u], optimum)
    return search, search.converge(rough, keep=True)


def series_rows(search: Search, optimum: Optimum) -> SeriesRows | None:
    """What predictions need of the fitted rows, if a series has other terms beside it."""
    if search.structure.series is None or len(optimum.subspaces) == 1:
        return None
    series = optimum.subspaces[-1]
    point = optimum.point
    examples = np.empty(series.rank, np.intp)
    examples[series.sites.index[:, 0]] = np.arange(len(search.data.y))
    leverages = series_leverages(series, point.state.params, optimum.objective.precision(point))
    return take(SeriesRows(search.data.rows.inputs, leverages), examples)
