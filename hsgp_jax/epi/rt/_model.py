"""EpiNow2's model of infections and reports (Abbott et al. 2020).

Arrays are padded to the longest region, and all that differs between regions is data, so that they
share one compiled program.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array

from ..._arrays import Numeric, dot
from ...gp._integrate import integrate
from ...inference._model import Model
from ...regression._design import Design, Rows
from ...regression._families import family
from .._delays import convolve
from .._renewal import growth_rate, renewal

WEIGHT_NAMES = ("R1", "i0", "weekday")


class RtModel(Model):
    priors: dict[str, Any]
    # The process, on the increments of log R or on its level, at one time for each.
    design: Design | None
    times: Numeric
    active: Numeric  # 1 for each basis function that this region has
    moving: Numeric  # 1 for each increment that is not held at zero
    walk: Numeric | None  # the step of the random walk on each day
    shares: Numeric  # each day's share in the mean of log R
    live: Numeric  # 1 for each day that is not padding
    generation_time: Numeric
    delay: Numeric
    weekdays: Numeric
    # Each count, 1 if it is real, and the count that each day is part of.
    counts: Numeric
    seen: Numeric
    totals: Numeric | None
    start: dict[str, Any]
    steps: int = eqx.field(static=True)
    seeding: int = eqx.field(static=True)
    on_level: bool = eqx.field(static=True)
    likelihood: str = eqx.field(static=True)

    def hyperparameters(self) -> dict[str, Any]:
        return {name: p for name, p in sorted(self.priors.items()) if name not in WEIGHT_NAMES}

    @property
    def _free_start(self) -> bool:
        return not eqx.is_array(self.priors["R1"])

    def weights(self) -> dict[str, Any]:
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

    def initial(self) -> list[dict[str, Any]]:
        return [self.start]

    def scales(self, params: dict[str, Array]) -> dict[str, Array]:
        scales = {"beta": self.design.scales(params)} if self.design else {}
        return scales | ({"steps": params["rw.alpha"]} if self.steps else {})

    def log_r(self, params: dict[str, Array]) -> Array:
        path, level = jnp.zeros(len(self.live)), jnp.zeros(())
        if self.design:
            rows = Rows(
                np.zeros((len(self.times), 0)), (self.times[:, None],) * len(self.design.slots)
            )
            features = self.design.features(params, rows)
            weights = self.design.scales(params) * self.active * params["beta"]
            if self.on_level:
                level = dot(features, weights)
            else:
                path = dot(integrate(features * self.moving[:, None]), weights)
        if self.steps:
            path += params["rw.alpha"] * integrate(params["steps"])[self.walk]
        path = path - dot(self.shares, path) + level
        return (
            params["mean_log_r"] + path
            if self._free_start
            else jnp.log(self.priors["R1"]) + path - path[0]
        )

    def log_prior(self, params: dict[str, Array]) -> Array:
        if not self._free_start:
            return jnp.zeros(())
        # The prior is on R₁ and the free parameter is the mean of log R; the Jacobian is R₁.
        first = self.log_r(params)[0]
        return self.priors["R1"].log_prob(jnp.exp(first)) + first

    def _epidemic(self, params: dict[str, Array], days: int) -> tuple[Array, Array, Array]:
        """log R, infections with the seeding days first, and reports before the weekday effect."""
        log_r = self.log_r(params)[:days]
        rate = growth_rate(log_r[0], self.generation_time)
        seed = jnp.exp(params["i0"] + rate * np.arange(-self.seeding, 0.0))
        infections = jnp.concatenate(
            [seed, renewal(jnp.exp(log_r * self.live[:days]), self.generation_time, seed)]
        )
        return log_r, infections, convolve(infections, self.delay)[self.seeding :]

    def log_likelihood(self, params: dict[str, Array]) -> Array:
        reports = self._epidemic(params, len(self.counts))[2]
        if "weekday" in params:
            effect = 7 * params["weekday"] / params["weekday"].sum()
            reports = reports * effect[self.weekdays[: len(reports)]]
        if self.totals is not None:
            reports = jax.ops.segment_sum(reports, self.totals, len(reports))
        # The floor keeps a dying epidemic's derivatives finite.
        eta = jnp.log(jnp.where(self.seen > 0, reports, 1) + 1e-30)
        return self.seen * family(self.likelihood).log_density(self.counts, eta, None, params)

    def outputs(self, params: dict[str, Array]) -> dict[str, Array]:
        """On log scales, where they are nearly linear in the weights."""
        log_r, infections, reports = self._epidemic(params, len(self.live))
        logs = jnp.log(infections[self.seeding - 1 :] + 1e-100)
        outputs = {
            "rt": log_r,
            "infections": logs[1:],
            "growth": jnp.diff(logs),
            "reports": jnp.log(reports + 1e-100),
            "i0": params["i0"],
        }
        outputs |= {"phi": params["phi"]} if "phi" in params else {}
        outputs |= {"weekday": jnp.log(params["weekday"])} if "weekday" in params else {}
        return outputs
