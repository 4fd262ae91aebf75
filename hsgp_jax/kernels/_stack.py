"""Many kernels of one structure in one object, as `jax.vmap(hs.Matern32)(alphas, rhos)` makes.

Such a *stack* holds a kernel for each group of a layer, or for each draw of a sampler. Its
parameters have leading axes, and each kernel in it is a *member*.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .._arrays import Numeric, is_traced, namespace
from ._base import Factor, Kernel


class Stack(NamedTuple):
    """A kernel, with the leading axes of its parameters.

    Attributes:
        kernel: one kernel, or a stack.
        factor_shapes: the leading axes of each factor. One without any is shared by all members.
        shape: those of the whole, which is () for one kernel.
    """

    kernel: Kernel
    factor_shapes: tuple[tuple[int, ...], ...]
    shape: tuple[int, ...]

    @classmethod
    def of(cls, kernel: Kernel, widths: Sequence[int]) -> "Stack":
        """Find the leading axes of a kernel whose factors read `widths` columns each."""
        pairs = zip(kernel._factors(), widths, strict=True)
        factor_shapes = tuple(factor._leading_axes(width) for (factor, _), width in pairs)

        try:
            shape = np.broadcast_shapes(*factor_shapes)
        except ValueError:
            raise ValueError(
                f"The factors of this kernel are stacks of different shapes, {factor_shapes}. Make "
                "them with one jax.vmap."
            ) from None
        return cls(kernel, factor_shapes, shape)

    def flat(self) -> Kernel:
        """Return the kernel with one leading axis, over all members, on every parameter."""
        return self.broadcast(self.shape, (math.prod(self.shape),))

    def on_host(self) -> Kernel:
        """Return `flat`, in NumPy."""
        kernel = _map_arrays(np.asarray, self.kernel)
        return self._replace(kernel=kernel).flat()

    def broadcast(self, shape: tuple[int, ...], axes: tuple[int, ...]) -> Kernel:
        """Broadcast every parameter to the leading `shape`, and reshape that part to `axes`."""
        remaining_shapes = iter(self.factor_shapes)

        def broadcast_factor(factor: Factor) -> Factor:
            leading = next(remaining_shapes)

            def broadcast_leaf(leaf: Numeric) -> Numeric:
                is_stacked = leaf.shape[: len(leading)] == leading
                own_shape = leaf.shape[len(leading) :] if is_stacked else leaf.shape
                spread = namespace(leaf).broadcast_to(leaf, shape + own_shape)
                return spread.reshape(axes + own_shape)

            return _map_arrays(broadcast_leaf, factor)

        return self.kernel._map(broadcast_factor)

    def extremes(self) -> list[Kernel]:
        """Return the members that have the shortest or the longest ρ along some axis."""
        if not self.shape:
            return [self.kernel]
        if is_traced(self.kernel):
            raise TypeError("A basis cannot be sized from a traced rho. Give m (and c).")

        flat = self.on_host()
        # The constant column picks the first member of a stack that has no ρ.
        columns: list[Numeric] = [np.zeros(math.prod(self.shape))]
        for factor, _ in flat._factors():
            log_rho = factor._parameters().get("rho")
            if log_rho is not None:
                columns.append(log_rho)
        log_rhos = np.column_stack(columns)

        is_finite = np.isfinite(log_rhos).all(axis=1)
        if not is_finite.all():
            member = is_finite.argmin()
            raise ValueError(f"Kernel {member} of this stack has no positive, finite rho. Drop it.")

        members = np.unique([log_rhos.argmin(axis=0), log_rhos.argmax(axis=0)])
        return [take(flat, member) for member in members]


def _map_arrays(function: Callable[[Numeric], Numeric], tree: PyTree) -> Any:
    """Apply `function` to the arrays of `tree`, and leave its other leaves."""
    return jax.tree.map(lambda leaf: function(leaf) if eqx.is_array(leaf) else leaf, tree)


def take(flat: Kernel, index: Numeric) -> Kernel:
    """Return the member of a flat stack at `index`, or a stack of those at an array of indices."""
    return _map_arrays(lambda leaf: leaf[index], flat)
