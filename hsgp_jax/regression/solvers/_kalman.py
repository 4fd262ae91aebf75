"""The solver for a long series: its Markov term is correlated noise to all the others.

That term has a knot at each of its m sites, and comes last. The reduced data are the weighted mean
of each site's rows, then whatever differences between tied rows say of the r other coordinates:

    site data = between · others + norms · series + noise,
    tie data  = within · others + noise.

Kalman's filter whitens the site data and the columns of `between`, which leaves a Gram matrix of
the others. They are solved for by a direct system, and the series from what they leave, in O(m r²).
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
from ...inference._coordinates import ONE_SIDED_STEP
from ..subspace._markov import ChainRhoDerivative, KalmanFilter, MaternChain, StateProbes
from ..subspace._prior import CoordinatePrior
from ..subspace._selection import Subspace
from ..subspace._sites import Weights, row_chunks
from ._cholesky import DirectFactor
from ._columns import RowMatrix
from ._protocol import CrossCovariance, PosteriorMeans, Reduction
from ._reductions import GramRoot, reduce_gram

# At each site, the filter costs as much as this many operations of a matmul.
_OPERATIONS_PER_SITE = 15_000
# And whitening costs this many for each column.
_OPERATIONS_PER_COLUMN = 150


class SeriesSystem(NamedTuple):
    """The `System` of a series beside r other coordinates. Its noise is white."""

    between: np.ndarray  # (m, r)
    within: np.ndarray  # (r, r), or no rows if there are no ties
    norms: np.ndarray  # (m,): the root of each site's total weight

    @property
    def rows(self) -> int:
        return len(self.between) + len(self.within)

    def observe(self, coordinates: Numeric) -> Numeric:
        others, series = np.split(coordinates, [self.between.shape[1]])
        site_data = self.between @ others + self.norms[:, None] * series
        return np.vstack([site_data, self.within @ others])

    def noise(self, standard: Numeric) -> Numeric:
        return standard

    def filtered(
        self, chain: MaternChain, noise: float
    ) -> tuple[KalmanFilter, np.ndarray, np.ndarray]:
        """The filter, the others' (m, r) columns as it whitens them, and their Gram matrix."""
        kalman = KalmanFilter.of(chain, self.norms**2 / noise)
        white = kalman.whiten(self.between)
        gram = white.T @ white + self.within.T @ self.within
        return kalman, white, gram

    def factor(self, prior: CoordinatePrior) -> "SeriesFactor":
        *other_terms, series = prior.terms
        kalman, white, gram = self.filtered(series.covariance, prior.noise)

        widths = [len(prior.sds), *(len(term.covariance) for term in other_terms)]
        system, root = reduce_gram(gram, widths)
        others = system.factor(prior._replace(terms=tuple(other_terms)))
        return SeriesFactor(self, kalman, white, gram, root, others)


@dataclass(frozen=True, eq=False)
class SeriesFactor:
    """The `Factorization` of a `SeriesSystem`."""

    system: SeriesSystem
    kalman: KalmanFilter
    white: np.ndarray  # (m, r): the others' columns, whitened
    gram: np.ndarray  # (r, r): of those and the ties
    root: GramRoot
    others: DirectFactor

    @property
    def log_determinant(self) -> Numeric:
        return self.others.log_determinant + self.kalman.log_determinant

    @property
    def coefficient_root(self) -> Numeric:
        return self.others.coefficient_root

    @property
    def _noise(self) -> float:
        return self.others.prior.noise

    @cached_property
    def _others_covariance(self) -> np.ndarray:
        return self.others.covariance()

    def _duals(self, white_residuals: np.ndarray) -> np.ndarray:
        """The series' (m, k) duals, from whitened site data less the others' part."""
        scales = self.system.norms / self._noise
        return scales[:, None] * self.kalman.whiten(white_residuals, True)

    def solve(self, values: Numeric) -> PosteriorMeans:
        within = self.system.within
        at_sites, at_ties = np.split(values, [len(self.white)])
        at_sites = self.kalman.whiten(at_sites)

        reduced, _ = self.root.project(self.white.T @ at_sites + within.T @ at_ties)
        mean, latent, _ = self.others.solve(reduced)

        # From here on these are residuals.
        at_sites = at_sites - self.white @ mean
        at_ties = at_ties - within @ mean
        duals = self._duals(at_sites)

        def misfit() -> np.ndarray:
            p = len(self.others.prior.sds)
            squares = at_sites.T @ at_sites + at_ties.T @ at_ties
            penalty = latent[:p].T @ latent[:p] + latent[p:].T @ mean[p:]
            return squares / self._noise + (penalty + penalty.T) / 2

        return PosteriorMeans(
            mean=np.vstack([mean, self.kalman.chain @ duals]),
            latent=np.vstack([latent, duals]),
            misfit=misfit,
        )

    def recover(self, coordinates: np.ndarray) -> np.ndarray:
        others, series = np.split(coordinates, [self.white.shape[1]])
        white_series = self.kalman.whiten(self.system.norms[:, None] * series)

        from_series, _ = self.root.project(self.white.T @ white_series)
        mean, latent, _ = self.others.solve(self.others.system.observe(others) + from_series)
        duals = self._duals(white_series + self.white @ (others - mean))
        return np.vstack([latent, duals])

    def _determinant_slope(self, name: str) -> float:
        """The derivative of log det C in the log of one field of the chain, by a difference."""
        chain = self.kalman.chain
        moved = replace(chain, **{name: getattr(chain, name) * math.exp(ONE_SIDED_STEP)})
        kalman, _, gram = self.system.filtered(moved, self._noise)

        of_series = 2 * np.log(kalman.sds / self.kalman.sds).sum()
        of_others = np.sum(self._others_covariance * (gram - self.gram)) / self._noise
        return float(of_series + of_others) / ONE_SIDED_STEP

    def traces(self) -> list[Callable[..., float]]:
        variance_slope = self._determinant_slope("variance")

        def series_trace(change: MaternChain | ChainRhoDerivative) -> float:
            # A change in the variance is the chain itself, and one in ρ is `ChainRhoDerivative`.
            if isinstance(change, MaternChain):
                return variance_slope
            return self._determinant_slope("rho")

        return [*self.others.traces(), series_trace]

    def _absorbed(self, probes: StateProbes) -> np.ndarray:
        """(probes, r): how far the series moves back there, for a unit of each other coordinate."""
        return probes @ self._duals(self.white)

    def explained(self, columns: np.ndarray, terms: Sequence[CrossCovariance]) -> np.ndarray:
        *other_terms, series = terms
        probes = series.covariance
        assert isinstance(probes, StateProbes)
        prior = self.others.prior

        # What the data explain of the series, given the others.
        explained = probes.variances() - probes.variances(self.kalman)

        # The series is then linear in the others. That changes both the prior variance of their
        # part and its covariance with the knots.
        absorbed = self._absorbed(probes)
        for rows in row_chunks(len(columns), absorbed.shape[1]):
            net_crosses = []
            for term, term_prior, index in zip(
                other_terms, prior.terms, prior.positions(), strict=True
            ):
                cross = term.at(rows)
                of_term = absorbed[rows][:, index]
                net_cross = cross - of_term @ term_prior.covariance
                explained[rows] += np.einsum("ij,ij->i", of_term, cross + net_cross)
                net_crosses.append(net_cross)

            net_columns = columns[rows] - absorbed[rows, : columns.shape[1]]
            explained[rows] += self.others.explained_rows(net_columns, net_crosses)
        return explained

    def variances(self, columns: RowMatrix, probes: StateProbes) -> np.ndarray:
        """The predictor's posterior variance on the fitted rows, where `probes` is the series."""
        variances = probes.variances(self.kalman)
        absorbed = self._absorbed(probes)
        for rows in row_chunks(*absorbed.shape):
            slopes = columns.features(rows) - absorbed[rows]
            variances[rows] += np.einsum("ij,ij->i", slopes @ self._others_covariance, slopes)
        return variances


@dataclass(frozen=True)
class SeriesSolver:
    """For one Markov term with a knot at every site, beside terms with few directions."""

    columns: RowMatrix  # of the others
    series: Subspace

    @property
    def work(self) -> tuple[float, float]:
        size = self.columns.size
        per_site = _OPERATIONS_PER_SITE + size * (_OPERATIONS_PER_COLUMN + size)
        return 2 * self.columns.work, self.series.rank * per_site

    def apply(self, coordinates: np.ndarray) -> np.ndarray:
        others, series = np.split(coordinates, [self.columns.size])
        return self.columns.apply(others) + self.series.sites.matrix @ series

    def reduce(self, weights: Weights) -> Reduction:
        columns = self.columns
        sites = self.series.sites
        n = len(columns.fixed)
        norms = np.sqrt(sites.totals(weights))
        inverse_norms = 1 / np.where(norms > 0, norms, np.inf)

        row_weights = np.broadcast_to(weights, n)
        between = np.zeros((len(sites), columns.size))
        for rows in row_chunks(n, columns.size // 8):
            weighted_sites = sparse.diags_array(row_weights[rows]) @ sites.rows(rows)
            between += weighted_sites.T @ columns.features(rows)
        between *= inverse_norms[:, None]

        # Ties hold what the sites' means leave of the others' Gram matrix.
        has_ties = np.count_nonzero(norms) < n
        tie_root = np.zeros((columns.size, 0))
        if has_ties:
            gram = columns.gram(weights)
            tie_root = semidefinite_cholesky(gram - between.T @ between, diagonal(gram))

        def project(weighted: np.ndarray) -> tuple[np.ndarray, float]:
            site_data = inverse_norms * (sites.matrix.T @ weighted)
            if not has_ties:
                return site_data, float(weighted @ (weighted / weights))
            left_over = columns.transpose(weighted) - site_data @ between
            values = np.append(site_data, solve_lower(tie_root, left_over[:, None]))
            return values, float(values @ values)

        def variances(factor: SeriesFactor) -> np.ndarray:
            return factor.variances(columns, StateProbes.at_sites(factor.kalman.chain, sites))

        return Reduction(SeriesSystem(between, tie_root.T, norms), project, variances)
