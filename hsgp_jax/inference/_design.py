"""A linear predictor: fixed-effect columns, and the terms of a kernel.

Its weights are standard normal: one for each column, then the kernel's. The predictor is
features @ (means + scales · weights).
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array

from .._arrays import Numeric, dot, float_dtype
from ..bases._discrete import Centered, Contrasts, Indicators
from ..gp._exact import jittered_cholesky
from ..gp._expansion import Expansion
from ..gp._points import Tables
from ..kernels._base import Kernel
from ..kernels._inputs import Path
from ._arrow import Layout

LOGGED = ("alpha", "rho", "steepness")


class Rows(NamedTuple):
    columns: Numeric  # (n, p)
    inputs: tuple[Numeric, ...]  # (n, D) for each factor of the kernel


class Features(NamedTuple):
    """Unscaled features, split as `Layout` splits the weights."""

    outer: Array
    inner: Numeric = None
    level: Array | None = None


class Design(eqx.Module):
    kernel: Any
    # The basis; or, for an exact GP, the inputs at which it is a function of the weights.
    expansion: Any
    anchors: tuple[Numeric, ...] | None
    # The normal prior of each coefficient. One that is fixed or a hyperparameter has no spread
    # here.
    means: Numeric
    spreads: Numeric
    coefficients: tuple[str, ...] = eqx.field(static=True)
    # For each factor, the (kind, name) of each parameter that it takes from `params`.
    slots: tuple[tuple[tuple[str, str], ...], ...] = eqx.field(static=True)
    # The column of the large factor whose levels make the Hessian block diagonal.
    block: Path | None = eqx.field(static=True, default=None)

    @property
    def terms(self) -> tuple[tuple[int, ...], ...]:
        return () if self.kernel is None else self.kernel._terms()

    @property
    def size(self) -> int:
        if self.anchors is not None:
            return len(self.coefficients) + len(self.anchors[0])
        return len(self.coefficients) + (self.expansion.size if self.terms else 0)

    @property
    def moves(self) -> bool:
        """Whether the features depend on the hyperparameters."""
        factors = self.kernel._factors() if self.terms else []
        return self.anchors is not None or any(factor._moves() for factor, _ in factors)

    def kernel_at(self, params: dict[str, Any], log: Any = jnp.log) -> Kernel:
        slots = iter(self.slots)

        def update(factor: Any) -> Any:
            return factor._with(
                {k: log(params[n]) if k in LOGGED else params[n] for k, n in next(slots)}
            )

        return self.kernel and self.kernel._map(update)

    def coefficient_means(self, params: dict[str, Any]) -> Array:
        means = jnp.asarray(self.means)
        for i, name in enumerate(self.coefficients):
            means = means.at[i].set(params[name]) if name in params else means
        return means

    def scales(self, params: dict[str, Any], mask: Array | None = None) -> Array:
        """`mask` keeps or drops each coefficient, then each term."""
        p = len(self.coefficients)
        if self.anchors is not None:
            rest, sizes = jnp.ones(self.size - p), None
        elif self.terms:
            rest = self.expansion.scales(self.kernel_at(params))
            sizes = [part.stop - part.start for part in self.expansion.slices]
        else:
            rest, sizes = jnp.zeros(0), None
        if mask is None:
            return jnp.concatenate([self.spreads, rest])
        if sizes:
            rest = rest * jnp.concatenate(
                [jnp.broadcast_to(mask[p + t], n) for t, n in enumerate(sizes)]
            )
        return jnp.concatenate([self.spreads * mask[:p], rest])

    def tables(self, rows: Rows, strategy: str = "auto", **hints: Any) -> Tables | None:
        if self.anchors is not None or not self.terms:
            return None
        located = self.expansion.locate(self.kernel, rows.inputs)
        return Tables.build(self.kernel, self.expansion, located, strategy, **hints)

    def apply(
        self,
        params: dict[str, Any],
        rows: Rows,
        tables: Any,
        weights: Array,
        mask: Array | None = None,
    ) -> Array:
        """features @ weights. For an exact GP, rows without inputs are its anchors."""
        p = len(self.coefficients)
        if self.anchors is not None:
            return dot(self.features(params, rows, mask).outer, weights)
        values = dot(rows.columns, weights[:p])
        if not self.terms:
            return values
        return values + tables.total(self.kernel_at(params), self.expansion, weights[p:])

    def predictor(
        self, params: dict[str, Any], rows: Rows, tables: Any, z: Array, mask: Array | None = None
    ) -> Array:
        means = self.coefficient_means(params)
        means = means if mask is None else means * mask[: len(means)]
        weights = self.scales(params, mask) * z + jnp.pad(means, (0, self.size - len(means)))
        return self.apply(params, rows, tables, weights, mask)

    def _covariance(self, kernel: Kernel, x1: Any, x2: Any, mask: Array | None) -> Array:
        if mask is None:
            return kernel._combine(x1, x2)
        shares = mask[len(self.coefficients) :]
        return sum(
            (shares[t] * kernel._combine(x1, x2, [t]) for t in range(len(self.terms))),
            jnp.zeros(()),
        )

    def features(self, params: dict[str, Any], rows: Rows, mask: Array | None = None) -> Features:
        kernel, outer = self.kernel_at(params), [rows.columns]
        if self.anchors is not None:
            root = jittered_cholesky(kernel._combine(self.anchors, self.anchors))
            if rows.inputs:
                cross = self._covariance(kernel, self.anchors, rows.inputs, mask)
                root = solve_triangular(root, cross, lower=True).T
            return Features(jnp.concatenate([rows.columns, root], axis=1))
        inner, level = [], None
        located = self.expansion.locate(kernel, rows.inputs) if self.terms else ()
        for term in range(len(self.terms)):
            settled, axis = self.expansion.settle(kernel, located, term), self._block_axis(term)
            features = self.expansion.features(term, settled, axis)
            if axis is None:
                outer.append(features)
            else:
                basis, level = self.expansion.axes(term)[axis], settled.axes[axis]
                inner.append(features * (basis.gain if isinstance(basis, Centered) else 1))
        return Features(
            jnp.concatenate(outer, axis=1), jnp.concatenate(inner, axis=1) if inner else None, level
        )

    def has_residual(self, rows: Rows) -> bool:
        if self.anchors is not None or not self.terms:
            return self.anchors is not None
        novel = [f._novel(x) for (f, _), x in zip(self.kernel._factors(), rows.inputs, strict=True)]
        return any(flags is not None and flags.any() for flags in novel)

    def residual(self, params: dict[str, Any], rows: Rows, mask: Array, full: bool) -> Array:
        """The prior covariance that the weights do not carry, or its diagonal.

        An exact GP has some between its anchors, and any GP has some at a level that is new.
        """
        kernel = self.kernel_at(params)

        def covariance(x: Sequence[Array]) -> Array:
            if self.anchors is not None:
                return self._covariance(kernel, x, x, mask)
            novel: list[Any] = [
                f._novel(at) for (f, _), at in zip(kernel._factors(), x, strict=True)
            ]
            total = jnp.zeros((len(x[0]), len(x[0])))
            for t, term in enumerate(self.terms):
                if flags := [novel[i] for i in term if novel[i] is not None]:
                    new = jnp.stack(flags).any(axis=0) * mask[len(self.coefficients) + t]
                    total += jnp.outer(new, new) * kernel._combine(x, x, [t])
            return total

        if full:
            prior = covariance(rows.inputs)
        else:
            prior = jax.vmap(lambda x: covariance([a[None] for a in x])[0, 0])(rows.inputs)
        if self.anchors is None:
            return prior
        known = self.features(params, rows, mask).outer[:, len(self.coefficients) :]
        return prior - (dot(known, known.T) if full else jnp.sum(known**2, axis=1))

    def _block_axis(self, term: int, path: Path | None = None) -> int | None:
        path, factors = self.block if path is None else path, self.kernel._factors()
        paths = [factors[i][1] for i in self.terms[term] for _ in self.expansion.bases[i]]
        for axis, (own, basis) in enumerate(zip(paths, self.expansion.axes(term), strict=True)):
            if own == path and isinstance(basis, Indicators | Contrasts | Centered):
                return axis
        return None

    def blocked(self) -> "Design":
        """This design with its largest factor as the block, if that saves anything."""
        if self.anchors is not None or not self.terms:
            return self
        saved = {}
        for _, path in self.kernel._factors():
            axes = {
                t: a for t in range(len(self.terms)) if (a := self._block_axis(t, path)) is not None
            }
            levels = {self.expansion.axes(t)[a].levels for t, a in axes.items()}
            once = all(
                sum(self.kernel._factors()[i][1] == path for i in self.terms[t]) == 1 for t in axes
            )
            if len(levels) == 1 and min(levels) >= 6 and once:
                saved[path] = sum(math.prod(self.expansion.shape(t)) for t in axes)
        # The border must not be empty.
        if not saved or max(saved.values()) < 64 or max(saved.values()) == self.size:
            return self
        block = max(saved, key=saved.__getitem__)
        bases = tuple(
            tuple(
                Centered(b.levels) if path == block and isinstance(b, Contrasts) else b for b in own
            )
            for (_, path), own in zip(self.kernel._factors(), self.expansion.bases, strict=True)
        )
        return replace(self, expansion=replace(self.expansion, bases=bases), block=block)

    def layout(self) -> Layout | None:
        if self.block is None:
            return None
        expansion: Expansion = self.expansion
        p = len(self.coefficients)
        border, blocks, zero_sum = [np.arange(p)], [], []
        for term, part in enumerate(expansion.slices):
            index, axis = np.arange(p + part.start, p + part.stop), self._block_axis(term)
            if axis is None:
                border.append(index)
            else:
                index = np.moveaxis(index.reshape(expansion.shape(term)), axis, 0)
                blocks.append(index.reshape(len(index), -1))
                zero_sum += [isinstance(expansion.axes(term)[axis], Centered)] * index[0].size
        outer, inner = np.concatenate(border), np.concatenate(blocks, axis=1)
        picks = np.eye(len(zero_sum), dtype=float_dtype())[:, zero_sum] if any(zero_sum) else None
        return Layout(outer, inner, np.argsort(np.concatenate([outer, inner.ravel()])), picks)
