"""Rough hyperparameters from a few thousand conditionals, whatever the number of rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._arrays import Params
from ..._progress import report
from ...inference._mode import Point, explore
from ...inference._newton import working_weights
from ...likelihoods._family import Derivatives
from ...likelihoods._rows import RowLikelihood
from ..direct._information import infinite_on_failure
from ..model._observed import Observed
from ..model._setup import Setup
from ._basis import places
from ._neighbors import Neighborhoods, earlier_neighbors

# Conditionals at each scale; the step for differences; and the nats within which a pilot will do.
_SHARE, _STEP, _ROUGH = 150, 1e-4, 0.1
# Responses with this mean precision are each a fair estimate of their own predictor.
_INFORMATIVE = 2.0


class WorkingGaussian(NamedTuple):
    """The Gaussian that matches the likelihood at one predictor."""

    response: np.ndarray
    precision: np.ndarray
    derivatives: Derivatives | None


@dataclass(frozen=True)
class Responses:
    """The rows with their likelihood, which give a working Gaussian at any predictor."""

    setup: Setup
    data: Observed

    @cached_property
    def likelihood(self) -> RowLikelihood:
        return self.data.likelihood(self.setup.options.family)

    @property
    def plain(self) -> bool:
        """Whether the noise is Gaussian, and alike on every row."""
        return self.data.is_conjugate(self.setup.options.family) and self.data.weights is None

    def working(self, params: Params, eta: np.ndarray) -> WorkingGaussian:
        if self.plain:
            return WorkingGaussian(
                self.data.y, np.full(len(eta), float(params["sigma"]) ** -2), None
            )
        derivatives = self.likelihood.derivatives(eta, params)
        precision = derivatives.weight
        if self.setup.options.family._link != "identity":
            # No working response lies more than ten sds out, where float32 would lose the rest.
            precision = working_weights(precision - 1e-6, derivatives.slope, 10.0) + 1e-6
        return WorkingGaussian(eta + derivatives.slope / precision, precision, derivatives)

    def start(self, params: Params) -> np.ndarray:
        """A predictor to expand about."""
        level = self.data.offset + self.data.rows.columns @ self.setup.guess
        counted = self.setup.options.family._link != "identity"
        if counted and self.working(params, level).precision.mean() < _INFORMATIVE:
            return level
        return self.likelihood.saturated()


@dataclass(frozen=True)
class _CompositeLikelihood:
    """u → minus the log of the prior times the product of some rows' conditionals."""

    responses: Responses
    within: Neighborhoods
    eta: np.ndarray
    residuals: np.ndarray
    costly: bool = True

    def around(self, point: Point) -> "_CompositeLikelihood":
        return self

    def _conditionals(self, u: np.ndarray) -> np.ndarray:
        """Each row's innovation, and the log of its sd."""
        params = self.responses.setup.coordinates.point(u)
        rows = self.within.coefficients(
            params, 1 / self.responses.working(params, self.eta).precision
        )
        innovations = np.sum(rows * self.residuals[self.within.sets], axis=1) / rows[:, -1]
        return np.array([innovations, -np.log(rows[:, -1])])

    def __call__(self, u: np.ndarray, near: Point | None = None, gradient: bool = True) -> Point:
        return infinite_on_failure(lambda: self._evaluate(u), u)

    def _evaluate(self, u: np.ndarray) -> Point:
        local, here = self.responses.setup.coordinates.local(u), self._conditionals(u)
        z = here[0] * np.exp(-here[1])
        steps = [self._conditionals(u + _STEP * du) - here for du in np.eye(len(u))]
        slopes = np.reshape(steps, (len(u), *here.shape)) / _STEP
        means, logs = slopes[:, 0] * np.exp(-here[1]), slopes[:, 1]
        value = float(z @ z / 2 + here[1].sum()) - local.log_prior
        gradient = means @ z + logs @ (1 - z**2) - local.gradient
        information = means @ means.T + 2 * logs @ logs.T
        information += np.diag(np.maximum(local.curvature, 0) + 0.1)
        return Point(u, value, gradient=gradient, information=information)


def pilot(setup: Setup, data: Observed, term: int, starts: Sequence[np.ndarray]) -> np.ndarray:
    """A rough mode u, from neighbors along the inputs of one `term`."""
    report("looking at the detail in the data")
    responses, params = Responses(setup, data), setup.coordinates.point(starts[0])
    eta, columns = responses.start(params), data.rows.columns
    residuals = responses.working(params, eta).response - data.offset
    residuals = residuals - columns @ np.linalg.lstsq(columns, residuals)[0]
    sets = earlier_neighbors(places(setup.design, data.rows, None, term), _SHARE)
    used, sets = np.unique(sets, return_inverse=True)
    few = data.take(used)
    within = Neighborhoods(setup.design, few.rows, sets)
    objective = _CompositeLikelihood(
        replace(responses, data=few), within, eta[used], residuals[used]
    )
    return explore(objective, starts, None, _ROUGH).u
