"""Reports as they really come: weekly, never on a weekend, with delays that drift."""

import warnings
from functools import partial

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from conftest import compilations
from numpy.testing import assert_allclose, assert_array_equal
from outbreaks import START, day, frame, pmf
from scipy import stats

import hsgp_jax as hs
from hsgp_jax import epi

WEEKS = np.tile([160, 120, 80, 40], (12, 1))
SHARES = pmf(stats.lognorm(0.8, scale=2.5), 7)
published = partial(epi.nowcast, preset="epinowcast")


def cases_of(increments):
    return increments.loc[increments.index.repeat(increments.confirm)].drop(columns="confirm")


def test_weeks_are_steps_in_every_form():
    daily = published(frame(WEEKS), 3, as_of=day(11))
    increments = frame(WEEKS, False, step=7)
    # Reports that come three days into each week, nowcast between two of them.
    shifted = frame(WEEKS, step=7).assign(
        report_date=lambda t: t.report_date + pd.Timedelta(days=3)
    )
    fits = [
        published(frame(WEEKS, step=7), 21, as_of=day(77)),
        published(increments, 27, as_of=day(77), counts="increments"),
        published(cases_of(increments), 21, as_of=day(80), counts="linelist"),
        published(shifted[shifted.report_date <= day(80)], 24, as_of=day(85)),
    ]
    for fit in fits:
        table = fit.nowcast()
        assert_array_equal(table.reference_date, pd.date_range(START, periods=12, freq="7D"))
        assert table.iloc[:, 1:].equals(daily.nowcast().iloc[:, 1:])
        assert "12 reference dates in steps of 7 days" in fit.summary()
    assert_allclose(
        table.iloc[-1][["mean", "lower", "upper"]].astype(float), [403, 374, 436], rtol=0.02
    )
    assert list(fit.delay_distribution().delay[:4]) == [3, 10, 17, 24]
    assert_allclose(fit.growth_rate()["upper"], daily.growth_rate()["upper"] / 7)
    with pytest.raises(ValueError, match="It is in days: give 7 or more"):
        published(frame(WEEKS, step=7), 3)


@pytest.mark.slow
def test_weekly_dates_with_daily_reports_and_a_generation_time(rng, tmp_path):
    g, p = np.array([0, 0.2, 0.3, 0.3, 0.2]), pmf(stats.lognorm(0.7, scale=6), 20)
    weekly = 300 * np.exp(0.02 * np.arange(98)).reshape(14, 7).sum(axis=1)
    counts = rng.poisson(np.outer(weekly, p))
    undated = np.bincount((7 * np.arange(14)[:, None] + np.arange(21)).ravel(), counts.ravel() / 4)
    extra = pd.DataFrame(
        {"report_date": pd.date_range(START, periods=112), "confirm": undated.round()}
    )
    fit = published(
        pd.concat([frame(counts, step=7, lag=1), extra]),
        20,
        as_of=day(95),
        growth="~ 1",
        generation_time=g,
        missing="~ 1",
        likelihood="poisson",
    )
    assert_allclose(fit.nowcast()["mean"], counts.sum(axis=1), rtol=0.04)
    assert_allclose(fit.growth_rate()["mean"], 0.02, atol=0.001)
    assert_allclose(fit.rt()["mean"], 1 / (g @ np.exp(-0.02 * np.arange(5))), atol=0.003)
    assert_allclose(fit.missing_share()["mean"], 0.2, atol=0.005)
    fit.save(tmp_path / "fit")
    assert hs.load(tmp_path / "fit").nowcast().equals(fit.nowcast())


def test_uneven_periods_are_named():
    data = frame(WEEKS, False)
    months = pd.date_range(START, periods=15, freq="MS")
    for name in ("reference_date", "report_date"):
        data[name] = months[(data[name] - START).dt.days]
    with (
        warnings.catch_warnings(action="error"),
        pytest.raises(UserWarning, match="periods' numbers"),
    ):
        published(data, 92, counts="increments")


def test_an_uncertain_generation_time_and_latent_delay(rng):
    counts = rng.poisson(np.outer(2000 * np.exp(0.08 * np.arange(30)), SHARES))
    fit = published(
        frame(counts),
        7,
        as_of=day(29),
        growth="~ 1",
        generation_time=epi.UncertainDelay(
            dist.Gamma, 6, concentration=3, rate=dist.Normal(1, 0.2)
        ),
        latent_delay=epi.UncertainDelay(dist.Exponential, 3, rate=dist.LogNormal(0, 0.1)),
        likelihood="poisson",
    )
    g = pmf(stats.gamma(3, scale=1 / fit.params["generation_time.rate"]), 6)[1:]
    r = fit.rt().iloc[-1]
    assert_allclose(r["median"], g.sum() / (g @ np.exp(-0.08 * np.arange(1, 7))), atol=0.02)
    assert r.upper - r.lower > 0.04 and "latent_delay.rate" in fit.params


def test_a_line_list_is_zero_up_to_as_of(rng):
    cases = cases_of(frame(rng.poisson(np.outer(np.full(15, 12), SHARES)), False))
    as_of = cases.report_date.max() + pd.Timedelta(days=10)
    table = epi.nowcast(cases, 7, as_of=as_of, counts="linelist", method="joint_map").nowcast()
    assert table.reference_date.iloc[-1] == as_of and not table.observed[15:].any()
    assert table["median"][15:].max() == 0


def test_late_share_is_judged_on_dates_old_enough():
    with pytest.warns(UserWarning, match="21.4% of the counts"):
        fit = published(frame(np.tile([10] * 11 + [3] * 10, (30, 1))), 10, as_of=day(29))
    assert fit.late_share == pytest.approx(30 / 140)


@pytest.mark.slow
def test_no_reports_on_weekends(rng):
    t, d = np.indices((42, 15))
    p = pmf(stats.lognorm(0.8, scale=2.5), 14)
    hazard = np.where((t + d) % 7 < 5, p / np.cumsum(p[::-1])[::-1], 0)
    counts = rng.poisson(300 * hazard * np.cumprod(np.c_[np.ones(42), 1 - hazard[:, :-1]], axis=1))
    with pytest.warns(UserWarning, match='Saturday or Sunday.*report_hazard="~ \\(1\\|day_of_week'):
        published(frame(counts), 14, as_of=day(41))
    fit = published(frame(counts), 14, as_of=day(41), report_hazard="~ (1|day_of_week)")
    truth = counts.sum(axis=1)[-7:]
    for each in (fit, epi.nowcast(frame(counts), 14, as_of=day(41))):
        table = each.nowcast()[-7:]
        assert np.sum((table.lower <= truth) & (truth <= table.upper)) >= 6


def reports(rng, drift):
    """40 days whose delays' log scale wanders by `drift`; and the last week's final counts."""
    mu = 0.9 + drift * np.sin(np.arange(40) / 3 + rng.uniform(0, 6.3))
    p = np.diff(stats.lognorm(0.8, scale=np.exp(mu)[:, None]).cdf(np.r_[0, 0.5 + np.arange(8)]))
    counts = rng.poisson(
        rng.gamma(50, 8 * (p / p.sum(axis=1, keepdims=True) if drift else SHARES), p.shape)
    )
    return frame(counts), counts.sum(axis=1)[-7:]


@pytest.mark.slow
@pytest.mark.parametrize("drift", [0.0, 0.35])
@pytest.mark.filterwarnings("ignore:.*delays seem to have changed")
def test_calibration_widens_only_where_delays_drift(drift, rng):
    covered, widths = np.zeros(2), np.zeros(2)
    for _ in range(8):
        data, truth = reports(rng, drift)
        for i, calibrate in enumerate((False, True)):
            table = published(data, 7, as_of=day(39), calibrate=calibrate).nowcast()[-7:]
            covered[i] += np.mean((table.lower <= truth) & (truth <= table.upper)) / 8
            widths[i] += np.sum(table.upper - table.lower)
    assert covered[1] > 0.8
    assert covered[0] < covered[1] - 0.08 if drift else widths[1] < 1.07 * widths[0]


def test_calibration_sees_no_later_report_and_is_saved(rng, tmp_path):
    data = reports(rng, 0.35)[0]
    whole, cut = (
        published(own, 7, as_of=day(39), calibrate=True)
        for own in (data, data[data.report_date <= day(39)])
    )
    whole.save(tmp_path / "fit")
    for other in (cut, hs.load(tmp_path / "fit")):
        assert other.nowcast().equals(whole.nowcast()) and "calibrated" in other.summary()
    with pytest.warns(UserWarning, match="only 4 earlier nowcasts"):
        published(data[data.reference_date >= day(32)], 7, as_of=day(39), calibrate=True)


@pytest.mark.slow
def test_the_advice_for_drifting_delays_follows_them(data_dir):
    data = pd.read_csv(data_dir / "germany_hospitalisations.csv.gz")
    data = data.query("age_group == '00+' and reference_date >= '2021-06-15'")
    drifting = {"delay_mean": "~ 1 + gp(day)", "priors": {"delay_mean.alpha": dist.HalfNormal(1.0)}}
    with pytest.warns(UserWarning, match="days late"):
        steady, moving = (
            published(data, 19, as_of="2021-08-22", report_hazard="~ (1|day_of_week)", **options)
            for options in ({}, drifting)
        )
    assert moving.params["delay_mean.gp(day).alpha"] > 0.2
    assert moving.log_marginal_likelihood > steady.log_marginal_likelihood + 3


@pytest.mark.slow
def test_a_longer_window_compiles_nothing(rng):
    data = frame(rng.poisson(np.outer(np.full(48, 100), SHARES)))
    options = {"growth": "~ 1 + gp(day)", "report_hazard": "~ (1|day_of_week)"}
    published(data, 7, as_of=day(42), **options).summary()
    with compilations() as names:
        for last in (43, 44, 47):
            fit = published(data, 7, as_of=day(last), **options)
            assert len(fit.nowcast()) == last + 1 and "growth.intercept" in fit.summary()
    assert not names
