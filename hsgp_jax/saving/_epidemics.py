"""The fits of `estimate_rt` and `nowcast`."""

from dataclasses import replace

import numpy as np

from ..epi._calendar import MAX_SPAN, Calendar
from ..epi._uncertain import Delay, Parametric
from ..epi.nowcast._fit import NowcastFit
from ..epi.nowcast._model import NowcastModel, delay_pairs
from ..epi.nowcast._modules import Predictor
from ..epi.nowcast._steps import Steps
from ..epi.nowcast._triangle import Triangle
from ..epi.rt._fit import RegionalRtFit, RtFit
from ..epi.rt._model import RtModel
from ..epi.rt._series import Series
from ..priors._space import Space
from ..tables._table import KINDS
from ._archive import Document
from ._designs import read_design, read_rows, write_design, write_rows
from ._posteriors import read_posterior, write_posterior
from ._priors import Priors, read_family, write_family, write_space
from ._records import Record

_TABLE = Record(Calendar, library="kind", date_column="date", has_dates="dated", by="by")
_SERIES = Record(
    Series,
    first_day="first",
    day_count="days",
    end_days="ends",
    total_days="lengths",
    confirm="counts",
)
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
)


def _read_table(document: Document) -> Calendar:
    if document["library"] not in KINDS:
        raise ValueError(f"{document['library']!r} is no kind of table")
    return _TABLE.read(document)


def _write_delay(delay: Delay | None) -> Document:
    if not isinstance(delay, Parametric):
        return delay
    names = {"name": delay.prefix, "arguments": delay.arguments}
    return {"family": write_family(delay.family), "max_delay": delay.max_delay} | names


def _read_delay(node: Document) -> Delay | None:
    if not isinstance(node, dict):
        return node
    return Parametric(
        read_family(node["family"]), node["max_delay"], node["name"], node["arguments"]
    )


def write_rt(fit: RtFit, rows: bool) -> Document:
    model, series = fit._model, fit._series
    return {
        "type": "estimate_rt",
        "table": _TABLE.write(fit._calendar),
        "region": fit._group,
        "series": _SERIES.write(series if rows else replace(series, counts=series.counts * np.nan)),
        "prior_only": not model.counts.seen.any(),
        "horizon": fit._horizon,
        "future": fit._future,
        "process": model.design and write_design(model.design),
        "gp_on": "level" if model.on_level else "increments",
        "random_walk": model.random_walk and {"days": model.random_walk, "count": model.steps},
        "seeding_days": model.seeding,
        "generation_time": _write_delay(model.generation_time),
        "delay": list(map(_write_delay, model.delays)),
        "truncation": _write_delay(model.truncation),
        "population": model.population,
        "likelihood": model.likelihood,
        "priors": write_space(Space.of(model.priors)),
        "posterior": write_posterior(fit._posterior),
    }


def read_rt(document: Document, priors: Priors) -> RtFit:
    series, horizon, walk = (
        _SERIES.read(document["series"]),
        document["horizon"],
        document["random_walk"],
    )
    if not np.abs(series.lengths).sum(dtype=float) <= series.days <= MAX_SPAN + 1:
        raise ValueError("its series is longer than any that can be fitted")
    free = series.days + horizon * (document["future"] == "project")
    model = RtModel(
        priors=priors.entries(document["priors"]),
        start={},
        design=document["process"] and read_design(document["process"]),
        generation_time=_read_delay(document["generation_time"]),
        delays=tuple(map(_read_delay, document["delay"])),
        truncation=_read_delay(document["truncation"]),
        population=document["population"],
        counts=series.as_counts(not document["prior_only"]),
        calendar=np.array([series.first, series.days, free, series.days + horizon]),
        length=series.days + horizon,
        random_walk=walk and walk["days"],
        steps=walk["count"] if walk else 0,
        seeding=document["seeding_days"],
        on_level=document["gp_on"] == "level",
        likelihood=document["likelihood"],
    )
    spaces = Space.of(model.hyperparameters()), Space.of(model.weights())
    more = _read_table(document["table"]), series, document["region"], document["future"]
    return RtFit(read_posterior(document["posterior"]), *spaces, model, *more)


def write_regions(fit: RegionalRtFit, rows: bool) -> Document:
    return {
        "type": "estimate_rt_by_region",
        "regions": [write_rt(own, rows) for own in fit.regions.values()],
        "failures": list(fit.failures.items()),
    }


def read_regions(document: Document, priors: Priors) -> RegionalRtFit:
    fits = [read_rt(own, priors) for own in document["regions"]]
    regions = {fit._group: fit for fit in fits}
    return RegionalRtFit(fits[0]._posterior, fits[0]._hyper, regions, dict(document["failures"]))


def _write_module(name: str, own: Predictor) -> Document:
    cells = {"offset": own.offset, "row_of_each_cell": own.index}
    return {"name": name, "predictor": write_design(own.design)} | write_rows(own.rows) | cells


def _read_module(document: Document) -> Predictor:
    design, rows = read_design(document["predictor"]), read_rows(document)
    cells = document["offset"], document["row_of_each_cell"]
    return Predictor(design, rows, *cells, f"{document['name']}.weights")


def write_nowcast(fit: NowcastFit, rows: bool) -> Document:
    model, rows = fit._model, rows and fit._has_rows
    triangle = fit._triangle if rows else fit._triangle.totals_alone()
    return {
        "type": "nowcast",
        "table": _TABLE.write(fit._calendar),
        "reports": _STEPS.write(triangle.steps)
        | _REPORTS.write(triangle)
        | {"totals_only": not rows},
        "modules": [_write_module(name, own) for name, own in model.predictors.items()],
        "delay": model.delay,
        "shared_gps": model.shared,
        "generation_time": list(map(_write_delay, model.generation_times)),
        "latent_delay": list(map(_write_delay, model.latent_delays)),
        "likelihood": model.likelihood,
        "calibration": fit._spread,
        "hyperparameters": write_space(fit._hyper),
        "weights": write_space(fit._latent),
        "posterior": write_posterior(fit._posterior),
    }


def read_nowcast(document: Document, priors: Priors) -> NowcastFit:
    reports = document["reports"]
    triangle = _REPORTS.read(reports, steps=_STEPS.read(reports))
    predictors = {own["name"]: _read_module(own) for own in document["modules"]}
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
        generation_times=tuple(map(_read_delay, document["generation_time"])),
        latent_delays=tuple(map(_read_delay, document["latent_delay"])),
        pairs=pairs,
        pair_index=pair_index,
        counts=counts,
        shared=document["shared_gps"],
        delay=document["delay"],
        max_delay=delays - 1,
        step=triangle.steps.size,
        likelihood=document["likelihood"],
    )
    spaces = priors.space(document["hyperparameters"]), priors.space(document["weights"])
    posterior, table = read_posterior(document["posterior"]), _read_table(document["table"])
    return NowcastFit(posterior, *spaces, model, table, triangle, document["calibration"])
