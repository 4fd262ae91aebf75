"""One term of a design as a covariance function on the host: the product of its factors'."""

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
from ..model._design import Derivative, Design, Rows
from ._factors import Covariance, factor_covariance
from ._markov import Chain, Stretched
from ._prior import TermPrior

# Points as each factor has prepared them.
Prepared: TypeAlias = tuple[np.ndarray, ...]


class Inputs(NamedTuple):
    """What one term reads of the rows."""

    x: np.ndarray  # the columns of the factors, side by side
    gain: np.ndarray  # the known multiplier of each row
    level: np.ndarray | None  # for a term by level, in place of its column


class TracedTerm(NamedTuple):
    """A term at its knots, as a pytree."""

    functions: tuple[Covariance, ...]
    slots: Slots
    knots: tuple[Numeric, ...]
    levels: int
    centered: bool

    def prior(self, params: Params) -> TermPrior:
        triples = zip(self.functions, self.slots, self.knots, strict=True)
        factors = [function(leaves(slots, params), at, at) for function, slots, at in triples]
        return TermPrior(reduce(operator.mul, factors), self.levels, self.centered)


@dataclass(frozen=True, eq=False)
class Structure(Uncached):
    """How a design's kernel is evaluated: which factors are exact, and which levels are blocked."""

    design: Design
    widths: tuple[int, ...]  # the columns that each factor reads
    expanded: tuple[bool, ...]  # whether each factor is its basis expansion, or else exact
    # The column of a large factor. The solver gives each of its levels a copy of their terms.
    block: Path | None = None
    # The term, if any, that is a Markov chain with a knot at every site.
    series: int | None = None

    @classmethod
    def exact(cls, design: Design, rows: Rows, block: Path | None = None) -> "Structure":
        """The structure in which every factor has its exact covariance."""
        widths = tuple(x.shape[1] for x in rows.inputs)
        return cls(design, widths, (False,) * len(widths), block)

    @property
    def parts(self) -> list[Part]:
        return self.design.parts

    @property
    def products(self) -> tuple[tuple[int, ...], ...]:
        return self.design.terms

    @cached_property
    def roles(self) -> list[tuple[Role, ...]]:
        return [part.roles(width) for part, width in zip(self.parts, self.widths, strict=True)]

    @cached_property
    def terms(self) -> list["TermCovariance"]:
        """Each term's covariance, in the order of the coordinates: those by level come last.

        So does a series, which goes with no levels.
        """
        terms = [TermCovariance(self, i) for i in range(len(self.products)) if i != self.series]
        last = [] if self.series is None else [SeriesCovariance(self, self.series)]
        return [*sorted(terms, key=lambda term: term.levels), *last]

    def markov_order(self, number: int) -> int:
        """The size of a term's state: that of one Matérn on one input, for independent levels."""
        members = [i for i in self.products[number] if self.roles[i] != ("gain",)]
        rest = [i for i in members if not self.parts[i].levels or self.parts[i].sums_to_zero]
        if len(rest) != 1 or len(members) > 2 or self.expanded[rest[0]] or self.widths[rest[0]] > 1:
            return 0
        return self.parts[rest[0]].markov_order

    def by_level(self, number: int) -> dict[Path | None, int]:
        """Column → factor, for the categorical factors whose levels could share a term's knots."""
        every = self.parts
        members = self.products[number]
        coded = [i for i in members if "level" in self.roles[i]]
        # Levels with parameters of their own differ in their covariance.
        if not all(every[i].levels for i in coded):
            return {}
        paths = [every[i].path for i in members]
        return {every[i].path: i for i in coded if paths.count(every[i].path) == 1}


class TermCovariance:
    """k(x, x′) of one term, which is the product of its factors' covariances.

    Two kinds of factor stay outside it: known multipliers, which are the `gain` of each row, and a
    blocked categorical factor, whose `levels` each have a copy of the term.
    """

    def __init__(self, structure: Structure, number: int) -> None:
        design = structure.design
        expanded = structure.expanded
        every = structure.parts
        members = structure.products[number]
        self.number = number
        self.expanded = any(expanded[i] for i in members)
        self._gains = [i for i in members if structure.roles[i] == ("gain",)]
        self.factors = [i for i in members if i not in self._gains]
        self.block = structure.by_level(number).get(structure.block)
        self.levels = 0 if self.block is None else every[self.block].levels or 0
        self.centered = self.block is not None and every[self.block].sums_to_zero
        roles = [() if i == self.block else structure.roles[i] for i in self.factors]
        ends = np.cumsum([len(kinds) for kinds in roles]).tolist()
        self._columns = [
            slice(end - len(kinds), end) for kinds, end in zip(roles, ends, strict=True)
        ]
        self.roles = [role for kinds in roles for role in kinds]
        self.slots = tuple(design.slots[i] for i in self.factors)
        self.covariances = [
            factor_covariance(every[i], design.expansion.bases[i] if expanded[i] else None)
            for i in self.factors
        ]
        self._sizes = [
            math.prod(b.size for b in design.expansion.bases[i]) for i in members if expanded[i]
        ]
        # The numbers in one prepared point.
        self.width = len(self.roles) + sum(self._sizes)
        pairs = zip(self.factors, roles, strict=True)
        smooth = [every[i] for i, kinds in pairs if "continuous" in kinds]
        self.periods = {p.period for p in smooth}
        self.repeats = any(p.repeats for p in smooth)

    def columns(self, *roles: str) -> list[int]:
        return [i for i, role in enumerate(self.roles) if role in roles]

    def named(self, kind: str) -> list[str]:
        """The term's parameters of one kind."""
        return [name for slots in self.slots for other, name in slots if other == kind]

    def along(self, slope: Derivative) -> tuple[list[int], int]:
        """The columns that a derivative is taken along, and how many gains read that input."""
        pairs = zip(self.factors, self._columns, strict=True)
        columns = [span.start + axis for i, span in pairs for axis in slope.axes[i]]
        return columns, sum(len(slope.axes[i]) for i in self._gains)

    def inputs(self, rows: Rows) -> Inputs:
        n = len(rows.columns)
        blocks = [rows.inputs[i] for i in self.factors if i != self.block]
        x = blocks[0] if len(blocks) == 1 else np.hstack([np.zeros((n, 0)), *blocks])
        if len(self.periods) == 1 and (period := min(self.periods, key=bool)):
            x = np.where(np.array(self.roles) == "continuous", x % period, x)
        gain = reduce(operator.mul, (rows.inputs[i][:, 0] for i in self._gains), np.ones(n))
        level = None if self.block is None else rows.inputs[self.block][:, 0].astype(np.intp)
        return Inputs(x, gain, level)

    def by_factor(self, x: np.ndarray) -> dict[int, np.ndarray]:
        """Points as the inputs of each factor, repeated for each level, with gains of 1."""
        copies = self.levels or 1
        pairs = zip(self.factors, self._columns, strict=True)
        inputs = {i: np.tile(x[:, span], (copies, 1)) for i, span in pairs}
        if self.block is not None:
            inputs[self.block] = np.repeat(np.arange(float(copies)), len(x))[:, None]
        return inputs | {i: np.ones((copies * len(x), 1)) for i in self._gains}

    def prepare(self, x: np.ndarray) -> Prepared:
        return tuple(
            f.prepare(x[:, span]) for f, span in zip(self.covariances, self._columns, strict=True)
        )

    def weights(self) -> Prepared:
        """Indices of the basis weights, which stand in for knots where the rows are not kept."""
        return tuple(np.indices(self._sizes).reshape(len(self._sizes), -1))

    def factor(self, i: int, params: Params, a: Prepared, b: Prepared) -> np.ndarray:
        return self.covariances[i].matrix(leaves(self.slots[i], params), a[i], b[i])

    def matrix(self, params: Params, a: Prepared, b: Prepared) -> np.ndarray:
        return reduce(operator.mul, (self.factor(i, params, a, b) for i in range(len(a))))

    def prior(self, params: Params, knots: Prepared) -> TermPrior:
        return TermPrior(self.matrix(params, knots, knots), self.levels, self.centered)

    def blocks(self, params: Params, points: Prepared, k: int = 1) -> np.ndarray:
        """The covariance within each run of k points: (runs, k, k)."""
        factors = (
            f.blocks(leaves(slots, params), at.reshape(len(at) // k, k, at.shape[1]))
            for f, slots, at in zip(self.covariances, self.slots, points, strict=True)
        )
        return reduce(operator.mul, factors)

    def variance(self, params: Params, x: np.ndarray) -> float:
        """The prior variance at the first of the points `x`, and so anywhere if stationary."""
        return self.blocks(params, self.prepare(x[:1]))[0, 0, 0]

    def slopes(
        self, params: Params, knots: Prepared, covariance: np.ndarray, free: Sequence[str]
    ) -> Iterator[tuple[str, int, float, Any]]:
        """(name, entry, factor, matrix), where factor · matrix is a `free` parameter's slope."""
        for i, slots in enumerate(self.slots):
            held = leaves(slots, params)
            others = None
            for kind, name in (slot for slot in slots if slot[1] in free):
                chain = 1 / np.ravel(params[name]) if kind in LOGGED else np.ones(held[kind].size)
                if kind == "alpha":
                    yield name, 0, 2 * chain[0], covariance
                    continue
                if others is None:
                    others = [
                        self.factor(j, params, knots, knots) for j in range(len(knots)) if j != i
                    ]
                for entry, unit in enumerate(np.eye(len(chain))):
                    tangent = {k: np.zeros_like(v) for k, v in held.items()}
                    tangent[kind] = unit.reshape(held[kind].shape)
                    slope = self.covariances[i].slope(held, tangent, knots[i])
                    yield name, entry, chain[entry], reduce(operator.mul, others, slope)

    def traced(self, knots: Prepared) -> TracedTerm:
        functions = tuple(factor.function for factor in self.covariances)
        return TracedTerm(functions, self.slots, knots, self.levels, self.centered)


class SeriesCovariance(TermCovariance):
    """A Markov term, whose covariance at its knots is a `Chain` in place of a matrix."""

    def __init__(self, structure: Structure, number: int) -> None:
        super().__init__(structure, number)
        self.order = structure.markov_order(number)
        self._along = self.columns("continuous")[0]
        self._given = structure.parts[self.factors[self._along]].parameters

    def places(self, points: Prepared) -> np.ndarray:
        """Points as the sites of a chain."""
        levels = sum(x[:, 0] for i, x in enumerate(points) if i != self._along)
        return levels + 1j * points[self._along][:, 0]

    def chain(self, params: Params, knots: Prepared) -> Chain:
        log_rho = (self._given | leaves(self.slots[self._along], params))["rho"]
        variance = self.blocks(params, take(knots, slice(1)))[0, 0, 0]
        return Chain(self.places(knots), self.order, float(variance), math.exp(log_rho.item()))

    def prior(self, params: Params, knots: Prepared) -> TermPrior:
        return TermPrior(self.chain(params, knots))

    def slopes(
        self, params: Params, knots: Prepared, covariance: Any, free: Sequence[str]
    ) -> Iterator[tuple[str, int, float, Any]]:
        for kind, name in (slot for slots in self.slots for slot in slots if slot[1] in free):
            change = covariance if kind == "alpha" else Stretched(covariance)
            yield name, 0, (2 if kind == "alpha" else 1) / params[name].item(), change
