"""`estimate_rt`: from a table and settings to one model for each region."""

import math
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
import numpyro.distributions as dist

from ..._arrays import choose, warn, whole_number
from ...bases._dense import row_product
from ...bases._waves import Sine
from ...formula._build import KERNELS
from ...gp._expansion import Expansion
from ...gp._sizing import Request, request, size
from ...inference._compile import precise
from ...inference._model_fit import fit_problem
from ...inference._nuts import method_name
from ...inference._posterior import generator
from ...inference._priors import default_prior, overdispersion, resolve
from ...kernels._base import Kernel
from ...kernels._periodic import Periodic
from ...regression._terms import kernel_terms
from ...tables._column import TIMES
from ...tables._table import Table
from .._calendar import Calendar, has_lull, read_days, read_groups, weekday, without_blank_rows
from .._delays import checked_pmf, generation_pmf
from .._priors import LENGTH_SCALE, check_likelihood, length_scale, log_moments
from ._fit import RegionalRtFit, RtFit
from ._model import RtModel
from ._series import Series, read_series


@dataclass(frozen=True)
class _Settings:
    generation_time: np.ndarray
    delay: np.ndarray
    horizon: int
    project: bool
    on_level: bool
    kernel: Kernel | None
    basis_prop: float | None
    c: float | None
    random_walk: int | None
    weekday: bool
    likelihood: str
    priors: Any
    prior_only: bool

    def free_days(self, series: Series) -> int:
        """The days over which R may change."""
        return series.days + self.horizon * self.project

    def expansion(self, series: Series) -> Any:
        if self.kernel is None:
            return None
        times = np.arange(1.0, self.free_days(series) + self.on_level)
        expansion = Expansion.cover(self.kernel, self.kernel._select(times))
        asked = request(None, self.c, self.basis_prop, times)
        return size(
            self.kernel,
            expansion,
            [asked if isinstance(w, Sine) else Request() for _, _, w in expansion.waves()],
        )


def _kernel(kernel: Any) -> Kernel | None:
    if kernel is None or isinstance(kernel, Kernel):
        return kernel
    choose(kernel, KERNELS, "kernel")
    return Periodic(period=7.0) if kernel == "periodic" else KERNELS[kernel](0.01, LENGTH_SCALE)


def _padded_basis(own: Expansion, longest: Expansion) -> tuple[Expansion, np.ndarray]:
    """`own` with as many functions as `longest`, and which of them are its own."""
    padded = own.with_waves(
        [
            replace(a, m=max(a.m, b.m))
            for (_, _, a), (_, _, b) in zip(own.waves(), longest.waves(), strict=True)
        ]
    )
    masks = [
        row_product(
            [np.arange(b)[None] < a for a, b in zip(own.shape(t), padded.shape(t), strict=True)]
        )[0]
        for t in range(len(own.terms))
    ]
    return padded, np.concatenate(masks).astype(float)


def _model(series: Series, longest: Series, totals: bool, s: _Settings) -> RtModel:
    level = math.log(max(series.daily[series.ends < max(7, series.ends[0] + 1)].mean(), 1.0))
    defaults: dict[str, Any] = {
        "R1": dist.LogNormal(*log_moments(1.0, 1.0)),
        "i0": dist.Normal(level, 2.0),
    }
    start: dict[str, Any] = {"i0": np.log(series.daily + 0.5).mean()}
    design, active, free = None, np.ones(0), s.free_days(series)
    if s.kernel is not None:
        expansion, active = _padded_basis(s.expansion(series), s.expansion(longest))
        terms = kernel_terms(
            s.kernel, expansion, [], [np.array([LENGTH_SCALE])] * len(expansion.bases)
        )
        design = replace(terms, coefficients=()).design({}, expansion)
        for kind, name in terms.parameters():
            unit = terms.units.get(name)
            if kind == "alpha":
                defaults[name], start[name] = dist.HalfNormal(0.01), 0.015
            elif kind == "rho" and unit is not None:
                defaults[name], start[name] = length_scale(), LENGTH_SCALE
            else:
                defaults[name] = default_prior(kind, unit, None)
    if s.random_walk:
        defaults["rw.alpha"], start["rw.alpha"] = dist.HalfNormal(0.1), 0.1
    if s.likelihood == "negative_binomial":
        defaults["phi"], start["phi"] = overdispersion(0.25), 10.0
    if s.weekday:
        defaults["weekday"] = dist.Dirichlet(np.ones(7))

    n, day = longest.days, np.arange(longest.days + s.horizon)
    held = np.minimum(day, free - 1)
    counts, seen, owner = np.zeros(n), np.zeros(n), np.full(n, n)
    counts[series.ends], seen[series.ends] = series.counts, not s.prior_only
    for end, length in zip(series.ends, series.lengths, strict=True):
        owner[end - length + 1 : end + 1] = end
    return RtModel(
        priors=resolve(defaults, s.priors),
        design=design,
        times=1.0 + (held if s.on_level else np.minimum(day[:-1], free - 2)),
        active=active,
        moving=(day[1:] < free).astype(float),
        walk=held // s.random_walk if s.random_walk else None,
        shares=(day < series.days) / series.days,
        live=(day < series.days + s.horizon).astype(float),
        generation_time=s.generation_time,
        delay=s.delay,
        weekdays=weekday(series.first + day),
        counts=counts,
        seen=seen,
        totals=owner if totals else None,
        start=start,
        steps=max(1, (s.free_days(longest) - 1) // s.random_walk) if s.random_walk else 0,
        seeding=max(len(s.generation_time) - 1, round(s.delay @ np.arange(len(s.delay)))),
        on_level=s.on_level,
        likelihood=s.likelihood,
    )


def _delay(delay: Any) -> np.ndarray:
    if delay is None:
        return np.ones(1)
    several = (
        isinstance(delay, list | tuple)
        and len(delay)
        and not isinstance(delay[0], int | float | np.number)
    )
    parts = [checked_pmf(part, "delay") for part in (delay if several else [delay])]
    if any(part.ndim != 1 for part in parts):
        raise ValueError(
            "delay must be one array of daily probabilities, or a list of them in sequence."
        )
    return reduce(np.convolve, parts)


def estimate_rt(
    data: Any,
    generation_time: Any,
    delay: Any = None,
    *,
    horizon: int = 7,
    future: str = "latest",
    by: str | None = None,
    kernel: Any = "matern32",
    gp_on: str = "increments",
    basis_prop: float | None = 0.2,
    c: float | None = 1.5,
    random_walk: int | None = None,
    weekday: bool = True,
    likelihood: str = "negative_binomial",
    total_days: int | str | None = None,
    priors: Mapping[str, Any] | None = None,
    prior_only: bool = False,
    method: Any = "map",
    optimizer: Any = None,
    key: Any = None,
    date: str = "date",
    confirm: str = "confirm",
) -> Any:
    """Estimate the reproduction number from counts by date, with EpiNow2's model.

    Returns an `RtFit`, or with `by` a `RegionalRtFit`.

    Args:
        data: a table with a date and a count. A missing count or an absent date is unobserved.
        generation_time: probabilities for days 0, 1, ...; day 0 is removed. See `discretize`.
        delay: the same from infection to report, or a list of delays in sequence.
        horizon: days to forecast.
        future: "latest" holds R at its last value; "project" lets it go on changing.
        by: a column of regions, each fitted alone. One that fails is reported and left out.
        kernel: a name as in formulas, any kernel on one input (in days), or None for no GP.
        gp_on: whether the GP is on the "increments" of log R or on its "level".
        basis_prop: basis functions per day. With `c`, None sizes the basis to a 1% tolerance.
        c: the boundary factor.
        random_walk: the days between the steps of a random walk on log R, such as 7.
        weekday: whether reports have a day-of-week effect.
        likelihood: "negative_binomial" or "poisson".
        total_days: how many days, up to its date, each count totals: a number or a column name.
        priors: for "R1", "i0", "alpha", "rho", "phi", "weekday" and "rw.alpha", as in `hs.fit`.
        prior_only: ignore the counts, to see what the priors imply.
        date: the name of the date column.
        confirm: the name of the count column.

    `method`, `optimizer` and `key` are as for `hs.fit`.
    """
    choose(future, ("latest", "project"), "future")
    choose(gp_on, ("increments", "level"), "gp_on")
    check_likelihood(likelihood)
    method_name(method)
    generation_time = generation_pmf(generation_time)
    if generation_time.ndim != 1:
        raise ValueError(
            "generation_time must be one array of daily probabilities, got shape "
            f"{generation_time.shape}."
        )
    table = without_blank_rows(Table(data), [date, confirm])
    calendar = Calendar(table.kind, date, table.column(date).kind in TIMES, by)
    # A column that cannot be read is no single region's fault.
    read_days(table.column(date)), table.column(confirm).numbers("so it cannot hold counts.")
    codes, labels = read_groups(table, by)
    series: dict[Any, Series] = {}
    failures: dict[Any, str] = {}

    def attempt(label: Any, work: Any, results: dict[Any, Any]) -> None:
        try:
            results[label] = work()
        except ValueError as error:
            if by is None:
                raise
            failures[label] = str(error)

    def read(code: int) -> Series:
        own = read_series(table.take(np.flatnonzero(codes == code)), calendar, confirm, total_days)
        if not (own.counts.any() or prior_only):
            raise ValueError(
                "Every count is zero, so the data say nothing about R. Fit a period with cases."
            )
        return own

    for code, label in enumerate(labels):
        attempt(label, partial(read, code), series)
    # Totals of whole weeks say nothing of the weekdays.
    weekday = bool(weekday) and any((own.lengths % 7).any() for own in series.values())
    with precise():
        settings = _Settings(
            generation_time,
            _delay(delay),
            whole_number(horizon, "horizon", 0),
            future == "project",
            gp_on == "level",
            _kernel(kernel),
            basis_prop,
            c,
            None if random_walk is None else whole_number(random_walk, "random_walk"),
            weekday,
            likelihood,
            priors,
            prior_only,
        )
        longest = max(series.values(), key=lambda own: own.days, default=None)
        totals = any(own.lengths.max() > 1 for own in series.values())
        models = {label: _model(own, longest, totals, settings) for label, own in series.items()}  # type: ignore[arg-type]

    def fitted(label: Any) -> RtFit:
        # Each region has random numbers of its own.
        own = (
            key
            if label == labels[0]
            else int(generator(key).integers(2**31)) + zlib.crc32(str(label).encode())
        )
        fields = fit_problem(
            models[label],
            method,
            optimizer,
            own,
            skewed=has_lull(series[label].filled) and not prior_only,
        )
        return RtFit(
            **fields,
            _calendar=calendar,
            _series=series[label],
            _group=label,
            _horizon=horizon,
            _future=future,
        )

    fits: dict[Any, RtFit] = {}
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
