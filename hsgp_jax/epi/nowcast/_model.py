"""epinowcast's model of counts by group, reference date t and delay d (Abbott, Lison, Funk 2021).

A cell's mean is λ_t p_(t,d), where

    λ_t             = exp(ascertainment_t) × the latent count, after any latent delay
    p_(t,d)         = h_(t,d) Π_{k<d} (1 - h_(t,k))
    logit h_(t,d)   = a delay family's logit hazard + reference_hazard + report_hazard

The latent count grows by the renewal equation with R_t = exp(growth_t), or by that factor at each
step if there is no generation time. The hazard h is the chance of a report at delay d if there was
none before. It is 1 at the last delay, so the probabilities sum to 1.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._arrays import Numeric, Params, dot
from ...priors._defaults import Priors
from .._counts import CellCounts, CountModel
from .._delays import convolve, delay_masses
from .._padding import DATE_MULTIPLE, extended, rounded_up
from .._renewal import renewal
from .._uncertain import Delay, daily_probabilities, delay_length
from ._modules import ModulePredictor, padded_row_count

# Growth with no formula is independent at each step: standard normal weights, times a group's sd.
GROWTH_STEPS = "growth.steps"
GROWTH_SD = "growth.alpha"
# The delay family's υ itself, and not its log, since its prior is half normal.
DELAY_SD = "delay_sd.intercept"


def _running_sum(x: Array) -> Array:
    """Return cumsum along the last axis, as a matmul: on a short axis that is faster."""
    length = x.shape[-1]
    return dot(x, np.triu(np.ones((length, length))))


def _probabilities_by_day(
    delays: tuple[Delay, ...], params: Params, days: np.ndarray, from_day_one: bool
) -> Array:
    """Return (groups, days, K): each group's delay, on these days from the first date."""
    longest = max(delay_length(delay) for delay in delays)

    by_group = []
    for delay in delays:
        pmf = daily_probabilities(delay, params, from_day_one)
        rows = pmf[days] if pmf.ndim > 1 else jnp.broadcast_to(pmf, (len(days), len(pmf)))
        by_group.append(jnp.pad(rows, ((0, 0), (0, longest - rows.shape[1]))))
    return jnp.stack(by_group)


def delay_pairs(
    predictors: dict[str, ModulePredictor], group_count: int, date_count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Find the distinct pairs of a row of `delay_mean` and one of `delay_sd`.

    A family is discretized once for each.

    Returns:
        The (pairs, 2) rows, and the (groups, dates) number of each date's pair.
    """
    rows = np.zeros((group_count, date_count, 2), int)
    for column, name in enumerate(("delay_mean", "delay_sd")):
        if name in predictors:
            rows[..., column] = predictors[name].index

    pairs, index = np.unique(rows.reshape(-1, 2), axis=0, return_inverse=True)
    return pairs, index.reshape(group_count, date_count)


class LatentClock(NamedTuple):
    """The time of the latent counts, in *ticks*: days if any delay acts on them, or else steps."""

    ticks: int  # in a step between reference dates
    lead: int  # the ticks before the first reference date
    seeds: int  # the first ticks, which do not grow from earlier ones

    @classmethod
    def of(
        cls, step: int, generation_times: tuple[Delay, ...], latent_delays: tuple[Delay, ...]
    ) -> "LatentClock":
        longest_latent = max(map(delay_length, latent_delays), default=1) - 1
        longest_generation = max(map(delay_length, generation_times), default=1) - 1
        ticks = step if generation_times or latent_delays else 1
        return cls(ticks, lead=longest_latent, seeds=max(longest_generation, 1))

    def date_of_tick(self, date_count: int) -> np.ndarray:
        """Return the number of each tick's date, which is negative in the lead."""
        return np.arange(-self.lead, date_count * self.ticks) // self.ticks

    def growing_dates(self, date_count: int) -> np.ndarray:
        """Return the numbers of the dates that have a growth."""
        return np.unique(self.date_of_tick(date_count)[self.seeds :])


class NowcastModel(CountModel):
    """The model of a reporting triangle. Its cells have the `cell_shape`.

    Attributes:
        hyper: the hyperparameters' priors.
        latent: the weights' priors, or their shapes if they are standard normal.
        start: where the search begins.
        predictors: by module.
        generation_times: none, or one for each group. Each is (K,), uncertain, or (days, K) with a
            row for the day on which the delay ends.
        latent_delays: likewise.
        pairs: with `pair_index`, as `delay_pairs` returns them.
        shared: for each GP that `delay_sd` shares, its place among the coefficients and terms of
            `delay_mean`, the name of its α there, and that of its own α.
        delay: the family's name, if there is one.
        max_delay: in steps between reports.
        step: the days between reference dates.
    """

    hyper: Priors
    latent: dict[str, Any]
    start: dict[str, Any]
    predictors: dict[str, ModulePredictor]
    generation_times: tuple[Delay, ...]
    latent_delays: tuple[Delay, ...]
    pairs: Numeric
    pair_index: Numeric
    counts: CellCounts
    shared: tuple[tuple[int, str, str], ...] = eqx.field(static=True)
    delay: str | None = eqx.field(static=True)
    max_delay: int = eqx.field(static=True)
    step: int = eqx.field(static=True)
    likelihood: str = eqx.field(static=True)

    @property
    def cell_shape(self) -> tuple[int, ...]:
        """(kinds, groups, dates, delays). A second kind of case lacks its reference date."""
        kind_count = 2 if "missing" in self.predictors else 1
        return kind_count, *self.pair_index.shape, self.max_delay + 1

    @property
    def cell_count(self) -> int:
        return math.prod(self.cell_shape)

    @property
    def clock(self) -> LatentClock:
        return LatentClock.of(self.step, self.generation_times, self.latent_delays)

    def padded(self) -> tuple[Self, dict[str, np.ndarray]]:
        kind_count, group_count, real_dates, delay_count = self.cell_shape
        date_count = rounded_up(real_dates, DATE_MULTIPLE)

        latent = dict(self.latent)
        predictors = {}
        masks = {}
        for name, predictor in self.predictors.items():
            predictors[name], mask = predictor.padded(date_count - real_dates)
            masks[predictor.name] = mask
            latent[predictor.name] = mask.shape

        if GROWTH_STEPS in latent:
            is_real = self.clock.growing_dates(date_count) < real_dates
            masks[GROWTH_STEPS] = np.tile(is_real, (group_count, 1))
            latent[GROWTH_STEPS] = masks[GROWTH_STEPS].shape

        def with_more_days(pmf: np.ndarray) -> np.ndarray:
            return extended(pmf, date_count * self.step) if pmf.ndim > 1 else pmf

        shape = (kind_count, group_count, date_count, delay_count)
        cells = np.ravel_multi_index(np.unravel_index(self.counts.cells, self.cell_shape), shape)
        # Room for the known cells of most triangles of this shape, so that they share a program.
        counts = replace(self.counts, cells=cells).padded(math.prod(shape) * 3 // 4)

        model = replace(
            self,
            latent=latent,
            predictors=predictors,
            generation_times=jax.tree.map(with_more_days, self.generation_times),
            latent_delays=jax.tree.map(with_more_days, self.latent_delays),
            pairs=extended(self.pairs, padded_row_count(len(self.pairs))),
            pair_index=extended(self.pair_index, date_count, axis=1),
            counts=counts,
        )
        return model, masks

    def hyperparameters(self) -> Priors:
        return self.hyper

    def weights(self) -> Priors:
        return self.latent

    def initial(self) -> list[Params]:
        return [self.start]

    def scales(self, params: Params) -> dict[str, Array]:
        scales = {}
        for predictor in self.predictors.values():
            scales[predictor.name] = predictor.design.scales(params)
        if GROWTH_STEPS in self.latent:
            scales[GROWTH_STEPS] = params[GROWTH_SD][:, None]
        return scales

    def _module_or_zero(self, name: str, params: Params) -> Numeric:
        return self.predictors[name](params) if name in self.predictors else 0.0

    def _growth(self, params: Params) -> Array:
        """Return log R for each group and each of the dates that grow."""
        if GROWTH_STEPS in params:
            return params[GROWTH_SD][:, None] * params[GROWTH_STEPS]
        return self.predictors["growth"](params)

    def _expected(self, log_r: Array, params: Params) -> tuple[Array, Array]:
        """Return the daily growth rate on the dates that grow, and log λ on every date."""
        clock = self.clock
        group_count, date_count = self.pair_index.shape
        date_of_tick = clock.date_of_tick(date_count)
        growing = date_of_tick[clock.seeds :]
        # The ticks of the lead take the delays of the first day.
        day_of_tick = np.maximum(np.arange(len(date_of_tick)) - clock.lead, 0)
        if clock.ticks > 1:
            log_r = log_r[:, growing - growing[0]]

        log_seed = params["log_initial"]
        if self.generation_times:
            generation_times = _probabilities_by_day(
                self.generation_times, params, day_of_tick[clock.seeds :], from_day_one=True
            )
            grown = jax.vmap(renewal)(jnp.exp(log_r), generation_times, jnp.exp(log_seed))
            log_latent = jnp.concatenate([log_seed, jnp.log(grown)], axis=1)
        else:
            increments = jnp.pad(log_r / clock.ticks, ((0, 0), (1, 0)))
            log_latent = log_seed + _running_sum(increments)
        rate = jnp.diff(log_latent)[:, clock.seeds - 1 :] * (clock.ticks / self.step)

        log_expected = log_latent
        if self.latent_delays:
            delays = _probabilities_by_day(
                self.latent_delays, params, day_of_tick, from_day_one=False
            )
            delayed = jax.vmap(convolve)(jnp.exp(log_latent), delays)
            log_expected = jnp.log(delayed[:, clock.lead :])

        if clock.ticks > 1:
            last_ticks = np.flatnonzero(np.diff(growing, append=date_count))
            rate = rate[:, last_ticks]
            by_date = log_expected.reshape(group_count, date_count, clock.ticks)
            log_expected = jax.nn.logsumexp(by_date, axis=-1)

        return rate, log_expected + self._module_or_zero("ascertainment", params)

    def _shared_gps(self, params: Params) -> Array:
        """Return the GPs of `delay_mean` at its rows, with the magnitudes of `delay_sd`."""
        predictor = self.predictors["delay_mean"]
        mask = np.zeros(len(predictor.design.coefficients) + len(predictor.design.terms))
        swapped = dict(params)
        for place, mean_alpha, sd_alpha in self.shared:
            mask[place] = 1
            swapped[mean_alpha] = params[sd_alpha]
        return predictor.by_row(swapped, mask)

    def _delay_parameters(self, params: Params) -> tuple[Array, Array]:
        """Return the family's μ and υ for each of the `pairs`."""
        mean_rows, sd_rows = self.pairs.T

        mu = jnp.zeros(len(self.pairs))
        if "delay_mean" in self.predictors:
            mu = self.predictors["delay_mean"].by_row(params)[mean_rows]

        log_v = jnp.zeros(len(self.pairs))
        if "delay_sd" in self.predictors:
            log_v = self.predictors["delay_sd"].by_row(params)[sd_rows]
        if self.shared:
            log_v += self._shared_gps(params)[mean_rows]

        return mu, params.get(DELAY_SD, 1.0) * jnp.exp(log_v)

    def _log_probabilities(self, params: Params) -> Array:
        """Return (groups, dates, delays) log p."""
        logits = self._module_or_zero("reference_hazard", params)
        logits = logits + self._module_or_zero("report_hazard", params)

        if self.delay is not None:
            mu, v = self._delay_parameters(params)
            mass, later_mass = delay_masses(self.delay, mu, v, self.max_delay)
            has_hazards = jnp.ndim(logits) > 0
            if not has_hazards:
                log_p = jnp.log(mass) - jnp.log(mass.sum(axis=1, keepdims=True))
                return log_p[self.pair_index]
            family_logits = jnp.log(mass[:, :-1]) - jnp.log(later_mass[:, :-1])
            logits = logits + family_logits[self.pair_index]

        # log p_d = logit h_d + Σ_{k≤d} log(1 - h_k). The last delay adds nothing to either part.
        last_delay = ((0, 0), (0, 0), (0, 1))
        log_waiting = -_running_sum(jnp.pad(jax.nn.softplus(logits), last_delay))
        return jnp.pad(logits, last_delay) + log_waiting

    def outputs(self, params: Params) -> dict[str, Array]:
        """Return log R as "growth", its "rate", log λ as "expected", and the log "cells".

        With a module for missing dates, "missing" is the logit of their share.
        """
        log_r = self._growth(params)
        rate, log_expected = self._expected(log_r, params)
        log_p = self._log_probabilities(params)
        outputs = {"growth": log_r, "rate": rate, "expected": log_expected}

        by_kind = log_expected[None]
        if "missing" in self.predictors:
            logit = self.predictors["missing"](params)
            by_kind = by_kind - jax.nn.softplus(jnp.stack([logit, -logit]))
            outputs["missing"] = logit

        outputs["cells"] = by_kind[..., None] + log_p
        return outputs
