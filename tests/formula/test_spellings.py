"""Formulas as they are typed in R, against the same models with their columns made by hand."""

import numpy as np
import pandas as pd
import pytest
from conftest import peer
from numpy.testing import assert_allclose

import hsgp_jax as hs


@pytest.fixture
def table(rng):
    x, z, n = rng.uniform(1, 50, 300), rng.normal(size=300), rng.integers(5, 20, 300)
    g, h = rng.integers(3, size=300) / 2, rng.choice(list("ab"), 300)
    y = np.exp(np.sin(2 * np.log(x)) + 0.3 * z**2 + g * (h == "b") + 0.1 * rng.normal(size=300))
    return pd.DataFrame({"x": x, "z": z, "n": n, "g": g, "h": h, "y": y, "s": rng.binomial(n, 0.3)})


def test_functions_equal_their_columns_also_after_loading(table, tmp_path):
    typed = hs.regress("log(y) ~ gp(log10(x)) + I(-z^2/2) + sqrt(n) + offset(log1p(n)/9)", table)
    made = table.assign(y=np.log(table.y), x=np.log10(table.x), z=-(table.z**2) / 2)
    made = made.assign(n=np.sqrt(table.n), o=np.log1p(table.n) / 9)
    plain = hs.regress("y ~ gp(x) + z + n + offset(o)", made)
    typed.save(tmp_path / "fit")
    for fit in (typed, hs.load(tmp_path / "fit")):
        ours, theirs = fit.predict(table[["x", "z", "n"]][:9]), plain.predict(made[:9])
        assert_allclose([ours.mean, ours.std], [theirs.mean, theirs.std], rtol=1e-6)


@pytest.mark.parametrize(
    "ours, theirs",
    [
        ("z*h", "z*h"),
        ("factor(g)*h", "C(g)*h"),
        ("C(g)*h*z - C(g):h:z", "C(g)*h*z - C(g):h:z"),
        ("(x + z + h)^2", "(x + z + h)**2"),
        ("h/z", "h/z"),
        ("I(x > 20):z", "I(x > 20):z"),
        ("0 + I(h != 'a')", "0 + I(h != 'a')"),
        ("exp(z/3) + I(x > 20)", "np.exp(z/3) + I(x > 20)"),
    ],
)
def test_fixed_effects_match_least_squares(ours, theirs, table):
    found = hs.regress(f"log(y) ~ {ours}", table).predict(table)
    expected = (
        peer("statsmodels.formula.api").ols(f"np.log(y) ~ {theirs}", table).fit().get_prediction()
    )
    assert_allclose(found.mean, expected.predicted_mean, atol=0.05 * expected.se_mean.min())
    assert_allclose(found.std, expected.se_mean, rtol=0.02)


def test_derivatives_follow_the_chain_rule(table):
    fit, new = hs.regress("log(y) ~ gp(log(x)) + z + I(z^2)", table), table[:5]
    for name in "xz":
        up, down = (fit.predict(new.assign(**{name: new[name] + h})).mean for h in (1e-4, -1e-4))
        assert_allclose(fit.derivative(new, name).mean, (up - down) / 2e-4, rtol=1e-3, atol=1e-5)


def test_a_value_outside_a_domain_names_its_row(table):
    bad = table.assign(x=table.x.where(table.index != 17, -2.0))
    for call in (
        lambda: hs.regress("y ~ gp(log(x))", bad),
        lambda: hs.regress("sqrt(x) ~ z", bad),
        lambda: hs.regress("y ~ z + offset(log(x))", bad),
        lambda: hs.regress("y ~ log(x)", table).predict(bad),
    ):
        with pytest.raises(ValueError, match="row 17"):
            call()


def test_other_responses_are_not_compared(table):
    with pytest.raises(ValueError, match="transformation"):
        hs.compare({name: hs.regress(f"{name} ~ z", table) for name in ("y", "log(y)")})


@pytest.mark.slow
def test_cbind_gives_the_trials(table):
    bound = hs.regress("cbind(s, n - s) ~ gp(x)", table, "binomial")
    plain = hs.regress("s ~ gp(x)", table, "binomial", trials="n")
    assert bound.log_marginal_likelihood == pytest.approx(plain.log_marginal_likelihood)
    assert_allclose(*(fit.predict(table, "observation").mean for fit in (bound, plain)))
    table["s"] = np.random.default_rng(1).binomial(20, 0.3, len(table))
    bound = hs.regress("cbind(s, 20 - s) ~ z", table, "binomial")
    assert bound.params == hs.regress("s ~ z", table, "binomial", trials=20).params


@pytest.mark.parametrize(
    "theirs, ours",
    [
        ("s(x, k=20)", "gp(x)"),
        ("te(x, z)", "gp(x, z)"),
        ('s(x, bs="cc")', "gp(x, period=P)"),
        ('s(h, bs="re")', "(1|h)"),
        ('s(x, h, bs="fs")', "gp(x, by=h)"),
    ],
)
def test_mgcv_is_translated(theirs, ours, table):
    with pytest.raises(ValueError) as caught:
        hs.regress(f"y ~ {theirs}", table)
    assert ours in str(caught.value)


def test_terms_are_left_out_without_their_columns(table):
    fit = hs.regress("log(y) ~ gp(log(x)) + I(z^2) + (1|h)", table)
    parts = fit.components(table, center=False)
    found = fit.predict(table[["x"]], exclude=["(1 | h)", "I(z^2)"]).mean
    assert_allclose(found, fit.predict(table.assign(z=0)).mean - parts["(1|h)"].mean, atol=1e-8)
    line = hs.regress("y ~ x + z", table)
    slopes = line.params["x"] * table.x + line.params["z"] * table.z
    assert_allclose(line.predict(exclude="intercept").mean, slopes, atol=1e-3)
    with pytest.raises(ValueError, match=r"no term.*\(1\|h\)"):
        fit.predict(table, exclude="(1|g)")
