"""The posterior of method "map" from the tables' draws, each weighed by the exact posterior.

The tables know their own moments exactly, so the draws only have to measure what the terms do to
one another. With w the exact weights, v those of the tables' product and e a draw's effects on the
outputs, that is Σ (w - v) e, whose variance is Σ (w - v)² e². This is the one check: it is the
weights' effective size, as each output feels it. The one remedy is more draws.

A few of the draws are then given new weights with the same moments, so that predictions are cheap.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import nnls
from scipy.special import softmax

from ..._progress import report
from ...inference._compile import in_threads
from ...inference._coordinates import Coordinates
from ...inference._mixture import mixture_of
from ...inference._mode import Objective, Point
from ...inference._posterior import LAPLACE_DRAWS, Posterior
from ..direct._laplace import LaplaceObjective
from ._draws import Draws, Proposal

_FEWEST_DRAWS = 32
_MOST_FIRST_DRAWS = 512
_MOST_DRAWS = 4096
# Operations, of which the first take a fraction of a second and the second some seconds.
_CHEAP_WORK = 2e9
_MOST_WORK = 2e11
# Smaller evaluations than this are mostly Python, which threads would only slow down.
_THREADED_WORK = 2e8
# Standard errors, of any mean in sds and of any sd as a share. The draws end below the first while
# they are cheap, and later below the second. Beyond the third there is a warning.
_SMALL = np.array([0.07, 0.07])
_SMALL_IF_COSTLY = np.array([0.1, 0.15])
_BEARABLE = np.array([0.2, 0.3])
# The mixture has the fewest components that keep every moment this close, within these bounds.
_THINNING_ERROR = 0.08
_FEWEST_COMPONENTS = 8
_MOST_COMPONENTS = 120
# With this effective size, half of the reported hyperparameters are resampled from the weighted
# draws. The rest come from the tables, which are smooth but ignore one another.
_TRUSTED_SIZE = 100


def _truncated(log_weights: np.ndarray) -> np.ndarray:
    """Weights that add up to 1, none over √n times their mean (Ionides 2008)."""
    weights = softmax(log_weights)
    weights = np.minimum(weights, len(weights) ** -0.5)
    return weights / weights.sum()


def correction(draws: Draws, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The weights, the mean effects under them, and the standard errors of those.

    `values` are minus the log posterior at the draws.
    """
    weights = _truncated(-values - draws.log_proposal)
    tabled = _truncated(draws.log_tabled)
    exact_mean = np.tensordot(weights, draws.effects, 1)
    tabled_mean = np.tensordot(tabled, draws.effects, 1)
    # A draw that outweighs the others is its own mean, so each is measured from the others'.
    leverage = weights / np.maximum(1 - weights, 1e-3)
    influence = leverage[:, None, None] * (draws.effects - exact_mean)
    influence -= (tabled / (1 - tabled))[:, None, None] * (draws.effects - tabled_mean)
    errors = np.linalg.norm(influence, axis=0)
    return weights, exact_mean - tabled_mean, errors


def thinned(
    effects: np.ndarray, target: np.ndarray, weights: np.ndarray, closeness: float
) -> tuple[np.ndarray, np.ndarray]:
    """Weights on few of the draws, with mean effects that close to `target`; and the errors.

    Each step adds the draw that best undoes the error so far, and solves for weights that are
    not negative. A ridge keeps each weight from far exceeding what its draw has earned.
    """
    gaps = (effects - target).reshape(len(effects), -1)
    penalties = closeness**2 * np.minimum(1 / (len(weights) * weights + 1e-300), 1e6)
    sizes = np.sum(gaps**2, axis=1) + penalties
    chosen = [int(np.argmin(sizes))]
    shares = np.ones(1)
    error = gaps[chosen[0]]
    for count in range(2, min(_MOST_COMPONENTS, len(weights)) + 1):
        loss = error @ error + penalties[chosen] @ shares**2
        slopes = loss - gaps @ error
        gains = slopes / np.sqrt(np.maximum(sizes + 2 * slopes - loss, 1e-300))
        gains[chosen] = -np.inf
        chosen.append(int(np.argmax(gains)))
        # With a row of ones, the least squares solution is a multiple of the best on the simplex.
        gram = gaps[chosen] @ gaps[chosen].T + np.diag(penalties[chosen]) + 1
        lower = np.linalg.cholesky(gram)
        shares = nnls(lower.T, np.linalg.solve(lower, np.ones(count)), maxiter=30 * count)[0]
        shares /= shares.sum()
        error = shares @ gaps[chosen]
        if count >= _FEWEST_COMPONENTS and np.abs(error).max() < closeness:
            break
    few = np.zeros(len(weights))
    few[chosen] = shares
    return few, np.abs(error).reshape(2, -1)


def _reported(
    proposal: Proposal, draws: Draws, weights: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The draws of u that a summary shows."""
    size = 1 / (weights @ weights)
    count = round(LAPLACE_DRAWS * size / (size + _TRUSTED_SIZE))
    resampled = rng.choice(draws.u, count, p=weights)
    u = np.vstack([resampled, proposal.unweighted(LAPLACE_DRAWS - count, rng)])
    return proposal.jittered(rng.permutation(u), rng)


def integrated(
    objective: Objective,
    proposal: Proposal,
    coordinates: Coordinates,
    work: float,
    rng: np.random.Generator,
) -> Posterior:
    """The posterior, from rounds of draws that double until the errors are small.

    Args:
        work: The operations of one evaluation of the `objective`.
    """
    report("integrating over the hyperparameters")
    mode = proposal.mode
    threaded = work > _THREADED_WORK
    exact = isinstance(objective, LaplaceObjective) and objective.overreaches(mode.point)
    model = objective if exact else objective.around(mode.point)
    if model is not objective:
        mode = mode._replace(point=model(mode.point.u, gradient=False))

    def evaluate(u: np.ndarray) -> Point:
        report()
        return model(u, mode.point, gradient=False)

    def values_at(us: np.ndarray) -> list[float]:
        return in_threads(lambda u: evaluate(u).value, list(us), threaded)

    # A table with many shapes has that much detail to follow, and has itself cost as much.
    shapes = max(len(table.masses) for table in proposal.tables)
    count = max(min(shapes, _MOST_FIRST_DRAWS, int(_MOST_WORK / work)), _FEWEST_DRAWS)
    closeness = _THINNING_ERROR * (_FEWEST_DRAWS / count) ** 0.3
    draws = proposal.draw(count, rng)
    # Each point holds a factorization, so only a few are kept.
    first = in_threads(evaluate, list(draws.u[:_FEWEST_DRAWS]), threaded)
    values = np.array([point.value for point in first] + values_at(draws.u[_FEWEST_DRAWS:]))
    # A term's level trades with the others' and the intercept, so the sd of its plain values rests
    # on rare draws. Those are pursued only while that is cheap.
    judged = ~proposal.uncentered(draws.effects.shape[2])
    while True:
        weights, target, errors = correction(draws, values)
        spent = len(values) * work
        last = 2 * len(values) > _MOST_DRAWS or 2 * spent > _MOST_WORK
        if spent < _CHEAP_WORK:
            enough = np.all(errors.max(axis=1) < _SMALL)
        else:
            enough = np.all(errors[:, judged].max(axis=1) < _SMALL_IF_COSTLY)
        if last or enough:
            shares, lost = thinned(draws.effects, target, weights, closeness)
            if last or lost[:, judged].max() < 2 * _THINNING_ERROR:
                break
        more = proposal.draw(len(values), rng)
        values = np.append(values, values_at(more.u))
        draws = draws.joined(more)

    kept = np.flatnonzero((shares > 0) & np.isfinite(values))
    points = in_threads(
        lambda i: first[i] if i < len(first) else evaluate(draws.u[i]), list(kept), threaded
    )
    # The mode comes first, for the estimates, and weighs next to nothing.
    probabilities = np.append(1e-6, shares[kept])
    posterior = mixture_of(
        model,
        mode,
        [mode.point, *points],
        probabilities / probabilities.sum(),
        _reported(proposal, draws, weights, rng),
        coordinates,
    )
    errors = np.hypot(errors, lost / 2)
    chains = np.hstack([table.standard_errors() for table in proposal.tables])
    errors[:, : chains.shape[1]] = np.hypot(errors[:, : chains.shape[1]], chains)
    errors = errors[:, judged].max(axis=1)
    return replace(posterior, sampling_error=errors).with_warnings(_warning(errors))


def _warning(errors: np.ndarray) -> str | None:
    if np.all(errors < _BEARABLE):
        return None
    return (
        f"The hyperparameters were sampled poorly, so a term's mean may be off by "
        f'{errors[0]:.2f} sd, and its sd by {errors[1]:.0%}. Use method="nuts".'
    )
