"""What a regression is to fit, with names for its parameters and their likely sizes."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpyro.distributions as dist

from .._arrays import Numeric, namespace
from ..gp._expansion import Expansion
from ..gp._sizing import Request
from ..inference._priors import default_prior
from ..kernels._base import LOGGED, Kernel
from ..kernels._parts import Part, parts, products
from ..kernels._stationary import Stationary
from ._design import Design, Slots


@dataclass(frozen=True)
class Terms:
    kernel: Any
    expansion: Any  # None without a kernel, or for an exact GP
    asked: Sequence[Request]  # for each axis of the expansion that has an m
    slots: Slots
    coefficients: tuple[str, ...]
    # By name: the sd of the input for rho and steepness; for alpha and coefficients, their size
    # relative to the response's.
    units: dict[str, Any]
    # Priors that do not follow from a unit.
    priors: dict[str, Any] = field(default_factory=dict)
    # Further starting values for the length scales.
    guess: dict[str, Any] = field(default_factory=dict)

    @property
    def with_waves(self) -> tuple[bool, ...]:
        """Whether each factor has a basis to be sized."""
        owners = [factor for factor, _, _ in self.expansion.waves()] if self.expansion else []
        return tuple(i in owners for i in range(len(self.slots)))

    @property
    def expanded(self) -> tuple[bool, ...]:
        """Whether each factor was given its m, and so is its basis expansion and not exact."""
        waves = self.expansion.waves() if self.expansion else ()
        free = [i for (i, _, _), asked in zip(waves, self.asked, strict=True) if asked.m is None]
        return tuple(has and i not in free for i, has in enumerate(self.with_waves))

    def parameters(self) -> list[tuple[str, str]]:
        return list(dict.fromkeys(slot for slots in self.slots for slot in slots))

    def default_priors(
        self, center: Numeric, scale: Numeric, width: float, prior_set: str | None
    ) -> dict[str, Any]:
        """For a predictor near `center` that varies by `scale`. Coefficients get `width` scales."""
        priors: dict[str, Any] = {}
        for kind, name in self.parameters():
            unit = self.units.get(name)
            if name not in self.priors:
                unit = scale * (1.0 if unit is None else unit) if kind == "alpha" else unit
                priors[name] = default_prior(kind, unit, prior_set)
        for name in self.coefficients:
            if name == "intercept":
                priors[name] = center if prior_set == "lgpr" else dist.Normal(center, width * scale)
            else:
                priors[name] = dist.Normal(0.0, width * scale * self.units[name])
        return priors | self.priors

    def design(self, priors: dict[str, Any], expansion: Expansion | None) -> Design:
        """Coefficients with a normal prior become weights. `hyperparameters` keeps the rest."""
        normal = [
            priors[name] if type(priors[name]) is dist.Normal else None
            for name in self.coefficients
        ]
        pairs = [(0.0, 0.0) if prior is None else (prior.loc, prior.scale) for prior in normal]
        xp = namespace(*(value for pair in pairs for value in pair))
        means, spreads = xp.asarray(pairs, dtype=float).reshape(-1, 2).T
        return Design(self.kernel, expansion, means, spreads, self.coefficients, self.slots)

    def hyperparameters(self, priors: dict[str, Any]) -> dict[str, Any]:
        weights = [name for name in self.coefficients if type(priors[name]) is dist.Normal]
        return {name: prior for name, prior in priors.items() if name not in weights}

    def start(self, scale: Numeric, length: float) -> dict[str, Any]:
        """Equal shares of the variance, and length scales of `length` input sds."""
        values, count = {}, len(products(self.kernel)) or 1
        for kind, name in self.parameters():
            unit = self.units.get(name)
            if kind == "alpha":
                values[name] = scale * (1.0 if unit is None else unit) / count**0.5
            elif kind == "rho":
                values[name] = max(1.4 * length, 0.5) if unit is None else length * unit
        return values


def _label(part: Part) -> str:
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", type(part.factor).__name__).lower()
    name = {"squared_exponential": "se", "rational_quadratic": "rq"}.get(name, name)
    return name + (f"({','.join(map(str, part.path[-1]))})" if part.path else "")


def _free_magnitudes(kernel: Kernel) -> set[int]:
    """One α in each product: the data could not tell a second from it."""
    terms, factors, free = products(kernel), parts(kernel), set[int]()
    for term in terms:
        candidates = [i for i in term if "alpha" in factors[i].parameters]
        if candidates and not free & set(term):
            free.add(min(candidates, key=lambda i: sum(i in other for other in terms)))
    return free


def kernel_terms(
    kernel: Kernel,
    expansion: Expansion | None,
    asked: Sequence[Request],
    spreads: Sequence[Numeric],
) -> Terms:
    """An intercept and a kernel, whose factors' inputs have the standard deviations `spreads`."""
    factors, free = parts(kernel), _free_magnitudes(kernel)
    labels, seen = list(map(_label, factors)), Counter[str]()
    slots, units, guess = [], {}, {}
    for i, (part, label, spread) in enumerate(zip(factors, labels, spreads, strict=True)):
        seen[label] += 1
        prefix = f"{label}_{seen[label]}." if labels.count(label) > 1 else f"{label}."
        prefix = prefix if len(factors) > 1 else ""
        leaves = {k: v for k, v in part.parameters.items() if k != "alpha" or i in free}
        slots.append(tuple((kind, prefix + kind) for kind in LOGGED if kind in leaves))
        xp = namespace(spread)
        if isinstance(part.factor, Stationary):
            units[prefix + "rho"] = spread if leaves["rho"].ndim else xp.exp(xp.log(spread).mean())
        if "steepness" in leaves:
            units[prefix + "steepness"] = spread[0]
        if "rho" in leaves:
            guess[prefix + "rho"] = leaves["rho"]
    return Terms(kernel, expansion, asked, tuple(slots), ("intercept",), units, guess=guess)
