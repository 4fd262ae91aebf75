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
# Pairs of a possible response and its probability, each with an entry for every row.
Outcomes: TypeAlias = list[tuple[Array, Array]]


def differentiated(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """Return the derivative of a function that acts on each row alone."""

    def derivative(eta: Array) -> Array:
        _, slope = jax.jvp(function, (eta,), (jnp.ones_like(eta),))
        return slope

    return derivative


def differentiate_thrice(density: Callable[[Array], Array], eta: Array) -> list[Array]:
    """Return ℓ, ℓ′, -ℓ″ and -ℓ‴ at `eta`, for a log `density` ℓ that acts on each row alone."""
    first = differentiated(density)
    second = differentiated(first)
    third = differentiated(second)
    return [density(eta), first(eta), -second(eta), -third(eta)]


class Likelihood(eqx.Module):
    """The distribution of a response y, given the predictor eta = intercept + offset + f(x).

    A subclass defines `log_prob`, which must be twice differentiable in `eta` but need not be
    concave. Its floating-point array leaves are its parameters, unconstrained. A fit starts from
    their values, under flat priors unless `priors` names their fields.

    If `log_prob` has an argument `trials` or `se`, it receives the fit's. y may have the shape
    (n, columns), as for censored times. With a tuple of K layers, `condition` and `fit_map` pass an
    `eta` of shape (n, K).

    For `fit` and `regress` a subclass may also define `mean(eta)` and `sample(key, eta)`, which
    predictions of the kinds "mean" and "observation" need.

    Example:
        class Logistic(hs.likelihoods.Likelihood):
            log_scale: jax.Array

            def log_prob(self, y, eta):
                return jax.scipy.stats.logistic.logpdf(y, eta, jnp.exp(self.log_scale))

        x = np.linspace(0, 10, 100)
        y = np.sin(x) + np.random.default_rng(0).logistic(scale=0.2, size=100)
        fit = hs.fit(hs.Matern52(), x, y, Logistic(jnp.array(-1.0)))
        print(fit.params["log_scale"])
    """

    # None if the link is not known, as for a user's own likelihood.
    _link: ClassVar[Link | None] = None
    # Whether the log density is known to be concave in the predictor, which spares a fit some work.
    _concave: ClassVar[bool] = False
    # Whether far outliers are clipped before the level and the spread of the data are taken.
    _robust: ClassVar[bool] = True
    # Whether y has a column for each of several outputs, any of which may be missing. They are
    # independent given the predictors, and each parameter has a row for each.
    _has_outputs: ClassVar[bool] = False

    @abc.abstractmethod
    def log_prob(self, y: Array, eta: Array) -> Array:
        """Return log p(y | eta) for each row.

        Args:
            y: the responses, (n,) or (n, columns).
            eta: the predictor, (n,), or (n, K) for a tuple of K layers.

        Returns:
            The log densities, (n,).
        """

    @classmethod
    def _takes(cls, name: str) -> bool:
        """Whether the likelihood has a use for the column `name`: "trials" or "se"."""
        return name in inspect.signature(cls.log_prob).parameters

    @classmethod
    def _check(cls, y: Numeric, name: str) -> Numeric:
        """Raise for responses outside the support, by `_checks.refuse`. NaN is missing, and passes.

        Traced responses cannot raise, so this returns a flag for each bad one, (n,), or False.
        """
        return False

    def _arguments(self, **known: Numeric) -> Params:
        """Return the keywords of `_slope` and `_precision`, given the `known` trials or se."""
        return known

    def _slope(self, y: Numeric, eta: Numeric, *args: Numeric, **kwargs: Numeric) -> Numeric:
        """Return the first derivative of `log_prob` in `eta`, (n,)."""
        slope = differentiated(lambda eta: self.log_prob(y, eta, **kwargs))
        return slope(eta)

    @staticmethod
    def _precision(y: Numeric, eta: Numeric, curvature: Numeric, **arguments: Numeric) -> Numeric:
        """Return each row's precision in Laplace's Gaussian, given minus the second derivative.

        A row that curves the wrong way counts as flat. Otherwise the determinant would have poles,
        which a search for the hyperparameters would run into.
        """
        return jnp.maximum(curvature, 0)

    def _parameters(self) -> Params:
        """Return each parameter by its name, in the units of its prior."""
        arrays = eqx.filter(self, eqx.is_inexact_array)
        parameters = {}
        for path, value in jax.tree.leaves_with_path(arrays):
            name = jax.tree_util.keystr(path, simple=True, separator=".")
            parameters[name] = value
        return parameters

    def _at(self, parameters: Params) -> Self:
        """Return a copy with other values of its `_parameters`."""
        arrays, rest = eqx.partition(self, eqx.is_inexact_array)
        leaves = [parameters[name] for name in self._parameters()]
        new_arrays = jax.tree.unflatten(jax.tree.structure(arrays), leaves)
        return eqx.combine(new_arrays, rest)

    # The rest serves fits of several predictors.

    def _require_predictors(self, count: int) -> None:
        """Raise unless the likelihood takes a tuple of `count` layers. 0 means a lone layer."""

    def _require_exactly(self, wanted: int, count: int, meaning: str) -> None:
        """Raise unless `count` is the `wanted` number of layers, which stand for `meaning`."""
        if count == wanted:
            return
        layers = "layers" if wanted > 1 else "layer"
        given = f"a tuple of {count}" if count else "a lone layer"
        raise ValueError(
            f"{type(self).__name__} takes a tuple of {wanted} {layers}, for {meaning}, but got "
            f"{given}. Use hs.fit_map or hs.condition with such a tuple."
        )

    def _check_jointly(self, y: Numeric, count: int) -> Numeric:
        """Do what `_check` does, for `count` predictors."""
        return False

    def _outcomes(self, y: Array, eta: Array) -> Outcomes | None:
        """Return responses over which the curvature averages to the expected information.

        None means that no such responses are known.
        """
        return None

    def _levels(self, y: Array, offset: Array, weights: Array) -> tuple[Array, Array] | None:
        """Return the center and the scale of each predictor, both (K,), or None if not known."""
        return None

    def _from_data(self, y: Array, weights: Array) -> tuple[Params, dict[str, Any]]:
        """Return the parameters' starting values in a joint fit, and any default priors."""
        return self._parameters(), {}
