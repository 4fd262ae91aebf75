"""From the settings of `nowcast` and its counts to the model: the modules, delays and priors."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import numpyro.distributions as dist

from ..._arrays import Params
from ...priors._defaults import GivenPriors, Priors, overdispersion, resolve
from .._delays import checked_generation_time, checked_pmf
from .._uncertain import Delay, DelayLike, DelayReader
from ._defaults import FormulaChoice, default_model_priors, fixed_rho
from ._model import DELAY_SD, GROWTH_SD, GROWTH_STEPS, LatentClock, NowcastModel, delay_pairs
from ._modules import PUBLISHED_GP_SCALE, FormulaColumns, NowcastModule, build_module
from ._triangle import ReportingTriangle


class NowcastSettings(NamedTuple):
    """The arguments of `nowcast` that shape the model, beside its formulas."""

    generation_time: DelayLike | None
    latent_delay: DelayLike | None
    share_delay_gp: bool
    likelihood: str
    priors: GivenPriors


def _by_day_of_arrival(rows: np.ndarray, step: int) -> np.ndarray:
    """Turn a delay with a row for each date of infection into one for each day on which it ends.

    Entry k of day t is that of day t - k. Days before the first date take its row.
    """
    days, lags = np.indices((len(rows) * step, rows.shape[1]))
    return rows[np.maximum(days - lags, 0) // step, lags]


def _read_group_delays(
    value: object,
    name: str,
    check: Callable[[Any], np.ndarray],
    triangle: ReportingTriangle,
    reader: DelayReader,
) -> tuple[tuple[Delay, ...], np.ndarray]:
    """Read the argument `name`, which is one delay or a dict of them by group.

    Returns:
        Each group's delay, if there is any; and the (groups,) sum of its probabilities.
    """
    groups = triangle.groups
    if value is None:
        return (), np.ones(len(groups))

    if isinstance(value, Mapping):
        absent = [group for group in groups if group not in value]
        if absent:
            raise ValueError(f"{name} is given by group, but not for {absent}.")
        parts = [reader.read(value[group], f"{name}[{group}]", check) for group in groups]
    else:
        parts = [reader.read(value, name, check)] * len(groups)

    date_count = len(triangle.days)
    delays = []
    totals = []
    for delay, pmf in parts:
        if pmf.shape[:-1] not in ((), (date_count,)):
            raise ValueError(
                f"{name} must have shape (K,), or ({date_count}, K) for each reference date; got "
                f"{pmf.shape}. Use a dict for groups."
            )
        delays.append(_by_day_of_arrival(pmf, triangle.steps.size) if pmf.ndim > 1 else delay)
        totals.append(pmf.sum(axis=-1).mean())
    return tuple(delays), np.array(totals)


def _build_modules(
    choice: FormulaChoice, source: FormulaColumns, growth_days: np.ndarray
) -> dict[str, NowcastModule]:
    triangle = source.triangle
    # These make up the model, so they cannot be empty. Any other module's intercept could not be
    # told from one that the model has already, but for that of the family's μ.
    essential = ["growth", "missing"]
    if choice.delay is None:
        essential.append("reference_hazard")

    modules = {}
    for name, text in choice.formulas.items():
        if text is None:
            continue

        module = build_module(
            name,
            text,
            source,
            growth_days if name == "growth" else triangle.days,
            # The last delay's hazard is 1.
            lags=triangle.lags[:-1] if name.endswith("_hazard") else None,
            by_report_date=name == "report_hazard",
            intercept=name in essential or name == "delay_mean",
            rho=fixed_rho(triangle.steps.size) if name in choice.automatic else None,
        )
        if module is not None:
            modules[name] = module
        elif name in essential:
            raise ValueError(f'The formula for {name} has no term. Use "~ 1" for a constant.')
    return modules


def _shared_gps(
    modules: dict[str, NowcastModule], has_sd: bool
) -> tuple[tuple[int, str, str], ...]:
    """Return `NowcastModel.shared`."""
    mean = modules.get("delay_mean")
    if mean is None or not mean.gp_magnitudes or not has_sd:
        raise ValueError(
            "share_delay_gp needs a gp() term in delay_mean, and a delay family with two "
            "parameters."
        )

    shared = []
    for term, mean_alpha in mean.gp_magnitudes.items():
        sd_alpha = mean_alpha.replace("delay_mean.", "delay_sd.shared.", 1)
        shared.append((len(mean.terms.coefficients) + term, mean_alpha, sd_alpha))
    return tuple(shared)


def _seed_prior(
    triangle: ReportingTriangle, clock: LatentClock, reported_share: np.ndarray
) -> tuple[dist.Distribution, np.ndarray]:
    """Return the prior of the (groups, seeds) first log latent counts, and where they start."""
    group_count = len(triangle.groups)
    has_count = ~np.isnan(triangle.counts).all(axis=-1)
    first_totals = triangle.observed[np.arange(group_count), np.argmax(has_count, axis=1)]
    typical_totals = (triangle.observed.mean(axis=1) + 0.5) / reported_share

    # A date's total is spread over its ticks.
    log_shares = np.full((group_count, clock.seeds), -np.log(clock.ticks))
    prior = dist.Normal(log_shares + np.log1p(first_totals)[:, None], 1.0)
    return prior, log_shares + np.log(typical_totals)[:, None]


def _module_priors(
    module: NowcastModule, choice: FormulaChoice, step: int, has_generation_time: bool
) -> tuple[Priors, Params]:
    # With no generation time, the growth is that over a whole step.
    is_summed = module.name == "growth" and not has_generation_time
    priors, start = module.published_priors(step if is_summed else 1)
    if module.name in choice.automatic:
        priors |= default_model_priors(priors, step, is_log_r=has_generation_time)
    return priors, start


def build_model(
    source: FormulaColumns, choice: FormulaChoice, settings: NowcastSettings
) -> NowcastModel:
    triangle = source.triangle
    steps = triangle.steps
    group_count, date_count, delay_count = triangle.counts.shape

    reader = DelayReader()
    check_latent_delay = partial(checked_pmf, name="latent_delay", complete=False)
    latent_delays, reported_share = _read_group_delays(
        settings.latent_delay, "latent_delay", check_latent_delay, triangle, reader
    )
    generation_times, _ = _read_group_delays(
        settings.generation_time, "generation_time", checked_generation_time, triangle, reader
    )

    clock = LatentClock.of(steps.size, generation_times, latent_delays)
    growing_dates = clock.growing_dates(date_count)
    if not len(growing_dates):
        raise ValueError(
            f"Too few reference dates: there are {date_count}, and growth needs more than "
            f"{(clock.seeds - clock.lead) // clock.ticks}."
        )
    modules = _build_modules(choice, source, steps.first + steps.size * growing_dates)

    seed_prior, seed_start = _seed_prior(triangle, clock, reported_share)
    priors = {"log_initial": seed_prior, **reader.priors}
    start = {"log_initial": seed_start, **reader.start}
    latent: Priors = {}

    if "growth" not in modules:
        priors[GROWTH_SD] = dist.HalfNormal(np.ones(group_count))
        start[GROWTH_SD] = np.full(group_count, 0.3)
        latent[GROWTH_STEPS] = (group_count, len(growing_dates))
    if choice.delay not in (None, "exponential"):
        priors[DELAY_SD] = dist.HalfNormal(1.0)
        start[DELAY_SD] = 0.3 if choice.delay == "gamma" else 1.0
    if settings.likelihood == "negative_binomial":
        priors["phi"] = overdispersion(1.0)
        start["phi"] = 10.0

    for module in modules.values():
        own_priors, own_start = _module_priors(module, choice, steps.size, bool(generation_times))
        priors.update(own_priors)
        start.update(own_start)

    shared = _shared_gps(modules, DELAY_SD in priors) if settings.share_delay_gp else ()
    for _, _, sd_alpha in shared:
        priors[sd_alpha] = dist.HalfNormal(PUBLISHED_GP_SCALE)
        start[sd_alpha] = 0.02

    # Coefficients, the seeds and υ have priors by name, but are fitted with the weights.
    hyper = resolve(priors, settings.priors)
    predictors = {name: module.predictor(hyper) for name, module in modules.items()}
    for name, module in modules.items():
        hyper = module.terms.hyperparameters(hyper)
        latent[predictors[name].name] = (predictors[name].design.size,)
    for name in ("log_initial", DELAY_SD):
        if name in hyper:
            latent[name] = hyper.pop(name)

    pairs, pair_index = delay_pairs(predictors, group_count, date_count)
    return NowcastModel(
        hyper=hyper,
        latent=latent,
        start=start,
        predictors=predictors,
        generation_times=generation_times,
        latent_delays=latent_delays,
        pairs=pairs,
        pair_index=pair_index,
        counts=triangle.as_counts(with_undated="missing" in modules),
        shared=shared,
        delay=choice.delay,
        max_delay=delay_count - 1,
        step=steps.size,
        likelihood=settings.likelihood,
    )
