"""The coefficients' columns where those of factors with many levels are not written out."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import DTypeLike

from ..._memory import require_memory


class Levels(NamedTuple):
    """Consecutive columns that depend on a row's level alone: `table[codes]`."""

    columns: slice
    codes: np.ndarray  # (n,)
    table: np.ndarray  # (levels, columns)


@dataclass(frozen=True, eq=False)
class CodedColumns:
    """An (n, p) matrix, as far as fits use one. `np.asarray` writes it out."""

    written: np.ndarray
    places: np.ndarray  # of the written columns among all
    factors: tuple[Levels, ...]
    __array_ufunc__ = None

    def __len__(self) -> int:
        return len(self.written)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), len(self.places) + sum(f.table.shape[1] for f in self.factors)

    def __getitem__(self, rows: np.ndarray | slice) -> Self:
        factors = tuple(factor._replace(codes=factor.codes[rows]) for factor in self.factors)
        return replace(self, written=self.written[rows], factors=factors)

    def __mul__(self, scales: np.ndarray) -> Self:
        """Each column times one of (p,) `scales`."""
        factors = tuple(f._replace(table=f.table * scales[f.columns]) for f in self.factors)
        return replace(self, written=self.written * scales[self.places], factors=factors)

    def __matmul__(self, coefficients: np.ndarray) -> np.ndarray:
        coded = ((f.table @ coefficients[f.columns])[f.codes] for f in self.factors)
        return sum(coded, self.written @ coefficients[self.places])

    def __rmatmul__(self, weights: np.ndarray) -> np.ndarray:
        """Each column's sum, with (n,) `weights`."""
        out = np.empty(self.shape[1])
        out[self.places] = weights @ self.written
        for columns, codes, table in self.factors:
            out[columns] = np.bincount(codes, weights, len(table)) @ table
        return out

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        require_memory(
            8 * len(self) * self.shape[1],
            f"A matrix of {self.shape[1]:,} fixed effects on {len(self):,} rows",
            "Use (1|g) for a factor with many levels.",
        )
        out = np.empty(self.shape)
        out[:, self.places] = self.written
        for columns, codes, table in self.factors:
            out[:, columns] = table[codes]
        return out
