"""epinowcast's model of counts by group, reference date and delay."""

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
from .._counts import CountModel, Counts
from .._delays import convolve, delay_masses
from .._padding import extended, rounded_up
from .._renewal import renewal
from .._uncertain import Delay, probabilities, width
from ._modules import Predictor, padded_length

# The standard deviation, by group, of the default growth.
GROWTH_SD = "growth.alpha"
# υ itself, not its log, since its prior is half normal.
DELAY_SD = "delay_sd.intercept"


def _running_sum(x: Array) -> Array:
    """cumsum along the last axis, as a matmul: on a short axis that compiles and runs faster."""
    return dot(x, np.triu(np.ones((x.shape[-1],) * 2)))


def _by_day(
    delays: tuple[Delay, ...], params: Params, days: np.ndarray, from_day_one: bool
) -> Array:
    """(groups, days, K): each group's probabilities, on these days from the first date."""
    most = max(map(width, delays))
    stack = []
    for delay in delays:
        pmf = probabilities(delay, params, from_day_one)
        pmf = pmf[days] if pmf.ndim > 1 else jnp.broadcast_to(pmf, (len(days), len(pmf)))
        stack.append(jnp.pad(pmf, ((0, 0), (0, most - pmf.shape[1]))))
    return jnp.stack(stack)


def delay_pairs(
    predictors: dict[str, Predictor], groups: int, dates: int
) -> tuple[np.ndarray, np.ndarray]:
    rows = [
        predictors[name].index if name in predictors else np.zeros((groups, dates), int)
        for name in ("delay_mean", "delay_sd")
    ]
    pairs, index = np.unique(np.stack(rows, axis=-1).reshape(-1, 2), axis=0, return_inverse=True)
    return pairs, index.reshape(groups, dates)


class Clock(NamedTuple):
    """The latent counts' time. A tick is a day if any delay acts on them, and else a whole step."""

    ticks: int  # in a step
    lead: int  # before the first reference date
    seeds: int  # the first ticks, which do not grow from earlier ones

    @classmethod
    def of(cls, step: int, generation: tuple[Delay, ...], latent: tuple[Delay, ...]) -> "Clock":
        lead, seeds = (max(map(width, delays), default=1) - 1 for delays in (latent, generation))
        return cls(step if generation or latent else 1, lead, seeds or 1)

    def dates(self, count: int) -> np.ndarray:
        """The number of the date of each tick; negative in the lead."""
        return np.arange(-self.lead, count * self.ticks) // self.ticks

    def growing(self, count: int) -> np.ndarray:
        """The numbers of the dates that have a growth."""
        return np.unique(self.dates(count)[self.seeds :])


class NowcastModel(CountModel):
    """A cell's mean is λ of its reference date times the probability of its delay."""

    hyper: Priors
    latent: dict[str, Any]
    start: dict[str, Any]
    predictors: dict[str, Predictor]
    # None, or one for each group: (K,), uncertain, or (days, K) by the day on which it ends.
    generation_times: tuple[Delay, ...]
    latent_delays: tuple[Delay, ...]
    # The distinct pairs of rows of delay_mean and delay_sd, and the pair of each group and date.
    pairs: Numeric
    pair_index: Numeric
    counts: Counts
    # For each GP that delay_sd shares: its place in a mask, delay_mean's alpha, and its own.
    shared: tuple[tuple[int, str, str], ...] = eqx.field(static=True)
    delay: str | None = eqx.field(static=True)
    # The longest delay in steps between reports, and the days between reference dates.
    max_delay: int = eqx.field(static=True)
    step: int = eqx.field(static=True)
    likelihood: str = eqx.field(static=True)

    @property
    def cell_shape(self) -> tuple[int, ...]:
        return 1 + ("missing" in self.predictors), *self.pair_index.shape, self.max_delay + 1

    @property
    def cell_count(self) -> int:
        return math.prod(self.cell_shape)

    @property
    def clock(self) -> Clock:
        return Clock.of(self.step, self.generation_times, self.latent_delays)

    def padded(self) -> tuple[Self, dict[str, np.ndarray]]:
        (kinds, groups, given, delays) = self.cell_shape
        latent = dict(self.latent)
        dates = rounded_up(given, 16)
        predictors = {}
        masks = {}
        for name, predictor in self.predictors.items():
            predictors[name], masks[predictor.name] = predictor.padded(dates - given)
            latent[predictor.name] = masks[predictor.name].shape
        if "growth.steps" in latent:
            growing = self.clock.growing(dates) < given
            masks["growth.steps"] = np.tile(growing, (groups, 1))
            latent["growth.steps"] = groups, len(growing)
        generation_times, latent_delays = jax.tree.map(
            lambda pmf: extended(pmf, dates * self.step) if pmf.ndim > 1 else pmf,
            (self.generation_times, self.latent_delays),
        )
        shape = kinds, groups, dates, delays
        cells = np.ravel_multi_index(np.unravel_index(self.counts.cells, self.cell_shape), shape)
        return replace(
            self,
            latent=latent,
            predictors=predictors,
            generation_times=generation_times,
            latent_delays=latent_delays,
            pairs=extended(self.pairs, padded_length(len(self.pairs))),
            pair_index=extended(self.pair_index, dates, axis=1),
            counts=replace(self.counts, cells=cells).padded(math.prod(shape) * 3 // 4),
        ), masks

    def hyperparameters(self) -> Priors:
        return self.hyper

    def weights(self) -> Priors:
        return self.latent

    def initial(self) -> list[Params]:
        return [self.start]

    def scales(self, params: Params) -> dict[str, Array]:
        scales = {p.name: p.design.scales(params) for p in self.predictors.values()}
        return scales | (
            {"growth.steps": params[GROWTH_SD][:, None]} if "growth.steps" in self.latent else {}
        )

    def _optional(self, name: str, params: Params) -> Numeric:
        return self.predictors[name](params) if name in self.predictors else 0.0

    def _expected(self, params: Params) -> tuple[Array, Array, Array]:
        """log R and the growth rate after the seeding days, and log λ on each reference date."""
        if "growth.steps" in params:
            log_r = params[GROWTH_SD][:, None] * params["growth.steps"]
        else:
            log_r = self.predictors["growth"](params)
        seed = params["log_initial"]
        clock = self.clock
        (groups, count) = self.pair_index.shape
        dates = clock.dates(count)
        growing = dates[clock.seeds :]
        nearest = np.maximum(np.arange(len(dates)) - clock.lead, 0)
        by_tick = log_r[:, growing - growing[0]] if clock.ticks > 1 else log_r
        if self.generation_times:
            g = _by_day(self.generation_times, params, nearest[clock.seeds :], True)
            later = jax.vmap(renewal)(jnp.exp(by_tick), g, jnp.exp(seed))
            logs = jnp.concatenate([seed, jnp.log(later)], axis=1)
        else:
            logs = seed + _running_sum(jnp.pad(by_tick / clock.ticks, ((0, 0), (1, 0))))
        rate = jnp.diff(logs)[:, clock.seeds - 1 :] * (clock.ticks / self.step)
        if self.latent_delays:
            delays = _by_day(self.latent_delays, params, nearest, False)
            logs = jnp.log(jax.vmap(convolve)(jnp.exp(logs), delays)[:, clock.lead :])
        if clock.ticks > 1:
            rate = rate[:, np.flatnonzero(np.diff(growing, append=count))]
            logs = jax.nn.logsumexp(logs.reshape(groups, count, clock.ticks), axis=-1)
        return log_r, rate, logs + self._optional("ascertainment", params)

    def _delay_parameters(self, params: Params) -> tuple[Array, Array]:
        mean = self.predictors.get("delay_mean")
        (rows, sd_rows) = self.pairs.T
        mu = mean.distinct(params)[rows] if mean else jnp.zeros(len(rows))
        sd = self.predictors.get("delay_sd")
        log_v = sd.distinct(params)[sd_rows] if sd else jnp.zeros(len(rows))
        if mean and self.shared:
            mask = np.isin(
                np.arange(len(mean.design.coefficients) + len(mean.design.terms)),
                [s[0] for s in self.shared],
            )
            log_v += mean.distinct(
                params | {theirs: params[ours] for _, theirs, ours in self.shared},
                mask.astype(float),
            )[rows]
        return mu, params.get(DELAY_SD, 1.0) * jnp.exp(log_v)

    def _log_probabilities(self, params: Params) -> Array:
        """The log probability of each delay: (groups, dates, delays), normalized over the last."""
        logits = self._optional("reference_hazard", params) + self._optional(
            "report_hazard", params
        )
        if self.delay is not None:
            mass, beyond = delay_masses(self.delay, *self._delay_parameters(params), self.max_delay)
            if not jnp.ndim(logits):
                return (jnp.log(mass) - jnp.log(mass.sum(axis=1, keepdims=True)))[self.pair_index]
            logits = logits + (jnp.log(mass[:, :-1]) - jnp.log(beyond[:, :-1]))[self.pair_index]
        # log p_d = logit h_d + Σ_{k≤d} log(1 - h_k), and the last hazard is 1.
        last = ((0, 0), (0, 0), (0, 1))
        return jnp.pad(logits, last) - _running_sum(jnp.pad(jax.nn.softplus(logits), last))

    def outputs(self, params: Params) -> dict[str, Array]:
        (log_r, rate, expected) = self._expected(params)
        log_p = self._log_probabilities(params)
        outputs = {"growth": log_r, "rate": rate, "expected": expected}
        kinds = expected[None]
        if "missing" in self.predictors:
            logit = outputs["missing"] = self.predictors["missing"](params)
            kinds = kinds - jax.nn.softplus(jnp.stack([logit, -logit]))
        return outputs | {"cells": kinds[..., None] + log_p}
