"""A fitted Markov term at new rows, each of which reads the state at its own place."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._arrays import Params
from ..model._design import Rows
from ..subspace._markov import Chain, Probes
from ..subspace._selection import VISIBILITY
from ..subspace._sites import Sites
from ..subspace._terms import Prepared, SeriesCovariance
from ._derivative import shifted, stencil


@dataclass(frozen=True)
class SeriesAtRows:
    """The counterpart of `TermAtRows`, for a term that has no matrix."""

    term: SeriesCovariance
    knots: Prepared
    position: np.ndarray
    sites: Sites
    places: np.ndarray
    weights: np.ndarray  # (order, rows): of f and of its derivatives
    level = None

    @classmethod
    def of(
        cls, term: SeriesCovariance, knots: Prepared, position: np.ndarray, rows: Rows, shown: float
    ) -> Self:
        x, gain, _ = term.inputs(rows)
        weights = np.outer(np.eye(term.order)[0], gain)
        if slope := rows.derivative:
            # Leibniz's rule. A gain is a low power of the input, so the stencil is exact.
            (offsets, shares), step = stencil(slope.order, 2), 1 + np.abs(gain).max()
            gains = term.inputs(shifted(rows, step * offsets)).gain.reshape(len(x), -1)
            columns, powers = term.along(slope)
            for k in range(term.order):
                exists = k <= slope.order <= k + powers and (k == 0 or bool(columns))
                moments = shares * (step * offsets) ** k / math.factorial(k) / step**slope.order
                weights[k] = exists * gains @ moments
        sites = Sites(x, np.arange(len(x), dtype=np.int32)[:, None], gain[:, None])
        return cls(term, knots, position, sites, term.places(term.prepare(x)), shown * weights)

    def cross(self, params: Params) -> Probes:
        return Probes(self.term.chain(params, self.knots), self.places, self.weights)

    def values(self, params: Params, latent: np.ndarray) -> np.ndarray:
        return self.cross(params) @ latent.T[self.position]

    def absorbed(self, params: Params) -> np.ndarray:
        """On each row, the variance of another term's remainder that this one may have taken up.

        The others' knots were chosen with the series as noise. So what they leave at a fitted row
        was fitted as part of the series, and does not add to the variance of the sum.
        """
        novelty = self.term.chain(params, self.knots).novelty(self.places)
        return 2 * VISIBILITY * self.weights[0] ** 2 * novelty

    def _joined(self, chain: Chain) -> tuple[Chain, np.ndarray, np.ndarray]:
        """The chain through both the knots and the rows, and where each lies in it."""
        sites, index = np.unique(np.append(chain.sites, self.places), return_inverse=True)
        return replace(chain, sites=sites), index[: len(chain)], index[len(chain) :]

    def summed(self, params: Params, weights: np.ndarray) -> np.ndarray:
        joined, knots, rows = self._joined(self.term.chain(params, self.knots))
        return (np.bincount(rows, weights * self.weights[0], len(joined)) @ joined)[knots]

    def variance(self, params: Params, given_knots: bool) -> np.ndarray:
        probes = self.cross(params)
        return probes.variances(probes.chain.root if given_knots else None)

    def remainder(
        self, rng: np.random.Generator, params: Params, k: int, given_knots: bool, negligible: float
    ) -> np.ndarray:
        """(rows, k) draws from the prior; if `given_knots`, less what their own knots predict."""
        probes = self.cross(params)
        (joined, knots, rows), chain = self._joined(probes.chain), probes.chain
        states = joined.states(rng.normal(size=(chain.order, k, len(joined))))
        draws = np.sum(probes.scaled * states[:, :, rows], axis=0).T
        if given_knots:
            draws -= probes @ chain.solve(chain.variance**0.5 * states[0][:, knots].T)
        return draws
