"""The results of `nowcast`."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Array
from scipy.special import expit, softmax

from ..._arrays import whole_number
from ..._plot import band, figure_and_axes
from ...inference._model_fit import ModelFit
from ...inference._posterior import generator
from ...regression._families import family
from .._calendar import Calendar
from ._model import DELAY_SD, NowcastModel
from ._triangle import Triangle

_DELAY_DRAWS = 500


def _paths(bundle: tuple[NowcastModel, Array], params: dict[str, Array]) -> dict[str, Array]:
    model, unseen = bundle
    outputs = model.outputs(params)
    del outputs["delay"]
    outputs["cells"] = outputs["cells"].ravel()[unseen]
    return outputs | ({"phi": params["phi"]} if "phi" in params else {})


def _delays(model: NowcastModel, params: dict[str, Array]) -> Array:
    return model.outputs(params)["delay"]


def _coefficients(model: NowcastModel, params: dict[str, Array]) -> dict[str, Array]:
    values = {name: params[name] for name in (DELAY_SD, "log_initial") if name in params}
    for predictor in model.predictors.values():
        design, z = predictor.design, params[predictor.name]
        values |= {
            n: design.means[i] + design.spreads[i] * z[i]
            for i, n in enumerate(design.coefficients)
            if n not in params
        }
    return values


@dataclass(frozen=True, eq=False, repr=False)
class NowcastFit(ModelFit):
    """A nowcast. Tables are of the kind that was passed in, by group and then by date."""

    _calendar: Calendar
    _triangle: Triangle

    @property
    def late_share(self) -> float:
        """The share of the counts that came later than `max_delay`, and were left out."""
        return self._triangle.late_share

    def _simulate(self, key: Any, n: int | None) -> dict[str, np.ndarray]:
        triangle, rng = self._triangle, generator(key)
        unseen = np.flatnonzero(triangle.unseen)
        paths = self._map(
            _paths, (self._model, unseen), int(rng.integers(2**31)), n, linearized=True
        )
        kind = family(self._model.likelihood)
        cells = kind.sample(
            rng, np.exp(np.minimum(paths.pop("cells"), 600)), None, kind.noise(paths, slice(None))
        )
        totals = np.tile(triangle.observed.ravel(), (len(cells), 1))
        np.add.at(totals.T, unseen // triangle.counts.shape[-1], cells.T)
        return paths | {"nowcast": totals.reshape(paths["expected"].shape)}

    @cached_property
    def _outputs(self) -> dict[str, np.ndarray]:
        return self._simulate(self._posterior.seed, None)

    @cached_property
    def _derived(self) -> dict[str, np.ndarray]:
        return self._map(_coefficients, self._model)

    def _table(self, draws: np.ndarray, level: float, **more: np.ndarray) -> Any:
        """From (draws, groups, days up to the last reference date)."""
        triangle = self._triangle
        days = triangle.days[-1] + np.arange(1 - draws.shape[2], 1)
        return self._calendar.table(
            [
                self._calendar.columns(
                    days, group, draws[:, g], level, **{k: v[g] for k, v in more.items()}
                )
                for g, group in enumerate(triangle.groups)
            ]
        )

    def nowcast(self, level: float = 0.9) -> Any:
        """Each date's count at `max_delay`: what is `observed`, plus what is predicted."""
        return self._table(self._outputs["nowcast"], level, observed=self._triangle.observed)

    def nowcast_draws(self, key: Any = None, n: int | None = None) -> np.ndarray:
        """Joint draws of the nowcast: (draws, rows), with the rows of `nowcast()`."""
        outputs = (
            self._outputs
            if key is None and n is None
            else self._simulate(key, n and whole_number(n, "n"))
        )
        return outputs["nowcast"].reshape(len(outputs["nowcast"]), -1).copy()

    def expected(self, level: float = 0.9) -> Any:
        """The expected final count λ, with those that lack a reference date."""
        return self._table(np.exp(self._outputs["expected"]), level)

    def rt(self, level: float = 0.9) -> Any:
        """The reproduction number. Without a generation time it is the daily growth factor."""
        return self._table(np.exp(self._outputs["growth"]), level)

    def growth_rate(self, level: float = 0.9) -> Any:
        """The daily change in the log of the latent count."""
        return self._table(self._outputs["rate"], level)

    def missing_share(self, level: float = 0.9) -> Any:
        """The share of each date's count that is reported without its reference date."""
        if "missing" not in self._outputs:
            raise ValueError(
                'This fit has no model of missing dates. Pass missing="~ 1" to nowcast.'
            )
        return self._table(expit(self._outputs["missing"]), level)

    def delay_distribution(self, level: float = 0.9) -> Any:
        """The probability of each `delay` for each reference date, the hazards included."""
        triangle = self._triangle
        draws = softmax(self._map(_delays, self._model, n=_DELAY_DRAWS, linearized=True), axis=-1)
        days, delays = (
            a.ravel() for a in np.meshgrid(triangle.days, np.arange(draws.shape[-1]), indexing="ij")
        )
        return self._calendar.table(
            [
                self._calendar.columns(
                    days, group, draws[:, g].reshape(len(draws), -1), level, delay=delays
                )
                for g, group in enumerate(triangle.groups)
            ]
        )

    def _describe(self, level: float) -> list[str]:
        triangle, model = self._triangle, self._model
        groups = f"{len(triangle.groups)} groups, " * (len(triangle.groups) > 1)
        return [
            f"Nowcast as of {self._calendar.show(triangle.now)}: {groups}{len(triangle.days)} "
            f"reference dates, {model.delay or 'hazard-only'} delays of 0 to {model.max_delay} "
            "days",
            f"{triangle.late_share:.1%} of the counts came later and are left out",
        ]

    def plot(self, *, level: float = 0.9) -> Any:
        """Draw what is reported so far and the nowcast, for each group, and return the figure."""
        triangle, calendar = self._triangle, self._calendar
        figure, axes = figure_and_axes(len(triangle.groups), columns=min(len(triangle.groups), 3))
        dates = calendar.dates(triangle.days)
        for g, (group, ax) in enumerate(zip(triangle.groups, axes, strict=True)):
            columns = calendar.columns(triangle.days, group, self._outputs["nowcast"][:, g], level)
            ax.bar(dates, triangle.observed[g], color="0.8", label="reported so far")
            band(
                ax,
                dates,
                columns["median"],
                columns["lower"],
                columns["upper"],
                label=f"nowcast and {level:.0%} interval",
            )
            ax.set(title="" if group is None else str(group), ylabel="count")
            ax.tick_params(axis="x", labelrotation=30)
        axes[0].legend(frameon=False, fontsize=8)
        return figure
