"""The periodic kernel, whose basis is a Fourier series with no boundary."""

import math
from collections.abc import Hashable, Sequence
from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import (
    Numeric,
    Values,
    assemble,
    is_traced,
    log_parameter,
    positive_constant,
    to_float,
)
from ..bases._sizing import Spectrum
from ..bases._waves import Harmonic
from ._base import Located, Scaled, Wrapper, log_magnitude
from ._bessel import log_i0e, log_ive
from ._inputs import one_column


@final
class Periodic(Scaled):
    """α² exp(-2 sin²(πΔ / period) / ρ²) on one input.

    `period` is in the units of the input, and is fixed unless a fit is given a prior for it. `rho`
    has no units. `constant=False` removes the mean over a period, from the exact covariance too, so
    that the term does not compete with an intercept; its variance is then below α².
    """

    log_rho: Array
    period: float = eqx.field(static=True)
    constant: bool = eqx.field(static=True)

    def __init__(
        self,
        alpha: Values | None = 1.0,
        rho: Values = 1.0,
        period: float = 1.0,
        constant: bool = True,
    ) -> None:
        self.log_alpha = log_magnitude(alpha)
        self.log_rho = log_parameter(rho, "rho")
        self.period = positive_constant(period, "period")
        self.constant = bool(constant)

    @property
    def rho(self) -> Array:
        """The length scale, relative to the period over 2π."""
        return jnp.exp(self.log_rho)

    def _covariance(self, x1: Numeric, x2: Numeric) -> Array:
        basis = self._bases(x1, ())[0]
        t1, t2 = (to_float(basis.phase(one_column(x, self))) for x in (x1, x2))
        a = jnp.exp(-2 * self.log_rho)
        correlation = jnp.exp(-2 * a * jnp.sin(math.pi * (t1[:, None] - t2[None, :])) ** 2)
        return self.alpha**2 * (correlation if self.constant else correlation - jnp.exp(log_i0e(a)))

    def _bases(self, x: Numeric, names: Sequence[str]) -> tuple[Harmonic]:
        one_column(x, self)
        return (Harmonic(self.period, 1, self.constant),)

    def _scales(self, bases: Sequence[Harmonic]) -> Array:
        scales = jnp.exp(self._log_alpha() + log_ive(bases[0].m, jnp.exp(-2 * self.log_rho)) / 2)
        pairs = math.sqrt(2) * scales[1:]
        return jnp.concatenate([scales[: int(self.constant)], pairs, pairs])

    def _locate(self, bases: Sequence[Harmonic], x: Numeric, names: Sequence[str]) -> Located:
        return Located((bases[0].phase(one_column(x, self)),))

    def _signature(self) -> Hashable:
        return "periodic", self.period, self.constant

    def _spectrum(self, axis: int) -> Spectrum:
        if is_traced(self.log_rho):
            raise TypeError("A basis cannot be sized from a traced rho. Give m.")
        return Spectrum(math.exp(float(self.log_rho)))


@final
class FreePeriod(Wrapper):
    """A periodic `kernel` whose own period is 1, on the input over a period that is a parameter."""

    kernel: Periodic
    log_period: Numeric

    @classmethod
    def of(cls, kernel: Periodic) -> "FreePeriod":
        return cls(_with_period(kernel, 1.0), np.log(kernel.period))

    def settled(self) -> Periodic:
        return _with_period(self.kernel, math.exp(self.log_period))

    def _cycles(self, x: Numeric) -> Array:
        return x * jnp.exp(-self.log_period)

    def _covariance(self, x1: Numeric, x2: Numeric) -> Array:
        # From a near origin, so that a timestamp's many cycles cost no digits.
        return self.kernel._covariance(self._cycles(x1 - x1[:1]), self._cycles(x2 - x1[:1]))

    def _bases(self, x: Numeric, names: Sequence[str]) -> tuple[Harmonic]:
        return self.kernel._bases(x, names)

    def _locate(self, bases: Sequence[Harmonic], x: Numeric, names: Sequence[str]) -> Located:
        return self.kernel._locate(bases, self._cycles(x), names)

    def _moves(self) -> bool:
        return True

    def _signature(self) -> Hashable:
        return "free period", self.kernel.constant


def _with_period(kernel: Periodic, period: float) -> Periodic:
    leaves = {"log_alpha": kernel.log_alpha, "log_rho": kernel.log_rho}
    return assemble(Periodic, **leaves, period=period, constant=kernel.constant)
