"""Draws of all the hyperparameters: an entry of each table, and a Gaussian for the rest."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ...inference._mode import HyperMode
from ._table import TermTable, stratified

# A draw comes from the tilted masses of about this many tables, and from the plain masses of the
# rest. Each tilt costs the weights up to a fifth of their effective size, and the losses multiply.
_TILTED_TABLES = 3

# The moments of u stand for what the outputs do not show, such as forecasts and leave-one-out.
# A table's coordinate that is one sd out counts as moving an output by this many sds.
_SWAY_OF_TABLED = 0.15
# Any other coordinate counts for more, since no output follows it.
_SWAY_OF_OTHERS = 0.5
# A term that explains twice its usual share of the data counts for this many.
_SWAY_OF_RELEVANCE = 0.4


class Draws(NamedTuple):
    """Draws of u, with what their weights need.

    Attributes:
        u: (draws, d).
        log_proposal: (draws,), the log density that they were drawn from, up to a constant.
        log_tabled: (draws,), the log weights that would make them draws of the tables' product.
        effects: (draws, 2, outputs), on each table's outputs and then on the moments of u. Under
            the tables' product their mean is zero.
    """

    u: np.ndarray
    log_proposal: np.ndarray
    log_tabled: np.ndarray
    effects: np.ndarray

    def joined(self, more: "Draws") -> "Draws":
        return Draws(*(np.concatenate(pair) for pair in zip(self, more, strict=True)))


@dataclass(frozen=True)
class Proposal:
    """The product of some tables, and of the Gaussian at the mode for the other coordinates.

    A draw is given by its `entries`, one of each table, and by its `normals`, which are the other
    coordinates standardized.

    Attributes:
        tables: One for each loose term.
        mode: Where each table holds the other terms.
        scale_axes: The coordinates of σ, first, and of every α; none if σ is not fitted. A table
            holds its α relative to σ.
    """

    tables: Sequence[TermTable]
    mode: HyperMode
    scale_axes: list[int]

    @cached_property
    def other_axes(self) -> np.ndarray:
        """The coordinates that no table covers."""
        tabled_axes = [axis for table in self.tables for axis in table.axes]
        return np.setdiff1d(np.arange(len(self.mode.root)), tabled_axes)

    @cached_property
    def offers(self) -> list[np.ndarray]:
        """For each table, the (entries,) probabilities with which it is drawn from."""
        tilt = min(_TILTED_TABLES / len(self.tables), 1)
        return [
            tilt * table.tilted_masses + (1 - tilt) * table.masses.ravel() for table in self.tables
        ]

    @cached_property
    def is_centered(self) -> np.ndarray:
        """For each output of the tables, whether it is a centered value."""
        flags = [np.repeat([False, True], table.outputs // 2) for table in self.tables]
        return np.concatenate(flags)

    @cached_property
    def _root_of_others(self) -> np.ndarray:
        rows = self.mode.root[self.other_axes]
        return np.linalg.cholesky(rows @ rows.T)

    def draw(self, count: int, rng: np.random.Generator) -> Draws:
        """A Latin hypercube of `count` draws."""
        entries = self.draw_entries(count, rng)
        normals = self._draw_normals(count, rng)
        return self.described(entries, normals)

    def draw_entries(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """(tables, count) entries, from the `offers`."""
        return np.array([_shuffled_strata(offers, count, rng) for offers in self.offers])

    def draw_unweighted(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """(count, d) draws of u from the tables' product itself, with no tilt."""
        entries = [_shuffled_strata(table.masses.ravel(), count, rng) for table in self.tables]
        return self.assembled(np.array(entries), self._draw_normals(count, rng))

    def _draw_normals(self, count: int, rng: np.random.Generator) -> np.ndarray:
        ordered_strata = np.tile(np.arange(count), (len(self.other_axes), 1))
        strata = rng.permuted(ordered_strata, axis=1).T
        return ndtri((strata + rng.random(strata.shape)) / count)

    def assembled(self, entries: np.ndarray, normals: np.ndarray) -> np.ndarray:
        """The (count, d) u of (tables, count) entries and (count, other axes) normals."""
        count = len(normals)
        u = np.tile(self.mode.point.u, (count, 1))
        u[:, self.other_axes] += normals @ self._root_of_others.T

        noise_axis = self.scale_axes[:1]
        noise_moves = u[:, noise_axis] - self.mode.point.u[noise_axis]
        log_scale = np.zeros(count)
        for table, chosen in zip(self.tables, entries, strict=True):
            u[:, table.axes] = table.entry_points[chosen]
            log_scale += table.rows.log_scale.ravel()[chosen]
            if table.has_alpha and noise_axis:
                u[:, table.axes[-1:]] += noise_moves

        u[:, self.scale_axes] += log_scale[:, None]
        return u

    def normals_of(self, entries: np.ndarray, u: np.ndarray) -> np.ndarray:
        """The normals with which one draw's (tables,) entries give the other coordinates of u."""
        zeros = np.zeros((1, len(self.other_axes)))
        center = self.assembled(entries[:, None], zeros)[0]
        return np.linalg.solve(self._root_of_others, (u - center)[self.other_axes])

    def described(self, entries: np.ndarray, normals: np.ndarray) -> Draws:
        """The `Draws` that `assembled` makes of these."""
        log_proposal = -np.sum(normals**2, axis=1) / 2
        log_tabled = np.zeros(len(normals))
        on_outputs = []
        on_proxies = [_SWAY_OF_OTHERS * _effects_on_own_moments(normals)]

        for table, offers, chosen in zip(self.tables, self.offers, entries, strict=True):
            log_boost = np.log(offers[chosen] / table.masses.ravel()[chosen])
            log_proposal += table.rows.log_density.ravel()[chosen] + log_boost
            log_tabled -= log_boost
            on_outputs.append(table.effects(chosen))

            on_coordinates = _effects_on_own_moments(table.standardized(chosen))
            on_proxies.append(_SWAY_OF_TABLED * on_coordinates)
            excess = table.relevance[chosen, None] - 1
            on_relevance = np.stack([excess, np.zeros_like(excess)], axis=1)
            on_proxies.append(_SWAY_OF_RELEVANCE * on_relevance)

        effects = np.concatenate(on_outputs + on_proxies, axis=2)
        return Draws(self.assembled(entries, normals), log_proposal, log_tabled, effects)

    def jittered(self, u: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """(count, d) draws, spread evenly over their entries so that their quantiles are smooth."""
        widths = np.zeros(u.shape[1])
        for table in self.tables:
            widths[table.axes] = table.spacing
        return u + widths * rng.uniform(-0.5, 0.5, u.shape)


def _shuffled_strata(masses: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    return rng.permutation(stratified(masses, count, offset=rng.random()))


def _effects_on_own_moments(standardized: np.ndarray) -> np.ndarray:
    """(count, 2, k): the effects of (count, k) standardized values on their own mean and sd."""
    return np.stack([standardized, (standardized**2 - 1) / 2], axis=1)
