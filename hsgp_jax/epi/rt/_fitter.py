"""Fitting one region: mend its counts, fit each window, check it, and fit again if need be."""

import zlib
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from ...inference._compile import in_float64
from ...inference._mode import Optimizer
from ...inference._nuts import Method
from ...inference._posterior import Key, generator
from ...reporting._warnings import HSGPWarning
from .._calendar import Calendar
from .._count_fit import new_seed
from .._counts import has_lull
from ._build import RtSettings
from ._checks import (
    SeriesCheck,
    across_gaps,
    catching_up_warning,
    leading_zeros_warning,
    without_leading_zeros,
)
from ._fit import RtFit
from ._series import CountSeries
from ._timing import RtTiming
from ._windows import owned_days, remaining_population, split, window_settings

# One count that is far out can hide a second fault, but a third is only reported.
_MAX_REFITS = 2


class RtRegion(NamedTuple):
    """What differs between regions."""

    label: Hashable
    series: CountSeries
    timing: RtTiming
    population: float | None


def _mended_before_fitting(
    series: CountSeries, calendar: Calendar
) -> tuple[CountSeries, list[HSGPWarning]]:
    warnings = []
    for mend in (without_leading_zeros, across_gaps):
        finding = mend(series, calendar)
        if finding.warning is not None:
            warnings.append(finding.warning)
        if finding.series is not None:
            series = finding.series
    return series, warnings


def _fit_without_misses(
    fit_series: Callable[[CountSeries], RtFit], series: CountSeries, owns: range
) -> tuple[RtFit, list[HSGPWarning]]:
    """Return the fit without the counts that miss, with what was done and what is still amiss."""
    fit = fit_series(series)
    check = SeriesCheck(fit, owns)
    warnings = []

    for _ in range(_MAX_REFITS):
        finding = check.mend()
        if finding.warning is not None:
            warnings.append(finding.warning)

        if finding.series is not None:
            fit = fit_series(finding.series)
            check = SeriesCheck(fit, owns)
        elif finding.warning is not None:
            # The counts are kept, and the check would only name them again.
            return fit, warnings
        else:
            break

    return fit, warnings + check.warnings()


@dataclass(frozen=True)
class RegionFitter:
    """Fits each region with the same settings. `may_split` allows windows on a long series."""

    settings: RtSettings
    calendar: Calendar
    method: Method
    optimizer: Optimizer
    set_aside: bool
    may_split: bool

    def _fit_window(
        self, region: RtRegion, key: Key, is_first: bool, is_last: bool, window: CountSeries
    ) -> RtFit:
        settings = window_settings(self.settings, is_first, is_last)
        timing = region.timing if is_last else region.timing.without_truncation()
        population = remaining_population(region.population, region.series, window, timing)
        with in_float64():
            model = settings.model(window, timing, population)

        is_skewed = has_lull(window.rate_by_day) or population is not None
        return RtFit._fitted(
            model,
            self.method,
            self.optimizer,
            key,
            skewed=is_skewed and not settings.prior_only,
            _calendar=self.calendar,
            _series=window,
            _region=region.label,
            _future="project" if settings.project else "latest",
        )

    def fit(self, region: RtRegion, key: Key) -> RtFit:
        """Return a region's fit, and issue its warnings."""
        calendar = self.calendar
        if self.settings.prior_only:
            return self._fit_window(region, key, True, True, region.series)

        # A fault that shows in the counts alone would make the check of fit speak of it again.
        plain_fault = None
        if self.set_aside:
            series, warnings = _mended_before_fitting(region.series, calendar)
            region = region._replace(series=series)
        else:
            series = region.series
            plain_fault = leading_zeros_warning(series, calendar)
            plain_fault = plain_fault or catching_up_warning(series, calendar)
            warnings = [] if plain_fault is None else [plain_fault]

        windows = [series]
        if self.may_split:
            windows = split(series, region.timing, self.settings.random_walk)

        fits = []
        for i, (window, owns) in enumerate(zip(windows, owned_days(windows), strict=True)):
            is_last = i == len(windows) - 1
            window_key = key if is_last else own_key(key, f"window {i}")
            fit_series = partial(self._fit_window, region, window_key, i == 0, is_last)

            if self.set_aside:
                fit, found = _fit_without_misses(fit_series, window, owns)
            else:
                fit = fit_series(window)
                found = SeriesCheck(fit, owns).warnings() if plain_fault is None else []
            fits.append(fit)
            warnings += found

        # Several windows may give the same advice on a prior.
        distinct = {str(warning): warning for warning in warnings}
        prefix = "" if calendar.by is None else f"{calendar.by} {region.label!r}: "
        return fits[-1]._after(fits[:-1])._with_warnings(distinct.values(), prefix)


def own_key(key: Key, label: Hashable) -> int:
    """Return a seed that follows from `key`, and differs for each label."""
    return new_seed(generator(key)) + zlib.crc32(str(label).encode())
