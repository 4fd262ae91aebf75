"""A chain's recurrences against the dense Matérn covariance."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from hsgp_jax.regression.subspace._markov import KalmanFilter, MaternChain, StateProbes
from references.kernels import CORRELATIONS


def dense(order, a, b):
    correlation = CORRELATIONS[f"matern{2 * order - 1}2"][0]
    return 2.5 * correlation(np.abs(a.imag[:, None] - b.imag) / 0.7) * (a.real[:, None] == b.real)


def sites(rng, n, widest):
    """Two levels, with gaps from 1e-6 to 10 to the power `widest`."""
    return np.sort(rng.integers(2, size=n) + 1j * np.cumsum(10 ** rng.uniform(-6, widest, n)))


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("n", [1, 2, 16, 37, 300])
@pytest.mark.parametrize("widest", [-2, 0.7])
def test_products_and_factors(rng, order, n, widest):
    at, new, y = sites(rng, n, widest), sites(rng, 9, widest), rng.normal(size=(n, 3))
    chain, exact = MaternChain(at, order, 2.5, 0.7), dense(order, at, at)
    assert_allclose(chain @ y, exact @ y, atol=1e-11)
    root = 10 ** rng.uniform(-2, 3, n) * (rng.random(n) < 0.9)
    seen, lower = (
        KalmanFilter.of(chain, root**2),
        np.linalg.cholesky(np.eye(n) + root[:, None] * exact * root),
    )
    assert_allclose(seen.sds, np.diag(lower), rtol=1e-7)
    assert_allclose(seen.whiten(y), np.linalg.solve(lower, y), atol=1e-6)
    assert_allclose(seen.whiten(y, True), np.linalg.solve(lower.T, y), atol=1e-6)
    probes = StateProbes(
        chain, new := np.append(new, at[0]), np.outer(np.eye(order)[0], np.ones(10))
    )
    assert_allclose(probes @ y, dense(order, new, at) @ y, atol=1e-11)
    explained = np.sum(np.linalg.solve(lower, root[:, None] * dense(order, at, new)) ** 2, axis=0)
    assert_allclose(probes.variances(seen), 2.5 - explained, rtol=1e-5, atol=1e-12)
