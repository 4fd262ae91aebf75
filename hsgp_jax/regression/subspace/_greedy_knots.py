"""More knots where the responses show what the knots left out.

Knots are chosen for the variance that they leave, so the error of a mean is random, and somewhere
it is large. Given a fit it is known. With R the covariance that the knots leave and a the slope of
the log likelihood, the term lacks Ra, and a knot at site j would move no mean, and no derivative,
by more than |Ra|_j / √R_jj posterior sds. Knots are added in that order (matching pursuit).
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ..._arrays import Params, take
from ..._linalg import solve_lower
from ._prior import JITTER
from ._selection import Subspace
from ._sites import row_chunks

# No knot is added until one would gain this many sds; then all are that would gain that many. A
# derivative errs by about half of the largest gain, and a value by a third.
_NOTICED = 0.3
_WORTHWHILE = 0.18
# The sites that are tried, and the most that are added, for each knot.
_TRIED = 4
_ADDED = 0.25


def _at_sites(subspace: Subspace, slopes: np.ndarray) -> sparse.csr_array:
    """The rows' slopes, added up for each site and level."""
    n = len(slopes)
    level = subspace.inputs.level
    if level is None:
        return sparse.csr_array((subspace.sites.matrix.T @ slopes)[:, None])
    by_level = sparse.csr_array((slopes, level, np.arange(n + 1)), (n, subspace.term.levels))
    return sparse.csr_array(subspace.sites.matrix.T @ by_level)


def _missed_sites(subspace: Subspace, params: Params, slopes: np.ndarray) -> list[int]:
    """The sites that are worth a knot, the best first."""
    term = subspace.term
    rank = subspace.rank
    points = subspace.sites.points
    tried = np.sort(np.random.default_rng(0).permutation(len(points))[: _TRIED * rank])
    both = term.prepare(np.vstack([subspace.knots, points[tried]]))
    duals = _at_sites(subspace, slopes)
    totals = np.zeros((duals.shape[1], len(both[0])))
    for part in row_chunks(len(points), len(both[0]) + term.width):
        totals += duals[part].T @ term.matrix(params, term.prepare(points[part]), both)
    at = take(both, slice(rank, None))
    root = term.prior(params, subspace.prepared).root()
    carried = solve_lower(root, term.matrix(params, at, subspace.prepared).T)
    lacking = totals[:, rank:] - solve_lower(root, totals[:, :rank].T).T @ carried
    variance = term.blocks(params, at)[:, 0, 0]
    left = variance - np.sum(carried**2, axis=0)
    chosen = list[int]()
    added = np.zeros((int(_ADDED * rank) + 1, len(tried)))
    for count in range(len(added)):
        sds = np.sqrt(np.where(left > 100 * JITTER * variance, left, np.inf))
        j = int(np.argmax(gains := np.abs(lacking).max(axis=0) / sds))
        if gains[j] < (_WORTHWHILE if count else _NOTICED):
            break
        column = term.matrix(params, take(at, slice(j, j + 1)), at)[0] - carried[:, j] @ carried
        added[count] = (column - added[:count, j] @ added[:count]) / sds[j]
        lacking -= np.outer(lacking[:, j] / sds[j], added[count])
        left -= added[count] ** 2
        chosen.append(tried[j])
    return chosen


def with_missed_sites(subspace: Subspace, params: Params, slopes: np.ndarray) -> Subspace:
    """`subspace` or a larger one, given each row's slope of the log likelihood at its fit."""
    if subspace.kriging is None or subspace.truncated:
        return subspace
    if not (sites := _missed_sites(subspace, params, slopes)):
        return subspace
    kriging = subspace.kriging.extended(np.array(sites))
    stored = subspace.basis
    basis = kriging.widened(stored) if isinstance(stored, np.ndarray) else kriging
    return replace(subspace, knots=kriging.knots[0], kriging=kriging, basis=basis)
