"""The results of `nowcast`."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.special import expit, softmax

from ..._arrays import Params, take, whole_number
from ...inference._posterior import Key, generator
from ...inference.general._model_fit import ModelFit
from ...likelihoods._counts import Poisson
from ...reporting._plot import Axes, Figure, band, figure_and_axes
from ...saving._archive import Document
from ...saving._priors import PriorReader
from .._calendar import Calendar, IntervalLevels
from .._count_fit import CountFit, capped_exp, new_seed
from .._format import read_calendar, write_calendar
from .._gauss_newton import is_elementwise
from ._calibration import estimate_spread
from ._checks import misfit_warnings
from ._closures import defer_closed, is_closed
from ._format import read_nowcast, write_nowcast
from ._model import DELAY_SD
from ._triangle import ReportingTriangle


@dataclass(frozen=True, eq=False, repr=False)
class NowcastFit(CountFit):
    """A nowcast, as `nowcast` returns it.

    Tables are of the kind that was passed in, with a row for each group and reference date. Each
    has the date, any group, `mean`, `median`, `lower` and `upper`. `level` is the probability of
    that central interval; a list of several gives `lower_50`, `upper_50` and so on.

    Example:
        day, delay = np.indices((20, 4)).reshape(2, -1)
        new = np.random.default_rng(0).poisson(60 * np.exp(-0.5 * delay))
        data = {"reference_date": day, "report_date": day + delay, "confirm": new}
        fit = hs.epi.nowcast(data, max_delay=3, counts="increments", as_of=19)
        last_week = fit.nowcast_draws()[:, -7:].sum(axis=1)  # (2000,)
    """

    _calendar: Calendar
    _triangle: ReportingTriangle
    # If calibrated: for each group, the sd of the log of a factor on all that is unreported.
    _spread: np.ndarray | None

    @property
    def late_share(self) -> float:
        """The share of the counts that comes later than `max_delay`, and is left out.

        Each delay is judged on the dates old enough to show it.
        """
        return self._triangle.late_share

    def _checked(self, calibrate: bool | None, prefix: str) -> Self:
        """Return the fit with its calibration, and issue its warnings, each after `prefix`.

        A `calibrate` of None calibrates where that can be done, and gives no warning of its own.
        """
        warnings = misfit_warnings(self._padded, self._posterior, self._triangle, self._calendar)

        spread = None
        if calibrate or (calibrate is None and is_elementwise(self._padded.problem)):
            spread, caveat = estimate_spread(self._padded, self._posterior, self._triangle)
            if calibrate and caveat is not None:
                warnings.append(caveat)

        return self._with(_spread=spread)._with_warnings(warnings, prefix)

    def _cell_log_means(
        self, components: np.ndarray, z: np.ndarray, is_wanted: np.ndarray
    ) -> np.ndarray:
        """Return (draws, wanted cells), of the cases that have a reference date."""
        groups, dates, delays = np.nonzero(is_wanted)
        return self._output("cells", components, z, np.zeros_like(groups), groups, dates, delays)

    def _simulate(self, key: Key, n: int | None, shock: np.ndarray | None = None) -> np.ndarray:
        """Draw (draws, groups, dates) final counts.

        `shock` is the (draws, 1) standard normal of the calibration, if other fits share it.
        """
        rng = generator(key)
        components, z = self._sample(new_seed(rng), n)
        totals = np.tile(self._triangle.observed, (len(z), 1, 1))
        unseen = self._triangle.unseen
        if not unseen.any():
            return totals

        groups, dates, _ = np.nonzero(unseen)
        log_means = self._cell_log_means(components, z, unseen)

        # Groups share their reporting system, so they err together.
        if shock is None:
            shock = rng.normal(size=(len(z), 1))
        if self._spread is not None:
            log_means += shock * self._spread[groups]
        means = capped_exp(log_means)

        # A negative binomial is a Poisson with a gamma mean, and a date's Poissons add up.
        if "phi" in self._posterior.hyper:
            phi = self._posterior.hyper["phi"][components, None]
            means *= rng.standard_gamma(phi, means.shape) / phi

        starts = np.flatnonzero(np.diff(groups * totals.shape[2] + dates, prepend=-1))
        unreported = Poisson._draw(rng, np.add.reduceat(means, starts, axis=1))
        totals[:, groups[starts], dates[starts]] += unreported
        return totals

    @cached_property
    def _final_counts(self) -> np.ndarray:
        return self._simulate(self._posterior.seed, None)

    @cached_property
    def _default_sample(self) -> tuple[np.ndarray, np.ndarray]:
        """The draws behind `_final_counts`."""
        return self._sample(new_seed(generator(self._posterior.seed)))

    def _path(self, name: str) -> np.ndarray:
        """Return (draws, groups, dates) of one output. The first dates have no growth."""
        date_count = len(self._triangle.days)
        if name in ("growth", "rate"):
            date_count = len(self._model.clock.growing_dates(date_count))
        return self._output(name, *self._default_sample, slice(None), slice(date_count))

    def _delay_draws(self) -> np.ndarray:
        """Return (draws, groups, dates, delays) probabilities, as if no date were closed."""
        shape = self._triangle.counts.shape
        # Each draw has every cell of the triangle, so fewer are taken than usual, to save memory.
        draw_count = 500
        components, z = self._sample(n=draw_count)
        log_means = self._cell_log_means(components, z, np.ones(shape, bool))
        return softmax(log_means.reshape(-1, *shape), axis=-1)

    @cached_property
    def _derived(self) -> dict[str, np.ndarray]:
        components, z = self._sample()
        hyper = self._posterior.hyper
        weights = self._named_weights(z)

        derived = {name: weights[name] for name in (DELAY_SD, "log_initial") if name in weights}
        for predictor in self._model.predictors.values():
            design = predictor.design
            coefficients = design.coefficient_values(hyper, components, weights[predictor.name])
            for name, draws in zip(design.coefficients, coefficients.T, strict=True):
                if name not in hyper:
                    derived[name] = draws
        return dict(sorted(derived.items()))

    def _table_of_rows(
        self, days: np.ndarray, draws: np.ndarray, level: IntervalLevels, extra: Params
    ) -> Any:
        """Summarize (draws, groups, rows), beside `extra` columns that are (groups, rows)."""
        parts = []
        for i, group in enumerate(self._triangle.groups):
            parts.append(self._calendar.columns(days, group, draws[:, i], level, **take(extra, i)))
        return self._calendar.table(parts)

    def _table(self, draws: np.ndarray, level: IntervalLevels, **extra: np.ndarray) -> Any:
        """Summarize (draws, groups, dates), whose last date is the last reference date."""
        steps_from_last = np.arange(1 - draws.shape[2], 1)
        days = self._triangle.days[-1] + self._triangle.steps.size * steps_from_last
        return self._table_of_rows(days, draws, level, extra)

    def nowcast(self, level: IntervalLevels = 0.9) -> Any:
        """Predict each date's count at `max_delay`.

        Returns:
            A table that also has the count that is `observed` so far.
        """
        return self._table(self._final_counts, level, observed=self._triangle.observed)

    def nowcast_draws(self, key: Key = None, n: int | None = None) -> np.ndarray:
        """Draw the counts of all dates jointly. With no argument, these are behind `nowcast()`.

        Args:
            key: a JAX key or an integer, for new draws.
            n: the number of new draws.

        Returns:
            (draws, rows), with a column for each row of `nowcast()`.
        """
        if key is None and n is None:
            draws = self._final_counts.copy()
        else:
            draws = self._simulate(key, whole_number(n, "n") if n else None)
        return draws.reshape(len(draws), -1)

    def expected(self, level: IntervalLevels = 0.9) -> Any:
        """Summarize the expected final count λ, with the cases that lack a reference date."""
        return self._table(np.exp(self._path("expected")), level)

    def rt(self, level: IntervalLevels = 0.9) -> Any:
        """Summarize the reproduction number; without a generation time, a step's growth factor."""
        return self._table(np.exp(self._path("growth")), level)

    def growth_rate(self, level: IntervalLevels = 0.9) -> Any:
        """Summarize the daily change in the log of the latent count."""
        return self._table(self._path("rate"), level)

    def missing_share(self, level: IntervalLevels = 0.9) -> Any:
        """Summarize the share of each date's count that is reported without its reference date.

        Raises:
            ValueError: if the fit was given no formula for `missing`.
        """
        if "missing" not in self._model.predictors:
            raise ValueError(
                'This fit has no model of missing dates. Pass missing="~ 1" to nowcast.'
            )
        return self._table(expit(self._path("missing")), level)

    def delay_distribution(self, level: IntervalLevels = 0.9) -> Any:
        """Summarize the probability of each delay, with all hazards and closed dates.

        Returns:
            A table with a row for each group, reference date and `delay` in days.
        """
        triangle = self._triangle
        group_count, date_count, delay_count = triangle.counts.shape
        draws = self._delay_draws()
        defer_closed(draws, is_closed(triangle.report_dates[None], triangle.closed))

        days = np.repeat(triangle.days, delay_count)
        delays = np.tile(triangle.lags, (group_count, date_count))
        by_row = draws.reshape(len(draws), group_count, -1)
        return self._table_of_rows(days, by_row, level, {"delay": delays})

    def _document(self, rows: bool) -> Document:
        return {
            **super()._document(rows),
            **write_nowcast(self._model, self._triangle, rows and self._has_rows),
            "type": "nowcast",
            "table": write_calendar(self._calendar),
            "calibration": self._spread,
        }

    @classmethod
    def _restored(cls, document: Document, priors: PriorReader) -> Self:
        general = ModelFit._restored(document, priors)
        model, triangle = read_nowcast(document, priors)
        return cls(
            general._posterior,
            general._hyper,
            general._latent,
            model,
            _calendar=read_calendar(document["table"]),
            _triangle=triangle,
            _spread=document["calibration"],
        )

    def _describe(self, level: float) -> list[str]:
        triangle = self._triangle
        steps = triangle.steps

        dates = f"{len(triangle.days)} reference dates"
        if steps.size > 1:
            dates += f" in steps of {steps.size} days"
        if len(triangle.groups) > 1:
            dates = f"{len(triangle.groups)} groups, {dates}"

        family = self._model.delay or "hazard-only"
        delays = f"{family} delays of {steps.first_lag} to {triangle.lags[-1]} days"
        if steps.lag_size > 1:
            delays += f" in steps of {steps.lag_size}"

        lines = [
            f"Nowcast as of {self._calendar.show(triangle.now)}: {dates}, {delays}",
            f"{triangle.late_share:.1%} of the counts came later and are left out",
        ]
        if self._spread is not None:
            spreads = ", ".join(f"{sd:.2f}" for sd in self._spread)
            lines.append(f"calibrated: what is unreported has a further log-scale sd of {spreads}")
        return lines

    def _draw_group(self, ax: Axes, group: int, level: float) -> None:
        triangle = self._triangle
        label = triangle.groups[group]
        dates = self._calendar.dates(triangle.days)
        as_of: Any = self._calendar.dates(triangle.now)
        table = self._calendar.columns(triangle.days, label, self._final_counts[:, group], level)

        bar_width = 0.8 * triangle.steps.size
        ax.bar(dates, triangle.observed[group], bar_width, color="0.8", label="reported so far")
        band_label = f"nowcast and {level:.0%} interval"
        band(ax, dates, table["median"], table["lower"], table["upper"], label=band_label)
        ax.axvline(as_of, color="0.4", linewidth=0.8, linestyle=":", label=f"as of {as_of}")

        ax.set(title="" if label is None else str(label), ylabel="count")
        ax.tick_params(axis="x", labelrotation=30)

    def plot(self, *, level: float = 0.9) -> Figure:
        """Draw what is reported so far and the nowcast, in a panel for each group.

        Returns:
            The Matplotlib figure.
        """
        group_count = len(self._triangle.groups)
        figure, axes = figure_and_axes(group_count, columns=min(group_count, 3))
        for group, ax in enumerate(axes):
            self._draw_group(ax, group, level)

        # Above the panels, since the bars can fill any corner of them.
        handles, _ = axes[0].get_legend_handles_labels()
        figure.legend(
            handles=handles, loc="outside upper center", ncols=3, frameon=False, fontsize=8
        )
        return figure
