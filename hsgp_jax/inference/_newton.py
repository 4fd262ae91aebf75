"""What the versions of Laplace's method have in common. All but `backtrack` run traced as well.

Newton's decrement is gᵀH⁻¹g, for the gradient g and the Hessian H: twice the nats that a full step
promises.
"""

from collections.abc import Callable
from typing import TypeVar

from .._arrays import Numeric, namespace

Trial = TypeVar("Trial")

# A step is cut to a third at a time, and given up when it is this small a share of Newton's.
SHRINK = 3
SHORTEST = 1e-12


def has_stalled(decrement: Numeric, previous: Numeric, floor: Numeric, rate: float) -> Numeric:
    """Whether rounding has ended the search: below `floor`, the decrement falls slower than `rate`.

    That floor rises with the counts, or with the ratio of signal to noise.
    """
    return (decrement < floor) & (decrement > rate * previous)


def backtrack(attempt: Callable[[float], tuple[Trial, float | None]]) -> Trial | None:
    """The damped step: the first that is accepted, from Newton's own downwards; or None.

    `attempt(size)` gives the result of that share of the step, and None to accept it or else the
    factor by which to shorten it.
    """
    size = 1.0
    while size >= SHORTEST:
        trial, factor = attempt(size)
        if factor is None:
            return trial
        size *= factor
    return None


def secant_update(hessian: Numeric, step: Numeric, change: Numeric) -> Numeric:
    """The BFGS update for a `change` of the gradient, damped as by Powell to stay positive."""
    xp = namespace(hessian)
    expected = (hessian * step[None]).sum(axis=1)
    bend = (expected * step).sum()
    ratio = xp.minimum((change * step).sum() / bend, 0.2)
    change = change + (0.2 - ratio) / (1 - ratio) * (expected - change)
    gained = xp.outer(change, change) / (change * step).sum()
    return hessian + gained - xp.outer(expected, expected) / bend


def made_positive(hessian: Numeric) -> Numeric:
    """The symmetric matrix with the sign of each negative eigenvalue turned."""
    values, vectors = namespace(hessian).linalg.eigh(hessian)
    return (vectors[:, None] * vectors[None] * abs(values)[None, None]).sum(axis=2)


def working_weights(weight: Numeric, slope: Numeric, sds: float) -> Numeric:
    """Raised so that no working residual, slope / weight, lies more than `sds` of its sds out."""
    return namespace(weight).maximum(weight, (slope / sds) ** 2)
