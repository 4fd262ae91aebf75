"""Between a model's parameters in their natural units and one unconstrained vector u, on the host.

The usual priors have a transform and a density in closed form, which run in NumPy. Any other runs
through one small compiled program for its family. No program depends on the names or the number of
the parameters, so a new model compiles nothing.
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

# A compiled prior always takes this many rows, so that one program serves any number.
_BATCH_ROWS = 64
# For central differences in u. Their error is near 1e-7 but smooth; a shorter step would put
# rounding into the curvature, which is differenced in its turn.
DIFFERENCE_STEP = 1e-3
# For one-sided differences in u, whose error is of the order of the step, and so needs a short one.
ONE_SIDED_STEP = 1e-5
# The coordinates among which a prior's mode is sought: dense near 0, and out to ±600,000.
_MODE_GRID = np.sinh(np.linspace(-14, 14, 1401))
# A parameter with at most this many coordinates has them searched one by one too, at a grid each.
_MOST_SEARCHED_COORDINATES = 8


class LocalPrior(NamedTuple):
    """The parameters and their prior at one point u, with derivatives of the shape of u."""

    params: Params
    log_prior: float
    gradient: np.ndarray  # of the log prior
    curvature: np.ndarray  # the diagonal of the Hessian of minus the log prior
    slopes: np.ndarray  # of each natural value in its own coordinate


def _transform_both_ways(
    prior: Distribution, rows: Array, value: Array
) -> tuple[Array, Array, Array]:
    """The natural value and log density of each of the `rows`, and the coordinates of `value`.

    One program does both jobs, so that a family of priors is compiled once.
    """
    natural, log_density = jax.vmap(lambda row: constrain(prior, row))(rows)
    log_density = jnp.sum(log_density.reshape(len(rows), -1), axis=1)
    return natural, log_density, unconstrain(prior, value)


class _Parameter:
    """One prior's transform and log density: in closed form if it has one, or else compiled."""

    def __init__(self, prior: Distribution | None, shape: tuple[int, ...]) -> None:
        self.shape = shape
        self.natural_shape = shape if prior is None else prior.shape()
        self._closed_form = density(prior)
        if self._closed_form is None:
            self._compiled = Bound(prior)

    def constrain(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From (n, size) coordinates to (n, ...) natural values and (n,) log densities."""
        n = len(rows)
        shaped = rows.reshape(n, *self.shape)
        if self._closed_form is not None:
            with np.errstate(over="ignore"):
                log_density = self._closed_form.log_density(shaped).reshape(rows.shape).sum(axis=1)
                return self._closed_form.value(shaped), log_density

        # The last batch is filled up with repeats of the first rows.
        batches = np.resize(shaped, (math.ceil(n / _BATCH_ROWS), _BATCH_ROWS, *self.shape))
        unused_value = np.zeros(self.natural_shape)
        results = [
            self._compiled.device(_transform_both_ways, batch, unused_value) for batch in batches
        ]
        naturals, log_densities, _ = zip(*results, strict=True)
        return np.concatenate(naturals)[:n], np.concatenate(log_densities)[:n]

    def value(self, coordinates: np.ndarray) -> np.ndarray:
        """The natural value of one set of coordinates."""
        if self._closed_form is None:
            natural, _ = self.constrain(coordinates[None])
            return np.array(natural[0])
        with np.errstate(over="ignore"):
            return np.array(self._closed_form.value(coordinates.reshape(self.shape)))

    def unconstrain(self, value: Numeric) -> np.ndarray:
        """The flat coordinates of a natural value, which are not finite outside the support."""
        value = np.broadcast_to(np.asarray(value, np.float64), self.natural_shape)
        if self._closed_form is not None:
            with np.errstate(invalid="ignore", divide="ignore"):
                return np.ravel(self._closed_form.inverse(value))

        unused_rows = np.zeros((_BATCH_ROWS, *self.shape))
        _, _, coordinates = self._compiled(_transform_both_ways, unused_rows, value)
        return coordinates.ravel()

    def mode(self) -> np.ndarray:
        """Roughly the prior's most probable coordinates: by moving all at once, and then each."""
        size = math.prod(self.shape)
        point = self._best_on_grid(np.zeros(size), slice(None))
        if 1 < size <= _MOST_SEARCHED_COORDINATES:
            for index in range(size):
                point = self._best_on_grid(point, slice(index, index + 1))
        return point

    def _best_on_grid(self, point: np.ndarray, moved: slice) -> np.ndarray:
        """`point`, with its `moved` coordinates at the grid's most probable value."""
        rows = np.tile(point, (len(_MODE_GRID), 1))
        rows[:, moved] = _MODE_GRID[:, None]
        _, log_density = self.constrain(rows)
        return rows[np.argmax(np.where(np.isfinite(log_density), log_density, -np.inf))]


@cache
def _stencil(size: int) -> np.ndarray:
    """(2 size + 1, size) moves: up along each coordinate, down along each, and none."""
    return DIFFERENCE_STEP * np.vstack([np.eye(size), -np.eye(size), np.zeros(size)])


class Coordinates:
    """The map between a model's natural parameters and the flat, unconstrained vector u.

    Attributes:
        space: the parameters' names, priors and fixed values.
        positions: name → the indices in u of a parameter that is free.
    """

    def __init__(self, space: Space) -> None:
        self.space = space
        self.positions = space.positions
        self._parameters = {
            name: _Parameter(prior, shape)
            for name, prior, shape in zip(space.names, space.priors, space.shapes, strict=True)
        }

    def indices(self, names: Iterable[str]) -> list[int]:
        """The entries of u that belong to these parameters. One that is fixed has none."""
        return [index for name in names for index in self.positions.get(name, ())]

    def natural(self, rows: np.ndarray, only: Container[str] | None = None) -> Params:
        """Name → (n, ...) natural values, for (n, d) rows of u.

        It holds the parameters that are fixed, and all or `only` some of those that are free.
        """
        values = {}
        for name, value in self.space.fixed.items():
            values[name] = np.repeat(np.asarray(value)[None], len(rows), axis=0)
        for name, parameter in self._parameters.items():
            if only is None or name in only:
                values[name], _ = parameter.constrain(rows[:, self.positions[name]])
        return values

    def constrain(self, name: str, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """One parameter's natural value and log density, for each row of its own coordinates."""
        return self._parameters[name].constrain(rows)

    def point(self, u: np.ndarray) -> Params:
        """Name → natural value, at one u."""
        values = {name: np.array(value) for name, value in self.space.fixed.items()}
        for name, parameter in self._parameters.items():
            values[name] = parameter.value(u[self.positions[name]])
        return values

    def start(self, guess: Mapping[str, Numeric], search: bool = True) -> np.ndarray:
        """The u of a guess.

        A parameter that the guess lacks, or puts outside its prior, starts at that prior's mode; or
        at 0, without a `search` for that.
        """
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
        gradient = np.zeros(len(u))
        curvature = np.zeros(len(u))
        slopes = np.zeros(len(u))

        for name, parameter in self._parameters.items():
            index = self.positions[name]
            size = len(index)
            natural, log_density = parameter.constrain(u[index] + _stencil(size))
            above = log_density[:size]
            below = log_density[size:-1]
            middle = log_density[-1]
            natural_change = (natural[:size] - natural[size:-1]).reshape(size, size).diagonal()

            params[name] = natural[-1]
            log_prior += middle
            gradient[index] = (above - below) / (2 * DIFFERENCE_STEP)
            curvature[index] = (2 * middle - above - below) / DIFFERENCE_STEP**2
            slopes[index] = natural_change / (2 * DIFFERENCE_STEP)
        return LocalPrior(params, float(log_prior), gradient, curvature, slopes)
