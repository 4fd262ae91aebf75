"""A cheap root of the inverse covariance, in two layers that suit two kinds of term.

Neighbors' conditionals whiten the terms with much detail. A term with few directions, such as a
season or a subject's effect, ties rows together that are no neighbors, and is taken out whole, by
Woodbury's identity. `Whitener` has the formula.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._arrays import Params, to_device, to_float
from ...gp._points import Tables
from ...gp._sizing import term_axes
from ...inference._compile import for_many_rows, in_threads
from ...reporting._progress import report
from ..model._design import RegressionDesign, Rows
from ..subspace._sites import row_chunks
from ._basis import places
from ._neighbors import ABSENT, TermsAtRows, covariances, earlier_neighbors, whiteners
from ._system import BasisAtRows, LowRank, Whitener, run

# A function that is less visible than this hardly slows the iterations, and is not taken out.
_LEAST_VISIBILITY = 0.3
# The most functions that are taken out. Each step of a fit decomposes a matrix of that size.
_MOST_RANK = 1500
# Each of them costs a transform of every such term, on at most this many rows in all.
_MOST_TRANSFORMED_ROWS = 2**29
# Each further axis makes a row of a transform about this many times as costly.
_COST_OF_AXIS = 32
# Larger blocks take fewer iterations, above all for smooth kernels, but more memory.
_LEAST_BLOCK_ROWS = 16
# Beyond this size, factoring the blocks costs more than it saves.
_MOST_BLOCK_ROWS = 64
# Blocks are larger than the least only while the whitener has at most this many numbers.
_MOST_ENTRIES = 2**23


class Layers(NamedTuple):
    """Which terms each layer takes."""

    local: list[int]  # those that neighbors whiten, the one with the most detail first
    functions: dict[int, np.ndarray]  # for each other term, its visible functions

    @classmethod
    def of(cls, design: RegressionDesign, visibilities: Sequence[np.ndarray], n: int) -> "Layers":
        """Take out the terms with the fewest visible functions, as far as the budgets allow."""
        visible = [np.flatnonzero(each > _LEAST_VISIBILITY) for each in visibilities]
        groups = term_axes(design.expansion)
        others = np.argsort(list(map(len, visible))).tolist()
        main = [term for term in others if groups[term]][-1]
        others.remove(main)

        ranks = np.cumsum([len(visible[term]) for term in others])
        costs = np.cumsum([_COST_OF_AXIS ** max(len(groups[term]) - 1, 0) for term in others])
        is_affordable = (ranks <= _MOST_RANK) & (ranks * n * costs <= _MOST_TRANSFORMED_ROWS)
        count = int(is_affordable.sum())
        return cls([main, *others[count:]], {term: visible[term] for term in others[:count]})

    @property
    def rank(self) -> int:
        """The number of functions that are taken out."""
        return sum(map(len, self.functions.values()))


def _block_rows(at: Sequence[np.ndarray]) -> int:
    """The rows in a block, given their (n, D) places in each local term."""
    n, axes = at[0].shape
    if len(at) == 1 and axes == 1:
        return _LEAST_BLOCK_ROWS
    # A row has a weight for each of its set's rows, which are four times the block's.
    affordable = 2 ** math.floor(math.log2(_MOST_ENTRIES / 4 / n))
    return int(np.clip(affordable, _LEAST_BLOCK_ROWS, _MOST_BLOCK_ROWS))


class NeighborPreconditioner:
    """Makes the `Whitener` of some rows at any hyperparameters."""

    def __init__(
        self,
        design: RegressionDesign,
        rows: Rows,
        params: Params,
        layers: Layers,
        basis: BasisAtRows,
        wide: bool,
    ) -> None:
        self._layers = layers
        self._wide = wide

        at = [places(design, rows, params, term) for term in layers.local]
        self._block = _block_rows(at)
        self._sets, _ = earlier_neighbors(at, self._block)

        whole = design.expansion
        small = replace(whole, terms=tuple(whole.terms[term] for term in layers.functions))
        tables = Tables(tuple(basis.tables.terms[term] for term in layers.functions), ())
        self._small_basis = BasisAtRows(tables, small)

        # Where the visible functions lie in the whole basis, and in that of their terms alone.
        self._in_whole = []
        self._in_small = []
        for position, (term, functions) in enumerate(layers.functions.items()):
            self._in_whole.append(whole.slices[term].start + functions)
            self._in_small.append(small.slices[position].start + functions)

    def rebuild(self, params: Params, terms: TermsAtRows, noise: np.ndarray) -> None:
        """The costly part, which still serves at hyperparameters nearby."""
        report()
        block = self._block
        count, set_size = self._sets.shape
        weights = np.empty((count, set_size, block), np.float64 if self._wide else np.float32)

        def fill(part: slice) -> float:
            """Write some sets' weights, and return their part of the log determinant."""
            sets = self._sets[part]
            first, *rest = (covariances(*terms[term], sets, params) for term in self._layers.local)
            found = whiteners(sum(rest, first), np.where(sets == ABSENT, 1, noise[sets]), block)
            weights[part] = found * (sets != ABSENT)[:, :, None]
            return np.log(found[:, -block:].diagonal(axis1=1, axis2=2)).sum()

        parts = row_chunks(count, 8 * set_size**2)
        self._log_determinant = sum(in_threads(fill, parts, len(parts) > 1))
        with for_many_rows(self._wide):
            sets, device_weights = to_device((np.maximum(self._sets, 0), weights))
        self._local = Whitener(sets, device_weights, len(noise))

        rank = self._layers.rank
        if rank:
            self._gram = run(True, Whitener.gram, self._with_low_rank(np.zeros((rank, rank))))

    def _with_low_rank(self, matrix: np.ndarray) -> Whitener:
        with for_many_rows(True):
            functions, on_device = to_device((np.concatenate(self._in_small), to_float(matrix)))
        return replace(self._local, low_rank=LowRank(self._small_basis, functions, on_device))

    def at(self, variances: np.ndarray) -> tuple[Whitener, float]:
        """The whitener for these variances of the basis's weights, and its log determinant."""
        if not self._layers.rank:
            return self._local, self._log_determinant

        sds = np.sqrt(variances[np.concatenate(self._in_whole)])[:, None]
        values, vectors = np.linalg.eigh(sds * self._gram * sds.T)
        roots = np.sqrt(1 + np.maximum(values, 0))
        scaled = sds * vectors
        whitener = self._with_low_rank(scaled / (roots * (roots + 1)) @ scaled.T)
        return whitener, self._log_determinant - np.log(roots).sum()
