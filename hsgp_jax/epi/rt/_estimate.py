"""`estimate_rt`: from a table and settings to a fit for each region."""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..._arrays import Values, choose, positive_constant, whole_number
from ...bases._sizing import DEFAULT_C
from ...inference._compile import in_float64
from ...inference._mode import Optimizer
from ...inference._nuts import Method, method_name
from ...inference._posterior import Key
from ...priors._defaults import GivenPriors
from ...reporting._progress import working
from ...reporting._warnings import DataWarning, warn
from ...tables._column import TIMES
from ...tables._table import DataTable
from .._calendar import Calendar
from .._columns import (
    read_days,
    read_groups,
    read_numbers,
    require_count_column,
    without_blank_rows,
)
from .._limits import MAX_HORIZON_DAYS, within_limit
from .._priors import PUBLISHED_BASIS_PROP, check_likelihood, is_auto, is_published
from .._uncertain import DelayLike
from ._build import RtSettings, read_kernel
from ._fit import RegionalRtFit, RtFit
from ._fitter import RegionFitter, RtRegion, own_key
from ._reading import read_series
from ._series import CountSeries
from ._timing import RtTiming, for_region, read_timings


def _require_cases(series: CountSeries, timing: RtTiming, calendar: Calendar) -> None:
    """Raise if there are no cases, or there are some where the truncation allows none."""
    if not series.reported.any():
        raise ValueError(
            "Every count is zero, so the data say nothing about R. Fit a period with cases."
        )

    first_days = series.ends - series.lengths + 1
    oldest_ages = np.minimum(series.days - 1 - first_days, len(timing.arrived) - 1)
    is_too_early = (timing.arrived[oldest_ages] == 0) & (series.counts > 0)
    if is_too_early.any():
        raise ValueError(
            f"By truncation nothing has arrived yet for "
            f"{calendar.show(series.dates[is_too_early])}, which has cases. It starts at 0 "
            "days late, on the table's last date: add rows with missing counts up to today."
        )


def _read_population(population: Values, label: Hashable, series: CountSeries) -> float | None:
    if population is None:
        return None

    people = positive_constant(for_region(population, "population", label), "population")
    cases = series.counts.sum()
    if cases >= people:
        raise ValueError(
            f"There are {cases:,.0f} cases in a population of {people:,.0f}. Give the number of "
            "people who were susceptible on the first day."
        )
    return people


def _or_preset(value: Any, published_value: float, published: bool) -> float | None:
    if not is_auto(value):
        return value
    return published_value if published else None


def _has_local_memory(settings: RtSettings, kernel: Any) -> bool:
    """Whether the prior of R is known to tie no distant days together, so that windows suit it.

    A constant R and a periodic one do tie them, and so may a caller's own kernel.
    """
    if kernel is None:
        return settings.random_walk is not None
    return isinstance(kernel, str) and kernel != "periodic"


@contextmanager
def _recording_failure(label: Hashable, failures: dict[Hashable, str], by: Any) -> Iterator[None]:
    """Record a region's `ValueError` and go on, unless the table has no regions."""
    try:
        yield
    except ValueError as error:
        if by is None:
            raise
        failures[label] = str(error)


def _regional_fit(
    fits: dict[Hashable, RtFit], failures: dict[Hashable, str], by: str
) -> RegionalRtFit:
    reasons = " ".join(f"{by} {label!r}: {reason}" for label, reason in failures.items())
    if not fits:
        raise ValueError(f"No region could be fitted. {reasons}")

    if failures:
        warn(
            DataWarning(
                f"{len(failures)} of {len(fits) + len(failures)} regions failed and are left out "
                f"(see fit.failures). {reasons}"
            )
        )
    return RegionalRtFit._of(fits, failures)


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
    EpiNow2's model, with a finer basis and wider priors unless `preset` asks for its own. A series
    of over 400 days is fitted in overlapping windows, so that the time is linear in the days.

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
        method: as for `hs.fit`.
        optimizer: as for `hs.fit`.
        key: as for `hs.fit`.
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
        preset: "epinow2" for that package's basis and priors, in one fit of all the days. Other
            arguments override it.

    Returns:
        An `RtFit`, or with `by` a `RegionalRtFit`.

    Raises:
        ValueError: if the table is ambiguous, as with a date that looks mistyped or counts that
            look cumulative. The message names the row and a remedy.

    Example:
        day = np.arange(40)
        data = {"date": day, "confirm": np.random.default_rng(0).poisson(50 * np.exp(0.03 * day))}
        fit = hs.epi.estimate_rt(data, generation_time=[0, 0.3, 0.4, 0.3], delay=[0.2, 0.5, 0.3])
        r = fit.rt()  # a row for each day: date, mean, median, lower, upper
    """
    choose(future, ("latest", "project"), "future")
    choose(gp_on, ("increments", "level"), "gp_on")
    check_likelihood(likelihood)
    method_name(method)
    if counts is not None:
        choose(counts, ("increments", "cumulative"), "counts")
    published = is_published(preset, "epinow2")

    table = DataTable(data)
    require_count_column(table, [date], confirm, "count the rows of each date first")
    table = without_blank_rows(table, [date, confirm])
    calendar = Calendar(table.kind, date, dated=table.column(date).kind in TIMES, by=by)

    # A column that cannot be read is no single region's fault, so it raises here.
    read_days(table.column(date))
    read_numbers(table.column(confirm))
    if imported is not None:
        read_numbers(table.column(imported))

    codes, labels = read_groups(table, by)
    timings = read_timings(labels, generation_time, delay, truncation)

    regions = []
    failures: dict[Hashable, str] = {}
    for code, label in enumerate(labels):
        with _recording_failure(label, failures, by):
            series = read_series(
                table.take(np.flatnonzero(codes == code)),
                calendar,
                confirm=confirm,
                total_days=total_days,
                imported=imported,
                form=counts,
            )
            if not prior_only:
                _require_cases(series, timings[label], calendar)
            people = _read_population(population, label, series)
            regions.append(RtRegion(label, series, timings[label], people))

    # Totals of whole weeks say nothing of the weekdays.
    shows_weekdays = any((region.series.lengths % 7).any() for region in regions)
    with in_float64():
        settings = RtSettings(
            horizon=within_limit(horizon, "horizon", 0, MAX_HORIZON_DAYS),
            project=future == "project",
            on_level=gp_on == "level",
            kernel=read_kernel(kernel),
            basis_prop=_or_preset(basis_prop, PUBLISHED_BASIS_PROP, published),
            c=_or_preset(c, DEFAULT_C, published),
            random_walk=None if random_walk is None else whole_number(random_walk, "random_walk"),
            weekday=bool(weekday) and shows_weekdays,
            likelihood=likelihood,
            priors=priors,
            prior_only=prior_only,
            published=published,
        )
        # Nor are wrong settings any region's fault, so a first model is built here to raise.
        if regions:
            settings.model(regions[0].series, regions[0].timing, regions[0].population)

    fitter = RegionFitter(
        settings,
        calendar,
        method,
        optimizer,
        set_aside=not published if set_aside is None else set_aside,
        may_split=not published and _has_local_memory(settings, kernel),
    )
    fits = {}
    with working("Fitting"):
        for region in regions:
            region_key = key if region.label == labels[0] else own_key(key, region.label)
            with _recording_failure(region.label, failures, by):
                fits[region.label] = fitter.fit(region, region_key)

    if by is None:
        return fits[None]
    return _regional_fit(fits, failures, by)
