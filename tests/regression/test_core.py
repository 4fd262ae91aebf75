"""What holds of a regression whichever solver it takes."""

import pickle
import tracemalloc

import numpy as np
import pytest
from conftest import compilations
from numpy.testing import assert_allclose

import hsgp_jax as hs

FIXED = {"alpha": 0.7, "rho": 2.0}


def table(n, names="t z id y", seed=0):
    rng = np.random.default_rng(seed)
    t, z, who = rng.uniform(0, 10, n), rng.normal(size=n), rng.integers(0, 12, n)
    y = rng.poisson(np.exp(1 + np.sin(t) + 0.3 * z + 0.3 * np.cos(who + t / 3)))
    return dict(zip(names.split(), (t, z, who, y), strict=True))


@pytest.mark.parametrize("likelihood", ["gaussian", "negative_binomial"])
def test_other_rows_and_names_compile_nothing(likelihood):
    data = table(150)
    hs.regress("y ~ gp(t) + gp(z) + (1|id)", data, likelihood).predict(data).interval()
    data = table(777, "age dose who count", 1)
    with compilations() as names:
        fit = hs.regress("count ~ gp(age) + gp(dose) + (1|who)", data, likelihood)
        fit.predict(data).interval()
    assert names == []


@pytest.mark.parametrize("term", ["gp(z)", "zs(id)*gp(t)", "gp(z, m=64, c=6)"])
def test_a_fit_survives_pickling_and_saving(term, tmp_path):
    data, new = table(400), table(9, seed=1)
    fit = hs.regress(f"y ~ gp(t) + {term}", data, "poisson", priors=FIXED)
    fit.save(tmp_path / "fit")
    ours = fit.predict(new)
    for copy in (pickle.loads(pickle.dumps(fit)), hs.load(tmp_path / "fit")):
        theirs = copy.predict(new)
        assert_allclose([theirs.mean, theirs.std], [ours.mean, ours.std], rtol=1e-9)
        assert_allclose(theirs.draws(1, 5), ours.draws(1, 5), rtol=1e-6)


@pytest.mark.parametrize("term", ["gp(z)", "zs(id)*gp(t)"])
def test_the_memory_of_draws_is_linear_in_their_number(term):
    fit = hs.regress(f"y ~ gp(t) + {term}", table(150), priors=FIXED | {"sigma": 2.0})
    prediction, peaks = fit.predict(table(2, seed=1)), []
    for n in (1000, 4000):
        tracemalloc.start()
        prediction.draws(0, n)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 5 * peaks[0]


@pytest.mark.slow
def test_nuts_runs_in_the_blocked_subspace():
    data, formula = table(150), "y ~ gp(t) + zs(id)*gp(t)"
    options = {"kernel": "se", "priors": {"rho": 2.0}}
    fits = [hs.regress(formula, data, method=m, **options) for m in (hs.NUTS(2, 100, 300), "map")]
    assert "blocked solver" in fits[0].summary()
    sampled, approximate = (fit.predict(data) for fit in fits)
    assert np.max(np.abs(sampled.mean - approximate.mean) / approximate.std) < 0.25
    assert_allclose(sampled.std, approximate.std, rtol=0.15)
    with compilations() as names:
        hs.regress(formula, data, method=hs.NUTS(2, 100, 300, target_accept=0.95), **options)
    assert names == []
