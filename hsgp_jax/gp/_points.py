"""Inputs with their tables, and the evaluation of a basis expansion on them."""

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


def _transformed(expansion: Expansion, term: int) -> list[Any]:
    """A term's axes as the transforms see them."""
    return [axis.sines if isinstance(axis, Stretched) else axis for axis in expansion.axes(term)]


# Plain dataclasses, since JAX flattens those without Python, and a small call is mostly that.
@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class TermTables:
    """One term at fixed inputs. Its discrete axes are merged into one `level`."""

    plan: Plan | None
    level: Array | None
    gain: Array | None

    @classmethod
    def build(
        cls, expansion: Expansion, term: int, located: Located, strategy: str, **hints: Any
    ) -> "TermTables":
        axes = _transformed(expansion, term)
        discrete, waves = expansion.split(term)
        level = None
        levels = 1
        for i in discrete:
            level = located.axes[i] if level is None else level * axes[i].levels + located.axes[i]
            levels *= axes[i].levels
        if not waves:
            lookup = None if on_cpu() else Contraction.build((), platform())
            return cls(lookup, level, located.gain)
        phases = [located.axes[i] for i in waves]
        bases = [axes[i] for i in waves]
        plan = make_plan(bases, phases, strategy, levels=levels, **hints)
        return cls(plan, level, located.gain)

    def strategy(self, expansion: Expansion, term: int) -> str:
        """For traced inputs, as it would be on the default device."""
        plan = self.plan
        (discrete, waves) = expansion.split(term)
        if isinstance(plan, Traced):
            axes = _transformed(expansion, term)
            choose = partial(plan.planner, platform(), [axes[i] for i in waves])
            levels = math.prod(axes[i].levels for i in discrete)
            plan = jax.eval_shape(lambda phases: choose(phases, levels, 1), plan.phases)
        return type(plan).__name__.lower()

    def apply(self, expansion: Expansion, term: int, weights: Array, group: Array | None) -> Array:
        """The term's value at each row. `weights` is (sets, size), and `group` picks a set."""
        axes: list[Any] = expansion.axes(term)
        discrete, waves = expansion.split(term)
        sets = len(weights)
        weights = weights.reshape(sets, *expansion.shape(term))
        for i in discrete:
            first = jnp.moveaxis(weights, i + 1, 0)
            expanded = axes[i].expand(first.reshape(len(first), -1))
            weights = jnp.moveaxis(expanded.reshape(-1, *first.shape[1:]), 0, i + 1)
        for i in waves:
            if isinstance(axes[i], Stretched):
                folded = axes[i].fold(jnp.moveaxis(weights, i + 1, -1))
                weights = jnp.moveaxis(folded, -1, i + 1)
                axes[i] = axes[i].sines
        weights = weights.transpose(0, *(i + 1 for i in discrete + waves))
        weights = weights.reshape(-1, math.prod(axes[i].size for i in waves))
        level = self.level
        if group is not None:
            level = group if level is None else group * (len(weights) // sets) + level
        if self.plan is None:
            values = weights[0 if level is None else level, 0]
        elif level is not None and isinstance(self.plan, Contraction | Traced):
            # An accelerator multiplies each row by all levels' weights, so a NaN would spread.
            sound = jnp.isfinite(weights).all(axis=1)
            weights = jnp.where(sound[:, None], weights, 0)
            values = self.plan.apply([axes[i] for i in waves], weights, level)
            values = jnp.where(sound[level], values, jnp.nan)
        else:
            values = self.plan.apply([axes[i] for i in waves], weights, level)
        gain, valid = without_strays(self.gain)
        values = values if gain is None else values * gain
        return values if valid is None else poisoned(values, valid)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Tables:
    """Every term at fixed inputs. A term that its parameters move keeps its rows instead."""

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
        terms: list[TermTables | None] = []
        kept: set[int] = set()
        for term, factors in enumerate(expansion.terms):
            if all(isinstance(rows[i], Located) for i in factors):
                located = expansion.settle(kernel, rows, term)
                terms.append(TermTables.build(expansion, term, located, strategy, **hints))
            else:
                terms.append(None)
                kept.update(factors)
        return cls(tuple(terms), tuple(r if i in kept else None for i, r in enumerate(rows)))

    def values(
        self,
        kernel: Kernel | None,
        expansion: Expansion,
        weights: Array,
        group: Numeric | None = None,
    ) -> list[Array]:
        """Each term's Φ @ weights: (n,) for (size,), and for (size, sets) with a `group`."""
        stacked = weights[None] if group is None else weights.T
        values = []
        for term, (tables, part) in enumerate(zip(self.terms, expansion.slices, strict=True)):
            if tables is None:
                located = expansion.settle(kernel, self.rows, term)
                tables = TermTables.build(expansion, term, located, "auto")
            values.append(tables.apply(expansion, term, stacked[:, part], group))
        return values

    def total(
        self,
        kernel: Kernel | None,
        expansion: Expansion,
        weights: Array,
        group: Numeric | None = None,
    ) -> Array:
        """Φ @ weights. Only terms that move need the kernel."""
        if weights.ndim == 2 and group is None:
            return jax.vmap(lambda w: self.total(kernel, expansion, w), 1, 1)(weights)
        first, *rest = self.values(kernel, expansion, weights, group)
        return sum(rest, first)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Points:
    """Inputs prepared by `HSGP.prepare`: a pytree of tables to pass around like data.

    `points[index]` takes a minibatch, for a slice or an array of row numbers, traced or not. Most
    tables do not have a row for each point, so `jax.tree.map` cannot do that.
    """

    _tables: Tables
    # As `Expansion.locate` gives them, for minibatches and for fits.
    _rows: tuple[Any, ...]
    _expansion: Expansion = static()
    # Of the points, and of each array of the tables, as they were prepared.
    _shape: Shape = static()
    _table_shapes: tuple[Shape, ...] = static()

    @classmethod
    def _of(cls, tables: Tables, rows: PyTree, expansion: Expansion, shape: Shape) -> "Points":
        return cls(tables, rows, expansion, shape, _shapes(tables))

    def __repr__(self) -> str:
        return f"Points(shape={self._shape})"

    def __len__(self) -> int:
        return self._checked(self._expansion)._shape[0]

    # Or NumPy would take it for a sequence, and walk through it.
    __iter__ = None

    def __getitem__(self, index: Numeric) -> "Points":
        shape = self._checked(self._expansion)._shape
        index, guard = _positions(index, shape[0])
        tables, rows = _minibatch(self._rows, index, guard, shape, self._expansion)
        return Points._of(tables, rows, self._expansion, index.shape + shape[1:])

    def _checked(self, expansion: Expansion) -> "Points":
        """These points, if they were prepared for this basis and can still be read."""
        if self._expansion != expansion:
            return self._checked(self._expansion)._moved_to(expansion)
        if _shapes(self._tables) == self._table_shapes:
            return self
        # Where no two points share a table, a cut of every array is a cut of the points.
        plans = [tables.plan for tables in self._tables.terms if tables and tables.plan]
        shape, *others = {shape[:1] for shape in _shapes(self._rows)}
        if shape and not others and not any(isinstance(plan, Grid | Patches) for plan in plans):
            tables, rows = _minibatch(self._rows, np.arange(shape[0]), None, shape, expansion)
            return Points._of(tables, rows, expansion, shape)
        raise ValueError(
            "The arrays of these points were cut or reshaped, but they are tables and do not have "
            "a row for each point. Take a minibatch with points[index]. Under shard_map, pass raw "
            "inputs."
        )

    def _moved_to(self, expansion: Expansion) -> "Points":
        """For the basis that a fit has sized, if these were prepared with no boundary."""
        own = self._expansion
        same_kernel = (own.layout, own.terms, own.widths) == (
            expansion.layout,
            expansion.terms,
            expansion.widths,
        )
        if not same_kernel or any(type(wave) is Sine for _, _, wave in own.waves()):
            raise ValueError(
                "These points were prepared for another basis. Call gp.prepare(x) again."
            )
        tables, rows = _relocated(self._rows, own, expansion)
        return Points._of(tables, rows, expansion, self._shape)

    @property
    def strategy(self) -> str:
        """One of "dense", "grid", "scattered", "patches" or "contraction", with + between terms."""
        terms = enumerate(self._tables.terms)
        names = [
            tables.strategy(self._expansion, i) for i, tables in terms if tables and tables.plan
        ]
        return "+".join(names) or "contraction"


def _shapes(tables: Any) -> tuple[Shape, ...]:
    return tuple(np.shape(leaf) for leaf in jax.tree.leaves(tables))


def _positions(index: Numeric, n: int) -> tuple[Numeric, Numeric | None]:
    """Row numbers, and for traced ones a factor that is NaN where they are out of range."""
    if is_traced(index) and jnp.issubdtype(jnp.result_type(index), jnp.integer):
        return index, nan_unless((-n <= index) & (index < n))
    if isinstance(index, tuple) or index is None or is_traced(index):
        raise TypeError("Index points with a slice, integers, or a mask that is not traced.")
    index = np.arange(*index.indices(n)) if isinstance(index, slice) else np.asarray(index)
    if index.dtype == bool and index.shape == (n,):
        index = np.flatnonzero(index)
    if not index.size or index.dtype.kind not in "iu" or index.min() < -n or index.max() >= n:
        raise IndexError(
            f"A minibatch of these points takes one or more row numbers from 0 to {n - 1}, or a "
            f"mask of that many rows; got {index}."
        )
    return index.astype(np.int32), None


@partial(jax.jit, static_argnums=(3, 4))
def _minibatch(
    rows: PyTree, index: Array, guard: Array | None, shape: Shape, expansion: Expansion
) -> tuple[Tables, Any]:
    def take(a: Array) -> Array:
        return a.reshape(*shape, *a.shape[1:])[index].reshape(-1, *a.shape[1:])

    def guarded(factor: Any, guard: Array) -> Any:
        if not isinstance(factor, Located):
            return factor * guard[:, None]
        return factor._replace(gain=guard if factor.gain is None else factor.gain * guard)

    rows = jax.tree.map(take, rows)
    if guard is not None:
        guard = jnp.repeat(to_float(guard).ravel(), math.prod(shape[1:]))
        rows = tuple(guarded(factor, guard) for factor in rows)
    return Tables.build(None, expansion, rows, "auto"), rows


@partial(jax.jit, static_argnums=(1, 2))
def _relocated(rows: PyTree, source: Expansion, target: Expansion) -> tuple[Tables, Any]:
    """The tables and rows for the `target`, from the rows that the `source` located."""

    def phase(at: Array, old: Any, new: Any) -> Array:
        if not isinstance(old, Sine):
            return at
        if (old.center, old.half_length, old.reach) == (new.center, new.half_length, new.reach):
            return at
        distance = (4 * at - 1) * old.half_length + (old.center - new.center)
        return replace(new, center=0.0).phase(distance)

    def move(rows: PyTree) -> tuple[Tables, Any]:
        moved = list(rows)
        for index, factor in enumerate(rows):
            if isinstance(factor, Located):
                axes = map(phase, factor.axes, source.bases[index], target.bases[index])
                moved[index] = factor._replace(axes=tuple(axes))
        return Tables.build(None, target, moved, "auto"), tuple(moved)

    return by_rows(move, rows)


# Inputs, raw or prepared.
InputsLike: TypeAlias = Values | Points
