"""Sums that a spreadsheet or a report has put among the rows, where they would count as data."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np

# A total may differ by this share from the sum of the values as they were rounded.
_ROUNDING = 1e-3
# A few small counts can add up by chance. A lone column's total must be this many times its
# largest, and a group's totals must agree against these odds.
_BEYOND_CHANCE = 5
_ODDS = 1e5


def _is_total(values: np.ndarray) -> bool:
    others = values[:-1][~np.isnan(values[:-1])]
    close = abs(others.sum() - values[-1]) <= _ROUNDING * abs(values[-1])
    # A series that doubles has this sum too, but its last is only twice the one before.
    return bool(close and abs(values[-1]) > 2.1 * np.abs(others).max(initial=0) > 0)


def require_no_total_row(columns: Mapping[str, np.ndarray], response: str, row: int) -> None:
    """Refuse numeric `columns` whose last row, which is numbered `row`, holds their sums."""
    totals = [name for name, values in columns.items() if _is_total(values)]
    if response not in totals:
        return
    y = np.abs(columns[response])
    if len(totals) > 1 or y[-1] > _BEYOND_CHANCE * np.nanmax(y[:-1]):
        raise ValueError(
            f"Row {row} holds the sum of the rows above it, in {' and '.join(totals)}, so it "
            "would be fitted as one huge observation. Drop that row."
        )


def require_no_total_group(
    values: np.ndarray, codes: np.ndarray, labels: Sequence[Hashable], name: str
) -> None:
    """Refuse a group whose values are, in their order, the sums of all the other groups'."""
    sizes = np.bincount(codes)
    present = np.flatnonzero(sizes)
    if len(present) < 3 or np.ptp(sizes[present]):
        return
    table = np.nan_to_num(values[np.argsort(codes, kind="stable")]).reshape(len(present), -1)
    others = table.sum(axis=0) - table
    agree = (np.abs(table - others) <= _ROUNDING * np.abs(table)).all(axis=1)
    # Where all groups but two are empty, either would be the other's total.
    mixed = np.count_nonzero(table, axis=0) > 2
    totals = np.abs(table[agree.argmax(), mixed])
    odds = np.where(totals % 1 > 0, 1 / _ROUNDING, np.clip(totals, 1, 1 / _ROUNDING))
    if agree.any() and np.log(odds).sum() > np.log(_ODDS):
        label = labels[int(present[agree.argmax()])]
        raise ValueError(
            f"The rows where {name} is {label!r} hold the sums of the other groups, so everything "
            "would count twice. Drop them, or fit them alone."
        )
