"""Quantiles of a mixture of normal predictors, and of observations drawn around one.

The predictor's q-quantile solves Σ_k w_k Φ((x - μ_k) / σ_k) = q. Newton's method finds it for all
rows at once, within the bracket that the components' own quantiles give.

An observation's distribution function is the likelihood's, averaged over the predictor by
Gauss-Hermite quadrature. As a normal score Φ⁻¹(F(y)) it is nearly straight in y, so secants find
its quantile in a few steps.
"""

from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri

from ..._arrays import Params, take
from ...inference._compile import in_threads
from ...inference._posterior import generator
from ...likelihoods._family import Family
from ..subspace._sites import row_chunks

# A mixture with more components than this is one of a sampler's draws.
MOST_COMPONENTS = 1000
# Enough for bisection alone to use up the digits of a float64.
_MOST_STEPS = 60
# Newton's method ends at a step of this many sds, which leaves about its square.
_LAST_STEP_SDS = 1e-3
# A continuous observation's quantile is found to this many normal scores.
_ACCURACY_SCORES = 1e-3
# For each number of nodes, the largest variance of the predictor, over that of the noise, that they
# serve. Beyond the last, the noise is as good as normal on the scale of the link.
_NODES_FOR_RATIO = {3: 0.1, 6: 0.6, 14: 2.5, 40: 10.0, 120: 36.0}
# Nodes with less than this mass cannot move a quantile, and are left out.
_LEAST_MASS = 4e-7
# A parameter of the noise whose log has a smaller sd than this is taken as known.
_STEADY_LOG_SD = 0.1
# Otherwise its components are averaged in this many groups. Each is one more quadrature.
_NOISE_GROUPS = 4


def strata(n: int) -> np.ndarray:
    """The midpoints of n equal parts of (0, 1)."""
    return (np.arange(n) + 0.5) / n


@cache
def normal_nodes(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Hermite nodes for a standard normal, and their masses, which add up to 1."""
    nodes, masses = np.polynomial.hermite_e.hermegauss(count)
    return nodes, masses / masses.sum()


def normal_quantile(
    weights: np.ndarray, means: np.ndarray, sds: np.ndarray, q: float
) -> np.ndarray:
    """The q-quantile for each row of a mixture of K normals, whose means and sds are (K, rows)."""
    if len(weights) > MOST_COMPONENTS:
        # So many components can each stand for one stratified draw of its own normal.
        scores = generator(0).permutation(ndtri(strata(len(means))))
        return np.quantile(means + sds * scores[:, None], q, axis=0)

    def solve(rows: slice) -> np.ndarray:
        return _quantile_by_newton(weights, means[:, rows], sds[:, rows], q)

    chunks = row_chunks(means.shape[1], 8 * len(weights))
    is_worth_threads = len(chunks) > 8
    return np.concatenate(in_threads(solve, chunks, is_worth_threads))


def _quantile_by_newton(
    weights: np.ndarray, means: np.ndarray, sds: np.ndarray, q: float
) -> np.ndarray:
    """Newton's method, which bisects where a step would leave the bracket."""
    own_quantiles = means + ndtri(q) * sds
    low = own_quantiles.min(axis=0)
    high = own_quantiles.max(axis=0)
    x = weights @ own_quantiles

    sds = np.maximum(sds, 1e-150)
    scale = sds.min(axis=0) + 1e-6 * weights @ sds

    quantiles = x.copy()
    # The rows that have not converged. All arrays but `quantiles` shrink with them.
    active = np.arange(len(x))
    # A normal density underflows a little beyond this many sds.
    largest_score = 37
    for _ in range(_MOST_STEPS):
        scores = np.clip((x - means) / sds, -largest_score, largest_score)
        excess = weights @ ndtr(scores) - q
        density = weights @ (np.exp(-scores * scores / 2) / sds)
        low = np.where(excess < 0, x, low)
        high = np.where(excess < 0, high, x)

        newton = x - excess * (2 * np.pi) ** 0.5 / (density + 1e-300)
        is_inside = (low <= newton) & (newton <= high)
        following = np.where(is_inside, newton, (low + high) / 2)
        quantiles[active] = following

        is_moving = np.abs(following - x) > _LAST_STEP_SDS * scale
        if not is_moving.any():
            break
        x = following
        if not is_moving.all():
            active, x, low, high, scale = take((active, x, low, high, scale), is_moving)
            means = means[:, is_moving]
            sds = sds[:, is_moving]
    return quantiles


def _grouped_noises(weights: np.ndarray, params: Params) -> list[tuple[float, Params]]:
    """A few sets of the noise's parameters, with their probabilities, in place of the K sets.

    The components are sorted by the parameter that varies most, and cut into equally probable
    groups. Each group takes the geometric means of its parameters.
    """
    if not params:
        return [(1.0, {})]

    logs = {name: np.log(values) for name, values in params.items()}
    variances = {name: np.cov(values, aweights=weights, ddof=0) for name, values in logs.items()}
    widest = max(variances, key=lambda name: variances[name])
    count = _NOISE_GROUPS if variances[widest] > _STEADY_LOG_SD**2 else 1

    order = np.argsort(params[widest])
    cumulative = count * np.cumsum(weights[order])
    groups = []
    for group in range(count):
        # A component on the edge of a group is shared with the next.
        shares = np.diff(np.clip(cumulative - group, 0, 1), prepend=0)
        means = {name: np.exp(shares @ values[order]) for name, values in logs.items()}
        groups.append((1 / count, means))
    return groups


@dataclass(frozen=True)
class Observations:
    """The distribution of new responses on some rows, by quadrature over their predictor.

    The link is the log or the logit. The noise's parameters are taken as independent of the
    predictor.
    """

    family: type[Family]
    weights: np.ndarray  # (K,)
    means: np.ndarray  # (K, rows), of the predictor
    sds: np.ndarray  # (K, rows)
    # A few sets of the noise's parameters, each with its probability.
    noises: list[tuple[float, Params]]
    trials: np.ndarray  # (rows,), and ones for a family that takes none

    @classmethod
    def of(
        cls,
        family: type[Family],
        weights: np.ndarray,
        means: np.ndarray,
        sds: np.ndarray,
        hyper: Params,
        trials: np.ndarray | None,
    ) -> Self | None:
        """None if the family has no distribution function for these rows."""
        noises = _grouped_noises(weights, {name: hyper[name] for name in family._names})
        n = means.shape[1]

        _, some_params = noises[0]
        keywords = family._keywords(some_params, trials)
        if family._cdf(np.zeros(n), np.full(n, 0.5), **keywords) is None:
            return None
        return cls(family, weights, means, sds, noises, np.ones(n) if trials is None else trials)

    def quantile(self, q: float) -> np.ndarray:
        """The least response on each row whose distribution function reaches q: (rows,)."""
        center = self.weights @ self.means
        variance = self.weights @ (self.sds**2 + (self.means - center) ** 2)

        # What matters is the noise where the predictor is at its own quantile.
        edge = center + ndtri(q) * np.sqrt(variance)
        slope, noise = self._linearized(edge)
        _, central_noise = self._linearized(center)

        # Its sd is taken as at most 1, since a count near zero still falls away within that.
        ratio = variance / np.minimum(np.minimum(noise, central_noise), 1)
        largest_ratios = list(_NODES_FOR_RATIO.values())
        rules = np.minimum(np.searchsorted(largest_ratios, ratio), len(largest_ratios) - 1)
        is_sharp = (ratio > largest_ratios[-1]) & (variance > largest_ratios[-1] * noise)

        # With normal noise on the scale of the link, that is the answer where the noise is sharp,
        # and a first guess elsewhere.
        sd = np.sqrt(variance + np.minimum(noise, 1))
        eta = center + ndtri(q) * sd
        if is_sharp.any():
            means = self.means[:, is_sharp] - self._bias(edge, noise)[is_sharp]
            sds = np.sqrt(self.sds[:, is_sharp] ** 2 + noise[is_sharp])
            eta[is_sharp] = normal_quantile(self.weights, means, sds, q)
        y = self.trials * self.family._inverse_link(eta)
        if self.family._discrete:
            y = np.round(y)

        response_sd = slope * sd
        for rule, node_count in enumerate(_NODES_FOR_RATIO):
            chosen = np.flatnonzero((rules == rule) & ~is_sharp)
            for part in row_chunks(len(chosen), 8 * node_count):
                rows = chosen[part]
                y[rows] = self._by_secants(rows, node_count, y[rows], response_sd[rows], q)
        return y

    def _keywords(self, params: Params, rows: np.ndarray | slice) -> Params:
        trials = self.trials[rows] if self.family._takes("trials") else None
        return self.family._keywords(params, trials)

    def _linearized(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At this predictor, the slope of the mean response, and the noise's variance in η."""
        mean = np.clip(self.family._inverse_link(eta), 1e-12, 1e100)
        if self.family._link == "logit":
            mean = np.minimum(mean, 1 - 1e-12)
            slope = self.trials * mean * (1 - mean) + 1e-100
        else:
            slope = self.trials * mean + 1e-100

        variance = np.zeros(len(eta))
        for probability, params in self.noises:
            keywords = self._keywords(params, slice(None))
            variance += probability * self.family._variance(mean, **keywords)
        return slope, variance / slope**2

    def _bias(self, eta: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """How far the link of a response lies below its predictor, on average."""
        if self.family._link == "log":
            return noise / 2
        return noise / 2 * -np.tanh(eta / 2)

    def _predictor_at(self, rows: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """The predictor at some normal scores: (scores, rows).

        That is a cubic through four of its quantiles, and a straight line beyond them.
        """
        known_scores = np.array([-2.0, -0.7, 0.7, 2.0])
        means = self.means[:, rows]
        sds = self.sds[:, rows]
        known = np.array([normal_quantile(self.weights, means, sds, ndtr(z)) for z in known_scores])

        cubic = np.linalg.solve(np.vander(known_scores), known)
        inside = np.clip(scores, known_scores[0], known_scores[-1])

        rises = np.where(scores[:, None] > 0, known[3] - known[2], known[1] - known[0])
        slopes = rises / (known_scores[1] - known_scores[0])
        return np.vander(inside, 4) @ cubic + (scores - inside)[:, None] * slopes

    def _cdf(
        self, y: np.ndarray, rows: np.ndarray, response_means: np.ndarray, masses: np.ndarray
    ) -> np.ndarray:
        """P(response ≤ y) on `rows`, from the (nodes, rows) mean responses at the nodes."""
        total = np.zeros(len(y))
        for probability, params in self.noises:
            at_nodes = self.family._cdf(y[None], response_means, **self._keywords(params, rows))
            total += probability * masses @ at_nodes
        return total

    def _by_secants(
        self, rows: np.ndarray, node_count: int, y: np.ndarray, sd: np.ndarray, q: float
    ) -> np.ndarray:
        """The q-quantile on `rows`, from a guess `y`, by secants in normal scores within a bracket.

        `sd` is a guess at the rise of y for each normal score, which the secants then replace.
        """
        scores, masses = normal_nodes(node_count)
        kept = masses > _LEAST_MASS
        masses = masses[kept] / masses[kept].sum()
        response_means = self.family._inverse_link(self._predictor_at(rows, scores[kept]))

        is_count = self.family._discrete
        low = np.full(len(y), -1.0 if is_count else 0.0)
        high = self.trials[rows] if self.family._link == "logit" else np.full(len(y), np.inf)
        last_y = y
        last_miss = np.full(len(y), np.nan)

        quantiles = y.copy()
        # The rows that have not converged. All arrays but `quantiles` shrink with them.
        active = np.arange(len(y))
        for _ in range(_MOST_STEPS):
            probability = self._cdf(y, rows[active], response_means[:, active], masses)
            miss = ndtri(np.clip(probability, 1e-12, 1 - 1e-12)) - ndtri(q)
            low = np.where(miss < 0, y, low)
            high = np.where(miss < 0, high, y)

            if is_count:
                quantiles[active] = high
                is_open = high - low > np.maximum(1, 1e-6 * low)
            else:
                quantiles[active] = y
                is_open = np.abs(miss) > _ACCURACY_SCORES
            if not is_open.any():
                break

            with np.errstate(divide="ignore", invalid="ignore"):
                secant = (y - last_y) / (miss - last_miss)
            sd = np.where((secant > 0) & (secant < np.inf), secant, sd)
            following = _next_guess(y, y - miss * sd, low, high, is_count)

            last_y = y[is_open]
            last_miss = miss[is_open]
            active, y, sd, low, high = take((active, following, sd, low, high), is_open)
        return quantiles


def _next_guess(
    y: np.ndarray, proposal: np.ndarray, low: np.ndarray, high: np.ndarray, is_count: bool
) -> np.ndarray:
    """The `proposal` where it lies within the bracket; elsewhere its middle, or twice `y`."""
    middle = (low + high) / 2
    doubled = 2 * y
    if is_count:
        proposal = np.ceil(proposal)
        # If `high` is the answer, it is the count below it that will show that.
        proposal = np.where(proposal == high, high - 1, proposal)
        middle = np.ceil(middle)
        doubled = doubled + 1

    fallback = np.where(high < np.inf, middle, doubled)
    return np.where((low < proposal) & (proposal < high), proposal, fallback)
