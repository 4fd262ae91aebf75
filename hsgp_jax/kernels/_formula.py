"""Factors that only formulas need. Those that wrap a kernel use the library's own."""

import math
from abc import abstractmethod
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import Numeric, Values, dot, namespace, to_float
from ..bases._discrete import Cumulative, Discrete, accumulate
from ._base import Factor, Located, Role, Wrapper
from ._categorical import Leveled


def _codes(x: Numeric) -> Numeric:
    """The last column, which the formula's encoder has checked."""
    return x[:, -1].astype(np.int32)


@final
class OpenLevels(Leveled):
    """`Categorical`, but a code beyond the fitted levels is a new draw from the prior."""

    if TYPE_CHECKING:

        def __init__(self, levels: int, alpha: Values | None = 1.0) -> None: ...

    def _covariance(self, x1: Numeric, x2: Numeric) -> Array:
        return self.alpha**2 * (_codes(x1)[:, None] == _codes(x2)[None, :])

    def _locate(self, bases: Sequence[Discrete], x: Numeric, names: Sequence[str]) -> Located:
        return Located(
            (namespace(x).minimum(_codes(x), self.levels - 1),), to_float(~self._novel(x))
        )

    def _novel(self, x: Numeric) -> Numeric:
        return x[:, 0] >= self.levels


@final
class Walk(Leveled):
    """A random walk over numbered steps, from 0."""

    if TYPE_CHECKING:

        def __init__(self, levels: int, alpha: Values | None = 1.0) -> None: ...

    def _covariance(self, x1: Numeric, x2: Numeric) -> Array:
        return self.alpha**2 * jnp.minimum(x1, x2.T)

    def _bases(self, x: Numeric, names: Sequence[str]) -> tuple[Discrete]:
        return (Cumulative(self.levels),)

    def _roles(self, width: int) -> tuple[Role, ...]:
        return ("step",)

    def _signature(self) -> Hashable:
        return "walk", self.levels


class _Multiplier(Factor):
    """g(x) g(x′), which multiplies a term by g and needs no basis."""

    @abstractmethod
    def _gain(self, x: Numeric) -> Numeric:
        """g on each row."""

    def _covariance(self, x1: Numeric, x2: Numeric) -> Array:
        return jnp.outer(self._gain(x1), self._gain(x2))

    def _bases(self, x: Numeric, names: Sequence[str]) -> tuple[()]:
        return ()

    def _scales(self, bases: Sequence[Any]) -> Array:
        return jnp.ones(1)

    def _locate(self, bases: Sequence[Any], x: Numeric, names: Sequence[str]) -> Located:
        return Located((), self._gain(x))


class Gain(_Multiplier):
    """Multiplies a term by its input: a mask for missing values, or a varying coefficient."""

    def _gain(self, x: Numeric) -> Numeric:
        return x[:, 0]

    def _roles(self, width: int) -> tuple[Role, ...]:
        return ("gain",)

    def _signature(self) -> Hashable:
        return "gain"


@final
class Heterogeneous(Gain):
    """Multiplies a term by the root of each level's share."""

    het: Numeric

    def _gain(self, x: Numeric) -> Numeric:
        return jnp.sqrt(self.het)[_codes(x)]

    def _roles(self, width: int) -> tuple[Role, ...]:
        return ("level",)

    def _moves(self) -> bool:
        return True

    def _parameters(self) -> dict[str, Array]:
        return {"het": self.het}


def loading(sd: Numeric, corr: Numeric | None, column: int) -> Numeric:
    """One column of the Cholesky factor of the covariance with these k sds.

    `corr` is the lower triangle of partial correlations, each given the entries before both, which
    are free between -1 and 1 (Lewandowski, Kurowicka and Joe 2009). None means that all are 0.
    """
    xp = namespace(sd, corr)
    entries = []
    for row in range(len(sd)):
        first = row * (row - 1) // 2
        entry = sd[row] * (row == column)
        if corr is not None and row >= column:
            entry = sd[row] * xp.prod(xp.sqrt(1 - corr[first : first + column] ** 2), axis=0)
            entry = entry * corr[first + column] if row > column else entry
        entries.append(entry)
    return xp.stack(entries)


@final
class Slopes(_Multiplier):
    """z(x)ᵀ ℓ ℓᵀ z(x′), where ℓ is one `column` of a root of the covariance of k random slopes.

    The sum over all k columns is the covariance of the line z(x)ᵀb.
    """

    sd: Numeric
    corr: Numeric | None
    column: int = eqx.field(static=True)
    # Each entry of z is a product of inputs (position, None) and indicators (position, code), less
    # its origin.
    products: tuple[tuple[tuple[int, int | None], ...], ...] = eqx.field(static=True)
    origins: tuple[float, ...] = eqx.field(static=True)

    def covariates(self, x: Numeric) -> Numeric:
        """z, of shape (n, k)."""
        xp = namespace(x)
        columns = []
        for parts, origin in zip(self.products, self.origins, strict=True):
            factors = (x[:, i] if code is None else x[:, i] == code for i, code in parts)
            columns.append(math.prod(factors, start=xp.ones_like(x[:, 0])) - origin)
        return xp.stack(columns, axis=1)

    def _gain(self, x: Numeric) -> Array:
        return dot(to_float(self.covariates(x)), loading(self.sd, self.corr, self.column))

    def _moves(self) -> bool:
        return True

    def _parameters(self) -> dict[str, Array]:
        return {"sd": self.sd} | ({} if self.corr is None else {"corr": self.corr})

    def _signature(self) -> Hashable:
        return "slopes", self.column, self.products


@final
class Shifted(Wrapper):
    """A kernel on its first column less the shift of the level in its second."""

    kernel: Any
    shift: Numeric
    bounds: tuple[float, float] = eqx.field(static=True)

    def _moved(self, x: Numeric) -> Array:
        return x[:, :1] - jnp.asarray(self.shift)[_codes(x), None]

    def _covariance(self, x1: Numeric, x2: Numeric) -> Array:
        return self.kernel._covariance(self._moved(x1), self._moved(x2))

    def _bases(self, x: Numeric, names: Sequence[str]) -> Any:
        ends = [[x[:, 0].min() - self.bounds[1]], [x[:, 0].max() - self.bounds[0]]]
        return self.kernel._bases(np.array(ends), names[:1])

    def _locate(self, bases: Sequence[Any], x: Numeric, names: Sequence[str]) -> Located:
        return self.kernel._locate(bases, self._moved(x), names[:1])

    def _moves(self) -> bool:
        return True

    def _roles(self, width: int) -> tuple[Role, ...]:
        return "continuous", "level"

    def _signature(self) -> Hashable:
        return "shifted", self.kernel._signature()

    def _parameters(self) -> dict[str, Array]:
        return super()._parameters() | {"shift": self.shift}


@final
class Integrated(Wrapper):
    """The d-fold cumulative sum of a process at `times`. Its input numbers those times."""

    kernel: Any
    times: tuple[float, ...] = eqx.field(static=True)
    d: int = eqx.field(static=True)

    def _increments(self) -> np.ndarray:
        return np.array(self.times[self.d :])[:, None]

    def _covariance(self, x1: Numeric, x2: Numeric) -> Array:
        steps = self.kernel._covariance(self._increments(), self._increments())
        return accumulate(accumulate(steps, self.d).T, self.d)[_codes(x1)][:, _codes(x2)]

    def _bases(self, x: Numeric, names: Sequence[str]) -> tuple[Cumulative]:
        (wave,) = self.kernel._bases(self._increments(), names)
        return (Cumulative(len(self.times), self.d, wave, self.times),)

    def _scales(self, bases: Sequence[Cumulative]) -> Array:
        return self.kernel._scales([bases[0].wave])

    def _locate(self, bases: Sequence[Any], x: Numeric, names: Sequence[str]) -> Located:
        return Located((_codes(x),))

    def _roles(self, width: int) -> tuple[Role, ...]:
        return ("step",)

    def _signature(self) -> Hashable:
        return "integrated", self.d
