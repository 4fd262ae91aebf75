"""`nowcast`: from a table and formulas to the model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import numpyro.distributions as dist

from ..._arrays import choose, warn, whole_number
from ...inference._compile import precise
from ...inference._model_fit import fit_problem
from ...inference._priors import overdispersion, resolve
from ...tables._column import TIMES
from ...tables._table import Table
from .._calendar import Calendar, has_lull, without_blank_rows
from .._delays import FAMILIES, checked_pmf, generation_pmf
from .._priors import check_likelihood
from ._fit import NowcastFit
from ._model import DELAY_SD, GROWTH_SD, NowcastModel
from ._modules import Cells, Module, module
from ._triangle import Triangle, read_triangle


def _by_group_and_date(value: Any, name: str, check: Any, triangle: Triangle) -> np.ndarray:
    """(groups, dates, K), from (K,) or (dates, K), or from a dict of those by group."""
    groups, dates = triangle.groups, len(triangle.days)
    if isinstance(value, Mapping) and (absent := [g for g in groups if g not in value]):
        raise ValueError(f"{name} is given by group, but not for {absent}.")
    parts = [check(value[g] if isinstance(value, Mapping) else value) for g in groups]
    out = np.zeros((len(groups), dates, max(part.shape[-1] for part in parts)))
    for own, part in zip(out, parts, strict=True):
        if part.shape[:-1] not in ((), (dates,)):
            raise ValueError(
                f"{name} must have shape (K,), or ({dates}, K) for each reference date; got "
                f"{part.shape}. Use a dict for groups."
            )
        own[:, : part.shape[-1]] = part
    return out


def _observations(triangle: Triangle, with_undated: bool) -> dict[str, Any]:
    known, (_, dates, delays) = ~np.isnan(triangle.counts).ravel(), triangle.counts.shape
    unseen = triangle.unseen.ravel()
    merged = bool((~known & ~unseen).any())
    # A cell of unknown count belongs to the next known one.
    cells = (
        np.where(unseen, known.sum(), np.cumsum(known) - known) if merged else np.flatnonzero(known)
    )
    fields = {
        "counts": triangle.counts.ravel()[known],
        "cells": cells,
        "merged": merged,
        "undated": None,
        "undated_cells": None,
    }
    if with_undated:
        group, day = np.nonzero(
            ~np.isnan(triangle.undated[:, :dates]) & (np.arange(dates) >= delays - 1)
        )
        if not len(day):
            raise ValueError(
                "missing= needs rows with no reference date, reported at least max_delay days "
                "after "
                "the first reference date. There are none."
            )
        lags = np.arange(delays)
        fields |= {
            "undated": triangle.undated[group, day],
            "undated_cells": ((group * dates + day)[:, None] - lags) * delays + lags,
        }
    elif total := np.nansum(triangle.undated):
        warn(
            f'{total:.0f} counts have no reference date and are left out. Pass missing="~ 1" to '
            "model them."
        )
    return fields


def _modules(
    formulas: dict[str, Any],
    cells: Cells,
    growth_days: np.ndarray,
    delay: str | None,
    max_delay: int,
) -> dict[str, Module]:
    # Elsewhere an intercept could not be told from one that the model has already.
    options: dict[str, dict[str, Any]] = {
        "ascertainment": {"intercept": False},
        "delay_sd": {"intercept": False},
        "reference_hazard": {"delays": max_delay, "intercept": delay is None},
        "report_hazard": {"delays": max_delay, "intercept": False, "reported": True},
    }
    modules = {}
    for name, text in formulas.items():
        if text is None:
            continue
        built = module(
            name,
            text,
            cells,
            growth_days if name == "growth" else cells.triangle.days,
            **options.get(name, {}),
        )
        if built is not None:
            modules[name] = built
        elif name in ("growth", "missing") or (name == "reference_hazard" and delay is None):
            raise ValueError(f'The formula for {name} has no term. Use "~ 1" for a constant.')
    return modules


def _model(
    cells: Cells,
    formulas: dict[str, Any],
    delay: str | None,
    generation_time: Any,
    latent_delay: Any,
    share: bool,
    likelihood: str,
    priors: Any,
) -> NowcastModel:
    triangle = cells.triangle
    groups, dates, delays = triangle.counts.shape
    lead, seeds, reach = 0, 1, 1.0
    if latent_delay is not None:
        latent_delay = _by_group_and_date(
            latent_delay, "latent_delay", lambda v: checked_pmf(v, "latent_delay", False), triangle
        )
        lead, reach = latent_delay.shape[-1] - 1, latent_delay.sum(axis=-1).mean(axis=1)
    # Latent days start `lead` days early, where they take the first date's distributions.
    nearest = np.maximum(np.arange(-lead, dates), 0)
    if generation_time is not None:
        generation_time = _by_group_and_date(
            generation_time, "generation_time", generation_pmf, triangle
        )
        seeds = generation_time.shape[-1] - 1
    growth_days = triangle.first + np.arange(seeds - lead, dates)
    if not len(growth_days):
        raise ValueError(
            f"Too few reference dates: there are {dates}, and growth needs more than "
            f"{seeds - lead}."
        )
    modules = _modules(formulas, cells, growth_days, delay, delays - 1)

    first = triangle.observed[
        np.arange(groups), np.argmax(~np.isnan(triangle.counts).all(axis=-1), axis=1)
    ]
    defaults: dict[str, Any] = {
        "log_initial": dist.Normal(np.tile(np.log1p(first)[:, None], seeds), 1.0)
    }
    start: dict[str, Any] = {
        "log_initial": np.tile(
            np.log((triangle.observed.mean(axis=1) + 0.5) / reach)[:, None], seeds
        )
    }
    latent: dict[str, Any] = {}
    if "growth" not in modules:
        defaults[GROWTH_SD], start[GROWTH_SD] = (
            dist.HalfNormal(np.ones(groups)),
            np.full(groups, 0.3),
        )
        latent["growth.steps"] = (groups, len(growth_days))
    if delay not in (None, "exponential"):
        defaults[DELAY_SD], start[DELAY_SD] = dist.HalfNormal(1.0), 0.3 if delay == "gamma" else 1.0
    if likelihood == "negative_binomial":
        defaults["phi"], start["phi"] = overdispersion(1.0), 10.0
    for own in modules.values():
        own_priors, own_start = own.default_priors()
        defaults, start = defaults | own_priors, start | own_start
    shared = []
    if share:
        if (
            DELAY_SD not in defaults
            or "delay_mean" not in modules
            or not modules["delay_mean"].smooth
        ):
            raise ValueError(
                "share_delay_gp needs a gp() term in delay_mean, and a delay family with two "
                "parameters."
            )
        for term, theirs in modules["delay_mean"].smooth.items():
            name = theirs.replace("delay_mean.", "delay_sd.shared.", 1)
            defaults[name], start[name] = dist.HalfNormal(0.05), 0.02
            shared.append((len(modules["delay_mean"].terms.coefficients) + term, theirs, name))

    hyper = resolve(defaults, priors)
    predictors = {name: own.predictor(hyper) for name, own in modules.items()}
    for name, own in modules.items():
        hyper = own.terms.hyperparameters(hyper)
        latent[predictors[name].name] = (predictors[name].design.size,)
    latent |= {name: hyper.pop(name) for name in ("log_initial", DELAY_SD) if name in hyper}
    rows = [
        modules[name].index if name in modules else np.zeros((groups, dates), int)
        for name in ("delay_mean", "delay_sd")
    ]
    pairs, pair_index = np.unique(
        np.stack(rows, axis=-1).reshape(-1, 2), axis=0, return_inverse=True
    )
    return NowcastModel(
        hyper=hyper,
        latent=latent,
        start=start,
        predictors=predictors,
        generation_time=None if seeds == 1 else generation_time[:, nearest[seeds:]],
        latent_delay=None if latent_delay is None else latent_delay[:, nearest],
        pairs=pairs,
        pair_index=pair_index.reshape(groups, dates),
        shared=tuple(shared),
        delay=delay,
        max_delay=delays - 1,
        likelihood=likelihood,
        **_observations(triangle, "missing" in modules),
    )


def nowcast(
    data: Any,
    max_delay: int,
    *,
    by: str | None = None,
    as_of: Any = None,
    counts: str = "cumulative",
    growth: str | None = None,
    generation_time: Any = None,
    latent_delay: Any = None,
    ascertainment: str | None = None,
    delay: str | None = "lognormal",
    delay_mean: str = "~ 1",
    delay_sd: str = "~ 1",
    share_delay_gp: bool = False,
    reference_hazard: str | None = None,
    report_hazard: str | None = None,
    missing: str | None = None,
    covariates: Any = None,
    likelihood: str = "negative_binomial",
    priors: Mapping[str, Any] | None = None,
    method: Any = "map",
    optimizer: Any = None,
    key: Any = None,
    reference_date: str = "reference_date",
    report_date: str = "report_date",
    confirm: str = "confirm",
) -> NowcastFit:
    """Predict the counts that are still to be reported, with epinowcast's model.

    Formulas see `day`, `week`, `day_of_week`, the `by` column, `delay` (the hazards only), and any
    column that has one value for each date and group.

    Args:
        data: a table of reference dates, report dates and counts.
        max_delay: the longest delay, D. Later reports are left out of the fit and of the target.
        by: a column of groups, which are fitted jointly.
        as_of: use only what was reported by this date.
        counts: "cumulative" totals so far, daily "increments", or a "linelist" of one row a case.
        growth: a formula for log R. By default it is independent from day to day.
        generation_time: probabilities for days 0, 1, ...; one day by default, so that log R is
            the growth rate. It may be (dates, K), or a dict by group.
        latent_delay: the same, from the latent event to the reference date. It need not sum to 1.
        ascertainment: a formula for the log share that is ever counted.
        delay: "lognormal", "exponential", "gamma", "loglogistic", or None for hazards alone.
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
        reference_date: the name of that column.
        report_date: the name of that column.
        confirm: the name of the count column.

    `method`, `optimizer` and `key` are as for `hs.fit`.
    """
    choose(counts, ("cumulative", "increments", "linelist"), "counts")
    check_likelihood(likelihood)
    if delay is not None:
        choose(delay, FAMILIES, "delay")
    formulas = {
        "growth": growth,
        "ascertainment": ascertainment,
        "delay_mean": delay_mean,
        "delay_sd": delay_sd,
        "reference_hazard": reference_hazard,
        "report_hazard": report_hazard,
        "missing": missing,
    }
    for name in {None: ("delay_mean", "delay_sd"), "exponential": ("delay_sd",)}.get(delay, ()):
        if (formulas.pop(name) or "~1").replace(" ", "") != "~1":
            raise ValueError(
                f"delay={delay!r} has no parameter for {name} to predict. Drop it, or choose "
                "another family."
            )
    if delay is None and reference_hazard is None:
        formulas["reference_hazard"] = "~ 1 + (1|delay)"
    table = without_blank_rows(
        Table(data), [reference_date, report_date] + [confirm] * (counts != "linelist")
    )
    calendar = Calendar(table.kind, reference_date, table.column(report_date).kind in TIMES, by)
    triangle = read_triangle(
        table, calendar, report_date, confirm, counts, whole_number(max_delay, "max_delay"), as_of
    )
    cells = Cells(
        triangle, calendar, table, report_date, None if covariates is None else Table(covariates)
    )
    with precise():
        model = _model(
            cells,
            formulas,
            delay,
            generation_time,
            latent_delay,
            share_delay_gp,
            likelihood,
            priors,
        )
    fields = fit_problem(model, method, optimizer, key, skewed=has_lull(triangle.observed))
    return NowcastFit(**fields, _calendar=calendar, _triangle=triangle)
