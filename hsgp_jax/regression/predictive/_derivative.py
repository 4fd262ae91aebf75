"""Derivatives of a term in one of its inputs, by central differences of its covariance.

The k-th derivative at x is taken as Σ_j w_j f(x + h o_j) / hᵏ, for a stencil of offsets o and
weights w. That is linear in f, so its covariances are the same sums over the kernel. The step h is
the one at which the derivative's prior variance has converged best: a long step is biased, and a
short one is lost to rounding.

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
from ..model._design import Derivative, RegressionDesign, Rows
from ..subspace._terms import Inputs, Prepared, Structure, TermCovariance

# Steps are tried on this many rows, since one step serves them all.
_TRIED_ROWS = 8
# If the best step leaves this relative error in the variance, the derivative is refused.
_MOST_ERROR = 0.01
# Changes that shrink by less than this ratio with each halving are taken not to converge.
_SLOWEST_RATIO = 0.9
# A basis is differenced over this phase of its last function, which is short enough for any.
_STEP_RADIANS = 0.02


def stencil(order: int, extra: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Offsets and weights for a step of 1. Each `extra` pair adds two orders of accuracy."""
    count = order + 1 + 2 * extra
    offsets = np.arange(count) - (count - 1) / 2

    # The weights differentiate the first `count` powers exactly.
    powers = np.vander(offsets, increasing=True).T
    derivatives = math.factorial(order) * np.eye(count)[order]
    return offsets, np.linalg.solve(powers, derivatives)


def shifted(rows: Rows, shifts: np.ndarray) -> Rows:
    """Each row once for each of the `shifts` of its differentiated input, with columns of zeros."""
    assert rows.derivative is not None
    n, p = rows.columns.shape
    all_shifts = np.tile(shifts, n)[:, None]

    inputs = []
    for x, axes in zip(rows.inputs, rows.derivative.axes, strict=True):
        repeated = np.repeat(x, len(shifts), axis=0)
        repeated[:, list(axes)] += all_shifts
        inputs.append(repeated)
    return Rows(np.zeros((n * len(shifts), p)), tuple(inputs))


class Differences(NamedTuple):
    """Row i's derivative is Σ_j weights[i, j] · the term at its j-th point.

    Attributes:
        points: each row's points, one row after another.
        weights: (rows, points of a row), with the term's gains and the step in them.
        step: h.
        limit: what the prior variance is to be multiplied by, for a step of zero.
        error: the relative error of that variance.
    """

    points: Prepared
    weights: np.ndarray
    step: float
    limit: float = 1.0
    error: float = 0.0

    @classmethod
    def of(cls, term: TermCovariance, rows: Rows, step: float) -> "Differences":
        assert rows.derivative is not None
        order = rows.derivative.order
        offsets, unit_weights = stencil(order, extra=1)
        inputs = term.inputs(shifted(rows, step * offsets))
        weights = inputs.gain.reshape(-1, len(offsets)) * unit_weights / step**order
        return cls(term.prepare(inputs.x), weights, step)

    def along(self, term: TermCovariance, x: np.ndarray, order: int) -> "Differences":
        """The same stencil at other (n,) values of a term's one input, with gains of 1."""
        offsets, unit_weights = stencil(order, extra=1)
        column = (x[:, None] + self.step * offsets).reshape(-1, 1)
        # Each of the term's factors reads its own copy of the input.
        points = np.repeat(column, len(term.roles), axis=1)
        weights = np.tile(unit_weights / self.step**order, (len(x), 1))
        return self._replace(points=term.prepare(points), weights=weights)

    def take(self, rows: np.ndarray) -> "Differences":
        """The stencils of some of the rows."""
        width = self.weights.shape[1]
        index = (rows[:, None] * width + np.arange(width)).ravel()
        return self._replace(points=take(self.points, index), weights=self.weights[rows])

    def combine(self, values: np.ndarray) -> np.ndarray:
        """Take the differences of (points, k) values, which gives (rows, k)."""
        by_row = values.reshape(*self.weights.shape, -1)
        return np.einsum("ij,ijk->ik", self.weights, by_row)

    def variances(self, term: TermCovariance, params: Params) -> tuple[np.ndarray, np.ndarray]:
        """The derivative's prior variance on each row, and the rounding error of that."""
        blocks = term.blocks(params, self.points, self.weights.shape[1])
        variances = np.einsum("ij,ijk,ik->i", self.weights, blocks, self.weights)
        # The rounding error of a covariance, relative to the variance.
        relative_rounding = 2e-16
        rounding = relative_rounding * np.sum(self.weights**2, axis=1) * blocks[:, 0, 0]
        return variances, rounding


def differences(
    structure: Structure, term: TermCovariance, rows: Rows, params: Params
) -> Differences | None:
    """The stencil for a term's derivative at `rows`; None if it is constant along the input."""
    derivative = rows.derivative
    assert derivative is not None
    # The input may enter through columns of the kernel, and as a power that multiplies the term.
    columns, gain_power = term.along(derivative)
    inputs = term.inputs(rows)

    if not columns:
        # A polynomial, for which any step is exact.
        if gain_power < derivative.order:
            return None
        return Differences.of(term, rows, 1 + np.abs(inputs.gain).max())

    if any(term.roles[column] != "continuous" for column in columns):
        raise ValueError(
            f"A term takes {derivative.name} in steps or levels, so it has no derivative."
        )
    if not term.named("rho"):
        # Random slopes, which are polynomials too.
        return Differences.of(term, rows, 1 + np.ptp(inputs.x[:, columns]))
    if not gain_power and not inputs.gain.any():
        return None

    # A basis is always smooth, so the exact kernel is judged, on rows where it is not zero.
    exact = TermCovariance(Structure.exact(structure.design, rows, structure.block), term.number)
    tried = take(rows, np.argsort(inputs.gain == 0, kind="stable")[:_TRIED_ROWS])
    step, limit, error = _best_step(exact, tried, params, _longest_step(term, params))
    if not error < _MOST_ERROR:
        raise ValueError(
            f"The kernel is too rough in {derivative.name} for a derivative of order "
            f"{derivative.order}, or that order is too high to compute. A Matérn kernel has the "
            "orders below its nu: refit with Matérn 3/2 for the first, 5/2 for the second, or the "
            "squared exponential."
        )

    if not term.expanded:
        return Differences.of(term, rows, step)._replace(limit=limit, error=error)
    if structure.design.moves:
        return Differences.of(term, rows, step)._replace(error=error)
    # This stencil has an extra pair of points, so it can take a longer step.
    return Differences.of(term, rows, 4 * _basis_step(structure.design, derivative))


def _longest_step(term: TermCovariance, params: Params) -> float:
    """The first step to try: several times the longest distance over which the term changes."""
    periods = [period for period in term.periods if period]
    periods += [params[name] for name in term.named("period")]

    distances = [np.max(params[name]) for name in term.named("rho")]
    distances += [1 / params[name] for name in term.named("steepness")]
    longest = 8 * max(distances + periods)

    # A step of whole periods would see no change.
    return min([longest, *(period / 5 for period in periods)])


def _best_step(
    term: TermCovariance, rows: Rows, params: Params, longest: float
) -> tuple[float, float, float]:
    """The step at which the differences' variance has best converged, with `limit` and `error`.

    The limit for a step of zero is extrapolated by Aitken's method.
    """
    # This many halvings pass all the digits of a float64.
    halvings = 56
    # Powers of two, so that the shifts are exact.
    steps = 2.0 ** (math.floor(math.log2(longest)) - np.arange(halvings))

    with np.errstate(all="ignore"):
        by_row = [Differences.of(term, rows, step).variances(term, params) for step in steps]
        variances, rounding = np.sum(by_row, axis=2).T

        # Each extrapolation takes three steps, and its error one more.
        changes = np.diff(variances)
        ratios = np.nan_to_num(changes[1:] / changes[:-1])
        still_to_come = np.where(np.abs(ratios) < _SLOWEST_RATIO, ratios / (1 - ratios), 0)
        limits = variances[2:] + changes[1:] * still_to_come
        errors = (np.abs(np.diff(limits)) + 10 * rounding[3:]) / np.abs(limits[1:])

        # The covariance with the knots is not extrapolated, but it converges twice as fast.
        cross_errors = (limits[1:] / variances[3:] - 1) ** 2
        errors = np.nan_to_num(errors + cross_errors, nan=np.inf)

    best = int(np.argmin(errors))
    limit = limits[best + 1] / (variances[best + 3] or 1)
    return steps[best + 3], limit, errors[best]


def _basis_step(design: RegressionDesign, derivative: Derivative) -> float:
    """A power of two over which no basis function of the input changes much."""
    # The distance over which each axis's last function turns by one radian.
    distances = []
    for factor, axis, wave in design.expansion.waves():
        if axis in derivative.axes[factor]:
            half_period = 2 * wave.half_length if isinstance(wave, Sine) else wave.period / 2
            distances.append(half_period / (np.pi * wave.m))

    if not distances:
        return 1.0
    return 2.0 ** math.floor(math.log2(_STEP_RADIANS * min(distances)))


def around_rows(
    design: RegressionDesign, rows: Rows
) -> tuple[Rows, Callable[[np.ndarray], np.ndarray]]:
    """For a basis: rows at which to evaluate it, and the map from there to the derivative.

    The map acts on the last axis of its argument.
    """
    assert rows.derivative is not None
    step = _basis_step(design, rows.derivative)
    offsets, unit_weights = stencil(rows.derivative.order)
    weights = unit_weights / step**rows.derivative.order

    def combine(values: np.ndarray) -> np.ndarray:
        return values.reshape(*values.shape[:-1], -1, len(weights)) @ weights

    return shifted(rows, step * offsets), combine


def beyond_basis(
    design: RegressionDesign,
    params: Params,
    derivative: Derivative,
    term: TermCovariance,
    inputs: Inputs,
) -> np.ndarray:
    """The derivative's prior variance above a term's last sine, where no data reach: (rows,).

    It is ∫ ω²ᵏ S(ω) dω over those frequencies, which is often far more than the share of the
    values' variance that lies there.
    """
    factors = parts(design.kernel_at(params))
    power = 2 * derivative.order

    per_unit_variance = 0.0
    for factor, axis, wave in design.expansion.waves():
        is_differentiated = factor in term.factors and axis in derivative.axes[factor]
        if not (is_differentiated and isinstance(wave, Sine)) or factors[factor].moves:
            continue

        # The grid and the cutoff are frequencies in units of 1 / ρ.
        spectrum = factors[factor].spectrum(axis)
        cutoff = (wave.m + 0.5) * np.pi / (2 * wave.half_length) * spectrum.rho
        masses = -np.gradient(spectrum.tail) * PROFILE_GRID**power
        per_unit_variance += masses[cutoff < PROFILE_GRID].sum() / spectrum.rho**power

    return per_unit_variance * term.variance(params, inputs.x) * inputs.gain**2


def require_smooth(design: RegressionDesign, rows: Rows, params: Params) -> None:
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

    if wrt is None:
        raise ValueError(f"Say which input to differentiate by: wrt= may be one of {known}.")
    raise ValueError(f"{wrt!r} is no numeric input: wrt= may be one of {known}.")
