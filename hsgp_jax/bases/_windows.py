"""Points in any order: each reads a window of an even lattice, weighted by a Kaiser-Bessel bump.

That is the interpolation of a non-uniform FFT. For a bump of width w nodes, a node at a distance d
has the weight

    I₀(b √(1 - (2d/w)²)) / I₀(b),    b = π √(w² (1 - 1/2σ)² - 0.8),

where the lattice is σ times finer than the highest frequency needs. The choice of b is that of
Beatty, Nishimura and Pauly (2005). The bump damps each frequency by its Fourier transform, so the
weights are divided by that first.

This takes the fewest numbers for each point, which is what counts where XLA has to scatter them one
point at a time.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.polynomial import chebyshev, legendre, polynomial

from .._arrays import Numeric, dot, to_float
from .._devices import chunk_bytes
from ._linear import CompileTarget, LinearMap
from ._rows import CHUNK_BYTES, fill_rows, sum_rows
from ._waves import Wave

# XLA vectorizes along a window's last axis if its width is a multiple of this.
LANES = 4

# The σ that are tried. Below 2, dividing by the transform would magnify the rounding of float32.
_OVERSAMPLING = (2, 2.5, 3, 4, 6, 10)
# The widths that are tried, in nodes. The widest reaches `_MIN_TOLERANCE`.
_WIDTHS = range(3, 17)
# A smaller error could not be told from the rounding of the test for it.
_MIN_TOLERANCE = 1e-13


class Bump(NamedTuple):
    """A Kaiser-Bessel bump, of `width` w, for a lattice with the `oversampling` σ."""

    width: int
    oversampling: float

    def pieces(self) -> np.ndarray:
        """Return each node's weight, in rising powers of a point's offset from its cell's middle.

        The shape is (degree + 1, width).
        """
        return _bump_pieces(self)

    def _response(self, frequencies: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Return the interpolated wave over the true one, of shape (frequencies, offsets).

        The frequencies are in cycles a cell.
        """
        rates = 2j * np.pi * frequencies[:, None]
        node_positions = np.arange(self.width) - (self.width - 1) / 2

        interpolated = np.exp(rates * node_positions) @ polynomial.polyval(offsets, self.pieces())
        return interpolated * np.exp(-rates * offsets)

    def transform(self, frequencies: np.ndarray) -> np.ndarray:
        """Return the factor by which it damps each frequency: the mean response over a cell."""
        nodes, masses = legendre.leggauss(16)
        return self._response(frequencies, nodes / 2).real @ masses / 2

    def error(self) -> float:
        """Return the largest relative error that remains once the damping is undone."""
        frequencies = np.linspace(0, 0.5 / self.oversampling, 40)
        offsets = np.linspace(-0.5, 0.5, 41)

        corrected = self._response(frequencies, offsets) / self.transform(frequencies)[:, None]
        return float(np.abs(corrected - 1).max())


@cache
def _bump_pieces(bump: Bump) -> np.ndarray:
    """Interpolate each node's weight at Chebyshev offsets, since I₀ is slow to evaluate."""
    width = bump.width
    sharpness = np.pi * math.sqrt((width * (1 - 0.5 / bump.oversampling)) ** 2 - 0.8)

    offsets = chebyshev.chebpts1(width + 3) / 2
    # Each node's distance from the point, in half widths.
    distances = (2 * (np.arange(width) - offsets[:, None]) - width + 1) / width
    heights = np.i0(sharpness * np.sqrt(1 - distances**2)) / np.i0(sharpness)

    return np.linalg.solve(np.vander(offsets, increasing=True), heights)


def _coarsest_bump(width: int, tolerance: float) -> Bump | None:
    """Return the accurate bump of that width with the least oversampling, if there is one."""
    for oversampling in _OVERSAMPLING:
        bump = Bump(width, oversampling)
        if bump.error() <= tolerance:
            return bump
    return None


@cache
def bumps(tolerance: float) -> list[Bump]:
    """Return the accurate bumps that are worth trying, widest first."""
    found = []
    for width in _WIDTHS:
        bump = _coarsest_bump(width, max(tolerance, _MIN_TOLERANCE))
        if bump is not None:
            found.append(bump)

        # Once the lattice is at its coarsest and the window fills whole vectors, none does better.
        if found and found[-1].oversampling == _OVERSAMPLING[0] and width % LANES == 0:
            break
    return found[::-1]


class Windowed(NamedTuple):
    """An axis of equal cells, with a node for each and a few beyond its ends.

    Attributes:
        cells: their number.
        low: the phase at which the first begins.
        width: of each, in turns.
        bump: weighs the nodes around a point.
    """

    cells: int
    low: float
    width: float
    bump: Bump

    @classmethod
    def of(cls, wave: Wave, low: float, high: float, bump: Bump) -> "Windowed":
        """Cut the phases from `low` to `high` into as many cells as the bump needs."""
        cells = math.ceil(2 * bump.oversampling * wave.order * (high - low))
        return cls(cells, low, (high - low) / cells, bump)

    @property
    def terms(self) -> int:
        """How many nodes a point reads."""
        return self.bump.width

    @property
    def size(self) -> int:
        """Its length in the lattice."""
        return self.cells + self.terms - 1

    def nodes(self) -> np.ndarray:
        """Return the phases of the nodes, of shape (size,)."""
        positions = np.arange(self.size) + 1 - self.terms / 2
        return self.low + self.width * positions

    def gains(self, wave: Wave) -> np.ndarray:
        """Return the factor for each function of `wave` that undoes the bump's damping."""
        frequencies, _ = wave.cosines()
        return 1 / self.bump.transform(frequencies * self.width)


def _node_weights(bump: Bump, place: Array) -> Array:
    """Return the weight of each node in the points' windows, of shape (n, width)."""
    weights: Numeric = 0.0
    for coefficients in to_float(bump.pieces()[::-1, None]):
        weights = weights * (place[:, None] / 2) + coefficients
    return weights


@dataclass(frozen=True)
class Windows(LinearMap):
    """The map from a lattice, of shape (sets, a size for each bump...), to values of shape (n,).

    Its rows are, in order: each point's place in its cell along each axis, from -1 to 1; its cell
    along each; and its set.
    """

    bumps: tuple[Bump, ...]

    def _weights(self, rows: Sequence[Array]) -> list[Array]:
        """Return the `_node_weights` along each axis."""
        return [_node_weights(bump, rows[axis]) for axis, bump in enumerate(self.bumps)]

    def _corner(self, rows: Sequence[Array]) -> list[Array]:
        """Return the index of each window's first node, along each axis of the lattice."""
        *cells, which_set = rows[len(self.bumps) :]
        return [which_set, *cells]

    def _points_per_chunk(self, target: CompileTarget, lattice: Array) -> int:
        budget = chunk_bytes(CHUNK_BYTES, target.platform)
        # Each chunk's transpose fills a lattice of its own, so a chunk is no smaller than that.
        entries = max(budget // (lattice.itemsize * target.columns), lattice.size)
        entries_per_point = math.prod(bump.width for bump in self.bumps)
        return max(entries // entries_per_point, 1)

    def forward(self, target: CompileTarget, rows: Sequence[Array], weights: Array) -> Array:
        lattice = weights.ravel()
        strides = [math.prod(weights.shape[axis + 1 :]) for axis in range(weights.ndim)]
        line_length = self.bumps[-1].width
        dimensions = jax.lax.GatherDimensionNumbers(
            offset_dims=(1,), collapsed_slice_dims=(), start_index_map=(0,)
        )

        def sum_lines(start: Array, node_weights: Sequence[Array], axis: int) -> Array:
            """Sum each window over `axis` and the later ones but the last, to (n, line_length).

            It is written out, since XLA would store whole windows to sum over them.
            """
            if axis == len(self.bumps) - 1:
                return jax.lax.gather(
                    lattice, start[:, None], dimensions, (line_length,), mode="promise_in_bounds"
                )

            terms = []
            for node in range(self.bumps[axis].width):
                line = sum_lines(start + node * strides[axis + 1], node_weights, axis + 1)
                terms.append(line * node_weights[axis][:, node, None])
            return sum(terms[1:], terms[0])

        def evaluate(rows: Sequence[Array]) -> Array:
            node_weights = self._weights(rows)
            corner = zip(self._corner(rows), strides, strict=True)
            start: Numeric = sum(index * stride for index, stride in corner)

            weighted = sum_lines(start, node_weights, axis=0) * node_weights[-1]
            # XLA is several times slower to sum along so short an axis.
            return dot(weighted, np.ones(line_length, weights.dtype))

        return fill_rows(evaluate, rows, self._points_per_chunk(target, weights))

    def backward(
        self, target: CompileTarget, rows: Sequence[Array], values: Array, zeros: Array
    ) -> Array:
        lattice_axes = tuple(range(zeros.ndim))
        dimensions = jax.lax.ScatterDimensionNumbers(
            update_window_dims=lattice_axes[1:],
            inserted_window_dims=(0,),
            scatter_dims_to_operand_dims=lattice_axes,
        )

        def spread(rows: Sequence[Array], values: Array) -> Array:
            windows = values
            for axis, node_weights in enumerate(self._weights(rows)):
                windows = windows[..., None] * jnp.expand_dims(node_weights, range(1, axis + 1))

            corners = jnp.stack(self._corner(rows), axis=1)
            return jax.lax.scatter_add(
                zeros, corners, windows, dimensions, mode="promise_in_bounds"
            )

        return sum_rows(spread, rows, values, self._points_per_chunk(target, zeros))
