import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import hsgp_jax as hs
from hsgp_jax.reporting._warnings import warn
from hsgp_jax.sklearn import GPRegressor


# Those checks fit noise and noiseless labels, of which a fit may well warn.
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@parametrize_with_checks([GPRegressor()])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.slow
def test_a_pipeline_in_two_processes(rng):
    x = rng.normal(size=(200, 5))
    y = np.sin(2 * x[:, 0]) + x[:, 1] ** 2 + 0.1 * rng.normal(size=200)
    pipeline = make_pipeline(StandardScaler(), GPRegressor())
    assert cross_val_score(pipeline, x, y, cv=2, n_jobs=2, error_score="raise").min() > 0.95


def test_it_is_the_fit_and_answers_anywhere(rng):
    x = np.column_stack([rng.uniform(size=(80, 2)), np.ones(80)])
    y = np.sin(5 * x[:, 0]) * x[:, 1] + 0.1 * rng.normal(size=80)
    model, theirs = GPRegressor().fit(x, y), hs.fit(hs.Matern52(rho=[1, 1]), x[:, :2], y).predict()
    assert_allclose(model.predict(x, return_std=True), [theirs.mean, theirs.std], atol=1e-4)
    assert_allclose(model.sample_y(x[:3], 4000).std(axis=1), theirs.std[:3], rtol=0.05)
    assert model.predict(x[:1] + 1000, return_std=True)[1] > model.fit_.params["alpha"]
    own = GPRegressor(hs.SquaredExponential().on(0), likelihood="student_t").fit(x, y)
    assert "nu" in own.fit_.params
    assert_allclose(GPRegressor().fit(x, np.full(80, 3.0)).predict(x), 3, atol=1e-3)


@pytest.mark.quick_cases("10-*")
@pytest.mark.parametrize(
    "columns, function, joint",
    [
        (4, lambda x: x[0] * x[1], [2]),
        (6, lambda x: 3 * np.exp(-np.sum(x**2, axis=0)), [6]),
        (10, lambda x: np.sin(3 * x[0]) + x[1] ** 2 + x[5], []),
    ],
)
def test_the_default_finds_interactions(columns, function, joint, rng):
    x = rng.uniform(-1, 1, (800, columns))
    y = function(x.T) + 0.05 * rng.normal(size=800)
    model = GPRegressor().fit(x[:400], y[:400])
    assert model.score(x[400:], y[400:]) > 0.95
    assert [np.size(v) for v in model.fit_.params.values() if np.ndim(v)] == joint


def test_only_the_kept_fit_warns_and_in_its_own_category(rng, monkeypatch):
    fits = []

    def fit_and_warn(*args, **kwargs):
        fits.append(hs.fit(*args, **kwargs))
        warn(hs.ModelWarning(f"fit {len(fits)}"))
        return fits[-1]

    monkeypatch.setattr("hsgp_jax.sklearn.fit", fit_and_warn)
    x = rng.uniform(-1, 1, (150, 4))
    y = x[:, 0] * x[:, 1] + 0.05 * rng.normal(size=150)
    with pytest.warns(hs.ModelWarning) as caught:
        model = GPRegressor().fit(x, y)

    kept = fits.index(model.fit_) + 1
    assert kept > 1
    assert [str(warning.message) for warning in caught] == [f"fit {kept}"]
    assert caught[0].filename == __file__
