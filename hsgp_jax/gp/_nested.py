"""Bases over one domain that differ only in m, so that the smaller lies within the larger."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..bases._waves import Harmonic, Sine, Stretched
from ._expansion import Expansion
from ._sizing import term_axes


def with_sizes(expansion: Expansion, choose: Callable[[Any, int, int], Any]) -> Expansion:
    """With `choose(wave, axes, levels)` in place of each wave.

    `axes` is the most continuous axes that a term of it has, and `levels` the most functions that
    such a term's discrete axes have.
    """
    groups = term_axes(expansion)
    waves = []
    for index, (_, _, wave) in enumerate(expansion.waves()):
        terms = [term for term, group in enumerate(groups) if index in group]
        axes = max(len(groups[term]) for term in terms)
        levels = max(_levels(expansion, term) for term in terms)
        waves.append(choose(wave, axes, levels))
    return expansion.with_waves(waves)


def _levels(expansion: Expansion, term: int) -> int:
    shape = expansion.shape(term)
    return math.prod(shape[axis] for axis in expansion.split(term)[0])


def with_m(wave: Sine | Harmonic, m: float) -> Sine | Harmonic:
    return replace(wave, m=int(m))


def _resized(values: Array, axis: int, size: int) -> Array:
    """Cut to that size along an axis, or padded with zeros."""
    kept = jnp.split(values, [min(size, values.shape[axis])], axis)[0]
    padding = [(0, 0)] * values.ndim
    padding[axis] = (0, size - kept.shape[axis])
    return jnp.pad(kept, padding)


def embed(weights: Array, source: Expansion, target: Expansion) -> Array:
    """The `source`'s weights as the `target`'s, along the first axis.

    The functions that only one of them has are dropped, or get the weight 0.
    """
    if source == target:
        return weights
    rest = weights.shape[1:]
    terms = []
    for term, part in enumerate(source.slices):
        tensor = weights[part].reshape(*source.shape(term), *rest)
        for axis, (old, new) in enumerate(zip(source.axes(term), target.axes(term), strict=True)):
            if isinstance(old, Harmonic) and isinstance(new, Harmonic):
                # The constant and the cosines come first, and then the sines.
                cosines, sines = jnp.split(tensor, [old.size - old.m], axis)
                halves = [_resized(cosines, axis, new.size - new.m), _resized(sines, axis, new.m)]
                tensor = jnp.concatenate(halves, axis)
            else:
                tensor = _resized(tensor, axis, new.size)
        terms.append(tensor.reshape(-1, *rest))
    return jnp.concatenate(terms)


def _frequencies(basis: Any) -> np.ndarray:
    """Of each function, in steps of the plain sines or harmonics; 0 for a discrete basis."""
    if isinstance(basis, Harmonic):
        return basis.cosines()[0]
    if isinstance(basis, Sine):
        return np.arange(1, basis.m + 1) - (basis.extra if isinstance(basis, Stretched) else 0)
    return np.zeros(basis.size)


def octaves(coarse: Expansion, fine: Expansion, term: int) -> list[np.ndarray]:
    """For each axis of a `fine` term, how many octaves each function lies beyond the `coarse`."""
    found = []
    for old, new in zip(coarse.axes(term), fine.axes(term), strict=True):
        ratios = _frequencies(new) / max(_frequencies(old).max(), 1)
        found.append(np.ceil(np.log2(np.maximum(ratios, 1))).astype(np.int32))
    return found
