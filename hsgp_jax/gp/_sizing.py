"""Turn the user's m, c and basis_prop into a sized expansion, and judge one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, TypeAlias

import numpy as np

from .._arrays import Numeric, positive_constant, whole_number
from ..bases._sizing import DEFAULT_C, Spectrum
from ..bases._waves import Sine
from ..kernels._base import Kernel
from ..kernels._stack import Stack
from ._expansion import Expansion

# The most weights that automatic sizing gives to a term with several continuous axes.
_BUDGET = 10_000


# A setting for all continuous axes, or one for each. None leaves it to be sized.
PerAxis: TypeAlias = float | Sequence[float | None] | np.ndarray | None


@dataclass(frozen=True)
class Request:
    """The m and c that were asked for on one axis. None leaves it to be sized."""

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


def request(m: Any, c: Any, basis_prop: PerAxis, x: Numeric) -> Request:
    """Check one axis's options. `x` is its inputs, whose distinct values `basis_prop` counts."""
    if basis_prop is not None:
        if m is not None:
            raise ValueError(
                "Give m or basis_prop, not both: basis_prop sets m = ⌈basis_prop · T⌉."
            )
        share = positive_constant(basis_prop, "basis_prop")
        m = math.ceil(round(share * len(np.unique(np.asarray(x))), 9))
    if c is not None and (c := positive_constant(c, "c")) <= 1:
        raise ValueError(f"c must exceed 1, so that the boundary lies beyond the data; got {c:g}.")
    if m is None:
        return Request(None, c)
    return Request(whole_number(m, "m"), DEFAULT_C if c is None else c)


def requests(
    expansion: Expansion, inputs: Sequence[Numeric], m: PerAxis, c: PerAxis, basis_prop: PerAxis
) -> list[Request]:
    waves = list(expansion.waves())
    given = {"m": m, "c": c, "basis_prop": basis_prop}
    options = zip(*(per_axis(v, name, len(waves)) for name, v in given.items()), strict=True)
    return [
        request(m, c, share, inputs[factor][:, axis])
        for (m, c, share), (factor, axis, _) in zip(options, waves, strict=True)
    ]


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
    axes, groups = list(expansion.waves()), term_axes(expansion)
    members = cache(Stack.of(kernel, expansion.widths).extremes)

    def sized(i: int, strain: int) -> Any:
        factor, axis, wave = axes[i]
        m, c = asked[i].m, asked[i].c
        if isinstance(wave, Sine) and c is not None:
            wave = replace(wave, c=c)
        if m is not None:
            return replace(wave, m=m)
        ends = [member._factors()[factor][0]._spectrum(axis) for member in members()]
        # Under strain the margin goes first, and then the tolerance.
        reach = margin ** max(0.0, 1 - strain / 4)
        tolerance = ends[0].tolerance * 1.3 ** max(0, strain - 4)
        tolerance /= max(len(group) for group in groups if i in group)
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


def settings(expansion: Expansion) -> tuple[Any, Any]:
    """m and c as a user would pass them: a number for one axis, else a tuple."""
    m = tuple(wave.m for _, _, wave in expansion.waves())
    c = tuple(wave.c if isinstance(wave, Sine) else None for _, _, wave in expansion.waves())
    return (m[0], c[0]) if len(m) == 1 else (m, c)
