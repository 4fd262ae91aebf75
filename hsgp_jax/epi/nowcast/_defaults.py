"""The model that a nowcast takes wherever an argument is left at "auto".

It is only a choice of formulas and priors. For the expected total λ_t of date t, and the hazard
h_(t,d) of a report after d days:

    log λ_t         = a smooth trend + a weekday effect + an effect of the date itself
    logit h_(t,d)   = a level for each delay + a drift in t that fades with d + the report's weekday

Each part has a magnitude whose prior lets it shrink away. There is no delay family beside the free
hazards, since the Gauss-Newton search fails on the curved ridge between the two. The hazards alone
are linear in their weights.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import numpyro.distributions as dist

from ...priors._defaults import GivenPriors, Priors
from .._priors import LENGTH_SCALE_DAYS, half_cauchy, is_auto
from ._triangle import ReportingTriangle

_WEEKDAY_TERM = "(1|day_of_week)"
# When reporting slows, the hazards of the first days fall the most.
_DRIFT_TERM = "I(2.5/(1+delay)^0.7)*gp(day)"
DRIFT_MAGNITUDE = f"reference_hazard.{_DRIFT_TERM}.alpha"
_PUBLISHED_FORMULAS = {"delay_mean": "~ 1"}
# The modules that would predict a parameter which this family of delays lacks.
_UNUSED_MODULES = {None: ("delay_mean", "delay_sd"), "exponential": ("delay_sd",)}

# A smooth term's ρ is fixed, since a few dozen dates say next to nothing of it. Over fewer steps
# than this, a trend could not be told from the dates' own effects.
_MIN_RHO_STEPS = 5


class FormulaChoice(NamedTuple):
    """A nowcast's arguments with each "auto" filled in."""

    delay: str | None  # the family
    formulas: dict[str, str | None]  # by module
    automatic: frozenset[str]  # the modules that take the default's priors


def _is_constant(formula: str | None) -> bool:
    return not formula or is_auto(formula) or formula.replace(" ", "") == "~1"


def _delay_family(
    delay: str | None, formulas: Mapping[str, str | None], needs_family: bool
) -> str | None:
    if not is_auto(delay):
        return delay

    has_mean = not is_auto(formulas["delay_mean"])
    has_sd = not _is_constant(formulas["delay_sd"])
    return "lognormal" if needs_family or has_mean or has_sd else None


def _default_formulas(
    triangle: ReportingTriangle, by: str | None, delay: str | None
) -> dict[str, str]:
    """Return each module's default formula, with only the terms that these dates can show."""
    group_count, date_count, delay_count = triangle.counts.shape
    has_groups = group_count > 1
    reports = np.unique(triangle.report_dates[~np.isnan(triangle.counts).all(axis=0)])

    growth = ["1"]
    ascertainment = [f"(1|day:`{by}`)" if has_groups else "(1|day)"]
    delay_mean = ["1"]
    hazard = ["1"]

    if delay_count > 2:
        hazard.append("(1|delay)")
    if date_count > 3:
        growth.append(f"gp(day, by=`{by}`)" if has_groups else "gp(day)")
        delay_mean.append("gp(day)")
        hazard.append(_DRIFT_TERM)
    if has_groups:
        delay_mean.append(f"(1|`{by}`)")
        hazard.append(f"(1|`{by}`)")
    if triangle.steps.size == 1 and date_count > 7:
        ascertainment.append(_WEEKDAY_TERM)

    terms = {"growth": growth, "ascertainment": ascertainment, "delay_mean": delay_mean}
    if delay is None:
        terms["reference_hazard"] = hazard
    if len(reports) > 7 and np.median(np.diff(reports)) == 1:
        terms["report_hazard"] = [_WEEKDAY_TERM]
    return {name: "~ " + " + ".join(own) for name, own in terms.items()}


def choose_formulas(
    delay: str | None,
    formulas: Mapping[str, str | None],
    triangle: ReportingTriangle,
    *,
    by: str | None,
    published: bool,
    needs_family: bool,
) -> FormulaChoice:
    """Fill in each "auto". `needs_family` says that another argument calls for a delay family."""
    delay = _delay_family(delay, formulas, published or needs_family)

    chosen = dict(formulas)
    for name in _UNUSED_MODULES.get(delay, ()):
        if not _is_constant(chosen.pop(name)):
            raise ValueError(
                f"delay={delay!r} has no parameter for {name} to predict. Drop it, or choose "
                "another family."
            )

    defaults = _PUBLISHED_FORMULAS if published else _default_formulas(triangle, by, delay)
    left_to_us = [name for name, formula in chosen.items() if is_auto(formula)]
    for name in left_to_us:
        chosen[name] = defaults.get(name)
    if delay is None and chosen["reference_hazard"] is None:
        chosen["reference_hazard"] = "~ 1 + (1|delay)"

    return FormulaChoice(delay, chosen, frozenset(() if published else left_to_us))


def names_a_family(priors: GivenPriors) -> bool:
    """Whether any prior is of a parameter that only a family of delays has."""
    return isinstance(priors, Mapping) and any(str(name).startswith("delay_") for name in priors)


def fixed_rho(step: int) -> float:
    """Return the ρ of the default's smooth terms in days, for dates that are `step` days apart."""
    return max(LENGTH_SCALE_DAYS, _MIN_RHO_STEPS * step)


def default_model_priors(names: Iterable[str], step: int, is_log_r: bool) -> Priors:
    """Return the default model's own priors, for those of the parameters `names` that have one.

    The magnitudes are in logs or logits. A smaller scale gives steadier nowcasts, and a larger one
    follows real changes sooner. The trend is in the daily growth rate, unless `is_log_r` says that
    it is in log R, as it is with a generation time.
    """
    priors: Priors = {}
    for name in names:
        module, term = name.split(".", 1)
        if term.endswith(".rho"):
            priors[name] = np.asarray(float(fixed_rho(step)))
        elif module == "growth" and term.endswith(".alpha"):
            priors[name] = half_cauchy(0.2 if is_log_r else 0.05 * step)
        elif name == "reference_hazard.intercept":
            priors[name] = dist.Normal(-1.0, 1.5)
        elif "gp(day" in term:
            priors[name] = dist.HalfNormal(0.5)
        elif term.startswith("(1|delay)"):
            priors[name] = dist.HalfNormal(1.5)
        elif term.startswith(_WEEKDAY_TERM):
            priors[name] = dist.HalfNormal(1.0)
        elif module == "ascertainment":
            priors[name] = dist.HalfNormal(0.3)
    return priors
