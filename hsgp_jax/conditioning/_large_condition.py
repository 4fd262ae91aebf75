"""`condition` in a basis that is too large to factor, and the derivatives that it lacks."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._arrays import frozen, nan_unless, to_float
from .._programs import compiled
from ..bases._rows import by_rows
from ._large_laplace import LargeLaplace, LargeMode
from .matrix_free._lanczos import log_determinant
from .matrix_free._precision import Precision

# The squared error of the mode's derivative, as a share of it.
_DERIVATIVE_ERROR = 1e-6
# The log marginal likelihood may err by a nat, or by one for each of this many rows.
_ROWS_A_NAT = 1000


class LargeGaussian(NamedTuple):
    """A posterior N(z, H⁻¹)."""

    z: Array  # (1, k)
    root: Precision  # H, which stands in for a root of its inverse
    # The log marginal likelihood plus `half_log_determinant`, which may cost more than the fit, and
    # so waits until it is asked for. The derivative is that of the log marginal likelihood.
    evidence: Array


def too_large(what: str) -> NotImplementedError:
    return NotImplementedError(
        f"{what} is not available in a basis that is too large to factor. Use a smaller m, or "
        "raise `hs.memory_limit` until the dense algebra is used."
    )


def without_derivative(what: str, tree: PyTree) -> PyTree:
    """`tree`, of which any derivative raises an error that names `what` was asked for."""

    @jax.custom_jvp
    def identity(arrays: PyTree) -> PyTree:
        return arrays

    @identity.defjvp
    def refuse(primals: PyTree, tangents: PyTree) -> PyTree:
        raise too_large(what)

    arrays, rest = eqx.partition(tree, eqx.is_inexact_array)
    return eqx.combine(identity(arrays), rest)


@eqx.filter_custom_jvp
def _with_derivatives(
    laplace: LargeLaplace, mode: LargeMode, evidence: Array
) -> tuple[Array, Array]:
    """The mode and the evidence that were found. Probes are solved only for a derivative."""
    return mode.z, evidence


@_with_derivatives.def_jvp
def _by_probes(primals: PyTree, tangents: PyTree) -> PyTree:
    laplace, mode, evidence = primals
    laplace = without_derivative("A second derivative", laplace)
    perturbations = laplace.perturbations(mode)
    errors = jnp.full(len(perturbations), laplace.probe_error, perturbations.dtype)
    probes, are_solved = laplace.precision(mode).solve_each(
        perturbations, errors, jnp.zeros_like(errors), jnp.zeros_like(perturbations)
    )
    probes = probes * to_float(nan_unless(are_solved.all()))

    def tangent(laplace: LargeLaplace) -> tuple[Array, Array]:
        return laplace.tangent(mode, probes, _DERIVATIVE_ERROR)

    return (mode.z, evidence), eqx.filter_jvp(tangent, (laplace,), tangents[:1])[1]


def posterior_at(laplace: LargeLaplace, mode: LargeMode) -> LargeGaussian:
    """The posterior, with first derivatives in its mode and its evidence."""
    z, evidence = _with_derivatives(laplace, *frozen((mode, laplace.log_joint(mode))))
    return LargeGaussian(z[None], laplace.precision(mode), evidence)


@compiled
def half_log_determinant(precision: Precision) -> Array:
    """(log det H)/2, for one fit or for a batch that `vmap` returned. It is NaN if it is unsure."""

    def estimate(precision: Precision) -> Array:
        rows = to_float(jnp.sum(precision.weights > 0))
        allowed_nats = jnp.maximum(rows / _ROWS_A_NAT, 1)
        return log_determinant(precision, 2 * allowed_nats) / 2

    batched = estimate
    for _ in precision.scales.shape[:-1]:
        batched = jax.vmap(batched)
    # The weights tell how the rows are sharded.
    return by_rows(lambda _, whole: batched(whole), precision.weights, precision, summed=True)
