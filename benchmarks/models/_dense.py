"""A dense Gaussian process in NumPy and SciPy, which shares no code with the library.

Gaussian noise is exact. Counts take their marginal likelihood from Laplace's method, as the library
defines it, and all else from expectation propagation, which is near exact for these likelihoods.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.linalg import cho_factor, cho_solve
from scipy.special import logsumexp

Table = dict[str, np.ndarray]
# The correlation at the distance r, minus its derivative over r, and the derivative's variance.
CORRELATIONS: dict[str, tuple[Callable, Callable | None, float]] = {
    "se": (lambda r: np.exp(-(r**2) / 2), lambda r: np.exp(-(r**2) / 2), 1.0),
    "matern12": (lambda r: np.exp(-r), None, np.inf),
    "matern32": (
        lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r),
        lambda r: 3 * np.exp(-(3**0.5) * r),
        3.0,
    ),
    "matern52": (
        lambda r: (1 + 5**0.5 * r + 5 * r**2 / 3) * np.exp(-(5**0.5) * r),
        lambda r: 5 / 3 * (1 + 5**0.5 * r) * np.exp(-(5**0.5) * r),
        5 / 3,
    ),
}
COEFFICIENT_SD = 5.0


class Term(NamedTuple):
    """α² · correlation over `inputs` · that of the levels of g; or else a coefficient."""

    label: str
    inputs: tuple[str, ...] = ()
    levels: str = ""  # "same" or "zero-sum"
    column: str = ""  # of a coefficient; "one" for the intercept

    def covariance(
        self, kernel: str, params: dict, a: Table, b: Table, slope: int = 0
    ) -> np.ndarray:
        """With `slope`, a is differentiated in x; with 2, the variance of that, on the diagonal."""
        if self.column:
            return COEFFICIENT_SD**2 * np.outer(a[self.column], b[self.column]) * (not slope)
        total = np.full((len(a["g"]), len(b["g"])), params[f"{self.label}.alpha"] ** 2)
        if self.levels:
            other = 1 / (1 - len(np.unique(a["levels"]))) if self.levels == "zero-sum" else 0.0
            total *= np.where(a["g"][:, None] == b["g"], 1.0, other)
        if not self.inputs or (slope and "x" not in self.inputs):
            return total * (not slope)
        rho = np.broadcast_to(params[f"{self.label}.rho"], len(self.inputs))
        apart = [(a[name][:, None] - b[name]) / r for name, r in zip(self.inputs, rho, strict=True)]
        r, (value, falling, variance) = np.sqrt(sum(d**2 for d in apart)), CORRELATIONS[kernel]
        if slope == 2:
            return total * variance / rho[0] ** 2
        return total * (-falling(r) * apart[0] / rho[0] if slope else value(r))


def log_density(likelihood: str, data: Table, eta: np.ndarray, params: dict) -> np.ndarray:
    """Of each row, unweighted. `eta` may have leading axes."""
    y, h = data["y"], np.exp(np.clip(eta + data["offset"], -60, 60))
    if likelihood == "gaussian":
        return stats.norm.logpdf(y, eta + data["offset"], params["sigma"])
    if likelihood == "binomial":
        ways = stats.binom.logpmf(y, data["trials"], 0.5) + data["trials"] * np.log(2)
        return ways + y * np.log(h) - data["trials"] * np.log1p(h)
    if likelihood == "poisson":
        return stats.poisson.logpmf(y, 1.0) + 1 + y * np.log(h) - h
    phi = params["phi"]
    ways = stats.nbinom.logpmf(y, phi, 0.5) + (y + phi) * np.log(2)
    return ways + y * np.log(h / phi) - (y + phi) * np.log1p(h / phi)


class Posterior:
    """Given the hyperparameters, by a Gaussian site for each row: a value and its precision."""

    def __init__(self, prior: np.ndarray, likelihood: str, data: Table, params: dict) -> None:
        self._prior, weights = prior, data["w"]
        self._density = lambda eta: log_density(likelihood, data, eta, params)
        if likelihood == "gaussian":
            self._set(data["y"] - data["offset"], weights / params["sigma"] ** 2)
            self.log_marginal_likelihood = self._evidence(weights)
            mean, variance = self._cavity
            self.held_out, self.importance = (
                stats.norm.logpdf(self._values, mean, np.sqrt(variance + noise))
                for noise in (params["sigma"] ** 2, 1 / self._precision)
            )
            self.importance += self._excess(self._values, weights)
            return
        self._find_mode(weights)
        self.log_marginal_likelihood = self._evidence(weights)
        self._propagate(weights)

    def _set(self, values: np.ndarray, precision: np.ndarray) -> None:
        self._values, self._precision = values, precision
        self._factor = cho_factor(self._prior + np.diag(1 / precision))
        self._duals = cho_solve(self._factor, values)
        self._mean = values - self._duals / precision

    @property
    def _cavity(self) -> tuple[np.ndarray, np.ndarray]:
        diagonal = np.diag(cho_solve(self._factor, np.eye(len(self._values))))
        return self._values - self._duals / diagonal, 1 / diagonal - 1 / self._precision

    def _excess(self, eta: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The weighted log likelihood over the log of the site."""
        site = stats.norm.logpdf(self._values, eta, self._precision**-0.5)
        return weights * self._density(eta) - site

    def _evidence(self, weights: np.ndarray) -> float:
        sites = self._values @ self._duals + len(weights) * np.log(2 * np.pi)
        sites = -sites / 2 - np.log(np.diag(self._factor[0])).sum()
        return float(sites + self._excess(self._mean, weights).sum())

    def _find_mode(self, weights: np.ndarray, h: float = 1e-3) -> None:
        eta = np.zeros(len(weights))
        for _ in range(200):
            down, middle, up = weights * self._density(eta + h * np.arange(-1, 2)[:, None])
            precision = np.maximum((2 * middle - up - down) / h**2, 1e-7)
            self._set(eta + (up - down) / (2 * h) / precision, precision)
            if (move := np.abs(self._mean - eta).max()) < 1e-4:
                return
            eta = eta + (self._mean - eta) / max(move, 1)
        raise RuntimeError("The dense search for the mode did not converge.")

    def _propagate(self, weights: np.ndarray) -> None:
        nodes = np.linspace(-8, 8, 161)[:, None]
        for _ in range(200):
            mean, variance = self._cavity
            sd = (1 / variance + self._precision) ** -0.5
            eta = self._mean + sd * nodes
            cavity = stats.norm.logpdf(eta, mean, np.sqrt(variance)) + np.log(0.1 * sd)
            logs = cavity + weights * (density := self._density(eta))
            self.importance, self.held_out = logsumexp(logs, 0), logsumexp(cavity + density, 0)
            shares = np.exp(logs - self.importance)
            first = np.sum(shares * eta, axis=0)
            second = np.sum(shares * (eta - first) ** 2, axis=0)
            if np.max(np.abs(first - self._mean) / sd + np.abs(second / sd**2 - 1)) < 5e-3:
                return
            precision = np.maximum(1 / second - 1 / variance, 1e-7)
            pull = first * precision + (first - mean) / variance
            precision = (precision + self._precision) / 2
            self._set((pull + self._values * self._precision) / 2 / precision, precision)
        raise RuntimeError("Expectation propagation did not converge.")

    def moments(self, cross: np.ndarray, prior: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the covariance of values whose `prior` and `cross` covariances are given."""
        return cross @ self._duals, prior - cross @ cho_solve(self._factor, cross.T)
