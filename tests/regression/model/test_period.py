import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose

import hsgp_jax as hs

WIDE = {"period": dist.LogUniform(0.5, 30.0)}


def cycle(x, period):
    return np.exp(1.5 * np.sin(2 * np.pi * x / period)) / 2 + np.cos(4 * np.pi * x / period) / 2


@pytest.mark.quick_cases("1-80")
@pytest.mark.parametrize("seed, n", [(0, 80), (1, 80), (2, 150), (3, 3000)])
def test_uneven_cycles(seed, n, tmp_path):
    rng = np.random.default_rng(seed)
    period, x = (
        np.exp(rng.uniform(0, 3)),
        59_000 + rng.uniform(0, 60, n) + 200 * rng.integers(0, 3, n),
    )
    fit = hs.fit(hs.Periodic(), x, cycle(x, period) + 0.3 * rng.normal(size=n), priors=WIDE)
    assert fit.converged
    assert abs(fit.params["period"] - period) < 4 * fit.draws["period"].std() < 0.01 * period
    new = 59_500 + np.arange(20.0)
    prediction = fit.predict(new)
    assert np.mean(np.abs(prediction.mean - cycle(new, period)) < 2.5 * prediction.std) > 0.8
    assert_allclose(fit.model.kernel.period, fit.params["period"])
    assert_allclose(fit.model(new) + fit.params["intercept"], prediction.mean, atol=0.1)
    fit.save(tmp_path / "fit")
    assert_allclose(hs.load(tmp_path / "fit").predict(new).std, prediction.std)


def test_counts_with_a_trend_in_a_formula(rng):
    t = rng.uniform(0, 200, 250)
    y = rng.poisson(np.exp(2 + np.sin(t / 25) + 0.5 * np.sin(2 * np.pi * t / 6.3)))
    fit = hs.regress("y ~ gp(t) + gp(t, period=10)", {"t": t, "y": y}, "poisson", priors=WIDE)
    assert_allclose(fit.params["gp(t,period=10).period"], 6.3, rtol=0.005)


def test_an_alias_is_named_and_a_narrower_prior_settles_it(rng):
    x = np.sort(rng.choice(150, 70, replace=False)).astype(float)
    y = np.sin(2 * np.pi * 0.3 * x) + 0.3 * rng.normal(size=70)
    with pytest.warns(UserWarning, match="fits about as well"):
        hs.fit(hs.Periodic(), x, y, priors={"period": dist.LogUniform(1.2, 5.0)})
    fit = hs.fit(hs.Periodic(), x, y, priors={"period": dist.LogUniform(2.8, 4.0)})
    assert_allclose(fit.params["period"], 1 / 0.3, rtol=0.005)


def test_a_number_fixes_it_and_other_kernels_have_none(rng):
    x = rng.uniform(0, 20, 50)
    y = cycle(x, 3.0) + 0.1 * rng.normal(size=50)
    fixed, plain = (
        hs.fit(hs.Periodic(), x, y, priors={"period": 3}),
        hs.fit(hs.Periodic(period=3), x, y),
    )
    assert fixed.log_marginal_likelihood == pytest.approx(plain.log_marginal_likelihood, abs=1e-3)
    # With α and ρ held, no Monte Carlo error enters the means.
    held = {"alpha": 1.0, "rho": 1.0}
    fixed = hs.fit(hs.Periodic(), x, y, priors=held | {"period": 3})
    plain = hs.fit(hs.Periodic(period=3), x, y, priors=held)
    assert_allclose(fixed.predict().mean, plain.predict().mean, atol=1e-4)
    with pytest.raises(ValueError, match="unknown name 'period'"):
        hs.fit(hs.Matern32(), x, y, priors=WIDE)
    with pytest.raises(ValueError, match="further from zero"):
        hs.fit(hs.Periodic(), x, y, priors={"period": dist.LogUniform(1e-9, 1.0)})
