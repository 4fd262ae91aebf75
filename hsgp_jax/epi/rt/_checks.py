"""What in a series of counts will mislead the estimate of R."""

from functools import partial

import numpy as np
from scipy import sparse
from scipy.ndimage import uniform_filter1d

from ...inference._posterior import Posterior
from .._calendar import Calendar, weekday
from .._count_fit import PaddedModel
from .._misfit import Check, Miss, flags, windows
from ._series import Series

_LEADING_DAYS = 10
# Where a week's counts average more than this, a zero is hardly chance.
_BUSY = 20
# A count is compared with those within this many days.
_NEAR = 21
_ABRUPT = "If R changed abruptly, pass random_walk=7"


def leading_zeros(series: Series, calendar: Calendar) -> str | None:
    """A warning of early zeros: with no imports, only a high R can explain the first cases."""
    first = int(np.argmax(series.reported > 0))
    days = series.lengths[:first].sum()
    if days < _LEADING_DAYS or (series.imported is not None and series.imported[first]):
        return None
    date = calendar.show(series.first + series.ends[first])
    return (
        f"The counts are zero for the first {days} days, so R is overstated where the cases begin. "
        f"Drop the rows before {date}."
    )


def _remedy(series: Series, misses: list[Miss], first: int, last: int, poisson: bool) -> str:
    """The likeliest cause of the worst miss, which runs from the count `first` to `last`."""
    worst, gaps = misses[0], _gaps(series)
    if gaps[max(first - 1, 0)] or gaps.sum() > 2 or any(not miss.observed for miss in misses):
        return (
            "If a zero means that there was no report, and the next count makes up for it, pass "
            'total_days="since_last". If nothing makes up for it, mark it missing.'
        )
    if poisson and len(misses) > 1:
        return 'The counts vary more than a Poisson\'s: use likelihood="negative_binomial".'
    low = worst.observed < worst.expected
    incomplete = "If it is still incomplete, pass truncation=. " * bool(
        low and last == len(series.counts) - 1
    )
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
    zero, days = series.counts == 0, weekday(series.first + series.ends)
    busy = uniform_filter1d(series.counts, 7) > _BUSY
    return zero & busy & (np.bincount(days, ~zero)[days] > 0)


def catching_up(series: Series, calendar: Calendar) -> str | None:
    """A warning if the counts after gaps look like totals. A fit knows nothing of gaps."""
    spans = np.diff(series.ends, prepend=series.ends[0] - series.lengths[0]) / series.lengths
    plain, dates, high = (spans == 1) & (series.counts > 0), [], []
    for i in np.flatnonzero(spans > 1):
        near = series.daily[plain & (np.abs(series.ends - series.ends[i]) <= _NEAR)]
        if len(near) > 2 and (usual := np.median(near)) > _BUSY / 2:
            dates.append(series.first + series.ends[i])
            high.append(series.daily[i] > usual * max(spans[i] ** 0.75, 2))
    if sum(high) < max(2, len(high) / 2):
        return None
    return (
        f"The counts after gaps, on {calendar.show(np.compress(high, dates))}, are as high as if "
        'they made up for them, and that sways R. If they do, pass total_days="since_last".'
    )


def misfit_warnings(
    padded: PaddedModel, posterior: Posterior, series: Series, calendar: Calendar
) -> list[str]:
    """What the check of fit finds, with the dates and a remedy."""
    check, notes, dates = Check(padded, posterior), [], series.first + series.ends
    runs = windows(np.arange(check.n), check.n)[0]
    sets = sparse.vstack([runs, flags(_gaps(series) - 1, 1)], "csr")
    if misses := check.misses(sets):
        worst, *others = (np.sort(sets[[miss.number]].indices) for miss in misses)
        shown = partial(calendar.show_runs, step=int(np.median(np.diff(dates))))
        what = "counts of {} add up to" if len(worst) > 1 else "count of {} is"
        more = f" The model also misses {shown(dates[np.hstack(others)])}." if others else ""
        remedy = _remedy(series, misses, worst[0], worst[-1], "phi" not in posterior.mode[0])
        notes.append(
            f"The {what.format(shown(dates[worst]))} {misses[0]}, and that sways R.{more} {remedy}"
        )
    # Any other miss is in the counts, and may itself be what fights the prior.
    fought = (check.fought() or check.drowned()) if not misses or _ABRUPT in notes[0] else []
    widen = "Widen" if "rw.alpha" in posterior.mode[0] else f"{_ABRUPT}. Otherwise widen"
    # The walk's own prior is wide enough for any step that the counts can show.
    for name in (name for name in fought if name != "rw.alpha"):
        notes.append(
            f"The counts ask for faster changes in R than the prior on {name} allows, so R is too "
            f"smooth and its intervals too narrow. {widen} that prior, as by {check.wider(name)}."
        )
    return notes
