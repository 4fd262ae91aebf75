"""Structure that is left in the residuals, and a second search that takes it up.

A signal far finer than the fitted ρ passes for noise, and no gradient leads to it.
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

# Residuals are compared on at most this many rows, from this many parts of an input's range.
_ROWS = 50_000
_WINDOWS = 50
# Neighbors agree if their correlation is above this, and this many standard errors from zero.
_CORRELATION = 0.02
_SIGNIFICANCE = 4.0
# Another optimum has to be this many nats better.
BETTER = 2.0


class Autocorrelation(NamedTuple):
    """The finding that neighboring residuals correlate along a term's inputs."""

    term: TermCovariance
    inputs: Inputs
    correlation: float
    lengths: np.ndarray  # over which half of the correlation is lost, along each input
    distinct: float  # the correlation among neighbors whose inputs differ


def _compared(term: TermCovariance, inputs: Inputs) -> np.ndarray:
    """The rows whose residuals are compared, in random order so that ties say nothing."""
    x = inputs.x[:, term.columns("continuous")[0]]
    rng = np.random.default_rng(0)
    if len(x) > 2 * _ROWS:
        # All rows of some narrow windows: a sample of the whole would lose its finest structure.
        place = (x - x.min()) * (_WINDOWS / (np.ptp(x) or 1))
        rows = np.flatnonzero(place - np.floor(place) < _ROWS / len(x))
        # Unless the windows caught little but ties, or missed the rows.
        if len(np.unique(x[rows[:_ROWS]])) > _ROWS / 4:
            return rng.choice(rows, min(len(rows), _ROWS), replace=False)
    return rng.choice(len(x), min(len(x), _ROWS), replace=False)


def _neighbors(term: TermCovariance, inputs: Inputs) -> tuple[np.ndarray, np.ndarray]:
    """An order in which rows that follow each other are close, and their continuous inputs."""
    x = inputs.x[:, line_of(term, inputs.x)[:1] or term.columns("continuous")]
    place = x[:, 0]
    if x.shape[1] > 1:
        # By ranks, which no stray row or distant cluster can squeeze together.
        ranks = np.transpose([np.searchsorted(np.sort(column), column) for column in x.T])
        place = np.argsort(KDTree(ranks, leafsize=1).indices)
    levels = list(inputs.x[:, term.columns("level")].T)
    levels += [] if inputs.level is None else [inputs.level]
    order = np.lexsort([place, *levels])
    return order[inputs.gain[order] != 0], x


def _agreement(x: np.ndarray, r: np.ndarray) -> tuple[float, np.ndarray, float] | None:
    """The fields of an `Autocorrelation` of residuals `r` in order; None if it is insignificant."""
    products = r[1:] * r[:-1]
    apart = (x[1:] != x[:-1]).any(axis=1)
    total = products.sum()
    # The residuals are standardized, so the divisor makes this a share of the noise at most.
    variance = max(r @ r, len(r)) / len(r)
    least = max(_CORRELATION * variance * len(r), _SIGNIFICANCE * math.sqrt(products @ products))
    if total <= least or not np.ptp(x, axis=0).all():
        return None
    lag = 2
    while lag < len(r) / 8 and r[lag:] @ r[:-lag] > total / 2:
        lag *= 2
    gaps = [
        gap if gap.any() else np.diff(np.unique(column))
        for gap, column in zip(np.abs(x[lag:] - x[:-lag]).T, x.T, strict=True)
    ]
    lengths = np.array([np.median(gap[gap > 0]) for gap in gaps])
    return total / variance / len(r), lengths, products @ apart / variance / len(r)


def too_fine(left: Sequence[Autocorrelation], directions: float) -> list[int]:
    """The terms whose residuals show detail that would take more `directions` than these."""
    found = []
    for term, inputs, _, lengths, _ in left:
        ranges = np.ptp(inputs.x[:, term.columns("continuous")[: len(lengths)]], axis=0)
        found += [term.number] * bool(np.prod(ranges / lengths) > directions)
    return found


def _rho(setup: Setup, term: TermCovariance) -> str:
    """The name of a term's one length scale that is in the units of its inputs, or else ""."""
    names = [name for name in term.named("rho") if setup.terms.units.get(name) is not None]
    return names[0] if len(names) == 1 else ""


def autocorrelations(
    setup: Setup,
    data: Observed,
    terms: Sequence[tuple[TermCovariance, Inputs]],
    params: Params,
    eta: np.ndarray,
) -> Iterator[Autocorrelation]:
    plain = [pair for pair in terms if _rho(setup, pair[0]) and pair[0].columns("continuous")]
    # Of several terms on the same inputs, the finest is the one to follow them.
    plain.sort(key=lambda pair: float(np.min(params[_rho(setup, pair[0])])))
    seen: list[np.ndarray] = []
    for term, inputs in plain:
        some = take(inputs, rows := _compared(term, inputs))
        order, x = _neighbors(term, some)
        if len(order) < 8 or any(np.array_equal(order, other) for other in seen):
            continue
        seen.append(order)
        likelihood = take(data.likelihood(setup.options.family), rows)
        residuals = likelihood.residuals(eta[rows], params) * np.sign(some.gain)
        if agreement := _agreement(x[order], residuals[order]):
            yield Autocorrelation(term, inputs, *agreement)


def autocorrelations_at(search: Search, optimum: Optimum) -> list[Autocorrelation]:
    terms = [(subspace.term, subspace.inputs) for subspace in optimum.subspaces]
    params = optimum.point.state.params
    eta = search.predictor(optimum)
    return list(autocorrelations(search.setup, search.data, terms, params, eta))


def with_fine_structure(search: Search, optimum: Optimum) -> tuple[Optimum, list[Autocorrelation]]:
    """Search again from a shorter ρ wherever the residuals correlate.

    Returns the better optimum, and the autocorrelation that is left there.
    """
    setup = search.setup
    left = autocorrelations_at(search, optimum)
    for _ in range(2):
        params = optimum.point.state.params
        changes = Params()
        known = setup.options.family._link is not None
        sigma = params.get("sigma", 0.5) if known else setup.scale / 2
        noise = math.hypot(sigma, setup.known_noise)
        for term, _, correlation, lengths, _ in left:
            if term.expanded or (rho := _rho(setup, term)) not in setup.coordinates.positions:
                continue
            changes[rho] = (
                lengths if np.size(params[rho]) == len(lengths) > 1 else np.linalg.norm(lengths)
            )
            for name in term.named("alpha"):
                changes[name] = max(noise * correlation**0.5, min(params[name], setup.scale))
            if known:
                changes["sigma"] = noise * max(1 - correlation, 0.05) ** 0.5
        if not changes:
            break
        start = setup.coordinates.start(params | changes)
        other = search.converge(search.explore(optimum.subspaces, [start], optimum), keep=True)
        if other.point.value > optimum.point.value - BETTER:
            break
        optimum = other
        left = autocorrelations_at(search, other)
    return optimum, left
