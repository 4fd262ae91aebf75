"""Which part of each GP term belongs to the fixed effects, and the components that follow.

A term is z · f(x, level), where z is any varying coefficient's column. If the fixed effects span z
times each level's indicator, the data cannot tell the mean of a level's curve from them. That mean
is then theirs, as under mgcv's constraints (Wood 2017, section 5.4.1). It is taken over the x of
all the fitted rows, so that levels are compared at the same x.

Any other term stays whole in the coefficients that are reported, as a random effect does, and its
component gives its overall mean to the "intercept".
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._arrays import distinct_rows, take
from ..inference._posterior import Posterior
from ..kernels._formula import Gain
from ..kernels._warped import VarianceMasked
from ..regression.model._design import Design, Rows
from ..regression.model._observed import Observed
from ..regression.predictive._centered import (
    Centered,
    FixedPart,
    GroupMeans,
    Transfers,
    net_posterior,
)
from ..regression.predictive._predictor import Predictor, PredictorPosterior
from ._encoding import Effect, Encoding

# A component's level is taken over this many rows in all, and at least that many of each group.
_ROWS_OF_TERM = 20_000
_ROWS_OF_GROUP = 200
# A sample's noise is nothing beside a term's sd, but not beside a coefficient's. For those it has
# this many rows for each direction that could add noise, which leaves sds within 3%.
_ROWS_OF_DIRECTION = 20
_FEWEST_ROWS = 2_000
# The columns of indicators and small integers span another, or miss it by far more than this.
_SPANNED = 1e-6


class _Split(NamedTuple):
    """How one term is centered: within the groups of some factors, and apart from its gains."""

    grouping: list[int]  # positions among the kernel's factors
    gains: list[int]
    examples: np.ndarray  # a fitted row of each group
    present: np.ndarray | slice  # the fitted rows that the term is not masked on
    # (groups, p): what a mean adds to each reported coefficient. None if it adds to none.
    moves: np.ndarray | None


def _spanning(
    effects: tuple[Effect, ...],
    arrays: dict[str, np.ndarray],
    gains: list[str],
    examples: np.ndarray,
    groups: np.ndarray,
    wanted: np.ndarray,
) -> np.ndarray | None:
    """(wanted, p) coefficients that give the gains times each wanted group's indicator, if any."""
    keys = {key for effect in effects for key, _ in effect.parts}
    steady = {key for key in keys if np.array_equal(arrays[key], arrays[key][examples][groups])}
    at_examples = {key: arrays[key][examples] for key in steady}
    columns = {}
    for place, effect in enumerate(effects):
        multipliers = sorted(key for key, _ in effect.parts if key in gains)
        rest = tuple(part for part in effect.parts if part[0] not in gains)
        if multipliers == sorted(gains) and all(key in steady for key, _ in rest):
            columns[place] = Effect("", rest).values(at_examples, len(examples))
    if len(columns) < len(wanted):
        return None
    table = np.transpose(list(columns.values()))
    indicators = np.equal.outer(np.arange(len(examples)), wanted).astype(float)
    solution = np.linalg.lstsq(table, indicators)[0]
    if np.abs(table @ solution - indicators).max() > _SPANNED:
        return None
    moves = np.zeros((len(wanted), len(effects)))
    moves[:, list(columns)] = solution.T
    return moves


@dataclass(frozen=True, eq=False)
class Centering:
    """A formula's fit, with each term's mean moved to where it belongs."""

    design: Design
    encoding: Encoding
    predictor: Predictor
    posterior: Posterior
    data: Observed
    arrays: dict[str, np.ndarray]

    def _split(self, label: str) -> _Split:
        n = len(self.data.y)
        whole = _Split([], [], np.zeros(1, int), slice(None), None)
        encoding = self.encoding
        grouping = []
        gains: list[int] = []
        masks: list[int] = []
        for i in self.design.terms[encoding.labels.index(label)]:
            part = self.design.parts[i]
            role = encoding.variables[encoding.keys[i][0]].role
            if type(part.factor) is Gain:
                (masks if role == "present" else gains).append(i)
            elif role == "level" and part.levels:
                grouping.append(i)
            elif role != "number" or "rho" not in part.parameters:
                return whole
            elif isinstance(part.factor, VarianceMasked) or "shift" in part.parameters:
                # Like a walk, a term that starts at zero has no level to give.
                return whole
        inputs = self.data.rows.inputs
        examples, groups = distinct_rows([inputs[i][:, 0] for i in grouping + masks], n)
        present = np.ones(len(examples), bool)
        for i in masks:
            present &= inputs[i][examples, 0] > 0
        wanted = np.flatnonzero(present)
        keys = [encoding.keys[i][0] for i in gains]
        moves = _spanning(encoding.effects, self.arrays, keys, examples, groups, wanted)
        if moves is None:
            return whole
        return _Split(grouping + masks, gains, examples[wanted], present[groups], moves)

    @cached_property
    def _splits(self) -> dict[str, _Split]:
        return {label: self._split(label) for label in self.encoding.labels}

    @cached_property
    def _weights(self) -> np.ndarray:
        return np.ones(len(self.data.y)) if self.data.weights is None else self.data.weights

    def _plain(self, label: str, rows: Rows) -> PredictorPosterior:
        offset = np.zeros(len(rows.columns))
        mask = self.encoding.mask(label)
        return PredictorPosterior(self.predictor, self.posterior, rows, offset, mask)

    def _levels(self, label: str, most: int) -> GroupMeans:
        split = self._splits[label]
        rows = self.data.rows
        settings = [
            {i: rows.inputs[i][row, 0] for i in split.grouping} | dict.fromkeys(split.gains, 1.0)
            for row in split.examples
        ]
        rows, weights = take((rows, self._weights), split.present)
        return GroupMeans(self._plain(label, rows), weights, settings, most)

    @cached_property
    def _fine_levels(self) -> dict[str, GroupMeans]:
        count, size = self.posterior.latent.shape
        most = len(self.data.y) if count == 1 else max(_FEWEST_ROWS, _ROWS_OF_DIRECTION * size)
        return {label: self._levels(label, most) for label in self._splits}

    def _transfers(self, moves: dict[str, np.ndarray], width: int) -> Transfers:
        levels = [self._fine_levels[label] for label in moves]
        stacked = np.vstack([np.zeros((0, width)), *moves.values()])
        return Transfers(self.predictor, self.posterior, levels, stacked)

    @cached_property
    def reported(self) -> Transfers:
        """To the coefficients that have a normal prior. The others are hyperparameters."""
        normal = self.design.sds > 0
        moves = {
            label: self.encoding.fitted(split.moves * normal)
            for label, split in self._splits.items()
            if split.moves is not None and np.any(np.abs(split.moves * normal) > _SPANNED)
        }
        return self._transfers(moves, len(normal))

    @cached_property
    def _net(self) -> Posterior:
        """Of all the fitted coefficients, and then of the means that none of them takes."""
        p = len(self.design.sds)
        moves = {}
        for label, split in self._splits.items():
            if split.moves is None:
                moves[label] = np.eye(1, p + 1, p)
            else:
                moves[label] = np.pad(self.encoding.fitted(split.moves), ((0, 0), (0, 1)))
        return net_posterior(self.design, self.posterior, self._transfers(moves, p + 1))

    @cached_property
    def _column_means(self) -> np.ndarray:
        return (self._weights / self._weights.sum()) @ self.data.rows.columns

    def _fixed(self, label: str, rows: Rows) -> FixedPart:
        n, p = rows.columns.shape
        if label == "intercept":
            places = np.arange(p + 1)
            table = np.append(self._column_means, 1.0)[None]
            index = np.zeros(n, int)
        else:
            mask = self.encoding.mask(label)[:p]
            places = np.flatnonzero(mask)
            # Rows that differ in these columns differ in a random sum of them.
            sums = rows.columns @ (mask * np.random.default_rng(0).normal(size=p))
            examples, index = distinct_rows([sums], n)
            selection = np.equal.outer(np.arange(p), places).astype(float)
            table = rows.columns[examples] @ selection - self._column_means[places]
        plain = self.predictor, self._net, rows, np.zeros(n), self.encoding.mask(label)
        return FixedPart(*plain, places, table, index)

    def _term(self, label: str, rows: Rows) -> Centered:
        split = self._splits[label]
        count = len(split.examples)
        n = len(rows.columns)
        fitted = self.data.rows.inputs
        columns = [
            np.r_[fitted[i][split.examples, 0], rows.inputs[i][:, 0]] for i in split.grouping
        ]
        examples, codes = distinct_rows(columns, count + n)
        group_of_code = np.full(len(examples), -1)
        group_of_code[codes[:count]] = np.arange(count)
        groups = group_of_code[codes[count:]]
        # A row in no group is masked, or has a new level, so nothing is taken from it.
        gains = np.prod([groups >= 0, *(rows.inputs[i][:, 0] for i in split.gains)], axis=0)
        levels = self._levels(label, max(_ROWS_OF_TERM // count, _ROWS_OF_GROUP))
        plain = self.predictor, self.posterior, rows, np.zeros(n), self.encoding.mask(label)
        return Centered(*plain, levels, np.maximum(groups, 0), gains)

    def component(self, label: str, rows: Rows) -> PredictorPosterior:
        """One term, or the "intercept", at `rows`. Together they are the linear predictor."""
        return self._term(label, rows) if label in self._splits else self._fixed(label, rows)
