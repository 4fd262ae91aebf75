"""Choose how to apply Φ.

On a CPU, costs are nanoseconds for a value and its gradient, fitted to the benchmark `strategies`.
An accelerator takes the contraction, since every transform's adjoint scatters into few places.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from .._arrays import Numeric, float_dtype, is_traced, planned_rows, platform, to_float
from . import _grid, _patches, _scattered
from ._contraction import MOST_WEIGHTS, Contraction
from ._dense import Dense
from ._grid import Grid
from ._patches import Patches
from ._scattered import Scattered
from ._traced import Traced
from ._waves import Wave

STRATEGIES = ("auto", "dense", "grid", "scattered")

_MAX_DENSE_ENTRIES = 2**26
# Up to here an accelerator's time goes to launching kernels, and a stored Φ takes the fewest.
_FEW_ENTRIES = 2**20


Plan: TypeAlias = Dense | Contraction | Grid | Scattered | Patches | Traced


def _dense_cost(n: int, size: int, columns: int, gathered: bool) -> float:
    entries = n * size
    if entries > _MAX_DENSE_ENTRIES:
        return math.inf
    if gathered:
        return 2.0 * entries
    read = (0.2 if entries < 2**20 else 0.45) * float_dtype().itemsize / 4
    return entries * (read + (0.15 * columns if columns > 1 else 0))


def _several(
    waves: Sequence[Wave],
    phases: Sequence[Numeric],
    strategy: str,
    levels: int,
    columns: int,
    error: float,
) -> Plan:
    n = planned_rows(phases[0])
    sizes = [wave.size for wave in waves]
    size = math.prod(sizes)
    if strategy == "auto" and n * size <= 2**18 and not is_traced(phases):
        return Dense.build(waves, phases)
    layout = _patches.design(waves, phases, levels, levels == columns == 1, error)
    products = (2.0 if levels > 1 else 2 * _patches.MATMUL) * size + 8 * size / sizes[0]
    contraction = n * (20 * sum(sizes) / columns + products)
    if math.isinf(layout.cost) or (strategy == "auto" and contraction < layout.cost):
        return Contraction.build(phases, "cpu")
    return Patches.build(waves, phases, layout)


def make_plan(
    waves: Sequence[Wave],
    phases: Sequence[Numeric],
    strategy: str = "auto",
    *,
    levels: int = 1,
    columns: int = 1,
    tolerance: float | None = None,
) -> Plan:
    """Tables that apply the product of `waves` at `phases`.

    Each row reads one of `levels` sets of weights, and the plan is applied to `columns` of such
    weights at once.
    """
    planner = Planner(strategy, tolerance)
    if not is_traced(phases):
        return planner(platform(), waves, phases, levels, columns)
    if strategy == "grid" and len(waves) == 1:
        raise _uneven()
    return Traced(tuple(map(to_float, phases)), planner)


class Planner(NamedTuple):
    strategy: str
    tolerance: float | None

    def __call__(
        self,
        device: str,
        waves: Sequence[Wave],
        phases: Sequence[Numeric],
        levels: int,
        columns: int,
    ) -> Plan:
        size = math.prod(wave.size for wave in waves)
        if self.strategy == "dense":
            return Dense.build(waves, phases)
        if device == "cpu" or levels * size > MOST_WEIGHTS:
            return _transform(waves, phases, self.strategy, levels, columns, self.tolerance)
        stored = self.strategy == "auto" and levels == columns == 1 and not is_traced(phases)
        if stored and len(phases[0]) * size <= _FEW_ENTRIES:
            return Dense.build(waves, phases)
        return Contraction.build(phases, device)


def _uneven() -> ValueError:
    return ValueError(
        'strategy="grid" needs concrete, evenly spaced inputs, in order and on one device. '
        'Use "scattered" or "auto"; a fine grid made in float32 may be too uneven.'
    )


def _transform(
    waves: Sequence[Wave],
    phases: Sequence[Numeric],
    strategy: str,
    levels: int,
    columns: int,
    tolerance: float | None,
) -> Plan:
    """The cheapest plan on a CPU."""
    n = planned_rows(phases[0])
    size = math.prod(wave.size for wave in waves)
    # A third of the promised 1e-5 and 1e-8, which leaves room for rounding.
    error = tolerance or (3e-6 if float_dtype() == np.float32 else 3e-9)
    if len(waves) > 1:
        return _several(waves, phases, strategy, levels, columns, error)
    wave = waves[0]
    phase = phases[0]

    def costs(n: int, columns: int, levels: int) -> dict[str, float]:
        traced = is_traced(phase)
        spline = columns * _scattered.design(n, wave.order, levels, error, not traced).cost
        if traced:
            # Φ would be recomputed on every call.
            return {"contraction": n * size * (10 + 0.1 * columns), "scattered": spline}
        return {"dense": _dense_cost(n, size, columns, levels > 1), "scattered": spline}

    def build(phase: Numeric, options: dict[str, float], tables: int, span: float) -> Plan:
        cheapest = min(options, key=options.__getitem__)
        if cheapest == "dense":
            return Dense.build(waves, [phase])
        if cheapest == "contraction":
            return Contraction.build([phase], "cpu")
        return Scattered.build(wave, phase, tables, error, span)

    options = costs(n, columns, levels) if strategy == "auto" else {"scattered": 0.0}
    may_be_grid = strategy == "grid" or (strategy == "auto" and min(options.values()) > 15_000)
    even = (
        _grid.spacing(wave, phase, error) if may_be_grid and isinstance(phase, np.ndarray) else None
    )
    if even is None:
        if strategy == "grid":
            raise _uneven()
        if strategy == "auto" and tolerance is None:
            # Between a stored Φ and an FFT: a matmul to a lattice, and a window of it for each row.
            nodes = int((2 if is_traced(phase) else 1.4) * size)
            windows = _dense_cost(nodes, size, columns * levels, False) + 20 * n * columns + 3000
            if windows < min(options.values()):
                layout = _patches.design(waves, phases, levels, False, error / 2)
                return Patches.build(waves, phases, layout)
        return build(phase, options, levels, wave.span)

    sets = columns * levels
    cost, rows, nodes = _grid.design(
        n, wave, even[0], error / 2, lambda count: min(costs(count, sets, 1).values()) / columns
    )
    cost *= (1 if even[1] is None else 1.5) * (1 if levels == 1 else nodes)
    if math.isinf(cost) or (strategy == "auto" and cost * columns >= min(options.values())):
        return build(phase, costs(n, columns, levels), levels, wave.span)

    def plan_nodes(at: np.ndarray) -> Plan:
        # The last block may overhang the domain; the series is periodic all the same.
        span = wave.span if at.min() >= 0 and at.max() <= wave.span else 1.0
        return build(at, costs(len(at), sets, 1), 1, span)

    return Grid.build(phase, even, rows, nodes, plan_nodes)
