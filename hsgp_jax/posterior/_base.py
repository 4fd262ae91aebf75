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

    # Any axes from `vmap` come before that of the covariates, and any axis of predictors after it.
    axis = scaling.center.ndim - 1
    center = jnp.expand_dims(scaling.center, range(axis + 1, coefficients.ndim))
    return level - jnp.sum(center * coefficients, axis=axis)


def chosen_terms(gp: HSGP, term: int | None, covariates: Values | None) -> tuple[int, ...] | None:
    """The caller's `term`, checked and in a tuple; or None for the whole predictor."""
    if term is None:
        return None
    if covariates is not None:
        raise ValueError("A term leaves out the covariates. Give term= or covariates=, not both.")

    count = len(expansion_of(gp).terms)
    if whole_number(term, "term", 0) >= count:
        noun = "terms" if count > 1 else "term"
        raise ValueError(f"term is {term}, but the kernel has {count} {noun}, counted from 0.")
    return (int(term),)


class Posterior(eqx.Module):
    """The Gaussian posterior of intercept + covariates · coefficients + f(x).

    It comes from `condition` or `fit_map`, and is a pytree. It is exact for Gaussian noise, and
    otherwise Laplace's approximation. It takes the hyperparameters as known. Its methods take raw
    or prepared inputs and a `group` as the layer does, leave out the offset, and are
    differentiable.

    With a tuple of K layers, `gp` is a tuple, and the intercept, the coefficients, the means and
    the sds all have a last axis of K.

    Attributes:
        gp: the layer, with its kernel and with the posterior mean as `beta`. Its m is the fit's
            own, if the layer was given none. Where the fit took the exact GP, it follows the mean
            as closely as its basis can.
        likelihood: the likelihood, with its parameters.
        coefficients: the covariates' effects, of shape (p,), in their own units; or None.
        coefficient_std: their standard deviations, of shape (p,); or None.
        converged: False if a search failed, or if a traced row was invalid. After an invalid row
            the mean and the marginal likelihood are NaN too.
        resolved: whether the basis holds all that the rows can show, at these hyperparameters. If
            it does not, and was the fit's to size, `converged` is False too.

    Example:
        x = np.linspace(0, 10, 100)
        gp = hs.HSGP(hs.Matern52(alpha=1.0, rho=2.0), x, m=60)
        posterior = hs.condition(gp, x, np.sin(x), hs.likelihoods.Gaussian(sigma=0.2))
        new_x = np.array([2.5, 7.5])
        mean = posterior.mean(new_x)
        std = posterior.std(new_x)
        draw = posterior.sample(jax.random.key(0))
        values = draw(new_x)
    """

    # The intercept at the center of the covariates.
    _level: Array
    # That center, and the covariates' units.
    _scaling: Scaling | None
    gp: Any
    likelihood: Likelihood
    coefficients: Any
    coefficient_std: Any
    # The log marginal likelihood; in a large basis, without its determinant.
    _evidence: Array = eqx.field(repr=False)
    converged: Array
    resolved: Array

    @property
    def log_marginal_likelihood(self) -> Array:
        """log p(y | hyperparameters), of all the rows so far.

        In a basis that is too large to factor, it is estimated each time that it is read. It is
        then NaN if the estimate cannot be brought within a nat, or a nat for each 1,000 rows.
        """
        return self._evidence

    @property
    def intercept(self) -> Array:
        """The intercept's posterior mean, where the covariates are zero. `condition` fits none."""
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
        """The posterior mean of the predictor at `x`.

        Args:
            x: n raw inputs, or `Points`.
            group: each point's group, (n,), for a layer that has groups.
            covariates: their values at each point, (n, p), if the fit had any.
            term: one term of the kernel's sum, counted from 0 and with products multiplied out. It
                comes without the intercept and the covariates.

        Returns:
            The means, in the shape that the layer gives: (n,); or (n, groups), if the layer has
            groups and `group` is not given.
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
        """The posterior standard deviation of the predictor at `x`, without the noise.

        Args:
            x: as for `mean`, and so are `group`, `covariates` and `term`.

        Returns:
            The standard deviations, in the shape of the means.
        """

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
        """The posterior covariance of the predictor between two sets of points.

        Args:
            x1: n1 raw inputs, or `Points`.
            x2: n2 more. By default they are `x1` again, with its groups and covariates.
            group1: the group of each point of `x1`, (n1,).
            group2: the same for `x2`. Give both or neither.
            covariates1: their values at `x1`, (n1, p), if the fit had any.
            covariates2: the same for `x2`.

        Returns:
            An (n1, n2) array. If the layer has groups and none are given, it is the covariance
            within each group, (n1, n2, groups). With K predictors it is (n1, n2, K, K).
        """

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray) -> Callable[..., Array]:
        """Draw one function from the posterior.

        Args:
            key: a JAX random key.

        Returns:
            A function with the arguments of `mean`, which is the same draw wherever it is asked. It
            is a pytree, so it can pass through `jit`, `vmap` and `scan`. Its `gp`, `intercept` and
            `coefficients` hold what was drawn.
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
        """Condition on more rows, at the same hyperparameters.

        For Gaussian noise the result equals the posterior of all the rows at once. Otherwise this
        posterior is the prior of the new rows, which is close to that once the earlier rows are
        many.

        Args:
            x: as for `condition`, and so are the other arguments.

        Returns:
            A posterior with the same shapes, so that it can be carried through `scan`. Its basis
            cannot grow, so read `resolved`. Only a concrete exact GP that no basis can hold takes
            the rows themselves, and grows.
        """
