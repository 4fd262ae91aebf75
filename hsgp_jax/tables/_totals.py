"""Sums that a spreadsheet or a report has put among the rows, where they would count as data."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np

# A total may differ by this share from the sum of the values as they were rounded.
_ROUNDING_SHARE = 1e-3
# A series that doubles ends in its own sum too, but its last value is only twice the one before.
_LEAST_RATIO_TO_LARGEST = 2.1
# A few small counts can add up by chance, so a total in one column alone must stand out further.
_LEAST_RATIO_IF_ALONE = 5
# For the same reason, a group's totals must agree against these odds.
_LEAST_ODDS = 1e5


def _ends_in_total(values: np.ndarray) -> bool:
    last = values[-1]
    others = values[:-1][~np.isnan(values[:-1])]
    largest = np.abs(others).max(initial=0)

    is_sum = abs(others.sum() - last) <= _ROUNDING_SHARE * abs(last)
    return bool(is_sum and largest > 0 and abs(last) > _LEAST_RATIO_TO_LARGEST * largest)


def require_no_total_row(columns: Mapping[str, np.ndarray], response: str, row: int) -> None:
    """Refuse numeric `columns` whose last row, which is numbered `row`, holds their sums."""
    summed = [name for name, values in columns.items() if _ends_in_total(values)]
    if response not in summed:
        return

    sizes = np.abs(columns[response])
    if len(summed) > 1 or sizes[-1] > _LEAST_RATIO_IF_ALONE * np.nanmax(sizes[:-1]):
        raise ValueError(
            f"Row {row} holds the sum of the rows above it, in {' and '.join(summed)}, so it "
            "would be fitted as one huge observation. Drop that row."
        )


def require_no_total_group(
    values: np.ndarray, codes: np.ndarray, labels: Sequence[Hashable], name: str
) -> None:
    """Refuse a group whose values are, in their order, the sums of all the other groups'."""
    sizes = np.bincount(codes)
    groups = np.flatnonzero(sizes)
    if len(groups) < 3 or np.ptp(sizes[groups]):
        return

    by_group = np.nan_to_num(values[np.argsort(codes, kind="stable")]).reshape(len(groups), -1)
    sums_of_others = by_group.sum(axis=0) - by_group
    agrees = np.abs(by_group - sums_of_others) <= _ROUNDING_SHARE * np.abs(by_group)
    is_total = agrees.all(axis=1)
    if not is_total.any():
        return

    # Where all groups but two are empty, either would be the other's total.
    suspect = is_total.argmax()
    is_telling = np.count_nonzero(by_group, axis=0) > 2
    totals = np.abs(by_group[suspect, is_telling])

    # A count of k is taken to agree by chance once in k, and no number more rarely than rounding.
    longest_odds = 1 / _ROUNDING_SHARE
    odds = np.where(totals % 1 > 0, longest_odds, np.clip(totals, 1, longest_odds))
    if np.log(odds).sum() > np.log(_LEAST_ODDS):
        label = labels[int(groups[suspect])]
        raise ValueError(
            f"The rows where {name} is {label!r} hold the sums of the other groups, so everything "
            "would count twice. Drop them, or fit them alone."
        )
