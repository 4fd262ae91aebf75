"""The tail at sites that several rows share.

There it is a random effect. A site may have any number of rows, and they link it to other terms'
sites far away, so no neighborhood holds all that bears on it: these are solved for together.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

from ..._arrays import warn
from ..subspace._sites import distinct_sites
from ..subspace._terms import Inputs
from ._system import UNSOLVED

_TOLERANCE = 1e-7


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
        blocks, examples, tied_at = list[sparse.csr_array](), [], []
        for x, gain, _ in terms:
            sites = distinct_sites(x, gain)
            site = sites.index[:, 0]
            tied, rows = np.bincount(site, gain != 0) > 1, np.empty(len(sites), np.intp)
            rows[site] = np.arange(len(site))
            numbers = sum(block.shape[1] for block in blocks) + np.cumsum(tied) - 1
            tied_at.append(np.where(tied, numbers, -1)[site])
            blocks.append(sites.matrix[:, tied])
            examples.append(rows[tied])
        owners = np.repeat(np.arange(len(terms)), list(map(len, examples)))
        of_sites = sparse.hstack(blocks, format="csr"), np.concatenate(examples), owners
        where, gains = np.array(tied_at), np.array([inputs.gain for inputs in terms])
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
