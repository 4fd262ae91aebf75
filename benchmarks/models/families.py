"""Fitted means of positive and proportion responses, against those of R's mgcv."""

import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import hsgp_jax as hs

from .._tools import Row, data
from ..studies import has_mgcv
from .coverage import responses

_FAMILIES = {"gamma": 'Gamma("log")', "beta": "betar()", "tweedie": "tw()"}
_SCRIPT = """suppressMessages(library(mgcv))
fit <- gam({formula}, family = {family}, data = read.csv("{path}"), method = "REML")
cat(fitted(fit))"""


def _tables() -> Iterator[tuple[str, str, pd.DataFrame]]:
    """Each one's name and likelihood. Every column but y gets a smooth."""
    rng = np.random.default_rng(0)
    for likelihood in _FAMILIES:
        x, z = rng.uniform(size=(2, 1000))
        drawn = responses(likelihood, 0.5 + np.sin(6 * x) + 2 * (z - 0.5) ** 2, rng)
        yield "simulated", likelihood, pd.DataFrame({"x": x, "z": z} | drawn)
    air = data("datasets", "airquality").dropna()
    yield "ozone", "gamma", pd.DataFrame({"x": air.Temp, "z": air.Wind, "y": air.Ozone})
    trees = data("datasets", "trees")
    yield "trees", "gamma", pd.DataFrame({"x": trees.Girth, "z": trees.Height, "y": trees.Volume})
    schools = data("AER", "CASchools")
    share = schools.calworks.clip(lower=0.1) / 100
    yield "schools", "beta", pd.DataFrame({"x": np.log(schools.income), "y": share})
    work = data("AER", "PSID1976")
    yield "hours", "tweedie", pd.DataFrame({"x": work.age, "z": work.experience, "y": work.hours})


def families(quick: bool) -> Iterator[Row]:
    for name, likelihood, table in list(_tables())[: 1 if quick else None] if has_mgcv() else ():
        ours, theirs = (
            "y ~ " + " + ".join(f"{smooth}({column})" for column in table.columns.drop("y"))
            for smooth in ("gp", "s")
        )
        with tempfile.TemporaryDirectory() as folder:
            table.to_csv(path := Path(folder, "table.csv"), index=False)
            script = _SCRIPT.format(formula=theirs, family=_FAMILIES[likelihood], path=path)
            printed = subprocess.check_output(["Rscript", "-e", script], text=True)
        mean = hs.regress(ours, table, likelihood).predict(kind="mean")
        gaps = np.abs(mean.mean - (expected := np.array(printed.split(), float)))
        yield {
            "data": name,
            "likelihood": likelihood,
            "rows": len(table),
            "mean gap %": 100 * np.mean(gaps / expected),
            "largest gap %": 100 * np.max(gaps / expected),
            "largest gap in sds": np.max(gaps / mean.std),
        }
