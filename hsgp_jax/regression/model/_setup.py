"""What a regression knows before it meets its rows: priors, coordinates and starting points."""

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
from ...reporting._warnings import warn
from ._design import Design
from ._observed import Moments
from ._period import with_free_periods
from ._sizing import as_requested
from ._terms import Terms

# With this many terms the shortest start is left to the check of the residuals.
_MANY_TERMS = 3


@dataclass(frozen=True)
class Options:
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
    """A model that is ready to fit: its terms, its resolved priors, and the response's scale."""

    terms: Terms
    options: Options
    design: Design
    coordinates: Coordinates
    # The level and the spread of the response, on the scale of the link.
    center: float
    scale: float
    known_noise: float  # the median of se
    _notices: list[str] = field(default_factory=list)

    def expect(self, seconds: float, reason: str, remedy: str) -> None:
        """Say so, once for each fit, if the work ahead would take over a minute on two cores."""
        if seconds > 60 and not self._notices:
            minutes = f"{seconds / 60:.1g}" if seconds < 570 else f"{round(seconds / 60, -1):,.0f}"
            self._notices.append(reason)
            warn(f"This fit may take about {minutes} min on two cores, because {reason}. {remedy}")

    @property
    def method(self) -> str:
        return method_name(self.options.method)

    @property
    def guess(self) -> np.ndarray:
        """Rough coefficients, to subtract from the response so that the rest keeps its digits."""
        return np.array([self.center * (name == "intercept") for name in self.design.coefficients])

    def free(self, kind: str) -> list[str]:
        """The terms' parameters of one kind that are fitted."""
        names = [name for other, name in self.terms.parameters() if other == kind]
        return [name for name in names if name in self.coordinates.positions]

    def starts(self) -> list[np.ndarray]:
        """Starting points u of the search, from a few length scales and the kernel's own."""
        terms = self.terms
        lengths = LENGTHS[: 2 if len(self.design.terms) >= _MANY_TERMS else 3]
        noise = self.options.family._start(self.scale, self.center) | {"intercept": self.center}
        starts: list[Params] = [terms.start(self.scale, length) | noise for length in lengths]
        given = {name: np.exp(np.asarray(log, np.float64)) for name, log in terms.guess.items()}
        ratios = [rho / terms.units.get(name, 1.0) for name, rho in given.items()]
        if given and all(np.all((PLAUSIBLE[0] < r) & (r < PLAUSIBLE[1])) for r in ratios):
            # Where terms could swap roles, the kernel's own length scales say which is which.
            starts.insert(0 if len(given) > 1 else len(starts), starts[0] | given)
        points = {tuple(self.coordinates.start(start)): None for start in starts}
        return [np.array(point) for point in points]


def set_up(terms: Terms, moments: Moments, options: Options, se: np.ndarray | None = None) -> Setup:
    """Resolve the priors in the data's units, and lay out the hyperparameters and the design."""
    terms = with_free_periods(terms, options.priors)
    family = options.family
    center = moments.center
    constant = moments.scale <= 1e-14 * abs(center)
    scale = max(abs(center), 1.0) if constant else moments.scale
    width = coefficient_width(family is Gaussian)
    defaults = terms.default_priors(center, scale, width, options.prior_set)
    for name in set(family._names) & set(defaults):
        raise ValueError(
            f"The {family._name} likelihood has a parameter {name}. Rename that column."
        )
    defaults |= family._priors(scale, options.prior_set == "lgpr")
    se = se if family._link else None
    priors = resolve(defaults, options.priors, may_vanish=() if se is None else ("sigma",))
    if se is not None and not priors["sigma"]:
        require_noise(se, True)
    if constant and se is None and priors.get("sigma") is defaults.get("sigma"):
        raise constant_response(center, moments.count)
    coordinates = Coordinates(Space.of(terms.hyperparameters(priors)))
    expansion = terms.expansion and as_requested(terms.expansion, terms.requests)
    design = terms.design(priors, expansion)
    typical_se = 0.0 if se is None else np.median(se)
    return Setup(terms, options, design, coordinates, center, scale, float(typical_se))
