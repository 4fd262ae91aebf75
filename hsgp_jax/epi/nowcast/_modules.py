"""A nowcast's modules: the linear predictors that its formulas give.

A formula is evaluated on a grid of groups, dates and perhaps delays. Many cells agree in all the
columns that it reads, so it is computed once for each distinct row, and then spread over the cells.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array

from ..._arrays import Numeric, Params, dot
from ...bases._waves import Harmonic, Sine
from ...formula._build import build
from ...formula._parse import parse
from ...formula._syntax import SMOOTH, Name
from ...gp._sizing import size
from ...priors._defaults import Priors, default_prior
from ...regression.model._design import RegressionDesign, Rows
from ...regression.model._terms import Terms
from ...tables._column import Column
from ...tables._table import DataTable, suggestion
from .._calendar import WEEKDAYS, Calendar, weekday
from .._columns import read_days, read_groups
from .._padding import extended, padded_design, rounded_up
from .._priors import LENGTH_SCALE_DAYS, PUBLISHED_BASIS_PROP, length_scale
from ._triangle import ReportingTriangle

# epinowcast's scale for the prior of a GP's α.
PUBLISHED_GP_SCALE = 0.05
# A basis that is sized for ρ has its boundary this far beyond the dates, and reaches this
# frequency. A Matérn 3/2 then keeps 95% of its variance on the last date.
_BOUNDARY_RHOS = 1.5
_MAX_RADIANS_PER_RHO = 9.0


def padded_row_count(n: int) -> int:
    """Round up a number of rows. A few are weekdays or groups, which do not grow with the dates."""
    return n if n < 8 else rounded_up(n, 64)


class ModulePredictor(eqx.Module):
    """One module's linear predictor.

    Attributes:
        rows: the distinct rows of its cells.
        offset: (distinct rows,).
        index: (groups, dates) or (groups, dates, delays), the row of each cell.
        name: that of its weights among the parameters.
    """

    design: RegressionDesign
    rows: Rows
    offset: Numeric
    index: Numeric
    name: str = eqx.field(static=True)

    def by_row(self, params: Params, mask: Numeric = None) -> Array:
        """Return the value at each distinct row. With a `mask`, only of the terms that it keeps."""
        features = self.design.features(params, self.rows)
        weights = self.design.scales(params, mask) * params[self.name]
        values = dot(features, weights)
        if mask is not None:
            return values
        return values + self.offset + dot(self.rows.columns, self.design.coefficient_means(params))

    def __call__(self, params: Params) -> Array:
        """Return the value at each cell."""
        return self.by_row(params)[self.index]

    def padded(self, extra_dates: int) -> tuple[Self, np.ndarray]:
        """Return a copy with rounded sizes, and a flag for each of its weights that this has."""
        design, used = padded_design(self.design)
        row_count = padded_row_count(len(self.offset))
        rows = jax.tree.map(lambda values: extended(values, row_count), self.rows)
        offset = extended(self.offset, row_count)
        index = extended(self.index, self.index.shape[1] + extra_dates, axis=1)
        return replace(self, design=design, rows=rows, offset=offset, index=index), used


class _ModuleCells(NamedTuple):
    """The group, day and any delay of each of a module's cells."""

    group: np.ndarray
    day: np.ndarray
    delay: np.ndarray | None
    by_report_date: bool  # whether `day` is the report date, and not the reference date


@dataclass(frozen=True)
class FormulaColumns:
    """Where a formula's columns come from: the calendar, the `covariates`, and then the `data`."""

    triangle: ReportingTriangle
    calendar: Calendar
    data: DataTable
    report_date: str
    covariates: DataTable | None

    def column(self, name: Name, cells: _ModuleCells) -> Column:
        """Return a column with a value for each cell."""
        text = name.text
        rows = np.arange(len(cells.day))
        date_name = self.report_date if cells.by_report_date else self.calendar.date

        elapsed = cells.day - self.triangle.steps.first
        counters = {"day": elapsed, "week": elapsed // 7}
        if cells.delay is not None:
            counters["delay"] = cells.delay

        if text == "day_of_week":
            return Column(text, "category", weekday(cells.day), WEEKDAYS, rows)
        if text in counters:
            labels, codes = np.unique(counters[text], return_inverse=True)
            return Column(text, "integer", codes, tuple(labels.tolist()), rows)
        if text == self.calendar.by:
            return Column(text, "category", cells.group, self.triangle.groups, rows)
        if text == date_name:
            values = cells.day.astype(float)
            return Column(text, "time" if self.calendar.dated else "float", values, None, rows)
        if self.covariates is not None and text in self.covariates:
            return self._looked_up(self.covariates, "date", name, cells)
        if text in self.data:
            return self._looked_up(self.data, date_name, name, cells)

        known = ["day_of_week", *counters, *self.data.names]
        if self.covariates is not None:
            known += self.covariates.names
        name.place.fail(
            f"This module has no column {text!r}.{suggestion(text, known)} It sees "
            f"{', '.join(known)}."
        )

    def _looked_up(
        self, table: DataTable, date_name: str, name: Name, cells: _ModuleCells
    ) -> Column:
        """Return a table's column at each cell's day, and at its group if the table has groups."""
        column = table.column(name)
        by = self.calendar.by
        if by is not None and by not in table:
            by = None
        codes, labels = read_groups(table, by)
        days = read_days(table.column(date_name))

        row_of: dict[Any, Any] = {}
        for row in np.flatnonzero(~column.missing & ~np.isnan(days)):
            first = row_of.setdefault((labels[codes[row]], int(days[row])), row)
            if column.values[first] != column.values[row]:
                name.place.fail(
                    f"Column {name.text!r} must have one value for each {date_name}, but rows "
                    f"{column.rows[first]} and {column.rows[row]} differ."
                )

        # The latent counts may begin before the first date, and take its values there.
        wanted_days = np.maximum(cells.day, self.triangle.steps.first)
        keys = []
        for group, day in zip(cells.group.tolist(), wanted_days.tolist(), strict=True):
            keys.append((self.triangle.groups[group] if by else None, day))

        absent_days = sorted({day for label, day in keys if (label, day) not in row_of})
        if absent_days:
            name.place.fail(
                f"Column {name.text!r} has no value for {self.calendar.show(absent_days)}. Pass "
                "covariates=, a table with a date column that covers them."
            )
        return column.take(np.array([row_of[key] for key in keys]))


@dataclass(frozen=True)
class NowcastModule:
    """A `ModulePredictor` before its priors are known.

    `gp_magnitudes` has the name of each gp()'s α, by the number of its term.
    """

    name: str
    terms: Terms
    rows: Rows
    offset: np.ndarray
    index: np.ndarray
    gp_magnitudes: dict[int, str]

    def published_priors(self, summed_days: int) -> tuple[Priors, Params]:
        """Return epinowcast's priors and where to start, for a predictor summed over some days."""
        priors: Priors = {name: dist.Normal(0.0, 1.0) for name in self.terms.coefficients}
        start = {}
        for kind, name in self.terms.parameters():
            unit = self.terms.units.get(name)
            if kind == "alpha":
                is_gp = name in self.gp_magnitudes.values()
                scale = PUBLISHED_GP_SCALE * summed_days if is_gp else 1.0
                priors[name] = dist.HalfNormal(scale)
                start[name] = min(scale, 0.2)
            elif kind == "rho" and unit is not None:
                prior = length_scale()
                priors[name] = prior.expand(np.shape(unit)) if np.ndim(unit) else prior
                start[name] = LENGTH_SCALE_DAYS
            else:
                priors[name] = self.terms.priors.get(name) or default_prior(kind, unit, None)
        return priors, start

    def predictor(self, priors: Priors) -> ModulePredictor:
        design = self.terms.design(priors, self.terms.expansion)
        return ModulePredictor(design, self.rows, self.offset, self.index, f"{self.name}.weights")


def _sized_for(wave: Sine | Harmonic, rho: float) -> Sine:
    assert isinstance(wave, Sine)
    half_width = wave.half_range + _BOUNDARY_RHOS * rho
    m = math.ceil(2 * half_width * _MAX_RADIANS_PER_RHO / rho / math.pi)
    return replace(wave, c=half_width / wave.half_range, m=m)


def _with_basis(terms: Terms, rho: float | None) -> Terms:
    if terms.kernel is None:
        return terms

    expansion = size(terms.kernel, terms.expansion, terms.requests)
    if rho is not None:
        expansion = expansion.with_waves(
            [_sized_for(wave, rho) for _, _, wave in expansion.waves()]
        )
    return replace(terms, expansion=expansion)


def _distinct_rows(columns: dict[str, Column], cell_count: int) -> tuple[DataTable, np.ndarray]:
    """Return a table of the columns' distinct rows, and each cell's row in it."""
    if not columns:
        # A constant needs one row too.
        columns = {"": Column("", "float", np.zeros(cell_count), None, np.arange(cell_count))}

    values = np.column_stack([column.values for column in columns.values()])
    _, first_cells, index = np.unique(values, axis=0, return_index=True, return_inverse=True)
    return DataTable.of(columns).take(first_cells), index


def build_module(
    name: str,
    text: str,
    source: FormulaColumns,
    days: np.ndarray,
    *,
    lags: np.ndarray | None = None,
    by_report_date: bool = False,
    intercept: bool = True,
    rho: float | None = None,
) -> NowcastModule | None:
    """Evaluate the formula `text` on groups × `days` (× `lags`). Return None if it has no term.

    Args:
        by_report_date: whether a cell's day is that of its report.
        intercept: whether the formula may have one. Otherwise its own is held at zero.
        rho: the length scale for which to size any basis. By default the basis is epinowcast's.
    """
    formula = parse(text)
    if formula.response is not None:
        formula.response.place.fail(f'The formula for {name} has no response; start it with "~".')
    for term in formula.terms:
        call = term.calls[0]
        if call.function == "slopes":
            call.place.fail("A nowcast takes no correlated slopes. Write (1|g) + x*categ(g).")

    axes = [np.arange(len(source.triangle.groups)), days]
    if lags is not None:
        axes.append(lags)
    grids = np.meshgrid(*axes, indexing="ij")
    day = grids[1] + grids[2] if by_report_date else grids[1]
    delay = None if lags is None else grids[2].ravel()
    cells = _ModuleCells(grids[0].ravel(), day.ravel(), delay, by_report_date)

    columns = {column.text: source.column(column, cells) for column in formula.columns}
    table, index = _distinct_rows(columns, day.size)
    encoding, terms = build(
        formula,
        table,
        table,
        kernel="matern32",
        with_priors=None,
        basis_prop=PUBLISHED_BASIS_PROP,
        prefix=f"{name}.",
    )
    if formula.intercept and not intercept:
        encoding = replace(encoding, effects=encoding.effects[1:])
        terms = replace(terms, coefficients=terms.coefficients[1:])
    if not (terms.coefficients or terms.kernel or formula.offsets):
        return None

    gp_magnitudes = {}
    random_terms = [term for term in formula.terms if not term.is_fixed]
    for number, term in enumerate(random_terms):
        if any(call.function in SMOOTH for call in term.calls):
            gp_magnitudes[number] = f"{name}.{term.label}.alpha"

    offset = np.zeros(len(table))
    for column in formula.offsets:
        offset += table.column(column).numbers("so it cannot be an offset.")

    return NowcastModule(
        name=name,
        terms=_with_basis(terms, rho),
        rows=encoding.rows(encoding.arrays(table), len(table)),
        offset=offset,
        index=index.reshape(day.shape),
        gp_magnitudes=gp_magnitudes,
    )
