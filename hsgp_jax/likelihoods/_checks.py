"""The rules for responses, which every fit shares.

A concrete row that breaks one raises. A traced row cannot, so each check also returns a flag for
each row, (n,), which is True for the bad ones.
"""

import numpy as np

from .._arrays import Numeric, is_traced, namespace
from ._base import Likelihood


def refuse(bad: Numeric, values: Numeric, name: str, reason: str) -> Numeric:
    """Raise for the first `bad` row, naming its value and the `reason`; or else return `bad`."""
    if is_traced(bad) or not bad.any():
        return bad

    xp = namespace(bad, values)
    row = int(xp.argmax(bad))
    # A sum, since rows that are spread over devices cannot always be indexed.
    is_that_row = np.arange(len(bad)) == row
    value = float(xp.where(is_that_row, values, 0).sum())
    raise ValueError(f"{name} is {value:g} in row {row}; {reason}.")


def require_counts(values: Numeric, name: str) -> Numeric:
    """Refuse values that are infinite, negative or fractional. NaN passes."""
    xp = namespace(values)
    out_of_range = xp.isinf(values) | (values < 0)
    refuse(out_of_range, values, name, "a count must be finite and not negative")

    fractional = values > xp.floor(values)
    reason = "a count must be a whole number. For a rate, pass the count and an offset or trials"
    refuse(fractional, values, name, reason)
    return out_of_range | fractional


def require_sound(values: Numeric, needed: Numeric, name: str) -> Numeric:
    """Refuse weights or known sds that are negative or not finite, in the `needed` rows."""
    is_sound = (values >= 0) & (values < np.inf)
    reason = "it must be finite and not negative. Mend or drop that row"
    return refuse(needed & ~is_sound, values, name, reason)


def check_responses(
    likelihood: type[Likelihood], y: Numeric, trials: Numeric | None, name: str = "y"
) -> Numeric:
    """Refuse responses and trials that the likelihood cannot have. Missing responses pass."""
    infinite = namespace(y).isinf(y)
    bad = refuse(infinite, y, name, "it must be finite, or NaN if it is missing")

    if trials is not None:
        bad = bad | require_counts(trials, "trials")

        xp = namespace(y, trials)
        lacks_trials = xp.isnan(trials) & ~xp.isnan(y)
        bad = bad | refuse(lacks_trials, trials, "trials", "an observed row needs it")

        if likelihood._link == "logit":
            reason = "it cannot exceed the row's trials (1 unless trials= is given)"
            bad = bad | refuse(y > trials, y, name, reason)

    return bad | likelihood._check(y, name)


def columns_of(likelihood: object, y: Numeric, n: int) -> tuple[Numeric, Numeric | None]:
    """Split the (n, k) responses that a user's likelihood may take.

    Returns the first column, (n,), which is NaN wherever any column is, and the others, (n, k - 1).
    Any other y comes back as it is, with None.
    """
    is_users_own = getattr(likelihood, "_link", None) is None
    has_columns = np.ndim(y) == 2 and len(y) == n and y.shape[1] >= 2
    if not (is_users_own and has_columns):
        return y, None

    xp = namespace(y)
    missing = xp.isnan(y).any(axis=1)
    first_column = xp.where(missing, np.nan, y[:, 0])
    return first_column, y[:, 1:]


def require_noise(se: Numeric, needed: Numeric) -> Numeric:
    """Refuse a known sd of zero in the `needed` rows. Call it where σ is fixed at zero."""
    bad = needed & (se == 0)
    if not is_traced(bad) and bad.any():
        raise ValueError(
            "With sigma fixed at 0, a row whose se is 0 would have no noise at all. Give it a "
            "small se, or let sigma be fitted."
        )
    return bad


def fitted_rows(
    y: Numeric, offset: Numeric, weights: Numeric | None, se: Numeric | None
) -> tuple[Numeric, Numeric]:
    """Return which rows have a response and a weight above zero, and which break a rule."""
    # Only NaN differs from itself.
    seen = y == y
    bad = False

    if weights is not None:
        bad = require_sound(weights, seen, "weights")
        seen = seen & (weights > 0)

    if se is not None:
        bad = bad | require_sound(se, seen, "se")

    has_finite_offset = abs(offset) < np.inf
    reason = "it must be finite. Drop or fill that row"
    bad = bad | refuse(seen & ~has_finite_offset, offset, "offset", reason)
    return seen, bad


def no_response() -> ValueError:
    """Return the error for a fit with no observed row."""
    return ValueError("No row has a response: y is missing throughout, or there are no rows.")


def no_weight() -> ValueError:
    """Return the error for a fit whose weights are all zero."""
    return ValueError("All the weights are zero, so there is nothing to fit.")


def constant_response(value: float, count: int) -> ValueError:
    """Return the error for a response that has one `value` in all its `count` rows."""
    rows = "rows" if count > 1 else "row"
    return ValueError(
        f"The response is constant ({value:g} in {count} {rows}), so it says "
        'nothing of the noise. Give more rows, or fix it with priors={"sigma": ...}.'
    )
