"""How many knots a term may have, and the hyperparameters at which they are chosen.

The first subspace of a fit is small and rough, since its hyperparameters are only a guess. Each
later one may grow by a bounded factor. Knots are chosen not for the mode alone but for a *margin*
of nearby hyperparameters, so that they still serve when the mode moves.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._arrays import take
from ...inference._coordinates import Coordinates
from ...inference._mode import HyperPoint
from ...kernels._inputs import Path
from ._selection import VISIBILITY, KnotBudget, PilotCovariance, Subspace
from ._terms import Structure, TermCovariance

# A factorization of this many directions takes about a millisecond, so fewer save nothing.
FREE = 256
# Under NUTS every step pays for them, so far fewer count as free.
FREE_SAMPLED = 40
# The most knots of a term, unless it has a basis of its own. Cost grows as their cube.
MOST_KNOTS = 3072
# For a term that is to be tabulated over several coordinates of its shape, at 3 ms an entry.
ANY_SHAPE = KnotBudget(free=160, most=160, rough=True)

# Bounds the memory of the block that couples the levels of a large factor to the other terms.
_MOST_COUPLING_ENTRIES = 2e7
# The first subspace is only for a rough mode, so it leaves out directions this visible.
_FIRST_VISIBILITY = 0.3
# Away from the mode each shape is unlikely, so more may be left out than at it.
_WIDER_VISIBILITY = 0.05
# However many terms share the budget there, each may have this many knots.
_FEWEST_WIDER_KNOTS = 24

# With fewer levels than this, eliminating them one at a time saves little.
_FEWEST_BLOCKED_LEVELS = 8
# A guess at the knots of one level's curve, made before any are chosen.
_TYPICAL_KNOTS_PER_LEVEL = 16

# The margin covers most of the posterior of each hyperparameter.
_MARGIN_SDS = 2.0
# But a loose one would ask for a huge subspace, so no unconstrained coordinate moves further.
_LONGEST_MOVE = 1.5
# For each kind of parameter, the directions in which a term needs more knots, or other ones.
_DEMANDING_DIRECTIONS = (
    ("alpha", 1),
    ("sd", 1),
    ("rho", -1),
    ("steepness", 1),
    ("shift", 1),
    ("shift", -1),
    ("period", 1),
    ("period", -1),
)


class _TermByLevel(NamedTuple):
    levels: int
    knots_per_level: int


def block_of(structure: Structure) -> Path | None:
    """Return the column, if any, whose levels are most worth eliminating one at a time."""
    terms_by_column: dict[Path | None, list[_TermByLevel]] = {}
    for number, factors in enumerate(structure.products):
        roles = {role for factor in factors for role in structure.roles[factor]}
        is_curve = "continuous" in roles or "step" in roles
        knots_per_level = _TYPICAL_KNOTS_PER_LEVEL if is_curve else 1

        for column, factor in structure.by_level(number).items():
            levels = structure.parts[factor].levels or 0
            terms_by_column.setdefault(column, []).append(_TermByLevel(levels, knots_per_level))

    best_column = None
    most_directions = 0
    for column, terms in terms_by_column.items():
        levels = terms[0].levels
        if levels < _FEWEST_BLOCKED_LEVELS or any(term.levels != levels for term in terms):
            continue

        directions = levels * sum(term.knots_per_level for term in terms)
        if directions > most_directions:
            best_column = column
            most_directions = directions

    return best_column if most_directions >= FREE / 2 else None


def _first_budget(term: TermCovariance, count: int, free: int, most: int) -> KnotBudget:
    """Return a term's budget in the first subspace, where `count` terms share the free knots."""
    if term.levels:
        fewest = 8
    elif count <= 20:
        fewest = 24
    else:
        fewest = 12

    share = FREE * 2 // max(2 * count, 3)
    if term.levels:
        share //= math.isqrt(term.levels)

    most = min(most, max(share, fewest))
    free = min(free, most) if count == 1 else 0
    return KnotBudget(free, most, _FIRST_VISIBILITY, rough=True)


def budget(subspace: Subspace, count: int, sampled: bool, first: bool, cap: float) -> KnotBudget:
    """Return the budget for a term's next subspace.

    Args:
        subspace: the term's present subspace.
        count: the number of terms in the model.
        sampled: whether the fit is by NUTS.
        first: whether this is the fit's first subspace.
        cap: a further limit on the knots of any later subspace.
    """
    term = subspace.term
    row_count = len(subspace.inputs.x)

    free_in_all = FREE_SAMPLED if sampled else FREE * 3 // 4
    free = free_in_all // count**2
    most = min(row_count, MOST_KNOTS)
    if term.expanded:
        most = max(most, min(term.width, row_count))

    if term.levels:
        free = min(free, FREE * 4 // term.levels)
        # Solves levels · r · (r + FREE) = the most entries for r, which takes the other terms to be
        # as wide as the free directions.
        affordable = math.sqrt(FREE**2 / 4 + _MOST_COUPLING_ENTRIES / term.levels) - FREE / 2
        most = min(most, max(int(affordable), 12))

    if first:
        return _first_budget(term, count, free, most)

    # A rough mode may ask for far too much, so growth is bounded until the limit is near.
    grown = max(4 * subspace.rank, 2 * FREE)
    if grown < 0.7 * most:
        most = grown
    most = int(min(most, cap))

    # A lone term can afford to be finer, and so can one whose knots all levels share.
    coarseness = 1 if term.levels else min(count, 3)
    visibility = VISIBILITY * coarseness / 3
    return KnotBudget(free, most, visibility, alone=count == 1 and not term.levels)


def wider_budget(count: int, sampled: bool) -> KnotBudget:
    """Return the budget of one of `count` terms whose knots are to hold far from the mode."""
    if sampled:
        return KnotBudget(_FEWEST_WIDER_KNOTS, 2 * FREE, VISIBILITY / 3, rough=True)

    most = max(FREE // count, _FEWEST_WIDER_KNOTS)
    return KnotBudget(_FEWEST_WIDER_KNOTS, most, _WIDER_VISIBILITY, rough=True)


def pilot_at(coordinates: Coordinates, term: TermCovariance, points: np.ndarray) -> PilotCovariance:
    """Return the covariance by which a term's knots are chosen, at (k, d) unconstrained points."""
    names = {name for slots in term.slots for _, name in slots}
    stacked = coordinates.natural(points, names)

    # A level that seems not to respond may turn out to.
    for name in term.named("het"):
        stacked[name] = np.ones_like(stacked[name])

    pilot_params = [take(stacked, i) for i in range(len(points))]

    # Random slopes have rank 1 at any one correlation, but that may turn out to be any other.
    best_guess = pilot_params[0]
    # Partial correlations far enough apart that the slopes' covariances at them span all others.
    pilot_correlations = (0.6, -0.6)
    for name in term.named("corr"):
        for unit_vector in np.eye(len(best_guess[name])):
            for correlation in pilot_correlations:
                pilot_params.append(best_guess | {name: correlation * unit_vector})

    return PilotCovariance(term, pilot_params)


def margin(
    coordinates: Coordinates, term: TermCovariance, point: HyperPoint, outgrown: bool
) -> np.ndarray:
    """Return the (k, d) unconstrained points at which a term's knots are chosen.

    The first is the mode `point`. The others lie about two posterior sds from it, in directions
    that need more knots, such as a larger α or a shorter ρ. `outgrown` says that the term has
    already outgrown a subspace.
    """
    covariance_root = point.root
    moves = [np.zeros_like(point.u)]

    for kind, sign in _DEMANDING_DIRECTIONS:
        index = coordinates.indices(term.named(kind))
        if not index:
            continue

        # The other hyperparameters follow, as they do in the posterior.
        axis = covariance_root[index].sum(axis=0)
        move = sign * _MARGIN_SDS * covariance_root @ axis / np.linalg.norm(axis)
        if kind == "shift":
            posterior_sds = np.linalg.norm(covariance_root[index], axis=1)
            move[index] = sign * _MARGIN_SDS * posterior_sds

        # Even a small change of a period adds up over many cycles.
        length = np.abs(move[index]).max()
        if length > _LONGEST_MOVE / 4 or kind == "period":
            moves.append(move * min(1, _LONGEST_MOVE / length))

    if outgrown:
        # A subspace holds its mode back, so one that is just enough would be outgrown again.
        shorter_rho = np.zeros_like(point.u)
        shorter_rho[coordinates.indices(term.named("rho"))] = -_LONGEST_MOVE / 3
        moves.append(shorter_rho)

    return point.u + np.array(moves)
