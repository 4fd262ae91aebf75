"""Correlations that NumPy can evaluate as well as JAX, so that a fit need compile none of them.

Each takes the distance r in units of ρ, and the namespace `xp`: `numpy` or `jax.numpy`. It returns
the correlation c(r), and a function that gives its derivative in log ρ, which is -r c′(r). The
derivative is deferred because many callers do not need it.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from types import ModuleType
from typing import TypeAlias

import numpy as np
from numpy.polynomial.chebyshev import chebpts1
from scipy.special import kve

from .._arrays import Numeric

Evaluated: TypeAlias = tuple[Numeric, Callable[[], Numeric]]
ClosedForm: TypeAlias = Callable[[Numeric, ModuleType], Evaluated]

# For a smoother Matérn kernel, K_ν overflows at too large a distance to be tabulated.
MAX_TABULATED_NU = 40.0
# The table starts at z = 4e-31, where all but the very roughest correlations are 1 to rounding.
_MIN_LOG_Z = -70
# It ends at z = 1,100, where the correlation has underflowed.
_MAX_LOG_Z = 7
# With the next, this brings the table's error down to float64's rounding.
_PIECES_PER_LOG_Z = 16
# Each term of a piece's polynomial costs a gather and a multiply-add.
_TERMS_PER_PIECE = 7


def gaussian(r: Numeric, xp: ModuleType) -> Evaluated:
    """Evaluate exp(-r²/2)."""
    value = xp.exp(-(r**2) / 2)
    return value, lambda: r**2 * value


def rational(shape: float, r: Numeric, xp: ModuleType) -> Evaluated:
    """Evaluate (1 + r²/2a)^-a, where a is the `shape`."""
    excess = r**2 / (2 * shape)
    value = xp.exp(-shape * xp.log1p(excess))
    return value, lambda: r**2 * value / (1 + excess)


def half_integer(nu: float, r: Numeric, xp: ModuleType) -> Evaluated:
    """Evaluate the Matérn correlation for ν = 1/2, 3/2 or 5/2: a polynomial in z times e^-z."""
    minus_z = -math.sqrt(2 * nu) * r
    matern12 = xp.exp(minus_z)
    if nu == 0.5:
        return matern12, lambda: r * matern12

    matern32 = (1 - minus_z) * matern12
    if nu == 1.5:
        return matern32, lambda: minus_z**2 * matern12

    quadratic = minus_z**2 / 3
    matern52 = matern32 + quadratic * matern12
    return matern52, lambda: quadratic * matern32


@lru_cache(maxsize=32)
def _matern_table(nu: float) -> np.ndarray:
    """Interpolate log c + z by a polynomial on each piece of log z.

    Returns:
        The coefficients, of shape (terms, pieces), from the highest power down. The variable is the
        offset from the middle of the piece, between -½ and ½.
    """
    piece_count = (_MAX_LOG_Z - _MIN_LOG_Z) * _PIECES_PER_LOG_Z
    offsets = chebpts1(_TERMS_PER_PIECE) / 2
    positions = np.arange(piece_count) + 0.5 + offsets[:, None]
    z = np.exp(_MIN_LOG_Z + positions / _PIECES_PER_LOG_Z)

    with np.errstate(all="ignore"):
        exact = np.log(2 * (z / 2) ** nu * kve(nu, z) / math.gamma(nu))
        # Where K_ν overflows, z is so small that the Taylor series will do.
        near_zero = z - z**2 / (4 * nu - 4)
    logs = np.where(np.isfinite(exact), exact, near_zero)

    return np.linalg.solve(np.vander(offsets), logs)


def _horner(coefficients: list[Numeric], x: Numeric) -> Numeric:
    """Evaluate a polynomial whose coefficients are given from the highest power down."""
    total = coefficients[0]
    for coefficient in coefficients[1:]:
        total = total * x + coefficient
    return total


def matern(nu: float, r: Numeric, xp: ModuleType) -> Evaluated:
    """Evaluate the Matérn correlation for any ν up to `MAX_TABULATED_NU`.

    It is read from a table, which is good to float64's rounding and a hundred times quicker than
    quadrature.
    """
    z = math.sqrt(2 * nu) * r
    position = xp.clip(xp.log(z + 1e-300), _MIN_LOG_Z, _MAX_LOG_Z - 1e-9)
    position = (position - _MIN_LOG_Z) * _PIECES_PER_LOG_Z
    piece = position.astype(np.int32)
    offset = position - piece - 0.5

    coefficients = [xp.asarray(row).take(piece, mode="clip") for row in _matern_table(nu)]
    value = xp.where(z > 0, xp.exp(_horner(coefficients, offset) - z), 1)

    def slope() -> Numeric:
        powers = range(_TERMS_PER_PIECE - 1, 0, -1)
        derived = [power * term for power, term in zip(powers, coefficients[:-1], strict=True)]
        log_slope = z - _PIECES_PER_LOG_Z * _horner(derived, offset)
        return xp.where(z > 0, value * log_slope, 0)

    return value, slope
