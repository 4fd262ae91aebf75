"""ΦᵀWΦ for a design, by the cheapest route that its structure allows."""

import math
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import Numeric, dot, float_dtype, is_traced
from .._memory import require_memory
from ..bases._rows import sum_rows
from ..bases._strategy import Plan, make_plan
from ..bases._waves import Cosine, Sine
from ..gp._points import Tables
from ._arrow import Arrow
from ._design import Design, Rows

_CHUNK_ENTRIES = 2**21
# Below this many entries a stored Φ runs about as fast as a transform, and compiles faster.
_SMALL = 2**19


def _tiles(level: np.ndarray, levels: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rows in equal tiles of one level each: their indices, which are real, and their level."""
    counts = np.bincount(level, minlength=levels)
    widths = np.unique(
        np.minimum(np.quantile(counts[counts > 0], [0.25, 0.5, 0.75, 1], method="higher"), 1024)
    )
    # A tile costs its rows, and about as much again as 16 rows to add up.
    width = int(min(widths, key=lambda w: np.sum(-(-counts // w)) * (w + 16)))
    tiles = -(-counts // width)
    order = np.argsort(level, kind="stable")
    rank = np.arange(len(level)) - np.repeat(np.cumsum(counts) - counts, counts)
    slot = np.repeat(np.cumsum(tiles) - tiles, counts) * width + rank
    index, real = np.zeros(tiles.sum() * width, np.int32), np.zeros(tiles.sum() * width)
    index[slot], real[slot] = order, 1
    return index.reshape(-1, width), real.reshape(-1, width), np.repeat(np.arange(levels), tiles)


class Operator(eqx.Module):
    """A design at the rows that it is fitted to."""

    design: Design
    rows: Rows
    tables: Tables | None
    cosines: Plan | None
    tiles: Any

    @classmethod
    def build(cls, design: Design, rows: Rows, gram: bool = True) -> "Operator":
        if design.anchors is not None:
            return cls(design, Rows(rows.columns, ()), None, None, None)
        n, layout = len(rows.columns), design.layout()
        small = n * design.size <= _SMALL and not is_traced(rows)
        # Errors in ΦᵀWΦ are multiplied by the signal-to-noise ratio, so they are kept to rounding.
        hints: Any = {"tolerance": 16 * float(np.finfo(float_dtype()).eps)}
        strategy = "dense" if small else "auto" if is_traced(rows) else "scattered"
        tables = design.tables(
            rows, "auto" if layout is not None and not small else strategy, **hints
        )
        axes = design.expansion.axes(0) if len(design.terms) == 1 and not design.moves else []
        if (
            gram
            and len(axes) == 1
            and isinstance(axes[0], Sine)
            and len(design.expansion.bases) == 1
        ):
            phase = axes[0].phase(rows.inputs[0][:, 0])
            cosines = make_plan([Cosine(2 * axes[0].m)], [phase], strategy, **hints)
            return cls(design, Rows(rows.columns, ()), tables, cosines, None)
        if layout is None or not gram:
            return cls(design, rows, tables, None, None)
        width = len(layout.border) + layout.blocks.shape[1]
        require_memory(
            32 * n * width, f"A design of {n:,} rows × {width:,} columns", "Use a smaller m."
        )
        factor = next(
            i for i, (_, path) in enumerate(design.kernel._factors()) if path == design.block
        )
        level = rows.inputs[factor][:, 0].astype(np.int64)
        return cls(
            design, rows, tables, None, (*_tiles(level, len(layout.blocks)), len(layout.blocks))
        )

    def unparameterized(self) -> "Operator":
        """For features that no hyperparameter moves, so that none needs to be given."""
        return replace(self, design=replace(self.design, slots=((),) * len(self.design.slots)))

    def apply(self, params: dict[str, Any], weights: Array) -> Array:
        return self.design.apply(params, self.rows, self.tables, weights)

    def predictor(self, params: dict[str, Any], z: Array) -> Array:
        return self.design.predictor(params, self.rows, self.tables, z)

    def transpose(self, params: dict[str, Any], values: Array) -> Array:
        """Φᵀ values."""
        return _transpose(lambda w: self.apply(params, w), self.design.size, values)

    def gram(self, params: dict[str, Any], w: Array) -> Arrow:
        if self.cosines is not None:
            return self._structured(params, w)
        if self.tiles is not None:
            return self._tiled(params, w)

        def product(rows: Rows, w: Array) -> Array:
            features = self.design.features(params, rows).outer
            return dot(features.T, features * w[:, None])

        size = (
            max(256, _CHUNK_ENTRIES // self.design.size) if self.design.anchors is None else len(w)
        )
        return Arrow(sum_rows(product, self.rows, w, size))

    def _structured(self, params: dict[str, Any], w: Array) -> Arrow:
        """2 sin iθ sin jθ = cos (i - j)θ - cos (i + j)θ, so one transform gives the matrix."""
        sine, plan = self.design.expansion.axes(0)[0], self.cosines
        assert plan is not None
        wave = Cosine(2 * sine.m)
        moments = _transpose(lambda c: plan.apply([wave], c[None], None), wave.size, w)
        j = jnp.arange(1, sine.m + 1, dtype=jnp.int32)
        sines = moments[jnp.abs(j[:, None] - j[None])] - moments[j[:, None] + j[None]]
        sines = sines / (2 * sine.half_length)
        p = self.rows.columns.shape[1]
        if not p:
            return Arrow(sines)
        top = jax.vmap(lambda column: self.transpose(params, column * w), 1)(self.rows.columns)
        return Arrow(jnp.concatenate([top, jnp.concatenate([top[:, p:].T, sines], axis=1)]))

    def _tiled(self, params: dict[str, Any], w: Array) -> Arrow:
        index, real, level, levels = self.tiles
        flat = index.ravel()
        outer, inner, _ = self.design.features(params, jax.tree.map(lambda a: a[flat], self.rows))
        assert inner is not None
        w = (w[flat] * real.ravel())[:, None]

        def by_level(other: Array) -> Array:
            tiled = dot((inner * w).reshape(*index.shape, -1).mT, other.reshape(*index.shape, -1))
            return jax.ops.segment_sum(tiled, level, levels, indices_are_sorted=True)

        return Arrow(dot(outer.T, outer * w), by_level(inner), by_level(outer))


def _transpose(linear: Any, size: int, values: Numeric) -> Array:
    return jax.vjp(linear, jnp.zeros(size, float_dtype()))[1](values)[0]


def entries(design: Design) -> int:
    """The size of the Hessian's stored part."""
    layout = design.layout()
    if layout is None:
        return design.size**2
    p = len(layout.border)
    return p * p + math.prod(layout.blocks.shape) * (layout.blocks.shape[1] + p)
