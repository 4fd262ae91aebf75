"""The modified Bessel functions that JAX lacks, in logs and differentiable to any order."""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jax.scipy.special import i0e
from jaxtyping import Array

_NODES = 128
# The integrand is followed until it has fallen by this many e-folds.
_DEPTH = 38.0
_WARM_UP = 64


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def log_scaled_k(nu: float, z: Array) -> Array:
    """log(z^ν e^z K_ν(z)) for z > 0, by the trapezoid rule on ½∫ exp(νt - z cosh t) dt."""
    v = abs(nu)
    s = jnp.hypot(z, v)
    excess = z * (z / (s + v))

    def reach(curvature: Array) -> Array:
        return 2 * jnp.arcsinh(jnp.sqrt(_DEPTH / 2 / jnp.maximum(curvature, 1e-30)))

    left = reach(excess)
    if v > 0:
        left = jnp.minimum(left, _DEPTH / v + math.sqrt(2 * _DEPTH / v))
    step = (left + reach(s)) / (_NODES - 1)

    def add(total: Array, i: Array) -> tuple[Array, None]:
        t = i * step - left
        return total + jnp.exp(-2 * excess * jnp.sinh(t / 2) ** 2 - v * (jnp.expm1(t) - t)), None

    total = jax.lax.scan(add, jnp.zeros_like(z), jnp.arange(_NODES, dtype=z.dtype))[0]
    peak = (nu - v) * jnp.log(z) + v * jnp.log(s + v) - v**2 / (s + z)
    return peak + jnp.log(total * step / 2)


@log_scaled_k.defjvp
def _log_scaled_k_jvp(
    nu: float, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    # (z^ν K_ν)' = -z^ν K_(ν-1), so no derivative passes through the quadrature.
    (z,) = primals
    (dz,) = tangents
    value = log_scaled_k(nu, z)
    return value, (1 - z * jnp.exp(log_scaled_k(nu - 1, z) - value)) * dz


def log_i0e(a: Array) -> Array:
    """log(e^-a I_0(a)). For large a, JAX's derivative is a difference of nearly equal numbers."""
    large = a > 500
    r = 1 / jnp.where(large, a, 500)
    series = r * (1 / 8 + r * (9 / 128 + r * (75 / 1024 + r * 3675 / 32768)))
    asymptotic = jnp.log(r / (2 * math.pi)) / 2 + jnp.log1p(series)
    return jnp.where(large, asymptotic, jnp.log(i0e(jnp.where(large, 500, a))))


def log_ive(m: int, a: Array) -> Array:
    """log(e^-a I_j(a)) for j = 0..m, by the backward recurrence on I_j / I_(j-1)."""
    top = m + _WARM_UP
    # Debye's expansion starts it, since for large a the recurrence hardly forgets its start.
    s = jnp.hypot(a, top)
    start = a / (s + top) - a / s / s * (0.5 + (1 - 5 * (top / s) ** 2) / (8 * s))

    def down(ratio: Array, j: Array) -> tuple[Array, Array]:
        ratio = a / (2 * j + a * ratio)
        return ratio, ratio

    ratios = jax.lax.scan(down, start, jnp.arange(1, top + 1, dtype=a.dtype), reverse=True)[1]
    return log_i0e(a) + jnp.pad(jnp.cumsum(jnp.log(ratios[:m])), (1, 0))
