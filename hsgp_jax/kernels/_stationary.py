"""Stationary kernels. r is distance and u is angular frequency, both in units of ρ."""

import abc
import math
from collections.abc import Hashable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import (
    Numeric,
    Values,
    as_numbers,
    float_dtype,
    is_traced,
    log_parameter,
    positive_constant,
    to_float,
)
from ..bases._sizing import DEFAULT_C, PROFILE_GRID, Profile, Spectrum
from ..bases._waves import Sine, Stretched
from ._base import Located, Scaled, log_magnitude
from ._bessel import log_scaled_k
from ._closed import MOST_TABULATED, ClosedForm, gaussian, half_integer, matern, rational
from ._inputs import differences

_PROFILES: dict[Hashable, Profile] = {}


class Stationary(Scaled):
    """The base of kernels α² · correlation(r), where r is the distance in units of ρ.

    `alpha` is a standard deviation, or None for a fixed 1. `rho` is in the units of the input: one
    number, or one for each dimension. Both are held as logs, so that any optimizer keeps them
    positive. A subclass defines `correlation` and `log_density`.
    """

    log_rho: Array

    def __init__(self, alpha: Values | None = 1.0, rho: Values = 1.0) -> None:
        self.log_alpha = log_magnitude(alpha)
        self.log_rho = log_parameter(rho, "rho", vector=True)

    @property
    def rho(self) -> Array:
        """The length scale."""
        return jnp.exp(self.log_rho)

    @abc.abstractmethod
    def correlation(self, r: Array) -> Array:
        """k / α² at distance `r` ≥ 0, for ρ = 1."""

    @abc.abstractmethod
    def log_density(self, u_squared: Array, dims: int) -> Array:
        """log S in `dims` dimensions for α = ρ = 1, at squared angular frequency `u_squared`."""

    def log_spectral_density(self, omega: Values) -> Array:
        omega = to_float(as_numbers(omega, "omega"))
        if omega.ndim < 2 and self.log_rho.size == 1:
            return self._log_spectral_density([omega], self._log_rhos(1))
        axes = list(jnp.moveaxis(jnp.atleast_1d(omega), -1, 0))
        return self._log_spectral_density(axes, self._log_rhos(len(axes)))

    def _log_spectral_density(self, omega: Sequence[Numeric], log_rho: Sequence[Array]) -> Array:
        u_squared: Any = sum((jnp.exp(r) * w) ** 2 for r, w in zip(log_rho, omega, strict=True))
        return 2 * self._log_alpha() + sum(log_rho) + self.log_density(u_squared, len(omega))

    def _log_rhos(self, dims: int) -> list[Array]:
        if self.log_rho.ndim == 0:
            return [self.log_rho] * dims
        if len(self.log_rho) != dims:
            raise ValueError(
                f"rho has {len(self.log_rho)} entries but the input has {dims} dimensions. Give "
                "one length scale, or one for each column."
            )
        return list(self.log_rho)

    def _closed_form(self) -> ClosedForm | None:
        return None

    def _markov_order(self) -> int:
        """How many derivatives, counting f, make it Markov along one input; 0 if none do."""
        return 0

    def _curvature(self) -> float:
        """c in correlation(r) = 1 - c r² + ..., where that holds."""
        return 0.0

    def _covariance(self, x1: Numeric, x2: Numeric) -> Array:
        pairs = zip(differences(x1, x2), self._log_rhos(x1.shape[1]), strict=True)
        r_squared: Any = sum((d * jnp.exp(-log_rho)) ** 2 for d, log_rho in pairs)
        # The root has no derivative at 0, so coincident points take the Taylor series.
        apart = r_squared != 0
        correlation = self.correlation(jnp.sqrt(jnp.where(apart, r_squared, 1)))
        return self.alpha**2 * jnp.where(apart, correlation, 1 - self._curvature() * r_squared)

    def _bases(self, x: Numeric, names: Sequence[str]) -> tuple[Sine, ...]:
        if self.log_rho.ndim and not self._leading_axes(x.shape[1]):
            self._log_rhos(x.shape[1])
        bases = []
        for axis, name in enumerate(names):
            low = float(x[:, axis].min())
            high = float(x[:, axis].max())
            if low == high:
                raise ValueError(
                    f"{name} is constant ({low:g}), so it spans no domain. Drop it, or give the "
                    "range [low, high] that it will cover."
                )
            bases.append(Sine((low + high) / 2, (high - low) / 2, DEFAULT_C, 1))
        return tuple(bases)

    def _scales(self, bases: Sequence[Sine]) -> Array:
        omega = [basis.frequencies() for basis in bases]
        if len(omega) > 1:
            omega = jnp.meshgrid(*omega, indexing="ij", sparse=True)
        log_rho = self._log_rhos(len(bases))
        for axis, basis in enumerate(bases):
            if isinstance(basis, Stretched):
                # Its spectrum would slip below the lowest frequency, and take the variance along.
                log_rho[axis] = jnp.minimum(log_rho[axis], math.log(basis.longest))
        # In logs: the root of an underflowed density has a NaN gradient.
        return jnp.exp(self._log_spectral_density(omega, log_rho) / 2).reshape(-1)

    def _locate(self, bases: Sequence[Sine], x: Numeric, names: Sequence[str]) -> Located:
        return Located(tuple(b.phase(x[:, i], names[i]) for i, b in enumerate(bases)))

    def _signature(self) -> Hashable:
        return "stationary"

    def _spectrum(self, axis: int) -> Spectrum:
        if is_traced(self.log_rho):
            raise TypeError("A basis cannot be sized from a traced rho. Give m (and c).")
        log_rho = np.asarray(self.log_rho, np.float64)
        rho = math.exp(log_rho[axis] if log_rho.ndim else log_rho)
        shape = eqx.tree_at(
            lambda k: (k.log_alpha, k.log_rho), self, (None, None), is_leaf=lambda a: a is None
        )
        leaves, structure = jax.tree.flatten(shape)
        key = (structure, float_dtype())
        # A user's subclass may have parameters of its own, which change the profile.
        if leaves or key not in _PROFILES:
            with jax.ensure_compile_time_eval():
                tables = _tabulate(shape, to_float(PROFILE_GRID))
            _PROFILES[key] = Profile.from_tables(*map(np.asarray, tables))
        return Spectrum(rho, _PROFILES[key])


@eqx.filter_jit
def _tabulate(kernel: Stationary, grid: Array) -> tuple[Array, Array]:
    return kernel.correlation(grid), kernel.log_density(grid**2, 1)


@final
class SquaredExponential(Stationary):
    """α² exp(-r²/2)."""

    if TYPE_CHECKING:

        def __init__(self, alpha: Values | None = 1.0, rho: Values = 1.0) -> None: ...

    def correlation(self, r: Array) -> Array:
        return gaussian(r, jnp)[0]

    def _closed_form(self) -> ClosedForm:
        return gaussian

    def log_density(self, u_squared: Array, dims: int) -> Array:
        return (dims * math.log(2 * math.pi) - u_squared) / 2

    def _curvature(self) -> float:
        return 0.5


class _MaternFamily(Stationary):
    if TYPE_CHECKING:

        def __init__(self, alpha: Values | None = 1.0, rho: Values = 1.0) -> None: ...

    nu: eqx.AbstractVar[float]

    def correlation(self, r: Array) -> Array:
        if self.nu in (0.5, 1.5, 2.5):
            return half_integer(self.nu, r, jnp)[0]
        return jnp.exp(_log_bessel_ratio(self.nu, 2 * self.nu * r**2))

    def _closed_form(self) -> ClosedForm | None:
        if self.nu in (0.5, 1.5, 2.5):
            return partial(half_integer, self.nu)
        return partial(matern, self.nu) if self.nu <= MOST_TABULATED else None

    def _markov_order(self) -> int:
        return round(self.nu + 0.5) if self.nu in (0.5, 1.5, 2.5) else 0

    def log_density(self, u_squared: Array, dims: int) -> Array:
        nu = self.nu
        half = dims / 2
        constant = half * math.log(2 * math.pi / nu) + math.lgamma(nu + half) - math.lgamma(nu)
        return constant - (nu + half) * jnp.log1p(u_squared / (2 * nu))

    def _curvature(self) -> float:
        return self.nu / (2 * self.nu - 2) if self.nu > 1 else 0.0


def _log_bessel(nu: float, z_squared: Array) -> Array:
    """log(z^ν K_ν(z)), with its limit at 0."""
    positive = z_squared != 0
    z = jnp.sqrt(jnp.where(positive, z_squared, 1))
    return jnp.where(positive, log_scaled_k(nu, z) - z, _log_bessel_at_zero(nu))


def _log_bessel_at_zero(nu: float) -> float:
    return (nu - 1) * math.log(2) + math.lgamma(nu) if nu > 0 else math.inf


def _log_bessel_ratio(nu: float, z_squared: Array) -> Array:
    return _log_bessel(nu, z_squared) - _log_bessel_at_zero(nu)


@final
class Matern12(_MaternFamily):
    """α² exp(-r), the Ornstein-Uhlenbeck kernel. It is rough, and needs a large basis."""

    if TYPE_CHECKING:

        def __init__(self, alpha: Values | None = 1.0, rho: Values = 1.0) -> None: ...

    nu: float = eqx.field(static=True, default=0.5, repr=False)


@final
class Matern32(_MaternFamily):
    """α² (1 + √3 r) exp(-√3 r)."""

    if TYPE_CHECKING:

        def __init__(self, alpha: Values | None = 1.0, rho: Values = 1.0) -> None: ...

    nu: float = eqx.field(static=True, default=1.5, repr=False)


@final
class Matern52(_MaternFamily):
    """α² (1 + √5 r + 5r²/3) exp(-√5 r)."""

    if TYPE_CHECKING:

        def __init__(self, alpha: Values | None = 1.0, rho: Values = 1.0) -> None: ...

    nu: float = eqx.field(static=True, default=2.5, repr=False)


@final
class Matern(_MaternFamily):
    """α² 2^(1-ν) / Γ(ν) · z^ν K_ν(z) with z = √(2ν) r, for any fixed smoothness `nu` > 0."""

    nu: float = eqx.field(static=True)

    def __init__(self, alpha: Values | None = 1.0, rho: Values = 1.0, nu: float = 1.5) -> None:
        super().__init__(alpha, rho)
        self.nu = positive_constant(nu, "nu")


@final
class RationalQuadratic(Stationary):
    """α² (1 + r²/2a)^-a for a fixed `shape` a. Its slow decay needs a wide boundary."""

    shape: float = eqx.field(static=True)

    def __init__(self, alpha: Values | None = 1.0, rho: Values = 1.0, shape: float = 1.0) -> None:
        super().__init__(alpha, rho)
        self.shape = positive_constant(shape, "shape")

    def correlation(self, r: Array) -> Array:
        return rational(self.shape, r, jnp)[0]

    def _closed_form(self) -> ClosedForm:
        return partial(rational, self.shape)

    def log_density(self, u_squared: Array, dims: int) -> Array:
        a = self.shape
        half = dims / 2
        constant = (1 - a + half) * math.log(2) + half * math.log(2 * math.pi * a) - math.lgamma(a)
        return constant + _log_bessel(a - half, 2 * a * u_squared)

    def _curvature(self) -> float:
        return 0.5
