"""One continuous axis in float32: O(n + m³).

Within a narrow cell every basis function is a short polynomial, so A = BT, where B holds the powers
of each row's place in its cell and T holds the coefficients. BᵀWB is then a small matrix of moments
for each cell. Its rounding errors are relative to what a function does within one cell, so they
spare the directions that the rows cannot see, which those of AᵀWA would swamp.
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
from ...bases._waves import Harmonic, Sine, within_period
from ._base import Design
from ._linalg import triangle

_TERMS = 8
_TOLERANCE = 3e-6
# The moments of this many rows stay in a CPU's cache.
_CHUNK = 2**15
# A power that differs from the lower ones by less than this share of its squares is taken for them.
_DEPENDENT = 1e-5
_HANKEL = np.add.outer(np.arange(_TERMS), np.arange(_TERMS))


def count_cells(wave: Sine | Harmonic) -> int:
    return math.ceil(np.pi * wave.order * wave.span / widest_angle(_TERMS, _TOLERANCE))


def reduced_rows(wave: Sine | Harmonic) -> int:
    return count_cells(wave) * _TERMS


@cache
def _series(order: int, steps: int) -> np.ndarray:
    """exp(2πi j u / steps) in powers of u on [-1, 1], as (terms, j)."""
    nodes = chebyshev.chebpts1(_TERMS)
    values = np.exp(2j * np.pi / steps * np.outer(nodes, np.arange(1, order + 1)))
    return np.linalg.solve(np.vander(nodes, increasing=True), values)


def _coefficients(wave: Sine | Harmonic, cells: int) -> Array:
    """(cells, terms, k): A in powers of the place in a cell, which runs from -1 to 1."""
    # The middles lie at odd multiples of 1/steps turns, so their angles are found in integers.
    steps = round(2 * cells / wave.span)
    odd = 2 * jnp.arange(cells) + 1
    j = jnp.arange(1, wave.order + 1)
    turn = (odd[:, None, None] * j[None, None]) % steps
    angles = 2 * np.pi * np.arange(steps) / steps
    cos, sin = (jnp.asarray(to_float(f(angles)))[turn] for f in (np.cos, np.sin))
    series = _series(wave.order, steps)[None]
    real = to_float(series.real)
    imaginary = to_float(series.imag)
    one = jnp.broadcast_to(to_float(np.eye(_TERMS, 1)), (cells, _TERMS, 1))
    basis = wave.arrange(cos * real - sin * imaginary, sin * real + cos * imaginary, one)
    return jnp.concatenate([basis, one], axis=2)


def _powers(place: Array, count: int) -> list[Array]:
    powers = [jnp.ones_like(place)]
    while len(powers) < count:
        powers.append(powers[-1] * place)
    return powers


def _eliminate(moments: Array) -> Array:
    """Each cell's Cholesky factor, transposed, with a row of zeros for each dependent power."""
    floor = _DEPENDENT * jnp.diagonal(moments, axis1=1, axis2=2)

    def step(left: Array, i: Array) -> tuple[Array, Array]:
        pivot = left[:, i, i]
        row = left[:, i] * jnp.where(pivot > floor[:, i], jax.lax.rsqrt(pivot), 0)[:, None]
        return left - row[:, :, None] * row[:, None, :], row

    return jax.lax.scan(step, moments, jnp.arange(moments.shape[1]))[1].swapaxes(0, 1)


def _sums(cell: Array, cells: int, values: Array, place: Array, count: int) -> Array:
    """Σ values · place^p in each cell, for p below `count`."""

    def add(rows: tuple[Array, Array], values: Array) -> Array:
        terms = jnp.stack([values * power for power in _powers(rows[1], count)], axis=1)
        return jax.ops.segment_sum(terms, rows[0], cells, mode="promise_in_bounds")

    return sum_rows(add, (cell, place), values, _CHUNK)


def _means(cell: Array, cells: int, weights: Array, values: Array) -> Array:
    mass, moment = _sums(cell, cells, weights, values, 2).T
    return moment / jnp.where(mass > 0, mass, 1)


class Cells(Design):
    cell: Array
    # From the mean of the cell's rows, so that tied rows say nothing of a slope.
    place: Array
    coefficients: Array

    @classmethod
    def build(cls, wave: Sine | Harmonic, phase: Array, weights: Array) -> "Cells":
        cells = count_cells(wave)
        position = within_period(phase, wave.span) * (cells / wave.span)
        cell = jnp.clip(position.astype(jnp.int32), 0, cells - 1)
        place = 2 * (position - cell.astype(position.dtype)) - 1
        center = _means(cell, cells, *jax.lax.stop_gradient((weights, place)))
        low, high = np.indices((_TERMS, _TERMS))
        binomials = to_float(np.vectorize(math.comb)(high, low))[None]
        shift = jnp.stack(_powers(center, _TERMS), axis=1)[:, np.maximum(high - low, 0)] * binomials
        return cls(cell, place - center[cell], dot(shift, _coefficients(wave, cells)))

    @property
    def _flat(self) -> Array:
        return self.coefficients.reshape(-1, self.coefficients.shape[2])

    def _moments(self, values: Array, count: int) -> Array:
        return _sums(self.cell, len(self.coefficients), values, self.place, count)

    def _polynomial(self, table: Array) -> Array:
        value = jnp.zeros_like(self.place)
        for column in table.T[::-1]:
            at = column.at[self.cell].get(mode="promise_in_bounds", wrap_negative_indices=False)
            value = value * self.place + at
        return value

    def apply(self, weights: Array) -> Array:
        return self._polynomial(dot(self._flat, weights[0]).reshape(-1, _TERMS))

    def transpose(self, values: Array) -> Array:
        return dot(self._moments(values, _TERMS).reshape(1, -1), self._flat)

    def _times(self, root: Array | None) -> Array:
        flat = self._flat if root is None else dot(self._flat, root[0])
        return flat.reshape(self.coefficients.shape)

    def gram(self, precision: Array, root: Array | None = None) -> Array:
        table = self._times(root)
        k = self.coefficients.shape[2]
        weighted = dot(self._moments(precision, 2 * _TERMS - 1)[:, _HANKEL], table)
        return dot(table.reshape(-1, k).T, weighted.reshape(-1, k))[None]

    def variances(self, root: Array, like: Array) -> Array:
        table = self._times(root)
        same_power = to_float(np.eye(2 * _TERMS - 1)[_HANKEL.ravel()])
        return self._polynomial(dot(dot(table, table.mT).reshape(len(table), -1), same_power))

    def triangle(self, precision: Array, y: Array) -> Array:
        cells, _, k = self.coefficients.shape
        # Each cell's mean is taken out, so that the sums of squares keep their digits.
        means = _means(self.cell, cells, precision, y)
        y = y - means[self.cell]
        border = self._moments(precision * y, _TERMS)
        corner = self._moments(precision * y**2, 1)
        moments = self._moments(precision, 2 * _TERMS - 1)[:, _HANKEL]
        last = jnp.concatenate([border, corner], axis=1)[:, None]
        upper = _eliminate(
            jnp.concatenate([jnp.concatenate([moments, border[:, :, None]], axis=2), last], axis=1)
        )
        entries = dot(upper[:, :-1, :-1], self.coefficients).reshape(-1, k)
        fitted = (upper[:, :-1, -1] + upper[:, :-1, 0] * means[:, None]).reshape(-1, 1)
        left = jnp.pad(jnp.linalg.norm(upper[:, -1, -1])[None, None], ((0, 0), (k, 0)))
        return triangle(jnp.concatenate([jnp.concatenate([entries, fitted], axis=1), left]))[None]
