"""Preconditioned conjugate gradients for Hx = b, which stop on a bound of their error.

The error e is measured by eᵀHe. If H is a posterior's precision, no linear function of x is off by
more than √(eᵀHe) of its posterior sd. The residual r alone understates that, by as much as the
preconditioner P⁻¹ underrates some direction. So the bound is that of Meurant and Tichý (2019):

    eᵀHe ≤ s / Σ_j 1/(r_jᵀP⁻¹r_j),

with the sum over the iterations so far, and where 1/s lies below the least eigenvalue of P⁻¹H.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._arrays import Numeric

Linear: TypeAlias = Callable[[Array], Array]

# Enough for a preconditioner that is 10⁵ times too stiff.
MOST_ITERATIONS = 2000


class Iterate(NamedTuple):
    """The state of the recurrence."""

    x: Array
    residual: Array
    direction: Array
    squared: Array  # rᵀP⁻¹r
    least: Array  # 1 / Σ_j 1/(r_jᵀP⁻¹r_j)
    length: Array  # of the last step
    ratio: Array  # of `squared` to the one before
    steps: Array

    @classmethod
    def start(cls, b: Array, guess: Array | None = None) -> "Iterate":
        """Before the step number 0, which goes to the best multiple of the `guess`, or else stays.

        Taking that as a step leaves one copy of H and of P⁻¹ to compile.
        """
        zeros = jnp.zeros_like(b)
        direction = zeros if guess is None else guess
        one = jnp.ones((), b.dtype)
        pull = jnp.sum(b * direction)
        return cls(zeros, b, direction, pull, jnp.inf * one, one, 0 * one, jnp.int32(-1))

    def advance(self, product: Linear, precondition: Linear) -> "Iterate":
        """One step along `direction`, and the next direction."""
        is_start = self.steps < 0
        moves = self.squared != 0
        moved = jax.lax.cond(moves, lambda: product(self.direction), lambda: 0 * self.direction)
        length = jnp.where(moves, self.squared / jnp.sum(self.direction * moved), 0)
        residual = self.residual - length * moved

        preconditioned = precondition(residual)
        squared = jnp.sum(residual * preconditioned)
        ratio = jnp.where(is_start, 0, squared / self.squared)
        least = jnp.where(is_start, squared, squared * (self.least / (squared + self.least)))
        return Iterate(
            x=self.x + length * self.direction,
            residual=residual,
            direction=preconditioned + ratio * self.direction,
            squared=squared,
            least=least,
            length=length,
            ratio=ratio,
            steps=self.steps + 1,
        )


class LinearSolution(NamedTuple):
    x: Array
    error: Array  # the bound on eᵀHe
    converged: Array
    iterations: Array


def conjugate_gradients(
    product: Linear,
    precondition: Linear,
    stiffness: Numeric,
    b: Array,
    absolute: Numeric,
    relative: Numeric,
    guess: Array | None = None,
) -> LinearSolution:
    """H⁻¹b, until eᵀHe is under `absolute` + `relative` · xᵀHx.

    `stiffness` is a guess at s. It is raised if the iterations find a smaller eigenvalue: the trace
    of the inverse of Lanczos's matrix exceeds the inverse of each of its eigenvalues.
    """

    def error(iterate: Iterate, trace: Array) -> Array:
        return iterate.least * jnp.maximum(stiffness, trace)

    def allowed(iterate: Iterate) -> Array:
        return absolute + relative * jnp.sum(b * iterate.x)

    def unfinished(state: tuple[Iterate, Array]) -> Array:
        iterate, trace = state
        return (error(iterate, trace) > allowed(iterate)) & (iterate.steps < MOST_ITERATIONS)

    def step(state: tuple[Iterate, Array]) -> tuple[Iterate, Array]:
        before, trace = state
        after = before.advance(product, precondition)
        return after, trace + after.length * before.squared / before.least

    start = Iterate.start(b, guess), jnp.zeros((), b.dtype)
    last, trace = jax.lax.while_loop(unfinished, step, start)
    bound = error(last, trace)
    return LinearSolution(last.x, bound, bound <= allowed(last), last.steps)
