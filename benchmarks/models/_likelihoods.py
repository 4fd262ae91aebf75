"""The likelihoods in NumPy and SciPy alone, for the dense Gaussian process: densities and draws."""

from collections.abc import Callable

import numpy as np
from scipy import stats
from scipy.special import betaln, expit, gammaln, logsumexp

Table = dict[str, np.ndarray]


def _tweedie_constant(y: np.ndarray, phi: float, power: float) -> np.ndarray:
    """The part of the log density that is free of the mean: a sum over the number of amounts."""
    safe = np.where(y > 0, y, 1)
    shape = (2 - power) / (power - 1)
    rate = safe ** (2 - power) / (phi * (2 - power))
    j = np.arange(1, 2 * rate.max() + 40)[:, None]
    logs = j * np.log(rate) / (power - 1) + j * shape * np.log(shape)
    return (logsumexp(logs - gammaln(j + 1) - gammaln(j * shape), 0) - np.log(safe)) * (y > 0)


def log_density(likelihood: str, data: Table, params: dict) -> Callable[[np.ndarray], np.ndarray]:
    """From the predictor, which may have leading axes, to each row's unweighted log density."""
    y = data["y"]
    trials = data["trials"]
    offset = data["offset"]
    if likelihood == "gaussian":
        return lambda eta: stats.norm.logpdf(y, eta + offset, params["sigma"])
    if likelihood == "student_t":
        return lambda eta: stats.t.logpdf(y, params["nu"], eta + offset, params["sigma"])
    phi, power, shape = (params.get(name, np.nan) for name in ("phi", "power", "shape"))
    ways = -np.log(trials + 1) - betaln(y + 1, np.maximum(trials - y, 0) + 1)
    constant = _tweedie_constant(y, phi, power) if likelihood == "tweedie" else 0

    def beta_binomial(h: np.ndarray) -> np.ndarray:
        b = (1 / params["gamma"] - 1) / (1 + h)
        return ways + betaln(b * h + y, b + trials - y) - betaln(b * h, b)

    # Each takes exp η, which under a logit is the odds.
    density = {
        "binomial": lambda h: ways + y * np.log(h) - trials * np.log1p(h),
        "beta_binomial": beta_binomial,
        "poisson": lambda h: y * np.log(h) - h - gammaln(y + 1),
        "negative_binomial": lambda h: (
            y * np.log(h / phi)
            - (y + phi) * np.log1p(h / phi)
            - np.log(y + phi)
            - betaln(phi, y + 1)
        ),
        "gamma": lambda h: stats.gamma.logpdf(y, shape, scale=h / shape),
        "beta": lambda h: stats.beta.logpdf(y, phi * h / (1 + h), phi / (1 + h)),
        "tweedie": lambda h: (
            constant + (y * h ** (1 - power) / (1 - power) - h ** (2 - power) / (2 - power)) / phi
        ),
    }[likelihood]
    return lambda eta: density(np.exp(np.clip(eta + offset, -30, 30)))


def parameters(likelihood: str, rng: np.random.Generator) -> dict[str, float]:
    """True values of a likelihood's own parameters, from little noise to much."""
    ranges = {
        "gaussian": {"sigma": (-2.5, 0.3)},
        "student_t": {"sigma": (-2.0, 0.3), "nu": (0.45, 1.2)},
        "negative_binomial": {"phi": (0.3, 1.5)},
        "beta_binomial": {"gamma": (-1.7, -0.5)},
        "gamma": {"shape": (0.0, 2.0)},
        "beta": {"phi": (0.8, 2.3)},
        "tweedie": {"phi": (-0.7, 0.5), "power": (0.08, 0.25)},
    }
    return {name: 10 ** rng.uniform(*ends) for name, ends in ranges.get(likelihood, {}).items()}


def draw(
    likelihood: str, eta: np.ndarray, data: Table, params: dict, rng: np.random.Generator
) -> np.ndarray:
    """A response for each row, whose predictor `eta` includes the offset."""
    n = len(eta)
    h = np.exp(eta)
    p = expit(eta)
    match likelihood:
        case "gaussian":
            return eta + params["sigma"] * rng.normal(size=n) / np.sqrt(data["w"])
        case "student_t":
            return eta + params["sigma"] * rng.standard_t(params["nu"], n)
        case "binomial":
            return rng.binomial(data["trials"], p)
        case "beta_binomial":
            total = 1 / params["gamma"] - 1
            return rng.binomial(data["trials"], rng.beta(total * p, total * (1 - p)))
        case "poisson":
            return rng.poisson(h)
        case "negative_binomial":
            return rng.poisson(h * rng.gamma(params["phi"], 1 / params["phi"], n))
        case "gamma":
            return rng.gamma(params["shape"], h / params["shape"])
        case "beta":
            return np.clip(rng.beta(params["phi"] * p, params["phi"] * (1 - p)), 1e-12, 1 - 1e-12)
    phi = params["phi"]
    power = params["power"]
    amounts = rng.poisson(h ** (2 - power) / (phi * (2 - power)))
    return rng.gamma(amounts * (2 - power) / (power - 1), phi * (power - 1) * h ** (power - 1))
