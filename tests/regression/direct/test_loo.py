"""Leave-one-out cross-validation, against the inverse covariance, refits and ArviZ."""

import numpy as np
import pytest
from conftest import peer
from numpy.testing import assert_allclose
from scipy import special, stats

import hsgp_jax as hs

KERNEL = hs.Matern52()
RNG = np.random.default_rng(0)
X = np.r_[RNG.uniform(0, 10, 39), 14.0]
Y = np.sin(X) + 0.3 * RNG.normal(size=40)
COUNTS = RNG.poisson(np.exp(2 + np.sin(X)))


@pytest.mark.slow_cases("3000-*")
@pytest.mark.parametrize(
    "n, sigma, kernel", [(40, 0.3, "matern52"), (3000, 0.3, "matern52"), (400, 1e-4, "ou")]
)
def test_fixed_hyperparameters_against_the_inverse(n, sigma, kernel, rng):
    x = np.r_[rng.uniform(0, 10, n - 1), 14.0]
    r = np.abs(x[:, None] - x) / 2
    if kernel == "ou":
        correlation = np.exp(-r)
    else:
        correlation = np.exp(-(5**0.5) * r) * (1 + 5**0.5 * r + 5 * r**2 / 3)
    covariance = correlation + sigma**2 * np.eye(n)
    y = np.linalg.cholesky(covariance) @ rng.normal(size=n)
    inverse = np.linalg.inv(covariance)
    sd = np.diag(inverse) ** -0.5

    fixed = {"alpha": 1.0, "rho": 2.0, "sigma": sigma, "intercept": 0.0}
    loo = hs.regress("y ~ gp(x)", {"x": x, "y": y}, kernel=kernel, priors=fixed).loo()
    assert_allclose(loo.pointwise, stats.norm(0, sd).logpdf(inverse @ y * sd**2), atol=0.01)
    assert_allclose([loo.elpd, loo.se], [loo.pointwise.sum(), n**0.5 * loo.pointwise.std()])


@pytest.mark.slow_cases("student_t-*")
@pytest.mark.parametrize(
    "likelihood, weights",
    [
        ("gaussian", None),
        ("gaussian", (1 + np.arange(40) % 3) / 3),
        ("poisson", None),
        ("student_t", None),
    ],
)
def test_against_refitting(likelihood, weights):
    y = {"poisson": COUNTS, "student_t": Y + 5 * (np.arange(40) == 3)}.get(likelihood, Y)
    rows = [0, 3, 7, 20, 39]
    # An outlier's density rests on the few components with a large ν, which vary with the key.
    keys = range(5 if likelihood == "student_t" else 1)
    fits = [hs.fit(KERNEL, X, y, likelihood, weights=weights, key=key) for key in keys]
    pointwise = np.median([fit.loo().pointwise for fit in fits], axis=0)

    refitted = []
    for row in rows:
        without_row = np.where(np.arange(40) == row, np.nan, y)
        fit = hs.fit(KERNEL, X, without_row, likelihood, weights=weights)
        f = fit.predict(X[row : row + 1]).draws(0, 2000)[:, 0]
        noise = [fit.draws[name][0] for name in ("sigma", "nu") if name in fit.draws]
        log_densities = getattr(hs.likelihoods, likelihood)(y[row], f, *noise)
        refitted.append(special.logsumexp(log_densities, b=1 / 2000))

    ours = pointwise[rows] / (1 if weights is None else weights[rows])
    # The one outlier is all the evidence for a low ν, which reweighting cannot wholly undo.
    shares = np.where(np.array(refitted) < -10, 0.2, 0.05)
    assert np.all(np.abs(ours - refitted) < 0.15 + shares * np.abs(refitted))


@pytest.mark.slow_cases("gaussian-*")
@pytest.mark.parametrize(
    "likelihood, method", [("negative_binomial", "map"), ("gaussian", hs.NUTS(2, 100, 500))]
)
@pytest.mark.filterwarnings("ignore:Estimated shape")
def test_against_arviz(likelihood, method):
    arviz = peer("arviz")
    y = (Y if likelihood == "gaussian" else COUNTS)[:-1]
    fit = hs.fit(KERNEL, X[:-1], y, likelihood, method, priors={"rho": 2.0})
    theirs = arviz.loo(fit.to_arviz())
    assert_allclose(fit.loo().elpd, getattr(theirs, "elpd_loo", None) or theirs.elpd, atol=1)
    assert_allclose(fit.loo().se, theirs.se, rtol=0.15)


def test_compare():
    table = {"x": X, "y": Y}
    fits = {name: hs.regress(f"y ~ {name}", table) for name in ("1", "gp(x)", "x")}
    result = hs.compare(fits)
    assert result["model"][0] == "gp(x)"
    assert result["difference"][0] == 0

    gap = fits[result["model"][1]].loo().pointwise - fits["gp(x)"].loo().pointwise
    assert_allclose(result["difference"][1], gap.sum())
    assert_allclose(result["difference_se"][1], gap.std() * 40**0.5)
    assert repr(result).splitlines()[1].startswith("gp(x)")

    for other in ({"x": X[1:], "y": Y[1:]}, {"x": X[::-1], "y": Y[::-1]}):
        with pytest.raises(ValueError, match="different rows"):
            hs.compare(fits | {"other": hs.regress("y ~ x", other)})
    with pytest.raises(TypeError, match="dict of fits"):
        hs.compare(list(fits.values()))


def test_a_notebook_shows_the_summary():
    fit = hs.fit(KERNEL, X, Y)
    shown = peer("IPython.core.formatters").DisplayFormatter().format(fit)[0]
    assert shown["text/plain"] == fit.summary()
    assert fit.summary() in shown["text/html"]
