"""Stationary kernels, with their correlations and spectral densities.

In D dimensions, with a length scale ρ_i for each,

    k(x, x′) = α² c(r),         r² = Σ (x_i - x′_i)² / ρ_i²,
    S(ω) = α² ∏ρ_i · s(u),      u² = Σ ρ_i² ω_i²,

where c is the correlation, ω is angular frequency, and s is the Fourier transform of c. The
Hilbert-space approximation gives the sine of frequency ω_j a weight of sd √S(ω_j) (Solin and Särkkä
2020).
"""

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
from ..bases._sizing import DEFAULT_C, PROFILE_GRID, AxisSpectrum, Profile
from ..bases._waves import Sine, Stretched
from ._base import Located, Scaled, log_magnitude
from ._bessel import log_scaled_k
from ._closed_forms import MAX_TABULATED_NU, ClosedForm, gaussian, half_integer, matern, rational
from ._inputs import differences

# For these ν a Matérn correlation is a polynomial times an exponential.
_HALF_INTEGERS = (0.5, 1.5, 2.5)
# The profile of each kind of kernel, in each precision, once it has been tabulated.
_PROFILES: dict[Hashable, Profile] = {}


class Stationary(Scaled):
    """The base of kernels α² · correlation(r), where r is the distance in units of ρ.

    A subclass defines `correlation` and `log_density`, and every fit then takes it. α and ρ are
    held as their logs, so that any optimizer keeps them positive.

    Args:
        alpha: the standard deviation α, or None for a fixed 1.
        rho: the length scale ρ, in the units of the input: one number, or one for each dimension.

    Example:
        class Bell(hs.Stationary):
            def correlation(self, r):
                return jnp.exp(-(r**2) / 2)

            def log_density(self, u_squared, dims):
                return (dims * jnp.log(2 * jnp.pi) - u_squared) / 2

        gp = hs.HSGP(Bell(alpha=1.0, rho=2.0), [0, 10])
    """

    log_rho: Array

    def __init__(self, alpha: Values | None = 1.0, rho: Values = 1.0) -> None:
        self.log_alpha = log_magnitude(alpha)
        self.log_rho = log_parameter(rho, "rho", vector=True)

    @property
    def rho(self) -> Array:
        """The length scale ρ."""
        return jnp.exp(self.log_rho)

    @abc.abstractmethod
    def correlation(self, r: Array) -> Array:
        """Evaluate k / α².

        Args:
            r: distances in units of ρ, of any shape. None is negative.

        Returns:
            The correlation at each, in the same shape.
        """

    @abc.abstractmethod
    def log_density(self, u_squared: Array, dims: int) -> Array:
        """Evaluate the log of the spectral density for α = ρ = 1.

        Args:
            u_squared: squared lengths of angular frequencies, of any shape.
            dims: the number of input dimensions D.

        Returns:
            log S at each, in the same shape, scaled so that (2π)^-D ∫ S = 1.
        """

    def log_spectral_density(self, omega: Values) -> Array:
        omega = to_float(as_numbers(omega, "omega"))

        is_one_dimensional = omega.ndim < 2 and self.log_rho.size == 1
        if is_one_dimensional:
            return self._log_spectral_density([omega], self._log_rhos(1))

        by_axis = list(jnp.moveaxis(jnp.atleast_1d(omega), -1, 0))
        return self._log_spectral_density(by_axis, self._log_rhos(len(by_axis)))

    def _log_spectral_density(self, omegas: Sequence[Numeric], log_rhos: Sequence[Array]) -> Array:
        """Return log S, given the frequencies and log ρ of each axis. The frequencies broadcast."""
        u_squared: Any = 0
        for omega, log_rho in zip(omegas, log_rhos, strict=True):
            u_squared = u_squared + (jnp.exp(log_rho) * omega) ** 2

        log_scale = 2 * self._log_alpha() + sum(log_rhos)
        return log_scale + self.log_density(u_squared, len(omegas))

    def _log_rhos(self, dims: int) -> list[Array]:
        """Return log ρ for each of `dims` axes."""
        if self.log_rho.ndim == 0:
            return [self.log_rho] * dims

        if len(self.log_rho) != dims:
            raise ValueError(
                f"rho has {len(self.log_rho)} entries but the input has {dims} dimensions. Give "
                "one length scale, or one for each column."
            )
        return list(self.log_rho)

    def _closed_form(self) -> ClosedForm | None:
        """Return the correlation in a form that NumPy can evaluate, if there is one."""
        return None

    def _markov_order(self) -> int:
        """Return how many derivatives, counting f, make it Markov along one input; 0 if none do."""
        return 0

    def _curvature(self) -> float:
        """Return b in correlation(r) = 1 - b r² + ..., or 0 if it has no such series."""
        return 0.0

    def _covariance(self, x1: Numeric, x2: Numeric) -> Array:
        r_squared: Any = 0
        for gap, log_rho in zip(differences(x1, x2), self._log_rhos(x1.shape[1]), strict=True):
            r_squared = r_squared + (gap * jnp.exp(-log_rho)) ** 2

        # The root has no derivative at 0, so coincident points take the Taylor series.
        apart = r_squared != 0
        correlation = self.correlation(jnp.sqrt(jnp.where(apart, r_squared, 1)))
        correlation = jnp.where(apart, correlation, 1 - self._curvature() * r_squared)
        return self.alpha**2 * correlation

    def _bases(self, x: Numeric, names: Sequence[str]) -> tuple[Sine, ...]:
        dims = x.shape[1]
        if self.log_rho.ndim > 0 and not self._leading_axes(dims):
            # This checks that there is a ρ for each column.
            self._log_rhos(dims)

        bases = []
        for axis, name in enumerate(names):
            low = float(x[:, axis].min())
            high = float(x[:, axis].max())
            if low == high:
                raise ValueError(
                    f"{name} is constant ({low:g}), so it spans no domain. Drop it, or give the "
                    "range [low, high] that it will cover."
                )
            center = (low + high) / 2
            half_range = (high - low) / 2
            bases.append(Sine(center, half_range, DEFAULT_C, m=1))
        return tuple(bases)

    def _scales(self, bases: Sequence[Sine]) -> Array:
        omegas = [basis.frequencies() for basis in bases]
        if len(omegas) > 1:
            omegas = jnp.meshgrid(*omegas, indexing="ij", sparse=True)

        log_rhos = self._log_rhos(len(bases))
        for axis, basis in enumerate(bases):
            if isinstance(basis, Stretched):
                # A longer ρ's spectrum would slip below the lowest frequency, variance and all.
                log_rhos[axis] = jnp.minimum(log_rhos[axis], math.log(basis.longest))

        # In logs: the root of an underflowed density has a NaN gradient.
        log_density = self._log_spectral_density(omegas, log_rhos)
        return jnp.exp(log_density / 2).reshape(-1)

    def _locate(self, bases: Sequence[Sine], x: Numeric, names: Sequence[str]) -> Located:
        phases = [basis.phase(x[:, axis], names[axis]) for axis, basis in enumerate(bases)]
        return Located(tuple(phases))

    def _signature(self) -> Hashable:
        return "stationary"

    def _spectrum(self, axis: int) -> AxisSpectrum:
        if is_traced(self.log_rho):
            raise TypeError("A basis cannot be sized from a traced rho. Give m (and c).")

        log_rho = np.asarray(self.log_rho, np.float64)
        if log_rho.ndim > 0:
            log_rho = log_rho[axis]
        return AxisSpectrum(math.exp(log_rho), _profile_of(self))


@eqx.filter_jit
def _tabulate(kernel: Stationary, grid: Array) -> tuple[Array, Array]:
    return kernel.correlation(grid), kernel.log_density(grid**2, 1)


def _profile_of(kernel: Stationary) -> Profile:
    """Return the tables from which a basis is sized. They do not depend on α or ρ."""
    bare = eqx.tree_at(
        lambda kernel: (kernel.log_alpha, kernel.log_rho),
        kernel,
        (None, None),
        is_leaf=lambda leaf: leaf is None,
    )
    other_parameters, structure = jax.tree.flatten(bare)
    key = (structure, float_dtype())

    # A user's subclass may have parameters of its own, which change the profile.
    if other_parameters or key not in _PROFILES:
        with jax.ensure_compile_time_eval():
            correlation, log_density = _tabulate(bare, to_float(PROFILE_GRID))
        _PROFILES[key] = Profile.from_tables(np.asarray(correlation), np.asarray(log_density))
    return _PROFILES[key]


def _log_bessel_at_zero(nu: float) -> float:
    """Return the limit of log(z^ν K_ν(z)) as z → 0."""
    if nu <= 0:
        return math.inf
    return (nu - 1) * math.log(2) + math.lgamma(nu)


def _log_bessel(nu: float, z_squared: Array) -> Array:
    """Return log(z^ν K_ν(z)), with its limit at z = 0."""
    positive = z_squared != 0
    z = jnp.sqrt(jnp.where(positive, z_squared, 1))
    return jnp.where(positive, log_scaled_k(nu, z) - z, _log_bessel_at_zero(nu))


@final
class SquaredExponential(Stationary):
    """The squared exponential kernel, k = α² exp(-r²/2), where r is the distance in units of ρ.

    Its functions are infinitely smooth, so it needs the smallest basis.

    Args:
        alpha: the standard deviation α, or None for a fixed 1.
        rho: the length scale ρ, in the units of the input: one number, or one for each dimension.

    Example:
        kernel = hs.SquaredExponential(alpha=2.0, rho=[1.0, 5.0])
        covariance = kernel(np.array([[0.0, 0.0], [1.0, 2.0]]))  # (2, 2)
    """

    if TYPE_CHECKING:

        def __init__(self, alpha: Values | None = 1.0, rho: Values = 1.0) -> None: ...

    def correlation(self, r: Array) -> Array:
        value, _ = gaussian(r, jnp)
        return value

    def log_density(self, u_squared: Array, dims: int) -> Array:
        return (dims * math.log(2 * math.pi) - u_squared) / 2

    def _closed_form(self) -> ClosedForm:
        return gaussian

    def _curvature(self) -> float:
        return 0.5


class _MaternFamily(Stationary):
    """A Matérn kernel of smoothness ν.

    Its density is s(u) = (2π/ν)^(D/2) Γ(ν + D/2) / Γ(ν) · (1 + u²/2ν)^-(ν + D/2).
    """

    if TYPE_CHECKING:

        def __init__(self, alpha: Values | None = 1.0, rho: Values = 1.0) -> None: ...

    nu: eqx.AbstractVar[float]

    def correlation(self, r: Array) -> Array:
        if self.nu in _HALF_INTEGERS:
            value, _ = half_integer(self.nu, r, jnp)
            return value

        z_squared = 2 * self.nu * r**2
        return jnp.exp(_log_bessel(self.nu, z_squared) - _log_bessel_at_zero(self.nu))

    def log_density(self, u_squared: Array, dims: int) -> Array:
        nu = self.nu
        exponent = nu + dims / 2
        at_zero = dims / 2 * math.log(2 * math.pi / nu) + math.lgamma(exponent) - math.lgamma(nu)
        return at_zero - exponent * jnp.log1p(u_squared / (2 * nu))

    def _closed_form(self) -> ClosedForm | None:
        if self.nu in _HALF_INTEGERS:
            return partial(half_integer, self.nu)
        if self.nu <= MAX_TABULATED_NU:
            return partial(matern, self.nu)
        return None

    def _markov_order(self) -> int:
        return round(self.nu + 0.5) if self.nu in _HALF_INTEGERS else 0

    def _curvature(self) -> float:
        return self.nu / (2 * self.nu - 2) if self.nu > 1 else 0.0


@final
class Matern12(_MaternFamily):
    """The Matérn 1/2 kernel, k = α² exp(-r), where r is the distance in units of ρ.

    This is the Ornstein-Uhlenbeck process. Its functions are continuous but have no derivative, so
    it needs a large basis.

    Args:
        alpha: the standard deviation α, or None for a fixed 1.
        rho: the length scale ρ, in the units of the input: one number, or one for each dimension.

    Example:
        kernel = hs.Matern12(alpha=1.0, rho=2.0)
        covariance = kernel([0.0, 1.0, 3.0])  # (3, 3)
    """

    if TYPE_CHECKING:

        def __init__(self, alpha: Values | None = 1.0, rho: Values = 1.0) -> None: ...

    nu: float = eqx.field(static=True, default=0.5, repr=False)


@final
class Matern32(_MaternFamily):
    """The Matérn 3/2 kernel, k = α² (1 + √3 r) exp(-√3 r), where r is the distance in units of ρ.

    Its functions have one derivative.

    Args:
        alpha: the standard deviation α, or None for a fixed 1.
        rho: the length scale ρ, in the units of the input: one number, or one for each dimension.

    Example:
        kernel = hs.Matern32(alpha=1.0, rho=2.0)
        covariance = kernel([0.0, 1.0, 3.0])  # (3, 3)
    """

    if TYPE_CHECKING:

        def __init__(self, alpha: Values | None = 1.0, rho: Values = 1.0) -> None: ...

    nu: float = eqx.field(static=True, default=1.5, repr=False)


@final
class Matern52(_MaternFamily):
    """The Matérn 5/2 kernel, k = α² (1 + √5 r + 5r²/3) exp(-√5 r).

    Here r is the distance in units of ρ. Its functions have two derivatives.

    Args:
        alpha: the standard deviation α, or None for a fixed 1.
        rho: the length scale ρ, in the units of the input: one number, or one for each dimension.

    Example:
        kernel = hs.Matern52(alpha=1.0, rho=2.0)
        covariance = kernel([0.0, 1.0, 3.0])  # (3, 3)
    """

    if TYPE_CHECKING:

        def __init__(self, alpha: Values | None = 1.0, rho: Values = 1.0) -> None: ...

    nu: float = eqx.field(static=True, default=2.5, repr=False)


@final
class Matern(_MaternFamily):
    """The Matérn kernel of any smoothness ν: k = α² 2^(1-ν) / Γ(ν) · z^ν K_ν(z).

    Here z = √(2ν) r, r is the distance in units of ρ, and K_ν is the modified Bessel function.

    Args:
        alpha: the standard deviation α, or None for a fixed 1.
        rho: the length scale ρ, in the units of the input: one number, or one for each dimension.
        nu: the smoothness ν > 0, which is fixed. The functions have ⌈ν⌉ - 1 derivatives.

    Example:
        kernel = hs.Matern(alpha=1.0, rho=2.0, nu=1.0)
        covariance = kernel([0.0, 1.0, 3.0])  # (3, 3)
    """

    nu: float = eqx.field(static=True)

    def __init__(self, alpha: Values | None = 1.0, rho: Values = 1.0, nu: float = 1.5) -> None:
        super().__init__(alpha, rho)
        self.nu = positive_constant(nu, "nu")


@final
class RationalQuadratic(Stationary):
    """The rational quadratic kernel, k = α² (1 + r²/2a)^-a, where r is the distance in units of ρ.

    It is a mixture of squared exponentials of many length scales. It decays slowly, so a basis with
    a boundary needs a wide one.

    Args:
        alpha: the standard deviation α, or None for a fixed 1.
        rho: the length scale ρ, in the units of the input: one number, or one for each dimension.
        shape: a > 0, which is fixed. As it grows the kernel becomes the squared exponential.

    Example:
        kernel = hs.RationalQuadratic(alpha=1.0, rho=2.0, shape=3.0)
        covariance = kernel([0.0, 1.0, 3.0])  # (3, 3)
    """

    shape: float = eqx.field(static=True)

    def __init__(self, alpha: Values | None = 1.0, rho: Values = 1.0, shape: float = 1.0) -> None:
        super().__init__(alpha, rho)
        self.shape = positive_constant(shape, "shape")

    def correlation(self, r: Array) -> Array:
        value, _ = rational(self.shape, r, jnp)
        return value

    def log_density(self, u_squared: Array, dims: int) -> Array:
        # s(u) = 2^(1 - a + D/2) (2πa)^(D/2) / Γ(a) · z^ν K_ν(z), with ν = a - D/2 and z = √(2a) u.
        shape = self.shape
        half_dims = dims / 2
        log_constant = (
            (1 - shape + half_dims) * math.log(2)
            + half_dims * math.log(2 * math.pi * shape)
            - math.lgamma(shape)
        )
        return log_constant + _log_bessel(shape - half_dims, 2 * shape * u_squared)

    def _closed_form(self) -> ClosedForm:
        return partial(rational, self.shape)

    def _curvature(self) -> float:
        return 0.5
