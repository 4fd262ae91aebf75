"""The rules for responses, which every fit shares.

A concrete row that breaks one raises. A traced row cannot, so each check returns the bad rows.
"""

import numpy as np

from .._arrays import Numeric, is_traced, namespace
from ._base import Likelihood

_SOUND = "it must be finite and not negative. Mend or drop that row"


def refuse(bad: Numeric, values: Numeric, name: str, reason: str) -> Numeric:
    if not is_traced(bad) and bad.any():
        xp = namespace(bad, values)
        row = int(xp.argmax(bad))
        # A sum, since rows that are spread over devices cannot always be indexed.
        value = float(xp.where(np.arange(len(bad)) == row, values, 0).sum())
        raise ValueError(f"{name} is {value:g} in row {row}; {reason}.")
    return bad


def require_counts(values: Numeric, name: str) -> Numeric:
    xp = namespace(values)
    bad = refuse(
        xp.isinf(values) | (values < 0), values, name, "a count must be finite and not negative"
    )
    reason = "a count must be a whole number. For a rate, pass the count and an offset or trials"
    return bad | refuse(values > xp.floor(values), values, name, reason)


def require_sound(values: Numeric, needed: Numeric, name: str) -> Numeric:
    """For weights and known noise."""
    return refuse(needed & ~((values >= 0) & (values < np.inf)), values, name, _SOUND)


def check_responses(
    likelihood: type[Likelihood], y: Numeric, trials: Numeric | None, name: str = "y"
) -> Numeric:
    """Missing responses pass."""
    xp = namespace(y, trials)
    bad = refuse(namespace(y).isinf(y), y, name, "it must be finite, or NaN if it is missing")
    if trials is not None:
        bad = bad | require_counts(trials, "trials")
        unknown = xp.isnan(trials) & ~xp.isnan(y)
        bad = bad | refuse(unknown, trials, "trials", "an observed row needs it")
    if likelihood._link == "logit" and trials is not None:
        reason = "it cannot exceed the row's trials (1 unless trials= is given)"
        bad = bad | refuse(y > trials, y, name, reason)
    return bad | likelihood._check(y, name)


def columns_of(likelihood: object, y: Numeric, n: int) -> tuple[Numeric, Numeric | None]:
    """A user's likelihood may take (n, k) responses: the first column, and the others.

    The first is NaN wherever any is.
    """
    own = getattr(likelihood, "_link", None) is None
    if not own or np.ndim(y) != 2 or len(y) != n or y.shape[1] < 2:
        return y, None
    xp = namespace(y)
    return xp.where(xp.isnan(y).any(axis=1), np.nan, y[:, 0]), y[:, 1:]


def require_noise(se: Numeric, needed: Numeric) -> Numeric:
    """For a σ of zero."""
    bad = needed & (se == 0)
    if not is_traced(bad) and bad.any():
        raise ValueError(
            "With sigma fixed at 0, a row whose se is 0 would have no noise at all. Give it a "
            "small se, or let sigma be fitted."
        )
    return bad


def no_response() -> ValueError:
    return ValueError("No row has a response: y is missing throughout, or there are no rows.")


def no_weight() -> ValueError:
    return ValueError("All the weights are zero, so there is nothing to fit.")


def constant_response(value: float, count: int) -> ValueError:
    return ValueError(
        f"The response is constant ({value:g} in {count} row{'s' * (count > 1)}), so it says "
        'nothing of the noise. Give more rows, or fix it with priors={"sigma": ...}.'
    )


def fitted_rows(
    y: Numeric, offset: Numeric, weights: Numeric | None, se: Numeric | None
) -> tuple[Numeric, Numeric]:
    """Which rows have a response and a weight above zero; and which break a rule."""
    seen = y == y
    bad = False
    if weights is not None:
        bad = require_sound(weights, seen, "weights")
        seen = seen & (weights > 0)
    if se is not None:
        bad = bad | require_sound(se, seen, "se")
    endless = seen & ~(abs(offset) < np.inf)
    return seen, bad | refuse(endless, offset, "offset", "it must be finite. Drop or fill that row")
