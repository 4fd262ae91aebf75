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

# The selections of nested `.on` calls, outermost first. An empty path reads all of x.
Path: TypeAlias = tuple[tuple[str | int, ...], ...]
Shape: TypeAlias = tuple[int, ...]


def _is_table(x: Values) -> bool:
    """Return whether `x` is a data frame or a mapping. A pandas Series has keys, but is neither."""
    is_mapping = hasattr(x, "keys") and not hasattr(x, "dtype")
    return is_mapping or hasattr(x, "columns")


def _table_columns(table: Any) -> list[Any]:
    """Return the names of a table's columns."""
    if hasattr(table, "keys"):
        return list(table.keys())
    # Arrow's `columns` holds the data.
    return list(getattr(table, "column_names", table.columns))


def column_name(path: Path, axis: int, dims: int) -> str:
    """Return what messages call one `axis` of a factor that reads `dims` columns by `path`."""
    if not path:
        return "x" if dims == 1 else f"column {axis} of x"

    # One key may hold several columns.
    keys = path[-1]
    key = keys[min(axis, len(keys) - 1)]
    return key if isinstance(key, str) else f"column {key} of x"


def _as_matrix(x: Any, name: str) -> Numeric:
    """Convert `x` to numbers of shape (n, D)."""
    if _is_table(x) and not hasattr(x, "columns"):
        first_key = next(iter(x), "x")
        raise TypeError(
            f"x is a dict, so each kernel must name its column: kernel.on({first_key!r})."
        )

    x = as_numbers(x, name)
    if x.ndim > 2:
        raise ValueError(f"{name} must have shape (n,) or (n, D), got {x.shape}.")
    if x.size == 0:
        raise ValueError(f"{name} is empty (shape {x.shape}); it needs at least one row.")
    return x if x.ndim == 2 else x.reshape(-1, 1)


def _pick_by_position(x: Any, positions: tuple[Any, ...]) -> Numeric:
    x = _as_matrix(x, "x")
    width = x.shape[1]
    if not all(-width <= position < width for position in positions):
        raise ValueError(f"The kernel reads columns {list(positions)}, but x has {width}.")
    return x[:, np.array(positions)]


def _pick_by_name(x: Any, names: tuple[Any, ...]) -> dict[str, Any]:
    if not _is_table(x):
        raise TypeError(
            f"The kernel reads {names[0]!r}, so x must be a dict of columns or a table."
        )

    known = _table_columns(x)
    for name in names:
        if name not in known:
            raise ValueError(f"x has no column {name!r}. Its columns are {known}.")
    return {name: x[name] for name in names}


def _side_by_side(columns: dict[str, Any]) -> Numeric:
    """Check named columns, and join them into one array of shape (n, D)."""
    matrices = {name: _as_matrix(column, name) for name, column in columns.items()}
    same_length(matrices)
    for name, matrix in matrices.items():
        require_finite(matrix, name)

    blocks = list(matrices.values())
    if len(blocks) == 1:
        return blocks[0]
    return namespace(*blocks).concatenate(blocks, axis=1)


def select(x: Any, path: Path) -> Numeric:
    """Return the finite inputs that `path` picks from `x`, of shape (n, D)."""
    for keys in path:
        pick = _pick_by_name if isinstance(keys[0], str) else _pick_by_position
        x = pick(x, keys)

    if path and isinstance(x, dict):
        return _side_by_side(x)

    x = _as_matrix(x, "x")
    require_finite(x, "x")
    return x


def as_rows(x: Values, paths: Sequence[Path], widths: Sequence[int]) -> tuple[Any, Shape | None]:
    """Flatten a batch of points into rows, and make one point a row.

    Args:
        x: the caller's inputs.
        paths: the columns that each factor reads.
        widths: how many those are.

    Returns:
        `x` with one axis of rows, and the shape that its points had; or None if that was (n,).
    """
    if any(path and isinstance(path[0][0], str) for path in paths):
        return _named_rows(x, paths, widths)
    if _is_table(x):
        return x, None

    x = as_numbers(x, "x")
    width = _columns_needed(paths, widths)

    is_one_point = x.ndim == 0 or (width > 1 and x.shape == (width,))
    if is_one_point:
        return x.reshape(1, -1), ()
    if x.ndim > 2 and x.size != 0:
        return x.reshape(-1, x.shape[-1]), x.shape[:-1]
    return x, None


def _columns_needed(paths: Sequence[Path], widths: Sequence[int]) -> int:
    """Return the least width of an array from which all the factors can read."""
    needed = 0
    for path, width in zip(paths, widths, strict=True):
        positions: Any = path[0] if path else [width - 1]
        for position in positions:
            needed = max(needed, position + 1 if position >= 0 else -position)
    return needed


def _named_rows(x: Any, paths: Sequence[Path], widths: Sequence[int]) -> tuple[Any, Shape | None]:
    """Do `as_rows` for named columns. They are a batch only if each is one input, of one shape."""
    if not isinstance(x, dict):
        return x, None
    for path, width in zip(paths, widths, strict=True):
        if len(path) != 1 or len(path[0]) != width:
            return x, None

    names = [name for path in paths for name in path[0] if name in x]
    shapes = {getattr(x[name], "shape", ()) for name in names}
    if len(shapes) != 1:
        return x, None

    (shape,) = shapes
    if len(shape) < 2 or shape[1:] == (1,):
        return x, None

    flattened = {name: as_numbers(x[name], str(name)).reshape(-1) for name in dict.fromkeys(names)}
    return x | flattened, shape


def same_length(columns: dict[str, Numeric]) -> None:
    """Raise unless all the named columns have one number of rows."""
    lengths = {name: column.shape[0] for name, column in columns.items()}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"Columns must have one length, got {lengths}.")


def differences(x1: Numeric, x2: Numeric) -> list[Numeric]:
    """Return x1 - x2 for each dimension, of shape (n1, n2)."""
    dims = x1.shape[1]
    if x2.shape[1] != dims:
        raise ValueError(f"x1 has {dims} dimensions and x2 has {x2.shape[1]}; they must match.")

    if namespace(x1, x2) is np:
        # Centered in float64, before any digits are lost to float32.
        origin = x1[:1]
        x1 = jnp.asarray(to_float(x1 - origin))
        x2 = jnp.asarray(to_float(x2 - origin))
    elif x1.dtype != x2.dtype:
        x1 = to_float(x1)
        x2 = to_float(x2)

    return [to_float(x1[:, None, axis] - x2[None, :, axis]) for axis in range(dims)]


def one_column(x: Numeric, kernel: object) -> Numeric:
    """Return the only column of `x`, of shape (n,), for a `kernel` that takes just one."""
    if x.shape[1] != 1:
        raise ValueError(
            f"{type(kernel).__name__} takes one input column, got {x.shape[1]}. Pick one with "
            ".on(...), and multiply kernels for more."
        )
    return x[:, 0]


def _nearest_code(x: Numeric, levels: int) -> Numeric:
    return namespace(x).clip(x, 0, levels - 1).astype(np.int32)


def is_code(x: Numeric, levels: int) -> Numeric:
    """Return whether each entry of `x` is one of the integers 0 to `levels` - 1."""
    return _nearest_code(x, levels).astype(x.dtype) == x


def level_codes(x: Numeric, levels: int, name: str) -> tuple[Numeric, Numeric | None]:
    """Convert a column to integer codes. Concrete codes that are invalid raise.

    Returns:
        The codes, of shape (n,), and a guard. For traced or sharded codes, which are not checked,
        the guard is 1 where they are valid and NaN elsewhere. For others it is None.
    """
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
