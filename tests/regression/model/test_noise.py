"""Known noise, weights and Student's t."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process import kernels as sk

import hsgp_jax as hs

KERNEL, NEW = hs.Matern52(), np.linspace(0.2, 9.8, 15)


def data(n, sigma=0.2, seed=0):
    rng = np.random.default_rng(seed)
    x, se = rng.uniform(0, 10, n), np.exp(rng.normal(-1.5, 0.8, n))
    return x, np.sin(x) + np.hypot(sigma, se) * rng.normal(size=n), se


@pytest.mark.parametrize("n, sigma", [(60, 0.0), (60, 0.3), (900, 0.0)])
def test_known_noise_against_scikit_learn(n, sigma):
    x, y, se = data(n)
    fixed = {"alpha": 1.3, "rho": 2.0, "sigma": sigma, "intercept": 0.0}
    fit = hs.fit(KERNEL, x, y, se=se, priors=fixed)
    kernel = 1.3**2 * sk.Matern(2.0, nu=2.5)
    peer = GaussianProcessRegressor(kernel, alpha=se**2 + sigma**2, optimizer=None)
    mean, sd = peer.fit(x[:, None], y).predict(NEW[:, None], return_std=True)
    assert_allclose(fit.log_marginal_likelihood, peer.log_marginal_likelihood_value_, atol=1e-3)
    assert_allclose([fit.predict(NEW).mean, fit.predict(NEW).std], [mean, sd], atol=1e-4)
    whole = np.sqrt(sd**2 + sigma**2 + NEW**2)
    observed = fit.predict(NEW, "observation", se=NEW)
    assert_allclose(observed.interval(0.8), stats.norm(mean, whole).interval(0.8), atol=1e-3)
    assert_allclose(observed.draws(0, 4000).std(axis=0), whole, rtol=0.05)
    assert_allclose(
        fit.predict(kind="observation").std ** 2, fit.predict().std ** 2 + se**2 + sigma**2
    )


def test_sigma_is_fitted_beside_known_noise():
    x, y, se = data(150)
    fit = hs.fit(KERNEL, x, y, se=se, priors={"alpha": 1.0, "rho": 2.0, "intercept": 0.0})
    covariance = sk.Matern(2.0, nu=2.5)(x[:, None])

    def loss(u):
        density = stats.multivariate_normal(0 * y, covariance + np.diag(se**2 + np.exp(2 * u)))
        return np.exp(2 * u) / y.var(ddof=1) / 2 - u - density.logpdf(y)

    assert_allclose(fit.params["sigma"], np.exp(optimize.minimize_scalar(loss, (-3, -1)).x), 2e-3)


RNG = np.random.default_rng(1)
T, W = RNG.uniform(0, 10, 70), RNG.integers(0, 4, 70)
TABLE = pd.DataFrame({"t": T, "z": RNG.normal(size=70), "w": W, "se": RNG.uniform(0.1, 0.3, 70)})
RESPONSES = {
    "gaussian": np.sin(T) + 0.3 * RNG.normal(size=70),
    "student_t": np.sin(T) + 0.3 * RNG.standard_t(3, 70),
    "poisson": RNG.poisson(np.exp(2 + np.sin(T))),
    "negative_binomial": RNG.poisson(np.exp(2 + np.sin(T)) * RNG.gamma(3, 1 / 3, 70)),
    "binomial": RNG.binomial(12, 0.5 + 0.3 * np.sin(T)),
    "beta_binomial": RNG.binomial(12, RNG.beta(3 + np.sin(T), 3)),
}


# An outlier that counts three times over can draw the curve to itself.
TORN = pytest.mark.filterwarnings("ignore:.*either signal or outlier")


@TORN
@pytest.mark.parametrize(
    "likelihood, se", [*((name, None) for name in RESPONSES), ("gaussian", "se")]
)
def test_weights_are_repeated_rows(likelihood, se):
    table = TABLE.assign(y=RESPONSES[likelihood], t=(2 * T).round() / 2)
    options = {
        "likelihood": likelihood,
        "se": se,
        "trials": 12 if likelihood in ("binomial", "beta_binomial") else None,
    }
    weighted = hs.regress("y ~ gp(t) + z", table, weights="w", **options)
    repeated = hs.regress("y ~ gp(t) + z", table.loc[table.index.repeat(W)], **options)
    assert weighted.params == pytest.approx(repeated.params, rel=2e-3)
    assert_allclose(weighted.log_marginal_likelihood, repeated.log_marginal_likelihood, atol=2e-3)
    ours, theirs = weighted.predict(table), repeated.predict(table)
    assert_allclose([ours.mean, ours.std], [theirs.mean, theirs.std], atol=1e-3)
    totals = [fit.log_likelihood().sum(axis=2).mean() for fit in (weighted, repeated)]
    assert_allclose(*totals, atol=0.5)
    assert weighted.relevances() == pytest.approx(repeated.relevances(), abs=0.01)


@pytest.mark.quick_cases("120-1.0")
@pytest.mark.parametrize("n, unit", [(120, 1.0), (120, 1e9), (5000, 1e-6)])
def test_far_outliers_barely_move_the_curve(n, unit):
    x, y, _ = data(n, seed=2)
    y = unit * (np.sin(x) + 0.2 * np.random.default_rng(3).normal(size=n))
    spoiled = y + unit * 20 * np.resize([1, 1, -1, 1] + [0] * 116, n)
    clean = hs.fit(KERNEL, x[spoiled == y], y[spoiled == y]).predict(NEW)
    fit = hs.fit(KERNEL, x, spoiled, "student_t")
    assert fit.converged and fit.params["nu"] < 3
    assert np.max(np.abs(fit.predict(NEW).mean - clean.mean) / clean.std) < 1.2
    assert_allclose(fit.predict(NEW).std, clean.std, rtol=0.25)


@pytest.mark.slow
def test_student_t_is_that_of_nuts():
    x, y, se = data(80, seed=4)
    y = np.sin(x) + np.hypot(0.2, se / 2) * np.random.default_rng(5).standard_t(3, 80)
    options = {"se": se / 2, "priors": {"rho": 2.0}}
    fit = hs.fit(hs.SquaredExponential(), x, y, "student_t", **options)
    sampled = hs.fit(hs.SquaredExponential(), x, y, "student_t", hs.NUTS(2, 200, 600), **options)
    ours, theirs = fit.predict(NEW), sampled.predict(NEW)
    assert np.max(np.abs(ours.mean - theirs.mean) / theirs.std) < 0.25
    assert_allclose(ours.std, theirs.std, rtol=0.15)
    for name in ("sigma", "nu"):
        assert_allclose(np.median(fit.draws[name]), np.median(sampled.draws[name]), rtol=0.2)
    for own in (fit, sampled):
        observed = own.predict(NEW[:3], "observation", se=0.1)
        drawn = np.quantile(observed.draws(0, 20_000), [0.05, 0.95], axis=0)
        assert_allclose(observed.interval(), drawn, atol=0.05)


@TORN
def test_columns_are_read_again_and_saved(tmp_path):
    table = TABLE.assign(y=RESPONSES["student_t"])
    fit = hs.regress("y ~ gp(t)", table, "student_t", se="se", weights="w", priors={"rho": 1.5})
    fit.save(tmp_path / "fit")
    loaded = hs.load(tmp_path / "fit")
    assert_array_equal(
        loaded.predict(table, "observation").interval(),
        fit.predict(table[["t"]], "observation", se=table.se).interval(),
    )
    assert loaded.loo().elpd == fit.loo().elpd
    assert f"{np.sum(W == 0)} skipped for a missing value or a weight of 0" in loaded.summary()


@pytest.mark.parametrize(
    "options, message",
    [
        ({"se": np.r_[np.ones(69), -1]}, "se is -1 in row 69"),
        ({"se": np.r_[np.nan, np.ones(69)]}, "se is nan in row 0"),
        ({"se": np.ones(3)}, "se must have one value for each of the 70"),
        ({"se": 1.0, "likelihood": "poisson"}, "use weights"),
        ({"se": W, "priors": {"sigma": 0}}, "no noise at all"),
        ({"priors": {"sigma": 0}}, "may be 0 where se="),
        ({"weights": W - 1}, "weights is -1 in row"),
        ({"weights": np.where(W, 1, np.nan)}, "weights is nan in row"),
        ({"weights": W[1:]}, "weights must have one value for each"),
        ({"weights": 0 * W}, "All the weights are zero"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        hs.fit(KERNEL, T, RESPONSES["poisson"], **options)


def test_weights_that_explain_the_noise_away_are_named():
    weights, y = 1 + W[:40], RESPONSES["gaussian"][:40]
    with pytest.warns(UserWarning, match="Divide the weights by their mean"):
        hs.fit(KERNEL, T[:40], y, weights=weights)
    assert hs.fit(KERNEL, T[:40], y, weights=weights / weights.mean()).params["sigma"] > 0.2
