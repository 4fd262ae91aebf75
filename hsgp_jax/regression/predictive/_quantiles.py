"""Quantiles of a mixture of normal predictors, and of observations drawn around one."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri

from ..._arrays import Params, take
from ...inference._compile import in_threads
from ...inference._posterior import generator
from ...likelihoods._family import Family
from ..subspace._sites import row_chunks

# A mixture with more components than this is one of draws.
MANY = 1000
_MOST_STEPS = 60
# Newton's method ends at a step of this many sds, which leaves about its square.
_LAST_STEP = 1e-3
# The largest variance of the predictor, over that of the noise, for each number of Gauss's nodes.
# Beyond the last, the noise is as good as normal on the scale of the link.
_NODES = {3: 0.1, 6: 0.6, 14: 2.5, 40: 10.0, 120: 36.0}
# A continuous quantile is found to this many normal scores.
_ACCURACY = 1e-3
# A parameter that varies by under this share of itself is taken as known. Otherwise its components
# are averaged in this many groups.
_STEADY = 0.1
_GROUPS = 4


def strata(n: int) -> np.ndarray:
    return (np.arange(n) + 0.5) / n


def _as_draws(means: np.ndarray, sds: np.ndarray) -> np.ndarray:
    """Components that are draws, each of which can stand for one draw of its own normal."""
    return means + sds * generator(0).permutation(ndtri(strata(len(means))))[:, None]


def _newton(weights: np.ndarray, means: np.ndarray, sds: np.ndarray, q: float) -> np.ndarray:
    quantiles = means + ndtri(q) * sds
    sds = np.maximum(sds, 1e-150)
    low = quantiles.min(axis=0)
    high = quantiles.max(axis=0)
    out = weights @ quantiles
    rows = np.arange(len(out))
    x = out.copy()
    scale = sds.min(axis=0) + 1e-6 * weights @ sds
    for _ in range(_MOST_STEPS):
        z = np.clip((x - means) / sds, -37, 37)
        excess = weights @ ndtr(z) - q
        density = weights @ (np.exp(-z * z / 2) / sds)
        low = np.where(excess < 0, x, low)
        high = np.where(excess < 0, high, x)
        ahead = x - excess * (2 * np.pi) ** 0.5 / (density + 1e-300)
        out[rows] = ahead = np.where((low <= ahead) & (ahead <= high), ahead, (low + high) / 2)
        if not (left := np.abs(ahead - x) > _LAST_STEP * scale).any():
            break
        rows, x, low, high, scale = (a[left] for a in (rows, ahead, low, high, scale))
        means, sds = (means, sds) if left.all() else (means[:, left], sds[:, left])
    return out


def normal_quantile(
    weights: np.ndarray, means: np.ndarray, sds: np.ndarray, q: float
) -> np.ndarray:
    """For each row of a mixture of K normals, whose means and sds are (K, rows)."""
    if len(weights) > MANY:
        return np.quantile(_as_draws(means, sds), q, axis=0)
    chunks = row_chunks(means.shape[1], 8 * len(weights))
    found = in_threads(
        lambda c: _newton(weights, means[:, c], sds[:, c], q), chunks, len(chunks) > 8
    )
    return np.concatenate(found)


def _grouped(weights: np.ndarray, params: Params) -> list[tuple[float, Params]]:
    """A few sets of the noise's parameters, with their probabilities, in place of the K sets."""
    spreads = {name: np.cov(np.log(v), aweights=weights, ddof=0) for name, v in params.items()}
    widest = max(spreads, key=spreads.__getitem__, default="")
    count = _GROUPS if widest and spreads[widest] > _STEADY**2 else 1
    order = np.argsort(params[widest]) if widest else np.arange(len(weights))
    ends = np.clip(count * np.cumsum(weights[order]) - np.arange(count)[:, None], 0, 1)
    return [
        (1 / count, {name: np.exp(shares @ np.log(v[order])) for name, v in params.items()})
        for shares in np.diff(ends, prepend=0)
    ]


@dataclass(frozen=True)
class Observations:
    """The distribution of new responses on some rows, by quadrature over their predictor.

    The noise's parameters are taken as independent of the predictor.
    """

    family: type[Family]
    weights: np.ndarray
    means: np.ndarray  # (K, rows)
    sds: np.ndarray
    noises: list[tuple[float, Params]]
    trials: np.ndarray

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
        noises = _grouped(weights, {name: hyper[name] for name in family._names})
        half = np.full(means.shape[1], 0.5)
        if family._cdf(0 * half, half, **family._keywords(noises[0][1], trials)) is None:
            return None
        return cls(family, weights, means, sds, noises, 2 * half if trials is None else trials)

    def _keywords(self, params: Params, rows: np.ndarray | slice) -> Params:
        return self.family._keywords(
            params, self.trials[rows] if self.family._takes("trials") else None
        )

    def _noise(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At this predictor, the slope of the mean response, and the noise's variance in eta."""
        mean = np.clip(self.family._inverse_link(eta), 1e-12, 1e100)
        mean = np.minimum(mean, 1 - 1e-12) if self.family._link == "logit" else mean
        slope = self.trials * mean * (1 - mean if self.family._link == "logit" else 1) + 1e-100
        variances = (
            p * self.family._variance(mean, **self._keywords(v, slice(None)))
            for p, v in self.noises
        )
        return slope, sum(variances) / slope**2

    def _nodes(self, rows: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """The predictor at some normal scores, (scores, rows), by a cubic through its quantiles."""
        known = np.array([-2.0, -0.7, 0.7, 2.0])
        mixture = (self.weights, self.means[:, rows], self.sds[:, rows])
        quantiles = np.array([normal_quantile(*mixture, ndtr(z)) for z in known])
        inside = np.clip(scores, -2, 2)
        fit = np.linalg.solve(np.vander(known), quantiles)
        slopes = (quantiles[[1, 3]] - quantiles[[0, 2]])[(scores > 0) * 1] / (known[1] - known[0])
        return np.vander(inside, 4) @ fit + (scores - inside)[:, None] * slopes

    def _search(
        self, rows: np.ndarray, count: int, y: np.ndarray, sd: np.ndarray, q: float
    ) -> np.ndarray:
        """The least y whose probability reaches q, by secants in normal scores within a bracket."""
        family = self.family
        (scores, masses) = np.polynomial.hermite_e.hermegauss(count)
        scores = scores[masses > 1e-6]
        masses = masses[masses > 1e-6] / masses[masses > 1e-6].sum()
        means = family._inverse_link(self._nodes(rows, scores))
        whole = family._discrete
        out = y.copy()
        low = np.full(len(y), -1.0 * whole)
        at = np.arange(len(y))
        high = self.trials[rows] if family._link == "logit" else np.full(len(y), np.inf)
        last = y, np.full(len(y), np.nan)
        for _ in range(_MOST_STEPS):
            below = sum(
                p * masses @ family._cdf(y[None], means[:, at], **self._keywords(v, rows[at]))
                for p, v in self.noises
            )
            miss = ndtri(np.clip(below, 1e-12, 1 - 1e-12)) - ndtri(q)
            low = np.where(miss < 0, y, low)
            high = np.where(miss < 0, high, y)
            out[at] = high if whole else y
            left = high - low > np.maximum(1, 1e-6 * low) if whole else np.abs(miss) > _ACCURACY
            if not left.any():
                break
            with np.errstate(divide="ignore", invalid="ignore"):
                secant = (y - last[0]) / (miss - last[1])
            sd = np.where((secant > 0) & (secant < np.inf), secant, sd)
            ahead = np.ceil(y - miss * sd) if whole else y - miss * sd
            ahead = np.where(ahead == high, high - 1, ahead) if whole else ahead
            middle = np.where(
                high < np.inf,
                np.ceil((low + high) / 2) if whole else (low + high) / 2,
                2 * y + whole,
            )
            last = (y, miss)
            y = np.where((low < ahead) & (ahead < high), ahead, middle)
            at, y, sd, low, high, last = take((at, y, sd, low, high, last), left)
        return out

    def quantile(self, q: float) -> np.ndarray:
        center = self.weights @ self.means
        variance = self.weights @ (self.sds**2 + (self.means - center) ** 2)
        # What matters is the noise where the predictor is at its own quantile.
        edge = center + ndtri(q) * np.sqrt(variance)
        (slope, noise) = self._noise(edge)
        family = self.family
        # Its sd is taken as at most 1, since a count near zero still falls away within that.
        ratio = variance / np.minimum(np.minimum(noise, self._noise(center)[1]), 1)
        kinds = np.searchsorted(list(_NODES.values()), ratio)
        sharp = (kinds == len(_NODES)) & (variance > _NODES[120] * noise)
        kinds = np.where(sharp, -1, np.minimum(kinds, len(_NODES) - 1))
        sd = np.sqrt(variance + np.minimum(noise, 1))
        eta = center + ndtri(q) * sd
        if sharp.any():
            sds = np.sqrt(self.sds[:, sharp] ** 2 + noise[sharp])
            eta[sharp] = normal_quantile(
                self.weights, self.means[:, sharp] - self._bias(edge, noise)[sharp], sds, q
            )
        y = self.trials * family._inverse_link(eta)
        y = np.round(y) if family._discrete else y
        for kind, count in enumerate(_NODES):
            index = np.flatnonzero(kinds == kind)
            for rows in (index[part] for part in row_chunks(len(index), 8 * count)):
                y[rows] = self._search(rows, count, y[rows], (slope * sd)[rows], q)
        return y

    def _bias(self, eta: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """How far the link of a response lies below its predictor, on average."""
        return noise / 2 * (1 if self.family._link == "log" else -np.tanh(eta / 2))
