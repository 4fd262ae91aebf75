"""One column of a table, read as numbers, times or levels. What is ambiguous is refused."""

import re
import unicodedata
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np

from .._dates import parse_time, to_datetime
from ._written import read_written

_OTHER_DATE = re.compile(
    r"(\d{1,2}[-/.]\d{1,2}[-/.]\d{2}(\d\d)?"  # 3/4/2021
    r"|\d{1,2}[- .]+[^\W\d]{3,9}[- .,]+\d{2,4}"  # 3-Apr-21
    r"|[^\W\d]{3,9}\.? \d{1,2},? \d{4})([T ].*)?"  # April 3, 2021
)
_NUMBER = re.compile(r"['=\"]*[-+−(]?[$€£]?[-+]?[.,]?\d[\d.,'’\s]*([eE][-+]?\d+)?\s?[%€)\"-]?")
_BLANKS = {
    "-",
    "--",
    "–",
    "—",
    ".",
    "?",
    "na",
    "n/a",
    "n.a.",
    "nan",
    "null",
    "none",
    "missing",
    "#n/a",
}
TIMES = ("time", "zoned time")


@dataclass(frozen=True)
class Column:
    name: str
    # "float", "integer", "boolean", "text", "category", "time" or "zoned time".
    kind: str
    # Floats, with times in days since 1970 (UTC) and NaN where missing; or else indices of
    # `labels`.
    values: np.ndarray
    labels: tuple[Hashable, ...] | None = None
    # The position of each row in the user's table, for messages.
    rows: Any = None
    # For zoned times, the days by the local clock.
    local: Any = None
    # Whether written dates have the day or the month first, where that is known.
    order: str | None = None
    # For pandas periods, whose values are their starts, the days that each lasts.
    spans: Any = None

    @property
    def missing(self) -> np.ndarray:
        return np.isnan(self.values) if self.labels is None else self.values < 0

    def take(self, index: np.ndarray) -> "Column":
        local = None if self.local is None else self.local[index]
        spans = None if self.spans is None else self.spans[index]
        rows = self.rows[index]
        return replace(self, values=self.values[index], rows=rows, local=local, spans=spans)

    def fail(self, bad: np.ndarray, problem: str) -> NoReturn:
        at = int(np.argmax(bad))
        value = self.values[at]
        shown = (
            "missing"
            if self.missing[at]
            else show(value if self.labels is None else self.labels[value], self.kind)
        )
        raise ValueError(f"Column {self.name!r} is {shown} in row {self.rows[at]}: {problem}")

    def require(self, needed: Any = True) -> None:
        if (bad := self.missing & needed).any():
            self.fail(bad, "the model needs it there. Fill it in, or drop the row.")

    def _text_where(self, test: Any) -> np.ndarray:
        flags = [
            isinstance(label, str) and bool(test(label.strip())) for label in self.labels or ()
        ]
        return np.array([*flags, False])[self.values]

    def _refuse_dates(self, dates: np.ndarray) -> NoReturn:
        remedy = (
            "Write them as 2021-04-03, or convert them with pd.to_datetime(column, format=...)."
        )
        if self.order:
            odd = ~self.missing & self._text_where(
                lambda text: not read_written([text], self.order)[0]
            )
            self.fail(odd, f"the other dates have the {self.order}, which this does not. {remedy}")
        odd = ~self.missing & ~dates
        if 0 < odd.sum() < dates.sum():
            self.fail(
                odd,
                "the column holds dates, but this is not one like the rest. Mend or drop the row.",
            )
        self.fail(
            dates,
            "the order of day and month cannot be told, since no single one fits the column, or "
            f"the year has two digits. {remedy}",
        )

    def refuse_disguised(self, strictly: bool) -> None:
        """Refuse text that holds numbers or dates. Unless `strictly`, digits may be labels."""
        if self.kind != "text":
            return
        present = ~self.missing
        numeric = self._text_where(_NUMBER.fullmatch)
        iso = self._text_where(lambda text: parse_time(text) is not None)
        if (dates := self._text_where(_OTHER_DATE.fullmatch)).any():
            self._refuse_dates(dates)
        if iso.sum() > present.sum() / 2:
            odd = present & ~iso
            self.fail(
                odd if odd.any() else iso,
                "the column holds dates, but this is not one like the rest (with or without a "
                "time zone). Mend or drop the row.",
            )
        blank = self._text_where(lambda text: text.casefold() in _BLANKS)
        marked = numeric & ~self._text_where(str.isdigit)
        if numeric.sum() > (present & ~blank).sum() / 2 and (
            strictly or marked.any() or blank.any()
        ):
            if (odd := present & ~numeric).any():
                self.fail(
                    odd,
                    "the rest of the column is numbers held as text. Drop that row, or read the "
                    "value as missing (na_values= in pandas).",
                )
            padded = [
                isinstance(label, str) and label != label.strip() for label in self.labels or ()
            ]
            if (spaced := np.array([*padded, False])[self.values]).any():
                self.fail(
                    spaced,
                    "numbers are held as text, because of the spaces around them. Strip those "
                    "(in Polars, .str.strip_chars().cast(float)).",
                )
            self.fail(
                marked if marked.any() else numeric,
                "numbers are held as text, perhaps with a decimal comma, a thousands separator "
                "or a unit. Convert them (decimal= or thousands= in pandas).",
            )

    def numbers(self, use: str, booleans: bool = False) -> np.ndarray:
        """`use` completes the message for a column that is not numeric."""
        if self.labels is None:
            if np.isinf(self.values).any():
                self.fail(np.isinf(self.values), "it must be finite.")
            return self.values
        if self.kind == "integer" or (booleans and self.kind == "boolean") or self.missing.all():
            return np.array(
                [*self.labels, np.nan]
                if not self.missing.all()
                else [np.nan] * (len(self.labels) + 1),
                float,
            )[self.values]
        self.refuse_disguised(True)
        raise ValueError(f"Column {self.name!r} is {self.kind}, not numeric, {use}")

    def levels(self) -> tuple[np.ndarray, tuple[Hashable, ...]]:
        """Codes (-1 where missing) and the labels that occur, in order."""
        present = ~self.missing
        used, codes = np.unique(self.values[present], return_inverse=True)
        if self.labels is not None:
            labels = tuple(self.labels[i] for i in used)
        else:
            labels = tuple(
                int(v) if v.is_integer() and self.kind not in TIMES else v for v in used.tolist()
            )
        require_distinct(self.name, labels)
        out = np.full(len(present), -1)
        out[present] = codes
        return out, labels


def folded(label: str) -> str:
    return "".join(unicodedata.normalize("NFKC", label).split()).casefold().removesuffix(".")


def require_distinct(name: str, labels: tuple[Hashable, ...]) -> None:
    seen: dict[str, str] = {}
    for label in labels:
        if isinstance(label, str) and (other := seen.setdefault(folded(label), label)) != label:
            raise ValueError(
                f"Column {name!r} has the levels {other!r} and {label!r}, which differ only in "
                "case "
                "or spaces (or a final dot, or the form of a letter). Spell them alike if they are "
                "one level, or rename one."
            )


def show(value: Any, kind: str) -> str:
    if kind in TIMES:
        return str(np.datetime_as_string(to_datetime(value).astype("M8[s]"), unit="auto"))
    return f"{value:.12g}" if isinstance(value, float) else repr(value)
