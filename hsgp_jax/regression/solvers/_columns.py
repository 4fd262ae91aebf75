"""The matrix Z from coordinates to rows, which is formed only where that is cheapest.

A term's block of Z is S B: a sparse S takes each row to its site, and B kriges the sites from the
knots. Where many rows share their sites, the Gram block of two terms is Bᵀ(SᵀWS')B', and SᵀWS' is a
weighted count of pairs of sites (Li and Wood 2020). Such a term is said to be coded, and so is a
fixed factor with many levels. All other columns are written out.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._arrays import Numeric
from ..model._coded import CodedColumns, Levels
from ..subspace._selection import Kriging, Subspace
from ..subspace._sites import Pairs, TermSites, Weights, row_chunks

# With fewer rows than this for each site, coding a term saves too little.
_LEAST_ROWS_PER_SITE = 4
# A block of Z with no more entries than this is cheaper to write out than to code.
_FEW_ENTRIES = 2**17
# Columns that are written out are kept up to this many numbers, which is 256 MiB. Beyond that they
# are formed again at each pass.
_KEPT_ENTRIES = 2**25
# The counts of one pair of coded blocks cost about as much as this many operations for each row.
_OPERATIONS_PER_PAIR = 300


class _CodedBlock(NamedTuple):
    """The columns `place` of Z, as `sites.matrix @ basis`."""

    sites: TermSites
    basis: np.ndarray | Kriging | None  # (sites, rank); None is the identity
    rank: int
    place: slice

    @classmethod
    def of_factor(cls, levels: Levels) -> "_CodedBlock":
        """Fixed effects of a factor are like a term whose sites are its levels."""
        sites = TermSites(levels.table, levels.codes[:, None], np.ones((len(levels.codes), 1)))
        return cls(sites, levels.table, levels.table.shape[1], levels.columns)

    def basis_matrix(self) -> np.ndarray:
        return np.eye(self.rank) if self.basis is None else self.basis[:]

    def to_sites(self, values: np.ndarray) -> np.ndarray:
        """basis @ values."""
        return values if self.basis is None else self.basis[:] @ values

    def to_knots(self, values: np.ndarray) -> np.ndarray:
        """basisᵀ @ values."""
        return values if self.basis is None else self.basis[:].T @ values


def _is_worth_coding(subspace: Subspace, n: int) -> bool:
    entries = n * subspace.rank
    if subspace.basis is None:
        # Every site is a knot, so the counts are the Gram block itself.
        return entries > _FEW_ENTRIES // 8
    if isinstance(subspace.basis, Kriging):
        # That basis is not stored.
        return False
    rows_share_sites = subspace.cells is not None or n >= _LEAST_ROWS_PER_SITE * len(subspace.sites)
    return rows_share_sites and entries > _FEW_ENTRIES


class RowMatrix:
    """The (n, size) matrix Z: the coefficients' `fixed` columns, then those of each subspace.

    Attributes:
        widths: the number of coefficients, then each term's number of knots.
        size: their sum.
        work: roughly, the operations of one `gram`.
    """

    def __init__(self, fixed: Numeric, subspaces: Sequence[Subspace]) -> None:
        n, p = fixed.shape
        self.fixed = fixed
        self.subspaces = subspaces
        self.widths = [p, *(subspace.rank for subspace in subspaces)]
        self.size = sum(self.widths)

        self._coded: list[_CodedBlock] = []
        self._written_terms: list[Subspace] = []
        start = p
        for subspace in subspaces:
            place = slice(start, start + subspace.rank)
            if _is_worth_coding(subspace, n):
                self._coded.append(
                    _CodedBlock(subspace.sites, subspace.basis, subspace.rank, place)
                )
            else:
                self._written_terms.append(subspace)
            start = place.stop

        self._written_fixed = fixed
        if isinstance(fixed, CodedColumns):
            self._written_fixed = fixed.written
            self._coded += [_CodedBlock.of_factor(levels) for levels in fixed.factors]

        is_written = np.ones(self.size, bool)
        for block in self._coded:
            is_written[block.place] = False
        # The coordinates whose columns are written out.
        self._written = np.flatnonzero(is_written)

        self._kept = None
        if n * len(self._written) <= _KEPT_ENTRIES or not self._written_terms:
            self._kept = self._write(slice(None))

        sites_per_row = sum(block.sites.width for block in self._coded)
        keep_pairs = n * sites_per_row**2 <= _KEPT_ENTRIES // 2
        self._pairs = [
            (first, second, Pairs(first.sites, second.sites, keep_pairs))
            for first, second in itertools.combinations_with_replacement(self._coded, 2)
        ]

        counting = _OPERATIONS_PER_PAIR * (len(self._coded) + 1) ** 2
        self.work = n * (len(self._written) ** 2 + counting)

    def _write(self, rows: np.ndarray | slice) -> np.ndarray:
        """The columns that are written out, on some rows."""
        if self._kept is not None:
            return self._kept[rows]
        if not self._written_terms:
            return np.ascontiguousarray(self._written_fixed[rows])
        features = [subspace.features(rows) for subspace in self._written_terms]
        return np.hstack([self._written_fixed[rows], *features])

    def _chunks(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Runs of the rows, each with its written columns."""
        for rows in row_chunks(len(self.fixed), len(self._written) // 4):
            yield rows, self._write(rows)

    def features(self, rows: np.ndarray | slice) -> np.ndarray:
        """All of Z on some rows: (rows, size)."""
        features = [subspace.features(rows) for subspace in self.subspaces]
        return np.hstack([self.fixed[rows], *features])

    def apply(self, coordinates: np.ndarray) -> np.ndarray:
        """Z @ coordinates, (n,)."""
        weights = coordinates[self._written]
        total = np.concatenate([written @ weights for _, written in self._chunks()])
        for block in self._coded:
            total += block.sites.matrix @ block.to_sites(coordinates[block.place])
        return total

    def transpose(self, values: np.ndarray) -> np.ndarray:
        """Zᵀ @ values, (size,)."""
        sums = np.empty(self.size)
        sums[self._written] = sum(values[rows] @ written for rows, written in self._chunks())
        for block in self._coded:
            sums[block.place] = block.to_knots(block.sites.matrix.T @ values)
        return sums

    def gram(self, weights: Weights) -> np.ndarray:
        """ZᵀWZ, for W the diagonal of `weights`. A scalar in their place must be 1."""
        gram = np.empty((self.size, self.size))
        among_written, sums_by_site = self._written_products(weights)
        gram[np.ix_(self._written, self._written)] = among_written

        for block, sums in zip(self._coded, sums_by_site, strict=True):
            with_written = block.to_knots(sums)
            gram[block.place, self._written] = with_written
            gram[self._written, block.place] = with_written.T

            # A row touches only the sites of one cell, so a block's own counts are block diagonal.
            basis = block.basis_matrix()
            basis_by_cell = basis.reshape(-1, block.sites.width, block.rank)
            counted = block.sites.gram_blocks(weights) @ basis_by_cell
            gram[block.place, block.place] = block.to_knots(counted.reshape(basis.shape))

        for first, second, pairs in self._pairs:
            if first is second:
                continue
            product = second.to_knots(first.to_knots(pairs.table(weights)).T).T
            if not isinstance(product, np.ndarray):
                product = sparse.csr_array(product).toarray()
            gram[first.place, second.place] = product
            gram[second.place, first.place] = product.T
        return gram

    def _written_products(self, weights: Weights) -> tuple[np.ndarray, list[np.ndarray]]:
        """XᵀWX for the written columns X, and SᵀWX for each coded block, in one pass."""
        is_weighted = np.ndim(weights) > 0
        root = np.sqrt(weights).reshape(-1, 1)
        count = len(self._written)
        among_written = np.zeros((count, count))
        sums_by_site = [np.zeros((len(block.sites), count)) for block in self._coded]

        for rows, written in self._chunks():
            # One factor of the root at a time, so that the first product is symmetric.
            scaled = written * root[rows] if is_weighted else written
            among_written += scaled.T @ scaled
            if is_weighted:
                scaled = scaled * root[rows]
            for block, sums in zip(self._coded, sums_by_site, strict=True):
                sums += block.sites.rows(rows).T @ scaled
        return among_written, sums_by_site

    def variances(self, covariance: np.ndarray) -> np.ndarray:
        """The diagonal of Z Σ Zᵀ, (n,), for the (size, size) `covariance` Σ."""
        among_written = covariance[np.ix_(self._written, self._written)]
        # Doubled, for the blocks on both sides of the diagonal.
        crosses = [
            2 * block.to_sites(covariance[block.place, self._written]) for block in self._coded
        ]

        total = np.empty(len(self.fixed))
        for rows, written in self._chunks():
            partners = written @ among_written
            for block, cross in zip(self._coded, crosses, strict=True):
                partners += block.sites.rows(rows) @ cross
            total[rows] = np.einsum("ij,ij->i", partners, written)

        for first, second, pairs in self._pairs:
            at_sites = first.to_sites(covariance[first.place, second.place])
            products = pairs.products(at_sites, second.basis_matrix())
            total += products if first is second else 2 * products
        return total
