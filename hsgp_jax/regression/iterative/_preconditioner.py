"""A cheap root of the inverse covariance, in two layers that suit two kinds of term.

Neighbors' conditionals whiten the terms with much detail. A term with few directions, such as a
season or a subject's effect, ties rows together that are no neighbors, and is taken out whole.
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
from ..model._design import Design, Rows
from ..subspace._sites import row_chunks
from ._basis import places
from ._neighbors import ABSENT, TermsAtRows, covariances, earlier_neighbors, whiteners
from ._system import Basis, LowRank, Whitener, run

# Functions this visible are taken out. They number at most this many, and each costs a transform
# of every such term, on at most this many rows in all. A further axis multiplies a row by this.
_VISIBLE = 0.3
_MOST_RANK = 1500
_MOST_WORK = 2**29
_AXIS = 32
# Larger blocks take fewer iterations, above all for smooth kernels, but more memory. So they have
# this many rows, and the more only while there are this many numbers in all.
_BLOCKS = (16, 64)
_ENTRIES = 2**23


class Layers(NamedTuple):
    """Which terms each layer takes."""

    local: list[int]  # the one with the most detail first
    functions: dict[int, np.ndarray]  # for each other term, its visible functions

    @classmethod
    def of(cls, design: Design, visibilities: Sequence[np.ndarray], n: int) -> "Layers":
        visible = [np.flatnonzero(each > _VISIBLE) for each in visibilities]
        order = np.argsort(list(map(len, visible))).tolist()
        groups = term_axes(design.expansion)
        order.remove(main := [term for term in order if groups[term]][-1])
        ranks = np.cumsum([len(visible[term]) for term in order])
        costs = np.cumsum([_AXIS ** max(len(groups[term]) - 1, 0) for term in order])
        count = int(np.sum((ranks <= _MOST_RANK) & (ranks * n * costs <= _MOST_WORK)))
        return cls([main, *order[count:]], {term: visible[term] for term in order[:count]})

    @property
    def rank(self) -> int:
        return sum(map(len, self.functions.values()))


class Preconditioner:
    """Makes the `Whitener` of some rows at any hyperparameters."""

    def __init__(
        self, design: Design, rows: Rows, params: Params, layers: Layers, basis: Basis, wide: bool
    ) -> None:
        self._layers = layers
        self._wide = wide
        expansion = design.expansion
        at = [places(design, rows, params, term) for term in layers.local]
        least, most = _BLOCKS if len(at) > 1 or at[0].shape[1] > 1 else _BLOCKS[:1] * 2
        self._block = int(
            np.clip(2 ** math.floor(math.log2(_ENTRIES / 4 / len(at[0]))), least, most)
        )
        self._sets = earlier_neighbors(at, self._block)[0]
        few = replace(expansion, terms=tuple(expansion.terms[term] for term in layers.functions))
        tables = Tables(tuple(basis.tables.terms[term] for term in layers.functions), ())
        self._basis = Basis(tables, few)
        pairs = list(layers.functions.items())
        # Where the visible functions lie in the whole basis, and in that of their terms alone.
        self._functions = [expansion.slices[term].start + index for term, index in pairs]
        self._index = [few.slices[i].start + index for i, (_, index) in enumerate(pairs)]

    def rebuild(self, params: Params, terms: TermsAtRows, noise: np.ndarray) -> None:
        """The costly part, which still serves at hyperparameters nearby."""
        report()
        block = self._block
        (count, k) = self._sets.shape
        weights = np.empty((count, k, block), np.float64 if self._wide else np.float32)

        def fill(part: slice) -> float:
            sets = self._sets[part]
            first, *rest = (covariances(*terms[term], sets, params) for term in self._layers.local)
            found = whiteners(sum(rest, first), np.where(sets == ABSENT, 1, noise[sets]), block)
            weights[part] = found * (sets != ABSENT)[:, :, None]
            return np.log(found[:, -block:].diagonal(axis1=1, axis2=2)).sum()

        parts = row_chunks(count, 8 * k * k)
        self._log_determinant = sum(in_threads(fill, parts, len(parts) > 1))
        with for_many_rows(self._wide):
            sets, on_device = to_device((np.maximum(self._sets, 0), weights))
        self._local = Whitener(sets, on_device, len(noise))
        if self._layers.rank:
            self._gram = run(True, Whitener.gram, self._with(np.zeros((self._layers.rank,) * 2)))

    def _with(self, matrix: np.ndarray) -> Whitener:
        with for_many_rows(True):
            arrays = to_device((np.concatenate(self._index), to_float(matrix)))
        return replace(self._local, low_rank=LowRank(self._basis, *arrays))

    def at(self, variances: np.ndarray) -> tuple[Whitener, float]:
        """The whitener for these variances of the basis's weights, and its log determinant."""
        if not self._layers.rank:
            return self._local, self._log_determinant
        sds = np.sqrt(variances[np.concatenate(self._functions)])[:, None]
        values, vectors = np.linalg.eigh(sds * self._gram * sds.T)
        roots = np.sqrt(1 + np.maximum(values, 0))
        scaled = sds * vectors
        whitener = self._with(scaled / (roots * (roots + 1)) @ scaled.T)
        return whitener, self._log_determinant - np.log(roots).sum()
