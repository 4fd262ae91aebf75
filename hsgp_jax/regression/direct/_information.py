"""What the objectives share: the slope and curvature of the hyperparameters' posterior.

Let C be the covariance of the reduced data y, and a = C⁻¹y. Each hyperparameter has a *direction*
v = ∂C a among the data. Minus the log likelihood then has

    the gradient             (∂ log det C - yᵀC⁻¹v) / 2,
    the average information  vᵢᵀC⁻¹vⱼ / 2    (Gilmour, Thompson and Cullis 1995).

The average information stands in for the Hessian. It is never negative, and takes only one solve
for all the directions.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._arrays import Numeric, Params, namespace
from ...inference._coordinates import Coordinates, LocalPrior
from ...inference._mode import HyperPoint
from ..model._design import RegressionDesign
from ..solvers._protocol import Factorization
from ..subspace._knots import Knots
from ..subspace._prior import CoordinatePrior

# Evaluations are costly where one for each hyperparameter comes to this many operations, which is
# some hundredths of a second.
_COSTLY_WORK = 5e8
# The Python that forms one term's covariance takes as long as this many operations.
_WORK_A_TERM = 4e6
# So does the kernel, for each entry of that covariance.
_WORK_AN_ENTRY = 300
# The most curvature in log α that is added for a term that the data hardly need. A steeper slope
# means that α is merely too large, which the average information does see.
_MOST_ADDED_CURVATURE = 1.5


class Sensitivities(NamedTuple):
    """How the model changes along each of the d coordinates of u.

    Attributes:
        moves: (size, d), ∂K times the duals; or the change in a coefficient's prior mean.
        traces: (d,), ∂ log det C.
        shares: (d,), ½ for a parameter of the covariance, and 1 for one of the mean.
        magnitudes: For each term with a free α, its coordinate, and the term's own (d,) part of
            `traces` over that of α.
        freedom: The effective number of parameters.
    """

    moves: np.ndarray
    traces: np.ndarray
    shares: np.ndarray
    magnitudes: list[tuple[int, np.ndarray]]
    freedom: float


def coefficient_shift(
    design: RegressionDesign, params: Params, guess: Numeric, size: int
) -> Numeric:
    """The coordinates' (size, 1) prior mean, once the coefficients' `guess` is taken from y."""
    of_coefficients = design.coefficient_means(params) - guess
    of_terms = np.zeros(size - len(of_coefficients))
    return namespace(of_coefficients).concatenate([of_coefficients, of_terms])[:, None]


def evaluation_work(solver_work: float, knots: Knots) -> float:
    """The operations of one evaluation: the solver's, and those of the terms' covariances."""
    positions = knots.positions
    if knots.structure.series is not None:
        # A series comes last, and has no matrix.
        positions = positions[:-1]
    ranks = [index.shape[-1] for index in positions]
    return solver_work + sum(_WORK_A_TERM + _WORK_AN_ENTRY * rank**2 for rank in ranks)


def is_costly(solver_work: float, knots: Knots, coordinates: Coordinates) -> bool:
    """Whether evaluations are worth sparing, at some cost in polish."""
    evaluations = max(coordinates.space.size, 3)
    return evaluations * evaluation_work(solver_work, knots) > _COSTLY_WORK


def sensitivities_of(
    knots: Knots,
    coordinates: Coordinates,
    local: LocalPrior,
    prior: CoordinatePrior,
    factor: Factorization,
    latent: np.ndarray,
) -> Sensitivities:
    """The `Sensitivities` at one u, given the prior, the factor and the latent mean there."""
    d = len(local.slopes)
    axes_of = coordinates.positions
    moves = np.zeros((knots.size, d))
    traces = np.zeros(d)
    shares = np.full(d, 0.5)
    magnitudes = []
    freedom = len(prior.sds) - np.sum(factor.coefficient_root**2)

    by_term = zip(
        knots.terms, knots.prepared, prior.terms, knots.positions, factor.traces(), strict=True
    )
    for term, points, term_prior, index, trace_of in by_term:
        duals = term_prior.across_levels(latent[index])
        freedom += trace_of(term_prior.covariance)

        traces_before = traces.copy()
        slopes = term.slopes(local.params, points, term_prior.covariance, list(axes_of))
        for name, entry, multiplier, slope in slopes:
            axis = axes_of[name][entry]
            chain_rule = multiplier * local.slopes[axis]
            moves[index, axis] += chain_rule * (duals @ slope)
            traces[axis] += chain_rule * trace_of(slope)

        own_traces = traces - traces_before
        alpha_axes = coordinates.indices(term.named("alpha"))
        if alpha_axes and own_traces[alpha_axes[0]] > 0:
            magnitudes.append((alpha_axes[0], own_traces / own_traces[alpha_axes[0]]))

    for column, name in enumerate(knots.design.coefficients):
        for axis in axes_of.get(name, ()):
            moves[column, axis] = local.slopes[axis]
            shares[axis] = 1.0
    return Sensitivities(moves, traces, shares, magnitudes, freedom)


def with_derivatives(
    point: HyperPoint,
    local: LocalPrior,
    sensitivities: Sensitivities,
    products: np.ndarray,
    extra_slope: np.ndarray,
) -> HyperPoint:
    """`point`, with the gradient and the average information of its value.

    `products` is VᵀC⁻¹V, (d + 1, d + 1), where V holds the data and then each direction.
    `extra_slope` is added to the gradient.
    """
    shares = sensitivities.shares
    likelihood_slope = sensitivities.traces / 2 - shares * products[0, 1:] + extra_slope
    gradient = likelihood_slope - local.gradient

    information = products[1:, 1:] * np.sqrt(np.outer(shares, shares))
    information += np.diag(np.maximum(local.curvature, 0))
    # The likelihood of a term that the data hardly need is near exp(-cα²), whose curvature in
    # log α is as large as its slope. The average information has none of that.
    for axis, direction in sensitivities.magnitudes:
        missing = np.clip(gradient[axis] + local.gradient[axis], 0, _MOST_ADDED_CURVATURE)
        information += missing * np.outer(direction, direction)

    if not np.isfinite(information).all():
        return HyperPoint(point.u, math.inf)
    return replace(point, gradient=gradient, information=information)


def infinite_on_failure(evaluate: Callable[[], HyperPoint], u: np.ndarray) -> HyperPoint:
    """`evaluate()`, or an infinite value if that fails: a search may try any u, however absurd."""
    try:
        with np.errstate(all="ignore"):
            point = evaluate()
    except np.linalg.LinAlgError:
        return HyperPoint(u, math.inf)
    return point if math.isfinite(point.value) else HyperPoint(u, math.inf)
