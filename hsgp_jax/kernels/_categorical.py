"""Kernels on levels, coded 0 to `levels` - 1. Their bases are exact."""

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
    levels: int = eqx.field(static=True)
    _sums_to_zero: ClassVar[bool] = False

    def __init__(self, levels: int, alpha: Values | None = 1.0) -> None:
        self.levels = whole_number(levels, "levels", 1 + self._sums_to_zero)
        self.log_alpha = log_magnitude(alpha)

    def _covariance(self, x1: Numeric, x2: Numeric) -> Array:
        ((a,), gain1), ((b,), gain2) = (self._locate((), x, ["x"]) for x in (x1, x2))
        other = 1 / (1 - self.levels) if self._sums_to_zero else 0.0
        covariance = self.alpha**2 * jnp.where(a[:, None] == b[None, :], 1.0, other)
        if gain1 is not None:
            covariance = covariance * gain1[:, None]
        return covariance if gain2 is None else covariance * gain2[None, :]

    def _bases(self, x: Numeric, names: Sequence[str]) -> tuple[Discrete]:
        self._locate((), x, names)
        return (Contrasts(self.levels) if self._sums_to_zero else Indicators(self.levels),)

    def _scales(self, bases: Sequence[Discrete]) -> Array:
        return jnp.broadcast_to(self.alpha, (bases[0].size,))

    def _locate(self, bases: Sequence[Discrete], x: Numeric, names: Sequence[str]) -> Located:
        codes, gain = level_codes(one_column(x, self), self.levels, names[0])
        return Located((codes,), gain)

    def _roles(self, width: int) -> tuple[Role, ...]:
        return ("level",)

    def _signature(self) -> Hashable:
        return "zero_sum" if self._sums_to_zero else "categorical", self.levels


@final
class Categorical(Leveled):
    """α² for equal levels and 0 otherwise: an independent effect for each level.

    Inputs are the integers 0 to `levels` - 1.
    """

    if TYPE_CHECKING:

        def __init__(self, levels: int, alpha: Values | None = 1.0) -> None: ...


@final
class ZeroSum(Leveled):
    """α² for equal levels and α² / (1 - levels) otherwise: effects that sum to zero over levels.

    Inputs are the integers 0 to `levels` - 1.
    """

    if TYPE_CHECKING:

        def __init__(self, levels: int, alpha: Values | None = 1.0) -> None: ...

    _sums_to_zero: ClassVar[bool] = True
