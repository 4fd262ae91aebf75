"""The general model that the engine fits, and its derivatives."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..._arrays import Numeric, Params
from ..._memory import require_memory
from ...priors._defaults import Priors
from ...priors._space import Space

# Directions are pushed through a model in batches of about this many likelihood terms.
_BATCH_ENTRIES = 2**19


class Model(eqx.Module):
    """Subclass this to fit a model of your own with `fit_model`.

    A model has a few hyperparameters, which `map` optimizes, and many weights, which it integrates
    out by Laplace's method. The likelihood may depend on both in any smooth way. Hold the data in
    fields: arrays and floats there are traced, so new data of the same shape need no compilation.
    Every `params` below maps the names of both kinds of parameter to their natural values.
    """

    @abc.abstractmethod
    def hyperparameters(self) -> Priors:
        """Name → a NumPyro distribution (the prior), or a number (a fixed value)."""

    @abc.abstractmethod
    def weights(self) -> Priors:
        """Name → a shape tuple, for standard normal weights, or a NumPyro distribution."""

    @abc.abstractmethod
    def log_likelihood(self, params: dict[str, Array]) -> Array:
        """The log density of each observation."""

    def log_prior(self, params: dict[str, Array]) -> Array:
        """A further log prior, such as one on a derived quantity. Zero by default."""
        return jnp.zeros(())

    def initial(self) -> list[Params]:
        """Starting values for some or all names, one dict per start. The best optimum is kept."""
        return [{}]

    def scales(self, params: dict[str, Array]) -> dict[str, Array]:
        """Name → what those weights are multiplied by in the model, such as `gp.scales()`.

        `params` holds only the hyperparameters here. This is a hint that leaves the posterior as it
        is, and makes Newton's method and NUTS much faster when the data are informative.
        """
        return {}


class Slopes(NamedTuple):
    energy: Array  # ∂E/∂u
    mixed: Array  # ∂²E/∂z∂u


class Problem(eqx.Module):
    """A model in flat unconstrained coordinates: u for hyperparameters and z for weights."""

    model: Any
    hyper: Space
    latent: Space
    # Programs are shared by models of one class, unless this tells them apart.
    fingerprint: str = eqx.field(static=True, default="")
    # 0 for each standard normal weight that is only padding. The model sees those as zero.
    used: Numeric | None = None

    @classmethod
    def of(cls, model: Model) -> "Problem":
        hyper = Space.of(model.hyperparameters())
        latent = Space.of(model.weights())
        if shared := set(hyper.names) & set(latent.names):
            raise ValueError(f"{sorted(shared)} cannot be both hyperparameters and weights.")
        if not latent.size:
            raise ValueError("The model has no weights. Declare at least one in weights().")
        return cls(model, hyper, latent)

    def params(self, u: Array, z: Array) -> tuple[dict[str, Array], Array]:
        kept = z if self.used is None else z * self.used
        (hyper, a) = self.hyper.constrain(u)
        (latent, b) = self.latent.constrain(kept)
        return hyper | latent, a + b - (0 if self.used is None else jnp.sum((z - kept) ** 2) / 2)

    def energy(self, u: Array, z: Array) -> Array:
        """Minus the log joint density."""
        params, log_prior = self.params(u, z)
        log_prior += self.model.log_prior(params)
        return -(log_prior + jnp.sum(self.model.log_likelihood(params)))

    def log_scales(self, u: Array) -> Array:
        scales = self.latent.flatten(self.model.scales(self.hyper.constrain(u)[0]), 1.0)
        return jnp.log(jnp.maximum(jnp.abs(scales), 1e-100))

    @property
    def rows(self) -> int:
        """A guess at the number of likelihood terms, which saves tracing the model for it."""
        lengths = [len(a) for a in jax.tree.leaves(self.model) if getattr(a, "ndim", 0)]
        return max([1, *lengths])

    def curvature(self, u: Array, z: Array) -> tuple[Array, Array, Array, Slopes]:
        """The energy, its gradient and Hessian in z, and the derivatives that involve u."""
        both = jax.value_and_grad(self.energy, argnums=(0, 1))
        (value, (slope, gradient)), jvp = jax.linearize(lambda z: both(u, z), z)
        mixed, hessian = along_each(lambda v: jvp(v)[1], len(z), self.rows)
        return value, gradient, hessian, Slopes(slope, mixed)

    def gradient(self, u: Array, z: Array, root: Array, slopes: Slopes) -> Array:
        """d/du of energy + ½ log det H along the mode z(u), where rootᵀ root = H⁻¹.

        By the implicit function theorem dz/du = -H⁻¹ ∂²E/∂z∂u, so Newton's iterations are never
        differentiated. With H⁻¹ = Σ r rᵀ held fixed, d log det H is the change in Σ rᵀHr.
        """

        def bend(u: Array, z: Array, directions: Array) -> Array:
            def along(r: Array) -> Array:
                def slope(z: Array) -> Array:
                    return jax.jvp(lambda z: self.energy(u, z), (z,), (r,))[1]

                return jax.jvp(slope, (z,), (r,))[1]

            return jnp.sum(jax.vmap(along)(directions)) / 2

        batches = _in_batches(root, max(1, _BATCH_ENTRIES // self.rows))
        parts = _map(lambda directions: jax.grad(bend, argnums=(0, 1))(u, z, directions), batches)
        by_u, by_z = (part.sum(0) for part in parts)
        return slopes.energy + by_u - (root @ by_z) @ root @ slopes.mixed


def require_hessian(size: int, hyperparameters: int) -> None:
    # The work space, and one factor for each design point of the hyperparameters.
    require_memory(
        8 * size**2 * (8 + 4 * min(hyperparameters, 16)),
        f"The Gram matrix of {size:,} weights",
        'Use a smaller m, or method="joint_map", which forms no matrix.',
    )


def along_each(function: Callable[[Array], Any], size: int, rows: int) -> PyTree:
    """`function` of each unit vector, stacked, for a model with about this many `rows`."""
    batches = _in_batches(jnp.eye(size), max(1, _BATCH_ENTRIES // rows))
    parts = _map(jax.vmap(function), batches)
    return jax.tree.map(lambda a: a.reshape(a.shape[0] * a.shape[1], *a.shape[2:])[:size], parts)


def _in_batches(rows: Array, most: int) -> Array:
    count = -(-len(rows) // most)
    width = -(-len(rows) // count)
    return jnp.pad(rows, ((0, count * width - len(rows)), (0, 0))).reshape(count, width, -1)


def _map(function: Any, batches: Array) -> PyTree:
    if len(batches) > 1:
        return jax.lax.map(function, batches)
    return jax.tree.map(lambda a: a[None], function(batches[0]))
