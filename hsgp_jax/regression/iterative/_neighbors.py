"""Blocks of rows given the nearest of the rows before them, in a random order (Vecchia 1988).

    p(y) ≈ ∏_b p(y_b | the nearest rows before the block b)

These conditionals are a sparse root of the inverse covariance. It follows gaps and clusters, which
a preconditioner that is diagonal in the basis cannot, and a sample of them is a cheap likelihood.
"""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from scipy.spatial import KDTree

from ..._arrays import Params
from ..._linalg import add_to_diagonal, cholesky, solve_lower
from ..model._design import RegressionDesign, Rows
from ..subspace._sites import row_chunks
from ..subspace._terms import Inputs, Structure, TermCovariance

TermsAtRows: TypeAlias = Sequence[tuple[TermCovariance, Inputs]]

# A set that lacks a row has this in its place.
ABSENT = -1
# The fewest neighbors of a set. More are more accurate, at a cost that grows as their cube.
_LEAST_NEIGHBORS = 15
# A block has this many neighbors for each of its rows.
_NEIGHBORS_A_ROW = 3
# Rows are searched in runs, each of which lengthens the order by a factor and builds a tree. Lone
# rows take short runs, so that most of a row's nearest in the tree precede it.
_GROWTH_FOR_ROWS = 1.25
# Blocks take long ones, in which each block is compact.
_GROWTH_FOR_BLOCKS = 4.0
# A sort key that follows all real ones.
_LAST = np.iinfo(np.int64).max


def terms_at(design: RegressionDesign, rows: Rows) -> TermsAtRows:
    """Each term's exact covariance, with its inputs at these rows."""
    return [(term, term.inputs(rows)) for term in Structure.exact(design, rows).terms]


def _nearest_earlier(near: np.ndarray, firsts: np.ndarray, count: int) -> np.ndarray:
    """For each block, `count` of its rows' (blocks, rows, k) `near` ones that precede its first.

    Every row gets its nearest before any gets its second nearest.
    """
    is_earlier = near < firsts[:, None, None]
    rank = np.cumsum(is_earlier, axis=2)

    # A key holds a neighbor in its high half and its rank in the low one, so one sort orders both.
    by_neighbor = np.where(is_earlier, near << 32 | rank, _LAST).reshape(len(near), -1)
    by_neighbor.sort(axis=1)
    is_best_rank = (np.diff(by_neighbor >> 32, prepend=-1) > 0) & (by_neighbor < _LAST)

    swapped = np.where(is_best_rank, by_neighbor << 32 | by_neighbor >> 32, _LAST)
    by_rank = np.sort(swapped, axis=1)[:, :count]
    return np.where(by_rank < _LAST, by_rank & 0xFFFFFFFF, ABSENT)


def earlier_neighbors(
    places: Sequence[np.ndarray], block: int, most_blocks: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """(blocks, k + block) indices: the neighbors of some rows that lie close, then those rows.

    Rows may be neighbors in any of several `places`. Only `most_blocks` of each run are given,
    which still covers all scales. The second result is how many blocks each stands for.
    """
    n = len(places[0])
    count = max(_NEIGHBORS_A_ROW * block, _LEAST_NEIGHBORS)
    candidates = max(2 * block, 2 * _LEAST_NEIGHBORS - 4)
    growth = _GROWTH_FOR_BLOCKS if block > 1 else _GROWTH_FOR_ROWS
    order = np.random.default_rng(0).permutation(n)

    found = []
    shares = []
    start = 0
    while start < n:
        wanted = max(int(start * growth), 2 * count)
        end = min(wanted // block * block, n)
        if block > 1:
            run = order[start:end]
            order[start:end] = run[KDTree(places[0][run], block).indices]
        trees = [KDTree(at[order[:end]], balanced_tree=False, compact_nodes=False) for at in places]

        all_firsts = np.arange(start, end, block)
        firsts = all_firsts[:most_blocks]
        for part in row_chunks(len(firsts), block * candidates):
            rows = firsts[part, None] + np.arange(block)
            inside = np.minimum(rows, end - 1)
            near = [tree.query(tree.data[inside], candidates, workers=-1)[1] for tree in trees]
            sets = np.hstack([_nearest_earlier(np.hstack(near), firsts[part], count), rows])
            is_real = (sets != ABSENT) & (sets < n)
            found.append(np.where(is_real, order[sets * is_real], ABSENT).astype(np.int32))

        shares.append(np.full(len(firsts), len(all_firsts) / len(firsts)))
        start = end
    return np.concatenate(found), np.concatenate(shares)


def covariances(
    term: TermCovariance, inputs: Inputs, sets: np.ndarray, params: Params
) -> np.ndarray:
    """A term's exact covariance within each of (sets, k) rows, of shape (sets, k, k)."""
    blocks = term.blocks(params, term.prepare(inputs.x[sets.ravel()]), sets.shape[1])
    gains = inputs.gain[sets] * (sets != ABSENT)
    if np.all(gains == 1):
        return blocks
    return blocks * gains[:, None] * gains[:, :, None]


def whiteners(signal: np.ndarray, noise: np.ndarray, block: int) -> np.ndarray:
    """The (sets, k, block) weights that take each set's last rows to standard normal innovations.

    `signal` is the (sets, k, k) covariance, which is overwritten, and `noise` is (sets, k).
    """
    jitter = 1e-12 * signal.diagonal(axis1=1, axis2=2)
    total = add_to_diagonal(signal, noise + jitter)
    last_columns = np.asfortranarray(np.eye(noise.shape[1])[:, -block:])
    if block == 1:
        column = np.linalg.solve(total, last_columns[None])
        return column / np.sqrt(column[:, -1:])
    return np.array([solve_lower(cholesky(each), last_columns, transposed=True) for each in total])
