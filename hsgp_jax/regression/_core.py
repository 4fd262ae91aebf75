"""A regression from top to bottom."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._progress import working
from ..gp._exact import require_exact
from ..inference._compile import serial_blas
from ..inference._engine import NEWTON_LIMIT
from ..inference._mixture import at_joint_mode, mixture
from ..inference._mode import Mode, refine
from ..inference._nuts import sample
from ..inference._posterior import Posterior, generator
from ..likelihoods._family import Family
from ..priors._space import Space
from .direct._checks import faults
from .direct._gaussian import Gaussian
from .direct._joint import fit_weights
from .direct._laplace import Laplace
from .direct._periods import find_periods, free_periods
from .direct._residuals import Pattern, patterns_of, with_fine_structure
from .direct._sampling import target
from .direct._search import Found, Search, find_mode
from .direct._skewed import corrected
from .iterative import _fit as iterative
from .model._design import Design
from .model._observed import Moments, Observed
from .model._setup import Options, Setup, set_up
from .model._sizing import FAITHFUL, MODEST, Fineness, suited
from .model._terms import Terms
from .predictive._basis import Weights
from .predictive._kriging import KnotPredictor
from .predictive._predictor import Predictor
from .subspace._budgets import FREE
from .subspace._knots import Knots
from .subspace._selection import Subspace


class Fitted(NamedTuple):
    """The fields of a `LinearFit`."""

    posterior: Posterior
    hyper: Space
    design: Design
    predictor: Predictor
    family: type[Family]
    observed: Observed | None
    counts: tuple[int, int]


def fit_rows(terms: Terms, data: Observed, moments: Moments, options: Options) -> Fitted:
    """Call it in float64."""
    with working("Fitting"), serial_blas():
        setup = set_up(terms, moments, options, data.se)
        if terms.kernel is not None and terms.expansion is None:
            require_exact(moments.count)
        fit = _fit_jointly if setup.method == "joint_map" else _fit_marginally
        posterior, design, predictor = fit(setup, data)
    counts = moments.count, moments.skipped
    return Fitted(
        posterior, setup.coordinates.space, design, predictor, options.family, data, counts
    )


def _fit_marginally(setup: Setup, data: Observed) -> tuple[Posterior, Design, Predictor]:
    starts, undecided = setup.starts(), iterative.is_possible(setup, data)
    term = iterative.evidently_large(setup, data) if undecided else None
    if term is not None and (plan := iterative.plan(setup, data, term, starts[:3:2])):
        return iterative.fit_iteratively(setup, data, plan)
    if free_periods(setup):
        search, found, rivals = find_periods(setup, data)
        posterior, design, predictor = _fit_directly(search, *with_fine_structure(search, found))
        return posterior.noted(*rivals), design, predictor
    search, found = find_mode(
        setup, data, setup.terms.expanded, starts, cap=2 * FREE if undecided else math.inf
    )
    found, left = with_fine_structure(search, found)
    while undecided:
        if plan := iterative.plan_after(search, found, left):
            return iterative.fit_iteratively(setup, data, plan)
        if undecided := search.cap < math.inf and any(own.cut_short for own in found.subspaces):
            search = replace(search, cap=math.inf)
            found, left = with_fine_structure(search, search.settle(found, keep=True))
    return _fit_directly(search, found, left)


def _fit_directly(
    search: Search, found: Found, left: list[Pattern]
) -> tuple[Posterior, Design, Predictor]:
    setup, data = search.setup, search.data
    mode = refine(found.objective, found.point, setup.options.optimizer)
    found = found._replace(point=mode.point)
    design = _with_basis(setup, found.objective.knots, mode.point.state.params, FAITHFUL)
    posterior = posterior_of(setup, found.objective, mode, data.rows.columns, found.subspaces)
    notes = faults(search, found, design, left, posterior)
    return posterior.noted(*notes), design, KnotPredictor(found.objective.knots)


def _fit_jointly(setup: Setup, data: Observed) -> tuple[Posterior, Design, Predictor]:
    """Without the log determinant nothing stops a fine enough basis from fitting the noise, so
    `map` sizes the basis first."""
    starts, terms = setup.starts(), setup.terms
    if free_periods(setup):
        raise ValueError('"joint_map" cannot search for a period. Use method="map", or fix it.')
    if any(request.m is None for request in terms.asked):
        found, _ = with_fine_structure(*find_mode(setup, data, terms.expanded, starts))
        design = _with_basis(setup, found.objective.knots, found.point.state.params, MODEST)
        setup, starts = replace(setup, design=design), [found.point.u]
    if (
        setup.design.expansion
        and setup.design.size > NEWTON_LIMIT
        and not any(r.m is None for r in terms.asked)
    ):
        return fit_weights(setup, data, starts[0]), setup.design, Weights(setup.design)
    expanded = terms.expanded if terms.expansion is None else terms.with_waves
    search, found = find_mode(setup, data, expanded, starts, joint=True)
    mode = refine(found.objective, found.point, setup.options.optimizer)
    posterior = posterior_of(setup, found.objective, mode, None, [])
    notes = faults(search, found, setup.design, patterns_of(search, found), posterior)
    return posterior.noted(*notes), setup.design, KnotPredictor(found.objective.knots)


def _with_basis(
    setup: Setup, knots: Knots, params: dict[str, np.ndarray], fineness: Fineness
) -> Design:
    if setup.design.expansion is None:
        return setup.design
    expansion = suited(setup.design, params, setup.terms.asked, knots.information, fineness)
    return replace(setup.design, expansion=expansion)


def posterior_of(
    setup: Setup,
    objective: Gaussian | Laplace,
    mode: Mode,
    columns: np.ndarray | None,
    subspaces: list[Subspace],
) -> Posterior:
    rng, coordinates = generator(setup.options.key), setup.coordinates
    nothing_to_sample = isinstance(objective, Gaussian) and not coordinates.space.size
    if setup.method == "joint_map":
        posterior = at_joint_mode(
            mode.point, mode.converged, coordinates, *objective.conditional(mode.point)
        )
    elif setup.method == "map" or nothing_to_sample:
        posterior = mixture(objective, mode, coordinates, rng)[0]
    else:
        density = target(objective, mode.point, columns, subspaces)
        mean = objective.conditional(mode.point)[0]
        return sample(density, mode, mean, coordinates, setup.options.method, rng)
    if isinstance(objective, Laplace) and setup.options.family._link != "identity":
        return corrected(objective, mode.point, posterior, rng)
    return posterior
