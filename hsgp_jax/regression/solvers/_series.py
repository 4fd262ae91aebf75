"""The solver for a long series: its Markov term is correlated noise to all the others.

That term has a knot at each of its m sites, and comes last. The reduced data are the weighted mean
of each site's rows, then whatever differences between tied rows say of the other coordinates.
Kalman's filter whitens the first, which leaves a Gram matrix of those r others: O(m r²) in all.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._arrays import Numeric
from ..._linalg import diagonal, semidefinite_cholesky, solve_lower
from ..subspace._markov import Chain, Filter, Probes, Stretched
from ..subspace._prior import Prior
from ..subspace._selection import Subspace
from ..subspace._sites import Weights, row_chunks
from ._columns import Columns
from ._dense import GramRoot, reduce_gram
from ._direct import DirectFactor
from ._protocol import CrossCovariance, Reduction, Solution

# The step in the log of the series' variance or ρ, for the slope of the log determinant.
_STEP = 1e-5
# The filter costs as much at each site as this many operations of a matmul, and each column this.
_SITE = 15_000
_COLUMN = 150


class Series(NamedTuple):
    """Reduced data = [between; within] · the other coordinates + [norms · series; 0] + noise."""

    between: np.ndarray  # (m, r)
    within: np.ndarray  # (r, r), or no rows if there are no ties
    norms: np.ndarray  # (m,)

    @property
    def rows(self) -> int:
        return len(self.between) + len(self.within)

    def observe(self, coordinates: Numeric) -> Numeric:
        others, series = np.split(coordinates, [self.between.shape[1]])
        return np.vstack(
            [self.between @ others + self.norms[:, None] * series, self.within @ others]
        )

    def noise(self, standard: Numeric) -> Numeric:
        return standard

    def filtered(self, chain: Chain, noise: float) -> tuple[Filter, np.ndarray, np.ndarray]:
        """The filter, the others' columns as it whitens them, and their whole Gram matrix."""
        seen = Filter.of(chain, self.norms**2 / noise)
        white = seen.whiten(self.between)
        return seen, white, white.T @ white + self.within.T @ self.within

    def factor(self, prior: Prior) -> "SeriesFactor":
        seen, white, gram = self.filtered(prior.terms[-1].covariance, prior.noise)
        others = prior._replace(terms=prior.terms[:-1])
        system, root = reduce_gram(
            gram, [len(prior.sds), *(len(t.covariance) for t in others.terms)]
        )
        return SeriesFactor(self, seen, white, gram, root, system.factor(others))


@dataclass(frozen=True, eq=False)
class SeriesFactor:
    """The `Factorization` of a `Series`."""

    system: Series
    seen: Filter
    white: np.ndarray
    gram: np.ndarray
    root: GramRoot
    others: DirectFactor

    @property
    def log_determinant(self) -> Numeric:
        return self.others.log_determinant + self.seen.log_determinant

    @property
    def coefficient_root(self) -> Numeric:
        return self.others.coefficient_root

    def _duals(self, white: np.ndarray) -> np.ndarray:
        """The series' duals for whitened residuals."""
        return (self.system.norms / self.others.prior.noise)[:, None] * self.seen.whiten(
            white, True
        )

    def solve(self, values: Numeric) -> Solution:
        first, rest = np.split(values, [len(self.white)])
        first = self.seen.whiten(first)
        within = self.system.within
        p = len(self.others.prior.sds)
        mean, latent, _ = self.others.solve(
            self.root.project(self.white.T @ first + within.T @ rest)[0]
        )
        first = first - self.white @ mean
        rest = rest - within @ mean
        duals = self._duals(first)

        def misfit() -> np.ndarray:
            penalty = latent[:p].T @ latent[:p] + latent[p:].T @ mean[p:]
            return (first.T @ first + rest.T @ rest) / self.others.prior.noise + (
                penalty + penalty.T
            ) / 2

        return Solution(
            np.vstack([mean, self.seen.chain @ duals]), np.vstack([latent, duals]), misfit
        )

    def recover(self, coordinates: np.ndarray) -> np.ndarray:
        others, series = np.split(coordinates, [self.white.shape[1]])
        own = self.seen.whiten(self.system.norms[:, None] * series)
        reduced = self.others.system.observe(others) + self.root.project(self.white.T @ own)[0]
        mean, latent, _ = self.others.solve(reduced)
        return np.vstack([latent, self._duals(own + self.white @ (others - mean))])

    @cached_property
    def _covariance(self) -> np.ndarray:
        return self.others.covariance()

    def _slope(self, name: str) -> float:
        """The derivative of log det C in the log of one field of the chain."""
        chain = self.seen.chain
        noise = self.others.prior.noise
        moved = replace(chain, **{name: getattr(chain, name) * math.exp(_STEP)})
        seen, _, gram = self.system.filtered(moved, noise)
        rise = 2 * np.log(seen.sds / self.seen.sds).sum()
        return float(rise + np.sum(self._covariance * (gram - self.gram)) / noise) / _STEP

    def traces(self) -> list[Callable[..., float]]:
        freedom = self._slope("variance")

        def trace(change: Chain | Stretched) -> float:
            return freedom if isinstance(change, Chain) else self._slope("rho")

        return [*self.others.traces(), trace]

    def _taken(self, probes: Probes) -> np.ndarray:
        """(probes, r): what the series gives up there for a unit of each other coordinate."""
        return probes @ self._duals(self.white)

    def explained(self, columns: np.ndarray, terms: Sequence[CrossCovariance]) -> np.ndarray:
        probes = terms[-1].covariance
        prior = self.others.prior
        assert isinstance(probes, Probes)
        total = probes.variances() - probes.variances(self.seen)
        taken = self._taken(probes)
        for rows in row_chunks(len(columns), taken.shape[1]):
            crosses = []
            for term, each, index in zip(terms, prior.terms, prior.positions(), strict=False):
                cross = term.sites.rows(rows) @ term.covariance
                less = taken[rows][:, index]
                crosses.append(left := cross - less @ each.covariance)
                total[rows] += np.einsum("ij,ij->i", less, cross + left)
            fixed = columns[rows] - taken[rows, : columns.shape[1]]
            total[rows] += self.others.explained_rows(fixed, crosses)
        return total

    def variances(self, columns: Columns, probes: Probes) -> np.ndarray:
        """The predictor's posterior variance on the fitted rows, where `probes` is the series."""
        total = probes.variances(self.seen)
        taken = self._taken(probes)
        for rows in row_chunks(*taken.shape):
            left = columns.features(rows) - taken[rows]
            total[rows] += np.einsum("ij,ij->i", left @ self._covariance, left)
        return total


@dataclass(frozen=True)
class SeriesSolver:
    """For one Markov term with a knot at every site, beside terms with few directions."""

    columns: Columns
    series: Subspace

    @property
    def work(self) -> tuple[float, float]:
        size = self.columns.size
        return 2 * self.columns.work, self.series.rank * (_SITE + size * (_COLUMN + size))

    def apply(self, coordinates: np.ndarray) -> np.ndarray:
        others, series = np.split(coordinates, [self.columns.size])
        return self.columns.apply(others) + self.series.sites.matrix @ series

    def reduce(self, weights: Weights) -> Reduction:
        columns = self.columns
        sites = self.series.sites
        n = len(self.columns.fixed)
        norms = np.sqrt(sites.totals(weights))
        inverse = 1 / np.where(norms > 0, norms, np.inf)
        between = np.zeros((len(sites), columns.size))
        for rows in row_chunks(n, columns.size // 8):
            weighted = sparse.diags_array(np.broadcast_to(weights, n)[rows]) @ sites.rows(rows)
            between += weighted.T @ columns.features(rows)
        between *= inverse[:, None]
        lower = np.zeros((columns.size, 0))
        tied = np.count_nonzero(norms) < n
        if tied:
            gram = columns.gram(weights)
            lower = semidefinite_cholesky(gram - between.T @ between, diagonal(gram))

        def project(weighted: np.ndarray) -> tuple[np.ndarray, float]:
            values = inverse * (sites.matrix.T @ weighted)
            if tied:
                rest = columns.transpose(weighted) - values @ between
                values = np.append(values, solve_lower(lower, rest[:, None]))
            return values, float(values @ values if tied else weighted @ (weighted / weights))

        def variances(factor: SeriesFactor) -> np.ndarray:
            return factor.variances(columns, Probes.at_sites(factor.seen.chain, sites))

        return Reduction(Series(between, lower.T, norms), project, variances)
