from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import numpyro.distributions as dist
import optax
import pytest
from advice import GP, KERNEL, TABLE, Cases, X, Y, fitted, within
from conftest import peer

import hsgp_jax as hs
from hsgp_jax.regression import _outcome
from hsgp_jax.regression.direct import _skewed
from hsgp_jax.regression.subspace import _budgets

CASES = Cases()
case = CASES.add
RNG = np.random.default_rng(0)

case(
    "text",
    "Code categories|categorical kernel",
    fitted(KERNEL, TABLE.g, Y),
    fitted(hs.Categorical(2), TABLE.g, Y),
)
case(
    "traced",
    "hs.fit_map",
    lambda: jax.jit(lambda y: hs.fit(GP, X, y))(Y),
    lambda: eqx.filter_jit(hs.fit_map)(GP, X, Y, hs.likelihoods.Gaussian()),
)
case("no basis", "use hs.fit", lambda: hs.MarginalLikelihood(KERNEL, X, Y), fitted(KERNEL, X, Y))
case(
    "forecast",
    "ranges= that cover it",
    lambda: hs.fit(KERNEL, X, Y).predict([900.0]),
    lambda: hs.fit(KERNEL, X, Y, ranges=(0, 900)).predict([900.0]).std,
    lambda: hs.fit(hs.HSGP(hs.SquaredExponential(1, 2), [0, 900]), X, Y).predict([900.0]).std,
)
case(
    "groups",
    r"Categorical\(levels\).on",
    fitted(hs.HSGP(KERNEL, X, groups=2), X, Y),
    fitted(KERNEL.on("x") * hs.Categorical(2).on("g"), TABLE, Y),
)
case(
    "constant",
    'priors={"sigma"',
    fitted(KERNEL, X, 0 * Y),
    fitted(KERNEL, X, 0 * Y, priors={"sigma": 0.1}),
)
SUCCESSES = RNG.binomial(5, 0.5, 40)
case(
    "trials",
    "trials=",
    fitted(KERNEL, X, SUCCESSES, "binomial"),
    fitted(KERNEL, X, SUCCESSES, "binomial", trials=5),
)


def successes(**options):
    return hs.fit(KERNEL, X, SUCCESSES, "binomial", trials=5).predict([1], "observation", **options)


case("new trials", "trials=", successes, lambda: successes(trials=3).mean)
FINE, FIXED = hs.HSGP(KERNEL, X, m=3000, c=40.0), {"alpha": 1.0, "rho": 1.5, "sigma": 0.2}
case(
    "no matrix",
    "smaller m, or give none",
    within(1e-3, fitted(FINE, X, Y)),
    within(1e-3, fitted(GP, X, Y)),
    within(1e-3, fitted(KERNEL, X, Y)),
)
case(
    "joint",
    '"map", with a kernel in place of a very large HSGP',
    fitted(FINE, X, Y, method="joint_map"),
    fitted(KERNEL, X, Y, method="map"),
)
JOINT = Path(__file__).parents[1] / "fixtures" / "format3" / "joint.fit"
case(
    "no covariance",
    'method="map" with a smaller basis',
    lambda: hs.load(JOINT).predict().std,
    lambda: hs.fit(GP, X, Y, priors=FIXED).predict().std,
)
STUCK = {"optimizer": optax.set_to_zero(), "priors": {"alpha": 1.0, "rho": 1.5}}
case(
    "no mode",
    'did not converge.*firmer priors, or try method="nuts"',
    fitted(KERNEL, X, Y, **STUCK),
    fitted(KERNEL, X, Y, method=hs.NUTS(2, 100, 400), **STUCK),
    fitted(KERNEL, X, Y, optimizer=STUCK["optimizer"], priors=FIXED),
)
case(
    "short chains",
    "more draws.*firmer priors",
    fitted(KERNEL, X, Y, method=hs.NUTS(2, 100, 20), priors=STUCK["priors"]),
    fitted(KERNEL, X, Y, method=hs.NUTS(2, 100, 400), priors=STUCK["priors"]),
    fitted(KERNEL, X, Y, method=hs.NUTS(2, 100, 20), priors=FIXED),
)
case(
    "divergences",
    "diverged.*a higher target_accept",
    *(
        fitted(KERNEL, X, Y, method=hs.NUTS(2, 100, 400, accept), priors=STUCK["priors"])
        for accept in (0.1, 0.9)
    ),
)


def sparse(method, change=(_skewed, "_MOST_COORDINATES", 0), alpha=5.0):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(*change)
        counts, level = np.r_[np.full(20, 4), np.zeros(20)], np.arange(40) // 20
        hs.fit(hs.Categorical(2), level, counts, "poisson", method, priors={"alpha": alpha})


case(
    "sparse counts",
    'Use method="nuts"',
    lambda: sparse("map"),
    lambda: sparse(hs.NUTS(2, 200, 600, 0.98)),
)
UNCORRECTED = _outcome, "corrected_for_skewness", lambda objective, point, posterior, rng: posterior
case(
    "exploding means",
    'add up to.*or else use method="nuts"',
    lambda: sparse("map", UNCORRECTED, 50.0),
    lambda: sparse(hs.NUTS(2, 200, 2000, 0.99), UNCORRECTED, 50.0),
)

case(
    "known noise",
    "use weights",
    fitted(KERNEL, X, SUCCESSES, "poisson", se=1.0),
    fitted(KERNEL, X, SUCCESSES, "poisson", weights=0.5),
)
SILENT = {"priors": {"sigma": 0}}
case(
    "no noise",
    "where se= gives",
    fitted(KERNEL, X, Y, **SILENT),
    fitted(KERNEL, X, Y, se=0.2, **SILENT),
)
case(
    "no se",
    "small se, or let sigma",
    fitted(KERNEL, X, Y, se=X / 9, **SILENT),
    fitted(KERNEL, X, Y, se=0.1 + X / 9, **SILENT),
    fitted(KERNEL, X, Y, se=X / 9),
)


def observed(**options):
    return lambda: hs.fit(KERNEL, X, Y, se=0.1).predict([1], "observation", **options).std


case("new se", "With se=0", observed(), observed(se=0))
case(
    "rough",
    "Matérn 3/2 for the first, 5/2 for the second",
    lambda: hs.fit(hs.Matern12(), X, Y).derivative(),
    lambda: hs.fit(hs.Matern32(), X, Y).derivative().std,
    lambda: hs.fit(hs.Matern52(), X, Y).derivative(order=2).std,
)
case(
    "pointwise",
    "use fit.loo",
    within(1e-3, lambda: hs.fit(KERNEL, X, Y).to_arviz()),
    within(1e-3, lambda: hs.fit(KERNEL, X, Y).loo()),
)
case(
    "joint loo",
    'Refit with method="map"',
    lambda: hs.load(JOINT).loo(),
    lambda: hs.fit(GP, X, Y, priors=FIXED).loo(),
)


FINER = np.linspace(0, 60, 600)


STRAYED = np.r_[[[9999, 9999]], np.random.default_rng(0).uniform(0, 7, (599, 2))]


def cut_short(kernel, rows, x=FINER):
    y = np.sin(x).reshape(600, -1).prod(axis=1) + 0.05 * np.random.default_rng(0).normal(size=600)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_budgets, "MOST_KNOTS", 100)
        hs.fit(kernel, x[rows], y[rows])


case(
    "cut short",
    "shorter range of the inputs, or use a smoother",
    lambda: cut_short(hs.Matern(nu=1.4), slice(None)),
    lambda: cut_short(hs.Matern(nu=1.4), slice(140)),
    lambda: cut_short(KERNEL, slice(None)),
)
case(
    "stray",
    r"\[0\] lie far from the rest: drop them",
    lambda: cut_short(KERNEL, slice(None), STRAYED),
    lambda: cut_short(KERNEL, slice(1, None), STRAYED),
)


case(
    "exposure",
    "For exposure use offset",
    fitted(KERNEL, X, SUCCESSES, "poisson", trials=5),
    fitted(KERNEL, X, SUCCESSES, "poisson", offset=np.full(40, np.log(5))),
)
case(
    "rate",
    "pass the count and an offset or trials",
    fitted(KERNEL, X, SUCCESSES / 5, "poisson"),
    fitted(KERNEL, X, SUCCESSES, "poisson", offset=np.full(40, np.log(5))),
    fitted(KERNEL, X, SUCCESSES, "binomial", trials=5),
)
case(
    "levels",
    "Give the kernel 3",
    *(fitted(hs.Categorical(k).on("g"), {"g": [*"abc"] * 13}, Y[:39]) for k in (2, 3)),
)
case(
    "ranges of a layer",
    "Build it on wider inputs",
    fitted(GP, X, Y, ranges=(0, 20)),
    lambda: hs.fit(hs.HSGP(KERNEL, [0, 20]), X, Y).predict([20.0]).std,
)


def slope(**options):
    return lambda: (
        hs.regress("y ~ gp(x) + gp(z)", TABLE.assign(z=X**2 % 5)).derivative(**options).std
    )


case("which slope", r"wrt= may be one of \['x', 'z'\]", slope(), slope(wrt="x"), slope(wrt="z"))
case(
    "no rows",
    "Pass the inputs to predict at",
    lambda: hs.fit(GP, [(X, Y)]).predict(),
    lambda: hs.fit(GP, [(X, Y)]).predict(X).std,
)
case(
    "short periods",
    r"such as dist.LogUniform\(low, high\)",
    *(
        fitted(hs.Periodic(), X, Y, priors={"period": dist.LogUniform(low, 8.0), "rho": 2.0})
        for low in (1e-9, 5.0)
    ),
)
case(
    "repeated rows",
    "Divide the weights by their mean, or give known errors as se=",
    fitted(hs.Matern52(), X, Y, weights=3.0),
    fitted(hs.Matern52(), X, Y, weights=1.0),
    fitted(hs.Matern52(), X, Y, se=0.2),
)
OUTLYING, FIRM = np.r_[SUCCESSES[:39], 10**5], {"priors": {"alpha": 0.1, "rho": 1.5, "phi": 5.0}}
case(
    "unbalanced",
    r"Look for outlying counts and for priors= that the data contradict\.",
    fitted(KERNEL, X, OUTLYING, "negative_binomial", **FIRM),
    fitted(KERNEL, X[:39], OUTLYING[:39], "negative_binomial", **FIRM),
    fitted(KERNEL, X, OUTLYING, "negative_binomial"),
)
RIPPLED = np.sin(4 * FINER) + 0.01 * RNG.normal(size=600)
case(
    "no m",
    "Refit with no m",
    fitted(hs.HSGP(hs.Matern12(), FINER, m=8), FINER, RIPPLED),
    fitted(hs.Matern12(), FINER, RIPPLED),
)


@pytest.mark.slow_cases(
    "traced",
    "no mode",
    "sparse counts",
    "exploding means",
    "joint period",
    "cut short",
    "no m",
    "no matrix",
)
@pytest.mark.parametrize("name", CASES)
def test_advice_works(name):
    if name == "pointwise":
        peer("arviz")
    CASES.follow(name)
