"""The check of fit: which sets of counts the others do not predict, and which priors they fight.

Each model proposes sets of counts, such as single dates and runs of dates. Then:

1. `_held_out` predicts each set's total from the other counts, in the linearized model.
2. The worst set is confirmed by refitting the weights without it.
3. A confirmed set stays out, and the rest are scored again, until they agree.

Throughout, φ is raised to what the median residual needs, since misses inflate the noise that
would hide them. A shortfall in the last counts would bend a flexible model toward it, so it is
judged apart, against a fit to the earlier counts.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import numpyro.distributions as dist
from scipy import sparse

from .._arrays import Params
from ..inference._compile import in_float64, serial_blas
from ..inference._coordinates import Coordinates
from ..inference._mode import NoStart, explore
from ..inference._posterior import MixturePosterior
from ..priors._defaults import kind_of
from ..priors._space import Space
from ._count_fit import PaddedModel
from ._counts import with_only
from ._gauss_newton import GaussNewton
from ._held_out import MIN_FREE_COUNTS, HeldOutTotals, LinearizedCounts

# A set misses if it is this far out. A series offers hundreds of sets, so the bar is high.
_MISS_SDS = 4.5
# The linearized model understates a large miss, so a set that seems this far out is refitted.
_SUSPECT_SDS = 2.0
# Each set that is tried costs a refit or two, so this trades time against the misses found.
_MAX_SETS_TRIED = 12
# Misses can drive the fitted φ so low that nothing would miss. At this φ, a large count's sd is
# already its mean.
_MIN_PHI = 1.0
# A set with less than this share of what is expected had hardly any report.
_SILENT_SHARE = 0.2

# The last counts are looked into if they seem this low. The fit has bent toward them already.
_SHORTFALL_HINT_SDS = 1.0
# A step in them must gain this much in the model of the earlier counts. A lower bar would catch
# smaller shortfalls, and set more sound counts aside.
_SHORTFALL_GAIN_NATS = 6.0
# With the step, that model must also beat the fit itself by this much.
_SHORTFALL_ADVANTAGE_NATS = 1.0
# A true fall that gains this share more than the step does is no shortfall.
_TRUE_FALL_MARGIN = 0.5
# A last count that is this many times those before it bends the fit as a shortfall does.
_BACKLOG_RATIO = 4.0
# A last total of several days is often unfinished, and is one set among no others. So it is set
# aside at a lower bar, which the true falls of real weekly series stay under.
_UNFINISHED_SDS = 3.0
# It is named, but kept, beyond the normal's lowest 1%.
_DOUBTFUL_SDS = 2.33

# A prior is fought if its slope in log α is steeper than a half normal's at its 95% quantile.
_FOUGHT_SLOPE = 1.96**2 - 1
# A magnitude this large, on a log or logit scale, holds no ordinary change back.
_LARGE_MAGNITUDE = 1.0
# Below this φ, noise may stand in for a signal that the prior of α forbids.
_NOISY_PHI = 10.0
# The scale of a half normal that lets α follow a sharp outbreak.
_WIDE_SCALE = 0.3
# The wide prior is advised only if it gains this much, which is 20 times the likelihood.
_WIDE_GAIN_NATS = 3.0


class CountMiss(NamedTuple):
    """A set of counts whose total the other counts do not predict."""

    number: int  # of the set
    observed: float
    expected: float

    @classmethod
    def of(cls, number: int, totals: HeldOutTotals, row: int = 0) -> "CountMiss":
        return cls(number, totals.observed[row], totals.expected[row])

    @property
    def is_low(self) -> bool:
        return self.observed < self.expected

    @property
    def is_silent(self) -> bool:
        return self.observed < _SILENT_SHARE * self.expected

    def __str__(self) -> str:
        return f"{self.observed:.0f}, where the other counts suggest {self.expected:.0f}"


class EndMiss(NamedTuple):
    """A miss of the last `miss.number` counts."""

    miss: CountMiss
    is_artifact: bool  # whether the reporting explains it better than the epidemic does


class _PartialFit(NamedTuple):
    """The weights refitted to the counts that are `kept`, at the hyperparameters `params`."""

    params: Params
    kept: np.ndarray
    model: LinearizedCounts
    log_evidence: float

    @property
    def dispersion(self) -> float:
        """1/φ, which is 0 for a Poisson."""
        return float(1 / self.params.get("phi", np.inf))

    def held_out(self, sets: sparse.csr_array) -> HeldOutTotals:
        return self.model.held_out(sets, self.dispersion)

    def predicted(self, members: np.ndarray) -> HeldOutTotals:
        return self.model.predicted(members, self.dispersion)


def _members(sets: sparse.csr_array, number: int) -> np.ndarray:
    """Return (counts,) flags for one set."""
    return sets[[number]].toarray()[0] > 0


def _worst_set(sets: sparse.csr_array, sds: np.ndarray) -> int:
    """Return the set to try next.

    A lone spike drags the fit, and so makes runs of its neighbors miss. It comes first if it is
    nearly as far out as the worst set, or if it misses and lies outside that set.
    """
    is_single = np.diff(sets.indptr) == 1
    worst = int(np.argmax(sds))
    lone = int(np.argmax(sds * is_single))
    if not is_single[lone] or sds[lone] <= _SUSPECT_SDS:
        return worst

    if sds[lone] > 0.8 * sds[worst]:
        return lone
    is_outside = not np.any(_members(sets, worst) & _members(sets, lone))
    return lone if is_outside and sds[lone] > _MISS_SDS else worst


def _lone_cause(sets: sparse.csr_array, members: np.ndarray, without: _PartialFit) -> int | None:
    """Return the set of the one count that explains a run's miss, if there is such a count.

    A huge spike bends the fit so far that `_worst_set` cannot tell it from its neighbors. It stands
    out only in the fit `without` the whole run.
    """
    excess = without.model.counts - without.model.means
    spike = np.argmax(members * excess)
    rest = members.copy()
    rest[spike] = False

    singles = np.flatnonzero(np.diff(sets.indptr) == 1)
    own_sets = singles[sets.indices[sets.indptr[singles]] == spike]
    if not (len(own_sets) and members[spike] and rest.any()):
        return None

    if without.predicted(rest).sds()[0] < _SUSPECT_SDS:
        return int(own_sets[0])
    return None


class MisfitCheck:
    """The check of one fit. `count` is the number of real counts, which precede the padding."""

    def __init__(self, padded: PaddedModel, posterior: MixturePosterior) -> None:
        params, z = posterior.mode
        self._problem = padded.problem
        self._jacobian = padded.jacobian
        self._coordinates = Coordinates(padded.problem.hyper)
        self._params = params
        self._z = padded.pad(z)
        self._objective = GaussNewton(self._jacobian, self._problem, self._z)

        self.count = int(padded.problem.model.counts.seen.sum())
        self._values = padded.problem.model.counts.values[: self.count]
        self._all_counts = np.ones(self.count, bool)
        self._has_free_phi = "phi" in self._coordinates.positions

    def _unconstrained(self, params: Params) -> np.ndarray:
        return self._coordinates.start(params, search=False)

    def _objective_of(self, kept: np.ndarray) -> GaussNewton:
        return GaussNewton(self._jacobian, with_only(self._problem, kept), self._z)

    def _refit(self, params: Params, kept: np.ndarray) -> _PartialFit | None:
        """Refit the weights to the counts that are `kept`. Return None if they find no mode."""
        u = self._unconstrained(params)
        point = self._objective_of(kept)(u, gradient=False)
        if point.state is None:
            return None

        cells = self._jacobian.outputs(params, point.state.vectors[0])["cells"]
        stacked = self._objective.count_log_means(cells)
        means = np.exp(np.clip(stacked[0], -50, 50))
        slopes = point.state.root @ stacked[1 + len(u) :]
        weights = kept / (1 / means + 1 / params.get("phi", np.inf))

        model = LinearizedCounts(self._values, means, weights, slopes.T)
        return _PartialFit(params, kept, model, point.log_likelihood)

    def _with_robust_noise(self, fit: _PartialFit) -> _PartialFit:
        """Raise φ to what most counts need, without refitting."""
        if not self._has_free_phi:
            return fit
        phi = 1 / fit.model.robust_dispersion(fit.dispersion)
        return fit._replace(params=fit.params | {"phi": np.asarray(phi)})

    def _refit_robustly(self, params: Params, kept: np.ndarray) -> _PartialFit | None:
        """Refit with no more noise than the counts that are `kept` need."""
        fit = self._refit(params, kept)
        if fit is None:
            return None

        robust = self._with_robust_noise(fit)
        if robust.dispersion < fit.dispersion / 2:
            return self._refit(robust.params, kept)
        return robust

    def misses(
        self, sets: sparse.csr_array, single_dates: int = 0, min_ratio: float = 1.0
    ) -> list[CountMiss]:
        """Return the sets that miss, the worst first.

        Args:
            sets: (sets, counts) flags.
            single_dates: how many of the first sets are single dates whose scatter is natural.
                Every set is allowed that scatter too.
            min_ratio: the factor by which a total must be off to miss.
        """
        params = dict(self._params)
        found = []
        is_tried = np.zeros(sets.shape[0], bool)

        with in_float64(), serial_blas():
            if self._has_free_phi:
                params["phi"] = np.maximum(params["phi"], _MIN_PHI)
            fit = self._refit(params, self._all_counts)

            while fit is not None and is_tried.sum() < _MAX_SETS_TRIED:
                fit = self._with_robust_noise(fit)
                totals = fit.held_out(sets)
                scatter = totals.scatter(single_dates)
                sds = np.where(is_tried, 0, totals.sds(scatter, min_ratio))
                if sds.max() <= _SUSPECT_SDS:
                    break

                number = _worst_set(sets, sds)
                is_tried[number] = True
                confirmed = self._confirm(fit, sets, number, scatter, min_ratio)
                if confirmed is not None:
                    miss, fit = confirmed
                    found.append(miss)
                elif sds[number] < _MISS_SDS:
                    break

        return found

    def _confirm(
        self,
        fit: _PartialFit,
        sets: sparse.csr_array,
        number: int,
        scatter: float,
        min_ratio: float,
    ) -> tuple[CountMiss, _PartialFit | None] | None:
        """Refit without a set. If it misses, return the miss and the fit that leaves it out."""
        members = fit.kept & _members(sets, number)
        without = self._refit_robustly(fit.params, fit.kept & ~members)
        if without is None:
            return None

        total = without.predicted(members)
        if not total.sds(scatter, min_ratio)[0] > _MISS_SDS:
            return None

        lone = _lone_cause(sets, members, without)
        if lone is None:
            return CountMiss.of(number, total), without

        members = _members(sets, lone)
        miss = CountMiss.of(lone, without.predicted(members))
        return miss, self._refit_robustly(without.params, fit.kept & ~members)

    def end_miss(self, most: int, true_falls: np.ndarray, is_period: bool) -> EndMiss | None:
        """Look for a step in the last counts, which a flexible model would hide from `misses`.

        Args:
            most: how many of the last counts may be incomplete.
            true_falls: (falls, counts), how true and sudden falls would lower the log means.
            is_period: whether the last count totals several days, which may not all be over.
        """
        if self.count < 3 * most + MIN_FREE_COUNTS:
            return None

        # Row k flags the last k + 1 counts.
        runs = np.arange(self.count) >= self.count - np.arange(1, most + 1)[:, None]
        before_last = self._values[-1 - max(most, 2) : -1]
        is_backlog = self._values[-1] > _BACKLOG_RATIO * before_last.max()

        with in_float64(), serial_blas():
            fit = self._refit(self._params, self._all_counts)
            if fit is None:
                return None

            totals = fit.held_out(sparse.csr_array(runs.astype(float)))
            low_sds = np.where(totals.observed < totals.expected, totals.sds(), 0)
            if low_sds.max() < _SHORTFALL_HINT_SDS and not (is_backlog or is_period):
                return None

            u = self._unconstrained(self._params)
            earlier_u = explore(self._objective_of(~runs[-1]), [u], None).u
            if not (is_backlog or is_period):
                return self._shortfall(fit, earlier_u, runs, true_falls)

            last = self._last_count(self._coordinates.point(earlier_u), is_backlog)
            if is_backlog or (last is not None and last.is_artifact):
                return last
            return self._shortfall(fit, earlier_u, runs, true_falls) or last

    def _last_count(self, params: Params, is_backlog: bool) -> EndMiss | None:
        """Judge the last count by the others, as a backlog or else as an unfinished period."""
        is_last = np.arange(self.count) == self.count - 1
        fit = self._refit(params, ~is_last)
        if fit is None:
            return None

        total = fit.predicted(is_last)
        sds = total.sds()[0]
        miss = CountMiss.of(1, total)
        if is_backlog:
            return EndMiss(miss, is_artifact=True) if sds >= _MISS_SDS else None
        if miss.is_low and sds >= _DOUBTFUL_SDS:
            return EndMiss(miss, is_artifact=sds >= _UNFINISHED_SDS)
        return None

    def _shortfall(
        self, fit: _PartialFit, earlier_u: np.ndarray, runs: np.ndarray, true_falls: np.ndarray
    ) -> EndMiss | None:
        """Let a step in each of the last `runs` compete with the `fit`, and with `true_falls`.

        The step is added to the model whose hyperparameters, `earlier_u`, suit the earlier counts.
        """
        calm = self._refit(self._coordinates.point(earlier_u), self._all_counts)
        if calm is None:
            return None

        steps = runs.astype(float)
        totals = calm.held_out(sparse.csr_array(steps))
        gains = np.where(totals.observed < totals.expected, calm.model.gains(steps), 0)
        best = int(np.argmax(gains))
        gain = gains[best]

        fit_log_prior = self._coordinates.local(self._unconstrained(fit.params)).log_prior
        calm_log_prior = self._coordinates.local(earlier_u).log_prior
        advantage = calm.log_evidence + calm_log_prior + gain - (fit.log_evidence + fit_log_prior)
        if gain < _SHORTFALL_GAIN_NATS or advantage < _SHORTFALL_ADVANTAGE_NATS:
            return None

        miss = CountMiss.of(best + 1, totals, row=best)
        lead_of_true_fall = calm.model.gains(true_falls).max() - gain
        # One count has no shape by which to tell a step from a fall.
        if best == 0 or lead_of_true_fall < 0:
            return EndMiss(miss, is_artifact=True)
        if lead_of_true_fall <= _TRUE_FALL_MARGIN * gain:
            return EndMiss(miss, is_artifact=False)
        return None

    def _magnitudes(self) -> dict[str, float]:
        """Return the largest entry of each free α, by name."""
        names = [name for name in self._coordinates.positions if kind_of(name) == "alpha"]
        return {name: np.max(self._params[name]) for name in names}

    def wider_prior(self, name: str) -> str:
        """Return the text of an argument with a prior that would not be fought."""
        scale = max(3 * np.max(self._params[name]), _WIDE_SCALE)
        rounded = float(f"{scale:.1g}")
        return f'priors={{"{name}": dist.HalfNormal({rounded:g})}}'

    def fought(self, large: bool = False) -> list[str]:
        """Return the magnitudes that the counts have pulled far into the tails of their priors.

        By default these are the small ones, which a wider prior would set free. With `large` they
        are the others, which show that the counts change beyond anything that the model is for.
        """
        with in_float64():
            slopes = -self._coordinates.local(self._unconstrained(self._params)).gradient

        names = []
        for name, magnitude in self._magnitudes().items():
            is_fought = slopes[self._coordinates.positions[name]].max() > _FOUGHT_SLOPE
            is_large = magnitude >= _LARGE_MAGNITUDE
            if is_fought and is_large == large:
                names.append(name)
        return names

    def drowned(self) -> list[str]:
        """Return the magnitudes whose priors are so tight that their signal is taken for noise."""
        params = self._params
        names = [name for name, value in self._magnitudes().items() if value < _WIDE_SCALE / 3]
        if not names or not self._has_free_phi or params["phi"] > _NOISY_PHI:
            return []

        with in_float64(), serial_blas():
            scales = {name: np.full(np.shape(params[name]), _WIDE_SCALE) for name in names}
            wide_priors = {name: dist.HalfNormal(scale) for name, scale in scales.items()}
            hyper = Space.of(self._problem.model.hyperparameters() | wide_priors)
            objective = GaussNewton(self._jacobian, replace(self._problem, hyper=hyper), self._z)

            start = params | scales | {"phi": _NOISY_PHI}
            try:
                wide = explore(objective, [Coordinates(hyper).start(start)], None)
            except NoStart:
                return []
            fit = self._refit(params, self._all_counts)

        if fit is None or wide.log_likelihood > fit.log_evidence + _WIDE_GAIN_NATS:
            return names
        return []
