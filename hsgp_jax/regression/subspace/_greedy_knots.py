"""More knots where the responses show what the knots left out, by matching pursuit.

The tolerances of `_selection` and `_refinement` bound a typical error. The actual error of a mean
is random, and the worst of thousands is larger, above all in a derivative. Given a fit it is known.
With R the covariance that the knots leave, and a the slope of the log likelihood on each row, the
term lacks Ra. A knot at site j would then move no mean, and no derivative, by more than

    gain_j = |Ra|_j / √R_jj

posterior sds. Knots are added in order of that gain, each one updating R and Ra.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ..._arrays import Params, take
from ..._linalg import solve_lower
from ._markov import JITTER
from ._selection import Subspace
from ._sites import row_chunks
from ._terms import Prepared

# No knot is added until one would gain this much, since new knots cost another fit. A derivative
# errs by about half of the largest gain, and a value by a third.
_TRIGGER_GAIN_SDS = 0.3
# Once that fit is due, all knots are added that would gain this much.
_WORTHWHILE_GAIN_SDS = 0.18
# The sites that are tried are a sample, so that the search costs about as much as the knots did.
_TRIED_SITES_PER_KNOT = 4
# Bounds the growth of the subspace, and so the cost of the next fit.
_MOST_ADDED_PER_KNOT = 0.25


def _slopes_at_sites(subspace: Subspace, slopes: np.ndarray) -> sparse.csr_array:
    """Return the rows' slopes added up for each site and level, as (sites, levels or 1)."""
    sites_by_rows = subspace.sites.matrix.T
    level = subspace.inputs.level
    if level is None:
        return sparse.csr_array((sites_by_rows @ slopes)[:, None])

    row_count = len(slopes)
    row_starts = np.arange(row_count + 1)
    by_level = sparse.csr_array((slopes, level, row_starts), (row_count, subspace.term.levels))
    return sparse.csr_array(sites_by_rows @ by_level)


def _exact_means(
    subspace: Subspace, params: Params, slopes: np.ndarray, targets: Prepared
) -> np.ndarray:
    """Return Ka at the `targets`, as (levels or 1, targets), with K the term's exact covariance."""
    term = subspace.term
    points = subspace.sites.points
    duals = _slopes_at_sites(subspace, slopes)
    target_count = len(targets[0])

    means = np.zeros((duals.shape[1], target_count))
    for chunk in row_chunks(len(points), target_count + term.width):
        means += duals[chunk].T @ term.matrix(params, term.prepare(points[chunk]), targets)
    return means


def _missed_sites(subspace: Subspace, params: Params, slopes: np.ndarray) -> list[int]:
    """Return the indices of the sites that are worth a knot, the best first."""
    term = subspace.term
    rank = subspace.rank
    points = subspace.sites.points

    shuffled = np.random.default_rng(0).permutation(len(points))
    tried = np.sort(shuffled[: _TRIED_SITES_PER_KNOT * rank])
    knots_and_tried = term.prepare(np.vstack([subspace.knots, points[tried]]))
    candidates = take(knots_and_tried, slice(rank, None))

    # R is K less the Gram matrix of `explained`.
    root = term.prior(params, subspace.prepared).root()
    explained = solve_lower(root, term.matrix(params, candidates, subspace.prepared).T)
    variance = term.blocks(params, candidates)[:, 0, 0]
    remaining = variance - np.sum(explained**2, axis=0)

    means = _exact_means(subspace, params, slopes, knots_and_tried)
    kriged_means = solve_lower(root, means[:, :rank].T).T @ explained
    lacking = means[:, rank:] - kriged_means

    chosen: list[int] = []
    most_added = int(_MOST_ADDED_PER_KNOT * rank) + 1
    factor = np.zeros((most_added, len(tried)))
    for count in range(most_added):
        # A variance of the jitter's size is not the kernel's, so such a site can gain nothing.
        sds = np.sqrt(np.where(remaining > 100 * JITTER * variance, remaining, np.inf))
        gains = np.abs(lacking).max(axis=0) / sds
        best = int(np.argmax(gains))
        required_gain = _WORTHWHILE_GAIN_SDS if chosen else _TRIGGER_GAIN_SDS
        if gains[best] < required_gain:
            break

        # One step of a Cholesky factorization of R.
        new_knot = take(candidates, slice(best, best + 1))
        column = term.matrix(params, new_knot, candidates)[0] - explained[:, best] @ explained
        factor[count] = (column - factor[:count, best] @ factor[:count]) / sds[best]

        lacking -= np.outer(lacking[:, best] / sds[best], factor[count])
        remaining -= factor[count] ** 2
        chosen.append(tried[best])

    return chosen


def with_missed_sites(subspace: Subspace, params: Params, slopes: np.ndarray) -> Subspace:
    """Return `subspace` or a larger one, given each row's slope of the log likelihood."""
    if subspace.kriging is None or subspace.truncated:
        return subspace

    sites = _missed_sites(subspace, params, slopes)
    if not sites:
        return subspace

    kriging = subspace.kriging.extended(np.array(sites))
    old_basis = subspace.basis
    basis = kriging.widened(old_basis) if isinstance(old_basis, np.ndarray) else kriging
    return replace(subspace, knots=kriging.knots.x, kriging=kriging, basis=basis)
