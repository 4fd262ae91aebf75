"""Trigonometric bases, or *waves*.

Each spans real Fourier series

    f = Re Σ_(k=0..order) c_k exp(2πi k t)

in a *phase* t that is measured in turns. That is all the transforms know of them. A wave has:

    size, order         its number of functions, and the highest k
    span                the part of a period that its phases fill
    gain                a constant factor on all its functions
    features(phase)     its functions at the rows, of shape (n, size)
    cosines()           the k and q of each function, which is gain · cos 2π(kt - q/4)
    spectrum(weights)   the c_k, along the last axis
    derivative(weights) the wave and the weights of df/dt
    unit()              the same functions of t, with a gain of 1 and nothing traced

Bases are hashable, so that a layer can hold them as static fields, and also pytrees, so that a fit
can pass their geometry as data and compile once for every data set of one shape.
"""

import math
from dataclasses import dataclass, field
from functools import cache
from typing import Any, ClassVar, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import Numeric, dot, is_traced, namespace, to_float
from .._poison import poisoned

# A `Stretched` basis accepts inputs this far from their center, a little beyond the data.
_STRETCHED_REACH_HALF_RANGES = 1.25
# The c of its sines. The gap beyond its reach keeps its covariance within 1% of the kernel's.
_STRETCHED_C = 1.8
# Near zero, the log of its frequencies grows by this from each function to the next. That trades
# the longest ρ that it holds against the accuracy of its quadrature.
_STRETCH_RATE = 0.3
# After this sine, the stretched frequencies are those of the sines to within 10⁻³ of a step.
_LAST_STRETCHED_SINE = 12
# A sum of this many sines matches a stretched function to 10⁻⁴ of its size.
_MIN_FOLDED_SINES = 16
# And a sum of this many, to 10⁻⁷.
_MAX_FOLDED_SINES = 32
# Its quadrature integrates a spectrum well up to a ρ of this many radians of the lowest frequency.
_LONGEST_RHO_RADIANS = 0.3


def static(**options: Any) -> Any:
    """Declare a field of a registered dataclass that is no leaf of the pytree."""
    return field(metadata={"static": True}, **options)


def _distance_from(origin: Numeric, x: Numeric) -> Numeric:
    """Return x - origin, exactly even for a traced float32 or int32 timestamp."""
    if not isinstance(x, jax.Array) or is_traced(origin):
        return x - origin

    # First the part of the origin that x's own type can hold, and then the small rest.
    rounded_origin = np.asarray(origin).astype(x.dtype)
    return to_float(x - rounded_origin) - (origin - float(rounded_origin))


def _is_within(distance: Numeric, reach: float) -> Numeric:
    """Return whether |distance| ≤ reach, allowing for rounding."""
    slack = 4 * float(jnp.finfo(distance.dtype).eps) if is_traced(distance) else 1e-9
    return abs(distance) <= reach * (1 + slack)


def _cosines_and_sines(phase: Numeric, order: int) -> tuple[Numeric, Numeric]:
    """Return cos 2πkt and sin 2πkt for k = 1..order, each of shape (n, order)."""
    if isinstance(phase, np.ndarray):
        # A running product is far cheaper than sin in NumPy, and loses only order × 1e-16.
        first = np.exp(2j * np.pi * phase)[:, None]
        powers = np.cumprod(np.broadcast_to(first, (len(phase), order)), axis=1)
        return powers.real, powers.imag

    rates = (2 * np.pi * np.arange(1, order + 1)).astype(phase.dtype)
    angles = phase[:, None] * rates[None]
    return jnp.cos(angles), jnp.sin(angles)


def _pad_last_axis(values: Array, before: int, after: int) -> Array:
    return jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(before, after)])


def _from_zero(weights: Array) -> Array:
    """Give weights for k = 1, 2, ... a leading zero, for k = 0."""
    return _pad_last_axis(weights, 1, 0)


def _times_rates(weights: Array, frequencies: np.ndarray) -> Array:
    """Multiply the weight of each frequency k by 2πk, as a derivative does."""
    rates = to_float(2 * np.pi * frequencies)
    return weights * jnp.broadcast_to(rates, weights.shape)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sine:
    """The functions sin(ω_j (x - center + L)) / √L, with ω_j = jπ/2L for j = 1..m.

    They vanish at the boundary, center ± L. The phase runs from 0 to ½ between its ends, and
    function j is sin(2πjt) / √L (Solin and Särkkä 2020).

    Attributes:
        center: the middle of the inputs that the layer was built on.
        half_range: half their range.
        c: the boundary factor, such that L = c · half_range.
        m: the number of functions.
    """

    center: float
    half_range: float
    c: float
    m: int = static()
    span: ClassVar[float] = 0.5

    @property
    def size(self) -> int:
        return self.m

    @property
    def order(self) -> int:
        return self.m

    @property
    def gain(self) -> float:
        return self.half_length**-0.5

    @property
    def half_length(self) -> float:
        """L, the distance from the center to the boundary."""
        return self.c * self.half_range

    @property
    def reach(self) -> float:
        """How far from the center an input is accepted."""
        return self.half_length

    @property
    def domain(self) -> tuple[float, float]:
        """The least and the greatest input that is accepted."""
        return self.center - self.reach, self.center + self.reach

    @property
    def rate(self) -> float:
        """The highest angular frequency, per unit of the input."""
        return self.order * math.pi / (2 * self.half_length)

    def frequencies(self) -> Numeric:
        """Return the angular frequency of each function, of shape (m,)."""
        return to_float(np.arange(1, self.m + 1) * (np.pi / 2) / self.half_length)

    def contains(self, x: Numeric) -> Numeric:
        """Return whether each input lies in the domain."""
        return _is_within(_distance_from(self.center, x), self.reach)

    def phase(self, x: Numeric, name: str = "x") -> Numeric:
        """Return the phase of each input. Outside the domain it raises, or is NaN if traced."""
        distance = _distance_from(self.center, x)
        # From -1 to 1 between the boundaries.
        place = distance / self.half_length

        if is_traced(place):
            place = poisoned(place, _is_within(distance, self.reach))
        elif not (
            _is_within(distance.min(), self.reach) and _is_within(distance.max(), self.reach)
        ):
            raise self._outside_domain(x, place, name)
        return (place + 1) / 4

    def _outside_domain(self, x: Numeric, place: Numeric, name: str) -> ValueError:
        """Make the error that names the furthest input, and a range that would hold all."""
        lowest = float(x.min())
        highest = float(x.max())
        furthest = lowest if -place.min() > place.max() else highest

        domain_low, domain_high = self.domain
        needed_low = min(lowest, self.center - self.half_range)
        needed_high = max(highest, self.center + self.half_range)
        return ValueError(
            f"{name} = {furthest:.12g} lies outside this HSGP's domain "
            f"[{domain_low:.12g}, {domain_high:.12g}]. Build it on every input you will "
            f"predict at, for example HSGP(kernel, [{needed_low:.12g}, {needed_high:.12g}]), or "
            "pass ranges= to hs.fit or hs.regress."
        )

    def features(self, phase: Numeric) -> Numeric:
        return self.arrange(*_cosines_and_sines(phase, self.order))

    def arrange(self, cosines: Numeric, sines: Numeric, constant: Numeric = 1.0) -> Numeric:
        """Return its functions, from the cosines and sines of k = 1..order along the last axis."""
        return sines * self.gain

    def cosines(self) -> tuple[np.ndarray, np.ndarray]:
        return np.arange(1, self.m + 1), np.ones(self.m)

    def spectrum(self, weights: Array) -> Array:
        of_sines = _from_zero(weights) * self.gain
        return jax.lax.complex(jnp.zeros_like(of_sines), -of_sines)

    def derivative(self, weights: Array) -> tuple["Wave", Array]:
        frequencies, _ = self.cosines()
        return Cosine(self.m), _from_zero(_times_rates(weights, frequencies * self.gain))

    def unit(self) -> "Sine":
        return _unit_sine(self.m)


def _unit_sine(m: int) -> Sine:
    return Sine(center=0.0, half_range=1.0, c=1.0, m=m)


def _stretch(m: int, extra: int) -> tuple[np.ndarray, np.ndarray]:
    """Return ψ(j) and ψ′(j) for j = 1..m, where ψ(t) = asinh(exp(-r · extra) sinh rt) / r.

    Here r is `_STRETCH_RATE`. Beyond the first few, ψ(j) is taken to be exactly j - extra.
    """
    j = np.arange(1.0, m + 1)
    stretched_count = min(m, extra + _LAST_STRETCHED_SINE)

    arguments = _STRETCH_RATE * j[:stretched_count]
    shrink = math.exp(-_STRETCH_RATE * extra)
    inner = shrink * np.sinh(arguments)
    positions = np.arcsinh(inner) / _STRETCH_RATE
    slopes = shrink * np.cosh(arguments) / np.hypot(1, inner)

    positions = np.append(positions, j[stretched_count:] - extra)
    slopes = np.append(slopes, np.ones(m - stretched_count))
    return positions, slopes


@cache
def _folding_matrix(count: int, extra: int, sines: int) -> np.ndarray:
    """Return the weights of the sines that make up the first stretched functions: (count, sines).

    They are fitted by least squares, at Chebyshev points over the domain.
    """
    positions, slopes = _stretch(count, extra)
    nodes = np.cos(np.linspace(0, np.pi, 8 * sines))
    # From the center, in units of L.
    places = nodes[:, None] * _STRETCHED_REACH_HALF_RANGES / _STRETCHED_C

    quarter_turns = np.arange(1, count + 1) - extra
    stretched = np.sqrt(slopes) * np.sin(np.pi / 2 * (positions * places + quarter_turns))
    plain = np.sin(np.pi / 2 * np.arange(1, sines + 1) * (places + 1))

    # On part of their period the sines are nearly dependent. The cutoff keeps the weights small.
    weights, *_ = np.linalg.lstsq(plain, stretched, rcond=1e-9)
    return weights.T


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Stretched(Sine):
    """Sines whose frequencies crowd toward zero, so that no boundary shows.

    A sine basis is a quadrature of k(Δ) = ∫ S(ω) cos(ωΔ) dω / π in even steps of δ = π/2L, which
    misses the narrow spectrum of a long ρ. Here the steps are even in t, where ω = δψ(t) grows
    exponentially at first and then becomes δ(t - extra). Function j is

        √(ψ′(j) / L) sin(δψ(j)(x - center) + (j - extra)π/2),

    so all but the first few are plain sines. Within the domain those few are sums of sines too, and
    their weights are *folded* into the sines', so that no transform has to know of them. With a
    larger m it keeps the functions that it had, which lets a fit grow it.

    Attributes:
        extra: how many more functions it has than the plain sines that reach as high.
    """

    extra: int = static(default=0)

    @classmethod
    def over(cls, wave: Sine, m: int, extra: int) -> "Stretched":
        """Make m functions on the range of `wave`. `extra` must be even."""
        return cls(wave.center, wave.half_range, _STRETCHED_C, m, extra)

    @property
    def order(self) -> int:
        return max(self.m - self.extra, _MIN_FOLDED_SINES)

    @property
    def reach(self) -> float:
        return _STRETCHED_REACH_HALF_RANGES * self.half_range

    @property
    def longest(self) -> float:
        """The longest ρ that it can tell from a still longer one."""
        (first_position,), _ = _stretch(1, self.extra)
        lowest_frequency = first_position * math.pi / (2 * self.half_length)
        return float(_LONGEST_RHO_RADIANS / lowest_frequency)

    @property
    def sines(self) -> Sine:
        """The plain sines into which it is folded."""
        return Sine(self.center, self.half_range, self.c, self.order)

    def frequencies(self) -> Numeric:
        positions, _ = _stretch(self.m, self.extra)
        return to_float(positions * (np.pi / 2) / self.half_length)

    def _folding(self) -> np.ndarray:
        """Return its `_folding_matrix`."""
        count = min(self.m, self.extra + _LAST_STRETCHED_SINE)
        return _folding_matrix(count, self.extra, min(self.order, _MAX_FOLDED_SINES))

    def arrange(self, cosines: Numeric, sines: Numeric, constant: Numeric = 1.0) -> Numeric:
        xp = namespace(sines)
        folding = self._folding()

        low_sines = sines[..., : folding.shape[1]]
        stretched = low_sines @ folding.T if xp is np else dot(low_sines, to_float(folding.T))
        plain = sines[..., _LAST_STRETCHED_SINE : max(self.m - self.extra, 0)]
        return xp.concatenate([stretched, plain], axis=-1) * self.gain

    def fold(self, weights: Array) -> Array:
        """Return the weights of `sines` that give the same function, along the last axis."""
        folding = self._folding()
        stretched_count, folded_count = folding.shape

        from_stretched = dot(weights[..., :stretched_count], to_float(folding))
        from_stretched = _pad_last_axis(from_stretched, 0, self.order - folded_count)

        plain = weights[..., stretched_count:]
        unused_sines = self.order - _LAST_STRETCHED_SINE - plain.shape[-1]
        return from_stretched + _pad_last_axis(plain, _LAST_STRETCHED_SINE, unused_sines)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Harmonic:
    """The constant (if any), then cos 2πkt and then sin 2πkt for k = 1..m, with t = x / period."""

    period: float
    m: int = static()
    constant: bool = static(default=True)
    span: ClassVar[float] = 1.0
    gain: ClassVar[float] = 1.0

    @property
    def size(self) -> int:
        return 2 * self.m + int(self.constant)

    @property
    def order(self) -> int:
        return self.m

    @property
    def rate(self) -> float:
        """The highest angular frequency, per unit of the input."""
        return 2 * math.pi * self.m / self.period

    def phase(self, x: Numeric, name: str = "x") -> Numeric:
        """Return the phase of each input. Every input is accepted."""
        if isinstance(x, jax.Array) and jnp.issubdtype(x.dtype, jnp.integer):
            # Float32 holds both parts of an int32 exactly, so timestamps keep their seconds.
            low_part = x % 2**12
            return self.phase(to_float(x - low_part)) + self.phase(to_float(low_part))
        return x % self.period / self.period

    def features(self, phase: Numeric) -> Numeric:
        return self.arrange(*_cosines_and_sines(phase, self.m))

    def arrange(self, cosines: Numeric, sines: Numeric, constant: Numeric = 1.0) -> Numeric:
        """Return its functions, from the cosines and sines of k = 1..m along the last axis.

        `constant` is the value that goes with k = 0.
        """
        xp = namespace(sines)
        constant_columns = constant * xp.ones_like(sines[..., : int(self.constant)])
        return xp.concatenate([constant_columns, cosines, sines], axis=-1)

    def cosines(self) -> tuple[np.ndarray, np.ndarray]:
        of_cosines = np.arange(0 if self.constant else 1, self.m + 1)
        of_sines = np.arange(1, self.m + 1)
        is_sine = np.arange(self.size) >= len(of_cosines)
        return np.concatenate([of_cosines, of_sines]), is_sine

    def spectrum(self, weights: Array) -> Array:
        of_cosines = weights[..., : -self.m]
        of_sines = weights[..., -self.m :]
        if not self.constant:
            of_cosines = _from_zero(of_cosines)
        return jax.lax.complex(of_cosines, -_from_zero(of_sines))

    def derivative(self, weights: Array) -> tuple["Wave", Array]:
        frequencies, _ = self.cosines()
        scaled = _times_rates(weights, frequencies)

        # Sines become cosines, cosines become negative sines, and the constant goes.
        of_sines = scaled[..., -self.m :]
        of_cosines = scaled[..., -2 * self.m : -self.m]
        derived = jnp.concatenate([of_sines, -of_cosines], axis=-1)
        return Harmonic(1.0, self.m, constant=False), derived

    def unit(self) -> "Harmonic":
        return Harmonic(1.0, self.m, self.constant)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Cosine:
    """The functions cos 2πkt for k = 0..order.

    No kernel has them as its basis. They are the derivatives of sines, and the product of two sines
    is the difference of two of them.
    """

    order: int = static()
    span: ClassVar[float] = 0.5
    gain: ClassVar[float] = 1.0

    @property
    def size(self) -> int:
        return self.order + 1

    def features(self, phase: Numeric) -> Numeric:
        xp = namespace(phase)
        cosines, _ = _cosines_and_sines(phase, self.order)
        return xp.concatenate([xp.ones_like(phase)[:, None], cosines], axis=1)

    def cosines(self) -> tuple[np.ndarray, np.ndarray]:
        return np.arange(self.size), np.zeros(self.size)

    def spectrum(self, weights: Array) -> Array:
        return jax.lax.complex(weights, jnp.zeros_like(weights))

    def derivative(self, weights: Array) -> tuple["Wave", Array]:
        frequencies, _ = self.cosines()
        return _unit_sine(self.order), -_times_rates(weights, frequencies)[..., 1:]

    def unit(self) -> "Cosine":
        return self


Wave: TypeAlias = Sine | Harmonic | Cosine


def within_period(phase: Numeric, span: float) -> Numeric:
    """Return a phase that is safe to split into a cell and an offset. A `span` of 1 wraps around.

    XLA repeats cheap arithmetic in each loop that needs it, and may round it differently in each,
    so that a point on an edge gets one cell's number and the next cell's offset. It does not repeat
    a remainder, which leaves a phase within a shorter span as it is.
    """
    if span == 1:
        return phase % 1
    if namespace(phase) is np:
        return phase
    return jnp.fmod(phase, 1)
