"""The exact Matérn 5/2 GP under the default priors, in SciPy alone."""

from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.linalg import cho_solve, cholesky, solve_triangular
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from scipy.special import gammaln

# Starting length scales, in sds of the inputs.
_LENGTHS = (1.0, 0.2, 0.04, 0.008)


class Exact(NamedTuple):
    alpha: float
    rho: float
    sigma: float  # NaN for counts
    log_marginal_likelihood: float
    mean: np.ndarray
    std: np.ndarray


def _matern52(distances: np.ndarray, alpha: float, rho: float) -> np.ndarray:
    z = np.sqrt(5) * distances / rho
    return alpha**2 * (1 + z + z**2 / 3) * np.exp(-z)


def _factor(covariance: np.ndarray, roots: np.ndarray) -> np.ndarray:
    matrix = np.eye(len(roots)) + roots[:, None] * covariance * roots
    return cholesky(matrix, lower=True, check_finite=False)


def _gaussian(covariance: np.ndarray, y: np.ndarray, sigma: float) -> tuple:
    """The log marginal likelihood, K⁻¹ times the mean, √W, and the factor of I + √W K √W."""
    roots = np.full(len(y), 1 / sigma)
    lower = _factor(covariance, roots)
    duals = cho_solve((lower, True), y) / sigma**2
    volume = np.log(np.diag(lower) * sigma * np.sqrt(2 * np.pi)).sum()
    return -y @ duals / 2 - volume, duals, roots, lower


def _poisson(covariance: np.ndarray, y: np.ndarray, level: float) -> tuple:
    """The same by Laplace's method, for log means `level` + f."""
    f = np.log(y + 0.5) - level
    for _ in range(100):
        rates = np.exp(level + f)
        roots = np.sqrt(rates)
        lower = _factor(covariance, roots)
        duals = roots * cho_solve((lower, True), roots * f + (y - rates) / roots)
        step = covariance @ duals - f
        f = f + step / max(np.abs(step).max() / 2, 1)
        if np.abs(step).max() < 1e-7:
            break
    fit = np.sum(y * (level + f) - np.exp(level + f) - gammaln(y + 1))
    return fit - duals @ f / 2 - np.log(np.diag(lower)).sum(), duals, roots, lower


def fit_exactly(x: np.ndarray, y: np.ndarray, counts: bool, new: np.ndarray) -> Exact:
    """The best mode of several starts, and the posterior of the predictor at `new`."""
    x = x.reshape(len(x), -1)
    distances = cdist(x, x)
    unit = np.exp(np.log(x.std(axis=0, ddof=1)).mean())
    level = np.log(y.mean()) if counts else y.mean()
    scale = 1.0 if counts else y.std(ddof=1)
    intercept_variance = ((5 if counts else 10) * scale) ** 2

    def values(u: np.ndarray) -> tuple[float, float, float]:
        sigma = np.nan if counts else scale * (1e-4 + np.exp(u[2]))
        return scale * np.exp(u[0]), unit * np.exp(u[1]), sigma

    def posterior(u: np.ndarray) -> tuple:
        alpha, rho, sigma = values(u)
        covariance = intercept_variance + _matern52(distances, alpha, rho)
        return _poisson(covariance, y, level) if counts else _gaussian(covariance, y - level, sigma)

    def loss(u: np.ndarray) -> float:
        log_prior = stats.t.logpdf(np.exp(u[0]), 4, scale=2) + u[0]
        log_prior += stats.norm.logpdf(u[1], -0.5, 1.5)
        log_prior += 0 if counts else u[2] - np.exp(2 * u[2]) / 2
        return -posterior(u)[0] - log_prior

    bounds = [(-8, 5), (-10, 6)] + [(-14, 1)] * (not counts)
    starts = [np.log([1.0, length, 0.3])[: len(bounds)] for length in _LENGTHS]
    options = {"eps": 1e-5, "ftol": 1e-10}
    modes = [minimize(loss, u, method="L-BFGS-B", bounds=bounds, options=options) for u in starts]
    u = min(modes, key=lambda mode: mode.fun).x
    # With little noise, rounding swamps those differences before the mode is reached.
    simplex = u + 0.05 * np.eye(len(u) + 1, len(u), -1)
    options = {"initial_simplex": simplex, "xatol": 2e-3, "fatol": 1e-3}
    u = minimize(loss, u, method="Nelder-Mead", options=options).x

    alpha, rho, sigma = values(u)
    evidence, duals, roots, lower = posterior(u)
    cross = intercept_variance + _matern52(cdist(x, new.reshape(len(new), -1)), alpha, rho)
    white = solve_triangular(lower, roots[:, None] * cross, lower=True)
    variances = intercept_variance + alpha**2 - np.sum(white**2, axis=0)
    return Exact(alpha, rho, sigma, evidence, level + duals @ cross, np.sqrt(variances))
