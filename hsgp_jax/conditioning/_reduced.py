"""Gaussian rows, reduced once, so that a set of hyperparameters costs O(m³) and no pass over them.

In float64 they are reduced to [A y]ᵀW[A y]. That squares the condition number, which leaves float32
nothing of the misfit or the determinant, so there they are reduced to its triangular root, by QR.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array

from .._arrays import dot, frozen
from ._laplace import Gaussian
from .designs._base import Design
from .designs._linalg import (
    cholesky,
    diagonal,
    diagonal_blocks,
    each,
    epsilon,
    one_at_a_time,
    shares,
    times,
    total,
    triangle,
    with_shared,
)


def products(design: Design, precision: Array, y: Array) -> Array:
    """[A y]ᵀW[A y] for each group. Those of several sets of rows add up."""
    border = design.transpose(precision * y)
    # The last column of A is 1.
    last = jnp.concatenate([border, design.transpose(precision * y**2)[:, -1:]], axis=1)
    top = jnp.concatenate([design.gram(precision), border[:, :, None]], axis=2)
    return jnp.concatenate([top, last[:, None]], axis=1)


def _substitute(joined: Array) -> Array:
    """[U⁻¹ U⁻¹B], from [U B] with U upper triangular."""
    upper, sides = jnp.split(joined, [len(joined)], axis=1)
    return solve_triangular(upper, jnp.hstack([jnp.eye(len(upper), dtype=upper.dtype), sides]))


class Solution(NamedTuple):
    posterior: Gaussian
    misfit: Array  # yᵀK⁻¹y, for the covariance K of the rows
    noise: Array  # how far rounding may move the log marginal likelihood


class Reduced(eqx.Module):
    """It carries no derivative."""

    matrix: Array  # (groups, k + 1, k + 1)
    count: Array  # of the rows
    shared: int = eqx.field(static=True)

    @classmethod
    def of(cls, design: Design, precision: Array, y: Array, count: Array) -> "Reduced":
        design, precision, y, count = frozen((design, precision, y, count))
        if y.dtype == np.float64:
            return cls(products(design, precision, y), count, design.shared)
        return cls(design.triangle(precision, y), count, design.shared)

    @property
    def _squared(self) -> bool:
        return self.matrix.dtype == np.float64

    def products(self) -> np.ndarray:
        """[A y]ᵀW[A y] for each group, in float64 on the host."""
        matrix = np.asarray(self.matrix, np.float64)
        return matrix if self._squared else matrix.mT @ matrix

    def _upper(self, columns: Array, mean: Array) -> Array:
        """The triangle of [A y] with `mean` taken from y and its columns scaled, over the prior."""
        groups = len(columns)
        k = columns.shape[1] - 1
        prior = np.broadcast_to(
            np.pad(shares(groups, k, self.shared), ((0, 0), (0, 1))), columns.shape
        )

        def transform(matrix: Array) -> Array:
            return matrix.at[:, :, -1].add(-mean * matrix[:, :, -2]) * columns[:, None]

        if not self._squared:
            stacked = jnp.concatenate([transform(self.matrix), diagonal_blocks(np.sqrt(prior))], 1)
            return each(triangle, stacked)
        gram = transform(transform(self.matrix).mT)
        # The jitter covers the rounding of the products, and a group without rows.
        jitter = 32 * epsilon() * jnp.abs(diagonal(gram)) + 1e-100
        return each(one_at_a_time(cholesky), gram + diagonal_blocks(prior + jitter)).mT

    def solve(self, scales: Array, sigma: Array, mean: Array) -> Solution:
        """For y ~ N(mean + A(scales · z), σ²W⁻¹). The evidence leaves out ½ log det W."""
        columns = jnp.pad(scales, ((0, 0), (0, 1)), constant_values=1) / sigma
        upper = self._upper(columns, mean)
        own = scales.shape[1] - self.shared
        # All groups speak of the shared weights, each in the last rows of its triangle.
        corner = upper[:, own:, own:].reshape(-1, self.shared + 1)
        corner = corner if len(upper) == 1 else triangle(corner)
        last = one_at_a_time(_substitute)(corner[:-1])
        shared = last[:, -1]
        misfit = corner[-1, -1] ** 2
        # By substitution, since a product with the inverse would lose the weights' digits.
        border = upper[:, :own, own:-1]
        rest = upper[:, :own, -1:] - dot(border, shared[None, :, None])
        joined = jnp.concatenate([upper[:, :own, :own], border, rest], axis=2)
        solved = each(one_at_a_time(_substitute), joined)
        root = with_shared(solved[:, :, :own], solved[:, :, own:-1], last[:, :-1])
        every = jnp.broadcast_to(shared[None], (len(upper), self.shared))
        z = jnp.concatenate([solved[:, :, -1], every], axis=1)
        normalizer = self.count * jnp.log(sigma * math.sqrt(2 * math.pi))
        evidence = total(jnp.log(jnp.abs(diagonal(root))), self.shared) - misfit / 2 - normalizer
        length = jnp.linalg.norm(upper[:, :, -1])
        rounded = length**2 if self._squared else length * math.sqrt(z.size)
        noise = 8 * epsilon() * (rounded + misfit + jnp.abs(normalizer))
        return Solution(Gaussian(z, root, evidence), misfit, noise)

    def least_squares_noise(self) -> Array:
        """Roughly the sd that would be left by a fit with no prior."""
        if not self._squared:
            return jnp.sqrt(jnp.sum(self.matrix[:, -1, -1] ** 2) / self.count)
        ridge = diagonal_blocks(1e-11 * diagonal(self.matrix) + 1e-100)
        lower = each(one_at_a_time(cholesky), self.matrix + ridge)
        return jnp.sqrt(jnp.sum(lower[:, -1, -1] ** 2) / self.count)

    def residual_sum(self, weights: Array, mean: Array) -> Array:
        """1ᵀW(y - mean - A weights)."""
        combination = jnp.pad(-weights.at[:, -1].add(mean), ((0, 0), (0, 1)), constant_values=1)
        values = times(self.matrix, combination)
        return jnp.sum(values[:, -2] if self._squared else self.matrix[:, :, -2] * values)
