"""What a fit asks of itself before it returns."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._arrays import warn
from ..inference._posterior import take
from ._search import Found, Search
from ._subspace import Subspace, line_of

# Residuals are compared on at most this many rows.
_ROWS = 50_000
# Neighbors agree if their correlation is above this, and this many standard errors from zero.
_CORRELATION, _SIGNIFICANCE = 0.02, 4.0
# Another optimum has to be this many nats better.
_BETTER = 2.0


class Pattern(NamedTuple):
    """Neighboring residuals agree along a term's input."""

    own: Subspace
    correlation: float
    length: float  # over which half of the correlation is lost


def _residuals(search: Search, found: Found, rows: np.ndarray) -> np.ndarray:
    """Pearson's."""
    family = search.setup.options.family
    (y, trials) = take((search.data.y, search.data.trials), rows)
    mean = family.inverse_link(search.predictor(found)[rows])
    variance = family.variance(mean, trials, found.point.state.params.get(family.parameter))
    return (y - mean * (1 if trials is None else trials)) / np.sqrt(variance + 1e-300)


def _structure(own: Subspace, x: np.ndarray, residuals: np.ndarray) -> Pattern | None:
    order = np.argsort(x)
    x, r = x[order], residuals[order]
    products = r[1:] * r[:-1]
    # The residuals are standardized, so the divisor makes this a share of the noise at most.
    correlation = products.sum() / max(r @ r, len(r))
    if correlation < _CORRELATION or products.sum() < _SIGNIFICANCE * math.sqrt(
        products @ products
    ):
        return None
    lag = 2
    while lag < len(r) / 8 and r[lag:] @ r[:-lag] > products.sum() / 2:
        lag *= 2
    gaps = x[lag:] - x[:-lag]
    return Pattern(own, correlation, float(np.median(gaps[gaps > 0]))) if gaps.any() else None


def _rho(search: Search, own: Subspace) -> str | None:
    """The name of a term's one length scale, if that is fitted and in the units of its input."""
    names = [name for slots in own.term.slots for kind, name in slots if kind == "rho"]
    setup = search.setup
    free = [
        n
        for n in names
        if n in setup.coordinates.positions and setup.terms.units.get(n) is not None
    ]
    return free[0] if len(free) == 1 else None


def hidden_structure(search: Search, found: Found) -> Iterator[Pattern]:
    """A signal far finer than the fitted ρ passes for noise, and no gradient leads to it."""
    n, params, residuals = len(search.data.y), found.point.state.params, None
    # In random order, so that ties say nothing.
    rows = np.random.default_rng(0).choice(n, min(n, _ROWS), replace=False)
    plain = [
        own
        for own in found.subspaces
        if _rho(search, own)
        and line_of(own.term, own.inputs.x[rows])
        and not own.term.levels
        and set(own.term.roles) == {"continuous"}
    ]
    # Of several terms on one input, the finest is the one to follow it.
    plain.sort(key=lambda own: float(np.min(params[_rho(search, own)])))
    seen: list[np.ndarray] = []
    for own in plain:
        x, gain, _ = take(own.inputs, rows)
        if any(np.array_equal(x[:, 0], other) for other in seen):
            continue
        seen.append(x[:, 0])
        residuals = _residuals(search, found, rows) if residuals is None else residuals
        if structure := _structure(own, x[gain != 0, 0], (residuals * np.sign(gain))[gain != 0]):
            yield structure


def with_fine_structure(search: Search, found: Found) -> Found:
    """`found`, or a better optimum at which terms take up what passed for noise."""
    setup = search.setup
    for _ in range(2 if not all(own.term.expanded for own in found.subspaces) else 0):
        params, changes = found.point.state.params, {}
        noise = params.get("sigma", 0.5)
        for own, correlation, length in hidden_structure(search, found):
            if own.term.expanded:
                continue
            changes[_rho(search, own)] = length
            for name in (
                name for slots in own.term.slots for kind, name in slots if kind == "alpha"
            ):
                changes[name] = max(noise * correlation**0.5, min(params[name], setup.scale))
            changes["sigma"] = noise * max(1 - correlation, 0.05) ** 0.5
        if not changes:
            break
        start = setup.coordinates.start(params | changes)
        other = search.settle(search.explore(found.subspaces, [start], found), keep=True)
        if other.point.value > found.point.value - _BETTER:
            break
        found = other
    return found


def warn_if_cut_short(search: Search, found: Found) -> None:
    for own in found.subspaces:
        if own.cut_short:
            names = [name for slots in own.term.slots for _, name in slots]
            label = names[0].rpartition(".")[0] if names else ""
            warn(
                f"The data show more detail in {label or 'the process'} than {own.rank:,} "
                "directions can hold, so some of it was taken for noise. Fit a shorter range of "
                "the inputs, or use a smoother kernel."
            )
