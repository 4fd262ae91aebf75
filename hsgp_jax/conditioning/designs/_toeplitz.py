"""One axis of sines in float64: O(n + m²).

2 sin iθ sin jθ = cos (i - j)θ - cos (i + j)θ, so one transform of length 2m gives all of ΦᵀWΦ.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._arrays import dot
from ...bases._strategy import Plan, make_plan
from ...bases._waves import Cosine, Sine, Wave
from ._base import Design
from ._linalg import epsilon


def _adjoint(plan: Plan, wave: Wave, values: Array) -> Array:
    zeros = jnp.zeros((1, wave.size), values.dtype)
    return jax.vjp(lambda weights: plan.apply([wave], weights, None), zeros)[1](values)[0]


class Toeplitz(Design):
    sines: Plan
    cosines: Plan
    wave: Sine

    @classmethod
    def build(cls, wave: Sine, phase: Array) -> "Toeplitz":
        # Errors in ΦᵀWΦ are multiplied by the signal-to-noise ratio, so they are kept to rounding.
        sines, cosines = (
            make_plan([series], [phase], tolerance=16 * epsilon())
            for series in (wave, Cosine(2 * wave.m))
        )
        return cls(sines, cosines, wave)

    def apply(self, weights: Array) -> Array:
        return self.sines.apply([self.wave], weights[:, :-1], None) + weights[0, -1]

    def transpose(self, values: Array) -> Array:
        return jnp.append(_adjoint(self.sines, self.wave, values), values.sum())[None]

    def gram(self, precision: Array, root: Array | None = None) -> Array:
        (moments,) = _adjoint(self.cosines, Cosine(2 * self.wave.m), precision)
        j = jnp.arange(1, self.wave.m + 1, dtype=jnp.int32)
        sines = moments[jnp.abs(j[:, None] - j[None])] - moments[j[:, None] + j[None]]
        last = self.transpose(precision)
        top = jnp.concatenate([sines / (2 * self.wave.half_length), last[:, :-1].T], axis=1)
        gram = jnp.concatenate([top, last])[None]
        return gram if root is None else dot(root.mT, dot(gram, root))
