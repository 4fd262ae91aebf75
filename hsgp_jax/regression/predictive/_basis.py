"""A fitted predictor as the standard normal weights of its basis, with no uncertainty.

No fit makes one. It serves saved fits whose posterior has no covariance, and is the base of the
predictors for format 1.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np
from jaxtyping import Array

from ..._arrays import Params, Uncached, take
from ...gp._exact import ExactGP
from ...gp._hsgp import HSGP
from ...inference._compile import Bound
from ...inference._posterior import Hyperdraws, MixturePosterior
from ..model._design import RegressionDesign, Rows
from ..model._sizing import describe_basis
from ._layer import basis_layer
from ._predictor import Average

# Draws are transformed in batches of about this many rows or weights in all, which trades the
# memory of a call against the number of calls.
_BATCH_ENTRIES = 2**17
# And of at most this many draws, since a short batch is padded to the full size.
_MOST_BATCH_DRAWS = 64


def next_power_of_two(n: int) -> int:
    """The least power of two that is at least n."""
    return 2 ** (n - 1).bit_length()


def padded(rows: Rows) -> Rows:
    """The rows, with the last repeated up to a power of two, so that few shapes are compiled."""
    n = len(rows.columns)
    index = np.arange(max(64, next_power_of_two(n)))
    return take(rows, np.minimum(index, n - 1))


def _batch_values(
    design: RegressionDesign, rows: Rows, mask: Array, params: Params, z: Array
) -> Array:
    """The predictor, (draws, rows), for each draw's hyperparameters and weights z."""
    tables = design.tables(rows, columns=len(z))

    def one_draw(params: Params, z: Array) -> Array:
        return design.predictor(params, rows, tables, z, mask)

    return jax.vmap(one_draw)(params, z)


@dataclass(frozen=True, eq=False)
class BasisPredictor(Uncached):
    """The `Predictor` whose latent vectors are the standard normal weights of a basis."""

    design: RegressionDesign

    @cached_property
    def _programs(self) -> Bound:
        return Bound(self.design)

    @property
    def size(self) -> int:
        """The length of a latent vector."""
        return self.design.size

    def uses_basis(self, factor: int) -> bool:
        return True

    def values(
        self, hyper: Hyperdraws, latent: np.ndarray, rows: Rows, mask: np.ndarray
    ) -> np.ndarray:
        n = len(rows.columns)
        rows = padded(rows)
        affordable = _BATCH_ENTRIES // max(len(rows.columns), self.size)
        batch_size = 2 ** int(np.log2(np.clip(affordable, 1, _MOST_BATCH_DRAWS)))

        values = np.empty((len(latent), n))
        for start in range(0, len(latent), batch_size):
            # The last batch repeats its last draw, to keep the compiled shape.
            draws = np.minimum(np.arange(start, start + batch_size), len(latent) - 1)
            params = take(hyper.sets, hyper.picks[draws])
            values[draws] = self._programs(_batch_values, rows, mask, params, latent[draws])[:, :n]
        return values

    def variances(self, posterior: MixturePosterior, rows: Rows, mask: np.ndarray) -> np.ndarray:
        return np.zeros((len(posterior.probabilities), len(rows.columns)))

    def covariances_with(
        self, posterior: MixturePosterior, rows: Rows, average: Average
    ) -> np.ndarray:
        raise NotImplementedError("`require` has refused this.")

    def covariances_of(
        self, posterior: MixturePosterior, averages: Sequence[Average]
    ) -> np.ndarray:
        raise NotImplementedError("`require` has refused this.")

    def remainders(
        self, rng: np.random.Generator, hyper: Hyperdraws, rows: Rows, mask: np.ndarray
    ) -> np.ndarray:
        return np.zeros((len(hyper.picks), len(rows.columns)))

    def prior_draws(
        self, rng: np.random.Generator, hyper: Hyperdraws, rows: Rows, mask: np.ndarray
    ) -> np.ndarray:
        latent = rng.normal(size=(len(hyper.picks), self.size))
        return self.values(hyper, latent, rows, mask) + self.remainders(rng, hyper, rows, mask)

    def layer(
        self, design: RegressionDesign, params: Params, latent: np.ndarray, rows: Rows | None
    ) -> HSGP | ExactGP:
        beta = latent[len(design.coefficients) :]
        return basis_layer(design, params, beta)

    def require(self, method: str) -> None:
        raise ValueError(
            f'A "joint_map" fit with no covariance, or a fit that was saved in format 1, has no '
            f'{method}. Refit with method="map".'
        )

    def describe(self, design: RegressionDesign) -> list[str]:
        if design.expansion is None or not any(design.expansion.waves()):
            return []
        return [describe_basis(design.expansion)]
