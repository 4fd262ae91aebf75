"""Named parameters with their priors, as one flat unconstrained vector."""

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
from ._support import with_true_support


class Space(eqx.Module):
    """A prior of None is standard normal. Other normal priors are standardized."""

    priors: tuple[Any, ...]
    fixed: dict[str, Numeric]
    names: tuple[str, ...] = eqx.field(static=True)
    # Of the unconstrained values.
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    @classmethod
    def of(cls, entries: dict[str, Any]) -> "Space":
        """From name → distribution, shape of standard normals (a tuple), or fixed value."""
        priors = {}
        shapes = []
        fixed = {}
        for name, entry in entries.items():
            if isinstance(entry, Distribution):
                if entry.support is None or entry.support.is_discrete:
                    raise ValueError(
                        f"The prior of {name} must be continuous, got {type(entry).__name__}."
                    )
                entry = with_true_support(entry)
                shape = entry.shape()
                priors[name] = entry
                shapes.append(
                    biject_to(entry.support).inverse_shape(shape) if entry.event_shape else shape
                )
            elif isinstance(entry, tuple):
                priors[name] = None
                shapes.append(entry)
            else:
                fixed[name] = as_numbers(entry, name)
        return cls(tuple(priors.values()), fixed, tuple(priors), tuple(map(tuple, shapes)))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def pieces(self, flat: Numeric) -> Iterator[tuple[str, Any, Numeric]]:
        start = 0
        for name, prior, shape in zip(self.names, self.priors, self.shapes, strict=True):
            yield name, prior, flat[start : start + math.prod(shape)].reshape(shape)
            start += math.prod(shape)

    @property
    def positions(self) -> dict[str, np.ndarray]:
        """Name → the indices of its coordinates."""
        return {name: index.ravel() for name, _, index in self.pieces(np.arange(self.size))}

    def flatten(self, values: Params, default: float) -> Array:
        """A value for each coordinate, from values for some names."""
        pairs = zip(self.names, self.shapes, strict=True)
        parts = [
            jnp.broadcast_to(values.get(name, default), shape).ravel() for name, shape in pairs
        ]
        return jnp.concatenate([jnp.zeros(0), *parts])

    def constrain(self, flat: Array) -> tuple[dict[str, Array], Array]:
        """Natural values, and the log prior density of `flat`."""
        values = dict(self.fixed)
        density = jnp.zeros((), flat.dtype)
        for name, prior, free in self.pieces(flat):
            values[name], log_density = constrain(prior, free)
            density += jnp.sum(log_density)
        return values, density

    def sample(self, key: Array, n: int) -> dict[str, Array]:
        values = {name: jnp.broadcast_to(v, (n, *np.shape(v))) for name, v in self.fixed.items()}
        keys = jax.random.split(key, len(self.names))
        for name, prior, shape, key in zip(self.names, self.priors, self.shapes, keys, strict=True):
            values[name] = (
                jax.random.normal(key, (n, *shape)) if prior is None else prior.sample(key, (n,))
            )
        return values


def constrain(prior: Distribution | None, free: Numeric) -> tuple[Numeric, Numeric]:
    """The natural value of unconstrained coordinates, and their log density."""
    if prior is None or type(prior) is Normal:
        value = free if prior is None else prior.loc + prior.scale * free
        return value, -(free**2 + math.log(2 * math.pi)) / 2
    transform = biject_to(prior.support)
    value = transform(free)
    return value, prior.log_prob(value) + transform.log_abs_det_jacobian(free, value)


def unconstrain(prior: Distribution | None, value: Numeric) -> Numeric:
    """The inverse of `constrain`; NaN outside the support."""
    if prior is None or type(prior) is Normal:
        return value if prior is None else (value - prior.loc) / prior.scale
    return jnp.where(jnp.all(prior.support(value)), biject_to(prior.support).inv(value), jnp.nan)
