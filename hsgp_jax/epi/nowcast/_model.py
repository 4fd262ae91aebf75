"""epinowcast's model of counts by group, reference date and delay."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._arrays import Numeric, dot
from ...inference._model import Model
from ...regression._families import family
from .._delays import convolve, delay_masses
from .._renewal import renewal
from ._modules import Predictor

# The standard deviation, by group, of the default growth.
GROWTH_SD = "growth.alpha"
# υ itself, not its log, since its prior is half normal.
DELAY_SD = "delay_sd.intercept"


def _running_sum(x: Array) -> Array:
    """Along the last axis. On a short one a matmul compiles, and runs, faster than cumsum."""
    return dot(x, np.triu(np.ones((x.shape[-1],) * 2)))


class NowcastModel(Model):
    hyper: dict[str, Any]
    latent: dict[str, Any]
    start: dict[str, Any]
    predictors: dict[str, Predictor]
    generation_time: Numeric | None  # (groups, days of growth, P + 1); None for one day
    latent_delay: Numeric | None  # (groups, latent days, K)
    # The distinct pairs of rows of delay_mean and delay_sd, and the pair of each group and date.
    pairs: Numeric
    pair_index: Numeric
    counts: Numeric
    # The cell of each count; or, if counts span several, the count of each cell.
    cells: Numeric
    undated: Numeric | None
    undated_cells: Numeric | None  # (counts, delays)
    # For each GP that delay_sd shares: its place in a mask, delay_mean's alpha, and its own.
    shared: tuple[tuple[int, str, str], ...] = eqx.field(static=True)
    delay: str | None = eqx.field(static=True)
    max_delay: int = eqx.field(static=True)
    merged: bool = eqx.field(static=True)
    likelihood: str = eqx.field(static=True)

    def hyperparameters(self) -> dict[str, Any]:
        return self.hyper

    def weights(self) -> dict[str, Any]:
        return self.latent

    def initial(self) -> list[dict[str, Any]]:
        return [self.start]

    def scales(self, params: dict[str, Array]) -> dict[str, Array]:
        scales = {p.name: p.design.scales(params) for p in self.predictors.values()}
        return scales | (
            {"growth.steps": params[GROWTH_SD][:, None]} if "growth.steps" in self.latent else {}
        )

    def _optional(self, name: str, params: dict[str, Array]) -> Any:
        return self.predictors[name](params) if name in self.predictors else 0.0

    def _expected(self, params: dict[str, Array]) -> tuple[Array, Array, Array]:
        """log R and the growth rate after the seeding days, and log λ on each reference date."""
        if "growth.steps" in params:
            log_r = params[GROWTH_SD][:, None] * params["growth.steps"]
        else:
            log_r = self.predictors["growth"](params)
        seed = params["log_initial"]
        if self.generation_time is None:
            logs = seed + _running_sum(jnp.pad(log_r, ((0, 0), (1, 0))))
        else:
            later = jax.vmap(renewal)(jnp.exp(log_r), self.generation_time, jnp.exp(seed))
            logs = jnp.concatenate([seed, jnp.log(later)], axis=1)
        rate = jnp.diff(logs)[:, seed.shape[1] - 1 :]
        if self.latent_delay is not None:
            lead = self.latent_delay.shape[-1] - 1
            logs = jnp.log(jax.vmap(convolve)(jnp.exp(logs), self.latent_delay)[:, lead:])
        return log_r, rate, logs + self._optional("ascertainment", params)

    def _delay_parameters(self, params: dict[str, Array]) -> tuple[Array, Array]:
        mean, (rows, sd_rows) = self.predictors.get("delay_mean"), self.pairs.T
        mu = mean.distinct(params)[rows] if mean else jnp.zeros(len(rows))
        log_v = (
            self.predictors["delay_sd"].distinct(params)[sd_rows]
            if "delay_sd" in self.predictors
            else jnp.zeros(len(rows))
        )
        if mean and self.shared:
            mask = np.isin(
                np.arange(len(mean.design.coefficients) + len(mean.design.terms)),
                [s[0] for s in self.shared],
            )
            log_v += mean.distinct(
                params | {theirs: params[own] for _, theirs, own in self.shared}, mask.astype(float)
            )[rows]
        return mu, params.get(DELAY_SD, 1.0) * jnp.exp(log_v)

    def _log_probabilities(self, params: dict[str, Array]) -> Array:
        """(groups, dates, delays); they sum to 1 over the delays."""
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

    def outputs(self, params: dict[str, Array]) -> dict[str, Array]:
        """On log or logit scales, where they are nearly linear in the weights."""
        (log_r, rate, expected), log_p = self._expected(params), self._log_probabilities(params)
        outputs = {"growth": log_r, "rate": rate, "expected": expected, "delay": log_p}
        if "missing" in self.predictors:
            outputs["missing"] = self.predictors["missing"](params)
            expected = expected - jax.nn.softplus(outputs["missing"])
        return outputs | {"cells": expected[..., None] + log_p}

    def log_likelihood(self, params: dict[str, Array]) -> Array:
        outputs, counts = self.outputs(params), self.counts
        cells = outputs["cells"].ravel()
        eta = (
            jnp.log(jax.ops.segment_sum(jnp.exp(cells), self.cells, len(counts)))
            if self.merged
            else cells[self.cells]
        )
        if self.undated is not None:
            lost = jnp.exp(outputs["cells"] + outputs["missing"][..., None]).ravel()
            eta = jnp.concatenate([eta, jnp.log(lost[self.undated_cells].sum(axis=1))])
            counts = jnp.concatenate([counts, self.undated])
        return family(self.likelihood).log_density(counts, eta, None, params)
