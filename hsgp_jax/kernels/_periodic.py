"""The periodic kernel, whose basis is a Fourier series with no boundary.

With a period P and a = ρ⁻²,

    k(Δ) = α² exp(-2a sin²(πΔ/P)) = α² e^-a [I_0(a) + 2 Σ_j I_j(a) cos(2πjΔ/P)],

where I_j is the modified Bessel function. So harmonic j ≥ 1 is a cosine and a sine, each of
variance 2α² e^-a I_j(a), and the constant has the variance α² e^-a I_0(a). See Riutort-Mayol,
Bürkner, Andersen, Solin and Vehtari (2023).
"""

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
from ..bases._sizing import AxisSpectrum
from ..bases._waves import Harmonic
from ._base import Located, Scaled, Wrapper, log_magnitude
from ._bessel import log_i0e, log_ive
from ._inputs import one_column


@final
class Periodic(Scaled):
    """The periodic kernel on one input: k = α² exp(-2 sin²(πΔ / period) / ρ²), where Δ = x - x′.

    Args:
        alpha: the standard deviation α, or None for a fixed 1.
        rho: the length scale ρ, which has no units. A smaller one allows more detail in a period.
        period: in the units of the input. It is fixed, unless a fit is given a prior for it.
        constant: whether the function keeps its mean over a period. False removes it, from the
            exact covariance too, so that the term does not compete with an intercept. The variance
            is then below α².

    Example:
        weekly = hs.Periodic(alpha=0.5, rho=1.0, period=7.0)
        covariance = weekly([0.0], [0.0, 3.5, 7.0])  # The first and the last are equal.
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
        """The length scale ρ, relative to the period over 2π."""
        return jnp.exp(self.log_rho)

    def _concentration(self) -> Array:
        """Return a = ρ⁻²."""
        return jnp.exp(-2 * self.log_rho)

    def _covariance(self, x1: Numeric, x2: Numeric) -> Array:
        # Whole periods are removed first, so that a timestamp keeps its digits.
        (basis,) = self._bases(x1, ())
        phase1 = to_float(basis.phase(one_column(x1, self)))
        phase2 = to_float(basis.phase(one_column(x2, self)))

        concentration = self._concentration()
        sine = jnp.sin(math.pi * (phase1[:, None] - phase2[None, :]))
        correlation = jnp.exp(-2 * concentration * sine**2)
        if not self.constant:
            correlation = correlation - jnp.exp(log_i0e(concentration))
        return self.alpha**2 * correlation

    def _bases(self, x: Numeric, names: Sequence[str]) -> tuple[Harmonic]:
        one_column(x, self)
        return (Harmonic(self.period, 1, self.constant),)

    def _scales(self, bases: Sequence[Harmonic]) -> Array:
        log_variances = log_ive(bases[0].m, self._concentration())
        scales = jnp.exp(self._log_alpha() + log_variances / 2)

        of_constant = scales[:1] if self.constant else scales[:0]
        of_harmonics = math.sqrt(2) * scales[1:]
        return jnp.concatenate([of_constant, of_harmonics, of_harmonics])

    def _locate(self, bases: Sequence[Harmonic], x: Numeric, names: Sequence[str]) -> Located:
        phase = bases[0].phase(one_column(x, self))
        return Located((phase,))

    def _signature(self) -> Hashable:
        return "periodic", self.period, self.constant

    def _spectrum(self, axis: int) -> AxisSpectrum:
        if is_traced(self.log_rho):
            raise TypeError("A basis cannot be sized from a traced rho. Give m.")
        return AxisSpectrum(math.exp(float(self.log_rho)))


@final
class FreePeriod(Wrapper):
    """A periodic kernel whose period is a parameter, which a fit can learn.

    Attributes:
        kernel: has the period 1, and is applied to the input over the true period.
        log_period: the log of that period.
    """

    kernel: Periodic
    log_period: Numeric

    @classmethod
    def of(cls, kernel: Periodic) -> "FreePeriod":
        """Free the period of `kernel`."""
        return cls(_with_period(kernel, 1.0), np.log(kernel.period))

    def settled(self) -> Periodic:
        """Return the same kernel with its period fixed at the current value."""
        return _with_period(self.kernel, math.exp(self.log_period))

    def _cycles(self, x: Numeric) -> Array:
        return x * jnp.exp(-self.log_period)

    def _covariance(self, x1: Numeric, x2: Numeric) -> Array:
        # From a near origin, so that a timestamp's many cycles cost no digits.
        origin = x1[:1]
        return self.kernel._covariance(self._cycles(x1 - origin), self._cycles(x2 - origin))

    def _bases(self, x: Numeric, names: Sequence[str]) -> tuple[Harmonic]:
        return self.kernel._bases(x, names)

    def _locate(self, bases: Sequence[Harmonic], x: Numeric, names: Sequence[str]) -> Located:
        return self.kernel._locate(bases, self._cycles(x), names)

    def _moves(self) -> bool:
        return True

    def _signature(self) -> Hashable:
        return "free period", self.kernel.constant


def _with_period(kernel: Periodic, period: float) -> Periodic:
    return assemble(
        Periodic,
        log_alpha=kernel.log_alpha,
        log_rho=kernel.log_rho,
        period=period,
        constant=kernel.constant,
    )
