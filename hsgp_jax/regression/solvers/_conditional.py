"""The posterior covariance of the latent vector, held as the reduced data that imply it.

A posterior has some tens of components. Their covariances differ only in the hyperparameters, so
under Gaussian noise they share one `ReducedSystem`, and each is factored again when it is needed.
"""

from dataclasses import dataclass

import numpy as np

from ..._arrays import Params, Uncached
from ...inference._posterior import CovarianceRoot
from ..subspace._knots import Knots
from ..subspace._prior import CoordinatePrior
from ._protocol import Factorization, ReducedSystem, deviations

# A factorization is kept if it has at most this many numbers, which is 16 MiB for each component.
_KEPT_ENTRIES = 2**21


@dataclass(frozen=True, eq=False)
class ConditionalCovariance(Uncached):
    """The latent vector's covariance given the hyperparameters, factored when it is needed."""

    knots: Knots
    params: Params
    system: ReducedSystem
    # Summaries need only this part, and should not have to factor for it.
    coefficient_root: np.ndarray

    @classmethod
    def of(
        cls,
        knots: Knots,
        params: Params,
        system: ReducedSystem,
        prior: CoordinatePrior,
        factor: Factorization,
    ) -> "ConditionalCovariance":
        """From a factorization that is at hand."""
        covariance = cls(knots, params, system, np.asarray(factor.coefficient_root))
        covariance._keep_if_small(prior, factor)
        return covariance

    def _keep_if_small(self, prior: CoordinatePrior, factor: Factorization) -> None:
        knot_count = sum(index.shape[-1] for index in self.knots.positions)
        if self.system.rows * knot_count <= _KEPT_ENTRIES:
            # As `cached_property` does, which gets past the frozen fields and is not pickled.
            vars(self)["_kept"] = (prior, factor)

    def factored(self) -> tuple[CoordinatePrior, Factorization]:
        """The prior at these hyperparameters, and the system's factorization under it."""
        if "_kept" in vars(self):
            return vars(self)["_kept"]
        prior = self.knots.prior(self.params)
        factor = self.system.factor(prior)
        self._keep_if_small(prior, factor)
        return prior, factor

    def draw(self, rng: np.random.Generator, n: int) -> np.ndarray:
        """(n, size) deviations of the latent vector from its mean."""
        noise = rng.normal(size=(self.knots.size + self.system.rows, n))
        prior, factor = self.factored()
        _, latent = deviations(self.system, prior, factor, noise)
        return latent.T

    def leading(self, p: int) -> CovarianceRoot:
        """The covariance of the first p entries alone, which must be coefficients."""
        return CovarianceRoot(self.coefficient_root).leading(p)
