"""From the settings of `nowcast` and its counts to the model."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import numpyro.distributions as dist

from ...priors._defaults import GivenPriors, Priors, overdispersion, resolve
from .._delays import checked_pmf, generation_pmf
from .._uncertain import Delay, DelayLike, Delays
from ._defaults import Choice, flexible_priors, length_scale
from ._model import DELAY_SD, GROWTH_SD, Clock, NowcastModel, delay_pairs
from ._modules import Cells, Module, module
from ._triangle import Triangle


class Settings(NamedTuple):
    choice: Choice
    generation_time: DelayLike | None
    latent_delay: DelayLike | None
    share_delay_gp: bool
    likelihood: str
    priors: GivenPriors


def _by_group(
    value: object, name: str, check: Callable[[Any], np.ndarray], triangle: Triangle, reader: Delays
) -> tuple[tuple[Delay, ...], np.ndarray]:
    """Each group's delay, (K,) or (dates, K), from one or a dict; with the mean total of each."""
    groups = triangle.groups
    dates = len(triangle.days)
    if value is None:
        return (), np.ones(len(groups))
    if not isinstance(value, Mapping):
        parts = [reader.read(value, name, check)] * len(groups)
    elif absent := [g for g in groups if g not in value]:
        raise ValueError(f"{name} is given by group, but not for {absent}.")
    else:
        parts = [reader.read(value[g], f"{name}[{g}]", check) for g in groups]
    for _, pmf in parts:
        if pmf.shape[:-1] not in ((), (dates,)):
            raise ValueError(
                f"{name} must have shape (K,), or ({dates}, K) for each reference date; got "
                f"{pmf.shape}. Use a dict for groups."
            )
    delays = (_on_arrival(pmf, triangle.steps.size) if pmf.ndim > 1 else d for d, pmf in parts)
    return tuple(delays), np.array([pmf.sum(axis=-1).mean() for _, pmf in parts])


def _on_arrival(rows: np.ndarray, step: int) -> np.ndarray:
    """From a row for each date of infection, to one for each day on which the delay ends.

    Entry k of day t is that of day t - k. Days before the first date take its row.
    """
    days, lags = np.indices((len(rows) * step, rows.shape[1]))
    return rows[np.maximum(days - lags, 0) // step, lags]


def _modules(
    choice: Choice, cells: Cells, growth_days: np.ndarray, max_delay: int
) -> dict[str, Module]:
    delay, formulas, automatic = choice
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
        days = growth_days if name == "growth" else cells.triangle.days
        rho = length_scale(cells.triangle.steps.size) if name in automatic else None
        built = module(name, text, cells, days, rho=rho, **options.get(name, {}))
        if built is not None:
            modules[name] = built
        elif name in ("growth", "missing") or (name == "reference_hazard" and delay is None):
            raise ValueError(f'The formula for {name} has no term. Use "~ 1" for a constant.')
    return modules


def _shared_gps(modules: dict[str, Module], has_sd: bool) -> tuple[tuple[int, str, str], ...]:
    if not (has_sd and "delay_mean" in modules and modules["delay_mean"].smooth):
        raise ValueError(
            "share_delay_gp needs a gp() term in delay_mean, and a delay family with two "
            "parameters."
        )
    first = len(modules["delay_mean"].terms.coefficients)
    return tuple(
        (first + term, theirs, theirs.replace("delay_mean.", "delay_sd.shared.", 1))
        for term, theirs in modules["delay_mean"].smooth.items()
    )


def build_model(cells: Cells, settings: Settings) -> NowcastModel:
    triangle = cells.triangle
    delay = settings.choice.delay
    reader = Delays()
    (groups, dates, delays) = triangle.counts.shape
    steps = triangle.steps
    incomplete = partial(checked_pmf, name="latent_delay", complete=False)
    lagged, reach = _by_group(settings.latent_delay, "latent_delay", incomplete, triangle, reader)
    generation, _ = _by_group(
        settings.generation_time, "generation_time", generation_pmf, triangle, reader
    )
    clock = Clock.of(steps.size, generation, lagged)
    if not len(growing := clock.growing(dates)):
        raise ValueError(
            f"Too few reference dates: there are {dates}, and growth needs more than "
            f"{(clock.seeds - clock.lead) // clock.ticks}."
        )
    modules = _modules(settings.choice, cells, steps.first + steps.size * growing, delays - 1)

    known = np.argmax(~np.isnan(triangle.counts).all(axis=-1), axis=1)
    first = triangle.observed[np.arange(groups), known]
    typical = triangle.observed.mean(axis=1)
    seeds = np.zeros((groups, clock.seeds)) - np.log(clock.ticks)
    defaults = {"log_initial": dist.Normal(seeds + np.log1p(first)[:, None], 1.0)} | reader.priors
    start = {"log_initial": seeds + np.log((typical + 0.5) / reach)[:, None]} | reader.start
    latent: Priors = {}
    if "growth" not in modules:
        defaults[GROWTH_SD] = dist.HalfNormal(np.ones(groups))
        start[GROWTH_SD] = np.full(groups, 0.3)
        latent["growth.steps"] = groups, len(growing)
    if delay not in (None, "exponential"):
        defaults[DELAY_SD] = dist.HalfNormal(1.0)
        start[DELAY_SD] = 0.3 if delay == "gamma" else 1.0
    if settings.likelihood == "negative_binomial":
        defaults["phi"] = overdispersion(1.0)
        start["phi"] = 10.0
    for name, built in modules.items():
        # With no generation time, the growth is that over a whole step.
        priors, starts = built.default_priors(
            steps.size if name == "growth" and not generation else 1
        )
        if name in settings.choice.automatic:
            priors |= flexible_priors(priors, steps.size, bool(generation))
        defaults = defaults | priors
        start = start | starts
    shared = _shared_gps(modules, DELAY_SD in defaults) if settings.share_delay_gp else ()
    for _, _, name in shared:
        defaults[name] = dist.HalfNormal(0.05)
        start[name] = 0.02

    hyper = resolve(defaults, settings.priors)
    predictors = {name: built.predictor(hyper) for name, built in modules.items()}
    for name, built in modules.items():
        hyper = built.terms.hyperparameters(hyper)
        latent[predictors[name].name] = (predictors[name].design.size,)
    latent |= {name: hyper.pop(name) for name in ("log_initial", DELAY_SD) if name in hyper}
    pairs, pair_index = delay_pairs(predictors, groups, dates)
    return NowcastModel(
        hyper=hyper,
        latent=latent,
        start=start,
        predictors=predictors,
        generation_times=generation,
        latent_delays=lagged,
        pairs=pairs,
        pair_index=pair_index,
        counts=triangle.as_counts("missing" in modules),
        shared=shared,
        delay=delay,
        max_delay=delays - 1,
        step=steps.size,
        likelihood=settings.likelihood,
    )
