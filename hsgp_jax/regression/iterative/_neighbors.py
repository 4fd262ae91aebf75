"""Blocks of rows given the nearest of the rows before them, in a random order (Vecchia 1988).

These conditionals are a sparse root of the inverse covariance. It follows gaps and clusters, which
a preconditioner that is diagonal in the basis cannot, and a sample of them is a cheap likelihood.
"""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from scipy.spatial import KDTree

from ..._arrays import Params
from ..._linalg import add_to_diagonal, cholesky, solve_lower
from ..model._design import Design, Rows
from ..subspace._sites import row_chunks
from ..subspace._terms import Inputs, Structure, TermCovariance

TermsAtRows: TypeAlias = Sequence[tuple[TermCovariance, Inputs]]

# A set that lacks a row has this in its place.
ABSENT = -1
# A lone row has this many neighbors, and a block has this many for each of its rows.
_ALONE = 15
_EACH = 3
# Rows are searched in runs that each lengthen the order by this factor: lone rows, and blocks.
_GROWTH = 1.25, 4.0
_LAST = np.iinfo(np.int64).max


def terms_at(design: Design, rows: Rows) -> TermsAtRows:
    return [(term, term.inputs(rows)) for term in Structure.exact(design, rows).terms]


def _nearest_earlier(near: np.ndarray, firsts: np.ndarray, count: int) -> np.ndarray:
    """For each block, `count` of its rows' (blocks, rows, k) `near` ones that precede its first.

    Every row gets its nearest before any gets its second nearest.
    """
    earlier = near < firsts[:, None, None]
    keys = np.where(earlier, near << 32 | np.cumsum(earlier, axis=2), _LAST).reshape(len(near), -1)
    keys.sort(axis=1)
    fresh = (np.diff(keys >> 32, prepend=-1) > 0) & (keys < _LAST)
    keys = np.sort(np.where(fresh, keys << 32 | keys >> 32, _LAST), axis=1)[:, :count]
    return np.where(keys < _LAST, keys & 0xFFFFFFFF, ABSENT)


def earlier_neighbors(
    places: Sequence[np.ndarray], block: int, share: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """(blocks, k + block) indices: the neighbors of some rows that lie close, then those rows.

    Rows may be neighbors in any of several `places`. With a `share`, only that many blocks of each
    run are given, which covers all scales. The second result is how many each stands for.
    """
    n = len(places[0])
    count = max(_EACH * block, _ALONE)
    found = []
    shares = []
    start = 0
    order = np.random.default_rng(0).permutation(n)
    asked = max(2 * block, 2 * _ALONE - 4)
    while start < n:
        end = min(max(int(start * _GROWTH[block > 1]), 2 * count) // block * block, n)
        if block > 1:
            order[start:end] = order[start:end][KDTree(places[0][order[start:end]], block).indices]
        trees = [KDTree(at[order[:end]], balanced_tree=False, compact_nodes=False) for at in places]
        firsts = np.arange(start, end, block)[:share]
        for part in row_chunks(len(firsts), block * asked):
            rows = firsts[part, None] + np.arange(block)
            near = [t.query(t.data[np.minimum(rows, end - 1)], asked, workers=-1)[1] for t in trees]
            sets = np.hstack([_nearest_earlier(np.hstack(near), firsts[part], count), rows])
            real = (sets != ABSENT) & (sets < n)
            found.append(np.where(real, order[sets * real], ABSENT).astype(np.int32))
        shares.append(np.full(len(firsts), -((start - end) // block) / len(firsts)))
        start = end
    return np.concatenate(found), np.concatenate(shares)


def covariances(
    term: TermCovariance, inputs: Inputs, sets: np.ndarray, params: Params
) -> np.ndarray:
    """A term's exact covariance within each of (sets, k) rows."""
    blocks = term.blocks(params, term.prepare(inputs.x[sets.ravel()]), sets.shape[1])
    gains = inputs.gain[sets] * (sets != ABSENT)
    return blocks * gains[:, None] * gains[:, :, None] if np.any(gains != 1) else blocks


def whiteners(signal: np.ndarray, noise: np.ndarray, block: int) -> np.ndarray:
    """The (sets, k, block) weights that take each set's last rows to standard normal innovations.

    `signal` is the (sets, k, k) covariance, which is overwritten, and `noise` is (sets, k).
    """
    total = add_to_diagonal(signal, noise + 1e-12 * signal.diagonal(axis1=1, axis2=2))
    last = np.asfortranarray(np.eye(noise.shape[1])[:, -block:])
    if block == 1:
        column = np.linalg.solve(total, last[None])
        return column / np.sqrt(column[:, -1:])
    return np.array([solve_lower(cholesky(each), last, transposed=True) for each in total])
