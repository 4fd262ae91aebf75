"""How far an HSGP's covariance is from its kernel's.

`bases/_sizing.py` has the two errors of one axis. Here they are gathered over the terms of a
kernel and the members of a stack, and checked against the variance that the basis really has.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..bases._waves import Sine, Stretched
from ..kernels._base import Kernel
from ..kernels._stack import Stack, take
from ._expansion import Expansion
from ._sizing import PerAxis, Request, settings, size, spectra, term_axes, term_errors

# An error is worth a warning from this multiple of its tolerance on, so that a near miss is not.
_WARNING_TOLERANCES = 1.5
# A stack's errors are computed at this many quantiles of ρ and interpolated, to bound the work.
_RHO_QUANTILES = 65


@dataclass(frozen=True)
class Accuracy:
    """The errors of a basis at the kernel's current ρ, as `HSGP.accuracy` returns them.

    It judges the prior alone. Precise or plentiful rows can show far more detail than that, and
    `Posterior.resolved` tells whether the basis holds it.

    For a sum, each figure is that of the worst term. For a stack of kernels, it is that of the
    worst among the members that err most in all, or that have the shortest or the longest ρ.

    Attributes:
        truncation: the share of the variance that lies beyond the last frequency.
        boundary: the share that the boundary removes at the edge of the inputs. With no boundary,
            the correlation that a very long ρ loses across their range.
        variance_middle: the approximate variance over the exact, in the middle of the inputs.
        variance_edge: the same at their edge (a corner, in several dimensions).
        ok: whether the two errors together are within 1% (5% for Matérn 1/2).
        m: the m that meets that tolerance, with room for ρ to halve or double.
        c: the c that goes with it.

    Example:
        kernel = hs.Matern32(rho=0.5)
        accuracy = hs.HSGP(kernel, [0, 10], m=10).accuracy()
        if not accuracy.ok:
            gp = hs.HSGP(kernel, [0, 10], m=accuracy.m, c=accuracy.c)
    """

    truncation: float
    boundary: float
    variance_middle: float
    variance_edge: float
    ok: bool
    m: Any
    c: PerAxis


def _factor_variance(kernel: Kernel, expansion: Expansion, index: int, offset: float) -> float:
    """Return the share of one factor's variance that is kept, `offset` half-ranges off center."""
    own_spectra = []
    waves: list[Any] = []
    for spectrum, (owner, _, wave) in zip(
        spectra(kernel, expansion), expansion.waves(), strict=True
    ):
        if owner == index:
            own_spectra.append(spectrum)
            waves.append(wave)

    # A discrete basis is exact.
    if not waves:
        return 1.0

    # Harmonics lose the same share everywhere.
    if not isinstance(waves[0], Sine):
        truncation, _ = own_spectra[0].errors(waves[0])
        return 1 - truncation

    factor: Any = kernel._factors()[index][0]
    scales = np.asarray(factor._scales(expansion.bases[index]), np.float64)
    scales = scales.reshape([wave.m for wave in waves])

    # Σ_j S_j φ_j(x)² / α², summed over one axis at a time.
    variance = (scales / float(factor.alpha)) ** 2
    for wave in reversed(waves):
        phase = np.array([(offset / wave.c + 1) / 4])
        variance = variance @ wave.features(phase)[0] ** 2
    return float(variance)


def _least_variance(members: list[Kernel], expansion: Expansion, offset: float) -> float:
    """Return the least share of its variance that any term of any of the `members` keeps."""
    factors = range(len(expansion.bases))

    term_shares = []
    for member in members:
        shares = [_factor_variance(member, expansion, index, offset) for index in factors]
        for term in expansion.terms:
            term_shares.append(math.prod(shares[index] for index in term))
    return min(term_shares)


def _errors_by_member(flat: Kernel, example: Kernel, expansion: Expansion) -> np.ndarray:
    """Return the total error of each member of a `flat` stack, of shape (axes, members).

    `example` is any one member.
    """
    totals = []
    for spectrum, (factor, axis, wave) in zip(
        spectra(example, expansion), expansion.waves(), strict=True
    ):
        rhos = np.exp(flat._factors()[factor][0]._parameters()["rho"])
        if rhos.ndim > 1:
            rhos = rhos[:, axis]

        quantiles = np.quantile(rhos, np.linspace(0, 1, _RHO_QUANTILES), method="nearest")
        grid = np.unique(quantiles)
        on_grid = [sum(replace(spectrum, rho=rho).errors(wave)) for rho in grid.tolist()]
        totals.append(np.interp(rhos, grid, on_grid))
    return np.array(totals)


def _worst_members(kernel: Kernel, expansion: Expansion) -> list[Kernel]:
    """Return the members of a stack that may have the largest errors, or the one kernel."""
    stack = Stack.of(kernel, expansion.widths)
    members = stack.extremes()

    # Along several axes errors add up, so the worst member need be extreme along none.
    joint_axes = [axes for axes in term_axes(expansion) if len(axes) > 1]
    if not stack.shape or not joint_axes:
        return members

    flat = stack.on_host()
    totals = _errors_by_member(flat, members[0], expansion)
    for axes in joint_axes:
        worst = totals[axes].sum(axis=0).argmax()
        members.append(take(flat, worst))
    return members


def _errors(members: list[Kernel], expansion: Expansion) -> np.ndarray:
    """Return the truncation, boundary error and tolerance, of shape (3, members × terms)."""
    return np.concatenate([term_errors(member, expansion) for member in members]).T


def shortfall(kernel: Kernel, expansion: Expansion) -> float:
    """Return the largest error of a term if any is well beyond its tolerance, and otherwise 0."""
    truncation, boundary, tolerance = _errors(_worst_members(kernel, expansion), expansion)
    total = truncation + boundary
    if np.any(total > _WARNING_TOLERANCES * tolerance):
        return float(total.max())
    return 0.0


def assess(kernel: Kernel, expansion: Expansion) -> Accuracy:
    """Judge a basis for a concrete kernel, or for a stack of them."""
    members = _worst_members(kernel, expansion)
    truncation, boundary, tolerance = _errors(members, expansion)

    # The advice is for the same kind of basis along each axis.
    asked = []
    for _, _, wave in expansion.waves():
        asked.append(Request(c=math.inf) if isinstance(wave, Stretched) else Request())
    # The m that is advised may give a term this many weights: far more than a default layer takes.
    advice_budget = 10**7
    advised_m, advised_c = settings(size(kernel, expansion, asked, budget=advice_budget))

    return Accuracy(
        truncation=float(truncation.max()),
        boundary=float(boundary.max()),
        variance_middle=_least_variance(members, expansion, offset=0),
        variance_edge=_least_variance(members, expansion, offset=1),
        ok=bool(np.all(truncation + boundary <= tolerance)),
        m=advised_m,
        c=advised_c,
    )
