"""The log likelihood on the host, with three derivatives in each row's predictor.

They are written out because a fit takes them for every row some dozens of times; the tests hold
them to automatic derivatives of `hs.likelihoods`.
"""

import abc
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.special import digamma, expit, gammaln, zeta

from .._arrays import Params
from ..inference._posterior import take
from ..likelihoods._continuous import FADED
from ._data import Observed, winsorized
from ._families import Family, with_known_noise

# Over a predictor with less variance than this, any of these likelihoods is as good as normal.
SHARP = 0.01
_NODES, _MASSES = np.polynomial.hermite_e.hermegauss(12)


class Derivatives(NamedTuple):
    """Of the log likelihood ℓ in the predictor."""

    terms: np.ndarray  # the part of ℓ that depends on the predictor
    slope: np.ndarray  # ℓ′
    weight: np.ndarray  # -ℓ″, or what Laplace's method takes in its place
    skew: np.ndarray  # the slope of that


def _stirling_rest(x: np.ndarray) -> np.ndarray:
    """log Γ(x) - (x - ½) log x + x, up to a constant."""
    small = np.minimum(x, 100)
    exact = gammaln(small) - (small - 0.5) * np.log(small) + small - np.log(2 * np.pi) / 2
    return np.where(x < 100, exact, (1 - 1 / (30 * np.maximum(x, 100) ** 2)) / (12 * x))


def _log_rising(x: np.ndarray, k: np.ndarray) -> np.ndarray:
    """log Γ(x + k) - log Γ(x), with no large terms to cancel when x is huge."""
    rest = _stirling_rest(x + k) - _stirling_rest(np.asarray(x))
    return (x + k - 0.5) * np.log1p(k / x) + k * (np.log(x) - 1) + rest


def _shares(logit: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """p, 1 - p and -log(1 - p), each to full precision, from one exponential."""
    odds = np.exp(np.clip(logit, -300, 300))
    q = 1 / (1 + odds)
    return odds * q, q, np.log1p(odds) + np.maximum(logit - 300, 0)


def _binomial(y: np.ndarray, n: np.ndarray, logit: np.ndarray) -> Derivatives:
    p, q, softplus = _shares(logit)
    weight = n * p * q
    return Derivatives(y * logit - n * softplus, y * q - (n - y) * p, weight, weight * (q - p))


@dataclass(frozen=True)
class Rowwise(abc.ABC):
    """The responses of one family. Results are times each row's weight, where there is one."""

    y: np.ndarray
    trials: np.ndarray | None = None
    se: np.ndarray | None = None
    weights: np.ndarray | None = None

    @abc.abstractmethod
    def _derivatives(self, eta: np.ndarray, params: Params) -> Derivatives: ...

    @abc.abstractmethod
    def constants(self, params: Params) -> np.ndarray:
        """The part of each row's ℓ that does not depend on the predictor, without its weight."""

    @abc.abstractmethod
    def saturated(self) -> np.ndarray:
        """A predictor near each response, to start from."""

    def _slope(self, eta: np.ndarray, params: Params) -> np.ndarray:
        return self._derivatives(eta, params).slope

    def _weighted(self, values: np.ndarray) -> np.ndarray:
        return values if self.weights is None else values * self.weights

    def derivatives(self, eta: np.ndarray, params: Params) -> Derivatives:
        return Derivatives(*map(self._weighted, self._derivatives(eta, params)))

    def constant(self, params: Params) -> float:
        return float(self._weighted(self.constants(params)).sum())

    def slope(self, eta: np.ndarray, params: Params) -> np.ndarray:
        """ℓ′ alone, for a sampler."""
        return self._weighted(self._slope(eta, params))

    def precisions(self, own: Derivatives) -> np.ndarray:
        """The weights, made positive, of a working Gaussian."""
        return own.weight

    def curvature(self, eta: np.ndarray, params: Params, own: Derivatives) -> np.ndarray:
        """-ℓ″ itself."""
        return own.weight

    def reach(self, eta: np.ndarray, params: Params) -> np.ndarray | float:
        """How far from `eta` a working Gaussian can be trusted."""
        return np.inf

    def averaged(
        self,
        params: Params,
        center: np.ndarray,
        spread: np.ndarray,
        near: tuple[np.ndarray, np.ndarray],
    ) -> np.ndarray:
        """The log of each row's likelihood, averaged over a normal predictor.

        That has the mean `center` and the variance `spread`. The product of the two is `near` a
        normal with the given mean and variance.
        """
        (mean, variance), total = near, np.full(len(center), -np.inf)
        nodes, masses = np.polynomial.hermite_e.hermegauss(
            3 if np.all(variance > 0.98 * spread) else 20
        )
        for node, mass in zip(nodes, masses / masses.sum(), strict=True):
            eta = mean + node * np.sqrt(variance)
            ratio = (node**2 - (eta - center) ** 2 / spread + np.log(variance / spread)) / 2
            total = np.logaddexp(total, self.derivatives(eta, params).terms + ratio + np.log(mass))
        return total + self._weighted(self.constants(params))

    def take(self, rows: np.ndarray) -> Self:
        return type(self)(*take((self.y, self.trials, self.se, self.weights), rows))


class _Normal(Rowwise):
    def _variance(self, params: Params) -> np.ndarray:
        return np.broadcast_to(with_known_noise(params, self.se)["sigma"] ** 2, len(self.y))

    def _derivatives(self, eta: np.ndarray, params: Params) -> Derivatives:
        r, precision = self.y - eta, 1 / self._variance(params)
        return Derivatives(-precision * r**2 / 2, precision * r, precision, 0 * r)

    def constants(self, params: Params) -> np.ndarray:
        return -np.log(2 * np.pi * self._variance(params)) / 2

    def saturated(self) -> np.ndarray:
        return self.y


class _StudentT(_Normal):
    """Its curvature is negative for an outlier, and a determinant of that has poles.

    So the weight is a smooth one that fades as the row moves out, and whose mean is the Fisher
    information, after Hartmann and Vanhatalo's Laplace-Fisher approximation.
    """

    def _standing(self, eta: np.ndarray, params: Params) -> tuple[np.ndarray, ...]:
        """The residual, the curvature at zero, and a share that falls from 1 there to 0."""
        r, nu, variance = self.y - eta, params["nu"], self._variance(params)
        return r, (1 + 1 / nu) / variance, 1 / (1 + r**2 / (nu * variance))

    def _derivatives(self, eta: np.ndarray, params: Params) -> Derivatives:
        (r, peak, share), nu = self._standing(eta, params), params["nu"]
        gain, slope = peak / ((nu + 2) / (nu + 1) + FADED * (nu + 3) / (nu + 1)), peak * share * r
        rate = 2 * share * slope / (nu + 1)
        return Derivatives(
            -(nu + 1) / 2 * np.log1p(r**2 * peak / (nu + 1)),
            slope,
            gain * share * (share + FADED),
            gain * (2 * share + FADED) * rate,
        )

    def constants(self, params: Params) -> np.ndarray:
        half = np.asarray(params["nu"] / 2)
        return super().constants(params) + _log_rising(half, np.array(0.5)) - np.log(half) / 2

    def curvature(self, eta: np.ndarray, params: Params, own: Derivatives) -> np.ndarray:
        _, peak, share = self._standing(eta, params)
        return self._weighted(peak * share * (2 * share - 1))

    def reach(self, eta: np.ndarray, params: Params) -> np.ndarray:
        return np.hypot(self.y - eta, np.sqrt(self._variance(params))) / 2

    def saturated(self) -> np.ndarray:
        return winsorized(self.y, self.weights)

    def averaged(
        self,
        params: Params,
        center: np.ndarray,
        spread: np.ndarray,
        near: tuple[np.ndarray, np.ndarray],
    ) -> np.ndarray:
        # The product may have two modes. But (1 + t)^-a is the mean of exp(-g t) over a gamma
        # variable g of shape a, and given g the average is in closed form.
        unit = params["nu"] * self._variance(params)
        a, t = self._weighted(np.array((params["nu"] + 1) / 2)), (self.y - center) ** 2 / unit
        low = np.log(a / (1 + t + 2 * a * spread / unit)) - 4 / np.sqrt(a) - 8 / a
        step, total = (np.log(a + 5 * np.sqrt(a) + 8) - low) / 48, np.full(len(t), -np.inf)
        for g in (np.exp(low + i * step) for i in range(49)):
            widened = 1 + 2 * g * spread / unit
            total = np.logaddexp(total, a * np.log(g) - g - g * t / widened - np.log(widened) / 2)
        return total + np.log(step) - gammaln(a) + self._weighted(self.constants(params))


class _Counted(Rowwise):
    trials: np.ndarray

    def precisions(self, own: Derivatives) -> np.ndarray:
        # A beta-binomial's outliers curve the wrong way, and are taken as flat.
        return np.maximum(own.weight, 1e-8 * np.abs(own.slope) + 1e-100)

    def reach(self, eta: np.ndarray, params: Params) -> float:
        return 2.0

    def saturated(self) -> np.ndarray:
        return np.log((self.y + 0.5) / (1 if self.trials is None else self.trials - self.y + 0.5))

    @cached_property
    def _tally(self) -> tuple[np.ndarray, np.ndarray]:
        return np.unique(self.y, return_inverse=True)

    @cached_property
    def _factorials(self) -> np.ndarray:
        total = -gammaln(self._tally[0] + 1)[self._tally[1]]
        if self.trials is None or np.all(self.trials == 1):
            return total
        return total + gammaln(self.trials + 1) - gammaln(self.trials - self.y + 1)

    def constants(self, params: Params) -> np.ndarray:
        return self._factorials


class _Poisson(_Counted):
    def _derivatives(self, eta: np.ndarray, params: Params) -> Derivatives:
        mean = np.exp(eta)
        return Derivatives(self.y * eta - mean, self.y - mean, mean, mean)

    def _slope(self, eta: np.ndarray, params: Params) -> np.ndarray:
        return self.y - np.exp(eta)


class _Binomial(_Counted):
    def _derivatives(self, eta: np.ndarray, params: Params) -> Derivatives:
        return _binomial(self.y, self.trials, eta)

    def _slope(self, eta: np.ndarray, params: Params) -> np.ndarray:
        return self.y - self.trials / (1 + np.exp(-eta))


class _NegativeBinomial(_Counted):
    def _derivatives(self, eta: np.ndarray, params: Params) -> Derivatives:
        return _binomial(self.y, self.y + params["phi"], eta - np.log(params["phi"]))

    def _slope(self, eta: np.ndarray, params: Params) -> np.ndarray:
        return self.y - (self.y + params["phi"]) / (1 + params["phi"] * np.exp(-eta))

    def constants(self, params: Params) -> np.ndarray:
        return self._factorials + _log_rising(params["phi"], self._tally[0])[self._tally[1]]


class _BetaBinomial(_Counted):
    def _beta(self, eta: np.ndarray, params: Params) -> tuple[np.ndarray, ...]:
        """The beta's a and b, and ℓ's derivative in a = total - b."""
        total, failures = 1 / params["gamma"] - 1, self.trials - self.y
        a, b = (total * np.maximum(expit(sign * eta), 1e-40) for sign in (1, -1))
        return a, b, digamma(a + self.y) - digamma(a) - (digamma(b + failures) - digamma(b))

    def _derivatives(self, eta: np.ndarray, params: Params) -> Derivatives:
        (a, b, first), y, failures = self._beta(eta, params), self.y, self.trials - self.y
        total = a + b
        value = _log_rising(a, y) + _log_rising(b, failures) - _log_rising(total, self.trials)
        second = zeta(2, a + y) - zeta(2, a) + (zeta(2, b + failures) - zeta(2, b))
        third = 2 * (zeta(3, a) - zeta(3, a + y) + (zeta(3, b + failures) - zeta(3, b)))
        # The derivatives of a in the predictor.
        rate = a * b / total
        bend, twist = rate * (b - a) / total, rate * (1 - 6 * rate / total)
        return Derivatives(
            value,
            first * rate,
            -second * rate**2 - first * bend,
            -third * rate**3 - 3 * second * rate * bend - first * twist,
        )

    def _slope(self, eta: np.ndarray, params: Params) -> np.ndarray:
        a, b, first = self._beta(eta, params)
        return first * a * b / (a + b)


_KINDS: dict[str, type[Rowwise]] = {
    "gaussian": _Normal,
    "student_t": _StudentT,
    "poisson": _Poisson,
    "binomial": _Binomial,
    "negative_binomial": _NegativeBinomial,
    "beta_binomial": _BetaBinomial,
}


def of_counts(name: str, y: np.ndarray) -> Rowwise:
    """For the Poisson or the negative binomial."""
    return _KINDS[name](y)


def rowwise(family: Family, data: Observed) -> Rowwise:
    return _KINDS[family.name](data.y, data.trials, data.se, data.weights)


class Smoothed(_Counted):
    """The mean of the log likelihood of counts over a normal predictor with these `variances`."""

    def __init__(self, plain: Rowwise, variances: np.ndarray) -> None:
        super().__init__(plain.y, plain.trials, None, plain.weights)
        self._plain, self._rows = plain, np.flatnonzero(variances > SHARP)
        self._wide, self._sds = plain.take(self._rows), np.sqrt(variances[self._rows])

    def _derivatives(self, eta: np.ndarray, params: Params) -> Derivatives:
        arrays = np.array(self._plain._derivatives(eta, params))
        arrays[:, self._rows] = sum(
            mass * np.array(self._wide._derivatives(eta[self._rows] + node * self._sds, params))
            for node, mass in zip(_NODES, _MASSES / _MASSES.sum(), strict=True)
        )
        return Derivatives(*arrays)

    def constants(self, params: Params) -> np.ndarray:
        return self._plain.constants(params)
