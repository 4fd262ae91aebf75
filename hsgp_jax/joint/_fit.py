"""`condition` and `fit_map` for a tuple of layers: which features each predictor gets.

A layer that was given its size keeps it. Any other has a ladder of growing bases, whose top is the
exact GP with the rows as its anchors, if they are few enough. After each fit, every predictor whose
basis falls short moves up one rung. A traced fit cannot choose, and stays on the first.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from .._arrays import is_traced
from .._memory import fits_in_memory, require_memory
from ..conditioning._data import Data, RowArguments, sizes_itself
from ..conditioning._double import has_double
from ..gp._growth import fine_basis, growing_bases
from ..gp._hsgp import HSGP, on_basis
from ..gp._points import InputsLike
from ..inference._mode import Optimizer
from ..likelihoods._base import Likelihood
from ..likelihoods._checks import no_response, no_weight
from ..priors._defaults import GivenPriors
from ..priors._ordered import OrderedPriors
from ..reporting._warnings import BasisWarning, warn
from ._hyper import chosen_priors
from ._posterior import JointPosterior
from ._programs import JointFeatures, JointStep, condition_on, fit_on
from ._rows import read_jointly

# A basis below this size is tried however few the rows, since it lets `update` take any others.
_SMALL_BASIS_FUNCTIONS = 300
# With more rows than this as anchors, a fit would take many minutes.
_MAX_ANCHOR_ROWS = 2000
# A larger basis is tried unless the errors are below this share of their limits, which leaves a
# margin since they are only estimates.
_COMFORTABLE_ERROR_SHARE = 0.5


class _JointRung(NamedTuple):
    """One choice of features for one predictor."""

    gp: HSGP
    anchored: bool


def _ladder(gp: HSGP, n: int) -> list[_JointRung]:
    """Return the features that one predictor may take in turn, in a fit of `n` rows."""
    if not sizes_itself(gp):
        return [_JointRung(gp, anchored=False)]

    bases = growing_bases(gp)
    if n > _MAX_ANCHOR_ROWS or not has_double():
        return [_JointRung(on_basis(gp, basis), anchored=False) for basis in bases]

    # A basis with more functions than rows would cost more than the exact GP does.
    worthwhile = [basis for basis in bases if basis.size < max(n, _SMALL_BASIS_FUNCTIONS)]
    ladder = [_JointRung(on_basis(gp, basis), anchored=False) for basis in worthwhile]
    ladder.append(_JointRung(on_basis(gp, fine_basis(gp, bases[0], n)), anchored=True))
    return ladder


def _features_at(ladders: list[list[_JointRung]], heights: list[int]) -> JointFeatures:
    rungs = [ladder[height] for ladder, height in zip(ladders, heights, strict=True)]
    gps = tuple(rung.gp for rung in rungs)
    anchored = tuple(rung.anchored for rung in rungs)
    return JointFeatures(gps, anchored)


def _next_heights(
    ladders: list[list[_JointRung]], heights: list[int], step: JointStep
) -> list[int]:
    """Return the `heights`, raised by one for each basis that falls short and has a rung above."""
    raised = []
    for ladder, height, shortfall in zip(ladders, heights, step.shortfalls, strict=True):
        falls_short = shortfall is not None and shortfall.ratio > _COMFORTABLE_ERROR_SHARE
        can_rise = height + 1 < len(ladder)
        raised.append(height + 1 if falls_short and can_rise else height)
    return raised


def _weight_count(features: JointFeatures, n: int) -> int:
    count = 0
    for gp, anchored in zip(features.gps, features.anchored, strict=True):
        count += n if anchored else len(gp.beta)
    return count


def _bytes_needed(features: JointFeatures, n: int) -> int:
    size = _weight_count(features, n)
    # A fit holds about this many (n, size) and (size, size) arrays of float64.
    feature_copies = 3
    square_matrices = 12
    return 8 * size * (feature_copies * n + square_matrices * size)


def _ascend(
    run: Callable[[JointFeatures, Array | None], JointStep], gps: tuple[HSGP, ...], data: Data
) -> JointPosterior:
    """Fit by `run(features, earlier_u)`, and grow each basis that falls short."""
    n = len(data.weights)
    ladders = [_ladder(gp, n) for gp in gps]
    heights = [0] * len(gps)
    features = _features_at(ladders, heights)
    require_memory(
        _bytes_needed(features, n),
        f"A joint fit of {_weight_count(features, n):,} weights on {n:,} rows",
        "Give the layers a smaller m, or take the rows a part at a time with Posterior.update.",
    )

    step = run(features, None)
    while not is_traced(step.loses_digits):
        next_heights = _next_heights(ladders, heights, step)
        features = _features_at(ladders, next_heights)
        if next_heights == heights or not fits_in_memory(_bytes_needed(features, n)):
            _report_faults(step, gps)
            break

        heights = next_heights
        step = run(features, step.u)
    return step.posterior


def _report_faults(step: JointStep, gps: tuple[HSGP, ...]) -> None:
    """Raise if the last fit has lost its digits, and warn of each basis that is still too small."""
    if step.loses_digits:
        raise ValueError(
            "An intercept is so large that float32 cannot hold the means to within their sds. "
            "Subtract the level from y, or use float64."
        )
    if not step.posterior.converged:
        return

    for index, (gp, shortfall) in enumerate(zip(gps, step.shortfalls, strict=True)):
        if shortfall is not None and shortfall.ratio > 1:
            advice = shortfall.advice(gp, f"the basis of layer {index}")
            warn(BasisWarning(advice))


def condition_jointly(
    gps: tuple[HSGP, ...], x: InputsLike, likelihood: Likelihood, columns: RowArguments
) -> JointPosterior:
    """Do the work of `condition` for a tuple of layers."""
    data = read_jointly(gps, x, likelihood, columns)

    def run(features: JointFeatures, _: Array | None) -> JointStep:
        return condition_on(data, features, likelihood)

    return _ascend(run, gps, data)


def fit_jointly(
    gps: tuple[HSGP, ...],
    x: InputsLike,
    likelihood: Likelihood,
    columns: RowArguments,
    priors: GivenPriors,
    optimizer: Optimizer,
    max_steps: int,
) -> JointPosterior:
    """Do the work of `fit_map` for a tuple of layers."""
    data = read_jointly(gps, x, likelihood, columns)
    if isinstance(data.weights, np.ndarray) and not data.weights.any():
        raise no_response() if np.isnan(np.asarray(data.y)).all() else no_weight()
    chosen = OrderedPriors(chosen_priors(gps, likelihood, priors))

    def run(features: JointFeatures, earlier: Array | None) -> JointStep:
        return fit_on(data, features, likelihood, chosen, optimizer, max_steps, earlier)

    return _ascend(run, gps, data)
