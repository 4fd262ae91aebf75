"""The layer that holds a fit's mean at the mode, which is `fit.model`."""

from dataclasses import replace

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
from ..model._design import Design, Rows
from ..model._sizing import capped
from ..subspace._knots import Knots
from ._predictor import Predictor, values_at

# The basis is doubled until the layer is this near the fit at the knots, in typical posterior sds,
# or has this many functions in a term.
_NEAR = 0.1
_MOST = 2**20
# Beyond this, an exact GP takes its place, if the rows are no more than this.
_FAR = 1.0
_EXACT_ROWS = 5000


def _project_term(
    bundle: tuple[Kernel, Expansion, TermTables, int], duals: Array
) -> tuple[Array, Array]:
    """One term's β = √S Φᵀ duals, and its values Φ √S β at the knots."""
    kernel, expansion, tables, term = bundle
    scales = expansion.scales(kernel)[expansion.slices[term]]

    def values(beta: Array) -> Array:
        return tables.apply(expansion, term, (scales * beta)[None], None)

    (beta,) = jax.vjp(values, scales)[1](duals)
    return beta, values(beta)


def _weights(
    knots: Knots, expansion: Expansion, params: Params, latent: np.ndarray
) -> tuple[np.ndarray, float]:
    """β, and the layer's largest distance from the fit at the knots, in typical posterior sds."""
    kernel = knots.design.kernel_at(params)
    beta = np.empty(expansion.size)
    worst = 0.0
    for term, points, index, prior in zip(
        knots.terms, knots.points, knots.positions, knots.prior(params).terms, strict=True
    ):
        duals, part = latent[index], expansion.slices[number := term.number]
        if points is None:
            beta[part] = np.sqrt(np.diagonal(prior.covariance)) * duals
            continue
        located = term.by_factor(points)
        settled = jax.tree.map(np.asarray, expansion.settle(kernel, located, number))
        tables = TermTables.build(expansion, number, settled, "auto")
        beta[part], values = Bound((kernel, expansion, tables, number))(
            _project_term, duals.ravel()
        )
        error = np.abs(values - np.ravel(prior.across_levels(duals) @ prior.covariance)).max()
        worst = max(worst, error * np.sqrt(knots.information / index.size))
    return beta, worst


def _on_device(kernel: Kernel, beta: Numeric) -> tuple[Kernel, Array]:
    factors = [
        p.factor.settled() if isinstance(p.factor, FreePeriod) else p.factor for p in parts(kernel)
    ]
    kernel = with_factors(kernel, factors)
    return to_device(jax.tree.map(lambda a: to_float(np.asarray(a)), (kernel, beta)))


def basis_layer(design: Design, params: Params, beta: Numeric) -> HSGP:
    kernel, beta = _on_device(design.kernel_at(params), beta)
    return from_expansion(kernel, design.expansion.with_periods(kernel), beta)


def exact_layer(
    design: Design, params: Params, inputs: tuple[Numeric, ...], beta: Numeric
) -> ExactGP:
    kernel, beta = _on_device(design.kernel_at(params), beta)
    return exact_from_inputs(kernel, inputs, beta)


def _root(bundle: tuple[Kernel, tuple[Array, ...]]) -> Array:
    return jittered_cholesky(covariance(bundle[0], bundle[1], bundle[1]))


def _refined(
    knots: Knots, expansion: Expansion, params: Params, latent: np.ndarray
) -> tuple[Expansion, np.ndarray, float]:
    """The expansion, β and distance of `_weights`, doubling m until the layer is near the fit."""
    beta, distance = _weights(knots, expansion, params, latent)
    requests = [
        Request(w.m if knots.structure.expanded[i] else None) for i, _, w in expansion.waves()
    ]
    while distance > _NEAR:
        pairs = zip(requests, expansion.waves(), strict=True)
        finer = capped(
            expansion, [replace(w, m=r.m or 2 * w.m) for r, (_, _, w) in pairs], requests, _MOST
        )
        if finer.size < 1.1 * expansion.size:
            break
        better, nearer = _weights(knots, finer, params, latent)
        if 0.9 * distance < nearer < _FAR:
            break
        expansion = finer
        beta = better
        distance = nearer
    return expansion, beta, distance


def _whitened(predictor: Predictor, params: Params, latent: np.ndarray, rows: Rows) -> np.ndarray:
    """The weights β of an `ExactGP` on the rows: L⁻¹f, for K = LLᵀ and the fitted values f."""
    design = predictor.design
    p = rows.columns.shape[1]
    values = values_at(predictor, params, latent, rows, np.arange(p + len(design.terms)) >= p)
    return solve_lower(Bound((design.kernel_at(params), rows.inputs))(_root), values[:, None])[:, 0]


def knots_layer(
    predictor: Predictor,
    knots: Knots,
    design: Design,
    params: Params,
    latent: np.ndarray,
    rows: Rows | None,
) -> HSGP | ExactGP:
    """A layer with the fit's mean: an `HSGP` on the basis of `design`, made finer if need be.

    It is an `ExactGP` on the fitted `rows` if the fit was exact, or if no basis comes near.
    """
    exact = design.expansion is None
    with in_float64(), serial_blas():
        if not exact:
            expansion, beta, distance = _refined(knots, design.expansion, params, latent)
            design = replace(design, expansion=expansion)
            free = not any(knots.structure.expanded)
            exact = (
                distance > _FAR and free and rows is not None and len(rows.columns) <= _EXACT_ROWS
            )
        if exact and rows:
            beta = _whitened(predictor, params, latent, rows)
    if exact and rows:
        return exact_layer(design, params, rows.inputs, beta)
    return basis_layer(design, params, beta)
