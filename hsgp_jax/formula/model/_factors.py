"""The factors of the kernel that each call of a formula stands for.

Each term that is no fixed effect becomes a product of factors, one or more for each of its calls.
Only the first factor of a product has an α.
"""

import math
import operator
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import numpyro.distributions as dist

from ..._arrays import choose, whole_number
from ...gp._sizing import Request, per_axis, request
from ...kernels._base import Factor, Kernel
from ...kernels._categorical import ZeroSum
from ...kernels._formula import Gain, Heterogeneous, Integrated, OpenLevels, Shifted, Walk
from ...kernels._periodic import Periodic
from ...kernels._stationary import (
    Matern12,
    Matern32,
    Matern52,
    RationalQuadratic,
    SquaredExponential,
)
from ...kernels._warped import VarianceMasked, Warped
from ...priors._defaults import Priors
from ...reporting._warnings import DataWarning, warn
from ...tables._column import TIMES
from ...tables._table import suggestion
from .._syntax import SMOOTH, WARPED, Call, Formula, FormulaError, Name, Term
from ._slopes import CORRELATED_NAMES, random_slopes
from ._variables import Variables

KERNELS: dict[str, Callable[..., Any]] = {
    "se": SquaredExponential,
    "ou": Matern12,
    "matern12": Matern12,
    "matern32": Matern32,
    "matern52": Matern52,
    "rq": RationalQuadratic,
    "periodic": Periodic,
}

# These change a term's other factors, and so are applied after them.
_MODIFIERS = ("het", "unc")
# From this many levels, it pays to eliminate a group together with those that are nested in it.
_FEWEST_PARENTS = 100
# That pads every parent to the size of the largest, which may be this many times the mean.
_MOST_PADDING_FACTOR = 10


@dataclass(frozen=True)
class FactorPiece:
    """A factor of the kernel, with what sizing and priors need to know of it.

    Attributes:
        factor: the factor.
        keys: those of the encoded arrays that it reads.
        span: (2, D) the lowest and highest inputs to cover, where the domain matters.
        requests: what was asked of its basis, for each axis.
        units: kind of parameter → the unit of its default prior.
        magnitude: what it multiplies the unit of the term's α by.
        names: kind of parameter → its name, where those differ.
    """

    factor: Factor
    keys: tuple[str, ...]
    span: Any = None
    requests: tuple[Request, ...] = ()
    units: dict[str, Any] = field(default_factory=dict)
    magnitude: float = 1.0
    names: dict[str, str] = field(default_factory=dict)


class KernelProduct(NamedTuple):
    """One term of the kernel, with the priors of any kinds of parameter that have their own."""

    label: str
    pieces: list[FactorPiece]
    priors: Priors

    def kernel(self) -> Kernel:
        return reduce(operator.mul, [piece.factor.on(*piece.keys) for piece in self.pieces])


class KernelBuilder:
    """Turns each call of a formula into factors of the kernel, and registers its columns."""

    def __init__(
        self, formula: Formula, variables: Variables, kernel: str, basis_prop: float | None
    ) -> None:
        choose(kernel, KERNELS, "kernel")
        self._formula = formula
        self._variables = variables
        self._default_kernel = kernel
        self._basis_prop = basis_prop

    def products(self, term: Term) -> list[KernelProduct]:
        """Return the kernel's terms for one of the formula's. Only random slopes have several."""
        if term.calls[0].function == "slopes":
            return self._slopes(term)

        pieces: list[FactorPiece] = []
        masks: list[Name] = []
        alpha: float | None = 1.0
        for call in term.calls:
            if call.function in _MODIFIERS:
                continue

            pieces += self._pieces_of(call, term, alpha)
            if call.function != "column":
                alpha = None
            if "by" in call.options:
                pieces.append(self._independent_levels(call.options["by"], alpha=None))
            for name in self._masked_columns(call):
                masks.append(name)
                pieces.append(FactorPiece(Gain(), (self._variables.present(name),)))

        priors = self._apply_modifiers(term, pieces, masks, has_kernel=alpha is None)
        return [KernelProduct(term.label, pieces, priors)]

    def _pieces_of(self, call: Call, term: Term, alpha: float | None) -> list[FactorPiece]:
        """Return the factors of one call. Any error then points to that call in the formula."""
        try:
            if call.function == "categ":
                return self._group(call, alpha)
            if call.function in SMOOTH:
                return [self._smooth(call, term, alpha)]
            if call.function == "zs":
                return [self._zero_sum(call, term, alpha)]
            if call.function == "rw":
                return [self._random_walk(call, term, alpha)]
            return [self._multiplier(call)]
        except FormulaError:
            raise
        except ValueError as error:
            call.place.fail(str(error))

    def _level_count(self, key: str) -> int:
        return len(self._variables.found[key].labels)

    def _independent_levels(self, name: Name, alpha: float | None) -> FactorPiece:
        key = self._variables.level(name, closed_by=None)
        return FactorPiece(OpenLevels(self._level_count(key), alpha), (key,))

    def _rank_within(self, name: Name, parent: Name) -> Name | None:
        """Return the column of a nested level's rank within its parent, if it pays to use that."""
        table = self._variables.table
        table.column(parent).require()
        table.column(name).require()
        codes, labels = table.column(name).levels()
        parent_codes, _ = table.column(parent).levels()

        parent_of_level = np.zeros(len(labels), int)
        parent_of_level[codes] = parent_codes
        sizes = np.bincount(parent_of_level)
        if len(sizes) < _FEWEST_PARENTS or sizes.max() >= _MOST_PADDING_FACTOR * sizes.mean():
            return None

        place_when_sorted = np.argsort(np.argsort(parent_of_level, kind="stable"))
        first_place_of_parent = np.cumsum(sizes) - sizes
        ranks = place_when_sorted - first_place_of_parent[parent_of_level]
        expression = ("rank", name.expression, labels, tuple(ranks.tolist()))
        return Name(f"{name.text}`rank", name.place, expression)

    def _group(self, call: Call, alpha: float | None) -> list[FactorPiece]:
        """Return the factors of a group. A nested one may be its parent times its rank in that."""
        name = call.columns[0]
        parent = call.options.get("within")
        rank = self._rank_within(name, parent) if parent else None
        if parent is None or rank is None:
            return [self._independent_levels(name, alpha)]
        return [self._independent_levels(parent, alpha), self._independent_levels(rank, None)]

    def _slopes(self, term: Term) -> list[KernelProduct]:
        (call,) = term.calls
        factors, keys, sd_units = random_slopes(call, self._variables)
        group = self._group(call, alpha=None)

        priors = {}
        names = {}
        if factors[0].corr is not None:
            ones = np.ones_like(factors[0].corr)
            priors["corr"] = dist.Uniform(-ones, ones)
            names = CORRELATED_NAMES

        span = np.zeros((2, len(keys)))
        products = []
        for factor in factors:
            piece = FactorPiece(factor, keys, span, units={"sd": sd_units}, names=names)
            products.append(KernelProduct(term.label, [piece, *group], priors))
        return products

    def _stationary_kernel(self, call: Call, alpha: float | None, alone: bool) -> Any:
        """Return the kernel that a smooth call names. `alone` says that it is its whole term."""
        period = call.options.get("period")
        dimensions = len(call.columns)

        name = self._default_kernel if period is None else "periodic"
        if "kernel" in call.options:
            name = call.options["kernel"].text
        if name not in KERNELS:
            call.place.fail(
                f"Unknown kernel {name!r}.{suggestion(name, KERNELS)} Choose from "
                f"{', '.join(KERNELS)}."
            )

        if name != "periodic" and period is None:
            return KERNELS[name](alpha, 1.0 if dimensions == 1 else np.ones(dimensions))
        if name != "periodic" or period is None or dimensions > 1:
            call.place.fail("period= and the periodic kernel go together, in gp() of one column.")

        # On its own, its constant would only compete with the intercept.
        return Periodic(alpha, 1.0, period, constant=not (alone and self._formula.intercept))

    def _basis_requests(self, call: Call, values: list[np.ndarray]) -> tuple[Request, ...]:
        options = call.options
        default_prop = None if "m" in options else self._basis_prop
        sizes = per_axis(options.get("m"), "m", len(values))
        boundaries = per_axis(options.get("c"), "c", len(values))
        props = per_axis(options.get("basis_prop", default_prop), "basis_prop", len(values))
        return tuple(request(*axis) for axis in zip(sizes, boundaries, props, values, strict=True))

    def _smooth(self, call: Call, term: Term, alpha: float | None) -> FactorPiece:
        """Return the factor of a `gp`, `gp_ns` or `gp_vm` call."""
        variables = self._variables
        values = [variables.observed(name, call.function) for name in call.columns]
        spans = [variables.span(name) for name in call.columns]

        # A constant column has no sd, so its unit comes from its span.
        sds = []
        for name, observed, span in zip(call.columns, values, spans, strict=True):
            sds.append(variables.sd(name) if np.ptp(observed) else np.ptp(span) or 1.0)

        integrals = whole_number(call.options.get("d", 0), "d", 0)
        alone = len(term.calls) == 1 and "by" not in call.options and not integrals
        kernel = self._stationary_kernel(call, alpha, alone)
        requests = self._basis_requests(call, values)

        units: dict[str, Any] = {}
        if isinstance(kernel, Periodic):
            self._check_period(call, values[0])
        else:
            units["rho"] = np.array(sds) if len(sds) > 1 else np.float64(sds[0])
        if integrals:
            piece = self._integrated(call, term, kernel, integrals)
            return replace(piece, requests=requests, units=units)
        if call.function in WARPED:
            kernel = self._warped(call, kernel)
            units = {"steepness": np.float64(sds[0])}

        # A masked value may be anything within the domain.
        masked = self._masked_columns(call)
        keys = []
        for name, span in zip(call.columns, spans, strict=True):
            keys.append(variables.number(name, fill=float(span.mean()) if name in masked else None))
        return FactorPiece(kernel, tuple(keys), np.array(spans).T, requests, units)

    def _check_period(self, call: Call, values: np.ndarray) -> None:
        """Warn of a period that is shorter than any gap between dates, as if it counted rows."""
        if self._variables.table.column(call.columns[0]).kind not in TIMES:
            return

        period = call.options["period"]
        gaps = np.diff(np.unique(values))
        if len(gaps) and period < gaps.min():
            warn(
                DataWarning(
                    f"For dates, period={period:g} is in days, but those of {call.columns[0].text} "
                    f"are at least {gaps.min():g} days apart. A year is period=365.25."
                )
            )

    def _integrated(self, call: Call, term: Term, kernel: Any, order: int) -> FactorPiece:
        if len(call.columns) > 1:
            call.place.fail("d= integrates over one column only.")

        key = self._variables.step(call.columns[0], term.label)
        times = self._variables.found[key].labels
        if len(times) < order + 2:
            call.place.fail(
                f"d={order} needs at least {order + 2} distinct times, got {len(times)}."
            )

        # Each sum grows with the number of times, so α is scaled down to match.
        magnitude = min(1.0, 10 / len(times)) ** order
        return FactorPiece(Integrated(kernel, times, order), (key,), magnitude=magnitude)

    def _warped(self, call: Call, kernel: Any) -> Factor:
        if self._variables.table.column(call.columns[0]).kind in TIMES:
            call.place.fail(
                f"{call.function}() needs the time since an event, with the event at 0; "
                "subtract its date."
            )
        return Warped(kernel) if call.function == "gp_ns" else VarianceMasked(kernel)

    def _zero_sum(self, call: Call, term: Term, alpha: float | None) -> FactorPiece:
        name = call.columns[0]
        key = self._variables.level(name, term.label)
        if self._level_count(key) < 2:
            call.place.fail(
                f"Column {name.text!r} has one level, so its zero-sum effect is nothing. Drop "
                "the term."
            )
        return FactorPiece(ZeroSum(self._level_count(key), alpha), (key,))

    def _random_walk(self, call: Call, term: Term, alpha: float | None) -> FactorPiece:
        name = call.columns[0]
        self._variables.observed(name, "rw")
        key = self._variables.step(name, term.label)
        steps = self._level_count(key)
        if steps < 2:
            call.place.fail(
                f"Column {name.text!r} is constant, so the walk has no step. Drop the term."
            )

        # A walk spreads as the root of its steps, so α is scaled down to match.
        magnitude = min(1.0, 3 / math.sqrt(steps))
        return FactorPiece(Walk(steps, alpha), (key,), magnitude=magnitude)

    def _multiplier(self, call: Call) -> FactorPiece:
        """Return the factor of a plain column, which makes its term a varying coefficient."""
        variables = self._variables
        name = call.columns[0]
        if variables.is_factor(name):
            call.place.fail(
                f"Column {name.text!r} is a factor. Multiply by zs({name.text}) or "
                f"categ({name.text})."
            )

        variables.observed(name, "a product")
        total_weight, mean, squares = variables.tally(name)
        root_mean_square = math.sqrt(mean**2 + squares / total_weight) or 1.0
        return FactorPiece(Gain(), (variables.number(name),), magnitude=1 / root_mean_square)

    def _masked_columns(self, call: Call) -> list[Name]:
        """Return the call's columns whose missing values make the term zero on that row.

        A warped term always has its own, which is missing for those without the event.
        """
        if call.function in WARPED:
            return list(call.columns)
        if call.function in ("gp", "rw"):
            table = self._variables.table
            return [name for name in call.columns if table.column(name).missing.any()]
        return []

    def _apply_modifiers(
        self, term: Term, pieces: list[FactorPiece], masks: list[Name], has_kernel: bool
    ) -> Priors:
        """Apply a term's het() and unc() to its `pieces` in place, and return their priors."""
        modifiers = [call for call in term.calls if call.function in _MODIFIERS]
        uses = Counter(call.function for call in modifiers)
        needed_with = tuple(dict.fromkeys(name.text for name in masks))

        priors: Priors = {}
        for call in modifiers:
            if not has_kernel or uses[call.function] > 1:
                call.place.fail(
                    f"{call.function}() modifies a kernel, once, as in "
                    f"{call.function}(id)*gp_vm(x)."
                )

            key = self._variables.level(call.columns[0], term.label, needed_with)
            if call.function == "unc":
                priors["shift"] = self._apply_shifts(call, pieces, key)
                continue

            ones = np.ones(self._level_count(key))
            pieces.append(FactorPiece(Heterogeneous(0.5 * ones), (key,)))
            # Below 1, this makes a level's share favor a full response or none.
            concentration = 0.2
            priors["het"] = dist.Beta(concentration * ones, concentration * ones)
        return priors

    def _apply_shifts(self, call: Call, pieces: list[FactorPiece], key: str) -> dist.Uniform:
        """Shift the term's continuous factor by level, in place, and return the shifts' prior."""
        lower = call.options.get("lower")
        upper = call.options.get("upper")
        if not (
            isinstance(lower, int | float)
            and isinstance(upper, int | float)
            and -math.inf < lower < upper < math.inf
        ):
            call.place.fail(
                "unc() needs the bounds of the shift, as in unc(id, lower=-12, upper=0)."
            )

        continuous = [i for i, piece in enumerate(pieces) if piece.span is not None]
        if len(continuous) != 1 or len(pieces[continuous[0]].keys) != 1:
            call.place.fail(
                "unc() shifts one covariate, so its term needs exactly one gp(), gp_ns() or "
                "gp_vm() of one column, without d=."
            )

        piece = pieces[continuous[0]]
        level_count = self._level_count(key)
        pieces[continuous[0]] = replace(
            piece,
            factor=Shifted(piece.factor, np.zeros(level_count), (float(lower), float(upper))),
            keys=(*piece.keys, key),
            span=np.pad(piece.span, ((0, 0), (0, 1))),
        )
        ones = np.ones(level_count)
        return dist.Uniform(lower * ones, upper * ones)
