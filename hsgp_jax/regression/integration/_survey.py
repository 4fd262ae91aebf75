"""Tabulate each term that the data leave loose, in a subspace that holds all over its table.

A table may also show a better mode, to which no gradient leads: a warp, for one, has a mode where
it sees a step and others where it sees single visits.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np
from scipy.linalg import hadamard

from ...inference._mode import TIE, Mode, refine
from ...reporting._progress import report
from ..direct._gaussian import GaussianObjective
from ..direct._search import Optimum, Search
from ..subspace._budgets import ANY_SHAPE, wider_budget
from ._cavity import Cavity
from ._draws import Proposal
from ._table import Table, prior_sds, tabulate

# A term is loose if one of its coordinates has this sd with the others held. For α that is so
# below about 20 effective degrees of freedom.
_LOOSE = 0.15
# A table takes an eigendecomposition for each shape, which is affordable up to this many knots.
_MOST_KNOTS = 400
# A design around the mode will do if no term's hyperparameters move its means by this many sds, or
# its sds by this share.
_LITTLE_SWAY = np.array([0.5, 0.3])
# Knots are chosen for this many shapes of each table.
_PILOTS = 8
# Before there is a table, those lie this many prior sds from the mode.
_PRIOR_REACH = 2.0
_MOST_ROUNDS = 4


class Survey(NamedTuple):
    """A polished mode in its subspace, and a proposal unless the Gaussian there will do."""

    optimum: Optimum
    mode: Mode
    proposal: Proposal | None


def _polished(search: Search, optimum: Optimum) -> tuple[Optimum, Mode]:
    optimum = search.completed(optimum)
    mode = refine(optimum.objective, optimum.point, search.setup.options.optimizer)
    return optimum._replace(point=mode.point), mode


def _scale_axes(search: Search, optimum: Optimum) -> list[int]:
    """The coordinates of σ and of every α, if σ is fitted and scales all the noise."""
    coordinates = search.setup.coordinates
    if not optimum.objective.knots.conjugate or "sigma" not in coordinates.positions:
        return []
    return coordinates.indices(["sigma", *search.setup.free("alpha")])


def _loose_terms(search: Search, optimum: Optimum) -> dict[int, list[int]]:
    """The position of each term that needs a table → the coordinates that are its own."""
    knots = optimum.objective.knots
    information = optimum.point.information
    if information is None or knots.structure.series is not None:
        return {}
    names = [{name for slots in term.slots for _, name in slots} for term in knots.terms]
    uses = Counter(name for each in names for name in each)
    loose = {}
    for position, each in enumerate(names):
        axes = sorted(search.setup.coordinates.indices(name for name in each if uses[name] == 1))
        is_loose = np.any(np.diagonal(information)[axes] < _LOOSE**-2)
        if is_loose and knots.positions[position].size <= _MOST_KNOTS:
            loose[position] = axes
    # With more terms than rows, any could take the place of any other, and no table holds.
    return loose if len(loose) < search.likelihood.y.size else {}


def _tabulated(
    search: Search,
    optimum: Optimum,
    mode: Mode,
    terms: dict[int, list[int]],
    rng: np.random.Generator,
) -> dict[int, Table]:
    """A table for each of `terms`. Other likelihoods than the Gaussian take its working one."""
    report("tabulating the hyperparameters")
    objective = optimum.objective
    if not isinstance(objective, GaussianObjective):
        rows = objective.bounded(optimum.point)
        objective = GaussianObjective(objective.knots, objective.coordinates, rows, costly=True)
    scale_axes = _scale_axes(search, optimum)
    curvature = objective.coordinates.local(mode.point.u).curvature
    tables = {}
    for position, axes in terms.items():
        cavity = Cavity(objective, mode.point, position, axes, scale_axes)
        tables[position] = tabulate(cavity, mode, curvature, rng)
    return tables


def _better_start(search: Search, optimum: Optimum, tables: dict[int, Table]) -> np.ndarray | None:
    """The u of the tables' best entry, if that is clearly better than the mode."""
    table = max(tables.values(), key=lambda each: each.best()[2])
    coordinates, log_scale, gain = table.best()
    if gain < TIE:
        return None
    u = optimum.point.u.copy()
    u[table.axes] = coordinates
    u[_scale_axes(search, optimum)] += log_scale
    value = optimum.objective(u, optimum.point, gradient=False).value
    return u if value < optimum.point.value - TIE else None


def _pilots(mode: Mode, table: Table) -> np.ndarray:
    """The mode, and values of u from all over a table."""
    points = np.tile(mode.point.u, (1 + _PILOTS, 1))
    points[1:, table.axes] = table.spread(_PILOTS)
    return points


def _open_to_any_shape(search: Search, optimum: Optimum, terms: dict[int, list[int]]) -> Optimum:
    """With knots for the whole prior of each shape that has several coordinates.

    Knots hide what they cannot follow. Along one ρ the table leads to the knots that it needs, but
    a warp or a mask may bring other inputs into play.
    """
    u = optimum.point.u
    coordinates = search.setup.coordinates
    alphas = coordinates.indices(search.setup.free("alpha"))
    pilots = {}
    for position, axes in terms.items():
        shape_axes = np.setdiff1d(axes, alphas)
        if len(shape_axes) > 1:
            sds = prior_sds(coordinates.local(u).curvature)[shape_axes]
            signs = np.resize(hadamard(_PILOTS)[1:], (len(shape_axes), _PILOTS))
            pilots[position] = np.tile(u, (1 + _PILOTS, 1))
            pilots[position][1:, shape_axes] += _PRIOR_REACH * sds * signs.T
    return search.widened(optimum, pilots, ANY_SHAPE)


def surveyed(search: Search, optimum: Optimum, rng: np.random.Generator) -> Survey:
    """Alternate between tables and the knots that they call for, until both hold."""
    optimum, mode = _polished(search, optimum)
    plain = Survey(optimum, mode, None)
    terms = _loose_terms(search, optimum)
    if not terms:
        return plain
    sampled = search.setup.method == "nuts"
    optimum = _open_to_any_shape(search, optimum, terms)
    mode = mode._replace(point=optimum.point)
    tables = _tabulated(search, optimum, mode, terms, rng)
    for _ in range(_MOST_ROUNDS):
        start = _better_start(search, optimum, tables)
        if start is not None:
            optimum, mode = _polished(search, search.restarted(optimum, start))
            plain = Survey(optimum, mode, None)
            tables = _tabulated(search, optimum, mode, terms, rng)
            continue
        sways = np.array([table.sway() for table in tables.values()])
        if np.all(sways < _LITTLE_SWAY) and not sampled:
            return plain
        pilots = {position: _pilots(mode, table) for position, table in tables.items()}
        wider = search.widened(optimum, pilots, wider_budget(len(tables), sampled))
        changed = {
            position: axes
            for position, axes in terms.items()
            if wider.subspaces[position].knots is not optimum.subspaces[position].knots
        }
        if not changed:
            break
        optimum = wider
        mode = mode._replace(point=optimum.point)
        tables |= _tabulated(search, optimum, mode, changed, rng)
    proposal = Proposal(list(tables.values()), mode, _scale_axes(search, optimum))
    return Survey(optimum, mode, proposal)
