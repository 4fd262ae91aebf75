"""Pick a kernel's columns out of an array or a table, and check them."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np

from .._arrays import (
    Numeric,
    Values,
    as_numbers,
    is_sharded,
    is_traced,
    namespace,
    nan_unless,
    require_finite,
    to_float,
)

# The selections of nested `.on` calls, outermost first.
Path: TypeAlias = tuple[tuple[str | int, ...], ...]
Shape: TypeAlias = tuple[int, ...]


def _is_table(x: Values) -> bool:
    return hasattr(x, "columns") or (hasattr(x, "keys") and not hasattr(x, "dtype"))


def column_name(path: Path, axis: int, dims: int) -> str:
    if not path:
        return "x" if dims == 1 else f"column {axis} of x"
    key = path[-1][min(axis, len(path[-1]) - 1)]
    return key if isinstance(key, str) else f"column {key} of x"


def _matrix(x: Any, name: str) -> Numeric:
    if _is_table(x) and not hasattr(x, "columns"):
        raise TypeError(
            f"x is a dict, so each kernel must name its column: kernel.on({next(iter(x), 'x')!r})."
        )
    x = as_numbers(x, name)
    if x.ndim > 2:
        raise ValueError(f"{name} must have shape (n,) or (n, D), got {x.shape}.")
    if x.size == 0:
        raise ValueError(f"{name} is empty (shape {x.shape}); it needs at least one row.")
    return x if x.ndim == 2 else x.reshape(-1, 1)


def _pick(x: Any, keys: tuple[Any, ...]) -> Any:
    if not isinstance(keys[0], str):
        x = _matrix(x, "x")
        if not all(-x.shape[1] <= key < x.shape[1] for key in keys):
            raise ValueError(f"The kernel reads columns {list(keys)}, but x has {x.shape[1]}.")
        return x[:, np.array(keys)]
    if not _is_table(x):
        raise TypeError(f"The kernel reads {keys[0]!r}, so x must be a dict of columns or a table.")
    known = list(x.keys() if hasattr(x, "keys") else getattr(x, "column_names", x.columns))
    for key in keys:
        if key not in known:
            raise ValueError(f"x has no column {key!r}. Its columns are {known}.")
    return {key: x[key] for key in keys}


def select(x: Any, path: Path) -> Numeric:
    """The (n, D) finite inputs that `path` picks from `x`."""
    for keys in path:
        x = _pick(x, keys)
    if not (path and isinstance(x, dict)):
        x = _matrix(x, "x")
        require_finite(x, "x")
        return x
    columns = {key: _matrix(column, key) for key, column in x.items()}
    same_length(columns)
    for key, column in columns.items():
        require_finite(column, key)
    parts = list(columns.values())
    return parts[0] if len(parts) == 1 else namespace(*parts).concatenate(parts, axis=1)


def as_rows(x: Values, paths: Sequence[Path], widths: Sequence[int]) -> tuple[Any, Shape | None]:
    """`x` with one axis of rows, and the shape that they had, unless that is (n,).

    `paths` and `widths` are the columns that each factor reads, and their number.
    """
    pairs = list(zip(paths, widths, strict=True))
    if any(path and isinstance(path[0][0], str) for path in paths):
        plain = all(len(path) == 1 and len(path[0]) == width for path, width in pairs)
        return _named_rows(x, paths) if plain and isinstance(x, dict) else (x, None)
    if _is_table(x):
        return x, None
    x = as_numbers(x, "x")
    reads: Any = [path[0] if path else [width - 1] for path, width in pairs]
    width = max(key + 1 if key >= 0 else -key for keys in reads for key in keys)
    if x.ndim == 0 or (width > 1 and x.shape == (width,)):
        return x.reshape(1, -1), ()
    if x.ndim > 2 and x.size != 0:
        return x.reshape(-1, x.shape[-1]), x.shape[:-1]
    return x, None


def _named_rows(x: dict[Any, Any], paths: Sequence[Path]) -> tuple[Any, Shape | None]:
    """For columns that each hold one input."""
    columns = {key: x[key] for path in paths for key in path[0] if key in x}
    shape, *others = {getattr(column, "shape", ()) for column in columns.values()} or [()]
    if others or len(shape) < 2 or shape[1:] == (1,):
        return x, None
    return x | {key: as_numbers(a, str(key)).reshape(-1) for key, a in columns.items()}, shape


def same_length(columns: dict[str, Numeric]) -> None:
    lengths = {name: column.shape[0] for name, column in columns.items()}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"Columns must have one length, got {lengths}.")


def differences(x1: Numeric, x2: Numeric) -> list[Numeric]:
    """x1 - x2 for each dimension, as (n1, n2), taken before any digits are lost to float32."""
    if x1.shape[1] != x2.shape[1]:
        raise ValueError(
            f"x1 has {x1.shape[1]} dimensions and x2 has {x2.shape[1]}; they must match."
        )
    if namespace(x1, x2) is np:
        origin = x1[:1]
        x1 = jnp.asarray(to_float(x1 - origin))
        x2 = jnp.asarray(to_float(x2 - origin))
    elif x1.dtype != x2.dtype:
        x1 = to_float(x1)
        x2 = to_float(x2)
    return [to_float(x1[:, None, i] - x2[None, :, i]) for i in range(x1.shape[1])]


def one_column(x: Numeric, kernel: object) -> Numeric:
    if x.shape[1] != 1:
        raise ValueError(
            f"{type(kernel).__name__} takes one input column, got {x.shape[1]}. Pick one with "
            ".on(...), and multiply kernels for more."
        )
    return x[:, 0]


def _nearest_code(x: Numeric, levels: int) -> Numeric:
    return namespace(x).clip(x, 0, levels - 1).astype(np.int32)


def is_code(x: Numeric, levels: int) -> Numeric:
    return _nearest_code(x, levels).astype(x.dtype) == x


def level_codes(x: Numeric, levels: int, name: str) -> tuple[Numeric, Numeric | None]:
    """Integer codes, and for unchecked ones a factor that is NaN where they are invalid."""
    codes = _nearest_code(x, levels)
    valid = is_code(x, levels)
    if is_traced(valid) or is_sharded(valid):
        return codes, nan_unless(valid)
    if not valid.all():
        row = int(np.argmin(valid))
        raise ValueError(
            f"{name} is {x[row]:g} in row {row}, but levels must be coded as the integers 0 to "
            f"{levels - 1}. np.unique(values, return_inverse=True) gives such codes."
        )
    return codes, None
