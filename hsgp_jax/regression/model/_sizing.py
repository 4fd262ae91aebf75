"""The basis that suits a fitted kernel: it fixes the fit's domain, and holds `fit.model`.

Nothing here reads the ρ that the kernel was built with, so a fit does not depend on the units of x.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._arrays import Params
from ...bases._discrete import Cumulative, Discrete
from ...bases._waves import Harmonic, Sine
from ...gp._expansion import Expansion
from ...gp._sizing import Request, settings, spectra, term_axes, term_errors
from ...priors._hyperparameters import leaves
from ._design import Design

# Forecasts may go this many half-ranges from the center even where ρ is short.
_LEAST_C = 3.0
# Room for ρ to be this much longer or shorter than at the mode.
_MARGIN = 1.4


class Resolution(NamedTuple):
    # Functions are added until the data would determine less than this share of the last one.
    visibility: float
    # What the boundary may move the mean by, in units of the least posterior sd.
    boundary: float
    most_c: float
    most: int  # functions in a term, for each level
    margin: float = _MARGIN


# For a basis that is only evaluated, and for one whose Gram matrix is factored.
FINE = Resolution(1e-3, 0.1, 64.0, 2**17)
COARSE = Resolution(0.1, math.inf, 16.0, 1536)
_MOST_WEIGHTS = 2**23
# A basis is too coarse if the first function that it lacks would be this visible.
_MISSED = 3.0
# No basis with more functions than this in a term is advised.
_MOST_ADVISED = 20_000
DETAIL = "they are precise enough to see detail that it lacks"


def _levels(expansion: Expansion, term: int) -> int:
    axes = expansion.axes(term)
    return math.prod(
        b.size for b in axes if isinstance(b, Discrete) and not isinstance(b, Cumulative)
    )


def capped(
    expansion: Expansion, waves: Sequence[Sine | Harmonic], requests: Sequence[Request], most: int
) -> Expansion:
    """`waves`, with those whose m was not asked for shrunk to `most` functions a term."""
    waves = list(waves)
    for term, group in enumerate(term_axes(expansion)):
        room = max(min(most, _MOST_WEIGHTS // _levels(expansion, term)), 16)
        free = [i for i in group if requests[i].m is None]
        excess = math.prod(waves[i].size for i in group) / room
        for i in free if excess > 1 else ():
            waves[i] = replace(waves[i], m=max(4, int(waves[i].m / excess ** (1 / len(free)))))
    return expansion.with_waves(waves)


def as_requested(expansion: Expansion, requests: Sequence[Request]) -> Expansion:
    """The expansion with each m and c that the caller gave."""
    waves = []
    for (_, _, wave), request in zip(expansion.waves(), requests, strict=True):
        wave = replace(wave, m=request.m or wave.m)
        waves.append(replace(wave, c=request.c) if request.c and isinstance(wave, Sine) else wave)
    return expansion.with_waves(waves)


def signals(design: Design, params: Params, information: float) -> list[float]:
    """For each axis, the ratio of signal to noise: α² times the total precision of a level's rows.

    An axis that is in several terms takes the largest.
    """
    expansion = design.expansion
    pairs = zip(design.parts, design.slots, strict=True)
    held = [part.parameters | leaves(slots, params) for part, slots in pairs]
    logs = [sum(float(held[j].get("alpha", 0.0)) for j in t) for t in expansion.terms]
    terms = [math.exp(2 * log) * information / _levels(expansion, t) for t, log in enumerate(logs)]
    return [
        max(signal for signal, term in zip(terms, expansion.terms, strict=True) if factor in term)
        + 1e-300
        for factor, _, _ in expansion.waves()
    ]


def sized_basis(
    design: Design,
    params: Params,
    requests: Sequence[Request],
    information: float,
    resolution: Resolution,
) -> Expansion:
    """The expansion whose m and c suit the kernel at `params`, but for those in `requests`.

    `information` is the sum of the rows' precisions: more precise data see finer functions.
    """
    expansion = as_requested(design.expansion, requests)
    strengths = signals(design, params, information)
    groups = term_axes(expansion)
    waves = [wave for _, _, wave in expansion.waves()]
    for i, spectrum in enumerate(spectra(design.kernel_at(params), expansion)):
        wave = waves[i]
        tolerance = spectrum.tolerance / max(len(group) for group in groups if i in group)
        if isinstance(wave, Sine) and requests[i].c is None:
            images = min(tolerance, max(resolution.boundary / math.sqrt(strengths[i]), 1e-9))
            c = spectrum.size_c(wave, images, resolution.margin).c
            wave = replace(wave, c=min(max(c, _LEAST_C), resolution.most_c))
        if requests[i].m is None:
            seen = spectrum.resolve_m(wave, resolution.visibility / strengths[i])
            wave = replace(wave, m=max(spectrum.size_m(wave, tolerance, resolution.margin), seen))
        waves[i] = wave
    return capped(expansion, waves, requests, resolution.most)


def covers(expansion: Expansion, wanted: Expansion) -> tuple[bool, bool]:
    """Whether a basis is as wide, and whether as fine, as the `wanted` one less its margin."""

    def reach(wave: Sine | Harmonic) -> tuple[float, float]:
        return (wave.c, wave.m / wave.c) if isinstance(wave, Sine) else (1, wave.m)

    ours, theirs = (
        np.array([reach(wave) for _, _, wave in e.waves()]) for e in (expansion, wanted)
    )
    wide, fine = np.all(ours * math.sqrt(_MARGIN) >= theirs, axis=0).tolist()
    return wide, fine


def describe_basis(expansion: Expansion) -> str:
    m, c = settings(expansion)
    return f"basis m={m}, c={c}: {expansion.size:,} functions"


def misses_detail(
    design: Design, params: Params, requests: Sequence[Request], information: float
) -> bool:
    """Whether the data could see the first function beyond an m that was given."""
    expansion = design.expansion
    strengths = signals(design, params, information)
    axes = zip(spectra(design.kernel_at(params), expansion), expansion.waves(), strict=True)
    # Along several axes at once the signal is spread too thinly for this test.
    return any(
        [i] in term_axes(expansion)
        and requests[i].m
        and max(wave.m, 4) < spectrum.resolve_m(wave, _MISSED / strengths[i])
        for i, (spectrum, (_, _, wave)) in enumerate(axes)
    )


def variance_warning(design: Design, params: Params, requests: Sequence[Request]) -> str | None:
    """How much prior variance the terms that were given their m lack, in words; None if little."""
    truncation, boundary, tolerance = term_errors(design.kernel_at(params), design.expansion).T
    given = [any(requests[i].m for i in group) for group in term_axes(design.expansion)]
    error = (truncation + boundary) * given
    if np.all(error <= 2 * tolerance):
        return None
    return f"it loses up to {min(error.max(), 1):.0%} of the variance at the fitted rho"


def basis_advice(
    fault: str,
    design: Design,
    params: Params,
    requests: Sequence[Request],
    information: float,
    trusted: bool,
) -> str:
    """A warning that states the `fault` and a better m and c.

    Unless the fitted ρ is `trusted`, the advice leaves room for a very different one.
    """
    resolution = COARSE._replace(
        most_c=math.inf, most=_MOST_WEIGHTS, margin=_MARGIN if trusted else 3.0
    )
    better = sized_basis(design, params, [Request() for _ in requests], information, resolution)
    waves = []
    for (_, _, old), (_, _, new) in zip(design.expansion.waves(), better.waves(), strict=True):
        # No less is resolved than before.
        stretch = new.c / old.c if isinstance(old, Sine) and isinstance(new, Sine) else 1
        waves.append(replace(new, m=max(new.m, math.ceil(old.m * stretch))))
    advice = "Refit with no m: given a kernel in place of an HSGP, a fit needs none."
    sizes = [math.prod(waves[i].size for i in group) for group in term_axes(better)]
    if max(sizes) <= _MOST_ADVISED:
        advice = "Refit with m={}, c={}.".format(*settings(better.with_waves(waves)))
    m, c = settings(design.expansion)
    return f"The basis (m={m}, c={c}) is too poor for these data: {fault}. {advice}"
