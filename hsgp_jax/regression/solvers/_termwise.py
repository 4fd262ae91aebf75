"""The marginal likelihood of a few Gaussian rows, for a sampler that moves one term at a time.

The rows' covariance is Σ α² U + σ², and each U is a product of factors. Those are kept until their
shape changes, so a move of α or σ costs one factorization and no kernel.
"""

import math
import operator
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from ..._arrays import Params
from ..._linalg import cholesky, solve_lower
from ..model._observed import Observed
from ..subspace._knots import Knots
from ..subspace._prior import TermPrior
from ..subspace._selection import Subspace
from ._dense import row_loading

# Added to every covariance, to keep the factorization clear of subnormal numbers, which are slow.
_FLOOR = 1e-30
_PROBES = 48


def probe_rows(n: int) -> np.ndarray:
    """The rows, out of n, at which the Monte Carlo error of a fit's outputs is judged."""
    return np.random.default_rng(0).permutation(n)[:_PROBES]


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
        return Evaluated(self, params, factors, units, self.value(params, units))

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

    def _factored(self, params: Params, units: np.ndarray) -> tuple[np.ndarray, ...]:
        """The factor of the rows' covariance, and the columns and y that it whitens.

        The third is for the coefficients, by Woodbury's identity. Its last pivot is the root of 1
        plus the misfit.
        """
        design, n, total = self._knots.design, len(self._y), self.squares(params) @ units
        total[:: n + 1] += float(params["sigma"]) ** 2
        y = self._y - self._columns @ design.coefficient_means(params)
        lower = cholesky(total.reshape(n, n))
        white = solve_lower(lower, np.vstack([(self._columns * design.sds).T, y]).T)
        return lower, white, cholesky(white.T @ white + np.eye(white.shape[1]))

    def value(self, params: Params, units: np.ndarray) -> float:
        try:
            lower, _, inner = self._factored(params, units)
        except np.linalg.LinAlgError:
            return math.inf
        inner, repeats = inner.diagonal(), self._count - len(self._y)
        determinant = np.log(lower.diagonal()).sum() + np.log(inner[:-1]).sum()
        return determinant + inner[-1] ** 2 / 2 + repeats * math.log(params["sigma"])

    def outputs(self, params: Params, units: np.ndarray) -> np.ndarray:
        """At some rows, the means and variances of the noise and each term, plain and centered.

        The noise is y less the prediction, so it stands for that.
        """
        (lower, white, inner), n, rows = self._factored(params, units), len(self._y), self._probes
        priors = self.squares(params)[:, None, None] * units.reshape(-1, n, n)
        # Each output is a combination of the weighted rows, from which the weights are undone.
        undone, noise = 1 / self._root, params["sigma"] ** 2 * np.eye(n)[None, rows]
        plain = np.concatenate([noise, priors[:, rows]]) * undone[rows, None]
        cross = np.concatenate([plain, plain[1:] - (priors @ undone / n)[:, None]])
        variances = cross[:, np.arange(len(rows)), rows] * undone[rows]
        variances[len(plain) :] -= cross[len(plain) :] @ undone / n
        seen = solve_lower(lower, cross.reshape(-1, n).T)
        shared = solve_lower(inner, white.T @ seen)
        taken = np.einsum("ij,ij->j", seen, seen) - np.sum(shared[:-1] ** 2, axis=0)
        both = inner[-1, -1] * shared[-1], variances.ravel() - taken
        return np.reshape(both, (2, *variances.shape))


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

    def moved(self, changes: Params) -> "Evaluated":
        model, params = self.model, self.params | changes
        factors, units = list(self.factors), self.units
        for t, shapes in enumerate(model.shapes):
            if stale := [i for i, names in enumerate(shapes) if not names.isdisjoint(changes)]:
                factors[t], units = list(factors[t]), units.copy()
                for i in stale:
                    factors[t][i] = model.factor(t, i, params)
                units[t] = model.unit(t, factors[t])
        return Evaluated(model, params, factors, units, model.value(params, units))

    def prior_variances(self) -> np.ndarray:
        n = math.isqrt(self.units.shape[1])
        return self.model.squares(self.params)[:, None] * self.units[:, :: n + 1]

    def outputs(self) -> np.ndarray:
        return self.model.outputs(self.params, self.units)
