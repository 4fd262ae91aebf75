"""The layer as one statement of a NumPyro model.

The layer is f(x) = Σ_j s_j φ_j(x) β_j, with standard normal weights β and their scales s. The site
that is sampled holds s^centered · β. That is β itself at 0, which suits weak data, and the
coefficients of the basis functions at 1, which suits data that pin them down.
"""

import math
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array

from ._arrays import Numeric, Values, as_numbers, frozen, is_traced, to_float
from .gp._hsgp import HSGP, expansion_of
from .gp._points import InputsLike, Points
from .kernels._base import Kernel
from .kernels._stack import Stack
from .reporting._warnings import ModelWarning, warn

__all__ = ["sample"]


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
    `centered`.

    Args:
        name: the name of the deterministic site that holds f.
        gp: the layer, which gives the basis. Its `beta` is not used.
        x: raw inputs, or `Points`. Within plates, a batch of (members, n, D) gives each member
            its own.
        kernel: in place of the layer's own, usually made from sampled α and ρ. It may be a stack,
            with a kernel for each group or for each member of the plates.
        group: each row's group, (n,), for a layer that has groups.
        centered: from 0, for weak data, to 1, for data that pin the weights down; as in
            `LocScaleReparam`. One number, or an array with one for each weight.

    Returns:
        f(x), as `gp(x, group)` gives it. Within plates, each member has a function of its own, and
        the plates' axes come first. The rows then take the last axis, unless a plate holds it
        already.

    Raises:
        TypeError: if `gp` is not an `HSGP`.
        ValueError: if `centered` lies outside [0, 1], or if it, a stack of kernels or a batch of
            inputs has the wrong shape.

    Example:
        import numpyro
        import numpyro.distributions as dist
        from hsgp_jax.numpyro import sample

        x = np.linspace(0, 10, 100)
        gp = hs.HSGP(hs.Matern52(1.0, 2.0), x)

        def model(y=None):
            alpha = numpyro.sample("alpha", dist.HalfNormal(1.0))
            f = sample("f", gp, x, kernel=hs.Matern52(alpha, 2.0))
            numpyro.sample("y", dist.Normal(f, 0.2), obs=y)

        prior = numpyro.infer.Predictive(model, num_samples=5)(jax.random.key(0))
        print(prior["f"].shape)  # (5, 100)
    """
    if not isinstance(gp, HSGP):
        raise TypeError(f"gp must be an HSGP, such as hs.HSGP(kernel, x), got {type(gp).__name__}.")

    site_sd = _site_sd(gp, kernel, centered)
    prior = dist.Normal(0.0, site_sd).to_event(gp.beta.ndim)
    # The trace tells which plates are open.
    with numpyro.handlers.trace() as sites:
        beta = numpyro.sample(f"{name}_weights", prior) / site_sd
    (site,) = sites.values()
    plates = site["cond_indep_stack"]

    points = x._checked(expansion_of(gp)) if isinstance(x, Points) else gp._prepare(x)
    if kernel is None:
        kernel = gp.kernel

    members = beta.shape[: -gp.beta.ndim]
    if not members:
        return numpyro.deterministic(name, gp(points, group, kernel=kernel, beta=beta))

    _warn_if_in_plate_of_rows(name, plates, members, points)
    last_axis_is_free = members[-1] == 1 and all(plate.dim != -1 for plate in plates)
    if plates and points._shape and last_axis_is_free:
        # The rows take that axis.
        members = members[:-1]

    values = _evaluate_members(gp, points, group, kernel, beta, members)
    return numpyro.deterministic(name, values)


def _warn_if_in_plate_of_rows(
    name: str, plates: list[Any], members: tuple[int, ...], points: Points
) -> None:
    matches_rows = members[-1] > 1 and points._shape == members[-1:]
    for plate in plates:
        if plate.dim == -1 and matches_rows:
            message = (
                f"{name!r} is sampled in the plate {plate.name!r}, which has as many members as x "
                "has rows, and each member gets a function of its own. If that is the plate of "
                f"the rows, sample {name!r} outside it."
            )
            warn(ModelWarning(message))


def _checked_centered(given: Any, shape: tuple[int, ...]) -> Numeric:
    """Return `centered` as numbers, or raise unless it suits weights of this `shape`."""
    centered = as_numbers(given, "centered")
    if not is_traced(centered) and not np.all((centered >= 0) & (centered <= 1)):
        raise ValueError(f"centered must lie between 0 and 1, got {given}.")

    per_function = shape[:1]
    as_column = per_function + (1,) * (len(shape) - 1)
    if centered.shape not in ((), shape, per_function, as_column):
        raise ValueError(
            f"centered must be one number, or one for each of the {shape[0]} weights; got shape "
            f"{centered.shape}."
        )
    return centered


def _site_sd(gp: HSGP, kernel: Kernel | None, centered: Any) -> Array:
    """Return the site's prior sd, in the shape of `gp.beta` after any axes of a stacked kernel."""
    shape = gp.beta.shape
    centered = _checked_centered(centered, shape)
    if not is_traced(centered) and not centered.any():
        return jnp.ones(shape, gp.beta.dtype)

    group_axes = (1,) * (len(shape) - centered.ndim)
    power = to_float(centered).reshape(centered.shape + group_axes)

    # Weights whose prior sd is below this share of the largest are not centered any further, since
    # an sd that underflows has no density. Any positive floor gives the same model.
    least_share = 1e-4
    # The floor for a layer whose own scales have all underflowed.
    least_scale = 1e-10
    floor = jnp.maximum(least_share * frozen(gp.scales()).max(), least_scale)
    scales = jnp.maximum(gp.scales(kernel=kernel), floor)
    stack_shape = scales.shape[: -len(shape)]
    scales = jnp.broadcast_to(scales, stack_shape + shape)
    return scales ** jnp.broadcast_to(power, scales.shape)


def _kernel_of_each(gp: HSGP, kernel: Kernel, batch: tuple[int, ...]) -> tuple[Kernel, Any]:
    """Return the kernel for the plates' `batch`, flattened, and its `in_axes` for `filter_vmap`."""
    expansion = expansion_of(gp)
    expansion.require_match(kernel)
    stack = Stack.of(kernel, expansion.widths)
    if not stack.shape:
        return kernel, None

    groups = gp.beta.shape[1:]
    group_axes = groups if stack.shape[-1:] == groups else ()
    wanted = batch + group_axes

    aligned_sizes = zip(reversed(stack.shape), reversed(wanted), strict=False)
    sizes_agree = all(size in (1, wanted_size) for size, wanted_size in aligned_sizes)
    if len(stack.shape) > len(wanted) or not sizes_agree:
        raise ValueError(
            f"The kernel is a stack of shape {stack.shape}, but the plates have the shape {batch}. "
            "Give one kernel, or one for each member."
        )
    return stack.broadcast(wanted, (math.prod(batch), *group_axes)), eqx.if_array(0)


def _evaluate_members(
    gp: HSGP, points: Points, group: Any, kernel: Kernel, beta: Array, members: tuple[int, ...]
) -> Array:
    """Return the layer's values for a `beta` with the plates' axes in front.

    The kernel may have those axes too, and a batch of points is paired with them. In the result
    they have the shape `members`.
    """
    batch = beta.shape[: -gp.beta.ndim]
    betas = beta.reshape(math.prod(batch), *gp.beta.shape)
    kernels, kernel_axes = _kernel_of_each(gp, kernel, batch)

    series = None
    shape = points._shape
    if len(shape) > 1:
        series = _series_of_members(shape[:-1], members)
        points = replace(points, _shape=(math.prod(shape[:-1]), shape[-1]))
        if group is not None:
            # For its errors, while the codes are concrete.
            gp._group(group, shape)
            group = jnp.broadcast_to(jnp.asarray(group), shape).reshape(points._shape)

    def of_member(kernel: Kernel, beta: Array, series: Array | None) -> Array:
        if series is None:
            return gp(points, group, kernel=kernel, beta=beta)
        own_group = None if group is None else group[series]
        return gp(points[series], own_group, kernel=kernel, beta=beta)

    values = eqx.filter_vmap(of_member, in_axes=(kernel_axes, 0, 0))(kernels, betas, series)
    return values.reshape(members + values.shape[1:])


def _series_of_members(batch: tuple[int, ...], members: tuple[int, ...]) -> Array:
    """Return, for each member of the plates, the flat index of its series in a `batch` of them."""
    indices = np.arange(math.prod(batch)).reshape(batch)
    try:
        of_members = np.broadcast_to(indices, members)
    except ValueError:
        raise ValueError(
            f"x is a batch of {batch} series, but the plates have the shape {members}. Give one "
            "series for all the members, or one for each."
        ) from None
    return jnp.asarray(of_members.ravel(), jnp.int32)
