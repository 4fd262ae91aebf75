"""Find the mode and the subspace together: each is rough until the other is right.

A small subspace serves all starts. The best of them says what the data can see, the subspace is
rebuilt for that, and so on until it holds at the mode, which seldom takes a third round.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._arrays import Params
from ...inference._mode import ROUGH, Point, explore
from ...likelihoods._continuous import Gaussian
from ...likelihoods._rows import RowLikelihood
from ...reporting._progress import report
from ..model._observed import Observed
from ..model._setup import Setup
from ..solvers._choice import solver_for
from ..solvers._cost import expect_search
from ..solvers._protocol import Solver
from ..subspace._budgets import FREE, FREE_SAMPLED, block_of, budget, margin, pilot_at
from ..subspace._greedy_knots import with_missed_sites
from ..subspace._knots import Knots
from ..subspace._selection import (
    KnotBudget,
    Subspace,
    all_knots,
    beside_series,
    choose_knots,
    without_knots,
)
from ..subspace._sites import Weights
from ..subspace._terms import Structure
from ._gaussian import GaussianObjective, ReducedRows
from ._information import is_costly
from ._laplace import LaplaceObjective, rows_precision
from ._propagated import PropagatedObjective, is_biased

_ROUNDS = 8


class Optimum(NamedTuple):
    """A mode of the hyperparameters, with the subspaces and the objective in which it was found."""

    subspaces: list[Subspace]
    solver: Solver
    objective: GaussianObjective | LaplaceObjective
    point: Point


@dataclass(frozen=True)
class Search:
    """Alternates between choosing knots and optimizing the hyperparameters, on one set of rows."""

    setup: Setup
    data: Observed
    structure: Structure
    # The most knots of a term, while another solver may yet take over.
    cap: float = math.inf
    # Whether expectation propagation takes the place of Laplace's method.
    propagates: bool = False

    @cached_property
    def base(self) -> np.ndarray:
        return self.data.offset + self.data.rows.columns @ self.setup.guess

    @cached_property
    def likelihood(self) -> RowLikelihood:
        return self.data.likelihood(self.setup.options.family)

    @property
    def _weights(self) -> Weights:
        return 1.0 if self.data.weights is None else self.data.weights

    def _start(self, optimum: Optimum | None) -> np.ndarray | None:
        """The predictor at which Laplace's Newton steps begin, if an earlier optimum has one."""
        if optimum is None or isinstance(optimum.objective, GaussianObjective):
            return None
        return self.predictor(optimum)

    def predictor(self, optimum: Optimum) -> np.ndarray:
        return self.base + optimum.solver.apply(optimum.point.state.mean)

    def _information(self, precision: Weights) -> float:
        return float(np.mean(precision)) * len(self.data.y)

    def _objective(
        self,
        subspaces: Sequence[Subspace],
        precision: Weights,
        typical: Params,
        eta: np.ndarray | None,
    ) -> tuple[Solver, GaussianObjective | LaplaceObjective]:
        """Reduce the rows onto these subspaces: exactly for Gaussian noise, or else for Laplace."""
        setup = self.setup
        data = self.data
        solver = solver_for(self.data.rows.columns, subspaces)
        points = tuple(subspace.knots for subspace in subspaces)
        family = setup.options.family
        expect_search(setup, solver, subspaces, len(data.y), data.is_conjugate(family))
        knots = Knots(
            self.structure, points, self._information(precision), typical, data.is_conjugate(family)
        )
        if not knots.conjugate:
            start = self.likelihood.saturated() if eta is None else eta
            rows = self.likelihood, self.base, setup.guess, start
            kind = PropagatedObjective if self.propagates else LaplaceObjective
            return solver, kind(knots, setup.coordinates, solver, *rows)
        response = data.y - self.base
        weights = self._weights
        system, project, _ = solver.reduce(weights)
        values, held = project(weighted := weights * response)
        squares = max(weighted @ response - held, 0.0)
        reduced = ReducedRows(system, values, squares, self._information(weights), setup.guess)
        costly = is_costly(solver.work[1], knots, setup.coordinates)
        return solver, GaussianObjective(knots, setup.coordinates, reduced, costly, None, weights)

    def _choose_knots(
        self,
        old: Sequence[Subspace],
        pilots: Sequence[np.ndarray],
        precision: Weights,
        first: bool,
        keep: bool,
    ) -> list[Subspace]:
        coordinates = self.setup.coordinates
        sampled = self.setup.method == "nuts"
        chosen = []
        if len(old) > 1:
            precision = beside_series(old[-1], coordinates.point(pilots[-1][0]), precision)
        for subspace, points in zip(old, pilots, strict=True):
            pilot = pilot_at(coordinates, subspace.term, points)
            allowed = budget(subspace, len(old), sampled, first, self.cap)
            chosen.append(choose_knots(subspace, pilot, precision, allowed, keep))
        return chosen

    def _best(
        self,
        objective: GaussianObjective | LaplaceObjective,
        subspaces: Sequence[Subspace],
        starts: Sequence[np.ndarray],
    ) -> Point:
        # A costly mode is not worth polishing yet, least of all where the subspace is too small.
        truncated = any(subspace.truncated for subspace in subspaces)
        slack = (15 if truncated else 5) if objective.costly else 1
        return explore(objective, starts, self.setup.options.optimizer, ROUGH * slack)

    def explore(
        self,
        subspaces: Sequence[Subspace],
        starts: Sequence[np.ndarray],
        like: Optimum | None = None,
    ) -> Optimum:
        """Optimize from each of `starts`, and keep the best.

        The knots are few, unless an optimum `like` this one has chosen them.
        """
        report("trying the starting points")
        typical = self.setup.coordinates.point(starts[0])
        family = self.setup.options.family
        eta = self._start(like)
        if self.data.is_conjugate(family):
            precision = self._weights / float(typical["sigma"]) ** 2
        else:
            weights = self.likelihood.derivatives(self.likelihood.saturated(), typical).weight
            precision = rows_precision(np.maximum(weights, 1e-3 * (family._link != "identity")))
        pilots = [np.array(starts)] * len(subspaces)
        subspaces = self._choose_knots(subspaces, pilots, precision, like is None, like is not None)
        solver, objective = self._objective(subspaces, precision, typical, eta)
        return Optimum(subspaces, solver, objective, self._best(objective, subspaces, starts))

    def exactly(self, optimum: Optimum) -> tuple["Search", Optimum]:
        """Search again with exact covariances, from an optimum that was found in a basis."""
        structure = Structure.exact(self.setup.design, self.data.rows, self.structure.block)
        search = replace(self, structure=structure)
        pairs = zip(optimum.subspaces, structure.terms, strict=True)
        subspaces = [replace(subspace, term=term) for subspace, term in pairs]
        rough = search.explore(subspaces, [optimum.point.u], optimum)
        return search, search.converge(rough, keep=True)

    def unbiased(self, optimum: Optimum) -> tuple["Search", Optimum]:
        """Search on by expectation propagation, if Laplace's method is biased at this optimum."""
        subspaces, _, objective, point = optimum
        if not is_biased(objective, point):
            return self, optimum
        search = replace(self, propagates=True)
        precision = objective.precision(point)
        eta = self._start(optimum)
        solver, objective = search._objective(subspaces, precision, point.state.params, eta)
        moved = Optimum(subspaces, solver, objective, self._best(objective, subspaces, [point.u]))
        return search, search.converge(moved, keep=True)

    def _moved(self, optimum: Optimum, subspaces: list[Subspace], precision: Weights) -> Optimum:
        """The optimum in these subspaces. It keeps its objective if the knots are the same."""
        if all(a.knots is b.knots for a, b in zip(optimum.subspaces, subspaces, strict=True)):
            return optimum._replace(subspaces=subspaces)
        point = optimum.point
        eta = self._start(optimum)
        solver, objective = self._objective(subspaces, precision, point.state.params, eta)
        report(f"finding the mode in {objective.knots.size:,} directions")
        return Optimum(subspaces, solver, objective, self._best(objective, subspaces, [point.u]))

    def converge(self, optimum: Optimum, keep: bool = False) -> Optimum:
        """Rebuild the subspace, or with `keep` what is wrong of it, until it holds at the mode."""
        for attempt in range(_ROUNDS):
            old, _, objective, point = optimum
            precision = objective.precision(point)
            pilots = [
                margin(self.setup.coordinates, each.term, point, attempt > 0 and not each.truncated)
                for each in old
            ]
            subspaces = self._choose_knots(old, pilots, precision, False, keep)
            optimum = self._moved(optimum, subspaces, precision)
            if optimum.objective is objective:
                break
            if keep and optimum.point.u is point.u and not any(s.truncated for s in subspaces):
                # The subspace was just built for this very mode.
                break
            keep = True
        information = self._information(precision)
        typical = optimum.point.state.params
        knots = replace(optimum.objective.knots, information=information, typical=typical)
        return optimum._replace(objective=replace(optimum.objective, knots=knots))

    def _replaced(self, optimum: Optimum, subspaces: list[Subspace]) -> Optimum:
        """The same mode in finer subspaces."""
        old, _, objective, point = optimum
        if all(a.knots is b.knots for a, b in zip(old, subspaces, strict=True)):
            return optimum
        precision = objective.precision(point)
        eta = self._start(optimum)
        solver, objective = self._objective(subspaces, precision, point.state.params, eta)
        point = replace(objective(point.u), correction=point.correction)
        return Optimum(subspaces, solver, objective, point) if point.usable else optimum

    def restarted(self, optimum: Optimum, start: np.ndarray) -> Optimum:
        """The mode that is reached from `start`, with these knots where they still hold."""
        point = self._best(optimum.objective, optimum.subspaces, [start])
        return self.converge(optimum._replace(point=point), keep=True)

    def widened(
        self, optimum: Optimum, pilots: Mapping[int, np.ndarray], total: KnotBudget
    ) -> Optimum:
        """In a subspace that also holds at some (k, d) values of u for each of these terms.

        A weak term may as well be a slight, rapid wiggle as a slow trend, and the mode shows one.
        Each term may have the `total` knots, over all its levels.
        """
        precision = optimum.objective.precision(optimum.point)
        subspaces = list(optimum.subspaces)
        for position, points in pilots.items():
            old = subspaces[position]
            levels = old.term.levels or 1
            allowed = total._replace(free=total.free // levels, most=total.most // levels)
            if allowed.most <= old.rank:
                continue
            if old.cells is None and old.rank < len(old.sites) <= allowed.free:
                subspaces[position] = all_knots(old.term, old.inputs)
                continue
            pilot = pilot_at(self.setup.coordinates, old.term, points)
            new = choose_knots(old, pilot, precision, allowed, keep=old.rank >= allowed.free)
            if new.rank > old.rank:
                # It held at the mode, so running out of knots for the rest is no fault.
                subspaces[position] = replace(new, truncated=old.truncated)
        return self._replaced(optimum, subspaces)

    def completed(self, optimum: Optimum) -> Optimum:
        """With the knots that the residuals at this optimum ask for."""
        params = optimum.point.state.params
        slopes = self.likelihood.slope(self.predictor(optimum), params)
        subspaces = [with_missed_sites(each, params, slopes) for each in optimum.subspaces]
        return self._replaced(optimum, subspaces)


def find_mode(
    setup: Setup,
    data: Observed,
    expanded: tuple[bool, ...],
    starts: Sequence[np.ndarray],
    cap: float = math.inf,
) -> tuple[Search, Optimum]:
    """A rough mode, in a subspace that holds there."""
    structure = replace(Structure.exact(setup.design, data.rows), expanded=expanded)
    search = Search(setup, data, structure, cap)
    exact = setup.design.expansion is None
    n = len(data.y)
    if exact or n <= FREE:
        subspaces = [all_knots(term, term.inputs(data.rows)) for term in search.structure.terms]
        free = FREE
        if setup.method == "nuts":
            free = FREE // 2 if setup.options.family is Gaussian else FREE_SAMPLED
        if exact or (n <= free and sum(subspace.rank**2 for subspace in subspaces) <= FREE**2):
            return search, search.converge(search.explore(subspaces, starts))
    if (block := block_of(structure)) is not None:
        search = replace(search, structure=replace(structure, block=block))
    subspaces = [without_knots(term, term.inputs(data.rows)) for term in search.structure.terms]
    # A lone term has its free knots from the start, and its rows may be costly to read again.
    keep = len(subspaces) == 1 and subspaces[0].cells is not None and setup.method != "nuts"
    return search, search.converge(search.explore(subspaces, starts), keep)
