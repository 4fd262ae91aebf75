"""The default model of R on the kinds of series that health departments have."""

import warnings

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from outbreaks import table

import hsgp_jax as hs
from benchmarks.outbreaks.rt import BRIEF, FALLING, STEPPING, brief_epidemic
from hsgp_jax import epi

G, D = BRIEF


def fitted(values, *delays, **options):
    return epi.estimate_rt(table(values), *(delays or BRIEF), horizon=0, **options)


def covered(fit, r):
    found = fit.rt()
    return np.mean((found["lower"] <= r) & (r <= found["upper"]))


def test_a_sharp_outbreak_is_followed():
    fits = [fitted(brief_epidemic(FALLING, seed, 5)) for seed in range(4)]
    assert np.mean([covered(fit, FALLING) for fit in fits]) > 0.8


def test_a_step_does_not_drag_the_last_r_down():
    fits = [fitted(brief_epidemic(STEPPING, seed, 20)) for seed in range(6)]
    assert np.mean([covered(fit, STEPPING) for fit in fits]) > 0.75
    assert np.mean([fit.latest()["median"][0] for fit in fits]) == pytest.approx(0.8, abs=0.08)


def test_a_spike_is_set_aside_and_named(rng):
    counts = rng.poisson(200, 60)
    counts[-2] = 2000
    with pytest.warns(UserWarning, match="count of 2024-02-28 is 2000.*set aside"):
        fit = fitted(counts)
    assert "2024-02-28" in fit.summary()
    assert fit.latest()["median"][0] == pytest.approx(1, abs=0.03)
    with pytest.warns(UserWarning, match="sways R"):
        assert len(fitted(counts, set_aside=False)._observations()) == 60


def test_incomplete_last_days_are_named_and_a_true_rise_is_kept():
    counts = brief_epidemic(np.ones(60), 1, 1000)
    counts[-4:] = 0.6 * counts[-4:]
    with pytest.warns(UserWarning, match="2024-02-26 to 2024-02-29.*set aside.*truncation="):
        latest = fitted(counts).latest()
    assert latest["lower"][0] < 1 < latest["upper"][0]
    surge = brief_epidemic(np.where(np.arange(60) < 54, 1.0, 2.0), 1, 1000)
    with warnings.catch_warnings(action="ignore"):
        assert fitted(surge).latest()["lower"][0] > 1.3


@pytest.mark.slow
def test_a_huge_spike_takes_no_other_count_with_it(rng):
    counts = np.where(np.arange(50) == 40, 30_000, rng.poisson(200, 50))
    with pytest.warns(UserWarning, match="count of 2024-02-10 is 30000"):
        assert "49 counts" in fitted(counts, [0, 0.5, 0.5], [1.0]).summary()


def test_zeros_before_the_first_case_do_not_raise_r():
    counts = np.r_[np.zeros(9), brief_epidemic(np.full(51, 1.3), 0, 8)]
    with pytest.warns(UserWarning, match="9 days of zeros before 2024-01-10 are set aside"):
        r = fitted(counts).rt()
    assert len(r["median"]) == 51
    assert r["median"][0] == pytest.approx(1.3, abs=0.08)


@pytest.mark.slow
def test_a_sharp_outbreak_is_not_taken_for_noise():
    """Fatal attacks of cholera around Broad Street, from 19 August 1854 (Snow 1855)."""
    attacks = [1, 1, 1, 0, 1, 1, 0, 1, 1, 1, 1, 8, 56, 143, 116, 54, 46, 36, 20, 28]
    generation_time = epi.discretize(dist.Gamma(25 / 9, 5 / 9))
    fit = epi.estimate_rt({"date": np.arange(20), "confirm": attacks}, generation_time)
    assert fit.latest()["upper"][0] < 1


def test_counts_that_make_up_for_gaps_are_totals(rng):
    counts = rng.poisson(300, 60)
    for holiday in (10, 29, 47):
        counts[holiday + 2] += counts[holiday : holiday + 2].sum()
        counts[holiday : holiday + 2] = 0
    with pytest.warns(UserWarning, match="total since the last report"):
        fit = fitted(counts)
    assert_allclose(fit.rt()["median"], fitted(counts, total_days="since_last").rt()["median"])


@pytest.mark.parametrize("days", [14, pytest.param(21, marks=pytest.mark.slow)])
def test_a_short_series_has_the_intervals_of_a_far_larger_basis(days):
    counts = brief_epidemic(np.full(days, 1.1), 0, 200)
    ours = fitted(counts).latest()
    large = fitted(counts, basis_prop=8.0, c=12.0).latest()
    assert_allclose(ours["upper"] - ours["lower"], large["upper"] - large["lower"], rtol=0.1)


def test_cumulative_counts_are_refused_until_they_are_declared():
    counts = brief_epidemic(np.full(60, 0.88), 0, 5000)
    totals = 10**6 + counts.cumsum()
    with pytest.raises(ValueError, match='row 0 to row 59.*counts="cumulative"'):
        fitted(totals)
    latest = fitted(totals, counts="cumulative").latest()
    assert latest["median"][0] == pytest.approx(0.88, abs=0.04)


def test_exponential_counts_that_never_fall_are_not_refused():
    counts = np.round(20 * np.exp(0.1 * np.arange(60)))
    r = 1 / np.dot(G, np.exp(-0.1 * np.arange(len(G))))
    assert_allclose(fitted(counts).rt()["median"], r, rtol=0.02)


def test_a_generation_time_from_day_one_is_refused():
    with pytest.raises(ValueError, match="40% on day 0.*put a 0 before it"):
        fitted(np.full(20, 50), [0.4, 0.3, 0.2, 0.1])


def test_a_delay_is_cut_where_little_is_left():
    pmf = epi.discretize(dist.Gamma(4.0, 1 / 3))
    assert pmf @ np.arange(len(pmf)) == pytest.approx(12, abs=0.05)
    with pytest.raises(ValueError, match="27% of this delay is longer"):
        epi.discretize(dist.Gamma(4.0, 1 / 3), 14)


def weeks(rng):
    return rng.poisson(700 * np.exp(0.2 * np.arange(12)) * rng.gamma(25, 1 / 25, 12))


@pytest.mark.parametrize("total_days", [None, 7])
def test_a_periods_total_runs_to_its_end(rng, total_days):
    periods = pd.period_range("2024-01-01", periods=12, freq="W")
    counts = weeks(rng)
    by_period = pd.DataFrame({"date": periods, "confirm": counts})
    by_end = pd.DataFrame({"date": periods.end_time.normalize(), "confirm": counts})
    ours = epi.estimate_rt(by_period, G, D, total_days=total_days).rt()
    pd.testing.assert_frame_equal(ours, epi.estimate_rt(by_end, G, D, total_days=7).rt())


def test_a_last_week_of_three_days(rng):
    dates = pd.date_range("2024-01-07", periods=12, freq="7D").to_numpy().copy()
    counts = rng.poisson(np.r_[np.full(11, 7000), 3000])
    with pytest.warns(UserWarning, match="last period is not over"):
        unshown = epi.estimate_rt({"date": dates, "confirm": counts}, G, D, total_days=7)
    dates[-1] -= np.timedelta64(4, "D")
    with pytest.warns(UserWarning, match="last date is 3 days after"):
        shown = epi.estimate_rt({"date": dates, "confirm": counts}, G, D, total_days=7)
    for fit in (shown, unshown):
        assert fit.latest()["median"][0] == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("years, side", [(1, "after"), (-10, "before")])
def test_a_mistyped_year_is_refused_by_its_row(rng, years, side):
    data = table(rng.poisson(50, 35))
    data.loc[20, "date"] += pd.DateOffset(years=years)
    with pytest.raises(ValueError, match=f"in row 20: .* days {side} the other dates"):
        epi.estimate_rt(data, G)


def test_serial_dates_get_advice_with_their_origin():
    serials = 45292 + np.arange(20)
    with pytest.raises(ValueError, match='unit="D", origin="1899-12-30"'):
        epi.estimate_rt({"date": serials, "confirm": np.full(20, 5)}, G)
    assert pd.to_datetime(serials[0], unit="D", origin="1899-12-30") == pd.Timestamp("2024-01-01")


def test_a_huge_horizon_is_refused():
    with pytest.raises(ValueError, match="horizon is 100,000, above the limit of 365"):
        epi.estimate_rt(table(np.full(20, 50)), G, horizon=10**5)


def test_a_weekly_report_of_regions(tmp_path):
    rates = {"up": 1.2, "$5_$down": 0.8}
    sizes = {"up": 20, "$5_$down": 50_000}
    data = pd.concat(
        table(brief_epidemic(np.full(60, r), 0, sizes[name])).assign(region=name)
        for name, r in rates.items()
    )
    fit = epi.estimate_rt(data, G, D, by="region", horizon=0)
    latest = fit.latest().set_index("region")
    last = fit.rt().groupby("region").last()
    pd.testing.assert_frame_equal(latest[last.columns].loc[last.index], last)
    assert (
        latest.loc["up", "probability_above_1"] > 0.99 > 0.01 > latest["probability_above_1"].min()
    )
    for name, column in (("up", "doubling_time"), ("$5_$down", "halving_time")):
        rate = np.log(2) / latest.loc[name, column] * np.sign(rates[name] - 1)
        assert 1 / np.dot(G, np.exp(-rate * np.arange(5))) == pytest.approx(rates[name], abs=0.04)
    assert np.isnan(latest.loc["up", "halving_time"])

    assert_allclose(np.median(fit.rt_draws(), axis=0), fit.rt()["median"])
    assert fit.rt_draws(key=1, n=7).shape == (7, 120)
    fit.save(tmp_path / "fit")
    assert_array_equal(hs.load(tmp_path / "fit").rt_draws(), fit.rt_draws())

    left, right = fit.plot().axes[-2:]
    assert (
        left.get_ylim() == right.get_ylim() and left.get_ylim()[0] < 0.8 < 1.2 < left.get_ylim()[1]
    )
    (shaded,) = left.patches
    assert shaded.get_label() == "only partly informed" and shaded.get_width() == 3


def test_the_legend_covers_no_panel(rng):
    figure = fitted(rng.poisson(200, 60)).plot()
    figure.draw_without_rendering()
    (legend,) = figure.legends
    assert not any(legend.get_window_extent().overlaps(ax.bbox) for ax in figure.axes)
