"""The check of fit on a nowcast: by report date, by weekday, by delay and by reference date.

It proposes these four kinds of sets to `epi/_misfit.py`. A miss of one kind causes misses of the
others, so only the likeliest cause is named. Nothing is set aside.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...inference._posterior import MixturePosterior
from ...reporting._warnings import HSGPWarning, ModelWarning
from .._calendar import WEEKDAYS, Calendar, weekday
from .._count_fit import PaddedModel
from .._held_out import label_sets, run_sets
from .._misfit import CountMiss, MisfitCheck
from ._defaults import DRIFT_MAGNITUDE
from ._model import NowcastModel
from ._triangle import ReportingTriangle

# A change in reporting shows first in the first delays, which are checked on these last dates.
_FIRST_DELAYS = 3
_RECENT_DATE_COUNTS = (4, 7, 10, 14, 21)
# Those dates are compared with the ones before, of which there must be enough.
_MIN_EARLIER_DATES = 10
# The longest run of report dates that is checked for one group alone: a long weekend.
_MAX_GROUP_RUN = 4
# Reports come in heavier and lighter days, so a set must be off by this factor to miss.
_MIN_DAILY_RATIO = 2.0
# Those of longer steps are steadier.
_MIN_WEEKLY_RATIO = 1.3

_DRIFT_ADVICE = 'delay_mean="~ 1 + gp(day)" with priors={"delay_mean.alpha": dist.HalfNormal(1)}'
_UPHEAVAL = (
    "The delays change so much over these dates, as when reporting has only just begun, that "
    "faster reports cannot be told from more cases. The nowcast may be many times too high or too "
    "low. Fit only the dates since reporting settled."
)


class _ReportRun(NamedTuple):
    days: np.ndarray
    where: str  # names its group in a message; empty for all groups


def _has_drift(model: NowcastModel) -> bool:
    delay_modules = ("delay_mean", "reference_hazard")
    return any(name.startswith(delay_modules) and "gp(day" in name for name in model.hyper)


def _has_report_weekdays(model: NowcastModel) -> bool:
    hazard = model.predictors.get("report_hazard")
    if hazard is None:
        return False

    names = (*model.hyper, *hazard.design.coefficients)
    return any(name.startswith("report_hazard") and "day_of_week" in name for name in names)


class _TriangleSets:
    """The sets of a triangle's counts that are checked, and the message for a miss of each kind."""

    def __init__(
        self, model: NowcastModel, triangle: ReportingTriangle, calendar: Calendar
    ) -> None:
        self._model = model
        self._triangle = triangle
        self._calendar = calendar

        _, group, date, delay = np.unravel_index(model.counts.last_cells(), model.cell_shape)
        report_dates = triangle.report_dates[date, delay]
        reports, report_number = np.unique(report_dates, return_inverse=True)
        self.report_count = len(reports)

        self._runs: list[_ReportRun] = []
        self._recent: list[tuple[int, int]] = []
        # The single report dates come first, as `MisfitCheck.misses` needs.
        self.by_kind = {
            "reports": self._report_runs(reports, report_number, group),
            "weekdays": self._weekdays(report_dates, delay),
            "dates": label_sets(date, len(triangle.days)),
            "delays": self._recent_delays(date, delay),
        }
        self._date = date
        self._delay = delay

    def _report_runs(
        self, reports: np.ndarray, report_number: np.ndarray, group: np.ndarray
    ) -> sparse.csr_array:
        """Return the runs of report dates, of all groups together and then of each."""
        by_scope = {"": run_sets(report_number, len(reports))}
        if len(self._triangle.groups) > 1:
            for code, label in enumerate(self._triangle.groups):
                own = np.where(group == code, report_number, -1)
                where = f" in {self._calendar.by} {label!r}"
                by_scope[where] = run_sets(own, len(reports), _MAX_GROUP_RUN)

        for where, (_, ends) in by_scope.items():
            self._runs += [_ReportRun(reports[first : last + 1], where) for first, last in ends]
        return sparse.vstack([sets for sets, _ in by_scope.values()], "csr")

    def _weekdays(self, report_dates: np.ndarray, delay: np.ndarray) -> sparse.csr_array:
        """Return a set for each weekday of report. They are empty if there is nothing to check."""
        is_daily = self._triangle.steps.lag_size == 1
        # Each weekday must come twice to be told from a single odd day.
        has_two_weeks = self.report_count >= 2 * 7
        applies = is_daily and has_two_weeks and not _has_report_weekdays(self._model)

        # The last delay takes all that is left, whatever the hazards.
        is_checked = applies & (delay < self._model.max_delay)
        return label_sets(np.where(is_checked, weekday(report_dates), -1), 7)

    def _recent_delays(self, date: np.ndarray, delay: np.ndarray) -> sparse.csr_array:
        for count in _RECENT_DATE_COUNTS:
            first_date = len(self._triangle.days) - count
            if first_date >= _MIN_EARLIER_DATES:
                self._recent += [(first_date, own_delay) for own_delay in range(_FIRST_DELAYS)]

        flags = np.zeros((len(self._recent), len(date)))
        for row, (first_date, own_delay) in enumerate(self._recent):
            flags[row] = (date >= first_date) & (delay == own_delay)
        return sparse.csr_array(flags)

    def _of_weekdays(self, misses: list[CountMiss]) -> str:
        days = " or ".join(WEEKDAYS[day] for day in sorted(miss.number for miss in misses))
        return (
            f"Far more or less is reported on a {days} than the model expects, so the nowcast is "
            'biased. Pass report_hazard="~ (1|day_of_week)"; or, if nothing can be reported '
            "then, list those dates in closed=."
        )

    def _show_runs(self, runs: list[_ReportRun]) -> str:
        days_by_scope: dict[str, list[int]] = {}
        for run in runs:
            days_by_scope.setdefault(run.where, []).extend(run.days)

        step = self._triangle.steps.lag_size
        parts = []
        for where, days in days_by_scope.items():
            parts.append(self._calendar.show_runs(np.array(days), step) + where)
        return "; ".join(parts)

    def _of_reports(self, misses: list[CountMiss]) -> str:
        step = self._triangle.steps.lag_size
        worst = misses[0]
        run = self._runs[worst.number]

        is_last_report = run.days[-1] > self._triangle.now - step
        if step > 1 and is_last_report and worst.is_low:
            return (
                f"The last reports, of {self._calendar.show(run.days)}{run.where}, add up to "
                f"{worst}, so the nowcast is too low. If they hold only a part of their {step} "
                "days, give them the date on which they were made, or pass an earlier as_of=."
            )

        silent = [self._runs[miss.number] for miss in misses if miss.is_silent]
        if silent:
            by_group = ", as a dict by group" if any(run.where for run in silent) else ""
            return (
                f"Hardly anything was reported on {self._show_runs(silent)}, but the model expects "
                "reports then, so the nowcast may be biased. If nothing could be reported, list "
                f"those dates in closed={by_group}."
            )

        drift = "" if _has_drift(self._model) else f"; if the delays changed, pass {_DRIFT_ADVICE}"
        return (
            f"The reports of {self._show_runs([run])} add up to {worst}, so the nowcast is biased. "
            "If that is an error or a backlog from long ago, mend those rows; if it was a holiday, "
            f"give report_hazard a covariate for it{drift}."
        )

    def _of_delays(self, misses: list[CountMiss]) -> str:
        worst = misses[0]
        first_date, delay = self._recent[worst.number]
        dates = self._date[(self._date >= first_date) & (self._delay == delay)]
        since = self._calendar.show(self._triangle.days[dates.min()])

        remedy = f": pass {_DRIFT_ADVICE}"
        if _has_drift(self._model):
            remedy = " abruptly: fit only the dates since"
        return (
            f"From {since} on, the reports at a delay of {self._triangle.lags[delay]} days add up "
            f"to {worst}, so the nowcast is biased. The delays seem to have changed{remedy}."
        )

    def _of_dates(self, misses: list[CountMiss]) -> str:
        worst = misses[0]
        return (
            f"The count so far for {self._calendar.show(self._triangle.days[worst.number])} is "
            f"{worst}, so the nowcast is biased. Mend its rows; or, if it is right, let each "
            'date have its own level: pass growth=None, or add "(1|day)" to ascertainment.'
        )

    def describe(self, misses: list[CountMiss]) -> str:
        """Name the likeliest cause of some misses, whose numbers run through all the kinds."""
        of_kind = {}
        first = 0
        for kind, sets in self.by_kind.items():
            own = [miss for miss in misses if 0 <= miss.number - first < sets.shape[0]]
            of_kind[kind] = [miss._replace(number=miss.number - first) for miss in own]
            first += sets.shape[0]

        if of_kind["weekdays"]:
            return self._of_weekdays(of_kind["weekdays"])
        if of_kind["reports"]:
            return self._of_reports(of_kind["reports"])
        if of_kind["delays"]:
            return self._of_delays(of_kind["delays"])
        return self._of_dates(of_kind["dates"])


def misfit_warnings(
    padded: PaddedModel,
    posterior: MixturePosterior,
    triangle: ReportingTriangle,
    calendar: Calendar,
) -> list[HSGPWarning]:
    """Return what the check finds, with the dates and a remedy."""
    check = MisfitCheck(padded, posterior)
    sets = _TriangleSets(padded.problem.model, triangle, calendar)

    min_ratio = _MIN_DAILY_RATIO if triangle.steps.lag_size == 1 else _MIN_WEEKLY_RATIO
    all_sets = sparse.vstack(list(sets.by_kind.values()), "csr")
    misses = check.misses(all_sets, sets.report_count, min_ratio)
    if misses:
        return [ModelWarning(sets.describe(misses))]

    if DRIFT_MAGNITUDE in check.fought(large=True):
        return [ModelWarning(_UPHEAVAL)]

    warnings: list[HSGPWarning] = []
    for name in check.fought():
        warnings.append(
            ModelWarning(
                f"The counts ask for a larger {name} than its prior allows, so the nowcast follows "
                "changes too slowly and its intervals are too narrow. Widen that prior, as by "
                f"{check.wider_prior(name)}."
            )
        )
    return warnings
