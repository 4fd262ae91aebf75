"""The rules of Newton's method that NumPy and JAX share. All but `backtrack` run traced as well.

For the gradient g and the Hessian H, Newton's *decrement* is gᵀH⁻¹g: twice the nats that a full
step promises.

Laplace's method searches for the weights' mode in several places, which differ in how they hold H.
They take the damped step, the stopping rule and the working weights from here.

The mode of the hyperparameters has two searches: `_mode` in NumPy, and one compiled loop in
`conditioning/_average_information`. They take the test of a step, its shortening and the secant
update from here, but each has its own loop. The compiled one has to run under `jit` and `vmap`. The
NumPy one has to compile nothing, and it changes to a cheaper objective as it goes, whose shapes
follow the data. Driving a NumPy objective by the compiled loop reaches the same mode, but adds a
compilation that takes as long as a whole small fit, and makes each search about half again as slow.
"""

from collections.abc import Callable
from typing import TypeVar

from .._arrays import Numeric, namespace

Trial = TypeVar("Trial")

# A step in the weights that loses is divided by this.
SHRINK = 3
# It is given up at this share of Newton's step, since little more than rounding is left of it.
SHORTEST = 1e-12
# A search for the weights' mode usually takes a few steps. One that takes this many has failed.
MAX_WEIGHT_STEPS = 100

# A step in the hyperparameters is tried this many times, each at most half as long as the last.
MAX_TRIALS = 8
# A secant is trusted over a step that gains under this many nats. Further from the mode, the
# curvature changes faster than secants can follow.
SECANT_NATS = 1
# Armijo's rule, with its usual value: a step must gain this share of what its slope promises.
SUFFICIENT_SHARE = 1e-4
# Powell's damping, with its usual value: a secant keeps this share of the curvature along it.
_KEPT_CURVATURE_SHARE = 0.2


def has_stalled(decrement: Numeric, previous: Numeric, floor: Numeric, rate: float) -> Numeric:
    """Whether rounding has ended the search.

    That is so if the decrement is below the `floor` that rounding could explain, and has kept more
    than the share `rate` of the `previous` one. The floor rises with the counts, or with the ratio
    of signal to noise.
    """
    return (decrement < floor) & (decrement > rate * previous)


def backtrack(attempt: Callable[[float], tuple[Trial, float | None]]) -> Trial | None:
    """The damped step: the first that is accepted, from Newton's own downward; or None.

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


def is_sufficient_decrease(rise: Numeric, slope: Numeric) -> Numeric:
    """Whether to accept a step over which the objective changed by `rise`.

    `slope` is the gradient at its start times the step, which is negative.
    """
    return rise < SUFFICIENT_SHARE * slope


def shortening(rise: Numeric, slope: Numeric) -> Numeric:
    """The share of a rejected step to try next, for the same arguments.

    It is the minimum of the parabola that has that slope and that rise, kept between a tenth and a
    half. If the objective was not finite, it is a tenth.
    """
    xp = namespace(rise, slope)
    minimum = -slope / (2 * (rise - slope))
    return xp.clip(xp.nan_to_num(minimum), 0.1, 0.5)


def secant_update(hessian: Numeric, step: Numeric, change: Numeric) -> Numeric:
    """The BFGS update for a `change` of the gradient over a `step`.

    It is damped as by Powell: where the change shows too little curvature, it is mixed with the one
    that the Hessian expected, so that the result stays positive definite.
    """
    xp = namespace(hessian)
    # Sums and not matrix products, which an accelerator would round.
    expected_change = (hessian * step[None]).sum(axis=1)
    expected_curvature = (expected_change * step).sum()

    ratio = xp.minimum((change * step).sum() / expected_curvature, _KEPT_CURVATURE_SHARE)
    damping = (_KEPT_CURVATURE_SHARE - ratio) / (1 - ratio)
    change = change + damping * (expected_change - change)

    added = xp.outer(change, change) / (change * step).sum()
    removed = xp.outer(expected_change, expected_change) / expected_curvature
    return hessian + added - removed


def made_positive(hessian: Numeric) -> Numeric:
    """The symmetric matrix with the sign of each negative eigenvalue turned."""
    values, vectors = namespace(hessian).linalg.eigh(hessian)
    return (vectors[:, None] * vectors[None] * abs(values)[None, None]).sum(axis=2)


def working_weights(weight: Numeric, slope: Numeric, sds: float) -> Numeric:
    """Each row's weight, raised so that its residual slope / weight is within `sds` of its sds."""
    return namespace(weight).maximum(weight, (slope / sds) ** 2)
