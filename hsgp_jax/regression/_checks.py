"""The list of checks that a regression runs on itself before it returns.

Each finding is issued as a warning, and is kept for the fit's summary. To add a check, write a
function of (setup, data, outcome) that yields warnings, and put it in `CHECKS`.

A search or a sampler that has not converged says so itself, as the iterative solver does of its
basis. Those warnings are in the posterior before this list is run.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import TypeAlias

from ..reporting._warnings import HSGPWarning
from ._degenerate import overdispersion, repeated_rows, slight_weights, tied_responses, white_terms
from ._outcome import Outcome
from .direct._checks import warnings_of
from .model._observed import Observed
from .model._setup import Setup

Check: TypeAlias = Callable[[Setup, Observed, Outcome], Iterable[HSGPWarning | None]]


def direct_solver_faults(
    setup: Setup, data: Observed, outcome: Outcome
) -> Sequence[HSGPWarning | None]:
    """Too few knots, a poor basis, structure left in the residuals, or a biased approximation."""
    if outcome.trial is None:
        return []
    search, optimum, autocorrelations = outcome.trial
    return warnings_of(search, optimum, outcome.design, autocorrelations, outcome.posterior)


def rival_periods(setup: Setup, data: Observed, outcome: Outcome) -> Sequence[HSGPWarning]:
    """Other periods that fit the data nearly as well as the one that was taken."""
    return outcome.rival_periods


# The checks on one line would name the same fault, so only the first that finds it is heard.
CHECKS: list[list[Check]] = [
    [direct_solver_faults],
    [rival_periods],
    [tied_responses, repeated_rows, white_terms, overdispersion],
    [slight_weights],
]


def run_checks(setup: Setup, data: Observed, outcome: Outcome) -> Outcome:
    """Issue the warnings of all `CHECKS`, and return the outcome with them in its posterior."""
    for alternatives in CHECKS:
        for check in alternatives:
            found = [warning for warning in check(setup, data, outcome) if warning is not None]
            if found:
                outcome = outcome._replace(posterior=outcome.posterior.with_warnings(*found))
                break
    return outcome
