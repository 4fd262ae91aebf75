"""Days as the user wrote them: in arguments, in messages, and in the tables of results.

Inside the models a date is a whole number of days since 1970, or the user's own day number.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from .._arrays import Numeric, Values
from ..inference._fit import tails
from ..tables._read import read_column
from ..tables._table import make_table
from ._columns import read_days
from ._limits import MAX_SPAN_DAYS

WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
# A message lists no more dates, or runs of dates, than fit on a line.
_MAX_SHOWN = 4

# One interval's probability; or several, whose columns are then "lower_50" and so on.
IntervalLevels: TypeAlias = float | Sequence[float]


def weekday(day: Any) -> Numeric:
    """Return the day of the week, with 0 for Monday. Day 0, 1970-01-01, was a Thursday."""
    return (day + 3) % 7


def _quantile_columns(level: IntervalLevels) -> dict[str, float]:
    """Return the name and the probability of each quantile in a table of results."""
    if not np.size(level):
        raise ValueError("level is empty. Give one, such as 0.9, or several.")

    probabilities = {"median": 0.5}
    for each in np.ravel(level).tolist():
        suffix = f"_{100 * each:g}" if np.ndim(level) else ""
        lower, upper = tails(each)
        probabilities[f"lower{suffix}"] = lower
        probabilities[f"upper{suffix}"] = upper
    return probabilities


def _as_list(given: object) -> list[Any]:
    is_scalar = isinstance(given, str) or getattr(given, "ndim", None) == 0
    if isinstance(given, Iterable) and not is_scalar:
        return list(given)
    return [given]


@dataclass(frozen=True)
class Calendar:
    """How the user's table spelled things, so that results can be spelled alike.

    Attributes:
        kind: the library of the table, or "dict".
        date: the name of its date column.
        dated: whether that holds dates, and not day numbers.
        by: the name of its column of groups, if any.
    """

    kind: str
    date: str
    dated: bool
    by: str | None

    def dates(self, days: Values) -> np.ndarray:
        """Convert days to the user's dates or day numbers."""
        whole_days = np.asarray(days).astype(np.int64)
        return whole_days.astype("datetime64[D]") if self.dated else whole_days

    def show(self, days: Any) -> str:
        """List the first few of these days, for a message."""
        days = np.atleast_1d(days)
        text = ", ".join(map(str, self.dates(days[:_MAX_SHOWN])))
        if len(days) > _MAX_SHOWN:
            text += f" and {len(days) - _MAX_SHOWN} more"
        return text

    def show_runs(self, days: np.ndarray, step: int = 1) -> str:
        """List the last few runs of days that are at most `step` apart, as "first to last"."""
        days = np.unique(days)
        breaks = np.flatnonzero(np.diff(days) > step) + 1

        runs = []
        for run in np.split(days, breaks):
            if len(run):
                ends = self.dates(np.unique(run[[0, -1]]))
                runs.append(" to ".join(map(str, ends)))

        text = ", ".join(runs[-_MAX_SHOWN:])
        if len(runs) > _MAX_SHOWN:
            text += " and earlier dates"
        return text

    def read(self, given: object, name: str, order: str | None) -> np.ndarray:
        """Return the days of the argument `name`, which holds one date or several.

        `order` is that of the day and the month in the table's written dates.
        """
        values = _as_list(given)
        if not values:
            return np.zeros(0, int)

        column = read_column(name, values, order)
        if not any(str(value) in WEEKDAYS for value in values):
            days = read_days(column)
            is_like_table = column.kind.endswith("time") == self.dated
            if is_like_table and not np.isnan(days).any():
                return days.astype(int)

        expected = "date" if self.dated else "day number"
        raise ValueError(f"{name} must be a {expected} like the table's, got {given!r}.")

    def require_span(self, first: float, last: float) -> None:
        if last - first > MAX_SPAN_DAYS:
            raise ValueError(
                f"The dates run from {self.show(first)} to {self.show(last)}, more than the limit "
                f"of {MAX_SPAN_DAYS} days. Look for a mistyped date, or fit a shorter stretch."
            )

    def columns(
        self,
        days: np.ndarray,
        group: Any,
        draws: np.ndarray,
        level: IntervalLevels,
        **extra: np.ndarray,
    ) -> dict[str, np.ndarray]:
        """Summarize one group's (draws, days) as the columns of a table with a row for each day."""
        probabilities = _quantile_columns(level)
        # Sorting once is quicker than NumPy's partition for each quantile.
        quantiles = np.quantile(np.sort(draws.T), list(probabilities.values()), axis=1)

        columns = {self.date: self.dates(days)}
        if self.by:
            columns[self.by] = np.array([group] * len(days))
        columns.update(extra)
        columns["mean"] = draws.mean(axis=0)
        columns.update(zip(probabilities, quantiles, strict=True))
        return columns

    def table(self, parts: list[dict[str, np.ndarray]]) -> Any:
        """Stack the `columns` of several groups into a table of the user's kind."""
        columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        return make_table(self.kind, columns)
