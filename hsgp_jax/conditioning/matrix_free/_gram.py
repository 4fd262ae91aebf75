"""Products with AᵀWA that never touch the rows (after Greengard, Rachh and Barnett 2023).

A product of two of the m sines has frequencies up to 2m, so ΦᵀWΦ sees the rows only through their
cosine moments up to that order. The series with those moments,

    d(θ) = C₀ + 2 Σ_k C_k cos kθ,

is then as good as the rows, and a lattice of over 2m intervals an axis sums it without error:

    ΦᵀWΦ = Ψᵀ diag(d) Ψ / volume.

On a million scattered rows that is twenty times faster than a transform and its adjoint.
"""

import math
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..._arrays import dot
from ...bases._waves import Sine
from ._lattice import SineLattice


class LatticeGram(eqx.Module):
    """AᵀWA, for A = [Φ Z 1]. It takes flat weights, with those of Z and the intercept last."""

    densities: Array  # d / volume, at the nodes
    columns: Array  # those of AᵀWA for the covariates and the intercept, (p + 1, weights)
    shape: tuple[int, ...] = eqx.field(static=True)  # of the basis

    @classmethod
    def of(cls, moments: Array, columns: Array, waves: Sequence[Sine]) -> "LatticeGram":
        """From the cosine `moments` of W, up to twice each axis's m."""
        shape = tuple(wave.m for wave in waves)
        volume = math.prod(2 * wave.half_length for wave in waves)
        return cls(_lattice(shape).cosine_series(moments) / volume, columns, shape)

    def __call__(self, weights: Array) -> Array:
        size = math.prod(self.shape)
        lattice = _lattice(self.shape)
        values = lattice.values(weights[:size].reshape(self.shape))
        of_basis = lattice.weights(self.densities * values, self.shape).ravel()

        of_shared = dot(weights[size:], self.columns[:, :size])
        return jnp.append(of_basis + of_shared, dot(self.columns, weights))


def _lattice(shape: tuple[int, ...]) -> SineLattice:
    return SineLattice(tuple(2 * m for m in shape))
