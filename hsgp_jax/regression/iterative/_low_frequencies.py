"""A long ρ on a narrow basis: the spectrum is split in two, as in Ewald's sums.

With a window g = (1 + q) exp(-q), where q = ω²/ω₀², the part S·(1 - g) has a range of a few 1/ω₀,
so a near boundary does it little harm. The rest, S·g, is smooth. It needs no boundary, being an
integral over a few frequencies that crowd toward zero. Within the data those waves are sums of the
basis's first sines, so their weights are *folded* into it, and one transform serves both parts.
"""

import math
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np

from ..._arrays import Numeric, dot, namespace
from ...bases._waves import Sine
from ...gp._expansion import Expansion
from ...gp._sizing import term_axes

# The c of an axis that is split.
NARROW_C = 1.25
# The share of the padding over which the broad part is right.
SOUND = 0.3
# ω₀ times the padding, and the last frequency over ω₀.
_CUTOFF = 3.0
_REACH = 3.0
# Frequencies lie this far apart, over the half range. Near zero that shrinks by `_RATE` in the log
# from each to the next, down to this share, which serves a ρ of twenty times the range.
_SPACING = 2.0
_RATE = 0.7
_CLOSEST = 0.01


def _cutoff(wave: Sine) -> float:
    return _CUTOFF / (wave.half_length - wave.half_range)


def sines_needed(wave: Sine) -> int:
    """How many of an axis's sines it takes to follow the broad part."""
    return math.ceil(2 * _REACH * _cutoff(wave) * 2 * wave.half_length / np.pi)


def _quadrature(wave: Sine) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for ∫ dω from zero: the midpoint rule, in a stretched variable."""
    spacing = _SPACING / wave.half_range
    count = _REACH * _cutoff(wave) / spacing + math.log(1 / _CLOSEST) / _RATE
    t = _RATE * (np.arange(math.ceil(count)) + 0.5)
    inner = _CLOSEST * np.sinh(t)
    return spacing / _RATE * np.arcsinh(inner), spacing * _CLOSEST * np.cosh(t) / np.hypot(1, inner)


def broad_size(wave: Sine) -> int:
    return 2 * len(_quadrature(wave)[0])


def _window(wave: Sine, omega: np.ndarray) -> np.ndarray:
    q = (omega / _cutoff(wave)) ** 2
    return (1 + q) * np.exp(-q)


def _in_sines(wave: Sine) -> np.ndarray:
    """The (broad functions, sines) weights that give the nodes' cosines, then their sines."""
    (omega, weights) = _quadrature(wave)
    first = replace(wave, m=sines_needed(wave))
    reach = wave.half_range + SOUND * (wave.half_length - wave.half_range)
    x = reach * np.cos(np.linspace(0, np.pi, 4 * first.m))
    angles = np.outer(x, omega)
    gains = np.sqrt(weights * _window(wave, omega) / np.pi)
    waves = np.hstack([np.cos(angles) * gains, np.sin(angles) * gains])
    return np.linalg.lstsq(first.features((x / wave.half_length + 1) / 4), waves, rcond=1e-7)[0].T


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Nodes:
    """Stands in for a `Sine`, to have a kernel's spectral density at other frequencies."""

    omega: np.ndarray

    def frequencies(self) -> np.ndarray:
        return self.omega


class Fold(eqx.Module):
    """The linear map from one term's broad weights to the weights of the whole basis."""

    matrices: tuple[Numeric | None, ...]  # for each axis of the term; None where it is not split
    shape: tuple[int, ...] = eqx.field(static=True)
    # The numbers of weights before the term's and after them.
    padding: tuple[int, int] = eqx.field(static=True)

    @property
    def broad_shape(self) -> tuple[int, ...]:
        pairs = zip(self.shape, self.matrices, strict=True)
        return tuple(size if matrix is None else len(matrix) for size, matrix in pairs)

    def __call__(self, broad: Numeric) -> Numeric:
        xp = namespace(broad)
        tensor = broad.reshape(self.broad_shape)
        product = np.matmul if xp is np else dot
        for axis, matrix in enumerate(self.matrices):
            if matrix is not None:
                tensor = xp.moveaxis(product(xp.moveaxis(tensor, axis, -1), matrix), -1, axis)
        missing = [(0, size - held) for size, held in zip(self.shape, tensor.shape, strict=True)]
        return xp.pad(xp.pad(tensor, missing).ravel(), self.padding)


def folded(folds: tuple[Fold, ...], weights: Numeric, size: int) -> Numeric:
    """The `size` weights of the basis, from `weights` that go on with those of each fold."""
    total = weights[:size]
    start = size
    for fold in folds:
        total = total + fold(weights[start : (start := start + math.prod(fold.broad_shape))])
    return total


class Split(NamedTuple):
    """The broad part of one term."""

    term: int
    nodes: Expansion  # of that term alone, whose scales are the root of S at the nodes
    fold: Fold
    rest: np.ndarray  # 1 - g, for each of the term's functions


def splits(expansion: Expansion, narrow: frozenset[int]) -> list[Split]:
    """A `Split` for each term with any of the `narrow` axes, which count along `waves()`."""
    waves = [wave for _, _, wave in expansion.waves()]
    out = []
    split = {i: wave for i in narrow if isinstance(wave := waves[i], Sine)}
    nodes = expansion.with_waves(
        [
            _Nodes(np.tile(_quadrature(split[i])[0], 2)) if i in split else w
            for i, w in enumerate(waves)
        ]
    )
    for term, (group, part) in enumerate(zip(term_axes(expansion), expansion.slices, strict=True)):
        if narrow.isdisjoint(group):
            continue
        matrices: list[np.ndarray | None] = []
        windows = []
        for axis, node in zip(expansion.axes(term), nodes.axes(term), strict=True):
            if isinstance(node, _Nodes) and isinstance(axis, Sine):
                matrices.append(_in_sines(axis))
                windows.append(_window(axis, np.asarray(axis.frequencies())))
            else:
                matrices.append(None)
                windows.append(np.ones(axis.size))
        fold = Fold(
            tuple(matrices), expansion.shape(term), (part.start, expansion.size - part.stop)
        )
        alone = replace(nodes, terms=(expansion.terms[term],))
        out.append(Split(term, alone, fold, 1 - reduce(np.multiply.outer, windows).ravel()))
    return out
