"""The results of `estimate_rt`."""

import abc
import math
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, Self

import numpy as np

from ..._arrays import Params, take, whole_number
from ...inference._compile import in_float64
from ...inference._fit import Fit, Text, tails
from ...inference._format import read_posterior, write_posterior
from ...inference._posterior import Key, generator
from ...likelihoods._family import family_named
from ...priors._space import Space
from ...reporting._plot import Axes, Figure, band, figure_and_axes
from ...saving._archive import Document
from ...saving._priors import PriorReader
from .._calendar import Calendar, Levels, weekday
from .._count_fit import CountFit
from .._format import TABLE, read_table
from .._uncertain import Delay, probabilities
from ._format import read_rt, write_rt
from ._series import Series

# R counts as only partly informed until this share of a day's infections has been reported.
_INFORMED = 0.9


def _side_by_side(draws: list[np.ndarray]) -> np.ndarray:
    count = min(map(len, draws))
    return np.hstack([each[:count] for each in draws], dtype=float)


class _Tables(abc.ABC):
    @abc.abstractmethod
    def _parts(self) -> list["RtFit"]: ...

    def _table(self, name: str, level: Levels) -> Any:
        parts = self._parts()
        return parts[0]._calendar.table([part._columns(name, level) for part in parts])

    def rt(self, level: Levels = 0.9) -> Any:
        """The reproduction number by date of infection, the horizon included."""
        return self._table("rt", level)

    def rt_draws(self, key: Key = None, n: int | None = None) -> np.ndarray:
        """Joint draws of R: (draws, rows), with the rows of `rt()`.

        With no argument they are the draws behind that table.
        """
        if key is None and n is None:
            draws = [part._path("rt") for part in self._parts()]
        else:
            rng = generator(key)
            n = None if n is None else whole_number(n, "n")
            samples = [(part, part._sample(int(rng.integers(2**31)), n)) for part in self._parts()]
            draws = [part._of_draws("rt", *sample) for part, sample in samples]
        return _side_by_side(draws)

    def latest(self, level: Levels = 0.9) -> Any:
        """A row for each region, on its last date.

        It has R as in `rt()`, the `probability_above_1`, and the `doubling_time` and
        `halving_time` in days at the median growth rate. The one that does not apply is NaN.
        """
        parts = self._parts()
        return parts[0]._calendar.table([part._latest(level) for part in parts])

    def infections(self, level: Levels = 0.9) -> Any:
        """The infections that will be reported, by date of infection, with any imported ones."""
        return self._table("infections", level)

    def reports(self, level: Levels = 0.9) -> Any:
        """Posterior predictive daily counts, by date of report, once they are complete."""
        return self._table("reports", level)

    def report_draws(self, key: Key = None, n: int | None = None) -> np.ndarray:
        """Joint draws of the reports: (draws, rows), with the rows of `reports()`.

        Add its columns up for weekly totals. With no argument they are the draws behind that table.
        """
        if key is None and n is None:
            draws = [part._path("reports") for part in self._parts()]
        else:
            rng = generator(key)
            n = None if n is None else whole_number(n, "n")
            draws = [part._simulate(rng, n) for part in self._parts()]
        return _side_by_side(draws)

    def growth_rate(self, level: Levels = 0.9) -> Any:
        """The daily change in log infections."""
        return self._table("growth", level)


@dataclass(frozen=True, eq=False, repr=False)
class RtFit(_Tables, CountFit):
    """R, infections and reports for one region. Tables are of the kind that was passed in."""

    _calendar: Calendar
    _series: Series
    _group: Any
    _future: str

    def _parts(self) -> list["RtFit"]:
        return [self]

    @property
    def _horizon(self) -> int:
        return self._model.length - self._series.days

    @property
    def _linearized(self) -> bool:
        # A tangent would not stop at the population.
        return super()._linearized and self._model.population is None

    @cached_property
    def _draws(self) -> tuple[np.ndarray, np.ndarray]:
        return self._sample()

    @cached_property
    def _paths(self) -> dict[str, np.ndarray]:
        return {}

    def _path(self, name: str) -> np.ndarray:
        """(draws, days) of one output."""
        if name not in self._paths:
            path = self._of_draws(name, *self._draws)
            if name == "reports":
                path = self._reported(path, *self._draws, generator(self._posterior.seed + 1))
            self._paths[name] = path
        return self._paths[name]

    def _of_draws(self, name: str, index: np.ndarray, z: np.ndarray) -> np.ndarray:
        logs = self._output(name, index, z, slice(self._model.length))
        return logs if name == "growth" else np.exp(np.minimum(logs, 600))

    def _simulate(self, rng: np.random.Generator, n: int | None) -> np.ndarray:
        draws = self._sample(int(rng.integers(2**31)), n)
        return self._reported(self._of_draws("reports", *draws), *draws, rng)

    def _reported(
        self, means: np.ndarray, index: np.ndarray, z: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        if (shares := self._weights(z).get("weekday")) is not None:
            means = means * (shares / shares.mean(axis=1, keepdims=True))[:, weekday(self._days())]
        family = family_named(self._model.likelihood)
        imports = self._model.imports
        params = take(self._posterior.hyper, index[:, None])
        local = family._draw(rng, means, **family._keywords(params))
        return local if imports is None else local + rng.poisson(imports.reports, local.shape)

    @cached_property
    def _derived(self) -> dict[str, np.ndarray]:
        weights = self._weights(self._draws[1])
        derived = {"R1": self._path("rt")[:, 0], "i0": weights["i0"]}
        if "weekday" in weights:
            derived["weekday"] = weights["weekday"] / weights["weekday"].sum(axis=1, keepdims=True)
        return derived

    def _days(self) -> np.ndarray:
        return self._series.first + np.arange(self._model.length)

    def _columns(self, name: str, level: Levels) -> dict[str, np.ndarray]:
        return self._calendar.columns(self._days(), self._group, self._path(name), level)

    def _latest(self, level: Levels) -> dict[str, np.ndarray]:
        last = [self._series.days - 1]
        r = self._path("rt")[:, last]
        rate = np.median(self._path("growth")[:, last], axis=0)
        days = math.log(2) / np.maximum(np.abs(rate), 1e-300)
        return self._calendar.columns(self._days()[last], self._group, r, level) | {
            "probability_above_1": np.mean(r > 1, axis=0),
            "doubling_time": np.where(rate > 0, days, np.nan),
            "halving_time": np.where(rate > 0, np.nan, days),
        }

    def _delay(self, *more: Delay | None) -> np.ndarray:
        """The daily probabilities of the whole delay to a report, and of any `more` after it."""
        delays = [delay for delay in (*self._model.delays, *more) if delay is not None]
        with in_float64():
            parts = [np.asarray(probabilities(each, self._posterior.estimate)) for each in delays]
        return reduce(np.convolve, parts)

    def _last_informed(self) -> int:
        """The last day whose infections have nearly all been reported."""
        lag = np.searchsorted(np.cumsum(self._delay(self._model.truncation)), _INFORMED)
        return max(int(self._series.ends[-1] - lag), 0)

    def _document(self, rows: bool) -> Document:
        return write_rt(self._model, self._series, rows) | {
            "type": "estimate_rt",
            "table": TABLE.write(self._calendar),
            "region": self._group,
            "future": self._future,
            "posterior": write_posterior(self._posterior),
        }

    @classmethod
    def _restored(cls, document: Document, priors: PriorReader) -> Self:
        model, series = read_rt(document, priors)
        hyper = Space.of(model.hyperparameters())
        latent = Space.of(model.weights())
        more = read_table(document["table"]), series, document["region"], document["future"]
        return cls(read_posterior(document["posterior"]), hyper, latent, model, *more)

    def _observations(self) -> np.ndarray:
        return self._series.counts

    def _describe(self, level: float) -> list[str]:
        series = self._series
        (low, high) = tails(level)
        r, infections, rate = (
            self._path(name)[:, series.days - 1] for name in ("rt", "infections", "growth")
        )
        lower, median, upper = np.quantile(rate, [low, 0.5, high])
        sign = 1 if median > 0 else -1
        ends = sorted(
            math.log(2) / (sign * v) if sign * v > 0 else math.inf for v in (lower, median, upper)
        )

        def line(name: str, values: Any, digits: str) -> str:
            return f"  {name:<16}{values[1]:{digits}} ({values[0]:{digits}}, {values[2]:{digits}})"

        return [
            f"{len(series.counts)} counts over {series.days} days; forecast of {self._horizon} "
            f'days with future="{self._future}"',
            f"On {self._calendar.show(series.first + series.days - 1)}, median and {level:.0%} "
            "interval:",
            line("R", np.quantile(r, [low, 0.5, high]), ".2f"),
            line("infections", np.quantile(infections, [low, 0.5, high]), ".0f"),
            line("growth rate", (lower, median, upper), ".3f"),
            line("doubling time" if sign > 0 else "halving time", ends, ".1f") + " days",
            f"  {'P(R > 1)':<16}{np.mean(r > 1):.2f}",
        ]

    def _draw(self, axes: list[Axes], level: float) -> None:
        series = self._series
        dates = self._calendar.dates(self._days())
        middles = self._calendar.dates(self._days()[series.ends] - (series.lengths - 1) // 2)
        axes[0].plot(middles, series.reported / series.lengths, ".", color="0.3", label="reported")
        for ax, name, title in zip(
            axes, ("reports", "infections", "rt"), ("reports a day", "infections", "R"), strict=True
        ):
            columns = self._columns(name, level)
            parts: list[Any] = [(slice(series.days), {"label": f"median and {level:.0%} interval"})]
            parts += [
                (slice(series.days - 1, None), {"label": "forecast", "linestyle": "--"})
            ] * bool(self._horizon)
            for part, style in parts:
                middle, lower, upper = (columns[c][part] for c in ("median", "lower", "upper"))
                band(ax, dates[part], middle, lower, upper, **style)
            ax.axvline(dates[series.days - 1], color="0.6", linewidth=0.8)
            ax.set_ylabel(title)
        partly = dates[[self._last_informed(), series.days - 1]]
        for ax in axes[1:] if partly[0] < partly[1] else ():
            ax.axvspan(*partly, color="0.92", zorder=0, label="only partly informed")
        axes[2].axhline(1, color="0.4", linewidth=0.8)
        axes[2].tick_params(axis="x", labelrotation=30)
        axes[0].set_title("" if self._group is None else str(self._group))

    def plot(self, *, level: float = 0.9) -> Figure:
        """Draw reports, infections and R with the forecast set apart, and return the figure."""
        return _figure([self], level)


def _figure(fits: list[RtFit], level: float) -> Figure:
    figure, axes = figure_and_axes(3 * len(fits), columns=len(fits), sharex="col")
    for i, fit in enumerate(fits):
        fit._draw(axes[i :: len(fits)], level)
    of_r = axes[2 * len(fits) :]
    lows, highs = zip(*(ax.get_ylim() for ax in of_r), strict=True)
    for ax in of_r[1:]:
        ax.sharey(of_r[0])
    of_r[0].set_ylim(min(lows), max(highs))
    axes[0].legend(frameon=False, fontsize=8)
    if of_r[0].patches:
        of_r[0].legend(handles=of_r[0].patches, frameon=False, fontsize=8)
    return figure


@dataclass(frozen=True, eq=False, repr=False)
class RegionalRtFit(_Tables, Fit):
    """The fits of several regions. `params` and `draws` have an axis of regions, in their order.

    Attributes:
        regions: label → `RtFit`.
        failures: label → why that region could not be fitted.
    """

    regions: dict[Hashable, RtFit]
    failures: dict[Hashable, str]

    def _parts(self) -> list[RtFit]:
        return list(self.regions.values())

    @property
    def converged(self) -> bool:
        """Whether every fitted region converged."""
        return all(fit.converged for fit in self._parts())

    @property
    def log_marginal_likelihood(self) -> float:
        """The sum over the fitted regions."""
        return sum(fit.log_marginal_likelihood or 0.0 for fit in self._parts())

    @property
    def model(self) -> dict[Any, Any]:
        """Label → that region's model."""
        return {label: fit.model for label, fit in self.regions.items()}

    @cached_property
    def params(self) -> Params:
        """Name → (regions, ...), for the parameters that all regions have."""
        return {
            name: np.array([fit.params[name] for fit in self._parts()])
            for name in self._parts()[0].params
            if all(name in fit.params for fit in self._parts())
        }

    @cached_property
    def draws(self) -> dict[str, np.ndarray]:
        """Name → (chains, draws, regions, ...)."""
        return {
            name: np.stack([fit.draws[name] for fit in self._parts()], axis=2)
            for name in self.params
        }

    def _pointwise(self) -> np.ndarray:
        return np.concatenate([fit._pointwise() for fit in self._parts()], axis=1)

    def _observations(self) -> np.ndarray:
        return np.concatenate([fit._observations() for fit in self._parts()])

    def _document(self, rows: bool) -> Document:
        return {
            "type": "estimate_rt_by_region",
            "regions": [fit._document(rows) for fit in self._parts()],
            "failures": list(self.failures.items()),
        }

    @classmethod
    def _restored(cls, document: Document, priors: PriorReader) -> Self:
        fits = [RtFit._restored(region, priors) for region in document["regions"]]
        regions = {fit._group: fit for fit in fits}
        return cls(fits[0]._posterior, fits[0]._hyper, regions, dict(document["failures"]))

    def _statistics(self) -> dict[str, np.ndarray]:
        """A joint draw diverged if any region's did, and its energy and steps are their sums."""
        each = {
            name: np.stack([fit._statistics()[name] for fit in self._parts()], axis=2)
            for name in self._posterior.statistics
        }
        joint: Params = {
            name: v.any(axis=2) if v.dtype == bool else v.sum(axis=2) for name, v in each.items()
        }
        return joint | {f"{name}_by_region": values for name, values in each.items()}

    def summary(self, level: float = 0.9) -> str:
        """Each region's summary, and the reason for each failure."""
        parts = [f"== {label} ==\n{fit.summary(level)}" for label, fit in self.regions.items()]
        parts += [f"== {label} ==\nFAILED: {why}" for label, why in self.failures.items()]
        return Text("\n\n".join(parts))

    def plot(self, *, level: float = 0.9) -> Figure:
        """Draw the first six regions side by side. `fit.regions[label].plot()` draws any one."""
        return _figure(self._parts()[:6], level)
