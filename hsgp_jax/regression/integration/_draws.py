"""Draws of all the hyperparameters: an entry of each table, and a Gaussian for the rest."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ...inference._mode import Mode
from ._table import Table, stratified

# The moments of u stand for what the outputs do not show, such as forecasts and leave-one-out. A
# coordinate that is one sd out counts as moving an output by this many sds: one of a table, and
# any other. So does a term that explains twice its usual share of the data.
_SWAY_OF_TABLED = 0.15
_SWAY_OF_OTHERS = 0.5
_SWAY_OF_RELEVANCE = 0.4


class Draws(NamedTuple):
    """Draws of u, with what their weights need."""

    u: np.ndarray  # (draws, d)
    # The log density that they were drawn from, and that of the tables' product over it.
    log_proposal: np.ndarray
    log_tabled: np.ndarray
    # (draws, 2, outputs), as `Table.effects`. Under the tables' product their mean is 0.
    effects: np.ndarray

    def joined(self, more: "Draws") -> "Draws":
        return Draws(*map(np.concatenate, zip(self, more, strict=True)))


@dataclass(frozen=True)
class Proposal:
    """The product of the `tables`, and of the Gaussian at the `mode` for the other coordinates.

    `scale_axes` are those of σ, first, and of every α. A table holds its α relative to σ.
    """

    tables: Sequence[Table]
    mode: Mode
    scale_axes: list[int]

    @cached_property
    def others(self) -> np.ndarray:
        """The coordinates that no table covers."""
        tabled = [axis for table in self.tables for axis in table.axes]
        return np.setdiff1d(np.arange(len(self.mode.root)), tabled)

    @cached_property
    def _root(self) -> np.ndarray:
        rows = self.mode.root[self.others]
        return np.linalg.cholesky(rows @ rows.T)

    def _normal(self, count: int, rng: np.random.Generator) -> np.ndarray:
        strata = rng.permuted(np.tile(np.arange(count), (len(self.others), 1)), axis=1).T
        return ndtri((strata + rng.random(strata.shape)) / count)

    def entries(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """(tables, count) entries, from each table's `proposal`."""
        return np.array([_shuffled(table.proposal, count, rng) for table in self.tables])

    def assembled(self, entries: np.ndarray, normal: np.ndarray) -> np.ndarray:
        """u for (tables, count) entries, and the standard normals of the other coordinates."""
        count = len(normal)
        u = np.tile(self.mode.point.u, (count, 1))
        u[:, self.others] += normal @ self._root.T

        noise_axis = self.scale_axes[:1]
        noise_moves = u[:, noise_axis] - self.mode.point.u[noise_axis]
        log_scale = np.zeros(count)
        for table, chosen in zip(self.tables, entries, strict=True):
            u[:, table.axes] = table.points.reshape(-1, len(table.axes))[chosen]
            log_scale += table.rows.log_scale.ravel()[chosen]
            if table.scaled and noise_axis:
                u[:, table.axes[-1:]] += noise_moves
        u[:, self.scale_axes] += log_scale[:, None]
        return u

    def normal_of(self, entries: np.ndarray, u: np.ndarray) -> np.ndarray:
        """The standard normals with which one draw's `entries` give the other coordinates of u."""
        center = self.assembled(entries[:, None], np.zeros((1, len(self.others))))[0]
        return np.linalg.solve(self._root, (u - center)[self.others])

    def draw(self, count: int, rng: np.random.Generator) -> Draws:
        """A Latin hypercube."""
        return self.described(self.entries(count, rng), self._normal(count, rng))

    def described(self, entries: np.ndarray, normal: np.ndarray) -> Draws:
        """The `Draws` that `assembled` makes of these."""
        u = self.assembled(entries, normal)
        log_proposal = -np.sum(normal**2, axis=1) / 2
        log_tabled = np.zeros(len(u))
        outputs = []
        proxies = [_SWAY_OF_OTHERS * _two_moments(normal)]
        for table, chosen in zip(self.tables, entries, strict=True):
            log_boost = np.log(table.proposal[chosen] / table.masses.ravel()[chosen])
            log_proposal += table.rows.log_density.ravel()[chosen] + log_boost
            log_tabled -= log_boost
            outputs.append(table.effects(chosen))
            proxies.append(_SWAY_OF_TABLED * _two_moments(_standardized(table, chosen)))
            excess = table.relevance[chosen, None] - 1
            proxies.append(_SWAY_OF_RELEVANCE * np.stack([excess, 0 * excess], axis=1))
        return Draws(u, log_proposal, log_tabled, np.concatenate(outputs + proxies, axis=2))

    def largest(self, errors: np.ndarray) -> np.ndarray:
        """(2,): the largest of (2, outputs) errors, among the terms' centered values."""
        halves = [table.rows.moments.shape[-1] // 2 for table in self.tables]
        centered = np.concatenate([np.repeat([False, True], half) for half in halves])
        return errors[:, np.flatnonzero(centered)].max(axis=1)

    def unweighted(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """(count, d) draws from the product itself."""
        entries = [_shuffled(table.masses.ravel(), count, rng) for table in self.tables]
        return self.assembled(np.array(entries), self._normal(count, rng))

    def jittered(self, u: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draws spread evenly over their entries, so that their quantiles are smooth."""
        widths = np.zeros(u.shape[1])
        for table in self.tables:
            widths[table.axes] = table.spacing
        return u + widths * rng.uniform(-0.5, 0.5, u.shape)


def _shuffled(masses: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    return rng.permutation(stratified(masses, count, rng.random()))


def _two_moments(z: np.ndarray) -> np.ndarray:
    """The effects of standardized values on their own mean and sd."""
    return np.stack([z, (z**2 - 1) / 2], axis=1)


def _standardized(table: Table, entries: np.ndarray) -> np.ndarray:
    """The coordinates of some entries, in sds from the table's mean."""
    points = table.points.reshape(-1, len(table.axes))
    apart = points - table.masses.ravel() @ points
    variances = table.masses.ravel() @ apart**2
    varies = variances > 1e-12
    return apart[entries][:, varies] / np.sqrt(variances[varies])
