"""Rough hyperparameters from a few thousand conditionals, whatever the number of rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._arrays import Params
from ...inference._compile import in_threads
from ...inference._mode import Point, explore
from ...inference._newton import working_weights
from ...likelihoods._family import Derivatives
from ...likelihoods._rows import RowLikelihood
from ...reporting._progress import report
from ..direct._information import infinite_on_failure
from ..model._observed import Observed
from ..model._setup import Setup
from ._basis import places
from ._neighbors import ABSENT, TermsAtRows, covariances, earlier_neighbors, terms_at, whiteners

# Conditionals at each scale; the step for differences; and the nats within which a pilot will do.
_SHARE = 150
_STEP = 1e-4
_ROUGH = 0.1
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
    terms: TermsAtRows
    sets: np.ndarray
    shares: np.ndarray
    eta: np.ndarray
    residuals: np.ndarray
    free: list[int]  # the coordinates that these terms and the noise depend on
    costly: bool = True

    def around(self, point: Point) -> "_CompositeLikelihood":
        return self

    def _conditionals(self, params: Params, signal: np.ndarray) -> np.ndarray:
        """Each row's innovation, and the log of its sd."""
        noise = 1 / self.responses.working(params, self.eta).precision
        rows = whiteners(signal, noise[self.sets], 1)[:, :, 0]
        innovations = np.sum(rows * self.residuals[self.sets], axis=1) / rows[:, -1]
        return np.array([innovations, -np.log(rows[:, -1])])

    def _signal(self, params: Params, known: Sequence[np.ndarray], moved: str) -> np.ndarray:
        """The sets' covariance, from the `known` one of each term that has no parameter `moved`."""
        total = np.zeros_like(known[0])
        for (term, inputs), old in zip(self.terms, known, strict=True):
            stale = any(name == moved for slots in term.slots for _, name in slots)
            total += covariances(term, inputs, self.sets, params) if stale else old
        return total

    def __call__(self, u: np.ndarray, near: Point | None = None, gradient: bool = True) -> Point:
        return infinite_on_failure(lambda: self._evaluate(u), u)

    def _evaluate(self, u: np.ndarray) -> Point:
        coordinates = self.responses.setup.coordinates
        local = coordinates.local(u)
        names = {i: k for k, v in coordinates.positions.items() for i in v}
        known = [covariances(*pair, self.sets, local.params) for pair in self.terms]
        here = self._conditionals(local.params, self._signal(local.params, known, ""))
        z = here[0] * np.exp(-here[1])

        def step(i: int) -> np.ndarray:
            params = coordinates.point(u + _STEP * (np.arange(len(u)) == i))
            return self._conditionals(params, self._signal(params, known, names[i])) - here

        slopes = np.zeros((len(u), *here.shape))
        for i, change in zip(self.free, in_threads(step, self.free, True), strict=True):
            slopes[i] = change / _STEP
        means = slopes[:, 0] * np.exp(-here[1])
        logs = slopes[:, 1]
        value = float(self.shares @ (z**2 / 2 + here[1])) - local.log_prior
        gradient = (means * z + logs * (1 - z**2)) @ self.shares - local.gradient
        information = (means * self.shares) @ means.T + 2 * (logs * self.shares) @ logs.T
        information += np.diag(np.maximum(local.curvature, 0) + 0.1)
        held = ~np.isin(np.arange(len(u)), self.free)
        gradient[held] = 0
        return Point(u, value, gradient=gradient, information=information)


class Known(NamedTuple):
    """Terms that another fit has found, with their sum on each row."""

    terms: Sequence[int] = ()
    values: np.ndarray | float = 0.0


def pilot(
    setup: Setup, data: Observed, term: int, starts: Sequence[np.ndarray], known: Known
) -> np.ndarray:
    """A rough mode u, from neighbors along the inputs of one `term`. What is `known` is kept."""
    report("looking at the detail in the data")
    responses = Responses(setup, data)
    params = setup.coordinates.point(starts[0])
    eta = responses.start(params)
    columns = data.rows.columns
    residuals = responses.working(params, eta).response - data.offset - known.values
    residuals = residuals - columns @ np.linalg.lstsq(columns, residuals)[0]
    sets, shares = earlier_neighbors([places(setup.design, data.rows, None, term)], 1, _SHARE)
    few = data.take(used := np.unique(sets[sets != ABSENT]))
    sets = np.where(sets == ABSENT, ABSENT, np.searchsorted(used, sets))
    terms = [pair for pair in terms_at(setup.design, few.rows) if pair[0].number not in known.terms]
    names = {name for each, _ in terms for slots in each.slots for _, name in slots}
    names |= set(setup.options.family._names)
    free = sorted(setup.coordinates.indices(names))
    objective = _CompositeLikelihood(
        replace(responses, data=few), terms, sets, shares, eta[used], residuals[used], free
    )
    return explore(objective, starts, None, _ROUGH * shares.mean()).u
