"""Rough times on two cores, good to a factor of two, and what to do about long ones."""

from collections.abc import Sequence

from ...inference._nuts import NUTS
from ..model._setup import Setup
from ..subspace._selection import Subspace
from ..subspace._terms import SeriesCovariance
from ._protocol import Solver

# Operations in a second, as `Solver.work` counts them.
_RATE = 1e10


def _gradient(n: int, p: int, subspaces: Sequence[Subspace], solver: Solver) -> float:
    """The seconds of one value and gradient, once the rows are reduced."""
    if subspaces and isinstance(subspaces[-1].term, SeriesCovariance):
        return 1.7 * solver.work[1] / _RATE
    if subspaces and subspaces[-1].term.levels:
        return solver.work[1] / 3 / _RATE
    ranks = [subspace.rank for subspace in subspaces]
    rows = min(n, p + sum(ranks))
    return rows**2 * (rows + 2.5 * p + (sum(ranks) - max(ranks, default=0)) / 2) / _RATE


def _cause(n: int, p: int, subspaces: Sequence[Subspace]) -> tuple[str, str]:
    shared = [subspace for subspace in subspaces if not subspace.term.levels]
    largest = max((subspace.rank for subspace in shared), default=0)
    if p > max(largest, 300):
        return f"it has {p:,} fixed effects", "Use (1|g) for a factor with many levels."
    if largest < 500 and len(subspaces) > 10:
        return (
            f"it has {len(subspaces)} terms",
            "Drop terms, or enter the weak ones as plain columns.",
        )
    if largest < 500 and len(shared) < len(subspaces):
        levels = f"it has terms for each of {subspaces[-1].term.levels:,} levels"
        return levels, "Fit some of the levels, or give those terms a smoother kernel."
    return (
        f"its {n:,} rows show {largest:,} directions in one term",
        "Fit a part of the rows, or averages of them with weights=, or use a smoother kernel.",
    )


def expect_search(
    setup: Setup, solver: Solver, subspaces: Sequence[Subspace], n: int, conjugate: bool
) -> None:
    """Give notice of a long search for the mode, with the mixture around it."""
    p = len(setup.design.sds)
    count = 10 + min(setup.coordinates.space.size, 30)
    seconds = count * _gradient(n, p, subspaces, solver) * (1 if conjugate else 2)
    setup.expect(
        seconds + (1 if conjugate else 20) * solver.work[0] / 3 / _RATE, *_cause(n, p, subspaces)
    )


def expect_sampling(setup: Setup, subspaces: Sequence[Subspace], n: int, conjugate: bool) -> None:
    """Give notice of a long run of NUTS, which factors the reduced data at each of its steps."""
    options = setup.options.method if isinstance(setup.options.method, NUTS) else NUTS()
    shared = len(setup.design.sds) + sum(s.rank for s in subspaces if not s.term.levels)
    rows = min(n, shared)
    coupled = sum(s.rank * s.term.levels for s in subspaces)
    step = 5e-5 + 1e-8 * sum(s.rank**2 for s in subspaces) + 1e-10 * rows**2 * (rows + 3 * coupled)
    dimensions = setup.coordinates.space.size
    if not conjugate:
        step = 3 * step + 5e-8 * n
        dimensions = dimensions + min(n, 2 * (shared + coupled))
    draws = (options.warmup + options.draws) * -(-options.chains // 2)
    setup.expect(
        step * draws * min(7 * dimensions**0.25, 2**options.max_depth),
        f"NUTS works in {min(n, shared + coupled):,} directions at each of its many steps",
        'Use method="map", or fewer draws by method=hs.NUTS(...).',
    )
