"""The iterative solver against the direct one, on data small enough for both."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from conftest import assert_portable
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

import hsgp_jax as hs
from hsgp_jax.regression.iterative import _basis, _fit, _predictor
from hsgp_jax.regression.iterative._covariance import HostTransform
from hsgp_jax.regression.iterative._neighbors import terms_at
from references.kernels import CORRELATIONS

N = 700


def table(seed=0, n=N):
    rng = np.random.default_rng(seed)
    a, b, t, z = rng.uniform(size=(4, n))
    f = np.sin(7 * a) * np.cos(5 * b) + 0.5 * np.sin(17 * a * b) + 0.4 * np.sin(6 * t) + z
    responses = {
        "gaussian": f + 0.3 * rng.normal(size=n),
        "negative_binomial": rng.poisson(np.exp(1 + f) * rng.gamma(5, 0.2, n)),
        "binomial": rng.binomial(1, 1 / (1 + np.exp(1 - 2 * f))),
        "student_t": f + 0.3 * rng.standard_t(4, n),
    }
    return {"a": a, "b": b, "t": t, "z": z, "site": rng.integers(0, 4, n)} | responses


DATA, NEW = table(), table(1, 300)


def iteratively(*args, function=hs.regress, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_fit, "MOST_KNOTS", 4)
        patch.setattr(_fit, "_MANY_ROWS", N)
        fit = function(*args, **options)
    assert "iterative solver" in fit.summary()
    return fit


@pytest.mark.quick_cases("binomial-*")
@pytest.mark.parametrize(
    "likelihood, terms",
    [
        ("gaussian", "gp(a, b) + gp(t) + (1|site) + z"),
        ("student_t", "gp(a, b) + t + z"),
        ("negative_binomial", "gp(a, b) + z"),
        ("binomial", "0 + gp(a, b, kernel=matern52)"),
    ],
)
def test_both_solvers_agree(likelihood, terms, monkeypatch):
    # As on many rows, the sds are to come from draws.
    monkeypatch.setattr(_predictor, "_DENSE_ROWS", 0)
    formula = f"{likelihood} ~ {terms}"
    direct, ours = hs.regress(formula, DATA, likelihood), iteratively(formula, DATA, likelihood)
    assert "direct solver" in direct.summary() and ours.converged
    for name, value in direct.params.items():
        assert np.all(np.abs(ours.params[name] - value) < 0.6 * direct.draws[name].std(axis=1)), (
            name
        )
    error = float(ours.summary().split("Monte Carlo error: ")[1].split()[0])
    assert abs(ours.log_marginal_likelihood - direct.log_marginal_likelihood) < 3 * error + 0.1
    theirs, prediction = direct.predict(NEW), ours.predict(NEW)
    assert np.sqrt(np.mean(((prediction.mean - theirs.mean) / theirs.std) ** 2)) < 0.12
    ratios = prediction.std / theirs.std
    # From one key to the next that mean has an sd of up to 0.03, mostly by the hyperparameters.
    assert abs(ratios.mean() - 1) < 0.09 and ratios.std() < 0.11


def test_sds_on_few_rows_are_exact():
    formula = "gaussian ~ gp(a, b) + gp(t) + z"
    priors = {"alpha": 0.7, "rho": 0.3, "sigma": 0.3}
    exact = hs.regress(formula, DATA, priors=priors, exact=True)
    ours = iteratively(formula, DATA, priors=priors)
    assert_allclose(ours.predict(NEW).std, exact.predict(NEW).std, rtol=0.01)
    for name, term in exact.components(NEW).items():
        assert_allclose(ours.components(NEW)[name].std, term.std, rtol=0.02, err_msg=name)


@pytest.fixture(scope="module")
def fit():
    return iteratively("gaussian ~ gp(a, b) + t + z", DATA, key=3)


@pytest.mark.slow
def test_joint_draws_components_and_the_layer(fit, tmp_path):
    pair = {"a": [0.5, 0.505], "b": [0.5, 0.5], "t": [0, 0], "z": [0, 0]}
    prediction = fit.predict(pair)
    draws = prediction.draws(0, 200)
    assert_allclose(draws.std(axis=0), prediction.std, rtol=0.3)
    assert np.all(np.abs(draws.mean(axis=0) - prediction.mean) < 0.25 * prediction.std)
    assert np.corrcoef(draws.T)[0, 1] > 0.9
    parts = fit.components(NEW, center=False)
    assert_allclose(sum(part.mean for part in parts.values()), fit.predict(NEW).mean, atol=1e-4)
    # The layer lacks the tail, as does a fit without its rows.
    fit.save(tmp_path / "fit", rows=False)
    assert_allclose(
        fit.model(NEW),
        hs.load(tmp_path / "fit").components(NEW, center=False)["gp(a,b)"].mean,
        atol=1e-3,
    )
    assert fit.prior_predictive(pair, n=3).shape == (3, 2)
    assert [ax.get_title() for ax in fit.plot().axes[:2]] == [
        f"gp(a,b) + intercept: {name}" for name in ("mean", "sd")
    ]


@pytest.mark.slow
def test_known_noise_weights_and_a_derivative():
    options = {"se": 0.1 + DATA["t"] / 4, "weights": (1 + DATA["site"] % 2) / 2}
    formula = "gaussian ~ gp(a, b) + t + z"
    fits = [f(formula, DATA, **options) for f in (hs.regress, iteratively)]
    assert_allclose(*(fit.params["sigma"] for fit in fits), rtol=0.03)
    theirs, ours = (fit.derivative(NEW, "a") for fit in fits)
    assert np.sqrt(np.mean(((ours.mean - theirs.mean) / theirs.std) ** 2)) < 0.15

    # The direct solver averages over the hyperparameters, which widens a slope's sd on so few rows.
    held = {name: fits[1].params[name] for name in ("gp(a,b).alpha", "gp(a,b).rho", "sigma")}
    theirs = hs.regress(formula, DATA, priors=held, **options).derivative(NEW, "a")
    assert abs(np.mean(ours.std / theirs.std) - 1) < 0.03


@pytest.mark.slow
def test_the_same_key_and_a_saved_file_give_the_same_fit(fit, tmp_path):
    fit.save(tmp_path / "fit")
    for other in (
        hs.load(tmp_path / "fit"),
        iteratively("gaussian ~ gp(a, b) + t + z", DATA, key=3),
    ):
        assert other.summary() == fit.summary()
        assert_array_equal(other.predict(NEW).interval(), fit.predict(NEW).interval())


@pytest.mark.slow
def test_what_it_cannot_do_is_refused_with_advice_that_works(fit):
    with pytest.raises(ValueError, match='Use method="map".*sample a part'):
        iteratively("gaussian ~ gp(a, b)", DATA, method="nuts")
    options = {"method": hs.NUTS(2, 100, 400), "priors": {"alpha": 1.0, "rho": 0.3}}
    assert hs.regress("gaussian ~ gp(a, b)", within(DATA, DATA["a"] < 0.05), **options).converged
    with pytest.raises(ValueError, match=r"predict\(\).draws"):
        fit.log_likelihood()
    draws = fit.predict().draws(0, 4)
    assert hs.likelihoods.gaussian(DATA["gaussian"], draws, fit.params["sigma"]).mean() > -0.5
    with pytest.raises(ValueError, match="log_marginal_likelihood"):
        fit.loo()
    assert np.isfinite(fit.log_marginal_likelihood)


def waves(data):
    return np.sin(7 * data["a"]) * np.cos(5 * data["b"])


def within(data, rows):
    return {name: column[rows] for name, column in data.items()}


@pytest.mark.slow
def test_a_solve_that_does_not_converge_says_so():
    def fitted(kernel, sigma):
        priors = {"alpha": 1.0, "rho": 0.3, "sigma": sigma}
        return iteratively(
            f"y ~ gp(a, b, kernel={kernel})", DATA | {"y": waves(DATA)}, priors=priors
        )

    with pytest.warns(
        hs.ConvergenceWarning, match="did not converge.*rougher kernel, or keep sigma from zero"
    ):
        assert not fitted("se", 1e-7).converged
    assert fitted("se", 0.05).converged and fitted("matern32", 1e-5).converged


@pytest.mark.slow
def test_a_basis_that_cannot_widen_says_so(monkeypatch, rng):
    monkeypatch.setitem(_basis._MOST_FUNCTIONS, 2, 3000)
    data = DATA | {"y": waves(DATA) + 0.1 * rng.normal(size=N)}
    with pytest.warns(hs.BasisWarning, match="rho is too long.*use a smoother one"):
        iteratively("y ~ gp(a, b, kernel=matern52)", data)
    assert "WARNING" not in iteratively("y ~ gp(a, b, kernel=se)", data).summary()


@pytest.mark.slow
def test_a_basis_that_cannot_be_refined_says_so(monkeypatch, rng):
    monkeypatch.setitem(_basis._MOST_FUNCTIONS, 2, 1000)
    data = table(n=3000)
    spike = 4 * np.exp(-((np.hypot(data["a"] - 0.5, data["b"] - 0.5) / 0.03) ** 2))
    data["y"] = waves(data) + spike + 0.1 * rng.normal(size=3000)
    with pytest.warns(hs.BasisWarning, match="largest basis holds. Fit a shorter range"):
        iteratively("y ~ gp(a, b, kernel=se)", data)
    part = iteratively("y ~ gp(a, b, kernel=se)", within(data, np.abs(data["a"] - 0.5) < 0.2))
    assert_allclose(part.params["sigma"], 0.1, rtol=0.1)


@pytest.mark.slow
def test_sparse_counts_are_named(rng):
    empty, options = (
        DATA["a"] > 0.5,
        {"likelihood": "poisson", "priors": {"alpha": 5.0, "rho": 0.4}},
    )
    data = DATA | {"y": rng.poisson(np.exp(3 + waves(DATA)) * ~empty)}
    with pytest.warns(
        hs.ApproximationWarning, match="nearly all zero.*Fit such parts of the range alone"
    ):
        iteratively("y ~ gp(a, b, kernel=se)", data, **options)
    assert (
        hs.regress("y ~ gp(a, b, kernel=se)", within(data, empty), **options)
        .predict(kind="mean")
        .mean.max()
        < 0.1
    )


@pytest.mark.slow
def test_a_new_level_is_refused_and_the_other_components_serve():
    priors = {"alpha": 1.0, "rho": 0.3, "sigma": 0.1}
    fit = iteratively(
        "y ~ gp(a, b, kernel=se) + (1|site)", DATA | {"y": waves(DATA)}, priors=priors
    )
    with pytest.raises(ValueError, match=r"new level.*other components\(\)"):
        _ = fit.predict(NEW | {"site": NEW["site"] + 4}).mean
    field = fit.components(NEW, center=False)["gp(a,b,kernel=se)"].mean
    assert np.std(field - waves(NEW)) < 0.05


def test_a_solve_lowers_for_accelerators(fit):
    with jax.enable_x64(True):
        leaves, structure = jax.tree.flatten(fit._predictor._covariance.solver._system)

    def step(b, *leaves):
        system = jax.tree.unflatten(structure, leaves)
        return system.lift(system.solve(system.whitener.whiten(b), 1e-3).white)

    assert_portable(step, np.ones(N, np.float32), *leaves)


@pytest.mark.slow
def test_a_long_series_takes_it_unasked(rng):
    x = rng.uniform(0, 4000, 12_000)
    f = np.sin(x) + np.sin(0.37 * x + 1) + 0.5 * np.sin(1.9 * x)
    fit = hs.fit(hs.SquaredExponential(), x, f + 0.2 * rng.normal(size=len(x)))
    assert "iterative solver" in fit.summary()
    assert_allclose(fit.params["sigma"], 0.2, rtol=0.1)
    lower, upper = fit.predict().interval(0.9)
    assert 0.86 < np.mean((lower < f) & (f < upper)) < 0.96


@pytest.mark.slow
def test_chunks_on_a_large_basis(rng):
    x = np.column_stack([DATA["a"], DATA["b"]])
    gp, fixed = hs.HSGP(hs.Matern32(), x, m=95, c=2.5), {"alpha": 1.0, "rho": 0.25}
    chunks = [(x[rows], DATA["gaussian"][rows]) for rows in np.array_split(np.arange(N), 3)]
    ours = iteratively(gp, iter(chunks), function=hs.fit, priors=fixed)
    exact = hs.fit(hs.ExactGP(gp.kernel, x), x, DATA["gaussian"], priors=fixed).predict(x)
    assert np.max(np.abs(ours.predict(x).mean - exact.mean) / exact.std) < 0.15
    assert [ax.get_title() for ax in ours.plot().axes[:2]] == ["y: mean", "y: sd"]


@pytest.mark.slow
def test_the_solvers_error_is_not_taken_for_structure(rng):
    """Without noise, that error is most of the difference between the data and the mean."""
    x = np.column_stack([DATA["a"], DATA["b"]])
    y = np.linalg.cholesky(np.exp(-cdist(x, x) / 0.3)) @ rng.normal(size=N)
    fit = iteratively("y ~ gp(a, b, kernel=matern12)", DATA | {"y": y}, priors={"sigma": 1e-4})
    assert "WARNING" not in fit.summary()


@pytest.mark.slow
@pytest.mark.parametrize("kernel, rho", [("matern12", 2.0), ("matern12", 0.2), ("matern32", 1.0)])
def test_a_long_rho_is_split_over_a_narrow_basis(monkeypatch, kernel, rho):
    monkeypatch.setattr(_basis, "_SPLIT_SIZE", 0)
    monkeypatch.setattr(_basis, "_SPLIT_GAIN", 0)
    priors = {"alpha": 1.0, "rho": rho, "sigma": 0.05}
    fit = iteratively(f"gaussian ~ gp(a, b, kernel={kernel})", DATA, priors=priors)
    assert "c=(1.25, 1.25)" in fit.summary()
    predictor, x = fit._predictor, np.column_stack([DATA["a"], DATA["b"]])
    spectra, corner = predictor._spectra, np.argmin(x.sum(axis=1))
    spectrum = spectra(predictor.params, terms_at(predictor.design, predictor.rows))
    with jax.enable_x64(True):
        basis = replace(
            HostTransform(predictor.design, predictor.rows, True).basis, folds=spectra.folds
        )
        unit = np.eye(N)[corner]
        (weights,) = jax.vjp(basis.apply, spectrum.variances)[1](unit)
        ours = basis.apply(spectrum.variances * weights) + spectrum.tails[0] * unit
    # The nearest rows also share some of the tail.
    kept = ((apart := cdist(x[[corner]], x)[0]) == 0) | (apart > 0.03)
    assert_allclose(ours[kept], CORRELATIONS[kernel][0](apart[kept] / rho), atol=0.01)
    # Just beyond the data it is still sound, and so does not warn.
    assert fit.predict({"a": [1.02], "b": [0.5]}).std[0] > 0


@pytest.mark.slow
def test_rows_that_nearly_coincide_share_their_tail(rng):
    x = np.sort(rng.uniform(0, 300, 1500))
    prior = np.exp(-np.abs(x[:, None] - x))
    y = np.linalg.cholesky(prior + 0.03**2 * np.eye(len(x))) @ rng.normal(size=len(x))
    priors = {"alpha": 1.0, "rho": 1.0, "sigma": 0.03, "intercept": 0.0}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_fit, "evidently_large", lambda setup, data: 0)
        ours = iteratively(hs.Matern12(), x, y, function=hs.fit, priors=priors).predict()
    gain = np.linalg.solve(prior + 0.03**2 * np.eye(len(x)), prior)
    sd = np.sqrt(1 - np.sum(gain * prior, axis=0))
    assert np.abs((ours.mean - y @ gain) / sd).max() < 0.25
    assert_allclose(ours.std, sd, rtol=0.1)
