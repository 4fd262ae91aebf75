"""ΦᵀWΦ for a design's basis, as pure functions: for rows that are traced, sharded or streamed."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import Numeric, Params, dot, float_dtype, is_traced
from ..bases._rows import sum_rows
from ..bases._strategy import Plan, make_plan
from ..bases._waves import Cosine, Sine
from ..gp._points import Tables
from ._design import Design, Rows

_CHUNK_ENTRIES = 2**21
# Below this many entries a stored Φ runs about as fast as a transform, and compiles faster.
_SMALL = 2**19


class Statistics(NamedTuple):
    """All that a Gaussian fit needs of its data. Those of several chunks add up."""

    gram: Numeric
    projection: Numeric  # Φᵀr, where r is the response less the offset and a first guess
    squares: Numeric  # rᵀr
    rows: Numeric


class Operator(eqx.Module):
    """A design at the rows that it is fitted to."""

    design: Design
    rows: Rows
    tables: Tables | None
    cosines: Plan | None

    @classmethod
    def build(cls, design: Design, rows: Rows) -> "Operator":
        small = len(rows.columns) * design.size <= _SMALL and not is_traced(rows)
        # Errors in ΦᵀWΦ are multiplied by the signal-to-noise ratio, so they are kept to rounding.
        tolerance = 16 * float(np.finfo(float_dtype()).eps)
        strategy = "dense" if small else "auto" if is_traced(rows) else "scattered"
        tables = design.tables(rows, strategy, tolerance=tolerance)
        axes = design.expansion.axes(0) if len(design.expansion.bases) == 1 else []
        if len(axes) != 1 or not isinstance(axes[0], Sine) or design.moves:
            return cls(design, rows, tables, None)
        phase = axes[0].phase(rows.inputs[0][:, 0])
        cosines = make_plan([Cosine(2 * axes[0].m)], [phase], strategy, tolerance=tolerance)
        return cls(design, Rows(rows.columns, ()), tables, cosines)

    def unparameterized(self) -> "Operator":
        """For features that no hyperparameter moves, so that none needs to be given."""
        return replace(self, design=replace(self.design, slots=((),) * len(self.design.slots)))

    def statistics(self, params: Params, residual: Array, w: Array) -> Statistics:
        gram = self._chunked(params, w) if self.cosines is None else self._structured(params, w)
        projection = self._transpose(params, w * residual)
        return Statistics(gram, projection, jnp.sum(w * residual**2), jnp.sum(w))

    def _transpose(self, params: Params, values: Array) -> Array:
        """Φᵀ values."""
        design = self.design
        return _adjoint(
            lambda w: design.apply(params, self.rows, self.tables, w), design.size, values
        )

    def _chunked(self, params: Params, w: Array) -> Array:
        def product(rows: Rows, w: Array) -> Array:
            features = self.design.features(params, rows)
            return dot(features.T, features * w[:, None])

        return sum_rows(product, self.rows, w, max(256, _CHUNK_ENTRIES // self.design.size))

    def _structured(self, params: Params, w: Array) -> Array:
        """2 sin iθ sin jθ = cos (i - j)θ - cos (i + j)θ, so one transform gives the matrix."""
        sine, plan = self.design.expansion.axes(0)[0], self.cosines
        assert plan is not None
        wave = Cosine(2 * sine.m)
        moments = _adjoint(lambda c: plan.apply([wave], c[None], None), wave.size, w)
        j = jnp.arange(1, sine.m + 1, dtype=jnp.int32)
        sines = moments[jnp.abs(j[:, None] - j[None])] - moments[j[:, None] + j[None]]
        sines = sines / (2 * sine.half_length)
        p = self.rows.columns.shape[1]
        if not p:
            return sines
        top = jax.vmap(lambda column: self._transpose(params, column * w), 1)(self.rows.columns)
        return jnp.concatenate([top, jnp.concatenate([top[:, p:].T, sines], axis=1)])


def _adjoint(linear: Callable[[Array], Array], size: int, values: Numeric) -> Array:
    return jax.vjp(linear, jnp.zeros(size, float_dtype()))[1](values)[0]
