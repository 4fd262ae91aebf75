"""A long ρ on a narrow basis: the spectrum S is split in two, as in Ewald's sums.

With a window g = (1 + q) exp(-q), where q = ω²/ω₀², the part S·(1 - g) has a range of a few 1/ω₀,
so a near boundary does it little harm. The *broad* part, S·g, is smooth. It needs no boundary,
being an integral over a few frequencies that crowd toward zero. Within the data those waves are
sums of the basis's first sines, so their weights are *folded* into it, and one transform serves
both parts.
"""

import math
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from ..._arrays import Numeric, dot, namespace
from ...bases._waves import Sine
from ...gp._expansion import Expansion
from ...gp._sizing import term_axes

# The c of an axis that is split. A nearer boundary would need more frequencies in the broad part.
NARROW_C = 1.25
# The share of the padding over which the broad part is right. The sines must vanish at its end.
SOUND_SHARE = 0.3
# ω₀ times the padding, so that the padding spans the range of the fine part.
_CUTOFF_RADIANS = 3.0
# The last frequency over ω₀, where the window has fallen to 0.001.
_REACH_IN_CUTOFFS = 3.0
# The spacing of the frequencies times the half range. A wider one aliases sooner.
_SPACING_RADIANS = 2.0
# Near zero the spacing shrinks by this much in the log, from each frequency to the next.
_LOG_SHRINKAGE = 0.7
# It shrinks down to this share, which serves a ρ of twenty times the range.
_CLOSEST_SHARE = 0.01


def _cutoff(wave: Sine) -> float:
    """ω₀."""
    return _CUTOFF_RADIANS / (wave.half_length - wave.half_range)


def sines_needed(wave: Sine) -> int:
    """How many of an axis's sines it takes to follow the broad part."""
    return math.ceil(2 * _REACH_IN_CUTOFFS * _cutoff(wave) * 2 * wave.half_length / np.pi)


def _quadrature(wave: Sine) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for ∫ dω from zero: the midpoint rule, in a stretched variable."""
    spacing = _SPACING_RADIANS / wave.half_range
    even_count = _REACH_IN_CUTOFFS * _cutoff(wave) / spacing
    crowded_count = math.log(1 / _CLOSEST_SHARE) / _LOG_SHRINKAGE
    midpoints = _LOG_SHRINKAGE * (np.arange(math.ceil(even_count + crowded_count)) + 0.5)

    inner = _CLOSEST_SHARE * np.sinh(midpoints)
    nodes = spacing / _LOG_SHRINKAGE * np.arcsinh(inner)
    weights = spacing * _CLOSEST_SHARE * np.cosh(midpoints) / np.hypot(1, inner)
    return nodes, weights


def broad_size(wave: Sine) -> int:
    """The number of an axis's broad functions: a cosine and a sine at each node."""
    nodes, _ = _quadrature(wave)
    return 2 * len(nodes)


def _window(wave: Sine, omega: np.ndarray) -> np.ndarray:
    """g(ω)."""
    q = (omega / _cutoff(wave)) ** 2
    return (1 + q) * np.exp(-q)


def _in_sines(wave: Sine) -> np.ndarray:
    """The (broad functions, sines) weights that give the nodes' cosines, then their sines."""
    omega, weights = _quadrature(wave)
    first = replace(wave, m=sines_needed(wave))
    reach = wave.half_range + SOUND_SHARE * (wave.half_length - wave.half_range)
    # Chebyshev's points keep the error of a least-squares fit even.
    x = reach * np.cos(np.linspace(0, np.pi, 4 * first.m))

    angles = np.outer(x, omega)
    gains = np.sqrt(weights * _window(wave, omega) / np.pi)
    broad = np.hstack([np.cos(angles) * gains, np.sin(angles) * gains])
    sines = first.features((x / wave.half_length + 1) / 4)
    return np.linalg.lstsq(sines, broad, rcond=1e-7)[0].T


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
        product = np.matmul if xp is np else dot

        tensor = broad.reshape(self.broad_shape)
        for axis, matrix in enumerate(self.matrices):
            if matrix is not None:
                axis_last = xp.moveaxis(tensor, axis, -1)
                tensor = xp.moveaxis(product(axis_last, matrix), -1, axis)

        missing = [(0, size - held) for size, held in zip(self.shape, tensor.shape, strict=True)]
        return xp.pad(xp.pad(tensor, missing).ravel(), self.padding)


def folded(folds: tuple[Fold, ...], weights: Numeric, size: int) -> Numeric:
    """The `size` weights of the basis, from `weights` that go on with those of each fold."""
    total = weights[:size]
    start = size
    for fold in folds:
        end = start + math.prod(fold.broad_shape)
        total = total + fold(weights[start:end])
        start = end
    return total


class Split(NamedTuple):
    """The broad part of one term."""

    term: int
    nodes: Expansion  # of that term alone, whose scales are the root of S at the nodes
    fold: Fold
    rest: np.ndarray  # 1 - g, for each of the term's functions


def _split(expansion: Expansion, nodes: Expansion, term: int) -> Split:
    """One term's `Split`, where `nodes` has `_Nodes` for the axes that are split."""
    matrices: list[np.ndarray | None] = []
    windows = []
    for wave, node in zip(expansion.axes(term), nodes.axes(term), strict=True):
        if isinstance(node, _Nodes) and isinstance(wave, Sine):
            matrices.append(_in_sines(wave))
            windows.append(_window(wave, np.asarray(wave.frequencies())))
        else:
            matrices.append(None)
            windows.append(np.ones(wave.size))

    part = expansion.slices[term]
    fold = Fold(tuple(matrices), expansion.shape(term), (part.start, expansion.size - part.stop))
    alone = replace(nodes, terms=(expansion.terms[term],))
    return Split(term, alone, fold, 1 - reduce(np.multiply.outer, windows).ravel())


def splits(expansion: Expansion, narrow: frozenset[int]) -> list[Split]:
    """A `Split` for each term with any of the `narrow` axes, which count along `waves()`."""
    waves: list[Any] = [wave for _, _, wave in expansion.waves()]
    for axis in narrow:
        omega, _ = _quadrature(waves[axis])
        waves[axis] = _Nodes(np.tile(omega, 2))
    nodes = expansion.with_waves(waves)

    terms = [term for term, group in enumerate(term_axes(expansion)) if narrow.intersection(group)]
    return [_split(expansion, nodes, term) for term in terms]
