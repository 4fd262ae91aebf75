"""Fits that are the posterior of their model, but not what anyone asked for, whatever the solver.

Each check gives a warning's text, or None.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from .._arrays import Params, distinct_rows, take
from ..inference._posterior import Posterior
from ..likelihoods._family import Family
from .direct._checks import label
from .direct._search import find_mode
from .model._observed import Observed
from .model._setup import Setup
from .predictive._predictor import Predictor, values_at
from .subspace._terms import Inputs, Structure, TermCovariance

# σ is nearly 0 below this share of the response's sd.
_NOISELESS = 3e-3
# A term is white below this correlation between nearest rows; and where the likelihood has no
# parameter for the noise, below that.
_WHITE = 0.25
_NEARLY_WHITE = 0.7
# Nearest rows are sought for this many, among at most this many.
_TRIED = 256
_SEARCHED = 50_000
# Weights that add up to fewer rows than this are surely shares.
_FEW_ROWS = 10
# Dispersion is judged on at most this many rows.
_JUDGED = 4000
# It is warned of from this many times the variance, where 90% intervals cover 84%, if that is this
# many standard errors above 1.
_DISPERSED = 1.35
_STANDARD_ERRORS = 4.0
# No row counts for more than this, so that a few wild ones are no evidence.
_WILDEST = 24.0


def _nearest_correlation(term: TermCovariance, inputs: Inputs, params: Params) -> float:
    """The median prior correlation of a row with the next that differs; 1 if most are repeated."""
    x = inputs.x[inputs.gain != 0]
    along = term.columns("continuous")
    if len(x) > _SEARCHED:
        x = x[x[:, along[0]] <= np.quantile(x[:_SEARCHED, along[0]], _SEARCHED / len(x))]
    points = x[distinct_rows(list(x.T), len(x))[0]]
    if len(points) < max(len(x) / 2, 8):
        return 1.0
    # Levels lie far apart, and every other input is in units of its spread, or of its own ρ.
    units = np.full(x.shape[1], 1e-3)
    units[along] = points[:, along].std(axis=0) + 1e-300
    if len(rho := np.ravel([params[name] for name in term.named("rho")[:1]])) == len(along) > 1:
        units[along] = rho
    some = points[:: max(len(points) // _TRIED, 1)]
    nearest = points[KDTree(points / units, balanced_tree=False).query(some / units, 2)[1][:, 1]]
    pairs = np.stack([some, nearest], axis=1)
    if not len(pairs := pairs[(some == nearest)[:, term.columns("level")].all(axis=1)]):
        return 1.0
    blocks = term.blocks(params, term.prepare(pairs.reshape(-1, x.shape[1])), 2)
    return float(np.median(blocks[:, 0, 1] / np.sqrt(blocks[:, 0, 0] * blocks[:, 1, 1] + 1e-300)))


def _noise_remedy(setup: Setup, data: Observed) -> str:
    family = setup.options.family
    if not family._names:
        wider = "beta_binomial" if family._takes("trials") else "negative_binomial"
        return f'The counts probably vary more than the likelihood allows: use "{wider}".'
    if data.weights is not None and data.weights.mean() > 1.01:
        return "A weight of k counts as k identical rows: divide the weights by their mean."
    if data.se is not None and "sigma" not in setup.coordinates.positions:
        return "The errors in se= are probably too small: let sigma be fitted."
    if not set(family._names) <= set(setup.coordinates.positions):
        return f"The noise is probably fixed too low: let {family._names[0]} be fitted."
    return (
        "Look for rows that are repeated, or give rho a prior that keeps it above that spacing; "
        "or else the rows are too far apart to show this signal."
    )


def _could_be_overdispersed(family: type[Family], data: Observed) -> bool:
    """Whether they are counts with no parameter for that. Zeros and ones cannot show it."""
    return family._discrete and not family._names and data.y.max() > 1


def white_terms(setup: Setup, data: Observed, params: Params) -> Iterator[str]:
    """For each term that varies freely from one row to the next, and so is noise."""
    family = setup.options.family
    free = setup.coordinates.positions
    if not (family._names or _could_be_overdispersed(family, data)):
        return
    for term in Structure.exact(setup.design, data.rows).terms:
        lengths = [name for name in term.named("rho") if name in free]
        # Most fits end here: ρ is long beside any spacing that the rows could have.
        units = [setup.terms.units.get(name) for name in lengths]
        if not lengths or any(unit is None for unit in units):
            continue
        if np.prod(np.maximum(units[0] / params[lengths[0]], 1)) < len(data.y) / 1000:
            continue
        inputs = term.inputs(data.rows)
        if term.columns("continuous") and _is_visible(family, data, term, inputs, params):
            correlation = _nearest_correlation(term, inputs, params)
            if correlation < (_WHITE if family._names else _NEARLY_WHITE):
                yield (
                    f"{lengths[0]} is {np.min(params[lengths[0]]):.2g}, so short beside the "
                    f"spacing of the rows that {label(term)} has become noise: the nearest rows "
                    f"correlate at {correlation:.2f}. {_noise_remedy(setup, data)}"
                )


def _is_visible(
    family: type[Family], data: Observed, term: TermCovariance, inputs: Inputs, params: Params
) -> bool:
    """Whether the term's variance is at least half that of a typical row's noise."""
    likelihood = take(data.likelihood(family), slice(None, None, len(data.y) // _SEARCHED + 1))
    precision = np.median(likelihood.derivatives(likelihood.saturated(), params).weight)
    return bool(term.variance(params, inputs.x) * np.mean(inputs.gain**2) * precision > 0.5)


def repeated_rows(setup: Setup, data: Observed, params: Params) -> str | None:
    """If σ is nearly 0 because rows repeat exactly, which is evidence of no noise at all."""
    if params["sigma"] > _NOISELESS * setup.scale or data.se is not None:
        return None
    if data.weights is not None and data.weights.sum() > len(data.y) + 0.5:
        return (
            "A weight of k counts as k identical rows, so this fit has taken sigma to be nearly 0 "
            "and follows every row. Divide the weights by their mean, or give known errors as se=."
        )
    # Rows that differ in their coefficients' columns differ in a random sum of those.
    fixed = data.rows.columns @ np.random.default_rng(0).normal(size=data.rows.columns.shape[1])
    # A matmul may round equal rows differently.
    fixed = np.round(fixed / (np.abs(fixed).max() + 1e-300), 11)
    columns = [fixed, *(column for x in data.rows.inputs for column in x.T), data.y]
    first = np.unique(distinct_rows(columns, len(data.y))[1], return_index=True)[1]
    if not len(again := np.setdiff1d(np.arange(len(data.y)), first)):
        return None
    # Data that have no noise may repeat as well.
    optimum = find_mode(setup, data.take(np.sort(first)), setup.terms.expanded, setup.starts())[1]
    if (sigma := optimum.point.state.params["sigma"]) < 10 * _NOISELESS * setup.scale:
        return None
    return (
        f"{len(again):,} fitted rows, such as {again[:5].tolist()}, repeat earlier ones exactly, "
        f"so sigma was taken to be nearly 0; without them it is {sigma:.2g}. Drop the duplicates."
    )


def tied_responses(setup: Setup, data: Observed, params: Params) -> str | None:
    """If heavy tails let σ collapse onto responses that are equal, and call the rest outliers."""
    if not setup.options.family._robust:
        return None
    values, counts = np.unique(data.y, return_counts=True)
    if len(values) < 2 or counts[counts > 1].sum() < len(data.y) / 4:
        return None
    crowded = counts.max() > len(data.y) / 10
    if params["sigma"] > max(
        np.median(np.diff(values)) / 10, 10 * crowded * _NOISELESS * setup.scale
    ):
        return None
    return (
        f"The responses have ties ({counts.max():,} of them are {values[counts.argmax()]:g}), and "
        f"sigma has collapsed onto those, to {params['sigma']:.2g}, so the intervals are too "
        'narrow. Use "gaussian" or a likelihood for counts, or give the rounding error as se=.'
    )


def slight_weights(data: Observed) -> str | None:
    """If the weights say that there are hardly any rows."""
    if data.weights is None or (total := data.weights.sum()) > min(_FEW_ROWS, len(data.y) / 5):
        return None
    return (
        f"The weights add up to {total:.3g}, so these {len(data.y):,} rows count for only that "
        "many, and the fit is little more than its prior. Divide the weights by their mean."
    )


def overdispersion(setup: Setup, data: Observed, eta: np.ndarray) -> str | None:
    """If counts whose likelihood has no parameter for it vary more about their predictor.

    This is Dean's (1992) score test. With Pearson's residual r and the count's skewness γ, the
    score r² - 1 - γr has a mean of 0 and a variance of at most 2, however small the counts are.
    """
    likelihood = replace(data.likelihood(setup.options.family), weights=None)
    _, slope, variance, third = likelihood.derivatives(eta, {})
    informative = variance > 0 if data.trials is None else (variance > 0) & (data.trials > 1)
    slope, variance, third = take((slope, variance, third), informative)
    if not len(slope):
        return None
    scores = (slope**2 - slope * third / variance) / variance - 1
    ratio = 1 + np.minimum(scores, _WILDEST).mean()
    if ratio < max(_DISPERSED, 1 + _STANDARD_ERRORS * np.sqrt(2 / len(scores))):
        return None
    return (
        f"The residuals have at least {ratio:.1f} times the variance that is expected, so "
        f"the intervals are too narrow. {_noise_remedy(setup, data)}"
    )


def degeneracies(
    setup: Setup, data: Observed, posterior: Posterior, predictor: Predictor
) -> list[str | None]:
    """The warnings of all these checks. Of those that would name one cause, only the first."""
    params = posterior.mode[0]
    collapsed = None
    if setup.options.family._link == "identity" and "sigma" in setup.coordinates.positions:
        collapsed = tied_responses(setup, data, params) or repeated_rows(setup, data, params)
    faults: list[str | None] = [collapsed] if collapsed else [*white_terms(setup, data, params)]
    if not (faults or posterior.warnings) and _could_be_overdispersed(setup.options.family, data):
        some = data.take(np.random.default_rng(0).permutation(len(data.y))[:_JUDGED])
        eta = values_at(predictor, *posterior.mode, some.rows, setup.design.full_mask)
        faults.append(overdispersion(setup, some, eta + some.offset))
    return [slight_weights(data), *faults]
