"""Noise around the predictor."""

from typing import Any, ClassVar, final

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import Numeric, is_traced, log_parameter, to_device, to_float
from ._base import Family, Link
from ._densities import gaussian, student_t

# What keeps a far outlier's precision above zero.
FADED = 0.01


def _log_scale(sigma: Any) -> Array:
    """Zero is allowed, for rows whose `se` is all their noise."""
    if not is_traced(sigma) and np.ndim(sigma) == 0 and sigma == 0:
        return to_device(to_float(-np.inf))
    return log_parameter(sigma, "sigma")


def _whole_scale(sigma: Array, se: Numeric | None) -> Array:
    return sigma if se is None else jnp.hypot(sigma, to_float(se))


@final
class Gaussian(Family):
    """y ~ Normal(eta, σ). With a known noise `se` for each row, the sd is √(σ² + se²)."""

    log_sigma: Array
    _names: ClassVar[tuple[str, ...]] = ("sigma",)
    _link: ClassVar[Link] = "identity"
    _concave: ClassVar[bool] = True

    def __init__(self, sigma: Any = 1.0) -> None:
        self.log_sigma = _log_scale(sigma)

    @property
    def sigma(self) -> Array:
        """The standard deviation of the noise."""
        return jnp.exp(self.log_sigma)

    def log_prob(self, y: Array, eta: Array, se: Array | None = None) -> Array:
        return gaussian(y, eta, _whole_scale(self.sigma, se))


@final
class StudentT(Family):
    """y ~ eta + σ · t(ν): noise with heavy tails. `se` adds to σ as for `Gaussian`."""

    log_sigma: Array
    log_nu: Array
    _names: ClassVar[tuple[str, ...]] = ("sigma", "nu")
    _link: ClassVar[Link] = "identity"
    _robust: ClassVar[bool] = True

    def __init__(self, sigma: Any = 1.0, nu: Any = 4.0) -> None:
        self.log_sigma = _log_scale(sigma)
        self.log_nu = log_parameter(nu, "nu")

    @property
    def sigma(self) -> Array:
        """The scale of the noise."""
        return jnp.exp(self.log_sigma)

    @property
    def nu(self) -> Array:
        """The degrees of freedom."""
        return jnp.exp(self.log_nu)

    def log_prob(self, y: Array, eta: Array, se: Array | None = None) -> Array:
        return student_t(y, eta, _whole_scale(self.sigma, se), self.nu)

    def _slope(self, y: Array, eta: Array, **known: Array) -> Array:
        nu, variance = self.nu, _whole_scale(self.sigma, known.get("se")) ** 2
        return (1 + 1 / nu) * (y - eta) / (variance + (y - eta) ** 2 / nu)

    def _precision(self, y: Array, eta: Array, curvature: Array, **known: Array) -> Array:
        # Smooth, fading as the row moves out, and on average the Fisher information: after
        # Hartmann and Vanhatalo's Laplace-Fisher approximation.
        nu, variance = self.nu, _whole_scale(self.sigma, known.get("se")) ** 2
        share = 1 / (1 + (y - eta) ** 2 / (nu * variance))
        gain = (nu + 1) ** 2 / (nu * variance * (nu + 2 + FADED * (nu + 3)))
        return gain * share * (share + FADED)
