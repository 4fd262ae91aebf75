"""One large factor, such as a subject, eliminated a level at a time.

Terms by level never meet across levels in a row. Each level's data are whitened alone, which leaves
a direct system the size of the other terms, the border, at a cost linear in the number of levels.

A zero-sum term is an independent one plus a term that all levels share, whose covariance is
negative: M/(M-1) (I - 11ᵀ/M) ⊗ K. The shared part joins the border.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._arrays import Numeric, namespace
from ..._linalg import (
    add_to_corner,
    add_to_diagonal,
    cholesky,
    diagonal,
    invert_lower,
    log_determinant,
    semidefinite_cholesky,
    solve_lower,
)
from ..subspace._prior import Prior, TermPrior
from ..subspace._selection import Subspace
from ..subspace._sites import Weights, row_chunks
from ._columns import Columns
from ._direct import Direct, DirectFactor, trace_with
from ._protocol import CrossCovariance, Reduction, Solution

# The most rows of one level that are taken at once.
_TILE = 4096


def _flat(stack: Numeric) -> Numeric:
    return stack.reshape(stack.shape[0] * stack.shape[1], stack.shape[2])


def _by_level(prior: Prior) -> list[tuple[TermPrior, slice]]:
    """The terms by level, each with its place among a level's coordinates."""
    terms = [term for term in prior.terms if term.levels]
    ends = np.cumsum([len(term.covariance) for term in terms]).tolist()
    return [(t, slice(end - len(t.covariance), end)) for t, end in zip(terms, ends, strict=True)]


class Blocked(NamedTuple):
    """Reduced data with white noise: k numbers for each level, then one for each of the border."""

    inner: Numeric  # (levels, k, q): how a level's data see its own q coordinates
    cross: Numeric  # (levels, k, border): how they see the border
    rest: Numeric  # (border, border): how the remaining data see the border

    @property
    def rows(self) -> int:
        return self.inner.shape[0] * self.inner.shape[1] + len(self.rest)

    def observe(self, coordinates: Numeric) -> Numeric:
        border = coordinates[: len(self.rest)]
        by_level = coordinates[len(self.rest) :]
        levels = _flat(self.inner @ by_level.reshape(len(self.inner), self.inner.shape[2], -1))
        return namespace(levels).concatenate(
            [levels + _flat(self.cross) @ border, self.rest @ border]
        )

    def noise(self, standard: Numeric) -> Numeric:
        return standard

    def factor(self, prior: Prior) -> "BlockedFactor":
        """Whiten each level's data alone, then factor the small system left for the border."""
        xp = namespace(self.inner, prior.noise)
        (levels, k, q) = self.inner.shape
        priors = _by_level(prior)
        strips = [
            xp.pad(t.gain * t.covariance, ((0, 0), (at.start, q - at.stop))) for t, at in priors
        ]
        covariance = xp.concatenate(strips)
        total = (_flat(self.inner) @ covariance).reshape(levels, k, q) @ self.inner.mT
        lower = cholesky(add_to_diagonal(total, prior.noise + 1e-14 * diagonal(total)))
        whiten = invert_lower(lower)
        shared = [(TermPrior(t.covariance / (1 - levels)), at) for t, at in priors if t.centered]
        cross = self.cross
        if shared:
            cross = xp.concatenate([cross, *(self.inner[:, :, at] for _, at in shared)], axis=2)
        cross = whiten @ cross
        gram = add_to_corner(_flat(cross).T @ _flat(cross), self.rest.T @ self.rest / prior.noise)
        root = semidefinite_cholesky(gram)
        terms = (*(term for term in prior.terms if not term.levels), *(term for term, _ in shared))
        widths = [len(prior.sds), *(len(term.covariance) for term in terms)]
        border = Direct.white(root.T, widths).factor(Prior(prior.sds, terms, 1.0))
        determinant = (
            log_determinant(lower) - levels * k * xp.log(prior.noise) + border.log_determinant
        )
        return BlockedFactor(self, prior, covariance, whiten, cross, root, border, determinant)


class BlockedFactor(NamedTuple):
    """The `Factorization` of a `Blocked` system."""

    system: Blocked
    prior: Prior
    covariance: Numeric  # (q, q): of a level's own coordinates
    whiten: Numeric  # (levels, k, k): for a level's data, given the border
    cross: Numeric  # how those whitened data see the border, the shared parts included
    root: Numeric  # the Cholesky factor of the border's Gram matrix
    border: DirectFactor
    log_determinant: Numeric

    @property
    def coefficient_root(self) -> Numeric:
        return self.border.coefficient_root

    def solve(self, values: Numeric) -> Solution:
        system = self.system
        xp = namespace(self.root, values)
        noise = self.prior.noise
        levels, k, size = system.cross.shape
        white = _flat(self.whiten @ values[: levels * k].reshape(levels, k, -1))
        rest = values[levels * k :]
        b = add_to_corner(_flat(self.cross).T @ white, system.rest.T @ rest / noise)
        reduced = solve_lower(self.root, b)
        border = self.border.solve(reduced)
        residual = (white - _flat(self.cross) @ border.mean).reshape(levels, k, -1)
        duals = system.inner.mT @ (self.whiten.mT @ residual)
        means = [t.covariance @ t.across_levels(duals[:, at]) for t, at in _by_level(self.prior)]
        return Solution(
            xp.concatenate([border.mean[:size], _flat(xp.concatenate(means, axis=1))]),
            xp.concatenate([border.latent[:size], _flat(duals)]),
            lambda: white.T @ white + rest.T @ rest / noise - reduced.T @ reduced + border.misfit(),
        )

    def recover(self, coordinates: np.ndarray) -> np.ndarray:
        inner = self.system.inner
        cross = _flat(self.cross)
        size = len(self.system.rest)
        own = self.whiten @ inner @ coordinates[size:].reshape(len(inner), inner.shape[2], -1)
        shared = np.pad(coordinates[:size], ((0, len(self.root) - size), (0, 0)))
        reduced = self.root.T @ shared + solve_lower(self.root, cross.T @ _flat(own))
        border = self.border.solve(reduced)
        residual = own + self.cross @ (shared - border.mean)
        return np.vstack([border.latent[:size], _flat(inner.mT @ (self.whiten.mT @ residual))])

    def traces(self) -> list[Callable[..., float]]:
        inner = self.whiten @ self.system.inner
        border = self.border.precisions()
        shared = (_flat(self.cross) @ self.border.covariance()).reshape(self.cross.shape)
        total = _flat(inner).T @ _flat(inner - (shared @ self.cross.mT) @ inner)
        count = sum(not term.levels for term in self.prior.terms)
        negative = iter(border[count:])
        precisions = border[:count] + [
            term.gain * total[at, at] + (next(negative) / (1 - term.levels) if term.centered else 0)
            for term, at in _by_level(self.prior)
        ]
        return list(map(trace_with, precisions))

    def explained(self, columns: np.ndarray, terms: Sequence[CrossCovariance]) -> np.ndarray:
        seen = self.whiten @ self.system.inner
        p = columns.shape[1]
        out = []
        priors = _by_level(self.prior)
        (levels, k, size) = self.cross.shape
        count = len(terms) - len(priors)
        level = terms[-1].level
        assert level is not None
        for rows in row_chunks(len(columns), k * (len(self.covariance) + size)):
            crosses = [term.sites.rows(rows) @ term.covariance for term in terms]
            # A new level has no data.
            known = (level[rows] < levels)[:, None]
            at = np.minimum(level[rows], levels - 1)
            pairs = list(zip(priors, crosses[count:], strict=True))
            inner = np.hstack([known * term.gain * cross for (term, _), cross in pairs])[:, None]
            outer = crosses[:count] + [c / (1 - levels) for (term, _), c in pairs if term.centered]
            # Given the border's coordinates, a level's part of the predictor is linear in them.
            white = inner @ seen[at].mT
            linear = -(white @ self.cross[at])[:, 0]
            total = np.sum(white**2, axis=(1, 2))
            for i, (term, index) in enumerate(
                zip(self.border.prior.terms, self.border.prior.positions(), strict=True)
            ):
                moved = linear[:, index] @ term.covariance
                total -= np.sum(linear[:, index] * (2 * outer[i] + moved), axis=1)
                outer[i] = outer[i] + moved
            out.append(total + self.border.explained_rows(columns[rows] + linear[:, :p], outer))
        return np.concatenate(out)


@dataclass(frozen=True)
class BlockedSolver:
    """The `Solver` for terms by level, beside a `border` of coefficients and shared terms."""

    border: Columns
    subspaces: Sequence[Subspace]  # those by level
    level: np.ndarray
    levels: int

    @cached_property
    def _rank(self) -> int:
        return sum(subspace.rank for subspace in self.subspaces)

    @cached_property
    def _depth(self) -> int:
        """The length of a level's reduced data."""
        most = int(np.bincount(self.level).max())
        return most if most <= min(self._rank, _TILE) else self._rank

    @property
    def work(self) -> tuple[float, float]:
        width = self._rank + self.border.size
        entries = self.levels * self._depth
        rows = len(self.level) * width * (2 * self._rank + 100)
        return self.border.work + rows, 4 * entries * width * (width + 50)

    @cached_property
    def _tiles(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Batches of levels with equally many rows: the (m,) levels and their (m, rows) indices."""
        order = np.argsort(self.level, kind="stable")
        tiles = []
        counts = np.bincount(self.level, minlength=self.levels)
        for done in range(0, counts.max(), _TILE):
            starts = np.cumsum(counts) - counts + done
            left = np.clip(counts - done, 0, _TILE)
            for count in np.unique(left[left > 0]):
                levels = np.flatnonzero(left == count)
                for part in row_chunks(len(levels), count * (self._rank + self.border.size)):
                    tiles.append(
                        (levels[part], order[starts[levels[part], None] + np.arange(count)])
                    )
        return tiles

    def _inner(self, rows: np.ndarray | slice) -> np.ndarray:
        """How some rows load on the coordinates of their own levels."""
        return np.hstack([subspace.features(rows) for subspace in self.subspaces])

    def _features(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
        for levels, rows in self._tiles:
            inner = self._inner(rows.ravel())
            outer = self.border.features(rows.ravel())
            inner, outer = (a.reshape(*rows.shape, a.shape[1]) for a in (inner, outer))
            yield levels, rows, inner, outer

    def apply(self, coordinates: np.ndarray) -> np.ndarray:
        total = self.border.apply(coordinates[: self.border.size])
        by_level = coordinates[self.border.size :].reshape(self.levels, -1)
        for rows in row_chunks(len(total), self._rank):
            inner = self._inner(rows)
            total[rows] += np.einsum("ij,ij->i", inner, by_level[self.level[rows]])
        return total

    def _transpose(self, values: np.ndarray) -> np.ndarray:
        """Zᵀ values, for the coordinates by level: (levels, q, 1)."""
        total = np.zeros((self.levels, self._rank))
        for rows in row_chunks(len(values), self._rank):
            inner = self._inner(rows) * values[rows, None]
            total += np.transpose([np.bincount(self.level[rows], a, self.levels) for a in inner.T])
        return total[:, :, None]

    def _variances(self, factor: BlockedFactor) -> np.ndarray:
        seen = factor.whiten @ factor.system.inner @ factor.covariance
        centered = [at for term, at in _by_level(factor.prior) if term.centered]
        covariance = factor.border.covariance()
        out = np.empty(len(self.level))
        for levels, rows, inner, outer in self._features():
            outer = np.concatenate([outer, *(inner[:, :, at] for at in centered)], axis=2)
            white = inner @ seen[levels].mT
            outer = _flat(outer - white @ factor.cross[levels])
            prior = np.sum((inner @ factor.covariance) * inner, axis=2)
            out[rows] = prior - np.sum(white**2, axis=2)
            out[rows.ravel()] += np.einsum("ij,ij->i", outer @ covariance, outer)
        return out

    def reduce(self, weights: Weights) -> Reduction:
        weights = np.broadcast_to(weights, len(self.level))
        return self._by_rows(weights) if self._depth < self._rank else self._by_gram(weights)

    def _by_rows(self, weights: np.ndarray) -> Reduction:
        """For levels with fewer rows than coordinates: the reduced data are the rows, padded."""
        shape = (self.levels, self._depth)
        size = self.border.size
        root = np.sqrt(weights)
        within = np.zeros((*shape, self._rank))
        cross = np.zeros((*shape, size))
        slots = np.empty(len(weights), np.intp)
        for levels, rows, inner, outer in self._features():
            at = levels, slice(rows.shape[1])
            within[at] = inner * root[rows][:, :, None]
            cross[at] = outer * root[rows][:, :, None]
            slots[rows] = self._depth * levels[:, None] + np.arange(rows.shape[1])
        system = Blocked(within, cross, np.zeros((size, size)))

        def project(weighted: np.ndarray) -> tuple[np.ndarray, float]:
            values = np.bincount(slots, weighted / root, system.rows)
            return values, float(weighted @ (weighted / weights))

        return Reduction(system, project, self._variances)

    def _by_gram(self, weights: np.ndarray) -> Reduction:
        """For levels with many rows: the reduced data come from each level's Gram matrix."""
        within = np.zeros((self.levels, self._rank, self._rank))
        cross = np.zeros((self.levels, self._rank, self.border.size))
        for levels, rows, inner, outer in self._features():
            weighted = (inner * weights[rows][:, :, None]).mT
            within[levels] += weighted @ inner
            cross[levels] += weighted @ outer
        # Each level's ridge is above the rounding of what it leaves of the border's Gram matrix.
        lower = semidefinite_cholesky(
            within, diagonal(within) + diagonal(within).mean(axis=0), 1e-13
        )
        whiten = invert_lower(lower)
        gram = self.border.gram(weights)
        cross = whiten @ cross
        rest = semidefinite_cholesky(gram - _flat(cross).T @ _flat(cross), diagonal(gram))

        def project(weighted: np.ndarray) -> tuple[np.ndarray, float]:
            levels = _flat(whiten @ self._transpose(weighted))
            left = self.border.transpose(weighted)[:, None] - _flat(cross).T @ levels
            values = np.vstack([levels, solve_lower(rest, left)])[:, 0]
            return values, float(values @ values)

        return Reduction(Blocked(lower.mT, cross, rest.T), project, self._variances)
