"""Large joint fits, and the time to GPJax's held-out density, with compilation apart."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import stats

import hsgp_jax as hs
from hsgp_jax.likelihoods import Coregional, Heteroscedastic, Softmax

from .._tools import Absent, Row, clock, compiled, peer, race, series
from .accuracy import log_density

_ROWS = 10**4
_HELD_OUT = 2000
# Nats a held-out row; and the seconds of one attempt, after which GPJax is given up.
_NEAR = 0.002
_PATIENCE = 30.0
_INDUCING = 32
_STEPS = (500, 1000, 2000, 4000, 8000, 16_000, 32_000)


def _two_layers() -> tuple[hs.HSGP, hs.HSGP]:
    layer = hs.HSGP(hs.Matern52(1.0, 0.2), [-1, 1], m=48, c=1.5)
    return layer, layer


def joint_sizes(quick: bool) -> Iterator[Row]:
    """Three predictors at m = 64."""
    if quick:
        return
    rng = np.random.default_rng(0)
    gps = (hs.HSGP(hs.Matern52(), [-1, 1], m=64, c=1.5),) * 3
    for name, n in (("three classes", 10**5), ("200 outputs", 1000)):
        x = rng.uniform(-1, 1, n)
        eta = np.column_stack([np.sin(4 * x), np.cos(7 * x), x**2])
        likelihood: Any = Softmax()
        y = (eta + rng.gumbel(size=eta.shape)).argmax(axis=1)
        if name == "200 outputs":
            likelihood = Coregional(200, 3)
            y = eta @ rng.normal(size=(3, 200)) + rng.normal(size=(n, 200))
        call = partial(hs.fit_map, gps, x, y, likelihood)
        fit, first = clock(call)
        row = {"job": name, "rows": n, "first call, s": first, "later, s": race({"": call})[""]}
        yield row if fit.converged else row | {"fault": "not converged"}


def _our_noise(x: Any, y: Any, new: Any) -> tuple[Any, Any]:
    fit = hs.fit_map(_two_layers(), x, y, Heteroscedastic())
    return fit.mean(new), fit.std(new)


def _their_noise(steps: int, x: Any, y: Any, new: Any) -> tuple[Any, Any]:
    import gpjax as gpx
    import paramax

    def prior(rho: float, level: float) -> Any:
        mean = gpx.mean_functions.Constant(level)
        return gpx.gps.Prior(mean_function=mean, kernel=gpx.kernels.Matern52(lengthscale=rho))

    # Its second predictor is the log of the variance.
    likelihood = gpx.likelihoods.HeteroscedasticGaussian(gpx.likelihoods.LogNormalTransform())
    model = gpx.gps.HeteroscedasticModel(prior(0.2, 0.0), likelihood, prior(0.5, -2.0))
    inducing = jnp.linspace(-1, 1, _INDUCING)[:, None]
    families = gpx.variational_families
    # Whitened, since its default coordinates are too ill-conditioned to train.
    whitened = [
        families.WhitenedVariationalGaussian(each, inducing) for each in (model, model.noise_model)
    ]
    start = families.HeteroscedasticVariationalFamily(model, inducing)
    start = eqx.tree_at(lambda q: [q.signal_variational, q.noise_variational], start, whitened)
    family = gpx.fit(
        model=start,
        objective=lambda family, data: -gpx.objectives.heteroscedastic_elbo(family, data),
        train_data=gpx.Dataset(x[:, None], y[:, None]),
        # Its bound forms a matrix of the rows, so minibatches are far quicker than L-BFGS.
        optim=optax.adam(optax.cosine_decay_schedule(0.03, steps)),
        num_iters=steps,
        batch_size=256,
        key=jax.random.key(0),
        verbose=False,
        safe=False,
    )[0]
    found = paramax.unwrap(family).predict(new[:, None])
    mean = jnp.hstack([found.mean_f, found.mean_g / 2])
    return mean, jnp.sqrt(jnp.hstack([found.variance_f, found.variance_g / 4]))


def _varying_noise() -> Row:
    x, f = series(_ROWS + _HELD_OUT)
    y = np.random.default_rng(1).normal(f, np.exp(np.sin(3 * x) - 1))
    rows = x[:_ROWS], y[:_ROWS], x[_ROWS:]
    ours = compiled(_our_noise, *rows)[0]
    score = log_density(y[_ROWS:], *ours())
    seconds = race({"": ours})[""]
    with jax.enable_x64(True):
        for steps in _STEPS:
            result, theirs = clock(compiled(partial(_their_noise, steps), *rows)[0])
            their_score = log_density(y[_ROWS:], *result)
            if their_score > score - _NEAR or theirs > _PATIENCE:
                break
    return _row("heteroscedastic", score, seconds, their_score, theirs)


def _our_outputs(x: Any, y: Any, new: Any) -> tuple[Any, Any]:
    fit: Any = hs.fit_map(_two_layers(), x, y, Coregional(5, 2))
    variance = fit.std(new) ** 2 @ fit.likelihood.mixing.T**2 + fit.likelihood.sigma**2
    return fit.likelihood.mean(fit.mean(new)), jnp.sqrt(variance)


def _their_outputs(x: Any, y: Any, new: Any) -> tuple[Any, Any]:
    """Its orthogonal mixing model, which is exact, with no step of training at all."""
    import gpjax as gpx
    import paramax
    from gpjax.models import oilmm

    table = gpx.Dataset(x[:, None], y)
    kernel = gpx.kernels.Matern52(lengthscale=0.2)
    model = paramax.unwrap(oilmm.create_oilmm_from_data(table, 2, jax.random.key(0), kernel))
    found = model.condition(table)(new[:, None])
    mean, variance = (values.reshape(len(new), -1) for values in (found.mean, found.variance))
    return mean, jnp.sqrt(variance + 0.3**2)


def _mixed_outputs() -> Row:
    rng = np.random.default_rng(1)
    x, f = series(_ROWS + _HELD_OUT)
    y = np.column_stack([f, np.sin(3 * x)]) @ rng.normal(size=(2, 5))
    y += 0.3 * rng.normal(size=y.shape)
    rows = x[:_ROWS], y[:_ROWS], x[_ROWS:]

    def score(mean: Any, std: Any) -> float:
        return float(stats.norm.logpdf(y[_ROWS:], mean, std).mean())

    ours = compiled(_our_outputs, *rows)[0]
    seconds = race({"": ours})[""]
    with jax.enable_x64(True):
        result, theirs = clock(compiled(_their_outputs, *rows)[0])
    return _row("five outputs", score(*ours()), seconds, score(*result), theirs)


def _row(model: str, score: float, seconds: float, their_score: float, theirs: float) -> Row:
    ratio = theirs / seconds
    return {
        "model": model,
        "log density": score,
        "ours s": seconds,
        "GPJax's log density": their_score,
        "GPJax s": theirs,
        "ratio": ratio if their_score > score - _NEAR else f"over {ratio:,.0f}",
    }


def joint_gpjax(quick: bool) -> Iterator[Row]:
    """At 10⁴ rows and m = 48. GPJax gets the fewest steps that come near enough."""
    if quick:
        raise Absent("the comparison with GPJax has no quick form.")
    # Imported within a trace, it would keep tracers as its constants.
    peer("gpjax")
    yield _varying_noise()
    yield _mixed_outputs()
