"""The terms' posterior covariance from one Cholesky factor of the rows' covariance.

With C = K + noise = LLᵀ at the fitted rows, and k their covariance with new ones, it is
k** - (L⁻¹k)ᵀ(L⁻¹k), given the coefficients and the hyperparameters. On a few thousand rows that
costs less than the iterative solver's draws, and has no Monte Carlo error.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ..._arrays import Params, take
from ..._linalg import add_to_diagonal, cholesky, solve_lower
from ..model._design import Design, Rows
from ..subspace._sites import row_chunks
from ..subspace._terms import Structure, TermCovariance
from ._predictor import Average

# A relative ridge on C, just above its rounding.
_ROUNDING = 1e-12


class DenseConditional:
    """For the fitted `rows`, whose noise has this `precision`."""

    def __init__(self, design: Design, params: Params, rows: Rows, precision: np.ndarray) -> None:
        self._params = params
        self._rows = rows
        self._coefficients = len(design.coefficients)
        self._terms = Structure.exact(design, rows).terms
        covariance = np.empty((len(precision), len(precision)))
        for part, block in self._blocks(rows, rows, design.full_mask):
            covariance[part] = block
        noise = 1 / precision + _ROUNDING * np.diagonal(covariance)
        self._lower = cholesky(add_to_diagonal(covariance, noise))

    def _shown(self, mask: np.ndarray) -> list[TermCovariance]:
        return [term for term in self._terms if mask[self._coefficients + term.number]]

    def _blocks(
        self, rows: Rows, others: Rows, mask: np.ndarray
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """The prior covariance of the shown terms, between runs of `rows` and all the `others`."""
        theirs = [(term, term.inputs(others)) for term in self._shown(mask)]
        for part in row_chunks(len(rows.columns), len(others.columns)):
            run = take(rows, part)
            block = np.zeros((len(run.columns), len(others.columns)))
            for term, other in theirs:
                own = term.inputs(run)
                unit = term.matrix(self._params, term.prepare(own.x), term.prepare(other.x))
                block += own.gain[:, None] * unit * other.gain
            yield part, block

    def _with_average(self, rows: Rows, average: Average, mask: np.ndarray) -> np.ndarray:
        """The prior covariance of an average with the terms that `mask` keeps too."""
        blocks = self._blocks(rows, average.rows, mask * average.mask)
        return np.concatenate([block @ average.shares for _, block in blocks])

    def _whitened(self, average: Average) -> np.ndarray:
        cross = self._with_average(self._rows, average, average.mask)
        return solve_lower(self._lower, cross[:, None])

    def variances(self, rows: Rows, mask: np.ndarray) -> np.ndarray:
        total = np.zeros(len(rows.columns))
        for term in self._shown(mask):
            x, gain, _ = term.inputs(rows)
            total += gain**2 * term.blocks(self._params, term.prepare(x))[:, 0, 0]
        for part, block in self._blocks(rows, self._rows, mask):
            white = solve_lower(self._lower, block.T)
            total[part] -= np.einsum("ij,ij->j", white, white)
        return total

    def covariances_with(self, rows: Rows, average: Average) -> np.ndarray:
        """Of an average with its own terms at `rows`."""
        duals = solve_lower(self._lower, self._whitened(average), transposed=True)[:, 0]
        total = self._with_average(rows, average, average.mask)
        for part, block in self._blocks(rows, self._rows, average.mask):
            total[part] -= block @ duals
        return total

    def covariances_of(self, averages: Sequence[Average]) -> np.ndarray:
        """(q, q), for q averages."""
        white = np.hstack([self._whitened(average) for average in averages])
        prior = [
            [a.shares @ self._with_average(a.rows, b, a.mask) for b in averages] for a in averages
        ]
        return prior - white.T @ white
