"""A linear predictor: fixed-effect columns, and the terms of a kernel.

The kernel is a sum of terms, and each term is a product of factors. In a basis the predictor is

    η = [columns Φ] (means + scales · z),

where the weights z are standard normal: one for each coefficient, then one for each basis function.
Only a coefficient has a mean. A mask, with a 1 or a 0 for each coefficient and then for each term,
says which of them a prediction keeps.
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
    """A derivative with respect to one input, which several factors may read."""

    order: int
    # For each factor, its columns that hold that input.
    axes: tuple[tuple[int, ...], ...]
    # The input's name, for messages.
    name: str


class Rows(NamedTuple):
    """The inputs of n rows, as a design reads them."""

    columns: Numeric  # (n, p); for the direct solvers it may be `CodedColumns`
    inputs: tuple[Numeric, ...]  # (n, D) for each factor of the kernel
    # Set if the predictor's derivative is meant. The columns are then differentiated already.
    derivative: Derivative | None = None

    @staticmethod
    def with_intercept(inputs: tuple[Numeric, ...]) -> "Rows":
        """Rows whose one coefficient is the intercept."""
        return Rows(np.ones((len(inputs[0]), 1)), inputs)

    def written_out(self) -> "Rows":
        """The same rows, with the columns as a plain array."""
        return self._replace(columns=np.asarray(self.columns))

    def joined(self, *others: "Rows") -> "Rows":
        """These rows, and then the others'."""
        return jax.tree.map(lambda *arrays: np.concatenate(arrays), self, *others)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class RegressionDesign(Uncached):
    """The predictor's structure, apart from any rows.

    Attributes:
        kernel: a `Kernel`, or None for fixed effects alone.
        expansion: its `Expansion`, or None for an exact GP.
        means: (p,), of each coefficient's normal prior.
        sds: (p,), of the same. A coefficient that is fixed or a hyperparameter has 0 here.
        coefficients: their names.
        slots: the names of each factor's parameters, so that `kernel_at` can put values in.
    """

    kernel: Any
    expansion: Any
    means: Numeric
    sds: Numeric
    coefficients: tuple[str, ...] = static()
    slots: Slots = static()

    @cached_property
    def parts(self) -> list[Part]:
        """The kernel's factors."""
        return parts(self.kernel)

    @cached_property
    def terms(self) -> tuple[tuple[int, ...], ...]:
        """For each term, the positions of its factors in `parts`."""
        return products(self.kernel)

    @property
    def size(self) -> int:
        """The number of weights."""
        functions = self.expansion.size if self.terms else 0
        return len(self.coefficients) + functions

    @property
    def full_mask(self) -> np.ndarray:
        """The mask that keeps every coefficient and every term."""
        return np.ones(len(self.coefficients) + len(self.terms))

    @property
    def moves(self) -> bool:
        """Whether the features depend on the hyperparameters, as under a warp."""
        return any(part.moves for part in self.parts)

    def kernel_at(self, params: Params) -> Kernel:
        """The kernel with these hyperparameters, or None if there is no kernel."""
        return self.kernel and kernel_at(self.kernel, self.slots, params)

    def coefficient_means(self, params: Params) -> Numeric:
        """Each coefficient's prior mean, (p,), or its value if it is among the `params`."""
        if not self.coefficients:
            return self.means
        means = [params.get(name, self.means[i]) for i, name in enumerate(self.coefficients)]
        return namespace(*means).stack(means)

    def coefficient_values(self, hyper: Params, index: np.ndarray, z: np.ndarray) -> np.ndarray:
        """(draws, p) coefficients in the data's units.

        Latent vector `z[i]` goes with the set `index[i]` of the hyperparameters `hyper`.
        """
        values = self.means + self.sds * z[:, : len(self.sds)]
        for i, name in enumerate(self.coefficients):
            if name in hyper:
                values[:, i] = hyper[name][index]
        return values

    def scales(self, params: Params, mask: Array | None = None) -> Array:
        """Each weight's prior sd, (size,), or 0 where a `mask` drops its coefficient or term."""
        function_sds = jnp.zeros(0)
        term_sizes = []
        if self.terms:
            function_sds = self.expansion.scales(self.kernel_at(params))
            term_sizes = [part.stop - part.start for part in self.expansion.slices]

        scales = jnp.concatenate([self.sds, function_sds])
        if mask is None:
            return scales
        owners = np.repeat(range(len(mask)), [1] * len(self.coefficients) + term_sizes)
        return scales * mask[owners]

    def tables(self, rows: Rows, strategy: str = "auto", **hints: Any) -> Tables | None:
        """What the fast transforms precompute for these rows; None if there is no kernel."""
        if not self.terms:
            return None
        located = self.expansion.locate(self.kernel, rows.inputs)
        return Tables.build(self.kernel, self.expansion, located, strategy, **hints)

    def apply(self, params: Params, rows: Rows, tables: Tables | None, weights: Array) -> Array:
        """`features @ weights`, (n,), without forming the features."""
        p = len(self.coefficients)
        fixed = dot(rows.columns, weights[:p])
        if tables is None:
            return fixed
        return fixed + tables.total(self.kernel_at(params), self.expansion, weights[p:])

    def predictor(
        self, params: Params, rows: Rows, tables: Tables | None, z: Array, mask: Array | None = None
    ) -> Array:
        """The linear predictor on each row, (n,), for standard normal weights z."""
        means = self.coefficient_means(params)
        if mask is not None:
            means = means * mask[: len(means)]
        padded_means = jnp.pad(means, (0, self.size - len(means)))
        weights = self.scales(params, mask) * z + padded_means
        return self.apply(params, rows, tables, weights)

    def features(self, params: Params, rows: Rows) -> Array:
        """The matrix [columns Φ], (n, size)."""
        if not self.terms:
            return jnp.asarray(rows.columns)
        kernel = self.kernel_at(params)
        located = self.expansion.locate(kernel, rows.inputs)
        return jnp.concatenate([rows.columns, self.expansion.matrix(kernel, located)], axis=1)
