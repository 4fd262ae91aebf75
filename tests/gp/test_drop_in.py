"""The layer as it is used by habit: shapes, transformations, stacks of kernels and minibatches."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec
from numpy.testing import assert_allclose, assert_array_equal

import hsgp_jax as hs

KEY = jax.random.key(0)
LINE = hs.HSGP(hs.Matern52(1, 0.3), [-1, 1], m=40, key=KEY)
CUBE = hs.HSGP(hs.Matern52(1, 0.5), [[-1] * 3, [1] * 3], m=5, key=KEY)


def written_out(gp, x):
    """By NumPy, since an accelerator's own matmul may keep only three digits."""
    features, weights = jax.jit(lambda gp: (gp.features(x), gp.scales() * gp.beta))(gp)
    return np.asarray(features) @ np.asarray(weights)


@pytest.mark.device
def test_points_and_batches(rng):
    x = rng.uniform(-1, 1, (5, 8, 3))
    expected = written_out(CUBE, x.reshape(-1, 3)).reshape(5, 8)
    for values in (CUBE(x), CUBE(CUBE.prepare(x)), jax.jit(jax.vmap(jax.vmap(CUBE)))(x)):
        assert_allclose(values, expected, atol=1e-5, strict=False)
        assert values.shape == (5, 8)
    assert CUBE(x[0, 0]).shape == () and jax.eval_shape(jax.grad(CUBE), x[0, 0]).shape == (3,)
    assert CUBE.features(x).shape == (5, 8, 125)
    shapes = {(): (), (1,): (1,), (3,): (3,), (3, 1): (3,), (1, 1): (1,), (2, 3, 1): (2, 3)}
    for gp in (LINE, hs.ExactGP(LINE.kernel, [0.0, 1.0])):
        assert {s: jax.eval_shape(gp, np.zeros(s)).shape for s in shapes} == shapes
    assert LINE(LINE.prepare(0.5)).shape == (1,)


def test_batches_of_named_columns_and_groups(rng):
    x = {"a": rng.uniform(size=(4, 6)), "b": rng.uniform(size=(4, 6))}
    flat = {name: column.ravel() for name, column in x.items()}
    gp = hs.HSGP(hs.Matern32().on("a") + hs.Periodic().on("b"), flat, m=6, groups=4, key=KEY)
    expected = written_out(gp, flat).reshape(4, 6, 4)
    assert_allclose(gp(x), expected, atol=1e-5)
    assert_allclose(gp(x, np.arange(4)[:, None]), np.einsum("gtg->gt", expected), atol=1e-5)


@pytest.mark.device
def test_in_a_sequence_of_layers(rng):
    linear, x = eqx.nn.Linear(2, 3, key=KEY), rng.normal(size=(9, 2))
    net = eqx.nn.Sequential([linear, eqx.nn.Lambda(jnp.tanh), CUBE])
    values = jax.jit(jax.vmap(lambda x: net(x, key=KEY)))(x)
    assert_allclose(values, written_out(CUBE, np.tanh(jax.vmap(linear)(x))), atol=1e-5)


def test_a_vmap_over_points_is_the_batched_call(rng):
    x = rng.uniform(-1, 1, 50_000)

    def flops(call):
        gradient = jax.grad(lambda gp, x: jnp.sum(call(gp)(x) ** 2))
        return jax.jit(gradient).lower(LINE, x).compile().cost_analysis()["flops"]

    assert flops(lambda gp: jax.vmap(eqx.filter_jit(gp))) < 1.2 * flops(lambda gp: gp)


@pytest.mark.device
def test_gradients_for_each_point(rng):
    x = rng.uniform(-1, 1, (7, 3))
    each = jax.vmap(jax.grad(lambda beta, x: CUBE(x, beta=beta)), (None, 0))
    assert_allclose(jax.jit(each)(CUBE.beta, x), CUBE.features(x) * CUBE.scales(), atol=1e-5)


@pytest.mark.device
@pytest.mark.slow_cases("True")
@pytest.mark.parametrize("periodic", [False, True])
def test_derivatives_of_high_order(periodic, rng):
    x, j = rng.uniform(-1, 1, 10**5).astype(np.float32), np.arange(1, 25)
    kernel = hs.Periodic(1, 0.5, 0.7) if periodic else hs.SquaredExponential(1, 0.2)
    gp = hs.HSGP(kernel, [-1, 1], m=24, key=KEY)
    w, at = np.asarray(gp.scales() * gp.beta, float), x[:500].astype(float)
    omega = 2 * np.pi * j / 0.7 if periodic else np.pi * j / 3
    spectrum = w[1:25] - 1j * w[25:] if periodic else -1j * w * np.exp(1.5j * omega) / 1.5**0.5
    orders = [gp]
    for _ in range(5):
        orders.append(lambda x, f=orders[-1]: jax.jvp(f, (x,), (jnp.ones_like(x),))[1])
    for order, values in enumerate(jax.jit(lambda x: [f(x) for f in orders[3:]])(x), 3):
        exact = (np.exp(1j * np.outer(at, omega)) @ (spectrum * (1j * omega) ** order)).real
        assert_allclose(values[:500], exact, atol=1e-5 * np.abs(exact).max())


def test_half_precision_does_not_round_a_period():
    gp, x = hs.HSGP(hs.Periodic(1, 0.7, 0.37), [0, 1], key=KEY), np.arange(200.0)
    values = jax.jit(lambda x: gp(x))(jnp.asarray(x, jnp.bfloat16))
    assert_allclose(values, gp(x), atol=2e-3)


@pytest.mark.device
def test_padding_and_strays():
    gp = hs.HSGP(hs.Matern32().on(0) * hs.Categorical(2).on(1), [[0, 0], [10, 1]], m=8, key=KEY)
    x = np.array([[1.0, 0], [13, 1], [12.5, 1], [5, 2], [-3, 0]])
    assert_array_equal(gp.contains(x), inside := [True, False, True, False, False])

    def padded(gp, x):
        keep = gp.contains(x)
        return jnp.sum(keep * gp(jnp.where(keep[:, None], x, x[0])) ** 2), jnp.isfinite(gp(x))

    slope, finite = jax.jit(jax.grad(padded, has_aux=True))(gp, x)
    assert_array_equal(finite, inside)
    exact = jax.jit(jax.grad(lambda gp: jnp.sum(gp(x[inside]) ** 2)))(gp)
    assert_allclose(slope.beta, exact.beta, atol=1e-5)


def test_minibatches(rng):
    x = 1.7e9 + rng.uniform(0, 100, (20_000, 2))
    gp = hs.HSGP(hs.Matern32(1, 20), x, m=20, key=KEY)
    points, rows = gp.prepare(x), rng.integers(-20_000, 20_000, 100)
    expected = written_out(gp, x[rows])
    assert points.strategy == "patches" and len(points[rows]) == 100
    assert_allclose(gp(points[rows]), expected, atol=1e-5)
    assert_allclose(gp(points[200:300]), written_out(gp, x[200:300]), atol=1e-5)
    traced = jax.jit(lambda points, rows: gp(points[rows]))(points, np.r_[rows, 20_000])
    assert_allclose(traced, np.r_[expected, np.nan], atol=1e-5)
    with pytest.raises(IndexError, match="0 to 19999"):
        points[[20_000]]
    for cut in (lambda a: a[:100], lambda a: a[rng.permutation(20_000)]):
        with pytest.raises(ValueError, match=r"points\[index\]"):
            gp(jax.tree.map(cut, points))


@pytest.mark.parametrize("strategy", ["dense", "scattered"])
def test_tables_that_no_points_share_can_be_cut(strategy, rng):
    x = rng.uniform(-1, 1, 300)
    points = jax.tree.map(lambda a: a[:10], LINE.prepare(x, strategy))
    assert_allclose(LINE(points), written_out(LINE, x[:10]), atol=1e-5)


ALPHAS, RHOS = np.array([0.5, 1.0, 2.0]), np.array([0.2, 0.5, 1.0])
MAKERS = {
    "matern": lambda a, r: hs.Matern32(a, r).on(0),
    "no alpha": lambda a, r: hs.Matern32(None, r).on(0, 1),
    "three axes": lambda a, r: hs.SquaredExponential(a, r * jnp.array([1, 2, 3])),
    "sum": lambda a, r: hs.Periodic(a, r).on(0) + hs.VarianceMasked(hs.Matern52(1, r), a).on(1),
}


@pytest.mark.device
@pytest.mark.quick_cases("matern", "no alpha")
@pytest.mark.parametrize("name", MAKERS)
def test_a_kernel_for_each_group(name, rng):
    x, group, make = rng.uniform(-1, 1, (30, 3)), rng.integers(0, 3, 30), MAKERS[name]
    stack = jax.vmap(make)(ALPHAS, RHOS)
    gp, one = hs.HSGP(stack, x, m=5, groups=3, key=KEY), hs.HSGP(make(1.0, 1.0), x, m=5)

    def apart(alphas, rhos):
        columns = jax.vmap(lambda a, r, b: one(x, kernel=make(a, r), beta=b), (0, 0, 1), 1)
        return columns(alphas, rhos, gp.beta)

    def picked(alphas, rhos):
        return gp(x, group, kernel=jax.vmap(make)(alphas, rhos))

    def with_slopes(function):
        return jax.jit(lambda *at: jax.jvp(function, at, (RHOS, ALPHAS)))(ALPHAS, RHOS)

    values, slopes = np.array(with_slopes(apart))
    assert_allclose(gp(x), values, atol=1e-5)
    expected = values[np.arange(30), group], slopes[np.arange(30), group]
    assert_allclose(with_slopes(picked), expected, atol=1e-4)


@pytest.mark.slow
def test_a_stack_is_sized_for_all_and_matches_the_exact_gp(x64):
    x, stack = np.linspace(-1, 1, 9), jax.vmap(hs.Matern52)(ALPHAS, RHOS)
    kernel = stack + hs.Periodic(0.3, 1.0)
    gp, exact = hs.HSGP(kernel, x, groups=3), hs.ExactGP(kernel, x, groups=3, key=KEY)
    each = np.stack([(hs.Matern52(*p) + kernel.right)(x) for p in zip(ALPHAS, RHOS, strict=True)])
    assert_allclose(exact.covariance(x), each.T, atol=1e-12)
    assert np.abs((gp.covariance(x) - each.T) / ALPHAS**2).max() < 0.01 and gp.accuracy().ok
    assert_allclose(exact(x), np.einsum("gij,jg->ig", np.linalg.cholesky(each), exact.beta))
    y, noise = np.sin(3 * x), hs.likelihoods.Gaussian(0.3)
    posterior = hs.condition(gp, np.tile(x, 3), np.tile(y, 3), noise, group=np.repeat(range(3), 9))
    means = each @ np.linalg.solve(each + 0.09 * np.eye(9), y[None, :, None])
    assert_allclose(posterior.mean(x), means[..., 0].T, atol=1e-7)


def test_draws_are_checked_against_the_basis(rng):
    gp, rhos = hs.HSGP(hs.Matern52(1, 0.3), [-1, 1]), rng.uniform(0.2, 0.5, 4000)
    draws = jax.vmap(hs.Matern52)(2 * rhos, rhos)
    assert gp.accuracy(kernel=draws).ok
    assert_allclose(
        gp.scales(kernel=draws)[7], gp.scales(kernel=hs.Matern52(2 * rhos[7], rhos[7])), rtol=1e-5
    )
    rhos[[5, 99]] = 0.03, 3.0
    wide = jax.vmap(hs.Matern52)(2 * rhos, rhos)
    report = gp.accuracy(kernel=wide)
    short, long = (gp.accuracy(kernel=hs.Matern52(1, rho)) for rho in (0.03, 3.0))
    assert not report.ok
    assert_allclose([report.truncation, report.boundary], [short.truncation, long.boundary], 1e-4)
    assert hs.HSGP(gp.kernel, [-1, 1], report.m, report.c).accuracy(kernel=wide).ok


STACK = jax.vmap(hs.Matern32)(ALPHAS, RHOS)
X = np.array([0.0, 0.5, 1.0])


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: LINE(X, kernel=STACK), "no groups.*groups=3"),
        (lambda: hs.HSGP(STACK, X, groups=2), "2 groups"),
        (lambda: hs.Matern32(ALPHAS, RHOS), "jax.vmap"),
        (lambda: STACK(X), "takes one kernel"),
        (lambda: hs.fit(STACK, X, X), "takes one kernel"),
        (
            lambda: hs.fit_map(
                hs.HSGP(STACK, X, groups=3), X, X, hs.likelihoods.Gaussian(), group=0
            ),
            "share a kernel",
        ),
        (lambda: LINE(np.zeros((5, 8))), r"x\[\.\.\., None\]"),
        (lambda: CUBE(np.zeros(4)), r"shape \(n, 3\)"),
        (lambda: hs.condition(CUBE, np.zeros((2, 2, 3)), X, hs.likelihoods.Poisson()), "jax.vmap"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


KERNELS = {
    "line": hs.Matern32(1, 0.3).on(0),
    "sum": hs.Periodic(1, 1, 0.7).on(0) + hs.Warped(hs.Matern52(), 2.0).on(1),
    "levels": hs.SquaredExponential(1, 0.4).on(0) * hs.ZeroSum(3).on(2),
    "plane": hs.Matern52(1, 0.5).on(0, 1),
}


def squares(function):
    return jax.value_and_grad(lambda gp, x: jnp.sum(function(gp, x) ** 2))


def under_shard_map(function):
    rows, mesh = (
        PartitionSpec("rows"),
        jax.make_mesh((1,), ("rows",), (jax.sharding.AxisType.Auto,)),
    )
    return jax.shard_map(function, mesh=mesh, in_specs=(PartitionSpec(), rows), out_specs=rows)


def exported(function, gp, x):
    """With its gradient, for any number of rows."""
    leaves, structure = jax.tree.flatten(gp)
    rows = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n, 3"), x.dtype)

    def flat(leaves, x):
        return jax.tree.leaves(squares(function)(jax.tree.unflatten(structure, leaves), x))

    return jax.export.export(jax.jit(flat))(leaves, rows).call(leaves, x)


TRANSFORMS = {
    "checkpoint": lambda f, *args: jax.jit(squares(jax.checkpoint(f)))(*args),
    "shard_map": lambda f, *args: jax.jit(squares(under_shard_map(f)))(*args),
    "export": exported,
    "vmap": lambda f, gp, x: jax.jit(squares(jax.vmap(f, (None, 0))))(gp, x.reshape(4, -1, 3)),
    "bfloat16": lambda f, gp, x: jax.jit(squares(f))(gp, x.astype(jnp.bfloat16)),
}


@pytest.mark.quick_cases("line-auto")
@pytest.mark.parametrize("strategy", ["auto", "dense", "scattered", "grid"])
@pytest.mark.parametrize("name", KERNELS)
def test_transformations(name, strategy, rng):
    # Multiples of 1/128, which half precision holds.
    even = np.arange(-128, 128) / 128
    x = np.column_stack([even, rng.permutation(even), np.arange(256) % 3]).astype(np.float32)
    gp = hs.HSGP(KERNELS[name], x, m=6, key=KEY)
    expected = jax.jit(squares(lambda gp, _: gp.features(x) @ (gp.scales() * gp.beta)))(gp, x)
    points = gp.prepare(x, strategy)

    def function(gp, x):
        if strategy != "grid":
            return gp(gp.prepare(x, strategy))
        # A grid must be concrete, so here the transformed input only weighs it.
        return gp(points) * jnp.mean(x == x, dtype=np.float32)

    for label, transform in TRANSFORMS.items():
        found = transform(function, gp, jnp.asarray(x))
        copies = 4 if (strategy, label) == ("grid", "vmap") else 1
        for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
            assert ours.dtype == np.float32
            assert_allclose(ours / copies, theirs, atol=1e-4 * np.abs(theirs).max(), err_msg=label)


def test_contains_refuses_the_wrong_number_of_columns():
    with pytest.raises(ValueError, match=r"x\[\.\.\., None\]"):
        hs.HSGP(hs.Matern32(), [0, 10], m=30).contains(np.array([[1, 2, -999.0], [3, 4, 5]]))


def test_the_worst_draw_need_be_extreme_along_no_axis():
    gp = hs.HSGP(hs.Matern52(1, [0.5, 0.5]), [[-1, -1], [1, 1]], m=40, c=2)
    rho = np.array([[0.55, 0.4], [0.4, 0.55], [0.54, 0.54]])
    together = gp.accuracy(kernel=jax.vmap(hs.Matern52)(np.ones(3), rho))
    assert not together.ok
    assert together.boundary == pytest.approx(
        gp.accuracy(kernel=hs.Matern52(1, rho[2])).boundary, 1e-4
    )
