"""A `Space` on the host, through one small program for each family of prior.

No program depends on the names or the number of the parameters, so a new model compiles nothing.
"""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import Array
from numpyro.distributions import Distribution, Normal

from .._arrays import Numeric, Params
from ._compile import Bound
from ._space import Space, pull, push

_BATCH = 64
# For central differences of a prior, whose error is then near 1e-9.
_STEP = 1e-4


class Local(NamedTuple):
    """The parameters at one point u, with derivatives along each coordinate."""

    params: Params
    log_prior: float
    gradient: np.ndarray
    curvature: np.ndarray  # of minus the log prior
    slopes: np.ndarray  # of each natural value in its own coordinate


def _both_ways(structure: PyTreeDef, leaves: list[Array], free: Array, value: Array) -> Any:
    """Row by row, for priors of one family: `push` of `free`, and `pull` of `value`."""

    def row(leaves: list[Array], free: Array, value: Array) -> tuple[Array, Array, Array]:
        prior = jax.tree.unflatten(structure, leaves)
        natural, density = push(prior, free)
        return natural, jnp.sum(density), pull(prior, value)

    return jax.vmap(row)(leaves, free, value)


class _Family:
    """Parameters whose priors differ only in their numbers, so that one call serves them all.

    Arrays are led by (members, rows).
    """

    def __init__(self, priors: Sequence[Distribution | None], shape: tuple[int, ...]) -> None:
        self.shape, self.natural_shape = shape, shape if priors[0] is None else priors[0].shape()
        # Normal priors need no program.
        self.normal = priors[0] is None or type(priors[0]) is Normal
        self._priors = [jax.tree.map(_widened, prior) for prior in priors]
        columns = zip(*map(jax.tree.leaves, self._priors), strict=True)
        self._leaves = [np.stack(column) for column in columns]
        self._bound = Bound(jax.tree.structure(priors[0]))

    def _run(self, free: np.ndarray, value: np.ndarray) -> list[np.ndarray]:
        lead, count = free.shape[:2], free.shape[0] * free.shape[1]
        batches = np.divmod(np.resize(np.arange(count), (-(-count // _BATCH), _BATCH)), lead[1])
        results = [
            self._bound.device(_both_ways, [a[i] for a in self._leaves], free[i, j], value[i, j])
            for i, j in zip(*batches, strict=True)
        ]
        joined = (np.concatenate([np.asarray(r[k]) for r in results])[:count] for k in range(3))
        return [a.reshape(*lead, *a.shape[1:]) for a in joined]

    def push(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The natural value and the log density of each row of coordinates."""
        free = rows.reshape(*rows.shape[:2], *self.shape)
        if self.normal:
            natural, density = map(np.array, zip(*map(push, self._priors, free), strict=True))
            return natural, density.reshape(rows.shape).sum(axis=2)
        natural, density, _ = self._run(free, np.zeros((*rows.shape[:2], *self.natural_shape)))
        return natural, density

    def pull(self, values: Sequence[Numeric]) -> np.ndarray:
        """The coordinates of one value for each member."""
        natural = np.array([np.broadcast_to(v, self.natural_shape) for v in values], np.float64)
        if self.normal:
            return np.array(list(map(pull, self._priors, natural))).reshape(len(values), -1)
        free = self._run(np.zeros((len(values), 1, *self.shape)), natural[:, None])[2]
        return free.reshape(len(values), -1)

    def modes(self) -> np.ndarray:
        """Roughly, the most probable point of each prior: all coordinates at once, then each."""
        size, grid = math.prod(self.shape), np.sinh(np.linspace(-14, 14, 1401))
        points = np.zeros((len(self._priors), size))
        for moved in [] if self.normal else [slice(None), *range(size if 1 < size <= 8 else 0)]:
            rows = np.repeat(points[:, None], len(grid), axis=1)
            rows.mT[:, moved] = grid
            density = self.push(rows)[1]
            best = np.argmax(np.where(np.isfinite(density), density, -np.inf), axis=1)
            points = rows[np.arange(len(rows)), best]
        return points


def _widened(leaf: Numeric) -> np.ndarray:
    return np.asarray(leaf, np.float64)


class Coordinates:
    """Between a model's natural parameters and the flat, unconstrained vector u."""

    def __init__(self, space: Space) -> None:
        self.space, self.positions = space, space.positions
        kinds: dict[Hashable, list[int]] = {}
        for i, (prior, shape) in enumerate(zip(space.priors, space.shapes, strict=True)):
            leaves, structure = jax.tree.flatten(prior)
            kinds.setdefault((structure, shape, *map(np.shape, leaves)), []).append(i)
        # Each family, with its members' names and (members, size) positions.
        self._families = []
        for own in kinds.values():
            names = [space.names[i] for i in own]
            family = _Family([space.priors[i] for i in own], space.shapes[own[0]])
            self._families.append((family, names, np.array([self.positions[n] for n in names])))

    def natural(self, rows: np.ndarray) -> Params:
        """Natural values for each row of coordinates, the fixed ones included."""
        fixed = self.space.fixed.items()
        values = {name: np.repeat(np.asarray(v)[None], len(rows), axis=0) for name, v in fixed}
        for family, names, index in self._families:
            values.update(zip(names, family.push(rows[:, index].swapaxes(0, 1))[0], strict=True))
        return {name: values[name] for name in (*self.space.fixed, *self.space.names)}

    def point(self, u: np.ndarray) -> Params:
        return {name: np.array(values[0]) for name, values in self.natural(u[None]).items()}

    def start(self, guess: Mapping[str, Numeric], search: bool = True) -> np.ndarray:
        """The coordinates of a guess, with the prior's mode (or 0) where it has nothing valid."""
        u = np.full(self.space.size, np.nan)
        for family, names, index in self._families:
            if any(name in guess for name in names):
                u[index] = family.pull([guess.get(name, np.nan) for name in names])
            if (invalid := ~np.isfinite(u[index]).all(axis=1)).any():
                u[index[invalid]] = family.modes()[invalid] if search else 0.0
        return u

    def local(self, u: np.ndarray) -> Local:
        """For priors whose transforms act on each coordinate alone."""
        params, log_prior = dict(self.space.fixed), 0.0
        gradient, curvature, slopes = np.zeros((3, len(u)))
        for family, names, index in self._families:
            k = index.shape[1]
            steps = _STEP * np.vstack([np.eye(k), -np.eye(k), np.zeros(k)])
            natural, density = family.push(u[index][:, None] + steps)
            params.update(zip(names, natural[:, -1], strict=True))
            up, down, middle = density[:, :k], density[:, k:-1], density[:, -1:]
            change = (natural[:, :k] - natural[:, k:-1]).reshape(-1, k, k).diagonal(0, 1, 2)
            log_prior += middle.sum()
            gradient[index], slopes[index] = (up - down) / (2 * _STEP), change / (2 * _STEP)
            curvature[index] = (2 * middle - up - down) / _STEP**2
        return Local(params, float(log_prior), gradient, curvature, slopes)
