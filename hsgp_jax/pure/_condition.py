"""`condition`: the posterior at hyperparameters that are given."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp

from .._arrays import Values, float_dtype, to_float
from .._programs import compiled, quick_jit
from ..bases._rows import beside
from ..conditioning._data import Columns, Data, on_rows, scales_of, sizes_itself
from ..conditioning._double import in_double, in_loop
from ..conditioning._hyper import spreads_without_intercept
from ..conditioning._laplace import Laplace
from ..conditioning._large_condition import solve
from ..conditioning._large_laplace import LargeLaplace
from ..conditioning._responses import Responses
from ..gp._expansion import Expansion
from ..gp._hsgp import HSGP
from ..gp._points import InputsLike
from ..joint._fit import condition_jointly
from ..likelihoods._base import Likelihood
from ..posterior._base import Posterior
from ..posterior._row_laplace import RowLaplace
from ..posterior._single import SinglePosterior, prior, read_rows
from ._ladder import Step, ascend, unless_final
from ._steps import (
    conclude,
    kept_beside_rows,
    kept_in_larger,
    posterior_on_rows,
    step_on_basis,
    step_on_rows,
)


def _prior(data: Data, gp: HSGP, responses: Responses) -> SinglePosterior:
    spreads = spreads_without_intercept(data, responses)
    return prior(gp, responses.likelihood, 0.0, spreads, data.scaling)


def conditioned(data: Data, gp: HSGP, likelihood: Likelihood) -> SinglePosterior:
    """On the layer's own basis, for cleaned rows."""
    responses = Responses.of(likelihood, data)
    before = _prior(data, gp, responses)
    scales = scales_of(gp, before._spreads)
    if data.large:
        return before._after(
            *solve(LargeLaplace(data.transform(gp), responses, scales[0])), data.bad
        )
    laplace = Laplace(data.design(gp), responses, scales)
    mode = laplace.mode()
    return before._after(laplace.posterior(mode), mode.converged, data.bad)


def _step(data: Data, gp: HSGP, likelihood: Likelihood) -> Step:
    return step_on_basis(conditioned(data, gp, likelihood), data, to_float(jnp.zeros(0)), 0.0)


def _on_basis(data: Data, gp: HSGP, likelihood: Likelihood) -> Step:
    return on_rows(_step, data, gp, likelihood)


_dense = quick_jit(_on_basis)
_without_matrix = compiled(_on_basis)


@quick_jit
def _on_larger_basis(data: Data, gp: HSGP, likelihood: Likelihood, before: Step) -> Step:
    def choose(arguments: tuple[Data, HSGP, Likelihood, Step], _: None) -> Step:
        data, gp, likelihood, before = arguments
        go_on = partial(_step, data, gp, likelihood)
        return unless_final(before, lambda step: kept_in_larger(step, gp), go_on)

    return on_rows(lambda *arguments: in_loop(choose, arguments), data, gp, likelihood, before)


def _exact_step(data: Data, gp: HSGP, likelihood: Likelihood, span: Expansion) -> Step:
    responses = Responses.of(likelihood, data)
    before = _prior(data, gp, responses)
    laplace = RowLaplace(before._prior.matrix(data.places), responses)
    mode = laplace.mode()
    found = laplace.posterior(mode)
    posterior = posterior_on_rows(before, span, data, found, mode.converged, data.bad)
    # There is no intercept, whose level could cost digits.
    unknown = jnp.full_like(found.evidence, jnp.inf)
    return step_on_rows(posterior, data, to_float(jnp.zeros(0)), unknown, float_dtype())


@quick_jit
def _on_rows(
    data: Data, gp: HSGP, likelihood: Likelihood, span: Expansion, before: Step | None
) -> Step:
    def choose(arguments: tuple[Data, HSGP, Likelihood, Step | None], _: None) -> Step:
        data, gp, likelihood, before = arguments
        go_on = partial(_exact_step, data, gp, likelihood, span)
        return unless_final(before, lambda step: kept_beside_rows(step, gp, data), go_on)

    return on_rows(lambda *arguments: in_double(choose, arguments), data, gp, likelihood, before)


class _Conditioning(NamedTuple):
    """The ladder's `Task`."""

    data: Data
    likelihood: Likelihood

    def on_basis(self, gp: HSGP, before: Step | None) -> Step:
        run = _without_matrix if self.data.large else _dense
        return run(self.data, gp, self.likelihood)

    def on_larger_basis(self, gp: HSGP, before: Step) -> Step:
        return _on_larger_basis(self.data, gp, self.likelihood, before)

    def on_rows(self, gp: HSGP, span: Expansion, before: Step | None) -> Step:
        return _on_rows(self.data, gp, self.likelihood, span, before)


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
    intercept: give the level of y as `offset`, or use `fit_map`. Concrete bad input raises, and
    traced bad input makes `converged` False.

    On a layer that was given neither m nor c the answer is the exact GP's, and the rows size the
    basis. Any other layer is used as it is, with a warning if it is not `resolved`.

    For counts, one stationary term may have up to two functions for each row. Where its matrices
    would pass the memory limit, none is formed: the marginal likelihood and the sds of many points
    are then estimates, and only the mean and the marginal likelihood have a derivative.

    Args:
        gp: the layer, which gives the kernel and the domain. Its `beta` is not used. A tuple of
            K layers makes K predictors, and `offset` is then (K,) or (n, K).
        x: raw inputs, or `Points`. Traced inputs may be anything where `y` is NaN.
        y: the responses, of shape (n,). NaN marks a missing row.
        likelihood: an instance of `hs.likelihoods.Likelihood`.
        group: each row's group, for a layer that has groups.
        offset: a known part of the predictor, such as a log exposure.
        weights: what each row's log likelihood is multiplied by.
        trials: the number of trials, for the binomial likelihoods; 1 by default.
        se: a known noise sd for each row, added in variance to σ².
        covariates: (n, p) columns with linear effects, which are integrated out. They are centered,
            so they cannot stand in for an intercept.
    """
    columns = Columns(y, group, offset, weights, trials, se, covariates)
    with beside(gp, x, columns):
        if isinstance(gp, Sequence):
            return condition_jointly(tuple(gp), x, likelihood, columns)
        data = read_rows(gp, x, likelihood, columns)
        task = _Conditioning(data, likelihood)
        step = ascend(task, gp, len(data.y)) if sizes_itself(gp) else task.on_basis(gp, None)
        return conclude(step, gp)
