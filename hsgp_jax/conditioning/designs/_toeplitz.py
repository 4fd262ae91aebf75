"""The design matrix of one axis of sines, in float64.

The basis functions are sin(jθ) / √L, for a domain of half-length L, and

    2 sin iθ sin jθ = cos (i - j)θ - cos (i + j)θ.

So with the moments C_k = Σₙ wₙ cos kθₙ of the rows' precisions w,

    (ΦᵀWΦ)_ij = (C_|i-j| - C_(i+j)) / 2L,

which is a Toeplitz matrix less a Hankel one. One transform of length 2m gives all the moments, so
the cost is O(n + m²). The product squares the condition number of Φ, which only float64 can afford.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._arrays import dot
from ...bases._strategy import Plan, make_plan
from ...bases._waves import Cosine, Sine, Wave
from ._base import DesignMatrix
from ._linalg import epsilon


def _adjoint(plan: Plan, wave: Wave, values: Array) -> Array:
    """The sum over the rows of `values` times each function of the wave, as (1, functions)."""

    def series(weights: Array) -> Array:
        return plan.apply([wave], weights, None)

    zeros = jnp.zeros((1, wave.size), values.dtype)
    _, pullback = jax.vjp(series, zeros)
    return pullback(values)[0]


class ToeplitzDesign(DesignMatrix):
    """A = [Φ 1], held as the plans of two transforms at the rows."""

    sines: Plan
    cosines: Plan
    wave: Sine

    @classmethod
    def build(cls, wave: Sine, phase: Array) -> "ToeplitzDesign":
        # Errors in ΦᵀWΦ are multiplied by the signal-to-noise ratio, so they are kept to rounding.
        tolerance = 16 * epsilon()
        sines = make_plan([wave], [phase], tolerance=tolerance)
        cosines = make_plan([Cosine(2 * wave.m)], [phase], tolerance=tolerance)
        return cls(sines, cosines, wave)

    def apply(self, weights: Array) -> Array:
        return self.sines.apply([self.wave], weights[:, :-1], None) + weights[0, -1]

    def transpose(self, values: Array) -> Array:
        of_sines = _adjoint(self.sines, self.wave, values)
        return jnp.append(of_sines, values.sum())[None]

    def gram(self, precision: Array, root: Array | None = None) -> Array:
        (moments,) = _adjoint(self.cosines, Cosine(2 * self.wave.m), precision)
        j = jnp.arange(1, self.wave.m + 1, dtype=jnp.int32)
        toeplitz = moments[jnp.abs(j[:, None] - j[None])]
        hankel = moments[j[:, None] + j[None]]
        of_sines = (toeplitz - hankel) / (2 * self.wave.half_length)

        intercept_row = self.transpose(precision)
        upper_rows = jnp.concatenate([of_sines, intercept_row[:, :-1].T], axis=1)
        gram = jnp.concatenate([upper_rows, intercept_row])[None]

        if root is None:
            return gram
        return dot(root.mT, dot(gram, root))
