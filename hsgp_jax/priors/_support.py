"""Where a NumPyro distribution really lies.

Its `support` is that of its last transform, whatever came before, and may hold an infinite bound.
So the ends of the base distribution are followed here through each monotonic transform.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints, transforms

from .._arrays import Numeric, is_traced

# The monotonic transforms, each as a function on the arrays of `xp`, which is NumPy or JAX.
_MONOTONIC = {
    transforms.AffineTransform: lambda xp, transform, x: transform.loc + transform.scale * x,
    transforms.ExpTransform: lambda xp, transform, x: xp.exp(x),
    transforms.PowerTransform: lambda xp, transform, x: xp.power(x, transform.exponent),
    transforms.SigmoidTransform: lambda xp, transform, x: 1 / (1 + xp.exp(-x)),
    transforms.SoftplusTransform: lambda xp, transform, x: xp.logaddexp(0, x),
}


def _declared_bounds(support: Any) -> tuple[Numeric, Numeric]:
    support = getattr(support, "base_constraint", support)
    low = getattr(support, "lower_bound", -np.inf)
    high = getattr(support, "upper_bound", np.inf)
    return low, high


def _has_monotonic_transforms(prior: Any) -> bool:
    """Whether the prior is an elementwise image of another, by transforms that are known here."""
    if type(prior) is not dist.TransformedDistribution or prior.event_shape:
        return False
    return all(type(transform) in _MONOTONIC for transform in prior.transforms)


def bounds(prior: Any) -> tuple[Numeric, Numeric]:
    """Return a prior's least and greatest value, either of which may be infinite."""
    if not _has_monotonic_transforms(prior):
        return _declared_bounds(prior.support)

    xp = jnp if is_traced(prior) else np
    low, high = bounds(prior.base_dist)
    for transform in prior.transforms:
        if xp is np:
            transform = jax.tree.map(np.asarray, transform)
        image = _MONOTONIC[type(transform)]
        with np.errstate(divide="ignore", over="ignore"):
            image_of_low = image(xp, transform, xp.asarray(low, float))
            image_of_high = image(xp, transform, xp.asarray(high, float))

        # The transform may be decreasing.
        low = xp.minimum(image_of_low, image_of_high)
        high = xp.maximum(image_of_low, image_of_high)
    return low, high


def _interval(low: Numeric, high: Numeric) -> constraints.Constraint:
    """Return the constraint for these ends, which leaves out an infinite one."""
    if np.all(np.isinf(high)):
        return constraints.greater_than(low)
    if np.all(np.isinf(low)):
        return constraints.less_than(high)
    return constraints.interval(low, high)


def with_true_support(prior: Any) -> dist.Distribution:
    """Return the same distribution, with a `support` that can be mapped onto the real line."""
    if is_traced(prior):
        return prior

    if type(prior) is dist.TwoSidedTruncatedDistribution:
        low = None if np.all(np.isinf(prior.low)) else prior.low
        high = None if np.all(np.isinf(prior.high)) else prior.high
        if low is None or high is None:
            return dist.TruncatedDistribution(prior.base_dist, low=low, high=high)

    if not _has_monotonic_transforms(prior):
        return prior

    low, high = bounds(prior)
    with jax.ensure_compile_time_eval():
        declared_low, declared_high = _declared_bounds(prior.support)
    if np.allclose(low, declared_low, atol=0) and np.allclose(high, declared_high, atol=0):
        return prior

    # A last transform that changes nothing carries the true support.
    identity = transforms.AffineTransform(0.0, 1.0, _interval(low, high))
    return dist.TransformedDistribution(prior, [identity])
