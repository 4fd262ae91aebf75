"""The generation time, the delays and the truncation of each region."""

from collections.abc import Hashable, Mapping, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Params
from ...priors._defaults import Priors
from .._delays import checked_generation_time, checked_pmf
from .._uncertain import Delay, DelayLike, DelayReader, UncertainDelay, delay_length
from ._imports import mean_delay


def without_prefixes(by_name: Mapping[str, Any], *prefixes: str) -> dict[str, Any]:
    return {name: value for name, value in by_name.items() if not name.startswith(prefixes)}


class RtTiming(NamedTuple):
    """When one region's infections pass on, and when they are reported."""

    generation_time: Delay
    delays: tuple[Delay, ...]  # in sequence; the known ones are convolved into the first
    truncation: Delay | None
    seeding_days: int  # of infections before the first date
    typical_delay: np.ndarray  # the daily probabilities of all the delays together
    arrived: np.ndarray  # the share of a count that has typically arrived by each age
    priors: Priors  # of the parameters of any uncertain delays
    start: Params  # of the search for those

    def without_truncation(self) -> "RtTiming":
        """Return the timing of counts that are old enough to be complete."""
        return self._replace(
            truncation=None,
            arrived=np.ones(1),
            priors=without_prefixes(self.priors, "truncation"),
            start=without_prefixes(self.start, "truncation"),
        )


def for_region(value: Any, name: str, label: Hashable) -> Any:
    """Return one region's value of an argument that may be a dict by region."""
    if not isinstance(value, Mapping):
        return value
    if label is None:
        raise ValueError(f"{name} is a dict by region, so by= must name the column of regions.")
    if label not in value:
        raise ValueError(f"{name} is given by region, but not for {label!r}.")
    return value[label]


def _checked_vector(name: str, value: Any) -> np.ndarray:
    pmf = checked_generation_time(value) if name == "generation_time" else checked_pmf(value, name)
    if pmf.ndim != 1:
        alternative = ", or a list of them in sequence" if name == "delay" else ""
        raise ValueError(
            f"{name} must be one array of daily probabilities{alternative}; got shape {pmf.shape}."
        )
    return pmf


def _as_sequence(delay: Any) -> list[Any]:
    """Return a list of delays. A list of numbers is one delay."""
    if delay is None:
        return []

    is_list = isinstance(delay, list | tuple) and len(delay) > 0
    if is_list and not isinstance(delay[0], int | float | np.number):
        return list(delay)
    return [delay]


def _read_delays(delay: Any, reader: DelayReader) -> tuple[tuple[Delay, ...], np.ndarray]:
    """Return the model's delays, and the typical probabilities of their sum."""
    given = _as_sequence(delay)
    is_numbered = sum(isinstance(part, UncertainDelay) for part in given) > 1

    known = []
    uncertain = []
    typical = []
    for number, part in enumerate(given, 1):
        prefix = f"delay_{number}" if is_numbered else "delay"
        read, pmf = reader.read(part, prefix, partial(_checked_vector, "delay"))
        typical.append(pmf)
        if isinstance(read, np.ndarray):
            known.append(read)
        else:
            uncertain.append(read)

    no_delay = np.ones(1)
    delays = (reduce(np.convolve, known, no_delay), *uncertain)
    return delays, reduce(np.convolve, typical, no_delay)


def _read_timing(generation_time: DelayLike, delay: Any, truncation: DelayLike | None) -> RtTiming:
    reader = DelayReader()
    check = partial(_checked_vector, "generation_time")
    generation, _ = reader.read(generation_time, "generation_time", check)
    delays, typical_delay = _read_delays(delay, reader)

    lateness = None
    typical_lateness = np.ones(1)
    if truncation is not None:
        check = partial(_checked_vector, "truncation")
        lateness, typical_lateness = reader.read(truncation, "truncation", check)

    return RtTiming(
        generation_time=generation,
        delays=delays,
        truncation=lateness,
        seeding_days=max(delay_length(generation) - 1, mean_delay(typical_delay)),
        typical_delay=typical_delay,
        arrived=np.cumsum(typical_lateness),
        priors=reader.priors,
        start=reader.start,
    )


def read_timings(
    labels: Sequence[Hashable],
    generation_time: DelayLike,
    delay: DelayLike | None,
    truncation: DelayLike | None,
) -> dict[Hashable, RtTiming]:
    """Return each region's timing, from arguments that may be dicts by region."""
    if not any(isinstance(value, Mapping) for value in (generation_time, delay, truncation)):
        return dict.fromkeys(labels, _read_timing(generation_time, delay, truncation))

    timings = {}
    for label in labels:
        timings[label] = _read_timing(
            for_region(generation_time, "generation_time", label),
            for_region(delay, "delay", label),
            for_region(truncation, "truncation", label),
        )
    return timings
