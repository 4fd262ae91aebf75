"""What the two models share: each count is Poisson or negative binomial about a sum of cells.

A *cell* is the finest thing that a model predicts: a day for R, and a date and a delay for a
nowcast. With η_c the log mean of cell c, count i has the mean Σ exp(η_c) over its own cells. So
a weekly total, or a report that makes up for a closed day, needs no model of its own.
"""

import abc
from dataclasses import replace
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.lib.stride_tricks import sliding_window_view

from .._arrays import Numeric, Params
from ..inference.general._model import FlatModel, Model
from ..likelihoods._family import family_named
from ..likelihoods._rows import RowLikelihood
from ._padding import DATE_MULTIPLE, rounded_up

# With so few cases in so many days, the data bound the rate from above only.
_LULL_DAYS = 10
_LULL_CASES = 2


def has_lull(daily: np.ndarray) -> bool:
    """Whether any series of (..., days) counts has a stretch that no Gaussian posterior follows."""
    length = min(_LULL_DAYS, daily.shape[-1])
    totals = sliding_window_view(daily, length, axis=-1).sum(axis=-1)
    return bool(np.any(totals <= _LULL_CASES))


def _padded_to(values: np.ndarray, length: int, fill: int = 0) -> np.ndarray:
    return np.pad(values, (0, length - len(values)), constant_values=fill)


class CellCounts(eqx.Module):
    """Observed counts, each the sum of some cells.

    Attributes:
        values: (counts,).
        seen: (counts,), 1 for a count that is fitted and 0 for one that is ignored.
        owners: (pairs,), ascending. Cell `cells[j]` belongs to count `owners[j]`.
        cells: (pairs,), positions in the model's flattened cells.
        merged: whether any count has several cells.
    """

    values: Numeric
    seen: Numeric
    owners: Numeric
    cells: Numeric
    merged: bool = eqx.field(static=True)

    @classmethod
    def of(cls, values: np.ndarray, owners: np.ndarray, cells: np.ndarray) -> Self:
        """Return counts that are all seen."""
        return cls(values, np.ones(len(values)), owners, cells, merged=len(cells) > len(values))

    def padded(self, least: int) -> Self:
        """Return a copy with a rounded number of counts, `least` or more. The new are ignored."""
        count = rounded_up(max(len(self.values), least), DATE_MULTIPLE)
        pair_count = rounded_up(max(len(self.cells), least), DATE_MULTIPLE)
        return replace(
            self,
            values=_padded_to(self.values, count),
            seen=_padded_to(self.seen, count),
            # An owner beyond the last count drops out of the sums.
            owners=_padded_to(self.owners, pair_count, fill=count),
            cells=_padded_to(self.cells, pair_count),
        )

    def last_cells(self) -> np.ndarray:
        """Return the last cell of each count that is seen."""
        ends = np.searchsorted(self.owners, np.flatnonzero(self.seen), side="right")
        return self.cells[ends - 1]

    def log_means(self, cell_log_means: Array) -> Array:
        """Return the log mean of each count, or 0 where it is ignored."""
        logs = cell_log_means.ravel()[self.cells]
        if not self.merged:
            return jnp.where(self.seen > 0, logs, 0)

        sums = jax.ops.segment_sum(jnp.exp(logs), self.owners, len(self.values))
        return jnp.log(jnp.where(self.seen > 0, sums, 1))


class CountModel(Model):
    """A `Model` that gives the log mean of every cell. The likelihood of the counts follows."""

    counts: eqx.AbstractVar[CellCounts]
    likelihood: eqx.AbstractVar[str]

    @abc.abstractmethod
    def outputs(self, params: Params) -> dict[str, Array]:
        """Return the log means as "cells", with any other results.

        Each is on a scale where it is nearly linear in the weights.
        """

    @property
    @abc.abstractmethod
    def cell_count(self) -> int: ...

    @abc.abstractmethod
    def padded(self) -> tuple[Self, dict[str, np.ndarray]]:
        """Return a copy with rounded sizes, and flags for the real entries of padded weights."""

    def anchors(self, params: Params) -> Array:
        """Return a vector of quantities that are derived from the weights and have a prior."""
        return jnp.zeros(0)

    def anchor_prior(self, anchors: Array) -> Array:
        """Return the log prior density of each of the `anchors`."""
        return jnp.zeros_like(anchors)

    def log_prior(self, params: Params) -> Array:
        return jnp.sum(self.anchor_prior(self.anchors(params)))

    def log_likelihood(self, params: Params) -> Array:
        counts = self.counts
        log_means = counts.log_means(self.outputs(params)["cells"])
        rows = RowLikelihood(family_named(self.likelihood), counts.values, weights=counts.seen)
        return rows.log_prob(log_means, params)


def with_only(problem: FlatModel, kept: np.ndarray) -> FlatModel:
    """Return the problem of a `CountModel` that sees only the counts flagged in `kept`."""
    counts = problem.model.counts
    seen = _padded_to(kept.astype(float), len(counts.seen))
    model = replace(problem.model, counts=replace(counts, seen=seen))
    return replace(problem, model=model)
