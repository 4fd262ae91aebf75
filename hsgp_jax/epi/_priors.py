"""The priors and the settings that the two models share."""

import math

import numpyro.distributions as dist
from numpyro.distributions.transforms import ExpTransform

from .._arrays import choose

LENGTH_SCALE = 21.0
# The value of an argument that is left to the preset, or to the default model.
AUTO = "auto"


def log_moments(mean: float, sd: float) -> tuple[float, float]:
    """The log-scale parameters of a log-normal with this mean and standard deviation."""
    variance = math.log1p((sd / mean) ** 2)
    return math.log(mean) - variance / 2, math.sqrt(variance)


def cut_log_normal(loc: float, scale: float, least: float, most: float) -> dist.Distribution:
    """A log-normal with these log-scale parameters, from `least` to `most`."""
    # Stating the interval makes the cut a change of coordinates, not a wall.
    low = math.log(least)
    high = math.log(most)
    logs = dist.TruncatedNormal(loc, scale, low=low, high=high)
    return dist.TransformedDistribution(logs, [ExpTransform(dist.constraints.interval(low, high))])


def length_scale() -> dist.Distribution:
    """Log-normal with a mean of 21 days and an sd of 7, cut at 60. No mass lies below 0.1."""
    return cut_log_normal(*log_moments(LENGTH_SCALE, 7.0), 0.1, 60.0)


def heavy_tailed(scale: float) -> dist.Distribution:
    """A half Cauchy: it holds a magnitude near 0, but yields to data that want it far larger."""
    return dist.FoldedDistribution(dist.StudentT(1.0, 0.0, scale))


def is_auto(value: object) -> bool:
    return isinstance(value, str) and value == AUTO


def is_published(preset: str | None, name: str) -> bool:
    """Whether `preset` asks for the published model of that name."""
    if preset is not None:
        choose(preset, (name,), "preset")
    return preset is not None


def check_likelihood(likelihood: str) -> None:
    choose(likelihood, ("negative_binomial", "poisson"), "likelihood")
