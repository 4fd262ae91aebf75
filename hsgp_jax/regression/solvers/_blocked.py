"""One large factor, such as a subject, eliminated a level at a time.

Terms by level never meet across levels in a row. The coefficients and the terms that all levels
share are called the border. With c_g the q coordinates of level g, and b those of the border, that
level's k reduced data are

    Y_g = A_g c_g + B_g b + noise.

Given b they have the covariance A_g K A_gᵀ + sI, which is factored for all levels at once. Whitened
by it, they are plain data on b. That leaves a direct system the size of the border, at a cost
linear in the number of levels.

A zero-sum term on M levels has the covariance M/(M-1) (I - 11ᵀ/M) ⊗ K. That is an independent term
with M/(M-1) times K, plus a term that all levels share, whose covariance -K/(M-1) is negative. The
shared part joins the border.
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
from ..subspace._prior import CoordinatePrior, TermPrior
from ..subspace._selection import Subspace
from ..subspace._sites import Weights, row_chunks
from ._cholesky import DirectFactor, DirectSystem, trace_with
from ._columns import RowMatrix
from ._protocol import CrossCovariance, PosteriorMeans, Reduction

# The most rows of one level that are taken at once, which bounds the memory of its features.
_TILE_ROWS = 4096
# A relative ridge on each level's covariance, above its rounding.
_COVARIANCE_RIDGE = 1e-14
# One on each level's Gram matrix, above the rounding of what it leaves of the border's.
_GRAM_RIDGE = 1e-13


def _flat(stack: Numeric) -> Numeric:
    """A (levels, a, b) stack as one (levels · a, b) matrix."""
    return stack.reshape(stack.shape[0] * stack.shape[1], stack.shape[2])


def _terms_by_level(prior: CoordinatePrior) -> list[tuple[TermPrior, slice]]:
    """The terms by level, each with its place among a level's coordinates."""
    placed = []
    start = 0
    for term in prior.terms:
        if term.levels:
            place = slice(start, start + len(term.covariance))
            placed.append((term, place))
            start = place.stop
    return placed


class BlockedSystem(NamedTuple):
    """Reduced data with white noise: k numbers for each level, then one for each of the border."""

    inner: Numeric  # A, (levels, k, q): how a level's data see its own q coordinates
    cross: Numeric  # B, (levels, k, border): how they see the border
    rest: Numeric  # (border, border): how the remaining data see the border

    @property
    def rows(self) -> int:
        levels, k, _ = self.inner.shape
        return levels * k + len(self.rest)

    def observe(self, coordinates: Numeric) -> Numeric:
        levels, _, q = self.inner.shape
        border = coordinates[: len(self.rest)]
        by_level = coordinates[len(self.rest) :].reshape(levels, q, -1)
        level_data = _flat(self.inner @ by_level) + _flat(self.cross) @ border
        return namespace(level_data).concatenate([level_data, self.rest @ border])

    def noise(self, standard: Numeric) -> Numeric:
        return standard

    def factor(self, prior: CoordinatePrior) -> "BlockedFactor":
        """Whiten each level's data alone, then factor the small system left for the border."""
        xp = namespace(self.inner, prior.noise)
        levels, k, q = self.inner.shape
        by_level = _terms_by_level(prior)

        # K, which is block diagonal over the terms.
        strips = [
            xp.pad(term.gain * term.covariance, ((0, 0), (place.start, q - place.stop)))
            for term, place in by_level
        ]
        level_prior = xp.concatenate(strips)

        signal = (_flat(self.inner) @ level_prior).reshape(levels, k, q) @ self.inner.mT
        noise = prior.noise + _COVARIANCE_RIDGE * diagonal(signal)
        lower = cholesky(add_to_diagonal(signal, noise))
        whitener = invert_lower(lower)

        border_terms = [term for term in prior.terms if not term.levels]
        shared_columns = []
        for term, place in by_level:
            if term.centered:
                border_terms.append(TermPrior(term.covariance / (1 - levels)))
                shared_columns.append(self.inner[:, :, place])
        cross = self.cross
        if shared_columns:
            cross = xp.concatenate([cross, *shared_columns], axis=2)
        cross = whitener @ cross

        gram = add_to_corner(_flat(cross).T @ _flat(cross), self.rest.T @ self.rest / prior.noise)
        root = semidefinite_cholesky(gram)
        widths = [len(prior.sds), *(len(term.covariance) for term in border_terms)]
        border_prior = CoordinatePrior(prior.sds, tuple(border_terms), 1.0)
        border = DirectSystem.white(root.T, widths).factor(border_prior)

        of_levels = log_determinant(lower) - levels * k * xp.log(prior.noise)
        determinant = of_levels + border.log_determinant
        return BlockedFactor(self, prior, level_prior, whitener, cross, root, border, determinant)


class BlockedFactor(NamedTuple):
    """The `Factorization` of a `BlockedSystem`."""

    system: BlockedSystem
    prior: CoordinatePrior
    level_prior: Numeric  # K, (q, q): the covariance of a level's own coordinates
    whitener: Numeric  # (levels, k, k): whitens a level's data, given the border
    cross: Numeric  # how those whitened data see the border, with the zero-sum terms' shared parts
    root: Numeric  # the Cholesky factor of the border's Gram matrix
    border: DirectFactor
    log_determinant: Numeric

    @property
    def coefficient_root(self) -> Numeric:
        return self.border.coefficient_root

    def _duals(self, white_residuals: Numeric) -> Numeric:
        """Each level's (q, draws) duals, from its whitened data less the border's part."""
        return self.system.inner.mT @ (self.whitener.mT @ white_residuals)

    def solve(self, values: Numeric) -> PosteriorMeans:
        xp = namespace(self.root, values)
        noise = self.prior.noise
        levels, k, border_size = self.system.cross.shape
        cross = _flat(self.cross)

        white = _flat(self.whitener @ values[: levels * k].reshape(levels, k, -1))
        rest = values[levels * k :]
        projection = add_to_corner(cross.T @ white, self.system.rest.T @ rest / noise)
        border_data = solve_lower(self.root, projection)
        border = self.border.solve(border_data)

        duals = self._duals((white - cross @ border.mean).reshape(levels, k, -1))
        means = [
            term.covariance @ term.across_levels(duals[:, place])
            for term, place in _terms_by_level(self.prior)
        ]

        def misfit() -> Numeric:
            total = white.T @ white + rest.T @ rest / noise
            return total - border_data.T @ border_data + border.misfit()

        # The shared parts of zero-sum terms are no coordinates, and `across_levels` restores them.
        return PosteriorMeans(
            mean=xp.concatenate([border.mean[:border_size], _flat(xp.concatenate(means, axis=1))]),
            latent=xp.concatenate([border.latent[:border_size], _flat(duals)]),
            misfit=misfit,
        )

    def recover(self, coordinates: np.ndarray) -> np.ndarray:
        levels, _, q = self.system.inner.shape
        border_size = len(self.system.rest)
        by_level = coordinates[border_size:].reshape(levels, q, -1)
        shared = np.pad(coordinates[:border_size], ((0, len(self.root) - border_size), (0, 0)))

        white_own = self.whitener @ self.system.inner @ by_level
        from_levels = solve_lower(self.root, _flat(self.cross).T @ _flat(white_own))
        border = self.border.solve(self.root.T @ shared + from_levels)

        duals = self._duals(white_own + self.cross @ (shared - border.mean))
        return np.vstack([border.latent[:border_size], _flat(duals)])

    def traces(self) -> list[Callable[..., float]]:
        # Σ_g A_gᵀ (C⁻¹)_gg A_g, in which the border's uncertainty enters by Woodbury's identity.
        white_inner = self.whitener @ self.system.inner
        spread = (_flat(self.cross) @ self.border.covariance()).reshape(self.cross.shape)
        summed = _flat(white_inner).T @ _flat(white_inner - (spread @ self.cross.mT) @ white_inner)

        border_precisions = self.border.precisions()
        shared_count = sum(not term.levels for term in self.prior.terms)
        precisions = border_precisions[:shared_count]
        of_shared_parts = iter(border_precisions[shared_count:])
        for term, place in _terms_by_level(self.prior):
            precision = term.gain * summed[place, place]
            if term.centered:
                precision = precision + next(of_shared_parts) / (1 - term.levels)
            precisions.append(precision)
        return [trace_with(precision) for precision in precisions]

    def explained(self, columns: np.ndarray, terms: Sequence[CrossCovariance]) -> np.ndarray:
        level = terms[-1].level
        assert level is not None
        _, k, border_size = self.cross.shape
        white_inner = self.whitener @ self.system.inner

        pieces = []
        for rows in row_chunks(len(columns), k * (len(self.level_prior) + border_size)):
            crosses = [term.at(rows) for term in terms]
            pieces.append(self._explained_rows(columns[rows], crosses, level[rows], white_inner))
        return np.concatenate(pieces)

    def _explained_rows(
        self,
        columns: np.ndarray,
        crosses: list[np.ndarray],
        level: np.ndarray,
        white_inner: np.ndarray,
    ) -> np.ndarray:
        """`explained`, given each term's (rows, knots) covariance and each row's level."""
        levels = len(self.cross)
        # A new level has no data, so any level's may stand in, times zero.
        is_known = (level < levels)[:, None]
        level = np.minimum(level, levels - 1)

        by_level = _terms_by_level(self.prior)
        shared_count = len(crosses) - len(by_level)
        with_border = crosses[:shared_count]
        with_own_level = []
        for (term, _), cross in zip(by_level, crosses[shared_count:], strict=True):
            with_own_level.append(is_known * term.gain * cross)
            if term.centered:
                with_border.append(cross / (1 - levels))

        # What a level's own data explain, given the border.
        white = np.hstack(with_own_level)[:, None] @ white_inner[level].mT
        explained = np.sum(white**2, axis=(1, 2))

        # Its part of the predictor is then linear in the border's coordinates. That changes both
        # the prior variance of the border's part and its covariance with the knots.
        slopes = -(white @ self.cross[level])[:, 0]
        border_prior = self.border.prior
        border_terms = zip(border_prior.terms, border_prior.positions(), strict=True)
        for i, (term, index) in enumerate(border_terms):
            change = slopes[:, index] @ term.covariance
            explained -= np.sum(slopes[:, index] * (2 * with_border[i] + change), axis=1)
            with_border[i] = with_border[i] + change

        net_columns = columns + slopes[:, : columns.shape[1]]
        return explained + self.border.explained_rows(net_columns, with_border)


class _Tile(NamedTuple):
    """Equally many rows of each of m levels, with their features."""

    levels: np.ndarray  # (m,)
    rows: np.ndarray  # (m, rows): their indices
    inner: np.ndarray  # (m, rows, q)
    border: np.ndarray  # (m, rows, border)


@dataclass(frozen=True)
class BlockedSolver:
    """The `Solver` for terms by level, beside a `border` of coefficients and shared terms."""

    border: RowMatrix
    subspaces: Sequence[Subspace]  # those by level
    level: np.ndarray  # (n,): of each row
    levels: int

    @cached_property
    def _rank(self) -> int:
        """q, the number of a level's own coordinates."""
        return sum(subspace.rank for subspace in self.subspaces)

    @cached_property
    def _depth(self) -> int:
        """k, the length of a level's reduced data: its rows if every level has few, or else q."""
        most_rows = int(np.bincount(self.level).max())
        return most_rows if most_rows <= min(self._rank, _TILE_ROWS) else self._rank

    @property
    def work(self) -> tuple[float, float]:
        width = self._rank + self.border.size
        # The added constants are the overhead of many small products.
        reduce_work = self.border.work + len(self.level) * width * (2 * self._rank + 100)
        factor_work = 4 * self.levels * self._depth * width * (width + 50)
        return reduce_work, factor_work

    @cached_property
    def _batches(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Batches of levels with equally many rows: the (m,) levels and their (m, rows) indices.

        A level with more rows than a tile holds is in several batches.
        """
        order = np.argsort(self.level, kind="stable")
        counts = np.bincount(self.level, minlength=self.levels)
        starts = np.cumsum(counts) - counts
        width = self._rank + self.border.size

        batches = []
        for done in range(0, counts.max(), _TILE_ROWS):
            taken = np.clip(counts - done, 0, _TILE_ROWS)
            for count in np.unique(taken[taken > 0]):
                alike = np.flatnonzero(taken == count)
                for part in row_chunks(len(alike), count * width):
                    levels = alike[part]
                    positions = starts[levels, None] + done + np.arange(count)
                    batches.append((levels, order[positions]))
        return batches

    def _inner(self, rows: np.ndarray | slice) -> np.ndarray:
        """How some rows load on the coordinates of their own levels: (rows, q)."""
        return np.hstack([subspace.features(rows) for subspace in self.subspaces])

    def _tiles(self) -> Iterator[_Tile]:
        for levels, rows in self._batches:
            inner = self._inner(rows.ravel()).reshape(*rows.shape, self._rank)
            border = self.border.features(rows.ravel()).reshape(*rows.shape, self.border.size)
            yield _Tile(levels, rows, inner, border)

    def apply(self, coordinates: np.ndarray) -> np.ndarray:
        total = self.border.apply(coordinates[: self.border.size])
        by_level = coordinates[self.border.size :].reshape(self.levels, -1)
        for rows in row_chunks(len(total), self._rank):
            total[rows] += np.einsum("ij,ij->i", self._inner(rows), by_level[self.level[rows]])
        return total

    def _transpose(self, values: np.ndarray) -> np.ndarray:
        """Zᵀ values, for the coordinates by level: (levels, q, 1)."""
        total = np.zeros((self.levels, self._rank))
        for rows in row_chunks(len(values), self._rank):
            products = self._inner(rows) * values[rows, None]
            for coordinate, column in enumerate(products.T):
                total[:, coordinate] += np.bincount(self.level[rows], column, self.levels)
        return total[:, :, None]

    def _variances(self, factor: BlockedFactor) -> np.ndarray:
        """The predictor's posterior variance on each fitted row."""
        data_with_own = factor.whitener @ factor.system.inner @ factor.level_prior
        zero_sum_places = [place for term, place in _terms_by_level(factor.prior) if term.centered]
        border_covariance = factor.border.covariance()

        variances = np.empty(len(self.level))
        for levels, rows, inner, border in self._tiles():
            # Given the border.
            white = inner @ data_with_own[levels].mT
            prior = np.sum((inner @ factor.level_prior) * inner, axis=2)
            variances[rows] = prior - np.sum(white**2, axis=2)

            # From the border, less what the level's own terms take up of it.
            shared_parts = [inner[:, :, place] for place in zero_sum_places]
            border = np.concatenate([border, *shared_parts], axis=2)
            slopes = _flat(border - white @ factor.cross[levels])
            variances[rows.ravel()] += np.einsum("ij,ij->i", slopes @ border_covariance, slopes)
        return variances

    def reduce(self, weights: Weights) -> Reduction:
        weights = np.broadcast_to(weights, len(self.level))
        if self._depth < self._rank:
            return self._reduce_to_rows(weights)
        return self._reduce_by_gram(weights)

    def _reduce_to_rows(self, weights: np.ndarray) -> Reduction:
        """For levels with fewer rows than coordinates: the reduced data are the rows, padded."""
        border_size = self.border.size
        root = np.sqrt(weights)
        inner = np.zeros((self.levels, self._depth, self._rank))
        cross = np.zeros((self.levels, self._depth, border_size))
        # Where each row lies in the reduced data.
        slots = np.empty(len(weights), np.intp)

        for tile in self._tiles():
            count = tile.rows.shape[1]
            scales = root[tile.rows][:, :, None]
            inner[tile.levels, :count] = tile.inner * scales
            cross[tile.levels, :count] = tile.border * scales
            slots[tile.rows] = self._depth * tile.levels[:, None] + np.arange(count)
        system = BlockedSystem(inner, cross, np.zeros((border_size, border_size)))

        def project(weighted: np.ndarray) -> tuple[np.ndarray, float]:
            values = np.bincount(slots, weighted / root, system.rows)
            return values, float(weighted @ (weighted / weights))

        return Reduction(system, project, self._variances)

    def _reduce_by_gram(self, weights: np.ndarray) -> Reduction:
        """For levels with many rows: the reduced data come from each level's Gram matrix."""
        level_grams = np.zeros((self.levels, self._rank, self._rank))
        cross = np.zeros((self.levels, self._rank, self.border.size))
        for tile in self._tiles():
            weighted_inner = (tile.inner * weights[tile.rows][:, :, None]).mT
            level_grams[tile.levels] += weighted_inner @ tile.inner
            cross[tile.levels] += weighted_inner @ tile.border

        # The mean keeps a ridge on a level that has no rows near some knot.
        scales = diagonal(level_grams) + diagonal(level_grams).mean(axis=0)
        lower = semidefinite_cholesky(level_grams, scales, _GRAM_RIDGE)
        whitener = invert_lower(lower)
        cross = whitener @ cross

        border_gram = self.border.gram(weights)
        rest = semidefinite_cholesky(
            border_gram - _flat(cross).T @ _flat(cross), diagonal(border_gram)
        )

        def project(weighted: np.ndarray) -> tuple[np.ndarray, float]:
            level_data = _flat(whitener @ self._transpose(weighted))
            left_over = self.border.transpose(weighted)[:, None] - _flat(cross).T @ level_data
            values = np.vstack([level_data, solve_lower(rest, left_over)])[:, 0]
            return values, float(values @ values)

        return Reduction(BlockedSystem(lower.mT, cross, rest.T), project, self._variances)
