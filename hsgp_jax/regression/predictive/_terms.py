"""One fitted term at new rows: its mean, its variance, and draws of what the knots leave of it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._arrays import Params, take
from ..._linalg import solve_lower
from ..model._design import Rows
from ..subspace._pivoting import pivot, within_one
from ..subspace._prior import JITTER
from ..subspace._sites import Sites, row_chunks
from ..subspace._terms import Prepared, TermCovariance
from ._derivative import Differences

# No posterior variance is below 1 / information. Predictions neglect this share of that.
NEGLECTED = 1e-3
# A remainder's draws are joint up to this rank. Beyond it, sites are independent.
_JOINT_RANK = 1024


class Correction(NamedTuple):
    """A remainder's variance on each row becomes `share` times itself, plus what is `added`."""

    share: np.ndarray | float = 1.0
    added: np.ndarray | float = 0.0


@dataclass(frozen=True)
class TermAtRows:
    """One fitted term at new rows, which reach it through their `sites`."""

    term: TermCovariance
    knots: Prepared
    position: np.ndarray
    sites: Sites
    points: Prepared
    level: np.ndarray | None

    def cross(self, params: Params) -> np.ndarray:
        return self.term.matrix(params, self.points, self.knots)

    def _blocks(self, params: Params, width: int) -> np.ndarray:
        return self.term.blocks(params, self.points, width)

    def _among(self, params: Params, a: np.ndarray, b: np.ndarray | None) -> np.ndarray:
        other = self.points if b is None else take(self.points, b)
        return self.term.matrix(params, take(self.points, a), other)

    @property
    def _rounding(self) -> float:
        """The share of a prior variance that is lost to rounding."""
        return 10 * JITTER

    def groups(self) -> Iterator[tuple[int, np.ndarray]]:
        """Each level that occurs, with its rows."""
        assert self.level is not None
        order = np.argsort(self.level, kind="stable")
        levels, starts = np.unique(self.level[order], return_index=True)
        return zip(levels.tolist(), np.split(order, starts[1:]), strict=True)

    def values(self, params: Params, latent: np.ndarray) -> np.ndarray:
        """The term on each row, k(x, knots) · duals: (rows, k), for (k, size) latent vectors."""
        cross = self.cross(params)
        duals = latent.T[self.position]
        levels = self.term.levels
        if self.level is None:
            return self.sites.matrix @ (cross @ duals)
        if self.term.centered:
            duals = (duals - duals.mean(axis=0)) * levels / (levels - 1)
        features = self.sites.matrix @ cross
        out = np.zeros((len(self.level), len(latent)))
        if len(latent) == 1:
            known = self.level < levels
            at = np.minimum(self.level, levels - 1)
            return (known * np.einsum("ij,ij->i", features, duals[at, :, 0]))[:, None]
        for level, rows in self.groups():
            out[rows] = features[rows] @ duals[level] if level < levels else 0
        return out

    def summed(self, params: Params, weights: np.ndarray) -> np.ndarray:
        """Σ weights · k(row, knots): (knots,), or for a term by level (levels, knots)."""
        if self.level is None:
            return (self.sites.matrix.T @ weights) @ self.cross(params)
        entries = weights, (self.level, np.arange(len(weights)))
        by_level = sparse.csr_array(entries, (self.term.levels, len(weights)))
        return (by_level @ self.sites.matrix) @ self.cross(params)

    def carried(self, params: Params) -> np.ndarray:
        """G = L⁻¹ k(knots, sites), so that GᵀG is the Nyström part of the sites' covariance."""
        return solve_lower(self.term.prior(params, self.knots).root(), self.cross(params).T)

    def variance(self, params: Params, given_knots: bool) -> np.ndarray:
        """The prior variance on each row; if `given_knots`, conditional on the values there."""
        blocks = self._blocks(params, self.sites.width)
        variance = self.sites.quadratic(blocks)
        if not given_knots:
            return variance
        carried = self.carried(params).T.reshape(len(blocks), self.sites.width, -1)
        known = True if self.level is None else self.level < self.term.levels
        return variance - known * self.sites.quadratic(carried @ carried.mT)

    def corrected(
        self, params: Params, rows: Rows, others: Rows, weights: np.ndarray
    ) -> Correction:
        """From Var r(row) to Var(r(row) - weight · r(other)), where r is what the knots leave."""
        term = self.term
        out = []
        ours = term.inputs(rows)
        theirs = term.inputs(others)
        root = term.prior(params, self.knots).root()
        for part in row_chunks(len(weights), 2 * (len(root) + term.width)):
            pairs = np.stack([ours.x[part], theirs.x[part]], axis=1)
            points = term.prepare(pairs.reshape(2 * len(pairs), -1))
            carried = solve_lower(root, term.matrix(params, points, self.knots).T)
            carried = carried.T.reshape(len(pairs), 2, -1)
            left = term.blocks(params, points, 2) - np.einsum("nik,njk->nij", carried, carried)
            gains = np.transpose([ours.gain[part], -weights[part] * theirs.gain[part]])
            out.append(gains[:, None] * left * gains[:, :, None])
        pair = np.concatenate(out)
        before, after = np.maximum([pair[:, 0, 0], pair.sum(axis=(1, 2))], 1e-300)
        return Correction(np.minimum(after, before) / before, np.maximum(after - before, 0))

    def remainder(
        self, rng: np.random.Generator, params: Params, k: int, given_knots: bool, negligible: float
    ) -> np.ndarray:
        """(rows, k) draws from the prior, or of what the knots leave of it."""
        term = self.term
        n = len(self.sites)
        carried = self.carried(params) if given_knots else np.zeros((0, n))
        variance = self._blocks(params, 1)[:, 0, 0]
        left = np.maximum(variance - np.sum(carried**2, axis=0), 0)
        # Each site is followed to a small share of its own variance.
        weight = 1 / (NEGLECTED * left + negligible + self._rounding * variance + 1e-300)

        root = carried[:0]
        apart = np.zeros(n)
        if np.max(weight * left) > 1:
            found = pivot(
                partial(self._among, params), variance, weight, within_one, _JOINT_RANK, carried
            )
            root = found.factor
            apart = apart if found.enough else np.sqrt(found.left)

        def draw(sites: np.ndarray | slice, noise: np.ndarray) -> np.ndarray:
            sds = apart[sites]
            extra = sds[:, None] * rng.normal(size=(len(sds), k)) if sds.any() else 0
            return root[:, sites].T @ noise + extra

        if self.level is None:
            return self.sites.matrix @ draw(slice(None), rng.normal(size=(len(root), k)))
        groups = list(self.groups())
        out = np.empty((len(self.level), k))
        noise = rng.normal(size=(len(groups), len(root), k))
        if term.centered:
            absent = (term.levels - len(groups)) ** 0.5 * rng.normal(size=noise.shape[1:])
            noise -= (noise.sum(axis=0) + absent) / term.levels
            noise *= (term.levels / (term.levels - 1)) ** 0.5
        for (level, rows), standard in zip(groups, noise, strict=True):
            sites, index = np.unique(self.sites.index[rows], return_inverse=True)
            values = draw(sites, standard)
            if level >= term.levels:
                values += carried[:, sites].T @ rng.normal(size=(len(carried), k))
            out[rows] = np.einsum("ij,ijk->ik", self.sites.weights[rows], values[index])
        return out


@dataclass(frozen=True)
class DerivativeAtRows(TermAtRows):
    """A term's derivative, with a site for each row."""

    differences: Differences
    # On each row, the variance that the term's basis lacks.
    beyond: np.ndarray

    def cross(self, params: Params) -> np.ndarray:
        return self.differences.combine(super().cross(params))

    def _blocks(self, params: Params, width: int) -> np.ndarray:
        return self.differences.variances(self.term, params)[0][:, None, None]

    def _among(self, params: Params, a: np.ndarray, b: np.ndarray | None) -> np.ndarray:
        left = self.differences.take(a)
        right = self.differences if b is None else self.differences.take(b)
        return left.combine(right.combine(self.term.matrix(params, right.points, left.points)).T)

    @property
    def _rounding(self) -> float:
        return max(self.differences.error, 1e-8)

    def _unresolved(self, params: Params) -> np.ndarray:
        """The variance on scales below the step, or the basis."""
        return self.beyond + (self.differences.limit - 1) * self._blocks(params, 1)[:, 0, 0]

    def variance(self, params: Params, given_knots: bool) -> np.ndarray:
        return super().variance(params, given_knots) + self._unresolved(params)

    def remainder(
        self, rng: np.random.Generator, params: Params, k: int, given_knots: bool, negligible: float
    ) -> np.ndarray:
        sds = np.sqrt(np.maximum(self._unresolved(params), 0))[:, None]
        resolved = super().remainder(rng, params, k, given_knots, 0.0)
        return resolved + sds * rng.normal(size=(len(sds), k))
