"""The posterior covariance of a predictor that a basis holds.

The standardized weights z have the covariance PPᵀ, and the predictor at a point is aᵀDz, where a is
the point's row of the design matrix and D holds the prior sds. So with the *loadings* l = aᵀDP,

    cov(f(x₁), f(x₂)) = l₁ · l₂.

Points of different groups are correlated only through the loadings of the shared weights.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._arrays import dot, frozen
from .._devices import chunk_entries
from ..bases._rows import map_rows
from ..conditioning._data import Places, scales_of
from ..conditioning._resolution import sampled, variance_ratio
from ..conditioning._sites import Terms
from ..conditioning.designs._blocks import CHUNK_ENTRIES
from ..gp._hsgp import HSGP, expansion_of
from ._function import term_mask


class WeightCovariance(NamedTuple):
    """The weights' covariance, with what it takes to read the predictor's from it."""

    gp: HSGP  # the layer whose weights `root` is for
    spreads: Array  # the prior sds of the shared weights, (p + 1,)
    root: Array  # P, (groups, k, k)

    def weights_root(self) -> Array:
        """DP: a root of the covariance of the weights in their own units, (groups, k, k)."""
        return scales_of(self.gp, self.spreads)[:, :, None] * self.root

    def variances(self, at: Places, terms: Terms = None) -> Array:
        """(n,); or (n, groups), if the layer has groups and the points name none."""
        groups, k, _ = self.root.shape
        # A point that names its group gathers that group's whole root.
        entries_a_point = k * groups if at.group is None else k * k
        chunk_size = max(chunk_entries(CHUNK_ENTRIES) // entries_a_point, 1)

        def of_chunk(chunk: Places) -> Array:
            return jnp.sum(self._loadings(chunk, terms) ** 2, axis=-1).T

        variances = map_rows(of_chunk, at, chunk_size)
        if at.group is None and self.gp.beta.ndim == 1:
            return variances[:, 0]
        return variances

    def between(self, first: Places, second: Places) -> Array:
        """(n1, n2); or (n1, n2, groups), if the layer has groups and the points name none."""
        left = self._loadings(first)
        right = self._loadings(second)
        if first.group is None or second.group is None:
            by_group = jnp.moveaxis(dot(left, right.mT), 0, -1)
            return by_group if self.gp.beta.ndim > 1 else by_group[:, :, 0]

        shared = len(self.spreads)
        is_same_group = first.group[:, None] == second.group[None]
        of_own = dot(left[:, :-shared], right[:, :-shared].T)
        of_shared = dot(left[:, -shared:], right[:, -shared:].T)
        return jnp.where(is_same_group, of_own, 0) + of_shared

    def is_resolved(self, places: Places, seen: Array) -> Array:
        """Whether the basis leaves out little variance at the places that are `seen`."""
        held, places = frozen((self, places))
        variances = held.variances(sampled(places))
        return variance_ratio(held.gp, places, seen, variances) <= 1

    def _loadings(self, at: Places, terms: Terms = None) -> Array:
        """(n, k) if the points name their groups, and otherwise (groups, n, k)."""
        basis = expansion_of(self.gp).matrix(self.gp.kernel, at.rows)
        if terms is not None:
            basis = basis * term_mask(self.gp, terms)[None]
        entries = jnp.concatenate([basis, at.columns], axis=1)

        root = self.weights_root()
        if at.group is None:
            return dot(entries[None], root)
        return dot(entries[:, None], root[at.group])[:, 0]
