"""Each message that names a setting is drawn, and then its advice is followed.

A case is a pattern of the message, a call that draws it, and one call for each remedy.
"""

import io
import re
import warnings
from functools import partial

import equinox as eqx
import jax
import numpy as np
import numpyro.distributions as dist
import optax
import pandas as pd
import pytest

import hsgp_jax as hs
from hsgp_jax import epi
from hsgp_jax.regression import _budgets, _skewed

RNG = np.random.default_rng(0)
X = np.linspace(0, 6, 40)
Y = np.sin(X) + 0.2 * RNG.normal(size=40)
TABLE = pd.DataFrame({"x": X, "g": np.array(["a", "b"])[np.arange(40) % 2], "y": Y})
KERNEL = hs.SquaredExponential()
GP = hs.HSGP(KERNEL, X, m=24, c=4.0)
CASES = {}


def case(name, pattern, failing, *remedies):
    CASES[name] = pattern, failing, remedies


def within(gigabytes, call):
    def run():
        with hs.memory_limit(gigabytes):
            return call()

    return run


def fitted(*args, **options):
    return lambda: hs.fit(*args, **options)


def regressed(formula, table=TABLE, **options):
    return lambda: hs.regress(formula, table, **options)


# The layer

case(
    "domain",
    r"HSGP\(kernel, \[0, 50\]\)",
    lambda: GP([50.0]),
    lambda: hs.HSGP(KERNEL, [0, 50])([50.0]),
)
case(
    "grid",
    'Use "scattered" or "auto"',
    lambda: GP.prepare(X**2 / 6, "grid"),
    lambda: GP.prepare(X**2 / 6, "scattered"),
    lambda: GP.prepare(X**2 / 6, "auto"),
)
LONG = np.linspace(0, 6, 50_000)
case(
    "stored features",
    r"gp.prepare\(x\) with the default.*memory_limit",
    within(1e-3, lambda: GP.prepare(LONG, "dense")),
    within(1e-3, lambda: GP(GP.prepare(LONG))),
    within(1, lambda: GP.prepare(LONG, "dense")),
)
case("exact", "Use hs.HSGP", lambda: hs.ExactGP(KERNEL, LONG), lambda: hs.HSGP(KERNEL, LONG))
case(
    "covariance",
    r"gp.features\(x\)",
    lambda: GP.covariance(LONG),
    lambda: GP.features(LONG) * GP.scales(),
)
case(
    "large basis",
    "smaller m",
    within(1e-3, lambda: hs.HSGP(KERNEL, X, m=10**6)),
    within(1e-3, lambda: hs.HSGP(KERNEL, X, m=100)),
)
OTHER = hs.HSGP(KERNEL, X, m=8)
case("points", "gp.prepare", lambda: OTHER(GP.prepare(X)), lambda: OTHER(OTHER.prepare(X)))
case("group", "groups=", lambda: GP(X, group=1), lambda: hs.HSGP(KERNEL, X, groups=2)(X, group=1))
JULIAN = 2_460_000 + np.linspace(0, 3, 200)
NIGHTS = hs.HSGP(hs.Matern32(1.0, 0.2), JULIAN)
case(
    "float32",
    r"gp.prepare\(x\).*subtract an origin",
    lambda: jax.jit(lambda x: NIGHTS(x))(JULIAN),
    lambda: jax.jit(lambda points: NIGHTS(points))(NIGHTS.prepare(JULIAN)),
    lambda: jax.jit(lambda x: hs.HSGP(NIGHTS.kernel, [0, 3])(x))(JULIAN - 2_460_000),
)
ROUGH, CUBE = hs.Matern32(rho=[0.3] * 3), np.array([[0.0] * 3, [1.0] * 3])


def accurate():
    with warnings.catch_warnings(action="ignore"):
        report = hs.HSGP(ROUGH, CUBE).accuracy()
    assert hs.HSGP(ROUGH, CUBE, m=report.m, c=report.c).accuracy().ok


case("modest basis", r"gp.accuracy\(\)", lambda: hs.HSGP(ROUGH, CUBE), accurate)
CODES = np.unique(TABLE.g, return_inverse=True)[1]
case(
    "codes",
    "np.unique",
    fitted(hs.Categorical(2), 5 + CODES, Y),
    fitted(hs.Categorical(2), CODES, Y),
)

# Fits

case(
    "text",
    "Code categories|categorical kernel",
    fitted(KERNEL, TABLE.g, Y),
    fitted(hs.Categorical(2), TABLE.g, Y),
)
case(
    "traced",
    "hs.gaussian_map",
    lambda: jax.jit(lambda y: hs.fit(GP, X, y))(Y),
    lambda: eqx.filter_jit(hs.gaussian_map)(GP, X, Y),
)
case("no basis", "use hs.fit", lambda: hs.gaussian_map(KERNEL, X, Y), fitted(KERNEL, X, Y))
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
    'smaller m, or method="joint_map"',
    within(1e-3, fitted(FINE, X, Y)),
    within(1e-3, fitted(GP, X, Y)),
    within(1e-3, fitted(FINE, X, Y, method="joint_map", priors=FIXED)),
)
case(
    "no covariance",
    'method="map" with a smaller basis',
    lambda: hs.fit(FINE, X, Y, method="joint_map", priors=FIXED).predict().std,
    lambda: hs.fit(GP, X, Y, priors=FIXED).predict().std,
)
STUCK = {"optimizer": optax.set_to_zero(), "priors": {"alpha": 1.0, "rho": 1.5}}
case(
    "no mode",
    'did not converge.*method="nuts"',
    fitted(KERNEL, X, Y, **STUCK),
    fitted(KERNEL, X, Y, method=hs.NUTS(2, 100, 400), **STUCK),
)
case(
    "short chains",
    "more draws",
    fitted(KERNEL, X, Y, method=hs.NUTS(2, 100, 20), priors=STUCK["priors"]),
    fitted(KERNEL, X, Y, method=hs.NUTS(2, 100, 400), priors=STUCK["priors"]),
)


def sparse(method):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_skewed, "_MOST_COORDINATES", 0)
        counts, level = np.r_[np.full(20, 4), np.zeros(20)], np.arange(40) // 20
        hs.fit(hs.Categorical(2), level, counts, "poisson", method, priors={"alpha": 5.0})


case(
    "sparse counts",
    'Use method="nuts"',
    lambda: sparse("map"),
    lambda: sparse(hs.NUTS(2, 200, 600, 0.98)),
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
CYCLE = {"priors": {"period": dist.Uniform(5.0, 8.0), "rho": 2.0}}
case(
    "joint period",
    'method="map", or fix it',
    fitted(hs.Periodic(), X, Y, method="joint_map", **CYCLE),
    fitted(hs.Periodic(), X, Y, **CYCLE),
    fitted(hs.Periodic(), X, Y, method="joint_map", priors={"period": 6.3}),
)
case(
    "joint loo",
    'Refit with method="map"',
    lambda: hs.fit(FINE, X, Y, method="joint_map", priors=FIXED).loo(),
    lambda: hs.fit(GP, X, Y, priors=FIXED).loo(),
)


def cut_short(kernel, rows):
    x = np.linspace(0, 60, 600)
    y = np.sin(x) + 0.05 * np.random.default_rng(0).normal(size=600)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_budgets, "MOST_KNOTS", 100)
        hs.fit(kernel, x[rows], y[rows])


case(
    "cut short",
    "shorter range of the inputs, or use a smoother",
    lambda: cut_short(hs.Matern32(), slice(None)),
    lambda: cut_short(hs.Matern32(), slice(140)),
    lambda: cut_short(KERNEL, slice(None)),
)

# Formulas and tables

case(
    "factor",
    r"zs\(g\), categ\(g\) or by=g",
    regressed("y ~ gp(g)"),
    *(regressed(f"y ~ {term}") for term in ("zs(g)", "categ(g)", "gp(x, by=g)")),
)
case(
    "period",
    "period=",
    regressed("y ~ gp(x, kernel=periodic)"),
    regressed("y ~ gp(x, kernel=periodic, period=6.3)"),
)
case(
    "shift",
    "lower=-12, upper=0",
    regressed("y ~ unc(g)*gp(x)"),
    regressed("y ~ unc(g, lower=-12, upper=0)*gp(x)", kernel="se"),
)


def predicted(term, new, table=TABLE, **options):
    return lambda: hs.regress(f"y ~ {term}", table, **options).predict(new).std


NEW = {"x": [X[-1] + X[1]], "g": ["c"]}
case(
    "new level",
    r"\(1\|g\), categ\(g\) or by=g",
    predicted("zs(g)", NEW),
    *(predicted(term, NEW) for term in ("(1|g)", "categ(g)", "gp(x, by=g)")),
)
SHIFTED = "unc(g, lower=-1, upper=1)*gp(x, kernel=se, m=30, c=3)"
FAR, HELD = {"x": [25.0], "g": ["a"]}, {"priors": {"shift": 0.0, "rho": 3.0, "alpha": 1.0}}
case(
    "shifted",
    "wider ranges=",
    predicted(SHIFTED, FAR, **HELD),
    predicted(SHIFTED, FAR, ranges={"x": (0, 25)}, **HELD),
)
case(
    "new time",
    "ranges= to extend the times, or with this row",
    predicted("rw(x)", NEW),
    predicted("rw(x)", NEW, ranges={"x": (0, 7)}),
    predicted("rw(x)", NEW, pd.concat([TABLE, pd.DataFrame(NEW)])),
)


def read(content, **options):
    return lambda: hs.regress("y ~ x", pd.read_csv(io.BytesIO(content), **options))


CSV, SEMICOLONS = (TABLE.to_csv(index=False, sep=sep).encode() for sep in ",;")
COMMAS = TABLE.to_csv(index=False, decimal=",").encode()
case("separator", "pass sep=", read(SEMICOLONS), read(SEMICOLONS, sep=";"))
case("title", "skiprows=", read(b"Results,,\n" + CSV), read(b"Results,,\n" + CSV, skiprows=1))
case(
    "named separator",
    "skiprows=1 and sep=",
    read(b"sep=;\n" + SEMICOLONS),
    read(b"sep=;\n" + SEMICOLONS, skiprows=1, sep=";"),
)
WIDE = CSV.decode().encode("utf-16")
case("encoding", "encoding=", read(WIDE, encoding="latin1"), read(WIDE, encoding="utf-16"))
case("decimal comma", "decimal=", read(COMMAS), read(COMMAS, decimal=","))
case("dash", "na_values=", read(CSV + b"7,a,-\n"), read(CSV + b"7,a,-\n", na_values="-"))
WRITTEN = pd.Series([f"{1 + i % 12:02}/{1 + i // 12:02}/2021" for i in range(40)])
case(
    "ambiguous dates",
    "pd.to_datetime",
    regressed("y ~ x", TABLE.assign(x=WRITTEN)),
    regressed("y ~ x", TABLE.assign(x=pd.to_datetime(WRITTEN, format="%d/%m/%Y"))),
)

# Epidemics.


def rt(dates=range(12), counts=50, generation_time=(0, 0.5, 0.5), table=None, **options):
    data = pd.DataFrame({"date": dates, "confirm": counts} | (table or {}))
    return partial(epi.estimate_rt, data, generation_time, **options)


GAMMA, SERIALS, UNEVEN = dist.Gamma(2.0, 0.5), 44_000 + np.arange(12), [0, 2, 5, 9]
case(
    "distribution",
    "epi.discretize",
    rt(generation_time=GAMMA),
    rt(generation_time=epi.discretize(GAMMA, 9)),
)
case("weights", "Normalize it", rt(generation_time=[0, 2, 2]), rt(generation_time=[0, 0.5, 0.5]))
case("serials", "unit=", rt(SERIALS), rt(pd.to_datetime(SERIALS, unit="D", origin="1899-12-30")))
THOUSANDS = [
    pd.read_csv(io.StringIO("n\n" + "1.234\n" * 12), thousands=mark).n for mark in (None, ".")
]
case("thousands", "thousands=", rt(counts=THOUSANDS[0]), rt(counts=THOUSANDS[1]))
case(
    "weeks",
    "total_days= to say so",
    *(rt(range(0, 70, 7), total_days=days) for days in (None, 7, 1)),
)
case(
    "uneven",
    "total_days=1",
    rt(UNEVEN),
    rt(UNEVEN, total_days=1),
    rt(UNEVEN, table={"days": [1, 2, 3, 4]}, total_days="days"),
)
case(
    "regions",
    "by=",
    *(rt([*range(6)] * 2, table={"place": [*"aaaaaabbbbbb"]}, by=by) for by in (None, "place")),
)

DAY, DELAY = (a.ravel() for a in np.indices((20, 4)))
REPORTS = pd.DataFrame(
    {"reference_date": DAY, "report_date": DAY + DELAY, "confirm": 40 - 9 * DELAY}
)
TOTALS = REPORTS.assign(confirm=REPORTS.groupby("reference_date").confirm.cumsum())
UNDATED = pd.concat([TOTALS, pd.DataFrame({"report_date": range(20), "confirm": 3})])


def nowcast(data, max_delay=3, **options):
    return partial(epi.nowcast, data, max_delay, **options)


case("daily", 'counts="increments"', nowcast(REPORTS), nowcast(REPORTS, counts="increments"))
case("cumulative", 'counts="cumulative"', nowcast(TOTALS, counts="increments"), nowcast(TOTALS))
TWICE = pd.concat([TOTALS.assign(age="young"), TOTALS.assign(age="old")])
case(
    "twice",
    'by=.*counts="linelist"',
    nowcast(TWICE),
    nowcast(TWICE, by="age"),
    nowcast(TWICE, counts="linelist"),
)
case("undated", 'missing="~ 1"', nowcast(UNDATED), nowcast(UNDATED, missing="~ 1"))
case("late", "max_delay=2", nowcast(TOTALS, 2), nowcast(TOTALS, 3))
case(
    "family",
    "choose another family",
    nowcast(TOTALS, delay="exponential", delay_sd="~ day"),
    nowcast(TOTALS, delay="gamma", delay_sd="~ day"),
)
HOLIDAYS, GAPPY = (
    pd.DataFrame({"date": range(30), "off": np.arange(30.0) % 2}),
    TOTALS.assign(off=(DAY % 2.0)).mask(DAY[:, None] * [0, 0, 0, 1] == 5),
)
case(
    "covariates",
    "covariates=",
    nowcast(GAPPY, delay_mean="~ off"),
    nowcast(GAPPY, delay_mean="~ off", covariates=HOLIDAYS),
)


@pytest.mark.parametrize("name", CASES)
def test_advice_works(name):
    pattern, failing, remedies = CASES[name]
    with warnings.catch_warnings(action="error", category=UserWarning):
        with pytest.raises((ValueError, TypeError, MemoryError, UserWarning)) as caught:
            failing()
        assert re.search(pattern, str(caught.value), re.DOTALL), caught.value
        for remedy in remedies:
            remedy()
