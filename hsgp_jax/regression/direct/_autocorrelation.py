"""Structure that is left in the residuals, and a second search that takes it up.

A signal far finer than the fitted ρ passes for noise, and no gradient leads to it. So the rows are
put in order along each term's inputs, and the standardized residuals r of neighbors are compared:

    correlation = Σ rᵢ rᵢ₊₁ / max(Σ rᵢ², n).

Where that is significant, the lag at which it halves says at which ρ to search again.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..._arrays import Params, take
from ..model._observed import Observed
from ..model._setup import Setup
from ..subspace._selection import line_of
from ..subspace._terms import Inputs, TermCovariance
from ._search import Optimum, Search

# Rows are compared with their neighbors among at most this many. That bounds the cost of finding
# those, and shows a correlation to within 0.005.
MOST_COMPARED_ROWS = 50_000
# Of far more rows, those come from this many windows of an input's range. More would cover it
# better, but each would have fewer neighbors.
_WINDOWS = 50
# Fewer rows than this could show no significant correlation.
_FEWEST_ROWS = 8
# A smaller correlation than this would not change the intervals.
_LEAST_CORRELATION = 0.02
# Every fit's residuals are tested, so chance has to be ruled out by this many standard errors.
SIGNIFICANCE_IN_SDS = 4.0
# Another optimum has to be this much better, since the modes that are compared are rough.
BETTER_IN_NATS = 2.0
# A second restart can find a still finer scale, which the first one has uncovered.
_MOST_RESTARTS = 2
# The noise sd on a link's scale, for a restart of a family that has no σ.
_NOISE_ON_LINK_SCALE = 0.5
# A restart leaves this share of the noise variance as noise, since log σ must be finite.
_LEAST_NOISE_SHARE = 0.05


class Autocorrelation(NamedTuple):
    """The finding that neighboring residuals correlate along a term's inputs.

    Attributes:
        term: That term.
        inputs: What it reads of the rows.
        correlation: That of neighbors.
        lengths: Along each input, the distance over which half of the correlation is lost.
        distinct_correlation: The part of it that comes from neighbors whose inputs differ.
    """

    term: TermCovariance
    inputs: Inputs
    correlation: float
    lengths: np.ndarray
    distinct_correlation: float


def with_fine_structure(search: Search, optimum: Optimum) -> tuple[Optimum, list[Autocorrelation]]:
    """Search again from a shorter ρ wherever the residuals correlate.

    Returns the better optimum, and the autocorrelation that is left there.
    """
    left = _autocorrelations_at(search, optimum)
    for _ in range(_MOST_RESTARTS):
        params = optimum.point.state.params
        changes = _changes_that_follow(search.setup, params, left)
        if not changes:
            break

        start = search.setup.coordinates.start(params | changes)
        rough = search.explore(optimum.subspaces, [start], like=optimum)
        finer = search.converge(rough, keep=True)
        if finer.point.value > optimum.point.value - BETTER_IN_NATS:
            break
        optimum = finer
        left = _autocorrelations_at(search, optimum)
    return optimum, left


def autocorrelations(
    setup: Setup,
    data: Observed,
    terms: Sequence[tuple[TermCovariance, Inputs]],
    params: Params,
    eta: np.ndarray,
) -> Iterator[Autocorrelation]:
    """The significant autocorrelations of the residuals from a fitted (n,) predictor `eta`."""
    testable = []
    for term, inputs in terms:
        rho = _name_of_rho(setup, term)
        if rho is not None and term.columns("continuous"):
            testable.append((float(np.min(params[rho])), term, inputs))
    # Of several terms on the same inputs, the finest is the one to follow them.
    testable.sort(key=lambda triple: triple[0])

    tested_orders: list[np.ndarray] = []
    for _, term, inputs in testable:
        rows = _compared_rows(term, inputs)
        compared = take(inputs, rows)
        order, x = _neighbor_order(term, compared)
        is_repeat = any(np.array_equal(order, other) for other in tested_orders)
        if is_repeat or len(order) < _FEWEST_ROWS:
            continue
        tested_orders.append(order)

        likelihood = take(data.likelihood(setup.options.family), rows)
        residuals = likelihood.residuals(eta[rows], params) * np.sign(compared.gain)
        found = _autocorrelation(term, inputs, x[order], residuals[order])
        if found is not None:
            yield found


def too_fine(left: Sequence[Autocorrelation], directions: float) -> list[int]:
    """The numbers of the terms whose residuals show more detail than so many `directions` hold."""
    numbers = []
    for found in left:
        columns = found.term.columns("continuous")[: len(found.lengths)]
        ranges = np.ptp(found.inputs.x[:, columns], axis=0)
        if np.prod(ranges / found.lengths) > directions:
            numbers.append(found.term.number)
    return numbers


def _autocorrelations_at(search: Search, optimum: Optimum) -> list[Autocorrelation]:
    terms = [(subspace.term, subspace.inputs) for subspace in optimum.subspaces]
    params = optimum.point.state.params
    eta = search.predictor(optimum)
    return list(autocorrelations(search.setup, search.data, terms, params, eta))


def _changes_that_follow(setup: Setup, params: Params, left: Sequence[Autocorrelation]) -> Params:
    """Values of ρ, α and σ with which the terms would take the correlated part of the noise."""
    has_known_link = setup.options.family._link is not None
    sigma = params.get("sigma", _NOISE_ON_LINK_SCALE) if has_known_link else setup.scale / 2
    noise_sd = math.hypot(sigma, setup.known_noise)

    changes = Params()
    for term, _, correlation, lengths, _ in left:
        rho = _name_of_rho(setup, term)
        if rho is None or rho not in setup.coordinates.positions or term.expanded:
            continue

        has_rho_for_each_input = np.size(params[rho]) == len(lengths) > 1
        changes[rho] = lengths if has_rho_for_each_input else np.linalg.norm(lengths)
        for name in term.named("alpha"):
            changes[name] = max(noise_sd * correlation**0.5, min(params[name], setup.scale))
        if has_known_link:
            changes["sigma"] = noise_sd * max(1 - correlation, _LEAST_NOISE_SHARE) ** 0.5
    return changes


def _name_of_rho(setup: Setup, term: TermCovariance) -> str | None:
    """The name of a term's length scale, if it has just one that is in the units of its inputs."""
    names = [name for name in term.named("rho") if setup.terms.units.get(name) is not None]
    return names[0] if len(names) == 1 else None


def _compared_rows(term: TermCovariance, inputs: Inputs) -> np.ndarray:
    """The rows whose residuals are compared, in random order so that ties say nothing."""
    x = inputs.x[:, term.columns("continuous")[0]]
    rng = np.random.default_rng(0)
    if len(x) > 2 * MOST_COMPARED_ROWS:
        # All rows of some narrow windows: a sample of the whole would lose its finest structure.
        place = (x - x.min()) * (_WINDOWS / (np.ptp(x) or 1))
        rows = np.flatnonzero(place - np.floor(place) < MOST_COMPARED_ROWS / len(x))
        # The windows may have caught little but ties, or missed the rows.
        distinct_values = len(np.unique(x[rows[:MOST_COMPARED_ROWS]]))
        if distinct_values > MOST_COMPARED_ROWS / 4:
            return rng.choice(rows, min(len(rows), MOST_COMPARED_ROWS), replace=False)
    return rng.choice(len(x), min(len(x), MOST_COMPARED_ROWS), replace=False)


def _neighbor_order(term: TermCovariance, inputs: Inputs) -> tuple[np.ndarray, np.ndarray]:
    """An order in which rows that follow each other are close, and the rows' continuous inputs.

    It keeps each level together, and leaves out the rows on which the term is zero.
    """
    columns = line_of(term, inputs.x)[:1] or term.columns("continuous")
    x = inputs.x[:, columns]
    place = x[:, 0]
    if len(columns) > 1:
        # By ranks, which no stray row or distant cluster can squeeze together.
        ranks = np.transpose([np.searchsorted(np.sort(column), column) for column in x.T])
        place = np.argsort(KDTree(ranks, leafsize=1).indices)

    levels = list(inputs.x[:, term.columns("level")].T)
    if inputs.level is not None:
        levels.append(inputs.level)
    order = np.lexsort([place, *levels])
    return order[inputs.gain[order] != 0], x


def _autocorrelation(
    term: TermCovariance, inputs: Inputs, x: np.ndarray, residuals: np.ndarray
) -> Autocorrelation | None:
    """That of some residuals in order, at the inputs x; or None if it is insignificant."""
    count = len(residuals)
    products = residuals[1:] * residuals[:-1]
    total = products.sum()
    # The residuals are standardized, so with this divisor a correlation is at most its share of
    # the noise.
    squares = max(residuals @ residuals, count)

    standard_error = math.sqrt(products @ products)
    threshold = max(_LEAST_CORRELATION * squares, SIGNIFICANCE_IN_SDS * standard_error)
    if total <= threshold or not np.ptp(x, axis=0).all():
        return None

    lag = 2
    while lag < count / 8 and residuals[lag:] @ residuals[:-lag] > total / 2:
        lag *= 2
    lengths = np.array([_typical_gap(column, lag) for column in x.T])

    is_distinct = (x[1:] != x[:-1]).any(axis=1)
    return Autocorrelation(term, inputs, total / squares, lengths, products @ is_distinct / squares)


def _typical_gap(x: np.ndarray, lag: int) -> float:
    """The median distance between values that are `lag` apart, ties aside."""
    gaps = np.abs(x[lag:] - x[:-lag])
    if not gaps.any():
        gaps = np.diff(np.unique(x))
    return np.median(gaps[gaps > 0])
