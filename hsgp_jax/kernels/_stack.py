"""Many kernels of one structure in one object, as `jax.vmap(hs.Matern32)(alphas, rhos)` makes."""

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
    """A kernel whose parameters have the leading axes `shape`. A factor without them is shared."""

    kernel: Kernel
    # The leading axes of each factor.
    leads: tuple[tuple[int, ...], ...]
    shape: tuple[int, ...]

    @classmethod
    def of(cls, kernel: Kernel, widths: Sequence[int]) -> "Stack":
        """`widths` are the numbers of inputs of its factors."""
        pairs = zip(kernel._factors(), widths, strict=True)
        leads = tuple(factor._leading_axes(width) for (factor, _), width in pairs)
        try:
            return cls(kernel, leads, np.broadcast_shapes(*leads))
        except ValueError:
            raise ValueError(
                f"The factors of this kernel are stacks of different shapes, {leads}. Make them "
                "with one jax.vmap."
            ) from None

    def flat(self) -> Kernel:
        """With one leading axis on every parameter."""
        return self.broadcast(self.shape, (math.prod(self.shape),))

    def on_host(self) -> Kernel:
        """`flat`, in NumPy."""
        return self._replace(kernel=_map_arrays(np.asarray, self.kernel)).flat()

    def broadcast(self, shape: tuple[int, ...], axes: tuple[int, ...]) -> Kernel:
        """With every parameter broadcast to the leading `shape`, and that reshaped to `axes`."""
        leads = iter(self.leads)

        def spread(factor: Factor) -> Factor:
            lead = next(leads)

            def leaf(a: Numeric) -> Numeric:
                rest = a.shape[len(lead) :] if a.shape[: len(lead)] == lead else a.shape
                return namespace(a).broadcast_to(a, shape + rest).reshape(axes + rest)

            return _map_arrays(leaf, factor)

        return self.kernel._map(spread)

    def extremes(self) -> list[Kernel]:
        """The members with the shortest or the longest ρ along some axis."""
        if not self.shape:
            return [self.kernel]
        if is_traced(self.kernel):
            raise TypeError("A basis cannot be sized from a traced rho. Give m (and c).")
        flat = self.on_host()
        rhos = [factor._parameters().get("rho") for factor, _ in flat._factors()]
        table = np.column_stack(
            [np.zeros(math.prod(self.shape)), *(r for r in rhos if r is not None)]
        )
        if not np.isfinite(table).all():
            row = np.isfinite(table).all(axis=1).argmin()
            raise ValueError(f"Kernel {row} of this stack has no positive, finite rho. Drop it.")
        return [take(flat, i) for i in np.unique([table.argmin(0), table.argmax(0)])]


def _map_arrays(function: Callable[[Numeric], Numeric], tree: PyTree) -> Any:
    return jax.tree.map(lambda a: function(a) if eqx.is_array(a) else a, tree)


def take(flat: Kernel, index: Numeric) -> Kernel:
    """The members of a flat stack at `index`."""
    return _map_arrays(lambda a: a[index], flat)
