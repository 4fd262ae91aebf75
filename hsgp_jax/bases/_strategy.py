"""Choose how to apply Φ.

An accelerator takes the contraction, since every transform's adjoint scatters into few places. A
CPU takes the plan that is estimated to be cheapest.

Those estimates, here and in each plan's module, are nanoseconds for a value and its gradient,
fitted to the benchmark `strategies`. A wrong one costs time, but never accuracy.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from .._arrays import Numeric, float_dtype, is_traced, planned_rows, platform, to_float
from . import _grid, _patches, _scattered
from ._contraction import MAX_CONTRACTED_WEIGHTS, Contraction
from ._dense import StoredFeatures
from ._grid import CALL_NS, EvenSpacing, Grid
from ._patches import Patches
from ._scattered import Scattered
from ._traced import Traced
from ._waves import Wave

Plan: TypeAlias = StoredFeatures | Contraction | Grid | Scattered | Patches | Traced

STRATEGIES = ("auto", "dense", "grid", "scattered")

# A third of the 1e-5 that `HSGP.prepare` promises, which leaves room for rounding.
FLOAT32_TOLERANCE = 3e-6
# Likewise for its 1e-8.
_FLOAT64_TOLERANCE = 3e-9

# A larger Φ is never stored unless it is asked for: in float32 this is 270 MB.
_MAX_STORED_ENTRIES = 2**26
# Up to here an accelerator's time goes to launching kernels, and a stored Φ takes the fewest.
_SMALL_ACCELERATOR_ENTRIES = 2**20
# Up to here a stored Φ on several axes is so quick that no lattice is designed.
_SMALL_SEVERAL_AXES_ENTRIES = 2**18
# A smaller Φ stays in a CPU's cache.
_CACHED_ENTRIES = 2**20

# For reading a float32 entry of a stored Φ from the cache.
_CACHED_ENTRY_NS = 0.2
# For reading one from memory.
_UNCACHED_ENTRY_NS = 0.45
# For each entry and set of weights, where there are several sets.
_ENTRY_COLUMN_NS = 0.15
# For each entry, where each row gathers the weights of its level.
_GATHERED_ENTRY_NS = 2.0
# For each row and function of a contraction on one axis.
_CONTRACTION_FUNCTION_NS = 10
# For each of those and each set of weights.
_CONTRACTION_COLUMN_NS = 0.1
# For each sine of a contraction on several axes.
_CONTRACTION_SINE_NS = 20
# For each number that it sums after its matmul.
_CONTRACTION_SUM_NS = 8
# A plan this quick leaves a grid too little to gain, so the spacing is not examined.
_QUICK_PLAN_NS = 15_000


def make_plan(
    waves: Sequence[Wave],
    phases: Sequence[Numeric],
    strategy: str = "auto",
    *,
    levels: int = 1,
    columns: int = 1,
    tolerance: float | None = None,
) -> Plan:
    """Make the tables that apply the tensor product of `waves` at some rows.

    Args:
        waves: the basis along each axis.
        phases: the rows' phases along each, of shape (n,).
        strategy: one of `STRATEGIES`.
        levels: the number of sets of weights, of which each row reads one.
        columns: how many such weights a `vmap` will apply at once.
        tolerance: the relative error that is allowed; by default that of the layer.
    """
    planner = Planner(strategy, tolerance)
    if not is_traced(phases):
        return planner(platform(), waves, phases, levels, columns)

    if strategy == "grid" and len(waves) == 1:
        raise _not_a_grid()
    return Traced(tuple(to_float(phase) for phase in phases), planner)


class Planner(NamedTuple):
    """The caller's wishes. It is hashable, so that traced rows can keep it until compilation."""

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
        """Make the plan for that kind of `device`. The other arguments are as for `make_plan`."""
        if self.strategy == "dense":
            return StoredFeatures.build(waves, phases)

        size = math.prod(wave.size for wave in waves)
        if device == "cpu" or levels * size > MAX_CONTRACTED_WEIGHTS:
            return _transform(waves, phases, self.strategy, levels, columns, self.tolerance)

        may_store = self.strategy == "auto" and levels == columns == 1 and not is_traced(phases)
        if may_store and len(phases[0]) * size <= _SMALL_ACCELERATOR_ENTRIES:
            return StoredFeatures.build(waves, phases)
        return Contraction.build(phases, device)


def _not_a_grid() -> ValueError:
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
    """Make the plan that is cheapest on a CPU. The arguments are as for `make_plan`."""
    # On one axis, windows are an option only at the layer's own tolerance.
    may_use_windows = strategy == "auto" and tolerance is None
    if tolerance is None:
        tolerance = FLOAT32_TOLERANCE if float_dtype() == np.float32 else _FLOAT64_TOLERANCE

    if len(waves) > 1:
        return _plan_several_axes(waves, phases, strategy, levels, columns, tolerance)

    (wave,) = waves
    (phase,) = phases
    line = _LineProblem(wave, phase, levels, columns, tolerance)

    if strategy == "scattered":
        return Scattered.build(wave, phase, levels, tolerance, wave.span)

    if strategy == "grid":
        spacing = line.even_spacing()
        if spacing is None:
            raise _not_a_grid()
        return line.grid_plan(spacing, cost_to_beat=math.inf)

    direct_cost = min(line.direct_costs().values())
    spacing = line.even_spacing() if direct_cost > _QUICK_PLAN_NS else None
    if spacing is not None:
        return line.grid_plan(spacing, cost_to_beat=direct_cost)

    if may_use_windows and line.windows_cost() < direct_cost:
        layout = _patches.design(waves, phases, levels, shared=False, tolerance=tolerance / 2)
        return Patches.build(waves, phases, layout)
    return line.direct_plan(wave.span)


def _stored_cost(n: int, size: int, columns: int, gathered: bool) -> float:
    """Return the nanoseconds that a stored Φ of shape (n, size) takes."""
    entries = n * size
    if entries > _MAX_STORED_ENTRIES:
        return math.inf
    if gathered:
        return _GATHERED_ENTRY_NS * entries

    read_float32 = _CACHED_ENTRY_NS if entries < _CACHED_ENTRIES else _UNCACHED_ENTRY_NS
    per_entry = read_float32 * float_dtype().itemsize / 4
    if columns > 1:
        per_entry += _ENTRY_COLUMN_NS * columns
    return entries * per_entry


def _plan_several_axes(
    waves: Sequence[Wave],
    phases: Sequence[Numeric],
    strategy: str,
    levels: int,
    columns: int,
    tolerance: float,
) -> Plan:
    """Choose among a stored Φ, patches of a lattice, and the contraction."""
    n = planned_rows(phases[0])
    sizes = [wave.size for wave in waves]
    size = math.prod(sizes)
    if strategy == "auto" and n * size <= _SMALL_SEVERAL_AXES_ENTRIES and not is_traced(phases):
        return StoredFeatures.build(waves, phases)

    shared = levels == columns == 1
    layout = _patches.design(waves, phases, levels, shared, tolerance)

    per_weight = _GATHERED_ENTRY_NS if levels > 1 else 2 * _patches.MATMUL_NS
    products = per_weight * size + _CONTRACTION_SUM_NS * size / sizes[0]
    sines = _CONTRACTION_SINE_NS * sum(sizes) / columns
    contraction_cost = n * (sines + products)

    if math.isinf(layout.cost) or (strategy == "auto" and contraction_cost < layout.cost):
        return Contraction.build(phases, "cpu")
    return Patches.build(waves, phases, layout)


class _LineProblem(NamedTuple):
    """Rows on one axis, for which a CPU's plan is wanted. The fields are as for `make_plan`.

    A *direct* plan is one that needs no other: a stored Φ, the contraction, or an FFT.
    """

    wave: Wave
    phase: Numeric
    levels: int
    columns: int
    tolerance: float

    def direct_costs(self, n: int | None = None) -> dict[str, float]:
        """Return the nanoseconds of each direct plan, by name, for these rows or for `n` others."""
        if n is None:
            n = planned_rows(self.phase)
        traced = is_traced(self.phase)

        spline = _scattered.design(n, self.wave.order, self.levels, self.tolerance, not traced)
        fft_cost = self.columns * spline.cost

        # A Φ at traced rows would be computed again on every call.
        if traced:
            per_function = _CONTRACTION_FUNCTION_NS + _CONTRACTION_COLUMN_NS * self.columns
            return {Contraction.name: n * self.wave.size * per_function, Scattered.name: fft_cost}

        stored_cost = _stored_cost(n, self.wave.size, self.columns, gathered=self.levels > 1)
        return {StoredFeatures.name: stored_cost, Scattered.name: fft_cost}

    def direct_plan(self, span: float) -> Plan:
        """Make the cheapest direct plan, for phases within the first `span` of a period."""
        costs = self.direct_costs()
        cheapest = min(costs, key=lambda name: costs[name])

        if cheapest == StoredFeatures.name:
            return StoredFeatures.build([self.wave], [self.phase])
        if cheapest == Contraction.name:
            return Contraction.build([self.phase], "cpu")
        return Scattered.build(self.wave, self.phase, self.levels, self.tolerance, span)

    def windows_cost(self) -> float:
        """Return the nanoseconds of a matmul to a lattice, and a window of it for each row.

        That pays between the sizes at which a stored Φ and an FFT do.
        """
        # Traced rows may lie anywhere in the domain, so their lattice covers all of it.
        nodes_per_function = 2 if is_traced(self.phase) else 1.4
        nodes = int(nodes_per_function * self.wave.size)

        lattice = _stored_cost(nodes, self.wave.size, self.columns * self.levels, gathered=False)
        windows = _patches.WINDOW_LINE_NS * planned_rows(self.phase) * self.columns
        return lattice + windows + CALL_NS

    def even_spacing(self) -> EvenSpacing | None:
        """Return the spacing of the rows if they are concrete and even, and otherwise None."""
        if not isinstance(self.phase, np.ndarray):
            return None
        return _grid.even_spacing(self.wave, self.phase, self.tolerance)

    def grid_plan(self, spacing: EvenSpacing, cost_to_beat: float) -> Plan:
        """Make a grid if one is accurate and beats that cost, and otherwise a direct plan."""
        # The nodes are evaluated for every level, as so many more columns.
        at_nodes = self._replace(levels=1, columns=self.columns * self.levels)

        def node_cost(count: int) -> float:
            return min(at_nodes.direct_costs(count).values()) / self.columns

        def plan_nodes(phase: np.ndarray) -> Plan:
            # The last block may overhang the domain; the series is periodic all the same.
            is_within = phase.min() >= 0 and phase.max() <= self.wave.span
            span = self.wave.span if is_within else 1.0
            return at_nodes._replace(phase=phase).direct_plan(span)

        n = len(self.phase)
        layout = _grid.design(n, self.wave, spacing.step, self.tolerance / 2, node_cost)

        cost = layout.cost * self.columns
        if spacing.jitter is not None:
            # The slope takes a second interpolation.
            cost *= 1.5
        if self.levels > 1:
            # Each row gathers its level's nodes, in place of the matmul.
            cost *= layout.nodes

        if cost >= cost_to_beat:
            return self.direct_plan(self.wave.span)
        return Grid.build(self.phase, spacing, layout, plan_nodes)
