"""The posterior of a linear predictor, or of some of its terms, at given rows."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ..._arrays import Params, take
from ...gp._exact import ExactGP
from ...gp._hsgp import HSGP
from ...inference._compile import in_float64, serial_blas
from ...inference._posterior import Hyperdraws, Posterior
from ...reporting._progress import report, working
from ..model._design import Design, Rows

_ENTRIES = 2**24


class Average(NamedTuple):
    """Σ shares · f(rows), for the sum f of the terms that `mask` keeps. It keeps no coefficient."""

    rows: Rows
    mask: np.ndarray
    shares: np.ndarray


class Predictor(Protocol):
    """Turns a posterior's latent vectors into the linear predictor at any rows.

    A latent vector begins with the coefficients; what follows depends on the solver. `mask` is 1 or
    0 for each coefficient, then for each term. Results are (draws, rows).
    """

    @property
    def design(self) -> Design:
        """The design, with the basis that the latent vectors refer to."""

    def uses_basis(self, factor: int) -> bool:
        """Whether that factor rests on its basis, and so fades at the boundary of the domain."""

    def values(
        self, hyper: Hyperdraws, latent: np.ndarray, rows: Rows, mask: np.ndarray
    ) -> np.ndarray: ...

    def variances(self, posterior: Posterior, rows: Rows, mask: np.ndarray) -> np.ndarray:
        """The predictor's variance within each component of the posterior."""

    def covariances_with(self, posterior: Posterior, rows: Rows, average: Average) -> np.ndarray:
        """Within each component, the covariance of an average with its own terms at `rows`."""

    def covariances_of(self, posterior: Posterior, averages: Sequence[Average]) -> np.ndarray:
        """(K, p + q, q): of q averages, with the p coefficients' weights and with one another."""

    def remainders(
        self, rng: np.random.Generator, hyper: Hyperdraws, rows: Rows, mask: np.ndarray
    ) -> np.ndarray:
        """Draws of what a latent vector does not determine, such as the effect of a new level."""

    def prior_draws(
        self, rng: np.random.Generator, hyper: Hyperdraws, rows: Rows, mask: np.ndarray
    ) -> np.ndarray: ...

    def layer(
        self, design: Design, params: Params, latent: np.ndarray, rows: Rows | None
    ) -> HSGP | ExactGP:
        """The kernel's part of one latent vector, on the basis of `design` or its fitted `rows`."""

    def require(self, method: str) -> None:
        """Raise if it cannot serve that method of the fit, which is named as it is called."""

    def describe(self, design: Design) -> list[str]:
        """Lines for a summary."""


def values_at(
    predictor: Predictor, params: Params, latent: np.ndarray, rows: Rows, mask: np.ndarray
) -> np.ndarray:
    """The predictor on each row, for one set of hyperparameters and one latent vector."""
    hyper = Hyperdraws(take(params, None), np.zeros(1, int))
    return predictor.values(hyper, latent[None], rows, mask)[0]


@contextmanager
def predicting() -> Iterator[None]:
    with in_float64(), serial_blas(), working("Predicting"):
        report()
        yield


@dataclass(frozen=True, eq=False)
class PredictorPosterior:
    """The posterior of the linear predictor at some rows: a mixture of K Gaussians, or K draws."""

    predictor: Predictor
    posterior: Posterior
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
        size = 1 << int(np.log2(np.clip(_ENTRIES // len(self.posterior.probabilities), 64, 2**20)))
        return [slice(start, start + size) for start in range(0, len(self), size)]

    def values(
        self, index: np.ndarray, latent: np.ndarray, part: slice = slice(None)
    ) -> np.ndarray:
        """The predictor for latent vectors of the components `index`: (len(index), rows)."""
        with predicting():
            rows = take(self.rows, part)
            hyper = Hyperdraws(self.posterior.hyper, index)
            out = self.predictor.values(hyper, latent, rows, self.mask)
        if np.isnan(out).any():
            raise ValueError(
                f"Row {np.isnan(out).any(axis=0).argmax() + (part.start or 0)} lies outside the "
                "domain of the basis once it is shifted. Refit with wider ranges=."
            )
        return out + self.offset[part]

    def means(self, part: slice) -> np.ndarray:
        """The predictor's mean in each component of the posterior: (K, rows)."""
        return self.values(
            np.arange(len(self.posterior.probabilities)), self.posterior.latent, part
        )

    def variances(self, part: slice) -> np.ndarray:
        self.posterior.require_spread()
        with predicting():
            return np.maximum(
                self.predictor.variances(self.posterior, take(self.rows, part), self.mask), 0
            )

    def sample(self, rng: np.random.Generator, n: int | None) -> tuple[np.ndarray, np.ndarray]:
        """As `Posterior.sample`."""
        with predicting():
            return self.posterior.sample(rng, n)

    def draws(self, rng: np.random.Generator, n: int) -> tuple[np.ndarray, np.ndarray]:
        """The component of each of n joint draws, and its values."""
        if n > (most := max(_ENTRIES // self.posterior.latent.shape[1], 1)):
            batches = [
                PredictorPosterior.draws(self, rng, min(most, n - i)) for i in range(0, n, most)
            ]
            index, values = map(np.concatenate, zip(*batches, strict=True))
            return index, values
        with predicting():
            index, latent = self.posterior.sample(rng, n)
            hyper = Hyperdraws(self.posterior.hyper, index)
            rest = self.predictor.remainders(rng, hyper, self.rows, self.mask)
            return index, self.values(index, latent) + rest

    def prior_draws(self, rng: np.random.Generator, hyper: Hyperdraws) -> np.ndarray:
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
