"""A linear predictor: fixed-effect columns, and the terms of a kernel.

In its basis the weights are standard normal: one for each column, then the kernel's. The predictor
is features @ (means + scales · weights).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._arrays import Numeric, Params, Uncached, dot, namespace
from ...bases._waves import static
from ...gp._points import Tables
from ...kernels._base import Kernel
from ...kernels._parts import Part, parts, products
from ...priors._hyperparameters import Slots, kernel_at


@jax.tree_util.register_static
@dataclass(frozen=True)
class Derivative:
    """A derivative with respect to the input that each factor reads in its columns `axes`."""

    order: int
    axes: tuple[tuple[int, ...], ...]
    name: str


class Rows(NamedTuple):
    """The inputs of n rows, as a design reads them."""

    columns: Numeric  # (n, p); for the direct solvers it may be `CodedColumns`
    inputs: tuple[Numeric, ...]  # (n, D) for each factor of the kernel
    # If the derivative is meant. The columns are then differentiated already.
    derivative: Derivative | None = None

    def written_out(self) -> "Rows":
        return self._replace(columns=np.asarray(self.columns))

    def joined(self, *others: "Rows") -> "Rows":
        """These rows, and then the others'."""
        return jax.tree.map(lambda *arrays: np.concatenate(arrays), self, *others)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Design(Uncached):
    """The predictor's structure, apart from any rows: coefficients' priors, the kernel, its basis.

    `slots` names each factor's parameters, so that `kernel_at` can put fitted values in.
    """

    kernel: Any  # a `Kernel`, or None for fixed effects alone
    expansion: Any  # its `Expansion`, or None for an exact GP
    # Each coefficient's normal prior. One that is fixed or a hyperparameter has an sd of 0 here.
    means: Numeric
    sds: Numeric
    coefficients: tuple[str, ...] = static()
    slots: Slots = static()

    @cached_property
    def parts(self) -> list[Part]:
        return parts(self.kernel)

    @cached_property
    def terms(self) -> tuple[tuple[int, ...], ...]:
        return products(self.kernel)

    @property
    def size(self) -> int:
        return len(self.coefficients) + (self.expansion.size if self.terms else 0)

    @property
    def full_mask(self) -> np.ndarray:
        """The mask that keeps every coefficient and every term."""
        return np.ones(len(self.coefficients) + len(self.terms))

    @property
    def moves(self) -> bool:
        """Whether the features depend on the hyperparameters."""
        return any(part.moves for part in self.parts)

    def kernel_at(self, params: Params) -> Kernel:
        return self.kernel and kernel_at(self.kernel, self.slots, params)

    def coefficient_means(self, params: Params) -> Numeric:
        given = [params.get(name, self.means[i]) for i, name in enumerate(self.coefficients)]
        return namespace(*given).stack(given) if given else self.means

    def coefficient_values(self, hyper: Params, index: np.ndarray, z: np.ndarray) -> np.ndarray:
        """(draws, coefficients) in the data's units, for latent vectors z of the sets `index`."""
        values = self.means + self.sds * z[:, : len(self.sds)]
        for i, name in enumerate(self.coefficients):
            values[:, i] = hyper[name][index] if name in hyper else values[:, i]
        return values

    def scales(self, params: Params, mask: Array | None = None) -> Array:
        """Each weight's prior sd, (size,). A `mask` keeps or drops each coefficient and term."""
        rest = self.expansion.scales(self.kernel_at(params)) if self.terms else jnp.zeros(0)
        scales = jnp.concatenate([self.sds, rest])
        if mask is None:
            return scales
        sizes = [part.stop - part.start for part in self.expansion.slices] if self.terms else []
        return scales * mask[np.repeat(range(len(mask)), [1] * len(self.coefficients) + sizes)]

    def tables(self, rows: Rows, strategy: str = "auto", **hints: Any) -> Tables | None:
        if not self.terms:
            return None
        located = self.expansion.locate(self.kernel, rows.inputs)
        return Tables.build(self.kernel, self.expansion, located, strategy, **hints)

    def apply(self, params: Params, rows: Rows, tables: Tables | None, weights: Array) -> Array:
        """features @ weights."""
        p = len(self.coefficients)
        values = dot(rows.columns, weights[:p])
        if tables is None:
            return values
        return values + tables.total(self.kernel_at(params), self.expansion, weights[p:])

    def predictor(
        self, params: Params, rows: Rows, tables: Tables | None, z: Array, mask: Array | None = None
    ) -> Array:
        """The linear predictor on each row, (n,), for standard normal weights z."""
        means = self.coefficient_means(params)
        means = means if mask is None else means * mask[: len(means)]
        weights = self.scales(params, mask) * z + jnp.pad(means, (0, self.size - len(means)))
        return self.apply(params, rows, tables, weights)

    def features(self, params: Params, rows: Rows) -> Array:
        if not self.terms:
            return jnp.asarray(rows.columns)
        kernel = self.kernel_at(params)
        basis = self.expansion.matrix(kernel, self.expansion.locate(kernel, rows.inputs))
        return jnp.concatenate([rows.columns, basis], axis=1)
