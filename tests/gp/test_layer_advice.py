import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from advice import GP, KERNEL, TABLE, Cases, X, Y, fitted, within

import hsgp_jax as hs

CASES = Cases()
case = CASES.add

case(
    "domain",
    r"HSGP\(kernel, \[0, 50\]\)",
    lambda: GP([50.0]),
    lambda: hs.HSGP(KERNEL, [0, 50])([50.0]),
)
case(
    "grid",
    'Use "scattered" or "auto"',
    lambda: GP.prepare(X**2 / 6, "grid"),
    lambda: GP.prepare(X**2 / 6, "scattered"),
    lambda: GP.prepare(X**2 / 6, "auto"),
)
LONG, PLANE = np.linspace(0, 6, 50_000), np.column_stack([X, X[::-1]])
case(
    "stored features",
    r"gp.prepare\(x\) with the default.*memory_limit",
    within(1e-3, lambda: GP.prepare(LONG, "dense")),
    within(1e-3, lambda: GP(GP.prepare(LONG))),
    within(1, lambda: GP.prepare(LONG, "dense")),
)
case("exact", "Use hs.HSGP", lambda: hs.ExactGP(KERNEL, LONG), lambda: hs.HSGP(KERNEL, LONG))
case(
    "covariance",
    r"gp.features\(x\)",
    lambda: GP.covariance(LONG),
    lambda: GP.features(LONG) * GP.scales(),
)
case(
    "large basis",
    "smaller m, or use a sum of kernels on fewer dimensions",
    within(1e-3, lambda: hs.HSGP(KERNEL, PLANE, m=1000)),
    within(1e-3, lambda: hs.HSGP(KERNEL, PLANE, m=100)),
    within(1e-3, lambda: hs.HSGP(KERNEL.on(0) + KERNEL.on(1), PLANE, m=1000)),
)
OTHER = hs.HSGP(KERNEL, X, m=8)
case("points", "gp.prepare", lambda: OTHER(GP.prepare(X)), lambda: OTHER(OTHER.prepare(X)))
case("group", "groups=", lambda: GP(X, group=1), lambda: hs.HSGP(KERNEL, X, groups=2)(X, group=1))
JULIAN = 2_460_000 + np.linspace(0, 3, 200)
NIGHTS = hs.HSGP(hs.Matern32(1.0, 0.2), JULIAN)
case(
    "float32",
    r"gp.prepare\(x\).*subtract an origin",
    lambda: jax.jit(lambda x: NIGHTS(x))(JULIAN),
    lambda: jax.jit(lambda points: NIGHTS(points))(NIGHTS.prepare(JULIAN)),
    lambda: jax.jit(lambda x: hs.HSGP(NIGHTS.kernel, [0, 3])(x))(JULIAN - 2_460_000),
)
DAILY = hs.HSGP(hs.Periodic(), JULIAN)
case(
    "float32 in a period",
    r"gp.prepare\(x\).*subtract an origin",
    lambda: jax.jit(lambda x: DAILY(x))(JULIAN),
    lambda: jax.jit(lambda points: DAILY(points))(DAILY.prepare(JULIAN)),
    lambda: jax.jit(lambda x: hs.HSGP(DAILY.kernel, [0, 3])(x))(JULIAN - 2_460_000),
)
ROUGH, CUBE = hs.Matern32(rho=[0.3] * 3), np.array([[0.0] * 3, [1.0] * 3])


def accurate():
    with warnings.catch_warnings(action="ignore"):
        report = hs.HSGP(ROUGH, CUBE).accuracy()
    assert hs.HSGP(ROUGH, CUBE, m=report.m, c=report.c).accuracy().ok


case("modest basis", r"gp.accuracy\(\)", lambda: hs.HSGP(ROUGH, CUBE)(CUBE), accurate)
CODES = np.unique(TABLE.g, return_inverse=True)[1]
case(
    "codes",
    "np.unique",
    fitted(hs.Categorical(2), 5 + CODES, Y),
    fitted(hs.Categorical(2), CODES, Y),
)


BETAS = np.ones((3, 24))
case(
    "batch",
    "jax.vmap",
    lambda: GP(X, beta=BETAS),
    lambda: jax.vmap(lambda beta: GP(X, beta=beta))(BETAS),
)
case("scale", "set its alpha", lambda: 2 * KERNEL, lambda: hs.SquaredExponential(alpha=2))
case(
    "two sizes",
    "m or basis_prop, not both",
    lambda: hs.HSGP(KERNEL, X, m=24, basis_prop=0.6),
    lambda: hs.HSGP(KERNEL, X, m=24),
    lambda: hs.HSGP(KERNEL, X, basis_prop=0.6),
)
case(
    "sizes of axes",
    "one value, or one for each axis",
    *(partial(hs.HSGP, ROUGH, CUBE, m=m) for m in ((4, 4), 4, (4, 5, 6))),
)
case(
    "length scales",
    "one length scale, or one for each column",
    *(partial(hs.HSGP, hs.Matern32(rho=rho), CUBE, m=4) for rho in ([1, 1], 1, [1, 1, 1])),
)
case(
    "constant input",
    r"give the range \[low, high\]",
    lambda: hs.HSGP(KERNEL, [2.0, 2.0]),
    lambda: hs.HSGP(KERNEL, [0.0, 6.0]).prepare([2.0, 2.0]),
)


def traced(build):
    return lambda: jax.eval_shape(lambda a: build(a)(X), 1.0)


case(
    "traced rho",
    r"Give m \(and c\)",
    traced(lambda rho: hs.HSGP(hs.Matern32(1, rho), X)),
    traced(lambda rho: hs.HSGP(hs.Matern32(1, rho), X, m=24)),
    traced(lambda rho: hs.HSGP(hs.Matern32(1, rho), X, m=24, c=4)),
)
case(
    "traced rho of a cycle",
    "Give m",
    traced(lambda rho: hs.HSGP(hs.Periodic(1, rho), X)),
    traced(lambda rho: hs.HSGP(hs.Periodic(1, rho), X, m=6)),
)
case(
    "traced setting",
    "Pass a Python number",
    traced(lambda a: hs.HSGP(KERNEL, X, m=24, c=4 * a)),
    traced(lambda a: hs.HSGP(KERNEL, X, m=24, c=4)),
)
case(
    "traced domain",
    r"concrete bounds such as \[low, high\]",
    traced(lambda a: hs.HSGP(KERNEL, a * X)),
    traced(lambda a: lambda x: hs.HSGP(KERNEL, [0, 6])(a * x)),
)


def descend(rate):
    return lambda: hs.minimize(lambda a: a - jnp.log(a), jnp.array(3.0), optimizer=optax.sgd(rate))


case("learning rate", "smaller learning rate", descend(9.0), descend(0.9))


@pytest.mark.slow_cases("modest basis")
@pytest.mark.parametrize("name", CASES)
def test_advice_works(name):
    CASES.follow(name)
