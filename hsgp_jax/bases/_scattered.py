"""A non-uniform FFT with a B-spline window.

One inverse FFT of the deconvolved weights gives the coefficients of a spline on a fine grid. These
are turned into one polynomial per cell, so that a point needs only its cell and its offset: 8 bytes
in float32, however large m is. Evaluation is a gather and Horner's rule, and JAX's transpose of
that is the adjoint transform. A spline of order p on N cells a period errs by 2 (m / (N - m))^p at
most.

With few points a cell the polynomials would cost more than they save, so each point stores the
values of its p splines instead.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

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


@cache
def _pieces(order: int) -> np.ndarray:
    """Row l: the l-th B-spline that overlaps a cell, in powers of the offset from its middle."""
    u = Polynomial([0.5, 1.0])
    zero = Polynomial([0.0])
    pieces = [Polynomial([1.0])]
    for p in range(2, order + 1):
        padded = [zero, *pieces, zero]
        pieces = [((u + j) * padded[j + 1] + (p - j - u) * padded[j]) / (p - 1) for j in range(p)]
    return np.array([piece.coef for piece in reversed(pieces)])


class Spline(NamedTuple):
    cost: float  # in nanoseconds
    length: int  # cells in a period
    order: int
    windowed: bool


@cache
def design(n: int, order: int, tables: int, tolerance: float, stored: bool = True) -> Spline:
    """The cheapest accurate transform. Windows are an option only where they can be `stored`."""
    options = []
    for oversampling in (4, 6, 8, 12, 16, 24, 32, 48, 64, 128):
        least = max(32, oversampling * order)
        length = min(k << max(0, math.ceil(math.log2(least / k))) for k in (4, 5, 6))
        p = max(4, math.ceil(math.log(tolerance / 2) / math.log(order / (length - order))))
        common = tables * length * 20 + 80_000
        options.append(
            Spline(common + tables * length * 3 * p + n * (1 + 1.2 * p), length, p, False)
        )
        if stored:
            options.append(Spline(common + n * (4 + 2.5 * p), length, p, True))
    return min(options)


class Scattered(eqx.Module):
    cell: Array
    # (n,), from the middle of the cell. Or, with few points a cell, (n, order) values of splines.
    offset: Array
    length: int = eqx.field(static=True)
    cells: int = eqx.field(static=True)
    order: int = eqx.field(static=True)
    concrete: bool = eqx.field(static=True)

    @classmethod
    def build(
        cls, wave: Wave, phase: Numeric, tables: int, tolerance: float, span: float
    ) -> "Scattered":
        """`span` is the part of a period that the phases may fill."""
        xp = namespace(phase)
        _, length, order, windowed = design(
            planned_rows(phase), wave.order, tables, tolerance, xp is np
        )
        cells = int(length * span)
        position = within_period(phase, span) * length
        cell = xp.clip(position.astype(np.int32), 0, cells - 1)
        offset = position - cell.astype(position.dtype) - 0.5
        if windowed:
            offset = np.vander(offset, order, increasing=True) @ _pieces(order).T
        return cls(cell, to_float(offset), length, cells, order, xp is np)

    def _coefficients(self, wave: Wave, weights: Array) -> Array:
        """The spline's, (tables, cells + order), from one complex FFT of half the grid's length.

        Its real and imaginary parts are the even and the odd coefficients.
        """
        k = np.arange(wave.order + 1) / self.length
        gain = (
            np.exp(2j * np.pi * k * (1 - self.order / 2))
            / np.sinc(k) ** self.order
            * self.length
            / 4
        )
        spectrum = wave.spectrum(weights)
        turn = 1j * np.exp(2j * np.pi * k)
        rising = spectrum * (gain * (1 + turn)).astype(spectrum.dtype)[None]
        falling = jnp.conj(spectrum * (gain * (1 - turn)).astype(spectrum.dtype)[None])
        gap = self.length // 2 - wave.order
        packed = jnp.pad(rising, ((0, 0), (0, gap))) + jnp.pad(falling[:, ::-1], ((0, 0), (gap, 0)))
        # The last entry is frequency zero again.
        packed = packed[:, :-1] + jnp.pad(packed[:, -1:], ((0, 0), (0, self.length // 2 - 1)))
        pairs = jnp.fft.ifft(packed)
        needed = self.cells + self.order
        if needed > self.length:
            pairs = jnp.concatenate([pairs, pairs[:, : self.order]], axis=1)
        pairs = pairs[:, : (needed + 1) // 2]
        return jnp.stack([pairs.real, pairs.imag], axis=-1).reshape(len(pairs), -1)

    def apply(self, waves: Sequence[Wave], weights: Array, level: Array | None) -> Array:
        grid = self._coefficients(waves[0], weights)
        if self.offset.ndim == 2:
            start = self.cell if level is None else self.cell + level * grid.shape[1]
            numbers = jax.lax.GatherDimensionNumbers((1,), (), (0,))
            windows = jax.lax.gather(
                grid.ravel(), start[:, None], numbers, (self.order,), mode="promise_in_bounds"
            )
            # XLA is several times slower to sum along so short an axis.
            return dot(windows * self.offset, np.ones(self.order, grid.dtype))
        windows = jnp.stack([grid[:, i : i + self.cells] for i in range(self.order)], axis=-1)
        table = dot(windows.reshape(-1, self.order), to_float(_pieces(self.order)))

        def horner(rows: PyTree) -> Array:
            cell, offset = rows
            powers = table.at[cell].get(mode="promise_in_bounds", wrap_negative_indices=False)
            value = powers[:, -1]
            for k in reversed(range(self.order - 1)):
                value = value * offset + powers[:, k]
            return value

        rows = (self.cell if level is None else self.cell + level * self.cells), self.offset
        size = max(chunk_bytes(CHUNK_BYTES) // (self.order * table.itemsize), 4 * len(table))
        return (fill_rows if self.concrete else map_rows)(horner, rows, size)
