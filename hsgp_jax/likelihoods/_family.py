"""A family: a likelihood that `fit`, `regress`, `epi` and the pure fits all know by one class."""

import abc
import inspect
from functools import partial
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro.distributions import Distribution

from .._arrays import Numeric, Params, choose, namespace, to_float
from .._programs import quick_jit
from ._base import Likelihood, differentiated
from ._checks import require_counts
from ._special import logistic

_FAMILIES: dict[str, type["Family"]] = {}


class Derivatives(NamedTuple):
    """Of each row's log likelihood ℓ, in its predictor."""

    terms: np.ndarray  # ℓ itself; it may lack a part that is free of the predictor
    slope: np.ndarray  # ℓ′
    weight: np.ndarray  # -ℓ″, or what Laplace's method takes in its place
    skew: np.ndarray  # the slope of `weight`


def on_device(*values: Numeric) -> list[Array]:
    return [jnp.asarray(to_float(value)) for value in values]


@quick_jit
def _differentiate(family: type["Family"], y: Array, eta: Array, arguments: Params) -> list[Array]:
    def density(eta: Array) -> Array:
        return family._density(y, eta, **arguments)

    second = differentiated(first := differentiated(density))
    return [density(eta), first(eta), -second(eta), -differentiated(second)(eta)]


class Family(Likelihood):
    """A likelihood whose formulas are static methods of its parameters, in natural units.

    So the host runs them on NumPy arrays, with no instance and nothing to compile, and JAX traces
    the same source. Each takes the parameters as keywords, and `trials` too if `_density` does. A
    parameter named `sigma` is in the units of y, and a known `se` is added to it in variance.
    """

    # What `fit` calls it.
    _name: ClassVar[str]
    # Whether its responses are counts.
    _discrete: ClassVar[bool] = False
    # Whether the `terms` of its `_derivatives` lack a costly part, as those of counts may.
    _partial_terms: ClassVar[bool] = False
    _robust: ClassVar[bool] = False
    # Where the search for each parameter begins; for `sigma`, in sds of the response.
    _starts: ClassVar[dict[str, float]] = {}
    # The arguments of `_density`, and those of them that are parameters.
    _signature: ClassVar[tuple[str, ...]]
    _names: ClassVar[tuple[str, ...]]

    def __init_subclass__(cls) -> None:
        # Its closed forms would silently outlive a new `log_prob`.
        if cls.__mro__[1] is not Family:
            raise TypeError(
                f"{cls.__mro__[1].__name__} is final. Subclass hs.likelihoods.Likelihood, and call "
                "a function such as hs.likelihoods.poisson in its log_prob."
            )
        super().__init_subclass__()
        cls._signature = tuple(inspect.signature(cls._density).parameters)
        cls._names = tuple(name for name in cls._signature[2:] if name != "trials")
        _FAMILIES[cls._name] = cls

    # What every family defines.

    @staticmethod
    @abc.abstractmethod
    def _density(y: Numeric, eta: Numeric, *args: Numeric, **kwargs: Numeric) -> Numeric:
        """log p(y | eta)."""

    @staticmethod
    @abc.abstractmethod
    def _variance(mean: np.ndarray, *args: Numeric, **kwargs: Numeric) -> np.ndarray:
        """The variance of y, where `mean` is the inverse link of eta."""

    @staticmethod
    @abc.abstractmethod
    def _draw(
        rng: np.random.Generator, mean: np.ndarray, *args: Numeric, **kwargs: Numeric
    ) -> np.ndarray:
        """A response for each `mean`."""

    @staticmethod
    def _priors(scale: float, lgpr: bool) -> dict[str, Distribution]:
        """The default prior of each parameter, or lgpr's.

        `scale` is the sd of the responses under the identity link, and 1 under any other.
        """
        return {}

    # What a family may define, for speed or for heavy tails.

    @classmethod
    def _derivatives(
        cls, y: np.ndarray, eta: np.ndarray, *args: Numeric, **kwargs: Numeric
    ) -> Derivatives:
        """For the host. By default JAX differentiates `_density`, which has to be compiled."""
        with jax.enable_x64(True):
            arguments = {name: np.asarray(value) for name, value in kwargs.items()}
            return Derivatives(*map(np.array, _differentiate(cls, y, eta, arguments)))

    @classmethod
    def _slope(cls, y: Numeric, eta: Numeric, *args: Numeric, **kwargs: Numeric) -> Numeric:
        if namespace(eta) is np:
            return cls._derivatives(y, eta, **kwargs).slope
        return differentiated(partial(cls._density, y, **kwargs))(eta)

    @staticmethod
    def _curvature(y: np.ndarray, eta: np.ndarray, *args: Numeric, **kwargs: Numeric) -> Numeric:
        """-ℓ″, for a family whose `Derivatives.weight` is something else."""

    @classmethod
    def _reach(cls, y: np.ndarray, eta: np.ndarray, *args: Numeric, **kwargs: Numeric) -> Numeric:
        """How far from `eta` a quadratic expansion of ℓ can be trusted."""
        return np.inf if cls._link == "identity" else 2.0

    @classmethod
    def _residuals(
        cls, y: np.ndarray, eta: np.ndarray, *args: Numeric, **kwargs: Numeric
    ) -> np.ndarray:
        """Residuals whose variance is 1: by default, Pearson's."""
        mean = cls._inverse_link(eta)
        variance = cls._variance(mean, **kwargs)
        return (y - mean * kwargs.get("trials", 1)) / np.sqrt(variance + 1e-300)

    @staticmethod
    def _tilted(
        y: np.ndarray, mean: np.ndarray, variance: np.ndarray, *args: Numeric, **kwargs: Numeric
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """`RowLikelihood.tilted` for a row of some weight, if Gauss-Hermite nodes would miss it."""
        return None

    @staticmethod
    def _cdf(y: np.ndarray, mean: np.ndarray, *args: Numeric, **kwargs: Numeric) -> Numeric | None:
        """The probability of y or less, for a y within the support; None if it is not known."""
        return None

    @staticmethod
    def _as_normals(
        levels: np.ndarray, masses: np.ndarray, *args: Numeric, **kwargs: Numeric
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """The masses and variances of normals whose mixture is the noise, if there are any.

        `levels` and `masses` are a quadrature rule for probabilities. Without this or `_cdf`, the
        intervals of observations are simulated.
        """
        return None

    # What follows from those.

    @classmethod
    def _takes(cls, name: str) -> bool:
        return ("sigma" if name == "se" else name) in cls._signature

    @classmethod
    def _check(cls, y: Numeric, name: str) -> Numeric:
        return cls._discrete and require_counts(y, name)

    @classmethod
    def _start(cls, scale: Numeric, level: Numeric = 0.0) -> Params:
        """For a predictor of about this spread and mean."""
        return {name: v * scale if name == "sigma" else v for name, v in cls._starts.items()}

    @classmethod
    def _keywords(cls, params: Params, trials: Numeric = None, se: Numeric = None) -> Params:
        """The arguments of its formulas, from a model's parameters and the rows' columns."""
        keywords = {name: params[name] for name in cls._names}
        if se is not None:
            keywords["sigma"] = (keywords["sigma"] ** 2 + se**2) ** 0.5
        if trials is not None or cls._takes("trials"):
            keywords["trials"] = 1.0 if trials is None else trials
        return keywords

    @classmethod
    def _inverse_link(cls, eta: np.ndarray) -> np.ndarray:
        if cls._link == "log":
            return np.exp(np.minimum(eta, 300))
        return logistic(eta)[0] if cls._link == "logit" else eta

    @classmethod
    def _saturated(cls, y: Numeric, trials: Numeric = None) -> Numeric:
        """The log or the logit of each response. Half a count keeps that of a zero finite."""
        half = 0.5 * cls._discrete
        others = (1 if trials is None else trials) - y + half if cls._link == "logit" else 1.0
        return namespace(y).log((y + half) / others)

    @classmethod
    def _level(cls, y: Numeric, offset: Numeric, weights: Numeric, trials: Numeric) -> Numeric:
        """Under a log or a logit link, roughly the intercept that matches the mean response."""
        xp = namespace(y, weights)
        half = 0.5 * cls._discrete
        if cls._link == "log":
            top = xp.where(weights > 0, offset, -np.inf).max()
            exposure = xp.sum(weights * xp.exp(xp.minimum(offset - top, 0)))
            return xp.log(xp.maximum(xp.sum(weights * y), half + 1e-30) / exposure) - top
        trials = xp.ones_like(y) if trials is None else trials
        tried = xp.where(trials > 0, weights, 0)
        edge = half / xp.maximum(xp.sum(weights * trials), 1)
        share = xp.sum(tried * y / xp.maximum(trials, 1)) / xp.where(tried.any(), tried.sum(), 1)
        share = xp.where(tried.any(), share, 0.5)
        share = xp.clip(share, edge, 1 - xp.maximum(edge, xp.finfo(share.dtype).eps))
        return xp.log(share / (1 - share)) - xp.sum(weights * offset) / weights.sum()

    def log_prob(self, y: Array, eta: Array, **known: Array) -> Array:
        """log p(y | eta), with a value for each row. It takes `trials` or `se` as a fit does."""
        return self._density(*on_device(y, eta), **self._arguments(**known))

    def _arguments(self, **known: Numeric) -> Params:
        known = dict(zip(known, on_device(*known.values()), strict=True))
        return self._keywords(self._parameters(), **known)

    def _parameters(self) -> Params:
        return {name: getattr(self, name) for name in self._names}

    def _at(self, parameters: Params) -> Self:
        return type(self)(**{name: parameters[name] for name in self._names})

    def __repr__(self) -> str:
        shown = (f"{name}={value}" for name, value in self._parameters().items())
        return f"{type(self).__name__}({', '.join(shown)})"


def family_named(name: str) -> type[Family]:
    choose(name, _FAMILIES, "likelihood")
    return _FAMILIES[name]
