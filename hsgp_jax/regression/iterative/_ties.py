"""The tail at sites that several rows share.

There it is a random effect. A site may have any number of rows, and they link it to other terms'
sites far away, so no neighborhood holds all that bears on it: these are solved for together.

For kriging, rows that agree in every tail are averaged into one reading. Where another term keeps a
site's rows apart, as years do a station's, the tail at one kind of site is read directly.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg
from scipy.spatial import KDTree

from ..._arrays import distinct_rows
from ...reporting._warnings import warn
from ..subspace._sites import distinct_sites
from ..subspace._terms import Inputs
from ._clusters import MOST_CLOSE
from ._system import UNSOLVED

_TOLERANCE = 1e-7
# Rows further apart than this, in radians, say nothing of each other's tail.
REACH = 4.5
# `Ties` takes its sites as independent, however close. This share of the variance that each one's
# rows leave to it is taken for noise, so that kriging does not magnify their differences.
_TIED_NOISE = 0.02


def site_precision(inputs: Inputs, precision: np.ndarray) -> float:
    """The precision with which a term is seen at a typical row's site, by all the rows there."""
    sites = distinct_sites(inputs.x, inputs.gain)
    return float(np.mean(sites.totals(precision)[sites.index]))


@dataclass(frozen=True)
class Ties:
    """Residuals = `loadings` · the tails at tied sites + the other rows' own tails + noise."""

    loadings: sparse.csr_array  # (rows, tied sites)
    # For each tied site: one of its rows, which of the terms it belongs to, and its prior variance.
    examples: np.ndarray
    owners: np.ndarray
    variances: np.ndarray
    # Both (terms, rows): each row's tied site, or -1 if it is alone at its site; and its gain.
    tied_at: np.ndarray
    gains: np.ndarray
    # On each row, the variance of its own tails, and that with the noise.
    lone: np.ndarray
    noise: np.ndarray

    @classmethod
    def of(cls, terms: Sequence[Inputs], tails: np.ndarray, precision: np.ndarray) -> Self:
        """From the terms' inputs, and the variance of each one's tail for a gain of 1."""
        blocks = list[sparse.csr_array]()
        examples = []
        tied_at = []
        for x, gain, _ in terms:
            sites = distinct_sites(x, gain)
            site = sites.index[:, 0]
            tied = np.bincount(site, gain != 0) > 1
            rows = np.empty(len(sites), np.intp)
            rows[site] = np.arange(len(site))
            numbers = sum(block.shape[1] for block in blocks) + np.cumsum(tied) - 1
            tied_at.append(np.where(tied, numbers, -1)[site])
            blocks.append(sites.matrix[:, tied])
            examples.append(rows[tied])
        owners = np.repeat(np.arange(len(terms)), list(map(len, examples)))
        of_sites = sparse.hstack(blocks, format="csr"), np.concatenate(examples), owners
        where = np.array(tied_at)
        gains = np.array([inputs.gain for inputs in terms])
        lone = tails @ (gains**2 * (where < 0))
        return cls(*of_sites, tails[owners], where, gains, lone, lone + 1 / precision)

    @cached_property
    def precision(self) -> sparse.csr_array:
        """Of the tails at the tied sites, given the residuals."""
        seen = self.loadings.T @ sparse.diags_array(1 / self.noise) @ self.loadings
        return sparse.csr_array(seen + sparse.diags_array(1 / self.variances))

    @cached_property
    def _preconditioner(self) -> sparse.dia_array:
        return sparse.diags_array(1 / self.precision.diagonal())

    def _solve(self, b: np.ndarray) -> np.ndarray:
        if not len(b):
            return b
        solved, unfinished = cg(self.precision, b, rtol=_TOLERANCE, M=self._preconditioner)
        if unfinished:
            warn(UNSOLVED.format("predictions at tied inputs are"))
        return solved

    def mean(self, residuals: np.ndarray) -> np.ndarray:
        """The posterior mean of the tail at each tied site."""
        return self._solve(self.loadings.T @ (residuals / self.noise))

    def deviation(self, rng: np.random.Generator) -> np.ndarray:
        """A posterior draw of those tails, less their mean."""
        rows, sites = (rng.normal(size=len(v)) / np.sqrt(v) for v in (self.noise, self.variances))
        return self._solve(self.loadings.T @ rows + sites)

    def fitted(self, residuals: np.ndarray) -> np.ndarray:
        """The posterior mean of all the tails on each row."""
        shared = self.loadings @ self.mean(residuals)
        return shared + self.lone / self.noise * (residuals - shared)


class Readings(NamedTuple):
    """readings = of_rows · residuals + of_ties · the tails at tied sites."""

    of_rows: sparse.csr_array
    of_ties: sparse.csr_array
    examples: np.ndarray  # a row at the place of each
    gains: np.ndarray  # (tails, readings): how much of each tail is in each
    noise: np.ndarray


def _groups(ties: Ties, direct: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`distinct_rows` in the tails that are not read `direct`, and each row's gains for those."""
    n = len(ties.noise)
    gains = ties.gains * ~np.append(direct, False)[ties.tied_at]
    if not len(direct):
        return np.arange(n), np.arange(n), gains
    sites = np.where(ties.tied_at < 0, -1 - np.arange(n), ties.tied_at) * (gains != 0)
    return *distinct_rows([*sites, *gains], n), gains


def _isolated(ties: Ties, places: list[np.ndarray]) -> np.ndarray:
    """Whether each tied site is beyond the reach of every other site of its term."""
    out = np.zeros(len(ties.owners), bool)
    for term in np.unique(ties.owners):
        at = places[term]
        tied = places[term][ties.examples[ties.owners == term]]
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
    totals = np.bincount(group, precision)
    n = len(group)
    read = np.flatnonzero(direct)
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
