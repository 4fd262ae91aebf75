"""Correlations that NumPy can evaluate as well as JAX, so that a fit need compile none of them."""

import math
from collections.abc import Callable
from functools import lru_cache
from types import ModuleType
from typing import TypeAlias

import numpy as np
from numpy.polynomial.chebyshev import chebpts1
from scipy.special import kve

from .._arrays import Numeric

# The correlation, and a function that gives its derivative in log ρ.
Evaluated: TypeAlias = tuple[Numeric, Callable[[], Numeric]]
# From the distance r, and the namespace: NumPy or `jax.numpy`.
ClosedForm: TypeAlias = Callable[[Numeric, ModuleType], Evaluated]

# A Matérn correlation is tabulated up to this smoothness, beyond which K_ν overflows too soon: over
# this range of log z, in this many pieces to a unit, each a polynomial with this many terms.
MOST_TABULATED = 40.0
_LOWEST = -70
_HIGHEST = 7
_PIECES = 16
_TERMS = 7


def gaussian(r: Numeric, xp: ModuleType) -> Evaluated:
    value = xp.exp(-(r**2) / 2)
    return value, lambda: r**2 * value


def rational(shape: float, r: Numeric, xp: ModuleType) -> Evaluated:
    excess = r**2 / (2 * shape)
    value = xp.exp(-shape * xp.log1p(excess))
    return value, lambda: r**2 * value / (1 + excess)


def half_integer(nu: float, r: Numeric, xp: ModuleType) -> Evaluated:
    minus_z = -math.sqrt(2 * nu) * r
    decay = xp.exp(minus_z)
    if nu == 0.5:
        return decay, lambda: r * decay
    smoother = (1 - minus_z) * decay
    if nu == 1.5:
        return smoother, lambda: minus_z**2 * decay
    third = minus_z**2 / 3
    return smoother + third * decay, lambda: third * smoother


@lru_cache(maxsize=32)
def _matern_pieces(nu: float) -> np.ndarray:
    """log(correlation) + z in powers of the place within a piece: (terms, pieces)."""
    nodes = chebpts1(_TERMS) / 2
    z = np.exp(
        _LOWEST + (np.arange((_HIGHEST - _LOWEST) * _PIECES) + 0.5 + nodes[:, None]) / _PIECES
    )
    with np.errstate(all="ignore"):
        logs = np.log(2 * (z / 2) ** nu * kve(nu, z) / math.gamma(nu))
        logs = np.where(np.isfinite(logs), logs, z - z**2 / (4 * nu - 4))
    return np.linalg.solve(np.vander(nodes), logs)


def matern(nu: float, r: Numeric, xp: ModuleType) -> Evaluated:
    """From a table, good to float64's rounding and a hundred times quicker than quadrature."""
    z = math.sqrt(2 * nu) * r
    at = (xp.clip(xp.log(z + 1e-300), _LOWEST, _HIGHEST - 1e-9) - _LOWEST) * _PIECES
    piece = at.astype(np.int32)
    place = at - piece - 0.5
    powers = [xp.asarray(row).take(piece, mode="clip") for row in _matern_pieces(nu)]

    def horner(coefficients: list[Numeric]) -> Numeric:
        total = coefficients[0]
        for coefficient in coefficients[1:]:
            total = total * place + coefficient
        return total

    def slope() -> Numeric:
        derived = [(_TERMS - 1 - k) * power for k, power in enumerate(powers[:-1])]
        return xp.where(z > 0, value * (z - _PIECES * horner(derived)), 0)

    value = xp.where(z > 0, xp.exp(horner(powers) - z), 1)
    return value, slope
