"""Factors that only formulas need.

They are the random effects, walks, varying coefficients and shifts that a formula's terms are built
from. The formula's encoder has checked their inputs, so they do not check again.
"""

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
    """Return the last column of `x` as integer codes, of shape (n,)."""
    return x[:, -1].astype(np.int32)


@final
class OpenLevels(Leveled):
    """Like `Categorical`, but a code beyond the fitted levels is a new draw from the prior."""

    if TYPE_CHECKING:

        def __init__(self, levels: int, alpha: Values | None = 1.0) -> None: ...

    def _covariance(self, x1: Numeric, x2: Numeric) -> Array:
        same_level = _codes(x1)[:, None] == _codes(x2)[None, :]
        return self.alpha**2 * same_level

    def _locate(self, bases: Sequence[Discrete], x: Numeric, names: Sequence[str]) -> Located:
        # A new level has no weight, so it reads the last level's with a gain of zero.
        codes = namespace(x).minimum(_codes(x), self.levels - 1)
        gain = to_float(~self._novel(x))
        return Located((codes,), gain)

    def _novel(self, x: Numeric) -> Numeric:
        return x[:, 0] >= self.levels


@final
class Walk(Leveled):
    """A random walk over numbered steps, which starts at 0: k(s, t) = α² min(s, t)."""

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
    """The kernel g(x) g(x′), which multiplies a term by g and needs no basis."""

    @abstractmethod
    def _gain(self, x: Numeric) -> Numeric:
        """Return g on each row, of shape (n,)."""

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
    """Gives each level its own share of a term's variance.

    Attributes:
        het: the shares, of shape (levels,). The term is multiplied by their roots.
    """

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
    """Return one `column` of the Cholesky factor L of the covariance of k random slopes.

    The correlations are given as partial ones, p_ij for j < i, each conditional on the entries
    before both. These are free between -1 and 1 (Lewandowski, Kurowicka and Joe 2009), and

        L_ij = sd_i p_ij ∏_(l<j) √(1 - p_il²),    with p_ii = 1.

    Args:
        sd: the standard deviations, of shape (k, ...).
        corr: the p_ij row by row, of shape (k (k - 1) / 2, ...). None means that all are 0.
        column: j.
    """
    xp = namespace(sd, corr)

    entries = []
    for row in range(len(sd)):
        if corr is None or row < column:
            entries.append(sd[row] if row == column else 0 * sd[row])
            continue

        row_start = row * (row - 1) // 2
        earlier = corr[row_start : row_start + column]
        entry = sd[row] * xp.prod(xp.sqrt(1 - earlier**2), axis=0)
        if row > column:
            entry = entry * corr[row_start + column]
        entries.append(entry)

    return xp.stack(entries)


@final
class SlopeLoading(_Multiplier):
    """The kernel z(x)ᵀ ℓ ℓᵀ z(x′), where ℓ is one column of the `loading` of k random slopes.

    The sum over all k columns is the covariance of the line z(x)ᵀb.

    Attributes:
        sd: the slopes' standard deviations, of shape (k,).
        corr: their partial correlations, or None if they are independent.
        column: which column ℓ is.
        products: for each entry of z, what it is a product of. The pair (i, None) is input i, and
            (i, code) is the indicator that input i equals that code.
        origins: what is subtracted from each of those products.
    """

    sd: Numeric
    corr: Numeric | None
    column: int = eqx.field(static=True)
    products: tuple[tuple[tuple[int, int | None], ...], ...] = eqx.field(static=True)
    origins: tuple[float, ...] = eqx.field(static=True)

    def covariates(self, x: Numeric) -> Numeric:
        """Return z, of shape (n, k)."""
        xp = namespace(x)

        def value_of(position: int, code: int | None) -> Numeric:
            return x[:, position] if code is None else x[:, position] == code

        columns = []
        for parts, origin in zip(self.products, self.origins, strict=True):
            values = [value_of(position, code) for position, code in parts]
            product = math.prod(values, start=xp.ones_like(x[:, 0]))
            columns.append(product - origin)
        return xp.stack(columns, axis=1)

    def _gain(self, x: Numeric) -> Array:
        covariates = to_float(self.covariates(x))
        return dot(covariates, loading(self.sd, self.corr, self.column))

    def _moves(self) -> bool:
        return True

    def _parameters(self) -> dict[str, Array]:
        if self.corr is None:
            return {"sd": self.sd}
        return {"sd": self.sd, "corr": self.corr}

    def _signature(self) -> Hashable:
        return "slopes", self.column, self.products


@final
class Shifted(Wrapper):
    """A kernel on x - shift[level], where x is the first column and the level is the second.

    Attributes:
        kernel: any factor on one continuous input.
        shift: one for each level.
        bounds: the least and the greatest shift, for which the basis leaves room.
    """

    kernel: Any
    shift: Numeric
    bounds: tuple[float, float] = eqx.field(static=True)

    def _moved(self, x: Numeric) -> Array:
        """Return the shifted input, of shape (n, 1)."""
        return x[:, :1] - jnp.asarray(self.shift)[_codes(x), None]

    def _covariance(self, x1: Numeric, x2: Numeric) -> Array:
        return self.kernel._covariance(self._moved(x1), self._moved(x2))

    def _bases(self, x: Numeric, names: Sequence[str]) -> Any:
        min_shift, max_shift = self.bounds
        low = x[:, 0].min() - max_shift
        high = x[:, 0].max() - min_shift
        return self.kernel._bases(np.array([[low], [high]]), names[:1])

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
    """The d-fold cumulative sum of a process. Its input is a position among `times`.

    Attributes:
        kernel: that of the increments, which lie at all but the first d times.
        times: in increasing order.
        d: the number of sums. The first d values are 0.
    """

    kernel: Any
    times: tuple[float, ...] = eqx.field(static=True)
    d: int = eqx.field(static=True)

    def _increment_times(self) -> np.ndarray:
        return np.array(self.times[self.d :])[:, None]

    def _covariance(self, x1: Numeric, x2: Numeric) -> Array:
        times = self._increment_times()
        of_increments = self.kernel._covariance(times, times)

        summed_one_way = accumulate(of_increments, self.d)
        of_sums = accumulate(summed_one_way.T, self.d)
        return of_sums[_codes(x1)][:, _codes(x2)]

    def _bases(self, x: Numeric, names: Sequence[str]) -> tuple[Cumulative]:
        (wave,) = self.kernel._bases(self._increment_times(), names)
        return (Cumulative(len(self.times), self.d, wave, self.times),)

    def _scales(self, bases: Sequence[Cumulative]) -> Array:
        return self.kernel._scales([bases[0].wave])

    def _locate(self, bases: Sequence[Any], x: Numeric, names: Sequence[str]) -> Located:
        return Located((_codes(x),))

    def _roles(self, width: int) -> tuple[Role, ...]:
        return ("step",)

    def _signature(self) -> Hashable:
        return "integrated", self.d
