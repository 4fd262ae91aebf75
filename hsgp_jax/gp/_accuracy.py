"""How far an HSGP's covariance is from its kernel's."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..bases._waves import Sine, Stretched
from ..kernels._base import Kernel
from ..kernels._stack import Stack, take
from ._expansion import Expansion
from ._sizing import PerAxis, Request, settings, size, spectra, term_axes, term_errors


@dataclass(frozen=True)
class Accuracy:
    """The errors of a basis at the kernel's current ρ.

    It judges the prior alone. Precise or plentiful rows can show far more detail than that, and
    `Posterior.resolved` tells whether the basis holds it.

    For a sum, each is that of the worst term. For a stack of kernels, it is that of the worst among
    the members that err most in all, or that have the shortest or the longest length scales.

    Attributes:
        truncation: the share of the variance that lies beyond the last frequency.
        boundary: the share that the boundary removes at the edge of the inputs. With no boundary,
            the correlation that a very long ρ loses across their range.
        variance_middle: the approximate variance over the exact, in the middle of the inputs.
        variance_edge: the same at their edge (a corner, in several dimensions).
        ok: whether the two errors together are within 1% (5% for Matérn 1/2).
        m: the m that meets that tolerance, with room for ρ to halve or double.
        c: the c that goes with it.
    """

    truncation: float
    boundary: float
    variance_middle: float
    variance_edge: float
    ok: bool
    m: Any
    c: PerAxis


def _variance(kernel: Kernel, expansion: Expansion, index: int, offset: float) -> float:
    """The share of one factor's variance that is kept, `offset` half-ranges from the center."""
    factor = kernel._factors()[index][0]
    axes = zip(spectra(kernel, expansion), expansion.waves(), strict=True)
    pairs = [(spectrum, wave) for spectrum, (i, _, wave) in axes if i == index]
    if not pairs:
        return 1.0
    if not isinstance(pairs[0][1], Sine):
        return 1 - pairs[0][0].errors(pairs[0][1])[0]
    sines: list[Any] = [wave for _, wave in pairs]
    scales = np.asarray(factor._scales(expansion.bases[index]), np.float64)
    variance = (scales.reshape([wave.m for wave in sines]) / float(factor.alpha)) ** 2  # type: ignore[attr-defined]
    for wave in reversed(sines):
        variance = variance @ wave.features(np.array([(offset / wave.c + 1) / 4]))[0] ** 2
    return float(variance)


def _worst_members(kernel: Kernel, expansion: Expansion) -> list[Kernel]:
    """Of a stack. Along several axes errors add up, so the worst need be extreme along none."""
    stack = Stack.of(kernel, expansion.widths)
    members = stack.extremes()
    joint = [axes for axes in term_axes(expansion) if len(axes) > 1]
    if not (stack.shape and joint):
        return members
    flat = stack.on_host()
    lost = []
    pairs = zip(spectra(members[0], expansion), expansion.waves(), strict=True)
    for spectrum, (factor, axis, wave) in pairs:
        rho = np.exp(flat._factors()[factor][0]._parameters()["rho"])
        rho = rho if rho.ndim == 1 else rho[:, axis]
        grid = np.unique(np.quantile(rho, np.linspace(0, 1, 65), method="nearest"))
        table = [sum(replace(spectrum, rho=value).errors(wave)) for value in grid.tolist()]
        lost.append(np.interp(rho, grid, table))
    return members + [take(flat, np.array(lost)[axes].sum(axis=0).argmax()) for axes in joint]


def errors(kernel: Kernel, expansion: Expansion) -> np.ndarray:
    """The truncation, boundary error and tolerance of every term of a stack's worst members."""
    members = _worst_members(kernel, expansion)
    return np.concatenate([term_errors(member, expansion) for member in members]).T


def shortfall(kernel: Kernel, expansion: Expansion) -> float:
    """The largest error of a term, if that is well beyond its tolerance; or else 0."""
    truncation, boundary, tolerance = errors(kernel, expansion)
    total = truncation + boundary
    return float(total.max()) if (total > 1.5 * tolerance).any() else 0.0


def assess(kernel: Kernel, expansion: Expansion) -> Accuracy:
    def kept(member: Kernel, offset: float) -> float:
        shares = [_variance(member, expansion, i, offset) for i in range(len(expansion.bases))]
        return min(math.prod(shares[i] for i in term) for term in expansion.terms)

    truncation, boundary, tolerance = errors(kernel, expansion)
    members = _worst_members(kernel, expansion)
    middle, edge = (min(kept(member, offset) for member in members) for offset in (0, 1))
    unbounded = [isinstance(wave, Stretched) for _, _, wave in expansion.waves()]
    asked = [Request(None, math.inf if each else None) for each in unbounded]
    mended = size(kernel, expansion, asked, budget=10**7)
    ok = bool(np.all(truncation + boundary <= tolerance))
    return Accuracy(
        float(truncation.max()), float(boundary.max()), middle, edge, ok, *settings(mended)
    )
