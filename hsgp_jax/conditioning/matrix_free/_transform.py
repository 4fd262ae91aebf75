"""Products with A = [Φ Z 1] for one term of sines, and the cosine moments that give ΦᵀWΦ.

2 sin iθ sin jθ = cos (i - j)θ - cos (i + j)θ. So along each axis an entry of ΦᵀWΦ is the difference
of two moments C_k = Σ_n w_n cos kθ_n, and one adjoint transform gives them all.
"""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..._arrays import dot
from ...bases._patches import Patches
from ...bases._strategy import make_plan
from ...bases._waves import Cosine, Sine
from ...gp._expansion import Expansion
from ...gp._points import Tables


def adjoint(linear: Callable[[Array], Array], size: int, values: Array) -> Array:
    """Aᵀ values, for the `linear` map A of vectors with `size` entries."""
    _, pullback = jax.vjp(linear, jnp.zeros(size, values.dtype))
    return pullback(values)[0]


class Transform(eqx.Module):
    """A at the rows of a fit. Weights are flat: Φ's, any covariates', and the intercept."""

    tables: Tables
    phases: tuple[Array, ...]
    covariates: Array | None
    expansion: Expansion = eqx.field(static=True)

    @classmethod
    def of(
        cls, expansion: Expansion, rows: PyTree, tables: Tables | None, covariates: Array | None
    ) -> "Transform":
        """At located `rows`, whose `tables` may have been prepared."""
        tables = tables or Tables.build(None, expansion, rows, "auto")
        return cls(tables, expansion.settle(None, rows, 0).axes, covariates, expansion)

    @property
    def waves(self) -> list[Sine]:
        axes: list[Any] = self.expansion.axes(0)
        return axes

    @property
    def suits_gram(self) -> bool:
        """Whether a `LatticeGram` is faster than a pass over the rows, and as sound.

        It squares the condition number of any covariates, which may depend on each other.
        """
        if self.covariates is not None:
            return False
        (term,) = self.tables.terms
        assert term is not None
        plan = term.plan
        is_lattice = isinstance(plan, Patches) and plan.reader is None
        return len(self.phases[0]) > self.expansion.size and not is_lattice

    @jax.jit
    def apply(self, weights: Array) -> Array:
        """A @ weights, of shape (n,)."""
        size = self.expansion.size
        values = self.tables.total(None, self.expansion, weights[:size]) + weights[-1]
        return (
            values if self.covariates is None else values + dot(self.covariates, weights[size:-1])
        )

    @jax.jit
    def transpose(self, values: Array) -> Array:
        """Aᵀ values, with an entry for each weight."""
        shared = 1 if self.covariates is None else self.covariates.shape[1] + 1
        return adjoint(self.apply, self.expansion.size + shared, values)

    def moments(self, precision: Array, orders: Sequence[int]) -> Array:
        """Σ_n w_n ∏_a cos k_a θ_na over the axes a, for each k_a from 0 to its order."""
        waves = [Cosine(order) for order in orders]
        plan = make_plan(waves, self.phases)
        shape = [wave.size for wave in waves]
        flat = adjoint(lambda w: plan.apply(waves, w[None], None), int(np.prod(shape)), precision)
        return flat.reshape(shape)


def gram_of(moments: Array, waves: Sequence[Sine]) -> Array:
    """ΦᵀWΦ for the lowest q sines of each axis, from moments up to the order 2q."""
    gram = moments
    for wave, count in zip(waves, moments.shape, strict=True):
        j = np.arange(1, count // 2 + 1)
        pairs = gram[np.abs(j[:, None] - j)] - gram[j[:, None] + j]
        # This axis's two indices go last, which brings the next axis's moments first.
        gram = jnp.moveaxis(pairs, (0, 1), (-2, -1)) / (2 * wave.half_length)
    size = int(np.prod(gram.shape[::2]))
    return gram.transpose(*range(0, gram.ndim, 2), *range(1, gram.ndim, 2)).reshape(size, size)
