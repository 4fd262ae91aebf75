"""Running totals that are given as daily counts, and would put R at 1 whatever it is."""

import numpy as np

from ...tables._column import Column

# Fewer rises in a row than this can be one wave.
_FEWEST_RISES = 13
# Running totals fall now and then too, by a correction.
_CORRECTIONS = 0.03
# Counts rise at every step only if they grow faster than this, since they are noisy.
_LEAST_GROWTH = 0.01
# Exponential counts and their differences grow alike, to within this much in the log.
_ALIKE = 0.5


def _log_growth(values: np.ndarray) -> float:
    """From the first fifth of the values to the last."""
    count = max(len(values) // 5, 3)
    return float(np.log(max(values[-count:].sum(), 1) / max(values[:count].sum(), 1)))


def require_not_cumulative(column: Column, counts: np.ndarray, order: np.ndarray) -> None:
    """Refuse `counts` that never fall in the `order` of their dates, unless exponential."""
    known = order[counts[order] > 0]
    changes = np.diff(counts[known])
    if np.sum(changes > 0) < _FEWEST_RISES or np.mean(changes < 0) > _CORRECTIONS:
        return
    growth = _log_growth(counts[known])
    is_fast = growth > _LEAST_GROWTH * len(changes)
    if is_fast and abs(growth - _log_growth(changes)) < _ALIKE:
        return
    raise ValueError(
        f"Column {column.name!r} hardly ever falls from row {column.rows[known[0]]} to row "
        f'{column.rows[known[-1]]}, so it looks cumulative. If it is, pass counts="cumulative"; if '
        'each count is of new cases, pass counts="increments".'
    )


def differenced(column: Column, totals: np.ndarray, order: np.ndarray) -> np.ndarray:
    """What each known total adds to the one before. The first is left unknown."""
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
