"""Where a NumPyro distribution really lies.

Its `support` is that of its last transform, whatever came before, and may hold an infinite bound.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints, transforms

from .._arrays import Numeric, is_traced

# Monotonic transforms, on NumPy's arrays or JAX's.
_IMAGES = {
    transforms.AffineTransform: lambda xp, step, x: step.loc + step.scale * x,
    transforms.ExpTransform: lambda xp, step, x: xp.exp(x),
    transforms.PowerTransform: lambda xp, step, x: xp.power(x, step.exponent),
    transforms.SigmoidTransform: lambda xp, step, x: 1 / (1 + xp.exp(-x)),
    transforms.SoftplusTransform: lambda xp, step, x: xp.logaddexp(0, x),
}


def _declared(support: Any) -> tuple[Numeric, Numeric]:
    support = getattr(support, "base_constraint", support)
    return getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)


def _is_followed(prior: dist.Distribution) -> bool:
    plain = type(prior) is dist.TransformedDistribution and not prior.event_shape
    return plain and all(type(step) in _IMAGES for step in prior.transforms)  # type: ignore[attr-defined]


def bounds(prior: Any) -> tuple[Numeric, Numeric]:
    """The least and the greatest value, either of which may be infinite."""
    if not _is_followed(prior):
        return _declared(prior.support)
    ends = bounds(prior.base_dist)
    xp = jnp if is_traced(prior) else np
    for step in prior.transforms:
        step = step if xp is jnp else jax.tree.map(np.asarray, step)
        with np.errstate(divide="ignore", over="ignore"):
            first, last = (_IMAGES[type(step)](xp, step, xp.asarray(end, float)) for end in ends)
        ends = xp.minimum(first, last), xp.maximum(first, last)
    return ends


def with_true_support(prior: Any) -> dist.Distribution:
    """The same distribution, with a `support` that can be mapped onto the real line."""
    if is_traced(prior):
        return prior
    if type(prior) is dist.TwoSidedTruncatedDistribution:
        low = None if np.all(np.isinf(prior.low)) else prior.low
        high = None if np.all(np.isinf(prior.high)) else prior.high
        if low is None or high is None:
            return dist.TruncatedDistribution(prior.base_dist, low=low, high=high)
    if not _is_followed(prior):
        return prior
    low, high = bounds(prior)
    with jax.ensure_compile_time_eval():
        declared = _declared(prior.support)
    if np.allclose(low, declared[0], atol=0) and np.allclose(high, declared[1], atol=0):
        return prior
    domain: constraints.Constraint = constraints.interval(low, high)
    if np.all(np.isinf(high)):
        domain = constraints.greater_than(low)
    elif np.all(np.isinf(low)):
        domain = constraints.less_than(high)
    return dist.TransformedDistribution(prior, [transforms.AffineTransform(0.0, 1.0, domain)])
