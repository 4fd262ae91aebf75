"""Factorizations, by LAPACK for NumPy arrays and by XLA for JAX's.

One source then serves both a search on the host, which compiles nothing, and NUTS, which traces it.
Where a matrix is not positive definite, NumPy raises `LinAlgError` and JAX gives NaN. Several
functions overwrite a NumPy argument to save a copy, and say so.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from scipy.linalg import blas, lapack

from ._arrays import Numeric, namespace
from ._devices import map_factorizations

# Ridges relative to the diagonal, of which NumPy takes the first that covers the matrix's rounding.
_RELATIVE_RIDGES = (1e-14, 1e-12, 1e-10, 1e-8)
# Large NumPy matrices are worked through in strips, whose temporaries stay in the cache.
_STRIP_ROWS = 64


def add_to_corner(matrix: Numeric, block: Numeric, times: Numeric = None) -> Numeric:
    """Add `block`, or `times * block`, at the top left. A NumPy `matrix` is overwritten."""

    def scaled(part: Numeric) -> Numeric:
        return part if times is None else times * part

    if namespace(matrix, block, times) is jnp:
        corner = tuple(slice(size) for size in block.shape)
        return jnp.asarray(matrix).at[corner].add(scaled(block))

    for start in range(0, len(block), _STRIP_ROWS):
        strip = block[start : start + _STRIP_ROWS]
        stop = start + len(strip)
        matrix[start:stop, : block.shape[1]] += scaled(strip)
    return matrix


def add_to_diagonal(matrix: Numeric, values: Numeric) -> Numeric:
    """Add `values` to the diagonal of a matrix or a stack. A NumPy `matrix` is overwritten."""
    size = matrix.shape[-1]
    if namespace(matrix, values) is jnp:
        values = jnp.broadcast_to(values, matrix.shape[:-1])
        return matrix + jnp.eye(size) * values[..., None]

    index = np.arange(size)
    matrix[..., index, index] += values
    return matrix


def symmetric_product(left: Numeric, right: Numeric) -> Numeric:
    """Return `left @ right.T`, where that is known to be symmetric.

    NumPy computes only the upper triangle, and skips the leading zeros of the rows of `right`.
    """
    if namespace(left, right) is jnp or left.size < 4 * _STRIP_ROWS**2:
        return left @ right.T

    size = len(left)
    product = np.empty((size, size))
    step = max(2 * _STRIP_ROWS, size // 8)
    for start in range(0, size, step):
        stop = start + step
        strip = slice(start, stop)
        first_nonzero = np.argmax(right[strip].any(axis=0))

        left_part = left[:stop, first_nonzero:]
        right_part = right[strip, first_nonzero:]
        np.matmul(left_part, right_part.T, out=product[:stop, strip])
        product[strip, :start] = product[:start, strip].T
    return product


def diagonal(matrix: Numeric) -> Numeric:
    """Return the diagonal of a matrix, or of each matrix in a stack."""
    return matrix.diagonal(axis1=-2, axis2=-1)


def _bytes_per_matrix(stack: Numeric) -> int:
    return math.prod(stack.shape[1:]) * stack.dtype.itemsize


def cholesky(matrix: Numeric) -> Numeric:
    """Return the lower factor of a matrix or a stack. A NumPy `matrix` may be overwritten."""
    if isinstance(matrix, jax.Array):
        if matrix.ndim > 2:
            return map_factorizations(cholesky, matrix, _bytes_per_matrix(matrix))
        return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)

    if matrix.ndim > 2 or matrix.size == 0:
        return np.linalg.cholesky(matrix)

    # LAPACK works in place only on columns, and a symmetric matrix is its own transpose.
    by_columns = matrix if matrix.flags.f_contiguous else matrix.T
    lower, failed = lapack.dpotrf(by_columns, lower=True, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    return lower


def semidefinite_cholesky(matrix: Numeric, scale: Numeric = None, least: float = 0.0) -> Numeric:
    """Return the lower factor of `matrix` plus a ridge that covers its rounding.

    Args:
        matrix: positive semidefinite, of shape (n, n). It is left as it is.
        scale: what the ridge is relative to, of shape (n,); by default the diagonal.
        least: the smallest relative ridge to try.
    """
    if scale is None:
        scale = diagonal(matrix)
    # Coordinates that have nothing on the diagonal need a ridge too.
    scale = scale + 1e-12 * scale.sum() / max(scale.size, 1) + 1e-100

    if isinstance(matrix, jax.Array):
        # A traced factorization cannot try again, so it starts higher.
        ridge = max(least, _RELATIVE_RIDGES[1]) * scale
        return cholesky(add_to_diagonal(matrix, ridge))

    for relative_ridge in _RELATIVE_RIDGES[:-1]:
        ridge = max(least, relative_ridge) * scale
        try:
            return cholesky(add_to_diagonal(matrix.copy(), ridge))
        except np.linalg.LinAlgError:
            continue

    ridge = _RELATIVE_RIDGES[-1] * scale
    return cholesky(add_to_diagonal(matrix.copy(), ridge))


def solve_lower(lower: Numeric, b: Numeric, transposed: bool = False) -> Numeric:
    """Return L⁻¹b, or L⁻ᵀb if `transposed`, for a lower triangle L and a matrix b."""
    if b.size == 0:
        return b

    if namespace(lower, b) is jnp:
        return solve_triangular(lower, b, lower=True, trans=int(transposed))

    if b.flags.f_contiguous:
        return blas.dtrsm(1.0, lower, b, lower=True, trans_a=transposed)

    # Solving the transposed system from the right spares BLAS a reordering of b.
    return blas.dtrsm(1.0, lower, b.T, side=1, lower=True, trans_a=not transposed).T


def invert_lower(lower: Numeric) -> Numeric:
    """Return L⁻¹, for a lower triangle L or a stack of them."""
    if lower.ndim == 2:
        return solve_lower(lower, np.eye(len(lower)))

    if isinstance(lower, jax.Array):
        return map_factorizations(invert_lower, lower, _bytes_per_matrix(lower))

    # Forward substitution over the whole stack, which LAPACK would take a matrix at a time.
    inverted = np.zeros_like(lower)
    reciprocals = 1 / diagonal(lower)
    for row in range(lower.shape[1]):
        earlier = lower[:, row, None, :row] @ inverted[:, :row, :row]
        inverted[:, row, :row] = -earlier[:, 0] * reciprocals[:, row, None]
        inverted[:, row, row] = reciprocals[:, row]
    return inverted


def inverse(lower: np.ndarray, less: np.ndarray | None = None) -> np.ndarray:
    """Return (LLᵀ)⁻¹ for a lower triangle L, minus `less @ less.T` if that is given."""
    if lower.size == 0:
        return lower

    result, _ = lapack.dpotri(lower, lower=True)
    if less is not None and less.size > 0:
        result = blas.dsyrk(-1.0, less, beta=1.0, c=result, lower=True, overwrite_c=True)

    # Those fill only the lower triangle.
    for start in range(0, len(result), _STRIP_ROWS):
        strip = slice(start, start + _STRIP_ROWS)
        result[strip, strip] += np.tril(result[strip, strip], -1).T
        result[:start, strip] = result[strip, :start].T
    return result.T


def log_determinant(lower: Numeric) -> Numeric:
    """Return log det LLᵀ for a lower triangle L, or its sum over a stack."""
    xp = namespace(lower)
    return 2 * xp.log(diagonal(lower)).sum()
