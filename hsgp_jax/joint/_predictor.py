"""Each predictor as features times standard normal weights, which is all that a joint fit needs.

The features are a basis's, Φ√S. Or they are the exact GP's at some anchor rows X,

    f(x) = k(x, X) L⁻ᵀ z + e(x),    LLᵀ = k(X, X),

where the remainder e is independent of z, and zero at the anchors. The covariates and the
intercept follow. All of this is meant to run `in_double`.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array

from .._arrays import dot
from .._devices import chunk_entries
from ..bases._rows import map_rows
from ..conditioning._data import Places
from ..conditioning._sites import Prior, Terms, jitter, layer_values
from ..conditioning.designs._linalg import cholesky
from ..gp._hsgp import HSGP, expansion_of
from ..posterior._function import term_mask

# The share of the variance that is added at each anchor. With less, the derivative of L would lose
# its digits where anchors all but coincide.
_ANCHOR_JITTER = 1e-9
# The features that a CPU or a TPU makes at once.
_CHUNK_ENTRIES = 2**20


def chunk_rows(width: int) -> int:
    return max(chunk_entries(_CHUNK_ENTRIES) // width, 1)


class Predictor(eqx.Module):
    gp: HSGP
    spreads: Array  # the prior sds of the standardized coefficients and of the intercept
    anchors: Places | None

    @property
    def own(self) -> int:
        """The number of weights before those of the covariates and the intercept."""
        return len(self.gp.beta) if self.anchors is None else self.anchors.size

    @property
    def size(self) -> int:
        return self.own + len(self.spreads)

    @property
    def prior(self) -> Prior:
        return Prior(self.gp, self.spreads)

    def anchor_covariance(self) -> Array:
        assert self.anchors is not None
        covariance = self.prior.of_layer(self.anchors, self.anchors)
        added = max(_ANCHOR_JITTER, jitter(self.own)) * jnp.diagonal(covariance).mean()
        return covariance + added * jnp.eye(self.own, dtype=covariance.dtype)

    def lower(self) -> Array | None:
        """L, if it has anchors."""
        return None if self.anchors is None else cholesky(self.anchor_covariance())

    def scales(self) -> Array:
        own = self.gp.scales() if self.anchors is None else jnp.ones(self.own, self.spreads.dtype)
        return jnp.concatenate([own, self.spreads])

    def fitted_features(self, places: Places) -> Array:
        """Without their `scales`, at the rows of the fit, which are any anchors too."""
        lower = self.lower()
        own = expansion_of(self.gp).matrix(self.gp.kernel, places.rows) if lower is None else lower
        return jnp.concatenate([own, places.columns], axis=1)

    def features(self, lower: Array | None, places: Places, terms: Terms = None) -> Array:
        """With their `scales`, at any places."""
        if lower is None or self.anchors is None:
            own = expansion_of(self.gp).matrix(self.gp.kernel, places.rows)
            own = own if terms is None else own * term_mask(self.gp, terms)[None]
        else:
            cross = self.prior.of_layer(self.anchors, places, terms)
            own = solve_triangular(lower, cross, lower=True).T
        return jnp.concatenate([own, places.columns], axis=1) * self.scales()[None]

    def remainder(self, features: Array, places: Places, terms: Terms = None) -> Array:
        """The variance of e, from the `features` at these places."""
        if self.anchors is None:
            return jnp.zeros_like(features[:, 0])
        return jnp.maximum(self.prior.variances(places, terms) - jnp.sum(features**2, axis=1), 0)

    def layer(self, beta: Array, places: Places, terms: Terms = None) -> Array:
        """The layer's own values with these weights."""
        beta = beta if terms is None else beta * term_mask(self.gp, terms)
        return layer_values(self.gp._with(self.gp.kernel, beta), places)

    def values(self, z: Array, places: Places, terms: Terms = None) -> Array:
        """With the weights `z`."""
        if self.anchors is None:
            shared = dot(places.columns, self.spreads * z[self.own :])
            return self.layer(z[: self.own], places, terms) + shared
        lower = self.lower()
        return map_rows(
            lambda at: dot(self.features(lower, at, terms), z), places, chunk_rows(len(z))
        )

    def beta(self, z: Array) -> Array:
        """With which the layer follows the weights `z`, as far as its basis can."""
        lower = self.lower()
        if lower is None or self.anchors is None:
            return z[: self.own]
        coefficients = solve_triangular(lower, z[: self.own], lower=True, trans=1)
        return self.prior.weights(self.anchors, coefficients)

    def push(self, moved: "Predictor", lower: Array | None, z: Array) -> Array:
        """The `moved` predictor's prior covariance times `z`, in the coordinates of this one."""
        own = z[: self.own]
        if lower is None:
            scales = self.gp.scales()
            live = scales > 1e-30
            own = jnp.where(live, moved.gp.scales() / jnp.where(live, scales, 1), 1) ** 2 * own
        else:
            values = dot(
                moved.anchor_covariance(), solve_triangular(lower, own, lower=True, trans=1)
            )
            own = solve_triangular(lower, values, lower=True)
        return jnp.concatenate([own, z[self.own :]])


def split(values: Array, sizes: Sequence[int]) -> list[Array]:
    """Along the first axis, into each predictor's part."""
    return jnp.split(values, list(itertools.accumulate(sizes))[:-1])


def each_places(rows: tuple[Any, ...], columns: Array) -> tuple[Places, ...]:
    return tuple(Places(each, None, columns) for each in rows)
