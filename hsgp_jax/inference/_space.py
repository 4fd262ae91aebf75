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

from .._arrays import Numeric, as_numbers
from ._compile import Bound


class Space(eqx.Module):
    """A prior of None is standard normal. A normal prior is standardized, so its scale is no
    matter.
    """

    priors: tuple[Any, ...]
    fixed: dict[str, Numeric]
    names: tuple[str, ...] = eqx.field(static=True)
    # Of the unconstrained values.
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    @classmethod
    def of(cls, entries: dict[str, Any]) -> "Space":
        """From name → distribution, shape of standard normals (a tuple), or fixed value."""
        priors, shapes, fixed = {}, [], {}
        for name, entry in entries.items():
            if isinstance(entry, Distribution):
                if entry.support is None or entry.support.is_discrete:
                    raise ValueError(
                        f"The prior of {name} must be continuous, got {type(entry).__name__}."
                    )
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

    def flatten(self, values: dict[str, Any], default: float) -> Array:
        """A value for each coordinate, from values for some names."""
        pairs = zip(self.names, self.shapes, strict=True)
        parts = [
            jnp.broadcast_to(values.get(name, default), shape).ravel() for name, shape in pairs
        ]
        return jnp.concatenate([jnp.zeros(0), *parts])

    def constrain(self, flat: Array) -> tuple[dict[str, Array], Array]:
        """Natural values, and the log prior density of `flat`."""
        values, density = dict(self.fixed), jnp.zeros((), flat.dtype)
        for name, prior, free in self.pieces(flat):
            values[name], log_density = _push(prior, free)
            density += jnp.sum(log_density)
        return values, density

    def unconstrain(self, values: dict[str, Any]) -> Array:
        """The inverse of `constrain`; NaN where a value is missing or outside the support."""
        free = {}
        for name, prior in zip(self.names, self.priors, strict=True):
            if name not in values:
                continue
            if prior is None:
                free[name] = values[name]
            elif type(prior) is Normal:
                free[name] = (values[name] - prior.loc) / prior.scale
            else:
                inside = jnp.all(prior.support(values[name]))
                free[name] = jnp.where(inside, biject_to(prior.support).inv(values[name]), jnp.nan)
        return self.flatten(free, jnp.nan)

    def modes(self) -> Array:
        """Roughly, the most probable point of each prior."""
        grid, free = jnp.sinh(jnp.linspace(-14, 14, 1401)), {}
        for name, prior, shape in zip(self.names, self.priors, self.shapes, strict=True):
            if prior is not None and not prior.event_shape and type(prior) is not Normal:
                density = _push(prior, grid.reshape(-1, *[1] * len(shape)))[1]
                usable = jnp.isfinite(density)
                free[name] = grid[jnp.argmax(jnp.where(usable, density, -jnp.inf), axis=0)]
        return self.flatten(free, 0.0)

    def starts(self, guesses: list[dict[str, Any]], search: bool = True) -> list[np.ndarray]:
        """Flat vectors for guesses, with the prior's mode (or 0) where one has nothing valid."""
        bound, points = Bound(self), []
        for guess in guesses:
            known = {k: np.asarray(v, np.float64) for k, v in guess.items() if k in self.names}
            point = bound(Space.unconstrain, known) if known else np.full(self.size, np.nan)
            if not np.isfinite(point).all():
                point = np.where(np.isfinite(point), point, bound(Space.modes) if search else 0.0)
            points.append(point)
        return points

    def natural(self, flat: np.ndarray) -> dict[str, np.ndarray]:
        """Natural values for each row of `flat`, the fixed ones included."""
        return Bound(self)(_constrain_rows, flat)

    def sample(self, key: Array, n: int) -> dict[str, Array]:
        values = {name: jnp.broadcast_to(v, (n, *np.shape(v))) for name, v in self.fixed.items()}
        keys = jax.random.split(key, len(self.names))
        for name, prior, shape, key in zip(self.names, self.priors, self.shapes, keys, strict=True):
            values[name] = (
                jax.random.normal(key, (n, *shape)) if prior is None else prior.sample(key, (n,))
            )
        return values


def _push(prior: Any, free: Array) -> tuple[Array, Array]:
    if prior is None or type(prior) is Normal:
        value = free if prior is None else prior.loc + prior.scale * free
        return value, -(free**2 + math.log(2 * math.pi)) / 2
    transform = biject_to(prior.support)
    value = transform(free)
    return value, prior.log_prob(value) + transform.log_abs_det_jacobian(free, value)


def _constrain_rows(space: Space, flat: Array) -> dict[str, Array]:
    return jax.vmap(lambda row: space.constrain(row)[0])(flat)
