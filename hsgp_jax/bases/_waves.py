"""Trigonometric bases.

Each is a real Fourier series, f = Re Σ_k c_k exp(2πi k t) for k = 0..order, in a phase t that is
measured in turns. That is all the transforms know of them.

Bases are hashable, so that a layer can hold them as static fields, and also pytrees, so that a fit
can pass their geometry as data and compile once for every data set of one shape.
"""

import math
from dataclasses import dataclass, field
from typing import Any, ClassVar, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import DTypeLike

from .._arrays import Numeric, is_traced, namespace, nan_unless, to_float, warn

# Radians of the last sine between neighboring floats, from which their rounding shows.
_COARSE = 0.1


def static(**options: Any) -> Any:
    return field(metadata={"static": True}, **options)


def _offset(x: Numeric, origin: Numeric) -> Numeric:
    """x - origin, exact for a traced float32 or int32 timestamp too."""
    if not isinstance(x, jax.Array) or is_traced(origin):
        return x - origin
    coarse = np.asarray(origin).astype(x.dtype)
    return to_float(x - coarse) - (origin - float(coarse))


def _inside(offset: Numeric) -> Numeric:
    return abs(offset) <= 1 + (4 * jnp.finfo(offset.dtype).eps if is_traced(offset) else 1e-9)


def is_coarse(dtype: DTypeLike, reach: float, rate: float) -> bool:
    """Whether floats up to `reach` lie too far apart for a wave of `rate` radians a unit."""
    return _gap(dtype, reach) * rate > _COARSE


def _gap(dtype: DTypeLike, reach: float) -> float:
    return float(jnp.finfo(dtype).eps) * 2.0 ** (math.frexp(reach)[1] - 1)


def warn_if_coarse(x: Numeric, name: str, reach: float, rate: float) -> None:
    if jnp.issubdtype(x.dtype, jnp.floating) and is_coarse(x.dtype, reach, rate):
        warn(
            f"{name} is traced in {x.dtype}, whose values near {reach:.3g} lie "
            f"{_gap(x.dtype, reach):.2g} apart: too coarse for this basis. Call gp.prepare(x) on "
            "float64 inputs outside jit and pass the result, or subtract an origin from x first."
        )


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
    def domain(self) -> tuple[float, float]:
        return self.center - self.half_length, self.center + self.half_length

    def frequencies(self) -> Numeric:
        return to_float(np.arange(1, self.m + 1) * (np.pi / 2) / self.half_length)

    def contains(self, x: Numeric) -> Numeric:
        return _inside(_offset(x, self.center) / self.half_length)

    def phase(self, x: Numeric, name: str = "x") -> Numeric:
        offset = _offset(x, self.center) / self.half_length
        if is_traced(offset):
            if not is_traced(self):
                reach = max(map(abs, self.domain))
                warn_if_coarse(x, name, reach, self.m * math.pi / (2 * self.half_length))
            return (offset * nan_unless(_inside(offset)) + 1) / 4
        if not (_inside(offset.min()) and _inside(offset.max())):
            low, high = float(x.min()), float(x.max())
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
        return self.arrange(*_exponentials(phase, self.m))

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
        cosines, sines = weights[..., : -self.m], weights[..., -self.m :]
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
