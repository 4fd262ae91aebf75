"""The columns of fixed effects, and the units of their coefficients.

Each coefficient has a prior of its own, so the columns must not depend on where a covariate has its
zero. Moving that zero adds lower-order terms to an interaction or a power. So the fit takes those
out of it by weighted least squares,

    X_term ← X_term - X_lower B,

and puts them back into the coefficients that it reports.
"""

import itertools
import math
from collections.abc import Container, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from ..._memory import require_memory
from ...priors._defaults import KINDS
from ...regression.model._observed import tally
from ...tables._expression import degree, sources
from .._syntax import Name, Term
from ._encoding import Effect, EffectPart, Encoding, Projection, product_of
from ._variables import Variables

# In a table up to this long, a factor with a level for every row may well be meant.
_MOST_ROWS_WITH_OWN_LEVELS = 20
# A column may share its name with a hyperparameter, and its coefficient is then put in backticks.
_RESERVED_NAMES = {*KINDS, "noise"} - {"nu", "period"}
# What lower-order terms leave of a column is rounding, below this share of its values.
_ROUNDING_SHARE = 1e-13


def _escaped(name: str) -> str:
    return f"`{name}`" if name in _RESERVED_NAMES else name


def _indicators(
    name: Name, term: Term, variables: Variables, drop_first: bool
) -> list[tuple[str, EffectPart]]:
    """Return the name and the indicator of each of a factor's levels."""
    key = variables.level(name, term.label)
    variable = variables.found[key]
    level_count = len(variable.labels)

    if level_count < 2:
        name.fail(
            f"Column {name.text!r} has one level, so it has no effect to estimate. Drop the term."
        )
    if level_count == len(variables.table) and level_count > _MOST_ROWS_WITH_OWN_LEVELS:
        name.fail(
            f"Column {name.text!r} has a different level in every row, like an ID, so its effects "
            "would leave nothing to learn from. Drop the term; or, if it holds numbers, convert it."
        )

    codes = range(1 if drop_first else 0, level_count)
    return [(f"{name.text}[{variable.label(code)}]", (key, code)) for code in codes]


def _require_room(term: Term, column_count: int, stored_rows: int) -> None:
    """Refuse a term whose columns, and a fit's twenty or so square matrices, would not fit."""
    require_memory(
        8 * column_count * (stored_rows + 20 * column_count),
        f"The fixed effect {term.label}, with {column_count:,} columns,",
        "Use (1|g) for a factor with many levels.",
    )


def fixed_effects(
    terms: Sequence[Term], intercept: bool, variables: Variables
) -> dict[str, Effect]:
    """Return name → fixed-effect column, in treatment coding.

    As in R, a factor drops its first level if the term without it is in the formula.
    """
    fixed_terms = [term for term in terms if term.is_fixed]
    in_formula = {frozenset(call.columns[0].text for call in term.calls) for term in fixed_terms}
    effects = {"intercept": Effect("intercept", ())} if intercept else {}
    spans_constant = intercept

    for term in fixed_terms:
        names = [call.columns[0] for call in term.calls]
        choices: list[list[tuple[str, EffectPart]]] = []
        has_numbers = False
        for name in names:
            if not variables.is_factor(name):
                choices.append([(name.text, (variables.number(name), None))])
                has_numbers = True
                continue

            others = frozenset(other.text for other in names) - {name.text}
            drop_first = others in in_formula if others else spans_constant
            choices.append(_indicators(name, term, variables, drop_first))
            if not others:
                spans_constant = True

        # The columns of factors alone are held as codes.
        column_count = math.prod(len(choice) for choice in choices)
        _require_room(term, column_count, len(variables.table) if has_numbers else 0)

        for combination in itertools.product(*choices):
            texts, parts = zip(*combination, strict=True)
            effects[_escaped(":".join(texts))] = Effect(_escaped(term.label), parts)

    return effects


def measured(
    encoding: Encoding, variables: Variables, intercept: bool, center: bool
) -> tuple[tuple[Effect, ...], list[float]]:
    """Return the encoding's effects, less their means if `center`; and each coefficient's unit."""
    arrays = encoding.arrays(variables.table)
    n = len(variables.table)
    weights = variables.weights
    shares = np.full(n, 1 / n) if weights is None else weights / weights.sum()
    means = shares @ encoding.rows(arrays, n, coded=True).columns

    # The many levels of a factor share their numeric parts.
    @cache
    def size_of(parts: tuple[EffectPart, ...]) -> tuple[float, bool]:
        """Return the sd of a product of numbers, or its size if constant; and whether it varies."""
        values = product_of(parts, arrays, n)
        if not np.ptp(values):
            return abs(values[0]), False
        total_weight, _, squares = tally(values, weights)
        return math.sqrt(squares / total_weight), True

    effects = []
    units = []
    for effect, mean in zip(encoding.effects, means, strict=True):
        size, varies = size_of(effect.numeric_parts)
        is_numeric = effect.numeric_parts and not effect.indicator_parts
        if intercept and is_numeric and not varies:
            raise ValueError(
                f"{effect.term} is constant, so it cannot be told from the intercept. Drop the "
                "term."
            )

        effects.append(replace(effect, center=float(mean)) if center and effect.parts else effect)
        units.append(1 / (size or 1.0))

    return tuple(effects), units


class _FixedTerm(NamedTuple):
    """What places a fixed term among the others.

    Attributes:
        columns: the indices of its effects.
        degree: its degree as a polynomial in the table's columns.
        numbers: the table's columns that its numeric parts are made of.
        factors: the keys of its factors.
    """

    columns: np.ndarray
    degree: float
    numbers: frozenset[str]
    factors: frozenset[str]

    def includes(self, other: "_FixedTerm") -> bool:
        return other.numbers <= self.numbers and other.factors <= self.factors


def _terms_by_order(encoding: Encoding, variables: Variables) -> list[_FixedTerm]:
    """Return the fixed terms but the intercept, from the lowest order to the highest."""
    expressions = variables.table.expressions
    examples = {effect.term: effect for effect in encoding.effects if effect.parts}

    terms = []
    for label, effect in examples.items():
        trees = [expressions.get(key, ("column", key)) for key, _ in effect.numeric_parts]
        own_effects, _ = encoding.split(encoding.mask(label))
        term = _FixedTerm(
            columns=np.flatnonzero(own_effects),
            degree=sum(degree(tree) for tree in trees),
            numbers=frozenset(source for tree in trees for source in sources(tree)),
            factors=frozenset(key for key, _ in effect.indicator_parts),
        )
        terms.append(term)
    return sorted(terms, key=lambda term: (term.degree, len(term.factors)))


def orthogonalized(
    encoding: Encoding, variables: Variables, intercept: bool, given: Container[int]
) -> tuple[tuple[Projection, ...], dict[int, float]]:
    """Return the projections that free each term of its lower orders, and its columns' new units.

    A column whose coefficient was `given` a prior is taken out of no other, so that the prior is
    of the coefficient that is reported.
    """
    effects = encoding.effects
    arrays = encoding.arrays(variables.table)
    n = len(variables.table)
    weights = np.ones(n) if variables.weights is None else variables.weights
    root_weights = np.sqrt(weights / weights.sum())[:, None]
    projected: dict[int, np.ndarray] = {}

    def weighted(columns: Sequence[int]) -> np.ndarray:
        """Return some columns as they are so far, times the roots of the weights."""
        values = [projected[i] if i in projected else effects[i].values(arrays, n) for i in columns]
        return root_weights * np.transpose(values)

    # With no intercept, the first factor has a column for every level, and stands in for it.
    terms = _terms_by_order(encoding, variables)
    constant = None
    if terms and not intercept and not terms[0].numbers:
        constant = terms[0]

    projections = []
    units: dict[int, float] = {}
    for position, term in enumerate(terms):
        below = [other for other in terms[:position] if term.includes(other) or other is constant]
        lower = [int(i) for other in below for i in other.columns if i not in given]
        if not term.numbers or not lower:
            continue

        columns = term.columns.tolist()
        own = weighted(columns)
        lower_values = weighted(lower)
        norms = np.linalg.norm(lower_values, axis=0) + 1e-300
        solution = np.linalg.lstsq(lower_values / norms, own)[0] / norms[:, None]
        remainder = own - lower_values @ solution

        # A term that its lower orders span stays as it is, rather than become rounding.
        remainder_norm = float(np.linalg.norm(remainder))
        uncentered_norm = np.linalg.norm(own + root_weights * encoding.centers[columns])
        if remainder_norm <= _ROUNDING_SHARE * uncentered_norm:
            continue

        projections.append(Projection(term.columns, np.array(lower), solution))
        projected.update(zip(columns, (remainder / root_weights).T, strict=True))

        # The spread is that over the rows at the term's own levels.
        indicators = (product_of(effects[i].indicator_parts, arrays, n) for i in columns)
        share_of_rows = sum(np.average(indicator, weights=weights) for indicator in indicators)
        units |= dict.fromkeys(columns, math.sqrt(share_of_rows) / remainder_norm)

    return tuple(projections), units
