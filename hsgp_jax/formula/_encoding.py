"""From a table's columns to the arrays that a design reads, alike at fit and at predict."""

import math
from dataclasses import dataclass

import numpy as np

from ..regression.model._design import Rows
from ..tables._table import Table
from ..tables._variable import Variable


@dataclass(frozen=True)
class Effect:
    """One fixed-effect column: a product of numbers and indicators (key, code), less a center."""

    term: str
    parts: tuple[tuple[str, int | None], ...]
    center: float = 0.0

    def values(self, arrays: dict[str, np.ndarray], n: int) -> np.ndarray:
        product = np.ones(n)
        for key, code in self.parts:
            product = product * (arrays[key] if code is None else arrays[key] == code)
        return product - self.center

    def derivative(self, arrays: dict[str, np.ndarray], n: int, key: str, order: int) -> np.ndarray:
        power = self.parts.count((key, None))
        if power < order:
            return np.zeros(n)
        rest = Effect(self.term, tuple(part for part in self.parts if part != (key, None)))
        return math.perm(power, order) * arrays[key] ** (power - order) * rest.values(arrays, n)


@dataclass(frozen=True)
class Encoding:
    """All that a fit remembers of its table, to turn any other table into `Rows`."""

    variables: dict[str, Variable]
    effects: tuple[Effect, ...]
    # The label of each of the kernel's terms, and the keys that each of its factors reads.
    labels: tuple[str, ...]
    keys: tuple[tuple[str, ...], ...]

    def arrays(self, table: Table) -> dict[str, np.ndarray]:
        return {key: variable.encode(table) for key, variable in self.variables.items()}

    def rows(self, arrays: dict[str, np.ndarray], n: int) -> Rows:
        values = [effect.values(arrays, n) for effect in self.effects]
        columns = np.reshape(values, (len(self.effects), n)).T
        return Rows(
            columns, tuple(np.stack([arrays[key] for key in keys], axis=1) for keys in self.keys)
        )

    def mask(self, label: str) -> np.ndarray:
        return np.array(
            [other == label for other in (*(e.term for e in self.effects), *self.labels)], float
        )
