"""The modified Bessel functions that JAX lacks, in logs and differentiable to any order.

The Matérn correlation and the rational quadratic's spectral density need K_ν, which comes from

    K_ν(z) = ½ ∫ exp(νt - z cosh t) dt

by the trapezoid rule around the peak of the integrand. The periodic kernel's harmonics need I_j for
whole j, which comes from I_0 and the backward recurrence on the ratios r_j = I_j / I_(j-1):

    r_j = a / (2j + a r_(j+1)).

Neither calls back to the host.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jax.scipy.special import i0e
from jaxtyping import Array

# The steps of a scan. They trade its time against the digits at small z, where the peak is wide.
_QUADRATURE_NODES = 128
# The integrand is followed until it has fallen by this much, to below float64's rounding.
_QUADRATURE_E_FOLDS = 38.0
# The recurrence starts this far above the last order that is wanted, to damp its start's error.
_WARM_UP_ORDERS = 64
# From here on, five terms of I_0's asymptotic series are accurate to about 1e-14.
_ASYMPTOTIC_ARGUMENT = 500


def _decay_distance(curvature: Array) -> Array:
    """Return the t at which `curvature · (cosh t - 1)` reaches `_QUADRATURE_E_FOLDS`."""
    curvature = jnp.maximum(curvature, 1e-30)
    return 2 * jnp.arcsinh(jnp.sqrt(_QUADRATURE_E_FOLDS / 2 / curvature))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def log_scaled_k(nu: float, z: Array) -> Array:
    """Return log(z^ν e^z K_ν(z)) for z > 0.

    With v = |ν| and s = √(z² + v²), the log of the integrand at a distance t from its peak is lower
    by (s - v)(cosh t - 1) + v(eᵗ - 1 - t).
    """
    order = abs(nu)
    peak_curvature = jnp.hypot(z, order)
    # This is s - v, without the cancellation.
    excess = z * (z / (peak_curvature + order))

    left_reach = _decay_distance(excess)
    if order > 0:
        # On the left, the second part of the fall is enough by this distance.
        linear_reach = _QUADRATURE_E_FOLDS / order + math.sqrt(2 * _QUADRATURE_E_FOLDS / order)
        left_reach = jnp.minimum(left_reach, linear_reach)
    right_reach = _decay_distance(peak_curvature)
    step = (left_reach + right_reach) / (_QUADRATURE_NODES - 1)

    def add_node(total: Array, node: Array) -> tuple[Array, None]:
        t = node * step - left_reach
        log_height = -2 * excess * jnp.sinh(t / 2) ** 2 - order * (jnp.expm1(t) - t)
        return total + jnp.exp(log_height), None

    nodes = jnp.arange(_QUADRATURE_NODES, dtype=z.dtype)
    total, _ = jax.lax.scan(add_node, jnp.zeros_like(z), nodes)

    log_peak = (
        (nu - order) * jnp.log(z)
        + order * jnp.log(peak_curvature + order)
        - order**2 / (peak_curvature + z)
    )
    return log_peak + jnp.log(total * step / 2)


@log_scaled_k.defjvp
def _log_scaled_k_jvp(
    nu: float, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    (z,) = primals
    (z_tangent,) = tangents
    value = log_scaled_k(nu, z)

    # (z^ν K_ν)' = -z^ν K_(ν-1), so no derivative passes through the quadrature.
    slope = 1 - z * jnp.exp(log_scaled_k(nu - 1, z) - value)
    return value, slope * z_tangent


def log_i0e(a: Array) -> Array:
    """Return log(e^-a I_0(a))."""
    # For large a, JAX's derivative is a difference of nearly equal numbers. A series is not.
    is_large = a > _ASYMPTOTIC_ARGUMENT

    r = 1 / jnp.where(is_large, a, _ASYMPTOTIC_ARGUMENT)
    series = r * (1 / 8 + r * (9 / 128 + r * (75 / 1024 + r * 3675 / 32768)))
    asymptotic = jnp.log(r / (2 * math.pi)) / 2 + jnp.log1p(series)

    direct = jnp.log(i0e(jnp.where(is_large, _ASYMPTOTIC_ARGUMENT, a)))
    return jnp.where(is_large, asymptotic, direct)


def log_ive(m: int, a: Array) -> Array:
    """Return log(e^-a I_j(a)) for j = 0..m and a scalar a, as a vector of m + 1."""
    top = m + _WARM_UP_ORDERS

    # Debye's expansion gives the first ratio, since for large a the recurrence hardly forgets it.
    radius = jnp.hypot(a, top)
    correction = 0.5 + (1 - 5 * (top / radius) ** 2) / (8 * radius)
    top_ratio = a / (radius + top) - a / radius / radius * correction

    def step_down(ratio_above: Array, order: Array) -> tuple[Array, Array]:
        ratio = a / (2 * order + a * ratio_above)
        return ratio, ratio

    orders = jnp.arange(1, top + 1, dtype=a.dtype)
    _, ratios = jax.lax.scan(step_down, top_ratio, orders, reverse=True)

    log_relative = jnp.cumsum(jnp.log(ratios[:m]))
    return log_i0e(a) + jnp.pad(log_relative, (1, 0))
