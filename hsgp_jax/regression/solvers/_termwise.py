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


class Termwise:
    """The rows, each times the root of its weight, and how the terms' knots reach them."""

    def __init__(self, knots: Knots, subspaces: Sequence[Subspace], data: Observed) -> None:
        root = np.sqrt(np.ones(len(data.y)) if data.weights is None else data.weights)
        self._knots, self._count = knots, root @ root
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

    def value(self, params: Params, units: np.ndarray) -> float:
        design, noise, n = self._knots.design, float(params["sigma"]) ** 2, len(self._y)
        total = [math.prod(float(params[a]) ** 2 for a in each) for each in self._alphas] @ units
        total[:: n + 1] += noise
        y = self._y - self._columns @ design.coefficient_means(params)
        try:
            lower = cholesky(total.reshape(n, n))
            white = solve_lower(lower, np.vstack([(self._columns * design.sds).T, y]).T)
            # The coefficients, by Woodbury's identity. The last pivot is 1 plus the misfit.
            inner = cholesky(white.T @ white + np.eye(white.shape[1])).diagonal()
        except np.linalg.LinAlgError:
            return math.inf
        determinant = np.log(lower.diagonal()).sum() + np.log(inner[:-1]).sum()
        return determinant + (inner[-1] ** 2 + (self._count - n) * math.log(noise)) / 2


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
