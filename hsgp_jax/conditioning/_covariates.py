"""Covariates: columns with linear effects.

They are standardized, so that no result depends on their origin or their units. A posterior keeps
the `Scaling` of its fit, and applies it to the covariates of new points.
"""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import Numeric, Values, as_numbers, float_dtype, is_traced, namespace, to_float
from ..kernels._inputs import Shape

# Values whose sd is below this many roundings of their size are constant, and give no unit.
CONSTANT_ROUNDINGS = 4


class Scaling(eqx.Module):
    """How the covariates of a fit were standardized.

    Attributes:
        center: the weighted mean of each column, (p,).
        unit: the weighted sd of each column, or 1 for a constant one, (p,).
        names: the columns' names, if they came in a table.
    """

    center: Numeric
    unit: Numeric
    names: tuple[Any, ...] | None = eqx.field(static=True)

    @classmethod
    def of(cls, columns: Numeric, weights: Numeric, names: tuple[Any, ...] | None) -> "Scaling":
        """From (n, p) `columns`. Entries that are not finite, or have no weight, do not count."""
        xp = namespace(columns, weights)
        origin: Numeric = 0.0
        if xp is not np and isinstance(columns, np.ndarray):
            # Only the weights are traced, and JAX would round the columns before centering them.
            origin = to_float(_largest_finite(columns))
            columns = to_float(columns - origin)

        counted = (weights > 0)[:, None] & xp.isfinite(columns)
        entry_weights = xp.where(counted, weights[:, None], 0)
        columns = xp.where(counted, columns, 0)
        count = entry_weights.sum(axis=0)
        count = xp.where(count > 0, count, 1)

        center = (entry_weights * columns).sum(axis=0) / count
        squares = (entry_weights * (columns - center[None]) ** 2).sum(axis=0)
        # Fractional weights may sum to less than 1.
        variance = squares / xp.maximum(count - 1, count / 2)

        rounding = CONSTANT_ROUNDINGS * float(np.finfo(columns.dtype).eps) * abs(center)
        unit = xp.sqrt(xp.where(variance > rounding**2, variance, 1))
        return cls(to_float(center + origin), to_float(unit), names)

    def standardize(self, columns: Numeric) -> Numeric:
        """(columns - center) / unit. Concrete columns keep their float64 digits until centered."""
        rounded = to_float(columns)
        if not isinstance(columns, np.ndarray):
            return (rounded - self.center[None]) / self.unit[None]

        with np.errstate(invalid="ignore"):
            remainder = to_float(columns - rounded)
        return (rounded - self.center[None] + remainder) / self.unit[None]


def _largest_finite(columns: np.ndarray) -> np.ndarray:
    """Each column's finite entry of the largest size, (p,)."""
    finite = np.where(np.isfinite(columns), columns, 0)
    rows = np.abs(finite).argmax(axis=0)
    return finite[rows, np.arange(finite.shape[1])]


def _column_names(covariates: Values) -> tuple[Any, ...] | None:
    """The names of a table's columns, or None for an array."""
    names = getattr(covariates, "columns", None)
    return None if names is None else tuple(names)


def _in_fitted_order(covariates: Any, scaling: Scaling | None) -> Values:
    """A table's columns in the order that they had in the fit, if that was given a table too."""
    names = _column_names(covariates)
    if names is None or scaling is None or scaling.names is None or scaling.names == names:
        return covariates

    missing = [name for name in scaling.names if name not in names]
    if missing:
        raise ValueError(f"covariates lacks the columns {missing}, which the fit had.")
    return covariates[list(scaling.names)]


def _as_matrix(covariates: Values, shape: Shape, scaling: Scaling | None) -> Numeric:
    """The covariates of points of this `shape`, as (n, p), to match any earlier fit's `scaling`."""
    if isinstance(covariates, dict):
        raise TypeError("covariates must be an array or a table, since a dict has no fixed order.")
    array = as_numbers(_in_fitted_order(covariates, scaling), "covariates")
    if not isinstance(array, np.ndarray):
        array = to_float(array)

    n = math.prod(shape)
    fitted_count = None if scaling is None else len(scaling.unit)
    is_one_column = array.shape == shape and fitted_count in (None, 1)
    is_one_row = n == 1 and array.ndim == 1
    is_matrix = array.ndim > 0 and array.shape[:-1] == shape
    has_rows = array.size > 0 and (is_one_column or is_one_row or is_matrix)

    if not has_rows or fitted_count not in (None, array.size // n):
        wanted = ", ".join([*map(str, shape), str(fitted_count or "p")])
        raise ValueError(
            f"covariates must have a row for each point, in the shape ({wanted}); "
            f"got {array.shape}."
        )
    return array.reshape(n, -1)


def _check_finite(columns: Numeric, needed: Numeric) -> Numeric:
    """Flag the `needed` rows that are not finite, (n,). A concrete one raises instead."""
    bad = needed & ~namespace(columns).isfinite(columns).all(axis=1)
    if not is_traced(bad) and bad.any():
        row = int(bad.argmax())
        raise ValueError(
            f"covariates is not finite in row {row}. Drop or fill that row, or make its y NaN."
        )
    return bad


def read_covariates(
    covariates: Values | None, weights: Numeric, scaling: Scaling | None
) -> tuple[Numeric | None, Scaling | None, Numeric]:
    """Check and standardize the covariates of rows that have these `weights`.

    Returns:
        The standardized (n, p) columns; their scaling, which is found here unless it was given;
        and a flag for each traced row that is not finite. Without covariates: None, None, False.
    """
    if covariates is None:
        return None, None, False

    columns = _as_matrix(covariates, weights.shape, scaling)
    bad = _check_finite(columns, needed=weights > 0)
    if scaling is None:
        scaling = Scaling.of(columns, weights, _column_names(covariates))
    return scaling.standardize(columns), scaling, bad


def at_points(scaling: Scaling | None, covariates: Values | None, shape: Shape) -> Array | None:
    """The standardized (n, p) covariates of new points, or None if the fit had none."""
    if scaling is None:
        if covariates is not None:
            raise ValueError("This posterior was fitted without covariates, so it takes none.")
        return None
    if covariates is None:
        raise ValueError(
            f"This posterior has {len(scaling.unit)} covariates, so it needs covariates= too. For "
            "a term of the Gaussian process alone, give term=."
        )

    columns = _as_matrix(covariates, shape, scaling)
    _check_finite(columns, needed=True)
    return jnp.asarray(scaling.standardize(columns))


def shared_columns(standardized: Array | None, like: Array) -> Array:
    """[Z 1], of shape (n, p + 1), and sharded as the rows of the array `like` are."""
    all_ones = jnp.ones_like(jax.lax.stop_gradient(like), float_dtype())
    ones = all_ones.reshape(len(like), -1)[:, :1]
    if standardized is None:
        return ones
    return jnp.concatenate([standardized, ones], axis=1)
