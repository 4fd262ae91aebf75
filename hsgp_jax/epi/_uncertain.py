"""Delays whose parameters have priors."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array
from numpyro.distributions import constraints

from .._arrays import Numeric, Params, Values, as_numbers
from ..inference._compile import in_float64
from ..inference._coordinates import Coordinates
from ..priors._space import Space
from ._delays import checked_pmf, daily_masses, discretize, without_day_zero
from ._limits import MAX_DELAY_DAYS, within_limit

_POSITIVE = (type(constraints.positive), type(constraints.nonnegative))
_EXAMPLE = "UncertainDelay(dist.LogNormal, max_delay=14, loc=dist.Normal(1.6, 0.1), scale=0.4)"


def _require_delay_family(family: Any) -> None:
    is_distribution_class = isinstance(family, type) and issubclass(family, dist.Distribution)
    if not is_distribution_class:
        raise TypeError(
            f"family must be one of NumPyro's classes, as in {_EXAMPLE}; got {family!r}."
        )
    if type(family.support) not in (*_POSITIVE, type(constraints.real)):
        raise ValueError(
            f"{family.__name__} is not continuous on all positive numbers. Use a family such as "
            "dist.LogNormal, dist.Gamma or dist.Weibull."
        )


def _require_arguments(family: Any, given: set[str]) -> None:
    """Raise unless the names `given` are the family's parameters, with none missing."""
    signature = inspect.signature(family.__init__).parameters
    known = [name for name in signature if name in family.arg_constraints]
    required = {name for name in known if signature[name].default is inspect.Parameter.empty}

    if not required <= given <= set(known):
        raise TypeError(f"{family.__name__} takes {' and '.join(known)}, but got {sorted(given)}.")


def _checked_number(name: str, value: object, positive: bool) -> float:
    number = as_numbers(value, name)
    if number.ndim or not np.isfinite(number) or (positive and number <= 0):
        kind = "positive number" if positive else "number"
        raise ValueError(f"{name} must be a prior or one {kind}, got {value!r}.")
    return float(number)


def _checked_prior(name: str, prior: dist.Distribution, positive: bool) -> dist.Distribution:
    if prior.shape() or prior.support.is_discrete:
        raise ValueError(f"The prior of {name} must be continuous and of one number.")

    can_be_negative = getattr(prior.support, "lower_bound", -np.inf) < 0
    if not (positive and can_be_negative):
        return prior

    if type(prior) is not dist.Normal:
        raise ValueError(
            f"{name} is positive, but its {type(prior).__name__} prior is not. Truncate it at 0."
        )
    return dist.TruncatedDistribution(prior, low=0.0)


@dataclass(frozen=True, init=False, eq=False)
class UncertainDelay:
    """A delay distribution whose parameters are estimated with the rest of the model.

    A fit reports the parameters by names such as "delay.loc".

    Args:
        family: one of NumPyro's classes, such as `dist.LogNormal` or `dist.Gamma`.
        max_delay: the longest delay, in days.
        **parameters: a prior or a number for each of the family's arguments. A normal prior on a
            positive argument is cut at 0.

    Example:
        import numpyro.distributions as dist

        delay = hs.epi.UncertainDelay(dist.LogNormal, 14, loc=dist.Normal(1.6, 0.1), scale=0.4)
    """

    family: type[dist.Distribution]
    max_delay: int
    parameters: dict[str, Any]

    def __init__(self, family: Any, max_delay: int, **parameters: Any) -> None:
        _require_delay_family(family)
        _require_arguments(family, set(parameters))

        checked: dict[str, Any] = {}
        for name, value in parameters.items():
            positive = isinstance(family.arg_constraints[name], _POSITIVE)
            if isinstance(value, dist.Distribution):
                checked[name] = _checked_prior(name, value, positive)
            else:
                checked[name] = _checked_number(name, value, positive)
        max_delay = within_limit(max_delay, "max_delay", 1, MAX_DELAY_DAYS)

        object.__setattr__(self, "family", family)
        object.__setattr__(self, "max_delay", max_delay)
        object.__setattr__(self, "parameters", checked)


class ParametricDelay(eqx.Module):
    """An `UncertainDelay` inside a model, whose parameters are named `prefix`.argument."""

    family: type[dist.Distribution] = eqx.field(static=True)
    max_delay: int = eqx.field(static=True)
    prefix: str = eqx.field(static=True)
    arguments: tuple[str, ...] = eqx.field(static=True)

    @property
    def names(self) -> list[str]:
        return [f"{self.prefix}.{argument}" for argument in self.arguments]

    def at(self, params: Params) -> dist.Distribution:
        """Return the distribution that these parameters give."""
        pairs = zip(self.arguments, self.names, strict=True)
        return self.family(**{argument: params[name] for argument, name in pairs})


# A delay as a caller gives it: daily probabilities, a list or a dict of delays, or a family.
DelayLike: TypeAlias = Values | UncertainDelay
# A delay as a model holds it.
Delay: TypeAlias = Numeric | ParametricDelay


def daily_probabilities(delay: Delay, params: Params, from_day_one: bool = False) -> Array:
    """Return a delay's probabilities for days 0, 1, ... at `params`.

    `from_day_one` removes day 0 of an uncertain generation time. A known one lacks it already.
    """
    if not isinstance(delay, ParametricDelay):
        return delay

    mass = daily_masses(delay.at(params), delay.max_delay)
    if from_day_one:
        mass = mass.at[0].set(0)
    return mass / jnp.sum(mass)


def delay_length(delay: Delay) -> int:
    """Return the number of a delay's daily probabilities."""
    if isinstance(delay, ParametricDelay):
        return delay.max_delay + 1
    return delay.shape[-1]


def has_uncertain(model: Any) -> bool:
    leaves = jax.tree.leaves(model, is_leaf=lambda node: isinstance(node, ParametricDelay))
    return any(isinstance(leaf, ParametricDelay) for leaf in leaves)


class DelayReader:
    """Reads a model's delays, and collects the `priors` and the `start` of their parameters."""

    def __init__(self) -> None:
        self.priors: dict[str, Any] = {}
        self.start: Params = {}

    def read(
        self, value: object, prefix: str, check: Callable[[Any], np.ndarray]
    ) -> tuple[Delay, np.ndarray]:
        """Return the delay for the model, and its typical probabilities as `check` returns them.

        Those of an uncertain delay are at the modes of its priors.
        """
        if not isinstance(value, UncertainDelay):
            known = check(value)
            return known, known

        delay = ParametricDelay(value.family, value.max_delay, prefix, tuple(value.parameters))
        priors = dict(zip(delay.names, value.parameters.values(), strict=True))
        with in_float64():
            coordinates = Coordinates(Space.of(priors))
            start = coordinates.point(coordinates.start({}))
            typical = discretize(delay.at(start), value.max_delay)

        if prefix.startswith("generation_time"):
            # A family's day 0 cannot be a slip, so it is removed before `check` could refuse it.
            typical = without_day_zero(checked_pmf(typical, "generation_time"))
        typical = check(typical)

        is_fixed = not coordinates.space.size
        if is_fixed:
            return typical, typical

        self.priors.update(priors)
        self.start.update(start)
        return delay, typical
