"""Kernels on M levels, which are coded 0 to M - 1. Their bases are exact.

The categorical covariance is α² I, whose basis is M indicators. The zero-sum covariance is
α² M/(M - 1) · (I - 11ᵀ/M), whose basis is M - 1 orthonormal contrasts.
"""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, ClassVar, final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._arrays import Numeric, Values, whole_number
from ..bases._discrete import Contrasts, Discrete, Indicators
from ._base import Located, Role, Scaled, log_magnitude
from ._inputs import level_codes, one_column


class Leveled(Scaled):
    """A factor on one column of codes, with a fixed number of `levels`."""

    levels: int = eqx.field(static=True)
    _sums_to_zero: ClassVar[bool] = False

    def __init__(self, levels: int, alpha: Values | None = 1.0) -> None:
        minimum = 2 if self._sums_to_zero else 1
        self.levels = whole_number(levels, "levels", minimum)
        self.log_alpha = log_magnitude(alpha)

    def _covariance(self, x1: Numeric, x2: Numeric) -> Array:
        (codes1,), gain1 = self._locate((), x1, ["x"])
        (codes2,), gain2 = self._locate((), x2, ["x"])

        same_level = codes1[:, None] == codes2[None, :]
        between_levels = 1 / (1 - self.levels) if self._sums_to_zero else 0.0
        covariance = self.alpha**2 * jnp.where(same_level, 1.0, between_levels)

        # The gains are NaN for traced codes that are invalid.
        if gain1 is not None:
            covariance = covariance * gain1[:, None]
        if gain2 is not None:
            covariance = covariance * gain2[None, :]
        return covariance

    def _bases(self, x: Numeric, names: Sequence[str]) -> tuple[Discrete]:
        # This checks the codes.
        self._locate((), x, names)

        if self._sums_to_zero:
            return (Contrasts(self.levels),)
        return (Indicators(self.levels),)

    def _scales(self, bases: Sequence[Discrete]) -> Array:
        return jnp.broadcast_to(self.alpha, (bases[0].size,))

    def _locate(self, bases: Sequence[Discrete], x: Numeric, names: Sequence[str]) -> Located:
        codes, gain = level_codes(one_column(x, self), self.levels, names[0])
        return Located((codes,), gain)

    def _roles(self, width: int) -> tuple[Role, ...]:
        return ("level",)

    def _signature(self) -> Hashable:
        kind = "zero_sum" if self._sums_to_zero else "categorical"
        return kind, self.levels


@final
class Categorical(Leveled):
    """An independent effect for each level: k is α² for equal levels, and otherwise 0.

    Multiplied by a continuous kernel, it gives each level a function of its own.

    Args:
        levels: the number of levels. Inputs are the integers 0 to `levels` - 1.
        alpha: the standard deviation α, or None for a fixed 1.

    Example:
        kernel = hs.Categorical(levels=3, alpha=0.5)
        covariance = kernel([0, 1, 1, 2])  # (4, 4)
    """

    if TYPE_CHECKING:

        def __init__(self, levels: int, alpha: Values | None = 1.0) -> None: ...


@final
class ZeroSum(Leveled):
    """Effects that sum to zero: k is α² for equal levels, and otherwise α² / (1 - levels).

    Multiplied by a continuous kernel, it gives each level's deviation from a shared function.

    Args:
        levels: the number of levels, at least 2. Inputs are the integers 0 to `levels` - 1.
        alpha: the standard deviation α, or None for a fixed 1.

    Example:
        gp = hs.HSGP(hs.ZeroSum(levels=3), [0, 1, 2], key=jax.random.key(0))
        effects = gp([0, 1, 2])  # These sum to zero.
    """

    if TYPE_CHECKING:

        def __init__(self, levels: int, alpha: Values | None = 1.0) -> None: ...

    _sums_to_zero: ClassVar[bool] = True
