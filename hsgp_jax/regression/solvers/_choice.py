"""The solver that suits some subspaces."""

from collections.abc import Sequence

import numpy as np

from ..._memory import require_memory
from ..subspace._selection import Subspace
from ..subspace._terms import SeriesCovariance
from ._blocked import BlockedSolver
from ._columns import Columns
from ._dense import GramSolver, RowSolver
from ._protocol import Solver
from ._series import SeriesSolver


def solver_for(fixed: np.ndarray, subspaces: Sequence[Subspace]) -> Solver:
    if subspaces and isinstance(subspaces[-1].term, SeriesCovariance):
        others = Columns(fixed, subspaces[:-1])
        require_memory(
            8 * 8 * subspaces[-1].rank * others.size,
            f"A series of {subspaces[-1].rank:,} sites beside {others.size:,} other directions",
            "Use fewer terms or levels, or give the terms a small m.",
        )
        return SeriesSolver(others, subspaces[-1])
    border = [subspace for subspace in subspaces if not subspace.term.levels]
    n, p = fixed.shape
    size = p + sum(subspace.rank for subspace in border)
    coupled = sum(subspace.rank * subspace.term.levels for subspace in subspaces)
    width = size + sum(subspace.rank for subspace in subspaces[len(border) :])
    require_memory(
        8 * 12 * (min(n, size) * size + coupled * width),
        f"A fit of {size + coupled:,} directions",
        "Use fewer terms or levels, or give the terms a small m.",
    )
    columns = Columns(fixed, border)
    if len(border) < len(subspaces):
        last = subspaces[-1]
        assert last.inputs.level is not None
        return BlockedSolver(columns, subspaces[len(border) :], last.inputs.level, last.term.levels)
    return RowSolver(columns) if n <= size else GramSolver(columns)
