"""The posterior of the hyperparameters, with the weights integrated out.

The loops run in Python around two compiled programs, which keeps those small.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import Numeric, namespace
from ._arrow import Root
from ._compile import Bound
from ._model import Problem

_MAX_NEWTON = 200
# On the Newton decrement. Gradients are differenced for the curvature, so they need more digits.
_TOLERANCE, _VALUE_TOLERANCE = 1e-11, 1e-6
# Limits for differencing: on rows × weights × hyperparameters, and on the Hessian's diagonal.
_SMALL_WORK, _WELL_CONDITIONED = 5e5, 1e8


class Point(NamedTuple):
    """The Gaussian approximation of the weights at one u."""

    u: np.ndarray
    value: float  # minus the log posterior of u; infinite if it could not be found
    gradient: Any = None
    mode: Any = None
    mean: Any = None
    root: Any = None
    diagonal: Any = None  # of the Hessian
    log_scales: Any = None
    log_likelihood: float = math.nan  # log p(data | u)


def rescaling(diagonal: Numeric, log_ratio: Numeric) -> tuple[Numeric, Numeric]:
    """How the mean and sd of a weight change when its scale does, were the Hessian diagonal.

    A weight that the data determine shrinks as its scale grows; one that they do not stays put.
    """
    xp = namespace(diagonal, log_ratio)
    ratio, precision = xp.exp(xp.clip(log_ratio, -30, 30)), xp.maximum(diagonal, 1)
    variance = precision / (1 + ratio**2 * (precision - 1))
    return ratio * variance, xp.sqrt(variance)


def _newton(problem: Problem, u: Array, z: Array, warm: Any, damping: Array) -> dict[str, Any]:
    log_scales = problem.log_scales(u)
    z = z * rescaling(warm[0], warm[2] * (log_scales - warm[1]))[0]
    energy, gradient, hessian, extra = problem.curvature(u, z)
    root, log_determinant = hessian.shifted(damping, damping).factor(problem.layout)
    step = root.solve(gradient, problem.layout)
    numbers = [energy, jnp.sum(step * gradient), log_determinant, problem.hyper.constrain(u)[1]]
    diagonal = hessian.diagonal(problem.layout)
    return {
        "numbers": jnp.stack(numbers),
        "vectors": jnp.stack([z, step, diagonal, log_scales]),
        "root": root,
        "extra": extra,
    }


def _gradient(problem: Problem, u: Array, z: Array, root: Root, extra: Any) -> tuple[Array, Array]:
    return problem.gradient(u, z, root, extra)


def _slope(problem: Problem, u: Array, z: Array) -> Array:
    return jax.grad(problem.energy)(u, z)


class Laplace:
    """Newton's method for the weights, damped and with a line search, from the best point so far.

    With `joint`, the value is the energy at the mode, with no log determinant.
    """

    def __init__(self, problem: Problem, z: np.ndarray, joint: bool = False) -> None:
        problem.require_memory()
        self.bound, self.initial, self.joint = Bound(problem), z, joint
        self.anchor: Point | None = None
        work = problem.rows * len(z) * problem.hyper.size
        self._small = type(problem) is Problem and work < _SMALL_WORK
        # Only a linear predictor's mean is moved off its mode, and that takes the gradient.
        self.shifts = type(problem) is not Problem

    def _local(self, u: np.ndarray, z: np.ndarray, warm: Any = None, damping: float = 0.0) -> Any:
        warm = warm or (np.ones_like(z), np.zeros_like(z), np.float64(0))
        local = self.bound.device(_newton, u, z, warm, np.float64(damping))
        return np.asarray(local["numbers"]), np.asarray(local["vectors"]), local

    def _solve(self, u: np.ndarray, z: np.ndarray, warm: Any, tolerance: float) -> Any:
        current, damping, previous = self._local(u, z, warm), 0.0, math.inf
        for _ in range(_MAX_NEWTON):
            (energy, decrement, *_), (z, step, *_), _ = current
            if not np.isfinite(energy) or damping > 1e12:
                return None
            if not np.isfinite(decrement):
                # The Hessian is not positive definite here.
                damping = max(1e-6, damping * 30)
                current = self._local(u, z, damping=damping)
                continue
            # Rounding sets a floor under the decrement, which rises with the counts.
            if decrement < tolerance or (1e-5 > decrement > previous / 2):
                return None if damping else current
            size, slack = 1.0, 1e-9 * (1 + abs(energy))
            while size > 1e-12:
                current = self._local(u, z - size * step)
                rise = current[0][0] - energy
                if rise <= slack - 1e-4 * size * decrement:
                    break
                size *= 0.4 if rise < 2 * size * decrement else 0.1
            else:
                return None
            damping, previous = (
                (0.0, decrement) if np.isfinite(current[0][1]) else (damping / 900, math.inf)
            )
        return None

    def _differenced(
        self, u: np.ndarray, z: np.ndarray, local: Any, log_determinant: float, stiffness: float
    ) -> np.ndarray:
        """`Problem.gradient`, with the exact Hessian differenced along the implicit dz/du.

        That takes one more Hessian for each hyperparameter, and spares a small model the third
        derivatives, whose compilation would be half of its first fit.
        """
        (slope, mixed), root = map(np.asarray, local["extra"]), np.asarray(local["root"].border)
        h = max(1e-6, math.sqrt(np.finfo(float).eps * stiffness))
        tangents = zip(np.eye(len(u)), -(root.T @ (root @ mixed)).T, strict=True)
        moved = np.array([self._local(u + h * du, z + h * dz)[0][2] for du, dz in tangents])
        return slope + (moved - log_determinant) / (2 * h)

    def __call__(self, u: np.ndarray, gradient: bool = True) -> Point:
        near, tolerance = self.anchor, _TOLERANCE if gradient else _VALUE_TOLERANCE
        found = near and self._solve(
            u, near.mode, (near.diagonal, near.log_scales, np.float64(1)), tolerance
        )
        found = found or self._solve(u, self.initial, None, tolerance)
        if found is None:
            return Point(u, math.inf, np.full_like(u, np.nan))
        (energy, _, log_determinant, log_prior), (z, _, diagonal, log_scales), local = found
        value = energy + (log_determinant - len(z) * math.log(2 * math.pi)) / 2
        slope, shift = None, 0.0
        if gradient and self.joint:
            slope = self.bound(_slope, u, z)
        elif gradient and self._small and diagonal.max() < _WELL_CONDITIONED:
            slope = self._differenced(u, z, local, log_determinant, diagonal.max())
        elif gradient:
            slope, shift = self.bound(_gradient, u, z, local["root"], local["extra"])
        target = float(energy if self.joint else value)
        point = Point(
            u,
            target,
            slope,
            z,
            z + shift,
            local["root"],
            diagonal,
            log_scales,
            float(-value - log_prior),
        )
        if gradient and (near is None or point.value < near.value):
            self.anchor = point
        return point


def _marginal(problem: Any, u: Array) -> Any:
    (value, conditional), gradient = jax.value_and_grad(problem.marginal, has_aux=True)(u)
    return jnp.stack([value, problem.hyper.constrain(u)[1]]), gradient, conditional


def _conditional(problem: Any, u: Array) -> Any:
    return problem.conditional(u)


class Conjugate:
    """For a Gaussian likelihood, where the integral is exact."""

    shifts = False

    def __init__(self, problem: Problem) -> None:
        self.bound = Bound(problem)
        self.anchor: Point | None = None

    def __call__(self, u: np.ndarray, gradient: bool = True) -> Point:
        numbers, slope, conditional = self.bound.device(_marginal, u)
        value, log_prior = np.asarray(numbers).tolist()
        if not np.isfinite(value):
            return Point(u, math.inf, np.full_like(u, np.nan))
        z, root = conditional or (None, None)
        return Point(u, value, np.asarray(slope), z, z, root, log_likelihood=-value - log_prior)

    def complete(self, point: Point) -> Point:
        """Add the weights, where the marginal was found without them."""
        if point.mode is not None:
            return point
        z, root = self.bound.device(_conditional, point.u)
        return point._replace(mode=z, mean=z, root=root)
