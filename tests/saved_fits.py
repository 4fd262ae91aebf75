"""The fits that are kept in fixtures/ for every format version, and what is checked of each.

Run this file to add the fixtures of a new version. Those of a released version never change.
"""

import json
from pathlib import Path

import numpy as np
import numpyro.distributions as dist

import hsgp_jax as hs
from hsgp_jax import epi
from hsgp_jax.saving._classes import CLASSES
from hsgp_jax.saving._codec import field_names
from hsgp_jax.saving._store import VERSION

FOLDER = Path(__file__).with_name("fixtures")
T = np.arange(24)
TABLE = {
    "t": T / 4,
    "visit": T // 6,
    "id": T % 6,
    "arm": np.array(["a", "b"])[T % 2],
    "since": np.where(T % 6 < 3, T / 4 - 3, np.nan),
}


def schema():
    return {
        name: [f.lstrip("_") for f in field_names(cls)] for name, cls in sorted(CLASSES.items())
    }


def make():
    rng = np.random.default_rng(0)
    y = rng.poisson(np.exp(2 + np.sin(T / 4)))
    gp = hs.HSGP(hs.Matern52() + hs.Periodic(period=7), T, m=(24, 4), c=(4, None))
    formula = (
        "y ~ arm + zs(id)*gp(t, m=12, c=2.5) + (1|id) + rw(visit) + gp(visit, d=1, m=6, c=6) + "
        "het(id)*unc(id, lower=-1, upper=1)*gp_vm(since, m=8, c=4.5)"
    )
    fixed = {"alpha": 1.0, "rho": 1.5, "het": 0.5, "shift": 0.2, "steepness": 1.0}
    day, delay = (a.ravel() for a in np.indices((8, 3)))
    reports = {
        "reference_date": day,
        "report_date": day + delay,
        "confirm": rng.poisson(30 / (1 + delay)),
    }
    return {
        "kernel": hs.fit(
            gp,
            T,
            y,
            "negative_binomial",
            priors={"rho": dist.LogNormal(0, 0.2), "matern52.rho": 6.0},
        ),
        "nuts": hs.fit(
            hs.ExactGP(hs.Matern32(), T), T, y, method=hs.NUTS(2, 200, 150), prior_set="lgpr"
        ),
        "formula": hs.regress(formula, TABLE | {"y": y}, kernel="se", priors=fixed),
        "rt": epi.estimate_rt(
            {"date": np.datetime64("2024-01-01") + T, "confirm": y, "place": ["x"] * 24},
            [0, 0.5, 0.5],
            by="place",
        ),
        "nowcast": epi.nowcast(
            reports, 2, as_of=7, counts="increments", report_hazard="~ (1|day_of_week)"
        ),
    }


def results(name, fit):
    """Numbers that depend on everything in the file."""
    if name in ("rt", "nowcast"):
        values = (fit.rt() if name == "rt" else fit.expected())["median"]
    else:
        prediction = fit.predict(TABLE if name == "formula" else T[:5] + 0.5)
        values = np.r_[prediction.mean, prediction.std]
    return {
        "names": list(fit.params),
        "evidence": fit.log_marginal_likelihood,
        "values": values.tolist(),
    }


if __name__ == "__main__":
    folder = FOLDER / f"format{VERSION}"
    folder.mkdir(parents=True)
    fits = make()
    for name, fit in fits.items():
        fit.save(folder / f"{name}.fit")
    (folder / "results.json").write_text(
        json.dumps({name: results(name, fit) for name, fit in fits.items()})
    )
    (folder / "schema.json").write_text(json.dumps(schema(), indent=1))
