"""A fitted predictor as the standard normal weights of its basis, with no uncertainty."""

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
from ...inference._posterior import Hyperdraws, Posterior
from ..model._design import Design, Rows
from ..model._sizing import describe_basis
from ._layer import basis_layer
from ._predictor import Average

_ENTRIES = 2**22


def _values(design: Design, rows: Rows, mask: Array, params: Params, z: Array) -> Array:
    tables = design.tables(rows, columns=len(z))
    return jax.vmap(lambda params, z: design.predictor(params, rows, tables, z, mask))(params, z)


def padded(rows: Rows) -> Rows:
    """The rows, with the last repeated up to a power of two, so that few shapes are compiled."""
    n = len(rows.columns)
    return take(rows, np.minimum(np.arange(1 << max(6, (n - 1).bit_length())), n - 1))


@dataclass(frozen=True, eq=False)
class BasisPredictor(Uncached):
    """The `Predictor` whose latent vectors are the standard normal weights of a basis."""

    design: Design

    def uses_basis(self, factor: int) -> bool:
        return True

    @cached_property
    def bound(self) -> Bound:
        return Bound(self.design)

    @property
    def size(self) -> int:
        return self.design.size

    def values(
        self, hyper: Hyperdraws, latent: np.ndarray, rows: Rows, mask: np.ndarray
    ) -> np.ndarray:
        n = len(rows.columns)
        rows = padded(rows)
        out = np.empty((len(latent), n))
        cost = 32 * max(len(rows.columns), self.size)
        batch = 1 << int(np.log2(np.clip(_ENTRIES // cost, 1, 64)))
        for start in range(0, len(latent), batch):
            draws = np.minimum(np.arange(start, start + batch), len(latent) - 1)
            out[draws] = self.bound(
                _values, rows, mask, take(hyper.sets, hyper.picks[draws]), latent[draws]
            )[:, :n]
        return out

    def variances(self, posterior: Posterior, rows: Rows, mask: np.ndarray) -> np.ndarray:
        return np.zeros((len(posterior.probabilities), len(rows.columns)))

    def covariances_with(self, posterior: Posterior, rows: Rows, average: Average) -> np.ndarray:
        raise NotImplementedError("`require` has refused this.")

    def covariances_of(self, posterior: Posterior, averages: Sequence[Average]) -> np.ndarray:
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
        self, design: Design, params: Params, latent: np.ndarray, rows: Rows | None
    ) -> HSGP | ExactGP:
        return basis_layer(design, params, latent[len(design.coefficients) :])

    def require(self, method: str) -> None:
        raise ValueError(
            f'A "joint_map" fit with no covariance, or a fit that was saved in format 1, has no '
            f'{method}. Refit with method="map".'
        )

    def describe(self, design: Design) -> list[str]:
        has_basis = design.expansion and any(design.expansion.waves())
        return [describe_basis(design.expansion)] if has_basis else []
