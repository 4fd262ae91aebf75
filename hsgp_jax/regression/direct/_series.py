"""When a term outgrows its knots, and can be followed as a Markov chain instead.

A half-integer Matérn term on one input is Markov. Every site can then be a knot, at a cost that is
linear in their number: its covariance becomes an operator, and Kalman's filter whitens the other
terms' columns. The rest of the fit stays as it is.

The other terms' knots are chosen with the series as noise, so it takes up what they leave at the
fitted rows. Predictions of the sum allow for that by the nearest such row.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._arrays import take
from ...reporting._progress import report
from ..model._observed import Observed
from ..model._setup import Setup
from ..predictive._series import SeriesRows
from ..subspace._budgets import FREE
from ..subspace._selection import Subspace, series_leverages, without_knots
from ..subspace._sites import MOST_ARRAY_ENTRIES
from ..subspace._terms import Structure
from ._autocorrelation import Autocorrelation, too_fine
from ._search import Optimum, Search

# Beside a series, terms by level lose their blocks. That costs more than it saves if they have over
# this many times the series' directions.
_MOST_UNBLOCKED_RATIO = 3


def markov_terms(setup: Setup, data: Observed) -> list[int]:
    """The numbers of the terms that a series could follow."""
    if setup.method != "map" or setup.design.expansion is None:
        return []
    structure = replace(Structure.exact(setup.design, data.rows), expanded=setup.terms.expanded)
    return [number for number in range(len(structure.products)) if structure.markov_order(number)]


def series_term(search: Search, optimum: Optimum, left: Sequence[Autocorrelation]) -> int | None:
    """The number of the term with the most detail, if it needs more knots and can be a series.

    `left` is the autocorrelation that remains in the residuals.
    """
    if search.structure.series is not None:
        return None

    too_fine_terms = too_fine(left, FREE)
    possible_terms = markov_terms(search.setup, search.data)
    candidates = []
    for subspace in optimum.subspaces:
        number = subspace.term.number
        # A term that fills the cap may pass the coarse test, but it was denied its finer knots.
        is_full = subspace.truncated or subspace.rank >= search.cap
        if number in possible_terms and (is_full or number in too_fine_terms):
            candidates.append(subspace)
    if not candidates:
        return None

    def detail(subspace: Subspace) -> tuple[int, float]:
        params = optimum.point.state.params
        shortest_rho = min(np.min(params[name]) for name in subspace.term.named("rho"))
        return _directions(subspace), -shortest_rho

    best = max(candidates, key=detail)
    return best.term.number if _is_affordable(search, optimum.subspaces, best) else None


def in_series(
    search: Search, optimum: Optimum, number: int, u: np.ndarray
) -> tuple[Search, Optimum]:
    """Search again from `u`, with a knot at every site of the term that has this `number`."""
    report("following the series")
    structure = replace(search.structure, block=None, series=number)
    search = replace(search, structure=structure)
    subspaces = [without_knots(term, term.inputs(search.data.rows)) for term in structure.terms]
    rough = search.explore(subspaces, [u], like=optimum)
    return search, search.converge(rough, keep=True)


def series_rows(search: Search, optimum: Optimum) -> SeriesRows | None:
    """One fitted row at each site of a series, if that has other terms beside it."""
    if search.structure.series is None or len(optimum.subspaces) == 1:
        return None

    series = optimum.subspaces[-1]
    precision = optimum.objective.precision(optimum.point)
    leverages = series_leverages(series, optimum.point.state.params, precision)

    row_of_site = np.empty(series.rank, np.intp)
    row_of_site[series.sites.index[:, 0]] = np.arange(len(search.data.y))
    return take(SeriesRows(search.data.rows.inputs, leverages), row_of_site)


def _directions(subspace: Subspace) -> int:
    return subspace.rank * (subspace.term.levels or 1)


def _is_affordable(search: Search, subspaces: Sequence[Subspace], series: Subspace) -> bool:
    by_level = sum(_directions(subspace) for subspace in subspaces if subspace.term.levels)
    if by_level > _MOST_UNBLOCKED_RATIO * _directions(series):
        return False

    of_other_terms = sum(_directions(subspace) for subspace in subspaces if subspace is not series)
    other_directions = len(search.setup.design.sds) + of_other_terms
    # The filter whitens a dense matrix of the rows by the other terms' directions.
    return len(search.data.y) * other_directions <= MOST_ARRAY_ENTRIES
