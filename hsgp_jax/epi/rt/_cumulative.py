"""Running totals that are given as new cases, and would put R near 1 whatever it is.

Totals hardly ever fall. Neither do the new cases of a growing wave, but those rise for a limited
time, and unevenly, since each count has noise of its own. Where growth is exponential, totals and
new cases grow alike and give the same R, so nothing needs to be told apart.
"""

import numpy as np

from ...reporting._warnings import DataWarning, warn
from ...tables._column import Column

# More rises in a row than one wave of real weekly counts shows.
_REFUSED_RISES = 13
# Real weekly counts rise this often in a row a few times in a thousand, but never smoothly.
_REFUSED_SMOOTH_RISES = 11
# They rise this often about once in a hundred, which is rare enough for a warning.
_DOUBTFUL_RISES = 8
# Running totals fall now and then too, by a correction.
_MAX_CORRECTED_SHARE = 0.03
# Noisy counts rise at every step only if their log grows by more than this a step.
_MIN_GROWTH = 0.01
# Exponential counts and their differences grow alike, to within this much in the log.
_GROWTH_TOLERANCE = 0.5
# The noise of real counts beyond a Poisson's, as a share of their mean.
_TYPICAL_RELATIVE_NOISE = 0.1
# Real waves of twelve weeks have a `_roughness` of 0.2 or more, and most running totals have less.
_SMOOTH_ROUGHNESS = 0.15


def _log_growth(values: np.ndarray) -> float:
    """Return the log of the ratio of the last fifth of the values to the first."""
    count = max(len(values) // 5, 3)
    first = max(values[:count].sum(), 1)
    last = max(values[-count:].sum(), 1)
    return float(np.log(last / first))


def _is_exponential(counts: np.ndarray) -> bool:
    changes = np.diff(counts)
    growth = _log_growth(counts)
    is_fast = growth > _MIN_GROWTH * len(changes)
    return is_fast and abs(growth - _log_growth(changes)) < _GROWTH_TOLERANCE


def _roughness(counts: np.ndarray) -> float:
    """Return the mean square of the third differences, which is about 1 for typical new cases."""
    variances = counts + (_TYPICAL_RELATIVE_NOISE * counts) ** 2
    # A third difference has the coefficients 1, -3, 3, -1.
    expected_squares = np.convolve(variances, [1, 9, 9, 1], "valid")
    return float(np.mean(np.diff(counts, 3) ** 2 / expected_squares))


def check_not_cumulative(column: Column, counts: np.ndarray, order: np.ndarray) -> None:
    """Refuse or warn of counts that look like running totals in the `order` of their dates."""
    rows = order[counts[order] > 0]
    values = counts[rows]
    changes = np.diff(values)
    rises = np.sum(changes > 0)
    if rises < _DOUBTFUL_RISES or np.mean(changes < 0) > _MAX_CORRECTED_SHARE:
        return
    if _is_exponential(values):
        return

    message = (
        f"Column {column.name!r} hardly ever falls from row {column.rows[rows[0]]} to row "
        f'{column.rows[rows[-1]]}, so it looks cumulative. If it is, pass counts="cumulative"; if '
        'each count is of new cases, pass counts="increments".'
    )
    is_too_smooth = rises >= _REFUSED_SMOOTH_RISES and _roughness(values) < _SMOOTH_ROUGHNESS
    if rises >= _REFUSED_RISES or is_too_smooth:
        raise ValueError(message)
    warn(DataWarning(f"{message} It is taken as new cases."))


def differenced(column: Column, totals: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Return what each known total adds to the one before it in `order`. The first is NaN."""
    known = order[~np.isnan(totals[order])]
    counts = np.full(len(totals), np.nan)
    counts[known[1:]] = np.diff(totals[known])

    if (counts < 0).any():
        column.fail(
            counts < 0,
            "that is less than the total before it. Take the correction off the earlier totals, or "
            "mark them missing.",
        )
    return counts
