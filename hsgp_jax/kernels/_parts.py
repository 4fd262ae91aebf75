"""A kernel taken apart, for the code that fits it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Array

from .._arrays import Numeric
from ..bases._dense import row_product
from ..bases._sizing import Spectrum
from . import _inputs
from ._base import Basis, Factor, Kernel, Role, Wrapper
from ._categorical import Leveled
from ._closed import ClosedForm
from ._inputs import Path, column_name
from ._periodic import FreePeriod, Periodic
from ._stationary import Stationary


@dataclass(frozen=True)
class Part:
    """One factor of a kernel, and the columns that it reads."""

    factor: Factor
    path: Path = ()

    @cached_property
    def parameters(self) -> dict[str, Array]:
        """Kind → value, with α, ρ and the steepness as their logs."""
        return self.factor._parameters()

    @cached_property
    def moves(self) -> bool:
        """Whether its basis functions depend on its parameters."""
        return self.factor._moves()

    @cached_property
    def levels(self) -> int | None:
        """The number of levels of a categorical or zero-sum factor."""
        if isinstance(self.factor, Leveled) and self.roles(1) == ("level",):
            return self.factor.levels
        return None

    @cached_property
    def sums_to_zero(self) -> bool:
        return isinstance(self.factor, Leveled) and self.factor._sums_to_zero

    @cached_property
    def period(self) -> float | None:
        """A period that is fixed."""
        factor = self.factor
        while isinstance(factor, Wrapper) and not isinstance(factor, FreePeriod):
            factor = factor.kernel
        return factor.period if isinstance(factor, Periodic) else None

    @property
    def repeats(self) -> bool:
        return bool(self.period) or isinstance(self.factor, FreePeriod)

    @cached_property
    def closed_form(self) -> ClosedForm | None:
        """A stationary factor's correlation, if NumPy can evaluate it."""
        return self.factor._closed_form() if isinstance(self.factor, Stationary) else None

    @property
    def markov_order(self) -> int:
        """The size of the state in which it is Markov along one input; 0 if there is none."""
        return self.factor._markov_order() if isinstance(self.factor, Stationary) else 0

    def roles(self, width: int) -> tuple[Role, ...]:
        return self.factor._roles(width)

    def names(self, width: int) -> list[str]:
        return [column_name(self.path, axis, width) for axis in range(width)]

    def select(self, x: object) -> Numeric:
        """Its (n, D) inputs, checked."""
        return _inputs.select(x, self.path)

    def at(self, parameters: Mapping[str, Numeric]) -> "Part":
        return Part(self.factor._with(dict(parameters)), self.path)

    def covariance(self, x1: Numeric, x2: Numeric) -> Array:
        return self.factor._covariance(x1, x2)

    def spectrum(self, axis: int) -> Spectrum:
        return self.factor._spectrum(axis)

    def scales(self, bases: Sequence[Basis]) -> Array:
        return self.factor._scales(bases)

    def features(self, bases: Sequence[Basis], x: Numeric) -> Numeric:
        """Φ at `x`. For concrete inputs of a factor that does not move, it is made on the host."""
        axes, gain = self.factor._locate(bases, x, self.names(x.shape[1]))
        blocks = [basis.features(at) for basis, at in zip(bases, axes, strict=True)]
        return row_product(blocks if gain is None else [gain[:, None], *blocks])

    def novel(self, x: Numeric) -> Numeric | None:
        """Which rows have a level that the basis lacks, for a factor that accepts such rows."""
        return self.factor._novel(x)

    def check_codes(self, x: np.ndarray) -> None:
        """Refuse inputs that are no codes of this factor's levels."""
        if self.levels is not None:
            self.factor._locate((), x, self.names(1))


def parts(kernel: Kernel | None) -> list[Part]:
    """The factors, from left to right."""
    return [] if kernel is None else [Part(*pair) for pair in kernel._factors()]


def products(kernel: Kernel | None) -> tuple[tuple[int, ...], ...]:
    """The kernel multiplied out: for each term, the positions of its factors among `parts`."""
    return () if kernel is None else kernel._terms()


def select(kernel: Kernel, x: object) -> tuple[Numeric, ...]:
    """Each factor's (n, D) inputs, checked."""
    return kernel._select(x)


def covariance(
    kernel: Kernel, x1: Sequence[Numeric], x2: Sequence[Numeric], terms: Sequence[int] | None = None
) -> Array:
    """Between inputs that are selected already, over all terms or some."""
    return kernel._combine(x1, x2, terms)


def with_parameters(kernel: Kernel, parameters: Sequence[Mapping[str, Numeric]]) -> Kernel:
    """`kernel` with some parameters of each factor replaced."""
    remaining = iter(parameters)
    return kernel._map(lambda factor: factor._with(dict(next(remaining))))


def with_factors(kernel: Kernel, factors: Sequence[Factor]) -> Kernel:
    remaining = iter(factors)
    return kernel._map(lambda _: next(remaining))


def common_period(factors: Sequence[Part]) -> float:
    """The period of all these factors, or infinity unless they have one and the same."""
    periods = {
        part.factor.settled().period if isinstance(part.factor, FreePeriod) else part.period
        for part in factors
    }
    return (periods.pop() if len(periods) == 1 else None) or math.inf
