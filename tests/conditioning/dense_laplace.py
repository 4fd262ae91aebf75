"""Laplace's method on the rows' own covariance, in NumPy and SciPy."""

from typing import NamedTuple

import jax
import numpy as np
from scipy import optimize, special, stats

import hsgp_jax as hs

L = hs.likelihoods
TRIALS = 12
expit = special.expit
# The class, its arguments, and SciPy's distribution at a predictor.
FAMILIES = {
    "gaussian": (L.Gaussian, (0.3,), lambda eta, sigma: stats.norm(eta, sigma)),
    "student_t": (L.StudentT, (0.3, 4.0), lambda eta, sigma, nu: stats.t(nu, eta, sigma)),
    "poisson": (L.Poisson, (), lambda eta: stats.poisson(np.exp(eta))),
    "negative_binomial": (
        L.NegativeBinomial,
        (5.0,),
        lambda eta, phi: stats.nbinom(phi, phi / (phi + np.exp(eta))),
    ),
    "binomial": (L.Binomial, (), lambda eta: stats.binom(TRIALS, expit(eta))),
    "beta_binomial": (
        L.BetaBinomial,
        (0.1,),
        lambda eta, g: stats.betabinom(TRIALS, expit(eta) * (1 / g - 1), expit(-eta) * (1 / g - 1)),
    ),
}


def simulate(name, eta, rng):
    """Responses, and the arguments that a fit of them needs."""
    _, values, distribution = FAMILIES[name]
    y = distribution(eta, *values).rvs(random_state=rng).astype(float)
    return y, {"trials": TRIALS} if name in ("binomial", "beta_binomial") else {}


def log_density(name, y, values=None):
    def terms(eta):
        there = FAMILIES[name][2](eta, *(FAMILIES[name][1] if values is None else values))
        return (getattr(there, "logpmf", None) or there.logpdf)(y)

    return terms


def covariance(gp, x1, x2=None):
    with jax.enable_x64(True):
        return np.asarray(gp.covariance(x1, x2))


class Dense(NamedTuple):
    duals: np.ndarray
    inverse: np.ndarray  # of K + W⁻¹
    evidence: float

    def predict(self, cross, prior):
        return cross @ self.duals, prior - cross @ self.inverse @ cross.T


def laplace(k, terms, h=2e-3):
    """For f ~ N(0, k) and a log likelihood with these `terms`. Wrong-way curvature counts as 0."""
    values, vectors = np.linalg.eigh(k)
    kept = values > 1e-13 * values.max()
    root = vectors[:, kept] * np.sqrt(values[kept])

    def slopes(f):
        a, b, c, d, e = (terms(f + i * h) for i in range(-2, 3))
        return (a - 8 * b + 8 * d - e) / (12 * h), (a - 16 * (b + d) + 30 * c + e) / (12 * h * h)

    def hessian(z):
        return np.eye(len(z)) + root.T * slopes(root @ z)[1] @ root

    def gradient(z):
        return z - root.T @ slopes(root @ z)[0]

    def loss(z):
        return z @ z / 2 - terms(root @ z).sum()

    z = optimize.minimize(loss, 0 * root[0], jac=gradient, hess=hessian, method="trust-exact").x
    for _ in range(3):
        z = z - np.linalg.solve(hessian(z), gradient(z))
    slope, curvature = slopes(root @ z)
    w = np.sqrt(np.maximum(curvature, 0))
    b = np.eye(len(k)) + np.outer(w, w) * k
    return Dense(slope, np.outer(w, w) * np.linalg.inv(b), -loss(z) - np.linalg.slogdet(b)[1] / 2)


def slope(function, at, h=1e-4):
    """Central differences along each coordinate."""
    steps = h * np.eye(len(at))
    return np.array([(function(at + step) - function(at - step)) / (2 * h) for step in steps])
