"""The design matrix of one continuous axis, in float32.

The domain is cut into narrow cells, within which every basis function is a short polynomial. So

    A = BT,    AᵀWA = Tᵀ(BᵀWB)T,

where B holds the powers of each row's position in its cell, and T holds the polynomials'
coefficients. BᵀWB is a small Hankel matrix for each cell, made of the moments Σ w · position^p, so
the cost is O(n + m³).

The rounding errors of those moments are relative to what a function does within one cell. They
therefore spare the combinations of functions that the rows say little about, which the errors of a
directly formed AᵀWA would swamp.
"""

import math
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.polynomial import chebyshev

from ..._arrays import dot, to_float
from ...bases._grid import widest_angle
from ...bases._rows import sum_rows
from ...bases._strategy import FLOAT32_TOLERANCE
from ...bases._waves import Harmonic, Sine, within_period
from ._base import DesignMatrix
from ._linalg import qr_triangle

# The terms of each polynomial. More would allow wider cells, at more work for each row.
_TERMS = 8
# The moments of this many rows stay in a CPU's cache.
_CHUNK_ROWS = 2**15
# A power that differs from the lower ones by less than this share of its squares is taken for them.
_DEPENDENT_SHARE = 1e-5

# The product of the powers i and j is the power `_HANKEL[i, j]`, of which there are `_MOMENTS`.
_HANKEL = np.add.outer(np.arange(_TERMS), np.arange(_TERMS))
_MOMENTS = 2 * _TERMS - 1


def _count_cells(wave: Sine | Harmonic) -> int:
    """The fewest cells in which the wave's fastest function is a polynomial."""
    return math.ceil(np.pi * wave.order * wave.span / widest_angle(_TERMS, FLOAT32_TOLERANCE))


def count_reduced_rows(wave: Sine | Harmonic) -> int:
    """The rows of T, to which any number of rows of A are reduced."""
    return _count_cells(wave) * _TERMS


@cache
def _exponential_series(order: int, steps: int) -> np.ndarray:
    """exp(2πi j u / steps) in powers of u on [-1, 1], for j = 1 … order, as (terms, order)."""
    nodes = chebyshev.chebpts1(_TERMS)
    values = np.exp(2j * np.pi / steps * np.outer(nodes, np.arange(1, order + 1)))
    return np.linalg.solve(np.vander(nodes, increasing=True), values)


def _coefficients(wave: Sine | Harmonic, cells: int) -> Array:
    """T, as (cells, terms, k), for a position that runs from -1 to 1 across each cell."""
    # The middles lie at odd multiples of 1/steps turns, so their angles are found in integers.
    steps = round(2 * cells / wave.span)
    middles = 2 * jnp.arange(cells) + 1
    frequencies = jnp.arange(1, wave.order + 1)
    angle_index = (middles[:, None, None] * frequencies[None, None]) % steps
    angles = 2 * np.pi * np.arange(steps) / steps
    cos = jnp.asarray(to_float(np.cos(angles)))[angle_index]
    sin = jnp.asarray(to_float(np.sin(angles)))[angle_index]

    # Each cell's series is the one around zero, rotated to the cell's middle.
    series = _exponential_series(wave.order, steps)[None]
    real = to_float(series.real)
    imaginary = to_float(series.imag)
    cosines = cos * real - sin * imaginary
    sines = sin * real + cos * imaginary

    constant = jnp.broadcast_to(to_float(np.eye(_TERMS, 1)), (cells, _TERMS, 1))
    basis = wave.arrange(cosines, sines, constant)
    return jnp.concatenate([basis, constant], axis=2)


def _powers(values: Array, count: int) -> list[Array]:
    """values^p, for p below `count`."""
    powers = [jnp.ones_like(values)]
    while len(powers) < count:
        powers.append(powers[-1] * values)
    return powers


def _recentering(centers: Array) -> Array:
    """(cells, terms, terms): from coefficients in powers of u to those in powers of u - center."""
    new_power, old_power = np.indices((_TERMS, _TERMS))
    binomials = to_float(np.vectorize(math.comb)(old_power, new_power))
    center_powers = jnp.stack(_powers(centers, _TERMS), axis=1)
    return center_powers[:, np.maximum(old_power - new_power, 0)] * binomials[None]


def _semidefinite_cholesky(moments: Array) -> Array:
    """Each cell's Cholesky factor, transposed, with a row of zeros for each dependent power."""
    least_pivots = _DEPENDENT_SHARE * jnp.diagonal(moments, axis1=1, axis2=2)

    def eliminate(remainder: Array, power: Array) -> tuple[Array, Array]:
        pivot = remainder[:, power, power]
        scale = jnp.where(pivot > least_pivots[:, power], jax.lax.rsqrt(pivot), 0)
        row = remainder[:, power] * scale[:, None]
        return remainder - row[:, :, None] * row[:, None, :], row

    _, rows = jax.lax.scan(eliminate, moments, jnp.arange(moments.shape[1]))
    return rows.swapaxes(0, 1)


def _cell_moments(cell: Array, cells: int, values: Array, position: Array, count: int) -> Array:
    """Σ values · position^p in each cell, for p below `count`, as (cells, count)."""

    def of_chunk(rows: tuple[Array, Array], values: Array) -> Array:
        cell, position = rows
        terms = jnp.stack([values * power for power in _powers(position, count)], axis=1)
        return jax.ops.segment_sum(terms, cell, cells, mode="promise_in_bounds")

    return sum_rows(of_chunk, (cell, position), values, _CHUNK_ROWS)


def _cell_means(cell: Array, cells: int, weights: Array, values: Array) -> Array:
    """The weighted mean of the `values` in each cell, or 0 in an empty one."""
    masses, sums = _cell_moments(cell, cells, weights, values, 2).T
    return sums / jnp.where(masses > 0, masses, 1)


class CellDesign(DesignMatrix):
    """A = [Φ 1] = BT.

    Attributes:
        cell: each row's cell, (n,).
        position: each row's place in its cell, (n,). It is measured from the mean of the cell's
            rows, so that tied rows say nothing of a slope.
        coefficients: T, (cells, terms, k).
    """

    cell: Array
    position: Array
    coefficients: Array

    @classmethod
    def build(cls, wave: Sine | Harmonic, phase: Array, weights: Array) -> "CellDesign":
        cells = _count_cells(wave)
        in_cell_widths = within_period(phase, wave.span) * (cells / wave.span)
        cell = jnp.clip(in_cell_widths.astype(jnp.int32), 0, cells - 1)
        position = 2 * (in_cell_widths - cell.astype(in_cell_widths.dtype)) - 1

        centers = _cell_means(cell, cells, *jax.lax.stop_gradient((weights, position)))
        coefficients = dot(_recentering(centers), _coefficients(wave, cells))
        return cls(cell, position - centers[cell], coefficients)

    @property
    def _flat_coefficients(self) -> Array:
        """T, as (cells · terms, k)."""
        return self.coefficients.reshape(-1, self.coefficients.shape[2])

    def _coefficients_times(self, root: Array | None) -> Array:
        """TP, as (cells, terms, k)."""
        if root is None:
            return self.coefficients
        return dot(self._flat_coefficients, root[0]).reshape(self.coefficients.shape)

    def _moments(self, values: Array, count: int) -> Array:
        return _cell_moments(self.cell, len(self.coefficients), values, self.position, count)

    def _moment_matrices(self, precision: Array) -> Array:
        """BᵀWB, as (cells, terms, terms)."""
        return self._moments(precision, _MOMENTS)[:, _HANKEL]

    def _evaluate(self, polynomials: Array) -> Array:
        """Each row's value of its cell's polynomial, from (cells, powers), by Horner's rule."""
        values = jnp.zeros_like(self.position)
        for by_cell in polynomials.T[::-1]:
            by_row = by_cell.at[self.cell].get(
                mode="promise_in_bounds", wrap_negative_indices=False
            )
            values = values * self.position + by_row
        return values

    def apply(self, weights: Array) -> Array:
        polynomials = dot(self._flat_coefficients, weights[0]).reshape(-1, _TERMS)
        return self._evaluate(polynomials)

    def transpose(self, values: Array) -> Array:
        return dot(self._moments(values, _TERMS).reshape(1, -1), self._flat_coefficients)

    def gram(self, precision: Array, root: Array | None = None) -> Array:
        k = self.coefficients.shape[2]
        coefficients = self._coefficients_times(root)
        weighted = dot(self._moment_matrices(precision), coefficients)
        return dot(coefficients.reshape(-1, k).T, weighted.reshape(-1, k))[None]

    def variances(self, root: Array, like: Array) -> Array:
        # A sum of squared polynomials is a polynomial of twice the degree.
        coefficients = self._coefficients_times(root)
        products = dot(coefficients, coefficients.mT).reshape(len(coefficients), -1)
        by_power = to_float(np.eye(_MOMENTS)[_HANKEL.ravel()])
        return self._evaluate(dot(products, by_power))

    def triangle(self, precision: Array, y: Array) -> Array:
        cells, _, k = self.coefficients.shape

        # Each cell's mean is taken out, so that the sums of squares keep their digits.
        means = _cell_means(self.cell, cells, precision, y)
        centered = y - means[self.cell]

        # The triangle of [B y] in each cell.
        border = self._moments(precision * centered, _TERMS)
        corner = self._moments(precision * centered**2, 1)
        top = jnp.concatenate([self._moment_matrices(precision), border[:, :, None]], axis=2)
        bottom = jnp.concatenate([border, corner], axis=1)[:, None]
        upper = _semidefinite_cholesky(jnp.concatenate([top, bottom], axis=1))

        # Its rows, with the means put back, stand in for the cell's rows of [A y].
        entries = dot(upper[:, :-1, :-1], self.coefficients).reshape(-1, k)
        responses = (upper[:, :-1, -1] + upper[:, :-1, 0] * means[:, None]).reshape(-1, 1)
        reduced_rows = jnp.concatenate([entries, responses], axis=1)

        # One more row holds what no polynomial explains.
        unexplained = jnp.linalg.norm(upper[:, -1, -1])
        last_row = jnp.pad(unexplained[None, None], ((0, 0), (k, 0)))
        return qr_triangle(jnp.concatenate([reduced_rows, last_row]))[None]
