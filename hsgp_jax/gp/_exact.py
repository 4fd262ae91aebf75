"""The dense Gaussian process, as a reference."""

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


class _Frozen:
    """Arrays that compare by content, so that they can be static and no optimizer sees them."""

    def __init__(self, arrays: Sequence[Numeric]) -> None:
        self.arrays = tuple(np.array(a, np.float64) for a in arrays)
        self._key = tuple((a.shape, hashlib.sha256(a.tobytes()).digest()) for a in self.arrays)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Frozen) and self._key == other._key


def require_exact(n: int) -> None:
    require_memory(
        6 * n * n * float_dtype().itemsize,
        f"An exact GP on {n:,} points",
        "Use hs.HSGP, whose memory is linear in the number of points.",
    )


def jittered_cholesky(covariance: Array) -> Array:
    n = len(covariance)
    level = jnp.maximum(jnp.mean(jnp.diagonal(covariance)), 1e-30)
    jitter = 4 * (n + 10) * jnp.finfo(covariance.dtype).eps * level
    return jnp.linalg.cholesky(covariance + jitter * jnp.eye(n, dtype=covariance.dtype))


@final
class ExactGP(GaussianProcess):
    """f = chol(K) β at the inputs `x`: the O(n³) process that `HSGP` approximates.

    At other inputs it gives the conditional mean. The factorization adds 4 (n + 10) ε of the mean
    variance to the diagonal, where ε is the dtype's precision, so use float64 for reference values.
    `groups` and `key` are as for `HSGP`.
    """

    _inputs: _Frozen = eqx.field(static=True, repr=False)

    def __init__(
        self, kernel: Kernel, x: Values, groups: int | None = None, key: PRNGKeyArray | None = None
    ) -> None:
        self.kernel = require_kernel(kernel)
        inputs = kernel._select(x)
        if is_traced(inputs):
            raise TypeError(
                "ExactGP holds its inputs, so x cannot be traced. Build it outside jit."
            )
        require_exact(len(inputs[0]))
        self._inputs = _Frozen(inputs)
        self.beta = initial_beta(len(inputs[0]), groups, key)
        jax.eval_shape(lambda: self())

    def _widths(self) -> list[int]:
        return [x.shape[1] for x in self._inputs.arrays]

    def __call__(
        self,
        x: Values | None = None,
        group: Values | None = None,
        *,
        kernel: Kernel | None = None,
        beta: Values | None = None,
        key: PRNGKeyArray | None = None,
    ) -> Array:
        """The function at `x`, by default its own inputs. The arguments are as for `HSGP`."""
        stack = self._stack(self.kernel if kernel is None else kernel)
        held = self._inputs.arrays
        inputs, shape = (held, held[0].shape[:1]) if x is None else self._select(x)

        def function(kernel: Kernel, beta: Array) -> Array:
            root = jittered_cholesky(kernel._combine(held, held))
            if x is None or (not is_traced(inputs) and _Frozen(inputs) == self._inputs):
                return dot(root, beta)
            weights = solve_triangular(root, beta, lower=True, trans=1)
            return dot(kernel._combine(inputs, held), weights)

        if stack.shape:
            kernels = stack.flat()
            betas = jnp.asarray(self._beta(beta))
            values = map_factorizations(
                lambda group: function(take(kernels, group), betas[:, group]),
                jnp.arange(stack.shape[0]),
                len(betas) ** 2 * betas.dtype.itemsize,
            ).T
        else:
            values = function(stack.kernel, self._beta(beta))
        index, guard = self._group(group, shape)
        if index is not None:
            values = values[np.arange(len(values)), index]
        return shaped(values, shape, guard)

    def covariance(self, x1: Values, x2: Values | None = None) -> Array:
        """The kernel's (n1, n2) covariance; (n1, n2, groups) with a kernel for each group."""
        stack = self._stack(self.kernel)
        if not stack.shape:
            return self.kernel(x1, x2)
        return eqx.filter_vmap(lambda kernel: kernel(x1, x2), out_axes=2)(stack.flat())


def exact_from_inputs(kernel: Kernel, inputs: Sequence[Numeric], beta: Numeric) -> ExactGP:
    """A process on inputs that are already selected."""
    return assemble(ExactGP, kernel=kernel, beta=beta, _inputs=_Frozen(inputs))
