import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hsgp_jax as hs
from hsgp_jax._arrays import on_cpu

KEY = jax.random.key(1)
TOLERANCE = {"float32": 1e-5, "float64": 1e-8}
INPUTS = {
    "even": lambda rng: np.linspace(3, 7, 2003),
    "descending": lambda rng: np.linspace(7, 3, 2003),
    "rounded": lambda rng: np.linspace(3, 7, 2003).astype(np.float32),
    "unsorted": lambda rng: rng.uniform(3, 7, 2003),
    "repeated": lambda rng: rng.choice([2.0, 3.0, 5.5, 7.0, 8.0], 2003),
    "clustered": lambda rng: np.r_[rng.normal(4, 1e-6, 2002), 7.0],
}


def assert_close(actual, expected, precision):
    assert (
        np.abs(np.asarray(actual) - expected).max() <= TOLERANCE[precision] * np.abs(expected).max()
    )


def taken(strategy):
    """What stands for a CPU's strategy on the device that the test runs on."""
    return strategy if on_cpu() or strategy == "dense" else "contraction"


def sines(x, m):
    """The basis on [3, 7] with c = 1.5, from its definition."""
    return np.sin(np.outer(np.float64(x) - 2, np.arange(1, m + 1)) * np.pi / 6) / np.sqrt(3)


@jax.jit
def value_and_transpose(gp, points, cotangent, group=None):
    value, back = jax.vjp(lambda beta: gp(points, group, beta=beta), gp.beta)
    return value, back(cotangent)[0]


def assert_features(gp, x, strategy, precision, rng):
    """Against Φ written out, for every group at once and for one group a row."""
    phi = np.asarray(jax.jit(lambda gp: gp.features(x) * gp.scales().T)(gp), np.float64)
    points, group = gp.prepare(x, strategy), rng.integers(0, 2, len(phi))
    every, picked = phi @ np.asarray(gp.beta), np.eye(2)[group]
    cotangent = rng.normal(size=every.shape)
    value, gradient = value_and_transpose(gp, points, cotangent)
    assert_close(value, every, precision)
    assert_close(gradient, phi.T @ cotangent, precision)
    value, gradient = value_and_transpose(gp, points, cotangent[:, 0], group)
    assert_close(value, np.sum(every * picked, axis=1), precision)
    assert_close(gradient, phi.T @ (cotangent[:, :1] * picked), precision)


@pytest.mark.device
@pytest.mark.parametrize("m", [5, 700])
@pytest.mark.parametrize("inputs", INPUTS)
def test_strategies_compute_the_defining_sum(inputs, m, precision, strict, rng):
    x = INPUTS[inputs](rng)
    # A tiny ρ makes the spectrum flat, which is the hardest case for the transforms.
    gp = hs.HSGP(hs.Matern32(1, 1e-4), [3, 7], m=m, c=1.5, key=KEY)
    phi = sines(x, m) * np.asarray(gp.scales(), np.float64)
    # At one point, zero-mean cotangents would cancel to below float32's rounding of any sum.
    cotangent = rng.normal(size=len(x)) + (inputs == "clustered")
    even = inputs in ("even", "descending") or (inputs, precision) == ("rounded", "float32")
    for strategy in ["dense", "scattered", "auto"] + ["grid"] * even:
        points = gp.prepare(x, strategy)
        assert strategy == "auto" or points.strategy == taken(strategy)
        value, gradient = value_and_transpose(gp, points, cotangent)
        assert_close(value, phi @ np.asarray(gp.beta, np.float64), precision)
        assert_close(gradient, phi.T @ cotangent, precision)


@pytest.mark.device
def test_second_derivatives_and_vmap():
    x = np.linspace(3, 7, 500)
    gp = hs.HSGP(hs.Matern32(), x, m=40, key=KEY)

    @jax.jit
    def hessians(points):
        def loss(p):
            return jnp.mean(gp(points, kernel=hs.Matern32(*p)) ** 4)

        return jax.vmap(jax.hessian(loss))(jnp.array([[1.0, 0.3], [1.5, 1.0]]))

    for strategy in ("grid", "scattered"):
        assert_close(hessians(gp.prepare(x, strategy)), hessians(gp.prepare(x, "dense")), "float32")


@pytest.mark.quick_cases("grid-float32")
@pytest.mark.parametrize(
    "strategy, precision",
    [("dense", "float32"), ("grid", "float32"), ("scattered", "float64")],
    indirect=["precision"],
)
def test_periodic_levels_and_groups(strategy, precision, rng):
    x = {"t": np.linspace(0, 30, 901), "g": rng.integers(0, 3, 901)}
    kernel = hs.Periodic(1, 0.3, 7.0).on("t") + hs.ZeroSum(3).on("g") * hs.Matern32(1, 2).on("t")
    gp = hs.HSGP(kernel, x, m=(12, 50), groups=2, key=KEY)
    assert_features(gp, x, strategy, precision, rng)


@pytest.mark.device
def test_long_traced_inputs_and_their_derivative(x64, rng):
    x = rng.uniform(3, 7, 300_007)
    gp = hs.HSGP(hs.Matern32(1, 0.2), [3, 7], m=100, c=1.5, key=KEY)
    value, slope = jax.jit(lambda x: jax.jvp(gp, (x,), (jnp.ones_like(x),)))(x)
    weights, omega = np.asarray(gp.scales() * gp.beta), np.arange(1, 101) * np.pi / 6
    rows = slice(None, None, 101)
    assert_close(value[rows], sines(x[rows], 100) @ weights, "float64")
    exact = np.cos(np.outer(x[rows] - 2, omega)) @ (omega * weights) / np.sqrt(3)
    assert_close(slope[rows], exact, "float64")


def lattice(rng, n):
    cells = rng.permutation(70 * 60)[:n]
    return 3 + 4 * np.column_stack([cells // 60 / 69, (cells % 60 / 59) ** 2])


PLANES = {
    "scattered": lambda rng: rng.uniform(3, 7, (4001, 2)),
    "whole domain": lambda rng: np.r_[rng.uniform(2, 8, (4001, 2)), [[2, 2], [8, 8]]],
    "clustered": lambda rng: np.r_[rng.normal(4, 0.01, (4000, 2)), [[7, 3]]],
    "lattice": lambda rng: lattice(rng, 4001),
    "stations": lambda rng: np.c_[rng.choice([3, 4.4, 7], 4001), rng.uniform(3, 7, 4001)],
    "space": lambda rng: rng.uniform(3, 7, (4001, 3)),
}


def assert_defining_sum(gp, x, points, precision, rng):
    tables = [sines(column, m) for column, m in zip(x.T, np.atleast_1d(gp.m), strict=True)]
    scales, axes = np.asarray(gp.scales(), np.float64), "abc"[: x.shape[1]]
    cotangent, factors = 1 + rng.normal(size=len(x)), ",".join(f"n{a}" for a in axes)
    value, gradient = value_and_transpose(gp, points, cotangent)
    weights = (scales * np.asarray(gp.beta)).reshape(gp.m)
    assert_close(
        value, np.einsum(f"{axes},{factors}->n", weights, *tables, optimize=True), precision
    )
    transposed = np.einsum(f"n,{factors}->{axes}", cotangent, *tables, optimize=True)
    assert_close(gradient, scales * transposed.ravel(), precision)


@pytest.mark.quick_cases("float32-*")
@pytest.mark.device
@pytest.mark.parametrize("inputs", PLANES)
def test_patches_compute_the_defining_sum(inputs, precision, strict, rng):
    x = PLANES[inputs](rng)
    dims = x.shape[1]
    m = (9, 14, 6) if dims == 3 else (45, 23)
    gp = hs.HSGP(hs.Matern32(1, 1e-4), [[3] * dims, [7] * dims], m=m, c=1.5, key=KEY)
    points = gp.prepare(x, "scattered")
    assert points.strategy == taken("patches")
    assert_defining_sum(gp, x, points, precision, rng)


@pytest.mark.slow
def test_the_highest_frequencies_alone(precision, rng):
    x = rng.uniform(3, 7, (20_000, 2))
    gp = hs.HSGP(hs.Matern32(1, 1e-4), [[3, 3], [7, 7]], m=(60, 50), c=1.5)
    value = gp(x, beta=np.arange(3000) == 2999) / gp.scales()[-1]
    assert gp.prepare(x).strategy == "patches"
    assert_close(value, sines(x[:, 0], 60)[:, -1] * sines(x[:, 1], 50)[:, -1], precision)


@pytest.mark.quick_cases("m0-*")
@pytest.mark.parametrize(
    "m, n, strategy",
    [
        ((4000, 5), 3001, "patches"),
        ((40, 30), 400_003, "patches"),
        ((12, 9, 8), 400, "contraction"),
    ],
)
def test_a_long_axis_many_chunks_and_few_points(m, n, strategy, x64, rng):
    x = rng.uniform(3, 7, (n, len(m)))
    gp = hs.HSGP(hs.Matern32(1, 1e-4), [[3] * len(m), [7] * len(m)], m=m, c=1.5, key=KEY)
    points = gp.prepare(x, "auto" if strategy == "contraction" else "scattered")
    assert points.strategy == strategy
    assert_defining_sum(gp, x, points, "float64", rng)


@pytest.mark.slow
def test_a_product_with_a_period_levels_and_groups(rng):
    x = {
        "t": rng.uniform(-30, 30, 3001),
        "s": rng.uniform(size=3001),
        "g": rng.integers(0, 3, 3001),
    }
    kernel = hs.Periodic(1, 0.3, 7.0).on("t") * hs.Matern32(1, 0.2).on("s")
    gp = hs.HSGP(kernel + kernel * hs.ZeroSum(3).on("g"), x, m=9, groups=2, key=KEY)
    assert gp.prepare(x, "scattered").strategy == "patches+patches"
    assert_features(gp, x, "scattered", "float32", rng)


@pytest.mark.slow
def test_traced_points_in_a_plane_and_their_derivatives(x64, rng):
    x = rng.uniform(3, 7, (60_001, 2))
    gp = hs.HSGP(hs.Matern32(1, 0.2), [[3, 3], [7, 7]], m=(70, 60), c=1.5, key=KEY)
    assert jax.eval_shape(lambda x: gp.prepare(x), x).strategy == "patches"
    batch = jax.jit(
        jax.vmap(lambda beta, x: jax.value_and_grad(lambda x: gp(x, beta=beta).sum())(x), (0, None))
    )
    total, slope = batch(jnp.stack([gp.beta, 2 * gp.beta]), x)
    weights, omega = np.asarray(gp.scales() * gp.beta).reshape(70, 60), np.arange(1, 71) * np.pi / 6
    along = sines(x[:, 1], 60) @ weights.T
    assert_close(total, np.array([1, 2]) * np.sum(sines(x[:, 0], 70) * along), "float64")
    exact = np.sum(np.cos(np.outer(x[:, 0] - 2, omega)) * omega * along, axis=1) / np.sqrt(3)
    assert_close(slope[0, :, 0], exact, "float64")
    assert np.isnan(jax.jit(lambda x: gp(x))(x + [0, 1.5])).tolist() == (x[:, 1] > 6.5).tolist()


def test_prepared_points_in_many_chunks(rng):
    x = rng.uniform(3, 7, 2_300_003)
    gp = hs.HSGP(hs.Matern32(1, 0.2), [3, 7], m=300, c=1.5, key=KEY)
    rows, cotangent = np.r_[:50, 766_640:766_700, 1_533_310:1_533_360, -50:0], np.zeros(len(x))
    cotangent[rows] = rng.normal(size=len(rows))
    value, gradient = value_and_transpose(gp, gp.prepare(x), cotangent)
    phi = sines(x[rows], 300) * np.asarray(gp.scales(), np.float64)
    assert_close(value[rows], phi @ np.asarray(gp.beta), "float32")
    assert_close(gradient, cotangent[rows] @ phi, "float32")


@pytest.mark.parametrize("shape, m", [((10**7,), 1024), ((10**5, 3), 30)])
def test_raw_inputs_need_no_feature_matrix(shape, m):
    gp = hs.HSGP(hs.Matern32(), np.array([np.zeros(shape[1:]), np.ones(shape[1:])]), m=m)
    gradient = jax.jit(jax.grad(lambda gp, x: jnp.sum(gp(x) ** 2)))
    compiled = gradient.lower(gp, jax.ShapeDtypeStruct(shape, np.float32)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 5e8


@pytest.mark.parametrize(
    "m, n, platform",
    [(5, 2003, "tpu"), (700, 9001, "tpu"), ((45, 23), 9001, "gpu"), ((9, 14, 6), 2003, "gpu")],
)
def test_an_accelerator_computes_the_defining_sum(
    m, n, platform, accelerator, precision, strict, rng
):
    m = np.atleast_1d(m).tolist()
    x = np.r_[rng.uniform(2, 8, (n - 2, len(m))), [[2] * len(m), [8] * len(m)]]
    gp = hs.HSGP(hs.Matern32(1, 1e-4), [[3] * len(m), [7] * len(m)], m=m, c=1.5, key=KEY)
    accelerator(platform)
    points = gp.prepare(x, "scattered")
    assert points.strategy == "contraction"
    assert_defining_sum(gp, x, points, precision, rng)


def test_periods_levels_and_groups_on_an_accelerator(accelerator, rng):
    x = {"t": rng.uniform(-30, 30, 5003), "g": rng.integers(0, 3, 5003)}
    cycle, levels = hs.Periodic(1, 0.05, 7.0).on("t"), hs.ZeroSum(3).on("g")
    kernel = (
        cycle + levels + levels * hs.Matern32(1, 2).on("t") * hs.Periodic(constant=False).on("t")
    )
    gp = hs.HSGP(kernel, x, m=(90, 9, 3), groups=2, key=KEY)
    accelerator("tpu")
    assert_features(gp, x, "auto", "float32", rng)


def test_traced_inputs_and_their_derivatives_on_an_accelerator(accelerator, x64, rng):
    x = rng.uniform(3, 7, 5003)
    gp = hs.HSGP(hs.Matern32(1, 0.2), [3, 7], m=100, c=1.5, key=KEY)
    accelerator("gpu")
    slope = jax.grad(lambda x: gp(x).sum())
    bend = jax.jit(jax.grad(lambda x: slope(x).sum()))(x)
    weights, omega = np.asarray(gp.scales() * gp.beta), np.arange(1, 101) * np.pi / 6
    assert_close(bend, -sines(x, 100) @ (omega**2 * weights), "float64")
    assert np.isnan(jax.jit(lambda x: gp(x))(x + 1.5)).tolist() == (x > 6.5).tolist()


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_prepared_points_inside_an_implicit_derivative(platform, accelerator, rng):
    """It gives their tables a tangent of zeros. The root is the s for which s · Σf² = target."""
    x = rng.uniform(3, 7, (1003, 2))
    gp = hs.HSGP(hs.Matern32(), [[3, 3], [7, 7]], m=(6, 5), c=1.5, key=KEY)
    accelerator(platform)

    def root(target, points):
        def excess(s):
            return jnp.sum(gp(points, beta=s * gp.beta) * gp(points)) - target

        return jax.lax.custom_root(excess, 1.0, lambda _, s: s, lambda line, b: b / line(1.0))

    weights = np.asarray(gp.scales() * gp.beta).reshape(6, 5)
    f = np.sum(sines(x[:, 0], 6) @ weights * sines(x[:, 1], 5), axis=1)
    assert_close(jax.jit(jax.grad(root))(1.0, gp.prepare(x, "scattered")), 1 / (f @ f), "float32")
