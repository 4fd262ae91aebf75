"""Rough times of direct fits, so that a long one can say so beforehand, with a remedy.

They are for two cores, and good to a factor of two. The factors in the formulas are empirical.
"""

import math
from collections.abc import Sequence

from ...inference._nuts import NUTS
from ..model._setup import Setup
from ..subspace._selection import Subspace
from ._choice import has_series, has_terms_by_level
from ._protocol import Solver

# As `Solver.work` counts operations.
_OPERATIONS_PER_SECOND = 1e10


def expect_search(
    setup: Setup, solver: Solver, subspaces: Sequence[Subspace], n: int, conjugate: bool
) -> None:
    """Give notice of a long search for the mode, with the mixture around it."""
    p = len(setup.design.sds)
    evaluations = 10 + min(setup.coordinates.space.size, 30)
    reductions = 1
    if not conjugate:
        # Laplace's method reduces the rows and factors again at its Newton steps.
        evaluations *= 2
        reductions = 20

    reduce_work, _ = solver.work
    evaluating = evaluations * _evaluation_seconds(n, p, subspaces, solver)
    reducing = reductions * reduce_work / 3 / _OPERATIONS_PER_SECOND
    reason, remedy = _cause(n, p, subspaces)
    setup.expect(evaluating + reducing, reason, remedy)


def expect_sampling(setup: Setup, subspaces: Sequence[Subspace], n: int, conjugate: bool) -> None:
    """Give notice of a long run of NUTS, which factors the reduced data at each of its steps."""
    nuts = setup.options.method if isinstance(setup.options.method, NUTS) else NUTS()
    shared_knots = sum(subspace.rank for subspace in subspaces if not subspace.term.levels)
    shared = len(setup.design.sds) + shared_knots
    over_all_levels = sum(subspace.rank * subspace.term.levels for subspace in subspaces)
    rows = min(n, shared)

    overhead = 5e-5
    kernel_matrices = 1e-8 * sum(subspace.rank**2 for subspace in subspaces)
    factoring = rows**2 * (rows + 3 * over_all_levels) / _OPERATIONS_PER_SECOND
    step_seconds = overhead + kernel_matrices + factoring
    dimensions = setup.coordinates.space.size
    if not conjugate:
        # The terms are sampled too, and each step passes over the rows.
        step_seconds = 3 * step_seconds + 5e-8 * n
        dimensions += min(n, 2 * (shared + over_all_levels))

    draws_per_core = (nuts.warmup + nuts.draws) * math.ceil(nuts.chains / 2)
    steps_per_draw = min(7 * dimensions**0.25, 2**nuts.max_depth)
    directions = min(n, shared + over_all_levels)
    setup.expect(
        step_seconds * draws_per_core * steps_per_draw,
        f"NUTS works in {directions:,} directions at each of its many steps",
        'Use method="map", or fewer draws by method=hs.NUTS(...).',
    )


def _evaluation_seconds(n: int, p: int, subspaces: Sequence[Subspace], solver: Solver) -> float:
    """The time of one value and gradient, once the n rows are reduced."""
    _, factor_work = solver.work
    if has_series(subspaces):
        return 1.7 * factor_work / _OPERATIONS_PER_SECOND
    if has_terms_by_level(subspaces):
        return factor_work / 3 / _OPERATIONS_PER_SECOND

    ranks = [subspace.rank for subspace in subspaces]
    rows = min(n, p + sum(ranks))
    # The largest term needs no product with its loading.
    other_knots = sum(ranks) - max(ranks, default=0)
    return rows**2 * (rows + 2.5 * p + other_knots / 2) / _OPERATIONS_PER_SECOND


def _cause(n: int, p: int, subspaces: Sequence[Subspace]) -> tuple[str, str]:
    """The likeliest reason why a fit of n rows and p coefficients is slow, and its remedy."""
    shared_ranks = [subspace.rank for subspace in subspaces if not subspace.term.levels]
    largest = max(shared_ranks, default=0)

    # Below these counts, neither fixed effects, a term's knots nor terms are what makes a fit slow.
    few_coefficients = 300
    many_knots = 500
    few_terms = 10
    if p > max(largest, few_coefficients):
        return f"it has {p:,} fixed effects", "Use (1|g) for a factor with many levels."
    if largest < many_knots and len(subspaces) > few_terms:
        return (
            f"it has {len(subspaces)} terms",
            "Drop terms, or enter the weak ones as plain columns.",
        )
    if largest < many_knots and has_terms_by_level(subspaces):
        return (
            f"it has terms for each of {subspaces[-1].term.levels:,} levels",
            "Fit some of the levels, or give those terms a smoother kernel.",
        )
    return (
        f"its {n:,} rows show {largest:,} directions in one term",
        "Fit a part of the rows, or averages of them with weights=, or use a smoother kernel.",
    )
