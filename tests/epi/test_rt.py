import warnings

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from conftest import compilations, in_polars, peer
from numpy.testing import assert_allclose, assert_array_equal
from outbreaks import DAY, SMOOTH, TWO, G, epidemic, estimate, table
from scipy import integrate, optimize, stats

import hsgp_jax as hs
from hsgp_jax import epi
from hsgp_jax.epi._renewal import growth_rate


@pytest.mark.parametrize(
    "ours, theirs",
    [
        (dist.Gamma(0.4, 0.2), stats.gamma(0.4, scale=5)),
        (dist.LogNormal(1, 0.1), stats.lognorm(0.1, scale=np.e)),
        (dist.Weibull(3.0, 2.0), stats.weibull_min(2, scale=3)),
    ],
)
def test_discretize_against_scipy(ours, theirs):
    g = np.array([0] + [integrate.quad(theirs.cdf, k, k + 1)[0] for k in range(9)])
    assert_allclose(epi.discretize(ours, 8), np.diff(g) / g[-1], atol=1e-7)


def test_the_parts(x64):
    assert_allclose(G[1:3] / G[1:].sum(), [0.21139, 0.19646], atol=1e-5)
    assert_allclose(
        jax.jit(lambda rate: epi.discretize(dist.Gamma(1.397316, rate), 14))(0.384377), G
    )
    assert_allclose(epi.log_r_path(1.0, [1, 2, 3], observed=2), [0.5, 1.5, 3.5, 6.5])
    assert_allclose(epi.renewal([2, 1, 3], [0, 0.75, 0.25], [4, 8]), [14, 12.5, 38.625])
    assert_allclose(epi.convolve(SMOOTH, G), np.convolve(SMOOTH, G)[:60])
    g = np.r_[0, G[1:] / G[1:].sum()]
    for r in (0.05, 1.0, 20.0):
        expected = optimize.brentq(
            lambda rate, r=r: r * g @ np.exp(-rate * np.arange(15)) - 1, -3, 3
        )
        assert_allclose(growth_rate(np.log(r), g), expected, atol=1e-9)


@pytest.mark.slow_cases("nuts-*")
@pytest.mark.parametrize("method, seed", [("map", 0), ("nuts", 0), ("nuts", 1)])
def test_epinow2_vignette(method, seed, data_dir):
    """EpiNow2 publishes R 0.89 (0.70, 1.1) and 2226 infections for day 60."""
    method = hs.NUTS(4, 250, 500, progress=False) if method == "nuts" else method
    data = pd.read_csv(data_dir / "daily_cases.csv")[:60]
    assert estimate(data, priors={"R1": TWO}).latest()["median"][0] == pytest.approx(0.89, abs=0.05)
    fit = estimate(data, priors={"R1": TWO}, method=method, key=seed, preset="epinow2")
    r = fit.rt().iloc[59]
    assert fit.converged and abs(r["median"] - 0.89) < 0.03
    assert_allclose([r.lower, r.upper], [0.70, 1.1], atol=0.06)
    assert_allclose(fit.infections()["median"][59], 2226, rtol=0.1)
    if fit.method == "nuts":
        from numpyro.diagnostics import split_gelman_rubin

        assert max(split_gelman_rubin(draws).max() for draws in fit.draws.values()) < 1.02


@pytest.mark.slow
def test_the_prior_alone_returns_the_prior_on_r1():
    prior = dist.LogNormal(0.4, 0.5)
    fit = estimate(
        epidemic(SMOOTH),
        priors={"R1": prior},
        prior_only=True,
        method=hs.NUTS(4, 250, 500, progress=False),
    )
    # Without the Jacobian the mean would be 0.15.
    assert_allclose(
        [np.log(fit.draws["R1"]).mean(), np.log(fit.draws["R1"]).std()], [0.4, 0.5], atol=0.05
    )


@pytest.fixture(scope="module")
def fit():
    return estimate(epidemic(SMOOTH))


def test_recovery_tables_and_plot(fit):
    r = fit.rt()
    assert list(r) == ["date", "mean", "median", "lower", "upper"] and r.date.iloc[
        -1
    ] == pd.Timestamp("2024-03-07")
    assert np.mean((r.lower[:60] < SMOOTH) & (r.upper[:60] > SMOOTH)) > 0.8
    assert_allclose(7 * fit.params["weekday"], [1.3, 1, 1, 1, 1, 1, 0.7], atol=0.12)
    assert_allclose(r["median"][59:], r["median"][59])
    assert np.corrcoef(fit.growth_rate()["median"], r["median"])[0, 1] > 0.98
    assert (
        "halving time" in fit.summary()
        and "P(R > 1)" in fit.summary()
        and len(fit.plot().axes) == 3
    )
    abrupt = np.where(DAY < 25, 1.3, 0.8)
    error = np.abs(estimate(epidemic(abrupt)).rt()["median"][:60] - abrupt)
    assert error[5:15].max() < 0.1 and error[35:50].max() < 0.1


def test_the_future(fit):
    longer, projected = (
        estimate(epidemic(SMOOTH), horizon=21),
        estimate(epidemic(SMOOTH), future="project"),
    )
    assert_allclose(longer.rt()["median"][:60], fit.rt()["median"][:60], atol=1e-4)
    widths = [(f.rt().upper - f.rt().lower).iloc[-1] for f in (fit, projected)]
    assert widths[1] > 1.2 * widths[0] and 'future="project"' in projected.summary()


@pytest.mark.parametrize(
    "options",
    [
        {
            "gp_on": "level",
            "kernel": "se",
            "priors": {"alpha": dist.HalfNormal(0.3)},
            "basis_prop": None,
            "c": None,
        },
        {"kernel": None, "random_walk": 7, "likelihood": "poisson", "priors": {"R1": 1.28}},
    ],
)
@pytest.mark.filterwarnings("ignore:.*vary more than a Poisson")
def test_other_models_of_r(options):
    assert (
        np.abs(estimate(epidemic(SMOOTH), **options).rt()["median"][:50] - SMOOTH[:50]).mean()
        < 0.08
    )


@pytest.mark.slow
def test_missing_days_and_zeros():
    data = table([100, np.nan, 100])
    fits = [
        epi.estimate_rt(d, [0, 1], weekday=False) for d in (data, data.dropna(), data.fillna(0))
    ]
    assert [fit.log_likelihood().shape[-1] for fit in fits] == [2, 2, 3]
    assert fits[0].params == fits[1].params


def test_weekly_totals():
    data = {
        "day": np.datetime64("2024-01-07") + np.timedelta64(7, "D") * np.arange(8),
        "cases": np.full(8, 700),
    }
    with pytest.warns(UserWarning, match="7 days apart"):
        fit = estimate(data, date="day", confirm="cases", horizon=0)
    assert isinstance(fit.rt(), dict) and fit.rt()["day"][0] == np.datetime64("2024-01-01")
    assert_allclose(fit.reports()["mean"].reshape(8, 7).sum(axis=1), 700, rtol=0.06)
    assert_allclose(fit.infections()["median"], 100, rtol=0.1)
    assert_allclose(fit.rt()["median"], 1, atol=0.03)
    assert (
        estimate(
            data | {"n": [7] * 8}, date="day", confirm="cases", horizon=0, total_days="n"
        ).summary()
        == fit.summary()
    )


def test_regions_share_a_program_and_fail_alone(fit, tmp_path):
    parts = {"a": epidemic(SMOOTH), "b": epidemic(SMOOTH[:58], 1), "c": table(np.zeros(60, int))}
    data = in_polars(pd.concat(part.assign(region=name) for name, part in parts.items()))
    with compilations() as names, pytest.warns(UserWarning, match="'c': Every count is zero"):
        regions = estimate(data, by="region")
    assert not names and list(regions.failures) == ["c"] and regions.params["rho"].shape == (2,)
    assert regions.regions["a"].summary() == fit.summary()
    alone = estimate(parts["b"])
    assert_allclose(
        regions.regions["b"].log_marginal_likelihood, alone.log_marginal_likelihood, atol=1e-3
    )
    assert_allclose(regions.rt().filter(region="b")["median"], alone.rt()["median"], atol=0.015)
    regions.save(tmp_path / "fit")
    loaded = hs.load(tmp_path / "fit")
    assert loaded.reports().equals(regions.reports()) and loaded.summary() == regions.summary()
    assert len(loaded.plot().axes) == 6


@pytest.mark.slow
def test_millions_and_runs_of_zeros():
    assert_allclose(
        estimate(epidemic(SMOOTH, size=1e6)).rt()["median"][:50], SMOOTH[:50], atol=0.12
    )
    counts = np.r_[np.full(10, 8), np.zeros(40), np.arange(10)]
    with pytest.warns(UserWarning, match="zero for the first 59 days"):
        lone = estimate(table(np.r_[np.zeros(59), 1]), preset="epinow2")
    with pytest.warns(UserWarning, match="faster changes in R"):
        revived = estimate(table(counts), preset="epinow2")
    with warnings.catch_warnings(action="ignore"):
        by_default = estimate(table(np.r_[np.zeros(59), 1]))
        revived_by_default = estimate(table(counts))
    assert "zero for the first 59 days" in by_default.summary()
    for fit in (revived, lone, by_default, revived_by_default):
        assert fit.converged and np.isfinite(fit.reports().iloc[:, 1:].to_numpy()).all()


@pytest.mark.slow
def test_two_years():
    r = np.exp(0.25 * np.cos(np.arange(730) / 25))
    fit = estimate(epidemic(r))
    assert fit.converged and np.abs(fit.rt()["median"][:720] - r[:720]).mean() < 0.03
    assert_array_equal(np.isfinite(fit.infections().upper), True)


@pytest.mark.parametrize(
    "data, options, message",
    [
        (table([5] * 9).iloc[[0, 1, 2, 1]], {}, "2024-01-02 is in rows 1 and 3"),
        (table([5, -2, 5]), {}, "-2 in row 1"),
        (table([5, 2.5, 5]), {}, "whole number"),
        (table([5, 5]), {}, "Too few days"),
        (table([0] * 9), {}, "Every count is zero"),
        (table([5] * 9).assign(date=np.arange(20240101, 20240110)), {}, "neither a date"),
        (table([5] * 9).assign(date=np.arange(45292, 45301)), {}, "serial date"),
        (table([5] * 9), {"total_days": 7}, "overlap"),
        (table([5] * 9), {"generation_time": [0, 0.5, 0.2]}, "sums to 0.7"),
        (table([5] * 9), {"generation_time": [0, 1.5, -0.5]}, "-0.5 on day 2"),
        (table([5] * 9), {"generation_time": [1.0]}, "100% on day 0"),
        (table([5] * 9), {"generation_time": TWO}, "epi.discretize"),
        (table([5] * 9), {"future": "hold"}, "Unknown future"),
        (table([5] * 9), {"priors": {"R0": 2}}, "unknown name 'R0'"),
    ],
)
def test_bad_input(data, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        epi.estimate_rt(data, **{"generation_time": G} | options)


def test_plain_numbers_are_discretized_inside_jit():
    traced = jax.jit(lambda x: x * epi.discretize(dist.Gamma(1.397316, 0.384377), 14))
    assert_allclose(traced(1.0), G, rtol=1e-5)


@pytest.mark.slow
def test_regions_draw_independently():
    data = pd.concat([epidemic(SMOOTH).assign(place=name) for name in "ab"])
    for method in ("map", hs.NUTS(1, 250, 300)):
        with warnings.catch_warnings(action="ignore"):
            fit = estimate(data, by="place", method=method)
        for name in ("alpha", "phi", "R1"):
            assert abs(stats.spearmanr(*fit.draws[name][0].T)[0]) < 0.3
    peer("arviz")
    statistics = fit.to_arviz().sample_stats
    assert statistics["diverging_by_region"].shape == (1, 300, 2)
    assert_array_equal(statistics["n_steps"], statistics["n_steps_by_region"].values.sum(axis=2))
