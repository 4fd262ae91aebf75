"""Concrete points, sorted into blocks that share a cell, and so the coefficients of a polynomial.

Each axis is cut into cells so narrow that the series is a short polynomial within each. Over all
axes a cell then has a *patch* of coefficients c, and a point at the place t in it has the value

    f(t) = Σ c[i₁, ..., i_D] p_i₁(t₁) ⋯ p_i_D(t_D),    -1 ≤ t ≤ 1.

A block of points gathers its patch once, and its transpose scatters once.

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

from .._arrays import Numeric, ceil_divide, dot, float_dtype, namespace, to_float
from .._devices import chunk_bytes
from ._dense import column_product
from ._grid import widest_angle
from ._linear import CompileTarget, LinearMap
from ._rows import CHUNK_BYTES, fill_rows, sum_rows
from ._waves import Wave

# This many last axes take powers for their p_i, whose sum needs only Horner's rule. Powers round
# worse than Chebyshev's polynomials, which the other axes take.
_POWER_AXES = 2
# The rounding of powers grows as e to the radians of a wave in half a cell, so those are bounded.
_MAX_HALF_CELL_RADIANS = 3.5
# Up to this many values of the p_i are stored for the transpose. It trades memory for speed.
_MAX_STORED_ENTRIES = 2**24


def _materialized(values: Array) -> Array:
    """Return `values` by way of a matmul, whose result XLA stores.

    It would otherwise compute them anew wherever they are read.
    """
    flat = values.reshape(-1, values.shape[-1])
    identity = np.eye(flat.shape[1], dtype=values.dtype)
    return dot(flat, identity).reshape(values.shape)


class Cut(NamedTuple):
    """An axis that is cut into equal cells, with a polynomial on each.

    Attributes:
        cells: their number.
        low: the phase at which the first begins.
        width: of each, in turns.
        terms: the number of coefficients of each polynomial.
    """

    cells: int
    low: float
    width: float
    terms: int

    @classmethod
    def of(cls, wave: Wave, low: float, high: float, terms: int, tolerance: float) -> "Cut":
        """Cut the phases from `low` to `high` into the fewest cells that meet the tolerance."""
        radians = min(widest_angle(terms, tolerance), _MAX_HALF_CELL_RADIANS)
        cells = math.ceil(np.pi * wave.order * (high - low) / radians)
        return cls(cells, low, (high - low) / cells, terms)

    @property
    def size(self) -> int:
        """Its length in the lattice."""
        return self.cells * self.terms

    def nodes(self) -> np.ndarray:
        """Return the phases of each cell's Chebyshev nodes, of shape (size,)."""
        within_cell = (chebyshev.chebpts1(self.terms) + 1) / 2
        positions = np.arange(self.cells)[:, None] + within_cell
        return (self.low + self.width * positions).ravel()


def in_blocks(patch: np.ndarray, patches: int, block: int) -> tuple[np.ndarray, np.ndarray]:
    """Sort points into blocks that each lie within one patch.

    Args:
        patch: each point's patch, of shape (n,).
        patches: the number of patches.
        block: the number of slots in a block.

    Returns:
        The point in each slot, of shape (blocks, block), with point 0 in those that are spare; and
        the flat slot of each point, of shape (n,).
    """
    n = len(patch)
    counts = np.bincount(patch, minlength=patches)
    padded_counts = ceil_divide(counts, block) * block
    padding = padded_counts - counts
    padding_before = np.cumsum(padding) - padding

    slots = np.empty(n, np.int32)
    slots[np.argsort(patch, kind="stable")] = np.arange(n) + np.repeat(padding_before, counts)

    # Rounded up by at most an eighth, so that other sets of n points mostly share the program.
    step = 1 << max((n // block).bit_length() - 4, 0)
    blocks = ceil_divide(padded_counts.sum() // block, step) * step

    points = np.zeros(blocks * block, np.intp)
    points[slots] = np.arange(n)
    return points.reshape(-1, block), slots


@dataclass(frozen=True)
class BlockPolynomials(LinearMap):
    """The map from patches, of shape (cells, *terms), to values of shape (blocks, block).

    Its rows are, in order: each point's place along each axis, (blocks, block); each block's cell,
    (blocks,); and, if they are stored, each axis's polynomials, (blocks, block, terms).
    """

    terms: tuple[int, ...]

    def _polynomials(self, axis: int, place: Numeric) -> Numeric:
        """Return the p_i of one axis at `place`, along a new first axis."""
        takes_powers = axis >= len(self.terms) - _POWER_AXES

        values = [place**0, place]
        while len(values) < self.terms[axis]:
            if takes_powers:
                values.append(place * values[-1])
            else:
                values.append(2 * place * values[-1] - values[-2])
        return namespace(place).stack(values)

    def to_series(self, axis: int) -> np.ndarray:
        """Return the matrix that turns the values at a cell's nodes into its coefficients."""
        at_nodes = self._polynomials(axis, chebyshev.chebpts1(self.terms[axis]))
        return np.linalg.inv(at_nodes.T)

    def rows(self, places: Sequence[np.ndarray], cell: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return its rows, given the points' places along each axis and each block's cell."""
        rows = [to_float(place) for place in places]
        rows.append(cell)

        if places[0].size * sum(self.terms) <= _MAX_STORED_ENTRIES:
            for axis, place in enumerate(places):
                table = np.moveaxis(self._polynomials(axis, place), 0, -1)
                rows.append(np.ascontiguousarray(table, float_dtype()))
        return tuple(rows)

    def _table(self, rows: Sequence[Array], axis: int) -> Array:
        """Return one axis's polynomials, stored or not, of shape (blocks, block, terms)."""
        stored = rows[len(self.terms) + 1 :]
        if stored:
            return stored[axis]
        return _materialized(jnp.moveaxis(self._polynomials(axis, rows[axis]), 0, -1))

    def _blocks_per_chunk(
        self, target: CompileTarget, rows: Sequence[Array], patches: Array
    ) -> int:
        budget = chunk_bytes(2 * CHUNK_BYTES, target.platform)
        # Each chunk's transpose fills patches of its own, so a chunk is no smaller than those.
        entries = max(budget // (patches.itemsize * target.columns), patches.size)
        entries_per_block = math.prod(self.terms) + rows[0].shape[1] * self.terms[0]
        return max(entries // entries_per_block, 1)

    def _horner(self, places: Sequence[Array], coefficients: Array, axis: int, at: int) -> Array:
        """Sum the powers of `axis` and of all later axes, for each point of each block.

        `coefficients` is flat for each block, and `at` is the flat index of the axes before.
        """
        if axis == len(self.terms):
            return coefficients[:, at : at + 1]

        terms = self.terms[axis]
        indices = reversed(range(at * terms, (at + 1) * terms))
        value, *lower = [self._horner(places, coefficients, axis + 1, index) for index in indices]
        for coefficient in lower:
            value = value * places[axis] + coefficient
        return value

    def forward(self, target: CompileTarget, rows: Sequence[Array], weights: Array) -> Array:
        dims = len(self.terms)
        # The axes that take Chebyshev's polynomials are looped over. For each product of those, a
        # patch has a slab of coefficients of the other axes' powers.
        looped_axes = max(dims - _POWER_AXES, 0)
        slab_count = math.prod(self.terms[:looped_axes])
        slabs = weights.reshape(len(weights) * slab_count, -1)

        def evaluate_slab(rows: Sequence[Array], slab: Numeric) -> Array:
            cell = rows[dims]
            coefficients = slabs.at[cell * slab_count + slab].get(
                mode="promise_in_bounds", wrap_negative_indices=False
            )
            return self._horner(rows[:dims], coefficients, looped_axes, at=0)

        def evaluate(rows: Sequence[Array]) -> Array:
            if looped_axes == 0:
                return _materialized(evaluate_slab(rows, 0))

            shape = rows[0].shape
            by_axis = [self._polynomials(axis, rows[axis].ravel()) for axis in range(looped_axes)]
            products = column_product(by_axis).reshape(-1, *shape)

            def add_slab(total: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
                product, slab = step
                return total + product * evaluate_slab(rows, slab), None

            steps = (products, jnp.arange(slab_count, dtype=np.int32))
            total, _ = jax.lax.scan(add_slab, jnp.zeros_like(weights, shape=shape), steps)
            return total

        return fill_rows(evaluate, rows, self._blocks_per_chunk(target, rows, weights))

    def backward(
        self, target: CompileTarget, rows: Sequence[Array], values: Array, zeros: Array
    ) -> Array:
        dims = len(self.terms)

        def spread(rows: Sequence[Array], values: Array) -> Array:
            tables = [self._table(rows, axis) for axis in range(dims)]

            def patch_of(slot: int) -> Array:
                """Return what the point in one slot of each block adds, (blocks, *terms)."""
                patch = values[:, slot]
                for axis, table in enumerate(tables):
                    polynomials = jnp.expand_dims(table[:, slot], range(1, axis + 1))
                    patch = patch[..., None] * polynomials
                return patch

            first, *others = [patch_of(slot) for slot in range(values.shape[1])]
            cell = rows[dims]
            return zeros.at[cell].add(
                sum(others, first), mode="promise_in_bounds", wrap_negative_indices=False
            )

        return sum_rows(spread, rows, values, self._blocks_per_chunk(target, rows, zeros))
