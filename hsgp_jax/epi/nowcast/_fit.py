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
from ...reporting._plot import Figure, band, figure_and_axes
from ...saving._archive import Document
from ...saving._priors import PriorReader
from .._calendar import Calendar, Levels
from .._count_fit import CountFit
from .._format import TABLE, read_table
from .._gauss_newton import is_elementwise
from ._calibration import estimate_spread
from ._checks import misfit_warnings
from ._closures import deferred, is_closed
from ._format import read_nowcast, write_nowcast
from ._model import DELAY_SD
from ._triangle import Triangle

_DELAY_DRAWS = 500


@dataclass(frozen=True, eq=False, repr=False)
class NowcastFit(CountFit):
    """A nowcast. Tables are of the kind that was passed in, by group and then by date."""

    _calendar: Calendar
    _triangle: Triangle
    # For each group, the sd of the log of a factor on all that is unreported; if calibrated.
    _spread: np.ndarray | None

    @property
    def late_share(self) -> float:
        """The share of the counts that comes later than `max_delay`, and is left out.

        Each delay is judged on the dates old enough to show it.
        """
        return self._triangle.late_share

    def _log_means(self, index: np.ndarray, z: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """(draws, cells), for a flag on each cell of the triangle."""
        groups, dates, delays = np.nonzero(cells)
        return self._output("cells", index, z, 0 * groups, groups, dates, delays)

    def _simulate(self, key: Key, n: int | None, shock: np.ndarray | None = None) -> np.ndarray:
        """(draws, groups, dates). `shock` is each draw's standard normal, for the calibration."""
        triangle = self._triangle
        rng = generator(key)
        index, z = self._sample(int(rng.integers(2**31)), n)
        if not triangle.unseen.any():
            return np.tile(triangle.observed, (len(z), 1, 1))
        logs = self._log_means(index, z, triangle.unseen)
        (groups, dates, _) = triangle.unseen.nonzero()
        # Groups share their reporting system, so they err together.
        shock = rng.normal(size=(len(z), 1)) if shock is None else shock
        logs += shock * (0 if self._spread is None else self._spread[groups])
        means = np.exp(np.minimum(logs, 600))
        phi = self._posterior.hyper.get("phi")
        if phi is not None:
            # A negative binomial is a Poisson with a gamma mean, and Poissons add up.
            means *= rng.standard_gamma(phi[index, None], means.shape) / phi[index, None]
        totals = np.tile(triangle.observed, (len(z), 1, 1))
        starts = np.flatnonzero(np.diff(groups * totals.shape[2] + dates, prepend=-1))
        unreported = Poisson._draw(rng, np.add.reduceat(means, starts, axis=1))
        totals[:, groups[starts], dates[starts]] += unreported
        return totals

    @cached_property
    def _nowcast(self) -> np.ndarray:
        return self._simulate(self._posterior.seed, None)

    @cached_property
    def _draws(self) -> tuple[np.ndarray, np.ndarray]:
        return self._sample(int(generator(self._posterior.seed).integers(2**31)))

    def _path(self, name: str) -> np.ndarray:
        """(draws, groups, dates) of one output."""
        dates = len(self._triangle.days)
        dates = len(self._model.clock.growing(dates)) if name in ("growth", "rate") else dates
        return self._output(name, *self._draws, slice(None), slice(dates))

    @cached_property
    def _derived(self) -> dict[str, np.ndarray]:
        (index, z) = self._sample()
        hyper = self._posterior.hyper
        weights = self._weights(z)
        values = {n: weights[n] for n in (DELAY_SD, "log_initial") if n in weights}
        for predictor in self._model.predictors.values():
            draws = predictor.design.coefficient_values(hyper, index, weights[predictor.name])
            named = zip(predictor.design.coefficients, draws.T, strict=True)
            values |= {name: column for name, column in named if name not in hyper}
        return dict(sorted(values.items()))

    def _checked(self, calibrate: bool | None, where: str) -> Self:
        """With its calibration and its warnings, which begin with `where`.

        A `calibrate` of None does what can be done, and says nothing.
        """
        evidence = self._padded, self._posterior, self._triangle
        spread = None
        notes = misfit_warnings(*evidence, self._calendar)
        if calibrate or (calibrate is None and is_elementwise(self._padded.problem)):
            spread, caveat = estimate_spread(*evidence)
            if calibrate and caveat:
                notes.append(caveat)
        posterior = self._posterior.with_warnings(*(where + note for note in notes))
        return self._with(_posterior=posterior, _spread=spread)

    def _delay_draws(self) -> np.ndarray:
        """(draws, groups, dates, delays): the probability of each delay, but for closures."""
        shape = self._triangle.counts.shape
        logs = self._log_means(*self._sample(n=_DELAY_DRAWS), np.ones(shape, bool))
        return softmax(logs.reshape(-1, *shape), axis=-1)

    def _by_group(self, days: np.ndarray, draws: np.ndarray, level: Levels, more: Params) -> Any:
        """A table, from (draws, groups, rows) and further columns that are (groups, rows)."""
        parts = [
            self._calendar.columns(days, group, draws[:, g], level, **take(more, g))
            for g, group in enumerate(self._triangle.groups)
        ]
        return self._calendar.table(parts)

    def _table(self, draws: np.ndarray, level: Levels, **more: np.ndarray) -> Any:
        """A table of summaries, from (draws, groups, dates up to the last reference date)."""
        triangle = self._triangle
        days = triangle.days[-1] + triangle.steps.size * np.arange(1 - draws.shape[2], 1)
        return self._by_group(days, draws, level, more)

    def nowcast(self, level: Levels = 0.9) -> Any:
        """Each date's count at `max_delay`: what is `observed`, plus what is predicted."""
        return self._table(self._nowcast, level, observed=self._triangle.observed)

    def nowcast_draws(self, key: Key = None, n: int | None = None) -> np.ndarray:
        """Joint draws of the nowcast: (draws, rows), with the rows of `nowcast()`."""
        fresh = key is not None or n is not None
        draws = self._simulate(key, n and whole_number(n, "n")) if fresh else self._nowcast
        return draws.reshape(len(draws), -1).copy()

    def expected(self, level: Levels = 0.9) -> Any:
        """The expected final count λ, with those that lack a reference date."""
        return self._table(np.exp(self._path("expected")), level)

    def rt(self, level: Levels = 0.9) -> Any:
        """The reproduction number; without a generation time, the growth factor of a step."""
        return self._table(np.exp(self._path("growth")), level)

    def growth_rate(self, level: Levels = 0.9) -> Any:
        """The daily change in the log of the latent count."""
        return self._table(self._path("rate"), level)

    def missing_share(self, level: Levels = 0.9) -> Any:
        """The share of each date's count that is reported without its reference date."""
        if "missing" not in self._model.predictors:
            raise ValueError(
                'This fit has no model of missing dates. Pass missing="~ 1" to nowcast.'
            )
        return self._table(expit(self._path("missing")), level)

    def delay_distribution(self, level: Levels = 0.9) -> Any:
        """The probability of each `delay` in days, by reference date, with hazards and closures."""
        triangle = self._triangle
        shape = triangle.counts.shape
        draws = deferred(self._delay_draws(), is_closed(triangle.reported[None], triangle.closed))
        days, delays = (a.ravel() for a in np.meshgrid(triangle.days, triangle.lags, indexing="ij"))
        by_cell = draws.reshape(len(draws), shape[0], -1)
        return self._by_group(days, by_cell, level, {"delay": np.tile(delays, (shape[0], 1))})

    def _document(self, rows: bool) -> Document:
        model = write_nowcast(self._model, self._triangle, rows and self._has_rows)
        more = {
            "type": "nowcast",
            "table": TABLE.write(self._calendar),
            "calibration": self._spread,
        }
        return super()._document(rows) | model | more

    @classmethod
    def _restored(cls, document: Document, priors: PriorReader) -> Self:
        fit = ModelFit._restored(document, priors)
        (model, triangle) = read_nowcast(document, priors)
        more = read_table(document["table"]), triangle, document["calibration"]
        return cls(fit._posterior, fit._hyper, fit._latent, model, *more)

    def _describe(self, level: float) -> list[str]:
        triangle = self._triangle
        model = self._model
        groups = f"{len(triangle.groups)} groups, " * (len(triangle.groups) > 1)
        steps = triangle.steps
        lines = [
            f"Nowcast as of {self._calendar.show(triangle.now)}: {groups}{len(triangle.days)} "
            f"reference dates{f' in steps of {steps.size} days' * (steps.size > 1)}, "
            f"{model.delay or 'hazard-only'} delays of {steps.first_lag} to {triangle.lags[-1]} "
            f"days{f' in steps of {steps.lag_size}' * (steps.lag_size > 1)}",
            f"{triangle.late_share:.1%} of the counts came later and are left out",
        ]
        if self._spread is not None:
            spreads = ", ".join(f"{sd:.2f}" for sd in self._spread)
            lines.append(f"calibrated: what is unreported has a further log-scale sd of {spreads}")
        return lines

    def plot(self, *, level: float = 0.9) -> Figure:
        """Draw what is reported so far and the nowcast, for each group, and return the figure."""
        triangle = self._triangle
        calendar = self._calendar
        figure, axes = figure_and_axes(len(triangle.groups), columns=min(len(triangle.groups), 3))
        dates = calendar.dates(triangle.days)
        for g, (group, ax) in enumerate(zip(triangle.groups, axes, strict=True)):
            columns = calendar.columns(triangle.days, group, self._nowcast[:, g], level)
            width = 0.8 * triangle.steps.size
            ax.bar(dates, triangle.observed[g], width, color="0.8", label="reported so far")
            median, lower, upper = (columns[name] for name in ("median", "lower", "upper"))
            band(ax, dates, median, lower, upper, label=f"nowcast and {level:.0%} interval")
            as_of = calendar.dates(triangle.now)
            ax.axvline(as_of, color="0.4", linewidth=0.8, linestyle=":", label=f"as of {as_of}")
            ax.set(title="" if group is None else str(group), ylabel="count")
            ax.tick_params(axis="x", labelrotation=30)
        axes[0].legend(frameon=False, fontsize=8)
        return figure
