"""The engine against NumPyro's SVI and NUTS on its own HSGP."""

import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, SVI, Trace_ELBO, autoguide, init_to_value

import hsgp_jax as hs

from .._tools import Row, clock, isolated, series
from ..layer import C, numpyro_hsgp, numpyro_phi

PRIORS = {
    "alpha": dist.HalfNormal(2.0),
    "rho": dist.LogNormal(-1.5, 0.5),
    "intercept": dist.Normal(0.0, 3.0),
}
NOISE = {
    "gaussian": {"sigma": dist.HalfNormal(1.0)},
    "poisson": {},
    "negative_binomial": {"phi": dist.LogNormal(1.5, 1.0)},
}
PROBES = np.linspace(-0.95, 0.95, 20)


def _draw(likelihood: str, eta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    if likelihood == "gaussian":
        return eta + 0.3 * rng.normal(size=len(eta))
    return rng.poisson(
        np.exp(eta) * (1 if likelihood == "poisson" else rng.gamma(5, 1 / 5, len(eta)))
    )


def _model(likelihood: str, phi: jax.Array, probes: jax.Array, y: jax.Array) -> None:
    p = {name: numpyro.sample(name, prior) for name, prior in (PRIORS | NOISE[likelihood]).items()}
    params = (
        p["alpha"],
        p["rho"],
        numpyro.sample("beta", dist.Normal().expand([phi.shape[1]]).to_event()),
    )
    numpyro.deterministic("f", p["intercept"] + numpyro_hsgp(params, probes))
    eta = p["intercept"] + numpyro_hsgp(params, phi)
    if likelihood == "gaussian":
        numpyro.sample("y", dist.Normal(eta, p["sigma"]), obs=y)
    elif likelihood == "poisson":
        numpyro.sample("y", dist.Poisson(jax.numpy.exp(eta)), obs=y)
    else:
        numpyro.sample("y", dist.NegativeBinomial2(jax.numpy.exp(eta), p["phi"]), obs=y)


def _data(likelihood: str, n: int) -> tuple[np.ndarray, np.ndarray]:
    x, f = series(n)
    return x, _draw(likelihood, 1 + f, np.random.default_rng(1))


def _fit(likelihood: str, n: int, m: int, method: Any) -> hs.KernelFit:
    x, y = _data(likelihood, n)
    # c is the peer's, whether or not it suits the fitted ρ.
    with warnings.catch_warnings(action="ignore"):
        return hs.fit(
            hs.HSGP(hs.Matern32(), x, m=m, c=C),
            x,
            y,
            likelihood,
            method,
            priors=PRIORS | NOISE[likelihood],
        )


def _counts(n: int, m: int) -> tuple[float, float, np.ndarray, np.ndarray]:
    fit, first = clock(_fit, "negative_binomial", n, m, "map")
    later = clock(_fit, "negative_binomial", n, m, "map")[1]
    return first, later, fit.predict(PROBES).mean, fit.predict(PROBES).std


def svi(quick: bool) -> Iterator[Row]:
    """SVI stops once its latent mean is within 0.5 of our posterior sd (rms), or at a limit."""
    n, m, stride, rounds = (2000, 32, 50, 2) if quick else (10**5, 128, 250, 24)
    (first, later, mean, sd), peak = isolated(_counts, n, m)
    x, y = _data("negative_binomial", n)
    args = numpyro_phi(x, m), numpyro_phi(PROBES, m), y
    start = {
        "alpha": 1.0,
        "rho": 0.2,
        "intercept": 1.0,
        "phi": 5.0,
        "beta": np.zeros(m, np.float32),
    }

    def model(*args: Any) -> None:
        _model("negative_binomial", *args)

    guide = autoguide.AutoNormal(model, init_loc_fn=init_to_value(values=start), init_scale=0.01)
    schedule = optax.exponential_decay(0.03, 1000, 0.3, end_value=3e-4)
    inference = SVI(model, guide, optax.adam(schedule), Trace_ELBO())
    state = inference.init(jax.random.key(0), *args)
    seconds = 0.0
    advance = (
        jax.jit(
            lambda state, args: jax.lax.scan(
                lambda s, _: inference.update(s, *args), state, length=stride
            )[0]
        )
        .lower(state, args)
        .compile()
    )
    for done in range(1, rounds + 1):  # noqa: B007
        state, spent = clock(advance, state, args)
        seconds = seconds + spent
        p = guide.median(inference.get_params(state))
        f = p["intercept"] + numpyro_hsgp((p["alpha"], p["rho"], p["beta"]), args[1])
        if (distance := float(np.sqrt(np.mean(((f - mean) / sd) ** 2)))) < 0.5:
            break
    yield {
        "T": n,
        "m": m,
        "first s": first,
        "later s": later,
        "peak GB": peak,
        "SVI s": seconds,
        "SVI steps": done * stride,
        "SVI distance / sd": distance,
        "ratio": seconds / later,
    }


def nuts(quick: bool) -> Iterator[Row]:
    """One chain each, warm-up included. ESS is the least over the hyperparameters."""
    n, m, warmup, draws = (300, 16, 50, 50) if quick else (10**4, 256, 150, 200)
    for likelihood in ("poisson",) if quick else ("gaussian", "poisson"):
        method = hs.NUTS(1, warmup, draws, 0.8, progress=False)
        first = clock(_fit, likelihood, n, m, method)[1]
        fit, ours = clock(_fit, likelihood, n, m, method)
        hyper = ["alpha", "rho", *NOISE[likelihood]]
        f = fit.predict(PROBES)
        x, y = _data(likelihood, n)
        mcmc = MCMC(
            NUTS(lambda *args, likelihood=likelihood: _model(likelihood, *args)),
            num_warmup=warmup,
            num_samples=draws,
            progress_bar=False,
        )
        args = numpyro_phi(x, m), numpyro_phi(PROBES, m), y
        samples, theirs = clock(
            lambda mcmc=mcmc, args=args: (mcmc.run(jax.random.key(0), *args), mcmc.get_samples())[1]
        )
        assert np.all(np.abs(samples["f"].mean(0) - f.mean) < f.std)
        ess = [
            min(effective_sample_size(np.log(draws[name]).reshape(1, -1)) for name in hyper)
            for draws in (fit.draws, samples)
        ]
        yield {
            "likelihood": likelihood,
            "first s": first,
            "later s": ours,
            "ESS": ess[0],
            "NumPyro s": theirs,
            "NumPyro ESS": ess[1],
            "ratio, first": ess[0] / first / (ess[1] / theirs),
            "ratio, later": ess[0] / ours / (ess[1] / theirs),
        }
