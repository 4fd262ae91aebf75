"""Checks for fits that are the posterior of their model, but not what anyone asked for.

They hold whatever the solver. Most find noise in the wrong place: a σ that has collapsed to zero,
a term that has become noise, or counts that vary more than their likelihood allows. Each takes the
setup, the rows and the outcome of a fit, and yields its warnings.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from .._arrays import Params, distinct_rows, take
from ..likelihoods._family import Family
from ..reporting._warnings import DataWarning, ModelWarning
from ._outcome import Outcome
from .direct._autocorrelation import MOST_COMPARED_ROWS, SIGNIFICANCE_IN_SDS
from .direct._checks import label
from .direct._search import find_mode
from .model._observed import Observed
from .model._setup import Setup
from .predictive._predictor import values_at
from .subspace._terms import Inputs, Structure, TermCovariance

# Below this share of the response's sd, σ counts as 0. Ten times as much counts as real noise.
_NOISELESS_SHARE = 3e-3
# A term whose nearest rows correlate less than this is as good as white noise.
_WHITE_CORRELATION = 0.25
# The same where the likelihood has no parameter for the noise, so that a term is all that could
# take it up.
_NEARLY_WHITE_CORRELATION = 0.7
# Weights that add up to fewer rows than this are surely shares.
_FEW_ROWS = 10
# Dispersion is judged on at most this many rows, which bounds the cost of their predictions.
_DISPERSION_ROWS = 4000
# From this many times the expected variance, 90% intervals cover 84%.
_DISPERSED_RATIO = 1.35
# No row's score counts for more than this, so that a few wild rows are no evidence.
_LARGEST_SCORE = 24.0


def tied_responses(setup: Setup, data: Observed, outcome: Outcome) -> Iterator[ModelWarning]:
    """Warn if heavy tails let σ collapse onto equal responses, and call the rest outliers."""
    if not (_fits_sigma(setup) and setup.options.family._robust):
        return

    values, counts = np.unique(data.y, return_counts=True)
    tied_rows = counts[counts > 1].sum()
    if len(values) < 2 or tied_rows < len(data.y) / 4:
        return

    collapsed_below = np.median(np.diff(values)) / 10
    one_value_is_common = counts.max() > len(data.y) / 10
    if one_value_is_common:
        collapsed_below = max(collapsed_below, 10 * _NOISELESS_SHARE * setup.scale)

    params, _ = outcome.posterior.mode
    if params["sigma"] > collapsed_below:
        return
    yield ModelWarning(
        f"The responses have ties ({counts.max():,} of them are {values[counts.argmax()]:g}), and "
        f"sigma has collapsed onto those, to {params['sigma']:.2g}, so the intervals are too "
        'narrow. Use "gaussian" or a likelihood for counts, or give the rounding error as se=.'
    )


def repeated_rows(setup: Setup, data: Observed, outcome: Outcome) -> Iterator[DataWarning]:
    """Warn if σ is nearly 0 because rows repeat exactly, which is evidence of no noise at all."""
    if not _fits_sigma(setup) or data.se is not None:
        return
    params, _ = outcome.posterior.mode
    if params["sigma"] > _NOISELESS_SHARE * setup.scale:
        return

    if data.weights is not None and data.weights.sum() > len(data.y) + 0.5:
        yield DataWarning(
            "A weight of k counts as k identical rows, so this fit has taken sigma to be nearly 0 "
            "and follows every row. Divide the weights by their mean, or give known errors as se=."
        )
        return

    originals = _first_occurrences(data)
    repeats = np.setdiff1d(np.arange(len(data.y)), originals)
    if not len(repeats):
        return

    # Data that have no noise may repeat as well. Only a fit without the repeats can tell.
    _, optimum = find_mode(setup, data.take(originals), setup.terms.expanded, setup.starts())
    sigma = optimum.point.state.params["sigma"]
    if sigma < 10 * _NOISELESS_SHARE * setup.scale:
        return
    yield DataWarning(
        f"{len(repeats):,} fitted rows, such as {repeats[:5].tolist()}, repeat earlier ones "
        f"exactly, so sigma was taken to be nearly 0; without them it is {sigma:.2g}. Drop the "
        "duplicates."
    )


def white_terms(setup: Setup, data: Observed, outcome: Outcome) -> Iterator[ModelWarning]:
    """Warn of each term that varies freely from one row to the next, and so is noise."""
    family = setup.options.family
    if not (family._names or _could_be_overdispersed(family, data)):
        return

    params, _ = outcome.posterior.mode
    white_below = _WHITE_CORRELATION if family._names else _NEARLY_WHITE_CORRELATION
    for term in Structure.exact(setup.design, data.rows).terms:
        rho_name = _short_length_scale(setup, term, params, len(data.y))
        if rho_name is None:
            continue

        inputs = term.inputs(data.rows)
        if not (term.columns("continuous") and _rivals_noise(family, data, term, inputs, params)):
            continue

        correlation = _nearest_correlation(term, inputs, params)
        if correlation < white_below:
            yield ModelWarning(
                f"{rho_name} is {np.min(params[rho_name]):.2g}, so short beside the "
                f"spacing of the rows that {label(term)} has become noise: the nearest rows "
                f"correlate at {correlation:.2f}. {_noise_remedy(setup, data)}"
            )


def overdispersion(setup: Setup, data: Observed, outcome: Outcome) -> Iterator[ModelWarning]:
    """Warn if counts vary more about their predictor than a likelihood with no dispersion allows.

    This is Dean's (1992) score test. With Pearson's residual r and the count's skewness γ, the
    score r² - 1 - γr has a mean of 0 and a variance of at most 2, however small the counts are.
    """
    family = setup.options.family
    # Any earlier warning is a likelier cause of large residuals.
    if outcome.posterior.warnings or not _could_be_overdispersed(family, data):
        return

    chosen = np.random.default_rng(0).permutation(len(data.y))[:_DISPERSION_ROWS]
    sample = data.take(chosen)
    params, latent = outcome.posterior.mode
    eta = values_at(outcome.predictor, params, latent, sample.rows, setup.design.full_mask)

    likelihood = replace(sample.likelihood(family), weights=None)
    _, slope, variance, third = likelihood.derivatives(eta + sample.offset, {})
    informative = variance > 0
    if sample.trials is not None:
        informative = informative & (sample.trials > 1)
    slope, variance, third = take((slope, variance, third), informative)
    if not len(slope):
        return

    scores = (slope**2 - slope * third / variance) / variance - 1
    ratio = 1 + np.minimum(scores, _LARGEST_SCORE).mean()
    standard_error = np.sqrt(2 / len(scores))
    if ratio < max(_DISPERSED_RATIO, 1 + SIGNIFICANCE_IN_SDS * standard_error):
        return
    yield ModelWarning(
        f"The residuals have at least {ratio:.1f} times the variance that is expected, so "
        f"the intervals are too narrow. {_noise_remedy(setup, sample)}"
    )


def slight_weights(setup: Setup, data: Observed, outcome: Outcome) -> Iterator[DataWarning]:
    """Warn if the weights say that there are hardly any rows."""
    if data.weights is None:
        return
    total = data.weights.sum()
    if total > min(_FEW_ROWS, len(data.y) / 5):
        return
    yield DataWarning(
        f"The weights add up to {total:.3g}, so these {len(data.y):,} rows count for only that "
        "many, and the fit is little more than its prior. Divide the weights by their mean."
    )


def _fits_sigma(setup: Setup) -> bool:
    """Whether the noise is added to the predictor, with a scale σ that is fitted."""
    return setup.options.family._link == "identity" and "sigma" in setup.coordinates.positions


def _could_be_overdispersed(family: type[Family], data: Observed) -> bool:
    """Whether these are counts with no parameter for that. Zeros and ones cannot show it."""
    return family._discrete and not family._names and data.y.max() > 1


def _first_occurrences(data: Observed) -> np.ndarray:
    """The rising indices of the rows that do not repeat an earlier row's inputs and response."""
    # Rows that differ in their coefficients' columns differ in a random sum of those.
    columns = data.rows.columns
    fingerprint = columns @ np.random.default_rng(0).normal(size=columns.shape[1])
    # A matmul may round equal rows differently.
    fingerprint = np.round(fingerprint / (np.abs(fingerprint).max() + 1e-300), 11)

    input_columns = [column for x in data.rows.inputs for column in x.T]
    _, codes = distinct_rows([fingerprint, *input_columns, data.y], len(data.y))
    _, first = np.unique(codes, return_index=True)
    return np.sort(first)


def _short_length_scale(setup: Setup, term: TermCovariance, params: Params, n: int) -> str | None:
    """The name of a term's first fitted ρ, if that could be as short as the spacing of n rows.

    This test is cheap, and most terms fail it.
    """
    names = [name for name in term.named("rho") if name in setup.coordinates.positions]
    input_sds = [setup.terms.units.get(name) for name in names]
    if not names or any(sd is None for sd in input_sds):
        return None

    independent_cells = np.prod(np.maximum(input_sds[0] / params[names[0]], 1))
    if independent_cells < n / 1000:
        return None
    return names[0]


def _rivals_noise(
    family: type[Family], data: Observed, term: TermCovariance, inputs: Inputs, params: Params
) -> bool:
    """Whether the term's variance is at least half that of a typical row's noise."""
    stride = len(data.y) // MOST_COMPARED_ROWS + 1
    likelihood = take(data.likelihood(family), slice(None, None, stride))
    precision = np.median(likelihood.derivatives(likelihood.saturated(), params).weight)
    variance = term.variance(params, inputs.x) * np.mean(inputs.gain**2)
    return bool(variance * precision > 0.5)


def _nearest_correlation(term: TermCovariance, inputs: Inputs, params: Params) -> float:
    """The median prior correlation of a row with the next that differs; 1 if most are repeated."""
    x = inputs.x[inputs.gain != 0]
    continuous = term.columns("continuous")
    if len(x) > MOST_COMPARED_ROWS:
        # A slab of the rows keeps their spacing, which a sample would not.
        first_input = x[:, continuous[0]]
        cutoff = np.quantile(first_input[:MOST_COMPARED_ROWS], MOST_COMPARED_ROWS / len(x))
        x = x[first_input <= cutoff]

    examples, _ = distinct_rows(list(x.T), len(x))
    points = x[examples]
    if len(points) < max(len(x) / 2, 8):
        return 1.0

    # Levels lie far apart, and every other input is in units of its spread, or of its own ρ.
    units = np.full(x.shape[1], 1e-3)
    units[continuous] = points[:, continuous].std(axis=0) + 1e-300
    rho = np.ravel([params[name] for name in term.named("rho")[:1]])
    if len(rho) == len(continuous) > 1:
        units[continuous] = rho

    # Nearest rows are sought for this many rows, which is plenty for a median.
    sampled_rows = 256
    sample = points[:: max(len(points) // sampled_rows, 1)]
    tree = KDTree(points / units, balanced_tree=False)
    # Each point's nearest is itself.
    _, two_nearest = tree.query(sample / units, 2)
    neighbors = points[two_nearest[:, 1]]

    same_level = (sample == neighbors)[:, term.columns("level")].all(axis=1)
    pairs = np.stack([sample, neighbors], axis=1)[same_level]
    if not len(pairs):
        return 1.0

    blocks = term.blocks(params, term.prepare(pairs.reshape(-1, x.shape[1])), 2)
    correlations = blocks[:, 0, 1] / np.sqrt(blocks[:, 0, 0] * blocks[:, 1, 1] + 1e-300)
    return float(np.median(correlations))


def _noise_remedy(setup: Setup, data: Observed) -> str:
    """A sentence on the likeliest reason why the likelihood does not take up all the noise."""
    family = setup.options.family
    fitted = setup.coordinates.positions
    if not family._names:
        wider = "beta_binomial" if family._takes("trials") else "negative_binomial"
        return f'The counts probably vary more than the likelihood allows: use "{wider}".'
    if data.weights is not None and data.weights.mean() > 1.01:
        return "A weight of k counts as k identical rows: divide the weights by their mean."
    if data.se is not None and "sigma" not in fitted:
        return "The errors in se= are probably too small: let sigma be fitted."
    if any(name not in fitted for name in family._names):
        return f"The noise is probably fixed too low: let {family._names[0]} be fitted."
    return (
        "Look for rows that are repeated, or give rho a prior that keeps it above that spacing; "
        "or else the rows are too far apart to show this signal."
    )
