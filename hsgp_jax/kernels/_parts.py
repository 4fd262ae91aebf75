"""A kernel taken apart, for the code that fits it.

A kernel's own methods for this are private, so that users do not see them. The fits reach them
through `Part` and the functions here.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Array

from .._arrays import Numeric
from ..bases._dense import row_product
from ..bases._sizing import AxisSpectrum
from . import _inputs
from ._base import Basis, Factor, Kernel, Role, TermIndices, Wrapper
from ._categorical import Leveled
from ._closed_forms import ClosedForm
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
        """Its parameters by name, with α, ρ, the steepness and a free period as their logs."""
        return self.factor._parameters()

    @cached_property
    def moves(self) -> bool:
        """Whether its basis functions depend on its parameters."""
        return self.factor._moves()

    @cached_property
    def levels(self) -> int | None:
        """The number of levels of a categorical or zero-sum factor, and otherwise None."""
        # A random walk is `Leveled` too, but its codes are steps.
        if isinstance(self.factor, Leveled) and self.roles(1) == ("level",):
            return self.factor.levels
        return None

    @cached_property
    def sums_to_zero(self) -> bool:
        """Whether it is a zero-sum factor."""
        return isinstance(self.factor, Leveled) and self.factor._sums_to_zero

    @cached_property
    def period(self) -> float | None:
        """The period of a periodic factor if that is fixed, and otherwise None."""
        factor = self.factor
        while isinstance(factor, Wrapper) and not isinstance(factor, FreePeriod):
            factor = factor.kernel
        return factor.period if isinstance(factor, Periodic) else None

    @property
    def repeats(self) -> bool:
        """Whether it is periodic, with a fixed period or a free one."""
        return self.period is not None or isinstance(self.factor, FreePeriod)

    @cached_property
    def closed_form(self) -> ClosedForm | None:
        """A stationary factor's correlation if NumPy can evaluate it, and otherwise None."""
        if isinstance(self.factor, Stationary):
            return self.factor._closed_form()
        return None

    @property
    def markov_order(self) -> int:
        """The size of the state in which it is Markov along one input; 0 if there is none."""
        if isinstance(self.factor, Stationary):
            return self.factor._markov_order()
        return 0

    def roles(self, width: int) -> tuple[Role, ...]:
        """Return what each of its `width` input columns holds."""
        return self.factor._roles(width)

    def names(self, width: int) -> list[str]:
        """Return what messages call each of its `width` input columns."""
        return [column_name(self.path, axis, width) for axis in range(width)]

    def select(self, x: object) -> Numeric:
        """Return its checked inputs, of shape (n, D)."""
        return _inputs.select(x, self.path)

    def at(self, parameters: Mapping[str, Numeric]) -> "Part":
        """Return a copy with some of its `parameters` replaced."""
        return Part(self.factor._with(dict(parameters)), self.path)

    def covariance(self, x1: Numeric, x2: Numeric) -> Array:
        """Return the exact (n1, n2) covariance between inputs from `select`."""
        return self.factor._covariance(x1, x2)

    def spectrum(self, axis: int) -> AxisSpectrum:
        """Return what is needed to size its basis along one axis."""
        return self.factor._spectrum(axis)

    def scales(self, bases: Sequence[Basis]) -> Array:
        """Return the prior sd of each function of the bases' tensor product, of shape (size,)."""
        return self.factor._scales(bases)

    def features(self, bases: Sequence[Basis], x: Numeric) -> Numeric:
        """Return Φ at inputs from `select`, of shape (n, size).

        For concrete inputs of a factor that does not move, it is made on the host.
        """
        axes, gain = self.factor._locate(bases, x, self.names(x.shape[1]))

        blocks = [basis.features(axis) for basis, axis in zip(bases, axes, strict=True)]
        if gain is not None:
            blocks.insert(0, gain[:, None])
        return row_product(blocks)

    def novel(self, x: Numeric) -> Numeric | None:
        """Flag the rows whose level the basis lacks. None means that it accepts no such rows."""
        return self.factor._novel(x)

    def check_codes(self, x: np.ndarray) -> None:
        """Refuse inputs that are no codes of this factor's levels."""
        if self.levels is not None:
            self.factor._locate((), x, self.names(1))


def parts(kernel: Kernel | None) -> list[Part]:
    """Return the factors of a kernel, from left to right."""
    if kernel is None:
        return []
    return [Part(factor, path) for factor, path in kernel._factors()]


def products(kernel: Kernel | None) -> TermIndices:
    """Multiply a kernel out. For each term, return the positions of its factors among `parts`."""
    if kernel is None:
        return ()
    return kernel._terms()


def select(kernel: Kernel, x: object) -> tuple[Numeric, ...]:
    """Return each factor's checked inputs, of shape (n, D)."""
    return kernel._select(x)


def covariance(
    kernel: Kernel, x1: Sequence[Numeric], x2: Sequence[Numeric], terms: Sequence[int] | None = None
) -> Array:
    """Return the (n1, n2) covariance between inputs from `select`, over all terms or some."""
    return kernel._combine(x1, x2, terms)


def with_parameters(kernel: Kernel, parameters: Sequence[Mapping[str, Numeric]]) -> Kernel:
    """Return `kernel` with some parameters replaced, given a mapping for each factor."""
    remaining = iter(parameters)
    return kernel._map(lambda factor: factor._with(dict(next(remaining))))


def with_factors(kernel: Kernel, factors: Sequence[Factor]) -> Kernel:
    """Return the same expression as `kernel`, with these `factors` from left to right."""
    remaining = iter(factors)
    return kernel._map(lambda _: next(remaining))


def _current_period(part: Part) -> float | None:
    if isinstance(part.factor, FreePeriod):
        return part.factor.settled().period
    return part.period


def common_period(factors: Sequence[Part]) -> float:
    """Return the period of all these factors, or infinity unless they have one and the same."""
    periods = {_current_period(part) for part in factors}
    if len(periods) != 1:
        return math.inf

    (period,) = periods
    return period or math.inf
