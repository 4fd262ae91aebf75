"""Delays whose parameters have priors."""

import inspect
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
from ._delays import daily_masses, discretize, generation_pmf
from ._limits import LONGEST_DELAY, within_limit

_POSITIVE = type(constraints.positive), type(constraints.nonnegative)
_EXAMPLE = "UncertainDelay(dist.LogNormal, max_delay=14, loc=dist.Normal(1.6, 0.1), scale=0.4)"


def _arguments(family: Any) -> dict[str, bool]:
    """Whether each of the family's parameters is required."""
    supports = (*_POSITIVE, type(constraints.real))
    if dist.Distribution not in getattr(family, "__mro__", ()):
        raise TypeError(
            f"family must be one of NumPyro's classes, as in {_EXAMPLE}; got {family!r}."
        )
    if type(family.support) not in supports:
        raise ValueError(
            f"{family.__name__} is not continuous on all positive numbers. Use a family such as "
            "dist.LogNormal, dist.Gamma or dist.Weibull."
        )
    found = inspect.signature(family.__init__).parameters
    return {
        name: p.default is p.empty for name, p in found.items() if name in family.arg_constraints
    }


def _checked(name: str, value: object, positive: bool) -> Any:
    if not isinstance(value, dist.Distribution):
        number = as_numbers(value, name)
        if number.ndim or not np.isfinite(number) or (positive and number <= 0):
            raise ValueError(
                f"{name} must be a prior or one {'positive ' * positive}number, got {value!r}."
            )
        return float(number)
    if value.shape() or value.support.is_discrete:
        raise ValueError(f"The prior of {name} must be continuous and of one number.")
    if not positive or getattr(value.support, "lower_bound", -1) >= 0:
        return value
    if type(value) is not dist.Normal:
        raise ValueError(
            f"{name} is positive, but its {type(value).__name__} prior is not. Truncate it at 0."
        )
    return dist.TruncatedDistribution(value, low=0.0)


@dataclass(frozen=True, init=False, eq=False)
class UncertainDelay:
    """A delay of 0 to `max_delay` days, from a family with a prior or a number for each parameter.

    `family` is one of NumPyro's classes, such as `dist.LogNormal` or `dist.Gamma`, and `parameters`
    are its arguments. A normal prior on a positive one is cut at 0. The fit reports them by names
    such as "delay.loc".
    """

    family: type[dist.Distribution]
    max_delay: int
    parameters: dict[str, Any]

    def __init__(self, family: Any, max_delay: int, **parameters: Any) -> None:
        known = _arguments(family)
        if set(parameters) - set(known) or any(known[n] for n in set(known) - set(parameters)):
            raise TypeError(
                f"{family.__name__} takes {' and '.join(known)}, but got {sorted(parameters)}."
            )
        checked = {
            name: _checked(name, value, isinstance(family.arg_constraints[name], _POSITIVE))
            for name, value in parameters.items()
        }
        fields = family, within_limit(max_delay, "max_delay", 1, LONGEST_DELAY), checked
        for name, value in zip(("family", "max_delay", "parameters"), fields, strict=True):
            object.__setattr__(self, name, value)


# A delay as a caller gives it: daily probabilities, a list or a dict of delays, or a family.
DelayLike: TypeAlias = Values | UncertainDelay


class Parametric(eqx.Module):
    """An uncertain delay in a model, whose parameters are named `prefix`.argument."""

    family: type[dist.Distribution] = eqx.field(static=True)
    max_delay: int = eqx.field(static=True)
    prefix: str = eqx.field(static=True)
    arguments: tuple[str, ...] = eqx.field(static=True)

    @property
    def names(self) -> list[str]:
        return [f"{self.prefix}.{argument}" for argument in self.arguments]

    def at(self, params: Params) -> dist.Distribution:
        values = zip(self.arguments, self.names, strict=True)
        return self.family(**{argument: params[name] for argument, name in values})


# Daily probabilities, or what makes them.
Delay: TypeAlias = Numeric | Parametric


def probabilities(delay: Delay, params: Params, from_day_one: bool = False) -> Array:
    """A delay's daily probabilities at `params`.

    `from_day_one` removes day 0 of an uncertain generation time; a known one lacks it already.
    """
    if not isinstance(delay, Parametric):
        return delay
    mass = daily_masses(delay.at(params), delay.max_delay)
    mass = mass.at[0].set(0) if from_day_one else mass
    return mass / jnp.sum(mass)


def width(delay: Delay) -> int:
    return delay.max_delay + 1 if isinstance(delay, Parametric) else delay.shape[-1]


def has_uncertain(model: Any) -> bool:
    leaves = jax.tree.leaves(model, is_leaf=lambda node: isinstance(node, Parametric))
    return any(isinstance(leaf, Parametric) for leaf in leaves)


class Delays:
    """Reads a model's delays, and collects the priors and starting values of their parameters."""

    def __init__(self) -> None:
        self.priors: dict[str, Any] = {}
        self.start: Params = {}

    def read(self, value: object, prefix: str, check: Any) -> tuple[Delay, np.ndarray]:
        """The delay, and its probabilities, at the priors' modes if it is uncertain."""
        if not isinstance(value, UncertainDelay):
            return (known := check(value)), known
        delay = Parametric(value.family, value.max_delay, prefix, tuple(value.parameters))
        priors = dict(zip(delay.names, value.parameters.values(), strict=True))
        with in_float64():
            coordinates = Coordinates(Space.of(priors))
            start = coordinates.point(coordinates.start({}))
            typical = discretize(delay.at(start), value.max_delay)
        if prefix.startswith("generation_time"):
            typical = generation_pmf(typical, typed=False)
        typical = check(typical)
        if not coordinates.space.size:
            return typical, typical
        self.priors |= priors
        self.start |= start
        return delay, typical
