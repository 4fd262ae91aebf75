import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hsgp_jax as hs

KEY = jax.random.key(1)
TOLERANCE = {"float32": 1e-5, "float64": 1e-8}
INPUTS = {
    "even": lambda rng: np.linspace(3, 7, 2003),
    "descending": lambda rng: np.linspace(7, 3, 1000),
    "rounded": lambda rng: np.linspace(3, 7, 2003).astype(np.float32),
    "unsorted": lambda rng: rng.uniform(3, 7, 2003),
    "repeated": lambda rng: rng.choice([2.0, 3.0, 5.5, 7.0, 8.0], 2003),
    "clustered": lambda rng: np.r_[rng.normal(4, 1e-6, 2002), 7.0],
}


def assert_close(actual, expected, precision):
    assert np.abs(actual - expected).max() <= TOLERANCE[precision] * np.abs(expected).max()


def sines(x, m):
    """The basis on [3, 7] with c = 1.5, from its definition."""
    return np.sin(np.outer(np.float64(x) - 2, np.arange(1, m + 1)) * np.pi / 6) / np.sqrt(3)


def value_and_transpose(gp, points, cotangent, **options):
    def run(points, beta):
        value, back = jax.vjp(lambda b: gp(points, beta=b, **options), beta)
        return value, back(cotangent.astype(value.dtype))[0]

    return jax.jit(run)(points, gp.beta)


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
        assert strategy in ("auto", points.strategy)
        value, gradient = value_and_transpose(gp, points, cotangent)
        assert_close(value, phi @ np.asarray(gp.beta, np.float64), precision)
        assert_close(gradient, phi.T @ cotangent, precision)


@pytest.mark.parametrize("strategy", ["grid", "scattered"])
def test_second_derivatives_and_vmap(strategy, precision):
    x = np.linspace(3, 7, 500)
    gp = hs.HSGP(hs.Matern32(), x, m=40, key=KEY)

    @jax.jit
    def hessians(points):
        def loss(p):
            return jnp.mean(gp(points, kernel=hs.Matern32(*p)) ** 4)

        return jax.vmap(jax.hessian(loss))(jnp.array([[1.0, 0.3], [1.5, 1.0]]))

    assert_close(hessians(gp.prepare(x, strategy)), hessians(gp.prepare(x, "dense")), precision)


@pytest.mark.parametrize("strategy", ["grid", "scattered"])
def test_periodic_levels_and_groups(strategy, precision, rng):
    x = {"t": np.linspace(0, 30, 901), "g": rng.integers(0, 3, 901)}
    kernel = hs.Periodic(1, 0.3, 7.0).on("t") + hs.ZeroSum(3).on("g") * hs.Matern32(1, 2).on("t")
    gp = hs.HSGP(kernel, x, m=(12, 50), groups=2, key=KEY)
    for group, shape in ((None, (901, 2)), (rng.integers(0, 2, 901), (901,))):
        cotangent = rng.normal(size=shape)
        fast, dense = (
            value_and_transpose(gp, gp.prepare(x, s), cotangent, group=group)
            for s in (strategy, "dense")
        )
        assert_close(fast[0], dense[0], precision)
        assert_close(fast[1], dense[1], precision)


@pytest.mark.heavy
def test_long_traced_inputs_and_their_derivative(x64, rng):
    x = rng.uniform(3, 7, 300_007)
    gp = hs.HSGP(hs.Matern32(1, 0.2), [3, 7], m=100, c=1.5, key=KEY)
    value, slope = jax.jit(lambda x: jax.jvp(gp, (x,), (jnp.ones_like(x),)))(x)
    weights, omega = np.asarray(gp.scales() * gp.beta), np.arange(1, 101) * np.pi / 6
    rows = slice(None, None, 101)
    assert_close(value[rows], sines(x[rows], 100) @ weights, "float64")
    exact = np.cos(np.outer(x[rows] - 2, omega)) @ (omega * weights) / np.sqrt(3)
    assert_close(slope[rows], exact, "float64")


def test_three_dimensions_in_chunks(x64, rng):
    x = rng.uniform(size=(9001, 3))
    gp = hs.HSGP(hs.Matern52(1, 0.3), x, m=(6, 9, 8), key=KEY)
    cotangent = rng.normal(size=len(x))
    assert gp.prepare(x).strategy == "contraction"
    fast, dense = (value_and_transpose(gp, gp.prepare(x, s), cotangent) for s in ("auto", "dense"))
    assert_close(fast[0], dense[0], "float64")
    assert_close(fast[1], dense[1], "float64")


@pytest.mark.parametrize("shape, m", [((10**7,), 1024), ((10**5, 3), 30)])
def test_raw_inputs_need_no_feature_matrix(shape, m):
    gp = hs.HSGP(hs.Matern32(), np.array([np.zeros(shape[1:]), np.ones(shape[1:])]), m=m)
    gradient = jax.jit(jax.grad(lambda gp, x: jnp.sum(gp(x) ** 2)))
    compiled = gradient.lower(gp, jax.ShapeDtypeStruct(shape, np.float32)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 5e8
