"""When a regression takes the iterative solver, and its fit from top to bottom.

1. Decide: `_pilot` gives rough hyperparameters, and so the number of directions that the data see.
2. Size the basis, in `_basis`. `_low_frequencies` splits a long ρ off, and `_clusters` keeps what
   is finer than the basis.
3. Find the mode, in `_newton`, by solves with the `_covariance` of the rows.
4. Predict, in `_predictor`.

Its log posterior is too noisy for a line search, so it shares the design and the protocol of a
predictor with the direct solvers, but not their search.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._arrays import take
from ...gp._sizing import term_axes
from ...inference._coordinates import Coordinates
from ...inference._mixture import at_mode
from ...inference._mode import HyperPoint
from ...inference._posterior import LAPLACE_DRAWS, CovarianceRoot, MixturePosterior, generator
from ...likelihoods._continuous import Gaussian, StudentT
from ...reporting._progress import report
from ...reporting._warnings import ApproximationWarning, BasisWarning, HSGPWarning, ModelWarning
from ..direct._autocorrelation import Autocorrelation, autocorrelations, too_fine
from ..direct._checks import autocorrelation_warning
from ..direct._search import Optimum, Search
from ..model._design import RegressionDesign
from ..model._observed import Observed
from ..model._setup import Setup
from ..model._sizing import basis_advice, covers, variance_warning
from ..subspace._budgets import MOST_KNOTS
from ..subspace._sites import distinct_sites
from ..subspace._terms import Structure
from ._basis import SizedBasis, fine_basis, narrow_axes
from ._covariance import Covariance
from ._newton import ConditionalMean, Polished, ProbedSearch
from ._pilot import Known, WorkingModel, pilot
from ._predictor import IterativePredictor, draw_count
from ._system import unsolved_warning

# From this many rows, even a first look at a term with several inputs is costly.
_MANY_ROWS = 50_000
# A basis with more functions than this is not written out at the inputs.
LARGE_BASIS = 8192
# Rows times squared directions: beyond this a Gram matrix takes minutes.
_MOST_GRAM_PRODUCTS = 1e12
# Knots hold what the data see less tightly than a basis does.
_KNOTS_A_DIRECTION = 1.75
# The most bases that a fit tries. Each costs a compilation and a search.
_MOST_BASES = 4
# Where functions are cheap, a basis is this many times finer than needed, so that it is kept.
_SPARE_FINENESS = 3.0
# A predictor with this prior variance can lie far below the level at which events are seen.
_WIDE_VARIANCE = 1.0
# It is far from Gaussian if this share of the rows expects under this many events.
_NO_EVENTS = 0.05
# So is one under Student's t, from this leverage for each degree of freedom.
_LEVERAGE_A_DEGREE = 0.08
# The nats a row that the basis may lose. Means are then off by some 0.05 of their sd, and the
# worst of thousands by 0.2.
_MOST_LOST_NATS = 6e-4


def is_possible(setup: Setup, data: Observed) -> bool:
    """Whether the model is one that this solver covers, on more rows than can be factored."""
    design = setup.design
    if design.expansion is None or design.moves or len(data.y) <= MOST_KNOTS:
        return False

    has_steps = any("step" in roles for roles in Structure.exact(design, data.rows).roles)
    searches_coefficients = not set(design.coefficients).isdisjoint(setup.coordinates.positions)
    if has_steps or searches_coefficients or setup.options.optimizer is not None:
        return False
    return 0 < max(map(len, term_axes(design.expansion))) <= 3


def evidently_large(setup: Setup, data: Observed) -> int | None:
    """A term, if any, for which the direct solver should not even be tried first."""
    expansion = setup.design.expansion
    requests = setup.terms.requests
    for term, axes in enumerate(term_axes(expansion)):
        is_given = axes and all(requests[i].m for i in axes)
        if is_given and np.prod(expansion.shape(term)) > LARGE_BASIS:
            return term
        if not is_given and len(axes) > 1 and len(data.y) >= _MANY_ROWS:
            return term
    return None


def _sized(
    setup: Setup, data: Observed, u: np.ndarray, eta: np.ndarray | None = None, spare: float = 1.0
) -> SizedBasis:
    """The basis that suits the hyperparameters u, and the rows' precisions at `eta`."""
    model = WorkingModel(setup, data)
    params = setup.coordinates.point(u)
    if eta is None:
        eta = model.start(params)
    information = float(model.working(params, eta).precision.sum())
    return fine_basis(setup.design, data.rows, params, setup.terms.requests, information, spare)


def _most_direct(data: Observed) -> float:
    """The most directions that the direct solver should take on these rows."""
    return min(MOST_KNOTS / _KNOTS_A_DIRECTION, (_MOST_GRAM_PRODUCTS / len(data.y)) ** 0.5)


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
    stride = max(len(data.y) // _MANY_ROWS, 1)
    x = np.hstack([data.rows.inputs[factor][::stride] for factor in setup.design.terms[term]])
    if len(distinct_sites(x, x[:, 0])) <= MOST_KNOTS * 2 // 3:
        return None

    u = pilot(setup, data.written_out(), term, starts, known or Known())
    sized = _sized(setup, data, u)
    is_given = all(request.m for request in setup.terms.requests)
    is_unwieldy = is_given and sized.expansion.size > LARGE_BASIS
    is_needed = is_unwieldy or max(sized.seen) > _most_direct(data)
    if not (sized.feasible and is_needed):
        return None

    if setup.method == "nuts":
        raise ValueError(
            f"These data show about {max(sized.seen):,.0f} directions, and NUTS would factor a "
            'matrix of that size at every step. Use method="map", whose iterative solver forms '
            "none, or sample a part of the range."
        )
    return u


def _suspect(search: Search, optimum: Optimum, left: Sequence[Autocorrelation]) -> int | None:
    """A term, if any, that may have more detail than a direct fit could hold."""
    for term in too_fine(left, MOST_KNOTS / 6):
        if term != search.structure.series:
            return term

    truncated = [subspace for subspace in optimum.subspaces if subspace.truncated]
    if not truncated:
        return None
    largest = max(truncated, key=lambda subspace: subspace.rank).term.number
    if math.isinf(search.cap):
        return largest
    seen = _sized(search.setup, search.data, optimum.point.u).seen
    return largest if max(seen) > _most_direct(search.data) / 2 else None


def plan_after(
    search: Search, optimum: Optimum, left: Sequence[Autocorrelation]
) -> np.ndarray | None:
    """`plan`, if a direct fit gives reason for one. `left` is the structure in its residuals."""
    suspect = _suspect(search, optimum, left)
    if suspect is None:
        return None

    knots = optimum.objective.knots
    mean = optimum.point.state.mean.copy()
    others = []
    for term, positions in zip(knots.terms, knots.positions, strict=True):
        if term.number == suspect:
            mean[positions] = 0
        else:
            others.append(term.number)
    known = Known(others, optimum.solver.apply(mean))
    return plan(search.setup, search.data, suspect, [optimum.point.u], known)


def _give_notice(setup: Setup, n: int, size: int) -> None:
    """Give notice of a long fit, on n rows in `size` functions."""
    coefficients = len(setup.design.sds)
    probes = min(2**21 / n, 20)
    renewals = 1 if setup.options.family is Gaussian else 3
    solves = probes + 2 * (coefficients + 1) * renewals + setup.coordinates.space.size
    product_seconds = 1e-7 * n * min(len(setup.design.terms), 2) + 3e-8 * size
    # Some three steps, of solves that take some seven products each; and the preconditioner.
    seconds = 21 * solves * product_seconds + 2e-5 * n

    if coefficients > 20:
        cause = f"each of its {coefficients} fixed effects takes a solve"
        remedy = "Use (1|g) for a factor with many levels."
    else:
        cause = f"it follows {n:,} rows in {size:,} functions"
        remedy = "Fit a part of the range, or averages of the rows with weights=."
    setup.expect(seconds, cause, remedy)


class _Attempt(NamedTuple):
    """Where the search ended in one basis."""

    covariance: Covariance
    point: HyperPoint
    eta: np.ndarray  # in the order of the data
    converged: bool
    is_wide: bool  # whether the basis's boundary is far enough for that point
    is_fine: bool  # whether its functions are enough
    is_abandoned: bool  # for a basis that suits better


def _search_in_new_basis(
    setup: Setup,
    data: Observed,
    has_tail: Sequence[bool],
    start: tuple[np.ndarray, np.ndarray],
    seed: int,
    is_last: bool,
) -> _Attempt:
    """Size a basis for the `start`, which is u and a predictor, and seek the mode in it."""
    u, eta = start
    expansion = _sized(setup, data, u, eta, _SPARE_FINENESS).expansion
    _give_notice(setup, len(data.y), expansion.size)
    report(f"finding the mode in {expansion.size:,} functions")

    design = replace(setup.design, expansion=expansion)
    params = setup.coordinates.point(u)
    precision = WorkingModel(setup, data).working(params, eta).precision
    covariance = Covariance(design, data.rows, has_tail, params, precision)
    search = ProbedSearch(WorkingModel(setup, data.take(covariance.order)), covariance, seed)
    back = np.argsort(covariance.order)
    split = covariance.spectra.narrow

    # A basis that does not suit is given up before the costly steps, if there is another.
    for point, converged in search.search(u, eta[covariance.order]):
        mean = point.state.mean
        eta = mean.eta[back]
        better = _sized(setup, data, point.u, eta)
        has_room, is_fine = covers(expansion, better.expansion)
        # A split axis is narrow on purpose, so `has_room` says nothing of a basis that has one.
        has_needed_splits = split.issuperset(narrow_axes(design, has_tail, mean.params))
        is_wide = has_needed_splits and (has_room or bool(split))
        is_abandoned = not (is_wide and is_fine) and better.feasible and not is_last
        attempt = _Attempt(covariance, point, eta, converged, is_wide, is_fine, is_abandoned)
        if is_abandoned:
            return attempt
    return attempt._replace(point=search.completed(attempt.point))


def fit_iteratively(
    setup: Setup, data: Observed, u: np.ndarray
) -> tuple[MixturePosterior, RegressionDesign, IterativePredictor]:
    """Find the mode, resize the basis for it, and repeat until the basis suits."""
    rng = generator(setup.options.key)
    seed = int(rng.integers(2**31))
    data = data.written_out()
    requests = setup.terms.requests
    groups = term_axes(setup.design.expansion)
    # A term whose m was left to us also has a tail: the variance that is finer than its basis.
    has_tail = tuple(not any(requests[i].m for i in axes) for axes in groups)

    eta = WorkingModel(setup, data).start(setup.coordinates.point(u))
    for number in range(1, _MOST_BASES + 1):
        attempt = _search_in_new_basis(setup, data, has_tail, (u, eta), seed, number == _MOST_BASES)
        if not attempt.is_abandoned:
            break
        u = attempt.point.u
        eta = attempt.eta

    covariance = attempt.covariance
    polished = attempt.point.state.polished()
    mean = polished.mean
    converged = attempt.converged and covariance.solver.converged
    posterior = _posterior(setup.coordinates, attempt.point, polished, attempt.converged, rng)

    # A divergence D moves the log marginal likelihood by -D on average, with the variance 2D.
    lost_a_row = covariance.divergence(mean.params, mean.working.precision)
    lost = lost_a_row * len(data.y)
    error = math.hypot(attempt.point.state.error, lost, (2 * lost) ** 0.5)

    predictor = IterativePredictor(
        design=covariance.design,
        has_tail=has_tail,
        params=mean.params,
        weights=_weights(covariance, attempt.point, polished),
        rows=data.rows,
        precision=mean.working.precision[np.argsort(covariance.order)],
        seed=seed + 1,
        draws=draw_count(covariance.design),
        iterations=covariance.solver.iterations,
        error=error,
        observed=data,
        family=setup.options.family,
        center=posterior.mode[1],
    )
    warnings = _warnings_of(setup, data.take(covariance.order), covariance, mean)
    warnings.append(_unsuited_basis_warning(attempt, lost_a_row))
    posterior = replace(posterior, converged=converged).with_warnings(*warnings)
    return posterior, covariance.design, predictor


def _weights(covariance: Covariance, point: HyperPoint, polished: Polished) -> np.ndarray:
    """The basis's standard normal weights at z = 0, and their slope in each of the latent z."""
    weights = covariance.prior.variances * polished.mean.duals.weights
    weights[1:] *= -1
    weights[0] -= polished.mean.z @ weights[1:]
    of_hyperparameters = point.root @ polished.weight_slopes
    return np.array([covariance.standardized(each) for each in (*weights, *of_hyperparameters)])


def _posterior(
    coordinates: Coordinates,
    point: HyperPoint,
    polished: Polished,
    converged: bool,
    rng: np.random.Generator,
) -> MixturePosterior:
    """One Gaussian over the coefficients and the hyperparameters, in which the mean is linear."""
    mean = polished.mean
    count = len(point.u)
    z = np.pad(mean.z, (0, count))
    of_coefficients = [mean.root, np.zeros((len(mean.z), count))]
    of_hyperparameters = [point.root @ polished.coefficient_slopes, np.eye(count)]
    root = CovarianceRoot(np.block([of_coefficients, of_hyperparameters]))

    posterior = at_mode("map", point, converged, coordinates, z, root)
    draws = point.u + rng.normal(size=(LAPLACE_DRAWS, count)) @ point.root
    return replace(posterior, hyper_draws=take(coordinates.natural(draws), None))


def _unsuited_basis_warning(attempt: _Attempt, lost_nats_a_row: float) -> BasisWarning | None:
    if not attempt.is_fine:
        return BasisWarning(
            "The data show more detail than the largest basis holds. Fit a shorter range of inputs."
        )
    if not attempt.is_wide:
        return BasisWarning(
            "rho is too long for the widest basis that is fine enough, so alpha, rho and the "
            "intervals at the edges are unreliable. The signal is smoother than its kernel: use a "
            "smoother one."
        )
    if lost_nats_a_row > _MOST_LOST_NATS:
        return BasisWarning(
            "Many rows lie closer together than the iterative solver's basis resolves, with so "
            "little noise that their differences show. Among them, means may be off by half their "
            "sd. Fit a crowded region by itself, or average its rows and give weights=."
        )
    return None


def _no_events_warning(mean: ConditionalMean) -> ApproximationWarning | None:
    """If long stretches have no events: there Laplace's method fails."""
    if mean.working.derivatives is None or "sigma" in mean.params:
        return None

    alphas = [float(value) for name, value in mean.params.items() if name.endswith("alpha")]
    variance = sum(alpha**2 for alpha in alphas)
    expected = mean.working.derivatives.weight
    empty_share = np.mean(expected < min(_NO_EVENTS, expected.mean() / 100))
    if variance < _WIDE_VARIANCE or empty_share < _NO_EVENTS:
        return None
    return ApproximationWarning(
        f"On {empty_share:.0%} of the rows the counts are nearly all zero, or all successes, and "
        "there the iterative solver's means and limits are too extreme. Fit such parts of the "
        "range alone."
    )


def _heavy_tails_warning(
    setup: Setup, covariance: Covariance, mean: ConditionalMean
) -> ApproximationWarning | None:
    """If few rows with heavy-tailed noise hold the predictor, which then has heavy tails too."""
    if setup.options.family is not StudentT:
        return None
    if covariance.leverage < _LEVERAGE_A_DEGREE * mean.params["nu"]:
        return None
    return ApproximationWarning(
        "The fit follows single rows, so under student_t many could be either signal or outlier. "
        "The iterative solver takes the likelier of the two, so some means and intervals are off "
        "by a quarter of their sd or more. Fit a part of the range, or use a smoother kernel."
    )


def _warnings_of(
    setup: Setup, data: Observed, covariance: Covariance, mean: ConditionalMean
) -> list[HSGPWarning | None]:
    """What this solver's checks find wrong. `data` is in the order of the covariance."""
    if not covariance.solver.converged:
        return [unsolved_warning("this fit is")]

    design = covariance.design
    requests = setup.terms.requests
    fault = variance_warning(design, mean.params, requests)
    if fault:
        information = mean.working.precision.sum()
        advice = basis_advice(fault, design, mean.params, requests, information, trusted=False)
        return [BasisWarning(str(advice))]

    eta = mean.eta
    if setup.options.family is Gaussian:
        # The same at convergence, but without the solver's error, which may exceed a tiny σ.
        eta = data.y - mean.duals.rows[0] / mean.working.precision

    warnings: list[HSGPWarning | None] = [
        _no_events_warning(mean),
        _heavy_tails_warning(setup, covariance, mean),
    ]
    for structure in autocorrelations(setup, data, covariance.terms, mean.params, eta):
        unexplained = autocorrelation_warning(setup, structure)
        if unexplained:
            warnings.append(ModelWarning(str(unexplained)))
    return warnings
