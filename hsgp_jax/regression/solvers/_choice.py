"""The solver that suits some subspaces."""

from collections.abc import Sequence

import numpy as np

from ..._memory import require_memory
from ..subspace._selection import Subspace
from ._blocked import BlockedSolver
from ._columns import Columns
from ._dense import GramSolver, RowSolver
from ._protocol import Solver


def solver_for(fixed: np.ndarray, subspaces: Sequence[Subspace]) -> Solver:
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
