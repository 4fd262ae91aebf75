"""A table of one term's posterior, over its shapes and its α, given the rest at the mode.

An *entry* is one shape with one α. Let an output have the posterior mean μ and variance V, and at
some entry the conditional mean m and variance v. The entry's *effects* on that output are

    (m - μ) / √V    and    ((m - μ)² + v - V) / 2V.

Both average to zero over the table. Their averages under any other weights are, to first order,
the change in the output's mean, in sds, and the change in its sd, as a share.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ._cavity import ALPHA_STEP, Cavity, ShapeRow

# An output's errors are measured by no less than this share of the largest variance. A masked term
# is all but zero long before its event, where relative errors are large and do not matter.
_LEAST_VARIANCE_SHARE = 0.01
# The share of tilted draws that come from the root of the posterior, for when other terms move.
_DEFENSIVE_SHARE = 0.15
# Effects are formed for this many entries at a time, which keeps them in the cache.
_ENTRIES_A_CHUNK = 512


class OutputMoments(NamedTuple):
    """Each output's posterior mean and variance, (outputs,), by which effects are measured."""

    mean: np.ndarray
    variance: np.ndarray
    floored_variance: np.ndarray

    @classmethod
    def of(cls, masses: np.ndarray, moments: np.ndarray) -> Self:
        """From the (k,) masses and the (k, 2, outputs) conditional moments of a mixture."""
        mean, variance = mixed_moments(masses, moments)
        plain_and_centered = variance.reshape(2, -1)
        floors = _LEAST_VARIANCE_SHARE * plain_and_centered.max(axis=1, keepdims=True)
        floored = np.maximum(plain_and_centered, floors).ravel() + 1e-300
        return cls(mean, variance, floored)

    def effects(self, moments: np.ndarray) -> np.ndarray:
        """The (k, 2, outputs) effects of as many conditional means and variances."""
        deviations = moments[:, 0] - self.mean
        excess = deviations**2 + moments[:, 1] - self.variance
        on_mean = deviations / np.sqrt(self.floored_variance)
        on_sd = excess / (2 * self.floored_variance)
        return np.stack([on_mean, on_sd], axis=1)


def mixed_moments(masses: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """The (2, outputs) mean and variance of a mixture, from its (k, 2, outputs) components'."""
    means = moments[:, 0]
    mean = masses @ means
    variance = masses @ (moments[:, 1] + (means - mean) ** 2)
    return np.array([mean, variance])


def boosts_of(effects: np.ndarray) -> np.ndarray:
    """(k,): how many times too often to draw entries that have these (k, 2, outputs) effects.

    Rare entries with a large variance make up much of an output's sd. Drawn in proportion to that
    variance, and weighed down accordingly, they add as little noise as any other.
    """
    return 1 + np.maximum(effects[:, 1].max(axis=1), 0)


@dataclass(frozen=True, eq=False)
class TermTable:
    """A term's posterior on (shapes, alphas) entries. One index numbers them shape by shape.

    Attributes:
        axes: The coordinates of u that it covers: the shape's, and then α's.
        has_alpha: Whether the last of those is α's.
        points: (shapes, alphas, axes), their values in each entry.
        spacing: (axes,), the width of an entry.
        rows: The `ShapeRow` of each shape, stacked.
        masses: (shapes, alphas), the probability of each entry.
        standard_errors: (2, outputs), the Monte Carlo error of the table's own means and sds.
        work: Roughly, the operations that it took.
    """

    axes: list[int]
    has_alpha: bool
    points: np.ndarray
    spacing: np.ndarray
    rows: ShapeRow
    masses: np.ndarray
    standard_errors: np.ndarray
    work: float

    @classmethod
    def of(
        cls,
        cavity: Cavity,
        shapes: np.ndarray,
        shape_spacing: np.ndarray,
        rows: Sequence[ShapeRow],
        masses: np.ndarray,
    ) -> Self:
        """A table with no Monte Carlo error, from its (shapes, shape axes) and a row for each."""
        stacked = ShapeRow(*(np.array(field) for field in zip(*rows, strict=True)))
        # An impossible entry may have moments that are not finite.
        stacked.moments[masses == 0] = 0

        repeated_shapes = np.repeat(shapes[:, None], len(cavity.alphas), axis=1)
        repeated_alphas = np.broadcast_to(cavity.alphas, (len(shapes), *cavity.alphas.shape))
        return cls(
            axes=cavity.shape_axes + cavity.alpha_axes,
            has_alpha=bool(cavity.alpha_axes),
            points=np.concatenate([repeated_shapes, repeated_alphas], axis=2),
            spacing=np.append(shape_spacing, [ALPHA_STEP] * len(cavity.alpha_axes)),
            rows=stacked,
            masses=masses,
            standard_errors=np.zeros(stacked.moments.shape[2:]),
            work=len(shapes) * cavity.work,
        )

    @property
    def outputs(self) -> int:
        return self.rows.moments.shape[-1]

    @property
    def entry_points(self) -> np.ndarray:
        """(entries, axes): the coordinates of each entry."""
        return self.points.reshape(-1, len(self.axes))

    @property
    def _entry_moments(self) -> np.ndarray:
        return self.rows.moments.reshape(-1, 2, self.outputs)

    @cached_property
    def _output_moments(self) -> OutputMoments:
        return OutputMoments.of(self.masses.ravel(), self._entry_moments)

    def effects(self, entries: np.ndarray | slice) -> np.ndarray:
        """(entries, 2, outputs): how each moves every mean, in sds, and every sd, as a share."""
        return self._output_moments.effects(self._entry_moments[entries])

    def _chunks(self) -> Iterator[slice]:
        for start in range(0, self.masses.size, _ENTRIES_A_CHUNK):
            yield slice(start, start + _ENTRIES_A_CHUNK)

    @cached_property
    def tilted_masses(self) -> np.ndarray:
        """(entries,): probabilities that favor the tails, to be drawn from and weighed away."""
        masses = self.masses.ravel()
        boosts = [boosts_of(self.effects(chunk)) for chunk in self._chunks()]
        boosted = masses * np.concatenate(boosts)
        flattened = np.sqrt(masses)
        main_part = (1 - _DEFENSIVE_SHARE) * boosted / boosted.sum()
        return main_part + _DEFENSIVE_SHARE * flattened / flattened.sum()

    @cached_property
    def relevance(self) -> np.ndarray:
        """(entries,): the mean square of each entry's centered means, over the average of that."""
        centered_means = self._entry_moments[:, 0, self.outputs // 2 :]
        squares = np.mean(centered_means**2, axis=1) + 1e-300
        return squares / (self.masses.ravel() @ squares)

    @cached_property
    def sway(self) -> np.ndarray:
        """(2,): the largest rms effect of the hyperparameters on a centered mean, and on an sd."""
        masses = self.masses.ravel()
        mean_squares = np.zeros((2, self.outputs))
        for chunk in self._chunks():
            mean_squares += np.tensordot(masses[chunk], self.effects(chunk) ** 2, 1)
        return np.sqrt(mean_squares[:, self.outputs // 2 :].max(axis=1))

    def standardized(self, entries: np.ndarray) -> np.ndarray:
        """(entries, axes that vary): the coordinates of some entries, in sds from their mean."""
        masses = self.masses.ravel()
        deviations = self.entry_points - masses @ self.entry_points
        variances = masses @ deviations**2
        varies = variances > 1e-12
        return deviations[entries][:, varies] / np.sqrt(variances[varies])

    def spread(self, count: int) -> np.ndarray:
        """(count, axes): shapes from all over the table, each with the rms of its own α."""
        shape_masses = self.masses.sum(axis=1)
        chosen = stratified(np.sqrt(shape_masses), count, offset=0.5)
        points = self.points[chosen, 0]
        if self.has_alpha:
            alpha_shares = self.masses[chosen] / shape_masses[chosen, None]
            alpha_squares = np.exp(2 * self.points[chosen, :, -1])
            points[:, -1] = np.log(np.sum(alpha_shares * alpha_squares, axis=1)) / 2
        return points


def stratified(masses: np.ndarray, count: int, offset: float) -> np.ndarray:
    """`count` indices, in order, at even steps of probability from an `offset` in (0, 1)."""
    cumulative = np.cumsum(masses)
    levels = (np.arange(count) + offset) / count
    return np.searchsorted(cumulative, levels * cumulative[-1])
