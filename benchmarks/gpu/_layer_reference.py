"""Rows for the layer's benchmark, with their loss and its gradient from the definition, in float64.

The loss is Σ (f(x) - y)², where f = Σ_j √S(ω_j) β_j φ_j(x) for a Matérn 3/2 kernel on [-1, 1]^D.
NumPy could not sum 10⁸ rows in the time, so scattered rows repeat a pool, and the sums over an even
grid are matmuls by angle addition.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._tools import noise
from ..layer import C

_NU = 1.5
_ALPHA = 1.0
_RHO = 0.2
_POOL_ROWS = 10**5
_ROWS_IN_A_BLOCK = 1000


class Problem(NamedTuple):
    params: tuple[float, float, np.ndarray]  # α, ρ and β
    x: np.ndarray  # (n, D)
    y: np.ndarray
    answer: Any  # the loss, and its gradient in the params


class _Basis(NamedTuple):
    apply: Callable[[np.ndarray], np.ndarray]  # Φw
    transpose: Callable[[np.ndarray], np.ndarray]  # Φᵀr


def _frequencies(m: int) -> np.ndarray:
    return np.arange(1, m + 1) * np.pi / (2 * C)


def _at_points(x: np.ndarray, m: int) -> _Basis:
    """With the first axis's sines apart from the products of the others'."""
    first, *others = (np.sin(np.outer(column + C, _frequencies(m))) / C**0.5 for column in x.T)
    rest = np.ones((len(x), 1))
    for sines in others:
        rest = (rest[:, :, None] * sines[:, None]).reshape(len(x), -1)
    return _Basis(
        lambda weights: np.sum(first * (rest @ weights.reshape(m, -1).T), axis=1),
        lambda values: ((first.T * values) @ rest).ravel(),
    )


def _on_a_grid(x: np.ndarray, m: int) -> _Basis:
    """sin ω(a + b) = Im exp(iωa) exp(iωb), for a block's first row a and the distance b from it."""
    blocks = x.reshape(-1, _ROWS_IN_A_BLOCK)
    coarse = np.exp(1j * np.outer(blocks[:, 0] + C, _frequencies(m))) / C**0.5
    fine = np.exp(1j * np.outer(blocks[0] - blocks[0, 0], _frequencies(m)))
    return _Basis(
        lambda weights: ((coarse * weights) @ fine.T).imag.ravel(),
        lambda values: np.sum(coarse * (values.reshape(blocks.shape) @ fine), axis=0).imag,
    )


def _scales(m: int, dims: int) -> tuple[np.ndarray, np.ndarray]:
    """√S(ω_j), and the derivative of its log in ρ."""
    omega = np.stack(np.meshgrid(*[_frequencies(m)] * dims, indexing="ij")).reshape(dims, -1)
    squared = np.sum(omega**2, axis=0)
    power = _NU + dims / 2
    constant = (4 * np.pi) ** (dims / 2) * math.gamma(power) * (2 * _NU) ** _NU / math.gamma(_NU)
    base = 2 * _NU + _RHO**2 * squared
    density = _ALPHA**2 * _RHO**dims * constant * base**-power
    return np.sqrt(density), dims / (2 * _RHO) - power * _RHO * squared / base


def problem(layout: str, n: int, dims: int, m: int) -> Problem:
    """For `n` rows that are "scattered", or on a "grid" in one input, and m functions an axis."""
    if layout == "grid":
        x = np.linspace(-1, 1, n)[:, None]
        basis = _on_a_grid(x, m)
    else:
        x = np.random.default_rng(0).uniform(-1, 1, (min(n, _POOL_ROWS), dims))
        basis = _at_points(x, m)
    copies = n // len(x)
    y = np.sin(9 * x.sum(axis=1)) + 0.3 * noise(len(x))
    beta = noise(m**dims, seed=2)
    scales, slopes = _scales(m, dims)
    residuals = basis.apply(scales * beta) - y
    loss = copies * residuals @ residuals
    in_beta = 2 * copies * scales * basis.transpose(residuals)
    gradient = in_beta @ beta / _ALPHA, in_beta @ (slopes * beta), in_beta
    rows = np.tile(x, (copies, 1)), np.tile(y.astype(np.float32), copies)
    return Problem((_ALPHA, _RHO, beta), *rows, (loss, gradient))
