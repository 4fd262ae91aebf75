"""What a direct fit asks of itself before it returns. Each check gives a warning, or None."""

import math
from collections.abc import Sequence

import numpy as np

from ..._arrays import take
from ...inference._posterior import MixturePosterior
from ...reporting._warnings import ApproximationWarning, BasisWarning, HSGPWarning, ModelWarning
from ..model._design import RegressionDesign
from ..model._setup import Setup
from ..model._sizing import DETAIL, basis_advice, misses_detail, variance_warning
from ..predictive._kriging import KnotPredictor
from ..predictive._prediction import Prediction
from ..predictive._predictor import PredictorPosterior
from ..subspace._selection import Subspace
from ..subspace._terms import TermCovariance
from ._autocorrelation import BETTER_IN_NATS, Autocorrelation, with_fine_structure
from ._search import Optimum, Search
from ._skewed import WIDE_VARIANCE

# From this correlation r between neighboring residuals, intervals should be wider by a third or
# more: by √((1 + r) / (1 - r)), if the residuals are autoregressive.
_HARMFUL_CORRELATION = 0.3
# Means and counts are added up on at most this many rows, since that may take a prediction.
_MOST_BALANCED_ROWS = 1000
# The two sums may differ by this much, which chance never exceeds.
_IMBALANCE_IN_SDS = 6.0
# Or they may differ by this factor, since large counts make any misfit significant.
_IMBALANCE_RATIO = 1.2
# From this posterior variance of a typical row's predictor, expectation propagation is biased by a
# tenth. Binary pairs have it where their random effects have an sd of about 3.
_LOOSEST_VARIANCE = 2.2


def warnings_of(
    search: Search,
    optimum: Optimum,
    design: RegressionDesign,
    left: Sequence[Autocorrelation],
    posterior: MixturePosterior,
) -> list[HSGPWarning | None]:
    """Run every check. `left` is the autocorrelation that remains in the residuals."""
    setup = search.setup
    warnings: list[HSGPWarning | None] = []
    warnings += [_truncation_warning(subspace) for subspace in optimum.subspaces]
    warnings.append(_basis_warning(search, optimum, design, left))

    # Either of those would explain an autocorrelation, and has the better remedy.
    if all(warning is None for warning in warnings):
        warnings += [autocorrelation_warning(setup, found) for found in left]

    warnings.append(_balance_warning(search, optimum, posterior))
    warnings.append(_shift_warning(setup))
    warnings.append(_propagation_warning(search, optimum))
    return warnings


def label(term: TermCovariance) -> str:
    """What a message calls a term: the prefix of its parameters' names."""
    names = [name for slots in term.slots for _, name in slots]
    prefix = names[0].rpartition(".")[0] if names else ""
    return prefix or "the process"


def autocorrelation_warning(setup: Setup, found: Autocorrelation) -> ModelWarning | None:
    """If neighboring residuals correlate strongly. A term with α and ρ fixed is left alone."""
    term = found.term
    names = term.named("alpha") + term.named("rho")
    is_fitted = any(name in setup.coordinates.positions for name in names)
    if found.distinct_correlation < _HARMFUL_CORRELATION or not is_fitted:
        return None

    ending = ", or allow that in priors=." if setup.options.priors else "."
    return ModelWarning(
        f"The residuals still vary smoothly along the inputs of {label(term)}: neighbors "
        f"correlate at {found.correlation:.2f}. Some signal was taken for noise, and the "
        "intervals are too narrow. Add a second term on those inputs, whose rho can be as short as "
        f"{found.lengths.min():.2g}{ending}"
    )


def _truncation_warning(subspace: Subspace) -> BasisWarning | None:
    """If a term ran out of knots while the data still showed more detail."""
    if not subspace.truncated:
        return None

    message = (
        f"The data show more detail in {label(subspace.term)} than {subspace.rank:,} directions "
        "can hold, so some of it was taken for noise. Fit a shorter range of the inputs, or use a "
        "smoother kernel."
    )
    strays = _stray_rows(subspace.inputs.x[:, subspace.term.columns("continuous")])
    if len(strays):
        message += f" Of the fitted rows, {strays[:5].tolist()} lie far from the rest: drop them."
    return BasisWarning(message)


def _stray_rows(x: np.ndarray) -> np.ndarray:
    """The rows that lie further outside the bulk of some input than that bulk is wide."""
    low, high = np.quantile(x, [0.01, 0.99], axis=0)
    distances = np.abs(x - np.clip(x, low, high))
    return np.flatnonzero((distances > high - low).any(axis=1))


def _basis_warning(
    search: Search, optimum: Optimum, design: RegressionDesign, left: Sequence[Autocorrelation]
) -> BasisWarning | None:
    """If a basis that was given its m hides variance or detail, with advice on m and c."""
    requests = search.setup.terms.requests
    if not any(request.m for request in requests):
        return None

    fault = variance_warning(design, optimum.point.state.params, requests)
    if not fault and any(_basis_may_hide(found) for found in left):
        fault = "the residuals still vary smoothly, on a finer scale than it can follow"
    if not fault and not _may_miss_detail(search, optimum, design):
        return None

    # A poor basis distorts ρ and σ, so the advice is for those of the exact GP.
    exact, _ = with_fine_structure(*search.exactly(optimum))
    if not fault and exact.point.value > optimum.point.value + BETTER_IN_NATS:
        # The data have looked at that detail, and found none.
        return None

    params = exact.point.state.params
    information = exact.objective.knots.information
    advice = basis_advice(fault or DETAIL, design, params, requests, information, trusted=True)
    return BasisWarning(advice)


def _basis_may_hide(found: Autocorrelation) -> bool:
    """Whether a term has a basis that is too small to follow every distinct input."""
    if not found.term.expanded:
        return False
    distinct_inputs = len(np.unique(found.inputs.x[:, 0]))
    return found.term.width < 2 * distinct_inputs


def _may_miss_detail(search: Search, optimum: Optimum, design: RegressionDesign) -> bool:
    """Whether the data could see more than a basis holds, and have a use for its last functions."""
    knots = optimum.objective.knots
    state = optimum.point.state
    if not misses_detail(design, state.params, search.setup.terms.requests, knots.information):
        return False
    return knots.uses_last_functions(state.params, state.latent)


def _balance_warning(
    search: Search, optimum: Optimum, posterior: MixturePosterior
) -> ModelWarning | None:
    """If the fitted means do not add up to the counts, as with an intercept they should."""
    data = search.data
    family = search.setup.options.family
    state = optimum.point.state
    if not family._discrete or "intercept" not in optimum.objective.knots.design.coefficients:
        return None

    row_count = min(len(data.y), _MOST_BALANCED_ROWS)
    rows = np.random.default_rng(0).choice(len(data.y), row_count, replace=False)
    y, trials = take((data.y, data.trials), rows)
    weights = np.ones(row_count) if data.weights is None else data.weights[rows]
    at_mode = family._inverse_link(search.predictor(optimum)[rows])

    # A probability is bounded, but the exponential of a wide predictor may be anything.
    may_be_wide = state.variances is None or state.variances.max() > WIDE_VARIANCE
    may_explode = family._link == "log" and may_be_wide
    if may_explode:
        means = _posterior_means(search, optimum, posterior, rows)
    else:
        means = at_mode if trials is None else at_mode * trials

    total_mean = np.sum(weights * means)
    total_count = np.sum(weights * y)
    variances = family._variance(at_mode, **family._keywords(state.params, trials))
    sd = math.sqrt(np.maximum(weights, weights**2) @ variances + 1)
    smaller, larger = sorted([total_mean, total_count])
    if larger < max(smaller + _IMBALANCE_IN_SDS * sd, _IMBALANCE_RATIO * smaller):
        return None

    ending = ', or else use method="nuts".' if may_explode and posterior.method != "nuts" else "."
    return ModelWarning(
        f"On {row_count:,} rows the fitted means add up to {total_mean:,.0f} but the counts to "
        f"{total_count:,.0f}, so the means are unreliable. Look for outlying counts and for "
        f"priors= that the data contradict{ending}"
    )


def _posterior_means(
    search: Search, optimum: Optimum, posterior: MixturePosterior, rows: np.ndarray
) -> np.ndarray:
    """The response's mean on some fitted rows, over the whole posterior."""
    data = search.data
    knots = optimum.objective.knots
    latent = PredictorPosterior(
        KnotPredictor(knots),
        posterior,
        take(data.rows, rows),
        data.offset[rows],
        knots.design.full_mask,
    )
    return Prediction(latent, search.setup.options.family, "mean", None).mean


def _shift_warning(setup: Setup) -> ApproximationWarning | None:
    """If "map" fits a level's onset, which could lie between any two of its visits."""
    names = setup.free("shift")
    if not names or setup.method == "nuts":
        return None
    return ApproximationWarning(
        f"The posterior of {names[0]} is far from Gaussian, so its intervals by "
        f'"{setup.method}" are too narrow, by a quarter or far more. Use method="nuts".'
    )


def _propagation_warning(search: Search, optimum: Optimum) -> ApproximationWarning | None:
    """If random effects are so loose that even expectation propagation is biased."""
    terms = optimum.objective.knots.terms
    has_random_effects = any(term.levels or term.columns("level") for term in terms)
    if not (search.propagates and has_random_effects):
        return None
    if np.median(optimum.point.state.variances) < _LOOSEST_VARIANCE:
        return None
    return ApproximationWarning(
        'The rows say so little of their own random effects that "map" may find the sd of those a '
        'tenth to a quarter too small, and the coefficients with it. Use method="nuts".'
    )
