"""The priors and the settings that the two models share."""

import math

import numpyro.distributions as dist
from numpyro.distributions.transforms import ExpTransform

from .._arrays import choose

# The typical length scale ρ of a trend, as in EpiNow2.
LENGTH_SCALE_DAYS = 21.0
# The basis functions for each day, in both EpiNow2 and epinowcast.
PUBLISHED_BASIS_PROP = 0.2
# The value of an argument that is left to the preset, or to the default model.
AUTO = "auto"


def log_moments(mean: float, sd: float) -> tuple[float, float]:
    """Return the log-scale mean and sd of a log-normal that has this `mean` and `sd`."""
    variance = math.log1p((sd / mean) ** 2)
    return math.log(mean) - variance / 2, math.sqrt(variance)


def cut_log_normal(loc: float, scale: float, least: float, most: float) -> dist.Distribution:
    """Return a log-normal with these log-scale parameters, truncated to [`least`, `most`]."""
    low = math.log(least)
    high = math.log(most)
    normal = dist.TruncatedNormal(loc, scale, low=low, high=high)

    # Stating the interval makes the cut a change of coordinates, not a wall.
    exp = ExpTransform(dist.constraints.interval(low, high))
    return dist.TransformedDistribution(normal, [exp])


def length_scale() -> dist.Distribution:
    """Return the published prior of ρ: log-normal with a mean of 21 days and an sd of 7, cut at 60.

    The cut at 0.1 removes no mass to speak of.
    """
    loc, scale = log_moments(LENGTH_SCALE_DAYS, 7.0)
    return cut_log_normal(loc, scale, 0.1, 60.0)


def half_cauchy(scale: float) -> dist.Distribution:
    """Return a prior that holds a magnitude near 0, but yields to data that want it far larger."""
    return dist.FoldedDistribution(dist.StudentT(1.0, 0.0, scale))


def is_auto(value: object) -> bool:
    return isinstance(value, str) and value == AUTO


def is_published(preset: str | None, name: str) -> bool:
    """Whether `preset` asks for the published model `name`. Any other preset is refused."""
    if preset is None:
        return False
    choose(preset, (name,), "preset")
    return True


def check_likelihood(likelihood: str) -> None:
    choose(likelihood, ("negative_binomial", "poisson"), "likelihood")
