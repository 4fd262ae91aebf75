"""A fit for any likelihood of rows that lie in several processes, and stay there.

`fit_map` finds the mode on the devices. The Gaussian that matches the likelihood there then stands
in for the rows on each host, as it does in any fit whose passes over the rows are costly.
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
from ..conditioning._data import Columns, Data, on_rows, read, scales_of
from ..conditioning._reduced import Reduced
from ..conditioning._responses import Responses
from ..gp._base import initial_beta
from ..gp._expansion import Expansion
from ..gp._hsgp import HSGP, from_expansion
from ..inference._compile import serial_blas
from ..inference._mixture import mixture
from ..inference._mode import Mode, Point
from ..inference._newton import made_positive
from ..inference._posterior import generator
from ..inference.general._model import require_hessian
from ..kernels._parts import parts
from ..likelihoods._base import Likelihood
from ..likelihoods._rows import positive_weights
from ..posterior._base import Posterior
from ..posterior._single import SinglePosterior
from ..priors._defaults import Priors
from ..pure._fit_map import fit_map
from ..reporting._progress import working
from ._core import Fitted
from ._stream_fit import STREAM_PASSES, basis_warning, on_weights
from ._streams import Statistics, Stream
from .direct._gaussian import GaussianObjective
from .direct._laplace import Correction, WorkingObjective
from .model._design import Design
from .model._observed import Extras
from .model._setup import Options, Setup, set_up
from .model._sizing import COARSE, covers, sized_basis
from .model._terms import Terms
from .predictive._kriging import KnotPredictor

# A Poisson rate has this much variance in its log from two events, where its sd errs by about 15%.
_SKEWED = 0.5
_SPARSE = (
    "Some counts are so sparse that the posterior is skewed, which a fit across processes cannot "
    "correct: means and intervals there are too high. Fit those rows in one process."
)


class _Expansion(NamedTuple):
    """The second-order expansion of the log likelihood at the mode, summed over all processes."""

    reduced: Reduced  # of the working Gaussian
    information: Array  # the sum of the rows' precisions
    bias: Array  # Aᵀ of the pull that moves the mode to the mean
    curvature: Array  # in the likelihood's parameters, in their natural units
    skewness: Array  # the most that any row's predictor has, squared


@quick_jit
def _level(likelihood: Likelihood, data: Data) -> tuple[Array, Array]:
    return on_rows(
        lambda data, likelihood: Responses.of(likelihood, data).level(), data, likelihood
    )


@quick_jit
def _expand(fit: SinglePosterior, data: Data) -> _Expansion:
    def run(data: Data, fit: SinglePosterior) -> _Expansion:
        design = data.design(fit.gp)
        responses = Responses.of(fit.likelihood, data)
        responses = responses.shifted(fit.intercept)
        f = design.apply(scales_of(fit.gp, 0.0) * jnp.append(fit.gp.beta, 0)[None])
        eta = responses.offset + f
        names = list(fit.likelihood._parameters())
        (slope, _, precision), (*_, skew) = jax.jvp(responses.slopes, (eta,), (jnp.ones_like(eta),))
        variances = design.variances(fit._weights_root(), precision)
        precision = positive_weights(precision, slope)
        safe = jnp.where(precision > 0, precision, 1)

        def log_likelihood(values: Array) -> Array:
            likelihood = fit.likelihood._at(dict(zip(names, values, strict=True)))
            return replace(responses, likelihood=likelihood).terms(eta).sum()

        values = jnp.array(list(fit.likelihood._parameters().values()), eta.dtype)
        return _Expansion(
            Reduced.of(design, precision, f + slope / safe, data.weights.sum()),
            precision.sum(),
            design.transpose(variances * skew / 2)[0],
            -jax.jacfwd(jax.jacfwd(log_likelihood))(values) if names else jnp.zeros((0, 0)),
            jnp.max(variances * (skew / safe) ** 2),
        )

    return on_rows(run, data, fit)


def _layer(terms: Terms, expansion: Expansion) -> HSGP:
    return from_expansion(terms.kernel, expansion, initial_beta(expansion.size, None, None))


def _priors(setup: Setup) -> Priors:
    space = setup.coordinates.space
    design = setup.design
    normal = {"intercept": dist.Normal(design.means[0], design.sds[0])} if design.sds[0] else {}
    return dict(zip(space.names, space.priors, strict=True)) | space.fixed | normal


def _params(design: Design, fit: Posterior) -> Params:
    params = fit.likelihood._parameters() | {"intercept": fit.intercept}
    for slots, part in zip(design.slots, parts(fit.gp.kernel), strict=True):
        params |= {name: np.exp(part.parameters[kind]) for kind, name in slots}
    return {name: np.asarray(value, np.float64) for name, value in params.items()}


def _mode(
    setup: Setup, design: Design, fit: Posterior, expansion: _Expansion
) -> tuple[GaussianObjective, WorkingObjective, Mode]:
    """The working Gaussian's objective; the same, tilted to peak where `fit` does; its mode."""
    coordinates = setup.coordinates
    params = _params(design, fit)
    statistics = Statistics.of(expansion.reduced.products()[0], 0.0)
    guess = params["intercept"][None]
    information = float(expansion.information)
    bias = np.roll(np.asarray(expansion.bias, np.float64), 1)
    gaussian = on_weights(setup, design, statistics, guess, information, params, False, bias)
    u = coordinates.start(params)
    point = gaussian(u)
    slopes = coordinates.local(u).slopes
    chain = np.zeros((len(names := setup.options.family._names), len(u)))
    for row, name in enumerate(names):
        index = np.asarray(coordinates.positions.get(name, ()), int)
        chain[row, index] = slopes[index]
    curvature = made_positive(chain.T @ np.asarray(expansion.curvature, np.float64) @ chain)
    correction = Correction(point.value, -point.gradient, curvature)
    frozen = WorkingObjective(
        gaussian, Point(u, 0.0, float(fit.log_marginal_likelihood)), correction
    )
    point = frozen(u)
    return gaussian, frozen, Mode(point, point.root, bool(fit.converged))


def fit_shards(
    terms: Terms, stream: Stream, x: Any, y: Any, extras: Extras, options: Options
) -> Fitted:
    """Fit by `fit_map`, resizing the basis until it suits, then form the posterior on each host.

    Call it in float64. The devices work in the dtype of `y`.
    """
    columns = Columns(y, **extras._asdict())
    wide = y.dtype == np.float64
    with working("Fitting"), serial_blas():
        with jax.enable_x64(wide), beside(y):
            likelihood = options.family()
            data = read(_layer(terms, terms.expansion), x, likelihood, columns)[0]
            center, scale = map(float, _level(likelihood, data))
        moments = replace(stream.moments(), center=center, scale=scale)
        setup = set_up(terms, moments, options, None if extras.se is None else np.ones(1))
        params = setup.coordinates.point(setup.starts()[-1])
        design = setup.design
        information = moments.count / (scale / 3) ** 2
        for attempt in range(STREAM_PASSES):
            wanted = sized_basis(setup.design, params, terms.requests, information, COARSE)
            if attempt and all(covers(design.expansion, wanted)):
                break
            design = replace(design, expansion=wanted)
            require_hessian(design.size, 0)
            with jax.enable_x64(wide), beside(y):
                gp = _layer(terms, wanted)
                given = extras._asdict()
                given |= {"priors": _priors(setup), "optimizer": options.optimizer}
                # The basis is sized and checked here.
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "The rows show more detail")
                    fit: Any = fit_map(gp, x, y, likelihood, **given)
                expansion = _expand(fit, read(gp, x, likelihood, columns)[0])
                params = _params(design, fit)
                information = float(expansion.information)
        gaussian, frozen, mode = _mode(setup, design, fit, expansion)
        posterior = mixture(frozen, mode, setup.coordinates, generator(options.key))[0]
        sparse = options.family._discrete and expansion.skewness > _SKEWED
        posterior = posterior.with_warnings(
            basis_warning(terms, gaussian, mode.point, information), _SPARSE if sparse else None
        )
    result = posterior, design, KnotPredictor(gaussian.knots)
    return Fitted.of(setup, moments, result, stream.columns())
