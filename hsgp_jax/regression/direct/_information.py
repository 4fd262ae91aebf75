"""What the objectives share: the slope and curvature of the hyperparameters' posterior.

With C the covariance of the reduced data y and a = C⁻¹y, each hyperparameter has a direction ∂C a
among the data. The products of those under C⁻¹ give the gradient, and also the average information
(Gilmour, Thompson and Cullis 1995), which stands in for the Hessian.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._arrays import Numeric, Params, namespace
from ...inference._coordinates import Coordinates, LocalPrior
from ...inference._mode import Point
from ..model._design import Design
from ..solvers._protocol import Factorization
from ..subspace._knots import Knots
from ..subspace._prior import Prior

# Evaluations are costly where one for each hyperparameter comes to this many operations, some
# hundredths of a second. A term takes as long as this many, and so does an entry of its covariance.
_COSTLY = 5e8
_TERM = 4e6
_ENTRY = 300


def coefficient_shift(design: Design, params: Params, guess: Numeric, size: int) -> Numeric:
    """The coordinates' prior mean, once the coefficients' `guess` is taken from the response."""
    shift = design.coefficient_means(params) - guess
    return namespace(shift).concatenate([shift, np.zeros(size - len(shift))])[:, None]


def evaluation_work(solver_work: float, knots: Knots) -> float:
    """The operations of one evaluation: the solver's, and those of the terms' covariances."""
    dense = knots.positions[: None if knots.structure.series is None else -1]
    return solver_work + sum(_TERM + _ENTRY * index.shape[-1] ** 2 for index in dense)


def is_costly(work: float, knots: Knots, coordinates: Coordinates) -> bool:
    return evaluation_work(work, knots) * max(coordinates.space.size, 3) > _COSTLY


class Sensitivities(NamedTuple):
    """How the model changes along each of the d coordinates of u."""

    moves: np.ndarray  # (size, d): ∂K · duals, or the change in a coefficient's mean
    traces: np.ndarray  # ∂ log det C
    # ½ for a parameter of the covariance, and 1 for one of the mean.
    shares: np.ndarray
    # For each term with a free α: its coordinate, and the term's own `traces` over that of α.
    magnitudes: list[tuple[int, np.ndarray]]
    freedom: float  # the effective number of parameters


def sensitivities_of(
    knots: Knots,
    coordinates: Coordinates,
    local: LocalPrior,
    prior: Prior,
    factor: Factorization,
    latent: np.ndarray,
) -> Sensitivities:
    """The `Sensitivities` at one u."""
    d = len(local.slopes)
    where = coordinates.positions
    moves = np.zeros((knots.size, d))
    traces = np.zeros(d)
    shares = np.full(d, 0.5)
    magnitudes: list[tuple[int, np.ndarray]] = []
    tracers = factor.traces()
    freedom = len(prior.sds) - np.sum(factor.coefficient_root**2)
    for term, points, term_prior, index, trace in zip(
        knots.terms, knots.prepared, prior.terms, knots.positions, tracers, strict=True
    ):
        duals = term_prior.across_levels(latent[index])
        freedom = freedom + trace(term_prior.covariance)
        before = traces.copy()
        for name, entry, chain, slope in term.slopes(
            local.params, points, term_prior.covariance, list(where)
        ):
            i = where[name][entry]
            moves[index, i] += chain * local.slopes[i] * (duals @ slope)
            traces[i] += chain * local.slopes[i] * trace(slope)
        alphas = [
            where[n][0] for slots in term.slots for k, n in slots if k == "alpha" and n in where
        ]
        if alphas and (share := traces - before)[alphas[0]] > 0:
            magnitudes.append((alphas[0], share / share[alphas[0]]))
    for j, name in enumerate(knots.design.coefficients):
        for i in where.get(name, ()):
            moves[j, i] = local.slopes[i]
            shares[i] = 1.0
    return Sensitivities(moves, traces, shares, magnitudes, freedom)


def with_derivatives(
    point: Point,
    local: LocalPrior,
    sensitivities: Sensitivities,
    products: np.ndarray,
    extra: np.ndarray,
) -> Point:
    """`point`, with the gradient and the average information of its value.

    `products` is VᵀC⁻¹V, (d + 1, d + 1), where V holds the data and then each direction ∂C a.
    `extra` is added to the gradient.
    """
    gradient = (
        sensitivities.traces / 2 - sensitivities.shares * products[0, 1:] + extra - local.gradient
    )
    information = products[1:, 1:] * np.sqrt(np.outer(sensitivities.shares, sensitivities.shares))
    information += np.diag(np.maximum(local.curvature, 0))
    # The likelihood of a term that the data hardly need is near exp(-cα²), whose curvature in
    # log α is as large as its slope. The average information has none of that.
    for i, direction in sensitivities.magnitudes:
        missing = np.clip(gradient[i] + local.gradient[i], 0, 1.5)
        information += missing * np.outer(direction, direction)
    if not np.isfinite(information).all():
        return Point(point.u, math.inf)
    return replace(point, gradient=gradient, information=information)


def infinite_on_failure(evaluate: Callable[[], Point], u: np.ndarray) -> Point:
    """`evaluate()`, or an infinite value if that fails: a search may try any u, however absurd."""
    try:
        with np.errstate(all="ignore"):
            point = evaluate()
    except np.linalg.LinAlgError:
        return Point(u, math.inf)
    return point if math.isfinite(point.value) else Point(u, math.inf)
