"""What the layer and its dense reference share: a function of standard normal weights."""

import abc
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._arrays import Numeric, as_numbers, float_dtype, to_device, to_float, whole_number
from ..kernels._base import Kernel
from ..kernels._inputs import level_codes


class GaussianProcess(eqx.Module):
    kernel: Kernel
    beta: Array

    @abc.abstractmethod
    def __call__(
        self, x: Any, group: Any = None, *, kernel: Any = None, beta: Any = None
    ) -> Array: ...

    def log_prior(self) -> Array:
        """The standard normal log density of `beta`."""
        return -(jnp.sum(self.beta**2) + self.beta.size * math.log(2 * math.pi)) / 2

    def sample(self, key: PRNGKeyArray, x: Any, shape: int | tuple[int, ...] = ()) -> Array:
        """Draws from the prior at `x`, with `shape` in front of the shape of `gp(x)`."""
        shape = (shape,) if isinstance(shape, int) else tuple(shape)
        betas = jax.random.normal(key, (math.prod(shape), *self.beta.shape), self.beta.dtype)
        draws = jax.vmap(lambda beta: self(x, beta=beta))(betas)
        return draws.reshape(shape + draws.shape[1:])

    def _beta(self, beta: Any) -> Numeric:
        if beta is None:
            return self.beta
        beta = to_float(beta)
        if beta.shape != self.beta.shape:
            raise ValueError(
                f"beta must have shape {self.beta.shape}, got {beta.shape}. Use jax.vmap for a "
                "batch."
            )
        return beta

    def _group(self, group: Any, n: int) -> tuple[Numeric | None, Numeric | None]:
        if group is None:
            return None, None
        if self.beta.ndim == 1:
            raise ValueError("group= needs a process that was built with groups=.")
        group = as_numbers(group, "group")
        if group.shape not in ((), (n,)):
            raise ValueError(
                f"group must have one entry for each of the {n} rows, got {group.shape}."
            )
        if group.ndim == 0:
            group = group + np.zeros(n, group.dtype)
        return level_codes(group, self.beta.shape[1], "group")


def require_kernel(kernel: Any) -> Kernel:
    if not isinstance(kernel, Kernel):
        raise TypeError(f"kernel must be a kernel such as hs.Matern32(), got {kernel!r}.")
    return kernel


def initial_beta(size: int, groups: int | None, key: PRNGKeyArray | None) -> Array:
    shape = (size,) if groups is None else (size, whole_number(groups, "groups"))
    if key is None:
        return to_device(np.zeros(shape, float_dtype()))
    return jax.random.normal(key, shape, float_dtype())


def is_scalar(x: Any) -> bool:
    return isinstance(x, int | float) or getattr(x, "ndim", None) == 0
