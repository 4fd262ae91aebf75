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
    """A function that is linear in `beta`, and is a draw from the GP if that is standard normal.

    Attributes:
        kernel: one kernel, or a stack of one for each group.
        beta: the weights, of shape (size,) or (size, groups).
    """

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
    ) -> Array:
        """Evaluate the function at `x`."""

    @abc.abstractmethod
    def _widths(self) -> list[int]:
        """Return the number of inputs of each factor of the kernel."""

    def log_prior(self) -> Array:
        """Return the standard normal log density of `beta`, a scalar.

        Subtract it from a loss to train the weights toward their posterior mode.
        """
        sum_of_squares = jnp.sum(self.beta**2)
        return -(sum_of_squares + self.beta.size * math.log(2 * math.pi)) / 2

    def sample(self, key: PRNGKeyArray, x: Values, shape: int | tuple[int, ...] = ()) -> Array:
        """Draw functions from the prior.

        Args:
            key: a JAX random key.
            x: the inputs, as for a call.
            shape: the number of draws, or their shape. By default there is one.

        Returns:
            The draws at `x`, with `shape` in front of the shape of `gp(x)`.
        """
        shape = (shape,) if isinstance(shape, int) else tuple(shape)
        count = math.prod(shape)

        betas = jax.random.normal(key, (count, *self.beta.shape), self.beta.dtype)
        draws = jax.vmap(lambda beta: self(x, beta=beta))(betas)
        return draws.reshape(shape + draws.shape[1:])

    def _select(self, x: Any) -> tuple[tuple[Numeric, ...], Shape]:
        """Return each factor's (n, D) inputs, and the shape in which `x` holds those n points."""
        paths = [path for _, path in self.kernel._factors()]
        rows, shape = as_rows(x, paths, self._widths())
        inputs = self.kernel._select(rows)
        if shape is None:
            shape = inputs[0].shape[:1]
        return inputs, shape

    def _stack(self, kernel: Kernel) -> Stack:
        """Check that `kernel` is one kernel or one for each group, and return it as a stack."""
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
        """Return the caller's weights, checked, or else its own."""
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
        """Return each row's group and its guard, as `level_codes` does, for points of a `shape`."""
        if group is None:
            return None, None
        if self.beta.ndim == 1:
            raise ValueError(
                "group= needs a process that was built with groups=. It is the second argument; "
                "give kernel, beta and key by name."
            )

        group = as_numbers(group, "group")
        wanted = shape or (1,)
        if group.shape not in ((), wanted) and not _broadcasts_over_batch(group.shape, wanted):
            rows = " × ".join(str(size) for size in wanted)
            raise ValueError(
                f"group must have one entry for each of the {rows} rows, got {group.shape}."
            )

        by_row = namespace(group).broadcast_to(group, wanted).reshape(-1)
        return level_codes(by_row, self.beta.shape[1], "group")


def _broadcasts_over_batch(shape: Shape, wanted: Shape) -> bool:
    # Only a batch is broadcast: in a single series, one entry for many rows is a mistake.
    if len(wanted) < 2 or len(shape) != len(wanted):
        return False
    return all(size in (1, full) for size, full in zip(shape, wanted, strict=True))


def require_kernel(kernel: Any) -> Kernel:
    """Check that a constructor's first argument is a kernel, and return it."""
    if not isinstance(kernel, Kernel):
        raise TypeError(f"kernel must be a kernel such as hs.Matern32(), got {kernel!r}.")
    return kernel


def initial_beta(size: int, groups: int | None, key: PRNGKeyArray | None) -> Array:
    """Return weights of shape (size,) or (size, groups): standard normal, or zero with no key."""
    shape = (size,) if groups is None else (size, whole_number(groups, "groups"))

    described = " × ".join(f"{count:,}" for count in shape)
    # Training holds the weights, their gradient, and the two moments of an optimizer such as Adam.
    copies = 4
    require_memory(
        copies * math.prod(shape) * float_dtype().itemsize,
        f"Training {described} weights",
        "Give fewer groups or a smaller m, or use a sum of kernels on fewer dimensions each.",
    )

    if key is None:
        return to_device(np.zeros(shape, float_dtype()))
    return jax.random.normal(key, shape, float_dtype())


def shaped(values: Array, shape: Shape, guard: Numeric | None = None) -> Array:
    """Give `values`, which have one row for each point, the `shape` that the points had.

    They become NaN wherever the `guard` of the rows' groups is.
    """
    if guard is not None:
        values = poisoned(values, jnp.isfinite(guard))

    if len(shape) == 1:
        return values
    return values.reshape(shape + values.shape[1:])
