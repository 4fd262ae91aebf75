"""The columns of fixed effects, and their sizes."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from .._memory import require_memory
from ..priors._defaults import KINDS
from ..regression.model._observed import tally
from ._encoding import Effect, Encoding
from ._syntax import Term
from ._variables import Variables

_FEW_ROWS = 20
_RESERVED = {*KINDS, "noise"} - {"nu", "period"}


def fixed_effects(
    terms: Sequence[Term], intercept: bool, variables: Variables
) -> dict[str, Effect]:
    """Name → fixed-effect column, in treatment coding.

    As in R, a factor drops its first level if the term without it is in the formula.
    """
    fixed = [term for term in terms if term.is_fixed]
    spanned = {frozenset(call.columns[0].text for call in term.calls) for term in fixed}
    effects = {"intercept": Effect("intercept", ())} if intercept else {}
    constant = intercept
    for term in fixed:
        names = [call.columns[0] for call in term.calls]
        choices: list[list[tuple[str, tuple[str, int | None]]]] = []
        for name in names:
            if not variables.is_factor(name):
                choices.append([(name.text, (variables.number(name), None))])
                continue
            key = variables.level(name, term.label)
            rest = frozenset(n.text for n in names) - {name.text}
            variable, drop = variables.found[key], rest in spanned if rest else constant
            if len(variable.labels) < 2:
                name.place.fail(
                    f"Column {name.text!r} has one level, so it has no effect to estimate. "
                    "Drop the term."
                )
            if len(variable.labels) == len(variables.table) > _FEW_ROWS:
                name.place.fail(
                    f"Column {name.text!r} has a different level in every row, like an ID, so "
                    "its effects would leave nothing to learn from. Drop the term; or, if it "
                    "holds numbers, convert it."
                )
            constant |= not rest
            codes = range(drop, len(variable.labels))
            choices.append([(f"{name.text}[{variable.label(i)}]", (key, i)) for i in codes])
        count = math.prod(map(len, choices))
        coded = all(code is not None for choice in choices for _, (_, code) in choice[:1])
        require_memory(
            8 * count * (len(variables.table) * (not coded) + 20 * count),
            f"The fixed effect {term.label}, with {count:,} columns,",
            "Use (1|g) for a factor with many levels.",
        )
        for choice in itertools.product(*choices):
            name_, label = ":".join(text for text, _ in choice), term.label
            # A column may share its name with a hyperparameter.
            name_, label = (f"`{text}`" if text in _RESERVED else text for text in (name_, label))
            effects[name_] = Effect(label, tuple(part for _, part in choice))
    return effects


def measured(
    encoding: Encoding, variables: Variables, intercept: bool, center: bool
) -> tuple[tuple[Effect, ...], list[float]]:
    """The encoding's effects, less their means if `center`; and the unit of each coefficient."""
    arrays, n, weights = encoding.arrays(variables.table), len(variables.table), variables.weights
    shares = np.full(n, 1 / n) if weights is None else weights / weights.sum()

    @cache
    def unit(numeric: tuple[tuple[str, None], ...]) -> tuple[float, bool]:
        """The reciprocal of the size of a product of numbers, and whether that varies."""
        numbers = Effect("", numeric).values(arrays, n)
        (count, _, squares), varies = tally(numbers, weights), bool(np.ptp(numbers))
        return 1 / ((math.sqrt(squares / count) if varies else abs(numbers[0])) or 1.0), varies

    effects, units = [], []
    means = shares @ encoding.rows(arrays, n, coded=True).columns
    for effect, mean in zip(encoding.effects, means, strict=True):
        size, varies = unit(numeric := tuple(part for part in effect.parts if part[1] is None))
        if numeric and numeric == effect.parts and intercept and not varies:
            raise ValueError(
                f"{effect.term} is constant, so it cannot be told from the intercept. Drop the "
                "term."
            )
        effects.append(replace(effect, center=float(mean)) if center and effect.parts else effect)
        units.append(size)
    return tuple(effects), units
