"""A nowcast's linear predictors: a formula, evaluated once for each distinct row of its cells."""

import math
from dataclasses import dataclass, replace
from typing import Any

import equinox as eqx
import jax
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array

from ..._arrays import Numeric, Params, dot
from ...bases._waves import Harmonic, Sine
from ...formula._build import SMOOTH, build
from ...formula._parse import parse
from ...formula._syntax import Name
from ...gp._sizing import size
from ...priors._defaults import Priors, default_prior
from ...regression.model._design import Design, Rows
from ...regression.model._terms import Terms
from ...tables._column import Column
from ...tables._table import Table, suggestion
from .._calendar import WEEKDAYS, Calendar, read_days, read_groups, weekday
from .._padding import extended, padded_design, rounded_up
from .._priors import LENGTH_SCALE, length_scale
from ._triangle import Triangle

BASIS_PROP = 0.2
# A sized basis has its boundary this many ρ beyond the dates, and reaches this many radians a ρ. A
# Matérn 3/2 then keeps 95% of its variance on the last date.
_PADDING = 1.5
_HIGHEST_FREQUENCY = 9.0


def padded_length(n: int) -> int:
    """A rounded number of rows. A few are weekdays or groups, which do not grow with the dates."""
    return n if n < 8 else rounded_up(n, 64)


class Predictor(eqx.Module):
    """One formula's linear predictor, on the distinct rows of its cells."""

    design: Design
    rows: Rows
    offset: Numeric
    index: Numeric  # the row of each cell
    name: str = eqx.field(static=True)

    def distinct(self, params: Params, mask: Numeric = None) -> Array:
        """The value at each distinct row. With a `mask`, that of the terms which it keeps."""
        design = self.design
        values = dot(
            design.features(params, self.rows),
            design.scales(params, mask) * params[self.name],
        )
        if mask is not None:
            return values
        return values + self.offset + dot(self.rows.columns, design.coefficient_means(params))

    def __call__(self, params: Params) -> Array:
        return self.distinct(params)[self.index]

    def padded(self, more: int) -> tuple["Predictor", np.ndarray]:
        """The predictor for `more` dates, and a flag for each weight that it had before."""
        (design, used) = padded_design(self.design)
        n = padded_length(len(self.offset))
        rows, offset = jax.tree.map(lambda a: extended(a, n), (self.rows, self.offset))
        index = extended(self.index, self.index.shape[1] + more, axis=1)
        return Predictor(design, rows, offset, index, self.name), used


@dataclass(frozen=True)
class Cells:
    """Where a formula's columns come from."""

    triangle: Triangle
    calendar: Calendar
    data: Table
    report_date: str
    covariates: Table | None

    def column(
        self, name: Name, group: np.ndarray, day: np.ndarray, delay: Any, reported: bool
    ) -> Column:
        since = day - self.triangle.steps.first
        by = self.calendar.by
        text = name.text
        date = self.report_date if reported else self.calendar.date
        whole = {"day": since, "week": since // 7} | ({} if delay is None else {"delay": delay})
        rows = np.arange(len(day))
        if text == "day_of_week":
            return Column(text, "category", weekday(day), WEEKDAYS, rows)
        if text in whole:
            labels, codes = np.unique(whole[text], return_inverse=True)
            return Column(text, "integer", codes, tuple(labels.tolist()), rows)
        if text == by:
            return Column(text, "category", group, self.triangle.groups, rows)
        if text == date:
            return Column(
                text, "time" if self.calendar.dated else "float", day.astype(float), None, rows
            )
        for table, key in ((self.covariates, "date"), (self.data, date)):
            if table is not None and text in table:
                return self._lookup(
                    table, key, name, group, np.maximum(day, self.triangle.steps.first)
                )
        covariates = self.covariates.names if self.covariates else ()
        known = ["day_of_week", *whole, *self.data.names, *covariates]
        name.place.fail(
            f"This module has no column {text!r}.{suggestion(text, known)} It sees "
            f"{', '.join(known)}."
        )

    def _lookup(
        self, table: Table, date: str, name: Name, group: np.ndarray, day: np.ndarray
    ) -> Column:
        column = table.column(name)
        by = self.calendar.by if self.calendar.by and self.calendar.by in table else None
        codes, labels = read_groups(table, by)
        days = read_days(table.column(date))
        found = dict[Any, Any]()
        for row in np.flatnonzero(~column.missing & ~np.isnan(days)):
            first = found.setdefault((labels[codes[row]], int(days[row])), row)
            if column.values[first] != column.values[row]:
                name.place.fail(
                    f"Column {name.text!r} must have one value for each {date}, but rows "
                    f"{column.rows[first]} and {column.rows[row]} differ."
                )
        keys = [
            (self.triangle.groups[g] if by else None, d)
            for g, d in zip(group.tolist(), day.tolist(), strict=True)
        ]
        if absent := sorted({key[1] for key in keys if key not in found}):
            name.place.fail(
                f"Column {name.text!r} has no value for {self.calendar.show(absent)}. Pass "
                "covariates=, a table with a date column that covers them."
            )
        return column.take(np.array([found[key] for key in keys]))


@dataclass(frozen=True)
class Module:
    """A predictor before its priors are known."""

    name: str
    terms: Terms
    rows: Rows
    offset: np.ndarray
    index: np.ndarray
    # The term, and the name of the alpha, of each gp().
    smooth: dict[int, str]

    def default_priors(self, days: int = 1) -> tuple[Priors, Params]:
        """The priors, and where to start, for a predictor that adds up over this many `days`."""
        priors: Priors = {name: dist.Normal(0.0, 1.0) for name in self.terms.coefficients}
        start = {}
        for kind, name in self.terms.parameters():
            unit = self.terms.units.get(name)
            if kind == "alpha":
                scale = 0.05 * days if name in self.smooth.values() else 1.0
                priors[name] = dist.HalfNormal(scale)
                start[name] = min(scale, 0.2)
            elif kind == "rho" and unit is not None:
                priors[name] = length_scale()
                start[name] = LENGTH_SCALE
                priors[name] = (
                    priors[name].expand(np.shape(unit)) if np.ndim(unit) else priors[name]
                )
            else:
                priors[name] = self.terms.priors.get(name) or default_prior(kind, unit, None)
        return priors, start

    def predictor(self, priors: Priors) -> Predictor:
        design = self.terms.design(priors, self.terms.expansion)
        return Predictor(design, self.rows, self.offset, self.index, f"{self.name}.weights")


def _sized(wave: Sine | Harmonic, rho: float) -> Sine:
    assert isinstance(wave, Sine)
    half_width = wave.half_range + _PADDING * rho
    m = math.ceil(2 * half_width * _HIGHEST_FREQUENCY / rho / math.pi)
    return replace(wave, c=half_width / wave.half_range, m=m)


def module(
    name: str,
    text: str,
    cells: Cells,
    days: np.ndarray,
    *,
    delays: int = 0,
    reported: bool = False,
    intercept: bool = True,
    rho: float | None = None,
) -> Module | None:
    """The formula on groups × `days` (× `delays`). Without `intercept`, its own is held at zero.

    Its smooth terms have epinowcast's basis, or one that is sized for `rho`.
    """
    formula = parse(text)
    if formula.response is not None:
        formula.response.place.fail(f'The formula for {name} has no response; start it with "~".')
    for call in (term.calls[0] for term in formula.terms if term.calls[0].function == "slopes"):
        call.place.fail("A nowcast takes no correlated slopes. Write (1|g) + x*categ(g).")
    groups = np.arange(len(cells.triangle.groups))
    grids = np.meshgrid(groups, days, cells.triangle.lags[: delays or 1], indexing="ij")
    group, day, delay = (grid.ravel() for grid in grids)
    at = group, day + delay * reported, delay if delays else None
    columns = {column.text: cells.column(column, *at, reported) for column in formula.columns}
    values = np.array([column.values for column in columns.values()] or [0 * day]).T
    _, firsts, index = np.unique(values, axis=0, return_index=True, return_inverse=True)
    table = Table.of(columns or {"": Column("", "float", 0.0 * day, None, day)}).take(firsts)
    encoding, terms = build(
        formula,
        table,
        table,
        kernel="matern32",
        with_priors=None,
        basis_prop=BASIS_PROP,
        prefix=f"{name}.",
    )
    if formula.intercept and not intercept:
        encoding = replace(encoding, effects=encoding.effects[1:])
        terms = replace(terms, coefficients=terms.coefficients[1:])
    if not (terms.coefficients or terms.kernel or formula.offsets):
        return None
    if terms.kernel is not None:
        expansion = size(terms.kernel, terms.expansion, terms.requests)
        if rho is not None:
            expansion = expansion.with_waves([_sized(w, rho) for _, _, w in expansion.waves()])
        terms = replace(terms, expansion=expansion)
    random = [term for term in formula.terms if not term.is_fixed]
    smooth = {
        i: f"{name}.{term.label}.alpha"
        for i, term in enumerate(random)
        if any(c.function in SMOOTH for c in term.calls)
    }
    offset = sum(
        (table.column(n).numbers("so it cannot be an offset.") for n in formula.offsets),
        np.zeros(len(table)),
    )
    index = index.reshape(grids[0].shape if delays else grids[0].shape[:2])
    return Module(
        name, terms, encoding.rows(encoding.arrays(table), len(table)), offset, index, smooth
    )
