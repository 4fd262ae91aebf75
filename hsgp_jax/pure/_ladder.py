"""The rows size the fit: ever larger bases are tried, and last the rows themselves.

A basis is quick where the function is smooth, however many the rows. The exact GP takes O(n³), so
it comes at once if they are few, and never if they are too many.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Array

from .._arrays import is_traced
from .._memory import fits_in_memory
from ..conditioning._data import count_groups, dense_bytes, require_factorable
from ..conditioning._resolution import Shortfall
from ..conditioning._sites import takes_rows
from ..gp._expansion import Expansion
from ..gp._growth import fine_basis, growing_bases
from ..gp._hsgp import HSGP, expansion_of, on_basis
from ..posterior._single import SinglePosterior

# A basis is cheaper than the rows if they are this many times its functions, and this many more for
# its fixed costs.
_ROWS_A_FUNCTION = 1.5
_FIXED_ROWS = 64
# From this many rows a pass over them costs more than the search, so a lone axis skips a basis.
_MANY_ROWS = 50_000
# The errors of a basis fall about as this power of its highest frequency, and the next one aims at
# this share of their limits.
_ERROR_POWER = 4
_AIM = 0.25


class Step(NamedTuple):
    """The outcome on one basis, or on the rows."""

    posterior: SinglePosterior
    shortfall: Shortfall
    u: Array  # the coordinates of any hyperparameters that were fitted
    is_final: Array  # whether nothing would be gained by a larger basis
    is_doubtful: Array  # whether a larger basis may have its mode somewhere else
    loses_digits: Array  # whether the level of y leaves the means too few


class Task(Protocol):
    """`condition` or `fit_map`. Each method may start from the step that came `before`."""

    def on_basis(self, gp: HSGP, before: Step | None) -> Step: ...

    def on_larger_basis(self, gp: HSGP, before: Step) -> Step:
        """The same for a traced step, which is kept if it is final."""

    def on_rows(self, gp: HSGP, span: Expansion, before: Step | None) -> Step:
        """Likewise kept. `gp` is the layer to return, and `span` the basis for an `update`."""


def unless_final(
    before: Step | None, keep: Callable[[Step], Step], go_on: Callable[[], Step]
) -> Step:
    if before is None:
        return go_on()
    return jax.lax.cond(before.is_final, lambda: keep(before), go_on)


def _worth_trying(gp: HSGP, n: int) -> list[HSGP]:
    """The layers, from the smallest."""
    bases = growing_bases(gp)
    layers = [on_basis(gp, basis) for basis in bases]
    groups = count_groups(gp)
    if takes_rows(n):
        cheaper = (n - _FIXED_ROWS) / (_ROWS_A_FUNCTION * math.cbrt(groups))
        layers = [layer for layer in layers if len(layer.beta) < cheaper]
        return [layer for layer in layers if fits_in_memory(dense_bytes(layer))]
    require_factorable(layers[0])
    layers = [layer for layer in layers if fits_in_memory(dense_bytes(layer))]
    is_series = len(expansion_of(gp).axes(0)) == len(expansion_of(gp).terms) == groups == 1
    return layers[1:] if is_series and n >= _MANY_ROWS and len(layers) > 1 else layers


def _next(layers: list[HSGP], index: int, shortfall: Shortfall) -> int:
    """The first later layer that promises to mend the `shortfall`, or else their number."""
    ratio, signal, factor, _ = jax.device_get(shortfall)
    growth = factor / 2 if signal else np.nan_to_num(ratio / _AIM) ** (1 / _ERROR_POWER)
    orders = [max(wave.order for _, _, wave in expansion_of(gp).waves()) for gp in layers]
    later = range(index + 1, len(layers))
    return next((i for i in later if orders[i] >= growth * orders[index]), len(layers))


def ascend(task: Task, gp: HSGP, n: int) -> Step:
    """The first step that is final, or else the last.

    Concrete steps are compiled only if they are needed. A traced first step has to be followed by
    another in any case, so that one is the last.
    """
    layers = _worth_trying(gp, n)
    last = len(layers) - 1
    step = None
    index = 0
    while index <= last:
        step = task.on_basis(layers[index], step)
        if is_traced(step.is_final) or index == last:
            break
        if step.is_final:
            return step
        index = _next(layers, index, step.shortfall)
        index = index if takes_rows(n) else min(index, last)
    if step is not None and not is_traced(step.is_final) and step.is_final:
        return step
    if takes_rows(n):
        span = growing_bases(gp)[0] if step is None else expansion_of(step.posterior.gp)
        return task.on_rows(on_basis(gp, fine_basis(gp, span, n)), span, step)
    assert step is not None
    return task.on_larger_basis(layers[last], step) if index < last else step
