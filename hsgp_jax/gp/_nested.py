"""Bases over one domain that differ only in m, so that the smaller lies within the larger.

A basis that gains functions keeps those that it had. So weights carry over by padding with zeros,
which lets a fit grow its basis without starting again.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..bases._waves import Harmonic, Sine, Stretched
from ..kernels._base import Basis
from ._expansion import Expansion
from ._sizing import term_axes


def with_m(wave: Sine | Harmonic, m: float) -> Sine | Harmonic:
    """Return `wave` with another m, which is rounded down."""
    return replace(wave, m=int(m))


def _discrete_size(expansion: Expansion, term: int) -> int:
    """Return the number of functions that a term's discrete axes have together."""
    shape = expansion.shape(term)
    discrete, _ = expansion.split(term)
    return math.prod(shape[axis] for axis in discrete)


def with_sizes(expansion: Expansion, choose: Callable[[Any, int, int], Any]) -> Expansion:
    """Return `expansion` with `choose(wave, axes, levels)` in place of each wave.

    Among the terms that the wave belongs to, `axes` is the largest number of continuous axes, and
    `levels` the largest number of functions that the discrete axes have together.
    """
    axes_by_term = term_axes(expansion)

    waves = []
    for index, (_, _, wave) in enumerate(expansion.waves()):
        terms = [term for term, axes in enumerate(axes_by_term) if index in axes]
        axis_count = max(len(axes_by_term[term]) for term in terms)
        levels = max(_discrete_size(expansion, term) for term in terms)
        waves.append(choose(wave, axis_count, levels))
    return expansion.with_waves(waves)


def _cut_or_pad(values: Array, axis: int, size: int) -> Array:
    """Bring one axis to `size`, by cutting off its end or padding it with zeros."""
    kept, _ = jnp.split(values, [min(size, values.shape[axis])], axis)
    padding = [(0, 0)] * values.ndim
    padding[axis] = (0, size - kept.shape[axis])
    return jnp.pad(kept, padding)


def _embed_axis(weights: Array, axis: int, old: Basis, new: Basis) -> Array:
    """Carry one axis of a term's weights from the basis `old` to `new`."""
    if not (isinstance(old, Harmonic) and isinstance(new, Harmonic)):
        return _cut_or_pad(weights, axis, new.size)

    # The constant and the cosines come first, and then the sines.
    cosines, sines = jnp.split(weights, [old.size - old.m], axis)
    cosines = _cut_or_pad(cosines, axis, new.size - new.m)
    sines = _cut_or_pad(sines, axis, new.m)
    return jnp.concatenate([cosines, sines], axis)


def embed(weights: Array, source: Expansion, target: Expansion) -> Array:
    """Carry weights of shape (source.size, ...) over to the shape (target.size, ...).

    Functions that only the source has are dropped, and those that only the target has get 0.
    """
    if source == target:
        return weights

    trailing = weights.shape[1:]
    terms = []
    for term, part in enumerate(source.slices):
        tensor = weights[part].reshape(*source.shape(term), *trailing)
        for axis, (old, new) in enumerate(zip(source.axes(term), target.axes(term), strict=True)):
            tensor = _embed_axis(tensor, axis, old, new)
        terms.append(tensor.reshape(-1, *trailing))
    return jnp.concatenate(terms)


def _frequency_numbers(basis: Basis) -> np.ndarray:
    """Return each function's frequency in steps of the plain sines or harmonics; 0 if discrete."""
    if isinstance(basis, Harmonic):
        frequencies, _ = basis.cosines()
        return frequencies
    if isinstance(basis, Stretched):
        return np.arange(1, basis.m + 1) - basis.extra
    if isinstance(basis, Sine):
        return np.arange(1, basis.m + 1)
    return np.zeros(basis.size)


def octaves(coarse: Expansion, fine: Expansion, term: int) -> list[np.ndarray]:
    """Count how many octaves each function of a `fine` term lies beyond the `coarse` basis.

    Returns:
        For each axis, an integer for each function. It is 0 for those that `coarse` has too.
    """
    counts = []
    for coarse_basis, fine_basis in zip(coarse.axes(term), fine.axes(term), strict=True):
        highest_coarse = max(_frequency_numbers(coarse_basis).max(), 1)
        ratios = np.maximum(_frequency_numbers(fine_basis) / highest_coarse, 1)
        counts.append(np.ceil(np.log2(ratios)).astype(np.int32))
    return counts
