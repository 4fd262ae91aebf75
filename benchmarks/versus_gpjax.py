"""`fit_map` against GPJax: the time to the same held-out log density, with compilation apart.

We fit to convergence. GPJax gets the fewest steps and inducing points that come near enough.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
import optax
from scipy import special, stats

import hsgp_jax as hs

from ._tools import Absent, Row, clock, compiled, peer, race, series
from .pure import FAMILIES, responses

# Nats a held-out row; and the seconds of one attempt, after which a method is given up.
_NEAR = 0.002
_PATIENCE = 10.0
_HELD_OUT = 2000
_INDUCING = (24, 32, 48)
_STEPS = (0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 256)


def _score(name: str, y: np.ndarray, mean: Any, variance: Any, sigma: Any) -> float:
    if name == "gaussian":
        return stats.norm.logpdf(y, mean, np.sqrt(variance + sigma**2)).mean()
    nodes, weights = special.roots_hermitenorm(20)
    rates = np.exp(mean + np.sqrt(np.maximum(variance, 0)) * nodes[:, None])
    return np.log(weights @ stats.poisson.pmf(y, rates) / weights.sum()).mean()


def _ours(name: str, x: Any, y: Any, new: Any) -> tuple[Any, ...]:
    fit = hs.fit_map(hs.HSGP(hs.Matern52(1, 0.2), [-1, 1], m=48, c=1.5), x, y, FAMILIES[name]())
    return fit.mean(new), fit.std(new) ** 2, getattr(fit.likelihood, "sigma", 0.0)


def _theirs(name: str, inducing: int, steps: Any, x: Any, y: Any, new: Any) -> tuple[Any, ...]:
    import gpjax as gpx
    import paramax

    data = gpx.Dataset(x[:, None], y[:, None])
    gaussian = name == "gaussian"
    prior = gpx.gps.Prior(
        mean_function=gpx.mean_functions.Constant(1.0), kernel=gpx.kernels.Matern52(lengthscale=0.2)
    )
    noise = gpx.likelihoods.Gaussian(obs_stddev=0.5) if gaussian else gpx.likelihoods.Poisson()
    model = prior * noise
    families = gpx.variational_families
    aims = gpx.objectives
    z = jax.numpy.linspace(-1, 1, inducing)[:, None]
    if inducing and not gaussian:
        family = gpx.fit_natgrads(
            model=families.DualVariationalGaussian(model, z),
            objective=lambda q, data: -aims.dual_elbo(q, data),
            train_data=data,
            # The start is good, so that larger steps only set it back.
            optim=optax.adam(0.001),
            natgrad_lr=1.0,
            num_iters=steps,
            verbose=False,
        )[0]
        latent = paramax.unwrap(family).condition(data)(new[:, None], covariance="diagonal")
        return latent.mean, latent.variance, 0.0
    aim = aims.conjugate_mll if gaussian else aims.log_posterior_density
    if inducing:
        model = families.CollapsedVariationalGaussian(model, z)
        aim = aims.collapsed_elbo
    elif not gaussian:
        model = gpx.gps.NonConjugateModel(prior, noise, 0 * data.y)
    if steps is not None:
        model = gpx.fit_lbfgs(
            model=model,
            objective=lambda model, data: -aim(model, data),
            train_data=data,
            max_iters=steps,
            safe=False,
        )[0]
    model = paramax.unwrap(model)
    latent = model.condition(data)(new[:, None], covariance="diagonal")
    sigma = getattr(getattr(model, "model", model).likelihood, "obs_stddev", 0.0)
    return latent.mean, latent.variance, sigma


def _quickest(
    name: str, inducing: int, rows: tuple[Any, ...], reached: Callable[[Any], bool], limit: float
) -> tuple[float, bool]:
    """The seconds of the shortest run that gets there; or else of the longest that was tried."""
    run = partial(_theirs, name, inducing)
    seconds = 0.0
    # L-BFGS takes its number of steps as an argument, and natural gradients as a constant.
    natural = inducing and name != "gaussian"
    program = jax.jit(run)
    for steps in _STEPS[2:8] if natural else _STEPS:
        if natural or not steps:
            call = compiled(partial(run, steps or None), *rows)[0]
        else:
            call = partial(program.lower(steps, *rows).compile(), steps, *rows)
        result, seconds = clock(call)
        if reached(result):
            return (race({"": call})[""] if seconds < 2 else seconds), True
        if seconds > limit:
            break
    return seconds, False


def _compare(name: str, n: int) -> Row:
    x, f = series(n + _HELD_OUT)
    y = responses(name, 1 + f)
    rows = (x[:n], y[:n], x[n:])
    truth = y[n:]
    ours = compiled(partial(_ours, name), *rows)[0]
    score = _score(name, truth, *ours())
    seconds = race({"": ours})[""]

    def reached(result: Any) -> bool:
        return _score(name, truth, *result) > score - _NEAR

    with jax.enable_x64(True):
        best = np.inf
        used = 0
        for inducing in _INDUCING[::-1]:
            time, done = _quickest(name, inducing, rows, reached, min(best, _PATIENCE))
            if not done:
                break
            if time < best:
                best = time
                used = inducing
        row = {"likelihood": name, "rows": n, "log density": score, "ours ms": 1e3 * seconds}
        row |= {"inducing points": used, "sparse ms": 1e3 * best, "sparse ratio": best / seconds}
        if n <= 10**4:
            time, done = _quickest(name, 0, rows, reached, _PATIENCE)
            row["exact ratio"] = time / seconds if done else f"over {time / seconds:,.0f}"
    return row


def gpjax(quick: bool) -> Iterator[Row]:
    """Matérn 5/2 on scattered rows: ours in float32, and GPJax in the float64 that it asks for."""
    if quick:
        raise Absent("the comparison with GPJax has no quick form.")
    # Imported within a trace, it would keep tracers as its constants.
    peer("gpjax")
    for name in ("gaussian", "poisson"):
        for n in (10**3, 10**4, 10**5):
            yield _compare(name, n)
            jax.clear_caches()
