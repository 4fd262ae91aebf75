"""What a regression knows before it meets its rows: priors, coordinates and starting points.

All of them are set from the response's center and scale and the inputs' standard deviations, so a
fit does not depend on the data's units.
"""

from dataclasses import dataclass, field

import numpy as np

from ..._arrays import Params
from ...inference._coordinates import Coordinates
from ...inference._mode import Optimizer
from ...inference._nuts import Method, method_name
from ...inference._posterior import Key
from ...likelihoods._checks import constant_response, require_noise
from ...likelihoods._continuous import Gaussian
from ...likelihoods._family import Family
from ...optimize._steppers import require_optimizer
from ...priors._defaults import GivenPriors, check_prior_set, resolve
from ...priors._hyperparameters import LENGTHS, PLAUSIBLE, coefficient_width
from ...priors._space import Space
from ...reporting._warnings import SlowFitWarning, warn
from ._design import RegressionDesign
from ._observed import Moments
from ._period import with_free_periods
from ._sizing import as_requested
from ._terms import Terms

# With this many terms the shortest start is left to the check of the residuals, which saves a
# search that grows with the terms.
_MANY_TERMS = 3
# A fit that may take longer than this says so, before its user takes it to hang.
_SLOW_SECONDS = 60
# A response whose sd is under this share of its mean is constant but for rounding.
_ROUNDING_SHARE = 1e-14


@dataclass(frozen=True)
class RegressionOptions:
    """The caller's choices that do not depend on the rows, checked."""

    family: type[Family]
    method: Method
    priors: GivenPriors
    prior_set: str | None
    optimizer: Optimizer
    key: Key

    def __post_init__(self) -> None:
        if method_name(self.method) == "joint_map":
            raise ValueError(
                'A regression has no method "joint_map", whose alpha and rho are biased. Use '
                '"map", with a kernel in place of a very large HSGP.'
            )
        check_prior_set(self.prior_set)
        require_optimizer(self.optimizer)


@dataclass(frozen=True)
class Setup:
    """A model that is ready to fit.

    Attributes:
        terms: what is to be fitted.
        options: the caller's choices.
        design: the predictor, with the coefficients' priors and the basis as it was requested.
        coordinates: the map between the hyperparameters and the unconstrained vector u.
        center: the level of the response, on the scale of the link.
        scale: its spread, on the same scale.
        known_noise: the median of se, or 0.
    """

    terms: Terms
    options: RegressionOptions
    design: RegressionDesign
    coordinates: Coordinates
    center: float
    scale: float
    known_noise: float
    # The reasons for slowness that have been given, so that a fit gives only one.
    _notices: list[str] = field(default_factory=list)

    @property
    def method(self) -> str:
        """The name of the method, which is "map" or "nuts"."""
        return method_name(self.options.method)

    @property
    def guess(self) -> np.ndarray:
        """Rough coefficients, to subtract from the response so that the rest keeps its digits."""
        names = self.design.coefficients
        return np.array([self.center if name == "intercept" else 0.0 for name in names])

    def free(self, kind: str) -> list[str]:
        """The names of the terms' parameters of one kind, such as "rho", that are fitted."""
        names = [name for its_kind, name in self.terms.parameters() if its_kind == kind]
        return [name for name in names if name in self.coordinates.positions]

    def starts(self) -> list[np.ndarray]:
        """Distinct starting points u of the search: a few length scales, and the kernel's own."""
        length_count = 2 if len(self.design.terms) >= _MANY_TERMS else 3
        others = self.options.family._start(self.scale, self.center) | {"intercept": self.center}
        starts: list[Params] = [
            self.terms.start(self.scale, length) | others for length in LENGTHS[:length_count]
        ]

        own_lengths = self._own_length_scales()
        if len(own_lengths) > 1:
            # Where terms could swap roles, the kernel's own length scales say which is which.
            starts.insert(0, starts[0] | own_lengths)
        elif own_lengths:
            starts.append(starts[0] | own_lengths)

        # Starts coincide where the parameters that they differ in are fixed.
        distinct = dict.fromkeys(tuple(self.coordinates.start(start)) for start in starts)
        return [np.array(point) for point in distinct]

    def _own_length_scales(self) -> Params:
        """The ρ that the kernel was built with; none, unless all are plausible for these inputs."""
        shortest, longest = PLAUSIBLE
        lengths: Params = {}
        for name, log_rho in self.terms.guess.items():
            lengths[name] = np.exp(np.asarray(log_rho, np.float64))
            in_sds = lengths[name] / self.terms.units.get(name, 1.0)
            if not np.all((shortest < in_sds) & (in_sds < longest)):
                return {}
        return lengths

    def expect(self, seconds: float, reason: str, remedy: str) -> None:
        """Say so, once for each fit, if the work ahead would take over a minute on two cores."""
        if not seconds > _SLOW_SECONDS or self._notices:
            return
        self._notices.append(reason)

        minutes = seconds / 60
        rounded = f"{minutes:.1g}" if minutes < 9.5 else f"{round(minutes, -1):,.0f}"
        warn(
            SlowFitWarning(
                f"This fit may take about {rounded} min on two cores, because {reason}. {remedy}"
            )
        )


def set_up(
    terms: Terms, moments: Moments, options: RegressionOptions, se: np.ndarray | None = None
) -> Setup:
    """Resolve the priors in the data's units, and lay out the hyperparameters and the design."""
    terms = with_free_periods(terms, options.priors)
    family = options.family
    if family._link is None:
        # What se means to a user's own likelihood is its own affair.
        se = None

    center = moments.center
    is_constant = moments.scale <= _ROUNDING_SHARE * abs(center)
    scale = max(abs(center), 1.0) if is_constant else moments.scale

    width = coefficient_width(family is Gaussian)
    defaults = terms.default_priors(center, scale, width, options.prior_set)
    for name in family._names:
        if name in defaults:
            raise ValueError(
                f"The {family._name} likelihood has a parameter {name}. Rename that column."
            )
    defaults |= family._priors(scale, options.prior_set == "lgpr")

    # Beside known errors, σ may be fixed at 0.
    may_vanish = () if se is None else ("sigma",)
    priors = resolve(defaults, options.priors, may_vanish=may_vanish)
    if se is not None and not priors["sigma"]:
        require_noise(se, True)
    if is_constant and se is None and priors.get("sigma") is defaults.get("sigma"):
        raise constant_response(center, moments.count)

    coordinates = Coordinates(Space.of(terms.hyperparameters(priors)))
    expansion = None if terms.expansion is None else as_requested(terms.expansion, terms.requests)
    design = terms.design(priors, expansion)
    known_noise = 0.0 if se is None else float(np.median(se))
    return Setup(terms, options, design, coordinates, center, scale, known_noise)
