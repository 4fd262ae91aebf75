"""The basis that suits a fitted kernel: it fixes the fit's domain, and holds `fit.model`.

A basis has m functions along each axis, on a domain c times as wide as the inputs. The prior alone
asks for some m and c. Precise data ask for more: with α² the variance of a term and I the sum of
its rows' precisions, they can see any part of the spectrum that holds more than 1 / (α² I) of the
variance. That product is called the term's signal, and I the information.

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
from ._design import RegressionDesign

# Forecasts may go this many half-ranges from the center even where ρ is short.
_LEAST_C = 3.0
# Room for ρ to be this many times longer or shorter than at the mode.
_RHO_MARGIN = 1.4
# The same where ρ was fitted in a poor basis, which distorts it.
_UNTRUSTED_RHO_MARGIN = 3.0
# The most weights of a term over all its levels, which is 64 MiB.
_MOST_WEIGHTS = 2**23
# A basis is too coarse if the first function that it lacks has this ratio of signal to noise.
_MISSED_VISIBILITY = 3.0
# No basis with more functions than this in a term is advised. A kernel with no m costs less.
_MOST_ADVISED_FUNCTIONS = 20_000

# The fault of a basis that `misses_detail`, in the words that `basis_advice` takes.
DETAIL = "they are precise enough to see detail that it lacks"


class Resolution(NamedTuple):
    """How closely a basis is to follow what the data can see.

    Attributes:
        visibility: functions are added until the data would determine less than this share of the
            last one.
        boundary_sds: what the boundary may move the mean by, in units of the least posterior sd.
        most_c: the widest domain.
        most_functions: in a term, for each level.
        rho_margin: the factor by which ρ may differ from the one that is given.
    """

    visibility: float
    boundary_sds: float
    most_c: float
    most_functions: int
    rho_margin: float = _RHO_MARGIN


# For a basis that is only evaluated, where functions are cheap.
FINE = Resolution(visibility=1e-3, boundary_sds=0.1, most_c=64.0, most_functions=2**17)
# For one whose Gram matrix is factored, at a cost that is cubic in them.
COARSE = Resolution(visibility=0.1, boundary_sds=math.inf, most_c=16.0, most_functions=1536)


def _waves_of(expansion: Expansion) -> list[Sine | Harmonic]:
    """The basis of each axis that has an m."""
    return [wave for _, _, wave in expansion.waves()]


def _level_count(expansion: Expansion, term: int) -> int:
    """The number of separate curves in a term: the product of its categorical factors' levels."""
    count = 1
    for basis in expansion.axes(term):
        if isinstance(basis, Discrete) and not isinstance(basis, Cumulative):
            count *= basis.size
    return count


def as_requested(expansion: Expansion, requests: Sequence[Request]) -> Expansion:
    """The expansion with each m and c that the caller gave."""
    waves = []
    for wave, request in zip(_waves_of(expansion), requests, strict=True):
        if request.m:
            wave = replace(wave, m=request.m)
        if request.c and isinstance(wave, Sine):
            wave = replace(wave, c=request.c)
        waves.append(wave)
    return expansion.with_waves(waves)


def capped(
    expansion: Expansion, waves: Sequence[Sine | Harmonic], requests: Sequence[Request], most: int
) -> Expansion:
    """The expansion on `waves`. Those with no given m shrink until a term has `most` functions."""
    waves = list(waves)
    for term, axes in enumerate(term_axes(expansion)):
        room = min(most, _MOST_WEIGHTS // _level_count(expansion, term))
        excess = math.prod(waves[axis].size for axis in axes) / max(room, 16)
        if excess <= 1:
            continue

        free_axes = [axis for axis in axes if requests[axis].m is None]
        for axis in free_axes:
            shrunk = int(waves[axis].m / excess ** (1 / len(free_axes)))
            waves[axis] = replace(waves[axis], m=max(4, shrunk))
    return expansion.with_waves(waves)


def signals(design: RegressionDesign, params: Params, information: float) -> list[float]:
    """For each axis, the ratio of signal to noise: α² times the total precision of a level's rows.

    An axis that is in several terms takes the largest.
    """
    expansion = design.expansion
    log_alphas = []
    for part, slots in zip(design.parts, design.slots, strict=True):
        parameters = part.parameters | leaves(slots, params)
        log_alphas.append(float(parameters.get("alpha", 0.0)))

    by_factor = [0.0] * len(log_alphas)
    for term, factors in enumerate(expansion.terms):
        variance = math.exp(2 * sum(log_alphas[factor] for factor in factors))
        signal = variance * information / _level_count(expansion, term)
        for factor in factors:
            by_factor[factor] = max(by_factor[factor], signal)

    # Callers divide by these.
    return [by_factor[factor] + 1e-300 for factor, _, _ in expansion.waves()]


def sized_basis(
    design: RegressionDesign,
    params: Params,
    requests: Sequence[Request],
    information: float,
    resolution: Resolution,
) -> Expansion:
    """The expansion whose m and c suit the kernel at `params`, but for those in `requests`.

    `information` is the sum of the rows' precisions: more precise data see finer functions.
    """
    expansion = as_requested(design.expansion, requests)
    axis_signals = signals(design, params, information)
    axes_of_terms = term_axes(expansion)
    waves = _waves_of(expansion)

    for axis, spectrum in enumerate(spectra(design.kernel_at(params), expansion)):
        wave = waves[axis]
        signal = axis_signals[axis]
        # The errors of a term's axes add up.
        dimensions = max(len(axes) for axes in axes_of_terms if axis in axes)
        tolerance = spectrum.tolerance / dimensions

        if isinstance(wave, Sine) and requests[axis].c is None:
            unseen_error = max(resolution.boundary_sds / math.sqrt(signal), 1e-9)
            c = spectrum.size_c(wave, min(tolerance, unseen_error), resolution.rho_margin).c
            wave = replace(wave, c=min(max(c, _LEAST_C), resolution.most_c))

        if requests[axis].m is None:
            m_for_data = spectrum.resolve_m(wave, resolution.visibility / signal)
            m_for_prior = spectrum.size_m(wave, tolerance, resolution.rho_margin)
            wave = replace(wave, m=max(m_for_prior, m_for_data))
        waves[axis] = wave

    return capped(expansion, waves, requests, resolution.most_functions)


def covers(expansion: Expansion, wanted: Expansion) -> tuple[bool, bool]:
    """Whether a basis is as wide, and whether as fine, as the `wanted` one less half its margin."""
    with_margin = _widths_and_finenesses(expansion) * math.sqrt(_RHO_MARGIN)
    is_enough = with_margin >= _widths_and_finenesses(wanted)
    is_wide, is_fine = np.all(is_enough, axis=0).tolist()
    return is_wide, is_fine


def _widths_and_finenesses(expansion: Expansion) -> np.ndarray:
    """(axes, 2): c, and m / c, to which the highest frequency is proportional."""
    reaches = []
    for wave in _waves_of(expansion):
        c = wave.c if isinstance(wave, Sine) else 1
        reaches.append((c, wave.m / c))
    return np.array(reaches)


def describe_basis(expansion: Expansion) -> str:
    """A line for a summary."""
    m, c = settings(expansion)
    return f"basis m={m}, c={c}: {expansion.size:,} functions"


def misses_detail(
    design: RegressionDesign, params: Params, requests: Sequence[Request], information: float
) -> bool:
    """Whether the data could see the first function beyond an m that was given."""
    expansion = design.expansion
    axis_signals = signals(design, params, information)
    waves = _waves_of(expansion)

    for axis, spectrum in enumerate(spectra(design.kernel_at(params), expansion)):
        # Along several axes at once the signal is spread too thinly for this test.
        if [axis] not in term_axes(expansion) or not requests[axis].m:
            continue
        visible = spectrum.resolve_m(waves[axis], _MISSED_VISIBILITY / axis_signals[axis])
        if visible > max(waves[axis].m, 4):
            return True
    return False


def variance_warning(
    design: RegressionDesign, params: Params, requests: Sequence[Request]
) -> str | None:
    """How much prior variance the terms that were given their m lack; None if little.

    The result is a fault, in the words that `basis_advice` takes.
    """
    truncation, boundary, tolerance = term_errors(design.kernel_at(params), design.expansion).T
    was_given = [any(requests[axis].m for axis in axes) for axes in term_axes(design.expansion)]
    errors = np.where(was_given, truncation + boundary, 0.0)
    if np.all(errors <= 2 * tolerance):
        return None
    return f"it loses up to {min(errors.max(), 1):.0%} of the variance at the fitted rho"


def basis_advice(
    fault: str,
    design: RegressionDesign,
    params: Params,
    requests: Sequence[Request],
    information: float,
    trusted: bool,
) -> str:
    """The text of a `BasisWarning`, which states the `fault` and a better m and c.

    Unless the fitted ρ is `trusted`, the advice leaves room for a very different one.
    """
    margin = _RHO_MARGIN if trusted else _UNTRUSTED_RHO_MARGIN
    resolution = COARSE._replace(most_c=math.inf, most_functions=_MOST_WEIGHTS, rho_margin=margin)
    no_requests = [Request() for _ in requests]
    better = sized_basis(design, params, no_requests, information, resolution)

    waves = []
    for old, new in zip(_waves_of(design.expansion), _waves_of(better), strict=True):
        # A wider domain needs more functions to resolve as much as before.
        stretch = new.c / old.c if isinstance(old, Sine) and isinstance(new, Sine) else 1
        waves.append(replace(new, m=max(new.m, math.ceil(old.m * stretch))))

    term_sizes = [math.prod(waves[axis].size for axis in axes) for axes in term_axes(better)]
    if max(term_sizes) <= _MOST_ADVISED_FUNCTIONS:
        better_m, better_c = settings(better.with_waves(waves))
        advice = f"Refit with m={better_m}, c={better_c}."
    else:
        advice = "Refit with no m: given a kernel in place of an HSGP, a fit needs none."

    m, c = settings(design.expansion)
    return f"The basis (m={m}, c={c}) is too poor for these data: {fault}. {advice}"
