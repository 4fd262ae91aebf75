"""A half-integer Matérn process along one input, as a Markov chain.

Its *state* s is f and its first ν - ½ derivatives. In the time τ = √(2ν) x / ρ, and in units of α,

    s_i = A_i s_(i-1) + e_i,    A_i = exp(F Δτ_i),    Cov(e_i) = P - A_i P A_iᵀ,

where F is the drift and P the stationary covariance. So the covariance at m sorted sites can be
applied and factored exactly in O(m) (Hartikainen and Särkkä 2010). A term that outgrows its knots
can thus make every site one, with this operator in place of a matrix.

Stacks of small matrices have the sites along their last axis, as in `_recurrences`.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ._recurrences import (
    SemiseparableTriangle,
    backward_recurrence,
    forward_recurrence,
    previous,
    riccati_recurrence,
    sandwich,
    times,
    transposed,
)
from ._sites import TermSites, row_chunks

# On the diagonal of a term's covariance, as a share of it, where that has to be factored. It is far
# above the rounding of any kernel, and the variance that it adds is far below any posterior's.
JITTER = 1e-11

# P, by the size of the state.
_STATIONARY_COVARIANCE = {
    1: np.eye(1),
    2: np.eye(2),
    3: np.array([[3, 0, -1], [0, 1, 0], [-1, 0, 3]]) / 3,
}
# The last row of F, by the size of the state. The other rows only shift the derivatives.
_LAST_ROW_OF_DRIFT = {1: [-1], 2: [-1, -2], 3: [-1, -3, -3]}
# A sweep makes several copies of its columns, so they are taken few at a time.
_CHUNK_ENTRIES = 2**17
# Of central differences in log ρ: it balances their truncation against their rounding.
_LOG_RHO_STEP = 1e-4


@dataclass(frozen=True, eq=False)
class MaternChain:
    """The covariance K of a Matérn term at its sites, as an operator.

    Attributes:
        sites: (m,) sorted numbers level + i · x, since complex numbers sort in that order. Levels
            are independent.
        order: the size of the state, ν + ½.
        variance: α².
        rho: the length scale.
    """

    sites: np.ndarray
    order: int
    variance: float
    rho: float

    # So that NumPy leaves `array @ chain` to `__rmatmul__`.
    __array_ufunc__ = None

    def __len__(self) -> int:
        return len(self.sites)

    @property
    def rate(self) -> float:
        """The time τ in one unit of x."""
        return math.sqrt(2 * self.order - 1) / self.rho

    @property
    def stationary(self) -> np.ndarray:
        """P, as (order, order, 1)."""
        return _STATIONARY_COVARIANCE[self.order][:, :, None]

    @property
    def value_selector(self) -> np.ndarray:
        """The (order, 1, 1) unit vector that picks f out of the state."""
        return np.eye(self.order)[0, :, None, None]

    def transitions(self, apart: np.ndarray) -> np.ndarray:
        """Return the (order, order, n) matrices A that carry a state over differences of sites."""
        same_level = apart.real == 0
        # After this time τ the transition is below rounding, so the state is as good as
        # independent.
        forgetting_time = 60.0
        elapsed = np.minimum(self.rate * apart.imag, forgetting_time)
        tau = np.where(same_level, elapsed, forgetting_time)

        # F + I is nilpotent, so exp(F τ) is exp(-τ) times a polynomial.
        identity = np.eye(self.order)
        drift = np.vstack([identity[1:], _LAST_ROW_OF_DRIFT[self.order]])
        degrees = range(self.order)
        matrices = [
            np.linalg.matrix_power(drift + identity, k) / math.factorial(k) for k in degrees
        ]
        coefficients = [np.exp(-tau) * tau**k for k in degrees]
        return np.tensordot(matrices, coefficients, (0, 0))

    @cached_property
    def steps(self) -> np.ndarray:
        """The transition to each site from the one before. The first comes from no level."""
        return self.transitions(np.diff(self.sites, prepend=-1))

    @cached_property
    def innovations(self) -> np.ndarray:
        """The covariance that each step adds to the state."""
        return self.stationary - sandwich(self.steps, self.stationary)

    def sweeps(self, duals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return what (k, m) duals add to each site's state: those up to it, and those from it on.

        Both are (order, k, m). The second is still to be multiplied by the stationary covariance.
        """
        from_before = forward_recurrence(self.steps, self.stationary[:, :1] * duals)
        from_after = backward_recurrence(self.steps, self.value_selector * duals)
        return from_before, from_after

    def __rmatmul__(self, duals: np.ndarray) -> np.ndarray:
        rows = np.atleast_2d(duals)
        product = np.empty(rows.shape)
        for chunk in row_chunks(len(rows), len(self), _CHUNK_ENTRIES):
            from_before, from_after = self.sweeps(rows[chunk])
            value_from_after = np.tensordot(self.stationary[0, :, 0], from_after, 1)
            # Both sweeps count a site's own dual.
            product[chunk] = from_before[0] + value_from_after - rows[chunk]
        return self.variance * product.reshape(duals.shape)

    def __matmul__(self, duals: np.ndarray) -> np.ndarray:
        return (duals.T @ self).T

    @cached_property
    def root(self) -> "KalmanFilter":
        """The filter that sees every site with only the jitter as noise, and so factors K."""
        return KalmanFilter.of(self, np.full(len(self), 1 / JITTER / self.variance))

    def solve(self, values: np.ndarray) -> np.ndarray:
        """Return K⁻¹ times (m, k) values."""
        whitened = self.root.whiten(values)
        return self.root.whiten(whitened, transpose=True) / (JITTER * self.variance)

    def draw(self, standard: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the values f and the duals K⁻¹f that (m, k) standard normals stand for."""
        duals = self.root.whiten(standard, transpose=True) / math.sqrt(JITTER * self.variance)
        return self @ duals, duals

    def states(self, standard: np.ndarray) -> np.ndarray:
        """Return (order, k, m) draws of the whole state, from standard normals of that shape."""
        # Rounding can leave the innovation of a very short step indefinite.
        innovations = np.moveaxis(self.innovations, 2, 0) + 1e-14 * np.eye(self.order)
        roots = np.moveaxis(np.linalg.cholesky(innovations), 0, 2)
        return forward_recurrence(self.steps, times(roots, standard))


@dataclass(frozen=True)
class ChainRhoDerivative:
    """The derivative of a chain's covariance in log ρ, by central differences."""

    chain: MaternChain

    __array_ufunc__ = None

    def __rmatmul__(self, duals: np.ndarray) -> np.ndarray:
        longer = replace(self.chain, rho=self.chain.rho * math.exp(_LOG_RHO_STEP))
        shorter = replace(self.chain, rho=self.chain.rho * math.exp(-_LOG_RHO_STEP))
        return (duals @ longer - duals @ shorter) / (2 * _LOG_RHO_STEP)


@dataclass(frozen=True, eq=False)
class KalmanFilter:
    """Kalman's filter, as the Cholesky factor L of I + D K D, where D² is each site's precision.

    Attributes:
        chain: the covariance K.
        root: (m,) the diagonal of D α.
        filtered: (order, order, m) the covariance of each state, given the sites up to its own.
        gains: (order, 1, m) the Kalman gains.
        sds: (m,) the diagonal of L.
    """

    chain: MaternChain
    root: np.ndarray
    filtered: np.ndarray
    gains: np.ndarray
    sds: np.ndarray

    @classmethod
    def of(cls, chain: MaternChain, precision: np.ndarray) -> Self:
        """Return the filter that sees each site with an (m,) precision, which may be zero."""
        steps = chain.steps
        innovations = chain.innovations
        unitless_precision = precision * chain.variance

        # Each step is conditioned on its own site, as if the state before it were known.
        step_variances = 1 + unitless_precision * np.maximum(innovations[0, 0], 0)
        step_precision = unitless_precision / step_variances
        step_gains = innovations[:, :1] * step_precision
        filtered = riccati_recurrence(
            steps=steps - step_gains * steps[:1],
            added=innovations - step_gains * innovations[:1],
            information=steps[0, :, None] * steps[0] * step_precision,
        )

        # The covariance of each state with its f, given the sites before it.
        predicted = times(steps, previous(filtered), transposed(steps[:1])) + innovations[:, :1]
        variances = 1 + unitless_precision * np.maximum(predicted[0, 0], 0)

        root = np.sqrt(unitless_precision)
        gains = predicted * root / variances
        return cls(chain, root, filtered, gains, np.sqrt(variances))

    @property
    def log_determinant(self) -> float:
        """log det(I + D K D)."""
        return 2 * float(np.log(self.sds).sum())

    @cached_property
    def _inverse(self) -> SemiseparableTriangle:
        """L⁻¹, which takes observations to their standardized errors of prediction."""
        steps = self.chain.steps
        prediction = self.root * steps[:1]
        return SemiseparableTriangle(
            steps=steps - self.gains * prediction,
            gains=self.gains[:, 0],
            readouts=-prediction[0] / self.sds,
            diagonal=1 / self.sds,
        )

    def whiten(self, values: np.ndarray, transpose: bool = False) -> np.ndarray:
        """Return L⁻¹ or L⁻ᵀ times (m, k) values."""
        if transpose:
            return self._inverse.transposed_times(values)
        return self._inverse @ values

    @cached_property
    def information(self) -> np.ndarray:
        """N, such that the sites from each one on take C N C off its state's covariance C."""
        selector = self.chain.value_selector
        identity = np.eye(self.chain.order)[:, :, None]

        kept_by_update = identity - self.root * self.gains * transposed(selector)
        closed_loop = times(self.chain.steps, previous(kept_by_update))
        own_information = selector * transposed(selector) * (self.root / self.sds) ** 2
        return backward_recurrence(closed_loop, own_information, sandwich)


class _NeighboringSites(NamedTuple):
    """The site at or before each place and the one after it, with the transitions between."""

    before: np.ndarray
    after: np.ndarray
    from_before: np.ndarray
    to_after: np.ndarray


@dataclass(frozen=True, eq=False)
class StateProbes:
    """Some linear functions of the state at any places, such as values or derivatives.

    Attributes:
        chain: the process.
        places: (n,) numbers level + i · x.
        weights: (order, n) the weights of f and of its derivatives in x.
    """

    chain: MaternChain
    places: np.ndarray
    weights: np.ndarray

    @classmethod
    def at_sites(cls, chain: MaternChain, sites: TermSites) -> Self:
        """Return the probes of the term on each row, which has one of the chain's `sites`."""
        places = chain.sites[sites.index[:, 0]]
        weights = np.outer(chain.value_selector, sites.weights[:, 0])
        return cls(chain, places, weights)

    @cached_property
    def scaled(self) -> np.ndarray:
        """The (order, 1, n) weights of the state, which is in units of α and τ."""
        units = self.chain.variance**0.5 * self.chain.rate ** np.arange(self.chain.order)
        return (self.weights * units[:, None])[:, None]

    @cached_property
    def _neighbors(self) -> _NeighboringSites:
        sites = self.chain.sites
        passed = np.searchsorted(sites, self.places, "right")
        before = np.maximum(passed - 1, 0)
        after = np.minimum(passed, len(sites) - 1)

        # Beyond either end, a difference of one level makes the neighbor independent.
        since = np.where(passed > 0, self.places - sites[before], 1)
        until = np.where(passed < len(sites), sites[after] - self.places, 1)
        return _NeighboringSites(
            before, after, self.chain.transitions(since), self.chain.transitions(until)
        )

    def __matmul__(self, duals: np.ndarray) -> np.ndarray:
        """Return their covariance with the sites, times (m, k) duals, as (n, k)."""
        chain = self.chain
        neighbors = self._neighbors
        weights_before = times(transposed(self.scaled), neighbors.from_before)
        weights_after = transposed(times(neighbors.to_after, chain.stationary, self.scaled))

        product = np.empty((duals.shape[1], len(self.places)))
        width = max(len(chain), len(self.places))
        for chunk in row_chunks(len(product), width, _CHUNK_ENTRIES):
            forward, backward = chain.sweeps(duals.T[chunk])
            earlier_part = times(weights_before, forward.take(neighbors.before, 2))
            later_part = times(weights_after, backward.take(neighbors.after, 2))
            product[chunk] = (earlier_part + later_part)[0]

        return chain.variance**0.5 * product.T

    def variances(self, seen: KalmanFilter | None = None) -> np.ndarray:
        """Return their (n,) variances: a priori, or given the sites as a filter has `seen` them."""
        stationary = self.chain.stationary
        weights = transposed(self.scaled)
        if seen is None:
            return sandwich(weights, stationary)[0, 0]

        # First given the sites up to each place.
        neighbors = self._neighbors
        learned = stationary - seen.filtered.take(neighbors.before, 2)
        predicted = stationary - sandwich(neighbors.from_before, learned)
        with_state = times(predicted, self.scaled)

        # Then less what the later sites explain.
        with_next_state = transposed(times(neighbors.to_after, with_state))
        explained = sandwich(with_next_state, seen.information.take(neighbors.after, 2))
        return (times(weights, with_state) - explained)[0, 0]
