"""Tabulate each term that the data leave loose, in a subspace that holds all over its table.

Tables and knots depend on each other. Knots that were chosen at the mode hide the shapes that they
cannot follow, and only a table says which shapes are likely. So the two alternate.

A table may also show a better mode, to which no gradient leads: a warp, for one, has a mode where
it sees a step and others where it sees single visits. The search then starts again from there.

There are no tables beside a series, for a term of very many knots, or with more terms than rows.
"""

from collections import Counter
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.linalg import hadamard

from ...inference._mode import TIE, HyperMode, refine
from ...reporting._progress import report
from ..direct._gaussian import GaussianObjective
from ..direct._search import Optimum, Search
from ..subspace._budgets import ANY_SHAPE, wider_budget
from ._cavity import ALPHA_STEP, Cavity
from ._draws import Proposal
from ._lattice import MOST_LATTICE_AXES, prior_sds, tabulate_on_lattice
from ._shape_chain import tabulate_by_chain
from ._table import TermTable

# A term is loose if one of its coordinates has this sd in u with the others held. For α that is so
# below about 20 effective degrees of freedom.
_LOOSE = ALPHA_STEP
# A table takes an eigendecomposition for each shape, which is affordable up to this many knots.
_MOST_TABLED_KNOTS = 400
# A design around the mode will do if no term's hyperparameters move its means by this many sds, or
# its sds by this share.
_LITTLE_SWAY = np.array([0.5, 0.3])
# Knots are chosen for this many shapes of each table. Hadamard's matrix needs a power of two.
_PILOTS = 8
# Before there is a table, those shapes lie this far from the mode.
_PILOT_REACH_IN_PRIOR_SDS = 2.0
# Tables and knots usually agree by the second round.
_MOST_ROUNDS = 4

# The position of a term → the coordinates of u that belong to it alone.
_OwnAxes: TypeAlias = dict[int, list[int]]


class Survey(NamedTuple):
    """A polished mode in its subspace, and a proposal unless the Gaussian there will do."""

    optimum: Optimum
    mode: HyperMode
    proposal: Proposal | None


def surveyed(search: Search, optimum: Optimum, rng: np.random.Generator) -> Survey:
    """Polish the mode, and alternate between tables and the knots they call for until both hold."""
    optimum, mode = _polished(search, optimum)
    without_tables = Survey(optimum, mode, None)
    loose_terms = _loose_terms(search, optimum)
    if not loose_terms:
        return without_tables

    optimum = _open_to_any_shape(search, optimum, loose_terms)
    mode = mode._replace(point=optimum.point)
    tables = _tabulated(search, optimum, mode, loose_terms, rng)

    for _ in range(_MOST_ROUNDS):
        start = _better_start(search, optimum, tables)
        if start is not None:
            optimum, mode = _polished(search, search.restarted(optimum, start))
            without_tables = Survey(optimum, mode, None)
            tables = _tabulated(search, optimum, mode, loose_terms, rng)
            continue

        # NUTS takes no draws from the tables, but it needs their knots.
        sways_little = all(np.all(table.sway < _LITTLE_SWAY) for table in tables.values())
        if sways_little and search.setup.method != "nuts":
            return without_tables

        wider = _widened_for(search, optimum, tables)
        changed_terms = {
            position: axes
            for position, axes in loose_terms.items()
            if wider.subspaces[position].knots is not optimum.subspaces[position].knots
        }
        if not changed_terms:
            break
        optimum = wider
        mode = mode._replace(point=optimum.point)
        tables |= _tabulated(search, optimum, mode, changed_terms, rng)

    proposal = Proposal(list(tables.values()), mode, _scale_axes(search, optimum))
    return Survey(optimum, mode, proposal)


def _polished(search: Search, optimum: Optimum) -> tuple[Optimum, HyperMode]:
    optimum = search.completed(optimum)
    mode = refine(optimum.objective, optimum.point, search.setup.options.optimizer)
    return optimum._replace(point=mode.point), mode


def _scale_axes(search: Search, optimum: Optimum) -> list[int]:
    """The coordinates of σ and of every α, if σ is fitted and scales all the noise."""
    coordinates = search.setup.coordinates
    if not optimum.objective.knots.conjugate or "sigma" not in coordinates.positions:
        return []
    return coordinates.indices(["sigma", *search.setup.free("alpha")])


def _loose_terms(search: Search, optimum: Optimum) -> _OwnAxes:
    """The terms that need a table and can have one."""
    knots = optimum.objective.knots
    information = optimum.point.information
    if information is None or knots.structure.series is not None:
        return {}

    names_by_term = [{name for slots in term.slots for _, name in slots} for term in knots.terms]
    uses = Counter(name for names in names_by_term for name in names)
    loose_terms = {}
    for position, names in enumerate(names_by_term):
        own_names = [name for name in names if uses[name] == 1]
        axes = sorted(search.setup.coordinates.indices(own_names))
        is_loose = np.any(np.diagonal(information)[axes] < _LOOSE**-2)
        if is_loose and knots.positions[position].size <= _MOST_TABLED_KNOTS:
            loose_terms[position] = axes

    if len(loose_terms) >= search.likelihood.y.size:
        # Any term could take the place of any other, and no table holds.
        return {}
    return loose_terms


def _tabulated(
    search: Search, optimum: Optimum, mode: HyperMode, terms: _OwnAxes, rng: np.random.Generator
) -> dict[int, TermTable]:
    """A table for each of `terms`. Other likelihoods than the Gaussian take its working one."""
    report("tabulating the hyperparameters")
    objective = optimum.objective
    if not isinstance(objective, GaussianObjective):
        rows = objective.bounded(optimum.point)
        objective = GaussianObjective(objective.knots, objective.coordinates, rows, costly=True)
    scale_axes = _scale_axes(search, optimum)
    prior_curvature = objective.coordinates.local(mode.point.u).curvature

    tables = {}
    for position, axes in terms.items():
        cavity = Cavity(objective, mode.point, position, axes, scale_axes)
        # A table reaches into tails where the kernel overflows.
        with np.errstate(all="ignore"):
            if len(cavity.shape_axes) <= MOST_LATTICE_AXES:
                tables[position] = tabulate_on_lattice(cavity, mode, prior_curvature)
            else:
                tables[position] = tabulate_by_chain(cavity, mode, rng)
    return tables


def _better_start(
    search: Search, optimum: Optimum, tables: dict[int, TermTable]
) -> np.ndarray | None:
    """The u of the tables' best entry, if that is clearly better than the mode."""
    table = max(tables.values(), key=lambda table: table.rows.log_density.max())
    if table.rows.log_density.max() < TIE:
        return None

    entry = np.argmax(table.rows.log_density)
    u = optimum.point.u.copy()
    u[table.axes] = table.entry_points[entry]
    u[_scale_axes(search, optimum)] += table.rows.log_scale.ravel()[entry]

    # A table may be of a working Gaussian, so the objective has to agree.
    value = optimum.objective(u, optimum.point, gradient=False).value
    return u if value < optimum.point.value - TIE else None


def _open_to_any_shape(search: Search, optimum: Optimum, terms: _OwnAxes) -> Optimum:
    """The optimum, with knots for the whole prior of each shape that has several coordinates.

    Along one ρ the table leads to the knots that it needs, but a warp or a mask may bring other
    inputs into play.
    """
    u = optimum.point.u
    coordinates = search.setup.coordinates
    alpha_axes = coordinates.indices(search.setup.free("alpha"))

    pilots = {}
    for position, axes in terms.items():
        shape_axes = np.setdiff1d(axes, alpha_axes)
        if len(shape_axes) < 2:
            continue
        sds = prior_sds(coordinates.local(u).curvature)[shape_axes]
        signs = np.resize(hadamard(_PILOTS)[1:], (len(shape_axes), _PILOTS))
        points = np.tile(u, (1 + _PILOTS, 1))
        points[1:, shape_axes] += _PILOT_REACH_IN_PRIOR_SDS * sds * signs.T
        pilots[position] = points
    return search.widened(optimum, pilots, ANY_SHAPE, is_speculative=True)


def _widened_for(search: Search, optimum: Optimum, tables: dict[int, TermTable]) -> Optimum:
    """The optimum, with knots for the mode and for shapes from all over each table."""
    pilots = {}
    for position, table in tables.items():
        points = np.tile(optimum.point.u, (1 + _PILOTS, 1))
        points[1:, table.axes] = table.spread(_PILOTS)
        pilots[position] = points

    is_sampled = search.setup.method == "nuts"
    budget = wider_budget(len(tables), is_sampled)
    if not is_sampled:
        # Knots are judged by the pilots' mean covariance, but all that they leave out may belong to
        # the shortest ρ. That shape is rare, and yet makes up much of a derivative's variance.
        budget = budget._replace(visibility=budget.visibility / _PILOTS)
    return search.widened(optimum, pilots, budget)
