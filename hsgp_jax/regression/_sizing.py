"""The basis that suits a fitted kernel: it fixes the fit's domain, and holds `fit.model`.

Nothing here reads the ρ that the kernel was built with, so a fit does not depend on the units of x.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._arrays import Params
from ..bases._discrete import Cumulative, Discrete
from ..bases._waves import Harmonic, Sine
from ..gp._expansion import Expansion
from ..gp._sizing import Request, settings, spectra, term_axes, term_errors
from ..kernels._parts import parts
from ._design import Design

# Forecasts may go this many half-ranges from the center even where ρ is short.
_LEAST_C = 3.0
# Room for ρ to be this much longer or shorter than at the mode.
_MARGIN = 1.4


class Fineness(NamedTuple):
    # Functions are added until the data would determine less than this share of the last one.
    visibility: float
    # What the boundary may move the mean by, in units of the least posterior sd.
    boundary: float
    most_c: float
    most: int  # functions in a term, for each level


# For a basis that is only evaluated, and for one whose Gram matrix is factored.
FAITHFUL, MODEST = Fineness(1e-3, 0.1, 64.0, 2**17), Fineness(0.1, math.inf, 16.0, 1536)
_MOST_WEIGHTS = 2**23


def _levels(expansion: Expansion, term: int) -> int:
    axes = expansion.axes(term)
    return math.prod(
        b.size for b in axes if isinstance(b, Discrete) and not isinstance(b, Cumulative)
    )


def capped(
    expansion: Expansion, waves: Sequence[Sine | Harmonic], asked: Sequence[Request], most: int
) -> Expansion:
    """`waves`, with those whose m was not asked for shrunk to `most` functions a term."""
    waves = list(waves)
    for term, group in enumerate(term_axes(expansion)):
        room = max(min(most, _MOST_WEIGHTS // _levels(expansion, term)), 16)
        free = [i for i in group if asked[i].m is None]
        excess = math.prod(waves[i].size for i in group) / room
        for i in free if excess > 1 else ():
            waves[i] = replace(waves[i], m=max(4, int(waves[i].m / excess ** (1 / len(free)))))
    return expansion.with_waves(waves)


def as_asked(expansion: Expansion, asked: Sequence[Request]) -> Expansion:
    """With each m and c that was given."""
    waves = []
    for (_, _, wave), own in zip(expansion.waves(), asked, strict=True):
        wave = replace(wave, m=own.m or wave.m)
        waves.append(replace(wave, c=own.c) if own.c and isinstance(wave, Sine) else wave)
    return expansion.with_waves(waves)


def suited(
    design: Design, params: Params, asked: Sequence[Request], information: float, fineness: Fineness
) -> Expansion:
    """For data whose precisions add up to `information`, keeping what was `asked`."""
    kernel, expansion = design.kernel_at(params), as_asked(design.expansion, asked)
    groups, every, waves = term_axes(expansion), parts(kernel), []
    for i, (spectrum, (_, _, wave)) in enumerate(
        zip(spectra(kernel, expansion), expansion.waves(), strict=True)
    ):
        terms = [t for t, group in enumerate(groups) if i in group]
        logs = [
            sum(float(every[j].parameters.get("alpha", 0.0)) for j in expansion.terms[t])
            for t in terms
        ]
        signal = max(
            math.exp(2 * log) * information / _levels(expansion, t)
            for t, log in zip(terms, logs, strict=True)
        )
        tolerance = spectrum.tolerance / max(len(groups[t]) for t in terms)
        if isinstance(wave, Sine) and asked[i].c is None:
            images = min(tolerance, max(fineness.boundary / math.sqrt(signal + 1e-300), 1e-9))
            c = spectrum.size_c(wave, images, _MARGIN).c
            wave = replace(wave, c=min(max(c, _LEAST_C), fineness.most_c))
        if asked[i].m is None:
            seen = spectrum.resolve_m(wave, fineness.visibility / (signal + 1e-300))
            wave = replace(wave, m=max(spectrum.size_m(wave, tolerance, _MARGIN), seen))
        waves.append(wave)
    return capped(expansion, waves, asked, fineness.most)


def covers(expansion: Expansion, wanted: Expansion) -> bool:
    """Whether a basis is as wide and as fine as another, but for the margin that the other has."""

    def reach(wave: Sine | Harmonic) -> tuple[float, float]:
        return (wave.c, wave.m / wave.c) if isinstance(wave, Sine) else (1, wave.m)

    own, theirs = (np.array([reach(wave) for _, _, wave in e.waves()]) for e in (expansion, wanted))
    return bool(np.all(own * math.sqrt(_MARGIN) >= theirs))


def describe_basis(expansion: Expansion) -> str:
    m, c = settings(expansion)
    return f"basis m={m}, c={c}: {expansion.size:,} functions"


def basis_fault(
    design: Design,
    params: Params,
    asked: Sequence[Request],
    information: float,
    coarse: Sequence[int],
) -> str | None:
    """What is wrong with the m and c that were given, if anything.

    Along the `coarse` factors the residuals have structure.
    """
    kernel, expansion = design.kernel_at(params), design.expansion
    truncation, boundary, tolerance = term_errors(kernel, expansion).T
    given = [any(asked[i] != Request() for i in group) for group in term_axes(expansion)]
    error = (truncation + boundary) * given
    if np.all(error <= 2 * tolerance) and not coarse:
        return None
    better = suited(
        design, params, [Request() for _ in asked], information, MODEST._replace(most=10**6)
    )
    waves = []
    for (factor, _, old), (_, _, new) in zip(expansion.waves(), better.waves(), strict=True):
        # No less is resolved than before.
        stretch = new.c / old.c if isinstance(old, Sine) and isinstance(new, Sine) else 1
        waves.append(
            replace(new, m=max(new.m, math.ceil(old.m * stretch * (3 if factor in coarse else 1))))
        )
    (m, c), (good_m, good_c) = settings(expansion), settings(better.with_waves(waves))
    fault = f"it loses up to {min(error.max(), 1):.0%} of the variance at the fitted rho"
    if np.all(error <= 2 * tolerance):
        fault = "the residuals still vary smoothly, on a finer scale than it can follow"
    return (
        f"The basis (m={m}, c={c}) is too poor for these data: {fault}. "
        f"Refit with m={good_m}, c={good_c}."
    )
