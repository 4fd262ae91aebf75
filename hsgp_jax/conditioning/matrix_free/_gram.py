"""Products with AᵀWA that never touch the rows (after Greengard, Rachh and Barnett 2023).

A product of two of the m sines has frequencies up to 2m, so ΦᵀWΦ sees the rows only through their
cosine moments up to that order. The series with those moments,

    d(θ) = C₀ + 2 Σ_k C_k cos kθ,

is then as good as the rows, and a lattice of over 2m intervals an axis sums it without error:

    ΦᵀWΦ = Ψᵀ diag(d) Ψ / volume.

On a million scattered rows that is twenty times faster than a transform and its adjoint.
"""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..._arrays import dot
from ...bases._waves import Sine
from ._lattice import SineLattice, domain_volume


class LatticeGram(eqx.Module):
    """AᵀWA, for A = [Φ 1]. It takes flat weights, with the intercept last."""

    densities: Array  # d / volume, at the nodes
    last_column: Array  # AᵀW1
    shape: tuple[int, ...] = eqx.field(static=True)  # of the basis

    @classmethod
    def of(cls, moments: Array, last_column: Array, waves: Sequence[Sine]) -> "LatticeGram":
        """From the cosine `moments` of W, up to twice each axis's m."""
        shape = tuple(wave.m for wave in waves)
        volume = domain_volume(waves)
        return cls(_lattice(shape).cosine_series(moments) / volume, last_column, shape)

    def __call__(self, weights: Array) -> Array:
        lattice = _lattice(self.shape)
        values = lattice.values(weights[:-1].reshape(self.shape))
        of_basis = lattice.weights(self.densities * values, self.shape).ravel()

        of_intercept = weights[-1] * self.last_column[:-1]
        return jnp.append(of_basis + of_intercept, dot(self.last_column, weights))


def _lattice(shape: tuple[int, ...]) -> SineLattice:
    return SineLattice(tuple(2 * m for m in shape))
