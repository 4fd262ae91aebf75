"""Structure that is left in the residuals, and a second search that takes it up.

A signal far finer than the fitted ρ passes for noise, and no gradient leads to it.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from .._arrays import Params
from ..inference._posterior import take
from ._covariance import Inputs, TermCovariance
from ._search import Found, Search
from ._subspace import Subspace, line_of

# Residuals are compared on at most this many rows.
_ROWS = 50_000
# Neighbors agree if their correlation is above this, and this many standard errors from zero.
_CORRELATION, _SIGNIFICANCE = 0.02, 4.0
# Another optimum has to be this many nats better.
BETTER = 2.0


class Pattern(NamedTuple):
    """Neighboring residuals agree along a term's inputs."""

    own: Subspace
    correlation: float
    lengths: np.ndarray  # over which half of the correlation is lost, along each input
    distinct: float  # the correlation among neighbors whose inputs differ


def _pearson(search: Search, found: Found, rows: np.ndarray) -> np.ndarray:
    family = search.setup.options.family
    (y, trials) = take((search.data.y, search.data.trials), rows)
    mean = family.inverse_link(search.predictor(found)[rows])
    variance = family.variance(mean, trials, found.point.state.params.get(family.parameter))
    return (y - mean * (1 if trials is None else trials)) / np.sqrt(variance + 1e-300)


def _neighbors(term: TermCovariance, inputs: Inputs) -> tuple[np.ndarray, np.ndarray]:
    """An order in which rows that follow each other are close, and their continuous inputs."""
    x = inputs.x[:, line_of(term, inputs.x)[:1] or term.columns("continuous")]
    place = x[:, 0]
    if x.shape[1] > 1:
        # By ranks, which no stray row or distant cluster can squeeze together.
        ranks = np.transpose([np.searchsorted(np.sort(column), column) for column in x.T])
        place = np.argsort(KDTree(ranks, leafsize=1).indices)
    levels = [
        *inputs.x[:, term.columns("level")].T,
        *([] if inputs.level is None else [inputs.level]),
    ]
    order = np.lexsort([place, *levels])
    return order[inputs.gain[order] != 0], x


def _pattern(own: Subspace, x: np.ndarray, r: np.ndarray) -> Pattern | None:
    products, apart = r[1:] * r[:-1], (x[1:] != x[:-1]).any(axis=1)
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
    return Pattern(own, total / variance / len(r), lengths, products @ apart / variance / len(r))


def _rho(search: Search, own: Subspace) -> str | None:
    """The name of a term's one length scale that is in the units of its inputs."""
    names = [n for n in own.term.named("rho") if search.setup.terms.units.get(n) is not None]
    return names[0] if len(names) == 1 else None


def patterns(search: Search, found: Found) -> Iterator[Pattern]:
    n, params, residuals = len(search.data.y), found.point.state.params, None
    # In random order, so that ties say nothing.
    rows = np.random.default_rng(0).choice(n, min(n, _ROWS), replace=False)
    plain = [own for own in found.subspaces if _rho(search, own) and own.term.columns("continuous")]
    # Of several terms on the same inputs, the finest is the one to follow them.
    plain.sort(key=lambda own: float(np.min(params[_rho(search, own)])))
    seen: list[np.ndarray] = []
    for own in plain:
        inputs = take(own.inputs, rows)
        order, x = _neighbors(own.term, inputs)
        if len(order) < 8 or any(np.array_equal(order, other) for other in seen):
            continue
        seen.append(order)
        residuals = _pearson(search, found, rows) if residuals is None else residuals
        if pattern := _pattern(own, x[order], (residuals * np.sign(inputs.gain))[order]):
            yield pattern


def with_fine_structure(search: Search, found: Found) -> tuple[Found, list[Pattern]]:
    """`found`, or a better optimum that takes up what passed for noise; and what is left."""
    setup, left = search.setup, list(patterns(search, found))
    for _ in range(2):
        params, changes = found.point.state.params, Params()
        noise = params.get("sigma", 0.5)
        for own, correlation, lengths, _ in left:
            if own.term.expanded or (rho := _rho(search, own)) not in setup.coordinates.positions:
                continue
            changes[rho] = (
                lengths if np.size(params[rho]) == len(lengths) > 1 else np.linalg.norm(lengths)
            )
            for name in own.term.named("alpha"):
                changes[name] = max(noise * correlation**0.5, min(params[name], setup.scale))
            changes["sigma"] = noise * max(1 - correlation, 0.05) ** 0.5
        if not changes:
            break
        start = setup.coordinates.start(params | changes)
        other = search.settle(search.explore(found.subspaces, [start], found), keep=True)
        if other.point.value > found.point.value - BETTER:
            break
        found, left = other, list(patterns(search, other))
    return found, left
