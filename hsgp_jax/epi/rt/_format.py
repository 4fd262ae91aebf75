"""A model of R and its series as part of a saved fit."""

from dataclasses import replace

import numpy as np

from ...priors._space import Space
from ...regression.model._format import read_design, write_design
from ...saving._archive import Document
from ...saving._priors import PriorReader, write_space
from ...saving._records import Record
from .._format import read_delay, write_delay
from .._limits import MOST_DAYS, within_limit
from ._imports import Imports
from ._model import RtModel
from ._series import Series

_SERIES = Record(
    Series,
    first_day="first",
    day_count="days",
    end_days="ends",
    total_days="lengths",
    confirm="counts",
    imported="imported",
)
_IMPORTS = Record(
    Imports,
    infections="infections",
    reports="reports",
    first_ratio="first_ratio",
    unseen_ratios="unseen",
)


def write_rt(model: RtModel, series: Series, rows: bool) -> Document:
    return {
        "series": _SERIES.write(
            series if rows else replace(series, counts=series.counts * np.nan, imported=None)
        ),
        "prior_only": not model.counts.seen.any(),
        "horizon": model.length - series.days,
        "process": model.design and write_design(model.design),
        "gp_on": "level" if model.on_level else "increments",
        "random_walk": model.random_walk and {"days": model.random_walk, "count": model.steps},
        "seeding_days": model.seeding,
        "generation_time": write_delay(model.generation_time),
        "delay": list(map(write_delay, model.delays)),
        "truncation": write_delay(model.truncation),
        "population": model.population,
        "imports": model.imports and _IMPORTS.write(model.imports),
        "likelihood": model.likelihood,
        "priors": write_space(Space.of(model.priors)),
    }


def read_rt(document: Document, priors: PriorReader) -> tuple[RtModel, Series]:
    series = _SERIES.read(document["series"])
    # Earlier releases took a longer horizon than a caller may now give.
    horizon = within_limit(document["horizon"], "its horizon", 0, MOST_DAYS)
    walk = document["random_walk"]
    if not np.abs(series.lengths).sum(dtype=float) <= series.days <= MOST_DAYS + 1:
        raise ValueError("its series is longer than any that can be fitted")
    free = series.days + horizon * (document["future"] == "project")
    model = RtModel(
        priors=priors.entries(document["priors"]),
        starts=[{}],
        design=document["process"] and read_design(document["process"]),
        generation_time=read_delay(document["generation_time"]),
        delays=tuple(map(read_delay, document["delay"])),
        truncation=read_delay(document["truncation"]),
        population=document["population"],
        imports=document["imports"] and _IMPORTS.read(document["imports"]),
        counts=series.as_counts(not document["prior_only"]),
        calendar=np.array([series.first, series.days, free, series.days + horizon]),
        length=series.days + horizon,
        random_walk=walk and walk["days"],
        steps=walk["count"] if walk else 0,
        seeding=within_limit(document["seeding_days"], "its seeding", 0, MOST_DAYS),
        on_level=document["gp_on"] == "level",
        likelihood=document["likelihood"],
    )
    return model, series
