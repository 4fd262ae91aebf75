"""The log likelihood of counts on the host, with three derivatives in each row's predictor.

They are written out because a fit takes them for every row some dozens of times; the tests hold
them to automatic derivatives of `hs.likelihoods`.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import digamma, expit, gammaln, zeta

from ._families import Family

# Over a predictor with less variance than this, any of these likelihoods is as good as normal.
SHARP = 0.01
_NODES, _MASSES = np.polynomial.hermite_e.hermegauss(12)


class Derivatives(NamedTuple):
    """Of the log likelihood ℓ in the predictor."""

    terms: np.ndarray  # the part of ℓ that depends on the predictor
    constant: float  # the sum of the rest
    slope: np.ndarray  # ℓ′
    weight: np.ndarray  # -ℓ″
    skew: np.ndarray  # -ℓ‴

    @property
    def value(self) -> float:
        return float(self.terms.sum()) + self.constant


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


def _binomial(y: np.ndarray, n: np.ndarray, logit: np.ndarray, constant: float) -> Derivatives:
    p, q, softplus = _shares(logit)
    weight = n * p * q
    value = y * logit - n * softplus
    return Derivatives(value, constant, y * q - (n - y) * p, weight, weight * (q - p))


class Rowwise:
    """Responses of one family. Its `dispersion` is log φ, or the log of (1 - γ)/γ."""

    def __init__(self, family: Family, y: np.ndarray, trials: np.ndarray | None) -> None:
        self.family, self.y, self.trials = family, y, np.ones(len(y)) if trials is None else trials
        self.derivatives: Callable[[np.ndarray, float], Derivatives] = getattr(
            self, f"_{family.name}"
        )

    def dispersion(self, parameter: float) -> float:
        return float(np.log(parameter if self.family.link == "log" else 1 / parameter - 1))

    def take(self, rows: np.ndarray) -> "Rowwise":
        return Rowwise(self.family, self.y[rows], self.trials[rows])

    def slope(self, eta: np.ndarray, dispersion: float) -> np.ndarray:
        """ℓ′ alone, for a sampler."""
        y, n, total = self.y, self.trials, np.exp(dispersion)
        match self.family.name:
            case "poisson":
                return y - np.exp(eta)
            case "binomial":
                return y - n / (1 + np.exp(-eta))
            case "negative_binomial":
                return y - (y + total) / (1 + np.exp(dispersion - eta))
        a, b = (total * np.maximum(expit(sign * eta), 1e-40) for sign in (1, -1))
        return (digamma(a + y) - digamma(a) - digamma(b + n - y) + digamma(b)) * a * b / total

    def saturated(self) -> np.ndarray:
        """A predictor near each response, to start from."""
        failures = self.trials - self.y if self.family.link == "logit" else 0.5
        return np.log((self.y + 0.5) / (failures + 0.5))

    @cached_property
    def _tally(self) -> tuple[np.ndarray, np.ndarray]:
        return np.unique(self.y, return_counts=True)

    @cached_property
    def _constant(self) -> float:
        values, counts = self._tally
        total = -float(counts @ gammaln(values + 1))
        if self.family.link == "log" or np.all(self.trials == 1):
            return total
        return total + float(np.sum(gammaln(self.trials + 1) - gammaln(self.trials - self.y + 1)))

    def _poisson(self, eta: np.ndarray, dispersion: float) -> Derivatives:
        mean = np.exp(eta)
        return Derivatives(self.y * eta - mean, self._constant, self.y - mean, mean, mean)

    def _binomial(self, eta: np.ndarray, dispersion: float) -> Derivatives:
        return _binomial(self.y, self.trials, eta, self._constant)

    def _negative_binomial(self, eta: np.ndarray, dispersion: float) -> Derivatives:
        phi, (values, counts) = np.exp(dispersion), self._tally
        constant = self._constant + float(counts @ _log_rising(phi, values))
        return _binomial(self.y, self.y + phi, eta - dispersion, constant)

    def _beta_binomial(self, eta: np.ndarray, dispersion: float) -> Derivatives:
        total = np.exp(dispersion)
        (p, q, _) = _shares(eta)
        y = self.y
        failures = self.trials - self.y
        a, b = total * np.maximum(p, 1e-40), total * np.maximum(q, 1e-40)
        value = _log_rising(a, y) + _log_rising(b, failures) - _log_rising(total, self.trials)
        # Derivatives in a = total - b, and those of a in the predictor.
        first = digamma(a + y) - digamma(a) - (digamma(b + failures) - digamma(b))
        second = zeta(2, a + y) - zeta(2, a) + (zeta(2, b + failures) - zeta(2, b))
        third = 2 * (zeta(3, a) - zeta(3, a + y) + (zeta(3, b + failures) - zeta(3, b)))
        rate = a * b / total
        bend, twist = rate * (q - p), rate * (1 - 6 * p * q)
        return Derivatives(
            value,
            self._constant,
            first * rate,
            -second * rate**2 - first * bend,
            -third * rate**3 - 3 * second * rate * bend - first * twist,
        )


class Smoothed(Rowwise):
    """The log likelihood's mean over a normal predictor, which has these `variances`."""

    def __init__(self, plain: Rowwise, variances: np.ndarray) -> None:
        super().__init__(plain.family, plain.y, plain.trials)
        self._plain, self._rows = plain, np.flatnonzero(variances > SHARP)
        self._wide, self._sds = plain.take(self._rows), np.sqrt(variances[self._rows])
        self.derivatives = self._averaged

    def _averaged(self, eta: np.ndarray, dispersion: float) -> Derivatives:
        terms, constant, *rest = self._plain.derivatives(eta, dispersion)
        arrays, total = np.array([terms, *rest]), np.zeros((4, len(self._rows)))
        for node, mass in zip(_NODES, _MASSES / _MASSES.sum(), strict=True):
            terms, _, *rest = self._wide.derivatives(eta[self._rows] + node * self._sds, dispersion)
            total += mass * np.array([terms, *rest])
        arrays[:, self._rows] = total
        return Derivatives(arrays[0], constant, *arrays[1:])
