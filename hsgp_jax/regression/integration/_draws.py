"""Draws of all the hyperparameters: an entry of each table, and a Gaussian for the rest."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ...inference._mode import Mode
from ._table import Table, stratified

# A coordinate that is one sd out is taken to move an output by this many sds, where no table says.
_SWAY = 0.25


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
    def _others(self) -> np.ndarray:
        tabled = [axis for table in self.tables for axis in table.axes]
        return np.setdiff1d(np.arange(len(self.mode.root)), tabled)

    def _assembled(
        self, entries: Sequence[np.ndarray], rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """u for one entry of each table, and the standard normals of the other coordinates."""
        count = len(entries[0])
        others = self._others
        strata = rng.permuted(np.tile(np.arange(count), (len(others), 1)), axis=1).T
        normal = ndtri((strata + rng.random(strata.shape)) / count)
        root = np.linalg.cholesky(self.mode.root[others] @ self.mode.root[others].T)
        u = np.tile(self.mode.point.u, (count, 1))
        u[:, others] += normal @ root.T

        noise_axis = self.scale_axes[:1]
        noise_moves = u[:, noise_axis] - self.mode.point.u[noise_axis]
        log_scale = np.zeros(count)
        for table, chosen in zip(self.tables, entries, strict=True):
            u[:, table.axes] = table.points.reshape(-1, len(table.axes))[chosen]
            log_scale += table.rows.log_scale.ravel()[chosen]
            if table.scaled and noise_axis:
                u[:, table.axes[-1:]] += noise_moves
        u[:, self.scale_axes] += log_scale[:, None]
        return u, normal

    def draw(self, count: int, rng: np.random.Generator) -> Draws:
        """A Latin hypercube, from each table's `proposal`."""
        entries = [_shuffled(table.proposal, count, rng) for table in self.tables]
        u, normal = self._assembled(entries, rng)
        log_proposal = -np.sum(normal**2, axis=1) / 2
        log_tabled = np.zeros(count)
        standardized = [normal]
        effects = []
        for table, chosen in zip(self.tables, entries, strict=True):
            log_boost = np.log(table.proposal[chosen] / table.masses.ravel()[chosen])
            log_proposal += table.rows.log_density.ravel()[chosen] + log_boost
            log_tabled -= log_boost
            standardized.append(_standardized(table, chosen))
            effects.append(table.effects(chosen))
        # The moments of u stand for what the outputs do not show, such as forecasts.
        z = np.hstack(standardized)
        effects.append(_SWAY * np.stack([z, (z**2 - 1) / 4], axis=1))
        return Draws(u, log_proposal, log_tabled, np.concatenate(effects, axis=2))

    def uncentered(self, outputs: int) -> np.ndarray:
        """Flags for those of the draws' outputs that are a term's plain values."""
        halves = [table.rows.moments.shape[-1] // 2 for table in self.tables]
        flags = np.concatenate([np.repeat([True, False], half) for half in halves])
        return np.pad(flags, (0, outputs - len(flags)))

    def unweighted(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """(count, d) draws from the product itself."""
        entries = [_shuffled(table.masses.ravel(), count, rng) for table in self.tables]
        return self._assembled(entries, rng)[0]

    def jittered(self, u: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draws spread evenly over their entries, so that their quantiles are smooth."""
        widths = np.zeros(u.shape[1])
        for table in self.tables:
            widths[table.axes] = table.spacing
        return u + widths * rng.uniform(-0.5, 0.5, u.shape)


def _shuffled(masses: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    return rng.permutation(stratified(masses, count, rng.random()))


def _standardized(table: Table, entries: np.ndarray) -> np.ndarray:
    """The coordinates of some entries, in sds from the table's mean."""
    points = table.points.reshape(-1, len(table.axes))
    apart = points - table.masses.ravel() @ points
    variances = table.masses.ravel() @ apart**2
    varies = variances > 1e-12
    return apart[entries][:, varies] / np.sqrt(variances[varies])
