"""One column of a table, read as numbers, times or levels. What is ambiguous is refused."""

import re
import unicodedata
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np

from .._dates import parse_time, to_datetime
from ._written import read_written

TIMES = ("time", "zoned time")

# These two are loose on purpose. They read nothing, and only tell which error a column deserves.
_LOOKS_LIKE_DATE = re.compile(
    r"(\d{1,2}[-/.]\d{1,2}[-/.]\d{2}(\d\d)?"  # 3/4/2021
    r"|\d{1,2}[- .]+[^\W\d]{3,9}[- .,]+\d{2,4}"  # 3-Apr-21
    r"|[^\W\d]{3,9}\.? \d{1,2},? \d{4})"  # April 3, 2021
    r"([T ].*)?"
)
_LOOKS_LIKE_NUMBER = re.compile(
    r"['=\"]*"  # a spreadsheet's mark of text
    r"[-+−(]?[$€£]?[-+]?"  # a sign, or an accountant's bracket, and a currency
    r"[.,]?\d[\d.,'’\s]*([eE][-+]?\d+)?"  # digits, with any separators
    r"\s?[%€)\"-]?"  # a unit, or a closing mark
)
_SPELLINGS_OF_MISSING = frozenset("- -- – — . ? na n/a n.a. nan null none missing #n/a".split())


@dataclass(frozen=True)
class Column:
    """A column that has been read.

    Attributes:
        name: its name, for messages.
        kind: "float", "integer", "boolean", "text", "category", "time" or "zoned time".
        values: (n,) floats, with times in days since 1970 (UTC) and NaN where missing. If there are
            `labels`, indices of those instead, with -1 where missing.
        labels: the distinct values of a column that is not continuous.
        rows: (n,) the position of each row in the user's table, for messages.
        local: (n,) for zoned times, the days by the local clock.
        order: how its dates were read, where another table's must be read alike: with the day or
            the month first, or from an origin other than 1970.
        spans: (n,) for pandas periods, whose values are their starts, the days that each lasts.
    """

    name: str
    kind: str
    values: np.ndarray
    labels: tuple[Hashable, ...] | None = None
    rows: Any = None
    local: Any = None
    order: str | None = None
    spans: Any = None

    @property
    def missing(self) -> np.ndarray:
        if self.labels is None:
            return np.isnan(self.values)
        return self.values < 0

    def take(self, index: np.ndarray) -> "Column":
        """Return some of the rows, which keep their numbers in messages."""
        local = None if self.local is None else self.local[index]
        spans = None if self.spans is None else self.spans[index]
        rows = self.rows[index]
        return replace(self, values=self.values[index], rows=rows, local=local, spans=spans)

    def fail(self, bad: np.ndarray, problem: str) -> NoReturn:
        """Raise an error that shows the first of the rows that are flagged as `bad`."""
        first = int(np.argmax(bad))
        value = self.values[first]
        if self.missing[first]:
            shown = "missing"
        elif self.labels is None:
            shown = show(value, self.kind)
        else:
            shown = show(self.labels[value], self.kind)
        raise ValueError(f"Column {self.name!r} is {shown} in row {self.rows[first]}: {problem}")

    def require(self, needed: Any = True) -> None:
        """Refuse a missing value on any of the rows that are `needed`."""
        lacking = self.missing & needed
        if lacking.any():
            self.fail(lacking, "the model needs it there. Fill it in, or drop the row.")

    def _rows_whose_text(self, passes: Callable[[str], Any], strip: bool = True) -> np.ndarray:
        """Return a flag for each row: whether its label is text that `passes` a test."""
        flags = [
            isinstance(label, str) and bool(passes(label.strip() if strip else label))
            for label in self.labels or ()
        ]
        # A missing value's code of -1 reads the last entry.
        return np.array([*flags, False])[self.values]

    def _refuse_written_dates(self) -> None:
        """Refuse dates such as 3/4/2021, which are still text only if they could not be read."""
        is_date = self._rows_whose_text(_LOOKS_LIKE_DATE.fullmatch)
        if not is_date.any():
            return

        remedy = (
            "Write them as 2021-04-03, or convert them with pd.to_datetime(column, format=...)."
        )
        if self.order:
            unreadable = self._rows_whose_text(lambda text: not read_written([text], self.order)[0])
            self.fail(
                unreadable, f"the other dates have the {self.order}, which this does not. {remedy}"
            )

        others = ~self.missing & ~is_date
        if 0 < others.sum() < is_date.sum():
            self.fail(
                others,
                "the column holds dates, but this is not one like the rest. Mend or drop the row.",
            )
        self.fail(
            is_date,
            "the order of day and month cannot be told, since no single one fits the column, or "
            f"the year has two digits. {remedy}",
        )

    def _refuse_year_first_dates(self) -> None:
        """Refuse a column that is text although most of it is dates such as 2021-04-03."""
        present = ~self.missing
        is_date = self._rows_whose_text(parse_time)
        if is_date.sum() <= present.sum() / 2:
            return

        others = present & ~is_date
        self.fail(
            others if others.any() else is_date,
            "the column holds dates, but this is not one like the rest (with or without a "
            "time zone). Mend or drop the row.",
        )

    def _refuse_numbers(self, strictly: bool) -> None:
        """Refuse a column that is text although most of it is numbers."""
        present = ~self.missing
        is_number = self._rows_whose_text(_LOOKS_LIKE_NUMBER.fullmatch)
        is_blank = self._rows_whose_text(lambda text: text.casefold() in _SPELLINGS_OF_MISSING)
        if is_number.sum() <= (present & ~is_blank).sum() / 2:
            return

        is_punctuated = is_number & ~self._rows_whose_text(str.isdigit)
        may_be_labels = not is_punctuated.any() and not is_blank.any()
        if may_be_labels and not strictly:
            return

        others = present & ~is_number
        if others.any():
            self.fail(
                others,
                "the rest of the column is numbers held as text. Drop that row, or read the "
                "value as missing (na_values= in pandas).",
            )

        is_padded = self._rows_whose_text(lambda text: text != text.strip(), strip=False)
        if is_padded.any():
            self.fail(
                is_padded,
                "numbers are held as text, because of the spaces around them. Strip those "
                "(in Polars, .str.strip_chars().cast(float)).",
            )
        self.fail(
            is_punctuated if is_punctuated.any() else is_number,
            "numbers are held as text, perhaps with a decimal comma, a thousands separator "
            "or a unit. Convert them (decimal= or thousands= in pandas).",
        )

    def refuse_disguised(self, strictly: bool) -> None:
        """Refuse text that holds numbers or dates. Unless `strictly`, digits may be labels."""
        if self.kind == "text":
            self._refuse_written_dates()
            self._refuse_year_first_dates()
            self._refuse_numbers(strictly)

    def numbers(self, use: str, booleans: bool = False) -> np.ndarray:
        """Return the values as floats, with NaN where they are missing.

        Args:
            use: completes the message for a column that is not numeric.
            booleans: whether True and False count as numbers.
        """
        if self.labels is None:
            infinite = np.isinf(self.values)
            if infinite.any():
                self.fail(infinite, "it must be finite.")
            return self.values

        if self.missing.all():
            return np.full(len(self.values), np.nan)
        if self.kind == "integer" or (booleans and self.kind == "boolean"):
            return np.array([*self.labels, np.nan], float)[self.values]

        self.refuse_disguised(strictly=True)
        raise ValueError(f"Column {self.name!r} is {self.kind}, not numeric, {use}")

    def levels(self) -> tuple[np.ndarray, tuple[Hashable, ...]]:
        """Return each row's code, which is -1 where it is missing, and the labels that occur."""
        present = ~self.missing
        used, present_codes = np.unique(self.values[present], return_inverse=True)

        if self.labels is not None:
            labels = tuple(self.labels[i] for i in used)
        elif self.kind in TIMES:
            labels = tuple(used.tolist())
        else:
            labels = tuple(int(value) if value.is_integer() else value for value in used.tolist())
        require_distinct(self.name, labels)

        codes = np.full(len(present), -1)
        codes[present] = present_codes
        return codes, labels


def float_column(name: str, values: np.ndarray) -> Column:
    """Return numbers that come from no table as a column."""
    return Column(name, "float", values, rows=np.arange(len(values)))


def folded(label: str) -> str:
    """Return a label without its case, spaces, final dot and variant forms of letters."""
    normalized = unicodedata.normalize("NFKC", label)
    return "".join(normalized.split()).casefold().removesuffix(".")


def require_distinct(name: str, labels: tuple[Hashable, ...]) -> None:
    """Refuse two labels that are probably one level, spelled in two ways."""
    spellings: dict[str, str] = {}
    for label in labels:
        if not isinstance(label, str):
            continue

        first_spelling = spellings.setdefault(folded(label), label)
        if first_spelling != label:
            raise ValueError(
                f"Column {name!r} has the levels {first_spelling!r} and {label!r}, which differ "
                "only in case or spaces (or a final dot, or the form of a letter). Spell them "
                "alike if they are one level, or rename one."
            )


def show(value: Any, kind: str) -> str:
    """Return one value of a column of this kind as text, for a message or a label."""
    if kind in TIMES:
        time = to_datetime(value).astype("datetime64[s]")
        return str(np.datetime_as_string(time, unit="auto"))
    if isinstance(value, float):
        return f"{value:.12g}"
    return repr(value)
