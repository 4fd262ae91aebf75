"""Laplace's method for a general model, whose Hessian comes from automatic differentiation.

The energy E(u, z) is minus the log joint density of the d hyperparameters u, the p weights z and
the data. Damped Newton steps find its minimum ẑ(u), where its Hessian in z is H. Then

    -log p(u, data) ≈ E(u, ẑ) + ½ log det(H / 2π),    z | u ~ Normal(ẑ, H⁻¹).

Compilation is most of a first fit. So the loops run in Python around two small programs: a Newton
step, and the implicit gradient in u.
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
from .._coordinates import ONE_SIDED_STEP
from .._hamiltonian import Potential, hamiltonian_draws
from .._mode import HyperMode, HyperPoint, Optimizer, explore, refine, warm_up
from .._newton import SUFFICIENT_SHARE, backtrack, has_stalled
from .._nuts import Draw
from .._posterior import CovarianceRoot
from ._model import FlatModel, require_hessian

# A search for the weights' mode that takes more steps than this has failed. It is more than a
# linear predictor's search gets, since each rise of the damping counts as a step.
_MAX_NEWTON_STEPS = 200
# The energy may rise by this share of itself in a step, since that may be rounding.
_ROUNDING_SHARE = 1e-9
# Below this decrement, a step that fails to halve it has met rounding, and ends the search.
_STALLED_DECREMENT = 1e-5

# A Hessian that is not positive definite has its diagonal raised, at first by this share.
_MIN_DAMPING = 1e-6
# The share grows by this factor, since each attempt costs a Hessian.
_DAMPING_GROWTH = 30
# Beyond this share, the steps would be lost in rounding.
_MAX_DAMPING = 1e12

# Up to this many rows × weights × hyperparameters, differences cost less than compiling the exact
# gradient does.
_MAX_DIFFERENCED_ENTRIES = 5e5
# With a larger entry on H's diagonal, differences of log det H would keep too few digits.
_MAX_DIFFERENCED_STIFFNESS = 1e8
# The shortest step in u for those differences, which trades rounding against truncation.
_MIN_DIFFERENCE_STEP = 1e-6


class Quadratic(NamedTuple):
    """The energy's expansion at one z. Small results are packed, to leave the device together.

    Attributes:
        numbers: (4,), which holds `energy`, `decrement`, `log_determinant` and `log_prior`.
        vectors: (4, p), which holds `z`, `step`, `diagonal` and `log_scales`.
        root: L⁻¹, (p, p), for H = LLᵀ.
        slopes: the derivatives that involve u, with the fields of `EnergySlopes`.
    """

    numbers: Numeric
    vectors: Numeric
    root: Numeric
    slopes: Any

    @property
    def energy(self) -> Numeric:
        return self.numbers[0]

    @property
    def decrement(self) -> Numeric:
        """gᵀH⁻¹g for the gradient g, or NaN if H is not positive definite."""
        return self.numbers[1]

    @property
    def log_determinant(self) -> Numeric:
        """log det H."""
        return self.numbers[2]

    @property
    def log_prior(self) -> Numeric:
        """The log prior density of u."""
        return self.numbers[3]

    @property
    def z(self) -> Numeric:
        return self.vectors[0]

    @property
    def step(self) -> Numeric:
        """H⁻¹g, which Newton's method subtracts from z."""
        return self.vectors[1]

    @property
    def diagonal(self) -> Numeric:
        """The diagonal of H."""
        return self.vectors[2]

    @property
    def log_scales(self) -> Numeric:
        """The log of what the model multiplies each weight by."""
        return self.vectors[3]


def rescaling(diagonal: Numeric, log_ratio: Numeric) -> tuple[Numeric, Numeric]:
    """Return the factors by which each weight's mean and sd change when its scale does.

    They would be exact if H were its `diagonal`. A weight that the data determine shrinks as its
    scale grows, and one that they do not keeps its prior.
    """
    xp = namespace(diagonal, log_ratio)
    # The change in a weight's scale is clipped, so that nothing overflows.
    max_log_ratio = 30
    ratio = xp.exp(xp.clip(log_ratio, -max_log_ratio, max_log_ratio))
    # The prior gives 1 of the precision, and the data the rest, which goes as the scale squared.
    precision = xp.maximum(diagonal, 1)
    variance_factor = precision / (1 + ratio**2 * (precision - 1))
    return ratio * variance_factor, xp.sqrt(variance_factor)


def warm_start(z: np.ndarray, near: Quadratic | None) -> tuple[np.ndarray, ...]:
    """Return what `carried` needs of the expansion `near`: its diagonal, its log scales, and a 1.

    Without one, the last is 0. The shapes stay the same, so that one program serves both cases.
    """
    if near is None:
        return np.ones_like(z), np.zeros_like(z), np.zeros(1)
    return near.diagonal, near.log_scales, np.ones(1)


def carried(z: Array, log_scales: Array, warm: tuple[Array, ...]) -> Array:
    """Return the mode z of a `warm_start`, moved to where the weights' new scales would put it."""
    diagonal, earlier_log_scales, is_warm = warm
    mean_factor, _ = rescaling(diagonal, is_warm * (log_scales - earlier_log_scales))
    return z * mean_factor


def drift_of(local: Quadratic) -> np.ndarray:
    """Return dz/du at the mode, (d, p), by the implicit function theorem."""
    root = np.asarray(local.root)
    mixed = np.asarray(local.slopes.mixed)
    return -(root.T @ (root @ mixed)).T


# The compiled programs.


def _expand(
    problem: FlatModel, u: Array, z: Array, warm: tuple[Array, ...], damping: Array
) -> Quadratic:
    log_scales = problem.log_scales(u)
    z = carried(z, log_scales, warm)
    energy, gradient, hessian, slopes = problem.curvature(u, z)

    diagonal = jnp.diagonal(hessian)
    damped = hessian + jnp.diag(damping * (1 + jnp.abs(diagonal)))
    lower = jax.lax.linalg.cholesky(damped, symmetrize_input=False)
    root = solve_triangular(lower, jnp.eye(len(z)), lower=True)

    step = (root @ gradient) @ root
    decrement = step @ gradient
    log_determinant = 2 * jnp.log(jnp.diagonal(lower)).sum()
    _, log_prior = problem.hyper.constrain(u)

    numbers = jnp.stack([energy, decrement, log_determinant, log_prior])
    vectors = jnp.stack([z, step, diagonal, log_scales])
    return Quadratic(numbers, vectors, root, slopes)


def _energy_gradient(problem: FlatModel, u: Array, z: Array) -> Array:
    return jax.grad(problem.energy)(u, z)


def _potentials(
    problem: FlatModel, u: Array, mean: Array, root: Array, white: Array
) -> tuple[Array, Array]:
    """Return the energy beyond the Gaussian's, and its gradient, at (chains, p) white points."""

    def potential(white: Array) -> Array:
        return problem.energy(u, mean + white @ root) - white @ white / 2

    return jax.vmap(jax.value_and_grad(potential))(white)


class AutodiffLaplace:
    """Minus the log posterior of the hyperparameters u, with the weights integrated out.

    With `joint` the weights are maximized over instead, so the value is E(u, ẑ) alone. A subclass
    may replace `_local` and `_point`, to take the derivatives in another way.
    """

    # Whether the search over u should spare its evaluations.
    costly = False
    # The decrement at which the weights' search ends. Gradients are differenced in their turn, so
    # they need many digits.
    tolerance = 1e-11
    # The same where only the value is wanted.
    value_tolerance = 1e-6

    def __init__(self, problem: FlatModel, z: np.ndarray, joint: bool = False) -> None:
        require_hessian(len(z), problem.hyper.size)
        self.problem = problem
        self.initial = z
        self.joint = joint

    @cached_property
    def bound(self) -> Bound:
        """Compiles and runs any function whose first argument is the problem."""
        return Bound(self.problem)

    def __call__(
        self, u: np.ndarray, near: HyperPoint | None = None, gradient: bool = True
    ) -> HyperPoint:
        """Evaluate u. The weights start from those of the point `near`, or else afresh."""
        tolerance = self.tolerance if gradient else self.value_tolerance
        local = None
        if near is not None:
            local = self._solve(u, near.state, tolerance)
        if local is None:
            local = self._solve(u, None, tolerance)
        if local is None:
            return HyperPoint(u, math.inf)
        return self._point(u, local, gradient)

    def mode(self, starts: Sequence[np.ndarray], optimizer: Optimizer) -> HyperMode:
        """Return the mode of the hyperparameters, from the best of `starts`."""
        # Tracing the model keeps one core busy, so the optimizer compiles on another.
        with ThreadPoolExecutor(1) as pool:
            pool.submit(warm_up)
            rough = explore(self, starts, optimizer)
            return refine(self, rough, optimizer)

    def around(self, point: HyperPoint) -> "AutodiffLaplace":
        """Return the objective itself, since nothing cheaper can stand in for it near `point`."""
        return self

    def conditional(self, point: HyperPoint) -> tuple[np.ndarray, CovarianceRoot]:
        """Return the mean and the covariance of the weights, given the hyperparameters."""
        # The mean's shift from the mode is of the same order as the bend of a nonlinear predictor,
        # so neither is applied without the other: predictions are linearized at the mode.
        local = point.state
        return local.z, CovarianceRoot(np.asarray(local.root))

    def draws(self, point: HyperPoint, n: int, rng: np.random.Generator) -> tuple[np.ndarray, bool]:
        """Return Hamiltonian draws of the weights given u, (n, p), and whether the chains mixed."""
        mean = point.state.z
        root = point.state.root
        evaluate = partial(self.bound, _potentials, point.u, mean, root)

        def values(white: np.ndarray) -> np.ndarray:
            return evaluate(white)[0]

        def gradients(white: np.ndarray) -> np.ndarray:
            return evaluate(white)[1]

        potential = Potential(values, gradients, len(mean))
        # The chains share one call of the model, so a fixed number needs only one program.
        white, mixed = hamiltonian_draws(potential, n, rng, chains=16)
        return mean + white @ np.asarray(root), mixed

    def target(self, mode: HyperMode) -> "WhitenedModel":
        """Return the model in coordinates that this approximation whitens, for NUTS."""
        u = mode.point.u
        local = mode.point.state

        # The part of the mode's movement with u that the weights' scales explain.
        without_slopes = local._replace(slopes=None)
        explained = np.zeros((len(u), len(local.z)))
        for index, direction in enumerate(np.eye(len(u))):
            moved = self._local(u + ONE_SIDED_STEP * direction, local.z, without_slopes)
            explained[index] = (moved.z - local.z) / ONE_SIDED_STEP

        return WhitenedModel(
            problem=self.problem,
            center=u,
            mode=local.z,
            drift=drift_of(local) - explained,
            root=np.asarray(local.root),
            diagonal=local.diagonal,
            log_scales=local.log_scales,
        )

    def _local(
        self, u: np.ndarray, z: np.ndarray, near: Quadratic | None = None, damping: float = 0.0
    ) -> Quadratic:
        """Expand the energy at z, which is first `carried` from the scales of `near` to u's."""
        local = self.bound.device(_expand, u, z, warm_start(z, near), np.float64(damping))
        return local._replace(numbers=np.asarray(local.numbers), vectors=np.asarray(local.vectors))

    def _attempt(
        self, u: np.ndarray, start: Quadratic, size: float
    ) -> tuple[Quadratic, float | None]:
        """Try `size` of Newton's step. Return the result, and None or a factor to shorten it by."""
        trial = self._local(u, start.z - size * start.step)
        rise = trial.energy - start.energy

        rounding = _ROUNDING_SHARE * (1 + abs(start.energy))
        required_gain = SUFFICIENT_SHARE * size * start.decrement
        if rise <= rounding - required_gain:
            return trial, None

        is_near_miss = rise < 2 * size * start.decrement
        return trial, 0.4 if is_near_miss else 0.1

    def _solve(self, u: np.ndarray, near: Quadratic | None, tolerance: float) -> Quadratic | None:
        """Return the expansion at the weights' mode, or None if Newton's method finds none."""
        start = self.initial if near is None else near.z
        current = self._local(u, start, near)
        damping = 0.0
        previous_decrement = math.inf

        for _ in range(_MAX_NEWTON_STEPS):
            decrement = current.decrement
            if not np.isfinite(current.energy) or damping > _MAX_DAMPING:
                return None

            if not np.isfinite(decrement):
                # The Hessian is not positive definite here.
                damping = max(_MIN_DAMPING, damping * _DAMPING_GROWTH)
                current = self._local(u, current.z, damping=damping)
                continue

            stalled = has_stalled(decrement, previous_decrement, _STALLED_DECREMENT, 0.5)
            if decrement < tolerance or stalled:
                # A stationary point that needs damping is a saddle.
                return None if damping else current

            moved = backtrack(partial(self._attempt, u, current))
            if moved is None:
                return None

            current = moved
            if np.isfinite(current.decrement):
                damping = 0.0
                previous_decrement = decrement
            else:
                # The next attempt then has less damping than the last, by one factor.
                damping /= _DAMPING_GROWTH**2
                previous_decrement = math.inf
        return None

    def _point(self, u: np.ndarray, local: Quadratic, gradient: bool) -> HyperPoint:
        """Return the objective at u, from the expansion at the weights' mode."""
        energy = float(local.energy)
        log_volume = float(local.log_determinant) - len(self.initial) * math.log(2 * math.pi)
        marginal_energy = energy + log_volume / 2
        log_marginal_likelihood = -marginal_energy - float(local.log_prior)

        value = energy if self.joint else marginal_energy
        if not gradient:
            return HyperPoint(u, value, log_marginal_likelihood, local)
        return HyperPoint(u, value, log_marginal_likelihood, local, self._gradient(u, local))

    @cached_property
    def _is_small(self) -> bool:
        entries = self.problem.rows * len(self.initial) * self.problem.hyper.size
        return entries < _MAX_DIFFERENCED_ENTRIES

    def _gradient(self, u: np.ndarray, local: Quadratic) -> np.ndarray:
        """Return the objective's gradient in u, (d,)."""
        if self.joint:
            return self.bound(_energy_gradient, u, local.z)

        stiffness = local.diagonal.max()
        if self._is_small and stiffness < _MAX_DIFFERENCED_STIFFNESS:
            # This spares a small model the third derivatives, whose compilation would be half of
            # its first fit.
            step = max(_MIN_DIFFERENCE_STEP, math.sqrt(np.finfo(float).eps * stiffness))
            return self._differenced(u, local, step)

        return self.bound(FlatModel.gradient, u, local.z, local.root, local.slopes)

    def _differenced(self, u: np.ndarray, local: Quadratic, step: float) -> np.ndarray:
        """Return the gradient with log det H differenced along dz/du, by d more Hessians."""
        log_determinants = []
        for direction, drift in zip(np.eye(len(u)), drift_of(local), strict=True):
            moved = self._local(u + step * direction, local.z + step * drift)
            log_determinants.append(moved.log_determinant)

        changes = np.array(log_determinants) - local.log_determinant
        return np.asarray(local.slopes.energy) + changes / (2 * step)


class WhitenedModel(eqx.Module):
    """A model for NUTS, in which the weights are nearly standard normal whatever u is.

    With the factors a and s of `rescaling`, the white weights e stand for

        z = a · (mode + (u - center) @ drift) + s · (e @ root).

    `center` is the mode of u. The other arrays are those of the `Quadratic` there, and `drift`,
    (d, p), is the part of dz/du that a leaves.
    """

    problem: FlatModel
    center: Numeric
    mode: Numeric
    drift: Numeric
    root: Numeric
    diagonal: Numeric
    log_scales: Numeric

    @property
    def size(self) -> int:
        """The number of weights."""
        return len(self.mode)

    def _weights(self, u: Array, white: Array) -> tuple[Array, Array]:
        """Return z, and the part of the log Jacobian that varies."""
        log_ratio = self.problem.log_scales(u) - self.log_scales
        mean_factor, sd_factor = rescaling(self.diagonal, log_ratio)
        mode = self.mode + (u - self.center) @ self.drift
        z = mean_factor * mode + sd_factor * (white @ self.root)
        return z, jnp.sum(jnp.log(sd_factor))

    def potential(self, u: Array, e: Array) -> Array:
        """Return minus the log density of u and the white weights e."""
        z, log_jacobian = self._weights(u, e)
        return self.problem.energy(u, z) - log_jacobian

    def record(self, u: Array, e: Array, key: Array) -> Draw:
        """Return what a chain keeps of one draw, which is its z."""
        z, _ = self._weights(u, e)
        return Draw(z, None, z)
