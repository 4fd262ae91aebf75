"""Linear effects beside the Gaussian process, and its terms one at a time."""

import jax
import numpy as np
import pytest
from conftest import peer
from numpy.testing import assert_allclose

import hsgp_jax as hs
from hsgp_jax.likelihoods import Gaussian, Poisson

KERNEL = hs.Matern52(1.0, 3.0) + hs.Periodic(0.5, 1.0, 2.0, constant=False)
NEW = np.linspace(0, 10, 6)
NEW_Z = np.column_stack([np.linspace(1990, 2030, 6), np.linspace(-1e-3, 1e-3, 6)])


def simulate(n, groups=1):
    rng = np.random.default_rng(n)
    x = rng.uniform(0, 10, n)
    z = np.column_stack([2010 + x + 5 * rng.normal(size=n), 1e-3 * rng.normal(size=n)])
    group = np.arange(n) % groups
    eta = np.sin(x / 2 + group) + 0.5 * np.sin(np.pi * x) + (z - [2010, 0]) @ [0.05, 300]
    return x, z, group, eta, eta + 0.3 * rng.normal(size=n)


def prior(kernel, *inputs):
    with jax.enable_x64(True):
        return np.asarray(jax.tree.map(lambda a: np.asarray(a, np.float64), kernel)(*inputs))


def least_squares(posterior, x, z, y, same):
    """By generalized least squares: the coefficients, their sds, and a function that predicts."""
    columns = np.column_stack([z - z.mean(0), np.ones(len(y))])
    noise = float(posterior.likelihood.sigma) ** 2 * np.eye(len(y))
    inverse = np.linalg.inv(prior(posterior.gp.kernel, x) * same + noise)
    # The intercept keeps its prior, which settles what it shares with a slow term.
    level = np.array([0, 0, 1 / (10 * y.std()) ** 2])
    covariance = np.linalg.inv(columns.T @ inverse @ columns + np.diag(level))
    fitted = covariance @ (columns.T @ inverse @ y + level * y.mean())

    def predict(cross, variance, new_columns):
        left = new_columns - cross @ inverse @ columns
        mean = new_columns @ fitted + cross @ inverse @ (y - columns @ fitted)
        return mean, variance - cross @ inverse @ cross.T + left @ covariance @ left.T

    return fitted[:-1], np.sqrt(np.diag(covariance))[:-1], predict


@pytest.mark.quick_cases("exact")
@pytest.mark.parametrize(
    ("n", "groups", "m"),
    [(80, None, None), (600, None, None), (90, 3, None), (300, 3, (60, 8)), (300, None, (60, 8))],
    ids=["exact", "default basis", "exact groups", "groups in a basis", "basis"],
)
def test_generalized_least_squares(n, groups, m):
    x, z, group, _, y = simulate(n, groups or 1)
    gp = hs.HSGP(KERNEL, [0, 10], m=m, c=m and 5.0, groups=groups)
    posterior = hs.fit_map(gp, x, y, Gaussian(), covariates=z, group=groups and group)
    coefficients, std, predict = least_squares(posterior, x, z, y, group[:, None] == group)
    assert posterior.converged
    assert np.all(np.abs(posterior.coefficients - coefficients) < 0.02 * std)
    assert_allclose(posterior.coefficient_std, std, rtol=0.01)

    first = groups and 0
    kernel = posterior.gp.kernel
    columns = np.column_stack([NEW_Z - z.mean(0), np.ones(6)])
    mean, covariance = predict(prior(kernel, NEW, x) * (group == 0), prior(kernel, NEW), columns)
    assert_allclose(posterior.mean(NEW, first, covariates=NEW_Z), mean, atol=0.01)
    assert_allclose(
        posterior.std(NEW, first, covariates=NEW_Z) ** 2, np.diag(covariance), rtol=0.05
    )
    ours = posterior.covariance(NEW, None, first, covariates1=NEW_Z)
    assert_allclose(ours, covariance, atol=0.03 * covariance.max())
    whole = posterior.intercept + posterior.gp(NEW, first) + NEW_Z @ posterior.coefficients
    assert_allclose(whole, mean, atol=0.02)

    for term, part in enumerate([kernel.left, kernel.right]):
        mean, covariance = predict(
            prior(part, NEW, x) * (group == 0), prior(part, NEW), 0 * columns
        )
        assert_allclose(posterior.mean(NEW, first, term=term), mean, atol=0.02)
        assert_allclose(posterior.std(NEW, first, term=term) ** 2, np.diag(covariance), rtol=0.05)

    draws = jax.vmap(posterior.sample)(jax.random.split(jax.random.key(0), 800))
    assert_allclose(np.std(draws.coefficients, axis=0), std, rtol=0.1)
    values = jax.vmap(lambda draw: draw(NEW, first, covariates=NEW_Z))(draws)
    assert_allclose(np.std(values, axis=0), np.sqrt(np.diag(ours)), rtol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gaussian", "poisson"])
@pytest.mark.parametrize("n", [80, 600])
def test_the_priors_are_those_of_regress_whatever_the_origin_and_units(n, name):
    x, z, _, eta, y = simulate(n)
    y = y if name == "gaussian" else np.random.default_rng(0).poisson(np.exp(1 + eta))
    likelihood = Gaussian() if name == "gaussian" else Poisson()
    gp = hs.HSGP(KERNEL, [0, 10])
    posterior = hs.fit_map(gp, x, y, likelihood, covariates=z)
    table = np.column_stack([1.7e9 + 60 * z[:, 0], 1e-6 * z[:, 1]])
    moved = hs.fit_map(gp, x, y, likelihood, covariates=table)
    assert_allclose(moved.coefficients * np.array([60, 1e-6]), posterior.coefficients, rtol=1e-3)
    assert_allclose(moved.mean(x, covariates=table), posterior.mean(x, covariates=z), atol=2e-3)
    assert_allclose(moved.log_marginal_likelihood, posterior.log_marginal_likelihood, atol=0.02)

    plain = hs.fit_map(hs.HSGP(hs.Matern52(), x), x, y, likelihood, covariates=z)
    columns = {"x": x, "a": z[:, 0], "b": z[:, 1], "y": y}
    fit = hs.regress('y ~ a + b + gp(x, kernel="matern52")', columns, name)
    assert_allclose(plain.log_marginal_likelihood, fit.log_marginal_likelihood, atol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(("m", "groups"), [(None, None), ((60, 8), 2)])
def test_an_update_has_the_coefficients_of_all_the_rows(m, groups):
    x, z, group, _, y = simulate(120, groups or 1)
    gp = hs.HSGP(KERNEL, [0, 10], m=m, c=m and 4.0, groups=groups)
    fixed = {"alpha": 0.7, "matern52.rho": 3.0, "periodic.rho": 1.0, "sigma": 0.3}

    def rows(part):
        return {"covariates": z[part], "group": groups and group[part]}

    first = slice(60)
    second = slice(60, None)
    whole = hs.fit_map(gp, x, y, Gaussian(), priors=fixed, **rows(slice(None)))
    after = hs.fit_map(gp, x[first], y[first], Gaussian(), priors=fixed, **rows(first))
    after = after.update(x[second], y[second], **rows(second))
    assert np.all(np.abs(after.coefficients - whole.coefficients) < 0.02 * whole.coefficient_std)
    assert_allclose(after.coefficient_std, whole.coefficient_std, rtol=0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The rows show more detail")
def test_a_basis_that_is_too_large_to_factor():
    rng = np.random.default_rng(0)
    x = np.indices((30, 30)).reshape(2, -1).T.astype(float)
    z = rng.normal([5, 100], [1, 20], (900, 2))
    y = rng.poisson(np.exp(np.sin(x[:, 0] / 4) + (z - [3, 100]) @ [0.3, 0.01]))
    gp = hs.HSGP(hs.Matern32(1.0, 6.0), x, m=36, c=1.6)
    dense = hs.fit_map(gp, x, y, Poisson(), covariates=z)
    with hs.memory_limit(0.02):
        large = hs.fit_map(gp, x, y, Poisson(), covariates=z)
    assert large.converged and large._is_large
    assert np.all(np.abs(large.coefficients - dense.coefficients) < 0.1 * dense.coefficient_std)
    assert_allclose(large.coefficient_std, dense.coefficient_std, rtol=0.03)
    assert_allclose(
        large.std(x[:5], covariates=z[:5]), dense.std(x[:5], covariates=z[:5]), rtol=0.1
    )
    assert_allclose(large.std(x[:5], term=0), dense.std(x[:5], term=0), rtol=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("m", [None, (60, 8)])
def test_under_jit_vmap_and_grad(m):
    x, z, _, _, y = simulate(80)
    gp = hs.HSGP(KERNEL, [0, 10], m=m, c=m and 4.0)

    def fit(z, y):
        return hs.condition(gp, x, y, Gaussian(0.3), covariates=z)

    fits = jax.jit(jax.vmap(fit, (0, None)))(np.stack([z, 2 * z, np.where(z > 2020, np.nan, z)]), y)
    assert fits.converged.tolist() == [True, True, False] and fits.intercept.shape == (3,)
    assert_allclose(fits.coefficients[0], 2 * fits.coefficients[1], rtol=1e-3)
    # The coefficients are all but linear in y, and a unit of their own column moves them by 1.
    slopes = jax.jit(jax.jacrev(lambda y: fit(z, y).coefficients))(y)
    assert_allclose(slopes @ (z - z.mean(0)) / z.std(0) * z.std(0)[:, None], np.eye(2), atol=0.01)


def test_tables_are_matched_by_name():
    x, z, _, _, y = simulate(80)
    table = peer("pandas").DataFrame(z, columns=["year", "dose"])
    posterior = hs.fit_map(hs.HSGP(KERNEL, [0, 10]), x, y, Gaussian(), covariates=table)
    shuffled = table.assign(other=1.0)[["other", "dose", "year"]]
    assert np.array_equal(posterior.mean(x, covariates=shuffled), posterior.mean(x, covariates=z))
    with pytest.raises(ValueError, match=r"lacks the columns \['year'\]"):
        posterior.std(x, covariates=shuffled[["other", "dose"]])


def test_what_is_refused():
    x, z, _, _, y = simulate(80)
    gp = hs.HSGP(KERNEL, [0, 10])
    posterior = hs.fit_map(gp, x, y, Gaussian(), covariates=z)
    gaps = np.where(np.arange(80)[:, None] == 7, np.nan, z)
    refusals = {
        "needs covariates= too": lambda: posterior.mean(NEW),
        r"in the shape \(6, 2\); got \(6, 1\)": lambda: posterior.std(NEW, covariates=NEW_Z[:, :1]),
        "the kernel has 2 terms": lambda: posterior.mean(NEW, term=2),
        "not both": lambda: posterior.mean(NEW, term=0, covariates=NEW_Z),
        "update needs covariates=": lambda: posterior.update(x, y),
        "not finite in row 7": lambda: hs.fit_map(gp, x, y, Gaussian(), covariates=gaps),
        r"in the shape \(80, p\)": lambda: hs.fit_map(gp, x, y, Gaussian(), covariates=z.T),
    }
    for message, call in refusals.items():
        with pytest.raises(ValueError, match=message):
            call()
    skipped = hs.fit_map(
        gp, x, np.where(np.isnan(gaps[:, 0]), np.nan, y), Gaussian(), covariates=gaps
    )
    assert skipped.converged and skipped.mean(5.0, covariates=z[0]).shape == ()
