"""What the posteriors of one predictor and of several have in common."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .._arrays import Values, whole_number
from ..conditioning._covariates import Scaling
from ..gp._hsgp import HSGP, expansion_of
from ..gp._points import InputsLike
from ..likelihoods._base import Likelihood


def at_origin(level: Array, coefficients: Array | None, scaling: Scaling | None) -> Array:
    """The intercept where the covariates are zero, from the `level` at their center."""
    if scaling is None or coefficients is None:
        return level
    # Any axis of predictors comes last, and any axes from `vmap` first.
    axis = scaling.center.ndim - 1
    center = jnp.expand_dims(scaling.center, range(axis + 1, coefficients.ndim))
    return level - jnp.sum(center * coefficients, axis=axis)


def chosen_terms(gp: HSGP, term: int | None, covariates: Values | None) -> tuple[int, ...] | None:
    """The caller's `term`, checked; or None for the whole predictor."""
    if term is None:
        return None
    if covariates is not None:
        raise ValueError("A term leaves out the covariates. Give term= or covariates=, not both.")
    count = len(expansion_of(gp).terms)
    if whole_number(term, "term", 0) >= count:
        raise ValueError(
            f"term is {term}, but the kernel has {count} term{'s' * (count > 1)}, counted from 0."
        )
    return (int(term),)


class Posterior(eqx.Module):
    """The Gaussian posterior of intercept + covariates · coefficients + f(x).

    It comes from `condition` or `fit_map`. It is exact for Gaussian noise, and otherwise Laplace's
    approximation. It takes the hyperparameters as known. Its methods take raw or prepared inputs
    and a `group` as the layer does, leave out the offset, and are differentiable.

    With a tuple of K layers, `gp` is a tuple, and the intercept, the coefficients, the means and
    the sds all have a last axis of K.

    Attributes:
        gp: the layer, with its kernel and with the posterior mean as `beta`. Its m is the fit's
            own, if the layer was given none. Where the fit took the exact GP, it follows the mean
            as closely as its basis can.
        likelihood: the likelihood, with its parameters.
        coefficients: the covariates' effects, of shape (p,), in their own units; or None.
        coefficient_std: their standard deviations.
        log_marginal_likelihood: log p(y | hyperparameters), of all the rows so far.
        converged: False if a search failed, or if a traced row was invalid. After an invalid row
            the mean and the marginal likelihood are NaN too.
        resolved: whether the basis holds all that the rows can show, at these hyperparameters. If
            it does not, and was the fit's to size, `converged` is False too.
    """

    # The intercept at the center of the covariates, and that center.
    _level: Array
    _scaling: Scaling | None
    gp: Any
    likelihood: Likelihood
    coefficients: Any
    coefficient_std: Any
    log_marginal_likelihood: Array
    converged: Array
    resolved: Array

    @property
    def intercept(self) -> Array:
        """Its posterior mean, where the covariates are zero. `condition` fits none."""
        return at_origin(self._level, self.coefficients, self._scaling)

    @abc.abstractmethod
    def mean(
        self,
        x: InputsLike,
        group: Values | None = None,
        *,
        covariates: Values | None = None,
        term: int | None = None,
    ) -> Array:
        """The mean at `x`, in the shape that the layer gives.

        Args:
            x: raw inputs, or `Points`.
            group: each point's group, for a layer that has groups.
            covariates: their values at each point, if the fit had any.
            term: one term of the kernel's sum, counted from 0 and with products multiplied out. It
                comes without the intercept and the covariates.
        """

    @abc.abstractmethod
    def std(
        self,
        x: InputsLike,
        group: Values | None = None,
        *,
        covariates: Values | None = None,
        term: int | None = None,
    ) -> Array:
        """The standard deviation at `x`, without the noise. The arguments are as for `mean`."""

    @abc.abstractmethod
    def covariance(
        self,
        x1: InputsLike,
        x2: InputsLike | None = None,
        group1: Values | None = None,
        group2: Values | None = None,
        *,
        covariates1: Values | None = None,
        covariates2: Values | None = None,
    ) -> Array:
        """The (n1, n2) covariance between `x1` and `x2`, which is `x1` by default.

        `group1` and `group2` give the group of each row. Without them a layer with groups has the
        covariance within each group: (n1, n2, groups). With K predictors it is (n1, n2, K, K).
        """

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray) -> Callable[..., Array]:
        """One draw, as a function with the arguments of `mean` that is the same wherever asked.

        The function is a pytree, so it can pass through `jit`, `vmap` and `scan`. Its `gp`,
        `intercept` and `coefficients` hold what was drawn.
        """

    @abc.abstractmethod
    def update(
        self,
        x: InputsLike,
        y: Values,
        *,
        group: Values | None = None,
        offset: Values | None = None,
        weights: Values | None = None,
        trials: Values | None = None,
        se: Values | None = None,
        covariates: Values | None = None,
    ) -> "Posterior":
        """The posterior after more rows, with the same hyperparameters and the same shapes.

        For Gaussian noise it equals that of all the rows at once. Otherwise this posterior is the
        prior of the new rows, which is close to that once the earlier rows are many. The basis
        cannot grow, so read `resolved`. Only a concrete exact GP that no basis can hold takes the
        rows themselves, and grows. The arguments are as for `condition`.
        """
