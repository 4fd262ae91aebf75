"""Where the rows are sparse or missing, at each scale; and what that does to H.

With the precision ν in each unit of volume, a function of prior variance S has the *visibility*
λ = νS. If the rows were spread evenly, H would be the diagonal 1 + λ. Where they have a share φ(x)
of that density, it acts like 1 + φλ. In a gap that is 1, so the diagonal is far too stiff.

No one basis is local both in x and in frequency. So each octave of frequencies gets a lattice of
its own, with a smooth bump at each node, in the manner of Bramble, Pasciak and Xu (1990). A level
is the operator

    g Ψᵀ diag(χ) Ψ g,

where the filter g is diagonal in the basis, Ψ takes weights to the nodes, and χ depends on the
density that each bump meets. Sums of levels stand in for two things:

- the part of H⁻¹ that the diagonal lacks, which makes a preconditioner (`inverse_levels`);
- the part of log H that it lacks, whose trace is then known (`logarithm_levels`).
"""

import math
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.signal import fftconvolve

from ..._arrays import to_float
from ...bases._waves import Sine
from ._lattice import SineLattice, domain_volume

# The shape of a bump's spectrum, which is Kaiser's window. A larger value makes the bump wider, but
# its tails lower. From 4 to 8 the iterations change by less than half.
_KAISER_SHAPE = 6.0
# The coarsest level has at least this share of the exact block's functions along an axis.
_COARSEST_SHARE = 0.75
# The octaves of `logarithm_levels` fade into one another from this share of their top frequency.
_FADE_START = 0.2


class Level(eqx.Module):
    """The symmetric operator g Ψᵀ diag(χ) Ψ g, on weights in the shape of the basis."""

    gains: Array  # g, for the functions that its lattice holds
    node_factors: Array  # χ

    @property
    def lattice(self) -> SineLattice:
        return SineLattice(self.gains.shape)

    def __call__(self, weights: Array) -> Array:
        """Its product with the weights, in the shape of `gains`."""
        lattice = self.lattice
        values = lattice.values(self.gains * lattice.lowest(weights))
        return self.gains * lattice.weights(self.node_factors * values)

    def trace(self) -> Array:
        return jnp.sum(self.gains**2 * self.lattice.diagonal(self.node_factors))


def apply_levels(levels: Sequence[Level], weights: Array) -> Array:
    """The sum of their products with the weights, where the finest level comes first."""
    total = levels[-1](weights)
    for level in reversed(levels[:-1]):
        total = level(weights) + _padded(total, level.gains.shape)
    return total


def _padded(array: Array, shape: tuple[int, ...]) -> Array:
    widths = [(0, wanted - given) for wanted, given in zip(shape, array.shape, strict=True)]
    return jnp.pad(array, widths)


def _outer(vectors: Iterable[np.ndarray]) -> Array:
    """The outer product of a vector for each axis."""
    axes = jnp.meshgrid(*map(to_float, vectors), indexing="ij", sparse=True)
    return reduce(jnp.multiply, axes)


def lattices(shape: tuple[int, ...], block: tuple[int, ...]) -> list[SineLattice]:
    """From the whole basis down to about its exact block, with half as many functions each time."""
    block_share = (math.prod(block) / math.prod(shape)) ** (1 / len(shape))
    halvings = math.floor(-math.log2(_COARSEST_SHARE * block_share))
    return [
        SineLattice(tuple(math.ceil(m / 2**halving) for m in shape))
        for halving in range(halvings + 1)
    ]


def _bump_spectrum(count: int) -> np.ndarray:
    """At the frequencies from -`count` to `count`, beyond which it is zero."""
    window = np.kaiser(2 * count + 3, _KAISER_SHAPE)
    return window[1:-1] - window[0]


def _smoothing(count: int, available: int) -> np.ndarray:
    """The spectrum of a squared bump of unit mass, from the frequency 1 on.

    It reaches twice as high as the bump's own. If fewer are `available`, the bump is a wider one.
    """
    spectrum = _bump_spectrum(min(count, max(available // 2, 1)))
    squared = fftconvolve(spectrum, spectrum)
    middle = len(spectrum) - 1
    return squared[middle + 1 :][:available] / squared[middle]


def densities_at(lattice: SineLattice, projection: Array, waves: Sequence[Sine]) -> Array:
    """The rows' precision per unit of volume, as the bump at each node meets it.

    `projection` is Φᵀ of the rows' precisions, in the shape of the basis.
    """
    pairs = zip(lattice.counts, waves, strict=True)
    smoothing = _outer(_smoothing(count, wave.m) for count, wave in pairs)
    kept = SineLattice(smoothing.shape).lowest(projection)

    # Φ and Ψ hold the same sines, but for the root of a cell's volume.
    cells = math.prod(lattice.intervals)
    volume = domain_volume(waves)
    densities = lattice.values(smoothing * kept) * (cells / volume) ** 0.5
    return jnp.maximum(densities, 0)


def _average(values: Array, weights: Array) -> Array:
    """A weighted mean, which is zero if the weights are."""
    total = weights.sum()
    return jnp.sum(weights * values) / jnp.where(total > 0, total, 1)


class Scale(NamedTuple):
    """The rows as one level sees them."""

    lattice: SineLattice
    visibility: Array  # λ, for the lattice's functions
    shares: Array  # φ, at its nodes


def inverse_levels(scales: Sequence[Scale]) -> tuple[Level, ...]:
    """Levels whose sum is about H⁻¹ - 1/(1 + λ).

    A bump with the spectrum b has the weights g = b/√λ, cut off where the rows cannot see it. The
    rows hold it 1 + φλ̄ times as firmly as its prior does, where λ̄ is the mean of λ under g². The
    inverse of that would do for χ, but then every finer level would count the same observed place
    again. Its square counts only the gaps.
    """
    levels = []
    for lattice, visibility, shares in scales:
        spectrum = _outer(_bump_spectrum(count)[count + 1 :] for count in lattice.counts)
        squares = spectrum**2 * visibility / (1 + visibility) / (1 + visibility)
        firmness = 1 + shares * _average(visibility, squares)

        # In a gap the levels should add up to 1 - 1/(1 + λ).
        lacking = _average(visibility / (1 + visibility), squares)
        peak = squares.max()
        gains = jnp.sqrt(lacking * squares / jnp.where(peak > 0, peak, 1))
        levels.append(Level(gains, 1 / firmness**2))
    return tuple(levels)


def _low_pass(count: int) -> np.ndarray:
    """Ones at the low frequencies, which fade smoothly to zero at `count`."""
    position = np.arange(1, count + 1) / count
    fade = np.clip((position - _FADE_START) / (1 - _FADE_START), 0, 1)
    return np.cos(np.pi / 2 * fade) ** 2


def logarithm_levels(scales: Sequence[Scale]) -> tuple[Level, ...]:
    """Levels whose sum is about log H - log(1 + λ).

    Each takes an octave of the frequencies, with χ = log(1 + φλ̄) - log(1 + λ̄) at the octave's mean
    λ̄. Within the octave, g² follows log(1 + λ).
    """
    passes = [_outer(map(_low_pass, scale.lattice.counts)) for scale in scales]
    passes[0] = jnp.ones_like(passes[0])
    levels = []
    for index, (lattice, visibility, shares) in enumerate(scales):
        octave = passes[index]
        if index + 1 < len(scales):
            octave = octave - _padded(passes[index + 1], lattice.counts)
        logs = jnp.log1p(visibility)
        squares = jnp.maximum(octave, 0) * logs
        mean_log = _average(logs, squares)

        gains = jnp.sqrt(squares / jnp.where(mean_log > 0, mean_log, 1))
        node_factors = jnp.log1p(shares * jnp.expm1(mean_log)) - mean_log
        levels.append(Level(gains, node_factors))
    return tuple(levels)
