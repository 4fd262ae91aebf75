"""A model of R and its series as part of a saved fit. docs/format.md has the layout."""

from dataclasses import replace

import numpy as np

from ...priors._space import Space
from ...regression.model._format import read_design, write_design
from ...saving._archive import Document
from ...saving._priors import PriorReader, write_space
from ...saving._records import Record
from .._format import read_delay, write_delay
from .._limits import MAX_SPAN_DAYS, within_limit
from ._imports import ImportedCases
from ._model import RtModel
from ._series import CountSeries

_SERIES = Record(
    CountSeries,
    first_day="first",
    day_count="days",
    end_days="ends",
    total_days="lengths",
    confirm="counts",
    imported="imported",
)
_IMPORTS = Record(
    ImportedCases,
    infections="infections",
    reports="reports",
    first_ratio="first_ratio",
    unseen_ratios="unseen",
)


def write_rt(model: RtModel, series: CountSeries, rows: bool) -> Document:
    if not rows:
        series = replace(series, counts=np.full(len(series.counts), np.nan), imported=None)

    walk = None
    if model.random_walk is not None:
        walk = {"days": model.random_walk, "count": model.steps}

    return {
        "series": _SERIES.write(series),
        "prior_only": not model.counts.seen.any(),
        "horizon": model.length - series.days,
        "process": None if model.design is None else write_design(model.design),
        "gp_on": "level" if model.on_level else "increments",
        "random_walk": walk,
        "seeding_days": model.seeding,
        "generation_time": write_delay(model.generation_time),
        "delay": [write_delay(delay) for delay in model.delays],
        "truncation": write_delay(model.truncation),
        "population": model.population,
        "imports": None if model.imports is None else _IMPORTS.write(model.imports),
        "likelihood": model.likelihood,
        "priors": write_space(Space.of(model.priors)),
    }


def read_rt(document: Document, priors: PriorReader) -> tuple[RtModel, CountSeries]:
    series = _SERIES.read(document["series"])
    covered_days = np.abs(series.lengths).sum(dtype=float)
    if not covered_days <= series.days <= MAX_SPAN_DAYS + 1:
        raise ValueError("its series is longer than any that can be fitted")

    # Earlier releases took a longer horizon than a caller may now give.
    horizon = within_limit(document["horizon"], "its horizon", 0, MAX_SPAN_DAYS)
    length = series.days + horizon
    free_days = length if document["future"] == "project" else series.days

    process = document["process"]
    imports = document["imports"]
    walk = document["random_walk"]
    model = RtModel(
        priors=priors.entries(document["priors"]),
        starts=[{}],
        design=read_design(process) if process else None,
        generation_time=read_delay(document["generation_time"]),
        delays=tuple(read_delay(delay) for delay in document["delay"]),
        truncation=read_delay(document["truncation"]),
        population=document["population"],
        imports=_IMPORTS.read(imports) if imports else None,
        counts=series.as_counts(seen=not document["prior_only"]),
        calendar=np.array([series.first, series.days, free_days, length]),
        length=length,
        random_walk=walk["days"] if walk else None,
        steps=walk["count"] if walk else 0,
        seeding=within_limit(document["seeding_days"], "its seeding", 0, MAX_SPAN_DAYS),
        on_level=document["gp_on"] == "level",
        likelihood=document["likelihood"],
    )
    return model, series
