"""Apply Φ from its entries, which are stored. For few rows or functions nothing is faster."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import Numeric, dot, float_dtype, namespace, planned_rows, to_float
from .._memory import require_memory
from ._waves import Wave

# NumPy makes Φ about this many entries at a time, so that its temporaries stay in the cache.
_STRIP_ENTRIES = 2**15
# With fewer rows in a strip, Python's loop would cost more than the cache saves.
_MIN_STRIP_ROWS = 16


def row_product(blocks: Sequence[Numeric]) -> Numeric:
    """Return the row-wise tensor product of blocks (n, a), (n, b), ..., of shape (n, a · b ⋯).

    The last block's index runs fastest.
    """
    product = blocks[0]
    for block in blocks[1:]:
        product = (product[:, :, None] * block[:, None, :]).reshape(product.shape[0], -1)
    return product


def column_product(blocks: Sequence[Array]) -> Array:
    """Return `row_product` for blocks whose rows lie along the last axis: (a · b ⋯, n)."""
    product = blocks[0]
    for block in blocks[1:]:
        product = (product[:, None] * block[None]).reshape(-1, product.shape[1])
    return product


def require_features(n: int, size: int) -> None:
    """Raise a `MemoryError` if a Φ of shape (n, size) would not fit."""
    require_memory(
        n * size * float_dtype().itemsize,
        f"A stored Φ of {n:,} × {size:,}",
        "Call gp(x) or gp.prepare(x) with the default strategy, which never stores it.",
    )


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class StoredFeatures:
    """The plan that multiplies by Φ.

    Attributes:
        features: Φᵀ, with which XLA's products are a quarter faster. It is flat, so that no cut of
            it can be mistaken for the Φ of fewer rows.
    """

    name: ClassVar[str] = "dense"

    features: Array

    @classmethod
    def build(cls, waves: Sequence[Wave], phases: Sequence[Numeric]) -> "StoredFeatures":
        """Evaluate the product of `waves` at their `phases`, each of shape (n,)."""

        def features_at(rows: slice) -> Numeric:
            pairs = zip(waves, phases, strict=True)
            return row_product([wave.features(phase[rows]) for wave, phase in pairs])

        n = planned_rows(phases[0])
        size = math.prod(wave.size for wave in waves)
        require_features(n, size)

        if namespace(*phases) is jnp:
            return cls(to_float(features_at(slice(None))).T.ravel())

        transposed: Any = np.empty((size, n), float_dtype())
        step = max(_MIN_STRIP_ROWS, _STRIP_ENTRIES // size)
        for start in range(0, n, step):
            rows = slice(start, start + step)
            transposed[:, rows] = features_at(rows).T
        return cls(transposed.ravel())

    def apply(self, waves: Sequence[Wave], weights: Array, level: Array | None) -> Array:
        """Return each row's value, of shape (n,), for weights of shape (levels, size)."""
        transposed = self.features.reshape(weights.shape[1], -1)
        if level is None:
            return dot(weights[0], transposed)
        return jnp.sum(transposed.T * weights[level], axis=1)
