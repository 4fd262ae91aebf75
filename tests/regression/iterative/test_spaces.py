"""The solvers in the rows' space and in the weights', each against dense algebra."""

import jax
import numpy as np
import pytest
from conftest import assert_portable
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import hsgp_jax as hs
from hsgp_jax.inference._compile import in_float64
from hsgp_jax.regression.iterative import _covariance, _fit, _predictor
from hsgp_jax.regression.iterative._row_space import RowSpaceSolver
from hsgp_jax.regression.iterative._weight_space import WeightSpaceSolver, _Relaxation
from references.kernels import CORRELATIONS

pytestmark = pytest.mark.slow
PRIORS = {"alpha": 1.0, "rho": 0.15, "sigma": 0.5, "intercept": 0.0}
LEAST_ROWS = {RowSpaceSolver: np.inf, WeightSpaceSolver: 0}


def prior_covariance(x1, x2):
    return CORRELATIONS["matern52"][0](cdist(x1, x2) / PRIORS["rho"])


def map_with_a_gap():
    rng = np.random.default_rng(0)
    x = rng.uniform(size=(1500, 2))
    x = x[np.hypot(*(x - 0.4).T) > 0.2]
    f = np.linalg.cholesky(prior_covariance(x, x) + 1e-9 * np.eye(len(x))) @ rng.normal(size=len(x))
    y = f + PRIORS["sigma"] * rng.normal(size=len(x))
    return x, {"a": x[:, 0], "b": x[:, 1], "y": y, "count": rng.poisson(np.exp(f))}


X, DATA = map_with_a_gap()
DATA["side"] = np.where(DATA["a"] < 0.5, "left", "right")
COVARIANCE = prior_covariance(X, X) + PRIORS["sigma"] ** 2 * np.eye(len(X))


def fit_by(solver, formula="y ~ gp(a, b, kernel=matern52)", least_rows=None, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_fit, "MOST_KNOTS", 4)
        patch.setattr(_fit, "_MANY_ROWS", 1000)
        least_rows = LEAST_ROWS[solver] if least_rows is None else least_rows
        patch.setattr(_covariance, "_LEAST_WEIGHT_SPACE_ROWS", least_rows)
        fit = hs.regress(formula, DATA, **options)
        with in_float64():
            assert isinstance(fit._predictor._covariance.solver, solver)
    assert fit.converged
    return fit


def monte_carlo_error(fit):
    return fit._predictor.error


@pytest.fixture(scope="module", params=LEAST_ROWS)
def fit(request):
    return fit_by(request.param, priors=PRIORS)


def test_the_log_marginal_likelihood(fit):
    misfit = DATA["y"] @ np.linalg.solve(COVARIANCE, DATA["y"])
    exact = -(misfit + np.linalg.slogdet(2 * np.pi * COVARIANCE)[1]) / 2
    assert abs(fit.log_marginal_likelihood - exact) < 3 * monte_carlo_error(fit) + 0.1
    assert monte_carlo_error(fit) < 1.5


def test_the_means_and_sds_of_a_whole_map(fit, monkeypatch):
    monkeypatch.setattr(_predictor, "_DENSE_ROWS", 0)
    cells = np.indices((50, 50)).reshape(2, -1).T * 0.02 + 0.01
    cross = prior_covariance(X, cells)
    gain = np.linalg.solve(COVARIANCE, cross)
    sds = np.sqrt(1 - np.sum(gain * cross, axis=0))

    prediction = fit.predict({"a": cells[:, 0], "b": cells[:, 1]})
    errors = prediction.std / sds - 1
    assert np.abs((prediction.mean - DATA["y"] @ gain) / sds).max() < 0.1
    assert np.sqrt(np.mean(errors**2)) < 0.04
    assert np.abs(errors).max() < 0.15


def test_columns_that_nearly_agree_keep_their_difference(fit, rng):
    covariance = fit._predictor._covariance
    dense = COVARIANCE[np.ix_(covariance.order, covariance.order)]
    first, difference = rng.normal(size=(2, len(X))) @ np.linalg.cholesky(dense).T
    with in_float64():
        _, products = covariance.solver.solve(np.array([first, first + 1e-3 * difference]), 0.1)
    contrast = np.array([-1e3, 1e3])
    exact = difference @ np.linalg.solve(dense, difference)
    assert_allclose(contrast @ products @ contrast, exact, rtol=0.05)


@pytest.mark.parametrize(
    "response, likelihood", [("y", "gaussian"), ("count", "negative_binomial")]
)
def test_the_weights_space_agrees_with_the_direct_solver(response, likelihood):
    formula = f"{response} ~ gp(a, b, kernel=matern52) + a"
    direct = hs.regress(formula, DATA, likelihood)
    ours = fit_by(WeightSpaceSolver, formula, likelihood=likelihood)
    for name, value in direct.params.items():
        sds = direct.draws[name].std(axis=1)
        assert np.all(np.abs(ours.params[name] - value) < 0.6 * sds), name
    difference = ours.log_marginal_likelihood - direct.log_marginal_likelihood
    assert abs(difference) < 3 * monte_carlo_error(ours) + 0.1

    expected = direct.predict()
    errors = (ours.predict().mean - expected.mean) / expected.std
    assert np.sqrt(np.mean(errors**2)) < 0.12


@pytest.mark.parametrize(
    "terms", ["gp(a, b, kernel=matern52) + gp(a)", "gp(a, b, kernel=matern52, by=side)"]
)
def test_other_models_stay_in_the_rows_space(terms):
    fit_by(RowSpaceSolver, f"y ~ {terms}", least_rows=0, priors=PRIORS)


def test_a_solve_in_the_weights_space_lowers_for_accelerators():
    precision = fit_by(WeightSpaceSolver, priors=PRIORS)._predictor._covariance.solver._precision
    leaves, structure = jax.tree.flatten(_Relaxation(precision))

    def solve(residuals, *leaves):
        system = jax.tree.unflatten(structure, leaves)
        return system.solve(residuals, system.precision.scales[:-1], 0.1, 0.0)

    assert_portable(solve, np.ones(len(X), np.float32), *leaves)


def test_a_lattice_in_three_inputs_takes_the_weights_space(monkeypatch, rng):
    monkeypatch.setattr(_covariance, "_LEAST_WEIGHT_SPACE_ROWS", 0)
    monkeypatch.setattr(_fit, "MOST_KNOTS", 4)
    monkeypatch.setattr(_fit, "_MANY_ROWS", 1000)
    x = np.indices((12, 12, 14)).reshape(3, -1).T / 40
    prior = prior_covariance(x, x)
    dense = prior + PRIORS["sigma"] ** 2 * np.eye(len(x))
    y = np.linalg.cholesky(dense) @ rng.normal(size=len(x))

    fit = hs.fit(hs.Matern52(), x, y, priors=PRIORS)
    with in_float64():
        assert isinstance(fit._predictor._covariance.solver, WeightSpaceSolver)

    exact = -(y @ np.linalg.solve(dense, y) + np.linalg.slogdet(2 * np.pi * dense)[1]) / 2
    assert abs(fit.log_marginal_likelihood - exact) < 3 * monte_carlo_error(fit) + 1
    prediction = fit.predict()
    errors = (prediction.mean - prior @ np.linalg.solve(dense, y)) / prediction.std
    assert np.sqrt(np.mean(errors**2)) < 0.05
