"""The basis of a fit with no matrix, and where its rows lie in it."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._arrays import Params
from ...bases._sizing import PROFILE_GRID
from ...bases._waves import Sine
from ...gp._expansion import Expansion
from ...gp._sizing import Request, spectra, term_axes
from ..model._design import Design, Rows
from ..model._sizing import as_requested, signals
from ..subspace._sites import distinct_sites
from ._low_frequencies import NARROW_C, broad_size, sines_needed

# Over the shortest scale of the basis, what is left out may be this visible. Or else, by the number
# of axes, that scale holds this few rows, so that each has its own.
_VISIBILITY = 0.03
_ROWS_A_CELL = {1: 0.25, 2: 0.4, 3: 0.5}
# What the boundary may take of the variance at the edge, for a ρ this much longer than expected.
_BOUNDARY = 0.01
_MARGIN = 1.3
# The most functions in a term, by its number of axes.
_MOST = {0: math.inf, 1: 2**22, 2: 2**21, 3: 2**20}
# Up to this many functions cost less than compiling for another basis.
_CHEAP = 2**17
# A term is split if its boundary would take it beyond this many functions, and to this many times
# as many as the split has.
_SPLIT_SIZE = 2**16
_SPLIT_GAIN = 1.5


class SizedBasis(NamedTuple):
    expansion: Expansion
    seen: list[float]  # roughly, the directions of each term that the data can see
    feasible: bool


def _crowding(x: np.ndarray, waves: Sequence[Sine]) -> float:
    """How much denser the rows are, around a typical one, than if they filled their range."""
    side = max(int((len(x) / 8) ** (1 / x.shape[1])), 1)
    low, width = np.transpose([(w.center - w.half_range, 2 * w.half_range) for w in waves])
    boxes = np.minimum(np.floor((x - low) / width * side), side - 1)
    box = distinct_sites(boxes, np.ones(len(x))).index[:, 0]
    return max(float(np.median(np.bincount(box)[box])) * side ** x.shape[1] / len(x), 1.0)


def _narrowed(sines: dict[int, Sine], size: int) -> dict[int, Sine]:
    """Those of a term's axes that are worth a split, with the same last frequency as before."""
    narrow = {}
    for i, wave in sines.items():
        if wave.c > 1.2 * NARROW_C:
            least = sines_needed(near := replace(wave, c=NARROW_C))
            narrow[i] = replace(near, m=max(math.ceil(wave.m * NARROW_C / wave.c), least))
    fine = math.prod(wave.m / sines[i].m for i, wave in narrow.items())
    broad = math.prod(broad_size(wave) / sines[i].m for i, wave in narrow.items())
    return narrow if size > _SPLIT_SIZE and _SPLIT_GAIN * (fine + broad) < 1 else {}


def narrow_axes(design: Design, tailed: Sequence[bool], params: Params) -> frozenset[int]:
    """The axes, among `waves()`, whose boundary is too near for these ρ and which can be split."""
    expansion = design.expansion
    along = spectra(design.kernel_at(params), design.expansion)
    pairs = zip(term_axes(expansion), tailed, strict=True)
    given = {i for group, free in pairs for i in group if not free}
    return frozenset(
        i
        for i, (_, _, wave) in enumerate(expansion.waves())
        if isinstance(wave, Sine) and i not in given and wave.m >= sines_needed(wave)
        if replace(along[i], rho=_MARGIN * along[i].rho).errors(wave)[1] > 3 * _BOUNDARY
    )


def fine_basis(
    design: Design,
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
    n = len(rows.columns)
    axes = list(expansion.waves())
    along = spectra(design.kernel_at(params), expansion)
    strengths = signals(design, params, information)
    groups = term_axes(expansion)
    waves = [
        wave if r.m else replace(wave, m=4) for (_, _, wave), r in zip(axes, requests, strict=True)
    ]
    for i, (wave, spectrum) in enumerate(zip(waves, along, strict=True)):
        if isinstance(wave, Sine) and not requests[i].c:
            # A long ρ needs few functions, so a wide boundary costs little, unless it is cubed.
            cubed = any(i in group and len(group) > 2 for group in groups)
            boundary = _BOUNDARY ** (1 if spectrum.rho < wave.half_range / 4 else 2)
            boundary = 3 * _BOUNDARY if cubed else boundary
            waves[i] = spectrum.size_c(wave, boundary, _MARGIN)
        elif not isinstance(wave, Sine) and not requests[i].m:
            # Harmonics that are missing have no tail to stand in, and would hold ρ back.
            margin = spare if [i] in groups else 1
            shorter = replace(spectrum, rho=spectrum.rho / margin)
            visible = shorter.resolve_m(wave, _VISIBILITY / strengths[i])
            m = max(spectrum.size_m(wave, 1e-4, _MARGIN), visible)
            waves[i] = replace(wave, m=m)
    seen = []
    for group in groups:
        sines = {i: wave for i in group if isinstance(wave := waves[i], Sine)}
        directions = float(math.prod(waves[i].size for i in group if i not in sines))
        if sines:
            # The range in cells of the shortest scale, for each cutoff on the grid.
            x = np.transpose([rows.inputs[axes[i][0]][:, axes[i][1]] for i in sines])
            counts = {
                i: PROFILE_GRID / along[i].rho * 2 * w.half_range / np.pi for i, w in sines.items()
            }
            crowding = _crowding(x, list(sines.values()))
            cells = math.prod(np.maximum(c, 1) for c in counts.values()) / crowding
            tail = sum(along[i].tail for i in sines)
            enough = tail * max(strengths[i] for i in sines) / cells < _VISIBILITY
            own = n / cells < _ROWS_A_CELL[min(len(sines), 3)]
            at = np.argmax((enough & (tail < 0.1)) | own)
            # Rows that are off a lattice lie closer in pairs, where a tail that shows is not white.
            lattice = math.prod(len(np.unique(column)) for column in x.T) < 4 * n
            scattered = not lattice and not np.ravel(enough)[at] and len(sines) == len(group)
            for i, wave in sines.items():
                count = counts[i][at]
                if len(group) == 1:
                    count = max(
                        count, min(spare * count, _CHEAP / wave.c, counts[i][np.argmax(own)])
                    )
                elif scattered:
                    count *= np.clip(
                        (_CHEAP / (np.ravel(cells)[at] * crowding)) ** (1 / len(group)), 1, spare
                    )
                waves[i] = replace(
                    wave, m=requests[i].m or max(wave.m, math.ceil(count * wave.c) + 4)
                )
            directions *= min(
                float(np.ravel(cells)[at]), math.prod(waves[i].size / w.c for i, w in sines.items())
            )
        seen.append(min(directions, n))
    for group in (g for g in groups if not any(requests[i].m for i in g)):
        sines = {i: w for i in group if isinstance(w := waves[i], Sine) and not requests[i].c}
        for i, wave in _narrowed(sines, math.prod(waves[i].size for i in group)).items():
            waves[i] = wave
    expansion = expansion.with_waves(waves)
    feasible = all(
        math.prod(expansion.shape(t)) <= _MOST[len(group)] or all(requests[i].m for i in group)
        for t, group in enumerate(groups)
    )
    return SizedBasis(expansion, seen, feasible)


def places(design: Design, rows: Rows, params: Params | None, term: int) -> np.ndarray:
    """Coordinates in which to find a row's neighbors: a term's inputs in units of ρ, (n, D).

    Without `params` the unit is each input's sd. Different levels lie far apart.
    """
    expansion = design.expansion
    columns = []
    along = spectra(design.kernel_at(params), expansion) if params else None
    for i, (factor, axis, wave) in enumerate(expansion.waves()):
        if factor in design.terms[term]:
            x = rows.inputs[factor][:, axis]
            x = x - wave.center if isinstance(wave, Sine) else 2 * np.pi * wave.phase(x)
            columns.append(x / (along[i].rho if along else x.std() or 1.0))
    apart = 1e9 if along else 2 * sum(map(np.ptp, columns))
    every = design.parts
    return np.transpose(
        [*columns, *(apart * rows.inputs[i][:, 0] for i in design.terms[term] if every[i].levels)]
    )
