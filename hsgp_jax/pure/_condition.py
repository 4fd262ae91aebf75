"""`condition`: the posterior at hyperparameters that are given.

It is `fit_map` without the search, and without an intercept. On each basis of the ladder it applies
Laplace's method once, which for Gaussian noise is exact.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array
from numpy.typing import DTypeLike

from .._arrays import Values, to_float
from ..bases._rows import beside
from ..conditioning._data import Data, RowArguments, scales_of
from ..conditioning._hyper import spreads_without_intercept
from ..conditioning._laplace import BasisLaplace
from ..conditioning._large_condition import posterior_at
from ..conditioning._large_laplace import LargeLaplace
from ..conditioning._responses import TracedResponses
from ..gp._expansion import Expansion
from ..gp._hsgp import HSGP
from ..gp._points import InputsLike
from ..joint._fit import condition_jointly
from ..likelihoods._base import Likelihood
from ..posterior._base import Posterior
from ..posterior._row_laplace import RowLaplace
from ..posterior._single import SinglePosterior, read_rows
from ._ladder import LadderTask, run_ladder
from ._steps import LadderStep, check_basis, check_exact, exact_posterior


def _prior(data: Data, gp: HSGP, responses: TracedResponses) -> SinglePosterior:
    spreads = spreads_without_intercept(data, responses)
    return SinglePosterior._before_rows(gp, responses.likelihood, 0.0, spreads, data.scaling)


def _no_hyperparameters() -> Array:
    return to_float(jnp.zeros(0))


def condition_on_basis(data: Data, gp: HSGP, likelihood: Likelihood) -> SinglePosterior:
    """The posterior on the layer's own basis, unchecked, for rows that are cleaned."""
    responses = TracedResponses.of(likelihood, data)
    prior = _prior(data, gp, responses)
    scales = scales_of(gp, prior._spreads)

    if data.large:
        large = LargeLaplace(data.transform(gp), responses, scales[0])
        large_mode = large.mode()
        return prior._with_weights(posterior_at(large, large_mode), large_mode.converged, data.bad)

    laplace = BasisLaplace(data.design(gp), responses, scales)
    mode = laplace.mode()
    return prior._with_weights(laplace.posterior(mode), mode.converged, data.bad)


class _ConditionTask(LadderTask):
    """The work of `condition`."""

    likelihood: Likelihood

    resumes = False

    def fit_basis(self, before: LadderStep | None) -> LadderStep:
        posterior = condition_on_basis(self.data, self.gp, self.likelihood)
        return check_basis(posterior, self.data, _no_hyperparameters(), origin=0.0)

    def fit_exact(self, span: Expansion, before: LadderStep | None, dtype: DTypeLike) -> LadderStep:
        data = self.data
        responses = TracedResponses.of(self.likelihood, data)
        prior = _prior(data, self.gp, responses)

        laplace = RowLaplace(prior._prior.matrix(data.places), responses)
        mode = laplace.mode()
        found = laplace.posterior(mode)
        posterior = exact_posterior(prior, span, data, found, mode.converged, data.bad)

        # The least sd only tells whether the intercept's level costs digits, and there is none.
        least_std = jnp.full_like(found.evidence, jnp.inf)
        return check_exact(posterior, data, _no_hyperparameters(), least_std, dtype)


def condition(
    gp: HSGP | Sequence[HSGP],
    x: InputsLike,
    y: Values,
    likelihood: Likelihood,
    *,
    group: Values | None = None,
    offset: Values | None = None,
    weights: Values | None = None,
    trials: Values | None = None,
    se: Values | None = None,
    covariates: Values | None = None,
) -> Posterior:
    """The posterior of f, for y ~ likelihood(offset + f(x)) at fixed hyperparameters.

    It is a pure function in JAX's dtype, for `jit`, `vmap`, `scan` and rows that are sharded. It
    has derivatives of any order in the kernel, the likelihood, `x`, `y` and the offset. There is no
    intercept: give the level of y as `offset`, or use `fit_map`.

    On a layer that was given neither m nor c the answer is the exact GP's, and the rows size the
    basis. Any other layer is used as it is, with a `BasisWarning` if it is not `resolved`.

    One stationary term may have about a million functions. Where its matrices would pass the
    memory limit, none is formed: the marginal likelihood and the sds of many points are then
    estimates, and only the mean and the marginal likelihood have a derivative.

    Args:
        gp: the layer, which gives the kernel and the domain. Its `beta` is not used. A tuple of
            K layers makes K predictors, and `offset` is then (K,) or (n, K).
        x: n raw inputs, or `Points`. Traced inputs may be anything where `y` is NaN.
        y: the responses, of shape (n,). NaN marks a missing row.
        likelihood: an instance of `hs.likelihoods.Likelihood`.
        group: each row's group, (n,), for a layer that has groups.
        offset: a known part of the predictor, such as a log exposure: (n,), or one number.
        weights: what each row's log likelihood is multiplied by, (n,).
        trials: the number of trials, (n,), for the binomial likelihoods; 1 by default.
        se: a known noise sd for each row, (n,), which is added in variance to σ².
        covariates: (n, p) columns with linear effects, which are integrated out. They are centered,
            so they cannot stand in for an intercept.

    Returns:
        The `Posterior`, with its `log_marginal_likelihood`.

    Raises:
        ValueError: if a concrete argument is invalid, such as a negative count or an input outside
            the domain. A traced one cannot raise, and makes `converged` False instead.

    Example:
        x = np.linspace(0, 10, 100)
        counts = np.random.default_rng(0).poisson(np.exp(np.sin(x)))
        gp = hs.HSGP(hs.Matern52(alpha=1.0, rho=2.0), x, m=40)
        posterior = hs.condition(gp, x, counts, hs.likelihoods.Poisson())
        log_rate = posterior.mean(x)
    """
    columns = RowArguments(y, group, offset, weights, trials, se, covariates)
    with beside(gp, x, columns):
        if isinstance(gp, Sequence):
            return condition_jointly(tuple(gp), x, likelihood, columns)

        data = read_rows(gp, x, likelihood, columns)
        return run_ladder(_ConditionTask(data, gp, likelihood))
