"""Named parameters with their priors, as one flat unconstrained vector.

Each parameter takes NumPyro's bijection from the real line onto its prior's support, and the log
density of the vector includes the Jacobian. A normal prior is standardized instead, so that its
coordinates are standard normal.
"""

import math
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro.distributions import Distribution, Normal
from numpyro.distributions.transforms import biject_to

from .._arrays import Numeric, Params, as_numbers
from ._densities import standard_normal_log_density
from ._support import with_true_support


class Space(eqx.Module):
    """The free parameters of a model, in the order of their coordinates, and the fixed ones.

    Attributes:
        priors: each free parameter's distribution, or None for a standard normal.
        fixed: the value of each fixed parameter, by name.
        names: those of the free parameters.
        shapes: those of their unconstrained values.
    """

    priors: tuple[Any, ...]
    fixed: dict[str, Numeric]
    names: tuple[str, ...] = eqx.field(static=True)
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    @classmethod
    def of(cls, entries: dict[str, Any]) -> "Space":
        """Build it from each name's distribution, shape tuple of standard normals, or value."""
        priors: dict[str, Distribution | None] = {}
        shapes = []
        fixed = {}
        for name, entry in entries.items():
            if isinstance(entry, Distribution):
                _require_continuous(name, entry)
                prior = with_true_support(entry)
                priors[name] = prior
                shapes.append(_unconstrained_shape(prior))
            elif isinstance(entry, tuple):
                priors[name] = None
                shapes.append(tuple(entry))
            else:
                fixed[name] = as_numbers(entry, name)
        return cls(tuple(priors.values()), fixed, tuple(priors), tuple(shapes))

    @property
    def size(self) -> int:
        """The length of the flat vector."""
        return sum(math.prod(shape) for shape in self.shapes)

    @property
    def positions(self) -> dict[str, np.ndarray]:
        """For each free parameter, the indices of its coordinates."""
        indices = np.arange(self.size)
        return {name: own.ravel() for name, _, own in self.pieces(indices)}

    def pieces(self, flat: Numeric) -> Iterator[tuple[str, Any, Numeric]]:
        """Yield each free parameter's name, its prior, and its part of `flat` in its shape."""
        start = 0
        for name, prior, shape in zip(self.names, self.priors, self.shapes, strict=True):
            stop = start + math.prod(shape)
            yield name, prior, flat[start:stop].reshape(shape)
            start = stop

    def flatten(self, values: Params, default: float) -> Array:
        """Return a vector, (size,), with the `values` of some names and the `default` elsewhere."""
        # The empty part serves a space with no free parameter.
        parts = [jnp.zeros(0)]
        for name, shape in zip(self.names, self.shapes, strict=True):
            value = values.get(name, default)
            parts.append(jnp.broadcast_to(value, shape).ravel())
        return jnp.concatenate(parts)

    def constrain(self, flat: Array) -> tuple[dict[str, Array], Array]:
        """Return the natural values of all parameters, and the log prior density of `flat`."""
        values = dict(self.fixed)
        log_prior = jnp.zeros((), flat.dtype)
        for name, prior, free in self.pieces(flat):
            values[name], log_density = constrain(prior, free)
            log_prior += jnp.sum(log_density)
        return values, log_prior

    def sample(self, key: Array, n: int) -> dict[str, Array]:
        """Return `n` draws of each parameter from its prior, along a new first axis."""
        draws = {}
        for name, value in self.fixed.items():
            draws[name] = jnp.broadcast_to(value, (n, *np.shape(value)))

        keys = jax.random.split(key, len(self.names))
        for name, prior, shape, key in zip(self.names, self.priors, self.shapes, keys, strict=True):
            if prior is None:
                draws[name] = jax.random.normal(key, (n, *shape))
            else:
                draws[name] = prior.sample(key, (n,))
        return draws


def _require_continuous(name: str, prior: Distribution) -> None:
    if prior.support is None or prior.support.is_discrete:
        raise ValueError(f"The prior of {name} must be continuous, got {type(prior).__name__}.")


def _unconstrained_shape(prior: Distribution) -> tuple[int, ...]:
    """Return the shape of a prior's coordinates, which for a simplex is smaller than its own."""
    if not prior.event_shape:
        return tuple(prior.shape())
    return tuple(biject_to(prior.support).inverse_shape(prior.shape()))


def constrain(prior: Distribution | None, free: Numeric) -> tuple[Numeric, Numeric]:
    """Return the natural value of the unconstrained coordinates `free`, and their log density."""
    if prior is None:
        return free, standard_normal_log_density(free)
    if type(prior) is Normal:
        return prior.loc + prior.scale * free, standard_normal_log_density(free)

    transform = biject_to(prior.support)
    value = transform(free)
    log_density = prior.log_prob(value) + transform.log_abs_det_jacobian(free, value)
    return value, log_density


def unconstrain(prior: Distribution | None, value: Numeric) -> Numeric:
    """Return the coordinates of a natural `value`, or NaN if it lies outside the support."""
    if prior is None:
        return value
    if type(prior) is Normal:
        return (value - prior.loc) / prior.scale

    is_inside = jnp.all(prior.support(value))
    free = biject_to(prior.support).inv(value)
    return jnp.where(is_inside, free, jnp.nan)
