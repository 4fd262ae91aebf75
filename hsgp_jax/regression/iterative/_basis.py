"""The basis of a fit with no matrix, and where its rows lie in it.

Functions are added until the rest of the spectrum is invisible to the rows, or finer than their
spacing. That rest is the term's *tail*. A *cell* is a box whose sides are the shortest scale of the
basis, and the *visibility* of the tail is its variance over that of the mean noise in a cell.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Params
from ...bases._sizing import PROFILE_GRID
from ...bases._waves import Sine
from ...gp._expansion import Expansion
from ...gp._sizing import Request, spectra, term_axes
from ..model._design import RegressionDesign, Rows
from ..model._sizing import as_requested, signals
from ..subspace._sites import distinct_sites
from ._low_frequencies import NARROW_C, broad_size, sines_needed

# A tail that is less visible than this may be left out.
_MOST_VISIBILITY = 0.03
# By the number of axes: with this few rows in a cell, each row has a tail of its own.
_ROWS_A_CELL = {1: 0.25, 2: 0.4, 3: 0.5}
# The share of the variance at the edge that the boundary may take.
_BOUNDARY_SHARE = 0.01
# The basis suits a ρ that is this many times longer than expected, since the search will move it.
_RHO_MARGIN = 1.3
# The most functions in a term, by its number of axes, which bounds the memory of a transform.
_MOST_FUNCTIONS = {0: math.inf, 1: 2**22, 2: 2**21, 3: 2**20}
# Up to this many functions cost less than compiling for another basis.
_CHEAP_FUNCTIONS = 2**17
# A split is approximate, so a term is split only if it would otherwise have more functions.
_SPLIT_SIZE = 2**16
# And only if that makes it this many times smaller.
_SPLIT_GAIN = 1.5


class SizedBasis(NamedTuple):
    """A basis for some rows."""

    expansion: Expansion
    seen: list[float]  # roughly, the directions of each term that the data can see
    feasible: bool  # whether every term is small enough to use


def _crowding(x: np.ndarray, waves: Sequence[Sine]) -> float:
    """How much denser the (n, D) rows are, around a typical one, than if they filled the range."""
    n, axes = x.shape
    # Even rows would put about eight in each box.
    side = max(int((n / 8) ** (1 / axes)), 1)
    low = np.array([wave.center - wave.half_range for wave in waves])
    width = np.array([2 * wave.half_range for wave in waves])
    corners = np.minimum(np.floor((x - low) / width * side), side - 1)

    box = distinct_sites(corners, np.ones(n)).index[:, 0]
    typical_count = float(np.median(np.bincount(box)[box]))
    return max(typical_count * side**axes / n, 1.0)


def _narrowed(sines: dict[int, Sine], size: int) -> dict[int, Sine]:
    """Those of a term's axes that are worth a split, with the same last frequency as before."""
    narrow = {}
    for axis, wave in sines.items():
        if wave.c > 1.2 * NARROW_C:
            near = replace(wave, c=NARROW_C)
            as_fine = math.ceil(wave.m * NARROW_C / wave.c)
            narrow[axis] = replace(near, m=max(as_fine, sines_needed(near)))

    fine_share = math.prod(wave.m / sines[axis].m for axis, wave in narrow.items())
    broad_share = math.prod(broad_size(wave) / sines[axis].m for axis, wave in narrow.items())
    is_worthwhile = size > _SPLIT_SIZE and _SPLIT_GAIN * (fine_share + broad_share) < 1
    return narrow if is_worthwhile else {}


def narrow_axes(
    design: RegressionDesign, has_tail: Sequence[bool], params: Params
) -> frozenset[int]:
    """The axes, among `waves()`, whose boundary is too near for these ρ and which can be split."""
    expansion = design.expansion
    along = spectra(design.kernel_at(params), expansion)
    given: set[int] = set()
    for group, is_tailed in zip(term_axes(expansion), has_tail, strict=True):
        if not is_tailed:
            given.update(group)

    narrow = set()
    for axis, (_, _, wave) in enumerate(expansion.waves()):
        if not isinstance(wave, Sine) or axis in given or wave.m < sines_needed(wave):
            continue
        longer = replace(along[axis], rho=_RHO_MARGIN * along[axis].rho)
        boundary_error = longer.errors(wave)[1]
        if boundary_error > 3 * _BOUNDARY_SHARE:
            narrow.add(axis)
    return frozenset(narrow)


class _Axis(NamedTuple):
    """What is known of one axis before it is sized."""

    x: np.ndarray
    spectrum: Any  # from `spectra`
    strength: float  # its term's variance times the sum of the rows' precisions
    request: Request


def _with_boundary(wave: Sine, axis: _Axis, term_axes_count: int) -> Sine:
    """The sines with a c that suits their ρ."""
    if term_axes_count > 2:
        # The cost of a wide boundary is cubed.
        share = 3 * _BOUNDARY_SHARE
    elif axis.spectrum.rho < wave.half_range / 4:
        share = _BOUNDARY_SHARE
    else:
        # A long ρ needs few functions, so a wide boundary costs little.
        share = _BOUNDARY_SHARE**2
    return axis.spectrum.size_c(wave, share, _RHO_MARGIN)


def _with_harmonics(wave: Any, axis: _Axis, spare: float) -> Any:
    """A periodic axis with all the harmonics that would be visible at a ρ `spare` times shorter."""
    # Harmonics that are missing have no tail to stand in, and would hold ρ back.
    shorter = replace(axis.spectrum, rho=axis.spectrum.rho / spare)
    visible = shorter.resolve_m(wave, _MOST_VISIBILITY / axis.strength)
    accurate = axis.spectrum.size_m(wave, 1e-4, _RHO_MARGIN)
    return replace(wave, m=max(accurate, visible))


def _with_sines(
    sines: Sequence[Sine], axes: Sequence[_Axis], term_axes_count: int, spare: float
) -> tuple[list[Sine], float]:
    """One term's sines with their m, and roughly how many directions of them the rows see."""
    x = np.transpose([axis.x for axis in axes])
    n = len(x)
    crowding = _crowding(x, sines)

    # For each cutoff on the grid: the cells along each axis, and in all where the rows are.
    counts = [
        PROFILE_GRID / axis.spectrum.rho * 2 * wave.half_range / np.pi
        for wave, axis in zip(sines, axes, strict=True)
    ]
    cells = np.ravel(math.prod(np.maximum(count, 1) for count in counts)) / crowding
    tail = sum(axis.spectrum.tail for axis in axes)
    is_invisible = tail * max(axis.strength for axis in axes) / cells < _MOST_VISIBILITY
    parts_rows = n / cells < _ROWS_A_CELL[min(len(sines), 3)]
    cutoff = np.argmax((is_invisible & (tail < 0.1)) | parts_rows)

    # Rows that are off a lattice lie closer in pairs, where a tail that shows is not white.
    is_lattice = math.prod(len(np.unique(column)) for column in x.T) < 4 * n
    has_close_pairs = not is_lattice and not is_invisible[cutoff]

    sized = []
    for wave, axis, by_cutoff in zip(sines, axes, counts, strict=True):
        count = by_cutoff[cutoff]
        if term_axes_count == 1:
            ample = min(spare * count, _CHEAP_FUNCTIONS / wave.c, by_cutoff[np.argmax(parts_rows)])
            count = max(count, ample)
        elif has_close_pairs and len(sines) == term_axes_count:
            room = _CHEAP_FUNCTIONS / (cells[cutoff] * crowding)
            count *= np.clip(room ** (1 / term_axes_count), 1, spare)
        m = axis.request.m or max(wave.m, math.ceil(count * wave.c) + 4)
        sized.append(replace(wave, m=m))

    within_range = math.prod(wave.size / wave.c for wave in sized)
    return sized, min(float(cells[cutoff]), within_range)


def _sized_term(waves: list[Any], axes: Sequence[_Axis], spare: float) -> tuple[list[Any], float]:
    """One term's waves with their m and c, and roughly how many directions the rows see."""
    waves = list(waves)
    sines = []
    directions = 1.0
    for i, axis in enumerate(axes):
        if not axis.request.m:
            waves[i] = replace(waves[i], m=4)
        if isinstance(waves[i], Sine):
            sines.append(i)
            if not axis.request.c:
                waves[i] = _with_boundary(waves[i], axis, len(axes))
            continue
        if not axis.request.m:
            waves[i] = _with_harmonics(waves[i], axis, spare if len(axes) == 1 else 1)
        directions *= waves[i].size

    if sines:
        unsized = [waves[i] for i in sines]
        sized, seen = _with_sines(unsized, [axes[i] for i in sines], len(axes), spare)
        directions *= seen
        for i, wave in zip(sines, sized, strict=True):
            waves[i] = wave

    if not any(axis.request.m for axis in axes):
        free = {i: waves[i] for i in sines if not axes[i].request.c}
        for i, wave in _narrowed(free, math.prod(wave.size for wave in waves)).items():
            waves[i] = wave
    return waves, directions


def fine_basis(
    design: RegressionDesign,
    rows: Rows,
    params: Params,
    requests: Sequence[Request],
    information: float,
    spare: float = 1.0,
) -> SizedBasis:
    """A basis that holds all that the rows can see, but for any m or c in `requests`.

    `information` is the sum of the rows' precisions. Terms whose functions are cheap reach up to
    `spare` times as high.
    """
    expansion = as_requested(design.expansion, requests)
    along = spectra(design.kernel_at(params), expansion)
    strengths = signals(design, params, information)
    waves = []
    axes = []
    for i, (factor, column, wave) in enumerate(expansion.waves()):
        waves.append(wave)
        axes.append(_Axis(rows.inputs[factor][:, column], along[i], strengths[i], requests[i]))

    groups = term_axes(expansion)
    seen = []
    for group in groups:
        sized, directions = _sized_term([waves[i] for i in group], [axes[i] for i in group], spare)
        for i, wave in zip(group, sized, strict=True):
            waves[i] = wave
        seen.append(min(directions, len(rows.columns)))
    expansion = expansion.with_waves(waves)

    def is_feasible(term: int) -> bool:
        is_given = all(requests[i].m for i in groups[term])
        return is_given or math.prod(expansion.shape(term)) <= _MOST_FUNCTIONS[len(groups[term])]

    return SizedBasis(expansion, seen, all(map(is_feasible, range(len(groups)))))


def places(design: RegressionDesign, rows: Rows, params: Params | None, term: int) -> np.ndarray:
    """Coordinates in which to find a row's neighbors: a term's inputs in units of ρ, (n, D).

    Without `params` the unit is each input's sd. Different levels lie far apart.
    """
    factors = design.terms[term]
    along = spectra(design.kernel_at(params), design.expansion) if params else None

    columns = []
    for axis, (factor, column, wave) in enumerate(design.expansion.waves()):
        if factor not in factors:
            continue
        x = rows.inputs[factor][:, column]
        x = x - wave.center if isinstance(wave, Sine) else 2 * np.pi * wave.phase(x)
        unit = along[axis].rho if along else x.std() or 1.0
        columns.append(x / unit)

    apart = 1e9 if along else 2 * sum(map(np.ptp, columns))
    levels = [apart * rows.inputs[i][:, 0] for i in factors if design.parts[i].levels]
    return np.transpose(columns + levels)
