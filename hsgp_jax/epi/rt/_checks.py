"""What in a series of counts will mislead the estimate of R, and the series without it."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.ndimage import uniform_filter1d

from ...inference._posterior import Posterior
from .._calendar import Calendar, weekday
from .._count_fit import PaddedModel
from .._misfit import Check, Miss, flags, windows
from ._series import Series

# The published model warns of this many days of zeros before the first case.
_LEADING_DAYS = 10
# Otherwise they are set aside if the first week's rate would have given this many cases.
_MISSED_CASES = 5.0
# Where a week's counts average more than this, a zero is hardly chance.
_BUSY = 20
# A count is compared with those within this many days.
_NEAR = 21
# Counts may be incomplete for this many days back.
_INCOMPLETE_DAYS = 7
# If more than this share of the counts misses, it is the model that is at fault.
_MOST_SET_ASIDE = 0.35
_ABRUPT = "If R changed abruptly, pass random_walk=7"
_INCOMPLETE = (
    "If the last period is not over, drop it or give its days in total_days=; if reports are still "
    "to come, pass truncation=."
)


class Finding(NamedTuple):
    """A warning, and the series to fit in the place of the one that drew it."""

    note: str
    series: Series


def _first_case(series: Series) -> int:
    """The number of the first count with a case, or 0 if that case may have been imported."""
    first = int(np.argmax(series.reported > 0))
    return 0 if series.imported is not None and series.imported[first] else first


def leading_zeros(series: Series, calendar: Calendar) -> str | None:
    """A warning of early zeros: with no imports, only a high R can explain the first cases."""
    first = _first_case(series)
    days = series.lengths[:first].sum()
    if days < _LEADING_DAYS:
        return None
    date = calendar.show(series.first + series.ends[first])
    return (
        f"The counts are zero for the first {days} days, so R is overstated where the cases begin. "
        f"Drop the rows before {date}."
    )


def without_leading_zeros(series: Series, calendar: Calendar) -> Finding | None:
    """The first cases came from elsewhere, so the zeros before them say nothing of R."""
    first = _first_case(series)
    days = series.lengths[:first].sum()
    first_week = series.daily[first:][series.ends[first:] < series.ends[first] + 7]
    if days < 2 or days * first_week.mean() < _MISSED_CASES:
        return None
    if len(series.ends) - first < 2:
        warning = leading_zeros(series, calendar)
        return Finding(warning, series) if warning else None
    note = (
        f"The {days} days of zeros before {calendar.show(series.first + series.ends[first])} are "
        "set aside, since they would overstate R where the cases begin. The results start there."
    )
    return Finding(note, series.since(first))


def _remedy(series: Series, misses: list[Miss], first: int, last: int, poisson: bool) -> str:
    """The likeliest cause of the worst miss, which runs from the count `first` to `last`."""
    worst = misses[0]
    gaps = _gaps(series)
    if gaps[max(first - 1, 0)] or gaps.sum() > 2 or any(not miss.observed for miss in misses):
        return (
            "If a zero means that there was no report, and the next count makes up for it, pass "
            'total_days="since_last". If nothing makes up for it, mark it missing.'
        )
    if poisson and len(misses) > 1:
        return 'The counts vary more than a Poisson\'s: use likelihood="negative_binomial".'
    is_last_and_low = worst.observed < worst.expected and last == len(series.counts) - 1
    incomplete = f"{_INCOMPLETE} " if is_last_and_low else ""
    if last - first < 3:
        return (
            f"{incomplete}If it is an error, a holiday or a backlog, mark it missing; if it totals "
            'several days, pass total_days= as a column or "since_last".'
        )
    return (
        f"{incomplete}{_ABRUPT}. If the reporting did, mark those counts missing, or fit only the "
        "dates since."
    )


def _gaps(series: Series) -> np.ndarray:
    """Flags for the zeros among large counts, but for a weekday that never has a report."""
    zero = series.counts == 0
    days = weekday(series.first + series.ends)
    busy = uniform_filter1d(series.counts, 7) > _BUSY
    return zero & busy & (np.bincount(days, ~zero)[days] > 0)


def _catching_up(series: Series, calendar: Calendar) -> str | None:
    """What is amiss if the counts after gaps look like totals. A fit knows nothing of gaps."""
    spans = series.spans / series.lengths
    plain = (spans == 1) & (series.counts > 0)
    dates = []
    high = []
    for i in np.flatnonzero(spans > 1):
        near = series.daily[plain & (np.abs(series.ends - series.ends[i]) <= _NEAR)]
        usual = np.median(near) if len(near) > 2 else 0
        if usual > _BUSY / 2:
            dates.append(series.first + series.ends[i])
            high.append(series.daily[i] > usual * max(spans[i] ** 0.75, 2))
    if sum(high) < max(2, len(high) / 2):
        return None
    shown = calendar.show(np.compress(high, dates))
    return f"The counts after gaps, on {shown}, are as high as if they made up for them"


def catching_up(series: Series, calendar: Calendar) -> str | None:
    found = _catching_up(series, calendar)
    return found and f'{found}, and that sways R. If they do, pass total_days="since_last".'


def across_gaps(series: Series, calendar: Calendar) -> Finding | None:
    """The series with each count spread over the gap before it, if that is how they look."""
    reported = series.without(np.flatnonzero(_gaps(series)))
    found = _catching_up(reported, calendar)
    if found is None:
        return None
    note = (
        f"{found}, so each is taken as the total since the last report. Pass "
        'total_days="since_last" to say so.'
    )
    return Finding(note, reported.spanning_gaps())


class SeriesCheck:
    """The check of fit on one series: each count, each run of counts, and its stray zeros."""

    def __init__(
        self,
        padded: PaddedModel,
        posterior: Posterior,
        series: Series,
        calendar: Calendar,
        delay: np.ndarray,
    ) -> None:
        self._check = Check(padded, posterior)
        self._series = series
        self._delay = delay
        self._params = posterior.mode[0]
        self._dates = series.first + series.ends
        self._shown = partial(calendar.show_runs, step=int(np.median(np.diff(self._dates))))
        runs = windows(np.arange(self._check.n), self._check.n)[0]
        sets = sparse.vstack([runs, flags(_gaps(series) - 1, 1)], "csr")
        self._misses = self._check.misses(sets)
        self._members = [np.sort(sets[[miss.number]].indices) for miss in self._misses]

    def _stated(self, members: np.ndarray, miss: Miss) -> str:
        what = "counts of {} add up to" if len(members) > 1 else "count of {} is"
        return f"The {what.format(self._shown(self._dates[members]))} {miss}"

    def _ramps(self) -> np.ndarray:
        """How the log of each count would follow a step in R on each of the last days."""
        series = self._series
        reach = _INCOMPLETE_DAYS + len(self._delay) + series.lengths[-1]
        onsets = series.ends[-1] - np.arange(reach)
        lags = np.arange(len(self._delay))
        since = series.ends - (series.lengths - 1) / 2 - onsets[:, None] + 1
        return np.maximum(since[..., None] - lags, 0) @ self._delay

    def _aside(self, found: list[tuple[np.ndarray, Miss]]) -> Finding | None:
        count = len(self._dates)
        every = np.unique(np.hstack([members for members, _ in found]))
        if len(every) > min(_MOST_SET_ASIDE * count, count - 2):
            return None
        members, worst = found[0]
        note = self._stated(members, worst)
        note += ", so they are set aside." if len(members) > 1 else ", so it is set aside."
        if len(every) > len(members):
            note += f" So are those of {self._shown(self._dates[np.setdiff1d(every, members)])}."
        if members[-1] == count - 1 and worst.observed < worst.expected:
            note += f" {_INCOMPLETE} If the fall is real, R is lower than is shown."
        note += " To keep every count, pass set_aside=False."
        return Finding(note, self._series.without(every))

    def mended(self) -> Finding | None:
        """The series without the counts that miss, or that fall too sharply at its end.

        A run up to the last date may be a true turn, which must not be hidden. A rise is kept, and
        so is a fall that a step in R explains better than one in the reporting.
        """
        series = self._series
        count = len(series.ends)
        pairs = zip(self._members, self._misses, strict=True)
        found = [(each, miss) for each, miss in pairs if len(each) == 1 or each[-1] < count - 1]
        if "phi" not in self._params and len(found) > 1:
            return None
        if found:
            return self._aside(found)
        recent = int(np.sum(series.ends > series.ends[-1] - _INCOMPLETE_DAYS))
        shortfall = self._check.shortfall(recent, self._ramps())
        if shortfall is None:
            return None
        members = np.arange(count - shortfall.miss.number, count)
        if shortfall.is_step:
            return self._aside([(members, shortfall.miss)])
        note = (
            f"{self._stated(members, shortfall.miss)}. That is taken as a sudden fall in R. "
            f"{_INCOMPLETE}"
        )
        return Finding(note, series)

    def warnings(self) -> list[str]:
        """What the check finds, with the dates and a remedy."""
        check = self._check
        notes = []
        if self._misses:
            worst, *others = self._members
            more = ""
            if others:
                more = f" The model also misses {self._shown(self._dates[np.hstack(others)])}."
            poisson = "phi" not in self._params
            remedy = _remedy(self._series, self._misses, worst[0], worst[-1], poisson)
            stated = self._stated(worst, self._misses[0])
            notes.append(f"{stated}, and that sways R.{more} {remedy}")
        # Any other miss is in the counts, and may itself be what fights the prior.
        fought = (check.fought() or check.drowned()) if not notes or _ABRUPT in notes[0] else []
        widen = "Widen" if "rw.alpha" in self._params else f"{_ABRUPT}. Otherwise widen"
        # The walk's own prior is wide enough for any step that the counts can show.
        for name in (name for name in fought if name != "rw.alpha"):
            notes.append(
                f"The counts ask for faster changes in R than the prior on {name} allows, so R is "
                f"too smooth and its intervals too narrow. {widen} that prior, as by "
                f"{check.wider(name)}."
            )
        return notes
