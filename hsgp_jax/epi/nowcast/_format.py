"""A nowcast's model and its reports as part of a saved fit. docs/format.md has the layout."""

from dataclasses import replace

import numpy as np

from ...regression.model._format import read_design, read_rows, write_design, write_rows
from ...saving._archive import Document
from ...saving._priors import PriorReader
from ...saving._records import Record
from .._format import read_delay, write_delay
from .._limits import MAX_SPAN_DAYS, within_limit
from ._model import NowcastModel, delay_pairs
from ._modules import ModulePredictor
from ._steps import ReportSteps
from ._triangle import ReportingTriangle

_STEPS = Record(
    ReportSteps, first_day="first", step="size", first_delay="first_lag", delay_step="lag_size"
)
_TRIANGLE = Record(
    ReportingTriangle,
    as_of="now",
    groups="groups",
    increments="counts",
    without_date="undated",
    late_share="late_share",
    closed="closed",
)


def _write_module(name: str, predictor: ModulePredictor) -> Document:
    return {
        "name": name,
        "predictor": write_design(predictor.design),
        **write_rows(predictor.rows),
        "offset": predictor.offset,
        "row_of_each_cell": predictor.index,
    }


def _read_module(document: Document) -> ModulePredictor:
    return ModulePredictor(
        design=read_design(document["predictor"]),
        rows=read_rows(document),
        offset=document["offset"],
        index=document["row_of_each_cell"],
        name=f"{document['name']}.weights",
    )


def write_reports(triangle: ReportingTriangle, rows: bool) -> Document:
    if not rows:
        triangle = triangle.totals_alone()
    return {**_STEPS.write(triangle.steps), **_TRIANGLE.write(triangle), "totals_only": not rows}


def read_reports(document: Document) -> ReportingTriangle:
    triangle = _TRIANGLE.read(document, steps=_STEPS.read(document))
    within_limit(triangle.lags[-1], "its longest delay", 0, MAX_SPAN_DAYS)
    within_limit(triangle.days[-1] - triangle.days[0], "the span of its dates", 0, MAX_SPAN_DAYS)
    return triangle


def write_nowcast(model: NowcastModel, triangle: ReportingTriangle, rows: bool) -> Document:
    return {
        "reports": write_reports(triangle, rows),
        "modules": [_write_module(name, predictor) for name, predictor in model.predictors.items()],
        "delay": model.delay,
        "shared_gps": model.shared,
        "generation_time": [write_delay(delay) for delay in model.generation_times],
        "latent_delay": [write_delay(delay) for delay in model.latent_delays],
        "likelihood": model.likelihood,
    }


def read_nowcast(document: Document, priors: PriorReader) -> tuple[NowcastModel, ReportingTriangle]:
    triangle = read_reports(document["reports"])
    predictors = {module["name"]: _read_module(module) for module in document["modules"]}

    if document["reports"]["totals_only"]:
        counts = triangle.as_counts(with_undated=False)
        counts = replace(counts, values=np.full(len(counts.values), np.nan))
    else:
        counts = triangle.as_counts(with_undated="missing" in predictors)

    group_count, date_count, delay_count = triangle.counts.shape
    pairs, pair_index = delay_pairs(predictors, group_count, date_count)
    model = NowcastModel(
        hyper=priors.entries(document["hyperparameters"]),
        latent=priors.entries(document["weights"]),
        start={},
        predictors=predictors,
        generation_times=tuple(read_delay(delay) for delay in document["generation_time"]),
        latent_delays=tuple(read_delay(delay) for delay in document["latent_delay"]),
        pairs=pairs,
        pair_index=pair_index,
        counts=counts,
        shared=document["shared_gps"],
        delay=document["delay"],
        max_delay=delay_count - 1,
        step=triangle.steps.size,
        likelihood=document["likelihood"],
    )
    return model, triangle
