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
from ._design import RegressionDesign


@dataclass(frozen=True)
class Terms(KernelParameters):
    """A kernel's parameters, with the coefficients beside them and the basis that was asked for.

    The `units` of a coefficient are its size relative to the response's.

    Attributes:
        expansion: the kernel's `Expansion`; None without a kernel, or for an exact GP.
        requests: the m and c that the caller gave, for each axis of the expansion that has an m.
        coefficients: the names of the fixed effects.
        priors: the default priors that do not follow from a unit.
    """

    expansion: Any
    requests: Sequence[Request]
    coefficients: tuple[str, ...]
    priors: Priors

    @property
    def expanded(self) -> tuple[bool, ...]:
        """Whether each factor was given its m, and so is its basis expansion and not exact."""
        waves = self.expansion.waves() if self.expansion else ()
        given = set()
        left_free = set()
        for (factor, _, _), request in zip(waves, self.requests, strict=True):
            if request.m is None:
                left_free.add(factor)
            else:
                given.add(factor)
        return tuple(factor in given - left_free for factor in range(len(self.slots)))

    def default_priors(
        self, center: Numeric, scale: Numeric, width: float, prior_set: str | None
    ) -> Priors:
        """Name → prior, for a predictor near `center` that varies by about `scale`.

        A coefficient's prior sd is `width` times that scale, in its own units.
        """
        priors = self.kernel_priors(scale, prior_set, self.priors)
        for name in self.coefficients:
            if name != "intercept":
                priors[name] = dist.Normal(0.0, width * scale * self.units[name])
            elif prior_set == "lgpr":
                priors[name] = center
            else:
                priors[name] = dist.Normal(center, width * scale)
        return priors | self.priors

    def design(self, priors: Priors, expansion: Expansion | None) -> RegressionDesign:
        """The design in which coefficients with a normal prior are weights, to be integrated out.

        The others are left to `hyperparameters`, and have a mean and an sd of 0 here.
        """
        means = []
        sds = []
        for name in self.coefficients:
            prior = priors[name]
            means.append(prior.loc if _is_normal(prior) else 0.0)
            sds.append(prior.scale if _is_normal(prior) else 0.0)

        xp = namespace(*means, *sds)
        return RegressionDesign(
            kernel=self.kernel,
            expansion=expansion,
            means=xp.asarray(means, dtype=float).ravel(),
            sds=xp.asarray(sds, dtype=float).ravel(),
            coefficients=self.coefficients,
            slots=self.slots,
        )

    def hyperparameters(self, priors: Priors) -> Priors:
        """The priors of everything that `design` does not make a weight."""
        weights = {name for name in self.coefficients if _is_normal(priors[name])}
        return {name: prior for name, prior in priors.items() if name not in weights}


def _is_normal(prior: Any) -> bool:
    # A subclass may have another density.
    return type(prior) is dist.Normal


def kernel_terms(
    kernel: Kernel,
    expansion: Expansion | None,
    requests: Sequence[Request],
    sds: Sequence[Numeric],
) -> Terms:
    """An intercept and a kernel, whose factors' inputs have the standard deviations `sds`."""
    named = KernelParameters.of(kernel, sds)
    return Terms(
        kernel,
        named.slots,
        named.units,
        named.guess,
        expansion=expansion,
        requests=requests,
        coefficients=("intercept",),
        priors={},
    )
