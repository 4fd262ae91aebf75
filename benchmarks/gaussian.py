"""Marginal likelihoods and whole Gaussian fits, against tinygp and scikit-learn, in float64."""

import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import hsgp_jax as hs

from ._tools import Row, agree, clock, compiled, isolated, noise, peer, race, series
from .pure import laplace_gradients

PARAMS = (1.0, 0.3, 0.3)


def _dense(params: Any, x: Any, y: Any) -> jax.Array:
    tinygp = peer("tinygp")
    kernel = params[0] ** 2 * tinygp.kernels.Matern32(params[1])
    return tinygp.GaussianProcess(kernel, x, diag=params[2] ** 2).log_probability(y)


def _quasiseparable(params: Any, x: Any, y: Any) -> jax.Array:
    tinygp = peer("tinygp")
    kernel = tinygp.kernels.quasisep.Matern32(params[1], params[0])
    return tinygp.GaussianProcess(
        kernel, x, diag=params[2] ** 2, assume_sorted=True
    ).log_probability(y)


def _ours(params: Any, likelihood: hs.MarginalLikelihood) -> jax.Array:
    return likelihood(hs.Matern32(*params[:2]), params[2])


def _data(n: int) -> tuple[np.ndarray, np.ndarray]:
    x, f = series(n)
    return x, f + 0.3 * noise(n)


def _sorted(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    order = np.argsort(x)
    return x[order], y[order]


def _gaussian_gradients(n: int) -> dict[str, tuple[Any, float]]:
    # Imported here, so that its compile time does not include that.
    peer("tinygp")
    x, y = _sorted(*_data(n))
    likelihood = hs.MarginalLikelihood(hs.HSGP(hs.Matern32(), x, m=256, c=1.8), x, y)
    return {
        "hsgp-jax": compiled(jax.value_and_grad(_ours), PARAMS, likelihood),
        "tinygp quasiseparable": compiled(jax.value_and_grad(_quasiseparable), PARAMS, x, y),
        "tinygp dense": compiled(jax.value_and_grad(_dense), PARAMS, x, y),
    }


def marginal(quick: bool) -> Iterator[Row]:
    """The gradient of the log marginal likelihood at m = 256: exact, and by Laplace's method."""
    with jax.enable_x64(True):
        for build in (_gaussian_gradients, laplace_gradients):
            for n in (200,) if quick else (500, 1000, 2000, 4000):
                built = build(n)
                ours, *_, dense = built
                exact = built[dense][0]()
                for call, _ in list(built.values())[:-1]:
                    agree(*((value, np.array(slope)) for value, slope in (call(), exact)), 0.02)
                times = race({name: call for name, (call, _) in built.items()})
                for name, seconds in times.items():
                    yield {
                        "axis": "T",
                        "method": name,
                        "T": n,
                        "gradient ms": 1e3 * seconds,
                        "over hsgp-jax": seconds / times[ours],
                        "compile s": built[name][1],
                    }


def error(quick: bool) -> Iterator[Row]:
    """Against the exact GP at T = 1000, as m grows. Rough kernels converge slowly."""
    x, y = _data(200 if quick else 1000)
    fixed = dict(zip(("alpha", "rho", "sigma"), PARAMS, strict=True))
    for kernel in (
        [hs.Matern32()] if quick else [hs.Matern12(), hs.Matern32(), hs.SquaredExponential()]
    ):
        exact = hs.fit(hs.ExactGP(kernel, x), x, y, priors=fixed)
        truth = exact.predict(x[:200])
        for m in (64, 128) if quick else (16, 64, 256, 1024):
            with warnings.catch_warnings(action="ignore"):
                fit = hs.fit(hs.HSGP(kernel, x, m=m, c=2.5), x, y, priors=fixed)
            yield {
                "axis": "m",
                "method": type(kernel).__name__,
                "m": m,
                "mean error / sd": float(
                    np.max(np.abs(fit.predict(x[:200]).mean - truth.mean) / truth.std)
                ),
                "log likelihood error": abs(
                    fit.log_marginal_likelihood - exact.log_marginal_likelihood
                ),
            }


def _fit(n: int, m: int | None) -> tuple[float, float, list[float], float]:
    x, y = _data(n)

    def run() -> hs.KernelFit:
        return hs.fit(hs.HSGP(hs.Matern32(), x, m=m, c=2.5) if m else hs.Matern32(), x, y)

    fit, first = clock(run)
    assert fit.converged
    params = [fit.params[name] for name in ("alpha", "rho", "sigma")]
    return first, min(clock(run)[1] for _ in range(2)), params, fit.log_marginal_likelihood


def _peer(n: int, params: list[float]) -> tuple[float, float]:
    with jax.enable_x64(True):
        call, _ = compiled(jax.value_and_grad(_quasiseparable), params, *_sorted(*_data(n)))
        return race({"": call})[""], float(call()[0])


def fits(quick: bool) -> Iterator[Row]:
    """A whole `fit` on scattered inputs, against one gradient of tinygp's O(T) solver."""
    for n, m in [(1000, 128)] if quick else [(10**k, m) for k in (3, 6) for m in (256, None)]:
        (first, later, params, ours), peak = isolated(_fit, n, m)
        (gradient, exact), peer_peak = isolated(_peer, n, params)
        # Ours also integrates over an intercept, which costs a few nats.
        assert abs(ours - exact) < 10 + (1e-4 * n if m else 0), (ours, exact)
        yield {
            "axis": "T",
            "method": f"m = {m}" if m else "kernel",
            "T": n,
            "first s": first,
            "later s": later,
            "tinygp gradient s": gradient,
            "later / gradient": later / gradient,
            "peak GB": peak,
            "tinygp peak GB": peer_peak,
        }


def _estimator(n: int, ours: bool) -> tuple[list[float], np.ndarray, np.ndarray]:
    x, y = _data(n)
    exact = peer("sklearn.gaussian_process")
    kernels = exact.kernels
    # The peer starts near the optimum, and makes one start.
    kernel = kernels.ConstantKernel() * kernels.Matern(0.2, nu=2.5) + kernels.WhiteKernel(0.1)
    if ours:
        from hsgp_jax.sklearn import GPRegressor

        model = GPRegressor()
    else:
        model = exact.GaussianProcessRegressor(kernel, normalize_y=True)

    def run() -> tuple[np.ndarray, np.ndarray]:
        return model.fit(x[:, None], y).predict(np.linspace(-1, 1, 1000)[:, None], return_std=True)

    (mean, sd), first = clock(run)
    return [first, clock(run)[1] if ours else first], mean, sd


def estimators(quick: bool) -> Iterator[Row]:
    """A Matérn 5/2 fit and 1,000 predictions with their sds, against scikit-learn's exact GP."""
    for n in (300,) if quick else (300, 1000, 3000, 10_000):
        ((ours, mean, sd), peak), ((theirs, exact, _), peer_peak) = (
            isolated(_estimator, n, own) for own in (True, False)
        )
        assert np.max(np.abs(mean - exact) / sd) < 0.5
        yield {
            "rows": n,
            "first s": ours[0],
            "later s": ours[1],
            "scikit-learn s": theirs[0],
            "ratio, first": theirs[0] / ours[0],
            "peak GB": peak,
            "scikit-learn peak GB": peer_peak,
        }
