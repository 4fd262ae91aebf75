"""One fitted term at new rows: its mean, its variance, and draws of what the knots leave of it.

Given its values f at the knots, a term at x has the mean k(x, knots) K⁻¹f. With K = LLᵀ and
G = L⁻¹ k(knots, x), the knots carry the part GᵀG of its prior covariance. The rest is the
remainder, which is independent of f and is drawn from a pivoted Cholesky factor.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._arrays import Params, take
from ..._linalg import solve_lower
from ..model._design import Rows
from ..subspace._pivoted_cholesky import pivot, within_one
from ..subspace._prior import JITTER
from ..subspace._sites import TermSites, row_chunks
from ..subspace._terms import Prepared, TermCovariance
from ._derivative import Differences

# No posterior variance is below 1 / information. Predictions neglect this share of that.
NEGLECTED_SHARE = 1e-3
# A remainder's draws are joint up to this rank, which bounds their cost. What is left beyond it is
# drawn independently at each site.
_MOST_JOINT_RANK = 1024


class RemainderCorrection(NamedTuple):
    """A remainder's variance on each row becomes `share` times itself, plus what is `added`."""

    share: np.ndarray | float = 1.0
    added: np.ndarray | float = 0.0


class _RemainderRoot(NamedTuple):
    """A covariance among sites, as jointᵀ joint + diag(independent²)."""

    joint: np.ndarray  # (rank, sites)
    independent: np.ndarray  # (sites,)

    def draw(
        self, rng: np.random.Generator, sites: np.ndarray | slice, noise: np.ndarray
    ) -> np.ndarray:
        """(sites, k) draws, whose joint part comes from (rank, k) standard normal `noise`."""
        values = self.joint[:, sites].T @ noise
        sds = self.independent[sites]
        if sds.any():
            values += sds[:, None] * rng.normal(size=values.shape)
        return values


@dataclass(frozen=True)
class TermAtRows:
    """One fitted term at n new rows.

    Attributes:
        term: its covariance function.
        knots: their inputs, prepared for that function.
        position: where its duals lie in a latent vector: (knots,), or (levels, knots).
        sites: the distinct inputs through which the rows reach the term.
        points: the inputs of those, prepared.
        level: (n,) for a term by level, where a new level has a code past the fitted ones.
    """

    term: TermCovariance
    knots: Prepared
    position: np.ndarray
    sites: TermSites
    points: Prepared
    level: np.ndarray | None

    def cross(self, params: Params) -> np.ndarray:
        """The prior covariance of the sites with the knots: (sites, knots)."""
        return self.term.matrix(params, self.points, self.knots)

    def _blocks(self, params: Params, width: int) -> np.ndarray:
        """The prior covariance within each run of `width` sites: (runs, width, width)."""
        return self.term.blocks(params, self.points, width)

    def _among(self, params: Params, a: np.ndarray, b: np.ndarray | None) -> np.ndarray:
        """The prior covariance of the sites `a` with the sites `b`, or with all."""
        others = self.points if b is None else take(self.points, b)
        return self.term.matrix(params, take(self.points, a), others)

    @property
    def _rounding_share(self) -> float:
        """The share of a prior variance that is lost to rounding."""
        return 10 * JITTER

    def _rows_by_level(self) -> Iterator[tuple[int, np.ndarray]]:
        """Each level that occurs, with the indices of its rows."""
        assert self.level is not None
        order = np.argsort(self.level, kind="stable")
        levels, starts = np.unique(self.level[order], return_index=True)
        return zip(levels.tolist(), np.split(order, starts[1:]), strict=True)

    def _carried(self, params: Params) -> np.ndarray:
        """G = L⁻¹ k(knots, sites), (knots, sites)."""
        lower = self.term.prior(params, self.knots).root()
        return solve_lower(lower, self.cross(params).T)

    def values(self, params: Params, latent: np.ndarray) -> np.ndarray:
        """The term on each row, k(x, knots) · duals: (n, k), for (k, size) latent vectors."""
        cross = self.cross(params)
        duals = latent.T[self.position]
        if self.level is None:
            return self.sites.matrix @ (cross @ duals)

        levels = self.term.levels
        if self.term.centered:
            duals = (duals - duals.mean(axis=0)) * levels / (levels - 1)
        features = self.sites.matrix @ cross

        # A new level has a mean of zero.
        if len(latent) == 1:
            # One vector's duals can be gathered for each row, with no loop over the levels.
            is_known = self.level < levels
            own_duals = duals[np.minimum(self.level, levels - 1), :, 0]
            return (is_known * np.einsum("ij,ij->i", features, own_duals))[:, None]

        values = np.zeros((len(self.level), len(latent)))
        for level, rows in self._rows_by_level():
            if level < levels:
                values[rows] = features[rows] @ duals[level]
        return values

    def summed(self, params: Params, weights: np.ndarray) -> np.ndarray:
        """Σ weights · k(row, knots): (knots,), or for a term by level (levels, knots)."""
        if self.level is None:
            return (self.sites.matrix.T @ weights) @ self.cross(params)

        n = len(weights)
        by_level = sparse.csr_array((weights, (self.level, np.arange(n))), (self.term.levels, n))
        return (by_level @ self.sites.matrix) @ self.cross(params)

    def variance(self, params: Params, given_knots: bool) -> np.ndarray:
        """The prior variance on each row; if `given_knots`, conditional on the values there."""
        blocks = self._blocks(params, self.sites.width)
        variance = self.sites.quadratic(blocks)
        if not given_knots:
            return variance

        carried = self._carried(params).T.reshape(len(blocks), self.sites.width, -1)
        carried_variance = self.sites.quadratic(carried @ carried.mT)
        if self.level is not None:
            # The knots say nothing of a new level.
            carried_variance = np.where(self.level < self.term.levels, carried_variance, 0)
        return variance - carried_variance

    def correction(
        self, params: Params, rows: Rows, others: Rows, weights: np.ndarray
    ) -> RemainderCorrection:
        """From Var r(row) to Var(r(row) - weight · r(other)), where r is the remainder.

        Each of the `rows` is paired with one of the `others`, and with one of the (n,) `weights`.
        """
        term = self.term
        ours = term.inputs(rows)
        theirs = term.inputs(others)
        lower = term.prior(params, self.knots).root()

        pieces = []
        for part in row_chunks(len(weights), 2 * (len(lower) + term.width)):
            pairs = np.stack([ours.x[part], theirs.x[part]], axis=1)
            points = term.prepare(pairs.reshape(2 * len(pairs), -1))
            carried = solve_lower(lower, term.matrix(params, points, self.knots).T)
            carried = carried.T.reshape(len(pairs), 2, -1)
            left = term.blocks(params, points, 2) - np.einsum("nik,njk->nij", carried, carried)

            gains = np.transpose([ours.gain[part], -weights[part] * theirs.gain[part]])
            pieces.append(gains[:, None] * left * gains[:, :, None])
        covariances = np.concatenate(pieces)

        before = np.maximum(covariances[:, 0, 0], 1e-300)
        after = np.maximum(covariances.sum(axis=(1, 2)), 1e-300)
        return RemainderCorrection(
            share=np.minimum(after, before) / before, added=np.maximum(after - before, 0)
        )

    def remainder(
        self, rng: np.random.Generator, params: Params, k: int, given_knots: bool, negligible: float
    ) -> np.ndarray:
        """(n, k) draws from the prior, or of what the knots leave of it.

        A variance below `negligible` may be left out.
        """
        carried = self._carried(params) if given_knots else np.zeros((0, len(self.sites)))
        root = self._remainder_root(params, carried, negligible)
        if self.level is None:
            noise = rng.normal(size=(len(root.joint), k))
            return self.sites.matrix @ root.draw(rng, slice(None), noise)

        levels = self.term.levels
        groups = list(self._rows_by_level())
        noise = rng.normal(size=(len(groups), len(root.joint), k))
        if self.term.centered:
            # The sum is over all levels, and one draw stands for those that have no row here.
            of_absent = (levels - len(groups)) ** 0.5 * rng.normal(size=noise.shape[1:])
            noise -= (noise.sum(axis=0) + of_absent) / levels
            noise *= (levels / (levels - 1)) ** 0.5

        draws = np.empty((len(self.level), k))
        for (level, rows), level_noise in zip(groups, noise, strict=True):
            sites, index = np.unique(self.sites.index[rows], return_inverse=True)
            values = root.draw(rng, sites, level_noise)
            if level >= levels:
                # A new level's values at the knots are unknown too.
                values += carried[:, sites].T @ rng.normal(size=(len(carried), k))
            draws[rows] = np.einsum("ij,ijk->ik", self.sites.weights[rows], values[index])
        return draws

    def _remainder_root(
        self, params: Params, carried: np.ndarray, negligible: float
    ) -> _RemainderRoot:
        """A root of the sites' prior covariance less carriedᵀ carried."""
        prior = self._blocks(params, 1)[:, 0, 0]
        left = np.maximum(prior - np.sum(carried**2, axis=0), 0)
        none_independent = np.zeros(len(self.sites))

        # Each site is followed to a small share of its own variance.
        allowed = NEGLECTED_SHARE * left + negligible + self._rounding_share * prior + 1e-300
        weights = 1 / allowed
        if not np.max(weights * left) > 1:
            return _RemainderRoot(carried[:0], none_independent)

        among = partial(self._among, params)
        found = pivot(among, prior, weights, within_one, _MOST_JOINT_RANK, carried)
        independent = none_independent if found.enough else np.sqrt(found.left)
        return _RemainderRoot(found.factor, independent)


@dataclass(frozen=True)
class DerivativeAtRows(TermAtRows):
    """A term's derivative. Its `points` are those of the stencils, which combine to its sites."""

    differences: Differences
    # On each row, the variance that the term's basis lacks.
    beyond: np.ndarray

    def cross(self, params: Params) -> np.ndarray:
        return self.differences.combine(super().cross(params))

    def _blocks(self, params: Params, width: int) -> np.ndarray:
        variances, _ = self.differences.variances(self.term, params)
        return variances[:, None, None]

    def _among(self, params: Params, a: np.ndarray, b: np.ndarray | None) -> np.ndarray:
        left = self.differences.take(a)
        right = self.differences if b is None else self.differences.take(b)
        with_left_points = right.combine(self.term.matrix(params, right.points, left.points))
        return left.combine(with_left_points.T)

    @property
    def _rounding_share(self) -> float:
        return max(self.differences.error, 1e-8)

    def _unresolved(self, params: Params) -> np.ndarray:
        """The variance on scales below the step, or below the basis: (n,)."""
        below_step = (self.differences.limit - 1) * self._blocks(params, 1)[:, 0, 0]
        return self.beyond + below_step

    def variance(self, params: Params, given_knots: bool) -> np.ndarray:
        return super().variance(params, given_knots) + self._unresolved(params)

    def remainder(
        self, rng: np.random.Generator, params: Params, k: int, given_knots: bool, negligible: float
    ) -> np.ndarray:
        # What is negligible in the term's units says nothing of its derivative's.
        resolved = super().remainder(rng, params, k, given_knots, negligible=0.0)
        sds = np.sqrt(np.maximum(self._unresolved(params), 0))
        return resolved + sds[:, None] * rng.normal(size=(len(sds), k))
