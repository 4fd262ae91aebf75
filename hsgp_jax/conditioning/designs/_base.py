"""The products with the design matrix that a fit needs."""

import abc
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...kernels._base import Kernel


class DesignMatrix(eqx.Module):
    """The n × k matrix A = [Φ Z 1]: basis functions, any covariates, and the intercept.

    Weights have the shape (groups, k), and each row reads those of its own group. Throughout, W is
    the diagonal matrix of `precision`, which has an entry for each row.
    """

    @property
    def shared(self) -> int:
        """How many of the last columns all groups share: the covariates' and the intercept's."""
        return 1

    @abc.abstractmethod
    def apply(self, weights: Array) -> Array:
        """A @ weights, of shape (n,)."""

    @abc.abstractmethod
    def transpose(self, values: Array) -> Array:
        """Aᵀ values for each group, of shape (groups, k)."""

    @abc.abstractmethod
    def gram(self, precision: Array, root: Array | None = None) -> Array:
        """(AP)ᵀW(AP) for each group's `root` P, or AᵀWA without one: (groups, k, k).

        In float32 AP is formed first. If P whitens A, that keeps the digits which AᵀWA would lose.
        """

    def variances(self, root: Array, like: Array) -> Array:
        """The diagonal of APPᵀAᵀ, of shape (n,), and sharded as the vector `like` is."""

        # The trace is Σ wᵢ (APPᵀAᵀ)ᵢᵢ, so its gradient in the precisions w is that diagonal.
        def trace(precision: Array) -> Array:
            return jnp.trace(self.gram(precision, root), axis1=1, axis2=2).sum()

        return jax.grad(trace)(like)

    def triangle(self, precision: Array, y: Array) -> Array:
        """An upper triangular R with RᵀR = [A y]ᵀW[A y], of shape (groups, k + 1, k + 1).

        It is found by QR, without that product. Only the forms that serve float32 have it.
        """
        raise NotImplementedError

    def at(self, kernel: Kernel) -> Self:
        """The matrix for other kernel parameters, which change it only if they warp the inputs."""
        return self
