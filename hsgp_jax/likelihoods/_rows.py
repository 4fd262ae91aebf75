"""A family at the observed rows, for the fits that run on the host.

Those fits replace a row's log likelihood ℓ by a working Gaussian, which has the slope and the
curvature of ℓ at one value of the predictor. Its working residual is the slope over the curvature.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import jax
import numpy as np

from .._arrays import Numeric, Params, distinct_rows, namespace, take
from ._family import Derivatives, Family
from ._special import TINY_DIVISOR

# The least weight, as a share of the slope, so that no working residual passes 10⁸.
_MIN_WEIGHT_OVER_SLOPE = 1e-8

# Evenly spaced nodes reach this many sds to either side. A normal tail is 10⁻¹² there.
_EVEN_GRID_SDS = 7
# Each node of a quadrature costs a pass over the rows, so an even grid has at most this many.
_MAX_EVEN_NODES = 400
# The nodes of the Gauss-Hermite rule. They trade passes over the rows against its accuracy.
_HERMITE_NODES = 20
# The nodes that suffice where the likelihood is almost flat over the normal density.
_FEW_HERMITE_NODES = 3
# A tilted variance is at least this share of the nodes' own, even if one node has all the mass.
_MIN_VARIANCE_SHARE = 1e-3


def winsorized(values: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """Return the values, clipped to one interdecile range beyond their first and ninth deciles."""
    low, high = np.quantile(values, [0.1, 0.9], weights=weights, method="inverted_cdf")
    if low < high:
        return np.clip(values, 2 * low - high, 2 * high - low)
    return values


def positive_weights(weight: Numeric, slope: Numeric) -> Numeric:
    """Return the working weights, raised so that no working residual is extreme."""
    floor = _MIN_WEIGHT_OVER_SLOPE * abs(slope)
    return namespace(weight).maximum(weight, floor)


def _normal_quadrature(width: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return standard normal nodes, and masses that sum to 1, for `RowLikelihood.tilted`.

    `variance` is that of each row's normal density, and `width` roughly that of the product.
    """
    widest_sd = np.sqrt(width.max(initial=0))
    if widest_sd > 1:
        # A likelihood may fall within one unit, which Gauss's nodes would step over.
        count = int(min(16 * widest_sd + 17, _MAX_EVEN_NODES))
        nodes = np.linspace(-_EVEN_GRID_SDS, _EVEN_GRID_SDS, count)
        masses = np.exp(-(nodes**2) / 2)
    else:
        is_almost_flat = np.all((width > 0.98 * variance) & (width < 0.05))
        count = _FEW_HERMITE_NODES if is_almost_flat else _HERMITE_NODES
        nodes, masses = np.polynomial.hermite_e.hermegauss(count)
    return nodes, masses / masses.sum()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RowLikelihood:
    """Each row's log likelihood ℓ, times its weight, as a function of its predictor `eta`.

    Every array has an entry for each row, (n,). Each method's `params` holds the family's
    parameters, among any others.
    """

    family: type[Family] = field(metadata={"static": True})
    y: np.ndarray
    trials: np.ndarray | None = None
    se: np.ndarray | None = None
    weights: np.ndarray | None = None

    def _keywords(self, params: Params) -> Params:
        return self.family._keywords(params, self.trials, self.se)

    def _weighted(self, values: Numeric) -> Numeric:
        if self.weights is None:
            return values
        return values * self.weights

    def log_prob(self, eta: Numeric, params: Params) -> Numeric:
        """Return ℓ itself, in NumPy or for JAX to trace."""
        unweighted = self.family._density(self.y, eta, **self._keywords(params))
        return self._weighted(unweighted)

    def derivatives(self, eta: np.ndarray, params: Params) -> Derivatives:
        """Return ℓ, but for its `constants`, and its first three derivatives."""
        unweighted = self.family._derivatives(self.y, eta, **self._keywords(params))
        return Derivatives(*map(self._weighted, unweighted))

    def slope(self, eta: np.ndarray, params: Params) -> np.ndarray:
        """Return ℓ′ alone, for a sampler."""
        unweighted = self.family._slope(self.y, eta, **self._keywords(params))
        return self._weighted(unweighted)

    def curvature(self, eta: np.ndarray, params: Params, derivatives: Derivatives) -> np.ndarray:
        """Return -ℓ″ itself, whatever the weight of the `derivatives` at `eta` is."""
        unweighted = self.family._curvature(self.y, eta, **self._keywords(params))
        if unweighted is None:
            return derivatives.weight
        return self._weighted(unweighted)

    def precisions(self, derivatives: Derivatives) -> np.ndarray:
        """Return a working Gaussian's weights. A row that curves the wrong way counts as flat."""
        if self.family._link == "identity":
            return derivatives.weight
        # The slope and the curvature may both have underflowed.
        return positive_weights(derivatives.weight, derivatives.slope) + TINY_DIVISOR

    def reach(self, eta: np.ndarray, params: Params) -> Numeric:
        """Return how far from `eta` a working Gaussian can be trusted."""
        return self.family._reach(self.y, eta, **self._keywords(params))

    def residuals(self, eta: np.ndarray, params: Params) -> np.ndarray:
        """Return residuals whose variance is 1 for a row of the mean weight."""
        residuals = self.family._residuals(self.y, eta, **self._keywords(params))
        if self.weights is None:
            return residuals
        return residuals * np.sqrt(self.weights / self.weights.mean())

    def saturated(self) -> np.ndarray:
        """Return a predictor near each response, to start from."""
        if self.family._link != "identity":
            return self.family._saturated(self.y, self.trials)
        if self.family._robust:
            return winsorized(self.y, self.weights)
        return self.y

    @cached_property
    def _constants(self) -> Callable[..., np.ndarray]:
        """`constants` as a cached function of the values of the family's parameters."""
        family = self.family

        # Counts repeat, so each distinct one is worked out once.
        columns = [self.y] if self.trials is None else [self.y, self.trials]
        examples, example_of_row = distinct_rows(columns, len(self.y))
        y, trials = take((self.y, self.trials), examples)
        eta = family._saturated(y, trials)

        @lru_cache(maxsize=3)
        def constants_at(*values: float) -> np.ndarray:
            params = dict(zip(family._names, np.array(values), strict=True))
            keywords = family._keywords(params, trials)
            with jax.enable_x64(True):
                density = np.asarray(family._density(y, eta, **keywords))
            lacking = density - family._derivatives(y, eta, **keywords).terms
            return self._weighted(lacking[example_of_row])

        return constants_at

    def constants(self, params: Params) -> np.ndarray:
        """Return what the `terms` of `derivatives` lack of ℓ: (n,), or one zero if nothing."""
        if not (self.family._discrete or self.family._partial_terms):
            return np.zeros(1)
        values = [float(params[name]) for name in self.family._names]
        return self._constants(*values)

    def tilted(
        self,
        params: Params,
        mean: np.ndarray,
        variance: np.ndarray,
        near: tuple[np.ndarray, np.ndarray],
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each row's log mass, mean and variance of exp(ℓ) times a normal density.

        That density has the given `mean` and `variance`. `near` is roughly the mean and the
        variance of the product, and places the nodes of the quadrature.
        """
        weight = 1.0 if self.weights is None else self.weights
        moments = self.family._tilted(self.y, mean, variance, weight, **self._keywords(params))
        if moments is not None:
            return moments

        center, width = near
        nodes, masses = _normal_quadrature(width, variance)

        # Running moments of the nodes, so that no array holds every node of every row.
        log_mass = np.full(len(mean), -np.inf)
        mean_node = np.zeros(len(mean))
        mean_square_node = np.zeros(len(mean))
        for node, mass in zip(nodes, masses, strict=True):
            eta = center + node * np.sqrt(width)
            # The given normal density over that of the nodes.
            log_ratio = (node**2 - (eta - mean) ** 2 / variance + np.log(width / variance)) / 2
            log_term = self.derivatives(eta, params).terms + log_ratio + np.log(mass)
            # A term that has overflowed counts for nothing.
            log_term = np.fmax(log_term, -1e300)

            log_mass = np.logaddexp(log_mass, log_term)
            share = np.exp(log_term - log_mass)
            mean_node += share * (node - mean_node)
            mean_square_node += share * (node**2 - mean_square_node)

        node_variance = np.maximum(mean_square_node - mean_node**2, _MIN_VARIANCE_SHARE)
        tilted_mean = center + mean_node * np.sqrt(width)
        return log_mass + self.constants(params), tilted_mean, node_variance * width
