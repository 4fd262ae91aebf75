"""The knots of every term, and the prior covariance among them at any hyperparameters.

That is the kernel's exact covariance at the knots, or Φ S Φᵀ for a term that was given its m.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._arrays import Params, Uncached
from ...inference._compile import in_float64
from ..model._design import RegressionDesign
from ._factors import BasisCovariance
from ._prior import CoordinatePrior, positions
from ._terms import Prepared, Structure, TermCovariance

# The posterior means of standard normal weights stay near 0 unless the data have a use for them.
_MEAN_SQUARE_IN_USE = 0.25


@dataclass(frozen=True, eq=False)
class Knots(Uncached):
    """The inducing points of a fit. With the design they give the prior of the coordinates.

    Attributes:
        structure: how the kernel's terms are evaluated.
        points: the (r, D) knots of each term. None stands for the weights of the term's basis.
        information: the sum of the rows' precisions.
        typical: hyperparameters near the mode.
        conjugate: whether σ scales the noise of the reduced data. If not, the noise is in their
            weights.
    """

    structure: Structure
    points: tuple[np.ndarray | None, ...]
    information: float
    typical: Params
    conjugate: bool = True

    @property
    def design(self) -> RegressionDesign:
        return self.structure.design

    @property
    def terms(self) -> list[TermCovariance]:
        return self.structure.terms

    @cached_property
    def prepared(self) -> list[Prepared]:
        """Each term's knots, as its factors have prepared them."""
        # The first to ask may be a summary, in the caller's precision.
        with in_float64():
            return [
                term.weights() if points is None else term.prepare(points)
                for term, points in zip(self.terms, self.points, strict=True)
            ]

    @cached_property
    def positions(self) -> list[np.ndarray]:
        """The indices of each term among the coordinates: (r,), or (levels, r)."""
        sizes = [
            (len(knots[0]), term.levels)
            for term, knots in zip(self.terms, self.prepared, strict=True)
        ]
        return positions(len(self.design.sds), sizes)

    @cached_property
    def size(self) -> int:
        """The number of coordinates."""
        return len(self.design.sds) + sum(index.size for index in self.positions)

    def prior(self, params: Params) -> CoordinatePrior:
        """Return the prior of the coordinates, and the noise variance, at these hyperparameters."""
        term_priors = tuple(
            term.prior(params, knots) for term, knots in zip(self.terms, self.prepared, strict=True)
        )
        return CoordinatePrior(self.design.sds, term_priors, self.noise(params))

    def noise(self, params: Params) -> float:
        """Return the noise variance of the reduced data."""
        if not self.conjugate:
            return 1.0
        return params.get("sigma", 1.0) ** 2

    def uses_last_functions(self, params: Params, latent: np.ndarray) -> bool:
        """Return whether the data may have a use for the last tenth of any basis that was given."""
        for term, knots, index in zip(self.terms, self.prepared, self.positions, strict=True):
            if not term.expanded:
                continue

            # Only a single fixed basis has weights that can be read off.
            if [type(factor) for factor in term.covariances] != [BasisCovariance]:
                return True

            (functions,) = term.weights()
            last_count = max(len(functions) // 10, 4)
            last = (functions[-last_count:],)

            weights = latent[index] @ term.matrix(params, knots, last)
            variances = np.diagonal(term.matrix(params, last, last))
            if np.mean(weights**2 / (variances + 1e-300)) > _MEAN_SQUARE_IN_USE:
                return True

        return False
