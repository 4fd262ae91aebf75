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
KINDS = "dict", "pandas", "polars", "pyarrow", "modin", "cudf"


class Name(Protocol):
    """A column's name that knows where it was written, and can point there in an error."""

    @property
    def text(self) -> str: ...

    @property
    def expression(self) -> Expression | None:
        """How it is computed, if the table does not hold it."""

    def fail(self, message: str) -> NoReturn: ...


def suggestion(word: str, known: Iterable[str]) -> str:
    names = {name.strip().casefold(): name for name in known}
    close = difflib.get_close_matches(word.strip().casefold(), names, n=1)
    return f" Did you mean {names[close[0]]!r}?" if close else ""


def _frame(data: Any) -> tuple[Any, set[str]]:
    """The data as Narwhals sees them, without the columns that share a name; and those names."""
    try:
        return nw.from_native(data, pass_through=True), set()
    except DuplicateError:
        arrow = nw.dependencies.is_pyarrow_table(data)
        names = list(data.column_names if arrow else data.columns)
        single = [i for i, name in enumerate(names) if names.count(name) == 1]
        repeated = {str(name) for name in names if names.count(name) > 1}
        return nw.from_native(data.select(single) if arrow else data.iloc[:, single]), repeated


def is_table(data: Values) -> bool:
    return isinstance(_frame(data)[0], Mapping | nw.DataFrame | nw.LazyFrame)


def require_aligned(named: Mapping[str, Any]) -> None:
    """Refuse pandas objects that have the same index in different orders: rows pair by position."""
    indexes = {}
    for name, value in named.items():
        for key, part in value.items() if isinstance(value, Mapping) else [(name, value)]:
            if hasattr(getattr(part, "index", None), "equals"):
                indexes[key] = part.index
    for (first, ours), (name, theirs) in itertools.combinations(indexes.items(), 2):
        if len(ours) == len(theirs) and not ours.equals(theirs) and ours.isin(theirs).all():
            raise ValueError(
                f"{first} and {name} have the same index in different orders, but rows are paired "
                "by position. Call .sort_index() on both to pair them by index, or .to_numpy() to "
                "keep their order."
            )


class Table:
    def __init__(self, data: Values, orders: Mapping[str, str | None] | None = None) -> None:
        """`orders` says of some columns how dates are written there."""
        frame, self._repeated = (data, set()) if isinstance(data, Mapping) else _frame(data)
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
        self._columns: dict[str, Column] = {}
        # The rows of a part of the table, and the columns on those.
        self._index: np.ndarray | None = None
        self._taken: dict[str, Column] = {}
        self._orders = orders or {}
        # Each header that was read, and the name by which it was asked for.
        self._asked: dict[str, str] = {}
        # Columns that are computed, and the rows of the whole table on which they have to exist.
        self.expressions: dict[str, Expression] = {}
        self.needed: np.ndarray | bool = True

    @classmethod
    def of(cls, columns: dict[str, Column]) -> "Table":
        table = cls({name: column.values for name, column in columns.items()})
        table._columns = columns
        return table

    def __contains__(self, name: str) -> bool:
        return self._header(name) is not None

    def _header(self, name: str) -> str | None:
        """`name`, or the one header that differs from it only in case and spaces."""
        if name in self._sources:
            return name
        alike = [h for h in self._sources if isinstance(h, str) and folded(h) == folded(name)]
        return alike[0] if len(alike) == 1 else None

    def source(self, name: str | Name) -> Any:
        """The whole column, unread."""
        text = name if isinstance(name, str) else name.text
        header = self._header(text)
        # One column cannot stand for both t and T.
        if header is None or (other := self._asked.setdefault(header, text)) != text:
            message = self._absent(text if header is None or text != header else other)
            if not isinstance(name, str):
                name.fail(message)
            raise ValueError(message)
        return self._sources[header]

    def __len__(self) -> int:
        if self._index is not None:
            return len(self._index)
        first = next(iter(self._columns.values()), None)
        return len(first.values) if first else len(next(iter(self._sources.values()), ()))

    @property
    def names(self) -> list[str]:
        return list(map(str, self._sources))

    def take(self, index: np.ndarray) -> "Table":
        """These rows, which keep their numbers in messages."""
        part = Table(self._sources, self._orders)
        part.kind = self.kind
        part._columns = self._columns
        part._asked = self._asked
        part._repeated = self._repeated
        part.expressions = self.expressions
        part.needed = self.needed
        part._index = index if self._index is None else self._index[index]
        return part

    def column(self, name: str | Name) -> Column:
        text = name if isinstance(name, str) else name.text
        if not isinstance(name, str) and name.expression:
            self.expressions.setdefault(text, name.expression)
        if text in self.expressions and text not in self._columns:
            self._columns[text] = self.computed(text, self.expressions[text], name)
        if text not in self._columns:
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
                require_aligned({n: self._sources.get(self._header(n)) for n in self._columns})
        if self._index is not None and text not in self._taken:
            self._taken[text] = self._columns[text].take(self._index)
        return self._taken.get(text, self._columns[text])

    def computed(self, text: str, expression: Expression, asker: str | Name = "") -> Column:
        """On all the rows, even if this is a part of them."""

        def read(source: str) -> Column:
            if source not in self._columns and source not in self and not isinstance(asker, str):
                asker.fail(self._absent(source))
            self.column(source)
            return self._columns[source]

        return computed(text, expression, read, self.needed)

    def columns(self) -> Iterator[Column]:
        """All that can be read."""
        for header in self._sources:
            with suppress(ValueError, TypeError, AttributeError):
                yield self.column(self._asked.get(header, header))

    def _row_naming(self, name: str) -> int:
        """The first of the top rows that holds `name` as a value, counted from 1; or 0."""
        tops = [s.head(10).to_list() for s in self._sources.values() if isinstance(s, nw.Series)]
        rows = enumerate(zip(*tops, strict=True), 1)
        return next((i for i, row in rows if folded(name) in map(folded, map(str, row))), 0)

    def _absent(self, name: str) -> str:
        names = self.names
        hint = suggestion(name, self.names)
        if name in self._repeated:
            return f"The table has several columns named {name!r}. Rename or drop all but one."
        if any(n.startswith("sep=") for n in names):
            hint = (
                " The file starts with a line that names its separator: pass skiprows=1 and sep=."
            )
        elif any("\x00" in n or n.startswith(("ÿþ", "þÿ", "ï»¿")) for n in names):
            hint = " The file was read in the wrong encoding: pass encoding=."
        elif any(name.casefold() in n.casefold() and set(n) & set(";\t|,") for n in names):
            hint = " Several names are run together, so the file has another separator: pass sep=."
        elif row := self._row_naming(name):
            hint = (
                f" That name is in row {row - 1}, so the file has a title above its header: pass "
                f"skiprows={row} (in Polars, skip_rows)."
            )
        elif not hint and (
            len(names) == 1 or sum(n.startswith("Unnamed:") for n in names) >= len(names) / 2
        ):
            hint = " If the file has a title above its header, pass skiprows=."
        shown = ", ".join(map(repr, names[:12])) + ", ..." * (len(names) > 12)
        return f"The table has no column {name!r}.{hint} Its columns are {shown}."


def make_table(kind: str, columns: dict[str, np.ndarray]) -> Any:
    """A table of this kind; a dict, if that library is not installed where a fit was loaded."""
    if kind not in KINDS[1:] or find_spec(kind) is None:
        return columns
    plain = {
        name: values.tolist() if values.dtype.kind in "OU" else values
        for name, values in columns.items()
    }
    return nw.from_dict(plain, backend=kind).to_native()  # type: ignore[arg-type]
