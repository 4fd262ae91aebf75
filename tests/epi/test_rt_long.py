"""Long series, which are fitted in windows."""

import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from outbreaks import day, table

import hsgp_jax as hs
from benchmarks.outbreaks.rt import BRIEF, brief_epidemic
from hsgp_jax import epi
from hsgp_jax.epi.rt import _windows

WAVES = np.exp(0.15 * np.cos(np.arange(420) / 12) - 0.003)
COUNTS = brief_epidemic(WAVES, 0, 300)


@pytest.fixture(scope="module")
def fit():
    return epi.estimate_rt(table(COUNTS), *BRIEF)


def test_windows_give_one_table_and_unbroken_draws(fit):
    r = fit.rt()
    assert "3 windows" in fit.summary() and fit.converged
    assert_array_equal(r.date, [day(n) for n in range(427)])
    assert np.mean((r.lower[:420] <= WAVES) & (r.upper[:420] >= WAVES)) > 0.87
    assert fit.latest()["median"][0] == r["median"][419]
    assert_allclose(np.median(fit.rt_draws(), axis=0), r["median"])
    for draws in (fit.rt_draws(), fit.rt_draws(key=1, n=500)):
        assert np.diagonal(np.corrcoef(draws.T), 1).min() > 0.8
    assert fit.reports()["mean"][:420].sum() == pytest.approx(COUNTS.sum(), rel=0.01)


@pytest.mark.parametrize("rows", [True, False])
def test_windows_are_saved(fit, rows, tmp_path):
    fit.save(tmp_path / "fit", rows=rows)
    again = hs.load(tmp_path / "fit")
    assert_array_equal(again.rt_draws(), fit.rt_draws())
    assert again.summary() == fit.summary()


@pytest.mark.slow
def test_windows_agree_with_one_fit(fit, monkeypatch):
    monkeypatch.setattr(_windows, "_MAX_SINGLE_FIT_DAYS", 1000)
    whole = epi.estimate_rt(table(COUNTS), *BRIEF)
    assert "windows" not in whole.summary()
    ours, theirs = fit.rt_draws(), whole.rt_draws()
    assert np.all(np.abs(ours.mean(axis=0) - theirs.mean(axis=0)) < 0.5 * theirs.std(axis=0))
    # Each window has a magnitude and a length scale of its own.
    ratios = ours.std(axis=0) / theirs.std(axis=0)
    assert np.median(ratios) == pytest.approx(1, abs=0.15) and ratios.min() > 0.8
    assert fit.log_likelihood().shape == whole.log_likelihood().shape


@pytest.mark.slow
def test_a_spike_in_several_windows_is_named_once():
    counts = np.where(np.arange(420) == 200, 10, 1) * COUNTS
    with pytest.warns(UserWarning, match=f"count of {day(200):%F}.*set aside") as caught:
        fit = epi.estimate_rt(table(counts), *BRIEF)
    assert len(caught) == 1 and "419 counts" in fit.summary()
    assert_allclose(fit.rt()["median"][:400], WAVES[:400], atol=0.05)


@pytest.mark.slow
def test_what_concerns_an_end_reaches_only_its_window():
    counts = np.r_[COUNTS[:-1], COUNTS[-1] // 2]
    priors = {"R1": 1.15, "i0": dist.Normal(np.log(300), 0.2)}
    r = epi.estimate_rt(table(counts), *BRIEF, truncation=[0.5, 0.5], priors=priors).rt()["median"]
    assert r[0] == pytest.approx(1.15)
    assert_allclose(r[:410], WAVES[:410], atol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"preset": "epinow2"}, {"kernel": None, "set_aside": False}])
@pytest.mark.filterwarnings("ignore:.*sways R")
def test_a_model_that_ties_all_the_days_is_one_fit(options):
    assert "windows" not in epi.estimate_rt(table(COUNTS), *BRIEF, **options).summary()
