"""How far a nowcast errs beyond its own intervals, judged by earlier nowcasts within its data.

Real delays drift, so one nowcast's errors share a sign, and the model's intervals are too narrow.
All that is unreported is therefore multiplied by exp(s ε), for one standard normal ε.

To estimate the *spread* s, the weights are refitted to what had been reported at each of some
earlier *origins*, at the fit's hyperparameters. Each refit predicts, for every date, what came from
its origin until now. That count is taken as Poisson, with a log mean that is normal and has s² more
variance than the refit gives it. s is the posterior median under a half-normal prior.

One origin's errors share a sign, so together they count as one observation. Its dates weigh alike,
so erratic last reports of old dates widen the recent ones too. Weighing them by size avoids that,
but rests on so few dates that it follows a true drift less well.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ...inference._compile import serial_blas
from ...inference._coordinates import Coordinates
from ...inference._posterior import MixturePosterior
from ...reporting._progress import report
from ...reporting._warnings import ApproximationWarning
from .._count_fit import PaddedModel
from .._counts import with_only
from .._gauss_newton import GaussNewton, is_elementwise
from ._triangle import ReportingTriangle

# The origins are a step apart. Each takes a refit, and three weeks of days hold each weekday alike.
_MAX_ORIGINS = 21
# Fewer origins than a week's say little.
_MIN_ORIGINS = 7
# An origin needs this many dates up to it to show a trend.
_MIN_DATES = 4
# The grid of the spread's posterior, which reaches three times the scale of its prior.
_SPREADS = np.linspace(0, 1.5, 151)
# From a weighted mean of the prediction and the outcome, Newton's method needs no more.
_NEWTON_STEPS = 10


class _PastForecasts(NamedTuple):
    """What one origin predicted. Each field has an entry for each group and incomplete date."""

    group: np.ndarray
    outcome: np.ndarray
    # The mean and the variance of the log of the outcome's Poisson mean.
    center: np.ndarray
    variance: np.ndarray

    def log_densities(self) -> np.ndarray:
        """Return the outcomes' (spreads, forecasts) log densities, up to a constant for each.

        The log mean is integrated out by Laplace's method.
        """
        variance = self.variance + _SPREADS[:, None] ** 2
        count = self.outcome + 0.5
        mode = (self.center / variance + count * np.log(count)) / (1 / variance + count)

        for _ in range(_NEWTON_STEPS):
            slope = self.outcome - np.exp(mode) - (mode - self.center) / variance
            curvature = np.exp(mode) + 1 / variance
            mode += np.clip(slope / curvature, -1, 1)

        log_poisson = self.outcome * mode - np.exp(mode)
        penalty = (mode - self.center) ** 2 / variance + np.log1p(variance * np.exp(mode))
        return log_poisson - penalty / 2

    def log_likelihood(self, group_count: int) -> np.ndarray:
        """Return (spreads, groups): the mean of each group's log densities."""
        is_member = self.group[:, None] == np.arange(group_count)
        return self.log_densities() @ is_member / np.maximum(is_member.sum(axis=0), 1)


def _past_forecasts(
    padded: PaddedModel, posterior: MixturePosterior, triangle: ReportingTriangle
) -> Iterator[_PastForecasts]:
    problem = padded.problem
    counts = problem.model.counts
    params, z = posterior.mode
    u = Coordinates(problem.hyper).start(params)
    z = padded.pad(z)
    all_counts = GaussNewton(padded.jacobian, problem, z)

    kind, group, date, delay = np.unravel_index(counts.last_cells(), problem.model.cell_shape)
    report_date = triangle.report_dates[date, delay]
    group_and_date = group * len(triangle.days) + date

    for origin in triangle.now - triangle.steps.size * np.arange(1, _MAX_ORIGINS + 1):
        is_reported = report_date <= origin
        later = np.flatnonzero(~is_reported & (triangle.days[date] <= origin) & (kind == 0))
        if np.sum(triangle.days <= origin) < _MIN_DATES or not len(later):
            continue

        report()
        past = GaussNewton(padded.jacobian, with_only(problem, is_reported), z)
        refit = past(u, gradient=False).state
        if refit is None:
            continue
        z = refit.vectors[0]

        cells = padded.jacobian.outputs(params, z)["cells"]
        stacked = all_counts.count_log_means(cells)[:, later]
        means = np.exp(stacked[0])
        slopes = refit.root @ stacked[1 + len(u) :]

        # Add up the later counts of each group and date.
        starts = np.flatnonzero(np.diff(group_and_date[later], prepend=-1))
        outcome = np.add.reduceat(counts.values[later], starts)
        expected = np.add.reduceat(means, starts)
        squared_means = np.add.reduceat(means**2, starts)
        total_slopes = np.add.reduceat(slopes * means, starts, axis=1)

        # The negative binomial's gamma noise is matched by a log-normal.
        noise_variance = np.log1p(squared_means / expected**2 / params.get("phi", np.inf))
        weight_variance = np.sum(total_slopes**2, axis=0) / expected**2
        yield _PastForecasts(
            group=group[later[starts]],
            outcome=outcome,
            center=np.log(expected) - noise_variance / 2,
            variance=weight_variance + noise_variance + 1e-9,
        )


def estimate_spread(
    padded: PaddedModel, posterior: MixturePosterior, triangle: ReportingTriangle
) -> tuple[np.ndarray, ApproximationWarning | None]:
    """Return the (groups,) spread, and a warning if it rests on few origins."""
    if not is_elementwise(padded.problem):
        raise ValueError("calibrate=True takes no multivariate prior. Give each entry its own.")
    report("calibrating")

    group_count = len(triangle.groups)
    # The half-normal prior matters only where cases are few.
    prior_scale = 0.5
    log_prior = -((_SPREADS / prior_scale) ** 2) / 2
    log_posterior = np.tile(log_prior[:, None], (1, group_count))
    origin_count = 0
    with serial_blas():
        for forecasts in _past_forecasts(padded, posterior, triangle):
            log_posterior += forecasts.log_likelihood(group_count)
            origin_count += 1

    cdf = softmax(log_posterior, axis=0).cumsum(axis=0)
    spread = _SPREADS[np.argmax(cdf >= 0.5, axis=0)]
    if origin_count >= _MIN_ORIGINS:
        return spread, None

    return spread, ApproximationWarning(
        f"calibrate=True had only {origin_count} earlier nowcasts to learn from, so the intervals "
        "may still be too narrow. Give more reference dates."
    )
