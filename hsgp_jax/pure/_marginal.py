"""`MarginalLikelihood`: Gaussian rows that are read once, for any number of kernels.

`conditioning/_reduced` reduces the rows and gives the value. Its derivatives are written out here.
Let G be [A y]ᵀ[A y] with the columns of A multiplied by the prior sds, and all of it divided by σ².
Then the standardized weights have the covariance Σ = (I + G_AA)⁻¹ and the mean z = Σ G_Ay, and

    log p(y) = -(misfit + log det Σ⁻¹) / 2 - n log(σ √2π),    misfit = G_yy - G_yA z.

The derivatives of the value, the misfit, z and Σ are all formulas in those same four. So one rule
gives every order, with no further factorization.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._arrays import Values, as_numbers, dot, is_traced, require_finite, to_float
from .._programs import quick_jit
from ..conditioning._data import (
    Data,
    RowArguments,
    on_cleaned_rows,
    read,
    require_factorable,
    scales_of,
)
from ..conditioning._reduced import Reduced, products
from ..conditioning.designs._base import DesignMatrix
from ..conditioning.designs._blocks import warps_inputs
from ..conditioning.designs._linalg import NEGLIGIBLE_SCALE
from ..gp._hsgp import HSGP, expansion_of, with_kernel
from ..gp._points import InputsLike
from ..kernels._base import Kernel
from ..likelihoods._continuous import Gaussian
from ._condition import condition_on_basis


class _Integrated(NamedTuple):
    """The log marginal likelihood, and all that its derivatives are made of."""

    evidence: Array
    misfit: Array
    z: Array  # (k,)
    covariance: Array  # Σ, (k, k)


@jax.custom_jvp
def _integrate(reduced: Reduced, scales: Array, sigma: Array, carrier: Array | None) -> _Integrated:
    """Integrate out weights that have the (k,) prior sds `scales`.

    The `carrier` is zero, and has the derivative of [A y]ᵀ[A y], which the reduced rows lack.
    """
    posterior, misfit, _ = reduced.solve(scales[None], sigma, mean=jnp.zeros_like(sigma))
    root = posterior.root[0]
    return _Integrated(posterior.evidence, misfit, posterior.z[0], dot(root, root.T))


@_integrate.defjvp
def _integrate_jvp(
    primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]
) -> tuple[_Integrated, _Integrated]:
    reduced, scales, sigma, _ = primals
    _, d_scales, d_sigma, d_products = tangents
    result = _integrate(*primals)
    _, misfit, z, covariance = result

    # G depends on the prior sds and σ only through the ratio of each column's scale to σ.
    matters = scales > NEGLIGIBLE_SCALE
    d_log_sigma = d_sigma / sigma
    d_log_scales = jnp.where(matters, d_scales, 0) / jnp.where(matters, scales, 1)
    d_log_ratios = d_log_scales - d_log_sigma

    d_misfit = -2 * (jnp.sum(d_log_ratios * z**2) + misfit * d_log_sigma)
    d_log_det = 2 * jnp.sum(d_log_ratios * (1 - jnp.diagonal(covariance)))
    d_z = 2 * dot(covariance, d_log_ratios * z) - (d_log_ratios + d_log_sigma) * z
    d_precision = jnp.diag(-2 * d_log_ratios)

    if d_products is not None:
        column_scales = jnp.append(scales, 1) / sigma
        d_gram = d_products * jnp.outer(column_scales, column_scales)
        # [A y] times this is the residual.
        combination = jnp.append(-z, 1)
        d_gram_combination = dot(d_gram, combination)

        d_misfit += dot(combination, d_gram_combination)
        d_log_det += jnp.sum(covariance * d_gram[:-1, :-1])
        d_z += dot(covariance, d_gram_combination[:-1])
        d_precision += d_gram[:-1, :-1]

    rescaling = covariance * (d_log_ratios[None] + d_log_ratios[:, None])
    d_covariance = -dot(covariance, dot(d_precision, covariance)) - rescaling
    d_evidence = -(d_misfit + d_log_det) / 2 - reduced.count * d_log_sigma
    return result, _Integrated(d_evidence, d_misfit, d_z, d_covariance)


@jax.custom_jvp
def _products_carrier(design: DesignMatrix, weights: Array, y: Array) -> Array:
    """Zero, with the derivatives of [A y]ᵀ[A y], which cost nothing until they are asked for."""
    return jnp.zeros_like(jax.eval_shape(products, design, weights, y))[0]


@_products_carrier.defjvp
def _products_carrier_jvp(
    primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]
) -> tuple[Array, Array]:
    _, d_products = jax.jvp(products, primals, tangents)
    return _products_carrier(*primals), d_products[0]


@quick_jit
def _reduce(gp: HSGP, data: Data, needs_carrier: bool) -> tuple[Reduced, Array | None]:
    """The reduced rows, and for rows that may be differentiated their `_products_carrier`."""

    def run(data: Data, gp: HSGP) -> tuple[Reduced, Array | None]:
        design = data.design(gp)
        # A traced row that is invalid or missing makes every value NaN.
        is_valid = ~data.bad.any() & (data.weights > 0).all()
        count = jnp.where(is_valid, data.weights.sum(), jnp.nan)

        reduced = Reduced.of(design, data.weights, data.y, count)
        carrier = _products_carrier(design, data.weights, data.y) if needs_carrier else None
        return reduced, carrier

    return on_cleaned_rows(run, data, gp)


@quick_jit
def _warped_evidence(data: Data, gp: HSGP, likelihood: Gaussian) -> Array:
    """A warp moves the design matrix, so each call has to read the rows again."""
    return on_cleaned_rows(condition_on_basis, data, gp, likelihood).log_marginal_likelihood


class MarginalLikelihood(eqx.Module):
    """log p(y | kernel, sigma) for y = f(x) + noise, with the weights of `gp` integrated out.

    It is the `log_marginal_likelihood` of `condition` on the layer's own basis, which it neither
    sizes nor checks. Construction reads the data once, and each call then costs O(m³) whatever the
    number of rows, unless the kernel is warped. It is differentiable, and is a pytree, to pass to
    compiled functions as data.

    Args:
        gp: a layer without groups, which fixes the basis.
        x: n raw inputs, or `Points`.
        y: the responses, of shape (n,). None may be missing.

    Raises:
        TypeError: if `gp` is not an `HSGP`, or has groups.
        ValueError: if a concrete `y` is not finite.

    Example:
        x = np.linspace(0, 10, 1000)
        y = np.sin(x) + 0.2 * np.random.default_rng(0).normal(size=1000)
        marginal = hs.MarginalLikelihood(hs.HSGP(hs.Matern52(), x, m=40), x, y)
        value = marginal(hs.Matern52(alpha=1.0, rho=2.0), sigma=0.2)
        slope = jax.grad(lambda rho: marginal(hs.Matern52(1.0, rho), 0.2))(2.0)
    """

    _gp: HSGP
    # The result of `_reduce`; or for a warped kernel the rows themselves.
    _rows: Data | tuple[Reduced, Array | None]

    def __init__(self, gp: HSGP, x: InputsLike, y: Values) -> None:
        if not isinstance(gp, HSGP) or gp.beta.ndim > 1:
            raise TypeError(
                "gp must be an HSGP without groups, which fixes the basis. Otherwise use hs.fit, "
                "or for groups hs.fit_map."
            )
        require_finite(as_numbers(y, "y"), "y")
        require_factorable(gp)
        data, _ = read(gp, x, Gaussian(), RowArguments(y))

        self._gp = gp
        if warps_inputs(gp.kernel):
            self._rows = data
        else:
            self._rows = _reduce(gp, data, is_traced((data.rows, data.y)))

    def __call__(self, kernel: Kernel, sigma: Any) -> Array:
        """The log marginal likelihood.

        Args:
            kernel: one with the structure of the layer's, and any values of its parameters.
            sigma: the standard deviation of the noise.

        Returns:
            A scalar.
        """
        expansion_of(self._gp).require_match(kernel)
        gp = with_kernel(self._gp, kernel)
        # This raises for a stack of kernels, which a layer without groups cannot take.
        gp._stack(kernel)
        if isinstance(self._rows, Data):
            return _warped_evidence(self._rows, gp, Gaussian(sigma))

        reduced, carrier = self._rows
        scales = scales_of(gp, 0.0)[0]
        return _integrate(reduced, scales, jnp.asarray(to_float(sigma)), carrier).evidence
