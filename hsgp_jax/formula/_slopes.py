"""Random slopes: the factors of (1 + t|g), and their covariance as lme4 reports it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._arrays import Params
from ..kernels._formula import Slopes, loading
from ..regression.model._design import Design
from ._effects import fixed_effects
from ._encoding import Encoding
from ._syntax import Call
from ._variables import Variables

# The names of the parameters of correlated slopes, whose origin is the covariates' mean.
CORRELATED = {"sd": "centered_sd", "corr": "partial_corr"}


class RandomSlopes(NamedTuple):
    factors: list[Slopes]  # one for each column of the root of their covariance
    keys: tuple[str, ...]
    units: np.ndarray  # of each sd


def random_slopes(call: Call, variables: Variables) -> RandomSlopes:
    """Beside an intercept, each covariate counts from an origin that moves with it.

    That is its mean, which changes nothing if they are correlated. If they are not, it is where
    they are uncorrelated: at zero, or else at the end of its range that is nearest to zero.
    """
    terms, intercept, correlated = map(call.options.get, ("terms", "intercept", "correlated"))
    effects = fixed_effects(terms or (), bool(intercept), variables).values()
    n = len(variables.table)
    keys = tuple(dict.fromkeys(key for effect in effects for key, _ in effect.parts))
    arrays = {key: variables.found[key].encode(variables.table) for key in keys}
    origins = []
    sizes = []
    for effect in effects:
        z = effect.values(arrays, n)
        numeric = any(code is None for _, code in effect.parts)
        if intercept and effect.parts and not np.ptp(z):
            call.place.fail(f"{effect.term} is constant, so it can have no slope. Drop it here.")
        mean = float(np.average(z, weights=variables.weights)) * bool(intercept and numeric)
        origins.append(mean if correlated or not mean else float(np.clip(0, z.min(), z.max())))
        sizes.append(
            np.average((z - mean) ** 2, weights=variables.weights) ** 0.5 if numeric else 1
        )
    products = tuple(tuple((keys.index(key), code) for key, code in e.parts) for e in effects)
    k = len(products)
    corr = np.zeros(k * (k - 1) // 2) if correlated and k > 1 else None
    factors = [Slopes(np.ones(k), corr, j, products, tuple(origins)) for j in range(k)]
    return RandomSlopes(factors, keys, 1 / np.where(sizes, sizes, 1))


def _firsts(design: Design) -> list[tuple[int, Slopes, dict[str, str]]]:
    """The first factor of each set of slopes, with its place and the names of its parameters."""
    factors = ((i, part.factor) for i, part in enumerate(design.parts))
    return [
        (i, f, dict(design.slots[i])) for i, f in factors if isinstance(f, Slopes) and not f.column
    ]


def at_zero(design: Design, params: Params) -> Params:
    """The sds and correlations of correlated slopes where their covariates are zero.

    The parameters have a leading axis of draws.
    """
    out: Params = {}
    for _, slopes, names in (each for each in _firsts(design) if "corr" in each[2]):
        sd, corr = (params[names[kind]].T for kind in ("sd", "corr"))
        # (draws, k, k), where `loading` takes the draws as a trailing axis.
        root = np.transpose([loading(sd, corr, j) for j in range(len(sd))])
        root[:, 0] -= np.array(slopes.origins) @ root
        sds = np.linalg.norm(root, axis=2)
        label = names["sd"].rpartition(".")[0]
        root /= sds[:, :, None]
        out |= {
            f"{label}.sd": sds,
            f"{label}.corr": (root @ root.mT)[:, *np.tril_indices(len(sd), -1)],
        }
    return out


def entries(design: Design, encoding: Encoding) -> dict[str, list[str]]:
    """What each entry of the slopes' parameters belongs to."""
    out: dict[str, list[str]] = {}
    for i, slopes, names in _firsts(design):
        columns = [_named(parts, encoding, encoding.keys[i]) for parts in slopes.products]
        pairs = [f"{first}, {last}" for j, last in enumerate(columns) for first in columns[:j]]
        label = names["sd"].rpartition(".")[0]
        out |= {names["sd"]: columns, f"{label}.sd": columns}
        out |= {names["corr"]: pairs, f"{label}.corr": pairs} if "corr" in names else {}
    return out


def _named(parts: Sequence[tuple[int, int | None]], encoding: Encoding, keys: Sequence[str]) -> str:
    read = [(encoding.variables[keys[i]], code) for i, code in parts]
    names = [v.column if code is None else f"{v.column}[{v.label(code)}]" for v, code in read]
    return ":".join(names) or "intercept"
