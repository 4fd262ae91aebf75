"""What the other counts predict for a set of counts, in a model that is linearized at its mode.

Let count i have the fitted mean μ_i and the weight w_i = 1 / (1/μ_i + 1/φ), and let the row a_i
hold the slopes of log μ_i in posterior standard deviations. Giving a set S a free factor in common
takes its total out of the fit. With W = Σ_S w_i, the set's leverage is

    h = |Σ_S w_i a_i|² / W,

so the others predict its log level with the variance v = h / ((1 - h) W), and with the shift
-v Σ_S w_i (y_i/μ_i - 1) from the fit. Thus one Jacobian scores every set, with no refit.

Sets are the rows of a sparse (sets, counts) matrix of flags.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import xlogy

from .._arrays import take
from ..likelihoods._special import TINY_DIVISOR

# The lengths of the runs that are checked. Above a week, a near length stands for the rest.
_RUN_LENGTHS = (1, 2, 3, 4, 5, 6, 7, 10, 14)
# A prediction whose log has more variance than this says nothing.
_MAX_LOG_VARIANCE = 2.0
# The median of the absolute value of a standard normal.
_MEDIAN_ABSOLUTE_NORMAL = 0.6745
# The noise may be this many standard errors above what the median residual shows. Fewer would name
# sound counts as misses, and more would let misses hide in the noise.
_NOISE_ALLOWANCE_ERRORS = 3.5
# However many counts there are, the noise may be this many times what the median shows.
_MIN_NOISE_ALLOWANCE = 1.5
# Fewer degrees of freedom than this say too little of the noise.
MIN_FREE_COUNTS = 5
# Counts with a smaller mean are nearly Poisson whatever φ is, so they say little of it.
_MIN_INFORMATIVE_MEAN = 5.0
# Sets with a smaller expected total are too noisy to show any further scatter.
_MIN_SCATTER_TOTAL = 10
# The most log variance that scatter may add, so that wholly erratic reports are still named.
_MAX_SCATTER_VARIANCE = 0.2
# Real counts are never quite Poisson, so no log mean is taken to be surer than this.
_MIN_LOG_SD = 0.05
# The least share of a pattern's information that the weights leave, which bounds their rounding.
_MIN_UNABSORBED_SHARE = 0.02


def label_sets(labels: np.ndarray, label_count: int) -> sparse.csr_array:
    """Return (labels, counts) flags for the counts with each label. A negative label is none."""
    labeled = np.flatnonzero(labels >= 0)
    entries = (np.ones(len(labeled)), (labels[labeled], labeled))
    return sparse.csr_array(entries, shape=(label_count, len(labels)))


def run_sets(
    places: np.ndarray, place_count: int, longest: int = _RUN_LENGTHS[-1]
) -> tuple[sparse.csr_array, np.ndarray]:
    """Return the sets of counts that fill a run of consecutive places, the shortest runs first.

    Args:
        places: (counts,), the number of each count's place, such as its date; or -1 for none.

    Returns:
        (sets, counts) flags, and the (sets, 2) first and last place of each run.
    """
    runs = []
    for length in _RUN_LENGTHS:
        if length <= longest:
            runs += [(first, first + length - 1) for first in range(place_count - length + 1)]
    ends = np.array(runs).reshape(-1, 2)

    lengths = ends[:, 1] + 1 - ends[:, 0]
    offsets = np.append(0, np.cumsum(lengths))
    members = np.arange(offsets[-1]) - np.repeat(offsets[:-1] - ends[:, 0], lengths)
    entries = (np.ones(len(members)), members, offsets)
    by_place = sparse.csr_array(entries, shape=(len(ends), place_count))
    return by_place @ label_sets(places, place_count), ends


class HeldOutTotals(NamedTuple):
    """For each set: its total, what the other counts predict, and the variance of that's log."""

    observed: np.ndarray
    expected: np.ndarray
    variance: np.ndarray

    def scatter(self, count: int) -> float:
        """Return the log variance that the first `count` sets typically have beyond their own."""
        large = np.flatnonzero(self.expected[:count] > _MIN_SCATTER_TOTAL)
        if not len(large):
            return 0.0

        observed, expected, variance = take(self, large)
        log_errors = np.log((observed + 0.5) / expected)
        typical_sd = np.median(np.abs(log_errors)) / _MEDIAN_ABSOLUTE_NORMAL
        explained = np.median(variance + 1 / expected)
        return float(np.clip(typical_sd**2 - explained, 0, _MAX_SCATTER_VARIANCE))

    def sds(self, extra_variance: float = 0.0, min_ratio: float = 1.0) -> np.ndarray:
        """Return how many standard deviations each total lies from its prediction.

        It is 0 where the prediction is vague, or the total is within a factor of `min_ratio` of it.
        """
        observed = self.observed
        expected = self.expected
        size = 1 / (self.variance + extra_variance)

        # The deviance residual of a negative binomial: a Poisson whose mean is gamma.
        size_term = (observed + size) * np.log((observed + size) / (expected + size))
        half_deviance = xlogy(observed, observed / expected) - size_term
        gamma_sds = np.sqrt(2 * np.maximum(half_deviance, 0))

        # Above the mean, a log-normal's tail is heavier than a gamma's. This lies between them.
        log_ratio = np.abs(np.log((observed + 0.5) / (expected + 0.5)))
        lognormal_sds = log_ratio / np.sqrt(1 / size + 1 / (observed + 0.5))
        upper_sds = np.minimum(gamma_sds, np.sqrt(gamma_sds * lognormal_sds))
        sds = np.where(observed > expected, upper_sds, gamma_sds)

        counts_as_miss = (self.variance < _MAX_LOG_VARIANCE) & (log_ratio >= np.log(min_ratio))
        return np.where(counts_as_miss, sds, 0.0)


@dataclass(frozen=True)
class LinearizedCounts:
    """The counts under a linearized fit. `dispersion` means 1/φ throughout.

    Attributes:
        counts: (counts,).
        means: (counts,), their fitted means.
        weights: (counts,), the precision of each log count; 0 for one that the fit left out.
        slopes: (counts, model's weights), of the log means in posterior standard deviations.
    """

    counts: np.ndarray
    means: np.ndarray
    weights: np.ndarray
    slopes: np.ndarray

    @property
    def _residuals(self) -> np.ndarray:
        return self.counts / self.means - 1

    def held_out(self, sets: sparse.csr_array, dispersion: float) -> HeldOutTotals:
        """Predict each set's total from the rest. Counts that the fit left out are in no total."""
        is_kept = self.weights > 0
        # A set may have no count left.
        weight = sets @ self.weights + TINY_DIVISOR
        score = sets @ (self.weights * self._residuals)
        observed = sets @ (is_kept * self.counts)
        fitted = sets @ (is_kept * self.means) + TINY_DIVISOR
        squared_means = sets @ (is_kept * self.means**2)

        absorbed = np.sum((sets @ (self.weights[:, None] * self.slopes)) ** 2, axis=1)
        leverage = np.minimum(absorbed / weight, 1 - 1e-9)
        level_variance = leverage / (1 - leverage) / weight
        log_shift = np.clip(-score * level_variance, -30, 30)

        noise_variance = dispersion * squared_means / fitted**2 + _MIN_LOG_SD**2
        variance = np.minimum(level_variance, 1e6) + noise_variance
        return HeldOutTotals(observed, fitted * np.exp(log_shift), variance)

    def predicted(self, members: np.ndarray, dispersion: float) -> HeldOutTotals:
        """Predict the total of one set, flagged in `members`, that the fit left out."""
        expected = self.means[members].sum()
        shares = self.means[members] / expected
        level_variance = np.sum((shares @ self.slopes[members]) ** 2)
        variance = level_variance + dispersion * shares @ shares + _MIN_LOG_SD**2

        observed = self.counts[members].sum()
        return HeldOutTotals(np.array([observed]), np.array([expected]), np.array([variance]))

    def gains(self, patterns: np.ndarray) -> np.ndarray:
        """Return the nats that the fit would gain by a free multiple of each pattern.

        The (patterns, counts) are changes in the log means. A gain is half the score statistic.
        """
        weighted = patterns * self.weights
        score = weighted @ self._residuals
        information = np.sum(weighted * patterns, axis=1) + 1e-9
        absorbed = np.sum((weighted @ self.slopes) ** 2, axis=1)

        unabsorbed = np.maximum(information - absorbed, _MIN_UNABSORBED_SHARE * information)
        return score**2 / unabsorbed / 2

    def robust_dispersion(self, fitted: float) -> float:
        """Lower the `fitted` dispersion to what the median residual needs, with an allowance.

        Misses widen the fitted noise, and would hide behind it.
        """
        is_used = (self.weights > 0) & (self.means > _MIN_INFORMATIVE_MEAN)
        leverages = self.weights[is_used] * np.sum(self.slopes[is_used] ** 2, axis=1)
        freedom = 1 - leverages
        if freedom.sum() < MIN_FREE_COUNTS:
            return fitted

        candidates = fitted * np.geomspace(1e-3, 1, 25)
        squares = self._residuals[is_used] ** 2 / np.maximum(freedom, 0.05)
        variances = candidates[:, None] + 1 / self.means[is_used]
        median_squares = np.median(squares / variances, axis=1)

        # An sd from the median of n normal residuals has a relative standard error of 1.17 / √n.
        relative_error = 1.17 / freedom.sum() ** 0.5
        allowance = max(np.exp(_NOISE_ALLOWANCE_ERRORS * relative_error), _MIN_NOISE_ALLOWANCE)
        sufficient = candidates[median_squares < (_MEDIAN_ABSOLUTE_NORMAL / allowance) ** 2]
        return float(sufficient[0]) if len(sufficient) else fitted
