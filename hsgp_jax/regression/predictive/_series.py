"""A fitted Markov term at new rows, each of which reads the state at its own place.

The state holds the term f and its first derivatives, so a row is a weighted sum of those, whether
it asks for a value or for a derivative.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from ..._arrays import Params, take
from ..model._design import Rows
from ..subspace._markov import MaternChain, StateProbes
from ..subspace._sites import TermSites
from ..subspace._terms import Prepared, SeriesCovariance
from ._derivative import shifted, stencil


class SeriesRows(NamedTuple):
    """One fitted row at each site of a series."""

    inputs: Sequence[np.ndarray]  # of each factor
    leverages: np.ndarray  # the share of a change in the row's response that the series follows


@dataclass(frozen=True)
class SeriesAtRows:
    """The counterpart of `TermAtRows`, with its methods, for a term that has no matrix."""

    term: SeriesCovariance
    knots: Prepared
    position: np.ndarray
    sites: TermSites
    # (n,): where each row lies along the chain. The real part tells its levels apart.
    places: np.ndarray
    # (order, n): what each row takes of f and of its derivatives.
    weights: np.ndarray

    # A series holds all its levels in one chain.
    level = None

    @classmethod
    def of(
        cls, term: SeriesCovariance, knots: Prepared, position: np.ndarray, rows: Rows, shown: float
    ) -> Self:
        """The term at `rows`, times `shown`, which is its entry in a mask."""
        x, gain, _ = term.inputs(rows)
        if rows.derivative is None:
            weights = np.zeros((term.order, len(x)))
            weights[0] = gain
        else:
            weights = _derivative_weights(term, rows, gain)

        sites = TermSites(x, np.arange(len(x), dtype=np.int32)[:, None], gain[:, None])
        places = term.places(term.prepare(x))
        return cls(term, knots, position, sites, places, shown * weights)

    def cross(self, params: Params) -> StateProbes:
        """The prior covariance of the rows with the knots, as an operator."""
        return StateProbes(self.term.chain(params, self.knots), self.places, self.weights)

    def values(self, params: Params, latent: np.ndarray) -> np.ndarray:
        return self.cross(params) @ latent.T[self.position]

    def summed(self, params: Params, weights: np.ndarray) -> np.ndarray:
        joined, knots, rows = self._joined(self.term.chain(params, self.knots))
        by_site = np.bincount(rows, weights * self.weights[0], len(joined))
        return (by_site @ joined)[knots]

    def variance(self, params: Params, given_knots: bool) -> np.ndarray:
        probes = self.cross(params)
        return probes.variances(probes.chain.root if given_knots else None)

    def remainder(
        self, rng: np.random.Generator, params: Params, k: int, given_knots: bool, negligible: float
    ) -> np.ndarray:
        """(n, k) draws from the prior; if `given_knots`, less what their own knots predict."""
        probes = self.cross(params)
        chain = probes.chain
        joined, knots, rows = self._joined(chain)

        states = joined.states(rng.normal(size=(chain.order, k, len(joined))))
        draws = np.sum(probes.scaled * states[:, :, rows], axis=0).T
        if given_knots:
            at_knots = chain.variance**0.5 * states[0][:, knots].T
            draws -= probes @ chain.solve(at_knots)
        return draws

    def nearest(self, fitted: SeriesRows) -> tuple[Rows, np.ndarray]:
        """For each row, the `fitted` one at the nearest site, and its weight in the series here.

        That weight is 0 for a row whose level has no site.
        """
        sites = self.term.places(self.knots)
        following = np.searchsorted(sites, self.places)
        neighbors = np.clip([following - 1, following], 0, len(sites) - 1)
        offsets = self.places - sites[neighbors]
        in_same_level = offsets.real == 0
        distances = np.where(in_same_level, np.abs(offsets), np.inf)

        inputs, leverages = take(fitted, np.choose(distances.argmin(axis=0), neighbors))
        rows = Rows(np.zeros((len(self.places), 0)), tuple(inputs))
        gain = self.term.inputs(rows).gain
        is_linked = np.isfinite(distances.min(axis=0)) & (gain != 0)
        return rows, leverages * self.weights[0] / np.where(is_linked, gain, np.inf)

    def _joined(self, chain: MaternChain) -> tuple[MaternChain, np.ndarray, np.ndarray]:
        """The chain through both the knots and the rows, and where each of those lies in it."""
        sites, index = np.unique(np.append(chain.sites, self.places), return_inverse=True)
        return replace(chain, sites=sites), index[: len(chain)], index[len(chain) :]


def _derivative_weights(term: SeriesCovariance, rows: Rows, gain: np.ndarray) -> np.ndarray:
    """What the derivative of gain · f takes of f and of each derivative of it: (order, n).

    This is Leibniz's rule. A gain is a low power of the input, so a stencil with any step is exact.
    """
    assert rows.derivative is not None
    order = rows.derivative.order
    columns, gain_power = term.along(rows.derivative)

    offsets, unit_weights = stencil(order, extra=2)
    step = 1 + np.abs(gain).max()
    shifts = step * offsets
    shifted_gains = term.inputs(shifted(rows, shifts)).gain.reshape(len(gain), -1)

    weights = np.zeros((term.order, len(gain)))
    for k in range(term.order):
        # f takes k of the derivatives, and the gain takes the rest.
        gain_has_rest = 0 <= order - k <= gain_power
        f_has_k = k == 0 or bool(columns)
        if gain_has_rest and f_has_k:
            taylor_terms = unit_weights * shifts**k / math.factorial(k) / step**order
            weights[k] = shifted_gains @ taylor_terms
    return weights
