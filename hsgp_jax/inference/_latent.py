"""The posterior of a linear predictor, or of some of its terms, at given rows."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..bases._rows import map_rows
from ._compile import Bound
from ._design import Design, Rows
from ._posterior import Posterior, take

_ENTRIES = 2**22


def _values(design: Design, rows: Rows, mask: Array, params: dict[str, Array], z: Array) -> Array:
    tables = design.tables(rows, columns=len(z))
    return jax.vmap(lambda params, z: design.predictor(params, rows, tables, z, mask))(params, z)


def _variance(
    design: Design, rows: Rows, mask: Array, params: dict[str, Array], root: Any, layout: Any
) -> Array:
    scales = design.scales(params, mask)

    def chunk(rows: Rows) -> Array:
        outer, inner, level = design.features(params, rows, mask)
        if layout is None:
            return root.variance(outer * scales[None], None, None)
        return root.variance(
            outer * scales[layout.border][None], inner * scales[layout.blocks][level], level
        )

    width = (
        design.size
        if layout is None
        else layout.blocks.shape[1] * (len(layout.border) + layout.blocks.shape[1])
    )
    return map_rows(chunk, rows, max(64, _ENTRIES // 4 // width))


def _residual_variance(design: Design, rows: Rows, mask: Array, params: dict[str, Array]) -> Array:
    return jnp.maximum(design.residual(params, rows, mask, False), 0)


def _residual_root(design: Design, rows: Rows, mask: Array, params: dict[str, Array]) -> Array:
    values, vectors = jnp.linalg.eigh(design.residual(params, rows, mask, True))
    return vectors * jnp.sqrt(jnp.maximum(values, 0))[None]


def _padded(tree: Any, n: int) -> Any:
    """To a power of two, so that few shapes are compiled."""
    size = 1 << max(6, (n - 1).bit_length())
    return take(tree, np.minimum(np.arange(size), n - 1))


@dataclass(frozen=True, eq=False)
class Latent:
    design: Design
    posterior: Posterior
    rows: Rows
    offset: np.ndarray
    # 1 or 0 for each coefficient, then each term.
    mask: np.ndarray

    def __len__(self) -> int:
        return len(self.offset)

    @cached_property
    def _bound(self) -> Bound:
        return Bound(self.design)

    def chunks(self) -> list[slice]:
        """Few enough rows at a time for every component's values to be held."""
        size = 1 << int(np.log2(np.clip(4 * _ENTRIES // len(self.posterior.shares), 64, 2**16)))
        return [slice(start, start + size) for start in range(0, len(self), size)]

    def values(
        self, hyper: dict[str, np.ndarray], z: np.ndarray, part: slice = slice(None)
    ) -> np.ndarray:
        """The predictor for each set of hyperparameters and weights: (len(z), rows)."""
        offset = self.offset[part]
        rows = _padded(take(self.rows, part), len(offset))
        cost = max(len(rows.columns), self.design.size)
        cost *= self.design.size if self.design.anchors is not None else 32
        batch = 1 << int(np.log2(np.clip(_ENTRIES // cost, 1, 64)))
        out = np.empty((len(z), len(offset)))
        for start in range(0, len(z), batch):
            index = np.minimum(np.arange(start, start + batch), len(z) - 1)
            out[index] = self._bound(_values, rows, self.mask, take(hyper, index), z[index])[
                :, : len(offset)
            ]
        if np.isnan(out).any():
            raise ValueError(
                f"Row {np.isnan(out).any(axis=0).argmax() + (part.start or 0)} lies outside the "
                "domain of the basis once it is shifted. Refit with wider ranges=."
            )
        return out + offset

    def means(self, part: slice) -> np.ndarray:
        """For each component of the posterior: (K, rows)."""
        return self.values(self.posterior.hyper, self.posterior.latent, part)

    def variances(self, part: slice) -> np.ndarray:
        posterior, rows = self.posterior, take(self.rows, part)
        posterior.require_spread()
        n, residual = len(rows.columns), self.design.has_residual(rows)
        rows, out = _padded(rows, n), np.zeros((len(posterior.shares), n))
        for k in range(len(out)) if residual or posterior.roots else ():
            params = take(posterior.hyper, k)
            if posterior.roots:
                out[k] += self._bound(
                    _variance, rows, self.mask, params, posterior.roots[k], posterior.layout
                )[:n]
            if residual:
                out[k] += self._bound(_residual_variance, rows, self.mask, params)[:n]
        return np.maximum(out, 0)

    def draws(
        self,
        rng: np.random.Generator,
        hyper: dict[str, np.ndarray],
        index: np.ndarray,
        z: np.ndarray,
    ) -> np.ndarray:
        """`values` for the rows `index` of `hyper`, plus a draw of what the weights lack."""
        values = self.values(take(hyper, index), z)
        for k in np.unique(index) if self.design.has_residual(self.rows) else ():
            root = self._bound(_residual_root, self.rows, self.mask, take(hyper, k))
            values[index == k] += rng.normal(size=(np.sum(index == k), len(self))) @ root.T
        return values
