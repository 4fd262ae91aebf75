"""From a parsed formula to a kernel, fixed-effect columns, and the names of their parameters."""

import math
import operator
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import numpyro.distributions as dist

from .._arrays import Values, choose, whole_number
from ..gp._expansion import Expansion
from ..gp._sizing import Request, per_axis, request
from ..kernels._base import Factor, Kernel
from ..kernels._categorical import ZeroSum
from ..kernels._formula import Gain, Heterogeneous, Integrated, OpenLevels, Shifted, Walk
from ..kernels._periodic import Periodic
from ..kernels._stationary import (
    Matern12,
    Matern32,
    Matern52,
    RationalQuadratic,
    SquaredExponential,
)
from ..kernels._warped import VarianceMasked, Warped
from ..priors._defaults import Priors, covers
from ..regression.model._terms import Terms
from ..tables._table import Table, suggestion
from ._effects import fixed_effects, measured, orthogonalized
from ._encoding import Encoding
from ._slopes import CORRELATED, random_slopes
from ._syntax import Call, Formula, FormulaError, Name, Term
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
SMOOTH = ("gp", "gp_ns", "gp_vm")
# From this many levels a group is eliminated together with those that are nested in it, unless
# that would give it this many times as many as it has.
_MANY_PARENTS = 100
_UNEVEN = 10


@dataclass(frozen=True)
class _Piece:
    """A factor, the arrays that it reads, and what sizing and priors need to know of it."""

    factor: Factor
    keys: tuple[str, ...]
    span: Any = None  # (2, D), where the domain matters
    requests: tuple[Request, ...] = ()
    units: Any = None  # kind → unit
    magnitude: float = 1.0  # its factor in the unit of the term's alpha
    names: Any = None  # kind → name, where those differ


class _Builder:
    """Turns each call of a formula into a factor of the kernel, and registers its columns."""

    def __init__(
        self, formula: Formula, variables: Variables, kernel: str, basis_prop: float | None
    ) -> None:
        choose(kernel, KERNELS, "kernel")
        self.formula = formula
        self.variables = variables
        self.kernel = kernel
        self.basis_prop = basis_prop

    def _levels(self, key: str) -> int:
        return len(self.variables.found[key].labels)

    def _open(self, name: Name, alpha: float | None) -> _Piece:
        key = self.variables.level(name, None)
        return _Piece(OpenLevels(self._levels(key), alpha), (key,))

    def _group(self, call: Call, alpha: float | None) -> list[_Piece]:
        """The factors of a group. One that is nested may be its parent times its rank in that."""
        name = call.columns[0]
        table = self.variables.table
        if parent := call.options.get("within"):
            for each in (parent, name):
                table.column(each).require()
            (codes, labels) = table.column(name).levels()
            outer = table.column(parent).levels()[0]
            parents = np.zeros(len(labels), int)
            parents[codes] = outer
            order = np.argsort(parents, kind="stable")
            counts = np.bincount(parents)
            if len(counts) >= _MANY_PARENTS and counts.max() < _UNEVEN * counts.mean():
                ranks = np.argsort(order) - (np.cumsum(counts) - counts)[parents]
                rank = "rank", name.expression, labels, tuple(ranks.tolist())
                return [
                    self._open(parent, alpha),
                    self._open(Name(f"{name.text}`rank", name.place, rank), None),
                ]
        return [self._open(name, alpha)]

    def products(self, term: Term) -> list[tuple[list[_Piece], Priors]]:
        """The kernel's terms for one of the formula, each with the priors of its special kinds."""
        if (call := term.calls[0]).function != "slopes":
            return [self._pieces(term)]
        (factors, keys, units) = random_slopes(call, self.variables)
        group = self._group(call, None)
        priors = {}
        if (corr := factors[0].corr) is not None:
            priors["corr"] = dist.Uniform(corr - 1, corr + 1)
        names = CORRELATED if priors else {}
        span = np.zeros((2, len(keys)))
        return [
            ([_Piece(f, keys, span, units={"sd": units}, names=names), *group], priors)
            for f in factors
        ]

    def _base_kernel(self, call: Call, alpha: float | None, alone: bool) -> Any:
        period = call.options.get("period")
        dims = len(call.columns)
        name = (
            call.options["kernel"].text
            if "kernel" in call.options
            else self.kernel
            if period is None
            else "periodic"
        )
        if name not in KERNELS:
            call.place.fail(
                f"Unknown kernel {name!r}.{suggestion(name, KERNELS)} Choose from "
                f"{', '.join(KERNELS)}."
            )
        if (name == "periodic") != (period is not None) or (period is not None and dims > 1):
            call.place.fail("period= and the periodic kernel go together, in gp() of one column.")
        if period is None:
            return KERNELS[name](alpha, 1.0 if dims == 1 else np.ones(dims))
        # On its own, its constant would only compete with the intercept.
        return Periodic(alpha, 1.0, period, constant=not (alone and self.formula.intercept))

    def _smooth(self, call: Call, term: Term, alpha: float | None) -> _Piece:
        """The factor of a `gp`, `gp_ns` or `gp_vm` call."""
        variables = self.variables
        options = call.options
        values = [variables.observed(name, call.function) for name in call.columns]
        spans = np.array([variables.span(name) for name in call.columns]).T
        columns = zip(call.columns, values, spans.T, strict=True)
        sds = np.array([variables.sd(n) if np.ptp(v) else np.ptp(s) or 1.0 for n, v, s in columns])
        d = whole_number(options.get("d", 0), "d", 0)
        kernel = self._base_kernel(
            call, alpha, len(term.calls) == 1 and "by" not in options and not d
        )
        units = {} if isinstance(kernel, Periodic) else {"rho": sds if len(values) > 1 else sds[0]}
        given = {"m": None, "c": None, "basis_prop": None if "m" in options else self.basis_prop}
        settings = [
            per_axis(options.get(n, default), n, len(values)) for n, default in given.items()
        ]
        axes = zip(*settings, values, strict=True)
        requests = tuple(request(*axis) for axis in axes)
        if d:
            if len(values) > 1:
                call.place.fail("d= integrates over one column only.")
            key = variables.step(call.columns[0], term.label)
            times = variables.found[key].labels
            if len(times) < d + 2:
                call.place.fail(f"d={d} needs at least {d + 2} distinct times, got {len(times)}.")
            magnitude = min(1.0, 10 / len(times)) ** d
            return _Piece(Integrated(kernel, times, d), (key,), None, requests, units, magnitude)
        if call.function != "gp":
            if variables.table.column(call.columns[0]).kind.endswith("time"):
                call.place.fail(
                    f"{call.function}() needs the time since an event, with the event at 0; "
                    "subtract its date."
                )
            kernel = (Warped if call.function == "gp_ns" else VarianceMasked)(kernel)
            units = {"steepness": sds[0]}
        masked = self._masked(call)
        keys = tuple(
            variables.number(n, float(s.mean()) if n in masked else None)
            for n, s in zip(call.columns, spans.T, strict=True)
        )
        return _Piece(kernel, keys, spans, requests, units)

    def _masked(self, call: Call) -> list[Name]:
        """The call's columns whose missing values make the term zero on that row.

        A warped term always has its own, which is missing for those without the event.
        """
        if call.function not in (*SMOOTH, "rw"):
            return []
        always = call.function in ("gp_ns", "gp_vm")
        column = self.variables.table.column
        return [name for name in call.columns if always or column(name).missing.any()]

    def _piece(self, call: Call, term: Term, alpha: float | None) -> _Piece:
        """The factor of any one call. Only a term's first factor has an `alpha`."""
        variables = self.variables
        name = call.columns[0]
        if call.function in SMOOTH:
            return self._smooth(call, term, alpha)
        if call.function == "zs":
            key = variables.level(name, term.label)
            if self._levels(key) < 2:
                call.place.fail(
                    f"Column {name.text!r} has one level, so its zero-sum effect is nothing. Drop "
                    "the term."
                )
            return _Piece(ZeroSum(self._levels(key), alpha), (key,))
        if call.function == "rw":
            variables.observed(name, "rw")
            key = variables.step(name, term.label)
            if (steps := self._levels(key)) < 2:
                call.place.fail(
                    f"Column {name.text!r} is constant, so the walk has no step. Drop the term."
                )
            return _Piece(Walk(steps, alpha), (key,), magnitude=min(1.0, 3 / math.sqrt(steps)))
        if variables.is_factor(name):
            call.place.fail(
                f"Column {name.text!r} is a factor. Multiply by zs({name.text}) or "
                f"categ({name.text})."
            )
        variables.observed(name, "a product")
        total, mean, squares = variables.tally(name)
        size = math.sqrt(mean**2 + squares / total)
        return _Piece(Gain(), (variables.number(name),), magnitude=1 / (size or 1.0))

    def _pieces(self, term: Term) -> tuple[list[_Piece], dict[str, Any]]:
        """The term's factors, and the priors of its `het` and `shift`."""
        pieces: list[_Piece] = []
        priors: Priors = {}
        alpha: float | None = 1.0
        for call in (c for c in term.calls if c.function not in ("het", "unc")):
            try:
                grouped = call.function == "categ"
                pieces += self._group(call, alpha) if grouped else [self._piece(call, term, alpha)]
            except FormulaError:
                raise
            except ValueError as error:
                call.place.fail(str(error))
            alpha = alpha if call.function == "column" else None
            pieces += [self._open(call.options["by"], None)] if "by" in call.options else []
            pieces += [
                _Piece(Gain(), (self.variables.present(name),)) for name in self._masked(call)
            ]
        where = tuple(
            dict.fromkeys(name.text for call in term.calls for name in self._masked(call))
        )
        for call in (c for c in term.calls if c.function in ("het", "unc")):
            if alpha is not None or sum(c.function == call.function for c in term.calls) > 1:
                call.place.fail(
                    f"{call.function}() modifies a kernel, once, as in "
                    f"{call.function}(id)*gp_vm(x)."
                )
            key = self.variables.level(call.columns[0], term.label, where)
            if call.function == "het":
                pieces.append(_Piece(Heterogeneous(np.full(self._levels(key), 0.5)), (key,)))
                priors["het"] = dist.Beta(
                    np.full(self._levels(key), 0.2), np.full(self._levels(key), 0.2)
                )
            else:
                priors["shift"] = self._shift(call, pieces, key)
        return pieces, priors

    def _shift(self, call: Call, pieces: list[_Piece], key: str) -> Any:
        """Wrap the term's continuous factor in place, and return the prior of the shifts."""
        lower, upper = (call.options.get(name) for name in ("lower", "upper"))
        if not (
            isinstance(lower, int | float)
            and isinstance(upper, int | float)
            and -math.inf < lower < upper < math.inf
        ):
            call.place.fail(
                "unc() needs the bounds of the shift, as in unc(id, lower=-12, upper=0)."
            )
        smooth = [i for i, piece in enumerate(pieces) if piece.span is not None]
        if len(smooth) != 1 or len(pieces[smooth[0]].keys) != 1:
            call.place.fail(
                "unc() shifts one covariate, so its term needs exactly one gp(), gp_ns() or "
                "gp_vm() of one column, without d=."
            )
        piece = pieces[smooth[0]]
        ones = np.ones(self._levels(key))
        factor = Shifted(piece.factor, 0 * ones, (float(lower), float(upper)))
        pieces[smooth[0]] = replace(
            piece, factor=factor, keys=(*piece.keys, key), span=np.pad(piece.span, ((0, 0), (0, 1)))
        )
        return dist.Uniform(lower * ones, upper * ones)


def _summed(kernels: Sequence[Kernel]) -> Kernel:
    """As a balanced tree, since every walk of a long chain would be deep and slow."""
    half = (len(kernels) + 1) // 2
    return kernels[0] if len(kernels) == 1 else _summed(kernels[:half]) + _summed(kernels[half:])


def build(
    formula: Formula,
    table: Table,
    whole: Table,
    *,
    kernel: str,
    with_priors: Collection[str] | None,
    ranges: Mapping[str, Values] | None = None,
    basis_prop: float | None = None,
    prefix: str = "",
    weights: np.ndarray | None = None,
) -> tuple[Encoding, Terms]:
    """The encoding of `table`, and the terms to fit.

    Fixed-effect columns are centered and freed of their lower orders, as far as that leaves alone
    the coefficients that are named `with_priors`. None keeps every column as it is.
    """
    variables = Variables(table, whole, ranges, weights)
    builder = _Builder(formula, variables, kernel, basis_prop)
    effects = fixed_effects(formula.terms, formula.intercept, variables)
    random = [
        (term, *p) for term in formula.terms if not term.is_fixed for p in builder.products(term)
    ]
    pieces = []
    products = []
    slots = []
    units: dict[str, Any] = {}
    priors: dict[str, Any] = {}
    shifts: dict[Any, str] = {}
    for term, factors, special in random:
        products.append(reduce(operator.mul, [piece.factor.on(*piece.keys) for piece in factors]))
        taken: list[str] = []
        for piece in factors:
            names = {}
            for kind in piece.factor._parameters():
                taken.append(kind)
                name = f"{prefix}{term.label}.{(piece.names or {}).get(kind, kind)}" + (
                    f"_{taken.count(kind)}" if taken.count(kind) > 1 else ""
                )
                if kind == "shift":
                    # An onset is one unknown, however many terms use it.
                    name = shifts.setdefault((piece.keys, piece.factor.bounds), name)  # type: ignore[attr-defined]
                names[kind] = name
                magnitude = math.prod(p.magnitude for p in factors)
                units[name] = magnitude if kind == "alpha" else (piece.units or {}).get(kind)
                priors |= {name: special[kind]} if kind in special else {}
            slots.append(tuple(names.items()))
        pieces += factors
    variables.check_ranges()

    labels = tuple(term.label for term, _, _ in random)
    keys = tuple(piece.keys for piece in pieces)
    coefficients = tuple(prefix + name for name in effects)
    encoding = Encoding(variables.found, tuple(effects.values()), labels, keys)
    center = formula.intercept and with_priors is not None and "intercept" not in with_priors
    centered, sizes = measured(encoding, variables, formula.intercept, center)
    encoding = replace(encoding, effects=centered)
    if with_priors is not None:
        given = {
            i for key in with_priors for i, name in enumerate(coefficients) if covers(key, name)
        }
        projections, resized = orthogonalized(encoding, variables, formula.intercept, given)
        encoding = replace(encoding, projections=projections)
        sizes = [resized.get(i, size) for i, size in enumerate(sizes)]
    units |= zip(coefficients, sizes, strict=True)
    total = _summed(products) if products else None
    expansion = None
    if total is not None:
        expansion = Expansion.cover(
            total, [np.zeros((1, 1)) if p.span is None else p.span for p in pieces]
        )
    requests = [axis for piece in pieces for axis in piece.requests]
    return encoding, Terms(
        total, tuple(slots), units, {}, expansion, requests, coefficients, priors
    )
