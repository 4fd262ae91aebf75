import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hsgp_jax as hs

FIXED = {"alpha": 1.5, "rho": 2.0, "sigma": 0.2, "intercept": 0.0}
NEW = np.linspace(0.1, 9.9, 23)


def correlation(kernel, d, order):
    """The derivative of that order in d of k(d), for ρ = 2, by the rules for p(z) e^-z."""
    polynomial = np.polynomial.Polynomial
    if kernel == "se":
        z, p, inner, rate = d / 2, polynomial([1]), polynomial([0, 0, 0.5]), 0.5 + 0 * d
    else:
        p, nu = {"matern32": (polynomial([1, 1]), 3), "matern52": (polynomial([1, 1, 1 / 3]), 5)}[
            kernel
        ]
        z, inner, rate = nu**0.5 * np.abs(d) / 2, polynomial([0, 1]), np.copysign(nu**0.5 / 2, d)
    for _ in range(order):
        p = p.deriv() - p * inner.deriv()
    return rate**order * p(z) * np.exp(-inner(z))


def dense(kernel, x, y, at, order):
    def k(a, b, order):
        return 1.5**2 * correlation(kernel, a[:, None] - b, order)

    cross = k(at, x, order)
    solved = np.linalg.solve(k(x, x, 0) + 0.04 * np.eye(len(x)), cross.T)
    return y @ solved, (-1) ** order * k(at, at, 2 * order) - cross @ solved


def data(n):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 10, n)
    return x, np.sin(1.5 * x) + 0.2 * rng.normal(size=n)


@pytest.mark.slow_cases("*-2500")
@pytest.mark.parametrize("n", [60, 2500])
@pytest.mark.parametrize(
    "kernel, order", [("matern32", 1), ("matern52", 1), ("matern52", 2), ("se", 1), ("se", 3)]
)
def test_against_the_dense_gp(kernel, order, n):
    x, y = data(n)
    mean, covariance = dense(kernel, x, y, NEW, order)
    fit = hs.regress("y ~ gp(x)", {"x": x, "y": y}, kernel=kernel, priors=FIXED)
    ours, sd = fit.derivative({"x": NEW}, order=order), np.sqrt(np.diag(covariance))
    assert np.max(np.abs(ours.mean - mean) / sd) < (0.01 if n < 100 else 0.2)
    assert_allclose(ours.std, sd, rtol=0.01 if n < 100 else 0.03)
    assert np.max(np.abs(np.cov(ours.draws(0, 5000).T) - covariance) / np.outer(sd, sd)) < 0.09


def test_a_basis_that_suits_the_values_gives_the_whole_variance():
    x, y = data(200)
    fit = hs.fit(hs.HSGP(hs.Matern32(), x, m=100, c=2.5), x, y, priors=FIXED)
    (mean, covariance), ours = dense("matern32", x, y, NEW, 1), fit.derivative(NEW)
    assert_allclose(ours.std, np.sqrt(np.diag(covariance)), rtol=0.04)
    assert np.max(np.abs(ours.mean - mean) / ours.std) < 0.25


@pytest.mark.slow
def test_every_kind_of_term_and_dates(rng):
    t, z, g = rng.uniform(0, 30, 300), rng.normal(size=300), rng.integers(0, 12, 300)
    y = (
        np.sin(t / 3) * (1 + z / 2)
        + np.cos(2 * np.pi * t / 7)
        + z * t / 20
        + 0.2 * rng.normal(size=300)
    )

    def table(dt=0.0, dz=0.0):
        when = pd.Timestamp("2020-01-01") + pd.to_timedelta(t + dt, "D")
        return {"date": when, "z": z + dz, "g": g, "y": y}

    formula = "y ~ z + gp(date, period=7) + z*gp(date) + gp(date, by=g) + gp_ns(z) + (1|g)"
    fit = hs.regress(formula, table(), kernel="matern52", priors={"alpha": 0.5})
    for wrt, step in (("date", (1e-3, 0)), ("z", (0, 1e-3))):
        up, down = (fit.predict(table(*(sign * np.array(step)))).mean for sign in (1, -1))
        assert_allclose(fit.derivative(wrt=wrt).mean, (up - down) / 2e-3, atol=2e-3)
    with pytest.raises(ValueError, match=r"wrt= may be one of \['z', 'date'\]"):
        fit.derivative()


def test_columns_by_number_and_by_name(rng):
    x = rng.uniform(0, 3, (200, 2))
    y = np.sin(2 * x[:, 0]) + x[:, 1] ** 2 + 0.02 * rng.normal(size=200)
    kernel = hs.SquaredExponential().on(0) + hs.SquaredExponential().on(-1)
    assert_allclose(hs.fit(kernel, x, y).derivative(wrt=1).mean, 2 * x[:, 1], atol=0.1)
    fit = hs.fit(hs.SquaredExponential(rho=[1, 1]), pd.DataFrame(x, columns=["a", "b"]), y)
    assert_allclose(fit.derivative([[1.0, 1.5]], "a").mean, 2 * np.cos(2), atol=0.05)


@pytest.mark.parametrize(
    "term, order, message",
    [
        ("gp(x, kernel=ou)", 1, "too rough"),
        ("gp(x, kernel=matern32)", 2, "too rough"),
        ("gp(x, kernel=matern52)", 3, "too rough"),
        ("gp(x, kernel=matern32, m=300, c=5)", 2, "too rough"),
        ("rw(x)", 1, "in steps"),
        ("gp(x)", 0, "order must be"),
    ],
)
def test_what_has_no_derivative_is_refused(term, order, message):
    fit = hs.regress(f"y ~ {term}", dict(zip("xy", data(40), strict=True)))
    with pytest.raises(ValueError, match=message):
        fit.derivative(order=order)
