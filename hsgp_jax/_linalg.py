"""Factorizations, by LAPACK for NumPy arrays and by XLA for JAX's.

Where a matrix is not positive definite, NumPy raises `LinAlgError` and JAX gives NaN.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from scipy.linalg import blas, lapack

from ._arrays import Numeric, namespace
from ._devices import map_factorizations

# Relative ridges on a diagonal: the first that covers the rounding of the matrix is used.
_RIDGES = (1e-14, 1e-12, 1e-10, 1e-8)
_STRIP = 64


def add_to_corner(matrix: Numeric, block: Numeric, times: Numeric = None) -> Numeric:
    """Add `block`, or a multiple of it, at the top left. A NumPy `matrix` is overwritten."""
    if namespace(matrix, block, times) is jnp:
        corner = tuple(map(slice, block.shape))
        return jnp.asarray(matrix).at[corner].add(block if times is None else times * block)
    # By strips, since a temporary the size of the block would not stay in the cache.
    for start in range(0, len(block), _STRIP):
        strip = block[start : start + _STRIP]
        matrix[start : start + len(strip), : block.shape[1]] += (
            strip if times is None else times * strip
        )
    return matrix


def add_to_diagonal(matrix: Numeric, values: Numeric) -> Numeric:
    """For a matrix or a stack. A NumPy `matrix` is overwritten."""
    i = np.arange(matrix.shape[-1])
    if namespace(matrix, values) is jnp:
        return matrix + jnp.eye(len(i)) * jnp.broadcast_to(values, matrix.shape[:-1])[..., None]
    matrix[..., i, i] += values
    return matrix


def symmetric_product(left: Numeric, right: Numeric) -> Numeric:
    """left · rightᵀ, where that is known to be symmetric. Leading zeros in rows cost nothing."""
    if namespace(left, right) is jnp or left.size < 4 * _STRIP**2:
        return left @ right.T
    out = np.empty((len(left), len(left)))
    step = max(2 * _STRIP, len(left) // 8)
    for start in range(0, len(left), step):
        strip = slice(start, start + step)
        end = start + step
        first = np.argmax(right[strip].any(axis=0))
        np.matmul(left[:end, first:], right[strip, first:].T, out=out[:end, strip])
        out[strip, :start] = out[:start, strip].T
    return out


def diagonal(matrix: Numeric) -> Numeric:
    return matrix.diagonal(axis1=-2, axis2=-1)


def _bytes_of_one(stack: Numeric) -> int:
    return math.prod(stack.shape[1:]) * stack.dtype.itemsize


def cholesky(matrix: Numeric) -> Numeric:
    """The lower factor of a matrix or a stack. A NumPy `matrix` may be overwritten."""
    if isinstance(matrix, jax.Array):
        if matrix.ndim > 2:
            return map_factorizations(cholesky, matrix, _bytes_of_one(matrix))
        return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    if matrix.ndim > 2 or not matrix.size:
        return np.linalg.cholesky(matrix)
    by_columns = matrix if matrix.flags.f_contiguous else matrix.T
    lower, failed = lapack.dpotrf(by_columns, lower=True, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    return lower


def semidefinite_cholesky(matrix: Numeric, scale: Numeric = None, least: float = 0.0) -> Numeric:
    """`cholesky`, with a ridge of `least` or more times `scale` (by default the diagonal)."""
    scale = diagonal(matrix) if scale is None else scale
    # The second term is for coordinates that have nothing on the diagonal.
    scale = scale + 1e-12 * scale.sum() / max(scale.size, 1) + 1e-100
    if isinstance(matrix, jax.Array):
        return cholesky(add_to_diagonal(matrix, max(least, _RIDGES[1]) * scale))
    for ridge in _RIDGES[:-1]:
        try:
            return cholesky(add_to_diagonal(matrix.copy(), max(least, ridge) * scale))
        except np.linalg.LinAlgError:
            continue
    return cholesky(add_to_diagonal(matrix.copy(), _RIDGES[-1] * scale))


def solve_lower(lower: Numeric, b: Numeric, transposed: bool = False) -> Numeric:
    """L⁻¹b or L⁻ᵀb, for a matrix b."""
    if not b.size:
        return b
    if namespace(lower, b) is jnp:
        return solve_triangular(lower, b, lower=True, trans=int(transposed))
    if b.flags.f_contiguous:
        return blas.dtrsm(1.0, lower, b, lower=True, trans_a=transposed)
    return blas.dtrsm(1.0, lower, b.T, side=1, lower=True, trans_a=not transposed).T


def invert_lower(lower: Numeric) -> Numeric:
    """L⁻¹, for a matrix or a stack."""
    if lower.ndim == 2:
        return solve_lower(lower, np.eye(len(lower)))
    if isinstance(lower, jax.Array):
        return map_factorizations(invert_lower, lower, _bytes_of_one(lower))
    # Row by row over the whole stack, which LAPACK would take a matrix at a time.
    out = np.zeros_like(lower)
    pivots = 1 / diagonal(lower)
    for i in range(lower.shape[1]):
        out[:, i, :i] = -(lower[:, i, None, :i] @ out[:, :i, :i])[:, 0] * pivots[:, i, None]
        out[:, i, i] = pivots[:, i]
    return out


def inverse(lower: np.ndarray, less: np.ndarray | None = None) -> np.ndarray:
    """(LLᵀ)⁻¹ - less · lessᵀ."""
    if not lower.size:
        return lower
    half = lapack.dpotri(lower, lower=True)[0]
    if less is not None and less.size:
        half = blas.dsyrk(-1.0, less, beta=1.0, c=half, lower=True, overwrite_c=True)
    for start in range(0, len(half), _STRIP):
        strip = slice(start, start + _STRIP)
        half[strip, strip] += np.tril(half[strip, strip], -1).T
        half[:start, strip] = half[strip, :start].T
    return half.T


def log_determinant(lower: Numeric) -> Numeric:
    """Of LLᵀ, summed over a stack."""
    return 2 * namespace(lower).log(diagonal(lower)).sum()
