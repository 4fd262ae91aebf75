"""Tables of pandas, Polars or Arrow, or dicts of arrays: in, and back out in the same kind."""

import difflib
import itertools
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from importlib.util import find_spec
from typing import Any, NoReturn, Protocol

import narwhals as nw
import numpy as np
from narwhals.exceptions import DuplicateError

from .._arrays import Values
from ._column import Column, folded
from ._expression import Expression, computed
from ._read import read_column

# The libraries whose tables are given back. A saved fit can name no other.
KINDS = ("dict", "pandas", "polars", "pyarrow", "modin", "cudf")

# The byte order marks of UTF-16 and UTF-8, as they look when they are read as Latin-1.
_MISREAD_BYTE_ORDER_MARKS = ("ÿþ", "þÿ", "ï»¿")


class ColumnReference(Protocol):
    """A column's name that knows where it was written, and can point there in an error."""

    @property
    def text(self) -> str: ...

    @property
    def expression(self) -> Expression | None:
        """How it is computed, if the table does not hold it."""

    def fail(self, message: str) -> NoReturn: ...


def _text_of(name: str | ColumnReference) -> str:
    return name if isinstance(name, str) else name.text


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return " Did you mean ...?" if a known name is close to the word, and otherwise ""."""
    spellings = {name.strip().casefold(): name for name in known}
    matches = difflib.get_close_matches(word.strip().casefold(), spellings, n=1)
    return f" Did you mean {spellings[matches[0]]!r}?" if matches else ""


def _as_frame(data: Any) -> tuple[Any, set[str]]:
    """Return the data as Narwhals sees them, less any columns that share a name; and such names."""
    if isinstance(data, Mapping):
        return data, set()
    with suppress(DuplicateError):
        return nw.from_native(data, pass_through=True), set()

    is_arrow = nw.dependencies.is_pyarrow_table(data)
    names = list(data.column_names if is_arrow else data.columns)
    repeated = {str(name) for name in names if names.count(name) > 1}
    unique = [i for i, name in enumerate(names) if names.count(name) == 1]
    rest = data.select(unique) if is_arrow else data.iloc[:, unique]
    return nw.from_native(rest), repeated


def is_table(data: Values) -> bool:
    frame, _ = _as_frame(data)
    return isinstance(frame, Mapping | nw.DataFrame | nw.LazyFrame)


def require_aligned(named: Mapping[str, Any]) -> None:
    """Refuse pandas objects that have the same index in different orders: rows pair by position."""
    indexes = {}
    for name, value in named.items():
        members = value if isinstance(value, Mapping) else {name: value}
        for key, member in members.items():
            # A list has an `index` too, but that is a method.
            if hasattr(getattr(member, "index", None), "equals"):
                indexes[key] = member.index

    for (name, index), (other_name, other) in itertools.combinations(indexes.items(), 2):
        if len(index) == len(other) and not index.equals(other) and index.isin(other).all():
            raise ValueError(
                f"{name} and {other_name} have the same index in different orders, but rows are "
                "paired by position. Call .sort_index() on both to pair them by index, or "
                ".to_numpy() to keep their order."
            )


class DataTable:
    """The user's table, or some of its rows. Each column is read when it is first asked for.

    Args:
        data: a table of pandas, Polars or Arrow, or a dict of arrays.
        orders: column → how a fit read it, as for `read_column`.

    Attributes:
        kind: the library that it came from, or "dict".
        expressions: name → how that column is computed from others.
        needed: the rows of the whole table on which the computed columns have to exist.
    """

    def __init__(self, data: Values, orders: Mapping[str, str | None] | None = None) -> None:
        frame, self._repeated = _as_frame(data)
        if isinstance(frame, nw.LazyFrame):
            frame = frame.collect()

        if isinstance(frame, Mapping):
            self.kind = "dict"
            self._sources = dict(frame)
        elif isinstance(frame, nw.DataFrame):
            self.kind = frame.implementation.value
            self._sources = {str(name): frame.get_column(name) for name in frame.columns}
        else:
            raise TypeError(
                "data must be a pandas, Polars or Arrow table, or a dict of arrays; got "
                f"{type(data).__name__}. Read a file first, for example with pandas.read_csv."
            )

        self.expressions: dict[str, Expression] = {}
        self.needed: np.ndarray | bool = True
        self._orders = orders or {}

        # The columns that have been read, on all the rows. Parts of the table share them.
        self._columns: dict[str, Column] = {}
        # Each header that was read, and the name by which it was asked for.
        self._asked_as: dict[str, str] = {}
        # If this is a part of the table, its rows, and the columns on those.
        self._index: np.ndarray | None = None
        self._part_columns: dict[str, Column] = {}

    @classmethod
    def of(cls, columns: dict[str, Column]) -> "DataTable":
        """Return the table of some columns that have been read already."""
        table = cls({name: column.values for name, column in columns.items()})
        table._columns = columns
        return table

    def __contains__(self, name: str) -> bool:
        return self._header(name) is not None

    def __len__(self) -> int:
        if self._index is not None:
            return len(self._index)
        if self._columns:
            return len(next(iter(self._columns.values())).values)
        return len(next(iter(self._sources.values()), ()))

    @property
    def names(self) -> list[str]:
        return [str(header) for header in self._sources]

    def _header(self, name: str) -> str | None:
        """Return `name`, or the one header that differs from it only in case and spaces."""
        if name in self._sources:
            return name

        headers = [header for header in self._sources if isinstance(header, str)]
        alike = [header for header in headers if folded(header) == folded(name)]
        return alike[0] if len(alike) == 1 else None

    def source(self, name: str | ColumnReference) -> Any:
        """Return the whole column, unread."""
        text = _text_of(name)
        header = self._header(text)
        if header is None:
            self._fail_for_absence(text, name)

        # One column cannot stand for both t and T. The absent one is whichever is not its header.
        first_spelling = self._asked_as.setdefault(header, text)
        if first_spelling != text:
            self._fail_for_absence(first_spelling if text == header else text, name)
        return self._sources[header]

    def take(self, index: np.ndarray) -> "DataTable":
        """Return these rows, which keep their numbers in messages."""
        part = DataTable(self._sources, self._orders)
        part.kind = self.kind
        part.expressions = self.expressions
        part.needed = self.needed
        part._columns = self._columns
        part._asked_as = self._asked_as
        part._repeated = self._repeated
        part._index = index if self._index is None else self._index[index]
        return part

    def _read(self, name: str | ColumnReference) -> None:
        """Read one of the table's own columns, and check it against those that were read before."""
        text = _text_of(name)
        column = read_column(text, self.source(name), self._orders.get(text))
        if not len(column.values):
            raise ValueError("The table has no rows.")

        for other in self._columns.values():
            if len(other.values) != len(column.values):
                raise ValueError(
                    f"Column {text!r} has {len(column.values)} rows but {other.name!r} has "
                    f"{len(other.values)}."
                )

        self._columns[text] = column
        if self.kind == "dict":
            require_aligned({key: self._sources.get(self._header(key)) for key in self._columns})

    def column(self, name: str | ColumnReference) -> Column:
        """Return a column on this table's rows. A reference may bring the way to compute it."""
        text = _text_of(name)
        if not isinstance(name, str) and name.expression:
            self.expressions.setdefault(text, name.expression)

        if text not in self._columns:
            if text in self.expressions:
                self._columns[text] = self.computed(text, self.expressions[text], name)
            else:
                self._read(name)

        if self._index is None:
            return self._columns[text]
        if text not in self._part_columns:
            self._part_columns[text] = self._columns[text].take(self._index)
        return self._part_columns[text]

    def computed(
        self, text: str, expression: Expression, asker: str | ColumnReference = ""
    ) -> Column:
        """Return a computed column on all the rows, even if this is a part of them."""

        def read(source: str) -> Column:
            is_absent = source not in self._columns and source not in self
            if is_absent and not isinstance(asker, str):
                self._fail_for_absence(source, asker)

            self.column(source)
            return self._columns[source]

        return computed(text, expression, read, self.needed)

    def columns(self) -> Iterator[Column]:
        """Yield all the columns that can be read."""
        for header in self._sources:
            with suppress(ValueError, TypeError, AttributeError):
                yield self.column(self._asked_as.get(header, header))

    def _row_holding(self, name: str) -> int | None:
        """Return the first of the top rows that holds `name` as a value, if any does."""
        series = [source for source in self._sources.values() if isinstance(source, nw.Series)]
        # A title above a file's header is taken to be no longer than this.
        most_title_rows = 10
        tops = [each.head(most_title_rows).to_list() for each in series]
        for number, row in enumerate(zip(*tops, strict=True)):
            if any(folded(str(value)) == folded(name) for value in row):
                return number
        return None

    def _hint_for_absence(self, name: str) -> str:
        """Return the likeliest reason why the table lacks a column: a misread file, or a slip."""
        headers = self.names
        if any(header.startswith("sep=") for header in headers):
            return (
                " The file starts with a line that names its separator: pass skiprows=1 and sep=."
            )
        if any(
            "\0" in header or header.startswith(_MISREAD_BYTE_ORDER_MARKS) for header in headers
        ):
            return " The file was read in the wrong encoding: pass encoding=."

        containing = [header for header in headers if name.casefold() in header.casefold()]
        if any(set(header) & set(";\t|,") for header in containing):
            return " Several names are run together, so the file has another separator: pass sep=."

        row = self._row_holding(name)
        if row is not None:
            return (
                f" That name is in row {row}, so the file has a title above its header: pass "
                f"skiprows={row + 1} (in Polars, skip_rows)."
            )

        spelling = suggestion(name, headers)
        unnamed_count = sum(header.startswith("Unnamed:") for header in headers)
        if not spelling and (len(headers) == 1 or unnamed_count >= len(headers) / 2):
            return " If the file has a title above its header, pass skiprows=."
        return spelling

    def _fail_for_absence(self, name: str, asker: str | ColumnReference) -> NoReturn:
        """Raise the error for a column that the table lacks, pointing to where it was asked for."""
        if name in self._repeated:
            message = f"The table has several columns named {name!r}. Rename or drop all but one."
        else:
            # Enough for an error to show what the table holds, without filling the screen.
            most_shown = 12
            shown = ", ".join(map(repr, self.names[:most_shown]))
            if len(self.names) > most_shown:
                shown += ", ..."
            hint = self._hint_for_absence(name)
            message = f"The table has no column {name!r}.{hint} Its columns are {shown}."

        if isinstance(asker, str):
            raise ValueError(message)
        asker.fail(message)


def make_table(kind: str, columns: dict[str, np.ndarray]) -> Any:
    """Return a table of this kind, or a dict if its library is absent where a fit was loaded."""
    if kind == "dict" or kind not in KINDS or find_spec(kind) is None:
        return columns

    # As lists, objects and text take each library's own types.
    converted = {
        name: values.tolist() if values.dtype.kind in "OU" else values
        for name, values in columns.items()
    }
    return nw.from_dict(converted, backend=kind).to_native()  # type: ignore[arg-type]
