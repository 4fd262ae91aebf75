"""Counts as they really come: incomplete, with uncertain delays, from a finite population."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from conftest import compilations
from numpy.testing import assert_allclose
from outbreaks import DELAY, SMOOTH, TWO, G, epidemic, estimate, frame, pmf, table
from scipy import stats

import hsgp_jax as hs
from hsgp_jax import epi
from hsgp_jax.epi._delays import daily_masses

TIMING = epi.discretize(dist.Gamma(3.0, 0.65), 14), epi.discretize(dist.LogNormal(1.4, 0.4), 14)
LATE = [0.2, 0.25, 0.2, 0.15, 0.1, 0.05, 0.05]
GROWING = 100 * np.exp(0.03 * np.arange(70))
CUT = table(np.round(GROWING * np.r_[np.ones(64), 0.95, 0.9, 0.8, 0.65, 0.45, 0.2]))


def test_truncation():
    with pytest.warns(UserWarning, match="2024-03-10.*truncation="):
        assert epi.estimate_rt(CUT, *TIMING, preset="epinow2").rt()["median"][69] < 0.5
    fit = epi.estimate_rt(CUT, *TIMING, truncation=LATE)
    assert_allclose(fit.rt()["median"][69], 1.14, atol=0.01)
    assert_allclose(fit.reports()["mean"][69], GROWING[69], rtol=0.03)
    # The last days that have no count yet still tell how old the others are.
    blank = CUT.assign(confirm=CUT.confirm.mask(CUT.index > 67))
    assert_allclose(
        epi.estimate_rt(blank, *TIMING, truncation=LATE).rt()["median"][69], 1.14, atol=0.01
    )


def test_truncation_from_a_nowcast(rng):
    reports = frame(rng.poisson(np.outer(GROWING, LATE)))
    now = epi.nowcast(reports, 6, as_of="2024-03-10", delay=None, likelihood="poisson")
    delays, seen = now.delay_distribution(), now.nowcast()
    late = delays[delays.reference_date == delays.reference_date.max()]["mean"]
    fit = epi.estimate_rt(seen, *TIMING, truncation=late, date="reference_date", confirm="observed")
    assert_allclose(fit.rt()["median"][69], 1.14, atol=0.03)


@pytest.mark.slow
def test_an_uncertain_truncation_is_learned():
    arrived = np.cumsum(pmf(stats.lognorm(0.6, scale=np.exp(0.9)), 9))[::-1]
    late = epi.UncertainDelay(dist.LogNormal, 9, loc=dist.Normal(0.8, 0.2), scale=0.6)
    data = table(np.round(10 * GROWING * np.r_[np.ones(60), arrived]))
    fit = epi.estimate_rt(data, *TIMING, truncation=late)
    assert_allclose([fit.params["truncation.loc"], fit.rt()["median"][69]], [0.9, 1.14], atol=0.02)
    assert fit.params["truncation.scale"] == 0.6


@pytest.mark.parametrize(
    "ours, theirs",
    [
        (dist.Gamma(0.4, 0.2), stats.gamma(0.4, scale=5)),
        (dist.LogNormal(1.0, 0.1), stats.lognorm(0.1, scale=np.e)),
        (dist.Weibull(3.0, 2.0), stats.weibull_min(2, scale=3)),
    ],
)
def test_uncertain_delays_are_discretized_as_known_ones(ours, theirs, x64):
    mass = daily_masses(ours, 8)
    assert_allclose(mass / mass.sum(), pmf(theirs, 8), atol=1e-6)


@pytest.mark.slow
def test_epinow2_with_its_priors_on_the_delays(data_dir, tmp_path):
    """EpiNow2 counts each of these priors once a day, and publishes R 0.89 (0.70, 1.1)."""

    def prior(mean, sd):
        return dist.Normal(mean, sd / np.sqrt(60))

    fit = epi.estimate_rt(
        pd.read_csv(data_dir / "daily_cases.csv")[:60],
        epi.UncertainDelay(dist.Gamma, 14, concentration=prior(1.4, 0.48), rate=prior(0.38, 0.25)),
        [
            epi.UncertainDelay(
                dist.LogNormal, 14, loc=prior(1.62, 0.064), scale=prior(0.42, 0.069)
            ),
            DELAY[1],
        ],
        priors={"R1": TWO},
        preset="epinow2",
    )
    assert fit.converged
    assert_allclose(
        fit.rt().loc[59, ["median", "lower", "upper"]].astype(float), [0.89, 0.7, 1.1], atol=0.025
    )
    fit.save(tmp_path / "fit")
    assert hs.load(tmp_path / "fit").summary() == fit.summary()


def test_an_uncertain_generation_time_widens_r_as_euler_and_lotka_say(rng):
    generation = epi.UncertainDelay(dist.Gamma, 25, concentration=4.0, rate=dist.Normal(1.0, 0.1))
    data = table(np.round(1000 * np.exp(0.1 * np.arange(40))))
    r = epi.estimate_rt(data, generation, kernel=None, weekday=False, likelihood="poisson").rt()
    rates = stats.norm(1.0, 0.1).ppf([0.95, 0.5, 0.05])
    g = np.array([pmf(stats.gamma(4, scale=1 / rate), 25)[1:] for rate in rates])
    expected = g.sum(axis=1) / (g @ np.exp(-0.1 * np.arange(1, 26)))
    assert_allclose(r.loc[20, ["lower", "median", "upper"]].astype(float), expected, atol=0.03)
    assert r.upper[20] - r.lower[20] > 0.7 * (expected[2] - expected[0])
    fixed = epi.UncertainDelay(dist.Gamma, 14, concentration=1.397316, rate=0.384377)
    same = epi.estimate_rt(epidemic(SMOOTH), fixed, DELAY).rt()["median"]
    assert_allclose(same, estimate(epidemic(SMOOTH)).rt()["median"], rtol=1e-4)


def test_susceptibles_deplete(rng):
    (g, delay), people, infections = TIMING, 200_000, [20.0] * 14
    for _ in range(140):
        force = 1.3 * np.dot(infections[:-15:-1], g[1:] / g[1:].sum()) / people
        infections.append((people - sum(infections)) * -np.expm1(-force))
    cases = rng.poisson(np.convolve(infections, delay)[24:126])
    free, bounded = (
        epi.estimate_rt(table(cases[:60]), *TIMING, horizon=42, population=population)
        for population in (None, people)
    )
    assert free.reports()["mean"][60:].sum() > 1.8 * cases[60:].sum()
    assert_allclose(bounded.reports()["mean"][60:].sum(), cases[60:].sum(), rtol=0.1)
    assert bounded.rt()["upper"].iloc[-1] < 1 < bounded.rt()["lower"][30]


@pytest.mark.slow
def test_no_draw_infects_more_people_than_there_are():
    data = table(np.round(5 * np.exp(0.15 * np.arange(30))))
    fit = epi.estimate_rt(data, *TIMING, horizon=60, population=20_000, method="joint_map")
    assert 15_000 < fit.infections()["mean"].sum() < 20_000
    assert fit.infections(0.999)["upper"].max() < 20_000


@pytest.mark.slow
@pytest.mark.parametrize("last, totals", [(1000, 1), (5, 1), (7000, 7)])
def test_a_last_count_far_out_of_line(last, totals):
    data = table(np.r_[np.full(69, 100 * totals), last])[totals - 1 :: totals]
    with pytest.warns(UserWarning, match=f"2024-03-10 is {last},.*mark it missing"):
        epi.estimate_rt(data, *TIMING, total_days=totals, preset="epinow2")
    with pytest.warns(UserWarning, match=f"2024-03-10 is {last},.*set aside"):
        fit = epi.estimate_rt(data, *TIMING, total_days=totals)
    assert_allclose(fit.rt()["median"], 1, atol=0.03)


@pytest.mark.slow
def test_leading_zeros():
    data = table(np.round(np.r_[np.zeros(50), 3 * np.exp(0.06 * np.arange(40))]))
    with pytest.warns(UserWarning, match="first 50 days.*Drop the rows before 2024-02-20"):
        epi.estimate_rt(data, *TIMING, preset="epinow2")
    with pytest.warns(UserWarning, match="50 days of zeros before 2024-02-20 are set aside"):
        r = epi.estimate_rt(data, *TIMING).rt()
    assert r.lower[0] < 1.3 < r.upper[0]
    assert r.equals(epi.estimate_rt(data[data.date >= "2024-02-20"], *TIMING).rt())


def test_a_longer_window_compiles_nothing():
    data = epidemic(np.resize(SMOOTH, 70))
    for preset, lengths in (("epinow2", (61, 62, 66, 70)), (None, (61, 63))):
        estimate(data[:60], preset=preset).summary()
        with compilations() as names:
            for days in lengths:
                assert len(estimate(data[:days], preset=preset).reports()) == days + 7
        assert not names


@pytest.mark.slow
def test_gauss_newton_agrees_with_the_exact_hessian():
    fit = estimate(epidemic(SMOOTH), total_days=1)
    exact = hs.fit_model(fit.model)
    assert_allclose(fit.log_marginal_likelihood, exact.log_marginal_likelihood, atol=0.2)
    for name in ("alpha", "rho", "phi", "i0"):
        ours, theirs = (np.quantile(f.draws[name], [0.05, 0.5, 0.95]) for f in (fit, exact))
        assert_allclose(ours, theirs, atol=0.3 * exact.draws[name].std())


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: epi.UncertainDelay(dist.Gamma(2, 1), 9), "one of NumPyro's classes"),
        (lambda: epi.UncertainDelay(dist.Poisson, 9, rate=2), "not continuous"),
        (lambda: epi.UncertainDelay(dist.Gamma, 9, shape=2), "takes concentration and rate"),
        (lambda: epi.UncertainDelay(dist.Gamma, 9, concentration=-2), "positive number"),
        (lambda: epi.UncertainDelay(dist.Gamma, 9, concentration=dist.Cauchy()), "Truncate"),
        (lambda: epi.estimate_rt(CUT, G, truncation=np.cumsum(LATE)), "take its differences"),
        (
            lambda: epi.estimate_rt(CUT, G, truncation=[0, 1]),
            "nothing has arrived yet for 2024-03-10",
        ),
        (lambda: epi.estimate_rt(CUT, G, population=1000), "cases in a population of 1,000"),
        (lambda: epi.estimate_rt(CUT.assign(a="x"), G, by="a", population={}), "not for 'x'"),
    ],
)
def test_bad_settings(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
