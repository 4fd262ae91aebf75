"""A Gaussian fit of rows that are reduced where they lie, to the weights of a basis."""

import math
from dataclasses import replace

import numpy as np

from .._arrays import Params
from ..inference._compile import serial_blas
from ..inference._mode import Point, explore, refine
from ..inference.general._model import require_hessian
from ..reporting._progress import working
from ._core import Fitted, fit_rows, posterior_of
from ._streams import Statistics, Stream
from .direct._gaussian import GaussianObjective, ReducedRows
from .iterative._fit import LARGE_BASIS
from .model._design import Design
from .model._setup import Options, Setup, set_up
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
from .solvers._dense import reduce_gram
from .subspace._knots import Knots
from .subspace._terms import Structure

# The most times that sharded rows are read, and the size from which their basis is costly.
STREAM_PASSES = 4
_COSTLY_WEIGHTS = 1024
_UNCAPPED = COARSE._replace(most=10**9)


def read_once(stream: Stream, design: Design) -> None:
    """Take all that a fit on this basis will need from rows that cannot be read again."""
    if design.expansion.size > LARGE_BASIS:
        stream.hold()
    else:
        require_hessian(design.size, 0)
        stream.reduce(design)


def fit_stream(terms: Terms, stream: Stream, options: Options) -> Fitted:
    """Fit from sufficient statistics in a basis. One that was not given is resized to suit.

    Call it in float64. Rows that need too large a basis for its Gram matrix are gathered, for the
    iterative solver.
    """
    with working("Fitting"), serial_blas():
        moments = stream.moments()
        if all(r.m for r in terms.requests) and terms.expansion.size > LARGE_BASIS:
            return fit_rows(terms, stream.gathered(), moments, options)
        setup = set_up(terms, moments, options)
        starts = setup.starts()
        n = moments.count
        params = setup.coordinates.point(starts[-1])
        design = setup.design
        for attempt in range(STREAM_PASSES):
            information = n / float(params["sigma"]) ** 2
            wanted = sized_basis(setup.design, params, terms.requests, information, COARSE)
            if attempt and all(covers(design.expansion, wanted)):
                break
            design = replace(design, expansion=wanted)
            require_hessian(design.size, 0)
            objective = on_weights(setup, design, *stream.reduce(design), information, params)
            point = explore(objective, starts, options.optimizer)
            params = point.state.params
            information = n / float(params["sigma"]) ** 2
            whole = sized_basis(setup.design, params, terms.requests, information, _UNCAPPED)
            if whole.size > LARGE_BASIS and whole.size > 2 * design.size:
                return fit_rows(terms, stream.gathered(), moments, options)
        mode = refine(objective, point, options.optimizer)
        posterior = posterior_of(setup, objective, mode, None, [])
        posterior = posterior.with_warnings(
            basis_warning(terms, objective, mode.point, information)
        )
    return Fitted.of(setup, moments, (posterior, design, KnotPredictor(objective.knots)), None)


def basis_warning(
    terms: Terms, objective: GaussianObjective, mode: Point, information: float
) -> str | None:
    """Advice on m and c, if the basis lacks variance or detail at the fitted hyperparameters."""
    knots = objective.knots
    params = mode.state.params
    design = knots.design
    given = [replace(r, m=r.m or 1) for r in terms.requests]
    fault = variance_warning(design, params, given)
    coarse = misses_detail(design, params, given, information)
    if coarse and knots.uses_last_functions(params, mode.state.latent):
        fault = fault or DETAIL
    return fault and basis_advice(fault, design, params, given, information, trusted=False)


def on_weights(
    setup: Setup,
    design: Design,
    statistics: Statistics,
    guess: np.ndarray,
    information: float,
    typical: Params,
    conjugate: bool = True,
    pull: np.ndarray | None = None,
) -> GaussianObjective:
    """The objective of rows that are known only by their `statistics` in the basis of `design`.

    The fit to a projection `pull` is taken from each mean.
    """
    gram, projection, squares, rows = statistics
    sizes = [math.prod(design.expansion.shape(t)) for t in range(len(design.terms))]
    system, root = reduce_gram(np.asarray(gram), [1, *sizes])
    values, held = root.project(np.asarray(projection))
    data = ReducedRows(system, values, max(float(squares) - held, 0.0), float(rows), guess)
    widths = tuple(map(len, design.expansion.names))
    structure = Structure(design, widths, (True,) * len(widths))
    knots = Knots(structure, (None,) * len(sizes), information, typical, conjugate)
    bias = None if pull is None else root.project(pull)[0]
    return GaussianObjective(knots, setup.coordinates, data, design.size > _COSTLY_WEIGHTS, bias)
