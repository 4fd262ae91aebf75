"""Coefficients depend on no origin or unit, and are net of the GP terms that could absorb them."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import hsgp_jax as hs


def least_squares(columns, y):
    x = np.column_stack(columns).astype(float)
    sizes = np.linalg.norm(x, axis=0)
    inverse = np.linalg.pinv(x / sizes) / sizes[:, None]
    estimates = inverse @ y
    variance = np.sum((y - x @ estimates) ** 2) / (len(y) - len(sizes))
    return estimates, np.sqrt(variance * np.sum(inverse**2, axis=1))


def coefficients(fit, names):
    return np.array([[fit.params[n], fit.draws[n].mean(), fit.draws[n].std()] for n in names]).T


@pytest.fixture
def years(rng):
    year = np.tile(np.arange(2000, 2021), 10)
    g = np.repeat([0, 1], 105)
    y = 0.2 * (year - 2010) * (1 - 2 * g) + 0.02 * (year - 2010) ** 2 + rng.normal(size=210)
    return pd.DataFrame({"year": year, "g": g, "arm": np.array(["a", "b"])[g], "y": y})


@pytest.mark.parametrize(
    "terms, columns",
    [
        ("year*g", lambda t, g: {"intercept": t**0, "year": t, "g": g, "year:g": t * g}),
        ("I(year^2) + year", lambda t, g: {"intercept": t**0, "year": t, "I(year^2)": t**2}),
        ("0 + arm + year", lambda t, g: {"arm[a]": 1 - g, "arm[b]": g, "year": t}),
        (
            "arm/year",
            lambda t, g: {
                "intercept": t**0,
                "arm[b]": g,
                "arm[a]:year": t * (1 - g),
                "arm[b]:year": t * g,
            },
        ),
    ],
)
def test_they_are_those_of_least_squares(terms, columns, years):
    columns = columns(years.year.to_numpy(), years.g.to_numpy())
    expected, errors = least_squares(list(columns.values()), years.y.to_numpy())
    estimates, means, sds = coefficients(hs.regress(f"y ~ {terms}", years), columns)
    assert np.abs((estimates - expected) / errors).max() < 0.02
    assert np.abs((means - expected) / errors).max() < 0.1
    assert_allclose(sds, errors, rtol=0.06)


@pytest.mark.parametrize("likelihood", ["gaussian", "poisson"])
def test_no_result_depends_on_an_origin_or_a_unit(likelihood, years, rng):
    if likelihood == "poisson":
        years["y"] = rng.poisson(np.exp(1 + 0.1 * (years.year - 2010) * (1 - 2 * years.g)))
    moved = years.assign(year=(years.year - 2004) / 12, g=5 - 3 * years.g)
    formula = "y ~ (year + I(year^2))*g"
    first, second = (hs.regress(formula, table, likelihood) for table in (years, moved))
    assert_allclose(first.log_marginal_likelihood, second.log_marginal_likelihood, atol=1e-5)
    assert_allclose(first.predict(years).interval(), second.predict(moved).interval(), atol=1e-5)
    for ours, theirs in zip(first.components().values(), second.components().values(), strict=True):
        assert_allclose([ours.mean, ours.std], [theirs.mean, theirs.std], atol=1e-5)
    slopes = first.derivative(wrt="year").mean, second.derivative(wrt="year").mean / 12
    assert_allclose(*slopes, atol=1e-6)


def test_exclusions_priors_and_slopes_are_of_the_formulas_own_coefficients(years):
    fit = hs.regress("y ~ year*g", years, priors={"year": dist.Normal(0.1, 1e-5)})
    b = fit.params
    assert_allclose(b["year"], 0.1, atol=1e-4)
    assert_allclose(fit.derivative(wrt="year").mean, b["year"] + b["year:g"] * years.g)
    without = fit.predict(years[["year"]], exclude=["g", "year:g"]).mean
    assert_allclose(without, b["intercept"] + b["year"] * years.year)
    flat = fit.derivative(years[["year"]], "year", exclude=["g", "year:g"]).mean
    assert_allclose(flat, b["year"])


@pytest.fixture
def curves(rng):
    x = rng.uniform(0, 10, 200)
    code = np.arange(200) % 2
    z = rng.normal(2, 1, 200)
    y = np.sin(x / 2) + code + 0.3 * rng.normal(size=200)
    return pd.DataFrame({"x": x, "code": code, "g": np.array(["a", "b"])[code], "z": z, "y": y})


FIXED = {"alpha": 1.0, "rho": 4.0, "sigma": 0.3}


def dense_posterior(table, gain):
    """Of two curves at every row's x, and then an intercept and a coefficient with flat priors."""
    x = table.x.to_numpy()
    r = np.sqrt(3) * np.abs(x[:, None] - x) / 4
    prior = block_diag(*[(1 + r) * np.exp(-r)] * 2, 1e4, 1e4)
    design = predictor(table, gain)
    solved = np.linalg.solve(design @ prior @ design.T + 0.09 * np.eye(200), design @ prior)
    return solved.T @ table.y, prior - prior @ design.T @ solved


def predictor(table, gain=None):
    """With a curve for each level; or with the first curve and the coefficient times a `gain`."""
    first, second = (1 - table.code, table.code) if gain is None else (gain, 0 * gain)
    column = table.code if gain is None else gain
    return np.column_stack([np.diag(first), np.diag(second), np.ones(200), column])


def assert_linear(found, weights, posterior, rtol=0.02):
    mean, covariance = posterior
    sds = np.sqrt(np.einsum("ij,jk,ik->i", weights, covariance, weights))
    assert np.abs((found[0] - weights @ mean) / sds).max() < 0.05
    assert_allclose(found[1], sds, rtol=rtol)


@pytest.mark.parametrize("fixed, name", [("g", "g[b]"), ("factor(code)", "factor(code)[1]")])
def test_a_factor_takes_the_means_of_its_curves(fixed, name, curves, tmp_path):
    fit = hs.regress(f"y ~ {fixed} + gp(x, by=g)", curves, priors=FIXED)
    posterior = dense_posterior(curves, None)
    a, b = (np.r_[np.repeat([1 - level, level], 200) / 200, 1, level] for level in (0, 1))
    assert_linear(
        coefficients(fit, ["intercept", name])[[0, 2]], np.array([a, b - a]), posterior, 0.06
    )
    parts = fit.components()
    within = predictor(curves) - np.array([a, b])[curves.code]
    curve, effect = parts["gp(x,by=g)"], parts[fixed]
    assert_linear((curve.mean, curve.std), within, posterior)
    assert_linear((effect.mean, effect.std), np.outer(curves.code - 0.5, b - a), posterior)
    assert_allclose(curve.draws(0, 2000).std(axis=0), curve.std, rtol=0.08)
    assert_allclose(sum(part.mean for part in parts.values()), fit.predict().mean, atol=1e-8)
    fit.save(tmp_path / "fit")
    assert hs.load(tmp_path / "fit").summary() == fit.summary()


def test_a_slope_takes_the_mean_of_its_varying_part(curves):
    curves["y"] = curves.z * np.sin(curves.x / 2) + curves.y - np.sin(curves.x / 2) - curves.code
    fit = hs.regress("y ~ z + z*gp(x)", curves, priors=FIXED)
    posterior = dense_posterior(curves, curves.z.to_numpy())
    weights = np.r_[np.full(200, 1 / 200), np.zeros(201), 1][None]
    assert_linear(coefficients(fit, ["z"])[[0, 2]], weights, posterior, 0.06)
    total = sum(part.mean for part in fit.components().values())
    assert_allclose(total, fit.predict().mean, atol=1e-8)


@pytest.mark.parametrize("method", ["map", pytest.param("nuts", marks=pytest.mark.slow)])
def test_a_clear_group_effect_is_clear(method, curves):
    fit = hs.regress("y ~ g + gp(x, by=g)", curves, method=method)
    estimate, _, sd = coefficients(fit, ["g[b]"]).ravel()
    assert_allclose(sd, 0.3 * np.sqrt(2 / 100), rtol=0.15)
    assert abs(estimate - 1) < 3 * sd


def test_subjects_stay_in_the_uncertainty_of_their_group(rng):
    subject = np.repeat(np.arange(20), 10)
    y = rng.normal(size=20)[subject] + 0.1 * rng.normal(size=200)
    table = {"id": subject, "arm": subject % 2 == 1, "x": rng.uniform(size=200), "y": y}
    fit = hs.regress("y ~ arm + gp(x, by=arm) + (1|id)", table)
    means = y.reshape(20, 10).mean(axis=1)
    error = least_squares([np.ones(20), np.arange(20) % 2], means)[1][1]
    assert_allclose(fit.draws["arm[True]"].std(), error, rtol=0.2)


def test_a_contrast_is_that_of_the_dense_posterior(curves):
    fit = hs.regress("y ~ g + gp(x, by=g)", curves, priors=FIXED)
    order = np.argsort(curves.x.to_numpy())
    first, second = order[:-1:9], order[1::9]
    whole = predictor(curves)
    found = fit.contrast(curves.iloc[first], curves.iloc[second])
    weights = whole[first] - whole[second]
    assert_linear((found.mean, found.std), weights, dense_posterior(curves, None), 0.06)
    assert found.draws(0, 7).shape == (7, len(first))
    with pytest.raises(ValueError, match="have 2 and 3"):
        fit.contrast(curves[:2], curves[:3])


def test_what_two_tables_share_cancels(curves):
    fit = hs.regress("y ~ z + gp(x) + (1|g)", curves)
    new = {"x": [1.0], "g": ["new"]}
    found = fit.contrast(new | {"z": [3.0]}, new | {"z": [1.0]})
    assert_allclose(found.mean, 2 * fit.params["z"], rtol=1e-6)
    assert_allclose(found.std, 2 * fit.draws["z"].std(), rtol=0.06)


@pytest.mark.parametrize("terms", ["(1|id)", "(1|site/id)"])
def test_two_new_subjects_differ(terms, rng):
    subject = np.repeat(np.arange(300), 3)
    y = rng.normal(size=300)[subject] + 0.3 * rng.normal(size=900)
    fit = hs.regress(f"y ~ {terms}", {"id": subject, "site": subject // 3, "y": y})
    first, second = ({"site": [0, 0], "id": new} for new in ([900, 901], [902, 901]))
    assert_allclose(fit.contrast(first, second).std, [np.sqrt(2), 0], rtol=0.15, atol=1e-6)


def test_excluded_terms_need_no_columns(curves):
    fit = hs.regress("y ~ z + gp(x) + gp(x, by=g)", curves)
    others = ["z", "gp(x, by=g)"]
    alone = fit.components(curves[["x"]], exclude=others)
    assert list(alone) == ["intercept", "gp(x)"]
    assert_allclose(alone["gp(x)"].interval(), fit.components()["gp(x)"].interval())
    around = ({"x": [3 + step]} for step in (1e-4, -1e-4))
    high, low = (fit.predict(at, exclude=others).mean for at in around)
    slope = fit.derivative({"x": [3.0]}, exclude=others).mean
    assert_allclose(slope, (high - low) / 2e-4, rtol=1e-3)


def test_a_power_is_drawn_along_its_column(years):
    fit = hs.regress("y ~ year + I(year^2)", years)
    panel = fit.plot().axes[1]
    x, y = panel.lines[1].get_data()
    assert panel.get_xlabel() == "year"
    assert_allclose(np.polyfit(x - 2010, y, 2)[0], fit.params["I(year^2)"], rtol=1e-5)
    assert len(panel.collections[-1].get_segments()) == 21


def test_an_interaction_of_numbers_is_drawn_at_three_values(rng):
    x, z = rng.uniform(0, 10, (2, 200))
    fit = hs.regress("y ~ x*z", {"x": x, "z": z, "y": 0.5 * x * z + 0.1 * rng.normal(size=200)})
    panel = fit.plot().axes[2]
    shown = [float(text.get_text().removeprefix("z = ")) for text in panel.get_legend().get_texts()]
    slopes = [np.polyfit(*line.get_data(), 1)[0] for line in panel.lines[1:]]
    assert_allclose(shown, np.quantile(z, [0.1, 0.5, 0.9]), atol=0.2)
    assert_allclose(np.diff(slopes), 0.5 * np.diff(shown), rtol=0.01)


def test_a_newcomers_slips_are_met_halfway(rng):
    dates = np.arange("2015-01", "2020-01", dtype="datetime64[M]").astype("datetime64[D]")
    table = {"date": dates, "g": np.arange(60) % 4, "y": rng.normal(size=60)}
    with pytest.warns(UserWarning, match="period=12 is in days, .* 28 days apart"):
        fit = hs.regress("y ~ gp(date, period=12) + (1|g)", table)

    components = fit.components()
    assert components["gp(date, period=12)"] is components["gp(date,period=12)"]
    assert "at 60 rows" in repr(components["(1|g)"])
    with pytest.raises(KeyError, match="is none of intercept"):
        components["gp(date)"]
    with pytest.raises(ValueError, match="no column 'g'.* pass exclude="):
        fit.predict({"date": dates})


def test_names_stay_text_in_plots(curves):
    names = ["$5_$10", "_other"]
    table = curves.assign(g=np.array(names)[curves.code]).rename(columns={"x": "$a_$"})
    figure = hs.regress("y ~ g + gp(`$a_$`, by=g)", table, priors=FIXED).plot()
    figure.canvas.draw()
    assert [text.get_text() for text in figure.axes[0].get_xticklabels()] == names
    assert [text.get_text() for text in figure.axes[1].get_legend().get_texts()] == names
