"""Let the rows size the fit: try ever larger bases, and last the exact GP.

A layer with a boundary is used as it is. One without, as the default is, climbs a ladder if its
kernel allows (`sizes_itself`):

1. List its growing bases that fit in memory, and that are cheaper than the exact GP.
2. Fit on one, and check whether it held all that the rows can show (`conditioning/_resolution`).
3. If it did, stop. Otherwise go on to the first basis that promises to be enough, and start there
   from the mode of the step before.
4. After the last basis, take the exact GP.

A basis is quick where the function is smooth, however many the rows. The exact GP takes O(n³), so
it comes at once if they are few, and never if they are too many.

Outside a trace, Python reads each check, and only the steps that are needed are compiled. Within
one, the check is not known until the program runs. So the ladder then has just two steps, its first
and its top, and a `cond` skips the second if the first was enough. A `vmap` runs that choice as a
loop, so that each member of the batch makes its own.
"""

import abc
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import ClassVar

import equinox as eqx
import jax
import numpy as np
from numpy.typing import DTypeLike

from .._arrays import float_dtype, is_traced
from .._memory import fits_in_memory
from .._programs import compiled, quick_jit
from ..conditioning._data import (
    Data,
    count_groups,
    dense_bytes,
    on_cleaned_rows,
    require_factorable,
    sizes_itself,
)
from ..conditioning._double import in_double, in_loop
from ..conditioning._resolution import AIMED_RATIO, BasisShortfall
from ..conditioning._sites import affords_exact
from ..gp._expansion import Expansion
from ..gp._growth import fine_basis, growing_bases
from ..gp._hsgp import HSGP, expansion_of, on_basis
from ..posterior._single import SinglePosterior
from ._steps import LadderStep, conclude, pad_to_exact, pad_to_larger_basis

# A basis is cheaper than the exact GP if there are this many rows for each of its functions.
_ROWS_A_FUNCTION = 1.5
# Its fixed costs take this many more rows to repay.
_FIXED_ROWS = 64
# From this many rows a pass over them costs more than the search, so a lone axis skips a basis.
_MANY_ROWS = 50_000
# The errors of a basis fall about as this power of its highest frequency.
_ERROR_POWER = 4


class LadderTask(eqx.Module):
    """The work of `condition` or of `fit_map`, for one layer.

    The ladder puts each of its layers in the place of `gp`, and calls the methods within compiled
    programs, with `data` cleaned.
    """

    data: Data
    gp: HSGP

    # Whether a step can start from the one `before`. If not, its program need not take that in.
    resumes: ClassVar[bool]

    @abc.abstractmethod
    def fit_basis(self, before: LadderStep | None) -> LadderStep:
        """Fit on the layer's basis, and check it."""

    @abc.abstractmethod
    def fit_exact(self, span: Expansion, before: LadderStep | None, dtype: DTypeLike) -> LadderStep:
        """Fit the exact GP. This runs in float64, and `dtype` is that of the caller's results.

        Here `gp` is a fine basis that is never factored: its weights only trace the posterior mean.
        `span` is the smaller basis in which `Posterior.update` goes on.
        """


def run_ladder(task: LadderTask) -> SinglePosterior:
    """The task's posterior: on its layer's own basis, or on whatever the rows call for."""
    step = _ascend(task) if sizes_itself(task.gp) else _basis_step(task, None)
    return conclude(step, task.gp)


def _ascend(task: LadderTask) -> LadderStep:
    """The first step that is final, or else the last."""
    gp = task.gp
    n = len(task.data.y)
    has_exact = affords_exact(n)
    layers = _layers_worth_trying(gp, n)
    last = len(layers) - 1

    step = None
    index = 0
    while index <= last:
        before = step if task.resumes else None
        step = _basis_step(replace(task, gp=layers[index]), before)
        if is_traced(step.is_final):
            break
        if step.is_final:
            return step
        if index == last:
            break

        index = _next_index(layers, index, step.shortfall)
        if not has_exact:
            index = min(index, last)

    if has_exact:
        span = growing_bases(gp)[0] if step is None else expansion_of(step.posterior.gp)
        fine_layer = on_basis(gp, fine_basis(gp, span, n))
        return _exact_step(replace(task, gp=fine_layer), span, step)

    assert step is not None
    if index == last:
        return step
    return _larger_basis_step(replace(task, gp=layers[last]), step)


def _layers_worth_trying(gp: HSGP, n: int) -> list[HSGP]:
    """The layers of the ladder, from the smallest. There may be none if the exact GP follows."""
    all_layers = [on_basis(gp, basis) for basis in growing_bases(gp)]
    layers = [layer for layer in all_layers if fits_in_memory(dense_bytes(layer))]
    groups = count_groups(gp)

    if affords_exact(n):
        # A basis is factored for each group, in groups · m³, against n³ for the rows.
        break_even = (n - _FIXED_ROWS) / (_ROWS_A_FUNCTION * math.cbrt(groups))
        return [layer for layer in layers if len(layer.beta) < break_even]

    require_factorable(all_layers[0])
    expansion = expansion_of(gp)
    is_series = groups == 1 and len(expansion.terms) == 1 and len(expansion.axes(0)) == 1
    if is_series and n >= _MANY_ROWS and len(layers) > 1:
        return layers[1:]
    return layers


def _highest_order(gp: HSGP) -> int:
    """The layer's highest frequency along any axis, in multiples of that axis's lowest."""
    return max(wave.order for _, _, wave in expansion_of(gp).waves())


def _next_index(layers: list[HSGP], index: int, shortfall: BasisShortfall) -> int:
    """The first later layer that promises to mend the `shortfall`, or else their number."""
    shortfall = jax.device_get(shortfall)
    if shortfall.signal:
        growth = shortfall.factor / 2
    else:
        growth = np.nan_to_num(shortfall.ratio / AIMED_RATIO) ** (1 / _ERROR_POWER)

    wanted_order = growth * _highest_order(layers[index])
    for later in range(index + 1, len(layers)):
        if _highest_order(layers[later]) >= wanted_order:
            return later
    return len(layers)


def _with_cleaned_rows(
    function: Callable[[tuple[LadderTask, LadderStep | None]], LadderStep],
    task: LadderTask,
    before: LadderStep | None,
) -> LadderStep:
    """`function((task, before))`, with the task's rows cleaned, on the devices that hold them."""

    def run(data: Data, without_data: LadderTask, before: LadderStep | None) -> LadderStep:
        return function((replace(without_data, data=data), before))

    return on_cleaned_rows(run, task.data, eqx.tree_at(lambda task: task.data, task, None), before)


def _fit_basis(task: LadderTask, before: LadderStep | None) -> LadderStep:
    def fit(arguments: tuple[LadderTask, LadderStep | None]) -> LadderStep:
        task, before = arguments
        return task.fit_basis(before)

    return _with_cleaned_rows(fit, task, before)


# A dense fit is mostly compilation the first time. A large one runs long enough to repay more.
_fit_dense_basis = quick_jit(_fit_basis)
_fit_large_basis = compiled(_fit_basis)


def _basis_step(task: LadderTask, before: LadderStep | None) -> LadderStep:
    """Fit on the basis of the task's layer."""
    if task.data.large:
        return _fit_large_basis(task, before)
    return _fit_dense_basis(task, before)


@quick_jit
def _larger_basis_step(task: LadderTask, before: LadderStep) -> LadderStep:
    """The same after a traced step, which is kept if it turns out to be final."""

    def choose(arguments: tuple[LadderTask, LadderStep], _: None) -> LadderStep:
        task, before = arguments
        keep = partial(pad_to_larger_basis, before, task.gp)
        return jax.lax.cond(before.is_final, keep, lambda: task.fit_basis(before))

    return _with_cleaned_rows(partial(in_loop, choose), task, before)


@quick_jit
def _exact_step(task: LadderTask, span: Expansion, before: LadderStep | None) -> LadderStep:
    """Fit the exact GP in float64, unless the step `before` turns out to be final."""
    outer_dtype = float_dtype()

    def choose(arguments: tuple[LadderTask, LadderStep | None], _: None) -> LadderStep:
        task, before = arguments

        def fit() -> LadderStep:
            return task.fit_exact(span, before, outer_dtype)

        if before is None:
            return fit()
        keep = partial(pad_to_exact, before, task.gp, task.data)
        return jax.lax.cond(before.is_final, keep, fit)

    return _with_cleaned_rows(partial(in_double, choose), task, before)
