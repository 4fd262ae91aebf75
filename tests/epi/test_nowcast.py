import jax
import long_chains
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from conftest import peer
from numpy.testing import assert_allclose, assert_array_equal
from outbreaks import START, day, frame, pmf
from scipy import special, stats

import hsgp_jax as hs
from hsgp_jax import epi
from hsgp_jax.epi._delays import delay_masses

# Day of August → observed, and the mean, 5% and 95% on epinowcast's reference page.
PUBLISHED = {
    12: (237, 268.5, 258, 282),
    16: (98, 129.5, 118, 143),
    18: (223, 299.2, 278, 325),
    19: (202, 300.3, 271, 335),
    20: (171, 300.0, 262, 342),
    21: (112, 307.2, 245, 378),
    22: (45, 319.7, 212, 468),
}


@pytest.mark.slow_cases("nuts")
@pytest.mark.parametrize(
    "method", ["map", hs.NUTS(2, 300, 1000, progress=False)], ids=["map", "nuts"]
)
def test_epinowcast_reference(method, data_dir):
    data = pd.read_csv(data_dir / "germany_hospitalisations.csv.gz").query(
        "age_group == '00+' and reference_date >= '2021-07-14'"
    )
    with pytest.warns(UserWarning, match="days late"):
        fit = epi.nowcast(
            data,
            19,
            as_of="2021-08-22",
            report_hazard="~ (1|day_of_week)",
            method=method,
            preset="epinowcast",
        )
    rows = fit.nowcast().set_index("reference_date").loc[[f"2021-08-{day}" for day in PUBLISHED]]
    published = np.array(list(PUBLISHED.values()))
    assert_array_equal(rows.observed, published[:, 0])
    assert_allclose(rows["mean"], published[:, 1], rtol=0.04)
    assert_allclose(rows[["lower", "upper"]], published[:, 2:], rtol=0.08)


@pytest.mark.parametrize("mu, v", [(1.0, 0.6), (-1.0, 2.5)])
def test_delay_families_against_scipy(mu, v, x64):
    families = {
        "lognormal": stats.lognorm(v, scale=np.exp(mu)),
        "exponential": stats.expon(scale=np.exp(mu)),
        "gamma": stats.gamma(np.exp(mu), scale=1 / v),
        "loglogistic": stats.fisk(v, scale=np.exp(mu)),
    }
    for name, distribution in families.items():
        (mass,), (beyond,) = jax.jit(delay_masses, static_argnums=(0, 3))(
            name, np.array([mu]), np.array([v]), 12
        )
        assert_allclose(mass / mass.sum(), pmf(distribution, 12), atol=2e-6)
        assert_allclose(beyond[:-1], np.cumsum(mass[::-1])[::-1][1:], rtol=1e-10)


@pytest.mark.slow
def test_drifting_delays_weekends_missing_dates_and_ascertainment(rng, tmp_path):
    t, d = np.arange(42), np.arange(7)
    mu, lost, seen = (
        0.9 - 0.3 * np.sin(t / 13),
        special.expit(-2 + 0.03 * t),
        np.where(t % 7 == 6, 0.6, 1),
    )
    p = np.array([pmf(stats.lognorm(0.7, scale=np.exp(m)), 6) for m in mu])
    hazard = p / np.cumsum(p[:, ::-1], axis=1)[:, ::-1]
    hazard[:, :-1] = special.expit(
        special.logit(hazard[:, :-1]) - 0.8 * ((t[:, None] + d[:-1]) % 7 >= 5)
    )
    p = hazard * np.cumprod(np.c_[np.ones(42), 1 - hazard[:, :-1]], axis=1)
    mean = (3000 * np.exp(0.02 * t) * seen)[:, None] * p
    undated = np.bincount((t[:, None] + d).ravel(), rng.poisson(mean * lost[:, None]).ravel())
    extra = pd.DataFrame(
        {
            "reference_date": pd.NaT,
            "report_date": pd.date_range(START, periods=48),
            "confirm": undated,
        }
    )
    dates = pd.date_range(START, periods=48)
    fit = epi.nowcast(
        pd.concat([frame(rng.poisson(mean * (1 - lost[:, None]))), extra]),
        6,
        as_of=day(41),
        likelihood="poisson",
        growth="~ 1",
        ascertainment="~ day_of_week",
        delay_mean="~ gp(day, m=10, c=3)",
        share_delay_gp=True,
        report_hazard="~ weekend",
        missing="~ day",
        covariates={"date": dates, "weekend": dates.day_of_week >= 5},
        priors={"delay_mean.alpha": dist.HalfNormal(0.3)},
    )
    assert fit.converged
    assert_allclose(fit.params["report_hazard.weekend[True]"], -0.8, atol=0.04)
    assert_allclose(fit.params["ascertainment.day_of_week[Sunday]"], np.log(0.6), atol=0.04)
    assert_allclose(fit.missing_share()["mean"], lost, atol=0.01)
    assert_allclose(fit.growth_rate()["mean"], 0.02, atol=0.001)
    assert (
        fit.params["delay_sd.shared.gp(day,m=10,c=3).alpha"]
        < 0.2 * fit.params["delay_mean.gp(day,m=10,c=3).alpha"]
    )
    fitted = fit.delay_distribution()["mean"].to_numpy().reshape(42, 7)
    assert_allclose(fitted, p, atol=0.02)
    assert_allclose(fitted.sum(axis=1), 1)
    fit.save(tmp_path / "fit")
    loaded = hs.load(tmp_path / "fit")
    assert loaded.nowcast().equals(fit.nowcast()) and loaded.summary() == fit.summary()


def test_groups_with_renewal_and_a_latent_delay(rng):
    generation, latent, r = (
        {"a": [0, 0.5, 0.5], "b": [0, 0.2, 0.3, 0.5]},
        np.array([0.2, 0.3]),
        {"a": 1.1, "b": 0.9},
    )
    p, parts, finals = pmf(stats.gamma(2, scale=1), 4), [], []
    for name, g in generation.items():
        series = [4000.0] * 4
        for _ in range(40):
            series.append(r[name] * np.dot(g[1:], series[::-1][: len(g) - 1]))
        counts = rng.poisson(np.convolve(series, latent)[20:44, None] * p)
        parts.append(frame(counts).assign(place=name))
        finals += list(counts.sum(axis=1))
    fit = epi.nowcast(
        peer("pyarrow").Table.from_pandas(pd.concat(parts), preserve_index=False),
        4,
        by="place",
        as_of=day(23),
        likelihood="poisson",
        growth="~ place + rw(week, by=place)",
        generation_time=generation,
        latent_delay=latent,
        delay="gamma",
        preset="epinowcast",
    )
    assert_allclose(fit.rt().to_pandas().groupby("place")["median"].median(), [1.1, 0.9], atol=0.02)
    assert_allclose(
        [np.exp(fit.params["delay_mean.intercept"]), fit.params["delay_sd.intercept"]],
        [2, 1],
        rtol=0.06,
    )
    assert isinstance(fit.nowcast(), peer("pyarrow").Table) and len(fit.plot().axes) == 2
    assert_allclose(fit.nowcast()["mean"], finals, rtol=0.12)
    assert_allclose(fit.expected()["mean"], finals, rtol=0.15)


COUNTS = np.random.default_rng(1).poisson(np.array([30, 20, 10]), (10, 3))
COUNTS[2, 1] = 0


def small(data, **options):
    return epi.nowcast(
        data,
        2,
        **{"as_of": day(9), "delay": None, "likelihood": "poisson", "preset": "epinowcast"}
        | options,
    )


@pytest.fixture(scope="module")
def fit():
    return small(frame(COUNTS))


def test_a_nowcast_starts_from_what_is_seen(fit):
    table, draws = fit.nowcast(), fit.nowcast_draws(key=3, n=500)
    assert_array_equal(table.observed[-2:], [COUNTS[8, :2].sum(), COUNTS[9, 0]])
    assert np.all(draws >= table.observed.to_numpy()) and np.all(
        draws[:, :8] == COUNTS[:8].sum(axis=1)
    )
    assert table.lower[9] < COUNTS[9].sum() < table.upper[9]
    with pytest.raises(ValueError, match='missing="~ 1"'):
        fit.missing_share()


def test_every_form_of_input_gives_one_nowcast(fit):
    daily = frame(COUNTS, cumulative=False)
    cases = daily.loc[daily.index.repeat(daily.confirm)].drop(columns="confirm")
    forms = [
        small(frame(COUNTS)[daily.confirm > 0].sample(frac=1, random_state=0)),
        small(frame(COUNTS).query("report_date <= '2024-01-10'"), as_of=None),
        small(daily[daily.confirm > 0], counts="increments"),
        small(
            cases.assign(report_date=cases.report_date + pd.Timedelta(hours=15)), counts="linelist"
        ),
    ]
    assert all(other.nowcast().equals(fit.nowcast()) for other in forms)


def test_late_reports_and_revisions():
    counts = np.c_[COUNTS, np.zeros(10, int)]
    counts[0], counts[1] = [5, 3, 2, 4], [5, 4, -1, 0]
    with pytest.warns(UserWarning) as caught:
        fit = small(frame(counts))
    messages = " ".join(str(w.message) for w in caught)
    assert (
        "2024-01-02 was revised downward" in messages
        and f"{fit.late_share:.1%} of the counts" in messages
    )
    assert_array_equal(fit.nowcast()["mean"][:2], [10, 8])
    assert fit.late_share == pytest.approx(4 / counts[:7].sum())


def test_absent_dates_and_reports_are_unknown_not_zero():
    # Without that date, the one zero would be all that is known of its weekday.
    data = frame(np.where(COUNTS, COUNTS, 20))
    with pytest.warns(UserWarning, match="no row for 2024-01-04") as caught:
        fit = small(
            data[(data.reference_date != day(3)) & (data.report_date != day(6))], growth="~ 1"
        )
    assert len(caught) == 1
    assert_allclose(fit.nowcast()["mean"][3], 60, rtol=0.1)
    assert fit.nowcast().observed[5] == COUNTS[5].sum()
    assert_allclose(fit.delay_distribution()["mean"][:3], [1 / 2, 1 / 3, 1 / 6], atol=0.05)


@pytest.mark.parametrize(
    "data, options, message",
    [
        (frame(COUNTS, cumulative=False), {}, 'look like daily counts.*counts="increments"'),
        (frame(COUNTS).iloc[[0, 1, 2, 1]], {}, "Rows 1 and 3"),
        (
            frame(COUNTS).assign(report_date=day(5)),
            {},
            r"before the reference date in rows \[18, 19",
        ),
        (frame(COUNTS).assign(confirm=np.nan), {}, "missing in every row"),
        (frame(COUNTS), {"as_of": "2030-01-01"}, "last report is of"),
        (frame(COUNTS), {"as_of": "03/01/2024"}, "day and month"),
        (frame(COUNTS), {"growth": "~ gp(days)"}, "Did you mean 'day'"),
        (frame(COUNTS), {"growth": "~ confirm"}, "one value for each reference_date"),
        (frame(COUNTS), {"delay_mean": "~ day"}, "no parameter"),
        (frame(COUNTS), {"missing": "~ 1"}, "no reference date"),
        (frame(COUNTS), {"share_delay_gp": True}, "needs a gp"),
        (frame(COUNTS), {"priors": {"alpha.growth": 1}}, "unknown name"),
    ],
)
def test_bad_input(data, options, message):
    with pytest.raises(ValueError, match=message):
        small(data, **options)


def test_the_means_after_an_outbreak_are_those_of_nuts():
    data = long_chains.outbreak()
    ours = epi.nowcast(data, **long_chains.OUTBREAK_OPTIONS).expected()["mean"]
    nuts = long_chains.stored(long_chains.after_an_outbreak, data["confirm"])["mean"]
    assert_allclose(ours[:15], nuts[:15], rtol=0.15)
    assert_allclose(ours[15:].sum(), nuts[15:].sum(), rtol=0.15)
