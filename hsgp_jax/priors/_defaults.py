"""Default priors, which scale with the data, and the user's changes to them."""

import re
from collections.abc import Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpy.typing import ArrayLike
from numpyro.distributions import constraints
from numpyro.distributions.transforms import AffineTransform, PowerTransform

from .._arrays import Numeric, as_numbers, choose, is_traced, namespace
from ._support import bounds, with_true_support

# Name → a distribution, or a number that fixes the parameter; and the same as a caller gives them.
Priors: TypeAlias = dict[str, dist.Distribution | Numeric]
GivenPriors: TypeAlias = Mapping[str, dist.Distribution | ArrayLike] | None

_POSITIVE = ("alpha", "rho", "sigma", "phi", "nu", "steepness", "period")
_UNIT = ("gamma", "het")
_BOUNDED = {"power": (1, 2), "partial_corr": (-1, 1)}
KINDS = (*_POSITIVE, *_UNIT, "shift", "intercept")
_OF_SLOPES = ("sd", "centered_sd", "partial_corr")


def kind_of(name: str) -> str:
    """Both "gp(age).rho" and "gp(a)*gp(b).rho_2" are of the kind "rho"."""
    return re.sub(r"_\d+$", "", name.rsplit(".", 1)[-1])


def asks_for_period(priors: GivenPriors) -> bool:
    return isinstance(priors, Mapping) and any(kind_of(str(key)) == "period" for key in priors)


def check_prior_set(prior_set: object) -> None:
    if prior_set is not None:
        choose(prior_set, ("lgpr",), "prior_set")


def _half_t(df: float, scale: Numeric) -> dist.Distribution:
    return dist.FoldedDistribution(dist.StudentT(df, 0.0, scale))


def overdispersion(scale: float) -> dist.Distribution:
    """The prior on φ for which 1/√φ is half normal."""
    return dist.TransformedDistribution(dist.HalfNormal(scale), [PowerTransform(-2.0)])


def shifted_up(prior: dist.Distribution, floor: float) -> dist.Distribution:
    """The distribution of `floor` + x, for a positive x with this `prior`."""
    return dist.TransformedDistribution(prior, [AffineTransform(floor, 1.0, constraints.positive)])


def default_prior(kind: str, unit: Numeric, prior_set: str | None) -> dist.Distribution:
    """Of a kernel's parameter. `unit` is the size that the data suggest, or None if it has none."""
    lgpr = prior_set == "lgpr"
    log_unit = 0.0 if unit is None else namespace(unit).log(unit)
    match kind:
        case "alpha" | "sd":
            return _half_t(20.0, unit) if lgpr else _half_t(4.0, 2 * unit)
        case "rho" if lgpr or unit is None:
            return dist.LogNormal(log_unit, 1.0)
        case "rho":
            return dist.LogNormal(log_unit - 0.5, 1.5)
        case "steepness":
            return dist.InverseGamma(14.0, 5.0) if lgpr else dist.LogNormal(2 - log_unit, 0.75)
    raise ValueError(f"A parameter of the kind {kind!r} has no default prior.")


def covers(key: str, name: str) -> bool:
    """A key covers its own name, and every name of its kind under its prefix."""
    key = key.replace(" ", "")
    name = name.replace(" ", "")
    prefix, _, kind = key.rpartition(".")
    known = kind in KINDS or (kind in _OF_SLOPES and "." in name)
    return key == name or (
        known and kind_of(name) == kind and (not prefix or name.startswith(prefix + "."))
    )


def _checked(name: str, prior: Any, default: Any, may_vanish: bool) -> Any:
    shape = default.shape() if isinstance(default, dist.Distribution) else np.shape(default)
    # A transformed distribution computes its support, which under `jit` would be traced.
    with jax.ensure_compile_time_eval():
        support: Any = getattr(default, "support", constraints.real)
    low, high = (0, 1) if kind_of(name) in _UNIT else (-np.inf, np.inf)
    if kind_of(name) == "shift":
        low = float(np.min(support.lower_bound))
        high = float(np.max(support.upper_bound))
        if isinstance(prior, dist.TwoSidedTruncatedDistribution.supported_types):
            prior = dist.TruncatedDistribution(prior, low=low, high=high)
    elif kind_of(name) in _BOUNDED and hasattr(support, "upper_bound"):
        low, high = _BOUNDED[kind_of(name)]
    elif np.all(np.asarray(getattr(support, "lower_bound", -1)) >= 0):
        low = 0
    given = prior.shape() if isinstance(prior, dist.Distribution) else np.shape(prior)
    if given not in ((), shape):
        allowed = f"() or {shape}" if shape else "()"
        raise ValueError(f"The prior of {name} must have shape {allowed}, got {given}.")
    if isinstance(prior, dist.Distribution):
        # Its entries are independent already.
        prior = prior.base_dist if type(prior) is dist.Independent else prior
        ends = bounds(prior)
        if not is_traced(ends) and (
            np.any(np.asarray(ends[0]) < low) or np.any(np.asarray(ends[1]) > high)
        ):
            raise ValueError(
                f"{name} lies in ({low:g}, {high:g}), but its {type(prior).__name__} prior reaches "
                "outside. Use one such as HalfNormal, LogNormal or Beta, or truncate it."
            )
        prior = with_true_support(prior)
        return prior if given == shape else prior.expand(shape)
    if hasattr(prior, "rvs") or isinstance(prior, str) or prior is None:
        raise TypeError(
            f"The prior of {name} must be a NumPyro distribution or a number, got {prior!r}."
        )
    value = as_numbers(prior, f"The prior of {name}")
    if is_traced(value):
        return jnp.broadcast_to(value, shape)
    if not np.all((value > low) & (value < high) | (value == 0) & may_vanish):
        raise ValueError(
            f"{name} must lie in ({low:g}, {high:g}), so it cannot be fixed at {prior!r}."
            + " It may be 0 where se= gives the noise." * (name == "sigma" and not may_vanish)
        )
    return np.broadcast_to(value, shape).copy()


def resolve(defaults: Priors, priors: GivenPriors, may_vanish: tuple[str, ...] = ()) -> Priors:
    """`defaults` with the user's `priors` in place. The more specific key wins."""
    if priors is not None and not isinstance(priors, Mapping):
        raise TypeError(
            f"priors must be a dict from names to distributions or numbers, got {priors!r}."
        )
    resolved = dict(defaults)
    for key in sorted(priors or (), key=lambda key: (key in defaults, len(key))):
        names = [name for name in defaults if covers(key, name)]
        if not names:
            raise ValueError(
                f"priors has the unknown name {key!r}. This model has {', '.join(defaults)}."
            )
        for name in names:
            resolved[name] = _checked(name, (priors or {})[key], defaults[name], name in may_vanish)
    return resolved
