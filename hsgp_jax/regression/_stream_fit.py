"""A Gaussian fit of rows that are never held together, from their sufficient statistics.

In a basis Φ, all that Gaussian rows say is in ΦᵀΦ, Φᵀy and yᵀy. Those add up over chunks or shards,
so each part is reduced where it lies. The hyperparameters are then fitted as in any direct fit,
with the weights of the basis in the place of values at knots.
"""

import math
from dataclasses import replace

import numpy as np

from .._arrays import Params
from ..inference._compile import serial_blas
from ..inference._mode import HyperPoint, explore, refine
from ..inference.general._model import require_hessian
from ..reporting._progress import working
from ..reporting._warnings import BasisWarning
from ._core import Fitted, fit_rows
from ._outcome import Outcome, posterior_around
from ._streams import Statistics, Stream
from .direct._gaussian import GaussianObjective, ReducedRows
from .iterative._fit import LARGE_BASIS
from .model._design import RegressionDesign
from .model._setup import RegressionOptions, Setup, set_up
from .model._sizing import (
    COARSE,
    DETAIL,
    basis_advice,
    covers,
    misses_detail,
    sized_basis,
    variance_warning,
)
from .model._terms import Terms
from .predictive._kriging import KnotPredictor
from .solvers._reductions import reduce_gram
from .subspace._knots import Knots
from .subspace._terms import Structure

# The most bases that are tried on chunks or shards. Each costs a pass over all the rows.
MOST_PASSES = 4
# From this many weights a factorization is costly, and the search takes fewer of them.
_COSTLY_WEIGHTS = 1024
# For the basis that the data ask for, however large.
_UNCAPPED = COARSE._replace(most_functions=10**9)


def read_once(stream: Stream, design: RegressionDesign) -> None:
    """Take all that a fit on this basis will need from rows that cannot be read again."""
    if design.expansion.size > LARGE_BASIS:
        stream.hold()
    else:
        require_hessian(design.size, 0)
        stream.reduce(design)


def next_basis(
    setup: Setup, terms: Terms, params: Params, information: float, tried: RegressionDesign | None
) -> RegressionDesign | None:
    """The design in the basis that `params` ask for, or None if the one `tried` covers that."""
    wanted = sized_basis(setup.design, params, terms.requests, information, COARSE)
    if tried is not None and all(covers(tried.expansion, wanted)):
        return None

    design = replace(setup.design, expansion=wanted)
    require_hessian(design.size, 0)
    return design


def fit_stream(terms: Terms, stream: Stream, options: RegressionOptions) -> Fitted:
    """Fit from sufficient statistics in a basis. One that was not given is resized to suit.

    Call it in float64. Rows that need too large a basis for its Gram matrix are gathered, for the
    iterative solver.
    """
    with working("Fitting"), serial_blas():
        moments = stream.moments()
        is_given = all(request.m for request in terms.requests)
        if is_given and terms.expansion.size > LARGE_BASIS:
            return fit_rows(terms, stream.gathered(), moments, options)

        setup = set_up(terms, moments, options)
        starts = setup.starts()
        params = setup.coordinates.point(starts[-1])
        information = moments.count / float(params["sigma"]) ** 2
        design = setup.design

        # The basis depends on the hyperparameters, and their fit on the basis.
        for attempt in range(MOST_PASSES):
            resized = next_basis(setup, terms, params, information, design if attempt else None)
            if resized is None:
                break
            design = resized

            statistics, guess = stream.reduce(design)
            objective = objective_in_basis(setup, design, statistics, guess, information, params)
            point = explore(objective, starts, options.optimizer)
            params = point.state.params
            information = moments.count / float(params["sigma"]) ** 2

            needed = sized_basis(setup.design, params, terms.requests, information, _UNCAPPED)
            if needed.size > max(LARGE_BASIS, 2 * design.size):
                return fit_rows(terms, stream.gathered(), moments, options)

        mode = refine(objective, point, options.optimizer)
        posterior = posterior_around(setup, objective, mode, columns=None, subspaces=[])
        posterior = posterior.with_warnings(poor_basis(terms, objective, mode.point, information))

    outcome = Outcome(posterior, design, KnotPredictor(objective.knots))
    return Fitted.of(setup, moments, outcome, observed=None)


def poor_basis(
    terms: Terms, objective: GaussianObjective, mode: HyperPoint, information: float
) -> BasisWarning | None:
    """Advice on m and c, if the basis lacks variance or detail at the fitted hyperparameters."""
    knots = objective.knots
    design = knots.design
    params = mode.state.params
    # Only axes that were given their m are checked, and here the fit rests on every one.
    requests = [replace(request, m=request.m or 1) for request in terms.requests]

    fault = variance_warning(design, params, requests)
    if fault is None:
        is_coarse = misses_detail(design, params, requests, information)
        if not (is_coarse and knots.uses_last_functions(params, mode.state.latent)):
            return None
        fault = DETAIL
    return BasisWarning(basis_advice(fault, design, params, requests, information, trusted=False))


def objective_in_basis(
    setup: Setup,
    design: RegressionDesign,
    statistics: Statistics,
    guess: np.ndarray,
    information: float,
    typical: Params,
    conjugate: bool = True,
    pull: np.ndarray | None = None,
) -> GaussianObjective:
    """The objective of rows that are known only by their `statistics` in the basis of `design`.

    Args:
        guess: the (1,) intercept that was subtracted from the responses.
        information: the sum of the rows' precisions.
        typical: hyperparameters near the mode.
        conjugate: whether the noise has the variance σ², or the statistics hold its precisions.
        pull: a (size,) projection onto the basis, whose fit is taken from each posterior mean.
    """
    expansion = design.expansion
    term_sizes = [math.prod(expansion.shape(term)) for term in range(len(design.terms))]
    system, root = reduce_gram(np.asarray(statistics.gram), [1, *term_sizes])
    values, held_squares = root.project(np.asarray(statistics.projection))
    other_squares = max(float(statistics.squares) - held_squares, 0.0)
    data = ReducedRows(system, values, other_squares, float(statistics.rows), guess)

    widths = tuple(len(names) for names in expansion.names)
    all_expanded = (True,) * len(widths)
    no_points = (None,) * len(term_sizes)
    structure = Structure(design, widths, all_expanded)
    knots = Knots(structure, no_points, information, typical, conjugate)

    bias = None if pull is None else root.project(pull)[0]
    is_costly = design.size > _COSTLY_WEIGHTS
    return GaussianObjective(knots, setup.coordinates, data, is_costly, bias)
