"""The derivative of an optimum, from the equation that it solves."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, PyTree

from .._arrays import nan_unless


def stationary(
    gradient: Callable[[Array], Array], point: Array, solve: Callable[..., Array]
) -> Array:
    """`point`, where `gradient` is zero, with derivatives of every order in all that that reads.

    `solve(hessian, b)` gives H⁻¹b, where `hessian` multiplies by H, the gradient's Jacobian.
    """

    def tangent_solve(hessian: Callable[[Array], Array], b: Array) -> Array:
        return jax.lax.custom_linear_solve(hessian, b, solve, symmetric=True)

    start = jax.lax.stop_gradient(point)
    return jax.lax.custom_root(gradient, start, lambda _, start: start, tangent_solve)


def _conjugate_gradients(hessian: Callable[[Array], Array], b: Array) -> Array:
    """NaN if they fail."""
    eps = float(jnp.finfo(b.dtype).eps)
    solution = cg(hessian, b, tol=eps**0.75, maxiter=10 * len(b) + 100)[0]
    error = jnp.linalg.norm(hessian(solution) - b)
    return solution * nan_unless(error <= eps**0.3 * jnp.linalg.norm(b)).astype(b.dtype)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def minimum(
    loss: Callable[..., Array], point: Array, value: Array, converged: Array, *args: PyTree
) -> tuple[Array, Array]:
    """A `point` that minimizes `loss(point, *args)`, and the `value` there, as functions of `args`.

    The loss is not traced again unless they are differentiated.
    """
    return point, value


@minimum.defjvp
def _minimum_jvp(loss: Callable[..., Array], primals: PyTree, tangents: Any) -> Any:
    point, value = minimum(loss, *primals)
    converged = primals[2]
    args = primals[3:]
    gradient = jax.grad(loss)

    def hessian(step: Array) -> Array:
        return jax.jvp(lambda point: gradient(point, *args), (point,), (step,))[1]

    # The gradient stays zero, so to first order the point's move leaves the value as it is.
    d_value, pull = jax.jvp(partial(jax.value_and_grad(loss), point), args, tangents[3:])[1]
    d_point = jax.lax.custom_linear_solve(hessian, -pull, _conjugate_gradients, symmetric=True)
    return (point, value), tuple(
        d * nan_unless(converged).astype(d.dtype) for d in (d_point, d_value)
    )
