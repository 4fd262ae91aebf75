"""The coefficients' columns, with those of factors that have many levels held as codes.

A fixed factor with thousands of levels would fill an (n, p) matrix with zeros. Its columns depend
on a row's level alone, so they are kept as one code for each row and a table with a row for each
level.
"""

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

    written: np.ndarray  # (n, k): the columns that are held as they are
    places: np.ndarray  # (k,): their positions among all p
    factors: tuple[Levels, ...]

    # Makes NumPy leave `array @ self` to `__rmatmul__`, and not write the matrix out.
    __array_ufunc__ = None

    def __len__(self) -> int:
        return len(self.written)

    @property
    def shape(self) -> tuple[int, int]:
        coded = sum(factor.table.shape[1] for factor in self.factors)
        return len(self), len(self.places) + coded

    def __getitem__(self, rows: np.ndarray | slice) -> Self:
        factors = tuple(factor._replace(codes=factor.codes[rows]) for factor in self.factors)
        return replace(self, written=self.written[rows], factors=factors)

    def __mul__(self, scales: np.ndarray) -> Self:
        """Each column times one of the (p,) `scales`."""
        factors = tuple(
            factor._replace(table=factor.table * scales[factor.columns]) for factor in self.factors
        )
        return replace(self, written=self.written * scales[self.places], factors=factors)

    def __matmul__(self, coefficients: np.ndarray) -> np.ndarray:
        """The product with (p,) or (p, k) coefficients."""
        total = self.written @ coefficients[self.places]
        for factor in self.factors:
            by_level = factor.table @ coefficients[factor.columns]
            total = total + by_level[factor.codes]
        return total

    def __rmatmul__(self, weights: np.ndarray) -> np.ndarray:
        """Each column's sum, (p,), with (n,) `weights`."""
        sums = np.empty(self.shape[1])
        sums[self.places] = weights @ self.written
        for factor in self.factors:
            by_level = np.bincount(factor.codes, weights, len(factor.table))
            sums[factor.columns] = by_level @ factor.table
        return sums

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        n, p = self.shape
        require_memory(
            8 * n * p,
            f"A matrix of {p:,} fixed effects on {n:,} rows",
            "Use (1|g) for a factor with many levels.",
        )
        matrix = np.empty((n, p))
        matrix[:, self.places] = self.written
        for factor in self.factors:
            matrix[:, factor.columns] = factor.table[factor.codes]
        return matrix
