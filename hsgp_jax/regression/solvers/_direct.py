"""One Cholesky factorization of the covariance of the reduced data, C = Σ A K Aᵀ + noise.

Coefficients are left out of C and added by Woodbury's identity, so that their priors may be as
wide as anyone likes.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from scipy import sparse

from ..._arrays import Numeric, namespace
from ..._linalg import (
    add_to_corner,
    add_to_diagonal,
    cholesky,
    diagonal,
    inverse,
    invert_lower,
    log_determinant,
    solve_lower,
    symmetric_product,
)
from ..subspace._prior import Prior
from ..subspace._sites import Pairs, row_chunks
from ._protocol import CrossCovariance, Solution

# A relative ridge on C, just above its rounding.
_ROUNDING = 2e-15


class Dense(NamedTuple):
    """A term's loading A, as a matrix."""

    matrix: Numeric

    @property
    def rank(self) -> int:
        return self.matrix.shape[1]

    def forward(self, values: Numeric) -> Numeric:
        return self.matrix @ values

    def backward(self, values: Numeric) -> Numeric:
        return self.matrix.T @ values


class Leading(NamedTuple):
    """A term whose coordinates are the first of the reduced data, which spares three matmuls."""

    rank: int
    rows: int

    def forward(self, values: Numeric) -> Numeric:
        return namespace(values).pad(values, ((0, self.rows - self.rank), (0, 0)))

    def backward(self, values: Numeric) -> Numeric:
        return values[: self.rank]

    def add_to(self, total: Numeric, covariance: Numeric) -> Numeric:
        return add_to_corner(total, covariance)


class Selection(NamedTuple):
    """A term of which each row sees one coordinate."""

    index: Numeric
    gain: Numeric
    rank: int

    def forward(self, values: Numeric) -> Numeric:
        return values[self.index] * self.gain[:, None]

    def backward(self, values: Numeric) -> Numeric:
        if namespace(values, self.index) is jnp:
            empty = jnp.zeros((self.rank, values.shape[1]))
            return empty.at[self.index].add(values * self.gain[:, None])
        n = len(self.index)
        return sparse.csc_array((self.gain, self.index, np.arange(n + 1)), (self.rank, n)) @ values

    def add_to(self, total: Numeric, covariance: Numeric) -> Numeric:
        return add_to_corner(total, self.forward(self.forward(covariance).T))


Loading: TypeAlias = Dense | Leading | Selection


class Direct(NamedTuple):
    """Reduced data = fixed · coefficients + Σ loading · term + noise."""

    fixed: Numeric
    loadings: tuple[Loading, ...]
    # The covariance of the first entries' noise, and its log determinant. The rest is white.
    colored: Numeric
    log_colored: Numeric

    @classmethod
    def white(cls, matrix: Numeric, widths: Sequence[int]) -> "Direct":
        """From the columns of the coefficients and of each term, side by side."""
        fixed, *terms = _split(matrix, widths)
        return cls(fixed, tuple(map(Dense, terms)), np.zeros((0, 0)), 0.0)

    @property
    def rows(self) -> int:
        return len(self.fixed)

    @property
    def widths(self) -> list[int]:
        return [self.fixed.shape[1], *(loading.rank for loading in self.loadings)]

    def observe(self, coordinates: Numeric) -> Numeric:
        first, *rest = _split(coordinates.T, self.widths)
        pairs = zip(self.loadings, rest, strict=True)
        return sum((loading.forward(part.T) for loading, part in pairs), self.fixed @ first.T)

    def noise(self, standard: Numeric) -> Numeric:
        r = len(self.colored)
        first = cholesky(self.colored.copy()) @ standard[:r] if r else standard[:0]
        return namespace(standard).concatenate([first, standard[r:]])

    def covariance(self, prior: Prior) -> Numeric:
        """C, less the coefficients' part."""
        q = self.rows
        r = len(self.colored)
        xp = namespace(self.fixed, prior.noise)
        pairs = list(zip(self.loadings, prior.terms, strict=True))
        # Loadings that are matrices share one product.
        dense = [(a.matrix @ t.covariance, a.matrix) for a, t in pairs if isinstance(a, Dense)]
        left, right = (xp.hstack([self.fixed[:, :0], *(pair[i] for pair in dense)]) for i in (0, 1))
        total = symmetric_product(left, right)
        for loading, term in pairs:
            total = total if isinstance(loading, Dense) else loading.add_to(total, term.covariance)
        white = prior.noise * (np.arange(q) >= r) + _ROUNDING * abs(diagonal(total))
        total = add_to_corner(total, self.colored, prior.noise)
        return add_to_diagonal(total, white)

    def factor(self, prior: Prior) -> "DirectFactor":
        lower = cholesky(self.covariance(prior))
        q = self.rows
        fixed = solve_lower(lower, self.fixed * prior.sds[None])
        inner = cholesky(add_to_diagonal(fixed.T @ fixed, 1.0))
        noise = q * namespace(prior.noise).log(prior.noise) + self.log_colored
        determinant = log_determinant(lower) + log_determinant(inner) - noise
        return DirectFactor(self, prior, lower, fixed, invert_lower(inner), determinant)


def _split(matrix: Numeric, widths: Sequence[int]) -> list[Numeric]:
    return [matrix[:, a:b] for a, b in itertools.pairwise([0, *itertools.accumulate(widths)])]


def trace_with(precision: np.ndarray) -> Callable[[np.ndarray], float]:
    return lambda change: float(np.einsum("ij,ij->", precision, change))


class DirectFactor(NamedTuple):
    """The `Factorization` of a `Direct` system."""

    system: Direct
    prior: Prior
    lower: Numeric  # L, with LLᵀ = C less the coefficients' part
    fixed: Numeric  # L⁻¹ times the coefficients' columns, in units of their prior sds
    coefficient_root: Numeric
    log_determinant: Numeric

    def solve(self, values: Numeric) -> Solution:
        white = solve_lower(self.lower, values)
        root = self.coefficient_root
        xp = namespace(self.lower)
        z = root.T @ (root @ (self.fixed.T @ white))
        white = white - self.fixed @ z
        residual = solve_lower(self.lower, white, transposed=True)
        duals = [loading.backward(residual) for loading in self.system.loadings]
        means = [t.covariance @ dual for t, dual in zip(self.prior.terms, duals, strict=True)]
        return Solution(
            xp.concatenate([self.prior.sds[:, None] * z, *means]),
            xp.concatenate([z, *duals]),
            lambda: white.T @ white + z.T @ z,
        )

    def recover(self, coordinates: np.ndarray) -> np.ndarray:
        return self.solve(self.system.observe(coordinates)).latent

    def _taken(self) -> Numeric:
        """V, such that C⁻¹ = (LLᵀ)⁻¹ - VVᵀ: the coefficients' part, by Woodbury's identity."""
        return solve_lower(self.lower, self.fixed @ self.coefficient_root.T, transposed=True)

    def precisions(self) -> list[Numeric]:
        """For each term, P such that the change in log det C is tr(P dK)."""
        loadings = self.system.loadings
        dense = sum(a.rank for a in loadings if isinstance(a, Dense))
        if 2 * dense <= len(self.lower) or Selection in map(type, loadings):
            precision = inverse(self.lower, self._taken())
            return [a.backward(a.backward(precision).T).T for a in loadings]
        # Only the diagonal blocks of AᵀC⁻¹A are wanted, so A is whitened and C is not inverted.
        blocks = [
            a.matrix if isinstance(a, Dense) else np.eye(len(self.lower), a.rank) for a in loadings
        ]
        white = solve_lower(self.lower, np.hstack(blocks))
        taken = (self.fixed @ self.coefficient_root.T).T @ white
        ranks = [a.rank for a in loadings]
        return [
            w.T @ w - t.T @ t
            for w, t in zip(_split(white, ranks), _split(taken, ranks), strict=True)
        ]

    def traces(self) -> list[Callable[..., float]]:
        return list(map(trace_with, self.precisions()))

    def leverages(self) -> np.ndarray:
        """The posterior variance of each of the reduced data, in units of white noise."""
        precision = np.sum(invert_lower(self.lower) ** 2, axis=0)
        precision -= np.sum(self._taken() ** 2, axis=1)
        return 1 - self.prior.noise * precision

    def covariance(self) -> Numeric:
        """The posterior covariance of the coordinates."""
        xp = namespace(self.lower)
        p = len(self.prior.sds)
        pairs = list(zip(self.system.loadings, self.prior.terms, strict=True))
        seen = [xp.zeros_like(self.fixed), *(a.forward(term.covariance) for a, term in pairs)]
        white = solve_lower(self.lower, xp.concatenate(seen, axis=1))
        free = self.coefficient_root @ add_to_corner(-self.fixed.T @ white, xp.diag(self.prior.sds))
        total = np.asarray(free.T @ free - white.T @ white).copy()
        for (_, term), index in zip(pairs, self.prior.positions(), strict=True):
            block = slice(index[0], index[-1] + 1) if len(index) else slice(p, p)
            total[block, block] += term.covariance
        return total

    def _free(self, columns: np.ndarray, seen: np.ndarray) -> np.ndarray:
        """The variance that the coefficients add. `seen` is the whitened covariance · `fixed`."""
        return np.sum(((columns * self.prior.sds - seen) @ self.coefficient_root.T) ** 2, axis=1)

    def explained_rows(self, columns: np.ndarray, terms: Sequence[np.ndarray]) -> np.ndarray:
        """`explained`, given each term's (rows, knots) covariance of new rows with its knots."""
        total = np.zeros((self.system.rows, len(columns)))
        for loading, covariance in zip(self.system.loadings, terms, strict=True):
            total += loading.forward(covariance.T)
        white = solve_lower(self.lower, total)
        return np.einsum("ij,ij->j", white, white) - self._free(columns, white.T @ self.fixed)

    def explained(self, columns: np.ndarray, terms: Sequence[CrossCovariance]) -> np.ndarray:
        n = len(columns)
        if not 0 < sum(len(term.covariance) for term in terms) < n / 2:
            out = []
            for rows in row_chunks(n, self.system.rows):
                crosses = [term.sites.rows(rows) @ term.covariance for term in terms]
                out.append(self.explained_rows(columns[rows], crosses))
            return np.concatenate(out)
        # Rows share their sites, so each site is whitened once.
        whites = [
            (term.sites, solve_lower(self.lower, loading.forward(term.covariance.T)).T)
            for loading, term in zip(self.system.loadings, terms, strict=True)
        ]
        squares = sum(
            (1 if a is b else 2) * Pairs(a[0], b[0]).products(a[1], b[1])
            for a, b in itertools.combinations_with_replacement(whites, 2)
        )
        seen = sum(sites.matrix @ (white @ self.fixed) for sites, white in whites)
        return squares - self._free(columns, np.asarray(seen))
