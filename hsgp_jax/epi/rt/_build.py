"""From the settings of `estimate_rt` and one series to its model: the basis and the priors."""

import math
from dataclasses import dataclass, replace

import numpy as np
import numpyro.distributions as dist

from ..._arrays import Params, choose
from ...bases._waves import Sine
from ...formula.model._factors import KERNELS
from ...gp._expansion import Expansion
from ...gp._sizing import Request, request, size
from ...kernels._base import Kernel
from ...kernels._parts import select
from ...kernels._periodic import Periodic
from ...priors._defaults import GivenPriors, Priors, default_prior, overdispersion, resolve
from ...regression.model._design import RegressionDesign
from ...regression.model._terms import kernel_terms
from .._priors import LENGTH_SCALE_DAYS, cut_log_normal, half_cauchy, length_scale, log_moments
from ._imports import ImportedCases
from ._model import RtModel
from ._series import CountSeries
from ._timing import RtTiming

# The default basis reaches a period of six days. The generation time and the delays hide what is
# faster.
_MAX_RADIANS_PER_DAY = 1.0
# EpiNow2's scale for the prior of α, on the daily increments of log R.
_INCREMENT_ALPHA_SCALE = 0.01
# A sharp outbreak has two modes: a smooth R with much noise, and a quick R with little. The search
# starts a second time near the latter.
_SHARP_START = {"alpha": 0.4, "rho": 3.0}


def read_kernel(kernel: Kernel | str | None) -> Kernel | None:
    if kernel is None or isinstance(kernel, Kernel):
        return kernel

    choose(kernel, KERNELS, "kernel")
    if kernel == "periodic":
        return Periodic(period=7.0)
    return KERNELS[kernel](_INCREMENT_ALPHA_SCALE, LENGTH_SCALE_DAYS)


def _with_enough_sines(wave: Sine) -> Sine:
    """Return a basis that reaches the highest frequency, whatever ρ turns out to be."""
    needed = 2 * wave.c * wave.half_range * _MAX_RADIANS_PER_DAY / math.pi
    return replace(wave, m=max(wave.m, math.ceil(needed)))


def _first_log_level(series: CountSeries) -> float:
    """Return the log of the first week's mean count, or 0 if that is less."""
    is_early = series.ends < max(7, series.ends[0] + 1)
    return math.log(max(series.rates[is_early].mean(), 1.0))


@dataclass(frozen=True)
class RtSettings:
    """The checked arguments of `estimate_rt` that all regions share."""

    horizon: int
    project: bool  # whether R goes on changing over the horizon
    on_level: bool
    kernel: Kernel | None
    basis_prop: float | None
    c: float | None
    random_walk: int | None
    weekday: bool
    likelihood: str
    priors: GivenPriors
    prior_only: bool
    published: bool

    @property
    def _is_flexible(self) -> bool:
        # With no dispersion to take it up, a flexible R would follow any excess noise.
        return not self.published and self.likelihood != "poisson"

    def _basis(self, kernel: Kernel, times: np.ndarray) -> Expansion:
        expansion = Expansion.cover(kernel, select(kernel, times))
        given = request(None, self.c, self.basis_prop, times)
        requests = []
        for _, _, wave in expansion.waves():
            requests.append(given if isinstance(wave, Sine) else Request())

        if self.published or given.m is not None:
            return size(kernel, expansion, requests)

        waves = []
        for _, _, wave in size(kernel, expansion, requests, margin=1.0).waves():
            waves.append(_with_enough_sines(wave) if isinstance(wave, Sine) else wave)
        return expansion.with_waves(waves)

    def _kernel_priors(self) -> Priors:
        if not self._is_flexible:
            return {"alpha": dist.HalfNormal(_INCREMENT_ALPHA_SCALE), "rho": length_scale()}

        # On the level of log R, α is about what EpiNow2's increments add up to over a length scale.
        level_scale = 0.2
        alpha_scale = level_scale if self.on_level else _INCREMENT_ALPHA_SCALE
        # Wide enough for a step or a slow drift, and cut where the basis no longer holds it.
        rho = cut_log_normal(math.log(LENGTH_SCALE_DAYS), scale=1.0, least=1.5, most=120.0)
        return {"alpha": half_cauchy(alpha_scale), "rho": rho}

    def _process(self, free_days: int) -> tuple[RegressionDesign | None, Priors, Params]:
        """Return the GP's design, its priors, and where their search starts."""
        if self.kernel is None:
            return None, {}, {}

        point_count = free_days if self.on_level else free_days - 1
        expansion = self._basis(self.kernel, 1.0 + np.arange(point_count))
        input_scales = [np.array([LENGTH_SCALE_DAYS])] * len(expansion.bases)
        terms = kernel_terms(self.kernel, expansion, [], input_scales)

        kernel_priors = self._kernel_priors()
        priors = {}
        start = {}
        for kind, name in terms.parameters():
            unit = terms.units.get(name)
            if kind == "alpha":
                priors[name] = kernel_priors["alpha"]
                start[name] = 0.015
            elif kind == "rho" and unit is not None:
                priors[name] = kernel_priors["rho"]
                start[name] = LENGTH_SCALE_DAYS
            else:
                priors[name] = default_prior(kind, unit, None)

        design = replace(terms, coefficients=()).design({}, expansion)
        return design, priors, start

    def model(self, series: CountSeries, timing: RtTiming, population: float | None) -> RtModel:
        length = series.days + self.horizon
        free_days = length if self.project else series.days
        design, process_priors, process_start = self._process(free_days)

        priors = {
            "R1": dist.LogNormal(*log_moments(1.0, 1.0)),
            "i0": dist.Normal(_first_log_level(series), 2.0),
            **process_priors,
            **timing.priors,
        }
        start = {**process_start, "i0": np.log(series.rates + 0.5).mean(), **timing.start}

        steps = 0
        if self.random_walk is not None:
            steps = max(1, (free_days - 1) // self.random_walk)
            priors["rw.alpha"] = dist.HalfNormal(0.1)
            start["rw.alpha"] = 0.1
        if self.likelihood == "negative_binomial":
            priors["phi"] = overdispersion(0.25)
            start["phi"] = 10.0
        if self.weekday:
            priors["weekday"] = dist.Dirichlet(np.ones(7))

        starts = [start]
        if self._is_flexible and _SHARP_START.keys() <= start.keys():
            starts.append(start | _SHARP_START)

        imports = None
        if series.imported is not None:
            imports = ImportedCases.of(
                series, timing.arrived, timing.typical_delay, timing.seeding_days, length
            )

        return RtModel(
            priors=resolve(priors, self.priors),
            starts=starts,
            design=design,
            generation_time=timing.generation_time,
            delays=timing.delays,
            truncation=timing.truncation,
            population=population,
            imports=imports,
            counts=series.as_counts(seen=not self.prior_only),
            calendar=np.array([series.first, series.days, free_days, length]),
            length=length,
            random_walk=self.random_walk,
            steps=steps,
            seeding=timing.seeding_days,
            on_level=self.on_level,
            likelihood=self.likelihood,
        )
