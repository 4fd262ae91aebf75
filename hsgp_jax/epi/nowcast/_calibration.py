"""How far a nowcast errs beyond its own intervals, judged by earlier nowcasts within its data.

The model is refitted to what had been reported at each earlier origin, at the fit's
hyperparameters, and predicts for each date what came from then until now.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ...inference._compile import serial_blas
from ...inference._coordinates import Coordinates
from ...inference._posterior import Posterior
from ...reporting._progress import report
from .._count_fit import PaddedModel
from .._gauss_newton import GaussNewton, is_elementwise
from ._triangle import Triangle

# The most origins, a step apart; the fewest that say much; and the fewest dates before one.
_ORIGINS = 21
_FEW_ORIGINS = 7
_DATES = 4
# The spreads that are tried, and the scale of their half-normal prior, which matters for few cases.
_SPREADS = np.linspace(0, 1.5, 151)
_PRIOR = 0.5


class Forecasts(NamedTuple):
    """From one origin, for each group and date: a Poisson count whose mean is log-normal."""

    group: np.ndarray
    outcome: np.ndarray
    center: np.ndarray
    variance: np.ndarray

    def log_densities(self) -> np.ndarray:
        """(spreads, forecasts), up to a constant, by Laplace's method."""
        y = self.outcome
        variance = self.variance + _SPREADS[:, None] ** 2
        x = (self.center / variance + (y + 0.5) * np.log(y + 0.5)) / (1 / variance + y + 0.5)
        for _ in range(10):
            slope = y - np.exp(x) - (x - self.center) / variance
            x += np.clip(slope / (np.exp(x) + 1 / variance), -1, 1)
        prior = (x - self.center) ** 2 / variance + np.log1p(variance * np.exp(x))
        return y * x - np.exp(x) - prior / 2


def _forecasts(
    padded: PaddedModel, posterior: Posterior, triangle: Triangle
) -> Iterator[Forecasts]:
    problem = padded.problem
    (params, z) = posterior.mode
    model = padded.problem.model
    counts = model.counts
    u = Coordinates(problem.hyper).start(params)
    z = padded.pad(z)
    whole = GaussNewton(padded.jacobian, problem, z)
    n = int(counts.seen.sum())
    step = triangle.steps.size
    undated, group, date, delay = np.unravel_index(counts.last_cells(), model.cell_shape)
    day = triangle.days[date]
    reported = triangle.reported[date, delay]
    for origin in triangle.now - step * np.arange(1, _ORIGINS + 1):
        later = np.flatnonzero((reported > origin) & (day <= origin) & (undated == 0))
        if np.sum(triangle.days <= origin) < _DATES or not len(later):
            continue
        report()
        seen = np.pad(1.0 * (reported <= origin), (0, len(counts.seen) - n))
        past = replace(problem, model=replace(model, counts=replace(counts, seen=seen)))
        if (state := GaussNewton(padded.jacobian, past, z)(u, gradient=False).state) is None:
            continue
        z = state.vectors[0]
        stacked = whole.of_cells(np.asarray(padded.jacobian(params, z)[2]["cells"]))[:, later]
        means = np.exp(stacked[0])
        white = state.root @ stacked[1 + len(u) :]
        starts = np.flatnonzero(np.diff((group * len(triangle.days) + date)[later], prepend=-1))
        total, squares, count = np.add.reduceat([means, means**2, counts.values[later]], starts, 1)
        variance = np.sum(np.add.reduceat(white * means, starts, axis=1) ** 2, axis=0) / total**2
        noise = np.log1p(squares / total**2 / params.get("phi", np.inf))
        yield Forecasts(
            group[later[starts]], count, np.log(total) - noise / 2, variance + noise + 1e-9
        )


def estimate_spread(
    padded: PaddedModel, posterior: Posterior, triangle: Triangle
) -> tuple[np.ndarray, str | None]:
    """For each group, the sd of the log of a factor on what is unreported; and any warning."""
    if not is_elementwise(padded.problem):
        raise ValueError("calibrate=True takes no multivariate prior. Give each entry its own.")
    report("calibrating")
    groups = np.arange(len(triangle.groups))
    origins = 0
    log_posterior = np.outer(-((_SPREADS / _PRIOR) ** 2) / 2, np.ones(len(groups)))
    with serial_blas():
        for forecasts in _forecasts(padded, posterior, triangle):
            # One origin's errors share a sign, so together they count as one observation.
            members = forecasts.group[:, None] == groups
            origins = origins + 1
            log_posterior += forecasts.log_densities() @ members / np.maximum(members.sum(0), 1)
    note = (
        f"calibrate=True had only {origins} earlier nowcasts to learn from, so the intervals may "
        "still be too narrow. Give more reference dates."
    )
    medians = np.argmax(softmax(log_posterior, axis=0).cumsum(axis=0) >= 0.5, axis=0)
    return _SPREADS[medians], note if origins < _FEW_ORIGINS else None
