"""The terms' posterior covariance from one Cholesky factor of the rows' covariance.

With C = K + noise = LLᵀ at the fitted rows, and k their covariance with new ones, it is
k** - (L⁻¹k)ᵀ(L⁻¹k), given the coefficients and the hyperparameters. On a few thousand rows that
costs less than the iterative solver's draws, and has no Monte Carlo error.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ..._arrays import Params, take
from ..._linalg import add_to_diagonal, cholesky, solve_lower
from ..model._design import RegressionDesign, Rows
from ..subspace._sites import row_chunks
from ..subspace._terms import Structure, TermCovariance
from ._predictor import Average

# A relative ridge on C, above the rounding of a factorization of some thousands of rows.
_RIDGE = 1e-12


class DenseConditional:
    """The terms' covariance given the n fitted `rows`, whose noise has the (n,) `precision`."""

    def __init__(
        self, design: RegressionDesign, params: Params, rows: Rows, precision: np.ndarray
    ) -> None:
        self._params = params
        self._fitted = rows
        self._coefficient_count = len(design.coefficients)
        self._terms = Structure.exact(design, rows).terms

        n = len(precision)
        covariance = np.empty((n, n))
        for part, block in self._prior_blocks(rows, rows, design.full_mask):
            covariance[part] = block
        noise = 1 / precision + _RIDGE * np.diagonal(covariance)
        self._lower = cholesky(add_to_diagonal(covariance, noise))

    def variances(self, rows: Rows, mask: np.ndarray) -> np.ndarray:
        """The variance of the sum of the terms that `mask` keeps, on each of the `rows`."""
        variances = np.zeros(len(rows.columns))
        for term in self._kept_terms(mask):
            inputs = term.inputs(rows)
            at_unit_gain = term.blocks(self._params, term.prepare(inputs.x))[:, 0, 0]
            variances += inputs.gain**2 * at_unit_gain

        for part, block in self._prior_blocks(rows, self._fitted, mask):
            white = solve_lower(self._lower, block.T)
            variances[part] -= np.einsum("ij,ij->j", white, white)
        return variances

    def covariances_with(self, rows: Rows, average: Average) -> np.ndarray:
        """The covariance of an average with its own terms, on each of the `rows`."""
        duals = solve_lower(self._lower, self._whitened(average), transposed=True)[:, 0]
        covariances = self._prior_with_average(rows, average, average.mask)
        for part, block in self._prior_blocks(rows, self._fitted, average.mask):
            covariances[part] -= block @ duals
        return covariances

    def covariances_of(self, averages: Sequence[Average]) -> np.ndarray:
        """The covariance of q averages: (q, q)."""
        prior = np.empty((len(averages), len(averages)))
        for i, first in enumerate(averages):
            for j, second in enumerate(averages):
                prior[i, j] = first.shares @ self._prior_with_average(
                    first.rows, second, first.mask
                )

        white = np.hstack([self._whitened(average) for average in averages])
        return prior - white.T @ white

    def _kept_terms(self, mask: np.ndarray) -> list[TermCovariance]:
        return [term for term in self._terms if mask[self._coefficient_count + term.number]]

    def _prior_blocks(
        self, rows: Rows, others: Rows, mask: np.ndarray
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """The prior covariance of the kept terms, between runs of `rows` and all the `others`."""
        terms = self._kept_terms(mask)
        other_inputs = [term.inputs(others) for term in terms]

        for part in row_chunks(len(rows.columns), len(others.columns)):
            run = take(rows, part)
            block = np.zeros((len(run.columns), len(others.columns)))
            for term, other in zip(terms, other_inputs, strict=True):
                own = term.inputs(run)
                at_unit_gain = term.matrix(self._params, term.prepare(own.x), term.prepare(other.x))
                block += own.gain[:, None] * at_unit_gain * other.gain
            yield part, block

    def _prior_with_average(self, rows: Rows, average: Average, mask: np.ndarray) -> np.ndarray:
        """The prior covariance of an average with the terms that `mask` keeps, on each row."""
        # Terms are independent, so only those that both keep count.
        blocks = self._prior_blocks(rows, average.rows, mask * average.mask)
        return np.concatenate([block @ average.shares for _, block in blocks])

    def _whitened(self, average: Average) -> np.ndarray:
        """L⁻¹k, (n, 1), for the covariance k of an average with the fitted rows."""
        cross = self._prior_with_average(self._fitted, average, average.mask)
        return solve_lower(self._lower, cross[:, None])
