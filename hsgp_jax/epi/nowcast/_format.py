"""A nowcast's model and its reports as part of a saved fit."""

from dataclasses import replace

import numpy as np

from ...regression.model._format import read_design, read_rows, write_design, write_rows
from ...saving._archive import Document
from ...saving._priors import PriorReader
from ...saving._records import Record
from .._format import read_delay, write_delay
from .._limits import MOST_DAYS, within_limit
from ._model import NowcastModel, delay_pairs
from ._modules import Predictor
from ._steps import Steps
from ._triangle import Triangle

_STEPS = Record(
    Steps, first_day="first", step="size", first_delay="first_lag", delay_step="lag_size"
)
_REPORTS = Record(
    Triangle,
    as_of="now",
    groups="groups",
    increments="counts",
    without_date="undated",
    late_share="late_share",
    closed="closed",
)


def _write_module(name: str, predictor: Predictor) -> Document:
    cells = {"offset": predictor.offset, "row_of_each_cell": predictor.index}
    design = {"name": name, "predictor": write_design(predictor.design)}
    return design | write_rows(predictor.rows) | cells


def _read_module(document: Document) -> Predictor:
    design = read_design(document["predictor"])
    rows = read_rows(document)
    cells = document["offset"], document["row_of_each_cell"]
    return Predictor(design, rows, *cells, f"{document['name']}.weights")


def write_reports(triangle: Triangle, rows: bool) -> Document:
    triangle = triangle if rows else triangle.totals_alone()
    return _STEPS.write(triangle.steps) | _REPORTS.write(triangle) | {"totals_only": not rows}


def read_reports(reports: Document) -> Triangle:
    triangle = _REPORTS.read(reports, steps=_STEPS.read(reports))
    within_limit(triangle.lags[-1], "its longest delay", 0, MOST_DAYS)
    within_limit(triangle.days[-1] - triangle.days[0], "the span of its dates", 0, MOST_DAYS)
    return triangle


def write_nowcast(model: NowcastModel, triangle: Triangle, rows: bool) -> Document:
    return {
        "reports": write_reports(triangle, rows),
        "modules": [_write_module(name, predictor) for name, predictor in model.predictors.items()],
        "delay": model.delay,
        "shared_gps": model.shared,
        "generation_time": list(map(write_delay, model.generation_times)),
        "latent_delay": list(map(write_delay, model.latent_delays)),
        "likelihood": model.likelihood,
    }


def read_nowcast(document: Document, priors: PriorReader) -> tuple[NowcastModel, Triangle]:
    reports = document["reports"]
    triangle = read_reports(reports)
    predictors = {node["name"]: _read_module(node) for node in document["modules"]}
    counts = triangle.as_counts("missing" in predictors and not reports["totals_only"])
    if reports["totals_only"]:
        counts = replace(counts, values=counts.values * np.nan)
    groups, dates, delays = triangle.counts.shape
    pairs, pair_index = delay_pairs(predictors, groups, dates)
    model = NowcastModel(
        hyper=priors.entries(document["hyperparameters"]),
        latent=priors.entries(document["weights"]),
        start={},
        predictors=predictors,
        generation_times=tuple(map(read_delay, document["generation_time"])),
        latent_delays=tuple(map(read_delay, document["latent_delay"])),
        pairs=pairs,
        pair_index=pair_index,
        counts=counts,
        shared=document["shared_gps"],
        delay=document["delay"],
        max_delay=delays - 1,
        step=triangle.steps.size,
        likelihood=document["likelihood"],
    )
    return model, triangle
