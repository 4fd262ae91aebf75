"""The check of fit on a nowcast: by report date, by weekday, by reference date and by delay."""

from collections.abc import Hashable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...inference._posterior import Posterior
from .._calendar import WEEKDAYS, Calendar, weekday
from .._count_fit import PaddedModel
from .._misfit import Check, Miss, flags, windows
from ._defaults import is_upheaval
from ._model import NowcastModel
from ._triangle import Triangle

# Each of the first delays is checked on this many of the last dates, if this many precede them.
_RECENT = (4, 7, 10, 14, 21)
_BEFORE = 10
# The longest run of report dates that is checked for one group alone.
_GROUP_RUN = 4
# Reports come in heavier and lighter days, so their totals must be this many times off. Those of
# longer steps are steadier.
_DAILY_RATIO = 2.0
_WEEKLY_RATIO = 1.3
_DRIFT = 'delay_mean="~ 1 + gp(day)" with priors={"delay_mean.alpha": dist.HalfNormal(1)}'


class Run(NamedTuple):
    days: np.ndarray
    where: str  # empty for all groups


def _runs(
    days: np.ndarray, group: np.ndarray, labels: Sequence[Hashable], by: str | None
) -> tuple[sparse.csr_array, list[Run]]:
    """The runs of report dates, of all groups and then of each. Single dates come first."""
    reports, place = np.unique(days, return_inverse=True)
    found = {"": windows(place, len(reports))}
    for code, label in enumerate(labels if len(labels) > 1 else ()):
        own = np.where(group == code, place, -1)
        found[f" in {by} {label!r}"] = windows(own, len(reports), _GROUP_RUN)
    runs = [Run(reports[i : j + 1], w) for w, (_, ends) in found.items() for i, j in ends]
    return sparse.vstack([sets for sets, _ in found.values()], "csr"), runs


def _of_reports(
    misses: list[Miss], runs: list[Run], triangle: Triangle, calendar: Calendar, drifts: bool
) -> str:
    step = triangle.steps.lag_size
    worst = misses[0]
    if step > 1 and runs[0].days[-1] > triangle.now - step and worst.observed < worst.expected:
        return (
            f"The last reports, of {calendar.show(runs[0].days)}{runs[0].where}, add up to "
            f"{worst}, so the nowcast is too low. If they hold only a part of their {step} days, "
            "give them the date on which they were made, or pass an earlier as_of=."
        )
    silent = [run for miss, run in zip(misses, runs, strict=True) if miss.is_silent]
    by_group: dict[str, list[int]] = {}
    for run in silent or runs[:1]:
        by_group.setdefault(run.where, []).extend(run.days)
    shown = "; ".join(calendar.show_runs(np.array(d), step) + w for w, d in by_group.items())
    if silent:
        return (
            f"Hardly anything was reported on {shown}, but the model expects reports then, so the "
            "nowcast may be biased. If nothing could be reported, list those dates in closed="
            + (", as a dict by group." if any(by_group) else ".")
        )
    return (
        f"The reports of {shown} add up to {misses[0]}, so the nowcast is biased. If that is an "
        "error or a backlog from long ago, mend those rows; if it was a holiday, give "
        "report_hazard a covariate for it"
        + ("." if drifts else f"; if the delays changed, pass {_DRIFT}.")
    )


def _drifts(model: NowcastModel) -> bool:
    of_delays = (
        name for name in model.hyper if name.startswith(("delay_mean", "reference_hazard"))
    )
    return any("gp(day" in name for name in of_delays)


def _knows_weekdays(model: NowcastModel) -> bool:
    hazard = model.predictors.get("report_hazard")
    names = (*model.hyper, *hazard.design.coefficients) if hazard else ()
    return any(name.startswith("report_hazard") and "day_of_week" in name for name in names)


def misfit_warnings(
    padded: PaddedModel, posterior: Posterior, triangle: Triangle, calendar: Calendar
) -> list[str]:
    """What the check finds, with the dates and a remedy."""
    check = Check(padded, posterior)
    model = padded.problem.model
    steps = triangle.steps
    _, group, date, delay = np.unravel_index(model.counts.last_cells(), model.cell_shape)
    reported = triangle.reported[date, delay]
    (by_run, runs) = _runs(reported, group, triangle.groups, calendar.by)
    reports = set(reported)
    # The last delay takes all that is left, whatever the hazards.
    weekly = (delay < model.max_delay) & (
        len(reports) >= 14 and steps.lag_size == 1 and not _knows_weekdays(model)
    )
    by_weekday = flags(np.where(weekly, weekday(reported), -1), 7)
    firsts = (first for k in _RECENT if (first := len(triangle.days) - k) >= _BEFORE)
    recent = [(date >= first) & (delay == d) for first in firsts for d in range(3)]
    kinds = [
        by_run,
        by_weekday,
        flags(date, len(triangle.days)),
        sparse.csr_array(1.0 * np.reshape(recent, (-1, check.n))),
    ]
    ratio = _DAILY_RATIO if steps.lag_size == 1 else _WEEKLY_RATIO
    found = check.misses(sparse.vstack(kinds, "csr"), len(reports), ratio)
    notes = []
    starts = np.cumsum([0, *(kind.shape[0] for kind in kinds)])
    of_runs, of_weekdays, of_dates, of_delays = (
        [miss._replace(number=miss.number - first) for miss in found if first <= miss.number < end]
        for first, end in pairwise(starts)
    )
    # A miss of one kind causes others, so only the likeliest cause is named.
    if of_weekdays:
        days = " or ".join(WEEKDAYS[day] for day in sorted(miss.number for miss in of_weekdays))
        notes.append(
            f"Far more or less is reported on a {days} than the model expects, so the nowcast is "
            'biased. Pass report_hazard="~ (1|day_of_week)"; or, if nothing can be reported '
            "then, list those dates in closed=."
        )
    elif of_runs:
        named = [runs[miss.number] for miss in of_runs]
        notes.append(_of_reports(of_runs, named, triangle, calendar, _drifts(model)))
    elif of_delays:
        members = recent[of_delays[0].number]
        notes.append(
            f"From {calendar.show(triangle.days[date[members].min()])} on, the reports at a "
            f"delay of {triangle.lags[delay[members][0]]} days add up to {of_delays[0]}, so the "
            "nowcast is biased. The delays seem to have changed"
            + (" abruptly: fit only the dates since." if _drifts(model) else f": pass {_DRIFT}.")
        )
    elif of_dates:
        notes.append(
            f"The count so far for {calendar.show(triangle.days[of_dates[0].number])} is "
            f"{of_dates[0]}, so the nowcast is biased. Mend its rows; or, if it is right, let each "
            'date have its own level: pass growth=None, or add "(1|day)" to ascertainment.'
        )
    elif is_upheaval(posterior.mode[0]):
        return [
            "The delays change so much over these dates, as when reporting has only just begun, "
            "that faster reports cannot be told from more cases. The nowcast may be many times "
            "too high or too low. Fit only the dates since reporting settled."
        ]
    for name in () if found else check.fought():
        notes.append(
            f"The counts ask for a larger {name} than its prior allows, so the nowcast follows "
            "changes too slowly and its intervals are too narrow. Widen that prior, as by "
            f"{check.wider(name)}."
        )
    return notes
