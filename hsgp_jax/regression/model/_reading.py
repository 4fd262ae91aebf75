"""How `fit` reads x: by name where x has names, with dates and levels as in any table."""

from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._arrays import Numeric, Values, as_numbers
from ...kernels._base import Kernel
from ...kernels._inputs import same_length
from ...kernels._parts import Part, parts
from ...tables._column import TIMES
from ...tables._read import EPOCH, is_plain, read_column
from ...tables._table import DataTable, is_table
from ...tables._variable import Variable, table_for


@dataclass(frozen=True)
class InputReader:
    """Turns the x of `fit` into each factor's (n, D) numbers, alike at fit and at predict.

    Attributes:
        order: the columns of a frame whose kernel reads them by position; otherwise empty.
        variables: the encodings of the columns that hold dates or labels. A lone array is "x".
        width: the number of columns of an array.
    """

    order: tuple[str, ...] = ()
    variables: dict[str, Variable] = field(default_factory=dict)
    width: int = 1

    @classmethod
    def of(cls, kernel: Kernel, x: Any) -> "InputReader":
        """The reader that learns its columns, dates and levels from the fitted `x`."""
        factors = parts(kernel)
        is_frame = is_table(x) and not isinstance(x, Mapping)
        by_position = not all(_reads_by_name(part) for part in factors)
        order = tuple(DataTable(x).names) if is_frame and by_position else ()
        width = 1 if is_table(x) or np.ndim(x) < 2 else np.shape(x)[1]
        reader = cls(order, {}, width)

        table = reader._table(x)
        for part in factors:
            for name in reader.columns(part):
                variable = _variable_for(table, name, part)
                if variable is not None:
                    reader.variables[name] = variable
        return reader

    def select(self, kernel: Kernel, x: Any) -> tuple[Numeric, ...]:
        """Each factor's (n, D) inputs."""
        table = self._table(x)
        factors = parts(kernel)

        # Factors that read the same columns share one array.
        readers = {part.path: part for part in factors}
        by_path = {
            path: part.select(self._source(part, x, table)) for path, part in readers.items()
        }

        same_length({part.names(1)[0]: by_path[part.path] for part in factors})
        return tuple(by_path[part.path] for part in factors)

    def columns(self, part: Part) -> list[str]:
        """The names of the columns that a factor reads; none if they have no names."""
        names = list(self.order or ("x",))
        # Each `.on(...)` picks from what the one before has left.
        for keys in part.path:
            positions = [key for key in keys if not isinstance(key, str)]
            if not all(-len(names) <= position < len(names) for position in positions):
                return []
            names = [key if isinstance(key, str) else names[key] for key in keys]
        return names

    def name(self, column: int) -> str:
        """The name of a column that is given by its number."""
        width = len(self.order) or self.width
        if -width <= column < 0:
            column += width

        if 0 <= column < len(self.order):
            return self.order[column]
        if column == 0 and width == 1:
            return "x"
        return f"column {column} of x"

    def sources(self, part: Part, width: int) -> list[str]:
        """A name for each of a factor's `width` inputs, which is the same wherever it is read."""
        keys: Sequence[str | int] = ()
        for step in part.path:
            keys = [keys[key] if keys and isinstance(key, int) else key for key in step]

        if not keys:
            return [self.name(axis) for axis in range(width)]
        if len(keys) != width:
            # Some key holds a matrix.
            joined = ", ".join(map(str, keys))
            return [f"column {axis} of {joined}" for axis in range(width)]
        return [key if isinstance(key, str) else self.name(key) for key in keys]

    def ends(self, name: str | None, pair: Values) -> np.ndarray:
        """A range of the column `name`, as numbers."""
        if is_plain(pair):
            return as_numbers(pair, "ranges")

        variable = self.variables.get(name or "")
        column = read_column("ranges", pair, variable.reading if variable else EPOCH)
        if variable and column.kind in TIMES and column.kind != variable.kind:
            raise ValueError(
                f"ranges is {column.kind} but {name} is {variable.kind}. Convert it to match."
            )
        return column.numbers("so it cannot be a range.")

    def _table(self, x: Values) -> DataTable:
        """x as a table. An array becomes one column, under the name that the fitted one had."""
        if not is_table(x):
            name = self.order[0] if len(self.order) == 1 else "x"
            x = {name: x}
        return table_for(self.variables.values(), x)

    def _source(self, part: Part, x: Any, table: DataTable) -> Any:
        """What a factor selects its inputs from, with dates and labels as numbers.

        If x has the wrong form for the factor it is returned as it is, for `select` to explain.
        """
        if not is_table(x):
            return x if _reads_by_name(part) else self._numbers(table, table.names[0])
        if _reads_by_name(part):
            return {str(name): self._numbers(table, str(name)) for name in part.path[0]}
        if isinstance(x, Mapping) and not self.order:
            return x

        columns = [self._numbers(table, name) for name in self.order or table.names]
        return np.column_stack([as_numbers(column, "x") for column in columns])

    def _numbers(self, table: DataTable, name: str) -> Numeric:
        """One column as numbers: dates in days, and levels as their codes."""
        source = table.source(name)
        variable = self.variables.get(name)
        if variable and variable.role == "level":
            return variable.encode(table)
        if is_plain(source):
            return source

        column = table.column(name)
        if variable and column.kind in TIMES:
            return variable.encode(table)
        if column.labels is not None:
            # Numbers in a categorical, or held as plain text.
            with suppress(TypeError):
                return as_numbers(source, name)
        return column.numbers("so only a categorical kernel can take it.", booleans=True)


def _reads_by_name(part: Part) -> bool:
    return bool(part.path) and isinstance(part.path[0][0], str)


def _variable_for(table: DataTable, name: str, part: Part) -> Variable | None:
    """The encoding of a column that a factor reads, or None if it holds plain numbers."""
    if name not in table or is_plain(table.source(name)):
        return None

    column = table.column(name)
    is_time = column.kind in TIMES or (column.kind == "float" and column.order)
    if not part.levels:
        return Variable(name, "number", column.kind, order=column.order) if is_time else None
    if not (is_time or _has_text(column.labels)):
        return None

    labels = column.levels()[1]
    if len(labels) > part.levels:
        raise ValueError(
            f"Column {name!r} has {len(labels)} levels, but its kernel has "
            f"{part.levels}. Give the kernel {len(labels)}."
        )
    return Variable(
        name, "level", column.kind, labels=labels, closed_by="the kernel", order=column.order
    )


def _has_text(labels: tuple[Hashable, ...] | None) -> bool:
    """Whether any label is text that is not a whole number."""
    return any(isinstance(label, str) and not label.isdigit() for label in labels or ())
