"""The layer that holds a fit's mean at the mode, which is `fit.model`."""

from dataclasses import replace
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import Array

from .._arrays import Numeric, Params, to_device, to_float
from ..gp._exact import ExactGP, exact_from_inputs, jittered_cholesky
from ..gp._expansion import Expansion
from ..gp._hsgp import HSGP, from_expansion
from ..gp._points import TermTables
from ..gp._sizing import Request
from ..inference._compile import Bound, precise, serial_blas
from ..kernels._base import Kernel
from ..kernels._parts import covariance
from ._design import Design, Rows
from ._sizing import capped
from .solvers._linalg import solve_lower

if TYPE_CHECKING:
    from ._knots import Knots

# The basis is doubled until the layer is this near the fit at the knots, in typical posterior sds,
# or has this many functions in a term.
_NEAR, _MOST = 0.1, 2**20
# Beyond this, an exact GP takes its place, if the rows are no more than this.
_FAR, _EXACT_ROWS = 1.0, 5000


def _there_and_back(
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
    knots: "Knots", expansion: Expansion, params: Params, latent: np.ndarray
) -> tuple[np.ndarray, float]:
    """β, and the layer's largest distance from the fit at the knots, in typical posterior sds."""
    kernel, beta, worst = knots.design.kernel_at(params), np.empty(expansion.size), 0.0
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
            _there_and_back, duals.ravel()
        )
        error = np.abs(values - np.ravel(prior.across_levels(duals) @ prior.covariance)).max()
        worst = max(worst, error * np.sqrt(knots.information / index.size))
    return beta, worst


def _placed(kernel: Kernel, beta: Numeric) -> tuple[Kernel, Array]:
    return to_device(jax.tree.map(lambda a: to_float(np.asarray(a)), (kernel, beta)))


def basis_layer(design: Design, params: Params, beta: Numeric) -> HSGP:
    kernel, beta = _placed(design.kernel_at(params), beta)
    return from_expansion(kernel, design.expansion, beta)


def exact_layer(
    design: Design, params: Params, inputs: tuple[Numeric, ...], beta: Numeric
) -> ExactGP:
    kernel, beta = _placed(design.kernel_at(params), beta)
    return exact_from_inputs(kernel, inputs, beta)


def _root(bundle: tuple[Kernel, tuple[Array, ...]]) -> Array:
    return jittered_cholesky(covariance(bundle[0], bundle[1], bundle[1]))


def knots_layer(
    knots: "Knots", design: Design, params: Params, latent: np.ndarray, rows: Rows | None
) -> HSGP | ExactGP:
    """On the basis of `design`, made finer if need be. Only an exact GP needs the fitted `rows`."""
    expansion, distance = design.expansion, np.inf
    with precise(), serial_blas():
        while expansion is not None:
            beta, reached = _weights(knots, expansion, params, latent)
            design, stalled, distance = (
                replace(design, expansion=expansion),
                reached > 0.9 * distance and reached < _FAR,
                reached,
            )
            asked = [Request(w.m if knots.expanded[i] else None) for i, _, w in expansion.waves()]
            doubled = [
                replace(w, m=r.m or 2 * w.m)
                for r, (_, _, w) in zip(asked, expansion.waves(), strict=True)
            ]
            finer = capped(expansion, doubled, asked, _MOST)
            expansion = (
                finer
                if distance > _NEAR and not stalled and finer.size > 1.1 * expansion.size
                else None
            )
        exact = (
            rows is not None
            and distance > _FAR
            and (
                design.expansion is None
                or (len(rows.columns) <= _EXACT_ROWS and not any(knots.expanded))
            )
        )
        if exact:
            assert rows is not None
            mask = np.arange(rows.columns.shape[1] + len(design.terms)) >= rows.columns.shape[1]
            hyper = {name: np.asarray(value)[None] for name, value in params.items()}
            values = knots.values(hyper, np.zeros(1, int), latent[None], rows, mask)
            beta = solve_lower(Bound((design.kernel_at(params), rows.inputs))(_root), values.T)[
                :, 0
            ]
    if exact and rows is not None:
        return exact_layer(design, params, rows.inputs, beta)
    return basis_layer(design, params, beta)
