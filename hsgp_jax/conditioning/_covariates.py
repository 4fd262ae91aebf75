"""Columns with linear effects. They are standardized, so no result depends on origin or units."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import Numeric, Values, as_numbers, is_traced, namespace, to_float
from ..kernels._inputs import Shape

# A column whose sd is below this many roundings of its size is constant, and gives no unit.
_CONSTANT_ROUNDINGS = 4


class Scaling(eqx.Module):
    """The mean and the sd of each column, over the rows of a fit."""

    center: Numeric
    unit: Numeric
    # Of the columns, if they came in a table.
    names: tuple[Any, ...] | None = eqx.field(static=True)

    @classmethod
    def of(cls, columns: Numeric, weights: Numeric, names: tuple[Any, ...] | None) -> "Scaling":
        xp = namespace(columns, weights)
        origin: Numeric = 0.0
        if xp is not np and isinstance(columns, np.ndarray):
            # Only the weights are traced, and JAX would round the columns first.
            finite = np.where(np.isfinite(columns), columns, 0)
            origin = to_float(finite[np.abs(finite).argmax(axis=0), np.arange(finite.shape[1])])
            columns = to_float(columns - origin)
        counted = (weights > 0)[:, None] & xp.isfinite(columns)
        shares = xp.where(counted, weights[:, None], 0)
        columns = xp.where(counted, columns, 0)
        count = shares.sum(axis=0)
        count = xp.where(count > 0, count, 1)
        center = (shares * columns).sum(axis=0) / count
        squares = (shares * (columns - center[None]) ** 2).sum(axis=0)
        variance = squares / xp.maximum(count - 1, count / 2)
        rounding = _CONSTANT_ROUNDINGS * float(np.finfo(columns.dtype).eps) * abs(center)
        unit = xp.sqrt(xp.where(variance > rounding**2, variance, 1))
        return cls(to_float(center + origin), to_float(unit), names)

    def standardize(self, columns: Numeric) -> Numeric:
        """Concrete columns keep their float64 digits until the center is taken from them."""
        high = to_float(columns)
        if not isinstance(columns, np.ndarray):
            return (high - self.center[None]) / self.unit[None]
        with np.errstate(invalid="ignore"):
            low = to_float(columns - high)
        return (high - self.center[None] + low) / self.unit[None]


def _names(covariates: Values) -> tuple[Any, ...] | None:
    """Those of a table's columns."""
    names = getattr(covariates, "columns", None)
    return None if names is None else tuple(names)


def _in_order(covariates: Any, scaling: Scaling | None) -> Values:
    """A table's columns by the names that they had in the fit, if it was given a table too."""
    names = _names(covariates)
    if names is None or scaling is None or scaling.names in (None, names):
        return covariates
    missing = [name for name in scaling.names or () if name not in names]
    if missing:
        raise ValueError(f"covariates lacks the columns {missing}, which the fit had.")
    return covariates[list(scaling.names or ())]


def _as_columns(covariates: Values, shape: Shape, scaling: Scaling | None) -> Numeric:
    """(n, p), for points of this `shape`, and in the order of any earlier fit's `scaling`."""
    count = None if scaling is None else len(scaling.unit)
    if isinstance(covariates, dict):
        raise TypeError("covariates must be an array or a table, since a dict has no fixed order.")
    array = as_numbers(_in_order(covariates, scaling), "covariates")
    array = array if isinstance(array, np.ndarray) else to_float(array)
    n = math.prod(shape)
    is_one_column = array.shape == shape and count in (None, 1)
    is_one_row = n == 1 and array.ndim == 1
    fits = is_one_column or is_one_row or (array.shape[:-1] == shape and array.ndim > 0)
    if not fits or not array.size or count not in (None, array.size // n):
        wanted = ", ".join([*map(str, shape), str(count or "p")])
        raise ValueError(
            f"covariates must have a row for each point, in the shape ({wanted}); "
            f"got {array.shape}."
        )
    return array.reshape(n, -1)


def _unsound(columns: Numeric, needed: Numeric) -> Numeric:
    """Which of the `needed` rows are not finite. A concrete one raises."""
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
    """The standardized columns of rows with these `weights`; their scaling; and the bad rows."""
    if covariates is None:
        return None, None, False
    columns = _as_columns(covariates, weights.shape, scaling)
    bad = _unsound(columns, weights > 0)
    scaling = scaling or Scaling.of(columns, weights, _names(covariates))
    return scaling.standardize(columns), scaling, bad


def at_points(scaling: Scaling | None, covariates: Values | None, shape: Shape) -> Array | None:
    """The standardized covariates at which a posterior is asked, if it has any."""
    if scaling is None:
        if covariates is not None:
            raise ValueError("This posterior was fitted without covariates, so it takes none.")
        return None
    if covariates is None:
        raise ValueError(
            f"This posterior has {len(scaling.unit)} covariates, so it needs covariates= too. For "
            "a term of the Gaussian process alone, give term=."
        )
    columns = _as_columns(covariates, shape, scaling)
    _unsound(columns, True)
    return jnp.asarray(scaling.standardize(columns))


def shared_columns(standardized: Array | None, like: Array) -> Array:
    """[Z 1], of shape (n, p + 1), for rows that are laid out `like` that array."""
    ones = jnp.ones_like(jax.lax.stop_gradient(like), to_float(0.0).dtype).reshape(len(like), -1)[
        :, :1
    ]
    return ones if standardized is None else jnp.concatenate([standardized, ones], axis=1)
