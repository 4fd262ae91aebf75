"""The derivative of an optimum, from the equation that it solves.

At a minimum x of a loss with the arguments a, the gradient g(x, a) is zero. By the implicit
function theorem it stays zero if

    dx = -H⁻¹ (∂g/∂a) da,

where H = ∂g/∂x is the Hessian. So the steps that found x are never differentiated.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, PyTree

from .._arrays import nan_unless

# Conjugate gradients aim at a relative residual of the float's precision to this power, which
# leaves a margin above rounding.
_TARGET_RESIDUAL_POWER = 0.75
# They have failed if it is still above the precision to this power: about 1% in float32.
_ACCEPTED_RESIDUAL_POWER = 0.3


def stationary(
    gradient: Callable[[Array], Array], point: Array, solve: Callable[..., Array]
) -> Array:
    """Return `point`, with derivatives of every order in all that `gradient` closes over.

    Args:
        gradient: a function that is zero at `point`.
        point: a vector.
        solve: `solve(hessian, b)` gives H⁻¹b, where the function `hessian` multiplies by H.
    """

    def already_solved(_: Callable[[Array], Array], start: Array) -> Array:
        return start

    def tangent_solve(hessian: Callable[[Array], Array], b: Array) -> Array:
        return jax.lax.custom_linear_solve(hessian, b, solve, symmetric=True)

    start = jax.lax.stop_gradient(point)
    return jax.lax.custom_root(gradient, start, already_solved, tangent_solve)


def _nan_unless(is_valid: Array, values: Array) -> Array:
    return values * nan_unless(is_valid).astype(values.dtype)


def _conjugate_gradients(hessian: Callable[[Array], Array], b: Array) -> Array:
    """Return H⁻¹b, or NaN if the iterations fail, as they may for a singular H."""
    eps = float(jnp.finfo(b.dtype).eps)
    # Without rounding, len(b) iterations would be enough.
    max_iterations = 10 * len(b) + 100
    solution, _ = cg(hessian, b, tol=eps**_TARGET_RESIDUAL_POWER, maxiter=max_iterations)

    residual = jnp.linalg.norm(hessian(solution) - b)
    is_solved = residual <= eps**_ACCEPTED_RESIDUAL_POWER * jnp.linalg.norm(b)
    return _nan_unless(is_solved, solution)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def minimum(
    loss: Callable[..., Array], point: Array, value: Array, converged: Array, *args: PyTree
) -> tuple[Array, Array]:
    """Return a `point` that minimizes `loss(point, *args)`, and the `value` there.

    Both have derivatives in `args`, which are NaN unless the search `converged`. The loss is not
    traced again unless they are differentiated.
    """
    return point, value


@minimum.defjvp
def _minimum_jvp(loss: Callable[..., Array], primals: PyTree, tangents: Any) -> Any:
    point, value = minimum(loss, *primals)
    converged = primals[2]
    args = primals[3:]
    args_tangent = tangents[3:]

    def gradient(point: Array) -> Array:
        return jax.grad(loss)(point, *args)

    def hessian(direction: Array) -> Array:
        _, product = jax.jvp(gradient, (point,), (direction,))
        return product

    # The gradient is zero, so to first order the point's move leaves the value as it is.
    at_fixed_point = partial(jax.value_and_grad(loss), point)
    _, (value_tangent, gradient_tangent) = jax.jvp(at_fixed_point, args, args_tangent)
    point_tangent = jax.lax.custom_linear_solve(
        hessian, -gradient_tangent, _conjugate_gradients, symmetric=True
    )

    point_tangent = _nan_unless(converged, point_tangent)
    value_tangent = _nan_unless(converged, value_tangent)
    return (point, value), (point_tangent, value_tangent)
