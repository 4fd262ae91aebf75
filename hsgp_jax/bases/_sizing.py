"""The two errors of a basis along one axis, and the m and c that bring them under a tolerance.

Both are shares of α². For m sines on a half-length L = cH, where H is the inputs' half-range:

- *Truncation* loses the spectral mass beyond the last frequency, ∫ S(ω) dω / π from (m + ½)π/2L on.
- The *boundary* subtracts the kernel's mirror images. That is worst at the edge of the inputs,
  where it is k(2(L - H)) + k(2(L + H)).

Judging the edge matters, since that is where forecasts start. The rule of Riutort-Mayol, Bürkner,
Andersen, Solin and Vehtari (2023) is one for the middle.

Both errors are read from tables of the kernel, so that a user's own kernel is sized like the rest.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ive

from ._waves import Harmonic, Sine, Stretched

# The distances, and the frequencies, at which a kernel with ρ = 1 is tabulated: 200 to a decade.
PROFILE_GRID = np.geomspace(1e-5, 1e7, 2400)
# The boundary factor where only m is given, as in EpiNow2 and epinowcast.
DEFAULT_C = 1.5
# The error in the covariance that automatic sizing allows, as a share of α².
TOLERANCE = 0.01

# For a kernel as rough as Matérn 1/2, `TOLERANCE` would take five times as many weights as this.
_ROUGH_TOLERANCE = 0.05
# A kernel is that rough if more than `TOLERANCE` of its variance lies beyond this frequency.
_ROUGH_RADIANS_PER_RHO = 50.0
# Each error's share of the tolerance. It can exceed ½, as they peak at opposite ends of ρ.
_TOLERANCE_SHARE = 0.7
# The least c of Riutort-Mayol et al. (2023). It leaves room to predict a little beyond the data.
_MIN_C = 1.2
# The least m that automatic sizing gives any axis. Fewer functions would save no time.
MIN_M = 4


def _falling_envelope(values: np.ndarray) -> np.ndarray:
    """Return, for each entry, the largest absolute value from there on."""
    magnitudes = np.abs(np.nan_to_num(values))
    return np.maximum.accumulate(magnitudes[::-1])[::-1]


def _sums_from_end(values: np.ndarray) -> np.ndarray:
    """Return, for each entry, the sum from there on."""
    return np.cumsum(values[::-1])[::-1]


def _value_at(table: np.ndarray, point: float) -> float:
    """Interpolate a table on `PROFILE_GRID`."""
    return float(np.interp(point, PROFILE_GRID, table))


def _first_below(table: np.ndarray, level: float) -> float:
    """Return the point of `PROFILE_GRID` at which a falling table reaches `level`, or its last."""
    index = int(np.searchsorted(-table, -level))
    return float(PROFILE_GRID[min(index, len(table) - 1)])


@dataclass(frozen=True, eq=False)
class Profile:
    """One dimension of a kernel with α = ρ = 1, as falling tables on `PROFILE_GRID`.

    Attributes:
        correlation: the envelope of the correlation, by distance.
        density: the envelope of the spectral density, by angular frequency.
        tail: the share of the variance beyond each frequency.
        tolerance: the error that automatic sizing allows this kernel.
    """

    correlation: np.ndarray
    density: np.ndarray
    tail: np.ndarray
    tolerance: float

    @classmethod
    def from_tables(cls, correlation: np.ndarray, log_density: np.ndarray) -> "Profile":
        """Make a profile from a kernel's own values on `PROFILE_GRID`."""
        density = np.exp(np.asarray(log_density, np.float64))

        # The trapezoid rule in log ω.
        log_step = math.log(PROFILE_GRID[1] / PROFILE_GRID[0])
        mass = density * PROFILE_GRID * log_step / np.pi
        tail = _sums_from_end(mass) - mass / 2

        is_rough = _value_at(tail, _ROUGH_RADIANS_PER_RHO) > TOLERANCE
        tolerance = _ROUGH_TOLERANCE if is_rough else TOLERANCE
        return cls(_falling_envelope(correlation), _falling_envelope(density), tail, tolerance)


def _harmonic_variances(rho: float, m: int) -> np.ndarray:
    """Return a periodic kernel's share of variance in the constant and in harmonics 1 to m."""
    orders = np.arange(m + 1)
    # SciPy gives NaN for a much larger argument.
    concentration = min(rho**-2, 1e9)
    return np.where(orders == 0, 1, 2) * ive(orders, concentration)


def _all_harmonic_variances(rho: float) -> np.ndarray:
    """Return `_harmonic_variances` to where they vanish. They fall like a normal of sd 1/ρ."""
    return _harmonic_variances(rho, MIN_M + math.ceil(8 / rho))


def _sines_up_to(wave: Sine, frequency: float, rho: float) -> int:
    """Return the m whose last sine reaches `frequency`, which is in radians per ρ."""
    return max(MIN_M, math.ceil(frequency / rho * 2 * wave.half_length / np.pi))


@dataclass(frozen=True)
class AxisSpectrum:
    """What sizing needs to know of a kernel along one axis. A periodic one has no profile."""

    rho: float
    profile: Profile | None = None

    @property
    def _tables(self) -> Profile:
        assert self.profile is not None, "Only harmonics go with a periodic kernel."
        return self.profile

    @property
    def tolerance(self) -> float:
        """The error that automatic sizing allows, as a share of α²."""
        return TOLERANCE if self.profile is None else self.profile.tolerance

    @property
    def tail(self) -> np.ndarray:
        """The share of the variance beyond each frequency of `PROFILE_GRID`, in radians per ρ."""
        return self._tables.tail

    def errors(self, wave: Sine | Harmonic) -> tuple[float, float]:
        """Return the truncation and the boundary error of a basis."""
        if isinstance(wave, Harmonic):
            return self._harmonic_truncation(wave), 0.0
        if isinstance(wave, Stretched):
            return self._stretched_errors(wave)

        near_image = 2 * (wave.c - 1) * wave.half_range / self.rho
        far_image = 2 * (wave.c + 1) * wave.half_range / self.rho
        correlation = self._tables.correlation
        boundary = _value_at(correlation, near_image) + _value_at(correlation, far_image)
        return self._truncation(wave, wave.m, self.rho), min(boundary, 1.0)

    def _truncation(self, wave: Sine, sines: int, rho: float) -> float:
        """Return the share of the variance beyond that many plain sines."""
        cutoff = (sines + 0.5) * np.pi / (2 * wave.half_length)
        return min(_value_at(self.tail, cutoff * rho), 1.0)

    def _harmonic_truncation(self, wave: Harmonic) -> float:
        variances = _harmonic_variances(self.rho, wave.m)
        lost = max(1 - variances.sum(), 0.0)
        total = 1.0 if wave.constant else 1 - variances[0]
        return lost / max(total, 1e-9)

    def _stretched_errors(self, wave: Stretched) -> tuple[float, float]:
        """With no boundary, the second error is from capping ρ at the longest that it holds."""
        held_rho = min(self.rho, wave.longest)
        truncation = self._truncation(wave, wave.m - wave.extra, held_rho)

        full_range = 2 * wave.half_range
        wanted = _value_at(self._tables.correlation, full_range / self.rho)
        given = _value_at(self._tables.correlation, full_range / held_rho)
        return truncation, wanted - given

    def size_c(self, wave: Sine, tolerance: float, margin: float) -> Sine:
        """Return `wave` with the least c that will do for length scales up to `margin` times ρ."""
        rho_in_half_ranges = self.rho * margin / wave.half_range

        # By the distance of the near image. The far one lies four half-ranges further.
        correlation = self._tables.correlation
        far_images = np.interp(PROFILE_GRID + 4 / rho_in_half_ranges, PROFILE_GRID, correlation)
        distance = _first_below(correlation + far_images, _TOLERANCE_SHARE * tolerance)

        c = 1 + distance * rho_in_half_ranges / 2
        # Rounded up to 0.05, since users read it.
        return replace(wave, c=max(_MIN_C, math.ceil(c * 20) / 20))

    def size_m(self, wave: Sine | Harmonic, tolerance: float, margin: float) -> int:
        """Return the least m that will do for length scales down to ρ / `margin`."""
        shortest_rho = self.rho / margin
        allowed = _TOLERANCE_SHARE * tolerance

        if isinstance(wave, Harmonic):
            tail = _sums_from_end(_all_harmonic_variances(shortest_rho))
            total = tail[0] if wave.constant else tail[1]
            return max(MIN_M, int(np.searchsorted(-tail, -allowed * total)))

        return _sines_up_to(wave, _first_below(self.tail, allowed), shortest_rho)

    def resolve_m(self, wave: Sine | Harmonic, variance: float) -> int:
        """Return the m beyond which each function has less than `variance` at a point, over α²."""
        if isinstance(wave, Harmonic):
            # A harmonic's variance is shared by its cosine and its sine.
            per_function = _all_harmonic_variances(self.rho)[1:] / 2
            return int(np.sum(per_function > variance))

        density = variance * 2 * wave.half_range / self.rho
        return _sines_up_to(wave, _first_below(self._tables.density, density), self.rho)
