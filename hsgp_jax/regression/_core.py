"""A regression from top to bottom: set it up, choose a solver, fit, and check the result.

The model is y ~ family(η), with the linear predictor

    η = offset + columns · coefficients + Σ_t f_t,

where each term f_t is a Gaussian process. The terms and the coefficients are integrated out, which
leaves a search over the hyperparameters. Those are held unconstrained, as one vector u.

There are three solvers. Which is best depends on how much detail the data show, which is not known
before a fit, so `choose_solver` is asked again after each trial.

- Knots. Each term is represented by its values at a few of its inputs, as many as the data can
  tell apart, and their covariance is factored. This is the usual one. It is cubic in their number.
- Series. A half-integer Matérn term on one input is a Markov chain. Every input is then a knot,
  and Kalman's filter takes linear time. The other terms keep their knots.
- Iterative. Conjugate gradients in a large basis, with no matrix. Its variances and its log
  determinant are Monte Carlo estimates, so it is the last resort.

The first two are called direct. They share their search and all that follows it.
"""

import math
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ..gp._exact import require_exact
from ..inference._compile import serial_blas
from ..inference._posterior import MixturePosterior
from ..likelihoods._custom import CustomFamily
from ..likelihoods._family import Family
from ..priors._space import Space
from ..reporting._progress import working
from ._checks import run_checks
from ._outcome import Outcome, Trial, finish_directly
from .direct._autocorrelation import with_fine_structure
from .direct._periods import find_periods, free_periods
from .direct._search import Optimum, Search, find_mode
from .direct._series import in_series, markov_terms, series_term
from .iterative import _fit as iterative
from .model._design import RegressionDesign
from .model._observed import Moments, Observed
from .model._setup import RegressionOptions, Setup, set_up
from .model._terms import Terms
from .predictive._predictor import FittedPredictor
from .subspace._budgets import FREE

# Up to this many rows a series costs less than more knots would, and less than a pilot would save.
_SHORT_SERIES_ROWS = 200_000
# The most knots of a term while another solver may yet take over: enough to show that the term
# wants many, and few enough that little is lost if the trial is thrown away.
_TRIAL_KNOTS = 2 * FREE


class Fitted(NamedTuple):
    """The fields of a `LinearFit`."""

    posterior: MixturePosterior
    hyper: Space
    design: RegressionDesign
    predictor: FittedPredictor
    family: type[Family]
    observed: Observed | None
    counts: tuple[int, int]  # of the rows that were fitted, and of those that were skipped

    @classmethod
    def of(
        cls, setup: Setup, moments: Moments, outcome: Outcome, observed: Observed | None
    ) -> Self:
        return cls(
            posterior=outcome.posterior,
            hyper=setup.coordinates.space,
            design=outcome.design,
            predictor=outcome.predictor,
            family=setup.options.family,
            observed=observed,
            counts=(moments.count, moments.skipped),
        )


def fit_rows(terms: Terms, data: Observed, moments: Moments, options: RegressionOptions) -> Fitted:
    """Fit rows that are held in memory. Both `fit` and `regress` end here, in float64."""
    with working("Fitting"), serial_blas():
        if isinstance(options.family, CustomFamily):
            # A user's likelihood has no link, so the predictor's level and spread are searched for.
            family, center = options.family.started(
                data.responses, data.offset, data.weights, trials=data.trials, se=data.se
            )
            moments = replace(moments, center=center, scale=family.spread)
            options = replace(options, family=family)

        setup = set_up(terms, moments, options, data.se)
        is_exact_gp = terms.kernel is not None and terms.expansion is None
        if is_exact_gp:
            require_exact(moments.count)

        outcome = _solve(setup, data)
        outcome = run_checks(setup, data, outcome)
        return Fitted.of(setup, moments, outcome, data)


class SolverChoice(Enum):
    """What a fit does next. Those that begin with TRY lead to another choice."""

    TRY_FEW_KNOTS = auto()
    TRY_MORE_KNOTS = auto()
    TRY_SERIES = auto()
    SEARCH_PERIODS = auto()
    SOLVE_ITERATIVELY = auto()
    KEEP_TRIAL = auto()


@dataclass(frozen=True, eq=False)
class Evidence:
    """What is known so far of the detail in the data. The costly parts are found on request."""

    setup: Setup
    data: Observed
    # Whether the iterative solver covers this model, and there are more rows than can be factored.
    may_iterate: bool
    # The latest rough fit by a direct solver, or None before the first.
    trial: Trial | None = None

    @cached_property
    def series(self) -> int | None:
        """The number of a Markov term that wants more knots than the trial gave it, if any."""
        if self.trial is None:
            return None
        return series_term(self.trial.search, self.trial.optimum, self.trial.autocorrelations)

    @cached_property
    def truncated_terms(self) -> set[int]:
        """The numbers of the terms that ran out of knots in the trial."""
        if self.trial is None:
            return set()
        subspaces = self.trial.optimum.subspaces
        return {subspace.term.number for subspace in subspaces if subspace.truncated}

    @cached_property
    def iterative_start(self) -> np.ndarray | None:
        """Where the iterative solver should start, or None if it is not needed or cannot help.

        That takes a pilot fit by nearest neighbors, which is run only if some term looks large.
        """
        if not self.may_iterate:
            return None

        trial = self.trial
        if trial is not None:
            return iterative.plan_after(trial.search, trial.optimum, trial.autocorrelations)

        large_term = iterative.evidently_large(self.setup, self.data)
        if large_term is None:
            return None
        first_and_third_starts = self.setup.starts()[:3:2]
        return iterative.plan(self.setup, self.data, large_term, first_and_third_starts)


def choose_solver(evidence: Evidence) -> SolverChoice:
    """The next step of a fit. The first three tests need no trial, and the rest judge one."""
    if is_evidently_too_large(evidence):
        return SolverChoice.SOLVE_ITERATIVELY
    if has_free_period(evidence):
        return SolverChoice.SEARCH_PERIODS
    if evidence.trial is None:
        return SolverChoice.TRY_FEW_KNOTS

    if is_short_series(evidence):
        return SolverChoice.TRY_SERIES
    if is_long_series(evidence):
        return SolverChoice.TRY_SERIES
    if pilot_favors_iterating(evidence):
        return SolverChoice.SOLVE_ITERATIVELY
    if is_series_beside_large_term(evidence):
        return SolverChoice.TRY_SERIES
    if was_denied_knots(evidence):
        return SolverChoice.TRY_MORE_KNOTS
    return SolverChoice.KEEP_TRIAL


def is_evidently_too_large(evidence: Evidence) -> bool:
    """Whether even a trial would be wasted: on a huge given basis, or on a large detailed map."""
    return evidence.trial is None and pilot_favors_iterating(evidence)


def has_free_period(evidence: Evidence) -> bool:
    """Whether a period is fitted. Its many modes need a search of their own, which takes knots."""
    return bool(free_periods(evidence.setup))


def is_short_series(evidence: Evidence) -> bool:
    """Whether only a Markov term wants more knots, on so few rows that the filter is cheapest."""
    return _is_lone_series(evidence) and len(evidence.data.y) <= _SHORT_SERIES_ROWS


def is_long_series(evidence: Evidence) -> bool:
    """Whether only a Markov term wants more knots, and more than could be factored.

    On many rows the filter is worth its cost only then. It still beats the iterative solver.
    """
    return _is_lone_series(evidence) and pilot_favors_iterating(evidence)


def pilot_favors_iterating(evidence: Evidence) -> bool:
    """Whether a pilot fit finds more detail than knots can hold, which a large basis can.

    This may run the pilot, once. It raises if NUTS was asked for and the answer is yes.
    """
    return evidence.iterative_start is not None


def is_series_beside_large_term(evidence: Evidence) -> bool:
    """Whether a Markov term wants more knots, and so does another term.

    The iterative solver does better on two such terms, so this test comes after its own.
    """
    return evidence.series is not None and not _is_lone_series(evidence)


def was_denied_knots(evidence: Evidence) -> bool:
    """Whether a term ran out of knots under the cap of a trial, which can now be lifted."""
    is_capped = evidence.trial is not None and evidence.trial.search.cap < math.inf
    return is_capped and bool(evidence.truncated_terms)


def _is_lone_series(evidence: Evidence) -> bool:
    """Whether a Markov term wants more knots, and no other term ran out of them."""
    return evidence.series is not None and evidence.truncated_terms <= {evidence.series}


def _solve(setup: Setup, data: Observed) -> Outcome:
    """Follow `choose_solver` to a posterior.

    There are at most three trials, since the cap is lifted only once and only one term can become
    a series.
    """
    evidence = Evidence(setup, data, may_iterate=iterative.is_possible(setup, data))
    while True:
        match choose_solver(evidence):
            case SolverChoice.TRY_FEW_KNOTS:
                trial = _try_few_knots(evidence)
            case SolverChoice.TRY_MORE_KNOTS:
                trial = _try_more_knots(evidence)
            case SolverChoice.TRY_SERIES:
                trial = _try_series(evidence)
            case SolverChoice.SEARCH_PERIODS:
                return _search_periods(setup, data)
            case SolverChoice.SOLVE_ITERATIVELY:
                assert evidence.iterative_start is not None
                return Outcome(*iterative.fit_iteratively(setup, data, evidence.iterative_start))
            case SolverChoice.KEEP_TRIAL:
                assert evidence.trial is not None
                return finish_directly(evidence.trial)
        evidence = replace(evidence, trial=trial)


def _as_trial(search: Search, optimum: Optimum) -> Trial:
    """A trial from a rough mode, after a restart at a shorter ρ if its residuals correlate."""
    optimum, autocorrelations = with_fine_structure(search, optimum)
    return Trial(search, optimum, autocorrelations)


def _try_few_knots(evidence: Evidence) -> Trial:
    """The first trial. Its knots are capped if a series or the iterative solver could follow."""
    setup = evidence.setup
    data = evidence.data
    has_alternative = evidence.may_iterate or bool(markov_terms(setup, data))
    cap = _TRIAL_KNOTS if has_alternative else math.inf
    search, optimum = find_mode(setup, data, setup.terms.expanded, setup.starts(), cap=cap)
    return _as_trial(search, optimum)


def _try_more_knots(evidence: Evidence) -> Trial:
    """The last trial, continued with no cap on its knots."""
    trial = evidence.trial
    assert trial is not None
    search = replace(trial.search, cap=math.inf)
    return _as_trial(search, search.converge(trial.optimum, keep=True))


def _try_series(evidence: Evidence) -> Trial:
    """The last trial, continued with its Markov term as a series."""
    trial = evidence.trial
    assert trial is not None and evidence.series is not None

    start = trial.optimum.point.u
    # A pilot, where one was run, has seen detail that the trial's knots could not hold.
    if not is_short_series(evidence) and evidence.iterative_start is not None:
        start = evidence.iterative_start

    search, optimum = in_series(trial.search, trial.optimum, evidence.series, start)
    return _as_trial(search, optimum)


def _search_periods(setup: Setup, data: Observed) -> Outcome:
    """Fit at the best of the periods that a periodogram proposes."""
    search, optimum, rivals = find_periods(setup, data)
    outcome = finish_directly(_as_trial(search, optimum))
    return outcome._replace(rival_periods=rivals)
