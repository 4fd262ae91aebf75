"""Inputs with their tables, and the evaluation of a basis expansion on them.

A term's weights are a tensor with an index for each axis. Φw is found without forming Φ:

1. Each discrete axis is expanded from its weights to a value for each level.
2. Each stretched axis is folded into the weights of plain sines.
3. The discrete axes, and any groups, are merged into one index. That leaves one Fourier series for
   each combination of levels.
4. A plan from `bases/_strategy.py` evaluates, at each row, the series of that row's level.
5. Each row is multiplied by its gain.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._arrays import Numeric, Values, is_traced, nan_unless, on_cpu, platform, to_float
from .._poison import poisoned, without_strays
from ..bases._contraction import Contraction
from ..bases._grid import Grid
from ..bases._patches import Patches
from ..bases._rows import by_rows
from ..bases._strategy import Plan, make_plan
from ..bases._traced import Traced
from ..bases._waves import Sine, Stretched, static
from ..kernels._base import Kernel, Located
from ..kernels._inputs import Shape
from ._expansion import Expansion


def _series_axes(expansion: Expansion, term: int) -> tuple[list[Any], int]:
    """Return a term's waves as the transforms see them, and its number of combined levels."""
    axes: list[Any] = expansion.axes(term)
    discrete, continuous = expansion.split(term)

    waves = []
    for position in continuous:
        wave = axes[position]
        waves.append(wave.sines if isinstance(wave, Stretched) else wave)

    levels = math.prod(axes[position].levels for position in discrete)
    return waves, levels


def _series_weights(expansion: Expansion, term: int, weights: Array) -> Array:
    """Turn a term's weights (sets, size) into those of its series, (sets · levels, series size)."""
    axes: list[Any] = expansion.axes(term)
    discrete, continuous = expansion.split(term)
    tensor = weights.reshape(len(weights), *expansion.shape(term))

    # The tensor's first axis is for the sets, so the others are one further on.
    for position in discrete:
        in_front = jnp.moveaxis(tensor, position + 1, 0)
        expanded = axes[position].expand(in_front.reshape(len(in_front), -1))
        expanded = expanded.reshape(-1, *in_front.shape[1:])
        tensor = jnp.moveaxis(expanded, 0, position + 1)

    for position in continuous:
        if isinstance(axes[position], Stretched):
            folded = axes[position].fold(jnp.moveaxis(tensor, position + 1, -1))
            tensor = jnp.moveaxis(folded, -1, position + 1)

    series_size = math.prod(tensor.shape[position + 1] for position in continuous)
    order = [position + 1 for position in discrete + continuous]
    return tensor.transpose(0, *order).reshape(-1, series_size)


# Plain dataclasses, since JAX flattens those without Python, and a small call is mostly that.
@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class TermTables:
    """One term at fixed inputs.

    Attributes:
        plan: evaluates its series at the rows. It is None where a plain lookup will do.
        level: each row's combination of levels, of shape (n,), or None with no discrete axis.
        gain: each row's multiplier, of shape (n,), or None for 1.
    """

    plan: Plan | None
    level: Array | None
    gain: Array | None

    @classmethod
    def build(
        cls, expansion: Expansion, term: int, located: Located, strategy: str, **hints: Any
    ) -> "TermTables":
        """Make the tables for rows from `Expansion.settle`. The `hints` go to `make_plan`."""
        axes: list[Any] = expansion.axes(term)
        discrete, continuous = expansion.split(term)

        level = None
        for position in discrete:
            codes = located.axes[position]
            level = codes if level is None else level * axes[position].levels + codes

        if not continuous:
            # On an accelerator the gradient of a lookup would scatter into few places.
            plan = None if on_cpu() else Contraction.build((), platform())
            return cls(plan, level, located.gain)

        waves, levels = _series_axes(expansion, term)
        phases = [located.axes[position] for position in continuous]
        return cls(make_plan(waves, phases, strategy, levels=levels, **hints), level, located.gain)

    def strategy(self, expansion: Expansion, term: int) -> str:
        """Name its plan or, for traced inputs, the one they would get on the default device."""
        plan: Any = self.plan
        if not isinstance(plan, Traced):
            return plan.name

        waves, levels = _series_axes(expansion, term)

        def make(phases: Sequence[Array]) -> Any:
            return plan.planner(platform(), waves, phases, levels, 1)

        return jax.eval_shape(make, plan.phases).name

    def apply(self, expansion: Expansion, term: int, weights: Array, group: Array | None) -> Array:
        """Return the term at each row, of shape (n,).

        `weights` has the shape (sets, size). Each row reads the set that `group` names, or else the
        first.
        """
        waves, levels = _series_axes(expansion, term)
        series = _series_weights(expansion, term, weights)

        level = self.level
        if group is not None:
            level = group if level is None else group * levels + level
        values = self._evaluate(waves, series, level)

        gain, valid = without_strays(self.gain)
        if gain is not None:
            values = values * gain
        if valid is not None:
            values = poisoned(values, valid)
        return values

    def _evaluate(self, waves: Sequence[Any], series: Array, level: Array | None) -> Array:
        """Evaluate at each row the series that its `level` names, or else the first."""
        if self.plan is None:
            return series[0 if level is None else level, 0]

        if level is None or not isinstance(self.plan, Contraction | Traced):
            return self.plan.apply(waves, series, level)

        # An accelerator multiplies each row by all levels' weights, so a NaN would spread.
        is_finite = jnp.isfinite(series).all(axis=1)
        values = self.plan.apply(waves, jnp.where(is_finite[:, None], series, 0), level)
        return jnp.where(is_finite[level], values, jnp.nan)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Tables:
    """Every term at fixed inputs.

    Attributes:
        terms: each term's tables; or None if its parameters move its rows, as a warp's do.
        rows: for each factor of such a term, its rows from `Expansion.locate`; None for the others.
    """

    terms: tuple[TermTables | None, ...]
    rows: tuple[Any, ...]

    @classmethod
    def build(
        cls,
        kernel: Kernel | None,
        expansion: Expansion,
        rows: Sequence[PyTree],
        strategy: str,
        **hints: Any,
    ) -> "Tables":
        """Make the tables for rows from `Expansion.locate`. The `hints` go to `make_plan`."""
        terms: list[TermTables | None] = []
        kept_rows = [None] * len(rows)
        for term, factors in enumerate(expansion.terms):
            if all(isinstance(rows[factor], Located) for factor in factors):
                located = expansion.settle(kernel, rows, term)
                terms.append(TermTables.build(expansion, term, located, strategy, **hints))
            else:
                terms.append(None)
                for factor in factors:
                    kept_rows[factor] = rows[factor]
        return cls(tuple(terms), tuple(kept_rows))

    def values(
        self,
        kernel: Kernel | None,
        expansion: Expansion,
        weights: Array,
        group: Numeric | None = None,
    ) -> list[Array]:
        """Return each term's part of Φ @ weights, of shape (n,).

        `weights` has the shape (size,), or (size, sets) with a `group` that names each row's set.
        Only terms that move need the kernel.
        """
        by_set = weights[None] if group is None else weights.T

        values = []
        for term, (tables, part) in enumerate(zip(self.terms, expansion.slices, strict=True)):
            if tables is None:
                located = expansion.settle(kernel, self.rows, term)
                tables = TermTables.build(expansion, term, located, "auto")
            values.append(tables.apply(expansion, term, by_set[:, part], group))
        return values

    def total(
        self,
        kernel: Kernel | None,
        expansion: Expansion,
        weights: Array,
        group: Numeric | None = None,
    ) -> Array:
        """Return the sum of `values`. With no group, weights (size, sets) give (n, sets)."""
        if weights.ndim == 2 and group is None:
            of_one_set = partial(self.total, kernel, expansion)
            return jax.vmap(of_one_set, in_axes=1, out_axes=1)(weights)

        first, *others = self.values(kernel, expansion, weights, group)
        return sum(others, first)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Points:
    """Inputs prepared by `HSGP.prepare`: a pytree of tables to pass around like data.

    `points[index]` takes a minibatch, for a slice or an array of row numbers, traced or not. Most
    tables do not have a row for each point, so `jax.tree.map` cannot do that.

    Example:
        x = np.linspace(0, 10, 1000)
        gp = hs.HSGP(hs.Matern32(), x, key=jax.random.key(0))
        points = gp.prepare(x)
        f = gp(points)  # (1000,)
        minibatch = gp(points[:100])  # (100,)
    """

    _tables: Tables
    # As `Expansion.locate` gives them, for minibatches and for fits.
    _rows: tuple[Any, ...]
    _expansion: Expansion = static()
    # The shape of the points.
    _shape: Shape = static()
    # The shape of each array of the tables as it was prepared, by which a later cut is noticed.
    _table_shapes: tuple[Shape, ...] = static()

    # Or NumPy would take it for a sequence, and walk through it.
    __iter__ = None

    @classmethod
    def _of(cls, tables: Tables, rows: PyTree, expansion: Expansion, shape: Shape) -> "Points":
        return cls(tables, rows, expansion, shape, _leaf_shapes(tables))

    @property
    def strategy(self) -> str:
        """How the points are evaluated, with + between terms.

        Each is "dense", "grid", "scattered", "patches" or "contraction".
        """
        names = []
        for term, tables in enumerate(self._tables.terms):
            if tables is not None and tables.plan is not None:
                names.append(tables.strategy(self._expansion, term))
        return "+".join(names) or Contraction.name

    def __repr__(self) -> str:
        return f"Points(shape={self._shape})"

    def __len__(self) -> int:
        return self._intact()._shape[0]

    def __getitem__(self, index: Numeric) -> "Points":
        shape = self._intact()._shape
        positions, guard = _positions(index, shape[0])
        tables, rows = _minibatch(self._rows, positions, guard, shape, self._expansion)
        return Points._of(tables, rows, self._expansion, positions.shape + shape[1:])

    def _checked(self, expansion: Expansion) -> "Points":
        """Return these points ready for the basis `expansion`, or raise if they cannot be."""
        points = self._intact()
        if points._expansion == expansion:
            return points
        return points._moved_to(expansion)

    def _intact(self) -> "Points":
        """Return these points, with new tables if their arrays were cut, as by `jax.tree.map`."""
        if _leaf_shapes(self._tables) == self._table_shapes:
            return self

        # Where no two points share a table, a cut of every array is a cut of the points.
        shares_tables = any(
            tables is not None and isinstance(tables.plan, Grid | Patches)
            for tables in self._tables.terms
        )
        leading_shapes = {shape[:1] for shape in _leaf_shapes(self._rows)}
        if shares_tables or len(leading_shapes) != 1 or () in leading_shapes:
            raise ValueError(
                "The arrays of these points were cut or reshaped, but they are tables and do not "
                "have a row for each point. Take a minibatch with points[index]. Under shard_map, "
                "pass raw inputs."
            )

        (shape,) = leading_shapes
        tables, rows = _minibatch(self._rows, np.arange(shape[0]), None, shape, self._expansion)
        return Points._of(tables, rows, self._expansion, shape)

    def _moved_to(self, expansion: Expansion) -> "Points":
        """Return points for the basis that a fit has sized, if these have no boundary."""
        own = self._expansion
        same_kernel = (
            own.layout == expansion.layout
            and own.terms == expansion.terms
            and own.widths == expansion.widths
        )
        has_boundary = any(type(wave) is Sine for _, _, wave in own.waves())
        if has_boundary or not same_kernel:
            raise ValueError(
                "These points were prepared for another basis. Call gp.prepare(x) again."
            )

        tables, rows = _relocated(self._rows, own, expansion)
        return Points._of(tables, rows, expansion, self._shape)


# Inputs, raw or prepared.
InputsLike: TypeAlias = Values | Points


def _leaf_shapes(tree: PyTree) -> tuple[Shape, ...]:
    return tuple(np.shape(leaf) for leaf in jax.tree.leaves(tree))


def _positions(index: Numeric, n: int) -> tuple[Numeric, Numeric | None]:
    """Turn an index among `n` points into row numbers.

    Returns:
        The row numbers, and for traced ones a guard that is NaN where they are out of range.
    """
    if is_traced(index) and jnp.issubdtype(jnp.result_type(index), jnp.integer):
        in_range = (-n <= index) & (index < n)
        return index, nan_unless(in_range)
    if isinstance(index, tuple) or index is None or is_traced(index):
        raise TypeError("Index points with a slice, integers, or a mask that is not traced.")

    positions = np.arange(*index.indices(n)) if isinstance(index, slice) else np.asarray(index)
    if positions.dtype == bool and positions.shape == (n,):
        positions = np.flatnonzero(positions)

    are_integers = positions.size > 0 and positions.dtype.kind in "iu"
    if not are_integers or positions.min() < -n or positions.max() >= n:
        raise IndexError(
            f"A minibatch of these points takes one or more row numbers from 0 to {n - 1}, or a "
            f"mask of that many rows; got {positions}."
        )
    return positions.astype(np.int32), None


def _guarded(rows: Any, guard: Array) -> Any:
    """Multiply one factor's rows, located or raw, by a `guard` of shape (n,)."""
    if not isinstance(rows, Located):
        return rows * guard[:, None]

    gain = guard if rows.gain is None else rows.gain * guard
    return Located(rows.axes, gain)


@partial(jax.jit, static_argnames=("shape", "expansion"))
def _minibatch(
    rows: PyTree, positions: Array, guard: Array | None, shape: Shape, expansion: Expansion
) -> tuple[Tables, Any]:
    """Return the tables and rows of the points at `positions` along the first axis of `shape`."""

    def take(array: Array) -> Array:
        trailing = array.shape[1:]
        return array.reshape(*shape, *trailing)[positions].reshape(-1, *trailing)

    rows = jax.tree.map(take, rows)
    if guard is not None:
        rows_per_position = math.prod(shape[1:])
        by_row = jnp.repeat(to_float(guard).ravel(), rows_per_position)
        rows = tuple(_guarded(of_factor, by_row) for of_factor in rows)
    return Tables.build(None, expansion, rows, "auto"), rows


def _moved_phase(phase: Array, old: Any, new: Any) -> Array:
    """Convert phases in the basis `old` to those of the same inputs in `new`."""
    if not isinstance(old, Sine):
        return phase
    if (old.center, old.half_length, old.reach) == (new.center, new.half_length, new.reach):
        return phase

    from_new_center = (4 * phase - 1) * old.half_length + (old.center - new.center)
    return replace(new, center=0.0).phase(from_new_center)


@partial(jax.jit, static_argnames=("source", "target"))
def _relocated(rows: PyTree, source: Expansion, target: Expansion) -> tuple[Tables, Any]:
    """Return the tables and rows for the `target`, from the rows that the `source` located."""

    def move(rows: PyTree) -> tuple[Tables, Any]:
        moved = list(rows)
        for factor, located in enumerate(rows):
            if isinstance(located, Located):
                axes = map(_moved_phase, located.axes, source.bases[factor], target.bases[factor])
                moved[factor] = Located(tuple(axes), located.gain)
        return Tables.build(None, target, moved, "auto"), tuple(moved)

    return by_rows(move, rows)
