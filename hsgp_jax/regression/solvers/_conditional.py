"""The posterior covariance of the latent vector, held as the reduced data that imply it."""

from dataclasses import dataclass

import numpy as np

from ..._arrays import Params, Uncached
from ...inference._posterior import CovarianceRoot
from ..subspace._knots import Knots
from ..subspace._prior import Prior
from ._protocol import Factorization, System, deviations

# The most numbers in the factors that a posterior keeps.
_KEPT_ENTRIES = 2**25


@dataclass(frozen=True, eq=False)
class ConditionalCovariance(Uncached):
    """The latent vector's covariance given the hyperparameters, factored when it is needed."""

    knots: Knots
    params: Params
    system: System
    coefficient_root: np.ndarray

    @classmethod
    def of(
        cls, knots: Knots, params: Params, system: System, prior: Prior, factor: Factorization
    ) -> "ConditionalCovariance":
        covariance = cls(knots, params, system, np.asarray(factor.coefficient_root))
        covariance._keep(prior, factor)
        return covariance

    def _keep(self, prior: Prior, factor: Factorization) -> None:
        # A posterior has some tens of these.
        if 16 * self.system.rows * sum(i.shape[-1] for i in self.knots.positions) <= _KEPT_ENTRIES:
            vars(self)["_kept"] = prior, factor

    def factored(self) -> tuple[Prior, Factorization]:
        if "_kept" in vars(self):
            return vars(self)["_kept"]
        prior = self.knots.prior(self.params)
        self._keep(prior, factor := self.system.factor(prior))
        return prior, factor

    def draw(self, rng: np.random.Generator, n: int) -> np.ndarray:
        noise = rng.normal(size=(self.knots.size + self.system.rows, n))
        return deviations(self.system, *self.factored(), noise)[1].T

    def leading(self, p: int) -> CovarianceRoot:
        return CovarianceRoot(self.coefficient_root).leading(p)
