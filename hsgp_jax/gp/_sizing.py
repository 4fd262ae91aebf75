"""Turn the user's m, c and basis_prop into a sized expansion, and judge one.

Each axis that is left to be sized gets the smallest basis whose errors (`bases/_sizing.py`) are
within a tolerance, for every ρ from half to twice the kernel's. A term of several axes divides the
tolerance among them. Its size is the product of theirs, so it also has a budget. While it is over
that, its axes are *relaxed* step by step: first the margin on ρ goes, and then the tolerance grows.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, TypeAlias

import numpy as np

from .._arrays import Numeric, positive_constant, whole_number
from ..bases._sizing import DEFAULT_C, TOLERANCE, AxisSpectrum
from ..bases._waves import Harmonic, Sine, Stretched
from ..kernels._base import Kernel
from ..kernels._stack import Stack
from ._expansion import Expansion

# A setting for all continuous axes, or one for each. None leaves it to be sized.
PerAxis: TypeAlias = float | Sequence[float | None] | np.ndarray | None

# Automatic sizing trades accuracy for speed once a term of several axes has this many weights.
_BUDGET_WEIGHTS = 10_000
# A layer with more functions than this needs gigabytes for each call.
_MAX_FUNCTIONS = 2**25
# How many functions crowd toward zero, on a term of one, two, three, and more axes. The first hold
# a ρ of 38 ranges and the second of 11, but many axes leave little room for them.
CROWDED_FUNCTIONS = (18, 14, 6, 2)
# The least automatic m with no boundary, for a term of one, two, and more axes. The first is the
# least that has all the crowded functions of a lone axis.
_MIN_STRETCHED_M = (45, 25, 15)
# The margin on ρ goes in this many steps of relaxation. Small steps leave little budget unused.
_MARGIN_STEPS = 4
# Each later step multiplies the tolerance by this. More would end sooner, with a coarser basis.
_TOLERANCE_GROWTH = 1.3
# By this step the tolerance has grown 900-fold, so that further steps would gain nothing.
_MAX_RELAXATION_STEPS = 30


@dataclass(frozen=True)
class Request:
    """The m and c that were asked for on one axis. None leaves it to be sized.

    An infinite c asks for a basis with no boundary.
    """

    m: int | None = None
    c: float | None = None


def per_axis(value: Any, name: str, axes: int) -> list[Any]:
    """Turn the setting `name`, given for all axes or for each, into a list of one for each."""
    if not isinstance(value, list | tuple) and np.ndim(value) == 0:
        return [value] * axes

    if len(value) != axes:
        raise ValueError(
            f"{name} has {len(value)} entries but the kernel has {axes} continuous axes. Give one "
            "value, or one for each axis in the order of the kernel's factors."
        )
    return list(value)


def request(m: Any, c: Any, basis_prop: PerAxis, x: Numeric, unbounded: bool = False) -> Request:
    """Check the user's settings for one axis.

    `x` is its inputs, whose distinct values `basis_prop` counts. c may be infinite only if the
    basis may be `unbounded`.
    """
    if basis_prop is not None:
        if m is not None:
            raise ValueError(
                "Give m or basis_prop, not both: basis_prop sets m = ⌈basis_prop · T⌉."
            )
        share = positive_constant(basis_prop, "basis_prop")
        distinct = len(np.unique(np.asarray(x)))
        # Rounded first, since 0.07 · 100 is a little above 7 in floats.
        m = math.ceil(round(share * distinct, 9))

    has_no_boundary = unbounded and isinstance(c, float) and c == math.inf
    if c is not None and not has_no_boundary:
        c = positive_constant(c, "c")
        if c <= 1:
            raise ValueError(
                f"c must exceed 1, so that the boundary lies beyond the data; got {c:g}."
            )

    if m is None:
        return Request(None, c)
    return Request(whole_number(m, "m"), DEFAULT_C if c is None else c)


def requests(
    expansion: Expansion, inputs: Sequence[Numeric], m: PerAxis, c: PerAxis, basis_prop: PerAxis
) -> list[Request]:
    """Check a layer's settings, and return a request for each wave of the expansion."""
    waves = list(expansion.waves())
    ms = per_axis(m, "m", len(waves))
    cs = per_axis(c, "c", len(waves))
    shares = per_axis(basis_prop, "basis_prop", len(waves))

    asked = []
    for index, (factor, axis, _) in enumerate(waves):
        x = inputs[factor][:, axis]
        asked.append(request(ms[index], cs[index], shares[index], x, unbounded=True))

    # With no settings at all there is no boundary.
    if all(each == Request() for each in asked):
        return [Request(c=math.inf)] * len(asked)
    return asked


def is_automatic(expansion: Expansion, asked: Sequence[Request]) -> bool:
    """Return whether a fit is to size this basis: some c is infinite, and every sine's is."""
    for (_, _, wave), each in zip(expansion.waves(), asked, strict=True):
        if isinstance(wave, Sine) and each.c != math.inf:
            return False
    return any(each.c == math.inf for each in asked)


def spectra(kernel: Kernel, expansion: Expansion) -> list[AxisSpectrum]:
    """Return the spectrum of one concrete kernel along each of `expansion.waves()`."""
    factors = [factor for factor, _ in kernel._factors()]
    return [factors[index]._spectrum(axis) for index, axis, _ in expansion.waves()]


def term_axes(expansion: Expansion) -> list[list[int]]:
    """Return, for each term, the positions of its axes among `expansion.waves()`."""
    owners = [factor for factor, _, _ in expansion.waves()]

    by_term = []
    for term in expansion.terms:
        by_term.append([position for position, owner in enumerate(owners) if owner in term])
    return by_term


def for_axes(options: tuple[int, ...], axes: int) -> int:
    """Pick the option for a term of that many axes. The last option serves for all larger terms."""
    return options[min(axes, len(options)) - 1]


def _stretched(wave: Sine, m: int, axes: int) -> Stretched:
    """Return m functions with no boundary, for a term with that many continuous `axes`."""
    most = for_axes(CROWDED_FUNCTIONS[:2], axes)
    # Their number must be even, and they take at most two fifths of the functions.
    crowded = min(2 * (m // 5), most)
    return Stretched.over(wave, m, crowded)


def _size_stretched(
    wave: Sine,
    extremes: Sequence[AxisSpectrum],
    tolerance: float,
    margin: float,
    axes: int,
    budget: int,
) -> Stretched:
    """Return the smallest basis with no boundary that holds both the shortest and longest ρ."""
    share_of_budget = min(int(budget ** (1 / axes)), _MIN_STRETCHED_M[0])
    min_m = min(for_axes(_MIN_STRETCHED_M, axes), share_of_budget)

    smallest = _stretched(wave, min_m, axes)
    sines_needed = max(spectrum.size_m(smallest, tolerance, margin) for spectrum in extremes)
    longest_rho = max(spectrum.rho for spectrum in extremes) * margin
    # Once the budget has taken the margin, a long ρ gets no more than its axis's share.
    max_m_for_long_rho = _MIN_STRETCHED_M[0] if margin > 1 else share_of_budget

    m = max(min_m, sines_needed)
    while True:
        basis = _stretched(wave, m, axes)
        holds_shortest = m - basis.extra >= sines_needed
        holds_longest = basis.longest >= longest_rho or m >= max_m_for_long_rho
        if holds_shortest and holds_longest:
            return basis
        m += 1


def _with_asked_boundary(wave: Sine | Harmonic, c: float | None) -> Sine | Harmonic:
    """Return plain sines with that c, or with their own if it is None. Harmonics have none."""
    if not isinstance(wave, Sine):
        return wave
    return Sine(wave.center, wave.half_range, wave.c if c is None else c, wave.m)


def _given_basis(wave: Sine | Harmonic, m: int, c: float | None, axes: int) -> Sine | Harmonic:
    """Return the basis for an axis whose m was asked for."""
    if isinstance(wave, Sine) and c == math.inf:
        return _stretched(wave, m, axes)
    return replace(_with_asked_boundary(wave, c), m=m)


def _fitted_basis(
    wave: Sine | Harmonic,
    c: float | None,
    extremes: Sequence[AxisSpectrum],
    axes: int,
    margin: float,
    budget: int,
    relaxation: int,
) -> Sine | Harmonic:
    """Return the basis for an axis whose m is left to be sized, for all of its `extremes` of ρ."""
    margin = margin ** max(0.0, 1 - relaxation / _MARGIN_STEPS)
    growth = _TOLERANCE_GROWTH ** max(0, relaxation - _MARGIN_STEPS)
    tolerance = extremes[0].tolerance * growth / axes

    if isinstance(wave, Sine) and c == math.inf:
        return _size_stretched(wave, extremes, tolerance, margin, axes, budget)

    wave = _with_asked_boundary(wave, c)
    if isinstance(wave, Sine) and c is None:
        widened = [spectrum.size_c(wave, tolerance, margin) for spectrum in extremes]
        wave = max(widened, key=lambda sine: sine.c)

    m = max(spectrum.size_m(wave, tolerance, margin) for spectrum in extremes)
    return replace(wave, m=m)


def size(
    kernel: Kernel,
    expansion: Expansion,
    asked: Sequence[Request],
    margin: float = 2.0,
    budget: int = _BUDGET_WEIGHTS,
) -> Expansion:
    """Size each wave of an expansion.

    Args:
        kernel: one kernel, or a stack, for every member of which the basis must hold.
        expansion: gives the domains.
        asked: a request for each of its waves.
        margin: the tolerance is met from ρ / margin to ρ · margin, as far as the budget allows.
        budget: the most weights for a term of several axes.
    """
    unsized = list(expansion.waves())
    axes_by_term = term_axes(expansion)
    # Deferred, since a traced kernel has no extremes, and needs none if every m is given.
    extreme_members = cache(Stack.of(kernel, expansion.widths).extremes)

    def size_wave(index: int, relaxation: int) -> Sine | Harmonic:
        factor, axis, wave = unsized[index]
        wanted = asked[index]
        axis_count = max(len(axes) for axes in axes_by_term if index in axes)
        if wanted.m is not None:
            return _given_basis(wave, wanted.m, wanted.c, axis_count)

        factors = [member._factors()[factor][0] for member in extreme_members()]
        extremes = [each._spectrum(axis) for each in factors]
        return _fitted_basis(wave, wanted.c, extremes, axis_count, margin, budget, relaxation)

    relaxations = [0] * len(unsized)
    waves = [size_wave(index, 0) for index in range(len(unsized))]

    for axes in axes_by_term:
        while len(axes) > 1 and relaxations[axes[0]] < _MAX_RELAXATION_STEPS:
            if math.prod(waves[index].size for index in axes) <= budget:
                break
            for index in axes:
                relaxations[index] += 1
                waves[index] = size_wave(index, relaxations[index])

    return expansion.with_waves(waves)


def _remedy_for_size(kernel: Kernel, expansion: Expansion, asked: Sequence[Request]) -> str:
    """Say how to shrink a basis, and name the length scale that asked for it if one did."""
    general = "Give a smaller m, or use a sum of kernels on fewer dimensions each."
    waves = list(expansion.waves())
    if not waves:
        return general

    largest = int(np.argmax([wave.size for _, _, wave in waves]))
    factor, axis, wave = waves[largest]
    if asked[largest].m is not None or not isinstance(wave, Sine):
        return general

    members = Stack.of(kernel, expansion.widths).extremes()
    rho = min(spectra(member, expansion)[largest].rho for member in members)
    return (
        f"The kernel's rho is {rho:.3g}, but {expansion.names[factor][axis]} ranges over "
        f"{2 * wave.half_range:.3g}. Give rho in the units of that input, or rescale it."
    )


def require_few_functions(kernel: Kernel, expansion: Expansion, asked: Sequence[Request]) -> None:
    """Raise a `MemoryError` for a basis that is too large to evaluate."""
    if expansion.size > _MAX_FUNCTIONS:
        raise MemoryError(
            f"A basis of {expansion.size:,} functions is above the limit of {_MAX_FUNCTIONS:,}. "
            + _remedy_for_size(kernel, expansion, asked)
        )


def term_errors(kernel: Kernel, expansion: Expansion) -> np.ndarray:
    """Return each term's truncation, boundary error and tolerance, of shape (terms, 3).

    All are shares of the term's variance.
    """
    errors = []
    tolerances = []
    for spectrum, (_, _, wave) in zip(spectra(kernel, expansion), expansion.waves(), strict=True):
        errors.append(spectrum.errors(wave))
        tolerances.append(spectrum.tolerance)
    # The shares that the axes of a term keep multiply.
    kept = 1 - np.array(errors).reshape(-1, 2)

    rows = []
    for axes in term_axes(expansion):
        truncation, boundary = 1 - np.prod(kept[axes], axis=0)
        tolerance = max((tolerances[axis] for axis in axes), default=TOLERANCE)
        rows.append((truncation, boundary, tolerance))
    return np.array(rows)


def boundary_factor(wave: Sine | Harmonic) -> float | None:
    """Return c as a user would pass it: infinite for no boundary, and None for harmonics."""
    if isinstance(wave, Stretched):
        return math.inf
    if isinstance(wave, Sine):
        return wave.c
    return None


def settings(expansion: Expansion) -> tuple[Any, Any]:
    """Return m and c as a user would pass them: numbers for one axis, and otherwise tuples."""
    ms = tuple(wave.m for _, _, wave in expansion.waves())
    cs = tuple(boundary_factor(wave) for _, _, wave in expansion.waves())
    if len(ms) == 1:
        return ms[0], cs[0]
    return ms, cs
