"""A fitted Markov term at new rows, each of which reads the state at its own place."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from ..._arrays import Params, take
from ..model._design import Rows
from ..subspace._markov import Chain, Probes
from ..subspace._sites import Sites
from ..subspace._terms import Prepared, SeriesCovariance
from ._derivative import shifted, stencil


class SeriesRows(NamedTuple):
    """One fitted row at each site of a series."""

    inputs: Sequence[np.ndarray]  # of each factor
    leverages: np.ndarray  # the share of a change in the row's response that the series follows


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
            (offsets, shares) = stencil(slope.order, 2)
            step = 1 + np.abs(gain).max()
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

    def nearest(self, fitted: SeriesRows) -> tuple[Rows, np.ndarray]:
        """For each row, the `fitted` one at the nearest site, and its weight in the series here."""
        sites = self.term.places(self.knots)
        after = np.searchsorted(sites, self.places)
        around = np.clip([after - 1, after], 0, len(sites) - 1)
        apart = self.places - sites[around]
        gaps = np.where(apart.real == 0, np.abs(apart), np.inf)
        inputs, leverages = take(fitted, np.choose(gaps.argmin(axis=0), around))
        gain = self.term.inputs(rows := Rows(np.zeros((len(after), 0)), tuple(inputs))).gain
        linked = np.isfinite(gaps.min(axis=0)) & (gain != 0)
        return rows, leverages * self.weights[0] / np.where(linked, gain, np.inf)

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
        (joined, knots, rows) = self._joined(probes.chain)
        chain = probes.chain
        states = joined.states(rng.normal(size=(chain.order, k, len(joined))))
        draws = np.sum(probes.scaled * states[:, :, rows], axis=0).T
        if given_knots:
            draws -= probes @ chain.solve(chain.variance**0.5 * states[0][:, knots].T)
        return draws
