"""A period with a prior: its parameter, and the values from which to search for it.

The posterior of a period has a mode for every whole number of cycles in the data, so no local
search finds the best. `likely_periods` proposes a few in three steps.

1. The periodogram |Σ_i w_i r_i exp(-2πi f x_i)|² of the residuals r, with weights w, is taken at
   all frequencies f in the prior's range, and at their first multiples.
2. Its highest peaks are candidates, with the multiples and fractions of the strongest.
3. Each is scored and polished by the marginal likelihood of a short Fourier series, with the prior.
"""

import math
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

# The prior's range ends where its log density has fallen by this much: four sds of a normal.
_PRIOR_DEPTH_NATS = 8.0
# The multiples of a frequency whose power adds to its own, since a cycle need not be a sine.
_PERIODOGRAM_HARMONICS = 4
# Each of those counts for this share of the one before, so that f ranks above f / 2.
_HARMONIC_DISCOUNT = 0.7
# Frequencies to the width of a peak, 1 / range of x, so that no peak falls between them.
_OVERSAMPLING = 16
# The most frequencies, which bounds the size of the FFT.
_MOST_FREQUENCIES = 2**21
# A peak is measured against the median over this many half-widths of a peak, which it hardly moves.
_SURROUNDINGS = 41
# The peaks of each periodogram that are scored. More would be safer, and each takes 15 scores.
_SCORED_PEAKS = 8
# The rows that a score is taken on, which bounds its cost.
_SCORED_ROWS = 3000
# The harmonics of a score: enough for a cycle with a sharp feature.
_SCORED_HARMONICS = 12
# The ratios of successive harmonics' prior sds that a score tries, from a sine to a spike.
_HARMONIC_DECAYS = (0.2, 0.5, 0.85)
# The ratios of the cycle's variance to the noise's that it tries.
_SIGNAL_RATIOS = np.geomspace(1e-2, 1e6, 12)


def with_free_periods(terms: Terms, priors: Any) -> Terms:
    """The terms, with a parameter and a default prior for each period that `priors` names."""
    if not asks_for_period(priors) or terms.kernel is None:
        return terms

    factors = [part.factor for part in parts(terms.kernel)]
    slots = list(terms.slots)
    defaults = {}
    for i, factor in enumerate(factors):
        # A period is named as its factor's length scale is.
        rho_name = dict(slots[i]).get("rho", "")
        name = "period".join(rho_name.rsplit("rho", 1))
        if isinstance(factor, Periodic) and any(covers(key, name) for key in priors):
            factors[i] = FreePeriod.of(factor)
            slots[i] = (*slots[i], ("period", name))
            defaults[name] = dist.LogNormal(math.log(factor.period), 1.0)

    kernel = with_factors(terms.kernel, factors)
    expansion = None if terms.expansion is None else terms.expansion.with_periods(kernel)
    return replace(
        terms,
        kernel=kernel,
        expansion=expansion,
        slots=tuple(slots),
        priors=terms.priors | defaults,
    )


def prior_of_frequency(coordinates: Coordinates, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Rising frequencies over the range of the period `name`'s prior, and its log density there."""
    (center,) = coordinates.start({})[coordinates.positions[name]]
    # The steps grow away from the center, so that one grid serves narrow priors and wide ones.
    u = center + np.sinh(np.linspace(-14, 14, 2001)) * 1e-4
    periods, log_densities = coordinates.constrain(name, u[:, None])

    is_likely = log_densities > np.nanmax(log_densities) - _PRIOR_DEPTH_NATS
    kept = is_likely & np.isfinite(periods) & (periods > 0)
    frequencies, first = np.unique(1 / periods[kept], return_index=True)

    log_jacobians = np.log(np.abs(np.gradient(frequencies, u[kept][first])))
    return frequencies, log_densities[kept][first] - log_jacobians


def likely_periods(
    x: np.ndarray, r: np.ndarray, precision: np.ndarray, prior: tuple[np.ndarray, np.ndarray]
) -> list[tuple[float, float]]:
    """(period, roughly its log posterior), best first, for a cycle along `x` in the values `r`.

    `x`, `r` and their `precision` are (n,), and `prior` comes from `prior_of_frequency`.
    """
    x = x - x.min()
    weights = precision / precision.mean()
    r = r - np.average(r, weights=weights)

    low, high = prior[0][[0, -1]]
    step = 1 / (_OVERSAMPLING * (np.ptp(x) or 1))
    count = int((high - low) / step) + 2
    if count > _MOST_FREQUENCIES:
        raise ValueError(
            f"The prior allows periods from {1 / high:.3g} to {1 / low:.3g}, which is "
            f"{(high - low) * np.ptp(x):,.0f} modes on these inputs. Give a prior that keeps the "
            "period further from zero, such as dist.LogUniform(low, high)."
        )
    candidates = _candidate_frequencies(x, weights * r, prior, step, count)

    rows = np.random.default_rng(0).permutation(len(x))[:_SCORED_ROWS]
    scored_rows = (x[rows], r[rows], np.sqrt(weights[rows]))

    def log_posterior(frequency: float) -> float:
        return _log_evidence(frequency, *scored_rows) + np.interp(frequency, *prior)

    polished = []
    for frequency in candidates:
        for spacing in (step, step / 4, step / 16):
            nearby = np.clip(frequency + spacing * np.arange(-2, 3), low, high)
            score, frequency = max((log_posterior(each), each) for each in nearby)
        polished.append((score, frequency))

    distinct: list[tuple[float, float]] = []
    for score, frequency in sorted(polished, reverse=True):
        if all(abs(frequency - 1 / period) > 4 * step for period, _ in distinct):
            distinct.append((1 / frequency, score))
    return distinct


def _candidate_frequencies(
    x: np.ndarray, values: np.ndarray, prior: tuple[np.ndarray, np.ndarray], step: float, count: int
) -> np.ndarray:
    """The peaks of three periodograms of weighted `values`, on `count` frequencies."""
    low, high = prior[0][[0, -1]]
    grid = np.minimum(low + step * np.arange(count), high)
    log_prior = np.interp(grid, *prior)

    multiples = range(1, _PERIODOGRAM_HARMONICS + 1)
    powers = np.array([_power(x, values, k * low, k * step, count) for k in multiples])
    noise_power = np.sum(values**2) + 1e-300

    plain = powers[0] / noise_power
    discounts = _HARMONIC_DISCOUNT ** np.arange(_PERIODOGRAM_HARMONICS)
    with_harmonics = discounts @ powers / noise_power

    # Beside a trend, a peak stands out only from its own surroundings.
    stride = _OVERSAMPLING // 2
    background = median_filter(powers[0, ::stride], _SURROUNDINGS, mode="reflect").repeat(stride)
    above_background = powers[0] / (background[:count] + 1e-300)

    periodograms = (plain, with_harmonics, above_background)
    indices = np.concatenate([_peaks(periodogram + log_prior) for periodogram in periodograms])

    # The strongest peaks may be harmonics of the cycle, or it of them.
    strongest = grid[_peaks(plain + log_prior)[:2]]
    candidates = np.concatenate(
        [np.unique(grid[indices]), strongest / 2, strongest / 3, strongest * 2]
    )
    return candidates[(candidates >= low) & (candidates <= high)]


def _power(x: np.ndarray, values: np.ndarray, low: float, step: float, count: int) -> np.ndarray:
    """|Σ values · exp(-2πi f x)|² at f = low + step · k, from linear bins and one FFT."""
    size = next_fast_len(4 * count)
    # Binning damps high frequencies, so the middle one is moved to zero first.
    middle = count // 2
    shifted = values * np.exp(-2j * np.pi * (low + step * middle) * x)

    cell, share = np.divmod(x * step * size, 1)
    cell = cell.astype(int)
    bins = np.zeros(size, complex)
    np.add.at(bins, cell % size, shifted * (1 - share))
    np.add.at(bins, (cell + 1) % size, shifted * share)

    transform = np.roll(fft(bins), middle)[:count]
    return np.abs(transform) ** 2


def _peaks(values: np.ndarray) -> np.ndarray:
    """The indices of the highest local maxima, best first."""
    padded = np.pad(values, 1, constant_values=-np.inf)
    maxima = np.flatnonzero((values >= padded[:-2]) & (values > padded[2:]))
    return maxima[np.argsort(-values[maxima])[:_SCORED_PEAKS]]


def _log_evidence(frequency: float, x: np.ndarray, r: np.ndarray, root: np.ndarray) -> float:
    """The log marginal likelihood of a few harmonics in the residuals `r`, up to a constant.

    It takes the best of a few shapes and sizes of cycle, with the noise's scale profiled out.
    `root` is the square root of each row's precision.
    """
    fundamental = np.exp(2j * np.pi * frequency * x)
    waves = np.cumprod(np.tile(fundamental[:, None], _SCORED_HARMONICS), axis=1)
    features = root[:, None] * np.hstack([waves.real, waves.imag])
    # The intercept takes up their means.
    features -= np.outer(root, root @ features) / (root @ root)

    white = root * r
    total_squares = white @ white
    gram = features.T @ features
    projection = white @ features

    orders = np.arange(1, _SCORED_HARMONICS + 1)
    ratios = _SIGNAL_RATIOS[:, None]
    best = -np.inf
    for decay in _HARMONIC_DECAYS:
        scales = np.tile(decay**orders, 2)
        eigenvalues, eigenvectors = np.linalg.eigh(gram * np.outer(scales, scales))
        rotated = (scales * projection) @ eigenvectors

        # One row for each ratio of signal to noise.
        gains = 1 + ratios * np.maximum(eigenvalues, 0)
        misfits = total_squares - np.sum(ratios * rotated**2 / gains, axis=1)
        misfits = np.maximum(misfits, 1e-12 * total_squares + 1e-300)
        deviances = len(white) * np.log(misfits) + np.log(gains).sum(axis=1)
        best = max(best, -deviances.min() / 2)
    return best
