"""What the two models share: each count is Poisson or negative binomial about a sum of cells."""

import abc
from dataclasses import replace
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import Numeric, Params
from ..inference.general._model import Model
from ..likelihoods._family import family_named
from ..likelihoods._rows import RowLikelihood
from ._padding import rounded_up


class Counts(eqx.Module):
    """Observed counts, each the sum of some cells: a weekly total has seven daily ones."""

    values: Numeric
    seen: Numeric  # 0 for a count that is to be ignored
    # Pairs of a count and one of its cells, in the order of the counts.
    owners: Numeric
    cells: Numeric
    merged: bool = eqx.field(static=True)

    @classmethod
    def of(cls, values: np.ndarray, owners: np.ndarray, cells: np.ndarray) -> "Counts":
        return cls(values, np.ones(len(values)), owners, cells, len(cells) > len(values))

    def padded(self, least: int) -> "Counts":
        n, pairs = (rounded_up(max(len(a), least), 16) for a in (self.values, self.cells))
        values, seen = (np.pad(a, (0, n - len(a))) for a in (self.values, self.seen))
        more = 0, pairs - len(self.cells)
        owners = np.pad(self.owners, more, constant_values=n)
        return replace(
            self, values=values, seen=seen, owners=owners, cells=np.pad(self.cells, more)
        )

    def last_cells(self) -> np.ndarray:
        """The last cell of each count that is seen."""
        return self.cells[np.searchsorted(self.owners, np.flatnonzero(self.seen), "right") - 1]

    def log_means(self, cells: Array) -> Array:
        """The log mean of each count, from the log mean of each cell."""
        logs = cells.ravel()[self.cells]
        if not self.merged:
            return jnp.where(self.seen > 0, logs, 0)
        sums = jax.ops.segment_sum(jnp.exp(logs), self.owners, len(self.values))
        return jnp.log(jnp.where(self.seen > 0, sums, 1))


class CountModel(Model):
    """A `Model` that gives the log mean of every cell; the likelihood of the counts follows."""

    counts: eqx.AbstractVar[Counts]
    likelihood: eqx.AbstractVar[str]

    @abc.abstractmethod
    def outputs(self, params: Params) -> dict[str, Array]:
        """The log means of the "cells", and more, on scales where they are nearly linear."""

    @property
    @abc.abstractmethod
    def cell_count(self) -> int: ...

    @abc.abstractmethod
    def padded(self) -> tuple[Self, dict[str, np.ndarray]]:
        """A copy with sizes that many data sets share; and masks of the real weights in it."""

    def anchors(self, params: Params) -> Array:
        """A vector of derived quantities that have a prior."""
        return jnp.zeros(0)

    def anchor_prior(self, anchors: Array) -> Array:
        """The log prior density of each of the `anchors`."""
        return 0 * anchors

    def log_prior(self, params: Params) -> Array:
        return jnp.sum(self.anchor_prior(self.anchors(params)))

    def log_likelihood(self, params: Params) -> Array:
        counts = self.counts
        eta = self.counts.log_means(self.outputs(params)["cells"])
        rows = RowLikelihood(family_named(self.likelihood), counts.values, weights=counts.seen)
        return rows.log_prob(eta, params)
