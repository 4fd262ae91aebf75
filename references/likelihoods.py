"""The log density of each built-in likelihood, and draws from it.

Names and parameters are those of docs/fitting.md. A table of data has the columns "y", "offset",
"trials" and "w", the weights.
"""

from collections.abc import Callable

import numpy as np
from scipy import stats
from scipy.special import betaln, expit, gammaln, logsumexp

Table = dict[str, np.ndarray]
# From an array whose last axis is the rows, to each row's log density in the same shape.
LogDensity = Callable[[np.ndarray], np.ndarray]

# Quadrature visits far tails, where exp η would overflow in a density or round to 0.
_LARGEST_ETA = 30
# Terms of Tweedie's series beyond twice the likeliest number of amounts, where they are negligible.
_SPARE_TWEEDIE_TERMS = 40
# A beta draw can round to 0 or 1, which is outside the support.
_BETA_MARGIN = 1e-12

# The lowest and the highest log10 of each parameter in a simulation, from little noise to much.
_LOG10_RANGES = {
    "gaussian": {"sigma": (-2.5, 0.3)},
    "student_t": {"sigma": (-2.0, 0.3), "nu": (0.45, 1.2)},
    "negative_binomial": {"phi": (0.3, 1.5)},
    "beta_binomial": {"gamma": (-1.7, -0.5)},
    "gamma": {"shape": (0.0, 2.0)},
    "beta": {"phi": (0.8, 2.3)},
    "tweedie": {"phi": (-0.7, 0.5), "power": (0.08, 0.25)},
}


def log_density(likelihood: str, data: Table, params: dict) -> LogDensity:
    """log p(y | η + offset) of each row, unweighted, as a function of η."""
    y = data["y"]
    offset = data["offset"]
    if likelihood == "gaussian":
        return lambda eta: stats.norm.logpdf(y, eta + offset, params["sigma"])
    if likelihood == "student_t":
        return lambda eta: stats.t.logpdf(y, params["nu"], eta + offset, params["sigma"])

    density_of_exp_eta = _log_density_of_exp_eta(likelihood, y, data["trials"], params)

    def density(eta: np.ndarray) -> np.ndarray:
        bounded = np.clip(eta + offset, -_LARGEST_ETA, _LARGEST_ETA)
        return density_of_exp_eta(np.exp(bounded))

    return density


def _log_density_of_exp_eta(
    likelihood: str, y: np.ndarray, trials: np.ndarray, params: dict
) -> LogDensity:
    """The log density as a function of exp η: the mean under a log link, the odds under a logit."""
    match likelihood:
        case "poisson":
            return lambda mean: y * np.log(mean) - mean - gammaln(y + 1)
        case "negative_binomial":
            return _negative_binomial(y, params["phi"])
        case "binomial":
            log_ways = _log_binomial_coefficient(trials, y)
            return lambda odds: log_ways + y * np.log(odds) - trials * np.log1p(odds)
        case "beta_binomial":
            return _beta_binomial(y, trials, params["gamma"])
        case "gamma":
            shape = params["shape"]
            return lambda mean: stats.gamma.logpdf(y, shape, scale=mean / shape)
        case "beta":
            phi = params["phi"]
            return lambda odds: stats.beta.logpdf(y, phi * odds / (1 + odds), phi / (1 + odds))
        case "tweedie":
            return _tweedie(y, params["phi"], params["power"])
    raise ValueError(f"There is no reference for the likelihood {likelihood!r}.")


def _log_binomial_coefficient(trials: np.ndarray, y: np.ndarray) -> np.ndarray:
    return -np.log(trials + 1) - betaln(y + 1, trials - y + 1)


def _negative_binomial(y: np.ndarray, phi: float) -> LogDensity:
    def density(mean: np.ndarray) -> np.ndarray:
        kernel = y * np.log(mean / phi) - (y + phi) * np.log1p(mean / phi)
        return kernel - np.log(y + phi) - betaln(phi, y + 1)

    return density


def _beta_binomial(y: np.ndarray, trials: np.ndarray, gamma: float) -> LogDensity:
    log_ways = _log_binomial_coefficient(trials, y)
    concentration = 1 / gamma - 1

    def density(odds: np.ndarray) -> np.ndarray:
        b = concentration / (1 + odds)
        a = b * odds
        return log_ways + betaln(a + y, b + trials - y) - betaln(a, b)

    return density


def _tweedie(y: np.ndarray, phi: float, power: float) -> LogDensity:
    constant = _tweedie_constant(y, phi, power)

    def density(mean: np.ndarray) -> np.ndarray:
        natural_part = y * mean ** (1 - power) / (1 - power)
        cumulant = mean ** (2 - power) / (2 - power)
        return constant + (natural_part - cumulant) / phi

    return density


def _tweedie_constant(y: np.ndarray, phi: float, power: float) -> np.ndarray:
    """The part of the log density that is free of the mean, which is 0 where y is.

    A positive y is the total of a Poisson number of gamma amounts. This sums over that number.
    """
    positive_y = np.where(y > 0, y, 1)
    amount_shape = (2 - power) / (power - 1)
    likeliest_count = positive_y ** (2 - power) / (phi * (2 - power))
    counts = np.arange(1, 2 * likeliest_count.max() + _SPARE_TWEEDIE_TERMS)[:, None]

    log_terms = counts * np.log(likeliest_count) / (power - 1)
    log_terms = log_terms + counts * amount_shape * np.log(amount_shape)
    log_terms = log_terms - gammaln(counts + 1) - gammaln(counts * amount_shape)
    constant = logsumexp(log_terms, axis=0) - np.log(positive_y)
    return np.where(y > 0, constant, 0.0)


def draw_parameters(likelihood: str, rng: np.random.Generator) -> dict[str, float]:
    """Name → a true value, for each of the likelihood's own parameters."""
    ranges = _LOG10_RANGES.get(likelihood, {})
    return {name: 10 ** rng.uniform(low, high) for name, (low, high) in ranges.items()}


def draw_responses(
    likelihood: str, eta: np.ndarray, data: Table, params: dict, rng: np.random.Generator
) -> np.ndarray:
    """A response for each row, (n,). The predictor `eta` includes the offset."""
    n = len(eta)
    mean = np.exp(eta)
    probability = expit(eta)

    match likelihood:
        case "gaussian":
            return eta + params["sigma"] * rng.normal(size=n) / np.sqrt(data["w"])
        case "student_t":
            return eta + params["sigma"] * rng.standard_t(params["nu"], n)
        case "poisson":
            return rng.poisson(mean)
        case "negative_binomial":
            multiplier = rng.gamma(params["phi"], 1 / params["phi"], n)
            return rng.poisson(mean * multiplier)
        case "binomial":
            return rng.binomial(data["trials"], probability)
        case "beta_binomial":
            concentration = 1 / params["gamma"] - 1
            own = rng.beta(concentration * probability, concentration * (1 - probability))
            return rng.binomial(data["trials"], own)
        case "gamma":
            return rng.gamma(params["shape"], mean / params["shape"])
        case "beta":
            share = rng.beta(params["phi"] * probability, params["phi"] * (1 - probability))
            return np.clip(share, _BETA_MARGIN, 1 - _BETA_MARGIN)
        case "tweedie":
            return _draw_tweedie(mean, params["phi"], params["power"], rng)
    raise ValueError(f"There is no reference for the likelihood {likelihood!r}.")


def _draw_tweedie(
    mean: np.ndarray, phi: float, power: float, rng: np.random.Generator
) -> np.ndarray:
    """The total of a Poisson number of gamma amounts, which is itself a gamma draw."""
    counts = rng.poisson(mean ** (2 - power) / (phi * (2 - power)))
    total_shape = counts * (2 - power) / (power - 1)
    amount_scale = phi * (power - 1) * mean ** (power - 1)
    return rng.gamma(total_shape, amount_scale)
