"""The plot of reports, infections and R, with a column of three panels for each region."""

from typing import Any, NamedTuple

import numpy as np

from ...reporting._plot import Axes, Figure, band, figure_and_axes
from ._series import CountSeries

# The result in each row of panels, with the label of its axis.
PANELS = {"reports": "reports a day", "infections": "infections", "rt": "R"}


class RegionCurves(NamedTuple):
    """What is drawn for one region."""

    label: Any
    series: CountSeries
    dates: np.ndarray  # (days,), with the horizon
    tables: dict[str, dict[str, np.ndarray]]  # the columns of each of the `PANELS`
    last_informed: int  # the last day whose infections have nearly all been reported


def _draw_band(
    ax: Axes, dates: np.ndarray, table: dict[str, np.ndarray], days: slice, **style: Any
) -> None:
    band(
        ax, dates[days], table["median"][days], table["lower"][days], table["upper"][days], **style
    )


def _draw_region(axes: list[Axes], region: RegionCurves, level: float) -> None:
    reports_ax, infections_ax, r_ax = axes
    series = region.series
    dates = region.dates
    today = series.days - 1

    middles = series.ends - (series.lengths - 1) // 2
    daily_counts = series.reported / series.lengths
    reports_ax.plot(dates[middles], daily_counts, ".", color="0.3", label="reported")
    reports_ax.set_title("" if region.label is None else str(region.label))

    for ax, (name, axis_label) in zip(axes, PANELS.items(), strict=True):
        table = region.tables[name]
        _draw_band(ax, dates, table, slice(today + 1), label=f"median and {level:.0%} interval")
        if len(dates) > series.days:
            _draw_band(ax, dates, table, slice(today, None), label="forecast", linestyle="--")
        ax.axvline(dates[today], color="0.6", linewidth=0.8)
        ax.set_ylabel(axis_label)

    if region.last_informed < today:
        start = dates[region.last_informed]
        for ax in (infections_ax, r_ax):
            ax.axvspan(start, dates[today], color="0.92", zorder=0, label="only partly informed")

    r_ax.axhline(1, color="0.4", linewidth=0.8)
    r_ax.tick_params(axis="x", labelrotation=30)


def plot_regions(regions: list[RegionCurves], level: float) -> Figure:
    count = len(regions)
    figure, axes = figure_and_axes(len(PANELS) * count, columns=count, sharex="col")
    for column, region in enumerate(regions):
        _draw_region(axes[column::count], region, level)

    r_axes = axes[-count:]
    lowest = min(ax.get_ylim()[0] for ax in r_axes)
    highest = max(ax.get_ylim()[1] for ax in r_axes)
    for ax in r_axes[1:]:
        ax.sharey(r_axes[0])
    r_axes[0].set_ylim(lowest, highest)

    # Above the panels, since an epidemic can fill any corner of them.
    curves, _ = axes[0].get_legend_handles_labels()
    handles = [*curves, *r_axes[0].patches]
    figure.legend(handles=handles, loc="outside upper center", ncols=4, frameon=False, fontsize=8)
    return figure
