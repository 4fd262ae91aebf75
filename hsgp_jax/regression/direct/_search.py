"""Find the mode and the subspace together: each is rough until the other is right.

A small subspace serves all starts. The best of them says what the data can see, the subspace is
rebuilt for that, and so on until it holds at the mode, which seldom takes a third round.

Gaussian rows are reduced once for each subspace. Any other rows stay in a `RowLikelihood`, whose
working Gaussian is reduced at each Newton step. For those, the first guess at the noise that the
knots have to beat comes from y itself, by the *saturated* predictor link(y).
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._arrays import Params
from ...inference._mode import ROUGH, HyperPoint, explore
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
from ._propagated_objective import PropagatedObjective, is_biased

# A subspace may grow fourfold in a round, so this many reach the largest with rounds to spare.
_MOST_ROUNDS = 8
# A costly mode is not worth polishing while the subspace may yet change. Its search may leave this
# many times the usual nats.
_SLACK_IF_COSTLY = 5
# It is worth even less where the subspace is known to be too small.
_SLACK_IF_TRUNCATED = 15
# On a link's scale, a row has at least this precision at its saturated predictor.
_LEAST_SATURATED_PRECISION = 1e-3


class Optimum(NamedTuple):
    """A mode of the hyperparameters, with the subspaces and the objective in which it was found."""

    subspaces: list[Subspace]
    solver: Solver
    objective: GaussianObjective | LaplaceObjective
    point: HyperPoint


@dataclass(frozen=True)
class Search:
    """Alternates between choosing knots and optimizing the hyperparameters, on one set of rows.

    Attributes:
        setup: The model, its priors and the fit's options.
        data: The rows.
        structure: How the terms' covariances are evaluated.
        cap: The most knots of a term, while another solver may yet take over.
        propagates: Whether expectation propagation takes the place of Laplace's method.
    """

    setup: Setup
    data: Observed
    structure: Structure
    cap: float = math.inf
    propagates: bool = False

    @cached_property
    def base(self) -> np.ndarray:
        """(n,): the predictor where the coordinates are zero."""
        return self.data.offset + self.data.rows.columns @ self.setup.guess

    @cached_property
    def likelihood(self) -> RowLikelihood:
        return self.data.likelihood(self.setup.options.family)

    def predictor(self, optimum: Optimum) -> np.ndarray:
        """(n,): the fitted predictor."""
        return self.base + optimum.solver.apply(optimum.point.state.mean)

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
        eta = None if like is None else self._newton_start(like)
        precision = self._guessed_precision(typical)

        pilots = [np.array(starts)] * len(subspaces)
        is_first = like is None
        subspaces = self._choose_knots(
            subspaces, pilots, precision, is_first=is_first, keep=not is_first
        )
        solver, objective = self._objective(subspaces, precision, typical, eta)
        return Optimum(subspaces, solver, objective, self._best_point(objective, subspaces, starts))

    def converge(self, optimum: Optimum, keep: bool = False) -> Optimum:
        """Rebuild the subspace, or with `keep` what is wrong of it, until it holds at the mode."""
        for round_number in range(_MOST_ROUNDS):
            last = optimum
            precision = last.objective.precision(last.point)
            pilots = []
            for subspace in last.subspaces:
                is_outgrown = round_number > 0 and not subspace.truncated
                pilots.append(
                    margin(self.setup.coordinates, subspace.term, last.point, is_outgrown)
                )

            subspaces = self._choose_knots(
                last.subspaces, pilots, precision, is_first=False, keep=keep
            )
            if _have_same_knots(last.subspaces, subspaces):
                optimum = last._replace(subspaces=subspaces)
                break

            optimum = self._optimum_in(subspaces, precision, near=last)
            has_moved = optimum.point.u is not last.point.u
            if keep and not has_moved and not _any_truncated(subspaces):
                # The subspace was just built for this very mode.
                break
            keep = True

        knots = replace(
            optimum.objective.knots,
            information=self._information(precision),
            typical=optimum.point.state.params,
        )
        return optimum._replace(objective=replace(optimum.objective, knots=knots))

    def restarted(self, optimum: Optimum, start: np.ndarray) -> Optimum:
        """The mode that is reached from `start`, with these knots where they still hold."""
        point = self._best_point(optimum.objective, optimum.subspaces, [start])
        return self.converge(optimum._replace(point=point), keep=True)

    def exactly(self, optimum: Optimum) -> tuple["Search", Optimum]:
        """Search again with exact covariances, from an optimum that was found in a basis."""
        structure = Structure.exact(self.setup.design, self.data.rows, self.structure.block)
        search = replace(self, structure=structure)
        subspaces = [
            replace(subspace, term=term)
            for subspace, term in zip(optimum.subspaces, structure.terms, strict=True)
        ]
        rough = search.explore(subspaces, [optimum.point.u], like=optimum)
        return search, search.converge(rough, keep=True)

    def unbiased(self, optimum: Optimum) -> tuple["Search", Optimum]:
        """Search on by expectation propagation, if Laplace's method is biased at this optimum."""
        if not is_biased(optimum.objective, optimum.point):
            return self, optimum

        search = replace(self, propagates=True)
        precision = optimum.objective.precision(optimum.point)
        rough = search._optimum_in(optimum.subspaces, precision, near=optimum)
        return search, search.converge(rough, keep=True)

    def completed(self, optimum: Optimum) -> Optimum:
        """The same mode, with the knots that its residuals ask for."""
        params = optimum.point.state.params
        slopes = self.likelihood.slope(self.predictor(optimum), params)
        subspaces = [with_missed_sites(subspace, params, slopes) for subspace in optimum.subspaces]
        return self._same_mode_in(subspaces, optimum)

    def widened(
        self,
        optimum: Optimum,
        pilots: Mapping[int, np.ndarray],
        total: KnotBudget,
        is_speculative: bool = False,
    ) -> Optimum:
        """The same mode, in a subspace that also holds at other hyperparameters.

        A weak term may as well be a slight, rapid variation as a slow trend, and the mode shows
        only one of those.

        Args:
            optimum: The mode.
            pilots: The position of a term → (k, d) values of u at which it is to hold.
            total: The knots that each of those terms may have, over all its levels.
            is_speculative: Whether the pilots may be far less likely than the mode. Too few knots
                for them all serve none well, so a term then keeps its own unless the mode is safe.
        """
        precision = optimum.objective.precision(optimum.point)
        subspaces = list(optimum.subspaces)
        for position, points in pilots.items():
            wider = self._widened_term(subspaces[position], points, precision, total)
            if not is_speculative or self._holds_at(wider, optimum.point.u, precision):
                subspaces[position] = wider
        return self._same_mode_in(subspaces, optimum)

    def _holds_at(self, subspace: Subspace, u: np.ndarray, precision: Weights) -> bool:
        """Whether its knots leave out as little at u as a term's must at the mode."""
        pilot = pilot_at(self.setup.coordinates, subspace.term, u[None])
        no_more = KnotBudget(free=0, most=subspace.rank)
        checked = choose_knots(subspace, pilot, precision, no_more, keep=True)
        return checked.knots is subspace.knots and not checked.truncated

    def _widened_term(
        self, old: Subspace, points: np.ndarray, precision: Weights, total: KnotBudget
    ) -> Subspace:
        levels = old.term.levels or 1
        allowed = total._replace(free=total.free // levels, most=total.most // levels)
        if allowed.most <= old.rank:
            return old
        if old.cells is None and old.rank < len(old.sites) <= allowed.free:
            return all_knots(old.term, old.inputs)

        pilot = pilot_at(self.setup.coordinates, old.term, points)
        new = choose_knots(old, pilot, precision, allowed, keep=old.rank >= allowed.free)
        if new.rank <= old.rank:
            return old
        # It held at the mode, so running out of knots for the rest is no fault.
        return replace(new, truncated=old.truncated)

    @property
    def _is_conjugate(self) -> bool:
        return self.data.is_conjugate(self.setup.options.family)

    @property
    def _weights(self) -> Weights:
        return 1.0 if self.data.weights is None else self.data.weights

    def _information(self, precision: Weights) -> float:
        """The sum over the rows of a precision that may be one number for all."""
        return float(np.mean(precision)) * len(self.data.y)

    def _guessed_precision(self, params: Params) -> Weights:
        """The rows' precisions before there is any fit."""
        if self._is_conjugate:
            return self._weights / float(params["sigma"]) ** 2

        weights = self.likelihood.derivatives(self.likelihood.saturated(), params).weight
        has_units = self.setup.options.family._link == "identity"
        floor = 0.0 if has_units else _LEAST_SATURATED_PRECISION
        return rows_precision(np.maximum(weights, floor))

    def _newton_start(self, optimum: Optimum) -> np.ndarray | None:
        """The predictor at which Laplace's Newton steps begin. Gaussian rows need none."""
        if isinstance(optimum.objective, GaussianObjective):
            return None
        return self.predictor(optimum)

    def _choose_knots(
        self,
        subspaces: Sequence[Subspace],
        pilots: Sequence[np.ndarray],
        precision: Weights,
        is_first: bool,
        keep: bool,
    ) -> list[Subspace]:
        """Each term's knots for its own (k, d) `pilots`, of which the first is the best guess."""
        coordinates = self.setup.coordinates
        is_sampled = self.setup.method == "nuts"
        if len(subspaces) > 1:
            precision = beside_series(subspaces[-1], coordinates.point(pilots[-1][0]), precision)

        chosen = []
        for subspace, points in zip(subspaces, pilots, strict=True):
            pilot = pilot_at(coordinates, subspace.term, points)
            allowed = budget(subspace, len(subspaces), is_sampled, is_first, self.cap)
            chosen.append(choose_knots(subspace, pilot, precision, allowed, keep))
        return chosen

    def _objective(
        self,
        subspaces: Sequence[Subspace],
        precision: Weights,
        typical: Params,
        eta: np.ndarray | None,
    ) -> tuple[Solver, GaussianObjective | LaplaceObjective]:
        """The solver and the objective on these subspaces. Newton's steps are to begin at `eta`."""
        setup = self.setup
        solver = solver_for(self.data.rows.columns, subspaces)
        expect_search(setup, solver, subspaces, len(self.data.y), self._is_conjugate)

        points = tuple(subspace.knots for subspace in subspaces)
        information = self._information(precision)
        knots = Knots(self.structure, points, information, typical, self._is_conjugate)
        if self._is_conjugate:
            return solver, self._gaussian_objective(solver, knots)

        start = self.likelihood.saturated() if eta is None else eta
        kind = PropagatedObjective if self.propagates else LaplaceObjective
        objective = kind(
            knots, setup.coordinates, solver, self.likelihood, self.base, setup.guess, start
        )
        return solver, objective

    def _gaussian_objective(self, solver: Solver, knots: Knots) -> GaussianObjective:
        weights = self._weights
        response = self.data.y - self.base
        weighted = weights * response
        reduction = solver.reduce(weights)
        values, held_squares = reduction.project(weighted)
        squares = max(weighted @ response - held_squares, 0.0)
        total_weight = self._information(weights)
        reduced = ReducedRows(reduction.system, values, squares, total_weight, self.setup.guess)

        coordinates = self.setup.coordinates
        _, factor_work = solver.work
        costly = is_costly(factor_work, knots, coordinates)
        return GaussianObjective(knots, coordinates, reduced, costly, weights=weights)

    def _best_point(
        self,
        objective: GaussianObjective | LaplaceObjective,
        subspaces: Sequence[Subspace],
        starts: Sequence[np.ndarray],
    ) -> HyperPoint:
        """The best of the rough modes that are reached from `starts`."""
        slack = 1
        if objective.costly:
            slack = _SLACK_IF_TRUNCATED if _any_truncated(subspaces) else _SLACK_IF_COSTLY
        return explore(objective, starts, self.setup.options.optimizer, ROUGH * slack)

    def _optimum_in(self, subspaces: list[Subspace], precision: Weights, near: Optimum) -> Optimum:
        """The optimum in these subspaces, sought from one that is `near`."""
        typical = near.point.state.params
        solver, objective = self._objective(subspaces, precision, typical, self._newton_start(near))
        report(f"finding the mode in {objective.knots.size:,} directions")
        point = self._best_point(objective, subspaces, [near.point.u])
        return Optimum(subspaces, solver, objective, point)

    def _same_mode_in(self, subspaces: list[Subspace], optimum: Optimum) -> Optimum:
        """The optimum's u in finer subspaces, unless it cannot be evaluated there."""
        if _have_same_knots(optimum.subspaces, subspaces):
            return optimum

        old_point = optimum.point
        precision = optimum.objective.precision(old_point)
        eta = self._newton_start(optimum)
        solver, objective = self._objective(subspaces, precision, old_point.state.params, eta)
        point = replace(objective(old_point.u), correction=old_point.correction)
        if not point.usable:
            return optimum
        return Optimum(subspaces, solver, objective, point)


def find_mode(
    setup: Setup,
    data: Observed,
    expanded: tuple[bool, ...],
    starts: Sequence[np.ndarray],
    cap: float = math.inf,
) -> tuple[Search, Optimum]:
    """A rough mode, in a subspace that holds there.

    Args:
        setup: The model, its priors and the fit's options.
        data: The rows.
        expanded: For each factor of the kernel, whether it is its basis expansion or else exact.
        starts: The values of u to search from.
        cap: The most knots of a term.
    """
    structure = replace(Structure.exact(setup.design, data.rows), expanded=expanded)
    subspaces = _every_input_as_knots(setup, data, structure)
    if subspaces is not None:
        search = Search(setup, data, structure, cap)
        return search, search.converge(search.explore(subspaces, starts))

    block = block_of(structure)
    if block is not None:
        structure = replace(structure, block=block)
    search = Search(setup, data, structure, cap)
    subspaces = [without_knots(term, term.inputs(data.rows)) for term in structure.terms]
    # A lone term has its free knots from the start, and its rows may be costly to read again.
    keep = len(subspaces) == 1 and subspaces[0].cells is not None and setup.method != "nuts"
    return search, search.converge(search.explore(subspaces, starts), keep)


def _every_input_as_knots(
    setup: Setup, data: Observed, structure: Structure
) -> list[Subspace] | None:
    """Subspaces that leave nothing out, if the fit is to be exact or they cost next to nothing."""
    free_rows = FREE
    if setup.method == "nuts":
        free_rows = FREE // 2 if setup.options.family is Gaussian else FREE_SAMPLED
    is_exact = setup.design.expansion is None
    if not is_exact and len(data.y) > free_rows:
        return None

    subspaces = [all_knots(term, term.inputs(data.rows)) for term in structure.terms]
    covariance_entries = sum(subspace.rank**2 for subspace in subspaces)
    if not is_exact and covariance_entries > FREE**2:
        return None
    return subspaces


def _have_same_knots(old: Sequence[Subspace], new: Sequence[Subspace]) -> bool:
    return all(before.knots is after.knots for before, after in zip(old, new, strict=True))


def _any_truncated(subspaces: Sequence[Subspace]) -> bool:
    return any(subspace.truncated for subspace in subspaces)
