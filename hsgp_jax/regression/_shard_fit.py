"""A fit for any likelihood of rows that lie in several processes, and stay there.

`fit_map` finds the mode on the devices. The Gaussian that matches the likelihood there then stands
in for the rows on each host, as it does in any fit whose passes over the rows are costly. It is
summed over the processes once, with what moves its mode to the mean to first order in the skewness.
"""

import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array

from .._arrays import Params
from .._programs import quick_jit
from ..bases._rows import beside
from ..conditioning._data import Data, RowArguments, on_cleaned_rows, read, scales_of
from ..conditioning._reduced import Reduced
from ..conditioning._responses import TracedResponses
from ..gp._base import initial_beta
from ..gp._expansion import Expansion
from ..gp._hsgp import HSGP, from_expansion
from ..inference._compile import serial_blas
from ..inference._mixture import mixture
from ..inference._mode import HyperMode, HyperPoint
from ..inference._newton import made_positive
from ..inference._posterior import generator
from ..kernels._parts import parts
from ..likelihoods._base import Likelihood
from ..likelihoods._rows import positive_weights
from ..posterior._base import Posterior
from ..posterior._single import SinglePosterior
from ..priors._defaults import Priors
from ..pure._fit_map import fit_map
from ..reporting._progress import working
from ..reporting._warnings import ApproximationWarning
from ._core import Fitted
from ._outcome import Outcome
from ._stream_fit import MOST_PASSES, next_basis, objective_in_basis, poor_basis
from ._streams import Statistics, Stream
from .direct._gaussian import GaussianObjective
from .direct._laplace import WorkingCorrection, WorkingObjective
from .model._design import RegressionDesign
from .model._observed import Extras
from .model._setup import RegressionOptions, Setup, set_up
from .model._terms import Terms
from .predictive._kriging import KnotPredictor

# A Poisson rate has this squared skewness in its log from two events, where its sd errs by about
# 15%.
_MOST_SQUARED_SKEWNESS = 0.5


class _ShardSums(NamedTuple):
    """The second-order expansion of the log likelihood at the mode, summed over all processes."""

    reduced: Reduced  # of the working Gaussian
    information: Array  # the sum of the rows' precisions
    bias: Array  # the pull that moves the mode to the mean, projected onto [Φ 1]
    curvature: Array  # in the likelihood's parameters, in their natural units
    squared_skewness: Array  # the most that any row's predictor has


def fit_shards(
    terms: Terms, stream: Stream, x: Any, y: Any, extras: Extras, options: RegressionOptions
) -> Fitted:
    """Fit by `fit_map`, resizing the basis until it suits, then form the posterior on each host.

    Call it in float64. The devices work in the dtype of `y`.
    """
    columns = RowArguments(y, **extras._asdict())
    is_float64 = y.dtype == np.float64

    with working("Fitting"), serial_blas():
        with jax.enable_x64(is_float64), beside(y):
            likelihood = options.family()
            data = read(_layer(terms, terms.expansion), x, likelihood, columns)[0]
            center, scale = map(float, _center_and_scale(likelihood, data))
        moments = replace(stream.moments(), center=center, scale=scale)

        # No host has all of se, and the setup needs to know only that there is one.
        stand_in_se = None if extras.se is None else np.ones(1)
        setup = set_up(terms, moments, options, stand_in_se)
        params = setup.coordinates.point(setup.starts()[-1])
        information = moments.count / (scale / 3) ** 2
        design = setup.design

        # The basis depends on the hyperparameters, and their fit on the basis.
        for attempt in range(MOST_PASSES):
            resized = next_basis(setup, terms, params, information, design if attempt else None)
            if resized is None:
                break
            design = resized

            with jax.enable_x64(is_float64), beside(y):
                gp = _layer(terms, design.expansion)
                device_fit = _fit_on_devices(setup, gp, x, y, likelihood, extras)
                sums = _sums_at_mode(device_fit, read(gp, x, likelihood, columns)[0])
                params = _params_of(design, device_fit)
                information = float(sums.information)

        gaussian = _working_gaussian(setup, design, params, sums)
        tilted, mode = _tilted_to_mode(setup, gaussian, params, device_fit, sums)
        posterior = mixture(tilted, mode, setup.coordinates, generator(options.key))[0]
        posterior = posterior.with_warnings(
            poor_basis(terms, gaussian, mode.point, information), _sparse_counts(options, sums)
        )

    outcome = Outcome(posterior, design, KnotPredictor(gaussian.knots))
    return Fitted.of(setup, moments, outcome, stream.without_rows())


def _layer(terms: Terms, expansion: Expansion) -> HSGP:
    return from_expansion(terms.kernel, expansion, initial_beta(expansion.size, None, None))


@quick_jit
def _center_and_scale(likelihood: Likelihood, data: Data) -> tuple[Array, Array]:
    """The level and the spread of all processes' responses, on the scale of the link."""

    def level(data: Data, likelihood: Likelihood) -> tuple[Array, Array]:
        return TracedResponses.of(likelihood, data).level()

    return on_cleaned_rows(level, data, likelihood)


def _fit_on_devices(
    setup: Setup, gp: HSGP, x: Any, y: Any, likelihood: Likelihood, extras: Extras
) -> Any:
    """The result of `fit_map`, under the priors of this fit."""
    space = setup.coordinates.space
    design = setup.design
    priors: Priors = dict(zip(space.names, space.priors, strict=True)) | space.fixed
    if design.sds[0]:
        priors["intercept"] = dist.Normal(design.means[0], design.sds[0])

    optimizer = setup.options.optimizer
    with warnings.catch_warnings():
        # The basis is resized and checked by the caller.
        warnings.filterwarnings("ignore", "The rows show more detail")
        return fit_map(gp, x, y, likelihood, priors=priors, optimizer=optimizer, **extras._asdict())


@quick_jit
def _sums_at_mode(fit: SinglePosterior, data: Data) -> _ShardSums:
    return on_cleaned_rows(_sum_rows, data, fit)


def _sum_rows(data: Data, fit: SinglePosterior) -> _ShardSums:
    design = data.design(fit.gp)
    responses = TracedResponses.of(fit.likelihood, data).shifted(fit.intercept)
    weights = scales_of(fit.gp, 0.0) * jnp.append(fit.gp.beta, 0)[None]
    f = design.apply(weights)
    eta = responses.offset + f

    derivatives, changes = jax.jvp(responses.slopes, (eta,), (jnp.ones_like(eta),))
    slope, _, precision = derivatives
    precision_slope = changes[-1]
    variances = design.variances(fit._weights_root(), precision)

    precision = positive_weights(precision, slope)
    nonzero_precision = jnp.where(precision > 0, precision, 1)
    working_response = f + slope / nonzero_precision

    parameters = fit.likelihood._parameters()

    def log_likelihood(values: Array) -> Array:
        likelihood = fit.likelihood._at(dict(zip(parameters, values, strict=True)))
        return replace(responses, likelihood=likelihood).terms(eta).sum()

    curvature = jnp.zeros((0, 0))
    if parameters:
        values = jnp.array(list(parameters.values()), eta.dtype)
        curvature = -jax.jacfwd(jax.jacfwd(log_likelihood))(values)

    return _ShardSums(
        reduced=Reduced.of(design, precision, working_response, data.weights.sum()),
        information=precision.sum(),
        bias=design.transpose(variances * precision_slope / 2)[0],
        curvature=curvature,
        squared_skewness=jnp.max(variances * (precision_slope / nonzero_precision) ** 2),
    )


def _params_of(design: RegressionDesign, fit: Posterior) -> Params:
    """The hyperparameters and the intercept of a `fit_map`, by the names that `design` uses."""
    params = fit.likelihood._parameters() | {"intercept": fit.intercept}
    for slots, part in zip(design.slots, parts(fit.gp.kernel), strict=True):
        for kind, name in slots:
            params[name] = np.exp(part.parameters[kind])
    return {name: np.asarray(value, np.float64) for name, value in params.items()}


def _working_gaussian(
    setup: Setup, design: RegressionDesign, params: Params, sums: _ShardSums
) -> GaussianObjective:
    """The objective of the Gaussian rows that match the likelihood at the mode."""
    statistics = Statistics.of(sums.reduced.products()[0], rows=0.0)
    guess = params["intercept"][None]
    # The devices put the intercept last, and the host puts it first.
    pull = np.roll(np.asarray(sums.bias, np.float64), 1)
    information = float(sums.information)
    return objective_in_basis(
        setup, design, statistics, guess, information, params, conjugate=False, pull=pull
    )


def _tilted_to_mode(
    setup: Setup, gaussian: GaussianObjective, params: Params, fit: Posterior, sums: _ShardSums
) -> tuple[WorkingObjective, HyperMode]:
    """The working Gaussian's objective, tilted to peak where `fit` does, and its mode there."""
    coordinates = setup.coordinates
    u = coordinates.start(params)
    untilted = gaussian(u)

    # The working Gaussian knows nothing of the likelihood's own parameters. Their curvature is
    # carried over to u by the chain rule.
    names = setup.options.family._names
    slopes = coordinates.local(u).slopes
    jacobian = np.zeros((len(names), len(u)))
    for row, name in enumerate(names):
        index = np.asarray(coordinates.positions.get(name, ()), int)
        jacobian[row, index] = slopes[index]
    curvature = made_positive(jacobian.T @ np.asarray(sums.curvature, np.float64) @ jacobian)

    anchor = HyperPoint(u, 0.0, float(fit.log_marginal_likelihood))
    correction = WorkingCorrection(untilted.value, -untilted.gradient, curvature)
    tilted = WorkingObjective(gaussian, anchor, correction)
    point = tilted(u)
    return tilted, HyperMode(point, point.root, bool(fit.converged))


def _sparse_counts(options: RegressionOptions, sums: _ShardSums) -> ApproximationWarning | None:
    if not (options.family._discrete and sums.squared_skewness > _MOST_SQUARED_SKEWNESS):
        return None
    return ApproximationWarning(
        "Some counts are so sparse that the posterior is skewed, which a fit across processes "
        "cannot correct: means and intervals there are too high. Fit those rows in one process."
    )
