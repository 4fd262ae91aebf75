"""The default priors that EpiNow2 and epinowcast share."""

import math

import numpyro.distributions as dist
from numpyro.distributions.transforms import ExpTransform

from .._arrays import choose

LENGTH_SCALE = 21.0


def log_moments(mean: float, sd: float) -> tuple[float, float]:
    """The log-scale parameters of a log-normal with this mean and standard deviation."""
    variance = math.log1p((sd / mean) ** 2)
    return math.log(mean) - variance / 2, math.sqrt(variance)


def length_scale() -> dist.Distribution:
    """Log-normal with a mean of 21 days and an sd of 7, cut at 60."""
    # Stating the interval makes the cut a change of coordinates, not a wall. No mass lies below it.
    low, high = math.log(0.1), math.log(60.0)
    logs = dist.TruncatedNormal(*log_moments(LENGTH_SCALE, 7.0), low=low, high=high)
    return dist.TransformedDistribution(logs, [ExpTransform(dist.constraints.interval(low, high))])


def check_likelihood(likelihood: str) -> None:
    choose(likelihood, ("negative_binomial", "poisson"), "likelihood")
