"""Apply Φ from its entries, which are stored."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import Numeric, dot, float_dtype, namespace, planned_rows, to_float
from .._memory import require_memory
from ._waves import Wave


def row_product(blocks: Sequence[Numeric]) -> Numeric:
    """The row-wise tensor product, with the last block's index running fastest."""
    return reduce(lambda a, b: (a[:, :, None] * b[:, None, :]).reshape(a.shape[0], -1), blocks)


def column_product(blocks: Sequence[Array]) -> Array:
    """The same for blocks whose rows lie along the last axis."""
    return reduce(lambda a, b: (a[:, None] * b[None]).reshape(-1, a.shape[1]), blocks)


def require_features(n: int, size: int) -> None:
    require_memory(
        n * size * float_dtype().itemsize,
        f"A stored Φ of {n:,} × {size:,}",
        "Call gp(x) or gp.prepare(x) with the default strategy, which never stores it.",
    )


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Dense:
    # Φᵀ, with which XLA's products are a quarter faster. Flat, so that no cut of it looks whole.
    features: Array

    @classmethod
    def build(cls, waves: Sequence[Wave], phases: Sequence[Numeric]) -> "Dense":
        def rows(part: slice) -> Numeric:
            pairs = zip(waves, phases, strict=True)
            return row_product([wave.features(phase[part]) for wave, phase in pairs])

        n = planned_rows(phases[0])
        size = math.prod(wave.size for wave in waves)
        require_features(n, size)
        if namespace(*phases) is not np:
            return cls(to_float(rows(slice(None))).T.ravel())
        features: Any = np.empty((size, n), float_dtype())
        step = max(16, 2**15 // size)
        for start in range(0, n, step):
            features[:, start : start + step] = rows(slice(start, start + step)).T
        return cls(features.ravel())

    def apply(self, waves: Sequence[Wave], weights: Array, level: Array | None) -> Array:
        features = self.features.reshape(weights.shape[1], -1)
        if level is None:
            return dot(weights[0], features)
        return jnp.sum(features.T * weights[level], axis=1)
