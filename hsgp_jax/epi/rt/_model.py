"""EpiNow2's model of infections and reports (Abbott et al. 2020)."""

from dataclasses import replace
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array

from ..._arrays import Numeric, Params, dot
from ...gp._integrate import integrate
from ...priors._defaults import Priors
from ...regression.model._design import Design, Rows
from .._calendar import weekday
from .._counts import CountModel, Counts
from .._delays import delayed
from .._padding import padded_design, rounded_up
from .._renewal import growth_rate, renew
from .._uncertain import Delay, probabilities
from ._imports import Imports


class RtModel(CountModel):
    """log R is a GP or a walk; infections follow by renewal, and reports by the delays."""

    priors: Priors
    starts: list[Params]
    # The process, on the increments of log R or on its level.
    design: Design | None
    generation_time: Delay
    delays: tuple[Delay, ...]
    truncation: Delay | None
    population: Numeric | None
    imports: Imports | None
    counts: Counts
    # The first date; and the days that are observed, over which R may change, and that are
    # reported. They are data, so that a padded model compiles once for any of them.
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

    def padded(self) -> tuple[Self, dict[str, np.ndarray]]:
        length = rounded_up(self.length, 16)
        masks = {}
        design = None
        steps = self.random_walk and max(self.steps, (length - 1) // self.random_walk)
        if self.design:
            design, masks["beta"] = padded_design(self.design)
        if steps:
            masks["steps"] = np.arange(steps) < self.steps
        counts = self.counts.padded(length)
        imports = self.imports and self.imports.padded(length)
        model = replace(self, design=design, counts=counts, imports=imports)
        return replace(model, length=length, steps=steps or 0), masks

    def hyperparameters(self) -> Priors:
        weights = "R1", "i0", "weekday"
        return {name: p for name, p in sorted(self.priors.items()) if name not in weights}

    @property
    def _free_start(self) -> bool:
        return not eqx.is_array(self.priors["R1"])

    def weights(self) -> Priors:
        weights = {"i0": self.priors["i0"]}
        if self._free_start:
            weights["mean_log_r"] = dist.ImproperUniform(dist.constraints.real, (), ())
        if "weekday" in self.priors:
            # Gamma variables over their sum are Dirichlet, and compile faster than stick-breaking.
            prior = self.priors["weekday"]
            weights["weekday"] = (
                dist.Gamma(prior.concentration, 1.0) if type(prior) is dist.Dirichlet else prior
            )
        weights |= {"beta": (self.design.size,)} if self.design else {}
        return weights | ({"steps": (self.steps,)} if self.steps else {})

    def initial(self) -> list[Params]:
        return self.starts

    def scales(self, params: Params) -> dict[str, Array]:
        scales = {"beta": self.design.scales(params)} if self.design else {}
        return scales | ({"steps": params["rw.alpha"]} if self.steps else {})

    def log_r(self, params: Params) -> Array:
        (_, observed, free, _) = self.calendar
        day = np.arange(self.length)
        path = jnp.zeros(self.length)
        level = jnp.zeros(())
        held = jnp.minimum(day, free - 1)
        if self.design:
            times = 1.0 + (held if self.on_level else jnp.minimum(day[:-1], free - 2))
            rows = Rows(np.zeros((len(times), 0)), (times[:, None],) * len(self.design.slots))
            features = self.design.features(params, rows)
            weights = self.design.scales(params) * params["beta"]
            if self.on_level:
                level = dot(features, weights)
            else:
                path = dot(integrate(features * (day[1:] < free)[:, None]), weights)
        if self.random_walk:
            path += params["rw.alpha"] * integrate(params["steps"])[held // self.random_walk]
        path = path - dot((day < observed) / observed, path) + level
        return (
            params["mean_log_r"] + path
            if self._free_start
            else jnp.log(self.priors["R1"]) + path - path[0]
        )

    def anchors(self, params: Params) -> Array:
        return self.log_r(params)[:1] if self._free_start else jnp.zeros(0)

    def anchor_prior(self, anchors: Array) -> Array:
        # The prior is on R₁ and the free parameter is the mean of log R; the Jacobian is R₁.
        if not self._free_start:
            return anchors
        return self.priors["R1"].log_prob(jnp.exp(anchors)) + anchors

    def _infections(self, params: Params) -> tuple[Array, Array, Array]:
        """log R; and the local infections and all of them, with the seeding days first."""
        log_r = self.log_r(params)
        g = probabilities(self.generation_time, params, True)
        imports = self.imports
        u = self.seeding
        # Local cases grow as if R were higher by the share of their infectors who were imported.
        first = log_r[0] + (0 if imports is None else jnp.log1p(imports.first_ratio))
        seed = jnp.exp(params["i0"] + growth_rate(first, g) * np.arange(-u, 0.0))
        # On the days that are padding, nothing may overflow.
        r = jnp.exp(log_r * (np.arange(self.length) < self.calendar[3]))
        infectors = seed
        later = None
        if imports is not None:
            infectors = seed * (1 + imports.unseen) + imports.infections[:u]
            later = imports.infections[u:]
        local, lowered = renew(r, g, infectors, self.population, later)
        every = jnp.concatenate([infectors, local if later is None else local + later])
        return log_r if lowered is None else log_r + lowered, jnp.concatenate([seed, local]), every

    def outputs(self, params: Params) -> dict[str, Array]:
        (log_r, reports, infections) = self._infections(params)
        day = np.arange(self.length)
        for delay in self.delays:
            reports = delayed(reports, probabilities(delay, params))
        # The floors keep a dying epidemic's derivatives finite.
        logs = jnp.log(infections[self.seeding - 1 :] + 1e-100)
        cells = reports = jnp.log(reports[self.seeding :] + 1e-30)
        if "weekday" in params:
            effect = jnp.log(7 * params["weekday"] / params["weekday"].sum())
            cells += effect[weekday(self.calendar[0] + day)]
        if self.truncation is not None:
            arrived = jnp.log(jnp.cumsum(probabilities(self.truncation, params)) + 1e-30)
            cells += arrived[jnp.clip(self.calendar[1] - 1 - day, 0, len(arrived) - 1)]
        paths = {"rt": log_r, "infections": logs[1:], "growth": jnp.diff(logs), "reports": reports}
        return paths | {"cells": cells}
