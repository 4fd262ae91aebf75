"""Log gamma functions and deviances in which no large terms cancel, for NumPy and JAX alike.

With them a log density is a deviance from the saturated model plus a small remainder. It then holds
in float32 for counts up to 10⁷, as φ → ∞ and as γ → 0.
"""

import math
from functools import partial, reduce

import jax
import numpy as np
from jaxtyping import Array

from .._arrays import Numeric, namespace

_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)
HALF_LOG_2PI = math.log(2 * math.pi) / 2


def _stirling(x: Numeric, order: int) -> Numeric:
    xp = namespace(x)
    (rise, count) = (8, 6) if x.dtype == np.float64 else (4, 4)
    # The climb from x to x + rise has terms that cancel, which a large x is spared.
    small = x < rise
    sign = (-1) ** order
    r = 1 / xp.where(small, x + rise, x)
    terms = [c * math.perm(2 * i + order, order) for i, c in enumerate(_STIRLING[:count])]
    series = sign * r ** (order + 1) * reduce(lambda total, c: total * (r * r) + c, terms[::-1])
    if order == 0:
        steps = math.prod((x + k) * r for k in range(rise))
        climb = x * xp.log1p(rise / x) - rise - xp.log(steps)
        return series + HALF_LOG_2PI + xp.log(r) / 2 + xp.where(small, climb, 0)
    pole = sign * math.factorial(order - 1)
    logs = (
        xp.log1p(rise / x)
        if order == 1
        else sign * math.factorial(order - 2) * (r ** (order - 1) - (1 / x) ** (order - 1))
    )
    climb = logs + pole * sum((1 / (x + k)) ** order for k in range(rise))
    return series + pole * r**order / 2 + xp.where(small, climb, 0)


# Each derivative is written out, because traced ones are slow to compile.
_traced = partial(jax.custom_jvp, nondiff_argnums=(1,))(jax.jit(_stirling, static_argnums=1))


@_traced.defjvp
def _traced_jvp(order: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _traced(primals[0], order), _traced(primals[0], order + 1) * tangents[0]


def gamma_rest(x: Numeric, order: int = 0) -> Numeric:
    """log Γ(x) - x log x + x, or its derivative of that `order`, by Stirling's series."""
    return _traced(x, order) if isinstance(x, jax.Array) else _stirling(np.asarray(x), order)


def stacked(*values: Numeric) -> Numeric:
    """The values along a new first axis, so that a function of them all is compiled once."""
    xp = namespace(*values)
    return xp.stack(xp.broadcast_arrays(*values))


def factorial_rest(y: Numeric) -> Numeric:
    """log y! - y log y + y."""
    xp = namespace(y)
    safe = xp.where(y > 0, y, 1)
    return xp.where(y > 0, gamma_rest(safe) + xp.log(safe), 0)


def deviance(
    failures: Numeric, successes: Numeric, excess: Numeric, empty: Numeric = False
) -> Numeric:
    """A binomial log likelihood less its maximum, `excess` logits above the best one."""
    # One choice for both, since at a tie `minimum` would split its derivative between the sides.
    xp = namespace(excess)
    total = failures + successes
    fewer = successes <= failures
    least = xp.where(fewer, successes, failures)
    excess = xp.where(fewer, excess, -excess)
    share = xp.where(empty, 1 / xp.maximum(total, 1), least / xp.where(empty, 1, total))
    return least * excess - total * xp.log1p(share * (xp.expm1(excess) + xp.where(empty, 1, 0)))


def binomial_deviance(failures: Numeric, successes: Numeric, logit: Numeric) -> Numeric:
    """A binomial log likelihood at `logit`, less its maximum."""
    # With nothing on one side the best logit is infinite, so one count stands in for it.
    xp = namespace(logit)
    empty = (failures == 0) | (successes == 0)
    a, b = (xp.where(empty, xp.maximum(n, 1), n) for n in (failures, successes))
    return deviance(failures, successes, logit - xp.log(b / a), empty)


def logistic(logit: Numeric) -> tuple[Numeric, Numeric]:
    """p = 1 / (1 + exp(-logit)) and 1 - p, each to full precision."""
    if isinstance(logit, jax.Array):
        return jax.nn.sigmoid(logit), jax.nn.sigmoid(-logit)
    odds = np.exp(np.clip(logit, -300, 300))
    complement = 1 / (1 + odds)
    return odds * complement, complement
