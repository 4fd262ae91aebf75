"""The parameters of a kernel and a likelihood as every fit sees them: names, priors and starts."""

import re
from collections import Counter
from collections.abc import Container, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from .._arrays import Numeric, Params, namespace
from ..kernels._base import LOGGED, Kernel
from ..kernels._parts import Part, parts, products, with_parameters
from ..kernels._stationary import Stationary
from ._defaults import Priors, default_prior

# For each factor, the (kind, name) of each parameter that it takes from the model's.
Slots: TypeAlias = tuple[tuple[tuple[str, str], ...], ...]

# Starting length scales, in sds of the input, since each may hold an optimum of its own.
LENGTHS = (0.7, 0.15, 0.03)
# A kernel's own ρ is a start if it lies within this range of sds; else it is just a default of 1.
PLAUSIBLE = 0.004, 50.0


def coefficient_width(gaussian: bool) -> float:
    """The prior sd of an intercept or a fixed effect, in sds of the response."""
    return 10.0 if gaussian else 5.0


def leaves(slots: tuple[tuple[str, str], ...], params: Params) -> Params:
    """One factor's parameters, as it holds them."""
    values = {kind: namespace(params[name]).asarray(params[name]) for kind, name in slots}
    return {k: namespace(v).log(v) if k in LOGGED else v for k, v in values.items()}


def kernel_at(kernel: Kernel, slots: Slots, params: Params) -> Kernel:
    return with_parameters(kernel, [leaves(factor, params) for factor in slots])


def _label(part: Part) -> str:
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", type(part.factor).__name__).lower()
    name = {"squared_exponential": "se", "rational_quadratic": "rq"}.get(name, name)
    return name + (f"({','.join(map(str, part.path[-1]))})" if part.path else "")


def _free_magnitudes(kernel: Kernel) -> set[int]:
    """One α in each product: the data could not tell a second from it."""
    terms = products(kernel)
    factors = parts(kernel)
    free = set[int]()
    for term in terms:
        candidates = [i for i in term if "alpha" in factors[i].parameters]
        if candidates and not free & set(term):
            free.add(min(candidates, key=lambda i: sum(i in other for other in terms)))
    return free


@dataclass(frozen=True)
class KernelParameters:
    kernel: Any
    slots: Slots
    # By name: the sd of the input for rho and steepness; for alpha, its size relative to the
    # response's.
    units: Params
    # The logs of the kernel's own length scales, by name.
    guess: Params

    @classmethod
    def of(cls, kernel: Kernel, sds: Sequence[Numeric]) -> "KernelParameters":
        """For factors whose inputs have the standard deviations `sds`."""
        factors = parts(kernel)
        free = _free_magnitudes(kernel)
        labels = list(map(_label, factors))
        seen = Counter[str]()
        slots = []
        units = {}
        guess = {}
        for i, (part, label, spread) in enumerate(zip(factors, labels, sds, strict=True)):
            seen[label] += 1
            prefix = f"{label}_{seen[label]}." if labels.count(label) > 1 else f"{label}."
            prefix = prefix if len(factors) > 1 else ""
            fitted = {k: v for k, v in part.parameters.items() if k != "alpha" or i in free}
            slots.append(tuple((kind, prefix + kind) for kind in LOGGED if kind in fitted))
            xp = namespace(spread)
            if isinstance(part.factor, Stationary):
                shared = not fitted["rho"].ndim
                units[prefix + "rho"] = xp.exp(xp.log(spread).mean()) if shared else spread
            if "steepness" in fitted:
                units[prefix + "steepness"] = spread[0]
            if "rho" in fitted:
                guess[prefix + "rho"] = fitted["rho"]
        return cls(kernel, tuple(slots), units, guess)

    def parameters(self) -> list[tuple[str, str]]:
        """The (kind, name) of each parameter."""
        return list(dict.fromkeys(slot for slots in self.slots for slot in slots))

    def kernel_priors(
        self, scale: Numeric, prior_set: str | None, skipped: Container[str] = ()
    ) -> Priors:
        """For a predictor that varies by `scale`."""
        priors = {}
        for kind, name in self.parameters():
            unit = self.units.get(name)
            if name not in skipped:
                unit = scale * (1.0 if unit is None else unit) if kind in ("alpha", "sd") else unit
                priors[name] = default_prior(kind, unit, prior_set)
        return priors

    def prior_units(self, scale: Numeric) -> Params:
        """What each default prior is stretched by, against that for data whose sds are all 1."""
        units = {}
        for kind, name in self.parameters():
            unit = self.units.get(name, 1.0)
            units[name] = {"alpha": scale * unit, "steepness": 1 / unit}.get(kind, unit)
        return units

    def start(self, scale: Numeric, length: float) -> Params:
        """Equal shares of the variance, and length scales of `length` input sds."""
        values = {}
        count = len(products(self.kernel)) or 1
        for kind, name in self.parameters():
            unit = self.units.get(name)
            if kind in ("alpha", "sd"):
                values[name] = scale * (1.0 if unit is None else unit) / count**0.5
            elif kind == "rho":
                values[name] = max(1.4 * length, 0.5) if unit is None else length * unit
        return values
