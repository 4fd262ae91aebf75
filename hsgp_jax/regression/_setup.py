"""What a regression knows before it meets its rows: priors, coordinates and starting points."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arrays import Params
from ..inference._coordinates import Coordinates
from ..inference._mode import Optimizer
from ..inference._nuts import Method, method_name
from ..inference._posterior import Key
from ..inference._priors import check_prior_set, default_prior, resolve
from ..inference._space import Space
from ..optimize._steppers import require_optimizer
from ._data import Moments
from ._design import Design
from ._families import Family
from ._period import with_free_periods
from ._sizing import as_asked
from ._terms import Terms

# Starting length scales, in sds of the input, since each may hold an optimum of its own. With many
# terms the last is left to the check of the residuals.
_LENGTHS, _MANY_TERMS = (0.7, 0.15, 0.03), 3
# A kernel's own ρ is a start if it lies within this range of sds; else it is just a default of 1.
_PLAUSIBLE = 0.004, 50.0


@dataclass(frozen=True)
class Options:
    family: Family
    method: Method
    priors: Any
    prior_set: str | None
    optimizer: Optimizer
    key: Key

    def __post_init__(self) -> None:
        method_name(self.method)
        check_prior_set(self.prior_set)
        require_optimizer(self.optimizer)


@dataclass(frozen=True)
class Setup:
    terms: Terms
    options: Options
    design: Design
    coordinates: Coordinates
    # The level and the spread of the response, on the scale of the link.
    center: float
    scale: float
    known_noise: float  # the median of se

    @property
    def method(self) -> str:
        return method_name(self.options.method)

    @property
    def guess(self) -> np.ndarray:
        """Coefficients to take from the response, so that the rest keeps its digits."""
        return np.array([self.center * (name == "intercept") for name in self.design.coefficients])

    def starts(self) -> list[np.ndarray]:
        terms, lengths = self.terms, _LENGTHS[: 2 if len(self.design.terms) >= _MANY_TERMS else 3]
        noise = {
            "sigma": self.scale / 3,
            "nu": 6.0,
            "phi": 10.0,
            "gamma": 0.05,
            "intercept": self.center,
        }
        starts: list[Params] = [terms.start(self.scale, length) | noise for length in lengths]
        own = {name: np.exp(np.asarray(log, np.float64)) for name, log in terms.guess.items()}
        ratios = [rho / terms.units.get(name, 1.0) for name, rho in own.items()]
        if own and all(np.all((_PLAUSIBLE[0] < r) & (r < _PLAUSIBLE[1])) for r in ratios):
            # Where terms could swap roles, the kernel's own length scales say which is which.
            starts.insert(0 if len(own) > 1 else len(starts), starts[0] | own)
        points = {tuple(self.coordinates.start(start)): None for start in starts}
        return [np.array(point) for point in points]


def set_up(terms: Terms, moments: Moments, options: Options, se: np.ndarray | None = None) -> Setup:
    terms, family, center = with_free_periods(terms, options.priors), options.family, moments.center
    constant = moments.scale <= 1e-14 * abs(center)
    scale = max(abs(center), 1.0) if constant else moments.scale
    width = 10.0 if family.name == "gaussian" else 5.0
    defaults = terms.default_priors(center, scale, width, options.prior_set)
    defaults |= {name: default_prior(name, scale, options.prior_set) for name in family.parameters}
    priors = resolve(defaults, options.priors, may_vanish=() if se is None else ("sigma",))
    if se is not None and not (se.all() or priors["sigma"]):
        raise ValueError(
            "With sigma fixed at 0, a row whose se is 0 would have no noise at all. Give it a "
            "small se, or let sigma be fitted."
        )
    if constant and se is None and priors["sigma"] is defaults["sigma"]:
        rows = f"{moments.count} row{'s' * (moments.count > 1)}"
        raise ValueError(
            f"The response is constant ({center:g} in {rows}), so it says nothing of the noise. "
            'Give more rows, or fix it with priors={"sigma": ...}.'
        )
    coordinates = Coordinates(Space.of(terms.hyperparameters(priors)))
    expansion = terms.expansion and as_asked(terms.expansion, terms.asked)
    return Setup(
        terms,
        options,
        terms.design(priors, expansion),
        coordinates,
        center,
        scale,
        0.0 if se is None else float(np.median(se)),
    )
