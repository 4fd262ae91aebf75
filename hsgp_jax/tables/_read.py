"""From a series, an array or a list to a `Column`.

Times become days since 1970, which as floats resolve about a third of a microsecond. Times that lie
too close together for that count from the first of them instead. The column's `order` then holds
that origin, in nanoseconds since 1970, so that other tables are read alike.
"""

import datetime as dt
import itertools
import numbers
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal
from typing import Any

import jax
import narwhals as nw
import numpy as np

from .._arrays import as_numbers, is_traced
from .._dates import MICROSECONDS_PER_DAY, days, local_days, parse_time, period_days, python_value
from ._column import TIMES, Column
from ._written import TEXT, read_written

# Besides an order of day and month, a column may be read with one of these: a fit's times count
# from 1970, or from the nanosecond that follows the word. Saved fits hold both.
EPOCH = "epoch"
_SINCE = "since "
# At a mean gap below this, days since 1970 would round each gap by more than 1%.
_SMALLEST_GAP_MICROSECONDS = 30


def _as_series(source: Any) -> nw.Series | None:
    """Return a series of pandas, Polars or Arrow as Narwhals sees it, and otherwise None."""
    series = nw.from_native(source, series_only=True, pass_through=True)
    return series if isinstance(series, nw.Series) else None


def _as_floats(values: list[Any], convert: Callable[[Any], float]) -> np.ndarray:
    """Return the converted values, with NaN for None."""
    return np.array([np.nan if value is None else convert(value) for value in values], float)


def _labeled_kind(present: list[Any]) -> str | None:
    """Return the kind of a column with these values, or None if they are continuous numbers."""
    if present and all(isinstance(value, bool) for value in present):
        return "boolean"
    if present and all(isinstance(value, int) for value in present):
        return "integer"
    if all(isinstance(value, numbers.Real | Decimal) for value in present):
        return None
    return "text"


def _codes_and_labels(
    values: list[Any], categories: list[Any] | None
) -> tuple[np.ndarray, tuple[Any, ...]]:
    """Return each value's code, and the labels: sorted, or in the order of any `categories`."""
    if not all(isinstance(value, int | float | None) for value in values):
        values = [None if value is None else str(value) for value in values]
        categories = categories and [str(category) for category in categories]

    used = {value for value in values if value is not None}
    labels = [label for label in categories if label in used] if categories else sorted(used)
    code_of_label = {label: code for code, label in enumerate(labels)}
    codes = np.array([code_of_label.get(value, -1) for value in values], np.intp)
    return codes, tuple(labels)


def _from_distinct(
    name: str,
    distinct: list[Any],
    index: np.ndarray,
    order: str | None,
    categories: list[Any] | None,
) -> Column:
    """Return the column `distinct[index]`, reading each of its Python objects once.

    `order` is that of day and month, and `categories` are the levels of a categorical, in order.
    """
    values = [python_value(value) for value in distinct]
    present = [value for value in values if value is not None]

    times: dict[Any, Any] = {value: parse_time(value) for value in present}
    is_other_text = all(isinstance(value, str) and not times[value] for value in present)
    if categories is None and present and is_other_text:
        written_times, order = read_written(present, order)
        times |= written_times

    if present and all(times.values()):
        is_zoned = [time.tzinfo is not None for time in times.values()]
        if not any(is_zoned):
            starts = _as_floats(values, lambda value: days(times[value]))
            lengths = np.array([period_days(value) for value in distinct])
            spans = lengths[index] if lengths.any() else None
            return Column(name, "time", starts[index], order=order, spans=spans)
        if all(is_zoned):
            utc = _as_floats(values, lambda value: days(times[value]))
            local = _as_floats(values, lambda value: local_days(times[value]))
            return Column(name, "zoned time", utc[index], local=local[index], order=order)

    if present and all(isinstance(value, dt.timedelta) for value in present):
        durations = _as_floats(values, lambda value: value / dt.timedelta(days=1))
        return Column(name, "float", durations[index], order=order)

    kind = _labeled_kind(present) if categories is None else "category"
    if kind is None:
        return Column(name, "float", _as_floats(values, float)[index], order=order)

    codes, labels = _codes_and_labels(values, categories)
    return Column(name, kind, codes[index], labels, order=None if order == TEXT else order)


def _from_objects(
    name: str, objects: Any, order: str | None, categories: list[Any] | None = None
) -> Column:
    """Return the column that has one Python object for each row."""
    try:
        objects = list(objects)
        distinct = list(dict.fromkeys(objects))
    except TypeError:
        raise ValueError(f"Column {name!r} must hold one value a row, not lists.") from None

    position = {value: i for i, value in enumerate(distinct)}
    index = np.fromiter(map(position.__getitem__, objects), np.intp, len(objects))
    return _from_distinct(name, distinct, index, order, categories)


def _from_integers(name: str, integers: np.ndarray) -> Column:
    """Return what `_from_objects` would, with no loop over the rows."""
    labels, codes = np.unique(integers, return_inverse=True)
    return Column(name, "integer", codes, tuple(labels.tolist()))


def _series_floats(series: nw.Series) -> np.ndarray:
    """Return a numeric series as floats, with NaN for null."""
    filled = series.cast(nw.Float64).fill_null(0).to_numpy()
    return np.where(series.is_null().to_numpy(), np.nan, filled).astype(float)


def _series_days(series: nw.Series) -> np.ndarray:
    return _series_floats(series.dt.timestamp("us")) / MICROSECONDS_PER_DAY


def _series_categories(series: Any) -> list[Any] | None:
    """Return a categorical's levels in order, which is empty if it has no order; or else None."""
    if series.dtype == nw.Enum:
        return list(series.dtype.categories)
    if series.dtype != nw.Categorical:
        return None

    # Outside pandas, the order of a plain categorical is an accident of reading.
    if not series.implementation.is_pandas_like():
        return []
    return list(getattr(series.to_native().dtype, "categories", []))


def _from_series(name: str, series: Any, order: str | None) -> Column:
    dtype = series.dtype
    if dtype.is_float():
        return Column(name, "float", _series_floats(series))
    if dtype.is_integer() and not series.null_count():
        return _from_integers(name, series.to_numpy())

    if dtype == nw.Datetime:
        if dtype.time_zone is None:
            return Column(name, "time", _series_days(series))
        local = _series_days(series.dt.replace_time_zone(None))
        return Column(name, "zoned time", _series_days(series), local=local)

    categories = _series_categories(series)
    if series.implementation.is_pandas():
        # This spares a loop over the rows. Values that cannot be hashed are refused below.
        with suppress(TypeError, NotImplementedError):
            index, distinct = series.to_native().factorize(use_na_sentinel=False)
            return _from_distinct(name, distinct.tolist(), index, order, categories)
    return _from_objects(name, series.to_list(), order, categories)


def _from_array(name: str, source: Any, order: str | None) -> Column:
    """Return the column in a list, an array, or an index or categorical of pandas."""
    if np.ndim(source) != 1:
        raise ValueError(f"Column {name!r} must be one-dimensional, got shape {np.shape(source)}.")

    # NumPy would lose the order of categories, a time zone, or the types in a list.
    if hasattr(source, "categories"):
        return _from_objects(name, source, order, list(source.categories))
    if isinstance(source, list | tuple | range) or hasattr(source, "tz"):
        return _from_objects(name, source, order)

    dtype_kind = np.asarray(source).dtype.kind
    if dtype_kind in "fMm":
        kind = "time" if dtype_kind == "M" else "float"
        return Column(name, kind, np.array(as_numbers(source, name)))
    if dtype_kind in "iu" and not np.ma.is_masked(source):
        return _from_integers(name, np.asarray(source))
    return _from_objects(name, source.tolist(), order)


def is_plain(source: Any) -> bool:
    """Return whether it is numbers already, or no column at all, and so needs no reading."""
    series = _as_series(source)
    if series is not None:
        return series.dtype.is_numeric() and not series.null_count()
    if isinstance(source, jax.Array | str) or is_traced(source):
        return True

    array = np.asarray(source)
    return array.ndim != 1 or array.dtype.kind in "biuf"


def _exact_times(source: Any, column: Column) -> np.ndarray:
    """Return the times that are present as `datetime64[ns]` in UTC, as finely as they are held."""
    present = ~column.missing
    series = _as_series(source)

    times: Any = np.round(column.values[present] * MICROSECONDS_PER_DAY).astype("datetime64[us]")
    if series is not None and series.dtype == nw.Datetime:
        times = series.drop_nulls().dt.timestamp("ns").to_numpy().astype(np.int64)
    elif isinstance(source, list):
        # NumPy would read a pandas timestamp as Python's, which has no nanoseconds.
        scalars = [getattr(time, "asm8", time) for time in itertools.compress(source, present)]
        if all(isinstance(scalar, np.datetime64) for scalar in scalars):
            times = scalars
    elif getattr(getattr(source, "dtype", None), "kind", None) == "M":
        times = np.asarray(source, "datetime64[ns]")[present]

    return np.asarray(times, "datetime64[ns]")


def _origin_if_crowded(source: Any, column: Column) -> np.datetime64 | None:
    """Return the first of the times if days since 1970 cannot tell them apart, or else None."""
    # The floats settle nearly every column, without a second reading.
    present = column.values[~column.missing]
    if len(present) < 2:
        return None
    if np.ptp(present) * MICROSECONDS_PER_DAY > _SMALLEST_GAP_MICROSECONDS * len(present):
        return None

    distinct = np.unique(_exact_times(source, column))
    mean_gap = (distinct[-1] - distinct[0]) / len(distinct)
    if len(distinct) > 1 and mean_gap < np.timedelta64(_SMALLEST_GAP_MICROSECONDS, "us"):
        return distinct[0]
    return None


def _days_since(origin: np.datetime64, source: Any, column: Column) -> Column:
    """Return a column of times as plain numbers of days since the origin."""
    values = np.full(len(column.values), np.nan)
    values[~column.missing] = (_exact_times(source, column) - origin) / np.timedelta64(1, "D")
    return Column(column.name, "float", values, order=f"{_SINCE}{origin.astype(np.int64)}")


def read_column(name: str, source: Any, order: str | None = None) -> Column:
    """Return a copy of `source` as a `Column`.

    Args:
        name: its name, for messages.
        source: a series, an array or a list.
        order: how a fit read this column: the order of day and month, the origin of its times, or
            that it is text. With None, the column itself decides.
    """
    origin: np.datetime64 | None = None
    if order is not None and order.startswith(_SINCE):
        origin = np.datetime64(int(order.removeprefix(_SINCE)), "ns")
    written_order = order if origin is None and order != EPOCH else None

    series = _as_series(source)
    if series is None:
        column = _from_array(name, source, written_order)
    else:
        column = _from_series(name, series, written_order)

    if column.kind in TIMES:
        if order is None:
            origin = _origin_if_crowded(source, column)
        if origin is not None:
            column = _days_since(origin, source, column)

    return replace(column, rows=np.arange(len(column.values)))
