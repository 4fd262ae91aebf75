"""`condition` and `fit_map` for a tuple of layers: which features each predictor gets."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Array

from .._arrays import is_traced
from .._memory import fits_in_memory, require_memory
from ..conditioning._data import Columns, Data, sizes_itself
from ..conditioning._double import has_double
from ..gp._growth import fine_basis, growing_bases
from ..gp._hsgp import HSGP, on_basis
from ..gp._points import InputsLike
from ..inference._mode import Optimizer
from ..likelihoods._base import Likelihood
from ..likelihoods._checks import no_response
from ..priors._defaults import GivenPriors
from ..priors._ordered import OrderedPriors
from ..reporting._warnings import warn
from ._hyper import chosen_priors
from ._posterior import JointPosterior
from ._programs import Features, JointStep, condition_on, fit_on
from ._rows import read_jointly

# A basis up to this size is tried however few the rows, since it lets `update` take any others.
_SMALL_BASIS = 300
# With more rows than this as anchors, a fit would take many minutes.
_MOST_ANCHORS = 2000
# A fit holds about this many copies of the features, and this many matrices of the weights.
_FEATURE_COPIES = 3
_MATRICES = 12
# A larger basis is tried unless the errors are below this share of their limits.
_COMFORT = 0.5


def _choices(gp: HSGP, n: int) -> list[tuple[HSGP, bool]]:
    """The layers that one predictor may take in turn, and whether the rows are then its anchors."""
    if not sizes_itself(gp):
        return [(gp, False)]
    bases = growing_bases(gp)
    if n > _MOST_ANCHORS or not has_double():
        return [(on_basis(gp, basis), False) for basis in bases]
    smaller = [(on_basis(gp, basis), False) for basis in bases if basis.size < max(n, _SMALL_BASIS)]
    return [*smaller, (on_basis(gp, fine_basis(gp, bases[0], n)), True)]


def _weights(features: Features, n: int) -> int:
    return sum(n if exact else len(gp.beta) for gp, exact in zip(*features, strict=True))


def _bytes(features: Features, n: int) -> int:
    size = _weights(features, n)
    return 8 * size * (_FEATURE_COPIES * n + _MATRICES * size)


def _ascend(
    run: Callable[[Features, Array | None], JointStep], gps: tuple[HSGP, ...], data: Data
) -> JointPosterior:
    """Grow each basis that falls short. A traced fit has only its first."""
    n = len(data.weights)
    choices = [_choices(gp, n) for gp in gps]

    def features(levels: list[int]) -> Features:
        return Features(
            *zip(*(each[level] for each, level in zip(choices, levels, strict=True)), strict=True)
        )

    levels = [0] * len(gps)
    require_memory(
        _bytes(features(levels), n),
        f"A joint fit of {_weights(features(levels), n):,} weights on {n:,} rows",
        "Give the layers a smaller m, or take the rows a part at a time with Posterior.update.",
    )
    step = run(features(levels), None)
    while not is_traced(step.loses_digits):
        higher = [
            min(level + (shortfall is not None and bool(shortfall.ratio > _COMFORT)), len(each) - 1)
            for level, shortfall, each in zip(levels, step.shortfalls, choices, strict=True)
        ]
        if higher == levels or not fits_in_memory(_bytes(features(higher), n)):
            _report(step, gps)
            break
        levels = higher
        step = run(features(levels), step.u)
    return step.posterior


def _report(step: JointStep, gps: tuple[HSGP, ...]) -> None:
    if step.loses_digits:
        raise ValueError(
            "An intercept is so large that float32 cannot hold the means to within their sds. "
            "Subtract the level from y, or use float64."
        )
    for index, (gp, shortfall) in enumerate(zip(gps, step.shortfalls, strict=True)):
        if step.posterior.converged and shortfall is not None and shortfall.ratio > 1:
            warn(shortfall.advice(gp, f"the basis of layer {index}"))


def condition_jointly(
    gps: tuple[HSGP, ...], x: InputsLike, likelihood: Likelihood, columns: Columns
) -> JointPosterior:
    data = read_jointly(gps, x, likelihood, columns)
    return _ascend(lambda features, _: condition_on(data, features, likelihood), gps, data)


def fit_jointly(
    gps: tuple[HSGP, ...],
    x: InputsLike,
    likelihood: Likelihood,
    columns: Columns,
    priors: GivenPriors,
    optimizer: Optimizer,
    max_steps: int,
) -> JointPosterior:
    data = read_jointly(gps, x, likelihood, columns)
    if isinstance(data.weights, np.ndarray) and not data.weights.any():
        raise no_response()
    chosen = OrderedPriors(chosen_priors(gps, likelihood, priors))

    def run(features: Features, earlier: Array | None) -> JointStep:
        return fit_on(data, features, likelihood, chosen, optimizer, max_steps, earlier)

    return _ascend(run, gps, data)
