"""Evenly spaced inputs: evaluate at a few Chebyshev nodes per block, and fill with one matmul.

The rows are cut into blocks of equal length. Another plan evaluates the series at p Chebyshev nodes
in each, and a polynomial through those gives the block's rows. Every block has its rows at the same
offsets, so one interpolation matrix serves them all.

For a wave that turns by θ radians in half a block, the polynomial errs by at most 2 (θ/2)^p / p!.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.polynomial import chebyshev

from .._arrays import ceil_divide, dot, to_float
from ._waves import Wave

# The rows per block that are tried. Round numbers are among them since they often divide n.
_BLOCK_ROWS = (8, 16, 20, 32, 50, 64, 100, 128, 200, 256, 400, 500, 512, 1000, 1024, 2000, 2048)
# Each node costs every row a multiply-add, so beyond this a shorter block does better.
_MAX_NODES = 48
# From this length on, it pays to avoid a slice of odd length.
_LONG_GRID_ROWS = 2**15

# Costs on a CPU, as in `_strategy`. This one is for writing a row.
_ROW_NS = 0.6
# For each node that a row is interpolated from.
_ROW_NODE_NS = 0.06
# For each row, if the last block has to be cut short.
_RAGGED_ROW_NS = 0.5
# For a call of a plan that takes no FFT.
CALL_NS = 3000


class EvenSpacing(NamedTuple):
    """How evenly spaced phases lie.

    Attributes:
        step: from each to the next, in turns.
        jitter: how far each lies from its exact place, of shape (n,); None if that is negligible.
    """

    step: float
    jitter: np.ndarray | None


class GridLayout(NamedTuple):
    """The rows and the nodes in each block, and their cost in nanoseconds."""

    cost: float
    rows: int
    nodes: int


def even_spacing(wave: Wave, phase: np.ndarray, tolerance: float) -> EvenSpacing | None:
    """Return the spacing of the phases, or None if they are not evenly spaced.

    A grid that was rounded to float32 is not quite even. Its jitter is mended to first order, so it
    is accepted as long as the second order is within the tolerance.
    """
    n = len(phase)
    if n < 2:
        return None

    if wave.span == 1:
        phase = np.unwrap(phase, period=1)
    step = (phase[-1] - phase[0]) / (n - 1)
    if step == 0:
        return None

    radians_per_turn = 2 * np.pi * wave.order
    # The first look, at a few rows, is enough to dismiss scattered inputs.
    for stride in (max(1, n // 16), 1):
        jitter = phase[::stride] - (phase[0] + step * np.arange(0, n, stride))
        error = radians_per_turn * max(jitter.max(), -jitter.min())
        if error**2 / 2 > tolerance:
            return None

    return EvenSpacing(float(step), jitter if error > tolerance else None)


def widest_angle(nodes: int, tolerance: float) -> float:
    """Return the most radians in half a cell that this many nodes interpolate to the tolerance."""
    return 2 * (tolerance / 2 * math.factorial(nodes)) ** (1 / nodes)


@cache
def _nodes_needed(half_block_radians: float, tolerance: float) -> int | None:
    """Return the fewest nodes that meet the tolerance, or None if `_MAX_NODES` do not."""
    for nodes in range(4, _MAX_NODES + 1):
        if half_block_radians <= widest_angle(nodes, tolerance):
            return nodes
    return None


def design(
    n: int, wave: Wave, step: float, tolerance: float, node_cost: Callable[[int], float]
) -> GridLayout:
    """Return the cheapest accurate layout. Its cost is infinite if there is none.

    `node_cost` gives the nanoseconds that another plan takes for a number of nodes.
    """
    # Rounded up to a quarter octave, so that grids of nearly one spacing share a compiled program.
    octaves = math.log2(2 * np.pi * wave.order * abs(step))
    radians_per_row = 2.0 ** (math.ceil(4 * octaves) / 4)

    layouts = [GridLayout(math.inf, 1, 1)]
    for rows in _BLOCK_ROWS:
        nodes = _nodes_needed(radians_per_row * rows / 2, tolerance)
        if nodes is None or rows > max(n, _BLOCK_ROWS[0]):
            continue

        row_cost = _ROW_NS + _ROW_NODE_NS * nodes
        if n % rows:
            row_cost += _RAGGED_ROW_NS
        cost = node_cost(ceil_divide(n, rows) * nodes) + n * row_cost + CALL_NS
        layouts.append(GridLayout(cost, rows, nodes))
    return min(layouts)


def _interpolate(values: Array, matrix: Array, n: int) -> Array:
    """Return the first n entries of `values @ matrix`, flattened."""
    block_rows = matrix.shape[1]
    if n < _LONG_GRID_ROWS or n % block_rows == 0:
        return dot(values, matrix).reshape(-1)[:n]

    # XLA vectorizes neither a long slice of odd length nor the padding that is its transpose. It
    # would turn these updates into just those, if they began from zeros.
    result = jnp.broadcast_to(matrix[0, 0], (n,))

    last_start = (len(values) - 1) * block_rows
    last_block = dot(values[-1], matrix)[: n - last_start]
    result = jax.lax.dynamic_update_slice(result, last_block, (last_start,))

    whole_blocks = dot(values[:-1], matrix).reshape(-1)
    return jax.lax.dynamic_update_slice(result, whole_blocks, (0,))


class Grid(eqx.Module):
    """The plan for evenly spaced rows on one axis.

    Attributes:
        nodes: the plan that evaluates the series at the nodes of all blocks.
        fill: from a block's nodes to its rows, of shape (nodes, rows).
        slope: the same for the derivative, per half block; None with no jitter.
        jitter: how far each row lies from its exact place, in half blocks, of shape (n,).
        n: the number of rows.
    """

    name: ClassVar[str] = "grid"

    nodes: Any
    fill: Array
    slope: Array | None
    jitter: Array | None
    n: int = eqx.field(static=True)

    @classmethod
    def build(
        cls,
        phase: np.ndarray,
        spacing: EvenSpacing,
        layout: GridLayout,
        plan_nodes: Callable[[np.ndarray], Any],
    ) -> "Grid":
        """Make the tables. `plan_nodes` makes a plan from the phases of the nodes."""
        n = len(phase)
        rows = layout.rows

        # Places within a block run from -1 to 1.
        node_places = chebyshev.chebpts1(layout.nodes)
        row_places = (2 * np.arange(rows) + 1 - rows) / rows
        to_series = np.linalg.inv(chebyshev.chebvander(node_places, layout.nodes - 1))
        fill = to_float(chebyshev.chebval(row_places, to_series))

        half_block = spacing.step * rows / 2
        middle_rows = np.arange(ceil_divide(n, rows)) * rows + (rows - 1) / 2
        middles = phase[0] + spacing.step * middle_rows
        node_plan = plan_nodes((middles[:, None] + half_block * node_places).ravel())

        if spacing.jitter is None:
            return cls(node_plan, fill, None, None, n)

        slope = to_float(chebyshev.chebval(row_places, chebyshev.chebder(to_series)))
        return cls(node_plan, fill, slope, to_float(spacing.jitter / half_block), n)

    def apply(self, waves: Sequence[Wave], weights: Array, level: Array | None) -> Array:
        """Return each row's value, of shape (n,), for weights of shape (levels, size)."""
        nodes, rows = self.fill.shape

        def at_nodes(of_level: Array) -> Array:
            return self.nodes.apply(waves, of_level[None], None)

        node_values = eqx.filter_vmap(at_nodes)(weights).reshape(len(weights), -1, nodes)

        def interpolate(matrix: Array) -> Array:
            if level is None:
                return _interpolate(node_values[0], matrix, self.n)
            block, row = jnp.divmod(jnp.arange(self.n), rows)
            return jnp.sum(node_values[level, block] * matrix.T[row], axis=1)

        values = interpolate(self.fill)
        if self.slope is None or self.jitter is None:
            return values
        return values + self.jitter * interpolate(self.slope)
