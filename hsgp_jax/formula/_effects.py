"""The columns of fixed effects, and their sizes.

Each coefficient has a prior of its own, so the columns must not depend on where a covariate has its
zero. Moving that zero adds lower-order terms to an interaction or a power. So the fit takes those
out of it by least squares, and puts them back into the coefficients that it reports.
"""

import itertools
import math
from collections.abc import Container, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from .._memory import require_memory
from ..priors._defaults import KINDS
from ..regression.model._observed import tally
from ..tables._expression import degree, sources
from ._encoding import Effect, Encoding, Projection
from ._syntax import Term
from ._variables import Variables

_FEW_ROWS = 20
_RESERVED = {*KINDS, "noise"} - {"nu", "period"}
# What lower-order terms leave of a column is rounding, below this share of its values.
_ROUNDING = 1e-13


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
            variable = variables.found[key]
            drop = rest in spanned if rest else constant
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
            name_ = ":".join(text for text, _ in choice)
            label = term.label
            # A column may share its name with a hyperparameter.
            name_, label = (f"`{text}`" if text in _RESERVED else text for text in (name_, label))
            effects[name_] = Effect(label, tuple(part for _, part in choice))
    return effects


def measured(
    encoding: Encoding, variables: Variables, intercept: bool, center: bool
) -> tuple[tuple[Effect, ...], list[float]]:
    """The encoding's effects, less their means if `center`; and the unit of each coefficient."""
    arrays = encoding.arrays(variables.table)
    n = len(variables.table)
    weights = variables.weights
    shares = np.full(n, 1 / n) if weights is None else weights / weights.sum()

    @cache
    def unit(numeric: tuple[tuple[str, None], ...]) -> tuple[float, bool]:
        """The reciprocal of the size of a product of numbers, and whether that varies."""
        numbers = Effect("", numeric).values(arrays, n)
        (count, _, squares) = tally(numbers, weights)
        varies = bool(np.ptp(numbers))
        return 1 / ((math.sqrt(squares / count) if varies else abs(numbers[0])) or 1.0), varies

    effects = []
    units = []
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


class _Order(NamedTuple):
    """What places a fixed term among the others."""

    columns: np.ndarray
    degree: float
    numbers: frozenset[str]  # the table's columns that its numeric parts are made of
    factors: frozenset[str]

    def includes(self, other: "_Order") -> bool:
        return other.numbers <= self.numbers and other.factors <= self.factors


def _orders(encoding: Encoding, variables: Variables) -> list[_Order]:
    """The fixed terms but the intercept, from the lowest order to the highest."""
    orders = []
    for label, effect in {each.term: each for each in encoding.effects if each.parts}.items():
        numeric = [key for key, code in effect.parts if code is None]
        trees = [variables.table.expressions.get(key, ("column", key)) for key in numeric]
        order = _Order(
            columns=np.flatnonzero(encoding.mask(label)[: len(encoding.effects)]),
            degree=sum(map(degree, trees)),
            numbers=frozenset(source for tree in trees for source in sources(tree)),
            factors=frozenset(key for key, code in effect.parts if code is not None),
        )
        orders.append(order)
    return sorted(orders, key=lambda order: (order.degree, len(order.factors)))


def orthogonalized(
    encoding: Encoding, variables: Variables, intercept: bool, given: Container[int]
) -> tuple[tuple[Projection, ...], dict[int, float]]:
    """The projections that free each term of its lower orders, and its columns' new units.

    A column whose coefficient was `given` a prior is taken out of no other, so that the prior is
    of the coefficient that is reported.
    """
    effects = encoding.effects
    arrays = encoding.arrays(variables.table)
    n = len(variables.table)
    weights = np.ones(n) if variables.weights is None else variables.weights
    roots = np.sqrt(weights / weights.sum())[:, None]
    remainders: dict[int, np.ndarray] = {}

    def weighted(columns: Sequence[int]) -> np.ndarray:
        values = [
            remainders[i] if i in remainders else effects[i].values(arrays, n) for i in columns
        ]
        return roots * np.transpose(values)

    orders = _orders(encoding, variables)
    # With no intercept, the first factor has a column for every level, and stands in for it.
    constant = None if intercept or not orders or orders[0].numbers else orders[0]
    projections = []
    units: dict[int, float] = {}
    for place, order in enumerate(orders):
        below = [other for other in orders[:place] if order.includes(other) or other is constant]
        lower = [int(i) for other in below for i in other.columns if i not in given]
        if not (order.numbers and lower):
            continue
        columns = order.columns.tolist()
        own = weighted(columns)
        others = weighted(lower)
        sizes = np.linalg.norm(others, axis=0) + 1e-300
        solution = np.linalg.lstsq(others / sizes, own)[0] / sizes[:, None]
        left = own - others @ solution
        uncentered = own + roots * encoding.centers[columns]
        if np.linalg.norm(left) <= _ROUNDING * np.linalg.norm(uncentered):
            continue
        projections.append(Projection(order.columns, np.array(lower), solution))
        remainders |= zip(columns, (left / roots).T, strict=True)
        # The spread is that over the rows at the term's own levels.
        levels = (tuple(part for part in effects[i].parts if part[1] is not None) for i in columns)
        share = sum(
            np.average(Effect("", each).values(arrays, n), weights=weights) for each in levels
        )
        units |= dict.fromkeys(columns, math.sqrt(share) / float(np.linalg.norm(left)))
    return tuple(projections), units
