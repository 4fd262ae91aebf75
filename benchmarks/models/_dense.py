"""A dense Gaussian process in NumPy and SciPy, which shares no code with the library.

Gaussian noise is exact, and Student's t is sampled. The others take their marginal likelihood from
Laplace's method, as the library defines it, and all else from expectation propagation, which is
near exact for them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.linalg import cho_factor, cho_solve, lapack
from scipy.special import logsumexp

from ._likelihoods import Table, log_density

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
_DAMPING = 0.7
_SWEEPS = 600
_THINNING = 4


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
        r = np.sqrt(sum(d**2 for d in apart))
        (value, falling, variance) = CORRELATIONS[kernel]
        if slope == 2:
            return total * variance / rho[0] ** 2
        return total * (-falling(r) * apart[0] / rho[0] if slope else value(r))


class Posterior:
    """Given the hyperparameters, by a Gaussian site for each row: a value and its precision."""

    def __init__(self, prior: np.ndarray, likelihood: str, data: Table, params: dict) -> None:
        self._prior = prior
        weights = data["w"]
        self._density = log_density(likelihood, data, params)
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
        self._values = values
        self._precision = precision
        self._factor = cho_factor(self._prior + np.diag(1 / precision))
        self._duals = cho_solve(self._factor, values)
        self._mean = values - self._duals / precision

    @property
    def _cavity(self) -> tuple[np.ndarray, np.ndarray]:
        diagonal = np.diag(lapack.dpotri(self._factor[0])[0])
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
            self.importance = logsumexp(logs, 0)
            self.held_out = logsumexp(cavity + density, 0)
            shares = np.exp(logs - self.importance)
            first = np.sum(shares * eta, axis=0)
            second = np.sum(shares * (eta - first) ** 2, axis=0)
            # Moves that are tiny on each row add up in the level, which is known far better.
            moves = (first - self._mean) / sd**2
            joint = moves @ (weighted := self._prior @ moves)
            joint -= weighted @ cho_solve(self._factor, weighted)
            # A row that would widen the posterior counts as flat.
            precision = np.maximum(1 / second - 1 / variance, 1e-7)
            change = np.abs(moves) * sd + np.abs(precision - self._precision) * sd**2
            if joint < 0.02**2 and change.max() < 5e-3:
                return
            pull = first * precision + (first - mean) / variance
            pull = _DAMPING * pull + (1 - _DAMPING) * self._values * self._precision
            precision = _DAMPING * precision + (1 - _DAMPING) * self._precision
            self._set(pull / precision, precision)
        raise RuntimeError("Expectation propagation did not converge.")

    def moments(self, cross: np.ndarray, prior: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the covariance of values whose `prior` and `cross` covariances are given."""
        return cross @ self._duals, prior - cross @ cho_solve(self._factor, cross.T)


class Sampled:
    """Student's t, by Gibbs's sampler: given a precision for each row, the noise is Gaussian.

    Each precision is also integrated out given the others, by quadrature. What that changes has a
    mean of zero, and adding it up over the rows takes most of the noise from the moments.
    """

    log_marginal_likelihood = None

    def __init__(self, prior: np.ndarray, data: Table, params: dict) -> None:
        self._y = data["y"] - data["offset"]
        self._weights = data["w"]
        self._sigma = params["sigma"]
        self._density = log_density("student_t", data, params)
        rng = np.random.default_rng(0)
        n = len(prior)
        (values, vectors) = np.linalg.eigh(prior)
        unit = params["nu"] * params["sigma"] ** 2
        shape = data["w"] * (params["nu"] + 1) / 2
        root = vectors * np.sqrt(np.abs(values))
        precision = 2 * shape / unit
        kept = []
        # All is kept as responses for one factor, since an inverse would lose the level's digits.
        self._noise = 1 / precision
        self._spread = np.zeros((n, n))
        self._factor = cho_factor(prior + np.diag(self._noise))
        for sweep in range(-_SWEEPS // 10, _SWEEPS):
            factor = cho_factor(prior + np.diag(1 / precision), check_finite=False)
            if sweep >= 0 and sweep % _THINNING == 0:
                kept.append(self._integrate(factor, precision))
            f = root @ rng.normal(size=n)
            noise = rng.normal(size=n) / np.sqrt(precision)
            f += prior @ cho_solve(factor, self._y - f - noise, check_finite=False)
            precision = 2 * rng.gamma(shape) / (unit + (self._y - f) ** 2)
        values, moves, once, weighted = np.swapaxes(kept, 0, 1)
        self._values = np.mean(values + moves, axis=0)
        values = values - self._values
        self._spread = (self._spread + values.T @ (values + moves) + moves.T @ values) / len(kept)
        self.importance = np.log(len(kept)) - logsumexp(-weighted, 0)
        self.held_out = logsumexp(once - weighted, 0) - logsumexp(-weighted, 0)

    def _integrate(self, factor: tuple, precision: np.ndarray) -> list[np.ndarray]:
        """The responses, their change, and each row's held-out density, plain and weighted."""
        inverse = np.triu(lapack.dpotri(factor[0])[0])
        inverse += np.triu(inverse, 1).T
        duals = inverse @ self._y
        diagonal = np.diag(inverse)
        mean = self._y - duals / diagonal
        variance = 1 / diagonal - 1 / precision
        # The product of that normal and the row's density may have a mode at the center of each. So
        # each has a grid, and at any point the finer one takes most of the weight.
        steps = np.linspace(-8, 8, 81)[:, None]
        sd = np.sqrt(variance)
        eta = np.array([mean + sd * steps, self._y + self._sigma * np.sinh(steps)])
        even = 0.2 * sd
        stretched = 0.2 * np.hypot(self._sigma, eta - self._y)
        finer = even**4 * (stretched < 0.2 * self._sigma * np.cosh(8.1))
        finer = finer / (finer + stretched**4 * (np.abs(eta - mean) < 8.1 * sd))
        widths = np.vstack([even * (1 - finer[0]), (stretched * finer)[1]])
        eta = np.vstack(eta)
        cavity = stats.norm.logpdf(eta, mean, sd) + np.log(widths + 1e-300)
        density = self._density(eta)
        once, weighted = (logsumexp(cavity + w * density, 0) for w in (1, self._weights))
        shares = np.exp(cavity + self._weights * density - weighted)
        own = variance * diagonal
        apart = eta - (self._y - duals / precision)
        first, second = (np.sum(shares * apart**k, axis=0) for k in (1, 2))
        less = self._noise - 1 / precision
        carry = np.eye(len(less)) + less[:, None] * inverse
        self._spread += (carry * ((second - own / precision) / own**2)) @ carry.T - carry * less
        return [self._y + less * duals, carry @ (first / own), once, weighted]

    def moments(self, cross: np.ndarray, prior: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gain = cho_solve(self._factor, cross.T).T
        return gain @ self._values, prior - gain @ cross.T + gain @ self._spread @ gain.T
