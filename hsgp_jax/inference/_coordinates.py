"""A `Space` on the host: in NumPy, or through one small program for each family of prior.

No program depends on the names or the number of the parameters, so a new model compiles nothing.
"""

import math
from collections.abc import Container, Iterable, Mapping
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro.distributions import Distribution

from .._arrays import Numeric, Params
from ..priors._densities import density
from ..priors._space import Space, constrain, unconstrain
from ._compile import Bound

_BATCH = 64
# For central differences of a prior. Their error is near 1e-7 but smooth; a shorter step would put
# rounding into the curvature, which is differenced in its turn.
_STEP = 1e-3


class LocalPrior(NamedTuple):
    """The parameters at one point u, with derivatives along each coordinate."""

    params: Params
    log_prior: float
    gradient: np.ndarray
    curvature: np.ndarray  # of minus the log prior
    slopes: np.ndarray  # of each natural value in its own coordinate


def _both_ways(prior: Distribution, free: Array, value: Array) -> tuple[Array, Array, Array]:
    natural, log_density = jax.vmap(lambda row: constrain(prior, row))(free)
    return natural, jnp.sum(log_density.reshape(len(free), -1), axis=1), unconstrain(prior, value)


class _Parameter:
    """One prior's transform and log density: in closed form if it has one, or else compiled."""

    def __init__(self, prior: Distribution | None, shape: tuple[int, ...]) -> None:
        self.shape = shape
        self.natural_shape = shape if prior is None else prior.shape()
        self._density = density(prior)
        if not self._density:
            self._bound = Bound(prior)

    def constrain(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The natural value and the log density of each row of coordinates."""
        n = len(rows)
        free = rows.reshape(len(rows), *self.shape)
        if self._density:
            with np.errstate(over="ignore"):
                log_density = self._density.log_density(free).reshape(rows.shape).sum(axis=1)
                return self._density.value(free), log_density
        batches = np.resize(free, (-(-n // _BATCH), _BATCH, *self.shape))
        unused = np.zeros(self.natural_shape)
        results = [self._bound.device(_both_ways, batch, unused) for batch in batches]
        natural, log_density = (np.concatenate([r[i] for r in results])[:n] for i in (0, 1))
        return natural, log_density

    def value(self, free: np.ndarray) -> np.ndarray:
        if not self._density:
            return np.array(self.constrain(free[None])[0][0])
        with np.errstate(over="ignore"):
            return np.array(self._density.value(free.reshape(self.shape)))

    def unconstrain(self, value: Numeric) -> np.ndarray:
        """Not finite outside the support."""
        value = np.broadcast_to(np.asarray(value, np.float64), self.natural_shape)
        if self._density:
            with np.errstate(invalid="ignore", divide="ignore"):
                return np.ravel(self._density.inverse(value))
        return self._bound(_both_ways, np.zeros((_BATCH, *self.shape)), value)[2].ravel()

    def mode(self) -> np.ndarray:
        """Roughly, the most probable point of the prior: all coordinates at once, then each."""
        size = math.prod(self.shape)
        point = np.zeros(size)
        grid = np.sinh(np.linspace(-14, 14, 1401))
        for moved in [slice(None), *range(size if 1 < size <= 8 else 0)]:
            rows = np.tile(point, (len(grid), 1))
            rows.T[moved] = grid
            log_density = self.constrain(rows)[1]
            point = rows[np.argmax(np.where(np.isfinite(log_density), log_density, -np.inf))]
        return point


class Coordinates:
    """Between a model's natural parameters and the flat, unconstrained vector u."""

    def __init__(self, space: Space) -> None:
        self.space = space
        self.positions = space.positions
        self._parameters = {
            name: _Parameter(prior, shape)
            for name, prior, shape in zip(space.names, space.priors, space.shapes, strict=True)
        }

    def indices(self, names: Iterable[str]) -> list[int]:
        """The entries of u that belong to these parameters. One that is fixed has none."""
        return [i for name in names for i in self.positions.get(name, ())]

    def natural(self, rows: np.ndarray, only: Container[str] | None = None) -> Params:
        """Natural values for each row of coordinates: those fixed, and all or `only` some more."""
        fixed = self.space.fixed.items()
        values = {name: np.repeat(np.asarray(v)[None], len(rows), axis=0) for name, v in fixed}
        for name, parameter in self._parameters.items():
            if only is None or name in only:
                values[name] = parameter.constrain(rows[:, self.positions[name]])[0]
        return values

    def constrain(self, name: str, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """One parameter's natural value and log density, for each row of its own coordinates."""
        return self._parameters[name].constrain(rows)

    def point(self, u: np.ndarray) -> Params:
        values = {name: np.array(value) for name, value in self.space.fixed.items()}
        return values | {n: p.value(u[self.positions[n]]) for n, p in self._parameters.items()}

    def start(self, guess: Mapping[str, Numeric], search: bool = True) -> np.ndarray:
        """The coordinates of a guess, with the prior's mode (or 0) where it has nothing valid."""
        u = np.empty(self.space.size)
        for name, parameter in self._parameters.items():
            index = self.positions[name]
            u[index] = parameter.unconstrain(guess[name]) if name in guess else np.nan
            if not np.isfinite(u[index]).all():
                u[index] = parameter.mode() if search else 0.0
        return u

    def local(self, u: np.ndarray) -> LocalPrior:
        """The values, the log prior and their derivatives at u, for entrywise transforms."""
        params = dict(self.space.fixed)
        log_prior = 0.0
        gradient, curvature, slopes = np.zeros((3, len(u)))
        for name, parameter in self._parameters.items():
            index = self.positions[name]
            natural, log_density = parameter.constrain(u[index] + _stencil(k := len(index)))
            up = log_density[:k]
            down = log_density[k:-1]
            middle = log_density[-1]
            change = (natural[:k] - natural[k:-1]).reshape(k, k).diagonal()
            params[name] = natural[-1]
            log_prior = log_prior + middle
            gradient[index] = (up - down) / (2 * _STEP)
            slopes[index] = change / (2 * _STEP)
            curvature[index] = (2 * middle - up - down) / _STEP**2
        return LocalPrior(params, float(log_prior), gradient, curvature, slopes)


@cache
def _stencil(k: int) -> np.ndarray:
    return _STEP * np.vstack([np.eye(k), -np.eye(k), np.zeros(k)])
