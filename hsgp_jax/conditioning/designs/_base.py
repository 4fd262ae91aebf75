"""The matrix A = [Φ Z 1] at the rows of a fit, of which only products are ever needed."""

import abc
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...kernels._base import Kernel


class Design(eqx.Module):
    """Weights are (groups, k), and each row reads those of its group. W is diag(`precision`)."""

    @property
    def shared(self) -> int:
        """The columns that all groups share: those of any covariates Z, and the intercept's."""
        return 1

    @abc.abstractmethod
    def apply(self, weights: Array) -> Array:
        """A @ weights, of shape (n,)."""

    @abc.abstractmethod
    def transpose(self, values: Array) -> Array:
        """Aᵀ values for each group, of shape (groups, k)."""

    @abc.abstractmethod
    def gram(self, precision: Array, root: Array | None = None) -> Array:
        """(AP)ᵀW(AP) for each group's `root` P, or else AᵀWA: (groups, k, k).

        In float32 AP is formed first. That keeps the digits which AᵀWA would lose, if P whitens it.
        """

    def variances(self, root: Array, like: Array) -> Array:
        """The diagonal of APPᵀAᵀ, for rows that are laid out `like` that vector."""
        return jax.grad(lambda w: jnp.trace(self.gram(w, root), axis1=1, axis2=2).sum())(like)

    def triangle(self, precision: Array, y: Array) -> Array:
        """An R with RᵀR = [A y]ᵀW[A y] for each group, found without that product."""
        raise NotImplementedError

    def at(self, kernel: Kernel) -> Self:
        """For other parameters, which matter only to a warped kernel."""
        return self
