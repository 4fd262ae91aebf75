"""The matrix Z from coordinates to rows, which is formed only where that is cheapest."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._arrays import Numeric
from ..model._coded import CodedColumns, Levels
from ..subspace._selection import Kriging, Subspace
from ..subspace._sites import Pairs, Sites, Weights, row_chunks

# A term is worked on by site if its sites have this many rows each, and there are enough rows.
_ROWS_A_SITE = 4
_FEW_ENTRIES = 2**17
# Columns that are written out are kept, up to this many numbers.
_KEPT = 2**25


class _Factor(NamedTuple):
    """Fixed effects of a factor, which are like a term whose sites are its levels."""

    sites: Sites
    basis: np.ndarray
    rank: int

    @classmethod
    def of(cls, levels: Levels) -> "_Factor":
        sites = Sites(levels.table, levels.codes[:, None], np.ones((len(levels.codes), 1)))
        return cls(sites, levels.table, levels.table.shape[1])


def _by_site(subspace: Subspace, n: int) -> bool:
    if subspace.basis is None:
        return n * subspace.rank > _FEW_ENTRIES // 8
    shared = subspace.cells is not None or n >= _ROWS_A_SITE * len(subspace.sites)
    return shared and n * subspace.rank > _FEW_ENTRIES and not isinstance(subspace.basis, Kriging)


def _at_sites(subspace: Subspace | _Factor, values: np.ndarray) -> np.ndarray:
    """basis @ values."""
    return values if subspace.basis is None else subspace.basis[:] @ values


def _at_knots(subspace: Subspace | _Factor, values: np.ndarray) -> np.ndarray:
    """basisᵀ @ values."""
    return values if subspace.basis is None else subspace.basis[:].T @ values


class Columns:
    """The (n, size) matrix Z: the coefficients' `fixed` columns, then those of each subspace."""

    def __init__(self, fixed: Numeric, subspaces: Sequence[Subspace]) -> None:
        self.fixed = fixed
        self.subspaces = subspaces
        (n, p) = fixed.shape
        self.widths = [p, *(subspace.rank for subspace in subspaces)]
        self.size = sum(self.widths)
        ends = np.cumsum(self.widths).tolist()
        spans = itertools.starmap(slice, itertools.pairwise(ends))
        places = list(zip(subspaces, spans, strict=True))
        self._coded: list[tuple[Subspace | _Factor, slice]] = [
            (subspace, at) for subspace, at in places if _by_site(subspace, n)
        ]
        self._plain = fixed
        if isinstance(fixed, CodedColumns):
            self._plain = fixed.written
            self._coded += [(_Factor.of(levels), levels.columns) for levels in fixed.factors]
        self._written = [subspace for subspace, _ in places if not _by_site(subspace, n)]
        coded = [i for _, at in self._coded for i in range(at.start, at.stop)]
        # The coordinates whose columns are written out.
        self._dense = np.setdiff1d(np.arange(self.size), coded)
        self._kept = None
        if n * len(self._dense) <= _KEPT or not self._written:
            self._kept = self._write(slice(None))
        combinations = list(itertools.combinations_with_replacement(self._coded, 2))
        keep = n * sum(subspace.sites.width for subspace, _ in self._coded) ** 2 <= _KEPT // 2
        self._pairs = [(*a, *b, Pairs(a[0].sites, b[0].sites, keep)) for a, b in combinations]
        self.work = n * (len(self._dense) ** 2 + 300 * (len(self._coded) + 1) ** 2)

    def _write(self, rows: np.ndarray | slice) -> np.ndarray:
        if self._kept is not None:
            return self._kept[rows]
        columns = [self._plain[rows], *(subspace.features(rows) for subspace in self._written)]
        return np.hstack(columns) if self._written else np.ascontiguousarray(columns[0])

    def _chunks(self) -> Iterator[tuple[slice, np.ndarray]]:
        for rows in row_chunks(len(self.fixed), len(self._dense) // 4):
            yield rows, self._write(rows)

    def features(self, rows: np.ndarray | slice) -> np.ndarray:
        """Z on some rows."""
        return np.hstack(
            [self.fixed[rows], *(subspace.features(rows) for subspace in self.subspaces)]
        )

    def apply(self, coordinates: np.ndarray) -> np.ndarray:
        total = np.concatenate([dense @ coordinates[self._dense] for _, dense in self._chunks()])
        for subspace, at in self._coded:
            total += subspace.sites.matrix @ _at_sites(subspace, coordinates[at])
        return total

    def transpose(self, values: np.ndarray) -> np.ndarray:
        out = np.empty(self.size)
        out[self._dense] = sum(values[rows] @ dense for rows, dense in self._chunks())
        for subspace, at in self._coded:
            out[at] = _at_knots(subspace, subspace.sites.matrix.T @ values)
        return out

    def gram(self, weights: Weights) -> np.ndarray:
        """ZᵀWZ, for W the diagonal of `weights`. A scalar in their place must be 1."""
        root = np.sqrt(weights).reshape(-1, 1)
        out = np.empty((self.size, self.size))
        k = len(self._dense)
        among = np.zeros((k, k))
        sums = [np.zeros((len(subspace.sites), k)) for subspace, _ in self._coded]
        for rows, dense in self._chunks():
            scaled = dense * root[rows] if np.ndim(weights) else dense
            among += scaled.T @ scaled
            scaled = scaled * root[rows] if np.ndim(weights) else scaled
            for (subspace, _), total in zip(self._coded, sums, strict=True):
                total += subspace.sites.rows(rows).T @ scaled
        out[np.ix_(self._dense, self._dense)] = among
        for (subspace, at), total in zip(self._coded, sums, strict=True):
            out[at, self._dense] = _at_knots(subspace, total)
            out[self._dense, at] = out[at, self._dense].T
            basis = np.eye(subspace.rank) if subspace.basis is None else subspace.basis[:]
            by_cell = basis.reshape(-1, subspace.sites.width, subspace.rank)
            table = subspace.sites.gram_blocks(weights) @ by_cell
            out[at, at] = _at_knots(subspace, table.reshape(basis.shape))
        for a, left, b, right, pairs in (pair for pair in self._pairs if pair[0] is not pair[2]):
            table = _at_knots(b, _at_knots(a, pairs.table(weights)).T).T
            out[left, right] = (
                table if isinstance(table, np.ndarray) else sparse.csr_array(table).toarray()
            )
            out[right, left] = out[left, right].T
        return out

    def variances(self, covariance: np.ndarray) -> np.ndarray:
        """The diagonal of Z Σ Zᵀ."""
        among = covariance[np.ix_(self._dense, self._dense)]
        total = np.empty(len(self.fixed))
        crosses = [
            2 * _at_sites(subspace, covariance[at, self._dense]) for subspace, at in self._coded
        ]
        for rows, dense in self._chunks():
            coded = zip(self._coded, crosses, strict=True)
            other = sum(
                (subspace.sites.rows(rows) @ cross for (subspace, _), cross in coded), dense @ among
            )
            total[rows] = np.einsum("ij,ij->i", other, dense)
        for a, left, b, right, pairs in self._pairs:
            basis = np.eye(b.rank) if b.basis is None else b.basis[:]
            products = pairs.products(_at_sites(a, covariance[left, right]), basis)
            total += products if a is b else 2 * products
        return total
