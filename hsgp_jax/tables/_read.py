"""From a series, an array or a list to a `Column`."""

import datetime as dt
import itertools
import numbers
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal
from typing import Any

import jax
import narwhals as nw
import numpy as np

from .._arrays import as_numbers, is_traced
from .._dates import DAY, days, local_days, parse_time, period_days, plain
from ._column import TIMES, Column
from ._written import TEXT, read_written

# Besides an order of day and month, a column may be read with one of these: a fit's times count
# from 1970, or from the nanosecond that follows the word.
EPOCH = "epoch"
SINCE = "since "
# Days since 1970 resolve a third of a microsecond, so times this many microseconds apart need more.
_FINE = 30


def _from_objects(
    name: str,
    objects: Any,
    written: str | None,
    order: list[Any] | None = None,
    rows: np.ndarray | slice = slice(None),
) -> Column:
    """`order` is that of a categorical's levels, and `written` that of day and month.

    The column is `objects` at the positions `rows`.
    """
    try:
        objects = list(objects)
        index = {value: i for i, value in enumerate(dict.fromkeys(objects))}
        codes = np.fromiter(map(index.__getitem__, objects), np.intp, len(objects))[rows]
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
        column = continuous("time", lambda value: days(times[value]))
        spans = np.array([period_days(value) for value in index])
        return replace(column, spans=spans[codes]) if spans.any() else column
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
    if series.implementation.is_pandas():
        # Each distinct value is read once. Those that cannot be hashed are refused below.
        with suppress(TypeError, NotImplementedError):
            codes, distinct = series.to_native().factorize(use_na_sentinel=False)
            return _from_objects(name, distinct.tolist(), written, order, codes)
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


def _nanoseconds(source: Any, column: Column) -> np.ndarray:
    """Since 1970, for each time that is present, as finely as `source` holds it."""
    series = nw.from_native(source, series_only=True, pass_through=True)
    if isinstance(series, nw.Series) and series.dtype == nw.Datetime:
        return series.drop_nulls().dt.timestamp("ns").to_numpy().astype(np.int64)
    present = [*itertools.compress(source, ~column.missing)] if isinstance(source, list) else None
    if present is None and getattr(getattr(source, "dtype", None), "kind", "") == "M":
        return np.asarray(source.values if hasattr(source, "tz") else source, "M8[ns]")[
            ~column.missing
        ].view(np.int64)
    if present and all(
        hasattr(time, "to_datetime64") or isinstance(time, np.datetime64) for time in present
    ):
        return np.array([getattr(t, "asm8", t) for t in present], "M8[ns]").view(np.int64)
    return 1000 * np.round(column.values[~column.missing] * DAY).astype(np.int64)


def _from_origin(source: Any, column: Column, order: str | None) -> Column:
    """Times as plain days since an origin, if days since 1970 cannot tell them apart.

    The origin is the first of them, and the column's `order` remembers it for other tables.
    """
    present = column.values[~column.missing]
    if order is None and (len(present) < 2 or np.ptp(present) * DAY > _FINE * len(present)):
        return column
    stamps = _nanoseconds(source, column)
    if order is None and not 0 < np.ptp(stamps) < 1000 * _FINE * len(np.unique(stamps)):
        return column
    origin = stamps.min() if order is None else int(order.removeprefix(SINCE))
    values = np.full(len(column.values), np.nan)
    values[~column.missing] = (stamps - origin) / (1000 * DAY)
    return Column(column.name, "float", values, order=f"{SINCE}{origin}")


def read_column(name: str, source: Any, order: str | None = None) -> Column:
    """A copy of `source`. Written dates are read in this `order`, or else in the one that fits.

    Times count from 1970, unless `order` names an origin, or is None and they need one.
    """
    series = nw.from_native(source, series_only=True, pass_through=True)
    origin, order = (order, None) if order and order.startswith(SINCE) else (None, order)
    fresh = order is None
    order = None if order == EPOCH else order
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
    if column.kind in TIMES and fresh:
        column = _from_origin(source, column, origin)
    return replace(column, rows=np.arange(len(column.values)))
