"""Residuals, the test of dispersion, and tables that hold more than their observations."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import hsgp_jax as hs
from hsgp_jax import epi


def test_gaussian_residuals_are_those_of_refits(rng):
    x = rng.uniform(0, 10, 40)
    y = np.sin(x) + 0.2 * rng.normal(size=40)
    priors = {"alpha": 1.0, "rho": 1.0, "sigma": 0.2, "intercept": 0.0}
    precision = np.linalg.inv(np.exp(-((x[:, None] - x) ** 2) / 2) + 0.04 * np.eye(40))
    found = hs.fit(hs.SquaredExponential(), x, y, priors=priors).residuals()
    assert_allclose(found, precision @ y / np.sqrt(np.diag(precision)), atol=0.01)


RESPONSES = {
    "poisson": lambda rng, f: rng.poisson(np.exp(f)),
    "binomial": lambda rng, f: rng.random(len(f)) < 1 / (1 + np.exp(-f)),
    "student_t": lambda rng, f: f + 0.3 * rng.standard_t(3, len(f)),
    "gamma": lambda rng, f: rng.gamma(3, np.exp(f) / 3),
    "tweedie": lambda rng, f: rng.gamma(rng.poisson(2 * np.exp(f / 2)), np.exp(f / 2) / 2),
}


@pytest.mark.parametrize("likelihood", RESPONSES)
def test_residuals_are_standard_normal(likelihood, rng):
    x = rng.uniform(0, 10, 600)
    table = {"x": x, "y": RESPONSES[likelihood](rng, np.sin(x))}
    residuals = hs.regress("y ~ gp(x)", table, likelihood).residuals()
    assert stats.kstest(residuals, "norm").pvalue > 0.01 and abs(residuals.std() - 1) < 0.1
    blind = hs.regress("y ~ 1", table, likelihood.replace("poisson", "negative_binomial"))
    assert np.corrcoef(blind.residuals(), np.sin(x))[0, 1] > 0.2


def warns_of_dispersion(x, y, *args, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        hs.regress("y ~ x", {"x": x, "y": y}, *args, **options)
    return any("times the variance" in str(each.message) for each in caught)


@pytest.mark.parametrize("level", [0.3, 5.0, 200.0])
def test_twice_the_variance_is_found_and_no_less_is(level, rng):
    x = rng.uniform(size=400)
    mean = level * np.exp(x)
    assert warns_of_dispersion(x, rng.negative_binomial(mean, 0.5), "poisson")
    assert not any(warns_of_dispersion(x, rng.poisson(mean), "poisson") for _ in range(10))
    successes = rng.binomial(9, mean / (1 + mean))
    assert not warns_of_dispersion(x, successes, "binomial", trials=9)


def test_gaps_in_a_whole_level_stay_masked_beside_strays(rng):
    subject = np.repeat(np.arange(10), 10)
    since = np.where(subject < 5, np.nan, rng.uniform(size=100))
    since[[55, 77]] = np.nan
    fit = hs.regress("y ~ gp(since)", {"id": subject, "since": since, "y": rng.normal(size=100)})
    assert (fit.n_observed, fit.n_missing) == (98, 2)
    assert "since is missing in 50 rows" in fit.summary()


def test_totals_are_refused(rng):
    table = pd.DataFrame({"x": rng.uniform(1, 9, 30), "y": rng.poisson(20, 30)})
    summed = pd.concat([table, table.sum().to_frame().T], ignore_index=True)
    with pytest.raises(ValueError, match="Row 30 holds the sum.*y and x"):
        hs.regress("y ~ x", summed)
    with pytest.raises(ValueError, match="Row 30 holds the sum"):
        hs.fit(hs.Matern52(), np.arange(31), summed.y)
    north, south = table.assign(g="north"), table.assign(g="south", y=rng.poisson(9, 30))
    both = pd.concat([north, south, table.assign(g="all", y=north.y + south.y)])
    with pytest.raises(ValueError, match="g is 'all' hold the sums"):
        hs.regress("y ~ gp(x, by=g)", both)
    small = {"g": np.repeat(["a", "b", "all"], 2), "y": [825, 108, 560, 425, 1385, 533]}
    with pytest.raises(ValueError, match="g is 'all' hold the sums"):
        hs.regress("y ~ g", small)
    assert hs.regress("y ~ g", small | {"y": [1, 2, 3, 1, 4, 3]}).n_observed == 6
    day, delay = np.tile(np.divmod(np.arange(30), 3), 3)
    reports = {"reference_date": day, "report_date": day + delay, "confirm": both.y.to_numpy()}
    with pytest.raises(ValueError, match="g is 'all' hold the sums"):
        epi.nowcast(reports | {"g": both.g.to_numpy()}, 2, by="g", counts="increments")
    assert hs.regress("y ~ x", {"x": np.arange(12), "y": 2 ** np.arange(12)}).n_observed == 12


def test_new_observations_need_the_offset_of_the_fit(rng, tmp_path):
    x = rng.uniform(size=400)
    table = {"x": x, "y": rng.poisson(20, 400), "exposure": np.log(1000 + x)}
    hs.regress("y ~ x", table, "poisson", offset=table["exposure"]).save(tmp_path / "f", rows=False)
    kernel = hs.fit(
        hs.Matern52().on("x"), {"x": x}, table["y"], "poisson", offset=table["exposure"]
    )
    for fit in (hs.load(tmp_path / "f"), kernel):
        with pytest.raises(ValueError, match="This fit had offset="):
            fit.predict({"x": [0.5]}, "observation")
        found = fit.predict({"x": [0.5]}, "observation", offset=np.log(1000))
        assert_allclose(found.mean, 20, rtol=0.05)
    named = hs.regress("y ~ x", table, "poisson", offset="exposure")
    assert_allclose(named.predict(table, "observation").mean.mean(), table["y"].mean(), rtol=0.01)


def test_a_file_without_rows_does_not_give_them_away(rng, tmp_path):
    few = {"x": rng.uniform(size=60), "y": rng.normal(size=60)}
    with pytest.raises(ValueError, match="could be worked out"):
        hs.regress("y ~ gp(x)", few).save(tmp_path / "few", rows=False)
    assert not list(tmp_path.iterdir())
    counts = np.where(np.arange(50) == 40, 31415, rng.poisson(200, 50))
    with pytest.warns(UserWarning, match="count of 40 is 31415"):
        fit = epi.estimate_rt({"date": np.arange(50), "confirm": counts}, [0, 0.5, 0.5], [1.0])
    fit.save(tmp_path / "rt", rows=False)
    summary = hs.load(tmp_path / "rt").summary()
    assert "is …, where" in summary and "set aside" in summary and "31415" not in summary


def test_a_region_column_cannot_take_the_name_of_a_result():
    table = {"date": np.arange(20), "confirm": np.full(20, 9), "mean": ["a"] * 20}
    with pytest.raises(ValueError, match="column 'mean' too"):
        epi.estimate_rt(table, [0, 1.0], [1.0], by="mean")
