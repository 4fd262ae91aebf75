"""Few of many weighted draws, with new weights that keep their moments, for cheap predictions.

With g_i the effects of draw i less their target, the new weights s are to minimize

    |Σ s_i g_i|² + Σ r_i s_i²,    for s ≥ 0 and Σ s_i = 1.

The ridge r_i is inversely proportional to the draw's own weight, which keeps each new weight from
far exceeding what its draw has earned. Draws are added greedily, and all the weights are solved for
again after each.
"""

import numpy as np
from scipy.optimize import nnls

# Fewer would give the mixture's intervals the wrong tails.
_FEWEST_COMPONENTS = 10
# The time of a prediction is proportional to the number of components.
_MOST_COMPONENTS = 120


def thinned(
    effects: np.ndarray, target: np.ndarray, weights: np.ndarray, closeness: float, fewest: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Choose few draws whose mean effects come close to a target.

    Args:
        effects: (draws, 2, outputs).
        target: (2, outputs), the mean effects to be kept.
        weights: (draws,), what each draw has earned.
        closeness: The largest error of any mean effect at which to stop.
        fewest: The least number of draws to choose.

    Returns:
        The (draws,) new weights, most of them zero, and the (2, outputs) errors that they leave.
    """
    gaps = (effects - target).reshape(len(effects), -1)
    relative_weights = len(weights) * weights + 1e-300
    # A bound on the ridge, over that of a draw of average weight, which keeps the algebra finite.
    largest_ridge = 1e6
    ridges = closeness**2 * np.minimum(1 / relative_weights, largest_ridge)
    lone_losses = np.sum(gaps**2, axis=1) + ridges
    fewest = max(fewest, _FEWEST_COMPONENTS)

    chosen = [int(np.argmin(lone_losses))]
    shares = np.ones(1)
    error = gaps[chosen[0]]
    while len(chosen) < min(_MOST_COMPONENTS, len(weights)):
        # Along the line toward each draw the loss is a parabola, which falls by the gain squared.
        loss = error @ error + ridges[chosen] @ shares**2
        slopes = loss - gaps @ error
        curvatures = np.maximum(lone_losses + 2 * slopes - loss, 1e-300)
        gains = slopes / np.sqrt(curvatures)
        gains[chosen] = -np.inf
        chosen.append(int(np.argmax(gains)))

        shares = _best_shares(gaps[chosen], ridges[chosen])
        error = shares @ gaps[chosen]
        if len(chosen) >= fewest and np.abs(error).max() < closeness:
            break

    new_weights = np.zeros(len(weights))
    new_weights[chosen] = shares
    return new_weights, np.abs(error).reshape(2, -1)


def _best_shares(gaps: np.ndarray, ridges: np.ndarray) -> np.ndarray:
    """The weights that minimize the loss above, on all of these draws."""
    count = len(gaps)
    # With a row of ones, the least squares solution is a multiple of the best on the simplex.
    gram = gaps @ gaps.T + np.diag(ridges) + 1
    lower = np.linalg.cholesky(gram)
    right_side = np.linalg.solve(lower, np.ones(count))
    shares, _ = nnls(lower.T, right_side, maxiter=30 * count)
    return shares / shares.sum()
