import io
from functools import partial

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from advice import Cases, within
from scipy import stats

from hsgp_jax import epi

CASES = Cases()
case = CASES.add


def rt(dates=range(12), counts=50, generation_time=(0, 0.5, 0.5), table=None, **options):
    data = pd.DataFrame({"date": dates, "confirm": counts} | (table or {}))
    return partial(epi.estimate_rt, data, generation_time, **options)


GAMMA, SERIALS, UNEVEN = dist.Gamma(2.0, 0.5), 44_000 + np.arange(12), [0, 2, 5, 9]
case(
    "distribution",
    "epi.discretize",
    rt(generation_time=GAMMA),
    rt(generation_time=epi.discretize(GAMMA, 9)),
)
case("weights", "Normalize it", rt(generation_time=[0, 2, 2]), rt(generation_time=[0, 0.5, 0.5]))
case("serials", "unit=", rt(SERIALS), rt(pd.to_datetime(SERIALS, unit="D", origin="1899-12-30")))
THOUSANDS = [
    pd.read_csv(io.StringIO("n\n" + "1.234\n" * 12), thousands=mark).n for mark in (None, ".")
]
case("thousands", "thousands=", rt(counts=THOUSANDS[0]), rt(counts=THOUSANDS[1]))
case(
    "weeks",
    "total_days= to say so",
    *(rt(range(0, 70, 7), total_days=days) for days in (None, 7, 1)),
)
case(
    "uneven",
    "total_days=1",
    rt(UNEVEN),
    rt(UNEVEN, total_days=1),
    rt(UNEVEN, table={"days": [1, 2, 3, 4]}, total_days="days"),
)
case(
    "regions",
    "by=",
    *(rt([*range(6)] * 2, table={"place": [*"aaaaaabbbbbb"]}, by=by) for by in (None, "place")),
)

DAY, DELAY = (a.ravel() for a in np.indices((20, 4)))
REPORTS = pd.DataFrame(
    {"reference_date": DAY, "report_date": DAY + DELAY, "confirm": 40 - 9 * DELAY}
)
TOTALS = REPORTS.assign(confirm=REPORTS.groupby("reference_date").confirm.cumsum())
UNDATED = pd.concat([TOTALS, pd.DataFrame({"report_date": range(20), "confirm": 3})])


def nowcast(data, max_delay=3, **options):
    return partial(epi.nowcast, data, max_delay, **options)


case("daily", 'counts="increments"', nowcast(REPORTS), nowcast(REPORTS, counts="increments"))
case("cumulative", 'counts="cumulative"', nowcast(TOTALS, counts="increments"), nowcast(TOTALS))
TWICE = pd.concat([TOTALS.assign(age="young"), TOTALS.assign(age="old")])
case(
    "twice",
    'by=.*counts="linelist"',
    nowcast(TWICE),
    nowcast(TWICE, by="age"),
    nowcast(TWICE, counts="linelist"),
)
case("undated", 'missing="~ 1"', nowcast(UNDATED), nowcast(UNDATED, missing="~ 1"))
case("late", "max_delay=2", nowcast(TOTALS, 2), nowcast(TOTALS, 3))
case(
    "family",
    "choose another family",
    nowcast(TOTALS, delay="exponential", delay_sd="~ day"),
    nowcast(TOTALS, delay="gamma", delay_sd="~ day"),
)
HOLIDAYS, GAPPY = (
    pd.DataFrame({"date": range(30), "off": np.arange(30.0) % 2}),
    TOTALS.assign(off=(DAY % 2.0)).mask(DAY[:, None] * [0, 0, 0, 1] == 5),
)
case(
    "covariates",
    "covariates=",
    nowcast(GAPPY, delay_mean="~ off"),
    nowcast(GAPPY, delay_mean="~ off", covariates=HOLIDAYS),
)


case(
    "no cdf",
    "Pass daily probabilities",
    lambda: epi.discretize(dist.FoldedDistribution(dist.Normal(2.0, 1.0)), 9),
    rt(generation_time=np.diff(stats.foldnorm(2).cdf(range(10)), prepend=0)),
)
case(
    "delay family",
    "dist.LogNormal, dist.Gamma or dist.Weibull",
    lambda: epi.UncertainDelay(dist.Poisson, 9, rate=2),
    lambda: rt(generation_time=epi.UncertainDelay(dist.LogNormal, 9, loc=1, scale=0.5))(),
    lambda: rt(generation_time=epi.UncertainDelay(dist.Gamma, 9, concentration=2))(),
    lambda: rt(generation_time=epi.UncertainDelay(dist.Weibull, 9, scale=3, concentration=2))(),
)
ARRIVED = np.array([0.5, 0.8, 1.0])
case(
    "cumulative truncation",
    "take its differences",
    rt(truncation=ARRIVED),
    rt(truncation=np.diff(ARRIVED, prepend=0)),
)
case(
    "nothing yet",
    "add rows with missing counts up to today",
    rt(truncation=[0, 1]),
    rt(range(13), [50] * 12 + [np.nan], truncation=[0, 1]),
)
case("overlap", "Check total_days", rt(total_days=7), rt(total_days=1))
case("no term", 'Use "~ 1"', nowcast(TOTALS, growth="~ 0"), nowcast(TOTALS, growth="~ 1"))
case(
    "missing share",
    'Pass missing="~ 1"',
    lambda: nowcast(TOTALS)().missing_share(),
    lambda: nowcast(UNDATED, missing="~ 1")().missing_share(),
)
case("too early", "Give a later as_of", nowcast(TOTALS, as_of=-1), nowcast(TOTALS, as_of=20))
case("too late", "Give an earlier date", nowcast(TOTALS, as_of=900), nowcast(TOTALS, as_of=20))
LATENT = {"young": [0.5, 0.5], "old": [0.2, 0.8]}
case(
    "delays of groups",
    "Use a dict for groups",
    nowcast(TWICE, by="age", latent_delay=list(LATENT.values())),
    nowcast(TWICE, by="age", latent_delay=LATENT),
)
DELAY_PRIORS = {
    "delay_mean.intercept": dist.Normal(0.5, 0.1),
    "delay_sd.intercept": dist.LogNormal(0, 0.1),
}
case(
    "uncertain reporting",
    'delay="lognormal", and give priors= for "delay_mean.intercept" and "delay_sd.intercept"',
    nowcast(TOTALS, delay=epi.UncertainDelay(dist.LogNormal, 3, loc=dist.Normal(0.5, 0.1))),
    nowcast(TOTALS, delay="lognormal", priors=DELAY_PRIORS),
)


def uncertain(scale):
    return lambda: rt(generation_time=epi.UncertainDelay(dist.LogNormal, 9, loc=1, scale=scale))()


LAPLACE = dist.Laplace(0.5, 0.1)
case(
    "negative scale",
    "Truncate it at 0",
    uncertain(LAPLACE),
    uncertain(dist.TruncatedDistribution(LAPLACE, low=0.0)),
)
case("span", "mistyped date, or fit a shorter stretch", rt([*range(6), *range(9000, 9006)]), rt())
case(
    "stray",
    "add the dates between",
    rt([*range(11), 40]),
    rt(range(41), [50] * 11 + [None] * 29 + [50]),
)
YEARS = pd.concat([TOTALS + [20 * i, 20 * i, 0] for i in range(50)])
case(
    "large table",
    "shorter stretch of dates",
    within(1e-4, nowcast(YEARS)),
    within(0.01, nowcast(TOTALS)),
)
case(
    "large Jacobian",
    "fewer dates or groups",
    within(0.01, nowcast(YEARS, preset="epinowcast")),
    within(0.01, nowcast(TOTALS)),
)
MONTHS = (
    pd.date_range("2020-01-01", periods=24, freq="MS") - pd.Timestamp("2020-01-01")
).days.to_numpy()
case(
    "months",
    "space them evenly, or give the periods' numbers as dates",
    nowcast(TOTALS.assign(reference_date=MONTHS[DAY], report_date=MONTHS[DAY + DELAY]), 95),
    nowcast(TOTALS.assign(reference_date=30 * DAY, report_date=30 * (DAY + DELAY)), 90),
    nowcast(TOTALS),
)
case(
    "few origins",
    "Give more reference dates",
    nowcast(TOTALS, as_of=7, calibrate=True),
    nowcast(TOTALS, as_of=19, calibrate=True),
)


def calibrated(prior):
    return nowcast(TWICE, by="age", as_of=19, calibrate=True, priors={"log_initial": prior})


case(
    "multivariate",
    "Give each entry its own",
    calibrated(dist.MultivariateNormal(np.full((2, 1), 4.0), np.eye(1))),
    calibrated(dist.Normal(np.full((2, 1), 4.0), 1.0)),
)


@pytest.mark.slow_cases(
    "multivariate",
    "weeks",
    "negative scale",
    "distribution",
    "twice",
    "weights",
    "regions",
    "undated",
    "delay family",
    "cumulative truncation",
    "nothing yet",
)
@pytest.mark.parametrize("name", CASES)
def test_advice_works(name):
    CASES.follow(name)
