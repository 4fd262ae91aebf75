"""The general model that the engine fits, and its derivatives.

The hyperparameters are one unconstrained vector u, of length d, and the weights another, z, of
length p. The energy E(u, z) is minus their log joint density with the data, and H is its Hessian
in z. A `Model` has no linear predictor to exploit, so all derivatives are automatic. Its data, its
priors and its domain are arguments of the compiled programs, so that those are reused.
"""

import abc
import math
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

# Directions are pushed through a model in batches of about this many likelihood terms, which
# bounds the memory.
_BATCH_ENTRIES = 2**19


class Model(eqx.Module):
    """Subclass this to fit a model of your own with `fit_model`.

    A model has a few hyperparameters, which `map` optimizes, and many weights, which it integrates
    out by Laplace's method. The likelihood may depend on both in any smooth way. Hold the data in
    fields: arrays and floats there are traced, so new data of the same shape need no compilation.
    Every `params` below maps the names of both kinds of parameter to their natural values.

    Example:
        import numpyro.distributions as dist

        class Rates(hs.Model):
            counts: np.ndarray  # (groups,)

            def hyperparameters(self):
                return {"level": dist.Normal(0.0, 3.0), "spread": dist.HalfNormal(1.0)}

            def weights(self):
                return {"z": self.counts.shape}

            def log_likelihood(self, params):
                log_rates = params["level"] + params["spread"] * params["z"]
                return hs.likelihoods.poisson(self.counts, log_rates)

        fit = hs.fit_model(Rates(np.array([12.0, 30.0, 21.0, 9.0, 44.0, 17.0])))
        print(fit.params["spread"])
    """

    @abc.abstractmethod
    def hyperparameters(self) -> Priors:
        """Return, by name, a NumPyro distribution (the prior) or a number (a fixed value)."""

    @abc.abstractmethod
    def weights(self) -> Priors:
        """Return, by name, a shape tuple for standard normal weights, or a NumPyro distribution."""

    @abc.abstractmethod
    def log_likelihood(self, params: dict[str, Array]) -> Array:
        """Return the log density of each observation, (n,)."""

    def log_prior(self, params: dict[str, Array]) -> Array:
        """Return a further log prior, such as one on a derived quantity: a scalar, by default 0."""
        return jnp.zeros(())

    def initial(self) -> list[Params]:
        """Return a dict for each start, with values for any names. The best optimum is kept."""
        return [{}]

    def scales(self, params: dict[str, Array]) -> dict[str, Array]:
        """Return, by name, what the model multiplies those weights by, such as `gp.scales()`.

        `params` holds only the hyperparameters here. This is a hint that leaves the posterior as it
        is, and makes Newton's method and NUTS much faster when the data are informative.
        """
        return {}


class EnergySlopes(NamedTuple):
    """The derivatives of the energy that involve u.

    Attributes:
        energy: ∂E/∂u, (d,).
        mixed: ∂²E/∂z∂u, (p, d).
    """

    energy: Array
    mixed: Array


class FlatModel(eqx.Module):
    """A model as a function of the flat vectors u and z.

    Attributes:
        model: the `Model`.
        hyper: the hyperparameters' names and priors.
        latent: the weights' names and priors.
        fingerprint: tells apart models of one class, which otherwise share their programs.
        used: (p,), with 0 for each standard normal weight that is only padding. The model sees
            those as zero. None if there are none.
    """

    model: Any
    hyper: Space
    latent: Space
    fingerprint: str = eqx.field(static=True, default="")
    used: Numeric | None = None

    @classmethod
    def of(cls, model: Model) -> "FlatModel":
        hyper = Space.of(model.hyperparameters())
        latent = Space.of(model.weights())

        shared_names = set(hyper.names) & set(latent.names)
        if shared_names:
            raise ValueError(f"{sorted(shared_names)} cannot be both hyperparameters and weights.")
        if not latent.size:
            raise ValueError("The model has no weights. Declare at least one in weights().")
        return cls(model, hyper, latent)

    @property
    def rows(self) -> int:
        """A guess at the number of likelihood terms, which saves tracing the model for it."""
        lengths = [len(leaf) for leaf in jax.tree.leaves(self.model) if getattr(leaf, "ndim", 0)]
        return max([1, *lengths])

    def params(self, u: Array, z: Array) -> tuple[dict[str, Array], Array]:
        """Return the natural values of all parameters, and the log prior density of (u, z)."""
        used_z = z if self.used is None else z * self.used
        hyperparameters, log_prior_of_u = self.hyper.constrain(u)
        weights, log_prior_of_z = self.latent.constrain(used_z)

        log_prior = log_prior_of_u + log_prior_of_z
        if self.used is not None:
            # The padding keeps its prior, so that H stays invertible.
            log_prior -= jnp.sum((z - used_z) ** 2) / 2
        return hyperparameters | weights, log_prior

    def energy(self, u: Array, z: Array) -> Array:
        """Return E, minus the log joint density."""
        params, log_prior = self.params(u, z)
        log_prior += self.model.log_prior(params)
        log_likelihood = jnp.sum(self.model.log_likelihood(params))
        return -(log_prior + log_likelihood)

    def log_scales(self, u: Array) -> Array:
        """Return the log of what the model multiplies each weight by, (p,)."""
        hyperparameters, _ = self.hyper.constrain(u)
        scales = self.latent.flatten(self.model.scales(hyperparameters), default=1.0)
        # A weight's scale is raised to this, so that its log is finite.
        min_scale = 1e-100
        return jnp.log(jnp.maximum(jnp.abs(scales), min_scale))

    def curvature(self, u: Array, z: Array) -> tuple[Array, Array, Array, EnergySlopes]:
        """Return E, its gradient in z, (p,), H, (p, p), and the derivatives that involve u."""
        energy_and_gradients = jax.value_and_grad(self.energy, argnums=(0, 1))
        (energy, gradients), linearized = jax.linearize(lambda z: energy_and_gradients(u, z), z)
        gradient_in_u, gradient_in_z = gradients

        def change_of_gradients(direction: Array) -> tuple[Array, Array]:
            _, changes = linearized(direction)
            return changes

        mixed, hessian = along_each(change_of_gradients, len(z), self.rows)
        return energy, gradient_in_z, hessian, EnergySlopes(gradient_in_u, mixed)

    def gradient(self, u: Array, z: Array, root: Array, slopes: EnergySlopes) -> Array:
        """Return d/du of E + ½ log det H along the mode z(u), (d,), where rootᵀ root = H⁻¹.

        By the implicit function theorem dz/du = -H⁻¹ ∂²E/∂z∂u, so Newton's iterations are never
        differentiated. With H⁻¹ = Σ r rᵀ held fixed, over the rows r of `root`, the change in
        log det H is that in Σ rᵀHr.
        """

        def half_trace(u: Array, z: Array, directions: Array) -> Array:
            curvatures = jax.vmap(self._curvature_along, in_axes=(None, None, 0))(u, z, directions)
            return jnp.sum(curvatures) / 2

        def gradients_of_batch(directions: Array) -> tuple[Array, Array]:
            return jax.grad(half_trace, argnums=(0, 1))(u, z, directions)

        in_u, in_z = _map_batches(gradients_of_batch, _in_batches(root, self.rows))
        through_mode = (root @ in_z.sum(axis=0)) @ root @ slopes.mixed
        return slopes.energy + in_u.sum(axis=0) - through_mode

    def _curvature_along(self, u: Array, z: Array, direction: Array) -> Array:
        """Return rᵀHr for the `direction` r."""

        def slope(z: Array) -> Array:
            _, change = jax.jvp(lambda z: self.energy(u, z), (z,), (direction,))
            return change

        _, curvature = jax.jvp(slope, (z,), (direction,))
        return curvature


def require_hessian(size: int, hyperparameters: int) -> None:
    """Raise unless a fit of `size` weights and this many `hyperparameters` fits in memory."""
    # The work space, and one factor for each design point of the hyperparameters.
    matrix_count = 8 + 4 * min(hyperparameters, 16)
    matrix_bytes = 8 * size**2
    require_memory(
        matrix_count * matrix_bytes,
        f"The Gram matrix of {size:,} weights",
        'Use a smaller m, or method="joint_map", which forms no matrix.',
    )


def along_each(function: Callable[[Array], Any], size: int, rows: int) -> PyTree:
    """Return `function` of each of `size` unit vectors, stacked, for a model of about `rows`."""

    def unbatch(results: Array) -> Array:
        return jax.lax.collapse(results, 0, 2)[:size]

    batches = _in_batches(jnp.eye(size), rows)
    return jax.tree.map(unbatch, _map_batches(jax.vmap(function), batches))


def _in_batches(directions: Array, rows: int) -> Array:
    """Split (k, p) directions into (batches, width, p), padded with zeros.

    The batches are all of one width, so that the model is traced once. A `batch_size` in
    `jax.lax.map` would trace it again for the remainder.
    """
    max_width = max(1, _BATCH_ENTRIES // rows)
    count = math.ceil(len(directions) / max_width)
    width = math.ceil(len(directions) / count)
    padding = count * width - len(directions)
    return jnp.pad(directions, ((0, padding), (0, 0))).reshape(count, width, -1)


def _map_batches(function: Callable[[Array], PyTree], batches: Array) -> PyTree:
    """Do what `jax.lax.map` does, with no loop for a lone batch."""
    if len(batches) > 1:
        return jax.lax.map(function, batches)
    return jax.tree.map(lambda result: result[None], function(batches[0]))
