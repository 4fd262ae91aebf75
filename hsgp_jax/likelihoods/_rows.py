"""A family at the observed rows, for the fits that run on the host."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import jax
import numpy as np

from .._arrays import Numeric, Params, distinct_rows, namespace, take
from ._family import Derivatives, Family


def winsorized(values: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """The values, clipped to one interdecile range beyond their first and ninth deciles."""
    low, high = np.quantile(values, [0.1, 0.9], weights=weights, method="inverted_cdf")
    return np.clip(values, 2 * low - high, 2 * high - low) if low < high else values


def positive_weights(weight: Numeric, slope: Numeric) -> Numeric:
    """Working weights, raised so that no working response, slope / weight, passes 10⁸."""
    return namespace(weight).maximum(weight, 1e-8 * abs(slope))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RowLikelihood:
    """Each row's log likelihood ℓ, times its weight, as a function of its predictor `eta`.

    `params` holds the family's parameters, among any others.
    """

    family: type[Family] = field(metadata={"static": True})
    y: np.ndarray
    trials: np.ndarray | None = None
    se: np.ndarray | None = None
    weights: np.ndarray | None = None

    def _keywords(self, params: Params) -> Params:
        return self.family._keywords(params, self.trials, self.se)

    def _weighted(self, values: Numeric) -> Numeric:
        return values if self.weights is None else values * self.weights

    def log_prob(self, eta: Numeric, params: Params) -> Numeric:
        """ℓ itself, in NumPy or for JAX to trace."""
        return self._weighted(self.family._density(self.y, eta, **self._keywords(params)))

    def derivatives(self, eta: np.ndarray, params: Params) -> Derivatives:
        unweighted = self.family._derivatives(self.y, eta, **self._keywords(params))
        return Derivatives(*map(self._weighted, unweighted))

    def slope(self, eta: np.ndarray, params: Params) -> np.ndarray:
        """ℓ′ alone, for a sampler."""
        return self._weighted(self.family._slope(self.y, eta, **self._keywords(params)))

    def curvature(self, eta: np.ndarray, params: Params, derivatives: Derivatives) -> np.ndarray:
        """-ℓ″ itself, whatever the weight of the `derivatives` at `eta` is."""
        exact = self.family._curvature(self.y, eta, **self._keywords(params))
        return derivatives.weight if exact is None else self._weighted(exact)

    def precisions(self, derivatives: Derivatives) -> np.ndarray:
        """The weights of a working Gaussian. A row that curves the wrong way counts as flat."""
        if self.family._link == "identity":
            return derivatives.weight
        return positive_weights(derivatives.weight, derivatives.slope) + 1e-100

    def reach(self, eta: np.ndarray, params: Params) -> Numeric:
        """How far from `eta` a working Gaussian can be trusted."""
        return self.family._reach(self.y, eta, **self._keywords(params))

    def residuals(self, eta: np.ndarray, params: Params) -> np.ndarray:
        """Standardized, for a row of the mean weight."""
        residuals = self.family._residuals(self.y, eta, **self._keywords(params))
        weights = self.weights
        return residuals if weights is None else residuals * np.sqrt(weights / weights.mean())

    def saturated(self) -> np.ndarray:
        """A predictor near each response, to start from."""
        if self.family._link != "identity":
            return self.family._saturated(self.y, self.trials)
        return winsorized(self.y, self.weights) if self.family._robust else self.y

    @cached_property
    def _constants(self) -> Callable[..., np.ndarray]:
        """Counts repeat, so each distinct one is worked out once."""
        columns = [self.y] if self.trials is None else [self.y, self.trials]
        examples, index = distinct_rows(columns, len(self.y))
        family = self.family
        (y, trials) = take((self.y, self.trials), examples)
        eta = family._saturated(y, trials)

        @lru_cache(maxsize=3)
        def at(*values: float) -> np.ndarray:
            params = dict(zip(family._names, np.array(values), strict=True))
            keywords = family._keywords(params, trials)
            with jax.enable_x64(True):
                whole = np.asarray(family._density(y, eta, **keywords))
            return self._weighted((whole - family._derivatives(y, eta, **keywords).terms)[index])

        return at

    def constants(self, params: Params) -> np.ndarray:
        """What the `terms` of `derivatives` lack of ℓ."""
        if not (self.family._discrete or self.family._partial_terms):
            return np.zeros(1)
        return self._constants(*(float(params[name]) for name in self.family._names))

    def tilted(
        self,
        params: Params,
        mean: np.ndarray,
        variance: np.ndarray,
        near: tuple[np.ndarray, np.ndarray],
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The log mass, the mean and the variance of exp(ℓ) times a normal density, for each row.

        The product is `near` a normal with the given mean and variance, where the nodes are put.
        """
        weight = 1.0 if self.weights is None else self.weights
        if known := self.family._tilted(self.y, mean, variance, weight, **self._keywords(params)):
            return known
        (center, width) = near
        total = np.full(len(mean), -np.inf)
        if (widest := np.sqrt(width.max(initial=0))) > 1:
            # A likelihood may fall within one unit, which Gauss's nodes would step over.
            nodes = np.linspace(-7, 7, int(min(16 * widest + 17, 400)))
            masses = np.exp(-(nodes**2) / 2)
        else:
            count = 3 if np.all((width > 0.98 * variance) & (width < 0.05)) else 20
            nodes, masses = np.polynomial.hermite_e.hermegauss(count)
        first, second = np.zeros((2, len(mean)))
        for node, mass in zip(nodes, masses / masses.sum(), strict=True):
            eta = center + node * np.sqrt(width)
            ratio = (node**2 - (eta - mean) ** 2 / variance + np.log(width / variance)) / 2
            log = np.fmax(self.derivatives(eta, params).terms + ratio + np.log(mass), -1e300)
            share = np.exp(log - (total := np.logaddexp(total, log)))
            first = first + share * (node - first)
            second = second + share * (node**2 - second)
        moments = center + first * np.sqrt(width), np.maximum(second - first**2, 1e-3) * width
        return total + self.constants(params), *moments
