"""Each shortcut for a large job gives the answer of the long way."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import hsgp_jax as hs
from hsgp_jax.formula.model import _encoding
from hsgp_jax.inference import _mixture
from hsgp_jax.regression.integration import _survey
from hsgp_jax.regression.model._coded import CodedColumns


@pytest.mark.slow_cases("poisson-*")
@pytest.mark.parametrize("likelihood, extra", [("gaussian", ""), ("poisson", " + gp(x, by=h)")])
def test_a_large_factor_is_not_written_out(monkeypatch, rng, likelihood, extra, tmp_path):
    x, z, g, h = *rng.normal(size=(2, 900)), rng.integers(30, size=900), rng.integers(10, size=900)
    data = {"x": x, "z": z, "g": g.astype(str).astype(object) + "a", "h": h}
    data["y"] = rng.poisson(np.exp(2 + np.sin(x) + 0.2 * z + 0.3 * np.cos(g)))
    written = hs.regress(formula := "y ~ gp(x) + g + z" + extra, data, likelihood)
    monkeypatch.setattr(_encoding, "_MOST_WRITTEN_ENTRIES", 0)
    hs.regress(formula, data, likelihood).save(tmp_path / "fit")
    coded = hs.load(tmp_path / "fit")
    assert isinstance(coded._observed.rows.columns, CodedColumns)
    assert coded.params == pytest.approx(written.params, rel=1e-4, abs=1e-6)
    assert_allclose(coded.loo().pointwise, written.loo().pointwise, atol=1e-4)
    for method in (lambda f: f.predict(data), lambda f: f.components(center=True)["g"]):
        assert_allclose(method(coded).interval(), method(written).interval(), rtol=1e-4, atol=1e-5)
        assert_allclose(method(coded).draws(0, 500).std(0), method(written).std, rtol=0.2)


def test_an_id_is_refused_as_a_fixed_effect(rng):
    data = {"id": [f"r{i}" for i in range(50)], "x": rng.normal(size=50), "y": rng.normal(size=50)}
    with pytest.raises(ValueError, match="a different level in every row.*Drop the term"):
        hs.regress("y ~ x + id", data)
    assert hs.regress("y ~ x", data).converged


def additive(rng, count, n=400):
    data = {f"x{i}": rng.uniform(-1, 1, n) for i in range(count)}
    data["y"] = sum(np.sin(3 * data[f"x{i}"]) for i in range(0, count, 2)) + rng.normal(size=n) / 2
    return "y ~ " + " + ".join(f"gp(x{i})" for i in range(count)), data


def test_margins_by_blocks_are_those_of_the_whole(monkeypatch, rng):
    ours = hs.regress(*(problem := additive(rng, 4)))
    monkeypatch.setattr(_mixture, "_COUPLED", 0)
    for name, draws in hs.regress(*problem).draws.items():
        found, truth = (np.quantile(d, [0.05, 0.95]) for d in (ours.draws[name], draws))
        assert_allclose(found, truth, rtol=0.03, atol=0.01 * draws.std(), err_msg=name)


@pytest.mark.slow
def test_a_few_points_serve_for_many_terms(monkeypatch, rng):
    monkeypatch.setattr(_survey, "_LOOSE", np.inf)
    ours = hs.regress(*(problem := additive(rng, 16)))
    monkeypatch.setattr(_mixture, "_MOST_AXES", 120)
    theirs = hs.regress(*problem)
    assert len(ours._posterior.probabilities) < len(theirs._posterior.probabilities)
    assert np.max(np.abs(ours.predict().mean - theirs.predict().mean) / theirs.predict().std) < 0.25
    assert_allclose(ours.predict().std, theirs.predict().std, rtol=0.1)


@pytest.mark.parametrize("kernel", [hs.Matern32(), hs.Periodic(period=4.0)])
def test_a_derivative_at_many_points_is_that_at_few(rng, kernel):
    x = rng.uniform(0, 8, 300)
    fit, new = (
        hs.fit(kernel, x, np.sin(np.pi * x / 2) + 0.1 * rng.normal(size=300)),
        rng.uniform(0, 8, 20_000),
    )
    few = fit.derivative(new[:500])
    assert np.max(np.abs(fit.derivative(new).mean[:500] - few.mean) / few.std) < 0.02


@pytest.mark.slow
def test_nuts_on_few_rows_is_importance_sampling(rng):
    """Two terms on 12 rows have 25 coordinates, but NUTS moves 12."""
    x, z = rng.uniform(0, 4, (2, 12))
    data, options = (
        {"x": x, "z": z, "y": 1.0 * (np.sin(x) > 0)},
        {"priors": {"alpha": 1.5, "rho": 1.0, "intercept": 0.5}},
    )
    fit = hs.regress(
        "y ~ gp(x) + gp(z)", data, "binomial", hs.NUTS(2, 200, 1500), kernel="se", **options
    )
    terms = [
        rng.multivariate_normal(
            np.zeros(12), 1.5**2 * np.exp(-(np.subtract.outer(v, v) ** 2) / 2), 400_000
        )
        for v in (x, z)
    ]
    weights = np.prod(expit((2 * data["y"] - 1) * (0.5 + sum(terms))), axis=1)
    for label, draws in zip(("gp(x)", "gp(z)"), terms, strict=True):
        mean, found = np.average(draws, 0, weights), fit.components(center=False)[label]
        sd = np.average((draws - mean) ** 2, 0, weights) ** 0.5
        assert np.max(np.abs(found.mean - mean) / sd) < 0.12
        assert_allclose(found.std, sd, rtol=0.08)


@pytest.mark.filterwarnings("error")
def test_a_slow_job_says_so_at_its_start(rng):
    data = {"x": rng.normal(size=9000), "y": rng.normal(size=9000), "g": np.arange(9000) % 2500}
    with pytest.raises(UserWarning, match=r"about \d+ min.*2,500 fixed effects.*\(1\|g\)"):
        hs.regress("y ~ gp(x) + g", data | {"g": [f"g{i}" for i in data["g"]]})
    assert hs.regress("y ~ gp(x) + (1|g)", data).converged
    with pytest.raises(UserWarning, match='min on two cores, because NUTS.*method="map", or fewer'):
        hs.regress("y ~ gp(x)", data, method=hs.NUTS(draws=10**6))
