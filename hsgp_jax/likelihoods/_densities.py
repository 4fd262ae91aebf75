"""Log densities of the observation models, as functions of the linear predictor `eta`.

Each is written as a deviance from the saturated model plus a small remainder, so that no large
terms cancel: they hold in float32 for counts up to 10⁷, as φ → ∞ and as γ → 0.
"""

import math
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._arrays import to_float

_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)
_HALF_LOG_2PI = math.log(2 * math.pi) / 2


def _arrays(*values: Any) -> list[Array]:
    return [jnp.asarray(to_float(value)) for value in values]


@partial(jax.custom_jvp, nondiff_argnums=(1,))
@partial(jax.jit, static_argnums=1)
def _gamma_rest(x: Array, order: int = 0) -> Array:
    """log Γ(x) - x log x + x, or a derivative of it, by Stirling's series at a large enough x.

    Each derivative is written out, because traced ones are slow to compile.
    """
    rise, count = (8, 6) if x.dtype == jnp.float64 else (4, 4)
    # The climb from x to x + rise has terms that cancel, which a large x is spared.
    small, sign = x < rise, (-1) ** order
    r = 1 / jnp.where(small, x + rise, x)
    terms: list[Any] = [
        c * math.perm(2 * i + order, order) for i, c in enumerate(_STIRLING[:count])
    ]
    series = sign * r ** (order + 1) * reduce(lambda total, c: total * (r * r) + c, terms[::-1])
    if order == 0:
        steps = math.prod((x + k) * r for k in range(rise))
        climb = x * jnp.log1p(rise / x) - rise - jnp.log(steps)
        return series + _HALF_LOG_2PI + jnp.log(r) / 2 + jnp.where(small, climb, 0)
    pole = sign * math.factorial(order - 1)
    logs = (
        jnp.log1p(rise / x)
        if order == 1
        else sign * math.factorial(order - 2) * (r ** (order - 1) - (1 / x) ** (order - 1))
    )
    climb = logs + pole * sum((1 / (x + k)) ** order for k in range(rise))
    return series + pole * r**order / 2 + jnp.where(small, climb, 0)


@_gamma_rest.defjvp
def _gamma_rest_jvp(
    order: int, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    return _gamma_rest(primals[0], order), _gamma_rest(primals[0], order + 1) * tangents[0]


def _rests(*values: Array, order: int = 0) -> Array:
    """`_gamma_rest` of each, compiled once for all of them."""
    return _gamma_rest(jnp.stack(jnp.broadcast_arrays(*values)), order)


def _factorial_rest(y: Array) -> Array:
    """log y! - y log y + y."""
    safe = jnp.where(y > 0, y, 1)
    return jnp.where(y > 0, _gamma_rest(safe) + jnp.log(safe), 0)


def _deviance(failures: Array, successes: Array, excess: Array, empty: Any = False) -> Array:
    """A binomial log likelihood over its maximum, `excess` logits above the best one."""
    # One choice for both, since at a tie `minimum` would split its derivative between the sides.
    total, fewer = failures + successes, successes <= failures
    least, excess = jnp.where(fewer, successes, failures), jnp.where(fewer, excess, -excess)
    share = jnp.where(empty, 1 / jnp.maximum(total, 1), least / jnp.where(empty, 1, total))
    return least * excess - total * jnp.log1p(share * (jnp.expm1(excess) + jnp.where(empty, 1, 0)))


def _binomial_deviance(failures: Array, successes: Array, logit: Array) -> Array:
    # With nothing on one side the best logit is infinite, so one count stands in for it.
    empty = (failures == 0) | (successes == 0)
    a, b = (jnp.where(empty, jnp.maximum(n, 1), n) for n in (failures, successes))
    return _deviance(failures, successes, logit - jnp.log(b / a), empty)


def gaussian(y: Any, eta: Any, sigma: Any) -> Array:
    """Normal with mean `eta` and standard deviation `sigma`."""
    y, eta, sigma = _arrays(y, eta, sigma)
    return -(((y - eta) / sigma) ** 2) / 2 - jnp.log(sigma) - _HALF_LOG_2PI


def student_t(y: Any, eta: Any, sigma: Any, nu: Any) -> Array:
    """Student's t with center `eta`, scale `sigma` and `nu` degrees of freedom."""
    y, eta, sigma, nu = _arrays(y, eta, sigma, nu)
    half = jnp.minimum(nu, 1e18) / 2
    # log Γ(h + ½) - log Γ(h) - ½ log h, which tends to zero.
    rest = _gamma_rest(half + 0.5) - _gamma_rest(half) + (half + 0.5) * jnp.log1p(0.5 / half) - 0.5
    squares = ((y - eta) / sigma) ** 2
    return rest - (half + 0.5) * jnp.log1p(squares / (2 * half)) - jnp.log(sigma) - _HALF_LOG_2PI


def poisson(y: Any, eta: Any) -> Array:
    """Poisson with mean exp(`eta`)."""
    y, eta = _arrays(y, eta)
    safe = jnp.where(y > 0, y, 1)
    excess = eta - jnp.log(safe)
    return y * excess - safe * jnp.expm1(excess) + (y - safe) - _factorial_rest(y)


def negative_binomial(y: Any, eta: Any, phi: Any) -> Array:
    """Negative binomial with mean h = exp(`eta`) and variance h + h²/`phi`."""
    y, eta, phi = _arrays(y, eta, phi)
    phi = jnp.minimum(phi, 1e18)
    rest = _gamma_rest(y + phi) - _gamma_rest(phi) - _factorial_rest(y)
    return rest + _binomial_deviance(phi, y, eta - jnp.log(phi))


def binomial(y: Any, eta: Any, trials: Any) -> Array:
    """Binomial with probability logistic(`eta`)."""
    y, eta, trials = _arrays(y, eta, trials)
    rests = _factorial_rest(jnp.stack(jnp.broadcast_arrays(trials, y, trials - y)))
    return rests[0] - rests[1] - rests[2] + _binomial_deviance(trials - y, y, eta)


def _beta_shapes(y: Array, eta: Array, trials: Array, gamma: Array) -> tuple[Array, Array, Array]:
    """The Beta's a and b, and how many logits above its mean the row moves it."""
    total = (1 - gamma) / jnp.maximum(gamma, 1e-18)
    a, b = total * jax.nn.sigmoid(eta), total * jax.nn.sigmoid(-eta)
    return a, b, jnp.log1p(y / a) - jnp.log1p((trials - y) / b)


def beta_binomial(y: Any, eta: Any, trials: Any, gamma: Any) -> Array:
    """Binomial whose probability is Beta with mean logistic(`eta`) and correlation `gamma`."""
    y, eta, trials, gamma = _arrays(y, eta, trials, gamma)
    a, b, excess = _beta_shapes(y, eta, trials, gamma)
    # Bayes' rule holds at any probability; at the posterior mean every term is small.
    rests = _rests(a + y, b + (trials - y), a + b + trials, a, b, a + b)
    gain = rests[:3] - rests[3:]
    return binomial(y, eta + excess, trials) + _deviance(b, a, excess) + gain[0] + gain[1] - gain[2]


def beta_binomial_slope(y: Array, eta: Array, trials: Array, gamma: Array) -> Array:
    a, b, excess = _beta_shapes(y, eta, trials, gamma)
    rests = _rests(a + y, b + (trials - y), a, b, order=1)
    gain = rests[:2] - rests[2:]
    return a * jax.nn.sigmoid(-eta) * (excess + gain[0] - gain[1])
