"""The layer as one statement of a NumPyro model."""

import math
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array

from ._arrays import Values, as_numbers, frozen, is_traced, to_float
from .gp._hsgp import HSGP, expansion_of
from .gp._points import InputsLike, Points
from .kernels._base import Kernel
from .kernels._stack import Stack
from .reporting._warnings import warn

__all__ = ["sample"]

# Weights whose prior sd is below this share of the largest are not centered any further.
_LEAST = 1e-4


def sample(
    name: str,
    gp: HSGP,
    x: InputsLike,
    *,
    kernel: Kernel | None = None,
    group: Values | None = None,
    centered: Values = 0.0,
) -> Array:
    """Sample the layer's weights, and return f(x), which is recorded as the site `name`.

    The weights are the site `name + "_weights"`, in the shape of `gp.beta`. They have the prior
    N(0, s^centered), where s is `gp.scales(kernel=kernel)`; the model is the same for any
    `centered`. Within plates, each member has a function of its own. The rows then take the last
    axis, unless a plate holds it already.

    Args:
        name: of the deterministic site that holds f.
        gp: the layer, which gives the basis. Its `beta` is not used.
        x: raw inputs, or `Points`. Within plates, a batch of (members, n, D) gives each member
            its own.
        kernel: in place of the layer's own, usually made from sampled α and ρ. It may be a stack,
            with a kernel for each group or for each member of the plates.
        group: each row's group, for a layer that has groups.
        centered: from 0, for weak data, to 1, for data that pin the weights down; as in
            `LocScaleReparam`. One number, or an array with one for each weight.
    """
    if not isinstance(gp, HSGP):
        raise TypeError(f"gp must be an HSGP, such as hs.HSGP(kernel, x), got {type(gp).__name__}.")
    spread = _spread(gp, kernel, centered)
    prior = dist.Normal(0.0, spread).to_event(gp.beta.ndim)
    with numpyro.handlers.trace() as sites:
        beta = numpyro.sample(f"{name}_weights", prior) / spread
    (site,) = sites.values()
    points = x._checked(expansion_of(gp)) if isinstance(x, Points) else gp._prepare(x)
    kernel = gp.kernel if kernel is None else kernel
    plates = site["cond_indep_stack"]
    members = beta.shape[: -gp.beta.ndim]
    if not members:
        return numpyro.deterministic(name, gp(points, group, kernel=kernel, beta=beta))
    for plate in plates:
        if plate.dim == -1 and members[-1] > 1 and points._shape == members[-1:]:
            warn(
                f"{name!r} is sampled in the plate {plate.name!r}, which has as many members as x "
                "has rows, and each member gets a function of its own. If that is the plate of "
                f"the rows, sample {name!r} outside it."
            )
    if plates and points._shape and members[-1] == 1 and all(plate.dim != -1 for plate in plates):
        members = members[:-1]
    return numpyro.deterministic(name, _functions(gp, points, group, kernel, beta, members))


def _spread(gp: HSGP, kernel: Kernel | None, centered: Any) -> Array:
    """The prior sd of the site. Any positive one gives the same model, so it can have a floor."""
    given = centered
    centered = as_numbers(centered, "centered")
    shape = gp.beta.shape
    if not is_traced(centered) and not np.all((centered >= 0) & (centered <= 1)):
        raise ValueError(f"centered must lie between 0 and 1, got {given}.")
    if centered.shape not in ((), shape, shape[:1], shape[:1] + (1,) * (len(shape) - 1)):
        raise ValueError(
            f"centered must be one number, or one for each of the {shape[0]} weights; got shape "
            f"{centered.shape}."
        )
    if not is_traced(centered) and not centered.any():
        return jnp.ones(shape, gp.beta.dtype)
    centered = to_float(centered).reshape(centered.shape + (1,) * (len(shape) - centered.ndim))
    floor = jnp.maximum(_LEAST * frozen(gp.scales()).max(), 1e-10)
    scales = jnp.maximum(gp.scales(kernel=kernel), floor)
    scales = jnp.broadcast_to(scales, scales.shape[: -len(shape)] + shape)
    return scales ** jnp.broadcast_to(centered, scales.shape)


def _functions(
    gp: HSGP, points: Points, group: Any, kernel: Kernel, beta: Array, members: tuple[int, ...]
) -> Array:
    """The layer, for `beta` with the plates' axes in front, which the kernel may have too.

    Those axes become `members` in the result. A batch of points is paired with them.
    """
    batch = beta.shape[: -gp.beta.ndim]
    groups = gp.beta.shape[1:]
    expansion_of(gp).require_match(kernel)
    stack = Stack.of(kernel, expansion_of(gp).widths)
    inner = groups if stack.shape[-1:] == groups else ()
    given = stack.shape[::-1]
    sizes = (batch + inner)[::-1]
    if len(given) > len(sizes) or any(a not in (1, b) for a, b in zip(given, sizes, strict=False)):
        raise ValueError(
            f"The kernel is a stack of shape {stack.shape}, but the plates have the shape {batch}. "
            "Give one kernel, or one for each member."
        )
    count = math.prod(batch)
    kernels = stack.broadcast(batch + inner, (count, *inner)) if stack.shape else kernel
    series = None
    shape = points._shape
    if len(shape) > 1:
        series = _series_of(shape[:-1], members)
        points = replace(points, _shape=(math.prod(shape[:-1]), shape[-1]))
        if group is not None:
            # For its errors, while the codes are concrete.
            gp._group(group, shape)
            group = jnp.broadcast_to(jnp.asarray(group), shape).reshape(points._shape)

    def one(kernel: Kernel, beta: Array, series: Array | None) -> Array:
        if series is None:
            return gp(points, group, kernel=kernel, beta=beta)
        return gp(
            points[series], None if group is None else group[series], kernel=kernel, beta=beta
        )

    each = eqx.filter_vmap(one, in_axes=(eqx.if_array(0) if stack.shape else None, 0, 0))
    values = each(kernels, beta.reshape(count, *gp.beta.shape), series)
    return values.reshape(members + values.shape[1:])


def _series_of(batch: tuple[int, ...], members: tuple[int, ...]) -> Array:
    """For each member of the plates, the number of its series in a `batch` of them."""
    try:
        numbers = np.broadcast_to(np.arange(math.prod(batch)).reshape(batch), members)
    except ValueError:
        raise ValueError(
            f"x is a batch of {batch} series, but the plates have the shape {members}. Give one "
            "series for all the members, or one for each."
        ) from None
    return jnp.asarray(numbers.ravel(), jnp.int32)
