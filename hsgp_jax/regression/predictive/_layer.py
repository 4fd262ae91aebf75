"""The layer that holds a fit's mean at the mode, which is `fit.model`.

A term's mean is k(x, knots) · duals. In a basis, k(x, x') ≈ Φ(x) S Φ(x')ᵀ, so the layer with the
weights β = √S Φ(knots)ᵀ duals has the same mean, as far as the basis holds the kernel. Its distance
from the fit is measured at the knots, and the basis is doubled until that is small.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from ..._arrays import Numeric, Params, to_device, to_float
from ..._linalg import solve_lower
from ...gp._exact import ExactGP, exact_from_inputs, jittered_cholesky
from ...gp._expansion import Expansion
from ...gp._hsgp import HSGP, from_expansion
from ...gp._points import TermTables
from ...gp._sizing import Request
from ...inference._compile import Bound, in_float64, serial_blas
from ...kernels._base import Kernel
from ...kernels._parts import covariance, parts, with_factors
from ...kernels._periodic import FreePeriod
from ..model._design import RegressionDesign, Rows
from ..model._sizing import capped
from ..subspace._knots import Knots
from ..subspace._refinement import TARGET_ERROR_SDS
from ._predictor import FittedPredictor, values_at

# A layer further than this from the fit at the knots, in typical posterior sds, is not the fit. An
# exact GP takes its place if it can.
_FAR_SDS = 1.0
# The most functions in a term, which bounds the cost of every call of the layer.
_MOST_FUNCTIONS = 2**20
# The most rows of that exact GP, whose calls cost their cube.
_MOST_EXACT_ROWS = 5000


class _Projection(NamedTuple):
    """A fit's mean in a basis."""

    expansion: Expansion
    beta: np.ndarray
    # Its largest distance from the fit at the knots, in typical posterior sds.
    distance: float


def knots_layer(
    predictor: FittedPredictor,
    knots: Knots,
    design: RegressionDesign,
    params: Params,
    latent: np.ndarray,
    rows: Rows | None,
) -> HSGP | ExactGP:
    """A layer with the fit's mean: an `HSGP` on the basis of `design`, made finer if need be.

    It is an `ExactGP` on the fitted `rows` if the fit was exact, or if no basis comes near. The
    work is in float64, but the layer is built outside that, in the caller's precision.
    """
    if design.expansion is not None:
        with in_float64(), serial_blas():
            projection = _refined_projection(knots, design.expansion, params, latent)
        design = replace(design, expansion=projection.expansion)

        has_few_rows = rows is not None and len(rows.columns) <= _MOST_EXACT_ROWS
        basis_was_given = any(knots.structure.expanded)
        if basis_was_given or not (projection.distance > _FAR_SDS and has_few_rows):
            return basis_layer(design, params, projection.beta)

    assert rows is not None
    with in_float64(), serial_blas():
        beta = _exact_weights(predictor, params, latent, rows)
    return exact_layer(design, params, rows.inputs, beta)


def basis_layer(design: RegressionDesign, params: Params, beta: Numeric) -> HSGP:
    """The `HSGP` on the basis of `design`, with these hyperparameters and weights."""
    kernel, beta = _on_device(design.kernel_at(params), beta)
    return from_expansion(kernel, design.expansion.with_periods(kernel), beta)


def exact_layer(
    design: RegressionDesign, params: Params, inputs: tuple[Numeric, ...], beta: Numeric
) -> ExactGP:
    """The `ExactGP` on each factor's `inputs`, with these hyperparameters and weights."""
    kernel, beta = _on_device(design.kernel_at(params), beta)
    return exact_from_inputs(kernel, inputs, beta)


def _on_device(kernel: Kernel, beta: Numeric) -> tuple[Kernel, Array]:
    """The kernel and its weights as JAX arrays, with any fitted period as a plain, fixed one."""
    factors = [part.factor for part in parts(kernel)]
    factors = [each.settled() if isinstance(each, FreePeriod) else each for each in factors]
    kernel = with_factors(kernel, factors)
    return to_device(jax.tree.map(lambda leaf: to_float(np.asarray(leaf)), (kernel, beta)))


def _refined_projection(
    knots: Knots, expansion: Expansion, params: Params, latent: np.ndarray
) -> _Projection:
    """The projection onto `expansion`, with each m that was not given doubled until it is near."""
    requests = [
        Request(wave.m if knots.structure.expanded[factor] else None)
        for factor, _, wave in expansion.waves()
    ]

    best = _projection(knots, expansion, params, latent)
    # The layer need be no nearer to the fit than the fit's knots bring that to the exact GP.
    while best.distance > TARGET_ERROR_SDS:
        doubled = [
            replace(wave, m=request.m or 2 * wave.m)
            for request, (_, _, wave) in zip(requests, best.expansion.waves(), strict=True)
        ]
        finer = capped(best.expansion, doubled, requests, _MOST_FUNCTIONS)
        cannot_grow = finer.size < 1.1 * best.expansion.size
        if cannot_grow:
            break

        candidate = _projection(knots, finer, params, latent)
        has_stalled_nearby = 0.9 * best.distance < candidate.distance < _FAR_SDS
        if has_stalled_nearby:
            break
        best = candidate
    return best


def _projection(
    knots: Knots, expansion: Expansion, params: Params, latent: np.ndarray
) -> _Projection:
    kernel = knots.design.kernel_at(params)
    priors = knots.prior(params).terms
    beta = np.empty(expansion.size)
    distance = 0.0

    for term, points, index, prior in zip(
        knots.terms, knots.points, knots.positions, priors, strict=True
    ):
        duals = latent[index]
        place = expansion.slices[term.number]
        if points is None:
            # This term's coordinates are its weights already, times their prior sds.
            beta[place] = np.sqrt(np.diagonal(prior.covariance)) * duals
            continue

        settled = expansion.settle(kernel, term.by_factor(points), term.number)
        tables = TermTables.build(expansion, term.number, jax.tree.map(np.asarray, settled), "auto")
        programs = Bound((kernel, expansion, tables, term.number))
        beta[place], in_basis = programs(_project_term, duals.ravel())

        fitted = np.ravel(prior.across_levels(duals) @ prior.covariance)
        typical_precision = knots.information / index.size
        distance = max(distance, np.abs(in_basis - fitted).max() * np.sqrt(typical_precision))
    return _Projection(expansion, beta, distance)


def _project_term(
    bundle: tuple[Kernel, Expansion, TermTables, int], duals: Array
) -> tuple[Array, Array]:
    """One term's β = √S Φᵀ duals, and its values Φ √S β at the knots."""
    kernel, expansion, tables, term = bundle
    scales = expansion.scales(kernel)[expansion.slices[term]]

    def values(beta: Array) -> Array:
        return tables.apply(expansion, term, (scales * beta)[None], None)

    # The map is linear, so its transpose is the same at any point.
    _, transpose = jax.vjp(values, scales)
    (beta,) = transpose(duals)
    return beta, values(beta)


def _exact_weights(
    predictor: FittedPredictor, params: Params, latent: np.ndarray, rows: Rows
) -> np.ndarray:
    """The weights β of an `ExactGP` on the rows: L⁻¹f, for K = LLᵀ and the fitted values f."""
    design = predictor.design
    p = rows.columns.shape[1]
    only_terms = np.arange(p + len(design.terms)) >= p
    values = values_at(predictor, params, latent, rows, only_terms)

    lower = Bound((design.kernel_at(params), rows.inputs))(_prior_root)
    return solve_lower(lower, values[:, None])[:, 0]


def _prior_root(bundle: tuple[Kernel, tuple[Array, ...]]) -> Array:
    kernel, inputs = bundle
    return jittered_cholesky(covariance(kernel, inputs, inputs))
