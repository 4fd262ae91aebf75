"""Concrete points, sorted into blocks that share a cell, and so the coefficients of a polynomial.

Both directions are written out as sums of products, which XLA turns into one vectorized loop: along
a block's points for the values, and along the last axis for the transpose. Its batched matmuls of
this size are three to five times slower.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.polynomial import chebyshev

from .._arrays import Numeric, dot, float_dtype, namespace, to_float
from .._devices import chunk_bytes
from ._dense import column_product
from ._grid import widest_angle
from ._linear import LinearMap, Target
from ._rows import CHUNK_BYTES, fill_rows, sum_rows
from ._waves import Wave

# The last axes take powers, whose sum needs only Horner's rule. Their rounding grows as e to the
# radians in half a cell, so there are few of them and few radians. Other axes take Chebyshev's.
_WRITTEN = 2
_RADIANS = 3.5
# The most values of polynomials that are stored.
_STORED = 2**24


def _stored(values: Array) -> Array:
    """Through a matmul, which XLA stores. It would compute them anew wherever they are read."""
    flat = values.reshape(-1, values.shape[-1])
    return dot(flat, np.eye(flat.shape[1], dtype=values.dtype)).reshape(values.shape)


class Cut(NamedTuple):
    """An axis of equal cells from the phase `low` on, each with a series of `terms`."""

    cells: int
    low: float
    width: float
    terms: int

    @classmethod
    def of(cls, wave: Wave, low: float, high: float, terms: int, tolerance: float) -> "Cut":
        radians = min(widest_angle(terms, tolerance), _RADIANS)
        cells = math.ceil(np.pi * wave.order * (high - low) / radians)
        return cls(cells, low, (high - low) / cells, terms)

    @property
    def size(self) -> int:
        return self.cells * self.terms

    def nodes(self) -> np.ndarray:
        within = (chebyshev.chebpts1(self.terms) + 1) / 2
        return (self.low + self.width * (np.arange(self.cells)[:, None] + within)).ravel()


def in_blocks(patch: np.ndarray, patches: int, block: int) -> tuple[np.ndarray, np.ndarray]:
    """(blocks, block) points, each block within one patch; and where each point lies among them."""
    order = np.argsort(patch, kind="stable")
    counts = np.bincount(patch, minlength=patches)
    padded = -(-counts // block) * block
    slots = np.empty(len(patch), np.int32)
    slots[order] = np.arange(len(patch)) + np.repeat(
        np.cumsum(padded - counts) - (padded - counts), counts
    )
    # Rounded up, so that other points of the same number mostly share the program.
    blocks = padded.sum() // block
    step = 1 << max((len(patch) // block).bit_length() - 4, 0)
    points = np.zeros(-(-blocks // step) * step * block, np.intp)
    points[slots] = np.arange(len(patch))
    return points.reshape(-1, block), slots


@dataclass(frozen=True)
class Blocks(LinearMap):
    """Of patches of coefficients, (cells, a number of terms for each axis...).

    The rows are each point's place in its cell, from -1 to 1, along each axis, (blocks, block);
    each block's cell; and, if they are stored, each axis's polynomials, (blocks, block, terms).
    """

    terms: tuple[int, ...]

    def _polynomials(self, axis: int, place: Numeric) -> Numeric:
        """Along a new first axis."""
        rows = [place**0, place]
        powers = axis >= len(self.terms) - _WRITTEN
        while len(rows) < self.terms[axis]:
            rows.append(place * rows[-1] if powers else 2 * place * rows[-1] - rows[-2])
        return namespace(place).stack(rows)

    def to_series(self, axis: int) -> np.ndarray:
        """From the values at a cell's nodes to its coefficients."""
        return np.linalg.inv(self._polynomials(axis, chebyshev.chebpts1(self.terms[axis])).T)

    def rows(self, places: Sequence[np.ndarray], cell: np.ndarray) -> tuple[np.ndarray, ...]:
        stored = enumerate(places if places[0].size * sum(self.terms) <= _STORED else ())
        tables = (np.moveaxis(self._polynomials(*pair), 0, -1) for pair in stored)
        return (
            *map(to_float, places),
            cell,
            *(np.ascontiguousarray(t, float_dtype()) for t in tables),
        )

    def _table(self, rows: Sequence[Array], axis: int) -> Array:
        if stored := rows[len(self.terms) + 1 :]:
            return stored[axis]
        return _stored(jnp.moveaxis(self._polynomials(axis, rows[axis]), 0, -1))

    def _chunk(self, target: Target, rows: Sequence[Array], patches: Array) -> int:
        # Each chunk's transpose fills patches of its own, so a chunk is no smaller than those.
        budget = chunk_bytes(2 * CHUNK_BYTES, target.platform)
        entries = max(budget // (patches.itemsize * target.columns), patches.size)
        return max(entries // (math.prod(self.terms) + rows[0].shape[1] * self.terms[0]), 1)

    def forward(self, target: Target, rows: Sequence[Array], weights: Array) -> Array:
        count = len(self.terms)
        looped = max(count - _WRITTEN, 0)
        # One slab for each product of the looped axes' polynomials.
        slabs = math.prod(self.terms[:looped])
        table = weights.reshape(len(weights) * slabs, -1)

        def written(rows: Sequence[Array], slab: Numeric) -> Array:
            patches = table.at[rows[count] * slabs + slab].get(
                mode="promise_in_bounds", wrap_negative_indices=False
            )

            def horner(first: int, axis: int) -> Array:
                if axis == count:
                    return patches[:, first : first + 1]
                terms = range(first * self.terms[axis], (first + 1) * self.terms[axis])
                value, *rest = (horner(i, axis + 1) for i in reversed(terms))
                for term in rest:
                    value = value * rows[axis] + term
                return value

            return horner(0, looped)

        def evaluate(rows: Sequence[Array]) -> Array:
            if not looped:
                return _stored(written(rows, 0))
            factors = column_product([self._polynomials(i, rows[i].ravel()) for i in range(looped)])

            def add(total: Array, term: tuple[Array, Array]) -> tuple[Array, None]:
                return total + term[0] * written(rows, term[1]), None

            terms = factors.reshape(-1, *rows[0].shape), jnp.arange(slabs, dtype=np.int32)
            return jax.lax.scan(add, jnp.zeros_like(weights, shape=rows[0].shape), terms)[0]

        return fill_rows(evaluate, rows, self._chunk(target, rows, weights))

    def backward(self, target: Target, rows: Sequence[Array], values: Array, zeros: Array) -> Array:
        count = len(self.terms)

        def spread(rows: Sequence[Array], values: Array) -> Array:
            tables = [self._table(rows, axis) for axis in range(count)]

            def product(point: int) -> Array:
                patch = values[:, point]
                for axis, table in enumerate(tables):
                    patch = patch[..., None] * jnp.expand_dims(table[:, point], range(1, axis + 1))
                return patch

            first, *rest = map(product, range(values.shape[1]))
            return zeros.at[rows[count]].add(
                sum(rest, first), mode="promise_in_bounds", wrap_negative_indices=False
            )

        return sum_rows(spread, rows, values, self._chunk(target, rows, zeros))
