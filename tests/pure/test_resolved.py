"""`Posterior.resolved`, for a basis that the caller chose."""

import re
import warnings

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import hsgp_jax as hs
from hsgp_jax.likelihoods import Gaussian, Poisson
from references.exact_fit import fit_exactly

X = np.random.default_rng(0).uniform(0, 10, 400)
NOISE = np.random.default_rng(1).normal(size=400)


def advised(call):
    with pytest.warns(UserWarning, match="more detail than this basis") as caught:
        posterior = call()
    assert posterior.converged and not posterior.resolved
    return int(re.search(r"Use m=(\d+)", str(caught[0].message))[1])


@pytest.mark.quick_cases("Matern52")
@pytest.mark.parametrize("kind", [hs.SquaredExponential, hs.Matern52, hs.Matern32])
def test_it_tells_whether_the_answer_is_the_exact_gps(kind, rng):
    kernel = kind(1.0, 1.5)
    prior = np.asarray(kernel(X), np.float64)
    y = rng.multivariate_normal(np.zeros(400), prior + 0.09 * np.eye(400))
    gain = np.linalg.solve(prior + 0.09 * np.eye(400), prior)
    std = np.sqrt(1 - np.sum(gain * prior, axis=0))
    verdicts = []
    for m in (10, 28, 120):
        with warnings.catch_warnings(action="ignore"):
            posterior = hs.condition(hs.HSGP(kernel, X, m=m, c=2.0), X, y, Gaussian(0.3))
        mean_error = np.max(np.abs(posterior.mean(X) - y @ gain) / std)
        std_error = np.max(np.abs(posterior.std(X) / std - 1))
        assert posterior.resolved == (mean_error < 0.25 and std_error < 0.1)
        verdicts.append(bool(posterior.resolved))
    assert verdicts[-1] and not verdicts[0]


@pytest.mark.slow
def test_a_signal_that_the_fit_took_for_noise():
    """The flat curve has a long ρ, at which the basis is as good as exact."""
    y = np.sin(20 * X) + 0.2 * NOISE

    def fit(m):
        return hs.fit_map(hs.HSGP(hs.Matern52(), X, m=m), X, y, Gaussian())

    mended = fit(advised(lambda: fit(32)))
    assert mended.resolved
    assert abs(mended.likelihood.sigma / fit_exactly(X, y, False, X).sigma - 1) < 0.02


@pytest.mark.slow
def test_under_jit_and_vmap_it_is_a_flag_for_each_member():
    gp = hs.HSGP(hs.Matern52(), X, m=48)
    rates = np.exp(1 + np.sin(np.outer([1, 20], X)))
    counts = np.random.default_rng(0).poisson(rates).astype(float)
    fits = jax.jit(jax.vmap(lambda y: hs.fit_map(gp, X, y, Poisson())))(counts)
    assert fits.resolved.tolist() == [True, False] and fits.converged.all()


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["even", "clustered", "tied", "uneven noise"])
def test_noise_is_seldom_taken_for_a_signal(layout):
    rng = np.random.default_rng(2)
    inputs = {"clustered": np.r_[10, X[1:] / 10], "tied": X.round()}
    x = inputs.get(layout, X)
    sds = np.where(x > 9, 3.0, 0.3) if layout == "uneven noise" else 1.0
    ys = np.sin(x / 2) + sds * rng.normal(size=(100, 400))
    gp = hs.HSGP(hs.Matern52(), x, m=128, c=2.0)
    # A ρ that the noise had made short would rightly be unresolved.
    priors = {"rho": dist.LogNormal(1.0, 0.3)}
    resolved = jax.jit(
        jax.vmap(lambda y: hs.fit_map(gp, x, y, Gaussian(), priors=priors).resolved)
    )(ys)
    assert resolved.mean() >= 0.97
