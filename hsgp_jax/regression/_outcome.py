"""What a solver hands back, and the way to it from a rough mode of a direct solver.

That way has four steps.

1. Where Laplace's method is biased, expectation propagation takes over the search.
2. The hyperparameters of each loosely known term are tabulated, given the rest. The tables show any
   better mode, and which knots the posterior needs away from it.
3. The posterior is a mixture of Gaussians over a small design of hyperparameters; or, where a
   term's curve depends much on them, over a few of their weighted draws; or it is NUTS's draws.
4. Under a likelihood that is not Gaussian, each component is corrected for skewness or heavy tails.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._arrays import Params
from ..inference._mixture import mixture
from ..inference._mode import HyperMode
from ..inference._nuts import sample
from ..inference._posterior import MixturePosterior, generator
from ..reporting._warnings import HSGPWarning
from .direct._autocorrelation import Autocorrelation
from .direct._expectation_propagation import corrected_for_tails
from .direct._gaussian import GaussianObjective
from .direct._information import evaluation_work
from .direct._laplace import LaplaceObjective
from .direct._nuts_targets import target
from .direct._search import Optimum, Search
from .direct._series import series_rows
from .direct._skewed import corrected_for_skewness
from .integration._survey import surveyed
from .integration._weights import integrated
from .model._design import RegressionDesign
from .model._setup import Setup
from .model._sizing import FINE, sized_basis
from .predictive._kriging import KnotPredictor
from .predictive._predictor import FittedPredictor
from .solvers._cost import expect_sampling
from .subspace._knots import Knots
from .subspace._selection import Subspace

# From this many entries in the terms' covariances, sampling takes far longer than compiling.
_HEAVY_ENTRIES = 10_000


class Trial(NamedTuple):
    """A mode that a direct solver has found."""

    search: Search
    optimum: Optimum
    # Along which terms' inputs neighboring residuals still correlate at that mode.
    autocorrelations: list[Autocorrelation]


class Outcome(NamedTuple):
    """A posterior, with what is needed to predict from it and to check it."""

    posterior: MixturePosterior
    # With the basis that suits the fitted hyperparameters.
    design: RegressionDesign
    # What the posterior's latent vectors mean.
    predictor: FittedPredictor
    # The final mode, if a direct solver found it on rows that are held in memory.
    trial: Trial | None = None
    # The warnings of a search over periods, if other periods were nearly as probable.
    rival_periods: Sequence[HSGPWarning] = ()


def finish_directly(trial: Trial) -> Outcome:
    """Polish a trial's mode in its subspace, and form the posterior there."""
    search = trial.search
    optimum = trial.optimum
    setup = search.setup
    data = search.data
    rng = generator(setup.options.key)

    if setup.method == "map":
        search, optimum = search.unbiased(optimum)
    optimum, mode, proposal = surveyed(search, optimum, rng)

    objective = optimum.objective
    design = _with_fitted_basis(setup, objective.knots, mode.point.state.params)
    predictor = KnotPredictor(objective.knots, series_rows(search, optimum))

    if setup.method == "nuts":
        expect_sampling(setup, optimum.subspaces, len(data.y), objective.knots.conjugate)

    if setup.method == "map" and proposal is not None:
        _, factor_work = optimum.solver.work
        work = evaluation_work(factor_work, objective.knots)
        posterior = integrated(objective, proposal, setup.coordinates, work, rng)
        posterior = _corrected(setup, objective, mode, posterior, rng)
    else:
        posterior = posterior_around(setup, objective, mode, data.rows.columns, optimum.subspaces)

    return Outcome(posterior, design, predictor, Trial(search, optimum, trial.autocorrelations))


def posterior_around(
    setup: Setup,
    objective: GaussianObjective | LaplaceObjective,
    mode: HyperMode,
    columns: np.ndarray | None,
    subspaces: list[Subspace],
) -> MixturePosterior:
    """The posterior around `mode`: a mixture under "map", or else draws.

    The coefficients' `columns` and the `subspaces` serve only to sample a likelihood that is not
    Gaussian.
    """
    rng = generator(setup.options.key)
    coordinates = setup.coordinates

    nothing_to_sample = isinstance(objective, GaussianObjective) and not coordinates.space.size
    if setup.method == "map" or nothing_to_sample:
        posterior = mixture(objective, mode, coordinates, rng)[0]
        return _corrected(setup, objective, mode, posterior, rng)

    density = target(objective, mode.point, columns, subspaces)
    latent_mean, _ = objective.conditional(mode.point)
    entries = sum(index.shape[-1] ** 2 for index in objective.knots.positions)
    is_heavy = entries > _HEAVY_ENTRIES
    return sample(density, mode, latent_mean, coordinates, setup.options.method, rng, is_heavy)


def _with_fitted_basis(setup: Setup, knots: Knots, params: Params) -> RegressionDesign:
    """The design, with a basis that is wide and fine enough for the fitted hyperparameters."""
    if setup.design.expansion is None:
        return setup.design
    expansion = sized_basis(setup.design, params, setup.terms.requests, knots.information, FINE)
    return replace(setup.design, expansion=expansion)


def _corrected(
    setup: Setup,
    objective: GaussianObjective | LaplaceObjective,
    mode: HyperMode,
    posterior: MixturePosterior,
    rng: np.random.Generator,
) -> MixturePosterior:
    """The posterior with better components, where Laplace's Gaussians will not do."""
    family = setup.options.family
    if not isinstance(objective, LaplaceObjective):
        return posterior
    if family._link != "identity":
        return corrected_for_skewness(objective, mode.point, posterior, rng)
    if family._robust:
        return corrected_for_tails(objective, mode.point, posterior)
    return posterior
