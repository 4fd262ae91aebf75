"""One column of a table, read as numbers, times or levels. What is ambiguous is refused."""

import datetime as dt
import numbers
import re
import unicodedata
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any, NoReturn

import narwhals as nw
import numpy as np

from .._arrays import as_numbers

_EPOCH, _DAY = dt.datetime(1970, 1, 1), 86_400e6
_ISO = re.compile(r"(\d{4})[-/.](\d{1,2})(?:[-/.](\d{1,2})([T ].+)?)?")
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
    labels: tuple[Any, ...] | None = None
    # The position of each row in the user's table, for messages.
    rows: Any = None
    # For zoned times, the days by the local clock.
    local: Any = None

    @property
    def missing(self) -> np.ndarray:
        return np.isnan(self.values) if self.labels is None else self.values < 0

    def take(self, index: np.ndarray) -> "Column":
        local = None if self.local is None else self.local[index]
        return replace(self, values=self.values[index], rows=self.rows[index], local=local)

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

    def refuse_disguised(self, strictly: bool) -> None:
        """Refuse text that holds numbers or dates. Unless `strictly`, digits may be labels."""
        if self.kind != "text":
            return
        present, numeric = ~self.missing, self._text_where(_NUMBER.fullmatch)
        iso = self._text_where(lambda text: _parse_time(text) is not None)
        if (dates := self._text_where(_OTHER_DATE.fullmatch)).any():
            self.fail(
                dates,
                "dates must be ISO (2021-04-03) or real dates, since the order of day and month "
                "cannot be guessed. Convert them with pd.to_datetime(column, format=...).",
            )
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

    def levels(self) -> tuple[np.ndarray, tuple[Any, ...]]:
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


def _folded(label: str) -> str:
    return "".join(unicodedata.normalize("NFKC", label).split()).casefold().removesuffix(".")


def require_distinct(name: str, labels: tuple[Any, ...]) -> None:
    seen: dict[str, str] = {}
    for label in labels:
        if isinstance(label, str) and (other := seen.setdefault(_folded(label), label)) != label:
            raise ValueError(
                f"Column {name!r} has the levels {other!r} and {label!r}, which differ only in "
                "case "
                "or spaces (or a final dot, or the form of a letter). Spell them alike if they are "
                "one level, or rename one."
            )


def to_datetime(days: Any) -> np.ndarray:
    return np.round(np.asarray(days) * _DAY).astype("datetime64[us]")


def show(value: Any, kind: str) -> str:
    if kind in TIMES:
        return str(np.datetime_as_string(to_datetime(value), unit="auto"))
    return f"{value:.12g}" if isinstance(value, float) else repr(value)


def _parse_time(value: Any) -> dt.datetime | None:
    if isinstance(value, dt.date):
        return (
            value
            if isinstance(value, dt.datetime)
            else dt.datetime(value.year, value.month, value.day)
        )
    match = _ISO.fullmatch(value.strip()) if isinstance(value, str) else None
    # 2021.5 is a number.
    if match is None or (match[3] is None and "-" not in value):
        return None
    try:
        return dt.datetime.fromisoformat(
            f"{match[1]}-{match[2]:0>2}-{match[3] or 1:0>2}{match[4] or ''}"
        )
    except ValueError:
        return None


def _plain(value: Any) -> Any:
    """A Python value, or None for every spelling of a missing one."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = value.astype(f"{value.dtype.str[1:3]}[us]")
    value = value.item() if isinstance(value, np.generic) else value
    if type(value).__name__ == "Period":
        value = value.to_timestamp()
    if value is None or type(value).__name__ in ("NAType", "NaTType") or value != value:
        return None
    return None if isinstance(value, str) and not value.strip() else value


def _from_objects(name: str, objects: Any, order: list[Any] | None = None) -> Column:
    try:
        objects = list(objects)
        index = {value: i for i, value in enumerate(dict.fromkeys(objects))}
        codes = np.fromiter(map(index.__getitem__, objects), np.intp, len(objects))
    except TypeError:
        raise ValueError(f"Column {name!r} must hold one value a row, not lists.") from None
    values = [_plain(value) for value in index]
    present = [value for value in values if value is not None]

    def continuous(kind: str, convert: Any, local: Any = None) -> Column:
        def floats(convert: Any) -> np.ndarray:
            return np.array([np.nan if v is None else convert(v) for v in values], float)[codes]

        return Column(name, kind, floats(convert), local=local and floats(local))

    def clock(value: Any) -> float:
        time: Any = _parse_time(value)
        return ((time.replace(tzinfo=None) - _EPOCH) // dt.timedelta(microseconds=1)) / _DAY

    times = [_parse_time(value) for value in present]
    zones = {time and time.tzinfo is not None for time in times}
    if zones == {False}:
        return continuous("time", clock)
    if zones == {True}:
        return continuous("zoned time", lambda v: clock(_parse_time(v).astimezone(dt.UTC)), clock)  # type: ignore[union-attr]
    if present and all(isinstance(value, dt.timedelta) for value in present):
        return continuous("float", lambda value: value / dt.timedelta(days=1))
    if order is not None:
        kind = "category"
    elif present and all(isinstance(value, bool) for value in present):
        kind = "boolean"
    elif present and all(isinstance(value, int) for value in present):
        kind = "integer"
    elif all(isinstance(value, numbers.Real | Decimal) for value in present):
        return continuous("float", float)
    else:
        kind = "text"
    if kind == "text" or not all(isinstance(value, int | float) for value in present):
        values, order = (
            [v if v is None else str(v) for v in values],
            order and list(map(str, order)),
        )
    used = {value for value in values if value is not None}
    labels = [label for label in order if label in used] if order else sorted(used)
    position = {label: i for i, label in enumerate(labels)}
    return Column(
        name, kind, np.array([position.get(v, -1) for v in values], np.intp)[codes], tuple(labels)
    )


def _from_codes(name: str, integers: np.ndarray) -> Column:
    """As `_from_objects`, with no loop over the rows."""
    labels, codes = np.unique(integers, return_inverse=True)
    return Column(name, "integer", codes, tuple(labels.tolist()))


def _from_series(name: str, series: Any) -> Column:
    dtype = series.dtype

    def floats(series: Any) -> np.ndarray:
        return np.where(
            series.is_null().to_numpy(), np.nan, series.cast(nw.Float64).fill_null(0).to_numpy()
        ).astype(float)

    if dtype.is_float():
        return Column(name, "float", floats(series))
    if dtype == nw.Datetime:
        days = floats(series.dt.timestamp("us")) / _DAY
        if dtype.time_zone is None:
            return Column(name, "time", days)
        return Column(
            name,
            "zoned time",
            days,
            local=floats(series.dt.replace_time_zone(None).dt.timestamp("us")) / _DAY,
        )
    if dtype.is_integer() and not series.null_count():
        return _from_codes(name, series.to_numpy())
    order = None
    if dtype == nw.Enum:
        order = list(dtype.categories)
    elif dtype == nw.Categorical:
        # Outside pandas, the order of a plain categorical is an accident of reading.
        order = list(
            getattr(getattr(series.to_native(), "dtype", None), "categories", [])
            if series.implementation.is_pandas_like()
            else []
        )
    return _from_objects(name, series.to_list(), order)


def read_column(name: str, source: Any) -> Column:
    series = nw.from_native(source, series_only=True, pass_through=True)
    if isinstance(series, nw.Series):
        column = _from_series(name, series)
    elif np.ndim(source) != 1:
        raise ValueError(f"Column {name!r} must be one-dimensional, got shape {np.shape(source)}.")
    elif (
        isinstance(source, list | tuple | range)
        or hasattr(source, "tz")
        or hasattr(source, "categories")
    ):
        column = _from_objects(
            name, source, list(source.categories) if hasattr(source, "categories") else None
        )
    elif (kind := np.asarray(source).dtype.kind) in "fMm":
        column = Column(name, "time" if kind == "M" else "float", as_numbers(source, name))
    elif kind in "iu" and not np.ma.is_masked(source):
        column = _from_codes(name, np.asarray(source))
    else:
        column = _from_objects(name, source.tolist())
    return replace(column, rows=np.arange(len(column.values)))
