"""Random slopes: the factors of (1 + t|g), and their covariance as lme4 reports it.

Each level of g has k coefficients with the covariance L Lᵀ. The kernel has a term for each column
of L, of rank one within a level. The covariates are fitted from an origin within their range, and
the sds and correlations are then moved to where they are zero.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._arrays import Params
from ...kernels._formula import SlopeLoading, loading
from ...regression.model._design import RegressionDesign
from .._syntax import Call
from ._effects import fixed_effects
from ._encoding import Encoding
from ._variables import Variables

# The names of the parameters of correlated slopes, whose origin is the covariates' mean.
CORRELATED_NAMES = {"sd": "centered_sd", "corr": "partial_corr"}


class RandomSlopes(NamedTuple):
    """The parts of one term of random slopes.

    Attributes:
        factors: one for each column of L.
        keys: those of the arrays that they all read.
        units: (k,) the unit of each sd.
    """

    factors: list[SlopeLoading]
    keys: tuple[str, ...]
    units: np.ndarray


def random_slopes(call: Call, variables: Variables) -> RandomSlopes:
    """Return the factors of a "slopes" call.

    Beside an intercept, each covariate counts from an origin that moves with it. That is its mean,
    which changes nothing if they are correlated. If they are not, it is where they are
    uncorrelated: at zero, or else at the end of its range that is nearest to zero.
    """
    intercept = call.options["intercept"]
    correlated = call.options["correlated"]
    effects = fixed_effects(call.options["terms"], intercept, variables).values()
    keys = tuple(dict.fromkeys(key for effect in effects for key, _ in effect.parts))
    arrays = {key: variables.found[key].encode(variables.table) for key in keys}

    origins = []
    sizes = []
    products = []
    for effect in effects:
        values = effect.values(arrays, len(variables.table))
        if intercept and effect.parts and not np.ptp(values):
            call.place.fail(f"{effect.term} is constant, so it can have no slope. Drop it here.")

        mean = 0.0
        origin = 0.0
        if intercept and effect.numeric_parts:
            mean = float(np.average(values, weights=variables.weights))
            origin = mean if correlated else float(np.clip(0, values.min(), values.max()))

        size = 1.0
        if effect.numeric_parts:
            size = np.average((values - mean) ** 2, weights=variables.weights) ** 0.5

        origins.append(origin)
        sizes.append(size or 1.0)
        products.append(tuple((keys.index(key), code) for key, code in effect.parts))

    count = len(products)
    correlations = np.zeros(count * (count - 1) // 2) if correlated and count > 1 else None
    factors = [
        SlopeLoading(np.ones(count), correlations, column, tuple(products), tuple(origins))
        for column in range(count)
    ]
    return RandomSlopes(factors, keys, 1 / np.array(sizes))


def _first_factors(design: RegressionDesign) -> Iterator[tuple[int, SlopeLoading, dict[str, str]]]:
    """Yield the first factor of each set of slopes, with its index and its parameters' names."""
    for i, part in enumerate(design.parts):
        if isinstance(part.factor, SlopeLoading) and part.factor.column == 0:
            yield i, part.factor, dict(design.slots[i])


def _term_of(parameter: str) -> str:
    label, _, _ = parameter.rpartition(".")
    return label


def slopes_at_zero(design: RegressionDesign, params: Params) -> Params:
    """Return the sds and correlations of correlated slopes where their covariates are zero.

    The parameters, and the results, have a leading axis of draws.
    """
    moved: Params = {}
    for _, slopes, names in _first_factors(design):
        if "corr" not in names:
            continue

        # `loading` takes the draws as a trailing axis. The root is (draws, k, k).
        centered_sds = params[names["sd"]].T
        partial_correlations = params[names["corr"]].T
        count = len(centered_sds)
        root = np.transpose([loading(centered_sds, partial_correlations, j) for j in range(count)])

        # The intercept at zero is that at the origin, less each slope times its origin.
        root[:, 0] -= np.array(slopes.origins) @ root
        sds = np.linalg.norm(root, axis=2)
        root /= sds[:, :, None]
        correlations = root @ root.mT

        label = _term_of(names["sd"])
        rows, columns = np.tril_indices(count, -1)
        moved[f"{label}.sd"] = sds
        moved[f"{label}.corr"] = correlations[:, rows, columns]
    return moved


def _covariate_name(
    parts: Sequence[tuple[int, int | None]], encoding: Encoding, keys: Sequence[str]
) -> str:
    names = []
    for i, code in parts:
        variable = encoding.variables[keys[i]]
        level = "" if code is None else f"[{variable.label(code)}]"
        names.append(variable.column + level)
    return ":".join(names) or "intercept"


def entry_names(design: RegressionDesign, encoding: Encoding) -> dict[str, list[str]]:
    """Return, for each parameter of random slopes, what each of its entries belongs to."""
    entries: dict[str, list[str]] = {}
    for i, slopes, names in _first_factors(design):
        label = _term_of(names["sd"])
        columns = [_covariate_name(parts, encoding, encoding.keys[i]) for parts in slopes.products]
        entries[names["sd"]] = columns
        entries[f"{label}.sd"] = columns

        if "corr" in names:
            below_diagonal = zip(*np.tril_indices(len(columns), -1), strict=True)
            pairs = [f"{columns[first]}, {columns[last]}" for last, first in below_diagonal]
            entries[names["corr"]] = pairs
            entries[f"{label}.corr"] = pairs
    return entries
