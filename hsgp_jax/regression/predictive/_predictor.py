"""The posterior of a linear predictor, or of some of its terms, at given rows.

A fit's posterior is a mixture of K components, each with a set of hyperparameters and a Gaussian
latent vector. What that vector means depends on the solver, and a `FittedPredictor` turns it into
values at rows. `PredictorPosterior` puts the two together, and is all that a `Prediction` sees.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ..._arrays import Params, take
from ...gp._exact import ExactGP
from ...gp._hsgp import HSGP
from ...inference._compile import in_float64, serial_blas
from ...inference._posterior import Hyperdraws, MixturePosterior
from ...reporting._progress import report, working
from ..model._design import RegressionDesign, Rows
from ..subspace._sites import MOST_ARRAY_ENTRIES


class Average(NamedTuple):
    """Σ shares · f(rows), for the sum f of the terms that `mask` keeps. It keeps no coefficient."""

    rows: Rows
    mask: np.ndarray
    shares: np.ndarray


class FittedPredictor(Protocol):
    """Turns a posterior's latent vectors into the linear predictor at any n rows.

    A latent vector begins with the p coefficients; what follows depends on the solver. `mask` is 1
    or 0 for each coefficient, then for each term. `hyper` gives each draw its hyperparameters.
    """

    @property
    def design(self) -> RegressionDesign:
        """The design, with the basis that the latent vectors refer to."""

    def uses_basis(self, factor: int) -> bool:
        """Whether that factor rests on its basis, and so fades at the boundary of the domain."""

    def values(
        self, hyper: Hyperdraws, latent: np.ndarray, rows: Rows, mask: np.ndarray
    ) -> np.ndarray:
        """The predictor for (draws, size) latent vectors: (draws, n)."""

    def variances(self, posterior: MixturePosterior, rows: Rows, mask: np.ndarray) -> np.ndarray:
        """The predictor's variance within each component of the posterior: (K, n)."""

    def covariances_with(
        self, posterior: MixturePosterior, rows: Rows, average: Average
    ) -> np.ndarray:
        """Within each component, the covariance of an average with its terms at `rows`: (K, n)."""

    def covariances_of(
        self, posterior: MixturePosterior, averages: Sequence[Average]
    ) -> np.ndarray:
        """(K, p + q, q): of q averages, with the p coefficients' weights and with one another."""

    def remainders(
        self, rng: np.random.Generator, hyper: Hyperdraws, rows: Rows, mask: np.ndarray
    ) -> np.ndarray:
        """(draws, n) of what a latent vector does not determine, such as a new level's effect."""

    def prior_draws(
        self, rng: np.random.Generator, hyper: Hyperdraws, rows: Rows, mask: np.ndarray
    ) -> np.ndarray:
        """(draws, n) of the predictor under its prior."""

    def layer(
        self, design: RegressionDesign, params: Params, latent: np.ndarray, rows: Rows | None
    ) -> HSGP | ExactGP:
        """The kernel's part of one latent vector, on the basis of `design` or its fitted `rows`."""

    def require(self, method: str) -> None:
        """Raise if it cannot serve that method of the fit, which is named as it is called."""

    def describe(self, design: RegressionDesign) -> list[str]:
        """Lines for a summary."""


def values_at(
    predictor: FittedPredictor, params: Params, latent: np.ndarray, rows: Rows, mask: np.ndarray
) -> np.ndarray:
    """The predictor on each row, (n,), for one set of hyperparameters and one latent vector."""
    one_draw = Hyperdraws(take(params, None), np.zeros(1, int))
    return predictor.values(one_draw, latent[None], rows, mask)[0]


@contextmanager
def predicting() -> Iterator[None]:
    """The setting of all work on predictions: float64, one BLAS thread, and a line of progress."""
    with in_float64(), serial_blas(), working("Predicting"):
        report()
        yield


@dataclass(frozen=True, eq=False)
class PredictorPosterior:
    """The posterior of the linear predictor at some rows: a mixture of K Gaussians, or K draws.

    Subclasses are linear functions of the predictor, and override `means`, `variances` and `draws`.
    """

    predictor: FittedPredictor
    posterior: MixturePosterior
    rows: Rows
    offset: np.ndarray
    mask: np.ndarray

    def __len__(self) -> int:
        return len(self.offset)

    def at(self, rows: Rows) -> "PredictorPosterior":
        """The same terms, plain and with no offset, at other rows."""
        offset = np.zeros(len(rows.columns))
        return PredictorPosterior(self.predictor, self.posterior, rows, offset, self.mask)

    def chunks(self) -> list[slice]:
        """Slices of the rows, short enough for every component's values to be held."""
        components = len(self.posterior.probabilities)
        most_rows = np.clip(MOST_ARRAY_ENTRIES // components, 64, 2**20)
        # A predictor that compiles its code pads the rows to a power of two.
        size = 2 ** int(np.log2(most_rows))
        return [slice(start, start + size) for start in range(0, len(self), size)]

    def values(
        self, index: np.ndarray, latent: np.ndarray, part: slice = slice(None)
    ) -> np.ndarray:
        """The predictor for latent vectors of the components `index`: (len(index), rows)."""
        with predicting():
            hyper = Hyperdraws(self.posterior.hyper, index)
            values = self.predictor.values(hyper, latent, take(self.rows, part), self.mask)

        is_outside = np.isnan(values).any(axis=0)
        if is_outside.any():
            row = (part.start or 0) + is_outside.argmax()
            raise ValueError(
                f"Row {row} lies outside the domain of the basis once it is shifted. Refit with "
                "wider ranges=."
            )
        return values + self.offset[part]

    def means(self, part: slice) -> np.ndarray:
        """The predictor's mean in each component of the posterior: (K, rows)."""
        components = np.arange(len(self.posterior.probabilities))
        return self.values(components, self.posterior.latent, part)

    def variances(self, part: slice) -> np.ndarray:
        """Its variance in each component: (K, rows)."""
        self.posterior.require_spread()
        with predicting():
            variances = self.predictor.variances(self.posterior, take(self.rows, part), self.mask)
        # They are differences, which rounding can take below zero.
        return np.maximum(variances, 0)

    def sample(self, rng: np.random.Generator, n: int | None) -> tuple[np.ndarray, np.ndarray]:
        """The component of each of n draws, and its latent vector, as `MixturePosterior.sample`."""
        with predicting():
            return self.posterior.sample(rng, n)

    def draws(self, rng: np.random.Generator, n: int) -> tuple[np.ndarray, np.ndarray]:
        """The component of each of n joint draws, (n,), and its values, (n, rows)."""
        batch_size = max(MOST_ARRAY_ENTRIES // self.posterior.latent.shape[1], 1)
        if n <= batch_size:
            return self._draw_batch(rng, n)

        sizes = [min(batch_size, n - start) for start in range(0, n, batch_size)]
        indices, values = zip(*[self._draw_batch(rng, size) for size in sizes], strict=True)
        return np.concatenate(indices), np.concatenate(values)

    def _draw_batch(self, rng: np.random.Generator, n: int) -> tuple[np.ndarray, np.ndarray]:
        with predicting():
            index, latent = self.posterior.sample(rng, n)
            hyper = Hyperdraws(self.posterior.hyper, index)
            remainders = self.predictor.remainders(rng, hyper, self.rows, self.mask)
            return index, self.values(index, latent) + remainders

    def prior_draws(self, rng: np.random.Generator, hyper: Hyperdraws) -> np.ndarray:
        """(draws, rows) of the predictor under its prior, with the offset."""
        with predicting():
            return self.predictor.prior_draws(rng, hyper, self.rows, self.mask) + self.offset


@dataclass(frozen=True, eq=False)
class Rescaled(PredictorPosterior):
    """The predictor times a known number on each row."""

    scales: np.ndarray

    def means(self, part: slice) -> np.ndarray:
        return super().means(part) * self.scales[part]

    def variances(self, part: slice) -> np.ndarray:
        return super().variances(part) * self.scales[part] ** 2

    def draws(self, rng: np.random.Generator, n: int) -> tuple[np.ndarray, np.ndarray]:
        index, values = super().draws(rng, n)
        return index, values * self.scales
