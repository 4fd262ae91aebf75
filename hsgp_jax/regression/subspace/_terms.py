"""One term of a design as a covariance function on the host.

A kernel is a sum of terms, and a term is a product of factors:

    k(x, x′) = g(x) g(x′) Π_i k_i(x, x′).

The known multipliers g, or *gains*, are kept apart from the rest, since they only scale the rows.
"""

import math
import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..._arrays import Numeric, Params, Uncached, take
from ...kernels._base import LOGGED, Role
from ...kernels._inputs import Path
from ...kernels._parts import Part
from ...priors._hyperparameters import Slots, leaves
from ..model._design import Derivative, RegressionDesign, Rows
from ._factors import Covariance, factor_covariance
from ._markov import ChainRhoDerivative, MaternChain
from ._prior import TermPrior

# Points as each factor has prepared them.
Prepared: TypeAlias = tuple[np.ndarray, ...]


class Inputs(NamedTuple):
    """What one term reads of the rows.

    Attributes:
        x: (n, D) the columns of its factors, side by side.
        gain: (n,) the known multiplier of each row.
        level: (n,) for a term by level, each row's level, whose column is then not in `x`.
    """

    x: np.ndarray
    gain: np.ndarray
    level: np.ndarray | None


class TracedTerm(NamedTuple):
    """A term at its knots, as a pytree. The first three fields have an entry for each factor."""

    functions: tuple[Covariance, ...]
    slots: Slots
    knots: tuple[Numeric, ...]
    levels: int
    centered: bool

    def prior(self, params: Params) -> TermPrior:
        covariances = [
            function(leaves(slots, params), knots, knots)
            for function, slots, knots in zip(self.functions, self.slots, self.knots, strict=True)
        ]
        return TermPrior(reduce(operator.mul, covariances), self.levels, self.centered)


@dataclass(frozen=True, eq=False)
class Structure(Uncached):
    """How a design's kernel is evaluated.

    Attributes:
        design: the kernel and its parameters' names.
        widths: the number of columns that each factor reads.
        expanded: whether each factor is its basis expansion, or else exact.
        block: the column of a large factor. The solver gives each level a copy of its terms.
        series: the number of the term, if any, that is a Markov chain with a knot at every site.
    """

    design: RegressionDesign
    widths: tuple[int, ...]
    expanded: tuple[bool, ...]
    block: Path | None = None
    series: int | None = None

    @classmethod
    def exact(cls, design: RegressionDesign, rows: Rows, block: Path | None = None) -> "Structure":
        """Return the structure in which every factor has its exact covariance."""
        widths = tuple(x.shape[1] for x in rows.inputs)
        return cls(design, widths, (False,) * len(widths), block)

    @property
    def parts(self) -> list[Part]:
        """All the kernel's factors."""
        return self.design.parts

    @property
    def products(self) -> tuple[tuple[int, ...], ...]:
        """The indices of each term's factors among the `parts`."""
        return self.design.terms

    @cached_property
    def roles(self) -> list[tuple[Role, ...]]:
        """What each factor takes each of its columns for."""
        return [part.roles(width) for part, width in zip(self.parts, self.widths, strict=True)]

    @cached_property
    def terms(self) -> list["TermCovariance"]:
        """Each term's covariance, in the order of the coordinates.

        Those by level come last. So does a series, which never goes with levels.
        """
        numbers = range(len(self.products))
        terms = [TermCovariance(self, number) for number in numbers if number != self.series]
        terms.sort(key=lambda term: term.levels)
        if self.series is not None:
            terms.append(SeriesCovariance(self, self.series))
        return terms

    def markov_order(self, number: int) -> int:
        """Return the size of a term's Markov state, or 0 if it has none.

        It must be one exact Matérn on one input, with at most one factor of independent levels.
        """
        parts = self.parts
        factors = [i for i in self.products[number] if self.roles[i] != ("gain",)]
        correlated = [i for i in factors if not parts[i].levels or parts[i].sums_to_zero]
        if len(correlated) != 1 or len(factors) > 2:
            return 0

        (factor,) = correlated
        if self.expanded[factor] or self.widths[factor] > 1:
            return 0
        return parts[factor].markov_order

    def by_level(self, number: int) -> dict[Path | None, int]:
        """Return column → factor, for the factors whose levels could share a term's knots."""
        parts = self.parts
        factors = self.products[number]
        categorical = [i for i in factors if "level" in self.roles[i]]
        # Levels with parameters of their own differ in their covariance.
        if not all(parts[i].levels for i in categorical):
            return {}

        columns = [parts[i].path for i in factors]
        return {parts[i].path: i for i in categorical if columns.count(parts[i].path) == 1}


class TermCovariance:
    """k(x, x′) of one term, which is the product of its factors' covariances.

    Two kinds of factor stay outside it: known multipliers, which are the gain of each row, and a
    blocked categorical factor, whose levels each have a copy of the term.

    Attributes:
        number: the term's place in the design.
        expanded: whether any of its factors is a basis expansion.
        factors: the indices of its factors among the kernel's, but for the gains.
        slots: for each of those, the (kind, name) of its parameters.
        covariances: for each of those, its evaluator.
        block: the index of the blocked factor, if any.
        levels: the number of that factor's levels, or 0.
        centered: whether those sum to zero.
        roles: what each column of its inputs is taken for.
        width: the numbers in one prepared point.
        periods: the periods of its continuous factors.
        repeats: whether any of those is periodic.
    """

    def __init__(self, structure: Structure, number: int) -> None:
        design = structure.design
        parts = structure.parts
        members = structure.products[number]

        self.number = number
        self._gains = [i for i in members if structure.roles[i] == ("gain",)]
        self.factors = [i for i in members if i not in self._gains]
        self.slots = tuple(design.slots[i] for i in self.factors)

        self.block = structure.by_level(number).get(structure.block)
        self.levels = 0
        self.centered = False
        if self.block is not None:
            self.levels = parts[self.block].levels or 0
            self.centered = parts[self.block].sums_to_zero

        bases = {i: design.expansion.bases[i] for i in members if structure.expanded[i]}
        self.expanded = bool(bases)
        self._basis_sizes = [math.prod(axis.size for axis in axes) for axes in bases.values()]
        self.covariances = [factor_covariance(parts[i], bases.get(i)) for i in self.factors]

        self.roles: list[Role] = []
        self._spans: list[slice] = []
        continuous_parts = []
        for i in self.factors:
            # The blocked factor reads no column, and so gives only its α².
            roles = () if i == self.block else structure.roles[i]
            self._spans.append(slice(len(self.roles), len(self.roles) + len(roles)))
            self.roles.extend(roles)
            if "continuous" in roles:
                continuous_parts.append(parts[i])

        self.width = len(self.roles) + sum(self._basis_sizes)
        self.periods = {part.period for part in continuous_parts}
        self.repeats = any(part.repeats for part in continuous_parts)

    def columns(self, *roles: str) -> list[int]:
        """Return the columns of the term's inputs that have any of these roles."""
        return [i for i, role in enumerate(self.roles) if role in roles]

    def named(self, kind: str) -> list[str]:
        """Return the names of the term's parameters of one kind."""
        return [name for slots in self.slots for other, name in slots if other == kind]

    def along(self, slope: Derivative) -> tuple[list[int], int]:
        """Return the columns that a derivative is taken along, and how many gains read them."""
        columns: list[int] = []
        for factor, span in zip(self.factors, self._spans, strict=True):
            columns.extend(span.start + axis for axis in slope.axes[factor])

        gain_count = sum(len(slope.axes[factor]) for factor in self._gains)
        return columns, gain_count

    def inputs(self, rows: Rows) -> Inputs:
        """Return what the term reads of the rows."""
        row_count = len(rows.columns)
        blocks = [rows.inputs[i] for i in self.factors if i != self.block]
        x = blocks[0] if len(blocks) == 1 else np.hstack([np.zeros((row_count, 0)), *blocks])

        # If the whole term repeats, inputs that are a period apart are one site.
        period = next(iter(self.periods)) if len(self.periods) == 1 else None
        if period:
            is_continuous = np.array(self.roles) == "continuous"
            x = np.where(is_continuous, x % period, x)

        gain = np.ones(row_count)
        for i in self._gains:
            gain *= rows.inputs[i][:, 0]

        level = None if self.block is None else rows.inputs[self.block][:, 0].astype(np.intp)
        return Inputs(x, gain, level)

    def by_factor(self, x: np.ndarray) -> dict[int, np.ndarray]:
        """Return (n, D) points as each factor's inputs, once for each level, with gains of 1."""
        copies = self.levels or 1
        inputs = {}
        for factor, span in zip(self.factors, self._spans, strict=True):
            inputs[factor] = np.tile(x[:, span], (copies, 1))

        if self.block is not None:
            inputs[self.block] = np.repeat(np.arange(float(copies)), len(x))[:, None]
        for factor in self._gains:
            inputs[factor] = np.ones((copies * len(x), 1))
        return inputs

    def prepare(self, x: np.ndarray) -> Prepared:
        """Return (n, D) points in the form that each factor's covariance takes."""
        return tuple(
            covariance.prepare(x[:, span])
            for covariance, span in zip(self.covariances, self._spans, strict=True)
        )

    def weights(self) -> Prepared:
        """Return the indices of the basis weights, which are the knots if no rows are kept."""
        return tuple(np.indices(self._basis_sizes).reshape(len(self._basis_sizes), -1))

    def factor(self, i: int, params: Params, a: Prepared, b: Prepared) -> np.ndarray:
        """Return the (n, m) covariance of the term's i-th factor."""
        return self.covariances[i].matrix(leaves(self.slots[i], params), a[i], b[i])

    def matrix(self, params: Params, a: Prepared, b: Prepared) -> np.ndarray:
        """Return the term's (n, m) covariance between two sets of points."""
        return reduce(operator.mul, (self.factor(i, params, a, b) for i in range(len(a))))

    def prior(self, params: Params, knots: Prepared) -> TermPrior:
        return TermPrior(self.matrix(params, knots, knots), self.levels, self.centered)

    def blocks(self, params: Params, points: Prepared, k: int = 1) -> np.ndarray:
        """Return the (runs, k, k) covariance within each run of k points."""
        factor_blocks = []
        for covariance, slots, prepared in zip(self.covariances, self.slots, points, strict=True):
            runs = prepared.reshape(len(prepared) // k, k, prepared.shape[1])
            factor_blocks.append(covariance.blocks(leaves(slots, params), runs))
        return reduce(operator.mul, factor_blocks)

    def variance(self, params: Params, x: np.ndarray) -> float:
        """Return the prior variance at the first of the points, and so anywhere if stationary."""
        return self.blocks(params, self.prepare(x[:1]))[0, 0, 0]

    def slopes(
        self, params: Params, knots: Prepared, covariance: np.ndarray, free: Sequence[str]
    ) -> Iterator[tuple[str, int, float, Any]]:
        """Yield the derivatives of the `covariance` at the knots in the `free` parameters.

        Each is (name, entry, scale, matrix), for a derivative of scale · matrix. That of α is
        then the covariance itself, with no copy.
        """
        for i, slots in enumerate(self.slots):
            values = leaves(slots, params)
            other_factors = None

            for kind, name in slots:
                if name not in free:
                    continue

                # The factors take some parameters as logs.
                scales = np.ones(values[kind].size)
                if kind in LOGGED:
                    scales = 1 / np.ravel(params[name])
                if kind == "alpha":
                    yield name, 0, 2 * scales[0], covariance
                    continue

                if other_factors is None:
                    others = [j for j in range(len(knots)) if j != i]
                    other_factors = [self.factor(j, params, knots, knots) for j in others]

                for entry, unit_vector in enumerate(np.eye(len(scales))):
                    tangent = {key: np.zeros_like(value) for key, value in values.items()}
                    tangent[kind] = unit_vector.reshape(values[kind].shape)
                    slope = self.covariances[i].slope(values, tangent, knots[i])
                    yield name, entry, scales[entry], reduce(operator.mul, other_factors, slope)

    def traced(self, knots: Prepared) -> TracedTerm:
        functions = tuple(covariance.function for covariance in self.covariances)
        return TracedTerm(functions, self.slots, knots, self.levels, self.centered)


class SeriesCovariance(TermCovariance):
    """A Markov term, whose covariance at its knots is an operator in place of a matrix.

    Attributes:
        order: the size of its state.
    """

    def __init__(self, structure: Structure, number: int) -> None:
        super().__init__(structure, number)
        self.order = structure.markov_order(number)
        # Each factor reads one column, so the Matérn's column is its place among the factors.
        self._matern = self.columns("continuous")[0]
        self._defaults = structure.parts[self.factors[self._matern]].parameters

    def places(self, points: Prepared) -> np.ndarray:
        """Return points as the sites of a chain: level + i · x."""
        levels = sum(x[:, 0] for i, x in enumerate(points) if i != self._matern)
        return levels + 1j * points[self._matern][:, 0]

    def chain(self, params: Params, knots: Prepared) -> MaternChain:
        values = self._defaults | leaves(self.slots[self._matern], params)
        rho = math.exp(values["rho"].item())
        variance = self.blocks(params, take(knots, slice(1)))[0, 0, 0]
        return MaternChain(self.places(knots), self.order, float(variance), rho)

    def prior(self, params: Params, knots: Prepared) -> TermPrior:
        return TermPrior(self.chain(params, knots))

    def slopes(
        self, params: Params, knots: Prepared, covariance: Any, free: Sequence[str]
    ) -> Iterator[tuple[str, int, float, Any]]:
        for slots in self.slots:
            for kind, name in slots:
                if name not in free:
                    continue

                value = params[name].item()
                if kind == "alpha":
                    yield name, 0, 2 / value, covariance
                else:
                    yield name, 0, 1 / value, ChainRhoDerivative(covariance)
