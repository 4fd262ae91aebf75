"""A nowcast that is fitted in parts: each group alone, and a long series in windows of dates.

A fit's cost grows with the cube of its weights. The default model ties neither groups nor distant
dates together, so parts of one size lose next to nothing, and their cost is linear. Neighboring
windows overlap, and each answers for the dates up to the middle of the overlap.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np

from ..._arrays import Params
from ...inference._fit import Text
from ...inference._posterior import Key, generator
from ...saving._archive import Document
from ...saving._priors import PriorReader
from .._count_fit import new_seed
from ._fit import NowcastFit
from ._format import read_reports, write_reports
from ._triangle import ReportingTriangle

# Longer windows would know the delays better, at a cost that grows with the cube of their length.
_WINDOW_DATES = 80
# Half of this keeps each window's answers over a week from its edges.
_OVERLAP_DATES = 16


def date_windows(triangle: ReportingTriangle) -> list[slice]:
    """Return runs of dates that cover the triangle, in order."""
    _, date_count, delay_count = triangle.counts.shape
    # At least half of the last window's dates must be complete.
    width = max(_WINDOW_DATES, 2 * delay_count)
    if date_count <= width + _OVERLAP_DATES:
        return [slice(0, date_count)]

    window_count = math.ceil((date_count - _OVERLAP_DATES) / (width - _OVERLAP_DATES))
    starts = np.linspace(0, date_count - width, window_count).round().astype(int)
    return [slice(start, start + width) for start in starts.tolist()]


def _owned_dates(windows: tuple[NowcastFit, ...]) -> list[slice]:
    """Return the dates that each window answers for.

    They are counted back from its last date, since not every result has the first dates.
    """
    starts: list[int | None] = [None]
    stops: list[int | None] = []
    for earlier, later in pairwise(window._triangle for window in windows):
        overlap = (earlier.days[-1] - later.days[0]) // earlier.steps.size + 1
        stops.append(overlap // 2 - overlap)
        starts.append(overlap // 2 - len(later.days))
    stops.append(None)
    return [slice(start, stop) for start, stop in zip(starts, stops, strict=True)]


def _stacked_by_group(by_group: list[Params], axis: int) -> Params:
    """Stack the values that all groups have along a new axis, unless there is only one group."""
    if len(by_group) == 1:
        return by_group[0]

    shared = [name for name in by_group[0] if all(name in values for values in by_group)]
    return {name: np.stack([values[name] for values in by_group], axis) for name in shared}


@dataclass(frozen=True, eq=False, repr=False)
class NowcastInParts(NowcastFit):
    """The parts' results, side by side.

    The triangle is the whole one. The other inherited fields are those of the last part.
    """

    # For each group, the fit of each window.
    _parts: tuple[tuple[NowcastFit, ...], ...]

    @classmethod
    def of(cls, triangle: ReportingTriangle, parts: list[list[NowcastFit]]) -> Self:
        last = parts[-1][-1]
        return cls(
            last._posterior,
            last._hyper,
            last._latent,
            last._model,
            _calendar=last._calendar,
            _triangle=triangle,
            _spread=None,
            _parts=tuple(tuple(windows) for windows in parts),
        )

    @property
    def _last_windows(self) -> list[NowcastFit]:
        return [windows[-1] for windows in self._parts]

    def _joined(self, result: Callable[[NowcastFit], np.ndarray]) -> np.ndarray:
        """Join each part's `result`, (draws, 1, dates, ...), into (draws, groups, dates, ...)."""
        by_group = []
        for windows in self._parts:
            pieces = []
            for window, dates in zip(windows, _owned_dates(windows), strict=True):
                pieces.append(result(window)[:, :, dates])
            by_group.append(np.concatenate(pieces, axis=2))
        return np.concatenate(by_group, axis=1)

    def _simulate(self, key: Key, n: int | None, shock: np.ndarray | None = None) -> np.ndarray:
        rng = generator(key)
        draw_count = n or math.prod(self._posterior.shape)
        shared_shock = rng.normal(size=(draw_count, 1))
        return self._joined(lambda part: part._simulate(new_seed(rng), n, shared_shock))

    def _path(self, name: str) -> np.ndarray:
        return self._joined(lambda part: part._path(name))

    def _delay_draws(self) -> np.ndarray:
        return self._joined(lambda part: part._delay_draws())

    @property
    def converged(self) -> bool:
        """Whether every part converged."""
        return all(window.converged for windows in self._parts for window in windows)

    @property
    def log_marginal_likelihood(self) -> float:
        """The sum over the groups' last windows."""
        return sum(part.log_marginal_likelihood or 0.0 for part in self._last_windows)

    @property
    def model(self) -> Any:
        """The model of each group's last window, by the group's label."""
        return {part._triangle.groups[0]: part.model for part in self._last_windows}

    @cached_property
    def params(self) -> Params:
        """Those of the last window, with a first axis of groups if there are several."""
        return _stacked_by_group([part.params for part in self._last_windows], axis=0)

    @cached_property
    def draws(self) -> dict[str, np.ndarray]:
        """Those of the last window: (chains, draws, groups, ...) if there are several groups."""
        return _stacked_by_group([part.draws for part in self._last_windows], axis=2)

    def evaluate(self, function: Any, key: Key = None, n: int | None = None) -> Any:
        """Return draws of `function(params)` in the last window, for a fit of one group."""
        if len(self._parts) > 1:
            raise ValueError("Each group was fitted alone. Fit the one to evaluate by itself.")
        return self._last_windows[0].evaluate(function, key, n)

    def _pointwise(self) -> np.ndarray:
        return np.hstack([part._pointwise() for part in self._last_windows])

    def _statistics(self) -> dict[str, np.ndarray]:
        return _stacked_by_group([part._statistics() for part in self._last_windows], axis=2)

    def summary(self, level: float = 0.9) -> str:
        """Return the summary of each group's last window."""
        lines = self._describe(level)
        window_count = len(self._parts[0])
        if window_count > 1:
            lines.append(f"The dates were fitted in {window_count} windows. The last is:")

        for part in self._last_windows:
            lines.append(f"\n== {part._triangle.groups[0]} ==" if self._calendar.by else "")
            lines.append(part.summary(level))
        return Text("\n".join(lines))

    def _document(self, rows: bool) -> Document:
        rows = rows and self._has_rows
        parts = []
        for windows in self._parts:
            parts.append([window._document(rows) for window in windows])
        reports = write_reports(self._triangle, rows)
        return {"type": "nowcast_in_parts", "reports": reports, "parts": parts}

    @classmethod
    def _restored(cls, document: Document, priors: PriorReader) -> Self:
        parts = []
        for windows in document["parts"]:
            parts.append([NowcastFit._restored(window, priors) for window in windows])
        return cls.of(read_reports(document["reports"]), parts)
