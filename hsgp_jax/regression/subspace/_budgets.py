"""How many knots a term may have, and the hyperparameters at which they are chosen."""

import math

import numpy as np

from ..._arrays import take
from ...inference._coordinates import Coordinates
from ...inference._mode import Point
from ...kernels._inputs import Path
from ._selection import VISIBILITY, KnotBudget, PilotCovariance, Subspace
from ._terms import Structure, TermCovariance

# A factorization of this size takes about a millisecond, so fewer directions save nothing. Under
# NUTS every step pays for them.
FREE = 256
FREE_SAMPLED = 40
# The most knots of a term, unless it has a basis of its own.
MOST_KNOTS = 3072
# The most numbers that couple the levels of a large factor to the other terms.
_MOST_COUPLED = 2e7
# The first subspace has no more than the free knots, and leaves out directions this visible.
_FIRST_VISIBILITY = 0.3
# Away from the mode, where each shape is unlikely, this much may be left out; and however many
# terms there are, each may have this many knots.
_WIDER_VISIBILITY = 0.05
_FEWEST_WIDER = 24
# For a term that is to be tabulated over several coordinates of its shape, at 3 ms an entry.
ANY_SHAPE = KnotBudget(free=160, most=160, rough=True)
# The pilot reaches this many posterior sds from the mode, but no further than this in u.
_MARGIN = 2.0
_FURTHEST = 1.5


def block_of(structure: Structure) -> Path | None:
    """The column, if any, whose levels are most worth eliminating one at a time."""
    every = structure.parts
    sizes = dict[Path | None, list[tuple[int, int]]]()
    for number, term in enumerate(structure.products):
        smooth = any({"continuous", "step"} & set(structure.roles[i]) for i in term)
        for path, i in structure.by_level(number).items():
            sizes.setdefault(path, []).append((every[i].levels or 0, 16 if smooth else 1))
    worth = {
        path: sum(levels * rank for levels, rank in pairs)
        for path, pairs in sizes.items()
        if len({levels for levels, _ in pairs}) == 1 and pairs[0][0] >= 8
    }
    best = max(worth, key=worth.__getitem__, default=None)
    return best if worth.get(best, 0) >= FREE / 2 else None


def budget(subspace: Subspace, count: int, sampled: bool, first: bool, cap: float) -> KnotBudget:
    """The `KnotBudget` of one of `count` terms: small in the `first` subspace, then growing."""
    term = subspace.term
    n = len(subspace.inputs.x)
    free = (FREE_SAMPLED if sampled else FREE * 3 // 4) // count**2
    most = max(min(n, MOST_KNOTS), min(term.width, n) * term.expanded)
    if term.levels:
        # The border is taken to be as wide as the free directions.
        fitting = math.sqrt(FREE**2 / 4 + _MOST_COUPLED / term.levels) - FREE / 2
        free = min(free, FREE * 4 // term.levels)
        most = min(most, max(int(fitting), 12))
    if first:
        least = 8 if term.levels else 24 if count <= 20 else 12
        share = FREE * 2 // max(2 * count, 3) // (math.isqrt(term.levels) or 1)
        most = min(most, max(share, least))
        return KnotBudget(min(free, most) * (count == 1), most, _FIRST_VISIBILITY, rough=True)
    # A rough mode may ask for far too much.
    growth = max(4 * subspace.rank, 2 * FREE)
    most = int(min(most, growth if growth < 0.7 * most else most, cap))
    # A lone term can afford to be finer, and so can one whose knots all levels share.
    visibility = VISIBILITY * (1 if term.levels else min(count, 3)) / 3
    return KnotBudget(free, most, visibility, alone=count == 1 and not term.levels)


def wider_budget(count: int, sampled: bool) -> KnotBudget:
    """The `KnotBudget` of one of `count` terms whose knots are to hold far from the mode."""
    if sampled:
        return KnotBudget(_FEWEST_WIDER, 2 * FREE, VISIBILITY / 3, rough=True)
    most = max(FREE // count, _FEWEST_WIDER)
    return KnotBudget(_FEWEST_WIDER, most, _WIDER_VISIBILITY, rough=True)


def pilot_at(coordinates: Coordinates, term: TermCovariance, points: np.ndarray) -> PilotCovariance:
    """The covariance by which a term's knots are chosen, at some (k, d) `points` u."""
    natural = coordinates.natural(points, {name for slots in term.slots for _, name in slots})
    # A level that seems not to respond may turn out to.
    responses = [name for slots in term.slots for kind, name in slots if kind == "het"]
    natural |= {name: np.ones_like(natural[name]) for name in responses}
    sets = [take(natural, i) for i in range(len(points))]
    # Random slopes have rank 1 at any one correlation, but that may turn out to be any other.
    for name in term.named("corr"):
        units = np.eye(len(sets[0][name]))
        sets += [sets[0] | {name: side * unit} for unit in units for side in (0.6, -0.6)]
    return PilotCovariance(term, sets)


def margin(
    coordinates: Coordinates, term: TermCovariance, point: Point, outgrown: bool
) -> np.ndarray:
    """The points u at which knots are chosen: the mode, and nearby ones that would need more knots.

    Those lie about two posterior sds out, toward a larger α or a shorter ρ.
    """
    root = point.root
    moves = []
    for kind, sign in (
        ("alpha", 1),
        ("sd", 1),
        ("rho", -1),
        ("steepness", 1),
        ("shift", 1),
        ("shift", -1),
        ("period", 1),
        ("period", -1),
    ):
        if index := coordinates.indices(term.named(kind)):
            axis = root[index].sum(axis=0)
            move = sign * _MARGIN * root @ axis / np.linalg.norm(axis)
            if kind == "shift":
                move[index] = sign * _MARGIN * np.linalg.norm(root[index], axis=1)
            if (reach := np.abs(move[index]).max()) > _FURTHEST / 4 or kind == "period":
                moves.append(move * min(1, _FURTHEST / reach))
    if outgrown:
        # A subspace holds its mode back, so one that is just enough would be outgrown again.
        lengths = coordinates.indices(term.named("rho"))
        moves.append(-_FURTHEST / 3 * np.isin(np.arange(len(point.u)), lengths))
    return point.u + np.array([0 * point.u, *moves])
