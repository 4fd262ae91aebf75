"""An approximate inverse of the precision H = I + DAᵀWAD of standard normal weights, D = √S.

If the rows filled the domain evenly, with the precision ν in each unit of volume, H would be the
diagonal 1 + λ, where λ = νS is each function's *visibility*. Two things correct that:

- The lowest functions and the intercept take their exact block of H. With the diagonal for the
  rest, that is the matrix M, whose root and determinant are known.
- The rows never fill the domain, and between them and the boundary the weights keep their prior.
  Along one axis the rows' Gram matrix is ν(I - UΘUᵀ), where U's few columns span what they miss.
  If the other axes were filled, Woodbury's identity would give H⁻¹ for each of their frequencies:

      1/(1 + λ) + gUC⁻¹Uᵀg,    g = √λ/(1 + λ),    C = Θ⁻¹ - I + Uᵀ(1 + λ)⁻¹U.

  The second term of each axis is added to M⁻¹.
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
from ..._devices import map_factorizations
from ...bases._waves import Sine
from ..designs._linalg import epsilon, inverse_root, one_at_a_time
from ._transform import Transform, gram_of

# The size of the exact block. Factoring it takes about as long as ten products with H on a map.
_BLOCK_SIZE = 1024
# The moments from which the rows' density along an axis is judged: enough to see its large gaps.
_DENSITY_ORDER = 64
# An axis with more functions than this is not corrected, since that takes its eigenvectors.
_LONGEST_AXIS = 1536
# The most entries in the matrices C of one axis.
_MOST_ENTRIES = 2**25
# The functions that straddle the two edges of the rows, and so count beside those beyond them.
_STRADDLING = 8


def _block_shape(waves: Sequence[Sine]) -> tuple[int, ...]:
    """The same share of each axis's functions."""
    share = (_BLOCK_SIZE / math.prod(wave.m for wave in waves)) ** (1 / len(waves))
    return tuple(min(max(round(share * wave.m), 1), wave.m) for wave in waves)


def _margin_rank(wave: Sine, size: int) -> int:
    """About how many functions of this axis fit between its rows and its boundary."""
    wanted = math.ceil((1 - 1 / wave.c) * wave.m) + _STRADDLING
    return min(wanted, math.isqrt(_MOST_ENTRIES * wave.m // size), wave.m)


class _Margin(NamedTuple):
    """What the rows miss along one axis."""

    vectors: Array  # U, (m, rank)
    missing: Array  # Θ, from 0 where the rows see a vector in full to 1 where they do not at all


class Coverage(NamedTuple):
    """All that the preconditioner needs of the rows and their precisions W."""

    block: Array  # AᵀWA for the lowest functions and the intercept
    density: Array  # ν
    margins: tuple[_Margin | None, ...]

    @classmethod
    def of(cls, transform: Transform, precision: Array) -> "Coverage":
        waves = transform.waves
        total = precision.sum()
        mass = jnp.where(total > 0, total, 1)
        density = total
        margins = []
        for axis, wave in enumerate(waves):
            corrected = wave.m <= _LONGEST_AXIS
            order = 2 * wave.m if corrected else _DENSITY_ORDER
            moments = transform.moments(precision, [axis], [order]) / mass
            # ∫p², for the distribution p of the precision along this axis, by Parseval's identity.
            squares = jnp.sum(moments[1 : min(wave.m, _DENSITY_ORDER) + 1] ** 2)
            level = (1 + 2 * squares) / (2 * wave.half_length)
            density = density * level
            rank = _margin_rank(wave, transform.expansion.size)
            margins.append(_margin(gram_of(moments, [wave]) / level, rank) if corrected else None)
        return cls(_block(transform, precision), density, tuple(margins))


def _margin(gram: Array, rank: int) -> _Margin:
    values, vectors = one_at_a_time(lambda gram: tuple(jnp.linalg.eigh(gram)))(gram)
    # Rounding hides whatever is seen more faintly than this.
    faintest = 32 * epsilon()
    return _Margin(vectors[:, :rank], jnp.clip(1 - values[:rank], faintest, 1 - faintest))


def _block(transform: Transform, precision: Array) -> Array:
    waves = transform.waves
    shape = _block_shape(waves)
    moments = transform.moments(precision, range(len(waves)), [2 * q for q in shape])
    sizes = tuple(wave.m for wave in waves)
    covariates = [] if transform.covariates is None else list(transform.covariates.T)
    columns = jnp.stack([*(precision * column for column in covariates), precision])
    border = jax.lax.map(lambda column: _lowest(transform.transpose(column), sizes, shape), columns)
    top = jnp.concatenate([gram_of(moments, waves), border[:, : -len(border)].T], axis=1)
    return jnp.concatenate([top, border])


def _lowest(weights: Array, shape: tuple[int, ...], block: tuple[int, ...]) -> Array:
    """The entries of the block, with those of any covariates and the intercept last."""
    size = math.prod(shape)
    return jnp.append(weights[:size].reshape(shape)[tuple(map(slice, block))], weights[size:])


def _damped_inverse_root(matrix: Array) -> Array:
    """With the least share of its diagonal added that covers the errors of the moments."""

    def damped(state: tuple[Array, Array]) -> tuple[Array, Array]:
        damping, _ = state
        return 8 * damping, inverse_root(matrix + damping * jnp.diag(jnp.diag(matrix)))

    def failed(state: tuple[Array, Array]) -> Array:
        damping, root = state
        return ~jnp.isfinite(root).all() & (damping < 1)

    start = jnp.asarray(64 * epsilon(), matrix.dtype), jnp.full_like(matrix, jnp.nan)
    return jax.lax.while_loop(failed, damped, start)[1]


class _Correction(NamedTuple):
    vectors: Array  # U
    inverses: Array  # C⁻¹, for each frequency of the other axes


def _correction(margin: _Margin, visibility: Array, axis: int) -> _Correction:
    vectors, missing = margin
    ridge = jnp.diag(1 / missing - 1)

    def inverse(line: Array) -> Array:
        root = inverse_root(ridge + dot(vectors.T, vectors / (1 + line[:, None])))
        return dot(root.T, root)

    lines = jnp.moveaxis(visibility, axis, -1).reshape(-1, len(vectors))
    return _Correction(vectors, map_factorizations(inverse, lines, vectors.nbytes))


class Preconditioner(eqx.Module):
    block_root: Array  # L⁻¹, where LLᵀ is the block of H
    visibility: Array  # λ, in the shape of the basis
    corrections: tuple[_Correction | None, ...]
    # Of the whole basis, and of its block.
    shapes: tuple[tuple[int, ...], tuple[int, ...]] = eqx.field(static=True)

    @classmethod
    def of(cls, coverage: Coverage, scales: Array, waves: Sequence[Sine]) -> "Preconditioner":
        shapes = tuple(wave.m for wave in waves), _block_shape(waves)
        lowest = _lowest(scales, *shapes)
        identity = jnp.eye(len(lowest), dtype=lowest.dtype)
        root = _damped_inverse_root(identity + lowest[:, None] * coverage.block * lowest[None])
        visibility = coverage.density * scales[: math.prod(shapes[0])].reshape(shapes[0]) ** 2
        corrections = tuple(
            margin and _correction(margin, visibility, axis)
            for axis, margin in enumerate(coverage.margins)
        )
        return cls(root, visibility, corrections, shapes)

    def _joined(self, rest: Array, lowest: Array) -> Array:
        """Flat weights that are `rest`, in the shape of the basis, but for the block's `lowest`."""
        block = self.shapes[1]
        size = math.prod(block)
        whole = jax.lax.dynamic_update_slice(rest, lowest[:size].reshape(block), [0] * len(block))
        return jnp.append(whole, lowest[size:])

    def _rest(self, weights: Array) -> Array:
        return weights[: self.visibility.size].reshape(self.shapes[0])

    @property
    def _visibility_beyond_block(self) -> Array:
        return self._joined(self.visibility, jnp.zeros_like(self.block_root[0]))

    @property
    def stiffness(self) -> Array:
        """About the most that M can exceed H by, which is in a direction that no row sees."""
        return 1 + self._visibility_beyond_block.max()

    @property
    def log_determinant(self) -> Array:
        """Of M."""
        block = -2 * jnp.log(jnp.diag(self.block_root)).sum()
        return block + jnp.log1p(self._visibility_beyond_block).sum()

    def colored(self, white: Array) -> Array:
        """R white, where RRᵀ = M."""
        lowest = solve_triangular(self.block_root, _lowest(white, *self.shapes), lower=True)
        return self._joined(self._rest(white) * jnp.sqrt(1 + self.visibility), lowest)

    def plain(self, residual: Array) -> Array:
        """M⁻¹ residual."""
        lowest = dot(dot(self.block_root, _lowest(residual, *self.shapes)), self.block_root)
        return self._joined(self._rest(residual) / (1 + self.visibility), lowest)

    def __call__(self, residual: Array) -> Array:
        """About H⁻¹ residual."""
        gain = jnp.sqrt(self.visibility) / (1 + self.visibility)
        seen = gain * self._rest(residual)
        extra = jnp.zeros_like(seen)
        for axis, correction in enumerate(self.corrections):
            if correction is not None:
                extra += _along(correction, seen, axis)
        return self.plain(residual) + jnp.pad(
            (gain * extra).ravel(), (0, len(residual) - extra.size)
        )


def _along(correction: _Correction, values: Array, axis: int) -> Array:
    """UC⁻¹Uᵀ along that axis."""
    vectors, inverses = correction
    lines = jnp.moveaxis(values, axis, 0)
    # With U on the left, since XLA's CUDA compiler fails on a batch of the transposed products.
    projected = dot(vectors.T, lines.reshape(len(vectors), -1))
    solved = dot(inverses, projected.T[:, :, None])[:, :, 0]
    return jnp.moveaxis(dot(vectors, solved.T).reshape(lines.shape), 0, axis)
