"""From a series, an array or a list to a `Column`."""

import datetime as dt
import numbers
from dataclasses import replace
from decimal import Decimal
from typing import Any

import jax
import narwhals as nw
import numpy as np

from .._arrays import as_numbers, is_traced
from .._dates import DAY, days, local_days, parse_time, plain
from ._column import Column
from ._written import TEXT, read_written


def _from_objects(
    name: str, objects: Any, written: str | None, order: list[Any] | None = None
) -> Column:
    """`order` is that of a categorical's levels, and `written` that of day and month."""
    try:
        objects = list(objects)
        index = {value: i for i, value in enumerate(dict.fromkeys(objects))}
        codes = np.fromiter(map(index.__getitem__, objects), np.intp, len(objects))
    except TypeError:
        raise ValueError(f"Column {name!r} must hold one value a row, not lists.") from None
    values = [plain(value) for value in index]
    present = [value for value in values if value is not None]

    def continuous(kind: str, convert: Any, local: Any = None) -> Column:
        def floats(convert: Any) -> np.ndarray:
            return np.array([np.nan if v is None else convert(v) for v in values], float)[codes]

        return Column(name, kind, floats(convert), local=local and floats(local), order=written)

    times: dict[Any, Any] = {value: parse_time(value) for value in present}
    if order is None and present and all(isinstance(v, str) and not times[v] for v in present):
        found, written = read_written(present, written)
        times |= found
    zones = {time and time.tzinfo is not None for time in times.values()}
    if zones == {False}:
        return continuous("time", lambda value: days(times[value]))
    if zones == {True}:
        return continuous("zoned time", lambda v: days(times[v]), lambda v: local_days(times[v]))
    if present and all(isinstance(value, dt.timedelta) for value in present):
        return continuous("float", lambda value: value / dt.timedelta(days=1))
    if order is not None:
        kind = "category"
    elif present and all(isinstance(value, bool) for value in present):
        kind = "boolean"
    elif present and all(isinstance(value, int) for value in present):
        kind = "integer"
    elif all(isinstance(value, numbers.Real | Decimal) for value in present):
        return continuous("float", float)
    else:
        kind = "text"
    if kind == "text" or not all(isinstance(value, int | float) for value in present):
        values = [v if v is None else str(v) for v in values]
        order = order and list(map(str, order))
    used = {value for value in values if value is not None}
    labels = [label for label in order if label in used] if order else sorted(used)
    position = {label: i for i, label in enumerate(labels)}
    return Column(
        name,
        kind,
        np.array([position.get(v, -1) for v in values], np.intp)[codes],
        tuple(labels),
        order=None if written == TEXT else written,
    )


def _from_codes(name: str, integers: np.ndarray) -> Column:
    """As `_from_objects`, with no loop over the rows."""
    labels, codes = np.unique(integers, return_inverse=True)
    return Column(name, "integer", codes, tuple(labels.tolist()))


def _from_series(name: str, series: Any, written: str | None) -> Column:
    dtype = series.dtype

    def floats(series: Any) -> np.ndarray:
        return np.where(
            series.is_null().to_numpy(), np.nan, series.cast(nw.Float64).fill_null(0).to_numpy()
        ).astype(float)

    if dtype.is_float():
        return Column(name, "float", floats(series))
    if dtype == nw.Datetime:
        values = floats(series.dt.timestamp("us")) / DAY
        if dtype.time_zone is None:
            return Column(name, "time", values)
        return Column(
            name,
            "zoned time",
            values,
            local=floats(series.dt.replace_time_zone(None).dt.timestamp("us")) / DAY,
        )
    if dtype.is_integer() and not series.null_count():
        return _from_codes(name, series.to_numpy())
    order = None
    if dtype == nw.Enum:
        order = list(dtype.categories)
    elif dtype == nw.Categorical:
        # Outside pandas, the order of a plain categorical is an accident of reading.
        order = list(
            getattr(getattr(series.to_native(), "dtype", None), "categories", [])
            if series.implementation.is_pandas_like()
            else []
        )
    return _from_objects(name, series.to_list(), written, order)


def is_plain(source: Any) -> bool:
    """Whether it is numbers already, or no column at all, and so needs no reading."""
    series = nw.from_native(source, series_only=True, pass_through=True)
    if isinstance(series, nw.Series):
        return series.dtype.is_numeric() and not series.null_count()
    if isinstance(source, jax.Array) or is_traced(source):
        return True
    array = np.asarray(source, object if isinstance(source, str) else None)
    return array.ndim != 1 or array.dtype.kind in "biuf"


def read_column(name: str, source: Any, order: str | None = None) -> Column:
    """A copy of `source`. Written dates are read in this `order`, or else in the one that fits."""
    series = nw.from_native(source, series_only=True, pass_through=True)
    if isinstance(series, nw.Series):
        column = _from_series(name, series, order)
    elif np.ndim(source) != 1:
        raise ValueError(f"Column {name!r} must be one-dimensional, got shape {np.shape(source)}.")
    elif (
        isinstance(source, list | tuple | range)
        or hasattr(source, "tz")
        or hasattr(source, "categories")
    ):
        column = _from_objects(
            name, source, order, list(source.categories) if hasattr(source, "categories") else None
        )
    elif (kind := np.asarray(source).dtype.kind) in "fMm":
        column = Column(
            name, "time" if kind == "M" else "float", np.array(as_numbers(source, name))
        )
    elif kind in "iu" and not np.ma.is_masked(source):
        column = _from_codes(name, np.asarray(source))
    else:
        column = _from_objects(name, source.tolist(), order)
    return replace(column, rows=np.arange(len(column.values)))
