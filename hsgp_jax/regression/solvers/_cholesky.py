"""One Cholesky factorization of the covariance of the reduced data.

The reduced data are Y = X b + Σ_t A_t f_t + noise, where b holds the coefficients, f_t a term's
values at its knots, and A_t its loading. With K_t the prior covariance of f_t, and D the diagonal
of the coefficients' prior sds, their covariance is

    C = C₀ + X D² Xᵀ,    C₀ = Σ_t A_t K_t A_tᵀ + the noise's covariance.

Only C₀ = LLᵀ is factored. The coefficients are added by Woodbury's identity, through F = L⁻¹XD and
the small matrix I + FᵀF, so that their priors may be as wide as anyone likes. No K_t is ever
inverted: a term's duals are A_tᵀC⁻¹Y, and its mean is K_t times those.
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
from ..subspace._prior import CoordinatePrior
from ..subspace._sites import Pairs, row_chunks
from ._protocol import CrossCovariance, PosteriorMeans

# A relative ridge on C₀, just above its rounding, so that it can be factored with no noise.
_RIDGE = 2e-15


class DenseLoading(NamedTuple):
    """A term's loading A, as a matrix. Every loading has `forward`, A @, and `backward`, Aᵀ @."""

    matrix: Numeric  # (rows, rank)

    @property
    def rank(self) -> int:
        return self.matrix.shape[1]

    def forward(self, values: Numeric) -> Numeric:
        return self.matrix @ values

    def backward(self, values: Numeric) -> Numeric:
        return self.matrix.T @ values


class LeadingLoading(NamedTuple):
    """A = [I 0]ᵀ: the term's coordinates are the first reduced data, which spares three matmuls."""

    rank: int
    rows: int

    def forward(self, values: Numeric) -> Numeric:
        return namespace(values).pad(values, ((0, self.rows - self.rank), (0, 0)))

    def backward(self, values: Numeric) -> Numeric:
        return values[: self.rank]

    def add_to(self, total: Numeric, covariance: Numeric) -> Numeric:
        """total + A K Aᵀ."""
        return add_to_corner(total, covariance)


class SelectionLoading(NamedTuple):
    """A loading by which row i sees only the coordinate `index[i]`, times `gain[i]`."""

    index: Numeric
    gain: Numeric
    rank: int

    def forward(self, values: Numeric) -> Numeric:
        return values[self.index] * self.gain[:, None]

    def backward(self, values: Numeric) -> Numeric:
        if namespace(values, self.index) is jnp:
            zeros = jnp.zeros((self.rank, values.shape[1]))
            return zeros.at[self.index].add(values * self.gain[:, None])
        n = len(self.index)
        transposed = sparse.csc_array((self.gain, self.index, np.arange(n + 1)), (self.rank, n))
        return transposed @ values

    def add_to(self, total: Numeric, covariance: Numeric) -> Numeric:
        """total + A K Aᵀ."""
        return add_to_corner(total, self.forward(self.forward(covariance).T))


Loading: TypeAlias = DenseLoading | LeadingLoading | SelectionLoading


class DirectSystem(NamedTuple):
    """The `System` whose reduced data are fixed · coefficients + Σ loading · term + noise."""

    fixed: Numeric  # X, (rows, p)
    loadings: tuple[Loading, ...]
    # The covariance of the first entries' noise, for s = 1. The noise of the rest is white.
    colored: Numeric
    # Its log determinant.
    log_colored: Numeric

    @classmethod
    def white(cls, matrix: Numeric, widths: Sequence[int]) -> "DirectSystem":
        """With white noise, from the columns of the coefficients and of each term, side by side."""
        fixed, *terms = _split_columns(matrix, widths)
        loadings = tuple(DenseLoading(term) for term in terms)
        return cls(fixed, loadings, colored=np.zeros((0, 0)), log_colored=0.0)

    @property
    def rows(self) -> int:
        return len(self.fixed)

    @property
    def widths(self) -> list[int]:
        """The number of coefficients, then each term's number of knots."""
        return [self.fixed.shape[1], *(loading.rank for loading in self.loadings)]

    def observe(self, coordinates: Numeric) -> Numeric:
        coefficients, *terms = _split_columns(coordinates.T, self.widths)
        total = self.fixed @ coefficients.T
        for loading, values in zip(self.loadings, terms, strict=True):
            total = total + loading.forward(values.T)
        return total

    def noise(self, standard: Numeric) -> Numeric:
        count = len(self.colored)
        colored = standard[:count]
        if count:
            # A copy, since `cholesky` overwrites its argument.
            colored = cholesky(self.colored.copy()) @ colored
        return namespace(standard).concatenate([colored, standard[count:]])

    def covariance(self, prior: CoordinatePrior) -> Numeric:
        """C₀, the covariance of the reduced data given the coefficients: (rows, rows)."""
        xp = namespace(self.fixed, prior.noise)
        pairs = list(zip(self.loadings, prior.terms, strict=True))

        # Loadings that are matrices share one product, [A₁K₁ A₂K₂ …] [A₁ A₂ …]ᵀ.
        no_columns = self.fixed[:, :0]
        left = [no_columns]
        right = [no_columns]
        for loading, term in pairs:
            if isinstance(loading, DenseLoading):
                left.append(loading.matrix @ term.covariance)
                right.append(loading.matrix)
        total = symmetric_product(xp.hstack(left), xp.hstack(right))

        for loading, term in pairs:
            if not isinstance(loading, DenseLoading):
                total = loading.add_to(total, term.covariance)

        is_white = np.arange(self.rows) >= len(self.colored)
        white_noise = prior.noise * is_white + _RIDGE * abs(diagonal(total))
        total = add_to_corner(total, self.colored, prior.noise)
        return add_to_diagonal(total, white_noise)

    def factor(self, prior: CoordinatePrior) -> "DirectFactor":
        lower = cholesky(self.covariance(prior))
        white_fixed = solve_lower(lower, self.fixed * prior.sds[None])
        precision_root = cholesky(add_to_diagonal(white_fixed.T @ white_fixed, 1.0))

        of_noise = self.rows * namespace(prior.noise).log(prior.noise) + self.log_colored
        determinant = log_determinant(lower) + log_determinant(precision_root) - of_noise
        coefficient_root = invert_lower(precision_root)
        return DirectFactor(self, prior, lower, white_fixed, coefficient_root, determinant)


def _split_columns(matrix: Numeric, widths: Sequence[int]) -> list[Numeric]:
    edges = [0, *itertools.accumulate(widths)]
    return [matrix[:, start:stop] for start, stop in itertools.pairwise(edges)]


def trace_with(precision: np.ndarray) -> Callable[[np.ndarray], float]:
    """The map from a symmetric dK to tr(precision · dK)."""
    return lambda change: float(np.einsum("ij,ij->", precision, change))


class DirectFactor(NamedTuple):
    """The `Factorization` of a `DirectSystem` system."""

    system: DirectSystem
    prior: CoordinatePrior
    lower: Numeric  # L, with LLᵀ = C₀
    fixed: Numeric  # F = L⁻¹XD
    coefficient_root: Numeric  # R, with RᵀR = (I + FᵀF)⁻¹
    log_determinant: Numeric

    def solve(self, values: Numeric) -> PosteriorMeans:
        xp = namespace(self.lower)
        root = self.coefficient_root

        # The coefficients first, in units of their prior sds, and then the terms from what is left.
        white = solve_lower(self.lower, values)
        coefficients = root.T @ (root @ (self.fixed.T @ white))
        white = white - self.fixed @ coefficients

        solved = solve_lower(self.lower, white, transposed=True)
        duals = [loading.backward(solved) for loading in self.system.loadings]
        means = [term.covariance @ dual for term, dual in zip(self.prior.terms, duals, strict=True)]
        return PosteriorMeans(
            mean=xp.concatenate([self.prior.sds[:, None] * coefficients, *means]),
            latent=xp.concatenate([coefficients, *duals]),
            misfit=lambda: white.T @ white + coefficients.T @ coefficients,
        )

    def recover(self, coordinates: np.ndarray) -> np.ndarray:
        return self.solve(self.system.observe(coordinates)).latent

    def _woodbury_columns(self) -> Numeric:
        """V, (rows, p), such that C⁻¹ = C₀⁻¹ - VVᵀ."""
        return solve_lower(self.lower, self.fixed @ self.coefficient_root.T, transposed=True)

    def precisions(self) -> list[Numeric]:
        """For each term, P = AᵀC⁻¹A. The change in log det C is then tr(P dK)."""
        loadings = self.system.loadings
        rows = len(self.lower)

        dense_columns = sum(each.rank for each in loadings if isinstance(each, DenseLoading))
        has_selection = any(isinstance(each, SelectionLoading) for each in loadings)
        if has_selection or 2 * dense_columns <= rows:
            precision = inverse(self.lower, self._woodbury_columns())
            return [loading.backward(loading.backward(precision).T).T for loading in loadings]

        # Only the diagonal blocks of AᵀC⁻¹A are wanted, so A is whitened and C is not inverted.
        matrices = [
            loading.matrix if isinstance(loading, DenseLoading) else np.eye(rows, loading.rank)
            for loading in loadings
        ]
        white = solve_lower(self.lower, np.hstack(matrices))
        woodbury = (self.fixed @ self.coefficient_root.T).T @ white

        ranks = [loading.rank for loading in loadings]
        blocks = zip(_split_columns(white, ranks), _split_columns(woodbury, ranks), strict=True)
        return [own.T @ own - taken.T @ taken for own, taken in blocks]

    def traces(self) -> list[Callable[..., float]]:
        return [trace_with(precision) for precision in self.precisions()]

    def leverages(self) -> np.ndarray:
        """The posterior variance of each of the reduced data, in units of white noise."""
        precisions = np.sum(invert_lower(self.lower) ** 2, axis=0)
        precisions -= np.sum(self._woodbury_columns() ** 2, axis=1)
        return 1 - self.prior.noise * precisions

    def covariance(self) -> Numeric:
        """The posterior covariance of the coordinates: (size, size)."""
        xp = namespace(self.lower)
        prior = self.prior

        # Given the coefficients it is K - WᵀW, where W = L⁻¹ Cov(Y, coordinates).
        crosses = [xp.zeros_like(self.fixed)]
        for loading, term in zip(self.system.loadings, prior.terms, strict=True):
            crosses.append(loading.forward(term.covariance))
        white = solve_lower(self.lower, xp.concatenate(crosses, axis=1))

        # The coefficients' own uncertainty adds to that, by how much each coordinate follows them.
        slopes = add_to_corner(-self.fixed.T @ white, xp.diag(prior.sds))
        spread = self.coefficient_root @ slopes
        total = np.asarray(spread.T @ spread - white.T @ white).copy()

        start = len(prior.sds)
        for term in prior.terms:
            block = slice(start, start + len(term.covariance))
            total[block, block] += term.covariance
            start = block.stop
        return total

    def _coefficient_variances(self, columns: np.ndarray, absorbed: np.ndarray) -> np.ndarray:
        """The variance that the coefficients add on each new row.

        `absorbed`, (n, p), is how far the terms move back there for a prior sd of each coefficient.
        """
        slopes = columns * self.prior.sds - absorbed
        return np.sum((slopes @ self.coefficient_root.T) ** 2, axis=1)

    def explained_rows(self, columns: np.ndarray, terms: Sequence[np.ndarray]) -> np.ndarray:
        """`explained`, given each term's (rows, knots) covariance of new rows with its knots."""
        with_data = np.zeros((self.system.rows, len(columns)))
        for loading, covariance in zip(self.system.loadings, terms, strict=True):
            with_data += loading.forward(covariance.T)

        white = solve_lower(self.lower, with_data)
        by_terms = np.einsum("ij,ij->j", white, white)
        return by_terms - self._coefficient_variances(columns, white.T @ self.fixed)

    def explained(self, columns: np.ndarray, terms: Sequence[CrossCovariance]) -> np.ndarray:
        n = len(columns)
        site_count = sum(len(term.covariance) for term in terms)
        if 0 < site_count < n / 2:
            return self._explained_by_site(columns, terms)

        pieces = []
        for rows in row_chunks(n, self.system.rows):
            pieces.append(self.explained_rows(columns[rows], [term.at(rows) for term in terms]))
        return np.concatenate(pieces)

    def _explained_by_site(
        self, columns: np.ndarray, terms: Sequence[CrossCovariance]
    ) -> np.ndarray:
        """`explained`, for rows that share their sites. Each site is whitened once."""
        whites = [
            solve_lower(self.lower, loading.forward(term.covariance.T)).T
            for loading, term in zip(self.system.loadings, terms, strict=True)
        ]

        by_terms = np.zeros(len(columns))
        for i, j in itertools.combinations_with_replacement(range(len(terms)), 2):
            products = Pairs(terms[i].sites, terms[j].sites).products(whites[i], whites[j])
            by_terms += products if i == j else 2 * products

        absorbed = np.zeros(columns.shape)
        for term, white in zip(terms, whites, strict=True):
            absorbed += term.sites.matrix @ (white @ self.fixed)
        return by_terms - self._coefficient_variances(columns, absorbed)
