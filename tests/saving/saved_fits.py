"""The fits that are kept in fixtures/ for every format version, and what is checked of each.

Run as `saved_fits.py FOLDER RESULTS [NAME ...]` on the release that is to write them. It uses only
public names, and overwrites nothing: the fixtures of a released version never change.
"""

import json
import sys
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import hsgp_jax as hs
from hsgp_jax import epi

FOLDER = Path(__file__).parents[1] / "fixtures"
T = np.arange(24)
TABLE = {
    "t": T / 4,
    "visit": T // 6,
    "id": T % 6,
    "arm": np.array(["a", "b"])[T % 2],
    "since": np.where(T % 6 < 3, T / 4 - 3, np.nan),
}


Y = np.random.default_rng(0).poisson(np.exp(2 + np.sin(T / 4)))
PLANE = np.column_stack([T / 24, T * 7 % 24 / 24])
SUBJECTS = {"id": np.arange(120) // 3, "t": np.arange(120) % 3 + np.arange(120) % 7 / 7}
FORMULA = (
    "y ~ arm + zs(id)*gp(t, m=12, c=2.5) + (1|id) + rw(visit) + gp(visit, d=1, m=6, c=6) + "
    "het(id)*unc(id, lower=-1, upper=1)*gp_vm(since, m=8, c=4.5)"
)
DAY, DELAY = (a.ravel() for a in np.indices((8, 3)))
REPORTS = {"reference_date": DAY, "report_date": DAY + DELAY, "confirm": 30 // (1 + DELAY) + DAY}
CASES = {"date": np.datetime64("2024-01-01") + T.astype("timedelta64[D]"), "confirm": Y}
FIXED = {"alpha": 1.0, "rho": 1.5}


class Line(hs.Model):
    y: np.ndarray

    def hyperparameters(self):
        return {"sigma": dist.HalfNormal(5.0)}

    def weights(self):
        return {"ends": dist.Gamma(np.full(2, 4.0), 0.5), "bend": (1,)}

    def log_likelihood(self, p):
        mean = jnp.linspace(*p["ends"], 24) + p["bend"] * np.sin(T / 4)
        return hs.likelihoods.gaussian(self.y, mean, p["sigma"])


class Weibull(hs.likelihoods.Likelihood):
    log_shape: jax.Array

    def log_prob(self, y, eta):
        time, died = y[:, 0], y[:, 1]
        z = jnp.exp(self.log_shape) * (jnp.log(time) - eta)
        return died * (self.log_shape + z - jnp.log(time)) - jnp.exp(z)

    def mean(self, eta):
        return jnp.exp(eta + jax.scipy.special.gammaln(1 + jnp.exp(-self.log_shape)))


def series():
    t = np.arange(700.0)
    y = np.random.default_rng(0).normal(size=700).cumsum()
    return hs.fit(hs.Matern12(), t, y, priors={"alpha": 20.0, "rho": 800.0, "sigma": 0.1})


def zero_sum():
    y = (
        np.sin(SUBJECTS["t"])
        + np.sin(SUBJECTS["id"]) * SUBJECTS["t"] / 3
        + np.sin(np.arange(120.0)) / 4
    )
    formula, priors = "y ~ gp(t, m=6, c=4) + zs(id)*gp(t, m=6, c=4)", FIXED | {"sigma": 0.3}
    return hs.regress(formula, SUBJECTS | {"y": y}, kernel="se", priors=priors)


epinow2 = partial(epi.estimate_rt, preset="epinow2")
epinowcast = partial(epi.nowcast, preset="epinowcast")


def regions():
    places = {"place": np.where(np.arange(36) < 24, "long", "short")}
    data = {name: np.r_[values, values[:12]] for name, values in CASES.items()} | places
    options = {"random_walk": 5, "priors": {"alpha": 0.05, "rho": 9.0, "phi": 50.0}}
    return epinow2(data, [0, 0.5, 0.5], [0.5, 0.5], by="place", weekday=False, **options)


def renewal():
    data = {name: np.tile(values, 2) for name, values in REPORTS.items()}
    return epinowcast(
        data | {"age": np.repeat(["old", "young"], 24)},
        2,
        by="age",
        as_of=7,
        counts="increments",
        growth="~ 1",
        generation_time=np.linspace([0, 0.5, 0.3, 0.2], [0, 0.1, 0.1, 0.8], 8),
        latent_delay={"old": np.linspace([0.2, 0.8], [0.9, 0.1], 8), "young": [0.5]},
        likelihood="poisson",
    )


def parts():
    data = {name: np.tile(values, 2) for name, values in REPORTS.items()}
    ages = {"age": np.repeat(["old", "young"], 24)}
    return epi.nowcast(data | ages, 2, by="age", as_of=7, counts="increments")


def weekly():
    weeks = {name: 7 * REPORTS[name] for name in ("reference_date", "report_date")}
    return epinowcast(
        REPORTS | weeks,
        14,
        as_of=49,
        counts="increments",
        growth="~ 1",
        generation_time=epi.UncertainDelay(
            dist.Gamma, 5, concentration=2.0, rate=dist.Normal(1, 0.1)
        ),
        likelihood="poisson",
        calibrate=True,
    )


def field():
    x = np.random.default_rng(0).uniform(size=(4500, 2)).round(3)
    y = np.sin(60 * x[:, 0]) * np.sin(50 * x[:, 1])
    gp = hs.HSGP(hs.Matern12(), x, m=(70, 70), c=1.1)
    return hs.fit(gp, x, y, priors={"alpha": 0.5, "rho": 0.03, "sigma": 0.2})


FITS = {
    "kernel": lambda: hs.fit(
        hs.HSGP(hs.Matern52() + hs.Periodic(period=7), T, m=(24, 4), c=(4, None)),
        T,
        Y,
        "negative_binomial",
        priors={"alpha": 0.5, "rho": dist.LogNormal(0, 0.2), "matern52.rho": 6.0},
    ),
    "nuts": lambda: hs.fit(
        hs.ExactGP(hs.Matern32(), T), T, Y, method=hs.NUTS(2, 200, 100), prior_set="lgpr"
    ),
    "formula": lambda: hs.regress(
        FORMULA,
        TABLE | {"y": Y},
        kernel="se",
        priors=FIXED | {"het": 0.5, "shift": 0.2, "steepness": 1.0},
    ),
    "rt": lambda: epinow2(
        CASES,
        [0, 0.5, 0.5],
        epi.UncertainDelay(dist.LogNormal, 5, loc=dist.Normal(0.5, 0.1), scale=0.4),
        truncation=[0.8, 0.2],
        weekday=False,
        priors={"alpha": 0.05, "rho": 9.0},
    ),
    "nowcast": lambda: epinowcast(
        REPORTS, 2, as_of=7, counts="increments", report_hazard="~ (1|day_of_week)"
    ),
    "plane": lambda: hs.fit(
        hs.HSGP(hs.SquaredExponential(rho=[1, 1]), PLANE, m=(5, 4), c=3),
        PLANE,
        Y,
        priors={"rho": 0.9},
    ),
    "zero_sum": zero_sum,
    "exact": lambda: hs.regress(
        "y ~ arm + gp(t)", TABLE | {"y": Y}, "poisson", exact=True, priors=FIXED
    ),
    "regions": regions,
    "renewal": renewal,
    "custom": lambda: hs.fit_model(Line(Y)),
    "weekly": weekly,
    "parts": parts,
    "field": field,
    "series": series,
    "imports": lambda: epinow2(
        CASES | {"abroad": Y // 3}, [0, 0.5, 0.5], [0.3, 0.7], imported="abroad", weekday=False
    ),
    "closed": lambda: epinowcast(
        REPORTS | {"confirm": REPORTS["confirm"] * (DAY + DELAY != 7)},
        2,
        as_of=7,
        counts="increments",
        closed=[7],
    ),
    "slopes": lambda: hs.regress(
        "y ~ arm*log1p(t) + (1 + t|id) + (1|arm:visit)", TABLE | {"y": Y}, "tweedie"
    ),
    "censored": lambda: hs.regress(
        "cbind(y + 1, y < 15) ~ gp(t)", TABLE | {"y": Y}, Weibull(jnp.zeros(())), priors=FIXED
    ),
    "centered": lambda: hs.regress(
        "y ~ arm*visit + gp(t, by=arm)", TABLE | {"y": Y}, "poisson", offset=T / 50, priors=FIXED
    ),
    "noise": lambda: hs.fit(
        hs.Periodic(period=1),
        T,
        np.sin(T),
        "student_t",
        se=T / 100,
        weights=1 + T % 2,
        priors=FIXED | {"sigma": 0.1, "nu": 4, "period": dist.Uniform(5, 8)},
    ),
}
# The results of these come from draws, and NumPy does not promise to keep its streams.
DRAWN = (
    "rt",
    "regions",
    "nowcast",
    "renewal",
    "weekly",
    "custom",
    "field",
    "imports",
    "closed",
    "parts",
)


def results(name, fit):
    """Numbers that depend on everything in the file."""
    if name == "custom":
        values = np.r_[fit.params["ends"], fit.draws["ends"].std(axis=(0, 1))]
    elif name in ("rt", "regions", "imports"):
        values = fit.rt()["median"]
    elif name in ("nowcast", "renewal", "weekly", "closed", "parts"):
        values = fit.expected()["median"]
    else:
        new = {"formula": TABLE, "exact": TABLE, "zero_sum": SUBJECTS, "plane": PLANE}
        new |= {"slopes": TABLE, "censored": TABLE, "centered": TABLE}
        prediction = fit.predict((new | {"field": PLANE[3:]}).get(name, T[:5] + 0.5))
        values = prediction.mean if name == "joint" else np.r_[prediction.mean, prediction.std]
        values = np.r_[values, fit.params["arm[b]"]] if name == "centered" else values
    return {
        "names": list(fit.params),
        "evidence": fit.log_marginal_likelihood,
        "values": values.tolist(),
    }


if __name__ == "__main__":
    folder, results_name, *names = sys.argv[1:]
    found = {}
    for name in names or FITS:
        fit, path = FITS[name](), FOLDER / folder / f"{name}.fit"
        assert not path.exists()
        path.parent.mkdir(exist_ok=True)
        fit.save(path)
        found[name] = results(name, fit)
    with open(FOLDER / folder / results_name, "x") as file:
        json.dump(found, file)
