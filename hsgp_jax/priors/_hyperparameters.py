"""A kernel's parameters as every fit sees them: their names, default priors and starting values.

A lone factor's parameters are named "alpha" and "rho". Among several factors each has a prefix,
such as "matern32(0).rho" for a factor on column 0, with a number if two would share it.
"""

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
# A kernel's own ρ is a start if it lies within this range of sds. Else it is just a default of 1.
PLAUSIBLE = (0.004, 50.0)

# The kinds of parameter that are in the units of the predictor.
_MAGNITUDES = ("alpha", "sd")
_SHORT_LABELS = {"squared_exponential": "se", "rational_quadratic": "rq"}


def coefficient_width(gaussian: bool) -> float:
    """Return the prior sd of an intercept or a fixed effect, in sds of the response."""
    return 10.0 if gaussian else 5.0


def leaves(slots: tuple[tuple[str, str], ...], params: Params) -> Params:
    """Return one factor's parameters by kind, as it holds them: the positive ones as logs."""
    held = {}
    for kind, name in slots:
        xp = namespace(params[name])
        value = xp.asarray(params[name])
        held[kind] = xp.log(value) if kind in LOGGED else value
    return held


def kernel_at(kernel: Kernel, slots: Slots, params: Params) -> Kernel:
    """Return the kernel with a model's `params` in its `slots`."""
    return with_parameters(kernel, [leaves(factor_slots, params) for factor_slots in slots])


def _label(part: Part) -> str:
    """Return a factor's class in snake case, with any columns that it reads: "zero_sum(2)"."""
    class_name = type(part.factor).__name__
    label = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", class_name).lower()
    label = _SHORT_LABELS.get(label, label)
    if not part.path:
        return label

    columns = ",".join(map(str, part.path[-1]))
    return f"{label}({columns})"


def _prefixes(factors: Sequence[Part]) -> list[str]:
    """Return what the names of each factor's parameters begin with."""
    if len(factors) == 1:
        return [""]

    labels = [_label(part) for part in factors]
    seen = Counter[str]()
    prefixes = []
    for label in labels:
        seen[label] += 1
        number = f"_{seen[label]}" if labels.count(label) > 1 else ""
        prefixes.append(f"{label}{number}.")
    return prefixes


def _free_magnitudes(kernel: Kernel) -> set[int]:
    """Return the factors whose α is fitted: one in each product, as data cannot tell two apart."""
    terms = products(kernel)
    factors = parts(kernel)

    def term_count(index: int) -> int:
        return sum(index in term for term in terms)

    free = set[int]()
    for term in terms:
        candidates = [index for index in term if "alpha" in factors[index].parameters]
        if candidates and free.isdisjoint(term):
            # The least shared, so that other terms can have magnitudes of their own.
            free.add(min(candidates, key=term_count))
    return free


@dataclass(frozen=True)
class KernelParameters:
    """The parameters of a kernel that a fit learns.

    Attributes:
        kernel: the kernel.
        slots: where each parameter goes in it.
        units: by name, the sd of the input for a ρ or a steepness; and for an α, its size relative
            to the response's. A parameter without a unit is left out.
        guess: by name, the logs of the kernel's own length scales.
    """

    kernel: Any
    slots: Slots
    units: Params
    guess: Params

    @classmethod
    def of(cls, kernel: Kernel, sds: Sequence[Numeric]) -> "KernelParameters":
        """Name a kernel's parameters. `sds` holds, for each factor, the sds of its inputs."""
        factors = parts(kernel)
        prefixes = _prefixes(factors)
        free_magnitudes = _free_magnitudes(kernel)

        slots = []
        units = {}
        guess = {}
        for index, (part, prefix, sd) in enumerate(zip(factors, prefixes, sds, strict=True)):
            fitted = dict(part.parameters)
            if index not in free_magnitudes:
                fitted.pop("alpha", None)
            slots.append(tuple((kind, prefix + kind) for kind in LOGGED if kind in fitted))

            if isinstance(part.factor, Stationary):
                xp = namespace(sd)
                is_shared = fitted["rho"].ndim == 0
                units[prefix + "rho"] = xp.exp(xp.log(sd).mean()) if is_shared else sd
            if "steepness" in fitted:
                units[prefix + "steepness"] = sd[0]
            if "rho" in fitted:
                guess[prefix + "rho"] = fitted["rho"]
        return cls(kernel, tuple(slots), units, guess)

    def parameters(self) -> list[tuple[str, str]]:
        """Return the (kind, name) of each parameter once, though factors may share it."""
        every_slot = [slot for factor_slots in self.slots for slot in factor_slots]
        return list(dict.fromkeys(every_slot))

    def _magnitude(self, name: str, scale: Numeric) -> Numeric:
        """Return the size of an α, for a predictor that varies by `scale`."""
        unit = self.units.get(name)
        return scale * (1.0 if unit is None else unit)

    def kernel_priors(
        self, scale: Numeric, prior_set: str | None, skipped: Container[str] = ()
    ) -> Priors:
        """Return the default priors of all but the `skipped`, for a predictor of sd `scale`."""
        priors = {}
        for kind, name in self.parameters():
            if name in skipped:
                continue
            unit = self._magnitude(name, scale) if kind in _MAGNITUDES else self.units.get(name)
            priors[name] = default_prior(kind, unit, prior_set)
        return priors

    def prior_units(self, scale: Numeric) -> Params:
        """Return what each default prior is stretched by, against that for data of unit sds."""
        stretches = {}
        for kind, name in self.parameters():
            unit = self.units.get(name, 1.0)
            if kind == "alpha":
                stretches[name] = scale * unit
            elif kind == "steepness":
                stretches[name] = 1 / unit
            else:
                stretches[name] = unit
        return stretches

    def start(self, scale: Numeric, length: float) -> Params:
        """Return equal shares of the variance `scale`², and length scales of `length` input sds."""
        term_count = max(len(products(self.kernel)), 1)
        values = {}
        for kind, name in self.parameters():
            if kind in _MAGNITUDES:
                values[name] = self._magnitude(name, scale) / term_count**0.5
            elif kind == "rho" and self.units.get(name) is None:
                # A ρ with no unit, such as a periodic kernel's, starts between ½ and 1.
                values[name] = max(1.4 * length, 0.5)
            elif kind == "rho":
                values[name] = length * self.units[name]
        return values
