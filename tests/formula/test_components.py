"""Centered components, their plots, and lgpr's proteins."""

import os
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hsgp_jax as hs
from hsgp_jax.formula import _centering


@pytest.fixture
def data(rng):
    x, z = rng.uniform(size=(2, 600))
    y = 2 * x + np.sin(3 * z) + 0.3 * rng.normal(size=600)
    return {"x": x, "z": z, "g": rng.integers(0, 3, 600).astype(str), "y": y, "w": 2 * x}


@pytest.mark.parametrize("terms", ["gp(x) + gp(z) + g", "0 + gp(x) + gp(z)"])
def test_centered_components_add_up_and_are_their_draws(terms, data):
    data["w"] = data["w"] / data["w"].mean()
    fit = hs.regress(f"y ~ {terms}", data, weights="w")
    parts = fit.components(center=True)
    assert_allclose(sum(part.mean for part in parts.values()), fit.predict().mean, atol=1e-8)
    for label, part in parts.items():
        draws = part.draws(0, 2000)
        assert_allclose(draws.std(axis=0), part.std, rtol=0.08)
        assert label == "intercept" or np.abs(draws @ data["w"]).max() < 1e-8
    plain = fit.components(center=False)
    assert np.median(parts["gp(x)"].std) < 0.05 < 0.2 < np.median(plain["gp(x)"].std)


def test_many_rows_are_centered_through_a_sample(data, monkeypatch):
    fit, new = hs.regress("y ~ gp(x) + gp(z)", data), {"x": [0.1, 0.9], "z": [0.5, 0.5]}
    whole = fit.components(new, center=True)["gp(x)"]
    mean, std = whole.mean, whole.std
    monkeypatch.setattr(_centering, "_SAMPLED_ROWS_PER_TERM", 300)
    sampled = fit.components(new, center=True)["gp(x)"]
    assert_allclose(sampled.mean, mean, atol=0.05 * std.min())
    assert_allclose([sampled.std, sampled.draws(0, 2000).std(axis=0)], [std, std], rtol=0.1)


def test_a_plot_shows_the_shape(data):
    fit = hs.regress("y ~ gp(x) + gp(z)", data)
    centered, plain = (np.ptp(fit.plot(center=c).axes[0].get_ylim()) for c in (True, False))
    assert centered < 2.6 and plain > 1.2 * centered


def test_a_periodic_term_shows_one_period(rng):
    t = rng.uniform(0, 600, 500)
    y = np.sin(np.pi * t) + 0.2 * rng.normal(size=500)
    fits = hs.regress("y ~ gp(t, period=2)", {"t": t, "y": y}), hs.fit(hs.Periodic(period=2), t, y)
    for fit in fits:
        assert 2 < np.ptp(fit.plot().axes[0].get_xlim()) < 2.5


@pytest.mark.slow
def test_a_warped_term_finds_its_short_mode(rng):
    """Visits near the event differ, which only a ρ far below the prior's can follow."""
    since = np.r_[np.linspace(-6, 6, 25), rng.uniform(-80, 80, 75)]
    y = 2 * np.sin(1.5 * since) * (np.abs(since - 1) < 5) + 0.3 * rng.normal(size=100)
    fit = hs.regress("y ~ gp_vm(t)", {"t": since, "y": y}, kernel="se", prior_set="lgpr")
    assert fit.params["gp_vm(t).rho"] < 0.3 and fit.relevances()["gp_vm(t)"] > 0.7


def test_a_warped_term_beside_one_that_may_be_zero_against_a_grid(rng):
    since, z = rng.uniform(-20, 20, (2, 40))
    y = np.tanh(since / 4) + 0.5 * rng.normal(size=40)
    known = {"gp_ns(t).alpha": 1.0, "gp_ns(t).steepness": 0.5, "gp(z).rho": 5.0, "sigma": 0.5}
    free = {"gp_ns(t).rho": dist.LogNormal(0.0, 1.0), "gp(z).alpha": dist.HalfNormal(1.0)}
    data, priors = {"t": since, "z": z, "y": y}, known | free | {"intercept": dist.Normal(0.0, 2.0)}
    fit = hs.regress("y ~ gp_ns(t) + gp(z)", data, kernel="se", priors=priors)

    def se(x, rho):
        return np.exp(-(((x[:, None] - x) / rho) ** 2) / 2)

    grid = np.reshape(np.meshgrid(np.linspace(-4, 3, 36), np.linspace(-7, 1.5, 35)), (2, -1))
    logs, means = -(grid[0] ** 2) / 2 - np.exp(2 * grid[1]) / 2 + grid[1], []
    for i, (rho, alpha) in enumerate(np.exp(grid).T):
        whole = se(np.tanh(since / 4), rho) + (small := alpha**2 * se(z, 5.0)) + 4 + np.eye(40) / 4
        duals = np.linalg.solve(whole, y)
        logs[i] -= (y @ duals + np.linalg.slogdet(whole)[1]) / 2
        means.append(small @ duals)
    shares, ours = np.exp(logs) / np.exp(logs).sum(), fit.components(center=False)["gp(z)"]
    for name, values in zip(free, np.exp(grid), strict=True):
        mean, sd = shares @ values, np.sqrt(np.cov(values, aweights=shares))
        assert abs(fit.draws[name].mean() - mean) < 0.25 * sd
    assert np.max(np.abs(ours.mean - shares @ means) / ours.std) < 0.1


def test_a_steepness_alone_against_a_grid(rng):
    since = rng.uniform(-20, 20, 40)
    y, known = np.tanh(since / 4) + 0.5 * rng.normal(size=40), {"alpha": 1, "rho": 2, "sigma": 0.5}
    priors, grid = known | {"steepness": dist.LogNormal(-1.0, 1.5)}, np.linspace(-7, 5, 200)
    fit = hs.regress("y ~ 0 + gp_ns(t)", {"t": since, "y": y}, kernel="se", priors=priors)
    logs = -((grid + 1) ** 2) / 4.5
    for i, x in enumerate(np.tanh(np.exp(grid)[:, None] * since / 2)):
        whole = np.exp(-((x[:, None] - x) ** 2) / 8) + np.eye(40) / 4
        logs[i] -= (y @ np.linalg.solve(whole, y) + np.linalg.slogdet(whole)[1]) / 2
    shares, draws = np.exp(logs) / np.exp(logs).sum(), np.log(fit.draws["gp_ns(t).steepness"])
    sd = np.sqrt(np.cov(grid, aweights=shares))
    assert abs(draws.mean() - shares @ grid) < 0.25 * sd and abs(draws.std() / sd - 1) < 0.15


@pytest.mark.slow
@pytest.mark.parametrize(
    "protein, published",
    [
        ("P15085", [0.435, 0.013, 0.040, 0.008, 0.050, 0.453]),
        ("Q86SR1", [0.482, 0.005, 0.194, 0.017, 0.024, 0.278]),
    ],
)
def test_lgprs_proteins(protein, published):
    path = Path(os.environ.get("HSGP_JAX_DATA", ""), "proteins.csv")
    if not path.is_file():
        pytest.skip("HSGP_JAX_DATA has no proteins.csv")
    terms = "zs(id)*gp(age) + gp(age) + gp_vm(diseaseAge) + zs(sex)*gp(age) + zs(group)"
    fit = hs.regress(f"{protein} ~ {terms}", pd.read_csv(path), kernel="se", prior_set="lgpr")
    assert_allclose(list(fit.relevances().values()), published, rtol=0.3)
