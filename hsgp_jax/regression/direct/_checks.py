"""What a fit asks of itself before it returns. Each check gives a warning's text, or None."""

import math
from collections.abc import Sequence

import numpy as np

from ..._arrays import take
from ...inference._posterior import Posterior
from ..model._design import Design
from ..model._setup import Setup
from ..model._sizing import DETAIL, basis_advice, misses_detail, variance_warning
from ..predictive._kriging import KnotPredictor
from ..predictive._prediction import Prediction
from ..predictive._predictor import PredictorPosterior
from ..subspace._selection import Subspace
from ..subspace._terms import TermCovariance
from ._residuals import BETTER, Autocorrelation, with_fine_structure
from ._search import Optimum, Search
from ._skewed import WIDE

# From this correlation between neighboring residuals, intervals are a third too narrow or worse.
_STRUCTURED = 0.3
# Means and counts are added up on at most this many rows. They may differ by this many standard
# deviations, or by this factor.
_ROWS = 1000
_SDS = 6.0
_FACTOR = 1.2
# The posterior variance of a typical row's predictor from which propagation is biased too.
_LOOSEST = 2.2


def label(term: TermCovariance) -> str:
    names = [name for slots in term.slots for _, name in slots]
    return (names[0].rpartition(".")[0] if names else "") or "the process"


def truncation_warning(subspace: Subspace) -> str | None:
    """If a term ran out of knots while the data still showed more detail."""
    if not subspace.truncated:
        return None
    x = subspace.inputs.x[:, subspace.term.columns("continuous")]
    low, high = np.quantile(x, [0.01, 0.99], axis=0)
    strays = np.flatnonzero((np.abs(x - np.clip(x, low, high)) > high - low).any(axis=1))
    return (
        f"The data show more detail in {label(subspace.term)} than {subspace.rank:,} directions "
        "can hold, so some of it was taken for noise. Fit a shorter range of the inputs, or use a "
        "smoother kernel."
    ) + f" Of the fitted rows, {strays[:5].tolist()} lie far from the rest: drop them." * bool(
        len(strays)
    )


def autocorrelation_warning(setup: Setup, structure: Autocorrelation) -> str | None:
    """If neighboring residuals correlate strongly. A term with α and ρ fixed is left alone."""
    term = structure.term
    free = setup.coordinates.positions
    fitted = any(name in free for name in term.named("alpha") + term.named("rho"))
    if structure.distinct < _STRUCTURED or not fitted:
        return None
    return (
        f"The residuals still vary smoothly along the inputs of {label(term)}: neighbors "
        f"correlate at {structure.correlation:.2f}. Some signal was taken for noise, and the "
        "intervals are too narrow. Add a second term on those inputs, whose rho can be as short as "
        f"{structure.lengths.min():.2g}"
        + (", or allow that in priors=." if setup.options.priors else ".")
    )


def basis_warning(
    search: Search, optimum: Optimum, design: Design, left: Sequence[Autocorrelation]
) -> str | None:
    """If a basis that was given its m hides variance or detail, with advice on m and c."""
    requests = search.setup.terms.requests
    params = optimum.point.state.params
    if not any(request.m for request in requests):
        return None
    fault = variance_warning(design, params, requests)
    # A basis that could follow every distinct input is not what hides a signal.
    if not fault and any(
        structure.term.expanded
        and structure.term.width < 2 * len(np.unique(structure.inputs.x[:, 0]))
        for structure in left
    ):
        fault = "the residuals still vary smoothly, on a finer scale than it can follow"
    knots = optimum.objective.knots
    information = knots.information
    if not fault and (
        not misses_detail(design, params, requests, information)
        or not knots.uses_last_functions(params, optimum.point.state.latent)
    ):
        return None
    # A poor basis distorts ρ and σ, so the advice is for those of the exact GP.
    exact, _ = with_fine_structure(*search.exactly(optimum))
    if not fault and exact.point.value > optimum.point.value + BETTER:
        # The data have looked at that detail, and found none.
        return None
    params = exact.point.state.params
    information = exact.objective.knots.information
    return basis_advice(fault or DETAIL, design, params, requests, information, True)


def balance_warning(search: Search, optimum: Optimum, posterior: Posterior) -> str | None:
    """If the fitted means do not add up to the counts, as with an intercept they should."""
    data = search.data
    family = search.setup.options.family
    state = optimum.point.state
    design = optimum.objective.knots.design
    if not family._discrete or "intercept" not in design.coefficients:
        return None
    rows = np.random.default_rng(0).choice(len(data.y), min(len(data.y), _ROWS), replace=False)
    y, trials = take((data.y, data.trials), rows)
    mode = family._inverse_link(search.predictor(optimum)[rows])
    means = mode * (1 if trials is None else trials)
    # A probability is bounded, but the exponential of a wide predictor may be anything.
    wide = family._link == "log" and (state.variances is None or state.variances.max() > WIDE)
    if wide:
        predictor = KnotPredictor(optimum.objective.knots)
        at = take(data.rows, rows)
        latent = PredictorPosterior(predictor, posterior, at, data.offset[rows], design.full_mask)
        means = Prediction(latent, family, "mean", None).mean
    w = np.ones(len(rows)) if data.weights is None else data.weights[rows]
    means = w * means
    y = w * y
    variances = family._variance(mode, **family._keywords(state.params, trials))
    sd = math.sqrt(np.maximum(w, w**2) @ variances + 1)
    low, high = sorted([means.sum(), y.sum()])
    if high < max(low + _SDS * sd, _FACTOR * low):
        return None
    return (
        f"On {len(rows):,} rows the fitted means add up to {means.sum():,.0f} but the counts to "
        f"{y.sum():,.0f}, so the means are unreliable. Look for outlying counts and for priors= "
        "that the data contradict"
        + (', or else use method="nuts".' if wide and posterior.method != "nuts" else ".")
    )


def shift_warning(setup: Setup) -> str | None:
    """A level's onset could lie between any two of its visits, which no Gaussian follows."""
    if setup.method == "nuts" or not (names := setup.free("shift")):
        return None
    return (
        f"The posterior of {names[0]} is far from Gaussian, so its intervals by "
        f'"{setup.method}" are too narrow, by a quarter or far more. Use method="nuts".'
    )


def propagation_warning(search: Search, optimum: Optimum) -> str | None:
    """Expectation propagation has a bias of its own, which passes a tenth at an sd of about 3."""
    terms = optimum.objective.knots.terms
    if not (search.propagates and any(term.levels or term.columns("level") for term in terms)):
        return None
    if np.median(optimum.point.state.variances) < _LOOSEST:
        return None
    return (
        'The rows say so little of their own random effects that "map" may find the sd of those a '
        'tenth to a quarter too small, and the coefficients with it. Use method="nuts".'
    )


def warnings_of(
    search: Search,
    optimum: Optimum,
    design: Design,
    left: Sequence[Autocorrelation],
    posterior: Posterior,
) -> list[str | None]:
    """Run every check. `left` is the autocorrelation that remains in the residuals."""
    causes = [truncation_warning(subspace) for subspace in optimum.subspaces]
    causes.append(basis_warning(search, optimum, design, left))
    unexplained = [
        autocorrelation_warning(search.setup, structure) for structure in left if not any(causes)
    ]
    balance = balance_warning(search, optimum, posterior)
    doubts = shift_warning(search.setup), propagation_warning(search, optimum)
    return [*causes, *unexplained, balance, *doubts]
