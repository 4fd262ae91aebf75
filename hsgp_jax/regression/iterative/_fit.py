"""When a regression takes the iterative solver, and its fit from top to bottom."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._arrays import take
from ...gp._sizing import term_axes
from ...inference._coordinates import Coordinates
from ...inference._mixture import at_mode
from ...inference._mode import Point
from ...inference._posterior import LAPLACE_DRAWS, CovarianceRoot, Posterior, generator
from ...likelihoods._continuous import Gaussian, StudentT
from ...reporting._progress import report
from ..direct._checks import autocorrelation_warning
from ..direct._residuals import Autocorrelation, autocorrelations, too_fine
from ..direct._search import Optimum, Search
from ..model._design import Design
from ..model._observed import Observed
from ..model._setup import Setup
from ..model._sizing import basis_advice, covers, variance_warning
from ..subspace._budgets import MOST_KNOTS
from ..subspace._sites import distinct_sites
from ..subspace._terms import Structure
from ._basis import SizedBasis, fine_basis, narrow_axes
from ._covariance import Covariance
from ._newton import ConditionalMean, Newton
from ._pilot import Known, Responses, pilot
from ._predictor import IterativePredictor
from ._system import UNSOLVED

# From this many rows, even a first look at a term with several inputs is costly.
_MANY_ROWS = 50_000
# A basis with more functions than this is not written out at the inputs.
LARGE_BASIS = 8192
# Rows times squared directions: beyond this a Gram matrix takes minutes.
_MOST_WORK = 1e12
# Knots hold what the data see less tightly than a basis does.
_KNOTS_A_DIRECTION = 1.75
# A basis is replaced at most this often. One with a single axis is finer than needed by this
# factor.
_MOST_BASES = 4
_SPARE = 3.0
# A predictor with this prior variance, and this share of rows with no events, is far from Gaussian.
_WIDE = 1.0
_NO_EVENTS = 0.05
# So is one under Student's t, from this leverage for each degree of freedom.
_LOOSE = 0.08

_OUTGROWN = "The data show more detail than the largest basis holds. Fit a shorter range of inputs."

# The nats a row that the basis may lose. Means are then off by some 0.05 of their sd, and the
# worst of thousands by 0.2.
_MOST_LOST = 6e-4
_CROWDED = (
    "Many rows lie closer together than the iterative solver's basis resolves, with so little "
    "noise that their differences show. Among them, means may be off by half their sd. Fit "
    "a crowded region by itself, or average its rows and give weights=."
)
_NARROW = (
    "rho is too long for the widest basis that is fine enough, so alpha, rho and the intervals at "
    "the edges are unreliable. The signal is smoother than its kernel: use a smoother one."
)


def is_possible(setup: Setup, data: Observed) -> bool:
    """Whether the model is one that this solver covers, on more rows than can be factored."""
    design = setup.design
    free = setup.coordinates.positions
    if design.expansion is None or design.moves or len(data.y) <= MOST_KNOTS:
        return False
    stepped = any("step" in roles for roles in Structure.exact(design, data.rows).roles)
    plain = setup.options.optimizer is None and not set(design.coefficients) & set(free)
    return plain and not stepped and 0 < max(map(len, term_axes(design.expansion))) <= 3


def evidently_large(setup: Setup, data: Observed) -> int | None:
    """A term, if any, for which the direct solver should not even be tried first."""
    expansion = setup.design.expansion
    requests = setup.terms.requests
    for term, group in enumerate(term_axes(expansion)):
        given = group and all(requests[i].m for i in group)
        if given and np.prod(expansion.shape(term)) > LARGE_BASIS:
            return term
        if not given and len(group) > 1 and len(data.y) >= _MANY_ROWS:
            return term
    return None


def _sized(
    setup: Setup, data: Observed, u: np.ndarray, eta: np.ndarray | None = None, spare: float = 1.0
) -> SizedBasis:
    responses = Responses(setup, data)
    params = setup.coordinates.point(u)
    precision = responses.working(params, responses.start(params) if eta is None else eta).precision
    return fine_basis(
        setup.design, data.rows, params, setup.terms.requests, float(precision.sum()), spare
    )


def _most(data: Observed) -> float:
    """The most directions that the direct solver should take on these rows."""
    return min(MOST_KNOTS / _KNOTS_A_DIRECTION, (_MOST_WORK / len(data.y)) ** 0.5)


def plan(
    setup: Setup,
    data: Observed,
    term: int,
    starts: Sequence[np.ndarray],
    known: Known | None = None,
) -> np.ndarray | None:
    """A start u for this solver, from a pilot fit along the inputs of `term`.

    None if the direct solver can hold what the data show, or if no basis can.
    """
    factors = setup.design.terms[term]
    requests = setup.terms.requests
    x = np.hstack([data.rows.inputs[i][:: max(len(data.y) // _MANY_ROWS, 1)] for i in factors])
    if len(distinct_sites(x, x[:, 0])) <= MOST_KNOTS * 2 // 3:
        return None
    u = pilot(setup, data.written_out(), term, starts, known or Known())
    sized = _sized(setup, data, u)
    unwieldy = all(r.m for r in requests) and sized.expansion.size > LARGE_BASIS
    if not sized.feasible or not (max(sized.seen) > _most(data) or unwieldy):
        return None
    if setup.method == "nuts":
        raise ValueError(
            f"These data show about {max(sized.seen):,.0f} directions, and NUTS would factor a "
            'matrix of that size at every step. Use method="map", whose iterative solver forms '
            "none, or sample a part of the range."
        )
    return u


def plan_after(
    search: Search, optimum: Optimum, left: Sequence[Autocorrelation]
) -> np.ndarray | None:
    """`plan`, if a direct fit gives reason for one. `left` is the structure in its residuals."""
    setup = search.setup
    data = search.data
    u = optimum.point.u
    suspects = [term for term in too_fine(left, MOST_KNOTS / 6) if term != search.structure.series]
    short = [subspace for subspace in optimum.subspaces if subspace.truncated]
    if short and not suspects:
        term = max(short, key=lambda subspace: subspace.rank).term
        if math.isinf(search.cap) or max(_sized(setup, data, u).seen) > _most(data) / 2:
            suspects.append(term.number)
    if not suspects:
        return None
    knots = optimum.objective.knots
    mean = optimum.point.state.mean.copy()
    for each, index in zip(knots.terms, knots.positions, strict=True):
        mean[index] *= each.number != suspects[0]
    others = [each.number for each in knots.terms if each.number != suspects[0]]
    known = Known(others, optimum.solver.apply(mean))
    return plan(setup, data, suspects[0], [u], known)


def _sparse(mean: ConditionalMean) -> str | None:
    """A warning if long stretches have no events: there Laplace's method fails."""
    if mean.working.derivatives is None or "sigma" in mean.params:
        return None
    variance = sum(float(v) ** 2 for name, v in mean.params.items() if name.endswith("alpha"))
    expected = mean.working.derivatives.weight
    empty = np.mean(expected < min(_NO_EVENTS, expected.mean() / 100))
    if variance < _WIDE or empty < _NO_EVENTS:
        return None
    return (
        f"On {empty:.0%} of the rows the counts are nearly all zero, or all successes, and there "
        "the iterative solver's means and limits are too extreme. Fit such parts of the range "
        "alone."
    )


def _loose(setup: Setup, covariance: Covariance, mean: ConditionalMean) -> str | None:
    """A warning if few rows with heavy-tailed noise hold the predictor, which then has tails."""
    if setup.options.family is not StudentT or covariance.leverage < _LOOSE * mean.params["nu"]:
        return None
    return (
        "The fit follows single rows, so under student_t many could be either signal or outlier. "
        "The iterative solver takes the likelier of the two, so some means and intervals are off "
        "by a quarter of their sd or more. Fit a part of the range, or use a smoother kernel."
    )


def _expect(setup: Setup, n: int, size: int) -> None:
    """Give notice of a long fit: some six steps, of solves that take some seven products each."""
    p = len(setup.design.sds)
    plain = setup.options.family is Gaussian
    solves = min(2**21 / n, 20) + 2 * (p + 1) * (1 if plain else 3) + setup.coordinates.space.size
    product = 1e-7 * n * min(len(setup.design.terms), 2) + 3e-8 * size
    cause = (
        f"it follows {n:,} rows in {size:,} functions",
        "Fit a part of the range, or averages of the rows with weights=.",
    )
    if p > 20:
        cause = (
            f"each of its {p} fixed effects takes a solve",
            "Use (1|g) for a factor with many levels.",
        )
    setup.expect(21 * solves * product + 2e-5 * n, *cause)


def fit_iteratively(
    setup: Setup, data: Observed, u: np.ndarray
) -> tuple[Posterior, Design, IterativePredictor]:
    """Find the mode, resize the basis for it, and repeat until the basis suits."""
    rng = generator(setup.options.key)
    coordinates = setup.coordinates
    data = data.written_out()
    seed = int(rng.integers(2**31))
    requests = setup.terms.requests
    whole = Responses(setup, data)
    tailed = tuple(
        not any(requests[i].m for i in group) for group in term_axes(setup.design.expansion)
    )
    eta = whole.start(coordinates.point(u))
    for attempt in range(_MOST_BASES):
        expansion = _sized(setup, data, u, eta, _SPARE).expansion
        _expect(setup, len(data.y), expansion.size)
        report(f"finding the mode in {expansion.size:,} functions")
        design = replace(setup.design, expansion=expansion)
        params = coordinates.point(u)
        covariance = Covariance(
            design, data.rows, tailed, params, whole.working(params, eta).precision
        )
        order = covariance.order
        back = np.argsort(covariance.order)
        newton = Newton(Responses(setup, data.take(order)), covariance, seed)
        # A basis that does not suit is given up before the costly steps, if there is another.
        for found in newton.search(u, eta[order]):
            point, converged = found
            (mean, error, _) = point.state
            u = point.u
            sized = _sized(setup, data, u, eta := mean.eta[back])
            wide, fine = covers(design.expansion, sized.expansion)
            narrow = covariance.spectra.narrow
            wide = narrow >= narrow_axes(design, tailed, mean.params) and (wide or bool(narrow))
            if again := not (wide and fine) and sized.feasible and attempt + 1 < _MOST_BASES:
                break
        if not again:
            break
    mean, *drift = point.state.polished()
    weights = covariance.prior.variances * mean.duals.weights
    weights[1:] *= -1
    weights[0] -= mean.z @ weights[1:]
    weights = np.array(list(map(covariance.standardized, [*weights, *point.root @ drift[1]])))
    posterior = _posterior(coordinates, point, mean, drift[0], converged, rng)
    given = data.rows, mean.working.precision[back], seed + 1
    lost = covariance.divergence(mean.params, mean.working.precision)
    # A divergence D moves the log marginal likelihood by -D on average, with the variance 2D.
    error = math.hypot(error, total := lost * len(data.y), (2 * total) ** 0.5)
    predictor = IterativePredictor(
        design,
        tailed,
        mean.params,
        weights,
        *given,
        covariance.iterations,
        error,
        data,
        setup.options.family,
        posterior.mode[1],
    )
    posterior = replace(posterior, converged=converged and covariance.converged)
    warnings = _warnings_of(setup, data.take(order), covariance, mean)
    unsuited = _OUTGROWN if not fine else None if wide else _NARROW
    unsuited = unsuited or (_CROWDED if lost > _MOST_LOST else None)
    return posterior.with_warnings(*warnings, unsuited), design, predictor


def _posterior(
    coordinates: Coordinates,
    point: Point,
    mean: ConditionalMean,
    drift: np.ndarray,
    converged: bool,
    rng: np.random.Generator,
) -> Posterior:
    """One Gaussian over the coefficients and the hyperparameters, in which the mean is linear."""
    d = len(point.u)
    draws = point.u + rng.normal(size=(LAPLACE_DRAWS, d)) @ point.root
    z = np.pad(mean.z, (0, d))
    root = np.block([[mean.root, np.zeros((len(mean.z), d))], [point.root @ drift, np.eye(d)]])
    posterior = at_mode("map", point, converged, coordinates, z, CovarianceRoot(root))
    return replace(posterior, hyper_draws=take(coordinates.natural(draws), None))


def _warnings_of(
    setup: Setup, data: Observed, covariance: Covariance, mean: ConditionalMean
) -> list[str | None]:
    """What this solver's checks find wrong. `data` is in the order of the covariance."""
    if not covariance.converged:
        return [UNSOLVED.format("this fit is")]
    design = covariance.design
    requests = setup.terms.requests
    if fault := variance_warning(design, mean.params, requests):
        return [
            basis_advice(fault, design, mean.params, requests, mean.working.precision.sum(), False)
        ]
    eta = mean.eta
    if setup.options.family is Gaussian:
        # The same at convergence, but without the solver's error, which may exceed a tiny σ.
        eta = data.y - mean.duals.rows[0] / mean.working.precision
    left = autocorrelations(setup, data, covariance.terms, mean.params, eta)
    unexplained = [autocorrelation_warning(setup, structure) for structure in left]
    return [_sparse(mean), _loose(setup, covariance, mean), *unexplained]
