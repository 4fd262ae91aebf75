import operator
from functools import reduce

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import hsgp_jax as hs

KEY = jax.random.key(0)
CONTINUOUS = {
    "se": hs.SquaredExponential,
    "matern12": hs.Matern12,
    "matern32": hs.Matern32,
    "matern52": hs.Matern52,
    "matern": lambda alpha, rho: hs.Matern(alpha, rho, nu=2.0),
    "rq": lambda alpha, rho: hs.RationalQuadratic(alpha, rho, shape=1.0),
    "periodic": lambda alpha, rho: hs.Periodic(alpha, rho, 0.7),
    "periodic0": lambda alpha, rho: hs.Periodic(alpha, rho, 0.7, constant=False),
    "warped": lambda alpha, rho: hs.Warped(hs.Matern52(alpha, rho), 3.0),
    "masked": lambda alpha, rho: hs.VarianceMasked(hs.SquaredExponential(alpha, rho), 3.0),
}
# These run all the code of the two that are left out.
DISTINCT = [name for name in CONTINUOUS if name not in ("periodic", "matern52")]


@jax.jit
def covariance_error(gp, x):
    return jnp.abs(gp.covariance(x) - gp.kernel(x)).max()


@pytest.mark.parametrize("name", CONTINUOUS)
def test_covariance_converges(name, x64):
    x, kernel = np.linspace(-1, 1, 21), CONTINUOUS[name](3.0, 0.3)
    errors = [
        covariance_error(hs.HSGP(kernel, x, m=m, c=c), x) / 9 for m, c in ((3, 1.2), (9000, 30))
    ]
    assert errors[0] > 0.01
    assert errors[1] < {"matern12": 5e-3, "rq": 1e-4, "matern32": 1e-5}.get(name, 1e-7)


@pytest.mark.quick_cases("se", "matern12", "matern32", "warped")
@pytest.mark.parametrize("name", DISTINCT)
def test_automatic_size_holds_from_half_to_twice_rho(name, x64):
    x, make = np.linspace(-1, 1, 41), CONTINUOUS[name]
    for rho in (0.05, 0.375, 4.0):
        gp = hs.HSGP(make(1.0, rho), x)
        for factor in (0.5, 1, 2):
            moved = eqx.tree_at(lambda g: g.kernel, gp, make(1.0, rho * factor))
            assert covariance_error(moved, x) < (0.05 if name == "matern12" else 0.01)


@pytest.mark.device
@pytest.mark.quick_cases("0")
@pytest.mark.parametrize("seed", range(4))
def test_random_sums_and_products(seed, x64, strict):
    rng = np.random.default_rng(seed)
    x = {"a": rng.uniform(-1, 1, 15), "b": rng.uniform(-1, 1, 15), "g": rng.integers(0, 4, 15)}

    def factor():
        name = rng.choice(["se", "periodic", "periodic0", "masked", "categorical", "zero-sum"])
        if name in CONTINUOUS:
            return CONTINUOUS[name](rng.uniform(0.8, 1.2), rng.uniform(0.6, 1)).on(
                str(rng.choice(["a", "b"]))
            )
        return (hs.Categorical if name == "categorical" else hs.ZeroSum)(4, 1.1).on("g")

    kernel = (factor() + factor()) * reduce(operator.mul, [factor() for _ in range(1 + seed % 2)])
    gp = hs.HSGP(kernel + factor(), x, m=24, c=4.5, key=KEY)
    parts = jax.jit(lambda gp: (gp.features(x), gp.scales(), gp.kernel(x)))(gp)
    features, scales, exact = jax.device_get(parts)
    root = features * scales
    assert_allclose(root @ root.T, exact, rtol=0, atol=1e-4)
    assert_allclose(
        gp(x) if seed % 3 else eqx.filter_jit(gp)(x), root @ np.asarray(gp.beta), atol=1e-7
    )


def test_several_dimensions(x64, rng):
    x = rng.uniform(-1, 1, (30, 2))
    assert hs.HSGP(hs.Matern32(1, (0.5, 2)), x, m=(40, 5)).beta.shape == (200,)
    gp = hs.HSGP(hs.Matern52(1, (0.5, 2)), x)
    assert gp.accuracy().ok and covariance_error(gp, x) < 0.01
    modest = hs.HSGP(hs.Matern32(1, 0.1), rng.uniform(-1, 1, (30, 3)))
    with pytest.warns(UserWarning, match="errs by up to"):
        modest(np.zeros(3))
    assert modest.beta.size <= 10_000 and not modest.accuracy().ok


def test_accuracy_reports_and_mends():
    x = np.linspace(-1, 1, 21)
    short = hs.HSGP(hs.SquaredExponential(1, 0.05), x, m=10, c=1.5).accuracy()
    narrow = hs.HSGP(hs.SquaredExponential(1, 1), x, m=30, c=1.2).accuracy()
    assert_allclose([short.variance_middle, narrow.variance_edge], [0.400, 0.077], atol=6e-4)
    assert short.truncation > 0.5 > 0.01 > short.boundary and not short.ok
    assert narrow.boundary > 0.9 > 0.01 > narrow.truncation and not narrow.ok
    assert covariance_error(hs.HSGP(hs.SquaredExponential(1, 1), x, narrow.m, narrow.c), x) < 0.01


def test_basis_prop_counts_distinct_inputs():
    gp = hs.HSGP(hs.Matern32(), np.tile(np.arange(15), 3), basis_prop=0.2)
    assert (gp.m, gp.c, gp.domain) == (3, 1.5, (-3.5, 17.5))


@pytest.mark.quick_cases("se", "matern32", "periodic0", "warped")
@pytest.mark.parametrize("name", DISTINCT)
def test_gradients_match_finite_differences(name, x64, rng):
    gp = hs.HSGP(CONTINUOUS[name](1.0, 0.4), [-1, 1], m=8, key=KEY)
    flat, unravel = ravel_pytree((1.3, 0.4, gp.beta, rng.uniform(-1, 1, 5)))

    def loss(flat):
        alpha, rho, beta, x = unravel(flat)
        return jnp.sum(jnp.sin(gp(x, kernel=CONTINUOUS[name](alpha, rho), beta=beta)))

    along = jax.jit(lambda at, v: jax.jvp(jax.value_and_grad(loss), (at,), (v,)))
    for v in np.eye(len(flat)):
        up, down, at = (jax.device_get(along(np.array(flat) + h * v, v)) for h in (1e-6, -1e-6, 0))
        slope, bend = ((a - b) / 2e-6 for a, b in zip(up[0], down[0], strict=True))
        assert_allclose([at[0][1] @ v, at[1][0]], slope, rtol=1e-6, atol=1e-7)
        assert_allclose(at[1][1], bend, rtol=1e-5, atol=1e-6)


@pytest.mark.quick_cases("se", "matern32")
@pytest.mark.parametrize("name", DISTINCT)
def test_no_nan_for_extreme_length_scales_in_float32(name, strict):
    x = np.linspace(-1, 1, 9)
    gp = hs.HSGP(CONTINUOUS[name](1.0, 1.0), x, m=40, c=1.5, key=KEY)

    def loss(params):
        kernel = CONTINUOUS[name](*params)
        return jnp.sum(gp(x, kernel=kernel) ** 2) + kernel(x).sum()

    derivatives = jax.jit(lambda p: jax.jvp(jax.value_and_grad(loss), (p,), (jnp.ones(2),)))
    for rho in [1.0, *2 * 10.0 ** np.arange(-3, 4)]:
        for result in jax.tree.leaves(derivatives(np.array([1.0, rho]))):
            assert np.isfinite(result).all() and result.dtype == np.float32


class TestVariants(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True, with_device=True)
    def test_groups(self):
        x, index = np.linspace(0, 1, 7), np.array([0, 1, 2, 2, 1, 0, 0])
        gp = hs.HSGP(hs.Matern32(2, 0.3), x, m=16, groups=3, key=KEY)
        expected = gp.features(x) @ (gp.scales() * gp.beta)
        assert_allclose(self.variant(lambda g, x: g(x))(gp, x), expected, atol=1e-5)
        picked = self.variant(lambda g, x, i: g(x, group=i))(gp, x, index)
        assert_allclose(picked, expected[np.arange(7), index], atol=1e-5)


def test_new_data_and_parameters_do_not_retrace(rng):
    gp = hs.HSGP(hs.Matern32(), [0, 1], m=64, key=KEY)
    chex.clear_trace_counter()
    call = jax.jit(chex.assert_max_traces(lambda gp, points: gp(points), n=1))
    for rho in (1, 0.5):
        moved = eqx.tree_at(lambda g: g.kernel, gp, hs.Matern32(2.0, rho))
        call(moved, gp.prepare(rng.uniform(size=5000)))


@pytest.mark.device
def test_the_domain_is_guarded():
    gp = hs.HSGP(hs.Matern32(), [0, 10], m=16, c=1.5, groups=2, key=KEY)
    with pytest.raises(ValueError, match=r"x = 15 lies outside .* \[-2.5, 12.5\]"):
        gp([1.0, 15.0])
    traced = eqx.filter_jit(gp)(jnp.array([1.0, 15.0, 2.0, 12.5]), jnp.array([0, 0, 2, 1]))
    assert_array_equal(np.isnan(traced), [False, True, True, False])
    assert np.isnan(jax.grad(lambda x: gp(x)[0])(15.0))


@pytest.mark.device
@pytest.mark.parametrize("kernel", [hs.Matern32(1, 300), hs.Periodic(1, 1, period=100)])
def test_timestamps_in_float32(kernel):
    x = np.arange(0.0, 1000, 7)
    near, far = (hs.HSGP(kernel, x + shift, m=30, key=KEY) for shift in (0, 1.7e9))
    assert_allclose(far(x + 1.7e9), near(x), atol=1e-5)
    assert_allclose(eqx.filter_jit(far)((x + 1.7e9).astype(np.int32)), near(x), atol=1e-4)
    assert_allclose(kernel(x + 1.7e9), kernel(x), atol=1e-5)


def test_samples_have_the_covariance():
    x = np.linspace(0, 1, 5)
    for gp in (hs.HSGP(hs.Matern52(2, 0.4), x), hs.ExactGP(hs.Matern52(2, 0.4), x)):
        draws, exact, log_prior = jax.jit(
            lambda gp: (gp.sample(KEY, x, (100, 200)), gp.kernel(x), gp.log_prior())
        )(gp)
        assert_allclose(np.cov(np.reshape(draws, (-1, 5)).T), exact, atol=0.15)
        assert_allclose(log_prior, stats.norm.logpdf(gp.beta).sum(), rtol=1e-6)


def test_exact_gp_interpolates(x64):
    x, new = np.linspace(0, 1, 6), np.array([0.1, 0.55])
    kernel = hs.Matern32(1.5, 0.3)
    gp = hs.ExactGP(kernel, x, key=KEY)
    f = np.linalg.cholesky(kernel(x)) @ gp.beta
    assert_allclose(gp(x), f, atol=1e-10)
    assert_allclose(gp(new), kernel(new, x) @ np.linalg.solve(kernel(x), f), atol=1e-10)
    assert len(jax.tree.leaves(gp)) == 3


def test_integrate():
    assert_allclose(hs.integrate([1, 2, 3]), [0, 1, 3, 6])
    assert_allclose(hs.integrate([1, 2, 3], d=2), [0, 0, 1, 4, 10])
    assert_allclose(hs.integrate([1, 2, 3], center=2), [-0.5, 0.5, 2.5, 5.5])


@pytest.mark.device
def test_trains_inside_a_network_and_leaves_the_rest_alone(rng):
    class Net(eqx.Module):
        linear: eqx.nn.Linear
        gp: hs.HSGP

        def __call__(self, x):
            return self.gp(jnp.tanh(jax.vmap(self.linear)(x)[:, 0]))

    x = rng.normal(size=(200, 2))
    y = np.sin(x[:, 0] - x[:, 1])
    kernel = hs.Matern52(None, 1) + hs.Periodic(0.1, 1.0, period=0.7)
    start = net = Net(eqx.nn.Linear(2, 1, key=KEY), hs.HSGP(kernel, [-1, 1], m=12))
    optimizer = optax.adamw(0.05, weight_decay=0.01)

    @jax.jit
    def step(net, state):
        loss, gradient = jax.value_and_grad(lambda net: jnp.mean((net(x) - y) ** 2))(net)
        updates, state = optimizer.update(gradient, state, net)
        return optax.apply_updates(net, updates), state, loss

    state = optimizer.init(net)
    for _ in range(100):
        net, state, loss = step(net, state)
    assert loss < 0.2 * y.var()
    assert net.gp.domain == start.gp.domain and net.gp.kernel.right.period == 0.7
    assert net.gp.kernel.left.alpha == 1 and net.gp.kernel.left.rho != 1
    assert len(jax.tree.leaves(net.gp)) == 4


@pytest.mark.slow
def test_samples_inside_numpyro(rng):
    x = np.linspace(0, 1, 60)
    y = np.sin(6 * x) + 0.2 * rng.normal(size=60)
    gp = hs.HSGP(hs.SquaredExponential(1, 0.3), x)

    def model(points, y):
        rho = numpyro.sample("rho", dist.LogNormal(-1.2, 0.3))
        beta = numpyro.sample("beta", dist.Normal().expand(gp.beta.shape))
        f = numpyro.deterministic("f", gp(points, kernel=hs.SquaredExponential(1, rho), beta=beta))
        numpyro.sample("y", dist.Normal(f, 0.2), obs=y)

    def sample(points):
        mcmc = numpyro.infer.MCMC(
            numpyro.infer.NUTS(model), num_warmup=200, num_samples=200, progress_bar=False
        )
        mcmc.run(KEY, points, y)
        return mcmc.get_samples()["f"].mean(0)

    assert np.abs(jax.jit(sample)(gp.prepare(x)) - np.sin(6 * x)).mean() < 0.08


K = hs.Matern32()
GP = hs.HSGP(K, [0, 1], m=8)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: hs.HSGP(K, []), "empty"),
        (lambda: hs.HSGP(K, [0, np.nan]), "nan in row 1"),
        (lambda: GP([0, np.inf]), "inf in row 1"),
        (lambda: hs.HSGP(K, [[0, 2], [1, 2]]), "column 1 of x is constant"),
        (lambda: hs.HSGP(K.on("age"), {"age": [3, 3]}), "age is constant"),
        (lambda: hs.HSGP(K, [0, 1], m=0), "m must be an integer"),
        (lambda: hs.HSGP(K, [0, 1], m=2.5), "m must be an integer"),
        (lambda: hs.HSGP(K, [0, 1], m=(3, 4)), "m has 2 entries"),
        (lambda: hs.HSGP(K, [0, 1], c=1), "c must exceed 1"),
        (lambda: hs.HSGP(K, [0, 1], m=3, basis_prop=0.2), "not both"),
        (lambda: hs.HSGP(K, [0, 1], groups=0), "groups must be"),
        (lambda: hs.HSGP(hs.Matern32, [0, 1]), "must be a kernel"),
        (lambda: jax.jit(lambda x: hs.HSGP(K, x).beta)(jnp.arange(2.0)), "cannot be traced"),
        (lambda: jax.jit(lambda r: hs.HSGP(hs.Matern32(1, r), [0, 1]).beta)(1.0), "Give m"),
        (lambda: GP(np.zeros((3, 2))), "built on 1 input columns"),
        (lambda: GP([0.5], beta=np.zeros(3)), "beta must have shape"),
        (lambda: GP([0.5], group=[0]), "built with groups"),
        (lambda: hs.HSGP(K, [0, 1], groups=2)([0.5], group=[2]), "group is 2 in row 0"),
        (lambda: GP([0.5], kernel=hs.Periodic()), "structure"),
        (lambda: GP(hs.HSGP(K, [0, 2], m=8).prepare([0.5])), "another basis"),
        (lambda: GP.prepare([0, 0.1, 1], "grid"), "evenly spaced"),
        (lambda: GP.prepare([0.5], "fft"), "Unknown strategy"),
        (lambda: hs.integrate([1.0], center=5), "exceeds"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_what_cannot_fit_is_refused():
    x = np.linspace(0, 1, 10**6)
    with pytest.raises(MemoryError, match=r"limit of 8 GB.*hs.HSGP.*hs.memory_limit"):
        hs.ExactGP(K, x)
    with pytest.raises(MemoryError, match="stored Φ"):
        hs.HSGP(K, x, m=10**4).prepare(x, "dense")
    with hs.memory_limit(1e-6), pytest.raises(MemoryError):
        hs.ExactGP(K, x[:100])
