"""A nowcast that is fitted in parts: each group alone, and a long series in windows of dates.

A fit's cost grows with the cube of its weights. The default model ties neither groups nor distant
dates together, so parts of one size lose next to nothing, and their cost is linear.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..._arrays import Params
from ...inference._fit import Text
from ...inference._posterior import Key, generator
from ...saving._archive import Document
from ...saving._priors import PriorReader
from ._fit import NowcastFit
from ._format import read_reports, write_reports
from ._triangle import Triangle

# A window has this many dates, or twice the delays if that is more. Neighbors share this many.
_WINDOW = 80
_OVERLAP = 16


def windows(triangle: Triangle) -> list[slice]:
    """Runs of dates that cover the triangle, in order."""
    _, dates, delays = triangle.counts.shape
    width = max(_WINDOW, 2 * delays)
    if dates <= width + _OVERLAP:
        return [slice(0, dates)]
    count = -(-(dates - _OVERLAP) // (width - _OVERLAP))
    starts = np.linspace(0, dates - width, count).round().astype(int).tolist()
    return [slice(start, start + width) for start in starts]


@dataclass(frozen=True, eq=False, repr=False)
class NowcastInParts(NowcastFit):
    """The parts' results, side by side. The fields of one fit hold those of the last part."""

    # For each group, the fit of each window.
    _parts: tuple[tuple[NowcastFit, ...], ...]

    @classmethod
    def of(cls, triangle: Triangle, parts: list[list[NowcastFit]]) -> Self:
        last = parts[-1][-1]
        fields = last._posterior, last._hyper, last._latent, last._model, last._calendar
        return cls(*fields, triangle, None, tuple(map(tuple, parts)))

    @property
    def _every(self) -> list[NowcastFit]:
        return [part for group in self._parts for part in group]

    @property
    def _latest(self) -> list[NowcastFit]:
        return [group[-1] for group in self._parts]

    def _shares(self, group: tuple[NowcastFit, ...]) -> Iterator[tuple[NowcastFit, slice]]:
        """Each window with the dates that it answers for, counted back from its last."""
        step = self._triangle.steps.size
        days = [part._triangle.days for part in group]
        for i, part in enumerate(group):
            before = (days[i - 1][-1] - days[i][0]) // step + 1 if i else 0
            after = (days[i][-1] - days[i + 1][0]) // step + 1 if i + 1 < len(group) else 0
            start = before // 2 - len(days[i]) if i else None
            yield part, slice(start, after // 2 - after or None)

    def _joined(self, of_part: Callable[[NowcastFit], np.ndarray]) -> np.ndarray:
        """From (draws, 1, dates, ...) of each part to (draws, groups, dates, ...)."""
        by_group = [
            np.concatenate([of_part(part)[:, :, kept] for part, kept in self._shares(group)], 2)
            for group in self._parts
        ]
        return np.concatenate(by_group, axis=1)

    def _simulate(self, key: Key, n: int | None, shock: np.ndarray | None = None) -> np.ndarray:
        rng = generator(key)
        shared = rng.normal(size=(n or np.prod(self._posterior.shape), 1))
        return self._joined(lambda part: part._simulate(int(rng.integers(2**31)), n, shared))

    def _path(self, name: str) -> np.ndarray:
        return self._joined(lambda part: part._path(name))

    def _delay_draws(self) -> np.ndarray:
        return self._joined(lambda part: part._delay_draws())

    @property
    def converged(self) -> bool:
        """Whether every part converged."""
        return all(part.converged for part in self._every)

    @property
    def log_marginal_likelihood(self) -> float:
        """The sum over the groups' last windows."""
        return sum(part.log_marginal_likelihood or 0.0 for part in self._latest)

    @property
    def model(self) -> Any:
        """Label → the model of that group's last window."""
        return {part._triangle.groups[0]: part.model for part in self._latest}

    def _by_name(self, each: list[Params], axis: int) -> Params:
        if len(each) == 1:
            return each[0]
        shared = [name for name in each[0] if all(name in other for other in each)]
        return {name: np.stack([values[name] for values in each], axis) for name in shared}

    @cached_property
    def params(self) -> Params:
        """Those of the last window, with a first axis of groups if there are several."""
        return self._by_name([part.params for part in self._latest], 0)

    @cached_property
    def draws(self) -> dict[str, np.ndarray]:
        """Name → (chains, draws, groups, ...), likewise."""
        return self._by_name([part.draws for part in self._latest], 2)

    def evaluate(self, function: Any, key: Key = None, n: int | None = None) -> Any:
        """Draws of `function(params)` in the last window, for a fit of one group."""
        if len(self._parts) > 1:
            raise ValueError("Each group was fitted alone. Fit the one to evaluate by itself.")
        return self._latest[0].evaluate(function, key, n)

    def _pointwise(self) -> np.ndarray:
        return np.concatenate([part._pointwise() for part in self._latest], axis=1)

    def _statistics(self) -> dict[str, np.ndarray]:
        return self._by_name([part._statistics() for part in self._latest], 2)

    def summary(self, level: float = 0.9) -> str:
        """The summary of each group's last window."""
        lines = self._describe(level)
        if len(self._parts[0]) > 1:
            lines.append(f"The dates were fitted in {len(self._parts[0])} windows. The last is:")
        for part in self._latest:
            lines.append(f"\n== {part._triangle.groups[0]} ==" if self._calendar.by else "")
            lines.append(part.summary(level))
        return Text("\n".join(lines))

    def _document(self, rows: bool) -> Document:
        rows = rows and self._has_rows
        return {
            "type": "nowcast_in_parts",
            "reports": write_reports(self._triangle, rows),
            "parts": [[part._document(rows) for part in group] for group in self._parts],
        }

    @classmethod
    def _restored(cls, document: Document, priors: PriorReader) -> Self:
        parts = [
            [NowcastFit._restored(part, priors) for part in group] for group in document["parts"]
        ]
        return cls.of(read_reports(document["reports"]), parts)
