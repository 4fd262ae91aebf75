"""The direct solver that suits the knots which a search has chosen.

With n rows, and r coefficients and knots in all, they reduce the rows in these ways.

- `SeriesSolver` whitens them by Kalman's filter, if a Markov term has a knot at every site.
- `BlockedSolver` eliminates one level at a time, if terms have a curve for each of many levels.
- `RowSolver` leaves them as they are, if n ≤ r, and factors an (n, n) matrix.
- `GramSolver` takes their Gram matrix, and factors an (r, r) one.

Whether a term is a series, or is taken by level, was decided by the search. Such terms come last.
"""

from collections.abc import Sequence

import numpy as np

from ..._memory import require_memory
from ..subspace._selection import Subspace
from ..subspace._terms import SeriesCovariance
from ._blocked import BlockedSolver
from ._columns import RowMatrix
from ._kalman import SeriesSolver
from ._protocol import Solver
from ._reductions import GramSolver, RowSolver

# About this many arrays as large as the reduced data are alive at once, under a series.
_SERIES_COPIES = 8
# And under the other solvers.
_MATRIX_COPIES = 12
_SMALLER_MODEL = "Use fewer terms or levels, or give the terms a small m."


def solver_for(fixed: np.ndarray, subspaces: Sequence[Subspace]) -> Solver:
    """The solver for the coefficients' (n, p) columns `fixed`, and each term's subspace."""
    if has_series(subspaces):
        return _series_solver(fixed, subspaces)

    _require_room_to_factor(fixed, subspaces)
    if has_terms_by_level(subspaces):
        return _blocked_solver(fixed, subspaces)
    if has_few_rows(fixed, subspaces):
        return RowSolver(RowMatrix(fixed, subspaces))
    return GramSolver(RowMatrix(fixed, subspaces))


def has_series(subspaces: Sequence[Subspace]) -> bool:
    """Whether a term is followed as a Markov chain."""
    return bool(subspaces) and isinstance(subspaces[-1].term, SeriesCovariance)


def has_terms_by_level(subspaces: Sequence[Subspace]) -> bool:
    """Whether a term has its own coordinates for each level of a factor."""
    return any(subspace.term.levels for subspace in subspaces)


def has_few_rows(fixed: np.ndarray, subspaces: Sequence[Subspace]) -> bool:
    """Whether there are no more rows than coordinates."""
    n, p = fixed.shape
    return n <= p + sum(subspace.rank for subspace in subspaces)


def _series_solver(fixed: np.ndarray, subspaces: Sequence[Subspace]) -> SeriesSolver:
    *other_terms, series = subspaces
    others = RowMatrix(fixed, other_terms)
    require_memory(
        np.dtype(float).itemsize * _SERIES_COPIES * series.rank * others.size,
        f"A series of {series.rank:,} sites beside {others.size:,} other directions",
        _SMALLER_MODEL,
    )
    return SeriesSolver(others, series)


def _blocked_solver(fixed: np.ndarray, subspaces: Sequence[Subspace]) -> BlockedSolver:
    shared = [subspace for subspace in subspaces if not subspace.term.levels]
    by_level = [subspace for subspace in subspaces if subspace.term.levels]
    # All terms by level have the same factor.
    last = by_level[-1]
    assert last.inputs.level is not None
    return BlockedSolver(RowMatrix(fixed, shared), by_level, last.inputs.level, last.term.levels)


def _require_room_to_factor(fixed: np.ndarray, subspaces: Sequence[Subspace]) -> None:
    n, p = fixed.shape
    shared = p + sum(subspace.rank for subspace in subspaces if not subspace.term.levels)
    over_all_levels = sum(subspace.rank * subspace.term.levels for subspace in subspaces)
    seen_by_a_row = p + sum(subspace.rank for subspace in subspaces)

    entries = min(n, shared) * shared + over_all_levels * seen_by_a_row
    require_memory(
        np.dtype(float).itemsize * _MATRIX_COPIES * entries,
        f"A fit of {shared + over_all_levels:,} directions",
        _SMALLER_MODEL,
    )
