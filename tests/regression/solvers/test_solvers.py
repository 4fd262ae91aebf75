"""Each solver against dense algebra, and each objective's gradient against differences."""

import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import solve_triangular

import hsgp_jax as hs
from hsgp_jax.inference._compile import in_float64
from hsgp_jax.regression import _checks
from hsgp_jax.regression.integration import _survey


def table(n, subjects=20, distinct=None, seed=0):
    rng = np.random.default_rng(seed)
    t = rng.uniform(0, 10, n) if distinct is None else rng.integers(0, distinct, n) * 10 / distinct
    who, z = rng.integers(0, subjects, n), rng.integers(0, 30, n) / 30
    f = np.sin(t) + z**2 + 0.5 * rng.normal(size=subjects)[who] * np.cos(t / 2)
    data = {"t": t, "z": z, "id": who, "arm": who % 3, "dose": rng.normal(size=n)}
    p = 1 / (1 + np.exp(1 - f))
    return data | {
        "gaussian": f + 0.3 * rng.normal(size=n),
        "poisson": rng.poisson(np.exp(f)),
        "negative_binomial": rng.poisson(np.exp(1 + f) * rng.gamma(4, 1 / 4, n)),
        "binomial": rng.binomial(1, p),
        "beta_binomial": rng.binomial(12, rng.beta(5 * p, 5 * (1 - p))),
        "student_t": f + 0.3 * rng.standard_t(3, n),
    }


def matern32(a, b, rho):
    r = np.sqrt(3) * np.abs(a[:, None] - b) / rho
    return (1 + r) * np.exp(-r)


def covariance(terms, a, b):
    """Written out by hand, for α = 0.7 and ρ = 2."""
    time, same = matern32(a["t"], b["t"], 2), a["id"][:, None] == b["id"]
    parts = {
        "gp(t)": time,
        "gp(z)": matern32(a["z"], b["z"], 2),
        "gp(t,by=id)": time * same,
        "zs(id)*gp(t)": time * np.where(same, 1, -1 / 19),
        "zs(arm)*gp(t)": time * np.where(a["arm"][:, None] == b["arm"], 1, -1 / 2),
        "(1|id)": 1.0 * same,
        "dose*gp(t)": time * np.outer(a["dose"], b["dose"]),
    }
    return 0.49 * sum(parts[term] for term in terms) + 9 + 4 * np.outer(a["dose"], b["dose"])


@pytest.mark.quick_cases("terms0-*", "terms1-*", "terms3-*")
@pytest.mark.parametrize(
    "terms, n, distinct, solver",
    [
        (["gp(t)", "zs(id)*gp(t)"], 60, None, "RowSolver"),
        (["gp(t)", "gp(z)"], 2500, 400, "GramSolver"),
        (["gp(t)", "gp(z)", "dose*gp(t)", "zs(arm)*gp(t)"], 3000, None, "GramSolver"),
        (["gp(t)", "gp(t,by=id)", "(1|id)"], 1500, None, "BlockedSolver"),
        (["zs(id)*gp(t)", "gp(t,by=id)"], 300, None, "BlockedSolver"),
        (["zs(id)*gp(t)", "gp(t)", "(1|id)", "zs(arm)*gp(t)"], 3000, None, "BlockedSolver"),
    ],
)
def test_against_the_dense_gp(terms, n, distinct, solver, monkeypatch):
    searches = recorded(monkeypatch)
    data, new = table(n, distinct=distinct), table(50, seed=1)
    if "zs(id)*gp(t)" not in terms:
        new["id"][:5] = 99
    priors = {"alpha": 0.7, "rho": 2.0, "sigma": 0.3}
    priors |= {"intercept": dist.Normal(1.0, 3.0), "dose": dist.Normal(0.0, 2.0)}
    total = covariance(terms, data, data) + 0.09 * np.eye(n)
    lower = np.linalg.cholesky(total)
    white = np.random.default_rng(3).normal(size=n)
    data["gaussian"] = 1 + lower @ white
    fit = hs.regress("gaussian ~ dose + " + " + ".join(terms), data, priors=priors)
    assert type(searches[0].solver).__name__ == solver

    seen = solve_triangular(lower, covariance(terms, data, new), lower=True)
    mean, posterior = 1 + white @ seen, covariance(terms, new, new) - seen.T @ seen
    sd, prediction = np.sqrt(np.diag(posterior)), fit.predict(new)
    evidence = stats.norm.logpdf(white).sum() - np.log(np.diag(lower)).sum()
    slack = 1e-6 if solver == "RowSolver" else 1.0
    assert abs(fit.log_marginal_likelihood - evidence) < 1.5 * slack
    assert np.max(np.abs(prediction.mean - mean) / sd) < 0.25 * slack
    assert_allclose(prediction.std, sd, rtol=0.1 * slack)
    drawn = np.cov(prediction.draws(0, 6000).T)
    assert_allclose(np.sqrt(np.diag(drawn)), prediction.std, rtol=0.04)
    assert np.max(np.abs(drawn - posterior) / np.outer(sd, sd)) < 0.07 + 0.1 * slack

    # Many rows at once go by cells and by tables of pairs.
    many = {name: np.r_[new[name], column] for name, column in table(30_000, seed=2).items()}
    among = fit.predict(many)
    assert np.max(np.abs(among.mean[:50] - prediction.mean) / sd) < 0.01
    assert_allclose(among.std[:50], prediction.std, rtol=0.002)


def recorded(monkeypatch):
    """What the search found, for each fit that is made from here on."""
    found = []
    faults = _checks.warnings_of

    def record(search, optimum, *rest):
        found.append(optimum)
        return faults(search, optimum, *rest)

    monkeypatch.setattr(_checks, "warnings_of", record)
    return found


@pytest.mark.slow_cases("gaussian-gp(t, z)*", "gaussian-het*", "student_t-*")
@pytest.mark.parametrize(
    "likelihood, formula, n",
    [
        ("gaussian", "gp(t, z) + gp(t, period=6) + gp_vm(t) + rw(arm)", 60),
        ("gaussian", "gp(t, m=40, c=3) + zs(id)*gp(t) + gp(z, kernel=rq)", 500),
        ("gaussian", "het(arm)*unc(arm, lower=-1, upper=1)*gp(t, kernel=se) + gp(z, d=1)", 300),
        ("student_t", "gp(t) + (1|id)", 300),
        ("poisson", "gp(t, kernel=matern12) + gp(z, kernel=matern52)", 50),
        ("negative_binomial", "gp(t) + zs(id)*gp(t, kernel=matern32)", 400),
        ("binomial", "gp(t) + gp(z) + (1|arm)", 9000),
        ("beta_binomial", "gp(t) + (1|id)", 300),
    ],
)
@pytest.mark.filterwarnings("ignore:The posterior of .*shift is far")
def test_gradients(likelihood, formula, n, monkeypatch):
    searches = recorded(monkeypatch)
    trials = 12 if likelihood == "beta_binomial" else None
    priors = {"dose": dist.Laplace(0.0, 1.0)}
    monkeypatch.setattr(_survey, "_LOOSE", np.inf)
    fit = hs.regress(
        f"{likelihood} ~ dose + {formula}",
        table(n),
        likelihood,
        "map",
        priors=priors,
        trials=trials,
    )
    assert fit.converged
    objective, u = searches[0].objective, searches[0].point.u + 0.2
    with in_float64():
        center = objective(u)
        steps = 1e-3 * np.eye(len(u))
        slopes = [
            (objective(u + h, center).value - objective(u - h, center).value) / 2e-3 for h in steps
        ]
    assert_allclose(center.gradient, slopes, rtol=2e-3, atol=5e-3)
