"""The dense Gaussian process, as a reference for the layer.

With K = LLᵀ the covariance at n fixed inputs X, and β standard normal,

    f(X) = Lβ,    and elsewhere    f(x) = k(x, X) K⁻¹ f(X) = k(x, X) L⁻ᵀβ.
"""

import hashlib
from collections.abc import Sequence
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, PRNGKeyArray

from .._arrays import Numeric, Values, assemble, dot, float_dtype, is_traced
from .._devices import map_factorizations
from .._memory import require_memory
from ..kernels._base import Kernel
from ..kernels._stack import take
from ._base import GaussianProcess, initial_beta, require_kernel, shaped


class _StaticArrays:
    """Arrays that compare by content, so that they can be static and no optimizer sees them."""

    def __init__(self, arrays: Sequence[Numeric]) -> None:
        self.arrays = tuple(np.array(array, np.float64) for array in arrays)
        self._key = tuple(
            (array.shape, hashlib.sha256(array.tobytes()).digest()) for array in self.arrays
        )

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _StaticArrays) and self._key == other._key


def require_exact(n: int) -> None:
    """Raise a `MemoryError` if an exact GP on `n` points would not fit."""
    # A factorization and its gradient hold about this many n × n matrices at once.
    matrices = 6
    require_memory(
        matrices * n * n * float_dtype().itemsize,
        f"An exact GP on {n:,} points",
        "Use hs.HSGP, whose memory is linear in the number of points.",
    )


def jittered_cholesky(covariance: Array) -> Array:
    """Return the lower factor, with just enough added to the diagonal to cover its rounding."""
    n = len(covariance)
    mean_variance = jnp.maximum(jnp.mean(jnp.diagonal(covariance)), 1e-30)
    jitter = 4 * (n + 10) * jnp.finfo(covariance.dtype).eps * mean_variance
    return jnp.linalg.cholesky(covariance + jitter * jnp.eye(n, dtype=covariance.dtype))


@final
class ExactGP(GaussianProcess):
    """The O(n³) process that `HSGP` approximates: f = chol(K) β at n fixed inputs.

    At other inputs it gives the conditional mean. The factorization adds 4 (n + 10) ε of the mean
    variance to the diagonal, where ε is the dtype's precision, so use float64 for reference values.

    Args:
        kernel: any kernel, sum or product. With `groups` it may be a stack of one for each group.
        x: the n inputs, of shape (n,) or (n, D), or a dict of columns. They cannot be traced.
        groups: the number of independent functions.
        key: draws `beta` from its standard normal prior; without one it is zero.

    Attributes:
        kernel: the kernel, whose log parameters an optimizer can reach.
        beta: the weights, of shape (n,) or (n, groups).

    Raises:
        MemoryError: if the covariance would be above the `memory_limit`.

    Example:
        x = np.linspace(0, 10, 50)
        gp = hs.ExactGP(hs.Matern32(rho=2.0), x, key=jax.random.key(0))
        draw = gp()  # (50,)
        between = gp([2.5, 7.5])  # (2,)
    """

    _inputs: _StaticArrays = eqx.field(static=True, repr=False)

    def __init__(
        self, kernel: Kernel, x: Values, groups: int | None = None, key: PRNGKeyArray | None = None
    ) -> None:
        self.kernel = require_kernel(kernel)

        inputs = kernel._select(x)
        if is_traced(inputs):
            raise TypeError(
                "ExactGP holds its inputs, so x cannot be traced. Build it outside jit."
            )
        n = len(inputs[0])
        require_exact(n)

        self._inputs = _StaticArrays(inputs)
        self.beta = initial_beta(n, groups, key)

        # A kernel that does not suit the inputs raises now, at no cost, and not at the first call.
        jax.eval_shape(lambda: self())

    def __call__(
        self,
        x: Values | None = None,
        group: Values | None = None,
        *,
        kernel: Kernel | None = None,
        beta: Values | None = None,
        key: PRNGKeyArray | None = None,
    ) -> Array:
        """Evaluate the function at `x`, or by default at its own inputs.

        The arguments and the result are as for `HSGP.__call__`.
        """
        stack = self._stack(self.kernel if kernel is None else kernel)
        own_inputs = self._inputs.arrays

        if x is None:
            inputs = own_inputs
            shape = own_inputs[0].shape[:1]
            at_own_inputs = True
        else:
            inputs, shape = self._select(x)
            at_own_inputs = not is_traced(inputs) and _StaticArrays(inputs) == self._inputs

        def evaluate(kernel: Kernel, beta: Array) -> Array:
            lower = jittered_cholesky(kernel._combine(own_inputs, own_inputs))
            if at_own_inputs:
                return dot(lower, beta)
            weights = solve_triangular(lower, beta, lower=True, trans=1)
            return dot(kernel._combine(inputs, own_inputs), weights)

        if stack.shape:
            kernels = stack.flat()
            betas = jnp.asarray(self._beta(beta))

            def evaluate_group(index: Array) -> Array:
                return evaluate(take(kernels, index), betas[:, index])

            matrix_bytes = len(betas) ** 2 * betas.dtype.itemsize
            values = map_factorizations(evaluate_group, jnp.arange(stack.shape[0]), matrix_bytes).T
        else:
            values = evaluate(stack.kernel, self._beta(beta))

        codes, guard = self._group(group, shape)
        if codes is not None:
            values = values[np.arange(len(values)), codes]
        return shaped(values, shape, guard)

    def covariance(self, x1: Values, x2: Values | None = None) -> Array:
        """Evaluate the kernel's exact covariance.

        Args:
            x1: n1 points.
            x2: n2 points; by default `x1`.

        Returns:
            An array of shape (n1, n2), or (n1, n2, groups) with a kernel for each group.
        """
        stack = self._stack(self.kernel)
        if not stack.shape:
            return self.kernel(x1, x2)
        return eqx.filter_vmap(lambda kernel: kernel(x1, x2), out_axes=2)(stack.flat())

    def _widths(self) -> list[int]:
        return [x.shape[1] for x in self._inputs.arrays]


def exact_from_inputs(kernel: Kernel, inputs: Sequence[Numeric], beta: Numeric) -> ExactGP:
    """Make a process on each factor's inputs, which are already selected and checked."""
    return assemble(ExactGP, kernel=kernel, beta=beta, _inputs=_StaticArrays(inputs))
