"""What in a series of counts will mislead the estimate of R, and the series without it.

Leading zeros, and counts that make up for gaps, show in the counts alone. The rest needs a fit,
and comes from the check in `epi/_misfit.py`.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.ndimage import uniform_filter1d

from ...reporting._warnings import DataWarning, HSGPWarning, ModelWarning
from .._calendar import Calendar, weekday
from .._held_out import label_sets, run_sets
from .._misfit import CountMiss, MisfitCheck
from ._fit import RtFit
from ._series import CountSeries
from ._windows import is_within

# Where zeros before the first case are kept, this many days of them bias R enough for a warning.
_LEADING_ZERO_DAYS = 10
# They are set aside if the first week's rate would have given this many cases, since a Poisson
# count with that mean is zero less than once in a hundred.
_MISSED_CASES = 5.0
# Where a week's counts average more than this, a zero is hardly chance.
_BUSY_MEAN_COUNT = 20
# A count after a gap is compared with those this near: enough for a median, but of the same wave.
_SAME_WAVE_DAYS = 21
# Counts may be incomplete for this many days back.
_INCOMPLETE_DAYS = 7
# If more than this share of the counts misses, it is the model that is at fault.
_MAX_SET_ASIDE_SHARE = 0.35

_ABRUPT_ADVICE = "If R changed abruptly, pass random_walk=7"
_INCOMPLETE_ADVICE = (
    "If the last period is not over, drop it or give its days in total_days=; if reports are still "
    "to come, pass truncation=."
)


class SeriesFinding(NamedTuple):
    """A warning, if it is this window's to give; and the series to fit instead, if any."""

    warning: HSGPWarning | None
    series: CountSeries | None


def _first_case(series: CountSeries) -> int:
    """Return the number of the first count with a case, or 0 if that may have been imported."""
    first = int(np.argmax(series.reported > 0))
    if series.imported is not None and series.imported[first]:
        return 0
    return first


def leading_zeros_warning(series: CountSeries, calendar: Calendar) -> DataWarning | None:
    """Warn of early zeros: with no imports, only a high R can explain the first cases."""
    first = _first_case(series)
    zero_days = series.lengths[:first].sum()
    if zero_days < _LEADING_ZERO_DAYS:
        return None

    return DataWarning(
        f"The counts are zero for the first {zero_days} days, so R is overstated where the cases "
        f"begin. Drop the rows before {calendar.show(series.dates[first])}."
    )


def without_leading_zeros(series: CountSeries, calendar: Calendar) -> SeriesFinding:
    """Start at the first case, which came from elsewhere: the zeros before say nothing of R."""
    first = _first_case(series)
    zero_days = series.lengths[:first].sum()
    first_date = series.dates[first]
    first_week_rate = series.rates[
        is_within(series.dates, range(first_date, first_date + 7))
    ].mean()
    if zero_days < 2 or zero_days * first_week_rate < _MISSED_CASES:
        return SeriesFinding(None, None)

    if len(series.counts) - first < 2:
        return SeriesFinding(leading_zeros_warning(series, calendar), None)

    warning = DataWarning(
        f"The {zero_days} days of zeros before {calendar.show(first_date)} are set aside, since "
        "they would overstate R where the cases begin. The results start there."
    )
    return SeriesFinding(warning, series.since(first))


def _stray_zeros(series: CountSeries) -> np.ndarray:
    """Flag the zeros among large counts, but for those of a weekday that never has a report."""
    is_zero = series.counts == 0
    is_busy = uniform_filter1d(series.counts, 7) > _BUSY_MEAN_COUNT

    weekdays = weekday(series.dates)
    weekday_has_reports = np.bincount(weekdays, ~is_zero) > 0
    return is_zero & is_busy & weekday_has_reports[weekdays]


def _describe_catching_up(series: CountSeries, calendar: Calendar) -> str | None:
    """Name the counts after gaps, if most of them are as high as totals over those gaps."""
    stretch = series.spans / series.lengths
    is_plain = (stretch == 1) & (series.counts > 0)
    rates = series.rates

    judged = 0
    high_dates = []
    for i in np.flatnonzero(stretch > 1):
        nearby = rates[is_plain & (np.abs(series.ends - series.ends[i]) <= _SAME_WAVE_DAYS)]
        usual = np.median(nearby) if len(nearby) > 2 else 0
        if usual <= _BUSY_MEAN_COUNT / 2:
            continue

        judged += 1
        if rates[i] > usual * max(stretch[i] ** 0.75, 2):
            high_dates.append(series.dates[i])

    if len(high_dates) < max(2, judged / 2):
        return None
    shown = calendar.show(high_dates)
    return f"The counts after gaps, on {shown}, are as high as if they made up for them"


def catching_up_warning(series: CountSeries, calendar: Calendar) -> DataWarning | None:
    found = _describe_catching_up(series, calendar)
    if found is None:
        return None
    return DataWarning(f'{found}, and that sways R. If they do, pass total_days="since_last".')


def across_gaps(series: CountSeries, calendar: Calendar) -> SeriesFinding:
    """Spread each count over the gap or the zeros before it, if that is how the counts look."""
    reports = series.only(~_stray_zeros(series))
    found = _describe_catching_up(reports, calendar)
    if found is None:
        return SeriesFinding(None, None)

    warning = DataWarning(
        f"{found}, so each is taken as the total since the last report. Pass "
        'total_days="since_last" to say so.'
    )
    return SeriesFinding(warning, reports.spanning_gaps())


class _MissedCounts(NamedTuple):
    numbers: np.ndarray  # of the counts, ascending
    miss: CountMiss


def _all_numbers(misses: list[_MissedCounts]) -> np.ndarray:
    return np.unique(np.concatenate([missed.numbers for missed in misses]))


class SeriesCheck:
    """The check of one window's fit: each count, each run of counts, and its stray zeros together.

    It speaks only of the days that the window `owns`. Its other days are checked by a neighbor.
    """

    def __init__(self, fit: RtFit, owns: range) -> None:
        series = fit._series
        self._fit = fit
        self._series = series
        self._check = MisfitCheck(fit._padded, fit._posterior)
        self._is_owned = is_within(series.dates, owns)
        self._is_poisson = "phi" not in fit._posterior.mode[0]

        count = self._check.count
        runs, _ = run_sets(np.arange(count), count)
        zeros = label_sets(np.where(_stray_zeros(series), 0, -1), 1)
        sets = sparse.vstack([runs, zeros], "csr")

        self._misses = []
        for miss in self._check.misses(sets):
            self._misses.append(_MissedCounts(np.sort(sets[[miss.number]].indices), miss))

    def _owned(self, misses: list[_MissedCounts]) -> list[_MissedCounts]:
        return [missed for missed in misses if self._is_owned[missed.numbers].any()]

    def _is_latest(self, missed: _MissedCounts) -> bool:
        """Whether it reaches the last count of the whole series."""
        return bool(self._is_owned[-1] and missed.numbers[-1] == len(self._series.counts) - 1)

    def _show(self, numbers: np.ndarray) -> str:
        dates = self._series.dates
        return self._fit._calendar.show_runs(dates[numbers], step=int(np.median(np.diff(dates))))

    def _describe(self, missed: _MissedCounts) -> str:
        dates = self._show(missed.numbers)
        if len(missed.numbers) > 1:
            return f"The counts of {dates} add up to {missed.miss}"
        return f"The count of {dates} is {missed.miss}"

    def _true_falls(self) -> np.ndarray:
        """Return (onsets, counts): how each log count would follow a recent step in log R."""
        series = self._series
        delay = self._fit._report_delay()
        onset_count = _INCOMPLETE_DAYS + len(delay) + series.lengths[-1]
        onsets = series.ends[-1] - np.arange(onset_count)

        middles = series.ends - (series.lengths - 1) / 2
        days_since_onset = middles - onsets[:, None] + 1
        return np.maximum(days_since_onset[..., None] - np.arange(len(delay)), 0) @ delay

    def _set_aside(self, misses: list[_MissedCounts]) -> SeriesFinding:
        count = len(self._series.counts)
        numbers = _all_numbers(misses)
        if len(numbers) > min(_MAX_SET_ASIDE_SHARE * count, count - 2):
            return SeriesFinding(None, None)

        series = self._series.without(numbers)
        owned = self._owned(misses)
        if not owned:
            return SeriesFinding(None, series)

        worst = owned[0]
        text = self._describe(worst)
        text += ", so they are set aside." if len(worst.numbers) > 1 else ", so it is set aside."
        others = np.setdiff1d(_all_numbers(owned), worst.numbers)
        if len(others):
            text += f" So are those of {self._show(others)}."
        if self._is_latest(worst) and worst.miss.is_low:
            text += f" {_INCOMPLETE_ADVICE} If the fall is real, R is lower than is shown."
        text += " To keep every count, pass set_aside=False."
        return SeriesFinding(DataWarning(text), series)

    def _mend_end(self) -> SeriesFinding:
        series = self._series
        recent = int(np.sum(series.ends > series.ends[-1] - _INCOMPLETE_DAYS))
        is_period = series.lengths[-1] > 1
        end = self._check.end_miss(recent, self._true_falls(), is_period)
        if end is None:
            return SeriesFinding(None, None)

        count = len(series.counts)
        missed = _MissedCounts(np.arange(count - end.miss.number, count), end.miss)
        if end.is_artifact:
            return self._set_aside([missed])

        warning = DataWarning(
            f"{self._describe(missed)}. That is taken as a sudden fall in R. {_INCOMPLETE_ADVICE}"
        )
        return SeriesFinding(warning, None)

    def mend(self) -> SeriesFinding:
        """Set aside the counts that miss, or else those that fall too sharply at the end.

        A run up to the last date may be a true turn, which must not be hidden. A rise is kept, and
        so is a fall that a step in R explains better than a step in the reporting.
        """
        errors = []
        for missed in self._misses:
            if len(missed.numbers) == 1 or not self._is_latest(missed):
                errors.append(missed)

        # Several misses under a Poisson are overdispersion, and not errors.
        if self._is_poisson and len(errors) > 1:
            return SeriesFinding(None, None)
        if errors:
            return self._set_aside(errors)
        if self._is_owned[-1]:
            return self._mend_end()
        return SeriesFinding(None, None)

    def _remedy(self, misses: list[_MissedCounts]) -> str:
        """Return advice for the likeliest cause of the worst miss."""
        worst = misses[0]
        first = worst.numbers[0]
        last = worst.numbers[-1]

        stray_zeros = _stray_zeros(self._series)
        follows_a_zero = stray_zeros[max(first - 1, 0)]
        has_empty_miss = any(missed.miss.observed == 0 for missed in misses)
        if follows_a_zero or stray_zeros.sum() > 2 or has_empty_miss:
            return (
                "If a zero means that there was no report, and the next count makes up for it, "
                'pass total_days="since_last". If nothing makes up for it, mark it missing.'
            )
        if self._is_poisson and len(misses) > 1:
            return 'The counts vary more than a Poisson\'s: use likelihood="negative_binomial".'

        if last - first < 3:
            advice = (
                "If it is an error, a holiday or a backlog, mark it missing; if it totals several "
                'days, pass total_days= as a column or "since_last".'
            )
        else:
            advice = (
                f"{_ABRUPT_ADVICE}. If the reporting did, mark those counts missing, or fit only "
                "the dates since."
            )
        if self._is_latest(worst) and worst.miss.is_low:
            return f"{_INCOMPLETE_ADVICE} {advice}"
        return advice

    def _prior_warnings(self) -> list[HSGPWarning]:
        has_walk = "rw.alpha" in self._fit._posterior.mode[0]
        widen = "Widen" if has_walk else f"{_ABRUPT_ADVICE}. Otherwise widen"

        warnings: list[HSGPWarning] = []
        for name in self._check.fought() or self._check.drowned():
            # The walk's own prior is wide enough for any step that the counts can show.
            if name == "rw.alpha":
                continue
            warnings.append(
                ModelWarning(
                    f"The counts ask for faster changes in R than the prior on {name} allows, so R "
                    f"is too smooth and its intervals too narrow. {widen} that prior, as by "
                    f"{self._check.wider_prior(name)}."
                )
            )
        return warnings

    def warnings(self) -> list[HSGPWarning]:
        """Return what is amiss in the fit as it is, with the dates and a remedy."""
        misses = self._owned(self._misses)
        if not misses:
            return [] if self._misses else self._prior_warnings()

        remedy = self._remedy(misses)
        text = f"{self._describe(misses[0])}, and that sways R."
        if len(misses) > 1:
            text += f" The model also misses {self._show(_all_numbers(misses[1:]))}."
        warning = ModelWarning(f"{text} {remedy}")

        # Any other miss is a fault in the counts, and may itself be what fights the prior.
        if _ABRUPT_ADVICE in remedy:
            return [warning, *self._prior_warnings()]
        return [warning]
