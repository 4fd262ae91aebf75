"""The directions of a term that the data can see.

They are the term's values at some of its sites, the knots. Any other site is interpolated from the
knots by kriging at pilot hyperparameters, which is exact to within the variance that the knots
leave. Knots are added until the data could not see that remainder. The prior of the coordinates is
then the term's covariance at the knots, for any hyperparameters, with no product to form.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._arrays import Params, take
from ..._linalg import solve_lower
from ._interpolation import Kriging, PilotCovariance
from ._markov import Filter, Probes
from ._pivoting import ROUNDING, pivot
from ._refinement import MOST_ERROR, refined
from ._sites import Cells, Sites, Weights, distinct_sites, has_many_values, row_chunks
from ._terms import Inputs, Prepared, SeriesCovariance, TermCovariance

# The first tolerance. A direction with prior variance λ, measured with noise variance σ², has the
# visibility λ/σ². What is left out may have this much for each knot, and at any one site.
# `_refinement` then adds what the posterior needs.
VISIBILITY = 0.025
# Cost grows as the cube of the knots, so the tolerance follows their square: it is as above at this
# many, and for a thousand it comes to about a nat in all.
_DEAR = 450
# A cell's interpolation may hide a tenth of that. A subspace is kept until it leaves out twice it.
_CELL_SHARE = 0.1
_SLACK = 2.0
# Knots that cost nothing are added until this little is left out in all.
_NOTHING = 1e-6
# The most sites among which knots are sought, the most numbers kept for them, and the number of
# sites at which a subspace is checked.
_CANDIDATES = 20_000
_STORED = 2**26
_CHECKED = 384
_MOST_CELLS = 2**16


class KnotBudget(NamedTuple):
    """How many knots a term may have: `free` ones whether or not they are needed."""

    free: int
    most: int
    visibility: float = VISIBILITY
    # Whether the term is the whole predictor, and whether the knots are only for a first look.
    alone: bool = False
    rough: bool = False

    def allowed(self, rank: np.ndarray | int) -> np.ndarray:
        """The visibility that may be left out, which rises where knots become dear."""
        return np.maximum(self.visibility, VISIBILITY * np.minimum(rank / _DEAR, 2.5) ** 2)


@dataclass(frozen=True)
class Subspace:
    """One term on the rows, as a linear map from its values at the knots: rows ← sites ← knots."""

    term: TermCovariance
    inputs: Inputs
    cells: Cells | None
    sites: Sites
    knots: np.ndarray
    # The interpolation, and that as a (sites, knots) matrix if there is room. Both are None if
    # every site is a knot.
    kriging: Kriging | None = None
    basis: np.ndarray | Kriging | None = None
    # Whether the budget ran out before the data stopped seeing more.
    truncated: bool = False
    # Whether every input is to stay a knot.
    exact: bool = False
    # The visibility left out at which the posterior would no longer be sound.
    tolerable: float = math.inf

    @property
    def rank(self) -> int:
        return len(self.knots)

    @cached_property
    def prepared(self) -> Prepared:
        return self.term.prepare(self.knots)

    def features(self, rows: np.ndarray | slice) -> np.ndarray:
        """That map on some rows, as a (rows, knots) matrix."""
        if isinstance(self.basis, Kriging):
            return self.basis[self.sites.index[rows, 0]] * self.sites.weights[rows]
        matrix = self.sites.rows(rows)
        return matrix.toarray() if self.basis is None else matrix @ self.basis


def line_of(term: TermCovariance, x: np.ndarray) -> list[int]:
    """The term's continuous columns, if they are all one input."""
    along = term.columns("continuous")
    return along if all(np.array_equal(x[:, along[0]], x[:, i]) for i in along[1:]) else []


def refine_cells(
    cells: Cells,
    pilot: PilotCovariance,
    x: np.ndarray,
    allowed: float,
    most: int,
    per_row: bool = False,
) -> tuple[Cells, bool]:
    """Cells on which a cubic follows the term, as `Cells.refined` judges that."""
    along = pilot.term.columns("continuous")

    def covariances(values: np.ndarray) -> np.ndarray:
        out = []
        for part in row_chunks(len(values), values.shape[1] * pilot.term.width):
            points = np.tile(x[0], (values[part].size, 1))
            points[:, along] = values[part].reshape(-1, 1)
            out.append(pilot.blocks(pilot.term.prepare(points), values.shape[1]))
        return np.concatenate(out)

    return cells.refined(covariances, allowed, most, per_row)


def all_knots(term: TermCovariance, inputs: Inputs) -> Subspace:
    """The subspace in which every distinct input is a knot, so that nothing is left out."""
    sites = distinct_sites(inputs.x, inputs.gain, term.columns("level"))
    return Subspace(term, inputs, None, sites, sites.points, exact=True)


def series_leverages(series: Subspace, params: Params, precision: Weights) -> np.ndarray:
    """The share of a change in each row's response that a series follows, given the other terms."""
    assert isinstance(series.term, SeriesCovariance)
    chain = series.term.chain(params, series.prepared)
    sites = series.sites
    seen = Filter.of(chain, sites.totals(precision))
    return precision * Probes.at_sites(chain, sites).variances(seen)


def beside_series(last: Subspace, params: Params, precision: Weights) -> Weights:
    """The precision of each row for the other terms, to which a series is more noise."""
    if not isinstance(last.term, SeriesCovariance):
        return precision
    return precision * np.maximum(1 - series_leverages(last, params, precision), 1e-12)


def without_knots(term: TermCovariance, inputs: Inputs) -> Subspace:
    """A subspace with its sites or cells but no knots yet, as a start for `choose_knots`."""
    if isinstance(term, SeriesCovariance):
        return all_knots(term, inputs)
    along = line_of(term, inputs.x)
    if along and has_many_values(inputs.x[:, along[0]]):
        none = Sites(inputs.x[:0], np.zeros((0, 1), np.int32), np.zeros((0, 1)))
        return Subspace(term, inputs, Cells.over(inputs.x[:, along[0]]), none, none.points)
    return replace(all_knots(term, inputs), knots=inputs.x[:0], exact=False)


def _rows_a_level(inputs: Inputs, term: TermCovariance) -> float:
    """The mean number of rows in a level, which bounds the directions that its data can see."""
    return len(inputs.x) / (term.levels or 1)


def _per_level(inputs: Inputs, term: TermCovariance, precision: Weights) -> Weights:
    """The rows' precisions, scaled so that near any input they add up to a typical level's."""
    if inputs.level is None:
        return precision
    precision = np.broadcast_to(precision, len(inputs.x))
    region: np.ndarray = np.zeros(len(inputs.x), np.intp)
    for i in term.columns("continuous", "step")[:1]:
        edges = np.quantile(inputs.x[:, i], np.arange(1, 16) / 16)
        region = np.digitize(inputs.x[:, i], edges, True)
    totals = np.bincount(region * term.levels + inputs.level, precision, 16 * term.levels)
    table = totals.reshape(16, term.levels) + 1e-300
    shares = np.sum((table / table.sum(axis=1, keepdims=True)) ** 2, axis=1)
    return precision * shares[region]


def _one_row(subspace: Subspace, precision: Weights) -> np.ndarray:
    """The precision with which a typical row at each site sees the term."""
    sites = subspace.sites
    gain = subspace.inputs.gain
    return sites.totals(precision * gain**2) / (sites.totals(1.0) + 1e-300)


def _with_sites(
    old: Subspace, pilot: PilotCovariance, precision: Weights, budget: KnotBudget
) -> Subspace:
    """`old`, with finer cells if cubics on its own would miss detail that the data can see."""
    if old.cells is None:
        return old
    x, gain, _ = old.inputs
    # A cell is taken to hold rows that are typical of where the information is.
    sample = slice(None, None, len(x) // _CANDIDATES + 1)
    weight = np.broadcast_to(precision, len(x))[sample] * gain[sample] ** 2
    allowed = _CELL_SHARE * budget.visibility * weight.sum() / (weight @ weight + 1e-300)
    # A periodic factor needs cells in every period, however few knots it needs.
    most = _MOST_CELLS if old.term.repeats else 2 * budget.most
    if len(old.sites) and refine_cells(old.cells, pilot, x, _SLACK * allowed, most)[0] is old.cells:
        return old
    cells, _ = refine_cells(old.cells, pilot, x, allowed, most)
    sites = cells.sites(x, gain, old.term.columns("continuous"))
    if len(sites) > len(x) / 2:
        return replace(all_knots(old.term, old.inputs), knots=x[:0], exact=False)
    return Subspace(old.term, old.inputs, cells, sites, x[:0])


def _still_holds(
    subspace: Subspace, pilot: PilotCovariance, weight: np.ndarray, budget: KnotBudget
) -> bool:
    """Whether the knots leave out little enough at new hyperparameters, on a sample of sites."""
    assert subspace.basis is not None
    index = np.random.default_rng(0).permutation(len(weight))[:_CHECKED]
    term = subspace.term
    basis = subspace.basis[index]
    points = subspace.term.prepare(subspace.sites.points[index])

    def missed(params: Params) -> np.ndarray:
        variance = term.blocks(params, points)[:, 0, 0]
        cross = 2 * term.matrix(params, points, subspace.prepared)
        cross -= basis @ term.matrix(params, subspace.prepared, subspace.prepared)
        return (1 - 10 * ROUNDING) * variance - np.einsum("ij,ij->i", basis, cross)

    # The mean over the margin, which is what the knots were chosen for, where that costs little.
    checked = pilot.params[: 1 if subspace.rank > _DEAR else None]
    loss = weight[index] * np.mean(list(map(missed, checked)), axis=0)
    directions = min(subspace.rank, _rows_a_level(subspace.inputs, term))
    worst = max(loss.mean() * len(weight) / directions, loss.max())
    return bool(worst <= min(_SLACK * budget.allowed(subspace.rank), subspace.tolerable))


def _candidates(points: np.ndarray, weight: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """At most `most` sites, with the weight that each stands for: no region goes without one."""
    if len(points) <= most:
        return np.arange(len(points)), weight
    unit = (points - points.min(axis=0)) / (np.ptp(points, axis=0) + 1e-300)
    boxes = np.floor(unit * (most / 2) ** (1 / points.shape[1]))
    box = distinct_sites(boxes, weight).index[:, 0]
    order = np.random.default_rng(0).permutation(len(points))
    index = np.union1d(order[np.unique(box[order], return_index=True)[1]], order[: most // 2])
    return index, (np.bincount(box, weight) / np.bincount(box[index]))[box[index]]


def choose_knots(
    old: Subspace, pilot: PilotCovariance, precision: Weights, budget: KnotBudget, keep: bool
) -> Subspace:
    """The subspace that rows of this `precision` can see. If `keep`, that may be `old` itself.

    The first of the pilot's hyperparameters are the best guess, and the rest give a margin.
    """
    if old.exact:
        return old
    term = old.term
    row_precision = precision
    precision = _per_level(old.inputs, term, row_precision)
    subspace = _with_sites(old, pilot, precision, budget)
    weight = subspace.sites.totals(precision)
    # One that was cut short for no lasting reason is finished.
    if keep and subspace.rank and not (subspace.truncated and subspace.rank < budget.most):
        holds = subspace.basis is None or _still_holds(subspace, pilot, weight, budget)
        if holds or subspace.rank >= budget.most:
            return replace(subspace, truncated=not holds)
    points = subspace.sites.points
    whole = replace(subspace, knots=points, kriging=None, basis=None, truncated=False)
    if not term.columns("continuous", "step") or len(points) <= budget.free // 2:
        return whole
    index, weight = _candidates(
        points, weight, min(_CANDIDATES, max(_STORED // 2 // term.width, 2048))
    )
    every = points[index], term.prepare(points[index])

    def covariance(a: np.ndarray, b: np.ndarray | None) -> np.ndarray:
        left = take(every, a)
        return pilot.matrix(left, left if a is b else every if b is None else take(every, b))

    rows = _rows_a_level(subspace.inputs, term)

    def worst(loss: np.ndarray, rank: np.ndarray | int) -> np.ndarray:
        return np.maximum(loss.sum(axis=-1) / np.minimum(rank, rows), loss.max(axis=-1))

    def enough(loss: np.ndarray, rank: np.ndarray) -> np.ndarray:
        unseen = worst(loss, rank) <= budget.allowed(rank)
        return unseen & ((rank >= budget.free) | (loss.sum(axis=1) <= _NOTHING))

    variance = pilot.blocks(every[1])[:, 0, 0]
    found = pivot(covariance, variance, weight, enough, budget.most)
    tolerable = math.inf
    if len(found.chosen) and not budget.rough:
        lone = _one_row(subspace, row_precision)[index] if term.levels else 0.0
        strict = budget.alone and len(found.chosen) <= _DEAR
        found, error = refined(found, covariance, variance, weight, lone, budget.most, strict)
        if error > 0:
            tolerable = float(worst(weight * found.left, len(found.chosen))) * MOST_ERROR / error
    if not len(found.chosen):
        # The term is zero on every row.
        return replace(whole, knots=points[:1], basis=np.zeros((len(points), 1)))
    if len(found.chosen) > 0.8 * len(points) and len(points) <= budget.most:
        return whole
    knots = take(every, found.chosen)
    lower = np.asfortranarray(found.factor[:, found.chosen].T)
    kriging = Kriging(pilot, points, knots, lower)
    basis: np.ndarray | Kriging = kriging
    if len(index) == len(points):
        basis = np.ascontiguousarray(solve_lower(lower, found.factor, transposed=True).T)
    elif subspace.cells is not None or len(points) * len(lower) <= _STORED:
        basis = basis[:]
    chosen = replace(subspace, knots=knots[0], kriging=kriging, basis=basis)
    return replace(chosen, truncated=not found.enough, tolerable=tolerable)
