"""A Matérn process along one input, which is Markov in its *state*: f and its ν - ½ derivatives.

So its covariance at m sorted sites can be applied and factored exactly in O(m) (Hartikainen and
Särkkä 2010). Time τ is √(2ν) x / ρ, and states are in units of α and of τ.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ._recurrences import Triangle, backward, earlier, linear, riccati, sandwich, times, transposed
from ._sites import Sites

# By the size of the state: its stationary covariance, and the last row of its drift.
_STATIONARY = {1: np.eye(1), 2: np.eye(2), 3: np.array([[3, 0, -1], [0, 1, 0], [-1, 0, 3]]) / 3}
_DRIFT = {1: [-1], 2: [-1, -2], 3: [-1, -3, -3]}
# Nothing is remembered after this time.
_FORGOTTEN = 60.0
# The share of the variance that is added where the covariance itself has to be inverted.
_JITTER = 1e-11
# Columns are taken this many numbers at a time.
_ENTRIES = 2**17


def _column_chunks(sites: int, columns: int) -> list[slice]:
    step = max(_ENTRIES // sites, 1)
    return [slice(start, start + step) for start in range(0, columns, step)]


@dataclass(frozen=True, eq=False)
class Chain:
    """The covariance K of a Matérn term at its `sites`, as an operator.

    A site is level + i · x, since complex numbers sort in that order. Levels are independent.
    """

    sites: np.ndarray
    order: int  # the size of the state
    variance: float
    rho: float
    __array_ufunc__ = None

    def __len__(self) -> int:
        return len(self.sites)

    @property
    def rate(self) -> float:
        return math.sqrt(2 * self.order - 1) / self.rho

    @property
    def stationary(self) -> np.ndarray:
        return _STATIONARY[self.order][:, :, None]

    def transitions(self, apart: np.ndarray) -> np.ndarray:
        """The (order, order, n) matrices that carry a state forward by each difference of sites."""
        tau = np.where(apart.real == 0, np.minimum(self.rate * apart.imag, _FORGOTTEN), _FORGOTTEN)
        unit = np.eye(self.order)
        nilpotent = np.vstack([unit[1:], _DRIFT[self.order]]) + unit
        powers = [
            np.linalg.matrix_power(nilpotent, k) / math.factorial(k) for k in range(len(unit))
        ]
        return np.tensordot(powers, [np.exp(-tau) * tau**k for k in range(len(unit))], (0, 0))

    @cached_property
    def steps(self) -> np.ndarray:
        return self.transitions(np.diff(self.sites, prepend=-1))

    @cached_property
    def innovations(self) -> np.ndarray:
        """The covariance that each step adds to the state."""
        return self.stationary - sandwich(self.steps, self.stationary)

    def sweeps(self, duals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For (k, m) duals: what those up to each site add to its state, and those from it on.

        The second is still to be multiplied by the stationary covariance. Both are (order, k, m).
        """
        first = np.eye(self.order)[0, :, None, None]
        return linear(self.steps, self.stationary[:, :1] * duals), backward(
            self.steps, first * duals
        )

    def __rmatmul__(self, duals: np.ndarray) -> np.ndarray:
        rows = np.atleast_2d(duals)
        out = np.empty(rows.shape)
        for part in _column_chunks(len(self), len(rows)):
            before, after = self.sweeps(rows[part])
            out[part] = before[0] + np.tensordot(self.stationary[0, :, 0], after, 1) - rows[part]
        return self.variance * out.reshape(duals.shape)

    def __matmul__(self, duals: np.ndarray) -> np.ndarray:
        return (duals.T @ self).T

    @cached_property
    def root(self) -> "Filter":
        """The filter that sees every site, all but exactly."""
        return Filter.of(self, np.full(len(self), 1 / _JITTER / self.variance))

    def solve(self, values: np.ndarray) -> np.ndarray:
        """K⁻¹ times (m, k) values."""
        return self.root.whiten(self.root.whiten(values), True) / (_JITTER * self.variance)

    def draw(self, standard: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values f and the duals K⁻¹f that (m, k) standard normals stand for."""
        duals = self.root.whiten(standard, True) / math.sqrt(_JITTER * self.variance)
        return self @ duals, duals

    def states(self, standard: np.ndarray) -> np.ndarray:
        """(order, k, m) draws of the whole state, from standard normals of that shape."""
        added = np.moveaxis(self.innovations, 2, 0) + 1e-14 * np.eye(self.order)
        return linear(self.steps, times(np.moveaxis(np.linalg.cholesky(added), 0, 2), standard))


@dataclass(frozen=True)
class Stretched:
    """The derivative of a chain's covariance in log ρ, by central differences."""

    chain: Chain
    __array_ufunc__ = None

    def __rmatmul__(self, duals: np.ndarray) -> np.ndarray:
        up, down = (replace(self.chain, rho=self.chain.rho * math.exp(h)) for h in (1e-4, -1e-4))
        return (duals @ up - duals @ down) / 2e-4


@dataclass(frozen=True, eq=False)
class Filter:
    """Kalman's filter, as the Cholesky factor L of I + D K D, where D² is each site's precision."""

    chain: Chain
    root: np.ndarray  # D α
    filtered: np.ndarray  # the state's covariance, given the sites up to its own
    gains: np.ndarray  # (order, 1, m)
    sds: np.ndarray  # the diagonal of L

    @classmethod
    def of(cls, chain: Chain, precision: np.ndarray) -> Self:
        steps = chain.steps
        added = chain.innovations
        p = precision * chain.variance
        weight = p / (1 + p * np.maximum(added[0, 0], 0))
        pull = added[:, :1] * weight
        filtered = riccati(
            steps - pull * steps[:1],
            added - pull * added[:1],
            steps[0, :, None] * steps[0] * weight,
        )
        ahead = times(steps, earlier(filtered), transposed(steps[:1])) + added[:, :1]
        variances = 1 + p * np.maximum(ahead[0, 0], 0)
        return cls(chain, np.sqrt(p), filtered, ahead * np.sqrt(p) / variances, np.sqrt(variances))

    @property
    def log_determinant(self) -> float:
        return 2 * float(np.log(self.sds).sum())

    @cached_property
    def _inverse(self) -> Triangle:
        steps = self.chain.steps
        seen = self.root * steps[:1]
        return Triangle(
            steps - self.gains * seen, self.gains[:, 0], -seen[0] / self.sds, 1 / self.sds
        )

    def whiten(self, values: np.ndarray, transpose: bool = False) -> np.ndarray:
        """L⁻¹ or L⁻ᵀ times (m, k) values."""
        return self._inverse.transposed_times(values) if transpose else self._inverse @ values

    @cached_property
    def information(self) -> np.ndarray:
        """N, such that the sites from each one on take P N P off its state's covariance P."""
        first = np.eye(self.chain.order)[0, :, None, None]
        kept = np.eye(self.chain.order)[:, :, None] - self.root * self.gains * transposed(first)
        own = first * transposed(first) * (self.root / self.sds) ** 2
        return backward(times(self.chain.steps, earlier(kept)), own, sandwich)


@dataclass(frozen=True, eq=False)
class Probes:
    """Some linear functions of the state at any places, such as values or derivatives."""

    chain: Chain
    places: np.ndarray
    # (order, n): the weights of f and of its derivatives in x.
    weights: np.ndarray

    @classmethod
    def at_sites(cls, chain: Chain, sites: Sites) -> Self:
        """The term on each row that has one of the chain's `sites`."""
        gains = np.outer(np.eye(chain.order)[0], sites.weights[:, 0])
        return cls(chain, chain.sites[sites.index[:, 0]], gains)

    @cached_property
    def scaled(self) -> np.ndarray:
        """The weights of the state, (order, 1, n)."""
        units = self.chain.variance**0.5 * self.chain.rate ** np.arange(self.chain.order)
        return (self.weights * units[:, None])[:, None]

    @cached_property
    def _around(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The site at or before each place and the one after, with the transitions from and to."""
        sites = self.chain.sites
        after = np.searchsorted(self.chain.sites, self.places, "right")
        i = np.maximum(after - 1, 0)
        j = np.minimum(after, len(sites) - 1)
        since = np.where(after > 0, self.places - sites[i], 1)
        until = np.where(after < len(sites), sites[j] - self.places, 1)
        return i, j, self.chain.transitions(since), self.chain.transitions(until)

    def __matmul__(self, duals: np.ndarray) -> np.ndarray:
        """Their covariance with the sites, times (m, k) duals."""
        (i, j, since, until) = self._around
        chain = self.chain
        left = times(transposed(self.scaled), since)
        right = transposed(times(until, chain.stationary, self.scaled))
        out = np.empty((duals.shape[1], len(i)))
        for part in _column_chunks(max(len(chain), len(i)), len(out)):
            before, after = chain.sweeps(duals.T[part])
            out[part] = (times(left, before.take(i, 2)) + times(right, after.take(j, 2)))[0]
        return chain.variance**0.5 * out.T

    def variances(self, seen: Filter | None = None) -> np.ndarray:
        """A priori, or given the sites as a filter has `seen` them."""
        stationary = self.chain.stationary
        row = transposed(self.scaled)
        if seen is None:
            return sandwich(row, stationary)[0, 0]
        i, j, since, until = self._around
        ahead = stationary - sandwich(since, stationary - seen.filtered.take(i, 2))
        cross = times(ahead, self.scaled)
        later = sandwich(transposed(times(until, cross)), seen.information.take(j, 2))
        return (times(row, cross) - later)[0, 0]
