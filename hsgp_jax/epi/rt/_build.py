"""From the settings of `estimate_rt` and one series to its model."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import numpyro.distributions as dist

from ..._arrays import Params, Values, choose, positive_constant
from ...bases._waves import Sine
from ...formula._build import KERNELS
from ...gp._expansion import Expansion
from ...gp._sizing import Request, request, size
from ...kernels._base import Kernel
from ...kernels._parts import select
from ...kernels._periodic import Periodic
from ...priors._defaults import GivenPriors, Priors, default_prior, overdispersion, resolve
from ...regression.model._design import Design
from ...regression.model._terms import kernel_terms
from .._delays import checked_pmf, generation_pmf
from .._priors import LENGTH_SCALE, cut_log_normal, heavy_tailed, length_scale, log_moments
from .._uncertain import Delay, DelayLike, Delays, UncertainDelay, width
from ._imports import Imports, mean_delay
from ._model import RtModel
from ._series import Series

# The default basis reaches this many radians a day, a period of six days: the generation time and
# the delays hide what is faster.
_HIGHEST_FREQUENCY = 1.0
# The scale of α's prior, on the daily increments of log R and on its level.
_OF_INCREMENTS = 0.01
_OF_LEVEL = 0.2
# The log-scale sd of ρ's prior, which allows for a step as well as a slow drift.
_RHO_SPREAD = 1.0
# Its ends, in days, beyond which the basis would not hold it.
_RHO_RANGE = 1.5, 120.0
# Where the search starts again, for an R that changes within days.
_SHARP = {"alpha": 0.4, "rho": 3.0}


class Timing(NamedTuple):
    generation_time: Delay
    delays: tuple[Delay, ...]
    truncation: Delay | None
    seeding: int
    typical: np.ndarray  # the whole delay
    # The share of a count that has typically arrived by each age.
    arrived: np.ndarray
    parameters: Delays


def _one(name: str, value: Any) -> np.ndarray:
    pmf = generation_pmf(value) if name == "generation_time" else checked_pmf(value, name)
    if pmf.ndim != 1:
        raise ValueError(
            f"{name} must be one array of daily probabilities"
            + ", or a list of them in sequence" * (name == "delay")
            + f"; got shape {pmf.shape}."
        )
    return pmf


def read_timing(generation_time: DelayLike, delay: Any, truncation: DelayLike | None) -> Timing:
    reader = Delays()
    g = reader.read(generation_time, "generation_time", partial(_one, "generation_time"))[0]
    listed = isinstance(delay, list | tuple) and len(delay) > 0
    several = listed and not isinstance(delay[0], int | float | np.number)
    given = list(delay) if several else [] if delay is None else [delay]
    numbered = sum(isinstance(part, UncertainDelay) for part in given) > 1
    parts = [
        reader.read(part, f"delay_{i}" if numbered else "delay", partial(_one, "delay"))
        for i, part in enumerate(given, 1)
    ]
    typical = reduce(np.convolve, [pmf for _, pmf in parts], np.ones(1))
    known = [part for part, _ in parts if isinstance(part, np.ndarray)]
    uncertain = [part for part, _ in parts if not isinstance(part, np.ndarray)]
    late = None
    lateness = np.ones(1)
    if truncation is not None:
        late, lateness = reader.read(truncation, "truncation", partial(_one, "truncation"))
    delays = (reduce(np.convolve, known, np.ones(1)), *uncertain)
    seeding = max(width(g) - 1, mean_delay(typical))
    return Timing(g, delays, late, seeding, typical, np.cumsum(lateness), reader)


def read_timings(labels: Sequence[Hashable], **given: DelayLike | None) -> dict[Hashable, Timing]:
    """Each region's, from the arguments of `read_timing`."""

    def read(label: Hashable) -> Timing:
        return read_timing(**{name: for_region(v, name, label) for name, v in given.items()})

    if not any(isinstance(value, Mapping) for value in given.values()):
        return dict.fromkeys(labels, read(None))
    return {label: read(label) for label in labels}


def read_kernel(kernel: Kernel) -> Kernel | None:
    if kernel is None or isinstance(kernel, Kernel):
        return kernel
    choose(kernel, KERNELS, "kernel")
    return Periodic(period=7.0) if kernel == "periodic" else KERNELS[kernel](0.01, LENGTH_SCALE)


def for_region(value: Any, name: str, label: Hashable) -> Any:
    """A setting that may be a dict by region."""
    if not isinstance(value, Mapping):
        return value
    if label is None:
        raise ValueError(f"{name} is a dict by region, so by= must name the column of regions.")
    if label not in value:
        raise ValueError(f"{name} is given by region, but not for {label!r}.")
    return value[label]


def read_population(population: Values, label: Hashable, series: Series) -> float | None:
    if population is None:
        return None
    population = for_region(population, "population", label)
    people = positive_constant(population, "population")
    cases = series.counts.sum()
    if cases >= people:
        raise ValueError(
            f"There are {cases:,.0f} cases in a population of {people:,.0f}. Give the number of "
            "people who were susceptible on the first day."
        )
    return people


def _fine(wave: Sine) -> Sine:
    """With enough sines for the highest frequency, whatever ρ turns out to be."""
    needed = 2 * wave.c * wave.half_range * _HIGHEST_FREQUENCY / math.pi
    return replace(wave, m=max(wave.m, math.ceil(needed)))


@dataclass(frozen=True)
class Settings:
    """The arguments of `estimate_rt` that all regions share, checked."""

    horizon: int
    project: bool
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

    def _basis(self, kernel: Kernel, times: np.ndarray) -> Expansion:
        expansion = Expansion.cover(kernel, select(kernel, times))
        given = request(None, self.c, self.basis_prop, times)
        requests = [given if isinstance(w, Sine) else Request() for _, _, w in expansion.waves()]
        if self.published or given.m is not None:
            return size(kernel, expansion, requests)
        waves = [wave for _, _, wave in size(kernel, expansion, requests, margin=1.0).waves()]
        return expansion.with_waves([_fine(w) if isinstance(w, Sine) else w for w in waves])

    @property
    def _is_flexible(self) -> bool:
        # With no dispersion to take it up, a flexible R would follow any excess noise.
        return not self.published and self.likelihood != "poisson"

    def _starts(self, start: Params) -> list[Params]:
        """A sharp outbreak has two modes: a smooth R with much noise, and a quick R with little."""
        if self._is_flexible and _SHARP.keys() <= start.keys():
            return [start, start | _SHARP]
        return [start]

    def _kernel_priors(self) -> Priors:
        if not self._is_flexible:
            return {"alpha": dist.HalfNormal(_OF_INCREMENTS), "rho": length_scale()}
        return {
            "alpha": heavy_tailed(_OF_LEVEL if self.on_level else _OF_INCREMENTS),
            "rho": cut_log_normal(math.log(LENGTH_SCALE), _RHO_SPREAD, *_RHO_RANGE),
        }

    def _process(self, days: int) -> tuple[Design | None, Priors, Params]:
        """The GP's design over the `days` on which R may change, its priors, and their starts."""
        if self.kernel is None:
            return None, {}, {}
        times = np.arange(1.0, days + self.on_level)
        expansion = self._basis(self.kernel, times)
        usual = self._kernel_priors()
        sds = [np.array([LENGTH_SCALE])] * len(expansion.bases)
        terms = kernel_terms(self.kernel, expansion, [], sds)
        priors = {}
        start = {}
        for kind, name in terms.parameters():
            unit = terms.units.get(name)
            if kind == "alpha":
                priors[name] = usual["alpha"]
                start[name] = 0.015
            elif kind == "rho" and unit is not None:
                priors[name] = usual["rho"]
                start[name] = LENGTH_SCALE
            else:
                priors[name] = default_prior(kind, unit, None)
        return replace(terms, coefficients=()).design({}, expansion), priors, start

    def model(self, series: Series, timing: Timing, population: float | None) -> RtModel:
        free = series.days + self.horizon * self.project
        length = series.days + self.horizon
        imports = None
        if series.imported is not None:
            imports = Imports.of(series, timing.arrived, timing.typical, timing.seeding, length)
        level = math.log(max(series.daily[series.ends < max(7, series.ends[0] + 1)].mean(), 1.0))
        design, process, start = self._process(free)
        defaults = {"R1": dist.LogNormal(*log_moments(1.0, 1.0)), "i0": dist.Normal(level, 2.0)}
        defaults |= process | timing.parameters.priors
        start |= {"i0": np.log(series.daily + 0.5).mean()} | timing.parameters.start
        if self.random_walk:
            defaults["rw.alpha"] = dist.HalfNormal(0.1)
            start["rw.alpha"] = 0.1
        if self.likelihood == "negative_binomial":
            defaults["phi"] = overdispersion(0.25)
            start["phi"] = 10.0
        if self.weekday:
            defaults["weekday"] = dist.Dirichlet(np.ones(7))
        return RtModel(
            priors=resolve(defaults, self.priors),
            starts=self._starts(start),
            design=design,
            generation_time=timing.generation_time,
            delays=timing.delays,
            truncation=timing.truncation,
            population=population,
            imports=imports,
            counts=series.as_counts(not self.prior_only),
            calendar=np.array([series.first, series.days, free, length]),
            length=length,
            random_walk=self.random_walk,
            steps=max(1, (free - 1) // self.random_walk) if self.random_walk else 0,
            seeding=timing.seeding,
            on_level=self.on_level,
            likelihood=self.likelihood,
        )
