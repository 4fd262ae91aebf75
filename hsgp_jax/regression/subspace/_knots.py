"""The knots of every term, and the prior covariance among them at any hyperparameters."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._arrays import Params, Uncached
from ...inference._compile import in_float64
from ..model._design import Design
from ._factors import BasisCovariance
from ._prior import Prior, positions
from ._terms import Prepared, Structure, TermCovariance

# The mean square of standard normal weights that the data have a use for.
_IN_USE = 0.25


@dataclass(frozen=True, eq=False)
class Knots(Uncached):
    """The inducing points of a fit. With the design they give the coordinates' `Prior`."""

    structure: Structure
    # The knots of each of its terms. None stands for the weights of the term's basis.
    points: tuple[np.ndarray | None, ...]
    # The sum of the rows' precisions, and hyperparameters near the mode.
    information: float
    typical: Params
    # Whether σ scales the noise of the reduced data. If not, that is in their weights.
    conjugate: bool = True

    @property
    def design(self) -> Design:
        return self.structure.design

    @property
    def terms(self) -> list[TermCovariance]:
        return self.structure.terms

    @cached_property
    def prepared(self) -> list[Prepared]:
        pairs = zip(self.terms, self.points, strict=True)
        # The first to ask may be a summary, in the caller's precision.
        with in_float64():
            return [term.weights() if x is None else term.prepare(x) for term, x in pairs]

    @cached_property
    def positions(self) -> list[np.ndarray]:
        pairs = zip(self.terms, self.prepared, strict=True)
        return positions(len(self.design.sds), [(len(x[0]), term.levels) for term, x in pairs])

    @cached_property
    def size(self) -> int:
        return len(self.design.sds) + sum(index.size for index in self.positions)

    def prior(self, params: Params) -> Prior:
        """The prior of the coordinates, and the noise variance, at these hyperparameters."""
        pairs = zip(self.terms, self.prepared, strict=True)
        terms = tuple(term.prior(params, knots) for term, knots in pairs)
        return Prior(self.design.sds, terms, self.noise(params))

    def noise(self, params: Params) -> float:
        return params.get("sigma", 1.0) ** 2 if self.conjugate else 1.0

    def uses_last_functions(self, params: Params, latent: np.ndarray) -> bool:
        """Whether the data may have a use for the last tenth of any basis that was given."""
        for term, knots, index in zip(self.terms, self.prepared, self.positions, strict=True):
            if not term.expanded:
                continue
            if [type(factor) for factor in term.covariances] != [BasisCovariance]:
                return True
            (every,) = term.weights()
            last = (every[-max(len(every) // 10, 4) :],)
            weights = latent[index] @ term.matrix(params, knots, last)
            variances = np.diagonal(term.matrix(params, last, last))
            if np.mean(weights**2 / (variances + 1e-300)) > _IN_USE:
                return True
        return False
