"""Conjugate gradients on the covariance of the rows, C = Φ S Φᵀ + noise, in one compiled loop.

A sparse U with UUᵀ ≈ C⁻¹ whitens it, and the loop works on A = UᵀCU, which is near the identity.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...gp._expansion import Expansion
from ...gp._points import Tables

MOST_ITERATIONS = 400


class Basis(eqx.Module):
    """Φ at some rows."""

    tables: Tables
    expansion: Expansion = eqx.field(static=True)

    def apply(self, weights: Array) -> Array:
        return self.tables.total(None, self.expansion, weights)

    def transpose(self, values: Array) -> Array:
        return jax.vjp(self.apply, jnp.zeros(self.expansion.size, values.dtype))[1](values)[0]


class Solved(NamedTuple):
    white: Array  # A⁻¹b
    residual: Array  # its norm, over that of b
    iterations: Array
    # The step sizes and the ratios of squared residuals, which hold Lanczos's matrix.
    steps: Array
    ratios: Array


class System(eqx.Module):
    """The whitened covariance A = UᵀCU, as a pytree that the compiled loop takes."""

    basis: Basis
    variances: Array  # S
    noise: Array
    # Row i of Uᵀ has coefficients[k, i] in the column neighbors[k, i].
    neighbors: Array
    coefficients: Array

    def whiten(self, values: Array) -> Array:
        """Uᵀ values."""
        pairs = zip(self.neighbors, self.coefficients, strict=True)
        terms = [
            c * values.at[i].get(mode="promise_in_bounds", wrap_negative_indices=False)
            for i, c in pairs
        ]
        return sum(terms[1:], terms[0])

    def lift(self, white: Array) -> tuple[Array, Array]:
        """U white, and Φᵀ of that."""
        spread = (self.coefficients * white[None]).ravel()
        places = jnp.zeros_like(white).at[self.neighbors.ravel()]
        duals = places.add(spread, mode="promise_in_bounds", wrap_negative_indices=False)
        return duals, self.basis.transpose(duals)

    def product(self, white: Array) -> Array:
        duals, projection = self.lift(white)
        return self.whiten(self.basis.apply(self.variances * projection) + self.noise * duals)

    def solve(self, b: Array, tolerance: Array) -> Solved:
        """A⁻¹b by conjugate gradients, until the residual is `tolerance` of b."""
        scale = jnp.sum(b * b) + jnp.finfo(b.dtype).tiny

        def unfinished(state: tuple[Solved, Array, Array]) -> Array:
            return (state[0].residual > tolerance) & (state[0].iterations < MOST_ITERATIONS)

        def iterate(state: tuple[Solved, Array, Array]) -> tuple[Solved, Array, Array]:
            (x, norm, i, steps, ratios), r, direction = state
            moved = self.product(direction)
            step = scale * norm**2 / jnp.sum(direction * moved)
            r = r - step * moved
            shorter = jnp.sqrt(jnp.sum(r * r) / scale)
            ratio = (shorter / norm) ** 2
            solved = Solved(
                x + step * direction, shorter, i + 1, steps.at[i].set(step), ratios.at[i].set(ratio)
            )
            return solved, r, r + ratio * direction

        none = jnp.zeros(MOST_ITERATIONS, b.dtype)
        start = Solved(
            jnp.zeros_like(b), jnp.sqrt(jnp.sum(b * b) / scale), jnp.int32(0), none, none
        )
        return jax.lax.while_loop(unfinished, iterate, (start, b, b))[0]
