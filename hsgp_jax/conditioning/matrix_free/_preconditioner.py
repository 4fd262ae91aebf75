"""An approximate inverse of the precision H = I + DAᵀWAD of standard normal weights, D = √S.

If the rows filled the domain evenly, with the precision ν in each unit of volume, H would be the
diagonal 1 + λ, where λ = νS is each function's *visibility*. Two things correct that:

- The lowest functions, any covariates and the intercept take their exact block of H. With the
  diagonal for the rest, that is the matrix M, whose root and determinant are known.
- In gaps, and between the rows and the boundary, the weights keep more of their prior. The levels
  of `_multilevel` add that to M⁻¹.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array

from ..._arrays import dot
from ...bases._waves import Sine
from ..designs._linalg import epsilon, inverse_root
from ._gram import LatticeGram
from ._multilevel import (
    Level,
    Scale,
    apply_levels,
    densities_at,
    inverse_levels,
    lattices,
    logarithm_levels,
)
from ._transform import Transform, gram_of

# The functions in the exact block. Factoring it takes about as long as a few products with H.
_BLOCK_SIZE = 512
# How many times too stiff the levels are taken to be, until a solve shows that it is more.
_LEVELS_STIFFNESS = 4.0
# A block that cannot be factored gets this many roundings of its diagonal added, and then this many
# times more at each further try.
_FIRST_DAMPING = 64
_DAMPING_GROWTH = 8


def _block_shape(waves: Sequence[Sine]) -> tuple[int, ...]:
    """The same share of each axis's functions."""
    size = math.prod(wave.m for wave in waves)
    share = (_BLOCK_SIZE / size) ** (1 / len(waves))
    return tuple(min(max(round(share * wave.m), 1), wave.m) for wave in waves)


def _in_block(weights: Array, shape: tuple[int, ...], block: tuple[int, ...]) -> Array:
    """The block's entries of flat weights, with those of any covariates and the intercept last."""
    size = math.prod(shape)
    corner = tuple(slice(count) for count in block)
    return jnp.append(weights[:size].reshape(shape)[corner], weights[size:])


class Coverage(NamedTuple):
    """What the solves need of the rows and their precisions W, from one pass over them."""

    block: Array  # AᵀWA, for the exact block
    density: Array  # ν
    shares: tuple[Array, ...]  # each level's densities, over ν
    gram: LatticeGram | None = None  # all of AᵀWA

    @classmethod
    def of(cls, transform: Transform, precision: Array, with_gram: bool = False) -> "Coverage":
        waves = transform.waves
        shape = tuple(wave.m for wave in waves)
        block_shape = _block_shape(waves)

        # The columns of AᵀWA for the covariates and the intercept.
        covariates = [] if transform.covariates is None else list(transform.covariates.T)
        weighted = jnp.stack([*(precision * column for column in covariates), precision])
        columns = jax.lax.map(transform.transpose, weighted)
        border = jax.vmap(lambda column: _in_block(column, shape, block_shape))(columns)

        orders = [2 * count for count in (shape if with_gram else block_shape)]
        moments = transform.moments(precision, orders)
        gram = LatticeGram.of(moments, columns[-1], waves) if with_gram else None
        corner = gram_of(moments[tuple(slice(2 * count + 1) for count in block_shape)], waves)
        top = jnp.concatenate([corner, border[:, : len(corner)].T], axis=1)

        projection = columns[-1, : math.prod(shape)].reshape(shape)
        densities = [
            densities_at(lattice, projection, waves) for lattice in lattices(shape, block_shape)
        ]
        # The density around a typical row.
        mass = densities[0].sum()
        density = jnp.sum(densities[0] * (densities[0] / jnp.where(mass > 0, mass, 1)))
        shares = tuple(each / jnp.where(density > 0, density, 1) for each in densities)
        return cls(jnp.concatenate([top, border]), density, shares, gram)


def _damped_inverse_root(matrix: Array) -> Array:
    """L⁻¹, with the least share of the diagonal added that covers the errors of the moments."""

    def damped(state: tuple[Array, Array]) -> tuple[Array, Array]:
        damping, _ = state
        root = inverse_root(matrix + damping * jnp.diag(jnp.diag(matrix)))
        return _DAMPING_GROWTH * damping, root

    def failed(state: tuple[Array, Array]) -> Array:
        damping, root = state
        return ~jnp.isfinite(root).all() & (damping < 1)

    damping = jnp.asarray(_FIRST_DAMPING * epsilon(), matrix.dtype)
    _, root = jax.lax.while_loop(failed, damped, (damping, jnp.full_like(matrix, jnp.nan)))
    return root


class Preconditioner(eqx.Module):
    """Its methods take flat weights: the basis's, any covariates', and the intercept."""

    block_root: Array  # L⁻¹, where LLᵀ is the exact block of H
    visibility: Array  # λ, in the shape of the basis
    shares: tuple[Array, ...]  # as in `Coverage`
    levels: tuple[Level, ...]
    block_shape: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, coverage: Coverage, scales: Array, waves: Sequence[Sine]) -> "Preconditioner":
        """For weights whose prior sds D are `scales`."""
        shape = tuple(wave.m for wave in waves)
        block_shape = _block_shape(waves)

        block_scales = _in_block(scales, shape, block_shape)
        identity = jnp.eye(len(block_scales), dtype=scales.dtype)
        block = identity + block_scales[:, None] * coverage.block * block_scales[None]

        visibility = coverage.density * scales[: math.prod(shape)].reshape(shape) ** 2
        levels = inverse_levels(_scales(visibility, coverage.shares, block_shape))
        return cls(_damped_inverse_root(block), visibility, coverage.shares, levels, block_shape)

    def __call__(self, residual: Array) -> Array:
        """About H⁻¹ residual."""
        in_gaps = apply_levels(self.levels, self._shaped(residual)).ravel()
        return self.plain(residual) + jnp.pad(in_gaps, (0, len(residual) - len(in_gaps)))

    def plain(self, residual: Array) -> Array:
        """M⁻¹ residual."""
        white = dot(self.block_root, self._in_block(residual))
        block = dot(white, self.block_root)
        return self._joined(self._shaped(residual) / (1 + self.visibility), block)

    def colored(self, white: Array) -> Array:
        """R white, where RRᵀ = M."""
        block = solve_triangular(self.block_root, self._in_block(white), lower=True)
        return self._joined(self._shaped(white) * jnp.sqrt(1 + self.visibility), block)

    @property
    def stiffness(self) -> Array:
        """About the most that the preconditioner exceeds H by.

        The levels' bumps fade toward the last function of each axis. So if the rows can see that
        one, a gap is as stiff there as the diagonal makes it.
        """
        axes = range(self.visibility.ndim)
        edges = [jnp.take(self.visibility, -1, axis).max() for axis in axes]
        return _LEVELS_STIFFNESS * (1 + jnp.stack(edges).max())

    @property
    def log_determinant(self) -> Array:
        """log det M."""
        block = -2 * jnp.log(jnp.diag(self.block_root)).sum()
        return block + jnp.log1p(self._visibility_beyond_block).sum()

    def logarithm_levels(self) -> tuple[Level, ...]:
        """Levels whose sum is about log(R⁻¹HR⁻ᵀ)."""
        return logarithm_levels(
            _scales(self._visibility_beyond_block, self.shares, self.block_shape)
        )

    @property
    def _visibility_beyond_block(self) -> Array:
        return self._shaped(self._joined(self.visibility, jnp.zeros_like(self.block_root[0])))

    def _shaped(self, weights: Array) -> Array:
        """The basis's part of flat weights, in its shape."""
        return weights[: self.visibility.size].reshape(self.visibility.shape)

    def _in_block(self, weights: Array) -> Array:
        return _in_block(weights, self.visibility.shape, self.block_shape)

    def _joined(self, shaped: Array, block: Array) -> Array:
        """Flat weights that are `shaped`, except for the entries of the `block`."""
        size = math.prod(self.block_shape)
        corner = block[:size].reshape(self.block_shape)
        whole = jax.lax.dynamic_update_slice(shaped, corner, [0] * shaped.ndim)
        return jnp.append(whole, block[size:])


def _scales(visibility: Array, shares: Sequence[Array], block: tuple[int, ...]) -> list[Scale]:
    pairs = zip(lattices(visibility.shape, block), shares, strict=True)
    return [Scale(lattice, lattice.lowest(visibility), each) for lattice, each in pairs]
