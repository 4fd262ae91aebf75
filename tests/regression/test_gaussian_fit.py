import jax
import numpy as np
import numpyro.distributions as dist
import optax
import pytest
from conftest import compilations
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process import kernels as sk

import hsgp_jax as hs

NEW = np.array([0.0, 0.13, 0.5, 0.97])


def data(seed=0, n=100, sigma=0.2):
    rng = np.random.default_rng(seed)
    x = np.r_[0, 1, rng.uniform(size=n - 2)]
    return x, 3 + np.sin(8 * x) + sigma * rng.normal(size=n)


X, Y = data()
KERNEL = hs.Matern52()
AMPLE = hs.HSGP(KERNEL, X, m=400, c=12)


@pytest.fixture(scope="module")
def fit():
    return hs.fit(KERNEL, X, Y)


@pytest.mark.parametrize("gp", [AMPLE, hs.ExactGP(KERNEL, X)], ids=["hsgp", "exact"])
def test_fixed_hyperparameters_match_scikit_learn(gp):
    fit = hs.fit(gp, X, Y, priors={"alpha": 1.3, "rho": 0.4, "sigma": 0.2, "intercept": 3.0})
    peer = GaussianProcessRegressor(1.3**2 * sk.Matern(0.4, nu=2.5), alpha=0.04, optimizer=None)
    mean, std = peer.fit(X[:, None], Y - 3).predict(NEW[:, None], return_std=True)
    prediction = fit.predict(NEW)
    assert_allclose(fit.log_marginal_likelihood, peer.log_marginal_likelihood_value_, atol=0.02)
    assert_allclose([prediction.mean, prediction.std], [mean + 3, std], atol=2e-3)
    assert_allclose(fit.predict(NEW, "observation").std, np.hypot(std, 0.2), atol=2e-3)
    assert_allclose(prediction.interval(0.8), stats.norm(mean + 3, std).interval(0.8), atol=4e-3)
    assert_allclose(jax.jit(lambda gp: gp(NEW))(fit.model), mean, atol=0.01)
    assert_allclose(prediction.draws(0, 4000).std(axis=0), std, rtol=0.05)


def test_fitted_hyperparameters_match_the_exact_gp(fit):
    exact = hs.fit(hs.ExactGP(KERNEL, X), X, Y)
    for approximate, tolerance in ((hs.fit(AMPLE, X, Y), 0.01), (fit, 0.05)):
        assert approximate.converged
        assert_allclose([*approximate.params.values()], [*exact.params.values()], rtol=tolerance)
        assert_allclose(
            approximate.log_marginal_likelihood, exact.log_marginal_likelihood, atol=2 * tolerance
        )
        ours, theirs = approximate.predict(NEW), exact.predict(NEW)
        assert_allclose([ours.mean, ours.std], [theirs.mean, theirs.std], atol=tolerance / 5)


def test_a_million_points_under_float32():
    x, y = data(n=10**6)
    fit = hs.fit(hs.HSGP(hs.SquaredExponential(), x + 1.7e9, m=64, c=4), x + 1.7e9, y + 1e6)
    assert not jax.config.jax_enable_x64 and fit.model.beta.dtype == np.float32
    assert fit.converged and abs(fit.params["sigma"] - 0.2) < 5e-4
    prediction = fit.predict(NEW + 1.7e9)
    assert np.all(np.abs(prediction.mean - 1e6 - 3 - np.sin(8 * NEW)) < 4 * prediction.std)
    assert prediction.std.max() < 3e-3


def test_a_point_does_not_depend_on_its_company(fit):
    alone, among = fit.predict([0.3]), fit.predict(np.r_[0.3, np.linspace(-0.05, 1.05, 300)])
    assert_allclose([alone.mean, alone.std], [among.mean[:1], among.std[:1]], atol=1e-8)
    assert_allclose(np.ravel(alone.interval()), np.array(among.interval())[:, 0], atol=1e-7)


def test_units_do_not_matter_and_nothing_recompiles(fit):
    fit.predict(NEW).std  # noqa: B018
    with compilations() as names:
        scaled = hs.fit(KERNEL, 1000 * X, 1000 * Y)
        std = scaled.predict(1000 * NEW).std
    assert not names
    assert_allclose([*scaled.params.values()], 1000 * np.array([*fit.params.values()]), rtol=1e-3)
    assert_allclose(std, 1000 * fit.predict(NEW).std, rtol=1e-3)


def test_two_data_sets_share_one_compilation():
    hs.fit(AMPLE, X, Y)
    x, y = data(1)
    gp = hs.HSGP(KERNEL, 5 * x, m=400, c=11)
    with compilations() as names:
        hs.fit(gp, 5 * x, y)
    assert not names


def test_clean_signals_and_no_noise():
    x, y = data(sigma=7e-4)
    assert 5e-4 < hs.fit(hs.SquaredExponential(), x, y).params["sigma"] < 1e-3
    x, y = data(sigma=0)
    assert_allclose(
        hs.fit(hs.SquaredExponential(), x, y).predict(NEW).mean, 3 + np.sin(8 * NEW), atol=1e-4
    )


def test_a_signal_finer_than_the_basis_is_found(rng):
    x = rng.uniform(size=3000)
    y = np.sin(600 * x) + 0.3 * rng.normal(size=3000)
    fit = hs.fit(hs.SquaredExponential(), x, y)
    assert fit.model.m > 256 and abs(fit.params["sigma"] - 0.3) < 0.02


def test_a_poor_basis_draws_a_warning_that_mends_it():
    with pytest.warns(UserWarning, match="too poor") as caught:
        hs.fit(hs.HSGP(KERNEL, X, m=8, c=1.1), X, Y)
    m, c = (
        part.split("=")[1]
        for part in str(caught[0].message).split("Refit with ")[1][:-1].split(",")
    )
    assert int(m) > 8 and float(c) > 1.1


def test_a_periodic_term_leaves_the_intercept(rng):
    x = rng.uniform(0, 6, 100)
    fit = hs.fit(
        hs.Periodic(period=1.0), x, 5 + np.sin(2 * np.pi * x) + 0.05 * rng.normal(size=100)
    )
    assert abs(fit.params["intercept"] - 5) < 0.05
    assert abs(fit.predict([100.25]).mean[0] - 6) < 0.05


def test_sums_products_and_their_names(rng):
    x = {"t": rng.uniform(0, 10, 300), "g": rng.integers(0, 8, 300)}
    f = np.sin(x["t"]) + rng.normal(size=8)[x["g"]] * np.cos(x["t"] / 2)
    kernel = hs.SquaredExponential().on("t") + hs.SquaredExponential().on("t") * hs.ZeroSum(8).on(
        "g"
    )
    y = f + 0.1 * rng.normal(size=300)
    fit = hs.fit(kernel, x, y, priors={"rho": 2.0, "se(t)_2.rho": dist.LogNormal(1, 0.5)})
    assert set(fit.params) == {
        "se(t)_1.alpha",
        "se(t)_1.rho",
        "se(t)_2.alpha",
        "se(t)_2.rho",
        "sigma",
        "intercept",
    }
    assert fit.params["se(t)_1.rho"] == 2 and np.abs(fit.predict().mean - f).mean() < 0.05
    assert_allclose(fit.model(x) + fit.params["intercept"], f, atol=0.3)
    assert fit.plot().axes[0].get_xlabel() == "fitted mean"


def test_two_dimensions(rng):
    x = rng.uniform(size=(400, 2))
    f = np.sin(9 * x[:, 0]) * x[:, 1]
    fit = hs.fit(hs.SquaredExponential(1, (1, 1)), x, f + 0.1 * rng.normal(size=400))
    assert (
        fit.params["rho"][1] > 2 * fit.params["rho"][0]
        and np.abs(fit.predict(x).mean - f).mean() < 0.03
    )


def test_forecasts_need_a_range(fit):
    with pytest.raises(ValueError, match="ranges="):
        fit.predict([30.0])
    given = hs.fit(hs.HSGP(KERNEL, X, m=80, c=3.0), X, Y)
    with pytest.warns(UserWarning, match="near the boundary"):
        given.predict([given.model.domain[1] - 0.01])
    wide = hs.fit(KERNEL, X, Y, ranges=(0, 4))
    assert wide.predict([4.0]).std[0] > wide.params["alpha"]


def test_missing_rows_offsets_and_other_optimizers(fit):
    x, y, offset = np.r_[X, 0.5, 0.6], np.r_[Y, np.nan, np.nan], np.arange(102.0)
    other = hs.fit(KERNEL, x, y + offset, offset=offset, optimizer=optax.adam(0.05))
    assert (
        other.converged
        and (other.n_observed, other.n_missing) == (100, 2)
        and "2 skipped" in other.summary()
    )
    assert_allclose(other.predict(NEW, offset=1).mean, 1 + fit.predict(NEW).mean, atol=2e-3)


def test_lgpr_priors_are_the_stated_ones():
    fit = hs.fit(hs.ExactGP(KERNEL, X), X, Y, prior_set="lgpr")
    sx, sy = X.std(ddof=1), Y.std(ddof=1)

    def log_posterior(logs):
        alpha, rho, sigma = np.exp(logs)
        covariance = alpha**2 * sk.Matern(rho, nu=2.5)(X[:, None]) + sigma**2 * np.eye(100)
        prior = stats.t(20).logpdf(alpha / sy) + logs[0] + stats.norm.logpdf(np.log(rho / sx))
        prior += stats.invgamma(2).logpdf((sigma / sy) ** 2) + 2 * logs[2]
        return prior + stats.multivariate_normal(np.full(100, Y.mean()), covariance).logpdf(Y)

    mode = np.log([fit.params[name] for name in ("alpha", "rho", "sigma")])
    slopes = [(log_posterior(mode + h) - log_posterior(mode - h)) / 2e-4 for h in 1e-4 * np.eye(3)]
    assert_allclose(slopes, 0, atol=0.02)
    assert_allclose(fit.params["intercept"], Y.mean())


def test_a_huge_basis_is_refused():
    x, y = data(n=2000)
    with pytest.raises(MemoryError, match="100,001 weights.*give none.*memory_limit"):
        hs.fit(hs.HSGP(KERNEL, x, m=10**5, c=3), x, y)


def test_chunks_are_read_once():
    chunks = ((X[rows], Y[rows]) for rows in np.split(np.arange(100), [1, 1, 40]))
    streamed, whole = hs.fit(AMPLE, chunks), hs.fit(AMPLE, X, Y)
    assert_allclose([*streamed.params.values()], [*whole.params.values()], rtol=1e-3)
    assert_allclose(streamed.predict(NEW).std, whole.predict(NEW).std, rtol=1e-3)
    assert len(streamed.plot().axes[0].lines) == 1
    with pytest.raises(ValueError, match="In chunk 1: x = 50 lies outside"):
        hs.fit(AMPLE, [(X, Y), ([50.0], [1.0])])


@pytest.mark.slow
def test_the_pure_core_under_vmap(x64):
    gp, ys = hs.HSGP(hs.Matern52(1, 0.3), X, m=48, c=6), np.stack([Y, 10 * Y, Y[::-1]])
    fits = jax.jit(jax.vmap(lambda x, y: hs.fit_map(gp, x, y, hs.likelihoods.Gaussian())))(
        np.stack([X, X, X[::-1]]), ys
    )
    whole = hs.fit(gp, X, Y)
    assert fits.converged.all()
    assert_allclose(fits.likelihood.sigma, whole.params["sigma"] * np.array([1, 10, 1]), rtol=2e-3)
    assert_allclose(fits.gp.kernel.rho, whole.params["rho"], rtol=4e-3)


def test_marginal_likelihood_and_its_derivatives(x64):
    likelihood = hs.MarginalLikelihood(AMPLE, X, Y)

    def ours(p, likelihood):
        return likelihood(hs.Matern52(*p[:2]), p[2])

    def dense(p):
        covariance = p[0] ** 2 * sk.Matern(p[1], nu=2.5)(X[:, None]) + p[2] ** 2 * np.eye(100)
        return stats.multivariate_normal(cov=covariance).logpdf(Y)

    p = np.array([2.0, 0.6, 0.25])
    assert_allclose(jax.jit(ours)(p, likelihood), dense(p), atol=0.01)
    steps = 1e-4 * np.eye(3)
    bends = [
        [dense(p + a + b) - dense(p + a - b) - dense(p - a + b) + dense(p - a - b) for a in steps]
        for b in steps
    ]
    hessian = jax.jit(jax.hessian(ours))(p, likelihood)
    assert_allclose(hessian, np.array(bends) / 4e-8, rtol=0.02, atol=0.05)


def test_prior_draws_summary_and_plot(fit):
    fixed = hs.fit(AMPLE, X, Y, priors={"alpha": 1.3, "rho": 0.4, "sigma": 0.2, "intercept": 3.0})
    draws = fixed.prior_predictive(NEW, n=4000)
    assert_allclose([draws.mean(), draws.std()], [3, np.hypot(1.3, 0.2)], atol=0.05)
    assert fit.prior_predictive(n=7).shape == (7, 100)
    assert f"{fit.params['sigma']:.4g}" in fit.summary()
    assert_allclose(fit.plot().axes[0].lines[1].get_ydata()[0], fit.predict([0.0]).mean[0])


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"y": Y[:5]}, "each of the 100 rows"),
        ({"y": np.ones(100)}, "response is constant"),
        ({"y": np.full(100, np.nan)}, "No row has a response"),
        ({"y": np.r_[Y[:-1], np.inf]}, "inf in row 99"),
        ({"x": [0.5], "y": [1.0]}, "x is constant"),
        ({"y": None}, "y is missing"),
        ({"likelihood": "normal"}, "Unknown likelihood"),
        ({"method": "mcmc"}, "Unknown method"),
        ({"prior_set": "stan"}, "Unknown prior_set"),
        ({"priors": {"length": 1}}, "unknown name 'length'.*alpha, rho, intercept, sigma"),
        ({"priors": {"rho": dist.Normal()}}, "reaches outside"),
        ({"priors": {"rho": -1}}, "cannot be fixed at -1"),
        ({"priors": {"rho": stats.norm()}}, "NumPyro distribution"),
        ({"trials": 5}, "binomial likelihoods"),
        ({"ranges": (3, 1)}, r"finite \(low, high\)"),
        ({"likelihood": "poisson"}, "in row 0; a count must be a whole number"),
        ({"likelihood": "poisson", "y": np.r_[np.ones(99), -1]}, "-1 in row 99"),
        (
            {"likelihood": "binomial", "y": np.arange(100), "trials": 50},
            "51 in row 51; it cannot exceed",
        ),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        hs.fit(KERNEL, **{"x": X, "y": Y} | changes)
