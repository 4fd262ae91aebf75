"""What a fit asks of itself before it returns. Each check gives a warning's text, or None."""

import math
from collections.abc import Sequence

import numpy as np

from ..._arrays import Params, take
from ...inference._posterior import Posterior
from ..model._design import Design
from ..model._observed import Observed
from ..model._setup import Setup
from ..model._sizing import DETAIL, basis_advice, lost_variance, misses_detail
from ..predictive._kriging import KnotPredictor
from ..predictive._prediction import Prediction
from ..predictive._predictor import Latent
from ..subspace._selection import Subspace
from ..subspace._terms import TermCovariance
from ._residuals import BETTER, Pattern, with_fine_structure
from ._search import Found, Search
from ._skewed import WIDE

# From this correlation between neighboring residuals, intervals are a third too narrow or worse.
_STRUCTURED = 0.3
# Means and counts are added up on at most this many rows. They may differ by this many standard
# deviations, or by this factor.
_ROWS, _SDS, _FACTOR = 1000, 6.0, 1.2


# σ is nearly 0 below this share of the response's sd.
_NOISELESS = 1e-3


def _label(term: TermCovariance) -> str:
    names = [name for slots in term.slots for _, name in slots]
    return (names[0].rpartition(".")[0] if names else "") or "the process"


def cut_short(own: Subspace) -> str | None:
    if not own.cut_short:
        return None
    x = own.inputs.x[:, own.term.columns("continuous")]
    low, high = np.quantile(x, [0.01, 0.99], axis=0)
    strays = np.flatnonzero((np.abs(x - np.clip(x, low, high)) > high - low).any(axis=1))
    return (
        f"The data show more detail in {_label(own.term)} than {own.rank:,} directions can hold, "
        "so some of it was taken for noise. Fit a shorter range of the inputs, or use a smoother "
        "kernel."
    ) + f" Of the fitted rows, {strays[:5].tolist()} lie far from the rest: drop them." * bool(
        len(strays)
    )


def structured(setup: Setup, pattern: Pattern) -> str | None:
    """A term that is wholly fixed was asked for as it is."""
    term, free = pattern.term, setup.coordinates.positions
    fitted = any(name in free for name in term.named("alpha") + term.named("rho"))
    if pattern.distinct < _STRUCTURED or not fitted:
        return None
    return (
        f"The residuals still vary smoothly along the inputs of {_label(term)}: neighbors "
        f"correlate at {pattern.correlation:.2f}. Some signal was taken for noise, and the "
        "intervals are too narrow. Add a second term on those inputs, whose rho can be as short as "
        f"{pattern.lengths.min():.2g}"
        + (", or allow that in priors=." if setup.options.priors else ".")
    )


def poor_basis(search: Search, found: Found, design: Design, left: Sequence[Pattern]) -> str | None:
    """For the terms that were given their m."""
    asked, params = search.setup.terms.asked, found.point.state.params
    if not any(request.m for request in asked):
        return None
    fault = lost_variance(design, params, asked)
    # A basis that could follow every distinct input is not what hides a signal.
    if not fault and any(
        own.term.expanded and own.term.width < 2 * len(np.unique(own.inputs.x[:, 0]))
        for own in left
    ):
        fault = "the residuals still vary smoothly, on a finer scale than it can follow"
    knots = found.objective.knots
    information = knots.information
    if not fault and (
        search.joint
        or not misses_detail(design, params, asked, information)
        or not knots.uses_last_functions(params, found.point.state.latent)
    ):
        return None
    if not search.joint:
        # A poor basis distorts ρ and σ, so the advice is for those of the exact GP.
        exact, _ = with_fine_structure(*search.exactly(found))
        if not fault and exact.point.value > found.point.value + BETTER:
            # The data have looked at that detail, and found none.
            return None
        params, information = exact.point.state.params, exact.objective.knots.information
    return basis_advice(fault or DETAIL, design, params, asked, information, not search.joint)


def unbalanced(search: Search, found: Found, posterior: Posterior) -> str | None:
    """With an intercept, the fitted means of counts add up to the counts."""
    data, family, state = search.data, search.setup.options.family, found.point.state
    design = found.objective.knots.design
    if not family._discrete or "intercept" not in design.coefficients:
        return None
    rows = np.random.default_rng(0).choice(len(data.y), min(len(data.y), _ROWS), replace=False)
    y, trials = take((data.y, data.trials), rows)
    mode = family._inverse_link(search.predictor(found)[rows])
    means = mode * (1 if trials is None else trials)
    # A probability is bounded, but the exponential of a wide predictor may be anything.
    wide = family._link == "log" and (state.variances is None or state.variances.max() > WIDE)
    if wide:
        predictor, at = KnotPredictor(found.objective.knots), take(data.rows, rows)
        latent = Latent(predictor, posterior, at, data.offset[rows], design.full_mask)
        means = Prediction(latent, family, "mean", None).mean
    w = np.ones(len(rows)) if data.weights is None else data.weights[rows]
    means, y = w * means, w * y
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


def interpolated(setup: Setup, data: Observed, params: Params) -> str | None:
    """Rows that repeat exactly are evidence of no noise at all."""
    repeated = data.weights is not None and data.weights.mean() > 1 and data.se is None
    if (
        not (repeated and "sigma" in setup.coordinates.positions)
        or params["sigma"] > _NOISELESS * setup.scale
    ):
        return None
    return (
        "A weight of k counts as k identical rows, so this fit has taken sigma to be nearly 0 and "
        "follows every row. Divide the weights by their mean, or give known errors as se=."
    )


def faults(
    search: Search, found: Found, design: Design, left: Sequence[Pattern], posterior: Posterior
) -> list[str | None]:
    """`left` is the structure that remains in the residuals."""
    causes = [*map(cut_short, found.subspaces), poor_basis(search, found, design, left)]
    unexplained = [structured(search.setup, pattern) for pattern in left if not any(causes)]
    return [
        *causes,
        *unexplained,
        unbalanced(search, found, posterior),
        interpolated(search.setup, search.data, found.point.state.params),
    ]
