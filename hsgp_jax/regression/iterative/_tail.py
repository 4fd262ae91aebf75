"""What the data say of the tail: the part of each term that is finer than its basis.

The solver takes it for white noise, which is sound while the rows are further apart than the
basis's shortest scale. But at a fitted row it is part of the signal, and was observed. Given the
rest η of that row's predictor, with the tail's variance τ and the row's precision p, its mean is
τ / (τ + 1/p) of the working residual. A new row shares in that as far as it is close.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..._arrays import Params, take
from ...bases._waves import Sine
from ...kernels._parts import parts
from ..model._design import Design, Rows
from ._basis import places
from ._covariance import Prior
from ._neighbors import Neighborhoods

# A tail with less than this share of the noise's variance is left white.
_VISIBLE = 1e-3


class Field(NamedTuple):
    """A predictor: of_weights(weights) + columns @ coefficients + constant + white noise."""

    of_weights: Callable[[np.ndarray], np.ndarray]
    sds: np.ndarray  # of the white noise
    columns: np.ndarray
    constant: np.ndarray | float = 0.0


def is_visible(prior: Prior, precision: np.ndarray) -> bool:
    return bool(np.mean(prior.tail * precision) > _VISIBLE)


def correlations(design: Design, term: int, a: Rows, b: Rows) -> np.ndarray:
    """Roughly, those of a term's tail between paired rows: none at a radian of the last sine."""
    radians, same = np.zeros(len(a.columns)), np.ones(len(a.columns), bool)
    for factor, axis, wave in design.expansion.waves():
        if factor in design.terms[term]:
            apart = a.inputs[factor][:, axis] - b.inputs[factor][:, axis]
            if isinstance(wave, Sine):
                radians += (apart * np.pi * wave.m / (2 * wave.half_length)) ** 2
            else:
                radians += (2 * wave.m * np.sin(np.pi * apart / wave.period)) ** 2
    for factor, part in enumerate(parts(design.kernel)):
        if part.levels and factor in design.terms[term]:
            same &= a.inputs[factor][:, 0] == b.inputs[factor][:, 0]
    return same * np.maximum(1 - np.sqrt(radians), 0)


@dataclass(frozen=True)
class Tail:
    """The fitted rows, as far as they bear on the tail."""

    params: Params
    within: Neighborhoods
    variances: np.ndarray  # of each term's tail, for a gain of 1
    noise: np.ndarray  # τ + 1/p
    field: Field
    # The working response of each row, less its offset.
    responses: np.ndarray

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._places(self.within.rows), balanced_tree=False)

    def _places(self, rows: Rows) -> np.ndarray:
        design, term = self.within.design, int(np.argmax(self.variances))
        return places(design, rows, self.params, term)

    def conditioned(self, field: Field, rows: Rows, shown: np.ndarray) -> Field:
        """`field`, with the tail of the terms that are `shown` given the nearest fitted row."""
        design, nearest = self.within.design, self._tree.query(self._places(rows), workers=-1)[1]
        fitted, covariance = take(self.within.rows, nearest), np.zeros(len(nearest))
        for term, inputs in self.within.terms:
            if variance := shown[term.number] * self.variances[term.number]:
                gains = term.inputs(rows).gain * inputs.gain[nearest]
                covariance += variance * gains * correlations(design, term.number, rows, fitted)
        if not covariance.any():
            return field
        gain = covariance / self.noise[nearest]
        return Field(
            lambda w: field.of_weights(w) - gain * self.field.of_weights(w)[nearest],
            np.sqrt(np.maximum(field.sds**2 - gain * covariance, 0)),
            field.columns - gain[:, None] * fitted.columns,
            gain * self.responses[nearest],
        )
