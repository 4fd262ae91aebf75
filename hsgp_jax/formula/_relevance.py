"""The share of the response's variance that each term explains, as in lgpr.

In one draw from the posterior, let h be the mean of the response on each row. With the residual and
the explained sums of squares RSS = Σ (y - h)² and ESS = Σ (h - mean h)², the shares are

    noise = RSS / (RSS + ESS),    term j = (1 - noise) · Var(f_j) / Σ_k Var(f_k),

where the variances are over the fitted rows. The relevances are their means over the draws.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from ..inference._posterior import MixturePosterior, generator
from ..likelihoods._continuous import Gaussian
from ..likelihoods._family import Family
from ..regression.model._observed import Observed
from ..regression.predictive._predictor import PredictorPosterior

# More draws would lower the Monte Carlo error of a share, at a pass over the rows for each.
_DRAWS = 500
# The values of all the components are held for this many numbers at a time: 32 MiB.
_CHUNK_ENTRIES = 2**22


def _variances(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the weighted variance of each draw of (draws, n) values."""
    means = np.average(values, axis=1, weights=weights)
    return np.average((values - means[:, None]) ** 2, axis=1, weights=weights)


def _draws(
    posterior: MixturePosterior, family: type[Family], predictor: PredictorPosterior
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each draw's component of the posterior, its latent vector and its probability.

    With a Gaussian likelihood a draw is the mean given some hyperparameters.
    """
    index = np.arange(len(posterior.probabilities))
    if posterior.conditional_means is not None:
        return index, posterior.conditional_means, posterior.probabilities
    if family is Gaussian or posterior.covariances is None:
        return index, posterior.latent, posterior.probabilities

    index, latent = predictor.sample(generator(None), _DRAWS)
    return index, latent, np.full(len(latent), 1 / len(latent))


def relevances(
    data: Observed,
    posterior: MixturePosterior,
    family: type[Family],
    predictor: PredictorPosterior,
    components: Mapping[str, PredictorPosterior],
    labels: Sequence[str],
) -> np.ndarray:
    """Return the relevance of each term, and then that of the noise.

    Args:
        data: the fitted rows.
        posterior: that of the fit.
        family: its likelihood.
        predictor: the whole linear predictor on the fitted rows.
        components: label → each term on those rows, as fitted, and any intercept.
        labels: those of the terms.
    """
    index, latent, probabilities = _draws(posterior, family, predictor)
    weights = np.ones(len(data.y)) if data.weights is None else data.weights

    # Successes are compared as proportions, on the rows that have any trials.
    y = data.y
    counted: np.ndarray | slice = slice(None)
    if data.trials is not None:
        y = data.y / np.maximum(data.trials, 1)
        counted = data.trials > 0

    total = np.zeros(len(labels) + 1)
    draws_per_chunk = max(1, _CHUNK_ENTRIES // (len(y) * len(components)))
    for start in range(0, len(latent), draws_per_chunk):
        chunk = slice(start, start + draws_per_chunk)
        values = {
            label: component.values(index[chunk], latent[chunk])
            for label, component in components.items()
        }
        means = family._inverse_link(sum(values.values(), data.offset))[:, counted]

        residual = np.average((y[counted] - means) ** 2, axis=1, weights=weights[counted])
        explained = _variances(means, weights[counted])
        noise_share = residual / (residual + explained) if labels else np.ones(len(means))

        term_variances = [_variances(values[label], weights) for label in labels]
        variances = np.reshape(term_variances, (-1, len(means)))
        term_shares = (1 - noise_share) * variances / np.maximum(variances.sum(axis=0), 1e-300)
        total += np.vstack([term_shares, noise_share]) @ probabilities[chunk]

    return total
