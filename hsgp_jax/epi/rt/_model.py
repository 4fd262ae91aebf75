"""EpiNow2's model of infections and reports (Abbott et al. 2020).

    log R_t   a Gaussian process on its daily increments or its level, a random walk, or both
    I_t     = R_t Σ_k g_k I_(t-k)           infections, for the generation time g
    μ_t     = w_t a_t Σ_k d_k I_(t-k)       expected reports, for the delay d

Here w_t is the weekday's effect, and a_t is the share of day t's count that has arrived. Before the
first day, infections grow at the rate that R₁ implies, toward exp(i0).

The path of log R is centered on its mean over the observed days. The counts determine that mean
far better than R₁, so it is the free parameter, although the prior is on R₁.
"""

from dataclasses import replace
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array

from ..._arrays import Numeric, Params, dot
from ...gp._integrate import integrate
from ...likelihoods._special import TINY_DIVISOR, TINY_FLOAT32
from ...priors._defaults import Priors
from ...regression.model._design import RegressionDesign, Rows
from .._calendar import weekday
from .._counts import CellCounts, CountModel
from .._delays import convolve_fixed
from .._padding import DATE_MULTIPLE, padded_design, rounded_up
from .._renewal import growth_rate, local_infections
from .._uncertain import Delay, daily_probabilities
from ._imports import ImportedCases

# These have priors by name, but are fitted with the weights.
_NAMED_WEIGHTS = ("R1", "i0", "weekday")


class RtModel(CountModel):
    """The model of one series. Its cells are the days.

    Attributes:
        starts: where the search for the hyperparameters begins.
        design: the Gaussian process, if there is one.
        calendar: the first date; then the numbers of days that are observed, over which R may
            change, and that have results. They are data, so that padded models share a program.
        length: the days that are computed, with the horizon and any padding.
        random_walk: the days between the walk's steps, of which there are `steps`.
        seeding: the days of infections before the first date.
        on_level: whether the process is on log R itself, and not on its increments.
    """

    priors: Priors
    starts: list[Params]
    design: RegressionDesign | None
    generation_time: Delay
    delays: tuple[Delay, ...]
    truncation: Delay | None
    population: Numeric | None
    imports: ImportedCases | None
    counts: CellCounts
    calendar: Numeric
    length: int = eqx.field(static=True)
    random_walk: int | None = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    seeding: int = eqx.field(static=True)
    on_level: bool = eqx.field(static=True)
    likelihood: str = eqx.field(static=True)

    @property
    def cell_count(self) -> int:
        return self.length

    @property
    def _has_free_r1(self) -> bool:
        return not eqx.is_array(self.priors["R1"])

    def padded(self) -> tuple[Self, dict[str, np.ndarray]]:
        length = rounded_up(self.length, DATE_MULTIPLE)
        masks = {}

        design = None
        if self.design is not None:
            design, masks["beta"] = padded_design(self.design)

        steps = 0
        if self.random_walk is not None:
            steps = max(self.steps, (length - 1) // self.random_walk)
            masks["steps"] = np.arange(steps) < self.steps

        imports = None if self.imports is None else self.imports.padded(length)
        counts = self.counts.padded(length)
        model = replace(
            self, design=design, counts=counts, imports=imports, length=length, steps=steps
        )
        return model, masks

    def hyperparameters(self) -> Priors:
        names = sorted(name for name in self.priors if name not in _NAMED_WEIGHTS)
        return {name: self.priors[name] for name in names}

    def weights(self) -> Priors:
        weights = {"i0": self.priors["i0"]}
        if self._has_free_r1:
            weights["mean_log_r"] = dist.ImproperUniform(dist.constraints.real, (), ())

        if "weekday" in self.priors:
            prior = self.priors["weekday"]
            # Gamma variables over their sum are Dirichlet, and compile faster than stick-breaking.
            if type(prior) is dist.Dirichlet:
                prior = dist.Gamma(prior.concentration, 1.0)
            weights["weekday"] = prior

        if self.design is not None:
            weights["beta"] = (self.design.size,)
        if self.steps:
            weights["steps"] = (self.steps,)
        return weights

    def initial(self) -> list[Params]:
        return self.starts

    def scales(self, params: Params) -> dict[str, Array]:
        scales = {}
        if self.design is not None:
            scales["beta"] = self.design.scales(params)
        if self.steps:
            scales["steps"] = params["rw.alpha"]
        return scales

    def _process(self, design: RegressionDesign, params: Params) -> Array:
        """Return the Gaussian process's part of log R, which is held after the last free day."""
        _, _, free_days, _ = self.calendar
        day = np.arange(self.length)
        if self.on_level:
            times = 1.0 + jnp.minimum(day, free_days - 1)
        else:
            times = 1.0 + jnp.minimum(day[:-1], free_days - 2)

        rows = Rows(np.zeros((len(times), 0)), (times[:, None],) * len(design.slots))
        features = design.features(params, rows)
        if not self.on_level:
            is_free = day[1:] < free_days
            features = integrate(features * is_free[:, None])
        return dot(features, design.scales(params) * params["beta"])

    def log_r(self, params: Params) -> Array:
        """Return log R on each day, before any lack of susceptibles."""
        _, observed_days, free_days, _ = self.calendar
        day = np.arange(self.length)

        # What is summed from increments has no level of its own, and is centered.
        summed = jnp.zeros(self.length)
        stationary = jnp.zeros(())
        if self.design is not None and self.on_level:
            stationary = self._process(self.design, params)
        elif self.design is not None:
            summed = self._process(self.design, params)

        if self.random_walk is not None:
            step_of_day = jnp.minimum(day, free_days - 1) // self.random_walk
            summed += params["rw.alpha"] * integrate(params["steps"])[step_of_day]

        observed_mean = dot((day < observed_days) / observed_days, summed)
        path = summed - observed_mean + stationary
        if self._has_free_r1:
            return params["mean_log_r"] + path
        return jnp.log(self.priors["R1"]) + path - path[0]

    def anchors(self, params: Params) -> Array:
        return self.log_r(params)[:1] if self._has_free_r1 else jnp.zeros(0)

    def anchor_prior(self, anchors: Array) -> Array:
        if not self._has_free_r1:
            return anchors
        # The prior is on R₁ and the anchor is its log, so the Jacobian is R₁.
        return self.priors["R1"].log_prob(jnp.exp(anchors)) + anchors

    def _infections(self, params: Params) -> tuple[Array, Array, Array]:
        """Return the effective log R; and the local and all infections, seeding days first."""
        log_r = self.log_r(params)
        generation_time = daily_probabilities(self.generation_time, params, from_day_one=True)
        imports = self.imports

        # Local cases grow as if R were higher by the share of their infectors who were imported.
        seed_log_r = log_r[0]
        if imports is not None:
            seed_log_r += jnp.log1p(imports.first_ratio)
        seed_rate = growth_rate(seed_log_r, generation_time)
        local_seed = jnp.exp(params["i0"] + seed_rate * np.arange(-self.seeding, 0.0))

        seed = local_seed
        imported = None
        if imports is not None:
            seed = local_seed * (1 + imports.unseen) + imports.infections[: self.seeding]
            imported = imports.infections[self.seeding :]

        # R is 1 on the days that are padding, so that nothing overflows there.
        _, _, _, real_days = self.calendar
        r = jnp.exp(log_r * (np.arange(self.length) < real_days))
        local, log_depletion = local_infections(r, generation_time, seed, self.population, imported)

        if log_depletion is not None:
            log_r += log_depletion
        everyone = local if imported is None else local + imported
        return log_r, jnp.concatenate([local_seed, local]), jnp.concatenate([seed, everyone])

    def outputs(self, params: Params) -> dict[str, Array]:
        """Return (days,) logs of "rt", "infections", "reports" and "cells", and the "growth".

        The reports are local and complete, and have no weekday effect.
        """
        first_date, observed_days, _, _ = self.calendar
        day = np.arange(self.length)
        log_r, local, everyone = self._infections(params)

        reports = local
        for delay in self.delays:
            reports = convolve_fixed(reports, daily_probabilities(delay, params))
        # The floors keep the derivatives of a dying epidemic's logs finite.
        log_reports = jnp.log(reports[self.seeding :] + TINY_FLOAT32)
        # From the last seeding day on, so that the first date has a growth rate.
        log_infections = jnp.log(everyone[self.seeding - 1 :] + TINY_DIVISOR)

        cells = log_reports
        if "weekday" in params:
            log_effects = jnp.log(7 * params["weekday"] / params["weekday"].sum())
            cells += log_effects[weekday(first_date + day)]
        if self.truncation is not None:
            arrived = jnp.cumsum(daily_probabilities(self.truncation, params))
            ages = jnp.clip(observed_days - 1 - day, 0, len(arrived) - 1)
            cells += jnp.log(arrived + TINY_FLOAT32)[ages]

        return {
            "rt": log_r,
            "infections": log_infections[1:],
            "growth": jnp.diff(log_infections),
            "reports": log_reports,
            "cells": cells,
        }
