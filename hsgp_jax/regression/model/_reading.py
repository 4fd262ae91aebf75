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
from ...tables._table import Table, is_table
from ...tables._variable import Variable, table_for


def _named(part: Part) -> bool:
    return bool(part.path) and isinstance(part.path[0][0], str)


@dataclass(frozen=True)
class InputReader:
    """Turns the x of `fit` into each factor's (n, D) numbers, alike at fit and at predict."""

    # The columns of a frame whose kernel reads them by position.
    order: tuple[str, ...] = ()
    # The columns that hold dates or labels. A lone array is called "x".
    variables: dict[str, Variable] = field(default_factory=dict)
    # The number of columns of an array.
    width: int = 1

    @classmethod
    def of(cls, kernel: Kernel, x: Any) -> "InputReader":
        every = parts(kernel)
        framed = is_table(x) and not isinstance(x, Mapping) and not all(map(_named, every))
        width = 1 if is_table(x) or np.ndim(x) < 2 else np.shape(x)[1]
        reader = cls(tuple(Table(x).names) if framed else (), {}, width)
        table = reader._table(x)
        for part in every:
            for name in (n for n in reader.columns(part) if n in table):
                if is_plain(table.source(name)):
                    continue
                column = table.column(name)
                timed = column.kind in TIMES or (column.kind == "float" and column.order)
                if timed and not part.levels:
                    variable = Variable(name, "number", column.kind, order=column.order)
                elif part.levels and (timed or _has_text(column.labels)):
                    labels = column.levels()[1]
                    if len(labels) > part.levels:
                        raise ValueError(
                            f"Column {name!r} has {len(labels)} levels, but its kernel has "
                            f"{part.levels}. Give the kernel {len(labels)}."
                        )
                    variable = Variable(
                        name, "level", column.kind, labels, None, "the kernel", (), column.order
                    )
                else:
                    continue
                reader.variables[name] = variable
        return reader

    def columns(self, part: Part) -> list[str]:
        """The names of the columns that a factor reads; none if they have no names."""
        names = list(self.order or ("x",))
        for keys in part.path:
            if not all(isinstance(k, str) or -len(names) <= k < len(names) for k in keys):
                return []
            names = [k if isinstance(k, str) else names[k] for k in keys]
        return names

    def name(self, column: int) -> str:
        """The name of a column that is given by its number."""
        width = len(self.order) or self.width
        column = column % width if -width <= column < 0 else column
        if 0 <= column < len(self.order):
            return self.order[column]
        return "x" if (column, width) == (0, 1) else f"column {column} of x"

    def sources(self, part: Part, width: int) -> list[str]:
        """A name for each of a factor's `width` inputs, which is the same wherever it is read."""
        keys: Sequence[str | int] = ()
        for step in part.path:
            keys = [keys[k] if keys and isinstance(k, int) else k for k in step]
        if keys and len(keys) != width:
            return [f"column {axis} of {', '.join(map(str, keys))}" for axis in range(width)]
        return [k if isinstance(k, str) else self.name(k) for k in keys or range(width)]

    def _table(self, x: Values) -> Table:
        if not is_table(x):
            x = {self.order[0] if len(self.order) == 1 else "x": x}
        return table_for(self.variables.values(), x)

    def _numbers(self, table: Table, name: str) -> Numeric:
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

    def select(self, kernel: Kernel, x: Any) -> tuple[Numeric, ...]:
        """Each factor's (n, D) inputs."""
        table = self._table(x)
        picked = {}
        for part in {part.path: part for part in parts(kernel)}.values():
            if not is_table(x):
                source = x if _named(part) else self._numbers(table, table.names[0])
            elif _named(part):
                source = {str(name): self._numbers(table, str(name)) for name in part.path[0]}
            elif isinstance(x, Mapping) and not self.order:
                source = x
            else:
                columns = [self._numbers(table, name) for name in self.order or table.names]
                source = np.column_stack([as_numbers(column, "x") for column in columns])
            picked[part.path] = part.select(source)
        same_length({part.names(1)[0]: picked[part.path] for part in parts(kernel)})
        return tuple(picked[part.path] for part in parts(kernel))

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


def _has_text(labels: tuple[Hashable, ...] | None) -> bool:
    return any(isinstance(label, str) and not label.isdigit() for label in labels or ())
