"""The model that a nowcast takes wherever an argument is left at "auto".

    log λ_t         = a smooth trend + a weekday effect + an effect of the date itself
    logit h_(t,d)   = a level for each delay + a drift in t that fades with d + the report's weekday

Each part has a magnitude whose prior lets it shrink away. The hazards are linear in their weights,
which keeps the fit quick and sure where a delay is far from any family.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import numpyro.distributions as dist

from ..._arrays import Params
from ...priors._defaults import GivenPriors, Priors
from .._priors import LENGTH_SCALE, heavy_tailed, is_auto
from ._triangle import Triangle

_WEEKDAY = "(1|day_of_week)"
# When reporting slows, the hazards of the first days fall the most.
_EARLINESS = "I(2.5/(1+delay)^0.7)"
_PUBLISHED = {"delay_mean": "~ 1"}
# A smooth term's ρ is fixed, since a few dozen dates say next to nothing of it. It is at least
# this many steps.
_FEWEST_STEPS = 5
# Half-normal scales: of a date's own level, a weekday's, each delay's hazard, and the drift.
_OF_DATE = 0.3
_OF_WEEKDAY = 1.0
_OF_DELAY = 1.5
_OF_DRIFT = 0.5
# A drift of this many times that scale is an upheaval.
_UPHEAVAL = 2.0
# The scale of the trend in the daily growth rate, and of that in log R.
_OF_GROWTH = 0.05
_OF_LOG_R = 0.2


class Choice(NamedTuple):
    """A delay family and each module's formula; and the modules that were left to the default."""

    delay: str | None
    formulas: dict[str, str | None]
    automatic: frozenset[str]


def _family(delay: str | None, formulas: Mapping[str, str | None], parametric: bool) -> str | None:
    if not is_auto(delay):
        return delay
    has_mean = not is_auto(formulas["delay_mean"])
    has_sd = not _is_constant(formulas["delay_sd"])
    return "lognormal" if parametric or has_mean or has_sd else None


def _is_constant(formula: str | None) -> bool:
    return is_auto(formula) or (formula or "~1").replace(" ", "") == "~1"


def _sum(*terms: str | None) -> str:
    return "~ " + " + ".join(filter(None, terms))


def _flexible(triangle: Triangle, by: str | None, delay: str | None) -> dict[str, str | None]:
    """The default formulas, of which each has only the parts that these dates can show."""
    groups, dates, delays = triangle.counts.shape
    group = f"`{by}`" if groups > 1 else None
    reports = np.unique(triangle.reported[~np.isnan(triangle.counts).all(axis=0)])
    has_daily_dates = triangle.steps.size == 1 and dates > 7
    has_daily_reports = len(reports) > 7 and np.median(np.diff(reports)) == 1
    smooth = "gp(day)" if dates > 3 else None
    of_group = group and f"(1|{group})"
    drift = smooth and f"{_EARLINESS}*{smooth}"
    hazards = _sum("1", "(1|delay)" if delays > 2 else None, drift, of_group)
    return {
        "growth": _sum("1", smooth and (f"gp(day, by={group})" if group else smooth)),
        "ascertainment": _sum(
            f"(1|day:{group})" if group else "(1|day)", _WEEKDAY if has_daily_dates else None
        ),
        "delay_mean": _sum("1", smooth, of_group),
        "reference_hazard": hazards if delay is None else None,
        "report_hazard": _sum(_WEEKDAY) if has_daily_reports else None,
    }


def chosen(
    delay: str | None,
    formulas: Mapping[str, str | None],
    published: bool,
    parametric: bool,
    triangle: Triangle,
    by: str | None,
) -> Choice:
    """The arguments with each "auto" filled in. `parametric` asks for a family of delays."""
    delay = _family(delay, formulas, published or parametric)
    given = dict(formulas)
    for name in {None: ("delay_mean", "delay_sd"), "exponential": ("delay_sd",)}.get(delay, ()):
        if not _is_constant(given.pop(name)):
            raise ValueError(
                f"delay={delay!r} has no parameter for {name} to predict. Drop it, or choose "
                "another family."
            )
    left = [name for name, formula in given.items() if is_auto(formula)]
    defaults = _PUBLISHED if published else _flexible(triangle, by, delay)
    given |= {name: defaults.get(name) for name in left}
    if delay is None and given["reference_hazard"] is None:
        given["reference_hazard"] = "~ 1 + (1|delay)"
    return Choice(delay, given, frozenset(() if published else left))


def names_a_family(priors: GivenPriors) -> bool:
    """Whether any prior is of a parameter that only a family of delays has."""
    return isinstance(priors, Mapping) and any(str(key).startswith("delay_") for key in priors)


def is_upheaval(params: Params) -> bool:
    """Whether the default's hazards drift so far that they cannot be told from growth."""
    drift = params.get(f"reference_hazard.{_EARLINESS}*gp(day).alpha", 0.0)
    return bool(np.max(drift) > _UPHEAVAL * _OF_DRIFT)


def length_scale(step: int) -> float:
    """The ρ of the default's smooth terms, in days."""
    return max(LENGTH_SCALE, _FEWEST_STEPS * step)


def flexible_priors(names: Priors, step: int, is_log_r: bool) -> Priors:
    """The default's priors for one of its modules, in the place of those with these `names`."""
    priors: Priors = {}
    for name in names:
        module, term = name.split(".", 1)
        if term.endswith(".rho"):
            priors[name] = np.asarray(float(length_scale(step)))
        elif module == "growth" and term.endswith(".alpha"):
            priors[name] = heavy_tailed(_OF_LOG_R if is_log_r else _OF_GROWTH * step)
        elif name == "reference_hazard.intercept":
            priors[name] = dist.Normal(-1.0, 1.5)
        elif "gp(day" in term:
            priors[name] = dist.HalfNormal(_OF_DRIFT)
        elif term.startswith("(1|delay)"):
            priors[name] = dist.HalfNormal(_OF_DELAY)
        elif term.startswith(_WEEKDAY):
            priors[name] = dist.HalfNormal(_OF_WEEKDAY)
        elif module == "ascertainment":
            priors[name] = dist.HalfNormal(_OF_DATE)
    return priors
