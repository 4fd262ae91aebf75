"""The directions of a term that the data can see.

They are the term's values at some of its sites, the knots. Any other site is kriged from the knots
at pilot hyperparameters, which is exact to within the variance that the knots leave. A direction
with prior variance λ, measured with noise variance σ², has the

    visibility = λ / σ².

A pivoted Cholesky factorization adds knots until what is left out has little of that,
both for each knot and at any one site. `_refinement` then adds those that the posterior needs, and
at the mode `_greedy_knots` adds those that the residuals ask for. With 256 rows or fewer, usually
every input is a knot. So the cost of a fit follows the detail in the data, and neither m nor the
width of the domain.

Knots take the place of eigenvectors of the weighted kernel matrix. They need a few more directions.
But the prior of the coordinates is then a plain kernel matrix, for any hyperparameters, where a
projection would cost O(r²m) at each step, which is most of a 2-D fit.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._arrays import Params, take
from ..._linalg import solve_lower
from ._interpolation import Kriging, PilotCovariance, PilotPoints
from ._markov import KalmanFilter, StateProbes
from ._pivoted_cholesky import ROUNDING, Pivots, pivot
from ._refinement import MOST_ERROR_SDS, refined
from ._sites import CubicCells, TermSites, Weights, distinct_sites, has_many_values, row_chunks
from ._terms import Inputs, Prepared, SeriesCovariance, TermCovariance

# What may be left out, for each knot and at any one site. Less would cost knots, and more accuracy.
VISIBILITY = 0.025

# Cost grows as the cube of the knots, and begins to tell at this many. Beyond them the tolerance
# follows their square, so that for a thousand it comes to about a nat in all.
_COSTLY_KNOTS = 450
# The share of the tolerance that a cell's cubic may use up, which leaves most of it to the knots.
_CELL_SHARE = 0.1
# A subspace is kept until it leaves out this many times the tolerance, since a new one is costly.
_SLACK_FACTOR = 2.0
# Knots that cost nothing are added until the total left out is too small for any result to show.
_NEGLIGIBLE_VISIBILITY = 1e-6
# Knots are sought among at most this many sites, since each knot costs a column over them.
_MOST_CANDIDATES = 20_000
# The most numbers that are stored for a term's sites: 512 MiB.
_MOST_STORED_ENTRIES = 2**26
# Whether old knots still hold is checked at this many sites, which costs far less than new ones.
_CHECKED_SITES = 384
# A periodic factor needs cells in every period, however few knots it needs.
_MOST_PERIODIC_CELLS = 2**16
# Levels may cover different parts of an input, so their precision is compared in this many parts.
_REGIONS = 16
# If this share of the sites are knots, kriging the rest saves too little to be worth its error.
_NEARLY_ALL_SITES = 0.8


class KnotBudget(NamedTuple):
    """How many knots a term may have.

    Attributes:
        free: the knots that cost nothing, and are taken whether or not they are needed.
        most: the limit.
        visibility: what may be left out.
        alone: whether the term is the whole predictor.
        rough: whether the knots are only for a first look, and need no refinement.
    """

    free: int
    most: int
    visibility: float = VISIBILITY
    alone: bool = False
    rough: bool = False

    def allowed(self, rank: np.ndarray | int) -> np.ndarray:
        """Return the visibility that `rank` knots may leave out. It rises as they become costly."""
        relaxation = np.minimum(rank / _COSTLY_KNOTS, 2.5) ** 2
        return np.maximum(self.visibility, VISIBILITY * relaxation)


@dataclass(frozen=True)
class Subspace:
    """One term on the rows, as a linear map from its values at the knots: rows ← sites ← knots.

    Attributes:
        term: the term's covariance.
        inputs: what it reads of the rows.
        cells: the cubic cells of its input, or None if its sites are its distinct inputs.
        sites: the map from the sites to the rows.
        knots: (r, D) the inputs of the knots.
        kriging: the map from the knots to the sites, or None if every site is a knot.
        basis: the same, but as a stored (sites, r) matrix if there is room.
        truncated: whether the budget ran out before the data stopped seeing more.
        exact: whether every input is to stay a knot.
        tolerable: the visibility left out at which the posterior would no longer be sound.
    """

    term: TermCovariance
    inputs: Inputs
    cells: CubicCells | None
    sites: TermSites
    knots: np.ndarray
    kriging: Kriging | None = None
    basis: np.ndarray | Kriging | None = None
    truncated: bool = False
    exact: bool = False
    tolerable: float = math.inf

    @property
    def rank(self) -> int:
        return len(self.knots)

    @cached_property
    def prepared(self) -> Prepared:
        """The knots, as the term's factors have prepared them."""
        return self.term.prepare(self.knots)

    def features(self, rows: np.ndarray | slice) -> np.ndarray:
        """Return the map from the knots to some rows, as a (rows, r) matrix."""
        if isinstance(self.basis, Kriging):
            # A term with cells always stores its basis, so here each row has one site.
            return self.basis[self.sites.index[rows, 0]] * self.sites.weights[rows]

        from_sites = self.sites.rows(rows)
        if self.basis is None:
            return from_sites.toarray()
        return from_sites @ self.basis


def line_of(term: TermCovariance, x: np.ndarray) -> list[int]:
    """Return the term's continuous columns if they all hold one input, and otherwise none."""
    columns = term.columns("continuous")
    if all(np.array_equal(x[:, columns[0]], x[:, other]) for other in columns[1:]):
        return columns
    return []


def refine_cells(
    cells: CubicCells,
    pilot: PilotCovariance,
    x: np.ndarray,
    allowed: float,
    most: int,
    per_row: bool = False,
) -> tuple[CubicCells, bool]:
    """Return cells on which a cubic follows the term, and whether fewer than `most` sufficed."""
    term = pilot.term
    continuous = term.columns("continuous")

    def covariances(values: np.ndarray) -> np.ndarray:
        cell_count, points_per_cell = values.shape
        blocks = []
        for chunk in row_chunks(cell_count, points_per_cell * term.width):
            # Any one row's levels stand for all.
            points = np.tile(x[0], (values[chunk].size, 1))
            points[:, continuous] = values[chunk].reshape(-1, 1)
            blocks.append(pilot.blocks(term.prepare(points), points_per_cell))
        return np.concatenate(blocks)

    return cells.refined(covariances, allowed, most, per_row)


def all_knots(term: TermCovariance, inputs: Inputs) -> Subspace:
    """Return the subspace in which every distinct input is a knot, so that nothing is left out."""
    sites = distinct_sites(inputs.x, inputs.gain, term.columns("level"))
    return Subspace(term, inputs, cells=None, sites=sites, knots=sites.points, exact=True)


def _on_distinct_sites(term: TermCovariance, inputs: Inputs) -> Subspace:
    """Return the subspace whose sites are the distinct inputs, and which has no knots yet."""
    return replace(all_knots(term, inputs), knots=inputs.x[:0], exact=False)


def without_knots(term: TermCovariance, inputs: Inputs) -> Subspace:
    """Return a subspace with its sites or cells but no knots yet, as a start for `choose_knots`."""
    if isinstance(term, SeriesCovariance):
        return all_knots(term, inputs)

    columns = line_of(term, inputs.x)
    if not columns or not has_many_values(inputs.x[:, columns[0]]):
        return _on_distinct_sites(term, inputs)

    cells = CubicCells.over(inputs.x[:, columns[0]])
    no_points = inputs.x[:0]
    no_sites = TermSites(no_points, np.zeros((0, 1), np.int32), np.zeros((0, 1)))
    return Subspace(term, inputs, cells, no_sites, knots=no_points)


def series_leverages(series: Subspace, params: Params, precision: Weights) -> np.ndarray:
    """Return the share of a change in each row's response that a series follows, given the rest."""
    assert isinstance(series.term, SeriesCovariance)
    chain = series.term.chain(params, series.prepared)
    kalman_filter = KalmanFilter.of(chain, series.sites.totals(precision))
    return precision * StateProbes.at_sites(chain, series.sites).variances(kalman_filter)


def beside_series(last: Subspace, params: Params, precision: Weights) -> Weights:
    """Return each row's precision for the other terms, to which a series is more noise.

    The series, if there is one, is the `last` term. It takes up what their knots leave at the
    fitted rows.
    """
    if not isinstance(last.term, SeriesCovariance):
        return precision

    leverages = series_leverages(last, params, precision)
    return precision * np.maximum(1 - leverages, 1e-12)


def _rows_per_level(subspace: Subspace) -> float:
    """Return the mean number of rows in a level, which bounds the directions that it can see."""
    return len(subspace.inputs.x) / (subspace.term.levels or 1)


def _precision_of_typical_level(subspace: Subspace, precision: Weights) -> Weights:
    """Return the rows' precisions, scaled so that near any input they add up to one level's."""
    term = subspace.term
    x, _, level = subspace.inputs
    if level is None:
        return precision

    region: np.ndarray = np.zeros(len(x), np.intp)
    ordered_columns = term.columns("continuous", "step")
    if ordered_columns:
        values = x[:, ordered_columns[0]]
        edges = np.quantile(values, np.arange(1, _REGIONS) / _REGIONS)
        region = np.digitize(values, edges, right=True)

    precision = np.broadcast_to(precision, len(x))
    totals = np.bincount(region * term.levels + level, precision, _REGIONS * term.levels)
    totals_by_region = totals.reshape(_REGIONS, term.levels) + 1e-300
    shares = totals_by_region / totals_by_region.sum(axis=1, keepdims=True)

    # The mean share of a level, weighted by that share.
    typical_share = np.sum(shares**2, axis=1)
    return precision * typical_share[region]


def _precision_of_one_row(subspace: Subspace, precision: Weights) -> np.ndarray:
    """Return the precision with which a typical row at each site sees the term."""
    sites = subspace.sites
    gain = subspace.inputs.gain
    return sites.totals(precision * gain**2) / (sites.totals(1.0) + 1e-300)


def _with_fine_enough_cells(
    old: Subspace, pilot: PilotCovariance, precision: Weights, budget: KnotBudget
) -> Subspace:
    """Return `old`, or else new sites with no knots if its cubics would miss visible detail."""
    if old.cells is None:
        return old
    x, gain, _ = old.inputs

    # A cell is taken to hold rows that are typical of where the information is.
    sample = slice(None, None, len(x) // _MOST_CANDIDATES + 1)
    weight = np.broadcast_to(precision, len(x))[sample] * gain[sample] ** 2
    allowed = _CELL_SHARE * budget.visibility * weight.sum() / (weight @ weight + 1e-300)
    most = _MOST_PERIODIC_CELLS if old.term.repeats else 2 * budget.most

    if len(old.sites):
        needed, _ = refine_cells(old.cells, pilot, x, _SLACK_FACTOR * allowed, most)
        if needed is old.cells:
            return old

    cells, _ = refine_cells(old.cells, pilot, x, allowed, most)
    sites = cells.sites(x, gain, old.term.columns("continuous"))
    if len(sites) > len(x) / 2:
        return _on_distinct_sites(old.term, old.inputs)
    return Subspace(old.term, old.inputs, cells, sites, knots=x[:0])


def _still_holds(
    subspace: Subspace, pilot: PilotCovariance, weight: np.ndarray, budget: KnotBudget
) -> bool:
    """Return whether the knots leave out little enough at new hyperparameters, on some sites."""
    if subspace.basis is None:
        return True

    term = subspace.term
    knots = subspace.prepared
    sample = np.random.default_rng(0).permutation(len(weight))[:_CHECKED_SITES]
    basis = subspace.basis[sample]
    points = term.prepare(subspace.sites.points[sample])

    def error_variance(params: Params) -> np.ndarray:
        """Return k(x, x) - 2 b k(z, x) + b K bᵀ at each site x, whose old weights are b."""
        variance = term.blocks(params, points)[:, 0, 0]
        cross = 2 * term.matrix(params, points, knots)
        cross -= basis @ term.matrix(params, knots, knots)
        return (1 - 10 * ROUNDING) * variance - np.einsum("ij,ij->i", basis, cross)

    # The mean over the margin, which is what the knots were chosen for, where that costs little.
    checked = pilot.params[:1] if subspace.rank > _COSTLY_KNOTS else pilot.params
    loss = weight[sample] * np.mean([error_variance(params) for params in checked], axis=0)

    directions = min(subspace.rank, _rows_per_level(subspace))
    loss_per_direction = loss.mean() * len(weight) / directions
    allowed = min(_SLACK_FACTOR * budget.allowed(subspace.rank), subspace.tolerable)
    return bool(max(loss_per_direction, loss.max()) <= allowed)


class _CandidateSites(NamedTuple):
    """The sites among which knots are sought, with the precision that each stands for."""

    indices: np.ndarray
    points: PilotPoints
    weight: np.ndarray


def _candidate_sites(
    pilot: PilotCovariance, points: np.ndarray, weight: np.ndarray
) -> _CandidateSites:
    """Return all the sites, or if they are too many a sample in which no region goes without."""
    affordable = max(_MOST_STORED_ENTRIES // 2 // pilot.term.width, 2048)
    most = min(_MOST_CANDIDATES, affordable)
    if len(points) <= most:
        every = np.arange(len(points))
        return _CandidateSites(every, pilot.points(points[every]), weight)

    in_unit_cube = (points - points.min(axis=0)) / (np.ptp(points, axis=0) + 1e-300)
    boxes_per_axis = (most / 2) ** (1 / points.shape[1])
    box = distinct_sites(np.floor(in_unit_cube * boxes_per_axis), weight).index[:, 0]

    # Half are one site from each box of a grid, and half are drawn from all the sites alike.
    shuffled = np.random.default_rng(0).permutation(len(points))
    _, first_in_box = np.unique(box[shuffled], return_index=True)
    sample = np.union1d(shuffled[first_in_box], shuffled[: most // 2])

    weight_per_candidate = np.bincount(box, weight) / np.bincount(box[sample])
    return _CandidateSites(sample, pilot.points(points[sample]), weight_per_candidate[box[sample]])


def _find_pivots(
    subspace: Subspace,
    pilot: PilotCovariance,
    candidates: _CandidateSites,
    row_precision: Weights,
    budget: KnotBudget,
) -> tuple[Pivots, float]:
    """Return the knots among the candidates, and the `tolerable` visibility of their subspace."""
    points = candidates.points
    weight = candidates.weight
    rows_per_level = _rows_per_level(subspace)

    def covariance(rows: np.ndarray, columns: np.ndarray | None) -> np.ndarray:
        left = take(points, rows)
        if columns is None:
            return pilot.matrix(left, points)
        # The same object twice lets a factor skip half of a symmetric matrix.
        return pilot.matrix(left, left if columns is rows else take(points, columns))

    def left_out(loss: np.ndarray, rank: np.ndarray | int) -> np.ndarray:
        """Return the visibility left for each knot, or at the worst site if that is more."""
        per_knot = loss.sum(axis=-1) / np.minimum(rank, rows_per_level)
        return np.maximum(per_knot, loss.max(axis=-1))

    def enough(loss: np.ndarray, rank: np.ndarray) -> np.ndarray:
        invisible = left_out(loss, rank) <= budget.allowed(rank)
        negligible = loss.sum(axis=1) <= _NEGLIGIBLE_VISIBILITY
        return invisible & ((rank >= budget.free) | negligible)

    variance = pilot.blocks(points.prepared)[:, 0, 0]
    found = pivot(covariance, variance, weight, enough, budget.most)
    if budget.rough or not len(found.chosen):
        return found, math.inf

    row_weight: Weights = 0.0
    if subspace.term.levels:
        row_weight = _precision_of_one_row(subspace, row_precision)[candidates.indices]
    strict = budget.alone and len(found.chosen) <= _COSTLY_KNOTS
    found, error = refined(found, covariance, variance, weight, row_weight, budget.most, strict)
    if not error > 0:
        return found, math.inf

    # The error grows in proportion to what is left out.
    visibility = float(left_out(weight * found.left, len(found.chosen)))
    return found, visibility * MOST_ERROR_SDS / error


def _kriged_from(
    subspace: Subspace, pilot: PilotCovariance, candidates: _CandidateSites, found: Pivots
) -> Subspace:
    """Return the subspace whose knots are the pivots, with its basis stored if there is room."""
    sites = subspace.sites.points
    knots = take(candidates.points, found.chosen)
    lower = np.asfortranarray(found.factor[:, found.chosen].T)
    kriging = Kriging(pilot, sites, knots, lower)

    basis: np.ndarray | Kriging
    if len(candidates.indices) == len(sites):
        # The factorization has done half of the work already.
        basis = np.ascontiguousarray(solve_lower(lower, found.factor, transposed=True).T)
    elif subspace.cells is not None or len(sites) * len(lower) <= _MOST_STORED_ENTRIES:
        basis = kriging[:]
    else:
        basis = kriging

    return replace(subspace, knots=knots.x, kriging=kriging, basis=basis)


def choose_knots(
    old: Subspace, pilot: PilotCovariance, precision: Weights, budget: KnotBudget, keep: bool
) -> Subspace:
    """Return the subspace of a term that the rows can see.

    Args:
        old: the term's last subspace, or one `without_knots`.
        pilot: its covariance, at the best guess at the hyperparameters and a margin around that.
        precision: that of each row, or one for all.
        budget: how many knots it may have.
        keep: whether the old knots may stay, if they still hold.
    """
    if old.exact:
        return old

    level_precision = _precision_of_typical_level(old, precision)
    subspace = _with_fine_enough_cells(old, pilot, level_precision, budget)
    weight = subspace.sites.totals(level_precision)

    # One that was cut short for no lasting reason is finished.
    can_grow = subspace.rank < budget.most
    unfinished = subspace.truncated and can_grow
    if keep and subspace.rank and not unfinished:
        holds = _still_holds(subspace, pilot, weight, budget)
        if holds or not can_grow:
            return replace(subspace, truncated=not holds)

    points = subspace.sites.points
    every_site = replace(subspace, knots=points, kriging=None, basis=None, truncated=False)
    if not subspace.term.columns("continuous", "step") or len(points) <= budget.free // 2:
        return every_site

    candidates = _candidate_sites(pilot, points, weight)
    found, tolerable = _find_pivots(subspace, pilot, candidates, precision, budget)
    if not len(found.chosen):
        # The term is zero on every row.
        return replace(every_site, knots=points[:1], basis=np.zeros((len(points), 1)))
    if len(found.chosen) > _NEARLY_ALL_SITES * len(points) and len(points) <= budget.most:
        return every_site

    kriged = _kriged_from(subspace, pilot, candidates, found)
    return replace(kriged, truncated=not found.enough, tolerable=tolerable)
