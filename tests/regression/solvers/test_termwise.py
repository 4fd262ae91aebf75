"""The likelihood that a sampler follows term by term is the solvers' own."""

import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose

import hsgp_jax as hs
from hsgp_jax.regression import _core
from hsgp_jax.regression.solvers import _termwise
from hsgp_jax.regression.solvers._termwise import LaplaceTermwise, Termwise


@pytest.mark.parametrize("terms", ["zs(g)*gp(x) + v", "gp(x, by=g) + (1|g) + gp(v)"])
def test_moves_change_it_as_they_do_the_marginal_likelihood(terms, rng, monkeypatch):
    x, v, y, offset = rng.normal(size=(4, 120))
    data = {"x": x, "v": v, "y": y + np.sin(x), "o": offset, "g": np.arange(120) % 20}
    data["w"], found = rng.uniform(0.2, 1, 120), []
    monkeypatch.setattr(_core, "sampled_across", lambda *given: found.extend(given))
    priors = {"intercept": dist.Laplace(0.0, 2.0)}
    hs.regress(f"y ~ offset(o) + {terms}", data, weights="w", priors=priors)
    search, (subspaces, _, objective, start), *_ = found
    coordinates, u = search.setup.coordinates, start.u.copy()
    first = energy = Termwise(objective.knots, subspaces, search.data).at(coordinates.point(u))
    for name, at in coordinates.positions.items():
        u[at] += 0.5 * rng.normal(size=len(at))
        energy = energy.moved({name: coordinates.point(u)[name]})
        fall = start.log_likelihood - objective(u, gradient=False).log_likelihood
        assert energy.value - first.value == pytest.approx(fall, abs=1e-6)


@pytest.mark.parametrize(
    "family", ["gaussian", "student_t", "poisson", "negative_binomial", "beta_binomial", "gamma"]
)
def test_other_likelihoods_follow_the_solvers_laplace(family, rng, monkeypatch):
    x, v, offset = rng.normal(size=(3, 90))
    data = {"x": x, "v": v, "o": offset / 4, "g": np.arange(90) % 9, "w": rng.uniform(0.5, 1, 90)}
    y, options, found = rng.gamma(8, np.exp(1 + np.sin(x)) / 8), {}, []
    data["y"] = np.log(y) if family in ("gaussian", "student_t") else y
    if family == "gaussian":
        data["se"], options = rng.uniform(0.1, 0.3, 90), {"se": "se"}
    elif "binomial" in family or family == "poisson":
        data["y"], data["n"] = rng.poisson(y), np.full(90, 40)
        options = {"trials": "n"} if family == "beta_binomial" else {}
    monkeypatch.setattr(_core, "sampled_across", lambda *given: found.extend(given))
    monkeypatch.setattr(_termwise, "_TOLERANCE", 1e-9)
    hs.regress("y ~ offset(o) + gp(x) + (1|g) + v", data, family, weights="w", **options)
    search, (subspaces, _, objective, start), *_ = found
    coordinates, u, rows = (
        search.setup.coordinates,
        start.u.copy(),
        (search.data, search.likelihood),
    )
    model = LaplaceTermwise(objective.knots, subspaces, *rows, objective.start)
    first = energy = model.at(coordinates.point(u))
    for name, at in coordinates.positions.items():
        u[at] += 0.5 * rng.normal(size=len(at))
        energy, point = energy.moved({name: coordinates.point(u)[name]}), objective(u)
        fall = start.log_likelihood - point.log_likelihood
        assert energy.value - first.value == pytest.approx(fall, abs=0.01)
        means, variances = energy.outputs()[:, 0]
        assert_allclose(means, (point.state.working.eta - data["o"])[model._probes], atol=0.005)
        assert_allclose(variances, point.state.variances[model._probes], rtol=0.01)


def test_its_outputs_are_those_of_the_fit_with_the_same_hyperparameters(rng, monkeypatch):
    x, v, y = rng.normal(size=(3, 40))
    data, found = {"x": x, "v": v, "y": y + np.sin(x), "g": np.arange(40) % 5}, []
    data["w"] = rng.uniform(0.2, 1, 40)
    monkeypatch.setattr(_core, "sampled_across", lambda *given: found.extend(given))
    priors = {"alpha": 0.7, "rho": 1.3, "sigma": 0.6}
    fit = hs.regress("y ~ gp(x) + (1|g) + v", data, weights="w", priors=priors)
    search, (subspaces, _, objective, start), *_ = found
    model = Termwise(objective.knots, subspaces, search.data)
    means, variances = model.at(search.setup.coordinates.point(start.u)).outputs()
    rows, whole = model._probes, fit.predict()
    assert_allclose(means[0], whole.mean[rows], atol=1e-5)
    assert_allclose(variances[0], whole.std[rows] ** 2, rtol=1e-4)
    for i, part in enumerate(["gp(x)", "(1|g)"], start=1):
        plain = fit.components(center=False)[part]
        assert_allclose(means[i], plain.mean[rows], atol=1e-5)
        assert_allclose(variances[i], plain.std[rows] ** 2, rtol=1e-4)
        draws = np.asarray(plain.draws(0, 20_000))
        draws = (draws - draws.mean(axis=1, keepdims=True))[:, rows]
        assert_allclose(means[i + 2], draws.mean(axis=0), atol=0.02)
        assert_allclose(variances[i + 2], draws.var(axis=0), rtol=0.06)
