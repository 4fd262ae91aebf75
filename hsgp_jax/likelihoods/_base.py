"""What every observation model shares: a log density, and what a fit derives from it."""

import abc
from typing import Any, ClassVar, Literal, Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._arrays import Params

Link: TypeAlias = Literal["identity", "log", "logit"]


class Likelihood(eqx.Module):
    """The distribution of a response y, given the predictor eta = intercept + offset + f(x).

    A subclass defines `log_prob`, twice differentiable in `eta`; it need not be concave. Its
    floating-point array leaves are its parameters, unconstrained: `fit_map` starts from their
    values, under flat priors unless `priors` names their fields. If `log_prob` has an argument
    `trials` or `se`, it receives the fit's.
    """

    # None if it is not known.
    _link: ClassVar[Link | None] = None
    # Whether the log density is known to be concave in the predictor.
    _concave: ClassVar[bool] = False
    # Whether the level and the spread of the data are taken with far outliers brought in.
    _robust: ClassVar[bool] = True

    @abc.abstractmethod
    def log_prob(self, y: Array, eta: Array) -> Array:
        """log p(y | eta), with a value for each row."""

    def _slope(self, y: Array, eta: Array, **known: Array) -> Array:
        """The first derivative of `log_prob` in `eta`."""
        return jax.jvp(lambda eta: self.log_prob(y, eta, **known), (eta,), (jnp.ones_like(eta),))[1]

    def _precision(self, y: Array, eta: Array, curvature: Array, **known: Array) -> Array:
        """Each row's precision in Laplace's Gaussian, given minus the second derivative.

        A row that curves the wrong way counts as flat. Otherwise the determinant would have poles,
        which a search for the hyperparameters would run into.
        """
        return jnp.maximum(curvature, 0)

    def _parameters(self) -> Params:
        """Name → value, in the units of its prior."""
        leaves = jax.tree.leaves_with_path(eqx.filter(self, eqx.is_inexact_array))
        return {jax.tree_util.keystr(path, simple=True, separator="."): a for path, a in leaves}

    def _at(self, parameters: Params) -> Self:
        """A copy with other values of `_parameters`."""
        own, rest = eqx.partition(self, eqx.is_inexact_array)
        leaves = [parameters[name] for name in self._parameters()]
        return eqx.combine(jax.tree.unflatten(jax.tree.structure(own), leaves), rest)


class Family(Likelihood):
    """A likelihood that `fit` has too, whose constructor takes its parameters in natural units."""

    _names: ClassVar[tuple[str, ...]] = ()
    _robust: ClassVar[bool] = False

    def __init_subclass__(cls, **options: Any) -> None:
        # Its closed forms would silently outlive a new `log_prob`.
        if cls.__mro__[1] is not Family:
            raise TypeError(
                f"{cls.__mro__[1].__name__} is final. Subclass hs.likelihoods.Likelihood, and call "
                "a function such as hs.likelihoods.poisson in its log_prob."
            )
        super().__init_subclass__(**options)

    def _parameters(self) -> Params:
        return {name: getattr(self, name) for name in self._names}

    def _at(self, parameters: Params) -> Self:
        return type(self)(*(parameters[name] for name in self._names))

    def __repr__(self) -> str:
        shown = (f"{name}={value}" for name, value in self._parameters().items())
        return f"{type(self).__name__}({', '.join(shown)})"
