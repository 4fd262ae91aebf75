"""Evenly spaced inputs: evaluate at a few Chebyshev nodes per block, and fill with one matmul.

Every block has its rows at the same offsets, so one interpolation matrix serves them all.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.polynomial import chebyshev

from .._arrays import dot, to_float
from ._waves import Wave

_MAX_NODES = 48
_LONG = 2**15


def spacing(wave: Wave, phase: np.ndarray, tolerance: float) -> tuple[float, Any] | None:
    """(step, jitter) if the phases are evenly spaced, else None.

    A grid that was rounded to float32 is not quite even. Its jitter is returned when it matters,
    and mended to first order.
    """
    n = len(phase)
    if n < 2:
        return None
    if wave.span == 1:
        phase = np.unwrap(phase, period=1)
    step = (phase[-1] - phase[0]) / (n - 1)
    radians = 2 * np.pi * wave.order
    # The first look, at a few rows, is enough to dismiss scattered inputs.
    for stride in (max(1, n // 16), 1):
        jitter = phase[::stride] - (phase[0] + step * np.arange(0, n, stride))
        error = radians * max(jitter.max(), -jitter.min())
        if step == 0 or error**2 / 2 > tolerance:
            return None
    return float(step), jitter if error > tolerance else None


def widest_angle(nodes: int, tolerance: float) -> float:
    """The radians of a wave in half a cell. With p nodes it errs by 2 (angle/2)^p / p!."""
    return 2 * (tolerance / 2 * math.factorial(nodes)) ** (1 / nodes)


@cache
def _nodes_needed(half_angle: float, tolerance: float) -> int:
    enough = (p for p in range(4, _MAX_NODES + 1) if half_angle <= widest_angle(p, tolerance))
    return next(enough, _MAX_NODES + 1)


def design(
    n: int, wave: Wave, step: float, tolerance: float, node_cost: Callable[[int], float]
) -> tuple[float, int, int]:
    """(cost in nanoseconds, rows per block, nodes per block) of the cheapest accurate layout."""
    # Rounded up, so that grids of nearly one spacing share a compiled program.
    radians = 2.0 ** (math.ceil(4 * math.log2(2 * np.pi * wave.order * abs(step))) / 4)
    options = [(math.inf, 1, 1)]
    for rows in (8, 16, 20, 32, 50, 64, 100, 128, 200, 256, 400, 500, 512, 1000, 1024, 2000, 2048):
        nodes = _nodes_needed(radians * rows / 2, tolerance)
        if nodes <= _MAX_NODES and rows <= max(n, 8):
            fill = n * (0.6 + 0.06 * nodes + (0.5 if n % rows else 0))
            options.append((node_cost(-(-n // rows) * nodes) + fill + 3000, rows, nodes))
    return min(options)


def _filled(values: Array, matrix: Array, n: int) -> Array:
    """The first n entries of their product."""
    whole = (len(values) - 1) * matrix.shape[1]
    if n < _LONG or n % matrix.shape[1] == 0:
        return dot(values, matrix).reshape(-1)[:n]
    # XLA vectorizes neither a long slice of odd length nor the padding that is its transpose. It
    # would turn these updates into just those, if they began from zeros.
    filled = jnp.broadcast_to(matrix[0, 0], (n,))
    filled = jax.lax.dynamic_update_slice(filled, dot(values[-1], matrix)[: n - whole], (whole,))
    return jax.lax.dynamic_update_slice(filled, dot(values[:-1], matrix).reshape(-1), (0,))


class Grid(eqx.Module):
    nodes: Any
    fill: Array
    slope: Array | None
    jitter: Array | None
    n: int = eqx.field(static=True)

    @classmethod
    def build(
        cls,
        phase: np.ndarray,
        even: tuple[float, Any],
        rows: int,
        nodes: int,
        plan_nodes: Callable[[np.ndarray], Any],
    ) -> "Grid":
        n = len(phase)
        (step, jitter) = even
        points = chebyshev.chebpts1(nodes)
        half = step * rows / 2
        middles = phase[0] + step * (np.arange(-(-n // rows)) * rows + (rows - 1) / 2)
        to_series = np.linalg.inv(chebyshev.chebvander(points, nodes - 1))
        targets = (2 * np.arange(rows) + 1 - rows) / rows
        fill = to_float(chebyshev.chebval(targets, to_series))
        plan = plan_nodes((middles[:, None] + half * points).ravel())
        if jitter is None:
            return cls(plan, fill, None, None, n)
        slope = to_float(chebyshev.chebval(targets, chebyshev.chebder(to_series)))
        return cls(plan, fill, slope, to_float(jitter / half), n)

    def apply(self, waves: Sequence[Wave], weights: Array, level: Array | None) -> Array:
        nodes, rows = self.fill.shape
        values = eqx.filter_vmap(lambda w: self.nodes.apply(waves, w[None], None))(weights)
        values = values.reshape(len(weights), -1, nodes)

        def spread(matrix: Array) -> Array:
            if level is None:
                return _filled(values[0], matrix, self.n)
            block, row = jnp.divmod(jnp.arange(self.n), rows)
            return jnp.sum(values[level, block] * matrix.T[row], axis=1)

        if self.slope is None or self.jitter is None:
            return spread(self.fill)
        return spread(self.fill) + self.jitter * spread(self.slope)
