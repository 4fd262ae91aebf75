"""`condition` in a basis that is too large to factor, and the derivatives that it lacks."""

from typing import NamedTuple

import equinox as eqx
import jax
from jaxtyping import Array, PyTree

from .._arrays import frozen
from ._large_laplace import MODE_ERROR, LargeLaplace, LargeMode
from .matrix_free._precision import Precision

# The squared error of the mode's derivative, as a share of it.
_DERIVATIVE_ERROR = 1e-6


class Solved(NamedTuple):
    """A posterior N(z, H⁻¹), and the log marginal likelihood."""

    z: Array  # (1, k)
    root: Precision  # H, which stands in for a root of its inverse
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
    probes = laplace.probes(mode, None, MODE_ERROR)

    def tangent(laplace: LargeLaplace) -> tuple[Array, Array]:
        return laplace.tangent(mode, probes, _DERIVATIVE_ERROR)

    return (mode.z, evidence), eqx.filter_jvp(tangent, (laplace,), tangents[:1])[1]


def solve(laplace: LargeLaplace, near: tuple[Array, Array] | None = None) -> tuple[Solved, Array]:
    """The posterior, with first derivatives in its mode and its evidence; and if it converged."""
    mode = laplace.mode(near, MODE_ERROR)
    evidence, accurate = laplace.evidence(mode)
    z, evidence = _with_derivatives(laplace, *frozen((mode, evidence)))
    return Solved(z[None], laplace.precision(mode), evidence), mode.converged & accurate
