"""`estimate_rt`: from a table and settings to one model for each region."""

import zlib
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import numpy as np

from ..._arrays import Values, choose, whole_number
from ...inference._compile import in_float64
from ...inference._mode import Optimizer
from ...inference._nuts import Method, method_name
from ...inference._posterior import Key, generator
from ...priors._defaults import GivenPriors
from ...reporting._progress import working
from ...reporting._warnings import warn
from ...tables._column import TIMES
from ...tables._table import Table
from .._calendar import Calendar, has_lull, read_days, read_groups, without_blank_rows
from .._limits import LONGEST_HORIZON, within_limit
from .._priors import check_likelihood, is_auto, is_published
from .._uncertain import DelayLike
from ._build import Settings, Timing, read_kernel, read_population, read_timings
from ._checks import SeriesCheck, across_gaps, catching_up, leading_zeros, without_leading_zeros
from ._fit import RegionalRtFit, RtFit
from ._series import Series, read_series

_PUBLISHED_BASIS_PROP = 0.2
_PUBLISHED_C = 1.5
# One count that is far out can hide a second fault, but a third is only reported.
_MOST_REFITS = 2


def _require_cases(series: Series, timing: Timing, calendar: Calendar) -> None:
    if not series.reported.any():
        raise ValueError(
            "Every count is zero, so the data say nothing about R. Fit a period with cases."
        )
    oldest = np.minimum(series.days - series.ends + series.lengths - 2, len(timing.arrived) - 1)
    if (early := (timing.arrived[oldest] == 0) & (series.counts > 0)).any():
        raise ValueError(
            f"By truncation nothing has arrived yet for "
            f"{calendar.show(series.first + series.ends[early])}, which has cases. It starts at 0 "
            "days late, on the table's last date: add rows with missing counts up to today."
        )


def _or_preset(value: Any, theirs: float, published: bool) -> float | None:
    if not is_auto(value):
        return value
    return theirs if published else None


def _check(fit: RtFit) -> SeriesCheck:
    return SeriesCheck(fit._padded, fit._posterior, fit._series, fit._calendar, fit._delay())


def _as_given(
    fit_series: Callable[[Series], RtFit], series: Series, calendar: Calendar
) -> tuple[RtFit, list[str]]:
    """The fit to every count, and what is amiss in it."""
    fit = fit_series(series)
    plain = leading_zeros(series, calendar) or catching_up(series, calendar)
    return fit, [plain] if plain else _check(fit).warnings()


def _mended(
    fit_series: Callable[[Series], RtFit], series: Series, calendar: Calendar
) -> tuple[RtFit, list[str]]:
    """The fit without the counts that would mislead it; what was done, and what is still amiss."""
    notes = []
    for mend in (without_leading_zeros, across_gaps):
        finding = mend(series, calendar)
        if finding is not None:
            notes.append(finding.note)
            series = finding.series
    fit = fit_series(series)
    check = _check(fit)
    for _ in range(_MOST_REFITS):
        finding = check.mended()
        if finding is None:
            break
        notes.append(finding.note)
        if finding.series is series:
            return fit, notes
        series = finding.series
        fit = fit_series(series)
        check = _check(fit)
    return fit, notes + check.warnings()


def estimate_rt(
    data: Values,
    generation_time: DelayLike,
    delay: DelayLike | None = None,
    *,
    horizon: int = 7,
    future: str = "latest",
    by: str | None = None,
    kernel: Any = "matern32",
    gp_on: str = "increments",
    basis_prop: float | str | None = "auto",
    c: float | str | None = "auto",
    random_walk: int | None = None,
    weekday: bool = True,
    likelihood: str = "negative_binomial",
    total_days: int | str | None = None,
    priors: GivenPriors = None,
    prior_only: bool = False,
    method: Method = "map",
    optimizer: Optimizer = None,
    key: Key = None,
    date: str = "date",
    confirm: str = "confirm",
    truncation: DelayLike | None = None,
    population: Any = None,
    imported: str | None = None,
    counts: str | None = None,
    set_aside: bool | None = None,
    preset: str | None = None,
) -> Any:
    """Estimate the reproduction number from counts by date.

    Infections are I_t = R_t Σ_k g_k I_(t-k), for the generation time g, and log R_t is a Gaussian
    process. The mean count is Σ_k d_k I_(t-k), for the delay d, times a weekday effect. This is
    EpiNow2's model, with a finer basis and wider priors unless `preset` asks for its own.

    ```python
    import numpy as np
    from hsgp_jax import epi

    day = np.arange(40)
    data = {"date": day, "confirm": np.random.default_rng(0).poisson(50 * np.exp(0.03 * day))}
    fit = epi.estimate_rt(data, generation_time=[0, 0.3, 0.4, 0.3], delay=[0.2, 0.5, 0.3])
    r = fit.rt()  # a row for each day: date, mean, median, lower, upper
    ```

    Returns an `RtFit`, or with `by` a `RegionalRtFit`.

    Args:
        data: a table with a date and a count. A missing count or an absent date is unobserved.
        generation_time: probabilities for days 0, 1, ...; day 0 is removed. See `discretize`.
            This, a delay and the truncation may each be an `UncertainDelay`, or a dict by region.
        delay: the same from infection to report, or a list of delays in sequence.
        horizon: days to forecast, up to 365.
        future: "latest" holds R at its last value; "project" lets it go on changing.
        by: a column of regions, each fitted alone. One that fails is reported and left out.
        kernel: a name as in formulas, any kernel on one input (in days), or None for no GP.
        gp_on: whether the GP is on the "increments" of log R or on its "level".
        basis_prop: basis functions per day. None sizes the basis, and "auto" leaves it to `preset`.
        c: the boundary factor, likewise.
        random_walk: the days between the steps of a random walk on log R, such as 7.
        weekday: whether reports have a day-of-week effect.
        likelihood: "negative_binomial" or "poisson".
        total_days: how many days, up to its date, each count totals: a number or a column name.
            With "since_last" a zero or a gap is no report, and each count totals the days since
            the last.
        priors: for "R1", "i0", "alpha", "rho", "phi", "weekday" and "rw.alpha", as in `hs.fit`.
        prior_only: ignore the counts, to see what the priors imply.
        date: the name of the date column.
        confirm: the name of the count column.
        truncation: the probabilities of a count arriving 0, 1, ... days after its date, for counts
            that are incomplete as of the table's last date.
        population: the people who were susceptible on the first day, or a dict by region. If only
            a share of infections is ever reported, multiply by that share.
        imported: the name of a column of imported cases, which are part of `confirm`. They infect
            others, but do not count as local transmission.
        counts: "increments" for new cases, or "cumulative" for running totals. By default they are
            new cases, but are refused if they look cumulative.
        set_aside: whether to fit again without the counts that the check of fit names. By default
            that is done unless there is a `preset`.
        preset: "epinow2" for that package's basis and priors. Other arguments override it.

    `method`, `optimizer` and `key` are as for `hs.fit`.
    """
    choose(future, ("latest", "project"), "future")
    choose(gp_on, ("increments", "level"), "gp_on")
    check_likelihood(likelihood)
    method_name(method)
    if counts is not None:
        choose(counts, ("increments", "cumulative"), "counts")
    published = is_published(preset, "epinow2")
    set_aside = not published if set_aside is None else set_aside
    table = without_blank_rows(Table(data), [date, confirm])
    calendar = Calendar(table.kind, date, table.column(date).kind in TIMES, by)
    # A column that cannot be read is no single region's fault.
    read_days(table.column(date)), table.column(confirm).numbers("so it cannot hold counts.")
    codes, labels = read_groups(table, by)
    timings = read_timings(
        labels, generation_time=generation_time, delay=delay, truncation=truncation
    )
    if imported is not None:
        table.column(imported).numbers("so it cannot hold counts.")
    series: dict[Hashable, Series] = {}
    people: dict[Any, float | None] = {}
    failures: dict[Hashable, str] = {}

    def attempt(label: Hashable, work: Any, results: dict[Hashable, Any]) -> None:
        try:
            results[label] = work()
        except ValueError as error:
            if by is None:
                raise
            failures[label] = str(error)

    def read(code: int) -> Series:
        region = read_series(
            table.take(np.flatnonzero(codes == code)),
            calendar,
            confirm,
            total_days,
            imported,
            counts,
        )
        if not prior_only:
            _require_cases(region, timings[labels[code]], calendar)
        people[labels[code]] = read_population(population, labels[code], region)
        return region

    for code, label in enumerate(labels):
        attempt(label, partial(read, code), series)
    # Totals of whole weeks say nothing of the weekdays.
    weekday = bool(weekday) and any((region.lengths % 7).any() for region in series.values())
    with in_float64():
        settings = Settings(
            within_limit(horizon, "horizon", 0, LONGEST_HORIZON),
            future == "project",
            gp_on == "level",
            read_kernel(kernel),
            _or_preset(basis_prop, _PUBLISHED_BASIS_PROP, published),
            _or_preset(c, _PUBLISHED_C, published),
            None if random_walk is None else whole_number(random_walk, "random_walk"),
            weekday,
            likelihood,
            priors,
            prior_only,
            published,
        )
        # Settings that are wrong are no single region's fault.
        for label, region in list(series.items())[:1]:
            settings.model(region, timings[label], people[label])

    def fit_series(label: Hashable, region: Series) -> RtFit:
        # Each region has random numbers of its own.
        seed = int(generator(key).integers(2**31)) + zlib.crc32(str(label).encode())
        skewed = not prior_only and (has_lull(region.filled) or population is not None)
        options = method, optimizer, key if label == labels[0] else seed, skewed
        with in_float64():
            model = settings.model(region, timings[label], people[label])
        return RtFit._of(model, *options, calendar, region, label, future)

    def fitted(label: Hashable) -> RtFit:
        if prior_only:
            return fit_series(label, series[label])
        checked = _mended if set_aside else _as_given
        fit, notes = checked(partial(fit_series, label), series[label], calendar)
        name = "" if by is None else f"{by} {label!r}: "
        return fit._with(_posterior=fit._posterior.with_warnings(*(name + note for note in notes)))

    fits: dict[Hashable, RtFit] = {}
    with working("Fitting"):
        for label in series:
            attempt(label, partial(fitted, label), fits)
    if by is None:
        return fits[None]
    report = " ".join(f"{by} {label!r}: {reason}" for label, reason in failures.items())
    if not fits:
        raise ValueError(f"No region could be fitted. {report}")
    if failures:
        warn(
            f"{len(failures)} of {len(labels)} regions failed and are left out (see "
            f"fit.failures). {report}"
        )
    first = next(iter(fits.values()))
    return RegionalRtFit(first._posterior, first._hyper, fits, failures)
