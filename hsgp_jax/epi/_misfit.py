"""The check of fit: which sets of counts the others do not predict, and which priors they fight.

A set is a date, a run of dates, or whatever else a model proposes. Its total is compared with the
predictive distribution given all the other counts, in the model as it is linearized at the mode.
The worst set is left out and the weights are refitted, until the rest agree.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import numpyro.distributions as dist
from scipy import sparse
from scipy.special import xlogy

from .._arrays import Params, take
from ..inference._compile import in_float64, serial_blas
from ..inference._coordinates import Coordinates
from ..inference._mode import NoStart, explore
from ..inference._posterior import Posterior
from ..inference.general._model import Problem
from ..priors._defaults import kind_of
from ..priors._space import Space
from ._count_fit import PaddedModel
from ._gauss_newton import GaussNewton

# A set misses if it is this many sds out. A series offers some hundreds of sets. One that seems
# this far out is refitted to see.
_SDS = 4.5
_SUSPECT = 2.0
_MOST_TRIED = 12
# A prediction whose log has more variance than this says nothing.
_VAGUE = 2.0
_QUARTILE = 0.6745  # of a standard normal
RUNS = (1, 2, 3, 4, 5, 6, 7, 10, 14)
# Misses widen the fitted noise, and would hide behind it. So its sd is taken from the median
# residual, plus this many of that's standard errors, if this many counts have a mean above this.
_ALLOWANCE = 3.5
_ENOUGH = 5
_LARGE = 5.0
# Nor is noise ever taken to have an sd above its mean.
_LEAST_PHI = 1.0
# Real counts are never quite Poisson: the least sd of a log mean.
_FLOOR = 0.05
# The last counts are looked into if they are this many sds low. They are a shortfall if a step in
# them gains this many nats in the model of the earlier counts, and this many over the fit itself.
_HINT = 1.0
_SHORTFALL = 6.0
_STEP = 1.0
# A last count that is this many times any of those before it is treated alike.
_BACKLOG = 4.0
# A true fall that gains this share more than the step is no shortfall.
_CLEARLY = 0.5
# The least share of a pattern's information that the weights leave, which bounds their rounding.
_LEAST_LEFT = 0.02
# A prior is fought if the data pull log α against it this hard: a half normal's 95% quantile.
_PULL = 1.96**2 - 1
# Below this φ, noise may stand in for a signal that α forbids. A prior this wide is tried, and
# must gain this many nats.
_NOISY = 10.0
_WIDE = 0.3
_GAIN = 3.0


class Miss(NamedTuple):
    number: int  # of the set
    observed: float
    expected: float

    @property
    def is_silent(self) -> bool:
        return self.observed < 0.2 * self.expected

    def __str__(self) -> str:
        return f"{self.observed:.0f}, where the other counts suggest {self.expected:.0f}"


class Shortfall(NamedTuple):
    """A fall in the last `miss.number` counts, and whether it is sharper than any true one."""

    miss: Miss
    is_step: bool


class Scores(NamedTuple):
    """For each set: its total, what the other counts predict, and the variance of that's log."""

    observed: np.ndarray
    expected: np.ndarray
    variance: np.ndarray

    def scatter(self, count: int) -> float:
        """The variance that the first `count` sets typically have, beyond their own."""
        observed, expected, variance = take(self, np.flatnonzero(self.expected[:count] > 10))
        if not len(observed):
            return 0.0
        typical = np.median(np.abs(np.log((observed + 0.5) / expected))) / _QUARTILE
        return float(np.clip(typical**2 - np.median(variance + 1 / expected), 0, 0.2))

    def sds(self, extra: float = 0.0, least_ratio: float = 1.0) -> np.ndarray:
        """How far out each total is, given an `extra` variance; or 0 within the `least_ratio`."""
        y = self.observed
        mean = self.expected
        size = 1 / (self.variance + extra)
        deviance = xlogy(y, y / mean) - (y + size) * np.log((y + size) / (mean + size))
        # Above the mean, a log-normal's tail is heavier than a gamma's. This lies between them.
        sds = np.sqrt(2 * np.maximum(deviance, 0))
        ratio = np.log((y + 0.5) / (mean + 0.5))
        logs = np.abs(ratio) / np.sqrt(1 / size + 1 / (y + 0.5))
        sds = np.where(y > mean, np.minimum(sds, np.sqrt(sds * logs)), sds) * (
            self.variance < _VAGUE
        )
        return sds * (np.abs(ratio) >= np.log(least_ratio))


def windows(
    places: np.ndarray, count: int, longest: int = RUNS[-1]
) -> tuple[sparse.csr_array, np.ndarray]:
    """The runs of `count` places as (sets, counts) flags, with the first and last place of each."""
    ends = np.array(
        [(i, i + k - 1) for k in RUNS if k <= longest for i in range(count - k + 1)]
    ).reshape(-1, 2)
    lengths = ends[:, 1] + 1 - ends[:, 0]
    starts = np.append(0, np.cumsum(lengths))
    members = np.arange(starts[-1]) - np.repeat(starts[:-1] - ends[:, 0], lengths)
    runs = sparse.csr_array((np.ones(len(members)), members, starts), (len(ends), count))
    return runs @ flags(places, count), ends


def flags(labels: np.ndarray, count: int) -> sparse.csr_array:
    """(count, counts): which counts have each label. A negative label is none."""
    index = np.flatnonzero(labels >= 0)
    return sparse.csr_array((np.ones(len(index)), (labels[index], index)), (count, len(labels)))


@dataclass(frozen=True)
class _Linearized:
    counts: np.ndarray
    means: np.ndarray
    weights: np.ndarray  # 0 for a count that is left out
    white: np.ndarray  # (counts, weights): the slopes of the log means, in posterior sds

    def held_out(self, sets: sparse.csr_array, dispersion: float) -> Scores:
        """Each set's total, given the rest: as if its counts had a free factor in common."""
        kept = self.weights > 0
        residuals = self.counts / self.means - 1
        sums = sets @ np.column_stack(
            [
                self.weights,
                self.weights * residuals,
                *(kept * [self.counts, self.means, self.means**2]),
            ]
        )
        weight, pull, observed, mean, squares = (sums + [1e-100, 0, 0, 1e-100, 0]).T
        taken = np.sum((sets @ (self.weights[:, None] * self.white)) ** 2, axis=1)
        leverage = np.minimum(taken / weight, 1 - 1e-9)
        spread = leverage / (1 - leverage) / weight
        shift = np.clip(-pull * spread, -30, 30)
        noise = dispersion * squares / mean**2 + _FLOOR**2
        return Scores(observed, mean * np.exp(shift), np.minimum(spread, 1e6) + noise)

    def gains(self, patterns: np.ndarray) -> np.ndarray:
        """The nats that a free multiple of each pattern of log means would gain: half the score."""
        weighted = patterns * self.weights
        pull = weighted @ (self.counts / self.means - 1)
        taken = np.sum((weighted @ self.white) ** 2, axis=1)
        whole = np.sum(weighted * patterns, axis=1) + 1e-9
        return pull**2 / np.maximum(whole - taken, _LEAST_LEFT * whole) / 2

    def predicted(self, members: np.ndarray, dispersion: float) -> Scores:
        """The total of some counts that were left out."""
        shares = self.means[members] / (mean := self.means[members].sum())
        variance = np.sum((shares @ self.white[members]) ** 2) + dispersion * shares @ shares
        return Scores(*np.array([[self.counts[members].sum()], [mean], [variance + _FLOOR**2]]))

    def dispersion(self, fitted: float) -> float:
        """1/φ, but no more than most of the counts need."""
        large = (self.weights > 0) & (self.means > _LARGE)
        free = 1 - self.weights[large] * np.sum(self.white[large] ** 2, axis=1)
        if free.sum() < _ENOUGH:
            return fitted
        means = self.means[large]
        grid = fitted * np.geomspace(1e-3, 1, 25)[:, None]
        squares = (self.counts[large] / means - 1) ** 2 / np.maximum(free, 0.05)
        medians = np.median(squares / (grid + 1 / means), axis=1)
        allowance = max(np.exp(_ALLOWANCE * 1.17 / free.sum() ** 0.5), 1.5)
        enough = np.flatnonzero(medians < (_QUARTILE / allowance) ** 2)
        return float(grid[enough[0], 0]) if len(enough) else fitted


def _seeing(problem: Problem, kept: np.ndarray) -> Problem:
    """The problem with only some of its counts."""
    counts = problem.model.counts
    seen = replace(counts, seen=np.pad(1.0 * kept, (0, len(counts.seen) - len(kept))))
    return replace(problem, model=replace(problem.model, counts=seen))


def _dispersion(params: Params) -> float:
    return float(1 / params.get("phi", np.inf))


def _worst(sets: sparse.csr_array, sds: np.ndarray) -> int:
    """A lone spike drags the fit, and so makes runs of its neighbors miss. It comes first."""
    single = np.diff(sets.indptr) == 1
    worst = int(np.argmax(sds))
    lone = int(np.argmax(sds * single))
    if not single[lone] or sds[lone] <= _SUSPECT:
        return worst
    apart = sets[worst, sets.indices[sets.indptr[lone]]] == 0
    return (
        lone if sds[lone] > (min(_SDS, 0.8 * sds[worst]) if apart else 0.8 * sds[worst]) else worst
    )


def _culprit(
    sets: sparse.csr_array, members: np.ndarray, without: _Linearized, dispersion: float
) -> int | None:
    """The set of one count that explains a run's miss alone, as a huge spike does."""
    spike = np.argmax(members * (without.counts - without.means))
    rest = members & (np.arange(len(members)) != spike)
    singles = np.flatnonzero(np.diff(sets.indptr) == 1)
    own = singles[sets.indices[sets.indptr[singles]] == spike]
    if not (len(own) and members[spike] and rest.any()):
        return None
    return int(own[0]) if without.predicted(rest, dispersion).sds()[0] < _SUSPECT else None


class Check:
    """Of a fit's posterior, on the first `n` counts of its padded model."""

    def __init__(self, padded: PaddedModel, posterior: Posterior) -> None:
        self._padded = padded
        self._coordinates = Coordinates(padded.problem.hyper)
        self._params = posterior.mode[0]
        self._z = padded.pad(posterior.mode[1])
        self.n = int(padded.problem.model.counts.seen.sum())
        self._everything = GaussNewton(padded.jacobian, padded.problem, self._z)

    def _refit(self, params: Params, kept: np.ndarray) -> tuple[float, _Linearized | None]:
        """The log marginal likelihood of the counts that are `kept`, and their model."""
        problem = _seeing(self._padded.problem, kept)
        counts = problem.model.counts
        u = self._coordinates.start(params, search=False)
        point = GaussNewton(self._padded.jacobian, problem, self._z)(u, gradient=False)
        if point.state is None:
            return -np.inf, None
        cells = self._padded.jacobian(params, point.state.vectors[0])[2]["cells"]
        logs = self._everything.of_cells(np.asarray(cells))
        means = np.exp(np.clip(logs[0], -50, 50))
        white = point.state.root @ logs[1 + len(u) :]
        weights = kept / (1 / means + _dispersion(params))
        return point.log_likelihood, _Linearized(counts.values[: self.n], means, weights, white.T)

    def _quieter(self, params: Params, model: _Linearized) -> Params:
        free = "phi" in self._coordinates.positions
        return params | (
            {"phi": np.asarray(1 / model.dispersion(_dispersion(params)))} if free else {}
        )

    def _without(self, params: Params, kept: np.ndarray) -> tuple[_Linearized | None, Params]:
        """The model of the counts that are `kept`, with no more noise than they need."""
        if (model := self._refit(params, kept)[1]) is None:
            return None, params
        quieter = self._quieter(params, model)
        moved = _dispersion(quieter) < _dispersion(params) / 2
        return self._refit(quieter, kept)[1] if moved else model, quieter

    def misses(self, sets: sparse.csr_array, lenient: int = 0, ratio: float = 1.0) -> list[Miss]:
        """Of (sets, counts) flags, the worst first.

        The first `lenient` sets are single dates. If there are any, all sets are allowed the
        scatter that those show, and must be off by that `ratio`.
        """
        params = dict(self._params)
        kept = np.ones(self.n, bool)
        found = list[Miss]()
        tried = np.zeros(sets.shape[0], bool)
        with in_float64(), serial_blas():
            if "phi" in self._coordinates.positions:
                params["phi"] = np.maximum(params["phi"], _LEAST_PHI)
            model = self._refit(params, kept)[1]
            while model is not None and tried.sum() < _MOST_TRIED:
                params = self._quieter(params, model)
                scores = model.held_out(sets, _dispersion(params))
                extra = scores.scatter(lenient) if lenient else 0.0
                sds = np.where(tried, 0, scores.sds(extra, ratio))
                if sds.max() <= _SUSPECT:
                    break
                tried[worst := _worst(sets, sds)] = True
                members = kept & (sets[[worst]].toarray()[0] > 0)
                without, quieter = self._without(params, kept & ~members)
                score = without and without.predicted(members, _dispersion(quieter))
                if without and score and score.sds(extra, ratio)[0] > _SDS:
                    lone = _culprit(sets, members, without, _dispersion(quieter))
                    if lone is not None:
                        worst = lone
                        members = sets[[lone]].toarray()[0] > 0
                        score = without.predicted(members, _dispersion(quieter))
                        without, quieter = self._without(quieter, kept & ~members)
                    found.append(Miss(worst, score.observed[0], score.expected[0]))
                    model = without
                    params = quieter
                    kept = kept & ~members
                elif sds[worst] < _SDS:
                    break
        return found

    def _leap(self, params: Params) -> Shortfall | None:
        """The last count, if the others at these hyperparameters put it far lower."""
        is_last = np.arange(self.n) == self.n - 1
        model = self._refit(params, ~is_last)[1]
        score = model and model.predicted(is_last, _dispersion(params))
        if not score or score.sds()[0] < _SDS:
            return None
        return Shortfall(Miss(1, score.observed[0], score.expected[0]), is_step=True)

    def shortfall(self, most: int, ramps: np.ndarray) -> Shortfall | None:
        """The last counts, up to `most`, if they are lower by a step that the model cannot make.

        A flexible model bends toward such a step, and so hides it from `misses`. Here it competes
        with the model of the earlier counts, in which the last ones have a free factor in common.
        `ramps` are (k, counts): how each of k true and sudden falls would lower the log means.
        """
        if self.n < 3 * most + _ENOUGH:
            return None
        problem = self._padded.problem
        everything = np.ones(self.n, bool)
        runs = np.arange(self.n) >= self.n - np.arange(1, most + 1)[:, None]
        sets = sparse.csr_array(1.0 * runs)
        values = problem.model.counts.values[: self.n]
        is_leap = values[-1] > _BACKLOG * values[-1 - max(most, 2) : -1].max()
        with in_float64(), serial_blas():
            evidence, model = self._refit(self._params, everything)
            if model is None:
                return None
            scores = model.held_out(sets, _dispersion(self._params))
            is_low = scores.observed < scores.expected
            if np.max(scores.sds() * is_low) < _HINT and not is_leap:
                return None
            u = self._coordinates.start(self._params, search=False)
            earlier = GaussNewton(self._padded.jacobian, _seeing(problem, ~runs[-1]), self._z)
            calm = explore(earlier, [u], None).u
            params = self._coordinates.point(calm)
            if is_leap:
                return self._leap(params)
            calm_evidence, model = self._refit(params, everything)
            if model is None:
                return None
            evidence += self._coordinates.local(u).log_prior
            calm_evidence += self._coordinates.local(calm).log_prior
        scores = model.held_out(sets, _dispersion(params))
        gains = model.gains(1.0 * runs) * (scores.observed < scores.expected)
        best = int(np.argmax(gains))
        advantage = calm_evidence + gains[best] - evidence
        behind = model.gains(ramps).max() - gains[best]
        if gains[best] < _SHORTFALL or advantage < _STEP:
            return None
        miss = Miss(best + 1, scores.observed[best], scores.expected[best])
        # One count has no shape to tell them apart by.
        if best == 0 or behind < 0:
            return Shortfall(miss, is_step=True)
        return Shortfall(miss, is_step=False) if behind <= _CLEARLY * gains[best] else None

    def _magnitudes(self, below: float) -> list[str]:
        names = (name for name in self._coordinates.positions if kind_of(name) == "alpha")
        return [name for name in names if np.max(self._params[name]) < below]

    def wider(self, name: str) -> str:
        """A prior that would not be fought, as an argument."""
        scale = float(f"{max(3 * np.max(self._params[name]), _WIDE):.1g}")
        return f'priors={{"{name}": dist.HalfNormal({scale:g})}}'

    def fought(self) -> list[str]:
        """The magnitudes that the counts have pulled far into the tails of their priors."""
        with in_float64():
            pulls = -self._coordinates.local(self._coordinates.start(self._params, False)).gradient
        where = self._coordinates.positions
        # One that is large already holds nothing back.
        return [name for name in self._magnitudes(1.0) if pulls[where[name]].max() > _PULL]

    def drowned(self) -> list[str]:
        """The magnitudes whose priors are so tight that the fit takes their signal for noise."""
        problem = self._padded.problem
        params = self._params
        names = self._magnitudes(_WIDE / 3)
        if not names or "phi" not in self._coordinates.positions or params["phi"] > _NOISY:
            return []
        with in_float64(), serial_blas():
            wide = {name: dist.HalfNormal(np.full(np.shape(params[name]), _WIDE)) for name in names}
            problem = replace(problem, hyper=Space.of(problem.model.hyperparameters() | wide))
            start = params | {name: p.scale for name, p in wide.items()} | {"phi": _NOISY}
            objective = GaussNewton(self._padded.jacobian, problem, self._z)
            with suppress(NoStart):
                best = explore(objective, [Coordinates(problem.hyper).start(start)], None)
                now = self._refit(params, np.ones(self.n, bool))[0]
                return names if best.log_likelihood > now + _GAIN else []
        return []
