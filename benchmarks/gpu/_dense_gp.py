"""The dense GP with the kernel and the priors of `gpu_fits`: O(n³), by L-BFGS, in one program."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve

import hsgp_jax as hs
from hsgp_jax._devices import map_factorizations

from ..pure import dense_laplace
from ._series import INTERCEPT_SD, NEW, START, Answer, Case

# The search ends once a step gains fewer nats than this.
_GAIN = 0.01


def _covariance(u: jax.Array, x1: jax.Array, x2: jax.Array) -> jax.Array:
    """Of the intercept plus f, where u holds log α and log ρ."""
    return INTERCEPT_SD**2 + hs.Matern52(jnp.exp(u[0]), jnp.exp(u[1]))(x1, x2)


def _evidence(case: Case, u: jax.Array, x: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The log marginal likelihood but for a constant, and K⁻¹ times the posterior mean."""
    covariance = _covariance(u, x, x)
    if case.likelihood == "poisson":
        return dense_laplace(covariance, y)
    lower = jnp.linalg.cholesky(covariance + jnp.exp(2 * u[2]) * jnp.eye(len(x)))
    duals = cho_solve((lower, True), y)
    return -y @ duals / 2 - jnp.log(jnp.diag(lower)).sum(), duals


def _fit_one(case: Case, x: jax.Array, y: jax.Array) -> Answer:
    start = np.log([START[name] for name in case.priors()])

    def loss(u: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
        return jnp.sum((u - start) ** 2) / 2 - _evidence(case, u, x, y)[0]

    found = hs.minimize(loss, jnp.asarray(start), x, y, atol=_GAIN, max_steps=100)
    duals = _evidence(case, found.model, x, y)[1]
    return Answer(_covariance(found.model, NEW, x) @ duals, found.converged)


def fit_densely(case: Case, x: jax.Array, y: jax.Array) -> Answer:
    if case.count == 1:
        return _fit_one(case, x, y)
    return map_factorizations(partial(_fit_one, case, x), y, len(x) ** 2 * x.dtype.itemsize)
