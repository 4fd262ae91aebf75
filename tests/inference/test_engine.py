import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import optax
import pytest
from conftest import compilations, peer
from numpy.testing import assert_allclose
from scipy import special, stats

import hsgp_jax as hs
from hsgp_jax.inference._compile import in_float64
from hsgp_jax.inference.general._laplace import AutodiffLaplace
from hsgp_jax.inference.general._model import FlatModel

LIKELIHOODS = ["gaussian", "poisson", "negative_binomial", "binomial", "beta_binomial"]
X = np.linspace(0, 1, 30)
KERNEL = hs.SquaredExponential()
PRIORS = {"rho": dist.LogNormal(-1.4, 0.25), "alpha": dist.LogNormal(0, 0.4)}


def simulate(likelihood, x=X, seed=0):
    rng, f = np.random.default_rng(seed), np.sin(6 * x)
    if likelihood == "gaussian":
        return {"y": f + 0.3 * rng.normal(size=len(x))}
    if likelihood in ("poisson", "negative_binomial"):
        extra = 1 if likelihood == "poisson" else rng.gamma(8, 1 / 8, len(x))
        return {"y": rng.poisson(np.exp(f + 1.5) * extra), "offset": np.full(len(x), 0.5)}
    p = special.expit(f)
    p = p if likelihood == "binomial" else rng.beta(15 * p, 15 * (1 - p))
    return {"y": rng.binomial(20, p), "trials": 20}


@pytest.mark.quick_cases("gaussian")
@pytest.mark.parametrize("likelihood", LIKELIHOODS)
def test_map_nuts_and_the_exact_gp_agree(likelihood):
    options = simulate(likelihood) | {"x": X, "likelihood": likelihood, "priors": PRIORS}
    gp, sampler = hs.HSGP(KERNEL, X, m=16, c=2.5), hs.NUTS(2, 150, 600, progress=False)
    exact = hs.fit(hs.ExactGP(KERNEL, X), **options).predict()
    fits = [hs.fit(gp, method=method, **options) for method in ("map", sampler)]
    laplace, sampled = (fit.predict() for fit in fits)
    for a, b in ((laplace, sampled), (laplace, exact), (sampled, exact)):
        assert np.max(np.abs(a.mean - b.mean) / b.std) < 0.2
        assert_allclose(a.std, b.std, rtol=0.15)
    assert fits[1].draws["rho"].shape == (2, 600) and "r_hat" in fits[1].summary()

    for kind in ("mean", "observation"):
        prediction = fits[0].predict(kind=kind)
        draws = prediction.draws(jax.random.key(0), 8000)
        assert np.max(np.abs(draws.mean(axis=0) - prediction.mean) / prediction.std) < 0.06
        assert_allclose(draws.std(axis=0), prediction.std, rtol=0.06)
        slack = 0.2 * prediction.std + (kind == "observation" and likelihood != "gaussian")
        assert np.all(
            np.abs(np.quantile(draws, [0.05, 0.95], axis=0) - prediction.interval()) <= slack
        )
    if likelihood == "poisson":
        pointwise = stats.poisson(np.exp(fits[1].predict().draws(0, 1200))).logpmf(options["y"])
        assert_allclose(
            fits[1].log_likelihood().mean(axis=(0, 1)), pointwise.mean(axis=0), rtol=1e-6
        )
        arviz = peer("arviz")
        loo = [arviz.loo(fit.to_arviz()) for fit in fits]
        elpd = [getattr(result, "elpd_loo", None) or result.elpd for result in loo]
        assert abs(elpd[0] - elpd[1]) < 1
        assert "rho" in arviz.summary(fits[1].to_arviz()).index


class Decay(hs.Model):
    """Counts whose log mean is not linear in two weights."""

    y: np.ndarray
    prior: object

    def hyperparameters(self):
        return {"scale": self.prior}

    def weights(self):
        return {"z": (2,)}

    def log_likelihood(self, params):
        a, b = params["scale"] * params["z"]
        return hs.likelihoods.poisson(self.y, 4 + a + jnp.exp(b) * np.linspace(-1, 1, len(self.y)))


COUNTS = np.array([22.0, 31, 70, 118, 230])


@pytest.mark.slow
def test_evidence_against_quadrature():
    grid = np.linspace(-6, 6, 601)
    a, b = np.meshgrid(grid, grid, indexing="ij")

    def quadrature(eta):
        log_joint = stats.poisson(np.exp(eta)).logpmf(COUNTS).sum(axis=-1) + stats.norm.logpdf(
            [a, b]
        ).sum(axis=0)
        return special.logsumexp(log_joint) + 2 * np.log(0.02)

    eta = 4 + 0.4 * a[..., None] + np.exp(0.4 * b[..., None]) * np.linspace(-1, 1, 5)
    assert_allclose(
        hs.fit_model(Decay(COUNTS, 0.4)).log_marginal_likelihood, quadrature(eta), atol=0.01
    )
    level = np.array([0, 0, 1, 1, 1])
    priors = {"alpha": 0.4, "intercept": 4.0}
    with pytest.warns(UserWarning, match="times the variance"):
        fit = hs.fit(hs.Categorical(2), level, COUNTS, "poisson", priors=priors)
    assert_allclose(
        fit.log_marginal_likelihood,
        quadrature(4 + 0.4 * np.stack([a, b], -1)[..., level]),
        atol=0.01,
    )


def test_implicit_gradient_of_a_nonlinear_model():
    with in_float64():
        objective = AutodiffLaplace(FlatModel.of(Decay(COUNTS, dist.HalfNormal())), np.zeros(2))
        u = np.array([-0.3])
        slope = (objective(u + 1e-4).value - objective(u - 1e-4).value) / 2e-4
        assert_allclose(objective(u).gradient, slope, rtol=2e-3, atol=2e-3)


@pytest.mark.slow
def test_counts_at_the_extremes(rng):
    x = np.linspace(0, 1, 100)
    huge = hs.fit(KERNEL, x, rng.poisson(np.exp(15 + np.sin(6 * x))), "negative_binomial")
    assert huge.converged and huge.params["phi"] > 1e6
    assert_allclose(huge.predict().mean, 15 + np.sin(6 * x), atol=2e-3)
    assert (
        hs.fit(KERNEL, x, rng.poisson(np.exp(3 + np.sin(6 * x))), "negative_binomial").params["phi"]
        > 30
    )
    assert (
        hs.fit(KERNEL, x, np.zeros(100), "negative_binomial")
        .predict(kind="mean")
        .interval()[1]
        .max()
        < 0.5
    )
    assert_allclose(
        hs.fit(KERNEL, x, np.full(100, 7), "negative_binomial").predict(kind="mean").mean,
        7,
        rtol=0.03,
    )


def test_a_general_model_by_every_method(tmp_path):
    model = Decay(COUNTS, dist.LogNormal(-1, 0.3))
    fits = [
        hs.fit_model(model, method=m)
        for m in ("map", "joint_map", hs.NUTS(2, 200, 500, progress=False))
    ]
    effects = [fit.evaluate(lambda p: p["scale"] * p["z"]) for fit in fits]
    for effect in effects[:2]:
        assert np.all(
            np.abs(effect.mean(axis=0) - effects[2].mean(axis=0)) < 0.2 * effects[2].std(axis=0)
        )
        assert_allclose(effect.std(axis=0), effects[2].std(axis=0), rtol=0.15)
    fits[0].save(tmp_path / "fit")
    loaded = hs.load(tmp_path / "fit")
    assert loaded.summary() == fits[0].summary()
    with pytest.raises(ValueError, match="model=your_model"):
        loaded.log_likelihood()
    assert_allclose(
        hs.load(tmp_path / "fit", model=model).log_likelihood(), fits[0].log_likelihood()
    )
    with pytest.warns(UserWarning, match="not to be trusted"):
        assert not hs.fit_model(model, method=hs.NUTS(2, 200, 10, progress=False)).converged


SHIFT = 0.0


class Shifted(Decay):
    def log_likelihood(self, params):
        return hs.likelihoods.gaussian(self.y, SHIFT + params["scale"] * params["z"][0], 0.01)


@pytest.mark.slow
def test_code_that_reads_a_global_sees_it_change(monkeypatch):
    def shifted(params):
        return params["z"][0] + SHIFT

    y = np.ones(5)
    fit = hs.fit_model(Shifted(y, 1.0))
    before = fit.evaluate(shifted).mean()
    monkeypatch.setitem(globals(), "SHIFT", 2.0)
    assert_allclose([before, fit.evaluate(shifted).mean()], [1, 3], atol=0.01)
    assert_allclose(hs.fit_model(Shifted(y, 1.0)).params["z"][0], -1, atol=0.01)
    with compilations() as names:
        hs.fit_model(Shifted(y + 1, 1.0))
    y[:] = 7
    assert names == [] and np.all(fit.model.y == 1)


def test_a_coefficient_named_like_a_dimension_reaches_arviz(rng):
    peer("arviz")
    table = {name: rng.normal(size=30) for name in ("chain", "draw", "y")}
    fit = hs.regress("y ~ chain + draw", table)
    assert_allclose(fit.to_arviz().posterior["chain_"], fit.draws["chain"])


@pytest.mark.slow
def test_an_optimizer_that_accumulates_gradients():
    options = simulate("gaussian") | {"x": X, "priors": PRIORS}
    fit = hs.fit(KERNEL, optimizer=optax.MultiSteps(optax.adam(0.1), 2), **options)
    assert_allclose(fit.params["rho"], hs.fit(KERNEL, **options).params["rho"], rtol=0.02)
