"""Posteriors over all the standard normal weights of a basis, as format 1 saved them.

Each component has a root of their covariance: dense, or with one block for each level of a large
factor. The weights of an exact GP whiten its values at the fitted inputs, its anchors.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array

from ..._arrays import Numeric, Params, take
from ...bases._discrete import Centered, Contrasts, Indicators
from ...bases._rows import map_rows
from ...gp._exact import ExactGP, jittered_cholesky
from ...gp._hsgp import HSGP
from ...inference._compile import Bound
from ...inference._posterior import CovarianceRoot, Hyperdraws, Posterior
from ...kernels._inputs import Path
from ...kernels._parts import covariance, parts
from ..model._design import Design, Rows
from ._basis import BasisPredictor, padded
from ._layer import exact_layer

_CHUNK_ENTRIES = 2**20


class Layout(NamedTuple):
    border: Numeric  # (p,): the weights that all levels share
    blocks: Numeric  # (levels, q): the weights of each level
    position: Numeric  # where each weight lies in [border, blocks.ravel()]
    zero_sum: Numeric | None  # (q, r): picks the block coordinates that sum to zero


class ArrowRoot(NamedTuple):
    border: Numeric  # L⁻¹ of the Schur complement
    blocks: Numeric  # L⁻¹ of each block
    cross: Numeric  # the whitened cross terms
    null: Numeric | None  # (levels, q, r): the whitened constraints, orthonormal
    layout: Layout

    def draw(self, rng: np.random.Generator, n: int) -> np.ndarray:
        layout = self.layout
        noise = rng.normal(size=(len(layout.position), n))
        outer = self.border.T @ noise[layout.border]
        inner = noise[layout.blocks]
        if self.null is not None:
            inner = inner - self.null @ np.einsum("gqr,gqn->rn", self.null, inner)
        blocks = self.blocks.mT @ (inner - self.cross @ outer)
        return np.concatenate([outer, blocks.reshape(-1, n)])[layout.position].T

    def leading(self, p: int) -> CovarianceRoot:
        return CovarianceRoot(self.border).leading(p)

    def variance(self, outer: Array, inner: Array, level: Array) -> Array:
        white = (self.blocks[level] @ inner[:, :, None]).mT
        total = jnp.sum(white**2, axis=(1, 2))
        if self.null is not None:
            total -= jnp.sum((white @ self.null[level]) ** 2, axis=(1, 2))
        outer = outer - (white @ self.cross[level])[:, 0]
        return total + jnp.sum((outer @ self.border.T) ** 2, axis=1)


class _Basis(NamedTuple):
    """Posterior variances of a predictor that is given by the weights of a basis."""

    design: Design
    block: Path | None

    def _block_axis(self, term: int) -> int | None:
        design = self.design
        every = self.design.parts
        paths = [every[i].path for i in design.terms[term] for _ in design.expansion.bases[i]]
        for axis, (path, basis) in enumerate(zip(paths, design.expansion.axes(term), strict=True)):
            if path == self.block and isinstance(basis, Indicators | Contrasts | Centered):
                return axis
        return None

    def variance(
        self, rows: Rows, mask: Array, params: Params, root: CovarianceRoot | ArrowRoot
    ) -> Array:
        design = self.design
        scales = self.design.scales(params, mask)
        if isinstance(root, CovarianceRoot):
            return jnp.sum(
                ((design.features(params, rows) * scales[None]) @ root.matrix.T) ** 2, axis=1
            )
        kernel = design.kernel_at(params)
        expansion = design.expansion
        outer = [rows.columns]
        inner = []
        located = expansion.locate(kernel, rows.inputs)
        for term in range(len(design.terms)):
            settled = expansion.settle(kernel, located, term)
            axis = self._block_axis(term)
            features = expansion.features(term, settled, axis)
            if axis is None:
                outer.append(features)
            else:
                basis = expansion.axes(term)[axis]
                level = settled.axes[axis]
                inner.append(features * (basis.gain if isinstance(basis, Centered) else 1))
        border = scales[root.layout.border][None]
        blocks = scales[root.layout.blocks][level]
        return root.variance(jnp.hstack(outer) * border, jnp.hstack(inner) * blocks, level)

    def remainder(self, rows: Rows, mask: Array, params: Params) -> Array:
        """The prior covariance at levels that are new."""
        kernel = self.design.kernel_at(params)
        x = rows.inputs
        n = len(rows.columns)
        novel = [p.novel(at) for p, at in zip(parts(kernel), x, strict=True)]
        total = jnp.zeros((n, n))
        for t, term in enumerate(self.design.terms):
            if flags := [flag for i in term if (flag := novel[i]) is not None]:
                new = jnp.stack(flags).any(axis=0) * mask[rows.columns.shape[1] + t]
                total += jnp.outer(new, new) * covariance(kernel, x, x, [t])
        return total


class _Anchors(NamedTuple):
    """The same for an exact GP, whose weights whiten its values at the `anchors`."""

    design: Design
    anchors: tuple[Numeric, ...]

    def _masked(self, a: Sequence[Array], b: Sequence[Array], mask: Array, params: Params) -> Array:
        kernel = self.design.kernel_at(params)
        shares = mask[len(self.design.coefficients) :]
        terms = (shares[t] * covariance(kernel, a, b, [t]) for t in range(len(shares)))
        return sum(terms, jnp.zeros(()))

    def _features(self, rows: Rows, mask: Array, params: Params) -> Array:
        root = jittered_cholesky(
            covariance(self.design.kernel_at(params), self.anchors, self.anchors)
        )
        cross = self._masked(self.anchors, rows.inputs, mask, params)
        return solve_triangular(root, cross, lower=True).T

    def _scaled(self, rows: Rows, mask: Array, params: Params) -> Array:
        sds = self.design.sds * mask[: len(self.design.sds)]
        return jnp.hstack([rows.columns * sds[None], self._features(rows, mask, params)])

    def values(self, rows: Rows, mask: Array, params: Params, z: Array) -> Array:
        means = self.design.coefficient_means(params) * mask[: len(self.design.sds)]
        return z @ self._scaled(rows, mask, params).T + (rows.columns @ means)[None]

    def variance(self, rows: Rows, mask: Array, params: Params, root: CovarianceRoot) -> Array:
        return jnp.sum((self._scaled(rows, mask, params) @ root.matrix.T) ** 2, axis=1)

    def remainder(self, rows: Rows, mask: Array, params: Params) -> Array:
        known = self._features(rows, mask, params)
        return self._masked(rows.inputs, rows.inputs, mask, params) - known @ known.T


def _variance(
    model: Any, rows: Rows, mask: Array, params: Params, root: CovarianceRoot | ArrowRoot
) -> Array:
    width = sum(a[0].size for a in root[:3])
    chunk = max(64, _CHUNK_ENTRIES // width)
    return map_rows(lambda rows: model.variance(rows, mask, params, root), rows, chunk)


def _remaining_variance(model: Any, rows: Rows, mask: Array, params: Params) -> Array:
    one = jax.vmap(lambda row: model.remainder(take(row, None), mask, params)[0, 0])
    return jnp.maximum(map_rows(one, rows, 1024), 0)


def _remaining_root(model: Any, rows: Rows, mask: Array, params: Params) -> Array:
    values, vectors = jnp.linalg.eigh(model.remainder(rows, mask, params))
    return vectors * jnp.sqrt(jnp.maximum(values, 0))[None]


@dataclass(frozen=True, eq=False)
class Format1Predictor(BasisPredictor):
    """A basis whose weights have a covariance, blocked by the levels of the column `block`."""

    block: Path | None

    @cached_property
    def _model(self) -> Bound:
        return Bound(_Basis(self.design, self.block))

    def _has_remainder(self, rows: Rows) -> bool:
        novel = [p.novel(x) for p, x in zip(self.design.parts, rows.inputs, strict=True)]
        return any(flags is not None and flags.any() for flags in novel)

    def variances(self, posterior: Posterior, rows: Rows, mask: np.ndarray) -> np.ndarray:
        n = len(rows.columns)
        remainder = self._has_remainder(rows)
        rows = padded(rows)
        out = np.zeros((len(posterior.probabilities), n))
        for k in range(len(out)) if remainder or posterior.covariances else ():
            params = take(posterior.hyper, k)
            if posterior.covariances:
                out[k] += self._model(_variance, rows, mask, params, posterior.covariances[k])[:n]
            if remainder:
                out[k] += self._model(_remaining_variance, rows, mask, params)[:n]
        return out

    def remainders(
        self, rng: np.random.Generator, hyper: Hyperdraws, rows: Rows, mask: np.ndarray
    ) -> np.ndarray:
        out = np.zeros((len(hyper.picks), len(rows.columns)))
        for k in np.unique(hyper.picks) if self._has_remainder(rows) else ():
            root = self._model(_remaining_root, rows, mask, take(hyper.sets, k))
            out[hyper.picks == k] = rng.normal(size=(np.sum(hyper.picks == k), len(root))) @ root.T
        return out


@dataclass(frozen=True, eq=False)
class ExactPredictor(Format1Predictor):
    """An exact GP, by the whitened values at its fitted inputs."""

    anchors: tuple[Numeric, ...]

    @cached_property
    def _model(self) -> Bound:
        return Bound(_Anchors(self.design, self.anchors))

    @property
    def size(self) -> int:
        return len(self.design.coefficients) + len(self.anchors[0])

    def _has_remainder(self, rows: Rows) -> bool:
        return True

    def values(
        self, hyper: Hyperdraws, latent: np.ndarray, rows: Rows, mask: np.ndarray
    ) -> np.ndarray:
        n = len(rows.columns)
        rows = padded(rows)
        out = np.empty((len(latent), n))
        for k in np.unique(hyper.picks):
            # Padded too, for components that are drawn different numbers of times.
            draws = np.flatnonzero(hyper.picks == k)
            z = latent[np.resize(draws, 1 << (len(draws) - 1).bit_length())]
            values = self._model(_Anchors.values, rows, mask, take(hyper.sets, k), z)
            out[draws] = values[: len(draws), :n]
        return out

    def layer(
        self, design: Design, params: Params, latent: np.ndarray, rows: Rows | None
    ) -> HSGP | ExactGP:
        return exact_layer(design, params, self.anchors, latent[len(design.coefficients) :])

    def describe(self, design: Design) -> list[str]:
        return ["exact GP"]
