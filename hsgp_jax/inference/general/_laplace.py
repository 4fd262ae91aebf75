"""Laplace's method for a general model, whose Hessian comes from automatic differentiation.

The loops run in Python around two compiled programs, which keeps those small.
"""

import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property, partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array

from ..._arrays import Numeric, namespace
from .._compile import Bound
from .._hamiltonian import Potential, hamiltonian_draws
from .._mode import Mode, Optimizer, Point, explore, refine, warm_up
from .._newton import backtrack, has_stalled
from .._nuts import Draw
from .._posterior import CovarianceRoot
from ._model import Problem, require_hessian

_MAX_NEWTON = 200
# Limits for differencing: on rows × weights × hyperparameters, and on the Hessian's diagonal.
_SMALL_WORK = 5e5
_WELL_CONDITIONED = 1e8


def rescaling(diagonal: Numeric, log_ratio: Numeric) -> tuple[Numeric, Numeric]:
    """How the mean and sd of a weight change when its scale does, were the Hessian diagonal.

    A weight that the data determine shrinks as its scale grows; one that they do not stays put.
    """
    xp = namespace(diagonal, log_ratio)
    ratio = xp.exp(xp.clip(log_ratio, -30, 30))
    precision = xp.maximum(diagonal, 1)
    variance = precision / (1 + ratio**2 * (precision - 1))
    return ratio * variance, xp.sqrt(variance)


def warm_start(z: np.ndarray, near: "Quadratic | None") -> tuple[np.ndarray, ...]:
    if near is None:
        return np.ones_like(z), np.zeros_like(z), np.zeros(1)
    return *near.vectors[2:], np.ones(1)


def carried(z: Array, log_scales: Array, warm: tuple[Array, ...]) -> Array:
    """The mode z of a `warm_start`, moved to where the weights' new scales would put it."""
    return z * rescaling(warm[0], warm[2] * (log_scales - warm[1]))[0]


class Quadratic(NamedTuple):
    """The energy's expansion at one z. Small results are packed, to leave the device together."""

    numbers: Numeric  # the energy, Newton's decrement, log det H, and the log prior of u
    vectors: Numeric  # z, Newton's step, the diagonal of H, and the weights' log scales
    root: Numeric  # L⁻¹, for H = LLᵀ
    slopes: Any  # with the fields of `Slopes`


def _expand(
    problem: Problem, u: Array, z: Array, warm: tuple[Array, ...], damping: Array
) -> Quadratic:
    log_scales = problem.log_scales(u)
    z = carried(z, log_scales, warm)
    energy, gradient, hessian, slopes = problem.curvature(u, z)
    diagonal = jnp.diagonal(hessian)
    damped = hessian + jnp.diag(damping * (1 + jnp.abs(diagonal)))
    lower = jax.lax.linalg.cholesky(damped, symmetrize_input=False)
    root = solve_triangular(lower, jnp.eye(len(z)), lower=True)
    step = (root @ gradient) @ root
    log_determinant = 2 * jnp.log(jnp.diagonal(lower)).sum()
    numbers = [energy, step @ gradient, log_determinant, problem.hyper.constrain(u)[1]]
    return Quadratic(jnp.stack(numbers), jnp.stack([z, step, diagonal, log_scales]), root, slopes)


def _slope(problem: Problem, u: Array, z: Array) -> Array:
    return jax.grad(problem.energy)(u, z)


def _potentials(
    problem: Problem, u: Array, mean: Array, root: Array, e: Array
) -> tuple[Array, Array]:
    def potential(e: Array) -> Array:
        return problem.energy(u, mean + e @ root) - e @ e / 2

    return jax.vmap(jax.value_and_grad(potential))(e)


class Laplace:
    """u → minus the log posterior of the hyperparameters, with the weights z integrated out.

    The energy E is minus the log joint density, and damped Newton steps find its minimum over z.
    With H its Hessian there, the value is E + log det(H / 2π) / 2. With `joint` it is E alone.
    """

    costly = False
    # On the Newton decrement. Gradients are differenced in their turn, so they need more digits.
    tolerance = 1e-11
    value_tolerance = 1e-6

    def __init__(self, problem: Problem, z: np.ndarray, joint: bool = False) -> None:
        require_hessian(len(z), problem.hyper.size)
        self.problem = problem
        self.initial = z
        self.joint = joint

    @cached_property
    def bound(self) -> Bound:
        return Bound(self.problem)

    @cached_property
    def _small(self) -> bool:
        return self.problem.rows * len(self.initial) * self.problem.hyper.size < _SMALL_WORK

    def mode(self, starts: Sequence[np.ndarray], optimizer: Optimizer) -> Mode:
        """The mode of the hyperparameters, from the best of `starts`."""
        # Tracing the model keeps one core busy, so the optimizer compiles on another.
        with ThreadPoolExecutor(1) as pool:
            pool.submit(warm_up)
            return refine(self, explore(self, starts, optimizer), optimizer)

    def _local(
        self, u: np.ndarray, z: np.ndarray, near: Quadratic | None = None, damping: float = 0.0
    ) -> Quadratic:
        local = self.bound.device(_expand, u, z, warm_start(z, near), np.float64(damping))
        return local._replace(numbers=np.asarray(local.numbers), vectors=np.asarray(local.vectors))

    def _attempt(
        self, u: np.ndarray, start: Quadratic, size: float
    ) -> tuple[Quadratic, float | None]:
        """Try `size` of Newton's step for `backtrack`, and judge it by Armijo's rule."""
        (energy, decrement) = start.numbers[:2]
        (z, step) = start.vectors[:2]
        trial = self._local(u, z - size * step)
        rise = trial.numbers[0] - energy
        if rise <= 1e-9 * (1 + abs(energy)) - 1e-4 * size * decrement:
            return trial, None
        return trial, 0.4 if rise < 2 * size * decrement else 0.1

    def _solve(self, u: np.ndarray, near: Quadratic | None, tolerance: float) -> Quadratic | None:
        current = self._local(u, self.initial if near is None else near.vectors[0], near)
        damping = 0.0
        previous = math.inf
        for _ in range(_MAX_NEWTON):
            (energy, decrement) = current.numbers[:2]
            z = current.vectors[0]
            if not np.isfinite(energy) or damping > 1e12:
                return None
            if not np.isfinite(decrement):
                # The Hessian is not positive definite here.
                damping = max(1e-6, damping * 30)
                current = self._local(u, z, damping=damping)
                continue
            if decrement < tolerance or has_stalled(decrement, previous, 1e-5, 0.5):
                return None if damping else current
            if (moved := backtrack(partial(self._attempt, u, current))) is None:
                return None
            current = moved
            definite = np.isfinite(current.numbers[1])
            damping, previous = (0.0, decrement) if definite else (damping / 900, math.inf)
        return None

    def _gradient(self, u: np.ndarray, local: Quadratic) -> np.ndarray:
        z = local.vectors[0]
        stiffness = local.vectors[2].max()
        if self.joint:
            return self.bound(_slope, u, z)
        if not (self._small and stiffness < _WELL_CONDITIONED):
            return self.bound(Problem.gradient, u, z, local.root, local.slopes)
        # The exact Hessian is differenced along the implicit dz/du. That takes one more Hessian for
        # each hyperparameter, and spares a small model the third derivatives, whose compilation
        # would be half of its first fit.
        return self._differenced(u, local, max(1e-6, math.sqrt(np.finfo(float).eps * stiffness)))

    def _differenced(self, u: np.ndarray, local: Quadratic, h: float) -> np.ndarray:
        z = local.vectors[0]
        tangents = zip(np.eye(len(u)), drift_of(local), strict=True)
        moved = np.array([self._local(u + h * du, z + h * dz).numbers[2] for du, dz in tangents])
        return np.asarray(local.slopes.energy) + (moved - local.numbers[2]) / (2 * h)

    def __call__(self, u: np.ndarray, near: Point | None = None, gradient: bool = True) -> Point:
        tolerance = self.tolerance if gradient else self.value_tolerance
        local = near and self._solve(u, near.state, tolerance) or self._solve(u, None, tolerance)
        return Point(u, math.inf) if local is None else self._point(u, local, gradient)

    def _point(self, u: np.ndarray, local: Quadratic, gradient: bool) -> Point:
        energy, _, log_determinant, log_prior = local.numbers.tolist()
        value = energy + (log_determinant - len(self.initial) * math.log(2 * math.pi)) / 2
        numbers = energy if self.joint else value, -value - log_prior
        if not gradient:
            return Point(u, *numbers, local)
        return Point(u, *numbers, local, self._gradient(u, local))

    def around(self, point: Point) -> "Laplace":
        return self

    def conditional(self, point: Point) -> tuple[np.ndarray, CovarianceRoot]:
        # The mean's shift from the mode is of the same order as the bend of a nonlinear predictor,
        # so neither is applied without the other: predictions are linearized at the mode.
        return point.state.vectors[0], CovarianceRoot(np.asarray(point.state.root))

    def draws(self, point: Point, n: int, rng: np.random.Generator) -> tuple[np.ndarray, bool]:
        """n draws of the weights given u, by sampling; and whether their chains mixed."""
        mean = point.state.vectors[0]
        root = point.state.root

        def both(e: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return self.bound(_potentials, point.u, mean, root, e)

        potential = Potential(lambda e: both(e)[0], lambda e: both(e)[1], len(mean))
        e, mixed = hamiltonian_draws(potential, n, rng, chains=16)
        return mean + e @ np.asarray(root), mixed

    def target(self, mode: Mode) -> "Whitened":
        """The model in coordinates that this approximation whitens, for NUTS."""
        local = mode.point.state
        u = mode.point.u
        h = 1e-5
        z, _, diagonal, log_scales = local.vectors
        # How the mode moves with u, beyond what the weights' scales explain.
        explained = [
            (self._local(u + h * du, z, local._replace(slopes=None)).vectors[0] - z) / h
            for du in np.eye(len(u))
        ]
        drift = drift_of(local) - np.reshape(explained, (len(u), len(z)))
        return Whitened(self.problem, u, z, drift, np.asarray(local.root), diagonal, log_scales)


def drift_of(local: Quadratic) -> np.ndarray:
    """dz/du at the mode, by the implicit function theorem: (hyperparameters, weights)."""
    root = np.asarray(local.root)
    return -(root.T @ (root @ np.asarray(local.slopes.mixed))).T


class Whitened(eqx.Module):
    """A model for NUTS, with weights that are nearly standard normal whatever u is."""

    problem: Problem
    center: Numeric
    mode: Numeric
    drift: Numeric
    root: Numeric
    diagonal: Numeric
    log_scales: Numeric

    @property
    def size(self) -> int:
        return len(self.mode)

    def _weights(self, u: Array, e: Array) -> tuple[Array, Array]:
        """z, and the part of the log Jacobian that varies."""
        mean, sd = rescaling(self.diagonal, self.problem.log_scales(u) - self.log_scales)
        z = mean * (self.mode + (u - self.center) @ self.drift) + sd * (e @ self.root)
        return z, jnp.sum(jnp.log(sd))

    def potential(self, u: Array, e: Array) -> Array:
        z, log_jacobian = self._weights(u, e)
        return self.problem.energy(u, z) - log_jacobian

    def record(self, u: Array, e: Array, key: Array) -> Draw:
        z = self._weights(u, e)[0]
        return Draw(z, None, z)
