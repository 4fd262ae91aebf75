"""Trigonometric bases.

Each is a real Fourier series, f = Re Σ_k c_k exp(2πi k t) for k = 0..order, in a phase t that is
measured in turns. That is all the transforms know of them.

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

# A `Stretched` basis accepts inputs within the first of these many half-ranges of their center, and
# its sines have the second as their c. The gap keeps its covariance within 1% of the kernel's.
_STRETCHED_REACH = 1.25
_STRETCHED_C = 1.8
# Near zero, the log of its frequencies grows by this from each function to the next.
_STRETCH_RATE = 0.3
# From this sine on, the stretched frequencies are those of the sines to within 10⁻³ of a step.
_LAST_STRETCHED = 12
# A stretched function is a sum of this many sines: to 10⁻⁴ of its size, and to 10⁻⁷.
_FEWEST_FOLDED = 16
_MOST_FOLDED = 32
# Its rule integrates a spectrum well up to a ρ of this many radians of the lowest frequency.
_LONGEST_RADIANS = 0.3


def static(**options: Any) -> Any:
    return field(metadata={"static": True}, **options)


def _offset(x: Numeric, origin: Numeric) -> Numeric:
    """x - origin, exact for a traced float32 or int32 timestamp too."""
    if not isinstance(x, jax.Array) or is_traced(origin):
        return x - origin
    coarse = np.asarray(origin).astype(x.dtype)
    return to_float(x - coarse) - (origin - float(coarse))


def _inside(distance: Numeric, reach: float) -> Numeric:
    slack = 4 * float(jnp.finfo(distance.dtype).eps) if is_traced(distance) else 1e-9
    return abs(distance) <= reach * (1 + slack)


def _exponentials(phase: Numeric, order: int) -> tuple[Numeric, Numeric]:
    """cos and sin of 2π k t for k = 1..order."""
    if isinstance(phase, np.ndarray):
        # A running product is far cheaper than sin in NumPy, and loses only order × 1e-16.
        turn = np.exp(2j * np.pi * phase)[:, None]
        powers = np.cumprod(np.broadcast_to(turn, (len(phase), order)), axis=1)
        return powers.real, powers.imag
    angle = phase[:, None] * (2 * np.pi * np.arange(1, order + 1)).astype(phase.dtype)[None]
    return jnp.cos(angle), jnp.sin(angle)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sine:
    """sin(ω_j (x - center + L)) / √L for j = 1..m, with ω_j = jπ/2L and L = c · half_range."""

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
    def half_length(self) -> float:
        return self.c * self.half_range

    @property
    def reach(self) -> float:
        """How far from the center an input is accepted."""
        return self.half_length

    @property
    def domain(self) -> tuple[float, float]:
        return self.center - self.reach, self.center + self.reach

    @property
    def rate(self) -> float:
        """The highest angular frequency."""
        return self.order * math.pi / (2 * self.half_length)

    def frequencies(self) -> Numeric:
        return to_float(np.arange(1, self.m + 1) * (np.pi / 2) / self.half_length)

    def contains(self, x: Numeric) -> Numeric:
        return _inside(_offset(x, self.center), self.reach)

    def phase(self, x: Numeric, name: str = "x") -> Numeric:
        distance = _offset(x, self.center)
        offset = distance / self.half_length
        if is_traced(offset):
            return (poisoned(offset, _inside(distance, self.reach)) + 1) / 4
        if not (_inside(distance.min(), self.reach) and _inside(distance.max(), self.reach)):
            low = float(x.min())
            high = float(x.max())
            culprit = low if -offset.min() > offset.max() else high
            low = min(low, self.center - self.half_range)
            high = max(high, self.center + self.half_range)
            raise ValueError(
                f"{name} = {culprit:.12g} lies outside this HSGP's domain "
                f"[{self.domain[0]:.12g}, {self.domain[1]:.12g}]. Build it on every input you will "
                f"predict at, for example HSGP(kernel, [{low:.12g}, {high:.12g}]), or pass "
                "ranges= to the fit."
            )
        return (offset + 1) / 4

    def features(self, phase: Numeric) -> Numeric:
        return self.arrange(*_exponentials(phase, self.order))

    def arrange(self, cosines: Numeric, sines: Numeric, constant: Numeric = 1.0) -> Numeric:
        """Its functions, from the cosines and sines of frequencies 1 to m along the last axis."""
        return sines * self.gain

    @property
    def gain(self) -> float:
        return self.half_length**-0.5

    def cosines(self) -> tuple[np.ndarray, np.ndarray]:
        """The k and the q of each function, which is `gain` · cos 2π(kt - q/4)."""
        return np.arange(1, self.m + 1), np.ones(self.m)

    def spectrum(self, weights: Array) -> Array:
        padded = _from_zero(weights) * self.gain
        return jax.lax.complex(jnp.zeros_like(padded), -padded)

    def unit(self) -> "Sine":
        """The same functions of the phase, with a gain of 1 and nothing traced."""
        return Sine(0.0, 1.0, 1.0, self.m)

    def derivative(self, weights: Array) -> tuple["Wave", Array]:
        """The series that is this one's derivative in the phase."""
        return Cosine(self.m), _from_zero(_times_rate(weights, self.cosines()[0] * self.gain))


def _stretch(m: int, extra: int) -> tuple[np.ndarray, np.ndarray]:
    """ψ(j) and ψ′(j) for j = 1..m, where ψ(t) = asinh(exp(-r · extra) sinh rt) / r."""
    j = np.arange(1.0, m + 1)
    count = min(m, extra + _LAST_STRETCHED)
    angles = _STRETCH_RATE * j[:count]
    shrink = math.exp(-_STRETCH_RATE * extra)
    inner = shrink * np.sinh(angles)
    positions = np.arcsinh(inner) / _STRETCH_RATE
    slopes = shrink * np.cosh(angles) / np.hypot(1, inner)
    return np.append(positions, j[count:] - extra), np.append(slopes, np.ones(m - count))


@cache
def _folding(count: int, extra: int, sines: int) -> np.ndarray:
    """The (count, sines) weights of the sines that make up the first stretched functions."""
    positions, slopes = _stretch(count, extra)
    nodes = np.cos(np.linspace(0, np.pi, 8 * sines))
    # In quarter turns of the first sine, from the center.
    places = nodes[:, None] * _STRETCHED_REACH / _STRETCHED_C
    quarters = np.arange(1, count + 1) - extra
    wanted = np.sqrt(slopes) * np.sin(np.pi / 2 * (positions * places + quarters))
    given = np.sin(np.pi / 2 * np.arange(1, sines + 1) * (places + 1))
    return np.linalg.lstsq(given, wanted, rcond=1e-9)[0].T


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Stretched(Sine):
    """Sines whose frequencies crowd toward zero, so that no boundary shows.

    A sine basis is a quadrature of k(Δ) = ∫ S(ω) cos(ωΔ) dω / π in even steps of δ = π/2L, which
    misses the narrow spectrum of a long ρ. Here the steps are even in t, where ω = δψ(t) grows
    exponentially at first and then becomes δ(t - extra). Function j is

        √(ψ′(j) / L) sin(δψ(j)(x - center) + (j - extra)π/2),

    so all but the first few are plain sines. Within the domain those few are sums of sines too, and
    their weights are *folded* into the sines', after which any transform applies.
    """

    extra: int = static(default=0)

    @classmethod
    def over(cls, wave: Sine, m: int, extra: int) -> "Stretched":
        """On the range of `wave`. `extra` must be even."""
        return cls(wave.center, wave.half_range, _STRETCHED_C, m, extra)

    @property
    def order(self) -> int:
        return max(self.m - self.extra, _FEWEST_FOLDED)

    @property
    def reach(self) -> float:
        return _STRETCHED_REACH * self.half_range

    @property
    def longest(self) -> float:
        """The longest ρ that it can tell from a still longer one."""
        lowest = _stretch(1, self.extra)[0][0] * math.pi / (2 * self.half_length)
        return float(_LONGEST_RADIANS / lowest)

    @property
    def sines(self) -> Sine:
        """Those into which it is folded."""
        return Sine(self.center, self.half_range, self.c, self.order)

    def frequencies(self) -> Numeric:
        return to_float(_stretch(self.m, self.extra)[0] * (np.pi / 2) / self.half_length)

    def _matrix(self) -> np.ndarray:
        count = min(self.m, self.extra + _LAST_STRETCHED)
        return _folding(count, self.extra, min(self.order, _MOST_FOLDED))

    def arrange(self, cosines: Numeric, sines: Numeric, constant: Numeric = 1.0) -> Numeric:
        matrix = self._matrix()
        first = sines[..., : matrix.shape[1]]
        xp = namespace(sines)
        stretched = first @ matrix.T if xp is np else dot(first, to_float(matrix.T))
        plain = sines[..., _LAST_STRETCHED : max(self.m - self.extra, 0)]
        return xp.concatenate([stretched, plain], axis=-1) * self.gain

    def fold(self, weights: Array) -> Array:
        """The weights of `sines` that give the same function, along the last axis."""
        matrix = self._matrix()
        folded = dot(weights[..., : len(matrix)], to_float(matrix))
        plain = weights[..., len(matrix) :]
        leading = [(0, 0)] * (weights.ndim - 1)
        folded = jnp.pad(folded, [*leading, (0, self.order - matrix.shape[1])])
        after = self.order - _LAST_STRETCHED - plain.shape[-1]
        return folded + jnp.pad(plain, [*leading, (_LAST_STRETCHED, after)])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Harmonic:
    """The constant (if any), m cosines, then m sines of a period."""

    period: float
    m: int = static()
    constant: bool = static(default=True)
    span: ClassVar[float] = 1.0
    gain: ClassVar[float] = 1.0

    @property
    def size(self) -> int:
        return 2 * self.m + self.constant

    @property
    def order(self) -> int:
        return self.m

    @property
    def rate(self) -> float:
        """The highest angular frequency."""
        return 2 * math.pi * self.m / self.period

    def phase(self, x: Numeric, name: str = "x") -> Numeric:
        if isinstance(x, jax.Array) and jnp.issubdtype(x.dtype, jnp.integer):
            # In two parts that float32 holds exactly, so that timestamps keep their seconds.
            low = x % 4096
            return self.phase(to_float(x - low)) + self.phase(to_float(low))
        return x % self.period / self.period

    def features(self, phase: Numeric) -> Numeric:
        return self.arrange(*_exponentials(phase, self.m))

    def arrange(self, cosines: Numeric, sines: Numeric, constant: Numeric = 1.0) -> Numeric:
        xp = namespace(sines)
        first = constant * xp.ones_like(sines[..., : int(self.constant)])
        return xp.concatenate([first, cosines, sines], axis=-1)

    def cosines(self) -> tuple[np.ndarray, np.ndarray]:
        k = np.r_[1 - self.constant : self.m + 1, 1 : self.m + 1]
        return k, np.arange(self.size) >= self.size - self.m

    def spectrum(self, weights: Array) -> Array:
        cosines = weights[..., : -self.m]
        sines = weights[..., -self.m :]
        return jax.lax.complex(
            cosines if self.constant else _from_zero(cosines), -_from_zero(sines)
        )

    def unit(self) -> "Harmonic":
        return Harmonic(1.0, self.m, self.constant)

    def derivative(self, weights: Array) -> tuple["Wave", Array]:
        scaled = _times_rate(weights, self.cosines()[0])
        parts = [scaled[..., -self.m :], -scaled[..., -2 * self.m : -self.m]]
        return Harmonic(1.0, self.m, False), jnp.concatenate(parts, axis=-1)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Cosine:
    """cos(2πk t) for k = 0..order. The product of two sines is the difference of two of these."""

    order: int = static()
    span: ClassVar[float] = 0.5
    gain: ClassVar[float] = 1.0

    @property
    def size(self) -> int:
        return self.order + 1

    def features(self, phase: Numeric) -> Numeric:
        xp = namespace(phase)
        cosines = _exponentials(phase, self.order)[0]
        return xp.concatenate([xp.ones_like(phase)[:, None], cosines], axis=1)

    def cosines(self) -> tuple[np.ndarray, np.ndarray]:
        return np.arange(self.size), np.zeros(self.size)

    def spectrum(self, weights: Array) -> Array:
        return jax.lax.complex(weights, jnp.zeros_like(weights))

    def unit(self) -> "Cosine":
        return self

    def derivative(self, weights: Array) -> tuple["Wave", Array]:
        return Sine(0.0, 1.0, 1.0, self.order), -_times_rate(weights, self.cosines()[0])[..., 1:]


def _times_rate(weights: Array, frequencies: np.ndarray) -> Array:
    return weights * jnp.broadcast_to(to_float(2 * np.pi * frequencies), weights.shape)


def _from_zero(weights: Array) -> Array:
    return jnp.pad(weights, [(0, 0)] * (weights.ndim - 1) + [(1, 0)])


Wave: TypeAlias = Sine | Harmonic | Cosine


def within_period(phase: Numeric, span: float) -> Numeric:
    """A phase, ready to be split into a cell and an offset. A `span` of 1 wraps around.

    XLA repeats cheap arithmetic in each loop that needs it, and may round it differently in each,
    so that a point on an edge gets one cell's number and the next cell's offset. It does not repeat
    a remainder, which leaves a phase within a shorter span as it is.
    """
    if span == 1:
        return phase % 1
    return phase if namespace(phase) is np else jnp.fmod(phase, 1)
