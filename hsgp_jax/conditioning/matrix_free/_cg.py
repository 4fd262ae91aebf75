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


class Iterate(NamedTuple):
    x: Array
    residual: Array
    direction: Array
    squared: Array  # rᵀP⁻¹r
    least: Array  # 1 / Σ_j 1/(r_jᵀP⁻¹r_j)
    # The last step's length, and the ratio of `squared` to the one before.
    length: Array
    ratio: Array
    steps: Array

    @classmethod
    def start(cls, precondition: Linear, b: Array) -> "Iterate":
        direction = precondition(b)
        squared = jnp.sum(b * direction)
        one = jnp.ones_like(squared)
        return cls(jnp.zeros_like(b), b, direction, squared, squared, one, 0 * one, jnp.int32(0))

    def advance(self, product: Linear, precondition: Linear) -> "Iterate":
        moved = product(self.direction)
        length = self.squared / jnp.sum(self.direction * moved)
        residual = self.residual - length * moved
        preconditioned = precondition(residual)
        squared = jnp.sum(residual * preconditioned)
        ratio = squared / self.squared
        return Iterate(
            self.x + length * self.direction,
            residual,
            preconditioned + ratio * self.direction,
            squared,
            squared * (self.least / (squared + self.least)),
            length,
            ratio,
            self.steps + 1,
        )


class Solution(NamedTuple):
    x: Array
    error: Array  # the bound on eᵀHe
    converged: Array
    iterations: Array


# Enough for a preconditioner that is 10⁵ times too stiff.
MOST_ITERATIONS = 2000


def conjugate_gradients(
    product: Linear,
    precondition: Linear,
    stiffness: Array,
    b: Array,
    absolute: Numeric,
    relative: Numeric,
) -> Solution:
    """H⁻¹b, until eᵀHe is under `absolute` + `relative` · xᵀHx.

    `stiffness` is a guess at s. It is raised if the iterations find a smaller eigenvalue: the trace
    of the inverse of Lanczos's matrix exceeds the inverse of each of its eigenvalues.
    """

    def error(state: tuple[Iterate, Array]) -> Array:
        iterate, trace = state
        return iterate.least * jnp.maximum(stiffness, trace)

    def allowed(state: tuple[Iterate, Array]) -> Array:
        return absolute + relative * jnp.sum(b * state[0].x)

    def unfinished(state: tuple[Iterate, Array]) -> Array:
        return (error(state) > allowed(state)) & (state[0].steps < MOST_ITERATIONS)

    def step(state: tuple[Iterate, Array]) -> tuple[Iterate, Array]:
        before, trace = state
        after = before.advance(product, precondition)
        return after, trace + after.length * before.squared / before.least

    start = Iterate.start(precondition, b)
    state = jax.lax.while_loop(unfinished, step, (start, jnp.zeros_like(start.squared)))
    return Solution(state[0].x, error(state), error(state) <= allowed(state), state[0].steps)
