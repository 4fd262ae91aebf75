"""The marginal likelihood of a few rows, for a sampler that moves one term at a time.

The rows' covariance is Σ α² U + σ², and each U is a product of factors. Those are kept until their
shape changes, so a move of α or σ costs one factorization and no kernel. Other likelihoods take
Laplace's method, at one factorization for each of Newton's steps.
"""

import math
import operator
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from ..._arrays import Params
from ..._linalg import cholesky, solve_lower
from ...likelihoods._continuous import Gaussian
from ...likelihoods._rows import RowLikelihood
from ..model._observed import Observed
from ..subspace._knots import Knots
from ..subspace._prior import TermPrior
from ..subspace._selection import Subspace
from ._dense import row_loading

# Added to every covariance, to keep the factorization clear of subnormal numbers, which are slow.
_FLOOR = 1e-30
_PROBES = 48
# The most of Newton's steps, and the decrement that ends them.
_MAX_NEWTON, _TOLERANCE = 60, 0.02
# With less precision than this, a row's noise would swamp the digits of its predictor's variance.
_LEAST_PRECISION = 1e-8


def probe_rows(n: int) -> np.ndarray:
    """The rows, out of n, at which the Monte Carlo error of a fit's outputs is judged."""
    return np.random.default_rng(0).permutation(n)[:_PROBES]


class Noisy(NamedTuple):
    """Gaussian responses less the offset: the data themselves, or those that stand in for them."""

    y: np.ndarray
    variances: np.ndarray


class Termwise:
    """The rows, each times the root of its weight, and how the terms' knots reach them."""

    def __init__(self, knots: Knots, subspaces: Sequence[Subspace], data: Observed) -> None:
        root = np.sqrt(np.ones(len(data.y)) if data.weights is None else data.weights)
        self._knots, self._count, self._root = knots, root @ root, root
        self._probes = probe_rows(len(root))
        self._columns, self._y = root[:, None] * data.rows.columns, root * (data.y - data.offset)
        self._loadings = [row_loading(each, root) for each in subspaces]
        self._levels = [_between_levels(each) for each in subspaces]
        self._alphas = [term.named("alpha") for term in knots.terms]
        # For each factor of each term, its other parameters.
        self.shapes = [
            [{name for kind, name in slots if kind != "alpha"} for slots in term.slots]
            for term in knots.terms
        ]

    def at(self, params: Params) -> "Evaluated":
        factors = [
            [self.factor(t, i, params) for i in range(len(each))]
            for t, each in enumerate(self.shapes)
        ]
        units = np.array([self.unit(t, each) for t, each in enumerate(factors)])
        return Evaluated(self, params, factors, units, *self.value(params, units, None))

    def factor(self, t: int, i: int, params: Params) -> np.ndarray:
        """One factor's covariance at the knots, with an α of 1."""
        at, ones = self._knots.prepared[t], dict.fromkeys(self._alphas[t], np.ones(()))
        return self._knots.terms[t].factor(i, params | ones, at, at) + _FLOOR

    def unit(self, t: int, factors: Sequence[np.ndarray]) -> np.ndarray:
        forward = self._loadings[t].forward
        return np.ravel(forward(forward(reduce(operator.mul, factors)).T) * self._levels[t])

    def squares(self, params: Params) -> np.ndarray:
        """Each term's α²."""
        return np.array([math.prod(float(params[a]) ** 2 for a in each) for each in self._alphas])

    def _covariance(self, params: Params, units: np.ndarray) -> np.ndarray:
        return (self.squares(params) @ units).reshape(len(self._y), -1)

    def _factored(self, params: Params, total: np.ndarray, noisy: Noisy) -> tuple[np.ndarray, ...]:
        """The factor of the rows' covariance, and the columns and y that it whitens.

        The third is for the coefficients, by Woodbury's identity. Its last pivot is the root of 1
        plus the misfit. The terms' covariance, `total`, is overwritten.
        """
        design = self._knots.design
        total.ravel()[:: len(total) + 1] += noisy.variances
        y, lower = noisy.y - self._columns @ design.coefficient_means(params), cholesky(total)
        white = solve_lower(lower, np.vstack([(self._columns * design.sds).T, y]).T)
        return lower, white, cholesky(white.T @ white + np.eye(white.shape[1]))

    def _solved(
        self, params: Params, total: np.ndarray, near: np.ndarray | None
    ) -> tuple[float, Noisy, np.ndarray | None]:
        n, sigma = len(self._y), float(params["sigma"])
        noisy = Noisy(self._y, np.full(n, sigma**2))
        value = _gaussian_value(*self._factored(params, total, noisy))
        return value + (self._count - n) * math.log(sigma), noisy, None

    def value(
        self, params: Params, units: np.ndarray, near: np.ndarray | None
    ) -> tuple[float, Noisy, np.ndarray | None]:
        """The last fields of an `Evaluated`, from a predictor `near` its own."""
        try:
            return self._solved(params, self._covariance(params, units), near)
        except np.linalg.LinAlgError:
            return math.inf, Noisy(self._y, self._root), near

    def outputs(self, params: Params, units: np.ndarray, noisy: Noisy) -> np.ndarray:
        """At some rows, the means and variances of the predictor and each term, plain and centered.

        The predictor, less the offset, is y less the noise.
        """
        lower, white, inner = self._factored(params, self._covariance(params, units), noisy)
        n, rows = len(self._y), self._probes
        priors = self.squares(params)[:, None, None] * units.reshape(-1, n, n)
        # Each output is a combination of the weighted rows, from which the weights are undone.
        undone, noise = 1 / self._root, np.diag(noisy.variances)[None, rows]
        plain = np.concatenate([noise, priors[:, rows]]) * undone[rows, None]
        cross = np.concatenate([plain, plain[1:] - (priors @ undone / n)[:, None]])
        variances = cross[:, np.arange(len(rows)), rows] * undone[rows]
        variances[len(plain) :] -= cross[len(plain) :] @ undone / n
        seen = solve_lower(lower, cross.reshape(-1, n).T)
        shared = solve_lower(inner, white.T @ seen)
        taken = np.einsum("ij,ij->j", seen, seen) - np.sum(shared[:-1] ** 2, axis=0)
        means = inner[-1, -1] * shared[-1].reshape(variances.shape)
        means[0] = (noisy.y * undone)[rows] - means[0]
        return np.array([means, variances - taken.reshape(variances.shape)])


class LaplaceTermwise(Termwise):
    """For rows whose precisions vary. Their weights are the likelihood's affair."""

    def __init__(
        self,
        knots: Knots,
        subspaces: Sequence[Subspace],
        data: Observed,
        likelihood: RowLikelihood,
        start: np.ndarray,
    ) -> None:
        super().__init__(knots, subspaces, replace(data, weights=None))
        self._likelihood, self._offset, self._start = likelihood, data.offset, start

    def _solved(
        self, params: Params, total: np.ndarray, near: np.ndarray | None
    ) -> tuple[float, Noisy, np.ndarray | None]:
        likelihood, eta = self._likelihood, self._start if near is None else near
        for _ in range(_MAX_NEWTON):
            derivatives = likelihood.derivatives(eta, params)
            weights = np.maximum(likelihood.precisions(derivatives), _LEAST_PRECISION)
            pull = derivatives.slope / weights
            noisy = Noisy(eta - self._offset + pull, 1 / weights)
            factored = self._factored(params, total.copy(), noisy)
            step, reach = pull - _misfit(*factored) / weights, likelihood.reach(eta, params)
            eta = eta + np.clip(step, -reach, reach)
            if likelihood.family is Gaussian or weights @ step**2 < _TOLERANCE:
                # What the log likelihood's expansion has beside that Gaussian's density.
                rest = derivatives.terms + (pull * derivatives.slope - np.log(weights)) / 2
                constant = rest.sum() + likelihood.constants(params).sum()
                return _gaussian_value(*factored) - constant, noisy, eta
        raise np.linalg.LinAlgError("Newton's method did not converge.")


def _gaussian_value(lower: np.ndarray, white: np.ndarray, inner: np.ndarray) -> float:
    pivots = inner.diagonal()
    return np.log(lower.diagonal()).sum() + np.log(pivots[:-1]).sum() + pivots[-1] ** 2 / 2


def _misfit(lower: np.ndarray, white: np.ndarray, inner: np.ndarray) -> np.ndarray:
    """The inverse of the rows' whole covariance, times y."""
    last = np.eye(len(inner))[:, -1:] * inner[-1, -1]
    return solve_lower(lower, white @ solve_lower(inner, last, True), True)[:, 0]


def _between_levels(subspace: Subspace) -> np.ndarray | float:
    """The correlation between the levels of each two rows, for a term by level."""
    term, level = subspace.term, subspace.inputs.level
    if level is None:
        return 1.0
    prior = TermPrior(None, term.levels, term.centered)
    return prior.across_levels(np.eye(term.levels))[np.ix_(level, level)]


class Evaluated(NamedTuple):
    """An `Energy`: minus the log likelihood, up to a constant."""

    model: Termwise
    params: Params
    factors: list[list[np.ndarray]]
    units: np.ndarray
    value: float
    noisy: Noisy
    eta: np.ndarray | None  # the predictor's mode, where that takes a search

    def moved(self, changes: Params) -> "Evaluated":
        model, params = self.model, self.params | changes
        factors, units = list(self.factors), self.units
        for t, shapes in enumerate(model.shapes):
            if stale := [i for i, names in enumerate(shapes) if not names.isdisjoint(changes)]:
                factors[t], units = list(factors[t]), units.copy()
                for i in stale:
                    factors[t][i] = model.factor(t, i, params)
                units[t] = model.unit(t, factors[t])
        return Evaluated(model, params, factors, units, *model.value(params, units, self.eta))

    def prior_variances(self) -> np.ndarray:
        n = math.isqrt(self.units.shape[1])
        return self.model.squares(self.params)[:, None] * self.units[:, :: n + 1]

    def outputs(self) -> np.ndarray:
        return self.model.outputs(self.params, self.units, self.noisy)
