"""The default nowcast on the kinds of reports that health departments have."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from outbreaks import day, frame

import hsgp_jax as hs
from benchmarks.outbreaks._reports import KINDS, Reports
from hsgp_jax import epi
from hsgp_jax.epi.nowcast import _parts

SHARES = np.array([0.4, 0.3, 0.2, 0.1])


def steady(rng, dates=30, level=400, step=1):
    return Reports(rng.poisson(level * SHARES, (dates, 4)), step)


@pytest.mark.quick_cases("nothing for three days")
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_is_covered_without_bias(kind):
    found = []
    for seed in range(4):
        reports = KINDS[kind](np.random.default_rng(seed))
        table = epi.nowcast(reports.table(), reports.max_delay).nowcast()
        found.append(table.assign(truth=reports.counts.sum(axis=1))[-7:])
    found = pd.concat(found)
    assert np.mean((found.lower <= found.truth) & (found.truth <= found.upper)) > 0.8
    noise = 2 / np.sqrt(found.truth.sum())
    assert found["mean"].sum() / found.truth.sum() == pytest.approx(1, abs=0.06 + noise)


@pytest.mark.slow
def test_a_truncation_from_a_nowcast_with_three_empty_days(rng):
    shares = np.array([0, 0, 0, 0.75, 0.12, 0.06, 0.04, 0.03])
    g = np.array([0, 0.2, 0.3, 0.3, 0.2])
    levels = 100 * np.exp(0.075 * np.arange(40))
    now = epi.nowcast(Reports(rng.poisson(np.outer(levels, shares))).table(), 7)
    truncation = now.delay_distribution()["mean"][-8:]
    columns = {"date": "reference_date", "confirm": "observed"}
    fit = epi.estimate_rt(now.nowcast(), g, truncation=truncation, **columns)
    r = 1 / (g @ np.exp(-0.075 * np.arange(5)))
    assert fit.latest()["median"][0] == pytest.approx(r, abs=0.07)


def test_groups_are_fitted_alone_and_saved_together(rng, tmp_path):
    reports = {"a": steady(rng), "b": steady(rng, level=40)}
    data = pd.concat(each.table().assign(place=name) for name, each in reports.items())
    fit = epi.nowcast(data, 3, by="place")
    table = fit.nowcast()
    for name, each in reports.items():
        alone = epi.nowcast(each.table(), 3).nowcast()
        assert_allclose(table[table.place == name]["mean"], alone["mean"], rtol=0.02)
    assert isinstance(fit, epi.NowcastFit) and fit.converged and "== b ==" in fit.summary()
    assert fit.params["phi"].shape == (2,) and fit.draws["phi"].shape == (1, 2000, 2)
    assert_allclose(fit.delay_distribution().groupby("delay")["mean"].mean(), SHARES, atol=0.02)
    assert fit.nowcast_draws(key=1, n=5).shape == (5, 60)
    assert fit.log_likelihood().shape == (1, 2000, len(data))
    assert "as of 2024-01-30" in [line.get_label() for line in fit.plot().axes[1].lines]
    for rows in (True, False):
        fit.save(tmp_path / "fit", rows=rows)
        pd.testing.assert_frame_equal(hs.load(tmp_path / "fit").nowcast(), table)


@pytest.mark.slow
def test_windows_agree_with_one_fit_of_all_the_dates(rng, monkeypatch):
    levels = 500 * np.exp(np.sin(np.arange(170) / 20))
    data = Reports(rng.poisson(np.outer(levels, SHARES))).table()
    parts = epi.nowcast(data, 3)
    monkeypatch.setattr(_parts, "_WINDOW_DATES", 1000)
    whole = epi.nowcast(data, 3)
    assert "3 windows" in parts.summary() and "windows" not in whole.summary()
    for name, options in (("nowcast", {"rtol": 0.01}), ("expected", {"rtol": 0.03})):
        assert_allclose(*(getattr(fit, name)()["mean"] for fit in (parts, whole)), **options)
    ours, theirs = parts.growth_rate(), whole.growth_rate()
    assert_array_equal(ours.reference_date, theirs.reference_date)
    assert_allclose(ours["mean"], theirs["mean"], atol=0.01)


def test_an_archive_that_starts_late_has_its_old_totals(rng):
    reports = steady(rng)
    data = frame(np.pad(reports.counts, ((0, 0), (0, 26))))
    data = data[data.report_date.between(day(15), day(29))]
    fit = epi.nowcast(data, 3)
    assert fit.late_share == 0
    assert_array_equal(fit.nowcast()["observed"][:27], reports.counts.sum(axis=1)[:27])


@pytest.mark.parametrize("form", ["cumulative", "increments"])
def test_a_last_week_of_three_days_that_its_date_shows(rng, form):
    counts = steady(rng, level=4000).counts
    date, delay = np.indices(counts.shape)
    so_far = np.where(date + delay == 29, rng.binomial(counts, 3 / 7), counts)
    data = frame(so_far, form == "cumulative", step=7)
    data["report_date"] += pd.Timedelta(days=6)
    data = data[data.report_date <= day(7 * 29 + 6)]
    data.loc[data.report_date == day(7 * 29 + 6), "report_date"] = day(7 * 29 + 2)
    with pytest.warns(UserWarning, match="holds only 3 of a step's 7 days"):
        table = epi.nowcast(data, 27, counts=form).nowcast()
    assert_allclose(table["mean"], counts.sum(axis=1), rtol=0.06)


def test_a_last_week_of_three_days_that_no_date_shows_is_named(rng):
    counts = steady(rng, step=7).counts
    date, delay = np.indices(counts.shape)
    so_far = np.where(date + delay == 29, rng.binomial(counts, 3 / 7), counts)
    with pytest.warns(UserWarning, match="only a part of their 7 days"):
        epi.nowcast(Reports(so_far, 7).table(), 21)


def test_a_report_that_is_typed_a_month_late_is_refused_by_its_row(rng):
    onset = rng.integers(0, 30, 2000)
    report = onset + rng.choice(4, 2000, p=SHARES)
    data = pd.DataFrame({"reference_date": onset, "report_date": report})[report < 30]
    row = int(np.argmax(data.report_date == 15))
    data.iloc[row, 1] += 31
    with pytest.raises(ValueError, match=f"in row {row}: .* 17 days after the other dates"):
        epi.nowcast(data, 3, counts="linelist")


@pytest.mark.parametrize("max_delay", [365, 3650])
def test_a_huge_delay_is_refused(rng, max_delay):
    with pytest.raises(ValueError, match="above the limit of"):
        epi.nowcast(steady(rng).table(), max_delay)


@pytest.mark.slow
@pytest.mark.parametrize("dates, max_delay", [(2, 1), (3, 3), (6, 2), (12, 30)])
def test_a_few_dates_suffice(rng, dates, max_delay):
    counts = np.pad(steady(rng, dates).counts, ((0, 0), (0, 30)))[:, : max_delay + 1]
    table = epi.nowcast(Reports(counts).table(), max_delay).nowcast(0.99)
    assert np.all((table.lower <= counts.sum(axis=1)) & (counts.sum(axis=1) <= table.upper))


@pytest.mark.slow
def test_a_family_is_kept_where_the_caller_names_one_of_its_parts(rng):
    data = KINDS["steady"](rng).table()
    assert "hazard-only" in epi.nowcast(data, 14).summary()
    fit = epi.nowcast(data, 14, priors={"delay_mean.intercept": dist.Normal(0.0, 2.0)})
    assert "lognormal" in fit.summary() and "delay_mean.gp(day).alpha" in fit.params


@pytest.mark.slow
def test_reporting_that_begins_in_mid_outbreak_is_named(rng):
    levels = 40 * np.exp(-(((np.arange(24) - 15) / 5) ** 2))
    date, delay = np.indices((24, 16))
    hazards = np.where(date + delay < 17, 0.002, 0.25)
    waiting = np.cumprod(1 - hazards, axis=1) / (1 - hazards)
    counts = rng.poisson(levels[:, None] * waiting * hazards)
    with pytest.warns(UserWarning, match="cannot be told from more cases"):
        epi.nowcast(Reports(counts).table(), 15)
