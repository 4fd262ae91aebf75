"""The largest sizes that the epidemic models take, from a caller or from a saved file."""

from .._arrays import whole_number

# Each is in days.
MOST_DAYS = 5000
LONGEST_HORIZON = 365
LONGEST_DELAY = 1000
# The delays of a nowcast, counted in the steps between its reports.
MOST_DELAY_STEPS = 200


def within_limit(value: object, name: str, least: int, most: int) -> int:
    """`value` as a whole number from `least` to `most`."""
    number = whole_number(value, name, least)
    if number > most:
        raise ValueError(
            f"{name} is {number:,}, above the limit of {most:,} days. Check its units."
        )
    return number
