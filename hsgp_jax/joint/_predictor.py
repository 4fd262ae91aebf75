"""Each predictor as features times standard normal weights, which is all that a joint fit needs.

The features are a basis's, Φ√S. Or they are the exact GP's at some anchor rows X,

    f(x) = k(x, X) L⁻ᵀ z + e(x),    LLᵀ = k(X, X),

where the remainder e is independent of z, and zero at the anchors. The features of the covariates
and of the intercept follow those of f. All of this is meant to run `in_double`.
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
from ..conditioning._data import Data, Places
from ..conditioning._sites import PredictorPrior, Terms, jitter, layer_values
from ..conditioning.designs._linalg import NEGLIGIBLE_SCALE, cholesky
from ..gp._hsgp import HSGP, expansion_of
from ..posterior._function import term_mask

# The share of the variance that is added at each anchor. With less, the derivative of L would lose
# its digits where anchors all but coincide.
_ANCHOR_JITTER_SHARE = 1e-9
# The entries of a chunk of rows on a CPU or a TPU, which bounds the memory: 8 MB for each array.
_CHUNK_ENTRIES = 2**20


def chunk_rows(width: int) -> int:
    """Return the number of rows to take at once, if each has `width` entries."""
    return max(chunk_entries(_CHUNK_ENTRIES) // width, 1)


class JointPredictor(eqx.Module):
    """One of the predictors of a joint fit.

    A method's `terms` chooses some of the kernel's terms, or all of them if it is None. Its `lower`
    is the result of `lower()`, which a caller computes once for many chunks.

    Attributes:
        gp: the layer, with the kernel and the basis.
        spreads: the prior sds of the standardized coefficients and of the intercept.
        anchors: the rows X of an exact predictor, or None for one in the layer's basis.
    """

    gp: HSGP
    spreads: Array
    anchors: Places | None

    @property
    def gp_size(self) -> int:
        """The number of weights of f, which come before the coefficients and the intercept."""
        return len(self.gp.beta) if self.anchors is None else self.anchors.size

    @property
    def size(self) -> int:
        """The number of all its weights."""
        return self.gp_size + len(self.spreads)

    @property
    def prior(self) -> PredictorPrior:
        """The exact prior of the predictor."""
        return PredictorPrior(self.gp, self.spreads)

    def anchor_covariance(self) -> Array:
        """Return k(X, X), with a little added to its diagonal."""
        assert self.anchors is not None
        covariance = self.prior.of_layer(self.anchors, self.anchors)
        share = max(_ANCHOR_JITTER_SHARE, jitter(self.gp_size))
        added = share * jnp.diagonal(covariance).mean()
        return covariance + added * jnp.eye(self.gp_size, dtype=covariance.dtype)

    def lower(self) -> Array | None:
        """Return L, or None if there are no anchors."""
        if self.anchors is None:
            return None
        return cholesky(self.anchor_covariance())

    def scales(self) -> Array:
        """Return what each of the `fitted_features` is multiplied by, (size,)."""
        if self.anchors is None:
            gp_scales = self.gp.scales()
        else:
            gp_scales = jnp.ones(self.gp_size, self.spreads.dtype)
        return jnp.concatenate([gp_scales, self.spreads])

    def _basis_functions(self, places: Places) -> Array:
        return expansion_of(self.gp).matrix(self.gp.kernel, places.rows)

    def fitted_features(self, places: Places) -> Array:
        """Return the unscaled features, (n, size), at the fitted rows, which are any anchors."""
        lower = self.lower()
        gp_features = self._basis_functions(places) if lower is None else lower
        return jnp.concatenate([gp_features, places.columns], axis=1)

    def features(self, lower: Array | None, places: Places, terms: Terms = None) -> Array:
        """Return the features with their `scales`, (n, size), at any places."""
        if lower is None or self.anchors is None:
            gp_features = self._basis_functions(places)
            if terms is not None:
                gp_features = gp_features * term_mask(self.gp, terms)[None]
        else:
            cross_covariance = self.prior.of_layer(self.anchors, places, terms)
            gp_features = solve_triangular(lower, cross_covariance, lower=True).T

        unscaled = jnp.concatenate([gp_features, places.columns], axis=1)
        return unscaled * self.scales()[None]

    def remainder(self, features: Array, places: Places, terms: Terms = None) -> Array:
        """Return the variance of e, (n,), from the `features` at these places."""
        if self.anchors is None:
            return jnp.zeros_like(features[:, 0])
        explained = jnp.sum(features**2, axis=1)
        return jnp.maximum(self.prior.variances(places, terms) - explained, 0)

    def layer(self, beta: Array, places: Places, terms: Terms = None) -> Array:
        """Return the values of the layer itself with the weights `beta`, (n,)."""
        if terms is not None:
            beta = beta * term_mask(self.gp, terms)
        return layer_values(self.gp._with(self.gp.kernel, beta), places)

    def values(self, z: Array, places: Places, terms: Terms = None) -> Array:
        """Return the predictor with the weights `z`, (n,)."""
        if self.anchors is None:
            linear_part = dot(places.columns, self.spreads * z[self.gp_size :])
            return self.layer(z[: self.gp_size], places, terms) + linear_part

        lower = self.lower()

        def of_chunk(chunk: Places) -> Array:
            return dot(self.features(lower, chunk, terms), z)

        return map_rows(of_chunk, places, chunk_rows(len(z)))

    def beta(self, z: Array) -> Array:
        """Return the layer's weights with which it follows `z`, as far as its basis can."""
        gp_z = z[: self.gp_size]
        lower = self.lower()
        if lower is None or self.anchors is None:
            return gp_z

        kriging_weights = solve_triangular(lower, gp_z, lower=True, trans=1)
        return self.prior.weights(self.anchors, kriging_weights)

    def push(self, moved: "JointPredictor", lower: Array | None, z: Array) -> Array:
        """Return the `moved` predictor's prior covariance times `z`, in this one's coordinates."""
        gp_z = z[: self.gp_size]
        if lower is None:
            scales = self.gp.scales()
            is_live = scales > NEGLIGIBLE_SCALE
            ratios = jnp.where(is_live, moved.gp.scales() / jnp.where(is_live, scales, 1), 1)
            pushed = ratios**2 * gp_z
        else:
            kriging_weights = solve_triangular(lower, gp_z, lower=True, trans=1)
            values = dot(moved.anchor_covariance(), kriging_weights)
            pushed = solve_triangular(lower, values, lower=True)
        return jnp.concatenate([pushed, z[self.gp_size :]])


def build_predictors(
    gps: tuple[HSGP, ...], spreads: Array, anchored: tuple[bool, ...], data: Data
) -> tuple[JointPredictor, ...]:
    """Return a predictor for each layer. Those that are `anchored` take the rows as anchors."""
    predictors = []
    for gp, own_spreads, is_anchored, places in zip(
        gps, spreads, anchored, fitted_places(data), strict=True
    ):
        anchors = places if is_anchored else None
        predictors.append(JointPredictor(gp, own_spreads, anchors))
    return tuple(predictors)


def all_scales(predictors: Sequence[JointPredictor]) -> Array:
    """Return the scales of all the predictors' weights, end to end, (p,)."""
    return jnp.concatenate([predictor.scales() for predictor in predictors])


def split(values: Array, sizes: Sequence[int]) -> list[Array]:
    """Split the values along their first axis, into parts of these sizes."""
    ends = list(itertools.accumulate(sizes))
    return jnp.split(values, ends[:-1])


def each_places(rows: tuple[Any, ...], columns: Array) -> tuple[Places, ...]:
    """Return each predictor's places, from its own `rows` and the `columns` that all share."""
    return tuple(Places(own_rows, None, columns) for own_rows in rows)


def fitted_places(data: Data) -> tuple[Places, ...]:
    """Return each predictor's places at the rows of a fit."""
    return each_places(data.rows, data.places.columns)
