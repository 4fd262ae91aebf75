"""Counts as health departments publish them: each warning, and its remedy followed to the truth."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from outbreaks import SMOOTH, day, epidemic, estimate, frame, table

import hsgp_jax as hs
from hsgp_jax import epi

G = [0, 0.2, 0.4, 0.3, 0.1]
SHARES = np.array([0.4, 0.3, 0.15, 0.1, 0.05])


def renewed(r, first, imported=0.0):
    """Local cases, from `first` on each of the days before."""
    cases, imported = [first] * 4, np.broadcast_to(imported, len(r) + 4)
    for t, value in enumerate(r):
        cases.append(value * np.dot((cases[-4:] + imported[t : t + 4])[::-1], G[1:]))
    return np.array(cases[4:])


@pytest.mark.slow
def test_a_sharp_outbreak_fights_the_prior():
    data = table([3, 16, 28, 58, 86, 105, 116, 71, 20, 16, 12, 7, 5, 2])
    generation = epi.discretize(dist.Gamma(4, 1.5), 14)
    with pytest.warns(UserWarning, match=r'"alpha": dist.HalfNormal\(0.3\)'):
        epi.estimate_rt(data, generation, preset="epinow2")
    wider = {"alpha": dist.HalfNormal(0.3)}
    r = epi.estimate_rt(data, generation, preset="epinow2", priors=wider).rt()["median"]
    assert 4 < r[0] < 6 and r[13] < 0.3
    default = epi.estimate_rt(data, generation).rt()
    assert np.all((default.lower < r) & (r < default.upper)) and default.upper[13] < 0.4


@pytest.mark.parametrize("at", [69, 68, 63, 52])
def test_a_spike_is_named(at, rng):
    counts = rng.poisson(rng.gamma(30, 200 / 30, 70)).astype(float)
    counts[at] = 2000
    with pytest.warns(UserWarning, match=f"count of {day(at):%F} is 2000.*mark it missing"):
        assert "WARNING" in epi.estimate_rt(table(counts), G, preset="epinow2").summary()
    counts[at] = np.nan
    assert_allclose(epi.estimate_rt(table(counts), G).rt()["median"], 1, atol=0.05)


@pytest.mark.parametrize(
    "counts",
    [
        np.r_[np.full(56, 200), np.tile([0] * 6 + [1400], 2)],
        np.r_[np.tile([0] * 6 + [1400], 8), np.full(14, 200)],
        np.r_[np.full(56, 200), np.tile([200] * 4 + [0, 0, 600], 2)],
    ],
    ids=["to weeks", "to days", "weekends"],
)
def test_a_changed_rhythm(counts):
    for data in (table(counts), table(counts)[counts > 0]):
        with pytest.warns(UserWarning, match='total_days="since_last"'):
            epi.estimate_rt(data, G, preset="epinow2")
        with pytest.warns(UserWarning, match="total since the last report|set aside"):
            assert_allclose(epi.estimate_rt(data, G).rt()["median"], 1, atol=0.02)
        fit = epi.estimate_rt(data, G, total_days="since_last")
        assert fit.report_draws()[:, -7:].sum(axis=1).mean() == pytest.approx(1400, rel=0.02)
        assert len(fit.rt()) == 77


@pytest.mark.slow
def test_an_abrupt_fall(rng):
    r = np.r_[np.full(28, 1.6), np.full(12, 0.8)]
    data = table(rng.poisson(renewed(np.r_[np.full(8, 1.6), r], 1.0)[8:]))
    with pytest.warns(UserWarning, match="random_walk=7"):
        epi.estimate_rt(data, G, preset="epinow2")
    found = epi.estimate_rt(data, G, random_walk=7, preset="epinow2").rt()[28:40]
    assert np.all((found.lower < 0.8) & (found.upper > 0.8))


def test_overdispersion_under_poisson(rng):
    data = table(rng.poisson(rng.gamma(5, 400 / 5, 70)))
    with pytest.warns(UserWarning, match="negative_binomial"):
        epi.estimate_rt(data, G, likelihood="poisson")
    assert epi.estimate_rt(data, G).params["phi"] == pytest.approx(5, rel=0.4)


@pytest.mark.quick_cases("delay0")
@pytest.mark.parametrize("delay", [[1.0], [0, 0.2, 0.6, 0.2]])
def test_imports_are_not_local_transmission(delay, rng, tmp_path):
    abroad = 100 + 80 * np.sin(np.arange(94) / 9)
    means = renewed(np.full(90, 0.6), 150.0, abroad), abroad[4:]
    local, imported = (rng.poisson(np.convolve(mean, delay)[20:90]) for mean in means)
    fit = epi.estimate_rt(table(local + imported).assign(i=imported), G, delay, imported="i")
    assert_allclose(fit.rt()["median"], 0.6, atol=0.04)
    assert fit.reports()["mean"][:70].sum() == pytest.approx((local + imported).sum(), rel=0.01)
    fit.save(tmp_path / "fit")
    assert hs.load(tmp_path / "fit").reports().equals(fit.reports())
    with pytest.raises(ValueError, match="of which the imported ones are a part"):
        epi.estimate_rt(table(local).assign(i=local + 1), G, imported="i")


@pytest.mark.slow
def test_a_burst_of_imports_starts_an_outbreak(rng):
    abroad, delay = 300.0 * (abs(np.arange(54) - 15.5) < 2), epi.discretize(dist.Gamma(4, 0.8), 15)
    means = renewed(np.full(50, 0.8), 0.0, abroad), abroad[4:]
    local, imported = (rng.poisson(np.convolve(mean, delay)[:50]) for mean in means)
    fit = epi.estimate_rt(table(local + imported).assign(i=imported), G, delay, imported="i")
    assert_allclose(fit.rt()["median"][10:40], 0.8, atol=0.06)


def test_draws_levels_and_delays_by_region():
    data, times = epidemic(SMOOTH), {"a": G, "b": [0, 0, 0, 0.5, 0.5]}
    fit = epi.estimate_rt(pd.concat([data.assign(r=r) for r in "ab"]), times, by="r")
    for label, own in times.items():
        alone = epi.estimate_rt(data, own).rt()["median"]
        assert_allclose(fit.regions[label].rt()["median"], alone, atol=0.01)
    reports, draws = fit.reports([0.5, 0.9]), fit.report_draws()
    ends = reports[["lower_90", "lower_50", "upper_50", "upper_90"]]
    assert_allclose(np.quantile(draws, [0.05, 0.25, 0.75, 0.95], axis=0).T, ends)
    fresh = fit.report_draws(1, 3000)
    assert_allclose(fresh.mean(axis=0), reports["mean"], rtol=0.05)
    assert_array_equal(fresh, fit.report_draws(1, 3000))
    assert np.corrcoef(fresh[:, -2:].T)[0, 1] > 0.3
    with pytest.raises(ValueError, match="not for 'b'"):
        epi.estimate_rt(data.assign(r="b"), {"a": G}, by="r")


@pytest.mark.slow
def test_sound_epidemics_are_quiet():
    assert not any("WARNING" in estimate(epidemic(SMOOTH, seed)).summary() for seed in range(8))


def with_closures(counts, closed):
    counts = np.pad(counts, ((0, 0), (0, 3)))
    for t, d in np.ndindex(len(counts), counts.shape[1] - 1):
        if t + d in closed:
            counts[t, d : d + 2] = 0, counts[t, d : d + 2].sum()
    return counts


@pytest.mark.parametrize("closed", [(38, 39), (36, 37)])
@pytest.mark.parametrize("form", ["increments", "cumulative", "no rows"])
@pytest.mark.filterwarnings("ignore:.*days late")
def test_closed_dates(closed, form, rng, tmp_path):
    counts, dates = rng.poisson(200 * SHARES, (40, 5)), list(map(day, closed))
    data = frame(with_closures(counts, closed), form != "increments")
    data = data[data.report_date <= day(39)]
    options = {"counts": form.replace("no rows", "cumulative"), "as_of": day(39)}
    if form == "no rows":
        data = data[~data.report_date.isin(dates)]
    else:
        with pytest.warns(UserWarning, match=f"{dates[0]:%F} to {dates[1]:%F}.*closed="):
            epi.nowcast(data, 4, **options)
    fit = epi.nowcast(data, 4, closed=dates, **options)
    found = fit.nowcast()
    assert_array_equal(found["mean"][:34], counts.sum(axis=1)[:34])
    assert_allclose(found["mean"][34:], counts.sum(axis=1)[34:], rtol=0.15)
    assert fit.late_share == 0 and "WARNING" not in fit.summary()
    shares = fit.delay_distribution()["mean"].to_numpy().reshape(40, 5)[closed[0] - 1]
    assert_allclose(shares, [0.4, 0, 0, 0.55, 0.05], atol=0.05)
    fit.save(tmp_path / "fit")
    assert hs.load(tmp_path / "fit").delay_distribution().equals(fit.delay_distribution())


@pytest.mark.slow
def test_one_group_is_closed(rng):
    counts = rng.poisson(200 * SHARES, (2, 40, 5))
    parts = with_closures(counts[0], (38, 39)), counts[1]
    data = pd.concat(frame(part).assign(g=g) for g, part in zip("ab", parts, strict=True))
    with pytest.warns(UserWarning, match="2024-02-08 to 2024-02-09 in g 'a'.*dict by group"):
        epi.nowcast(data, 4, by="g", as_of=day(39), preset="epinowcast")
    with pytest.warns(UserWarning, match="g 'a': .*2024-02-08 to 2024-02-09.*closed="):
        epi.nowcast(data, 4, by="g", as_of=day(39))
    options = {"by": "g", "as_of": day(39), "closed": {"a": [day(38), day(39)]}}
    found = epi.nowcast(data, 4, **options).nowcast(0.99)
    assert np.all(
        (found.lower <= counts.sum(axis=2).ravel()) & (counts.sum(axis=2).ravel() <= found.upper)
    )
    found = epi.nowcast(data, 4, preset="epinowcast", **options).nowcast()
    assert_allclose(found["mean"], counts.sum(axis=2).ravel(), rtol=0.15)
    assert found.observed[79] == counts[1, 39, 0]


def test_closed_dates_with_reports_or_of_another_kind(rng):
    data = frame(rng.poisson(200 * SHARES, (40, 5)))
    with pytest.warns(UserWarning, match="closed lists 2024-01-21"):
        epi.nowcast(data, 4, as_of=day(39), closed="2024-01-21")
    with pytest.raises(ValueError, match="closed must be a date"):
        epi.nowcast(data, 4, closed=[20])


def test_counts_without_a_date_wait_for_an_open_day():
    counts = with_closures(np.tile(200 * SHARES, (40, 1)), (30, 31))
    undated = np.r_[np.full(30, 50), 0, 0, 150, np.full(7, 50)]
    lost = pd.DataFrame({"report_date": map(day, range(40)), "confirm": undated})
    options = {"counts": "increments", "as_of": day(39), "closed": [day(30), day(31)]}
    fit = epi.nowcast(pd.concat([frame(counts, False), lost]), 4, missing="~ 1", **options)
    assert_allclose(fit.missing_share()["median"], 0.2, atol=0.003)


@pytest.mark.slow
def test_a_backlog_and_a_slower_system(rng):
    counts = rng.poisson(200 * SHARES, (40, 5))
    backlog = counts * np.where(np.add.outer(range(40), range(5)) == 36, 5, 1)
    with pytest.warns(UserWarning, match="reports of 2024-02-06 add up.*mend those rows"):
        epi.nowcast(frame(backlog), 4, as_of=day(39))
    counts[28:] = rng.poisson(200 * np.array([0.05, 0.15, 0.3, 0.3, 0.2]), (12, 5))
    with pytest.warns(UserWarning, match="delay_mean="):
        epi.nowcast(frame(counts), 4, as_of=day(39), preset="epinowcast")
    drift = {"delay_mean": "~ 1 + gp(day)", "priors": {"delay_mean.alpha": dist.HalfNormal(1)}}
    for options in ({}, drift | {"preset": "epinowcast"}):
        found = epi.nowcast(frame(counts), 4, as_of=day(39), **options).nowcast()["mean"]
        assert_allclose(found, counts.sum(axis=1), rtol=0.2)


@pytest.mark.quick_cases("1")
@pytest.mark.parametrize("step", [1, 7])
def test_a_delay_belongs_to_the_day_of_infection(step):
    dates = 56 // step + 4 * (step > 1)
    means = np.where(np.arange(dates) * step < 28, 7, 3)
    rows = np.array([epi.discretize(dist.Gamma(4, 4 / mean), 20) for mean in means])
    arrivals = np.zeros(dates * step + 40)
    for t in range(-20, dates * step):
        arrivals[t + 20 : t + 41] += 1000 * rows[max(t, 0) // step]
    totals = arrivals[20:-20].reshape(dates, step).sum(axis=1)
    data = frame(np.round(np.outer(totals, SHARES)), step=step)
    options = {"generation_time": G, "latent_delay": rows, "growth": "~ 1 + gp(day)"}
    fit = epi.nowcast(data, 4 * step, as_of=day((dates - 1) * step), delay=None, **options)
    assert_allclose(fit.rt()["median"], 1, atol=0.003)
