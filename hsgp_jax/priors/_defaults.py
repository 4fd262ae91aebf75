"""Default priors, which scale with the data, and the user's changes to them.

A parameter has a name, such as "gp(age).rho", whose last part is its kind. A key of `priors=` is a
whole name, or a kind with or without a prefix, and then covers every such name.
"""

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

# For each parameter's name, a distribution, or a number that fixes the parameter.
Priors: TypeAlias = dict[str, dist.Distribution | Numeric]
# The same, as a caller gives them.
GivenPriors: TypeAlias = Mapping[str, dist.Distribution | ArrayLike] | None

_POSITIVE_KINDS = ("alpha", "rho", "sigma", "phi", "nu", "steepness", "period")
_UNIT_INTERVAL_KINDS = ("gamma", "het")
# The kinds that a key may name.
KINDS = (*_POSITIVE_KINDS, *_UNIT_INTERVAL_KINDS, "shift", "intercept")
# The kinds of random slopes. A column may have such a name too, so they count only after a prefix.
_SLOPE_KINDS = ("sd", "centered_sd", "partial_corr")
# The ranges of other bounded kinds.
_RANGES = {"power": (1, 2), "partial_corr": (-1, 1)}


def kind_of(name: str) -> str:
    """Return a parameter's kind: "rho" for both "gp(age).rho" and "gp(a)*gp(b).rho_2"."""
    last_part = name.rsplit(".", 1)[-1]
    return re.sub(r"_\d+$", "", last_part)


def covers(key: str, name: str) -> bool:
    """Whether a key of `priors=` is this name, or else its kind under one of its prefixes."""
    key = key.replace(" ", "")
    name = name.replace(" ", "")
    if key == name:
        return True

    prefix, _, kind = key.rpartition(".")
    is_kind = kind in KINDS or (kind in _SLOPE_KINDS and "." in name)
    if not is_kind or kind_of(name) != kind:
        return False
    return not prefix or name.startswith(prefix + ".")


def asks_for_period(priors: GivenPriors) -> bool:
    """Whether any key of `priors` names a period."""
    if not isinstance(priors, Mapping):
        return False
    return any(kind_of(str(key)) == "period" for key in priors)


def check_prior_set(prior_set: object) -> None:
    """Raise unless `prior_set` is None or the name of a set."""
    if prior_set is not None:
        choose(prior_set, ("lgpr",), "prior_set")


def overdispersion(scale: float) -> dist.Distribution:
    """Return the prior on φ for which 1/√φ is half normal with this `scale`."""
    return dist.TransformedDistribution(dist.HalfNormal(scale), [PowerTransform(-2.0)])


def shifted_up(prior: dist.Distribution, floor: float) -> dist.Distribution:
    """Return the distribution of `floor` + x, for a positive x with this `prior`."""
    shift = AffineTransform(floor, 1.0, constraints.positive)
    return dist.TransformedDistribution(prior, [shift])


def _half_t(df: float, scale: Numeric) -> dist.Distribution:
    return dist.FoldedDistribution(dist.StudentT(df, 0.0, scale))


def default_prior(kind: str, unit: Numeric, prior_set: str | None) -> dist.Distribution:
    """Return the prior of a kernel's parameter.

    `unit` is the size that the data suggest for it, or None if it has no unit. lgpr's priors
    (Timonen et al. 2021) suit small noisy studies. The others are weaker, so that a clean signal or
    a short length scale can be found from a hundred rows.
    """
    lgpr = prior_set == "lgpr"
    log_unit = 0.0 if unit is None else namespace(unit).log(unit)

    match kind:
        case "alpha" | "sd" if lgpr:
            return _half_t(20.0, unit)
        case "alpha" | "sd":
            return _half_t(4.0, 2 * unit)
        case "rho" if lgpr or unit is None:
            return dist.LogNormal(log_unit, 1.0)
        case "rho":
            return dist.LogNormal(log_unit - 0.5, 1.5)
        case "steepness" if lgpr:
            return dist.InverseGamma(14.0, 5.0)
        case "steepness":
            return dist.LogNormal(2 - log_unit, 0.75)
    raise ValueError(f"A parameter of the kind {kind!r} has no default prior.")


def resolve(defaults: Priors, priors: GivenPriors, may_vanish: tuple[str, ...] = ()) -> Priors:
    """Return the `defaults` with the user's `priors` in place. The more specific key wins.

    The parameters named in `may_vanish` may be fixed at zero, though they are positive.
    """
    if priors is None:
        return dict(defaults)
    if not isinstance(priors, Mapping):
        raise TypeError(
            f"priors must be a dict from names to distributions or numbers, got {priors!r}."
        )

    def specificity(key: str) -> tuple[bool, int]:
        return key in defaults, len(key)

    resolved = dict(defaults)
    for key in sorted(priors, key=specificity):
        names = [name for name in defaults if covers(key, name)]
        if not names:
            raise ValueError(
                f"priors has the unknown name {key!r}. This model has {', '.join(defaults)}."
            )
        for name in names:
            resolved[name] = _checked(name, priors[key], defaults[name], name in may_vanish)
    return resolved


def _checked(name: str, prior: Any, default: Any, may_vanish: bool) -> Any:
    """Return the user's `prior` in the shape of the `default`, or raise if it cannot replace it."""
    low, high = _range_of(name, default)
    can_be_truncated = isinstance(prior, dist.TwoSidedTruncatedDistribution.supported_types)
    if kind_of(name) == "shift" and can_be_truncated:
        prior = dist.TruncatedDistribution(prior, low=low, high=high)

    shape = _shape_of(default)
    given_shape = _shape_of(prior)
    if given_shape not in ((), shape):
        allowed = f"() or {shape}" if shape else "()"
        raise ValueError(f"The prior of {name} must have shape {allowed}, got {given_shape}.")

    if isinstance(prior, dist.Distribution):
        prior = _checked_distribution(name, prior, low, high)
        return prior if given_shape == shape else prior.expand(shape)

    value = _checked_value(name, prior, low, high, may_vanish)
    if is_traced(value):
        return jnp.broadcast_to(value, shape)
    return np.broadcast_to(value, shape).copy()


def _shape_of(prior: Any) -> tuple[int, ...]:
    return prior.shape() if isinstance(prior, dist.Distribution) else np.shape(prior)


def _range_of(name: str, default: Any) -> tuple[float, float]:
    """Return the ends of the interval in which a parameter lies, given its `default` prior."""
    # A transformed distribution computes its support, which under `jit` would be traced.
    with jax.ensure_compile_time_eval():
        support: Any = getattr(default, "support", constraints.real)

    kind = kind_of(name)
    if kind == "shift":
        return float(np.min(support.lower_bound)), float(np.max(support.upper_bound))
    if kind in _UNIT_INTERVAL_KINDS:
        return 0, 1
    if kind in _RANGES and hasattr(support, "upper_bound"):
        return _RANGES[kind]

    lower_bound = np.asarray(getattr(support, "lower_bound", -np.inf))
    if np.all(lower_bound >= 0):
        return 0, np.inf
    return -np.inf, np.inf


def _checked_distribution(name: str, prior: Any, low: float, high: float) -> dist.Distribution:
    """Return the prior with its true support, or raise if that reaches beyond `low` or `high`."""
    if type(prior) is dist.Independent:
        # A parameter's entries are independent already.
        prior = prior.base_dist

    least, greatest = bounds(prior)
    if not is_traced((least, greatest)):
        reaches_below = np.any(np.asarray(least) < low)
        reaches_above = np.any(np.asarray(greatest) > high)
        if reaches_below or reaches_above:
            raise ValueError(
                f"{name} lies in ({low:g}, {high:g}), but its {type(prior).__name__} prior reaches "
                "outside. Use one such as HalfNormal, LogNormal or Beta, or truncate it."
            )
    return with_true_support(prior)


def _checked_value(name: str, given: Any, low: float, high: float, may_vanish: bool) -> Numeric:
    """Return the number that fixes a parameter, or raise if it is none or is out of range."""
    is_scipy_distribution = hasattr(given, "rvs")
    if is_scipy_distribution or isinstance(given, str) or given is None:
        raise TypeError(
            f"The prior of {name} must be a NumPyro distribution or a number, got {given!r}."
        )

    value = as_numbers(given, f"The prior of {name}")
    if is_traced(value):
        return value

    is_allowed = (value > low) & (value < high)
    if may_vanish:
        is_allowed = is_allowed | (value == 0)
    if np.all(is_allowed):
        return value

    message = f"{name} must lie in ({low:g}, {high:g}), so it cannot be fixed at {given!r}."
    if name == "sigma" and not may_vanish:
        message += " It may be 0 where se= gives the noise."
    raise ValueError(message)
