"""Points in any order: each reads a window of an even lattice, weighted by a Kaiser-Bessel bump.

That is the interpolation of a non-uniform FFT. It takes the fewest numbers for each point, which is
what counts where XLA has to scatter them one point at a time.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.polynomial import chebyshev, legendre, polynomial

from .._arrays import Numeric, dot, to_float
from .._devices import chunk_bytes
from ._linear import LinearMap, Target
from ._rows import CHUNK_BYTES, fill_rows, sum_rows
from ._waves import Wave

# Below 2, dividing by the bump's transform would magnify the rounding of float32.
_OVERSAMPLING = (2, 2.5, 3, 4, 6, 10)
# XLA vectorizes along a window's last axis if its width is a multiple of this.
LANES = 4


class Bump(NamedTuple):
    width: int
    oversampling: float

    def pieces(self) -> np.ndarray:
        """(degree + 1, width): each node's weight, in powers of the offset from a cell's middle."""
        return _pieces(self)

    def _waves(self, frequencies: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """What it makes of each wave of so many cycles a cell, at each offset, over the truth."""
        turns = 2j * np.pi * frequencies[:, None]
        nodes = np.exp(turns * (np.arange(self.width) - (self.width - 1) / 2))
        return nodes @ polynomial.polyval(offsets, self.pieces()) * np.exp(-turns * offsets)

    def transform(self, frequencies: np.ndarray) -> np.ndarray:
        offsets, masses = legendre.leggauss(16)
        return self._waves(frequencies, offsets / 2).real @ masses / 2

    def error(self) -> float:
        frequencies = np.linspace(0, 0.5 / self.oversampling, 40)
        waves = self._waves(frequencies, np.linspace(-0.5, 0.5, 41))
        return float(np.abs(waves / self.transform(frequencies)[:, None] - 1).max())


@cache
def _pieces(bump: Bump) -> np.ndarray:
    width = bump.width
    offsets = chebyshev.chebpts1(bump.width + 3) / 2
    shape = np.pi * math.sqrt((width * (1 - 0.5 / bump.oversampling)) ** 2 - 0.8)
    places = (2 * (np.arange(width) - offsets[:, None]) - width + 1) / width
    heights = np.i0(shape * np.sqrt(1 - places**2)) / np.i0(shape)
    return np.linalg.solve(np.vander(offsets, increasing=True), heights)


@cache
def bumps(tolerance: float) -> list[Bump]:
    """For each width that can be accurate, the least oversampling; widest first."""
    found: list[Bump] = []
    for width in range(3, 17):
        options = (Bump(width, oversampling) for oversampling in _OVERSAMPLING)
        found += itertools.islice((b for b in options if b.error() <= max(tolerance, 1e-13)), 1)
        if found and found[-1].oversampling == _OVERSAMPLING[0] and width % LANES == 0:
            break
    return found[::-1]


class Windowed(NamedTuple):
    """An axis of equal cells from the phase `low` on, with a node for each and a few beyond."""

    cells: int
    low: float
    width: float
    bump: Bump

    @classmethod
    def of(cls, wave: Wave, low: float, high: float, bump: Bump) -> "Windowed":
        cells = math.ceil(2 * bump.oversampling * wave.order * (high - low))
        return cls(cells, low, (high - low) / cells, bump)

    @property
    def terms(self) -> int:
        return self.bump.width

    @property
    def size(self) -> int:
        return self.cells + self.terms - 1

    def nodes(self) -> np.ndarray:
        return self.low + self.width * (np.arange(self.size) + 1 - self.terms / 2)

    def gains(self, wave: Wave) -> np.ndarray:
        """For each function, which the bump would otherwise damp."""
        return 1 / self.bump.transform(wave.cosines()[0] * self.width)


@dataclass(frozen=True)
class Windows(LinearMap):
    """Of a lattice (sets, a size for each bump...).

    The rows are each point's place in its cell, from -1 to 1, along each axis; its cell along each;
    and its set.
    """

    bumps: tuple[Bump, ...]

    def _weights(self, places: Sequence[Array]) -> list[Array]:
        def horner(bump: Bump, place: Array) -> Array:
            value: Numeric = 0.0
            for piece in to_float(bump.pieces()[::-1, None]):
                value = value * (place[:, None] / 2) + piece
            return value

        return list(map(horner, self.bumps, places))

    def _chunk(self, target: Target, lattice: Array) -> int:
        # Each chunk's transpose fills a lattice of its own, so a chunk is no smaller than that.
        budget = chunk_bytes(CHUNK_BYTES, target.platform)
        entries = max(budget // (lattice.itemsize * target.columns), lattice.size)
        return max(entries // math.prod(bump.width for bump in self.bumps), 1)

    def forward(self, target: Target, rows: Sequence[Array], weights: Array) -> Array:
        count = len(self.bumps)
        width = self.bumps[-1].width
        strides = [math.prod(weights.shape[axis + 1 :]) for axis in range(count + 1)]
        numbers = jax.lax.GatherDimensionNumbers((1,), (), (0,))
        gather = partial(jax.lax.gather, weights.ravel(), mode="promise_in_bounds")

        def evaluate(rows: Sequence[Array]) -> Array:
            *outer, last = self._weights(rows[:count])

            def lines(start: Array, axis: int) -> Array:
                """Written out, since XLA would store whole windows to sum over them."""
                if axis == len(outer):
                    return gather(start[:, None], numbers, (width,))
                parts = [
                    lines(start + i * strides[axis + 1], axis + 1) * outer[axis][:, i, None]
                    for i in range(self.bumps[axis].width)
                ]
                return sum(parts[1:], parts[0])

            cells = zip((rows[-1], *rows[count:-1]), strides, strict=True)
            start: Numeric = sum(cell * stride for cell, stride in cells)
            # XLA is several times slower to sum along so short an axis.
            return dot(lines(start, 0) * last, np.ones(width, weights.dtype))

        return fill_rows(evaluate, rows, self._chunk(target, weights))

    def backward(self, target: Target, rows: Sequence[Array], values: Array, zeros: Array) -> Array:
        count = len(self.bumps)
        axes = tuple(range(count + 1))
        numbers = jax.lax.ScatterDimensionNumbers(axes[1:], (0,), axes)

        def spread(rows: Sequence[Array], windows: Array) -> Array:
            for i, weights in enumerate(self._weights(rows[:count])):
                windows = windows[..., None] * jnp.expand_dims(weights, range(1, i + 1))
            starts = jnp.stack([rows[-1], *rows[count:-1]], axis=1)
            return jax.lax.scatter_add(zeros, starts, windows, numbers, mode="promise_in_bounds")

        return sum_rows(spread, rows, values, self._chunk(target, zeros))
