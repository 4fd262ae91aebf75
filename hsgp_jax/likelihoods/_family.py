"""A family: a likelihood that `fit`, `regress`, `epi` and the pure fits all know by one class.

Throughout, ℓ is a row's log likelihood as a function of its predictor `eta`, and `mean` is the
inverse link of `eta`. The host is the NumPy float64 code of `fit` and `regress`.
"""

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
from ._base import Likelihood, differentiate_thrice, differentiated
from ._checks import require_counts
from ._special import MAX_EXPONENT, TINY, TINY_FLOAT32, logistic

# Each subclass of `Family` enters itself here, under its `_name`.
_FAMILIES: dict[str, type["Family"]] = {}

# A quadratic expansion is trusted this far in a log or a logit, over which ℓ″ changes by up to e².
TRUSTED_LINK_UNITS = 2.0


class Derivatives(NamedTuple):
    """Each row's log likelihood ℓ and its derivatives in the predictor, all (n,).

    Attributes:
        terms: ℓ itself. It may lack a part that is free of the predictor.
        slope: ℓ′.
        weight: -ℓ″, or what Laplace's method takes in its place.
        skew: the derivative of `weight`.
    """

    terms: np.ndarray
    slope: np.ndarray
    weight: np.ndarray
    skew: np.ndarray


def on_device(*values: Numeric) -> list[Array]:
    """Return the values as JAX arrays of the default float type."""
    return [jnp.asarray(to_float(value)) for value in values]


@quick_jit
def _differentiate(family: type["Family"], y: Array, eta: Array, arguments: Params) -> list[Array]:
    density = partial(family._density, y, **arguments)
    return differentiate_thrice(density, eta)


class Family(Likelihood):
    """A likelihood whose formulas are static methods of its parameters, in natural units.

    So the host runs them on NumPy arrays, with no instance and nothing to compile, and JAX traces
    the same source. Each takes the parameters as keywords, and `trials` too if `_density` does. A
    parameter named `sigma` is in the units of y, and a known `se` is added to it in variance.

    Defining a subclass registers its `_name` with `fit`, `regress` and `load`. For each parameter
    it has an unconstrained field, a property of the parameter's name, an argument of `__init__`,
    and an entry in `_starts` and in `_priors`. `NegativeBinomial` is one to copy.
    """

    # What `likelihood=` calls it.
    _name: ClassVar[str]
    # Whether its responses are counts.
    _discrete: ClassVar[bool] = False
    # Whether the `terms` of its `_derivatives` lack a costly part, as those of counts may.
    _partial_terms: ClassVar[bool] = False
    _robust: ClassVar[bool] = False
    # Where the search for each parameter begins; for `sigma`, in sds of the response.
    _starts: ClassVar[dict[str, float]] = {}
    # The names of the arguments of `_density`.
    _signature: ClassVar[tuple[str, ...]]
    # Those of them that are parameters.
    _names: ClassVar[tuple[str, ...]]

    def __init_subclass__(cls) -> None:
        parent = cls.__mro__[1]
        if parent is not Family:
            # The parent's closed forms would silently outlive a new `log_prob`.
            raise TypeError(
                f"{parent.__name__} is final. Subclass hs.likelihoods.Likelihood, and call "
                "a function such as hs.likelihoods.poisson in its log_prob."
            )
        super().__init_subclass__()

        cls._signature = tuple(inspect.signature(cls._density).parameters)
        after_y_and_eta = cls._signature[2:]
        cls._names = tuple(name for name in after_y_and_eta if name != "trials")
        _FAMILIES[cls._name] = cls

    # What every family defines.

    @staticmethod
    @abc.abstractmethod
    def _density(y: Numeric, eta: Numeric, *args: Numeric, **kwargs: Numeric) -> Numeric:
        """Return log p(y | eta), written on `namespace(eta)` so that NumPy and JAX both run it."""

    @staticmethod
    @abc.abstractmethod
    def _variance(mean: np.ndarray, *args: Numeric, **kwargs: Numeric) -> np.ndarray:
        """Return the variance of y for each `mean`."""

    @staticmethod
    @abc.abstractmethod
    def _draw(
        rng: np.random.Generator, mean: np.ndarray, *args: Numeric, **kwargs: Numeric
    ) -> np.ndarray:
        """Return a random response for each `mean`."""

    @staticmethod
    def _priors(scale: float, lgpr: bool) -> dict[str, Distribution]:
        """Return the default prior of each parameter, or lgpr's.

        `scale` is the sd of the responses under the identity link, and 1 under any other.
        """
        return {}

    # What a family may define, for speed or for heavy tails.

    @classmethod
    def _derivatives(
        cls, y: np.ndarray, eta: np.ndarray, *args: Numeric, **kwargs: Numeric
    ) -> Derivatives:
        """Return ℓ and its derivatives, for the host.

        By default JAX differentiates `_density`, which has to be compiled. If a family writes out
        this and `_slope`, then `fit` compiles nothing.
        """
        arguments = {name: np.asarray(value) for name, value in kwargs.items()}
        with jax.enable_x64(True):
            derivatives = _differentiate(cls, y, eta, arguments)
            return Derivatives(*map(np.array, derivatives))

    @classmethod
    def _slope(cls, y: Numeric, eta: Numeric, *args: Numeric, **kwargs: Numeric) -> Numeric:
        """Return ℓ′ alone, in NumPy or in JAX."""
        if namespace(eta) is np:
            return cls._derivatives(y, eta, **kwargs).slope
        density = partial(cls._density, y, **kwargs)
        return differentiated(density)(eta)

    @staticmethod
    def _curvature(y: np.ndarray, eta: np.ndarray, *args: Numeric, **kwargs: Numeric) -> Numeric:
        """Return -ℓ″ if `Derivatives.weight` is something else, and otherwise None."""

    @classmethod
    def _reach(cls, y: np.ndarray, eta: np.ndarray, *args: Numeric, **kwargs: Numeric) -> Numeric:
        """Return how far from `eta` a quadratic expansion of ℓ can be trusted."""
        return np.inf if cls._link == "identity" else TRUSTED_LINK_UNITS

    @classmethod
    def _residuals(
        cls, y: np.ndarray, eta: np.ndarray, *args: Numeric, **kwargs: Numeric
    ) -> np.ndarray:
        """Return residuals whose variance is 1: by default, Pearson's."""
        mean = cls._inverse_link(eta)
        variance = cls._variance(mean, **kwargs)
        trials = kwargs.get("trials", 1)
        return (y - mean * trials) / np.sqrt(variance + TINY)

    @staticmethod
    def _tilted(
        y: np.ndarray, mean: np.ndarray, variance: np.ndarray, *args: Numeric, **kwargs: Numeric
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """Return the moments of `RowLikelihood.tilted`, or None if its quadrature will do.

        The argument after `variance` is each row's weight.
        """
        return None

    @staticmethod
    def _cdf(y: np.ndarray, mean: np.ndarray, *args: Numeric, **kwargs: Numeric) -> Numeric | None:
        """Return the probability of y or less, for a y in the support; None if it is not known."""
        return None

    @staticmethod
    def _as_normals(
        levels: np.ndarray, masses: np.ndarray, *args: Numeric, **kwargs: Numeric
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the masses and variances of normals whose mixture is the noise, or None.

        `levels` and `masses` are a quadrature rule for probabilities. Without this or `_cdf`, the
        intervals of observations are simulated.
        """
        return None

    # What follows from those.

    @classmethod
    def _takes(cls, name: str) -> bool:
        if name == "se":
            return "sigma" in cls._signature
        return name in cls._signature

    @classmethod
    def _check(cls, y: Numeric, name: str) -> Numeric:
        if cls._discrete:
            return require_counts(y, name)
        return False

    @classmethod
    def _start(cls, scale: Numeric, level: Numeric = 0.0) -> Params:
        """Return starting parameters, for a predictor whose sd is `scale` and mean is `level`."""
        start: Params = dict(cls._starts)
        if "sigma" in start:
            start["sigma"] = start["sigma"] * scale
        return start

    @classmethod
    def _keywords(cls, params: Params, trials: Numeric = None, se: Numeric = None) -> Params:
        """Return the keywords of the formulas, from a model's parameters and the rows' columns."""
        keywords = {name: params[name] for name in cls._names}
        if se is not None:
            keywords["sigma"] = (keywords["sigma"] ** 2 + se**2) ** 0.5
        if trials is not None:
            keywords["trials"] = trials
        elif cls._takes("trials"):
            keywords["trials"] = 1.0
        return keywords

    @classmethod
    def _inverse_link(cls, eta: np.ndarray) -> np.ndarray:
        if cls._link == "log":
            return np.exp(np.minimum(eta, MAX_EXPONENT))
        if cls._link == "logit":
            probability, _ = logistic(eta)
            return probability
        return eta

    @classmethod
    def _half_count(cls) -> float:
        """Return what is added to a count so that the log of a zero is finite."""
        return 0.5 if cls._discrete else 0.0

    @classmethod
    def _saturated(cls, y: Numeric, trials: Numeric = None) -> Numeric:
        """Return the log or the logit of each response: the predictor that fits it best."""
        xp = namespace(y)
        half = cls._half_count()
        if cls._link != "logit":
            return xp.log(y + half)

        if trials is None:
            trials = 1
        return xp.log((y + half) / (trials - y + half))

    @classmethod
    def _level(cls, y: Numeric, offset: Numeric, weights: Numeric, trials: Numeric) -> Numeric:
        """Return roughly the intercept that matches the mean response, under a log or a logit."""
        if cls._link == "log":
            return _log_level(y, offset, weights, cls._half_count())
        return _logit_level(y, offset, weights, trials, cls._half_count())

    def log_prob(self, y: Array, eta: Array, **known: Array) -> Array:
        """Return log p(y | eta) for each row. It takes `trials` or `se` as a fit does."""
        y, eta = on_device(y, eta)
        return self._density(y, eta, **self._arguments(**known))

    def _arguments(self, **known: Numeric) -> Params:
        columns = on_device(*known.values())
        known = dict(zip(known, columns, strict=True))
        return self._keywords(self._parameters(), **known)

    def _parameters(self) -> Params:
        return {name: getattr(self, name) for name in self._names}

    def _at(self, parameters: Params) -> Self:
        own = {name: parameters[name] for name in self._names}
        return type(self)(**own)

    def __repr__(self) -> str:
        shown = [f"{name}={value}" for name, value in self._parameters().items()]
        return f"{type(self).__name__}({', '.join(shown)})"


def _log_level(y: Numeric, offset: Numeric, weights: Numeric, half_count: float) -> Numeric:
    """Return log(Σ w y / Σ w exp(offset)), for the weights w."""
    xp = namespace(y, weights)
    # Relative to the largest offset, so that no exponential overflows.
    largest_offset = xp.where(weights > 0, offset, -np.inf).max()
    exposure = xp.sum(weights * xp.exp(xp.minimum(offset - largest_offset, 0)))
    total = xp.maximum(xp.sum(weights * y), half_count + TINY_FLOAT32)
    return xp.log(total / exposure) - largest_offset


def _logit_level(
    y: Numeric, offset: Numeric, weights: Numeric, trials: Numeric, half_count: float
) -> Numeric:
    """Return the logit of the mean share of successes, less the mean offset."""
    xp = namespace(y, weights)
    if trials is None:
        trials = xp.ones_like(y)

    tried_weights = xp.where(trials > 0, weights, 0)
    any_tried = tried_weights.any()
    total_share = xp.sum(tried_weights * y / xp.maximum(trials, 1))
    share = total_share / xp.where(any_tried, tried_weights.sum(), 1)
    share = xp.where(any_tried, share, 0.5)

    # Half a count from either end, where the logit would be infinite.
    margin = half_count / xp.maximum(xp.sum(weights * trials), 1)
    upper_margin = xp.maximum(margin, xp.finfo(share.dtype).eps)
    share = xp.clip(share, margin, 1 - upper_margin)

    mean_offset = xp.sum(weights * offset) / weights.sum()
    return xp.log(share / (1 - share)) - mean_offset


def family_named(name: str) -> type[Family]:
    """Return the family that `likelihood=name` stands for, or raise with the choices."""
    choose(name, _FAMILIES, "likelihood")
    return _FAMILIES[name]
