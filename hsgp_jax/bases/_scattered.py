"""A non-uniform FFT with a B-spline window.

One inverse FFT of the deconvolved weights gives the coefficients of a spline on a fine grid. These
are turned into one polynomial per cell, so that a point needs only its cell and its offset: 8 bytes
in float32, however large m is. Evaluation is a gather and Horner's rule, and JAX's transpose of that
is the adjoint transform. A spline of order p on N cells a period errs by 2 (m / (N - m))^p at most.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.polynomial import Polynomial

from .._arrays import Numeric, dot, namespace, to_float
from ._rows import map_rows
from ._waves import Wave

# On a CPU the n × p array that the adjoint scatters should stay in cache.
_CHUNK_ROWS = 2**17


@cache
def _pieces(order: int) -> np.ndarray:
    """Row l: the l-th B-spline that overlaps a cell, in powers of the offset from its middle."""
    u, zero = Polynomial([0.5, 1.0]), Polynomial([0.0])
    pieces = [Polynomial([1.0])]
    for p in range(2, order + 1):
        padded = [zero, *pieces, zero]
        pieces = [((u + j) * padded[j + 1] + (p - j - u) * padded[j]) / (p - 1) for j in range(p)]
    return np.array([piece.coef for piece in reversed(pieces)])


@cache
def design(n: int, order: int, tables: int, tolerance: float) -> tuple[float, int, int]:
    """(cost in nanoseconds, grid length, spline order) of the cheapest accurate transform."""
    options = []
    for oversampling in (4, 6, 8, 12, 16, 24, 32, 48, 64, 128):
        least = max(32, oversampling * order)
        length = min(k << max(0, math.ceil(math.log2(least / k))) for k in (4, 5, 6))
        p = math.ceil(math.log(tolerance / 2) / math.log(order / (length - order)))
        p = max(p, 4)
        cost = tables * length * (14 + 1.5 * p) + n * (1 + p) + 25_000
        options.append((cost, length, p))
    return min(options)


class Scattered(eqx.Module):
    cell: Array
    offset: Array
    length: int = eqx.field(static=True)
    cells: int = eqx.field(static=True)
    order: int = eqx.field(static=True)

    @classmethod
    def build(
        cls, wave: Wave, phase: Numeric, tables: int, tolerance: float, span: float
    ) -> "Scattered":
        """`span` is the part of a period that the phases may fill."""
        _, length, order = design(len(phase), wave.order, tables, tolerance)
        xp, cells = namespace(phase), int(length * span)
        position = (phase % 1 if span == 1 else phase) * length
        cell = xp.clip(position.astype(np.int32), 0, cells - 1)
        return cls(
            cell, to_float(position - cell.astype(position.dtype) - 0.5), length, cells, order
        )

    def _table(self, wave: Wave, weights: Array) -> Array:
        k = np.arange(wave.order + 1) / self.length
        gain = np.exp(2j * np.pi * k * (1 - self.order / 2)) / np.sinc(k) ** self.order
        gain *= np.where(k == 0, 1, 0.5) * self.length
        spectrum = wave.spectrum(weights)
        grid = jnp.fft.irfft(spectrum * gain.astype(spectrum.dtype)[None], self.length)
        if self.cells + self.order > self.length:
            grid = jnp.concatenate([grid, grid[:, : self.order]], axis=1)
        windows = jnp.stack([grid[:, i : i + self.cells] for i in range(self.order)], axis=-1)
        return dot(windows.reshape(-1, self.order), to_float(_pieces(self.order)))

    def apply(self, waves: Sequence[Wave], weights: Array, level: Array | None) -> Array:
        table = self._table(waves[0], weights)

        def horner(rows: Any) -> Array:
            cell, offset = rows
            powers = table.at[cell].get(mode="promise_in_bounds", wrap_negative_indices=False)
            *lower, value = jnp.unstack(powers, axis=1)
            for coefficient in reversed(lower):
                value = value * offset + coefficient
            return value

        rows = (self.cell if level is None else self.cell + level * self.cells), self.offset
        if jax.default_backend() != "cpu":
            return horner(rows)
        return map_rows(horner, rows, max(_CHUNK_ROWS, 4 * len(table)))
