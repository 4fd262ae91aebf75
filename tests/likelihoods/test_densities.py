import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from hsgp_jax import likelihoods as ll

Y, ETA, N = np.array([0, 0, 1, 3, 17, 20.0]), np.array([-3, 2, 0.3, 1, 2.5, -1]), 20
MEAN, P = np.exp(ETA), special.expit(ETA)
CASES = {
    "gaussian": ((0.7,), stats.norm(ETA, 0.7).logpdf(Y)),
    "student_t": ((0.7, 3.5), stats.t(3.5, ETA, 0.7).logpdf(Y)),
    "poisson": ((), stats.poisson(MEAN).logpmf(Y)),
    "negative_binomial": ((0.4,), stats.nbinom(0.4, 0.4 / (0.4 + MEAN)).logpmf(Y)),
    "binomial": ((N,), stats.binom(N, P).logpmf(Y)),
    "beta_binomial": ((N, 0.2), stats.betabinom(N, 4 * P, 4 * (1 - P)).logpmf(Y)),
}


@pytest.mark.parametrize("name", CASES)
def test_against_scipy(name, precision):
    args, expected = CASES[name]
    tolerance = 2e-5 if precision == "float32" else 1e-11
    assert_allclose(jax.jit(getattr(ll, name))(Y, ETA, *args), expected, tolerance, tolerance)


@pytest.mark.parametrize("name", ["student_t", "negative_binomial", "beta_binomial"])
def test_gradient_in_the_dispersion(name, x64):
    *rest, value = CASES[name][0]
    both = jax.jit(jax.value_and_grad(lambda p: getattr(ll, name)(Y, ETA, *rest, p).sum()))
    assert_allclose(both(value)[1], (both(value + 1e-6)[0] - both(value - 1e-6)[0]) / 2e-6, 1e-6)


def test_ten_million_counts_in_float32():
    y = np.array([9_995_000, 1e7, 10_004_000])
    eta, logit = np.float32(np.log(1e7)), np.float32(0.5)
    mean, n, p = np.exp(np.float64(eta)), 16_065_000, special.expit(0.5)
    # One unit in the last place of eta moves these by 0.01.
    assert_allclose(ll.poisson(y, eta), stats.poisson(mean).logpmf(y), atol=0.01)
    assert_allclose(ll.binomial(y, logit, n), stats.binom(n, p).logpmf(y), atol=0.01)
    expected = stats.nbinom(50, 50 / (50 + mean)).logpmf(y)
    assert_allclose(ll.negative_binomial(y, eta, 50), expected, atol=1e-4)
    expected = stats.betabinom(n, 99 * p, 99 * (1 - p)).logpmf(y)
    assert_allclose(ll.beta_binomial(y, logit, n, 0.01), expected, atol=1e-3)


@pytest.mark.parametrize("size", [1e8, 1e15, np.inf])
def test_limits_in_float32(size):
    assert_allclose(jax.jit(ll.negative_binomial)(Y, ETA, size), CASES["poisson"][1], 1e-5, 1e-4)
    assert_allclose(
        jax.jit(ll.beta_binomial)(Y, ETA, N, 1 / size), CASES["binomial"][1], 1e-5, 1e-4
    )


def test_third_derivative_of_the_beta_binomial(x64):
    second = jax.jit(
        jax.value_and_grad(jax.grad(jax.grad(lambda eta: ll.beta_binomial(3, eta, N, 0.2))))
    )
    logs = [
        stats.betabinom(N, 4 * p, 4 * (1 - p)).logpmf(3) for p in special.expit([0.499, 0.5, 0.501])
    ]
    assert_allclose(second(0.5)[0], np.diff(logs, 2)[0] / 1e-6, 1e-5)
    assert_allclose(second(0.5)[1], (second(0.50001)[0] - second(0.49999)[0]) / 2e-5, 1e-6)


def test_derivatives_where_both_sides_of_a_deviance_tie(x64):
    def assert_slope(function, at):
        expected = (function(at + 1e-5) - function(at - 1e-5)) / 2e-5
        assert_allclose(jax.grad(function)(at), expected, rtol=1e-6)

    for y, phi in ((10.0, 10.0), (0.0, 1.0)):
        assert_slope(lambda phi, y=y: ll.negative_binomial(y, 1.0, phi), phi)
    assert_slope(lambda eta: ll.beta_binomial(0.0, eta, 12.0, 0.2), 0.0)


@pytest.mark.parametrize("nu, weight", [(3.0, 1.0), (2.2, 0.4), (20.0, 3.0)])
def test_students_t_times_a_normal(nu, weight):
    # Narrow and wide normals; the last two products have two modes.
    mean, variance = np.array([[0.0, 1.0, 0.5, 6.0, 30.0], [0.01, 1.0, 400.0, 4.0, 80.0]])
    eta = np.linspace(-150, 150, 300_001)[:, None]
    product = stats.norm.pdf(eta, mean, variance**0.5) * stats.t.pdf(eta, nu, scale=0.5) ** weight
    shares = product / product.sum(axis=0)
    first = np.sum(shares * eta, axis=0)
    ours = ll.StudentT._tilted(np.zeros(5), mean, variance, weight, 0.5, nu)
    assert_allclose(ours[0], np.log(product.sum(axis=0) * 1e-3), atol=1e-3)
    assert_allclose(ours[1], first, atol=1e-3, rtol=1e-3)
    assert_allclose(ours[2], np.sum(shares * (eta - first) ** 2, axis=0), rtol=0.01)
