"""`nowcast`: from a table and formulas to a fit, whole or in parts."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
from numpyro.distributions import Distribution

from ..._arrays import Values, choose
from ...inference._compile import in_float64
from ...inference._mode import Optimizer
from ...inference._nuts import Method
from ...inference._posterior import Key, generator
from ...priors._defaults import GivenPriors
from ...reporting._progress import working
from ...reporting._warnings import DataWarning, warn
from ...tables._column import TIMES
from ...tables._table import DataTable
from .._calendar import Calendar
from .._columns import require_count_column, without_blank_rows
from .._count_fit import new_seed
from .._counts import has_lull
from .._delays import DELAY_FAMILIES
from .._limits import MAX_DELAY_DAYS, within_limit
from .._priors import check_likelihood, is_auto, is_published
from .._uncertain import DelayLike, UncertainDelay
from ._build import NowcastSettings, build_model
from ._defaults import choose_formulas, names_a_family
from ._fit import NowcastFit
from ._modules import FormulaColumns
from ._parts import NowcastInParts, date_windows
from ._reading import read_triangle
from ._triangle import ReportingTriangle


def _check_delay_family(delay: object) -> None:
    if isinstance(delay, UncertainDelay):
        raise TypeError(
            'The reporting delay is always estimated. Name its family, such as delay="lognormal", '
            'and give priors= for "delay_mean.intercept" and "delay_sd.intercept".'
        )
    if delay is not None and not is_auto(delay):
        choose(delay, DELAY_FAMILIES, "delay")


def _needs_joint_fit(formulas: Mapping[str, str | None], settings: NowcastSettings) -> bool:
    """Whether a delay, formula or prior of the caller's could tie groups or dates together."""
    if settings.generation_time is not None or settings.latent_delay is not None:
        return True
    if formulas["missing"] is not None:
        return True
    if any(not is_auto(text) and text not in (None, "~ 1") for text in formulas.values()):
        return True

    priors = settings.priors.values() if isinstance(settings.priors, Mapping) else ()
    for prior in priors:
        shape = prior.shape() if isinstance(prior, Distribution) else np.shape(prior)
        if shape:
            return True
    return False


def _fit_in_parts(
    fit_part: Callable[[ReportingTriangle, Key], NowcastFit],
    triangle: ReportingTriangle,
    calibrate: bool | None,
    by: str | None,
    key: Key,
) -> NowcastFit:
    rng = generator(key)
    parts = []
    for group, label in enumerate(triangle.groups):
        windows = []
        for dates in date_windows(triangle):
            windows.append(fit_part(triangle.part(group, dates), new_seed(rng)))

        # Only the last window has dates to predict, so only that is checked and calibrated.
        prefix = "" if by is None else f"{by} {label!r}: "
        windows[-1] = windows[-1]._checked(calibrate, prefix)
        parts.append(windows)
    return NowcastInParts.of(triangle, parts)


def nowcast(
    data: Values,
    max_delay: int,
    *,
    by: str | None = None,
    as_of: Any = None,
    counts: str = "cumulative",
    growth: str | None = "auto",
    generation_time: DelayLike | None = None,
    latent_delay: DelayLike | None = None,
    ascertainment: str | None = "auto",
    delay: str | None = "auto",
    delay_mean: str = "auto",
    delay_sd: str = "~ 1",
    share_delay_gp: bool = False,
    reference_hazard: str | None = "auto",
    report_hazard: str | None = "auto",
    missing: str | None = None,
    covariates: Values | None = None,
    likelihood: str = "negative_binomial",
    priors: GivenPriors = None,
    method: Method = "map",
    optimizer: Optimizer = None,
    key: Key = None,
    reference_date: str = "reference_date",
    report_date: str = "report_date",
    confirm: str = "confirm",
    calibrate: bool | None = None,
    closed: Values | Mapping[Hashable, Values] | None = None,
    preset: str | None = None,
) -> NowcastFit:
    """Predict the counts that are still to be reported.

    The count for reference date t that arrives after d days has the mean λ_t · p_(t,d). The
    expected total λ_t grows at a modeled rate, and the delay's probabilities p sum to 1 over d.
    This is epinowcast's framework. By default the growth is smooth, weekdays have their effects,
    the delay has any shape and may drift, and the intervals are calibrated.

    Formulas see `day`, `week`, `day_of_week`, the `by` column, `delay` (the hazards only), and any
    column that has one value for each date and group. A formula that is left at "auto" is the
    default's, or the preset's; None leaves that part out.

    Args:
        data: a table of reference dates, report dates and counts. Dates a fixed number of days
            apart, such as weeks, are steps.
        max_delay: the longest delay, in days. Later reports are left out of fit and target alike.
        by: a column of groups. The default model fits each alone; with a formula of your own or a
            preset they are fitted jointly.
        as_of: use only what was reported by this date.
        counts: "cumulative" totals so far, daily "increments", or a "linelist" of one row a case.
        growth: a formula for log R. With None it is independent from day to day.
        generation_time: probabilities for days 0, 1, ...; one step by default, so that log R is
            the growth rate. It may be an `UncertainDelay`, a dict by group, or (dates, K), where
            a row belongs to those who were infected on its date.
        latent_delay: the same, from the latent event to the reference date. It need not sum to 1.
        ascertainment: a formula for the log share that is ever counted.
        delay: "lognormal", "exponential", "gamma", "loglogistic", or None for hazards alone. "auto"
            is None, unless a preset, a formula or a prior of yours calls for the log-normal.
        delay_mean: a formula for the delay's μ.
        delay_sd: a formula for the log of its υ.
        share_delay_gp: add the `gp()` terms of `delay_mean` to `delay_sd`, with their own
            magnitudes.
        reference_hazard: a formula for logit hazards, by reference date and delay.
        report_hazard: the same, by report date.
        missing: a formula for the logit of the share reported without a reference date.
        covariates: a table with a `date` column (and the `by` column, if it differs by group).
        likelihood: "negative_binomial" or "poisson".
        priors: by module, such as "delay_mean.intercept" or "growth.alpha"; and "phi".
        method: as for `hs.fit`.
        optimizer: as for `hs.fit`.
        key: as for `hs.fit`.
        reference_date: the name of that column.
        report_date: the name of that column.
        confirm: the name of the count column.
        calibrate: widen the nowcast by the errors of earlier nowcasts within the same data. By
            default that is done unless there is a preset.
        closed: report dates on which nothing could be reported, such as holidays. What was due
            then arrives on the next open date. It may be a dict by group.
        preset: "epinowcast" for that package's model and priors. Other arguments override it.

    Returns:
        A `NowcastFit`.

    Raises:
        ValueError: if the table is ambiguous, as with a date that looks mistyped or counts of
            another form than `counts` says. The message names the cause and a remedy.

    Example:
        day, delay = np.indices((30, 8)).reshape(2, -1)
        new = np.random.default_rng(0).poisson(60 * np.exp(0.03 * day - 0.4 * delay))
        data = {"reference_date": day, "report_date": day + delay, "confirm": new}
        fit = hs.epi.nowcast(data, max_delay=7, counts="increments", as_of=29)
        table = fit.nowcast()  # a row for each date: observed, mean, median, lower, upper
    """
    choose(counts, ("cumulative", "increments", "linelist"), "counts")
    check_likelihood(likelihood)
    _check_delay_family(delay)
    published = is_published(preset, "epinowcast")
    if calibrate is None and published:
        calibrate = False

    table = DataTable(data)
    names = [reference_date, report_date]
    if counts != "linelist":
        require_count_column(table, names, confirm, 'pass counts="linelist"')
        names.append(confirm)
    table = without_blank_rows(table, names)
    is_dated = table.column(report_date).kind in TIMES
    calendar = Calendar(table.kind, reference_date, dated=is_dated, by=by)

    triangle = read_triangle(
        table,
        calendar,
        report_date=report_date,
        confirm=confirm,
        form=counts,
        max_delay=within_limit(max_delay, "max_delay", 1, MAX_DELAY_DAYS),
        as_of=as_of,
        closed_dates=closed,
    )
    undated_total = np.nansum(triangle.undated)
    if missing is None and undated_total:
        warn(
            DataWarning(
                f"{undated_total:.0f} counts have no reference date and are left out. Pass "
                'missing="~ 1" to model them.'
            )
        )

    formulas = {
        "growth": growth,
        "ascertainment": ascertainment,
        "delay_mean": delay_mean,
        "delay_sd": delay_sd,
        "reference_hazard": reference_hazard,
        "report_hazard": report_hazard,
        "missing": missing,
    }
    settings = NowcastSettings(generation_time, latent_delay, share_delay_gp, likelihood, priors)
    covariate_table = None if covariates is None else DataTable(covariates)
    needs_family = share_delay_gp or names_a_family(priors)

    def fit_part(part: ReportingTriangle, part_key: Key) -> NowcastFit:
        choice = choose_formulas(
            delay, formulas, part, by=by, published=published, needs_family=needs_family
        )
        source = FormulaColumns(part, calendar, table, report_date, covariate_table)
        return NowcastFit._fitted(
            build_model(source, choice, settings),
            method,
            optimizer,
            part_key,
            skewed=has_lull(part.observed),
            costly=not published,
            _calendar=calendar,
            _triangle=part,
            _spread=None,
        )

    is_one_part = len(triangle.groups) == 1 and len(date_windows(triangle)) == 1
    with in_float64(), working("Fitting"):
        if is_one_part or published or _needs_joint_fit(formulas, settings):
            return fit_part(triangle, key)._checked(calibrate, prefix="")
        return _fit_in_parts(fit_part, triangle, calibrate, by, key)
