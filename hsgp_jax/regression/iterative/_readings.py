"""The fitted rows as readings of the tail, few enough for a neighborhood to hold them.

Rows that agree in every tail are averaged. Where another term keeps a site's rows apart, as years
do a station's, the tail at one of the two kinds of site is taken from `Ties` and read directly.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from ..._arrays import distinct_rows
from ._close import MOST_CLOSE
from ._ties import Ties

# Rows further apart than this, in radians, say nothing of each other's tail.
REACH = 4.5
# `Ties` takes its sites as independent, however close. This share of the variance that each one's
# rows leave to it is taken for noise, so that kriging does not magnify their differences.
_TIED_NOISE = 0.02


class Readings(NamedTuple):
    """readings = of_rows · residuals + of_ties · the tails at tied sites."""

    of_rows: sparse.csr_array
    of_ties: sparse.csr_array
    examples: np.ndarray  # a row at the place of each
    gains: np.ndarray  # (tails, readings): how much of each tail is in each
    noise: np.ndarray


def _groups(ties: Ties, direct: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`distinct_rows` in the tails that are not read `direct`, and each row's gains for those."""
    n, gains = len(ties.noise), ties.gains * ~np.append(direct, False)[ties.tied_at]
    if not len(direct):
        return np.arange(n), np.arange(n), gains
    sites = np.where(ties.tied_at < 0, -1 - np.arange(n), ties.tied_at) * (gains != 0)
    return *distinct_rows([*sites, *gains], n), gains


def _isolated(ties: Ties, places: list[np.ndarray]) -> np.ndarray:
    """Whether each tied site is beyond the reach of every other site of its term."""
    out = np.zeros(len(ties.owners), bool)
    for term in np.unique(ties.owners):
        at, tied = places[term], places[term][ties.examples[ties.owners == term]]
        tree = KDTree(np.vstack([tied, at[ties.tied_at[term] < 0]]), balanced_tree=False)
        second = tree.query(tied, 2, distance_upper_bound=REACH)[0][:, 1]
        out[ties.owners == term] = np.isinf(second)
    return out


def readings_of(ties: Ties, places: list[np.ndarray], precision: np.ndarray) -> Readings:
    """Given where the rows lie in each tail, and their `precision`.

    Reading a site directly is exact if it is isolated. Any other is read so only if its rows would
    crowd their neighbors out.
    """
    direct = np.zeros(len(ties.owners), bool)
    examples, group, gains = _groups(ties, direct)
    for eligible, most in ((_isolated(ties, places), 1), (True, MOST_CLOSE // 2)):
        # Terms with the fewest sites come first, since taking those out joins the most rows.
        for term in np.argsort(np.bincount(ties.owners)):
            sites = ties.tied_at[term, examples]
            split = np.bincount(sites[sites >= 0], minlength=len(direct)) > most
            if np.any(more := eligible & split & ~direct):
                examples, group, gains = _groups(ties, direct := direct | more)
    totals, n, read = np.bincount(group, precision), len(group), np.flatnonzero(direct)
    entries = precision / totals[group], (group, np.arange(n))
    means = sparse.csr_array(entries, (len(totals) + len(read), n))
    entries = np.ones(len(read)), (len(totals) + np.arange(len(read)), read)
    picks = sparse.csr_array(entries, (means.shape[0], len(direct)))
    return Readings(
        means,
        picks - means @ ties.loadings @ sparse.diags_array(1.0 * direct, shape=(len(direct),) * 2),
        np.append(examples, ties.examples[read]),
        np.hstack([gains[:, examples], np.arange(len(gains))[:, None] == ties.owners[read]]),
        np.append(1 / totals, _TIED_NOISE / ties.precision.diagonal()[read]),
    )
