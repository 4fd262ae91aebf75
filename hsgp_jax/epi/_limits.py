"""The largest sizes that the epidemic models take, from a caller or from a saved file.

They lie beyond any real use, so a larger value is a slip of units, and is refused before it can
exhaust the memory.
"""

from .._arrays import whole_number

MAX_SPAN_DAYS = 5000
MAX_HORIZON_DAYS = 365
MAX_DELAY_DAYS = 1000
# A nowcast has a weight for each delay, so its delays are also limited in steps between reports.
MAX_DELAY_STEPS = 200


def within_limit(value: object, name: str, least: int, most: int) -> int:
    """Return `value` as a whole number of days, or raise if it is not from `least` to `most`."""
    number = whole_number(value, name, least)
    if number > most:
        raise ValueError(
            f"{name} is {number:,}, above the limit of {most:,} days. Check its units."
        )
    return number
