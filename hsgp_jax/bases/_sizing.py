"""The two errors of a basis, and the m and c that bring them under a tolerance.

Truncation loses the spectral mass beyond the last frequency. The boundary at distance L subtracts
the kernel's mirror images, worst at the edge of the data. Both are fractions of α².
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ive

from ._waves import Harmonic, Sine, Stretched

# Distances, and frequencies, at which a kernel with ρ = 1 is tabulated.
PROFILE_GRID = np.geomspace(1e-5, 1e7, 2400)
DEFAULT_C = 1.5
_MIN_C = 1.2
_MIN_M = 4
# Each error's share of the tolerance. They peak at opposite ends of the range of ρ.
_SHARE = 0.7


@dataclass(frozen=True, eq=False)
class Profile:
    """One dimension of a kernel with α = ρ = 1, on `PROFILE_GRID`, as falling envelopes."""

    correlation: np.ndarray
    density: np.ndarray
    tail: np.ndarray
    tolerance: float

    @classmethod
    def from_tables(cls, correlation: np.ndarray, log_density: np.ndarray) -> "Profile":
        def envelope(values: np.ndarray) -> np.ndarray:
            return np.maximum.accumulate(np.abs(np.nan_to_num(values))[::-1])[::-1]

        density = np.exp(np.asarray(log_density, np.float64))
        mass = density * PROFILE_GRID * math.log(PROFILE_GRID[1] / PROFILE_GRID[0]) / np.pi
        tail = np.cumsum(mass[::-1])[::-1] - mass / 2
        # For a kernel as rough as Matérn 1/2, 1% would take five times as many weights as 5%.
        rough = np.interp(50.0, PROFILE_GRID, tail) > 0.01
        return cls(envelope(correlation), envelope(density), tail, 0.05 if rough else 0.01)


def _at(table: np.ndarray, point: float) -> float:
    return float(np.interp(point, PROFILE_GRID, table))


def _first_below(table: np.ndarray, level: float) -> float:
    return float(PROFILE_GRID[min(int(np.searchsorted(-table, -level)), len(table) - 1)])


@dataclass(frozen=True)
class Spectrum:
    """What sizing needs to know of a kernel along one axis. A periodic one has no profile."""

    rho: float
    profile: Profile | None = None

    @property
    def tolerance(self) -> float:
        return 0.01 if self.profile is None else self.profile.tolerance

    @property
    def tail(self) -> np.ndarray:
        """The share of the variance beyond each frequency of `PROFILE_GRID`, in units of ρ."""
        assert self.profile is not None
        return self.profile.tail

    def errors(self, wave: Sine | Harmonic) -> tuple[float, float]:
        """Truncation and boundary error."""
        if isinstance(wave, Harmonic):
            variances = self._harmonics(wave.m)
            total = 1.0 if wave.constant else 1 - variances[0]
            return max(1 - variances.sum(), 0.0) / max(total, 1e-9), 0.0
        assert self.profile is not None
        if isinstance(wave, Stretched):
            return self._stretched_errors(wave)
        last = (wave.m + 0.5) * np.pi / (2 * wave.half_length)
        near, far = (2 * (wave.c + s) * wave.half_range / self.rho for s in (-1, 1))
        images = _at(self.profile.correlation, near) + _at(self.profile.correlation, far)
        return min(_at(self.profile.tail, last * self.rho), 1.0), min(images, 1.0)

    def _stretched_errors(self, wave: Stretched) -> tuple[float, float]:
        """The second is what is lost by taking a longer ρ for the longest that the basis holds."""
        assert self.profile is not None
        held = min(self.rho, wave.longest)
        last = (wave.m - wave.extra + 0.5) * np.pi / (2 * wave.half_length)
        wanted = _at(self.profile.correlation, 2 * wave.half_range / self.rho)
        given = _at(self.profile.correlation, 2 * wave.half_range / held)
        return min(_at(self.profile.tail, last * held), 1.0), wanted - given

    def size_c(self, wave: Sine, tolerance: float, margin: float) -> Sine:
        """Widen the boundary for length scales up to `margin` times ρ."""
        assert self.profile is not None
        ratio = self.rho * margin / wave.half_range
        table = self.profile.correlation
        images = table + np.interp(PROFILE_GRID + 4 / ratio, PROFILE_GRID, table)
        c = 1 + _first_below(images, _SHARE * tolerance) * ratio / 2
        return replace(wave, c=max(_MIN_C, math.ceil(c * 20) / 20))

    def size_m(self, wave: Sine | Harmonic, tolerance: float, margin: float) -> int:
        """The m for length scales down to ρ / `margin`."""
        shortest = replace(self, rho=self.rho / margin)
        if isinstance(wave, Harmonic):
            variances = shortest._harmonics(_MIN_M + math.ceil(8 / shortest.rho))
            tail = np.cumsum(variances[::-1])[::-1]
            total = tail[0 if wave.constant else 1]
            return max(_MIN_M, int(np.searchsorted(-tail, -_SHARE * tolerance * total)))
        assert self.profile is not None
        return shortest._reaching(wave, _first_below(self.profile.tail, _SHARE * tolerance))

    def resolve_m(self, wave: Sine | Harmonic, variance: float) -> int:
        """The m beyond which each function has less than `variance` at a point, over α²."""
        if isinstance(wave, Harmonic):
            variances = self._harmonics(_MIN_M + math.ceil(8 / self.rho))
            return int(np.sum(variances[1:] / 2 > variance))
        assert self.profile is not None
        level = variance * 2 * wave.half_range / self.rho
        return self._reaching(wave, _first_below(self.profile.density, level))

    def _reaching(self, wave: Sine, frequency: float) -> int:
        return max(_MIN_M, math.ceil(frequency / self.rho * 2 * wave.half_length / np.pi))

    def _harmonics(self, m: int) -> np.ndarray:
        orders = np.arange(m + 1)
        return np.where(orders == 0, 1, 2) * ive(orders, min(self.rho**-2, 1e9))
