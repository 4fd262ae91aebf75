"""Which part of each GP term belongs to the fixed effects, and the components that follow.

A term is z · f(x, level), where z is any varying coefficient's column. If the fixed effects span z
times each level's indicator, the data cannot tell the mean of a level's curve from them. That mean
is then theirs, as under mgcv's constraints (Wood 2017, section 5.4.1), and the component is

    z · (f(x, level) - Σ_i w_i f(x_i, level) / Σ_i w_i).

The mean is taken over the x of all the fitted rows, so that levels are compared at the same x.

Any other term stays whole in the coefficients that are reported, as a random effect does, and its
component gives its overall mean to the "intercept".

The variance of a centered term needs the predictor's covariance with its own mean, which is one
more solve. The same covariances give the coefficients that take up such means.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._arrays import distinct_rows, take
from ..inference._posterior import MixturePosterior
from ..kernels._formula import Gain
from ..kernels._warped import VarianceMasked
from ..regression.iterative._predictor import IterativePredictor
from ..regression.model._design import RegressionDesign, Rows
from ..regression.model._observed import Observed
from ..regression.predictive._centered import (
    CenteredTerm,
    FixedPart,
    GroupMeans,
    Transfers,
    net_posterior,
)
from ..regression.predictive._predictor import FittedPredictor, PredictorPosterior
from .model._encoding import Effect, Encoding, product_of

# A component's mean is taken over a sample of this many rows, whose noise is nothing beside its sd.
_SAMPLED_ROWS_PER_TERM = 20_000
# Its groups share those rows, but each has at least this many.
_FEWEST_ROWS_PER_GROUP = 200
# A sample's noise does tell beside a coefficient's sd. For those it has this many rows for each
# direction that could add noise, which leaves sds within 3%.
_SAMPLED_ROWS_PER_DIRECTION = 20
# Fewer rows than this would save no time.
_FEWEST_ROWS_FOR_COEFFICIENTS = 2_000
# The columns of indicators and small integers span another, or miss it by far more than this.
_SPAN_TOLERANCE = 1e-6


class _TermSplit(NamedTuple):
    """How one term is centered: within the groups of some factors, and apart from its gains.

    Attributes:
        grouping: the indices of the kernel's factors that make the groups.
        gains: those of the factors that are varying coefficients' columns.
        examples: (groups,) a fitted row of each group.
        present: the fitted rows on which the term is not masked.
        moves: (groups, p) what a group's mean adds to each reported coefficient, or None if it adds
            to none.
    """

    grouping: list[int]
    gains: list[int]
    examples: np.ndarray
    present: np.ndarray | slice
    moves: np.ndarray | None


# A term that is a single group, whose mean no coefficient takes.
_UNSPLIT = _TermSplit([], [], examples=np.zeros(1, int), present=slice(None), moves=None)


def _spanning_coefficients(
    effects: tuple[Effect, ...],
    arrays: dict[str, np.ndarray],
    gains: list[str],
    examples: np.ndarray,
    groups: np.ndarray,
    wanted: np.ndarray,
) -> np.ndarray | None:
    """Return (wanted, p) coefficients that give the gains times each wanted group's indicator.

    `groups` has each row's group, and `examples` a row of each. Without such coefficients the
    result is None.
    """
    keys = {key for effect in effects for key, _ in effect.parts}
    by_group = {
        key: arrays[key][examples]
        for key in keys
        if np.array_equal(arrays[key], arrays[key][examples][groups])
    }

    # Only an effect that is the gains times something constant within groups can help.
    columns = {}
    for index, effect in enumerate(effects):
        own_gains = sorted(key for key, _ in effect.parts if key in gains)
        rest = tuple((key, code) for key, code in effect.parts if key not in gains)
        if own_gains == sorted(gains) and all(key in by_group for key, _ in rest):
            columns[index] = product_of(rest, by_group, len(examples))
    if len(columns) < len(wanted):
        return None

    matrix = np.transpose(list(columns.values()))
    indicators = np.equal.outer(np.arange(len(examples)), wanted).astype(float)
    solution, *_ = np.linalg.lstsq(matrix, indicators)
    if np.abs(matrix @ solution - indicators).max() > _SPAN_TOLERANCE:
        return None

    coefficients = np.zeros((len(wanted), len(effects)))
    coefficients[:, list(columns)] = solution.T
    return coefficients


@dataclass(frozen=True, eq=False)
class Centering:
    """A formula's fit, with each term's mean moved to where it belongs."""

    design: RegressionDesign
    encoding: Encoding
    predictor: FittedPredictor
    posterior: MixturePosterior
    data: Observed
    arrays: dict[str, np.ndarray]

    def _split(self, label: str) -> _TermSplit:
        encoding = self.encoding
        grouping = []
        gains = []
        masks = []
        for i in self.design.terms[encoding.labels.index(label)]:
            part = self.design.parts[i]
            role = encoding.variables[encoding.keys[i][0]].role
            if type(part.factor) is Gain and role == "present":
                masks.append(i)
            elif type(part.factor) is Gain:
                gains.append(i)
            elif role == "level" and part.levels:
                grouping.append(i)
            elif role != "number" or "rho" not in part.parameters:
                return _UNSPLIT
            elif isinstance(part.factor, VarianceMasked) or "shift" in part.parameters:
                # Like a walk, a term that starts at zero has no mean to give.
                return _UNSPLIT

        grouping += masks
        inputs = self.data.rows.inputs
        examples, groups = distinct_rows([inputs[i][:, 0] for i in grouping], len(self.data.y))

        is_present = np.ones(len(examples), bool)
        for i in masks:
            is_present &= inputs[i][examples, 0] > 0
        wanted = np.flatnonzero(is_present)

        gain_keys = [encoding.keys[i][0] for i in gains]
        moves = _spanning_coefficients(
            encoding.effects, self.arrays, gain_keys, examples, groups, wanted
        )
        if moves is None:
            return _UNSPLIT
        return _TermSplit(grouping, gains, examples[wanted], is_present[groups], moves)

    @cached_property
    def _splits(self) -> dict[str, _TermSplit]:
        return {label: self._split(label) for label in self.encoding.labels}

    @cached_property
    def _weights(self) -> np.ndarray:
        return np.ones(len(self.data.y)) if self.data.weights is None else self.data.weights

    @cached_property
    def _column_means(self) -> np.ndarray:
        return (self._weights / self._weights.sum()) @ self.data.rows.columns

    def _group_means(self, label: str, most_rows: int) -> GroupMeans:
        """Return the mean of each group's curve, over at most this many of the fitted rows."""
        split = self._splits[label]
        inputs = self.data.rows.inputs

        # For each group, the inputs at which its factors are held.
        settings = []
        for row in split.examples:
            levels = {i: inputs[i][row, 0] for i in split.grouping}
            settings.append(levels | dict.fromkeys(split.gains, 1.0))

        rows, weights = take((self.data.rows, self._weights), split.present)
        offset = np.zeros(len(rows.columns))
        mask = self.encoding.mask(label)
        term = PredictorPosterior(self.predictor, self.posterior, rows, offset, mask)
        return GroupMeans(term, weights, settings, most_rows)

    @cached_property
    def _precise_means(self) -> dict[str, GroupMeans]:
        """Each term's group means, precisely enough for the coefficients that take them up."""
        component_count, direction_count = self.posterior.latent.shape
        if component_count == 1:
            most_rows = len(self.data.y)
        else:
            wanted_rows = _SAMPLED_ROWS_PER_DIRECTION * direction_count
            most_rows = max(_FEWEST_ROWS_FOR_COEFFICIENTS, wanted_rows)
        return {label: self._group_means(label, most_rows) for label in self._splits}

    def _transfers(self, moves: dict[str, np.ndarray], width: int) -> Transfers:
        """Return the transfers of some terms' means, given label → (groups, width) moves."""
        means = [self._precise_means[label] for label in moves]
        stacked = np.vstack([np.zeros((0, width)), *moves.values()])
        predictor = self.predictor
        if isinstance(predictor, IterativePredictor):
            predictor = predictor.for_summary()
        return Transfers(predictor, self.posterior, means, stacked)

    @cached_property
    def reported(self) -> Transfers:
        """The transfers to the coefficients with a normal prior. The others are hyperparameters."""
        is_normal = self.design.sds > 0
        moves = {}
        for label, split in self._splits.items():
            if split.moves is None:
                continue
            to_normal = split.moves * is_normal
            if np.any(np.abs(to_normal) > _SPAN_TOLERANCE):
                moves[label] = self.encoding.fitted(to_normal)
        return self._transfers(moves, len(is_normal))

    @cached_property
    def _net_posterior(self) -> MixturePosterior:
        """That of the p fitted coefficients, and then of the means that none of them takes."""
        count = len(self.design.sds)
        moves = {}
        for label, split in self._splits.items():
            if split.moves is None:
                moves[label] = np.eye(1, count + 1, count)
            else:
                moves[label] = np.pad(self.encoding.fitted(split.moves), ((0, 0), (0, 1)))
        return net_posterior(self.design, self.posterior, self._transfers(moves, count + 1))

    def _fixed_component(self, label: str, rows: Rows) -> FixedPart:
        """Return a fixed term less its mean, or the "intercept", which has all the means."""
        row_count, count = rows.columns.shape
        mask = self.encoding.mask(label)

        if label == "intercept":
            used = np.arange(count + 1)
            distinct = np.append(self._column_means, 1.0)[None]
            index = np.zeros(row_count, int)
        else:
            used = np.flatnonzero(mask[:count])
            # Rows that differ in these columns differ in a random sum of them.
            random_weights = mask[:count] * np.random.default_rng(0).normal(size=count)
            examples, index = distinct_rows([rows.columns @ random_weights], row_count)
            # Coded columns can be multiplied, but not sliced.
            selection = np.equal.outer(np.arange(count), used).astype(float)
            distinct = rows.columns[examples] @ selection - self._column_means[used]

        offset = np.zeros(row_count)
        posterior = self._net_posterior
        return FixedPart(self.predictor, posterior, rows, offset, mask, used, distinct, index)

    def _groups_of(self, split: _TermSplit, rows: Rows) -> np.ndarray:
        """Return the fitted group of each row, or -1 if it is masked or has a new level."""
        group_count = len(split.examples)
        fitted_inputs = self.data.rows.inputs
        columns = [
            np.concatenate([fitted_inputs[i][split.examples, 0], rows.inputs[i][:, 0]])
            for i in split.grouping
        ]
        examples, codes = distinct_rows(columns, group_count + len(rows.columns))

        group_of_code = np.full(len(examples), -1)
        group_of_code[codes[:group_count]] = np.arange(group_count)
        return group_of_code[codes[group_count:]]

    def _kernel_component(self, label: str, rows: Rows) -> CenteredTerm:
        split = self._splits[label]
        groups = self._groups_of(split, rows)

        # Nothing is taken from a row that is in no group.
        multipliers = [rows.inputs[i][:, 0] for i in split.gains]
        gains = np.prod([groups >= 0, *multipliers], axis=0)
        groups = np.maximum(groups, 0)

        most_rows = max(_SAMPLED_ROWS_PER_TERM // len(split.examples), _FEWEST_ROWS_PER_GROUP)
        means = self._group_means(label, most_rows)

        offset = np.zeros(len(rows.columns))
        mask = self.encoding.mask(label)
        return CenteredTerm(
            self.predictor, self.posterior, rows, offset, mask, means, groups, gains
        )

    def component(self, label: str, rows: Rows) -> PredictorPosterior:
        """Return one term, or the "intercept", at `rows`. Together they are the predictor."""
        if label in self._splits:
            return self._kernel_component(label, rows)
        return self._fixed_component(label, rows)
