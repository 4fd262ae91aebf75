"""A regression from top to bottom: set it up, choose a solver, find the mode, form the posterior.

The model is y ~ family(η), with the linear predictor η = offset + columns · coefficients + Σ f_t,
where each term f_t is a Gaussian process. docs/architecture.md defines the words used here.
"""

import math
from dataclasses import replace
from typing import NamedTuple, Self, TypeAlias

import numpy as np

from ..gp._exact import require_exact
from ..inference._compile import serial_blas
from ..inference._mixture import mixture
from ..inference._mode import Mode
from ..inference._nuts import sample
from ..inference._posterior import Posterior, generator
from ..likelihoods._custom import Custom
from ..likelihoods._family import Family
from ..priors._space import Space
from ..reporting._progress import working
from ._degenerate import degeneracies
from .direct._checks import warnings_of
from .direct._gaussian import GaussianObjective
from .direct._information import evaluation_work
from .direct._laplace import LaplaceObjective
from .direct._periods import find_periods, free_periods
from .direct._propagation import corrected_for_tails
from .direct._residuals import Autocorrelation, with_fine_structure
from .direct._sampling import target
from .direct._search import Optimum, Search, find_mode
from .direct._series import in_series, markov_terms, series_rows, series_term
from .direct._skewed import corrected_for_skewness
from .integration._survey import surveyed
from .integration._weights import integrated
from .iterative import _fit as iterative
from .model._design import Design
from .model._observed import Moments, Observed
from .model._setup import Options, Setup, set_up
from .model._sizing import FINE, sized_basis
from .model._terms import Terms
from .predictive._kriging import KnotPredictor
from .predictive._predictor import Predictor
from .solvers._cost import expect_sampling
from .subspace._budgets import FREE
from .subspace._knots import Knots
from .subspace._selection import Subspace

# Up to this many rows a series costs less than more knots would, and less than a pilot would save.
_SHORT_SERIES = 200_000
# From this many entries in the terms' covariances, sampling takes far longer than compiling.
_HEAVY = 10_000
# The posterior, the design with the basis that suits it, and what its latent vectors mean.
Result: TypeAlias = tuple[Posterior, Design, Predictor]


class Fitted(NamedTuple):
    """The fields of a `LinearFit`."""

    posterior: Posterior
    hyper: Space
    design: Design
    predictor: Predictor
    family: type[Family]
    observed: Observed | None
    counts: tuple[int, int]  # of the rows that were fitted, and of those that were skipped

    @classmethod
    def of(cls, setup: Setup, moments: Moments, result: Result, observed: Observed | None) -> Self:
        (posterior, design, predictor) = result
        counts = (moments.count, moments.skipped)
        space = setup.coordinates.space
        family = setup.options.family
        return cls(posterior, space, design, predictor, family, observed, counts)


def fit_rows(terms: Terms, data: Observed, moments: Moments, options: Options) -> Fitted:
    """Fit rows that are held in memory. Both `fit` and `regress` end here, in float64."""
    with working("Fitting"), serial_blas():
        if isinstance(custom := options.family, Custom):
            known = {"trials": data.trials, "se": data.se}
            custom, center = custom.started(data.responses, data.offset, data.weights, **known)
            moments = replace(moments, center=center, scale=custom.spread)
            options = replace(options, family=custom)
        setup = set_up(terms, moments, options, data.se)
        if terms.kernel is not None and terms.expansion is None:
            require_exact(moments.count)
        posterior, design, predictor = _fit_marginally(setup, data)
        posterior = posterior.with_warnings(*degeneracies(setup, data, posterior, predictor))
        return Fitted.of(setup, moments, (posterior, design, predictor), data)


def _fit_marginally(setup: Setup, data: Observed) -> Result:
    """Choose a solver, and fit with the terms integrated out.

    Knots are tried first unless the model is evidently too large. While a series or the iterative
    solver may yet take over, they are capped.
    """
    starts = setup.starts()
    large = iterative.is_possible(setup, data)
    term = iterative.evidently_large(setup, data) if large else None
    if term is not None and (u := iterative.plan(setup, data, term, starts[:3:2])) is not None:
        return iterative.fit_iteratively(setup, data, u)
    if free_periods(setup):
        search, optimum, rivals = find_periods(setup, data)
        posterior, design, predictor = _fit_directly(search, *with_fine_structure(search, optimum))
        return posterior.with_warnings(*rivals), design, predictor
    cap = 2 * FREE if large or markov_terms(setup, data) else math.inf
    search, optimum = find_mode(setup, data, setup.terms.expanded, starts, cap=cap)
    while True:
        optimum, left = with_fine_structure(search, optimum)
        term = series_term(search, optimum, left)
        # With a second term that is as large, the iterative solver does better.
        alone = not any(s.truncated for s in optimum.subspaces if s.term.number != term)
        cheap = term is not None and alone and len(data.y) <= _SHORT_SERIES
        u = iterative.plan_after(search, optimum, left) if large and not cheap else None
        if term is not None and (cheap or alone == (u is not None)):
            search, optimum = in_series(search, optimum, term, optimum.point.u if u is None else u)
        elif u is not None:
            return iterative.fit_iteratively(setup, data, u)
        elif search.cap < math.inf and any(each.truncated for each in optimum.subspaces):
            search = replace(search, cap=math.inf)
            optimum = search.converge(optimum, keep=True)
        else:
            return _fit_directly(search, optimum, left)


def _fit_directly(search: Search, optimum: Optimum, left: list[Autocorrelation]) -> Result:
    """Polish the mode in its subspace, form the posterior there, and check it."""
    setup = search.setup
    data = search.data
    rng = generator(setup.options.key)
    if setup.method == "map":
        search, optimum = search.unbiased(optimum)
    optimum, mode, proposal = surveyed(search, optimum, rng)
    objective = optimum.objective
    design = _with_basis(setup, objective.knots, mode.point.state.params)
    predictor = KnotPredictor(objective.knots, series_rows(search, optimum))
    if setup.method == "nuts":
        expect_sampling(setup, optimum.subspaces, len(data.y), objective.knots.conjugate)
    if setup.method == "map" and proposal is not None:
        work = evaluation_work(optimum.solver.work[1], objective.knots)
        posterior = integrated(objective, proposal, setup.coordinates, work, rng)
        posterior = _corrected(setup, objective, mode, posterior, rng)
    else:
        posterior = posterior_of(setup, objective, mode, data.rows.columns, optimum.subspaces)
    warnings = warnings_of(search, optimum, design, left, posterior)
    return posterior.with_warnings(*warnings), design, predictor


def _with_basis(setup: Setup, knots: Knots, params: dict[str, np.ndarray]) -> Design:
    """The design, with a basis that is wide and fine enough for the fitted hyperparameters."""
    if setup.design.expansion is None:
        return setup.design
    expansion = sized_basis(setup.design, params, setup.terms.requests, knots.information, FINE)
    return replace(setup.design, expansion=expansion)


def posterior_of(
    setup: Setup,
    objective: GaussianObjective | LaplaceObjective,
    mode: Mode,
    columns: np.ndarray | None,
    subspaces: list[Subspace],
) -> Posterior:
    """The posterior around `mode`: a mixture ("map") or draws."""
    rng = generator(setup.options.key)
    coordinates = setup.coordinates
    nothing_to_sample = isinstance(objective, GaussianObjective) and not coordinates.space.size
    if setup.method == "map" or nothing_to_sample:
        posterior = mixture(objective, mode, coordinates, rng)[0]
    else:
        density = target(objective, mode.point, columns, subspaces)
        mean = objective.conditional(mode.point)[0]
        heavy = sum(index.shape[-1] ** 2 for index in objective.knots.positions) > _HEAVY
        return sample(density, mode, mean, coordinates, setup.options.method, rng, heavy)
    return _corrected(setup, objective, mode, posterior, rng)


def _corrected(
    setup: Setup,
    objective: GaussianObjective | LaplaceObjective,
    mode: Mode,
    posterior: Posterior,
    rng: np.random.Generator,
) -> Posterior:
    """With better components, where Laplace's Gaussians will not do."""
    if not isinstance(objective, LaplaceObjective):
        return posterior
    if setup.options.family._link != "identity":
        return corrected_for_skewness(objective, mode.point, posterior, rng)
    if setup.options.family._robust:
        return corrected_for_tails(objective, mode.point, posterior)
    return posterior
