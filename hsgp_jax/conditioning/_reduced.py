"""Gaussian rows, reduced once, so that each set of hyperparameters costs O(m³) and no pass.

The model is y ~ N(mean + ADz, σ²W⁻¹), with z standard normal and D the diagonal of prior sds. Its
posterior solves a least-squares problem, so all of it can be read from one triangle:

    [ √W AD / σ   √W (y - mean) / σ ]       [ U  b ]
    [     I               0         ]  =  Q [ 0  r ].

The posterior mean of z is U⁻¹b, a root of its covariance is U⁻¹, and for n rows

    log p(y) = -log |det U| - r² / 2 - n log(σ √2π) + (log det W) / 2.

That triangle depends on the rows only through [A y]ᵀW[A y], which is what float64 keeps. The
product squares a condition number that the padded domain already makes huge, which would leave
float32 nothing of r or the determinant. So float32 keeps a triangular root of it, found by QR.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array

from .._arrays import dot, frozen
from ..likelihoods._special import TINY_DIVISOR
from ._laplace import WeightGaussian
from .designs._base import DesignMatrix
from .designs._linalg import (
    block_matvec,
    block_triangular_inverse,
    cholesky,
    diagonal,
    diagonal_blocks,
    epsilon,
    map_groups,
    one_at_a_time,
    qr_triangle,
    sum_over_weights,
    weight_shares,
)

# Least squares have no prior, so this share of the diagonal stands in for one.
_RIDGE_SHARE = 1e-11


def products(design: DesignMatrix, precision: Array, y: Array) -> Array:
    """[A y]ᵀW[A y], as (groups, k + 1, k + 1). Those of several sets of rows add up."""
    border = design.transpose(precision * y)
    # The last column of A is 1, so its entry is each group's sum.
    corner = design.transpose(precision * y**2)[:, -1:]

    bottom = jnp.concatenate([border, corner], axis=1)
    top = jnp.concatenate([design.gram(precision), border[:, :, None]], axis=2)
    return jnp.concatenate([top, bottom[:, None]], axis=1)


def _back_substitute(joined: Array) -> Array:
    """[U⁻¹ U⁻¹B], from [U B] with U upper triangular."""
    upper, right_sides = jnp.split(joined, [len(joined)], axis=1)
    identity = jnp.eye(len(upper), dtype=upper.dtype)
    return solve_triangular(upper, jnp.hstack([identity, right_sides]))


class ReducedSolution(NamedTuple):
    """The exact posterior of the weights at one set of hyperparameters."""

    posterior: WeightGaussian
    misfit: Array  # r², which is yᵀK⁻¹y for the covariance K of the rows
    rounding: Array  # how far rounding may move the log marginal likelihood, in nats


class Reduced(eqx.Module):
    """All that Gaussian rows say of the weights. It carries no derivative.

    Attributes:
        matrix: [A y]ᵀW[A y] in float64, or its triangular root in float32: (groups, k + 1, k + 1).
        count: the number of rows, each counted by its weight.
        shared: how many of the weights all groups share.
    """

    matrix: Array
    count: Array
    shared: int = eqx.field(static=True)

    @classmethod
    def of(cls, design: DesignMatrix, precision: Array, y: Array, count: Array) -> "Reduced":
        design, precision, y, count = frozen((design, precision, y, count))
        if y.dtype == np.float64:
            return cls(products(design, precision, y), count, design.shared)
        return cls(design.triangle(precision, y), count, design.shared)

    @property
    def _holds_products(self) -> bool:
        return self.matrix.dtype == np.float64

    def products(self) -> np.ndarray:
        """[A y]ᵀW[A y] for each group, in float64 on the host."""
        matrix = np.asarray(self.matrix, np.float64)
        return matrix if self._holds_products else matrix.mT @ matrix

    def _posterior_triangle(self, column_scales: Array, mean: Array) -> Array:
        """[[U, b], [0, r]] for each group, where `column_scales` multiply the columns of [A y]."""
        groups, size = column_scales.shape
        shares = weight_shares(groups, size - 1, self.shared)
        prior = np.broadcast_to(np.pad(shares, ((0, 0), (0, 1))), column_scales.shape)

        def center_and_scale(matrix: Array) -> Array:
            # The last column is y, and the one before it is the intercept's 1.
            centered = matrix.at[:, :, -1].add(-mean * matrix[:, :, -2])
            return centered * column_scales[:, None]

        if not self._holds_products:
            rows = center_and_scale(self.matrix)
            stacked = jnp.concatenate([rows, diagonal_blocks(np.sqrt(prior))], axis=1)
            return map_groups(qr_triangle, stacked)

        gram = center_and_scale(center_and_scale(self.matrix).mT)
        # The jitter covers the rounding of the products, and lets a group without rows be factored.
        jitter = 32 * epsilon() * jnp.abs(diagonal(gram)) + TINY_DIVISOR
        return map_groups(one_at_a_time(cholesky), gram + diagonal_blocks(prior + jitter)).mT

    def solve(self, scales: Array, sigma: Array, mean: Array) -> ReducedSolution:
        """The posterior for (groups, k) prior `scales`. Its evidence leaves out (log det W) / 2."""
        groups, k = scales.shape
        own = k - self.shared
        column_scales = jnp.pad(scales, ((0, 0), (0, 1)), constant_values=1) / sigma
        upper = self._posterior_triangle(column_scales, mean)

        # All groups speak of the shared weights, each in the last rows of its triangle.
        corner = upper[:, own:, own:].reshape(-1, self.shared + 1)
        if groups > 1:
            corner = qr_triangle(corner)
        shared_solved = one_at_a_time(_back_substitute)(corner[:-1])
        shared_z = shared_solved[:, -1]
        misfit = corner[-1, -1] ** 2

        # Each group's own weights follow by substitution. A product with U⁻¹ would lose digits.
        border = upper[:, :own, own:-1]
        remainder = upper[:, :own, -1:] - dot(border, shared_z[None, :, None])
        joined = jnp.concatenate([upper[:, :own, :own], border, remainder], axis=2)
        solved = map_groups(one_at_a_time(_back_substitute), joined)

        root = block_triangular_inverse(
            solved[:, :, :own], solved[:, :, own:-1], shared_solved[:, :-1]
        )
        shared_copies = jnp.broadcast_to(shared_z[None], (groups, self.shared))
        z = jnp.concatenate([solved[:, :, -1], shared_copies], axis=1)

        log_det_root = sum_over_weights(jnp.log(jnp.abs(diagonal(root))), self.shared)
        normalizer = self.count * jnp.log(sigma * math.sqrt(2 * math.pi))
        evidence = log_det_root - misfit / 2 - normalizer

        # The misfit is what cancellation leaves of y, or with products of its square.
        y_norm = jnp.linalg.norm(upper[:, :, -1])
        canceled = y_norm**2 if self._holds_products else y_norm * math.sqrt(z.size)
        rounding = 8 * epsilon() * (canceled + misfit + jnp.abs(normalizer))
        return ReducedSolution(WeightGaussian(z, root, evidence), misfit, rounding)

    def least_squares_noise(self) -> Array:
        """Roughly the sd of the residuals that a fit with no prior would leave."""
        triangles = self.matrix
        if self._holds_products:
            ridge = diagonal_blocks(_RIDGE_SHARE * diagonal(self.matrix) + TINY_DIVISOR)
            triangles = map_groups(one_at_a_time(cholesky), self.matrix + ridge)
        return jnp.sqrt(jnp.sum(triangles[:, -1, -1] ** 2) / self.count)

    def residual_sum(self, weights: Array, mean: Array) -> Array:
        """1ᵀW(y - mean - A weights), for (groups, k) `weights`."""
        with_mean = weights.at[:, -1].add(mean)
        # [A y] times this is the residual.
        combination = jnp.pad(-with_mean, ((0, 0), (0, 1)), constant_values=1)
        values = block_matvec(self.matrix, combination)
        if self._holds_products:
            return jnp.sum(values[:, -2])
        return jnp.sum(self.matrix[:, :, -2] * values)
