"""What the layer and its dense reference share: a function of standard normal weights."""

import abc
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._arrays import (
    Numeric,
    Values,
    as_numbers,
    float_dtype,
    namespace,
    to_device,
    to_float,
    whole_number,
)
from .._memory import require_memory
from .._poison import poisoned
from ..kernels._base import Kernel
from ..kernels._inputs import Shape, as_rows, level_codes
from ..kernels._stack import Stack


class GaussianProcess(eqx.Module):
    kernel: Kernel
    beta: Array

    @abc.abstractmethod
    def __call__(
        self,
        x: Values,
        group: Values | None = None,
        *,
        kernel: Kernel | None = None,
        beta: Values | None = None,
        key: PRNGKeyArray | None = None,
    ) -> Array: ...

    @abc.abstractmethod
    def _widths(self) -> list[int]:
        """The number of inputs of each factor of the kernel."""

    def log_prior(self) -> Array:
        """The standard normal log density of `beta`."""
        return -(jnp.sum(self.beta**2) + self.beta.size * math.log(2 * math.pi)) / 2

    def sample(self, key: PRNGKeyArray, x: Values, shape: int | tuple[int, ...] = ()) -> Array:
        """Draws from the prior at `x`, with `shape` in front of the shape of `gp(x)`."""
        shape = (shape,) if isinstance(shape, int) else tuple(shape)
        betas = jax.random.normal(key, (math.prod(shape), *self.beta.shape), self.beta.dtype)
        draws = jax.vmap(lambda beta: self(x, beta=beta))(betas)
        return draws.reshape(shape + draws.shape[1:])

    def _select(self, x: Any) -> tuple[tuple[Numeric, ...], Shape]:
        """Each factor's (n, D) inputs, and the shape in which `x` holds those n points."""
        x, shape = as_rows(x, [path for _, path in self.kernel._factors()], self._widths())
        inputs = self.kernel._select(x)
        return inputs, inputs[0].shape[:1] if shape is None else shape

    def _stack(self, kernel: Kernel) -> Stack:
        """Of one kernel, or of one for each group."""
        stack = Stack.of(kernel, self._widths())
        if stack.shape not in ((), self.beta.shape[1:]):
            held = f"{self.beta.shape[1]} groups" if self.beta.ndim > 1 else "no groups"
            raise ValueError(
                f"The kernel is a stack of shape {stack.shape}, but this process has {held}. Give "
                f"one kernel, or build the process with groups={stack.shape[-1]} for a function "
                "from each. For a batch of draws, use jax.vmap over the call."
            )
        return stack

    def _beta(self, beta: Values | None) -> Numeric:
        if beta is None:
            return self.beta
        beta = to_float(beta)
        if beta.shape != self.beta.shape:
            raise ValueError(
                f"beta must have shape {self.beta.shape}, got {beta.shape}. Use jax.vmap for a "
                "batch."
            )
        return beta

    def _group(self, group: Values | None, shape: Shape) -> tuple[Numeric | None, Numeric | None]:
        """The `level_codes` of the rows, for points of this shape."""
        if group is None:
            return None, None
        if self.beta.ndim == 1:
            raise ValueError(
                "group= needs a process that was built with groups=. It is the second argument; "
                "give kernel, beta and key by name."
            )
        group = as_numbers(group, "group")
        wanted = shape or (1,)
        # Only a batch is broadcast: in a single series, one entry for many rows is a mistake.
        fits = len(wanted) > 1 and group.ndim == len(wanted)
        fits = fits and all(a == b or a == 1 for a, b in zip(group.shape, wanted, strict=True))
        if group.shape not in ((), wanted) and not fits:
            raise ValueError(
                f"group must have one entry for each of the {' × '.join(map(str, wanted))} rows, "
                f"got {group.shape}."
            )
        group = namespace(group).broadcast_to(group, wanted).reshape(-1)
        return level_codes(group, self.beta.shape[1], "group")


def require_kernel(kernel: Any) -> Kernel:
    if not isinstance(kernel, Kernel):
        raise TypeError(f"kernel must be a kernel such as hs.Matern32(), got {kernel!r}.")
    return kernel


def initial_beta(size: int, groups: int | None, key: PRNGKeyArray | None) -> Array:
    shape = (size,) if groups is None else (size, whole_number(groups, "groups"))
    require_memory(
        4 * math.prod(shape) * float_dtype().itemsize,
        f"Training {' × '.join(f'{count:,}' for count in shape)} weights",
        "Give fewer groups or a smaller m, or use a sum of kernels on fewer dimensions each.",
    )
    if key is None:
        return to_device(np.zeros(shape, float_dtype()))
    return jax.random.normal(key, shape, float_dtype())


def shaped(values: Array, shape: Shape, guard: Numeric | None = None) -> Array:
    """Values for each row in the shape of the points, and NaN where any `guard` of groups is."""
    values = values if guard is None else poisoned(values, jnp.isfinite(guard))
    return values if len(shape) == 1 else values.reshape(shape + values.shape[1:])
