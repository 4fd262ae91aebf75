"""Rough hyperparameters from a few thousand conditionals, whatever the number of rows.

The log likelihood is about the sum over the rows of log p(y_i | its nearest earlier rows), after
Vecchia (1988). A sample of those conditionals from each scale stands for them all. The mode of that
sum tells how many directions the data can see, and so which solver and basis they need.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._arrays import Params
from ...inference._compile import in_threads
from ...inference._mode import HyperPoint, explore
from ...inference._newton import working_weights
from ...likelihoods._family import Derivatives
from ...likelihoods._rows import RowLikelihood
from ...reporting._progress import report
from ..direct._information import infinite_on_failure
from ..model._observed import Observed
from ..model._setup import Setup
from ._basis import places
from ._neighbors import ABSENT, TermsAtRows, covariances, earlier_neighbors, terms_at, whiteners

# The conditionals that are sampled at each scale. More would cost time, for a closer start.
_ROWS_A_SCALE = 150
# The step in u for finite differences, which balances their bias against rounding.
DIFFERENCE_STEP = 1e-4
# The search stops within this many nats of the sample's mode, which is rougher than that itself.
_ROUGH_NATS = 0.1
# Responses with this mean precision are each a fair estimate of their own predictor.
_INFORMATIVE_PRECISION = 2.0
# No working response lies more sds out than this, where float32 would lose the rest.
_MOST_WORKING_SDS = 10.0
# A row's noise variance is the inverse of its precision, and this keeps it finite.
_LEAST_PRECISION = 1e-6


class WorkingRows(NamedTuple):
    """The Gaussian rows that match the likelihood at one predictor."""

    response: np.ndarray
    precision: np.ndarray
    derivatives: Derivatives | None  # None if the noise is plain


@dataclass(frozen=True)
class WorkingModel:
    """The rows with their likelihood, which give `WorkingRows` at any predictor."""

    setup: Setup
    data: Observed

    @cached_property
    def likelihood(self) -> RowLikelihood:
        return self.data.likelihood(self.setup.options.family)

    @property
    def is_plain(self) -> bool:
        """Whether the noise is Gaussian, and alike on every row."""
        return self.data.is_conjugate(self.setup.options.family) and self.data.weights is None

    @property
    def _has_link(self) -> bool:
        return self.setup.options.family._link != "identity"

    def working(self, params: Params, eta: np.ndarray) -> WorkingRows:
        if self.is_plain:
            precision = np.full(len(eta), float(params["sigma"]) ** -2)
            return WorkingRows(self.data.y, precision, None)

        derivatives = self.likelihood.derivatives(eta, params)
        precision = derivatives.weight
        if self._has_link:
            excess = precision - _LEAST_PRECISION
            excess = working_weights(excess, derivatives.slope, _MOST_WORKING_SDS)
            precision = excess + _LEAST_PRECISION
        return WorkingRows(eta + derivatives.slope / precision, precision, derivatives)

    def start(self, params: Params) -> np.ndarray:
        """A predictor to expand about: each response's own, unless they say too little."""
        level = self.data.offset + self.data.rows.columns @ self.setup.guess
        if self._has_link and self.working(params, level).precision.mean() < _INFORMATIVE_PRECISION:
            return level
        return self.likelihood.saturated()


@dataclass(frozen=True)
class _CompositeLikelihood:
    """u → minus the log of the prior times the product of some rows' conditionals."""

    model: WorkingModel
    terms: TermsAtRows
    sets: np.ndarray  # (conditionals, k): the neighbors, and then the row itself
    shares: np.ndarray  # how many rows each conditional stands for
    eta: np.ndarray
    residuals: np.ndarray
    free: list[int]  # the coordinates that these terms and the noise depend on
    costly: bool = True

    def around(self, point: HyperPoint) -> "_CompositeLikelihood":
        return self

    def __call__(
        self, u: np.ndarray, near: HyperPoint | None = None, gradient: bool = True
    ) -> HyperPoint:
        return infinite_on_failure(lambda: self._evaluate(u), u)

    def _conditionals(self, params: Params, signal: np.ndarray) -> np.ndarray:
        """(2, conditionals): each row's innovation, and the log of its sd."""
        noise = 1 / self.model.working(params, self.eta).precision
        weights = whiteners(signal, noise[self.sets], 1)[:, :, 0]
        inverse_sds = weights[:, -1]
        innovations = np.sum(weights * self.residuals[self.sets], axis=1) / inverse_sds
        return np.array([innovations, -np.log(inverse_sds)])

    def _signal(self, params: Params, known: Sequence[np.ndarray], moved: str | None) -> np.ndarray:
        """The sets' covariance, from the `known` one of each term that has no parameter `moved`."""
        total = np.zeros_like(known[0])
        for (term, inputs), old in zip(self.terms, known, strict=True):
            is_stale = any(name == moved for slots in term.slots for _, name in slots)
            total += covariances(term, inputs, self.sets, params) if is_stale else old
        return total

    def _evaluate(self, u: np.ndarray) -> HyperPoint:
        coordinates = self.model.setup.coordinates
        local = coordinates.local(u)
        names = {i: name for name, indices in coordinates.positions.items() for i in indices}
        known = [covariances(*pair, self.sets, local.params) for pair in self.terms]
        here = self._conditionals(local.params, self._signal(local.params, known, None))

        def change_along(i: int) -> np.ndarray:
            params = coordinates.point(u + DIFFERENCE_STEP * np.eye(len(u))[i])
            return self._conditionals(params, self._signal(params, known, names[i])) - here

        slopes = np.zeros((len(u), *here.shape))
        for i, change in zip(self.free, in_threads(change_along, self.free, True), strict=True):
            slopes[i] = change / DIFFERENCE_STEP

        innovations, log_sds = here
        z = innovations * np.exp(-log_sds)
        value = float(self.shares @ (z**2 / 2 + log_sds)) - local.log_prior

        mean_slopes = slopes[:, 0] * np.exp(-log_sds)
        sd_slopes = slopes[:, 1]
        gradient = (mean_slopes * z + sd_slopes * (1 - z**2)) @ self.shares - local.gradient
        is_held = ~np.isin(np.arange(len(u)), self.free)
        gradient[is_held] = 0

        # Fisher's information, with a ridge for the coordinates that are held.
        information = (mean_slopes * self.shares) @ mean_slopes.T
        information += 2 * (sd_slopes * self.shares) @ sd_slopes.T
        information += np.diag(np.maximum(local.curvature, 0) + 0.1)
        return HyperPoint(u, value, gradient=gradient, information=information)


class Known(NamedTuple):
    """Terms that another fit has found, with their sum on each row."""

    terms: Sequence[int] = ()
    values: np.ndarray | float = 0.0


def pilot(
    setup: Setup, data: Observed, term: int, starts: Sequence[np.ndarray], known: Known
) -> np.ndarray:
    """A rough mode u, from neighbors along the inputs of one `term`. What is `known` is kept."""
    report("looking at the detail in the data")
    model = WorkingModel(setup, data)
    params = setup.coordinates.point(starts[0])
    eta = model.start(params)

    columns = data.rows.columns
    residuals = model.working(params, eta).response - data.offset - known.values
    residuals = residuals - columns @ np.linalg.lstsq(columns, residuals)[0]

    at = places(setup.design, data.rows, None, term)
    sets, shares = earlier_neighbors([at], 1, _ROWS_A_SCALE)
    used = np.unique(sets[sets != ABSENT])
    sample = data.take(used)
    sets = np.where(sets == ABSENT, ABSENT, np.searchsorted(used, sets))

    terms = []
    names = set(setup.options.family._names)
    for each, inputs in terms_at(setup.design, sample.rows):
        if each.number not in known.terms:
            terms.append((each, inputs))
            names.update(name for slots in each.slots for _, name in slots)
    free = sorted(setup.coordinates.indices(names))

    objective = _CompositeLikelihood(
        replace(model, data=sample), terms, sets, shares, eta[used], residuals[used], free
    )
    return explore(objective, starts, None, _ROUGH_NATS * shares.mean()).u
