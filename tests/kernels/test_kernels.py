import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special
from sklearn.gaussian_process import kernels as sk

import hsgp_jax as hs
from hsgp_jax.kernels._parts import Part

STATIONARY = {
    "se": (hs.SquaredExponential, {}, sk.RBF),
    "matern12": (hs.Matern12, {}, lambda rho: sk.Matern(rho, nu=0.5)),
    "matern32": (hs.Matern32, {}, lambda rho: sk.Matern(rho, nu=1.5)),
    "matern52": (hs.Matern52, {}, lambda rho: sk.Matern(rho, nu=2.5)),
    "matern0.8": (hs.Matern, {"nu": 0.8}, lambda rho: sk.Matern(rho, nu=0.8)),
    "matern7": (hs.Matern, {"nu": 7.0}, lambda rho: sk.Matern(rho, nu=7.0)),
    "rq": (hs.RationalQuadratic, {"shape": 1.7}, lambda rho: sk.RationalQuadratic(rho, 1.7)),
}


@pytest.mark.parametrize("name", STATIONARY)
def test_covariance_matches_scikit_learn(name, precision, strict, rng):
    cls, options, peer = STATIONARY[name]
    x1, x2 = rng.normal(size=(9, 2)), rng.normal(size=(7, 2))
    x2[0] = x1[0]
    rho = 0.7 if name == "rq" else np.array([0.7, 2.0])
    atol = 2e-4 if precision == "float32" else 1e-9
    assert_allclose(cls(3.0, rho, **options)(x1, x2), 9 * peer(rho)(x1, x2), atol=atol)


@pytest.mark.parametrize("name", STATIONARY)
def test_density_is_the_fourier_transform_and_integrates_to_the_variance(name, x64):
    cls, options, peer = STATIONARY[name]
    kernel = cls(1.3, 0.6, **options)
    for omega in (0.5, 3.0):
        transform = integrate.quad(
            lambda r: peer(0.6)([[0.0]], [[r]])[0, 0], 0, np.inf, weight="cos", wvar=omega
        )[0]
        assert_allclose(kernel.spectral_density(omega), 2 * 1.3**2 * transform, rtol=1e-6)
    radius = np.geomspace(1e-9, 1e9, 3000)
    for dims, sphere in ((1, 2), (2, 2 * np.pi), (3, 4 * np.pi)):
        omega = np.pad(radius[:, None], ((0, 0), (0, dims - 1)))
        mass = np.trapezoid(kernel.spectral_density(omega) * sphere * radius**dims, np.log(radius))
        assert_allclose(mass / (2 * np.pi) ** dims, 1.3**2, rtol=1e-6)


def test_known_densities():
    values = [k(1, 1).spectral_density(2.0) for k in (hs.Matern12, hs.Matern32, hs.Matern52)]
    assert_allclose(values, [0.4, 0.424176, 0.408974], rtol=3e-6)
    kernel = hs.SquaredExponential(1, (1, 2))
    assert_allclose(kernel.spectral_density([[0, 0], [1, 1]]), [12.566371, 1.031511], rtol=2e-6)
    both = hs.Matern12(1, 1) + hs.Matern32(1, 1)
    assert_allclose(both.spectral_density(2.0), 0.824176, rtol=3e-6)


def test_periodic_covariance(x64, rng):
    x = rng.uniform(-20, 20, (12, 1))
    exact = 4 * sk.ExpSineSquared(0.8, 7.0)(x)
    assert_allclose(hs.Periodic(2, 0.8, 7.0)(x), exact, atol=1e-12)
    without = hs.Periodic(2, 0.8, 7.0, constant=False)(x)
    assert_allclose(without, exact - 4 * special.ive(0, 0.8**-2), atol=1e-12)


def test_periodic_variances_match_scipy(precision):
    def variances(rho):
        return hs.HSGP(hs.Periodic(1.0, rho), [0, 1], m=20).scales()[:21] ** 2

    both = jax.jit(lambda rho: (variances(rho), jax.hessian(lambda r: variances(r).sum())(rho)))
    for rho in (1e-3, 0.02, 0.05, 1.0, 30.0):
        expected = special.ive(np.arange(21), rho**-2) * np.r_[1, np.full(20, 2)]
        values, curvature = both(rho)
        assert_allclose(values, expected, rtol=1e-4 if precision == "float32" else 1e-9, atol=1e-30)
        assert np.isfinite(curvature)


def test_known_periodic_variances():
    variances = hs.HSGP(hs.Periodic(1.0, 1.0), [0, 1], m=12).scales()[:13] ** 2
    assert_allclose([*variances[:2], variances.sum()], [0.465760, 0.415821, 1], rtol=3e-6)
    assert_allclose(hs.HSGP(hs.Periodic(1.0, 0.05), [0, 1]).scales()[0] ** 2, 0.0199534, rtol=1e-5)


def test_level_kernels():
    x = np.array([0, 1, 2, 0])
    same = x[:, None] == x
    assert_allclose(hs.Categorical(3)(x), same)
    assert_allclose(hs.ZeroSum(3, alpha=3)(x), np.where(same, 9, -4.5), rtol=1e-6)


def test_warped_and_masked(x64):
    x = np.linspace(-12, 9, 8)
    exact = 4 * sk.RBF(0.5)(np.tanh(0.3 * x / 2)[:, None])
    inner = hs.SquaredExponential(2, 0.5)
    assert_allclose(hs.Warped(inner, 0.3)(x), exact, atol=1e-12)
    mask = special.expit(0.3 * x - special.logit(0.025))
    assert_allclose(hs.VarianceMasked(inner, 0.3)(x), exact * np.outer(mask, mask), atol=1e-12)
    assert_allclose(hs.VarianceMasked(inner)(0.0), [[4 * 0.975**2]])


def test_sums_products_and_columns(x64, rng):
    x = rng.normal(size=(6, 3))
    a, b, c = hs.Matern32(2, 1), hs.SquaredExponential(None, (1, 2)), hs.Periodic(1, 1, 3.0)
    expected = (a(x[:, 0]) + c(x[:, 2])) * b(x[:, 1:])
    assert_allclose(((a.on(0) + c.on(2)) * b.on([1, 2]))(x), expected, atol=1e-12)
    table = dict(zip("uvw", x.T, strict=True))
    assert_allclose((sum([a.on("u"), c.on("w")]) * b.on("v", "w"))(table), expected, atol=1e-12)
    assert (b.alpha, a.on("u").alpha) == (1, 2)


def test_derivatives_at_coincident_points(precision):
    x = jnp.array([[0.3, 0.4]])
    kernel = hs.Matern32(1.0, (1.0, 2.0))
    assert_allclose(jax.jit(jax.grad(lambda a: kernel(a, x)[0, 0]))(x), [[0, 0]])
    assert_allclose(jax.jit(jax.grad(lambda r: hs.Matern32(1.0, r)(x, x)[0, 0]))(x[0]), [0, 0])
    curvature = jax.jit(jax.hessian(lambda a: hs.Matern52(1, 2)(a, 0.0)[0, 0]))(0.0)
    assert_allclose(curvature, -5 / 12, rtol=1e-6)


def test_a_subclass_needs_two_methods(x64):
    class Cauchy(hs.Stationary):
        def correlation(self, r):
            return 1 / (1 + r**2)

        def log_density(self, u_squared, dims):
            return jnp.log(jnp.pi) - jnp.sqrt(u_squared)

    x = np.linspace(0, 1, 30)
    kernel = Cauchy(1.0, 0.2)
    assert_allclose(hs.HSGP(kernel, x).covariance(x), kernel(x), atol=0.01)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: hs.Matern32(0.0, 1), "alpha must be positive"),
        (lambda: hs.Matern32(1, -1), "rho must be positive"),
        (lambda: hs.Matern32(1, np.nan), "rho must be positive"),
        (lambda: hs.Matern32([1, 2], 1), "alpha must be one number"),
        (lambda: hs.Matern(nu=0), "nu must be one positive"),
        (lambda: hs.Periodic(period=np.inf), "period must be"),
        (lambda: hs.ZeroSum(1), "levels must be an integer of at least 2"),
        (lambda: hs.Warped(hs.Periodic()), "takes a stationary kernel"),
        (lambda: hs.Matern32(1, (1, 2))(np.zeros((3, 3))), "rho has 2 entries"),
        (lambda: hs.Matern32()(np.zeros((3, 2)), np.zeros(3)), "must match"),
        (lambda: hs.Matern32()({"a": [1.0]}), r"\.on\('a'\)"),
        (lambda: hs.Matern32().on("b")({"a": [1.0]}), "no column 'b'"),
        (lambda: hs.Matern32().on("a", "b")({"a": [1.0], "b": [1.0, 2]}), "one length"),
        (lambda: hs.Matern32()(["a", "b"]), "real numbers"),
        (lambda: hs.Categorical(3)([0, 3]), "is 3 in row 1"),
        (lambda: hs.Categorical(3)([0.5]), "integers 0 to 2"),
        (lambda: 2 * hs.Matern32(), "set its alpha"),
        (lambda: hs.Periodic().spectral_density(1.0), "no spectral density"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.quick_cases("1.0", "0.2")
@pytest.mark.parametrize("nu", [0.2, 0.5, 1.0, 1.5, 2.0, 2.5, 7.3, 39.0, None, "rq"])
def test_closed_forms(nu, x64):
    others = {None: hs.SquaredExponential(), "rq": hs.RationalQuadratic(shape=0.7)}
    kernel, r = others.get(nu) or hs.Matern(nu=nu), np.geomspace(1e-9, 2000, 300)
    value, slope = Part(kernel).closed_form(r, np)
    theirs = jax.jit(lambda r: jax.jvp(kernel.correlation, (r,), (-r,)))(r)
    assert_allclose([value, slope()], theirs, atol=2e-9)
    assert Part(kernel).closed_form(np.zeros(1), np)[0] == 1
