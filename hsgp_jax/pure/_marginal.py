"""`MarginalLikelihood`: Gaussian rows that are read once, for any number of kernels."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._arrays import Values, as_numbers, dot, is_traced, require_finite, to_float
from .._programs import quick_jit
from ..conditioning._data import Columns, Data, on_rows, read, require_factorable, scales_of
from ..conditioning._reduced import Reduced, products
from ..gp._hsgp import HSGP, expansion_of, with_kernel
from ..gp._points import InputsLike
from ..kernels._base import Kernel
from ..kernels._parts import parts
from ..likelihoods._continuous import Gaussian
from ._condition import conditioned


def _require_plain(gp: Any, y: Values) -> None:
    if not isinstance(gp, HSGP) or gp.beta.ndim > 1:
        raise TypeError(
            "gp must be an HSGP without groups, which fixes the basis. Otherwise use hs.fit, or "
            "for groups hs.fit_map."
        )
    require_finite(as_numbers(y, "y"), "y")


@jax.custom_jvp
def _integrate(reduced: Reduced, scales: Array, sigma: Array, moved: Array | None) -> Any:
    """The evidence, yᵀK⁻¹y, and the mean and the covariance of z.

    `moved` is zero. It carries the derivative of [A y]ᵀ[A y], which the reduced rows do not.
    """
    (z, root, evidence), misfit, _ = reduced.solve(scales[None], sigma, jnp.zeros_like(sigma))
    return evidence, misfit, z[0], dot(root[0], root[0].T)


@_integrate.defjvp
def _integrate_jvp(primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]) -> Any:
    # In closed form, and from its own results, so that every order is cheap.
    (reduced, scales, sigma, _) = primals
    (_, d_scales, d_sigma, d_gram) = tangents
    results = _, misfit, z, covariance = _integrate(*primals)
    live = scales > 1e-30
    noise = d_sigma / sigma
    move = jnp.where(live, d_scales, 0) / jnp.where(live, scales, 1) - noise
    d_misfit = -2 * (jnp.sum(move * z**2) + misfit * noise)
    d_log_det = 2 * jnp.sum(move * (1 - jnp.diagonal(covariance)))
    d_z = 2 * dot(covariance, move * z) - (move + noise) * z
    bend = jnp.diag(-2 * move)
    if d_gram is not None:
        columns = jnp.append(scales, 1) / sigma
        d_gram = d_gram * jnp.outer(columns, columns)
        residual = jnp.append(-z, 1)
        d_misfit += dot(residual, dot(d_gram, residual))
        d_log_det += jnp.sum(covariance * d_gram[:-1, :-1])
        d_z += dot(covariance, dot(d_gram, residual)[:-1])
        bend += d_gram[:-1, :-1]
    d_covariance = -dot(covariance, dot(bend, covariance)) - covariance * (
        move[None] + move[:, None]
    )
    return results, (
        -(d_misfit + d_log_det) / 2 - reduced.count * noise,
        d_misfit,
        d_z,
        d_covariance,
    )


@quick_jit
def _reduce(gp: HSGP, data: Data, traced: bool) -> tuple[Reduced, Array | None]:
    def run(data: Data, gp: HSGP) -> tuple[Reduced, Array | None]:
        rows = data.design(gp), data.weights, data.y
        sound = ~data.bad.any() & (data.weights > 0).all()
        reduced = Reduced.of(*rows, jnp.where(sound, data.weights.sum(), jnp.nan))
        return reduced, _moving(*rows) if traced else None

    return on_rows(run, data, gp)


@jax.custom_jvp
def _moving(design: Any, weights: Array, y: Array) -> Array:
    """Zero, with the derivatives of the `products`, which cost nothing until asked for."""
    return jnp.zeros_like(jax.eval_shape(products, design, weights, y))[0]


@_moving.defjvp
def _moving_jvp(primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]) -> tuple[Array, Array]:
    return _moving(*primals), jax.jvp(products, primals, tangents)[1][0]


@quick_jit
def _warped_evidence(data: Data, gp: HSGP, noise: Gaussian) -> Array:
    return on_rows(conditioned, data, gp, noise).log_marginal_likelihood


class MarginalLikelihood(eqx.Module):
    """log p(y | kernel, sigma) for y = f(x) + noise, with the weights of `gp` integrated out.

    It is the `log_marginal_likelihood` of `condition` on the layer's own basis, which it neither
    sizes nor checks. Construction reads the data once, and each call then costs O(m³) whatever the
    number of rows, unless the kernel is warped. It is differentiable, and is a pytree, to pass to
    compiled functions as data.
    """

    _gp: HSGP
    _rows: Data | tuple[Reduced, Array | None]

    def __init__(self, gp: HSGP, x: InputsLike, y: Values) -> None:
        _require_plain(gp, y)
        require_factorable(gp)
        self._gp = gp
        data = read(gp, x, Gaussian(), Columns(y))[0]
        moves = any(part.moves for part in parts(gp.kernel))
        self._rows = data if moves else _reduce(gp, data, is_traced((data.rows, data.y)))

    def __call__(self, kernel: Kernel, sigma: Any) -> Array:
        """The log marginal likelihood, for a kernel with the structure of the layer's."""
        expansion_of(self._gp).require_match(kernel)
        gp = with_kernel(self._gp, kernel)
        gp._stack(kernel)
        if isinstance(self._rows, Data):
            return _warped_evidence(self._rows, gp, Gaussian(sigma))
        reduced, moved = self._rows
        return _integrate(reduced, scales_of(gp, 0.0)[0], jnp.asarray(to_float(sigma)), moved)[0]
