"""Posteriors over all the standard normal weights of a basis, as format 1 saved them.

No fit makes these. They let such files be loaded and predicted from.

Each component has a root of the weights' covariance: dense, or with one block for each level of a
large factor. The weights of an exact GP whiten its values at the fitted inputs, its anchors.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array

from ..._arrays import Numeric, Params, take
from ...bases._discrete import CenteredIndicators, Contrasts, Indicators
from ...bases._rows import map_rows
from ...gp._exact import ExactGP, jittered_cholesky
from ...gp._hsgp import HSGP
from ...inference._compile import Bound
from ...inference._posterior import CovarianceRoot, Hyperdraws, MixturePosterior
from ...kernels._inputs import Path
from ...kernels._parts import covariance, parts
from ..model._design import RegressionDesign, Rows
from ..subspace._sites import CHUNK_ENTRIES
from ._basis import BasisPredictor, next_power_of_two, padded
from ._layer import exact_layer


class ArrowLayout(NamedTuple):
    """Which weights all levels share, and which belong to one level."""

    border: Numeric  # (p,): the weights that all levels share
    blocks: Numeric  # (levels, q): the weights of each level
    position: Numeric  # where each weight lies in [border, blocks.ravel()]
    zero_sum: Numeric | None  # (q, r): picks the block coordinates that sum to zero


class ArrowRoot(NamedTuple):
    """A covariance whose inverse is an arrow matrix: a block for each level, and a dense border."""

    border: Numeric  # (p, p): L⁻¹ of the Schur complement
    blocks: Numeric  # (levels, q, q): L⁻¹ of each block
    cross: Numeric  # (levels, q, p): the whitened cross terms
    null: Numeric | None  # (levels, q, r): the whitened constraints, orthonormal
    layout: ArrowLayout

    def draw(self, rng: np.random.Generator, n: int) -> np.ndarray:
        """(n, size) deviations from the mean: the border's, then each level's given those."""
        layout = self.layout
        noise = rng.normal(size=(len(layout.position), n))
        border = self.border.T @ noise[layout.border]

        level_noise = noise[layout.blocks]
        if self.null is not None:
            violations = np.einsum("gqr,gqn->rn", self.null, level_noise)
            level_noise = level_noise - self.null @ violations
        blocks = self.blocks.mT @ (level_noise - self.cross @ border)

        stacked = np.concatenate([border, blocks.reshape(-1, n)])
        return stacked[layout.position].T

    def leading(self, p: int) -> CovarianceRoot:
        return CovarianceRoot(self.border).leading(p)

    def variance(self, on_border: Array, on_level: Array, level: Array) -> Array:
        """The variance of rows with (n, p) and (n, q) features, which are in the (n,) levels."""
        white = (self.blocks[level] @ on_level[:, :, None]).mT
        given_border = jnp.sum(white**2, axis=(1, 2))
        if self.null is not None:
            given_border -= jnp.sum((white @ self.null[level]) ** 2, axis=(1, 2))

        slopes = on_border - (white @ self.cross[level])[:, 0]
        return given_border + jnp.sum((slopes @ self.border.T) ** 2, axis=1)


class _BasisWeights(NamedTuple):
    """The variances of a predictor that is given by the weights of a basis."""

    design: RegressionDesign
    # The column whose levels have the blocks.
    block: Path | None

    def variance(
        self, rows: Rows, mask: Array, params: Params, root: CovarianceRoot | ArrowRoot
    ) -> Array:
        """What the weights' covariance gives each row: (n,)."""
        scales = self.design.scales(params, mask)
        if isinstance(root, CovarianceRoot):
            features = self.design.features(params, rows) * scales[None]
            return jnp.sum((features @ root.matrix.T) ** 2, axis=1)

        on_border, on_level, level = self._split_features(rows, params)
        border_scales = scales[root.layout.border][None]
        level_scales = scales[root.layout.blocks][level]
        return root.variance(on_border * border_scales, on_level * level_scales, level)

    def remainder(self, rows: Rows, mask: Array, params: Params) -> Array:
        """The prior covariance at levels that are new, which no weight holds: (n, n)."""
        kernel = self.design.kernel_at(params)
        x = rows.inputs
        n, p = rows.columns.shape
        novel = [part.novel(values) for part, values in zip(parts(kernel), x, strict=True)]

        total = jnp.zeros((n, n))
        for term, factors in enumerate(self.design.terms):
            flags = [each for each in (novel[factor] for factor in factors) if each is not None]
            if flags:
                is_new = jnp.stack(flags).any(axis=0) * mask[p + term]
                total += jnp.outer(is_new, is_new) * covariance(kernel, x, x, [term])
        return total

    def _block_axis(self, term: int) -> int | None:
        """The axis of a term that holds the blocks' levels, if any."""
        design = self.design
        paths = []
        for factor in design.terms[term]:
            paths += [design.parts[factor].path] * len(design.expansion.bases[factor])

        for axis, (path, basis) in enumerate(zip(paths, design.expansion.axes(term), strict=True)):
            if path == self.block and isinstance(
                basis, Indicators | Contrasts | CenteredIndicators
            ):
                return axis
        return None

    def _split_features(self, rows: Rows, params: Params) -> tuple[Array, Array, Array]:
        """The rows' features on the border and on their own level's block, and that level."""
        kernel = self.design.kernel_at(params)
        expansion = self.design.expansion
        located = expansion.locate(kernel, rows.inputs)

        on_border = [rows.columns]
        on_level = []
        for term in range(len(self.design.terms)):
            settled = expansion.settle(kernel, located, term)
            axis = self._block_axis(term)
            features = expansion.features(term, settled, axis)
            if axis is None:
                on_border.append(features)
                continue
            basis = expansion.axes(term)[axis]
            gain = basis.gain if isinstance(basis, CenteredIndicators) else 1
            on_level.append(features * gain)
            level = settled.axes[axis]
        return jnp.hstack(on_border), jnp.hstack(on_level), level


class _AnchorWeights(NamedTuple):
    """The same for an exact GP, whose weights whiten its values at the `anchors`."""

    design: RegressionDesign
    anchors: tuple[Numeric, ...]

    def values(self, rows: Rows, mask: Array, params: Params, z: Array) -> Array:
        """The predictor for (draws, size) weights z: (draws, n)."""
        means = self.design.coefficient_means(params) * mask[: len(self.design.sds)]
        return z @ self._all_features(rows, mask, params).T + (rows.columns @ means)[None]

    def variance(
        self, rows: Rows, mask: Array, params: Params, root: CovarianceRoot | ArrowRoot
    ) -> Array:
        assert isinstance(root, CovarianceRoot)
        return jnp.sum((self._all_features(rows, mask, params) @ root.matrix.T) ** 2, axis=1)

    def remainder(self, rows: Rows, mask: Array, params: Params) -> Array:
        """The prior covariance given the values at the anchors: (n, n)."""
        features = self._term_features(rows, mask, params)
        return self._prior(rows.inputs, rows.inputs, mask, params) - features @ features.T

    def _prior(self, a: Sequence[Array], b: Sequence[Array], mask: Array, params: Params) -> Array:
        """The covariance of the terms that `mask` keeps, between two sets of inputs."""
        kernel = self.design.kernel_at(params)
        term_mask = mask[len(self.design.coefficients) :]
        total = jnp.zeros(())
        for term in range(len(term_mask)):
            total = total + term_mask[term] * covariance(kernel, a, b, [term])
        return total

    def _term_features(self, rows: Rows, mask: Array, params: Params) -> Array:
        """(L⁻¹ k(anchors, rows))ᵀ, where LLᵀ is the covariance at the anchors."""
        kernel = self.design.kernel_at(params)
        lower = jittered_cholesky(covariance(kernel, self.anchors, self.anchors))
        cross = self._prior(self.anchors, rows.inputs, mask, params)
        return solve_triangular(lower, cross, lower=True).T

    def _all_features(self, rows: Rows, mask: Array, params: Params) -> Array:
        sds = self.design.sds * mask[: len(self.design.sds)]
        return jnp.hstack([rows.columns * sds[None], self._term_features(rows, mask, params)])


_SavedWeights: TypeAlias = _BasisWeights | _AnchorWeights


def _variance(
    weights: _SavedWeights,
    rows: Rows,
    mask: Array,
    params: Params,
    root: CovarianceRoot | ArrowRoot,
) -> Array:
    entries_per_row = sum(matrix[0].size for matrix in root[:3])
    chunk_rows = max(64, CHUNK_ENTRIES // entries_per_row)
    return map_rows(lambda chunk: weights.variance(chunk, mask, params, root), rows, chunk_rows)


def _remainder_variance(weights: _SavedWeights, rows: Rows, mask: Array, params: Params) -> Array:
    def of_one_row(row: Rows) -> Array:
        return weights.remainder(take(row, None), mask, params)[0, 0]

    # Each row needs little memory here.
    chunk_rows = 1024
    return jnp.maximum(map_rows(jax.vmap(of_one_row), rows, chunk_rows), 0)


def _remainder_root(weights: _SavedWeights, rows: Rows, mask: Array, params: Params) -> Array:
    variances, axes = jnp.linalg.eigh(weights.remainder(rows, mask, params))
    return axes * jnp.sqrt(jnp.maximum(variances, 0))[None]


@dataclass(frozen=True, eq=False)
class Format1Predictor(BasisPredictor):
    """A basis whose weights have a covariance, blocked by the levels of the column `block`."""

    block: Path | None

    @cached_property
    def _on_weights(self) -> Bound:
        return Bound(_BasisWeights(self.design, self.block))

    def _has_remainder(self, rows: Rows) -> bool:
        """Whether any row has a level that is new."""
        novel = [part.novel(x) for part, x in zip(self.design.parts, rows.inputs, strict=True)]
        return any(flags is not None and flags.any() for flags in novel)

    def variances(self, posterior: MixturePosterior, rows: Rows, mask: np.ndarray) -> np.ndarray:
        n = len(rows.columns)
        variances = np.zeros((len(posterior.probabilities), n))
        has_remainder = self._has_remainder(rows)
        if not (has_remainder or posterior.covariances):
            return variances

        rows = padded(rows)
        for component in range(len(variances)):
            params = take(posterior.hyper, component)
            if posterior.covariances:
                root = posterior.covariances[component]
                variances[component] += self._on_weights(_variance, rows, mask, params, root)[:n]
            if has_remainder:
                remainder = self._on_weights(_remainder_variance, rows, mask, params)
                variances[component] += remainder[:n]
        return variances

    def remainders(
        self, rng: np.random.Generator, hyper: Hyperdraws, rows: Rows, mask: np.ndarray
    ) -> np.ndarray:
        draws = np.zeros((len(hyper.picks), len(rows.columns)))
        if not self._has_remainder(rows):
            return draws

        for pick in np.unique(hyper.picks):
            places = np.flatnonzero(hyper.picks == pick)
            root = self._on_weights(_remainder_root, rows, mask, take(hyper.sets, pick))
            draws[places] = rng.normal(size=(len(places), len(root))) @ root.T
        return draws


@dataclass(frozen=True, eq=False)
class ExactPredictor(Format1Predictor):
    """An exact GP, by the whitened values at its fitted inputs."""

    anchors: tuple[Numeric, ...]

    @cached_property
    def _on_weights(self) -> Bound:
        return Bound(_AnchorWeights(self.design, self.anchors))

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

        values = np.empty((len(latent), n))
        for pick in np.unique(hyper.picks):
            places = np.flatnonzero(hyper.picks == pick)
            # Padded too, for components that are drawn different numbers of times.
            z = latent[np.resize(places, next_power_of_two(len(places)))]
            found = self._on_weights(_AnchorWeights.values, rows, mask, take(hyper.sets, pick), z)
            values[places] = found[: len(places), :n]
        return values

    def layer(
        self, design: RegressionDesign, params: Params, latent: np.ndarray, rows: Rows | None
    ) -> HSGP | ExactGP:
        beta = latent[len(design.coefficients) :]
        return exact_layer(design, params, self.anchors, beta)

    def describe(self, design: RegressionDesign) -> list[str]:
        return ["exact GP"]
