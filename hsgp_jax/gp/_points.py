"""Inputs with their tables, and the evaluation of a basis expansion on them."""

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._arrays import Numeric
from ..bases._contraction import Contraction
from ..bases._rows import on_cpu, platform
from ..bases._strategy import Either, Plan, make_plan
from ..kernels._base import Kernel, Located
from ._expansion import Expansion


class TermTables(eqx.Module):
    """One term at fixed inputs. Its discrete axes are merged into one `level`."""

    plan: Plan | None
    level: Array | None
    gain: Array | None

    @classmethod
    def build(
        cls, expansion: Expansion, term: int, located: Located, strategy: str, **hints: Any
    ) -> "TermTables":
        axes: list[Any] = expansion.axes(term)
        discrete, waves = expansion.split(term)
        level, levels = None, 1
        for i in discrete:
            level = located.axes[i] if level is None else level * axes[i].levels + located.axes[i]
            levels *= axes[i].levels
        if not waves:
            plan = None if on_cpu() else Contraction.build((), platform())
            return cls(plan, level, located.gain)
        phases = [located.axes[i] for i in waves]
        bases = [axes[i] for i in waves]
        return cls(make_plan(bases, phases, strategy, levels=levels, **hints), level, located.gain)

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
        weights = weights.transpose(0, *(i + 1 for i in discrete + waves))
        weights = weights.reshape(-1, math.prod(axes[i].size for i in waves))
        level = self.level
        if group is not None:
            level = group if level is None else group * (len(weights) // sets) + level
        if self.plan is None:
            values = weights[0 if level is None else level, 0]
        else:
            values = self.plan.apply([axes[i] for i in waves], weights, level)
        return values if self.gain is None else values * self.gain


class Tables(eqx.Module):
    """Every term at fixed inputs. A term that its parameters move keeps its rows instead."""

    terms: tuple[TermTables | None, ...]
    rows: tuple[Any, ...]

    @classmethod
    def build(
        cls, kernel: Kernel, expansion: Expansion, rows: Sequence[Any], strategy: str, **hints: Any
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
                assert kernel is not None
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


class Points(eqx.Module):
    """Inputs prepared by `HSGP.prepare`: a pytree of tables to pass around like data."""

    _tables: Tables
    # As `Expansion.locate` gives them, for a fit, which needs more than Φ @ weights.
    _rows: tuple[Any, ...]
    _expansion: Expansion = eqx.field(static=True, repr=False)
    _n: int = eqx.field(static=True)

    def __len__(self) -> int:
        return self._n

    def _require_basis(self, expansion: Expansion) -> None:
        if self._expansion != expansion:
            raise ValueError(
                "These points were prepared for another basis. Call gp.prepare(x) again."
            )

    @property
    def strategy(self) -> str:
        """One of "dense", "grid", "scattered", "patches" or "contraction", with + between terms."""
        plans = [t.plan for t in self._tables.terms if t is not None and t.plan is not None]
        plans = [plan.elsewhere if isinstance(plan, Either) else plan for plan in plans]
        return "+".join(type(plan).__name__.lower() for plan in plans) or "contraction"
