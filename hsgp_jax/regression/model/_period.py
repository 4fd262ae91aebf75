"""A period with a prior.

Its posterior has a mode for every whole number of cycles in the data, so a periodogram over the
prior's range proposes a few to climb.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import numpyro.distributions as dist
from scipy.fft import fft, next_fast_len
from scipy.ndimage import median_filter

from ...inference._coordinates import Coordinates
from ...kernels._parts import parts, with_factors
from ...kernels._periodic import FreePeriod, Periodic
from ...priors._defaults import asks_for_period, covers
from ._terms import Terms

# The prior's range ends where its density has fallen by this many nats.
_DEPTH = 8.0
# Harmonics that add to a periodogram, frequencies to the width of a peak, and the most of those.
_HARMONICS = 4
_OVERSAMPLING = 16
_MOST_FREQUENCIES = 2**21
# Peaks of each periodogram that are scored, on this many rows; and the harmonics of that score.
_PEAKS = 8
_ROWS = 3000
_SCORED = 12


def with_free_periods(terms: Terms, priors: Any) -> Terms:
    """The terms, with a parameter and a default prior for each period that `priors` names."""
    if not asks_for_period(priors) or terms.kernel is None:
        return terms
    factors = [part.factor for part in parts(terms.kernel)]
    slots = list(terms.slots)
    defaults = {}
    for i, factor in enumerate(factors):
        name = "period".join(dict(slots[i]).get("rho", "").rsplit("rho", 1))
        if isinstance(factor, Periodic) and any(covers(key, name) for key in priors):
            factors[i] = FreePeriod.of(factor)
            slots[i] = (*slots[i], ("period", name))
            defaults[name] = dist.LogNormal(math.log(factor.period), 1.0)
    kernel = with_factors(terms.kernel, factors)
    expansion = terms.expansion and terms.expansion.with_periods(kernel)
    return replace(
        terms,
        kernel=kernel,
        expansion=expansion,
        slots=tuple(slots),
        priors=terms.priors | defaults,
    )


def prior_of_frequency(coordinates: Coordinates, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Rising frequencies over the prior's range, and its log density there."""
    (center,) = coordinates.start({})[coordinates.positions[name]]
    u = center + np.sinh(np.linspace(-14, 14, 2001)) * 1e-4
    periods, logs = coordinates.constrain(name, u[:, None])
    kept = (logs > np.nanmax(logs) - _DEPTH) & np.isfinite(periods) & (periods > 0)
    frequencies, first = np.unique(1 / periods[kept], return_index=True)
    return frequencies, logs[kept][first] - np.log(np.abs(np.gradient(frequencies, u[kept][first])))


def _power(x: np.ndarray, values: np.ndarray, low: float, step: float, count: int) -> np.ndarray:
    """|Σ values · exp(-2πi f x)|² at f = low + step · k, from linear bins and one FFT."""
    size = next_fast_len(4 * count)
    shifted = values * np.exp(-2j * np.pi * (low + step * (count // 2)) * x)
    cell, share = np.divmod(x * step * size, 1)
    bins = np.zeros(size, complex)
    for offset, weight in enumerate((1 - share, share)):
        np.add.at(bins, (cell.astype(int) + offset) % size, shifted * weight)
    return np.abs(np.roll(fft(bins), count // 2)[:count]) ** 2


def _peaks(values: np.ndarray) -> np.ndarray:
    padded = np.pad(values, 1, constant_values=-np.inf)
    index = np.flatnonzero((values >= padded[:-2]) & (values > padded[2:]))
    return index[np.argsort(-values[index])[:_PEAKS]]


def _evidence(x: np.ndarray, r: np.ndarray, root: np.ndarray) -> Callable[[float], float]:
    """The function frequency → log marginal likelihood of a few harmonics in the residuals `r`.

    It takes the best of a few shapes and sizes of cycle, with the noise's scale profiled out.
    `root` is the square root of each row's precision.
    """
    orders = np.arange(1, _SCORED + 1)
    r = root * r

    def evidence(frequency: float) -> float:
        waves = np.cumprod(np.tile(np.exp(2j * np.pi * frequency * x)[:, None], _SCORED), axis=1)
        features = root[:, None] * np.hstack([waves.real, waves.imag])
        features -= np.outer(root, root @ features) / (root @ root)
        gram = features.T @ features
        projection = r @ features
        best = -np.inf
        for decay in (0.2, 0.5, 0.85):
            scales = np.tile(decay**orders, 2)
            values, vectors = np.linalg.eigh(gram * np.outer(scales, scales))
            ratios = np.geomspace(1e-2, 1e6, 12)[:, None]
            gains = 1 + ratios * np.maximum(values, 0)
            left = r @ r - np.sum(ratios * ((scales * projection) @ vectors) ** 2 / gains, axis=1)
            left = np.maximum(left, 1e-12 * r @ r + 1e-300)
            logs = len(r) * np.log(left) + np.log(gains).sum(axis=1)
            best = max(best, -logs.min() / 2)
        return best

    return evidence


def likely_periods(
    x: np.ndarray, r: np.ndarray, precision: np.ndarray, prior: tuple[np.ndarray, np.ndarray]
) -> list[tuple[float, float]]:
    """(period, roughly its log posterior), best first, for a cycle along `x` in the values `r`."""
    x = x - x.min()
    (low, high) = prior[0][[0, -1]]
    weights = precision / precision.mean()
    step = 1 / (_OVERSAMPLING * (np.ptp(x) or 1))
    r = r - np.average(r, weights=weights)
    if (count := int((high - low) / step) + 2) > _MOST_FREQUENCIES:
        raise ValueError(
            f"The prior allows periods from {1 / high:.3g} to {1 / low:.3g}, which is "
            f"{(high - low) * np.ptp(x):,.0f} modes on these inputs. Give a prior that keeps the "
            "period further from zero, such as dist.LogUniform(low, high)."
        )
    grid = np.minimum(low + step * np.arange(count), high)
    powers = np.array(
        [_power(x, weights * r, k * low, k * step, count) for k in range(1, _HARMONICS + 1)]
    )
    # Beside a trend, a peak stands out only from its own surroundings.
    stride = _OVERSAMPLING // 2
    floors = median_filter(powers[0, ::stride], 41, mode="reflect").repeat(stride)
    scale = np.sum((weights * r) ** 2) + 1e-300
    logs = np.interp(grid, *prior)
    harmonic = 0.7 ** np.arange(_HARMONICS) @ powers
    spectra = powers[0] / scale, harmonic / scale, powers[0] / (floors[:count] + 1e-300)
    peaks = np.unique([*np.concatenate([grid[_peaks(spectrum + logs)] for spectrum in spectra])])
    strongest = grid[_peaks(spectra[0] + logs)[:2]]
    peaks = np.concatenate([peaks, strongest / 2, strongest / 3, strongest * 2])
    rows = np.random.default_rng(0).permutation(len(x))[:_ROWS]
    evidence = _evidence(x[rows], r[rows], np.sqrt(weights[rows]))
    found = []
    for peak in peaks[(peaks >= low) & (peaks <= high)]:
        best = -np.inf, peak
        for width in (step, step / 4, step / 16):
            near = np.clip(best[1] + width * np.arange(-2, 3), low, high)
            best = max((evidence(f) + np.interp(f, *prior), f) for f in near)
        found.append(best)
    distinct: list[tuple[float, float]] = []
    for score, frequency in sorted(found, reverse=True):
        if all(abs(frequency - 1 / period) > 4 * step for period, _ in distinct):
            distinct.append((1 / frequency, score))
    return distinct
