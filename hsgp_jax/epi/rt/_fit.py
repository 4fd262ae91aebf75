"""The results of `estimate_rt`."""

import abc
import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, Self, TypeAlias

import numpy as np

from ..._arrays import Params, take, whole_number
from ...inference._compile import in_float64
from ...inference._fit import Fit, Text, tails
from ...inference._format import read_posterior, write_posterior
from ...inference._posterior import Key, generator
from ...likelihoods._family import family_named
from ...priors._space import Space
from ...reporting._plot import Figure
from ...saving._archive import Document
from ...saving._priors import PriorReader
from .._calendar import Calendar, IntervalLevels, weekday
from .._count_fit import CountFit, capped_exp, new_seed
from .._format import read_calendar, write_calendar
from .._uncertain import daily_probabilities
from ._format import read_rt, write_rt
from ._plot import PANELS, RegionCurves, plot_regions
from ._series import CountSeries
from ._windows import is_within, joined_series, owned_days, paired_order

# Each draw's component of the posterior, and its weights.
_Sample: TypeAlias = tuple[np.ndarray, np.ndarray]


def _summary_line(name: str, quantiles: Any, digits: str) -> str:
    lower, median, upper = quantiles
    return f"  {name:<16}{median:{digits}} ({lower:{digits}}, {upper:{digits}})"


def _doubling_line(rates: np.ndarray) -> str:
    """Describe the doubling or halving time, from the lower, median and upper growth rates."""
    is_growing = rates[1] > 0
    speeds = rates if is_growing else -rates
    days = sorted(math.log(2) / speed if speed > 0 else math.inf for speed in speeds)
    return _summary_line("doubling time" if is_growing else "halving time", days, ".1f") + " days"


class _RtResults(abc.ABC):
    """The tables and draws of one region or several."""

    @abc.abstractmethod
    def _region_fits(self) -> list["RtFit"]: ...

    def _table(self, name: str, level: IntervalLevels) -> Any:
        fits = self._region_fits()
        return fits[0]._calendar.table([fit._columns(name, level) for fit in fits])

    def _joint_draws(self, name: str, key: Key, n: int | None) -> np.ndarray:
        if key is None and n is None:
            by_region = [fit._path(name) for fit in self._region_fits()]
        else:
            rng = generator(key)
            n = None if n is None else whole_number(n, "n")
            by_region = [fit._fresh_path(name, rng, n) for fit in self._region_fits()]

        draw_count = min(len(draws) for draws in by_region)
        return np.hstack([draws[:draw_count] for draws in by_region], dtype=float)

    def rt(self, level: IntervalLevels = 0.9) -> Any:
        """Summarize the reproduction number by date of infection, the horizon included.

        Args:
            level: the probability of the central interval, or a list of several.

        Returns:
            A table with a row for each region and day: the date, any region, `mean`, `median`,
            `lower` and `upper`. Several levels give `lower_50`, `upper_50` and so on.
        """
        return self._table("rt", level)

    def rt_draws(self, key: Key = None, n: int | None = None) -> np.ndarray:
        """Draw whole paths of R. With no argument, these are the draws behind `rt()`.

        Args:
            key: a JAX key or an integer, for new draws.
            n: the number of new draws.

        Returns:
            (draws, rows), with a column for each row of `rt()`.
        """
        return self._joint_draws("rt", key, n)

    def latest(self, level: IntervalLevels = 0.9) -> Any:
        """Summarize each region on its last date.

        Returns:
            A table with a row for each region. It has the columns of `rt()`, the
            `probability_above_1`, and the `doubling_time` and `halving_time` in days at the median
            growth rate. The time that does not apply is NaN.
        """
        fits = self._region_fits()
        return fits[0]._calendar.table([fit._latest_columns(level) for fit in fits])

    def infections(self, level: IntervalLevels = 0.9) -> Any:
        """Summarize the infections that will be reported, with any imported ones.

        Returns:
            A table like `rt()`, by date of infection.
        """
        return self._table("infections", level)

    def reports(self, level: IntervalLevels = 0.9) -> Any:
        """Predict the daily counts once they are complete, with their noise.

        Returns:
            A table like `rt()`, by date of report.
        """
        return self._table("reports", level)

    def report_draws(self, key: Key = None, n: int | None = None) -> np.ndarray:
        """Draw whole paths of reports. With no argument, these are the draws behind `reports()`.

        Add their columns up for weekly totals.

        Args:
            key: a JAX key or an integer, for new draws.
            n: the number of new draws.

        Returns:
            (draws, rows), with a column for each row of `reports()`.
        """
        return self._joint_draws("reports", key, n)

    def growth_rate(self, level: IntervalLevels = 0.9) -> Any:
        """Summarize the daily change in log infections.

        Returns:
            A table like `rt()`.
        """
        return self._table("growth", level)


@dataclass(frozen=True, eq=False, repr=False)
class RtFit(_RtResults, CountFit):
    """R, infections and reports for one region, as `estimate_rt` returns them.

    Tables are of the kind that was passed in. If a long series was fitted in windows, the tables
    and their draws cover all of it, while `params`, `draws`, `model` and `log_marginal_likelihood`
    are those of the last window.

    Example:
        day = np.arange(40)
        cases = np.random.default_rng(0).poisson(50 * np.exp(0.03 * day))
        fit = hs.epi.estimate_rt({"date": day, "confirm": cases}, [0, 0.3, 0.4, 0.3])
        today = fit.latest()
        paths = fit.rt_draws()  # (2000, 47), with a week's forecast
    """

    _calendar: Calendar
    _series: CountSeries  # of the last window, like the posterior and the model
    _region: Any
    _future: str
    _earlier_windows: tuple["RtFit", ...] = ()

    def _region_fits(self) -> list["RtFit"]:
        return [self]

    def _after(self, earlier: list["RtFit"]) -> Self:
        """Return this window's fit joined to `earlier` ones, whose warnings it records too."""
        windows: list[RtFit] = [*earlier, self]
        notes = [note for fit in windows for note in fit._posterior.warnings]
        posterior = replace(
            self._posterior,
            converged=all(fit.converged for fit in windows),
            warnings=tuple(dict.fromkeys(notes)),
        )
        return self._with(_posterior=posterior, _earlier_windows=tuple(earlier))

    @property
    def _windows(self) -> list["RtFit"]:
        return [*self._earlier_windows, self]

    @property
    def _horizon(self) -> int:
        return self._model.length - self._series.days

    @cached_property
    def _owned_days(self) -> list[range]:
        return owned_days([window._series for window in self._windows], self._horizon)

    @cached_property
    def _whole_series(self) -> CountSeries:
        return joined_series([window._series for window in self._windows])

    @property
    def _days(self) -> np.ndarray:
        """The days that have results, in all the windows."""
        return np.arange(self._owned_days[0].start, self._owned_days[-1].stop)

    @property
    def _is_linearized(self) -> bool:
        # A tangent would not stop at the population.
        return super()._is_linearized and self._model.population is None

    @cached_property
    def _default_sample(self) -> _Sample:
        return self._sample()

    def _window_path(self, name: str, sample: _Sample, days: range) -> np.ndarray:
        """Return (draws, days) of one of the model's outputs, in this window and its own units."""
        first = self._series.first
        values = self._output(name, *sample, slice(days.start - first, days.stop - first))
        return values if name == "growth" else capped_exp(values)

    def _window_reports(self, sample: _Sample, days: range, rng: np.random.Generator) -> np.ndarray:
        """Return (draws, days) of counts, with the weekday effect, their noise and any imports."""
        components, z = sample
        means = self._window_path("reports", sample, days)

        weekday_weights = self._named_weights(z).get("weekday")
        if weekday_weights is not None:
            effects = weekday_weights / weekday_weights.mean(axis=1, keepdims=True)
            means = means * effects[:, weekday(np.array(days))]

        family = family_named(self._model.likelihood)
        params = take(self._posterior.hyper, components[:, None])
        local = family._draw(rng, means, **family._keywords(params))

        imports = self._model.imports
        if imports is None:
            return local
        imported_means = imports.reports[np.array(days) - self._series.first]
        return local + rng.poisson(imported_means, local.shape)

    def _paired(self, samples: list[_Sample]) -> list[_Sample]:
        """Reorder each earlier window's draws, so that R keeps its rank across every seam."""
        windows = self._windows
        paired = list(samples)
        for i in reversed(range(len(windows) - 1)):
            seam = self._owned_days[i + 1][:1]
            own_r = windows[i]._window_path("rt", paired[i], seam)
            next_r = windows[i + 1]._window_path("rt", paired[i + 1], seam)
            paired[i] = take(paired[i], paired_order(own_r[:, 0], next_r[:, 0]))
        return paired

    def _joined_path(
        self, name: str, samples: list[_Sample], rng: np.random.Generator
    ) -> np.ndarray:
        """Return (draws, days) of one result, from a sample of each window."""
        parts = []
        for window, sample, days in zip(self._windows, samples, self._owned_days, strict=True):
            if name == "reports":
                parts.append(window._window_reports(sample, days, rng))
            else:
                parts.append(window._window_path(name, sample, days))
        return np.hstack(parts)

    @cached_property
    def _default_samples(self) -> list[_Sample]:
        earlier = [window._sample() for window in self._earlier_windows]
        return self._paired([*earlier, self._default_sample])

    @cached_property
    def _paths(self) -> dict[str, np.ndarray]:
        return {}

    def _path(self, name: str) -> np.ndarray:
        """Return the (draws, days) behind one of the tables."""
        if name not in self._paths:
            rng = generator(self._posterior.seed + 1)
            self._paths[name] = self._joined_path(name, self._default_samples, rng)
        return self._paths[name]

    def _fresh_path(self, name: str, rng: np.random.Generator, n: int | None) -> np.ndarray:
        samples = [window._sample(new_seed(rng), n) for window in self._windows]
        return self._joined_path(name, self._paired(samples), rng)

    @cached_property
    def _derived(self) -> dict[str, np.ndarray]:
        first_day = range(self._series.first, self._series.first + 1)
        first_r = self._window_path("rt", self._default_sample, first_day)
        weights = self._named_weights(self._default_sample[1])

        derived = {"R1": first_r[:, 0], "i0": weights["i0"]}
        if "weekday" in weights:
            derived["weekday"] = weights["weekday"] / weights["weekday"].sum(axis=1, keepdims=True)
        return derived

    def _columns(self, name: str, level: IntervalLevels) -> dict[str, np.ndarray]:
        return self._calendar.columns(self._days, self._region, self._path(name), level)

    def _on_last_date(self, name: str) -> np.ndarray:
        return self._path(name)[:, self._whole_series.days - 1]

    def _latest_columns(self, level: IntervalLevels) -> dict[str, np.ndarray]:
        last_date = self._days[[self._whole_series.days - 1]]
        r = self._on_last_date("rt")[:, None]
        rate = np.median(self._on_last_date("growth"), keepdims=True)
        days_to_double = math.log(2) / np.maximum(np.abs(rate), 1e-300)

        columns = self._calendar.columns(last_date, self._region, r, level)
        columns["probability_above_1"] = np.mean(r > 1, axis=0)
        columns["doubling_time"] = np.where(rate > 0, days_to_double, np.nan)
        columns["halving_time"] = np.where(rate > 0, np.nan, days_to_double)
        return columns

    def _report_delay(self, with_truncation: bool = False) -> np.ndarray:
        """Return the daily probabilities of the whole delay from an infection to its report."""
        delays = list(self._model.delays)
        if with_truncation and self._model.truncation is not None:
            delays.append(self._model.truncation)

        estimate = self._posterior.estimate
        with in_float64():
            parts = [np.asarray(daily_probabilities(delay, estimate)) for delay in delays]
        return reduce(np.convolve, parts)

    def _observations(self) -> np.ndarray:
        return self._whole_series.counts

    def _pointwise(self) -> np.ndarray:
        parts = []
        for window, days in zip(self._windows, self._owned_days, strict=True):
            parts.append(CountFit._pointwise(window)[:, is_within(window._series.dates, days)])
        return np.hstack(parts)

    def _document(self, rows: bool) -> Document:
        document = write_rt(self._model, self._series, rows) | {
            "type": "estimate_rt",
            "table": write_calendar(self._calendar),
            "region": self._region,
            "future": self._future,
            "posterior": write_posterior(self._posterior),
        }
        if self._earlier_windows:
            document["earlier_windows"] = [fit._document(rows) for fit in self._earlier_windows]
        return document

    @classmethod
    def _restored(cls, document: Document, priors: PriorReader) -> Self:
        model, series = read_rt(document, priors)
        earlier = [cls._restored(window, priors) for window in document.get("earlier_windows", ())]
        calendar = read_calendar(document["table"])
        for window in earlier:
            calendar.require_span(window._series.first, series.first)

        return cls(
            read_posterior(document["posterior"]),
            Space.of(model.hyperparameters()),
            Space.of(model.weights()),
            model,
            _calendar=calendar,
            _series=series,
            _region=document["region"],
            _future=document["future"],
            _earlier_windows=tuple(earlier),
        )

    def _describe(self, level: float) -> list[str]:
        series = self._whole_series
        last_date = self._calendar.show(series.first + series.days - 1)
        low, high = tails(level)

        def quantiles(name: str) -> np.ndarray:
            return np.quantile(self._on_last_date(name), [low, 0.5, high])

        lines = [
            f"{len(series.counts)} counts over {series.days} days; forecast of {self._horizon} "
            f'days with future="{self._future}"',
            f"On {last_date}, median and {level:.0%} interval:",
            _summary_line("R", quantiles("rt"), ".2f"),
            _summary_line("infections", quantiles("infections"), ".0f"),
            _summary_line("growth rate", quantiles("growth"), ".3f"),
            _doubling_line(quantiles("growth")),
            f"  {'P(R > 1)':<16}{np.mean(self._on_last_date('rt') > 1):.2f}",
        ]
        if self._earlier_windows:
            lines.append(
                f"The days were fitted in {len(self._windows)} windows. The parameters are those "
                f"of the last, from {self._calendar.show(self._series.first)}."
            )
        return lines

    def _curves(self, level: float) -> RegionCurves:
        series = self._whole_series
        reported_by = np.cumsum(self._report_delay(with_truncation=True))
        # R counts as only partly informed until this share of a day's infections has been reported.
        informed_share = 0.9
        lag = np.searchsorted(reported_by, informed_share)
        return RegionCurves(
            label=self._region,
            series=series,
            dates=self._calendar.dates(self._days),
            tables={name: self._columns(name, level) for name in PANELS},
            last_informed=max(int(series.ends[-1] - lag), 0),
        )

    def plot(self, *, level: float = 0.9) -> Figure:
        """Draw reports, infections and R, with the forecast dashed and the uncertain end shaded.

        Returns:
            The Matplotlib figure.
        """
        return plot_regions([self._curves(level)], level)


@dataclass(frozen=True, eq=False, repr=False)
class RegionalRtFit(_RtResults, Fit):
    """The fits of several regions, as `estimate_rt` returns them with `by`.

    Tables hold one region after another. `params` and `draws` have an axis of regions.

    Attributes:
        regions: the `RtFit` of each region, by its label.
        failures: the reason why each of the other regions could not be fitted, by its label.

    Example:
        cases = np.random.default_rng(0).poisson(50, 60)
        data = {"date": np.arange(60) % 30, "confirm": cases, "town": ["a"] * 30 + ["b"] * 30}
        fit = hs.epi.estimate_rt(data, [0, 0.3, 0.4, 0.3], by="town")
        today = fit.latest()  # a row for each town
        one_town = fit.regions["a"].rt()
    """

    regions: dict[Hashable, RtFit]
    failures: dict[Hashable, str]

    @classmethod
    def _of(cls, regions: dict[Hashable, RtFit], failures: dict[Hashable, str]) -> Self:
        first = next(iter(regions.values()))
        return cls(first._posterior, first._hyper, regions, failures)

    def _region_fits(self) -> list[RtFit]:
        return list(self.regions.values())

    @property
    def converged(self) -> bool:
        """Whether every fitted region converged."""
        return all(fit.converged for fit in self._region_fits())

    @property
    def log_marginal_likelihood(self) -> float:
        """The sum over the fitted regions."""
        return sum(fit.log_marginal_likelihood or 0.0 for fit in self._region_fits())

    @property
    def model(self) -> dict[Any, Any]:
        """Each region's model, by its label."""
        return {label: fit.model for label, fit in self.regions.items()}

    @cached_property
    def params(self) -> Params:
        """The (regions, ...) estimates of each parameter that all regions have, by its name."""
        fits = self._region_fits()
        shared = [name for name in fits[0].params if all(name in fit.params for fit in fits)]
        return {name: np.array([fit.params[name] for fit in fits]) for name in shared}

    @cached_property
    def draws(self) -> dict[str, np.ndarray]:
        """The (chains, draws, regions, ...) draws of each of the `params`, by its name."""
        fits = self._region_fits()
        return {name: np.stack([fit.draws[name] for fit in fits], axis=2) for name in self.params}

    def _pointwise(self) -> np.ndarray:
        return np.hstack([fit._pointwise() for fit in self._region_fits()])

    def _observations(self) -> np.ndarray:
        return np.concatenate([fit._observations() for fit in self._region_fits()])

    def _statistics(self) -> dict[str, np.ndarray]:
        """A joint draw diverged if any region's did, and its energy and steps are their sums."""
        joint: Params = {}
        by_region = {}
        for name in self._posterior.statistics:
            values = np.stack([fit._statistics()[name] for fit in self._region_fits()], axis=2)
            joint[name] = values.any(axis=2) if values.dtype == bool else values.sum(axis=2)
            by_region[f"{name}_by_region"] = values
        return joint | by_region

    def _document(self, rows: bool) -> Document:
        return {
            "type": "estimate_rt_by_region",
            "regions": [fit._document(rows) for fit in self._region_fits()],
            "failures": list(self.failures.items()),
        }

    @classmethod
    def _restored(cls, document: Document, priors: PriorReader) -> Self:
        fits = [RtFit._restored(region, priors) for region in document["regions"]]
        return cls._of({fit._region: fit for fit in fits}, dict(document["failures"]))

    def summary(self, level: float = 0.9) -> str:
        """Return each region's summary, and the reason for each failure."""
        parts = [f"== {label} ==\n{fit.summary(level)}" for label, fit in self.regions.items()]
        parts += [f"== {label} ==\nFAILED: {reason}" for label, reason in self.failures.items()]
        return Text("\n\n".join(parts))

    def plot(self, *, level: float = 0.9) -> Figure:
        """Draw the first six regions side by side. `fit.regions[label].plot()` draws any one.

        Returns:
            The Matplotlib figure.
        """
        # More columns of panels could not be read.
        fits = self._region_fits()[:6]
        return plot_regions([fit._curves(level) for fit in fits], level)
