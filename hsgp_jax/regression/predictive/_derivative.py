"""Derivatives of a term in one of its inputs, by central differences of its covariance.

Differences serve every kernel, warp and product alike, and they show by diverging when a kernel is
too rough. Automatic derivatives fail where two points meet, which is where a variance is taken.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._arrays import Params, take
from ...bases._sizing import PROFILE_GRID
from ...bases._waves import Sine
from ...kernels._parts import parts
from ..model._design import Derivative, Design, Rows
from ..subspace._terms import Inputs, Prepared, Structure, TermCovariance

# Steps are tried on this many rows, over this many halvings. The best must give this accuracy.
_TRIED = 8
_HALVINGS = 56
_ACCURACY = 0.01
# Differences that shrink more slowly than this with each halving are taken not to converge.
_SLOWEST = 0.9
# A basis is differenced over this many radians of its last function.
_RADIANS = 0.02


def stencil(order: int, extra: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Offsets and weights for a step of 1. Each `extra` pair adds two orders of accuracy."""
    offsets = np.arange(count := order + 1 + 2 * extra) - (count - 1) / 2
    unit = math.factorial(order) * np.eye(count)[order]
    return offsets, np.linalg.solve(np.vander(offsets, increasing=True).T, unit)


def shifted(rows: Rows, shifts: np.ndarray) -> Rows:
    """Each row once for each of the `shifts` of its differentiated input, with no columns."""
    assert rows.derivative is not None
    inputs = tuple(np.repeat(x, len(shifts), axis=0) for x in rows.inputs)
    for x, axes in zip(inputs, rows.derivative.axes, strict=True):
        x[:, list(axes)] += np.tile(shifts, len(rows.columns))[:, None]
    return Rows(np.zeros((len(rows.columns) * len(shifts), rows.columns.shape[1])), inputs)


class Differences(NamedTuple):
    """Row i's derivative is Σ_j weights[i, j] · the term at its j-th point."""

    points: Prepared
    weights: np.ndarray
    step: float
    # What the prior variance is to be multiplied by, for a step of zero; and its relative error.
    limit: float = 1.0
    error: float = 0.0

    @classmethod
    def of(cls, term: TermCovariance, rows: Rows, step: float) -> "Differences":
        assert rows.derivative is not None
        offsets, weights = stencil(rows.derivative.order, 1)
        x, gain, _ = term.inputs(shifted(rows, step * offsets))
        weights = gain.reshape(-1, len(weights)) * weights / step**rows.derivative.order
        return cls(term.prepare(x), weights, step)

    def along(self, term: TermCovariance, x: np.ndarray, order: int) -> "Differences":
        """The same stencil at other (n,) values of a term's one input, with gains of 1."""
        offsets, weights = stencil(order, 1)
        points = np.repeat((x[:, None] + self.step * offsets).reshape(-1, 1), len(term.roles), 1)
        weights = np.tile(weights / self.step**order, (len(x), 1))
        return self._replace(points=term.prepare(points), weights=weights)

    def take(self, rows: np.ndarray) -> "Differences":
        k = self.weights.shape[1]
        index = (rows[:, None] * k + np.arange(k)).ravel()
        return self._replace(points=take(self.points, index), weights=self.weights[rows])

    def combine(self, values: np.ndarray) -> np.ndarray:
        """Take the differences of (points, ...) values, which gives (rows, ...)."""
        return np.einsum("ij,ijk->ik", self.weights, values.reshape(*self.weights.shape, -1))

    def variances(self, term: TermCovariance, params: Params) -> tuple[np.ndarray, np.ndarray]:
        """The derivative's prior variance on each row, and the rounding error of that."""
        blocks = term.blocks(params, self.points, self.weights.shape[1])
        rounding = 2e-16 * np.sum(self.weights**2, axis=1) * blocks[:, 0, 0]
        return np.einsum("ij,ijk,ik->i", self.weights, blocks, self.weights), rounding


def _best_step(
    term: TermCovariance, rows: Rows, params: Params, longest: float
) -> tuple[float, float, float]:
    """The step at which the differences' variance has best converged, with `limit` and `error`.

    The limit for a step of zero is extrapolated by Aitken's method.
    """
    steps = 2.0 ** (math.floor(math.log2(longest)) - np.arange(_HALVINGS))
    with np.errstate(all="ignore"):
        v, rounding = np.sum(
            [Differences.of(term, rows, h).variances(term, params) for h in steps], axis=2
        ).T
        change = np.diff(v)
        ratio = np.nan_to_num(change[1:] / change[:-1])
        limit = v[2:] + change[1:] * np.where(np.abs(ratio) < _SLOWEST, ratio / (1 - ratio), 0)
        error = (np.abs(np.diff(limit)) + 10 * rounding[3:]) / np.abs(limit[1:])
        # The covariance with the knots is not extrapolated, but it converges twice as fast.
        error = np.nan_to_num(error + (limit[1:] / v[3:] - 1) ** 2, nan=np.inf)
    best = int(np.argmin(error))
    return steps[best + 3], limit[best + 1] / (v[best + 3] or 1), error[best]


def differences(
    structure: Structure, term: TermCovariance, rows: Rows, params: Params
) -> Differences | None:
    """The stencil for a term's derivative at `rows`; None if it is constant along the input."""
    derivative = rows.derivative
    assert derivative is not None
    (columns, gains) = term.along(derivative)
    gain = term.inputs(rows).gain
    if not columns:
        # A polynomial, for which any step is exact.
        vanishes = gains < derivative.order
        return None if vanishes else Differences.of(term, rows, 1 + np.abs(gain).max())
    if any(term.roles[i] != "continuous" for i in columns):
        raise ValueError(
            f"A term takes {derivative.name} in steps or levels, so it has no derivative."
        )
    if not term.named("rho"):
        # Random slopes, which are polynomials too.
        return Differences.of(term, rows, 1 + np.ptp(term.inputs(rows).x[:, columns]))
    tried = take(rows, np.argsort(gain == 0, kind="stable")[:_TRIED])
    if not gains and not gain.any():
        return None
    exact = Structure.exact(structure.design, rows, structure.block)
    units = [np.max(params[name]) for kind in ("rho", "period") for name in term.named(kind)]
    units += [1 / params[name] for name in term.named("steepness")]
    # A step of whole periods would see no change.
    repeats = [*filter(None, term.periods), *(params[name] for name in term.named("period"))]
    longest = min([8 * max(units + repeats), *(period / 5 for period in repeats)])
    step, limit, error = _best_step(TermCovariance(exact, term.number), tried, params, longest)
    if not error < _ACCURACY:
        raise ValueError(
            f"The kernel is too rough in {derivative.name} for a derivative of order "
            f"{derivative.order}, or that order is too high to compute. A Matérn kernel has the "
            "orders below its nu: refit with Matérn 3/2 for the first, 5/2 for the second, or the "
            "squared exponential."
        )
    if term.expanded and not structure.design.moves:
        return Differences.of(term, rows, 4 * basis_step(structure.design, derivative))
    if term.expanded:
        return Differences.of(term, rows, step)._replace(error=error)
    return Differences.of(term, rows, step)._replace(limit=limit, error=error)


def basis_step(design: Design, derivative: Derivative) -> float:
    spans = [
        (2 * wave.half_length if isinstance(wave, Sine) else wave.period / 2) / (np.pi * wave.m)
        for i, axis, wave in design.expansion.waves()
        if axis in derivative.axes[i]
    ]
    return 2.0 ** math.floor(math.log2(_RADIANS * min(spans, default=1 / _RADIANS)))


def around_rows(design: Design, rows: Rows) -> tuple[Rows, Callable[[np.ndarray], np.ndarray]]:
    """For a basis: rows at which to evaluate it, and the map from there to the derivative."""
    assert rows.derivative is not None
    step = basis_step(design, rows.derivative)
    (offsets, weights) = stencil(rows.derivative.order)
    weights = weights / step**rows.derivative.order
    around = shifted(rows, step * offsets)
    return around, lambda v: v.reshape(*v.shape[:-1], -1, len(weights)) @ weights


def beyond_basis(
    design: Design, params: Params, derivative: Derivative, term: TermCovariance, inputs: Inputs
) -> np.ndarray:
    """The derivative's prior variance above a term's last sine, where no data reach.

    It is often far more than the share of the values' variance that lies there.
    """
    every = parts(design.kernel_at(params))
    total = 0.0
    for i, axis, wave in design.expansion.waves():
        differentiated = i in term.factors and axis in derivative.axes[i]
        if differentiated and isinstance(wave, Sine) and not every[i].moves:
            spectrum = every[i].spectrum(axis)
            last = (wave.m + 0.5) * np.pi / (2 * wave.half_length) * spectrum.rho
            mass = -np.gradient(spectrum.tail) * PROFILE_GRID ** (2 * derivative.order)
            total += mass[last < PROFILE_GRID].sum() / spectrum.rho ** (2 * derivative.order)
    return total * term.variance(params, inputs.x) * inputs.gain**2


def require_smooth(design: Design, rows: Rows, params: Params) -> None:
    """Raise unless every term has the derivative."""
    structure = Structure.exact(design, rows)
    for term in structure.terms:
        differences(structure, term, rows, params)


def chosen_input(wrt: str | int | None, known: list[str], candidates: list[str]) -> str:
    """`wrt` among the `known` inputs, or else the only one of the `candidates`."""
    if wrt is None and len(candidates) == 1:
        return candidates[0]
    if wrt in known:
        return str(wrt)
    raise ValueError(
        ("Say which input to differentiate by" if wrt is None else f"{wrt!r} is no numeric input")
        + f": wrt= may be one of {known}."
    )
