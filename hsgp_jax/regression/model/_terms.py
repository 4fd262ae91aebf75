"""What a regression is to fit, with names for its parameters and their likely sizes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpyro.distributions as dist

from ..._arrays import Numeric, namespace
from ...gp._expansion import Expansion
from ...gp._sizing import Request
from ...kernels._base import Kernel
from ...priors._defaults import Priors
from ...priors._hyperparameters import KernelParameters
from ._design import Design


@dataclass(frozen=True)
class Terms(KernelParameters):
    """A kernel's parameters, with the coefficients beside them and the basis that was asked for.

    The `units` of a coefficient are its size relative to the response's.
    """

    expansion: Any  # None without a kernel, or for an exact GP
    requests: Sequence[Request]  # for each axis of the expansion that has an m
    coefficients: tuple[str, ...]
    # Priors that do not follow from a unit.
    priors: Priors

    @property
    def with_waves(self) -> tuple[bool, ...]:
        """Whether each factor has a basis to be sized."""
        owners = [factor for factor, _, _ in self.expansion.waves()] if self.expansion else []
        return tuple(i in owners for i in range(len(self.slots)))

    @property
    def expanded(self) -> tuple[bool, ...]:
        """Whether each factor was given its m, and so is its basis expansion and not exact."""
        waves = self.expansion.waves() if self.expansion else ()
        free = [
            i for (i, _, _), request in zip(waves, self.requests, strict=True) if request.m is None
        ]
        return tuple(has and i not in free for i, has in enumerate(self.with_waves))

    def default_priors(
        self, center: Numeric, scale: Numeric, width: float, prior_set: str | None
    ) -> Priors:
        """Name → prior, for a predictor near `center` that varies by about `scale`.

        A coefficient's prior sd is `width` times that scale, in its own units.
        """
        priors = self.kernel_priors(scale, prior_set, self.priors)
        for name in self.coefficients:
            if name == "intercept":
                priors[name] = center if prior_set == "lgpr" else dist.Normal(center, width * scale)
            else:
                priors[name] = dist.Normal(0.0, width * scale * self.units[name])
        return priors | self.priors

    def design(self, priors: Priors, expansion: Expansion | None) -> Design:
        """Coefficients with a normal prior become weights. `hyperparameters` keeps the rest."""
        given = [priors[name] for name in self.coefficients]
        normal = [prior if type(prior) is dist.Normal else None for prior in given]
        pairs = [(0.0, 0.0) if prior is None else (prior.loc, prior.scale) for prior in normal]
        xp = namespace(*(value for pair in pairs for value in pair))
        means, sds = xp.asarray(pairs, dtype=float).reshape(-1, 2).T
        return Design(self.kernel, expansion, means, sds, self.coefficients, self.slots)

    def hyperparameters(self, priors: Priors) -> Priors:
        weights = [name for name in self.coefficients if type(priors[name]) is dist.Normal]
        return {name: prior for name, prior in priors.items() if name not in weights}


def kernel_terms(
    kernel: Kernel,
    expansion: Expansion | None,
    requests: Sequence[Request],
    sds: Sequence[Numeric],
) -> Terms:
    """An intercept and a kernel, whose factors' inputs have the standard deviations `sds`."""
    named = KernelParameters.of(kernel, sds)
    return Terms(
        kernel, named.slots, named.units, named.guess, expansion, requests, ("intercept",), {}
    )
