"""The basis of a fit with no matrix, and the white noise that stands in for what it leaves out."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._arrays import Params
from ...bases._sizing import PROFILE_GRID
from ...bases._waves import Sine
from ...gp._expansion import Expansion
from ...gp._sizing import Request, spectra, term_axes
from ...kernels._parts import parts
from ...kernels._stationary import Stationary
from ..model._design import Design, Rows
from ..model._sizing import as_requested, signals
from ..subspace._sites import distinct_sites

# Over the shortest scale of the basis, what is left out may be this visible. Or else, by the number
# of axes, that scale holds this few rows, so that each has its own.
_VISIBILITY, _ROWS_A_CELL = 0.03, {1: 0.25, 2: 0.4, 3: 0.5}
# What the boundary may take of the variance at the edge, for a ρ this much longer than expected.
_BOUNDARY, _MARGIN = 0.01, 1.3
# The most functions in a term, by its number of axes.
_MOST = {0: math.inf, 1: 2**22, 2: 2**21, 3: 2**20}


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


def fine_basis(
    design: Design, rows: Rows, params: Params, requests: Sequence[Request], information: float
) -> SizedBasis:
    """A basis that holds all that the rows can see, but for any m or c in `requests`.

    `information` is the sum of the rows' precisions.
    """
    expansion, n = as_requested(design.expansion, requests), len(rows.columns)
    axes, along = list(expansion.waves()), spectra(design.kernel_at(params), expansion)
    strengths, groups = signals(design, params, information), term_axes(expansion)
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
            visible = spectrum.resolve_m(wave, _VISIBILITY / strengths[i])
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
            at = np.argmax((enough & (tail < 0.1)) | (n / cells < _ROWS_A_CELL[min(len(sines), 3)]))
            for i, wave in sines.items():
                waves[i] = replace(
                    wave, m=requests[i].m or max(wave.m, math.ceil(counts[i][at] * wave.c) + 4)
                )
            directions *= min(
                float(np.ravel(cells)[at]), math.prod(waves[i].size / w.c for i, w in sines.items())
            )
        seen.append(min(directions, n))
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
    expansion, columns = design.expansion, []
    along = spectra(design.kernel_at(params), expansion) if params else None
    for i, (factor, axis, wave) in enumerate(expansion.waves()):
        if factor in design.terms[term]:
            x = rows.inputs[factor][:, axis]
            x = x - wave.center if isinstance(wave, Sine) else 2 * np.pi * wave.phase(x)
            columns.append(x / (along[i].rho if along else x.std() or 1.0))
    apart = 1e9 if along else 2 * sum(map(np.ptp, columns))
    every = parts(design.kernel)
    return np.transpose(
        [*columns, *(apart * rows.inputs[i][:, 0] for i in design.terms[term] if every[i].levels)]
    )


def spectrum_of(design: Design, params: Params) -> tuple[Array, Array]:
    """The weights' prior variances S, and the share of each term's variance beyond its basis."""
    kernel, kept = design.kernel_at(params), []
    for part, bases in zip(parts(kernel), design.expansion.bases, strict=True):
        share = jnp.ones(())
        if isinstance(part.factor, Stationary):
            # The trapezoid rule from frequency zero, which the boundary does not disturb.
            grids = [np.arange(b.m + 1) * (np.pi / 2) / b.half_length for b in bases]
            density = part.factor.spectral_density(
                jnp.stack(jnp.meshgrid(*grids, indexing="ij"), -1)
            )
            for b in reversed(bases):
                density = density @ np.r_[0.5, np.ones(b.m)] / (2 * b.half_length)
            share = jnp.fmin(density / part.factor.alpha**2, 1)
        kept.append(share)
    tails = [1 - math.prod(kept[i] for i in term) for term in design.terms]
    return design.expansion.scales(kernel) ** 2, jnp.stack(tails)
