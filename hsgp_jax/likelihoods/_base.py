"""What every observation model shares: a log density, and what a fit derives from it."""

import abc
import inspect
from collections.abc import Callable
from typing import Any, ClassVar, Literal, Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._arrays import Numeric, Params

Link: TypeAlias = Literal["identity", "log", "logit"]
# Responses, each with its probability in every row.
Outcomes: TypeAlias = list[tuple[Array, Array]]


def differentiated(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """The derivative of a function that acts on each row alone."""
    return lambda eta: jax.jvp(function, (eta,), (jnp.ones_like(eta),))[1]


class Likelihood(eqx.Module):
    """The distribution of a response y, given the predictor eta = intercept + offset + f(x).

    A subclass defines `log_prob`, twice differentiable in `eta`; it need not be concave. Its
    floating-point array leaves are its parameters, unconstrained: a fit starts from their values,
    under flat priors unless `priors` names their fields. If `log_prob` has an argument `trials` or
    `se`, it receives the fit's. y may be (rows, columns), as for censored times.

    With a tuple of K layers, `condition` and `fit_map` give it `eta` of shape (n, K).

    For `fit` and `regress` it may also define `mean(eta)` and `sample(key, eta)`, which predictions
    of the kinds "mean" and "observation" need.
    """

    # None if it is not known.
    _link: ClassVar[Link | None] = None
    # Whether the log density is known to be concave in the predictor.
    _concave: ClassVar[bool] = False
    # Whether the level and the spread of the data are taken with far outliers brought in.
    _robust: ClassVar[bool] = True
    # Whether y has a column for each of several outputs, any of which may be missing. They are
    # independent given the predictors, and each parameter has a row for each.
    _has_outputs: ClassVar[bool] = False

    @abc.abstractmethod
    def log_prob(self, y: Array, eta: Array) -> Array:
        """log p(y | eta), with a value for each row."""

    @classmethod
    def _takes(cls, name: str) -> bool:
        """Whether it has a use for the column "trials" or "se"."""
        return name in inspect.signature(cls.log_prob).parameters

    @classmethod
    def _check(cls, y: Numeric, name: str) -> Numeric:
        """Raise for responses outside the support, by `_checks.refuse`; NaN is missing, and passes.

        Traced responses cannot raise, so it returns a flag for each bad one.
        """
        return False

    def _arguments(self, **known: Numeric) -> Params:
        """What `_slope` and `_precision` take besides y and eta."""
        return known

    def _slope(self, y: Numeric, eta: Numeric, *args: Numeric, **kwargs: Numeric) -> Numeric:
        """The first derivative of `log_prob` in `eta`."""
        return differentiated(lambda eta: self.log_prob(y, eta, **kwargs))(eta)

    @staticmethod
    def _precision(y: Numeric, eta: Numeric, curvature: Numeric, **arguments: Numeric) -> Numeric:
        """Each row's precision in Laplace's Gaussian, given minus the second derivative.

        A row that curves the wrong way counts as flat. Otherwise the determinant would have poles,
        which a search for the hyperparameters would run into.
        """
        return jnp.maximum(curvature, 0)

    def _require_predictors(self, count: int) -> None:
        """Raise unless it takes a tuple of `count` layers, where 0 stands for a lone layer."""

    def _require_exactly(self, wanted: int, count: int, meaning: str) -> None:
        if count != wanted:
            given = f"a tuple of {count}" if count else "a lone layer"
            raise ValueError(
                f"{type(self).__name__} takes a tuple of {wanted} layer{'s' * (wanted > 1)}, for "
                f"{meaning}, but got {given}. Use hs.fit_map or hs.condition with such a tuple."
            )

    def _check_jointly(self, y: Numeric, count: int) -> Numeric:
        """As `_check`, for `count` predictors."""
        return False

    def _outcomes(self, y: Array, eta: Array) -> Outcomes | None:
        """Those over which the curvature averages to the expected information, if it knows any."""
        return None

    def _levels(self, y: Array, offset: Array, weights: Array) -> tuple[Array, Array] | None:
        """The center and the scale of each of several predictors, if it knows them."""
        return None

    def _from_data(self, y: Array, weights: Array) -> tuple[Params, dict[str, Any]]:
        """Where a joint fit starts its parameters, and the default priors of any."""
        return self._parameters(), {}

    def _parameters(self) -> Params:
        """Name → value, in the units of its prior."""
        leaves = jax.tree.leaves_with_path(eqx.filter(self, eqx.is_inexact_array))
        return {jax.tree_util.keystr(path, simple=True, separator="."): a for path, a in leaves}

    def _at(self, parameters: Params) -> Self:
        """A copy with other values of `_parameters`."""
        arrays, rest = eqx.partition(self, eqx.is_inexact_array)
        leaves = [parameters[name] for name in self._parameters()]
        return eqx.combine(jax.tree.unflatten(jax.tree.structure(arrays), leaves), rest)
