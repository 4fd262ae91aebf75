"""A whole fit of the exact Matérn 5/2 GP under the default priors, as `fit_map` should find it.

The model is y ~ Normal(η, σ) or y ~ Poisson(exp η), with η = intercept + f(x). The intercept and f
are integrated out: exactly for Gaussian noise, and by Laplace's method for counts (algorithms 2.1
and 3.1 of Rasmussen and Williams 2006). SciPy then maximizes

    log p(y | u) + log p(u),    u = (log α/s_y, log ρ/s_x, log(σ/s_y - 0.0001)),

where s_y and s_x are the scales of docs/priors.md. Counts have no σ.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.linalg import cho_solve, cholesky, solve_triangular
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from scipy.special import gammaln

# Numbers of the default priors, in units of s_y. They are repeated here, and not imported, so that
# a change in the library's shows.
_GAUSSIAN_INTERCEPT_SD = 10
_COUNT_INTERCEPT_SD = 5
_LEAST_SIGMA = 1e-4

# The posterior can have a mode at a long ρ and another at a short one, so searches start at each of
# these, in units of s_x.
_STARTING_LENGTH_SCALES = (1.0, 0.2, 0.04, 0.008)
# Every search starts with some noise, but most of the variance in f. In units of s_y.
_STARTING_SIGMA = 0.3
# Limits of each entry of u, which keep a line search where the matrices can be factored.
_BOUNDS = [(-8, 5), (-10, 6), (-14, 1)]
# The side of the first simplex, in u. It is small since that search starts next to the mode.
_SIMPLEX_SIDE = 0.05

# Newton's method for counts takes far fewer steps than this.
_MAX_NEWTON_STEPS = 100
# A whole step can overshoot under the log link, so no log mean moves by more than this at once.
_LARGEST_NEWTON_MOVE = 2
# Tight, because the gradient in u comes from differences of the result.
_NEWTON_TOLERANCE = 1e-7


class ExactFit(NamedTuple):
    """The mode of the hyperparameters, and the posterior of η there.

    Attributes:
        alpha: the kernel's standard deviation.
        rho: its length scale, which all inputs share.
        sigma: the sd of the noise, or NaN for counts.
        log_marginal_likelihood: log p(y | alpha, rho, sigma).
        mean: (k,), at the new inputs.
        std: (k,), at the new inputs.
    """

    alpha: float
    rho: float
    sigma: float
    log_marginal_likelihood: float
    mean: np.ndarray
    std: np.ndarray


class _Conditional(NamedTuple):
    """The posterior at the rows for one prior covariance K, with W the rows' precisions.

    Attributes:
        log_marginal_likelihood: log p(y | K).
        duals: (n,), K⁻¹ times the posterior mean.
        root_precision: (n,), √W.
        lower: (n, n), the Cholesky factor of I + √W K √W.
    """

    log_marginal_likelihood: float
    duals: np.ndarray
    root_precision: np.ndarray
    lower: np.ndarray


def fit_exactly(x: np.ndarray, y: np.ndarray, counts: bool, new: np.ndarray) -> ExactFit:
    """Fit the rows, and predict η at `new`.

    Args:
        x: the inputs, (n,) or (n, D).
        y: the responses, (n,).
        counts: whether they are Poisson counts, and not Gaussian.
        new: the inputs to predict at, (k,) or (k, D).
    """
    x = x.reshape(len(x), -1)
    new = new.reshape(len(new), -1)
    distances = cdist(x, x)
    # The geometric mean of the inputs' sds, since one ρ serves them all.
    x_scale = np.exp(np.log(x.std(axis=0, ddof=1)).mean())

    if counts:
        level = np.log(y.mean())
        y_scale = 1.0
        intercept_variance = _COUNT_INTERCEPT_SD**2
    else:
        level = y.mean()
        y_scale = y.std(ddof=1)
        intercept_variance = (_GAUSSIAN_INTERCEPT_SD * y_scale) ** 2

    def hyperparameters(u: np.ndarray) -> tuple[float, float, float]:
        alpha = y_scale * np.exp(u[0])
        rho = x_scale * np.exp(u[1])
        sigma = np.nan if counts else y_scale * (_LEAST_SIGMA + np.exp(u[2]))
        return alpha, rho, sigma

    def condition(u: np.ndarray) -> _Conditional:
        alpha, rho, sigma = hyperparameters(u)
        covariance = intercept_variance + _matern52(distances, alpha, rho)
        if counts:
            return _condition_on_counts(covariance, y, level)
        return _condition_on_gaussian(covariance, y - level, sigma)

    def loss(u: np.ndarray) -> float:
        return -condition(u).log_marginal_likelihood - _log_prior(u, counts)

    mode = _find_mode(loss, size=2 if counts else 3)
    alpha, rho, sigma = hyperparameters(mode)
    posterior = condition(mode)

    cross = intercept_variance + _matern52(cdist(x, new), alpha, rho)
    mean = level + posterior.duals @ cross
    scaled_cross = posterior.root_precision[:, None] * cross
    whitened = solve_triangular(posterior.lower, scaled_cross, lower=True)
    variance = intercept_variance + alpha**2 - np.sum(whitened**2, axis=0)
    return ExactFit(alpha, rho, sigma, posterior.log_marginal_likelihood, mean, np.sqrt(variance))


def _matern52(distances: np.ndarray, alpha: float, rho: float) -> np.ndarray:
    z = np.sqrt(5) * distances / rho
    return alpha**2 * (1 + z + z**2 / 3) * np.exp(-z)


def _log_prior(u: np.ndarray, counts: bool) -> float:
    """The default priors as a density of u, with their Jacobians, up to a constant."""
    of_alpha = stats.t.logpdf(np.exp(u[0]), 4, scale=2) + u[0]
    of_rho = stats.norm.logpdf(u[1], -0.5, 1.5)
    if counts:
        return of_alpha + of_rho
    of_sigma = u[2] - np.exp(2 * u[2]) / 2
    return of_alpha + of_rho + of_sigma


def _find_mode(loss: Callable[[np.ndarray], float], size: int) -> np.ndarray:
    """The u of `size` entries with the least loss: the best of several searches, then polished."""
    searches = []
    for length_scale in _STARTING_LENGTH_SCALES:
        start = np.log([1.0, length_scale, _STARTING_SIGMA])[:size]
        options = {"eps": 1e-5, "ftol": 1e-10}
        search = minimize(loss, start, method="L-BFGS-B", bounds=_BOUNDS[:size], options=options)
        searches.append(search)
    best = min(searches, key=lambda search: search.fun).x

    # With little noise, rounding swamps L-BFGS's numerical gradient before the mode is reached.
    simplex = best + _SIMPLEX_SIDE * np.eye(size + 1, size, -1)
    options = {"initial_simplex": simplex, "xatol": 2e-3, "fatol": 1e-3}
    return minimize(loss, best, method="Nelder-Mead", options=options).x


def _factor(covariance: np.ndarray, root_precision: np.ndarray) -> np.ndarray:
    """The lower Cholesky factor of I + √W K √W."""
    scaled = root_precision[:, None] * covariance * root_precision
    return cholesky(np.eye(len(scaled)) + scaled, lower=True, check_finite=False)


def _condition_on_gaussian(covariance: np.ndarray, y: np.ndarray, sigma: float) -> _Conditional:
    """The exact posterior, for responses whose prior mean is zero."""
    root_precision = np.full(len(y), 1 / sigma)
    lower = _factor(covariance, root_precision)
    duals = cho_solve((lower, True), y) / sigma**2

    log_normalizer = np.log(np.diag(lower) * sigma * np.sqrt(2 * np.pi)).sum()
    log_marginal_likelihood = -y @ duals / 2 - log_normalizer
    return _Conditional(log_marginal_likelihood, duals, root_precision, lower)


def _condition_on_counts(covariance: np.ndarray, y: np.ndarray, level: float) -> _Conditional:
    """Laplace's approximation, for Poisson counts whose log means are `level` + f."""
    f = np.log(y + 0.5) - level
    for _ in range(_MAX_NEWTON_STEPS):
        rates = np.exp(level + f)
        root_precision = np.sqrt(rates)
        lower = _factor(covariance, root_precision)
        scaled_targets = root_precision * f + (y - rates) / root_precision
        duals = root_precision * cho_solve((lower, True), scaled_targets)

        step = covariance @ duals - f
        largest_move = np.abs(step).max()
        f = f + step / max(largest_move / _LARGEST_NEWTON_MOVE, 1)
        if largest_move < _NEWTON_TOLERANCE:
            break

    log_likelihood = np.sum(y * (level + f) - np.exp(level + f) - gammaln(y + 1))
    half_log_determinant = np.log(np.diag(lower)).sum()
    log_marginal_likelihood = log_likelihood - duals @ f / 2 - half_log_determinant
    return _Conditional(log_marginal_likelihood, duals, root_precision, lower)
