"""Find the mode and the subspace together: each is rough until the other is right.

A small subspace serves all starts. The best of them says what the data can see, the subspace is
rebuilt for that, and so on until it holds at the mode, which seldom takes a third round.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._arrays import Params
from .._memory import require_memory
from .._progress import report
from ..inference._mode import ROUGH, Point, explore
from ..inference._posterior import take
from ..kernels._inputs import Path
from ._columns import Columns
from ._covariance import Structure, TermCovariance
from ._data import Observed
from ._knots import Knots
from ._objectives import Counts, Gaussian, Reduced, is_costly, rows_precision
from ._rowwise import Rowwise
from ._setup import Setup
from ._sites import Weights
from ._subspace import VISIBILITY, Budget, Pilot, Subspace, unplaced, visible, whole
from .solvers._blocked import BlockedSolver
from .solvers._direct import GramSolver, RowSolver
from .solvers._protocol import Solver

# A factorization of this size takes about a millisecond, so fewer directions save nothing. Under
# NUTS every step pays for them.
_FREE, _FREE_SAMPLED = 256, 40
# The most knots of a term, unless it has a basis of its own, or the rows are hardly more.
MOST_KNOTS = 2048
# The most numbers that couple the levels of a large factor to the other terms.
_MOST_COUPLED = 2e7
# The first subspace has no more than the free knots, and leaves out directions this visible.
_FIRST_VISIBILITY = 0.3
_ROUNDS = 8
# The pilot reaches this many posterior sds from the mode, but no further than this in u.
_MARGIN, _FURTHEST = 2.0, 1.5


class Found(NamedTuple):
    subspaces: list[Subspace]
    solver: Solver
    objective: Gaussian | Counts
    point: Point


def _block(structure: Structure) -> Path | None:
    """The column whose levels are worth eliminating one at a time: the one with most coordinates."""
    every, sizes = structure.parts, dict[Path | None, list[tuple[int, int]]]()
    for number, term in enumerate(structure.products):
        smooth = any({"continuous", "step"} & set(structure.roles[i]) for i in term)
        for path, i in structure.by_level(number).items():
            sizes.setdefault(path, []).append((every[i].levels or 0, 16 if smooth else 1))
    worth = {
        path: sum(levels * rank for levels, rank in own)
        for path, own in sizes.items()
        if len({levels for levels, _ in own}) == 1 and own[0][0] >= 8
    }
    best = max(worth, key=worth.__getitem__, default=None)
    return best if worth.get(best, 0) >= _FREE / 2 else None


def _tolerance(objective: Gaussian | Counts, subspaces: Sequence[Subspace]) -> float:
    """A costly mode is not worth polishing yet, least of all where the subspace is too small."""
    return ROUGH * (
        (15 if any(own.cut_short for own in subspaces) else 5) if objective.costly else 1
    )


@dataclass(frozen=True)
class Search:
    setup: Setup
    data: Observed
    structure: Structure
    joint: bool

    @cached_property
    def base(self) -> np.ndarray:
        return self.data.offset + self.data.rows.columns @ self.setup.guess

    def _start(self, found: Found | None) -> np.ndarray | None:
        """For the Newton steps of counts."""
        return (
            None
            if found is None or isinstance(found.objective, Gaussian)
            else self.predictor(found)
        )

    def predictor(self, found: Found) -> np.ndarray:
        return self.base + found.solver.apply(found.point.state.mean)

    def _information(self, precision: Weights) -> float:
        return float(np.mean(precision)) * len(self.data.y)

    def _solver(self, subspaces: Sequence[Subspace]) -> Solver:
        border = [own for own in subspaces if not own.term.levels]
        n, p = self.data.rows.columns.shape
        size = p + sum(own.rank for own in border)
        coupled = sum(own.rank * own.term.levels for own in subspaces)
        width = size + sum(own.rank for own in subspaces[len(border) :])
        require_memory(
            8 * 12 * (min(n, size) * size + coupled * width),
            f"A fit of {size + coupled:,} directions",
            "Use fewer terms or levels, or give the terms a small m.",
        )
        columns = Columns(self.data.rows.columns, border)
        if len(border) < len(subspaces):
            last = subspaces[-1]
            assert last.inputs.level is not None
            return BlockedSolver(
                columns, subspaces[len(border) :], last.inputs.level, last.term.levels
            )
        return RowSolver(columns) if n <= size else GramSolver(columns)

    def _objective(
        self,
        subspaces: Sequence[Subspace],
        precision: Weights,
        typical: Params,
        eta: np.ndarray | None,
    ) -> tuple[Solver, Gaussian | Counts]:
        setup, data, solver = self.setup, self.data, self._solver(subspaces)
        points = tuple(own.knots for own in subspaces)
        knots = Knots(self.structure, points, self._information(precision), typical)
        if setup.options.family.name != "gaussian":
            rowwise = Rowwise(setup.options.family, data.y, data.trials)
            start = rowwise.saturated() if eta is None else eta
            return solver, Counts(
                knots, setup.coordinates, solver, rowwise, self.base, setup.guess, start, self.joint
            )
        response, (system, project, _) = data.y - self.base, solver.reduce(1.0)
        values, held = project(response)
        squares = max(response @ response - held, 0.0)
        reduced = Reduced(system, values, squares, float(len(response)), setup.guess)
        costly = is_costly(solver.work[1], knots, setup.coordinates)
        return solver, Gaussian(knots, setup.coordinates, reduced, costly, self.joint)

    def _budget(self, own: Subspace, count: int, first: bool) -> Budget:
        term, n = own.term, len(self.data.y)
        free = (_FREE_SAMPLED if self.setup.method == "nuts" else _FREE * 3 // 4) // count**2
        most = max(n if n < 1.5 * MOST_KNOTS else MOST_KNOTS, min(term.width, n) * term.expanded)
        if term.levels:
            # The border is taken to be as wide as the free directions.
            fitting = math.sqrt(_FREE**2 / 4 + _MOST_COUPLED / term.levels) - _FREE / 2
            free, most = min(free, _FREE * 4 // term.levels), min(most, max(int(fitting), 12))
        if first:
            least = 24 if not term.levels else 8
            share = _FREE * 2 // max(2 * count, 3) // (math.isqrt(term.levels) or 1)
            most = min(most, max(share, least))
            return Budget(min(free, most) * (count == 1), most, _FIRST_VISIBILITY)
        # A rough mode may ask for far too much.
        most = min(most, max(4 * own.rank, 2 * _FREE))
        # A lone term can afford to be finer, and so can one whose knots all levels share.
        return Budget(free, most, VISIBILITY * (1 if term.levels else min(count, 3)) / 3)

    def _pilot(self, term: TermCovariance, points: np.ndarray) -> Pilot:
        natural = self.setup.coordinates.natural(points)
        # A level that seems not to respond may turn out to.
        shares = [name for slots in term.slots for kind, name in slots if kind == "het"]
        natural |= {name: np.ones_like(natural[name]) for name in shares}
        return Pilot(term, [take(natural, i) for i in range(len(points))])

    def _margin(self, term: TermCovariance, point: Point, outgrown: bool) -> np.ndarray:
        """The mode, and points of the posterior at which more of the term would be visible."""
        spread, where, moves = point.spread, self.setup.coordinates.positions, []
        slots = [(kind, where[name]) for own in term.slots for kind, name in own if name in where]
        for kind, sign in (
            ("alpha", 1),
            ("rho", -1),
            ("steepness", 1),
            ("shift", 1),
            ("shift", -1),
        ):
            if index := [i for other, own in slots if other == kind for i in own]:
                axis = spread[index].sum(axis=0)
                move = sign * _MARGIN * spread @ axis / np.linalg.norm(axis)
                if kind == "shift":
                    move[index] = sign * _MARGIN * np.linalg.norm(spread[index], axis=1)
                if (reach := np.abs(move[index]).max()) > _FURTHEST / 4:
                    moves.append(move * min(1, _FURTHEST / reach))
        if outgrown:
            # A subspace holds its mode back, so one that is just enough would be outgrown again.
            lengths = [i for kind, own in slots if kind == "rho" for i in own]
            moves.append(-_FURTHEST / 3 * np.isin(np.arange(len(point.u)), lengths))
        return point.u + np.array([0 * point.u, *moves])

    def explore(
        self, subspaces: Sequence[Subspace], starts: Sequence[np.ndarray], like: Found | None = None
    ) -> Found:
        """The best of `starts`, in a small subspace unless there is one `like` it."""
        report("trying the starting points")
        typical, family = self.setup.coordinates.point(starts[0]), self.setup.options.family
        eta = self._start(like)
        if family.name == "gaussian":
            precision: Weights = float(typical["sigma"]) ** -2
        else:
            rowwise = Rowwise(family, self.data.y, self.data.trials)
            weights = rowwise.derivatives(rowwise.saturated(), math.log(10)).weight
            precision = rows_precision(np.maximum(weights, 1e-3))
        subspaces = [
            visible(
                own,
                self._pilot(own.term, np.array(starts)),
                precision,
                self._budget(own, len(subspaces), first=like is None),
                keep=like is not None,
            )
            for own in subspaces
        ]
        solver, objective = self._objective(subspaces, precision, typical, eta)
        return Found(
            subspaces,
            solver,
            objective,
            explore(
                objective, starts, self.setup.options.optimizer, _tolerance(objective, subspaces)
            ),
        )

    def settle(self, found: Found, keep: bool = False) -> Found:
        """Rebuild the subspace, or with `keep` what is wrong of it, until it holds at the mode."""
        for attempt in range(_ROUNDS):
            old, _, objective, point = found
            precision = objective.precision(point)
            subspaces = [
                visible(
                    own,
                    self._pilot(
                        own.term,
                        self._margin(own.term, point, outgrown=attempt > 1 and not own.cut_short),
                    ),
                    precision,
                    self._budget(own, len(old), first=False),
                    keep,
                )
                for own in old
            ]
            if all(a.knots is b.knots for a, b in zip(old, subspaces, strict=True)):
                found = found._replace(subspaces=subspaces)
                break
            solver, objective = self._objective(
                subspaces, precision, point.state.params, self._start(found)
            )
            report(f"finding the mode in {objective.knots.size:,} directions")
            best = explore(
                objective, [point.u], self.setup.options.optimizer, _tolerance(objective, subspaces)
            )
            found, keep = Found(subspaces, solver, objective, best), True
        knots = replace(
            found.objective.knots,
            information=self._information(precision),
            typical=found.point.state.params,
        )
        return found._replace(objective=replace(found.objective, knots=knots))


def find_mode(
    setup: Setup,
    data: Observed,
    expanded: tuple[bool, ...],
    starts: Sequence[np.ndarray],
    joint: bool = False,
) -> tuple[Search, Found]:
    """A rough mode, in a subspace that holds there."""
    structure = Structure(setup.design, tuple(x.shape[1] for x in data.rows.inputs), expanded)
    search = Search(setup, data, structure, joint)
    exact, n = setup.design.expansion is None, len(data.y)
    if exact or n <= _FREE:
        subspaces = [whole(term, term.inputs(data.rows)) for term in search.structure.terms]
        free = _FREE
        if setup.method == "nuts":
            free = _FREE // 2 if setup.options.family.name == "gaussian" else _FREE_SAMPLED
        if exact or (n <= free and sum(own.rank**2 for own in subspaces) <= _FREE**2):
            return search, search.settle(search.explore(subspaces, starts))
    if (block := _block(structure)) is not None:
        search = Search(setup, data, replace(structure, block=block), joint)
    subspaces = [unplaced(term, term.inputs(data.rows)) for term in search.structure.terms]
    # A lone term has its free knots from the start.
    keep = len(subspaces) == 1 and setup.method != "nuts"
    return search, search.settle(search.explore(subspaces, starts), keep)
