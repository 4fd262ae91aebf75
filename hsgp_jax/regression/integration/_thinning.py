"""Few of many weighted draws, with new weights that keep their moments, for cheap predictions."""

import numpy as np
from scipy.optimize import nnls

# Fewer would give the mixture's intervals the wrong tails.
_FEWEST_COMPONENTS = 10
_MOST_COMPONENTS = 120


def thinned(
    effects: np.ndarray, target: np.ndarray, weights: np.ndarray, closeness: float, fewest: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Weights on few draws, but `fewest`, with mean effects that close to `target`; and errors.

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
        if count >= max(fewest, _FEWEST_COMPONENTS) and np.abs(error).max() < closeness:
            break
    few = np.zeros(len(weights))
    few[chosen] = shares
    return few, np.abs(error).reshape(2, -1)
