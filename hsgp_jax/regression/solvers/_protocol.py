"""What a direct solver is, in three stages that change at three rates.

The model is response = Zc + noise, with noise variance s / w on a row of weight w. The coordinates
c are the coefficients, then each term's values f at its knots; terms by level come last, as one
(levels, knots) array. A posterior stores them as a latent vector: each coefficient in units of its
prior sd, then each term's duals K⁻¹f, where K is its prior covariance at the knots.

1. A `Solver` knows the rows. It is made once for each choice of knots.
2. Given the rows' weights, it reduces them to a `ReducedSystem`: as few numbers as carry all that
they say
   of c. That knows no row and no hyperparameter, so Gaussian rows are reduced only once.
3. Given a `CoordinatePrior`, the system makes a `Factorization`, which answers questions. That
happens for
   each set of hyperparameters.

The algebra runs on NumPy and LAPACK, so that nothing is compiled. NUTS traces the same source,
which is why much of it takes its array functions from `namespace`.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..._arrays import Numeric
from ..subspace._prior import CoordinatePrior
from ..subspace._sites import TermSites, Weights


class PosteriorMeans(NamedTuple):
    """The posterior mean for each of k sets of reduced data Y, whose covariance is C."""

    mean: Numeric  # (size, k): the coordinates
    latent: Numeric  # (size, k): the same as latent vectors
    # (k, k): YᵀC⁻¹Y. It is made on request, since for draws k is in the thousands.
    misfit: Callable[[], Numeric]


class CrossCovariance(NamedTuple):
    """The prior covariance between one term at new rows and at its knots."""

    sites: TermSites  # the distinct inputs through which the rows reach the term
    covariance: Any  # (sites, knots); for a series, its `Probes`
    level: np.ndarray | None  # of each row, for a term by level

    def at(self, rows: slice) -> np.ndarray:
        """The covariance of some rows with the knots: (rows, knots)."""
        return self.sites.rows(rows) @ self.covariance


class Factorization(Protocol):
    """A factorization of C, the covariance of the reduced data at one set of hyperparameters."""

    @property
    def log_determinant(self) -> Numeric:
        """log det C, less that of the noise."""

    @property
    def coefficient_root(self) -> Numeric:
        """R, with RᵀR the posterior covariance of the coefficients' part of the latent vector."""

    def solve(self, values: Numeric) -> PosteriorMeans:
        """The posterior means, given (rows, k) reduced data."""

    def recover(self, coordinates: np.ndarray) -> np.ndarray:
        """The latent vector of `solve`, for the data that (size, k) coordinates give without noise.

        A Gram matrix's ridge acts as more data, and here those see the coordinates too, as they do
        in `explained`. Variances that are small differences of the two depend on that.
        """

    def traces(self) -> list[Callable[..., float]]:
        """For each term, the linear map from a change in its covariance to that in log det C."""

    def explained(self, columns: np.ndarray, terms: Sequence[CrossCovariance]) -> np.ndarray:
        """The terms' prior variance at n new rows, less the predictor's posterior variance: (n,).

        `columns` holds the (n, p) columns of the coefficients there.
        """


class ReducedSystem(Protocol):
    """The rows, reduced to as few numbers as carry all that they say of the coordinates."""

    @property
    def rows(self) -> int:
        """The length of the reduced data."""

    def observe(self, coordinates: Numeric) -> Numeric:
        """The reduced data that (size, k) coordinates would give without noise."""

    def noise(self, standard: Numeric) -> Numeric:
        """The noise of the reduced data for s = 1, from (rows, k) standard normals."""

    def factor(self, prior: CoordinatePrior) -> Factorization:
        """Factor the covariance that the reduced data have under this prior."""


class Reduction(NamedTuple):
    """A `ReducedSystem`, with the maps between it and the rows."""

    system: ReducedSystem
    # From w · response to its reduced data, and the part of Σ w · response² that they hold.
    project: Callable[[np.ndarray], tuple[np.ndarray, float]]
    # From a factor of the system to the posterior variance of Zc on each row.
    variances: Callable[..., np.ndarray]


class Solver(Protocol):
    """The rows' side of the algebra, for one choice of knots."""

    @property
    def work(self) -> tuple[float, float]:
        """Roughly, the operations of one `reduce` and of one `factor`."""

    def apply(self, coordinates: np.ndarray) -> np.ndarray:
        """Zc, the predictor on each row for coordinates c."""

    def reduce(self, weights: Weights) -> Reduction:
        """Reduce rows that have these weights, (n,); or 1 for all."""


def deviations(
    system: ReducedSystem, prior: CoordinatePrior, factor: Factorization, noise: Numeric
) -> tuple[Numeric, Numeric]:
    """Posterior draws of the coordinates and of the latent vector, less their means: (size, k).

    A draw from the prior is moved by the fit to data that are simulated from it (Matheron's rule).
    `noise` is standard normal, (prior.size + system.rows, k).
    """
    coordinates, latent = prior.draw(noise[: prior.size])
    simulated = system.observe(coordinates) + prior.noise**0.5 * system.noise(noise[prior.size :])
    fitted = factor.solve(simulated)
    return coordinates - fitted.mean, latent - fitted.latent
