"""A non-uniform FFT with a B-spline window, for one axis.

A series with frequencies up to m is nearly a spline of order p on a fine grid of N cells a period.
The spline's coefficients are one inverse FFT of the spectrum, once frequency k has been divided by
the B-spline's transform, sinc(k/N)^p. Aliasing then leaves a relative error of at most

    2 (m / (N - m))^p.

The coefficients are turned into one polynomial per cell, so that a point needs only its cell and
its offset: 8 bytes in float32, however large m is. Evaluation is a gather and Horner's rule, and
JAX's transpose of that is the adjoint transform.

With few points a cell the polynomials would cost more than they save, so each point stores the
values of its p splines instead.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree
from numpy.polynomial import Polynomial

from .._arrays import Numeric, dot, namespace, planned_rows, to_float
from .._devices import chunk_bytes
from ._rows import CHUNK_BYTES, fill_rows, map_rows
from ._waves import Wave, within_period

# The ratios N / m that are tried. A finer grid costs a longer FFT, and allows a lower order.
_OVERSAMPLING = (4, 6, 8, 12, 16, 24, 32, 48, 64, 128)

# Costs on a CPU, as in `_strategy`. This one is for a call.
_FIXED_NS = 80_000
# For the FFT, for each cell.
_FFT_CELL_NS = 20
# For making each coefficient of a cell's polynomial.
_COEFFICIENT_NS = 3
# For a point that reads a polynomial.
_HORNER_POINT_NS = 1
# For each of its terms.
_HORNER_TERM_NS = 1.2
# For a point that stores its splines.
_STORED_POINT_NS = 4
# For each of those.
_STORED_SPLINE_NS = 2.5


@cache
def _spline_pieces(order: int) -> np.ndarray:
    """Return the B-splines that overlap a cell, by the Cox-de Boor recurrence.

    Row l holds the l-th from the left, in rising powers of the offset from the cell's middle. The
    shape is (order, order).
    """
    position = Polynomial([0.5, 1.0])
    zero = Polynomial([0.0])

    pieces = [Polynomial([1.0])]
    for p in range(2, order + 1):
        padded = [zero, *pieces, zero]
        pieces = []
        for j in range(p):
            rising = (position + j) * padded[j + 1]
            falling = (p - j - position) * padded[j]
            pieces.append((rising + falling) / (p - 1))

    return np.array([piece.coef for piece in reversed(pieces)])


class SplineLayout(NamedTuple):
    """A grid and a spline.

    Attributes:
        cost: in nanoseconds.
        length: N, the cells in a period.
        order: p.
        stores_splines: whether each point stores its splines' values, in place of its offset.
    """

    cost: float
    length: int
    order: int
    stores_splines: bool


def _fft_length(least: int) -> int:
    """Return the least length from `least` on that is 4, 5 or 6 times a power of two."""
    lengths = []
    for base in (4, 5, 6):
        doublings = max(0, math.ceil(math.log2(least / base)))
        lengths.append(base * 2**doublings)
    return min(lengths)


@cache
def design(n: int, m: int, tables: int, tolerance: float, may_store: bool = True) -> SplineLayout:
    """Return the cheapest accurate layout.

    Args:
        n: the number of points.
        m: the highest frequency.
        tables: the number of series, each of which takes an FFT.
        tolerance: the relative error that is allowed.
        may_store: whether the points are concrete, so that their splines can be stored.
    """
    layouts = []
    for oversampling in _OVERSAMPLING:
        length = _fft_length(max(32, oversampling * m))
        order = max(4, math.ceil(math.log(tolerance / 2) / math.log(m / (length - m))))
        fft_cost = tables * length * _FFT_CELL_NS + _FIXED_NS

        polynomial_cost = tables * length * _COEFFICIENT_NS * order
        horner_cost = n * (_HORNER_POINT_NS + _HORNER_TERM_NS * order)
        layouts.append(SplineLayout(fft_cost + polynomial_cost + horner_cost, length, order, False))

        if may_store:
            stored_cost = n * (_STORED_POINT_NS + _STORED_SPLINE_NS * order)
            layouts.append(SplineLayout(fft_cost + stored_cost, length, order, True))
    return min(layouts)


class Scattered(eqx.Module):
    """The plan for rows in any order on one axis.

    Attributes:
        cell: each point's cell, of shape (n,).
        offset: its offset from the middle of the cell, of shape (n,). With few points a cell, it is
            the values of its splines instead, of shape (n, order).
        length: the cells in a period.
        cells: how many of those the points may lie in.
        order: of the spline.
        concrete: whether the points were concrete, so that nothing is differentiated in them.
    """

    name: ClassVar[str] = "scattered"

    cell: Array
    offset: Array
    length: int = eqx.field(static=True)
    cells: int = eqx.field(static=True)
    order: int = eqx.field(static=True)
    concrete: bool = eqx.field(static=True)

    @classmethod
    def build(
        cls, wave: Wave, phase: Numeric, tables: int, tolerance: float, span: float
    ) -> "Scattered":
        """Make the plan for that many `tables`, and phases within the first `span` of a period."""
        xp = namespace(phase)
        concrete = xp is np
        layout = design(planned_rows(phase), wave.order, tables, tolerance, concrete)

        cells = int(layout.length * span)
        position = within_period(phase, span) * layout.length
        cell = xp.clip(position.astype(np.int32), 0, cells - 1)
        offset = position - cell.astype(position.dtype) - 0.5

        if layout.stores_splines:
            pieces = _spline_pieces(layout.order)
            offset = np.vander(offset, layout.order, increasing=True) @ pieces.T
        return cls(cell, to_float(offset), layout.length, cells, layout.order, concrete)

    def _packed_spectrum(self, wave: Wave, weights: Array) -> Array:
        """Return the spectrum whose inverse FFT holds the spline's coefficients in pairs.

        The real part of that FFT is the even coefficients and the imaginary part the odd, so it has
        half the grid's length. The shape is (tables, length / 2).
        """
        half_length = self.length // 2
        cycles_per_cell = np.arange(wave.order + 1) / self.length

        # Centers the splines on the cell, and undoes their damping and the FFT's division.
        shift = np.exp(2j * np.pi * cycles_per_cell * (1 - self.order / 2))
        gain = shift / np.sinc(cycles_per_cell) ** self.order * self.length / 4
        # An odd coefficient lies one cell further on, and goes into the imaginary part.
        to_odd = 1j * np.exp(2j * np.pi * cycles_per_cell)

        spectrum = wave.spectrum(weights)
        positive = spectrum * (gain * (1 + to_odd)).astype(spectrum.dtype)[None]
        negative = jnp.conj(spectrum * (gain * (1 - to_odd)).astype(spectrum.dtype)[None])

        gap = half_length - wave.order
        positive = jnp.pad(positive, ((0, 0), (0, gap)))
        negative = jnp.pad(negative[:, ::-1], ((0, 0), (gap, 0)))
        packed = positive + negative

        # The last entry is frequency zero again.
        return packed[:, :-1] + jnp.pad(packed[:, -1:], ((0, 0), (0, half_length - 1)))

    def _coefficients(self, wave: Wave, weights: Array) -> Array:
        """Return the spline's coefficients: (tables, cells + order), rounded up to even."""
        pairs = jnp.fft.ifft(self._packed_spectrum(wave, weights))

        needed = self.cells + self.order
        if needed > self.length:
            # The last cells' splines wrap around the period.
            pairs = jnp.concatenate([pairs, pairs[:, : self.order]], axis=1)
        pairs = pairs[:, : (needed + 1) // 2]

        return jnp.stack([pairs.real, pairs.imag], axis=-1).reshape(len(pairs), -1)

    def _from_stored_splines(self, coefficients: Array, level: Array | None) -> Array:
        start = self.cell
        if level is not None:
            start = start + level * coefficients.shape[1]

        dimensions = jax.lax.GatherDimensionNumbers(
            offset_dims=(1,), collapsed_slice_dims=(), start_index_map=(0,)
        )
        windows = jax.lax.gather(
            coefficients.ravel(),
            start[:, None],
            dimensions,
            slice_sizes=(self.order,),
            mode="promise_in_bounds",
        )
        # XLA is several times slower to sum along so short an axis.
        return dot(windows * self.offset, np.ones(self.order, coefficients.dtype))

    def _from_polynomials(self, coefficients: Array, level: Array | None) -> Array:
        shifted = [coefficients[:, shift : shift + self.cells] for shift in range(self.order)]
        windows = jnp.stack(shifted, axis=-1).reshape(-1, self.order)
        polynomials = dot(windows, to_float(_spline_pieces(self.order)))

        def horner(rows: PyTree) -> Array:
            cell, offset = rows
            own = polynomials.at[cell].get(mode="promise_in_bounds", wrap_negative_indices=False)
            value = own[:, -1]
            for power in reversed(range(self.order - 1)):
                value = value * offset + own[:, power]
            return value

        cell = self.cell
        if level is not None:
            cell = cell + level * self.cells

        # Each chunk's transpose fills polynomials of its own, so a chunk has several times as many.
        row_bytes = self.order * polynomials.itemsize
        chunk_rows = max(chunk_bytes(CHUNK_BYTES) // row_bytes, 4 * len(polynomials))
        if self.concrete:
            return fill_rows(horner, (cell, self.offset), chunk_rows)
        return map_rows(horner, (cell, self.offset), chunk_rows)

    def apply(self, waves: Sequence[Wave], weights: Array, level: Array | None) -> Array:
        """Return each row's value, of shape (n,), for weights of shape (levels, size)."""
        coefficients = self._coefficients(waves[0], weights)
        if self.offset.ndim == 2:
            return self._from_stored_splines(coefficients, level)
        return self._from_polynomials(coefficients, level)
