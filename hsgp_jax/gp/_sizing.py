"""Turn the user's m, c and basis_prop into a sized expansion, and judge one."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, TypeAlias

import numpy as np

from .._arrays import Numeric, positive_constant, whole_number
from ..bases._sizing import DEFAULT_C, Spectrum
from ..bases._waves import Harmonic, Sine, Stretched
from ..kernels._base import Kernel
from ..kernels._stack import Stack
from ._expansion import Expansion

# The most weights that automatic sizing gives to a term with several continuous axes.
_BUDGET = 10_000
# The most functions that crowd toward zero, on a term's only axis and on one of several. They hold
# a ρ of up to 38 and 11 times the range.
_EXTRA_ALONE = 18
_EXTRA_AMONG_SEVERAL = 14
# The least automatic m with no boundary, for a term of one, two, and more axes.
_FEWEST = (45, 25, 15)
# A layer with more functions than this needs gigabytes for each call.
_MOST_FUNCTIONS = 2**25


# A setting for all continuous axes, or one for each. None leaves it to be sized.
PerAxis: TypeAlias = float | Sequence[float | None] | np.ndarray | None


@dataclass(frozen=True)
class Request:
    """The m and c that were asked for on one axis. None leaves it to be sized.

    An infinite c asks for a basis with no boundary.
    """

    m: int | None = None
    c: float | None = None


def per_axis(value: Any, name: str, axes: int) -> list[Any]:
    if not isinstance(value, list | tuple) and np.ndim(value) == 0:
        return [value] * axes
    if len(value) != axes:
        raise ValueError(
            f"{name} has {len(value)} entries but the kernel has {axes} continuous axes. Give one "
            "value, or one for each axis in the order of the kernel's factors."
        )
    return list(value)


def request(m: Any, c: Any, basis_prop: PerAxis, x: Numeric, unbounded: bool = False) -> Request:
    """Check one axis's options. `x` is its inputs, whose distinct values `basis_prop` counts.

    c may be infinite if the basis may be `unbounded`.
    """
    if basis_prop is not None:
        if m is not None:
            raise ValueError(
                "Give m or basis_prop, not both: basis_prop sets m = ⌈basis_prop · T⌉."
            )
        share = positive_constant(basis_prop, "basis_prop")
        m = math.ceil(round(share * len(np.unique(np.asarray(x))), 9))
    if c is not None and not (unbounded and isinstance(c, float) and c == math.inf):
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
    waves = list(expansion.waves())
    given = {"m": m, "c": c, "basis_prop": basis_prop}
    options = zip(*(per_axis(v, name, len(waves)) for name, v in given.items()), strict=True)
    asked = [
        request(m, c, share, inputs[factor][:, axis], unbounded=True)
        for (m, c, share), (factor, axis, _) in zip(options, waves, strict=True)
    ]
    if all(each == Request() for each in asked):
        return [Request(None, math.inf)] * len(asked)
    return asked


def is_automatic(expansion: Expansion, asked: Sequence[Request]) -> bool:
    """Whether a fit is to size this basis: it has no boundary, and no m was its only setting."""
    pairs = zip(expansion.waves(), asked, strict=True)
    bounded = any(isinstance(wave, Sine) and each.c != math.inf for (_, _, wave), each in pairs)
    return not bounded and any(each.c == math.inf for each in asked)


def stretched(wave: Sine, m: int, axes: int) -> Stretched:
    """m functions with no boundary, for a term with that many continuous `axes`."""
    most = _EXTRA_ALONE if axes == 1 else _EXTRA_AMONG_SEVERAL
    return Stretched.over(wave, m, min(2 * (m // 5), most))


def _size_stretched(
    wave: Sine, ends: Sequence[Spectrum], tolerance: float, margin: float, axes: int, budget: int
) -> Stretched:
    """The smallest that has enough plain sines for the shortest ρ, and holds the longest."""
    share = min(int(budget ** (1 / axes)), _FEWEST[0])
    fewest = min(_FEWEST[min(axes, len(_FEWEST)) - 1], share)
    first = stretched(wave, fewest, axes)
    sines = max(end.size_m(first, tolerance, margin) for end in ends)
    rho = max(end.rho for end in ends) * margin
    # Once the budget has taken the margin, a long ρ gets no more than its axis's share.
    enough = _FEWEST[0] if margin > 1 else share
    for m in itertools.count(max(fewest, sines)):
        found = stretched(wave, m, axes)
        holds_rho = found.longest >= rho or m >= enough
        if m - found.extra >= sines and holds_rho:
            break
    return found


def spectra(kernel: Kernel, expansion: Expansion) -> list[Spectrum]:
    factors = kernel._factors()
    return [factors[factor][0]._spectrum(axis) for factor, axis, _ in expansion.waves()]


def term_axes(expansion: Expansion) -> list[list[int]]:
    """For each term, the positions of its axes among `expansion.waves()`."""
    owners = [factor for factor, _, _ in expansion.waves()]
    return [[i for i, owner in enumerate(owners) if owner in term] for term in expansion.terms]


def size(
    kernel: Kernel,
    expansion: Expansion,
    asked: Sequence[Request],
    margin: float = 2.0,
    budget: int = _BUDGET,
) -> Expansion:
    """Meet the tolerance for ρ / margin to ρ · margin, or come as near as the budget allows.

    For a stack of kernels, that holds for every member.
    """
    axes = list(expansion.waves())
    groups = term_axes(expansion)
    members = cache(Stack.of(kernel, expansion.widths).extremes)

    def sized(i: int, strain: int) -> Any:
        factor, axis, _ = axes[i]
        wave: Any = axes[i][2]
        m = asked[i].m
        c = asked[i].c
        width = max(len(group) for group in groups if i in group)
        unbounded = isinstance(wave, Sine) and c == math.inf
        if isinstance(wave, Sine) and not unbounded:
            wave = Sine(wave.center, wave.half_range, wave.c if c is None else c, wave.m)
        if m is not None:
            return stretched(wave, m, width) if unbounded else replace(wave, m=m)
        ends = [member._factors()[factor][0]._spectrum(axis) for member in members()]
        # Under strain the margin goes first, and then the tolerance.
        reach = margin ** max(0.0, 1 - strain / 4)
        tolerance = ends[0].tolerance * 1.3 ** max(0, strain - 4)
        tolerance /= width
        if unbounded:
            return _size_stretched(wave, ends, tolerance, reach, width, budget)
        if isinstance(wave, Sine) and c is None:
            wave = max((end.size_c(wave, tolerance, reach) for end in ends), key=lambda w: w.c)
        return replace(wave, m=max(end.size_m(wave, tolerance, reach) for end in ends))

    strains = [0] * len(axes)
    waves = [sized(i, 0) for i in range(len(axes))]
    for group in (g for g in groups if len(g) > 1):
        while math.prod(waves[i].size for i in group) > budget and strains[group[0]] < 30:
            for i in group:
                strains[i] += 1
                waves[i] = sized(i, strains[i])
    return expansion.with_waves(waves)


def require_few_functions(kernel: Kernel, expansion: Expansion, asked: Sequence[Request]) -> None:
    """Refuse a basis beyond the limit, and name the length scale that asked for it, if one did."""
    if expansion.size <= _MOST_FUNCTIONS:
        return
    remedy = "Give a smaller m, or use a sum of kernels on fewer dimensions each."
    waves = list(expansion.waves())
    if waves:
        widest = int(np.argmax([wave.size for _, _, wave in waves]))
        factor, axis, wave = waves[widest]
        if asked[widest].m is None and isinstance(wave, Sine):
            members = Stack.of(kernel, expansion.widths).extremes()
            rho = min(spectra(member, expansion)[widest].rho for member in members)
            remedy = (
                f"The kernel's rho is {rho:.3g}, but {expansion.names[factor][axis]} ranges over "
                f"{2 * wave.half_range:.3g}. Give rho in the units of that input, or rescale it."
            )
    raise MemoryError(
        f"A basis of {expansion.size:,} functions is above the limit of {_MOST_FUNCTIONS:,}. "
        + remedy
    )


def term_errors(kernel: Kernel, expansion: Expansion) -> np.ndarray:
    """(truncation, boundary, tolerance) for each term, as fractions of its variance."""
    pairs = zip(spectra(kernel, expansion), expansion.waves(), strict=True)
    table = np.array([(*s.errors(wave), s.tolerance) for s, (_, _, wave) in pairs]).reshape(-1, 3)
    return np.array(
        [
            (*(1 - np.prod(1 - table[group, :2], axis=0)), table[group, 2].max(initial=0.01))
            for group in term_axes(expansion)
        ]
    )


def boundary_factor(wave: Sine | Harmonic) -> float | None:
    """c as a user would pass it."""
    if isinstance(wave, Stretched):
        return math.inf
    return wave.c if isinstance(wave, Sine) else None


def settings(expansion: Expansion) -> tuple[Any, Any]:
    """m and c as a user would pass them: a number for one axis, else a tuple."""
    m = tuple(wave.m for _, _, wave in expansion.waves())
    c = tuple(boundary_factor(wave) for _, _, wave in expansion.waves())
    return (m[0], c[0]) if len(m) == 1 else (m, c)
